"""The paper's lines, with only the open sources on each bond.

For n photons, the state is a chain of one tensor 𝒜 for each output mode (Section I, Eqs. (5) and
(6)). Its part with c photons in the mode is a *line* (Section II, "Graphical interpretation",
Eq. (9)), and an amplitude is a product of lines (Eq. (10)). In the code, a site's line holds all
its counts c. A *source* is an occupied input mode, and a state r of a bond says how many photons
each source has still to place::

    |                     .--------.
    |    r (before) ------| mode k |------ r - m (after)
    |                     '--------'
    |                         |
    |                      c = Σ m_j

If source j places m_j photons in mode k, the entry is::

    √(c! / Π m_j!) · Π_j √C(r_j, m_j) · U[k, j]^m_j.

We depart from the paper in four ways:

- The physical leg is the Fock state |c⟩ = (a†)^c |0⟩ / √(c!), so a line of single photons is
  *multiplied* by √(c!). Eq. (6) has that factor on the other side.
- The s_j photons of a source share one index r_j, of s_j + 1 values in place of 2^s_j.
- A source is on the bonds only while it is *open*: between the first and the last mode that it
  reaches, which bound its *light cone*. A shallow circuit thus has small bonds for any n.
- The input may be a product of *factors*, each a superposition on some input modes. The amplitudes
  of its terms enter at the first site that the factor reaches.

Each factor makes a small tensor, a *step*, at each site of its light cone. A line is the Kronecker
product of the steps at its site, with their counts added. Sites run from the last mode to the
first (see `chains`)::

    |    factor 0    [step]---[step]---[step]
    |    factor 1             [step]---[step]---[step]
    |                  |        |        |        |
    |                site 0   site 1   site 2   site 3

Steps and lines of the same shape share their index arrays, so a regular mesh builds only a few.
With single photons in a dense matrix, a line holds the entries of `sierpinski`'s, times √(c!).
"""

import dataclasses
import functools
import math

import numpy as np

from .._base import limits
from .._base.scaled import Scaled
from .._base.types import Array
from .._fock.cones import Cones
from .._fock.patterns import unique_rows
from .._model.factors import Factor
from .chains import Bond, Chain, Entries, Rule, root_binomials
from .costs import REMEDY, Outline
from .definition import Definition

# What a source does at a row: nothing, place any number of photons, or place all that are left.
_IDLE, _FREE, _LAST = 0, 1, 2

#: Up to this many digits of `bunching`, whole lines are exact.
SAFE_DIGITS = 1.5
# With more open sources, a sweep is not even priced.
_HOPELESS_SOURCES = 48
# A factor whose terms lose or gain more than 2 to this power has that taken out of its columns.
_MOST_BITS = 30


@dataclasses.dataclass(eq=False)
class _FactorStep:
    """One factor's tensor at one site, without the powers of U, so that sites can share it.

    Attributes
    ----------
    n_before
        The number of the factor's states before the site.
    before, after : (entries,)
        The state that each entry comes from, and the one that it leads to.
    moves : (entries, sources)
        The photons m_j that each source places.
    weights : (entries,)
        The square roots in the module's formula, for this factor's sources alone.
    states : (states after the site, sources)
        The photons that each source has still to place.
    """

    n_before: int
    before: Array
    after: Array
    moves: Array
    weights: Array
    states: Array

    @functools.cached_property
    def sectors(self) -> Array:
        """The sector of each state after the site: all its photons still to place."""
        return self.states.sum(axis=1)


def _step(states: Array, roles: Array) -> _FactorStep:
    """List every way in which a factor's sources can place photons at one site.

    `states`, of shape (states, sources), has the photons still to place before the site. `roles`
    has `_IDLE`, `_FREE` or `_LAST` for each source.
    """
    n_entries = np.where(roles == _FREE, states + 1.0, 1.0).prod(axis=1).sum()
    limits.require("A line of the superposition", REMEDY, memory=n_entries * (64 + 40 * len(roles)))
    before, moves = np.arange(len(states)), np.where(roles == _LAST, states, 0)
    for source in np.flatnonzero(roles == _FREE):
        # Split each entry into one for each count from 0 to what the source has left:
        # 2 and 1 photons left give the repeats (3, 2), and the moves (0, 1, 2, 0, 1).
        repeats = states[before, source] + 1
        before, moves = before.repeat(repeats), moves.repeat(repeats, axis=0)
        moves[:, source] = np.arange(len(before)) - (repeats.cumsum() - repeats).repeat(repeats)
    to_place = states[before]
    # The binomials of the running sums of the m_j multiply up to (Σ m_j)! / Π m_j!.
    weights = root_binomials(to_place, moves) * root_binomials(moves.cumsum(axis=1), moves)
    left, after = unique_rows(to_place - moves)
    return _FactorStep(len(states), before, after, moves, weights.prod(axis=1), left)


