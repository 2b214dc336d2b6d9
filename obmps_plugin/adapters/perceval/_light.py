"""The counts that reach the detectors, in the shots that begin with at least `fewest` photons.

Perceval's sampler spends no time on the other shots, and reports their share exactly. Both kinds
of input here do the same. They have ``shots(count, rng)``, with a row of counts per shot, and the
probabilities `enough`, of at least `fewest` photons, and `lit`, of at least one.
"""

from typing import NamedTuple

import numpy as np
import perceval as pcvl

from ..._base.accuracy import NEGLIGIBLE
from ..._base.jobs import Job
from ..._base.optics import Optics
from ..._base.types import Array
from ..._model.core import nearest_unitary
from ..._model.isometry import Isometry, behind_input_loss, fewest_rows
from ..._model.transfer import Transfer
from ..._sampling.choice import Together, choose
from ..._sampling.clifford import Independent
from ..._sampling.drawer import Drawer
from ..._state.obmps import OBMPS
from ._inputs import Branch, branches, by_tag, normalised

# Perceval accepts a unitary that was rounded. Less loss than this is taken for that.
_ROUNDED = 1e-7


def unrounded(matrix: Array, used: Array | slice = slice(None)) -> Array:
    """An isometry, without any rounding that Perceval has let pass in its `used` columns."""
    overlaps = matrix[:, used].conj().T @ matrix[:, used]
    is_rounded = np.abs(overlaps - np.eye(len(overlaps))).max(initial=0) > NEGLIGIBLE
    return nearest_unitary(matrix) if is_rounded else matrix


class MixedInput:
    """An ``SVDistribution``. A shot draws a branch, which is a pure state.

    An `Experiment` for each branch would take about twice as long to set up as its `OBMPS` does.
    """

    def __init__(self, matrix: Array, states: pcvl.SVDistribution, fewest: int) -> None:
        loss, self._n_modes = np.eye(matrix.shape[1]) - matrix.conj().T @ matrix, len(matrix)
        if np.abs(loss).max(initial=0) > _ROUNDED:
            matrix = np.vstack([matrix, fewest_rows(loss)])  # They take the photons that are lost.
        every = [
            branch
            for state, probability in normalised(states).items()
            for branch in branches(state, probability)
        ]
        every.sort(key=lambda branch: (branch.photons.tolist(), branch.amplitudes.tobytes()))
        weights = np.array([branch.probability for branch in every])
        totals = np.array([branch.n_photons for branch in every])
        self._matrix, self._branches = unrounded(matrix), every
        self._weights = np.where(totals >= fewest, weights, 0)
        self.enough = float(self._weights.sum() / weights.sum())
        self.lit = float(weights[totals > 0].sum() / weights.sum())

    def shots(self, shots: int, rng: np.random.Generator) -> Array:
        repeats = rng.multinomial(shots, self._weights / self._weights.sum()).tolist()
        rows = [
            self._shots_of(branch, count, rng)
            for branch, count in zip(self._branches, repeats, strict=True)
            if count
        ]
        return rng.permutation(np.concatenate(rows)[:, : self._n_modes])

    def _shots_of(self, branch: Branch, shots: int, rng: np.random.Generator) -> Array:
        n_terms, n_tags, _ = branch.photons.shape
        if n_terms == 1:
            states = [OBMPS(self._matrix, counts) for counts in branch.photons[0]]
            return np.sum([state.sample(shots, seed=rng) for state in states], axis=0)
        # With a copy of the circuit for each tag, the branch is a state of plain photons.
        inputs = map(tuple, branch.photons.reshape(n_terms, -1).tolist())
        terms = dict(zip(inputs, branch.amplitudes / branch.probability**0.5, strict=True))
        state = OBMPS.from_superposition(np.kron(np.eye(n_tags), self._matrix), terms)
        return state.sample(shots, seed=rng).reshape(shots, n_tags, -1).sum(axis=1)


class _Fates(NamedTuple):
    """What a source can make of one photon that is asked of it, with an entry per fate."""

    #: The photons of tag 0, which interfere.
    common: Array
    #: Those with a tag that no other emission shares.
    lone: Array
    chances: Array

    @classmethod
    def of(cls, source: pcvl.Source) -> "_Fates":
        fates = []
        for emitted, chance in source.generate_distribution(pcvl.FockState([1])).items():
            common = dict(by_tag(emitted[0])).get(0, [0])[0]
            fates.append((common, emitted[0].n - common, chance))
        return cls(*map(np.array, zip(*sorted(fates), strict=True)))

    @property
    def sizes(self) -> Array:
        return np.asarray(self.common + self.lone)


