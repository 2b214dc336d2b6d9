"""A laboratory with every feature drawn at random. A new feature adds its axis here."""

import dataclasses
import itertools
import math

import numpy as np
import scipy.sparse

import obmps_plugin as ob
from tests import oracle
from tests.counting import labs
from tests.loops import circuits
from tests.support import brickwork, gaussian, haar

# The oracle multiplies out about this many terms at most.
MOST_TERMS = 20_000


@dataclasses.dataclass
class Draw:
    """One laboratory, in the words of the oracle.

    `sources` is {modes: source}, or None for the plain `photons`. A circuit has `gates`.
    """

    matrix: np.ndarray
    gates: list | None
    is_sparse: bool
    photons: list | None
    sources: dict | None
    given: dict

    @property
    def n_modes(self):
        return len(self.matrix)

    @property
    def as_sources(self):
        if self.sources is not None:
            return self.sources
        return {mode: count for mode, count in enumerate(self.photons) if count}

    @property
    def are_identical(self):
        return not {"indistinguishability", "gram", "g2"} & set(self.given)

    def circuit(self):
        if self.sources is None:
            circ = ob.Circuit(self.photons)
        else:
            circ = ob.Circuit.from_kets(self.kets())
        for name, *arguments in self.gates:
            getattr(circ, name)(*arguments)
        return circ

    def kets(self):
        """A count or a vector for each input mode, or None if a source is neither."""
        kets = [0] * self.matrix.shape[1]
        for mode, source in self.as_sources.items():
            if isinstance(mode, tuple) or isinstance(source, list):
                return None
            if isinstance(source, dict):
                source = [source.get((count,), 0) for count in range(max(source)[0] + 1)]
            kets[mode] = source
        return kets

    def experiment(self):
        given = self.given | {"detectors": labs.detectors(self.given["detectors"])}
        if self.gates is not None:
            return self.circuit().experiment(**given)
        matrix = scipy.sparse.csr_array(self.matrix) if self.is_sparse else self.matrix
        if self.sources is None:
            return ob.Experiment(matrix, self.photons, **given)
        try:
            return ob.Experiment.from_sources(matrix, labs.sources(self.sources), **given)
        except ValueError as error:
            if "can change nothing" not in str(error):
                raise
        # The oracle must agree that it can be left out.
        before = oracle.of_sources(self.matrix, self.sources, **self.given)
        del self.given["indistinguishability"]
        after = oracle.of_sources(self.matrix, self.sources, **self.given)
        assert all(abs(before.get(t, 0) - after.get(t, 0)) < 1e-14 for t in before | after)
        return self.experiment()


def pick(rng, options):
    return options[rng.integers(len(options))]


def some(rng, n_modes, fewest, most):
    """Distinct modes, in any order."""
    size = rng.integers(min(fewest, n_modes), min(most, n_modes) + 1)
    return rng.permutation(n_modes)[:size].tolist()


def draw(rng):
    """The optics come first. Light is drawn again until the oracle can afford it."""
    matrix, gates = pick(rng, OPTICS)(rng)
    n_modes, n_inputs = matrix.shape
    while True:
        photons = sources = None
        if rng.random() < 0.4:
            photons = np.bincount(rng.integers(n_inputs, size=rng.integers(1, 6)), None, n_inputs)
            photons = photons.tolist()
        else:
            sources = _sources(rng, n_inputs, for_a_circuit=gates is not None)
            if gates is not None and all(isinstance(own, int) for own in sources.values()):
                continue
        found = Draw(matrix, gates, rng.random() < 0.2, photons, sources, {})
        found.given = _losses(rng, matrix) | _overlaps(rng, found) | _emission(rng, found)
        if _n_terms(found) <= MOST_TERMS:
            found.given |= _detectors(rng, n_modes)
            return found


