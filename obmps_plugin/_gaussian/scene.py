"""`Scene`: the light of a model as fields, and what its detectors see of them."""

import copy
import functools
import itertools
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base import limits, matrices, speeds
from .._base.errors import TooLargeError
from .._base.routes import Cost
from .._base.types import Array
from .._model.factors import Factor, MixedFactor
from .._model.field import Field, photon_field
from .._model.model import Model

# A tilt starts from the vacuum's side up to so many photons. Beyond, that would cost digits.
_MOST_FOR_EMPTYING = 1e3
_MOST_SQUEEZED = 2e6


class Layer(NamedTuple):
    """Light that interferes with no other layer's, such as one spectral mode.

    Attributes
    ----------
    field : Field
        Of the `sources`, and then of any hidden modes.
    states : array
        φ[α, source]: their internal states.
    """

    field: Field
    sources: Array
    states: Array

    def rows(self, amplitudes: Array) -> Array:
        """The modes behind `amplitudes` [row, source], one for each internal state."""
        rows = np.zeros((len(amplitudes), len(self.states), self.field.n_modes), complex)
        rows[..., : len(self.sources)] = amplitudes[:, None, self.sources] * self.states
        return rows

    def fewest_rows(self, amplitudes: Array) -> Array:
        """As few modes as hold the same light as those."""
        if len(amplitudes) < 2 or len(self.states) == 1:
            rows = self.rows(amplitudes)
            return _fewest(rows.reshape(len(rows) * len(self.states), self.field.n_modes))
        parts, amplitudes = [], amplitudes[:, self.sources]
        for state in self.states:  # Most belong to one source.
            own = _fewest(amplitudes[:, (used := np.flatnonzero(state))] * state[used])
            parts.append(np.zeros((len(own), self.field.n_modes), complex))
            parts[-1][:, used] = own
        return _fewest(np.concatenate(parts))

    def form(self, overlaps: Array) -> Array:
        """From overlaps of the sources' columns, those of their modes."""
        form, size = np.zeros((self.field.n_modes,) * 2, complex), len(self.sources)
        gram = self.states.conj().T @ self.states
        form[:size, :size] = overlaps[self.sources][:, self.sources] * gram
        return form


class Unit(NamedTuple):
    """What one detector or one bin counts: some modes of each layer, and dark counts."""

    rows: tuple[Array, ...]
    dark: float = 0.0

    def scaled(self, share: float) -> "Unit":
        """With this `share` of its light."""
        return Unit(tuple(rows * math.sqrt(share) for rows in self.rows), self.dark * share)


