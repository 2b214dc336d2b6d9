"""`fit`."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.errors import warn
from ..._counting import queries
from ..._counting.experiment import Experiment, statistics_of
from ..._model.imperfections import MOST_DARK_COUNTS, NAMES
from ..second_photons import MOST_G2
from ..shots import checked_shots, is_loaded_pair
from .errors import unidentified
from .factors import settled
from .likelihood import quickest
from .misfit import allowing_for_g2, judged
from .parameters import Free, FreeGram, FreeMatrix, FreeNumbers, Parameters
from .report import Fit
from .run import Run
from .search import Search

_FREE = ["matrix", *(name for name in NAMES if name != "detectors")]
# Entries that differ by more than this belong to different chips.
_ONE_CHIP = 0.1


def fit(
    samples: Any,
    lab: Experiment | Sequence[Experiment],
    free: Iterable[str],
    *,
    counts: Any = None,
    herald: Any = None,
    complete: bool = False,
    uniform: Iterable[str] = (),
    max_steps: int = 5000,
    allow_misfit: bool = False,
) -> Fit:
    """Find the `free` arguments of an experiment that make its samples most likely.

    For several runs on one chip, `samples`, `lab`, `counts` and `herald` are equally long lists.
    The runs share the free arguments, which start from those of the first.

    Parameters
    ----------
    samples, counts, herald
        As in `validate`. The samples leave the heralded modes out.
    lab : Experiment
        The model, and the start of the search. Its sources must be photon counts.
    free : list of str
        "matrix", or the names of imperfections. Each has the shape of its attribute, so
        `efficiency` and `transmission` are fitted for each mode.
    complete : bool
        Whether every heralded shot was recorded, empty and partial ones too. Otherwise each event
        is conditioned on its total, and the overall loss hardly shows.
    uniform : list of str
        Free arguments that have one value for all modes.
    max_steps : int
        The most steps of the optimiser.
    allow_misfit : bool
        Return the best fit even if it cannot have made the samples. Its errors then mean little.

    Returns
    -------
    result
        It prints a summary, draws the patterns' residuals with ``plot(ax=None)``, and has:

        ``experiment``, ``experiments``
            New experiments with the fitted values: that of the first run, and those of all.
        ``stderr``
            By name, in the shape of the value. It is NaN for what the counts cannot fix. If a
            lossy `lab` has no `g2`, that of the overlaps allows for any that would fit as well.
        ``unidentified``
            The names of those quantities, such as "g2" or "transmission[3]". With "overall
            efficiency", only the ratios are known. The best detector then keeps the start's value
            if the counts allow it, and the errors are those at a fixed mean. The "phases of
            matrix" are those of its rows and columns, which stay nearest to the start's.
        ``log_likelihood``, ``converged``
            If it has not converged, there is a RuntimeWarning too.

    Raises
    ------
    ValueError
        If even the best fit cannot have made the samples. It names the likely cause.

    Notes
    -----
    The search is local. A matrix never gains light, and one that starts without loss stays so.

    Examples
    --------
    >>> from scipy.stats import unitary_group
    >>> matrix = unitary_group.rvs(5, random_state=1)
    >>> samples = Experiment(matrix, [1, 1, 1, 0, 0], indistinguishability=0.8).sample(5000, seed=1)
    >>> result = fit(samples, Experiment(matrix, [1, 1, 1, 0, 0]), ["indistinguishability"])
    >>> round(result.experiment.indistinguishability, 1), result.converged
    (0.8, True)
    """
    for name, flag in {"complete": complete, "allow_misfit": allow_misfit}.items():
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"`{name}` must be True or False, not {flag!r}")
    names = _names(free, "free", _FREE)
    if not names:
        raise ValueError(f"`free` must name some of {', '.join(_FREE)}")
    uniform = _names(uniform, "uniform", [name for name in names if name not in ("matrix", "gram")])
    runs = _runs(samples, lab, counts, herald, bool(complete))
    _check_model(runs, names)
    parameters = Parameters([_block(name, runs, names, name in uniform) for name in names])
    max_steps = checks.integer(max_steps, "max_steps", 1)
    likelihood, first = quickest(runs, parameters), parameters.values(parameters.start)
    if impossible := sum(run.n_impossible(first) for run in runs):
        raise ValueError(
            f"{impossible:.0f} of the `samples` cannot occur in the starting model. Give it the "
            'loss, `g2`, `dark_counts` or `detectors="threshold"` that they need, or leave the '
            "events out."
        )
    search, has_corners = Search(likelihood, max_steps), any(run.hides_its_loss for run in runs)
    summit, errors = settled(search, search.climb(parameters.start), has_corners)
    if not summit.has_converged:
        warn(
            f"The fit has not converged: its log-likelihood may still rise by {summit.gain:.2g}. "
            "Raise `max_steps`, start from its `experiment` again, or free fewer arguments.",
            RuntimeWarning,
        )
    values = parameters.values(summit.coordinates)
    found = {name: parameters.blocks[name].result(value) for name, value in values.items()}
    sizes = np.concatenate([run.group_sizes for run in runs])
    result = Fit(
        tuple(run.experiment(found) for run in runs),
        errors.stderr,
        float(summit.log_likelihood),
        summit.has_converged,
        unidentified(parameters, errors),
        likelihood.weights,
        sizes * np.exp(likelihood.logs(summit.coordinates)),
    )
    result, leeway = allowing_for_g2(result, likelihood, summit)
    return result if allow_misfit else judged(result, runs, leeway)


def _names(value: Any, name: str, allowed: list[str]) -> list[str]:
    if not np.iterable(value):
        raise TypeError(f"`{name}` must be a list of names, not {value!r}")
    listed = [value] if isinstance(value, str) else list(value)
    if listed and not allowed:
        raise ValueError(f"`{name}` must name free arguments with a value for each mode")
    return list(dict.fromkeys(checks.choice(entry, name, allowed) for entry in listed))


def _runs(samples: Any, lab: Any, counts: Any, herald: Any, complete: bool) -> list[Run]:
    is_one = not isinstance(lab, list | tuple)
    labs, columns = [lab] if is_one else lab, []
    if not labs or not all(isinstance(entry, Experiment) for entry in labs):
        raise TypeError("`lab` must be an Experiment, or a list with one for each run")
    for name, value in {"samples": samples, "counts": counts, "herald": herald}.items():
        if is_one or (value is None and name != "samples"):
            value = [value] * len(labs)
        if not isinstance(value, Sequence | np.ndarray) or len(value) != len(labs):
            raise ValueError(
                f"`{name}` must be a list of {len(labs)}, with one entry for each `lab`"
            )
        columns.append(value)
    return [_run(*arguments, complete=complete) for arguments in zip(labs, *columns, strict=True)]


def _run(lab: Experiment, samples: Any, counts: Any, herald: Any, *, complete: bool) -> Run:
    if lab.photons is None:
        raise ValueError(
            "`lab` has Gaussian light, kets or mixtures, but a fit needs a photon count per input"
        )
    if is_loaded_pair(samples):
        raise TypeError("`samples` is the pair that `load_samples` gives: pass `counts=` too")
    statistics = statistics_of(lab)
    herald = queries.conditions(statistics, herald).herald
    if herald and len(herald) == lab.n_modes:
        raise ValueError("`herald` leaves no mode to fit")
    return Run(lab, checked_shots(samples, counts, statistics.model, herald), herald, complete)


def _check_model(runs: list[Run], free: list[str]) -> None:
    for run in runs:
        lab, given = run.lab, run.arguments
        has_gram = "gram" in free or lab.gram is not None
        if given["matrix"].shape != runs[0].arguments["matrix"].shape:
            raise ValueError("Each `lab` must have a matrix of the same shape: they are one chip")
        if (
            "matrix" in free
            and np.abs(given["matrix"] - runs[0].arguments["matrix"]).max() > _ONE_CHIP
        ):
            raise ValueError("To share a free `matrix`, each `lab` must start from the same one")
        if "indistinguishability" in free and has_gram:
            raise ValueError("`free` names `indistinguishability`, but `gram` takes its place")
        if "gram" in free and lab.n_photons != runs[0].lab.n_photons:
            raise ValueError("To share a free `gram`, each `lab` must have equally many photons")
        is_dim = "brightness" in free or np.any(given["brightness"] < 1)
        is_bunched = max(lab.photons or (), default=0) > 1
        if has_gram and is_bunched and is_dim:
            raise ValueError(
                "`lab` has a `gram` for several photons of one input mode, with a `brightness`. "
                "A fit takes `indistinguishability` there."
            )


def _block(name: str, runs: list[Run], free: list[str], is_uniform: bool) -> Free:
    first = runs[0].arguments
    x = np.asarray(1.0 if first["indistinguishability"] is None else first["indistinguishability"])
    if name == "matrix":
        lit = np.flatnonzero(np.sum([run.arguments["photons"] for run in runs], axis=0))
        return FreeMatrix(first["matrix"], lit)
    if name == "gram":
        sources = np.arange(len(first["photons"])).repeat(first["photons"])
        roots = np.broadcast_to(x, len(first["photons"]))[sources] ** 0.25
        of_x = np.where(sources[:, None] == sources, 1, np.outer(roots, roots))
        return FreeGram(0j + (of_x if first["gram"] is None else first["gram"]))
    highest: float = {"dark_counts": MOST_DARK_COUNTS, "g2": MOST_G2}.get(name, 1)
    if name == "brightness" and "g2" not in free:
        # The product of the two has that limit.
        highest = MOST_G2 / max(MOST_G2, *(np.max(run.lab.g2) for run in runs))
    return FreeNumbers(
        name, x if name == "indistinguishability" else first[name], is_uniform, highest
    )
