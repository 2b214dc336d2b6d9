"""Programs keep working, and stored objects keep opening.

After adding to the interface, update the listing with ``python -m tests.test_promises``. A line of
it may gain an optional argument, but never goes.
"""

import argparse
import dataclasses
import importlib
import inspect
import io
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import quimb.tensor as qtn

import obmps_plugin as ob
from obmps_plugin._cli import parser
from obmps_plugin.adapters.strawberryfields import OBMPSBackend

LISTING = Path(__file__).with_name("public_api.txt")
STORED = Path(__file__).with_name("stored")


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
    for suffix in ("", ".testing", ".diff", ".adapters.strawberryfields", ".adapters.perceval"):
        module = importlib.import_module(f"obmps_plugin{suffix}")
        for name in module.__all__:
            value, full = getattr(module, name), f"ob{suffix}.{name}"
            made_by_users = callable(value) and name not in ("Distribution", "Plan", "OBMPSState")
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            yield full + (plain(value) if made_by_users and not is_error else "")
            if inspect.isclass(value):
                yield from members(full, value)
    for name in ob._RESULTS:
        yield f"ob.{name}"
        yield from members(f"ob.{name}", getattr(ob, name))
    (commands,) = (a for a in parser.build()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        flags = sorted(flag for action in command._actions for flag in action.option_strings)
        yield f"obmps {name} {' '.join(flags)}"


def test_the_public_interface_is_the_listed_one():
    assert list(interface()) == LISTING.read_text("utf-8").splitlines()


def test_stored_objects_open():
    """All were made from the matrix [[0.6, -0.8], [0.8j, 0.6j]], and are never made again."""
    stored = pickle.loads((STORED / "objects-0.1.pickle").read_bytes())
    assert stored["state"].amplitude([1, 1]) == pytest.approx(-0.28j)
    assert stored["heralded"].amplitudes([[1], [0]]) == pytest.approx([-0.168j, -0.64])
    coincidences = 0.5 * 0.8 * (0.36**2 + 0.64**2 - 2 * 0.9 * 0.36 * 0.64)
    assert stored["experiment"].probability([1, 1]) == pytest.approx(coincidences)
    assert stored["distribution"][1, 1] == pytest.approx(coincidences)
    assert stored["circuit"].compute_marginal([0, 1])[1, 1] == pytest.approx(0.5 * 0.28**2)


def test_stored_results_open():
    """From the same matrix. The program lost half of mode 0, and selected one photon in mode 1."""
    stored = pickle.loads((STORED / "results-0.1.pickle").read_bytes())
    assert all(map(repr, stored.values()))
    assert stored["plan"].method == "merge"
    assert stored["validation"].ok
    assert stored["validation"].shots == 500
    assert stored["comparison"].ok
    assert "thewalrus" in str(stored["comparison"])
    assert stored["average"].mean[1, 1] == pytest.approx(0.28**2)
    assert [gate.label for gate in stored["gates"]] == ["INTERFEROMETER", "DEPHASE"]
    for state in (stored["sf result"].state, stored["sf backend"].state()):
        assert not state.is_pure
        assert state.fock_prob([1, 0]) == pytest.approx(0.5)
        assert state.mean_photon(0) == pytest.approx((0.5, 0.25))
    stored["sf backend"].reset()
    assert stored["sf backend"].state().is_pure


def test_stored_perceval_backends_run():
    import perceval as pcvl

    stored = pickle.loads((STORED / "results-0.1.pickle").read_bytes())
    for backend in (stored["strong"], stored["sampling"]):
        backend.set_circuit(pcvl.BS())
        backend.set_input_state(pcvl.BasicState([1, 1]))
    assert stored["strong"].probability(pcvl.BasicState([2, 0])) == pytest.approx(0.5)
    assert {tuple(shot) for shot in stored["sampling"].samples(100)} == {(2, 0), (0, 2)}


@pytest.fixture(scope="module")
def stored_0_2():
    """From the same matrix, where they have two modes. Two photons then coincide with 0.28²."""
    return pickle.loads((STORED / "objects-0.2.pickle").read_bytes())


def test_stored_sources_and_detectors_open(stored_0_2):
    assert all(map(repr, stored_0_2.values()))
    assert stored_0_2["detector"].response(2)[:, 2] == pytest.approx([0, 0.5, 0.5])
    lab = stored_0_2["lab"]  # With a brightness of 0.5, and 0.01 dark counts.
    assert lab.probability([0, 0]) == pytest.approx(0.25 * np.exp(-0.02))
    assert (
        lab.detectors
        == ob.Experiment(np.eye(2), [1, 1], detectors=stored_0_2["detector"]).detectors
    )
    mixed = ob.Experiment.from_sources([[1]], {0: stored_0_2["mixture"]})
    assert mixed.probability([1]) == pytest.approx(0.75)
    assert stored_0_2["sources"].probability([0, 0]) == pytest.approx(0.25 / 1.01)
    one_pair = (np.tanh(0.1) / np.cosh(0.1)) ** 2
    assert stored_0_2["pairs"].probability([1, 1]) == pytest.approx(one_pair * 0.28**2)


def test_stored_mps_and_loop_circuits_open(stored_0_2):
    assert stored_0_2["from mps"].amplitude("11") == pytest.approx(-0.28j)
    assert stored_0_2["kerr"].amplitude("11") == pytest.approx(-0.28j * np.exp(0.3j))
    assert stored_0_2["sf result"].state.ket()[1, 1] == pytest.approx(-0.28j * np.exp(0.3j))
    # A photon meets a loop with a splitter of 0.4, which passes 0.9 but for the state's.
    one_round = np.sin(0.4) * np.cos(0.4)
    assert abs(stored_0_2["loop state"].amplitude([0, 1, 0])) == pytest.approx(one_round)
    for lab in stored_0_2["loop"].experiment(), stored_0_2["loop experiment"]:
        assert lab.probability([0, 1, 0]) == pytest.approx(0.9 * one_round**2)


def test_stored_mixed_states_and_fits_open(stored_0_2):
    ket = np.array([0.6, 0.8j, 0])  # Half of the time, the photon is lost.
    density = stored_0_2["density matrix"]
    assert density.patterns.tolist() == [[1, 0], [0, 1], [0, 0]]
    assert density.matrix == pytest.approx((np.outer(ket, ket.conj()) + np.diag([0, 0, 1])) / 2)
    assert stored_0_2["process"].success == pytest.approx(0.5)
    assert stored_0_2["process"].fidelity([[0.6, -0.8], [0.8j, 0.6j]]) == pytest.approx(1)
    coincidences = 0.36**2 + 0.64**2 - 2 * 0.9 * 0.36 * 0.64
    assert stored_0_2["postselected"].total == pytest.approx(coincidences)
    assert stored_0_2["fit"].experiment.probability([1, 1]) == pytest.approx(coincidences, 1e-4)
    assert "Converged" in str(stored_0_2["fit"])
    assert stored_0_2["validation"].likelihood_shots == 500
    assert stored_0_2["plan"].seconds > 0


def check_results_0_2(stored):
    """From the same matrix. The program lost half of mode 0, and selected one photon in mode 1."""
    assert stored["samples"].patterns.tolist() == [[2, 0], [0, 2]]
    assert stored["samples"].counts.tolist() == [57, 60]
    assert stored["comparison"].ok
    assert "thewalrus" in str(stored["comparison"])
    assert stored["average"].mean[1, 1] == pytest.approx(0.28**2)
    assert [gate.label for gate in stored["gates"]] == ["INTERFEROMETER", "DEPHASE"]
    for state in (stored["sf result"].state, stored["sf backend"].state()):
        assert state.fock_prob([1, 0]) == pytest.approx(0.5)
    assert stored["sf waiting"].state().fock_prob([0, 2]) == pytest.approx(1)


def test_stored_results_of_0_2_open_and_can_be_stored_again():
    stored = pickle.loads((STORED / "results-0.2.pickle").read_bytes())
    again = pickle.loads(pickle.dumps(stored))
    check_results_0_2(stored)
    check_results_0_2(again)


@pytest.mark.parametrize("path", sorted(STORED.glob("*.pickle")), ids=lambda path: path.stem)
def test_new_pickles_name_only_public_modules(path):
    stored, modules = pickle.loads(path.read_bytes()), set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    fresh = ob.OBMPS(np.eye(2), [1, 1]).to_mps(), OBMPSBackend(seed=1)
    again, (psi, _) = Listing(io.BytesIO(pickle.dumps((stored, fresh)))).load()
    assert "obmps_plugin" in modules
    assert not [name for name in modules if name.startswith("obmps_plugin") and "._" in name]
    assert list(map(type, again.values())) == list(map(type, stored.values()))
    assert psi.entropy(1) == pytest.approx(0)


def test_an_old_pickle_opens_before_anything_is_imported():
    code = "import pickle; print(pickle.loads(b'cobmps_plugin._io.patterns\\nSamples\\n.'))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == (
        "<class 'obmps_plugin.Samples'>"
    )


@pytest.mark.parametrize("suffix", ["txt", "csv", "json"])
def test_stored_samples_open(suffix):
    patterns, counts = ob.load_samples(STORED / f"samples-0.1.{suffix}", 2)
    rows = patterns.repeat(counts, axis=0)
    assert sorted(rows.tolist()) == [[0, 2]] * 2 + [[2, 0]] * 4


def test_a_stored_mps_opens():
    with np.load(STORED / "psi-0.1.npz") as arrays:
        psi = qtn.MatrixProductState(arrays.values())
    assert psi.to_dense().ravel()[[6, 4, 2]] == pytest.approx([0.5**0.5, 0, -(0.5**0.5)])


if __name__ == "__main__":
    LISTING.write_text("\n".join(interface()) + "\n", "utf-8")
