import numpy as np
import pytest

import obmps_plugin as ob
from tests import oracle
from tests.support import expand, haar

U, PHOTONS = haar(3), (1, 0, 2)


def test_a_mistake_raises_with_the_table_and_its_cause():
    ob.testing.assert_agrees(expand(U, PHOTONS), ob.OBMPS(U, PHOTONS))
    with pytest.raises(AssertionError, match=r"(?s)thewalrus.*transposed"):
        ob.testing.assert_agrees(expand(U.T, PHOTONS), ob.OBMPS(U, PHOTONS))


def test_atol_decides_on_rounded_probabilities():
    exact = oracle.distribution(U, PHOTONS, efficiency=0.8)
    rounded = {pattern: np.round(p, 6) for pattern, p in exact.items()}
    experiment = ob.Experiment(U, PHOTONS, efficiency=0.8)
    ob.testing.assert_agrees(rounded, experiment, atol=1e-6)
    with pytest.raises(AssertionError, match="atol"):
        ob.testing.assert_agrees(rounded, experiment)


def test_no_values_never_pass():
    with pytest.raises(AssertionError, match="NOT CHECKED"):
        ob.testing.assert_agrees({}, ob.OBMPS(U, PHOTONS))
    with pytest.raises(TypeError, match="`values`"):
        ob.testing.assert_agrees(None, ob.OBMPS(U, PHOTONS))
