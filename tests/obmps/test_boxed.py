"""The table of kets below a cutoff, against a plain expansion."""

import itertools

import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin._obmps.exact import boxed
from tests.state.references import dense
from tests.support import expand, forcing, gaussian, haar


@pytest.mark.filterwarnings("ignore::obmps_plugin.TruncationWarning")
@pytest.mark.parametrize("transmission", [1.0, 0.8])
@pytest.mark.parametrize("cutoff_dim", [2, 3])
def test_entries_inside_the_cutoff_are_exact(cutoff_dim, transmission, monkeypatch):
    matrix = haar(4, 2) * [1, transmission, 1, 1]
    kets = [ket / np.linalg.norm(ket) for ket in gaussian(4, 3, 1)]
    right = np.zeros((cutoff_dim,) * 4, complex)
    for photons in itertools.product(range(3), repeat=4):
        weight = np.prod([ket[n] for ket, n in zip(kets, photons, strict=True)])
        for pattern, amplitude in expand(matrix, photons).items():
            if max(pattern) < cutoff_dim:
                right[pattern] += weight * amplitude
    calls, table = [], boxed.table
    monkeypatch.setattr(boxed, "table", lambda *args: calls.append(args) or table(*args))
    with forcing("table"):
        psi = ob.OBMPS.from_kets(matrix, kets).to_mps(cutoff_dim)
    assert calls
    np.testing.assert_allclose(dense(psi), right, rtol=0, atol=1e-14)


def test_heavily_bunched_kets_are_left_to_other_routes(monkeypatch):
    monkeypatch.delattr(boxed, "table")
    psi = ob.OBMPS.from_kets(haar(2, 2), [ob.coherent(4.0, 70), ob.coherent(3j, 60)]).to_mps(90)
    first, second = (ob.coherent(alpha, 90) for alpha in haar(2, 2) @ [4.0, 3j])
    np.testing.assert_allclose(dense(psi), np.outer(first, second), rtol=0, atol=1e-7)
