"""One way to answer every query: list its routes, take the first that fits, and check the result.

A *route* is a method with its price. A *job* is a query with its routes, in order of preference.
`Job.run` picks a route, holds it against the limits, falls back and warns. `Job.plan` stops after
the picking. A job is used once: `then` changes it, and `run` or `plan` uses it up.

A route may be made of smaller jobs, as a batch of probabilities is made of patterns.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

from . import checks, limits
from .accuracy import TOLERANCE
from .errors import AccuracyWarning, Held, TooLargeError, held_warnings, release
from .options import changed, current
from .plans import Plan
from .routes import FREE, IMPOSSIBLE, REFUSED, Cost, Result, Route

Value = TypeVar("Value")
Other = TypeVar("Other")

_NEGLIGIBLE_BYTES = 1e6


@dataclasses.dataclass(slots=True)
class Job(Generic[Value]):
    """A query, and the routes to its answer.

    Attributes
    ----------
    what : str
        Names the job inside a sentence: "a permanent of 20 photons".
    routes : iterable of Route
        In order of preference, and at least one. With a generator, the later ones are priced only
        if they are needed.
    remedy : str or callable
        What to try after a refusal. See `remedies`.
    advice : str
        What to try after an accuracy warning.
    batch : (int, str), optional
        For a job of many values, their number and their name. They share one warning.
    goal : float
        Other routes are tried while the relative error is above this. A goal above the usual
        tolerance takes its place for the warning too.
    is_fixed : bool
        The limits may refuse the first route, but not replace it. Samplers are fixed, so that a
        seed gives the same samples whatever memory is free.
    """

    what: str
    routes: Iterable[Route[Value]]
    remedy: str | Callable[[], str] = ""
    advice: str = "No more accurate method fits `max_memory` and `max_operations`."
    batch: tuple[int, str] | None = None
    goal: float = TOLERANCE
    is_fixed: bool = False
    _finish: Callable[[Any], Any] | None = dataclasses.field(default=None, init=False)
    _first: Route[Value] | None = dataclasses.field(default=None, init=False)
    _first_fits: bool = dataclasses.field(default=False, init=False)

    @property
    def route(self) -> Route[Value]:
        """The route that `run` takes. If none fits, the first, which a refusal quotes."""
        if self._first is None:
            kept = limits.kept_reading.get()
            token = limits.kept_reading.set([] if kept is None else kept)
            try:
                self._first, self._first_fits = self._first_that_fits()
            finally:
                limits.kept_reading.reset(token)
        return self._first

    def _first_that_fits(self) -> tuple[Route[Value], bool]:
        self.routes = routes = iter(_if_forced(self.routes))
        first = next(routes)
        if (fits := first.cost.fits()) or self.is_fixed:
            return first, fits
        return next(((route, True) for route in routes if route.cost.fits()), (first, False))

    @property
    def cost(self) -> Cost:
        return self.route.cost

    def then(self, finish: Callable[[Value], Other]) -> "Job[Other]":
        """This job, from now on with `finish` applied to its answer."""
        earlier = self._finish
        self._finish = finish if earlier is None else lambda value: finish(earlier(value))
        return self  # type: ignore[return-value]

    def as_route(self, name: str = "") -> Route[Value]:
        """The whole job as one route of a larger one."""
        first = self.route
        return Route(
            name if name and first.name != REFUSED else first.name,
            first.cost,
            lambda: Result(self.run()),
            worst=first.worst,
            main_job=self,
        )

    def plan(self) -> Plan:
        """What `run` would do. Like `run`, it uses the job up."""
        route = self.route
        cost = route.worst or route.cost
        return Plan(
            route.name.partition("/")[0],
            float(cost.operations),
            float(cost.memory),
            self._fallback(),
            float(cost.seconds),
            route.worst is not None,
        )

    def _fallback(self) -> str | None:
        route = self.route
        if route.main_job is not None:
            return route.main_job._fallback()
        later = (other.name.partition("/")[0] for other in self.routes if other.cost.fits())
        return next(later, None) if route.may_miss else None

    def run(self) -> Value:
        """The answer, from the first route whose result is accurate, or else from the best."""
        route = self.route
        if not self._first_fits:
            raise self._refusal(route.cost)
        if route.cost.memory <= limits.job_memory.get() + _NEGLIGIBLE_BYTES:
            return self._answer(route)
        token = limits.job_memory.set(route.cost.memory)
        try:
            return self._answer(route)
        finally:
            limits.job_memory.reset(token)

    def _answer(self, route: Route[Value]) -> Value:
        best, held = _attempt(route)
        if best is None or best.log_error != -math.inf:
            best, held = self._improved(best, held)
        if held and self.batch:
            release(held, "of these {} {}".format(*self.batch), self.batch[0])
        elif held:
            release(held)
        return best.value if self._finish is None else self._finish(best.value)

    def _improved(
        self, best: Result[Value] | None, held: list[Held]
    ) -> tuple[Result[Value], list[Held]]:
        """Fall back on the later routes, and add a warning if they do not help."""
        later, too_large = iter(self.routes), None
        while best is None or best.error > self.goal:
            if (route := next(later, None)) is None:
                break
            if best is not None and route.cost.seconds > best.patience:
                continue
            if not route.cost.fits():
                too_large = too_large or route.cost
                if self.is_fixed:
                    break
                continue
            try:
                result, its_warnings = _attempt(route)
            except TooLargeError:  # A cost that showed only during the run.
                if best is None:
                    raise
                continue
            if result is not None and (best is None or result.log_error <= best.log_error):
                best, held = result, its_warnings
        if best is None:
            raise self._refusal(too_large or IMPOSSIBLE)
        if best.error > max(self.goal, TOLERANCE) and not (best.is_zero and best.is_zero()):
            lost = (
                f"a relative error of about {best.error:.0e}" if best.error < 1 else "no sure digit"
            )
            parts = f"Rounding leaves {lost} in {self.what}.", best.remark, self.advice
            message = " ".join(filter(None, parts))
            held = [Held(message, AccuracyWarning, best.n_doubtful), *held]
        return best, held

    def _refusal(self, cost: Cost) -> TooLargeError:
        remedy = self.remedy if isinstance(self.remedy, str) else self.remedy()
        return limits.refusal(self.what, remedy, **cost._asdict())


def _attempt(route: Route[Value]) -> tuple[Result[Value] | None, list[Held]]:
    """Run a route. Warnings from inside it wait, and go with its result if that is replaced."""
    if (route_log := current().route_log) is not None:
        route_log.append(route.name)
    held: list[Held] = []
    token = held_warnings.set(held)
    try:
        return route.run(), held
    finally:
        held_warnings.reset(token)


def known(value: Value) -> Job[Value]:
    """The job whose answer needs no work, such as the amplitude of a wrong photon number."""
    return Job("the answer", [Route("closed form", FREE, lambda: Result(value))])


def in_turn(jobs: Sequence[Job[Any]], combine: Callable[[list[Any]], Value]) -> Route[Value]:
    """One route that runs all the `jobs`. It takes the name of the longest."""
    routes = [job.route for job in jobs]
    cost = worst = FREE
    for route in routes:
        cost, worst = cost.then(route.cost), worst.then(route.worst or route.cost)
    longest = max(jobs, key=lambda job: job.cost.seconds, default=None)
    return Route(
        "closed form" if longest is None else longest.route.name,
        cost,
        lambda: Result(combine([job.run() for job in jobs])),
        worst=worst if worst != cost else None,
        main_job=longest,
    )


def combined(jobs: Sequence[Job[Any]], combine: Callable[[list[Any]], Value]) -> Job[Value]:
    """`in_turn` as a job. A refusal speaks of the part that does not fit, or else of the last."""
    blamed = next((job for job in jobs if not job.cost.fits()), jobs[-1])
    return Job(blamed.what, [in_turn(jobs, combine)], blamed.remedy)


def preferred(routes: Iterable[Route[Value]]) -> Value:
    """What the first route gives, for a choice that only sets up the part of a larger route."""
    return next(iter(_if_forced(routes))).value()


def planned(make_job: Callable[[], Job[Any]]) -> Plan:
    """The plan of a job. If even pricing it would pass a limit, the plan has that figure."""
    try:
        with changed({"is_planning": True}):
            return make_job().plan()
    except TooLargeError as error:
        return Plan(REFUSED, *error._needs, None, math.inf)


def plan_of(
    queries: Sequence[Callable[..., Job[Any]]],
    subject: Any,
    query: Any,
    /,
    *args: Any,
    **kwargs: Any,
) -> Plan:
    """The plan of the one of the `queries` that a user names, asked of `subject`."""
    by_name = {function.__name__: function for function in queries}
    function = by_name[checks.choice(query, "query", list(by_name))]
    return planned(lambda: function(subject, *args, **kwargs))


def remedies(*candidates: tuple[str, Callable[[], Job[Any]]]) -> str:
    """Those of the sentences whose job fits the limits, so that no advice leads to a refusal."""
    return " ".join(sentence for sentence, make_job in candidates if would_fit(make_job))


def would_fit(make_job: Callable[[], Job[Any]]) -> bool:
    """Whether a job fits the limits, even in its worst case."""
    try:
        route = make_job().route
        return (route.worst or route.cost).fits()
    except (TooLargeError, ValueError):  # The other query may have no meaning here.
        return False


def seconds_to_beat(*rivals: Route[Any] | Cost) -> float:
    """A route that takes longer than this is not worth pricing. Under forcing, every route is."""
    if current().forced_routes:
        return math.inf
    least = math.inf
    for rival in rivals:
        cost = rival if isinstance(rival, Cost) else rival.cost
        if cost.seconds < least and cost.fits():
            least = cost.seconds
    return least


def _if_forced(routes: Iterable[Route[Value]]) -> Iterable[Route[Value]]:
    if not (names := current().forced_routes):
        return routes
    routes = list(routes)
    return [route for route in routes if route.name in names] or routes


@contextmanager
def watching(*forced: str) -> Iterator[list[str]]:
    """For tests: list the routes that run. A job with one of the `forced` routes takes no other."""
    route_log: list[str] = []
    with changed({"forced_routes": forced, "route_log": route_log}):
        yield route_log
