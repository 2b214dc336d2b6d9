"""Strawberry Fields as a reference: its ``gaussian`` backend for Gaussian light, else ``fock``.

That holds (n + 1)^modes numbers, so a large matrix is cut into blocks of the few rows that some
outputs need. A block that is no isometry runs as two interferometers, with its singular values
applied to the ket between them. Only `Ket` and the rectangular `Interferometer` are used: they keep
the state pure, and stay clear of the gates and meshes that the backend gets wrong.
"""

import functools
import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._base.types import Array
from .._import_sf import import_sf
from .base import Allowance, PeerWork, Question, Skip, Work, completed
from .by_thewalrus import density_matrix_element
from .gaussian import Chance
from .planning import Case, plan_for
from .uncompiled import calling, compiled_late

# A splitter is a cached tensor of (n + 1)^4 numbers, from a recurrence that loses digits with n.
_MOST_PHOTONS = 30
# Up to this many entries in the ket, a run costs little more than building its program.
_SMALL_KET = 1100
# A way that takes this many seconds is past any allowance, and is not worked out.
_HOPELESS = 100


def plan(case: Case, patterns: Array) -> Work:
    return plan_for(_peer, case, patterns, _gaussian)


def _gaussian(means: Array, cov: Array, matrix: Array, noise: float) -> Chance:
    backends, every = import_sf().backends, list(range(len(matrix)))
    backend = backends.GaussianBackend()
    backend.begin_circuit(len(every))
    backend.prepare_gaussian_state(means, cov, every)
    backend.passive(matrix, every)
    backend.circuit.nmat += noise * np.eye(len(every))
    walrus = SimpleNamespace(density_matrix_element=density_matrix_element())
    fock_prob = calling(backends.BaseGaussianState.fock_prob, twq=walrus)

    def chance(modes: list[int], counts: list[int]) -> float:
        state = backend.state(modes)
        state._pure = False  # It would take faint light behind loss for pure.
        return float(fock_prob(state, counts, cutoff=sum(counts) + 1))

    return chance


def _peer(allowance: Allowance, question: Question) -> PeerWork:
    n_outputs, n = question.outputs.shape
    if n > _MOST_PHOTONS:
        raise Skip(f"its splitters are not accurate for {n} photons")
    sources = np.unique(question.inputs)
    supports = [frozenset(row) for row in question.outputs.tolist()]
    rows = frozenset().union(*supports)
    whole = max(len(sources), len(rows))
    width = max(len(sources), *map(len, supports))
    while width < whole and (n + 1) ** (width + 1) <= _SMALL_KET and width < 6:
        width += 1

    in_blocks, at_once = _seconds(n, width), _seconds(n, whole)
    blocks = _blocks(supports, width, min(at_once, _HOPELESS) / in_blocks)
    if blocks is not None:
        seconds = len(blocks) * in_blocks
    elif at_once < _HOPELESS:
        width, blocks, seconds = whole, [(rows, list(range(n_outputs)))], at_once
    else:
        blocks, seconds = [], math.inf
    allowance.spend(seconds, f"{n} photons in {width} modes", memory=80 * (n + 1) ** width)

    def run() -> tuple[Array, Array]:
        values, errors = np.zeros(n_outputs, complex), np.zeros(n_outputs)
        inputs = np.searchsorted(sources, question.inputs)
        for block, members in blocks:
            modes = np.array(sorted(block))
            outputs = np.searchsorted(modes, question.outputs[members])
            matrix = question.matrix[np.ix_(modes, sources)]
            part = Question(matrix, inputs, question.weights, outputs)
            values[members], errors[members] = _amplitudes(part, width)
        return values, errors

    return run


def _seconds(n: int, width: int) -> float:
    """Two meshes. Each phase gate loops in Python over the states of the other modes."""
    gate = 4e-4 + 3e-6 * (n + 1.0) ** (min(width, 100) - 1) + 2e-8 * (n + 1) ** 4
    return 2e-3 + width * (width + 1) * gate


