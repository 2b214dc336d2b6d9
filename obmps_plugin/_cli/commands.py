"""Running a command: its options, its cluster and where its output goes."""

import contextlib
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from .._base.options import options
from .._io import files, writing
from . import computing, fitting, judging, planning
from .invocation import Invocation
from .output import Printer
from .parser import UsageError

_COMMANDS = {
    "amplitude": computing.amplitude,
    "distribution": computing.distribution,
    "sample": computing.sample,
    "mps": computing.mps,
    "check": judging.check,
    "validate": judging.validate,
    "fit": fitting.fit,
}


def run(arguments: Namespace) -> int:
    """The exit code of the command that `arguments` names."""
    _require_light(arguments)
    if getattr(arguments, "plan", False):
        return _show_plan(arguments)
    _protect_inputs(arguments)
    # The file of `mps` takes the arrays, and its summary goes to the screen.
    path = None if arguments.command == "mps" or arguments.out == "-" else arguments.out
    kind = arguments.format or _format_of(path)
    with contextlib.ExitStack() as stack:
        # Opened first, so that a wrong path is found before the work and not after it.
        stream = sys.stdout if path is None else stack.enter_context(writing.replacing(path))
        # A bar would be drawn through samples that are printed to the same screen.
        is_crowded = arguments.command == "sample" and stream.isatty()
        stack.enter_context(
            options(
                threads=arguments.threads,
                max_memory=arguments.max_memory,
                max_operations=arguments.max_operations,
                executor=stack.enter_context(_cluster(arguments.scheduler)),
                progbar=False if is_crowded else None,
            )
        )
        return _COMMANDS[arguments.command](Invocation(arguments), Printer(stream, kind))


def _require_light(arguments: Namespace) -> None:
    is_fit, is_squeezed = arguments.command == "fit", arguments.squeezing is not None
    if is_fit and is_squeezed:
        raise UsageError("a fit needs the photons of --input, and takes no --squeezing")
    if not (is_squeezed or arguments.photons or arguments.matrix is None):
        other = "" if is_fit else ", or --squeezing"
        raise UsageError(f"a MATRIX needs --input, as in --input 1,1,0,1{other}")


def _show_plan(arguments: Namespace) -> int:
    """On the screen. The file of --out is left alone, and no cluster is called."""
    with options(max_memory=arguments.max_memory, max_operations=arguments.max_operations):
        planning.show(Invocation(arguments), Printer(sys.stdout, arguments.format or "table"))
    return 0


def _format_of(path: str | None) -> str:
    suffix = os.path.splitext(path or "")[1].lower()
    if suffix in (".npy", ".npz", ".mat", ".xlsx", ".gz"):
        raise UsageError(f"--out writes text, not {suffix}; name the file .csv, .json or .txt")
    return suffix[1:] if suffix in (".csv", ".json") else "table"


def _protect_inputs(arguments: Namespace) -> None:
    given = vars(arguments)
    read = [(name, given.get(name)) for name in ("matrix", "imag", "gram", "samples", "values")]
    read += [("squeezing", arguments.squeezing)] * isinstance(arguments.squeezing, str)
    read += [("samples", path) for _, path in given.get("run") or ()]
    for flag, target in (("--out", arguments.out), ("--save-matrix", given.get("save_matrix"))):
        if target == "":
            raise UsageError(f"{flag} needs the name of a file")
        if target is None or not os.path.isfile(target):
            continue
        for name, source in read:
            path = files.locate(source or "", name)[0]
            if os.path.exists(path) and os.path.samefile(path, target):
                raise UsageError(f"{flag} would replace {path}, which this command reads")


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    if not address.strip():  # Dask would start a cluster of its own
        raise UsageError("--scheduler needs an address, as in tcp://HOST:8786")
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("--scheduler needs Dask: pip install 'obmps_plugin[dask]'") from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"--scheduler {address} cannot be reached: {error}") from None
    with client:
        if not client.nthreads():
            print(f"obmps: waiting for a worker to join {address}", file=sys.stderr)
            client.wait_for_workers(1)
        yield client
