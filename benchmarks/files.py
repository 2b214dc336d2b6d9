"""Reading a large matrix from text, against NumPy's reader of plain tables."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import obmps_plugin as ob

from .harness import Row, agree, haar, race

# NumPy reads only Python's spelling, so it gets that one in every race, with the same digits.
_PYTHON = "{}{}{}j"
_SPELLINGS = {
    "1+2j": _PYTHON,
    "(1+2j)": "({}{}{}j)",
    "1+2i": "{}{}{}i",
    "1 + 2*I": "{} {} {}*I",
}


def _write(path: Path, matrix: np.ndarray, spelling: str) -> Path:
    def cell(z: complex) -> str:
        return spelling.format(z.real, "-" if z.imag < 0 else "+", abs(z.imag))

    path.write_text("".join(",".join(map(cell, row)) + "\n" for row in matrix.tolist()))
    return path


def files() -> Iterator[Row]:
    """Reading files"""
    matrix = haar(300)
    with tempfile.TemporaryDirectory() as folder:
        plain = _write(Path(folder, "plain.csv"), matrix, _PYTHON)
        theirs = partial(np.loadtxt, plain, complex, delimiter=",")
        for name, spelling in _SPELLINGS.items():
            ours = partial(ob.load_matrix, _write(Path(folder, "chip.csv"), matrix, spelling))
            agree(ours(), theirs(), 0)
            yield race(f"A CSV of 300 × 300, as `{name}`", ours, "`np.loadtxt`", theirs, 0.25)
