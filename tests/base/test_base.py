"""The Fock basis, scaled numbers and options."""

import itertools
import math
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin._base import limits, options
from obmps_plugin._base.scaled import Scaled, product_of_powers, root_factorials


@pytest.mark.parametrize(("n_modes", "n"), [(0, 0), (0, 2), (1, 4), (3, 0), (2, 9), (5, 4)])
def test_fock_basis(n_modes, n):
    every = itertools.product(range(n, -1, -1), repeat=n_modes)
    assert ob.fock_basis(n_modes, n).tolist() == [list(t) for t in every if sum(t) == n]


def test_fock_basis_refuses():
    with pytest.raises(ob.TooLargeError, match="memory"):
        ob.fock_basis(10**6, 10**6)
    with pytest.raises(ValueError, match="`n_photons`"):
        ob.fock_basis(3, 1.5)


def test_scaled_numbers():
    huge = product_of_powers(np.array([9.0, 3.0]), np.array([2000, 1000]))
    digits = str(3**5000)
    assert huge.stripped() == (pytest.approx(int(digits[:17]) / 1e16, rel=1e-12), len(digits) - 1)
    assert (
        huge / product_of_powers(np.array([3.0]), np.array([4999])) + Scaled(1.0, 2)
    ).value() == pytest.approx(7)
    assert root_factorials(np.array([3000, 1, 3000])).log() == pytest.approx(
        math.lgamma(3001), rel=1e-15
    )


def test_options_nest_and_stay_in_their_thread():
    seen = []
    with ob.options(threads=3, max_operations=5):
        with ob.options(max_operations=None):
            assert (options.thread_count(), options.current().max_operations) == (3, 1e14)
        assert not limits.fits(operations=6)
        other = threading.Thread(target=lambda: seen.append(limits.fits(operations=6)))
        other.start()
        other.join()
    assert seen == [True]
    assert options.current() == options.Settings()


def test_threads_follow_the_environment(monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "5,2")
    assert options.thread_count() == 5
    monkeypatch.setenv("NUMBA_NUM_THREADS", "7")
    assert options.thread_count() == 7


@pytest.mark.parametrize(
    "keywords",
    [
        {"threads": 0},
        {"max_memory": "4GB"},
        {"max_operations": -1},
        {"executor": 3},
        {"progbar": "yes"},
        {"progbar": np.ones(2)},
        {"executor": ThreadPoolExecutor},
    ],
)
def test_bad_options(keywords):
    with pytest.raises((ValueError, TypeError), match=f"`{next(iter(keywords))}`"):
        ob.options(**keywords)


def test_a_fock_basis_beyond_64_bits_names_its_argument():
    with pytest.raises(ValueError, match="`n_photons`"):
        ob.fock_basis(1, 10**30)


def test_a_limit_beyond_a_float_is_no_limit():
    with ob.options(max_operations=10**400):
        assert limits.fits(operations=1e308)


def test_errors_carry_their_public_names():
    error = pickle.loads(pickle.dumps(ob.TooLargeError("big")))
    assert (type(error), error.args) == (ob.TooLargeError, ("big",))
    assert b"_base" not in pickle.dumps((error, ob.AccuracyWarning, ob.TruncationWarning))
