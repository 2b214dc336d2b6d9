"""The places where we take a job over from Perceval, for our two backends only.

A backend never sees the noise, the input or the job, so it cannot do this from inside. Each
hook wraps one of Perceval's methods, and passes any other backend's call on untouched.

================================  ==========================================================
``SimulatedComputer``             whole jobs go to `_probs` and `_shots`, with our generator
``NoisySamplingSimulator``        ``samples`` draws its shots in `_shots`
``Simulator``                     superpositions go to `_superposed`; no mask stays
``LocalComputer``, ``LocalJob``   an asynchronous job gets its own backend: `_jobs`
================================  ==========================================================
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
from ._jobs import JobBackend, detached, drawn_counts, drawn_samples, launching
from ._optics import InexpressibleError
from ._translation import Translation

Method = Callable[..., Any]


def install(strong: type, sampling: type) -> None:
    """Put the hooks in place, and list the backends by name, as a stored computer needs."""
    for backend in strong, sampling:
        pcvl.BACKEND_LIST[backend().name] = backend
    _wrap(pcvl.NoisySamplingSimulator, "samples", _samples, only=sampling)
    _wrap(pcvl.Simulator, "probs_svd", _probs_svd, only=strong)
    _wrap(pcvl.Simulator, "_probs_svd_generic", _superposed, only=strong)
    _wrap(pcvl.Simulator, "evolve_svd", _evolve_svd, only=strong)
    _wrap(pcvl.SimulatedComputer, "probs", _probs, only=strong)
    _wrap(pcvl.SimulatedComputer, "_setup_sampling_simulator", _sampler, only=sampling)
    for name, draw in ("samples", drawn_samples), ("sample_count", drawn_counts):
        _wrap(pcvl.SimulatedComputer, name, functools.partial(_drawn, draw), only=strong)
    _wrap(pcvl.runtime.LocalComputer, "_execute_command_async", _launch_computer)
    if hasattr(pcvl.runtime, "LocalJob"):  # Perceval plans to remove it, along with `Processor`.
        _wrap(pcvl.runtime.LocalJob, "execute_async", _launch_sampler)


def _wrap(owner: type, name: str, hook: Method, only: type | None = None) -> None:
    """Send a method's calls to ``hook(original, self, ...)``, if its backend is of type `only`."""
    original = getattr(owner, name, None)
    if original is None:
        warn(
            f"Perceval {pcvl.__version__} has no `{owner.__name__}.{name}`, whose faults the OBMPS "
            "backends work around. Check their results against SLOS, or install Perceval 1.3.",
            RuntimeWarning,
        )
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


def _with_replaced_backend(computer: pcvl.SimulatedComputer) -> pcvl.SimulatedComputer:
    twin = copy.copy(computer)
    twin._backend = computer._backend._replaced or computer._backend
    return twin


def _with_normalised_input(experiment: pcvl.Experiment) -> pcvl.Experiment:
    twin = copy.copy(experiment)
    twin._input_state = normalised(experiment.input_state)
    return twin


def _splits_performance(computer: pcvl.SimulatedComputer) -> bool:
    return bool(computer._parameters.get("compute_physical_logical_perf", False))


def _probs(
    original: Method,
    computer: pcvl.SimulatedComputer,
    experiment: pcvl.Experiment,
    progress_callback: shots.Callback = None,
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
    experiment = _with_normalised_input(experiment)
    return original(_with_replaced_backend(computer), experiment, *rest, **kwargs)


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
        experiment = _with_normalised_input(experiment)
        return original(_with_replaced_backend(computer), experiment, compilation_seed)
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
    progress_callback: shots.Callback = None,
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
    return _unmasked(original, simulator, normalised(input_dist), *args, **kwargs)


def _evolve_svd(
    original: Method, simulator: pcvl.Simulator, svd: Any, *args: Any, **kwargs: Any
) -> dict[str, Any]:
    return _unmasked(original, simulator, normalised(svd), *args, **kwargs)


def _superposed(_: Method, simulator: pcvl.Simulator, *args: Any, **kwargs: Any) -> Any:
    with simulator._backend._options():
        return superposed.distribution(simulator, *args, **kwargs)


def _unmasked(original: Method, simulator: pcvl.Simulator, *args: Any, **kwargs: Any) -> Any:
    """Perceval leaves its heralds' mask on the backend, where it would cut the next result."""
    try:
        return original(simulator, *args, **kwargs)
    finally:
        if simulator._can_use_mask:
            simulator._backend.clear_mask()
            simulator._invalidate_cache()
        simulator._can_use_mask, simulator._no_mask_heralded_modes = False, []


def _drawn(
    draw: Method,
    original: Method,
    computer: pcvl.SimulatedComputer,
    experiment: pcvl.Experiment,
    max_samples: int,
    max_shots: int | None = None,
    progress_callback: shots.Callback = None,
    compilation_seed: int | None = None,
    **kwargs: Any,
) -> dict[str, Any]:
    rng, given = computer._backend._rng, [n for n in (max_samples, max_shots) if n is not None]
    kwargs |= {
        "max_samples": max_samples,
        "max_shots": max_shots,
        "progress_callback": progress_callback,
        "compilation_seed": compilation_seed,
    }
    if rng is None or not given:
        return original(computer, experiment, **kwargs)
    result = computer.probs(experiment, **kwargs)
    return {**result, "results": draw(result["results"], min(given), rng)}


def _launch_computer(original: Method, computer: Any, *args: Any, **kwargs: Any) -> Any:
    with launching():
        return original(computer, *args, **kwargs)


def _launch_sampler(original: Method, job: Any, *args: Any, **kwargs: Any) -> Any:
    if job._status.waiting:
        job._fn = detached(job._fn)
    return original(job, *args, **kwargs)
