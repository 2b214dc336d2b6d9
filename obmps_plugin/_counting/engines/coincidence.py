"""A few identical photons that all arrive: one small permanent, with no job around it."""

import math

import numpy as np

from ..._base.options import current
from ..._base.types import Array
from ..._kernels.small_merge import small_merge
from ..._model.model import Model
from ..._permanents.quick import SMALL


def coincidence(model: Model, pattern: Array) -> float | None:
    """The probability of `pattern`, or None if it needs a job. The job would merge it too."""
    sources, transfer, settings = model.sources, model.transfer, current()
    sent, seen = sources.most.tolist(), pattern.tolist()
    if not 0 < sum(sent) == sum(seen) <= SMALL or transfer.is_large:
        return None
    if not (model.is_plain and model.has_identical_photons):
        return None
    if settings.max_operations < 1024:
        return None
    rows = [mode for mode, count in enumerate(seen) if count for _ in range(count)]
    block = transfer.core.take(rows, axis=0)
    shares = transfer.transmission.tolist() + transfer.efficiency.tolist()
    weight: float = math.prod(map(pow, shares, sent + seen))
    if len(sent) < len(rows):
        block = np.ascontiguousarray(block.repeat(sent, axis=1))
    if max(sent + seen) > 1:
        weight /= math.prod(map(math.factorial, sent + seen))
    # The kernel gives NaN for entries of extreme size. A job keeps the digits of a tiny value.
    chance = abs(small_merge(block)) ** 2 * weight
    return min(chance, 1.0) if chance > 1e-200 else None
