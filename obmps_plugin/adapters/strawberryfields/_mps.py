"""The state of a run as an MPS that follows it, for nonlinear gates and for many rounds.

A wire has a site from its first use to its reading. Light that no one reads stays in *hidden*
sites, so the MPS is pure. Once those outnumber the others they are swapped to the left end and cut
off. That leaves the first bond open: it numbers the pure states of a mixture, and is never larger
than the space of the living wires. So a round costs the same however many came before it.
"""

import copy
import itertools
import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from ..._base import limits
from ..._base.scaled import Scaled
from ..._base.types import Array
from ..._circuit import evolution
from ..._circuit.gates import Gate
from ..._circuit.program import MPSProgram, perform
from ..._model.factors import Factor
from ..._obmps.blas import small_blocks
from ..._obmps.truncated import gates as on_mps
from ..._obmps.truncated import measuring, reading
from ..._obmps.truncated.budget import Budget
from ..._obmps.truncated.cutting import Cutter
from ..._obmps.truncated.givens import Step
from ..._obmps.truncated.mps import SectorMPS
from ..._obmps.truncated.sites import PLAIN, Site, common_modulus
from ..._obmps.truncated.truncation import Truncation
from ._events import Dropped, Event, Reading, ket_of, shape_of
from ._small import SmallState
from ._view import View

_WHAT = "the state of this program"


