"""The density MPO of identical photons, built source by source and cut as it grows.

Loss before the circuit makes a single photon the map ρ → (1 - η)·ρ + η·a†·ρ·a: its MPO on the ket
times its conjugate on the bra, which has bond 4. Any other source has a larger MPO of that kind.
Other loss goes into *sinks*, extra sites beside the modes that lose the light. A sink is traced
out, and a herald is weighed by its detector, once the last source that reaches it has come.

A herald, or a source of several photons, can magnify what earlier steps have dropped or rounded. A
finer *control* run, with the sources in the opposite order, then measures the error.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from .._base import matrices, speeds
from .._base.progress import Progress
from .._base.routes import Cost, Result, Route, log
from .._base.scaled import Scaled
from .._base.types import Array
from .._doubled.emitters import End, emitters_of, parts_of, weights_of
from .._model.isometry import behind_input_loss, fewest_rows
from .._model.model import Model
from .._obmps.blas import small_blocks
from .._obmps.truncated.budget import Budget, cut_seconds
from .._obmps.truncated.cutting import OPERATIONS_PER_ENTRY, Cutter
from .._obmps.truncated.mps import SectorMPS
from .._obmps.truncated.sums import Sum, distance
from .._obmps.truncated.truncation import Truncation
from .finished import WHAT, FinishedMPO
from .operator_sites import OperatorSite, behind_a_source

NAME = "photon by photon"
# If a `cutoff` leaves this many times its error, the cuts on the way get finer by that factor.
_MOST_MAGNIFICATION, _MORE_CARE = 3, 1e-4
# A source with more masks goes in as a sum of pure terms, one side after the other.
_MOST_MASKS_AT_ONCE = 4
# The whole of a state is kept, however large the masks of its sources are.
_ALL = (2**30, 0)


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
        detected = matrices.rescaled(transfer.core, transfer.efficiency**0.5)
        matrix, passing = behind_input_loss(detected)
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
        for its_kinds, emission in emitters:
            inputs = kinds[its_kinds]
            entries = [by_source[starts[j] : starts[j + 1]] for j in inputs]
            sites = np.unique(site_of[rows[np.concatenate(entries)]])
            columns = np.zeros((len(sites), len(inputs)), complex)
            for column, listed in zip(columns.T, entries, strict=True):
                column[sites.searchsorted(site_of[rows[listed]])] = values[listed]
            end = End(emission, (False,) * len(inputs), tuple(lost[inputs].tolist()))
            self._reach[sites] += (emission.counts @ (columns != 0).T).max(axis=0)
            means[inputs] += np.abs(emission.amplitudes) ** 2 @ emission.counts
            if len(sites):
                self._sources.append(_Source(end, sites, columns))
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
        gain = 1.0
        if usual:  # The mean count rises to the reading, as far as gain**reach stays a float.
            gain = min(max(min(reading, reach) / usual, 1.0), 1e100 ** (1 / reach))
        self._weights[site] = weights / gain ** np.arange(reach + 1)
        for source in self._sources:
            source.columns[source.sites == site] *= math.sqrt(gain)

    @property
    def _is_delicate(self) -> bool:
        """Whether later steps can magnify earlier errors, so that a control run is needed."""
        is_bunched = any(source.n_masks > 2 for source in self._sources)
        return is_bunched or bool(self._heralded)

    def _caps(self, cut: Truncation) -> list[float]:
        """Each site keeps the counts below its cap."""
        caps = [float(cut.cutoff_dim or math.inf)] * len(self._rows)
        for site in self._weights:
            caps[site] = math.inf
        return caps

    # The price.

    def route(self, chance: Callable[[], float | None]) -> Route[FinishedMPO]:
        """With a `cutoff` the bonds show only in the run. `chance` gives the trace, if it can."""
        cut = self._cut
        most = self._cost(cut)
        if self._is_delicate:
            most = most.then(self._cost(_finer(cut))).beside(memory=most.memory)
        cost, worst = (self._cost(cut._replace(max_bond=1)), most) if cut.cutoff else (most, None)
        return Route(NAME, cost, lambda: self._result(chance), self._is_delicate, worst)

    def _cost(self, cut: Truncation) -> Cost:
        """A source multiplies the bonds that it crosses by its masks, for the ket and the bra."""
        dims, max_bond = np.minimum(self._reach + 1.0, self._caps(cut)), cut.max_bond or math.inf
        # These are logarithms, at each bond. No bond passes the entries on either side of it.
        on_the_left = np.append(0, np.cumsum(2 * np.log(dims)))
        smaller_side = np.minimum(on_the_left, on_the_left[-1] - on_the_left)
        logs, highest = (
            np.zeros(len(dims) + 1),
            smaller_side.clip(max=math.log(min(max_bond, 1e60))),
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
            cutting = OPERATIONS_PER_ENTRY / 2 * entries * raw[1:] / sectors
            sweep = cut_seconds(cutting, sectors) + 8 * entries * speeds.ARRAY_ENTRY
            operations += n_sweeps * float(cutting.sum())
            seconds += n_sweeps * float(sweep.sum())
            largest = max(largest, 16 * float(entries.sum() + 5 * entries.max()))
        bonds = np.exp(np.minimum(logs, highest))
        result = 16 * float(bonds[:-1] @ bonds[1:]) * dims.max(initial=1) ** 2
        return Cost(seconds, operations, max(largest, result) + result / dims.max(initial=1))

    # The run.

    def _result(self, chance: Callable[[], float | None]) -> Result[FinishedMPO]:
        cut, care = self._cut, 1.0
        state = self._built(cut, self._sources)
        if not (self._is_delicate or state.is_zero):
            norm = state.scale / math.sqrt(max(1 - state.dropped, 1e-300))
            return Result(FinishedMPO.of(state, state.dropped, norm))
        while True:
            control = self._built(_finer(cut), self._sources[::-1], care)
            norm, trace = (
                control.scale,
                FinishedMPO.of(control, 0, control.scale).trace.value().real,
            )
            # Both may have lost all that leads to a rare herald.
            is_lost = control.is_zero and chance() != 0
            control.log_below_cutoff = 0.0
            control.cap(cut.cutoff_dim or 2**62)
            error = max(distance(state, control), 1.0 if is_lost else 0.0)
            is_enough = error**2 <= _MOST_MAGNIFICATION * cut.cutoff * len(state.sites)
            if is_enough or cut.max_bond or not (cut.cutoff and care):
                break
            care = care * _MORE_CARE if care > _MORE_CARE**2 else 0.0
            state = self._built(cut, self._sources, care)
        kept = math.exp(control.log_below_cutoff)
        if cut.cuts_bonds:
            return Result(FinishedMPO.of(state, 1 - kept * (1 - min(error, 1) ** 2), norm))
        if self._heralded and not cut.cutoff_dim and (right := chance()):
            error = max(error, abs(trace / right - 1))
        built = FinishedMPO.of(state, 1.0 if state.is_zero and norm.mantissa else 1 - kept, norm)
        return Result(built, log(error), is_zero=lambda: chance() == 0)

    def _built(self, cut: Truncation, sources: list[_Source], care: float = 1.0) -> SectorMPS:
        n_sites, caps = len(self._rows), self._caps(cut)
        budget = Budget(WHAT, n_sites, (self._cut.cutoff_dim or 2) ** 2)
        # A sink or a herald goes after the last source that reaches it, or at once if none does.
        n_cuts, last = np.zeros(n_sites), dict.fromkeys(self._weights, -1)
        for number, source in enumerate(sources):
            n_cuts[source.sites[0] : source.sites[-1]] += 1
            last |= {site: number for site in source.sites.tolist() if site in last}
        going: dict[int, list[int]] = {}
        for site, number in last.items():
            going.setdefault(number, []).append(site)
        # The cuts on the way share half of the `cutoff`, and the last pass gets the other half.
        cutter = Cutter(cut.max_bond, care * cut.cutoff / 2 / n_cuts.max(initial=1), budget)
        vacuum, alive = OperatorSite.of_vacuum(self._modulus), np.arange(n_sites)
        state = SectorMPS([vacuum] * n_sites, Scaled(1.0))
        with small_blocks, Progress("Sources", len(sources)) as progress:
            for number in range(-1, len(sources)):
                if number >= 0:
                    self._add(state, alive, sources[number], cutter, caps)
                    progress.advance()
                for site in sorted(going.get(number, ())):
                    if not state.is_zero:
                        _trace_out(state, int(alive.searchsorted(site)), self._weights[site])
                        alive = alive[alive != site]
                if state.is_zero:
                    return SectorMPS([vacuum] * (n_sites - len(last)), Scaled(0j))
            state.finish(Cutter(cut.max_bond, cut.cutoff / 2, budget))
        return state

    def _add(
        self,
        state: SectorMPS,
        alive: Array,
        source: _Source,
        cutter: Cutter,
        every_cap: list[float],
    ) -> None:
        places = alive.searchsorted(source.sites)
        first, stop = int(places[0]), int(places[-1]) + 1
        columns = np.zeros((stop - first, source.columns.shape[1]), complex)
        columns[places - first], caps = source.columns, [every_cap[s] for s in alive[first:stop]]
        masks = parts_of(source.end, _ALL)[0].patterns()[::-1].astype(np.int64)
        weights = weights_of(source.end, _ALL)[::-1, ::-1, 0].T

        def apply(window: SectorMPS, kets: Array, bras: Array, rho: Array, cutter: Cutter) -> None:
            if not window.is_zero:
                window.require(cutter, window.step_bytes(rho.size**2), window.widest_bond)
                sites = cast(list[OperatorSite], window.sites)
                window.become(behind_a_source(sites, columns, kets, bras, rho), cutter, caps)

        window = state.part(first, stop)
        if len(masks) <= _MOST_MASKS_AT_ONCE:
            apply(window, masks, masks, weights, cutter)
        else:
            total, term_cutter, below = Sum(cutter), cutter.afresh(), window.log_below_cutoff
            for vector in _pure_terms(weights):
                is_needed = (masks[:, None] <= masks[vector != 0]).all(axis=2).any(axis=1)
                term, ket = window.copy(), vector[is_needed]
                term.log_below_cutoff = 0.0
                apply(term, masks[is_needed], masks[:1], ket[:, None], term_cutter)
                apply(term, masks[:1], masks[is_needed], ket.conj()[None], term_cutter)
                term.log_kept += term.log_below_cutoff
                total.add(term)
            window.scale = Scaled(0j)
            window = total.result() or window
            window.log_below_cutoff = below
        state.take_back(first, window)


def _finer(cut: Truncation) -> Truncation:
    dimension = cut.cutoff_dim and 2 * cut.cutoff_dim
    return Truncation(dimension, cut.max_bond and 3 * cut.max_bond // 2 + 1, cut.cutoff / 100)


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


def _trace_out(state: SectorMPS, index: int, weights: Array) -> None:
    """Weigh a site's counts into its neighbour."""
    state.move_centre(index)
    site = cast(OperatorSite, state.sites[index])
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
