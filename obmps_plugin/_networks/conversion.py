"""Choosing how a state becomes a canonical MPS, and accounting for what is dropped."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.errors import AccuracyWarning, TooLargeError, warn
from .._base.options import current
from .._base.scaled import Scaled
from .chains import Chain
from .costs import Outline, Output, require_sweep
from .definition import Definition
from .lines import Lines, bunching
from .photonwise import photonwise_chain
from .sweeps import Canonical, canonicalize, chain_norm
from .tables import table_chain, table_fits, visible_totals

#: Up to this many digits of `bunching`, whole lines are exact.
SAFE_DIGITS = 1.5

# From this many digits on, the lines of a Fock input are not worth a try.
_HOPELESS_DIGITS = 6
# The measured growth up to which lines stay within 1e-13, and past which they may miss 1e-9.
_SAFE_GROWTH, _WARNED_GROWTH = 100.0, 1e6
_MOST_PHOTONWISE_TERMS = 32
# Past this count the bosonic weights of a line leave the range of a float.
_MOST_IN_A_LINE = 1000


class Converted(NamedTuple):
    """An MPS, the norm of the exact state, and the share of its square that the MPS lacks."""

    state: Canonical
    norm: Scaled
    dropped: float


def convert(definition: Definition, cutoff_dim: int, output: Output) -> Converted:
    """The state in canonical form, by the cheapest route that keeps it accurate."""
    digits = bunching(definition)
    crowded = definition.lossless_cutoff > _MOST_IN_A_LINE
    hopeless = crowded or (digits > _HOPELESS_DIGITS and definition.single_term is not None)
    if hopeless or (digits > _HOPELESS_DIGITS and _is_small(definition)):
        with contextlib.suppress(TooLargeError):
            if (result := _carefully(definition, cutoff_dim, output)) is not None:
                return result
    try:
        result = _by_lines(definition, cutoff_dim, output, watch=digits > SAFE_DIGITS)
    except TooLargeError:
        # Many sources can still make a small state: in few modes, or with most photons heralded.
        if not _has_table(definition):
            raise
        with contextlib.suppress(TooLargeError):
            return _finish(table_chain(definition), cutoff_dim, output)
        raise
    if result.state.growth > _SAFE_GROWTH and not hopeless:
        with contextlib.suppress(TooLargeError):
            if (careful := _carefully(definition, cutoff_dim, output)) is not None:
                return careful
    _warn_of_growth(result.state.growth)
    return result


def swept_norm(definition: Definition) -> Scaled:
    """The norm from the first sweep alone, or from a conversion where lines might cancel."""
    output = Output("The norm of this state", depth=0)
    if bunching(definition) > SAFE_DIGITS:
        return convert(definition, definition.lossless_cutoff, output).norm
    lines = Lines(definition)
    with _blas_threads(require_sweep(lines.outline(), output._replace(max_bond=1))):
        return chain_norm(lines.chain())


def _warn_of_growth(growth: float) -> None:
    if growth > _WARNED_GROWTH:
        warn(
            f"Bunched photons make terms {growth:.0e} times the state's norm cancel, so the result "
            f"may be off by {min(1.0, 1e-15 * growth):.0e} of that norm or more. `amplitude` is "
            "not affected.",
            AccuracyWarning,
        )


def _is_small(definition: Definition) -> bool:
    return definition.n_modes <= 3 and _has_table(definition)


def _has_table(definition: Definition) -> bool:
    """Whether a table is cheap, and the bonds that spell out half of its patterns are too."""
    most, half = max(visible_totals(definition).stop - 1, 0), definition.n_modes // 2
    if not table_fits(definition, patterns=4e6, work=2e9):
        return False
    return math.comb(most + half - (definition.is_definite and half > 0), most) <= 3000


def _by_lines(definition: Definition, cutoff_dim: int, output: Output, *, watch: bool) -> Converted:
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):  # The sweep reports these.
        lines = Lines(definition)
        with _blas_threads(require_sweep(lines.outline(), output)):
            return _swept(lines.chain(), cutoff_dim, output, watch=watch)


def _carefully(definition: Definition, cutoff_dim: int, output: Output) -> Converted | None:
    """Without whole lines, or None if the input has too many terms for that."""
    if _has_table(definition):
        return _finish(table_chain(definition), cutoff_dim, output)
    n_terms = math.prod(len(factor.amplitudes) for factor in definition.factors)
    if not 0 < n_terms <= _MOST_PHOTONWISE_TERMS:
        return None
    # The steps are exact, so they reach the ranks of the lines. Refuse before the first one.
    outline = Lines(definition).outline()._replace(line_bytes=0)
    require_sweep(outline._replace(entries=[0.0] * len(outline.entries)), output)
    fewest, most = definition.input_range
    parts = [definition.terms(total) for total in range(fewest, most + 1)]
    photons, weights = map(np.concatenate, zip(*parts, strict=True))
    chain, bound = photonwise_chain(definition, photons, weights)
    result = _finish(chain, cutoff_dim, output)
    if result.norm.mantissa:
        _warn_of_growth(math.exp(min(bound.log() - result.norm.log(), 700)))
    return result


def _finish(chain: Chain, cutoff_dim: int, output: Output) -> Converted:
    with _blas_threads(require_sweep(Outline.of(chain), output)):
        return _swept(chain, cutoff_dim, output, watch=False)


def _swept(chain: Chain, cutoff_dim: int, output: Output, *, watch: bool) -> Converted:
    capped = chain.capped(cutoff_dim)
    state = canonicalize(capped, output, watch=watch)
    if capped.rules == chain.rules:
        size = abs(state.scale.mantissa) / math.sqrt(1 - state.dropped)
        return Converted(state, Scaled(size, state.scale.exponent), state.dropped)
    norm = chain_norm(chain)
    if norm.mantissa == 0:
        return Converted(state, norm, 0.0)
    dropped = -math.expm1(2 * min(state.scale.log() - norm.log(), 0.0))
    return Converted(state, norm, max(state.dropped, dropped))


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
