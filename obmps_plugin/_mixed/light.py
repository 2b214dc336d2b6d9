"""`Light`: what leaves a circuit without dephasing, loss included, seen in some of its modes."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base import checks, limits
from .._base.errors import NOTICEABLE, TruncationWarning, warn
from .._base.matrices import connected
from .._base.types import Array
from .._counting.experiment import Experiment
from .._fock.patterns import basis_size, patterns_of
from .._model.transfer import NEGLIGIBLE, ROUNDING, Transfer
from .._networks.definition import Definition, Factor
from .._state.building import unheralded
from .._state.obmps import OBMPS
from . import density

_FEW_MODES = 3


class Given(NamedTuple):
    """Readings of other modes: exact counts, and modes with a photon or more."""

    counts: dict[int, int]
    clicks: Sequence[int] = ()

    @property
    def modes(self) -> list[int]:
        return [*self.clicks, *self.counts]


NOTHING = Given({})


class Light:
    """The input `factors` behind `matrix`. No result is renormalised, except samples."""

    def __init__(self, matrix: Array, factors: Sequence[Factor], has_loss_gate: bool) -> None:
        self.definition = unheralded(matrix, factors)
        self._has_loss_gate = has_loss_gate
        term = self.definition.single_term
        #: The input, if it is a plain Fock state.
        self.photons = term[0] if term is not None and term[1].value() == 1 else None
        self._sources = np.flatnonzero(self.definition.largest_counts)

    @functools.cached_property
    def state(self) -> OBMPS:
        return OBMPS._of(self.definition, self.photons)

    @functools.cached_property
    def experiment(self) -> Experiment:
        assert self.photons is not None
        return Experiment(self.definition.matrix, self.photons)

    @functools.cached_property
    def weight(self) -> float:
        """The squared norm of the input, which is below 1 where kets were cut off."""
        return _weight(self.definition.factors)

    @functools.cached_property
    def _transfer(self) -> Transfer:
        n_rows, n_inputs = self.definition.matrix.shape
        return Transfer.of(
            self.definition.matrix, self._sources, np.ones(n_inputs), np.ones(n_rows)
        )

    @functools.cached_property
    def is_lossy(self) -> bool:
        """Whether photons get lost, by more than a unitary's rounding would explain."""
        loss = self._transfer.core_loss
        if self._has_loss_gate or not loss.any():
            return bool(loss.any())
        return bool(np.linalg.eigvalsh(loss)[-1] > 4 * ROUNDING)

    def reaches(self, modes: Sequence[int]) -> bool:
        return bool(self.definition.reach[list(modes)].any())

    def cutoff(self, cutoff_dim: int | None) -> int:
        if cutoff_dim is None:
            return self.definition.lossless_cutoff
        return checks.integer(cutoff_dim, "cutoff_dim", 1)

    @functools.cached_property
    def _sinks(self) -> Array:
        """Rows that take up the lost photons, and make the occupied columns an isometry."""
        loss = self._transfer.core_loss
        parts = [np.zeros((0, len(loss)), complex)]
        for group in connected(loss != 0) if loss.any() else ():
            weights, vectors = np.linalg.eigh(loss[np.ix_(group, group)])
            real = weights > NEGLIGIBLE / 10
            parts.append(np.zeros((real.sum(), len(loss)), complex))
            parts[-1][:, group] = (vectors[:, real] * np.sqrt(weights[real])).conj().T
        return np.vstack(parts)

    def _defined(self, rows: Array, cone: Array, factors: Sequence[Factor]) -> Definition:
        """A definition from `rows`, which has a column for each source in `cone`."""
        matrix = np.zeros((len(rows), self.definition.matrix.shape[1]), complex)
        matrix[:, self._sources[cone]] = rows
        return unheralded(matrix, factors)

    def _purified(self, modes: list[int]) -> tuple[OBMPS, float]:
        """A pure state whose first modes are `modes`, and the weight of the input it leaves out.

        Only the sources in their light cone enter, and a row per source stands for all else.
        """
        core = self._transfer.core
        seen = set(self._sources[core[modes].any(axis=0)].tolist())
        inside = [f for f in self.definition.factors if seen.intersection(f.modes)]
        outside = [f for f in self.definition.factors if not seen.intersection(f.modes)]
        cone = np.isin(self._sources, [mode for f in inside for mode in f.modes])
        rest = np.vstack([np.delete(core[:, cone], modes, axis=0), self._sinks[:, cone]])
        rest = rest[rest.any(axis=1)]
        if len(rest) > rest.shape[1]:
            rest = np.asarray(np.linalg.qr(rest, mode="r"))
        rows = np.vstack([core[modes][:, cone], rest])
        return OBMPS._of(self._defined(rows, cone, inside)), _weight(outside)

    def _table(self, modes: list[int], given: Given) -> tuple[Array, Array, float]:
        """Patterns of `modes` and unseen ones, their amplitudes, and the weight left out."""
        from .._networks.tables import visible_totals, whole_table

        state, weight = self._purified(modes + given.modes)
        first = len(modes) + len(given.clicks)
        state = state.project(dict(enumerate(given.counts.values(), first)))
        if not state.n_modes:
            return np.zeros((1, 0), np.int64), np.array([state.amplitude([])]), weight
        size = sum(basis_size(state.n_modes, n) for n in visible_totals(state._definition))
        limits.require(
            f"The state of {len(modes)} modes and the light that they are entangled with",
            "Shorter kets, fewer modes or a shallower circuit cost less.",
            memory=size * (100 + 3 * state.n_modes),
        )
        patterns, amplitudes = whole_table(state._definition)
        clicked = patterns[:, len(modes) : first].all(axis=1)
        return patterns[clicked], amplitudes[clicked], weight

    def _cone(self, modes: list[int]) -> tuple[Array, Array]:
        """For a Fock input: the rows of `modes` and the counts, for the sources that reach them."""
        assert self.photons is not None
        rows = self._transfer.core[modes]
        cone = rows.any(axis=0)
        return rows[:, cone], self.photons[self._sources[cone]]

    def counts(self, modes: list[int], given: Given = NOTHING) -> tuple[Array, Array]:
        """Patterns of `modes`, and their probabilities jointly with `given`."""
        patterns, values = np.zeros((1, len(modes)), np.int64), np.array([1.0])
        dark = set(modes + given.modes)
        unused = set(range(len(self.definition.factors)))
        for group, factors in self._independent(modes + given.modes):
            own = Given(
                {mode: count for mode, count in given.counts.items() if mode in group},
                [mode for mode in given.clicks if mode in group],
            )
            places = [place for place, mode in enumerate(modes) if mode in group]
            found, chances = self._linked_counts([modes[place] for place in places], own)
            if len(places) == len(modes) and len(values) == 1:
                patterns = found
            else:
                size = len(values) * len(chances)
                limits.require(f"A marginal of {len(modes)} modes", memory=16 * size * len(modes))
                patterns = np.repeat(patterns, len(chances), axis=0)
                if places:
                    patterns[:, places] = np.tile(found, (len(values), 1))
            values = np.outer(values, chances).ravel()
            dark, unused = dark - group, unused - factors
        possible = not any(mode in given.clicks or given.counts.get(mode) for mode in dark)
        return patterns, values * possible * _weight([self.definition.factors[k] for k in unused])

    def _independent(self, modes: list[int]) -> Iterator[tuple[set[int], set[int]]]:
        """Groups of lit modes that share no factor of the input, and the factors behind each."""
        factors, lit = self.definition.factors, self.definition.matrix[modes] != 0
        seen = np.zeros((len(modes), len(factors)), np.float32)
        for k, factor in enumerate(factors):
            if factor.counts.any():
                seen[:, k] = lit[:, np.array(factor.modes)[factor.counts.any(axis=0)]].any(axis=1)
        for group in connected(seen @ seen.T > 0):
            if behind := set(np.flatnonzero(seen[group].any(axis=0)).tolist()):
                yield {modes[k] for k in group}, behind

    def _linked_counts(self, modes: list[int], given: Given) -> tuple[Array, Array]:
        """`counts` for one such group, with the weight of its own factors alone."""
        if self.photons is None:
            patterns, amplitudes, _ = self._table(modes, given)
            patterns, merged = _distinct(patterns[:, : len(modes)])
            return patterns, np.bincount(merged, np.abs(amplitudes) ** 2, len(patterns))
        experiment, fixed = (
            Experiment(*self._cone(modes + given.modes)),
            list(given.counts.values()),
        )
        free = len(modes) + len(given.clicks)
        if not free:
            return np.zeros((1, 0), np.int64), np.array([experiment.probability(fixed)])
        # A marginal of few modes takes polynomial time, and a herald prunes one of many.
        if fixed and experiment.n_modes > _FEW_MODES:
            found = experiment.distribution(herald=dict(enumerate(fixed, free)))
            kept = np.ones(len(found), bool)
        else:
            found = experiment.marginal(range(experiment.n_modes))
            kept = (found.patterns[:, free:] == fixed).all(axis=1)
        kept &= found.patterns[:, len(modes) : free].all(axis=1)
        if not given.clicks:
            return found.patterns[kept, : len(modes)], found.probabilities[kept]
        patterns, merged = _distinct(found.patterns[kept, : len(modes)])
        return patterns, np.bincount(merged, found.probabilities[kept], len(patterns))

    def chance(self, given: Given) -> float:
        return float(self.counts([], given)[1].sum())

    def marginal(self, modes: list[int], dim: int, given: Given = NOTHING) -> tuple[Array, float]:
        """An array with an axis per mode, and the share of the probability that it leaves out."""
        require_array("An array of probabilities", dim, len(modes), 8)
        patterns, values = self.counts(modes, given)
        inside, places = _places(patterns, dim)
        array = np.bincount(places, values[inside], dim ** len(modes)).astype(float, copy=False)
        return array.reshape((dim,) * len(modes)), _share(values, inside)

    def density(self, modes: list[int], dim: int, given: Given = NOTHING) -> tuple[Array, float]:
        """ρ[ket, bra] of `modes`, and the share of its trace that it leaves out."""
        from scipy.sparse import csr_array

        require_array("A density matrix", dim, 2 * len(modes), 32)
        if self.photons is not None and modes and not given.modes:
            rows, counts = self._cone(modes)
            costs = density.costs(len(modes), counts)
            others = min(len(counts), len(self._transfer.core) - len(modes) + len(self._sinks))
            if costs["operations"] < 200 * basis_size(len(modes) + others, int(counts.sum())):
                limits.require(f"The density matrix of {len(modes)} modes", **costs)  # type: ignore[arg-type]
                return _joined(density.sectors(rows, counts), len(modes), dim)
        patterns, amplitudes, weight = self._table(modes, given)
        inside, places = _places(patterns[:, : len(modes)], dim)
        unseen = _distinct(patterns[inside, len(modes) :])[1]
        shape = dim ** len(modes), int(unseen.max(initial=0)) + 1
        kets = csr_array((amplitudes[inside] * math.sqrt(weight), (places, unseen)), shape=shape)
        return (kets @ kets.conj().T).toarray(), _share(np.abs(amplitudes) ** 2, inside)

    def number_moments(self, mode: int) -> tuple[float, float]:
        """⟨n⟩ and ⟨n²⟩, in a time linear in the sources."""
        if not self.reaches([mode]):
            return 0.0, 0.0
        state = self._purified([mode])[0]
        mean, pairs = (state.expectation([0] * k, [0] * k).real * self.weight for k in (1, 2))
        return mean, mean + pairs

    def sample(
        self, shots: int, rng: np.random.Generator, herald: dict[int, int] | None = None
    ) -> Iterator[Array]:
        """Batches of samples of the modes outside `herald`."""
        if self.photons is not None:
            return self.experiment._sample_batches(shots, rng, herald)
        rows = np.vstack([self._transfer.core, self._sinks])
        whole = self._defined(rows, np.ones(len(self._sources), bool), self.definition.factors)
        samples = OBMPS._of(whole).project(herald or {}).sample(shots, seed=rng)
        return iter([samples[:, : self.definition.n_modes - len(herald or ())]])


