"""Density matrices of some modes of a model, jointly with the readings of all its others.

⟨m|ρ|n⟩ is the mean of α^m·β^n/√(m!·n!) in the field that is tilted by the vacuum of those modes.
"""

import dataclasses
import itertools
from collections.abc import Iterable

import numpy as np

from .._base import speeds
from .._base.routes import Route
from .._base.types import Array
from .._fock.basis import Basis
from .._model.model import Model
from . import means
from .merge import Axis, Counts, Side, Values
from .readings import Reading, shown
from .scene import Scene

#: The states of a qubit whose chances are found: |0⟩, |1⟩, |+⟩ and |+i⟩.
_STATES = np.array([[1, 0], [0, 1], [1, 1], [1, 1j]]) / np.sqrt([[1], [1], [2], [2]])
#: Its density matrix is the sum of these, each times one of those chances.
QUBIT_DUALS = np.linalg.inv([np.outer(s.conj(), s).ravel() for s in _STATES]).T.reshape(4, 2, 2)


def _heralded(model: Model, readings: Iterable[int], n_kept: int) -> tuple[Scene, list[Reading]]:
    """The kept modes come first. They have no detector, and so no dark counts."""
    detectors = model.detectors
    dark = detectors.dark * (np.arange(model.n_modes) >= n_kept)
    scene = Scene(model.with_detectors(dataclasses.replace(detectors, dark=dark)))
    return scene, [shown([k], detectors.kind(k), n) for k, n in enumerate(readings, n_kept)]


def of_modes(model: Model, basis: Basis, readings: Iterable[int]) -> Route[Array]:
    """ρ[ket, bra] of identical photons on the patterns of `basis`, which begin with the vacuum."""
    n_kept, counts = len(basis.caps), Counts(basis.caps, basis.highest)
    scene, heralds = _heralded(model, readings, n_kept)
    rows = scene.layers[0].rows(scene.columns[:n_kept])[:, 0]
    sides = Side(rows, counts), Side(rows, counts, is_bra=True)

    def in_order(found: Values) -> Array:
        order = basis.places(counts.patterns).argsort()
        rho = found.plain()[np.ix_(order, order)]
        return np.asarray((rho + rho.conj().T) / 2)

    route = means.as_one(means.routes(means.Mean(scene, heralds, kept=range(n_kept), sides=sides)))
    return route.then(in_order).beside(seconds=10 * counts.size**2 * speeds.ARRAY_ENTRY)


def of_qubits(model: Model, n_qubits: int, readings: Iterable[int]) -> Route[Array]:
    """An axis for each of the first pairs of modes: the chance of one photon in each state."""
    scene, heralds = _heralded(model, readings, 2 * n_qubits)
    axes = [
        # The counts are in the order of a dictionary: none, and then one in the last unit first.
        Axis(
            [scene.unit_behind(state.conj()[None] @ rails) for state in _STATES[::-1]], _ONE_OF_FOUR
        )
        for rails in np.split(scene.columns[: 2 * n_qubits], n_qubits)
    ]
    with_a_photon = tuple(itertools.repeat(slice(1, None), n_qubits))
    route = means.as_one(
        means.routes(means.Mean(scene, heralds, kept=range(2 * n_qubits), axes=axes))
    )
    return route.then(lambda found: found.plain()[with_a_photon].real)


_ONE_OF_FOUR = Counts((1,) * 4, 1)
