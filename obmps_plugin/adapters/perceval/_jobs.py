"""What an asynchronous job of Perceval's takes with it to its own thread.

A thread does not inherit ``ob.options``, a plain copy of a seeded backend repeats its samples, and
Perceval's compiled generator starts from the same seed in every thread. So each job gets a backend
of its own, with the options and a new generator, made in the caller's thread at the launch.
"""

import copy
import inspect
import random
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import perceval as pcvl

from ..._base.options import current, using


class JobBackend:
    """The part of both backends that knows about jobs."""

    #: Puts the options of its launch in force, if a job owns this backend.
    _options: Callable[[], AbstractContextManager[None]] = nullcontext
    #: The generator of a seeded backend, or of a job.
    _rng: np.random.Generator | None = None
    #: The backend of Perceval's that this one stands in for. It runs what we cannot express.
    _replaced: pcvl.ABackend | None = None

    def _generator(self) -> np.random.Generator:
        # `pcvl.random_seed` seeds Python's generator, and may be called at any time.
        return self._rng or np.random.default_rng(random.getrandbits(128))


def for_one_job(computer: pcvl.SimulatedComputer) -> pcvl.SimulatedComputer:
    """A shallow copy of a computer, whose backend has the present options and a new generator."""
    twin, backend, settings = copy.copy(computer), copy.copy(computer._backend), current()
    # A deep copy leaves a function as it is, and so spares an executor, which cannot be copied.
    backend._options = lambda: using(settings)
    backend._rng = np.random.default_rng(backend._generator().integers(2**63, size=4))
    twin._backend = backend
    return twin


def detached(task: Callable[..., Any]) -> Callable[..., Any]:
    """A ``Sampler``'s task, moved to a copy of its processor if that holds one of our backends.

    Perceval runs all of a processor's jobs on one backend, where they would overwrite each other's
    circuit, input and mask.
    """
    sampler = getattr(task, "__self__", None)
    computer = getattr(getattr(sampler, "_processor", None), "_computer", None)
    if not isinstance(getattr(computer, "_backend", None), JobBackend):
        return task
    twin: pcvl.algorithm.Sampler = copy.copy(sampler)
    processor = twin._processor = copy.copy(twin._processor)
    processor.experiment = processor.experiment.copy()
    processor._computer = copy.deepcopy(for_one_job(computer))
    processor.backend = processor._computer._backend
    return getattr(twin, task.__name__)


def drawn_from_probs(
    original: Callable[..., dict[str, Any]],
    computer: pcvl.SimulatedComputer,
    *arguments: Any,
    **keywords: Any,
) -> dict[str, Any]:
    """A strong backend's ``samples`` or ``sample_count``, drawn with its job's generator."""
    given = inspect.signature(original).bind(computer, *arguments, **keywords).arguments
    limits = [given[name] for name in ("max_samples", "max_shots") if given.get(name) is not None]
    if (rng := computer._backend._rng) is None or not limits:
        return original(computer, *arguments, **keywords)
    command, shots, others = original.__name__, min(limits), given.pop("kwargs", {})
    del given["self"]
    result, counted = computer.probs(given.pop("experiment"), **given, **others), pcvl.BSCount()
    if not len(result["results"]):
        return result | {"results": pcvl.BSSamples() if command == "samples" else counted}
    states, weights = zip(*result["results"].items(), strict=True)
    chances = np.array(weights) / sum(weights)
    if command == "samples":
        places = rng.choice(len(states), shots, p=chances).tolist()
        return result | {"results": pcvl.BSSamples(states[place] for place in places)}
    counts = rng.multinomial(shots, chances)
    for place in np.flatnonzero(counts):
        counted.add(states[place], int(counts[place]))
    return result | {"results": counted}
