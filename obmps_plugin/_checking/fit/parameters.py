"""The free arguments as real coordinates, all of which give a physical experiment."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._base.accuracy import PRINTED_GAIN
from ..._base.types import Array
from ..._model.isometry import fewest_rows

#: The value, and a function from a gradient in it to the gradient in the coordinates.
Made = tuple[Array, Callable[[Array], Array]]

#: Each of these may hide a common factor that the counts cannot show.
SHARES = "efficiency", "transmission", "brightness"
# At the very end of a range an event can be impossible, or a derivative infinite.
_MARGIN, _FIRST_MARGIN = 1e-10, 1e-4
_NUDGE = 1e-3
# The phases of the columns and of the rows are matched in turns, so often.
_PHASE_SWEEPS = 20
# The errors take the range of a share to be about 1, which needs a start well inside it.
_LEAST_FIRST_SHARE = 0.1


class FreeNumbers:
    """One number, one per mode, or one that stands for all the modes."""

    def __init__(self, name: str, start: Any, is_uniform: bool, highest: float) -> None:
        self.name, self.given = name, np.asarray(start, float)
        self._is_uniform = is_uniform and bool(self.given.ndim)
        first = np.atleast_1d(self.given.mean() if is_uniform else self.given)
        self.low, self.high = np.full_like(first, _MARGIN), np.full_like(first, highest - _MARGIN)
        lowest = _LEAST_FIRST_SHARE if name in SHARES else _FIRST_MARGIN
        self.start = first.clip(_FIRST_MARGIN, highest - _FIRST_MARGIN)
        self.start *= max(lowest / self.start.max(), 1)

    def at(self, coordinates: Array) -> Made:
        if self._is_uniform:
            return np.full(self.given.shape, coordinates[0]), lambda slopes: slopes.sum(
                keepdims=True
            )
        return coordinates.reshape(self.given.shape), np.ravel

    def gauges(self, value: Array) -> list[Array]:
        """The changes of the value that no count can show."""
        return []

    def result(self, value: Array) -> Any:
        """Without the margins. What the search has never moved is as it was given."""
        ends = np.where(np.abs(value - value.round()) <= 2 * _MARGIN, value.round(), value)
        if not self._is_uniform:
            ends = np.where(value == self.at(self.start)[0], self.given, ends)
        return ends if ends.ndim else float(ends)


class _Complex:
    """The coordinates are the real and imaginary parts of a step from the array `_base`."""

    name: str

    def _start_from(self, base: Array) -> None:
        self._base, self.start = base, np.zeros(2 * base.size)
        self.low, self.high = self.start - np.inf, self.start + np.inf

    def _moved(self, coordinates: Array) -> Array:
        return self._base + np.ascontiguousarray(coordinates).view(complex).reshape(
            self._base.shape
        )


def _coordinates(gradient: Array) -> Array:
    return np.ascontiguousarray(gradient, complex).view(float).ravel()


class FreeGram(_Complex):
    """The overlaps of unit vectors."""

    name = "gram"

    def __init__(self, start: Array) -> None:
        self.given = start
        # A direction that no photon has at the start would never grow.
        weights, vectors = np.linalg.eigh(0.98 * start + 0.02 * np.eye(len(start)))
        self._start_from((vectors * np.sqrt(weights.clip(0))) @ vectors.conj().T)

    def at(self, coordinates: Array) -> Made:
        lengths = np.linalg.norm(moved := self._moved(coordinates), axis=0)
        states = moved / lengths

        def pullback(gradient: Array) -> Array:
            slopes = states @ (gradient + gradient.conj().T)
            return _coordinates((slopes - states * np.vecdot(states.T, slopes.T).real) / lengths)

        return states.conj().T @ states, pullback

    def gauges(self, value: Array) -> list[Array]:
        return [1j * value * np.subtract.outer(photon, photon) for photon in np.eye(len(value))]

    def result(self, value: Array) -> Array:
        """With each photon's phase so that it is nearest to the start."""
        leading = np.linalg.eigh(value * self.given.conj())[1][:, -1]
        phases = np.exp(1j * np.angle(leading))
        return value * np.outer(phases.conj(), phases)


