"""`validate`: whether samples come from a given experiment."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.accuracy import TOLERANCE
from ..._base.errors import one_warning
from ..._counting import queries
from ..._counting.experiment import Experiment, statistics_of
from ..._counting.statistics import Statistics
from ..shots import checked_shots, is_loaded_pair
from .budget import DEFAULT
from .explanation import Explanation
from .report import Validation
from .trial import tried

# The errors of the probabilities may add up to this in the log-likelihood, within these bounds.
_LOG_LIKELIHOOD_ERROR, _COARSEST = 0.01, 1e-5


def validate(
    samples: Any,
    experiment: Experiment,
    *,
    counts: ArrayLike | None = None,
    herald: Mapping[int, int] | None = None,
    postselect: Mapping[Any, int] | None = None,
    budget: float = DEFAULT,
) -> Validation:
    """Test whether samples come from `experiment`, and estimate their indistinguishability.

    Everything is conditioned on the number of photons, or clicks, in each shot. Samples may
    therefore be selected by that number, `herald` and `postselect`, but by nothing else, and the
    overall loss is not tested. For Gaussian light, the totals that occur must also be as frequent
    as in the model, relative to each other. So keep all the shots of a total, or none.

    Parameters
    ----------
    samples : array_like of int, or {pattern: count}
        A pattern per row, of all the output modes but the heralded ones.
    experiment : Experiment
        The model, with its loss, detectors and indistinguishability.
    counts : array_like of int, optional
        How often each row was seen. By default, once.
    herald : {mode: count}, optional
        The readings that selected the samples, as in `Experiment.sample`. The samples leave these
        modes out, and everything is conditioned on the heralds too.
    postselect : {modes: total}, optional
        Likewise the sums that selected the samples.
    budget : float
        The operations that it may spend, counted at the speed of the fastest kernel. The default
        is about a minute and a half of one core.

    Returns
    -------
    report
        It prints a summary, draws the correlators' residuals with ``plot(ax=None)``, and has:

        ``ok``, ``verdict``
            The verdict begins with "Consistent", "Rejected" or "Cannot tell". Only the first is ok.
        ``shots``, ``impossible``
            How many shots there are, and how many of them the model forbids. Those stay out of
            the ratio and the correlators, and reject the model only if they are over 1%.
        ``log_likelihood_ratio``, ``log_likelihood_ratio_stderr``
            Against distinguishable photons: a natural logarithm, summed over the shots. A positive
            one favours the model.
        ``likelihood_shots``
            How many shots the budget gave a likelihood. Only those enter the ratio.
        ``indistinguishability``, ``indistinguishability_stderr``
            The likeliest value with the rest of the model fixed, but for the causes that the report
            names. NaN if the shots cannot show it. If a lossy model has no `g2`, the error allows
            for any that would fit as well.
        ``observed_correlators``, ``predicted_correlators``, ``correlator_stderr``
            ⟨n_a n_b⟩ for all unheralded modes a and b, and the standard error of the difference.

    Notes
    -----
    The model is tested against distinguishable photons, another indistinguishability and uniform
    noise, and on its correlators and the frequencies of its patterns. True samples are rejected
    less than once in 1000 runs. To be ok, they must also favour the model over distinguishable
    photons by 1000 to 1 (or over identical ones, if the model's are distinguishable, and over
    uniform noise, if no two arms of Gaussian light meet).

    Where the whole distribution is too large, seeded samples of the model stand in for it, and the
    errors include theirs. If the budget does not pay for every likelihood, the shots with the
    lowest totals get theirs. The indistinguishability is then fitted to a random part of the shots,
    or to the correlators of all. The printed report says when any of this happens. Gaussian light
    always takes the correlators for that, and is refused if the budget cannot simulate it.

    A rejected model is fitted again with dark counts, unequal efficiencies, second photons and
    detectors that resolve fewer pairs. Its indistinguishability gets the blame only if those do
    not explain the samples.

    Examples
    --------
    >>> from scipy.stats import unitary_group
    >>> matrix = unitary_group.rvs(5, random_state=1)
    >>> chip = Experiment(matrix, [1, 1, 1, 0, 0], indistinguishability=0.8)
    >>> samples = chip.sample(5000, seed=1)
    >>> validate(samples, chip).ok
    True
    >>> report = validate(samples, Experiment(matrix, [1, 1, 1, 0, 0]))
    >>> report.ok, round(report.indistinguishability, 1)
    (False, 0.8)
    >>> validate(chip.sample(5000, seed=1, herald={0: 1}), chip, herald={0: 1}).ok
    True
    """
    if not isinstance(experiment, Experiment):
        raise TypeError(
            f"`experiment` must be an Experiment, not {type(experiment).__name__}: "
            "use `ob.Experiment(matrix, photons)`, or `circuit.experiment()`"
        )
    if is_loaded_pair(samples):
        raise TypeError(
            "`samples` is the pair that `load_samples` gives: "
            "call `validate(patterns, experiment, counts=counts)`"
        )
    statistics = statistics_of(experiment)
    selection = queries.conditions(statistics, herald, postselect=postselect)
    herald = selection.herald
    if herald and len(herald) == experiment.n_modes:
        raise ValueError("`herald` leaves no mode to test")
    shots = checked_shots(samples, counts, statistics.model, herald)
    if outside := shots.weights[~selection.are_met(shots.patterns)].sum():
        raise ValueError(f"{outside:.0f} of the `samples` do not meet `postselect`")
    budget = checks.real(budget, "budget", 1e6)
    tolerance = min(max(_LOG_LIKELIHOOD_ERROR / shots.size, TOLERANCE), _COARSEST)
    with (
        one_warning("of the probabilities behind this report"),
        tried(shots, Statistics(statistics.model, tolerance), selection, budget) as trial,
    ):
        return Explanation(trial).report()
