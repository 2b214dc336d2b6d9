"""Means and standard errors over drawn phases, the same wherever the draws run."""

import functools
import math
import pickle
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from .._base import checks, limits
from .._base.chunks import checkpoint, run_chunks, spans
from .._base.errors import one_warning
from .._base.executors import dask_client
from .._base.options import current
from .._base.types import Array
from .._counting.distribution import Distribution
from .._densities.matrix import DensityMatrix
from .._fock.basis import Basis
from .._fock.listed import Listed
from .._fock.patterns import unique_rows
from .dephasing import NoisyGates

# The cost of `f` is not known, so even a few draws are cut into enough chunks to share out.
_FEWEST_CHUNKS, _MOST_DRAWS, _MOST_ENTRIES = 64, 64, 2**20
# To make the circuit of one draw takes as long as so many multiply-adds.
_NEW_CIRCUIT = 1e4
_PATTERNS_AT_ONCE = 2**16


class Average(NamedTuple):
    """A mean over drawn phases and its standard error, each of the kind that was averaged."""

    mean: Any
    stderr: Any


Average.__module__ = "obmps_plugin"


def _union(a: Basis | Listed, b: Basis | Listed) -> Basis | Listed:
    if isinstance(a, Listed) or isinstance(b, Listed):
        patterns = unique_rows(np.concatenate([a.patterns(), b.patterns()]))[0][::-1]
        return Listed(patterns[np.argsort(-patterns.sum(axis=1), kind="stable")])
    caps = tuple(map(max, a.caps, b.caps))
    return Basis(caps, min(a.lowest, b.lowest), max(a.highest, b.highest))


class _Tally(NamedTuple):
    """Some draws' mean, and the root of their sum of squared deviations.

    Raw sums of squares would cancel, and the squares of many photons' probabilities underflow.
    """

    draws: int
    mean: Array
    spread: Array
    basis: Basis | Listed | None

    @classmethod
    def of(cls, value: Any) -> "_Tally":
        if isinstance(value, Distribution):
            return cls(1, value.probabilities, np.zeros(len(value)), value._basis)
        if isinstance(value, DensityMatrix):
            return cls(1, value.matrix, np.zeros(value.matrix.shape), value._basis)
        try:
            array = checks.numbers_array(value, "f(circuit)")
        except TypeError:
            raise TypeError(
                "`f` must return a number, an array of numbers or a Distribution, "
                "or else a density matrix, "
                f"not {type(value).__name__}"
            ) from None
        return cls(1, array, np.zeros(array.shape), None)

    @property
    def kind(self) -> str:
        if self.basis is not None:
            name = "Distribution" if self.mean.ndim == 1 else "density matrix"
            return f"a {name} of {len(self.basis.caps)} modes"
        return f"an array of shape {self.mean.shape}" if self.mean.ndim else "a number"

    def on(self, basis: Basis | Listed) -> "_Tally":
        assert self.basis is not None
        if basis == self.basis:
            return self
        limits.require("The mean over the draws", memory=48 * basis.size**self.mean.ndim)
        pieces = (np.arange(*span) for span in spans(len(self.mean), _PATTERNS_AT_ONCE))
        found = [basis.places(self.basis.patterns_at(piece)) for piece in pieces]
        places = np.ix_(*[np.concatenate([np.zeros(0, int), *found])] * self.mean.ndim)
        shape = (int(basis.size),) * self.mean.ndim
        mean, spread = np.zeros(shape, self.mean.dtype), np.zeros(shape)
        mean[places], spread[places] = self.mean, self.spread
        return _Tally(self.draws, mean, spread, basis)

    def plus(self, other: "_Tally") -> "_Tally":
        if self.kind != other.kind:
            raise ValueError(
                f"`f` returned {self.kind} for one draw and {other.kind} for another. "
                "Where a shape follows the state, pass a fixed `cutoff_dim`."
            )
        a, b = self, other
        if a.basis is not None and b.basis is not None and a.basis != b.basis:
            # One draw may lose no photon where another does, and so list fewer patterns.
            union = _union(a.basis, b.basis)
            a, b = a.on(union), b.on(union)
        draws, step = a.draws + b.draws, b.mean - a.mean
        between = np.abs(step) * math.sqrt(a.draws * b.draws / draws)
        spread = np.hypot(np.hypot(a.spread, b.spread), between)
        return _Tally(draws, a.mean + step * (b.draws / draws), spread, a.basis)

    def result(self) -> Average:
        stderr = self.spread / math.sqrt(self.draws * (self.draws - 1))
        if isinstance(self.basis, Basis) and self.mean.ndim == 2:
            return Average(DensityMatrix(self.basis, self.mean), DensityMatrix(self.basis, stderr))
        if self.basis is not None:
            return Average(Distribution(self.basis, self.mean), Distribution(self.basis, stderr))
        if self.mean.ndim:
            return Average(self.mean, stderr)
        return Average(self.mean.item(), stderr.item())


def average(
    f: Callable[[Any], Any],
    build: Callable[[list[int], Array, Array | None], Any],
    noise: NoisyGates,
    draws: int,
    rng: np.random.Generator,
) -> Average:
    """Average ``f(build(noise.places, phases, matrix))`` over the draws of `noise`."""
    _require_portable(f)
    entries = noise.entries
    operations = draws * (noise.operations + _NEW_CIRCUIT)
    limits.require(f"{draws} draws of the phases", operations=operations)
    size = int(max(1, min(draws / _FEWEST_CHUNKS, _MOST_DRAWS, _MOST_ENTRIES / entries)))
    shared = f, build, noise, rng.integers(2**63, size=2).tolist(), size, draws
    tallies = run_chunks(_chunk, shared, range(0, draws, size), "Draws", memory=48 * size * entries)
    with one_warning("results of `f`"):
        total = functools.reduce(_Tally.plus, tallies)
    return total.result()


def _chunk(shared: tuple[Any, Any, NoisyGates, list[int], int, int], first: int) -> _Tally:
    f, build, noise, entropy, size, draws = shared
    rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(first,)))
    total = None
    for phases, matrix in zip(*noise.draw(min(size, draws - first), rng), strict=True):
        checkpoint()
        tally = _Tally.of(f(build(noise.places, phases, matrix)))
        total = tally if total is None else total.plus(tally)
    assert total is not None
    return total


def _require_portable(f: Callable[[Any], Any]) -> None:
    executor = current().executor
    if isinstance(executor, ProcessPoolExecutor):
        dumps: Callable[[Any], Any] = pickle.dumps
        remedy = (
            "Define it at the top level of a module, or use a Dask client, which takes lambdas."
        )
    elif dask_client(executor) is not None:
        dumps = sys.modules["cloudpickle"].dumps
        remedy = "It must not refer to open files, locks or the client."
    else:
        return
    try:
        dumps(f)
    except Exception as error:
        raise TypeError(f"`f` cannot be pickled for the executor's workers. {remedy}") from error