def conditions(rng, lab):
    """Some of the four, with readings that the detectors can show."""
    modes, chosen = rng.permutation(lab.n_modes).tolist(), {}
    if rng.random() < 0.6:
        heralded = modes[: min(rng.integers(1, 3), lab.n_modes - 1)]
        chosen["herald"] = {mode: pick(rng, [0, 1, 1]) for mode in heralded}
    if rng.random() < 0.4:  # The groups may overlap each other, and the heralds.
        groups = [tuple(some(rng, lab.n_modes, 1, 3)) for _ in range(rng.integers(1, 3))]
        chosen["postselect"] = {own: int(rng.integers(min(len(own), 2) + 1)) for own in groups}
    if rng.random() < 0.4:
        chosen["min_photons"] = int(rng.integers(1, 3))
    # Dark counts in many modes make a vast table.
    if rng.random() < 0.3 or ("dark_counts" in lab.given and lab.n_modes > 4):
        chosen["max_photons"] = int(rng.integers(2, 5))
    return chosen


# The optics: a matrix, and the gates that make it if it is a circuit.


def _dense(rng):
    return haar(rng.integers(2, 6), rng), None


def _shallow(rng):
    return brickwork(rng.integers(4, 9), rng.integers(1, 4), rng), None


def _shuffled(rng):
    matrix, _ = _shallow(rng)
    return rng.permutation(rng.permutation(matrix), axis=1), None


def _lossy(rng):
    matrix, _ = pick(rng, [_dense, _shallow])(rng)
    passed = np.where(rng.random(len(matrix)) < 0.7, rng.uniform(0.3, 1, len(matrix)), 1)
    return brickwork(len(matrix), 1, rng) * passed @ matrix, None


def _rectangular(rng):
    matrix, _ = pick(rng, [_dense, _shallow, _lossy])(rng)
    kept = sorted(some(rng, len(matrix), 2, max(2, len(matrix) - 1)))
    return pick(rng, [matrix[kept], matrix[:, kept]]), None


def _looped(rng):
    n_modes = int(rng.integers(4, 8))
    lengths = pick(rng, [[1], [2], [1, 1], [1, 3]])
    loops = circuits.settings(n_modes, lengths, rng, lossy=rng.random() < 0.5)
    return circuits.matrix_of(n_modes, loops), [("loop", *loop) for loop in loops]


def _gates(rng):
    n_modes, gates = int(rng.integers(3, 8)), []
    matrix = np.eye(n_modes, dtype=complex)
    for _ in range(rng.integers(2, 9)):
        modes = some(rng, n_modes, 2, 2)
        if rng.random() < 0.2:
            gates.append(("loss", share := rng.uniform(0.2, 1), modes[0]))
            matrix[modes[0]] *= math.sqrt(share)
        else:
            gates.append(("interferometer", gate := haar(2, rng), modes))
            matrix[modes] = gate @ matrix[modes]
    return matrix, gates


OPTICS = [_dense, _shallow, _shallow, _shuffled, _lossy, _rectangular, _looped, _gates]


# The light.


def _sources(rng, n_inputs, for_a_circuit):
    kinds = ["count", "ket"] + ([] if for_a_circuit else ["mixture", "pairs", "pairs", "entangled"])
    modes, sources = rng.permutation(n_inputs).tolist(), {}
    for _ in range(rng.integers(1, 4)):
        kind = pick(rng, kinds)
        if len(modes) < (2 if kind in ("pairs", "entangled") else 1):
            break
        if kind == "count":
            sources[modes.pop()] = pick(rng, [1, 1, 2])
        elif kind == "mixture":
            sources[modes.pop()] = rng.dirichlet(np.ones(rng.integers(2, 4))).tolist()
        elif kind == "ket":
            sources[modes.pop()] = _superposed(rng, [(0,), (1,), (2,)])
        elif kind == "pairs":
            terms = [(count, count) for count in range(rng.integers(2, 4))]
            sources[modes.pop(), modes.pop()] = _superposed(rng, terms, fewest=len(terms))
        else:
            terms = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
            sources[modes.pop(), modes.pop()] = _superposed(rng, terms)
    # A circuit numbers its sources by their modes.
    return dict(sorted(sources.items())) if for_a_circuit else sources or {0: 1}


def _superposed(rng, terms, fewest=2):
    """Half of them were cut off, and lack a little of their weight."""
    terms = [terms[place] for place in some(rng, len(terms), fewest, 3)]
    amplitudes = gaussian(1, len(terms), rng)[0]
    amplitudes *= pick(rng, [1, 0.9999]) / np.linalg.norm(amplitudes)
    return dict(zip(terms, amplitudes.tolist(), strict=True))


