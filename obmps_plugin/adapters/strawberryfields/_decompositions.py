"""Operations that we decompose ourselves, since Strawberry Fields departs from their definition.

Each function takes the operation and its modes, and gives simpler commands.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._base import checks, matrices
from ..._base.accuracy import NEGLIGIBLE, PRINTED_GAIN
from ..._base.types import Array, Matrix
from ..._model.symplectic import Squeezers, bloch_messiah, omega, takagi, williamson
from .._import_sf import import_sf
from . import _arguments as arguments

sf = import_sf()
ops, Command = sf.ops, sf.program_utils.Command


def _interferometer(op: Any, modes: Sequence[Any]) -> list[Any]:
    """It needs no mesh."""
    matrix = checks.matrix(op.p[0], "Interferometer")
    values = np.ones(1) if _is_unitary(matrix) else np.linalg.svd(matrix, compute_uv=False)
    worst = values[np.abs(values - 1).argmax()]
    if abs(worst - 1) > max(PRINTED_GAIN, op.tol):
        raise ValueError(
            f"The matrix of an `Interferometer` must be unitary, but has the singular value "
            f"{worst:.6g}. `PassiveChannel` takes a lossy matrix."
        )
    return [Command(ops.PassiveChannel(matrix), modes)]


def _fourier(op: Any, modes: Sequence[Any]) -> list[Any]:
    """`Program.optimize` merges two of them into one with the angle π."""
    return [Command(ops.Rgate(-op.p[0] if op.dagger else op.p[0]), modes)]


def _quadratic_phase(op: Any, modes: Sequence[Any]) -> list[Any]:
    """With arcsinh, a weak gate keeps its digits."""
    half = op.p[0] / (-2 if op.dagger else 2)
    angle = sf.math.atan(half)
    squeezer = ops.Sgate(sf.math.asinh(half), -np.pi / 2 - angle)
    return [Command(squeezer, modes), Command(ops.Rgate(angle), modes)]


def _passive(matrix: Array, modes: Sequence[Any]) -> list[Any]:
    """No command for the identity, so that a later gate can still become part of the input."""
    is_idle = np.abs(matrix - np.eye(len(modes))).max() < NEGLIGIBLE
    return [] if is_idle else [Command(ops.PassiveChannel(matrix), modes)]


def _squeezers(r: Array, modes: Sequence[Any]) -> list[Any]:
    """They stretch x by exp(r)."""
    return [Command(ops.Sgate(-r[k]), modes[k]) for k in np.flatnonzero(r).tolist()]


def _independent_groups(matrix: Array) -> list[Array]:
    """The modes that a matrix on their quadratures links. Separate groups stay unentangled."""
    n_modes = len(matrix) // 2
    links = matrix.reshape(2, n_modes, 2, n_modes).any(axis=(0, 2))
    return matrices.connected(links | links.T)


def _part(matrix: Array, group: Array) -> Array:
    quadratures = np.append(group, group + len(matrix) // 2)
    return matrix[np.ix_(quadratures, quadratures)]


def _up_to_the_last_mixing(
    parts: Squeezers, modes: Sequence[Any], skips_first: bool
) -> tuple[list[Any], Array]:
    """The commands of a Gaussian gate, and the interferometer that must follow them.

    `skips_first` says that the first interferometer would not change the state.
    """
    before, r, after = parts
    if not r.any():
        return [], np.eye(len(modes)) if skips_first else after @ before
    if len(modes) > 1:
        return ([] if skips_first else _passive(before, modes)) + _squeezers(r, modes), after
    # On one mode the first is a phase, which passes through the squeezer by turning its axis.
    first = after.conj() if skips_first else before
    return [Command(ops.Sgate(-r[0], -2 * np.angle(first[0, 0])), modes)], after @ first


def _displacements(alphas: Array, modes: Sequence[Any]) -> list[Any]:
    moved = np.flatnonzero(alphas).tolist()
    return [Command(ops.Dgate(abs(alphas[k]), np.angle(alphas[k])), modes[k]) for k in moved]


def _gaussian_transform(op: Any, modes: Sequence[Any]) -> list[Any]:
    symplectic, form = arguments.reals(op.p[0], "GaussianTransform"), omega(len(modes))
    if (error := np.abs(symplectic @ form @ symplectic.T - form).max()) > PRINTED_GAIN:
        raise ValueError(
            "The matrix S of a `GaussianTransform` must be symplectic in the order x…x p…p, but "
            f"S·Ω·Sᵀ is {error:.3g} away from Ω."
        )
    commands = []
    for group in _independent_groups(symplectic):
        parts, linked = bloch_messiah(_part(symplectic, group)), [modes[k] for k in group]
        squeezing, mixing = _up_to_the_last_mixing(parts, linked, skips_first=op.vacuum)
        commands += squeezing + _passive(mixing, linked)
    return commands


def _gaussian(op: Any, modes: Sequence[Any]) -> list[Any]:
    """Thermal states behind a Gaussian gate. The operation holds its covariance at ħ = 2."""
    covariance = arguments.reals(op.p[0], "Gaussian")
    x, p = np.split(arguments.reals(sf.parameters.par_evaluate(op.p[1]), "Gaussian"), 2)
    shift, commands = (x + 1j * p) / np.sqrt(2 * sf.hbar), []
    for group in _independent_groups(covariance):
        variances, symplectic = williamson(_part(covariance, group))
        if variances.min() < 1 - PRINTED_GAIN:
            raise ValueError(
                f"The covariance of a `Gaussian` breaks the uncertainty relation at ħ = {sf.hbar}: "
                f"a normal mode has {variances.min():.6g} times the variance of the vacuum."
            )
        means = (variances - 1) / 2
        means[op.pure | (means < NEGLIGIBLE)] = 0
        linked, are_alike = [modes[k] for k in group], bool(np.ptp(means) < NEGLIGIBLE)
        for mode, mean in zip(linked, means, strict=True):
            commands.append(Command(ops.Thermal(mean) if mean else ops.Vac, mode))
        squeezing, mixing = _up_to_the_last_mixing(bloch_messiah(symplectic), linked, are_alike)
        if means.any():
            rest = _passive(mixing, linked) + _displacements(shift[group], linked)
        else:  # Ahead of the interferometer a displacement is part of a source, and needs no MPS.
            rest = _displacements(mixing.conj().T @ shift[group], linked) + _passive(mixing, linked)
        commands += squeezing + rest
    return commands


def _scaled(graph: Array, r: Array) -> Array:
    """The graph with the largest singular value tanh r, as the state has it."""
    return graph * (np.tanh(r.max()) / (np.linalg.norm(graph, 2) or 1))


def _graph(op: Any, modes: Sequence[Any]) -> list[Any]:
    """The operation keeps only its factors, whose unitary can be wrong for equal squeezers."""
    if op.identity:
        raise ValueError(
            "Strawberry Fields forgets the `mean_photon_per_mode` of a `GraphEmbed` whose matrix "
            "is the identity. Give twice that matrix, which is the same graph."
        )
    r, unitary, given = np.abs(op.sq), op.U, np.asarray(op.p[0])
    made, given = unitary * np.tanh(r) @ unitary.T, (given + given.T) / 2

    def distance(graph: Array) -> tuple[bool, float]:
        has_other_values = not np.allclose(np.linalg.svd(graph, compute_uv=False), np.tanh(r))
        return has_other_values, np.abs(graph - made).max()

    # Only the factors show whether `make_traceless` was set.
    traceless = given - np.trace(given) / len(given) * np.eye(len(given))
    graph = min((_scaled(candidate, r) for candidate in (given, traceless)), key=distance)
    if np.abs(graph - made).max() > NEGLIGIBLE or not _is_unitary(unitary):
        unitary = takagi(graph)[1]
    return _squeezers(r * (r > NEGLIGIBLE), modes) + _passive(unitary, modes)


def _is_unitary(matrix: Matrix) -> bool:
    return bool(np.abs(matrix @ matrix.conj().T - np.eye(len(matrix))).max() < NEGLIGIBLE)


def _bipartite_graph(op: Any, modes: Sequence[Any]) -> list[Any]:
    """Pairs between the two sides. The factors of `_graph` have the same fault here."""
    edges, n = np.asarray(op.p[0]), len(modes) // 2
    r, left, right = sf.decompositions.bipartite_graph_embed(
        edges, op.mean_photon_per_mode, rtol=0, atol=op.tol
    )
    r, edges = np.abs(r), _scaled(edges, np.abs(r))
    if np.abs(left * np.tanh(r) @ right.T - edges).max() > NEGLIGIBLE or not _is_unitary(left):
        left, _, transposed = np.linalg.svd(edges)
        right = transposed.T
    lit = np.flatnonzero(r > NEGLIGIBLE).tolist()
    pairs = [Command(ops.S2gate(r[k]), (modes[k], modes[n + k])) for k in lit]
    return pairs + _passive(left, modes[:n]) + _passive(right, modes[n:])


DECOMPOSED_HERE: dict[str, Callable[[Any, Sequence[Any]], list[Any]]] = {
    "Interferometer": _interferometer,
    "Fouriergate": _fourier,
    "Pgate": _quadratic_phase,
    "Gaussian": _gaussian,
    "GaussianTransform": _gaussian_transform,
    "GraphEmbed": _graph,
    "BipartiteGraphEmbed": _bipartite_graph,
}
