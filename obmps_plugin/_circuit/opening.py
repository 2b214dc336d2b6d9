"""The opening of a circuit: the part that is still an input behind one matrix.

A gate that is not linear optics ends it, unless it acts on modes that no linear gate has touched.
Then it only changes the input, as squeezing the vacuum gives a squeezed ket.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._model.factors import Factor
from .gates import PHOTON_STEPS, Gate


class Opening(NamedTuple):
    """The input `factors` with the gates that act on them, and the place where the opening ends.

    `end` is None if no gate has ended it. `log_kept` is the logarithm of the share of the weight
    that the Fock cutoff has left of the input, behind the `n_absorbed` gates that act on it.
    """

    factors: tuple[Factor, ...]
    end: int | None = None
    log_kept: float = 0.0
    n_absorbed: int = 0

    @classmethod
    def of(
        cls, factors: tuple[Factor, ...], gates: Sequence[Gate], cutoff_dim: int | None
    ) -> "Opening":
        owners = {mode: factor for factor in factors for mode in factor.modes}
        touched, log_kept, n_absorbed, end = set[int](), 0.0, 0, None
        for place, gate in enumerate(gates):
            if gate.label not in PHOTON_STEPS:
                touched.update(gate.qubits)
                continue
            own = {owners[mode].modes: owners[mode] for mode in gate.qubits if mode in owners}
            if not touched.isdisjoint(gate.qubits) or any(
                set(modes) - set(gate.qubits) for modes in own
            ):
                end = place
                break
            factor, kept = _behind(gate, list(own.values()), cutoff_dim)
            owners.update(dict.fromkeys(gate.qubits, factor))
            log_kept += math.log(kept) if kept else -math.inf
            n_absorbed += 1
        distinct = {factor.modes: factor for factor in owners.values()}
        return cls(tuple(distinct.values()), end, log_kept, n_absorbed)


def _behind(gate: Gate, factors: list[Factor], cutoff_dim: int | None) -> tuple[Factor, float]:
    """The state of a gate's modes behind it, and the share of its weight that the cutoff leaves."""
    from .nonlinear import entries

    # Both two-mode gates are symmetric, so the modes may be sorted.
    modes = sorted(gate.qubits)
    counts, amplitudes = np.zeros((1, len(modes)), np.int64), np.ones(1, complex)
    for factor in factors:
        own = np.zeros((len(factor.counts), len(modes)), np.int64)
        own[:, np.searchsorted(modes, factor.modes)] = factor.counts
        counts = (counts[:, None] + own).reshape(-1, len(modes))
        amplitudes = np.outer(amplitudes, factor.amplitudes).ravel()
    if not PHOTON_STEPS[gate.label]:
        phases = np.exp(1j * gate.params[0] * counts[:, 0] * counts[:, -1])
        return Factor(tuple(modes), counts, amplitudes * phases), 1.0
    assert cutoff_dim is not None
    before = np.zeros(counts.max(axis=0) + 1, complex)
    before[tuple(counts.T)] = amplitudes
    inputs, outputs, values = entries(gate, before.shape, cutoff_dim)
    after = np.zeros((cutoff_dim,) * len(modes), complex)
    np.add.at(after, tuple(outputs.T), values * before[tuple(inputs.T)])
    if not after.any():
        return Factor(tuple(modes), 0 * counts[:1], np.zeros(1, complex)), float(not before.any())
    kept = (np.linalg.norm(after) / np.linalg.norm(before)) ** 2
    return Factor(tuple(modes), np.argwhere(after), after[after != 0]), min(float(kept), 1.0)
