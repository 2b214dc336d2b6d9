"""The lines of a state, with only the open sources on each bond.

A bond state says how many photons each open source has still to place. Every factor of the input
makes its own small *step* at each row of its light cone, and a line is the product of the steps.
Steps and lines with the same shape share their index arrays, so a regular mesh builds only a few.
"""

import dataclasses
import functools
import math

import numpy as np

from .._base import limits
from .._base.scaled import Scaled
from .._base.types import Array
from .chains import Bond, Chain, Entries, Rule, root_binomials
from .costs import REMEDY, Outline
from .definition import Definition, Factor

# What a source does at a row: nothing, place any number of photons, or place all that are left.
_IDLE, _FREE, _LAST = 0, 1, 2

#: Up to this many digits of `bunching`, whole lines are exact.
SAFE_DIGITS = 1.5


@dataclasses.dataclass(eq=False)
class _Step:
    """One factor's entries at one row. `moves` holds the photons that each source places."""

    n_before: int
    before: Array
    after: Array
    moves: Array
    weights: Array
    states: Array

    @functools.cached_property
    def labels(self) -> Array:
        return self.states.sum(axis=1)


def _step(states: Array, roles: Array) -> _Step:
    choices = np.where(roles == _FREE, states + 1.0, 1.0).prod(axis=1).sum()
    limits.require("A line of the superposition", REMEDY, memory=choices * (64 + 40 * len(roles)))
    before, moves = np.arange(len(states)), np.where(roles == _LAST, states, 0)
    for source in np.flatnonzero(roles == _FREE):
        repeats = states[before, source] + 1
        before, moves = before.repeat(repeats), moves.repeat(repeats, axis=0)
        moves[:, source] = np.arange(len(before)) - (repeats.cumsum() - repeats).repeat(repeats)
    held = states[before]
    weights = root_binomials(held, moves) * root_binomials(moves.cumsum(axis=1), moves)
    left, after = unique_rows(held - moves)
    return _Step(len(states), before, after, moves, weights.prod(axis=1), left)


def unique_rows(table: Array) -> tuple[Array, Array]:
    """The distinct rows of a table of counts in ascending order, and the number of each row."""
    codes, bound = np.zeros(len(table), np.int64), 1
    for column, radix in zip(
        table.T, (table.max(axis=0, initial=0) + np.int64(1)).tolist(), strict=True
    ):
        if bound * radix >= 2**62:
            codes, bound = np.unique(codes, return_inverse=True)[1], len(table)
        codes, bound = codes * radix + column, bound * radix
    _, firsts, numbers = np.unique(codes, return_index=True, return_inverse=True)
    return table[firsts], numbers


def swept_rows(definition: Definition) -> Array:
    """The rows from the last mode to the first. A herald on no photons has the identity as line."""
    needed = np.concatenate([np.ones(definition.n_modes, bool), definition.herald_counts > 0])
    return definition.order[needed[definition.order]][::-1]


def row_rule(definition: Definition, row: int, most: int, shift: int, slope: int) -> Rule:
    """The rule of a row that takes at most `most` photons, or else exactly its herald."""
    if row < definition.n_modes:
        return Rule(shift, slope, 0, most)
    count = int(definition.herald_counts[row - definition.n_modes])
    return Rule(shift, slope, count, count, visible=False)


class Cones:
    """Where each source reaches, with rows numbered along the sweep."""

    def __init__(self, definition: Definition) -> None:
        self.rows = swept_rows(definition)
        n_rows, n_inputs = definition.matrix.shape
        site_of = np.full(n_rows, -1)
        site_of[self.rows] = np.arange(len(self.rows))
        columns, rows, values = definition.nonzeros
        swept = site_of[rows] >= 0
        self.columns, self.sites, self.values = columns[swept], site_of[rows[swept]], values[swept]
        self._starts = np.searchsorted(self.columns, np.arange(n_inputs + 1)).tolist()
        self.first, self.last = np.full(n_inputs, len(self.rows)), np.full(n_inputs, -1)
        np.minimum.at(self.first, self.columns, self.sites)
        np.maximum.at(self.last, self.columns, self.sites)

    def widest(self, photons: Array) -> float:
        """log₂ of the largest bond that this Fock input needs."""
        sources = np.flatnonzero(self.last >= 0)
        bits, n_sites = np.log2(photons[sources] + 1), len(self.rows)
        opened = np.bincount(self.first[sources], bits, n_sites)
        return float(
            (opened - np.bincount(self.last[sources], bits, n_sites)).cumsum().max(initial=0)
        )

    def block(self, modes: list[int]) -> tuple[int, Array]:
        """The first site that the modes reach, and their columns from there to the last."""
        first = min(int(self.first[mode]) for mode in modes)
        last = max(int(self.last[mode]) for mode in modes)
        block = np.zeros((max(last - first + 1, 0), len(modes)), complex)
        for slot, mode in enumerate(modes):
            own = slice(self._starts[mode], self._starts[mode + 1])
            block[self.sites[own] - first, slot] = self.values[own]
        return first, block


