"""Samples from any pure state. The state alone picks the route, so a seed fixes the samples."""

import math
from typing import NamedTuple

import numpy as np

from .._base import limits, speeds
from .._base.chunks import checkpoint, spans
from .._base.engines import Engine, ranked
from .._base.jobs import Job, would_fit
from .._base.matrices import column_counts
from .._base.progress import Progress
from .._base.routes import FREE, Cost, Result, Route, exact
from .._base.types import Array
from .._fock.patterns import basis_size, count_dtype, patterns_of
from .._obmps.costs import Request
from .._obmps.definition import Definition
from .._obmps.exact.balancing import balanced
from .._obmps.exact.conversion import convert
from .._obmps.exact.sweeps import Canonical
from .._obmps.exact.tables import (
    has_table,
    scaled_table,
    sector,
    sector_cost,
    table_fits,
    visible_totals,
    whole_table,
)
from .._obmps.lines import SweptCones
from .._sampling.fock_input import FockDrawer
from .heisenberg import orthogonal_lengths
from .rejection import Rejection

# The shots that go through one site together hold about this many numbers.
_BATCH = 2**21
# Rejection suits no more terms.
_FEW_TERMS = 64
# With more bits of open sources on a bond, the MPS comes last.
_WIDE_BITS = 9.5
# Drawing the photon number first suits a state with at most this weight on numbers that are dear.
_DEAR_SHARE = 1e-4
_NO_STATE = "The state has norm 0, so there is nothing to sample"


Offer = Route[Array] | None


class StateDrawing(NamedTuple):
    """The question: so many `shots` of a state."""

    state: Definition
    shots: int
    rng: np.random.Generator

    @property
    def result(self) -> Cost:
        """That of filling the array of samples."""
        n_modes = self.state.n_modes
        seconds = n_modes * speeds.ARRAY_ENTRY + 5 * speeds.SORTED_ENTRY
        return Cost(self.shots * seconds, 0, self.shots * (9 * n_modes + 16))

    def with_result(self, route: Route[Array]) -> Route[Array]:
        return route.beside(seconds=self.result.seconds, memory=self.result.memory)


def sample(definition: Definition, shots: int, rng: np.random.Generator) -> Job[Array]:
    """Patterns drawn from the normalised state, one per row."""
    if not visible_totals(definition):
        raise ValueError(_NO_STATE)

    def remedy() -> str:
        if shots > 1 and would_fit(lambda: sample(definition, 1, rng)):
            return "Draw fewer at a time."
        return "Fewer photons, shorter kets or a shallower circuit cost less."

    what = f"drawing {shots} samples of {definition.n_modes} modes"
    question = StateDrawing(definition, shots, rng)
    return Job(what, ranked(_ENGINES, question, math.inf, is_fixed=True), remedy, is_fixed=True)


def _photon_by_photon(question: StateDrawing, rival: float) -> Offer:
    state = question.state
    if state.light.single_term is None or state.n_heralded:
        return None
    photons, coefficient = state.light.single_term
    if coefficient.mantissa == 0:
        raise ValueError(_NO_STATE)
    if (drawer := FockDrawer.of(state.optics, photons, state.n_modes)) is not None:
        return drawer.as_array(question.shots, question.rng, state.n_modes)
    if not column_counts(state.matrix[: state.n_modes])[photons > 0].all():
        raise ValueError(_NO_STATE)
    return None


def _table(question: StateDrawing, rival: float) -> Offer:
    state = question.state
    if not has_table(state, patterns=min(4e6, 1e8 / max(state.n_modes, 1)), work=1e8):
        return None
    return question.with_result(
        exact("table", whole_table(state).cost, lambda: _from_table(*question))
    )


def _narrow_mps(question: StateDrawing, rival: float) -> Offer:
    return None if _is_wide(question.state) else question.with_result(_along_mps(*question))


def _rejection(question: StateDrawing, rival: float) -> Offer:
    state = question.state
    rejection = Rejection.of(state) if state.light.n_terms <= _FEW_TERMS else None
    return rejection.route(question.shots, question.rng) if rejection else None


def _photon_number(question: StateDrawing, rival: float) -> Offer:
    route = None if question.state.light.is_definite else _by_photon_number(*question)
    return question.with_result(route) if route else None


def _wide_mps(question: StateDrawing, rival: float) -> Offer:
    return question.with_result(_along_mps(*question)) if _is_wide(question.state) else None


#: The first that applies is taken.
_ENGINES: tuple[Engine[StateDrawing, Array], ...] = tuple(
    map(Engine, (_photon_by_photon, _table, _narrow_mps, _rejection, _photon_number, _wide_mps))
)


def _is_wide(definition: Definition) -> bool:
    """Whether some term has so many open sources that its MPS is dear."""
    cones = SweptCones(definition)
    fullest = np.zeros_like(definition.light.most)
    for modes, counts, _ in definition.light.factors:
        fullest[list(modes)] = counts[np.log2(counts + 1).sum(axis=1).argmax()]
    return cones.widest(fullest) > _WIDE_BITS


