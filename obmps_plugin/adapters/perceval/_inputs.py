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

from ..._base.accuracy import NEGLIGIBLE
from ..._base.jobs import Job
from ..._base.optics import Optics
from ..._base.routes import exact
from ..._base.types import Array
from ..._model.isometry import Isometry, behind_input_loss, fewest_rows
from ..._model.transfer import Transfer, nearest_unitary
from ..._sampling.batches import Batches, collect, entropy_of
from ..._sampling.choice import Together, choose
from ..._sampling.clifford import Independent
from ..._sampling.fock_input import FockSampler

# Perceval accepts a unitary that was rounded. Less loss than this is taken for that.
_ROUNDED = 1e-7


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
        parts = _by_tag(term)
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
    sampler = FockSampler.of(Optics(matrix), photons)
    sampler = sampler or FockSampler.of(Optics(nearest_unitary(matrix)), photons)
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

    def __init__(self, matrix: Array, states: pcvl.SVDistribution, fewest: int) -> None:
        loss = np.eye(matrix.shape[1]) - matrix.conj().T @ matrix
        is_lossy = np.abs(loss).max(initial=0) > _ROUNDED
        #: Any further rows take the photons that are lost.
        self._matrix = np.vstack([matrix, fewest_rows(loss)]) if is_lossy else matrix
        self._n_modes = len(matrix)
        every = [branch for own in normalised(states).items() for branch in branches(*own)]
        every.sort(key=lambda branch: (branch.photons.tolist(), branch.amplitudes.tobytes()))
        weights = np.array([branch.probability for branch in every])
        totals = np.array([branch.n_photons for branch in every])
        self._branches, self._weights = every, weights * (totals >= fewest)
        #: The probabilities of at least `fewest` photons, and of at least one.
        self.enough = float(self._weights.sum() / weights.sum())
        self.lit = float(weights[totals > 0].sum() / weights.sum())

    def shots(self, shots: int, rng: np.random.Generator) -> Array:
        """The output counts, one row per shot."""
        rows = np.zeros((shots, len(self._matrix)), np.int64)
        choices = rng.choice(len(self._weights), (shots, 1), p=self._weights / self._weights.sum())
        for (choice,), places in alike(choices):
            rows[places] = _branch_shots(self._matrix, self._branches[choice], len(places), rng)
        return rows[:, : self._n_modes]


def _branch_shots(matrix: Array, branch: Branch, shots: int, rng: np.random.Generator) -> Array:
    n_terms, n_tags, _ = branch.photons.shape
    if n_terms == 1:
        return np.sum([fock_shots(matrix, part, shots, rng) for part in branch.photons[0]], axis=0)
    # Each tag goes through a copy of the circuit, which makes the branch a state of plain photons.
    inputs = map(tuple, branch.photons.reshape(n_terms, -1).tolist())
    terms = dict(zip(inputs, branch.amplitudes / branch.probability**0.5, strict=True))
    state = ob.OBMPS.from_superposition(np.kron(np.eye(n_tags), matrix), terms)
    return state.sample(shots, seed=rng).reshape(shots, n_tags, len(matrix)).sum(axis=1)


class Emission:
    """What a noisy source makes of a Fock input, given that at least `fewest` photons arrive.

    Each photon that is asked for has the same few fates, independently of the others. A fate
    gives some photons of the common tag 0, and some whose tag no other emission shares.
    """

    def __init__(
        self, matrix: Array, source: pcvl.Source, state: pcvl.FockState, fewest: int
    ) -> None:
        photons, self._fewest, self._n_modes = np.array(list(state)), fewest, len(matrix)
        sources = np.flatnonzero(photons)
        self._owners = np.repeat(np.arange(len(sources)), photons[sources])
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
        if state.n and self.enough:
            self._choose_samplers(matrix[:, sources], photons[sources])

    def _choose_samplers(self, columns: Array, photons: Array) -> None:
        """Those of the common photons, and of the others, which each go their own way."""
        core = Transfer.of(Optics(columns), np.arange(len(photons))).core
        rows, self._passing = behind_input_loss(core)
        targets = np.minimum(np.arange(rows.shape[0]), self._n_modes)
        # For the costs: the filter puts more photons in a shot than are emitted on average.
        boost = max(1, self._fewest / (photons.sum() * self._sizes @ self._chances + 1e-300))

        def isometry(by_fate: Array) -> Isometry:
            most = max(by_fate.max(), 1)
            presence = np.minimum(by_fate @ self._chances * boost * self._passing / most, 1)
            return Isometry(rows, targets, most * photons, presence, self._n_modes)

        places = np.arange(len(photons))
        self._sampler = Together(
            [
                (places, choose(isometry(self._common))),
                (places + len(photons), Independent(isometry(self._sizes - self._common))),
            ]
        )

    def shots(self, shots: int, rng: np.random.Generator) -> Array:
        """The output counts, one row per shot."""
        if not len(self._owners):
            return np.zeros((shots, self._n_modes), np.int64)
        batches = Batches(self._draw, self._sampler.rates, self._n_modes + 4 * len(self._owners))

        def drawn() -> Array:
            return collect(batches.run(entropy_of(rng), shots), shots, self._n_modes)

        what = f"drawing {shots} samples of {len(self._owners)} photons"
        route = exact(self._sampler.name, batches.cost(shots), drawn)
        return Job(what, [route], "Draw fewer at a time.", is_fixed=True).run()

    def _draw(self, shots: int, rng: np.random.Generator) -> Array:
        counts = np.zeros((2, len(self._passing), shots), np.int64)
        needed, uniforms = np.full(shots, self._fewest), rng.random((len(self._owners), shots))
        lacking = (np.arange(self._fewest + 1) - self._sizes[:, None]).clip(0)
        for k, source in enumerate(self._owners):
            # levels[fate, photons still needed]
            levels = (self._chances[:, None] * self._reach[k + 1, lacking]).cumsum(axis=0)
            drawn = uniforms[k] * levels[-1][needed]
            fates = sum((level[needed] <= drawn for level in levels[:-1]), np.zeros(shots, int))
            needed = lacking[fates, needed]
            counts[0, source] += self._common[fates]
            counts[1, source] += (self._sizes - self._common)[fates]
        if (self._passing < 1).any():
            counts = rng.binomial(counts, self._passing[:, None])
        out = np.zeros((shots, self._n_modes + 1), np.int64)
        self._sampler.draw(counts.reshape(-1, shots).T, rng, out)
        return out[:, :-1]
