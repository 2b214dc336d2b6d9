"""Derivatives by differences, to hold the gradients against."""

import numpy as np

from obmps_plugin import diff
from tests.support import gaussian

# One-sided and of fifth order, so that it works at the end of a range.
_WEIGHTS = np.array([-137 / 60, 5, -5, 10 / 3, -5 / 4, 1 / 5])


def slope(function, step=1e-3):
    return sum(weight * function(k * step) for k, weight in enumerate(_WEIGHTS)) / step


def direction(name, value, seed=0):
    """A random one, in which the value stays physical."""
    value, rng = np.asarray(value), np.random.default_rng(seed)
    if name == "matrix":
        random = gaussian(*value.shape, seed)
        return random / np.linalg.norm(random, 2) / 2 - value
    if name == "gram":
        states = gaussian(len(value), len(value), seed)
        states /= np.linalg.norm(states, axis=0)
        return states.conj().T @ states - value
    if name == "g2" and np.count_nonzero(value) == 1:  # More second photons slow the oracle.
        return value
    return rng.uniform(0.1, 0.4, value.shape) - value


def assert_gradients(function, oracle, given, *args, **fixed):
    """`oracle(given)` has the values of `function`, whose arrays are all `given`."""
    arrays = {name: value for name, value in given.items() if name != "matrix"}
    value, pullback = diff.vjp(function, given["matrix"], *args, **arrays, **fixed)
    right = oracle(given)
    assert np.abs(value - right).max() <= 1e-11 * np.abs(right).max() + 1e-15
    weights = gaussian(1, value.size, 1).reshape(value.shape)
    weights = weights if np.iscomplexobj(value) else weights.real
    gradients = pullback(weights)
    assert list(gradients) == ["matrix", *arrays]
    for name, start in given.items():
        way = direction(name, start)
        assert np.shape(gradients[name]) == np.shape(start)

        def loss(step, name=name, start=start, way=way):
            return np.vdot(weights, oracle(given | {name: start + step * way})).real

        found, right = np.vdot(gradients[name], way).real, slope(loss)
        assert abs(found - right) <= 1e-7 * abs(right) + 1e-10 * np.abs(value).max() + 1e-12, name
