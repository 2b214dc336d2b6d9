"""Probabilities and qubit states of imperfect photons: the routes of the polynomial merge."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from .._base.jobs import Job
from .._base.routes import Cost, Result, Route, fastest_first
from .._base.scaled import shift_array
from .._base.types import Array
from .._fock.basis import Basis
from .._model.detectors import Chosen, Detectors
from . import masks, readings
from .masks import Merge
from .noise import NoiseParameters
from .passes import Passes
from .readings import Detection, Watch
from .tape import Gradients, Taped, cost_of, remedy, smallest

Pairs = Sequence[tuple[int, int]]
_NONE_LISTED = Basis((), 0, 0)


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
        self.noise, self.wanted = NoiseParameters(given, photons), wanted
        self.detectors = Detectors.of(len(given["matrix"]), detectors, self.noise.dark_counts)
        self.fixed_zeros, self.needs_zeros = fixed_zeros, "matrix" in wanted and not fixed_zeros
        self.n_photons = int(photons.sum())

    def _watches(self, shown: Mapping[int, int], is_listed: bool = False) -> dict[int, Watch]:
        return {mode: Watch(self.detectors.kind(mode), shown[mode], is_listed) for mode in shown}

    def _job(self, what: str, question: "_Question") -> Job[Taped]:
        what = f"{what} of {self.n_photons} photons"
        return Job(what, question.routes(), remedy(self.needs_zeros))

    def of_pattern(self, pattern: Array) -> Job[Taped]:
        watches = self._watches(dict(enumerate(pattern.tolist())))
        return self._job("a probability", _Question(self, watches))

    def table(self, herald: dict[int, int], basis: Basis) -> Route[Taped]:
        free = (mode for mode in range(len(self.noise.columns)) if mode not in herald)
        listed = self._watches(dict(zip(free, basis.caps, strict=True)), is_listed=True)
        question = _Question(self, self._watches(herald) | listed, basis=basis)
        return self._job("a distribution", question).as_route()

    def of_qubits(self, qubits: Pairs, herald: dict[int, int]) -> Job[Taped]:
        """The entries of their density matrix, row by row."""
        return self._job("the qubits' state", _Question(self, self._watches(herald), qubits))


class _Question:
    """Some watched modes, some qubits, and the `basis` of the listed readings."""

    def __init__(
        self,
        counts: Counts,
        watches: dict[int, Watch],
        qubits: Pairs = (),
        basis: Basis = _NONE_LISTED,
    ) -> None:
        self._counts, self._noise, self._basis = counts, counts.noise, basis
        self._rails = np.array(qubits, np.int64).reshape(-1, 2)
        self._watched = np.array([*watches, *self._rails.ravel()], np.int64)
        #: The readings of detectors that no photon may reach. They need no digit.
        self._unlit = {mode: watch.reading for mode, watch in watches.items() if self._dark(watch)}
        # In this order, patterns that differ only in their modes share their lists of moves.
        self._lit = sorted(
            (mode for mode in watches if mode not in self._unlit),
            key=lambda mode: math.inf if watches[mode].is_listed else watches[mode].reading,
        )
        self._watches = tuple(watches[mode] for mode in self._lit)

    def _dark(self, watch: Watch) -> bool:
        """Whether its reading needs the count 0."""
        most = self._counts.n_photons * self._noise.steps_per_photon
        causes = readings.causes(watch, most, self._noise.has_dark_counts)
        return not watch.is_listed and causes.shape[1] == 1

    def routes(self) -> list[Route[Taped]]:
        support = self._noise.columns != 0
        if support[self._watched].all():
            return [self._route(support)]
        return fastest_first([self._route(np.ones_like(support)), self._route(support)])

    def _route(self, support: Array) -> Route[Taped]:
        """The merge within the light cones that `support[mode, kind]` allows."""
        noise, basis, watched = self._noise, self._basis, support[self._watched]
        order = masks.order_of_steps(watched.T, noise.counts)
        # Two photons can pair if they meet in a watched mode, or start in the same one.
        meet = watched.T.astype(np.float32) @ watched.astype(np.float32) > 0
        cones = Merge(
            tuple(noise.counts.tolist()), masks.reach_of(meet | noise.share_a_mode, order)
        )
        digits_reached = np.vstack([support[self._lit], support[self._rails].any(axis=1)])
        detection = Detection(
            self._watches,
            len(self._rails),
            basis.lowest,
            basis.highest,
            noise.has_dark_counts,
            masks.reach_of(digits_reached.T, order.repeat(noise.steps_per_photon)),
        )
        with_zeros = np.flatnonzero(~watched.all(axis=0) & self._counts.needs_zeros).tolist()
        # A pass with a full column has about twice the masks.
        cost = self._cost(cones, detection).repeated(1 + 2 * len(with_zeros))
        run = functools.partial(self._run, order.tolist(), cones, detection, with_zeros)
        return Route("polynomial merge", cost, run)

    def _cost(self, cones: Merge, detection: Detection) -> Cost:
        """A table has the masks as its rows, and the detectors' digits as its columns."""
        rows, row_moves = np.repeat(masks.sizes_of(cones), self._noise.steps_per_photon, axis=1)
        columns, column_moves = readings.sizes_of(detection)
        with np.errstate(invalid="ignore"):  # No states times too many.
            products = [row_moves @ column_moves, rows @ columns]
        moves, entries = np.nan_to_num(products, nan=math.inf, posinf=math.inf)
        in_result = self._basis.size * len(self._basis.caps)
        if self._noise.has_dark_counts or not self._counts.detectors.is_plain:
            moves, entries = moves + in_result, entries + in_result  # Each reading takes a step.
        listed = (row_moves.sum() + column_moves.sum()) / 3 + 2 * in_result
        return cost_of(moves, entries, listed, 3 * len(detection.reach) + len(self._lit))

    def _run(
        self, order: list[int], cones: Merge, detection: Detection, with_zeros: list[int]
    ) -> Result[Taped]:
        counts, noise, n_qubits = self._counts, self._noise, len(self._rails)
        steps, shown = readings.steps_of(detection)
        passes = Passes(noise, counts.detectors, self._watched, self._lit, self._rails)
        tape, backward = passes.forward(order, cones, steps, counts.wanted)
        # An unlit detector adds the chance of its reading without a photon.
        unlit = (counts.detectors.response(k, seen, 0)[seen, 0] for k, seen in self._unlit.items())
        factor = math.prod(unlit) / noise.norm[0]
        places, size = self._places(shown)
        values = np.zeros(size, complex)
        values[places[places >= 0]] = factor * tape.table.sum(axis=0)[places >= 0]

        def pullback(weights: Array) -> Gradients:
            if n_qubits:  # Only the Hermitian part of the weights counts.
                square = weights.reshape(2**n_qubits, -1)
                weights = (square.conj() + square.T).ravel() / 2
            by_column = np.append(factor * weights, 0)[places]
            slopes, total = backward(by_column), float((weights @ values).real)
            # Both exp(-dark) of an unlit detector and 1/norm are factors of every value.
            slopes.dark_counts[list(self._unlit)] = slopes.log_norm = -total
            for kind in with_zeros:
                wider, back = passes.forward(order, cones.with_full(kind), steps, counts.wanted)
                column = back(by_column).kets[:, kind]
                slopes.kets[:, kind] = shift_array(column, wider.exponent - tape.exponent)
            if counts.fixed_zeros:
                slopes.kets[noise.columns == 0] = 0
            return noise.gradients(slopes, counts.wanted)

        def least_factor() -> float:
            shares = noise.transmission, noise.efficiency, noise.brightness
            return smallest(noise.columns) ** 2 * math.prod(map(smallest, shares))

        taped = Taped(values if n_qubits else values.real, tape.exponent, pullback)
        n_open = max((sum(cones.counts[j] for j in kets) for kets in cones.reach), default=0)
        return tape.result(taped, least_factor, n_open)

    def _places(self, shown: Array) -> tuple[Array, int]:
        """Where each column of the last table goes in the result, or -1, and the result's size."""
        if not (n_qubits := len(self._rails)):
            return self._basis.places(shown), int(self._basis.size)
        size, bits = 2**n_qubits, 2 ** np.arange(n_qubits)[::-1]
        kets, bras = np.divmod(shown - 1, 2)
        return np.where(shown.all(axis=1), kets @ bits * size + bras @ bits, -1), size**2
