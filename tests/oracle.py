"""What the detectors of an experiment see, by a plain expansion. Nothing here uses the package."""

import collections
import itertools
import math

import numpy as np


def distribution(
    matrix,
    photons,
    *,
    transmission=1.0,
    efficiency=1.0,
    indistinguishability=None,
    gram=None,
    g2=0.0,
    detectors="counting",
):
    """{pattern: probability}, as a sum of positive terms. A pattern that is left out has 0.

    The source is Perceval's. Every photon asked for in `photons` is an emission of its own, also
    where several share an input mode, and the emissions are independent. In each:

    - The photon is in the state common to all with probability √indistinguishability, and
      otherwise in a state orthogonal to every other photon's. The k common photons of a mode make
      the normalised Fock state |k⟩, with the plain binomial weight.
    - With probability (1 − g2 − √(1 − 2·g2))/g2, a second photon enters the same mode. It is
      orthogonal to every other photon, other second photons too, even at indistinguishability 1.
    - Each photon, first or second, is then lost on its own.

    With `gram`, the first photons are in the pure states with overlaps gram[i, j] = ⟨φ_i|φ_j⟩, in
    order of input mode, and their joint state is normalised. Second photons are as above.

    If the occupied columns of `matrix` have a singular value between 1 and 1.001, the matrix is
    divided by it. A loss under 1e-12 in the matrix counts as none.
    """
    assert indistinguishability is None or gram is None
    assert detectors in ("counting", "threshold")
    seen, sinks = _isometry(matrix, photons, transmission, efficiency)
    n_modes, n_photons = seen.shape
    sources = np.repeat(np.arange(len(photons)), photons)
    vacuum = {(0,) * n_modes: 1.0}

    def together(group, states):
        return _interfere(seen[:, group], sinks[:, group], sources[group], states)

    alone = [together([j], np.ones((1, 1))) for j in range(n_photons)]
    if gram is not None:
        weights, vectors = np.linalg.eigh(np.asarray(gram).reshape(n_photons, n_photons))
        kept = weights > 1e-14
        states = np.sqrt(weights[kept])[:, None] * vectors[:, kept].conj().T
        result = together(list(range(n_photons)), states)
    else:
        share = 1.0 if indistinguishability is None else math.sqrt(indistinguishability)
        branches = []
        for common in itertools.product((True, False), repeat=n_photons):
            weight = math.prod(share if flag else 1 - share for flag in common)
            if weight:
                group = [j for j in range(n_photons) if common[j]]
                branch = together(group, np.ones((1, len(group))))
                for j in set(range(n_photons)) - set(group):
                    branch = _independent(branch, alone[j])
                branches.append((weight, branch))
        result = _mixture(branches)
    if g2:
        second = g2 / (1 - g2 + math.sqrt(1 - 2 * g2))  # the same number, without cancelling
        for photon in alone:
            result = _independent(result, _mixture([(1 - second, vacuum), (second, photon)]))
    if detectors == "threshold":
        result = _mixture((p, {tuple(min(c, 1) for c in t): 1.0}) for t, p in result.items())
    return result


def _isometry(matrix, photons, transmission, efficiency):
    """The rows that are detected and the rows that are lost, with a column per photon."""
    matrix = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=complex)
    occupied = np.flatnonzero(photons)
    passed = np.broadcast_to(transmission, matrix.shape[1])[occupied].astype(float)
    detected = np.broadcast_to(efficiency, matrix.shape[0]).astype(float)[:, None]
    matrix = matrix[:, occupied]
    largest = np.linalg.svd(matrix, compute_uv=False).max(initial=0)
    assert largest <= 1.001
    if largest > 1 + 1e-12:
        matrix = matrix / largest
    losses, vectors = np.linalg.eigh(np.eye(len(occupied)) - matrix.conj().T @ matrix)
    inside = np.sqrt(np.where(losses > 1e-12, losses, 0))[:, None] * vectors.conj().T
    seen = np.sqrt(detected) * matrix * np.sqrt(passed)
    sinks = np.vstack(
        [
            np.diag(np.sqrt(1 - passed)),
            inside * np.sqrt(passed),
            np.sqrt(1 - detected) * matrix * np.sqrt(passed),
        ]
    )
    sinks = sinks[sinks.any(axis=1)]
    if len(sinks) > len(occupied):  # Nobody looks at the sinks, so they may be rotated into fewer.
        sinks = np.linalg.qr(sinks, mode="r")
    columns = np.repeat(np.arange(len(occupied)), np.asarray(photons, dtype=int)[occupied])
    return seen[:, columns], sinks[:, columns]


def _interfere(seen, sinks, sources, states):
    """The counts of photons with the internal states in the columns of `states`."""
    entering = np.unique(sources)[:, None] == sources
    norm = sum(weight for _, weight in _weights(entering, states))
    result = collections.defaultdict(float)
    for modes, weight in _weights(np.vstack([seen, sinks]), states):
        result[tuple(modes.count(k) for k in range(len(seen)))] += weight / norm
    return dict(result)


def _weights(rows, states):
    """Multiply out the creation operators. Yield each term's spatial modes and squared norm."""
    terms = {(): 1.0}
    for column, state in zip(rows.T, states.T, strict=True):
        entries = [(k, u) for k, u in enumerate(np.kron(column, state).tolist()) if u]
        grown = collections.defaultdict(complex)
        for created, value in terms.items():
            for k, u in entries:
                grown[tuple(sorted((*created, k)))] += value * u
        terms = grown
    for created, value in terms.items():
        repeats = math.prod(math.factorial(created.count(k)) for k in set(created))
        yield [k // len(states) for k in created], abs(value) ** 2 * repeats


def _independent(first, second):
    result = collections.defaultdict(float)
    for (a, p), (b, q) in itertools.product(first.items(), second.items()):
        result[tuple(map(sum, zip(a, b, strict=True)))] += p * q
    return dict(result)


def _mixture(branches):
    result = collections.defaultdict(float)
    for weight, branch in branches:
        for pattern, p in branch.items():
            result[pattern] += weight * p
    return dict(result)
