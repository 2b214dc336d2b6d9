"""A gate on dual-rail qubits, as tomography defines it.

With `g2`, a second photon follows the first into its superposition, so the gate is not quite linear
in its input. We prepare |0⟩, |1⟩, |+⟩ and |+i⟩ on each qubit, and extend the results linearly.
"""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.accuracy import PRINTED_GAIN
from .._base.types import Array
from .qubits import combined

#: The amplitudes of the two rails.
PREPARED = np.array([[1, 0], [0, 1], [1, 1], [1, 1j]]) / np.sqrt([[1], [1], [2], [2]])
#: Σ |i⟩⟨j| ⊗ |i⟩⟨j| is the sum of each of these, times the projector on its prepared state.
_DUALS = np.array(
    [
        [[1, -(1 + 1j) / 2], [-(1 - 1j) / 2, 0]],
        [[0, -(1 + 1j) / 2], [-(1 - 1j) / 2, 1]],
        [[0, 1], [1, 0]],
        [[0, 1j], [-1j, 0]],
    ]
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class QubitProcess:
    """What `Experiment.qubit_process` returns. Nothing in it is renormalised.

    Attributes
    ----------
    choi : array
        Σ |i⟩⟨j| ⊗ 𝓔(|i⟩⟨j|), with the input first.
    """

    __module__ = "obmps_plugin"

    choi: Array
    #: The chance of the heralds, as a mean over the basis states.
    _heralded: float

    @classmethod
    def _of(cls, states: list[Array], n_qubits: int, heralded: float) -> "QubitProcess":
        """From the output of each combination of the `PREPARED` states."""
        choi = combined(np.reshape(states, (4,) * n_qubits + states[0].shape), n_qubits, _DUALS)
        choi.flags.writeable = False
        return cls(choi, heralded)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.choi, self._heralded)

    @property
    def _size(self) -> int:
        return round(len(self.choi) ** 0.5)

    @property
    def success(self) -> float:
        """The chance of the heralds with one photon in each pair, as a mean over all inputs."""
        return float(self.choi.trace().real) / self._size

    @property
    def leakage(self) -> float:
        """The share of the heralded events without one photon in each pair. NaN if none occurs."""
        return max(1 - self.success / self._heralded, 0.0) if self._heralded else float("nan")

    @property
    def truth_table(self) -> Array:
        """``truth_table[out, in]``: the chance of each basis state, together with the heralds."""
        return np.asarray(self.choi.diagonal().real.reshape(self._size, -1).T.clip(0))

    def fidelity(self, unitary: ArrayLike) -> float:
        """The process fidelity ⟨⟨U|choi|U⟩⟩ / (2^q·tr choi) with ``unitary[out, in]``.

        It is conditioned on success. The average gate fidelity is (2^q·fidelity + 1) / (2^q + 1),
        if the success does not depend on the input.
        """
        target, size = checks.numbers_array(unitary, "unitary"), self._size
        if target.shape != (size, size):
            raise ValueError(
                f"`unitary` must have shape {(size, size)}, for {size.bit_length() - 1} qubits, "
                f"but has shape {target.shape}"
            )
        if np.abs(target.conj().T @ target - np.eye(size)).max() > 2 * PRINTED_GAIN:
            raise ValueError("`unitary` must be a unitary matrix: check its normalisation")
        if not self.success:
            reason = "no event has one photon in each pair"
            if not self._heralded:
                reason = "the herald never fires"
            raise ValueError(f"The process has no fidelity, since {reason}: its `success` is 0")
        vector = target.T.ravel() / np.linalg.norm(target)
        return float(np.vdot(vector, self.choi @ vector).real) / (size * self.success)

    def plot(self, ax: Any = None) -> Any:
        """Draw the truth table and the Choi matrix. Returns their two axes, which `ax` may give."""
        from .drawing import process

        return process(self.truth_table, self.choi, self.success, ax)

    def __repr__(self) -> str:
        return (
            f"<QubitProcess of {self._size.bit_length() - 1} qubits: "
            f"success {self.success:.6g}, leakage {self.leakage:.3g}>"
        )
