"""The queries of a `Circuit`: each checks a user's arguments, and gives a job.

The methods of the same names run these jobs, and `plan` prices them.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._base import checks
from .._base.accuracy import TOLERANCE
from .._base.errors import TruncationWarning, warn
from .._base.jobs import Job
from .._base.matrices import dense
from .._base.types import Array, Seed
from .._mixed.arrays import Cut, dense_ket, reported
from .._mixed.light import Readings
from .._state import queries as of_state
from . import dephasing
from .builder import Builder

# Options with which quimb tunes a contraction. They change no result, and there is none to tune.
_HINTS = frozenset(
    {"optimize", "backend", "dtype", "order", "group_size", "max_marginal_storage"}
    | {"simplify_sequence", "simplify_atol", "simplify_equalize_norms"}
)
_MIXED = (
    "The circuit loses photons, so its state is mixed and has no {}. `sample`, `compute_marginal`, "
    "`partial_trace`, `local_expectation` and `experiment` include the loss, and `state` is the "
    "branch in which no photon is lost."
)


def _pure(circuit: Builder, query: str) -> of_state.State:
    light = circuit._light(query)
    if light.is_lossy:
        raise ValueError(_MIXED.format(f"`{query}`"))
    return of_state.State(light.definition, light.photons)


def psi(circuit: Builder) -> Job[Any]:
    return of_state.to_mps(_pure(circuit, "psi"))


def to_mps(
    circuit: Builder,
    cutoff_dim: int | None = None,
    *,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    info: Any = None,
) -> Job[Any]:
    state = _pure(circuit, "to_mps")
    return of_state.to_mps(state, cutoff_dim, max_bond=max_bond, cutoff=cutoff, info=info)


def to_dense(
    circuit: Builder, reverse: bool = False, *, cutoff_dim: int | None = None, **hints: Any
) -> Job[Any]:
    _ignore(hints, "to_dense")
    state, dim = _pure(circuit, "to_dense"), circuit._light("to_dense").cutoff(cutoff_dim)

    def as_column(result: Cut) -> Any:
        from quimb import qarray

        ket = reported(result, dim)
        return qarray((ket.T if reverse else ket).reshape(-1, 1))

    return dense_ket(state, dim, copies=int(bool(reverse))).then(as_column)


def amplitude(circuit: Builder, b: Any, **hints: Any) -> Job[complex]:
    _ignore(hints, "amplitude")
    light = circuit._light("amplitude")
    pattern = checks.counts([_count(c, "b") for c in b] if _is_row(b) else b, "b")
    if len(pattern) != circuit.N:
        raise ValueError(f"`b` has {len(pattern)} entries, but the circuit has {circuit.N} modes")
    if pattern.sum() < light.definition.input_range[1] and light.is_lossy:
        raise ValueError(_MIXED.format("`amplitude` for a pattern with photons missing"))
    return of_state.amplitude(of_state.State(light.definition, light.photons), pattern).then(
        complex
    )


def compute_marginal(
    circuit: Builder, where: Any, fix: Any = None, *, cutoff_dim: int | None = None, **hints: Any
) -> Job[Array]:
    _ignore(hints, "compute_marginal")
    light, modes = circuit._light("compute_marginal"), checks.modes(where, circuit.N, "where")
    if isinstance(fix, Mapping):
        fix = {mode: _count(count, "fix") for mode, count in fix.items()}
    counts = checks.herald(fix, circuit.N, "fix")
    if shared := sorted(counts.keys() & modes):
        raise ValueError(f"`where` and `fix` both name mode {shared[0]}")
    dim = light.cutoff(cutoff_dim)
    return light.marginal(modes, dim, Readings(counts)).then(lambda result: reported(result, dim))


def partial_trace(
    circuit: Builder, keep: Any, *, cutoff_dim: int | None = None, **hints: Any
) -> Job[Array]:
    _ignore(hints, "partial_trace")
    light = circuit._light("partial_trace")
    dim, modes = light.cutoff(cutoff_dim), checks.modes(keep, circuit.N, "keep")
    return light.density(modes, dim).then(lambda result: reported(result, dim))


def local_expectation(circuit: Builder, G: Any, where: Any, **hints: Any) -> Job[Any]:
    _ignore(hints, "local_expectation")
    light, modes = circuit._light("local_expectation"), checks.modes(where, circuit.N, "where")
    if not modes:
        raise ValueError("`where` must name at least one mode")
    operators, dim, several = _operators(G, len(modes))
    diagonals = operators.diagonal(0, 1, 2)
    is_diagonal = np.count_nonzero(operators) == np.count_nonzero(diagonals)

    def traced(result: Cut) -> Any:
        array, missing = result
        values = (
            diagonals @ array.ravel() if is_diagonal else np.einsum("gij,ji->g", operators, array)
        )
        if missing > TOLERANCE:
            warn(
                f"`G` covers up to {dim - 1} photons per mode, and counts as 0 on the "
                f"{missing:.3g} of the state that holds more. "
                f"A dimension of {light.cutoff(None)} covers all.",
                TruncationWarning,
            )
        return tuple(map(complex, values)) if several else complex(values[0])

    return (light.marginal if is_diagonal else light.density)(modes, dim).then(traced)


def sample(
    circuit: Builder, C: int, seed: Seed = None, *, qubits: Any = None, **hints: Any
) -> Job[Iterator[tuple[int, ...]]]:
    _ignore(hints, "sample")
    shots, rng = checks.integer(C, "C"), checks.generator(seed)
    if qubits is None and _could_be_modes(seed, circuit.N):
        warn(
            f"The second argument of `sample` is the `seed`, so all modes are sampled. To choose "
            f"modes, as that argument does in quimb, pass `qubits={seed!r}`.",
            UserWarning,
        )
    modes = slice(None) if qubits is None else checks.modes(qubits, circuit.N, "qubits")
    if circuit._is_dephased:
        job = dephasing.sample(circuit.N, circuit._factors, circuit._gates, shots, rng)
    else:
        job = circuit._light("sample").sample(shots, rng)
    return job.then(
        lambda batches: (tuple(row.tolist()) for batch in batches for row in batch[:, modes])
    )


QUERIES = (
    psi,
    to_mps,
    to_dense,
    amplitude,
    compute_marginal,
    partial_trace,
    local_expectation,
    sample,
)


def _could_be_modes(seed: Any, n_modes: int) -> bool:
    """NumPy takes a list of whole numbers as a seed too."""
    if not isinstance(seed, list | tuple | range | np.ndarray) or np.ndim(seed) != 1:
        return False
    return len(set(seed)) == len(seed) and all(entry < n_modes for entry in seed)


def _ignore(hints: dict[str, Any], method: str) -> None:
    if hints.pop("rehearse", False):
        raise ValueError("`rehearse` has no network to show: `circ.plan` gives a query's cost")
    if unknown := sorted(hints.keys() - _HINTS):
        raise TypeError(f"`{method}` got an unexpected keyword argument {unknown[0]!r}")


def _is_row(value: Any) -> bool:
    return isinstance(value, str | list | tuple)


def _count(value: Any, name: str) -> Any:
    """quimb writes outcomes as strings."""
    if not isinstance(value, str):
        return value
    if not value.isdecimal():
        raise ValueError(f"`{name}` must hold digits, but holds {value!r}")
    return int(value)


def _operators(value: Any, n_modes: int) -> tuple[Array, int, bool]:
    """A stack of square matrices, their Fock dimension, and whether a list of them was given."""
    listed = isinstance(value, list | tuple)
    if listed:
        value = [dense(item) if checks.is_sparse(item) else item for item in value]
    array = checks.numbers_array(dense(value) if checks.is_sparse(value) else value, "G")
    several = listed and array.ndim % 2 == 1
    shape = array.shape[several:]
    size = round(np.prod(shape) ** 0.5)
    dim = round(size ** (1 / n_modes))
    if not dim or shape not in ((dim**n_modes,) * 2, (dim,) * (2 * n_modes)):
        raise ValueError(
            f"`G` must be a square matrix of size cutoff_dim**{n_modes}, for the {n_modes} modes "
            f"in `where`, but has shape {shape}"
        )
    return array.reshape(-1, size, size), dim, several
