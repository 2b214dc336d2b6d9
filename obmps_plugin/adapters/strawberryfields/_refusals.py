"""The methods of a Fock backend that ours lacks."""

from typing import Any, NoReturn

from .._import_sf import import_sf
from ._compiler import refusal

sf = import_sf()


class RefusingBackend(sf.backends.BaseFock):  # type: ignore[name-defined]
    """A Fock backend that refuses homodyne detection, and all else that it lacks, by name.

    The compiler refuses them first. These methods are reached by a direct call, or through another
    compiler. They do not raise ``NotImplementedError``, since the engine replaces its message.
    """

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

    def cubic_phase(self, gamma: float, mode: int) -> None:
        _refuse("Vgate", "cubic_phase")

    def measure_homodyne(
        self, phi: float, mode: int, shots: int = 1, select: Any = None, **kwargs: Any
    ) -> Any:
        _refuse("MeasureHomodyne", "measure_homodyne")

    def measure_heterodyne(
        self, mode: int, shots: int = 1, select: Any = None, **kwargs: Any
    ) -> Any:
        _refuse("MeasureHeterodyne", "measure_heterodyne")


def _refuse(operation: str, method: str) -> NoReturn:
    raise refusal(f"{operation} (`{method}`)")
