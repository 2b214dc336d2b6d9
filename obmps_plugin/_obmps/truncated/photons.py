"""A state from its sources, by applying the paper's photon MPOs one at a time (Section I).

That MPO (see `photon_mpo`) has bond 2: left of a bond, the photon is still waiting, or already
placed. It doubles the bonds of its window, whose tensors are A, and a sweep then cuts them back::

    |                        waiting   placed
    |             waiting  [    A      u·a†·A  ]
    |             placed   [    0        A     ]

A superposition is the sum of its terms, each made of such photons.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.progress import Progress
from ..._base.scaled import Scaled
from ..._base.types import Array
from .cutting import Cutter
from .heralds import Heralds, Weights
from .mps import SectorMPS, log_of_rest
from .sites import Site
from .sources import SourceWindows, Turn
from .sums import Sum


def built(
    sources: SourceWindows, turns: Sequence[Turn], cap: float, cutter: Cutter, progress: Progress
) -> SectorMPS:
    """The state of the visible modes, with counts below `cap`, from the `turns` in this order."""
    heralds = Heralds(sources.heralds, turns)
    state = SectorMPS.of_counts([0] * sources.n_sites, sources.modulus)
    state.scale, state.log_kept = sources.scale * heralds.first_weight, log_of_rest(sources.lost)
    for turn in turns:
        if state.is_zero:
            break
        if turn.is_photon and not sources.heralds and cutter.not_worth_keeping:
            # The tails of a photon may take as much as all the cuts of its window.
            allowed = cutter.not_worth_keeping * len(turn.columns)
            turn, lost = sources.shortened(turn, allowed)
            state.log_kept += log_of_rest(lost)
        window = state.part(turn.first, turn.stop)
        caps = [math.inf if s in sources.heralds else cap for s in range(turn.first, turn.stop)]
        on_arrival, afterwards = heralds.weights_of(turn)
        if turn.is_photon:
            _add_photon(window, turn.columns[:, 0], on_arrival, afterwards, caps, cutter)
            progress.advance()
        else:
            window = _superposed(window, turn, on_arrival, afterwards, caps, cutter, progress)
        state.take_back(turn.first, window)
    return _without_heralds(state, sources.heralds)


def _add_photon(
    window: SectorMPS,
    column: Array,
    on_arrival: Weights,
    afterwards: Weights,
    caps: Sequence[float],
    cutter: Cutter,
) -> None:
    window.require(cutter, window.step_bytes(4), window.widest_bond)
    raw: list[Site] = []
    left, rows = window.sites[0].left.unsorted()
    for index, (site, coefficient) in enumerate(zip(window.sites, column.tolist(), strict=True)):
        arrived = site.times(on_arrival[index]) if index in on_arrival else site
        raised, (height, depth, width) = arrived.raised(coefficient), site.tensor.shape
        # No photon is placed before the window, and none is waiting after it.
        is_last = index == len(column) - 1
        if is_last:
            right, columns = site.right.unsorted()
        else:
            right, columns = site.right.beside(site.right, 1, site.modulus)
        tensor = np.zeros((left.size, raised.shape[1], right.size), complex)
        tensor[:height, :, -width:] = raised  # The photon is placed here,
        if not is_last:
            tensor[:height, :depth, :width] = site.tensor  # or is still waiting,
        if index:
            tensor[height:, :depth, -width:] = site.tensor  # or was placed before.
        # The bond after the window keeps its labels, so the last site's offset counts the photon.
        offset = site.offset + 1 if is_last else site.offset
        raw.append(Site(left, tensor[rows][:, :, columns], right, offset, site.modulus))
        left, rows = right, columns
    window.become(_weighted(raw, afterwards), cutter, caps)


def _weighted(sites: Sequence[Site], weights: Weights) -> list[Site]:
    return [site.times(weights[i]) if i in weights else site for i, site in enumerate(sites)]


def _superposed(
    window: SectorMPS,
    turn: Turn,
    on_arrival: Weights,
    afterwards: Weights,
    caps: Sequence[float],
    cutter: Cutter,
    progress: Progress,
) -> SectorMPS:
    """The window behind a sum of terms. A term goes on from the last, if it has all its photons."""
    start = window.copy()
    start.log_kept = 0.0
    total, term, placed = Sum(cutter), start.copy(), np.zeros(turn.columns.shape[1], np.int64)
    # Terms with many photons lose much, but weigh little.
    term_cutter, (_, all_counts, amplitudes) = cutter.afresh(), turn.factor
    for number in np.lexsort(all_counts.T[::-1]).tolist():
        counts = all_counts[number]
        if (counts < placed).any():
            term, placed = start.copy(), np.zeros_like(placed)
        for source, before in _taking_turns(placed, counts):
            if not term.is_zero:
                column = turn.columns[:, source] / math.sqrt(before + 1)
                _add_photon(term, column, on_arrival, {}, caps, term_cutter)
        placed, finished = counts, term.copy()
        if afterwards and not finished.is_zero:
            finished.become(_weighted(finished.sites, afterwards), term_cutter, caps)
        finished.scale = finished.scale * complex(amplitudes[number])
        total.add(finished)
        progress.advance(turn.n_sweeps / len(amplitudes))
    if (result := total.result()) is None:
        result = start
        result.scale, result.log_kept = Scaled(0j), term.log_kept
    result.log_kept += window.log_kept
    return result


def _taking_turns(placed: Array, counts: Array) -> list[tuple[int, int]]:
    """Each photon still to come, as its source and the photons before it. Sources keep pace."""
    timed = [
        ((before + 0.5) / count, source, before)
        for source, count in enumerate(counts.tolist())
        for before in range(placed[source], count)
    ]
    return [(source, before) for _, source, before in sorted(timed)]


def _without_heralds(state: SectorMPS, heralds: dict[int, int]) -> SectorMPS:
    """Each heralded site holds just its count by now, and is multiplied into a neighbour.

    If no site is visible, the result is one mode in vacuum.
    """
    if not heralds:
        return state
    state.move_centre(len(state.sites) - 1)
    n_visible = len(state.sites) - len(heralds)
    if state.is_zero:
        sites = [Site.of_count(0, state.modulus)] * max(n_visible, 1)
    else:
        # A mode in vacuum at the left end takes up the heralds there, and passes them on.
        sites = [Site.of_count(0, state.modulus)._replace(right=state.sites[0].left)]
        for index, site in enumerate(state.sites):
            sites.append(site)
            if index in heralds:
                sites[-2:] = [_joined(sites[-2], site, heralds[index], keeps_first=True)]
        if n_visible:
            sites[:2] = [_joined(sites[0], sites[1], 0, keeps_first=False)]
    result = SectorMPS(sites, state.scale, len(sites) - 1)
    result.log_kept = state.log_kept
    return result


def _joined(first: Site, second: Site, count: int, keeps_first: bool) -> Site:
    """Two neighbours as one site. The one that is not kept holds just this `count`."""
    fixed = (second if keeps_first else first).tensor.sum(axis=1)
    tensor = first.tensor @ fixed if keeps_first else np.tensordot(fixed, second.tensor, 1)
    offset = first.offset + second.offset - count
    return Site(first.left, tensor, second.right, offset, first.modulus)
