"""The density MPO of identical photons, built source by source and cut as it grows.

Loss before the circuit makes a single photon the map ρ → (1 - η)·ρ + η·a†·ρ·a: its MPO on the ket
times its conjugate on the bra, which has bond 4. Any other source has a larger MPO of that kind.
Other loss goes into *sinks*, extra sites beside the modes that lose the light. A sink is traced
out, and a herald is weighed by its detector, once the last source that reaches it has come.
"""

import functools
import math
from typing import Any, NamedTuple, cast

import numpy as np

from .._base import limits, matrices, speeds
from .._base.progress import Progress
from .._base.routes import Cost, Result, Route
from .._base.scaled import Scaled
from .._base.types import Array
from .._doubled.emitters import End, emitters_of, parts_of, weights_of
from .._model.isometry import behind_input_loss, fewest_rows
from .._model.model import Model
from .._networks.blas import small_blocks
from .._networks.truncated.budget import Budget, cut_seconds
from .._networks.truncated.cutting import OPERATIONS_PER_ENTRY, Cutter
from .._networks.truncated.mps import SectorMPS, log_of_rest
from .._networks.truncated.sums import Sum
from .._networks.truncated.truncation import Truncation
from .operator_sites import OperatorSite, behind_a_source

NAME = "photon by photon"
WHAT = "a density MPO"
# A source with more masks goes in as a sum of pure terms, one side after the other.
_MOST_MASKS_AT_ONCE = 4
# The whole of a state is kept, however large the masks of its sources are.
_ALL = (2**30, 0)


class Built(NamedTuple):
    """`scale` times the product of `sites`, which lacks the share `dropped` of ρ's squared norm."""

    sites: list[OperatorSite]
    scale: Scaled
    dropped: float

    @property
    def trace(self) -> Scaled:
        total, vector = self.scale, np.ones(1)
        for site in self.sites if self.scale.mantissa else ():
            vector = vector @ site.traced(np.ones(1))
            size = float(np.abs(vector).max())
            total, vector = total * size, vector / (size or 1)
        return total * complex(vector.sum())

    def as_quimb(self, dimension: int | None) -> Any:
        from .._networks.wrapping import as_mpo

        dimension = dimension or max(site.dimension for site in self.sites)
        pairs = sum(site.left.size * site.right.size for site in self.sites)
        remedy = "Lower `cutoff_dim` or `max_bond`."
        limits.require(
            f"An MPO with `cutoff_dim` {dimension}", remedy, memory=16 * pairs * dimension**2
        )
        return as_mpo([site.as_array(dimension) for site in self.sites], self.scale)


class _Source(NamedTuple):
    """An emitter, the sites that it reaches in ascending order, and its columns there."""

    end: End
    sites: Array
    columns: Array

    @property
    def n_masks(self) -> float:
        return parts_of(self.end, _ALL)[0].size


