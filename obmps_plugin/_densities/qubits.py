"""The state of dual-rail qubits, under any imperfections, by the doubled merge.

A qubit with exactly one photon is one step of the merge. The entry ρ[a, b] has the photon in rail a
of the ket and in rail b of the bra, whatever its internal state is. The merge needs Hermitian
forms, so it measures four observables on each qubit, and ρ is put together from their means.
"""

from collections.abc import Iterator

import numpy as np

from .._base import speeds
from .._base.accuracy import TOLERANCE, VANISHED
from .._base.jobs import Job, seconds_to_beat
from .._base.routes import Result, Route, fastest_first, log
from .._base.types import Array
from .._doubled import NAME
from .._doubled.schedule import Schedule
from .._doubled.tree import Tree
from .._fock.basis import Basis
from .._model.model import Model
from .matrix import Reduced

Pairs = list[tuple[int, int]]

#: |0⟩⟨0|, |1⟩⟨1|, X and Y. The populations come by themselves, and so keep their digits.
_OBSERVABLES = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
#: A qubit's state is the sum of these, each times the mean of its observable.
_DUALS = _OBSERVABLES / np.array([1, 1, 2, 2])[:, None, None]


def state(model: Model, qubits: Pairs, herald: dict[int, int]) -> Job[Array]:
    """The first qubit is the most significant."""
    n_qubits, rails = len(qubits), [mode for pair in qubits for mode in pair]
    cone, readings = (
        model.seen_by(rails + list(herald)),
        dict(enumerate(herald.values(), len(rails))),
    )
    basis = Basis((3,) * n_qubits, 0, 3 * n_qubits)

    def tree_of(own: Model) -> Tree:
        schedule = Schedule(own, pairs=[(2 * k, 2 * k + 1) for k in range(n_qubits)])
        return Tree(schedule, [[2 * k] for k in range(n_qubits)], readings, basis, _OBSERVABLES)

    def matrix_of(means: Array) -> Array:
        array = np.zeros((4,) * n_qubits)
        array[tuple(basis.patterns().T)] = means if n_qubits else means[0]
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
        return (
            Result(rho) if error < VANISHED * scale else Result(rho, log(error), log(max(trace, 0)))
        )

    def routes() -> Iterator[Route[Array]]:
        found = [Route(NAME, tree.cost(), run)]
        if cone.has_identical_photons and seconds_to_beat(*found) > speeds.QUICK:
            found.append(_of_identical_photons(cone.as_identical(), n_qubits, readings))
        yield from fastest_first(found)

    tree = tree_of(cone)
    return Job(
        f"the state of {n_qubits} qubits behind up to {cone.sources.most_photons} photons",
        routes(),
        "Fewer qubits or photons, or no `g2`, cost less.",
    )


def _of_identical_photons(model: Model, n_qubits: int, herald: dict[int, int]) -> Route[Array]:
    """A block of the rails' density matrix, which is polynomial in the photons behind it."""
    basis = Basis((1,) * (2 * n_qubits), n_qubits, n_qubits)
    bits = np.arange(2**n_qubits)[:, None] >> np.arange(n_qubits)[::-1] & 1
    places = basis.places(np.stack([1 - bits, bits], axis=2).reshape(len(bits), -1))
    job = Reduced(model, list(range(2 * n_qubits)), herald, basis).job()
    return job.then(lambda rho: rho[places][:, places]).as_route()


def combined(array: Array, n_qubits: int, duals: Array) -> Array:
    """Σ duals[k_1] ⊗ ... ⊗ duals[k_q] ⊗ array[k_1, ..., k_q], where that last is a matrix."""
    for _ in range(n_qubits):
        array = np.tensordot(array, duals, (0, 0))
    kets, size = [*range(2, array.ndim, 2), 0], 2**n_qubits * len(array)
    return array.transpose(kets + [axis + 1 for axis in kets]).reshape(size, size) + 0j
