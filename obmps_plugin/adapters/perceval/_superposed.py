"""The output distribution of an input that holds superpositions.

Perceval's ``Simulator`` keeps untagged terms from interfering with those of tag 0. And its
``_probs_svd_generic`` adds amplitudes in a ``StateVector``, which drops each one below 1e-6, and
with them all the outputs of a rare herald.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
import perceval as pcvl

from ..._base import limits
from ..._base.types import Array
from ._inputs import Branch, branches
from ._results import Callback, report_probs


def with_common_tag(states: pcvl.SVDistribution) -> pcvl.SVDistribution:
    """The same input as SLOS reads it: beside tagged terms, the plain ones have tag 0."""
    if not any(map(_is_partly_tagged, states.keys())):
        return states
    tagged = pcvl.SVDistribution()
    for state, probability in states.items():
        if _is_partly_tagged(state):
            terms, state = list(state), pcvl.StateVector()
            for term, amplitude in terms:
                plain = isinstance(term, pcvl.FockState) and term.n > 0
                state += amplitude * (term.inject_annotation(0) if plain else term)
        tagged.add(state, probability)
    return tagged


def _is_partly_tagged(state: pcvl.StateVector) -> bool:
    return len(state) > 1 and {pcvl.FockState, pcvl.NoisyFockState} <= set(map(type, state.keys()))


def distribution(
    simulator: pcvl.Simulator,
    states: pcvl.SVDistribution,
    threshold: float,
    at_least: list[int] | None,
    progress_callback: Callback = None,
) -> pcvl.BSDistribution:
    """The normalised distribution within the heralds' mask.

    Its weight is added to the simulator's logical performance. Products of several tags' outputs
    that are less likely than a tenth of `threshold` are left out, as in Perceval.
    """
    backend = simulator._backend

    def evolved(inputs: Array, total: int) -> tuple[Array, Array]:
        """The outputs of one tag's photons, out of `total`, and each input's amplitudes there."""
        backend._input_state = None
        simulator.use_mask(simulator._best_n(total, int(inputs[0].sum())), at_least)
        values = []
        for photons in inputs.tolist():
            backend.set_input_state(pcvl.FockState(photons))
            outputs, amplitudes = backend._amplitudes()
            values.append(amplitudes)
        return outputs.patterns, np.array(values)

    sums: defaultdict[tuple[int, ...], float] = defaultdict(float)
    for done, (state, probability) in enumerate(states.items(), 1):
        for branch in branches(state, probability):
            with backend._options():
                rows, chances = _outputs(branch, evolved, threshold / 10)
            for row, chance in zip(rows.tolist(), chances.tolist(), strict=True):
                sums[tuple(row)] += chance
        report_probs(progress_callback, done / len(states))
    weight = sum(sums.values())
    simulator._logical_perf += weight
    result = pcvl.BSDistribution()
    for pattern, chance in sums.items():
        result.add(pcvl.FockState(list(pattern)), chance / weight)
    return result


def _outputs(
    branch: Branch, evolved: Callable[[Array, int], tuple[Array, Array]], negligible: float
) -> tuple[Array, Array]:
    """Output counts, which may repeat, and their probabilities.

    The tags are taken one at a time. A column of `values` belongs to one choice of output for each
    tag so far, and holds every term's amplitude for that choice.
    """
    n_terms, n_tags, n_modes = branch.photons.shape
    rows, values = np.zeros((1, n_modes), np.int64), branch.amplitudes[:, None]
    for tag in range(n_tags):
        patterns, factors = evolved(branch.photons[:, tag], branch.n_photons)
        reached = factors.any(axis=0)
        patterns, factors = patterns[reached], factors[:, reached]
        limits.require(
            f"A superposition of {n_terms} terms with {branch.n_photons} photons",
            "Use `SamplingBackend`.",
            memory=len(rows) * len(patterns) * 24 * (n_terms + n_modes),
        )
        values = (values[:, :, None] * factors[:, None]).reshape(n_terms, -1)
        # Later tags can only shrink these amplitudes.
        kept = np.flatnonzero(np.abs(values).sum(axis=0) ** 2 > (negligible if tag else 0))
        before, added = np.divmod(kept, max(len(patterns), 1))
        rows, values = rows[before] + patterns[added], values[:, kept]
    chances = np.abs(values.sum(axis=0)) ** 2
    # What rounding leaves of an amplitude that cancels is no output.
    real = chances > (1e-14 * np.abs(values).sum(axis=0)) ** 2
    return rows[real], chances[real]
