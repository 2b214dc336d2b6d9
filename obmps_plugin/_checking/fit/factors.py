"""The common factor of the efficiencies, or of another share, which the counts may leave open.

If each event is conditioned on its total, that factor shows only through the differences between
the modes. Near 0 and near 1 the likelihood then has sharp corners, whose curvature promises tiny
errors while the whole range between them fits as well. So the factor is also tried at a few fixed
values, and those *trials* decide.
"""

from collections.abc import Sequence

import numpy as np

from ..._base.types import Array
from .errors import Errors, errors_at, named
from .parameters import SHARES, Numbers, Parameters
from .search import Search, Summit

_TRIED = 0.2, 0.5, 0.85
# A trial is plausible if its log-likelihood is within this of the best: four standard errors.
_PLAUSIBLE = 8.0
# To keep the start's value for a common factor may cost this much of the log-likelihood.
_PRICE_OF_A_PIN = 2.0


def settled(
    search: Search, summit: Summit, parameters: Parameters, has_corners: bool
) -> tuple[Summit, Errors]:
    """The best summit and its errors. An open factor goes back to the start's, if that fits."""
    shares = [name for name in parameters.blocks if name in SHARES]
    trials: list[tuple[str, Summit]] = []
    for name in shares if has_corners else ():
        trials += [(name, _with_largest(search, summit, parameters, name, t)[0]) for t in _TRIED]
    best = max((trial for _, trial in trials), key=_height, default=summit)
    if _height(best) > _height(summit):
        summit = search.climb(best.coordinates)
    trials = [pair for pair in trials if _height(pair[1]) > _height(summit) - _PLAUSIBLE]
    errors = errors_at(summit, parameters)
    misled = {name for name, own in trials if _belies(own, summit, parameters, name, errors)}
    witnesses = [(summit, errors_at(summit, parameters, misled) if misled else errors)]
    unscaled = witnesses[0][1].unscaled
    if misled:  # The summit is in a corner, or near one.
        others = sorted((own for _, own in trials), key=_height, reverse=True)
        witnesses = [(own, errors_at(own, parameters, unscaled)) for own in others]
        summit = others[0]
    height, pinned = _height(summit), list[int]()
    for name in [own for own in shares if own in unscaled] if summit.has_converged else ():
        wanted = float(parameters.blocks[name].given.max())
        if name not in misled or _TRIED[0] / 2 < wanted < 0.95:
            other, top = _with_largest(search, summit, parameters, name, wanted, pinned)
            if other.has_converged and _height(other) > height - _PRICE_OF_A_PIN:
                summit, pinned = other, [*pinned, top]
    return summit, _widest(summit, witnesses, parameters, unscaled)


def _height(summit: Summit) -> float:
    return summit.log_likelihood


def _used(summit: Summit, own: slice) -> Array:
    return summit.information.diagonal()[own] * summit.coordinates[own] ** 2 > 1e-6


def _with_largest(
    search: Search,
    summit: Summit,
    parameters: Parameters,
    name: str,
    value: float,
    pinned: Sequence[int] = (),
) -> tuple[Summit, int]:
    """The summit at which the largest entry of a share is held at `value`, and that entry."""
    own, start = parameters.slices[name], summit.coordinates.copy()
    is_used = _used(summit, own) | (not _used(summit, own).any())
    top = own.start + int((start[own] * is_used).argmax())
    start[own] *= np.where(is_used, value / start[top], 1)
    return search.climb(start.clip(parameters.low, parameters.high), [*pinned, top]), top


def _belies(
    trial: Summit, summit: Summit, parameters: Parameters, name: str, errors: Errors
) -> bool:
    """Whether a plausible `trial` lies far outside the errors that the curvature gives."""
    own = parameters.slices[name]
    distance = np.abs(trial.coordinates[own] - summit.coordinates[own])
    by_counts = np.sqrt(2 * max(_height(summit) - _height(trial), 1))
    return bool((distance > 2 * by_counts * np.ravel(errors.stderr[name])[: len(distance)]).any())


def _widest(
    summit: Summit,
    witnesses: list[tuple[Summit, Errors]],
    parameters: Parameters,
    unscaled: list[str],
) -> Errors:
    """Errors for `summit` that hold at each witness. A number that moves between them has none."""
    found, values = Errors({}, [], unscaled), parameters.at(summit.coordinates)[0]
    at_witnesses = [parameters.at(own.coordinates)[0] for own, _ in witnesses]
    for name, block in parameters.blocks.items():
        value, each = values[name], np.array([own[name] for own in at_witnesses])
        errors = np.array([own.stderr[name] for _, own in witnesses])
        if name in SHARES and name in unscaled:
            errors, each = errors * value / each, each[:1] * 0 + value
        stderr = errors.max(axis=0)
        if isinstance(block, Numbers):
            stderr = np.where((np.abs(each - value) > 4 * stderr).any(axis=0), np.nan, stderr)
        found.stderr[name] = stderr if np.ndim(stderr) else float(stderr)
        found.unidentified.extend(named(block, np.isnan(stderr), unscaled))
    return found
