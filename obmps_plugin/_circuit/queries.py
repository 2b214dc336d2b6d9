"""The queries of a `Circuit`: each checks a user's arguments, and gives a job.

The methods of the same names run these jobs, and `plan` prices them.
"""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from .._base import checks
from .._base.accuracy import NEGLIGIBLE, NOTICEABLE, TOLERANCE
from .._base.errors import TruncationWarning, warn
from .._base.jobs import Job, known
from .._base.matrices import dense
from .._base.types import Array, Seed
from .._counting import state_queries
from .._counting.experiment import Experiment, setup_of
from .._densities.arrays import Cut, dense_ket, reported
from .._model import emitters
from .._model.gaussian import Gaussian
from .._model.light import Light
from .._obmps.exact.sweeps import Canonical
from .._obmps.truncated.truncation import EXACT, Truncation
from .._state import queries as of_state
from .._state import tensors
from .._state.accounts import (
    checked_info,
    checked_truncation,
    handed_out,
    warn_of_error,
    whole_norm,
)
from . import dephasing
from .builder import Builder
from .gates import PHOTON_STEPS, Gate
from .gaussian_output import GaussianOutput
from .output import Output, Readings

if TYPE_CHECKING:
    from .mps_queries import MPSOutput

Value = TypeVar("Value")

# Options with which quimb tunes a contraction. They change no result, and there is none to tune.
_HINTS = frozenset(
    {"optimize", "backend", "dtype", "order", "group_size", "max_marginal_storage"}
    | {"simplify_sequence", "simplify_atol", "simplify_equalize_norms"}
)
_MIXED = (
    "The circuit loses photons, so its state is mixed and has no {}. `density_mpo`, `sample`, "
    "`compute_marginal`, `partial_trace` and `local_expectation` include the loss."
)
_BRANCH = " So does `experiment`, and `state` is the branch in which no photon is lost."


def _output(circuit: Builder, query: str) -> "Output | MPSOutput":
    if circuit._is_gaussian:
        return circuit._gaussian_output(query)
    return _listed(circuit, query)


def _listed(circuit: Builder, query: str) -> "Output | MPSOutput":
    """With the terms of any Gaussian light listed, as an MPS needs them."""
    if not circuit._needs_mps:
        return circuit._output(query)
    from .mps_queries import MPSOutput

    circuit._refuse_noise(query)
    return MPSOutput(circuit)


def _pure(circuit: Builder, query: str) -> "Output | MPSOutput":
    output = _output(circuit, query)
    if output.is_lossy:
        has_state = isinstance(output, Output) and getattr(output, "inside", None) is None
        branch = _BRANCH if has_state else ""
        raise ValueError(_MIXED.format(f"`{query}`") + branch)
    return output


def linear(circuit: Builder, query: str) -> Output:
    """The output, for a query that needs an input behind one matrix."""
    if not circuit._is_gaussian:
        return circuit._output(query)
    output = circuit._gaussian_output(query)
    if output.inside is not None:
        raise ValueError(
            f"The circuit has no `{query}`, which needs light behind one matrix: "
            f"{_in_words(output.inside)}. Use `gaussian`, `experiment`, `amplitude` or another of "
            "its own queries."
        )
    return output


def _in_words(gate: Gate) -> str:
    return f"{gate.label} on mode {gate.qubits[0]} acts in mid-circuit"


def gaussian(circuit: Builder) -> Gaussian:
    kerr = next((gate for gate in circuit._gates if PHOTON_STEPS.get(gate.label) == 0), None)
    if kerr is not None or circuit._given or not circuit.N:
        reason = "its input is an MPS" if circuit._given else "it has no modes"
        reason = (
            reason if kerr is None else f"{kerr.label} on mode {kerr.qubits[0]} is not Gaussian"
        )
        raise ValueError(f"The circuit has no `gaussian`, since {reason}")
    if circuit._is_gaussian:
        return circuit._gaussian_output("gaussian").gaussian
    circuit._refuse_noise("gaussian")
    nothing = Gate("DISPLACE", (0.0, 0.0), (0,))  # It makes even the vacuum a Gaussian source.
    return GaussianOutput(circuit.N, circuit._inputs, [nothing, *circuit._gates]).gaussian


