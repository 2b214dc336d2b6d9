"""Laboratories with every feature drawn at once: each query against the oracle and the others.

A draw is seeded by its number. For more: ``OBMPS_TEST_DRAWS=5000 pytest -n auto tests/together``.
"""

import collections
import os
import pickle
import warnings

import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin import diff
from obmps_plugin._base.jobs import watching
from tests import oracle
from tests.counting import labs
from tests.densities.test_states import dense
from tests.support import expand, fit
from tests.together import draws
from tests.together.truth import Truth

N_DRAWS = int(os.environ.get("OBMPS_TEST_DRAWS", 400))
#: Later draws that have shown a fault.
ONCE_WRONG = 2626, 2648
#: Routes that larger jobs take. Small ones reach them only if they are told to.
ROUTES = [(), (), (), ("doubled merge",), ("memory modes",), ("each input",), ("each pattern",)]
#: The same for marginals and bins.
ROUTES_OF_BINS = [
    (),
    (),
    ("circles",),
    ("binomial moments",),
    ("doubled merge",),
    ("memory modes",),
]
#: A distribution may leave out this much of the dark counts.
DARK_TAIL = 1e-15


def close(values):
    """Relatively, down to what rounding leaves of a value that vanishes."""
    return pytest.approx(values, rel=1e-9, abs=1e-25)


def close_matrix(values):
    """The entries of a state are accurate on the scale of the largest."""
    return pytest.approx(values, rel=0, abs=1e-10 * np.abs(values).max(initial=0) + 1e-15)


@pytest.mark.parametrize("seed", sorted({*range(N_DRAWS), *ONCE_WRONG}))
def test_a_random_laboratory(seed):
    rng = np.random.default_rng(seed)
    drawn = draws.draw(rng)
    lab, truth = pickle.loads(pickle.dumps(drawn.experiment())), Truth(drawn)
    with watching(*(forced := draws.pick(rng, ROUTES))), warnings.catch_warnings():
        if forced:  # With its fallbacks taken away, a route cannot be sure of a 0 that is right.
            warnings.filterwarnings("ignore", ".*no sure digit", ob.AccuracyWarning)
        for check in (patterns, distributions, few_modes, qubits, densities, pure_state, circuit):
            check(rng, drawn, lab, truth)
    heralded_modes(rng, drawn, lab, truth)
    all_moments(rng, drawn, lab, truth)


def patterns(rng, drawn, lab, truth):
    """Readings that real shots give, and others beside them that may be impossible."""
    shots = lab.sample(6, seed=rng)
    highest = [np.flatnonzero(response.any(axis=1))[-1] for response in truth.responses]
    others = np.minimum(rng.poisson(1.5 / drawn.n_modes, (6, drawn.n_modes)), highest)
    chosen = np.vstack([shots, others])
    exact = truth.probabilities(chosen)
    assert exact[: len(shots)].min() > 1e-20
    assert lab.probabilities(chosen) == close(exact)
    assert np.exp(lab.log_probabilities(chosen)) == close(exact)
    assert [lab.probability(pattern) for pattern in chosen[::3]] == close(exact[::3])

    is_refused = {"brightness", "gram"} <= set(drawn.given) and max(drawn.photons or [0]) > 1
    if drawn.photons is not None and not is_refused:
        given = drawn.given | {"detectors": labs.detectors(drawn.given["detectors"])}
        # Its loss is 1 less what passes, so it is accurate only on the scale of 1.
        found = diff.probabilities(drawn.matrix, drawn.photons, chosen, **given)
        assert found == pytest.approx(exact, rel=1e-9, abs=1e-14)


