"""The command's arguments and help. It imports nothing heavy, so that ``--help`` is instant."""

import argparse
import re
from typing import Any, NoReturn

from .. import __version__
from . import values

_OVERVIEW = """\
Photons in a linear-optical circuit: amplitudes, distributions, samples and MPS.

MATRIX is U[out, in]: a .npy, .npz, .mat, JSON or text file, or haar:M:SEED, or
fourier:M. Modes count from 0."""

_EXAMPLES = """\
examples:
  obmps check
  obmps amplitude fourier:3 --input 1,1,1 --output 3,0,0
  obmps distribution haar:4:7 --input 1,1,0,1 --transmission 0.8 --top 5
  obmps sample haar:6:7 --input 1,1,1,0,0,0 --shots 2000 --seed 1 --out s.csv
  obmps sample haar:6:7 --squeezing 0.5,0.5,0.5,0,0,0 --efficiency 0.6 --shots 5
  obmps validate haar:6:7 s.csv --input 1,1,1,0,0,0
  obmps fit haar:6:7 s.csv --input 1,1,1,0,0,0 --free indistinguishability
  obmps mps haar:6:7 --input 1,1,1,0,0,0 --out psi.npz

exit codes: 0 done, 1 disagreement, 2 error.
`obmps COMMAND --help` lists the flags of a command."""

#: How a flag gives each imperfection of an `Experiment`. A test holds it against the model's list.
IMPERFECTIONS: dict[str, dict[str, Any]] = {
    "transmission": {
        "type": values.numbers,
        "metavar": "T",
        "help": "power, for all or each input",
    },
    "efficiency": {"type": values.numbers, "metavar": "E", "help": "power, for all or each output"},
    "indistinguishability": {
        "type": values.numbers,
        "metavar": "X",
        "help": "the HOM visibility, for all or each input",
    },
    "gram": {"metavar": "FILE", "help": "the overlaps of the photons, as a matrix"},
    "g2": {"type": values.numbers, "help": "the second-order correlation, for all or each input"},
    "detectors": {
        "type": values.detectors,
        "metavar": "KIND",
        "help": "counting (the default), threshold, multiplexed:WIRES or saturating:MOST, "
        "for all or each output",
    },
    "brightness": {
        "type": values.numbers,
        "metavar": "B",
        "help": "the chance that a photon is emitted, for all or each input",
    },
    "dark_counts": {
        "type": values.numbers,
        "metavar": "D",
        "help": "their mean in one shot, for all or each output",
    },
}

_PLANNED = "amplitude", "distribution", "sample", "mps"

# The library names its arguments, and someone at a shell has typed flags.
_FLAGS = {"photons": "--input", "pattern": "--output", "patterns": "--output"} | {
    name: "--" + name.replace("_", "-")
    for name in (
        *IMPERFECTIONS,
        *("herald", "min_photons", "shots", "seed", "cutoff_dim", "max_bond", "cutoff"),
        *("imag", "against", "atol", "method", "threads", "max_memory", "max_operations"),
        *("values", "transpose", "interleaved", "modes_from"),
        *("max_photons", "postselect", "budget", "free", "uniform", "complete", "max_steps"),
        "allow_misfit",
    )
}


def with_flags(message: str) -> str:
    """A message of the library, naming flags in place of arguments."""
    message = re.sub(
        r"`ob\.options\(((?:\w+=\.\.\.(?:, )?)+)\)`",
        lambda call: " or ".join(f"`{name}`" for name in re.findall(r"\w+", call[1])),
        message,
    )
    # The command has no marginals or moments to suggest, and its own way to say the rest.
    message = re.sub(
        r" These queries fit: [^.]*\.",
        lambda found: " `obmps sample` would fit." if "`sample`" in found[0] else "",
        message,
    )
    message = re.sub(r"`(?:to_mps\()?(\w+)=\"?(\w+)\"?\)?`", _flag_with_value, message)
    return re.sub(r"`(\w+)`", lambda name: _FLAGS.get(name[1], name[0]), message)


def _flag_with_value(found: re.Match[str]) -> str:
    return f"{_FLAGS[found[1]]} {found[2]}" if found[1] in _FLAGS else found[0]


