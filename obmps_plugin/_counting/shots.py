"""Exact samples of an imperfect experiment, at no more than the price of ideal ones.

A shot first draws which photons pass the input, and which of those interfere. These go through an
isometry with sink rows for inner loss and a row per internal state. Detectors then thin the counts.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._base import limits
from .._base.progress import Progress
from .._base.types import Array
from .._model.overlaps import factorised
from .._model.transfer import NEGLIGIBLE, Transfer
from .._sampling.batches import Batches
from .._sampling.choice import Together, choose
from .._sampling.clifford import Independent
from .._sampling.fock_input import orthonormalised
from .._sampling.isometry import Isometry, Sampler
from .generating import Model
from .solver import Solver

# Conditions are met through the distribution if it costs less than this, however rare they are.
_SMALL_DISTRIBUTION = {"operations": 3e8, "memory": 3e8}
# Otherwise shots are rejected. If none passes in this much work, within these many tries, give up.
_PATIENCE = 2e10
_FEWEST_TRIES, _MOST_TRIES = 500, 2_000_000
# An outcome that interference forbids comes out near 1e-32.
_NEVER = 1e-28
_SHOTS_AT_ONCE = 2**14


def _dilated(core: Array) -> tuple[Array, Array]:
    """An isometry, and the transmission before it, that together act as `core` on its rows."""
    live = np.flatnonzero(np.abs(core).max(axis=0, initial=0) > 1e-150)
    dead = np.setdiff1d(np.arange(core.shape[1]), live)
    kept = np.zeros(core.shape[1])
    if (scaled := orthonormalised(core[:, live])) is not None:
        seen, sinks = scaled[0], np.zeros((0, len(live)))
        kept[live] = scaled[1] ** 2
    else:
        overlaps = core[:, live].conj().T @ core[:, live]
        # The margin makes the rest of the loss positive definite, so that Cholesky's factor exists.
        # With the columns in order along the circuit, that factor keeps the light cone's zeros.
        kept[live] = largest = np.linalg.eigvalsh(overlaps)[-1] * (1 + 1e-12)
        order = np.argsort((core[:, live] != 0).argmax(axis=0), kind="stable")
        rest = (np.eye(len(live)) - overlaps / largest)[order][:, order]
        seen = core[:, live] / math.sqrt(largest)
        sinks = np.linalg.cholesky(rest).conj().T[:, np.argsort(order)]
    matrix = np.zeros((len(core) + len(sinks) + len(dead), core.shape[1]), complex)
    matrix[: len(core) + len(sinks), live] = np.vstack([seen, sinks])
    matrix[len(core) + len(sinks) + np.arange(len(dead)), dead] = 1
    return matrix, np.where(kept > 1 - NEGLIGIBLE, 1, kept)


class Source:
    """Draws the detectors' readings, given that at least `least` photons pass the input.

    No partly overlapping photons may share an input mode.
    """

    def __init__(self, transfer: Transfer, model: Model, least: int) -> None:
        self._least = least
        self._efficiency, self._threshold = transfer.efficiency, model.threshold
        matrix, kept = _dilated(transfer.core)
        targets = np.minimum(np.arange(len(matrix)), model.n_detectors)
        passing = kept * transfer.transmission
        sources = np.concatenate([np.zeros(0, np.int64), *(g.sources for g in model.groups)])
        self._counts = model.counts
        emitted = [group.presence for group in model.groups for _ in group.sources]
        self._passing, self._common = passing[sources] * emitted, np.zeros(len(sources))
        # For the costs: a condition puts more photons in a shot than pass on average.
        likely = np.minimum(
            self._passing * max(1, least / (self._counts @ self._passing + 1e-300)), 1
        )
        parts: list[tuple[Array, Sampler]] = []
        end = 0
        for group in model.groups:
            kinds = np.arange(end, end := end + len(group.counts))
            if len(kinds) == 1:
                continue
            # G = λ·I + (1 - λ)·G' is a mixture: a photon has a state of its own with chance λ.
            private, states = 0.0, np.ones((1, len(kinds)))
            if not group.is_identical:
                private = max(0.0, float(np.linalg.eigvalsh(group.gram)[0]))
                states = factorised(group.gram - private * np.eye(len(kinds)), scale=len(kinds))
            if (norms := np.linalg.norm(states, axis=0)).all():
                self._common[kinds] = 1 - private
                rows = (matrix[:, None, group.sources] * (states / norms)).reshape(-1, len(kinds))
                presence = likely[kinds] * (1 - private)
                isometry = Isometry(rows, targets.repeat(len(states)), group.counts, presence)
                parts.append((kinds, choose(isometry)))
        alone = likely * (1 - self._common)
        independent = Independent(Isometry(matrix[:, sources], targets, self._counts, alone))
        parts.append((np.arange(end, 2 * end), independent))
        self.sampler = Together(parts)
        self.width = model.n_detectors + 3 * model.n_photons
        self.sampler.operations += 50 * self.width
        if least and (self._passing < 1).any():
            self.sampler.memory += 8.0 * model.n_photons * least  # The table of `_survivors`.

    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        survivors = self._survivors(self._least, shots, rng)
        common = _thinned(survivors, self._common, rng)
        out = np.zeros((shots, len(self._efficiency) + 1), np.int64)
        self.sampler.draw(np.hstack([common, survivors - common]), rng, out)
        seen = _thinned(out[:, :-1], self._efficiency, rng)
        return np.minimum(seen, 1) if self._threshold else seen

    def _survivors(self, least: int, shots: int, rng: np.random.Generator) -> Array:
        if least == 0 or (self._passing == 1).all():
            return _thinned(np.tile(self._counts, (shots, 1)), self._passing, rng)
        kinds = np.repeat(np.arange(len(self._counts)), self._counts)
        with np.errstate(divide="ignore"):
            passes, fails = np.log(self._passing[kinds]), np.log1p(-self._passing[kinds])
        # enough[i, m] is the logarithm of the chance that m or more of the photons from i on pass.
        enough = np.zeros((len(kinds) + 1, least + 1))
        enough[-1, 1:] = -np.inf
        for i in reversed(range(len(kinds))):
            after = enough[i + 1]
            enough[i, 1:] = np.logaddexp(passes[i] + after[:-1], fails[i] + after[1:])
        out, need = np.zeros((shots, len(self._counts)), np.int64), np.full(shots, least)
        for i, kind in enumerate(kinds):
            fewer = (need - 1).clip(0)
            passed = rng.random(shots) < np.exp(passes[i] + enough[i + 1, fewer] - enough[i, need])
            out[:, kind] += passed
            need = np.where(passed, fewer, need)
        return out

    @property
    def most_survivors(self) -> int:
        return int(self._counts[self._passing > 0].sum())


def _thinned(counts: Array, chances: Array, rng: np.random.Generator) -> Array:
    return counts if (chances == 1).all() else rng.binomial(counts, chances)


def sample_batches(
    transfer: Transfer,
    solver: Solver,
    shots: int,
    rng: np.random.Generator,
    herald: dict[int, int],
    min_photons: int,
) -> Iterator[Array]:
    """`shots` accepted readings, batch by batch. What is too large is refused before the first."""
    model, least = solver.model, sum(herald.values()) + min_photons
    conditional = bool(herald) or min_photons > 0
    if shots == 0:
        return iter(())
    if conditional and not solver.basis(herald, min_photons).totals:
        raise _never(herald, min_photons, "never be met: too many or too few photons would arrive")
    through_distribution = any(group.is_mixed for group in model.groups)
    if through_distribution:
        limits.require(
            f"Sampling {model.n_photons} photons through their distribution",
            "No other sampler takes partly overlapping photons in one input mode. Give them "
            "overlaps of 0 or 1 in `gram`, or use `indistinguishability`.",
            **solver.costs(herald, min_photons),
        )
    elif conditional:
        costs = solver.costs(herald, min_photons)
        through_distribution = all(costs[key] <= top for key, top in _SMALL_DISTRIBUTION.items())
    if through_distribution:
        return _from_distribution(solver, shots, rng, herald, min_photons)
    source = Source(transfer, model, least)
    if least > source.most_survivors:
        raise _never(herald, min_photons, "never be met: too few photons pass the input")
    batches = Batches(source.draw, source.sampler, source.width, rng)
    job = f"Drawing {shots} samples of {model.n_photons} photons"
    batches.require(shots, job)
    if not conditional:
        return batches.run(0, shots)
    tries = min(max(_PATIENCE / source.sampler.operations, _FEWEST_TRIES), _MOST_TRIES)
    return _accepted(batches, shots, herald, min_photons, tries, job)


def _never(herald: dict[int, int], min_photons: int, reason: str) -> ValueError:
    named = [f"`herald`={herald}"] * bool(herald) + [f"`min_photons`={min_photons}"] * bool(
        min_photons
    )
    return ValueError(f"{' with '.join(named)} can {reason}")


def _from_distribution(
    solver: Solver, shots: int, rng: np.random.Generator, herald: dict[int, int], min_photons: int
) -> Iterator[Array]:
    distribution = solver.distribution(herald, min_photons)
    cumulative = np.cumsum(distribution.probabilities)
    if cumulative[-1] < _NEVER:
        raise _never(
            herald, min_photons, f"almost never be met: the chance is {cumulative[-1]:.1g}"
        )
    sizes = (min(_SHOTS_AT_ONCE, shots - done) for done in range(0, shots, _SHOTS_AT_ONCE))
    places = (
        np.searchsorted(cumulative, rng.random(size) * cumulative[-1], "right") for size in sizes
    )
    return (distribution._basis.patterns_at(batch).astype(np.int64) for batch in places)


def _accepted(
    batches: Batches,
    shots: int,
    herald: dict[int, int],
    min_photons: int,
    patience: float,
    job: str,
) -> Iterator[Array]:
    chunks = found = 0
    with Progress("Sampling", shots) as progress:
        while found < shots:
            tries = chunks * batches.size
            if not found and tries >= patience:
                reason = (
                    f"almost never be met: none of {tries} tries did. `distribution` takes both"
                )
                raise _never(herald, min_photons, reason + " conditions, however rare they are")
            expected = (shots - found) * tries / found if found else tries
            batches.require(expected, f"{job}, of which about {found} in {tries} are accepted,")
            more = int(min(max(expected / batches.size, 1), 4 * chunks + 1))
            for batch in batches.run(chunks, more * batches.size, label=""):
                met = (batch[:, list(herald)] == list(herald.values())).all(axis=1)
                rest = np.delete(batch[met], list(herald), axis=1)
                rest = rest[rest.sum(axis=1) >= min_photons][: shots - found]
                found += len(rest)
                progress.advance(len(rest))
                yield rest
                if found == shots:
                    return
            chunks += more
