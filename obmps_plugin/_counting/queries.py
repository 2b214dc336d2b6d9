"""The queries of an `Experiment`: each checks a user's arguments, and gives a job.

The methods of the same names run these jobs, and `plan` prices them.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from .._base import checks, limits
from .._base.jobs import Job
from .._base.types import Array, Seed
from .distribution import Distribution
from .sampling import Conditions
from .statistics import Statistics


def probability(lab: Statistics, pattern: Any) -> Job[float]:
    counts = checks.counts(pattern, "pattern", lab.model.n_modes, "output modes")
    return lab.scaled_probabilities(lab.model.detectors.possible(counts, "pattern")[None]).then(
        _one
    )


def _one(pairs: Array) -> float:
    mantissa, exponent = pairs[0].tolist()
    return min(math.ldexp(mantissa, int(exponent)), 1.0)


def probabilities(lab: Statistics, patterns: Any) -> Job[Array]:
    return lab.probabilities(_patterns(lab, patterns))


def log_probabilities(lab: Statistics, patterns: Any) -> Job[Array]:
    return lab.log_probabilities(_patterns(lab, patterns))


def _patterns(lab: Statistics, patterns: Any) -> Array:
    limits.require_copy(patterns, "patterns")
    return lab.model.detectors.possible(checks.patterns(patterns, lab.model.n_modes), "patterns")


def conditions(lab: Statistics, herald: Any, min_photons: Any = 0) -> Conditions:
    herald = checks.herald(herald, lab.model.n_modes)
    lab.model.detectors.possible(checks.whole_numbers(list(herald.values()), "herald"), "herald")
    return Conditions(herald, checks.integer(min_photons, "min_photons"))


def distribution(lab: Statistics, *, herald: Any = None, min_photons: int = 0) -> Job[Distribution]:
    return lab.distribution(conditions(lab, herald, min_photons))


def marginal(lab: Statistics, modes: Iterable[int]) -> Job[Distribution]:
    return lab.binned([[mode] for mode in checks.modes(modes, lab.model.n_modes, "modes")])


def binned(lab: Statistics, bins: Iterable[Iterable[int]]) -> Job[Distribution]:
    if isinstance(bins, str | Mapping) or not isinstance(bins, Iterable):
        raise TypeError(f"`bins` must be a list of lists of modes, not {bins!r}")
    lists, n_modes = list(bins), lab.model.n_modes
    if not all(isinstance(modes, Iterable) for modes in lists):
        raise TypeError(
            f"`bins` must be a list of lists of modes, as in [[0, 1], [2]], not {lists}"
        )
    chosen = [checks.modes(modes, n_modes, "bins") for modes in lists]
    checks.modes([mode for modes in chosen for mode in modes], n_modes, "bins")
    return lab.binned(chosen)


def moment(lab: Statistics, modes: Iterable[int]) -> Job[float]:
    return lab.moment(checks.modes(modes, lab.model.n_modes, "modes", repeats=True))


def sample(
    lab: Statistics, shots: int, *, seed: Seed = None, herald: Any = None, min_photons: int = 0
) -> Job[Array]:
    shots, rng = checks.integer(shots, "shots"), checks.generator(seed)
    return lab.samples(shots, rng, conditions(lab, herald, min_photons))


QUERIES = (
    probability,
    probabilities,
    log_probabilities,
    distribution,
    marginal,
    binned,
    moment,
    sample,
)
