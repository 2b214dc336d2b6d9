"""The merge for a quadratic form, whose coefficients are loop hafnians.

Let exp(½ zᵀKz + γᵀz) = Σ_r T[r] z^r / √r!. Then √r!·T[r] is the loop hafnian of K, with index i
repeated r_i times. Differentiating in z_i gives one step of the merge:

    √r_i·T[r] = γ_i·T[r - e_i] + Σ_j K_ij·√(r - e_i)_j·T[r - e_i - e_j].

`loops` is γ. It is empty if there are none.
"""

import numpy as np

from .._base.types import Array
from .compiling import kernel
from .vectors import lowest_bit


@kernel
def small_hafnian(matrix: Array, loops: Array) -> complex:
    """No index is repeated. A mask holds those that are matched, and the lowest other goes next."""
    n = len(matrix)
    table = np.zeros(1 << n, matrix.dtype)
    table[0] = 1
    for mask in range((1 << n) - 1):
        value = table[mask]
        if value == 0:
            continue
        i = lowest_bit(~mask)
        taken = mask | 1 << i
        if len(loops):
            table[taken] += value * loops[i]
        for j in range(i + 1, n):
            if not taken >> j & 1:
                table[taken | 1 << j] += value * matrix[j, i]
    return table[-1]


@kernel
def fill_box(table: Array, matrix: Array, loops: Array, caps: Array, start: int, stop: int) -> None:
    """Entries `start` to `stop` of T, for all r up to `caps`, as a flat array in C order.

    With one fixed i the steps lose digits at high counts. So they are averaged over all i, each
    with the weight r_i.
    """
    n = len(caps)
    strides, counts = np.ones(n, np.int64), np.zeros(n, np.int64)
    for i in range(n - 2, -1, -1):
        strides[i] = strides[i + 1] * (caps[i + 1] + 1)
    roots = np.zeros(n)
    for place in range(start, stop):
        for i in range(n):
            counts[i] = place // strides[i] % (caps[i] + 1)
            roots[i] = np.sqrt(counts[i])
        total = counts.sum()
        table[place] = 1 if total == 0 else 0
        if total == 0 or (total % 2 and not len(loops)):
            continue
        for i in range(n):
            if not counts[i]:
                continue
            below = place - strides[i]
            step = loops[i] * table[below] if len(loops) else 0 * table[below]
            if counts[i] > 1:
                step += matrix[i, i] * np.sqrt(counts[i] - 1) * table[below - strides[i]]
            for j in range(i):  # Twice, for the step of j, which has the same term.
                if counts[j]:
                    step += 2 * matrix[i, j] * roots[j] * table[below - strides[j]]
            table[place] += roots[i] / total * step
