import io
import json

import numpy as np
import pytest

from obmps_plugin._cli.output import Printer


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("table", "n0 n2\n 1  0\n 0  9\n12  0\n"),
        ("csv", "n0,n2\n1,0\n0,9\n12,0\n"),
        ("json", '{"modes": [0, 2], "samples": [\n[1,0],\n[0,9],\n[12,0]\n]}\n'),
    ],
)
def test_the_stored_forms_of_samples(kind, text):
    stream = io.StringIO()
    batches = [np.array([[1, 0], [0, 9]], np.int8), np.empty((0, 2), int), np.array([[12, 0]])]
    Printer(stream, kind).samples([0, 2], batches)
    assert stream.getvalue() == text


@pytest.mark.parametrize("kind", ["table", "csv", "json"])
def test_a_batch_is_written_before_the_next_is_made(kind):
    stream = io.TextIOWrapper(io.BytesIO())

    def batches():
        yield np.array([[7, 0]])
        assert b"7" in stream.buffer.getvalue()
        yield np.array([[0, 8]])

    Printer(stream, kind).samples([0, 1], batches())
    assert b"8" in stream.buffer.getvalue()


def test_a_long_distribution_is_one_json_document():
    rng = np.random.default_rng(0)
    patterns, values = rng.integers(0, 10, (12_000, 100), np.int8), rng.random(12_000)
    stream = io.StringIO()
    Printer(stream, "json").probabilities(range(100), patterns, values)
    found = json.loads(stream.getvalue())
    assert (found["patterns"], found["probabilities"]) == (patterns.tolist(), values.tolist())


def test_json_has_no_nan():
    stream = io.StringIO()
    Printer(stream, "json").record({"x": np.array([np.nan, 1]), "z": np.complex128(2j)})
    assert json.loads(stream.getvalue()) == {"x": [None, 1], "z": {"re": 0, "im": 2}}
