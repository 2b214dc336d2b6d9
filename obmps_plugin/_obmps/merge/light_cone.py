"""Running the light-cone merge: small layers in one call, and large ones on threads."""

import itertools
import operator
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._base.chunks import CHUNK_OPERATIONS, checkpoint
from ..._base.progress import Progress
from ..._base.scaled import Scaled
from ..._base.team import Team
from ..._base.types import Array
from ..._kernels import banded_merge
from ..._kernels.banded_merge import EXPONENT, STEP, Rows
from ..._kernels.banded_runs import GroupMoves, Step, merge_runs
from ..._kernels.vectors import SPAN

# A shorter layer takes little more time than waking threads does.
_LONGEST_UNCUT = 300_000
_FEWEST_CHUNKS, _ENTRIES_PER_CHUNK = 12, 1_000_000


def merge(rows: Rows, steps: Array, factors: Array, row_counts: Array, counts: Array) -> Scaled:
    """The amplitude. The arguments are those of `banded_merge.begin` and `next_step`."""
    row_starts, columns, _ = rows
    book, cursor = banded_merge.begin(row_starts, columns, row_counts, counts)
    row, hit = np.zeros(len(counts), complex), np.zeros(len(counts), np.int64)
    arguments = rows, steps, factors, book, cursor, row, hit
    layer = np.eye(1, 1 + SPAN, dtype=complex)[0]
    with Progress("Merging", len(steps)) as progress, Team() as team:
        while (done := int(cursor[STEP])) < len(steps):
            checkpoint()
            if len(layer) <= _LONGEST_UNCUT:
                layer = banded_merge.advance(*arguments, layer, CHUNK_OPERATIONS, _LONGEST_UNCUT)
                progress.advance(int(cursor[STEP]) - done)
                continue
            tabulate = partial(banded_merge.next_step, *arguments)
            upcoming, spare = [tabulate()], np.empty(0, complex)
            while upcoming:
                banded_merge.rescale(step := upcoming[0], cursor)
                run_starts = step[0]
                # Fresh memory costs as much as the arithmetic, so two arrays take turns.
                if len(spare) < (length := run_starts[-1] + SPAN):
                    del spare
                    spare = np.empty(length, complex)
                # While this layer is filled, one thread makes the tables of the next.
                ahead = [tabulate] if length > _LONGEST_UNCUT and cursor[STEP] < len(steps) else []
                results = list(team.map(operator.call, ahead + _chunks(spare, layer, step)))
                upcoming, sizes = results[: len(ahead)], results[len(ahead) :]
                banded_merge.note_size(cursor, sum(sizes))
                layer, spare = spare[:length], _whole(layer)
                progress.advance()
            del spare, step, run_starts
    return Scaled(complex(layer[0]), int(cursor[EXPONENT]))


def _whole(layer: Array) -> Array:
    """The array that the layer was cut from."""
    return layer.base if isinstance(layer.base, np.ndarray) else layer


def _chunks(new: Array, old: Array, step: Step) -> list[Callable[[], float]]:
    """Calls that fill the new layer in parts. The longest come first, so threads end together."""
    starts, high, *_ = step
    order = GroupMoves(*high).order
    ends = np.diff(starts)[order].cumsum()
    n_chunks = max(_FEWEST_CHUNKS, ends[-1] // _ENTRIES_PER_CHUNK)
    shares = 1 - (1 - np.arange(1, n_chunks) / n_chunks) ** 2
    cuts = sorted({0, *ends.searchsorted(shares * ends[-1]).tolist(), len(order)})
    return [partial(merge_runs, new, old, step, *span) for span in itertools.pairwise(cuts)]
