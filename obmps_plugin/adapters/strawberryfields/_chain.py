"""The state of a run as an MPS that follows it, for nonlinear gates and for many rounds.

A wire has a site from its first use to its reading. Light that no one reads stays in *hidden*
sites, so the MPS is pure. Once those outnumber the others they are swapped to the left end and cut
off. That leaves the first bond open: it numbers the pure states of a mixture, and is never larger
than the space of the living wires. So a round costs the same however many came before it.
"""

import copy
import itertools
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from ..._base import limits
from ..._base.scaled import Scaled
from ..._base.types import Array
from ..._circuit import evolution
from ..._circuit.circuit import Circuit
from ..._circuit.gates import Gate
from ..._circuit.program import Program, perform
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
from ._events import Dropped, Event, Reading
from ._small import SmallState

_WHAT = "the state of this program"


class Chain:
    """The `state` behind the first `n_events`. It is immutable.

    ``wires[k]`` is the wire at site k, or None if that is hidden. Other wires are in vacuum.
    """

    def __init__(self, cut: Truncation) -> None:
        self.state, self.n_events = SectorMPS.of_counts([0]), 0
        self.wires: list[int | None] = [None]
        self._cutter = Cutter(cut.max_bond, cut.cutoff, Budget(_WHAT, 1))

    @classmethod
    def of_circuit(
        cls, circuit: Circuit, wires: Sequence[int], ancillas: Collection[int], n_events: int
    ) -> "Chain":
        """By the circuit's own route, which is quicker than gate by gate."""
        chain, found = cls(circuit._truncation), evolution.evolved(circuit, circuit._truncation)
        evolved = found.run()
        at_site = dict(zip(evolved.sites.tolist(), wires, strict=True))
        each = map(at_site.get, range(len(evolved.state.sites)))
        chain.wires = [None if wire in ancillas else wire for wire in each]
        chain.state, chain._cutter, chain.n_events = evolved.state, evolved.cutter, n_events
        return chain

    @classmethod
    def of_small(cls, small: SmallState, cut: Truncation) -> "Chain":
        """The same state. Its first site is hidden, and numbers the pure states of a mixture."""
        chain, (ket, wires, losses) = cls(cut), small.as_ket()
        chain.state, chain.wires = _from_array(ket), [None, *wires]
        chain._hide(0)
        chain = chain.behind(losses, cut._replace(cutoff_dim=None))
        chain.n_events = small.n_events
        return chain

    def _copy(self) -> "Chain":
        twin = copy.copy(self)
        twin.state, twin.wires = self.state.copy(), list(self.wires)
        twin._cutter = self._cutter.going_on(Budget(_WHAT, len(self.wires), 1))
        return twin

    def behind(
        self, events: Sequence[Event], cut: Truncation, ancillas: Collection[int] = ()
    ) -> "Chain":
        """After these further `events`. The `ancillas` are wires that purify a mixed input."""
        chain = self._copy()
        with small_blocks:
            for kind, run in itertools.groupby(events, type):
                if kind is Gate:
                    chain._apply(list(run), cut)  # type: ignore[arg-type]
                    continue
                for event in run:
                    if isinstance(event, Factor):
                        chain._prepare(event, ancillas)
                    elif isinstance(event, Reading | Dropped) and event.wire in chain.wires:
                        chain._end(event)
        if chain.state.is_zero:
            raise ValueError("The backend's `cutoff_dim` has left nothing of the state")
        chain.n_events += len(events)
        return chain

    def only(self, wires: Sequence[int]) -> "Chain":
        """With a site for each of `wires`, and all others hidden, or gone if they are separable."""
        chain = self._copy()
        chain._add_vacuum(wires)
        chain.wires = [wire if wire in wires else None for wire in chain.wires]
        for site in reversed(range(len(chain.wires))):
            if chain.wires[site] is None:
                chain._hide(site)
        return chain

    def chance_of(self, readings: Sequence[Reading]) -> float:
        chain = self._copy()
        chain._add_vacuum(own.wire for own in readings)
        chain.state.scale = Scaled(1.0)
        for own in readings:
            chain._project(chain.wires.index(own.wire), own.photons)
        return 0.0 if chain.state.is_zero else measuring.weight(chain.state)

    def sample(self, wires: Sequence[int], shots: int, rng: np.random.Generator) -> Array:
        """Their counts, a row per shot. The state on the open bond is drawn first."""
        state = self.state.copy()
        state.move_centre(0)
        limits.require(f"{shots} samples", memory=48 * shots * state.dimension * state.widest_bond)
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
        program = Program(gates, sites, len(self.wires), cut, keeps_sinks=True)
        for operation in program.operations:
            perform(operation, self.state, self._cutter, cut)
        at_site = dict(zip(program.sites.tolist(), living, strict=True))
        self.wires = list(map(at_site.get, range(program.n_sites)))

    def _add_vacuum(self, wires: Iterable[int]) -> None:
        for wire in wires:
            if wire not in self.wires:
                self.state.insert_vacuum(len(self.wires) - 1)
                self.wires.append(wire)

    def _prepare(self, factor: Factor, ancillas: Collection[int]) -> None:
        state, new = self.state, _as_mps(factor)
        modulus = common_modulus([state.modulus, new.modulus])
        for own in state, new:
            if own.modulus != modulus:
                own.regrade(modulus)
        # The last site is an isometry once it is the centre, so the new centre can follow it.
        state.move_centre(len(state.sites) - 1)
        first, end = new.sites[0], state.sites[-1].right
        shift = int(end.labels[0] - first.left.labels[0])
        added = [first._replace(left=end, offset=first.offset + shift), *new.sites[1:]]
        self._become([*state.sites, *added], len(state.sites) + new.centre)
        self.state.scale = state.scale * new.scale
        self.wires += [None if wire in ancillas else wire for wire in factor.modes]
        if self.wires[0] is None:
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
        is_separable = site.left.size == site.right.size == 1
        if counts.min() < counts.max() and not is_separable:
            return
        if state.centre == index or not is_separable:
            state.move_centre(index)
        site, count, centre = state.sites[index], int(counts[0]), state.centre
        matrix = site.at_count(count) if counts.min() == counts.max() else np.ones((1, 1))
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


def _as_mps(factor: Factor) -> SectorMPS:
    """With its centre at the last site."""
    shape = (factor.counts.max(axis=0) + 1).tolist()
    limits.require("A prepared state", memory=64 * limits.as_float(np.prod(shape, dtype=float)))
    ket = np.zeros(shape, complex)
    ket[tuple(factor.counts.T)] = factor.amplitudes
    if len(shape) == 1:
        rest = ket[None]
        site = Site(
            PLAIN, rest, PLAIN, int(factor.counts[0, 0]), common_modulus(factor.extras.tolist())
        )
        state = SectorMPS.of_counts([0])
        state.put_centre(0, site.with_dense(rest[..., None]))
        return state
    return _from_array(ket)


def _from_array(ket: Array) -> SectorMPS:
    rest, arrays = ket.reshape(1, -1), []
    for levels in ket.shape[:-1]:
        basis, triangle = np.linalg.qr(rest.reshape(len(rest) * levels, -1))
        arrays.append(basis.reshape(len(rest), levels, -1))
        rest = triangle
    return reading.from_arrays([*arrays, rest[..., None]], Scaled(1.0))
