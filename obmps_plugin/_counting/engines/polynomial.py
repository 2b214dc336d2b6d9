"""Expanding Γ(z): a merge of the photons whose entries are polynomials in z.

A table has a row per mask, and a column per *monomial*, a pattern of the photons placed so far.
Only a *window* of degrees is held: those from which the wanted patterns can still be reached.

No terms are subtracted that the physics does not subtract, so the coefficients keep their relative
accuracy under any loss. Only interference can cancel them, down to about 1e-16 of their value for
distinguishable photons.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..._base import speeds
from ..._base.chunks import CHUNK_OPERATIONS, spans
from ..._base.progress import Progress
from ..._base.routes import IMPOSSIBLE, Cost
from ..._base.team import Team
from ..._base.types import Array
from ..._fock.basis import Basis
from ..._fock.masks import Masks
from ..._fock.orders import interleaved
from ..._kernels.polynomial import merge_polynomials
from ..._model.model import Group
from ..generating import Gamma


@dataclasses.dataclass(frozen=True, eq=False)
class PolynomialMerge:
    """The coefficients of Γ with the `herald`'s counts, and a pattern of `basis` elsewhere."""

    gamma: Gamma
    herald: dict[int, int]
    basis: Basis

    @functools.cached_property
    def detectors(self) -> Array:
        """The variables: heralds that count something, then the free detectors. Others are 0."""
        watched = [v for v, count in self.herald.items() if count]
        free = [v for v in range(self.gamma.n_detectors) if v not in self.herald]
        return np.array(watched + free, np.int64)

    @functools.cached_property
    def _monomials(self) -> Masks:
        caps = tuple(count for count in self.herald.values() if count)
        highest = self.basis.highest
        return Masks(caps + self.basis.caps, sum(caps) + highest, len(caps), highest)

    def _windows(self, group: Group, before: int, certain: int) -> Array:
        """The lowest and highest degree worth holding, before each step of `group` and after."""
        needed = sum(self.herald.values()) + self.basis.lowest - self.gamma.n_photons
        keeps_all, windows = self.gamma.keeps_all(group), []
        for placed in range(group.n_photons + 1):
            sure = 0 if self.gamma.threshold else certain + placed * keeps_all
            highest = min(before + placed, self._monomials.top)
            windows.append((min(max(needed + before + placed, sure), highest), highest))
        return np.array(windows, np.int64)

    @functools.cached_property
    def _stages(self) -> list[tuple[Group, Array]]:
        before, certain, stages = 0, 0, []
        for group in self.gamma.groups:
            stages.append((group, self._windows(group, before, certain)))
            before += group.n_photons
            certain += group.n_photons * self.gamma.keeps_all(group)
        return stages

    @functools.cached_property
    def cost(self) -> Cost:
        monomials, groups = self._monomials, self.gamma.groups
        if monomials.is_vast or any(Masks.below(group.counts).is_vast for group in groups[:1]):
            return IMPOSSIBLE
        sizes = np.append(0, np.cumsum(monomials.sizes))
        moves = np.append(0, np.cumsum(monomials.moves))
        operations, memory = 5 * sizes[-1] * len(monomials.caps), 0.0
        with np.errstate(over="ignore"):
            for group, windows in self._stages:
                masks = Masks.below(group.counts)
                low, high = windows[:, 0], windows[:, 1] + 1
                # At least one each, which a difference of astronomical sums may not show.
                widths = np.maximum(sizes[high] - sizes[low], monomials.sizes[high - 1])
                operations += masks.moves @ (widths + moves[high] - moves[low] + 10)
                layers = masks.sizes * widths
                forms = (len(monomials.caps) + 1) * len(group.counts) ** 2
                memory = max(memory, 16 * ((layers[1:] + layers[:-1]).max() + forms) + masks.memory)
        cost = Cost.of(operations, speeds.POLYNOMIAL_MERGE, memory + monomials.memory)
        return cost.beside(seconds=8 * speeds.CALL * self.gamma.n_photons)

    def run(self, radii: Array | None = None) -> Array:
        """The probabilities, with each variable and then the loss scaled by `radii` if given."""
        monomials = self._monomials
        lattice, variables = monomials.build(), monomials.slots()[0]
        levels, starts = lattice[:2]
        picks = np.append(variables, len(self.detectors))
        table, held = np.ones((1, 1), complex), (0, 0)
        with Progress("Distribution", lambda: self.cost.operations) as progress, Team() as team:
            stages = self._stages, self.gamma.forms(self.detectors), self.gamma.norms
            for (group, windows), forms, norm in zip(*stages, strict=True):
                if radii is not None:
                    forms = forms * radii[:, None, None]
                masks = Masks.below(group.counts)
                mask_lattice, kinds = masks.build(), masks.slots()[0]
                for level, kind in enumerate(interleaved(group.counts).tolist(), 1):
                    low, high = windows[level].tolist()
                    first, last = levels[low], levels[high + 1]
                    new = np.empty((int(masks.sizes[level]), last - first), complex)
                    rows = np.ascontiguousarray(forms[picks, kind].T)
                    arguments = (new, table, mask_lattice, level, kinds, rows, lattice)
                    shared = (*arguments, np.array([*held, low, high]), self.gamma.threshold)
                    work = masks.moves[level] * (last - first + starts[last] - starts[first])
                    tasks = _tiles(new.shape, 5 * float(work))
                    for _ in team.map(functools.partial(_merge_tile, shared), tasks):
                        progress.advance(work / len(tasks))
                    table, held = new, (low, high)
                    del arguments, shared  # They hold the table before.
                table /= norm
        # The monomials that fill the heralds come first in their degree.
        heralded = sum(self.herald.values())
        out = np.zeros(self.basis.starts[-1])
        edges = self.basis.starts
        for total, start, stop in zip(self.basis.totals, edges, edges[1:], strict=False):
            if held[0] <= heralded + total <= held[1]:
                first = levels[heralded + total] - levels[held[0]]
                out[start:stop] = table[0, first : first + stop - start].real
        if not np.isfinite(out).all():
            raise OverflowError("The photons are too heavily bunched for this imperfect model")
        return out.clip(0, out=out)


def _tiles(shape: tuple[int, int], work: float) -> list[tuple[int, int, int, int]]:
    rows, width = shape
    if (share := CHUNK_OPERATIONS / max(work, 1)) >= 1:
        return [(0, rows, 0, width)]
    return [
        (*row_span, *span)
        for row_span in spans(rows, rows * share)
        for span in spans(width, rows * width * share)
    ]


def _merge_tile(shared: tuple[Any, ...], task: tuple[int, int, int, int]) -> None:
    merge_polynomials(*shared, task)
