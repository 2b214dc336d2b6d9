"""Squeezers and displacements with no cutoff: a circuit as Gaussian sources behind one matrix.

The gates that must act before some squeezer or displacement make the sources. All other gates are
linear and commute with those, so they make the matrix. Photons on the way become hidden modes.
"""

import cmath
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base import limits, matrices
from .._base.accuracy import EPSILON, NEGLIGIBLE, TOLERANCE
from .._base.chunks import checkpoint
from .._base.types import Array
from .._model.factors import Factor
from .._model.field import Field, photon_field
from .._model.gaussian import MOST_SQUEEZED_PHOTONS, GaussianFactor
from .._model.light import Emitter
from .gates import PHOTON_STEPS, Gate, block

_PAIRS = {"SQUEEZE": np.array([[-1]]), "TWO_MODE_SQUEEZE": np.array([[0, 1], [1, 0]])}


class Split(NamedTuple):
    """The `sources`, and the `linear` gates behind them.

    `inside` is a squeezer or a displacement that a linear gate comes before, if there is one.
    """

    sources: tuple[Emitter, ...]
    linear: list[Gate]
    inside: Gate | None


def split(n_modes: int, inputs: Sequence[Emitter], gates: Sequence[Gate]) -> Split:
    """There must be no Kerr gate, and no noise."""
    early, linear, waiting, inside = [], [], dict[int, Gate](), None
    for gate in reversed(gates):
        later = gate if gate.label in PHOTON_STEPS else _first_on(gate.qubits, waiting)
        if later is None:
            linear.append(gate)
            continue
        early.append(gate)
        waiting.update(dict.fromkeys(gate.qubits, later))
        inside = inside if later is gate else later
    links = [(part[0], mode) for part in _modes_of(inputs, early) for mode in part]
    starts, ends = np.array(links, np.int64).reshape(-1, 2).T
    graph = matrices.from_entries(
        np.append(starts, ends), np.append(ends, starts), np.ones(2 * len(links)), (n_modes,) * 2
    )
    groups = [group.tolist() for group in matrices.connected(graph)]
    group_of = {mode: place for place, group in enumerate(groups) for mode in group}
    own_gates, own_inputs = dict[int, list[Gate]](), dict[int, list[Emitter]]()
    for gate in reversed(early):
        own_gates.setdefault(group_of[gate.qubits[0]], []).append(gate)
    for source in inputs:
        own_inputs.setdefault(group_of[source.modes[0]], []).append(source)
    sources = [source for source in inputs if group_of[source.modes[0]] not in own_gates]
    sources += [
        _source(sorted(groups[k]), own_inputs.get(k, []), own) for k, own in own_gates.items()
    ]
    return Split(tuple(sorted(sources, key=lambda source: source.modes)), linear[::-1], inside)


def _first_on(modes: Sequence[int], waiting: dict[int, Gate]) -> Gate | None:
    return next((waiting[mode] for mode in modes if mode in waiting), None)


def _modes_of(inputs: Sequence[Emitter], gates: Sequence[Gate]) -> list[tuple[int, ...]]:
    return [*(source.modes for source in inputs), *(gate.qubits for gate in gates)]


def _source(modes: list[int], inputs: list[Emitter], gates: list[Gate]) -> GaussianFactor:
    """The light of some `modes` behind the `gates` that link them."""
    place, size = {mode: k for k, mode in enumerate(modes)}, len(modes)
    parts, photons, phase = list[tuple[Sequence[int], Field]](), list[Factor](), 1 + 0j
    for source in inputs:
        own = [place[mode] for mode in source.modes]
        if isinstance(source, GaussianFactor):
            parts.append((own, source.layers[0]))
            phase *= source.phase
            continue
        hidden = range(size, size := size + len(own))
        parts.append(([*own, *hidden], photon_field(len(own))))
        photons.append(source._replace(modes=tuple(mode - len(modes) for mode in hidden)))
    limits.require(f"Gaussian light in {size} modes", memory=200 * size**2)
    start, gates = Field.joined(size, parts), list(map(_without_gain, gates))
    is_pure = not any(map(_loses_light, gates))
    moments, ket = _Moments(start), _Ket(start.emptied(len(modes)) if parts else start)
    for gate in gates:
        checkpoint()
        where = [place[mode] for mode in gate.qubits]
        moments.apply(gate, where)
        if is_pure:
            ket.apply(gate, where)
    phase *= cmath.exp(1j * ket.angle)
    return GaussianFactor(tuple(modes), (moments.field(is_pure),), tuple(photons), phase)


def field_behind(modes: Sequence[int], gates: Sequence[Gate]) -> Field:
    """What `gates` make of the vacuum in these `modes`, which are all that they act on."""
    limits.require(f"Gaussian light in {len(modes)} modes", memory=200 * len(modes) ** 2)
    place, moments = {mode: k for k, mode in enumerate(modes)}, _Moments(Field.vacuum(len(modes)))
    for gate in map(_without_gain, gates):
        checkpoint()
        moments.apply(gate, [place[mode] for mode in gate.qubits])
    return moments.field(is_pure=False)


