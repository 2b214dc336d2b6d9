"""⟨state| Π a† Π a |state⟩ for any columns and heralds: in a table, a permanent, or an MPS.

The annihilators take photons from the *ket*, and the creators take them from the *bra*.
"""

import dataclasses
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from .._base.chunks import checkpoint
from .._base.jobs import Job
from .._base.matrices import dense, submatrix
from .._base.optics import Optics
from .._base.scaled import Scaled, root_factorials
from .._base.types import Array
from .._fock.patterns import unique_rows
from .._obmps.costs import Request
from .._obmps.definition import Definition
from .._obmps.exact.tables import has_table, scaled_table
from . import heisenberg

if TYPE_CHECKING:
    from .._obmps.exact.sweeps import Canonical


def require_state(norm: Scaled) -> None:
    if norm.mantissa == 0:
        raise ValueError("The state has norm 0, so it has no expectation values")


def with_small_table(definition: Definition, modes: list[int]) -> Definition | None:
    """A state with a cheap table, whose first modes behave as `modes` do, if there is one.

    The other visible rows count only through their overlaps, so a row per source stands for them.
    """
    sources, others = definition.sources, np.delete(np.arange(definition.n_modes), modes)
    rows = np.array([*modes, *definition.heralds], int)
    shape = len(rows) + min(len(others), len(sources)), definition.matrix.shape[1]
    # Its shape alone tells whether the table is cheap.
    blank = Optics(np.broadcast_to(0j, shape))
    small = dataclasses.replace(definition, optics=blank, order=np.arange(shape[0]))
    if not has_table(small, patterns=2e6, work=5e7):
        return None
    rest = dense(submatrix(definition.matrix, others, sources))
    if len(others) > len(sources):
        rest = np.asarray(np.linalg.qr(rest, mode="r"))
    matrix, kept = np.zeros(shape, complex), dense(submatrix(definition.matrix, rows, sources))
    matrix[:, sources] = np.vstack([kept[: len(modes)], rest, kept[len(modes) :]])
    return dataclasses.replace(small, optics=Optics(matrix))


def norm_of_table(definition: Definition) -> Scaled:
    from scipy.linalg import norm  # It does not underflow as a sum of squares would.

    _, amplitudes, scale = scaled_table(definition)
    return scale * float(norm(amplitudes))


def in_table(definition: Definition, bra: list[int], ket: list[int]) -> complex:
    """Take each side's photons out of the patterns, and pair up those that are then equal."""
    patterns, amplitudes, _ = scaled_table(definition)
    largest = float(np.abs(amplitudes).max(initial=0))
    require_state(Scaled(largest))
    amplitudes = amplitudes / largest
    bras, bra_values = _annihilated(patterns, amplitudes, bra)
    kets, ket_values = _annihilated(patterns, amplitudes, ket)
    basis, places = unique_rows(np.concatenate([bras, kets]))
    vector = np.zeros(len(basis), complex)
    vector[places[: len(bras)]] = bra_values
    overlap = np.vdot(vector[places[len(bras) :]], ket_values)
    return complex(overlap / np.vdot(amplitudes, amplitudes).real)


def _annihilated(patterns: Array, values: Array, modes: list[int]) -> tuple[Array, Array]:
    for mode in modes:
        alive = patterns[:, mode] > 0
        patterns, values = (
            patterns[alive],
            values[alive] * np.sqrt(patterns[alive, mode], dtype=float),
        )
        patterns[:, mode] -= 1
    return patterns, values


def bordered_permanent(definition: Definition, bra: Counter[int], ket: Counter[int]) -> Job[Scaled]:
    """For a Fock input with the amplitude 1, one amplitude of the matrix [[A†A, B†], [K, 0]].

    A has the visible rows. B has the heralded rows and those that the bra takes photons from, and K
    is the same for the ket.
    """
    from scipy.sparse import block_array, csr_array

    from .._permanents.amplitudes import amplitude

    sources, photons = definition.sources, definition.source_photons
    gram, exponents = heisenberg.source_overlaps(definition)

    def border(taken: Counter[int]) -> tuple[csr_array, Array]:
        """Its rows, and the photons on that side of the whole matrix."""
        counts = {**definition.heralds, **taken}
        rows = submatrix(definition.matrix, np.array(list(counts), int), sources)
        return csr_array(rows * np.exp2(-exponents)), np.array(
            [*photons, *counts.values()], np.int64
        )

    (bra_rows, inputs), (ket_rows, pattern) = border(bra), border(ket)
    whole = block_array([[csr_array(gram), bra_rows.conj().T], [ket_rows, None]], format="csr")
    ladders = root_factorials(np.array([*bra.values(), *ket.values()], np.int64))
    factor = ladders * Scaled(1.0, 2 * int(exponents @ photons))
    return amplitude(whole, pattern, inputs).then(lambda value: value * factor)


def along_mps(definition: Definition, bra: Counter[int], ket: Counter[int]) -> Job[complex]:
    from .._obmps.exact.conversion import convert

    dim = definition.lossless_cutoff
    job = convert(definition, dim, Request("the MPS behind this expectation value", dim))
    return job.then(lambda state: _contracted(state, dim, bra, ket))


def _contracted(state: "Canonical", dim: int, bra: Counter[int], ket: Counter[int]) -> complex:
    """Contract a right-canonical state with itself, up to the last mode that loses a photon."""
    require_state(state.scale)
    overlap = np.ones((1, 1), complex)
    for mode in range(max([*bra, *ket]) + 1):
        checkpoint()
        tensor, sides = state.tensor(mode, dim), []
        for taken in (bra, ket):
            side = tensor
            for _ in range(taken[mode]):
                side = side[..., 1:] * np.sqrt(np.arange(1, side.shape[-1]))
            sides.append(side[..., : max(dim - max(bra[mode], ket[mode]), 0)])
        carried = np.tensordot(overlap, sides[1], 1)
        overlap = np.tensordot(sides[0].conj(), carried, ([0, 2], [0, 2]))
    return complex(overlap.trace())
