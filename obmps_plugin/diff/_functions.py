"""The `Function` behind each public one: the job for one matrix, whose arguments are checked."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._adjoints import batches
from .._adjoints.amplitudes import Amplitudes
from .._adjoints.counts import Counts, Pairs
from .._adjoints.tape import Gradients, Taped
from .._base import checks, limits
from .._base.jobs import Job
from .._base.routes import exact
from .._base.types import Array
from .._circuit.angles import Product
from .._counting.conditions import with_heralds
from .._fock.basis import Basis
from .._model.detectors import Chosen, Detectors
from .._model.imperfections import checked_detectors
from . import _arguments

# Columns whose overlaps miss the identity by less than this are a unitary's.
_ROUNDING = 1e-14


class HeraldedDetectors(NamedTuple):
    """The detectors, and the readings that some of them must show."""

    chosen: Chosen
    detectors: Detectors
    herald: dict[int, int]

    @classmethod
    def checked(cls, n_modes: int, herald: Any, detectors: Any) -> "HeraldedDetectors":
        chosen, herald = checked_detectors(detectors, n_modes), checks.herald(herald, n_modes)
        every = Detectors.of(n_modes, chosen)
        every.possible(np.array(list(herald.values()), np.int64), "herald", list(herald))
        return cls(chosen, every, herald)

    @property
    def free(self) -> list[int]:
        return [mode for mode in range(len(self.detectors.which)) if mode not in self.herald]

    def basis(self, photons: Array, min_photons: Any, max_photons: Any) -> Basis:
        lowest = checks.integer(min_photons, "min_photons")
        if max_photons is None:
            most = int(photons.sum()) - sum(self.herald.values())
        elif (most := checks.integer(max_photons, "max_photons")) < lowest:
            raise ValueError(f"`max_photons` is {most}, which is below `min_photons`, {lowest}")
        caps = np.minimum(self.detectors.highest[self.free], max(most, 0)).astype(np.int64)
        totals = (lowest, most) if lowest <= most else (0, -1)  # The second is an empty range.
        basis = Basis(tuple(caps.tolist()), *totals)
        remedy = "Give `patterns`, a `herald` or `min_photons`."
        limits.require(f"A list of patterns in {len(caps)} modes", remedy, memory=32 * basis.size)
        return basis

    def patterns(self, value: Any) -> Array:
        """With the heralds put in."""
        limits.require_copy(_arguments.static(value, "patterns"), "patterns")
        rows = checks.patterns(value, len(self.free))
        return with_heralds(self.detectors.possible(rows, "patterns", self.free), self.herald)


@dataclasses.dataclass(frozen=True, eq=False)
class OnPatterns:
    """Values on `listed`: patterns of all modes, or a basis of those that `herald` leaves."""

    photons: Array
    listed: Array | Basis
    herald: dict[int, int]
    fixed_zeros: bool
    detectors: Chosen = "counting"
    is_log: bool = False

    @property
    def shape(self) -> tuple[int]:
        return (int(self.listed.size) if isinstance(self.listed, Basis) else len(self.listed),)

    def amplitudes(self, given: Mapping[str, Array], wanted: frozenset[str]) -> Job[Taped]:
        return self._scaled_amplitudes(given["matrix"], bool(wanted)).then(batches.plain)

    def job(self, given: Mapping[str, Array], wanted: frozenset[str]) -> Job[Taped]:
        """The probabilities, or their logarithms."""
        _arguments.check_ranges(given)
        if given.keys() == {"matrix"} and self._counts_all_photons():
            job = self._scaled_amplitudes(given["matrix"], bool(wanted)).then(batches.squared)
        else:
            counts = Counts(given, self.photons, self.detectors, wanted, self.fixed_zeros)
            if isinstance(self.listed, Basis):
                job = batches.of_basis(counts, self.herald, self.listed)
            else:
                job = batches.of_patterns(counts, self.listed, needs_exponents=self.is_log)
        if not self.is_log:
            return job.then(batches.plain)
        is_possible = ~self._lack_photons_without_loss(given)
        job = job.then(lambda taped: taped._replace(mantissas=taped.mantissas * is_possible))
        return job.then(batches.logarithms)

    def _scaled_amplitudes(self, matrix: Array, is_wanted: bool) -> Job[Taped]:
        amplitudes = Amplitudes(matrix, self.photons, is_wanted, self.fixed_zeros)
        if isinstance(self.listed, Basis):
            return batches.of_basis(amplitudes, self.herald, self.listed)
        is_full = self.listed.sum(axis=1) == self.photons.sum()
        job = batches.of_patterns(amplitudes, self.listed[is_full], needs_exponents=self.is_log)
        places = np.where(is_full, is_full.cumsum() - 1, -1)
        return job if is_full.all() else job.then(lambda taped: batches.picked(taped, places))

    def _counts_all_photons(self) -> bool:
        """Whether counting detectors see all the photons in every pattern."""
        n, listed = int(self.photons.sum()), self.listed
        kinds = self.detectors if isinstance(self.detectors, tuple) else [self.detectors]
        if set(kinds) != {"counting"}:
            return False
        if isinstance(listed, Basis):
            return listed.lowest == listed.highest == n - sum(self.herald.values())
        return bool((listed.sum(axis=1) >= n).all())

    def _lack_photons_without_loss(self, given: Mapping[str, Array]) -> Array:
        """The patterns whose chance is only the rounding of a unitary, which has no logarithm."""
        shares = (given.get(name, 1) for name in ("transmission", "efficiency", "brightness"))
        if isinstance(self.listed, Basis) or any(np.any(share != 1) for share in shares):
            return np.zeros(self.shape, bool)
        detectors = Detectors.of(self.listed.shape[1], self.detectors)
        counts = np.array([kind._matrix is None and not kind._wires for kind in detectors.kinds])
        is_counted = (counts[detectors.which] & (self.listed < detectors.highest)).all(axis=1)
        lacks = is_counted & (self.listed.sum(axis=1) < self.photons.sum())
        if lacks.any():
            columns = given["matrix"][:, self.photons > 0]
            loss = np.eye(columns.shape[1]) - columns.conj().T @ columns
            lacks &= np.abs(loss).max() < _ROUNDING
        return np.asarray(lacks)


def qubit_state(
    photons: Array,
    qubits: Pairs,
    readout: HeraldedDetectors,
    fixed_zeros: bool,
    given: Mapping[str, Array],
    wanted: frozenset[str],
) -> Job[Taped]:
    _arguments.check_ranges(given)
    counts = Counts(given, photons, readout.chosen, wanted, fixed_zeros)
    return counts.of_qubits(qubits, readout.herald).then(batches.plain)


def matrix(product: Product, given: Mapping[str, Array], wanted: frozenset[str]) -> Job[Taped]:
    def compute() -> Taped:
        value, by_params = product.at(given["params"], bool(wanted))

        def pullback(weights: Array) -> Gradients:
            return {"params": by_params(weights.reshape(product.n_modes, product.n_modes))}

        return Taped(value.ravel(), 0, pullback)

    route = exact("gate by gate", product.cost, compute)
    return Job(f"the matrix of {product.n_modes} modes", [route])
