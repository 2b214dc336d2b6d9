"""What an asynchronous job of Perceval's takes with it to its own thread.

A thread does not inherit ``ob.options``, a plain copy of a seeded backend repeats its samples, and
Perceval's compiled generator starts from the same seed in every thread. So each job gets a backend
of its own, with the options and a new generator, made in the caller's thread at the launch.
"""

import copy
import random
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, Self

import numpy as np
import perceval as pcvl

from ..._base.options import Settings, current, using

_launching = ContextVar("obmps_plugin.launching", default=False)


@contextmanager
def launching() -> Iterator[None]:
    """Within this block, a deep copy of a backend is one for a new job."""
    token = _launching.set(True)
    try:
        yield
    finally:
        _launching.reset(token)


class JobBackend:
    """The part of both backends that knows about jobs."""

    #: The options at the launch of the job that owns this backend, if one does.
    _launch_options: Settings | None = None
    #: The generator of a seeded backend, or of a job.
    _rng: np.random.Generator | None = None
    #: The backend of Perceval's that this one stands in for. It runs what we cannot express.
    _replaced: pcvl.ABackend | None = None

    def _options(self) -> AbstractContextManager[None]:
        return using(self._launch_options or current())

    def _generator(self) -> np.random.Generator:
        # `pcvl.random_seed` seeds Python's generator, and may be called at any time.
        return self._rng or np.random.default_rng(random.getrandbits(128))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = copy.copy(self)
        memo[id(self._launch_options)] = self._launch_options  # An executor cannot be copied.
        twin.__dict__ = copy.deepcopy(twin.__dict__, memo)
        if _launching.get():
            twin._launch_options = self._launch_options or current()
            twin._rng = np.random.default_rng(self._generator().integers(2**63, size=4))
        return twin


def drawn_counts(
    distribution: pcvl.BSDistribution, shots: int, rng: np.random.Generator
) -> pcvl.BSCount:
    """How often each state of a distribution comes up in `shots` draws."""
    counted = pcvl.BSCount()
    if len(distribution):
        states, chances = zip(*distribution.items(), strict=True)
        counts = rng.multinomial(shots, np.array(chances) / sum(chances))
        for place in np.flatnonzero(counts):
            counted.add(states[place], int(counts[place]))
    return counted


def drawn_samples(
    distribution: pcvl.BSDistribution, shots: int, rng: np.random.Generator
) -> pcvl.BSSamples:
    """`shots` draws from a distribution."""
    if not len(distribution):
        return pcvl.BSSamples()
    states, chances = zip(*distribution.items(), strict=True)
    places = rng.choice(len(states), shots, p=np.array(chances) / sum(chances))
    return pcvl.BSSamples(states[place] for place in places.tolist())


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
    with launching():
        processor._computer = copy.deepcopy(computer)
    processor.backend = processor._computer._backend
    return getattr(twin, task.__name__)
