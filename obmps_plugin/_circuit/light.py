"""The place at which pickles of format 0.1 look for these names."""

from .._mixed.light import Readings as Given

__all__ = ["Given"]
