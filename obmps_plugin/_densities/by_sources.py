"""The density matrix of a few modes behind any number of sources, in polynomial time.

To k output modes, a circuit looks like a loop of k modes that meets the sources one by one. Each
meeting is a unitary on k + 1 modes, after which one mode is thrown away:

    source 0 ─┐ ┌─ lost     source 1 ─┐ ┌─ lost
    vacuum  ══╧═╧═════════════════════╧═╧══ ... ══ the k modes

Every step is a quantum channel, so nothing large cancels, and loss costs nothing more.
"""

import functools

import numpy as np

from .._base import speeds
from .._base.accuracy import SMALL_LOSS
from .._base.chunks import checkpoint
from .._base.progress import Progress
from .._base.routes import Cost
from .._base.types import Array
from .._fock.basis import ranks
from .._fock.patterns import basis_size, patterns_of
from .._model.isometry import fewest_rows


def cost(n_modes: int, counts: Array) -> Cost:
    """That of `sectors`: each source lifts its unitary to every photon number so far."""
    total = int(counts.sum())
    widest = min(float(basis_size(n_modes + 1, total)), 1e100)
    per_sector = widest**2 * (4 * n_modes + 4 + basis_size(n_modes, total) / 8) + 2e4 * total
    return Cost.of(per_sector * total * len(counts) / 4, speeds.LOOP_OF_MODES, 100 * widest**2)


def _vacuum_share(rows: Array, loss: Array) -> Array:
    """V with V·V† = I - rows·rows†: what the vacuum gives to the modes.

    Where a mode takes nearly all of some input, that difference has no digits. `loss`, which is
    I - rows†·rows and has them, then stands in for it.
    """
    left, values, right = np.linalg.svd(rows)
    values = np.append(values, np.zeros(len(rows) - len(values)))
    share = left * np.sqrt((1 - values**2).clip(0))
    n_full = int((1 - values**2 < SMALL_LOSS).sum())
    small = fewest_rows(right[:n_full] @ loss @ right[:n_full].conj().T)
    share[:, :n_full] = 0
    share[:, : len(small)] = left[:, :n_full] @ small.conj().T
    return share


def sectors(rows: Array, loss: Array, counts: Array) -> list[Array]:
    """Entry n is the block of ρ with n photons, for ``counts[j]`` photons in column j of `rows`."""
    k = len(rows)
    # What the loop's modes will give to the outputs. It starts with the share of the vacuum.
    rest = _vacuum_share(rows, loss)
    blocks = [np.ones((1, 1), complex)]
    with Progress("Sources", len(counts)) as progress:
        for source, count in enumerate(counts.tolist()):
            shares = np.c_[rows[:, source], rest]
            # With the largest first, a faint share keeps its digits in the decomposition.
            order = np.argsort(-np.linalg.norm(shares, axis=0))
            unitary, triangle = np.linalg.qr(shares[:, order].conj().T, "complete")
            rest, meeting = triangle[:k].conj().T, unitary[order.argsort()].conj().T
            kept = rest @ meeting[:k] if source == len(counts) - 1 else meeting[:k]
            blocks = _meet(blocks, np.vstack([meeting[k:], kept]), count)
            progress.advance()
    return blocks


def _meet(blocks: list[Array], unitary: Array, count: int) -> list[Array]:
    """Mode 0 comes in with `count` photons, and is traced out behind `unitary`."""
    k, top = len(unitary) - 1, len(blocks) - 1 + count
    # In a sector's basis, the patterns that leave n photons to the loop run from starts[n].
    starts = np.cumsum([0, *(int(basis_size(k, n)) for n in range(top + 1))]).tolist()
    result = [np.zeros((size, size), complex) for size in np.diff(starts)]
    lifted = np.ones((1, 1), complex)
    for total in range(1, top + 1):
        checkpoint()
        lifted = _lift(unitary, lifted, total)
        if (held := total - count) >= 0:
            columns = lifted[:, starts[held] : starts[held + 1]]
            product = columns @ blocks[held]
            for left in range(total + 1):
                span = slice(starts[left], starts[left + 1])
                result[left] += product[span] @ columns[span].conj().T
    return result


def _lift(unitary: Array, below: Array, total: int) -> Array:
    """The unitary on `total` photons, from that on one fewer.

    Averaging over which photon is the last makes the step a contraction, so errors do not grow.
    """
    places, roots = _lowered(len(unitary), total)
    half = np.tensordot(unitary, below.T[places] * roots[:, :, None], 1)
    parts = zip(half, places, roots, strict=True)
    return np.asarray(sum(part.T[place] * root[:, None] for part, place, root in parts))


@functools.lru_cache(maxsize=128)
def _lowered(n_modes: int, total: int) -> tuple[Array, Array]:
    """By mode and pattern: the place of the pattern less a photon there, and √(count / total)."""
    patterns = patterns_of(n_modes, total, np.dtype(np.int64))
    lowered = (patterns - np.eye(n_modes, dtype=np.int64)[:, None]).clip(0)
    return np.where(patterns.T > 0, ranks(lowered), 0), np.sqrt(patterns.T / total)
