"""The commands that give a verdict: check and validate."""

from typing import Any

import numpy as np

from .._base import limits
from .._base.errors import TooLargeError
from .._base.options import current, options
from .._base.types import Array
from .._checking.given import KnownAmplitudes
from .._io.results import Results, load_results
from .invocation import Invocation
from .output import Printer, mode_names
from .parser import UsageError, with_flags

_DISAGREEMENT = 1
_BUILT_IN_MATRIX, _BUILT_IN_PHOTONS = "haar:4:7", ["1", "1", "0", "1"]

# The MPS is not what `check` is for, so it is left out where it would take long.
_MPS_MEMORY, _MPS_OPERATIONS = 1e9, 1e11

_STATISTICS = (
    *("ok", "verdict", "shots", "impossible"),
    *("log_likelihood_ratio", "log_likelihood_ratio_stderr"),
    *("indistinguishability", "indistinguishability_stderr"),
)
_CORRELATORS = ("observed_correlators", "predicted_correlators", "correlator_stderr")


def check(call: Invocation, output: Printer) -> int:
    from .._checking.crosscheck.public import crosscheck

    flags = call.flags
    if is_built_in := flags.matrix is None:
        flags.matrix = _BUILT_IN_MATRIX
    if flags.squeezing is None:
        flags.photons = flags.photons or _BUILT_IN_PHOTONS
    yours = None if flags.values is None else load_results(flags.values, len(call.matrix))
    # Probabilities are those of `distribution`, in which a lossy matrix loses photons.
    wants_amplitudes = flags.squeezing is None if yours is None else yours.are_amplitudes
    is_pure = wants_amplitudes and not call.imperfections
    subject = call.state() if is_pure else call.experiment()
    values = None if yours is None else _mapping(yours)
    settings = call.given("atol", "against")
    report = crosscheck(subject, patterns=call.patterns or None, values=values, **settings)
    if not report.references and yours is None:
        reasons = "; ".join(f"{name}: {reason}" for name, reason in report.skipped.items())
        raise UsageError(f"no reference could take this case ({reasons})")
    mps = _mps_facts(subject, report, flags.atol) if is_pure and yours is None else {}
    is_mps_right = mps.get("mps_ok", True)
    ok = bool(report.ok and is_mps_right)
    if output.kind == "json":
        names = ("max_error", "patterns", "values", "references", "skipped", "diagnosis")
        fields = {name: getattr(report, name) for name in names}
        output.record({"ok": ok} | fields | _yours(report) | mps)
    elif output.kind == "csv":
        _write_columns(report, output)
    else:
        if is_built_in and flags.squeezing is None:
            output.line(f"obmps check {flags.matrix} --input {','.join(flags.photons)}\n")
        output.line(with_flags(str(report)))
        if "mps_skipped" in mps:
            output.line(f"MPS skipped: {mps['mps_skipped']}")
        elif mps:
            output.line(f"MPS bond sizes: {' '.join(map(str, mps['bond_sizes'])) or 'none'}")
            verdict = "agree" if is_mps_right else "DISAGREE"
            output.line(f"MPS amplitudes {verdict}: largest error {mps['mps_error']:.1e}")
    return 0 if ok else _DISAGREEMENT


def _mapping(yours: Results) -> dict[tuple[int, ...], Any]:
    return KnownAmplitudes(yours.values) if yours.are_amplitudes else yours.values


def _yours(report: Any) -> dict[str, Any]:
    return {column.name: column.values for column in report._columns if column.name == "yours"}


def _mps_facts(state: Any, report: Any, atol: float) -> dict[str, Any]:
    """The exact MPS's bonds, and how far its amplitudes lie from those that were checked.

    It takes the bare tensors, since quimb would compile for longer than all the rest takes.
    """
    from .._state import tensors

    try:
        with options(
            max_memory=min(limits.memory_limit(), _MPS_MEMORY),
            max_operations=min(current().max_operations, _MPS_OPERATIONS),
        ):
            arrays, scale = tensors.exact_arrays(state._definition)
    except TooLargeError:
        return {"mps_skipped": "too large for a quick check; `obmps mps` makes it"}
    values = [scale * _entry(arrays, pattern) for pattern in np.asarray(report.patterns).tolist()]
    error = float(np.abs(np.array(values) - report.values).max())
    # Against the norm, or the tiny amplitudes of a lossy circuit would pass whatever they were.
    is_right = error <= atol * abs(scale)
    bonds = [len(array) for array in arrays[1:]]
    return {"bond_sizes": bonds, "mps_error": error, "mps_ok": bool(is_right)}


def _entry(arrays: list[Array], pattern: list[int]) -> complex:
    row = np.ones(1)
    for array, count in zip(arrays, pattern, strict=True):
        if count >= array.shape[2]:
            return 0
        row = row @ array[:, :, count]
    return complex(row[0])


def _write_columns(report: Any, output: Printer) -> None:
    patterns = np.asarray(report.patterns)
    columns = dict(zip(mode_names(range(patterns.shape[1])), patterns.T, strict=True))
    for name, values in {"obmps": report.values, **report.references, **_yours(report)}.items():
        if np.iscomplexobj(report.values):
            columns |= {f"{name}_re": np.real(values), f"{name}_im": np.imag(values)}
        else:
            columns[name] = values
    output.csv([list(columns)])
    output.csv(zip(*(column.tolist() for column in columns.values()), strict=True))


def validate(call: Invocation, output: Printer) -> int:
    from .._checking.validate.public import validate as validated

    if not call.free_modes:
        raise UsageError("--herald leaves no mode to test")
    experiment = call.experiment()
    patterns, counts = call.samples(call.flags.samples)
    report = validated(
        patterns,
        experiment,
        counts=counts,
        herald=call.herald,
        postselect=call.postselect,
        **call.given("budget"),
    )
    if output.kind == "table":
        output.line(with_flags(str(report)))
    else:
        more = (*_CORRELATORS, "likelihood_shots")
        names = _STATISTICS + more if output.kind == "json" else _STATISTICS
        output.record({name: getattr(report, name) for name in names})
    return 0 if report.ok else _DISAGREEMENT
