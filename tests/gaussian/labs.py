"""Experiments with Gaussian light, each beside its `Truth`."""

import itertools

import numpy as np
import pytest
from thewalrus import symplectic

import obmps_plugin as ob
from tests.gaussian.truth import Truth
from tests.support import gaussian, haar

NOISY = ("response", [[0.9, 0.2, 0.05], [0.1, 0.7, 0.35], [0.0, 0.1, 0.6]])
KET = {(0,): 0.6, (1,): 0.48j, (2,): -0.64 * np.exp(0.3j)}
ENTANGLED = {(1, 0): 0.6, (0, 1): 0.48j, (1, 1): 0.64}


def close(value, floor=0):
    return pytest.approx(value, rel=1e-9, abs=floor)


def source_of(source):
    if isinstance(source, list):
        return ob.mixture(source)
    if not isinstance(source, tuple):
        return source
    kind, *values = source
    if kind == "pairs":
        return ob.photon_pairs(*values[:2], schmidt=values[2])
    return getattr(ob, "Gaussian" if kind == "gaussian" else kind)(*values)


def detector_of(kind):
    if isinstance(kind, list):
        return list(map(detector_of, kind))
    if isinstance(kind, str):
        return kind
    return (ob.Detector if kind[0] == "response" else getattr(ob.Detector, kind[0]))(kind[1])


def lab_of(matrix, sources, **given):
    given["detectors"] = detector_of(given.get("detectors", "counting"))
    sources = {key: source_of(source) for key, source in sources.items()}
    return ob.Experiment.from_sources(matrix, sources, **given)


def both(matrix, sources, **given):
    return lab_of(matrix, sources, **given), Truth(matrix, sources, **given)


def gram(n_arms, rank=2, seed=0):
    states = gaussian(rank, n_arms, seed)
    states /= np.linalg.norm(states, axis=0)
    return states.conj().T @ states


def state(n_modes, seed=0, noise=0.03):
    """Entangled, displaced, and with some thermal photons."""
    rng = np.random.default_rng(seed)
    first, second = (symplectic.interferometer(haar(n_modes, seed + k)) for k in (1, 2))
    whole = first @ symplectic.squeezing(0.16 * rng.random(n_modes)) @ second
    cov = whole * np.tile(1 + 2 * noise * rng.random(n_modes), 2) @ whole.T
    return "gaussian", (cov + cov.T) / 2, 0.4 * rng.normal(size=2 * n_modes)


def totals(table, bins, herald=None):
    """From P[readings], the table of the sums in some `bins`."""
    readings = np.indices(table.shape)
    kept = np.ones(table.shape, bool)
    for mode, reading in (herald or {}).items():
        kept &= readings[mode] == reading
    sums = np.array([readings[list(modes)].sum(axis=0)[kept] for modes in bins])
    out = np.zeros(sums.max(axis=1) + 1)
    np.add.at(out, tuple(sums), table[kept])
    return out


def under(table, herald=None, min_photons=0, max_photons=np.inf, postselect=None):
    """That of the modes outside `herald`, with 0 where the conditions are not met."""
    readings, herald = np.indices(table.shape), herald or {}
    total = readings.sum(axis=0) - sum(herald.values())
    kept = (min_photons <= total) & (total <= max_photons)
    for modes, wanted in (postselect or {}).items():
        kept &= readings[list(modes)].sum(axis=0) == wanted
    return (table * kept)[tuple(herald.get(k, slice(None)) for k in range(table.ndim))]


def assert_lists(found, table):
    """A `Distribution` has the table's values, and leaves out under 1e-12 of its weight."""
    inside = (found.patterns < table.shape).all(axis=1)
    listed = table[tuple(found.patterns[inside].T)]
    np.testing.assert_allclose(found.probabilities[inside], listed, 1e-9, 1e-14)
    assert found.probabilities[~inside].sum() < 1e-13
    assert table.sum() - listed.sum() < 1e-12 * table.sum() + 1e-13


def as_dict(table):
    patterns = itertools.product(*map(range, table.shape))
    return {t: p for t, p in zip(patterns, table.ravel().tolist(), strict=True) if p > 1e-14}
