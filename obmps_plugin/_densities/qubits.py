"""The state of dual-rail qubits, under any imperfections, by the doubled merge.

A qubit with exactly one photon is one step of the merge. The entry ρ[a, b] has the photon in rail a
of the ket and in rail b of the bra, whatever its internal state is. The merge needs Hermitian
forms, so it measures four observables on each qubit, and ρ is put together from their means.
"""

from typing import NamedTuple

import numpy as np

from .._base import speeds
from .._base.accuracy import TOLERANCE, VANISHED
from .._base.engines import Engine, ranked
from .._base.jobs import Job
from .._base.routes import Result, Route, log
from .._base.types import Array
from .._doubled import NAME
from .._doubled.schedule import Schedule
from .._doubled.tree import Tree
from .._fock.basis import Basis
from .._gaussian import matrices as gaussian
from .._model.model import Model
from .reduced import Reduced

Pairs = list[tuple[int, int]]

#: |0⟩⟨0|, |1⟩⟨1|, X and Y. The populations come by themselves, and so keep their digits.
_OBSERVABLES = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
#: A qubit's state is the sum of these, each times the mean of its observable.
_DUALS = _OBSERVABLES / np.array([1, 1, 2, 2])[:, None, None]


class _Rails(NamedTuple):
    """The light `cone` of the qubits' rails, which come first in it, and of the `herald`."""

    cone: Model
    n_qubits: int
    herald: dict[int, int]


def state(model: Model, qubits: Pairs, herald: dict[int, int]) -> Job[Array]:
    """The first qubit is the most significant."""
    modes = [mode for pair in qubits for mode in pair]
    cone = model.seen_by([*modes, *herald])
    rails = _Rails(cone, len(qubits), dict(enumerate(herald.values(), len(modes))))
    return Job(
        f"the state of {len(qubits)} qubits behind {cone.photons_in_words}",
        ranked(_OF_GAUSSIAN_LIGHT if cone.is_gaussian else _ENGINES, rails),
        "Fewer qubits or photons, or no `g2`, cost less.",
    )


def _by_observables(rails: _Rails, rival: float) -> Route[Array]:
    cone, n_qubits, herald = rails
    basis = Basis((3,) * n_qubits, 0, 3 * n_qubits)  # A "count" numbers one of the observables.

    def tree_of(model: Model) -> Tree:
        schedule = Schedule(model, pairs=[(2 * k, 2 * k + 1) for k in range(n_qubits)])
        return Tree(schedule, [[2 * k] for k in range(n_qubits)], herald, basis, _OBSERVABLES)

    def matrix_of(means: Array) -> Array:
        array = np.zeros((4,) * n_qubits)
        array[tuple(basis.patterns().T)] = means
        return combined(array[..., None, None], n_qubits, _DUALS)

    def run() -> Result[Array]:
        means, errors = tree.run()
        rho, error = matrix_of(means), float(errors.max())
        trace = float(rho.trace().real)
        if error <= TOLERANCE * trace:
            return Result(rho)
        classical = tree_of(cone.without_interference())
        scale = matrix_of(classical.run()[0]).trace().real if classical.cost().fits() else 0.0
        if trace < VANISHED * scale:  # Interference forbids these events.
            return Result(0 * rho)
        if error < VANISHED * scale:
            return Result(rho)
        return Result(rho, log(error), log(max(trace, 0)))

    tree = tree_of(cone)
    return Route(NAME, tree.cost(), run)


def _of_identical_photons(rails: _Rails, rival: float) -> Route[Array] | None:
    """A block of the rails' density matrix, which is polynomial in the photons behind it."""
    cone, n_qubits, herald = rails
    if not cone.has_identical_photons:
        return None
    basis = Basis((1,) * (2 * n_qubits), n_qubits, n_qubits)
    bits = np.arange(2**n_qubits)[:, None] >> np.arange(n_qubits)[::-1] & 1
    places = basis.places(np.stack([1 - bits, bits], axis=2).reshape(len(bits), -1))
    job = Reduced.of(cone.as_identical(), list(range(2 * n_qubits)), herald).on(basis).matrix()
    return job.then(lambda rho: rho[places][:, places]).as_route()


def _wick_merge(rails: _Rails, rival: float) -> Route[Array]:
    route = gaussian.of_qubits(rails.cone, rails.n_qubits, rails.herald.values())
    duals = gaussian.QUBIT_DUALS
    return route.then(lambda chances: combined(chances[..., None, None], rails.n_qubits, duals))


_OF_GAUSSIAN_LIGHT: tuple[Engine[_Rails, Array], ...] = (Engine(_wick_merge),)
_ENGINES: tuple[Engine[_Rails, Array], ...] = (
    Engine(_by_observables),
    Engine(_of_identical_photons, speeds.QUICK),
)


def combined(array: Array, n_qubits: int, duals: Array) -> Array:
    """Σ duals[k_1] ⊗ ... ⊗ duals[k_q] ⊗ array[k_1, ..., k_q], where that last is a matrix."""
    for _ in range(n_qubits):
        array = np.tensordot(array, duals, (0, 0))
    kets, size = [*range(2, array.ndim, 2), 0], 2**n_qubits * len(array)
    return array.transpose(kets + [axis + 1 for axis in kets]).reshape(size, size) + 0j
