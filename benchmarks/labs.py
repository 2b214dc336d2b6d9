"""Real sources and detectors, and the doubled merge."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import perceval as pcvl

import obmps_plugin as ob
from obmps_plugin._base.jobs import watching

from .harness import (
    Row,
    agree,
    best,
    brickwork,
    first_modes,
    haar,
    memory,
    race,
    ratio,
    seconds,
    timed,
    within,
)

_CLICKS: dict[str, Any] = {
    "indistinguishability": 0.9,
    "transmission": 0.8,
    "detectors": "threshold",
}


def _chain(n: int, **more: Any) -> Callable[[], ob.Experiment]:
    return functools.partial(ob.Experiment, brickwork(2 * n, 6), [1, 0] * n, **_CLICKS | more)


def _one_pattern(make: Callable[[], ob.Experiment]) -> Callable[[], Any]:
    """The time includes making the experiment."""
    pattern = make().sample(1, seed=1)
    return lambda: make().log_probabilities(pattern)


def _chains() -> Iterator[Row]:
    job = "One pattern of clicks, 200 photons, depth 6, x = 0.9, transmission 0.8"
    yield within(job, _one_pattern(_chain(200)), 0.3)
    jobs = [_one_pattern(_chain(n)) for n in (200, 1000)]
    five_short, long = best(lambda: timed(jobs[0], 5), jobs[1])
    times = 5 * long / five_short
    against = f"200 photons, {seconds(five_short / 5)}"
    yield Row(
        "The same, 1,000 photons", seconds(long), against, f"{times:.1f}×", "linear: 6×", times <= 6
    )
    yield within("The same, 200 photons, g2 = 0.02", _one_pattern(_chain(200, g2=0.02)), 5)


def _verdict(job: str, samples: np.ndarray, lab: ob.Experiment, expected: str) -> Row:
    reports = []
    taken = timed(lambda: reports.append(ob.validate(samples, lab)))
    (report,) = reports
    x = f"x = {report.indistinguishability:.3f} ± {report.indistinguishability_stderr:.3f}"
    found = f"{report.verdict.partition(':')[0]}, {x}, {report.likelihood_shots} likelihoods"
    is_met = taken <= 180 and report.verdict.startswith(expected)
    return Row(job, seconds(taken), "", found, f"{expected}, 180 s", is_met)


def _validation() -> Iterator[Row]:
    chain = _chain(200)()
    job = "`validate`, 1,000 shots of clicks, 200 photons, depth 6, x = 0.9, transmission 0.8"
    yield _verdict(job, chain.sample(1000, seed=1), chain, "Consistent")
    noise: dict[str, Any] = {"transmission": 0.7, "g2": 0.02, "detectors": "threshold"}
    make = functools.partial(ob.Experiment, haar(60), first_modes(20, 60), **noise)
    lab, classical = make(indistinguishability=0.95), make(indistinguishability=0)
    job = "`validate`, 3,000 shots of clicks, n = 20, M = 60, x = 0.95, g2 = 0.02, transmission 0.7"
    yield _verdict(job, lab.sample(3000, seed=1), lab, "Consistent")
    yield _verdict(
        "The same, of distinguishable photons", classical.sample(3000, seed=1), lab, "Rejected"
    )


def _wires() -> Row:
    matrix, photons = haar(12), first_modes(6, 12)

    def ours() -> Any:
        detectors = ob.Detector.multiplexed(4)
        noise: dict[str, Any] = {"indistinguishability": 0.92, "transmission": 0.7}
        return ob.Experiment(matrix, photons, detectors=detectors, **noise).distribution()

    def theirs() -> Any:
        noise = pcvl.NoiseModel(indistinguishability=0.92, transmittance=0.7)
        processor = pcvl.Processor("SLOS", pcvl.Unitary(pcvl.Matrix(matrix)), noise=noise)
        for mode in range(12):
            processor.add(mode, pcvl.Detector.ppnr(4))
        processor.min_detected_photons_filter(0)
        processor.with_input(pcvl.BasicState(photons))
        return processor.probs(precision=0)["results"]

    found, results = ours(), theirs()
    agree([found[tuple(state)] for state in results.keys()], list(results.values()), 1e-10)  # noqa: SIM118
    job = "Distribution, n = 6, M = 12, x = 0.92, transmission 0.7, detectors of 4 wires"
    return race(job, ours, "Perceval", theirs, 100)


def _pairs() -> Iterator[Row]:
    """The idlers in modes 0 and 1 go straight to their detectors, or through the circuit."""
    apart = np.eye(8, dtype=complex)
    apart[2:, 2:] = haar(6)
    pairs = ob.photon_pairs(0.4, 0, 4)

    def heralded(matrix: np.ndarray) -> Any:
        return ob.Experiment.from_sources(
            matrix,
            {(0, 2): pairs, (1, 3): pairs},
            efficiency=np.linspace(0.6, 0.9, 8),
            **_CLICKS,
        ).distribution(herald={0: 1, 1: 1})

    job = "Two heralded sources of up to 3 pairs, 8 modes, unequal loss, x = 0.9, clicks"
    yield within(job, functools.partial(heralded, apart), 1)
    yield within("The same with the idlers in the circuit", functools.partial(heralded, haar(8)), 1)


def _samples() -> Iterator[Row]:
    make = functools.partial(ob.Experiment, haar(32), first_modes(16, 32))
    plain, real = make(), make(dark_counts=1e-3, detectors=ob.Detector.multiplexed(4))
    without, with_them = best(
        *(functools.partial(lab.sample, 2000, seed=1) for lab in (plain, real))
    )
    times = with_them / without
    yield Row(
        "2,000 samples, n = 16, M = 32, dark counts and 4 wires",
        seconds(with_them),
        f"without them, {seconds(without)}",
        f"{times:.2f}× as long",
        "at most 1.2×",
        times <= 1.2,
    )


def _fit_of_x() -> Row:
    setup = """
