"""Gates on a `SectorMPS`, which they change in place."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..._base.progress import Progress
from ..._base.types import Array
from ..._kernels.pairs import apply_to_pair, rotation_entries
from .cutting import Cutter
from .givens import Step
from .measuring import mean_count
from .mps import SectorMPS, log_of_rest
from .pricing import bonds_by_patterns
from .sites import Sectors, Site, common_modulus
from .truncation import Truncation

#: A two-mode gate as `_kernels.pairs` takes it.
PairGate = tuple[Array, Array, Array]
#: Makes that gate, for counts below two dimensions whose sum lies between two totals.
MakeGate = Callable[[tuple[int, int], tuple[int, int]], PairGate]

SWAP = np.array([[0, 1], [1, 0]], complex)
_UNLIMITED = 2**40
# An exact state with bonds up to this size keeps every count between its rotations.
_AFFORDABLE_BOND = 500
# A smaller share of the weight cannot be told from the rounding of two norms.
_NORM_ROUNDING = 1e-14


def rephase(state: SectorMPS, mode: int, phases: Callable[[Array], Array]) -> None:
    """Multiply by a phase that depends on the count of `mode`. Isometries stay isometries."""
    site = state.sites[mode]
    state.put(mode, site.times(phases(np.arange(site.dimension))))


def apply_local(state: SectorMPS, mode: int, matrix: Array, cutter: Cutter, step: int) -> None:
    """Apply the first rows of a unitary, which moves counts in multiples of `step`."""
    _forget_number(state, step, cutter)
    state.move_centre(mode)
    if state.is_zero:
        return
    site = state.sites[mode]
    entries = site.left.size * sum(matrix.shape) * site.right.size
    state.require(cutter, 64 * entries, site.right.size)
    result = site.with_dense(matrix @ site.dense(matrix.shape[1])).trimmed()
    with state.gate_at(mode):
        _enter_shortfall(state, result.tensor)
    state.put_centre(mode, result)


def _forget_number(state: SectorMPS, step: int, cutter: Cutter) -> None:
    if (modulus := common_modulus([state.modulus, step])) != state.modulus:
        state.require(cutter, 32 * state.n_pairs * state.dimension, state.widest_bond)
        state.regrade(modulus)


def _enter_shortfall(state: SectorMPS, centre: Array) -> None:
    """What a unitary gate's result lacks of norm 1 lies above the Fock cutoff."""
    if (lost := 1 - float(np.vdot(centre, centre).real)) > _NORM_ROUNDING:
        state.log_below_cutoff += log_of_rest(lost)


def room_for(state: SectorMPS, truncation: Truncation) -> int | None:
    """The Fock dimension that rotations should keep to, or None if they can keep every count.

    With a definite photon number, high counts cost nothing. A small exact state can afford them.
    """
    if not state.modulus or truncation.cutoff_dim is None:
        return None
    n_photons = state.most_photons
    bonds = bonds_by_patterns(np.full(len(state.sites), n_photons + 1.0), n_photons)
    if not truncation.cuts_bonds and bonds.max(initial=0) <= _AFFORDABLE_BOND:
        return None
    return max(truncation.cutoff_dim, state.dimension)


def apply_steps(
    state: SectorMPS, steps: Sequence[Step], cutter: Cutter, room: int | None = None
) -> None:
    """Apply phases and rotations. These keep only counts below `room`, if it is given."""
    rotated = [step.mode for step in steps if len(step.matrix) == 2]
    if (neglected := sum(step.neglected for step in steps)) and not state.is_zero:
        # An entry that is left out would have moved a photon, more readily into an occupied mode.
        means = np.array([mean_count(state, site) for site in range(len(state.sites))])
        log_kept = -neglected * float(np.mean(means * (1 + means)))
        with state.gate_at(steps[0].mode):
            state.log_kept += log_kept
        state.scale = state.scale * math.exp(log_kept / 2)
    # A rotation leaves the centre on the side of the next one.
    next_modes = iter([*rotated[1:], len(state.sites)])
    with Progress("Rotations", len(rotated)) as progress:
        for mode, matrix, _ in steps:
            if len(matrix) == 1:
                rephase(state, mode, functools.partial(np.power, matrix.item()))
            else:
                rightwards = next(next_modes) >= mode
                _rotate(state, mode, matrix, cutter, room, rightwards)
                progress.advance()


