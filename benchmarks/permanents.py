"""Permanents and amplitudes."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse
import thewalrus
from exqalibur import permanent_cx

import obmps_plugin as ob
from obmps_plugin._kernels import vectors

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
    submatrix,
    within,
)


def merge() -> Iterator[Row]:
    """The merge, on complex Haar submatrices"""
    for n in (16, 20, 24):
        a = submatrix(n)
        ours = partial(ob.permanent, a, method="merge")
        agree(ours(), permanent_cx(a, "glynn"))
        times = best(ours, partial(permanent_cx, a, "glynn"), partial(thewalrus.perm, a))
        yield ratio(f"n = {n}", times[0], "Perceval", times[1], 2.5)
        yield ratio(f"n = {n}", times[0], "thewalrus", times[2], 4)
    setup = "a = submatrix(24); ob.permanent(a[:12, :12], method='merge')"
    yield memory("Memory, n = 24", setup, "ob.permanent(a, method='merge')", 250e6)

    def fresh(code: str) -> partial:
        code = f"import numpy as np; u = np.fft.fft(np.eye(5)) / 5**0.5; {code}"
        return partial(subprocess.run, [sys.executable, "-c", code], check=True)

    ours = fresh("import obmps_plugin as ob; ob.OBMPS(u, [1] * 5).amplitude([1] * 5)")
    theirs = fresh("import thewalrus; thewalrus.perm(u)")
    yield race("One amplitude in a fresh process", ours, "thewalrus", theirs, 1)


def auto() -> Iterator[Row]:
    """`method="auto"`, on complex Haar submatrices"""
    for n in (4, 8):
        a = submatrix(n)
        yield race(f"n = {n}", partial(ob.permanent, a), "thewalrus", partial(thewalrus.perm, a), 1)
    for n in (16, 20, 24, 28):
        a = submatrix(n)
        ours, theirs = partial(ob.permanent, a), partial(permanent_cx, a, "glynn")
        agree(ours(), theirs(), 1e-6)
        target = 4 if n == 16 else 9 if vectors.REGISTER == 8 else 7
        yield race(f"n = {n}", ours, "Perceval", theirs, target)

    u, photons = haar(20), first_modes(10, 20)
    patterns = np.random.default_rng(0).multinomial(10, [1 / 20] * 20, 10_000)
    cut = [np.ascontiguousarray(u[:, :10].repeat(pattern, axis=0)) for pattern in patterns]
    yield race(
        "10,000 amplitudes, n = 10, M = 20",
        lambda: ob.OBMPS(u, photons).amplitudes(patterns),
        "Perceval, on ready submatrices",
        lambda: [permanent_cx(a, "glynn") for a in cut],
        5,
    )


def structure() -> Iterator[Row]:
    """Light cones and sparse matrices"""
    jobs = []
    for n in (500, 2000):
        photons = np.arange(2 * n) % 2
        state = ob.OBMPS(scipy.sparse.csr_array(brickwork(2 * n, 10)), photons)
        jobs.append(partial(state.amplitude, photons[::-1], strip_exponent=True))
    small, large = best(*jobs)
    yield Row("500 photons in 1,000 modes, depth 10", seconds(small), target="1 s", met=small < 1)
    yield Row(
        "2,000 photons in 4,000 modes",
        seconds(large),
        "500 photons",
        f"{large / small:.2g}× as long",
    )

    cells = np.array(list(np.ndindex(16, 16)))
    black, white = (cells[cells.sum(axis=1) % 2 == k] for k in (0, 1))
    board = (np.abs(black[:, None] - white).sum(axis=2) == 1).astype(float)
    rng = np.random.default_rng(0)
    for name, matrix in (("", board), (", shuffled", rng.permutation(rng.permutation(board).T))):
        agree(ob.permanent(matrix), 2.4448887702508928e30, 1e-13)
        yield within(f"Domino tilings of 16×16{name}", partial(ob.permanent, matrix), 1)


def peak() -> Iterator[Row]:
    """Share of the core's peak rate, counting n·2^(n−1) multiply-adds"""
    import numba

    @numba.njit
    def saturate(data: np.ndarray, turns: int) -> float:
        """Twelve independent chains of fused multiply-adds, with no memory traffic."""
        a, u = vectors.load_wide(data, 0), vectors.splat_wide(data[0])
        b, c = vectors.load_quad(data, 1), vectors.load_quad(data, 2)
        d, e, v = (
            vectors.load_quad(data, 3),
            vectors.load_quad(data, 4),
            vectors.splat_quad(data[0]),
        )
        for _ in range(turns):
            a = vectors.add_product(u, a, u)
            if vectors.REGISTER == 4:
                b, c = vectors.add_product(v, b, v), vectors.add_product(v, c, v)
                d, e = vectors.add_product(v, d, v), vectors.add_product(v, e, v)
        return vectors.lane_sum(a) + vectors.lane_sum(b + c + d + e)

    turns, lanes = 10**7, 48 if vectors.REGISTER == 4 else 64
    rate = (
        turns * lanes / best(partial(saturate, np.random.default_rng(0).random(64) / 2, turns))[0]
    )
    a, u = submatrix(24), haar(20)
    band = np.triu(np.tril(haar(200), 9), -9)
    patterns = np.random.default_rng(0).multinomial(10, [1 / 20] * 20, 10_000)
    kernels = {
        "Glynn, complex, n = 24": (partial(ob.permanent, a), 4 * 24 * 2**23),
        "Glynn, real, n = 24": (partial(ob.permanent, a.real.copy()), 24 * 2**23),
        "Dense merge, n = 24": (partial(ob.permanent, a, method="merge"), 4 * 24 * 2**23),
        "Batched merge, n = 10": (
            partial(ob.OBMPS(u, first_modes(10, 20)).amplitudes, patterns),
            4 * 10**4 * 10 * 2**9,
        ),
        "Light-cone merge, 18 open sources, by its own count": (
            partial(ob.permanent, band, strip_exponent=True),
            4 * ob.plan(band).operations,
        ),
    }
    for name, (job, operations) in kernels.items():
        (taken,) = best(job)
        yield Row(
            name, seconds(taken), f"{2e-9 * rate:.0f} GFLOP/s", f"{operations / rate / taken:.0%}"
        )
