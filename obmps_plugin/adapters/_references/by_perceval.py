"""Perceval as a reference.

Small cases run on its SLOS backend, and the rest on its permanent. Where the source is its own
noise model, small experiments also run on a `Processor`, which confirms what the model means.
"""

import importlib.util
import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ..._base.types import Array
from . import readings
from .base import Answer, Budget, Question, Skip, Work, by_permanents, completed
from .counts import plan_counts
from .isometry import CountsCase, Isometry, factor, isometry_of
from .states import StateCase, plan_state

# SLOS multiplies out whole modes, which cancels for many photons, and overflows from 16 in a mode.
_MOST_SLOS_PHOTONS = 8
_MOST_SLOS_STATES = 20_000
# A Processor drops terms under 1e-16, so smaller probabilities than this keep too few digits.
_LEAST_RESOLVED = 1e-5


def plan(case: StateCase | CountsCase, patterns: Array) -> Work:
    if importlib.util.find_spec("perceval") is None:
        raise Skip("it is not installed: pip install 'obmps_plugin[perceval]'")
    if isinstance(case, StateCase):
        return plan_state(_peer, case, patterns)
    work = plan_counts(_peer, case, patterns)
    noise = case.indistinguishability, case.g2, case.brightness
    if case.gram is not None or case.sources is not None or np.ndarray in map(type, noise):
        return work
    if noise == (None, 0, 1):
        return work
    isometry, most = isometry_of(Budget(), case), case.most_photons
    if not 0 < most <= 6 or math.comb(len(isometry.rows) + most, most) > _MOST_SLOS_STATES:
        return work

    def run() -> Answer:
        values, errors, scales = work()
        found = _by_processor(case, isometry)
        causes = (readings.causes(readings.chances(case, t, most), most) for t in patterns)
        own = np.array([sum(weight * found[t] for t, weight in each) for each in causes], float)
        resolved = values > _LEAST_RESOLVED
        return Answer(np.where(resolved, own, values), np.where(resolved, 1e-14, errors), scales)

    return run


def _by_processor(case: CountsCase, isometry: Isometry) -> dict[tuple[int, ...], float]:
    import perceval as pcvl

    unitary = completed(isometry.rows)
    visibility = 1.0 if case.indistinguishability is None else case.indistinguishability
    noise = pcvl.NoiseModel(indistinguishability=visibility, g2=case.g2, brightness=case.brightness)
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


def _peer(budget: Budget, question: Question) -> Callable[[], tuple[Array, Array]]:
    n_outputs, n = question.outputs.shape
    rows, sources = np.unique(question.outputs), np.unique(question.inputs)
    width = len(rows) + len(sources)
    states = math.comb(width + n - 1, n)
    small = n <= _MOST_SLOS_PHOTONS and width <= 64 and states <= _MOST_SLOS_STATES
    if not small or len(question.inputs) > 100:
        return _by_permanent(budget, question)
    seconds = 1e-3 + len(question.inputs) * (1e-7 * width * states + 1e-5 * n_outputs)
    budget.spend(seconds, f"{n} photons in {width} modes")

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
