"""Unrolling a ``TDMProgram`` so that each operation stays what it is.

Strawberry Fields builds each bin's operation anew from its parameters alone. That drops ``.H``,
`select` and `dark_counts`, and fails on a formula of the bins' parameters. The copy of the program
that our compiler returns is therefore of the subclass here. The user's program is not changed.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._import_sf import import_sf

sf = import_sf()


class TimeBins(sf.TDMProgram):  # type: ignore[name-defined]
    """A compiled ``TDMProgram``."""

    @property
    def measured_modes(self) -> list[int]:
        """The engine pairs them with the spatial modes, so their order matters."""
        return sorted(self._measured_modes)

    def apply_op(self, cmd: Any, modes: Sequence[Any], t: int) -> None:
        op = copy.copy(cmd.op)
        op.p = [self._in_bin(parameter, t) for parameter in op.p]
        self.append(op, modes)

    def _in_bin(self, parameter: Any, t: int) -> Any:
        if not sf.parameters.par_is_symbolic(parameter):
            return parameter
        if isinstance(parameter, np.ndarray):
            return np.frompyfunc(lambda entry: self._in_bin(entry, t), 1, 1)(parameter)
        values = {name: bins[t] for name, bins in zip(self.loop_vars, self.tdm_params, strict=True)}
        return values[parameter] if parameter in values else parameter.subs(values)

    def _unroll_program(self, shots: int, space: bool) -> None:
        super()._unroll_program(shots, space)
        if not space:
            self._check_readings(shots)

    def _check_readings(self, shots: int) -> None:
        """The engine sorts the readings into bins as if each spatial mode had one detector, and
        moved on by one place in each bin."""
        measured = (cmd.reg for cmd in self.circuit if isinstance(cmd.op, sf.ops.Measurement))
        if not (modes := [mode.ind for register in measured for mode in register]):
            return
        n_detectors = len(self.N)
        if len(self.measured_modes) == n_detectors == len(modes) / (shots * self.timebins):
            assumed = sf.tdm.program._get_mode_order(len(modes), self.measured_modes, self.N)
            by_bin = np.reshape([modes, assumed], (2, -1, n_detectors))
            if np.array_equal(*np.sort(by_bin)):
                return
        raise sf.program_utils.CircuitError(
            "Strawberry Fields would put the readings of this TDMProgram into the wrong bins. "
            "Measure one mode for each entry of `N`, and leave `shift` at its default."
        )


def unroll_faithfully(compiled: Any, decompose: Callable[[Sequence[Any]], list[Any]]) -> None:
    """Make a `compiled` program unroll as `TimeBins`, and redo what the user has unrolled."""
    compiled.__class__ = TimeBins
    if not compiled.is_unrolled:
        return
    in_space = compiled.space_unrolled_circuit is not None
    compiled.unrolled_circuit = compiled.space_unrolled_circuit = None
    compiled.circuit, compiled.locked = decompose(compiled.rolled_circuit), False
    compiled._unroll_program(compiled._unrolled_shots, in_space)
    compiled.locked = True