class Scene:
    """Its `layers` have the Gaussian light. The first also has the hidden modes of all the rest.

    Attributes
    ----------
    counted, kets : list of Factor
        The photons without coherences between their terms, and the others, on those hidden modes.
    """

    def __init__(self, model: Model) -> None:
        self.transfer, self.detectors = model.transfer, model.detectors
        sources, n_sources = model.sources, len(model.sources.most)
        limits.require(f"Gaussian light in {n_sources} modes", memory=1000 * n_sources**2)
        kets, twins = _as_emitted(model)
        n_seen, states = n_sources + len(twins), model.overlaps.states
        parts, hidden, n_modes = list[tuple[Sequence[int], Field]](), list[Factor](), n_seen
        for source in sources.gaussians:
            _require_digits(source.layers[0])
            n_hidden = source.layers[0].n_modes - len(source.modes)
            parts.append(([*source.modes, *range(n_modes, n_modes + n_hidden)], source.layers[0]))
            for ket in source.photons:
                hidden.append(
                    ket.normalised()._replace(modes=tuple(n_modes + m for m in ket.modes))
                )
            n_modes += n_hidden
        for ket in kets:
            modes = tuple(range(n_modes, n_modes := n_modes + len(ket.modes)))
            parts.append(([*ket.modes, *modes], photon_field(len(modes))))
            hidden.append(ket._replace(modes=modes))
        self.counted = [ket for ket in hidden if _is_counted(ket)]
        self.kets = [ket for ket in hidden if not _is_counted(ket)]
        all_states = np.zeros((len(states) + len(twins), n_seen), complex)
        all_states[: len(states), :n_sources] = states
        all_states[len(states) :, n_sources:] = np.eye(len(twins))
        seen = np.array([*range(n_sources), *twins], np.int64)
        self.layers = [Layer(Field.joined(n_modes, parts), seen, all_states)]
        for spectral in range(
            1, max((len(source.layers) for source in sources.gaussians), default=0)
        ):
            lit = [source for source in sources.gaussians if len(source.layers) > spectral]
            parts = [(source.modes, source.layers[spectral]) for source in lit]
            seen = np.array([mode for source in lit for mode in source.modes])
            whole = Field.joined(n_sources, parts)
            field = whole.part(seen)._replace(is_pure=whole.is_pure)
            self.layers.append(Layer(field, seen, states[:, seen]))

    @property
    def n_modes(self) -> int:
        return len(self.detectors.which)

    @property
    def hidden(self) -> list[Factor]:
        return [*self.counted, *self.kets]

    @property
    def fields(self) -> list[Field]:
        return [layer.field for layer in self.layers]

    @property
    def has_one_state(self) -> bool:
        """Whether all the photons are identical."""
        return len(self.layers) == 1 and len(self.layers[0].states) == 1

    @functools.cached_property
    def fock_input(self) -> Array | None:
        """The count of each hidden mode, if they have definite ones."""
        if any(len(ket.amplitudes) > 1 for ket in self.hidden):
            return None
        first, counts = len(self.layers[0].sources), np.zeros(self.fields[0].n_modes, np.int64)
        for ket in self.counted:
            counts[list(ket.modes)] = ket.counts[0]
        return counts[first:]

    @functools.cached_property
    def columns(self) -> Array:
        return matrices.dense(self.transfer.columns)

    @functools.cached_property
    def is_lit(self) -> Array:
        """For each detector, whether light or dark counts reach it."""
        return np.asarray(self.columns.any(axis=1) | (self.detectors.dark > 0))

    @property
    def tilting_cost(self) -> Cost:
        sizes = [2.0 * field.n_modes for field in self.fields]
        operations = sum(3 * size**3 + self.n_modes * size**2 for size in sizes)
        cost = Cost.of(operations, speeds.LINEAR_ALGEBRA, 100 * sum(size**2 for size in sizes))
        return cost.beside(seconds=30 * len(sizes) * speeds.CALL)

    def with_states(self, changed: Callable[[Array], Array]) -> "Scene":
        """The same light, with other internal states in each layer."""
        scene = copy.copy(self)
        scene.layers = [layer._replace(states=changed(layer.states)) for layer in self.layers]
        for cached in "emptied_outputs", "_of_one_state":
            scene.__dict__.pop(cached, None)
        return scene

    def each_fock_input(self) -> Iterator[tuple[float, "Scene"]]:
        """With each choice of terms of the `counted` sources, and its chance."""
        if self.fock_input is not None:  # What it has worked out is then kept.
            yield 1.0, self
            return
        for terms in itertools.product(*(range(len(ket.counts)) for ket in self.counted)):
            scene, chosen = copy.copy(self), list(zip(self.counted, terms, strict=True))
            scene.counted = [Factor(k.modes, k.counts[[i]], np.ones(1, complex)) for k, i in chosen]
            scene.__dict__.pop("fock_input", None)
            yield math.prod(ket.chances[i] for ket, i in chosen), scene

    def as_distinguishable(self) -> "Scene":
        """Its values are the scales of the accuracy rule."""
        return self.with_states(lambda states: np.eye(states.shape[1]))

    def unit(self, modes: Sequence[int]) -> Unit:
        """That of a detector which counts all the `modes`."""
        if len(modes) == 1 and self.has_one_state:
            rows = self._of_one_state[modes[0]]
            return Unit((rows if rows.any() else rows[:0],), float(self.detectors.dark[modes[0]]))
        dark = float(self.detectors.dark[list(modes)].sum())
        return self.unit_behind(self.columns[list(modes)], dark)

    @functools.cached_property
    def _of_one_state(self) -> Array:
        return self.layers[0].rows(self.columns)

    def unit_behind(self, amplitudes: Array, dark: float = 0.0) -> Unit:
        return Unit(tuple(layer.fewest_rows(amplitudes) for layer in self.layers), dark)

    def hidden_unit(self, mode: int) -> Unit:
        first, *others = (np.zeros((0, field.n_modes), complex) for field in self.fields)
        return Unit((np.eye(1, first.shape[1], mode, complex), *others))

    def tilted(self, shares: Array) -> list[Field]:
        """Each layer, jointly with no count at all in these `shares` of the detectors' light."""
        if not shares.any():
            return self.fields
        unseen = matrices.dense(self.transfer.loss)
        if self.fields[0].photons.sum() > _MOST_FOR_EMPTYING and (unseen.any() or shares.min() < 1):
            seen = (self.columns.conj().T * shares) @ self.columns
            tilted = [layer.field.tilted(layer.form(seen)) for layer in self.layers]
        else:
            # The light that is not seen is added up, and not subtracted. So pure light stays pure.
            if (shares < 1).any():
                unseen = unseen + (self.columns.conj().T * (1 - shares)) @ self.columns
            tilted = [
                empty.tilted(-layer.form(unseen)) if unseen.any() else empty
                for layer, empty in zip(self.layers, self._emptied, strict=True)
            ]
        no_dark_count = tilted[0].log_weight - float(shares @ self.detectors.dark)
        return [tilted[0]._replace(log_weight=no_dark_count), *tilted[1:]]

    @functools.cached_property
    def emptied_outputs(self) -> Field:
        """With one internal state: the detectors' modes without a photon, and the hidden ones."""
        limits.require(f"The pairs of {self.n_modes} modes", memory=200 * self.n_modes**2)
        (layer,), (field,) = self.layers, self.tilted(np.ones(self.n_modes))
        hidden = np.eye(field.n_modes)[len(layer.sources) :]
        seen = field.behind(np.vstack([layer.rows(self.columns)[:, 0], hidden]))
        return seen._replace(is_pure=field.is_pure)

    @functools.cached_property
    def _emptied(self) -> list[Field]:
        return [layer.field.emptied(len(layer.sources)) for layer in self.layers]


