"""`Run`: the events of one experiment, and their chances from its `Statistics`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base import matrices
from ..._base.accuracy import VANISHED
from ..._base.errors import holding_warnings
from ..._base.jobs import Job, combined
from ..._base.types import Array
from ..._counting.conditions import Conditions
from ..._counting.experiment import Experiment, arguments_of, statistics_of
from ..._counting.statistics import Statistics
from ..._model.core import overlaps_and_gain
from ..._model.imperfections import NAMES
from ..shots import Shots, log_totals

#: The values of the free arguments, by name.
Values = Mapping[str, Array]

# The relative error that is enough to tell whether an event can occur.
_ROUGH = 1e-2


class Run:
    """Events of one `lab`. Unless they are `complete`, each is conditioned on its total.

    Either way, they are conditioned on the `herald`.
    """

    def __init__(
        self, lab: Experiment, shots: Shots, herald: dict[int, int], complete: bool
    ) -> None:
        self.lab, self.shots, self.herald, self.complete = lab, shots, herald, complete
        self.arguments, self.photons = arguments_of(lab), np.array(lab.photons)
        self.free_modes = Conditions(herald).free_modes(lab.n_modes)
        matrix = matrices.dense(self.arguments["matrix"])
        _, gain = overlaps_and_gain(matrix[:, self.photons > 0])
        self.arguments["matrix"] = matrix / gain
        if (sources := self.arguments["sources"]) is not None and lab.gram is not None:
            # Its rows are those of the sources, in their order. Ours are those of the photons.
            modes, counts = np.array([(mode[0], count[0, 0]) for _, mode, count, _ in sources]).T
            rows = np.repeat(modes.argsort(), counts[modes.argsort()])
            self.arguments["gram"] = lab.gram[np.ix_(rows, rows)]

    @property
    def hides_its_loss(self) -> bool:
        """Whether events have lost or gained photons, but the totals do not tell how often."""
        return not self.complete and bool((self.shots.totals != self.photons.sum()).any())

    @property
    def group_sizes(self) -> Array:
        """For each distinct event, the number of all those that share its condition."""
        if self.complete:
            return np.full(len(self.shots.weights), self.shots.size)
        return self.shots.per_total()[self.shots.totals]

    def experiment(self, values: Values) -> Experiment:
        """The `lab`, with these `values` in place of its own."""
        given: dict[str, Any] = {name: self.arguments[name] for name in NAMES}
        given |= {"matrix": self.lab.matrix, **values}
        if "gram" in values:
            given["indistinguishability"] = None
        return Experiment(photons=self.arguments["photons"], **given)

    def log_chances(self, values: Values) -> Job[Array]:
        """log P(event) - log P(its condition), for each distinct event. Neither needs a list of
        the patterns that were not seen."""
        statistics, shots = statistics_of(self.experiment(values)), self.shots
        if self.complete:
            conditions: Job[Any] = statistics.moment([], self.herald).then(np.log)
        else:
            conditions = log_totals(statistics, self.herald, int(shots.totals.max()) + 1)
            conditions = conditions.then(lambda logs: logs[shots.totals])
        events = statistics.log_probabilities(shots.patterns)
        return combined([events, conditions], lambda logs: np.subtract(*logs))

    def has_unlisted_totals(self, values: Values) -> bool:
        """Whether `log_chances` lacks a total, because a table ends in the tail of dark counts."""
        statistics = statistics_of(self.experiment(values))
        if self.complete or not statistics.model.detectors.has_dark_counts:
            return False
        listed = statistics.listing(Conditions(self.herald)).highest + sum(self.herald.values())
        return bool(self.shots.totals.max() > listed)

    def n_impossible(self, values: Values) -> float:
        """The events whose chance is no more than the rounding of that without interference."""
        model = statistics_of(self.experiment(values)).model
        with holding_warnings():
            logs, scales = (
                Statistics(version, _ROUGH).log_probabilities(self.shots.patterns).run()
                for version in (model, model.without_interference())
            )
        return self.shots.part(~(logs > scales + math.log(VANISHED))).size