class NoisySource(Drawer):
    """What Perceval's source makes of a Fock input. Each photon has its fate independently.

    An `Experiment` cannot stand in for it. That has no second photons which interfere.
    """

    def __init__(
        self, matrix: Array, source: pcvl.Source, state: pcvl.FockState, fewest: int
    ) -> None:
        photons, self._fewest, self._n_modes = np.array(list(state)), fewest, len(matrix)
        occupied = np.flatnonzero(photons)
        self._column_of_emission = np.repeat(np.arange(len(occupied)), photons[occupied])
        self._fates = fates = _Fates.of(source)
        # _reach[k, j] is the probability that the emissions from k on give at least j photons.
        self._reach = np.zeros((state.n + 1, max(fewest, 1) + 1))
        self._reach[:, 0] = 1
        lacking = (np.arange(1, self._reach.shape[1])[:, None] - fates.sizes).clip(0)
        for k in reversed(range(state.n)):
            self._reach[k, 1:] = self._reach[k + 1, lacking] @ fates.chances
        self.enough, self.lit = float(self._reach[0, fewest]), float(self._reach[0, 1])
        if state.n and self.enough:
            self._choose_samplers(matrix[:, occupied], photons[occupied])

    def _choose_samplers(self, columns: Array, photons: Array) -> None:
        """Those of the common photons, and of the lone ones, which each go their own way."""
        fates, places = self._fates, np.arange(len(photons))
        rows, self._passing = behind_input_loss(Transfer.of(Optics(columns), places).core)
        # All the sinks count towards one more column of the samples, which is dropped.
        targets = np.minimum(np.arange(rows.shape[0]), self._n_modes)
        # For the costs: the filter puts more photons in a shot than are emitted on average.
        boost = max(1, self._fewest / (photons.sum() * fates.sizes @ fates.chances + 1e-300))

        def isometry(by_fate: Array) -> Isometry:
            most = max(by_fate.max(), 1)
            presence = np.minimum(by_fate @ fates.chances * boost * self._passing / most, 1)
            return Isometry(rows, targets, most * photons, presence, self._n_modes)

        common, lone = choose(isometry(fates.common)), Independent(isometry(fates.lone))
        self._sampler = Together([(places, common), (places + len(photons), lone)])
        self.name, self.rates = self._sampler.name, self._sampler.rates
        self.width = self._n_modes + 4 * len(self._column_of_emission)

    def shots(self, shots: int, rng: np.random.Generator) -> Array:
        if not (n_photons := len(self._column_of_emission)):
            return np.zeros((shots, self._n_modes), np.int64)
        what = f"drawing {shots} samples of {n_photons} photons"
        route = self.as_array(shots, rng, self._n_modes)
        return Job(what, [route], "Draw fewer at a time.", is_fixed=True).run()

    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        counts = self._emitted(shots, rng)
        if (self._passing < 1).any():
            counts = rng.binomial(counts, self._passing[:, None])
        out = np.zeros((shots, self._n_modes + 1), np.int64)
        self._sampler.draw(counts.reshape(-1, shots).T, rng, out)
        return out[:, :-1]

    def _emitted(self, shots: int, rng: np.random.Generator) -> Array:
        """``[common or lone, column, shot]``.

        A fate's chance is weighted by that of the later emissions making up what is still needed.
        """
        fates, needed = self._fates, np.full(shots, self._fewest)
        counts = np.zeros((2, len(self._passing), shots), np.int64)
        # Both `lacking` and `levels` are [fate, photons needed before it].
        lacking = (np.arange(self._fewest + 1) - fates.sizes[:, None]).clip(0)
        for k, column in enumerate(self._column_of_emission):
            levels = (fates.chances[:, None] * self._reach[k + 1, lacking]).cumsum(axis=0)
            drawn = rng.random(shots) * levels[-1][needed]
            fate = sum((level[needed] <= drawn for level in levels[:-1]), np.zeros(shots, int))
            needed = lacking[fate, needed]
            counts[0, column] += fates.common[fate]
            counts[1, column] += fates.lone[fate]
        return counts
