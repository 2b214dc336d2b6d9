"""`Experiment`: what detectors see of imperfect photons."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks, matrices
from .._base.jobs import plan_of
from .._base.plans import Plan
from .._base.types import Array, Matrix, MatrixLike, Seed
from .._loops import wiring
from .._loops.wiring import Optics, Wiring
from .._model.imperfections import Imperfections
from .._model.model import Model
from . import queries
from .distribution import Distribution
from .statistics import Statistics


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

    __module__ = "obmps_plugin"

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
        self._set_up(
            matrix,
            photons,
            transmission=transmission,
            efficiency=efficiency,
            indistinguishability=indistinguishability,
            gram=gram,
            g2=g2,
            detectors=detectors,
        )

    def _set_up(
        self,
        matrix: MatrixLike | Wiring,
        photons: ArrayLike,
        from_circuit: Mapping[str, Any] | None = None,
        **given: Any,
    ) -> None:
        """`from_circuit` is given for the experiment of a `Circuit`. Its "loss" is I - A†A of the
        occupied columns with all its digits, or None."""
        self._optics = matrix if isinstance(matrix, Wiring) else checks.matrix(matrix)
        self._from_circuit = from_circuit
        if isinstance(self._optics, np.ndarray):
            self._optics.flags.writeable = False
        self._photons = checks.counts(photons, "photons", self._optics.shape[1], "input modes")
        self._given = Imperfections.checked(self._optics.shape, self.n_photons, **given)
        known_loss = None if from_circuit is None else from_circuit["loss"]
        model = Model.of_experiment(self._optics, self._photons, self._given, known_loss)
        self._statistics = Statistics(model)

    @classmethod
    def _of_circuit(
        cls, matrix: Optics, photons: Array, loss: Matrix | None, given: Mapping[str, Any]
    ) -> Self:
        defaults = cls.__init__.__kwdefaults__ or {}
        if unknown := sorted(given.keys() - defaults.keys()):
            raise TypeError(f"`experiment` got an unexpected keyword argument {unknown[0]!r}")
        experiment = object.__new__(cls)
        experiment._set_up(matrix, photons, {"loss": loss}, **{**defaults, **given})
        return experiment

    # A pickle holds plain arguments alone, so it opens whatever the insides become.
    def __getstate__(self) -> dict[str, Any]:
        matrix, gates = wiring.stored(self._optics)
        state = {"matrix": matrix, "photons": self.photons, **self._given.as_arguments()}
        extras = {"from_circuit": self._from_circuit, "gates": gates}
        return state | {name: value for name, value in extras.items() if value is not None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {**(Experiment.__init__.__kwdefaults__ or {}), **state}
        self._set_up(wiring.restored(state.pop("matrix"), state.pop("gates", None)), **state)

    @property
    def matrix(self) -> Matrix:
        """The matrix as given, without `transmission` and `efficiency`."""
        return matrices.handed_out(
            wiring.matrix_of(self._optics), as_array=self._from_circuit is not None
        )

    @property
    def photons(self) -> tuple[int, ...]:
        """The count of each input mode."""
        return tuple(self._photons.tolist())

    @property
    def n_modes(self) -> int:
        """The number of output modes."""
        return int(self._optics.shape[0])

    @property
    def n_photons(self) -> int:
        """The number of photons sent in, without those that `g2` adds."""
        return sum(self._photons.tolist())

    @property
    def transmission(self) -> Array:
        """The power transmission of each input mode."""
        return self._given.transmission

    @property
    def efficiency(self) -> Array:
        """The efficiency of each detector."""
        return self._given.efficiency

    @property
    def indistinguishability(self) -> float | None:
        """The Hong-Ou-Mandel visibility, if one was given."""
        return self._given.indistinguishability

    @property
    def gram(self) -> Array | None:
        """The Gram matrix with its rounding repaired, if one was given."""
        return self._given.gram

    @property
    def g2(self) -> float:
        """The source's second-order correlation."""
        return self._given.g2

    @property
    def detectors(self) -> str:
        """Either "counting" or "threshold"."""
        return self._given.detectors

    def plan(self, query: str, /, *args: Any, **kwargs: Any) -> Plan:
        """What a query would cost, without running it. No job is too large to be planned.

        Parameters
        ----------
        query : str
            The name of one of the methods below. Its arguments follow.

        Examples
        --------
        >>> lab = Experiment(np.fft.fft(np.eye(24)) / 24**0.5, [1] * 24, transmission=0.9)
        >>> lab.plan("sample", 1000).method, lab.plan("distribution").memory > 1e12
        ('clifford', True)
        """
        return plan_of(queries.QUERIES, self._statistics, query, *args, **kwargs)

    def probability(self, pattern: ArrayLike) -> float:
        """The probability that the detectors show `pattern`.

        Examples
        --------
        >>> round(Experiment([[1]], [2], transmission=0.7).probability([1]), 12)
        0.42
        """
        return queries.probability(self._statistics, pattern).run()

    def probabilities(self, patterns: ArrayLike) -> Array:
        """The probability of each row of `patterns`. Faster than one call for each.

        Examples
        --------
        >>> Experiment([[1]], [2], transmission=0.7).probabilities([[0], [1], [2], [3]])
        array([0.09, 0.42, 0.49, 0.  ])
        """
        return queries.probabilities(self._statistics, patterns).run()

    def log_probabilities(self, patterns: ArrayLike) -> Array:
        """Their natural logarithms: finite beyond the range of a float, and -inf if impossible.

        Examples
        --------
        >>> Experiment([[1]], [2000], transmission=0.5).log_probabilities([[2000]]).round(4)
        array([-1386.2944])
        """
        return queries.log_probabilities(self._statistics, patterns).run()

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
        return queries.distribution(self._statistics, herald=herald, min_photons=min_photons).run()

    def marginal(self, modes: Iterable[int]) -> Distribution:
        """The distribution of some modes, in the order given, whatever the others show.

        Examples
        --------
        >>> Experiment(np.eye(3), [1, 0, 2]).marginal([2, 0]).most_likely(1)
        [((2, 1), 1.0)]
        """
        return queries.marginal(self._statistics, modes).run()

    def binned(self, bins: Iterable[Iterable[int]]) -> Distribution:
        """The distribution of the total counts, or clicks, in some disjoint lists of modes.

        Examples
        --------
        >>> Experiment(np.eye(3), [1, 0, 2]).binned([[0, 2], [1]]).most_likely(1)
        [((3, 0), 1.0)]
        """
        return queries.binned(self._statistics, bins).run()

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
        return queries.moment(self._statistics, modes).run()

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
        conditions: dict[str, Any] = {"herald": herald, "min_photons": min_photons}
        return queries.sample(self._statistics, shots, seed=seed, **conditions).run()

    def __repr__(self) -> str:
        parts = [f"{self.n_photons} photons", f"{self.n_modes} output modes"]
        if self._statistics.model.transfer.has_lossy_core:
            parts.append("lossy matrix")
        for name in ("transmission", "efficiency"):
            values = getattr(self, name)
            if (values < 1).any():
                spread = f" to {values.max():g}" if values.max() > values.min() else ""
                parts.append(f"{name}={values.min():g}{spread}")
        if self.indistinguishability is not None:
            parts.append(f"indistinguishability={self.indistinguishability:g}")
        if self.gram is not None:
            parts.append("Gram matrix")
        if self.g2:
            parts.append(f"g2={self.g2:g}")
        return f"<Experiment: {', '.join(parts)}, {self.detectors} detectors>"


def statistics_of(experiment: Experiment) -> Statistics:
    """The model of an experiment, and the jobs that answer for it."""
    return experiment._statistics


def arguments_of(experiment: Experiment) -> dict[str, Any]:
    """The matrix, the photons and every imperfection, as plain data."""
    given = experiment._given.as_arguments()
    return {"matrix": wiring.matrix_of(experiment._optics), "photons": experiment.photons, **given}
