"""Sample files whose rows list the modes that fired."""

import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin._io.samples import load_heralded

PATTERNS, COUNTS = [[1, 1, 0], [1, 0, 1], [0, 1, 1]], [1057, 548, 175]
TALLIES = [
    "(1, 2)\t1057\n(1, 3)\t548\n(2, 3)\t175\n",
    "1057, 1, 2\n548, 1, 3\n175, 2, 3\n",
    "1,2,1057\n1,3,548\n2,3,175\n",
    "2 1 1057\n1 3 548\n3 2 175\n",
    "1057 [1 2]\n548 [1 3]\n175 [2 3]\n",
    "1 2,1057\n1 3,548\n2 3,175\n",
    "1,2 1057\n1,3 548\n2,3 175\n",
    "1-2;1057\n1-3;548\n2-3;175\n",
    "1, 2: 1057\n1, 3: 548\n2, 3: 175\n",
    'modes,count\n"(1, 2)",1057\n"(1, 3)",548\n"(2, 3)",175\n',
    ',modes,count\n0,"1,2",1057\n1,"1,3",548\n2,"2,3",175\n',
    "Run of 3 March\nch A;ch B;coincidences\n1;2;1057\n1;3;548\n2;3;175\n",
    "# count, modes\n1057, 1, 2\n548, 1, 3\n175, 2, 3\n",
    "m,n,counts\n1.0,2.0,1057\n1.0,3.0,548\n2.0,3.0,175\n",
    "Counter({(1, 2): 1057, (1, 3): 548, (2, 3): 175})",
    '{"(1, 2)": 1057, "1,3": 548, "[2, 3]": 175}',
    '{"modes": [[1, 2], [1, 3], [2, 3]], "counts": [1057, 548, 175]}',
    "[[[1, 2], 1057], [[1, 3], 548], [[2, 3], 175]]",
]


def listed(samples):
    return samples.patterns.tolist(), samples.counts.tolist()


@pytest.mark.parametrize("text", TALLIES)
def test_tallies(file, text):
    assert listed(ob.load_samples(file(text), 3, modes_from=1)) == (PATTERNS, COUNTS)
    shifted = [[0, *pattern, 0] for pattern in PATTERNS]
    assert listed(ob.load_samples(file(text), 5, modes_from=0)) == (shifted, COUNTS)


@pytest.mark.parametrize("text", TALLIES)
@pytest.mark.parametrize("n_modes", [3, 4, 6])
def test_without_the_option_the_message_names_it(file, text, n_modes):
    with pytest.raises(ValueError, match="modes that fired, give `modes_from`"):
        ob.load_samples(file(text), n_modes)


@pytest.mark.parametrize(
    "text",
    [
        "1,3\n2,2\n3\n1,3\n",
        "Shot signal idler\n3 1 3\n1 2 2\n4 3\n2 1 3\n",
        "a,b\n3,1\n2,2\n3,\n1,3\n",
        "(1, 3)\n(2, 2)\n(3,)\n(1, 3)\n",
        "[[1, 3], [2, 2], [3], [1, 3]]",
        "shot,id1,id2\n1,1,3\n2,2,2\n3,3,\n4,1,3\n",
        "time,modes\n12:00:01,1 3\n12:00:02,2 2\n12:00:03,3\n12:00:04,1 3\n",
    ],
)
def test_single_shots_with_bunching_and_loss(file, text):
    patterns = [[1, 0, 1], [0, 2, 0], [0, 0, 1], [1, 0, 1]]
    assert listed(ob.load_samples(file(text), 3, modes_from=1)) == (patterns, [1] * 4)


@pytest.mark.parametrize(
    "text",
    ["(0, 1) 1\n(1,) 2\n() 1\n", "count,modes\n1,0,1\n2,1\n1\n", '{"0,1": 1, "1": 2, "()": 1}'],
)
def test_small_counts_and_the_vacuum(file, text):
    patterns = [[1, 1, 0], [0, 1, 0], [0, 0, 0]]
    assert listed(ob.load_samples(file(text), 3, modes_from=0)) == (patterns, [1, 2, 1])


@pytest.mark.parametrize("name", ["s.npy", "s.txt"])
@pytest.mark.parametrize("first", [0, 1])
def test_many_shots_and_their_tally(tmp_path, name, first):
    def load(table):
        np.save(tmp_path / "s.npy", table)
        np.savetxt(tmp_path / "s.txt", table)
        return ob.load_samples(tmp_path / name, 5, modes_from=first)

    fired = np.sort(np.random.default_rng(0).integers(5, size=(500, 3)))
    shots = np.eye(5, dtype=int)[fired].sum(axis=1)
    assert listed(load(fired + first)) == (shots.tolist(), [1] * 500)
    distinct, counts = np.unique(fired + first, axis=0, return_counts=True)
    tally = load(np.column_stack([distinct, counts]))
    assert sorted(tally.patterns.repeat(tally.counts, axis=0).tolist()) == sorted(shots.tolist())


