"""Running the light-cone merge: small layers in one call, and large ones on threads."""

import numpy as np

from .._base.chunks import CHUNK_OPERATIONS, checkpoint, run_chunks, spans
from .._base.progress import Progress
from .._base.scaled import Scaled
from .._base.types import Array
from .._kernels import banded_merge
from .._kernels.banded_merge import EXPONENT, STEP, Rows
from .._kernels.banded_runs import Step, merge_runs
from .._kernels.vectors import SPAN

# A shorter layer takes little more time than starting threads does.
_LONGEST_UNCUT = 300_000
_FEWEST_CHUNKS, _ENTRIES_PER_CHUNK = 8, 1_000_000


def merge(rows: Rows, steps: Array, factors: Array, row_counts: Array, counts: Array) -> Scaled:
    """The amplitude. The arguments are those of `banded_merge.begin` and `open_step`."""
    book, cursor = banded_merge.begin(rows[0], rows[1], row_counts, counts)
    hit = np.zeros(len(counts), np.int64)
    arguments = rows, steps, factors, book, cursor, np.zeros(len(counts), complex), hit
    layer, spare = np.eye(1, 1 + SPAN, dtype=complex)[0], np.empty(0, complex)
    with Progress("Merging", len(steps)) as progress:
        while (done := int(cursor[STEP])) < len(steps):
            checkpoint()
            if len(layer) <= _LONGEST_UNCUT:
                spare = np.empty(0, complex)
                layer = banded_merge.advance(*arguments, layer, CHUNK_OPERATIONS, _LONGEST_UNCUT)
            else:
                step = banded_merge.open_step(*arguments)
                # Fresh memory costs as much as the arithmetic, so two arrays take turns.
                if len(spare) < (length := step[0][-1] + SPAN):
                    del spare
                    spare = np.empty(length, complex)
                new = spare[:length]
                banded_merge.close_step(book, cursor, hit, _on_threads(new, layer, step))
                layer, spare = new, layer.base if isinstance(layer.base, np.ndarray) else layer
            progress.advance(int(cursor[STEP]) - done)
    return Scaled(complex(layer[0]), int(cursor[EXPONENT]))


def _on_threads(new: Array, old: Array, step: Step) -> float:
    n_runs, n_chunks = len(step[0]) - 1, max(_FEWEST_CHUNKS, len(new) / _ENTRIES_PER_CHUNK)
    tasks = spans(n_runs, n_runs / n_chunks)
    sizes = run_chunks(
        lambda _, span: merge_runs(new, old, step, *span), None, tasks, "", local=True
    )
    return sum(sizes)
