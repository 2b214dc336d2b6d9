"""The mean of a product of weights, one for each detector's photons: a probability, or a moment."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.accuracy import EPSILON, UNDERFLOW
from .._base.progress import Progress
from .._base.routes import IMPOSSIBLE, Cost
from .._base.types import Array
from .._kernels.doubled_merge import rescale
from .emitters import End, extent_of
from .layout import FORWARD, VACUUM, Window, Work, all_powers, is_detector, layout_for, powers_of
from .schedule import LOSS, Closing, Schedule, Series
from .tables import TWINS, Tables, Walker, from_twins

# If a step leaves less than this of a table, what is left may have lost digits to underflow.
_LEAST_SHARE = 1e-140


class Weighed(NamedTuple):
    """For each mean: ``mantissa·2**exponent``, and its error in the same unit."""

    mantissas: Array
    exponents: Array
    errors: Array


class Weighing:
    """`n_means` at once. ``weights_of(mode, most)`` has a row for each, over 0 to `most` photons.

    One mean alone has three twins, which cost nothing in the spare lanes. Several have one each.
    """

    def __init__(
        self, schedule: Schedule, weights_of: Callable[[int, int], Array], n_means: int = 1
    ) -> None:
        self._schedule, self._n_means = schedule, n_means
        self._n_twins = 4 if n_means == 1 else 2
        self._weights: list[Array | None] = []
        self._powers: list[Window] = []
        placed = []
        for step in schedule.steps:
            weights, powers = None, VACUUM
            if isinstance(step, Series):
                is_loss = step.mode == LOSS
                weights = all_powers(step) if is_loss else weights_of(step.mode, step.reach)
                powers = powers_of(weights)
                placed.append((step, powers[1]))
            self._weights.append(weights)
            self._powers.append(powers)
        self._layout = layout_for(schedule, placed)

    @functools.cached_property
    def _work(self) -> tuple[list[float], int]:
        """The products of each step, and the most entries of a table."""
        layout, window, products, longest = self._layout, VACUUM, [], 1
        for step, powers in zip(self._schedule.steps, self._powers, strict=True):
            if isinstance(step, Series) and powers == VACUUM:
                products.append(0.0)
                continue
            before, window = window, layout.after(step, window, powers, FORWARD)
            products.append(layout.products(step, before, window, powers[1], FORWARD))
            longest = max(longest, layout.length(window))
        return products, longest

    @functools.cached_property
    def cost(self) -> Cost:
        if self._layout.is_vast:
            return IMPOSSIBLE
        (products, longest), n_tables = self._work, self._n_means * self._n_twins
        n_calls = np.count_nonzero(products) + 2  # The start and the end count as one each.
        work = Work(sum(products) * math.ceil(n_tables / 4), int(n_calls))
        return self._layout.cost(work, 2 * n_tables * longest)

    def run(self) -> Weighed:
        walker, n_twins = Walker(self._schedule, self._layout), self._n_twins
        tables = Tables.at_the_start(self._layout, np.tile(TWINS[:n_twins], self._n_means))
        exponents, least = np.zeros(len(tables.values), np.int64), 1.0
        by_step, _ = self._work
        steps = zip(self._schedule.steps, self._weights, by_step, strict=True)
        with Progress("Probability", sum(by_step)) as progress:
            for step, weights, products in steps:
                if not products and weights is not None and (weights[:, 0] == 1).all():
                    continue  # It multiplies by 1.
                if weights is not None and len(weights) > 1:
                    weights = weights.repeat(n_twins, axis=0)
                tables = walker.take(step, tables, weights)
                if not tables.values.size:
                    return Weighed(*np.zeros((3, self._n_means)))
                least = min(least, rescale(tables.values, exponents))
                progress.advance(products)
        powers = exponents.reshape(-1, n_twins)
        # All twins take the exponent of the first. Any that is far off must stay a float.
        shifts = (powers - powers[:, :1]).clip(-2000, 500)
        twins = np.ldexp(tables.values[:, 0].real.reshape(shifts.shape), shifts)
        values, errors = from_twins(twins)
        errors = np.maximum(errors, EPSILON * np.abs(values))
        if not np.isfinite(errors).all() or (least < _LEAST_SHARE and self._can_underflow()):
            values, errors = np.nan_to_num(values), np.full(len(values), np.inf)
        return Weighed(values.clip(0), powers[:, 0], errors)

    def _can_underflow(self) -> bool:
        """Whether a product of one chance for each photon can leave a float."""
        roots, photons = [np.ones(1)], sum(self._layout.tops)
        for step, weights in zip(self._schedule.steps, self._weights, strict=True):
            if isinstance(step, Closing):
                roots += map(_roots_of, step.ends)
                # Those that a source loses or does not emit were never in the table.
                photons = max(photons, *(extent_of(end).most for end in step.ends))
            elif is_detector(step) and weights is not None:
                roots += [np.abs(step.amplitudes), np.sqrt(weights.ravel())]
        every = np.concatenate(roots)
        least = 2 * math.log(every[every > 0].min())
        return bool((photons + 1) * least < math.log(UNDERFLOW))


def _roots_of(end: End) -> Array:
    return np.append(np.abs(end.emission.amplitudes), np.sqrt(end.lost))
