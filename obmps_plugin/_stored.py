"""Where pickles of earlier releases look for classes, and where those are now.

New pickles name only public modules. Old ones name private modules, so whoever moves or renames
one of the classes that `tests/stored` holds adds its old place here. A module that is gone is then
made up when a pickle imports it. One that still exists sets ``__getattr__ = old_names(__name__)``.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_SF = "adapters.strawberryfields"
#: {old module: {old name: "present module:present name"}}. The public module is "".
OLD_NAMES = {
    "_checking.comparison": {
        "Column": "_checking.crosscheck.comparison:Column",
        "Comparison": ":Comparison",
    },
    "_checking.validate_report": {"Validation": ":Validation"},
    "_circuit.light": {"Given": "_circuit.output:Readings"},
    "_counting.distribution": {"_restored": ":Distribution._restored"},
    "_io.patterns": {"Samples": ":Samples"},
    "_networks.definition": {"Factor": "_model.factors:Factor"},
    "_permanents.planner": {"Plan": ":Plan"},
    "adapters._sf_backend": {"OBMPSBackend": f"{_SF}:OBMPSBackend"},
    "adapters._sf_state": {"OBMPSState": f"{_SF}:OBMPSState"},
    "adapters._sf_wires": {"View": f"{_SF}._wires:View", "Wires": f"{_SF}._wires:Wires"},
}
_PREFIX = f"{__package__}."


def old_names(module: str) -> Callable[[str], Any]:
    """The ``__getattr__`` of a `module` in the table."""
    places = OLD_NAMES.get(module.removeprefix(_PREFIX), {})  # A folder that is gone has none.

    def find(name: str) -> Any:
        if name not in places:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, path = places[name].partition(":")
        found = importlib.import_module(f"{_PREFIX}{home}".rstrip("."))
        for step in path.split("."):
            found = getattr(found, step)
        return found

    return find


class _OldModules:
    """A finder and loader for Python's imports. It is asked last, so it hides no real module."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if not any(f"{_PREFIX}{old}.".startswith(f"{name}.") for old in OLD_NAMES):
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = old_names(module.__name__)


sys.meta_path.append(_OldModules())
