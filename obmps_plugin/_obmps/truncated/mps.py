"""A state as a chain of `Site`s, with an account of the weight that its cuts have dropped."""

import contextlib
import copy
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..._base.chunks import checkpoint
from ..._base.scaled import Scaled
from ..._base.types import Array
from ..chains import Entries
from ..exact.sweeps import Canonical
from ..factoring import qr, triangle
from .cutting import Cutter
from .sites import Blocks, Sectors, Site, reduced

# While a site is cut, about this many arrays of its size are alive.
_COPIES_IN_A_CUT = 8


class SectorMPS:
    """`scale` times the product of `sites`, which has norm 1.

    The sites left of `centre` are isometries from the left, and those right of it from the right.
    So a cut at the centre sees the state's Schmidt values, and is a projection.

    Attributes
    ----------
    log_kept : float
        The logarithm of the share of the weight that the cuts of bonds have kept, each of the
        state that it met.
    log_below_cutoff : float
        The same for Fock cutoffs.
    lost_amplitudes : dict
        For each site, the sum of the roots of the shares that its gates have lost.
    """

    def __init__(self, sites: Sequence[Site], scale: Scaled, centre: int = 0) -> None:
        self.sites, self.scale, self.centre = list(sites), scale, centre
        self.log_kept = self.log_below_cutoff = 0.0
        self.lost_amplitudes: dict[int, float] = {}
        self.n_bytes = sum(site.tensor.nbytes for site in sites)
        self.n_pairs = sum(site.left.size * site.right.size for site in sites)

    @classmethod
    def of_counts(cls, counts: Sequence[int], modulus: int = 0) -> "SectorMPS":
        sites = {count: Site.of_count(count, modulus) for count in set(counts)}
        return cls([sites[count] for count in counts], Scaled(1.0))

    @property
    def is_zero(self) -> bool:
        return self.scale.mantissa == 0

    @property
    def modulus(self) -> int:
        return self.sites[0].modulus

    @property
    def dimension(self) -> int:
        """The smallest Fock dimension that holds every mode."""
        return max(site.dimension for site in self.sites)

    @property
    def most_photons(self) -> int:
        """The photon number if it is definite, and otherwise a bound on it."""
        if self.modulus or self.is_zero:
            return sum(site.dimension - 1 for site in self.sites)
        ends = self.sites[-1].right.labels[0] - self.sites[0].left.labels[0]
        return int(ends) + sum(site.offset for site in self.sites)

    @property
    def dropped(self) -> float:
        """The share of the weight that all cuts have dropped together."""
        return 0.0 - math.expm1(self.log_kept + self.log_below_cutoff)

    @contextlib.contextmanager
    def gate_at(self, site: int) -> Iterator[None]:
        """Enters what is lost inside the block in `lost_amplitudes`."""
        before = self.log_kept + self.log_below_cutoff
        yield
        if (after := self.log_kept + self.log_below_cutoff) < before:
            amplitude = math.sqrt(-math.expm1(after - before))
            self.lost_amplitudes[site] = self.lost_amplitudes.get(site, 0.0) + amplitude

    def copy(self) -> "SectorMPS":
        twin = copy.copy(self)
        twin.sites, twin.lost_amplitudes = list(self.sites), dict(self.lost_amplitudes)
        return twin

    def put(self, index: int, site: Site) -> None:
        old, self.sites[index] = self.sites[index], site
        self.n_bytes += site.tensor.nbytes - old.tensor.nbytes
        self.n_pairs += site.left.size * site.right.size - old.left.size * old.right.size

    def put_centre(self, index: int, site: Site) -> None:
        """Make `site` the centre, and move its norm into `scale`."""
        size = _norm(site.tensor)
        self.scale = self.scale * size
        self.put(index, site.holding(site.tensor / size) if size else site)
        self.centre = index

    def require(self, cutter: Cutter, step_bytes: float, bond: int) -> None:
        cutter.budget.require(self.n_bytes + step_bytes, self.n_pairs, bond)

    def insert_vacuum(self, after: int) -> None:
        """Add an empty mode behind a site."""
        bond = self.sites[after].right
        empty = Site(bond, np.eye(bond.size, dtype=complex)[:, None], bond, 0, self.modulus)
        self.sites.insert(after + 1, empty)
        self.n_bytes, self.n_pairs = self.n_bytes + empty.tensor.nbytes, self.n_pairs + bond.size**2
        if self.centre > after:
            self.centre += 1

    def remove(self, index: int) -> None:
        """Take a site out. Its neighbours' bonds must then be made to match."""
        site = self.sites.pop(index)
        self.n_bytes -= site.tensor.nbytes
        self.n_pairs -= site.left.size * site.right.size

    def part(self, first: int, stop: int) -> "SectorMPS":
        """A stretch of the chain, to be worked on alone. The centre moves into it."""
        self.move_centre(min(max(self.centre, first), stop - 1))
        part = copy.copy(self)
        part.sites, part.centre = self.sites[first:stop], self.centre - first
        return part

    def take_back(self, first: int, part: "SectorMPS") -> None:
        """Put a `part` back in its place. Its scale and its account are those of the whole."""
        self.sites[first : first + len(part.sites)] = part.sites
        self.centre, self.scale = first + part.centre, part.scale
        self.log_kept, self.log_below_cutoff = part.log_kept, part.log_below_cutoff
        self.n_bytes, self.n_pairs = part.n_bytes, part.n_pairs

    def move_centre(self, target: int, cutter: Cutter | None = None) -> None:
        """Move the centre, and with a `cutter` cut the bonds on the way."""
        while self.centre != target and not self.is_zero:
            index, rightwards = self.centre, self.centre < target
            site = self.sites[index]
            blocks = site.column_blocks() if rightwards else site.row_blocks()
            if cutter is None:
                bases, rests = _factored(blocks)
            else:
                bases = self.cut(blocks, cutter)
                rests = {label: basis.conj().T @ blocks[label] for label, basis in bases.items()}
            if rightwards:
                self.put(index, site.with_column_blocks(bases).trimmed())
                self.put_centre(index + 1, self.sites[index + 1].from_left(rests))
            else:
                self.put(index, site.with_row_blocks(bases).trimmed())
                self.put_centre(index - 1, self.sites[index - 1].from_right(rests))
        self.centre = target

    def cut(self, blocks: Blocks, cutter: Cutter, *, thin_columns: bool = False) -> Blocks:
        """The bases that `cutter` keeps of the state in `blocks`, with its loss entered."""
        bases, lost = cutter.cut(blocks, thin_columns=thin_columns)
        if not bases:
            self.scale = Scaled(0j)
        self.log_kept += log_of_rest(lost)
        return bases

    def become(self, raw: Sequence[Site], cutter: Cutter, caps: Sequence[float]) -> None:
        """Become `scale` times the product of `raw` sites, cut, and with the centre at the end.

        A backward sweep finds each bond's *tail*: its states in an orthonormal basis of the modes
        to its right. The forward sweep carries the *head*, which holds them in the basis kept so
        far, and so sees Schmidt values at each cut. Site i keeps only counts below ``caps[i]``.
        """
        tails = _tails(raw)
        if tails is None:
            self.scale = Scaled(0j)
            return
        head = None
        for index, (site, tail, cap) in enumerate(zip(raw, tails, caps, strict=True)):
            site = site if head is None else site.from_left(head)
            weighed = site if tail is None else site.from_right(tail)
            if cap < math.inf:
                weighed, site = self.below(weighed, cap), _below(site, cap)
            if tail is None:
                self.put_centre(index, weighed.trimmed())
                return
            bases = self.cut(weighed.column_blocks(), cutter)
            if self.is_zero:
                return
            self.put(index, site.with_column_blocks(bases).trimmed())
            blocks = site.column_blocks()
            head = {label: basis.conj().T @ blocks[label] for label, basis in bases.items()}
            if not 1e-50 < (size := _largest(head)) < 1e50:
                head = {label: block / size for label, block in head.items()}
                self.scale = self.scale * size

    def step_bytes(self, growth: float) -> float:
        """What `become` takes, if the raw sites are `growth` times the size of ours."""
        return self.bytes_to_become([growth * site.tensor.nbytes for site in self.sites])

    def bytes_to_become(self, sizes: Sequence[float]) -> float:
        """The same for raw sites of these `sizes`."""
        n_bytes = 2 * sum(sizes) + _COPIES_IN_A_CUT * max(sizes)
        return 2 * n_bytes if self.modulus else n_bytes  # A physical axis may grow too.

    @property
    def widest_bond(self) -> int:
        return max(site.right.size for site in self.sites)

    def below(self, centre: Site, cap: float) -> Site:
        """A `centre` without the counts from `cap` on, whose weight is entered as lost."""
        above = centre.tensor[centre.counts >= cap]
        if not above.any():
            return centre
        self.log_below_cutoff += log_of_rest((_norm(above) / _norm(centre.tensor)) ** 2)
        return _below(centre, cap)

    def cap(self, cutoff_dim: int, among: Sequence[int] | None = None) -> None:
        """Drop all terms with `cutoff_dim` or more photons at a site, or at one of some."""
        for index in range(len(self.sites)) if among is None else among:
            if not self.is_zero and self.sites[index].dimension > cutoff_dim:
                self.move_centre(index)
                self.put_centre(index, self.below(self.sites[index], cutoff_dim).trimmed())

    def finish(self, cutter: Cutter) -> None:
        """Make the state right-canonical, with the smallest bonds that `cutter` leaves."""
        self.move_centre(len(self.sites) - 1)
        self.move_centre(0, cutter)

    def regrade(self, modulus: int) -> None:
        """From now on, know the photon number only modulo `modulus`, which divides ours."""
        if self.is_zero:  # Its bonds need not match.
            self.sites = [Site.of_count(0, modulus)] * len(self.sites)
        bonds = [self.sites[0].left, *(site.right for site in self.sites)]
        sorted_bonds = [Sectors.sorting(reduced(bond.labels, modulus)) for bond in bonds]
        for index, ends in enumerate(itertools.pairwise(sorted_bonds)):
            (left, rows), (right, columns) = ends
            site = self.sites[index]
            array = site.dense(site.dimension)[rows][:, :, columns]
            self.put(index, Site(left, array, right, site.offset, modulus).with_dense(array))

    def canonical(self) -> Canonical:
        """A finished state as a sweep gives it, with the loss of its bonds alone."""
        if self.is_zero:
            return Canonical.zero(len(self.sites))._replace(dropped=float(self.log_kept < 0))
        assert self.centre == 0
        lines = []
        for site in reversed(self.sites):
            left, _, right = used = np.nonzero(site.tensor)
            before, after, counts = (a.astype(np.int32) for a in (right, left, site.counts[used]))
            lines.append(Entries(before, after, counts, site.tensor[used]))
        sizes = [site.right.size for site in reversed(self.sites)]
        return Canonical(
            lines,
            [np.array([size]) for size in (*sizes, 1)],
            self.scale,
            dropped=0.0 - math.expm1(self.log_kept),
            is_estimate=True,
        )


