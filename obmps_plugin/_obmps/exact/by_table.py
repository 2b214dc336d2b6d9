"""The route to an MPS through the table of all amplitudes, in which nothing cancels.

Many sources can still make a small table: in few modes, or if most photons are heralded. The table
becomes a `Chain` whose middle site holds the amplitudes. The bonds on either side of it spell out
the patterns, and the sweeps then make them small.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..._base import limits, speeds
from ..._base.routes import Cost, Route, exact
from ..._base.scaled import Scaled
from ..._base.types import Array
from ..._fock.patterns import basis_size, unique_rows
from ..chains import Bond, Chain, Entries, Rule
from ..costs import Outline, Request, Sweep, n_pairs
from ..definition import Definition
from . import boxed
from .sweeps import Canonical, canonicalize
from .tables import has_table, scaled_table, visible_totals, whole_table

# Beyond this bond in the middle, the sweep over a table takes minutes.
_WIDEST_BOND = 3000
# A table takes a pass for each photon, and may not take more steps than this in all.
_MOST_STEPS = 1e11


class ByTable:
    """The part of a state below `cutoff_dim`."""

    def __init__(self, definition: Definition, cutoff_dim: int, request: Request) -> None:
        self._definition, self._cutoff_dim, self._request = definition, cutoff_dim, request
        self._most = visible_totals(definition)[-1]

    @functools.cached_property
    def applies(self) -> bool:
        if self._middle_bond > _WIDEST_BOND:
            return False
        if self._boxed_cost is not None:
            return True
        n_steps = self._most * basis_size(self._definition.n_modes, self._most)
        return n_steps <= _MOST_STEPS and has_table(self._definition, patterns=4e6, work=2e9)

    @functools.cached_property
    def _middle_bond(self) -> float:
        """The bond that spells out half of the patterns. With a definite number, its top sector."""
        half = self._definition.n_modes // 2
        # One more mode takes up the slack, which counts the patterns of all lower totals too.
        n_modes = half if self._definition.light.is_definite else half + 1
        return min(basis_size(n_modes, self._most), self._cutoff_dim**half)

    @functools.cached_property
    def _boxed_cost(self) -> Cost | None:
        return boxed.cost(self._definition, self._cutoff_dim)

    def route(self) -> Route[Canonical]:
        """From the whole table, or from its `boxed` part if that is quicker."""
        cost, make = whole_table(self._definition).cost, scaled_table
        cost = cost.beside(seconds=cost.memory / 16 * speeds.SORTED_ENTRY, memory=2 * cost.memory)
        if self._boxed_cost is not None and self._boxed_cost.seconds < cost.seconds:
            cost, make = self._boxed_cost, self._boxed_table
        route = exact("table", cost.then(self._sweep_cost()), lambda: self._swept(make))
        if self._request.cutoff:
            route.cost, route.worst = cost, route.cost
        return route

    def _boxed_table(self, definition: Definition) -> tuple[Array, Array, Scaled]:
        return *boxed.table(definition, self._cutoff_dim), Scaled(1.0)

    def _sweep_cost(self) -> Cost:
        """The table's zeros show only once it is made, so its sweep is priced without any."""
        light, n_modes = self._definition.light, self._definition.n_modes
        largest = min(math.prod((light.most + 1).tolist()), self._request.max_bond or math.inf)
        bonds, operations = [1.0], 0.0
        for n_left in range(1, n_modes):
            # A sector has no more states than either side has patterns.
            heights, widths = self._n_patterns(n_left), self._n_patterns(n_modes - n_left)[::-1]
            ranks = np.minimum(np.minimum(heights, widths), self._middle_bond)
            # A sector's QR and SVD take about ten products of rank² by its longer side. The sweep
            # has shortened that side to one neighbouring rank for each count of a mode.
            longer = np.minimum(np.maximum(heights, widths), self._cutoff_dim * ranks)
            operations += 10 * float(ranks**2 @ longer)
            below_cutoff = self._cutoff_dim ** min(n_left, n_modes - n_left, 60)
            bonds.append(float(min(ranks.sum(), below_cutoff, largest)))
        entries = self._request.entries_per_pair * n_pairs([*bonds, 1.0])
        algebra = Cost.of(operations, speeds.SMALL_LINEAR_ALGEBRA, 16 * entries)
        return algebra.beside(seconds=entries * speeds.ARRAY_ENTRY)

    def _n_patterns(self, n_modes: int) -> Array:
        """Those of so many modes, in each sector."""
        sizes = np.array([float(basis_size(n_modes, total)) for total in range(self._most + 1)])
        return sizes if self._definition.light.is_definite else sizes.sum(keepdims=True)

    def _swept(self, make: Callable[[Definition], tuple[Array, Array, Scaled]]) -> Canonical:
        chain = self._chain(*make(self._definition))
        sweep = Sweep(Outline.of(chain), self._request)
        if not sweep.cost.fits():
            raise limits.refusal(self._request.name, sweep.remedy(), **sweep.cost._asdict())
        return canonicalize(chain, sweep)

    def _chain(self, patterns: Array, amplitudes: Array, scale: Scaled) -> Chain:
        inside = patterns.max(axis=1, initial=0) < self._cutoff_dim
        patterns, amplitudes = patterns[inside], amplitudes[inside]
        n_sites, is_graded = self._definition.n_modes, self._definition.light.is_definite
        limits.require("The table of amplitudes", memory=len(patterns) * (100 + 2 * n_sites))
        if not len(patterns):
            scale = Scaled(0.0)
            patterns, amplitudes = np.zeros((1, n_sites), int), np.zeros(1, complex)
        if not n_sites:
            return Chain([Bond.of(np.zeros(1))], [], [], scale * complex(amplitudes[0]))
        patterns, middle = patterns[:, ::-1], n_sites // 2
        before, placed_before, head_lines = _spelt(patterns[:, :middle])
        after, placed_after, tail_lines = _spelt(patterns[:, :middle:-1])
        lines = [
            *head_lines,
            Entries(before, after, patterns[:, middle].astype(np.int32), amplitudes),
            *(line.backwards for line in reversed(tail_lines)),
        ]
        total = int(patterns[0].sum())
        to_place = [total - placed for placed in placed_before] + placed_after[::-1]
        bonds = [Bond.of(photons, is_graded) for photons in to_place]
        rules = [Rule(0, -1 if is_graded else 0, 0, int(line.counts.max())) for line in lines]
        return Chain(bonds, lines, rules, scale)


def _spelt(patterns: Array) -> tuple[Array, list[Array], list[Entries]]:
    """A tree of the patterns: each one's leaf, the photons placed at each node, and the edges."""
    nodes, placed, lines = np.zeros(len(patterns), np.int64), [np.zeros(1, np.int64)], []
    for column in patterns.T:
        edges, nodes = unique_rows(np.column_stack([nodes, column]))
        parents, counts = np.ascontiguousarray(edges.T, np.int32)
        children = np.arange(len(edges), dtype=np.int32)
        lines.append(Entries(parents, children, counts, np.ones(len(edges), complex)))
        placed.append(placed[-1][parents] + counts)
    return nodes.astype(np.int32), placed, lines
