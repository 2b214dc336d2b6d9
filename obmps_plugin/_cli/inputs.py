"""The matrix, state or experiment that a command line describes."""

import os
import re
from argparse import Namespace
from typing import Any

import numpy as np

from .._base import checks, limits
from .._base.types import Array
from .._io.matrices import load_matrix
from .parser import IMPERFECTIONS, UsageError


def matrix(arguments: Namespace) -> Array:
    source = arguments.matrix
    if not source.lower().startswith(("haar:", "fourier:")) or os.path.exists(source):
        return load_matrix(
            source,
            imag=arguments.imag,
            transpose=arguments.transpose,
            interleaved=arguments.interleaved,
        )
    found = re.fullmatch(r"haar:([0-9]+):([0-9]+)|fourier:([0-9]+)", source.lower())
    size = int(found[1] or found[3]) if found else 0
    if not found or not size or int(found[2] or 0) >= 2**32:
        raise UsageError(
            f"{source!r} must read haar:M:SEED or fourier:M, "
            "with M from 1 up and SEED from 0 to 4294967295"
        )
    if arguments.imag is not None:
        raise UsageError(f"--imag goes with a file of real parts, not with {source}")
    if arguments.interleaved:
        raise UsageError(f"--interleaved goes with a file, not with {source}")
    limits.require(f"A matrix of {size} modes", memory=80 * size**2, operations=size**3)
    made = _haar(size, int(found[2])) if found[1] else _fourier(size)
    return made.T if arguments.transpose else made


def _haar(size: int, seed: int) -> Array:
    # NumPy never changes RandomState's stream, so a seed means one matrix for good. It is the one
    # of scipy.stats.unitary_group, to the last bit, without the second that its import takes.
    normal = np.random.RandomState(seed).normal(size=(2, size, size))
    q, r = np.linalg.qr(1 / np.sqrt(2) * (normal[0] + 1j * normal[1]))
    return np.asarray(q * (r.diagonal() / np.abs(r.diagonal())))


def _fourier(size: int) -> Array:
    turns = np.outer(np.arange(size), np.arange(size)) % size
    roots = np.exp(2j * np.pi * np.arange(size) / size)
    # Exact at 1, i, -1 and -i, so that the dip of fourier:2 prints as 0.
    quarters = 4 * np.arange(size) % size == 0
    roots[quarters] = roots[quarters].round()
    return np.asarray(roots[turns] / np.sqrt(size))


def counts(items: list[str], flag: str, length: int, of: str) -> list[int]:
    """A count per mode. A run of digits such as 1101 has one for each."""
    if len(items) == 1 and len(items[0]) == length:
        items = list(items[0])
    return checks.counts([int(item) for item in items], flag, length, of).tolist()


def patterns(arguments: Namespace, n_modes: int) -> list[list[int]] | None:
    if arguments.patterns is None:
        return None
    return [counts(items, "pattern", n_modes, "output modes") for items in arguments.patterns]


def herald(arguments: Namespace, n_modes: int) -> tuple[dict[int, int] | None, list[int]]:
    """The heralds, and the modes that they leave."""
    pairs = arguments.herald or []
    checks.modes([mode for mode, _ in pairs], n_modes, "herald")
    heralds = dict(pairs)
    return heralds or None, [mode for mode in range(n_modes) if mode not in heralds]


def postselect(arguments: Namespace) -> dict[tuple[int, ...], int]:
    sums = arguments.postselect or []
    if len(dict(sums)) < len(set(sums)):
        raise UsageError("--postselect gives the same modes two different sums")
    return dict(sums)


def conditions(arguments: Namespace, n_modes: int) -> dict[str, Any]:
    """Those arguments of `distribution` and `sample`."""
    return {
        "herald": herald(arguments, n_modes)[0],
        "min_photons": arguments.min_photons,
        "max_photons": arguments.max_photons,
        "postselect": postselect(arguments),
    }


def imperfections(arguments: Namespace) -> dict[str, Any]:
    """The arguments of `Experiment` that were given."""
    given = {name: getattr(arguments, name) for name in IMPERFECTIONS}
    return {name: value for name, value in given.items() if value is not None}


def state(arguments: Namespace, transfer: Array) -> Any:
    from .._state.obmps import OBMPS

    return OBMPS(transfer, _photons(arguments, transfer))


def experiment(arguments: Namespace, transfer: Array) -> Any:
    from .._counting.experiment import Experiment

    given = imperfections(arguments)
    if "gram" in given:
        given["gram"] = load_matrix(given["gram"])
    if "detectors" in given:
        each = list(map(_detector, given["detectors"]))
        given["detectors"] = each[0] if len(each) == 1 else each
    photons = _photons(arguments, transfer)
    return Experiment(transfer, photons, **given)


def _detector(text: str) -> Any:
    from .._model.detector import Detector

    kind, _, number = text.partition(":")
    return getattr(Detector, kind)(int(number)) if number else kind


def _photons(arguments: Namespace, transfer: Array) -> list[int]:
    try:
        return counts(arguments.photons, "photons", transfer.shape[1], "input modes")
    except ValueError as error:
        given = {len(arguments.photons), len("".join(arguments.photons))}
        if transfer.shape[1] / 2 not in given or transfer.imag.any() or arguments.transpose:
            raise
        raise UsageError(
            f"{error}; if the file's columns are real and imaginary parts, give --interleaved"
        ) from None
