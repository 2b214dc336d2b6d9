"""`Experiment`: what detectors see of imperfect photons."""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.types import Array, Matrix, MatrixLike, Seed
from .._model.overlaps import checked_gram
from .._model.transfer import Transfer, powers
from .._sampling.batches import collect
from . import generating as model
from . import subsets
from .distribution import Distribution
from .moments import Moments
from .shots import sample_batches
from .solver import Solver, plain_numbers


class Experiment:
    """Photons, a circuit and detectors, with any mix of imperfections. It is immutable.

    Parameters
    ----------
    matrix : array_like or scipy.sparse
        ``U[out, in]``. It may be lossy or rectangular. If its occupied columns have a singular
        value between 1 and 1.001, that is taken for rounding and divided out. More is refused.
    photons : array_like of int
        One count per input mode.
    transmission : float or array_like
        The share of the power that passes before the circuit, for all input modes or for each.
    efficiency : float or array_like
        The same after the circuit, for all output modes or for each.
    indistinguishability : float, optional
        The Hong-Ou-Mandel visibility, as in Perceval's ``NoiseModel``. By default, 1.
    gram : array_like, optional
        Instead, the overlaps ⟨φ_i|φ_j⟩ of the photons' internal states, in order of input mode.
    g2 : float
        The source's second-order correlation, up to 0.5, as in Perceval's ``NoiseModel``: each
        photon may bring a second, distinguishable one.
    detectors : {"counting", "threshold"}
        Threshold detectors only click, so their patterns hold 0 and 1.

    Examples
    --------
    >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    >>> dip = Experiment(splitter, [1, 1], indistinguishability=0.9, transmission=0.8)
    >>> round(dip.probability([1, 1]), 12)  # 0.8**2 * (1 - 0.9) / 2
    0.032
    """

    def __init__(
        self,
        matrix: MatrixLike,
        photons: ArrayLike,
        *,
        transmission: ArrayLike = 1.0,
        efficiency: ArrayLike = 1.0,
        indistinguishability: float | None = None,
        gram: ArrayLike | None = None,
        g2: float = 0.0,
        detectors: str = "counting",
    ) -> None:
        self._matrix = checks.matrix(matrix)
        n_modes, n_inputs = self._matrix.shape
        self._photons = checks.counts(photons, "photons", n_inputs, "input modes")
        self._transmission = powers(transmission, "transmission", n_inputs, "input modes")
        self._efficiency = powers(efficiency, "efficiency", n_modes, "output modes")
        if gram is not None and indistinguishability is not None:
            raise ValueError("Give `gram` or `indistinguishability`, not both")
        if indistinguishability is not None:
            indistinguishability = checks.real(indistinguishability, "indistinguishability", 0, 1)
        self._indistinguishability = indistinguishability
        self._gram = None if gram is None else checked_gram(gram, self.n_photons)
        self._g2 = checks.real(g2, "g2", 0, 0.5)
        self._detectors = checks.choice(detectors, "detectors", ("counting", "threshold"))
        for array in (self._matrix, self._transmission, self._efficiency, self._gram):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False
        sources = np.flatnonzero(self._photons)
        self._transfer = Transfer.of(self._matrix, sources, self._transmission, self._efficiency)

    def _imperfections(self) -> dict[str, Any]:
        names = "transmission", "efficiency", "indistinguishability", "gram", "g2", "detectors"
        return {name: getattr(self, name) for name in names}

    # A pickle holds the public arguments alone, so it opens whatever the insides become.
    def __getstate__(self) -> dict[str, Any]:
        return {"matrix": self._matrix, "photons": self.photons, **self._imperfections()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Experiment.__init__(self, **state)

    @property
    def matrix(self) -> Matrix:
        """The matrix as given, without `transmission` and `efficiency`."""
        return self._matrix.copy() if checks.is_sparse(self._matrix) else self._matrix

    @property
    def photons(self) -> tuple[int, ...]:
        """The count of each input mode."""
        return tuple(self._photons.tolist())

    @property
    def n_modes(self) -> int:
        """The number of output modes."""
        return int(self._matrix.shape[0])

    @property
    def n_photons(self) -> int:
        """The number of photons sent in, without those that `g2` adds."""
        return int(self._photons.sum())

    @property
    def transmission(self) -> Array:
        """The power transmission of each input mode."""
        return self._transmission

    @property
    def efficiency(self) -> Array:
        """The efficiency of each detector."""
        return self._efficiency

    @property
    def indistinguishability(self) -> float | None:
        """The Hong-Ou-Mandel visibility, if one was given."""
        return self._indistinguishability

    @property
    def gram(self) -> Array | None:
        """The Gram matrix with its rounding repaired, if one was given."""
        return self._gram

    @property
    def g2(self) -> float:
        """The source's second-order correlation."""
        return self._g2

    @property
    def detectors(self) -> str:
        """Either "counting" or "threshold"."""
        return self._detectors

    @functools.cached_property
    def _solver(self) -> Solver:
        counts, threshold = self._photons[self._photons > 0], self._detectors == "threshold"
        imperfections = self._indistinguishability, self._gram, self._g2, threshold
        return Solver(model.build(self._transfer, counts, *imperfections))

    @functools.cached_property
    def _moments(self) -> Moments:
        return Moments(self._solver.model)

    def _readable(self, counts: Array, name: str) -> Array:
        if self._detectors == "threshold" and counts.max(initial=0) > 1:
            raise ValueError(
                f"`{name}` holds a count of {counts.max()}, but threshold detectors report 0 or 1"
            )
        return counts

    def _conditions(self, herald: Any, min_photons: Any) -> tuple[dict[int, int], int]:
        herald = checks.herald(herald, self.n_modes)
        self._readable(checks.whole_numbers(list(herald.values()), "herald"), "herald")
        return herald, checks.integer(min_photons, "min_photons")

    def probability(self, pattern: ArrayLike) -> float:
        """The probability that the detectors show `pattern`.

        Examples
        --------
        >>> round(Experiment([[1]], [2], transmission=0.7).probability([1]), 12)
        0.42
        """
        counts = checks.counts(pattern, "pattern", self.n_modes, "output modes")
        ((mantissa, exponent),) = self._solver.probabilities(
            self._readable(counts, "pattern")[None]
        )
        return min(math.ldexp(mantissa, int(exponent)), 1.0)

    def _scaled(self, patterns: ArrayLike) -> Array:
        checked = checks.patterns(patterns, self.n_modes)
        return self._solver.probabilities(self._readable(checked, "patterns"))

    def probabilities(self, patterns: ArrayLike) -> Array:
        """The probability of each row of `patterns`. Faster than one call for each.

        Examples
        --------
        >>> Experiment([[1]], [2], transmission=0.7).probabilities([[0], [1], [2], [3]])
        array([0.09, 0.42, 0.49, 0.  ])
        """
        return plain_numbers(self._scaled(patterns))

    def log_probabilities(self, patterns: ArrayLike) -> Array:
        """Their natural logarithms: finite beyond the range of a float, and -inf if impossible.

        Examples
        --------
        >>> Experiment([[1]], [2000], transmission=0.5).log_probabilities([[2000]]).round(4)
        array([-1386.2944])
        """
        mantissas, exponents = self._scaled(patterns).T
        with np.errstate(divide="ignore"):
            return np.minimum(np.log(mantissas) + exponents * math.log(2), 0.0)

    def distribution(
        self, *, herald: Mapping[int, int] | None = None, min_photons: int = 0
    ) -> Distribution:
        """The probabilities of all patterns. Both conditions prune the work.

        Parameters
        ----------
        herald : {mode: count}, optional
            Keep the events with these readings, and list the other modes. The result is not
            renormalised: its ``total`` is the success rate.
        min_photons : int
            Keep the events with at least this many counts, or clicks, outside the heralded modes.

        Examples
        --------
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> Experiment(splitter, [1, 1]).distribution(herald={0: 0})
        <Distribution of 1 patterns, total 0.5: {(2,): 0.5}>
        """
        return self._solver.distribution(*self._conditions(herald, min_photons))

    def marginal(self, modes: Iterable[int]) -> Distribution:
        """The distribution of some modes, in the order given, whatever the others show.

        Examples
        --------
        >>> Experiment(np.eye(3), [1, 0, 2]).marginal([2, 0]).most_likely(1)
        [((2, 1), 1.0)]
        """
        chosen = checks.modes(modes, self.n_modes, "modes")
        return subsets.binned(self._solver.model, [[mode] for mode in chosen])

    def binned(self, bins: Iterable[Iterable[int]]) -> Distribution:
        """The distribution of the total counts, or clicks, in some disjoint lists of modes.

        Examples
        --------
        >>> Experiment(np.eye(3), [1, 0, 2]).binned([[0, 2], [1]]).most_likely(1)
        [((3, 0), 1.0)]
        """
        if isinstance(bins, str | Mapping) or not isinstance(bins, Iterable):
            raise TypeError(f"`bins` must be a list of lists of modes, not {bins!r}")
        lists = list(bins)
        if not all(isinstance(modes, Iterable) for modes in lists):
            raise TypeError(
                f"`bins` must be a list of lists of modes, as in [[0, 1], [2]], not {lists}"
            )
        chosen = [checks.modes(modes, self.n_modes, "bins") for modes in lists]
        checks.modes([mode for modes in chosen for mode in modes], self.n_modes, "bins")
        return subsets.binned(self._solver.model, chosen)

    def moment(self, modes: Iterable[int]) -> float:
        """⟨n_a n_b ...⟩ of what the detectors report. A mode may repeat.

        For counting detectors the time is polynomial in the photons. A moment of clicks is a
        marginal probability, which costs permanents of all the photons that can reach the modes.

        Examples
        --------
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> round(Experiment(splitter, [1, 1]).moment([0, 0]), 12)
        2.0
        """
        chosen = checks.modes(modes, self.n_modes, "modes", repeats=True)
        if self._detectors == "threshold":
            return subsets.all_click(self._solver.model, sorted(set(chosen)))
        return self._moments.moment(chosen)

    def sample(
        self,
        shots: int,
        *,
        seed: Seed = None,
        herald: Mapping[int, int] | None = None,
        min_photons: int = 0,
    ) -> Array:
        """Exact samples, one per row. A seed gives the same ones on any number of threads.

        With the conditions of `distribution`, there are `shots` accepted samples, without the
        heralded modes. Conditions that can almost never be met raise a ValueError.

        Examples
        --------
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> samples = Experiment(splitter, [1, 1]).sample(100, seed=1)
        >>> np.unique(samples, axis=0).tolist()
        [[0, 2], [2, 0]]
        """
        shots = checks.integer(shots, "shots")
        batches = self._sample_batches(shots, seed, herald, min_photons)
        return collect(batches, shots, self.n_modes - len(herald or ()))

    def _sample_batches(
        self,
        shots: int,
        seed: Seed = None,
        herald: Mapping[int, int] | None = None,
        min_photons: int = 0,
    ) -> Iterator[Array]:
        """The rows of `sample`, as they are made."""
        shots, rng = checks.integer(shots, "shots"), checks.generator(seed)
        conditions = self._conditions(herald, min_photons)
        return sample_batches(self._transfer, self._solver, shots, rng, *conditions)

    def __repr__(self) -> str:
        parts = [f"{self.n_photons} photons", f"{self.n_modes} output modes"]
        if self._transfer.core_loss.any():
            parts.append("lossy matrix")
        for name in ("transmission", "efficiency"):
            values = getattr(self, name)
            if (values < 1).any():
                spread = f" to {values.max():g}" if values.max() > values.min() else ""
                parts.append(f"{name}={values.min():g}{spread}")
        if self._indistinguishability is not None:
            parts.append(f"indistinguishability={self._indistinguishability:g}")
        if self._gram is not None:
            parts.append("Gram matrix")
        if self._g2:
            parts.append(f"g2={self._g2:g}")
        return f"<Experiment: {', '.join(parts)}, {self._detectors} detectors>"