def _error_of_input(circuit: Builder, *, is_asked: bool = False) -> float:
    if circuit._is_gaussian or not circuit._opening.log_kept:
        return 0.0
    from .control import error_of_input

    return error_of_input(circuit, is_asked=is_asked)


def warn_of_cut_kets(circuit: Builder) -> None:
    """Warn if the `cutoff_dim` took much from a displaced or squeezed input."""
    warn_of_error(_error_of_input(circuit))


def _of_cut_kets(circuit: Builder, job: Job[Value]) -> Job[Value]:
    """The job, followed by `warn_of_cut_kets`."""
    if circuit._is_gaussian or circuit._needs_mps or not circuit._opening.log_kept:
        return job

    def warned(value: Value) -> Value:
        warn_of_cut_kets(circuit)
        return value

    return job.then(warned)


def experiment(circuit: Builder, query: str, imperfections: Mapping[str, Any]) -> Experiment:
    if circuit._is_gaussian:
        output: Output = circuit._gaussian_output(query)
    else:
        output = circuit._output(query)
    term = output.definition.light.single_term  # A Kerr gate on the input gives it a global phase.
    if term is None or abs(term[1].log()) > NEGLIGIBLE:
        sources = emitters.of_a_circuit(output.definition.light)
    else:
        sources = Light.of_photons(term[0])
    warn_of_cut_kets(circuit)
    optics, from_circuit = output.definition.optics, {"loss": output.loss}
    if isinstance(output, GaussianOutput) and output.inside is not None:
        _refuse_imperfect_sources(imperfections, output.inside)
    lab = Experiment._of(optics, sources, from_circuit, imperfections, query)
    return lab._if_meaningful() if query == "experiment" else lab


def _refuse_imperfect_sources(imperfections: Mapping[str, Any], inside: Gate) -> None:
    ideals = {"transmission": 1, "brightness": 1, "g2": 0, "indistinguishability": 1, "gram": 1}
    for name, ideal in ideals.items():
        if (value := imperfections.get(name)) is not None and np.any(np.asarray(value) != ideal):
            advice = " Add `loss` gates where the light is lost." if name == "transmission" else ""
            raise ValueError(
                f"`{name}` belongs to the sources, but {_in_words(inside)} and mixes its own light "
                f"with theirs.{advice}"
            )


def density_mpo(
    circuit: Builder,
    cutoff_dim: int | None = None,
    *,
    herald: Any = None,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    info: Any = None,
) -> Job[Any]:
    setup = setup_of(experiment(circuit, "density_mpo", {}))
    return state_queries.density_mpo(
        setup, cutoff_dim, herald=herald, max_bond=max_bond, cutoff=cutoff, info=info
    )


def psi(circuit: Builder) -> Job[Any]:
    _pure(circuit, "psi")
    return to_mps(circuit)


def to_mps(
    circuit: Builder,
    cutoff_dim: int | None = None,
    *,
    max_bond: int | None = None,
    cutoff: float | None = None,
    info: Any = None,
) -> Job[Any]:
    from . import mps_queries

    output, defaults = _pure(circuit, "to_mps"), circuit._truncation
    asked = zip((cutoff_dim, max_bond, cutoff), defaults, strict=True)
    cut = checked_truncation(*(default if value is None else value for value, default in asked))
    info = checked_info(info)
    if isinstance(output, GaussianOutput):
        cut, output = (
            cut._replace(cutoff_dim=output.cutoff(cut.cutoff_dim)),
            _listed(circuit, "psi"),
        )
    if not isinstance(output, Output):
        return mps_queries.to_mps(circuit, cut, info)
    cut = cut._replace(cutoff_dim=tensors.dimension(output.definition, cut.cutoff_dim))
    if defaults.cuts_bonds and cut.cuts_bonds:
        return mps_queries.to_mps(circuit, cut, info)
    dim = output.cutoff(cut.cutoff_dim)
    return _canonical(circuit, output, cut).then(lambda state: handed_out(state, dim, info))


