"""The nine methods of Perceval's that we wrap, and why each is needed.

A backend never sees the noise, the input or the job, so it cannot do this from inside. Nor would
subclasses do: ``Processor``, ``Analyzer`` and tomography build Perceval's own computer around a
backend, and that builds Perceval's own simulators. A call with any other backend is passed on.

``SimulatedComputer.probs``
    Speed. Perceval sums over the noise input by input, which takes 300 times as long for six
    photons. We take the whole job, in `_probs`.
``SimulatedComputer._setup_sampling_simulator``
    Perceval hands a sampler only unitary circuits. Ours also takes loss channels and delay lines.
``NoisySamplingSimulator.samples``
    Speed and right results. Perceval's takes ten times as long for ten noisy photons. It keeps
    only the first term of a superposition, leaves out the rarer states of a mixture, can ignore
    the photon filter, and fails on a progress callback that returns a bool. We draw in `_shots`.
``Simulator.probs_svd`` and ``Simulator.evolve_svd``
    Right results. Both take a mixture's weights for probabilities, and leave their heralds' mask on
    the backend, where it cuts the next result. The first also mishandles superpositions, in the
    two ways that `_superposed` mends.
``SimulatedComputer._execute_command_async`` and ``LocalJob.execute_async``
    Right results. Only here does an asynchronous job, of a computer or of a ``Sampler``, still run
    in its caller's thread. Without `_jobs`, jobs repeat each other's samples or share a generator,
    and lose ``ob.options``.
``SimulatedComputer.samples`` and ``SimulatedComputer.sample_count``
    Right results. In such a job they must draw with its generator, also when a subclass calls them.
"""

import contextlib
import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import perceval as pcvl

from ..._base import checks
from ..._base.errors import warn
from . import _probs as probs
from . import _shots as shots
from . import _superposed as superposed
from ._inputs import normalised
from ._jobs import JobBackend, detached, drawn_from_probs, for_one_job
from ._optics import InexpressibleError
from ._results import Callback
from ._translation import Translation

Method = Callable[..., Any]


def install(strong: type, sampling: type) -> None:
    """Put the hooks in place, and list the backends by name, as a stored computer needs."""
    for backend in strong, sampling:
        pcvl.BACKEND_LIST[backend().name] = backend
    _wrap(pcvl.SimulatedComputer, "probs", _probs, only=strong)
    _wrap(pcvl.SimulatedComputer, "_setup_sampling_simulator", _sampler, only=sampling)
    _wrap(pcvl.NoisySamplingSimulator, "samples", _samples, only=sampling)
    _wrap(pcvl.Simulator, "probs_svd", _probs_svd, only=strong)
    _wrap(pcvl.Simulator, "evolve_svd", _on_a_copy, only=strong)
    _wrap(pcvl.SimulatedComputer, "_execute_command_async", _launch_computer, only=JobBackend)
    for name in "samples", "sample_count":
        _wrap(pcvl.SimulatedComputer, name, drawn_from_probs, only=strong)
    if hasattr(pcvl.runtime, "LocalJob"):  # Perceval plans to remove it, along with `Processor`.
        _wrap(pcvl.runtime.LocalJob, "execute_async", _launch_sampler)
    _expected(pcvl.Simulator, "_probs_svd_generic")


def _expected(owner: type, name: str) -> Method | None:
    """One of Perceval's methods, or None and a warning."""
    if not hasattr(owner, name):
        warn(
            f"Perceval {pcvl.__version__} has no `{owner.__name__}.{name}`, whose faults the OBMPS "
            "backends work around. Check their results against SLOS, or install Perceval 1.3.",
            RuntimeWarning,
        )
    return getattr(owner, name, None)


def _wrap(owner: type, name: str, hook: Method, only: type | None = None) -> None:
    """Send a method's calls to ``hook(original, self, ...)``, if its backend is of type `only`."""
    if (original := _expected(owner, name)) is None:
        return
    served = only or JobBackend
    if getattr(original, "_obmps_backend", None) is served:
        return  # After a reload, a second hook would draw a second generator for each job.

    @functools.wraps(original)
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        if only is None or isinstance(self._backend, only):
            return hook(original, self, *args, **kwargs)
        return original(self, *args, **kwargs)

    vars(method)["_obmps_backend"] = served
    setattr(owner, name, method)


