"""The larger isometry of an experiment: sink rows for loss, and the photons' internal states."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array, Matrix
from .base import MOST_PHOTONS, Allowance, Skip, dense_columns


class CountsCase(NamedTuple):
    """An experiment in plain arrays."""

    matrix: Matrix
    #: None if some of the `sources` are no photon counts.
    photons: Sequence[int] | None
    transmission: Array | float = 1.0
    efficiency: Array | float = 1.0
    indistinguishability: Array | float | None = None
    gram: Array | None = None
    g2: Array | float = 0.0
    detectors: Any = "counting"
    brightness: Array | float = 1.0
    dark_counts: Array | float = 0.0
    #: Those of `from_sources`, each as (form, modes, counts by term, amplitudes), or as
    #: ("gaussian", modes, (⟨a†a⟩, ⟨a a⟩, ⟨a⟩, is pure) by spectral mode, photons inside, phase).
    sources: Sequence[tuple[Any, ...]] | None = None

    @property
    def is_gaussian(self) -> bool:
        return any(source[0] == "gaussian" for source in self.sources or ())

    @property
    def fullest(self) -> Array:
        """The most photons in each input mode. Gaussian light, which has no most, counts as 1."""
        if self.photons is not None:
            return np.array(self.photons, np.int64)
        most = np.zeros(self.matrix.shape[1], np.int64)
        for form, modes, counts, *_ in self.sources or ():
            most[list(modes)] = 1 if form == "gaussian" else counts.max(axis=0)
        return most

    @property
    def visibility(self) -> Array | float:
        return 1.0 if self.indistinguishability is None else self.indistinguishability

    @property
    def overlaps(self) -> Array:
        """Those of the internal states in the occupied modes of the `sources`."""
        arms: list[Any] = []
        for form, modes, *_ in self.sources or ():
            arms += modes if form == "gaussian" else [list(modes)]
        owners = np.zeros(self.matrix.shape[1], int)
        for place, arm in enumerate(arms):
            owners[arm] = place
        owners = self.where_occupied(owners)
        if self.gram is not None:
            return self.gram[np.ix_(owners, owners)]
        roots = self.where_occupied(self.visibility) ** 0.25
        return np.where(owners[:, None] == owners, 1, np.outer(roots, roots))

    def where_occupied(self, values: Array | float) -> Array:
        """From one number, or one for each input mode, those of the occupied modes."""
        return np.asarray(np.broadcast_to(values, self.matrix.shape[1])[self.fullest > 0])

    @property
    def most_photons(self) -> int:
        """In one shot, with those of `g2`. Gaussian light has no such number."""
        firsts = sum(self.fullest.tolist())
        if self.photons is None:
            firsts = sum(int(counts.sum(axis=1).max()) for _, _, counts, _ in self.sources or ())
        return firsts + sum(self.fullest[second_photon(self) > 0].tolist())

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "CountsCase":
        """From all the arguments of an `Experiment`. One that is not modelled here is refused."""
        if unknown := sorted(arguments.keys() - cls._fields):
            raise NotImplementedError(f"The references of `crosscheck` do not model `{unknown[0]}`")
        return cls(**arguments)


def second_photon(case: CountsCase) -> Array:
    """For each input mode, the chance that an emitted photon brings a second one."""
    g2 = np.broadcast_to(case.g2 * case.brightness, case.matrix.shape[1])
    return np.asarray(g2 / (1 - g2 + np.sqrt(1 - 2 * g2)))


class WithSinks(NamedTuple):
    """The rows of the detectors, and those of the losses. A column is an occupied input mode."""

    seen: Array
    sinks: Array
    counts: Array
    #: Some loss is so near to rounding that the chance of it has no meaningful digits.
    doubtful: bool

    @property
    def rows(self) -> Array:
        return np.vstack([self.seen, self.sinks])


def with_sinks(allowance: Allowance, case: CountsCase) -> WithSinks:
    if case.photons is not None and sum(case.photons) > MOST_PHOTONS:
        raise Skip(f"{sum(case.photons)} photons are too many")
    sources = np.flatnonzero(case.fullest)
    matrix = dense_columns(allowance, case.matrix, sources)
    passed = case.where_occupied(case.transmission)
    detected = np.broadcast_to(case.efficiency, len(matrix))[:, None]
    gain = np.linalg.svd(matrix, compute_uv=False).max(initial=0)
    if gain > 1 + 1e-12:
        matrix /= gain

    # The three losses are added up, since 1 − A†A would lose the digits of a small one.
    levels, vectors = np.linalg.eigh(np.eye(len(sources)) - matrix.conj().T @ matrix)
    inside = (vectors * np.where(levels > 1e-12, levels, 0)) @ vectors.conj().T
    unseen = matrix.conj().T @ ((1 - detected) * matrix)
    loss = np.diag(1 - passed) + np.sqrt(np.outer(passed, passed)) * (inside + unseen)
    sizes = np.sqrt(abs(loss.diagonal()))
    loss[abs(loss) < 1e-14 * np.outer(sizes, sizes)] = 0

    small = abs(np.concatenate([levels, np.linalg.eigvalsh(loss)]))
    return WithSinks(
        np.sqrt(detected) * matrix * np.sqrt(passed),
        factor(loss),
        case.fullest[sources],
        bool(((small > 1e-14) & (small < 1e-7)).any()),
    )


def factor(positive: Array) -> Array:
    """The fewest rows R with R†R = `positive`, by Cholesky's method with pivots.

    Each row has one more zero than the last, and a diagonal matrix gives one entry per row.
    """
    rest = np.array(positive, dtype=complex)
    noise = 1e-14 * abs(rest.diagonal())
    rows = []
    while (left := np.where(rest.diagonal().real > noise, rest.diagonal().real, 0)).any():
        pivot = left.argmax()
        rows.append(rest[pivot] / np.sqrt(left[pivot]))
        rest -= np.outer(rows[-1].conj(), rows[-1])
        rest[pivot] = rest[:, pivot] = 0
    return np.array(rows, dtype=complex).reshape(len(rows), len(rest))
