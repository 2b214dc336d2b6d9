"""The chain of a heavily bunched state, built one photon at a time.

Whole lines cancel when bunched sources meet. Here each photon's bond-2 operator acts on a state in
its Schmidt basis, and the sources take turns, so no rounding error grows faster than the state.
"""

import math

import numpy as np

from .._base.accuracy import SCHMIDT_NOISE
from .._base.progress import Progress
from .._base.scaled import Scaled
from .._base.types import Array
from .chains import Bond, Chain, Entries, Rule
from .costs import Outline, Request, Sweep
from .definition import Definition
from .lines import SweptCones, row_rule
from .sweeps import Canonical, canonicalize

# Lower than in a finished state, since what each photon drops adds up.
_NOISE = SCHMIDT_NOISE / 5
_STEP = Request("The exact MPS of a heavily bunched state", entries_per_pair=0)


def photonwise_chain(
    definition: Definition, photons: Array, weights: Array
) -> tuple[Chain, Scaled]:
    """The chain of the input with these terms, and a bound on its norm before the heralds."""
    cones = SweptCones(definition)
    rows, graded = cones.rows.tolist(), definition.is_definite
    most = np.minimum(definition.reach, definition.lossless_cutoff - 1).tolist()
    rules = [row_rule(definition, row, most[row], 0, -int(graded)) for row in rows]
    with Progress("Photons", int(photons.sum())) as progress:
        terms = [_term(cones, rules, counts, progress) for counts in photons]
    scales = [t.scale * complex(w) for t, w in zip(terms, weights, strict=True)]
    largest = max(scales, key=Scaled.log)
    shares = [Scaled(scale.mantissa, scale.exponent - largest.exponent).value() for scale in scales]
    pairs = [(term, share) for term, share in zip(terms, shares, strict=True) if share]
    bound = Scaled(sum(map(abs, shares)), largest.exponent)
    if not pairs:
        return _sum([(terms[0], 0j)], rules, Scaled(0j)), bound
    return _sum(pairs, rules, Scaled(1.0, largest.exponent)), bound


def _term(cones: SweptCones, rules: list[Rule], photons: Array, progress: Progress) -> Canonical:
    sources = np.flatnonzero(photons).tolist()
    turns = sorted(((q + 0.5) / photons[j], j, q) for j in sources for q in range(photons[j]))
    blocks = {source: cones.block([source]) for source in sources}
    # A herald's row is an ordinary mode until the end, which never needs more than its count.
    rules = [Rule(0, -1, 0, rule.high) for rule in rules]
    state = Canonical.zero(len(rules))._replace(scale=Scaled(1.0))
    for _, source, placed in turns:
        first, block = blocks[source]
        if not len(block):
            return Canonical.zero(len(rules))
        chain = _with_photon(state, rules, first, block[:, 0] / math.sqrt(placed + 1))
        sweep = Sweep(Outline.of(chain), _STEP)
        sweep.require()
        state = canonicalize(chain, _STEP, sweep.stride, floor=_NOISE)
        progress.advance()
    return state


def _labels(ranks: Array) -> Array:
    return np.arange(len(ranks)).repeat(ranks)


def _with_photon(state: Canonical, rules: list[Rule], first: int, column: Array) -> Chain:
    """Inside the light cone each bond doubles: the photon is placed, or it is still to come."""
    last = first + len(column) - 1
    bonds, waiting = [], []
    for index, ranks in enumerate(state.ranks):
        labels = _labels(ranks)
        if first < index <= last:
            bonds.append(Bond.of(np.concatenate([labels, labels + 1])))
            waiting.append(len(labels))
        else:
            bonds.append(Bond.of(labels + (index <= first)))
            waiting.append(0)
    lines = list(state.sites)
    for site, coefficient in enumerate(column, first):
        before, after, counts, values = line = lines[site]
        raised = values * (coefficient * np.sqrt(counts + 1.0))
        parts = [Entries(before + waiting[site], after, counts + 1, raised)]
        if site > first:
            parts.append(line)
        if site < last:
            parts.append(Entries(before + waiting[site], after + waiting[site + 1], counts, values))
        lines[site] = _joined(parts)
    return Chain(bonds, lines, rules, state.scale)


def _joined(parts: list[Entries]) -> Entries:
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))


def _sum(terms: list[tuple[Canonical, complex]], rules: list[Rule], scale: Scaled) -> Chain:
    """The direct sum of the terms, which share only the bonds at the two ends."""
    bonds, firsts = [], []
    for index in range(len(rules) + 1):
        labels = [_labels(term.ranks[index]) * -rules[0].slope for term, _ in terms]
        inner = 0 < index < len(rules)
        bonds.append(Bond.of(np.concatenate(labels) if inner else labels[0]))
        firsts.append((np.cumsum([0, *map(len, labels)]) * inner).tolist())
    lines = []
    for site in range(len(rules)):
        parts = []
        for number, (term, share) in enumerate(terms):
            before, after, counts, values = term.sites[site]
            before, after = before + firsts[site][number], after + firsts[site + 1][number]
            parts.append(Entries(before, after, counts, values if site else values * share))
        lines.append(_joined(parts))
    return Chain(bonds, lines, rules, scale)
