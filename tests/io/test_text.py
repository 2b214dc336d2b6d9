"""Matrices in text: each form gives the clean matrix, or a message with the line and the cause."""

import io

import numpy as np
import pytest

import obmps_plugin as ob

COMPLEX = [[0.5 + 0.25j, -0.125j], [-0.75, 0.1 - 0.2j]]
REAL = [[0.5, -0.25], [0.125, 1]]
THREE = [[0.5, -0.25, 0.1], [0.125, 0.3, 0.2], [0.7, 0.6, -0.4]]
ROWS = "0.5,-0.25\n0.125,1\n"
PARTS = "0.5,0.25,0,-0.125\n-0.75,0,0.1,-0.2\n"


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **options):
        path = tmp_path / "chip.csv"
        path.write_bytes(text.encode(encoding))
        return ob.load_matrix(path, **options).tolist()

    return load


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *((text, 1 + 2j) for text in ["1+2j", "(1+2j)", "1 + 2i", "1+2*I", "1 + 2*I", "1 + 2 I"]),
        *((text, 1 + 2j) for text in ["2i+1", "1+i*2", "1+i2", "1.0 + 2.0im", "(1,2)", "1+ 2J"]),
        ("1+-2j", 1 - 2j),
        ("5.5*^-17*I", 5.5e-17j),
        ("1.*^-3 - 5.5*^-17*I", 1e-3 - 5.5e-17j),
        ("0.5`16.*I", 0.5j),
        ("−1.5e−3−2i", -1.5e-3 - 2j),
        ("–0.5", -0.5),
        ("1.5D-02", 0.015),
        ("-.5", -0.5),
        ("+3.", 3),
        ("-i", -1j),
        ("I", 1j),
        ("0.5-i", 0.5 - 1j),
        ("０．５", 0.5),
    ],
)
@pytest.mark.parametrize("separator", [",", ";", "\t", " ", ", ", " | "])
def test_spellings(load, cell, value, separator):
    text = f"{cell}{separator}7\n8{separator}{cell}\n"
    assert load(text) == [[value, 7], [8, value]]


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(load, encoding, end):
    assert load(f"Größe der Matrix\n{ROWS}".replace("\n", end), encoding) == REAL


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("n_rows", [1, 30_000])
def test_a_typeset_minus_is_never_taken_for_a_letter(load, encoding, n_rows):
    assert load("0.5,1\n" * (n_rows - 1) + "–0.5,–1\n", encoding)[-1] == [-0.5, -1]


