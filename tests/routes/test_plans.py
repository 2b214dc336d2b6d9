"""`plan` as users call it, and the remedies that refusals name."""

import inspect
import re
import tracemalloc

import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin._circuit import queries as of_circuit
from obmps_plugin._counting import queries as of_experiment
from obmps_plugin._counting import state_queries
from obmps_plugin._state import queries as of_state
from tests.routes.jobs import circuit, first, lab, shallow, state, x
from tests.support import gaussian, haar

#: What each class has beside its queries.
OTHERS = {
    ob.OBMPS: "from_kets from_superposition evolve project draw draw_profile draw_tensor",
    ob.Experiment: "from_sources",
    ob.Circuit: "apply_gate apply_gates average bs copy dephase draw experiment from_kets "
    "interferometer loss mz phase from_mps from_superposition kerr cross_kerr displace squeeze "
    "two_mode_squeeze loop mesh with_params",
}


def arguments_of(function):
    return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()][
        1:
    ]


@pytest.mark.parametrize(
    ("kind", "module"),
    [(ob.OBMPS, of_state), (ob.Experiment, of_experiment), (ob.Circuit, of_circuit)],
)
def test_every_query_has_a_plan_with_the_same_arguments(kind, module):
    listed = module.QUERIES + state_queries.QUERIES * (kind is ob.Experiment)
    queries = {query.__name__: query for query in listed}
    methods = {name for name, _ in inspect.getmembers(kind, inspect.isroutine) if name[0] != "_"}
    assert methods - {"plan", *OTHERS[kind].split()} == queries.keys() - {"psi"}
    for name in queries.keys() - {"psi"}:
        assert arguments_of(queries[name]) == arguments_of(getattr(kind, name))


def test_bad_input_gets_the_querys_own_error():
    with pytest.raises(ValueError, match=r"`query` must be one of 'amplitude', .* not 'mps'"):
        state(2).plan("mps")
    with pytest.raises(ValueError, match="`pattern` has 1 entries"):
        state(2).plan("amplitude", [1])
    with pytest.raises(TypeError, match="shots"):
        lab(2).plan("sample")


def test_a_plan_draws_no_random_number_and_writes_no_info():
    rng, info = np.random.default_rng(0), {}
    for subject in (state(3), lab(3), circuit([1, 1, 0], 2, sigma=0.1)):
        subject.plan("sample", 5, seed=rng)
    state(3).plan("to_mps", info=info)
    assert (rng.random(), info) == (np.random.default_rng(0).random(), {})


def test_an_amplitude_is_planned_as_its_permanent():
    plan = state(24).plan("amplitude", first(24, 48))
    assert (
        plan
        == ob.plan(haar(48)[:24, :24])
        == ob.Plan("glynn", plan.operations, plan.memory, "merge")
    )
    assert plan.operations == pytest.approx(24 * 2**23)
    assert not plan.is_upper_bound


def test_costs_that_show_only_in_the_run_are_upper_bounds():
    exact, cut = (shallow(40, 8).plan("to_mps", cutoff=cutoff) for cutoff in (0, 1e-3))
    assert (exact.is_upper_bound, cut.is_upper_bound) == (False, True)
    assert cut.memory == exact.memory
    assert "memory<=" in repr(cut)
    plain, heralded = (lab(14).plan("sample", 100, herald=herald) for herald in (None, {0: 1}))
    assert (plain.is_upper_bound, heralded.is_upper_bound) == (False, True)
    assert heralded.seconds > plain.seconds


@pytest.mark.parametrize(
    "job",
    [
        lambda: (state(60), "amplitude", first(60, 120)),
        lambda: (state(30), "amplitudes"),
        lambda: (state(30), "to_mps"),
        lambda: (state(100), "to_mps"),
        lambda: (state(60), "sample", 1),
        lambda: (lab(40, **x(0.9)), "probability", first(40, 80)),
        lambda: (lab(40, **x(0.9)), "distribution"),
        lambda: (ob.Experiment([[1]], [10**9], g2=0.1, transmission=0.5), "probability", [1]),
        lambda: (lab(500), "distribution"),
        lambda: (lab(2), "sample", 10**400),
        lambda: (circuit([1] * 40, 4), "to_dense"),
    ],
)
def test_a_job_beyond_the_limits_shows_in_its_plan(job):
    subject, query, *arguments = job()
    plan = subject.plan(query, *arguments)
    assert plan.operations > 1e14 or plan.memory > 1e12
    assert plan.seconds > 1
    with pytest.raises(ob.TooLargeError):
        getattr(subject, query)(*arguments)


