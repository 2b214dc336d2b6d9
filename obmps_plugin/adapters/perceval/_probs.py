"""A strong job of Perceval's: the selected distribution and the performance figures."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import perceval as pcvl
from perceval.components import check_heralds_detectors

from ..._base.accuracy import NEVER
from ..._base.types import Array
from ..._counting.conditions import Conditions, with_heralds
from ..._counting.distribution import Distribution
from ..._counting.experiment import Experiment, statistics_of
from ..._fock.listed import Listed
from ..._fock.patterns import unique_rows
from ._results import Callback, as_distribution, report_probs
from ._translation import Translation, meets

#: Perceval's own, where a job names none.
DEFAULT_PRECISION = 1e-6


def run(
    job: Translation, precision: float, splits_performance: bool, progress_callback: Callback
) -> dict[str, Any]:
    """The global performance is the chance of a selected event.

    The physical one is that of enough detected photons, heralds included, and the logical one is
    their ratio.
    """
    herald = job.conditions.herald
    fewest = job.conditions.min_photons + sum(herald.values())
    can_fire = check_heralds_detectors(herald, job.detectors)
    parts = list(job.parts(min(precision, 1), fewest)) if can_fire else []
    conditions = _within(job, precision, fewest)

    def tables() -> Iterator[tuple[float, Distribution]]:
        for done, (weight, lab) in enumerate(parts):
            report_probs(progress_callback, done / len(parts))
            yield weight, statistics_of(lab).distribution(conditions).run()
        report_probs(progress_callback, 1)

    basis, chances = _added_up(tables(), len(job.matrix) - len(herald))
    if job.postselect.has_condition and not job.conditions.postselect:
        patterns = with_heralds(basis.patterns(), herald)
        chances = chances * meets(job.postselect, patterns)
    # What rounding leaves of an event that cannot occur must not be normalised into a result.
    success = float(chances.sum())
    if success <= NEVER and success <= NEVER * _chance_of_emitting(job, fewest):
        success, results = 0.0, pcvl.BSDistribution()
    else:
        results = as_distribution(basis, chances / success)
    figures = {"results": results, "global_perf": success}
    if splits_performance:
        physical = sum(weight * _chance_of(lab, fewest) for weight, lab in parts) if can_fire else 1
        logical = min(success / physical, 1.0) if physical else 0.0
        figures |= {"physical_perf": physical, "logical_perf": logical}
    return figures


def _within(job: Translation, precision: float, fewest: int) -> Conditions:
    """The conditions, without the high totals of `g2` that the `precision` does not ask for.

    Perceval leaves out the inputs that are less likely than the likeliest by that factor. We leave
    out only the totals at which it keeps no input at all.
    """
    if not (precision and job.noise.g2 and isinstance(job.state, pcvl.FockState)):
        return job.conditions
    if fewest > (most := 2 * job.state.n):
        return job.conditions

    def likeliest(total: int) -> float:
        """The chance of the likeliest input with at least so many photons."""
        return float(job.source.create_iterator(job.state, total).max_p)

    # Heralds and a post-selection may need more photons than the filter does.
    least = min(max(fewest, job.conditions.least_total), most)
    floor = likeliest(least) * min(precision, 1)
    highest = least
    while highest < most and likeliest(highest + 1) >= floor:
        highest += 1
    highest -= sum(job.conditions.herald.values())
    return dataclasses.replace(job.conditions, max_photons=highest)


def _chance_of(lab: Experiment, fewest: int) -> float:
    """That of at least so many counts in all the detectors."""
    if not fewest:
        return 1.0
    totals = lab.binned([range(lab.n_modes)])
    return float(totals.probabilities[totals.patterns[:, 0] >= fewest].sum())


def _chance_of_emitting(job: Translation, fewest: int) -> float:
    """That of enough photons behind the source, which sets the scale of rounding."""
    if isinstance(job.state, pcvl.SVDistribution):
        return 1.0
    return float(job.source.create_iterator(job.state, fewest).physical_perf)


def _added_up(tables: Iterable[tuple[float, Distribution]], n_modes: int) -> tuple[Any, Array]:
    """The patterns of a mixture, as a `Basis` or `Listed`, and their probabilities."""
    bases, sums = list[Any](), list[Array]()
    for weight, table in tables:
        if table._basis in bases:
            sums[bases.index(table._basis)] += weight * table.probabilities
        else:
            bases.append(table._basis)
            sums.append(weight * table.probabilities)
    if len(bases) == 1:
        return bases[0], sums[0]
    rows = np.concatenate([np.zeros((0, n_modes), np.int64), *(b.patterns() for b in bases)])
    patterns, places = unique_rows(rows)
    values = np.bincount(places, np.concatenate([np.zeros(0), *sums]), len(patterns))
    return Listed(patterns), values
