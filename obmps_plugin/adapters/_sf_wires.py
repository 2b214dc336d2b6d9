"""The place at which pickles of format 0.1 look for these names."""

from .strawberryfields._wires import View, Wires

__all__ = ["View", "Wires"]
