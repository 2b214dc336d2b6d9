"""The routes to the MPS of a Fock input behind loops, whose memory modes make small bonds."""

import functools
import math

import numpy as np

from ..._base import matrices, speeds
from ..._base.accuracy import PAIR_SUM_ERROR, TOLERANCE
from ..._base.routes import Result, Route, log
from ..._base.scaled import Scaled, product_of_powers
from ..._base.types import Matrix
from ..._fock.block import Block
from ..._loops import NAME, finding
from ..._loops.costs import n_patterns
from ..._loops.program import NONE, Program
from ..._model.isometry import orthonormalised
from ..costs import Request, Sweep
from ..definition import Definition
from .memory_lines import TOO_RARE, MemoryLines
from .sweeps import Canonical, canonicalize

# No sweep can take bonds with more states.
_WIDEST_BOND = 1e5
# With bonds up to this size, it is the result that passes a limit, and no other route would fit.
_NARROW_BOND = 1000
# Before its program is found, a loop is taken to hold no more photons than this.
_USUALLY_HELD = 15


class ByMemory:
    """The part of a state below `cutoff_dim`."""

    def __init__(self, definition: Definition, cutoff_dim: int, request: Request) -> None:
        self._definition, self._cutoff_dim, self._request = definition, cutoff_dim, request
        #: What `route` has given.
        self.offer: Route[Canonical] | None = None

    @property
    def is_offered(self) -> bool:
        """Whether it has offered a route that fits the limits."""
        return self.offer is not None and self.offer.cost.fits()

    @property
    def is_narrow(self) -> bool:
        """Whether the bonds are so small that a refusal is due to the size of the result."""
        return self._lines is not None and self._lines.widest_bond <= _NARROW_BOND

    def route(self, rival: float) -> Route[Canonical] | None:
        """If it beats the seconds of the `rival`. It leaves out photon numbers too rare to show."""
        if self._lines is None:
            return None
        route = self._along(self._lines, has_rival=rival < math.inf)
        self.offer = route if route.cost.seconds <= rival else None
        return self.offer

    def with_rare_numbers(self) -> Route[Canonical] | None:
        """The fallback of `route`, for loss or a herald that picks out what that leaves out."""
        if not (self.is_offered and self._lines and self._lines.leaves_out):
            return None
        lines = self._made_lines(leaves_out_rare=False)
        return None if lines is None else self._along(lines, has_rival=True)

    @functools.cached_property
    def _lines(self) -> MemoryLines | None:
        if self._definition.light.single_term is None or self._program is None:
            return None
        has_gates = self._definition.wiring is not None
        is_passive = has_gates or orthonormalised(self._units[0]) is not None
        return self._made_lines(leaves_out_rare=is_passive)

    def _made_lines(self, *, leaves_out_rare: bool) -> MemoryLines | None:
        assert self._program is not None
        lines = MemoryLines(self._program, self._definition, leaves_out_rare)
        return lines if lines.widest_bond <= _WIDEST_BOND else None

    def _along(self, lines: MemoryLines, *, has_rival: bool) -> Route[Canonical]:
        sweep = Sweep(lines.outline().capped(self._cutoff_dim), self._request, has_rival=has_rival)
        making, run = lines.cost, functools.partial(self._swept, lines, sweep)
        return Route(
            NAME, making.then(sweep.cost), run, worst=sweep.worst and making.then(sweep.worst)
        )

    @functools.cached_property
    def _units(self) -> tuple[Matrix, Scaled]:
        """The sources' columns with the length 1, and the factor that they take out."""
        columns = matrices.compact(self._definition.matrix, self._definition.sources)
        peaks = matrices.largest_entries(columns, axis=0).clip(1e-300)  # Squares could underflow.
        lengths = peaks * matrices.column_powers(columns * (1 / peaks)).clip(1) ** 0.5
        units = matrices.rescaled(columns, columns=1 / lengths)
        return units, product_of_powers(lengths, self._definition.source_photons)

    @functools.cached_property
    def _program(self) -> Program | None:
        """That of the gates, or else the narrowest that can be found in the matrix."""
        definition = self._definition
        if definition.wiring is not None:
            return definition.wiring.program_in_order
        rows, matrix, photons = definition.order, definition.matrix, definition.source_photons
        if isinstance(matrix, np.ndarray) and finding.is_plainly_dense(
            matrix[:, definition.sources]
        ):
            return None
        block = Block.of(
            matrices.submatrix(self._units[0], rows, None), np.zeros_like(rows), photons
        )
        found = (
            finding.program_of(block, order)
            for order, _, rank in finding.glances(block)
            if n_patterns(rank + 1, min(photons.sum(), _USUALLY_HELD)) < _WIDEST_BOND
        )
        program = min(filter(None, found), key=lambda program: program.slots.sum(), default=None)
        if program is None or (program.openings == NONE).any():
            return None
        return program.with_outputs(rows)

    def _swept(self, lines: MemoryLines, sweep: Sweep) -> Result[Canonical]:
        assert self._definition.light.single_term is not None
        chain = lines.chain().capped(self._cutoff_dim)
        state = canonicalize(chain, sweep, watch=True)
        log_norm = state.scale.log() - math.log1p(-state.dropped) / 2
        log_errors = [log(state.growth * PAIR_SUM_ERROR)]
        if lines.leaves_out:  # That is a share of the input, of which loss and heralds keep less.
            log_errors.append(log(TOO_RARE * len(chain.lines)) / 2 - log_norm)
        scale = state.scale * self._definition.light.single_term[1]
        if self._definition.wiring is None:
            log_errors.append(self._log_misfit(log_norm))
            scale = scale * self._units[1]
        result = Result(state._replace(scale=scale), max(log_errors))
        result.patience = speeds.QUICK if result.is_accurate else math.inf
        return result

    def _log_misfit(self, log_norm: float) -> float:
        """The error from what was taken for rounding, which is small if all entries keep digits."""
        assert self._program is not None
        spread = math.sqrt(self._definition.source_photons.sum())
        if (log_error := log(spread * self._program.noise) - log_norm) < log(TOLERANCE):
            return log_error
        columns, found = matrices.dense(self._units[0]), matrices.dense(self._program.columns()[0])
        relative = np.abs(found - columns) / (np.abs(found) + np.abs(columns)).clip(1e-300)
        return min(log_error, log(2 * spread * relative.max()))
