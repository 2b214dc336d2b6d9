"""The command that fits a model to files of samples."""

import contextlib
from argparse import ArgumentTypeError, Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._io import writing
from .._io.samples import load_heralded
from . import inputs, values
from .output import Output
from .parser import UsageError, with_flags

_NOT_CONVERGED = 1


def fit(arguments: Namespace, output: Output) -> int:
    from .._checking.fit.public import fit as fitted

    if (target := arguments.save_matrix) is not None and not target.lower().endswith(".npy"):
        raise UsageError("--save-matrix writes a NumPy file: name it .npy")
    if target is not None and "matrix" not in arguments.free:
        raise UsageError("--save-matrix needs `matrix` among --free")
    matrix = inputs.matrix(arguments)
    herald, modes = inputs.herald(arguments, len(matrix))
    if not modes:
        raise UsageError("--herald leaves no mode to fit")
    runs = [(arguments.photons, arguments.samples)]
    try:
        runs += [(values.counts(photons), path) for photons, path in arguments.run or ()]
    except ArgumentTypeError as error:
        raise UsageError(f"--run: {error}") from None
    for own, _ in runs[1:]:
        if matrix.shape[1] not in (len(own), len("".join(own))):
            raise UsageError(f"--run needs a count for each of the {matrix.shape[1]} input modes")
    labs = [
        inputs.experiment(Namespace(**vars(arguments) | {"photons": own}), matrix)
        for own, _ in runs
    ]
    files = [
        load_heralded(path, len(matrix), herald or {}, arguments.modes_from) for _, path in runs
    ]
    steps = {} if arguments.max_steps is None else {"max_steps": arguments.max_steps}
    # Opened first, so that a wrong path is found before the work and not after it.
    with writing.replacing(target, binary=True) if target else contextlib.nullcontext() as stream:
        result = fitted(
            [patterns for patterns, _ in files],
            labs,
            arguments.free,
            counts=[counts for _, counts in files],
            herald=[herald] * len(runs),
            complete=arguments.complete,
            uniform=arguments.uniform or (),
            allow_misfit=arguments.allow_misfit,
            **steps,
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


def _entries(result: Any) -> Iterator[list[Any]]:
    for name, stderr in result.stderr.items():
        errors = np.asarray(stderr)
        for place, value in np.ndenumerate(np.asarray(getattr(result.experiment, name), complex)):
            error = "" if np.isnan(errors[place]) else float(errors[place])
            yield [name + (str(list(place)) if place else ""), value.real, value.imag, error]
    for name in result.unidentified:
        yield [f"unidentified: {name}", "", "", ""]
