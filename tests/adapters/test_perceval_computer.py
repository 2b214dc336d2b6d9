"""`Computer`, `Processor` and `from_processor`, against Perceval's own simulator."""

import math

import numpy as np
import perceval as pcvl
import pytest
from perceval.algorithm import Analyzer, ProcessTomography, Sampler
from perceval.serialization import InputArchive, OutputArchive, Serialization

import obmps_plugin as ob
from obmps_plugin._base.jobs import watching
from obmps_plugin.adapters.perceval import Computer, Processor, StrongBackend, from_processor
from tests.support import fit, haar

FIGURES = "global_perf", "physical_perf", "logical_perf"
NOISE = pcvl.NoiseModel(indistinguishability=0.9, g2=0.02, transmittance=0.8)
SAMPLER = "CliffordClifford2017"
DETECTORS = (
    lambda: None,
    pcvl.Detector.pnr,
    pcvl.Detector.threshold,
    lambda: pcvl.Detector.ppnr(3),
    lambda: pcvl.Detector.ppnr(4, 2, 0.8),
    lambda: pcvl.Detector.ppnr(4, 1, 0.9),
    lambda: pcvl.Detector.ppnr(None, 2),
    lambda: pcvl.Detector.ppnr(wire_efficiency=0.7),
    lambda: pcvl.BSLayeredPPNR(1, 0.4),
)
SELECTIONS = "[0,1] == 1", "[0] == 1 & [1,2] == 1", "[0,1] > 0", "[0] == 1 | ![1] < 1"


def chip(n_modes, seed):
    return pcvl.Unitary(pcvl.Matrix(haar(n_modes, seed)))


def plain(distribution):
    return {tuple(state): value for state, value in distribution.items()}


