"""The merge with its masks on the detected modes, for a few of many photons.

A density matrix of the detected modes takes in the sources one at a time. Each photon is either
lost, or created in the bra and in the ket. So the cost is linear in the sources, and exponential
only in the photons that are detected.

Photons of one `indistinguishability` have a third way. Each is in a private state with some chance,
and then arrives without interfering. So there is a density matrix for each pattern of such photons.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..._base import speeds
from ..._base.accuracy import PAIR_SUM_ERROR, TOLERANCE
from ..._base.chunks import checkpoint
from ..._base.routes import Cost
from ..._base.types import Array
from ..._fock.basis import Basis
from ..._fock.masks import Masks
from ..._kernels.pair_merge import sandwich
from ..generating import Gamma

# With no more photons in the detected modes, the sum keeps its digits.
_MOST_SAFE = 12

#: ``[pattern of private photons, bra, ket]``, for each number of photons in the bra and the ket.
_Density = list[Array]
#: The density behind so many photons of a source that do not enter the bra and the ket.
_Passing = Callable[[_Density, int, int], _Density]


def cost(n_detected: int, n_photons: int, pairs: float = 0, n_modes: int = 0) -> Cost:
    """That of `merged`, with `pairs` pairs of masks on `n_modes`. By default, a photon per mode."""
    pairs, n_modes = pairs or math.comb(2 * n_detected, n_detected), n_modes or n_detected
    work = Cost.of(n_photons * n_modes * pairs, speeds.PAIR_MERGE, 60 * pairs)
    # Once the density matrix is whole, each further photon scales it and adds to it.
    passes = 2 * max(n_photons - n_detected, 0) * pairs * speeds.ARRAY_ENTRY
    return work.beside(seconds=speeds.CALL * n_photons * n_detected + passes)


def merged(rows: Array, counts: Array, lost: Array, pattern: Array) -> float:
    """The probability of a `pattern` of identical photons, when source j loses ``lost[j]``."""
    masks = Masks.below(pattern)
    density = _density(rows, counts, masks, functools.partial(_lost, lost.tolist()))
    return float(density[-1][0, 0, 0].real) if len(density) > masks.top else 0.0


def _density(rows: Array, counts: Array, masks: Masks, passing: _Passing) -> _Density:
    """A source of s photons multiplies it by Σ_m C(s, m)/m! · created^m · passing^(s - m)."""
    lattice, (entries, digits) = masks.build(), masks.slots()
    factors = np.ascontiguousarray(rows[entries].T * np.sqrt(digits))
    density = [np.ones((1, 1, 1), complex)]
    for source, count in enumerate(counts.tolist()):
        created = density  # With m photons of this source in it, block k has k + m photons.
        for m in range(1, min(count, masks.top) + 1):
            checkpoint()
            step = factors[source] * (math.sqrt(count - m + 1) / m)  # Builds up C(count, m) / m!.
            density, raised = passing(density, source, 1), []
            for level, blocks in enumerate(created[: masks.top + 1 - m], m):
                if level == len(density):  # No photon can be private yet, with so many created.
                    density.append(np.zeros((1, *[int(masks.sizes[level])] * 2), complex))
                wanted = blocks[: len(density[level])]
                each = [sandwich(block, lattice, level, step) for block in wanted]
                raised.append(each[0][None] if len(each) == 1 else np.array(each))
                density[level][: len(wanted)] += raised[-1]
            created = raised
        if count > masks.top:
            density = passing(density, source, count - masks.top)
    return density


def _lost(weights: list[float], density: _Density, source: int, photons: int) -> _Density:
    weight = weights[source] ** photons
    return [weight * blocks for blocks in density]


def _lost_or_private(
    chances: Array, masks: Masks, density: _Density, source: int, photons: int
) -> _Density:
    """A photon is left alone, or is one more private one in mode k with ``chances[k, source]``."""
    from scipy.sparse import csr_array, eye_array

    levels, starts, origins, slots = masks.build()
    moves = csr_array((chances[masks.slots()[0][slots], source], origins, starts), [levels[-1]] * 2)
    step, out = moves + eye_array(levels[-1], format="csr"), []
    for level, blocks in enumerate(density):
        flat = blocks.reshape(len(blocks), -1).view(float)
        for _ in range(photons):
            most_private = min(int(levels.searchsorted(len(flat))), masks.top - level)
            flat = step[: levels[most_private + 1], : len(flat)] @ flat
        out.append(flat.view(complex).reshape(-1, *blocks.shape[1:]))
    return out


class BinomialMoments:
    """B(u) = ⟨Π_k C(n_k, u_k)⟩ of all the detectors of `gamma`, for each u up to the `caps`.

    Photons that are not counted stay where they are, which is a loss of 1 in the merge.
    """

    def __init__(self, gamma: Gamma, caps: tuple[int, ...]) -> None:
        self._gamma, self._shape = gamma, tuple(cap + 1 for cap in caps)
        # The kinds of the first group interfere, and the others do not.
        self._n_kinds = len(gamma.groups[0].counts) if gamma.interferes else 0
        self._n_merged = gamma.groups[0].n_photons if gamma.interferes else 0
        self._masks = Masks(caps, min(sum(caps), self._n_merged))
        #: Whether digits can go: many photons, taken source by source, in several modes.
        self.can_cancel = len(caps) > 1 and self._masks.top > _MOST_SAFE
        self._private = np.zeros(self._n_kinds)

    @classmethod
    def of(cls, gamma: Gamma, caps: tuple[int, ...]) -> "BinomialMoments | None":
        """None unless each photon is in one common state, or else in a private one."""
        groups = gamma.groups
        if gamma.shares_a_mode or any(len(group.counts) > 1 for group in groups[1:]):
            return None
        moments = cls(gamma, caps)
        if gamma.interferes:
            moments._private[:], states = groups[0].overlaps.as_mixture()
            if len(states) > 1:
                return None
        return moments

    @property
    def cost(self) -> Cost:
        masks, n_modes, size = self._masks, len(self._shape), math.prod(map(float, self._shape))
        n_lone = self._gamma.n_photons - self._n_merged
        listing = Cost.of(size * n_modes * (n_lone + 4), speeds.ARRAY_ENTRY, 64 * size)
        listing = listing.beside(seconds=(20 + n_lone * n_modes) * speeds.CALL)
        if not self._private.any():
            once = cost(masks.top, self._n_merged, float((masks.sizes**2).sum()), n_modes)
        else:
            # The blocks, and their entries, once so many photons are in.
            placed, private = np.arange(self._n_merged + 1).clip(0, masks.top), masks.sizes.cumsum()
            n_blocks, entries = private.cumsum(), np.convolve(masks.sizes**2, private)
            once = Cost.of(entries[placed].sum() * (2 * n_modes + 10), speeds.PAIR_MERGE)
            calls = n_blocks[placed].sum() / 2 + 15 * placed.sum() + 50 * self._n_merged
            once = once.beside(seconds=calls * speeds.CALL, memory=64 * entries[masks.top])
        return listing.then(once.repeated(2 if self.can_cancel else 1))

    def run(self) -> tuple[Array, Array]:
        """The moments with an axis per detector, and their absolute errors.

        Where they can cancel, a second run takes the sources in reverse, and so rounds differently.
        """
        gamma, n_kinds = self._gamma, self._n_kinds
        rows, counts = gamma.kind_columns[:, :n_kinds], gamma.counts[:n_kinds]
        values = self._merged(rows, counts, self._private)
        errors = np.zeros(self._shape)
        if self.can_cancel:
            turned = rows[:, ::-1] * np.exp(1j * np.arange(1, len(rows) + 1))[:, None]
            again = self._merged(turned, counts[::-1], self._private[::-1])
            errors = 10 * np.abs(values - again)  # Ten times, since two errors can be alike.
        chances, lone = np.abs(gamma.kind_columns[:, n_kinds:]) ** 2, gamma.counts[n_kinds:]
        stay = np.ones(len(lone))
        return _with_lone(values, chances, lone, stay), _with_lone(errors, chances, lone, stay)

    def _merged(self, rows: Array, counts: Array, private: Array) -> Array:
        masks, passing = self._masks, functools.partial(_lost, [1.0] * len(counts))
        if private.any():
            passing = functools.partial(_lost_or_private, np.abs(rows) ** 2 * private, masks)
        density = _density(rows * np.sqrt(1 - private), counts, masks, passing)
        (every, starts), moments = _listed(masks), np.zeros(self._shape)
        for level, blocks in enumerate(density):
            common, values = every[starts[level] : starts[level + 1]], blocks.diagonal(0, 1, 2).real
            if len(blocks) == 1:
                moments[tuple(common.T)] += values[0]
                continue
            both = every[: len(blocks), None] + common
            fits = (both <= masks.caps).all(axis=2)
            np.add.at(moments, tuple(both[fits].T), values[fits])
        return moments


@functools.lru_cache(maxsize=8)
def _listed(masks: Masks) -> tuple[Array, Array]:
    """The counts of each mask, in the order of its lattice, and where each level starts."""
    basis = Basis(masks.caps, 0, masks.top)
    from_the_top = np.split(basis.patterns().astype(np.int64), basis.starts[1:-1])
    return np.concatenate(from_the_top[::-1]), masks.build()[0]


def _with_lone(table: Array, chances: Array, counts: Array, lost: Array) -> Array:
    """A `table` of counts, behind photons that each go their own way."""
    for source in np.repeat(np.arange(len(counts)), counts):
        before, table = table, table * lost[source]
        for axis, chance in enumerate(chances[:, source]):
            table.swapaxes(0, axis)[1:] += chance * before.swapaxes(0, axis)[:-1]
    return table


def classical(rows: Array, counts: Array, lost: Array, pattern: Array, value: float) -> float:
    """The probability of `pattern` for distinguishable photons, which scales the rounding.

    A quick bound on it is returned if that already shows `value` to be accurate.
    """
    chances, wanted = np.abs(rows) ** 2, pattern.tolist()
    means = (chances @ counts).tolist()
    bound = math.prod(mean**t / math.factorial(t) for mean, t in zip(means, wanted, strict=True))
    if PAIR_SUM_ERROR * bound <= TOLERANCE * value or not wanted:
        return bound if wanted else 0.0
    table = np.zeros(pattern + 1)
    table.flat[0] = 1
    return float(_with_lone(table, chances, counts, lost).flat[-1])
