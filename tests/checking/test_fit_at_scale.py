"""`fit` by differences, which lists no table, against likelihoods that share no code with it."""

import collections
import itertools
import math
import tracemalloc

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import factorial

import obmps_plugin as ob
from obmps_plugin._base.jobs import watching
from tests import oracle
from tests.support import forcing, haar

X = "indistinguishability"
MATRIX, PHOTONS = haar(4, 1), [1, 1, 1, 0]
ETA = np.array([0.9, 0.6, 0.75, 0.8])


def assert_is_the_maximum(result, counts, logs):
    """`logs(x)` has the log-probability of each event, given its condition."""
    x = minimize_scalar(lambda x: -counts @ logs(x), bounds=(0, 1), options={"xatol": 1e-7}).x
    scores = (logs(x + 1e-5) - logs(x - 1e-5)) / 2e-5
    assert result.converged
    assert result.experiment.indistinguishability == pytest.approx(x, abs=1e-5)
    assert result.stderr[X] == pytest.approx((counts @ scores**2 + 1) ** -0.5, rel=1e-3)
    assert result.log_likelihood == pytest.approx(counts @ logs(x), abs=1e-4)


def test_x_alone_in_60_modes_takes_little_memory():
    matrix, photons = haar(60), [1] * 4 + [0] * 56
    samples = ob.Experiment(matrix, photons, **{X: 0.9}).sample(2000, seed=1)
    tracemalloc.start()
    try:
        result = ob.fit(samples, ob.Experiment(matrix, photons), X)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 250e6

    # Each photon that goes one way in the ket and another in the bra brings a factor √x.
    rows = np.array([np.repeat(range(60), pattern) for pattern in samples])
    orders = np.array(list(itertools.permutations(range(4))))
    paths = matrix[rows[:, None], orders].prod(axis=2)
    moved = (orders[:, None] != orders).sum(axis=2)

    def logs(x):
        chances = np.einsum("ea,ab,eb->e", paths.conj(), x ** (moved / 2), paths).real
        return np.log(chances / factorial(samples).prod(axis=1))

    assert_is_the_maximum(result, np.ones(len(samples)), logs)


def test_lossy_heralded_clicks_and_several_parameters_need_no_table_either():
    matrix, photons, herald = haar(30), [1] * 4 + [0] * 26, {0: 0}
    given = {"efficiency": np.linspace(0.6, 0.9, 30), "detectors": "threshold", "g2": 0.02}
    true = ob.Experiment(matrix, photons, transmission=0.5, **{X: 0.8}, **given)
    samples = true.sample(5000, seed=1, herald=herald, min_photons=4, max_photons=4)
    with ob.options(max_memory=50e6), watching() as ran:
        result = ob.fit(samples, true, [X, "g2"], herald=herald, allow_misfit=True)
    assert ran[0] == "differences"
    assert abs(result.experiment.indistinguishability - 0.8) < 3 * result.stderr[X]


@pytest.mark.parametrize("route", ["adjoint", "differences"])
@pytest.mark.parametrize("complete", [False, True])
@pytest.mark.parametrize("herald", [{}, {2: 1}], ids=["", "heralded"])
@pytest.mark.parametrize("detectors", ["threshold", ["counting", "threshold"] * 2])
def test_both_routes_find_the_maximum_of_a_plain_expansion(detectors, herald, complete, route):
    given = {"efficiency": ETA, "detectors": detectors, "transmission": [0.9, 0.6, 0.8, 1]}
    if detectors != "threshold":
        given["dark_counts"] = ETA / 50

    def chances(x):
        whole = oracle.distribution(MATRIX, PHOTONS, **{X: x}, **given)
        return {t: p for t, p in whole.items() if all(t[k] == n for k, n in herald.items())}

    def condition(pattern):
        return None if complete else sum(pattern)

    rng = np.random.default_rng(0)
    seen = {t: n for t, p in chances(0.7).items() if (n := rng.poisson(20_000 * p))}

    def logs(x):
        table, sums = chances(x), collections.Counter()
        for pattern, chance in table.items():
            sums[condition(pattern)] += chance
        return np.array([math.log(table[t] / sums[condition(t)]) for t in seen])

    samples = {tuple(np.delete(t, list(herald))): n for t, n in seen.items()}
    lab = ob.Experiment(MATRIX, PHOTONS, g2=1e-12, **given)
    with forcing(route):
        result = ob.fit(samples, lab, X, herald=herald, complete=complete, allow_misfit=True)
    assert_is_the_maximum(result, np.array(list(seen.values())), logs)


@pytest.mark.parametrize(
    "free", [[X], [X, "efficiency"], ["gram"], ["g2", "dark_counts"], ["matrix"]], ids="+".join
)
def test_both_routes_give_the_same_values_and_errors(free):
    given = {"efficiency": ETA[:3], X: 0.8, "dark_counts": 0.01}
    lab, results = ob.Experiment(haar(3, 1), [1, 1, 0], **given), []
    samples = lab.sample(100_000, seed=1)
    for route in ("adjoint", "differences"):
        with forcing(route):
            results.append(ob.fit(samples, lab, free, complete="efficiency" in free))
    first, second = results
    assert first.unidentified == second.unidentified
    for name in free:
        errors = np.asarray(first.stderr[name])
        gaps = np.abs(getattr(first.experiment, name) - getattr(second.experiment, name))
        assert (gaps < 0.05 * errors + 1e-9)[np.isfinite(errors)].all()
        assert second.stderr[name] == pytest.approx(errors, rel=0.01, nan_ok=True)


def test_totals_far_in_the_tail_of_the_dark_counts_keep_their_table():
    lab = ob.Experiment(haar(2), [1, 1], dark_counts=1e-10, **{X: 0.5})
    tally = collections.Counter(map(tuple, lab.sample(1000, seed=1).tolist())) | {(3, 2): 1}
    with watching("differences") as ran:
        result = ob.fit(tally, lab, X, allow_misfit=True)
    assert ran[0] == "adjoint"
    assert math.isfinite(result.log_likelihood)


@pytest.mark.parametrize("share", ["transmission", "efficiency"])
def test_a_share_without_any_effect_keeps_the_value_of_the_start(share):
    matrix, photons, x = haar(24, 1), [2, 1, 1] + [0] * 21, "indistinguishability"
    true = ob.Experiment(matrix, photons, efficiency=0.6, indistinguishability=0.8)
    start = ob.Experiment(matrix, photons, efficiency=0.9, transmission=0.9)
    found = ob.fit(true.sample(3000, seed=1, min_photons=2), start, [x, share], uniform=[share])
    assert share in found.unidentified
    assert getattr(found.experiment, share)[0] == pytest.approx(0.9, abs=1e-3)
