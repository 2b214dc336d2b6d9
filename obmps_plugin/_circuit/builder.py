"""The half of `Circuit` that takes gates."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks, matrices
from .._base.types import Array, Matrix, MatrixLike, Seed
from .._gaussian.kets import listed
from .._model import emitters
from .._model.factors import (
    Factor,
    fock_factors,
    occupied_modes,
    superposition_factors,
)
from .._model.gaussian import input_kets
from .._model.kets import checked_squeezing
from .._model.light import Emitter
from .._obmps.quimb_objects.unwrapping import GivenMPS, unwrapped
from .._obmps.truncated.truncation import EXACT, Truncation
from .._state.accounts import checked_truncation
from . import angles, loops, product
from .dephasing import with_phases
from .gates import PHOTON_STEPS, Gate, linear, parse
from .gaussian_output import GaussianOutput
from .opening import Opening
from .output import Output

# The matrix of so few modes is quick enough to be made before anyone asks for it.
_FEW_MODES = 128


class _Multiplied(NamedTuple):
    """The `output` and the `loss` of the first `n_gates`."""

    n_gates: int
    output: Output
    loss: product.SummedLoss


class Builder:
    """An input and a list of gates. The matrix catches up with them when it is asked for."""

    def __init__(
        self,
        photons: Sequence[int] | Array,
        *,
        cutoff_dim: int | None = None,
        max_bond: int | None = None,
        cutoff: float = 0.0,
    ) -> None:
        if isinstance(photons, int | np.integer):
            raise TypeError(
                f"`photons` must list a count for each mode, as in [1, 1, 0], not {photons}"
            )
        counts = checks.counts(photons, "photons")
        cut = checked_truncation(cutoff_dim, max_bond, cutoff)
        self._begin(len(counts), fock_factors(counts), (), cut)

    def _begin(
        self,
        n_modes: int,
        inputs: Sequence[Emitter],
        gates: Iterable[Gate],
        truncation: Truncation,
        given: GivenMPS | None = None,
    ) -> None:
        self._n_modes, self._inputs, self._gates = n_modes, tuple(inputs), list[Gate]()
        self._truncation, self._given = truncation, given
        # What follows is worked out from the gates. Copies share it, so it is only ever replaced.
        self._known: _Multiplied | None = None
        # The state as an MPS, for the circuit's own truncation and for at most one other.
        self._evolved: dict[Truncation, Any] = {}
        # The same circuit under finer truncations, against which `control` measures its error.
        self._controls: dict[Truncation, Builder] = {}
        self._opened: Opening | None = None
        self._exact: tuple[list[Gate], GaussianOutput] | None = None
        # The labels of the gates that are not linear optics, and the place after the last.
        self._nonlinear, self._n_nonlinear = frozenset[str](), 0
        self._add(list(gates))

    @classmethod
    def _of(
        cls,
        n_modes: int,
        inputs: Sequence[Emitter],
        gates: Iterable[Gate] = (),
        truncation: Truncation = EXACT,
        given: GivenMPS | None = None,
    ) -> Self:
        circuit = object.__new__(cls)
        circuit._begin(n_modes, inputs, gates, truncation, given)
        return circuit

    @classmethod
    def from_kets(
        cls,
        kets: Sequence[Any],
        *,
        cutoff_dim: int | None = None,
        max_bond: int | None = None,
        cutoff: float = 0.0,
    ) -> Self:
        """A circuit with a photon count, a Fock-basis vector or a pure `Gaussian` in each mode.

        As in `OBMPS.from_kets`, the kets are not renormalised, and nor is any result but samples.
        The keywords are those of `Circuit`.

        Examples
        --------
        >>> import obmps_plugin as ob
        >>> ob.Circuit.from_kets([[0.6, 0.8], 1]).compute_marginal([0]).round(12).tolist()
        [0.36, 0.64]
        """
        if np.iterable(kets) and iter(kets) is kets:
            kets = list(kets)
        n_modes = len(kets) if np.iterable(kets) else 0
        cut = checked_truncation(cutoff_dim, max_bond, cutoff)
        return cls._of(n_modes, input_kets(kets, n_modes), (), cut)

    @classmethod
    def from_superposition(
        cls,
        terms: Mapping[Any, complex],
        *,
        cutoff_dim: int | None = None,
        max_bond: int | None = None,
        cutoff: float = 0.0,
    ) -> Self:
        """A circuit whose input is ``{photons: amplitude}``, which is not renormalised.

        Examples
        --------
        >>> import obmps_plugin as ob
        >>> noon = ob.Circuit.from_superposition({(2, 0): 0.6, (0, 2): 0.8})
        >>> noon.compute_marginal([0]).round(12).tolist()
        [0.64, 0.0, 0.36]
        """
        keys = terms if isinstance(terms, Mapping) else ()
        lengths = sorted({len(checks.counts(key, "terms")) for key in keys}) or [0]
        if len(lengths) > 1:
            raise ValueError(f"`terms` has inputs of {lengths[0]} and of {lengths[-1]} modes")
        cut = checked_truncation(cutoff_dim, max_bond, cutoff)
        return cls._of(lengths[0], superposition_factors(terms, lengths[0]), (), cut)

    @classmethod
    def from_mps(
        cls,
        psi: Any,
        *,
        cutoff_dim: int | None = None,
        max_bond: int | None = None,
        cutoff: float = 0.0,
    ) -> Self:
        """A circuit whose input is a copy of an open quimb MPS in the Fock basis.

        It may have any norm and any local dimensions. The circuit's `psi` has its index names.

        Examples
        --------
        >>> import obmps_plugin as ob, quimb.tensor as qtn
        >>> circ = ob.Circuit.from_mps(qtn.MPS_computational_state("11"))
        >>> circ.bs(np.pi / 4, 0, 0, 1)
        >>> circ.compute_marginal([0]).round(12).tolist()
        [0.5, 0.0, 0.5]
        """
        given, cut = unwrapped(psi), checked_truncation(cutoff_dim, max_bond, cutoff)
        return cls._of(len(given.arrays), (), (), cut, given)

    @classmethod
    def mesh(cls, photons: Sequence[int] | Array, *, seed: Seed = None, **truncation: Any) -> Self:
        """A circuit whose N² `params` can make any unitary, with uniformly random angles.

        It has N layers of `bs` gates between neighbours, and then a `phase` on each mode. The
        other keywords are those of `Circuit`.

        Examples
        --------
        >>> import obmps_plugin as ob
        >>> ob.Circuit.mesh([1, 1, 0], seed=1).params.shape
        (9,)
        """
        circuit = cls(photons, **truncation)
        circuit._add(angles.mesh_gates(circuit.N, seed))
        return circuit

    @property
    def params(self) -> Array:
        """The angles of the `bs`, `mz` and `phase` gates, in their order, as a new flat array."""
        return angles.angles_of(self._gates)

    def with_params(self, params: ArrayLike) -> Self:
        """A copy with other `params`. All else stays, such as losses and Kerr gates.

        Examples
        --------
        >>> import obmps_plugin as ob
        >>> circ = ob.Circuit([1, 0])
        >>> circ.bs(0.3, 0.1, 0, 1)
        >>> circ.with_params(2 * circ.params).gates[0].params
        (0.6, 0.2)
        """
        twin, gates = self.copy(), angles.with_angles(self._gates, params)
        twin._begin(self.N, self._inputs, gates, self._truncation, self._given)
        if self.N <= _FEW_MODES and not (twin._is_gaussian or twin._needs_mps or twin._is_dephased):
            twin._remember(lambda: angles.Product(self.N, gates).at(twin.params)[0])
        return twin

    @property
    def N(self) -> int:
        """The number of modes."""
        return self._n_modes

    @property
    def gates(self) -> tuple[Gate, ...]:
        """The gates so far, each with a `label`, `params`, `qubits` (its modes) and `round`."""
        return tuple(map(_with_an_array, self._gates))

    @property
    def num_gates(self) -> int:
        """The number of gates so far."""
        return len(self._gates)

    def copy(self) -> Self:
        """A circuit with the same input and gates, which then goes its own way."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _gates=list(self._gates))
        return twin

    __copy__ = copy

    def apply_gate(
        self,
        gate_id: Any,
        *gate_args: Any,
        params: Sequence[Any] | None = None,
        qubits: Sequence[int] | None = None,
        gate_round: int | None = None,
    ) -> None:
        """Add a gate by its label, then its parameters, then its modes.

        The labels are those of the methods, in any case. As in quimb, a round may come first,
        and `gate_id` may be a gate from `gates`, a whole tuple, or a matrix (``U[out, in]``).

        Examples
        --------
        >>> import obmps_plugin as ob
        >>> circ = ob.Circuit([1, 0])
        >>> circ.apply_gate("BS", 0.3, 0.0, 0, 1)
        >>> circ.gates
        (Gate(label='BS', params=(0.3, 0.0), qubits=(0, 1), round=None),)
        """
        keywords = {"params": params, "qubits": qubits, "gate_round": gate_round}
        self._add([parse(self.N, gate_id, *gate_args, **keywords)])

    def apply_gates(self, gates: Iterable[Any], progbar: bool = False) -> None:
        """Add gates, or tuples as `apply_gate` takes them. If one is refused, none is added.

        `progbar` is accepted as in quimb, but there is nothing to wait for.
        """
        rows = (gate if type(gate) in (tuple, list) and gate else (gate,) for gate in gates)
        self._add([parse(self.N, *arguments) for arguments in rows])

    def _add(self, gates: list[Gate]) -> None:
        """Add all of the checked gates, or none."""
        labels = {gate.label for gate in gates} & PHOTON_STEPS.keys()
        if labels:
            grown = self.copy()
            grown._gates += gates
            grown._nonlinear, grown._n_nonlinear = self._nonlinear | labels, len(grown._gates)
            if self._truncation.cutoff_dim:
                _ = grown._opening  # It may refuse the `cutoff_dim`.
            else:
                _require_floats(gates)
            vars(self).update(vars(grown))
        else:
            self._gates += gates

    def bs(self, theta: float, phi: float, i: int, j: int, gate_round: int | None = None) -> None:
        """A beam splitter, [[cos θ, −e^(−iφ) sin θ], [e^(iφ) sin θ, cos θ]], as ``BSgate``."""
        self.apply_gate("BS", theta, phi, i, j, gate_round=gate_round)

    def phase(self, phi: float, i: int, gate_round: int | None = None) -> None:
        """The phase e^(iφ) for each photon in mode `i`, as ``Rgate``."""
        self.apply_gate("PHASE", phi, i, gate_round=gate_round)

    def mz(
        self, phi_in: float, phi_ex: float, i: int, j: int, gate_round: int | None = None
    ) -> None:
        """A Mach-Zehnder interferometer with both phases on mode `i`, as ``MZgate``."""
        self.apply_gate("MZ", phi_in, phi_ex, i, j, gate_round=gate_round)

    def loop(
        self,
        length: int,
        theta: ArrayLike,
        phi: ArrayLike = 0.0,
        transmission: ArrayLike = 1.0,
        gate_round: int | None = None,
    ) -> None:
        """A fibre loop that delays light by `length` modes, which are time bins.

        For k = 0, 1, ..., this is ``bs(theta[k], phi[k], k, k + length)``, and then loss on mode
        ``k + length``. So sin²θ is the chance that a photon goes round the loop once more. Queries
        then cost what the few modes inside the loops do, however many photons pass.

        Parameters
        ----------
        length : int
            At least 1, and below the number of modes.
        theta, phi, transmission : float or array_like
            One value for all, or one for each of the ``N - length`` splitters. `transmission` is
            the share of the power that survives one round trip.

        Examples
        --------
        >>> import obmps_plugin as ob
        >>> circ = ob.Circuit([1] * 1000)
        >>> circ.loop(1, np.pi / 4)
        >>> circ.plan("sample", 10).method, sum(next(circ.sample(1)))
        ('memory modes', 1000)
        """
        self._add(loops.loop_gates(self.N, length, theta, phi, transmission, gate_round))

    def interferometer(
        self, matrix: MatrixLike, modes: Sequence[int] | None = None, gate_round: int | None = None
    ) -> None:
        """A square ``U[out, in]`` on `modes`, by default all. It may be lossy, but not amplify."""
        self.apply_gate("INTERFEROMETER", params=[matrix], qubits=modes, gate_round=gate_round)

    def loss(self, transmission: float, i: int, gate_round: int | None = None) -> None:
        """Let the share `transmission` of the power in mode `i` pass, as ``LossChannel``."""
        self.apply_gate("LOSS", transmission, i, gate_round=gate_round)

    def dephase(self, sigma: float, i: int, gate_round: int | None = None) -> None:
        """A random phase on mode `i`: Gaussian, with mean 0 and standard deviation `sigma`.

        After it, only `average` and `sample` answer. With `sigma` 0 there is no noise.
        """
        self.apply_gate("DEPHASE", sigma, i, gate_round=gate_round)

    def kerr(self, kappa: float, i: int, gate_round: int | None = None) -> None:
        """The phase exp(iκ n²) for n photons in mode `i`, as ``Kgate``."""
        self.apply_gate("KERR", kappa, i, gate_round=gate_round)

    def cross_kerr(self, kappa: float, i: int, j: int, gate_round: int | None = None) -> None:
        """The phase exp(iκ n_i n_j), as ``CKgate``."""
        self.apply_gate("CROSS_KERR", kappa, i, j, gate_round=gate_round)

    def displace(self, r: float, phi: float, i: int, gate_round: int | None = None) -> None:
        """exp(α a† − α* a) with α = r e^(iφ), as ``Dgate``."""
        self.apply_gate("DISPLACE", r, phi, i, gate_round=gate_round)

    def squeeze(self, r: float, phi: float, i: int, gate_round: int | None = None) -> None:
        """exp((z* a² − z a†²)/2) with z = r e^(iφ), as ``Sgate``."""
        self.apply_gate("SQUEEZE", r, phi, i, gate_round=gate_round)

    def two_mode_squeeze(
        self, r: float, phi: float, i: int, j: int, gate_round: int | None = None
    ) -> None:
        """exp(z a†b† − z* ab) with z = r e^(iφ), as ``S2gate``."""
        self.apply_gate("TWO_MODE_SQUEEZE", r, phi, i, j, gate_round=gate_round)

    @property
    def _is_gaussian(self) -> bool:
        """Whether it has Gaussian light or gates, and needs to cut none of them off."""
        steps = {PHOTON_STEPS[label] for label in self._nonlinear}
        if 0 in steps or self._given or (steps and self._truncation.cutoff_dim):
            return False
        kets = [source for source in self._inputs if isinstance(source, Factor)]
        return (bool(steps) or len(kets) < len(self._inputs)) and all(
            k.amplitudes.any() for k in kets
        )

    def _gaussian_output(self, query: str) -> GaussianOutput:
        self._refuse_noise(query)
        if self._exact is None or not _are_the_same(self._exact[0], self._gates):
            self._exact = list(self._gates), GaussianOutput(self.N, self._inputs, self._gates)
        return self._exact[1]

    @property
    def _factors(self) -> tuple[Factor, ...]:
        """The input as kets. Those of Gaussian light lack less than 1e-12."""
        return tuple(listed(emitters.as_light(self._inputs, self.N)).factors)

    @property
    def _opening(self) -> Opening:
        """It lists the terms of Gaussian light, so it waits until those are needed."""
        if (opened := self._opened) is None:
            opened = Opening(self._factors, None if self._given is None else 0)
        if opened.end is None and opened.n_seen < self._n_nonlinear:
            before, opened = opened, opened.behind(self._gates, self._truncation.cutoff_dim)
            if opened.factors is not before.factors:  # The input is a new one.
                self._known, self._evolved = None, {}
        self._opened = opened
        return opened

    @property
    def _needs_mps(self) -> bool:
        """Whether the state is more than an input behind a matrix."""
        return self._opening.end is not None

    def _later_gates(self, first: int) -> list[Gate]:
        """The gates from this place on, without those that have gone into the input."""
        end = len(self._gates) if self._opening.end is None else self._opening.end
        return linear(self._gates[first:end]) + self._gates[max(first, end) :]

    def _remember_mps(self, cut: Truncation, evolved: Any) -> Any:
        kept = {key: value for key, value in self._evolved.items() if key == self._truncation}
        self._evolved = kept | {cut: evolved}
        return evolved

    @property
    def _is_dephased(self) -> bool:
        done = self._known.n_gates if self._known else 0
        return any(gate._is_noise for gate in self._gates[done:])

    def _remember(self, matrix: Callable[[], Matrix]) -> Output:
        factors = self._opening.factors
        optics = loops.optics_of(self.N, factors, self._gates, matrix)
        has_loss = any(gate._is_loss for gate in self._gates)
        earlier, sources = self._known.loss if self._known else None, occupied_modes(factors)
        loss = product.SummedLoss(self.N, sources, self._gates, earlier)
        self._known = _Multiplied(len(self._gates), Output(optics, factors, has_loss, loss), loss)
        return self._known.output

    def _refuse_noise(self, query: str) -> None:
        if self._is_dephased:
            raise ValueError(
                f"The circuit is dephased, so `{query}` differs from draw to draw. Use "
                "`circ.average(f, draws)`, where `f` gets a circuit with drawn phases, or `sample`."
            )

    def _output(self, query: str) -> Output:
        """The light behind all gates, if it is an input behind a matrix, and there is no noise."""
        self._refuse_noise(query)
        if self._needs_mps:
            self._refuse_unless_linear(query)
        if self._known and self._known.n_gates == len(self._gates):
            return self._known.output
        return self._remember(self._multiplied)

    def _multiplied(self) -> Matrix:
        """The matrix, from that of the earlier gates if it was formed."""
        if self._known is None or (earlier := self._known.output.definition).optics.is_long:
            return product.followed_by(product.identity(self.N), self._gates)
        return product.followed_by(earlier.matrix, self._gates[self._known.n_gates :])

    def _refuse_unless_linear(self, query: str) -> None:
        """Only `matrix` has a meaning for a circuit that is linear behind a user's MPS."""
        others = (g for g in self._gates[self._opening.end :] if g.label in PHOTON_STEPS)
        if (gate := next(others, None)) is not None:
            reason = f"{gate.label} on mode {gate.qubits[0]} is not linear optics"
        elif query == "matrix":
            return
        else:
            reason = "its input is an MPS"
        raise ValueError(
            f"The circuit has no `{query}`, which needs photons or kets behind one matrix: "
            f"{reason}. Use `psi`, `sample`, `compute_marginal` or another of its own queries."
        )

    def _drawn(self, places: list[int], phases: Array, matrix: Array | None) -> Self:
        """The circuit with `phases` for the noisy gates at `places`, and its `matrix` if known."""
        twin = self.copy()
        twin._gates = with_phases(self._gates, places, phases)
        if matrix is not None and not (twin._is_gaussian or twin._needs_mps):
            twin._remember(matrix.copy)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """Plain data, whose layout must not change: stored pickles open whatever the insides are.

        A ket may span several modes, and has a row of counts and an amplitude for each term.
        """
        ours = vars(Builder._of(0, ()))
        return {
            "n_modes": self._n_modes,
            "kets": [tuple(ket) for ket in self._inputs if isinstance(ket, Factor)],
            "gaussians": emitters.as_data([s for s in self._inputs if not isinstance(s, Factor)]),
            "gates": [(g.label, g.params, g.qubits, g.round) for g in self._gates],
            "truncation": tuple(self._truncation),
            "mps": self._given and tuple(self._given),
            "attributes": {name: value for name, value in vars(self).items() if name not in ours},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state["attributes"])
        factors: list[Emitter] = [Factor(*ket) for ket in state["kets"]]
        factors += emitters.from_data(state.get("gaussians", ()))
        gates, cut = [Gate(*gate) for gate in state["gates"]], state.get("truncation", ())
        given = GivenMPS(*state["mps"]) if state.get("mps") else None
        self._begin(state["n_modes"], factors, gates, Truncation(*cut), given)
        for gate in self._gates:
            if isinstance(gate.params[0], np.ndarray):  # `gates` hands the matrix out.
                gate.params[0].flags.writeable = False

    def __repr__(self) -> str:
        noise = ", dephased" if self._is_dephased else ""
        return f"<Circuit(n={self.N}, num_gates={self.num_gates}{noise})>"


def _require_floats(gates: Sequence[Gate]) -> None:
    for gate in gates:
        if gate.label == "DISPLACE":
            checks.real(gate.params[0], "r", -1e100, 1e100)
        elif PHOTON_STEPS.get(gate.label):
            checked_squeezing(gate.params[0])


def _are_the_same(first: Sequence[Gate], second: Sequence[Gate]) -> bool:
    return len(first) == len(second) and all(map(operator.is_, first, second))


def _with_an_array(gate: Gate) -> Gate:
    """A large sparse interferometer is held as it came, but `gates` shows arrays."""
    if not checks.is_sparse(gate.params[0]):
        return gate
    return gate._replace(params=(matrices.handed_out(gate.params[0], as_array=True),))
