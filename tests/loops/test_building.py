"""`Circuit.loop` among the other gates, its errors and its picture."""

import copy
import pickle

import numpy as np
import pytest

import obmps_plugin as ob
from tests.loops.circuits import circuit, matrix_of, settings
from tests.support import expand, fit


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((0, 0.5), "length"),
        ((-1, 0.5), "length"),
        ((1.5, 0.5), "length"),
        ((8, 0.5), "length"),
        ((2, [0.5] * 7), "theta"),
        ((2, np.nan), "theta"),
        ((2, 0.5, [[0.1] * 6]), "phi"),
        ((2, 0.5, 1j), "phi"),
        ((2, 0.5, 0, 1.2), "transmission"),
        ((2, 0.5, 0, [0.9] * 5), "transmission"),
    ],
)
def test_bad_arguments_are_named_and_add_no_gate(arguments, name):
    circ = ob.Circuit([1] * 8)
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        circ.loop(*arguments)
    assert not circ.gates


def test_a_query_between_two_loops():
    loops, photons = settings(12, [1, 2]), [1, 0, 0, 2] + [0] * 8
    circ = circuit(photons, loops[:1])
    pattern = (0, 0, 1, 0, 1, 0, 1, 0, 0, 0, 0, 0)
    for n_loops in (1, 2):
        right = expand(matrix_of(12, loops[:n_loops]), photons)[pattern]
        for same in (circ, copy.deepcopy(circ), pickle.loads(pickle.dumps(circ))):
            assert same.amplitude(pattern) == pytest.approx(right, rel=1e-12, abs=0)
        circ.loop(*loops[1])


def test_a_nonlinear_gate_between_two_loops():
    loops, photons = settings(8, [1, 1]), [1, 1] + [0] * 6
    circ = circuit(photons, loops[:1])
    circ.kerr(0.7, 1)
    circ.loop(*loops[1])
    pattern = (0, 1, 0, 1, 0, 0, 0, 0)
    right = sum(
        value * np.exp(0.7j * t[1] ** 2) * expand(matrix_of(8, loops[1:]), t).get(pattern, 0)
        for t, value in expand(matrix_of(8, loops[:1]), photons).items()
    )
    assert circ.amplitude(pattern) == pytest.approx(right, rel=1e-9, abs=0)


def test_dephasing_between_two_loops():
    """One photon whose phases are all lost hops as a classical particle does."""
    loops, photons = settings(8, [1, 1]), [1] + [0] * 7
    circ = circuit(photons, loops[:1])
    for mode in range(8):
        circ.dephase(20, mode)
    circ.loop(*loops[1])
    first, second = (abs(matrix_of(8, [loop])) ** 2 for loop in loops)
    right = dict(zip(map(tuple, np.eye(8, dtype=int).tolist()), second @ first[:, 0], strict=True))
    assert fit(list(circ.sample(3000, seed=0)), right) > 1e-4


def test_a_loop_is_drawn_as_one_box():
    circ = circuit([1] * 2000, [(1, 0.7, 0, 0.9), (3, np.linspace(0, 1, 1997), 0, 1)])
    figure = circ.draw()
    figure = getattr(figure, "figure", figure)
    labels = [text.get_text() for text in figure.axes[0].texts]
    assert sum("loop" in label.lower() for label in labels) == 2
