"""Importing Strawberry Fields on a current stack.

Its last release asks for ``scipy.integrate.simps`` and ``pkg_resources.resource_filename``, which
SciPy and setuptools have dropped. Both are lent for the length of the import, and then taken back.
"""

import importlib
import os
import sys
import threading
import types
import warnings
from contextlib import ExitStack
from typing import Any

_lock = threading.RLock()


def import_sf() -> Any:
    """The ``strawberryfields`` module."""
    with _lock, ExitStack() as loans:
        if "strawberryfields" not in sys.modules:
            _lend_simps(loans)
            _lend_pkg_resources(loans)
            # It also replaces the format of every warning in the process, dropping the source line.
            loans.callback(setattr, warnings, "formatwarning", warnings.formatwarning)
        return importlib.import_module("strawberryfields")


def _lend_simps(loans: ExitStack) -> None:
    from scipy import integrate

    if not hasattr(integrate, "simps"):
        integrate.simps = integrate.simpson
        loans.callback(delattr, integrate, "simps")


def _lend_pkg_resources(loans: ExitStack) -> None:
    """Lend it even where setuptools still has one, which is slow to import and warns."""
    name = "pkg_resources"
    if sys.modules.get(name) is not None:
        return
    if name in sys.modules:  # None there blocks the import, and must go on doing so.
        loans.callback(sys.modules.__setitem__, name, sys.modules[name])
    else:
        loans.callback(sys.modules.pop, name, None)
    stand_in = types.ModuleType(name)
    vars(stand_in)["resource_filename"] = _resource_filename
    sys.modules[name] = stand_in


def _resource_filename(package: str, resource: str) -> str:
    return os.path.join(sys.modules[package].__path__[0], *resource.split("/"))
