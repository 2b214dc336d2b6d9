"""The quick reader of whole rows, against the plain reader of one cell."""

import itertools

import pytest

from obmps_plugin._io import numbers

PIECES = ["2", "0", "3.5", ",", "+", "-", " ", "e", "*^", "*", "i", "I", "j", "im", "(", ")", "_"]


def test_the_quick_reader_reads_nothing_differently():
    taken = 0
    for length in range(5):
        for pieces in itertools.product(PIECES, repeat=length):
            cell = "".join(pieces)
            if (row := numbers.parse_row([cell])) is not None:
                assert repr(row) == repr([numbers.parse(cell)]), cell
                taken += 1
    assert taken > 1000


@pytest.mark.parametrize(
    "spelling",
    [
        *("{}{}{}j", "({}{}{}j)", "{}{}{}i", "{} {} {}i", "{} {} {}*I", "{} {} {} I"),
        *("{} {} {}im", "{}+{}{}j"),
    ],
)
@pytest.mark.parametrize("mark", ["e", "E", "*^", "D"])
def test_common_spellings_take_the_quick_way(spelling, mark):
    plus = "" if spelling == "{}+{}{}j" else "+"
    cells = [
        spelling.format(f"-2.5{mark}-03", plus, "0.75"),
        spelling.format("0.125", "-", f"4.{mark}+02"),
    ]
    assert numbers.parse_row(cells) == [-2.5e-3 + 0.75j, 0.125 - 400j]


def test_pairs_and_decimal_commas_take_the_quick_way():
    assert numbers.parse_row(["(1,2)", "(-0.5, -3e2)"]) == [1 + 2j, -0.5 - 300j]
    assert numbers.parse_row(["1,2", "-0,5-3,25i"]) == [1.2, -0.5 - 3.25j]
    assert numbers.parse_row(["(1,2)", "1,2"]) is None


@pytest.mark.parametrize(
    "cell", ["(0.25)", "1 2", "1e + 5j", "1+*I", "2*3", "1_0", "nan", "inf", "٣", "(1,2)", ""]
)
def test_what_only_python_would_take(cell):
    assert numbers.parse_row(["1+2j", cell]) is None
