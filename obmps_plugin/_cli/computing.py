"""The commands that compute: amplitude, distribution, sample and mps."""

import contextlib
import decimal
import sys
from decimal import Decimal
from typing import Any

import numpy as np

from .._base import checks
from .._base.accuracy import NOTICEABLE
from .._base.errors import TruncationWarning, one_warning, warn
from .._base.jobs import Job
from .._io import writing
from .invocation import Invocation
from .output import Printer, mode_names
from .parser import UsageError

_WIDE = decimal.Context(prec=17, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)


def amplitude(call: Invocation, output: Printer) -> int:
    patterns, state, method = call.patterns, call.state(), call.flags.method
    with one_warning("amplitudes") if len(patterns) > 1 else contextlib.nullcontext():
        results = [(pattern, _amplitude(state, pattern, method)) for pattern in patterns]
    if output.kind == "table":
        rows = [("pattern", "amplitude", "probability")]
        for pattern, parts in results:
            real, imag, probability = (_text(part, ".12g") for part in parts)
            value = f"{real}{'' if imag.startswith('-') else '+'}{imag}j"
            rows.append((",".join(map(str, pattern)), value, probability))
        output.table(rows)
    elif output.kind == "csv":
        output.csv([[*mode_names(range(len(call.matrix))), "re", "im", "probability"]])
        output.csv([*pattern, *map(_text, parts)] for pattern, parts in results)
    else:
        # Written out, since the json module has no number beyond a float's range.
        real, imag, probability = (
            f"[{', '.join(_text(parts[k]) for _, parts in results)}]" for k in range(3)
        )
        output.line(
            f'{{"patterns": {patterns}, "amplitudes": {{"re": {real}, "im": {imag}}}, '
            f'"probabilities": {probability}}}'
        )
    return 0


def _amplitude(state: Any, pattern: list[int], method: str) -> tuple[Decimal, Decimal, Decimal]:
    """The real part, the imaginary part and the squared modulus, however large or small."""
    mantissa, power = state.amplitude(pattern, method=method, strip_exponent=True)
    real, imag = (_WIDE.scaleb(Decimal(x), int(power)) for x in (mantissa.real, mantissa.imag))
    return real, imag, _WIDE.fma(real, real, _WIDE.multiply(imag, imag))


def _text(value: Decimal, form: str = "") -> str:
    if not value or sys.float_info.min <= value.copy_abs() <= sys.float_info.max:
        return format(float(value) + 0.0, form)
    power = value.adjusted()
    return f"{format(float(_WIDE.scaleb(value, -power)), form)}e{power:+d}"


def chosen_patterns(call: Invocation) -> list[list[int]]:
    """Those that `distribution` is asked for. None are chosen if it is asked for all."""
    chosen, flags = call.patterns, call.flags
    if chosen and (flags.herald or flags.min_photons):
        raise UsageError(
            "--output names whole patterns, so --herald and --min-photons do not apply"
        )
    if chosen and (flags.postselect or flags.max_photons is not None):
        raise UsageError(
            "--output names whole patterns, so --postselect and --max-photons do not apply"
        )
    return chosen


def distribution(call: Invocation, output: Printer) -> int:
    modes = call.free_modes
    chosen = chosen_patterns(call)
    experiment = call.experiment()
    if chosen:
        patterns, values = np.array(chosen), experiment.probabilities(chosen)
    else:
        found = experiment.distribution(**call.conditions)
        patterns, values = found.patterns, found.probabilities
    total, listed = values.sum(), len(values)
    if top := call.flags.top:
        order = np.argsort(-values, kind="stable")[:top]
        patterns, values = patterns[order], values[order]
    output.probabilities(modes, patterns, values)
    if output.kind == "table" and not chosen:
        output.line(f"# {listed} patterns in all, with total probability {total:.10g}")
    return 0


def sample_job(call: Invocation) -> Job[Any]:
    """Batches, which are written as they come, so the shots need no memory."""
    from .._counting import queries
    from .._counting.experiment import statistics_of

    statistics, flags = statistics_of(call.experiment()), call.flags
    shots, rng = checks.integer(flags.shots, "shots"), checks.generator(flags.seed)
    conditions = queries.conditions(statistics, **call.conditions)
    return statistics.sample_batches(shots, rng, conditions)


def sample(call: Invocation, output: Printer) -> int:
    modes = call.free_modes
    batches = sample_job(call).run()
    with contextlib.ExitStack() as stack:
        if hasattr(batches, "close"):  # so that a closed pipe stops the threads at once
            stack.callback(batches.close)
        output.samples(modes, batches)
    return 0


def mps(call: Invocation, output: Printer) -> int:
    flags = call.flags
    if flags.out is None:
        raise UsageError("the following arguments are required: --out (or --plan)")
    if flags.out == "-":
        raise UsageError("--out must name a file: the arrays are not text")
    state = call.heralded_state()
    info: dict[str, Any] = {}
    with writing.replacing(flags.out, binary=True) as stream:
        psi = state.to_mps(flags.cutoff_dim, **call.given("max_bond", "cutoff"), info=info)
        writing.write_mps(stream, psi)
    output.record(
        {
            "sites": psi.L,
            "cutoff_dim": psi.phys_dim(0),
            "bond_sizes": [int(psi.bond_size(site, site + 1)) for site in range(psi.L - 1)],
            "discarded_weight": info["discarded_weight"],
            "discarded_fraction": info["discarded_fraction"],
        }
    )
    if info["discarded_fraction"] > NOTICEABLE:
        share = f"{100 * info['discarded_fraction']:.3g}%"
        warn(f"the cutoffs dropped {share} of the state's weight", TruncationWarning)
    return 0
