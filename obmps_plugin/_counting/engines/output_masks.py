"""The merge with its masks on the detected modes, for a few of many identical photons.

A density matrix of the detected modes takes in the sources one at a time. Each photon is either
lost, or created in the bra and in the ket. So the cost is linear in the sources, and exponential
only in the photons that are detected.
"""

import math

import numpy as np

from ..._base import speeds
from ..._base.accuracy import PAIR_SUM_ERROR, TOLERANCE
from ..._base.chunks import checkpoint
from ..._base.routes import Cost
from ..._base.types import Array
from ..._fock.masks import Masks
from ..._kernels.pair_merge import sandwich

_MOST_SAFE = 12


def cost(n_detected: int, n_photons: int, pairs: float = 0, n_modes: int = 0) -> Cost:
    """That of `merged`, with `pairs` pairs of masks on `n_modes`. By default, a photon per mode."""
    pairs, n_modes = pairs or math.comb(2 * n_detected, n_detected), n_modes or n_detected
    work = Cost.of(n_photons * n_modes * pairs, speeds.PAIR_MERGE, 60 * pairs)
    # Once the density matrix is whole, each further photon scales it and adds to it.
    passes = 2 * max(n_photons - n_detected, 0) * pairs * speeds.ARRAY_ENTRY
    return work.beside(seconds=speeds.CALL * n_photons * n_detected + passes)


def merged(rows: Array, counts: Array, lost: Array, masks: Masks) -> list[Array]:
    """The probability of each of the `masks`, level by level, when source j loses ``lost[j]``.

    With ``lost = 1`` these are the binomial moments ⟨Π C(n_k, u_k)⟩ of the masks u.
    """
    lattice, (entries, digits) = masks.build(), masks.slots()
    factors = np.ascontiguousarray(rows[entries].T * np.sqrt(digits))
    density = [np.ones((1, 1), complex)]
    for source, (count, weight) in enumerate(zip(counts.tolist(), lost.tolist(), strict=True)):
        # The term in which m of this source's photons are detected, by level.
        term = dict(enumerate(density))
        density = [weight**count * block for block in density]
        for m in range(1, min(count, masks.top) + 1):
            checkpoint()
            step = factors[source] * (math.sqrt(count - m + 1) / m)  # Builds up C(count, m) / m!.
            term = {
                level + 1: sandwich(block, lattice, level + 1, step)
                for level, block in term.items()
                if level < masks.top
            }
            for level, block in term.items():
                if level == len(density):
                    density.append(np.zeros_like(block))
                density[level] += weight ** (count - m) * block
    values = [block.diagonal().real for block in density]
    return values + [np.zeros(int(size)) for size in masks.sizes[len(values) :]]


def can_cancel(masks: Masks) -> bool:
    """Whether digits can go: many photons, taken source by source, in several modes."""
    return len(masks.caps) > 1 and masks.top > _MOST_SAFE


def binomial_moments(rows: Array, counts: Array, masks: Masks) -> tuple[Array, Array]:
    """The moments of all the `masks` from the top level down, and their absolute errors.

    Where they can cancel, a second run takes the sources in reverse, and so rounds differently.
    """
    never_lost = np.ones(len(counts))
    values = np.concatenate(merged(rows, counts, never_lost, masks)[::-1])
    if not can_cancel(masks):
        return values, np.zeros(len(values))
    turned = rows[:, ::-1] * np.exp(1j * np.arange(1, len(rows) + 1))[:, None]
    again = np.concatenate(merged(turned, counts[::-1], never_lost, masks)[::-1])
    return values, 10 * np.abs(values - again)  # Ten times, since two errors can be alike.


def classical(rows: Array, counts: Array, lost: Array, pattern: Array, value: float) -> float:
    """The probability of `pattern` for distinguishable photons, which scales the rounding.

    A quick bound on it is returned if that already shows `value` to be accurate.
    """
    chances, wanted = np.abs(rows) ** 2, pattern.tolist()
    means = (chances @ counts).tolist()
    bound = math.prod(mean**t / math.factorial(t) for mean, t in zip(means, wanted, strict=True))
    if PAIR_SUM_ERROR * bound <= TOLERANCE * value or not wanted:
        return bound * bool(wanted)
    table = np.zeros(pattern + 1)
    table.flat[0] = 1
    for source in np.repeat(np.arange(len(counts)), counts):
        before, table = table, table * lost[source]
        for axis, chance in enumerate(chances[:, source]):
            table.swapaxes(0, axis)[1:] += chance * before.swapaxes(0, axis)[:-1]
    return float(table.flat[-1])
