"""A tensor of a Fock-basis MPS, stored without the entries that photon number forbids.

Each state of a bond has a *label*: the photons to its left, up to a constant. The states with one
label form a *sector*. The two labels of an entry say how many photons its mode holds::

    |    left label ---[ tensor[l, k, r] ]--- right label
    |                          |
    |        count = right - left + offset                      if the photon number is definite,
    |        count = (right - left + offset) % q + q·k          if it is known only modulo q.

So with a definite number, which we write as the *modulus* q = 0, a site is one matrix and needs no
Fock cutoff. Squeezed light has q = 2. Any other state has q = 1: one sector, and a dense tensor.
"""

import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ..._base.types import Array

#: A matrix for each label.
Blocks = dict[int, Array]


class Sectors:
    """The states of a bond. Those of a sector lie together, in ``slices[label]``."""

    def __init__(self, sizes: Mapping[int, int]) -> None:
        self.slices: dict[int, slice] = {}
        self.size = 0
        for label, size in sizes.items():
            self.slices[label] = slice(self.size, self.size + size)
            self.size += size

    @classmethod
    def sorting(cls, labels: Array) -> tuple["Sectors", Array]:
        """The bond whose states have these labels, and the order that brings them into sectors."""
        order = labels.argsort(kind="stable")
        groups = itertools.groupby(labels[order].tolist())
        return cls({label: len(list(group)) for label, group in groups}), order

    def beside(self, other: "Sectors", shift: int, modulus: int) -> tuple["Sectors", Array]:
        """The same for this bond's states and then the `other`'s, whose labels rise by `shift`."""
        return self.sorting(reduced(np.concatenate([self.labels, other.labels + shift]), modulus))

    def unsorted(self) -> tuple["Sectors", Array]:
        """This bond, and the order that leaves it as it is."""
        return self, np.arange(self.size)

    @property
    def sizes(self) -> dict[int, int]:
        return {label: states.stop - states.start for label, states in self.slices.items()}

    @functools.cached_property
    def labels(self) -> Array:
        """The label of each state."""
        return np.array(list(self.slices), np.int64).repeat(list(self.sizes.values()))


#: The bond at the end of a chain, or between the modes of a product state.
PLAIN = Sectors({0: 1})


