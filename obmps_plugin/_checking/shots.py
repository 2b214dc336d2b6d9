"""Samples as distinct patterns with their counts, grouped by the number of photons detected."""

import dataclasses
import functools
import zlib
from typing import Any

import numpy as np

from .._base import checks, limits
from .._base.jobs import Job
from .._base.types import Array
from .._counting.conditions import Conditions, with_heralds
from .._counting.distribution import Distribution
from .._counting.statistics import Statistics
from .._fock.patterns import count_dtype
from .._model.model import Model
from .given import as_pattern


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

    def per_total(self, length: int = 0) -> Array:
        """The weight of each total from 0 up, to at least this `length`."""
        return np.bincount(self.totals, self.weights, length)

    def never_bunch(self, model: Model, modes: list[int]) -> bool:
        """Whether no reading of these `modes` is above 1, though the model's detectors allow it."""
        seen, allowed = self.patterns.max(axis=0)[modes], model.detectors.highest[modes]
        return bool((seen < 2).all() and (allowed >= 2).any())


def log_totals(statistics: Statistics, herald: dict[int, int], length: int) -> Job[Array]:
    """log P(the heralds, and a total of all the modes), for the totals from 0 up."""

    def logarithms(found: Distribution) -> Array:
        totals = found.patterns.sum(axis=1, dtype=np.int64) + sum(herald.values())
        with np.errstate(divide="ignore"):
            return np.log(np.bincount(totals, found.probabilities, length)[:length])

    others = Conditions(herald).free_modes(statistics.model.n_modes)
    return statistics.binned([others], herald).then(logarithms)


def tallied(rows: Array, counts: Array | None = None) -> Shots:
    """With equal rows merged, and those never seen dropped."""
    # Sorting column by column is many times faster than `np.unique` on rows.
    small = rows.astype(count_dtype(int(rows.max(initial=0))))
    order = np.lexsort(small.T) if small.size else np.arange(len(rows))
    fresh = np.ones(len(rows), bool)
    fresh[1:] = np.diff(small[order], axis=0).any(axis=1)
    weights = np.bincount(fresh.cumsum() - 1, None if counts is None else counts[order])
    return Shots(rows[order[fresh]], weights.astype(float)).part(weights > 0)


def is_loaded_pair(samples: Any) -> bool:
    """Whether it is the whole result of `load_samples`."""
    return getattr(samples, "_fields", ()) == ("patterns", "counts")


def checked_shots(samples: Any, counts: Any, model: Model, herald: dict[int, int]) -> Shots:
    """The arguments of `validate` and `fit`, as patterns of all the modes."""
    modes = Conditions(herald).free_modes(model.n_modes)
    if herald and (isinstance(samples, list | tuple) or getattr(samples, "ndim", 0) == 2):
        first = np.asarray(samples[:1])
        if first.ndim == 2 and first.shape[1] != len(modes):
            raise ValueError(
                f"`samples` has rows of {first.shape[1]} entries, but `herald` leaves "
                f"{len(modes)} of the {model.n_modes} output modes: leave the heralded modes out"
            )
    # Perceval's tallies are not Mappings, and a data frame has `items` without being a tally.
    if hasattr(samples, "items") and not hasattr(samples, "__array__"):
        if counts is not None:
            raise ValueError("`samples` already maps patterns to counts, so leave `counts` out")
        counts = checks.whole_numbers([count for _, count in samples.items()], "samples")
        samples = [as_pattern(key, "samples") for key, _ in samples.items()]
    limits.require_copy(samples, "samples", copies=3)  # They are sorted and tallied too.
    rows = checks.patterns(samples, len(modes), "samples")
    if counts is not None:
        counts = checks.counts(counts, "counts")
        if len(counts) != len(rows):
            raise ValueError(f"`counts` has {len(counts)} entries, but `samples` {len(rows)} rows")
    shots = tallied(rows, counts)
    if not shots.size:
        raise ValueError("`samples` holds no shots")
    model.detectors.possible(shots.patterns, "samples", modes)
    return Shots(with_heralds(shots.patterns, herald), shots.weights)
