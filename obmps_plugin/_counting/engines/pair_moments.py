"""Normal-ordered moments of photons with any overlaps. The merge stops at the moment's order.

⟨a†_k a†_l ... a_l a_k⟩ of order q involves q photons, and leaves all others where they are. So it
is a sum over the q photons that are detected, in the bra and in the ket.
"""

import functools
import itertools
import math

import numpy as np

from ..._base import matrices, speeds
from ..._base.routes import Cost
from ..._base.types import Array
from ..._fock.masks import Masks
from ..._kernels.pair_merge import moment_sum
from ..._permanents.amplitudes import amplitude
from ..generating import Gamma, block_diagonal


class PairMoments:
    """Those of `gamma`. In a list of `modes`, a mode stands once for each of its operators a."""

    def __init__(self, gamma: Gamma) -> None:
        self._gamma, self._counts = gamma, gamma.counts

    def cost(self, modes: list[int]) -> Cost:
        q, by_mode, n_kinds = len(modes), self._reaching(modes), len(self._counts)
        n_choices = np.eye(1, q + 1)[0]  # By the number of photons that are chosen.
        for kinds in by_mode:
            ways = Masks.below(self._counts[kinds], q).sizes ** 2
            n_choices = np.convolve(n_choices, ways)[: q + 1]
        operations = n_choices[q] * q * math.comb(2 * min(q, 400), min(q, 400)) * q
        table = 16 * 4**q if n_choices[q] else 0
        arrays = 40 * n_kinds**2 + 48 * n_kinds * self._gamma.n_detectors
        cost = Cost.of(operations, speeds.MOMENT_SUM, table + arrays)
        return cost.beside(seconds=5 * speeds.CALL * len(by_mode))

    def normal_ordered(self, modes: list[int]) -> float:
        by_mode = self._reaching(modes)
        if not 0 < len(modes) <= sum(self._counts[kinds].sum() for kinds in by_mode):
            return float(not modes)
        options = [self._options(kinds, len(modes)) for kinds in by_mode]
        sizes, members, weights = map(np.array, zip(*itertools.chain(*options), strict=True))
        lengths = [len(listed) for listed in options]
        following = np.repeat(np.cumsum(lengths), lengths)
        rows, gram = self._gamma.kind_columns[modes], self._gamma.gram
        return max(0.0, moment_sum(rows, gram, sizes, members, weights, following).real)

    def _reaching(self, modes: list[int]) -> list[Array]:
        is_reaching = np.count_nonzero(self._gamma.kind_columns[modes], axis=0) > 0
        return [kinds for kinds in self._kinds_by_mode if is_reaching[kinds].any()]

    @functools.cached_property
    def _shared(self) -> Array:
        return block_diagonal([group.shared for group in self._gamma.groups])

    @functools.cached_property
    def _kinds_by_mode(self) -> list[Array]:
        """The kinds that enter by one mode and overlap there. Most sets have one member."""
        if not self._gamma.shares_a_mode:
            return list(np.arange(len(self._counts))[:, None])
        return matrices.connected(self._shared != 0)

    def _options(self, kinds: Array, q: int) -> list[tuple[int, Array, complex]]:
        """The ways to detect up to `q` photons of one input mode, in the bra and in the ket.

        The photons that are not detected pair up among themselves, which gives the weight.
        """
        counts = self._counts[kinds]

        def overlap(bra: Array, ket: Array) -> complex:
            if len(kinds) == 1:
                return 1.0
            return amplitude(self._shared[kinds][:, kinds], bra, ket).run().value()

        options, norm = [], overlap(counts, counts)
        for size in range(1, min(q, int(counts.sum())) + 1):
            picks = []
            for pick in itertools.combinations_with_replacement(range(len(kinds)), size):
                taken = np.bincount(pick, minlength=len(kinds))
                if (taken <= counts).all():
                    pairs = zip(counts.tolist(), taken.tolist(), strict=True)
                    ways = math.prod(math.comb(s, m) / math.factorial(m) for s, m in pairs)
                    picks.append((kinds[list(pick)], counts - taken, math.sqrt(ways)))
            for (bra, bra_rest, a), (ket, ket_rest, b) in itertools.product(picks, repeat=2):
                members = np.zeros((2, q), np.int64)
                members[:, :size] = bra, ket
                options.append((size, members, complex(a * b * overlap(bra_rest, ket_rest) / norm)))
        return options
