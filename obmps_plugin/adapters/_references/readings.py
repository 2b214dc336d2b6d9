"""What the detectors of an experiment show, from the formulas of their documentation."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from ..._base.types import Array
from .isometry import CountsCase

#: What may lie behind one pattern of readings, each with the chance that it is read so.
Causes: TypeAlias = list[tuple[tuple[int, ...], float]]

_NAMED: dict[str, Mapping[str, Any]] = {"counting": {"most": math.inf}, "threshold": {"most": 1}}


def kinds(case: CountsCase) -> list[Mapping[str, Any]]:
    """For each mode: the "most" that its detector counts, or its "wires", or its "response"."""
    given = case.detectors
    each: Any = given if isinstance(given, tuple) else [given] * case.matrix.shape[0]
    return [_NAMED[kind] if isinstance(kind, str) else kind.__getstate__() for kind in each]


def highest_readings(case: CountsCase) -> Array:
    return np.array([_highest(kind) for kind in kinds(case)], float)


def _highest(kind: Mapping[str, Any]) -> float:
    return len(kind["response"]) - 1 if "response" in kind else max(kind.values())


def only_click(case: CountsCase) -> bool:
    """Whether no detector tells one photon from more."""
    return all(
        kind["response"].shape[1] <= 2 if "response" in kind else kind.get("most") == 1
        for kind in kinds(case)
    )


def chances(case: CountsCase, pattern: Array, most: int) -> Array:
    """[mode, photons]: the chance of the pattern's reading, for up to `most` photons."""
    means = np.broadcast_to(case.dark_counts, len(pattern))
    table = np.zeros((len(pattern), most + 1))
    for row, kind, mean, reading in zip(table, kinds(case), means, pattern.tolist(), strict=True):
        # The sum over dark counts goes past all that the detector tells apart, and Poisson's tail.
        enough = reading + (kind["response"].shape[1] if "response" in kind else 0) + 2 * mean + 20
        weight, dark = math.exp(-mean), 0
        while weight and dark < enough:
            row += [weight * _chance(kind, reading, photons + dark) for photons in range(most + 1)]
            dark += 1
            weight *= mean / dark
    return table


def _chance(kind: Mapping[str, Any], reading: int, photons: int) -> float:
    if "most" in kind:
        return float(reading == min(photons, kind["most"]))
    if "response" in kind:
        response = kind["response"]
        if reading >= len(response):
            return 0.0
        return float(response[reading, min(photons, response.shape[1] - 1)])
    # The ways for the photons to hit each of `reading` wires, by inclusion and exclusion.
    ways = sum(
        (-1) ** (reading - hit) * math.comb(reading, hit) * hit**photons
        for hit in range(reading + 1)
    )
    return float(Fraction(math.comb(kind["wires"], reading) * ways, kind["wires"] ** photons))


def causes(table: Array, most: int) -> Causes:
    """The counts with a total of up to `most` that have a chance in every row, with its product."""
    found: Causes = [((), 1.0)]
    fewest = (table > 0).argmax(axis=1)
    needed_later = fewest.sum() - fewest.cumsum()
    for row, later in zip(table, needed_later.tolist(), strict=True):
        found = [
            ((*counts, count), weight * row[count])
            for counts, weight in found
            for count in np.flatnonzero(row).tolist()
            if sum(counts) + count + later <= most
        ]
    return found


def summed(of_patterns: Sequence[Causes], found: Mapping[tuple[int, ...], Array]) -> Array:
    """The values, errors and scales of some patterns, from those three `found` for each cause."""
    rows = [sum((p * found[cause] for cause, p in each), np.zeros(3)) for each in of_patterns]
    return np.reshape(rows, (len(of_patterns), 3)).T


def n_causes(table: Array, most: int) -> float:
    """How many `causes` there are, without listing them."""
    ways = np.ones(1)
    for row in table:
        ways = np.minimum(np.convolve(ways, row > 0)[: most + 1], 1e30)
    return float(ways.sum())
