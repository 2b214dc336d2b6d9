"""The chooser: it reads a query's table of engines, and ranks the routes that they offer."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

from . import speeds
from .errors import TooLargeError
from .jobs import seconds_to_beat
from .routes import Route, fastest_first, unaffordable

Question = TypeVar("Question")
Value = TypeVar("Value")


class Engine(NamedTuple, Generic[Question, Value]):
    """A method that answers a question, or a reduction that asks simpler ones.

    Attributes
    ----------
    offer : callable
        From the question, and the seconds of the best rival so far: its route, or None if it does
        not apply or cannot beat those.
    quick : float or callable
        Pricing takes time too. A rival of so few seconds is taken before this engine is asked.
    """

    offer: Callable[[Question, float], Route[Value] | None]
    quick: float | Callable[[Question], float] = speeds.CHUNK


def ranked(
    engines: Sequence[Engine[Question, Value]], question: Question, patience: float = 0.0
) -> Iterator[Route[Value]]:
    """The routes of the `engines`, the fastest first. Those behind a quick one are priced late.

    Where all pricing is dear, a route within the seconds of `patience` counts as quick.
    """
    unasked, waiting = list(engines), list[Route[Value]]()

    def is_worth_asking(engine: Engine[Question, Value], rival: float) -> bool:
        if rival == math.inf:
            return True
        quick = engine.quick
        return rival > patience and rival > (quick(question) if callable(quick) else quick)

    while unasked:
        rival = seconds_to_beat(*waiting)
        engine = next((engine for engine in unasked if is_worth_asking(engine, rival)), None)
        if engine is None:
            best = next(route for route in fastest_first(waiting) if route.cost.fits())
            waiting = [route for route in waiting if route is not best]
            yield best
            continue
        unasked.remove(engine)
        try:
            route = engine.offer(question, rival)
        except TooLargeError as error:
            route = unaffordable(error)
        if route is not None:
            waiting.append(route)
    yield from fastest_first(waiting)
