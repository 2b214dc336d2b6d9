"""Polynomials in the detectors' variables: merging them, and the points that pick a coefficient.

Give each detector v a variable z_v. The *generating function* Σ_t P(t)·Π z_v^t_v of the counts is,
up to a constant, the permanent of a matrix whose entries are linear in z. There are two ways to
get probabilities from it. `merge_polynomials` runs the merge of `small_merge` with a polynomial in
place of each number. `contour_points` lists values of z at which a weighted sum of ordinary
permanents leaves a single coefficient.
"""

import cmath

import numpy as np

from .._base.types import Array
from .compiling import kernel
from .lattice import Lattice
from .vectors import at


@kernel
def merge_polynomials(
    new: Array,
    old: Array,
    masks: Lattice,
    level: int,
    kinds: Array,
    forms: Array,
    monomials: Lattice,
    windows: Array,
    saturate: bool,
    task: tuple[int, int, int, int],
) -> None:
    """One step of the merge, ``new[r] = Σ_j form_j(z)·old[r - e_j]``, on a tile of `new`.

    Two lattices (see `lattice`) index the arrays. `masks` has the states r of the photons.
    `monomials` has the powers of the variables, so its levels are the degrees.

    - `new` has a row for each state of `level`, and `old` for each of the level below. Their
      columns are the coefficients of the monomials.
    - `windows` is (lowest degree in `old`, highest in `old`, lowest in `new`, highest in `new`).
      No other degrees are stored.
    - ``kinds[slot]`` is the entry j to which a slot of `masks` belongs.
    - ``forms[j]`` is the linear polynomial form_j. For each slot of `monomials` it has the
      coefficient of that slot's variable, and then comes the constant term.
    - With `saturate`, z·z is z, which is how a threshold detector counts.
    - `task` is the tile, as a range of rows and a range of columns.
    """
    mask_levels, mask_starts, mask_sources, mask_slots = masks
    levels, starts, sources, slots = monomials
    old_low, old_high, new_low, new_high = windows[0], windows[1], windows[2], windows[3]
    first_row, end_row, first_column, end_column = task
    old_first, new_first = levels[old_low], levels[new_low]
    for row in range(first_row, end_row):
        out = new[row]
        out[first_column:end_column] = 0
        state = mask_levels[level] + row
        for move in range(mask_starts[state], mask_starts[state + 1]):
            form = forms[kinds[mask_slots[move]]]
            source = old[mask_sources[move] - mask_levels[level - 1]]
            constant = form[-1]
            for degree in range(new_low, new_high + 1):
                from_same_degree = old_low <= degree <= old_high
                from_lower_degree = old_low < degree <= old_high + 1
                first = max(levels[degree], new_first + first_column)
                for monomial in range(first, min(levels[degree + 1], new_first + end_column)):
                    total = at(out, monomial - new_first)
                    if from_same_degree:
                        factor = constant
                        if saturate:  # A variable that is already there acts as a constant.
                            for e in range(at(starts, monomial), at(starts, monomial + 1)):
                                factor += at(form, at(slots, e))
                        total += factor * at(source, monomial - old_first)
                    if from_lower_degree:
                        for e in range(at(starts, monomial), at(starts, monomial + 1)):
                            total += at(form, at(slots, e)) * at(source, at(sources, e) - old_first)
                    out[monomial - new_first] = total


@kernel
def contour_points(orders: Array, clicks: bool, start: int, stop: int) -> tuple[Array, Array]:
    """The points `start` to `stop` of a grid, of shape (points, variables), and their weights.

    Each variable takes the values below, with the first variable running fastest. The weight of a
    point is the product over its variables.

    =============  ============================  =======  ========================================
    ``orders[v]``  Values                        Weights  What the weighted sum keeps
    =============  ============================  =======  ========================================
    d > 1          the d-th roots of unity, z    z        d times the powers d - 1, 2d - 1, ...
    1              0                             1        the power 0: no photon
    -1             1                             1        all powers: the detector is ignored
    2, `clicks`    1, 0                          1, -1    all powers above 0: a click
    1, `clicks`    1                             1        all powers
    =============  ============================  =======  ========================================
    """
    points = np.ones((stop - start, len(orders)), np.complex128)
    weights = np.ones(stop - start, np.complex128)
    stride = 1
    for variable in range(len(orders)):
        order = orders[variable]
        if order == 1 and not clicks:
            points[:, variable] = 0
        if order > 1:
            digit, until_next_digit = start // stride % order, stride - start % stride
            roots = np.empty(order, np.complex128)
            for i in range(order):
                roots[i] = -1 if 2 * i == order else cmath.exp(2j * cmath.pi * i / order)
            for point in range(stop - start):
                points[point, variable] = 1 - digit if clicks else roots[digit]
                weights[point] *= roots[digit]
                until_next_digit -= 1
                if until_next_digit == 0:
                    digit, until_next_digit = (digit + 1 if digit + 1 < order else 0), stride
            stride *= order
    return points, weights