def dense_ket(state: OBMPS, dim: int) -> tuple[Array, float]:
    """The amplitudes with an axis per mode, and the share of the weight that they leave out."""
    from .._networks.tables import has_table, whole_table

    require_array("A dense state", dim, state.n_modes, 32)
    shape = (dim,) * state.n_modes
    if not has_table(state._definition, patterns=1e7, work=1e9):
        info: dict[str, float] = {}
        ket = np.asarray(state.to_mps(dim, info=info).to_dense())
        return ket.reshape(shape), info["discarded_fraction"]
    patterns, amplitudes = whole_table(state._definition)
    inside, places = _places(patterns, dim)
    ket = np.zeros(dim**state.n_modes, complex)
    ket[places] = amplitudes[inside]
    return ket.reshape(shape), _share(np.abs(amplitudes) ** 2, inside)


def reported(result: tuple[Array, float], dim: int) -> Array:
    """The array of a result, with a warning if its cutoff hides much of the state."""
    array, missing = result
    if missing > NOTICEABLE:
        warn(f"`cutoff_dim` {dim} leaves out {missing:.3g} of the weight.", TruncationWarning)
    return array


def require_array(what: str, dim: int, n_axes: int, item_bytes: int) -> None:
    limits.require(
        f"{what} with {n_axes} axes of length {dim}",
        "Ask for fewer modes, or use an `Experiment`, which lists only possible patterns.",
        memory=item_bytes * dim**n_axes,
    )


