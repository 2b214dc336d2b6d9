"""Perceval as a reference.

Small cases run on its SLOS backend, and the rest on its permanent. Where the source is its own
noise model, small experiments also run on a `Processor`, which confirms what the model means.
"""

import importlib.util
import math
from collections import defaultdict

import numpy as np

from ..._base.types import Array
from . import readings
from .base import Allowance, Answer, PeerWork, Question, Skip, Work, by_permanents, completed
from .isometry import CountsCase, WithSinks, factor, with_sinks
from .planning import Case, plan_for

# SLOS multiplies out whole modes, which cancels for many photons, and overflows from 16 in a mode.
_MOST_SLOS_PHOTONS = 8
_MOST_SLOS_STATES = 20_000
# A Processor drops terms under 1e-16, so smaller probabilities than this keep too few digits.
_LEAST_RESOLVED = 1e-5


def plan(case: Case, patterns: Array) -> Work:
    if importlib.util.find_spec("perceval") is None:
        raise Skip("it is not installed: pip install 'obmps_plugin[perceval]'")
    work = plan_for(_peer, case, patterns)
    if not (isinstance(case, CountsCase) and _has_percevals_noise(case)):
        return work
    isometry, most = with_sinks(Allowance(), case), case.most_photons
    if not 0 < most <= 6 or math.comb(len(isometry.rows) + most, most) > _MOST_SLOS_STATES:
        return work

    def run() -> Answer:
        values, errors, scales = work()
        found = _by_processor(case, isometry)
        causes = (readings.causes(readings.chances(case, t, most), most) for t in patterns)
        theirs = np.array([sum(chance * found[t] for t, chance in each) for each in causes], float)
        resolved = values > _LEAST_RESOLVED
        return Answer(np.where(resolved, theirs, values), np.where(resolved, 1e-14, errors), scales)

    return run


def _has_percevals_noise(case: CountsCase) -> bool:
    """Whether the source is imperfect, and in a way that a ``NoiseModel`` describes."""
    noise = case.indistinguishability, case.g2, case.brightness
    if case.gram is not None or case.sources is not None or np.ndarray in map(type, noise):
        return False
    return noise != (None, 0, 1)


def _by_processor(case: CountsCase, isometry: WithSinks) -> dict[tuple[int, ...], float]:
    import perceval as pcvl

    unitary = completed(isometry.rows)
    noise = pcvl.NoiseModel(
        brightness=case.brightness, indistinguishability=case.visibility, g2=case.g2
    )
    processor = pcvl.Processor("SLOS", pcvl.Unitary(pcvl.Matrix(unitary)), noise=noise)
    processor.min_detected_photons_filter(0)
    photons = np.pad(isometry.counts, (0, len(unitary) - len(isometry.counts)))
    processor.with_input(pcvl.BasicState(photons.tolist()))
    found: dict[tuple[int, ...], float] = defaultdict(float)
    for state, probability in processor.probs(precision=0)["results"].items():
        found[tuple(state)[: len(isometry.seen)]] += probability
    return found


def _permanent(matrix: Array) -> complex:
    from exqalibur import permanent_cx

    return complex(permanent_cx(matrix, "glynn") if len(matrix) > 1 else matrix[0, 0])


_by_permanent = by_permanents(_permanent, 1.5e-9)


def _peer(allowance: Allowance, question: Question) -> PeerWork:
    n_outputs, n = question.outputs.shape
    rows, sources = np.unique(question.outputs), np.unique(question.inputs)
    width = len(rows) + len(sources)
    states = math.comb(width + n - 1, n)
    small = n <= _MOST_SLOS_PHOTONS and width <= 64 and states <= _MOST_SLOS_STATES
    if not small or len(question.inputs) > 100:
        return _by_permanent(allowance, question)
    seconds = 1e-3 + len(question.inputs) * (1e-7 * width * states + 1e-5 * n_outputs)
    allowance.spend(seconds, f"{n} photons in {width} modes")

    def run() -> tuple[Array, Array]:
        import perceval as pcvl

        def fock(modes: Array, among: Array) -> object:
            counts = np.bincount(np.searchsorted(among, modes), minlength=width)
            return pcvl.BasicState(counts.tolist())

        # At half its largest gain, any matrix is the corner of a well-conditioned unitary.
        matrix = question.matrix[np.ix_(rows, sources)]
        gain = 2 * np.linalg.norm(matrix, 2) or np.float64(1)
        matrix = matrix / gain
        sinks = factor(np.eye(len(sources)) - matrix.conj().T @ matrix)
        backend = pcvl.BackendFactory.get_backend("SLOS")
        backend.set_circuit(pcvl.Unitary(pcvl.Matrix(completed(np.vstack([matrix, sinks])))))
        outputs = [fock(modes, rows) for modes in question.outputs]
        values = np.zeros(n_outputs, complex)
        for modes, weight in zip(question.inputs, question.weights, strict=True):
            backend.set_input_state(fock(modes, sources))
            values += weight * np.array([backend.prob_amplitude(state) for state in outputs])
        return gain**n * values, np.zeros(n_outputs)

    return run
