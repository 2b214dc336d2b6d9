"""Every kind of input, through every way of running a job, against SLOS and closed forms."""

import functools
import math
import time

import numpy as np
import perceval as pcvl
import pytest

import obmps_plugin as ob
from obmps_plugin.adapters.perceval import SamplingBackend, StrongBackend
from tests.support import expand, fit, haar

SHOTS = 3000
FIGURES = "global_perf", "physical_perf", "logical_perf"
NOISE = pcvl.NoiseModel(indistinguishability=0.8, g2=0.1, transmittance=0.7, brightness=0.9)

pytestmark = pytest.mark.filterwarnings("ignore:The noise model's source is ignored")


def superposition(*terms):
    state = pcvl.StateVector()
    for amplitude, term in terms:
        state += amplitude * pcvl.StateVector(pcvl.BasicState(term))
    return state


INPUTS = {
    "Fock": lambda: pcvl.BasicState([2, 0, 0, 1]),
    "superposed": lambda: superposition(
        (1, [1, 1, 0, 1]), (0.8j, [0, 2, 0, 1]), (0.3 - 0.6j, [1, 0, 2, 0])
    ),
    "superposed numbers": lambda: superposition(
        (1, [1, 1, 0, 1]), (0.8j, [0, 2, 0, 1]), (0.5, [1, 0, 0, 0]), (0.4j, [0, 0, 0, 0])
    ),
    "mixed": lambda: pcvl.SVDistribution(
        {
            superposition((1, [1, 1, 0, 1])): 0.5,
            superposition((1, [0, 2, 0, 0])): 0.3,
            superposition((1, [0, 0, 0, 0])): 0.2,
        }
    ),
    "mixed superpositions": lambda: pcvl.SVDistribution(
        {
            superposition((1, [1, 1, 0, 1]), (0.8j, [0, 2, 0, 1])): 0.5,
            superposition((1, "|{0},{1},0,{0}>")): 0.3,
            superposition((1, [0, 1, 0, 0])): 0.2,
        }
    ),
    "tagged": lambda: pcvl.BasicState("|{0}{1},{0},0,{2}>"),
    "tagged superposition": lambda: superposition(
        (1, "|{0},{1},0,{0}>"), (0.8j, "|{1},{0},0,{0}>"), (0.5, "|{0},{0},{0},0>")
    ),
    "partly tagged": lambda: superposition(
        (1, "|{0},{0},0,{0}>"), (0.8j, [1, 0, 2, 0]), (0.4, "|{0},{1},0,0>"), (0.3, [0, 0, 0, 0])
    ),
}
CONDITIONS = "ideal", "noisy", "heralded", "noisy and heralded"


def experiment(kind, condition):
    """The source's noise reaches only a Fock input, so "noisy" also means imperfect detectors."""
    setup = pcvl.Experiment(4, noise=NOISE if "noisy" in condition else None)
    setup.add(0, pcvl.Unitary(pcvl.Matrix(haar(4, 3))))
    if "noisy" in condition:
        setup.add(0, pcvl.Detector.ppnr(3, wire_efficiency=0.75))
        setup.add(3, pcvl.Detector.threshold())
    if "heralded" in condition:
        setup.add_herald(3, 1, location=pcvl.PortLocation.OUTPUT)
        setup.set_postselection(pcvl.PostSelect("[0,1] > 0"))
    setup.min_detected_photons_filter(0 if condition == "ideal" else 2)
    setup.with_input(INPUTS[kind]())
    return setup


def processor(backend, setup, split=True):
    made = pcvl.Processor(backend, setup)
    made.compute_physical_logical_perf(split)
    return made


def finished(job):
    while not job.is_complete:
        time.sleep(0.001)
    return job.get_results()


def by_processor(backend, setup, command, *args):
    return getattr(processor(backend, setup, split=False), command)(*args)


def by_sampler(backend, setup, command, *args):
    return getattr(pcvl.algorithm.Sampler(processor(backend, setup)), command)(*args)


def by_sampler_async(backend, setup, command, *args):
    job = getattr(pcvl.algorithm.Sampler(processor(backend, setup, split=False)), command)
    return finished(job.execute_async(*args))


def execution(backend, setup, command):
    computer = pcvl.SimulatedComputer(backend)
    computer.compute_physical_logical_perf(True)
    return getattr(pcvl.ExecutionFactory(computer, setup), command)


def by_computer(backend, setup, command, **parameters):
    return execution(backend, setup, command)(**parameters)


def by_computer_async(backend, setup, command, **parameters):
    return finished(execution(backend, setup, command).execute_async(**parameters))


