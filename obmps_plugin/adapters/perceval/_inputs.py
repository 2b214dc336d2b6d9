"""The input states that Perceval describes, as branches that do not interfere.

Photons with different tags do not interfere. So a tagged Fock state is a product of plain ones,
one for each tag, and a detector counts their sum. Two terms of a superposition interfere only if
they hold the same number of photons of every tag.
"""

import dataclasses
import math
from collections import defaultdict
from typing import Any

import numpy as np
import perceval as pcvl

from ..._base.accuracy import NEGLIGIBLE
from ..._base.types import Array


@dataclasses.dataclass(frozen=True)
class Branch:
    """Terms of a state that interfere with each other, and with no other term."""

    #: The input counts, of shape (terms, tags, modes).
    photons: Array
    #: One for each term. Their squares add up to the probability of the branch.
    amplitudes: Array
    tags: tuple[int, ...]

    @property
    def n_photons(self) -> int:
        return int(self.photons[0].sum())

    @property
    def probability(self) -> float:
        return float(np.vdot(self.amplitudes, self.amplitudes).real)


def normalised(states: Any) -> Any:
    """An ``SVDistribution`` holds weights, which need not add up to 1. Other inputs stay."""
    if not isinstance(states, pcvl.SVDistribution):
        return states
    weights = list(states.values())
    if min(weights, default=0) < 0 or not 0 < (total := math.fsum(weights)) < math.inf:
        raise ValueError(
            "The input state's probabilities must be finite, not negative, and not all 0"
        )
    if abs(total - 1) <= NEGLIGIBLE:
        return states
    scaled = pcvl.SVDistribution()
    for state, weight in states.items():
        scaled.add(state, weight / total)
    return scaled


def branches(state: pcvl.StateVector, probability: float) -> list[Branch]:
    """The branches of a state that occurs with this probability."""
    groups: dict[Any, dict[Any, complex]] = defaultdict(lambda: defaultdict(complex))
    for term, amplitude in state:
        parts = by_tag(term)
        totals = tuple((tag, sum(counts)) for tag, counts in parts)
        groups[totals][tuple(tuple(counts) for _, counts in parts)] += amplitude
    norm = math.hypot(*(abs(value) for terms in groups.values() for value in terms.values()))
    found = []
    # Sorted, so that a seed does not depend on the order of Perceval's hash tables.
    for totals, terms in sorted(groups.items()):
        photons, amplitudes = zip(*sorted(terms.items()), strict=True)
        scaled = np.array(amplitudes) / norm * math.sqrt(probability)
        found.append(Branch(np.array(photons, np.int64), scaled, tuple(tag for tag, _ in totals)))
    return found


def by_tag(term: pcvl.BasicState) -> list[tuple[int, list[int]]]:
    """Each tag with its counts. Photons without a tag count as tag 0, as they do in SLOS."""
    if isinstance(term, pcvl.FockState) or not term.n:
        return [(0, list(term))]
    if not isinstance(term, pcvl.NoisyFockState):
        raise ValueError(
            f"The input state {term} has annotations, such as a polarisation, that cannot be "
            "simulated here. Tag distinguishable photons with numbers, as in |{0},{1}>."
        )
    return sorted((tag, list(part)) for tag, part in term.split_state().items())