def random_experiment(seed):
    rng = np.random.default_rng(seed)

    def sometimes(chance):
        return rng.random() < chance

    def pick(choices):
        return choices[rng.integers(len(choices))]

    is_delayed, is_superposed, n_modes = sometimes(0.2), sometimes(0.25), pick([3, 4])
    noise = pcvl.NoiseModel(
        brightness=pick([1, 0.7]),
        indistinguishability=pick([1, 0.83, 0]),
        g2=pick([0, 0.08]),
        g2_distinguishable=sometimes(0.8),
        transmittance=pick([1, 0.6]),
        phase_imprecision=pick([0, 0, 0.3]),
    )
    setup = pcvl.Experiment(n_modes, noise=None if is_superposed else noise)
    setup.add(0, chip(n_modes, seed))
    setup.add(1, pcvl.PS(0.7))
    if sometimes(0.4):
        setup.add(int(rng.integers(n_modes)), pcvl.LC(0.35))
    if is_delayed:
        setup.add(int(rng.integers(n_modes)), pcvl.TD(1))
    setup.add(0, pcvl.Circuit(3) // pcvl.BS(1.1, phi_tr=0.4) // (1, chip(2, seed + 1)))
    for mode in range(n_modes) if sometimes(0.6) else ():
        if detector := pick(DETECTORS)():
            setup.add(mode, detector)
    if sometimes(0.4):
        setup.add_herald(n_modes - 1, pick([0, 1]), location=pcvl.PortLocation.OUTPUT)
    if sometimes(0.4):
        setup.set_postselection(pcvl.PostSelect(pick(SELECTIONS)))
    setup.min_detected_photons_filter(pick([0, 1, 2]))

    def fock():
        n = pick([1, 2] if is_delayed else [2, 3])
        return pcvl.BasicState(rng.multinomial(n, np.ones(n_modes) / n_modes).tolist())

    state = fock()
    if is_superposed:
        state = pcvl.StateVector(state) + (0.3 + 0.5j) * pcvl.StateVector(fock())
    setup.with_input(state)
    return setup


def both(setup, split=True, backend="SLOS"):
    made = Processor(backend, setup.copy()), pcvl.Processor("SLOS", setup.copy())
    for processor in made:
        processor.compute_physical_logical_perf(split)
    return made


def assert_same(ours, theirs, tolerance=1e-10):
    assert ours.keys() == theirs.keys()
    found, right = plain(ours["results"]), plain(theirs["results"])
    for pattern in found | right:
        assert found.get(pattern, 0) == pytest.approx(right.get(pattern, 0), abs=tolerance)
    # Without a physical event the logical performance is 0/0, and Perceval's value is arbitrary.
    for name in ours.keys() & FIGURES[: 3 if theirs.get("physical_perf") else 2]:
        assert ours[name] == pytest.approx(theirs[name], abs=tolerance), name


def gate(kind, name="heralded cnot", noise=NOISE, backend="SLOS"):
    processor = kind(backend, 4, noise=noise)
    processor.add(0, pcvl.catalog[name].build_experiment())
    processor.min_detected_photons_filter(2)
    processor.with_input(pcvl.BasicState([0, 1, 1, 0]))
    return processor


@pytest.fixture
def no_slos(monkeypatch):
    """Calling it makes any job fail that gets to one of Perceval's strong simulators."""

    def forbid():
        for owner in pcvl.Simulator, pcvl.simulators.ExqaliburSimulator:
            monkeypatch.setattr(owner, "probs_svd", lambda *_: pytest.fail("Perceval ran it"))

    return forbid


@pytest.mark.parametrize("seed", range(120))
def test_random_processors_agree_with_slos(seed, no_slos):
    ours, theirs = both(random_experiment(seed), split=seed % 3 > 0)
    right = theirs.probs(precision=0)
    no_slos()
    assert_same(ours.probs(precision=0), right)


@pytest.mark.parametrize("seed", range(40))
def test_random_processors_draw_from_the_distribution_of_slos(seed):
    ours, theirs = both(random_experiment(seed), backend=SAMPLER)
    right = theirs.probs(precision=0)
    pcvl.random_seed(seed)
    found = ours.samples(3000, max_shots=30_000)
    for name in FIGURES:
        assert found[name] == pytest.approx(right[name], abs=0.04)
    if len(found["results"]) > 100:
        assert fit([list(state) for state in found["results"]], plain(right["results"])) > 1e-4


@pytest.mark.parametrize("name", ["heralded cnot", "postprocessed cnot", "klm cnot"])
def test_noisy_gates_at_both_precisions(name):
    ours, right = gate(Processor, name), gate(pcvl.Processor, name).probs(precision=0)
    assert_same(ours.probs(precision=0), right)
    assert_same(ours.probs(), right, 2e-5)


def test_the_precision_leaves_out_only_totals_that_perceval_leaves_out():
    setup = pcvl.Experiment(chip(6, 1), noise=pcvl.NoiseModel(g2=0.01, transmittance=0.9))
    setup.with_input(pcvl.BasicState([1, 1, 1, 1, 0, 0]))
    setup.min_detected_photons_filter(0)
    ours, theirs = both(setup)

    def most(processor, precision):
        return max(state.n for state in processor.probs(precision)["results"])

    assert most(ours, None) == most(theirs, None) == 6
    assert (most(ours, 1e-3), most(ours, 0)) == (5, 8)


def test_the_precision_counts_the_inputs_of_a_bunched_mode_as_perceval_does():
    noise = pcvl.NoiseModel(g2=0.003, brightness=0.5, transmittance=0.1, indistinguishability=0.3)
    setup = pcvl.Experiment(chip(4, 1), noise=noise)
    setup.with_input(pcvl.BasicState([0, 0, 2, 2]))
    setup.min_detected_photons_filter(0)
    for processor in both(setup):
        assert max(state.n for state in processor.probs(1e-3)["results"]) == 2


def test_a_herald_that_interference_forbids_gives_nothing():
    processor = Processor("SLOS", pcvl.BS.H())
    processor.add_herald(0, 1)
    processor.with_input(pcvl.BasicState([1]))
    result = processor.probs()
    assert (len(result["results"]), result["global_perf"]) == (0, 0)


def test_a_rare_coincidence_keeps_its_digits():
    processor = Processor("SLOS", chip(4, 2), noise=pcvl.NoiseModel(transmittance=1e-9))
    processor.with_input(pcvl.BasicState([1, 1, 1, 1]))
    processor.min_detected_photons_filter(4)
    result = processor.probs()
    assert result["global_perf"] == pytest.approx(1e-36, rel=1e-6, abs=0)
    assert sum(result["results"].values()) == pytest.approx(1)


def test_noise_on_a_superposed_input_is_ignored_with_a_warning():
    setup = pcvl.Experiment(chip(2, 1), noise=NOISE)
    setup.with_input(pcvl.StateVector([2, 0]) + 1j * pcvl.StateVector([1, 1]))
    ours, theirs = both(setup)
    with pytest.warns(UserWarning, match="source is ignored"):
        assert_same(ours.probs(), theirs.probs(0))


def test_delay_lines_reach_the_steady_state():
    """Perceval stops a step early here. Mode 2 gets a quarter of the light of two steps ago."""
    setup = pcvl.Experiment(3)
    for mode, part in (0, pcvl.TD(1)), (0, pcvl.BS()), (1, pcvl.BS()), (2, pcvl.TD(1)):
        setup.add(mode, part)
    setup.with_input(pcvl.BasicState([1, 0, 0]))
    setup.min_detected_photons_filter(0)
    results = plain(both(setup)[0].probs()["results"])
    means = np.array(list(results.values())) @ np.array(list(results))
    assert means == pytest.approx([0.5, 0.25, 0.25], rel=1e-12)


@pytest.mark.parametrize("weights", [(3, 1), (0.3, 0.1)])
def test_the_weights_of_a_mixture_are_normalised(weights):
    def mixture(*states):
        return pcvl.SVDistribution(dict(zip(states, weights, strict=True)))

    def processor(backend, states):
        own = Processor(backend, chip(2, 1))
        own.min_detected_photons_filter(2)
        own.with_input(states)
        return own

    given = mixture(pcvl.StateVector([1, 1]), lone := pcvl.StateVector([1, 0]))
    assert processor("SLOS", given).probs()["global_perf"] == pytest.approx(0.75)
    assert processor(SAMPLER, given).samples(100)["global_perf"] == pytest.approx(0.75)
    tagged = pcvl.StateVector("|{0},{1}>") + pcvl.StateVector("|{1},{0}>")  # It goes to Perceval.
    assert processor("SLOS", mixture(tagged, lone)).probs()["global_perf"] == pytest.approx(0.75)
    simulator = pcvl.Simulator(StrongBackend())
    simulator.set_circuit(chip(2, 1))
    simulator.set_min_detected_photons_filter(2)
    for query in simulator.probs_svd, simulator.evolve_svd:
        assert query(given)["global_perf"] == pytest.approx(0.75)
    assert sorted(given.values()) == sorted(weights)


def test_phase_errors_follow_the_compilation_seed():
    setup = pcvl.Experiment(pcvl.BS() // pcvl.PS(0.4, max_error=0.5) // pcvl.BS() // pcvl.PS(1))
    setup.add(0, pcvl.BS())
    setup.with_input(pcvl.BasicState([1, 1]))
    ours, theirs = Computer("SLOS"), pcvl.SimulatedComputer("SLOS")
    for noise in None, pcvl.NoiseModel(phase_error=0.3):
        ours.noise = theirs.noise = noise
        assert_same(*(own.probs(setup, compilation_seed=5) for own in (ours, theirs)))


def test_a_sampler_and_an_analyzer_run_on_our_route(no_slos):
    states = [pcvl.BasicState(s) for s in ([1, 0, 1, 0], [1, 0, 0, 1], [0, 1, 1, 0], [0, 1, 0, 1])]
    theirs, ours = gate(pcvl.Processor), gate(Processor)
    right, table = theirs.probs(0), Analyzer(theirs, states, max_shots_per_call=10**16).compute()
    no_slos()
    assert_same(Sampler(ours).probs(), right, 2e-5)
    assert Sampler(ours).sample_count(50)["results"].total() == 50
    computer = Computer("SLOS")
    for analyzer in Analyzer(ours, states), Analyzer(computer, ours.experiment, states):
        with watching() as routes:
            found = analyzer.compute()
        assert len(routes) >= len(states)
        assert np.array(found["results"]) == pytest.approx(np.array(table["results"]), abs=2e-5)
        assert found["performance"] == pytest.approx(table["performance"], rel=1e-4)


def test_tomography_runs_on_our_route(no_slos):
    noise = pcvl.NoiseModel(indistinguishability=0.9, transmittance=0.8)
    right = ProcessTomography(gate(pcvl.Processor, "postprocessed cz", noise)).chi_matrix()
    no_slos()
    with watching() as routes:
        found = ProcessTomography(gate(Processor, "postprocessed cz", noise)).chi_matrix()
    assert routes
    assert found == pytest.approx(right, abs=1e-9)


def feed_forward():
    setup = pcvl.Experiment(chip(3, 1), noise=NOISE)
    setup.add(0, pcvl.Detector.pnr())
    setup.add(0, pcvl.FFCircuitProvider(1, 0, pcvl.Circuit(2)).add_configuration([1], chip(2, 5)))
    setup.with_input(pcvl.BasicState([1, 1, 0]))
    setup.min_detected_photons_filter(1)
    return setup


def polarised():
    setup = pcvl.Experiment(pcvl.Circuit(2) // pcvl.WP(0.3, 0.4) // pcvl.BS(1.0) // pcvl.PBS())
    setup.with_input(pcvl.BasicState("|{P:H},{P:D}>"))
    return setup


def tagged_superposition():
    setup = pcvl.Experiment(chip(3, 1))
    setup.with_input(pcvl.StateVector("|{0},{1},0>") + 0.5j * pcvl.StateVector("|{1},0,{0}>"))
    return setup


@pytest.mark.parametrize(
    ("make", "reason"),
    [(feed_forward, "feed-forward"), (polarised, "polarisation"), (tagged_superposition, "tags")],
)
def test_what_we_cannot_express_goes_to_slos(make, reason):
    ours, theirs = both(make())
    with watching() as routes:
        assert_same(ours.probs(0), theirs.probs(0), 1e-14)
    assert not routes
    with pytest.raises(ValueError, match=f"`processor`.*{reason}"):
        from_processor(ours)


def test_a_symbolic_value_gets_the_error_of_perceval_until_it_is_set():
    angle = pcvl.P("angle")
    processor = Processor("SLOS", pcvl.BS(angle))
    processor.with_input(pcvl.BasicState([1, 0]))
    with pytest.raises(AssertionError, match="must be defined"):
        processor.probs()
    angle.set_value(0.8)
    assert plain(processor.probs()["results"])[1, 0] == pytest.approx(math.cos(0.4) ** 2)


@pytest.mark.parametrize("name", ["heralded cnot", "postprocessed cnot"])
def test_from_processor_gives_the_experiment_and_its_conditions(name):
    processor = gate(pcvl.Processor, name)
    right = processor.probs(precision=0)
    lab, conditions = from_processor(processor)
    found = lab.distribution(**conditions)
    assert (lab.g2, lab.indistinguishability, lab.transmission[0]) == (0.02, 0.9, 0.8)
    assert found.total == pytest.approx(right["global_perf"], rel=1e-10)
    for pattern, chance in plain(right["results"]).items():
        assert found[pattern] / found.total == pytest.approx(chance, abs=1e-10)
    assert lab.sample(5, **conditions).shape == (5, 4)


def test_from_processor_refuses_what_it_would_have_to_drop():
    processor = Processor("SLOS", chip(2, 1))
    with pytest.raises(ValueError, match="with_input"):
        from_processor(processor)
    states = {pcvl.BasicState([1, 0]): 0.5, pcvl.BasicState([1, 1]): 0.5}
    processor.with_input(pcvl.SVDistribution(states))
    with pytest.raises(ValueError, match="mixture"):
        from_processor(processor)
    processor.with_input(pcvl.BasicState([1, 1]))
    processor.set_postselection("[0] > 0")
    with pytest.raises(ValueError, match="post-selection"):
        from_processor(processor)
    with pytest.raises(TypeError, match="`processor`"):
        from_processor(pcvl.BS())


def test_a_bad_backend_is_named():
    with pytest.raises(ValueError, match=r"`backend`.*'slos'"):
        Computer("slos")
    with pytest.raises(TypeError, match="`backend`"):
        Processor(pcvl.BS())


def test_a_job_past_a_limit_is_refused():
    processor = Processor("SLOS", chip(30, 1))
    processor.with_input(pcvl.BasicState([1] * 15 + [0] * 15))
    with pytest.raises(ob.TooLargeError):
        processor.probs()


@pytest.mark.parametrize("name", ["SLOS", SAMPLER])
def test_a_stored_computer_comes_back(name):
    computer = Computer(name)
    computer.noise = NOISE
    Serialization.serialize(computer, archive := OutputArchive())
    loaded = Serialization.deserialize(InputArchive.from_text(archive.to_text()))
    assert (type(loaded), loaded.name, loaded.noise) == (Computer, computer.name, NOISE)
    assert loaded._backend._replaced.name == name


@pytest.mark.parametrize("convention", pcvl.BSConvention)
def test_a_splitter_has_percevals_matrix(convention):
    splitter = pcvl.BS(1.1, 0.3, 0.7, 1.9, 2.3, convention=convention)
    experiment = pcvl.Experiment(splitter)
    experiment.with_input(pcvl.BasicState([1, 1]))
    found = from_processor(experiment)[0].matrix
    assert found == pytest.approx(np.array(splitter.compute_unitary()), rel=1e-14, abs=0)
