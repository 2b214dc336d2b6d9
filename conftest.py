"""Settings for the tests and for the examples in docstrings."""

import os
import sys
from typing import Any

# Test processes run side by side, and BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_runtest_teardown() -> None:
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def pytest_collection_modifyitems(items: list[Any]) -> None:
    # The public classes give the package as their module, for their pickles. doctest would look
    # for their examples' names there, so `tests/test_docs.py` runs those instead.
    items[:] = [
        item
        for item in items
        if "__init__.py::obmps_plugin." not in item.nodeid or "adapters" in item.nodeid
    ]
