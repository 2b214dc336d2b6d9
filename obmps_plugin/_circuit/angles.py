"""The angles of a circuit's linear gates as one array, and its matrix as a function of them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base import checks, speeds
from .._base.chunks import checkpoint, spans
from .._base.routes import Cost
from .._base.types import Array, Matrix, Seed
from .._kernels import mesh
from .gates import Gate

_KINDS = {"BS": mesh.BS, "MZ": mesh.MZ, "PHASE": mesh.PHASE}
# The kernel mixes so many entries between two looks for Ctrl-C.
_ENTRIES_AT_ONCE = 3e6


def angles_of(gates: Sequence[Gate]) -> Array:
    return np.array([angle for g in gates if g.label in _KINDS for angle in g.params], float)


def with_angles(gates: Sequence[Gate], params: Any) -> list[Gate]:
    if getattr(params, "requires_grad", False):
        raise TypeError(
            "`params` requires a gradient, which a Circuit would lose: use `diff.matrix`, "
            "or `params.detach()`"
        )
    angles, n_angles = checks.reals(params, "params"), len(angles_of(gates))
    if angles.shape != (n_angles,):
        raise ValueError(
            f"`params` must list the circuit's {n_angles} angles, but has shape {angles.shape}"
        )
    listed, place, changed = tuple(angles.tolist()), 0, []
    for gate in gates:
        if gate.label in _KINDS:
            start, place = place, place + len(gate.params)
            gate = Gate(gate.label, listed[start:place], gate.qubits, gate.round)
        changed.append(gate)
    return changed


def mesh_gates(n_modes: int, seed: Seed) -> list[Gate]:
    """Clements's rectangle of splitters, and a phase on each output."""
    pairs = [(i, i + 1) for layer in range(n_modes) for i in range(layer % 2, n_modes - 1, 2)]
    rng = checks.generator(seed)
    angles = rng.uniform(0, [math.pi / 2, 2 * math.pi], (len(pairs), 2)).tolist()
    phases = rng.uniform(0, 2 * math.pi, n_modes).tolist()
    splitters = [Gate("BS", tuple(both), pair) for both, pair in zip(angles, pairs, strict=True)]
    return splitters + [Gate("PHASE", (phase,), (mode,)) for mode, phase in enumerate(phases)]


class Product:
    """The dense matrix of some gates. Those that are not linear optics are passed over."""

    def __init__(self, n_modes: int, gates: Sequence[Gate]) -> None:
        self.n_modes, self.n_angles = n_modes, 0
        # For the kernel: a gate's kind, its two modes, and its place among the angles or `roots`.
        rows, roots = list[tuple[int, int, int, int]](), list[float]()
        #: Each interferometer, with the number of other gates before it.
        self._fixed: list[tuple[int, list[int], Matrix]] = []
        for label, params, modes, _ in gates:
            if label in _KINDS:
                rows.append((_KINDS[label], modes[0], modes[-1], self.n_angles))
                self.n_angles += len(params)
            elif label == "LOSS":
                rows.append((mesh.LOSS, modes[0], modes[0], len(roots)))
                roots.append(math.sqrt(params[0]))
            elif label == "INTERFEROMETER":
                self._fixed.append((len(rows), list(modes), params[0]))
        table = np.array(rows, np.int64).reshape(-1, 4)
        self._n_gates, self._n_losses = len(rows), len(roots)
        self._gates = table[:, 0].copy(), table[:, 1:3].copy(), table[:, 3].copy(), np.array(roots)

    @property
    def cost(self) -> Cost:
        """That of the matrix and its gradient."""
        sizes = np.array([len(modes) for _, modes, _ in self._fixed], float)
        operations = self.n_modes * (16 * self._n_gates + 2 * sizes @ sizes)
        rows = 4 * self.n_modes + self._n_losses + sizes.sum()
        return Cost.of(operations, speeds.LISTED_MOVE / 2, 16 * self.n_modes * rows)

    def _runs(self) -> list[tuple[list[tuple[int, int]], list[int], Matrix]]:
        """Pieces of the kernel's gates, and the interferometer that follows them."""
        runs, start = [], 0
        for stop, modes, block in [*self._fixed, (self._n_gates, [], np.zeros((0, 0)))]:
            pieces = spans(stop - start, _ENTRIES_AT_ONCE / max(self.n_modes, 1))
            runs.append(([(start + a, start + b) for a, b in pieces], modes, block))
            start = stop
        return runs

    def at(self, angles: Array, keeps: bool = False) -> tuple[Array, Callable[[Array], Array]]:
        """The matrix and, if it `keeps` what losses destroy, the gradient for a cotangent."""
        matrix, met = np.eye(self.n_modes, dtype=complex), []
        saved = np.empty((self._n_losses if keeps else 0, self.n_modes), complex)
        for pieces, modes, block in self._runs():
            for piece in pieces:
                checkpoint()
                mesh.apply_gates(matrix, self._gates, angles, saved, *piece)
            met.append(matrix[modes])
            matrix[modes] = block @ met[-1]

        def pullback(cotangent: Array) -> Array:
            slopes = np.ascontiguousarray(cotangent.conj() + 0j)
            rows, gradient = matrix.copy(), np.zeros(self.n_angles)
            for (pieces, modes, block), before in zip(self._runs()[::-1], met[::-1], strict=True):
                rows[modes], slopes[modes] = before, block.T @ slopes[modes]
                for piece in pieces[::-1]:
                    checkpoint()
                    mesh.undo_gates(gradient, slopes, rows, self._gates, angles, saved, *piece)
            return gradient

        return matrix.copy() if keeps else matrix, pullback
