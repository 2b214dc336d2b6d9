"""Sources and detectors as the oracle describes them, and the same for the package."""

import math

import obmps_plugin as ob

#: It misses photons, counts one too many at times, and fires in the dark.
RESPONSE = [[0.99, 0.2, 0.05], [0.01, 0.7, 0.35], [0, 0.1, 0.5], [0, 0, 0.1]]
DETECTORS = {
    "counting": "counting",
    "threshold": "threshold",
    "multiplexed": ("multiplexed", 3),
    "saturating": ("saturating", 2),
    "response": ("response", RESPONSE),
    "poor clicks": ("response", [[0.98, 0.3], [0.02, 0.7]]),
    "unequal": ["counting", "threshold", ("multiplexed", 2), ("response", RESPONSE)],
}
#: Some were cut off, and weigh a little less than 1.
SOURCES = {
    "kets": {3: {(0,): 0.6, (1,): 0.624j, (2,): -0.4 + 0.3j}, 0: {(0,): 0.6j, (1,): 0.8}, 2: 1},
    "entangled": {(1, 0): {(2, 0): 0.6, (1, 1): 0.48j, (0, 2): -0.64}, 2: 1},
    "pairs": {(0, 1): {(0, 0): 0.8, (1, 1): 0.5995j}, 3: {(1,): 0.6, (2,): 0.8j}},
    "mixtures": {2: [0.3, 0.5, 0.1992], 0: 1, 3: [0.4, 0.6]},
}


def detectors(described):
    if isinstance(described, list):
        return list(map(detectors, described))
    if isinstance(described, str):
        return described
    kind, value = described
    return ob.Detector(value) if kind == "response" else getattr(ob.Detector, kind)(value)


def sources(described):
    return {
        key: ob.mixture(own) if isinstance(own, list) else own for key, own in described.items()
    }


def pairs(r, phi, most):
    """Two-mode squeezed vacuum up to `most` pairs, with a weight just below 1."""
    ratio = math.tanh(r) * complex(math.cos(phi), math.sin(phi))
    weight = sum(abs(ratio) ** (2 * n) for n in range(most + 1))
    return {(n, n): ratio**n * math.sqrt(0.9996 / weight) for n in range(most + 1)}
