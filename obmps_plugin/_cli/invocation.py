"""The matrix, state or experiment that a command line describes."""

import functools
import os
import re
from argparse import Namespace
from typing import Any

import numpy as np

from .._base import checks, limits
from .._base.types import Array
from .._io.matrices import load_matrix, load_squeezing
from .._io.samples import load_heralded
from .parser import IMPERFECTIONS, UsageError


class Invocation:
    """The `flags` of a command line, and what they mean for its matrix, which is read on demand."""

    def __init__(self, flags: Namespace) -> None:
        self.flags = flags

    @functools.cached_property
    def matrix(self) -> Array:
        return _matrix(self.flags)

    @functools.cached_property
    def patterns(self) -> list[list[int]]:
        """Those of --output."""
        given = self.flags.patterns or ()
        return [_counts(items, "pattern", len(self.matrix), "output modes") for items in given]

    @functools.cached_property
    def herald(self) -> dict[int, int] | None:
        pairs = self.flags.herald or []
        checks.modes([mode for mode, _ in pairs], len(self.matrix), "herald")
        return dict(pairs) or None

    @property
    def free_modes(self) -> list[int]:
        """Those that the heralds leave."""
        return [mode for mode in range(len(self.matrix)) if mode not in (self.herald or ())]

    @property
    def postselect(self) -> dict[tuple[int, ...], int]:
        sums = self.flags.postselect or []
        if len(dict(sums)) < len(set(sums)):
            raise UsageError("--postselect gives the same modes two different sums")
        return dict(sums)

    @property
    def conditions(self) -> dict[str, Any]:
        """Those arguments of `distribution` and `sample`."""
        return {
            "herald": self.herald,
            "min_photons": self.flags.min_photons,
            "max_photons": self.flags.max_photons,
            "postselect": self.postselect,
        }

    @property
    def imperfections(self) -> dict[str, Any]:
        """The arguments of `Experiment` that were given."""
        return self.given(*IMPERFECTIONS)

    def given(self, *names: str) -> dict[str, Any]:
        """Those of these flags that were given. The others keep the library's defaults."""
        return {name: value for name in names if (value := getattr(self.flags, name)) is not None}

    def state(self) -> Any:
        from .._state.obmps import OBMPS

        if self.flags.squeezing is not None:
            return OBMPS.from_kets(self.matrix, self._light())
        return OBMPS(self.matrix, self._photons(self.flags.photons))

    def heralded_state(self) -> Any:
        return self.state().project(self.herald) if self.herald else self.state()

    def experiment(self, photons: list[str] | None = None) -> Any:
        """With the `photons` of --input, unless others are given."""
        from .._counting.experiment import Experiment

        matrix, given = self.matrix, self.imperfections
        if "gram" in given:
            given["gram"] = load_matrix(given["gram"])
        if "detectors" in given:
            each = list(map(_detector, given["detectors"]))
            given["detectors"] = each[0] if len(each) == 1 else each
        if self.flags.squeezing is not None:
            sources = {mode: source for mode, source in enumerate(self._light()) if source != 0}
            return Experiment.from_sources(matrix, sources, **given)
        return Experiment(matrix, self._photons(photons or self.flags.photons), **given)

    def samples(self, path: str) -> tuple[Array, Array]:
        """The patterns in a file, without the heralded modes, and their counts."""
        return load_heralded(path, len(self.matrix), self.herald or {}, self.flags.modes_from)

    def _light(self) -> list[Any]:
        """For each input mode, its squeezed light or its photon count."""
        from .._model.kets import squeezed

        n_inputs, items = self.matrix.shape[1], self.flags.photons
        light: list[Any] = self._photons(items) if items else [0] * n_inputs
        try:
            for mode, r in enumerate(_squeezing(self.flags.squeezing, n_inputs)):
                if r and light[mode]:
                    raise ValueError(f"mode {mode} has photons of --input too; give it 0 in one")
                light[mode] = squeezed(r) if r else light[mode]
        except ValueError as error:
            raise UsageError(f"--squeezing: {error}") from None
        return light

    def _photons(self, items: list[str]) -> list[int]:
        n_inputs = self.matrix.shape[1]
        try:
            return _counts(items, "photons", n_inputs, "input modes")
        except ValueError as error:
            is_half = n_inputs / 2 in (len(items), len("".join(items)))
            if not is_half or self.matrix.imag.any() or self.flags.transpose:
                raise
            raise UsageError(
                f"{error}; if the file's columns are real and imaginary parts, give --interleaved"
            ) from None


def _matrix(flags: Namespace) -> Array:
    source = flags.matrix
    if not source.lower().startswith(("haar:", "fourier:")) or os.path.exists(source):
        return load_matrix(
            source,
            imag=flags.imag,
            transpose=flags.transpose,
            interleaved=flags.interleaved,
        )
    found = re.fullmatch(r"haar:([0-9]+):([0-9]+)|fourier:([0-9]+)", source.lower())
    size = int(found[1] or found[3]) if found else 0
    if not found or not size or int(found[2] or 0) >= 2**32:
        raise UsageError(
            f"{source!r} must read haar:M:SEED or fourier:M, "
            "with M from 1 up and SEED from 0 to 4294967295"
        )
    if flags.imag is not None:
        raise UsageError(f"--imag goes with a file of real parts, not with {source}")
    if flags.interleaved:
        raise UsageError(f"--interleaved goes with a file, not with {source}")
    limits.require(f"A matrix of {size} modes", memory=80 * size**2, operations=size**3)
    made = _haar(size, int(found[2])) if found[1] else _fourier(size)
    return made.T if flags.transpose else made


def _squeezing(given: float | list[float] | str, n_inputs: int) -> list[float]:
    """The r of each input mode."""
    try:
        listed = load_squeezing(given).tolist() if isinstance(given, str) else given
    except OSError as error:
        raise ValueError(
            f"{given!r} is no list such as 0.5,0.5,0, and cannot be read ({error.strerror})"
        ) from None
    if isinstance(listed, float):
        return [listed] * n_inputs
    if len(listed) != n_inputs:
        raise ValueError(f"it has {len(listed)} values, but there are {n_inputs} input modes")
    return listed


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


def _counts(items: list[str], flag: str, length: int, of: str) -> list[int]:
    """A count per mode. A run of digits such as 1101 has one for each."""
    if len(items) == 1 and len(items[0]) == length:
        items = list(items[0])
    return checks.counts([int(item) for item in items], flag, length, of).tolist()


def _detector(text: str) -> Any:
    from .._model.detector import Detector

    kind, _, number = text.partition(":")
    return getattr(Detector, kind)(int(number)) if number else kind
