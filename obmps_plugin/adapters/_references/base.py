"""What the references share: an allowance of time, and the one question that every peer is asked.

A reference first plans its work, which is quick and may raise `Skip`, and returns a function that
does it. The references use none of the package's numerical code, or they could confirm its faults.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._base import limits
from ..._base.types import Array, Matrix

#: No peer takes more photons than this, and their factorials still fit a float.
MOST_PHOTONS = 60
#: Added to the error of whatever is not zero by construction, so that underflow confirms nothing.
UNDERFLOW = 1e-300

_SECONDS = 20
_BYTES = 1e9
_OPERATIONS_PER_SECOND = 1e9


class Skip(Exception):
    """A reference cannot take a case. The message says why."""


class Answer(NamedTuple):
    """A reference's numbers, with one entry per pattern."""

    values: Array
    #: An estimate of the reference's own rounding error.
    errors: Array
    #: Roughly what the values would be without interference.
    scales: Array


Work: TypeAlias = Callable[[], Answer]


class Allowance:
    """Adds up the estimated seconds of one reference. No clock is read, so skips reproduce."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def spend(self, seconds: float, on: str, memory: float = 0) -> None:
        self.seconds += seconds
        if memory > _BYTES or not limits.fits(memory=memory):
            raise Skip(f"{on} would take {limits.size(memory)} of memory")
        if self.seconds > _SECONDS:
            rest = "" if seconds > _SECONDS else " and the rest of the work"
            raise Skip(f"{on}{rest} would take over {_SECONDS} s")
        if not limits.fits(operations=self.seconds * _OPERATIONS_PER_SECOND):
            raise Skip(f"{on} would pass `max_operations`")


class Question(NamedTuple):
    """The amplitude of each output, from a superposition of inputs with n photons each.

    A row of `inputs` or `outputs` lists the modes of its n photons in order: (0, 0, 2) is |2,0,1⟩.
    """

    matrix: Array
    inputs: Array
    weights: Array
    outputs: Array


#: Gives the amplitudes of a question, and any error beyond plain rounding.
PeerWork: TypeAlias = Callable[[], tuple[Array, Array]]
#: Plans a question.
Peer: TypeAlias = Callable[[Allowance, Question], PeerWork]


def nobody(allowance: Allowance, question: Question) -> PeerWork:
    """A peer that answers 0, for when only the scales are wanted."""
    return lambda: (np.zeros(len(question.outputs), complex), np.zeros(len(question.outputs)))


def reserve(allowance: Allowance, count: int, n_photons: int) -> None:
    """Pay for handling `count` amplitudes. Call this before listing them."""
    if n_photons > MOST_PHOTONS:
        raise Skip(f"{n_photons} photons are too many")
    seconds = min(count, 10**18) * (1e-5 + 3e-7 * n_photons**2)
    allowance.spend(5e-4 + seconds, f"{limits.amount(count)} amplitudes of {n_photons} photons")


def ask(peer: Peer, allowance: Allowance, question: Question) -> Work:
    """Plan a question, and add scales and rounding errors to the peer's answer."""
    n_outputs, n = question.outputs.shape
    if n == 0 or n_outputs == 0:
        vacuum = np.full(n_outputs, question.weights.sum(), complex)
        return lambda: Answer(vacuum, 1e-16 * abs(vacuum), abs(vacuum))
    work = peer(allowance, question)

    def run() -> Answer:
        scales, possible = np.zeros(n_outputs), np.zeros(n_outputs, bool)
        with np.errstate(all="ignore"):
            values, errors = work()
            for terms, owners, _, logs in _submatrices(question):
                # Van der Waerden's bound on the permanent of the squared moduli.
                bound = np.exp(logs + math.log(math.factorial(n) / n**n) / 2)
                np.add.at(scales, owners, abs(question.weights[terms]) * bound)
                possible[owners[logs > -np.inf]] = True
            scales /= root_factorials(question.outputs)
            errors = errors + 1e-15 * n * np.maximum(scales, abs(values)) + UNDERFLOW
        return Answer(np.where(possible, values, 0), np.where(possible, errors, 0), scales)

    return run


