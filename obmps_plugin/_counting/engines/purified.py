"""Pure sources as one pure state in the larger isometry. Its probabilities are sums of squares.

That needs one mask where the doubled merge needs two, but a row for each sink and internal state.
So it is faster with little of either, and keeps its digits where interference cancels a value.
"""

import numpy as np

from ..._base import matrices, speeds
from ..._base.accuracy import UNDERFLOW
from ..._base.errors import TooLargeError
from ..._base.routes import Cost, Result, Route
from ..._base.scaled import Scaled
from ..._base.types import Array
from ..._fock.basis import Basis
from ..._fock.patterns import basis_size
from ..._model import isometry
from ..._model.factors import MixedFactor
from ..._model.model import Model
from ..._obmps.definition import Definition, unheralded
from ..._obmps.exact.tables import visible_totals, whole_table
from ..._state import evolving
from ..._state.amplitudes import amplitude

# No table holds the state of more sources.
_MOST_TABLED = 64


def is_pure(model: Model) -> bool:
    sources = model.sources
    is_mixed = any(isinstance(ket, MixedFactor) for ket in sources.factors)
    return (
        sources.is_coherent and sources.g2 is None and sources.brightness is None and not is_mixed
    )


def state_of(model: Model) -> tuple[Definition, Array]:
    """The state, and the mode that each of its rows counts towards. That of a sink is `n_modes`."""
    overlaps, (first, second, values) = model.overlaps, matrices.entries(model.transfer.loss)
    seen, modes = isometry.with_overlaps(model.transfer.columns, overlaps.between)
    values = values * overlaps.between(first, second)
    loss = matrices.from_entries(first, second, values, model.transfer.loss.shape)
    rows, places = isometry.with_sinks_in_place(seen, loss)
    targets = np.full(rows.shape[0], model.n_modes)
    targets[places] = modes
    return unheralded(rows, model.sources.factors), targets


def _behind(model: Model, herald: dict[int, int]) -> tuple[Definition, Array, dict[int, int]]:
    """With the heralds projected that have one row, and with those that are left."""
    state, targets = state_of(model)
    n_rows = np.bincount(targets, minlength=model.n_modes)
    projected = {
        row: herald[mode]
        for row, mode in enumerate(targets.tolist())
        if mode in herald
        and (not herald[mode] or (n_rows[mode] == 1 and not model.detectors.threshold))
    }
    done = set(targets[list(projected)].tolist())
    left = {mode: count for mode, count in herald.items() if mode not in done}
    return evolving.projected(state, projected), np.delete(targets, list(projected)), left


def table(
    model: Model, bins: list[list[int]], herald: dict[int, int], basis: Basis
) -> Route[Array] | None:
    """The totals `basis` in some `bins`, for plain detectors."""
    if not is_pure(model) or len(model.sources.most) > _MOST_TABLED:
        return None
    state, targets, left = _behind(model, herald)
    if not state.n_modes:
        job = amplitude(state, np.zeros(0, np.int64))
        whole = job.then(lambda value: (np.zeros((1, 0), np.int8), np.array([value.value()])))
    else:
        try:
            whole = whole_table(state)
        except TooLargeError:
            return None

    def added_up(found: tuple[Array, Array]) -> Array:
        patterns, amplitudes = found
        counts = np.zeros((model.n_modes + 1, len(patterns)), np.int32)
        for mode, column in zip(targets.tolist(), patterns.T, strict=True):
            counts[mode] += column
        counts = np.minimum(counts, 1) if model.detectors.threshold else counts
        totals = np.array([counts[modes].sum(axis=0) for modes in bins], np.int64)
        places = basis.places(totals.reshape(len(bins), len(patterns)).T)
        kept = places >= 0
        for mode, count in left.items():
            kept &= counts[mode] == count
        return np.bincount(places[kept], np.abs(amplitudes[kept]) ** 2, basis.starts[-1]) * 1.0

    route = whole.then(added_up).as_route("table")
    size = sum(float(min(basis_size(state.n_modes, n), 1e200)) for n in visible_totals(state))
    entries = size * (state.n_modes + 5 * len(bins) + model.n_modes)
    memory = 50 * size + 5 * entries + 16 * basis.size
    route.cost = route.cost.then(Cost(entries * speeds.ARRAY_ENTRY, 0, memory))
    return route


def of_pattern(model: Model, pattern: Array) -> Route[Scaled] | None:
    route = table(model, [], dict(enumerate(pattern.tolist())), Basis((), 0, 0))
    if route is None:
        return None

    def run() -> Result[Scaled] | None:
        result = route.run()
        assert result is not None
        # The squares carry no exponent, so a smaller sum may have underflowed.
        return Result(Scaled(float(result.value[0]))) if result.value[0] > UNDERFLOW else None

    return Route(route.name, route.cost, run, may_miss=True)
