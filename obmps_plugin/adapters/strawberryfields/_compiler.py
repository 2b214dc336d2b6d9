"""Rewriting a Strawberry Fields program into the operations that the backend takes."""

import copy
import functools
from collections.abc import Sequence
from numbers import Real
from typing import Any, ClassVar

from .._import_sf import import_sf
from ._decompositions import DECOMPOSED_HERE
from ._time_bins import unroll_faithfully

sf = import_sf()
CircuitError = sf.program_utils.CircuitError

_PREPARATIONS = (
    *("Vacuum", "Fock", "Coherent", "Squeezed", "DisplacedSqueezed", "Catstate", "Ket"),
    *("Thermal", "DensityMatrix"),
)
_ADDING_LIGHT = ("Dgate", "Sgate", "S2gate")
_ELEMENTS = (
    *("BSgate", "Rgate", "PassiveChannel", "LossChannel", "ThermalLossChannel"),
    *(*_ADDING_LIGHT, "Kgate", "CKgate"),
)
_MEASUREMENTS = ("MeasureFock", "MeasureThreshold")
# Applied whole, an MZgate is skipped if its first phase is 0, and `.H` only negates that phase.
_COMPOSITES = ("MZgate", "sMZgate", "Xgate", "Zgate", "CXgate", "CZgate")


class Compiler(sf.compilers.Compiler):  # type: ignore[name-defined]
    """Refuses by name what the backend lacks, and needs no mesh."""

    short_name = "obmps"
    interactive = True
    primitives = frozenset({*_PREPARATIONS, *_ELEMENTS, *_MEASUREMENTS, "_New_modes", "_Delete"})
    decompositions: ClassVar[dict[str, Any]] = {
        name: {} for name in (*_COMPOSITES, *DECOMPOSED_HERE)
    }

    def decompose(self, seq: Sequence[Any]) -> list[Any]:
        commands = []
        for command in seq:
            name = type(command.op).__name__
            if name in DECOMPOSED_HERE:
                commands += DECOMPOSED_HERE[name](command.op, command.reg)
            elif name in _COMPOSITES:
                commands += self.decompose(command.op.decompose(command.reg))
            elif name in self.primitives:
                commands.append(_safe_to_apply(command))
            else:
                raise refusal(name)
        return commands

    def compile(self, seq: Sequence[Any], registers: Any) -> list[Any]:
        """Move measurements that nothing waits for to the end.

        They commute with all that follows, and one joint sample then serves them all. Those with
        `select` stay, so that every sample at the end is conditioned on them.
        """
        needed: set[int] = set()
        early: list[Any] = []
        final: list[Any] = []
        for command in reversed(seq):
            modes = {ref.ind for ref in command.reg}
            samples = isinstance(command.op, sf.ops.Measurement) and command.op.select is None
            if samples and modes.isdisjoint(needed):
                final.append(command)
            else:
                early.append(command)
            needed |= modes | {ref.ind for ref in command.op.measurement_deps}
        return _with_foresight(early[::-1] + final[::-1])

    def update_params(self, program: Any, device: Any) -> None:
        """The one step of a compilation that sees the whole compiled `program`."""
        if isinstance(program, sf.TDMProgram):
            was_unrolled = program.is_unrolled
            unroll_faithfully(program, self.decompose)
            if was_unrolled:
                program.circuit = self.compile(program.circuit, program.register)


def _with_foresight(commands: list[Any]) -> list[Any]:
    """Let each measurement tell the backend which modes will be read just as they are then.

    The backend gets the measurements one by one, but must draw their shots together. Its keyword
    `upcoming` maps those modes to whether their detector only clicks.
    """
    upcoming, told = dict[int, bool](), []
    for command in reversed(commands):
        op, modes = command.op, [ref.ind for ref in command.reg]
        if isinstance(op, sf.ops.Measurement) and op.select is None:
            upcoming |= dict.fromkeys(modes, isinstance(op, sf.ops.MeasureThreshold))
            op = copy.copy(op)
            op._apply = functools.partial(type(op)._apply, command.op, upcoming=dict(upcoming))
            told.append(sf.program_utils.Command(op, command.reg))
            continue
        for mode in modes:
            upcoming.pop(mode, None)
        told.append(command)
    return told[::-1]


def _safe_to_apply(command: Any) -> Any:
    """A gate with ``.H`` negates its parameter while it acts, and leaves it so after an error.

    One whose parameter is 0 never reaches the backend, which must know of a Gaussian program.
    """
    op = command.op
    is_idle = type(op).__name__ in _ADDING_LIGHT and isinstance(op.p[0], Real) and not op.p[0]
    if not (is_idle or getattr(op, "dagger", False)):
        return command
    op = copy.copy(op)
    op.p = list(op.p)
    if is_idle:
        op.apply = functools.partial(sf.ops.Operation.apply, type(op)(0.0))
    return sf.program_utils.Command(op, command.reg)


def refusal(operation: str) -> Exception:
    """The error for an operation that the backend lacks."""
    known = (*_PREPARATIONS, *_ELEMENTS, *_COMPOSITES, *DECOMPOSED_HERE, *_MEASUREMENTS)
    return CircuitError(
        f"The operation {operation} cannot be used with the obmps backend, which takes "
        f"{', '.join(known)}, New and Del."
    )
