"""`fidelity_estimate` against the overlap with a dense evolution."""

import numpy as np
import pytest
from scipy.linalg import expm

import obmps_plugin as ob
from tests.circuit import tensors
from tests.state.references import dense

pytestmark = pytest.mark.filterwarnings("ignore::obmps_plugin.TruncationWarning")


def hops(dt, n_modes):
    firsts = [*range(0, n_modes - 1, 2), *range(1, n_modes - 1, 2)]
    return [("BS", dt, np.pi / 2, i, i + 1) for i in firsts]


def kerrs(dt, n_modes):
    return [("KERR", dt, i) for i in range(n_modes)]


def random_layers(depth, strength):
    rng, gates = np.random.default_rng(depth), []
    for number in range(depth):
        for i in range(number % 2, 5, 2):
            gates.append(("BS", strength * rng.normal(), rng.uniform(0, 6), i, i + 1))
        gates += [("KERR", strength * rng.normal(), i) for i in range(6)]
    return gates


def all_to_all(dt):
    couplings = np.random.default_rng(0).normal(size=(4, 4))
    return [("INTERFEROMETER", expm(-0.5j * dt * (couplings + couplings.T)), 0, 1, 2, 3)]


def built(photons, gates, **keywords):
    circ = ob.Circuit(photons, **keywords)
    circ.apply_gates(gates)
    return circ


def infidelity(circ, photons, gates, dim):
    (right,) = tensors.branches(tensors.product_ket(photons, dim), gates)
    ket = dense(circ.psi)
    overlap = np.vdot(right[tuple(map(slice, ket.shape))], ket)
    return 1 - abs(overlap / np.linalg.norm(ket) / np.linalg.norm(right)) ** 2


HUBBARD = (hops(0.005, 6) + kerrs(0.005, 6)) * 300
TILT = [("PHASE", 0.1 * i, i) for i in range(6)]
CASES = {
    "small steps": ([1, 0] * 3, HUBBARD, {"cutoff": 1e-7}),
    "small steps under a bond": ([1, 0] * 3, HUBBARD, {"max_bond": 5}),
    "steps too small to pass the cutoff": ([1, 0] * 3, HUBBARD, {"cutoff": 1e-4}),
    "large steps": ([1, 0] * 3, (hops(0.1, 6) + kerrs(0.35, 6)) * 24, {"cutoff": 1e-5}),
    "a tilt": ([1, 0] * 3, (hops(0.02, 6) + TILT + kerrs(0.02, 6)) * 100, {"cutoff": 1e-6}),
    "a ring": (
        [2, 0, 1, 0],
        [*hops(0.004, 4), ("BS", 0.004, np.pi / 2, 0, 3), *kerrs(0.004, 4)] * 150,
        {"max_bond": 4},
    ),
    "all to all": ([2, 0, 1, 0], (all_to_all(0.005) + kerrs(0.005, 4)) * 80, {"cutoff": 1e-4}),
    "four steps": ([1, 0] * 3, (hops(0.02, 6) + kerrs(0.02, 6)) * 4, {"cutoff": 1e-3}),
    "a first step that is larger": (
        [1, 0],
        hops(0.05, 2) + (kerrs(0.01, 2) + hops(0.0015, 2)) * 50,
        {"cutoff": 1e-2},
    ),
    "an insulator that drains": ([1] * 3, (hops(0.03, 3) + kerrs(0.5, 3)) * 300, {"cutoff": 1e-2}),
    "a blockade that drains": (
        [0],
        [("KERR", 0.5, 0), ("PHASE", -0.5, 0), ("DISPLACE", 0.05, 0.0, 0)] * 300,
        {"cutoff_dim": 2},
    ),
    "a shallow random circuit": ([1, 0] * 3, random_layers(5, 1), {"max_bond": 6}),
    "a deep random circuit": ([1, 0] * 3, random_layers(30, 1), {"cutoff": 1e-3}),
    "weak random gates": ([1, 0] * 3, random_layers(100, 0.02), {"cutoff": 1e-6}),
    "a drive off resonance": (
        [0],
        [("KERR", 0.02, 0), ("PHASE", 0.03, 0), ("DISPLACE", 0.005, 0.3, 0)] * 170,
        {"cutoff_dim": 4},
    ),
    "squeezing the input": ([0], [("SQUEEZE", 0.002, 0.0, 0)] * 300, {"cutoff_dim": 8}),
    "squeezing in mid-circuit": (
        [0],
        [("PHASE", 0.0, 0)] + [("SQUEEZE", 0.002, 0.0, 0)] * 300,
        {"cutoff_dim": 8},
    ),
}


@pytest.mark.parametrize(("photons", "gates", "keywords"), CASES.values(), ids=CASES)
def test_the_estimate_follows_the_infidelity(photons, gates, keywords):
    circ = built(photons, gates, **keywords)
    error = infidelity(circ, photons, gates, 30 if len(photons) == 1 else 4)
    assert error > 1e-10
    assert error / 2 < 1 - circ.fidelity_estimate() < 2 * error


@pytest.mark.parametrize("kerr", [0.0, 0.01])
def test_layer_by_layer_and_in_a_copy(kerr):
    step = hops(0.01, 6) + kerrs(kerr, 6) * bool(kerr)
    circ = ob.Circuit([1, 0] * 3, cutoff=1e-6)
    for number in range(1, 61):
        circ.apply_gates(step)
        if number == 30:
            other = circ.copy()
            other.apply_gates(random_layers(2, 1))
            other.fidelity_estimate()
        estimate = circ.fidelity_estimate()
    error = infidelity(circ, [1, 0] * 3, step * 60, 4)
    assert error / 2 < 1 - estimate < 2 * error


@pytest.mark.parametrize("case", ["small steps", "squeezing the input"])
def test_info_and_warnings_give_the_measured_error(case):
    photons, gates, keywords = CASES[case]
    circ, info = built(photons, gates, **keywords), {}
    error = 1 - circ.fidelity_estimate()
    assert 1 - circ.to_mps(info=info).norm() ** 2 < 1e-3 < error
    assert info == pytest.approx({"discarded_fraction": error, "discarded_weight": error})
    with pytest.warns(ob.TruncationWarning, match=f"{100 * error:.3g}%"):
        circ.amplitude(photons)


def test_without_room_for_a_finer_run_the_estimate_is_on_the_safe_side():
    gates = HUBBARD[: len(HUBBARD) // 3]
    circ = built([1, 0] * 3, gates, cutoff=1e-9)
    error = infidelity(circ, [1, 0] * 3, gates, 4)
    with ob.options(max_operations=1e3):
        assert 1.5 * error < 1 - circ.fidelity_estimate() < 10 * error


def test_trajectories_warn_of_many_cuts():
    circ = built([1, 0] * 3, [("LOSS", 0.99, 0), *HUBBARD], cutoff=1e-5)
    with pytest.warns(ob.TruncationWarning, match="may add up"):
        circ.sample(1, seed=0)
