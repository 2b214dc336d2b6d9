"""The entry point: exit codes, and one line for whatever goes wrong."""

import contextlib
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from . import parser

_ERROR = 2
# As shells report the signals: 128 and the number of SIGINT, or of SIGPIPE.
_INTERRUPTED = 130
_PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``obmps`` command, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every console has "±"
    try:
        with _plain_warnings(), _orderly_termination():
            code = _run(sys.argv[1:] if argv is None else argv)
            sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        _say("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        _abandon_output()
        return _PIPE_CLOSED
    except Exception as error:
        _say(f"error: {_explained(error)}")
        try:
            sys.stdout.flush()
        except OSError:
            _abandon_output()
        return _ERROR


def _run(argv: Sequence[str]) -> int:
    try:
        arguments = parser.build().parse_args(argv)
    except SystemExit as stop:  # after --help or --version; errors raise UsageError
        return int(stop.code or 0)
    from . import commands

    return commands.run(arguments)


def _abandon_output() -> None:
    """Python flushes standard output as it exits, and would report the same failure again."""
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory"
    expected = (parser.UsageError, ValueError, TypeError, RuntimeError, OverflowError, OSError)
    return str(error) if isinstance(error, expected) else f"{type(error).__name__}: {error}"


def _say(message: str) -> None:
    with contextlib.suppress(OSError):
        print("obmps:", *parser.with_flags(message).split(), file=sys.stderr)


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    said = set()

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextlib.contextmanager
def _orderly_termination() -> Iterator[None]:
    """Let SIGTERM unwind the stack, so that a batch system's time limit leaves no partial file."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)
