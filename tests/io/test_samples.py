"""Sample files. The command's own forms are spelled out, since stored files must always open."""

import json

import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin._io.samples import load_heralded

PATTERNS = [[1, 1, 0], [0, 2, 0], [0, 1, 1]]
COUNTS = [57, 3, 1200]


@pytest.fixture
def load(tmp_path):
    def load(text, n_modes=3, encoding="utf-8"):
        (tmp_path / "s.csv").write_text(text, encoding)
        patterns, counts = ob.load_samples(tmp_path / "s.csv", n_modes)
        return patterns.tolist(), counts.tolist()

    return load


@pytest.mark.parametrize(
    "text",
    [
        "n0 n1 n2\n 1  1  0\n 0  2  0\n 0  1  1\n",
        "n0,n1,n2\n1,1,0\n0,2,0\n0,1,1\n",
        '{"modes": [0, 1, 2], "samples": [\n[1,1,0],\n[0,2,0],\n[0,1,1]\n]}\n',
        "1,1,0\n0,2,0\n0,1,1",
        "Run 3\r\nMode 1;Mode 2;Mode 3\r\n1;1;0\r\n\r\n0;2;0\r\n0;1;1\r\n",
        "1.0e+00 1.0e+00 0.0e+00\n0.0e+00 2.0e+00 0.0e+00\n0.0e+00 1.0e+00 1.0e+00\n",
        "110\n020\n011\n",
        "|1,1,0>\n|0,2,0>\n|0,1,1>\n",
        "[[1 1 0]\n [0 2 0]\n [0 1 1]]",
        "[1, 1, 0]\n[0, 2, 0]\n[0, 1, 1]\n",
        ",0,1,2\n0,1,1,0\n1,0,2,0\n2,0,1,1\n",
        "shot,n0,n1,n2\n1,1,1,0\n2,0,2,0\n3,0,1,1\n",
        "time,a,b,c\n12:00:01,1,1,0\n12:00:02,0,2,0\n12:00:03,0,1,1\n",
        "a,b,c,time\n1,1,0,57\n0,2,0,63\n0,1,1,70\n",
        "2024-03-01\n110\n020\n011\n",
        "n2,n0,n1\n0,1,1\n0,0,2\n1,0,1\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_pattern_per_row(load, text, encoding):
    assert load(text, encoding=encoding) == (PATTERNS, [1, 1, 1])


@pytest.mark.parametrize(
    "text",
    [
        "1,1,0,57\n0,2,0,3\n0,1,1,1200\n",
        "count,a,b,c\n57,1,1,0\n3,0,2,0\n1200,0,1,1\n",
        "pattern,count\n110,57\n020,3\n011,1200\n",
        "count,pattern\n57,110\n3,020\n1200,011\n",
        ",pattern,count\n0,110,57\n1,020,3\n2,011,1200\n",
        "110 57\n020 3\n011 1200\n",
        "1 1 0,57\n0 2 0,3\n0 1 1,1200\n",
        "1,1,0 57\n0,2,0 3\n0,1,1 1200\n",
        "1,1,0\t57\n0,2,0\t3\n0,1,1\t1200\n",
        '"(1, 1, 0)",57\n"(0, 2, 0)",3\n"(0, 1, 1)",1200\n',
        "|1,1,0>: 57\n|0,2,0>: 3\n|0,1,1>: 1200\n",
        "{\n  |1,1,0>: 57\n  |0,2,0>: 3\n  |0,1,1>: 1200\n}",
        '{"110": 57, "|0,2,0>": 3, "(0, 1, 1)": 1200}',
        '{"patterns": [[1,1,0],[0,2,0],[0,1,1]], "counts": [57, 3, 1200]}',
        "Counter({(1, 1, 0): 57, (0, 2, 0): 3, (0, 1, 1): 1200})",
        "{'110': 57, '020': 3,\n '011': 1200}\n",
        "# Raw counts of photons\n1 1 0 57\n0 2 0 3\n0 1 1 1200\n",
        "Counts of each pattern\n1 1 0 57\n0 2 0 3\n0 1 1 1200\n",
        "pattern, Counts\n1,1,0, 57\n0,2,0, 3\n0,1,1, 1200\n",
        ",state,count\n0,1 1 0,57\n1,0 2 0,3\n2,0 1 1,1 200\n",
        "Count bitstring\n57 110\n3 020\n1200 011\n",
        "counts of each pattern\n1 1 0 57\n0 2 0 3\n0 1 1 1200\n",
        "Chip\n# n1 n0 n2 count\n1 1 0 57\n2 0 0 3\n1 0 1 1200\n",
        "Input: |1,1,0>\n|110>: 57\n|020>: 3\n|011>: 1200\n",
        "{'(1, 1, 0)': 57, '(0, 2, 0)': 3, '|0,1,1>': 1200}",
        *(
            f"{header}\n110,57\n020,3\n011,1200\n"
            for header in (",count", "sample,count", "pattern,total", "pattern,2-fold coincidences")
        ),
        "pattern,count,remarks\n110,57,checked\n020,3,\n011,1200,ok\n",
    ],
)
def test_patterns_with_counts(load, text):
    assert load(text) == (PATTERNS, COUNTS)


def test_counts_with_as_many_digits_as_the_patterns(load):
    assert load("N,pattern\n157,110\n103,101\n") == ([[1, 1, 0], [1, 0, 1]], [157, 103])
    assert load("157 110\n103 020\n") == ([[1, 1, 0], [0, 2, 0]], [157, 103])
    with pytest.raises(ValueError, match=r"20 may be .* a pattern beside its count"):
        load("20 480\n11 37\n", 2)


def test_a_long_row_is_refused_before_the_others_are_filled_up(file):
    path = file("1,2\n" * 3000 + "1," * 2000 + "1\n")
    with ob.options(max_memory=2e7), pytest.raises(ob.TooLargeError):
        ob.load_samples(path, 3, modes_from=1)


def test_small_counts_beside_whole_patterns(load):
    assert load("110,1\n020,0\n011,2\n") == (PATTERNS, [1, 0, 2])


def test_arrays(tmp_path):
    np.save(tmp_path / "s.npy", np.array(PATTERNS, np.int8))
    assert ob.load_samples(tmp_path / "s.npy", 3).patterns.tolist() == PATTERNS
    np.savez(tmp_path / "s.npz", patterns=PATTERNS, counts=COUNTS)
    assert ob.load_samples(tmp_path / "s.npz", 3).counts.tolist() == COUNTS
    np.save(tmp_path / "s.npy", [[1, 0.5, 0]])
    with pytest.raises(ValueError, match=r"row 1, column 2 holds 0\.5"):
        ob.load_samples(tmp_path / "s.npy", 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,1,0\n0,2,0\n0,1\n", "line 3: the pattern has 2 modes"),
        ("1,1,0\n0,,2\n", "line 2: a cell is empty"),
        ("1,1,0\n0,-1,2\n", "line 2: '-1' is not a count"),
        ("1,1,0,0.25\n", "line 1: '0.25' is not a count"),
        ("1;1;0;1,250\n", "line 1: .* thousands separator"),
        ("n0,n2\n1,1\n", "line 2: the pattern has 2 modes, but the matrix has 3"),
        ("110,5\n20,3\n011,4\n", "line 2: "),
        ("|1,1>,5\n", "line 1: the pattern has 2 modes"),
        ("1,1,0,0\n0,1,0,1\n", "line 1: .* does not look like a count"),
        ("1,1,0,1\n1,1,0,1\n", "line 1: .* does not look like a count"),
        ("n0,n1,n2,n3\n1,1,0,7\n", "line 2: .* does not look like a count"),
        ("57,1,1,1\n3,0,2,1\n", "line 1: .* does not look like a count"),
        ("0,1,0,1\n1,0,1,1\n2,1,0,1\n3,0,0,2\n", "line 1: .* does not look like a count"),
        ("0,1,2\n1,1,0\n0,2,0\n", "line 1: the first row may number the modes"),
        ('{"modes": [0, 2], "samples": [[1, 0]]}', r"its modes are \[0, 2\]"),
        ("pattern,count\n110,\n020,\n", "line 2: a cell is empty"),
        ("n0,n1,n2\n", "it holds no rows"),
        ("n0,n2\n1,1\n", "line 2: .* give the same `herald`"),
        ("a,b,c,rate\n1,1,0,57\n0,2,0,63\n", "line 1: 'rate' is no mode and no count"),
        ("n0,n1,n2,N\n1,1,0,1,971\n", "line 2: it has 5 cells, but the header names 4"),
        ("0 |1,1,0>\n1 |0,2,0>\n", "line 1: '0, 1' do not look like counts"),
        ("n0,n1,n3\n1,1,0\n", r"line 1: its modes are \[0, 1, 3\]"),
        ("110,57\n020,3\nTotal,60\n", "line 3: 'Total' is not a count"),
    ],
)
def test_refusals(tmp_path, text, message):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(ValueError, match=f"s.csv: {message}"):
        load_heralded(tmp_path / "s.csv", 3, {}, None)


@pytest.mark.parametrize("key", ["count", "Counts", "frequencies"])
def test_counts_beside_the_patterns_are_never_dropped(tmp_path, load, key):
    np.savez(tmp_path / "s.npz", patterns=PATTERNS, times=[4, 8, 9], **{key: COUNTS})
    assert ob.load_samples(tmp_path / "s.npz", 3).counts.tolist() == COUNTS
    fields = {"patterns": PATTERNS, "times": [4, 8, 9], key: COUNTS}
    assert load(json.dumps(fields)) == load(json.dumps({"run": fields})) == (PATTERNS, COUNTS)


@pytest.mark.parametrize("key", ["shots", "coincidences", "raw_counts"])
def test_an_array_that_may_be_the_counts_is_refused(tmp_path, load, key):
    with pytest.raises(ValueError, match=f"'{key}' may be the counts; name it 'counts'"):
        load(json.dumps({"patterns": PATTERNS, key: COUNTS}))
    for others in ([0, 1, 2], ["b", "a", "c"]):
        assert load(json.dumps({"patterns": PATTERNS, key: others})) == (PATTERNS, [1, 1, 1])
    np.savez(tmp_path / "s.npz", **{key: [[3], [1], [2]]})
    assert ob.load_samples(tmp_path / "s.npz", 3, modes_from=1).counts.tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    "text", ["n0,n2,n3\n1,1,0\n", '{"modes": [0, 2, 3], "samples": [[1,1,0]]}']
)
def test_heralded_modes_do_not_count(load, text):
    assert load(text) == ([[1, 1, 0]], [1])
    with pytest.raises(ValueError, match="3 modes, but `n_modes` is 4; if heralded modes"):
        load(text, 4)


@pytest.mark.parametrize("form", ["{}", '{{"run": {}}}'])
def test_shuffled_modes_in_json_are_refused(load, form):
    with pytest.raises(ValueError, match=r"modes \[2, 0, 1\] are not in order"):
        load(form.format('{"modes": [2, 0, 1], "samples": [[1, 1, 0]]}'))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"path": 3}, TypeError, "`path`"),
        ({"n_modes": 0}, ValueError, "`n_modes` must be at least 1"),
        ({"n_modes": "3"}, TypeError, "`n_modes`"),
        ({"modes_from": 2}, ValueError, "`modes_from` must be 0 or 1, not 2"),
        ({"modes_from": True}, TypeError, "`modes_from`"),
    ],
)
def test_arguments_are_checked(file, arguments, error, message):
    with pytest.raises(error, match=message):
        ob.load_samples(**{"path": file("1,1,0"), "n_modes": 3} | arguments)
