"""A Perceval experiment in our terms: a weighted sum of `Experiment`s, and conditions."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import perceval as pcvl

from ..._base.errors import warn
from ..._base.types import Array
from ..._counting.conditions import Conditions
from ..._counting.experiment import Experiment
from ..._fock.patterns import unique_rows
from ..._model.detector import COUNTING, Detector
from ._inputs import Branch, branches, normalised
from ._optics import InexpressibleError, matrix_of

_MODES = r"\[([\d, ]+)\]"


class Translation:
    """What an `experiment` asks. Its own noise model goes before `noise`, that of its computer.

    Attributes
    ----------
    matrix : array
        ``U[out, in]``. With delay lines, each time step has input modes of its own.
    state : perceval.FockState or perceval.SVDistribution
        The input of all those modes. The source's noise acts only on the first kind.
    conditions : Conditions
        They hold the `postselect` if they can express it.
    """

    def __init__(
        self, experiment: pcvl.Experiment, noise: pcvl.NoiseModel | None, seed: int | None = None
    ) -> None:
        if (state := normalised(experiment.input_state)) is None:
            raise ValueError("There is no input state: call `with_input` first")
        terms = [state] if isinstance(state, pcvl.BasicState) else _terms(state)
        if not all(isinstance(term, pcvl.FockState | pcvl.NoisyFockState) for term in terms):
            raise InexpressibleError("its input has a polarisation, or other annotations")
        self.noise = experiment.noise or noise or pcvl.NoiseModel()
        # Perceval draws the phases' errors from the computer's noise model alone.
        by_step = matrix_of(experiment, noise or self.noise, seed)
        self.matrix: Array = by_step.reshape(len(by_step), -1)
        self.state = state ** by_step.shape[1] if by_step.shape[1] > 1 else state
        self.source = pcvl.Source.from_noise_model(self.noise)
        if isinstance(state, pcvl.SVDistribution) and not self.source.is_perfect():
            warn(
                "The noise model's source is ignored, as in Perceval: it acts only on a plain "
                "Fock input. `ob.Experiment.from_sources` takes a superposition with noise.",
                UserWarning,
            )
        self.detectors, self.postselect = experiment.detectors, experiment.post_select_fn
        if (highest := max(map(max, _groups(self.postselect)), default=-1)) >= len(by_step):
            raise ValueError(
                f"The post-selection names mode {highest}, but there are {len(by_step)} modes"
            )
        self.conditions = Conditions(
            dict(sorted(experiment.heralds.items())),
            experiment.min_photons_filter or 0,
            postselect=_sums(self.postselect),
        )

    def parts(self, precision: float = 0, fewest: int = 0) -> Iterator[tuple[float, Experiment]]:
        """The experiments that the input is a mixture of, each with its probability.

        Fock states with under `fewest` photons are left out. So are those that are rarer than the
        likeliest of the rest by `precision`, which Perceval leaves out too.
        """
        if isinstance(self.state, pcvl.SVDistribution):
            return self._of_mixture(self.state, precision, fewest)
        noise = self.noise
        if noise.g2 and not noise.g2_distinguishable:
            return self._of_mixture(
                self.source.generate_distribution(self.state), precision, fewest
            )
        lab = Experiment(
            self.matrix,
            list(self.state),
            transmission=noise.transmittance,
            indistinguishability=noise.indistinguishability,
            g2=noise.g2,
            brightness=noise.brightness,
            **self._detection(2 * self.state.n),
        )
        return iter([(1.0, lab)])

    def _of_mixture(
        self, states: pcvl.SVDistribution, precision: float, fewest: int
    ) -> Iterator[tuple[float, Experiment]]:
        detection = self._detection(states.n_max)
        # Fock states that differ only in the names of their tags are the same experiment.
        tagged: defaultdict[tuple[tuple[int, ...], ...], float] = defaultdict(float)
        enough, likeliest = max(fewest, self.conditions.least_total), 0.0
        for state, probability in states.items():
            if max(state.n) < fewest:
                continue
            if max(state.n) >= enough:
                likeliest = max(likeliest, probability)
            for branch in _untagged_as_one(branches(state, probability)):
                if len(branch.amplitudes) == 1:
                    tags = tuple(sorted(map(tuple, branch.photons[0].tolist())))
                    tagged[tags] += branch.probability
                elif branch.probability:
                    lab = Experiment.from_sources(self.matrix, _superposed(branch), **detection)
                    yield branch.probability, lab
        for tags, probability in tagged.items():
            if probability >= precision * likeliest:
                photons = np.array(tags)
                lab = Experiment(self.matrix, photons.sum(axis=0), gram=_gram(photons), **detection)
                yield probability, lab

    def _detection(self, most_photons: int) -> dict[str, Any]:
        """The arguments of an `Experiment` that describe the detectors."""
        if not any(self.detectors):
            return {}
        for given in filter(None, self.detectors):
            if type(given) not in (pcvl.Detector, pcvl.BSLayeredPPNR):
                name = type(given).__name__
                raise InexpressibleError(f"it has a detector of an unknown kind, {name}")
        each = [detector_of(given, most_photons) for given in self.detectors]
        kinds, efficiencies = zip(*each, strict=True)
        return {"detectors": kinds, "efficiency": efficiencies}


def _terms(states: pcvl.SVDistribution) -> list[Any]:
    return [term for state in states for term, _ in state if term.n]


def _untagged_as_one(parts: list[Branch]) -> list[Branch]:
    """Branches that differ only in their number of photons, which one source can hold, joined."""
    if len(parts) < 2 or any(branch.tags != (0,) for branch in parts):
        return parts
    photons = np.concatenate([branch.photons for branch in parts])
    return [Branch(photons, np.concatenate([branch.amplitudes for branch in parts]), (0,))]


def _superposed(branch: Branch) -> dict[tuple[int, ...], Any]:
    """As `sources`. A mode with the same count in every term is a source of its own."""
    if len(branch.tags) > 1:
        raise InexpressibleError("its input is a superposition of photons with several tags")
    counts, amplitudes = branch.photons[:, 0], branch.amplitudes / branch.probability**0.5
    varies = np.ptp(counts, axis=0) > 0
    terms = dict(zip(map(tuple, counts[:, varies].tolist()), amplitudes, strict=True))
    sources: dict[tuple[int, ...], Any] = {tuple(np.flatnonzero(varies).tolist()): terms}
    for mode, count in enumerate(counts[0].tolist()):
        if count and not varies[mode]:
            sources[mode,] = count
    return sources


def _gram(photons: Array) -> Array | None:
    """The overlaps of ``photons[tag, mode]``, in the order of their modes."""
    if len(photons) == 1:
        return None
    modes, tags = np.nonzero(photons.T)
    tag_of_photon = np.repeat(tags, photons[tags, modes])
    return np.asarray(np.equal.outer(tag_of_photon, tag_of_photon), float)


def detector_of(given: Any, most_photons: int) -> tuple[Detector, float]:
    """Ours for one of Perceval's, and the efficiency in front of it."""
    if given is None:
        return COUNTING, 1.0
    if type(given) is pcvl.Detector:
        wires, most = given._wires, given.max_detections
        if most is None:
            return COUNTING, given.efficiency
        if wires is None or most == 1:
            return Detector.saturating(most), given.efficiency
        if most == wires:
            return Detector.multiplexed(wires), given.efficiency
    chances = {}
    for arrived in range(most_photons + 1):
        reading = given.detect(arrived)
        for state, p in [(reading, 1)] if isinstance(reading, pcvl.FockState) else reading.items():
            chances[state[0], arrived] = max(p, 0)
    response = np.zeros(np.max(list(chances), axis=0) + 1)
    for place, chance in chances.items():
        response[place] = chance
    return Detector(response / response.sum(axis=0)), 1.0