def _one_or_each(rng, size, values):
    if rng.random() < 0.5:
        return float(pick(rng, values))
    return rng.choice(values, size).tolist()


def _losses(rng, matrix):
    shares = [1.0, 0.02, *rng.uniform(0.3, 1, 4)]
    sizes = {"efficiency": matrix.shape[0], "transmission": matrix.shape[1]}
    return {name: _one_or_each(rng, sizes[name], shares) for name in sizes if rng.random() < 0.35}


def _overlaps(rng, lab):
    kind, n_inputs = pick(rng, ["identical", "identical", "x", "gram"]), lab.matrix.shape[1]
    if kind == "x":
        x = _one_or_each(rng, n_inputs, [0.0, 1.0, *rng.uniform(0.3, 1, 4)])
        for key in lab.as_sources:
            if isinstance(key, tuple) and isinstance(x, list):
                x[key[1]] = x[key[0]]
        return {"indistinguishability": x}
    if kind == "gram":
        size = sum(lab.photons) if lab.sources is None else len(lab.sources)
        states = gaussian(rng.integers(1, 4), size, rng)
        states /= np.linalg.norm(states, axis=0)
        return {"gram": states.conj().T @ states}
    return {}


def _emission(rng, lab):
    n_inputs, given = lab.matrix.shape[1], {}
    is_count = [isinstance(lab.as_sources.get(mode, 0), int) for mode in range(n_inputs)]
    for key in lab.as_sources:
        for mode in key if isinstance(key, tuple) else ():
            is_count[mode] = False
    for name, ideal, values in ("g2", 0, [0, 0.02, 0.3]), ("brightness", 1, [1, 0.8, 0.3]):
        if rng.random() < 0.3:
            value = _one_or_each(rng, n_inputs, values)
            given[name] = value if all(is_count) else np.where(is_count, value, ideal).tolist()
    return given


def _n_terms(lab):
    """Roughly the oracle's work: the ways to spread each mode's photons over what they reach."""
    most = np.zeros(lab.matrix.shape[1], int)
    for key, source in lab.as_sources.items():
        if isinstance(source, dict):
            most[list(np.atleast_1d(key))] = np.max(list(source), axis=0)
        else:
            most[key] = len(source) - 1 if isinstance(source, list) else source
    is_lossy = {"efficiency", "transmission"} & set(lab.given)
    is_lossy = is_lossy or not np.allclose(np.linalg.norm(lab.matrix, axis=0), 1)
    n_sinks = np.count_nonzero(most) if is_lossy else 0
    n_states = 1 if lab.are_identical else min(3, most.sum())
    reached = (np.count_nonzero(lab.matrix, axis=0) + n_sinks) * n_states
    ways = math.prod(math.comb(size + n, n) for size, n in zip(reached, most, strict=True))
    every_way = math.comb((lab.n_modes + n_sinks) * n_states + most.sum(), most.sum())
    return min(ways, every_way) * (2 ** most.sum() if {"g2", "brightness"} & set(lab.given) else 1)


# The detectors.


def _detectors(rng, n_modes):
    def any_kind():
        response = rng.dirichlet(np.ones(rng.integers(2, 4)), rng.integers(2, 5)).T.tolist()
        others = [("multiplexed", 3), ("saturating", 2), ("response", response)]
        return pick(rng, ["counting", "counting", "threshold", "threshold", *others])

    clicks_or_counts = [pick(rng, ["counting", "threshold"]) for _ in range(n_modes)]
    each = [any_kind() for _ in range(n_modes)]
    given = {"detectors": pick(rng, ["counting", "threshold", any_kind(), clicks_or_counts, each])}
    if rng.random() < 0.4:
        given["dark_counts"] = _one_or_each(rng, n_modes, [0.0, 1e-6, 0.003, 0.02])
    return given


def bins(rng, n_modes):
    modes = some(rng, n_modes, 2, 6)
    cuts = sorted({0, len(modes), *rng.integers(len(modes), size=2).tolist()})
    return [modes[start:stop] for start, stop in itertools.pairwise(cuts)]
