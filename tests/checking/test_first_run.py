"""A small check compiles nothing of the peers, and what is compiled is named on a terminal."""

import io
import os
import subprocess
import sys

import numba
import pytest

import obmps_plugin as ob
from obmps_plugin._kernels.announcing import announcing
from obmps_plugin.adapters._references.uncompiled import compiled_late


def test_a_small_check_leaves_the_peers_uncompiled_and_unchanged():
    code = """
import sys
from obmps_plugin._cli.main import main
assert main(["check", "haar:4:1", "--input", "2,1,0,1"]) == 0
assert "quimb" not in sys.modules
import numpy as np, thewalrus
from strawberryfields.backends.fockbackend import circuit, ops
theirs = [thewalrus._permanent.perm_bbfg, ops.beamsplitter_tw]
theirs.append(circuit.Circuit._apply_two_mode_passive)
assert not any(function.signatures for function in theirs)
assert thewalrus.perm(np.ones((5, 5))) == 120 and theirs[0].signatures
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert (run.returncode, run.stderr) == (0, "")
    assert run.stdout.count("agrees on 35 patterns") == 2


def doubled(x):
    return 2 * x


def test_a_function_is_compiled_once_patience_ends():
    late = compiled_late(function := numba.njit(doubled), 1e-12)
    assert (late(2), len(function.signatures)) == (4, 0)
    assert (late(3), len(function.signatures)) == (6, 1)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progbar", "is_shown"),
    [(Terminal, None, True), (Terminal, False, False), (io.StringIO, None, False)],
)
def test_a_terminal_hears_what_is_compiled(stream, progbar, is_shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    numba.njit(doubled)(1)  # The user's own.
    assert not sys.stderr.getvalue()
    with ob.options(progbar=progbar), announcing():
        numba.njit(doubled)(1)
    line = "Compiling tests's doubled ..."
    assert sys.stderr.getvalue() == f"\r{line}\r{' ' * len(line)}\r" * is_shown


def test_our_kernels_are_announced(tmp_path):
    code = """
import sys, numpy as np, obmps_plugin as ob
sys.stderr = type("Terminal", (), {"isatty": lambda _: True, "write": print, "flush": int})()
ob.permanent(np.ones((3, 3)))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
        for _ in range(2)
    )
    assert "Compiling obmps_plugin's small_merge ..." in first
    assert not second
