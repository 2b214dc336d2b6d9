import os

import numpy as np
import pytest
import quimb.tensor as qtn

from obmps_plugin._io.writing import replacing, write_mps


def test_the_old_file_stays_until_the_new_one_is_complete(tmp_path):
    path = tmp_path / "s.csv"
    path.write_text("old")
    path.chmod(0o640)
    with replacing(str(path)) as stream:
        stream.write("new")
        stream.flush()
        assert path.read_text() == "old"
    assert path.read_text() == "new"
    assert path.stat().st_mode & 0o777 == 0o640
    assert os.listdir(tmp_path) == ["s.csv"]


def test_an_interruption_leaves_nothing_behind(tmp_path):
    path = tmp_path / "s.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(str(path)):
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == ["s.csv"]


def test_a_link_stays_a_link(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "file")
    with replacing(str(tmp_path / "link")) as stream:
        stream.write("new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "file").read_text() == "new"


@pytest.mark.parametrize("sites", [1, 2, 5])
def test_site_arrays_load_whatever_the_order_of_the_legs(tmp_path, sites):
    psi = qtn.MPS_rand_state(sites, 4, phys_dim=3, dtype=complex, seed=1)
    for tensor in psi:
        tensor.transpose_(*tensor.inds[::-1])
    psi.exponent = 2.0
    with replacing(str(tmp_path / "psi.npz"), binary=True) as stream:
        write_mps(stream, psi)
    with np.load(tmp_path / "psi.npz") as arrays:
        assert list(arrays) == [f"site_{k}" for k in range(sites)]
        loaded = qtn.MatrixProductState(arrays.values())
    assert np.linalg.norm(loaded.to_dense()) == pytest.approx(100)
    np.testing.assert_allclose(loaded.to_dense(), psi.to_dense(), atol=1e-11)
