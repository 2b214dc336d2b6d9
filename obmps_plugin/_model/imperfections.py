"""The one list of the imperfections that an `Experiment` takes, with their checks."""

import dataclasses
from typing import Any

import numpy as np

from .._base import checks
from .._base.types import Array
from .detectors import KINDS
from .gram import checked_gram


@dataclasses.dataclass(frozen=True, eq=False)
class Imperfections:
    """The checked arguments, as `Experiment` documents them.

    Pickles, the command's flags and the references of `crosscheck` all go by these fields.
    """

    transmission: Array
    efficiency: Array
    indistinguishability: float | None
    gram: Array | None
    g2: float
    detectors: str

    @classmethod
    def checked(cls, shape: tuple[int, int], n_photons: int, **given: Any) -> "Imperfections":
        """From a user's value for each field, for a matrix of this `shape`."""
        (n_modes, n_inputs), x, gram = shape, given["indistinguishability"], given["gram"]
        if gram is not None and x is not None:
            raise ValueError("Give `gram` or `indistinguishability`, not both")
        if gram is not None:
            gram = checked_gram(gram, n_photons)
            gram.flags.writeable = False
        return cls(
            transmission=_per_mode(given["transmission"], "transmission", n_inputs, "input modes"),
            efficiency=_per_mode(given["efficiency"], "efficiency", n_modes, "output modes"),
            indistinguishability=None
            if x is None
            else checks.real(x, "indistinguishability", 0, 1),
            gram=gram,
            g2=checks.real(given["g2"], "g2", 0, 0.5),
            detectors=checks.choice(given["detectors"], "detectors", KINDS),
        )

    def as_arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


NAMES = tuple(field.name for field in dataclasses.fields(Imperfections))


def _per_mode(value: Any, name: str, length: int, of: str) -> Array:
    """A share of the power for each mode, read-only, from one for all or from a list."""
    if isinstance(value, float):
        shares = np.full(length, checks.real(value, name, 0, 1))
    else:
        array = checks.reals(value, name, 0, 1)
        if array.shape not in ((), (length,)):
            raise ValueError(
                f"`{name}` must be one number or one for each of the {length} {of}, "
                f"but has shape {array.shape}"
            )
        shares = np.broadcast_to(array, length).copy()
    shares.flags.writeable = False
    return shares