@pytest.mark.parametrize(
    "text",
    [
        "\n\n0.5,-0.25\n\n,\n0.125,1\n\n",
        "# chip 3\n% run 4\n0.5,-0.25 # first, of 2\n// more\n0.125,1 % second\n",
        "0.5,-0.25,\n0.125,1,\n",
        ",,\n,0.5,-0.25\n,0.125,1\n",
        '"0.5","-0.25"\n"0.125","1"\n',
        '"0,5","-0,25"\n"0,125","1"\n',
        "0,5;-0,25\n0,125;1\n",
        "0,5\t-0,25\n0,125\t1\n",
        "0,5 -0,25\n0,125 1\n",
        "0.5,\t-0.25\n0.125,\t1\n",
        "sep=;\n0,5;-0,25\n0,125;1\n",
        "0.5 -0.25;\n0.125 1;\n",
        f"Chip 3; run 4\n{ROWS}",
        f"2024-03-01 run\n{ROWS}",
        "Chip 3, 1550 nm\n0.5 -0.25\n0.125 1\n",
        "Chip\n# in2 in1\n-0.25 0.5\n1 0.125\n",
        f"02.01.2024\n{ROWS}",
        f"Multiplexer 2\n{ROWS}",
        f"[Data]\n{ROWS}",
        f"Measured on 2024-03-01, by day\n\na,b\n{ROWS}Source: our lab\n",
        f"Run,7\nin1,in2\n{ROWS}",
        f"Port #1,Port #2\n{ROWS}",
        f"```csv\n{ROWS}```\n",
        "Unitary of chip 3\n0.5 -0.25\n0.125 1\n",
        "in 1 in 2\n0.5 -0.25\n0.125 1\n",
        "a,0.5,-0.25\nb,0.125,1\n",
        "Chip 3,,\n,in1,in2\nout1,0.5,-0.25\nout2,0.125,1\n",
        "out\\in;1;2\nout 1;0,5;-0,25\nout 2;0,125;1\n",
        ",0,1\n0,0.5,-0.25\n1,0.125,1.0\n",
        "\t0\t1\n0\t0.5\t-0.25\n1\t0.125\t1.0\n",
        "       0     1\n0  0.500 -0.25\n1  0.125  1.00\n",
        ",a,b\n0,0.5,-0.25\n1,0.125,1.0\n",
        "mode,a,b\n1,0.5,-0.25\n2,0.125,1.0\n",
        "mode,left,right\n1,0.5,-0.25\n2,0.125,1.0\n",
        "Unnamed: 0,0,1\n0,0.5,-0.25\n1,0.125,1.0\n",
        '"V1" "V2"\n"1" 0.5 -0.25\n"2" 0.125 1\n',
        "in1,in2,notes\n0.5,-0.25,\n0.125,1,measured twice\n",
        ",in2,in1\nout2,1,0.125\nout1,-0.25,0.5\n",
        "| a | b |\n|---|---|\n| 0.5 | -0.25 |\n| 0.125 | 1 |\n",
        "U = [0.5 -0.25; 0.125 1];\n",
        "U = [0.5, -0.25\n     0.125, 1]\n",
        "np.array([[0.5, -0.25],\n [0.125, 1.]], dtype=float)",
        "[0.5, -0.25]\n[0.125, 1]\n",
        "# name: U\n# type: matrix\n# rows: 2\n# columns: 2\n 0.5 -0.25\n 0.125 1\n",
    ],
)
def test_layouts(load, text):
    assert load(text) == REAL


