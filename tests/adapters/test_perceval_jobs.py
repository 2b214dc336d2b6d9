"""Perceval's jobs around our backends: seeds, options, callbacks, sharing and storage."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import perceval as pcvl
import pytest
from perceval.serialization import InputArchive, OutputArchive, Serialization

import obmps_plugin as ob
from obmps_plugin.adapters.perceval import SamplingBackend, StrongBackend, _hooks
from tests.adapters.test_perceval_inputs import (
    SHOTS,
    assert_drawn_from,
    assert_exact,
    chip,
    execution,
    experiment,
    finished,
    plain,
    processor,
    rows,
    simple,
    slos,
    superposition,
)
from tests.support import expand, haar


def computer_job(backend, setup, command):
    return execution(backend, setup, command)


def sampler_job(backend, setup, command):
    return getattr(pcvl.algorithm.Sampler(processor(backend, setup)), command)


JOBS = pytest.mark.parametrize("job", [computer_job, sampler_job])


@JOBS
@pytest.mark.parametrize("seeded", ["backend", "perceval"])
@pytest.mark.parametrize(
    ("kind", "condition"), [("Fock", "ideal"), ("Fock", "noisy"), ("superposed", "heralded")]
)
def test_jobs_differ_and_the_program_repeats(job, seeded, kind, condition):
    def program(seed, other_seed):
        pcvl.random_seed(seed if seeded == "perceval" else other_seed)
        backend = SamplingBackend(seed=seed if seeded == "backend" else None)
        jobs = [job(backend, experiment(kind, condition), "samples") for _ in range(4)]
        for launched in jobs[:3]:
            launched.execute_async(max_samples=200)
        results = [jobs[3](max_samples=200), *map(finished, jobs[:3])]
        return [tuple(map(tuple, result["results"])) for result in results]

    first = program(1, 10)
    assert program(1, 11) == first
    assert len({*first, *program(2, 10)}) == 8


@JOBS
@pytest.mark.parametrize("command", ["samples", "sample_count"])
def test_jobs_that_draw_from_the_strong_backend_differ_and_repeat(job, command):
    def program(seed):
        pcvl.random_seed(seed)
        backend, setup = StrongBackend(), experiment("superposed", "heralded")
        jobs = [job(backend, setup, command).execute_async(max_samples=SHOTS) for _ in range(2)]
        results = [finished(launched) for launched in jobs]
        for result in results:
            assert_drawn_from(result, slos("superposed", "heralded"))
        return [tuple(map(tuple, sorted(rows(result["results"])))) for result in results]

    first = program(1)
    assert program(1) == first
    assert len({*first, *program(2)}) == 4


@pytest.mark.parametrize("command", ["samples", "sample_count"])
@pytest.mark.parametrize(("fewest", "count"), [(0, 20), (4, 0)])
def test_a_strong_job_draws_no_more_than_it_may(command, fewest, count):
    setup = simple("SLOS", chip(3), pcvl.BasicState([2, 1, 0]), fewest).experiment
    job = computer_job(StrongBackend(), setup, command).execute_async(max_samples=50, max_shots=20)
    assert len(rows(finished(job)["results"])) == count


def test_an_asynchronous_job_runs_the_command_of_a_subclass():
    class Marking(pcvl.SimulatedComputer):
        def samples(self, experiment, max_samples: int, **arguments) -> dict:
            return super().samples(experiment, max_samples, **arguments) | {"marked": True}

    factory = pcvl.ExecutionFactory(Marking(StrongBackend()), experiment("Fock", "ideal"))
    first, second = (finished(factory.samples.execute_async(max_samples=50)) for _ in range(2))
    assert first["marked"]
    assert rows(first["results"]) != rows(second["results"])


def test_the_iterations_of_one_job_differ():
    factory = pcvl.ExecutionFactory(
        pcvl.SimulatedComputer(SamplingBackend(seed=1)), experiment("Fock", "ideal")
    )
    factory.add_iteration_list([{"min_detected_photons": 3}] * 2)
    first, second = finished(factory.samples.execute_async(max_samples=50))["results_list"]
    assert len(first["results"]) == 50
    assert rows(first["results"]) != rows(second["results"])


def test_a_copy_outside_a_job_is_a_plain_copy():
    backend = SamplingBackend(seed=1)
    with ob.options(max_operations=1):
        twin = copy.deepcopy(backend)
    ours, its = (processor(b, experiment("Fock", "noisy")).samples(50) for b in (backend, twin))
    assert rows(ours["results"]) == rows(its["results"])


# A computer's job raises its error again in its own thread.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@JOBS
@pytest.mark.parametrize("kind", ["Fock", "superposed", "tagged"])
@pytest.mark.parametrize("backend", [StrongBackend, SamplingBackend])
def test_the_options_at_launch_apply_to_that_job_alone(job, backend, kind):
    shared = backend()
    limited, free = (job(shared, experiment(kind, "ideal"), "samples") for _ in range(2))
    before = set(threading.enumerate())
    with ob.options(max_operations=1):
        limited.execute_async(max_samples=100)
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
    assert limited.is_failed
    assert "`max_operations` is 1" in limited.status.stop_message
    assert len(finished(free.execute_async(max_samples=100))["results"]) == 100


@JOBS
def test_a_job_is_launched_with_an_executor_in_force(job):
    with ThreadPoolExecutor(1) as pool, ob.options(executor=pool):
        launched = job(SamplingBackend(seed=1), experiment("Fock", "noisy"), "samples")
        result = finished(launched.execute_async(max_samples=SHOTS))
    assert_drawn_from(result, slos("Fock", "noisy"))


@pytest.mark.parametrize("backend", [StrongBackend, lambda: SamplingBackend(seed=1)])
def test_jobs_that_share_a_backend_do_not_disturb_each_other(backend):
    shared, paused, resume = backend(), threading.Event(), threading.Event()
    strong = isinstance(shared, StrongBackend)

    def pause(progress, phase):
        paused.set()
        resume.wait(60)

    made = processor(shared, experiment("Fock", "noisy" if strong else "ideal"))
    sampler = pcvl.algorithm.Sampler(made, max_shots_per_call=10**18)
    job = sampler.probs if strong else sampler.samples
    job.set_progress_callback(pause)
    job.execute_async(*([] if strong else [SHOTS]))
    assert paused.wait(60)
    simple(shared, chip(4, 9), pcvl.BasicState([0, 1, 0, 0])).samples(1)
    resume.set()
    if strong:
        assert_exact(finished(job), slos("Fock", "noisy"))
    else:
        assert_drawn_from(finished(job), slos("Fock", "ideal"))


CASES = pytest.mark.parametrize(
    ("kind", "condition"),
    [("Fock", "ideal"), ("Fock", "noisy"), ("Fock", "heralded"), ("superposed", "ideal")],
)


@CASES
@pytest.mark.parametrize("answer", [None, False, {"cancel_requested": False}], ids=str)
def test_a_callback_that_lets_the_job_go_on(kind, condition, answer):
    seen = []

    def callback(progress, phase):
        seen.append(progress)
        return answer

    made = processor(SamplingBackend(seed=1), experiment(kind, condition))
    result = made.samples(SHOTS, progress_callback=callback)
    assert_drawn_from(result, slos(kind, condition))
    assert 0 <= seen[0] < seen[-1] <= 1
    assert seen == sorted(seen)
    made = processor(SamplingBackend(seed=1), experiment(kind, condition))
    assert rows(made.samples(SHOTS)["results"]) == rows(result["results"])


@CASES
@pytest.mark.parametrize("answer", [True, {"cancel_requested": True}], ids=str)
def test_a_callback_that_cancels_keeps_the_samples_so_far(kind, condition, answer):
    made = processor(SamplingBackend(seed=1), experiment(kind, condition))
    result = made.samples(10**5, progress_callback=lambda progress, _: progress > 0 and answer)
    assert 0 < len(result["results"]) <= 1000


@pytest.mark.parametrize("kind", ["Fock", "superposed"])
def test_a_callback_with_the_strong_backend(kind):
    made = processor(StrongBackend(), experiment(kind, "noisy"))
    with pytest.raises(RuntimeError, match="Cancel requested"):
        made.probs(0, lambda *_: True)
    assert_exact(made.probs(0, lambda *_: False), slos(kind, "noisy"))


@pytest.mark.parametrize("ending", ["probs", "cancelled", "evolve_svd"])
def test_heralds_leave_no_mask_on_the_backend(ending):
    backend, state = StrongBackend(), pcvl.BasicState([2, 0, 0, 1])
    made = processor(backend, experiment("superposed", "heralded"))
    if ending == "probs":
        made.probs()
    elif ending == "cancelled":
        with pytest.raises(RuntimeError, match="Cancel requested"):
            made.probs(0, lambda *_: True)
    else:
        pcvl.SimulatorFactory.build(made.experiment, backend).evolve_svd(state)
    right = {t: abs(value) ** 2 for t, value in expand(haar(4, 5), list(state)).items()}
    assert plain(pcvl.SimulatorFactory.build(chip(4, 5), backend).probs(state)) == pytest.approx(
        right
    )


@pytest.mark.parametrize("backend", [StrongBackend, SamplingBackend])
def test_a_stored_computer_loads(backend):
    computer = pcvl.SimulatedComputer(backend())
    computer.noise = experiment("Fock", "noisy").noise
    archive = OutputArchive()
    Serialization.serialize(computer, archive)
    loaded = Serialization.deserialize(InputArchive.from_text(archive.to_text()))
    assert type(loaded._backend) is backend
    setup = experiment("Fock", "noisy")
    setup.noise = None
    pcvl.random_seed(1)
    if backend is StrongBackend:
        assert_exact(loaded.probs(setup, precision=0), slos("Fock", "noisy"))
    else:
        assert_drawn_from(loaded.samples(setup, SHOTS), slos("Fock", "noisy"))


@pytest.mark.parametrize("backend", [StrongBackend, lambda: SamplingBackend(seed=1)])
def test_an_analyzer_reads_the_table_of_a_cnot(backend):
    made = pcvl.Processor(backend(), pcvl.catalog["postprocessed cnot"].build_experiment())
    made.min_detected_photons_filter(2)
    states = [pcvl.BasicState([1 - c, c, 1 - t, t]) for c in (0, 1) for t in (0, 1)]
    table = pcvl.algorithm.Analyzer(made, states).compute(normalize=True)["results"]
    assert table.real.round(9).tolist() == [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]]


def test_percevals_own_backends_run_its_own_code():
    simulator = pcvl.NoisySamplingSimulator(pcvl.Clifford2017Backend())
    simulator.set_circuit(pcvl.BS.H())
    simulator.set_selection(heralds={1: 0})
    with pytest.raises(ValueError, match="does not support superposed states"):
        simulator.samples(pcvl.SVDistribution(superposition((1, [1, 0]), (1, [0, 1]))), 5)
    made = processor("Naive", experiment("superposed", "heralded"))
    assert_exact(made.probs(precision=0), slos("superposed", "heralded"))
    assert made.backend._masks_str == ["   1"]
    names = [name for name, *_ in pcvl.SimulatedComputer("SLOS").get_command("samples").signature]
    assert names[:2] == ["max_samples", "max_shots"]
    sampler = pcvl.algorithm.Sampler(made)
    job = sampler.probs.execute_async()
    finished(job)
    assert job._fn.__self__ is sampler


def test_a_method_that_perceval_lacks_is_named():
    with pytest.warns(RuntimeWarning, match="has no `Simulator.renamed`"):
        _hooks._wrap(pcvl.Simulator, "renamed", print)
    assert not hasattr(pcvl.Simulator, "renamed")


@JOBS
def test_a_reload_keeps_the_samples_of_a_seed(job):
    def samples():
        launched = job(SamplingBackend(seed=1), experiment("superposed", "heralded"), "samples")
        launched.execute_async(max_samples=50)
        return list(finished(launched)["results"])

    before = samples()
    # What a reload of the adapter runs. It would also replace the classes that other tests hold.
    _hooks.install(StrongBackend, SamplingBackend)
    assert samples() == before