class SweptCones(Cones):
    """The light cones of a state's input modes, with the `rows` numbered along the sweep.

    A herald on no photons has the identity as its line, and needs no site.
    """

    def __init__(self, definition: Definition) -> None:
        has_site = np.append(np.ones(definition.n_modes, bool), definition.herald_counts > 0)
        self.rows = definition.order[has_site[definition.order]][::-1]
        n_inputs = definition.matrix.shape[1]
        columns, rows, values = definition.nonzeros
        super().__init__(rows, columns, self.rows, n_inputs)
        swept = self.places >= 0
        self.sites, self.values = self.places[swept], values[swept]
        self._starts = np.searchsorted(columns[swept], np.arange(n_inputs + 1)).tolist()

    def widest(self, photons: Array) -> float:
        """log₂ of the largest bond that this Fock input needs."""
        return float(self.at_bonds(np.log2(photons + 1)).max(initial=0))

    def block(self, modes: list[int]) -> tuple[int, Array]:
        """The first site that the modes reach, and their columns from there to the last."""
        first = min(int(self.first[mode]) for mode in modes)
        last = max(int(self.last[mode]) for mode in modes)
        block = np.zeros((max(last - first + 1, 0), len(modes)), complex)
        for slot, mode in enumerate(modes):
            column = slice(self._starts[mode], self._starts[mode + 1])
            block[self.sites[column] - first, slot] = self.values[column]
        return first, block


