"""The one form of a route: its name, its cost, and a result that carries its error."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from . import limits, speeds
from .accuracy import TOLERANCE
from .errors import TooLargeError

Value = TypeVar("Value")
Other = TypeVar("Other")


class Cost(NamedTuple):
    """Seconds on one core, multiply-adds, and the bytes held at the peak."""

    seconds: float
    operations: float = 0.0
    memory: float = 0.0

    @classmethod
    def of(cls, operations: float, speed: float, memory: float = 0.0) -> "Cost":
        """The cost of `operations` at one of the `speeds`. The counts may be of any size."""
        operations = limits.as_float(operations)
        return cls(operations * speed, operations, limits.as_float(memory))

    def fits(self) -> bool:
        return limits.fits(operations=self.operations, memory=self.memory)

    def repeated(self, times: float) -> "Cost":
        if not times:
            return FREE
        return Cost(times * self.seconds, times * self.operations, self.memory)

    def then(self, other: "Cost") -> "Cost":
        """This work, and `other` after it in the same memory."""
        memory = max(self.memory, other.memory)
        return Cost(self.seconds + other.seconds, self.operations + other.operations, memory)

    def beside(self, *, seconds: float = 0.0, memory: float = 0.0) -> "Cost":
        """With some more time, and with arrays that stay in memory throughout."""
        return Cost(self.seconds + seconds, self.operations, self.memory + limits.as_float(memory))


#: The name of a route that stands for a step which passes a limit before anything can be priced.
REFUSED = "refused"

FREE = Cost(0.0)
IMPOSSIBLE = Cost(math.inf, math.inf, math.inf)


@dataclasses.dataclass(slots=True)
class Result(Generic[Value]):
    """What a route found, and how far that can be trusted.

    Attributes
    ----------
    log_error, log_size : float
        Natural logarithms of the error, and of the size that it is held against. A route that
        cannot cancel leaves them out.
    n_doubtful : int
        In a batch, how many values have that error.
    patience : float
        The most seconds that a better result is worth.
    is_zero : callable, optional
        Whether the value has vanished by interference, so that no relative error is of interest.
        It may be dear, and is asked only in place of a warning.
    remark : str
        What a warning should add.
    """

    value: Value
    log_error: float = -math.inf
    log_size: float = 0.0
    n_doubtful: int = 1
    patience: float = math.inf
    is_zero: Callable[[], bool] | None = None
    remark: str = ""

    @property
    def error(self) -> float:
        """The relative error, up to 1."""
        if self.log_error == -math.inf:
            return 0.0
        return math.exp(self.log_error - self.log_size) if self.log_error < self.log_size else 1.0

    @property
    def is_accurate(self) -> bool:
        return self.error <= TOLERANCE


def log(number: float) -> float:
    """The logarithm of an error or a size, which may be 0."""
    return math.log(number) if number > 0 else -math.inf if number == 0 else math.inf


@dataclasses.dataclass(slots=True)
class Route(Generic[Value]):
    """A method and its price.

    Attributes
    ----------
    name : str
        What a plan shows. A variant may follow a slash, as in "merge/dense", and is not shown.
    run : callable
        Returns a `Result`, or None if the method turns out not to suit the case.
    may_miss : bool
        Whether its result can be None, or too inexact. A plan then names the next route.
    worst : Cost, optional
        For a cost that shows only during the run: the most that it can be. `cost` is then the
        least, and the route checks the limits again as it goes.
    """

    name: str
    cost: Cost
    run: Callable[[], Result[Value] | None]
    may_miss: bool = False
    worst: Cost | None = None
    #: If the route is made of jobs, the one whose fallback a plan shows.
    main_job: Any = None

    def value(self) -> Value:
        """Run a route that cannot miss, as a step of another."""
        result = self.run()
        assert result is not None
        return result.value

    def beside(self, *, seconds: float = 0.0, memory: float = 0.0) -> "Route[Value]":
        """The same route with some more time, and with arrays that stay in memory throughout."""
        worst = self.worst and self.worst.beside(seconds=seconds, memory=memory)
        cost = self.cost.beside(seconds=seconds, memory=memory)
        return Route(self.name, cost, self.run, self.may_miss, worst, self.main_job)

    def then(self, finish: Callable[[Value], Other]) -> "Route[Other]":
        """The same route, with `finish` applied to its value."""

        def run() -> Result[Any] | None:
            result: Result[Any] | None = self.run()
            if result is not None:
                result.value = finish(result.value)
            return result

        return Route(self.name, self.cost, run, self.may_miss, self.worst, self.main_job)


def exact(name: str, cost: Cost, compute: Callable[[], Value]) -> Route[Value]:
    """A route that has no error of its own to report."""
    return Route(name, cost, lambda: Result(compute()))


def after(setting_up: Cost, routes: Iterable[Route[Value]]) -> Iterator[Route[Value]]:
    """The `routes`, each with the cost of what all of them need first."""
    for route in routes:
        route.cost, route.worst = (
            setting_up.then(route.cost),
            route.worst and setting_up.then(route.worst),
        )
        yield route


class _Priced(Protocol):
    @property
    def cost(self) -> Cost: ...


Priced = TypeVar("Priced", bound=_Priced)


def fastest_first(choices: Iterable[Priced]) -> list[Priced]:
    """Routes, or the methods that they are made from, in order of their time."""
    return sorted(choices, key=lambda choice: choice.cost.seconds)


def patience_after(cost: Cost) -> float:
    """The seconds that a better result is worth, if one of this `cost` is nearly good enough."""
    return max(speeds.PATIENCE, speeds.PATIENCE_FACTOR * cost.seconds)


def unaffordable(error: TooLargeError) -> Route[Any]:
    """A route that could not even be priced within the limits."""

    def refuse() -> None:
        raise error

    operations, memory = error._needs
    return Route(REFUSED, Cost(math.inf, operations, memory), refuse)
