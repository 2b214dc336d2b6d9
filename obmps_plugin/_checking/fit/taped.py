"""The log-chances of a run's events from the merges that run backwards, with their gradients."""

import functools

import numpy as np

from ..._adjoints.batches import added
from ..._adjoints.tape import Gradients, Taped
from ..._base.accuracy import UNDERFLOW
from ..._base.jobs import Job, combined
from ..._base.types import Array
from ..._model.imperfections import NAMES
from ...diff._functions import HeraldedDetectors, OnPatterns
from .run import Run, Values

#: The value of each imperfection that is as good as none.
IDEAL = {"transmission": 1, "efficiency": 1, "brightness": 1, "g2": 0, "dark_counts": 0}
_BY_OUTPUT_MODE = "matrix", "efficiency", "dark_counts"


class TapedRun:
    """These merges have no bins. So P(total) is the sum over a table of all the patterns."""

    def __init__(self, run: Run) -> None:
        self._run, self._detectors = run, run.lab.detectors
        self._totals = run.shots.totals - sum(run.herald.values())
        if not run.complete:
            heralded = HeraldedDetectors.checked(run.lab.n_modes, run.herald, self._detectors)
            self._basis = heralded.basis(run.photons, self._totals.min(), self._totals.max())

    def log_chances(self, values: Values, wanted: frozenset[str] = frozenset()) -> Job[Taped]:
        """Those of `Run.log_chances`, with a pullback to the `wanted` arguments."""
        run, given, fixed_zeros = self._run, self._given(values), "matrix" not in wanted
        if not run.complete:
            table = OnPatterns(run.photons, self._basis, run.herald, fixed_zeros, self._detectors)
            return table.job(given, wanted).then(self._given_the_total)
        patterns = run.shots.patterns
        events = OnPatterns(run.photons, patterns, {}, fixed_zeros, self._detectors, is_log=True)
        if not run.herald:
            return events.job(given, wanted)
        return combined([events.job(given, wanted), self._heralds(given, wanted)], _given_heralds)

    def _given(self, values: Values) -> dict[str, Array]:
        """The arrays of `diff`, without those that change nothing."""
        arguments = self._run.arguments
        given = {"matrix": arguments["matrix"]}
        for name in set(NAMES) - {"detectors"}:
            if (value := arguments[name]) is not None and np.any(value != IDEAL.get(name)):
                given[name] = np.asarray(value)
        if "gram" in values:
            given.pop("indistinguishability", None)
        return given | dict(values)

    def _heralds(self, given: dict[str, Array], wanted: frozenset[str]) -> Job[Taped]:
        """log P(heralds). To them, all other modes are loss."""
        run, detectors, modes = self._run, self._detectors, list(self._run.herald)
        if isinstance(detectors, tuple):
            detectors = tuple(detectors[mode] for mode in modes)
        cut = {name: given[name][modes] for name in _BY_OUTPUT_MODE if np.ndim(given.get(name, 0))}

        def in_all_modes(taped: Taped) -> Taped:
            def pullback(weights: Array) -> Gradients:
                gradients = taped.pullback(weights)
                for name in gradients.keys() & cut:
                    whole = np.zeros(given[name].shape, gradients[name].dtype)
                    whole[modes] = gradients[name]
                    gradients[name] = whole
                return gradients

            return taped._replace(pullback=pullback)

        readings, fixed_zeros = np.array([list(run.herald.values())]), "matrix" not in wanted
        heralds = OnPatterns(run.photons, readings, {}, fixed_zeros, detectors, is_log=True)
        return heralds.job(given | cut, wanted).then(in_all_modes)

    @functools.cached_property
    def _places(self) -> Array:
        """Those of the events in the table."""
        return self._basis.places(self._run.shots.patterns[:, self._run.free_modes])

    def _given_the_total(self, table: Taped) -> Taped:
        basis, places, totals = self._basis, self._places, self._totals
        listed_totals = np.repeat(basis.totals, np.diff(basis.starts))
        chances = table.mantissas.clip(0)
        sums = np.bincount(listed_totals, chances).clip(UNDERFLOW)

        def pullback(weights: Array) -> Gradients:
            slopes = -(np.bincount(totals, weights, len(sums)) / sums)[listed_totals]
            slopes[places] += weights / chances[places].clip(UNDERFLOW)
            return table.pullback(slopes)

        with np.errstate(divide="ignore"):
            return Taped(np.log(chances[places] / sums[totals]), 0, pullback)


def _given_heralds(logs: list[Taped]) -> Taped:
    events, heralds = logs

    def pullback(weights: Array) -> Gradients:
        return added([events.pullback(weights), heralds.pullback(-weights.sum(keepdims=True))])

    with np.errstate(invalid="ignore"):
        return Taped(events.mantissas - heralds.mantissas, 0, pullback)