@pytest.mark.parametrize(
    "job",
    [
        lambda: (state(8), "amplitudes"),
        lambda: (state(7), "to_mps"),
        lambda: (state(4), "sample", 300_000),
        lambda: (lab(8, transmission=0.8), "distribution"),
        lambda: (lab(7, transmission=0.8, **x(0.9)), "distribution"),
    ],
)
def test_the_planned_bytes_are_the_real_ones(job):
    subject, query, *arguments = job()
    plan = subject.plan(query, *arguments)
    getattr(subject, query)(*arguments)  # Compile, and import.
    tracemalloc.start()
    getattr(subject, query)(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 1 / 1.5 < plan.memory / peak < 1.5


def refusal(call, **limits):
    with ob.options(**limits), pytest.raises(ob.TooLargeError) as caught:
        call()
    return str(caught.value)


def test_the_suggested_min_photons_is_the_lowest_that_fits():
    noisy = lab(8, transmission=0.7, efficiency=np.linspace(0.5, 1, 16))
    least = int(re.search(r"`min_photons=(\d+)`", refusal(noisy.distribution, max_memory=4e7))[1])
    with ob.options(max_memory=4e7):
        assert noisy.distribution(min_photons=least).total > 0
    refusal(lambda: noisy.distribution(min_photons=least - 1), max_memory=4e7)


def test_only_queries_that_fit_are_suggested():
    assert "`sample`" in refusal(lab(20).distribution)
    message = refusal(lab(60).distribution)
    assert "`marginal` of one mode" in message
    assert not re.search("`sample`|`herald`|`min_photons", message)


def test_fewer_are_suggested_only_if_one_would_fit():
    for subject in (state, lab):
        assert "Draw fewer" in refusal(lambda subject=subject: subject(30).sample(10**7))
        assert "Draw fewer" not in refusal(lambda subject=subject: subject(60).sample(10))
    patterns = [first(60, 120), first(60, 120)[::-1]]
    assert "fewer patterns" not in refusal(lambda: state(60).amplitudes(patterns))
    assert "fewer patterns" not in refusal(lambda: lab(60).probabilities(patterns))
    assert "fewer patterns" in refusal(
        lambda: state(20).amplitudes([first(20, 40)] * 9), max_operations=5e7
    )


def test_the_suggested_cutoff_and_network_fit():
    circ = circuit([1, 0] * 6, 12)
    dim = int(re.search(r"`cutoff_dim=(\d+)`", refusal(circ.to_dense, max_memory=1e8))[1])
    with ob.options(max_memory=1e8), pytest.warns(ob.TruncationWarning):
        assert circ.to_dense(cutoff_dim=dim).size == dim**12
    assert "`to_mps` would fit" in refusal(state(7).to_mpo, max_memory=1e8)
    assert "to_mps" not in refusal(state(30).to_mpo)


def test_sampling_is_not_suggested_under_a_herald():
    assert "`sample`" not in refusal(lambda: lab(20).distribution(herald={0: 3}))


def test_another_method_is_suggested_only_if_it_fits():
    assert '`method="auto"`' in refusal(lambda: ob.permanent(gaussian(38, 38), method="merge"))
    assert '`method="auto"`' not in refusal(lambda: ob.permanent(gaussian(60, 60), method="merge"))


def test_a_higher_limit_is_suggested_with_what_it_would_mean():
    assert re.search(
        r"One core would take about \d+ days", refusal(lambda: ob.permanent(gaussian(50, 50)))
    )
    assert "No `max_operations` brings" in refusal(lambda: ob.permanent(gaussian(90, 90)))


@pytest.mark.parametrize(("n_modes", "count"), [(12, 1), (7, 3)])
def test_the_ket_merge_is_priced_by_the_entries_that_it_raises(n_modes, count):
    kets = ob.OBMPS.from_kets(haar(n_modes), [ob.coherent(0.5, 6)] * n_modes)
    plan = kets.plan("amplitude", [count] * n_modes)
    not_full = count * (count + 1) ** (n_modes - 1)
    assert plan.method == "ket merge"
    # Each source has up to 5 photons, and each photon raises every row.
    assert plan.operations == pytest.approx(n_modes * 5 * n_modes * not_full, rel=1e-12, abs=0)
