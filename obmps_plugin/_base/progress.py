"""A progress bar that appears only when a run turns out to be long, and someone is watching."""

import datetime
import math
import sys
import time
from collections.abc import Callable
from types import TracebackType
from typing import Any, Self

from .options import current

_DELAY = 2.0
# tqdm would know the time left only some steps after the bar appears, so `desc` carries ours.
_FORMAT = ": {percentage:3.0f}%|{bar}| {desc} left"


def is_watched() -> bool:
    in_notebook = "ipykernel" in sys.modules and type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """Counts work done towards `total`, inside a ``with`` block.

    A `total` that is dear to work out may be a function, which is called only for a bar.
    """

    def __init__(self, label: str, total: float | Callable[[], float]) -> None:
        self._label, self._done = label, 0.0
        self._find_total = total if callable(total) else None
        self._total = math.inf if callable(total) else total
        self._wanted = current().progbar
        self._start = time.monotonic()
        self._due = self._start + (0 if self._wanted else _DELAY)
        self._bar: Any = None

    def advance(self, work: float = 1) -> None:
        work = min(work, self._total - self._done)
        self._done += work
        if self._bar is not None:
            self._bar.set_description_str(self._time_left(), refresh=False)
            self._bar.update(work)
        elif self._wanted is not False and time.monotonic() >= self._due:
            self._wanted = self._wanted or is_watched()
            if self._wanted:
                from tqdm import tqdm

                if self._find_total is not None:
                    self._total = self._find_total()
                    self._done = min(self._done, self._total)
                self._bar = tqdm(
                    desc=self._time_left(),
                    total=self._total,
                    initial=self._done,
                    bar_format=self._label + _FORMAT,
                    miniters=0,
                    leave=False,
                )

    def _time_left(self) -> str:
        if self._done <= 0:
            return "?"
        seconds = (time.monotonic() - self._start) * (self._total / self._done - 1)
        return str(datetime.timedelta(seconds=round(min(seconds, 1e12))))

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._bar is not None:
            self._bar.close()