def norm_of(raw: Sequence[Site]) -> Scaled:
    """The norm of a product of sites, to the rounding of its largest terms."""
    size, tail = Scaled(1.0), None
    for site in reversed(raw):
        tail, factor = _tail_before(site, tail)
        if not (size := size * factor).mantissa:
            break
    return size


def log_of_rest(lost: float) -> float:
    """log(1 − lost)."""
    return math.log1p(-lost) if lost < 1 else -math.inf


def _norm(array: Array) -> float:
    """It does not underflow as a sum of squares would."""
    if (squared := np.vdot(array, array).real) > 1e-200:
        return math.sqrt(squared)
    largest = float(np.abs(array).max(initial=0))
    return largest * float(np.linalg.norm(array / largest)) if largest > 1e-300 else 0.0


def _largest(blocks: Blocks) -> float:
    return max(_norm(block) for block in blocks.values())


def _below(site: Site, cap: float) -> Site:
    return site.holding(site.tensor * (site.counts < cap))


def _factored(blocks: Blocks) -> tuple[Blocks, Blocks]:
    """The QR decomposition of each block. Empty rows stay empty, as some stand for no count."""
    bases, rests = {}, {}
    for label, block in blocks.items():
        used = block.any(axis=1)
        if len(part := block[used]):
            basis, rests[label] = qr(part)
            bases[label] = np.zeros((len(block), basis.shape[1]), complex)
            bases[label][used] = basis
    return bases, rests


def _tails(raw: Sequence[Site]) -> list[Blocks | None] | None:
    """The tail right of each site, up to a factor, or None if the state vanishes.

    The last bond is orthonormal already, and has none.
    """
    tails: list[Blocks | None] = [None]
    for site in raw[:0:-1]:
        tail, factor = _tail_before(site, tails[-1])
        if not factor:
            return None
        tails.append(tail)
    return tails[::-1]


def _tail_before(site: Site, tail: Blocks | None) -> tuple[Blocks, float]:
    """The tail left of `site` with norm 1, and the factor that was taken out."""
    checkpoint()
    weighed = site if tail is None else site.from_right(tail)
    if not (size := _norm(weighed.tensor)):
        return {}, 0.0
    blocks = weighed.holding(weighed.tensor * (1 / size)).row_blocks()
    parts = {label: block[block.any(axis=1)] for label, block in blocks.items()}
    return {label: triangle(part) for label, part in parts.items() if len(part)}, size