class Site(NamedTuple):
    """The tensor of one mode, as the module describes it. Its array is never changed in place."""

    left: Sectors
    tensor: Array
    right: Sectors
    offset: int
    modulus: int

    @classmethod
    def of_count(cls, count: int, modulus: int) -> "Site":
        """The Fock state |count⟩."""
        tensor = np.zeros((1, count // modulus + 1 if modulus else 1, 1), complex)
        tensor[0, -1, 0] = 1
        return cls(PLAIN, tensor, PLAIN, count, modulus)

    @property
    def counts(self) -> Array:
        """The photons of each entry. An entry whose labels ask for fewer than none is 0."""
        lowest = (self.right.labels + self.offset - self.left.labels[:, None])[:, None]
        if not self.modulus:
            return np.maximum(lowest, 0)
        return lowest % self.modulus + self.modulus * np.arange(self.tensor.shape[1])[:, None]

    @property
    def dimension(self) -> int:
        """The smallest Fock dimension that holds the site."""
        return int(self.counts[self.tensor != 0].max(initial=0)) + 1

    def holding(self, tensor: Array) -> "Site":
        return type(self)(self.left, tensor, self.right, self.offset, self.modulus)

    def times(self, factors: Array) -> "Site":
        """With each entry multiplied by ``factors[count]``. The last one holds for all above."""
        return self.holding(self.tensor * factors.take(self.counts, mode="clip"))

    def trimmed(self) -> "Site":
        """Without the empty end of its physical axis."""
        used = self.tensor.shape[1]
        while used > 1 and not self.tensor[:, used - 1].any():
            used -= 1
        return self.holding(np.ascontiguousarray(self.tensor[:, :used]))

    def raised(self, coefficient: complex) -> Array:
        """The tensor of `coefficient`·a†, for a right label or an offset that is higher by 1."""
        counts = self.counts
        tensor = self.tensor * (coefficient * np.sqrt(counts + 1.0))
        if not self.modulus:
            return tensor
        # The physical index steps up where the new count is a multiple of the modulus.
        steps_up = (counts[:, :1] + 1) % self.modulus == 0
        result = np.zeros((self.left.size, tensor.shape[1] + 1, self.right.size), complex)
        result[:, :-1] = tensor * ~steps_up
        result[:, 1:] += tensor * steps_up
        return result

    def dense(self, dimension: int) -> Array:
        """As an array [left, count, right], without the counts from `dimension` on."""
        counts = self.counts
        left, _, right = kept = np.nonzero((self.tensor != 0) & (counts < dimension))
        array = np.zeros((self.left.size, dimension, self.right.size), complex)
        array[left, counts[kept], right] = self.tensor[kept]
        return array

    def at_count(self, count: int) -> Array:
        """The matrix [left, right] for one count."""
        return np.asarray((self.tensor * (self.counts == count)).sum(axis=1))

    def with_dense(self, array: Array) -> "Site":
        """The site between the same bonds whose `dense` form is `array`."""
        n_left, dimension, n_right = array.shape
        depth = -(-dimension // self.modulus) if self.modulus else 1
        counts = self.holding(np.broadcast_to(0j, (n_left, depth, n_right))).counts
        tensor = np.take_along_axis(array, np.minimum(counts, dimension - 1), axis=1)
        is_allowed = counts < dimension
        if not self.modulus:
            is_allowed &= (self.right.labels + self.offset >= self.left.labels[:, None])[:, None]
        return self.holding(tensor * is_allowed)

    def column_blocks(self) -> Blocks:
        """For each right sector, the matrix [(left, physical), right]."""
        matrix = self.tensor.reshape(-1, self.right.size)
        return {label: matrix[:, states] for label, states in self.right.slices.items()}

    def row_blocks(self) -> Blocks:
        """For each left sector, the matrix [(physical, right), left]."""
        matrix = self.tensor.reshape(self.left.size, -1)
        return {label: matrix[states].T for label, states in self.left.slices.items()}

    def with_column_blocks(self, blocks: Blocks) -> "Site":
        """With a new right bond."""
        right, matrix = _side_by_side(blocks)
        tensor = matrix.reshape(self.left.size, -1, right.size)
        return type(self)(self.left, tensor, right, self.offset, self.modulus)

    def with_row_blocks(self, blocks: Blocks) -> "Site":
        """With a new left bond."""
        left, matrix = _side_by_side(blocks)
        tensor = np.ascontiguousarray(matrix.T).reshape(left.size, -1, self.right.size)
        return type(self)(left, tensor, self.right, self.offset, self.modulus)

    def from_left(self, matrices: Blocks) -> "Site":
        """With ``matrices[label]``, as [new, old], on the left bond. Other sectors go."""
        left = Sectors({label: len(matrix) for label, matrix in matrices.items()})
        old = self.tensor.reshape(self.left.size, -1)
        new = np.empty((left.size, old.shape[1]), complex)
        for label, matrix in matrices.items():
            np.dot(matrix, old[self.left.slices[label]], out=new[left.slices[label]])
        tensor = new.reshape(left.size, -1, self.right.size)
        return type(self)(left, tensor, self.right, self.offset, self.modulus)

    def from_right(self, matrices: Blocks) -> "Site":
        """The same on the right bond."""
        old = self.column_blocks()
        return self.with_column_blocks(
            {label: old[label] @ matrix.T for label, matrix in matrices.items()}
        )


def _side_by_side(blocks: Blocks) -> tuple[Sectors, Array]:
    sectors = Sectors({label: block.shape[1] for label, block in blocks.items()})
    return sectors, np.concatenate(list(blocks.values()), axis=1)


def reduced(labels: Array, modulus: int) -> Array:
    return labels % modulus if modulus else labels


def common_modulus(differences: Iterable[int]) -> int:
    """The modulus of a state whose photon numbers differ by multiples of these."""
    distinct = set(differences) - {0}
    if not distinct:
        return 0
    return 1 if any(step % 2 for step in distinct) else 2
