"""Gaussian light against thewalrus and, if it is installed, piquasso.

The peers get a finished covariance, or the finished matrix of a torontonian. For one pattern we get
a finished `Experiment`. Our other times include making it.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import thewalrus
from thewalrus import quantum, samples, symplectic

import obmps_plugin as ob

from .harness import Job, Row, absent, agree, best, brickwork, haar, race, ratio, within


def _lab(matrix: np.ndarray, r: float, **given: Any) -> ob.Experiment:
    sources = {mode: ob.squeezed(r) for mode in range(matrix.shape[1])}
    return ob.Experiment.from_sources(matrix, sources, **given)


def _covariance(matrix: np.ndarray, r: float) -> np.ndarray:
    n_inputs = matrix.shape[1]
    squeezed = np.diag(np.exp(np.repeat([-2 * r, 2 * r], n_inputs)))
    return symplectic.passive_transformation(np.zeros(2 * n_inputs), squeezed, matrix)[1].real


def _clicks(n: int) -> Row:
    """All of n detectors click, and as many others stay dark."""
    matrix, pattern = haar(2 * n) * 0.5**0.5, [1] * n + [0] * n
    husimi = (_covariance(matrix, 1) + np.eye(4 * n)) / 2
    rows = np.arange(n)[:, None] + [0, 2 * n]  # In the order x p x p.
    kernel = (np.eye(4 * n) - np.linalg.inv(husimi))[np.ix_(rows.ravel(), rows.ravel())]
    peer, theirs = "thewalrus", partial(thewalrus.tor, symplectic.xpxp_to_xxpp(kernel))
    if not absent("", "piquasso"):
        from piquasso._math.torontonian import torontonian

        peer, theirs = "piquasso", partial(torontonian, np.ascontiguousarray(kernel))
    ours = partial(_lab(matrix, 1, detectors="threshold").probability, pattern)
    agree(ours(), theirs() / np.sqrt(np.linalg.det(husimi)), 1e-4)  # The peers lose digits.
    return race(f"One pattern of {n} clicks in {2 * n} modes", ours, peer, theirs, 4)


def _peers_shots(covariance: np.ndarray, detectors: str, shots: int) -> tuple[str, Job]:
    if absent("", "piquasso"):
        draw = samples.hafnian_sample_state
        if detectors == "threshold":
            draw = samples.torontonian_sample_state
        return "thewalrus", partial(draw, covariance, shots)
    import piquasso as pq

    def run() -> Any:
        config = pq.Config(use_torontonian=True, seed_sequence=1, measurement_cutoff=8)
        reading = (
            pq.ParticleNumberMeasurement if detectors == "counting" else pq.ThresholdMeasurement
        )
        state = pq.GaussianState(len(covariance) // 2, pq.NumpyConnector(), config)
        state.xxpp_covariance_matrix = 2 * covariance  # Its vacuum has the variance ħ.
        simulator = pq.GaussianSimulator(d=len(covariance) // 2, config=config)
        return simulator.execute(pq.Program([reading()]), shots, initial_state=state).samples

    return "piquasso", run


def _shots(n_modes: int, n_lit: int, detectors: str, target: float | None) -> Row:
    """Rare bright shots take much of the time, so both sides draw many."""
    matrix, our_shots, their_shots = haar(n_modes)[:, :n_lit] * 0.4**0.5, 10_000, 1000
    peer, theirs = _peers_shots(_covariance(matrix, 1), detectors, their_shots)
    times = best(lambda: _lab(matrix, 1, detectors=detectors).sample(our_shots, seed=1), theirs)
    what = "counts" if detectors == "counting" else "clicks"
    job = f"A shot of {what} from {n_lit} squeezers in {n_modes} modes"
    return ratio(job, times[0] / our_shots, peer, times[1] / their_shots, target)


def _distribution() -> Row:
    matrix, patterns = haar(4) * 0.6**0.5, np.array(list(np.ndindex((5,) * 4)))
    theirs = partial(quantum.probabilities, np.zeros(8), _covariance(matrix, 0.8), 5)

    def ours() -> np.ndarray:
        return _lab(matrix, 0.8).probabilities(patterns)

    agree(ours(), theirs().ravel())
    return race("4 lossy modes, up to 4 photons in each", ours, "thewalrus", theirs, 100)


def _one_pattern(n: int, transmission: float) -> Row:
    matrix, pattern = haar(2 * n) * transmission**0.5, [1] * n + [0] * n
    state = np.zeros(4 * n), _covariance(matrix, 0.6)
    theirs = partial(quantum.density_matrix_element, *state, pattern, pattern)
    if transmission == 1:
        theirs = partial(quantum.pure_state_amplitude, *state, pattern)
    ours = partial(_lab(matrix, 0.6).probability, pattern)
    agree(ours(), abs(theirs()) ** (2 if transmission == 1 else 1))
    light = "pure" if transmission == 1 else "lossy"
    return race(f"One pattern of {n} photons, {light}", ours, "thewalrus", theirs, 1)


def _correlators() -> Iterator[Row]:
    matrix = haar(144)[:, :50] * 0.5**0.5
    theirs = partial(quantum.photon_number_covmat, np.zeros(288), _covariance(matrix, 1.4))

    def ours() -> np.ndarray:
        lab = _lab(matrix, 1.4)
        return lab.moments(2) - np.outer(means := lab.moments(1), means)

    agree(ours(), theirs())
    yield race("All pair correlators of 144 modes, counts", ours, "thewalrus", theirs, 20)
    yield within("The same, clicks", lambda: _lab(matrix, 1.4, detectors="threshold").moments(2), 1)


def gaussian() -> Iterator[Row]:
    """Gaussian light, against the faster of thewalrus and piquasso"""
    if row := absent("Against piquasso", "piquasso"):
        yield row
    yield from map(_clicks, (16, 20))
    for n_modes in 16, 24:
        yield _shots(n_modes, n_modes, "counting", 30)
        yield _shots(n_modes, n_modes, "threshold", 10)
    for n_modes, n_lit in (4, 4), (24, 12), (48, 24):
        yield _shots(n_modes, n_lit, "counting", 1)
    yield _distribution()
    for n, transmission in (2, 0.6), (8, 0.6), (16, 0.6), (4, 1), (28, 1):
        yield _one_pattern(n, transmission)
    yield from _correlators()
    lossy, shallow = haar(216) * 0.33**0.5, brickwork(2000, 4) * 0.7
    yield within(
        "The total count of 216 lossy squeezers", lambda: _lab(lossy, 1.1).binned([range(216)]), 5
    )
    yield within(
        "Two modes of 2,000 squeezers at depth 4",
        lambda: _lab(shallow, 0.8).marginal([999, 1000]),
        1,
    )
