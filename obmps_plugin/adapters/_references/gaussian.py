"""An experiment with Gaussian light, from a peer's probabilities of counts in a Gaussian state.

Every internal state and spectral mode of a detector is a mode of its own. Photons come from a pair
source, whose idler is counted too. A reading is a sum of "so many photons" and "any number", and
the last is a mode that the peer traces out. So a click is any number less none.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._base.types import Array
from . import readings
from .base import MOST_PHOTONS, UNDERFLOW, Allowance, Answer, Skip, Work
from .isometry import CountsCase, factor, second_photon, with_sinks

#: The count of each mode that is not traced out, as pairs (mode, count) in order.
Counts: TypeAlias = tuple[tuple[int, int], ...]
#: The probability that some modes hold some counts.
Chance: TypeAlias = Callable[[list[int], list[int]], float]
#: Takes means, a covariance, a square matrix of passive optics, and noise photons for each output.
GaussianPeer: TypeAlias = Callable[[Array, Array, Array, float], Chance]

# A covariance holds the vacuum, so it is no surer than this many photons in a mode.
_ROUNDING = 4e-16


class _Light(NamedTuple):
    """⟨a†a⟩, ⟨a a⟩ and ⟨a⟩ of some input modes, and the rows that lead from those to the outputs.

    Output k belongs to `counters[k]`. Those are the detectors, and then the idlers. An idler with
    n photons has the weight `idlers[i][n]`.
    """

    number: Array
    pairing: Array
    mean: Array
    rows: Array
    counters: Array
    idlers: list[Array]


def plan(peer: GaussianPeer, case: CountsCase, patterns: Array) -> Work:
    allowance, sizes = Allowance(), scales(case, patterns)
    case, patterns, ways = _with_single_wires(allowance, case, patterns)
    light = _light(allowance, case)
    widths = [kind["response"].shape[1] for kind in readings.kinds(case) if "response" in kind]
    sums = []
    for pattern in patterns:
        if (most := max([pattern.max(initial=0), *widths])) > MOST_PHOTONS:
            raise Skip(f"{most} photons are too many")
        weights = [*readings.chances(case, pattern, most + 1), *light.idlers]
        sums.append(_terms(allowance, light, weights, f"a total of {pattern.sum()}"))
    wanted, n = list({counts for terms in sums for counts, _ in terms}), max(light.rows.shape)
    steps = sum(math.prod(count + 1.0 for _, count in counts) for counts in wanted)
    seconds = len(wanted) * (1e-3 + 4e-6 * n**2 + 2e-8 * n**3) + 3e-4 * steps
    allowance.spend(2 * seconds, f"{len(wanted)} hafnians in {n} modes")

    def summed(phases: Array, noise: float) -> Array:
        chance = peer(*_state(light, phases), noise)
        found = {c: chance([k for k, _ in c], [n for _, n in c]) if c else 1.0 for c in wanted}
        terms = (np.array([weight * found[counts] for counts, weight in each]) for each in sums)
        return np.array([(each.sum(), abs(each).sum()) for each in terms]).T * ways

    def run() -> Answer:
        # A second run, with other phases and a trace of noise, rounds differently.
        with np.errstate(all="ignore"):
            values, moduli = summed(np.ones(len(light.rows)), 0)
            noise = _ROUNDING * (1 + abs(light.number).max())
            again = summed(np.exp(1j * np.arange(1, len(light.rows) + 1)), noise)[0]
        errors = 5 * abs(values - again) + 1e-15 * moduli + UNDERFLOW * (moduli > 0)
        return Answer(values.clip(0), errors, sizes)

    return run


def scales(case: CountsCase, patterns: Array) -> Array:
    """The chances in thermal light, in which a photon counts as much as half a pair."""
    light = _light(Allowance(), case._replace(gram=None, indistinguishability=None))
    rows, n_modes = light.rows, patterns.shape[1]
    counts = np.vecdot(rows, rows @ light.number.T).real + abs(rows @ light.mean) ** 2
    pairs = abs(rows @ light.pairing @ rows.T).max(axis=1, initial=0)
    counts, pairs = (np.bincount(light.counters, x, n_modes)[:n_modes] for x in (counts, pairs))
    return np.asarray(
        (((counts + pairs) / (1 + counts + pairs)) ** patterns / (1 + counts)).prod(1)
    )


def _with_single_wires(
    allowance: Allowance, case: CountsCase, patterns: Array
) -> tuple[CountsCase, Array, Array]:
    """With a click detector for each wire of a multiplexed one, and the ways to pick the wires."""
    wires = np.array([kind.get("wires", 0) for kind in readings.kinds(case)])
    if not wires.any():
        return case, patterns, np.ones(len(patterns))
    from scipy.special import comb

    copies = wires.clip(1)
    allowance.spend(1e-3 * copies.sum(), f"{copies.sum()} wires")
    modes, wire = np.repeat(np.arange(len(wires)), copies), np.concatenate([*map(range, copies)])
    given = case.detectors if isinstance(case.detectors, tuple) else (case.detectors,) * len(wires)
    case = case._replace(
        matrix=case.matrix[modes] * copies[modes, None] ** -0.5,
        efficiency=np.broadcast_to(case.efficiency, len(wires))[modes],
        dark_counts=(case.dark_counts / copies)[modes],
        detectors=tuple("threshold" if wires[mode] else given[mode] for mode in modes),
    )
    ways = comb(wires, patterns * (wires > 0)).prod(axis=1)
    return case, np.where(wires[modes], wire < patterns[:, modes], patterns[:, modes]), ways


def _light(allowance: Allowance, case: CountsCase) -> _Light:
    from scipy.linalg import block_diag

    if second_photon(case).any():
        raise Skip("it has no `g2` beside Gaussian light")
    n_lit = int(np.count_nonzero(case.fullest))
    allowance.spend(2e-8 * n_lit**3, f"{n_lit} sources", memory=200 * n_lit**2)
    seen = with_sinks(allowance, case).seen * np.sqrt(case.where_occupied(case.brightness))
    states, place = factor(case.overlaps), np.cumsum(case.fullest > 0) - 1
    parts, idlers = list[tuple[Any, ...]](), []  # A part has its spectral mode, inputs and moments.
    for form, modes, first, second, *_ in case.sources or ():
        if form == "gaussian" and not second:
            parts += [(layer, modes, *moments[:3]) for layer, moments in enumerate(first)]
        elif form == "gaussian":
            raise Skip("it has no photons behind a squeezer")
        elif len(modes) > 1 or (form == "ket" and len(first) > 1):
            raise Skip("it has no kets beside Gaussian light")
        else:  # Pairs with a mean of 1 have n photons with the chance 2**-(n + 1).
            if first.max() > MOST_PHOTONS:
                raise Skip(f"{first.max()} photons are too many")
            weights = abs(second) ** 2 * 2.0 ** (first[:, 0] + 1)
            idlers.append(np.append(np.bincount(first[:, 0], weights), 0))
            parts.append((0, modes, np.eye(2), math.sqrt(2) * (1 - np.eye(2)), np.zeros(2)))
    layers, inputs, numbers, pairings, means = zip(*parts, strict=True)
    starts = np.cumsum([0, *map(len, means)])
    shape = len(seen), max(layers) + 1, len(states), starts[-1]
    size = max(math.prod(shape[:3]), shape[3])
    allowance.spend(1e-8 * size**2, f"a state of {size} modes", memory=400 * size**2)
    rows, of_idlers = np.zeros(shape, complex), list[int]()
    for layer, modes, start, stop in zip(layers, inputs, starts, starts[1:], strict=False):
        if case.fullest[modes[0]]:
            columns = place[list(modes)]
            rows[:, layer, :, start : start + len(modes)] = (
                seen[:, None, columns] * states[:, columns]
            )
        of_idlers += range(start + len(modes), stop)
    rows = np.vstack([rows.reshape(-1, shape[3]), np.eye(shape[3])[of_idlers]])
    repeats = [shape[1] * shape[2]] * len(seen) + [1] * len(idlers)
    counters, is_lit = np.repeat(np.arange(len(repeats)), repeats), rows.any(axis=1)
    moments = block_diag(*numbers), block_diag(*pairings), np.concatenate(means)
    return _Light(*moments, rows[is_lit], counters[is_lit], idlers)


def _terms(
    allowance: Allowance, light: _Light, weights: list[Array], what: str
) -> list[tuple[Counts, float]]:
    """`weights[counter][n]` is that of n photons there. Its last entry holds for any more too."""
    choices, n_terms = [], 1
    for counter, row in enumerate(weights):
        modes = np.flatnonzero(light.counters == counter).tolist()
        options: list[tuple[Counts, float]] = [((), row[-1])] if row[-1] else []
        for n in np.flatnonzero(row != row[-1]).tolist():
            allowance.spend(1e-5 * math.comb(len(modes) + n, n), f"the terms of {what}")
            for photons in itertools.combinations_with_replacement(modes, n):
                options.append((tuple((k, photons.count(k)) for k in modes), row[n] - row[-1]))
        choices.append(options)
        n_terms = min(n_terms * len(options), 10**18)
    allowance.spend(n_terms * (1e-5 + 1e-6 * len(weights)), f"the terms of {what}")
    return [
        (sum((counts for counts, _ in picks), ()), math.prod(weight for _, weight in picks))
        for picks in itertools.product(*choices)
    ]


def _state(light: _Light, phases: Array) -> tuple[Array, Array, Array]:
    """The means and the covariance at ħ = 2, and the matrix. Vacuum makes that square."""
    from thewalrus.quantum import Covmat

    size = max(light.rows.shape)
    number, pairing, mean = (np.pad(x, (0, size - len(x))) for x in light[:3])
    husimi = np.block([[number, pairing.conj()], [pairing, number.conj()]]) + np.eye(2 * size)
    matrix = np.pad(phases[:, None] * light.rows, [(0, size - n) for n in light.rows.shape])
    return 2 * np.concatenate([mean.real, mean.imag]), Covmat(husimi).real, matrix
