"""Files that Perceval itself writes."""

import base64
import collections
import json
import subprocess
import sys
import zlib

import perceval as pcvl
import pytest
from perceval.algorithm import Sampler
from perceval.serialization import OutputArchive, Serialization, serialize, serialize_to_file

import obmps_plugin as ob
from obmps_plugin._io import files, samples
from obmps_plugin._io.results import load_results

COUNTS = ":PCVL:BSCount:{|1,1,0>=57;|0,12,0>=3}"


@pytest.fixture
def sampler():
    pcvl.random_seed(1)
    circuit = pcvl.Circuit(3) // (0, pcvl.BS()) // (1, pcvl.BS(1.0))
    noise = pcvl.NoiseModel(indistinguishability=0.8, transmittance=0.7)
    processor = pcvl.Processor("SLOS", circuit, noise=noise)
    processor.min_detected_photons_filter(0)
    processor.with_input(pcvl.BasicState([1, 1, 0]))
    return Sampler(processor)


def archived(value):
    archive = OutputArchive()
    Serialization.serialize(value, archive)
    return archive


def saved_forms(result):
    for value in (result, result["results"]):
        for compress in (False, True):
            yield json.dumps(serialize(value, compress=compress))
            yield archived(value).to_text(compress=compress)
        yield json.dumps(archived(value).to_json())
    yield serialize(result["results"])
    yield json.dumps(serialize({"circuit": pcvl.Circuit(3), "job": result}))


def tally(loaded):
    found = collections.Counter()
    for pattern, count in zip(*loaded, strict=True):
        found[tuple(pattern.tolist())] += count
    return found


def zipped(text):
    return ":PCVL:zip:" + base64.b64encode(zlib.compress(text.encode())).decode()


def test_counts(file, sampler):
    result = sampler.sample_count(500)
    expected = {tuple(state): count for state, count in result["results"].items()}
    plain = json.dumps(serialize(dict(result["results"].items())))
    for text in (*saved_forms(result), repr(result["results"]), str(result["results"]), plain):
        assert tally(ob.load_samples(file(text), 3)) == expected


def test_samples_keep_their_order(file, sampler):
    result = sampler.samples(50)
    expected = [list(state) for state in result["results"]]
    for text in (*saved_forms(result), json.dumps(serialize(list(result["results"])))):
        patterns, counts = ob.load_samples(file(text), 3)
        assert (patterns.tolist(), counts.tolist()) == (expected, [1] * 50)


def test_printed_samples_are_read_only_if_whole(file, sampler):
    few, many = (sampler.samples(shots)["results"] for shots in (5, 50))
    assert ob.load_samples(file(str(few)), 3).patterns.tolist() == [list(state) for state in few]
    with pytest.raises(ValueError, match="line "):
        ob.load_samples(file(str(many)), 3)  # Perceval prints only the first ten


def test_distributions_are_values_and_no_samples(file, sampler):
    result = sampler.probs()
    expected = {tuple(state): chance for state, chance in result["results"].items()}
    for text in (*saved_forms(result), str(result["results"])):
        assert load_results(file(text), 3) == (expected, False)
    with pytest.raises(ValueError, match="probabilities, not samples"):
        ob.load_samples(file(serialize(result["results"])), 3)
    with pytest.raises(ValueError, match="counts, which `obmps validate` tests"):
        load_results(file(COUNTS), 3)


def test_one_of_several_results_is_chosen_by_name(tmp_path, sampler):
    for photons in ([1, 0, 1], [0, 1, 0]):
        sampler.add_iteration(input_state=pcvl.BasicState(photons))
    result, path = sampler.sample_count(100), tmp_path / "job.json"
    serialize_to_file(result, str(path))
    with pytest.raises(ValueError, match=r"several results .* ':results_list\.0\.results'"):
        ob.load_samples(path, 3)
    for k, part in enumerate(result["results_list"]):
        expected = {tuple(state): count for state, count in part["results"].items()}
        assert tally(ob.load_samples(f"{path}:results_list.{k}", 3)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (COUNTS[:-1], "damaged or cut short"),
        (zipped(COUNTS)[:-8], "damaged or cut short"),
        (zipped(COUNTS)[:-3], "damaged or cut short"),
        (":PCVL:BSSamples:|1,1,0>;|0,2,0>/0;2", "damaged or cut short"),
        (":PCVL:BSSamples:|1,1,0>;|0,2,0>/0;-1", "damaged or cut short"),
        (":PCVL:BSSamples:|1,1,0>;|0,2,0>/0;0", "damaged or cut short"),
        (":PCVL:BSSamples:|1,1,0>", "damaged or cut short"),
        (":PCVL:BSSamples:/", "is empty"),
        (":PCVL:BSCount:{}", "is empty"),
        (":PCVL:BSCount:{|1,1>=5}", "has 2 modes, but `n_modes` is 3"),
        (":PCVL:BSCount:{|{P:H},1,0>=5}", "not a plain Fock state"),
        (":PCVL:BSCount:{|1,1,0>=2*3}", "is not a count"),
    ],
)
def test_refusals(file, text, message):
    with pytest.raises(ValueError, match=f"lab.txt: .*{message}"):
        ob.load_samples(file(json.dumps({"results": text})), 3)


def test_states_are_no_lists_of_modes(file):
    with pytest.raises(ValueError, match="leave `modes_from` out"):
        ob.load_samples(file(COUNTS), 3, modes_from=0)


def test_the_limits_hold_for_all_that_is_unpacked(file, monkeypatch):
    shots = zipped(":PCVL:BSSamples:|1,1,0>/0" + ";0" * 300_000)
    assert ob.load_samples(file(shots), 3).counts.sum() == 300_001
    with ob.options(max_memory=1e6), pytest.raises(ob.TooLargeError, match="`max_memory`"):
        ob.load_samples(file(shots), 3)
    monkeypatch.setattr(samples, "LIMIT", files.Limit(n_bytes=10**6, entries=900_000))
    with pytest.raises(ob.TooLargeError, match="unpacks to more than the limit of 1 MB"):
        ob.load_samples(file(json.dumps([shots, shots])), 3)
    with pytest.raises(ob.TooLargeError, match="900,003 entries"):
        ob.load_samples(file(shots), 3)


def test_perceval_is_not_imported(file):
    script = (
        "import sys, obmps_plugin as ob; "
        "print(ob.load_samples(sys.argv[1], 3).patterns.tolist(), 'perceval' in sys.modules)"
    )
    out = subprocess.check_output([sys.executable, "-c", script, file(zipped(COUNTS))], text=True)
    assert out.strip() == "[[1, 1, 0], [0, 12, 0]] False"


def test_results_that_overlap_in_an_archive_are_not_copied_out(file):
    archive = "pcvlar" + " BSCount 900 x" * 100 + "x" * 900
    with pytest.raises(ValueError, match="archive is damaged"):
        ob.load_samples(file(archive), 3)
