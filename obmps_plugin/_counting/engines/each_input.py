"""Sources that are only mixed, as a sum over their Fock inputs, each by its own fastest route."""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from ..._base import speeds
from ..._base.errors import TooLargeError
from ..._base.jobs import Job
from ..._base.progress import Progress
from ..._base.routes import FREE, Route, exact
from ..._fock.orders import interleaved
from ..._model.model import Model
from ..inputs import Inputs

Part = TypeVar("Part")
Whole = TypeVar("Whole")
#: The result of each input, with the logarithm of its chance.
Results = Iterator[tuple[Part, float]]

_MOST_INPUTS = 1e6
# At most this many photon numbers are priced. The others count as the next higher one.
_MOST_PRICED = 24


def route(
    model: Model,
    job_of: Callable[[Model], Job[Part]],
    add_up: Callable[[Results[Part]], Whole],
    ceiling: float = math.inf,
) -> Route[Whole] | None:
    """None if the sources are coherent, or the inputs take over `ceiling` seconds."""
    if model.sources.is_coherent or model.sources.is_fock:
        return None
    inputs = Inputs(model)
    if inputs.log_size > math.log(min(_MOST_INPUTS, ceiling / speeds.EXPERIMENT + 1e-9)):
        return None
    sizes, most, cost = inputs.sizes(), model.kinds.counts, FREE
    totals = np.flatnonzero(sizes)
    for alike in np.array_split(totals, min(len(totals), _MOST_PRICED)):
        spread = np.bincount(interleaved(most)[: alike[-1]], minlength=len(most))
        try:
            each = job_of(model.with_input(spread)).cost.beside(seconds=speeds.EXPERIMENT)
        except TooLargeError:
            return None
        if (cost := cost.then(each.repeated(sizes[alike].sum()))).seconds > ceiling:
            return None

    def results() -> Results[Part]:
        with Progress("Inputs", sizes.sum()) as progress:
            for photons, log_chance in inputs:
                yield job_of(model.with_input(photons)).run(), log_chance
                progress.advance()

    return exact("each input", cost, lambda: add_up(results()))
