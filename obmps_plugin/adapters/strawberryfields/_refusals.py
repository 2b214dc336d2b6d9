"""The methods of a Fock backend that ours lacks."""

from collections.abc import Sequence
from typing import Any, NoReturn

from .._import_sf import import_sf
from ._compiler import CircuitError, refusal

sf = import_sf()


class PassiveBackend(sf.backends.BaseFock):  # type: ignore[name-defined]
    """A Fock backend that refuses active gates, mixed inputs and homodyne detection by name.

    The compiler refuses them first. These methods are reached by a direct call, or through another
    compiler. They do not raise ``NotImplementedError``, since the engine replaces its message.
    """

    def prepare_displaced_squeezed_state(
        self, r_d: float, phi_d: float, r_s: float, phi_s: float, mode: int
    ) -> None:
        _refuse("DisplacedSqueezed", "prepare_displaced_squeezed_state")

    def prepare_thermal_state(self, nbar: float, mode: int) -> None:
        _refuse("Thermal", "prepare_thermal_state")

    def prepare_dm_state(self, state: Any, modes: int | Sequence[int]) -> None:
        _refuse("DensityMatrix", "prepare_dm_state")

    def prepare_gkp(
        self,
        state: Any,
        epsilon: float,
        ampl_cutoff: float,
        representation: str = "real",
        shape: str = "square",
        mode: int | None = None,
    ) -> None:
        _refuse("GKP", "prepare_gkp")

    def displacement(self, r: float, phi: float, mode: int) -> None:
        _refuse("Dgate", "displacement")

    def squeeze(self, r: float, phi: float, mode: int) -> None:
        _refuse("Sgate", "squeeze")

    def two_mode_squeeze(self, r: float, phi: float, mode1: int, mode2: int) -> None:
        _refuse("S2gate", "two_mode_squeeze")

    def cubic_phase(self, gamma: float, mode: int) -> None:
        _refuse("Vgate", "cubic_phase")

    def kerr_interaction(self, kappa: float, mode: int) -> None:
        _refuse("Kgate", "kerr_interaction")

    def cross_kerr_interaction(self, kappa: float, mode1: int, mode2: int) -> None:
        _refuse("CKgate", "cross_kerr_interaction")

    def thermal_loss(self, T: float, nbar: float, mode: int) -> None:
        _refuse("ThermalLossChannel", "thermal_loss")

    def measure_homodyne(
        self, phi: float, mode: int, shots: int = 1, select: Any = None, **kwargs: Any
    ) -> Any:
        _refuse("MeasureHomodyne", "measure_homodyne")

    def mzgate(self, phi_in: float, phi_ex: float, mode1: int, mode2: int) -> None:
        raise CircuitError(
            "An MZgate reached the obmps backend whole, through `mzgate`, and Strawberry Fields "
            "then gets MZgate(0, ...) and MZgate(...).H wrong. Put the MZgate in a program, and "
            "leave `compiler` out of `compile_options`."
        )


def _refuse(operation: str, method: str) -> NoReturn:
    raise refusal(f"{operation} (`{method}`)")
