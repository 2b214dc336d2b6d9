"""What the detectors of an experiment show, from the formulas of their documentation."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from ..._base.types import Array
from .isometry import CountsCase

_NAMED: dict[str, Mapping[str, Any]] = {"counting": {"most": math.inf}, "threshold": {"most": 1}}


def kinds(case: CountsCase) -> list[Mapping[str, Any]]:
    """For each mode: the "most" that its detector counts, or its "wires", or its "response"."""
    given = case.detectors
    each: Any = given if isinstance(given, tuple) else [given] * case.matrix.shape[0]
    return [_NAMED[own] if isinstance(own, str) else own.__getstate__() for own in each]


def highest_readings(case: CountsCase) -> Array:
    return np.array(
        [
            len(own["response"]) - 1 if "response" in own else max(own.values())
            for own in kinds(case)
        ],
        float,
    )


def only_click(case: CountsCase) -> bool:
    """Whether no detector tells one photon from more."""
    return all(
        own["response"].shape[1] <= 2 if "response" in own else own.get("most") == 1
        for own in kinds(case)
    )


def chances(case: CountsCase, pattern: Array, most: int) -> Array:
    """[mode, photons]: the chance of the pattern's reading, for up to `most` photons."""
    means, table = (
        np.broadcast_to(case.dark_counts, len(pattern)),
        np.zeros((len(pattern), most + 1)),
    )
    for row, kind, mean, reading in zip(table, kinds(case), means, pattern.tolist(), strict=True):
        weight, dark = math.exp(-mean), 0
        enough = reading + (kind["response"].shape[1] if "response" in kind else 0) + 2 * mean + 20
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
        return (
            response[reading, min(photons, response.shape[1] - 1)] if reading < len(response) else 0
        )
    # The ways for the photons to hit each of `reading` wires, by inclusion and exclusion.
    ways = sum(
        (-1) ** (reading - hit) * math.comb(reading, hit) * hit**photons
        for hit in range(reading + 1)
    )
    return float(Fraction(math.comb(kind["wires"], reading) * ways, kind["wires"] ** photons))


def causes(table: Array, most: int) -> list[tuple[tuple[int, ...], float]]:
    """The counts with a total of up to `most` that have a chance in every row, with its product."""
    found: list[tuple[tuple[int, ...], float]] = [((), 1.0)]
    needed = np.append((table > 0).argmax(axis=1)[::-1].cumsum()[::-1], 0)[1:]
    for row, later in zip(table, needed.tolist(), strict=True):
        found = [
            ((*counts, count), weight * row[count])
            for counts, weight in found
            for count in np.flatnonzero(row).tolist()
            if sum(counts) + count + later <= most
        ]
    return found


def n_causes(table: Array, most: int) -> float:
    ways = np.ones(1)
    for row in table:
        ways = np.minimum(np.convolve(ways, row > 0)[: most + 1], 1e30)
    return float(ways.sum())