def _modes(listed: str) -> list[int]:
    return [int(mode) for mode in listed.split(",")]


def _groups(postselect: pcvl.PostSelect) -> list[list[int]]:
    """The modes of each of its conditions."""
    return [_modes(listed) for listed in re.findall(_MODES, str(postselect))]


def _sums(postselect: pcvl.PostSelect) -> dict[tuple[int, ...], int]:
    """Our `postselect`, if this one only fixes sums of modes. Otherwise it is empty."""
    text, equality = str(postselect), _MODES + r" == (\d+)"
    if re.sub(equality, "", text).strip("()& "):
        return {}
    found = {(tuple(_modes(modes)), int(total)) for modes, total in re.findall(equality, text)}
    return dict(sorted(found)) if len(dict(found)) == len(found) else {}


def meets(postselect: pcvl.PostSelect, patterns: Array) -> Array:
    """Whether each pattern of all the modes passes.

    A condition sees only sums of modes, so Perceval is asked once for each set of sums.
    """
    groups = _groups(postselect)
    if not (groups and len(patterns)):
        return np.ones(len(patterns), bool)
    sums, kinds = unique_rows(np.column_stack([patterns[:, modes].sum(axis=1) for modes in groups]))
    examples = np.empty(len(sums), np.int64)
    examples[kinds] = np.arange(len(patterns))
    return np.array([postselect(pcvl.FockState(row)) for row in patterns[examples].tolist()])[kinds]
