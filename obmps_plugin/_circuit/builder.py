"""The half of `Circuit` that takes gates."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .._base import checks, matrices
from .._base.types import Array, Matrix, MatrixLike
from .._mixed.light import Light
from .._model.factors import Factor, fock_factors, ket_factors, occupied_modes
from . import product
from .dephasing import with_phases
from .gates import Gate, is_nonlinear, parse, refusal


class Builder:
    """An input and a list of gates. The matrix catches up with them when it is asked for."""

    def __init__(self, photons: Sequence[int] | Array) -> None:
        if isinstance(photons, int | np.integer):
            raise TypeError(
                f"`photons` must list a count for each mode, as in [1, 1, 0], not {photons}"
            )
        counts = checks.counts(photons, "photons")
        self._begin(len(counts), fock_factors(counts), ())

    def _begin(self, n_modes: int, factors: Sequence[Factor], gates: Iterable[Gate]) -> None:
        self._n_modes, self._factors, self._gates = n_modes, tuple(factors), list(gates)
        # How many gates are multiplied out, their light and their loss. It is only replaced.
        self._known: tuple[int, Light, product.SummedLoss] | None = None

    @classmethod
    def _of(cls, n_modes: int, factors: Sequence[Factor], gates: Iterable[Gate] = ()) -> Self:
        circuit = object.__new__(cls)
        circuit._begin(n_modes, factors, gates)
        return circuit

    @classmethod
    def from_kets(cls, kets: Sequence[Any]) -> Self:
        """A circuit with a photon count or a Fock-basis vector in each mode.

        As in `OBMPS.from_kets`, the kets are not renormalised, and nor is any result but samples.

        Examples
        --------
        >>> import obmps_plugin as ob
        >>> ob.Circuit.from_kets([[0.6, 0.8], 1]).compute_marginal([0]).round(12).tolist()
        [0.36, 0.64]
        """
        if np.iterable(kets) and iter(kets) is kets:
            kets = list(kets)
        n_modes = len(kets) if np.iterable(kets) else 0
        return cls._of(n_modes, ket_factors(kets, n_modes))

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
        self._gates.append(
            parse(self.N, gate_id, *gate_args, params=params, qubits=qubits, gate_round=gate_round)
        )

    def apply_gates(self, gates: Iterable[Any], progbar: bool = False) -> None:
        """Add gates, or tuples as `apply_gate` takes them. If one is refused, none is added.

        `progbar` is accepted as in quimb, but there is nothing to wait for.
        """
        self._gates += [
            parse(self.N, *gate) if type(gate) in (tuple, list) and gate else parse(self.N, gate)
            for gate in gates
        ]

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

    @property
    def _is_dephased(self) -> bool:
        done = self._known[0] if self._known else 0
        return any(gate._is_noise for gate in self._gates[done:])

    def _remember(self, matrix: Matrix) -> Light:
        if isinstance(matrix, np.ndarray):
            matrix.flags.writeable = False
        has_loss = any(gate.label == "LOSS" and gate.params[0] < 1 for gate in self._gates)
        earlier, sources = self._known[2] if self._known else None, occupied_modes(self._factors)
        loss = product.SummedLoss(self.N, sources, self._gates, earlier)
        self._known = len(self._gates), Light(matrix, self._factors, has_loss, loss), loss
        return self._known[1]

    def _light(self, query: str) -> Light:
        """The light behind all gates. Every query goes through here, so none ignores noise."""
        if self._is_dephased:
            raise ValueError(
                f"The circuit is dephased, so `{query}` differs from draw to draw. Use "
                "`circ.average(f, draws)`, where `f` gets a circuit with drawn phases, or `sample`."
            )
        if self._known and self._known[0] == len(self._gates):
            return self._known[1]
        done = self._known[0] if self._known else 0
        start = self._known[1].definition.matrix if self._known else product.identity(self.N)
        return self._remember(product.followed_by(start, self._gates[done:]))

    def _drawn(self, places: list[int], phases: Array, matrix: Array | None) -> Self:
        """The circuit with `phases` for the noisy gates at `places`, and its `matrix` if known."""
        twin = self.copy()
        twin._gates = with_phases(self._gates, places, phases)
        if matrix is not None:
            twin._remember(matrix.copy())
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """Plain data, whose layout must not change: stored pickles open whatever the insides are.

        A ket may span several modes, and has a row of counts and an amplitude for each term.
        """
        own = "_n_modes", "_factors", "_gates", "_known"
        return {
            "n_modes": self._n_modes,
            "kets": [(f.modes, f.counts, f.amplitudes) for f in self._factors],
            "gates": [(g.label, g.params, g.qubits, g.round) for g in self._gates],
            "attributes": {name: value for name, value in vars(self).items() if name not in own},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state["attributes"])
        factors = [Factor(*ket) for ket in state["kets"]]
        self._begin(state["n_modes"], factors, (Gate(*gate) for gate in state["gates"]))
        for gate in self._gates:
            if isinstance(gate.params[0], np.ndarray):  # `gates` hands the matrix out.
                gate.params[0].flags.writeable = False

    if not TYPE_CHECKING:  # A type checker would take it to allow any attribute.

        def __getattr__(self, name: str) -> Any:
            if is_nonlinear(name):
                raise AttributeError(refusal(name))
            return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        noise = ", dephased" if self._is_dephased else ""
        return f"<Circuit(n={self.N}, num_gates={self.num_gates}{noise})>"


def _with_an_array(gate: Gate) -> Gate:
    """A large sparse interferometer is held as it came, but `gates` shows arrays."""
    if not checks.is_sparse(gate.params[0]):
        return gate
    return gate._replace(params=(matrices.handed_out(gate.params[0], as_array=True),))
