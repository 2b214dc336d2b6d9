"""An experiment with kets or mixtures, from a peer's amplitudes of another matrix.

For a pure input ψ, the mean of Π z_k**n_k is ⟨ψ|M|ψ⟩, where M is the Fock-space image of the matrix
(loss + A†·diag(z)·A) ∘ G. The peer gives that for each photon number. A sum over roots of unity
then picks one pattern of counts, and a sum over 0 and 1 one of clicks.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array
from . import readings
from .base import UNDERFLOW, Allowance, Answer, Peer, Question, Work, ask, reserve, table
from .isometry import CountsCase, second_photon, with_sinks


class _Pure(NamedTuple):
    """The terms of one photon number that interfere, and the photons that may bring a second."""

    inputs: Array
    amplitudes: Array
    bringing: tuple[int, ...]


def plan_sources(peer: Peer, case: CountsCase, patterns: Array) -> Work:
    allowance, occupied = Allowance(), np.flatnonzero(case.fullest)
    isometry, clicks = with_sinks(allowance, case), readings.only_click(case)
    n_terms = math.prod(_n_terms(case, source) for source in case.sources or ())
    allowance.spend(2e-4 * n_terms, f"an input of {n_terms} terms")
    parts, most = list(_pure_parts(case, occupied)), case.most_photons
    causes = []
    for pattern in patterns:
        chances = readings.chances(case, pattern, 1 if clicks else most)
        allowance.spend(1e-4 * readings.n_causes(chances, most), "the causes of the readings")
        causes.append(readings.causes(chances, most))
    wanted = sorted({counts for each in causes for counts, _ in each})
    overlaps, seconds = case.overlaps, case.where_occupied(second_photon(case))
    loss = isometry.sinks.conj().T @ isometry.sinks

    def plan(part: _Pure) -> Work:
        n_terms, n = part.inputs.shape
        degree = n + len(part.bringing)
        sizes = [_n_points(counts, degree, clicks) for counts in wanted]
        reserve(allowance, sum(sizes) * n_terms**2, n)
        grids = [_points(counts, degree, clicks) for counts in wanted]
        points = np.concatenate([np.zeros((0, len(isometry.seen) + 1)), *(z for z, _ in grids)])
        points, places = np.unique(points, axis=0, return_inverse=True)
        # The matrix of each point. They are stacked, so that one question serves them all.
        seen = np.einsum("ki,pk,kj->pij", isometry.seen.conj(), points[:, 1:], isometry.seen)
        forms = (points[:, :1, None] * loss + seen) * overlaps
        outputs = part.inputs + len(occupied) * np.arange(len(points))[:, None, None]
        tall = forms.reshape(len(points) * len(occupied), len(occupied))
        outputs = outputs.reshape(len(points) * n_terms, n)
        work = ask(peer, allowance, Question(tall, part.inputs, part.amplitudes, outputs))
        weights = np.concatenate([np.zeros(0), *(of_points for _, of_points in grids)])

        def run() -> Answer:
            values, errors, _ = (row.reshape(len(points), n_terms) for row in work())
            values, errors = values @ part.amplitudes.conj(), errors @ abs(part.amplitudes)
            for j in part.bringing:
                factor = (1 - seconds[j]) * points[:, 0] + seconds[j] * forms[:, j, j]
                values, errors = values * factor, errors * abs(factor)
            owners, terms = np.repeat(range(len(wanted)), sizes), weights * values[places.ravel()]
            errors = abs(weights) * errors[places.ravel()] + 1e-15 * abs(terms)
            sums = terms.real, errors, abs(terms)
            return Answer(*(np.bincount(owners, row, len(wanted)) for row in sums))

        return run

    works = list(map(plan, parts))

    def run() -> Answer:
        found = dict(zip(wanted, np.sum([work() for work in works], axis=0).T, strict=True))
        values, errors, sizes = readings.summed(causes, found)
        # The terms cancel, so the values are no surer than their sizes allow.
        return Answer(values.clip(0), errors + np.where(sizes > 0, UNDERFLOW, 0), sizes / 100)

    return run


def _n_points(counts: tuple[int, ...], degree: int, clicks: bool) -> int:
    if sum(counts) > degree:
        return 0
    return math.prod(count + 1 for count in counts) * (1 if clicks else degree - sum(counts) + 1)


def _points(counts: tuple[int, ...], degree: int, clicks: bool) -> tuple[Array, Array]:
    """Rows of z, with that of the loss first, and the weights that pick the pattern `counts`.

    The mean is homogeneous of this `degree`, so no other power is mistaken for the wanted one.
    """
    if sum(counts) > degree:
        return np.zeros((0, len(counts) + 1)), np.zeros(0)
    # An axis lists (z, weight). A click is "anything" less "nothing": z = 1 less z = 0.
    if clicks:
        axes = [[(1, 1)]] + [[(1, 1), (0, -1)] if count else [(0, 1)] for count in counts]
    else:
        axes = [_roots(count) for count in (degree - sum(counts), *counts)]
    grid = np.array(list(itertools.product(*axes)), complex)
    return grid[:, :, 0], grid[:, :, 1].prod(axis=1)


def _roots(count: int) -> list[tuple[Any, Any]]:
    roots = np.exp(2j * np.pi * np.arange(count + 1) / (count + 1))
    return [(z, z / (count + 1)) for z in roots] if count else [(0, 1)]


def _n_terms(case: CountsCase, source: tuple[Any, ...]) -> int:
    form, _, counts, _ = source
    return int(counts[0, 0]) + 1 if form == "count" and np.min(case.brightness) < 1 else len(counts)


def _pure_parts(case: CountsCase, occupied: Array) -> Iterator[_Pure]:
    """A mixture's terms, and the photons that a count source emits, are known in each part."""
    brightness, seconds = np.broadcast_to(case.brightness, len(case.fullest)), second_photon(case)
    choices = []
    for form, modes, counts, amplitudes in case.sources or ():
        terms = list(zip(counts.tolist(), amplitudes, strict=True))
        if form == "count":
            n, chance = int(counts[0, 0]), brightness[modes[0]]
            weights = [math.comb(n, m) * chance**m * (1 - chance) ** (n - m) for m in range(n + 1)]
            terms = [([m], math.sqrt(weight)) for m, weight in enumerate(weights) if weight]
        by_photon = [(np.repeat(modes, row).tolist(), amplitude) for row, amplitude in terms]
        choices.append([by_photon] if form == "ket" else [[term] for term in by_photon])
    for chosen in itertools.product(*choices):
        by_number = defaultdict(list)
        for picks in itertools.product(*chosen):
            photons = tuple(sorted(mode for of_source, _ in picks for mode in of_source))
            by_number[len(photons)].append((photons, math.prod(value for _, value in picks)))
        for n, terms in by_number.items():
            rows, amplitudes = zip(*terms, strict=True)
            inputs = occupied.searchsorted(table(rows, n))
            bringing = tuple(j for j in inputs[0].tolist() if seconds[occupied[j]])
            yield _Pure(inputs, np.array(amplitudes, complex), bringing)
