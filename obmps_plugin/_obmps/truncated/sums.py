"""Sums of states on the same stretch of the chain, between the same two outer bonds."""

import math

import numpy as np

from ..._base import limits
from ..._base.scaled import Scaled
from .cutting import Cutter
from .mps import SectorMPS, norm_of
from .sites import Site


class Sum:
    """Adds terms one by one, and cuts after each. Their `log_kept` must start from 0."""

    def __init__(self, cutter: Cutter) -> None:
        self._cutter = cutter
        self._total: SectorMPS | None = None
        self._log_lost = -math.inf  # The logarithm of the weight that all cuts have dropped.

    def add(self, term: SectorMPS) -> None:
        if term.is_zero:
            return
        self._enter_loss(term)
        if self._total is None or self._total.is_zero:
            self._total = term.copy()
            return
        total = self._total
        sizes = [_joined_bytes(*pair) for pair in zip(total.sites, term.sites, strict=True)]
        total.require(self._cutter, total.bytes_to_become(sizes) + term.n_bytes, term.widest_bond)
        raw, total.scale = _side_by_side(total, term, 1)
        total.log_kept = 0.0
        total.become(raw, self._cutter, [math.inf] * len(raw))
        self._enter_loss(total)

    def _enter_loss(self, state: SectorMPS) -> None:
        if state.log_kept < 0:
            log_uncut = 2 * state.scale.log() - state.log_kept
            log_lost = log_uncut + math.log(-math.expm1(state.log_kept))
            self._log_lost = float(np.logaddexp(self._log_lost, log_lost))

    def result(self) -> SectorMPS | None:
        """The sum, or None if it vanishes. Terms that cancel raise the share that is lost."""
        if (total := self._total) is None or total.is_zero:
            return None
        total.log_kept = -float(np.logaddexp(0, self._log_lost - 2 * total.scale.log()))
        return total


def distance(first: SectorMPS, second: SectorMPS) -> float:
    """The norm of the difference over the larger norm, to about 1e-15."""
    if first.is_zero or second.is_zero:
        return float(first.is_zero != second.is_zero)
    sizes = [_joined_bytes(*pair) for pair in zip(first.sites, second.sites, strict=True)]
    memory = first.n_bytes + second.n_bytes + sum(sizes) + 5 * max(sizes)
    limits.require("Comparing a state with its control run", "Lower `max_bond`.", memory=memory)
    raw, scale = _side_by_side(first, second, -1)
    larger = max(first.scale.log(), second.scale.log())
    return math.exp((norm_of(raw) * scale).log() - larger)


def _joined_bytes(first: Site, second: Site) -> float:
    left, right = first.left.size + second.left.size, first.right.size + second.right.size
    return 16.0 * left * max(first.tensor.shape[1], second.tensor.shape[1]) * right


def _side_by_side(first: SectorMPS, second: SectorMPS, sign: int) -> tuple[list[Site], Scaled]:
    """The sites and the scale of ``first + sign * second``, whose inner bonds add up."""
    scale = max(first.scale, second.scale, key=Scaled.log)
    raw: list[Site] = []
    left, rows = first.sites[0].left.unsorted()
    shift = 0  # Brings the second state's labels in line with the first one's.
    for index, (a, b) in enumerate(zip(first.sites, second.sites, strict=True)):
        upper, lower = a.tensor, b.tensor
        if index == 0:
            upper = upper * (first.scale / scale).value()
            lower = lower * (sign * (second.scale / scale).value())
        shift += b.offset - a.offset
        if index == len(first.sites) - 1:
            right, columns = a.right.unsorted()
        else:
            right, columns = a.right.beside(b.right, shift, a.modulus)
        # The two lie along the diagonal. At an end of the chain they share the outer bond.
        tensor = np.zeros((left.size, max(upper.shape[1], lower.shape[1]), right.size), complex)
        tensor[: a.left.size, : upper.shape[1], : a.right.size] = upper
        tensor[-b.left.size :, : lower.shape[1], -b.right.size :] += lower
        raw.append(a._replace(left=left, tensor=tensor[rows][:, :, columns], right=right))
        left, rows = right, columns
    return raw, scale
