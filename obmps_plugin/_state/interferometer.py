"""Any quimb MPS through an interferometer."""

from collections.abc import MutableMapping, Sequence
from typing import Any

import numpy as np

from .._base import checks, matrices
from .._base.accuracy import ROUNDED_UNITARY
from .._base.jobs import Job
from .._base.routes import Result, Route
from .._base.types import Matrix, MatrixLike
from .accounts import checked_info, checked_truncation, handed_out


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
        A unitary ``U[out, in]``. One that is rounded to four decimals is made unitary.
    psi : quimb.tensor.MatrixProductState
        An open chain in the Fock basis, with any norm and any local dimensions. It is not changed.
    modes : sequence of int, optional
        The sites that the rows and columns of `matrix` stand for. The default is all.
    cutoff_dim : int, optional
        Each mode of the result holds 0 to ``cutoff_dim - 1`` photons. The default is the smallest
        that loses nothing. For a large state without a definite photon number, it also limits the
        counts between the rotations, unless `psi` itself holds higher ones.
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
    from .._networks.blas import small_blocks
    from .._networks.truncated import gates, givens, pricing, reading
    from .._networks.truncated.budget import Budget
    from .._networks.truncated.cutting import Cutter
    from .._networks.unwrapping import unwrapped

    matrix, given = checks.matrix(matrix), unwrapped(psi)
    n_modes = len(given.arrays)
    sites = list(range(n_modes)) if modes is None else checks.modes(modes, n_modes, "modes")
    if matrix.shape != (len(sites), len(sites)):
        where = f"`psi` has {n_modes} sites" if modes is None else f"`modes` names {len(sites)}"
        raise ValueError(f"`matrix` has shape {matrix.shape}, but must be square, and {where}")
    require_unitary(matrix, "`Circuit.from_mps(psi)` takes loss, and gives samples and marginals.")
    truncation, info = checked_truncation(cutoff_dim, max_bond, cutoff), checked_info(info)
    state = reading.from_arrays(given.arrays, given.scale)
    steps = givens.steps_of(matrix, np.array(sites, np.int64))
    what, dim = "the MPS behind this interferometer", truncation.cutoff_dim
    outlook = pricing.Outlook.of(state, dim)
    least, worst = outlook.costs(givens.cuts_per_bond(steps, n_modes), truncation.max_bond)

    def run() -> Result[Any]:
        budget = Budget(what, n_modes, dim or state.dimension)
        cutter = Cutter(truncation.max_bond, truncation.cutoff, budget)
        with small_blocks:
            gates.apply_steps(state, steps, cutter, gates.room_for(state, truncation))
            if dim is not None:
                state.cap(dim)
            state.finish(cutter.afresh())
        return Result(state.canonical()._replace(dropped=state.dropped))

    job = Job(what, [Route("rotations", least, run, worst=worst)], "Lower `max_bond`.")
    return handed_out(job.run(), dim or state.dimension, info, **given.names)


def deviation_from_unitary(matrix: Matrix) -> float:
    """The largest entry of U†U − I."""
    if matrices.largest_entry(matrix) > 1e100:
        return np.inf
    overlaps = matrices.column_overlaps(matrices.compact(matrix))
    identity = matrices.diagonal_like(overlaps, np.ones(matrix.shape[1]))
    return matrices.largest_entry(overlaps - identity)


def require_unitary(matrix: Matrix, remedy: str) -> None:
    if (deviation := deviation_from_unitary(matrix)) > ROUNDED_UNITARY:
        raise ValueError(
            f"`matrix` must be unitary, but is lossy or amplifies: U†U is off the identity by "
            f"{deviation:.3g}. {remedy} `nearest_unitary(matrix)` removes the loss."
        )
