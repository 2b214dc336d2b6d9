"""A sampling job of Perceval's, from the input to the selected shots and their performance."""

import math
from typing import Any, TypeAlias

import numpy as np
import perceval as pcvl
from perceval.components import check_heralds_detectors
from perceval.runtime import cancel_requested

from ..._base import checks
from ..._base.types import Array
from ..._counting.conditions import Conditions
from ..._model.detectors import Detectors
from ._light import MixedInput, NoisySource
from ._results import Callback, as_samples
from ._translation import detector_of, meets

#: A mixed state, or a source with the Fock state that is asked of it.
Input: TypeAlias = pcvl.SVDistribution | tuple[pcvl.Source, pcvl.FockState]

# The first batch is small, so that a dear job reports early. Later ones share more of their work.
_FIRST_BATCH = 1000
# The most counts that one batch holds.
_BATCH_COUNTS = 2**19


def run(
    simulator: pcvl.NoisySamplingSimulator,
    matrix: Array,
    given: Input,
    max_samples: int,
    max_shots: int | None,
    progress_callback: Callback,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """Draw shots until `max_samples` are selected, `max_shots` are spent, or the job is cancelled.

    The physical performance is the share of shots with enough detected photons, and the logical
    one is the share of those that meet the heralds and the post-selection.
    """
    wanted = _limit(max_samples, "max_samples")
    budget = _limit(max_shots, "max_shots")
    if wanted == budget == math.inf:
        raise ValueError("`max_samples` or `max_shots` must be a whole number")
    light = _light(simulator, matrix, given)
    samples = pcvl.BSSamples()
    if not check_heralds_detectors(simulator._heralds, simulator._detectors):
        return simulator.format_results(samples, 1, 0)
    fewest = simulator.min_detected_photons_filter
    if not light.enough:
        return simulator.format_results(samples, 0, 0)
    if fewest >= 2 and budget < math.inf:
        # Perceval counts any event with a photon as a shot. Those with too few are never drawn.
        budget = math.ceil(budget * min(light.enough / light.lit, 1))

    shots = bright = 0
    while len(samples) < wanted and shots < budget:
        progress = max(len(samples) / wanted, shots / budget)
        if progress_callback and cancel_requested(progress_callback(progress, "sampling")):
            break
        lacking = wanted - len(samples)
        likely_needed = lacking * (shots + 1) / (len(samples) + 1)
        most = min(_FIRST_BATCH + 3 * shots, _BATCH_COUNTS / len(matrix), budget - shots)
        rows = light.shots(math.ceil(min(likely_needed, most)), rng)
        if any(simulator._detectors or ()):
            rows = _readings(simulator._detectors, rows, rng)
        passed = rows.sum(axis=1) >= fewest
        selected = _selected(simulator, rows, passed)
        if len(selected) >= lacking:  # The job ends with the shot that completes it.
            selected = selected[: int(lacking)]
            passed = passed[: selected[-1] + 1]
        shots, bright = shots + len(passed), bright + int(passed.sum())
        hidden = [] if simulator._keep_heralds else list(simulator._heralds)
        kept = np.delete(rows[selected], hidden, axis=1)
        samples.extend(as_samples(kept))
    if not shots:
        return simulator.format_results(samples, light.enough, 1)
    physical = light.enough * bright / shots
    return simulator.format_results(samples, physical, len(samples) / max(bright, 1))


def _limit(value: float | None, name: str) -> float:
    return math.inf if value is None or value == math.inf else checks.integer(value, name)


def _light(
    simulator: pcvl.NoisySamplingSimulator, matrix: Array, given: Input
) -> NoisySource | MixedInput:
    state = given[1] if isinstance(given, tuple) else given
    if state is None:
        raise ValueError("There is no input state: call `with_input` first")
    if state.m != matrix.shape[1]:
        raise ValueError(f"The input state has {state.m} modes, but the circuit has {len(matrix)}")
    if simulator._detectors and len(simulator._detectors) != len(matrix):
        raise ValueError(
            f"There are {len(simulator._detectors)} detectors, "
            f"but the circuit has {len(matrix)} modes"
        )
    fewest = simulator.min_detected_photons_filter
    if not isinstance(given, tuple):
        return MixedInput(matrix, state, fewest)
    if not isinstance(state, pcvl.FockState):
        raise TypeError(f"A source takes a plain FockState as its input state, not {state!r}")
    return NoisySource(matrix, given[0], state, fewest)


def _readings(detectors: list[Any], counts: Array, rng: np.random.Generator) -> Array:
    """What Perceval's detectors show for these counts of photons."""
    each = map(detector_of, detectors, counts.max(axis=0).tolist())
    kinds, efficiencies = zip(*each, strict=True)
    if min(efficiencies) < 1:
        counts = rng.binomial(counts, efficiencies)
    return Detectors.of(len(kinds), kinds).drawn(counts, rng)


def _selected(simulator: pcvl.NoisySamplingSimulator, rows: Array, passed: Array) -> Array:
    """The places of the `passed` rows that meet the heralds and the post-selection."""
    kept = passed & Conditions(simulator._heralds).are_met(rows)
    if simulator._postselect.has_condition:
        kept[kept] = meets(simulator._postselect, rows[kept])
    return np.flatnonzero(kept)