class WireMPS:
    """The `state` behind the first `n_events`. It is immutable.

    ``wires[k]`` is the wire at site k, or None if that is hidden. Other wires are in vacuum.
    """

    def __init__(self, cut: Truncation) -> None:
        self.state, self.n_events = SectorMPS.of_counts([0]), 0
        self.wires: list[int | None] = [None]
        self._cutter = Cutter(cut.max_bond, cut.cutoff, Budget(_WHAT, 1))

    @classmethod
    def of_view(cls, view: View, ancillas: Collection[int], n_events: int) -> "WireMPS":
        """By its circuit's own route, which is quicker than gate by gate."""
        mps = cls(view.circuit._truncation)
        evolved = evolution.evolved(view.circuit, view.circuit._truncation).run()
        mps.state, mps._cutter, mps.n_events = evolved.state, evolved.cutter, n_events
        living = [None if wire in ancillas else wire for wire in view.wires]
        mps.wires = _by_site(living, evolved.sites, len(evolved.state.sites))
        return mps

    @classmethod
    def of_small(cls, small: SmallState, cut: Truncation) -> "WireMPS":
        """The same state. Its first site is hidden, and numbers the pure states of a mixture."""
        mps, (ket, wires, losses) = cls(cut), small.as_ket()
        mps.state, mps.wires = _from_array(ket), [None, *wires]
        mps._hide(0)
        mps = mps.behind(losses, cut._replace(cutoff_dim=None))
        mps.n_events = small.n_events
        return mps

    def _copy(self) -> "WireMPS":
        twin = copy.copy(self)
        twin.state, twin.wires = self.state.copy(), list(self.wires)
        twin._cutter = self._cutter.going_on(Budget(_WHAT, len(self.wires), 1))
        return twin

    def behind(
        self, events: Sequence[Event], cut: Truncation, ancillas: Collection[int] = ()
    ) -> "WireMPS":
        """After these further `events`. The `ancillas` are wires that purify a mixed input."""
        mps = self._copy()
        with small_blocks:
            for kind, run in itertools.groupby(events, type):
                if kind is Gate:
                    mps._apply(list(run), cut)  # type: ignore[arg-type]
                    continue
                for event in run:
                    if isinstance(event, Factor):
                        mps._prepare(event, ancillas)
                    elif isinstance(event, Reading | Dropped) and event.wire in mps.wires:
                        mps._end(event)
        if mps.state.is_zero:
            raise ValueError("The backend's `cutoff_dim` has left nothing of the state")
        mps.n_events += len(events)
        return mps

    def only(self, wires: Sequence[int]) -> "WireMPS":
        """With a site for each of `wires`, and all others hidden, or gone if they are separable."""
        mps = self._copy()
        mps._add_vacuum(wires)
        mps.wires = [wire if wire in wires else None for wire in mps.wires]
        for site in reversed(range(len(mps.wires))):
            if mps.wires[site] is None:
                mps._hide(site)
        return mps

    def chance_of(self, readings: Sequence[Reading]) -> float:
        mps = self._copy()
        mps._add_vacuum(wire for wire, _ in readings)
        mps.state.scale = Scaled(1.0)
        for wire, photons in readings:
            mps._project(mps.wires.index(wire), photons)
        return 0.0 if mps.state.is_zero else measuring.weight(mps.state)

    def sample(self, wires: Sequence[int], shots: int, rng: np.random.Generator) -> Array:
        """Their counts, a row per shot. The state on the open bond is drawn first."""
        state = self.state.copy()
        state.move_centre(0)
        limits.require(f"{shots} samples", memory=48 * shots * state.dimension * state.widest_bond)
        # Each shot carries a vector on the bond, from site to site.
        first = np.abs(state.sites[0].tensor) ** 2
        starts = rng.choice(len(first), shots, p=first.sum(axis=(1, 2)) / first.sum())
        vectors, found = np.eye(len(first), dtype=complex)[starts], {}
        for wire, site in zip(self.wires, state.sites, strict=True):
            options = np.tensordot(vectors, site.dense(site.dimension), 1)
            weights = np.vecdot(options, options).real
            levels = weights.cumsum(axis=1)
            counts = found[wire] = (levels <= rng.random((shots, 1)) * levels[:, -1:]).sum(axis=1)
            drawn = np.arange(shots), counts
            vectors = options[drawn] / np.sqrt(weights[drawn])[:, None]
        return np.column_stack([found.get(wire, np.zeros(shots, np.int64)) for wire in wires])

    # The methods below change a fresh copy.

    def _apply(self, gates: list[Gate], cut: Truncation) -> None:
        self._forget()
        used = sorted({wire for gate in gates for wire in gate.qubits})
        self._add_vacuum(used)
        living = [wire for wire in self.wires if wire is not None]
        sites = np.array([site for site, wire in enumerate(self.wires) if wire is not None])
        place = {wire: k for k, wire in enumerate(living)}
        gates = [g._replace(qubits=tuple(place[wire] for wire in g.qubits)) for g in gates]
        program = MPSProgram(gates, sites, len(self.wires), cut, keeps_sinks=True)
        for operation in program.operations:
            perform(operation, self.state, self._cutter, cut)
        self.wires = _by_site(living, program.sites, program.n_sites)

    def _add_vacuum(self, wires: Iterable[int]) -> None:
        for wire in wires:
            if wire not in self.wires:
                self.state.insert_vacuum(len(self.wires) - 1)
                self.wires.append(wire)

    def _prepare(self, factor: Factor, ancillas: Collection[int]) -> None:
        state, new = self.state, _as_mps(factor)
        modulus = common_modulus([state.modulus, new.modulus])
        for part in state, new:
            if part.modulus != modulus:
                part.regrade(modulus)
        # The last site is an isometry once it is the centre, so the new centre can follow it.
        state.move_centre(len(state.sites) - 1)
        first, end = new.sites[0], state.sites[-1].right
        shift = int(end.labels[0] - first.left.labels[0])
        added = [first._replace(left=end, offset=first.offset + shift), *new.sites[1:]]
        self._become([*state.sites, *added], len(state.sites) + new.centre)
        self.state.scale = state.scale * new.scale
        self.wires += [None if wire in ancillas else wire for wire in factor.modes]
        if self.wires[0] is None:  # Such as the empty site that an MPS starts with.
            self._hide(0)

    def _become(self, sites: list[Site], centre: int) -> None:
        old, self.state = self.state, SectorMPS(sites, self.state.scale, centre)
        self.state.log_kept, self.state.log_below_cutoff = old.log_kept, old.log_below_cutoff
        self.state.lost_amplitudes = old.lost_amplitudes

    def _end(self, event: Reading | Dropped) -> None:
        index = self.wires.index(event.wire)
        self.wires[index] = None
        if isinstance(event, Reading):
            self._project(index, event.photons)
            # As on the fock backend, a measurement renormalises the state.
            self.state.scale = Scaled(complex(np.sign(self.state.scale.mantissa)))
        self._hide(index)

    def _project(self, index: int, photons: int | None) -> None:
        self.state.move_centre(index)
        site = self.state.sites[index]
        agrees = site.counts > 0 if photons is None else site.counts == photons
        self.state.put_centre(index, site.holding(site.tensor * agrees).trimmed())

    def _hide(self, index: int) -> None:
        """Take a hidden site out if it has one count, or is entangled with no other."""
        state, site = self.state, self.state.sites[index]
        if len(state.sites) == 1 or state.is_zero:
            return
        counts = site.counts[site.tensor != 0]
        has_one_count = counts.min() == counts.max()
        is_separable = site.left.size == site.right.size == 1
        if not (has_one_count or is_separable):
            return
        if not is_separable:
            state.move_centre(index)
        site, count, centre = state.sites[index], int(counts[0]), state.centre
        # What is left of it is a matrix on the bond, which a neighbour takes in.
        matrix = site.at_count(count) if has_one_count else np.ones((1, 1))
        if index + 1 < len(state.sites):
            first, other = index, state.sites[index + 1]
            merged = other._replace(left=site.left, tensor=np.tensordot(matrix, other.tensor, 1))
        else:
            first, other = index - 1, state.sites[index - 1]
            merged = other._replace(right=site.right, tensor=other.tensor @ matrix)
        merged = merged._replace(offset=other.offset + site.offset - count)
        sites = [*state.sites[:first], merged, *state.sites[first + 2 :]]
        self._become(sites, centre - (centre > first))
        del self.wires[index]

    def _forget(self) -> None:
        """If most sites are hidden, swap each to the left end and cut it off."""
        if 2 * self.wires.count(None) <= len(self.wires):
            return
        while None in self.wires and len(self.wires) > 1:
            index = self.wires.index(None)
            swaps = [Step(site, on_mps.SWAP) for site in reversed(range(index))]
            on_mps.apply_steps(self.state, swaps, self._cutter)
            self.state.move_centre(0)
            self.state.move_centre(1, self._cutter)
            self._become(self.state.sites[1:], 0)
            del self.wires[index]