@pytest.mark.parametrize(
    "text",
    [
        f"re1,im1,re2,im2\n{PARTS}",
        f"Re,Im,Re,Im\n{PARTS}",
        f"re,im,re.1,im.1\n{PARTS}",
        f"0_re,0_im,1_re,1_im\n{PARTS}",
        f"Re(U1),Im(U1),Re(U2),Im(U2)\n{PARTS}",
        f"# re0,im0,re1,im1\n{PARTS}",
        f"# re0,im0,re1,im1\n# measured on Monday\n{PARTS}",
        f"in1,,in2,\nreal,imag,real,imag\n{PARTS}",
        ",0,0,1,1\n,re,im,re,im\n0,0.5,0.25,0,-0.125\n1,-0.75,0,0.1,-0.2\n",
        ",A_Real,A_Imag,B_Real,B_Imag\nRow1,0.5,0.25,0,-0.125\nRow2,-0.75,0,0.1,-0.2\n",
        "re1,re2,im1,im2\n0.5,0,0.25,-0.125\n-0.75,0.1,0,-0.2\n",
        "im2,re1,im1,re2\n-0.125,0.5,0.25,0\n-0.2,-0.75,0,0.1\n",
        "re1,0.5,0\nim1,0.25,-0.125\nre2,-0.75,0.1\nim2,0,-0.2\n",
        "0,5+0,25i;-0,125i\n-0,75;0,1-0,2i\n",
        "   0.5000 + 0.2500i   0.0000 - 0.1250i\n  -0.7500 + 0.0000i   0.1000 - 0.2000i\n",
        "{{0.5 + 0.25*I, -1.25*^-1*I},\n {-0.75, 0.1 -\n 0.2 I}}",
        "{{Complex[0.5, 0.25], Complex[0, -0.125]}, {-0.75, Complex[0.1, -0.2]}}",
        "(0.5,0.25) (0,-0.125)\n(-0.75,0) (0.1,-0.2)\n",
        str(np.array(COMPLEX)),
        repr(np.array(COMPLEX)),
        str(COMPLEX),
    ],
)
def test_complex_layouts(load, text):
    assert load(text) == COMPLEX


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_what_savetxt_writes(load, delimiter):
    stream = io.StringIO()
    np.savetxt(stream, COMPLEX, delimiter=delimiter, header="chip 3", footer="end")
    assert load(stream.getvalue()) == COMPLEX


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        ("0,1\n1,0\n", [[0, 1], [1, 0]]),
        ("0,1\n1j,0\n", [[0, 1], [1j, 0]]),
        ("1,2\n3,4\n5,6\n", [[1, 2], [3, 4], [5, 6]]),
        ("1,2,3\n4,5,6\n7,8,9\n", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ("1 -1j\n-1j 1\n", [[1, -1j], [-1j, 1]]),
        ("i,1\n1,i\n", [[1j, 1], [1, 1j]]),
        ("i,-i\n1,1\n", [[1j, -1j], [1, 1]]),
        ("0.5", [[0.5]]),
        ("0.6\n0.8\n", [[0.6], [0.8]]),
        ("0.6,0.8", [[0.6, 0.8]]),
        ("1,000;0,000\n0,000;1,000\n", [[1, 0], [0, 1]]),
        ("a,b\n0,1\n1,0\n", [[0, 1], [1, 0]]),
        ("in,out\n0,1\n1,0\n", [[0, 1], [1, 0]]),
        ("Chip 3\nin1,in2\n1,0\n0,1", [[1, 0], [0, 1]]),
        ("out\\in\t0\nout0\t0,147\nout1\t-0,294\n", [[0.147], [-0.294]]),
        ("Swap\n0,1\n1,0\n", [[0, 1], [1, 0]]),
        ("H,I,J\n0.5,-0.25,0.1\n0.125,0.3,0.2\n0.7,0.6,-0.4\n", THREE),
        ("# 0,1,2\n0.5,-0.25,0.1\n0.125,0.3,0.2\n0.7,0.6,-0.4\n", THREE),
        ("0.0,1,2\n0.5,0.5,0.5\n", [[0, 1, 2], [0.5, 0.5, 0.5]]),
    ],
)
def test_entries_that_look_like_something_else(load, text, matrix):
    assert load(text) == matrix


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,0\n\n# note\n0,1,0\n1,1\n", "line 4: the rows are ragged"),
        ("1,0\n1,0,0\n0,1,0\n", "line 1: the rows are ragged"),
        ("a,1\nb,0,1\nc,1,0\n", "line 1: the rows are ragged"),
        ("1,0,0\n0,,1\n1,0,0\n", "line 2: column 2 is empty"),
        ("1,0,0\n0,1,\n1,0,0\n", "line 2: column 3 is empty"),
        (",0.5\n0.5,1\n", "line 1: column 1 is empty"),
        ("0,1\n-,0\n", "line 2: column 1 holds '-'"),
        ("0,1\n0,1,0\n1,0,0\n", "line 1: the rows are ragged"),
        ("in0,in1,in2\n,0,1\n0,1,0\n1,0,0\n", "line 2: column 1 is empty"),
        ("in0 in1\nout0 - 0.5\nout1 0.5 0.5\n", "line 2: column 2 holds '-'"),
        ("Chip 3 unitary\n0 1 2\n0.5 0.5 0.5\n", "line 2: .* may number the columns"),
        (",1\n1,0\n", "line 1: column 1 is empty"),
        (",0.5\n0.5,1\n0.5,1\n", "line 1: column 1 is empty"),
        ("1,0,\n0,1,\n0,0,\n", "line 1: column 3 is empty"),
        ("a,b,c\n1,0,\n0,1,\n", "line 2: column 3 has a header"),
        (f"nan,nan\n{ROWS}", "line 1: column 1 holds 'nan'"),
        (f"N/A,N/A\n{ROWS}", "line 1: column 1 holds 'N/A'"),
        (f"#N/A,0.5\n{ROWS}", "line 1: column 1 holds '#N/A'"),
        (f"{ROWS}####,0.5\n", "line 3: column 1 holds '####'"),
        (f"oops,0.5\n{ROWS}", "line 1: column 1 holds 'oops'"),
        ("oops,0.5\n0.5,1\n", "line 1: column 1 holds 'oops'"),
        (f"0.5,oops\n{ROWS}", "line 1: column 2 holds 'oops'"),
        (f"1/sqrt(2),-1/sqrt(2)\n{ROWS}", "line 1: column 1 holds '1/sqrt"),
        ("1e999,1\n1,1\n", "line 1: .* not a finite number"),
        ("1_0,1\n1,1\n", "line 1: column 1 holds '1_0'"),
        ("1,50%\n1,50%\n", "line 1: column 2 holds '50%'"),
        ("1,__import__('os')\n1,1\n", "line 1: column 2 holds"),
        ("0.5,(0.25)\n1,1\n", "line 1: .* may mean a negative number"),
        ("1;0\n0;1,234\n", "line 2: .* decimal mark or a thousands separator"),
        ("0.5;0\n0;1,234\n", "line 2: .* use one decimal mark"),
        ("0,5;0\n0;1.234\n", "line 1: .* use one decimal mark"),
        ("in0\n0,055\n", "line 2: '0,055' may be two entries"),
        ("1,234\n", "line 1: '1,234' may be two entries"),
        ("0,7071,0,7071\n0,7071,-0,7071\n", "line 1: '0,7071' may be two entries"),
        ("1 +2j\n3 +4j\n", r"line 1: '1 \+2j' may be one entry or two"),
        ("(1, 0)\n(0, 1)\n", "line 1: .* one complex entry or a row of two"),
        (f"0,1\n{ROWS}", "line 1: '0, 1' may number the columns"),
        ("0,1,2\n0,1,0\n1,0,0\n0,0,1\n", "line 1: .* may number the columns"),
        ("Chip\n1,2,3\n0.5,0.5,0.5\n", "line 2: .* may number the columns"),
        ("0,0.5,-0.25\n1,0.125,1\n", "line 1: the first column .* may number the rows"),
        ("k,a,b\n1,0.5,-0.25\n2,0.125,1\n", "line 2: the first column .* may number the rows"),
        (f"{ROWS}\n{ROWS}", "line 4: a second matrix"),
        ("# real\n1,0,0\n# imaginary\n0,1,0\n", "line 4: a second matrix"),
        (f"Real part\n{ROWS}Imaginary part\n{ROWS}", "line 4: text interrupts"),
        (f"a,b\n{ROWS}a,b\n{ROWS}", "line 4: "),
        (f"Real and imaginary parts\n{PARTS}", "line 1: .* may take two columns"),
        ("re1,im1,re2\n1,0,1\n", "line 1: 're2' has no imaginary part"),
        ("re1,im1,gain\n1,0,1\n", "line 1: 'gain' .* is neither"),
        ("re,im\n1j,0\n", "line 1: .* hold complex numbers"),
        (f"abs1,phase1,abs2,phase2\n{PARTS}", "line 1: moduli and phases"),
        (f"# amplitude,phase,amplitude,phase\n{PARTS}", "line 1: moduli and phases"),
        ("Magnitude phase\n0.6 0\n0.8 1.57\n", "line 1: moduli and phases"),
        (f"in1 (dB),in2 (dB)\n{ROWS}", "line 1: 'in1' is in 'dB'"),
        ("row,col,value\n0,0,0.5\n0,1,0.5\n1,0,0.5\n", "line 1: .* one entry per line"),
        ("a,0.5,0.5\nb,0.5,0.5\nTotal,1,1\n", "the last row, 'Total', holds no entries"),
        (f"in7,in3\n{ROWS}", "line 1: the columns are not numbered in order"),
        ("{{1, 0}, {0, 1}}\n{{1, 0}, {0, 1}}", "line 2: .* outside the rows of one matrix"),
        ("{{1, 0},\n {0}}", "line 2: the rows are ragged"),
        ("{{1/Sqrt[2], 0}, {0, 1}}", "line 1: .* plain numbers"),
        ("[[1. 0. ... 0.]\n [0. 1. ... 0.]]", "line 1: column 3 holds '...'"),
        (
            "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 0.5\n",
            "line 1: .* Matrix Market",
        ),
        (
            "# name: U\n# type: diagonal matrix\n1\n1\n",
            "line 2: .*diagonal matrix' is a type of Octave",
        ),
        ("", "no rows of numbers"),
        ("a,b\n", "no rows of numbers"),
    ],
)
def test_refusals_name_the_line_and_the_cause(load, text, message):
    with pytest.raises(ValueError, match=f"chip.csv: (it holds )?{message}"):
        load(text)


