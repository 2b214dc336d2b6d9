"""`Distribution`: probabilities of patterns, as a mapping backed by one array."""

import functools
import itertools
from collections.abc import ItemsView, Iterable, Iterator, Mapping, ValuesView
from typing import Any, Self

import numpy as np

from .._base import checks
from .._base.types import Array
from .._fock.basis import Basis
from .._fock.listed import Listed
from .._stored import old_names

_PATTERNS_AT_ONCE = 4096


class Distribution(Mapping[tuple[int, ...], float]):
    """A read-only mapping from a pattern to its probability, as `Experiment` returns it.

    Patterns run from the highest total down, each total in `fock_basis` order. A pattern that is
    not listed has probability 0.0, and is not ``in`` the distribution.

    Examples
    --------
    >>> import obmps_plugin as ob
    >>> counts = ob.Experiment([[1]], [2], transmission=0.7).distribution()
    >>> counts.patterns.tolist(), counts.probabilities.round(12).tolist()
    ([[2], [1], [0]], [0.49, 0.42, 0.09])
    >>> counts[(3,)], (3,) in counts
    (0.0, False)
    """

    __module__ = "obmps_plugin"

    def __init__(self, _basis: Basis | Listed, _probabilities: Array, /) -> None:
        self._basis, self._probabilities = _basis, _probabilities
        _probabilities.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        basis = self._basis
        if isinstance(basis, Listed):
            return self._restored_list, (basis.patterns(), self._probabilities)
        return self._restored, (basis.caps, basis.lowest, basis.highest, self._probabilities)

    @classmethod
    def _restored(cls, caps: tuple[int, ...], lowest: int, highest: int, values: Array) -> Self:
        """Stored pickles name this method, so its arguments must not change."""
        return cls(Basis(caps, lowest, highest), values)

    @classmethod
    def _restored_list(cls, patterns: Array, values: Array) -> Self:
        """Likewise."""
        return cls(Listed(patterns), values)

    @property
    def probabilities(self) -> Array:
        """One probability per pattern."""
        return self._probabilities

    @functools.cached_property
    def _patterns(self) -> Array:
        table = self._basis.patterns()
        table.flags.writeable = False
        return table

    @property
    def patterns(self) -> Array:
        """One pattern per row, in the smallest signed integer type. Built on first use."""
        return self._patterns

    @property
    def total(self) -> float:
        """The sum of the probabilities: the success rate, under a herald or another condition."""
        return float(self._probabilities.sum())

    def normalized(self) -> "Distribution":
        """The same patterns, with probabilities that add up to 1."""
        total = self.total
        if total == 0:
            raise ValueError("The distribution has total probability 0, so it cannot be normalised")
        return Distribution(self._basis, self._probabilities / total)

    def most_likely(self, k: int = 10) -> list[tuple[tuple[int, ...], float]]:
        """The `k` likeliest (pattern, probability) pairs, the likeliest first."""
        places = _likeliest(self._probabilities, checks.integer(k, "k"))
        patterns = map(tuple, self._basis.patterns_at(places).tolist())
        return list(zip(patterns, self._probabilities[places].tolist(), strict=True))

    def plot(self, ax: Any = None, *, limit: int = 40) -> Any:
        """Draw a bar per pattern, and return the axes.

        Of more than `limit` patterns, each number of detected photons gets an equal share of the
        bars, for its likeliest. The scale is logarithmic if a linear one would hide some number.
        """
        from .drawing import bars

        places = self._shown(checks.integer(limit, "limit", 1))
        return bars(self._basis.patterns_at(places), self._probabilities[places], len(self), ax)

    def _shown(self, limit: int) -> Array:
        """The places of each total's likeliest pattern, then of its second likeliest, and so on."""
        basis, values = self._basis, self._probabilities
        if len(self) <= limit:
            return np.arange(len(self))
        if isinstance(basis, Listed):
            totals = basis.patterns().sum(axis=1)
            groups = [np.flatnonzero(totals == total) for total in np.unique(totals)]
            best = [alike[_likeliest(values[alike], limit)] for alike in groups]
        else:
            spans = itertools.pairwise(basis.starts.tolist())
            best = [start + _likeliest(values[start:stop], limit) for start, stop in spans]
        places = np.concatenate(best)
        turns = np.concatenate([np.arange(len(alike)) for alike in best])
        return np.sort(places[np.lexsort((-values[places], turns, values[places] == 0))[:limit]])

    def _place(self, pattern: Any) -> int:
        basis, kind = self._basis, type(pattern)
        if kind is np.ndarray:
            kind = type(pattern := pattern.tolist())
        n_modes = len(basis.caps)
        if (kind is tuple or kind is list) and len(pattern) == n_modes:
            try:
                return basis.place(pattern)
            except (TypeError, ValueError):  # The checks below say what is wrong, if anything.
                pass
        counts = checks.whole_numbers(pattern, "pattern")
        if counts.ndim > 1 or counts.size != n_modes:
            raise ValueError(
                f"`pattern` has {counts.size} entries, but the distribution has {n_modes} modes"
            )
        return int(self._basis.places(counts.reshape(1, n_modes))[0])

    def __getitem__(self, pattern: Any) -> float:
        place = self._place(pattern)
        return self._probabilities.item(place) if place >= 0 else 0.0

    def __contains__(self, pattern: object) -> bool:
        try:
            return self._place(pattern) >= 0
        except (TypeError, ValueError):
            return False

    def __len__(self) -> int:
        return len(self._probabilities)

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        for first in range(0, len(self), _PATTERNS_AT_ONCE):
            places = np.arange(first, min(first + _PATTERNS_AT_ONCE, len(self)))
            yield from map(tuple, self._basis.patterns_at(places).tolist())

    def values(self) -> ValuesView[float]:
        return _Values(self)

    def items(self) -> ItemsView[tuple[int, ...], float]:
        return _Items(self)

    def __repr__(self) -> str:
        shown = ", ".join(f"{pattern}: {value:.6g}" for pattern, value in self.most_likely(4))
        more = ", ..." if len(self) > 4 else ""
        return f"<Distribution of {len(self)} patterns, total {self.total:.6g}: {{{shown}{more}}}>"