class DensityMPO:
    """That of the modes outside `herald`. Sites are numbered along the chain, sinks included."""

    def __init__(self, model: Model, herald: dict[int, int], cut: Truncation) -> None:
        self._model, self._cut, transfer = model, cut, model.transfer
        matrix, passing = behind_input_loss(
            matrices.rescaled(transfer.core, transfer.efficiency**0.5)
        )
        lost = transfer.blocked + transfer.transmission * (1 - passing)
        rows, sources, values = matrices.entries(matrix)
        values = values * np.sqrt(passing * transfer.transmission)[sources]
        rows, sources, values = (part[values != 0] for part in (rows, sources, values))

        # A sink lies at the centre of the sources that reach it, and those at that of their modes.
        powers, is_seen = np.abs(values) ** 2, rows < model.n_modes
        centres = _means(sources[is_seen], rows[is_seen], powers[is_seen], len(lost))
        places = _means(rows, centres[sources], powers, matrix.shape[0])
        places[: model.n_modes] = np.arange(model.n_modes)
        self._rows = np.argsort(places, kind="stable")
        site_of = self._rows.argsort()

        emitters, kinds = emitters_of(model)
        self._modulus = int(any(emitter.emission.spread for emitter in emitters))
        self._reach, means = np.zeros(len(places), np.int64), np.zeros(len(lost))
        by_source = np.argsort(sources, kind="stable")
        starts = np.searchsorted(sources[by_source], np.arange(len(lost) + 1))
        self._sources: list[_Source] = []
        for own, emission in emitters:
            entries = [by_source[starts[j] : starts[j + 1]] for j in kinds[own]]
            sites = np.unique(site_of[rows[np.concatenate(entries)]])
            columns = np.zeros((len(sites), len(own)), complex)
            for column, listed in zip(columns.T, entries, strict=True):
                column[sites.searchsorted(site_of[rows[listed]])] = values[listed]
            end = End(emission, (False,) * len(own), tuple(lost[kinds[own]].tolist()))
            self._reach[sites] += (emission.counts @ (columns != 0).T).max(axis=0)
            means[kinds[own]] += np.abs(emission.amplitudes) ** 2 @ emission.counts
            self._sources += [_Source(end, sites, columns)] * bool(len(sites))
        self._sources.sort(key=lambda source: source.sites[0] + source.sites[-1])

        #: For each site that goes, the weight of each count.
        self._weights = {int(site): np.ones(1) for site in site_of[model.n_modes :]}
        self._heralded = set(site_of[list(herald)].tolist())
        usual = np.bincount(rows, powers * means[sources], len(places))
        for mode, reading in herald.items():
            self._favour(int(site_of[mode]), mode, reading, float(usual[mode]))

    def _favour(self, site: int, mode: int, reading: int, usual: float) -> None:
        """Cuts keep what is likely. So a herald's row is raised until its reading is likely, and
        the weights take that factor out again."""
        detectors, reach = self._model.detectors, int(self._reach[site])
        weights = detectors.weights(mode, np.array([reading]), reach)[0]
        gain = min(max(min(reading, reach) / usual, 1.0), 1e100 ** (1 / reach)) if usual else 1.0
        self._weights[site] = weights / gain ** np.arange(reach + 1)
        for source in self._sources:
            source.columns[source.sites == site] *= math.sqrt(gain)

    @functools.cached_property
    def _caps(self) -> list[float]:
        """Each site keeps the counts below its cap."""
        caps = [float(self._cut.cutoff_dim or math.inf)] * len(self._rows)
        for site in self._weights:
            caps[site] = math.inf
        return caps

    # The price.

    def route(self) -> Route[Built]:
        """With a `cutoff` the bonds show only in the run."""
        most = self._cost(self._cut.max_bond or math.inf)
        cost, worst = (self._cost(1), most) if self._cut.cutoff else (most, None)
        return Route(NAME, cost, lambda: Result(self._built()), worst=worst)

    def _cost(self, max_bond: float) -> Cost:
        dims = np.minimum(self._reach + 1.0, self._caps)
        logs, physical = np.zeros(len(dims) + 1), np.append(0, np.cumsum(2 * np.log(dims)))
        highest = np.minimum(
            np.minimum(physical, physical[-1] - physical), math.log(min(max_bond, 1e60))
        )
        operations = seconds = largest = 0.0
        for source in self._sources:
            first, stop, masks = source.sites[0], source.sites[-1] + 1, source.n_masks
            growth, n_sweeps = (masks**2, 1) if masks <= _MOST_MASKS_AT_ONCE else (masks, 3 * masks)
            raw = np.exp(np.minimum(logs, highest))[first : stop + 1]
            raw[1:-1] *= growth
            logs[first + 1 : stop] += 2 * math.log(masks)
            sectors = 1 if self._modulus else 1 + np.log2(raw[1:])
            entries = raw[:-1] * raw[1:] * dims[first:stop] ** (1 + self._modulus)
            each = OPERATIONS_PER_ENTRY / 2 * entries * raw[1:] / sectors
            operations += n_sweeps * float(each.sum())
            seconds += n_sweeps * float(
                (cut_seconds(each, sectors) + 8 * entries * speeds.ARRAY_ENTRY).sum()
            )
            largest = max(largest, 16 * float(entries.sum() + 5 * entries.max()))
        bonds = np.exp(np.minimum(logs, highest))
        result = 16 * float(bonds[:-1] @ bonds[1:]) * dims.max(initial=1) ** 2
        return Cost(seconds, operations, max(largest, result) + result / dims.max(initial=1))

    # The run.

    def _built(self) -> Built:
        cut, n_sites = self._cut, len(self._rows)
        budget = Budget(WHAT, n_sites, (cut.cutoff_dim or 2) ** 2)
        n_cuts, last = np.zeros(n_sites), dict.fromkeys(self._weights, -1)
        for number, source in enumerate(self._sources):
            n_cuts[source.sites[0] : source.sites[-1]] += 1
            last |= {site: number for site in source.sites.tolist() if site in last}
        going: dict[int, list[int]] = {}
        for site, number in last.items():
            going.setdefault(number, []).append(site)
        # The cuts on the way share half of the `cutoff`, and the last pass gets the other half.
        cutter = Cutter(cut.max_bond, cut.cutoff / 2 / n_cuts.max(initial=1), budget)
        state = SectorMPS([OperatorSite.of_vacuum(self._modulus)] * n_sites, Scaled(1.0))
        alive, losses = np.arange(n_sites), np.zeros(len(self._sources))
        with small_blocks, Progress("Sources", len(self._sources)) as progress:
            for number in range(-1, len(self._sources)):
                if number >= 0:
                    state.log_kept = 0.0
                    self._add(state, alive, self._sources[number], cutter)
                    losses[number] = -math.expm1(state.log_kept)
                    progress.advance()
                for site in sorted(going.get(number, ())):
                    if not state.is_zero:
                        shrinking = _trace_out(
                            state, int(alive.searchsorted(site)), self._weights[site]
                        )
                        alive = alive[alive != site]
                        if site in self._heralded and shrinking > 1 and losses.any():
                            # What the herald's sources have dropped counts against what it leaves.
                            losses[[site in own.sites for own in self._sources]] *= shrinking
                if state.is_zero:
                    vacuum = [OperatorSite.of_vacuum(self._modulus)] * (n_sites - len(last))
                    return Built(
                        vacuum, Scaled(0j), float(losses.any() or bool(state.log_below_cutoff))
                    )
            state.log_kept = sum(map(log_of_rest, losses.tolist()))
            state.finish(Cutter(cut.max_bond, cut.cutoff / 2, budget))
        return Built(cast(list[OperatorSite], state.sites), state.scale, state.dropped)

    def _add(self, state: SectorMPS, alive: Array, source: _Source, cutter: Cutter) -> None:
        places = alive.searchsorted(source.sites)
        first, stop = int(places[0]), int(places[-1]) + 1
        columns = np.zeros((stop - first, source.columns.shape[1]), complex)
        columns[places - first], caps = source.columns, [self._caps[s] for s in alive[first:stop]]
        masks = parts_of(source.end, _ALL)[0].patterns()[::-1].astype(np.int64)
        weights = weights_of(source.end, _ALL)[::-1, ::-1, 0].T

        def apply(window: SectorMPS, kets: Array, bras: Array, own: Array, cutter: Cutter) -> None:
            if not window.is_zero:
                window.require(cutter, window.step_bytes(own.size**2), window.widest_bond)
                sites = cast(list[OperatorSite], window.sites)
                window.become(behind_a_source(sites, columns, kets, bras, own), cutter, caps)

        window = state.part(first, stop)
        if len(masks) <= _MOST_MASKS_AT_ONCE:
            apply(window, masks, masks, weights, cutter)
        else:
            total, term_cutter, below = Sum(cutter), cutter.afresh(), window.log_below_cutoff
            for vector in _pure_terms(weights):
                is_needed = (masks[:, None] <= masks[vector != 0]).all(axis=2).any(axis=1)
                term, own = window.copy(), vector[is_needed]
                term.log_below_cutoff = 0.0
                apply(term, masks[is_needed], masks[:1], own[:, None], term_cutter)
                apply(term, masks[:1], masks[is_needed], own.conj()[None], term_cutter)
                term.log_kept += term.log_below_cutoff
                total.add(term)
            window.scale = Scaled(0j)
            window = total.result() or window
            window.log_below_cutoff = below
        state.take_back(first, window)


