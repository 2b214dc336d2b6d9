"""The inputs that Perceval describes, and shots drawn from them.

Photons with different tags do not interfere. So a tagged Fock state is a product of plain ones,
one for each tag, and a detector counts their sum. Two terms of a superposition interfere only if
they hold the same number of photons of every tag.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import perceval as pcvl

import obmps_plugin as ob

from ..._base.jobs import Job
from ..._base.types import Array
from ..._model.transfer import nearest_unitary
from ..._sampling.fock_input import FockSampler


@dataclasses.dataclass(frozen=True)
class Branch:
    """Terms of a state that interfere with each other, and with no other term."""

    #: The input counts, of shape (terms, tags, modes).
    photons: Array
    #: One for each term. Their squares add up to the probability of the branch.
    amplitudes: Array

    @property
    def n_photons(self) -> int:
        return int(self.photons[0].sum())

    @property
    def probability(self) -> float:
        return float(np.vdot(self.amplitudes, self.amplitudes).real)


def branches(state: pcvl.StateVector, probability: float) -> list[Branch]:
    """The branches of a state that occurs with this probability."""
    groups: dict[Any, dict[Any, complex]] = defaultdict(lambda: defaultdict(complex))
    for term, amplitude in state:
        parts = _by_tag(term)
        totals = tuple((tag, sum(counts)) for tag, counts in parts)
        groups[totals][tuple(tuple(counts) for _, counts in parts)] += amplitude
    norm = math.hypot(*(abs(value) for terms in groups.values() for value in terms.values()))
    found = []
    # Sorted, so that a seed does not depend on the order of Perceval's hash tables.
    for _, terms in sorted(groups.items()):
        photons, amplitudes = zip(*sorted(terms.items()), strict=True)
        scaled = np.array(amplitudes) / norm * math.sqrt(probability)
        found.append(Branch(np.array(photons, np.int64), scaled))
    return found


def _by_tag(term: pcvl.BasicState) -> list[tuple[int, list[int]]]:
    """Each tag with its counts. Photons without a tag count as tag 0, as they do in SLOS."""
    if isinstance(term, pcvl.FockState) or not term.n:
        return [(0, list(term))]
    if not isinstance(term, pcvl.NoisyFockState):
        raise ValueError(
            f"The input state {term} has annotations, such as a polarisation, that cannot be "
            "simulated here. Tag distinguishable photons with numbers, as in |{0},{1}>."
        )
    return sorted((tag, list(part)) for tag, part in term.split_state().items())


def fock_shots(matrix: Array, photons: Array, shots: int, rng: np.random.Generator) -> Array:
    """The output counts of identical photons, one row per shot."""
    if not photons.any():
        return np.zeros((shots, len(matrix)), np.int64)
    # Perceval accepts a unitary that was rounded.
    sampler = FockSampler.of(matrix, photons) or FockSampler.of(nearest_unitary(matrix), photons)
    assert sampler is not None
    what = f"drawing {shots} samples of {photons.sum()} photons"
    return Job(what, [sampler.route(shots, rng)], "Draw fewer at a time.", is_fixed=True).run()


def alike(rows: Array) -> Iterator[tuple[Array, Array]]:
    """Each distinct row, with the places where it occurs."""
    if not len(rows):
        return
    order = np.lexsort(rows.T)
    changes = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    for places in np.split(order, np.flatnonzero(changes) + 1):
        yield rows[places[0]], places


class Mixture:
    """An ``SVDistribution``, of which only the states with at least `fewest` photons are drawn."""

    def __init__(self, states: pcvl.SVDistribution, fewest: int) -> None:
        every = [branch for state, p in states.items() for branch in branches(state, p)]
        every.sort(key=lambda branch: (branch.photons.tolist(), branch.amplitudes.tobytes()))
        weights = np.array([branch.probability for branch in every])
        if not 0 < weights.sum() < np.inf:
            raise ValueError(f"The input state's probabilities add up to {weights.sum()}, not to 1")
        weights /= weights.sum()
        totals = np.array([branch.n_photons for branch in every])
        self._branches, self._weights = every, weights * (totals >= fewest)
        #: The probabilities of at least `fewest` photons, and of at least one.
        self.enough = float(self._weights.sum() / weights.sum())
        self.lit = float(weights[totals > 0].sum() / weights.sum())

    def shots(self, matrix: Array, shots: int, rng: np.random.Generator) -> Array:
        """The output counts, one row per shot."""
        rows = np.zeros((shots, len(matrix)), np.int64)
        choices = rng.choice(len(self._weights), (shots, 1), p=self._weights / self._weights.sum())
        for (choice,), places in alike(choices):
            rows[places] = _branch_shots(matrix, self._branches[choice], len(places), rng)
        return rows


def _branch_shots(matrix: Array, branch: Branch, shots: int, rng: np.random.Generator) -> Array:
    n_terms, n_tags, n_modes = branch.photons.shape
    if n_terms == 1:
        return np.sum([fock_shots(matrix, part, shots, rng) for part in branch.photons[0]], axis=0)
    # Each tag goes through a copy of the circuit, which makes the branch a state of plain photons.
    inputs = map(tuple, branch.photons.reshape(n_terms, -1).tolist())
    terms = dict(zip(inputs, branch.amplitudes / branch.probability**0.5, strict=True))
    state = ob.OBMPS.from_superposition(np.kron(np.eye(n_tags), matrix), terms)
    return state.sample(shots, seed=rng).reshape(shots, n_tags, n_modes).sum(axis=1)


class Emission:
    """What a noisy source makes of a Fock input, given that at least `fewest` photons arrive.

    Each photon that is asked for has the same few fates, independently of the others. A fate
    gives some photons of the common tag 0, and some whose tag no other emission shares.
    """

    def __init__(self, source: pcvl.Source, state: pcvl.FockState, fewest: int) -> None:
        self._modes = np.repeat(np.arange(state.m), list(state))
        self._fewest = fewest
        fates = sorted(
            (sum(counts[0] for tag, counts in _by_tag(emitted[0]) if tag == 0), emitted[0].n, p)
            for emitted, p in source.generate_distribution(pcvl.FockState([1])).items()
        )
        self._common, self._sizes, self._chances = map(np.array, zip(*fates, strict=True))
        # _reach[k, j] is the probability that the emissions from k on give at least j photons.
        self._reach = np.zeros((state.n + 1, max(fewest, 1) + 1))
        self._reach[:, 0] = 1
        lacking = (np.arange(1, self._reach.shape[1])[:, None] - self._sizes).clip(0)
        for k in reversed(range(state.n)):
            self._reach[k, 1:] = self._reach[k + 1, lacking] @ self._chances
        #: The probabilities of at least `fewest` photons, and of at least one.
        self.enough, self.lit = float(self._reach[0, fewest]), float(self._reach[0, 1])

    def shots(self, matrix: Array, shots: int, rng: np.random.Generator) -> Array:
        """The output counts, one row per shot."""
        common, rows = np.zeros((2, shots, len(matrix)), np.int64)
        needed = np.full(shots, self._fewest)
        for k, mode in enumerate(self._modes):
            lacking = (needed[:, None] - self._sizes).clip(0)
            levels = (self._chances * self._reach[k + 1, lacking]).cumsum(axis=1)
            fates = (levels <= rng.random((shots, 1)) * levels[:, -1:]).sum(axis=1)
            needed -= self._sizes[fates]
            common[:, mode] += self._common[fates]
            # The other photons meet none from another mode, so each goes its own way.
            strays = np.repeat(np.arange(shots), (self._sizes - self._common)[fates])
            shares = np.abs(matrix[:, mode]) ** 2
            ends = rng.choice(len(matrix), len(strays), p=shares / shares.sum())
            np.add.at(rows, (strays, ends), 1)
        for photons, places in alike(common):
            rows[places] += fock_shots(matrix, photons, len(places), rng)
        return rows