def plain(distribution):
    return {tuple(state): value for state, value in distribution.items()}


def rows(results):
    if isinstance(results, pcvl.BSCount):
        return [list(state) for state, count in results.items() for _ in range(count)]
    return [list(state) for state in results]


@functools.cache
def slos(kind, condition):
    return processor("SLOS", experiment(kind, condition)).probs(precision=0)


def assert_exact(ours, right):
    a, b = plain(ours["results"]), plain(right["results"])
    assert len(b) > 1
    for pattern in a | b:
        assert a.get(pattern, 0) == pytest.approx(b.get(pattern, 0), abs=1e-10)
    for figure in {"global_perf", *ours} - {"results"}:
        assert ours[figure] == pytest.approx(right[figure], rel=1e-9, abs=0)


def assert_drawn_from(ours, right):
    samples = rows(ours["results"])
    assert len(samples) == SHOTS
    assert fit(samples, plain(right["results"])) > 1e-5
    for figure in {"global_perf", *ours} - {"results"}:
        # A share p, counted over SHOTS successes or more, has relative variance (1 - p) / SHOTS.
        spread = math.sqrt(max(1 - right[figure], 0) / SHOTS)
        assert ours[figure] == pytest.approx(right[figure], rel=4.5 * spread + 1e-12, abs=0)


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("kind", INPUTS)
def test_probabilities(kind, condition):
    backend, setup, right = StrongBackend(), experiment(kind, condition), slos(kind, condition)
    assert_exact(by_processor(backend, setup, "probs", 0), right)
    assert_exact(by_computer(backend, setup, "probs", precision=0.0), right)
    assert_exact(by_computer_async(backend, setup, "probs", precision=0.0), right)
    for split in False, True:  # A Sampler's precision is 1 / max_shots_per_call.
        sampler = pcvl.algorithm.Sampler(
            processor(backend, setup, split), max_shots_per_call=10**18
        )
        assert_exact(sampler.probs() if split else finished(sampler.probs.execute_async()), right)


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("kind", INPUTS)
def test_samples(kind, condition):
    backend, setup = SamplingBackend(seed=1), experiment(kind, condition)
    for result in (
        by_processor(backend, setup, "samples", SHOTS),
        by_sampler(backend, setup, "sample_count", SHOTS),
        by_sampler_async(backend, setup, "samples", SHOTS),
        by_computer(backend, setup, "samples", max_samples=SHOTS),
        by_computer_async(backend, setup, "sample_count", max_samples=SHOTS),
    ):
        assert_drawn_from(result, slos(kind, condition))


def simple(backend, circuit, state, fewest=0, noise=None):
    setup = pcvl.Experiment(circuit, noise=noise)
    setup.min_detected_photons_filter(fewest)
    setup.with_input(state)
    return processor(backend, setup)


def chip(n_modes, seed=0):
    return pcvl.Unitary(pcvl.Matrix(haar(n_modes, seed)))


@pytest.mark.parametrize(("sign", "output"), [(1, [1, 0]), (-1, [0, 1])])
def test_a_superposed_photon_interferes_with_itself(sign, output):
    state = superposition((1, [1, 0]), (sign, [0, 1]))
    samples = simple(SamplingBackend(seed=1), pcvl.BS.H(), state).samples(200)["results"]
    assert rows(samples) == [output] * 200
    exact = simple(StrongBackend(), pcvl.BS.H(), state).probs()["results"]
    assert plain(exact) == pytest.approx({tuple(output): 1})


@pytest.mark.parametrize(("sign", "outputs"), [(1, {(2, 0), (0, 2)}), (-1, {(1, 1)})])
def test_photons_entangled_in_their_tags_bunch_or_part(sign, outputs):
    state = superposition((1, "|{0},{1}>"), (sign, "|{1},{0}>"))
    samples = simple(SamplingBackend(seed=1), pcvl.BS(), state).samples(200)["results"]
    assert set(map(tuple, samples)) == outputs
    assert set(plain(simple(StrongBackend(), pcvl.BS(), state).probs()["results"])) == outputs


def test_a_superposition_too_large_to_list_is_sampled():
    """One of nine photons could reach the second chip, but interference keeps it in the first."""
    circuit = pcvl.Circuit(28) // pcvl.BS.H() // (1, pcvl.PERM([13, *range(13)]))
    circuit = circuit // chip(14, 1) // (14, chip(14, 2))
    others = [1] * 8 + [0] * 18
    state = superposition((1, [1, 0, *others]), (1, [0, 1, *others]))
    samples = np.array(rows(simple(SamplingBackend(seed=1), circuit, state).samples(30)["results"]))
    assert samples[:, :14].sum(axis=1).tolist() == [9] * 30


