"""The opening of a circuit: the part that is still an input behind one matrix.

A gate that is not linear optics ends it, unless it only changes the input, as squeezing the vacuum
gives a squeezed ket. For that, no linear gate may have touched its modes, and the input may not
entangle them with any others.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .._model.factors import Factor
from .gates import PHOTON_STEPS, Gate


@dataclasses.dataclass(frozen=True)
class Opening:
    """What the first `n_seen` gates make of an input.

    Attributes
    ----------
    factors
        The input, behind the gates that only change it.
    end : int or None
        The place of the gate that ends the opening, if one does.
    touched
        The modes that linear gates have acted on.
    log_kept, lost_amplitudes
        What the Fock cutoff has left of the input, and taken from each mode, as in `SectorMPS`.
    """

    factors: tuple[Factor, ...]
    end: int | None = None
    n_seen: int = 0
    touched: frozenset[int] = frozenset()
    log_kept: float = 0.0
    lost_amplitudes: dict[int, float] = dataclasses.field(default_factory=dict)

    @property
    def dropped(self) -> float:
        return 0.0 - math.expm1(self.log_kept)

    def behind(self, gates: Sequence[Gate], cutoff_dim: int | None) -> "Opening":
        """The opening of these `gates`, whose first `n_seen` are ours."""
        owners = {mode: factor for factor in self.factors for mode in factor.modes}
        touched, lost = set(self.touched), dict(self.lost_amplitudes)
        log_kept, end, is_changed = self.log_kept, None, False
        for place in range(self.n_seen, len(gates)):
            gate, modes = gates[place], set(gates[place].qubits)
            if gate.label not in PHOTON_STEPS:
                touched |= modes
                continue
            inputs = {owners[mode].modes: owners[mode] for mode in modes if mode in owners}
            if touched & modes or not all(map(modes.issuperset, inputs)):
                end = place
                break
            factor, kept = _behind(gate, list(inputs.values()), cutoff_dim)
            owners.update(dict.fromkeys(modes, factor))
            log_kept, is_changed = log_kept + (math.log(kept) if kept else -math.inf), True
            lost[min(modes)] = lost.get(min(modes), 0.0) + math.sqrt(1 - kept)
        distinct = tuple({factor.modes: factor for factor in owners.values()}.values())
        factors = distinct if is_changed else self.factors
        return Opening(factors, end, len(gates), frozenset(touched), log_kept, lost)


def _behind(gate: Gate, factors: list[Factor], cutoff_dim: int | None) -> tuple[Factor, float]:
    """The state of a gate's modes behind it, and the share of its weight that the cutoff leaves."""
    from .nonlinear import enough_levels, entries, kerr_phases

    # Both two-mode gates are symmetric, so the modes may be sorted.
    modes = sorted(gate.qubits)
    counts, amplitudes = np.zeros((1, len(modes)), np.int64), np.ones(1, complex)
    for factor in factors:
        added = np.zeros((len(factor.counts), len(modes)), np.int64)
        added[:, np.searchsorted(modes, factor.modes)] = factor.counts
        counts = (counts[:, None] + added).reshape(-1, len(modes))
        amplitudes = np.outer(amplitudes, factor.amplitudes).ravel()
    if not PHOTON_STEPS[gate.label]:
        return Factor(tuple(modes), counts, amplitudes * kerr_phases(gate, counts)), 1.0
    before = np.zeros(counts.max(axis=0) + 1, complex)
    before[tuple(counts.T)] = amplitudes
    dim = cutoff_dim or enough_levels(gate, np.abs(before) ** 2)
    inputs, outputs, values = entries(gate, before.shape, dim)
    after = np.zeros((dim,) * len(modes), complex)
    np.add.at(after, tuple(outputs.T), values * before[tuple(inputs.T)])
    if not after.any():
        return Factor(tuple(modes), 0 * counts[:1], np.zeros(1, complex)), float(not before.any())
    kept = (np.linalg.norm(after) / np.linalg.norm(before)) ** 2 if cutoff_dim else 1.0
    return Factor(tuple(modes), np.argwhere(after), after[after != 0]), min(float(kept), 1.0)
