"""Amplitudes ⟨pattern|U|photons⟩, one at a time and in batches."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base import speeds
from .._base.chunks import run_chunks, spans
from .._base.jobs import Job, known, remedies
from .._base.matrices import dense, submatrix
from .._base.routes import Cost, Route, exact
from .._base.scaled import Scaled, root_factorials
from .._base.types import Array, Matrix
from .._fock.masks import Masks
from .._kernels.batch_merge import pattern_amplitudes
from .._kernels.small_merge import is_tame
from . import planner

#: Up to this many rows, a merge in any order keeps twelve digits.
MOST_UNORDERED = 24
# With more masks, the table of four merges leaves the cache, and Glynn is faster.
_MOST_BATCH_MASKS = 2**15


def amplitude(matrix: Matrix, pattern: Array, photons: Array, method: str = "auto") -> Job[Scaled]:
    """One amplitude. It is 0 if the photon numbers differ."""
    out, into = pattern.tolist(), photons.tolist()  # Small arrays are quicker as lists.
    if sum(out) != sum(into):
        return known(Scaled(0j))
    job = planner.permanent(matrix, pattern, photons, method)
    if max(out, default=0) <= 1 and max(into, default=0) <= 1:
        return job
    return job.then(lambda permanent: permanent / root_factorials(np.append(pattern, photons)))


def amplitudes(matrix: Matrix, patterns: Array, photons: Array) -> Job[Array]:
    """An amplitude per row of `patterns`."""
    n = int(photons.sum())
    possible = patterns.sum(axis=1) == n

    def among_zeros(values: Array) -> Array:
        out = np.zeros(len(possible), complex)
        out[possible] = values
        return out

    def remedy() -> str:
        dearest = patterns[least_bunched(patterns, possible)]
        fewer = remedies(
            ("Pass fewer patterns at a time.", lambda: amplitude(matrix, dearest, photons))
        )
        return fewer or "Fewer photons, bunched ones or a shallower circuit cost less."

    if not possible.any():
        return known(np.zeros(len(patterns), complex))
    sources = photons.nonzero()[0]
    return Job(
        f"a batch of {len(patterns)} amplitudes of {n} photons",
        _batch_routes(submatrix(matrix, None, sources), patterns, possible, photons[sources]),
        remedy,
        batch=(len(patterns), "amplitudes"),
    ).then(among_zeros)


def _batch_routes(
    matrix: Matrix, patterns: Array, possible: Array, photons: Array
) -> Iterator[Route[Array]]:
    n, n_patterns = int(photons.sum()), int(possible.sum())
    # The checked patterns, perhaps a copy of the possible ones, and the results.
    is_copied = n_patterns < len(patterns)
    arrays = (2 if is_copied else 1) * patterns.nbytes + 48 * len(patterns)

    def chosen() -> Array:
        return patterns[possible] if is_copied else patterns

    if n <= MOST_UNORDERED and np.prod(photons + 1) <= _MOST_BATCH_MASKS:
        masks = Masks.below(photons)
        rows = slot_rows(dense(matrix), masks)
        # Entries of size 1 or so cannot overflow, and what underflows on the way stays negligible.
        if np.abs(rows).max(initial=0) < 8 or is_tame(rows, 1e10):
            operations = float(masks.moves.sum()) + 2 * rows.shape[0] + n * n
            merged = Cost.of(operations, speeds.BATCHED_MERGE, masks.memory)
            yield exact(
                "batched merge",
                merged.repeated(n_patterns).beside(memory=arrays),
                lambda: in_batches(_batch, (masks, rows), chosen(), merged, "Amplitudes"),
            )
    dearest = patterns[least_bunched(patterns, possible)]
    each = planner.permanent(matrix, dearest, photons).cost.beside(seconds=5 * speeds.CALL)
    yield exact(
        "each pattern",
        each.repeated(n_patterns).beside(memory=arrays),
        lambda: in_batches(_each, (matrix, photons), chosen(), each, "Amplitudes"),
    )


def least_bunched(patterns: Array, among: Array | bool = True) -> int:
    """The row with the most occupied modes, which is usually the dearest pattern."""
    return int(np.where(among, np.count_nonzero(patterns, axis=1), -1).argmax())


def slot_rows(columns: Array, masks: Masks) -> Array:
    """A column per slot of the lattice, times the √count of the normalised recurrence."""
    entries, counts = masks.slots()
    return columns.take(entries, axis=1) * np.sqrt(counts)


def in_batches(
    function: Callable[[Any, Array], Array], shared: Any, patterns: Array, each: Cost, label: str
) -> Array:
    """Apply ``function(shared, some patterns)`` in chunks, where one pattern costs `each`."""
    step = speeds.CHUNK / (each.seconds + speeds.ARRAY_ENTRY)
    if step >= len(patterns) or len(patterns) == 1:
        return function(shared, patterns)
    if step >= 4:  # The kernels take four patterns at a time.
        step -= step % 4
    tasks = [patterns[start:stop] for start, stop in spans(len(patterns), step)]
    return np.concatenate(list(run_chunks(function, shared, tasks, label, memory=each.memory)))


def _batch(shared: tuple[Masks, Array], patterns: Array) -> Array:
    masks, rows = shared
    return pattern_amplitudes(masks.build(), rows, patterns)


def _each(shared: tuple[Matrix, Array], patterns: Array) -> Array:
    matrix, photons = shared
    values = [amplitude(matrix, pattern, photons).run().value() for pattern in patterns]
    return np.array(values, complex)