def test_transpose_does_not_conjugate(load):
    assert load("1j,2j,3j\n4,5,6\n", transpose=True) == [[1j, 4], [2j, 5], [3j, 6]]


def test_imaginary_parts_from_a_second_file(load, tmp_path):
    other = tmp_path / "im.txt"
    other.write_text("0.25 -0.125\n0 -0.2\n")
    assert load("0.5,0\n-0.75,0.1\n", imag=other) == COMPLEX
    assert load("0.5,0\n-0.75,0.1\n", imag=other, transpose=True) == np.transpose(COMPLEX).tolist()
    with pytest.raises(ValueError, match=r"`imag`.*shape \(1, 2\).*\(2, 2\)"):
        load("0.5,0\n", imag=other)
    with pytest.raises(ValueError, match="real parts are complex"):
        load("0.5j,0\n0,0\n", imag=other)


def test_arguments_are_checked(load, tmp_path):
    with pytest.raises(TypeError, match="`path`"):
        ob.load_matrix(3)
    with pytest.raises(TypeError, match="`imag`"):
        load(ROWS, imag=True)
    with pytest.raises(TypeError, match="`transpose`"):
        load(ROWS, transpose="no")
    with pytest.raises(FileNotFoundError):
        ob.load_matrix(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    "text",
    [
        ",out1,out2\nin1,0.6,0.8j\nin2,0.8,0.6\n",
        "Output 1;Output 2\n0,6;0,8j\n0,8;0,6\n",
        "input 0,0.6,0.8j\ninput 1,0.8,0.6\n",
    ],
)
def test_labels_that_say_in_out_need_transpose(tmp_path, text):
    (tmp_path / "u.csv").write_text(text)
    with pytest.raises(ValueError, match=r"line 1: .* give `transpose`"):
        ob.load_matrix(tmp_path / "u.csv")
    assert ob.load_matrix(tmp_path / "u.csv", transpose=True).tolist() == [[0.6, 0.8], [0.8j, 0.6]]


@pytest.mark.parametrize(
    ("top", "message"),
    [
        ("U1r,U1i,U2r,U2i", "by 'U1r U1i U2r U2i', an entry may take two columns"),
        ("in1,err1,in2,err2", "by 'in1 err1 .* may take two columns"),
        ("mag1,theta1,mag2,theta2", "moduli and phases"),
        ("U = 0.7071 *", "'U = 0.7071 .' may be a factor"),
    ],
)
def test_a_top_line_that_changes_the_meaning_is_not_ignored(tmp_path, top, message):
    (tmp_path / "u.csv").write_text(f"{top}\n0.6,0,0,0.8\n0,0.8,0.6,0\n")
    with pytest.raises(ValueError, match=f"line 1: {message}"):
        ob.load_matrix(tmp_path / "u.csv")
