"""Empty columns, rows of units and grouped digits read as the clean file does."""

import json

import pytest

import obmps_plugin as ob

PATTERNS, COUNTS = [[1, 1, 0], [1, 0, 1], [0, 1, 1]], [1057, 548, 2345678]
ROTATION = [[0.6, 0.8], [-0.8, 0.6]]
ROWS = {
    "n0|n1|n2": (["1|1|0", "1|0|1", "0|1|1"], None),
    "pattern": (["110", "101", "011"], None),
    "state": (["(1, 1, 0)", "(1, 0, 1)", "(0, 1, 1)"], None),
    "mode1|mode2": (["1|2", "1|3", "2|3"], 1),
    "modes": (["(1, 2)", "(1, 3)", "(2, 3)"], 1),
}


def read(path, modes_from=None):
    return [array.tolist() for array in ob.load_samples(path, 3, modes_from=modes_from)]


@pytest.mark.parametrize("header", ROWS)
@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("mark", [",", " ", "\u202f", ".", "'"])
@pytest.mark.parametrize("form", ["{}|{}", '{}|"{}"', "{1}|{0}"])
def test_grouped_counts(file, header, separator, mark, form):
    rows, modes_from = ROWS[header]
    counts = [f"{count:,}".replace(",", mark) for count in COUNTS]
    lines = [form.format(*cells) for cells in zip([header, *rows], ["count", *counts], strict=True)]
    assert read(file("\n".join(lines).replace("|", separator)), modes_from) == [PATTERNS, COUNTS]


@pytest.mark.parametrize("count", ["57.000", "57,000", "1.057"])
def test_a_column_that_could_be_decimals_is_refused(file, count):
    with pytest.raises(ValueError, match="decimal mark or a thousands separator"):
        read(file(f"n0;n1;n2;count\n1;1;0;{count}\n1;0;1;{count}\n"))


@pytest.mark.parametrize(
    "text",
    [
        "n0,n1,n2,counts\n1,1,0,12.000\n1,0,1,0\n0,1,1,7.000",
        "n0,n1,n2,counts\n1,1,0,12.125\n1,0,1,3\n0,1,1,7.375",
        "n0;n1;n2;counts/s\n1;1;0;12,125\n1;0;1;3\n0;1;1;7,375",
        "n0;n1;n2;counts\n1;1;0;52,125\n1;0;1;40,500\n0;1;1;7,375",
        "n0,n1,n2,count\n1,1,0,57,300\n1,0,1,5,300",
    ],
)
def test_decimals_and_further_columns_are_no_thousands(file, text):
    with pytest.raises(ValueError, match="line 2: "):
        read(file(text))


def test_a_title_that_speaks_of_counts_is_no_header(file):
    assert read(file("# Raw coincidence counts\n1 0 1 157\n0 1 1 230\n"))[1] == [157, 230]
    text = 'Coincidence counts\nn0,n1,n2,count\n1,1,0,"1,057"\n1,0,1,20'
    assert read(file(text))[1] == [1057, 20]


def test_modes_beside_a_count_of_three_digits_stay_modes(file):
    assert read(file("modes,count\n1,2,157\n3,20\n"), 1) == [[[1, 1, 0], [0, 0, 1]], [157, 20]]


@pytest.mark.parametrize(
    ("text", "modes_from"),
    [
        ("n0,n1,n2,,count\n1,1,0,,1057\n1,0,1,,548\n0,1,1,,2345678\n", None),
        ("n0,n1,n2,count,notes\n1,1,0,1057,\n1,0,1,548,\n0,1,1,2345678,\n", None),
        ("1;1;0;;1057\n1;0;1;;548\n0;1;1;;2345678\n", None),
        ("count,n0,n1,n2\n[-],-,-,-\n1057,1,1,0\n548,1,0,1\n2345678,0,1,1\n", None),
        ("N,a,b,c\n(counts),photons,photons,photons\n1057,1,1,0\n548,1,0,1\n2345678,0,1,1\n", None),
        ("ch1;;ch2;count\n;;;cts\n1;;2;1 057\n1;;3;548\n2;;3;2 345 678\n", 1),
    ],
)
def test_samples_with_gaps_and_units(file, text, modes_from):
    assert read(file(text), modes_from) == [PATTERNS, COUNTS]


@pytest.mark.parametrize(
    "text",
    [
        "0.6,,0.8\n-0.8,,0.6\n",
        ",,in1,in2\nout1,,0.6,0.8\nout2,,-0.8,0.6\n",
        "re1,re2,,im1,im2\n0.6,0.8,,0,0\n-0.8,0.6,,0,0\n",
        "in2,in1\n[a.u.],[a.u.]\n0.8,0.6\n0.6,-0.8\n",
        "in1,in2\n-,-\n0.6,0.8\n-0.8,0.6\n",
    ],
)
def test_matrices_with_gaps_and_units(file, text):
    assert ob.load_matrix(file(text)).tolist() == ROTATION


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.6,0.8,,0,0\n-0.8,0.6,,0,0\n", "line 1: column 3 is empty"),
        ("0.6,,0\n-0.8,,0\n0,,1\n", "line 1: column 2 is empty"),
        ("Real,,,Imag,\n0.6,0,,0,0\n0,0.6,,0,0\n0,0,,0.8,0\n0,0,,0,0.8", "line 2: column 3 is"),
        ("0.6,,0\n0,,0.8\n", "line 1: column 2 is empty"),
        ("in1,in2,,eta\n0.6,0.8,,0.9\n-0.8,0.6,,0.9\n", "line 2: column 3 is empty"),
        ("in1,in2,in3\n0.6,,0.8\n-0.8,,0.6\n", "line 2: column 2 is empty"),
        ("in1,in2\n-,-\n-0.8,0.6\n", "line 2: .* missing entries"),
        ("in1,in2\ndB,dB\n-4.4,-1.9\n-1.9,-4.4\n", "line 2: 'in1' is in 'dB'"),
    ],
)
def test_what_may_stand_for_entries_or_changes_them_is_refused(file, text, message):
    with pytest.raises(ValueError, match=message):
        ob.load_matrix(file(text))


def test_a_gap_behind_the_labels_suits_any_shape(file):
    assert ob.load_matrix(file("out1,,0.6,0\nout2,,0.8,0\nout3,,0,1")).shape == (3, 2)


def test_rates_are_no_counts(file):
    with pytest.raises(ValueError, match="line 2: 'count' is in 'Hz'"):
        read(file("n0,n1,n2,count\n,,,Hz\n1,1,0,57\n"))


@pytest.mark.parametrize(
    "rows", [[[40, 1, 2], [12, 1, 3], [7, 2, 3]], [[1, 2, 3], [1, 1, 2], [2, 3, 3]]]
)
def test_the_commands_own_json_is_never_in_doubt(file, rows):
    assert read(file(json.dumps({"modes": [0, 1, 2], "samples": rows})))[0] == rows
