import numpy as np
import pytest

from obmps_plugin._fock.patterns import unique_rows
from obmps_plugin._kernels import sectors
from obmps_plugin._obmps.chains import Bond
from tests.kernels import twins
from tests.support import gaussian


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rule", [(1, -1, 0, 3), (0, -1, 1, 1), (-1, 1, 0, 2), (0, 0, 0, 2)])
def test_kernels_agree_with_their_twins(rule, seed):
    rng = np.random.default_rng(seed)
    bond, new_bond = Bond.of(rng.integers(5, size=12)), Bond.of(rng.integers(5, size=9))
    old, new, counts = np.indices((12, 9, 4), np.int32).reshape(3, -1)
    allowed = new_bond.sector[new] == bond.sector[old] + rule[0] + rule[1] * counts
    entries = old[allowed], new[allowed], counts[allowed], gaussian(1, allowed.sum(), seed)[0]
    widths = rng.integers(1, 4, size=len(bond.sizes)) * (bond.sizes > 0)
    widths[seed] = 0
    table = gaussian(1, bond.sizes @ widths)[0]
    arguments = table, widths, tuple(bond), tuple(new_bond), entries, rule
    result, heights, offsets = sectors.apply_line(*arguments)
    assert result.any()
    for fast, plain in zip((result, heights, offsets), twins.apply_line(*arguments), strict=True):
        np.testing.assert_allclose(fast, plain, atol=1e-13)
    arguments = widths, np.minimum(heights, 2), heights, offsets, rule
    np.testing.assert_array_equal(sectors.index_blocks(*arguments), twins.index_blocks(*arguments))


def test_rows_too_wide_for_one_integer_stay_apart():
    table = np.random.default_rng(0).integers(4, size=(30, 100))[np.arange(90) % 30]
    table[60:, 0] += 1
    rows, numbers = unique_rows(table)
    np.testing.assert_array_equal(rows, np.unique(table, axis=0))
    np.testing.assert_array_equal(rows[numbers], table)