def _likeliest(values: Array, k: int) -> Array:
    if (k := min(k, len(values))) == 0:
        return np.zeros(0, np.int64)
    least = np.partition(values, -k)[-k]
    above = np.flatnonzero(values > least)
    places = np.concatenate([above, np.flatnonzero(values == least)[: k - len(above)]])
    return places[np.argsort(-values[places], kind="stable")]


def basis_of(distribution: Distribution) -> Basis:
    """That of a distribution without `postselect`."""
    assert isinstance(distribution._basis, Basis)
    return distribution._basis


def placed(parts: Iterable[tuple[Array, Array]], basis: Basis) -> Distribution:
    """From patterns and their probabilities, the sum for each pattern of `basis`."""
    out = np.zeros(basis.starts[-1])
    for patterns, values in parts if basis.totals else ():
        places = basis.places(patterns)
        np.add.at(out, places[places >= 0], values[places >= 0])
    return Distribution(basis, out)


def times(distribution: Distribution, factor: float) -> Distribution:
    return Distribution(distribution._basis, distribution.probabilities * factor)


__getattr__ = old_names(__name__)


class _Values(ValuesView[float]):
    _mapping: Distribution

    def __iter__(self) -> Iterator[float]:
        return map(float, self._mapping.probabilities)


class _Items(ItemsView[tuple[int, ...], float]):
    _mapping: Distribution

    def __iter__(self) -> Iterator[tuple[tuple[int, ...], float]]:
        return zip(self._mapping, self._mapping.values(), strict=True)
