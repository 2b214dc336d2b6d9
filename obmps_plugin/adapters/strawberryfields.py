"""Strawberry Fields, importable on current SciPy and setuptools.

Examples
--------
>>> from obmps_plugin.adapters.strawberryfields import sf
>>> sf.Program(2).num_subsystems
2
"""

from ._import_sf import import_sf

sf = import_sf()

__all__ = ["sf"]
