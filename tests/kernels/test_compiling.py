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
HITS = "; from obmps_plugin._kernels.small_merge import small_merge as k; print(k.stats[1:])"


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
    indexes = sorted(path.name.split("-")[0] for path in copy.rglob("*.nbc"))
    assert indexes == ["small_merge.is_tame", "small_merge.small_merge"]
    assert "Counter())" in run(copy, SMALL + HITS)  # No miss.

    helpers, upgraded = with_a_wrong_helper(copy)
    helpers.write_text(upgraded, "utf-8")
    assert run(copy, SMALL) == "6.0"


def with_a_wrong_helper(copy):
    """Stands for another release: its kernel gives 6.0, where ours gives 10.0."""
    helpers = copy / "obmps_plugin" / "_kernels" / "vectors.py"
    text = helpers.read_text("utf-8")
    broken = "builder.and_(builder.cttz(args[0], ir.IntType(1)(1)), _INDEX(0))"
    return helpers, text.replace("builder.cttz(args[0], ir.IntType(1)(1))", broken)


@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
def test_a_failed_write_after_an_upgrade_leaves_no_old_code(copy):
    assert run(copy, SMALL) == "10.0"
    helpers, upgraded = with_a_wrong_helper(copy)
    helpers.write_text(upgraded, "utf-8")
    # Small files still fit on this disk, as numba's index would, but machine code does not.
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000));"
    assert run(copy, full_disk + SMALL, PYTHONDONTWRITEBYTECODE="1") == "6.0"
    assert not list(copy.rglob("*.tmp"))
    assert run(copy, SMALL) == "6.0"
    assert len(list(copy.rglob("*.nbc"))) == 2  # The older release's files are gone.


def test_an_upgrade_under_a_running_process_does_not_poison_the_cache(copy):
    helpers, upgraded = with_a_wrong_helper(copy)
    (copy / "upgraded.txt").write_text(upgraded, "utf-8")
    upgrade = "import shutil, obmps_plugin as ob; ob.permanent;"
    upgrade += f"shutil.copy('upgraded.txt', {str(helpers)!r});"
    assert run(copy, upgrade + SMALL) == "10.0"
    assert run(copy, SMALL) == "6.0"


def test_damaged_files_cost_one_compilation(copy):
    assert run(copy, SMALL) == "10.0"
    first, second = files = sorted(copy.rglob("*.nbc"))
    whole = second.read_bytes()
    flipped = whole[:3000] + bytes([whole[3000] ^ 1]) + whole[3001:]
    for damaged in (b"", whole[: len(whole) // 2], flipped, first.read_bytes()):
        for path in files:
            path.write_bytes(damaged)
        assert run(copy, SMALL) == "10.0"
        assert second.read_bytes() != damaged
    assert "Counter())" in run(copy, SMALL + HITS)


def test_a_disabled_compiler_is_named(copy):
    code = f"try:\n    {SMALL}\nexcept RuntimeError as error:\n    print(error)"
    assert "Unset NUMBA_DISABLE_JIT" in run(copy, code, NUMBA_DISABLE_JIT="1")


def test_no_folder_is_writable(copy):
    # Files in the place of the folders stop even root from making them.
    blocker = copy / "obmps_plugin" / "_kernels" / "__pycache__"
    blocker.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(blocker))
    assert run(copy, SMALL, **homes) == "10.0"
    assert not list(copy.rglob("*.nbc"))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 features")
def test_other_register_widths(copy):
    """Code laid out for AVX-512 runs anywhere, since LLVM splits what the processor lacks."""
    helpers = copy / "obmps_plugin" / "_kernels" / "vectors.py"
    text = helpers.read_text("utf-8")
    helpers.write_text(text.replace("= _register_doubles()", "= 12 - _register_doubles()"), "utf-8")
    code = (
        "import numpy as np, obmps_plugin as ob; a = 1 - np.eye(13);"
        "print(round(ob.permanent(a * 1j, method='glynn').imag), ob.permanent(a, method='glynn'));"
        "print(ob.permanent(a * (1 + 1j), method='merge') / (1 + 1j) ** 13 == 2290792932)"
    )
    generic = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2"}
    # The derangements of 13.
    assert run(copy, code, **generic).split() == ["2290792932", "2290792932.0", "True"]


CTRL_C_IN_LLVM = """
import signal
from numba.core.codegen import CPUCodeLibrary as Library

hook, presses = Library._object_compiled_hook, []

def interrupted(module, code):
    if presses:
        signal.raise_signal(presses.pop())
    hook(module, code)

Library._object_compiled_hook = interrupted
signal.signal(signal.SIGINT, signal.default_int_handler)
import obmps_plugin as ob
state = ob.OBMPS([[0.6], [0.8]], [1])
{before}
presses.append(signal.SIGINT)
try:
    {job}
except KeyboardInterrupt:
    print(signal.getsignal(signal.SIGINT) is signal.default_int_handler)
print(round({job}, 6))
"""


@pytest.mark.parametrize(
    ("before", "job", "value"),
    [
        ("", "ob.permanent([[1, 2], [3, 4]])", "10.0"),
        ("state.plan('to_mps')", "state.to_mps().L", "2"),  # quimb compiles as it is imported.
        ("psi = state.to_mps()", "psi.compress() or psi.L", "2"),
    ],
    ids=["ours", "quimb's import", "quimb's kernels"],
)
def test_a_ctrl_c_inside_llvm_is_raised(copy, before, job, value):
    code = CTRL_C_IN_LLVM.format(before=before, job=job)
    assert run(copy, code, NUMBA_CACHE_DIR=str(copy / "cache")).split() == ["True", value]


def test_code_with_bounds_checks_has_a_cache_of_its_own(copy):
    short = "import numpy as np; from obmps_plugin._kernels.lattice import fill_lattice as fill;"
    short += "fill((np.array([0, 1]), np.zeros(9, int)[:1], *np.zeros((2, 1), np.int32)),"
    short += "np.ones(1, int), np.ones((2, 2), int), 0, 1)"  # It writes `starts[1]`.
    code = f"try:\n    {short}\nexcept IndexError:\n    print('caught')"
    for checks, output in ("0", ""), ("1", "caught"), ("0", ""):
        assert run(copy, code, NUMBA_BOUNDSCHECK=checks) == output
