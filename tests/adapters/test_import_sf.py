"""Strawberry Fields imports on a current stack, and leaves the process as it found it."""

import subprocess
import sys

import numpy as np
import pytest

from obmps_plugin.adapters.strawberryfields import sf

SCRIPT = """
import os, sys, warnings
from concurrent.futures import ThreadPoolExecutor
import scipy.integrate
{prelude}
from obmps_plugin.adapters._import_sf import import_sf

def snapshot():
    resources = sys.modules.get("pkg_resources", "absent")
    return resources, hasattr(scipy.integrate, "simps"), warnings.formatwarning

before = snapshot()
with ThreadPoolExecutor(4) as pool:
    modules = list(pool.map(lambda _: import_sf(), range(4)))
assert snapshot() == before
import strawberryfields
assert all(module is strawberryfields for module in modules)
assert os.listdir(strawberryfields.apps.data.sample.DATA_PATH)
"""


@pytest.mark.parametrize(
    "prelude", ["", "sys.modules['pkg_resources'] = None"], ids=["as installed", "no setuptools"]
)
def test_threads_import_it_and_no_shim_stays(prelude):
    script = SCRIPT.format(prelude=prelude)
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "pkg_resources" not in result.stderr


def test_the_lent_integrator_still_works_afterwards():
    state = sf.Engine("gaussian").run(sf.Program(1)).state
    grid = np.linspace(-8, 8, 81)
    vacuum = np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
    np.testing.assert_allclose(state.x_quad_values(0, grid, grid), vacuum, atol=1e-9)
