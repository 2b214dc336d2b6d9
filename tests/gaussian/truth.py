"""The counts of Gaussian light, from its generating function. Nothing here uses the package.

Γ(z) = ⟨Π z_k^n_k⟩ is a determinant. Photons and kets are Taylor coefficients of coherent light.
`table` takes Γ on the unit circle, in floats. `exactly` takes differences of it in mpmath.

A source is as in `oracle.of_sources`, or one of ("squeezed", r, phi), ("coherent", alpha),
("thermal", mean), ("pairs", r, phi, schmidt) and ("gaussian", cov, means).
"""

import collections
import functools
import itertools
import math

import mpmath
import numpy as np
from scipy.linalg import block_diag
from scipy.stats import binom

_precise = np.vectorize(mpmath.mpmathify, [object])


def _layers(kind, *values):
    """⟨a†a⟩, ⟨aa⟩ and ⟨a⟩ in each spectral mode."""
    if kind == "coherent":
        return [([[0]], [[0]], values)]
    if kind == "thermal":
        return [([values], [[0]], [0])]
    if kind == "gaussian":
        cov, means = map(_precise, values)
        one = np.eye(len(cov) // 2, dtype=int)
        rows, cov = np.hstack([one, 1j * one]) / 2, cov - np.eye(len(cov))
        return [(rows.conj() @ cov @ rows.T, rows @ cov @ rows.T, rows @ means)]
    links = np.array([[-1]] if kind == "squeezed" else [[0, 1], [1, 0]])
    return [
        (
            np.eye(len(links)) * mpmath.sinh(r) ** 2,
            links * (mpmath.sinh(2 * r) / 2 * mpmath.expj(values[1])),
            [0] * len(links),
        )
        for weight in (values[2] if kind == "pairs" else [1])
        for r in [values[0] * mpmath.sqrt(weight)]
    ]


def _entries(source, brightness, g2):
    """ρ[ket, bra] of a source that is not Gaussian. The second photons of `g2` have a mode."""
    if isinstance(source, dict):
        return {(m, n): a * np.conj(b) for m, a in source.items() for n, b in source.items()}
    if isinstance(source, list):
        return {((n,), (n,)): chance for n, chance in enumerate(source)}
    second = g2 * brightness / (1 - g2 * brightness + math.sqrt(1 - 2 * g2 * brightness))
    return {
        ((n, k)[: 1 + bool(g2)],) * 2: chance
        for n in range(source + 1)
        for k in range(n + 1)
        if (chance := binom.pmf(n, source, brightness) * binom.pmf(k, n, second))
    }


class Truth:
    """With the arguments of `Experiment.from_sources`, and detectors as in `oracle.readings`."""

    def __init__(self, matrix, sources, **given):
        self.sources, self.given, (self.n_modes, n_inputs) = sources, given, np.shape(matrix)
        self.x, self.bright, self.g2, passing = (
            np.broadcast_to(given.get(name, float(name != "g2")), n_inputs)
            for name in ("indistinguishability", "brightness", "g2", "transmission")
        )
        seen = np.broadcast_to(given.get("efficiency", 1.0), self.n_modes)
        self.matrix = np.sqrt(seen)[:, None] * np.asarray(matrix) * np.sqrt(passing)
        self.dark = np.broadcast_to(given.get("dark_counts", 0.0), self.n_modes)
        kinds = given.get("detectors", "counting")
        self.kinds = kinds if isinstance(kinds, list) else [kinds] * self.n_modes

    def _light(self):
        """The columns, the Gram matrix, the moments of each layer, the other modes and their ρ."""
        inputs, arms, firsts, parts, others, rho = [], [], [], [], [], {((), ()): 1}
        for key, source in self.sources.items():
            modes = list(key) if isinstance(key, tuple) else [key]
            places = list(range(len(inputs), len(inputs) + len(modes)))
            is_gaussian = isinstance(source, tuple)
            arms += [len(firsts) + i * is_gaussian for i in range(len(modes))]
            firsts += modes if is_gaussian else modes[:1]
            inputs += modes
            if is_gaussian:
                parts.append((places, _layers(*source)))
                continue
            if self.g2[modes[0]]:
                places, inputs, arms = [*places, len(inputs)], inputs + modes, [*arms, -1]
            own = _entries(source, self.bright[modes[0]], self.g2[modes[0]])
            rho = {(m + k, n + b): p * q for (m, n), p in rho.items() for (k, b), q in own.items()}
            others += places
        roots = self.x[firsts] ** 0.25
        gram = block_diag(self.given.get("gram", np.outer(roots, roots)), 0)[np.ix_(arms, arms)]
        gram[np.equal.outer(arms, arms) & (np.array(arms) >= 0) | np.eye(len(arms), dtype=bool)] = 1
        layers = []
        for k in range(max((len(own) for _, own in parts), default=1)):
            number, pairing = np.zeros((2, len(inputs), len(inputs)), object)
            mean = np.zeros(len(inputs), object)
            for places, own in parts:
                if k < len(own):
                    block = np.ix_(places, places)
                    number[block], pairing[block], mean[places] = own[k]
            layers.append((np.block([[number.T, pairing], [pairing.conj(), number]]), mean))
        return self.matrix[:, inputs], gram, layers, others, rho

    def generating(self, z):
        """Γ for each row of `z`, which holds floats or mpmath's numbers."""
        is_precise = z.dtype == object
        cast = _precise if is_precise else functools.partial(np.asarray, dtype=complex)
        exp, sqrt = (
            np.vectorize(getattr(mpmath, name), [object]) if is_precise else getattr(np, name)
            for name in ("exp", "sqrt")
        )
        columns, gram, layers, others, rho = self._light()
        columns, n = cast(columns), len(gram)
        forms = np.array([np.outer(row.conj(), row) * gram for row in columns])
        seen = np.tensordot(forms, 1 - z, (0, 1))  # The last axis is that of the points.
        doubled = np.zeros((2 * n, 2 * n, len(z)), z.dtype)
        doubled[:n, :n], doubled[n:, n:] = seen, seen.swapaxes(0, 1)
        value = exp((z - 1) @ self.dark)
        for layer, (moments, mean) in enumerate(layers):
            # Gauss's elimination of I + ΣK, which leaves -μ†K(I + ΣK)⁻¹μ for any means μ.
            lines = np.eye(2 * n)[[*others, *(n + k for k in others)] if layer == 0 else []]
            lines = cast(np.vstack([np.append(mean, mean.conj()), lines]))
            work = np.zeros((2 * n + len(lines),) * 2 + (len(z),), z.dtype)
            for i, row in enumerate([*cast(moments), *np.roll(lines, n, axis=1)]):
                work[i, : 2 * n] = sum(row[j] * doubled[j] for j in np.flatnonzero(row))
            work[: 2 * n, 2 * n :] = lines.T[..., None]
            work[range(2 * n), range(2 * n)] += 1
            for _ in range(2 * n):
                value = value / sqrt(work[0, 0])
                work = work[1:, 1:] - (work[1:, 0] / work[0, 0])[:, None] * work[0, 1:]
            value = value * exp(work[0, 0] / 2)
            if layer == 0:
                quadratic = work[1:, 1:] + np.roll(np.eye(len(work) - 1), len(others), 0)[..., None]
                term = _coefficients(quadratic, work[0, 1:])
                roots = [mpmath.sqrt(math.prod(map(math.factorial, m + k))) for m, k in rho]
                weights = cast(np.array(roots) * list(rho.values()))
                value = value * sum(term(m + k) * w for (m, k), w in zip(rho, weights, strict=True))
        return value

    @functools.cached_property
    def table(self):
        """P[readings], to 1e-15. The light must be too faint for 28 photons in a mode."""
        length = 28
        grid = np.indices((length,) * self.n_modes).reshape(self.n_modes, -1).T
        values = self.generating(np.exp(2j * np.pi * grid[grid[:, -1] <= length // 2] / length))
        values = values.reshape(*[length] * (self.n_modes - 1), -1)
        table = np.fft.irfftn(values.conj(), (length,) * self.n_modes, range(self.n_modes))
        for mode, kind in enumerate(self.kinds):
            assert abs(table.take([-1, -2], mode)).max() < 1e-14
            table = np.tensordot(_response(kind, length), table, (1, mode))
            table = np.moveaxis(table, 0, mode)
        return table

    def exactly(self, readings, powers=None):
        """The chance of {mode or bin: reading}, times the mean of {mode: power} of counts."""
        keys, powers = [*readings, *(powers or {})], powers or {}
        kinds = [self.kinds[np.ravel(key)[0]] for key in readings]
        order = sum(map(_order, kinds, readings.values())) + sum(powers.values())
        with mpmath.workdps(120 + 20 * order):
            step = mpmath.mpf(10) ** -20 if order < 8 else mpmath.mpf(10) ** -18
            terms = [*map(_terms, kinds, readings.values(), itertools.repeat(step))]
            terms += [
                {mpmath.exp(s): w * math.factorial(n) for s, w in _difference(n, step).items()}
                for n in powers.values()
            ]
            points = list(itertools.product(*(own.items() for own in terms)))
            z = _precise(np.ones((len(points), self.n_modes)))
            for row, point in zip(z, points, strict=True):
                for key, (value, _) in zip(keys, point, strict=True):
                    row[np.ravel(key)] = value
            weights = [math.prod(weight for _, weight in point) for point in points]
            return float((self.generating(z) @ weights).real)


def _coefficients(matrix, vector):
    """Those of exp(½ xᵀ·matrix·x + vector·x)."""

    @functools.cache
    def term(powers):
        if min(powers, default=0) < 0 or not any(powers):
            return int(not any(powers))
        i, steps = int(np.flatnonzero(powers)[0]), np.eye(len(powers), dtype=int)
        below = powers - steps[i]
        pairs = sum(
            matrix[i, j] * term(tuple((below - steps[j]).tolist())) for j in below.nonzero()[0]
        )
        return (vector[i] * term(tuple(below.tolist())) + pairs) / powers[i]

    return term


def _response(kind, length):
    """[reading, photons]"""
    kind, value = {"counting": ("saturating", length - 1), "threshold": ("saturating", 1)}.get(
        kind if isinstance(kind, str) else None, kind
    )
    if kind == "multiplexed":
        terms = [_terms((kind, value), reading, None).items() for reading in range(value + 1)]
        return np.array(
            [[sum(w * z**n for z, w in own) for n in range(length)] for own in terms], float
        )
    matrix = np.eye(value + 1) if kind == "saturating" else np.asarray(value)
    return matrix[:, np.arange(length).clip(0, matrix.shape[1] - 1)]


def _order(kind, reading):
    if kind == "threshold" or kind[0] == "multiplexed":
        return 0
    return len(kind[1][0]) if kind[0] == "response" else reading


def _difference(n, step):
    """{z: weight} for the coefficient of zⁿ."""
    scale = step**-n / math.factorial(n)
    return {j * step: (-1) ** (n - j) * math.comb(n, j) * scale for j in range(n + 1)}


def _terms(kind, reading, step):
    """{z: weight} for a reading."""
    if kind == "counting":
        return _difference(reading, step)
    if kind == "threshold" or kind[0] == "multiplexed":
        wires = 1 if kind == "threshold" else kind[1]
        return {
            mpmath.mpf(j) / wires: (-1) ** (reading - j)
            * math.comb(reading, j)
            * math.comb(wires, reading)
            for j in range(reading + 1)
        }
    *weights, last = _precise(_response(kind, _order(kind, reading) + 2)[reading])
    terms = collections.defaultdict(int, {mpmath.mpf(1): last})
    for n, weight in enumerate(weights):
        for z, w in _difference(n, step).items() if weight != last else ():
            terms[z] += w * (weight - last)
    return terms