def by_permanents(permanent: Callable[[Array], complex], seconds_per_step: float) -> Peer:
    """The peer that a function for permanents makes."""

    def peer(allowance: Allowance, question: Question) -> PeerWork:
        n_outputs, n = question.outputs.shape
        # Glynn's formula can cancel badly in large matrices. A second run, on the transpose with
        # other phases, rounds differently and so shows the error.
        twice = n > 8
        count = n_outputs * len(question.inputs)
        runs = 2 * count if twice else count
        what = f"{count} permanents" if count > 1 else "1 permanent"
        allowance.spend(runs * (1e-5 + seconds_per_step * n * 2.0**n), f"{what} of size {n}")
        phases = np.exp(1j * np.arange(1, n + 1))

        def run() -> tuple[Array, Array]:
            values, errors = np.zeros(n_outputs, complex), np.zeros(n_outputs)
            weights = question.weights / root_factorials(question.inputs)
            for terms, owners, matrices, logs in _submatrices(question):
                factors = weights[terms] * np.exp(logs)
                first = np.array([permanent(matrix) for matrix in matrices])
                np.add.at(values, owners, factors * first)
                doubts = 1e-15 * abs(first * logs)  # from exp(logs)
                if twice:
                    turned = np.ascontiguousarray(matrices.transpose(0, 2, 1) * phases)
                    second = np.array([permanent(matrix) for matrix in turned]) / phases.prod()
                    doubts += 10 * abs(first - second)
                np.add.at(errors, owners, np.where(factors != 0, abs(factors) * doubts, 0))
            divisors = root_factorials(question.outputs)
            return values / divisors, errors / divisors

        return run

    return peer


def _submatrices(question: Question) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Batches of (input, output) pairs, with their balanced matrices and log factors."""
    n_outputs, n = question.outputs.shape
    count, step = n_outputs * len(question.inputs), max(1, 200_000 // n**2)
    for start in range(0, count, step):
        terms, owners = np.divmod(np.arange(start, min(start + step, count)), n_outputs)
        rows, columns = question.outputs[owners, :, None], question.inputs[terms, None, :]
        yield terms, owners, *_balanced(question.matrix[rows, columns])


def _balanced(matrices: Array) -> tuple[Array, Array]:
    """Scale rows and columns towards unit norm, since peers cancel on badly scaled matrices.

    Each permanent shrinks by exp(log). The log is −inf where the zeros alone make it vanish.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import structural_rank

    n = matrices.shape[1]
    logs = np.zeros(len(matrices))
    moduli = abs(matrices)
    for sweep in range(24):
        axis = 1 + sweep % 2
        # The largest entries go first, as squares could leave the range of a float.
        norms = moduli.max(axis) if sweep < 2 else np.sqrt((moduli**2).sum(axis))
        logs += np.log(norms).sum(axis=1)
        divisors = np.expand_dims(np.where(norms > 0, norms, 1), axis)
        matrices, moduli = matrices / divisors, moduli / divisors
    unsettled = abs((moduli**2).sum(axis=1) - 1).max(axis=1) > 0.5 / n
    for index in np.flatnonzero(unsettled & (logs > -np.inf)):
        if structural_rank(csr_array(moduli[index])) < n:
            logs[index] = -np.inf
    return np.ascontiguousarray(matrices), logs


def root_factorials(modes: Array) -> Array:
    """√(Π count!) for each sorted row of modes."""
    product, run = np.ones(len(modes)), np.ones(len(modes))
    for k in range(1, modes.shape[1]):
        run = np.where(modes[:, k] == modes[:, k - 1], run + 1, 1)
        product *= run
    return np.sqrt(product)


def listed(counts: Array) -> tuple[int, ...]:
    """The mode of each photon."""
    return tuple(np.repeat(np.arange(len(counts)), counts).tolist())


def table(rows: Sequence[tuple[int, ...]], width: int) -> Array:
    """Lists of modes as an array, also when there are none."""
    return np.array(rows, dtype=np.int64).reshape(len(rows), width)


def dense_columns(allowance: Allowance, matrix: Matrix, columns: Array) -> Array:
    size = matrix.shape[0] * len(columns)
    allowance.spend(1e-8 * size, "the matrix", memory=64 * size)
    chosen = matrix[:, columns]
    return np.array(chosen if isinstance(chosen, np.ndarray) else chosen.toarray(), dtype=complex)


def completed(isometry: Array) -> Array:
    """A unitary whose first columns are exactly those of `isometry`."""
    unitary = np.linalg.qr(isometry, mode="complete")[0]
    unitary[:, : isometry.shape[1]] = isometry
    return unitary
