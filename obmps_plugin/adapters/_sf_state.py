"""The place at which pickles of format 0.1 look for these names."""

from .strawberryfields._state import OBMPSState

__all__ = ["OBMPSState"]