def _weight(factors: Sequence[Factor]) -> float:
    return math.prod(float(np.vdot(f.amplitudes, f.amplitudes).real) for f in factors)


def _distinct(patterns: Array) -> tuple[Array, Array]:
    """The different rows, and the place of each row among them."""
    from .._networks.lines import unique_rows

    if not patterns.size:
        return patterns[:1], np.zeros(len(patterns), np.int64)
    return unique_rows(patterns)


def _places(patterns: Array, dim: int) -> tuple[Array, Array]:
    """Which patterns lie below the cutoff, and where those are in a flat array."""
    inside = patterns.max(axis=1, initial=0).astype(np.int64) < dim
    return inside, patterns[inside] @ dim ** np.arange(patterns.shape[1])[::-1]


def _share(weights: Array, inside: Array) -> float:
    missing = float(weights[~inside].sum())
    return missing / float(weights.sum()) if missing else 0.0


def _joined(blocks: list[Array], n_modes: int, dim: int) -> tuple[Array, float]:
    rho, missing = np.zeros((dim**n_modes,) * 2, complex), 0.0
    for total, block in enumerate(blocks):
        inside, places = _places(patterns_of(n_modes, total, np.dtype(np.int64)), dim)
        rho[np.ix_(places, places)] = block[np.ix_(inside, inside)]
        missing += float(block.diagonal()[~inside].real.sum())
    return rho, missing
