"""Sizes and factors change what the numbers of a matrix file mean. Captions are skipped."""

import numpy as np
import pytest

import obmps_plugin as ob

ROTATION = [[0.6, 0.8], [-0.8, 0.6]]
ROWS, LARGE = "0.6 0.8\n-0.8 0.6\n", "600 800\n-800 600\n"
SPLITTER = [[0.6, 0.8j], [0.8j, 0.6]]
PARTS = "0.6 0 0 0.8\n0 0.8 0.6 0\n"
THREE = [[0, 0.6, 0.8], [0, -0.8, 0.6], [1, 0, 0]]


@pytest.fixture(params=[" ", ",", ";", "\t"])
def load(request, file):
    """Load a text, with each separator in turn between its numbers."""

    def load(text, **options):
        lines = text.split("\n")
        is_numbers = [not line.strip("0123456789.- ") for line in lines]
        pairs = zip(lines, is_numbers, strict=True)
        text = "\n".join(line.replace(" ", request.param) if ok else line for line, ok in pairs)
        return ob.load_matrix(file(text), **options).tolist()

    return load


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        (f"2 2\n{ROWS}", ROTATION),
        (f"2\n{ROWS}", ROTATION),
        (f"ARMA_MAT_TXT_FN008\n2 2\n{ROWS}", ROTATION),
        (f"# chip 3\n2 2\n\n{ROWS}", ROTATION),
        (f"3 2\n{ROWS}0 0\n", [*ROTATION, [0, 0]]),
        ("2 2\n0 1\n1 0\n", [[0, 1], [1, 0]]),
        ("3 3\n0 0.6 0.8\n0 -0.8 0.6\n1 0 0\n", THREE),
        ("3\n0 0.6 0.8\n0 -0.8 0.6\n1 0 0\n", THREE),
        (f"Common scale factor is 1e-03\n\n{LARGE}", ROTATION),
        (f"U =\n\nCommon scale factor is 0.001\n\n{LARGE}", ROTATION),
        (f"U =\n\n   1.0e-03 *\n\n{LARGE}", ROTATION),
        (f"   1.0e+03 *\n\n{ROWS}", [[600, 800], [-800, 600]]),
    ],
)
def test_sizes_and_factors_with_one_meaning(load, text, matrix):
    assert load(text) == matrix


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 2\n0.6 0\n0 0.8\n0 0.8\n0.6 0\n", "may be the size .* as a grid"),
        ("2 2\n0.6\n0.8\n-0.8\n0.6\n", "may be the size .* as a grid"),
        ("2\n0.6\n0.8\n-0.8\n0.6\n", "may be the size .* as a grid"),
        (f"2 3\n{ROWS}0 0\n", "may be the size .* start the line with #"),
        ("2 2\n6.5 8.5\n-8.5 6.5\n", "may be the size .* first entry as 2.0"),
        (f"2 2\n{PARTS}", "may be the size .* give `interleaved`"),
        ("2 2 2\n1 2 0.6\n2 1 0.8\n", "may be the size"),
        ("0 0 0.6\n0 1 0.8\n1 0 -0.8\n1 1 0.6\n", "a row number, a column number and one entry"),
        ("1 1 0.6 0\n1 2 0 0.8\n2 1 0 0.8\n2 2 0.6 0\n", "a row number, a column number"),
        (f"2x2\n{PARTS}", "may be the size .* give `interleaved`"),
    ],
)
def test_sizes_and_places_that_may_be_entries(load, text, message):
    with pytest.raises(ValueError, match=f"line 1: .*{message}"):
        load(text)


BARE_FACTORS = [
    *("Scale factor: 1e-3", "scale = 0.001", "scale_factor=0.001", "Faktor 0,001", "x 1e-3"),
    *("Multiply all entries by 1e-3", "Divide by 1,000", "/1000", "* 1e-3", "Prefactor: 1/1000"),
    *("Common scale factor is 9e-04", "1/1000", "(×1e-3)", "[x1000]", "times 0.5", "1e-3 x"),
    *("* 1/np.sqrt(2)", "1/np.sqrt(2)", "scale = 0.5 # amplitude", "U = 0.5 x"),
]
REMARKS = [
    *("Values are scaled by 1000", "In units of 10^-3", "Unitary (×10⁻³)", "U [x1000]"),
    *("U*1000", "Entries times 1000"),
]


@pytest.mark.parametrize("factor", BARE_FACTORS)
@pytest.mark.parametrize("load", [" ", ","], indirect=True)
def test_a_line_that_is_only_a_factor_is_refused(load, factor):
    with pytest.raises(ValueError, match=r"line 1: .*factor; multiply it into the entries"):
        load(f"{factor}\n{LARGE}")


@pytest.mark.parametrize(
    "text",
    [
        "1/sqrt(2) *\n1 1\n1 -1\n",
        "0.7071 ×\n1,1\n1,-1\n",
        "1/sqrt(2)\n1,1,0\n1,-1,0\n0,0,1.4142\n",
        "Factor 1/sqrt(2)\n[[1, 1], [1, -1]]",
        "Scale factor: 0.5\n0.6,0.8\n-0.8,0.6\n",
        "600,800\n-800,600\ndivided by sqrt(2)\n",
        "x 0.5\n0.6,0.8\n-0.8,0.6\n",
        "1.0e-03 *\n1.0e-03 *\n600 800\n-800 600\n",
    ],
)
def test_other_bare_factors(file, text):
    with pytest.raises(ValueError, match="factor; multiply it into the entries"):
        ob.load_matrix(file(text))