def _blocks(
    supports: list[frozenset[int]], width: int, most: float
) -> list[tuple[frozenset[int], list[int]]] | None:
    """Sets of up to `width` rows, each with the outputs that it serves. None if `most` won't do."""
    blocks: list[tuple[frozenset[int], list[int]]] = []
    homes: dict[frozenset[int], int] = {}
    for member in sorted(range(len(supports)), key=lambda i: -len(supports[i])):
        support = supports[member]
        if support not in homes:
            fitting = (k for k, (rows, _) in enumerate(blocks) if len(rows | support) <= width)
            homes[support] = next(fitting, len(blocks))
        if homes[support] == len(blocks):
            if len(blocks) >= min(most, 1000):
                return None
            blocks.append((support, []))
        rows, members = blocks[homes[support]]
        members.append(member)
        blocks[homes[support]] = rows | support, members
    return blocks


def _amplitudes(question: Question, width: int) -> tuple[Array, Array]:
    matrix, inputs, weights, outputs = question
    n = inputs.shape[1]
    n_rows, n_columns = matrix.shape
    matrix = np.pad(matrix, ((0, width - n_rows), (0, 0)))
    row_sizes = np.ones(width)
    is_isometry = abs(matrix.conj().T @ matrix - np.eye(n_columns)).max() < 1e-14
    # The backend's errors are relative to the whole ket, so faint rows and columns are raised.
    if not is_isometry or abs(matrix[:n_rows]).max(axis=1).min() < 1e-2:
        is_isometry = False
        row_sizes = _sizes(matrix)
        matrix = matrix / row_sizes[:, None]
        column_sizes = _sizes(matrix.T)
        matrix, weights = matrix / column_sizes, weights * column_sizes[inputs].prod(axis=1)

    ket = np.zeros((n + 1,) * width, complex)
    np.add.at(ket, _places(inputs, width), weights)
    if is_isometry:
        gain, ket = 1.0, _run(ket, completed(matrix))
    else:
        last, gains, first = np.linalg.svd(np.pad(matrix, ((0, 0), (0, width - n_columns))))
        ket = _run(ket, first)
        for mode, value in enumerate(gains):
            ket = ket * (value ** np.arange(n + 1)).reshape(-1, *[1] * (width - 1 - mode))
        gain, ket = gains[0], _run(ket, last)
    factors = row_sizes[outputs].prod(axis=1)
    error = 1e-15 * (width * n + 2 ** (n / 2)) * gain**n * abs(weights).sum()
    return factors * ket[_places(outputs, width)], factors * error


def _sizes(rows: Array) -> Array:
    norms = np.hypot.reduce(abs(rows), axis=1)
    return np.where(norms > 0, norms, 1)


def _places(modes: Array, width: int) -> tuple[Array, ...]:
    return tuple((modes == mode).sum(axis=1) for mode in range(width))


@functools.cache
def _fock_backend() -> Any:
    """The class of the ``fock`` backend, with its two numba functions compiled late."""
    backend = import_sf().backends.fockbackend.backend
    circuit, ops = backend.Circuit, import_sf().backends.fockbackend.ops
    tensor = compiled_late(ops.beamsplitter_tw, 1.5)
    splitter = functools.lru_cache(16)(
        calling(ops.beamsplitter.__wrapped__, beamsplitter_tw=tensor)
    )

    class Circuit(circuit):  # type: ignore[misc, valid-type]
        beamsplitter = calling(circuit.beamsplitter, ops=SimpleNamespace(beamsplitter=splitter))
        _apply_two_mode_passive = staticmethod(compiled_late(circuit._apply_two_mode_passive, 5))

    class FockBackend(backend.FockBackend):  # type: ignore[name-defined]
        begin_circuit = calling(backend.FockBackend.begin_circuit, Circuit=Circuit)

    return FockBackend


def _run(ket: Array, unitary: Array) -> Array:
    sf = import_sf()
    program = sf.Program(ket.ndim)
    with program.context as modes:
        sf.ops.Ket(ket) | modes
        sf.ops.Interferometer(unitary) | modes
    engine = sf.Engine(_fock_backend()(), backend_options={"cutoff_dim": len(ket)})
    # A mode that no gate touches is no mistake here.
    return np.array(engine.run(program, compile_options={"warn_connected": False}).state.ket())
