"""Tests of the model. Each gives its evidence: a true model passes e with a chance under exp(-e).

The bounds hold for any number of shots. They are Markov's inequality for a likelihood ratio, and
Bernstein's for a sum.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base.chunks import spans
from ..._base.types import Array
from ..shots import Shots
from .prediction import Prediction

#: Six tests share a false-alarm rate of 1 in 1000.
REJECTING = math.log(6 * 1000)
_ROWS_AT_ONCE = 2**14
_UNIFORM_SHARES = np.array([1, 0.5, 0.2, 0.05, 0.01])


class Correlators(NamedTuple):
    observed: Array
    predicted: Array
    stderr: Array


def _moments(shots: Shots) -> Array:
    """The means of n_a·n_b and of its square. An extra mode that holds 1 adds those of n_a."""
    width = shots.patterns.shape[1] + 1
    sums = np.zeros((2, width, width))
    for start, stop in spans(len(shots.patterns), _ROWS_AT_ONCE):
        rows = np.column_stack([shots.patterns[start:stop], np.ones(stop - start)])
        for total, powers in zip(sums, (rows, rows**2), strict=True):
            total += (powers.T * shots.weights[start:stop]) @ powers
    return sums / shots.size


def correlators(
    shots: Shots, prediction: Prediction, modes: list[int]
) -> tuple[Correlators, float]:
    """⟨n_a n_b⟩ of the `modes`, with the model's totals weighted as the data's are, and the
    evidence of the mean or the correlator that is furthest off.

    The model's `moments` would not do: these are given the total, and need their variances.
    """
    width = shots.patterns.shape[1] + 1
    observed, predicted, variance, excess, spread = np.zeros((5, width, width))
    peaks = np.append(shots.patterns.max(axis=0), 1).astype(float)
    for total in np.unique(shots.totals):
        data = shots.part(shots.totals == total)
        model = prediction.reference.part(prediction.reference.totals == total)
        peaks[:-1] = np.maximum(peaks[:-1], model.patterns.max(axis=0))
        seen, expected = _moments(data), _moments(model)
        # A simulation is a second sample. If the model is true, both come from one pool.
        share = 0 if prediction.exact else data.size / (data.size + model.size)
        mean, square = share * seen + (1 - share) * expected
        scatter = data.size * (square - mean**2).clip(0)
        observed += data.size * seen[0]
        predicted += data.size * expected[0]
        variance += scatter / (1 - share)
        excess += data.size * (seen[0] - mean)
        spread += scatter * (1 - share)
    # Bernstein's bound needs the largest term. Two modes that share n photons give up to n²/4.
    largest = np.outer(peaks, peaks)
    apart = ~np.eye(width, dtype=bool)
    apart[-1] = apart[:, -1] = False
    largest[apart] = np.minimum(largest[apart], shots.totals.max() ** 2 // 4)
    gap = (np.abs(excess) - 1e-9 * shots.size).clip(0)
    exponents = gap**2 / (2 * (spread + largest * gap / 3) + 1e-300)
    evidence = float(exponents.max()) - math.log(width * (width + 1))
    sums = np.array([observed, predicted, np.sqrt(variance)])
    return Correlators(*sums[:, modes][:, :, modes] / shots.size), evidence


def for_less_bunching(shots: Shots, prediction: Prediction, modes: list[int]) -> float:
    """That the detectors of these `modes` read above 1 less often, by Chernoff's bound."""
    from scipy.special import rel_entr

    def is_bunched(part: Shots) -> Array:
        return np.asarray(part.patterns[:, modes].max(axis=1, initial=0) > 1)

    sizes, reference = shots.per_total(prediction.length), prediction.reference
    bunched, whole = (
        part.per_total(len(sizes))[: len(sizes)]
        for part in (reference.part(is_bunched(reference)), reference)
    )
    if not prediction.exact:  # Four standard errors are conceded.
        bunched = bunched - 4 * np.sqrt((bunched + 1) * (whole - bunched + 1) / (whole + 2))
    expected = min(sizes @ (bunched.clip(0) / whole.clip(1e-300)) / shots.size, 1 - 1e-14)
    seen = min(shots.weights @ is_bunched(shots) / shots.size, expected)
    return shots.size * float(rel_entr(seen, expected) + rel_entr(1 - seen, 1 - expected))


def for_other_totals(shots: Shots, prediction: Prediction) -> float:
    """That more or fewer shots lie above some total, by Chernoff's bound.

    Only the totals that were seen are compared, as the shots may have been selected by theirs.
    """
    from scipy.special import rel_entr

    seen = shots.per_total(prediction.length)
    both = np.array([seen, prediction.reference.per_total(len(seen))])[:, seen > 0]
    if both.shape[1] < 2 or not both[1].any():
        return -math.inf
    # [data or model, below or above, place of the split]
    sides = np.stack([both.cumsum(axis=1)[:, :-1], both[:, ::-1].cumsum(axis=1)[:, -2::-1]], 1)
    # A simulation is a second sample. If the model is true, both come from one pool.
    pool = sides[1] if prediction.exact else sides.sum(axis=0)
    expected = both.sum(axis=1)[:, None, None] * pool / pool.sum(axis=0)
    exponents = rel_entr(sides, expected).sum(axis=(0, 1))
    return float(exponents.max()) - math.log(2 * len(exponents))


def log_uniform(totals: Array, highest: Array) -> Array:
    """The logarithm of one over the number of patterns with each total, up to these readings."""
    from scipy.special import gammaln

    most, n_modes = int(totals.max(initial=0)), len(highest)
    if (highest == 1).all() or (highest >= most).all():
        slots = n_modes if (highest == 1).all() else n_modes + totals - 1
        return gammaln(totals + 1) + gammaln(slots - totals + 1) - gammaln(slots + 1)
    logs = np.append(0, np.full(most, -np.inf))
    for cap in np.minimum(highest, most).astype(int).tolist():
        padded = np.append(np.full(cap, -np.inf), logs)
        logs = np.logaddexp.reduce(
            np.lib.stride_tricks.sliding_window_view(padded, cap + 1), axis=1
        )
    return np.asarray(-logs[totals])


def for_uniform(shots: Shots, model: Array, uniform: Array) -> float:
    """That some or all of the shots are uniformly random. The arrays are log P given the total."""
    from scipy.special import logsumexp

    odds = np.exp((uniform - model).clip(-700, 700))
    ratios = [shots.weights @ np.log(1 - share + share * odds) for share in _UNIFORM_SHARES]
    return float(logsumexp(ratios) - math.log(len(ratios)))


def for_other_frequencies(shots: Shots, model: Array) -> float:
    """That the patterns have any other probabilities, with Dirichlet priors around the model's.

    This sees what two-mode correlators cannot, such as three-photon phases, once patterns repeat.
    """
    from scipy.special import gammaln, logsumexp

    sizes = shots.per_total()
    ratios = []
    for firmness in 4.0 ** np.arange(-5, 3):
        strengths = firmness * sizes.clip(1)
        log_priors = np.log(strengths[shots.totals]) + model
        priors = np.exp(log_priors)
        each = gammaln(priors + shots.weights) - gammaln(priors + 1) + log_priors
        norm = gammaln(strengths + sizes) - gammaln(strengths)
        ratios.append(each.sum() - norm.sum() - shots.weights @ model)
    return float(logsumexp(ratios) - math.log(len(ratios)))
