"""Samples as distinct patterns with their counts, grouped by the number of photons detected."""

import dataclasses
import functools
import zlib
from typing import Any

import numpy as np

from ..._base import checks, limits
from ..._base.types import Array
from ..._counting.conditions import Conditions, with_heralds
from ..._fock.patterns import count_dtype
from ..._model.model import Model
from ..given import as_pattern


@dataclasses.dataclass(frozen=True, eq=False)
class Shots:
    """Patterns, and a weight for each: how often it was seen, or how likely it is."""

    patterns: Array
    weights: Array

    @functools.cached_property
    def totals(self) -> Array:
        return self.patterns.sum(axis=1, dtype=np.int64)

    @functools.cached_property
    def size(self) -> float:
        return float(self.weights.sum())

    def part(self, kept: Array) -> "Shots":
        return Shots(self.patterns[kept], self.weights[kept])

    def joined(self, other: "Shots") -> "Shots":
        if not len(other.weights):
            return self
        return Shots(
            np.vstack([self.patterns, other.patterns]), np.append(self.weights, other.weights)
        )

    def generator(self, stream: int) -> np.random.Generator:
        """Seeded by the data: a report repeats, but no two data sets share a simulation's error."""
        digest = zlib.crc32(self.patterns.tobytes() + self.weights.tobytes())
        return np.random.default_rng([digest, stream])

    def per_total(self, length: int) -> Array:
        """The weight of each total from 0 up."""
        return np.bincount(self.totals, self.weights, length)


def tallied(rows: Array, counts: Array | None = None) -> Shots:
    """With equal rows merged, and those never seen dropped."""
    # Sorting column by column is many times faster than `np.unique` on rows.
    small = rows.astype(count_dtype(int(rows.max(initial=0))))
    order = np.lexsort(small.T) if small.size else np.arange(len(rows))
    fresh = np.ones(len(rows), bool)
    fresh[1:] = np.diff(small[order], axis=0).any(axis=1)
    weights = np.bincount(fresh.cumsum() - 1, None if counts is None else counts[order])
    return Shots(rows[order[fresh]], weights.astype(float)).part(weights > 0)


def checked_shots(samples: Any, counts: Any, model: Model, herald: dict[int, int]) -> Shots:
    """The arguments of `validate`, as patterns of all the modes."""
    # Perceval's tallies are not Mappings, and a data frame has `items` without being a tally.
    if hasattr(samples, "items") and not hasattr(samples, "__array__"):
        if counts is not None:
            raise ValueError("`samples` already maps patterns to counts, so leave `counts` out")
        counts = checks.whole_numbers([count for _, count in samples.items()], "samples")
        samples = [as_pattern(key, "samples") for key, _ in samples.items()]
    limits.require_copy(samples, "samples", copies=3)  # They are sorted and tallied too.
    rows = checks.patterns(samples, model.n_modes - len(herald), "samples")
    if counts is not None:
        counts = checks.counts(counts, "counts")
        if len(counts) != len(rows):
            raise ValueError(f"`counts` has {len(counts)} entries, but `samples` {len(rows)} rows")
    shots = tallied(rows, counts)
    if not shots.size:
        raise ValueError("`samples` holds no shots")
    model.detectors.possible(
        shots.patterns, "samples", Conditions(herald).free_modes(model.n_modes)
    )
    return Shots(with_heralds(shots.patterns, herald), shots.weights)
