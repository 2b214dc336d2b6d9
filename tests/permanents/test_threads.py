"""Large tables are shared among threads. Small ones are made to be, and held against thewalrus."""

import math

import numpy as np
import pytest
from thewalrus import perm

import obmps_plugin as ob
from obmps_plugin._fock.block import Block
from obmps_plugin._permanents import all_amplitudes, light_cone_merge, methods
from tests.support import haar


def permanent(matrix, pattern, photons):
    return perm(matrix.repeat(pattern, axis=0).repeat(photons, axis=1))


def amplitude(matrix, pattern, photons):
    norm = math.prod(map(math.factorial, [*pattern, *photons])) ** 0.5
    return permanent(matrix, pattern, photons) / norm


@pytest.mark.parametrize("uncut", [0, 100, 10**9])
@pytest.mark.parametrize(
    ("n", "width", "doubled"), [(17, 6, 0), (14, 5, 3), (16, 16, 0), (12, 2, 5)]
)
def test_the_light_cone_merge(monkeypatch, n, width, doubled, uncut):
    monkeypatch.setattr(light_cone_merge, "_LONGEST_UNCUT", uncut)
    band, rng = np.triu(np.tril(haar(n, n), width), -width), np.random.default_rng(n)
    photons = 1 + (rng.permutation(n) < doubled)
    pattern = np.append(photons[:-2], photons[:-3:-1])
    block, values = Block.of(band, pattern, photons), []
    for threads in 1, 2:
        with ob.options(threads=threads):
            values.append(methods._light_cone_method(block, False).compute(block).value.value())
    assert values[0] == values[1]
    assert values[0] == pytest.approx(permanent(band, pattern, photons), rel=1e-9, abs=0)


@pytest.mark.parametrize("herald", [{}, {2: 1, 7: 1}])
def test_all_amplitudes(monkeypatch, herald):
    monkeypatch.setattr(all_amplitudes, "_ENTRIES_PER_CALL", 7)
    matrix, photons = haar(8, 3), np.array([2, 0, 1, 1, 0, 0, 1, 0])
    with ob.options(threads=2):
        found = all_amplitudes.all_amplitudes(matrix, photons, herald)
    patterns = [p for p in ob.fock_basis(8, 5) if all(p[k] == n for k, n in herald.items())]
    expected = [amplitude(matrix, pattern, photons) for pattern in patterns]
    assert found == pytest.approx(expected, rel=1e-10, abs=0)