class UsageError(Exception):
    """The command line is wrong."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # With abbreviations, a new flag could change what an old script means.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings
        )
        # "-1,2" is a bad value to explain, not an unknown flag.
        self._negative_number_matcher = re.compile(r"-[0-9.]")

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")


def build() -> argparse.ArgumentParser:
    parser = _Parser(prog="obmps", description=_OVERVIEW, epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"obmps {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for add in (_amplitude, _distribution, _sample, _mps, _check, _validate, _fit):
        _add_running(add(commands))
    return parser


def _command(commands: Any, name: str, purpose: str, *examples: str) -> Any:
    parser = commands.add_parser(
        name,
        help=purpose,
        description=f"{purpose[0].upper()}{purpose[1:]}.",
        epilog="\n".join(["examples:", *(f"  obmps {name} {line}".rstrip() for line in examples)]),
    )
    parser.add_argument(
        "matrix",
        metavar="MATRIX",
        nargs="?" if name == "check" else None,
        help="U[out, in]: a file, FILE:NAME for one array of several, haar:M:SEED or fourier:M",
    )
    parser.add_argument(
        "--input",
        "--photons",
        dest="photons",
        type=values.counts,
        metavar="COUNTS",
        help="photons in each input mode, as in 1,1,0,1",
    )
    parser.add_argument(
        "--squeezing",
        type=values.numbers_or_file,
        metavar="R",
        help=argparse.SUPPRESS
        if name == "fit"
        else "squeezed light in place of photons, or in the modes without any: the r of all "
        "inputs or of each, as in 0.5,0.5,0,0, or a FILE or FILE:NAME with one row or column",
    )
    parser.add_argument("--imag", metavar="FILE", help="a second file, with the imaginary parts")
    parser.add_argument("--transpose", action="store_true", help="the file is stored [in, out]")
    parser.add_argument(
        "--interleaved",
        action="store_true",
        help="the file's columns are real and imaginary parts in turn",
    )
    return parser


def _amplitude(commands: Any) -> Any:
    parser = _command(
        commands,
        "amplitude",
        "print the amplitude of an output pattern",
        "fourier:3 --input 1,1,1 --output 3,0,0",
        "re.csv --imag im.csv --input 1,1,0 --output 0,1,1 --format json",
    )
    _add_patterns(parser, "photons in each output mode", required=True)
    parser.add_argument("--method", choices=("auto", "merge", "glynn"), default="auto")
    return parser


def _distribution(commands: Any) -> Any:
    parser = _command(
        commands,
        "distribution",
        "print the probabilities of the output patterns",
        "haar:4:7 --input 1,1,0,1 --indistinguishability 0.9 --top 5",
        "chip.csv --input 1,1,0,1 --herald 3=1 --out probabilities.csv",
    )
    _add_patterns(parser, "only this pattern")
    parser.add_argument("--top", type=values.positive, metavar="K", help="only the K likeliest")
    _add_conditions(parser)
    _add_imperfections(parser)
    return parser


def _sample(commands: Any) -> Any:
    parser = _command(
        commands,
        "sample",
        "draw exact samples, and print them as they are made",
        "haar:6:7 --input 1,1,1,0,0,0 --shots 10 --seed 1",
        "chip.mat:U --input 1,1,0,1 --detectors threshold --out samples.csv",
        "device.npz:matrix --squeezing device.npz:r --detectors threshold",
    )
    parser.add_argument(
        "--shots", type=values.whole, default=1000, metavar="N", help="how many (default: 1000)"
    )
    parser.add_argument("--seed", type=values.whole, help="one seed gives the same samples")
    _add_conditions(parser)
    _add_imperfections(parser)
    return parser


def _mps(commands: Any) -> Any:
    parser = _command(
        commands,
        "mps",
        "save the output state as the site arrays of a quimb MPS",
        "haar:6:7 --input 1,1,1,0,0,0 --out psi.npz",
    )
    parser.epilog += (
        "\n\nto load it:\n  import numpy as np, quimb.tensor as qtn\n"
        '  psi = qtn.MatrixProductState(np.load("psi.npz").values())'
    )
    parser.add_argument(
        "--out", metavar="FILE", help="the .npz file to write; required without --plan"
    )
    parser.add_argument(
        "--cutoff-dim", type=values.positive, metavar="D", help="keep 0 to D-1 photons in a mode"
    )
    parser.add_argument("--max-bond", type=values.positive, metavar="N", help="the largest bond")
    parser.add_argument(
        "--cutoff", type=values.number, default=0.0, help="the weight that a bond may drop"
    )
    _add_herald(parser)
    return parser


def _check(commands: Any) -> Any:
    parser = _command(
        commands,
        "check",
        "compare with other simulators, on a built-in circuit if none is given",
        "",
        "chip.csv --input 1,1,0,1",
        "chip.csv --input 1,1,0,1 --values my_amplitudes.csv --atol 1e-6",
        "haar:3:7 --input 1,1,0 --transmission 0.8 --against thewalrus,perceval",
    )
    _add_patterns(parser, "only this pattern")
    parser.add_argument(
        "--values",
        metavar="FILE",
        help="check your own numbers too: a pattern per row, with its amplitude or probability",
    )
    parser.add_argument(
        "--against",
        type=values.names,
        metavar="ENGINES",
        help="of thewalrus, strawberryfields and perceval (default: the first two)",
    )
    parser.add_argument(
        "--atol", type=values.number, default=1e-10, help="the error to allow (default: 1e-10)"
    )
    _add_imperfections(parser)
    return parser


def _validate(commands: Any) -> Any:
    parser = _command(
        commands,
        "validate",
        "test whether samples come from the given experiment",
        "chip.csv samples.csv --input 1,1,0,1 --indistinguishability 0.9",
        "chip.csv heralded.csv --input 1,1,0,1 --herald 3=1",
        "chip.csv coincidences.csv --input 1,1,0,1 --modes-from 1 --detectors threshold",
    )
    _add_samples(parser)
    parser.add_argument(
        "--budget", type=values.number, metavar="N", help="the operations to spend (default: 4e11)"
    )
    _add_postselect(parser, "the samples were selected by these sums")
    _add_imperfections(parser)
    return parser


def _fit(commands: Any) -> Any:
    parser = _command(
        commands,
        "fit",
        "find the parameters that make samples most likely",
        "chip.csv samples.csv --input 1,1,0,1 --free efficiency,indistinguishability",
        "chip.csv a.csv --input 1101 --run 0111 b.csv --free matrix --save-matrix fitted.npy",
    )
    _add_samples(parser)
    add = parser.add_argument
    add(
        "--free",
        type=values.arguments,
        required=True,
        metavar="NAMES",
        help="matrix, or imperfections; the flags below give their start",
    )
    add("--uniform", type=values.arguments, metavar="NAMES", help="these are equal in all modes")
    add("--complete", action="store_true", help="empty and partial events were recorded too")
    add(
        "--run",
        nargs=2,
        action="append",
        metavar=("COUNTS", "SAMPLES"),
        help="another input on the same chip, and its file; may be repeated",
    )
    add("--max-steps", type=values.positive, metavar="N", help="of the optimiser (default: 5000)")
    add("--allow-misfit", action="store_true", help="show a fit that the samples belie, too")
    add("--save-matrix", metavar="FILE", help="write the fitted matrix to this .npy file")
    _add_imperfections(parser)
    return parser


def _add_samples(parser: Any) -> None:
    parser.add_argument(
        "samples",
        metavar="SAMPLES",
        help="a file with a pattern per row, or a pattern and its count; - for standard input",
    )
    parser.add_argument(
        "--modes-from",
        type=int,
        choices=(0, 1),
        help="the rows list the modes that fired, and this is the number of the first mode",
    )
    _add_herald(parser, "the samples were selected by these counts, and leave their modes out")


def _add_patterns(parser: Any, meaning: str, required: bool = False) -> None:
    parser.add_argument(
        "--output",
        "--pattern",
        dest="patterns",
        type=values.pattern,
        action="append",
        required=required,
        metavar="COUNTS",
        help=f"{meaning}; may be repeated",
    )


def _add_herald(
    parser: Any, meaning: str = "require these counts, and leave their modes out"
) -> None:
    parser.add_argument(
        "--herald",
        type=values.herald,
        action="extend",
        metavar="MODE=COUNT,...",
        help=meaning,
    )


def _add_conditions(parser: Any) -> None:
    _add_herald(parser)
    parser.add_argument(
        "--min-photons",
        type=values.whole,
        default=0,
        metavar="N",
        help="require N detections or more outside the heralds",
    )
    parser.add_argument(
        "--max-photons", type=values.whole, metavar="N", help="and with at most this many"
    )
    _add_postselect(parser, "keep the events in which these modes add up to this")


def _add_postselect(parser: Any, meaning: str) -> None:
    parser.add_argument(
        "--postselect",
        type=values.sums,
        action="extend",
        metavar="MODES=SUM",
        help=f"{meaning}, as in 0+1=1,2+3=1",
    )


def _add_imperfections(parser: Any) -> None:
    add = parser.add_argument_group("imperfections").add_argument
    for name, settings in IMPERFECTIONS.items():
        add(_FLAGS[name], **settings)


def _add_running(parser: Any) -> None:
    add = parser.add_argument_group("running").add_argument
    add("--format", choices=("table", "json", "csv"), help="default: table, or by --out's suffix")
    if not parser.prog.endswith("mps"):
        add("--out", metavar="FILE", help="write here; FILE is replaced only once it is complete")
    if parser.prog.endswith(_PLANNED):
        add("--plan", action="store_true", help="show the route and its cost, and run nothing")
    add("--threads", type=values.positive, metavar="N", help="default: all cores")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--max-memory", type=values.size, metavar="SIZE", help="refuse larger jobs, as in 8GB")
    add("--max-operations", type=values.number, metavar="N", help="default: 1e14")