class FreeMatrix(_Complex):
    """The `lit` columns are the top of an isometry, so they never gain light.

    If they lose none at the start, that isometry has no other rows, and they lose none later.
    """

    name = "matrix"

    def __init__(self, start: Array, lit: Array) -> None:
        self.given, self.lit = start, lit
        loss = np.eye(len(lit)) - start[:, lit].conj().T @ start[:, lit]
        self.is_lossy = bool(np.linalg.eigvalsh(loss).max(initial=0) > 4 * PRINTED_GAIN)
        columns = start[:, lit]
        if self.is_lossy:
            columns = np.vstack([columns, fewest_rows(loss + _FIRST_MARGIN * np.eye(len(lit)))])
        # An ideal design forbids events, and a real matrix is a saddle. So we start a little off.
        nudge = np.random.default_rng(0).normal(0, _NUDGE, (*columns.shape, 2)) @ [1, 1j]
        self._start_from(_isometry(columns + nudge))

    def at(self, coordinates: Array) -> Made:
        left, sizes, right = np.linalg.svd(self._moved(coordinates), full_matrices=False)
        value, n_modes = self.given.copy(), len(self.given)
        value[:, self.lit] = left[:n_modes] @ right

        def pullback(gradient: Array) -> Array:
            """The derivative of the polar factor is its own adjoint."""
            turned = np.zeros(left.shape, complex)
            turned[:n_modes] = gradient[:, self.lit] @ right.conj().T
            inside = left.conj().T @ turned
            rotation = (inside - inside.conj().T) / np.add.outer(sizes, sizes)
            return _coordinates((left @ rotation + (turned - left @ inside) / sizes) @ right)

        return value, pullback

    def gauges(self, value: Array) -> list[Array]:
        n_modes, n_inputs = value.shape
        turned = 1j * np.where(np.isin(np.arange(n_inputs), self.lit), value, 0)
        rows = [turned * row[:, None] for row in np.eye(n_modes)]
        return rows + [turned * column for column in np.eye(n_inputs)[self.lit]]

    def result(self, value: Array) -> Array:
        """With the phases nearest to the start's, and the other columns turned out of the way."""
        start, found = self.given[:, self.lit], value[:, self.lit]
        for axis in (0, 1) * _PHASE_SWEEPS:
            overlaps = (start * found.conj()).sum(axis=axis, keepdims=True)
            found = found * np.exp(1j * np.angle(overlaps))
        value, dark = value.copy(), np.delete(np.arange(value.shape[1]), self.lit)
        value[:, self.lit] = found
        # The other columns keep their share of the room that the lit ones leave.
        before, after = (_room(columns) for columns in (start, found))
        shares = np.linalg.pinv(before, 1e-6, hermitian=True) @ self.given[:, dark]
        left, sizes, right = np.linalg.svd(shares, full_matrices=False)
        if not self.is_lossy:
            left = _isometry(after @ left * (sizes > 1e-6))
        value[:, dark] = after @ (left * sizes.clip(max=1)) @ right
        return value


def _isometry(columns: Array) -> Array:
    left, _, right = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(left @ right)


def _room(columns: Array) -> Array:
    """√(I - A·A†). Any further columns without gain are this times a contraction."""
    weights, vectors = np.linalg.eigh(np.eye(len(columns)) - columns @ columns.conj().T)
    roots = np.sqrt(np.where(weights > 1e-10, weights, 0))
    return np.asarray((vectors * roots) @ vectors.conj().T)


Free = FreeNumbers | FreeGram | FreeMatrix


class Parameters:
    """The coordinates of all `blocks`, end to end."""

    def __init__(self, blocks: list[Free]) -> None:
        self.blocks = {block.name: block for block in blocks}
        ends = np.cumsum([0, *(len(block.start) for block in blocks)]).tolist()
        self.slices = dict(zip(self.blocks, map(slice, ends, ends[1:]), strict=True))
        self.start, self.low, self.high = (
            np.concatenate([getattr(block, name) for block in blocks])
            for name in ("start", "low", "high")
        )

    def at(self, coordinates: Array) -> tuple[dict[str, Array], Callable[[Mapping], Array]]:
        """The values by name, and the pullback of gradients in them."""
        made = {name: self.blocks[name].at(coordinates[span]) for name, span in self.slices.items()}
        values = {name: value for name, (value, _) in made.items()}

        def pullback(gradients: Mapping[str, Array]) -> Array:
            return np.concatenate([back(gradients[name]) for name, (_, back) in made.items()])

        return values, pullback

    def values(self, coordinates: Array) -> dict[str, Array]:
        return self.at(coordinates)[0]