class Lines:
    """The lines of a state, held as the steps of its factors.

    Steps are small. `outline` tells from them how large the lines will be, so that a job can be
    priced or refused before `chain` multiplies them out.
    """

    def __init__(self, definition: Definition) -> None:
        self._is_graded = definition.light.is_definite
        self._cones = cones = SweptCones(definition)
        self._refuse_hopeless(definition)
        self._known: dict[tuple[bytes, bytes], _FactorStep] = {}
        self._scale = Scaled(1.0)
        # For each site: its steps, each with whether its factor opens there; the values of
        # their entries; and the photons that the opening factors bring.
        self._steps: list[list[tuple[_FactorStep, bool]]] = [[] for _ in cones.rows]
        self._values: list[list[Array]] = [[] for _ in cones.rows]
        self._shifts = [0] * len(cones.rows)
        # In order of opening, so that the sites of a regular mesh look alike.
        for factor in sorted(definition.light.factors, key=lambda f: cones.first[f.modes[0]]):
            self._add(factor)
        most = np.minimum(definition.reach, definition.lossless_cutoff - 1).tolist()
        slope, heralds = -1 if self._is_graded else 0, definition.heralds
        self._rules = [
            Rule.of_row(row, heralds, shift, slope, most[row])
            for row, shift in zip(cones.rows.tolist(), self._shifts, strict=True)
        ]

    def _refuse_hopeless(self, definition: Definition) -> None:
        """Refuse a bond that is far too large, before spending time on counting its states."""
        counts = definition.light.most.copy()
        for factor in definition.light.factors:
            if len(factor.modes) > 1:
                counts[list(factor.modes)] = factor.counts[0]
        widest = round(self._cones.widest(counts))
        if widest > _HOPELESS_SOURCES:
            limits.require(
                f"A bond with 2**{widest} states of the sources", REMEDY, memory=4**widest
            )

    def _add(self, factor: Factor) -> None:
        """Append a factor's step, and its values, to each site of its light cone."""
        first, block = self._cones.block(list(factor.modes))
        reaches = block != 0
        states, amplitudes = factor.counts, factor.amplitudes
        blocked = ~reaches.any(axis=0)
        if blocked.any():  # Photons that reach no row are lost, and their terms with them.
            alive = ~states[:, blocked].any(axis=1)
            states, amplitudes = states[alive], amplitudes[alive]
        if not len(block) or not len(states):
            self._scale = self._scale * complex(amplitudes.sum())
            return
        column_norms = np.where(blocked, 1.0, np.hypot.reduce(np.abs(block), axis=0))
        if (states @ np.abs(np.log2(column_norms))).max() > _MOST_BITS:
            # Loss or gain on many photons would spread one bond over more than a float's range.
            amplitudes, scale = Factor(factor.modes, states, amplitudes).behind(column_norms)
            block, self._scale = block / column_norms, self._scale * scale
        # A source is _FREE where it reaches, _IDLE elsewhere, and _LAST at the end of its cone.
        roles = np.where(reaches, _FREE, _IDLE)
        last_sites = len(block) - 1 - reaches[::-1].argmax(axis=0)
        roles[last_sites, np.arange(len(blocked))] = _LAST
        if self._is_graded:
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
        """The sector sizes of each bond and the entries of each line, without building them."""
        known: dict[tuple[tuple[_FactorStep, bool], ...], tuple[Array, float]] = {}
        sizes, entries = [np.ones(1)], []
        for steps in map(tuple, self._steps):
            if steps not in known:
                sector_sizes = np.ones(1)
                for step, _ in steps:
                    step_sizes = (
                        np.bincount(step.sectors) if self._is_graded else [len(step.states)]
                    )
                    # Photon numbers add, so the sizes of the sectors convolve.
                    sector_sizes = np.convolve(sector_sizes, step_sizes)
                known[steps] = sector_sizes, math.prod(float(len(step.after)) for step, _ in steps)
            sizes.append(known[steps][0])
            entries.append(known[steps][1])
        n_shared_entries = sum(count for _, count in known.values())
        # Each entry has a complex value. Lines of one shape share three 32-bit indices.
        return Outline(sizes, self._rules, 16 * sum(entries) + 12 * n_shared_entries, entries)

    def chain(self) -> Chain:
        """Multiply the steps of each site out into its line."""
        known: dict[tuple[tuple[_FactorStep, bool], ...], tuple[Bond, Entries]] = {}
        bonds, lines = [Bond.of(np.zeros(1))], []
        for steps, site_values in zip(map(tuple, self._steps), self._values, strict=True):
            if steps not in known:
                known[steps] = self._product(steps)
            bond, (before, after, counts, weights) = known[steps]
            values = np.ones(1, complex)
            for step_values in site_values:
                values = (step_values[:, None] * values).ravel()
            bonds.append(bond)
            lines.append(Entries(before, after, counts, values * weights))
        return Chain(bonds, lines, self._rules, self._scale)

    def _product(self, steps: tuple[tuple[_FactorStep, bool], ...]) -> tuple[Bond, Entries]:
        """The Kronecker product of a site's steps: the bond after the site, and the line without U.

        A state of a bond is a number with one digit for each open factor, in order of opening.
        A factor that opens here has no digit in the bond before. The values are only the weights
        √(c! / Π c_f!) for joining the c_f photons of each factor f in one mode.
        """
        before = after = counts = np.zeros(1, np.int32)
        sectors, weights = np.zeros(1, np.int64), np.ones(1)
        for step, opens in steps:
            if opens:
                before = np.tile(before, len(step.before))
            else:
                before = (step.before.astype(np.int32)[:, None] + before * step.n_before).ravel()
            after = (step.after.astype(np.int32)[:, None] + after * len(step.states)).ravel()
            placed = step.moves.sum(axis=1, dtype=np.int32)[:, None]
            weights = (root_binomials(placed + counts, placed) * weights).ravel()
            counts = (placed + counts).ravel()
            sectors = (sectors[:, None] + step.sectors).ravel()
        return Bond.of(sectors, self._is_graded), Entries(before, after, counts, weights)


def bunching(definition: Definition) -> float:
    """The digits that whole lines may lose because sources with several photons share a row.

    Their terms add up to √(n!/s!) in size, less the √(K!) that K single photons would give, whose
    rounding errors do not line up.
    """
    if definition.light.most.max(initial=0) < 2:
        return 0.0
    from scipy.special import gammaln

    columns, rows, _ = definition.nonzeros
    counts = definition.light.most[columns]
    logs = gammaln(np.bincount(rows, counts) + 1) - gammaln(np.bincount(rows) + 1)
    return float((logs - np.bincount(rows, gammaln(counts + 1))).max(initial=0) / math.log(100))
