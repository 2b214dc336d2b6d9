"""What a state that is cut as it is built may cost, from bounds on its bonds."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..._base.routes import IMPOSSIBLE, Cost
from ..._base.types import Array
from ..costs import ENTRY_BYTES
from .budget import cut_seconds
from .cutting import NOISE, OPERATIONS_PER_ENTRY
from .mps import SectorMPS
from .sources import SourceWindows, Turn

# With a definite photon number, a cut takes this many multiply-adds per cube of the bond. That
# holds while its weight lies in no more sectors than the second figure.
_OPERATIONS_PER_CUBE, _USUAL_SECTORS = 3.0, 12
# The likely bond is judged from this many sources at most, and from spectra with this resolution.
_MOST_SOURCES, _BINS_PER_DECADE = 128, 8
# Logarithms of bonds stop here, so that their cubes fit a float.
_LARGEST_LOG = 200.0


class Shape(NamedTuple):
    """A chain, as far as its cost goes. The arrays have an entry for each inner bond.

    Attributes
    ----------
    n_cuts, n_sectors
        How often the bond is cut, and the most sectors that it has.
    dimension, modulus
        The Fock dimension of the sites, and the modulus of their labels.
    window
        The sites that one step holds at once.
    joins_sites
        Whether a step decomposes two sites together, as a gate does.
    """

    n_cuts: Array
    n_sectors: Array
    dimension: float
    modulus: int
    window: int
    joins_sites: bool

    def cost(self, bonds: Array, entries_per_pair: float) -> Cost:
        """With these `bonds`, and a dense result of that many entries per pair of bond states."""
        if self.modulus:
            depth, sectors = self.dimension / self.modulus, np.full(len(bonds), self.modulus)
            per_cube, copies = self._step_without_a_number(depth)
        else:
            depth, sectors = 1.0, np.minimum(bonds, self.n_sectors)
            per_cube, copies = self._step_with_a_number(sectors)
        operations = per_cube * bonds**3
        ends = np.concatenate([[1.0], bonds, [1.0]])
        pairs = ends[:-1] * ends[1:]
        # The copies of a step are gone by the time the result is listed and made dense.
        result = pairs.sum() * (ENTRY_BYTES * depth + 16 * entries_per_pair)
        memory = 16 * depth * pairs.sum() + max(16 * copies * pairs.max(), result)
        seconds = float(self.n_cuts @ cut_seconds(operations, sectors))
        if not math.isfinite(seconds + memory):
            return IMPOSSIBLE
        return Cost(seconds, float(self.n_cuts @ operations), float(memory))

    def _step_with_a_number(self, sectors: Array) -> tuple[Array | float, float]:
        """A cut's multiply-adds per cube of the bond, and the bond × bond arrays that it holds."""
        per_cube = _OPERATIONS_PER_CUBE * (_USUAL_SECTORS / sectors.clip(_USUAL_SECTORS)) ** 2
        if self.joins_sites:  # The pair has such an array for each sector between its sites.
            return 4 * per_cube, 5 * sectors.max(initial=1)
        return per_cube, 8 * (self.window + 4)

    def _step_without_a_number(self, depth: float) -> tuple[Array | float, float]:
        """The same, for sites with a physical axis of this `depth`."""
        if self.joins_sites:  # Each sector is a square of depth × bond.
            return OPERATIONS_PER_ENTRY * depth**3 * self.modulus, 10 * depth**2 * self.modulus
        # A photon doubles the bond on one side, and the sectors share the states of both.
        per_cube = OPERATIONS_PER_ENTRY * depth * 2 * min(depth, 2) / self.modulus
        return per_cube, 28 * depth * (self.window + 4)


def bonds_by_patterns(dimensions: Array, n_photons: float) -> Array:
    """No bond is larger than the number of patterns on either side of it."""
    logs, sites = np.log(dimensions).cumsum(), np.arange(1, len(dimensions))
    by_dimension = np.minimum(logs[:-1], logs[-1] - logs[:-1])
    shorter = np.minimum(sites, len(dimensions) - sites)
    by_photons = gammaln(n_photons + shorter + 1) - gammaln(n_photons + 1) - gammaln(shorter + 1)
    return np.exp(np.minimum(by_dimension, by_photons).clip(0, _LARGEST_LOG)).round()


