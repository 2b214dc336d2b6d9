"""Whatever is written in a supported form comes back bit for bit."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.io import savemat

import obmps_plugin as ob

SHAPES = array_shapes(min_dims=2, max_dims=2, max_side=5)
MATRICES = arrays(
    complex, SHAPES, elements=st.complex_numbers(allow_nan=False, allow_infinity=False)
)
SPELLINGS = ["{}{}{}j", "({}{}{}j)", "{} {} {}i", "{}{}{}*I", "{} {} {}*I", "{} {} {}im"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("round_trips")


@st.composite
def texts(draw):
    """A matrix, and the bytes of one of the many ways to write it."""
    matrix = draw(MATRICES)
    separator = draw(st.sampled_from([",", ", ", ";", "\t", " ", "   "]))
    mark = draw(st.sampled_from([".", ","])) if separator in (";", "\t") else "."
    exponent = draw(st.sampled_from(["e", "E", "*^"]))
    form = draw(st.sampled_from(["{!r}", "{:.17e}"])) if mark == "." else "{:.17e}"
    spelling = draw(st.sampled_from([*SPELLINGS, None]))

    def real(x):
        return form.format(x).replace(".", mark).replace("e", exponent)

    def cells(z):
        if spelling is None:
            return [real(z.real), real(z.imag)]
        return [spelling.format(real(z.real), "-" if z.imag < 0 else "+", real(abs(z.imag)))]

    rows = [[cell for z in row for cell in cells(z)] for row in matrix.tolist()]
    suffixes = ["_re", "_im"] if spelling is None else [""]
    header = [f"in{k}{suffix}" for k in range(matrix.shape[1]) for suffix in suffixes]
    has_header = spelling is None or draw(st.booleans())
    label = draw(st.sampled_from([None, "out{}", "{}"] if has_header else [None, "out{}"]))
    if label:
        rows = [[label.format(k), *row] for k, row in enumerate(rows)]
        header = [draw(st.sampled_from(["", "mode"])), *header]
    lines = [separator.join(row) for row in [header] * has_header + rows]
    above = draw(st.sampled_from(["", "\n", "# chip 3, run 4\n", "Matrix of our third chip\n\n"]))
    text = above + "\n".join(lines) + draw(st.sampled_from(["", "\n", "\n\n# end\n"]))
    text = text.replace("-", draw(st.sampled_from("-−")))
    text = text.replace("\n", draw(st.sampled_from(["\n", "\r\n"])))
    return matrix, text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))


@settings(max_examples=400)
@given(texts())
def test_text(folder, written):
    matrix, data = written
    (folder / "m.txt").write_bytes(data)
    assert np.array_equal(ob.load_matrix(folder / "m.txt"), matrix)


@given(MATRICES, st.booleans())
def test_binary_and_json(folder, matrix, transpose):
    stored = matrix.T if transpose else matrix
    np.save(folder / "m.npy", stored)
    np.savez_compressed(folder / "m.npz", stored)
    savemat(folder / "m.mat", {"U": stored}, do_compression=True)
    parts = {"re": stored.real.tolist(), "im": stored.imag.tolist()}
    (folder / "m.json").write_text(json.dumps(parts))
    for name in ("m.npy", "m.npz", "m.mat", "m.json"):
        loaded = ob.load_matrix(folder / name, transpose=transpose)
        assert loaded.dtype == complex
        assert np.array_equal(loaded, matrix)


@settings(max_examples=200)
@given(
    arrays(int, SHAPES, elements=st.integers(0, 12)),
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from(["columns", "|{}>", '"({})"', "[{}]"]),
    st.booleans(),
)
def test_samples(folder, patterns, separator, form, has_counts):
    counts = 100 + np.arange(len(patterns))
    is_spread = form == "columns"
    rows = [[f"n{k}" for k in range(patterns.shape[1])] if is_spread else ["pattern"]]
    for pattern in patterns.astype(str).tolist():
        rows.append(pattern if is_spread else [form.format(", ".join(pattern))])
    if has_counts:
        rows = [[*row, str(n)] for row, n in zip(rows, ["count", *counts], strict=True)]
    (folder / "s.txt").write_text("\n".join(map(separator.join, rows)))
    samples = ob.load_samples(folder / "s.txt", patterns.shape[1])
    assert np.array_equal(samples.patterns, patterns)
    assert np.array_equal(samples.counts, counts if has_counts else np.ones(len(patterns)))


@settings(max_examples=500)
@given(st.lists(st.sampled_from([*'01 \t\n\n,,;|.-+ij#"()[]{}:e', "re", "im", "0.5", "count"])))
def test_noise_gives_an_array_or_a_message_about_the_file(folder, pieces):
    path = folder / "noise.txt"
    path.write_text("".join(pieces))
    for read in (ob.load_matrix, lambda path: ob.load_samples(path, 2).patterns):
        try:
            outcome = read(path).ndim == 2
        except ValueError as error:
            outcome = str(error).startswith(f"{path}: ")
        assert outcome
