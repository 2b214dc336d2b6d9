"""Choosing how a state becomes a canonical MPS."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from .._base.errors import AccuracyWarning, TooLargeError, warn
from .._base.options import current
from .._base.scaled import Scaled
from .._fock.patterns import basis_size
from .balancing import balanced
from .chains import Chain
from .costs import Outline, Output, require_sweep
from .definition import Definition
from .lines import SAFE_DIGITS, Lines, bunching
from .photonwise import photonwise_chain
from .sweeps import Canonical, canonicalize, chain_norm
from .tables import has_table, table_chain, visible_totals

# From this many digits on, the lines of a Fock input are not worth a try.
_HOPELESS_DIGITS = 6
# The measured growth up to which lines stay within 1e-13, and past which they may miss 1e-9.
_SAFE_GROWTH, _WARNED_GROWTH = 100.0, 1e6
_MOST_PHOTONWISE_TERMS = 32
# A table is preferred to lines with this many entries, up to bonds of this size.
_LONG_LINE, _WIDEST_TABLE_BOND = 2e6, 3000
# Past this count the bosonic weights of a line leave the range of a float.
_MOST_IN_A_LINE = 1000
# Heralds make lines underflow only past this count in a mode, and this logarithm of the norm.
_MANY_PHOTONS, _FAR_LOG = 20, 100
# A table takes a pass for each photon, and may not take more steps than this in all.
_LONGEST_TABLE = 1e11


def convert(definition: Definition, cutoff_dim: int, output: Output) -> Canonical:
    """The part below `cutoff_dim` in canonical form, by the cheapest route that is accurate."""
    if cutoff_dim < definition.lossless_cutoff:
        most = np.full(definition.n_modes, cutoff_dim - 1)
        definition = definition.within(np.concatenate([most, definition.herald_counts]))
    if not definition.n_terms or not visible_totals(definition):
        return Canonical.zero(definition.n_modes)
    if (rescaled := _rescaled(definition)) is not None:
        state = _by_best_route(rescaled[0], cutoff_dim, output)
        return state._replace(scale=state.scale.times(rescaled[1]))
    return _by_best_route(definition, cutoff_dim, output)


def _rescaled(definition: Definition) -> tuple[Definition, Scaled] | None:
    """The balanced state and its factor, if a herald is so rare that a line could underflow."""
    heralds = definition.herald_counts
    if (
        not len(heralds)
        or max(heralds.max(), definition.largest_counts.max(initial=0)) <= _MANY_PHOTONS
    ):
        return None
    definition, scale = balanced(definition)
    return (definition, scale) if _FAR_LOG < abs(scale.log()) < math.inf else None


def _by_best_route(definition: Definition, cutoff_dim: int, output: Output) -> Canonical:
    digits = bunching(definition)
    risky = digits > _HOPELESS_DIGITS
    careful_first = bool(definition.reach.max(initial=0) > _MOST_IN_A_LINE)
    careful_first |= risky and definition.single_term is not None
    careful_first |= risky and definition.n_modes <= 3 and _has_table(definition, cutoff_dim)
    if careful_first and (state := _carefully(definition, cutoff_dim, output)) is not None:
        return state
    try:
        state = _by_lines(definition, cutoff_dim, output, watch=digits > SAFE_DIGITS)
    except TooLargeError:
        # Many sources can still make a small state: in few modes, or with most photons heralded.
        if not _has_table(definition, cutoff_dim):
            raise
        return _by_table(definition, cutoff_dim, output)
    if state.growth > _SAFE_GROWTH and not careful_first:
        state = _carefully(definition, cutoff_dim, output) or state
    _warn_of_growth(state.growth)
    return state


def swept_norm(definition: Definition) -> Scaled:
    """The norm from the first sweep alone, or from a conversion where lines might cancel."""
    output = Output("The norm of this state", depth=0)
    if bunching(definition) > SAFE_DIGITS or _rescaled(definition) is not None:
        mantissa, exponent = convert(definition, definition.lossless_cutoff, output).scale
        return Scaled(abs(mantissa), exponent)
    lines = Lines(definition)
    operations, _ = require_sweep(lines.outline(), output._replace(max_bond=1))
    with _blas_threads(operations):
        return chain_norm(lines.chain())


def _warn_of_growth(growth: float) -> None:
    if growth > _WARNED_GROWTH:
        warn(
            f"Bunched photons make terms {growth:.0e} times the state's norm cancel, so the result "
            f"may be off by {min(1.0, 1e-15 * growth):.0e} of that norm or more. `amplitude` is "
            "not affected.",
            AccuracyWarning,
        )


def _has_table(definition: Definition, cutoff_dim: int) -> bool:
    """Whether a table is cheap, and the bonds that spell out half of its patterns are too."""
    most, half = visible_totals(definition)[-1], definition.n_modes // 2
    # With a definite photon number, only the largest sector counts.
    spelt = basis_size(half + (not definition.is_definite), most)
    if min(spelt, cutoff_dim**half) > _WIDEST_TABLE_BOND:
        return False
    if most * basis_size(definition.n_modes, most) > _LONGEST_TABLE:
        return False
    return has_table(definition, patterns=4e6, work=2e9)


def _by_lines(definition: Definition, cutoff_dim: int, output: Output, *, watch: bool) -> Canonical:
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):  # The sweep reports these.
        lines = Lines(definition)
        outline = lines.outline()
        if max(outline.entries, default=0) > _LONG_LINE and _has_table(definition, cutoff_dim):
            return _by_table(definition, cutoff_dim, output)
        operations, stride = require_sweep(outline.capped(cutoff_dim), output)
        with _blas_threads(operations):
            return canonicalize(lines.chain().capped(cutoff_dim), output, stride, watch=watch)


def _by_table(definition: Definition, cutoff_dim: int, output: Output) -> Canonical:
    return _finish(table_chain(definition, cutoff_dim), output)


def _carefully(definition: Definition, cutoff_dim: int, output: Output) -> Canonical | None:
    """Without whole lines, or None if that is beyond the limits."""
    with contextlib.suppress(TooLargeError):
        if _has_table(definition, cutoff_dim):
            return _by_table(definition, cutoff_dim, output)
        if definition.n_terms <= _MOST_PHOTONWISE_TERMS:
            return _photon_by_photon(definition, cutoff_dim, output)
    return None


def _photon_by_photon(definition: Definition, cutoff_dim: int, output: Output) -> Canonical:
    # The steps are exact, so they reach the ranks of the lines. Refuse before the first one.
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        outline = Lines(definition).outline().capped(cutoff_dim)
    require_sweep(outline._replace(line_bytes=0, entries=[0.0] * len(outline.entries)), output)
    fewest, most = definition.input_range
    parts = [definition.terms(total) for total in range(fewest, most + 1)]
    photons, weights = map(np.concatenate, zip(*parts, strict=True))
    chain, bound = photonwise_chain(definition, photons, weights)
    state = _finish(chain.capped(cutoff_dim), output)
    if definition.n_heralded and state.scale.mantissa and cutoff_dim >= definition.lossless_cutoff:
        # Rounding is relative to the state before the heralds, and a rare herald magnifies it.
        excess = bound.log() - state.scale.log() + math.log1p(-state.dropped) / 2
        _warn_of_growth(math.exp(min(excess, 700)))
    return state


def _finish(chain: Chain, output: Output) -> Canonical:
    operations, stride = require_sweep(Outline.of(chain), output)
    with _blas_threads(operations):
        return canonicalize(chain, output, stride)


@contextlib.contextmanager
def _blas_threads(operations: float) -> Iterator[None]:
    """Hold BLAS to the `threads` option. Finding its libraries costs more than a small job does."""
    threads = current().threads
    if threads is None or operations < 1e10:
        yield
        return
    from threadpoolctl import threadpool_limits

    with threadpool_limits(threads, "blas"):
        yield