def _canonical(
    circuit: Builder, output: Output, cut: Truncation, *, is_asked: bool = False
) -> Job[Canonical]:
    """The MPS of a linear circuit, with the loss of its input kets in the account."""
    log_kept = circuit._opening.log_kept

    def with_kets(state: Canonical) -> Canonical:
        dropped = state.dropped + (1 - state.dropped) * _error_of_input(circuit, is_asked=is_asked)
        norm = whole_norm(state) / max(math.exp(log_kept / 2), 1e-300)
        return state._replace(dropped=dropped, whole_norm=norm)

    job = tensors.canonical(output.definition, cut)
    return job.then(with_kets) if log_kept else job


def fidelity_estimate(circuit: Builder) -> Job[float]:
    from . import mps_queries

    cut = circuit._truncation
    if circuit._is_gaussian and (
        cut == EXACT or circuit._is_dephased or _output(circuit, "").is_lossy
    ):
        return known(1.0)
    if circuit._needs_mps:
        circuit._refuse_noise("fidelity_estimate")
        return mps_queries.fidelity_estimate(circuit)
    if cut != EXACT and circuit.N and not circuit._is_dephased:
        output = circuit._output("fidelity_estimate")
        if not output.is_lossy:  # Otherwise it has no `psi`, and its other queries are exact.
            if cut.cuts_bonds:
                return mps_queries.fidelity_estimate(circuit)
            if output.cutoff(cut.cutoff_dim) < output.cutoff(None):
                job = _canonical(circuit, output, cut, is_asked=True)
                return job.then(lambda state: 1 - state.dropped)
    return known(None).then(lambda _: 1 - _error_of_input(circuit, is_asked=True))


def to_dense(
    circuit: Builder, reverse: bool = False, *, cutoff_dim: int | None = None, **hints: Any
) -> Job[Any]:
    _ignore(hints, "to_dense")
    output = _pure(circuit, "to_dense")
    dim: Any = output.cutoff(cutoff_dim)

    def as_column(result: Cut) -> Any:
        from quimb import qarray

        ket = reported(result, dim)
        return qarray((ket.T if reverse else ket).reshape(-1, 1))

    if type(output) is Output:
        job = dense_ket(output.definition, dim, copies=1 if reverse else 0)
    else:
        job = cast("GaussianOutput | MPSOutput", output).ket(dim)
    return _of_cut_kets(circuit, job.then(as_column))


def amplitude(circuit: Builder, b: Any, **hints: Any) -> Job[complex]:
    _ignore(hints, "amplitude")
    output = _output(circuit, "amplitude")
    pattern = checks.counts([_count(c, "b") for c in b] if _is_row(b) else b, "b")
    if len(pattern) != circuit.N:
        raise ValueError(f"`b` has {len(pattern)} entries, but the circuit has {circuit.N} modes")
    if_mixed = _MIXED.format("`amplitude` for a pattern with photons missing")
    if not isinstance(output, Output):
        return output.amplitude(pattern, if_mixed)
    if isinstance(output, GaussianOutput) and output.is_lossy:
        raise ValueError(_MIXED.format("`amplitude`") + " So does `experiment`.")
    if pattern.sum() < output.definition.light.photon_range[1] and output.is_lossy:
        raise ValueError(if_mixed + _BRANCH)
    return _of_cut_kets(circuit, of_state.amplitude(output.definition, pattern).then(complex))


def compute_marginal(
    circuit: Builder, where: Any, fix: Any = None, *, cutoff_dim: int | None = None, **hints: Any
) -> Job[Array]:
    _ignore(hints, "compute_marginal")
    output, modes = _output(circuit, "compute_marginal"), checks.modes(where, circuit.N, "where")
    if isinstance(fix, Mapping):
        fix = {mode: _count(count, "fix") for mode, count in fix.items()}
    counts = checks.herald(fix, circuit.N, "fix")
    if shared := sorted(counts.keys() & modes):
        raise ValueError(f"`where` and `fix` both name mode {shared[0]}")
    dim: Any = output.cutoff(cutoff_dim)
    job = output.marginal(modes, dim, Readings(counts))
    return _of_cut_kets(circuit, job.then(lambda result: reported(result, dim)))


