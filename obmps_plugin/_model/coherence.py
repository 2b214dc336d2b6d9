"""Which coherences between the terms of an input can show in the counts.

Sources that share no output, directly or through others, lie in different *regions*. No photon
crosses between regions, so two terms interfere only if they put equally many into each. A lone ket
therefore counts as a mixture of photon numbers, and so does a pair source with an idle mode of its
own. Mixtures are far cheaper than superpositions.
"""

import collections
from collections.abc import Sequence

import numpy as np

from .._base import matrices
from .._base.types import Array
from .factors import Factor, MixedFactor
from .transfer import Transfer

#: The region of all sources that reach a mode whose state is wanted, and not only its count.
UNMEASURED = -1


def regions_of(transfer: Transfer) -> Array:
    """The region of each source."""
    reached = (transfer.core != 0).astype(np.float32)
    regions = np.zeros(reached.shape[1], np.int64)
    links = matrices.sparse(reached.T @ reached) + abs(matrices.sparse(transfer.core_loss))
    for region, sources in enumerate(matrices.connected(links)):
        regions[sources] = region
    return regions


def as_mixtures(kets: Sequence[Factor], regions: Array) -> tuple[Factor, ...]:
    """The same factors, each as a mixture if none of its terms can interfere with another."""
    # For each coherent factor: its photons in each region, by term, and a label for each term.
    # Only terms with equal labels may still interfere.
    totals, labels = {}, {}
    for place, ket in enumerate(kets):
        if len(ket.amplitudes) > 1 and not isinstance(ket, MixedFactor):
            reached = regions[list(ket.modes)]
            totals[place] = {
                r: ket.counts[:, reached == r].sum(axis=1) for r in set(reached.tolist())
            }
            labels[place] = np.zeros(len(ket.amplitudes), np.int64)
    has_changed = True
    while has_changed:
        varying = collections.defaultdict(list)
        for place, by_region in totals.items():
            for region, photons in by_region.items():
                if _split(labels[place], photons).max() > labels[place].max():
                    varying[region].append(place)
        varying.pop(UNMEASURED, None)
        alone = [(region, places[0]) for region, places in varying.items() if len(places) == 1]
        for region, place in alone:  # No other factor could make up for a difference there.
            labels[place] = _split(labels[place], totals[place][region])
        has_changed = bool(alone)
    return tuple(
        MixedFactor(*ket) if place in labels and labels[place].max() + 1 == len(ket.counts) else ket
        for place, ket in enumerate(kets)
    )


def _split(labels: Array, photons: Array) -> Array:
    return np.unique(labels * (photons.max() + 1) + photons, return_inverse=True)[1]
