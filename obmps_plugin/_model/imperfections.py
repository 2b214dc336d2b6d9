"""The one list of the imperfections that an `Experiment` takes, with their checks."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base import checks
from .._base.matrices import filled
from .._base.types import Array
from .detector import BY_NAME, Detector
from .detectors import Chosen
from .gram import checked_gram

# More dark counts in a shot are a rate per second, given by mistake.
MOST_DARK_COUNTS = 500


@dataclasses.dataclass(frozen=True, eq=False)
class Imperfections:
    """The checked arguments, as `Experiment` documents them.

    Pickles, the command's flags and the references of `crosscheck` all go by these fields.
    """

    transmission: Array
    efficiency: Array
    indistinguishability: float | Array | None
    gram: Array | None
    g2: float | Array
    detectors: Chosen
    brightness: float | Array
    dark_counts: float | Array

    @classmethod
    def checked(
        cls, shape: tuple[int, int], gram_rows: tuple[int, str], **given: Any
    ) -> "Imperfections":
        """From a user's value for each field. `gram_rows` is how many there are, and of what."""
        (n_modes, n_inputs), x, gram = shape, given["indistinguishability"], given["gram"]
        if gram is not None and x is not None:
            raise ValueError("Give `gram` or `indistinguishability`, not both")
        if gram is not None:
            gram = checked_gram(gram, *gram_rows)
            gram.flags.writeable = False

        def of_inputs(name: str, highest: float = 1) -> float | Array:
            return _one_or_each(given[name], name, n_inputs, "input modes", highest)

        def of_outputs(name: str, highest: float = 1) -> float | Array:
            return _one_or_each(given[name], name, n_modes, "output modes", highest)

        brightness = of_inputs("brightness")
        g2 = of_inputs("g2", 1 if anywhere(brightness != 1) else 0.5)
        if anywhere(g2 * brightness > 0.5):
            raise ValueError(
                f"`g2` times `brightness` must be at most 0.5, not {np.max(g2 * brightness):g}"
            )
        return cls(
            transmission=_for_each(of_inputs("transmission"), n_inputs),
            efficiency=_for_each(of_outputs("efficiency"), n_modes),
            indistinguishability=None if x is None else of_inputs("indistinguishability"),
            gram=gram,
            g2=g2,
            detectors=checked_detectors(given["detectors"], n_modes),
            brightness=brightness,
            dark_counts=of_outputs("dark_counts", MOST_DARK_COUNTS),
        )

    def as_arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


NAMES = tuple(field.name for field in dataclasses.fields(Imperfections))


def anywhere(condition: bool | Array) -> bool:
    """``np.any``, which is slow on one number."""
    return condition if isinstance(condition, bool) else bool(condition.any())


def _one_or_each(value: Any, name: str, length: int, of: str, highest: float) -> float | Array:
    """One number for all modes, or a read-only array with one for each."""
    if isinstance(value, float):
        return checks.real(value, name, 0, highest)
    array = checks.reals(value, name, 0, highest)
    if array.shape not in ((), (length,)):
        raise ValueError(
            f"`{name}` must be one number or one for each of the {length} {of}, "
            f"but has shape {array.shape}"
        )
    array.flags.writeable = False
    return array if array.ndim else float(array)


def _for_each(value: float | Array, length: int) -> Array:
    shares = filled(length, value)
    shares.setflags(write=False)
    return shares


def checked_detectors(value: Any, n_modes: int) -> Chosen:
    if type(value) is str and value in BY_NAME:
        return value

    def one(item: Any) -> str | Detector:
        if isinstance(item, Detector):
            return item
        if isinstance(item, str):
            return checks.choice(item, "detectors", list(BY_NAME))
        raise TypeError(
            '`detectors` must be "counting", "threshold", a Detector, or a list with one of those '
            f"for each mode, but holds a {type(item).__name__}. A response matrix goes into "
            "`Detector(response)`."
        )

    if isinstance(value, str | Mapping | set | frozenset) or not np.iterable(value):
        return one(value)
    each = tuple(map(one, value))
    if len(each) != n_modes:
        raise ValueError(
            f"`detectors` must be one detector or one for each of the {n_modes} output modes, "
            f"but has {len(each)}"
        )
    return each