def _by_site(wires: Sequence[int | None], sites: Array, n_sites: int) -> list[int | None]:
    """The wire at each site, from the site of each wire. The other sites hold lost photons."""
    at_site = dict(zip(sites.tolist(), wires, strict=True))
    return [at_site.get(site) for site in range(n_sites)]


def _as_mps(factor: Factor) -> SectorMPS:
    """With its centre at the last site."""
    limits.require("A prepared state", memory=64 * limits.as_float(math.prod(shape_of(factor))))
    if (ket := ket_of(factor)).ndim > 1:
        return _from_array(ket)
    # One site needs no search for its sectors, which would drop the smallest amplitudes.
    modulus, state = common_modulus(factor.extras.tolist()), SectorMPS.of_counts([0])
    site = Site(PLAIN, ket, PLAIN, int(factor.counts[0, 0]), modulus)
    state.put_centre(0, site.with_dense(ket[None, :, None]))
    return state


def _from_array(ket: Array) -> SectorMPS:
    rest, arrays = ket.reshape(1, -1), []
    for levels in ket.shape[:-1]:
        basis, rest = np.linalg.qr(rest.reshape(len(rest) * levels, -1))
        arrays.append(basis.reshape(-1, levels, len(rest)))
    return reading.from_arrays([*arrays, rest[..., None]], Scaled(1.0))
