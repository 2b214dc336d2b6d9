"""The likelihood of one run's events, and its gradient."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._adjoints.batches import added
from ..._adjoints.tape import Gradients
from ..._base import matrices
from ..._base.accuracy import UNDERFLOW
from ..._base.types import Array
from ..._counting.conditions import Conditions
from ..._counting.experiment import Experiment, arguments_of
from ..._model.core import overlaps_and_gain
from ..._model.imperfections import NAMES
from ...diff._functions import Listing, Probabilities
from ..validate.shots import Shots

#: The value of each imperfection that is as good as none.
IDEAL = {"transmission": 1, "efficiency": 1, "brightness": 1, "g2": 0, "dark_counts": 0}


class Run:
    """Events of one `lab`. Unless they are `complete`, each is conditioned on its total.

    Either way, they are conditioned on the `herald`.
    """

    def __init__(
        self, lab: Experiment, shots: Shots, herald: dict[int, int], complete: bool
    ) -> None:
        self.lab, self.shots, self.herald, self._complete = lab, shots, herald, complete
        self.arguments, self._photons = arguments_of(lab), np.array(lab.photons)
        matrix = matrices.dense(self.arguments["matrix"])
        self.arguments["matrix"] = matrix / overlaps_and_gain(matrix[:, self._photons > 0])[1]
        if (sources := self.arguments["sources"]) is not None and lab.gram is not None:
            # Its rows are those of the sources, in their order. Ours are those of the photons.
            modes, counts = np.array([(own[1][0], own[2][0, 0]) for own in sources]).T
            rows = np.repeat(modes.argsort(), counts[modes.argsort()])
            self.arguments["gram"] = lab.gram[np.ix_(rows, rows)]
        self._listing = Listing.checked(lab.n_modes, herald, lab.detectors)
        seen = shots.patterns[:, Conditions(herald).free_modes(lab.n_modes)]
        self._totals = seen.sum(axis=1)
        if not complete:
            lowest, highest = int(self._totals.min()), int(self._totals.max())
            self._basis = self._listing.basis(self._photons, lowest, highest)
            self._places, self._blocks = self._basis.places(seen), highest - self._totals
            self._block_of = np.repeat(np.arange(highest - lowest + 1), np.diff(self._basis.starts))

    @property
    def hides_its_loss(self) -> bool:
        """Whether events have lost or gained photons, but the totals do not tell how often."""
        return not self._complete and bool(
            (self.shots.patterns.sum(axis=1) != self._photons.sum()).any()
        )

    @property
    def group_sizes(self) -> Array:
        """For each distinct event, the number of all those that share its condition."""
        groups = self._totals * (not self._complete)
        return np.bincount(groups, self.shots.weights)[groups]

    def _given(self, free: Mapping[str, Array]) -> dict[str, Array]:
        """The arrays of `diff`, without those that change nothing."""
        given = {"matrix": self.arguments["matrix"]}
        for name in set(NAMES) - {"detectors"}:
            if (value := self.arguments[name]) is not None and np.any(value != IDEAL.get(name)):
                given[name] = np.asarray(value)
        if "gram" in free:
            given.pop("indistinguishability", None)
        return given | dict(free)

    def logs(
        self, free: Mapping[str, Array], wanted: frozenset[str] = frozenset()
    ) -> tuple[Array, Callable[[Array], Gradients]]:
        """The log-probability of each distinct event, given its condition, and the pullback."""
        given = self._given(free)

        def run(listed: Any, herald: dict[int, int], is_log: bool, **changed: Any) -> Any:
            detectors = changed.pop("detectors", self._listing.chosen)
            fixed_zeros = "matrix" not in wanted
            function = Probabilities(self._photons, listed, herald, fixed_zeros, detectors, is_log)
            return function.job(given | changed, wanted).run()

        if not self._complete:
            return self._given_the_total(run(self._basis, self.herald, False))
        events = run(self.shots.patterns, {}, True)
        if not self.herald:
            return events.mantissas, events.pullback
        # To the heralds, all other modes are loss.
        rows, chosen = list(self.herald), self._listing.chosen
        by_row = [k for k in ("matrix", "efficiency", "dark_counts") if np.ndim(given.get(k, 0))]
        detectors = tuple(chosen[k] for k in rows) if isinstance(chosen, tuple) else chosen
        readings = np.array([list(self.herald.values())])
        heralds = run(
            readings, {}, True, detectors=detectors, **{k: given[k][rows] for k in by_row}
        )

        def pullback(weights: Array) -> Gradients:
            own = heralds.pullback(-weights.sum(keepdims=True))
            for name in own.keys() & by_row:
                own[name], part = np.zeros(given[name].shape, own[name].dtype), own[name]
                own[name][rows] = part
            return added([events.pullback(weights), own])

        with np.errstate(invalid="ignore"):
            return events.mantissas - heralds.mantissas, pullback

    def _given_the_total(self, table: Any) -> tuple[Array, Callable[[Array], Gradients]]:
        chances = table.mantissas.clip(0)
        sums = np.bincount(self._block_of, chances).clip(UNDERFLOW)
        with np.errstate(divide="ignore"):
            logs = np.log(chances[self._places] / sums[self._blocks])

        def pullback(weights: Array) -> Gradients:
            slopes = -(np.bincount(self._blocks, weights, len(sums)) / sums)[self._block_of]
            slopes[self._places] += weights / chances[self._places].clip(UNDERFLOW)
            return table.pullback(slopes)

        return logs, pullback
