"""The compile cache, in copies of the package that a fresh process imports."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import obmps_plugin

SMALL = "import obmps_plugin as ob; print(ob.permanent([[1, 2], [3, 4]]))"


@pytest.fixture
def copy(tmp_path):
    source = Path(obmps_plugin.__file__).parent
    shutil.copytree(source, tmp_path / "obmps_plugin", ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


def run(folder, code, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-W", "error", "-c", code]
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def test_a_cold_call_compiles_only_its_kernel_and_a_changed_helper_is_noticed(copy):
    assert run(copy, SMALL) == "10.0"
    indexes = sorted(path.name.split("-")[0] for path in copy.rglob("*.nbi"))
    assert indexes == ["small_merge.is_tame", "small_merge.small_merge"]
    hits = "; from obmps_plugin._kernels.small_merge import small_merge as k; print(k.stats[1:])"
    assert "Counter())" in run(copy, SMALL + hits)  # No miss.

    helpers = copy / "obmps_plugin" / "_kernels" / "vectors.py"
    broken = "builder.and_(builder.cttz(args[0], ir.IntType(1)(1)), _INDEX(0))"
    helpers.write_text(
        helpers.read_text("utf-8").replace("builder.cttz(args[0], ir.IntType(1)(1))", broken),
        "utf-8",
    )
    assert run(copy, SMALL) == "6.0"


def test_no_folder_is_writable(copy):
    # Files in the place of the folders stop even root from making them.
    blocker = copy / "obmps_plugin" / "_kernels" / "__pycache__"
    blocker.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(blocker))
    assert run(copy, SMALL, **homes) == "10.0"
    assert not list(copy.rglob("*.nbi"))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 features")
def test_other_register_widths(copy):
    """Code laid out for AVX-512 runs anywhere, since LLVM splits what the processor lacks."""
    helpers = copy / "obmps_plugin" / "_kernels" / "vectors.py"
    text = helpers.read_text("utf-8")
    helpers.write_text(text.replace("= _register_doubles()", "= 12 - _register_doubles()"), "utf-8")
    code = (
        "import numpy as np, obmps_plugin as ob; a = 1 - np.eye(13);"
        "print(round(ob.permanent(a * 1j, method='glynn').imag), ob.permanent(a, method='glynn'))"
    )
    generic = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2"}
    assert run(copy, code, **generic) == "2290792932 2290792932.0"  # The derangements of 13.


def test_a_ctrl_c_that_the_compiler_drops_is_raised_again(copy):
    code = """
import contextlib, signal, obmps_plugin as ob
from numba.core import event

class Dropper(event.Listener):
    def on_start(self, _):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    on_end = on_start

signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    with event.install_listener("numba:compile", Dropper()):
        ob.permanent([[1, 2], [3, 4]])
except KeyboardInterrupt:
    print(signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""
    assert run(copy, code + SMALL).split() == ["True", "10.0"]