def _means(groups: Array, values: Array, weights: Array, length: int) -> Array:
    sums = np.bincount(groups, weights, length)
    return np.bincount(groups, values * weights, length) / sums.clip(1e-300)


def _pure_terms(density: Array) -> list[Array]:
    """Vectors whose outer products add up to `density`. None mixes what it keeps apart."""
    vectors = []
    for block in matrices.connected(density != 0):
        for row in fewest_rows(density[block][:, block]):
            vectors.append(np.zeros(len(density), complex))
            vectors[-1][block] = row.conj()
    return vectors


def _trace_out(state: SectorMPS, index: int, weights: Array) -> float:
    """Weigh a site's counts into its neighbour. Returns by what factor the squared norm falls."""
    state.move_centre(index)
    site, before = cast(OperatorSite, state.sites[index]), state.scale.log()
    matrix = site.traced(weights)
    if index + 1 < len(state.sites):
        other = state.sites[index + 1]
        joined = other._replace(left=site.left, tensor=np.tensordot(matrix, other.tensor, 1))
        centre = index
    else:
        other, centre = state.sites[index - 1], index - 1
        joined = other._replace(right=site.right, tensor=other.tensor @ matrix)
    state.remove(index)
    state.put_centre(centre, joined._replace(offset=other.offset + site.offset))
    return math.exp(min(2 * (before - state.scale.log()), 700))
