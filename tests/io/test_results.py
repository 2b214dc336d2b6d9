"""Files of a user's own amplitudes and probabilities."""

import pytest

from obmps_plugin._io.results import load_results

AMPLITUDES = {(1, 1, 0): 0.3 + 0.4j, (0, 2, 0): -0.5j}
PROBABILITIES = {(1, 1, 0): 0.25, (0, 2, 0): 1.0}


@pytest.fixture
def load(tmp_path):
    def load(text, n_modes=3):
        (tmp_path / "v.csv").write_text(text, "utf-8")
        return load_results(tmp_path / "v.csv", n_modes)

    return load


@pytest.mark.parametrize(
    "text",
    [
        "pattern  amplitude  probability\n1,1,0    0.3+0.4j   0.25\n0,2,0    0-0.5j     0.25\n",
        "n0,n1,n2,re,im,probability\n1,1,0,0.3,0.4,0.25\n0,2,0,0.0,-0.5,0.25\n",
        '{"patterns": [[1, 1, 0], [0, 2, 0]], "amplitudes": {"re": [0.3, 0], "im": [0.4, -0.5]}}',
        '{"110": [0.3, 0.4], "|0,2,0>": "-0.5j"}',
        "1,1,0,(0.3+0.4j)\n0,2,0,-0.5j\n",
        "110 0.3 + 0.4i\n020 0 - 0.5i\n",
        "(1, 1, 0): (0.3,0.4)\n(0, 2, 0): (0,-0.5)\n",
        "Run 7\nstate;Imag;Real\n1,1,0;0,4;0,3\n0,2,0;\u22120,5;0\n",
        "# n1 n0 n2 re im\n1.0e+00 1.0e+00 0.0e+00 0.3 0.4\n2.0e+00 0.0e+00 0.0e+00 0 -0.5\n",
        ',pattern,amplitude\n0,"(1, 1, 0)",(0.3+0.4j)\n1,"(0, 2, 0)",-0.5j\n',
    ],
)
def test_amplitudes(load, text):
    assert load(text) == (AMPLITUDES, True)


@pytest.mark.parametrize(
    "text",
    [
        "pattern  probability\n1,1,0    0.25\n0,2,0    1\n# 2 patterns in all\n",
        "n0,n1,n2,probability\n1,1,0,0.25\n0,2,0,1.0\n",
        '{"modes": [0, 1, 2], "patterns": [\n[1,1,0],\n[0,2,0]\n], "probabilities": [0.25, 1.0]}',
        '{"patterns": [[1.0, 1.0, 0.0], "020"], "probabilities": [0.25, 1]}',
        '{"1,1,0": 0.25, "0,2,0": 1}',
        "1,1,0,0.25\n0,2,0,1\n",
        "1, 1, 0, 0.25\n0, 2, 0, 1\n",
        "1 1 0\t0,25\n0 2 0\t1\n",
        "pattern,probability,remarks\n110,0.25,checked\n020,1,\n",
        "p,a,b,c\n0.25,1,1,0\n1,0,2,0\n",
        "{\n  |1,1,0>: 0.25\n  |0,2,0>: 1\n}",
    ],
)
def test_probabilities(load, text):
    assert load(text) == (PROBABILITIES, False)


def test_rows_that_savetxt_writes_with_complex_patterns(load):
    assert load(" (1.0+0.0j) (1.0+0.0j) (0.0+0.0j) (0.3+0.4j)\n") == ({(1, 1, 0): 0.3 + 0.4j}, True)


def test_a_header_makes_positive_numbers_amplitudes(load):
    assert load("pattern,amplitude\n12,0.5\n", 1) == ({(12,): 0.5}, True)
    assert load("Bitstring amplitude\n110 0.5\n") == ({(1, 1, 0): 0.5}, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,1,0,0.3,0.4\n", "line 1: .* name the columns in a header"),
        ("110,0.3\n110,0.4\n", "line 2: the pattern '1,1,0' comes twice"),
        ("110,0.3\n020,\n", "line 2: the pattern '0,2,0' is empty"),
        ("110,\n020,0.3\n", "line 1: the pattern '1,1,0' is empty"),
        ("110,nan\n020,0.3\n", "line 1: the pattern '1,1,0' holds 'nan'"),
        ("n0,n2,probability\n1,0,0.3\n", "line 2: the pattern has 2 modes"),
        ("pattern,re\n110,0.3\n", "line 1: the header must name re and im"),
        ("pattern,re,im\n110,0.3\n", "line 2: .* is empty"),
        ("pattern,probability\n110,0.3j\n", "line 2: .* has a complex number"),
        ("pattern,count\n110,57\n", "line 1: it holds counts"),
        ('{"patterns": [[1, 1, 0]], "probabilities": [0.5, 0.5]}', "it needs a list"),
        ('{"modes": [2, 1, 0], "patterns": [[1, 1, 0]], "probabilities": [1]}', "its modes are"),
        ("pattern,probability\n", "it holds no rows"),
    ],
)
def test_refusals(load, text, message):
    with pytest.raises(ValueError, match=f"v.csv: {message}"):
        load(text)
