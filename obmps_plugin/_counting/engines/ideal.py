"""A whole distribution of identical photons: square all the amplitudes, and thin them.

Uniform loss commutes with the circuit, so it may act last, taking out one photon after another.
"""

import numpy as np

from ..._base import matrices, speeds
from ..._base.accuracy import NEGLIGIBLE, SMALL_LOSS
from ..._base.routes import Cost
from ..._base.types import Array
from ..._fock.basis import Basis
from ..._kernels.creation import squared_moduli
from ..._obmps.merge import all_amplitudes
from ..generating import Gamma


def applies(gamma: Gamma, herald: dict[int, int], basis: Basis) -> bool:
    """Whether the patterns hold all the photons, or else the loss is uniform."""
    if not gamma.is_identical or gamma.threshold:
        return False
    if basis.lowest + sum(herald.values()) == gamma.n_photons:
        return True
    if herald or basis.highest != gamma.n_photons or not matrices.is_diagonal(gamma.loss):
        return False
    # Whichever is small, what passes or what is lost, must be equal in its own digits.
    kept, lost = matrices.column_powers(gamma.columns), gamma.lost
    is_uniform = (
        np.ptp(kept) <= NEGLIGIBLE * kept.max() and np.ptp(lost) <= 10 * NEGLIGIBLE * lost.max()
    )
    return bool(is_uniform and kept.min() > SMALL_LOSS)


def cost(gamma: Gamma, herald: dict[int, int], basis: Basis) -> Cost:
    heralded = np.array([count for count in herald.values() if count], np.int64)
    amplitudes = all_amplitudes.cost(len(basis.caps), gamma.n_photons, heralded)
    thinning = basis.size * min(len(basis.caps), gamma.n_photons) if len(basis.totals) > 1 else 0
    seconds = thinning * speeds.ALL_AMPLITUDES + basis.size * speeds.ARRAY_ENTRY
    return amplitudes.beside(seconds=seconds, memory=8 * basis.size)


def distribution(gamma: Gamma, herald: dict[int, int], basis: Basis) -> Array:
    """The probabilities of the patterns in `basis`."""
    n, columns = gamma.n_photons, matrices.dense(gamma.columns).take(gamma.sources, axis=1)
    kept = matrices.column_powers(columns)
    lost = float(gamma.lost.mean()) if len(basis.totals) > 1 else 0.0
    columns = columns / np.sqrt(kept) if lost else columns
    amplitudes = all_amplitudes.all_amplitudes(columns, gamma.counts, herald)
    out = np.zeros(basis.starts[-1])
    sectors = np.split(out, basis.starts[1:-1])
    squared_moduli(sectors[0], amplitudes)
    del amplitudes
    if lost:
        from scipy.stats import binom

        for total, more, fewer in zip(basis.totals, sectors, sectors[1:], strict=False):
            all_amplitudes.lose_photon(fewer, more, len(basis.caps), total)
            fewer /= total
        # The smaller of the two chances has the more digits.
        passing = float(kept.mean())
        for total, sector in zip(basis.totals, sectors, strict=True):
            sector *= (
                binom.pmf(total, n, passing) if passing < lost else binom.pmf(n - total, n, lost)
            )
    return out
