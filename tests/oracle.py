"""What the detectors of an experiment see, by a plain expansion. Nothing here uses the package."""

import collections
import functools
import itertools
import math

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import binom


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
    brightness=1.0,
    dark_counts=0.0,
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

    All that happens with the probability `brightness`, which multiplies g2 in the formula above.
    Otherwise nothing is emitted. The `detectors` are those of `readings`.

    With `gram`, the first photons are in the pure states with overlaps gram[i, j] = ⟨φ_i|φ_j⟩, in
    order of input mode, and their joint state is normalised. Second photons are as above.

    If the occupied columns of `matrix` have a singular value between 1 and 1.001, the matrix is
    divided by it. A loss under 1e-12 in the matrix counts as none.
    """
    assert indistinguishability is None or gram is None
    seen, sinks = _isometry(matrix, photons, transmission, efficiency)
    n_modes, n_photons = seen.shape
    sources = np.repeat(np.arange(len(photons)), photons)
    x = 1.0 if indistinguishability is None else indistinguishability
    shares, bright, g2s = (
        np.broadcast_to(value, len(photons))[sources] for value in (np.sqrt(x), brightness, g2)
    )

    def together(group, states):
        return _interfere(seen[:, group], sinks[:, group], sources[group], states)

    alone = [together([j], np.ones((1, 1))) for j in range(n_photons)]

    def of_emitted(emitted):
        if gram is not None:
            own = np.asarray(gram).reshape(n_photons, n_photons)[np.ix_(emitted, emitted)]
            result = together(emitted, _states(own))
        else:
            branches = []
            for weight, group in _subsets(emitted, shares):
                branch = together(group, np.ones((1, len(group))))
                for j in set(emitted) - set(group):
                    branch = _independent(branch, alone[j])
                branches.append((weight, branch))
            result = _mixture(branches)
        for j in emitted:
            result = _with_second(result, alone[j], g2s[j] * bright[j])
        return result

    inputs = _subsets(list(range(n_photons)), bright)
    result = _mixture((weight, of_emitted(emitted)) for weight, emitted in inputs)
    return readings(result, n_modes, detectors, dark_counts)


def of_sources(
    matrix,
    sources,
    *,
    transmission=1.0,
    efficiency=1.0,
    indistinguishability=None,
    gram=None,
    g2=0.0,
    detectors="counting",
    brightness=1.0,
    dark_counts=0.0,
):
    """The same for {modes: source}. Each source's photons have one internal state.

    A source is a count, {counts: amplitude}, or a list of the chances of 0, 1, 2, ... photons.
    """
    n_modes, n_inputs = np.shape(matrix)
    keys = [key if isinstance(key, tuple) else (key,) for key in sources]
    used = sorted(mode for key in keys for mode in key)
    seen, sinks = _isometry(matrix, np.isin(range(n_inputs), used), transmission, efficiency)
    rows = dict(zip(used, np.vstack([seen, sinks]).T, strict=True))
    x = 1.0 if indistinguishability is None else indistinguishability
    x, bright, g2s = (np.broadcast_to(value, n_inputs) for value in (x, brightness, g2))
    if gram is None:
        roots = np.array([x[key[0]] ** 0.25 for key in keys])
        gram = np.outer(roots, roots) + np.diag(1 - roots**2)
    states = _states(np.asarray(gram))

    def pure_parts(mode, source):
        if isinstance(source, dict):
            return [(1.0, source)]
        if isinstance(source, int):
            b = bright[mode]
            source = [
                math.comb(source, m) * b**m * (1 - b) ** (source - m) for m in range(source + 1)
            ]
        return [(chance, {(m,): 1.0}) for m, chance in enumerate(source) if chance]

    def of_pure(kets):
        state = collections.defaultdict(complex)
        for terms in itertools.product(*(ket.items() for ket in kets)):
            photons = [
                (mode, place)
                for place, (counts, _) in enumerate(terms)
                for mode in np.repeat(keys[place], counts).tolist()
            ]
            factor = math.prod(a / math.prod(map(math.factorial, c)) ** 0.5 for c, a in terms)
            columns = np.reshape([rows[mode] for mode, _ in photons], (-1, n_modes + len(sinks)))
            for created, value in _created(columns.T, states[:, [p for _, p in photons]]).items():
                state[created] += factor * value
        result = collections.defaultdict(float)
        for modes, weight in _squared(state, len(states)):
            result[tuple(modes.count(k) for k in range(n_modes))] += weight
        for key, ket in zip(keys, kets, strict=True):
            column = rows[key[0]][:, None]
            alone = _interfere(column[:n_modes], column[n_modes:], [0], np.ones((1, 1)))
            for _ in range(next(iter(ket))[0]):
                result = _with_second(result, alone, g2s[key[0]] * bright[key[0]])
        return result

    choices = itertools.product(*map(pure_parts, (key[0] for key in keys), sources.values()))
    result = _mixture(
        (math.prod(chance for chance, _ in parts), of_pure([ket for _, ket in parts]))
        for parts in choices
    )
    return readings(result, n_modes, detectors, dark_counts)


def reduced_state(matrix, sources, modes, *, herald=None, is_qubits=False, **given):
    """{(ket, bra): entry} of some `modes`, for the sources and the imperfections of `of_sources`.

    With `is_qubits`, the modes are pairs of rails. Each pair must hold one photon, whose internal
    state is traced out. Otherwise the photons must be identical. A second photon of `g2` has an
    internal state of its own, and the matrix `prepared` mixes the input `rails` before any loss.
    """
    n_modes, n_inputs = np.shape(matrix)
    keys, herald = [key if isinstance(key, tuple) else (key,) for key in sources], herald or {}
    losses = given.get("transmission", 1.0), given.get("efficiency", 1.0)
    used = sorted({mode for key in keys for mode in key} | set(given.get("rails", ())))
    rows = np.zeros((n_inputs, n_modes + len(used)), complex)
    both = np.vstack(_isometry(matrix, np.isin(range(n_inputs), used), *losses))
    rows[used, : len(both)] = both.T
    rows = np.asarray(given.get("prepared", np.eye(n_inputs))).T @ rows
    x, bright, g2s = (
        np.broadcast_to(given.get(name, ideal), n_inputs)
        for name, ideal in (("indistinguishability", 1.0), ("brightness", 1.0), ("g2", 0.0))
    )
    roots = np.array([x[key[0]] ** 0.25 for key in keys])
    states = _states(np.asarray(given.get("gram", np.outer(roots, roots) + np.diag(1 - roots**2))))

    def parts(place, source):
        """(chance, [(amplitude, input modes)], the input modes of second photons)."""
        key = keys[place]
        if isinstance(source, list):
            return [(p, [(math.factorial(m) ** -0.5, key * m)], ()) for m, p in enumerate(source)]
        if isinstance(source, dict):
            norms = (math.prod(map(math.factorial, counts)) ** -0.5 for counts in source)
            photons = (tuple(np.repeat(key, counts).tolist()) for counts in source)
            return [
                (
                    1,
                    [
                        (a * n, own)
                        for a, n, own in zip(source.values(), norms, photons, strict=True)
                    ],
                    (),
                )
            ]
        b, g2 = bright[key[0]], g2s[key[0]] * bright[key[0]]
        second = g2 / (1 - g2 + math.sqrt(1 - 2 * g2))
        return [
            (
                binom.pmf(m, source, b) * binom.pmf(k, m, second),
                [(math.factorial(m) ** -0.5, key * m)],
                key * k,
            )
            for m in range(source + 1)
            for k in range(m + 1)
        ]

    detectors, dark = given.get("detectors", "counting"), given.get("dark_counts", 0.0)

    @functools.cache
    def chance_of_herald(counts):
        pattern = tuple(dict(zip(herald, counts, strict=True)).get(k, 0) for k in range(n_modes))
        darks = np.broadcast_to(dark, n_modes) * np.isin(range(n_modes), list(herald))
        shown = readings({pattern: 1.0}, n_modes, detectors, darks).items()
        return sum(p for t, p in shown if all(t[k] == reading for k, reading in herald.items()))

    rho = collections.defaultdict(complex)
    for chosen in itertools.product(*map(parts, range(len(keys)), sources.values())):
        if not (chance := math.prod(part[0] for part in chosen)):
            continue
        seconds = [mode for part in chosen for mode in part[2]]
        internal, state = block_diag(states, np.eye(len(seconds))), collections.defaultdict(complex)
        for terms in itertools.product(*(part[1] for part in chosen)):
            inputs = [mode for _, own in terms for mode in own] + seconds
            owners = [place for place, (_, own) in enumerate(terms) for _ in own]
            owners += range(len(keys), internal.shape[1])
            for created, value in _created(rows[inputs].T, internal[:, owners]).items():
                state[created] += math.prod(amplitude for amplitude, _ in terms) * value
        by_rest = collections.defaultdict(dict)
        for created, value in state.items():
            photons = [divmod(k, len(internal)) for k in created]
            counts = collections.Counter(mode for mode, _ in photons)
            kept = tuple(counts[mode] for mode in modes)
            if is_qubits and any(a + b != 1 for a, b in zip(kept[::2], kept[1::2], strict=True)):
                continue
            rest = tuple(own for own in photons if own[0] not in modes)
            inner = sorted((modes.index(k) // 2, a) for k, a in photons if k in modes and is_qubits)
            value *= math.prod(math.factorial(created.count(k)) for k in set(created)) ** 0.5
            weight = chance * chance_of_herald(tuple(counts[mode] for mode in herald))
            by_rest[rest, tuple(inner)][kept] = value * weight**0.5
        for kets in by_rest.values():
            for (ket, a), (bra, b) in itertools.product(kets.items(), repeat=2):
                rho[ket, bra] += a * b.conjugate()
    return dict(rho)


def qubit_state(matrix, sources, qubits, **given):
    rails, rho = (
        [mode for pair in qubits for mode in pair],
        np.zeros((2 ** len(qubits),) * 2, complex),
    )
    for sides, entry in reduced_state(matrix, sources, rails, is_qubits=True, **given).items():
        rho[tuple(int("".join(map(str, side[1::2])), 2) for side in sides)] = entry
    return rho


def readings(counts, n_modes, detectors, dark_counts):
    """From the photons at each detector to its readings. Beyond 14 dark counts each, it is cut off.

    A detector is "counting", "threshold", ("saturating", most), ("multiplexed", wires) or
    ("response", matrix). A list has one for each mode.
    """
    kinds = detectors if isinstance(detectors, list) else [detectors] * n_modes
    for mode, mean in enumerate(np.broadcast_to(dark_counts, n_modes).tolist()):
        if kinds[mode] == "counting" and not mean:
            continue
        darks = [math.exp(-mean) * mean**d / math.factorial(d) for d in range(15 if mean else 1)]
        most = max((pattern[mode] for pattern in counts), default=0)
        shown = [
            _mixture((p, _shown(kinds[mode], count + d)) for d, p in enumerate(darks))
            for count in range(most + 1)
        ]
        after = collections.defaultdict(float)
        for pattern, p in counts.items():
            for reading, q in shown[pattern[mode]].items():
                after[(*pattern[:mode], reading, *pattern[mode + 1 :])] += p * q
        counts = dict(after)
    return counts


def _shown(kind, photons):
    kind, value = {"counting": ("saturating", photons), "threshold": ("saturating", 1)}.get(
        kind if isinstance(kind, str) else None, kind
    )
    if kind == "saturating":
        return {min(photons, value): 1.0}
    if kind == "response":
        return {r: row[min(photons, len(row) - 1)] for r, row in enumerate(value)}
    fired = {frozenset(): 1.0}  # Photon by photon, the set of wires that have fired.
    for _ in range(photons):
        fired = _mixture(
            (p / value, {own | {w}: 1.0}) for own, p in fired.items() for w in range(value)
        )
    return _mixture((p, {len(own): 1.0}) for own, p in fired.items())


def _subsets(photons, chances):
    for flags in itertools.product((True, False), repeat=len(photons)):
        pairs = list(zip(photons, flags, strict=True))
        if weight := math.prod(chances[j] if flag else 1 - chances[j] for j, flag in pairs):
            yield weight, [j for j, flag in pairs if flag]


def _states(gram):
    weights, vectors = np.linalg.eigh(gram)
    kept = weights > 1e-14
    return np.sqrt(weights[kept])[:, None] * vectors[:, kept].conj().T


def _with_second(result, photon, g2):
    if not g2:
        return result
    second = g2 / (1 - g2 + math.sqrt(1 - 2 * g2))  # the same number, without cancelling
    vacuum = {(0,) * len(next(iter(photon))): 1.0}
    return _independent(result, _mixture([(1 - second, vacuum), (second, photon)]))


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
    return _squared(_created(rows, states), len(states))


def _created(rows, states):
    """Multiply out the creation operators."""
    terms = {(): 1.0}
    for column, state in zip(rows.T, states.T, strict=True):
        entries = [(k, u) for k, u in enumerate(np.kron(column, state).tolist()) if u]
        grown = collections.defaultdict(complex)
        for created, value in terms.items():
            for k, u in entries:
                grown[tuple(sorted((*created, k)))] += value * u
        terms = grown
    return terms


def _squared(terms, n_states):
    """Yield each term's spatial modes and squared norm."""
    for created, value in terms.items():
        repeats = math.prod(math.factorial(created.count(k)) for k in set(created))
        yield [k // n_states for k in created], abs(value) ** 2 * repeats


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
