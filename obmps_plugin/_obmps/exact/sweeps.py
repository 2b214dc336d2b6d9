"""From a chain of lines to an ordinary MPS in the Schmidt basis, sector by sector.

The paper reaches a Fock-basis network by writing its tensors out (Section III, "Inverse change of
basis"). We keep the lines sparse (see `chains`), and find the smallest bonds in two sweeps. Cut at
a bond, the state is Σ_r |head_r⟩|tail_r⟩, where r runs over the bond's states::

    |                  .------.             .------.
    |    kept basis ---| head |------r------| tail |--- an orthonormal basis
    |                  '------'             '------'
    |              the sites before      the sites after

1. The first sweep runs backwards, and finds the *tail* of each bond: the vectors |tail_r⟩, one in
   each row, in an orthonormal basis that is never formed. A QR decomposition keeps it no wider
   than it is high.
2. The second runs forwards with the *head*: the vectors |head_r⟩ in the basis kept so far. It
   takes in one line, and decomposes headᵀ·tail. Both outer legs are orthonormal, so the singular
   values are the Schmidt values, and dropping some is a projection. The left singular vectors
   are the site's MPS tensor, and the next basis.

Heads and tails have one block for each photon-number sector, and are stored as `Packed` tables.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base import limits
from ..._base.accuracy import EPSILON, MOST_SCHMIDT_NOISE, SCHMIDT_NOISE
from ..._base.chunks import checkpoint
from ..._base.progress import Progress
from ..._base.scaled import Scaled
from ..._base.types import Array
from ..._kernels.sectors import apply_line, index_blocks
from ..chains import Bond, Chain, Entries, Rule
from ..costs import Request
from ..factoring import left_singular, triangle


class Packed(NamedTuple):
    """A matrix for each sector of a bond, laid end to end in `table`, times ``2**exponent``.

    That of sector s has a row for each of its states, and ``widths[s]`` columns.
    """

    table: Array
    widths: Array
    exponent: int


class Canonical(NamedTuple):
    """A state as `scale` times a chain of isometries, in the order of the sweep.

    `sites` has a tensor for each visible mode, and `ranks` the sector sizes of each bond. `scale`
    is 0 if the state vanishes. `dropped` is the share of the squared norm that was cut. `growth`
    measures cancellation: the largest ratio, over the sites, of the size of the terms that were
    added up to the norm of the state. Rounding errors grow by about that factor.

    A state that was cut while it was built `is_estimate`: its cuts were not one projection, so
    `dropped` only estimates its error. `whole_norm` is the norm before any cut, where that was
    found apart from the state.
    """

    sites: list[Entries]
    ranks: list[Array]
    scale: Scaled
    dropped: float = 0.0
    growth: float = 1.0
    is_estimate: bool = False
    whole_norm: Scaled | None = None

    @classmethod
    def zero(cls, n_sites: int) -> "Canonical":
        """The zero vector, as 0 times the vacuum."""
        index = np.zeros(1, np.int32)
        vacuum = Entries(index, index, index, np.ones(1, complex))
        return cls([vacuum] * n_sites, [np.ones(1, np.int64)] * (n_sites + 1), Scaled(0j))

    def tensor(self, mode: int, cutoff_dim: int) -> Array:
        """The right-canonical ``lrp`` array of a mode."""
        site = len(self.sites) - 1 - mode
        before, after = int(self.ranks[site].sum()), int(self.ranks[site + 1].sum())
        return self.sites[site].dense(before, after, cutoff_dim)


def chain_norm(chain: Chain) -> Scaled:
    """The norm, from the first sweep alone."""
    with Progress("Norm", len(chain.lines)) as progress:
        tail = next(_tails(chain, len(chain.lines) + 1, progress))
    size = Scaled(abs(chain.scale.mantissa), chain.scale.exponent)
    return Scaled(float(np.linalg.norm(tail.table)), tail.exponent) * size


def canonicalize(
    chain: Chain,
    request: Request,
    stride: int,
    *,
    floor: float = SCHMIDT_NOISE,
    watch: bool = False,
) -> Canonical:
    """The chain in its Schmidt bases, cut to the `cutoff` and `max_bond` of `request`.

    Only every `stride`-th tail is stored, so a stride above 1 saves memory and works most tails out
    twice. Schmidt values below `floor` times the norm count as rounding, and go without being
    reported. With `watch`, the result's `growth` is measured.
    """
    zero = Canonical.zero(sum(rule.visible for rule in chain.rules))
    if chain.scale.mantissa == 0:
        return zero
    with Progress("MPS", 2 * len(chain.lines)) as progress:
        tails = _tails(chain, stride, progress)
        whole = next(tails)
        if not whole.table.any():
            return zero
        head = _end(chain.bonds[0])
        sites, ranks = [], [head.widths]
        log_kept, growth, bytes_so_far = 0.0, 1.0, 0.0
        for site, (line, rule) in enumerate(zip(chain.lines, chain.rules, strict=True)):
            checkpoint()
            before, after, tail = chain.bonds[site], chain.bonds[site + 1], next(tails)
            table, heights, offsets = apply_line(
                head.table, head.widths, tuple(before), tuple(after), tuple(line), rule[:4]
            )
            progress.advance()
            if watch:
                terms = math.sqrt(_term_weight(head, before, line, rule, tail, after))
                shift = min(head.exponent + tail.exponent - whole.exponent, 300)
                growth = max(growth, math.ldexp(terms / np.linalg.norm(whole.table), shift))
            if not rule.visible:  # A herald has no leg, so the basis stays as it is.
                head = _packed(table, heights, head.exponent)
                continue
            sectors = _decompose(table, heights, tail, after.sizes)
            schmidt = np.concatenate([np.zeros(0), *(sector.values for sector in sectors)])
            if not schmidt.any():
                return zero
            weights = (schmidt / schmidt.max()) ** 2
            noise = max(floor, min(4 * EPSILON * growth, MOST_SCHMIDT_NOISE))
            kept, lost = _select(weights / weights.sum(), noise, request)
            log_kept += math.log1p(-lost)

            sector_of_value = np.array([s.number for s in sectors]).repeat(
                [len(s.values) for s in sectors]
            )
            new_ranks = np.bincount(sector_of_value[kept], minlength=len(heights))
            # Each sector keeps its leading vectors. They are the site's tensor, and the head is
            # projected on them.
            bases = [s.basis[:, : new_ranks[s.number]] for s in sectors]
            indices = index_blocks(head.widths, new_ranks, heights, offsets, rule[:4])
            values = np.concatenate(bases, axis=None)
            sites.append(Entries(indices[0], indices[1], indices[2], values))
            heads = [s.head @ basis.conj() for s, basis in zip(sectors, bases, strict=True)]
            head = _packed(np.concatenate(heads, axis=None), new_ranks, head.exponent)
            if request.cutoff:
                bytes_so_far += 16 * request.entries_per_pair * len(kept) * float(
                    ranks[-1].sum()
                ) + 28 * len(values)
                _require_so_far(request, bytes_so_far, len(chain.lines))
            ranks.append(new_ranks)
    scale = Scaled(complex(head.table.sum()), head.exponent) * chain.scale
    return Canonical(sites, ranks, scale, 0.0 - math.expm1(log_kept), growth)


def _require_so_far(request: Request, memory: float, n_sites: int) -> None:
    """Refuse once the tensors made so far need too much `memory`, and suggest a `max_bond`."""
    if not limits.fits(memory=memory):
        bond = max(
            1, int(math.sqrt(limits.memory_limit() / (64 * request.entries_per_pair * n_sites)))
        )
        limits.require(request.name, f"Raise `cutoff`, or add `max_bond={bond}`.", memory=memory)


def _end(bond: Bond) -> Packed:
    """The head or tail at an end of the chain: the number 1."""
    return Packed(np.ones(1, complex), bond.sizes, 0)


def _packed(table: Array, widths: Array, exponent: int) -> Packed:
    """Move a power of two out of a table, so that a long chain stays within range."""
    size = float(np.abs(table.view(float)).max(initial=0))
    if not math.isfinite(size):
        raise OverflowError("The state's tensors hold numbers too large for a float")
    shift = max(math.frexp(size)[1], -1000)
    if abs(shift) < 30:
        return Packed(table, widths, exponent)
    return Packed(table * 2.0**-shift, widths, exponent + shift)


def _tails(chain: Chain, stride: int, progress: Progress) -> Iterator[Packed]:
    """The tail at each bond, from the first on. Only every `stride`-th is kept in the meantime."""
    n_sites = len(chain.lines)
    tail = _end(chain.bonds[-1])
    kept = {n_sites: tail}
    for site in reversed(range(n_sites)):
        tail = _tail_before(chain, site, tail)
        if site % stride == 0:
            kept[site] = tail
        progress.advance()
    for bond in range(n_sites + 1):
        if bond not in kept:
            for site in reversed(range(bond, min(bond - 1 + stride, n_sites))):
                kept[site] = _tail_before(chain, site, kept[site + 1])
        yield kept.pop(bond)


def _tail_before(chain: Chain, site: int, tail: Packed) -> Packed:
    """The tail at the bond before `site`, from the `tail` at the bond after it."""
    checkpoint()
    line, rule, bond = chain.lines[site], chain.rules[site], chain.bonds[site]
    table, widths, _ = apply_line(
        tail.table,
        tail.widths,
        tuple(chain.bonds[site + 1]),
        tuple(bond),
        (line.after, line.before, line.counts, line.values),
        (-rule.shift, -rule.slope, rule.low, rule.high),
    )
    blocks, start = [], 0
    for size, width in zip(bond.sizes.tolist(), widths.tolist(), strict=True):
        block = table[start : start + size * width]
        start += size * width
        blocks.append(triangle(block.reshape(size, width).T).T if width > size else block)
    return _packed(np.concatenate(blocks, axis=None), np.minimum(bond.sizes, widths), tail.exponent)


class _Sector(NamedTuple):
    """One sector of a cut: its block of the head, and its Schmidt vectors and values."""

    number: int
    head: Array
    basis: Array
    values: Array


def _decompose(table: Array, heights: Array, tail: Packed, sizes: Array) -> list[_Sector]:
    """The Schmidt vectors and values of each sector that both sides reach."""
    sectors, start, tail_start = [], 0, 0
    shapes = zip(sizes.tolist(), heights.tolist(), tail.widths.tolist(), strict=True)
    for number, (size, height, width) in enumerate(shapes):
        if size and height and width:
            head = table[start : start + size * height].reshape(size, height)
            tail_block = tail.table[tail_start : tail_start + size * width].reshape(size, width)
            sectors.append(_Sector(number, head, *left_singular((tail_block.T @ head).T)))
        start += size * height
        tail_start += size * width
    return sectors


def _select(shares: Array, noise: float, request: Request) -> tuple[Array, float]:
    """Which Schmidt values stay, as quimb would choose, and the share of the weight that goes.

    `shares` has the squared values, which add up to 1. Values up to `noise` are rounding: they go,
    but do not count as lost.
    """
    order = (-shares).argsort(kind="stable")
    shares = shares[order]
    n_above_noise = n_kept = max(1, int(np.count_nonzero(shares > noise**2)))
    if request.cutoff:
        n_kept = min(n_kept, max(1, int(np.count_nonzero(shares[::-1].cumsum() > request.cutoff))))
    n_kept = min(n_kept, request.max_bond or n_kept)
    return order[:n_kept], float(shares[n_kept:n_above_noise].sum())


def _term_weight(
    head: Packed, before: Bond, line: Entries, rule: Rule, tail: Packed, after: Bond
) -> float:
    """The squared norm that the state would have if none of a line's terms interfered."""
    terms = _row_weights(head, before)[line.before] * _row_weights(tail, after)[line.after]
    return float(
        terms
        @ (np.abs(line.values) ** 2 * ((rule.low <= line.counts) & (line.counts <= rule.high)))
    )


def _row_weights(packed: Packed, bond: Bond) -> Array:
    """The squared norm of each bond state's row of a table, without its exponent."""
    rows = np.arange(len(bond.sector)).repeat(packed.widths.repeat(bond.sizes))
    weights = np.bincount(rows, np.abs(packed.table) ** 2, len(bond.sector))
    return weights[(bond.sizes.cumsum() - bond.sizes)[bond.sector] + bond.place]
