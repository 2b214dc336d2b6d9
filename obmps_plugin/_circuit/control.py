"""The error of a circuit's state that was cut many times, measured against a finer run.

After a strong, random gate, each cut drops a new vector, so the dropped weights add up to the
infidelity. After a weak gate, a cut drops nearly the same vector as the last one did. Such errors
add up as amplitudes, or cancel if they are off resonance, and the dropped weight can miss the
infidelity a hundredfold either way. Only a second run tells which.
"""

import math
from collections.abc import Callable

import numpy as np

from .._base.accuracy import NOTICEABLE
from .._base.errors import TooLargeError
from .._fock.operators import LARGEST_DIMENSION
from .._model.factors import Factor
from .._obmps.blas import small_blocks
from .._obmps.truncated import measuring
from .._obmps.truncated.mps import log_of_rest
from .._obmps.truncated.truncation import Truncation
from .._state.accounts import Losses, if_aligned
from . import evolution
from .builder import Builder
from .evolution import Evolved

# If aligned cuts would make no more than this many times the dropped weight, that weight will do.
_FEW_CUTS = 2.2
# A query that does not ask for the error measures it only from this many times on.
_MANY_CUTS = 20
# An overlap does not resolve a smaller infidelity.
_ROUNDING = 1e-13
# A control is refined until it drops no more than this share of what the state has dropped.
_FINE_ENOUGH, _MOST_REFINEMENTS = 0.4, 3

#: Gives the state's fidelity with a control circuit's, and the share that the control has dropped.
Comparison = Callable[[Builder], tuple[float, float]]


def error_of_state(
    circuit: Builder, cut: Truncation, evolved: Evolved, dim: int | None, *, is_asked: bool
) -> float:
    """The infidelity of the part below `dim` of the state that was `evolved` under `cut`."""
    state = evolved.finished(dim)

    def compared(control: Builder) -> tuple[float, float]:
        finer = evolution.evolved(control, control._truncation).run().state
        with small_blocks:
            return measuring.fidelity(state, finer), finer.dropped

    if not _is_in_doubt(state, is_asked):
        return state.dropped
    if dim not in evolved.errors:
        evolved.errors[dim] = _measured(circuit, cut, state, compared)
    return evolved.errors[dim]


def error_of_input(circuit: Builder, *, is_asked: bool) -> float:
    """The infidelity of the kets that displacement and squeezing make under the `cutoff_dim`."""
    opening = circuit._opening

    def compared(control: Builder) -> tuple[float, float]:
        finer = {factor.modes: factor for factor in control._opening.factors}
        fidelities = (_fidelity(factor, finer[factor.modes]) for factor in opening.factors)
        return math.prod(fidelities), control._opening.dropped

    if not _is_in_doubt(opening, is_asked):
        return opening.dropped
    return _measured(circuit, Truncation(circuit._truncation.cutoff_dim), opening, compared)


def _is_in_doubt(losses: Losses, is_asked: bool) -> bool:
    if losses.dropped == 1:
        return False
    in_weights = -math.log1p(-losses.dropped)
    if is_asked:
        return if_aligned(losses) > max(_FEW_CUTS * in_weights, _ROUNDING)
    return if_aligned(losses) > max(_MANY_CUTS * in_weights, _FEW_CUTS * NOTICEABLE)


def _measured(circuit: Builder, cut: Truncation, losses: Losses, compared: Comparison) -> float:
    """If no control within the limits is fine enough, the cuts count as aligned."""
    for _ in range(_MOST_REFINEMENTS):
        cut = _finer(cut)
        try:
            fidelity, dropped = compared(_control(circuit, cut))
        except TooLargeError:
            break
        error = max(1 - fidelity, 0.0)
        if (share := log_of_rest(dropped) / log_of_rest(losses.dropped)) <= _FINE_ENOUGH:
            # The control has some of the same error, which the comparison does not see.
            return -math.expm1(log_of_rest(error) / (1 - math.sqrt(share)))
        if error > 1 / _FEW_CUTS:  # No infidelity is above 1, so this is near enough.
            return max(error, losses.dropped)
    return -math.expm1(-if_aligned(losses))


def _finer(cut: Truncation) -> Truncation:
    """Half as large again, and 2 more, since a squeezer fills only every other level."""
    cutoff_dim, max_bond = (size and size * 3 // 2 + 2 for size in (cut.cutoff_dim, cut.max_bond))
    return Truncation(cutoff_dim and min(cutoff_dim, LARGEST_DIMENSION), max_bond, cut.cutoff / 1e3)


def _control(circuit: Builder, cut: Truncation) -> Builder:
    """The circuit under another truncation. It goes on from where it was last asked for."""
    if cut in circuit._controls:
        control = circuit._controls[cut].copy()
    else:
        control = Builder._of(circuit.N, circuit._inputs, (), cut, circuit._given)
    control._add(circuit._gates[control.num_gates :])
    latest = [*circuit._controls.items(), (cut, control)][-_MOST_REFINEMENTS - 1 :]
    circuit._controls = dict(latest)
    return control


def _fidelity(first: Factor, second: Factor) -> float:
    terms = dict(zip(map(tuple, second.counts.tolist()), second.amplitudes, strict=True))
    matching = [terms.get(tuple(counts), 0) for counts in first.counts.tolist()]
    weights = first.chances.sum() * second.chances.sum()
    return float(abs(np.vdot(matching, first.amplitudes)) ** 2 / weights)
