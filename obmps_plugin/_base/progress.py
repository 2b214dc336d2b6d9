"""A progress bar that appears only when a run turns out to be long, and someone is watching."""

import sys
import time
from types import TracebackType
from typing import Any, Self

from .options import current

_DELAY = 2.0
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"


def _is_watched() -> bool:
    in_notebook = "ipykernel" in sys.modules and type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """Counts work done towards `total`, inside a ``with`` block."""

    def __init__(self, label: str, total: float) -> None:
        self._label, self._total, self._done = label, total, 0.0
        self._wanted = current().progbar
        self._due = time.monotonic() + (0 if self._wanted else _DELAY)
        self._bar: Any = None

    def advance(self, work: float = 1) -> None:
        work = min(work, self._total - self._done)
        self._done += work
        if self._bar is not None:
            self._bar.update(work)
        elif self._wanted is not False and time.monotonic() >= self._due:
            self._wanted = self._wanted or _is_watched()
            if self._wanted:
                from tqdm import tqdm

                self._bar = tqdm(
                    desc=self._label,
                    total=self._total,
                    initial=self._done,
                    bar_format=_FORMAT,
                    leave=False,
                )

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._bar is not None:
            self._bar.close()