def test_short_jobs_keep_the_rarer_states_of_a_mixture():
    states = pcvl.SVDistribution({pcvl.StateVector([1, 0]): 0.7, pcvl.StateVector([0, 2]): 0.3})
    made = simple(SamplingBackend(seed=1), pcvl.Circuit(2), states)
    samples = [list(made.samples(1)["results"][0]) for _ in range(200)]
    assert fit(samples, {(1, 0): 0.7, (0, 2): 0.3}) > 1e-3


@pytest.mark.parametrize(
    "noise",
    [
        {"g2": 0.3, "g2_distinguishable": False},
        {"g2": 0.3, "g2_distinguishable": False, "indistinguishability": 0.5, "transmittance": 0.6},
        {"g2": 0.3, "brightness": 0.6},
        {"indistinguishability": 0},
        {"transmittance": 1e-3},
    ],
    ids=str,
)
def test_each_kind_of_source(noise):
    def made(backend):
        return simple(backend, chip(3, 2), pcvl.BasicState([2, 1, 0]), 3, pcvl.NoiseModel(**noise))

    right = made("SLOS").probs(precision=0)
    assert_exact(made(StrongBackend()).probs(precision=0), right)
    ours = made(SamplingBackend(seed=1)).samples(SHOTS)
    assert_drawn_from(ours, right)
    assert ours["physical_perf"] == pytest.approx(right["physical_perf"], rel=1e-9, abs=0)


@pytest.mark.parametrize("kind", INPUTS)
def test_a_filter_that_no_shot_passes(kind):
    made = simple(SamplingBackend(seed=1), chip(4), INPUTS[kind](), fewest=5)
    result = made.samples(10)
    assert (len(result["results"]), result["physical_perf"], result["global_perf"]) == (0, 0, 0)


def test_a_herald_that_never_fires_leaves_the_physical_performance():
    setup = pcvl.Experiment(pcvl.BS())
    setup.add_herald(1, 1, location=pcvl.PortLocation.OUTPUT)
    setup.min_detected_photons_filter(1)
    setup.with_input(pcvl.BasicState([1, 1]))
    result = processor(SamplingBackend(seed=1), setup).samples(10, max_shots=100)
    assert [len(result["results"]), *(result[figure] for figure in FIGURES)] == [0, 0, 1, 0]


@pytest.mark.parametrize("fewest", [0, 1, 2, 3])
def test_max_shots_counts_as_in_percevals_sampler(fewest):
    def count(backend):
        noise = pcvl.NoiseModel(transmittance=0.3)
        made = simple(backend, chip(3), pcvl.BasicState([1, 1, 1]), fewest, noise)
        return len(made.samples(10_000, max_shots=1000)["results"])

    # Perceval's compiled sampler rounds the scaled number of shots down.
    assert count(SamplingBackend(seed=1)) - count("CliffordClifford2017") in (0, 1)


@pytest.mark.parametrize("angle", [1e-2, 1e-5, 1e-7])
def test_a_rare_herald_on_a_superposition(angle):
    circuit = pcvl.Circuit(3) // pcvl.BS(angle) // (1, chip(2, 4))
    setup = pcvl.Experiment(circuit)
    setup.add_herald(0, 0, location=pcvl.PortLocation.OUTPUT)
    setup.min_detected_photons_filter(0)
    setup.with_input(superposition((0.6, [1, 1, 0]), (0.8j, [1, 0, 1])))
    matrix = np.array(circuit.compute_unitary())
    a, b = expand(matrix, [1, 1, 0]), expand(matrix, [1, 0, 1])
    right = {t[1:]: abs(0.6 * a[t] + 0.8j * b[t]) ** 2 for t in a if t[0] == 0}
    success = sum(right.values())
    result = processor(StrongBackend(), setup).probs(precision=0)
    assert result["global_perf"] == pytest.approx(success, rel=1e-9, abs=0)
    assert plain(result["results"]) == pytest.approx({t: p / success for t, p in right.items()})


def test_a_superposition_of_many_tags_respects_the_memory_limit():
    state = superposition((1, "|{0},{1},{2},{3},0,0,0,0>"), (1j, "|{1},{0},{2},{3},0,0,0,0>"))
    with ob.options(max_memory=5e5), pytest.raises(ob.TooLargeError, match="superposition of 2"):
        simple(StrongBackend(), chip(8), state).probs()


