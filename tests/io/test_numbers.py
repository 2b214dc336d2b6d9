"""Which cells are numbers, and what they spell."""

import itertools

import pytest

from obmps_plugin._io import numbers

PIECES = ["2", "0", "3.5", ",", "+", "-", " ", "e", "*^", "*", "i", "I", "j", "im", "(", ")", "_"]


def test_a_number_is_read_alike_in_any_row():
    every = (itertools.product(PIECES, repeat=length) for length in range(5))
    cells = list(filter(numbers.is_number, map("".join, itertools.chain(*every))))
    assert len(cells) > 1000
    assert numbers.values(cells) == [numbers.values([cell])[0] for cell in cells]


@pytest.mark.parametrize(
    "spelling",
    [
        *("{}{}{}j", "({}{}{}j)", "{}{}{}i", "{} {} {}i", "{} {} {}*I", "{} {} {} I"),
        *("{} {} {}im", "{}+{}{}j", "{}{}i*{}", "{} {} j{}"),
    ],
)
@pytest.mark.parametrize("mark", ["e", "E", "*^", "D"])
def test_spellings(spelling, mark):
    plus = "" if spelling == "{}+{}{}j" else "+"
    cells = [
        spelling.format(f"-2.5{mark}-03", plus, "0.75"),
        spelling.format("0.125", "-", f"4.{mark}+02"),
    ]
    assert all(map(numbers.is_number, cells))
    assert numbers.values(cells) == [-2.5e-3 + 0.75j, 0.125 - 400j]


def test_pairs_decimal_commas_and_imaginary_parts_in_front():
    cells = "(1,2)", "(-0.5, -3e2)", "1,2", "-0,5-3,25i", "2e-1i-3", "-i + 2", "i*2-1"
    expected = 1 + 2j, -0.5 - 300j, 1.2, -0.5 - 3.25j, -3 + 0.2j, 2 - 1j, -1 + 2j
    assert numbers.values(cells) == list(expected)


@pytest.mark.parametrize(
    "cell", ["(0.25)", "1 2", "1e + 5j", "1+*I", "2*3", "1_0", "nan", "inf", "٣", "((1j))", ""]
)
def test_what_is_no_number(cell):
    assert not numbers.is_number(cell)
