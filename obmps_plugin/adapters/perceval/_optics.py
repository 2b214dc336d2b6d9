"""The components of a Perceval experiment as one matrix, loss channels and delay lines included."""

import cmath
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import perceval as pcvl

from ..._base.types import Array

_SIGNS = {
    pcvl.BSConvention.Rx: (1, 1j, 1j, 1),
    pcvl.BSConvention.Ry: (1, -1, 1, 1),
    pcvl.BSConvention.H: (1, 1, 1, -1),
}


class InexpressibleError(Exception):
    """The job needs Perceval's own simulator. The message ends the sentence "..., because"."""


def matrix_of(experiment: pcvl.Experiment, noise: pcvl.NoiseModel, seed: int | None) -> Array:
    """``U[out, step, in]``. Without delay lines there is one step.

    With them, the input is sent at every step whose light can still reach the output, and only
    the last step is read. That is the steady state.
    """
    parts = list(_parts(experiment))
    has_errors = any(isinstance(part, pcvl.PS) and float(part._max_error) for _, part in parts)
    if has_errors or noise.phase_error or noise.phase_imprecision:
        parts = list(_parts(experiment.use_phase_noise(noise, seed)))
    n_modes = experiment.circuit_size
    longest = sum(_steps(part) for _, part in parts if isinstance(part, pcvl.TD))
    by_age = np.zeros((n_modes, longest + 1, n_modes), complex)
    by_age[:, 0] = np.eye(n_modes)
    rows = by_age.reshape(n_modes, -1)
    for first, part in parts:
        if isinstance(part, pcvl.LC):
            rows[first] *= math.sqrt(1 - float(part.param("loss")))
        elif isinstance(part, pcvl.TD):
            by_age[first] = np.roll(by_age[first], _steps(part), axis=0)
        else:
            modes = slice(first, first + part.m)
            rows[modes] = _unitary(part) @ rows[modes]
    oldest = max(np.flatnonzero(by_age.any(axis=(0, 2))), default=0)
    return by_age[:, oldest::-1]


def _unitary(part: Any) -> Array:
    """Perceval is slow to form a splitter's matrix, which would take much of a small job."""
    if type(part) is not pcvl.BS:
        return np.asarray(part.compute_unitary(), complex)
    cos, sin = math.cos(half := float(part._theta) / 2), math.sin(half)
    inputs = float(part._phi_tl), float(part._phi_bl)
    outputs = float(part._phi_tr), float(part._phi_br)
    phases = (into + out for out in outputs for into in inputs)
    entries = zip(_SIGNS[part.convention], (cos, sin, sin, cos), phases, strict=True)
    return np.array([sign * cmath.rect(size, phase) for sign, size, phase in entries]).reshape(2, 2)


def _parts(experiment: pcvl.Experiment) -> Iterator[tuple[int, Any]]:
    """Each elementary component, with its first mode."""
    for modes, component in experiment.components:
        if not isinstance(component, pcvl.ACircuit | pcvl.LC | pcvl.TD):
            raise InexpressibleError(f"it has feed-forward, or a {type(component).__name__}")
        is_circuit = isinstance(component, pcvl.ACircuit)
        for inner_modes, part in component if is_circuit else [((0,), component)]:
            if is_circuit and part.requires_polarization:
                raise InexpressibleError(f"its {type(part).__name__} acts on polarisation")
            if not part.defined:
                raise InexpressibleError(f"its {type(part).__name__} has a parameter with no value")
            yield modes[0] + inner_modes[0], part


def _steps(delay: pcvl.TD) -> int:
    steps = float(delay.param("t"))
    if not steps.is_integer():
        raise InexpressibleError(f"its delay of {steps} is no whole number of time steps")
    return int(steps)
