"""The chooser: it reads a query's table of engines, and ranks the routes that they offer."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

from . import speeds
from .errors import TooLargeError
from .jobs import seconds_to_beat
from .routes import Cost, Route, fastest_first, unaffordable

Question = TypeVar("Question")
Value = TypeVar("Value")


class Engine(NamedTuple, Generic[Question, Value]):
    """A method that answers a question, or a reduction that asks simpler ones.

    Attributes
    ----------
    offer : callable
        From the question, and the seconds of the best rival so far: its route, or None if it does
        not apply or cannot beat those.
    quick : float
        Pricing takes time too. A rival of so few seconds is taken before this engine is asked.
    quick_for : callable, optional
        The same for a given question, where that may be more.
    """

    offer: Callable[[Question, float], Route[Value] | None]
    quick: float = speeds.CHUNK
    quick_for: Callable[[Question], float] | None = None


def ranked(
    engines: Sequence[Engine[Question, Value]],
    question: Question,
    patience: float = 0.0,
    *,
    is_fixed: bool = False,
) -> Iterator[Route[Value]]:
    """The routes of the `engines`, the fastest first. Those behind a quick one are priced late.

    Where all pricing is dear, a route within the seconds of `patience` counts as quick. For a job
    that `is_fixed`, the limits have no say in the order.
    """
    unasked, waiting, has_missed = list(engines), list[Route[Value]](), False
    while unasked:
        # What has spoilt one route is likely to spoil the next that may miss.
        rivals = [route for route in waiting if not route.may_miss] if has_missed else waiting
        best = _best(rivals, is_fixed)
        seconds = math.inf if best is None else best.cost.seconds
        for engine in tuple(unasked):
            if best is not None and _is_quick(seconds, patience, engine, question):
                continue
            unasked.remove(engine)
            try:
                route = engine.offer(question, seconds)
            except TooLargeError as error:
                route = unaffordable(error)
            if route is not None:
                waiting = fastest_first([*waiting, route])
                break
        else:
            if best is not None and unasked:
                waiting, has_missed = [route for route in waiting if route is not best], True
                yield best
    yield from waiting


def _best(routes: list[Route[Value]], is_fixed: bool) -> Route[Value] | None:
    """The first that could be taken. Under forcing there is none, so every engine is asked."""
    for route in routes:
        if seconds_to_beat(Cost(route.cost.seconds) if is_fixed else route.cost) < math.inf:
            return route
    return None


def _is_quick(
    rival: float, patience: float, engine: Engine[Question, Value], question: Question
) -> bool:
    if rival <= engine.quick or rival <= patience:
        return True
    return engine.quick_for is not None and rival <= engine.quick_for(question)