def partial_trace(
    circuit: Builder, keep: Any, *, cutoff_dim: int | None = None, **hints: Any
) -> Job[Array]:
    _ignore(hints, "partial_trace")
    output = _output(circuit, "partial_trace")
    dim: Any = output.cutoff(cutoff_dim)
    job = output.density(checks.modes(keep, circuit.N, "keep"), dim)
    return _of_cut_kets(circuit, job.then(lambda result: reported(result, dim)))


def local_expectation(circuit: Builder, G: Any, where: Any, **hints: Any) -> Job[Any]:
    _ignore(hints, "local_expectation")
    output, modes = _output(circuit, "local_expectation"), checks.modes(where, circuit.N, "where")
    if not modes:
        raise ValueError("`where` must name at least one mode")
    operators, dim, several = _operators(G, len(modes))
    diagonals = operators.diagonal(0, 1, 2)
    is_diagonal = np.count_nonzero(operators) == np.count_nonzero(diagonals)

    def traced(result: Cut) -> Any:
        array, missing = result
        if is_diagonal:
            values = diagonals @ array.ravel()
        else:
            values = np.einsum("gij,ji->g", operators, array)
        if missing > TOLERANCE:
            _report_small_operator(
                dim, missing, output.cutoff(None), circuit._truncation.cutoff_dim
            )
        return tuple(map(complex, values)) if several else complex(values[0])

    job = output.marginal(modes, dim) if is_diagonal else output.density(modes, dim)
    return _of_cut_kets(circuit, job.then(traced))


def _report_small_operator(dim: int, missing: float, whole: int | None, chosen: int | None) -> None:
    """A qubit's number operator on a mode that holds more photons gives a wrong mean."""
    lack = f"`G` covers counts up to {dim - 1}, but {missing:.3g} of the state holds more."
    if whole and not chosen:
        lack += f" A dimension of {whole} covers all."
    if missing > NOTICEABLE and dim < (chosen or math.inf):
        raise ValueError(f"{lack} Pad `G` with zeros if it is meant to vanish there.")
    warn(f"{lack} It counts as 0 there.", TruncationWarning)


def sample(
    circuit: Builder, C: int, seed: Seed = None, *, qubits: Any = None, **hints: Any
) -> Job[Iterator[tuple[int, ...]]]:
    _ignore(hints, "sample")
    shots, rng = checks.integer(C, "C"), checks.generator(seed)
    if qubits is None and _could_be_modes(seed, circuit.N):
        raise ValueError(
            f"The second argument of `sample` is the `seed`, but {seed!r} looks like modes. Pass "
            "those as `qubits`, or such a seed through `np.random.default_rng`."
        )
    modes = slice(None) if qubits is None else checks.modes(qubits, circuit.N, "qubits")
    if circuit._is_gaussian and circuit._is_dephased:
        job = dephasing.sample_of_gaussian_light(
            circuit.N, circuit._inputs, circuit._gates, shots, rng
        )
    elif circuit._is_gaussian:
        job = circuit._gaussian_output("sample").sample(shots, rng)
    elif circuit._needs_mps:
        from .mps_queries import MPSOutput

        job = MPSOutput(circuit).sample(shots, rng)
    elif circuit._is_dephased:
        job = dephasing.sample(circuit.N, circuit._opening.factors, circuit._gates, shots, rng)
    else:
        job = circuit._output("sample").sample(shots, rng)
    return _of_cut_kets(circuit, job).then(
        lambda batches: (tuple(row.tolist()) for batch in batches for row in batch[:, modes])
    )


QUERIES = (
    psi,
    to_mps,
    density_mpo,
    fidelity_estimate,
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
    shape = array.shape[1:] if several else array.shape
    size = round(np.prod(shape) ** 0.5)
    dim = round(size ** (1 / n_modes))
    if not dim or shape not in ((dim**n_modes,) * 2, (dim,) * (2 * n_modes)):
        raise ValueError(
            f"`G` must be a square matrix of size cutoff_dim**{n_modes}, for the {n_modes} modes "
            f"in `where`, but has shape {shape}"
        )
    return array.reshape(-1, size, size), dim, several