def _for_perceval(
    computer: pcvl.SimulatedComputer, experiment: pcvl.Experiment
) -> tuple[pcvl.SimulatedComputer, pcvl.Experiment]:
    """For a job that we cannot express: with the replaced backend, and a normalised input."""
    computer, experiment = copy.copy(computer), copy.copy(experiment)
    computer._backend = computer._backend._replaced or computer._backend
    experiment._input_state = normalised(experiment.input_state)
    return computer, experiment


def _splits_performance(computer: pcvl.SimulatedComputer) -> bool:
    return bool(computer._parameters.get("compute_physical_logical_perf", False))


def _probs(
    original: Method,
    computer: pcvl.SimulatedComputer,
    experiment: pcvl.Experiment,
    progress_callback: Callback = None,
    precision: float | None = None,
    max_samples: int | None = None,
    max_shots: int | None = None,
    compilation_seed: int | None = None,
    **kwargs: Any,
) -> dict[str, Any]:
    wanted = computer._parse_precision(precision, max_shots, max_samples)
    wanted = probs.DEFAULT_PRECISION if wanted is None else checks.real(wanted, "precision", 0)
    with computer._backend._options(), contextlib.suppress(InexpressibleError):
        job = Translation(experiment, computer.noise, compilation_seed)
        return probs.run(job, wanted, _splits_performance(computer), progress_callback)
    rest = progress_callback, precision, max_samples, max_shots, compilation_seed
    return original(*_for_perceval(computer, experiment), *rest, **kwargs)


def _sampler(
    original: Method,
    computer: pcvl.SimulatedComputer,
    experiment: pcvl.Experiment,
    compilation_seed: int | None,
) -> tuple[Any, shots.Input]:
    """A simulator that holds our matrix, which may be lossy, in place of a circuit."""
    try:
        job = Translation(experiment, computer.noise, compilation_seed)
    except InexpressibleError:
        return original(*_for_perceval(computer, experiment), compilation_seed)
    simulator = pcvl.NoisySamplingSimulator(computer._backend)
    simulator.set_selection(job.conditions.min_photons, job.postselect, job.conditions.herald)
    simulator.keep_heralds(False)
    simulator.compute_physical_logical_perf(_splits_performance(computer))
    simulator.set_detectors(job.detectors)
    simulator._obmps_matrix = job.matrix
    is_mixture = isinstance(job.state, pcvl.SVDistribution)
    return simulator, job.state if is_mixture else (job.source, job.state)


def _samples(
    original: Method,
    simulator: pcvl.NoisySamplingSimulator,
    svd: shots.Input,
    max_samples: int,
    max_shots: int | None = None,
    progress_callback: Callback = None,
) -> dict[str, Any]:
    backend = simulator._backend
    if (matrix := getattr(simulator, "_obmps_matrix", backend._umat)) is None:
        raise RuntimeError("Call `set_circuit` first")
    with backend._options():
        rng, matrix = backend._generator(), np.ascontiguousarray(matrix, complex)
        return shots.run(simulator, matrix, svd, max_samples, max_shots, progress_callback, rng)


def _probs_svd(
    original: Method, simulator: pcvl.Simulator, input_dist: shots.Input, *args: Any, **kwargs: Any
) -> dict[str, Any]:
    if isinstance(input_dist, pcvl.SVDistribution):
        input_dist = superposed.with_common_tag(input_dist)
    return _on_a_copy(original, simulator, input_dist, *args, **kwargs)


def _on_a_copy(
    original: Method, simulator: pcvl.Simulator, svd: Any, *args: Any, **kwargs: Any
) -> Any:
    """The copy has our sum over superpositions. What it computes under a mask goes with it."""
    twin = copy.copy(simulator)
    twin._probs_svd_generic = functools.partial(superposed.distribution, twin)
    if twin._heralds:
        twin._invalidate_cache()
    try:
        return original(twin, normalised(svd), *args, **kwargs)
    finally:
        simulator._logical_perf = twin._logical_perf
        if twin._can_use_mask:
            twin._backend.clear_mask()


def _launch_computer(original: Method, computer: Any, *args: Any, **kwargs: Any) -> Any:
    return original(for_one_job(computer), *args, **kwargs)


def _launch_sampler(original: Method, job: Any, *args: Any, **kwargs: Any) -> Any:
    if job._status.waiting:
        job._fn = detached(job._fn)
    return original(job, *args, **kwargs)
