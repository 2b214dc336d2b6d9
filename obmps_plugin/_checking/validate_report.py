"""The place at which pickles of format 0.1 look for these names."""

from .validate.report import Validation

__all__ = ["Validation"]
