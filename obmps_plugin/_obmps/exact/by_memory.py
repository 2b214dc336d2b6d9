"""The routes to the MPS of a Fock input behind loops."""

import functools
import math
from collections.abc import Iterator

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
from ..blas import blas_threads
from ..costs import Request, Sweep
from ..definition import Definition
from .memory_lines import TOO_RARE, MemoryLines
from .sweeps import Canonical, canonicalize

# No sweep can take bonds with more states.
_WIDEST_BOND = 1e5
# With bonds up to this size, it is the result that passes a limit, and no other route would fit.
_NARROW_BOND = 1000


class ByMemory:
    """The part of a state below `cutoff_dim`."""

    def __init__(self, definition: Definition, cutoff_dim: int, request: Request) -> None:
        self._definition, self._cutoff_dim, self._request = definition, cutoff_dim, request
        self._sources = np.flatnonzero(definition.light.most)
        self._photons = definition.light.most[self._sources]
        self._is_plain = definition.wiring is None
        #: Whether the bonds are so small that a refusal is due to the size of the result.
        self.is_narrow = False

    def routes(self, seconds: float = math.inf) -> Iterator[Route[Canonical]]:
        """Those of less than `seconds`. The first leaves out photon numbers too rare to show."""
        if self._definition.light.single_term is None or (program := self._program) is None:
            return
        heralds = dict(enumerate(self._definition.herald_counts.tolist(), self._definition.n_modes))
        is_passive = not self._is_plain or orthonormalised(self._units[0]) is not None
        for leaves_out in (True, False)[not is_passive :]:
            lines = MemoryLines(program, self._photons, self._definition.order, heralds, leaves_out)
            if lines.widest_bond > _WIDEST_BOND:
                return
            self.is_narrow |= lines.widest_bond <= _NARROW_BOND
            sweep = Sweep(lines.outline().capped(self._cutoff_dim), self._request)
            if lines.cost.seconds + sweep.seconds_if_long < seconds:
                cost, worst = (own and lines.cost.then(own) for own in (sweep.cost, sweep.worst))
                run = functools.partial(self._swept, lines, sweep)
                yield Route(NAME, cost or sweep.cost, run, worst=worst)
            if not lines.leaves_out or not sweep.cost.fits():  # The second is only larger.
                return

    @functools.cached_property
    def _units(self) -> tuple[Matrix, Scaled]:
        """The sources' columns with the length 1, and the factor that they take out."""
        columns = matrices.compact(self._definition.matrix, self._sources)
        peaks = matrices.largest_entries(columns, axis=0).clip(1e-300)  # Squares could underflow.
        lengths = peaks * matrices.column_powers(columns * (1 / peaks)).clip(1) ** 0.5
        units = matrices.rescaled(columns, columns=1 / lengths)
        return units, product_of_powers(lengths, self._photons)

    @functools.cached_property
    def _program(self) -> Program | None:
        if (wiring := self._definition.wiring) is not None:
            return wiring.program_in_order
        rows, matrix = self._definition.order, self._definition.matrix
        if isinstance(matrix, np.ndarray) and finding.is_plainly_dense(matrix[:, self._sources]):
            return None
        block = Block.of(matrices.submatrix(self._units[0], rows, None), 0 * rows, self._photons)
        found = (
            finding.program_of(block, order)
            for order, _, rank in finding.glances(block)
            if n_patterns(rank + 1, min(self._photons.sum(), 15)) < _WIDEST_BOND
        )
        program = min(filter(None, found), key=lambda program: program.slots.sum(), default=None)
        if program is None or (program.openings == NONE).any():
            return None
        return program.with_outputs(rows)

    def _swept(self, lines: MemoryLines, sweep: Sweep) -> Result[Canonical]:
        assert self._definition.light.single_term is not None
        with blas_threads(sweep.cost.operations):
            chain = lines.chain().capped(self._cutoff_dim)
            state = canonicalize(chain, self._request, sweep.stride, watch=True)
        # What was left out is a share of the whole input, of which loss and heralds keep less.
        log_norm = state.scale.log() - math.log1p(-state.dropped) / 2
        left_out = math.sqrt(TOO_RARE * len(chain.lines)) * lines.leaves_out
        errors = [log(state.growth * PAIR_SUM_ERROR)]
        errors += [log(left_out) - log_norm] if left_out else []
        scale = state.scale * self._definition.light.single_term[1]
        if self._is_plain:
            errors.append(self._log_misfit(log_norm))
            scale = scale * self._units[1]
        result = Result(state._replace(scale=scale), max(errors))
        result.patience = speeds.QUICK if result.is_accurate else math.inf
        return result

    def _log_misfit(self, log_norm: float) -> float:
        """The error from what was taken for rounding, which is small if all entries keep digits."""
        assert self._program is not None
        spread = math.sqrt(self._photons.sum())
        if (log_error := log(spread * self._program.noise) - log_norm) < log(TOLERANCE):
            return log_error
        columns, found = (matrices.dense(m) for m in (self._units[0], self._program.columns()[0]))
        relative = np.abs(found - columns) / (np.abs(found) + np.abs(columns)).clip(1e-300)
        return min(log_error, log(2 * spread * relative.max()))
