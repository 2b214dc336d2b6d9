"""The command that fits a model to files of samples."""

import contextlib
from argparse import ArgumentTypeError
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._io import writing
from . import values
from .invocation import Invocation
from .output import Printer
from .parser import UsageError, with_flags

_NOT_CONVERGED = 1


def fit(call: Invocation, output: Printer) -> int:
    from .._checking.fit.public import fit as fitted

    flags = call.flags
    if (target := flags.save_matrix) is not None and not target.lower().endswith(".npy"):
        raise UsageError("--save-matrix writes a NumPy file: name it .npy")
    if target is not None and "matrix" not in flags.free:
        raise UsageError("--save-matrix needs `matrix` among --free")
    if not call.free_modes:
        raise UsageError("--herald leaves no mode to fit")
    runs = [(flags.photons, flags.samples), *_further_runs(call)]
    labs = [call.experiment(photons) for photons, _ in runs]
    files = [call.samples(path) for _, path in runs]
    # Opened first, so that a wrong path is found before the work and not after it.
    with writing.replacing(target, binary=True) if target else contextlib.nullcontext() as stream:
        result = fitted(
            [patterns for patterns, _ in files],
            labs,
            flags.free,
            counts=[counts for _, counts in files],
            herald=[call.herald] * len(runs),
            complete=flags.complete,
            uniform=flags.uniform or (),
            allow_misfit=flags.allow_misfit,
            **call.given("max_steps"),
        )
        if stream is not None:
            np.save(stream, result.experiment.matrix)
    if output.kind == "table":
        output.line(with_flags(str(result)))
    elif output.kind == "csv":
        output.csv([["name", "value", "imaginary", "stderr"], *_entries(result)])
    else:
        found = {name: getattr(result.experiment, name) for name in result.stderr}
        names = "stderr", "log_likelihood", "converged", "unidentified"
        output.record({"values": found} | {name: getattr(result, name) for name in names})
    return 0 if result.converged else _NOT_CONVERGED


def _further_runs(call: Invocation) -> list[tuple[list[str], str]]:
    """The input and the file of each --run."""
    try:
        runs = [(values.counts(photons), path) for photons, path in call.flags.run or ()]
    except ArgumentTypeError as error:
        raise UsageError(f"--run: {error}") from None
    n_inputs = call.matrix.shape[1]
    if any(n_inputs not in (len(photons), len("".join(photons))) for photons, _ in runs):
        raise UsageError(f"--run needs a count for each of the {n_inputs} input modes")
    return runs


def _entries(result: Any) -> Iterator[list[Any]]:
    for name, stderr in result.stderr.items():
        errors = np.asarray(stderr)
        for place, value in np.ndenumerate(np.asarray(getattr(result.experiment, name), complex)):
            error = "" if np.isnan(errors[place]) else float(errors[place])
            yield [name + (str(list(place)) if place else ""), value.real, value.imag, error]
    for name in result.unidentified:
        yield [f"unidentified: {name}", "", "", ""]