class SourceBonds:
    """The bonds of a state that is built from its `sources`, with counts below `dimension`."""

    def __init__(self, sources: SourceWindows, dimension: int) -> None:
        self._sources, self._dimension = sources, dimension
        self._counts = [turn.factor.counts.max(axis=0) for turn in sources.windows]

    def _across(self, values: list[float]) -> Array:
        """For each bond, the sum of the values of the windows that lie across it."""
        steps = np.zeros(self._sources.n_sites + 1)
        for turn, value in zip(self._sources.windows, values, strict=True):
            steps[turn.first] += value
            steps[turn.stop - 1] -= value
        return steps.cumsum()[: self._sources.n_sites - 1]

    @functools.cached_property
    def shape(self) -> Shape:
        """That of the photons' MPOs. The last pass cuts each bond once more."""
        windows = self._sources.windows
        return Shape(
            1 + self._across([turn.n_sweeps for turn in windows]),
            1 + self._across([counts.sum() for counts in self._counts]),
            self._dimension,
            self._sources.modulus,
            max((len(turn.columns) for turn in windows), default=1),
            joins_sites=False,
        )

    @functools.cached_property
    def most(self) -> Array:
        """An upper bound, from the open sources and from the patterns on either side."""
        dimensions = np.ones(self._sources.n_sites)
        for turn in self._sources.windows:
            reaching = turn.factor.counts @ (turn.columns.T != 0)  # For each term and site.
            dimensions[turn.first : turn.stop] += reaching.max(axis=0)
        dimensions = np.minimum(dimensions, self._dimension)
        for site, count in self._sources.heralds.items():
            dimensions[site] = count + 1
        # A factor has no more states than its sources' counts can form, or than its terms pass.
        logs = [
            min(np.log1p(counts).sum(), np.logaddexp.reduce(np.log1p(turn.factor.counts).sum(1)))
            for turn, counts in zip(self._sources.windows, self._counts, strict=True)
        ]
        by_sources = np.exp(self._across(logs).clip(0, _LARGEST_LOG)).round()
        n_photons = float(sum(counts.sum() for counts in self._counts))
        return np.minimum(by_sources, bonds_by_patterns(dimensions, n_photons))

    def likely(self, cutoff: float) -> Array:
        """A low estimate, from the widest bond. Kets may well be unentangled, and do not count."""
        if not len(self.most):
            return self.most
        widest = np.flatnonzero(self.most == self.most.max())
        bond = int(widest[len(widest) // 2]) + 1
        across = [
            turn._replace(columns=turn.columns[:, [source]], means=turn.means[[source]])
            for turn in self._sources.windows
            if turn.is_photon and turn.first < bond < turn.stop
            for source in np.flatnonzero(turn.means)
        ]
        return np.minimum(self.most, _likely_bond(across, bond, max(cutoff, NOISE)))


def _likely_bond(turns: list[Turn], bond: int, cutoff: float) -> float:
    """Half the smaller of two guesses at the bond before this site.

    Distinguishable sources would have products of binomials for Schmidt weights, as each photon
    crosses the bond or not. But identical photons that cross in only r modes, as in a loop, have no
    more states than those modes do.
    """
    turns = sorted(turns, key=lambda turn: -_sides(turn, bond).min())[:_MOST_SOURCES]
    # How many products fall into each bin of their logarithm, and what they weigh.
    n_bins = int(_BINS_PER_DECADE * (3 - math.log10(cutoff)))
    numbers, weights, crossed = np.eye(1, n_bins)[0], np.eye(1, n_bins)[0], 0.0
    for turn in turns:
        count, chance = round(turn.means[0]), float(_sides(turn, bond).min())
        crossed += count * chance
        logs = _log_binomials(count, max(chance, 1e-300))
        bins = ((logs.max() - logs) / math.log(10) * _BINS_PER_DECADE).round().clip(0, n_bins)
        numbers = np.convolve(numbers, np.bincount(bins.astype(int), None, n_bins))[:n_bins]
        weights = np.convolve(weights, np.bincount(bins.astype(int), np.exp(logs)))[:n_bins]
        numbers = np.minimum(numbers, 1e80)
    distinguishable = float(numbers[weights[::-1].cumsum()[::-1] > cutoff].sum())
    rank = sum(_crossing_rank(turns, bond, rightwards) for rightwards in (True, False))
    return max(1.0, min(distinguishable, math.comb(math.ceil(crossed) + 2 + rank, rank)) / 2)


def _log_binomials(count: int, chance: float) -> Array:
    """The logarithms of the chances that so many of `count` photons cross, near the mean."""
    mean = count * chance
    reach = min(12 * math.sqrt(mean) + 30, 1e5)
    crossing = np.arange(max(0, int(mean - reach)), min(count, int(mean + reach)) + 1)
    ways = gammaln(count + 1) - gammaln(crossing + 1) - gammaln(count - crossing + 1)
    return np.asarray(ways + crossing * math.log(chance) + (count - crossing) * math.log1p(-chance))


def _sides(turn: Turn, bond: int) -> Array:
    """The weight of a source left of the bond, and right of it."""
    weights = np.add.reduceat((np.abs(turn.columns) ** 2).sum(axis=1), [0, bond - turn.first])
    return np.asarray(weights / weights.sum())


def _crossing_rank(turns: list[Turn], bond: int, rightwards: bool) -> int:
    """The rank of what the sources that lie mostly on one side have on the other."""
    parts = [
        turn.columns[bond - turn.first :] if rightwards else turn.columns[: bond - turn.first][::-1]
        for turn in turns
        if (_sides(turn, bond)[0] > 0.5) == rightwards
    ]
    if not parts:
        return 0
    height = max(map(len, parts))
    block = np.hstack([np.pad(part, [(0, height - len(part)), (0, 0)]) for part in parts])
    return int(np.linalg.matrix_rank(block, tol=1e-10))


class Outlook(NamedTuple):
    """What is known of a state before it goes through gates.

    `bonds` are those that it has at the start, if they are known. No mode will hold `dimension`
    photons, and all modes together at most `n_photons`.
    """

    n_sites: int
    dimension: int
    n_photons: int
    modulus: int
    bonds: Array | None = None

    @classmethod
    def of(cls, state: SectorMPS, cutoff_dim: int | None) -> "Outlook":
        n_photons, bonds = state.most_photons, [site.right.size for site in state.sites[:-1]]
        dimension = n_photons + 1
        if state.modulus and cutoff_dim is not None:
            dimension = min(dimension, max(cutoff_dim, state.dimension))
        return cls(len(state.sites), dimension, n_photons, state.modulus, np.array(bonds, float))

    def costs(self, n_cuts: Array, max_bond: int | None, likely: float = 1.0) -> tuple[Cost, Cost]:
        """The least and the worst, if each bond meets this many two-mode gates.

        The least has a `likely` bond, where gates act.
        """
        most = bonds_by_patterns(np.full(self.n_sites, float(self.dimension)), self.n_photons)
        if self.bonds is not None:
            growth = np.exp((2 * n_cuts * math.log(self.dimension)).clip(0, _LARGEST_LOG))
            most = np.minimum(most, self.bonds * growth)
        sectors = np.full(len(most), self.n_photons + 1.0)
        shape = Shape(1 + n_cuts, sectors, self.dimension, self.modulus, 2, joins_sites=True)
        most = np.minimum(most, max_bond or math.inf)
        likely_bonds = np.where(n_cuts, most.clip(1, likely), 1)
        least = shape._replace(dimension=min(self.dimension, 2)).cost(likely_bonds, 1)
        return least, shape.cost(most, self.dimension)
