"""Where a route on the memory modes stands among a job's other routes."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from .._base import speeds
from .._base.errors import TooLargeError
from .._base.jobs import Job, seconds_to_beat
from .._base.routes import Route, unaffordable
from .wiring import Wiring

Value = TypeVar("Value")

# With no more sources, the usual routes are quick, and even quicker to price.
_FEW_SOURCES = 8


def beats(route: Route[Value], rival: Route[Value]) -> bool:
    """If neither fits, the quicker one comes first, for the refusal to quote."""
    return route.cost.seconds < (
        seconds_to_beat(rival) if route.cost.fits() else rival.cost.seconds
    )


def or_by_memory(
    usual: Job[Value], by_memory: Callable[[float], Route[Value] | None]
) -> Job[Value]:
    """The `usual` job, or first the route that `by_memory` finds to beat its seconds."""
    seconds = seconds_to_beat(usual.route)
    if (
        seconds <= speeds.QUICK_LOOP
        or not (route := by_memory(seconds))
        or not beats(route, usual.route)
    ):
        return usual
    return Job(usual.what, [route, usual.as_route()], usual.remedy, usual.advice, usual.batch)


def on_the_gates(
    wiring: Wiring, what: str, by_gates: Callable[[], Route[Value]], usual: Callable[[], Job[Value]]
) -> Job[Value]:
    """The job of a circuit with loops. `usual` needs the matrix, which may be no help."""
    if not wiring.has_sound_matrix:
        return first_by_memory(what, by_gates(), usual, may_fall_back=False)
    if len(wiring.sources) <= _FEW_SOURCES:
        return or_by_memory(usual(), lambda _: by_gates())
    route, pricing = by_gates(), speeds.LOOP_ENTRY * len(wiring.sources) ** 2
    if route.cost.seconds > speeds.QUICK + pricing:
        return or_by_memory(usual(), lambda _: route)
    return first_by_memory(what, route, usual)


def first_by_memory(
    what: str, route: Route[Value], usual: Callable[[], Job[Value]], may_fall_back: bool = True
) -> Job[Value]:
    """The `usual` job is made only if `route` does not fit or, with `may_fall_back`, misses."""

    def routes() -> Iterator[Route[Value]]:
        yield route
        if not may_fall_back and route.cost.fits():
            return
        try:
            yield usual().as_route()
        except TooLargeError as error:
            yield unaffordable(error)

    return Job(what, routes(), "Fewer photons, or fewer and shorter loops, cost less.")