_SCENES: "weakref.WeakKeyDictionary[Model, Scene]" = weakref.WeakKeyDictionary()


def scene_of(model: Model) -> Scene:
    """It is kept for as long as the model."""
    if (scene := _SCENES.get(model)) is None:
        scene = _SCENES[model] = Scene(model)
    return scene


def _require_digits(field: Field) -> None:
    """The squeezed quadrature is the difference of N and |M|, and has their rounding."""
    if field.pairing.size and (photons := np.abs(field.pairing).max()) > _MOST_SQUEEZED:
        raise TooLargeError(
            f"The light is squeezed to {photons:.3g} photons in a mode, so its counts would lose "
            f"their digits. The limit is {_MOST_SQUEEZED:g}, which is `r` = 7.9."
        )


def _is_counted(ket: Factor) -> bool:
    return isinstance(ket, MixedFactor) or len(ket.amplitudes) == 1


def _fewest(rows: Array) -> Array:
    """Rows with the same overlaps of their columns: none of zeros, and no more than those."""
    rows = rows[rows.any(axis=1)]
    if len(rows) < 2 or len(rows) <= len(used := np.flatnonzero(rows.any(axis=0))):
        return rows
    fewer = np.zeros((len(used), rows.shape[1]), complex)
    fewer[:, used] = np.linalg.qr(rows[:, used], mode="r")
    return fewer


def _as_emitted(model: Model) -> tuple[list[Factor], list[int]]:
    """The light that is not Gaussian. The second photons of `g2` are new sources.

    Each of those has the column of its *twin*, and an internal state of its own.
    """
    sources, kets, twins = model.sources, list[Factor](), list[int]()
    second, no_second = sources.second_photon
    for ket in sources.kets or ():
        if not ket.modes:
            continue
        if not second[source := ket.modes[0]]:
            kets.append(ket)
            continue
        n = int(sources.most[source])
        emitted = 1.0 if sources.brightness is None else sources.brightness[source]
        counts = [(first, extra) for first in range(n + 1) for extra in range(first + 1)]
        chances = np.array(
            [
                math.comb(n, first)
                * math.comb(first, extra)
                * (1 - emitted) ** (n - first)
                * emitted**first
                * second[source] ** extra
                * no_second[source] ** (first - extra)
                for first, extra in counts
            ]
        )
        modes, occurs = (source, len(sources.most) + len(twins)), chances > 0
        kets.append(MixedFactor(modes, np.array(counts)[occurs], np.sqrt(chances[occurs]) + 0j))
        twins.append(source)
    return kets, twins
