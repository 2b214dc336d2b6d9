"""Programs keep working, and stored objects keep opening.

After adding to the interface, update the listing with ``python -m tests.test_promises``. A line of
it may gain an optional argument, but never goes.
"""

import argparse
import dataclasses
import importlib
import inspect
from pathlib import Path

import numpy as np

import obmps_plugin as ob
from obmps_plugin._cli import parser

LISTING = Path(__file__).with_name("public_api.txt")


def plain(function):
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def members(name, kind):
    names = (
        {field.name for field in dataclasses.fields(kind)}
        if dataclasses.is_dataclass(kind)
        else set()
    )
    for base in kind.__mro__:
        if base.__module__.startswith("obmps_plugin"):
            names |= set(vars(base))
    for member in sorted(n for n in names if not n.startswith("_")):
        value = getattr(kind, member, None)
        yield f"{name}.{member}" + (plain(value) if inspect.isroutine(value) else "")


def interface():
    for suffix in ("", ".testing", ".adapters.strawberryfields", ".adapters.perceval"):
        module = importlib.import_module(f"obmps_plugin{suffix}")
        for name in module.__all__:
            value, full = getattr(module, name), f"ob{suffix}.{name}"
            made_by_users = callable(value) and name not in ("Distribution", "Plan")
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            yield full + (plain(value) if made_by_users and not is_error else "")
            if inspect.isclass(value):
                yield from members(full, value)
    experiment = ob.Experiment(np.array([[0.6, 0.8], [-0.8, 0.6]]), [1, 1])
    yield from members("crosscheck()", type(ob.crosscheck(experiment, against=["thewalrus"])))
    yield from members("validate()", type(ob.validate([[2, 0]], experiment)))
    yield from members("average()", type(ob.Circuit([1]).average(lambda _: 1.0, 2)))
    (commands,) = (a for a in parser.build()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        flags = sorted(flag for action in command._actions for flag in action.option_strings)
        yield f"obmps {name} {' '.join(flags)}"


def test_the_public_interface_is_the_listed_one():
    assert list(interface()) == LISTING.read_text("utf-8").splitlines()


if __name__ == "__main__":
    LISTING.write_text("\n".join(interface()) + "\n", "utf-8")
