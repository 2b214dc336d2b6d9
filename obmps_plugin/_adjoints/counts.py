"""Probabilities and qubit states of imperfect photons, by the polynomial merge.

Each step takes one photon of the bra. It pairs with a photon of the ket, which moves the row of the
table, and goes to a detector or is lost, which moves the column. With `g2` a step comes first in
which the source emits nothing, one photon, or a second one too.
"""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from .._base.jobs import Job
from .._base.routes import Result, Route, fastest_first
from .._base.scaled import shift_array
from .._base.types import Array
from .._fock.basis import Basis
from .._kernels.steps import Moves
from .._model.detectors import Chosen, Detectors
from . import masks, readings
from .amplitudes import ON_ZEROS, REMEDY
from .masks import Merge
from .noise import Noise, Slopes, infinite
from .readings import Readings, Step, Watch
from .tape import Gradients, Tape, Taped, cost_of, smallest, staying

NAME = "polynomial merge"
Pairs = Sequence[tuple[int, int]]


class Counts:
    """What `detectors` see, with gradients in the `wanted` ones of the `given` arguments."""

    def __init__(
        self,
        given: Mapping[str, Array],
        photons: Array,
        detectors: Chosen,
        wanted: frozenset[str],
        fixed_zeros: bool,
    ) -> None:
        self.noise, self.wanted = Noise(given, photons), wanted
        self.detectors = Detectors.of(len(given["matrix"]), detectors, self.noise.dark_counts)
        self.needs_zeros, self._n = "matrix" in wanted and not fixed_zeros, int(photons.sum())
        self.has_g2, self.has_dark_counts = "g2" in given, "dark_counts" in given
        self.most_photons = self._n * (1 + self.has_g2)

    def _watches(self, shown: Mapping[int, int], is_listed: bool = False) -> dict[int, Watch]:
        return {k: Watch(self.detectors.kind(k), own, is_listed) for k, own in shown.items()}

    def _job(self, what: str, question: "_Question") -> Job[Taped]:
        remedy = REMEDY + ON_ZEROS * self.needs_zeros
        return Job(f"{what} of {self._n} photons", question.routes(), remedy)

    def of_pattern(self, pattern: Array) -> Job[Taped]:
        watches = self._watches(dict(enumerate(pattern.tolist())))
        return self._job("a probability", _Question(self, watches, (), Basis((), 0, 0)))

    def table(self, herald: dict[int, int], basis: Basis) -> Route[Taped]:
        free = (mode for mode in range(len(self.noise.columns)) if mode not in herald)
        listed = self._watches(dict(zip(free, basis.caps, strict=True)), True)
        question = _Question(self, self._watches(herald) | listed, (), basis)
        return self._job("a distribution", question).as_route()

    def of_qubits(self, qubits: Pairs, herald: dict[int, int]) -> Job[Taped]:
        """The entries of their density matrix, row by row."""
        question = _Question(self, self._watches(herald), qubits, Basis((), 0, 0))
        return self._job("the qubits' state", question)


