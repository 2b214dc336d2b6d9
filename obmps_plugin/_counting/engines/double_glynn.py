"""A pattern that holds all the photons of one group, by a Glynn sum on the bra and on the ket.

For signs x and y on the photons, P ∝ Σ_xy (Π x)(Π y)·Π_k x·(A_k†A_k ∘ G)·y, over the detected
rows k. The signs split into a low and a high half, whose quadratic forms come from small tables.
"""

import functools
import math

import numpy as np

from ..._base import speeds
from ..._base.accuracy import EPSILON
from ..._base.chunks import CHUNK_OPERATIONS, run_chunks
from ..._base.routes import Cost, Result, Route
from ..._base.scaled import Scaled
from ..._base.types import Array
from ..._kernels.glynn import balance
from ..._kernels.pair_glynn import LOW_SIGNS, pair_glynn_sum
from ..._kernels.small_merge import is_tame
from ..generating import Gamma

# Beyond this, the tables grow large, and the sum cancels too much to be of use.
_MOST_PHOTONS = 20


def route(gamma: Gamma, pattern: Array) -> Route[Scaled] | None:
    n = gamma.n_photons
    if gamma.threshold or gamma.is_binned or len(gamma.groups) > 1 or pattern.sum() != n:
        return None
    if not (LOW_SIGNS < n <= _MOST_PHOTONS and is_tame(gamma.columns, 1e100)):
        return None
    cost = Cost.of(n * 4.0 ** (n - 1) / 2, speeds.DOUBLE_GLYNN, 20.0 * n * 2**n + 1e6)
    return Route("double glynn", cost, lambda: _probability(gamma, pattern), may_miss=True)


@functools.cache
def _signs(n_free: int, n_fixed: int) -> Array:
    bits = np.arange(2**n_free)[:, None] >> np.arange(n_free + n_fixed) & 1
    return (1 - 2 * bits).astype(complex)


def _probability(gamma: Gamma, pattern: Array) -> Result[Scaled]:
    (group,), n, low = gamma.groups, gamma.n_photons, LOW_SIGNS
    kinds = np.repeat(np.arange(len(group.counts)), group.counts)
    rows = gamma.columns.repeat(pattern, axis=0).take(group.sources[kinds], axis=1)
    rows *= math.sqrt(group.presence)
    rows, mantissa, exponent = balance(rows, np.ones(n, np.int64), 10)
    if not 0 < mantissa < math.inf:
        return Result(Scaled(0j), math.inf)
    forms = rows.conj()[:, :, None] * rows[:, None, :] * group.gram[kinds[:, None], kinds]
    lows, highs = _signs(low, 0), _signs(n - low - 1, 1)
    from_low = lows @ forms[:, :low]
    low_high = np.ascontiguousarray((from_low[:, :, low:] @ highs.T).transpose(1, 2, 0))
    step = max(1, int(CHUNK_OPERATIONS / (n * 4**low * len(highs))))
    shared = from_low[:, :, :low] @ lows.T, low_high, forms[:, low:, low:], step
    sums, sizes = zip(
        *run_chunks(_chunk, shared, range(0, len(highs), step), "Probability"), strict=True
    )
    total = math.fsum(sums)
    repeats = math.prod(map(math.factorial, [*pattern.tolist(), *group.counts.tolist()]))
    unit = Scaled(mantissa**2 / (repeats * gamma.norms[0]), 2 * exponent)
    value, error = unit * max(total, 0.0), unit * (math.sqrt(n) * EPSILON * sum(sizes))
    return Result(value, error.log(), value.log())


def _chunk(shared: tuple[Array, Array, Array, int], start: int) -> tuple[float, float]:
    low_low, low_high, forms, step = shared
    highs = _signs(forms.shape[1] - 1, 1)[: start + step]
    high_high = np.ascontiguousarray((highs[start:] @ forms @ highs.T).transpose(1, 2, 0))
    return pair_glynn_sum(low_low, low_high, high_high, start)
