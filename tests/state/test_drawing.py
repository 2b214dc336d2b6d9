import numpy as np
import pytest
from matplotlib import pyplot

import obmps_plugin as ob
from tests.support import SPLITTER, haar


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_each_line_has_as_many_green_squares_as_its_mode_has_photons():
    ax = pyplot.subplots()[1]
    state = ob.OBMPS(haar(5), [1, 2, 1, 0, 0]).project({0: 1})
    assert state.draw([0, 2, 0, 1], ax) is ax
    green = (ax.collections[0].get_facecolors()[:, 0] < 1).reshape(3, 4)
    assert green.tolist() == [[1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["1", "3", "herald"]


def test_the_tensor_is_coloured_by_photon_number():
    image = ob.OBMPS(SPLITTER, [1, 1]).draw_tensor(0).images[0].get_array().filled(-1)
    assert image.tolist() == [[0, -1, -1, -1], [1, 0, -1, -1], [1, -1, 0, -1], [2, 1, 1, 0]]
    assert ob.OBMPS(np.eye(2), [1, 1]).draw_tensor(0).images[0].get_array().max() == 1


def test_the_profile_is_that_of_the_normalised_state():
    ax = ob.OBMPS([[0.1], [0.1], [0.1], [0.1]], [1]).draw_profile()
    edge = 2 - 0.75 * np.log2(3)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [edge, 1, edge])
    assert [bar.get_height() for bar in ax.patches] == [1, 1, 1]
    assert "50%" in ob.OBMPS(SPLITTER, [1, 1]).draw_profile(max_bond=1).get_title()


def test_the_smallest_states_render():
    state = ob.OBMPS([[1]], [0])
    for ax in (state.draw([0]), state.draw_tensor(0), state.draw_profile()):
        ax.figure.canvas.draw()
        assert ax.get_xlabel()


def test_refusals():
    state = ob.OBMPS(SPLITTER, [1, 1])
    with pytest.raises(ValueError, match="`pattern` holds 1"):
        state.draw([1, 0])
    with pytest.raises(TypeError, match="`ax`"):
        state.draw([1, 1], "left")
    with pytest.raises(ValueError, match="Fock input"):
        ob.OBMPS.from_kets(SPLITTER, [[1, 1], 0]).draw([1, 0])
    with pytest.raises(ob.TooLargeError):
        ob.OBMPS(SPLITTER, [20, 20]).draw_tensor(0)