matrix, photons = haar(60), first_modes(4, 60)
samples = ob.Experiment(matrix, photons, indistinguishability=0.9).sample(20_000, seed=1)
"""
    statement = """
result = ob.fit(samples, ob.Experiment(matrix, photons), ["indistinguishability"])
error = abs(result.experiment.indistinguishability - 0.9)
assert result.converged and error < 4 * result.stderr["indistinguishability"]
"""
    return memory("`fit` of x alone, 20,000 samples, n = 4, M = 60", setup, statement, 500e6)


def labs() -> Iterator[Row]:
    """Real sources and detectors"""
    yield from _chains()
    yield _wires()
    yield from _pairs()
    yield from _samples()
    yield from _validation()
    yield _fit_of_x()


def special() -> Iterator[Row]:
    """The special routes against the doubled merge"""
    x: dict[str, Any] = {"indistinguishability": 0.9}
    lossy = x | {"transmission": 0.7}
    jobs: dict[str, tuple[int, dict[str, Any], str, Any]] = {
        "double glynn": (11, x, "probability", first_modes(11, 22)),
        "contour": (11, lossy, "probability", first_modes(7, 22)),
        "intensities": (16, {"indistinguishability": 0}, "probability", first_modes(16, 32)),
        "sink merge": (
            11,
            _CLICKS | {"indistinguishability": 1},
            "probability",
            first_modes(9, 22),
        ),
        "polynomial merge": (10, lossy, "marginal", [0, 1, 2]),
        "binomial moments": (11, lossy, "marginal", [0]),
    }
    for name, (n, noise, query, argument) in jobs.items():

        def by(route: str, n: int = n, noise: Any = noise, asked: Any = (query, argument)) -> Any:
            with watching(route) as ran:
                lab = ob.Experiment(haar(2 * n), first_modes(n, 2 * n), **noise)
                found = getattr(lab, asked[0])(asked[1])
            assert route in ran
            return getattr(found, "probabilities", found)

        named, general = (functools.partial(by, route) for route in (name, "doubled merge"))
        agree(named(), general())
        our_time, general_time = best(named, general)
        yield ratio(f'"{name}": `{query}`, n = {n}', our_time, "doubled merge", general_time, 1)
