"""`Experiment`: what detectors see of imperfect photons."""

from collections.abc import Iterable, Mapping, MutableMapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks, matrices
from .._base.jobs import plan_of
from .._base.optics import Optics
from .._base.plans import Plan
from .._base.types import Array, Matrix, MatrixLike, Seed
from .._loops import wiring
from .._model import coherence, emitters
from .._model.detector import Detector
from .._model.imperfections import Imperfections
from .._model.light import GaussianLight, Light
from .._model.model import Model
from .._model.setup import Setup
from . import queries, state_queries
from .distribution import Distribution
from .statistics import Statistics

if TYPE_CHECKING:
    from .._densities.matrix import DensityMatrix
    from .._densities.process import QubitProcess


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
    indistinguishability : float or array_like, optional
        The Hong-Ou-Mandel visibility, as in Perceval's ``NoiseModel``. By default, 1. With one x
        for each input mode, two photons have the visibility √(x_i·x_j).
    gram : array_like, optional
        Instead, the overlaps ⟨φ_i|φ_j⟩ of the photons' internal states, in order of input mode.
    g2 : float or array_like
        The second-order correlation of all sources or of each input mode's, as in Perceval's
        ``NoiseModel``: each photon may bring a second, distinguishable one. Times `brightness`,
        it is at most 0.5.
    detectors : {"counting", "threshold"} or Detector, or a list with one of those per output mode
        Threshold detectors only click, so their patterns hold 0 and 1.
    brightness : float or array_like
        The chance that each photon is emitted, for all input modes or for each, as in Perceval.
    dark_counts : float or array_like
        Their Poisson mean in one shot, for all detectors or for each. A dark count is one more
        photon at the detector, after `efficiency`.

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
        indistinguishability: ArrayLike | None = None,
        gram: ArrayLike | None = None,
        g2: ArrayLike = 0.0,
        detectors: str | Detector | Sequence[str | Detector] = "counting",
        brightness: ArrayLike = 1.0,
        dark_counts: ArrayLike = 0.0,
    ) -> None:
        optics = Optics(checks.matrix(matrix))
        self._set_up(
            optics,
            _light_of(photons, optics),
            transmission=transmission,
            efficiency=efficiency,
            indistinguishability=indistinguishability,
            gram=gram,
            g2=g2,
            detectors=detectors,
            brightness=brightness,
            dark_counts=dark_counts,
        )

    @classmethod
    def from_sources(
        cls, matrix: MatrixLike, sources: Mapping[Any, Any], **imperfections: Any
    ) -> Self:
        """An experiment with squeezed or other Gaussian light, kets, mixtures and photons.

        Sources that were cut off are not renormalised: their weight is a factor on every
        probability and moment. If they lack over 1e-3 of it together, they are refused.

        Parameters
        ----------
        sources : {modes: source}
            `modes` is one input mode or a tuple of them, and the others are in vacuum. A source is
            a `Gaussian`, a photon count, a ket with an axis per mode, ``{counts: amplitude}``, or a
            `mixture`.
        **imperfections
            Those of `Experiment`. Each mode of a `Gaussian` is an *arm*, and so is each other
            source as a whole. The photons of an arm share one internal state. So
            `indistinguishability` holds between arms, and `gram` has a row per arm, in their
            order. `g2` and `brightness` are only for sources that are photon counts.

        Examples
        --------
        >>> import obmps_plugin as ob
        >>> pairs = {(0, 1): ob.photon_pairs(0.2)}
        >>> lab = Experiment.from_sources(np.eye(2), pairs, efficiency=0.5, detectors="threshold")
        >>> round(lab.probability([1, 1]) / lab.moment([0]), 3)  # The heralding efficiency.
        0.515
        """
        optics = Optics(checks.matrix(matrix))
        factors = emitters.checked_sources(sources, optics.shape[1])
        light = emitters.as_light(factors, optics.shape[1])
        return cls._of(optics, light, None, imperfections, "from_sources")._if_meaningful()

    @classmethod
    def _of(
        cls,
        optics: Optics,
        light: Light,
        from_circuit: Mapping[str, Any] | None,
        given: Mapping[str, Any],
        caller: str,
    ) -> Self:
        defaults = Experiment.__init__.__kwdefaults__ or {}
        if unknown := sorted(given.keys() - defaults.keys()):
            raise TypeError(f"`{caller}` got an unexpected keyword argument {unknown[0]!r}")
        experiment = object.__new__(cls)
        experiment._set_up(optics, light, from_circuit, **{**defaults, **given})
        return experiment

    def _if_meaningful(self) -> Self:
        """Refuse what would give other numbers than a user expects. Stored experiments open."""
        emitters.require_weight(self._light)
        if self.indistinguishability is not None and np.any(self.indistinguishability != 1):
            _require_an_effect(self._light, self._statistics.model)
        return self

    def _set_up(
        self,
        optics: Optics,
        light: Light,
        from_circuit: Mapping[str, Any] | None = None,
        **given: Any,
    ) -> None:
        self._optics, self._light, self._from_circuit = optics, light, from_circuit
        known_loss = None if from_circuit is None else from_circuit["loss"]
        if light.kets is None:
            gram_rows = sum(light.most.tolist()), "photons"
        else:
            gram_rows = len(light.arms), "arms" if isinstance(light, GaussianLight) else "sources"
        self._given = Imperfections.checked(optics.shape, gram_rows, **given)
        emitters.check_fit(light.emitters or (), self._given)
        self._setup = Setup(optics, light, self._given, known_loss)
        self._statistics = Statistics(self._setup.model(), log_weight=light.log_weight)

    # A pickle holds plain arguments alone, so it opens whatever the insides become.
    def __getstate__(self) -> dict[str, Any]:
        matrix, gates = self._optics.as_data()
        state = {"matrix": matrix, "photons": self.photons, **self._given.as_arguments()}
        sources = _sources_as_data(self._light)
        extras = {"from_circuit": self._from_circuit, "gates": gates, "sources": sources}
        return state | {name: value for name, value in extras.items() if value is not None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {**(Experiment.__init__.__kwdefaults__ or {}), **state}
        matrix, gates = state.pop("matrix"), state.pop("gates", None)
        optics = wiring.restored(checks.matrix(matrix) if gates is None else matrix, gates)
        photons, sources = state.pop("photons"), state.pop("sources", None)
        if sources is None:
            light = _light_of(photons, optics)
        else:
            light = emitters.as_light(emitters.from_data(sources), optics.shape[1])
        self._set_up(optics, light, **state)

    @property
    def matrix(self) -> Matrix:
        """The matrix as given, without `transmission` and `efficiency`."""
        return matrices.handed_out(self._optics.matrix, as_array=self._from_circuit is not None)

    @property
    def photons(self) -> tuple[int, ...] | None:
        """The count of each input mode, or None if a source is no photon count."""
        return None if self._light.photons is None else tuple(self._light.photons.tolist())

    @property
    def n_modes(self) -> int:
        """The number of output modes."""
        return int(self._optics.shape[0])

    @property
    def n_photons(self) -> int | None:
        """The photons sent in, without those that `g2` adds. None if no number is definite."""
        return self._light.photon_range[0] if self._light.is_definite else None

    @property
    def transmission(self) -> Array:
        """The power transmission of each input mode."""
        return self._given.transmission

    @property
    def efficiency(self) -> Array:
        """The efficiency of each detector."""
        return self._given.efficiency

    @property
    def indistinguishability(self) -> float | Array | None:
        """The Hong-Ou-Mandel visibility, if one was given."""
        return self._given.indistinguishability

    @property
    def gram(self) -> Array | None:
        """The Gram matrix with its rounding repaired, if one was given."""
        return self._given.gram

    @property
    def g2(self) -> float | Array:
        """The sources' second-order correlation."""
        return self._given.g2

    @property
    def detectors(self) -> str | Detector | tuple[str | Detector, ...]:
        """The detectors as they were given: one for all modes, or a tuple with one for each."""
        return self._given.detectors

    @property
    def brightness(self) -> float | Array:
        """The chance that each photon is emitted."""
        return self._given.brightness

    @property
    def dark_counts(self) -> float | Array:
        """Their mean in one detector and one shot."""
        return self._given.dark_counts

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
        is_of_the_state = any(query == function.__name__ for function in state_queries.QUERIES)
        subject = self._setup if is_of_the_state else self._statistics
        return plan_of(queries.QUERIES + state_queries.QUERIES, subject, query, *args, **kwargs)

    def probability(self, pattern: ArrayLike) -> float:
        """The probability that the detectors show `pattern`.

        Examples
        --------
        >>> round(Experiment([[1]], [2], transmission=0.7).probability([1]), 12)
        0.42
        """
        return queries.run_probability(self._statistics, pattern)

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
        self,
        *,
        herald: Mapping[int, int] | None = None,
        min_photons: int = 0,
        max_photons: int | None = None,
        postselect: Mapping[Any, int] | None = None,
    ) -> Distribution:
        """The probabilities of all patterns. The conditions prune the work.

        With dark counts, the totals end where the higher ones have less than 1e-15 together.

        Parameters
        ----------
        herald : {mode: count}, optional
            Keep the events with these readings, and list the other modes. The result is not
            renormalised: its ``total`` is the success rate.
        min_photons, max_photons : int
            Keep the events with at least and at most this many counts, or clicks, outside the
            heralded modes.
        postselect : {modes: total}, optional
            Keep the events in which the readings of these modes add up to the total, as in
            ``{(0, 1): 1}`` for a dual-rail qubit. The modes are numbered as in `matrix`, and stay.

        Examples
        --------
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> Experiment(splitter, [1, 1]).distribution(herald={0: 0})
        <Distribution of 1 patterns, total 0.5: {(2,): 0.5}>
        """
        return queries.distribution(
            self._statistics,
            herald=herald,
            min_photons=min_photons,
            max_photons=max_photons,
            postselect=postselect,
        ).run()

    def marginal(
        self, modes: Iterable[int], *, herald: Mapping[int, int] | None = None
    ) -> Distribution:
        """The distribution of some modes, in the order given, whatever the others show.

        With a `herald`, only the shots that show its readings count, so the total is its chance.
        Modes are numbered as in `matrix`.

        Examples
        --------
        >>> Experiment(np.eye(3), [1, 0, 2]).marginal([2, 0]).most_likely(1)
        [((2, 1), 1.0)]
        """
        return queries.marginal(self._statistics, modes, herald=herald).run()

    def binned(
        self, bins: Iterable[Iterable[int]], *, herald: Mapping[int, int] | None = None
    ) -> Distribution:
        """The distribution of the total counts, or clicks, in some disjoint lists of modes.

        `herald` acts as in `marginal`.

        Examples
        --------
        >>> Experiment(np.eye(3), [1, 0, 2]).binned([[0, 2], [1]]).most_likely(1)
        [((3, 0), 1.0)]
        """
        return queries.binned(self._statistics, bins, herald=herald).run()

    def moment(self, modes: Iterable[int], *, herald: Mapping[int, int] | None = None) -> float:
        """⟨n_a n_b ...⟩ of what the detectors report. A mode may repeat.

        For counting detectors the time is polynomial in the photons. A moment of clicks is a
        marginal probability, which costs permanents of all the photons that can reach the modes.

        With a `herald`, the other shots add 0. Divide by ``moment([], herald=herald)``, its chance,
        for the mean among the heralded ones.

        Examples
        --------
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> round(Experiment(splitter, [1, 1]).moment([0, 0]), 12)
        2.0
        """
        return queries.moment(self._statistics, modes, herald=herald).run()

    def moments(self, order: int) -> Array:
        """Every ⟨n_k⟩ for an `order` of 1, or every ⟨n_k n_l⟩ for 2, with an axis per order.

        Examples
        --------
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> Experiment(splitter, [1, 1]).moments(2).round(12).tolist()
        [[2.0, 0.0], [0.0, 2.0]]
        """
        return queries.moments(self._statistics, order).run()

    def sample(
        self,
        shots: int,
        *,
        seed: Seed = None,
        herald: Mapping[int, int] | None = None,
        min_photons: int = 0,
        max_photons: int | None = None,
        postselect: Mapping[Any, int] | None = None,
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
        return queries.sample(
            self._statistics,
            shots,
            seed=seed,
            herald=herald,
            min_photons=min_photons,
            max_photons=max_photons,
            postselect=postselect,
        ).run()

    def density_mpo(
        self,
        cutoff_dim: int | None = None,
        *,
        herald: Mapping[int, int] | None = None,
        max_bond: int | None = None,
        cutoff: float = 0.0,
        info: MutableMapping[str, Any] | None = None,
    ) -> Any:
        """The state of the modes outside `herald`, as a quimb ``MatrixProductOperator``.

        Its upper indices are the ket's. It is exact by default, and not renormalised: its trace is
        the chance of the heralds. The photons must be identical. All loss is in it, `efficiency`
        too, but `detectors` and `dark_counts` act only on the heralds.

        Parameters
        ----------
        cutoff_dim : int, optional
            The Fock dimension. By default, the smallest that loses nothing.
        max_bond, cutoff : optional
            The largest bond, and the share of tr(ρ†ρ) that each bond may drop.
        info : dict, optional
            Gets the "trace", the "discarded_weight" in tr(ρ†ρ), and that as a "discarded_fraction".
            The last two are estimates. Without `info`, a warning comes if the fraction or the
            trace's error passes 1e-3.

        Examples
        --------
        >>> rho = Experiment(np.eye(2), [1, 0], transmission=0.7).density_mpo()
        >>> np.diag(rho.to_dense()).real.round(12).tolist()
        [0.3, 0.0, 0.7, 0.0]
        """
        return state_queries.density_mpo(
            self._setup, cutoff_dim, herald=herald, max_bond=max_bond, cutoff=cutoff, info=info
        ).run()

    def density_matrix(
        self, modes: Iterable[int] | None = None, *, herald: Mapping[int, int] | None = None
    ) -> "DensityMatrix":
        """The state of some `modes` in the order given, by default of all that `herald` leaves.

        It has ``patterns``, in the order of a `Distribution`, and ``matrix[ket, bra]``. As for
        `density_mpo`, the photons must be identical, and the trace is the chance of the heralds.

        Examples
        --------
        >>> rho = Experiment([[0.6], [0.8j]], [1]).density_matrix()
        >>> rho.patterns.tolist(), rho.matrix[0].round(12).tolist()
        ([[1, 0], [0, 1]], [(0.36+0j), -0.48j])
        """
        return state_queries.density_matrix(self._setup, modes, herald=herald).run()

    def qubit_state(
        self, qubits: Iterable[Iterable[int]], *, herald: Mapping[int, int] | None = None
    ) -> Array:
        """The density matrix of dual-rail qubits, with any imperfections.

        It keeps the events with exactly one photon in each pair, after `efficiency`, and its trace
        is their chance together with the heralds. Other modes and internal states are traced out.
        `detectors` and `dark_counts` act only on the heralds, so this is not what click detectors
        on the qubits would show: those also accept two photons in a rail.

        Parameters
        ----------
        qubits : list of (mode of 0, mode of 1)
            Numbered as in `matrix`. The first qubit is the most significant.

        Examples
        --------
        >>> Experiment([[0.6], [0.8]], [1], efficiency=0.5).qubit_state([(0, 1)]).real.round(12)
        array([[0.18, 0.24],
               [0.24, 0.32]])
        """
        return state_queries.qubit_state(self._setup, qubits, herald=herald).run()

    def qubit_process(
        self,
        qubits: Iterable[Iterable[int]],
        *,
        herald: Mapping[int, int] | None = None,
        outputs: Iterable[Iterable[int]] | None = None,
    ) -> "QubitProcess":
        """The gate on dual-rail qubits, from the `qubit_state` behind each input of a tomography.

        `photons` must have one photon in each pair of `qubits`. That photon is prepared in |0⟩,
        |1⟩, |+⟩ and |+i⟩. It keeps the `indistinguishability`, `g2`, `brightness` and row of `gram`
        of the rail that it occupies, but `transmission` stays with each rail.

        Parameters
        ----------
        outputs : list of pairs, optional
            Those in which the qubits leave, if they are others.

        Returns
        -------
        process
            It has ``choi``, ``success``, ``leakage``, ``truth_table[out, in]``,
            ``fidelity(unitary)`` and ``plot()``.

        Examples
        --------
        >>> hadamard = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> gate = Experiment(hadamard, [1, 0], transmission=0.8).qubit_process([(0, 1)])
        >>> round(gate.success, 12), round(gate.fidelity(hadamard), 12)
        (0.8, 1.0)
        """
        return state_queries.qubit_process(
            self._setup, qubits, herald=herald, outputs=outputs
        ).run()

    def __repr__(self) -> str:
        light = f"{self.n_photons} photons"
        if self._light.photons is None:
            n_sources = len(self._light.emitters or ())
            light = "1 source" if n_sources == 1 else f"{n_sources} sources"
        parts = [light, f"{self.n_modes} output modes"]
        if self._statistics.model.transfer.has_lossy_core:
            parts.append("lossy matrix")
        ideals = {"transmission": 1, "efficiency": 1, "indistinguishability": None, "gram": None}
        for name, ideal in (ideals | {"g2": 0, "brightness": 1, "dark_counts": 0}).items():
            if (
                (value := getattr(self, name)) is None
                or np.all(value == ideal)
                or not np.size(value)
            ):
                continue
            low, high = np.min(value), np.max(value)
            spread = f" to {high:g}" if high > low else ""
            parts.append("Gram matrix" if name == "gram" else f"{name}={low:g}{spread}")
        kinds = set(self.detectors) if isinstance(self.detectors, tuple) else {self.detectors}
        kind = kinds.pop() if len(kinds) == 1 else "unequal"
        parts.append(f"{kind} detectors" if isinstance(kind, str) else repr(kind))
        return f"<Experiment: {', '.join(parts)}>"


def _require_an_effect(light: Light, model: Model) -> None:
    """Only photons of different arms differ, and it shows only where they meet."""
    lit = [[mode for mode in arm if light.most[mode]] for arm in light.arms]
    if not (pairs := [arm for arm in lit if len(arm) > 1]):
        return
    regions = np.zeros(light.n_inputs, np.int64)
    regions[light.most > 0] = coherence.regions_of(model.transfer)
    reached = [region for arm in lit for region in set(regions[arm].tolist())]
    meets_itself = [arm for arm in pairs if len(set(regions[arm].tolist())) < len(arm)]
    if len(set(reached)) == len(reached) and (meets_itself or len(reached) == len(pairs[0])):
        raise ValueError(
            "`indistinguishability` can change nothing here: it holds between sources, and the "
            f"photons of the ket in modes {tuple((meets_itself or pairs)[0])} are identical. "
            "Without a `cutoff_dim`, `photon_pairs` has two arms that may differ."
        )


def _light_of(photons: Any, optics: Optics) -> Light:
    return Light.of_photons(checks.counts(photons, "photons", optics.shape[1], "input modes"))


def _sources_as_data(light: Light) -> list[tuple[Any, ...]] | None:
    return None if light.emitters is None else emitters.as_data(light.emitters)


def statistics_of(experiment: Experiment) -> Statistics:
    """The model of an experiment, and the jobs that answer for it."""
    return experiment._statistics


def setup_of(experiment: Experiment) -> Setup:
    return experiment._setup


def arguments_of(experiment: Experiment) -> dict[str, Any]:
    """The matrix, the input and every imperfection, as plain data."""
    given = experiment._given.as_arguments()
    sources = _sources_as_data(experiment._light)
    given |= {"photons": experiment.photons, "sources": sources}
    return {"matrix": experiment._optics.matrix, **given}


def from_arguments(arguments: Mapping[str, Any]) -> Experiment:
    """The inverse of `arguments_of`."""
    experiment = object.__new__(Experiment)
    experiment.__setstate__(dict(arguments))
    return experiment
