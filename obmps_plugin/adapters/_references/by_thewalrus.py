"""thewalrus as a reference.

For photons, only its permanent is used. Its functions for their probabilities miss loss or tall
matrices, cancel under heavy loss, and start numba's own threads, which do not survive a fork. Its
hafnians start those too, so they run as plain Python.
"""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._base.types import Array
from .base import by_permanents
from .gaussian import Chance
from .planning import plan_for
from .uncompiled import calling, compiled_late, plain

# Above this size, one permanent in plain Python would take much of the time that compiling does.
_LARGEST_UNCOMPILED = 14


@functools.cache
def _perm(patience: float) -> Callable[[Array], complex]:
    from thewalrus import _permanent as theirs

    return calling(theirs.perm, perm_bbfg=compiled_late(theirs.perm_bbfg, patience))


def _permanent(matrix: Array) -> complex:
    return complex(_perm(1.0 if len(matrix) <= _LARGEST_UNCOMPILED else 0.0)(matrix))


@functools.cache
def density_matrix_element() -> Callable[..., complex]:
    """Without the shortcut of its hafnians, which take entries under 1e-8 for 0."""
    from thewalrus import _hafnian, charpoly, quantum

    theirs, traces = plain(_hafnian), plain(charpoly).powertrace
    # Compiled, this reads past the end of an empty matrix.
    theirs.charpoly = SimpleNamespace(
        powertrace=lambda matrix, n: traces(matrix, n) if matrix.size else np.zeros(n)
    )

    def hafnian(matrix: Array, repeats: Any = None, mu: Any = None, loop: bool = False) -> Any:
        return theirs.loop_hafnian(matrix, mu, repeats) if loop else theirs._haf(matrix, repeats)

    return calling(quantum.density_matrix_element, hafnian=hafnian, hafnian_repeated=hafnian)


def _gaussian(means: Array, cov: Array, matrix: Array, noise: float) -> Chance:
    from thewalrus import symplectic

    means, cov = symplectic.passive_transformation(means, cov, matrix)
    cov += 2 * noise * np.eye(len(cov))

    def chance(modes: list[int], counts: list[int]) -> float:
        reduced = symplectic.reduced_state(means, cov, modes)
        return density_matrix_element()(*reduced, counts, counts).real

    return chance


plan = functools.partial(plan_for, by_permanents(_permanent, 2e-9), of_gaussians=_gaussian)