def distributions(rng, drawn, lab, truth):
    for conditions in draws.conditions(rng, drawn), draws.conditions(rng, drawn):
        found, herald = lab.distribution(**conditions), conditions.get("herald", {})
        whole = np.zeros((len(found), drawn.n_modes), int)
        whole[:, list(herald)] = list(herald.values())
        whole[:, [mode for mode in range(drawn.n_modes) if mode not in herald]] = found.patterns
        assert found.probabilities == close(truth.probabilities(whole))
        chance = truth.chance_of(**conditions)
        assert_lacks_nothing(found, chance, drawn)
        assert lab.probabilities(whole[-3:]) == close(found.probabilities[-3:])

        if chance > 1e-4:
            assert_drawn_from(lab.sample(2000, seed=rng, **conditions), found)
        elif not chance:
            with pytest.raises(ValueError, match="never"):
                lab.sample(1, seed=rng, **conditions)


def assert_lacks_nothing(found, total, drawn):
    tail = DARK_TAIL if "dark_counts" in drawn.given else 1e-25
    assert found.total == pytest.approx(total, rel=1e-9, abs=tail)


def assert_drawn_from(shots, distribution):
    chances = dict(zip(distribution, distribution.probabilities, strict=True))
    try:
        assert fit(shots, chances) > 1e-7
    except ValueError:  # One pattern has nearly all the weight, so the test has one cell.
        seen = collections.Counter(map(tuple, shots.tolist()))
        assert seen[max(chances, key=chances.get)] > len(shots) - 40


def few_modes(rng, drawn, lab, truth):
    weight, shots = truth.chances.sum(), lab.sample(2000, seed=rng)
    modes, bins = draws.some(rng, drawn.n_modes, 1, 3), draws.bins(rng, drawn.n_modes)
    marginal = lab.marginal(modes)
    for found, groups in (marginal, [[mode] for mode in modes]), (lab.binned(bins), bins):
        exact = truth.sums(groups, found.patterns.max(axis=0).tolist())
        assert found.probabilities == close(exact[tuple(found.patterns.T)])
        assert_lacks_nothing(found, weight, drawn)
        assert_drawn_from(np.column_stack([shots[:, own].sum(axis=1) for own in groups]), found)

    product = marginal.probabilities @ marginal.patterns.prod(axis=1, dtype=float)
    assert lab.moment(modes) == pytest.approx(
        product, rel=1e-9, abs=1e-11 * ("dark_counts" in drawn.given) + 1e-25
    )
    for order in range(4):
        repeated = rng.integers(drawn.n_modes, size=order).tolist()
        assert lab.moment(repeated) == close(truth.moment(repeated))


def heralded_modes(rng, drawn, lab, truth):
    shot, modes = lab.sample(1, seed=rng)[0], rng.permutation(drawn.n_modes).tolist()
    herald = {modes.pop(): draws.pick(rng, [0, 1]) for _ in range(min(2, len(modes) - 1))}
    if rng.random() < 0.7:
        herald = {mode: int(shot[mode]) for mode in herald}
    readings, chance = list(herald.values()), truth.chance_of(herald)
    for bins in [[mode] for mode in modes[:2]], [modes[:2], modes[2:3]], [modes[:3]], []:
        with watching(*draws.pick(rng, ROUTES_OF_BINS)), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*no sure digit", ob.AccuracyWarning)
            found = lab.binned(bins, herald=herald)
        highest = found.patterns.max(axis=0, initial=0).tolist()
        exact = truth.sums([*([mode] for mode in herald), *bins], readings + highest)
        assert found.probabilities == close(
            exact[(*readings, *found.patterns.T)] * np.ones(len(found))
        )
        assert_lacks_nothing(found, chance, drawn)
    assert_lacks_nothing(lab.marginal(modes[:1], herald=herald), chance, drawn)
    for order in range(3):
        repeated = rng.choice(modes, order).tolist()
        assert lab.moment(repeated, herald=herald) == close(truth.moment(repeated, herald))


def all_moments(rng, drawn, lab, truth):
    every = range(drawn.n_modes)
    assert lab.moments(1) == close([truth.moment([k]) for k in every])
    if drawn.n_modes <= 5:
        assert lab.moments(2) == close(
            np.array([[truth.moment([k, m]) for m in every] for k in every])
        )


def _herald(rng, modes):
    return {mode: draws.pick(rng, [0, 1, 1]) for mode in modes[: rng.integers(3)]}