@pytest.mark.parametrize(
    ("text", "first", "message"),
    [
        ("1,2\n1,3\n2,3\n", 0, "line 2: there is no mode 3: with `modes_from` at 0"),
        ("1,2\n2,3\n", 0, "line 2: there is no mode 3"),
        ("(0, 1) 57\n", 1, "line 1: there is no mode 0"),
        ("1,2,0\n1,3,0\n2,2,3\n", 1, "line 1: there is no mode 0"),
        ("1,2,1\n1,3,2\n2,3,1\n", 1, "line 1: the (first|last) column may be a mode or a count"),
        ("1,1,2\n2,1,3\n3,2,3\n4,2,2\n", 1, "line 1: .* do not look like counts"),
        ("170,1,2\n345,1,2\n", 1, "line 1: .* do not look like counts"),
        ("0 (1, 2)\n1 (1, 3)\n2 (2, 3)\n", 1, "line 1: .* do not look like counts"),
        ("7 (1, 2) 57\n", 1, "line 1: a row must hold one pattern"),
        ("(1, 2) 57\n(1, 3)\n", 1, "line 2: a cell is empty"),
        ("(1, 2)\t1,057\n", 1, "line 1: '1,057' may have a decimal mark or a thousands"),
        ("(1, 2) 0.25\n", 1, "line 1: '0.25' is not a count"),
        ("1,,2\n", 1, "line 1: a cell is empty"),
        ("oops,2\n1,3\n", 1, "line 1: 'oops' is not a count"),
        ("(1, 2),57\nTotal,57\n", 1, "line 2: 'Total' is not"),
        ("a,b,rate\n1,2,57\n", 1, "line 1: 'rate' is no mode and no count"),
        ("ch1,ch2,count,accidentals\n1,2,157,2\n", 1, "line 2: .* must stand together"),
        ("trigger,signal,count\n1,2,157\n1,3,44\n", 1, "line 2: 'trigger' may name a mode"),
        ("Detector hits\n1 2\n1 3\n2 3\n", 1, "line 2: rows repeat"),
        ("modes,count\n(1,)\ni1,| 3),4\n:\n", 1, "line "),
        ("n0,n1,n2\n1,1,0\n", 0, "line 1: .* leave `modes_from` out"),
        ("|1,1,0> 57\n", 0, "line 1: .* leave `modes_from` out"),
        ('{"011": 57}', 0, ".* leave `modes_from` out"),
        ("# nothing\n", 0, "it holds no rows"),
        ("[]", 0, "it holds no rows"),
    ],
)
def test_refusals(file, text, first, message):
    with pytest.raises(ValueError, match=f"lab.txt: {message}"):
        ob.load_samples(file(text), 3, modes_from=first)


def test_rows_of_either_form_are_not_read_in_silence(file):
    with pytest.warns(UserWarning, match="leave `modes_from` out"):
        ob.load_samples(file("1,1,0\n0,2,0\n1,1,0\n"), 3, modes_from=0)
    with pytest.raises(ValueError, match=r"header n0, n1, n2.*give `modes_from`"):
        ob.load_samples(file("1,2,3,57\n1,1,2,20\n2,3,3,31\n"), 3)
    with pytest.raises(ValueError, match=r"header n0, n1, n2.*give `modes_from`"):
        ob.load_samples(file("25,1,2\n12,1,3\n7,2,3\n"), 3)


def test_bright_patterns_are_no_counts(file):
    for text in ("40,0,0\n39,0,1\n38,1,1\n", "n0,n1,n2\n40,0,0\n31,0,1\n35,1,1\n"):
        assert ob.load_samples(file(text), 3).patterns[0].tolist() == [40, 0, 0]


def test_heralded_modes_keep_the_numbers_of_the_matrix(file):
    def load(text):
        return listed(load_heralded(file(text), 4, {1: 1}, 1))

    expected = [[1, 1, 0], [0, 1, 1]], [57, 3]
    assert load("(1, 3) 57\n(3, 4) 3\n") == load("(1, 2, 3) 57\n(2, 3, 4) 3\n") == expected
    with pytest.raises(ValueError, match=r"line 2: the modes \[3, 4\] do not meet `herald`"):
        load("(1, 2, 3) 57\n(3, 4) 3\n")


@pytest.mark.parametrize(
    "text", ["1,1,0,57\n1,0,1,20\n", "(1, 1, 0) 57\n(1, 0, 1) 20\n", "d1,d2,d3\n1,1,0\n1,0,1\n"]
)
def test_photon_counts_read_as_modes_give_a_warning_in_every_layout(file, text):
    with pytest.warns(UserWarning, match="leave `modes_from` out"):
        ob.load_samples(file(text), 3, modes_from=0)


@pytest.mark.parametrize("name", ["cc", "N", "Anzahl", "counts_10s"])
def test_a_count_under_an_unknown_name_is_found_or_refused(file, name):
    large = file(f"ch1,ch2,{name}\n1,2,1057\n1,3,548\n2,3,175\n")
    assert listed(ob.load_samples(large, 3, modes_from=1)) == (PATTERNS, COUNTS)
    with pytest.raises(ValueError, match="line 2: the last column may be a mode or a count"):
        ob.load_samples(file(f"ch1,ch2,{name}\n1,2,5\n1,3,3\n2,3,4\n"), 6, modes_from=1)