@pytest.mark.parametrize(
    "text",
    [
        *(f"# {factor}\n{LARGE}" for factor in BARE_FACTORS + REMARKS),
        *(f"{LARGE}% {factor}\n" for factor in BARE_FACTORS + REMARKS),
        *(f"{remark}\n{LARGE}" for remark in REMARKS),
        f"# normalisation: 1/√2\n{LARGE}",
        "600,800 # times 1e-3\n-800,600\n",
        "Amplitudes in percent\n600,800\n-800,600\n",
        "in1,in2,notes\n600,800,times 1e-3\n-800,600,times 1e-3\n",
        '{"scale": 0.001, "U": [[600, 800], [-800, 600]]}',
        "// in units of 1e-3\n[[600, 800], [-800, 600]]",
    ],
)
def test_a_remark_is_skipped(file, text):
    assert ob.load_matrix(file(text)).tolist() == [[600, 800], [-800, 600]]


@pytest.mark.parametrize(
    "text",
    [
        "# unitary multiplied by 0.05 for loss\n0.03 0.04\n-0.04 0.03\n",
        "coupling factor 0.64\n0.03 0.04\n-0.04 0.03\n",
        '{"U": [[0.03, 0.04], [-0.04, 0.03]], "loss_factor": 0.05}',
    ],
)
def test_a_very_lossy_chip_may_name_its_loss(file, text):
    assert ob.load_matrix(file(text)).tolist() == [[0.03, 0.04], [-0.04, 0.03]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sqrt([0.36 0.64; 0.64 0.36])", "line 1: 'sqrt.* is never evaluated"),
        ("# chip\nU = np.conj([[1j, 0], [0, 1]])", "line 2: 'U = np.conj.* is never evaluated"),
        ("mine([[0.6, 0.8], [-0.8, 0.6]])", "line 1: 'mine.* is never evaluated"),
        ("2 2\n3 4\n5 6\n", "line 1: .* may be the size"),
        ("diag([0.6, 0.8])", "line 1: 'diag.* is never evaluated"),
        ("[1 1; 1 -1] / sqrt(2)", "line 1: "),
        ("0.7071 * [1 1; 1 -1]", "line 1: "),
        ("[0.6 0.8; -0.8 0.6]'", "line 1: "),
        ("np.array([[0.6, 0.8],\n[-0.8, 0.6]]).T", r"line \d: "),
        (f" Columns 1 through 2\n\n{ROWS}\n Columns 3 through 4\n\n{ROWS}", "line 6: .* in blocks"),
    ],
)
def test_nothing_that_acts_on_the_matrix_is_dropped(file, text, message):
    with pytest.raises(ValueError, match=message):
        ob.load_matrix(file(text))


@pytest.mark.parametrize(
    "title",
    [
        *("2x2 unitary", "Chip 2 x 2", "# 8 x 8 mesh, first block", "# scale factor: 1", "x1,x2"),
        *("# U[out, in]", "# rows: outputs, columns: inputs", "# not transposed", "# 2024/03/01"),
        *("# /data/2024/run7.csv", "# loss (dB): 3.2", "# laser power 3 mW", "# 50/50 splitter"),
        *("# visibility in % 98", "Large-scale chip 3", "# measured 3 times", "# in/out 2"),
        *("# measured 3 times, 1550 nm", "# unit 3", "# chip A / 2024", "# run 3 / 5"),
        *("# quality factor 20000", "# *** 3 March ***", "// 1550 nm", "# position x 12.5"),
        *("Transposed unitary", "# |U|^2", "Transmission (dB)", "scale: 1", "2024-03-01"),
    ],
)
def test_a_caption_is_skipped(file, title):
    assert ob.load_matrix(file(f"{title}\n0.6,0.8\n-0.8,0.6\n")).tolist() == ROTATION


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        (f"2.0 2\n{ROWS}", [[2, 2], *ROTATION]),
        ("2 2\n0.6 0.8\n", [[2, 2], [0.6, 0.8]]),
        ("1 1\n0.5 -0.5\n", [[1, 1], [0.5, -0.5]]),
        ("2 2 2\n2 2 2\n2 2 2\n", [[2, 2, 2]] * 3),
        ("2 1\n0.6 0.8\n", [[2, 1], [0.6, 0.8]]),
        ("2 1\n1 0\n", [[2, 1], [1, 0]]),
        ("1\n0\n", [[1], [0]]),
    ],
)
def test_whole_entries_are_no_size(load, text, matrix):
    assert load(text) == matrix


def test_the_options_say_what_a_caption_cannot(load):
    assert load(f"# rows: inputs\n{ROWS}", transpose=True) == np.transpose(ROTATION).tolist()
    assert load(f"# 2x2 unitary\n{PARTS}", interleaved=True) == SPLITTER
    assert load(f"2 2\n{PARTS}", interleaved=True) == SPLITTER
