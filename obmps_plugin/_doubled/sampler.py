"""Exact shots of any sources, one output after another.

The adjoint of all the later steps, with their detectors unwatched, turns a table into the
probability of the counts so far. The heralds are in it too, so no shot is rejected for them.
"""

import functools

import numpy as np

from .._base import speeds
from .._base.accuracy import USELESS_ERROR
from .._base.types import Array
from .._kernels.doubled_merge import rescale
from .._sampling.sampler import OUT_OF_REACH, Rates
from . import NAME
from .layout import BACKWARD, FORWARD, VACUUM, Work, is_detector, layout_within
from .schedule import Closing, Schedule, Series, Step
from .tables import TWINS, Tables, Walker, from_twins

_ONE_PHOTON = np.array([[0.0, 1.0]])


class DoubledSampler:
    """Draws the photons that reach each detector, given the readings of a `herald`."""

    name = NAME

    def __init__(self, schedule: Schedule, herald: dict[int, int]) -> None:
        self._schedule, self._herald = schedule, herald
        self._layout = layout = layout_within(schedule, np.inf, np.inf)
        self.rates = Rates(OUT_OF_REACH, 0, 0, np.inf)
        if layout.is_vast:
            return
        window, products, calls, held, longest = VACUUM, 0.0, 0, 0.0, 1
        for step in schedule.steps:
            powers = VACUUM if isinstance(step, Closing) else (0, step.reach)
            before, window = window, layout.after(step, window, powers, FORWARD)
            products += layout.products(step, before, window, powers[1], FORWARD)
            products += 4 * powers[1] * layout.length(window)
            calls, held = calls + 1 + powers[1], held + layout.n_entries * is_detector(step)
            longest = max(longest, (3 + powers[1]) * layout.length(window))
        each, once = layout.cost(Work(products / 4, 0), 0), layout.cost(Work(0, calls), held)
        self.rates = Rates(
            each.seconds / speeds.SAMPLER, once.seconds / speeds.SAMPLER, 16 * longest, once.memory
        )

    def _weights(self, step: Step) -> Array | None:
        if isinstance(step, Closing) or step.mode not in self._herald:
            return None
        reading = np.array([self._herald[step.mode]])
        return self._schedule.model.detectors.weights(step.mode, reading, step.reach)

    @functools.cached_property
    def _adjoints(self) -> dict[int, Tables] | None:
        """That behind each mode. None if the heralds' chance cannot be told from 0."""
        walker, adjoints = Walker(self._schedule, self._layout), {}
        tables, exponents = Tables.at_the_start(self._layout, TWINS), np.zeros(4, np.int64)
        for step in reversed(self._schedule.steps):
            if isinstance(step, Series) and is_detector(step):
                adjoints[step.mode] = Tables(tables.window, tables.values[:1].copy())
            tables = walker.take(step, tables, self._weights(step), BACKWARD)
            rescale(tables.values, exponents)
        if not tables.window[0] == 0 <= tables.window[1]:
            return None
        shifts = (exponents - exponents[0]).clip(-2000, 500)
        chance, error = from_twins(np.ldexp(tables.values[:, 0].real, shifts))
        return adjoints if error < USELESS_ERROR * chance else None

    @property
    def is_possible(self) -> bool:
        return self._adjoints is not None

    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        """A row of counts per shot, with 0 in the heralded modes."""
        assert self._adjoints is not None
        walker = Walker(self._schedule, self._layout)
        counts = np.zeros((shots, self._schedule.model.n_modes), np.int64)
        # All shots that agree so far share one table.
        tables, branch = Tables.at_the_start(self._layout, np.ones(1)), np.zeros(shots, np.int64)
        for step in self._schedule.steps:
            if isinstance(step, Closing) or not is_detector(step) or step.mode in self._herald:
                tables = walker.take(step, tables, self._weights(step))
            else:
                options, chances = [tables], []
                while len(options) <= step.reach and options[-1].values.size:
                    options.append(walker.take(step, options[-1], _ONE_PHOTON / len(options)))
                for option in options:
                    forward, adjoint = walker.joined(option, self._adjoints[step.mode])
                    chances.append((forward @ adjoint[0]).real.clip(0))
                levels = np.cumsum(chances, axis=0)[:, branch]
                drawn = (levels[:-1] <= rng.random(shots) * levels[-1]).sum(axis=0)
                counts[:, step.mode] = drawn
                taken, branch = np.unique(branch * len(options) + drawn, return_inverse=True)
                tables = self._chosen(options, *np.divmod(taken, len(options)))
            rescale(tables.values, np.zeros(len(tables.values), np.int64))
        return counts

    def _chosen(self, options: list[Tables], rows: Array, drawn: Array) -> Tables:
        window = options[drawn.min()].window[0], options[drawn.max()].window[1]
        first, stop = self._layout.span(window)
        values = np.zeros((len(rows), stop - first), complex)
        for count in np.unique(drawn).tolist():
            start, end = self._layout.span(options[count].window)
            chosen = drawn == count
            values[chosen, start - first : end - first] = options[count].values[rows[chosen]]
        return Tables(window, values)
