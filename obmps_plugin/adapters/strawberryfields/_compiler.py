"""Rewriting a Strawberry Fields program into the operations that the backend takes."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ..._base import checks
from ..._base.accuracy import PRINTED_GAIN
from .._import_sf import import_sf

sf = import_sf()
CircuitError = sf.program_utils.CircuitError

_PREPARATIONS = (
    *("Vacuum", "Fock", "Coherent", "Squeezed", "DisplacedSqueezed", "Catstate", "Ket"),
    *("Thermal", "DensityMatrix"),
)
_ELEMENTS = (
    *("BSgate", "Rgate", "PassiveChannel", "LossChannel"),
    *("Dgate", "Sgate", "S2gate", "Kgate", "CKgate"),
)
_MEASUREMENTS = ("MeasureFock", "MeasureThreshold")
# Applied whole, an MZgate is skipped if its first phase is 0, and `.H` only negates that phase.
_COMPOSITES = (
    *("MZgate", "sMZgate", "Fouriergate", "Xgate", "Zgate", "Pgate", "CXgate", "CZgate"),
    *("Gaussian", "GaussianTransform", "GraphEmbed", "BipartiteGraphEmbed"),
)


class Compiler(sf.compilers.Compiler):  # type: ignore[name-defined]
    """Refuses by name what the backend lacks, and needs no mesh."""

    short_name = "obmps"
    interactive = True
    primitives = frozenset({*_PREPARATIONS, *_ELEMENTS, *_MEASUREMENTS, "_New_modes", "_Delete"})
    decompositions: ClassVar[dict[str, Any]] = {name: {} for name in _COMPOSITES}

    def decompose(self, seq: Sequence[Any]) -> list[Any]:
        commands = []
        for command in seq:
            name = type(command.op).__name__
            if name == "Interferometer":
                channel = sf.ops.PassiveChannel(_unitary(command.op))
                commands.append(sf.program_utils.Command(channel, command.reg))
            elif name in self.decompositions:
                commands += self.decompose(command.op.decompose(command.reg))
            elif name in self.primitives:
                commands.append(command)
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
            (final if samples and not modes & needed else early).append(command)
            needed |= modes | {ref.ind for ref in command.op.measurement_deps}
        return early[::-1] + final[::-1]


def refusal(operation: str) -> Exception:
    """The error for an operation that the backend lacks."""
    known = (*_PREPARATIONS, *_ELEMENTS, *_COMPOSITES, "Interferometer", *_MEASUREMENTS)
    return CircuitError(
        f"The operation {operation} cannot be used with the obmps backend, which takes "
        f"{', '.join(known)}, New and Del."
    )


def _unitary(op: Any) -> Any:
    matrix = checks.matrix(op.p[0], "Interferometer")
    values = np.linalg.svd(matrix, compute_uv=False)
    worst = values[np.abs(values - 1).argmax()]
    if abs(worst - 1) > max(PRINTED_GAIN, op.tol):
        raise ValueError(
            f"The matrix of an `Interferometer` must be unitary, but has the singular value "
            f"{worst:.6g}. `PassiveChannel` takes a lossy matrix."
        )
    return matrix
