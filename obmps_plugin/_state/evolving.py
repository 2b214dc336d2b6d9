"""A state after one more interferometer, and after a herald."""

import numpy as np

from .._base import checks, limits
from .._base.matrices import dense
from .._base.optics import Optics
from .._base.types import Array, Matrix
from .._model.light import Light
from .._obmps.definition import Definition


def evolved(definition: Definition, matrix: Matrix) -> Definition:
    """After `matrix` has acted on the visible rows."""
    old, (new, inputs) = definition.n_modes, matrix.shape
    if inputs != old:
        raise ValueError(f"`matrix` has {inputs} input modes, but the state has {old} modes")
    visible, heralded = definition.matrix[:old], definition.matrix[old:]
    if not (checks.is_sparse(matrix) and checks.is_sparse(visible)):
        limits.require("The product of the matrices", memory=32 * new * visible.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        product = checks.matrix(matrix @ visible, "matrix @ state.matrix")
    if not heralded.shape[0]:
        return Definition.of(Optics(product), definition.light)
    if checks.is_sparse(product):
        from scipy.sparse import vstack

        product = vstack([product, heralded], format="csr")
    else:
        product = np.vstack([product, dense(heralded)])
    # Each herald keeps its place among the visible modes, in proportion if their number changes.
    hidden = definition.order >= old
    places = np.cumsum(~hidden)[hidden] * new // max(old, 1)
    order = np.insert(np.arange(new), places, definition.order[hidden] - old + new)
    return Definition(Optics(product), definition.light, definition.herald_counts, order)


def projected(definition: Definition, herald: dict[int, int]) -> Definition:
    """With the rows of `herald` moved below all others."""
    n_rows = definition.matrix.shape[0]
    moved = np.array(list(herald), np.int64)
    rows = np.concatenate([np.delete(np.arange(n_rows), moved), moved])
    found: Array = checks.whole_numbers(list(herald.values()), "herald")
    counts = np.concatenate([definition.herald_counts, found])
    order = rows.argsort()[definition.order]
    light = definition.light
    if light.photons is not None:  # Its `photons` go.
        light = Light(light.n_inputs, light.factors)
    return Definition(Optics(definition.matrix[rows]), light, counts, order)
