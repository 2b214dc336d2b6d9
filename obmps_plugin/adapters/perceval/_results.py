"""Our arrays in Perceval's containers, and progress as its callbacks hear it."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import exqalibur as xq
import numpy as np
import perceval as pcvl
from perceval.runtime import cancel_requested

from ..._base import limits
from ..._base.types import Array
from ..._fock.basis import Basis, ranks
from ..._fock.patterns import basis_size

Callback: TypeAlias = Callable[[float, str], Any] | None

#: What Perceval's containers take for one state, beside a byte per photon.
STATE_BYTES = 200
# One state made in Python takes as long as so many that Perceval lists by itself.
_LISTED_PER_MADE = 15


def report_probs(progress_callback: Callback, progress: float) -> None:
    """A strong job has no partial result, so a cancellation is an error."""
    if progress_callback and cancel_requested(progress_callback(progress, "probs")):
        raise RuntimeError("Cancel requested")


def as_samples(rows: Array) -> pcvl.BSSamples:
    # The keyword spares each state a search through the other constructors.
    return pcvl.BSSamples(pcvl.FockState(code=row.tolist()) for row in rows)


def as_distribution(basis: Any, probabilities: Array) -> pcvl.BSDistribution:
    """A normalised distribution, from the `probabilities` of a `Basis` or of `Listed` patterns."""
    n_modes, function = len(basis.caps), xq.FSFunction()
    limits.require(
        f"Perceval's list of {limits.amount(len(probabilities))} outputs",
        'Draw samples with "CliffordClifford2017", or take `from_processor`.',
        memory=int(np.count_nonzero(probabilities)) * (STATE_BYTES + n_modes),
    )
    for part in _by_total(basis, probabilities):
        if len(function):
            function += part
        else:
            function = part
    result = pcvl.BSDistribution(function)
    if len(result):
        result.normalize()
    return result


def _by_total(basis: Any, probabilities: Array) -> Iterator[xq.FSFunction]:
    """The probabilities of each number of photons, from the highest down."""
    n_modes = len(basis.caps)
    if isinstance(basis, Basis) and n_modes and min(basis.caps) >= basis.highest:
        parts = np.split(probabilities, basis.starts[1:-1])
        for total, part in zip(basis.totals, parts, strict=True):
            yield xq.FSFunction(xq.FSArray(n_modes, total), part.tolist())
        return
    places = np.flatnonzero(probabilities)
    patterns, values = basis.patterns_at(places), probabilities[places]
    totals = patterns.sum(axis=1)
    for total in np.unique(totals)[::-1].tolist():
        rows = np.flatnonzero(totals == total)
        if n_modes and len(rows) * _LISTED_PER_MADE > basis_size(n_modes, total):
            whole = np.zeros(int(basis_size(n_modes, total)))
            whole[ranks(patterns[rows])] = values[rows]
            yield xq.FSFunction(xq.FSArray(n_modes, total), whole.tolist())
        else:
            states = map(pcvl.FockState, patterns[rows].tolist())
            yield xq.FSFunction(dict(zip(states, values[rows].tolist(), strict=True)))
