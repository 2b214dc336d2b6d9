"""The common factor of the efficiencies, or of another share, which the counts may leave open.

If each event is conditioned on its total, that factor shows only through the differences between
the modes. Near 0 and near 1 the likelihood then has sharp corners, whose curvature promises tiny
errors while the whole range between them fits as well. So the factor is also tried at a few fixed
values, and those *probes* decide.
"""

from collections.abc import Sequence

import numpy as np

from .errors import Errors, errors_at
from .parameters import SHARES, FreeNumbers, Parameters
from .search import CONVERGED, Search, Summit

_PROBED = 0.2, 0.5, 0.85
# Between these, a factor is clear of the corners.
_CLEAR = 0.1, 0.95
# A probe is plausible if its log-likelihood is within this of the best: four standard errors.
_PLAUSIBLE = 8.0
# To keep the start's value for a common factor may cost this much of the log-likelihood.
_PRICE_OF_A_PIN = 2.0
# With less information on its logarithm, an entry has no effect, as for an input without photons.
_UNUSED = 1e-6


def settled(search: Search, summit: Summit, has_corners: bool) -> tuple[Summit, Errors]:
    """The best summit and its errors. An open factor goes back to the start's, if that fits."""
    parameters = search.parameters
    shares = [name for name in parameters.blocks if name in SHARES]
    probes = [
        (name, _with_largest(search, summit, name, value)[0])
        for name in (shares if has_corners else ())
        for value in _PROBED
    ]
    best = max((probe for _, probe in probes), key=_height, default=summit)
    if _height(best) > _height(summit) + CONVERGED:  # Less may be only where each climb stopped.
        summit = search.climb(best.coordinates)
    plausible = [pair for pair in probes if _height(pair[1]) > _height(summit) - _PLAUSIBLE]
    errors = errors_at(summit, parameters)
    misled = {name for name, probe in plausible if _belies(probe, summit, parameters, name, errors)}
    unscaled, supports = errors.unscaled, [(summit, errors)]
    if misled:  # The summit is in a corner, or near one. The probes take its place.
        unscaled = errors_at(summit, parameters, misled).unscaled
        others = sorted((probe for _, probe in plausible), key=_height, reverse=True)
        supports = [(probe, errors_at(probe, parameters, unscaled)) for probe in others]
        summit = others[0]
    height, pinned = _height(summit), list[int]()
    for name in shares:
        given = float(parameters.blocks[name].given.max())
        is_in_a_corner = name in misled and not _CLEAR[0] < given < _CLEAR[1]
        if name in unscaled and summit.has_converged and not is_in_a_corner:
            other, largest = _with_largest(search, summit, name, given, pinned)
            if other.has_converged and _height(other) > height - _PRICE_OF_A_PIN:
                summit, pinned = other, [*pinned, largest]
    return summit, _widest(summit, supports, parameters, unscaled)


def _height(summit: Summit) -> float:
    return summit.log_likelihood


def _with_largest(
    search: Search, summit: Summit, name: str, value: float, pinned: Sequence[int] = ()
) -> tuple[Summit, int]:
    """The summit at which the largest entry of a share is held at `value`, and that entry."""
    parameters, start = search.parameters, summit.coordinates.copy()
    span = parameters.slices[name]
    is_used = summit.information.diagonal()[span] * start[span] ** 2 > _UNUSED
    if not is_used.any():
        is_used[:] = True
    largest = span.start + int(np.where(is_used, start[span], 0).argmax())
    start[span] *= np.where(is_used, value / start[largest], 1)
    return search.climb(start.clip(parameters.low, parameters.high), [*pinned, largest]), largest


def _belies(
    probe: Summit, summit: Summit, parameters: Parameters, name: str, errors: Errors
) -> bool:
    """Whether a plausible `probe` lies twice as far away as the errors of the curvature allow."""
    span = parameters.slices[name]
    distance = np.abs(probe.coordinates[span] - summit.coordinates[span])
    sigmas = np.sqrt(2 * max(_height(summit) - _height(probe), 1))
    return bool((distance > 2 * sigmas * np.ravel(errors.stderr[name])[: len(distance)]).any())


def _widest(
    summit: Summit,
    supports: list[tuple[Summit, Errors]],
    parameters: Parameters,
    unscaled: list[str],
) -> Errors:
    """Errors for `summit` that hold at each support. A number that moves between them has none."""
    found, values = Errors({}, unscaled), parameters.values(summit.coordinates)
    at_supports = [parameters.values(support.coordinates) for support, _ in supports]
    for name, block in parameters.blocks.items():
        value, each = values[name], np.array([other[name] for other in at_supports])
        errors = np.array([other.stderr[name] for _, other in supports])
        is_relative = name in SHARES and name in unscaled
        stderr = (errors * value / each if is_relative else errors).max(axis=0)
        if isinstance(block, FreeNumbers) and not is_relative:
            stderr = np.where((np.abs(each - value) > 4 * stderr).any(axis=0), np.nan, stderr)
        found.stderr[name] = stderr if np.ndim(stderr) else float(stderr)
    return found