class Lines:
    """The steps of every factor. Their sizes are known before `chain` multiplies them out."""

    def __init__(self, definition: Definition) -> None:
        self._graded = definition.is_definite
        self._cones = cones = Cones(definition)
        self._refuse_hopeless(definition)
        self._known: dict[tuple[bytes, bytes], _Step] = {}
        self._scale = Scaled(1.0)
        self._steps: list[list[tuple[_Step, bool]]] = [[] for _ in cones.rows]
        self._values: list[list[Array]] = [[] for _ in cones.rows]
        self._shifts = [0] * len(cones.rows)
        # In order of opening, so that the sites of a regular mesh look alike.
        for factor in sorted(definition.factors, key=lambda f: cones.first[f.modes[0]]):
            self._add(factor)
        most = np.minimum(definition.reach, definition.lossless_cutoff - 1).tolist()
        self._rules = [
            row_rule(definition, row, most[row], shift, -int(self._graded))
            for row, shift in zip(cones.rows.tolist(), self._shifts, strict=True)
        ]

    def _refuse_hopeless(self, definition: Definition) -> None:
        """Hundreds of open sources would take long even to count."""
        counts = definition.largest_counts.copy()
        for factor in definition.factors:
            if len(factor.modes) > 1:
                counts[list(factor.modes)] = factor.counts[0]
        widest = round(self._cones.widest(counts))
        if widest > 24:
            limits.require(
                f"A bond with 2**{widest} states of the sources", REMEDY, memory=64 << widest
            )

    def _add(self, factor: Factor) -> None:
        first, block = self._cones.block(list(factor.modes))
        lit = block != 0
        states, amplitudes = factor.counts, factor.amplitudes
        dark = ~lit.any(axis=0)
        if dark.any():  # Photons that reach no row are lost, and their terms with them.
            alive = ~states[:, dark].any(axis=1)
            states, amplitudes = states[alive], amplitudes[alive]
        if not len(block) or not len(states):
            self._scale = self._scale.times(Scaled(complex(amplitudes.sum())))
            return
        lengths = np.hypot.reduce(np.abs(block), axis=0) + dark
        if (states @ np.abs(np.log2(lengths))).max() > 30:
            # Loss or gain on many photons would spread one bond over more than a float's range.
            amplitudes, scale = Factor(factor.modes, states, amplitudes).behind(lengths)
            block, self._scale = block / lengths, self._scale.times(scale)
        roles = lit.astype(np.int8)
        roles[len(block) - 1 - lit[::-1].argmax(axis=0), np.arange(len(dark))] = _LAST
        if self._graded:
            self._shifts[first] += int(states[0].sum())
        for site, (row, role) in enumerate(zip(block, roles, strict=True), first):
            key = states.tobytes(), role.tobytes()
            if key not in self._known:
                self._known[key] = _step(states, role)
            step = self._known[key]
            powers = row**step.moves
            values = step.weights * (powers[:, 0] if len(row) == 1 else powers.prod(axis=1))
            if site == first:
                values *= amplitudes[step.before]
            self._steps[site].append((step, site == first))
            self._values[site].append(values)
            states = step.states

    def outline(self) -> Outline:
        """The sizes of the chain."""
        known: dict[tuple[tuple[_Step, bool], ...], tuple[Array, float]] = {}
        sizes, entries = [np.ones(1)], []
        for steps in map(tuple, self._steps):
            if steps not in known:
                product = np.ones(1)
                for step, _ in steps:
                    own = np.bincount(step.labels) if self._graded else [len(step.states)]
                    product = np.convolve(product, own)
                known[steps] = product, math.prod(float(len(step.after)) for step, _ in steps)
            sizes.append(known[steps][0])
            entries.append(known[steps][1])
        shared = sum(count for _, count in known.values())
        return Outline(sizes, self._rules, 16 * sum(entries) + 12 * shared, entries)

    def chain(self) -> Chain:
        known: dict[tuple[tuple[_Step, bool], ...], tuple[Bond, Entries]] = {}
        bonds, lines = [Bond.of(np.zeros(1))], []
        for steps, factors in zip(map(tuple, self._steps), self._values, strict=True):
            if steps not in known:
                known[steps] = self._product(steps)
            bond, (before, after, counts, weights) = known[steps]
            values = np.ones(1, complex)
            for own in factors:
                values = (own[:, None] * values).ravel()
            bonds.append(bond)
            lines.append(Entries(before, after, counts, values * weights))
        return Chain(bonds, lines, self._rules, self._scale)

    def _product(self, steps: tuple[tuple[_Step, bool], ...]) -> tuple[Bond, Entries]:
        """The bond after a site, and the site's indices with the bosonic weights as values."""
        before = after = counts = np.zeros(1, np.int32)
        labels, weights = np.zeros(1, np.int64), np.ones(1)
        for step, opens in steps:
            if opens:
                before = np.tile(before, len(step.before))
            else:
                before = (step.before.astype(np.int32)[:, None] + before * step.n_before).ravel()
            after = (step.after.astype(np.int32)[:, None] + after * len(step.states)).ravel()
            placed = step.moves.sum(axis=1, dtype=np.int32)[:, None]
            weights = (root_binomials(placed + counts, placed) * weights).ravel()
            counts = (placed + counts).ravel()
            labels = (labels[:, None] + step.labels).ravel()
        return Bond.of(labels * self._graded), Entries(before, after, counts, weights)


def bunching(definition: Definition) -> float:
    """The digits that whole lines may lose because sources with several photons share a row.

    Their terms add up to √(n!/s!) in size, less the √(K!) that K single photons would give, whose
    rounding errors do not line up.
    """
    if definition.largest_counts.max(initial=0) < 2:
        return 0.0
    from scipy.special import gammaln

    columns, rows, _ = definition.nonzeros
    counts = definition.largest_counts[columns]
    logs = gammaln(np.bincount(rows, counts) + 1) - gammaln(np.bincount(rows) + 1)
    return float((logs - np.bincount(rows, gammaln(counts + 1))).max(initial=0) / math.log(100))
