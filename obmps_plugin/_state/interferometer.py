"""Any quimb MPS through an interferometer."""

from collections.abc import MutableMapping, Sequence
from typing import Any

import numpy as np

from .._base import checks, matrices
from .._base.accuracy import TOLERANCE
from .._base.jobs import Job
from .._base.routes import Result, Route
from .._base.types import Array, Matrix, MatrixLike
from .._model.factors import fock_factors
from .._obmps.definition import unheralded
from .accounts import checked_info, checked_truncation, handed_out

# No bond of fewer modes is worth an estimate.
_FEW_MODES = 8


def apply_interferometer(
    matrix: MatrixLike,
    psi: Any,
    *,
    modes: Sequence[int] | None = None,
    cutoff_dim: int | None = None,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    info: MutableMapping[str, Any] | None = None,
) -> Any:
    """The state `psi` behind an interferometer, as a new right-canonical quimb MPS.

    The matrix is factored into rotations of neighbouring modes, and a bond is cut after each. If
    `psi` has a definite photon number or parity, that is found and used. The result has the index
    names and tags of `psi`, and is never renormalised. Without `info`, a `TruncationWarning` says
    when more than 1e-3 of the weight is dropped.

    Parameters
    ----------
    matrix : array_like or scipy.sparse
        A unitary ``U[out, in]``. One that is rounded to four or more decimals is made unitary.
    psi : quimb.tensor.MatrixProductState
        An open chain in the Fock basis, with any norm and any local dimensions. It is not changed.
    modes : sequence of int, optional
        The sites that the rows and columns of `matrix` stand for. The default is all.
    cutoff_dim : int, optional
        Each mode of the result holds 0 to ``cutoff_dim - 1`` photons. The default is the smallest
        that loses nothing above rounding. For a large state without a definite photon number, it
        also limits the counts between the rotations, unless `psi` itself holds higher ones.
    max_bond : int, optional
        The most Schmidt values that a bond keeps.
    cutoff : float
        The share of the weight that each cut may drop, as quimb's ``cutoff_mode="rsum2"``.
    info : dict, optional
        Receives ``"discarded_weight"``, the squared norm of `psi` less the result's, and
        ``"discarded_fraction"``, the same over that squared norm. This estimates the infidelity.

    Examples
    --------
    >>> import quimb.tensor as qtn
    >>> psi = qtn.MPS_computational_state("11")
    >>> out = apply_interferometer([[0.6, 0.8], [-0.8, 0.6]], psi)
    >>> out.phys_dim(), round(out.amplitude([1, 1]).real, 12)
    (3, -0.28)
    """
    from .._obmps.blas import small_blocks
    from .._obmps.quimb_objects.unwrapping import unwrapped
    from .._obmps.truncated import gates, givens, pricing, reading
    from .._obmps.truncated.budget import Budget
    from .._obmps.truncated.cutting import Cutter

    matrix, given = checks.matrix(matrix), unwrapped(psi)
    n_modes = len(given.arrays)
    sites = list(range(n_modes)) if modes is None else checks.modes(modes, n_modes, "modes")
    if matrix.shape != (len(sites), len(sites)):
        where = f"`psi` has {n_modes} sites" if modes is None else f"`modes` names {len(sites)}"
        raise ValueError(f"`matrix` has shape {matrix.shape}, but must be square, and {where}")
    require_unitary(matrix, "`Circuit.from_mps(psi)` takes loss, and gives samples and marginals.")
    truncation, info = checked_truncation(cutoff_dim, max_bond, cutoff), checked_info(info)
    state = reading.from_arrays(given.arrays, given.scale)
    steps = givens.steps_of(matrix, np.array(sites, np.int64), truncation)
    what, dim = "the MPS behind this interferometer", truncation.cutoff_dim
    outlook = pricing.Outlook.of(state, dim)
    likely = _likely_bond(matrix, sites, state, truncation.cutoff)
    least, worst = outlook.costs(givens.cuts_per_bond(steps, n_modes), truncation.max_bond, likely)

    def run() -> Result[Any]:
        budget = Budget(what, n_modes, dim or state.dimension)
        cutter = Cutter(truncation.max_bond, truncation.cutoff, budget)
        with small_blocks:
            gates.apply_steps(state, steps, cutter, gates.room_for(state, truncation))
            if dim is not None:
                state.cap(dim)
            state.finish(cutter.afresh())
        return Result(state.canonical()._replace(dropped=state.dropped))

    job = Job(what, [Route("rotations", least, run, worst=worst)], "A `max_bond` limits the cost.")
    return handed_out(job.run(), dim or state.dimension, info, **given.names)


def _likely_bond(matrix: Matrix, sites: list[int], state: Any, cutoff: float) -> float:
    """A low estimate of the result's bond. Only a Fock state is sure to get entangled."""
    from .._obmps.truncated.pricing import SourceBonds
    from .._obmps.truncated.sources import SourceWindows

    if state.modulus or state.is_zero or state.widest_bond > 1 or len(sites) < _FEW_MODES:
        return 1.0
    photons = np.array([state.sites[site].dimension - 1 for site in sites])
    in_order = matrices.submatrix(matrix, np.argsort(sites), None)
    sources = SourceWindows(unheralded(in_order, fock_factors(photons)), cutoff)
    return float(SourceBonds(sources, int(photons.sum()) + 1).likely(cutoff).max())


def is_unitary(matrix: Matrix) -> bool:
    """Whether U†U is the identity, as nearly as the digits of the entries allow."""
    if not matrix.shape[0]:
        return True
    if matrices.largest_entry(matrix) > 2:  # Its square might overflow.
        return False
    overlaps = matrices.column_overlaps(matrices.compact(matrix))
    deviation = overlaps - matrices.diagonal_like(overlaps, np.ones(matrix.shape[1]))
    rounding = _last_digit(matrices.values_of(matrix))
    # Rounding goes both ways, while a faint loss shortens all columns alike.
    is_level = abs(deviation.diagonal().mean()) <= 1.5 * rounding
    return bool(is_level and matrices.largest_entry(deviation) <= 3 * rounding)


def _last_digit(values: Array) -> float:
    """The step to which the values were rounded, if that is four decimals or finer."""
    for decimals in range(4, 10):
        if np.abs(values - values.round(decimals)).max(initial=0) < 1e-15:
            return 10.0**-decimals
    return 1e-6 if (values == values.astype(np.complex64)).all() else TOLERANCE


def require_unitary(matrix: Matrix, remedy: str) -> None:
    if not is_unitary(matrix):
        raise ValueError(
            "`matrix` must be unitary, but is lossy or amplifies by more than the rounding of its "
            f"entries explains. {remedy} `nearest_unitary(matrix)` removes the loss."
        )