def with_loss_channel(setup):
    setup.add(1, pcvl.LC(0.3))
    setup.add(0, chip(3, 4))


def with_feed_forward(setup):
    setup.add(0, pcvl.Detector.pnr())
    setup.add(0, pcvl.FFCircuitProvider(1, 0, pcvl.Circuit(2)).add_configuration([1], chip(2, 5)))


@pytest.mark.parametrize("finish", [with_loss_channel, with_feed_forward])
@pytest.mark.parametrize("kind", INPUTS)
def test_components_that_are_not_unitary(kind, finish):
    setup = experiment(kind, "ideal")
    finish(setup)
    right = by_processor("SLOS", setup, "probs", 0)
    assert_exact(by_processor(StrongBackend(), setup, "probs", 0), right)
    if finish is with_loss_channel:
        assert_drawn_from(by_processor(SamplingBackend(seed=1), setup, "samples", SHOTS), right)
        return
    with pytest.raises(RuntimeError, match="non-unitary"):
        by_processor(SamplingBackend(), setup, "samples", 1)


class FiresInTheDark(pcvl.Detector):
    def detect(self, photons):
        readings = {photons: 0.75, photons + 1: 0.25}
        return pcvl.BSDistribution({pcvl.FockState([n]): p for n, p in readings.items()})


def test_a_detector_class_of_ones_own_is_sampled():
    setup = pcvl.Experiment(pcvl.BS())
    setup.add(0, FiresInTheDark())
    setup.min_detected_photons_filter(0)
    setup.with_input(pcvl.BasicState([1, 1]))
    samples = rows(processor(SamplingBackend(seed=1), setup).samples(SHOTS)["results"])
    assert fit(samples, {(2, 0): 3 / 8, (3, 0): 1 / 8, (0, 2): 3 / 8, (1, 2): 1 / 8}) > 1e-3


def test_a_simulator_keeps_a_rare_herald_on_a_superposition():
    circuit = pcvl.Circuit(3) // pcvl.BS(1e-7) // (1, chip(2, 4))
    simulator = pcvl.Simulator(StrongBackend())
    simulator.set_circuit(circuit)
    simulator.set_heralds({0: 0})
    result = simulator.probs_svd(
        pcvl.SVDistribution(superposition((1, [1, 1, 0]), (1j, [1, 0, 1])))
    )
    # The first photon crosses with sin²(θ/2), and two photons in a mode count twice.
    chance = pytest.approx(1.5 * 0.5e-7**2, rel=1e-9, abs=0)
    assert result["global_perf"] == chance
    assert simulator.logical_perf == chance


def test_polarised_photons():
    def made(backend, circuit):
        return simple(backend, circuit, pcvl.BasicState("|{P:H},{P:D}>"))

    circuit = pcvl.Circuit(2) // pcvl.WP(0.3, 0.4) // pcvl.BS(1.0) // pcvl.PBS()
    assert_exact(made(StrongBackend(), circuit).probs(0), made("SLOS", circuit).probs(0))
    with pytest.raises(RuntimeError, match="polarized"):
        made(SamplingBackend(), circuit).samples(1)
    with pytest.raises(ValueError, match="polarisation"):
        made(SamplingBackend(), pcvl.BS()).samples(1)


def test_a_sampling_simulator_used_directly_keeps_its_heralds():
    simulator = pcvl.NoisySamplingSimulator(SamplingBackend(seed=1))
    states = pcvl.SVDistribution(superposition((1, [1, 0]), (1, [0, 1])))
    with pytest.raises(RuntimeError, match="set_circuit"):
        simulator.samples(states, 5)
    simulator.set_circuit(pcvl.BS.H())
    simulator.set_selection(heralds={1: 0})
    assert plain(simulator.sample_count(svd=states, max_samples=5)["results"]) == {(1, 0): 5}
    assert len(simulator.samples(states, 0)["results"]) == 0
    assert len(simulator.samples(states, None, max_shots=7)["results"]) == 7
    with pytest.raises(ValueError, match="`max_samples`"):
        simulator.samples(states, -1)
    with pytest.raises(ValueError, match="`max_samples` or `max_shots`"):
        simulator.samples(states, None)
    with pytest.raises(ValueError, match="has 3 modes"):
        simulator.samples(pcvl.SVDistribution(pcvl.BasicState([1, 0, 0])), 5)
    simulator.set_detectors([pcvl.Detector.threshold()])
    with pytest.raises(ValueError, match="1 detectors"):
        simulator.samples(states, 5)
