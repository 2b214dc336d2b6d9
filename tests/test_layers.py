"""Who may import whom."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import obmps_plugin

PACKAGE = Path(obmps_plugin.__file__).parent
LAYERS = [
    "_stored",
    "_base",
    "_kernels",
    "_fock",
    "_loops",
    "_model",
    "_obmps",
    "_permanents",
    "_hafnians",
    "_sampling",
    "_gaussian",
    "_doubled",
    "_state",
    "_densities",
    "_counting",
    "_circuit",
    "_adjoints",
    "diff",
    "adapters",
    "_checking",
    "testing",
    "_io",
    "_cli",
    "__main__",
]
ONLY_IN = {
    "numba": "_kernels",
    "llvmlite": "_kernels",
    "thewalrus": "adapters",
    "strawberryfields": "adapters",
    "perceval": "adapters",
    "jax": "diff",
    "torch": "diff",
    "exqalibur": "adapters",
}
MODULES = [path.relative_to(PACKAGE) for path in sorted(PACKAGE.rglob("*.py"))]
MODULES.remove(Path("__init__.py"))


def imports(module):
    """The full name of everything that a module imports, anywhere in it."""
    home = ["obmps_plugin", *module.parts[:-1]]
    for node in ast.walk(ast.parse((PACKAGE / module).read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = home[: len(home) + 1 - node.level] if node.level else []
            middle = node.module.split(".") if node.module else []
            yield from ([*start, *middle, alias.name] for alias in node.names)


@pytest.mark.parametrize("module", MODULES, ids=str)
def test_a_layer_imports_only_earlier_ones(module):
    layer = module.parts[0].removesuffix(".py")
    for top, *rest in imports(module):
        assert ONLY_IN.get(top, layer) == layer
        if top == "obmps_plugin" and rest not in ([], ["__version__"]):
            assert LAYERS.index(rest[0]) <= LAYERS.index(layer)


def test_no_modules_import_each_other_in_a_circle():
    """Also inside functions, and for annotations alone."""
    names = {(*module.parts[:-1], module.stem): module for module in MODULES}
    needs = {}
    for name, module in names.items():
        ours = [tuple(rest) for top, *rest in imports(module) if top == "obmps_plugin"]
        needs[name] = {path if path in names else path[:-1] for path in ours} & names.keys()
    assert sum(map(len, needs.values())) > len(names)
    graphlib.TopologicalSorter(needs).prepare()


def test_only_a_job_warns_of_accuracy():
    mentions = {
        module for module in MODULES if any("AccuracyWarning" in name for name in imports(module))
    }
    assert mentions == {Path("_base/jobs.py")}


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("pass", "numba numpy"),
        (
            "[getattr(ob, name) for name in ob.__all__]",
            "quimb strawberryfields thewalrus matplotlib",
        ),
        ("ob.diff.permanent([[1]])", "jax torch quimb"),
        ("ob.OBMPS([[1]], [1]).amplitude([1])", "quimb strawberryfields thewalrus matplotlib"),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, absent):
    script = f"import sys, obmps_plugin as ob; {code}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "obmps_plugin" in loaded
    assert not set(absent.split()) & set(loaded)
