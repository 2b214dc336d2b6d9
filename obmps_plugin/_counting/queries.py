"""The queries of an `Experiment`: each checks a user's arguments, and gives a job.

The methods of the same names run these jobs, and `plan` prices them.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from .._base import checks, limits
from .._base.jobs import Job
from .._base.types import Array, Seed
from . import rows
from .conditions import Conditions, require_apart
from .distribution import Distribution, times
from .engines.coincidence import coincidence
from .statistics import Statistics


def probability(statistics: Statistics, pattern: Any) -> Job[float]:
    return _scaled(statistics, _pattern(statistics, pattern)[None]).then(_one)


def _pattern(statistics: Statistics, pattern: Any) -> Array:
    counts = checks.counts(pattern, "pattern", statistics.model.n_modes, "output modes")
    return statistics.model.detectors.possible(counts, "pattern")


def run_probability(statistics: Statistics, pattern: Any) -> float:
    """What `probability` gives, without a job where that would take longer than the arithmetic."""
    counts = _pattern(statistics, pattern)
    found = None if statistics.log_weight else coincidence(statistics.model, counts)
    return _scaled(statistics, counts[None]).then(_one).run() if found is None else found


def _one(pairs: Array) -> float:
    mantissa, exponent = pairs[0].tolist()
    return min(math.ldexp(mantissa, int(exponent)), 1.0)


def probabilities(statistics: Statistics, patterns: Any) -> Job[Array]:
    return _scaled(statistics, _patterns(statistics, patterns)).then(rows.plain_numbers)


def log_probabilities(statistics: Statistics, patterns: Any) -> Job[Array]:
    return _scaled(statistics, _patterns(statistics, patterns)).then(rows.logarithms)


def _patterns(statistics: Statistics, patterns: Any) -> Array:
    limits.require_copy(patterns, "patterns")
    return statistics.model.detectors.possible(
        checks.patterns(patterns, statistics.model.n_modes), "patterns"
    )


def _scaled(statistics: Statistics, patterns: Array) -> Job[Array]:
    """Sources that were cut off are not renormalised, so their weight is in every answer."""
    job = statistics.scaled_probabilities(patterns)
    return (
        job.then(lambda found: rows.times_exp(found, statistics.log_weight))
        if statistics.log_weight
        else job
    )


def _weighted(statistics: Statistics, job: Job[Distribution]) -> Job[Distribution]:
    return (
        job.then(lambda found: times(found, math.exp(statistics.log_weight)))
        if statistics.log_weight
        else job
    )


def conditions(
    statistics: Statistics,
    herald: Any,
    min_photons: Any = 0,
    max_photons: Any = None,
    postselect: Any = None,
) -> Conditions:
    herald, least = (
        checks.herald(herald, statistics.model.n_modes),
        checks.integer(min_photons, "min_photons"),
    )
    readings = checks.whole_numbers(list(herald.values()), "herald")
    statistics.model.detectors.possible(readings, "herald", list(herald))
    most = None if max_photons is None else checks.integer(max_photons, "max_photons")
    if most is not None and most < least:
        raise ValueError(f"`max_photons` is {most}, which is below `min_photons`, {least}")
    return Conditions(herald, least, most, _postselect(statistics, postselect))


def _postselect(statistics: Statistics, value: Any) -> dict[tuple[int, ...], int]:
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(
            "`postselect` must map modes to the sum of their readings, as in {(0, 1): 1}, "
            f"not {type(value).__name__}"
        )
    sums: dict[tuple[int, ...], int] = {}
    for key, given in (value or {}).items():
        modes, total = (
            checks.modes(key, statistics.model.n_modes, "postselect"),
            checks.integer(given, "postselect"),
        )
        if total > (highest := statistics.model.detectors.highest[modes].sum()):
            raise ValueError(
                f"`postselect` asks for {total} in the modes {modes}, "
                f"whose detectors report at most {highest:.0f}"
            )
        if sums.setdefault(tuple(modes), total) != total:
            raise ValueError(f"`postselect` gives the modes {modes} two different sums")
    return sums


def distribution(
    statistics: Statistics,
    *,
    herald: Any = None,
    min_photons: int = 0,
    max_photons: int | None = None,
    postselect: Any = None,
) -> Job[Distribution]:
    given = conditions(statistics, herald, min_photons, max_photons, postselect)
    return _weighted(statistics, statistics.distribution(given))


def _herald_beside(
    statistics: Statistics, herald: Any, modes: list[int], name: str
) -> dict[int, int]:
    if herald is None:
        return {}
    checked = conditions(statistics, herald).herald
    require_apart(checked, modes, name)
    return checked


def marginal(
    statistics: Statistics, modes: Iterable[int], *, herald: Any = None
) -> Job[Distribution]:
    chosen = checks.modes(modes, statistics.model.n_modes, "modes")
    bins = [[mode] for mode in chosen]
    return _weighted(
        statistics, statistics.binned(bins, _herald_beside(statistics, herald, chosen, "modes"))
    )


def binned(
    statistics: Statistics, bins: Iterable[Iterable[int]], *, herald: Any = None
) -> Job[Distribution]:
    if isinstance(bins, str | Mapping) or not isinstance(bins, Iterable):
        raise TypeError(f"`bins` must be a list of lists of modes, not {bins!r}")
    lists, n_modes = list(bins), statistics.model.n_modes
    if not all(isinstance(modes, Iterable) for modes in lists):
        raise TypeError(
            f"`bins` must be a list of lists of modes, as in [[0, 1], [2]], not {lists}"
        )
    chosen = [checks.modes(modes, n_modes, "bins") for modes in lists]
    every = checks.modes([mode for modes in chosen for mode in modes], n_modes, "bins")
    return _weighted(
        statistics, statistics.binned(chosen, _herald_beside(statistics, herald, every, "bins"))
    )


def moment(statistics: Statistics, modes: Iterable[int], *, herald: Any = None) -> Job[float]:
    chosen = checks.modes(modes, statistics.model.n_modes, "modes", repeats=True)
    job = statistics.moment(chosen, _herald_beside(statistics, herald, chosen, "modes"))
    return (
        job.then(lambda value: value * math.exp(statistics.log_weight))
        if statistics.log_weight
        else job
    )


def moments(statistics: Statistics, order: int) -> Job[Array]:
    if (order := checks.integer(order, "order", 1)) > 2:
        raise ValueError(f"`order` must be 1 or 2, not {order}; `moment` takes any order")
    return statistics.moments(order).then(lambda values: values * math.exp(statistics.log_weight))


def sample(
    statistics: Statistics,
    shots: int,
    *,
    seed: Seed = None,
    herald: Any = None,
    min_photons: int = 0,
    max_photons: int | None = None,
    postselect: Any = None,
) -> Job[Array]:
    shots, rng = checks.integer(shots, "shots"), checks.generator(seed)
    return statistics.samples(
        shots, rng, conditions(statistics, herald, min_photons, max_photons, postselect)
    )


QUERIES = (
    probability,
    probabilities,
    log_probabilities,
    distribution,
    marginal,
    binned,
    moment,
    moments,
    sample,
)