class _Question:
    """Some watched modes, some qubits, and the `basis` of the listed readings."""

    def __init__(self, lab: Counts, watches: dict[int, Watch], qubits: Pairs, basis: Basis) -> None:
        self._lab, self._noise, self._basis, self._qubits = lab, lab.noise, basis, qubits
        self._rails = np.array(qubits, np.int64).reshape(-1, 2)
        self._watched = np.array([*watches, *self._rails.ravel()], np.int64)
        #: Detectors that no photon may reach need no digit.
        self._unlit = {mode: own for mode, own in watches.items() if self._must_be_dark(own)}
        lit = [mode for mode in watches if mode not in self._unlit]
        # In this order, patterns that differ only in their modes share their lists of moves.
        self._lit = sorted(lit, key=lambda k: math.inf if watches[k].is_listed else watches[k][1])
        self._watches = tuple(watches[mode] for mode in self._lit)
        #: For each channel, its mode in the ket and in the bra.
        self._kets, self._bras = (
            np.append(self._lit, self._rails[:, rails]).astype(np.int64)
            for rails in ([0, 0, 1, 1], [0, 1, 0, 1])
        )

    def _must_be_dark(self, watch: Watch) -> bool:
        causes = readings.causes(watch, self._lab.most_photons, self._lab.has_dark_counts)
        return not watch.is_listed and causes.shape[1] == 1

    def routes(self) -> list[Route[Taped]]:
        support = self._noise.columns != 0
        if support[self._watched].all():
            return [self._route(support)]
        return fastest_first([self._route(support | True), self._route(support)])

    def _route(self, support: Array) -> Route[Taped]:
        lab, noise, basis, watched = self._lab, self._noise, self._basis, support[self._watched]
        order = masks.order_of_steps(watched.T, noise.counts)
        meet = (watched.T.astype(np.float32) @ watched.astype(np.float32) > 0) | noise.share_a_mode
        cones = Merge(tuple(noise.counts.tolist()), masks.reach_of(meet, order))
        reached = np.vstack([support[self._lit], support[self._rails].any(axis=1)])
        reach = masks.reach_of(reached.T, order.repeat(1 + lab.has_g2))
        totals = basis.lowest, basis.highest
        counted = Readings(self._watches, len(self._qubits), *totals, lab.has_dark_counts, reach)
        with_zeros = np.flatnonzero(~watched.all(axis=0) & lab.needs_zeros).tolist()

        sizes, moves = (own.repeat(1 + lab.has_g2) for own in masks.sizes_of(cones))
        counts, count_moves = readings.sizes_of(counted)
        listed = (moves.sum() + count_moves.sum()) / 3 + 2 * basis.size * len(basis.caps)
        with np.errstate(invalid="ignore"):  # No states times too many.
            pairs = np.nan_to_num(
                [moves @ count_moves, sizes @ counts], nan=math.inf, posinf=math.inf
            )
        reading = basis.size * len(basis.caps) * (lab.has_dark_counts or not lab.detectors.is_plain)
        cost = cost_of(
            pairs[0] + reading, pairs[1] + reading, listed, 3 * len(reach) + len(self._lit)
        )
        run = functools.partial(self._run, order.tolist(), cones, counted, with_zeros)
        return Route(NAME, cost.repeated(1 + 2 * len(with_zeros)), run)

    def _run(
        self, order: list[int], cones: Merge, counted: Readings, with_zeros: list[int]
    ) -> Result[Taped]:
        lab, noise, (steps, shown) = self._lab, self._noise, readings.steps_of(counted)
        first = _Pass(self, order, cones, steps)
        places, size = self._places(shown)
        unlit = [lab.detectors.response(k, r, 0)[r, 0] for k, (_, r, _) in self._unlit.items()]
        factor, is_shown = math.prod(unlit) / noise.norm[0], places >= 0
        values, last = np.zeros(size, complex), first.tape.table.sum(axis=0)
        values[places[is_shown]] = factor * last[is_shown]

        def pullback(weights: Array) -> Gradients:
            if self._qubits:  # Only the Hermitian part of the weights counts.
                square = weights.reshape(2 ** len(self._qubits), -1)
                weights = (square.conj() + square.T).ravel() / 2
            own = np.append(factor * weights, 0)[places] * np.ones((len(first.tape.table), 1))
            slopes, total = first.slopes(own), float((weights @ values).real)
            slopes.dark_counts[list(self._unlit)], slopes.log_norm = -total, -total
            for kind in with_zeros:
                wider = _Pass(self, order, cones.with_full(kind), steps)
                own = np.append(factor * weights, 0)[places] * np.ones((len(wider.tape.table), 1))
                column = wider.slopes(own).kets[:, kind]
                slopes.kets[:, kind] = shift_array(
                    column, wider.tape.exponent - first.tape.exponent
                )
            return noise.gradients(slopes, lab.wanted)

        def least_factor() -> float:
            shares = noise.transmission, noise.efficiency, noise.brightness
            return smallest(noise.columns) ** 2 * math.prod(map(smallest, shares))

        taped = Taped(values if self._qubits else values.real, first.tape.exponent, pullback)
        n_open = max((sum(cones.counts[j] for j in own) for own in cones.reach), default=0)
        return first.tape.result(taped, least_factor, n_open)

    def _places(self, shown: Array) -> tuple[Array, int]:
        """Where each column of the last table goes in the result, or -1, and the result's size."""
        if not self._qubits:
            return self._basis.places(shown), int(self._basis.size)
        size, bits = 2 ** len(self._qubits), 2 ** np.arange(len(self._qubits))[::-1]
        kets, bras = np.divmod(shown - 1, 2)
        return np.where(shown.all(axis=1), kets @ bits * size + bras @ bits, -1), size**2

    @functools.cached_property
    def _shares(self) -> Array:
        """The efficiency of each channel."""
        kets, bras = self._noise.efficiency[self._kets], self._noise.efficiency[self._bras]
        return np.where(self._kets == self._bras, kets, np.sqrt(np.abs(kets * bras)))

    @functools.cached_property
    def _paths(self) -> tuple[Array, Array, Array]:
        """[kind, channel] in the ket and in the bra, and [bra, ket] summed over what is watched."""
        columns, watched = self._noise.columns, self._noise.columns[self._watched]
        seen = (watched.conj().T * self._noise.efficiency[self._watched]) @ watched
        return columns[self._kets].T, columns[self._bras].T.conj(), seen

    def _response(self, step: Step) -> Array:
        """With one more column, for its derivative in the dark counts."""
        watch = self._watches[step.read]
        response = self._lab.detectors.response(self._lit[step.read], watch.reading, step.width)
        return response[0 if watch.is_listed else -1 :]