def qubits(rng, drawn, lab, truth):
    # The oracle's reduced states have one internal state for each input mode.
    if "gram" in drawn.given and max(drawn.photons or [0]) > 1:
        return
    modes = rng.permutation(drawn.n_modes).tolist()
    pairs = [
        (modes.pop(), modes.pop()) for _ in range(rng.integers(1, min(2, len(modes) // 2) + 1))
    ]
    herald = _herald(rng, modes)
    exact = oracle.qubit_state(drawn.matrix, drawn.as_sources, pairs, herald=herald, **drawn.given)
    assert lab.qubit_state(pairs, herald=herald) == close_matrix(exact)


def densities(rng, drawn, lab, truth):
    if not drawn.are_identical:
        return
    modes = rng.permutation(drawn.n_modes).tolist()
    kept = [modes.pop() for _ in range(rng.integers(1, min(3, len(modes)) + 1))]
    herald, sources = _herald(rng, modes), drawn.as_sources
    exact = oracle.reduced_state(drawn.matrix, sources, kept, herald=herald, **drawn.given)
    rho = lab.density_matrix(kept, herald=herald)
    exact = {sides: entry for sides, entry in exact.items() if abs(entry) > 1e-15}
    assert rho.matrix == close_matrix(dense(exact, rho.patterns))
    assert rho.matrix.trace().real == close(truth.chance_of(herald))

    dim, n_free = truth.counts.max() + 1, drawn.n_modes - len(herald)
    if dim**n_free <= 256:
        whole = lab.density_matrix(herald=herald)
        places = np.ravel_multi_index(whole.patterns.T, (dim,) * n_free, mode="clip")
        exact = np.zeros((dim**n_free,) * 2, complex)
        np.add.at(exact, np.ix_(places, places), whole.matrix)
        found = np.asarray(lab.density_mpo(dim, herald=herald).to_dense())
        assert found == close_matrix(exact)


def pure_state(rng, drawn, lab, truth):
    """The branch in which no photon is lost, of identical photons."""
    if drawn.photons is None:
        return
    state = ob.OBMPS(drawn.matrix, drawn.photons) if drawn.gates is None else drawn.circuit().state
    amplitudes = expand(drawn.matrix, drawn.photons)
    basis = ob.fock_basis(drawn.n_modes, sum(drawn.photons))
    exact = np.array([amplitudes.get(pattern, 0) for pattern in map(tuple, basis.tolist())])
    assert state.amplitudes() == close_matrix(exact)
    likeliest = basis[np.argmax(abs(exact))]
    assert state.amplitude(likeliest) == close(exact[np.argmax(abs(exact))])
    assert state.norm() == close(np.linalg.norm(exact))
    if not exact.any():
        return
    mode, chances = int(rng.integers(drawn.n_modes)), abs(exact) ** 2
    assert state.expectation([mode], [mode]) == close(basis[:, mode] @ chances / chances.sum())

    is_kept = basis[:, mode] == likeliest[mode]
    psi = state.project({mode: likeliest[mode]}).to_mps(sum(drawn.photons) + 1)
    assert psi.H @ psi == close(chances[is_kept].sum())
    assert psi.amplitude(np.delete(likeliest, mode)) == close(state.amplitude(likeliest))


def circuit(rng, drawn, lab, truth):
    """A circuit's own queries, which know no imperfection but its loss."""
    if drawn.gates is None:
        return
    circ, modes = drawn.circuit(), draws.some(rng, drawn.n_modes, 1, 2)
    entries = oracle.reduced_state(drawn.matrix, drawn.as_sources, modes)
    dim = max(max(ket) for ket, _ in entries) + 1
    exact = dense(entries, list(np.ndindex((dim,) * len(modes))))
    assert circ.partial_trace(modes, cutoff_dim=dim) == close_matrix(exact)
    assert circ.compute_marginal(modes, cutoff_dim=dim).ravel() == close_matrix(
        exact.diagonal().real
    )
    shots = np.array(list(circ.sample(2000, seed=rng, qubits=modes)))
    assert_drawn_from(shots, circ.experiment().marginal(modes))
