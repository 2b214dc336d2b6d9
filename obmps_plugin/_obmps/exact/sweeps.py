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
from ..blas import blas_threads
from ..chains import Bond, Chain, Entries, Rule
from ..costs import ENTRY_BYTES, Request, Sweep
from ..factoring import kept_values, left_singular, triangle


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

    @property
    def bonds(self) -> list[int]:
        return [int(ranks.sum()) for ranks in self.ranks]

    def tensor(self, mode: int, cutoff_dim: int) -> Array:
        """The right-canonical ``lrp`` array of a mode."""
        site = len(self.sites) - 1 - mode
        before, after = int(self.ranks[site].sum()), int(self.ranks[site + 1].sum())
        return self.sites[site].dense(before, after, cutoff_dim)


def chain_norm(chain: Chain) -> Scaled:
    """The norm, from the first sweep alone."""
    with Progress("Norm", len(chain.lines)) as progress:
        tail = next(_tails(chain, len(chain.lines) + 1, progress))
    return Scaled(float(np.linalg.norm(tail.table)), tail.exponent) * abs(chain.scale)


def canonicalize(chain: Chain, sweep: Sweep, *, watch: bool = False) -> Canonical:
    """The chain in its Schmidt bases, cut as the request of the `sweep` says.

    With `watch`, the result's `growth` is measured.
    """
    zero, request = Canonical.zero(sum(rule.visible for rule in chain.rules)), sweep.request
    if chain.scale.mantissa == 0:
        return zero
    operations = (sweep.worst or sweep.cost).operations
    with blas_threads(operations), Progress("MPS", 2 * len(chain.lines)) as progress:
        tails = _tails(chain, sweep.stride, progress)
        whole = next(tails)  # The tail of the first bond is the whole state.
        if not whole.table.any():
            return zero
        head = _end(chain.bonds[0])
        sites, ranks = [], [head.widths]
        log_kept, growth, memory = 0.0, 1.0, 0.0
        for site, (rule, tail) in enumerate(zip(chain.rules, tails, strict=True)):
            checkpoint()
            progress.advance()
            if watch:
                growth = max(growth, _growth(chain, site, head, tail, whole))
            before, line, after = chain.bonds[site], chain.lines[site], chain.bonds[site + 1]
            table, heights, offsets = _through(head, before, line, rule, after)
            if not rule.visible:  # A herald has no leg, so the basis stays as it is.
                head = _packed(table, heights, head.exponent)
                continue
            sectors = _decompose(table, heights, tail, after.sizes)
            if not any(sector.values[0] for sector in sectors):
                return zero
            kept, lost = _kept_ranks(sectors, len(heights), growth, request)
            log_kept += math.log1p(-lost)
            # The leading vectors of each sector are the site's tensor.
            bases = [sector.basis[:, : kept[sector.number]] for sector in sectors]
            indices = index_blocks(head.widths, kept, heights, offsets, rule[:4])
            sites.append(Entries(indices[0], indices[1], indices[2], np.concatenate(bases, None)))
            # The head is projected on them.
            heads = [s.head @ basis.conj() for s, basis in zip(sectors, bases, strict=True)]
            head = _packed(np.concatenate(heads, axis=None), kept, head.exponent)
            if request.cutoff:  # The price was that of the smallest bonds.
                n_dense = request.entries_per_pair * float(ranks[-1].sum() * kept.sum())
                memory += 16 * n_dense + ENTRY_BYTES * len(sites[-1].values)
                _require_so_far(request, memory, len(chain.lines))
            ranks.append(kept)
    scale = Scaled(complex(head.table.sum()), head.exponent) * chain.scale
    return Canonical(sites, ranks, scale, 0.0 - math.expm1(log_kept), growth)


def _through(
    packed: Packed, before: Bond, line: Entries, rule: Rule, after: Bond
) -> tuple[Array, Array, Array]:
    """A head with one more site: its table, each sector's width, and each count's first column."""
    table, widths, offsets = apply_line(
        packed.table, packed.widths, tuple(before), tuple(after), tuple(line), rule[:4]
    )
    return table, widths, offsets


def _require_so_far(request: Request, memory: float, n_sites: int) -> None:
    """Refuse once the tensors made so far need too much `memory`, and suggest a `max_bond`."""
    if not limits.fits(memory=memory):
        # The dense result may take a quarter of the limit.
        pairs_per_site = limits.memory_limit() / (4 * 16 * request.entries_per_pair * n_sites)
        bond = max(1, int(math.sqrt(pairs_per_site)))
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
    bond, line, rule = chain.bonds[site], chain.lines[site], chain.rules[site]
    table, widths, _ = _through(tail, chain.bonds[site + 1], line.backwards, rule.backwards, bond)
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


def _kept_ranks(
    sectors: list[_Sector], n_sectors: int, growth: float, request: Request
) -> tuple[Array, float]:
    """How many Schmidt values each sector keeps, and the share of the weight that goes."""
    values = np.concatenate([sector.values for sector in sectors])
    weights = (values / values.max()) ** 2
    noise = max(SCHMIDT_NOISE, min(4 * EPSILON * growth, MOST_SCHMIDT_NOISE))
    kept, lost = kept_values(weights / weights.sum(), noise**2, request.cutoff, request.max_bond)
    numbers = np.array([s.number for s in sectors]).repeat([len(s.values) for s in sectors])
    return np.bincount(numbers[kept], minlength=n_sectors), lost


def _growth(chain: Chain, site: int, head: Packed, tail: Packed, whole: Packed) -> float:
    """The norm that the state would have if none of a line's terms interfered, over its norm."""
    line, rule = chain.lines[site], chain.rules[site]
    heads, tails = _row_weights(head, chain.bonds[site]), _row_weights(tail, chain.bonds[site + 1])
    is_allowed = (rule.low <= line.counts) & (line.counts <= rule.high)
    terms = (heads[line.before] * tails[line.after]) @ (np.abs(line.values) ** 2 * is_allowed)
    # Any growth near 2**300 has spoilt all digits, and a far larger one would overflow.
    exponent = min(head.exponent + tail.exponent - whole.exponent, 300)
    return math.ldexp(math.sqrt(terms) / np.linalg.norm(whole.table), exponent)


def _row_weights(packed: Packed, bond: Bond) -> Array:
    """The squared norm of each bond state's row of a table, without its exponent."""
    rows = np.arange(len(bond.sector)).repeat(packed.widths.repeat(bond.sizes))
    weights = np.bincount(rows, np.abs(packed.table) ** 2, len(bond.sector))
    return weights[(bond.sizes.cumsum() - bond.sizes)[bond.sector] + bond.place]
