"""Our arrays in Perceval's containers."""

from typing import Any

import exqalibur as xq
import numpy as np
import perceval as pcvl

from ..._base import limits
from ..._base.types import Array
from ..._fock.basis import Basis, ranks
from ..._fock.patterns import basis_size

#: What Perceval's containers take for one state, beside a byte per photon.
STATE_BYTES = 200
# One state made in Python takes as long as so many that Perceval lists by itself.
_LISTED_PER_MADE = 15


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
    for total, patterns, values in _by_total(basis, probabilities):
        if patterns is None:
            part = xq.FSFunction(xq.FSArray(n_modes, total), values.tolist())
        else:
            states = map(pcvl.FockState, patterns.tolist())
            part = xq.FSFunction(dict(zip(states, values.tolist(), strict=True)))
        if len(function):
            function += part
        else:
            function = part
    result = pcvl.BSDistribution(function)
    if len(result):
        result.normalize()
    return result


def _by_total(basis: Any, probabilities: Array) -> list[tuple[int, Array | None, Array]]:
    """Each total with its patterns and their values. None stands for all patterns, in order."""
    n_modes = len(basis.caps)
    if isinstance(basis, Basis) and n_modes and min(basis.caps) >= basis.highest:
        parts = np.split(probabilities, basis.starts[1:-1])
        return [(total, None, part) for total, part in zip(basis.totals, parts, strict=True)]
    places = np.flatnonzero(probabilities)
    patterns, values, found = basis.patterns_at(places), probabilities[places], []
    totals = patterns.sum(axis=1)
    for total in np.unique(totals)[::-1].tolist():
        own: Any = totals == total
        if n_modes and own.sum() * _LISTED_PER_MADE > basis_size(n_modes, total):
            whole = np.zeros(int(basis_size(n_modes, total)))
            whole[ranks(patterns[own])] = values[own]
            found.append((total, None, whole))
        else:
            found.append((total, patterns[own], values[own]))
    return found  # type: ignore[return-value]
