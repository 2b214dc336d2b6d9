"""The limits of a job whose bonds show only as it runs."""

import functools
import math
from collections.abc import Callable
from typing import Any

from ..._base import limits, speeds
from ..._base.chunks import checkpoint
from ..._base.options import current

# Up to this many bytes, the system is not asked what is free.
_SMALL_BYTES = 1e5


class OutOfTime(Exception):
    """A route has taken as long as its rival would."""


class Budget:
    """Counts the work done, and refuses the step that would pass a limit.

    Parameters
    ----------
    what : str
        Names the job in a refusal.
    n_sites : int
        The length of the chain.
    entries_per_pair : float
        The entries that each pair of bond states will take in the dense result.
    seconds : float
        `OutOfTime` is raised after this much work. It is counted from the `speeds`, and not timed,
        so that a job ends the same way on every machine.
    advice : callable, optional
        Gives the sentence that names a `max_bond`, for a job that can price one.
    """

    def __init__(
        self,
        what: str,
        n_sites: int,
        entries_per_pair: float = 0,
        seconds: float = math.inf,
        advice: Callable[[], str] | None = None,
    ) -> None:
        self._advice = advice
        self._what, self._n_sites, self._entries_per_pair = what, n_sites, entries_per_pair
        self._seconds_left, self._operations = seconds, 0.0
        #: Bytes that the job holds beside the state in hand.
        self.set_aside = 0.0

    @functools.cached_property
    def _memory_limit(self) -> float:
        """Read once: later, what is free would lack what this job already holds."""
        return limits.memory_limit()

    def require(self, n_bytes: float, n_pairs: float, bond: int) -> None:
        """Before a step that takes `n_bytes`, for a state with `n_pairs` of bond states so far."""
        checkpoint()
        memory = self.set_aside + n_bytes + 16 * self._entries_per_pair * n_pairs
        if memory > _SMALL_BYTES and memory > self._memory_limit:
            # The other bonds have still to grow, and each step needs several copies of its own.
            for_all = self._memory_limit / (256 * (self._entries_per_pair + 2) * self._n_sites)
            smaller = max(1, min(int(math.sqrt(for_all)), bond // 2))
            guess = f"Raise `cutoff`, or try `max_bond={smaller}`."
            remedy = f"Its bonds had grown to {bond}. {self._advice() if self._advice else guess}"
            raise limits.refusal(self._what, remedy, memory=memory)

    def spend(self, operations: float, n_sectors: int) -> None:
        """Before a cut with this many multiply-adds and sectors."""
        self._operations += operations
        if self._operations > current().max_operations:
            remedy = "Raise `cutoff`, or lower `max_bond`."
            raise limits.refusal(self._what, remedy, operations=self._operations)
        self._seconds_left -= cut_seconds(operations, n_sectors)
        if self._seconds_left < 0:
            raise OutOfTime


def cut_seconds(operations: Any, n_sectors: Any) -> Any:
    """The time of a cut, or of an array of them."""
    return speeds.CUT + n_sectors * speeds.CUT_SECTOR + operations * speeds.CUT_ALGEBRA