def _without_gain(gate: Gate) -> Gate:
    """A singular value above 1 is the rounding of a matrix, and is divided out."""
    if gate.label != "INTERFEROMETER" or not _loses_light(gate):
        return gate
    matrix = matrices.dense(gate.params[0])
    return gate._replace(params=(matrix / max(float(np.linalg.norm(matrix, 2)), 1.0),))


def _loses_light(gate: Gate) -> bool:
    """However little: the moments keep that loss, so the light is no longer pure."""
    if gate.label != "INTERFEROMETER":
        return gate._is_loss
    matrix = matrices.dense(gate.params[0])
    return bool(np.abs(matrix.conj().T @ matrix - np.eye(len(matrix))).max(initial=0) > NEGLIGIBLE)


class _Moments:
    """Those of a field, as gates send a to P·a + Q·a† + α."""

    def __init__(self, field: Field) -> None:
        self._pairs, self._singles, self._n = field.contractions, field.singles, field.n_modes

    def apply(self, gate: Gate, where: list[int]) -> None:
        both: Any = np.array([*where, *(self._n + mode for mode in where)], np.int64)
        if len(where) == 1:  # A slice is quicker.
            both = slice(where[0], None, self._n)
        if gate.label == "DISPLACE":
            alpha = cmath.rect(*gate.params)
            self._singles[both] += alpha, alpha.conjugate()
            return
        if gate.label in _PAIRS:
            (r, phi), partners, unit = gate.params, _PAIRS[gate.label], np.eye(len(where))
            p, q = math.cosh(r), cmath.rect(math.sinh(r), phi)
            mixing = _with_conjugates(p * unit, q * partners)
            rounding = 2 * EPSILON * p * p * np.abs(self._pairs[both][:, both]).max()
        else:
            mixing = _with_conjugates(matrices.dense(block(gate)), 0)
        self._singles[both] = mixing @ self._singles[both]
        self._pairs[:, both] = self._pairs[:, both] @ mixing.T
        rows = mixing @ self._pairs[both]
        if gate.label in _PAIRS:  # What it makes of the vacuum.
            rows[:, both] += _with_conjugates(p * q * partners, abs(q) ** 2 * unit)
            if not np.abs(rows[:, both]).max() <= MOST_SQUEEZED_PHOTONS:
                raise ValueError(
                    f"`r` of {gate.label} on mode {gate.qubits[0]} takes its light past "
                    f"{MOST_SQUEEZED_PHOTONS:g} photons, which is more than floats can follow"
                )
            if rounding > TOLERANCE * max(np.abs(rows[:, both]).max(), 1):
                raise ValueError(
                    f"`r` of {gate.label} on mode {gate.qubits[0]} undoes so much squeezing that "
                    "the light would lose its digits"
                )
        self._pairs[both] = rows

    def field(self, is_pure: bool) -> Field:
        n = self._n
        number, pairing = self._pairs[n:, :n], self._pairs[:n, :n]
        hermitian, symmetric = (number + number.conj().T) / 2, (pairing + pairing.T) / 2
        return Field(hermitian, symmetric, self._singles[:n], is_pure)


def _with_conjugates(left: Array, right: Array | float) -> Array:
    n = len(left)
    whole = np.empty((2 * n, 2 * n), complex)
    whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:] = left, right, right, left
    np.conjugate(whole[n:], out=whole[n:])
    return whole


class _Ket:
    """The state c·exp(½ zᵀBz + γ·z), for the `angle` of c, which no moment shows."""

    def __init__(self, emptied: Field) -> None:
        self._b, self._gamma, self.angle = emptied.pairing.copy(), emptied.mean.copy(), 0.0

    def apply(self, gate: Gate, where: list[int]) -> None:
        if gate.label == "DISPLACE":  # exp(α·a†)·exp(-ᾱ·a), and the second shifts z.
            (k,), alpha = where, cmath.rect(*gate.params)
            shift = -alpha.conjugate()
            self.angle += (shift * (self._gamma[k] + shift * self._b[k, k] / 2)).imag
            self._gamma += shift * self._b[k]
            self._gamma[k] += alpha
        elif gate.label in _PAIRS:  # Pairs are taken away, then photons damped, then pairs added.
            r, phi = gate.params
            added, own = cmath.rect(math.tanh(r), phi) * _PAIRS[gate.label], np.ix_(where, where)
            system = np.eye(len(where)) + added.conj() @ self._b[own]
            taken = -np.linalg.solve(system, added.conj())
            loops, links = self._gamma[where], self._b[where]
            self.angle += (
                (loops @ taken @ loops).imag - np.angle(np.linalg.eigvals(system)).sum()
            ) / 2
            self._gamma += loops @ taken @ links
            self._b += links.T @ taken @ links
            self._mix(np.eye(len(where)) / math.cosh(r), where)
            self._b[own] += added
        else:
            self._mix(matrices.dense(block(gate)), where)

    def _mix(self, matrix: Array, where: list[int]) -> None:
        self._gamma[where] = matrix @ self._gamma[where]
        self._b[where] = matrix @ self._b[where]
        self._b[:, where] = self._b[:, where] @ matrix.T
