"""Whether the best fit can have made the events, and what its errors owe to a missing `g2`."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager

import numpy as np

from ..._base.errors import TooLargeError, holding_warnings
from ..._counting.conditions import Conditions
from ..._counting.experiment import Experiment, statistics_of
from ..._counting.statistics import Statistics
from ..second_photons import G2_STEP, IF_LOSSY, Leeway, may_lack_g2, widened
from ..validate import causes
from ..validate.budget import DEFAULT
from ..validate.explanation import Explanation
from ..validate.trial import CLICKS, LESS_BUNCHING, Trial, tried
from .likelihood import Likelihood
from .report import Fit
from .run import Run
from .search import Summit

#: The arguments that say how alike the photons are.
OVERLAPS = frozenset({"indistinguishability", "gram"})
# What a fitted argument can no longer be blamed for.
_CAUSE_OF = dict.fromkeys(OVERLAPS, causes.X) | {
    "efficiency": causes.EFFICIENCY,
    "dark_counts": causes.DARK,
}
# Counts as unlikely as this, under the fitted model, belie it.
_MISFIT = 1e-8
_BELYING = -math.log(_MISFIT)
# χ² is in doubt below this p-value, or if it covers less than this share of the events.
_SUSPECT, _FEW_COVERED = 0.05, 0.5
# The operations for a look at sparse counts, and for finding the cause of a misfit.
_QUICK, _THOROUGH = DEFAULT / 200, DEFAULT / 5
# The relative error of the probabilities in those tests.
_ROUGH = 1e-6


def allowing_for_g2(
    result: Fit, likelihood: Likelihood, summit: Summit
) -> tuple[Fit, Leeway | None]:
    """With errors on the overlaps that allow for second photons, if none are given or free."""
    models = [statistics_of(lab).model for lab in result.experiments]
    overlaps, parameters = OVERLAPS & result.stderr.keys(), likelihood.parameters
    if not overlaps or "g2" in result.stderr or not all(map(may_lack_g2, models)):
        return result, None
    if not any(model.transfer.can_lose.any() for model in models):
        return dataclasses.replace(result, _note=IF_LOSSY), None
    try:
        leeway = _leeway(likelihood, summit)
    except TooLargeError:
        return result, None
    moved = (summit.coordinates + leeway.shift).clip(parameters.low, parameters.high)
    found, with_g2 = parameters.values(summit.coordinates), parameters.values(moved)
    stderr, note = dict(result.stderr), ""
    for name in overlaps:
        wider = widened(stderr[name], found[name], with_g2[name])
        if (wider > stderr[name]).any():
            note = leeway.note()
        stderr[name] = wider if wider.ndim else float(wider)
    return dataclasses.replace(result, stderr=stderr, _note=note), leeway


def _leeway(likelihood: Likelihood, summit: Summit) -> Leeway:
    values, weights = likelihood.parameters.values(summit.coordinates), likelihood.weights
    with_g2 = likelihood.logs_for(values | {"g2": np.asarray(G2_STEP)})
    logs, pullback = likelihood.with_pullback(summit.coordinates)
    scores = np.subtract(with_g2, logs, out=np.zeros(len(logs)), where=np.isfinite(logs)) / G2_STEP
    inverse = np.linalg.inv(summit.information + np.eye(len(summit.information)))
    slope, curvature = float(weights @ scores), float(weights @ scores**2)
    return Leeway.of(slope, curvature, pullback(weights * scores), inverse)


def judged(result: Fit, runs: Sequence[Run], leeway: Leeway | None) -> Fit:
    """Refuses a misfit: by χ², and where that is in doubt by the tests of `validate`."""
    misfit, pairs = result._misfit, list(zip(runs, result.experiments, strict=True))
    lacks_g2 = leeway is not None and leeway.gain > _BELYING
    if result.converged and (misfit.p_value < _MISFIT or lacks_g2):
        raise _refusal(pairs, result.stderr)
    is_in_doubt = result.converged and (misfit.covered < _FEW_COVERED or misfit.p_value < _SUSPECT)
    for run, lab in pairs:
        # χ² knows only the patterns that were seen, so it hardly notices that none is bunched.
        if not (is_in_doubt or run.shots.never_bunch(statistics_of(lab).model, run.free_modes)):
            continue
        try:
            with holding_warnings(), _tried(run, lab, _QUICK) as trial:
                has_other_detectors = not {CLICKS, LESS_BUNCHING}.isdisjoint(trial.faults())
        except TooLargeError:
            continue
        if has_other_detectors or max(trial.evidence.values(), default=0) > _BELYING:
            raise _refusal(pairs, result.stderr)
        if trial.may_be_clicks:
            result = _without_overlaps(result)
    return result


def _without_overlaps(result: Fit) -> Fit:
    names = sorted(OVERLAPS & result.stderr.keys())
    return dataclasses.replace(
        result,
        stderr=result.stderr | {name: result.stderr[name] * math.nan for name in names},
        unidentified=tuple(dict.fromkeys([*result.unidentified, *names])),
        _note='No event has two photons in a mode, as with `detectors="threshold"`.',
    )


def _tried(run: Run, lab: Experiment, operations: float) -> AbstractContextManager[Trial]:
    statistics = Statistics(statistics_of(lab).model, _ROUGH)
    return tried(run.shots, statistics, Conditions(run.herald), operations)


def _refusal(pairs: list[tuple[Run, Experiment]], fitted: Collection[str]) -> ValueError:
    reasons = filter(None, (_reason(run, lab, fitted) for run, lab in pairs))
    reason = next(reasons, "Free more arguments, such as the loss and `g2`.")
    return ValueError(
        f"Even the best fit cannot have made the `samples`. {reason} Check the "
        "matrix and its orientation too, and select events only by their total or a `herald`. "
        "With `allow_misfit`, the fit is returned all the same."
    )


def _reason(run: Run, lab: Experiment, fitted: Collection[str]) -> str:
    """What `validate` holds against the fit, if anything, beside its `fitted` arguments."""
    try:
        with holding_warnings(), _tried(run, lab, _THOROUGH) as trial:
            explanation = Explanation(trial)
    except TooLargeError:
        return ""
    cleared = {cause for name, cause in _CAUSE_OF.items() if name in fitted}
    faults, hints = (
        [fault.text for fault in listed if cleared.isdisjoint(fault.blames)]
        for listed in (explanation.faults, explanation.hints)
    )
    if LESS_BUNCHING in explanation.faults:
        hints.append("Check the `detectors`.")
    return " ".join([f"Against it: {'; '.join(faults)}.", *hints]) if faults else ""