def _by_photon_number(
    definition: Definition, shots: int, rng: np.random.Generator
) -> Route[Array] | None:
    """Draw each shot's photon number, and then its pattern from the table of that number alone.

    Weak kets hold few photons, however long they are. None unless the sources are orthogonal and
    no photon is heralded, which gives each number the weight that it has at the input.
    """
    if orthogonal_lengths(definition) is None:
        return None
    definition, shares = balanced(definition)[0], np.ones(1)
    for factor in definition.light.factors:
        chances = np.bincount(factor.extras, np.abs(factor.amplitudes) ** 2)
        if not chances.any():
            raise ValueError(_NO_STATE)
        shares = np.convolve(shares, chances / chances.sum())
    totals, at_least = (
        definition.light.photon_range[0] + np.arange(len(shares)),
        shares[::-1].cumsum()[::-1],
    )
    if not table_fits(definition, 2e7, 1e10, totals[at_least > _DEAR_SHARE].tolist()):
        return None

    def cost(chance: float) -> Cost:
        """That of the tables of all the totals that the shots reach with this chance."""
        result = FREE
        for total in totals[shots * at_least > chance].tolist():
            size = limits.as_float(basis_size(definition.n_modes, total))
            held = size * (40 + definition.n_modes)
            result = result.then(sector_cost(definition, total).beside(memory=held))
        return result

    def draw() -> Result[Array]:
        drawn = rng.choice(totals, shots, p=shares)
        samples = np.empty((shots, definition.n_modes), np.int64)
        for total in np.unique(drawn)[::-1].tolist():  # The dearest first, in case it is refused.
            places = _drawn(sector(definition, total).run(), int((drawn == total).sum()), rng)
            samples[drawn == total] = patterns_of(definition.n_modes, total, count_dtype(total))[
                places
            ]
        return Result(samples)

    return Route(
        "photon number",
        cost(1),
        draw,
        worst=cost(1e-3).beside(memory=16 * shots * definition.n_modes),
    )


def _drawn(amplitudes: Array, shots: int, rng: np.random.Generator) -> Array:
    sizes = np.abs(amplitudes)
    weights = (sizes / sizes.max()) ** 2
    return rng.choice(len(weights), shots, p=weights / weights.sum())


def _from_table(definition: Definition, shots: int, rng: np.random.Generator) -> Array:
    patterns, amplitudes, _ = scaled_table(definition)
    if not len(patterns):
        raise ValueError(_NO_STATE)
    return patterns[_drawn(amplitudes, shots, rng)].astype(np.int64)


def _along_mps(definition: Definition, shots: int, rng: np.random.Generator) -> Route[Array]:
    dim = definition.lossless_cutoff
    job = convert(definition, dim, Request("the MPS that `sample` draws from", 1.5))
    route = job.then(lambda state: along_canonical(state, dim, shots, rng)).as_route("mps")
    # The MPS is about a third of the conversion's memory, and a shot meets each entry once. At each
    # mode it also draws a count, and is sorted among the shots that agree so far.
    entries = route.cost.memory / 16 / 3
    draws = 5 * definition.n_modes * speeds.SORTED_ENTRY
    walking = shots * (entries * speeds.LINEAR_ALGEBRA + draws)
    return route.beside(seconds=walking)


def along_canonical(state: Canonical, dim: int, shots: int, rng: np.random.Generator) -> Array:
    """Samples of an MPS, mode by mode. All shots that agree so far share one vector on the bond."""
    from scipy.sparse import csr_array

    n_modes = len(state.sites)
    if state.scale.mantissa == 0:
        raise ValueError(_NO_STATE)
    bonds = [int(ranks.sum()) for ranks in state.ranks[::-1]]
    sites = [
        csr_array((s.values, (s.counts * right + s.before, s.after)), shape=(dim * right, left))
        for s, left, right in zip(state.sites[::-1], bonds, bonds[1:], strict=False)
    ]
    limits.require(f"{shots} samples", operations=shots * sum(site.nnz for site in sites))
    samples = np.empty((shots, n_modes), np.int64)
    with Progress("Samples", shots) as progress:
        for start, stop in spans(
            shots, min(_BATCH, limits.memory_limit() / 200) / (dim * max(bonds))
        ):
            vectors, branch = np.ones((1, 1), complex), np.zeros(stop - start, np.int64)
            draws = rng.random((stop - start, n_modes))  # By shot, so the batches do not matter.
            for mode, site in enumerate(sites):
                checkpoint()
                options = (site @ vectors).reshape(dim, bonds[mode + 1], -1)
                weights = (options.real**2 + options.imag**2).sum(axis=1)
                levels = weights.cumsum(axis=0)[:, branch]
                counts = (levels <= draws[:, mode] * levels[-1]).sum(axis=0)
                samples[start:stop, mode] = counts
                taken, branch = np.unique(branch * dim + counts, return_inverse=True)
                old, count = np.divmod(taken, dim)
                vectors = options[count, :, old].T / np.sqrt(weights[count, old])
            progress.advance(stop - start)
    return samples
