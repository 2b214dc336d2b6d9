"""Each public function as a `Call`: its arguments checked, and the job of one matrix."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._adjoints import batches
from .._adjoints.amplitudes import REMEDY, Amplitudes
from .._adjoints.counts import Counts
from .._adjoints.tape import Gradients, Taped
from .._base import checks, limits
from .._base.jobs import Job, known
from .._base.routes import exact
from .._base.types import Array
from .._circuit.angles import Product
from .._circuit.circuit import Circuit
from .._counting.conditions import with_heralds
from .._counting.state_queries import checked_pairs, require_apart
from .._fock.basis import Basis
from .._model.detectors import Chosen, Detectors
from .._model.imperfections import checked_detectors
from . import _arguments
from ._calls import Call, is_complex


class Listing(NamedTuple):
    """The detectors, and the readings that some of them must show."""

    chosen: Chosen
    detectors: Detectors
    herald: dict[int, int]

    @classmethod
    def checked(cls, n_modes: int, herald: Any, detectors: Any) -> "Listing":
        chosen, herald = checked_detectors(detectors, n_modes), checks.herald(herald, n_modes)
        every = Detectors.of(n_modes, chosen)
        every.possible(np.array(list(herald.values()), np.int64), "herald", list(herald))
        return cls(chosen, every, herald)

    @property
    def free(self) -> list[int]:
        return [mode for mode in range(len(self.detectors.which)) if mode not in self.herald]

    def basis(self, photons: Array, min_photons: Any, max_photons: Any) -> Basis:
        lowest = checks.integer(min_photons, "min_photons")
        most = int(photons.sum()) - sum(self.herald.values())
        if (
            max_photons is not None
            and (most := checks.integer(max_photons, "max_photons")) < lowest
        ):
            raise ValueError(f"`max_photons` is {most}, which is below `min_photons`, {lowest}")
        caps = np.minimum(self.detectors.highest[self.free], max(most, 0)).astype(np.int64)
        basis = Basis(tuple(caps.tolist()), *((lowest, most) if lowest <= most else (0, -1)))
        remedy = "Give `patterns`, a `herald` or `min_photons`."
        limits.require(f"A list of patterns in {len(caps)} modes", remedy, memory=32 * basis.size)
        return basis

    def patterns(self, value: Any) -> Array:
        """With the heralds put in."""
        limits.require_copy(_arguments.static(value, "patterns"), "patterns")
        rows = checks.patterns(value, len(self.free))
        return with_heralds(self.detectors.possible(rows, "patterns", self.free), self.herald)


@dataclasses.dataclass(frozen=True, eq=False)
class _OfPhotons:
    """The values on `listed`: patterns of all modes, or a basis of those that `herald` leaves."""

    photons: Array
    listed: Array | Basis
    herald: dict[int, int]
    fixed_zeros: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return (int(self.listed.size) if isinstance(self.listed, Basis) else len(self.listed),)

    def _values(self, engine: batches.Engine, listed: Array | Basis, is_log: bool) -> Job[Taped]:
        if not isinstance(listed, Basis):
            return batches.of_patterns(engine, listed, is_log)
        if not listed.size:
            return known(Taped(np.zeros(0), 0, lambda _: {}))
        what = f"a table of {listed.size:.3g} patterns"
        return Job(what, [engine.table(self.herald, listed)], REMEDY)

    def _amplitudes(self, matrix: Array, is_wanted: bool, is_log: bool = False) -> Job[Taped]:
        engine = Amplitudes(matrix, self.photons, is_wanted, self.fixed_zeros)
        if isinstance(self.listed, Basis):
            return self._values(engine, self.listed, is_log)
        is_full = self.listed.sum(axis=1) == self.photons.sum()
        job = self._values(engine, self.listed[is_full], is_log)
        places = np.where(is_full, is_full.cumsum() - 1, -1)
        return job if is_full.all() else job.then(lambda taped: batches.picked(taped, places))

    def _finished(self, job: Job[Taped], matrix: Array) -> Job[Taped]:
        def masked(taped: Taped) -> Taped:
            def pullback(weights: Array) -> Gradients:
                found = taped.pullback(weights)
                return found | {"matrix": found.get("matrix", 0) * (matrix != 0)}

            return taped._replace(pullback=pullback)

        return job.then(masked) if self.fixed_zeros else job

    def job(self, given: Mapping[str, Array], wanted: frozenset[str]) -> Job[Taped]:
        job = self._amplitudes(given["matrix"], bool(wanted)).then(batches.plain)
        return self._finished(job, given["matrix"])


class _Permanent(_OfPhotons):
    @property
    def shape(self) -> tuple[int, ...]:
        return ()


@dataclasses.dataclass(frozen=True, eq=False)
class Probabilities(_OfPhotons):
    detectors: Chosen = "counting"
    is_log: bool = False

    def _are_squares(self) -> bool:
        """Whether counting detectors see all the photons in every pattern."""
        n, listed = int(self.photons.sum()), self.listed
        if set(self.detectors if isinstance(self.detectors, tuple) else [self.detectors]) != {
            "counting"
        }:
            return False
        if isinstance(listed, Basis):
            return listed.lowest == listed.highest == n - sum(self.herald.values())
        return bool((listed.sum(axis=1) >= n).all())

    def _lack_photons_without_loss(self, given: Mapping[str, Array]) -> Array:
        """The patterns whose chance is only the rounding of a unitary, which has no logarithm."""
        if isinstance(self.listed, Basis):
            return np.zeros(self.shape, bool)
        detectors = Detectors.of(self.listed.shape[1], self.detectors)
        kinds = np.array([kind._matrix is None and not kind._wires for kind in detectors.kinds])
        is_counted = (kinds[detectors.which] & (self.listed < detectors.highest)).all(axis=1)
        lacks = is_counted & (self.listed.sum(axis=1) < self.photons.sum())
        shares = (given.get(name, 1) for name in ("transmission", "efficiency", "brightness"))
        if not lacks.any() or any(np.any(share != 1) for share in shares):
            return lacks & False
        columns = given["matrix"][:, self.photons > 0]
        loss = np.eye(columns.shape[1]) - columns.conj().T @ columns
        return lacks & (np.abs(loss).max() < 1e-14)

    def scaled(self, given: Mapping[str, Array], wanted: frozenset[str]) -> Job[Taped]:
        """The probabilities, with their exponents."""
        if len(given) == 1 and self._are_squares():
            job = self._amplitudes(given["matrix"], bool(wanted), self.is_log)
            return job.then(batches.squared)
        engine = Counts(given, self.photons, self.detectors, wanted, self.fixed_zeros)
        return self._values(engine, self.listed, self.is_log)

    def job(self, given: Mapping[str, Array], wanted: frozenset[str]) -> Job[Taped]:
        _arguments.check_ranges(given)
        job = self.scaled(given, wanted)
        if self.is_log and (is_impossible := self._lack_photons_without_loss(given)).any():
            job = job.then(lambda own: own._replace(mantissas=own.mantissas * ~is_impossible))
        job = job.then(batches.logarithms if self.is_log else batches.plain)
        return self._finished(job, given["matrix"])


@dataclasses.dataclass(frozen=True, eq=False)
class _QubitState(_OfPhotons):
    """`listed` has the pair of modes of each qubit."""

    detectors: Chosen

    @property
    def shape(self) -> tuple[int, ...]:
        return (2 ** len(np.asarray(self.listed)),) * 2

    def job(self, given: Mapping[str, Array], wanted: frozenset[str]) -> Job[Taped]:
        _arguments.check_ranges(given)
        engine = Counts(given, self.photons, self.detectors, wanted, self.fixed_zeros)
        job = engine.of_qubits(np.asarray(self.listed).tolist(), self.herald).then(batches.plain)
        return self._finished(job, given["matrix"])


class _Matrix(NamedTuple):
    product: Product

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.product.n_modes,) * 2

    def job(self, given: Mapping[str, Array], wanted: frozenset[str]) -> Job[Taped]:
        def compute() -> Taped:
            value, pullback = self.product.at(given["params"], bool(wanted))
            return Taped(
                value.ravel(), 0, lambda own: {"params": pullback(own.reshape(self.shape))}
            )

        route = exact("gate by gate", self.product.cost, compute)
        return Job(f"the matrix of {self.product.n_modes} modes", [route])


def _flag(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`fixed_zeros` must be True or False, not {value!r}")
    return bool(value)


def permanent(matrix: Any, *, fixed_zeros: bool = False) -> Call:
    matrix = _arguments.matrices(matrix)
    if (n := matrix.shape[-1]) != matrix.shape[-2]:
        raise ValueError(f"`matrix` must be square, but has shape {tuple(matrix.shape)}")
    ones = np.ones(n, np.int64)
    function = _Permanent(ones, ones[None], {}, _flag(fixed_zeros))
    return Call(function, {"matrix": matrix}, 2, is_complex(matrix))


def amplitudes(
    matrix: Any, photons: Any, patterns: Any = None, *, fixed_zeros: bool = False
) -> Call:
    matrix, counts = _arguments.matrix_and_photons(matrix, photons)
    listing = Listing.checked(matrix.shape[-2], None, "counting")
    n = int(counts.sum())
    listed = listing.basis(counts, n, n) if patterns is None else listing.patterns(patterns)
    return Call(_OfPhotons(counts, listed, {}, _flag(fixed_zeros)), {"matrix": matrix}, 2, True)


def _experiment(
    matrix: Any, photons: Any, herald: Any, given: Mapping[str, Any]
) -> tuple[dict[str, Any], Array, Listing]:
    matrix, counts = _arguments.matrix_and_photons(matrix, photons)
    inputs = {"matrix": matrix} | _arguments.imperfections(given, matrix.shape[-2], counts)
    detectors = given.get("detectors", "counting")
    return inputs, counts, Listing.checked(matrix.shape[-2], herald, detectors)


def probabilities(
    matrix: Any,
    photons: Any,
    patterns: Any = None,
    *,
    herald: Any = None,
    min_photons: int = 0,
    max_photons: int | None = None,
    fixed_zeros: bool = False,
    **imperfections: Any,
) -> Call:
    inputs, counts, listing = _experiment(matrix, photons, herald, imperfections)
    listed: Array | Basis
    if patterns is None:
        listed = listing.basis(counts, min_photons, max_photons)
    elif min_photons or max_photons is not None:
        raise ValueError("`min_photons` and `max_photons` make a list, so leave `patterns` out")
    else:
        listed = listing.patterns(patterns)
    function = Probabilities(counts, listed, listing.herald, _flag(fixed_zeros), listing.chosen)
    return Call(function, inputs, 2, False)


def log_probabilities(
    matrix: Any,
    photons: Any,
    patterns: Any,
    *,
    herald: Any = None,
    fixed_zeros: bool = False,
    **imperfections: Any,
) -> Call:
    inputs, counts, listing = _experiment(matrix, photons, herald, imperfections)
    listed = listing.patterns(patterns)
    function = Probabilities(counts, listed, {}, _flag(fixed_zeros), listing.chosen, is_log=True)
    return Call(function, inputs, 2, False)


def qubit_state(
    matrix: Any,
    photons: Any,
    qubits: Any,
    *,
    herald: Any = None,
    fixed_zeros: bool = False,
    **imperfections: Any,
) -> Call:
    inputs, counts, listing = _experiment(matrix, photons, herald, imperfections)
    pairs = np.array(checked_pairs(qubits, inputs["matrix"].shape[-2], "qubits"))
    require_apart(listing.herald, pairs.ravel().tolist(), "qubits")
    function = _QubitState(counts, pairs, listing.herald, _flag(fixed_zeros), listing.chosen)
    return Call(function, inputs, 2, True)


def matrix(circ: Any, params: Any) -> Call:
    if not isinstance(circ, Circuit):
        raise TypeError(f"`circ` must be a Circuit, not {type(circ).__name__}")
    circ._refuse_noise("matrix")
    if circ._needs_mps:
        circ._refuse_unless_linear("matrix")
    product, params = Product(circ.N, circ._gates), _arguments.array(params, "params")
    if tuple(params.shape[-1:]) != (product.n_angles,):
        raise ValueError(
            f"`params` must end in an axis of the circuit's {product.n_angles} angles, but has "
            f"shape {tuple(params.shape)}"
        )
    if is_complex(params):
        raise TypeError("`params` must be real")
    return Call(_Matrix(product), {"params": params}, 1, True)