class _Pass:
    """One run through the steps. `slopes` goes back over the same formulas."""

    def __init__(
        self, question: _Question, order: list[int], merge: Merge, steps: list[Step]
    ) -> None:
        self._question, noise, lab = question, question._noise, question._lab
        self.tape, self._taken = Tape(bool(lab.wanted)), list[tuple[Step, int, list[int], Array]]()
        photons = zip(order, merge.reach, masks.moves_of(merge, 0), strict=True)
        self._may_fail = lab.has_g2 and "brightness" in noise.given
        is_emitted = False
        for step in steps:
            n_rows = len(self.tape.table)
            if step.read >= 0:
                response = question._response(step)
                self.tape.step(staying(n_rows), step.moves, response[:, :-1].reshape(1, -1))
                self._taken.append((step, -1, [], response))
                continue
            if not is_emitted:
                bra, reach, moves = next(photons)
            is_emitted = lab.has_g2 and not is_emitted
            kets = [bra] if is_emitted else list(reach)
            paths = self._paths(bra, kets, step.channels)
            if is_emitted:
                self._emit(bra, paths, step, n_rows)
            else:
                self._place(bra, kets, paths, step, moves, n_rows)
            self._taken.append((step, bra, [] if is_emitted else kets, paths))

    def _paths(self, bra: int, kets: list[int], channels: Array) -> Array:
        """[ket, slot]: the coefficient of each channel, and less all of them that of the loss."""
        in_ket, in_bra, seen = self._question._paths
        paths = np.empty((len(kets), len(channels) + 1), complex)
        weights = in_bra[bra, channels] * self._question._shares[channels]
        paths[:, :-1], paths[:, -1] = in_ket[kets][:, channels] * weights, -seen[bra, kets]
        return paths

    def _passing(self, bra: int) -> float:
        """Without `g2`, a photon that is not emitted is as good as lost."""
        noise = self._question._noise
        return noise.transmission[bra] * (
            1 if self._question._lab.has_g2 else noise.brightness[bra]
        )

    def _form(self, bra: int, kets: list[int], paths: Array) -> Array:
        form = self._passing(bra) * paths
        form[:, -1] += self._question._noise.share_a_mode[bra, kets]
        return form

    def _emit(self, bra: int, paths: Array, step: Step, n_rows: int) -> None:
        """The second photon. If the source may fail, a copy of the rows stands for that."""
        noise, coefficients = self._question._noise, np.zeros((2, paths.shape[1]), complex)
        bright = noise.brightness[bra]
        coefficients[0] = bright * noise.second[bra] * noise.transmission[bra] * paths
        coefficients[:, -1] += bright, 1 - bright
        starts, states, _ = staying((1 + self._may_fail) * n_rows)
        copies, sources = np.divmod(states, max(n_rows, 1))
        self.tape.step((starts, sources, copies), step.moves, coefficients)

    def _place(
        self, bra: int, kets: list[int], paths: Array, step: Step, moves: Moves, n_rows: int
    ) -> None:
        coefficients = self._question._noise.overlaps[bra, kets, None] * self._form(
            bra, kets, paths
        )
        if self._may_fail:  # A photon that was not emitted pairs with itself, and is not seen.
            coefficients = np.vstack([coefficients, np.eye(paths.shape[1])[-1]])
            moves = _with_copies(moves, kets.index(bra), n_rows // 2, len(kets))
        self.tape.step(moves, step.moves, coefficients)

    def slopes(self, weights: Array) -> Slopes:
        question, noise = self._question, self._question._noise
        (in_ket, in_bra, seen), slopes = question._paths, Slopes(*noise.columns.shape)
        by_ket, by_share, by_seen = np.zeros_like(in_ket), np.zeros(in_ket.shape[1]), 0 * seen
        for (step, bra, kets, paths), own in zip(
            self._taken, self.tape.slopes(weights), strict=True
        ):
            if step.read >= 0:  # A dark count is one more photon.
                slopes.dark_counts[question._lit[step.read]] = (
                    own[0] @ np.diff(paths).ravel()
                ).real
                continue
            if kets:
                by_path = self._undo_placing(slopes, bra, kets, paths, own[: len(kets)])
            else:
                by_path, kets = self._undo_emitting(slopes, bra, paths, own), [bra]
            channels, by_channel = step.channels, by_path[:, :-1] * in_bra[bra, step.channels]
            by_ket[np.array(kets)[:, None], channels] += by_channel * question._shares[channels]
            by_share[channels] += (by_channel * in_ket[kets][:, channels]).sum(axis=0).real
            by_seen[bra, kets] -= by_path[:, -1]

        watched, columns = question._watched, noise.columns[question._watched]
        through_loss = columns.conj() @ by_seen
        slopes.kets[watched] = noise.efficiency[watched, None] * through_loss
        slopes.efficiency[watched] = (through_loss * columns).sum(axis=1).real
        np.add.at(slopes.kets, question._kets, by_ket.T)
        if "efficiency" in question._lab.wanted:
            self._undo_shares(slopes, by_share)
        return slopes

    def _undo_placing(
        self, slopes: Slopes, bra: int, kets: list[int], paths: Array, own: Array
    ) -> Array:
        noise = self._question._noise
        slopes.overlaps[bra, kets] += (own * self._form(bra, kets, paths)).sum(axis=1)
        by_form = own * noise.overlaps[bra, kets, None]
        by_passing = (by_form * paths).sum().real
        if self._question._lab.has_g2:
            slopes.transmission[bra] += by_passing
        else:
            slopes.transmission[bra] += by_passing * noise.brightness[bra]
            slopes.brightness[bra] += by_passing * noise.transmission[bra]
        return by_form * self._passing(bra)

    def _undo_emitting(self, slopes: Slopes, bra: int, paths: Array, own: Array) -> Array:
        noise, by_product = self._question._noise, (own[0] @ paths[0]).real
        bright, second, passing = noise.brightness[bra], noise.second[bra], noise.transmission[bra]
        slopes.brightness[bra] += by_product * second * passing + (own[0, -1] - own[1, -1]).real
        slopes.second[bra] += by_product * bright * passing
        slopes.transmission[bra] += by_product * bright * second
        return own[:1] * (bright * second * passing)

    def _undo_shares(self, slopes: Slopes, by_share: Array) -> None:
        """A coherence between two rails has the root of each one's efficiency."""
        question, efficiency = self._question, self._question._noise.efficiency
        if (efficiency[question._rails] <= 0).any():
            raise infinite("the `efficiency` of a qubit's rail", "at 0")
        is_coherence = question._kets != question._bras
        for modes in (question._kets, question._bras):
            ratios = np.ones(len(modes))
            np.divide(question._shares, efficiency[modes], out=ratios, where=is_coherence)
            np.add.at(slopes.efficiency, modes, by_share * ratios / 2)


def _with_copies(moves: Moves, slot: int, offset: int, new_slot: int) -> Moves:
    """Each move by `slot` once more, from the state `offset` further on and by `new_slot`."""
    starts, sources, slots = moves
    own = np.flatnonzero(slots == slot)
    sources, slots = np.insert(sources, own, sources[own] + offset), np.insert(slots, own, new_slot)
    return starts + own.searchsorted(starts), sources, slots
