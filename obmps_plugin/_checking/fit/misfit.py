"""Whether the best fit can have made the events, and what its errors owe to a missing `g2`."""

import dataclasses
import math
from collections.abc import Collection, Sequence

from ..._base.errors import TooLargeError, holding_warnings
from ..._counting.conditions import Conditions
from ..._counting.experiment import Experiment, statistics_of
from ..._counting.statistics import Statistics
from ..second_photons import IF_LOSSY, Leeway, widened
from ..validate.budget import DEFAULT
from ..validate.causes import may_lack_g2
from ..validate.trial import Trial
from .likelihood import Run
from .parameters import Parameters
from .report import Fit
from .search import Search, Summit

#: The arguments that say how alike the photons are.
OVERLAPS = frozenset({"indistinguishability", "gram"})
# Counts as unlikely as this, under the fitted model, belie it.
_MISFIT = 1e-8
# From here on, the tests of `validate` get their say, as they do where few patterns are frequent.
_SUSPECT = 0.05
_BELYING = -math.log(_MISFIT)
# The operations for a look at sparse counts, and for finding the cause of a misfit.
_QUICK, _THOROUGH = DEFAULT / 200, DEFAULT / 5
_ROUGH = 1e-6


def allowing_for_g2(
    result: Fit, search: Search, summit: Summit, parameters: Parameters
) -> tuple[Fit, Leeway | None]:
    """With errors on the overlaps that allow for second photons, if none are given or free."""
    models = [statistics_of(lab).model for lab in result.experiments]
    if (
        OVERLAPS.isdisjoint(result.stderr)
        or "g2" in result.stderr
        or not all(map(may_lack_g2, models))
    ):
        return result, None
    if not any(model.transfer.can_lose.any() for model in models):
        return dataclasses.replace(result, _note=IF_LOSSY), None
    if (leeway := search.leeway(summit)) is None:
        return result, None
    moved = (summit.coordinates + leeway.shift).clip(parameters.low, parameters.high)
    found, with_g2 = (parameters.at(own)[0] for own in (summit.coordinates, moved))
    stderr, note = dict(result.stderr), ""
    for name in OVERLAPS & stderr.keys():
        wider = widened(stderr[name], found[name], with_g2[name])
        note = leeway.note() if (wider > stderr[name]).any() else note
        stderr[name] = wider if wider.ndim else float(wider)
    return dataclasses.replace(result, stderr=stderr, _note=note), leeway


def judged(result: Fit, runs: Sequence[Run], leeway: Leeway | None) -> Fit:
    """Refuses a misfit: by χ², and where that is in doubt by the tests of `validate`."""
    misfit, pairs = result._misfit, list(zip(runs, result.experiments, strict=True))
    lacks_g2 = leeway is not None and leeway.gain > _BELYING
    if not (result.converged and (misfit.p_value < _MISFIT or lacks_g2)):
        is_in_doubt = result.converged and (misfit.covered < 0.5 or misfit.p_value < _SUSPECT)
        looked_at = (pair for pair in pairs if is_in_doubt or _could_be_clicks(pair[0]))
        trials = [trial for pair in looked_at if (trial := _weighed(*pair))]
        if not any(trial.is_belied(_BELYING) for trial in trials):
            return _without_overlaps(result) if any(t.may_be_clicks for t in trials) else result
    causes = filter(None, (_cause(*pair, result.stderr) for pair in pairs))
    unknown = "Free more arguments, such as the loss and `g2`."
    raise ValueError(
        f"Even the best fit cannot have made the `samples`. {next(causes, unknown)} Check the "
        "matrix and its orientation too, and select events only by their total or a `herald`. "
        "With `allow_misfit`, the fit is returned all the same."
    )


def _without_overlaps(result: Fit) -> Fit:
    names = sorted(OVERLAPS & result.stderr.keys())
    return dataclasses.replace(
        result,
        stderr=result.stderr | {name: result.stderr[name] * math.nan for name in names},
        unidentified=tuple(dict.fromkeys([*result.unidentified, *names])),
        _note='No event has two photons in a mode, as with `detectors="threshold"`.',
    )


def _could_be_clicks(run: Run) -> bool:
    highest = statistics_of(run.lab).model.detectors.highest
    return bool(run.shots.patterns.max() < 2 <= highest.max())


def _trial(run: Run, lab: Experiment, operations: float) -> Trial:
    statistics = Statistics(statistics_of(lab).model, _ROUGH)
    return Trial(run.shots, statistics, Conditions(run.herald), operations)


def _weighed(run: Run, lab: Experiment) -> Trial | None:
    try:
        with holding_warnings():
            return _trial(run, lab, _QUICK).weighed()
    except TooLargeError:
        return None


def _cause(run: Run, lab: Experiment, fitted: Collection[str]) -> str:
    try:
        with holding_warnings():
            return _trial(run, lab, _THOROUGH).cause(fitted)
    except TooLargeError:
        return ""