def _rotate(
    state: SectorMPS, mode: int, matrix: Array, cutter: Cutter, room: int | None, rightwards: bool
) -> None:
    def entries(dims: tuple[int, int], totals: tuple[int, int]) -> PairGate:
        n_entries = (totals[1] + 1) * (min(dims) * (totals[1] - totals[0] + 1) + totals[1] + 3)
        state.require(cutter, 32 * n_entries, state.sites[mode].right.size)
        return rotation_entries(matrix, dims, totals, room or _UNLIMITED)

    dims = state.sites[mode].dimension, state.sites[mode + 1].dimension
    if dims != (1, 1):  # Otherwise both modes are in vacuum.
        is_cut_off = room is not None and room < sum(dims) - 1
        _apply_to_neighbours(state, mode, entries, cutter, is_cut_off, rightwards)


def apply_pair(
    state: SectorMPS, modes: Sequence[int], make: MakeGate, cutter: Cutter, step: int
) -> None:
    """Apply a gate that is symmetric in its two `modes`, which swaps bring together and back.

    It changes the photon number in multiples of `step`, and unless that is 0 it is cut off.
    """
    _forget_number(state, step, cutter)
    first, last = sorted(modes)
    swaps = [Step(mode, SWAP) for mode in range(first, last - 1)]
    apply_steps(state, swaps, cutter)
    _apply_to_neighbours(state, last - 1, make, cutter, step > 0, rightwards=not swaps)
    apply_steps(state, swaps[::-1], cutter)


def _apply_to_neighbours(
    state: SectorMPS, mode: int, make: MakeGate, cutter: Cutter, is_cut_off: bool, rightwards: bool
) -> None:
    """Contract two sites, apply the gate, and split them again with the centre on one side."""
    state.move_centre(min(max(state.centre, mode), mode + 1))
    if state.is_zero:
        return
    first, second = state.sites[mode : mode + 2]
    left, right, modulus = first.left, second.right, first.modulus
    dims = first.dimension, second.dimension
    # The fewest and the most photons in the pair, and the labels of the new bond between them.
    totals, middles = (0, sum(dims) - 2), range(modulus)
    if not modulus:
        lowest, highest = min(left.slices) - first.offset, max(right.slices) + second.offset
        fewest = min(right.slices) + second.offset - max(left.slices) + first.offset
        totals = max(fewest, 0), min(highest - lowest, totals[1])
        middles = range(lowest, highest + 1)
    gate = make(dims, totals)
    depths = gate[1].max(axis=0, initial=0) // modulus + 1 if modulus else (1, 1)
    shape = len(middles), left.size, *map(int, depths), right.size
    # The pair and the result, each block without its empty rows, and the decomposition of one.
    state.require(cutter, 16 * math.prod(shape) * (4 + 6 / len(middles)), first.right.size)

    result = np.zeros(shape, complex)
    labels = _table(left), np.array(list(first.right.slices), np.int64), _table(right)
    rule = first.offset, second.offset, modulus, middles.start
    apply_to_pair(_contracted(first, second), labels, rule, gate, result)
    matrices = result.reshape(len(middles), left.size * shape[2], -1)
    blocks = dict(zip(middles, matrices if rightwards else matrices.mT, strict=True))
    with state.gate_at(mode):
        if is_cut_off:
            _enter_shortfall(state, result)
        bases = state.cut(blocks, cutter, thin_columns=True)
    if state.is_zero:
        return
    rests = {label: blocks[label].T @ basis.conj() for label, basis in bases.items()}
    if rightwards:
        state.put(mode, first.with_column_blocks(bases).trimmed())
        state.put_centre(mode + 1, second.with_row_blocks(rests).trimmed())
    else:
        state.put(mode + 1, second.with_row_blocks(bases).trimmed())
        state.put_centre(mode, first.with_column_blocks(rests).trimmed())


def _table(bond: Sectors) -> Array:
    rows = [(label, states.start, states.stop) for label, states in bond.slices.items()]
    return np.array(rows, np.int64)


def _contracted(first: Site, second: Site) -> Array:
    """``pair[middle, left, k1, k2, right]``, with the sectors of the middle bond kept apart."""
    columns, rows = first.column_blocks(), second.row_blocks()
    pair = np.empty((len(columns), *first.tensor.shape[:2], *second.tensor.shape[1:]), complex)
    for (label, block), product in zip(columns.items(), pair, strict=True):
        np.dot(block, rows[label].T, out=product.reshape(len(block), -1))
    return pair
