"""A `SectorMPS` from an input's factors, or from dense arrays whose sectors must first be found."""

from collections.abc import Sequence

import numpy as np

from ..._base.chunks import checkpoint
from ..._base.scaled import Scaled
from ..._base.types import Array
from ..._model.factors import Factor
from ..blas import small_blocks
from ..exact.sweeps import Canonical
from ..factoring import left_singular, qr
from .cutting import Cutter
from .mps import SectorMPS
from .sites import PLAIN, Sectors, Site, common_modulus, reduced
from .sums import Sum

# Another program's rounding, as a share of the norm. Up to this, a state has a definite number.
_FOREIGN_NOISE = 1e-13


def from_factors(factors: Sequence[Factor], n_modes: int, cutter: Cutter) -> SectorMPS:
    """The input itself. Factors whose modes lie far apart make large bonds, which are cut."""
    modulus = common_modulus(extra for factor in factors for extra in factor.extras.tolist())
    counts, scale = np.zeros(n_modes, np.int64), Scaled(1.0)
    for modes, rows, amplitudes in factors:
        if len(amplitudes) == 1:
            counts[list(modes)], scale = rows[0], scale * complex(amplitudes[0])
    state = SectorMPS.of_counts(counts.tolist(), modulus)
    state.scale = scale
    for factor in factors:
        if len(factor.amplitudes) > 1 and not state.is_zero:
            first = min(factor.modes)
            window = state.part(first, max(factor.modes) + 1)
            state.take_back(first, _filled(window, first, factor, cutter))
    return state


def _filled(window: SectorMPS, first: int, factor: Factor, cutter: Cutter) -> SectorMPS:
    """A window whose empty modes now hold the `factor`. Other modes may lie between them."""
    total = Sum(cutter)
    for counts, amplitude in zip(factor.counts.tolist(), factor.amplitudes.tolist(), strict=True):
        term = window.copy()
        term.scale, term.log_kept = term.scale * amplitude, 0.0
        for mode, count in zip(factor.modes, counts, strict=True):
            site = term.sites[mode - first]
            tensor = site.tensor * Site.of_count(count, site.modulus).tensor
            term.put(mode - first, site._replace(tensor=tensor, offset=site.offset + count))
        total.add(term)
    result = total.result()
    assert result is not None  # The terms are orthogonal.
    result.log_kept += window.log_kept
    return result


def from_arrays(arrays: Sequence[Array], scale: Scaled) -> SectorMPS:
    """`scale` times these [left, count, right] arrays, in as many sectors as the state allows."""
    with small_blocks:
        arrays, size = _right_canonical(arrays)
        if size.mantissa == 0:
            return SectorMPS(SectorMPS.of_counts([0] * len(arrays)).sites, size)
        # A definite photon number, a definite parity, or one sector, which always works.
        found = _in_sectors(arrays, 0) or _in_sectors(arrays, 2) or _in_sectors(arrays, 1)
    assert found is not None
    sites, phase = found
    return SectorMPS(sites, scale * size * phase, len(sites) - 1)


def from_canonical(state: Canonical) -> SectorMPS:
    dims = [int(line.counts.max(initial=0)) + 1 for line in reversed(state.sites)]
    arrays = [state.tensor(mode, dim).transpose(0, 2, 1) for mode, dim in enumerate(dims)]
    return from_arrays(arrays, state.scale)


def _right_canonical(arrays: Sequence[Array]) -> tuple[list[Array], Scaled]:
    """Isometries from the right, and the factor that is left over."""
    result, size, rest = [], Scaled(1.0), np.ones((1, 1), complex)
    for array in reversed(arrays):
        checkpoint()
        largest = [float(np.abs(factor).max()) for factor in (array, rest)]
        if not all(largest):
            return list(arrays), Scaled(0j)
        size = size * largest[0] * largest[1]
        product = (array / largest[0]) @ (rest.T / largest[1])
        basis, rest = qr(product.reshape(len(array), -1).T)
        result.append(basis.T.reshape(-1, *product.shape[1:]))
    return result[::-1], size * complex(rest[0, 0])


def _in_sectors(arrays: Sequence[Array], modulus: int) -> tuple[list[Site], complex] | None:
    """Sites and a phase, or None if the photon number is not definite modulo `modulus`.

    The sweep splits the left part at each bond by its photon number. If the whole has a definite
    number, that takes no more states than the bond has.
    """
    sites, left, head = [], PLAIN, np.ones((1, 1), complex)
    for array in arrays:
        checkpoint()
        rows = np.tensordot(head, array, 1).reshape(-1, array.shape[2])
        labels = reduced(left.labels[:, None] + np.arange(array.shape[1]), modulus).ravel()
        is_used = np.linalg.norm(rows, axis=1) > _FOREIGN_NOISE / 10
        bases = {}
        for label in np.unique(labels[is_used]).tolist():
            in_sector = is_used & (labels == label)
            vectors, values = left_singular(rows[in_sector])
            if rank := int(np.count_nonzero(values > _FOREIGN_NOISE)):
                bases[label] = np.zeros((len(rows), rank), complex)
                bases[label][in_sector] = vectors[:, :rank]
        right = Sectors({label: basis.shape[1] for label, basis in bases.items()})
        if right.size > array.shape[2]:
            return None
        basis = np.concatenate(list(bases.values()), axis=1)
        dense = basis.reshape(left.size, -1, right.size)
        sites.append(Site(left, dense, right, 0, modulus).with_dense(dense).trimmed())
        left, head = right, basis.conj().T @ rows
    return sites, complex(head[0, 0])
