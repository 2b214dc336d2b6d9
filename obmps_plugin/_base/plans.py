"""`Plan`: the price of a query, known before it runs."""

import dataclasses
import math


@dataclasses.dataclass(frozen=True)
class Plan:
    """How a query would be answered under the current `options`, and at what cost.

    A job that is too large has a plan too, so compare the figures with your limits.

    Attributes
    ----------
    method : str
        The name of the route; of a job with several parts, that of the longest. For a permanent it
        is "merge" or "glynn". "refused" says that a limit is passed before any route can be priced,
        and the figures are then those of that first step.
    operations : float
        Estimated multiply-adds, which `max_operations` limits.
    memory : float
        Estimated bytes at the peak on one thread, with the result, which `max_memory` limits.
    fallback : str or None
        The route that would run next if the first turned out too inexact, or did not suit the case.
        None if that cannot happen, or if no other route fits the limits. Its cost is not included.
    seconds : float
        Estimated time on one core of a server, without compilation.
    is_upper_bound : bool
        True if the cost depends on what shows only during the run, such as the bonds that a
        `cutoff` leaves. The figures are then those of the worst case.
    """

    __module__ = "obmps_plugin"

    method: str
    operations: float
    memory: float
    fallback: str | None
    seconds: float = dataclasses.field(default=math.nan, compare=False)
    is_upper_bound: bool = dataclasses.field(default=False, compare=False)

    def __repr__(self) -> str:
        is_ = "<=" if self.is_upper_bound else "="
        return (
            f"Plan(method={self.method!r}, operations{is_}{self.operations:.3g}, "
            f"memory{is_}{self.memory:.3g}, seconds{is_}{self.seconds:.2g}, "
            f"fallback={self.fallback!r})"
        )
