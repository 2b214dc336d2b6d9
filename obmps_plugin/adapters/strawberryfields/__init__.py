"""A Strawberry Fields backend, and `sf` itself, importable on current SciPy and setuptools.

Importing this module registers the backend and its compiler as ``"obmps"``.

Examples
--------
>>> from obmps_plugin.adapters.strawberryfields import sf
>>> sf.Engine("obmps").backend_name
'obmps'
"""

from .._import_sf import import_sf
from ._backend import OBMPSBackend, from_program
from ._gaussian_state import GaussianState  # noqa: F401 (its pickles name this module)
from ._state import OBMPSState

sf = import_sf()
sf.backends.local_backends[OBMPSBackend.short_name] = OBMPSBackend
sf.compilers.compiler_db[OBMPSBackend.short_name] = type(OBMPSBackend.compiler)

__all__ = ["OBMPSBackend", "OBMPSState", "from_program", "sf"]
