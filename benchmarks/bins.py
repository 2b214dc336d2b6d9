"""Bins and moments of many photons."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import obmps_plugin as ob

from .harness import Row, best, first_modes, haar, ratio, submatrix, within


def _query(n: int, name: str, argument: Any, **noise: Any) -> Any:
    return getattr(ob.Experiment(haar(2 * n), first_modes(n, 2 * n), **noise), name)(argument)


def bins() -> Iterator[Row]:
    """Bins and moments, of n photons in 2n modes"""
    noise = {"transmission": 0.7, "indistinguishability": 0.9}
    yield within("A bin of two modes, n = 100", partial(_query, 100, "binned", [[0, 1]]), 3)
    every_mode = partial(_query, 100, "binned", [range(200)], **noise)
    yield within("A bin of all modes, with loss and x = 0.9", every_mode, 3)
    two_modes = partial(_query, 40, "marginal", [0, 1], indistinguishability=0.99)
    yield within("Two modes, n = 40, x = 0.99", two_modes, 10)
    for n in 20, 30:
        half, one = best(
            partial(_query, n, "binned", [range(n)]), partial(ob.permanent, submatrix(n))
        )
        yield ratio(
            f"Half the modes as one bin, n = {n}", half, "n + 1 permanents", one * (n + 1), 0.5
        )
    yield within("`moments(2)`, n = 100, noisy", partial(_query, 100, "moments", 2, **noise), 1)
