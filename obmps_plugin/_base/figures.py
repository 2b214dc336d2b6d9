"""The axes that a picture is drawn on."""

from typing import Any

NEEDS_MATPLOTLIB = "Drawing needs matplotlib, which the `plot` extra installs"


def axes(ax: Any, size: tuple[float, float]) -> Any:
    """`ax`, or new axes of `size` inches if it is None."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(NEEDS_MATPLOTLIB) from error
    if ax is None:
        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, pyplot.Axes):
        raise TypeError(f"`ax` must be matplotlib axes, not {type(ax).__name__}")
    return ax
