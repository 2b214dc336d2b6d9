"""The job of drawing samples, with or without conditions on them."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._base import limits, speeds
from .._base.accuracy import NEVER
from .._base.jobs import Job, known
from .._base.progress import Progress
from .._base.routes import Cost, Route, exact
from .._base.types import Array
from .._fock.basis import Basis
from .._sampling.batches import Batches, entropy_of
from .probabilities import Probabilities
from .shots import ShotDrawer

# Conditions are met through the distribution if it costs less than this, however rare they are.
_SMALL_OPERATIONS, _SMALL_BYTES = 3e8, 3e8
# Otherwise shots are rejected. We give up if none passes in some seconds' worth of tries, which is
# kept between these numbers.
_FEWEST_TRIES, _MOST_TRIES = 500, 2_000_000
_SHOTS_AT_ONCE = 2**14


@dataclasses.dataclass(frozen=True)
class Conditions:
    """Readings of some modes, and the least total of the others."""

    herald: dict[int, int]
    min_photons: int = 0

    def __bool__(self) -> bool:
        return bool(self.herald) or self.min_photons > 0

    @property
    def least_total(self) -> int:
        return sum(self.herald.values()) + self.min_photons

    def accepted(self, patterns: Array) -> Array:
        """The `patterns` that meet them, without the heralded modes."""
        met = (patterns[:, list(self.herald)] == list(self.herald.values())).all(axis=1)
        rest = np.delete(patterns[met], list(self.herald), axis=1)
        return rest[rest.sum(axis=1) >= self.min_photons]

    def unmet(self, reason: str) -> ValueError:
        named = [f"`herald`={self.herald}"] * bool(self.herald)
        named += [f"`min_photons`={self.min_photons}"] * bool(self.min_photons)
        return ValueError(f"{' with '.join(named)} can {reason}")


def samples(
    probabilities: Probabilities,
    shots: int,
    rng: np.random.Generator,
    conditions: Conditions,
    kept_bytes: float = 0,
) -> Job[Iterator[Array]]:
    """`shots` accepted readings, batch by batch, for a caller who keeps `kept_bytes` of them."""
    gamma = probabilities.gamma
    if shots == 0:
        return known(iter(()))
    basis = gamma.basis(conditions.herald, conditions.min_photons)
    if conditions and not basis.totals:
        raise conditions.unmet("never be met: too many or too few photons would arrive")
    what = f"drawing {shots} samples of {gamma.model.n_sent} photons"
    needs_distribution = gamma.shares_a_mode

    def routes() -> Iterator[Route[Iterator[Array]]]:
        if needs_distribution or (conditions and gamma.model.transfer.long_wiring is None):
            tabled = _from_distribution(probabilities, basis, shots, rng, conditions)
            operations, memory = tabled.cost.operations, tabled.cost.memory
            if needs_distribution or (operations <= _SMALL_OPERATIONS and memory <= _SMALL_BYTES):
                yield tabled
        if not needs_distribution:
            drawer = ShotDrawer(gamma, conditions.least_total)
            yield _shot_by_shot(drawer, shots, rng, conditions, what)

    def with_result(route: Route[Iterator[Array]]) -> Route[Iterator[Array]]:
        route.cost = route.cost.beside(memory=kept_bytes)
        route.worst = route.worst and route.worst.beside(memory=kept_bytes)
        return route

    def remedy() -> str:
        if shots > 1 and samples(probabilities, 1, rng, conditions).cost.fits():
            return "Draw fewer at a time."
        if needs_distribution:
            return (
                "Only the whole distribution can sample partly overlapping photons in one input "
                "mode. Give them overlaps of 0 or 1 in `gram`, or use `indistinguishability`."
            )
        return "Fewer photons, more loss or a shallower circuit cost less."

    return Job(what, map(with_result, routes()), remedy, is_fixed=True)


def _from_distribution(
    probabilities: Probabilities,
    basis: Basis,
    shots: int,
    rng: np.random.Generator,
    conditions: Conditions,
) -> Route[Iterator[Array]]:
    route = next(probabilities.distribution_routes(conditions.herald, basis))

    def draw() -> Iterator[Array]:
        # A value that is no more than rounding is drawn too rarely for its error to show.
        result = route.run()
        assert result is not None
        cumulative = np.cumsum(result.value)
        if cumulative[-1] < NEVER:
            raise conditions.unmet(f"almost never be met: the chance is {cumulative[-1]:.1g}")
        sizes = (min(_SHOTS_AT_ONCE, shots - done) for done in range(0, shots, _SHOTS_AT_ONCE))
        places = (
            np.searchsorted(cumulative, rng.random(n) * cumulative[-1], "right") for n in sizes
        )
        return (basis.patterns_at(batch).astype(np.int64) for batch in places)

    entries = len(basis.caps) + 4
    cost = route.cost.beside(
        seconds=shots * entries * speeds.SORTED_ENTRY,
        memory=10 * entries * min(shots, _SHOTS_AT_ONCE),
    )
    return exact("distribution", cost, draw)


def _shot_by_shot(
    drawer: ShotDrawer, shots: int, rng: np.random.Generator, conditions: Conditions, what: str
) -> Route[Iterator[Array]]:
    batches = drawer.batches
    if conditions.least_total > drawer.most_survivors:
        raise conditions.unmet("never be met: too few photons pass the input")
    if not conditions:
        return exact(drawer.name, batches.cost(shots), lambda: batches.run(entropy_of(rng), shots))
    seconds = drawer.rates.operations_per_shot * speeds.SAMPLER
    patience = min(max(speeds.PATIENCE / seconds, _FEWEST_TRIES), _MOST_TRIES)

    def draw() -> Iterator[Array]:
        return _by_rejection(batches, entropy_of(rng), shots, conditions, patience, what)

    # Tries are drawn in whole chunks. Rarer conditions than one in `patience` are given up.
    chunk = Cost(0, 0, batches.cost(batches.size).memory)
    route = exact(drawer.name, batches.cost(shots).then(chunk), draw)
    route.worst = batches.cost(shots * patience).then(chunk)
    return route


def _by_rejection(
    batches: Batches,
    entropy: list[int],
    shots: int,
    conditions: Conditions,
    patience: float,
    what: str,
) -> Iterator[Array]:
    chunks = found = 0
    with Progress("Sampling", shots) as progress:
        while found < shots:
            tries = chunks * batches.size
            if not found and tries >= patience:
                raise conditions.unmet(
                    f"almost never be met: none of {tries} tries did. Use `probability` instead"
                )
            expected = (shots - found) * tries / found if found else tries
            limits.require(
                f"{what}, of which about {found} in {tries} are accepted,",
                "Draw fewer, or relax the conditions.",
                operations=batches.cost(expected).operations,
            )
            more = int(min(max(expected / batches.size, 1), 4 * chunks + 1))
            for batch in batches.run(entropy, more * batches.size, chunks, label=""):
                accepted = conditions.accepted(batch)[: shots - found]
                found += len(accepted)
                progress.advance(len(accepted))
                yield accepted
                if found == shots:
                    return
            chunks += more
