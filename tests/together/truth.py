"""What the oracle expects of a drawn laboratory. Nothing here uses the package."""

import functools

import numpy as np

from tests import oracle


class Truth:
    """The photons at each detector and its response, which together give all readings."""

    def __init__(self, lab):
        given = dict(lab.given)
        kinds, dark = given.pop("detectors"), given.pop("dark_counts", 0.0)
        if lab.sources is None:
            arriving = oracle.distribution(lab.matrix, lab.photons, **given)
        else:
            arriving = oracle.of_sources(lab.matrix, lab.sources, **given)
        self.counts, self.chances = np.array(list(arriving)), np.array(list(arriving.values()))
        kinds = kinds if isinstance(kinds, list) else [kinds] * lab.n_modes
        darks, most = np.broadcast_to(dark, lab.n_modes), self.counts.max()
        self.responses = [_response(*own, most) for own in zip(kinds, darks, strict=True)]

    def probabilities(self, patterns):
        patterns, found = np.asarray(patterns), []
        for start in range(0, len(patterns), 500):
            factors = (
                response[readings][:, counts]
                for response, readings, counts in zip(
                    self.responses, patterns[start : start + 500].T, self.counts.T, strict=True
                )
            )
            found += (functools.reduce(np.multiply, factors) @ self.chances).tolist()
        return np.array(found)

    def moment(self, modes, herald=None):
        terms = self.chances
        for mode, reading in (herald or {}).items():
            terms = terms * self.responses[mode][reading, self.counts[:, mode]]
        for mode in set(modes):
            response = self.responses[mode]
            means = np.arange(len(response)) ** float(modes.count(mode)) @ response
            terms = terms * means[self.counts[:, mode]]
        return terms.sum()

    def sums(self, groups, highest):
        """The joint chances of the total reading of each group of modes, each up to its `highest`.

        The groups may overlap.
        """
        used = sorted({mode for group in groups for mode in group})
        counts, places = np.unique(self.counts[:, used], axis=0, return_inverse=True)
        table = np.zeros((len(counts), *(most + 1 for most in highest)))
        table[(..., *[0] * len(groups))] = np.bincount(places.ravel(), self.chances)
        for mode, photons in zip(used, counts.T, strict=True):
            grown = np.zeros_like(table)
            for reading, chances in enumerate(self.responses[mode][:, photons]):
                shifts = [reading * (mode in group) for group in groups]
                room = [size - shift for size, shift in zip(table.shape[1:], shifts, strict=True)]
                if chances.any() and min(room) > 0:
                    before = table[(..., *map(slice, room))]
                    after = grown[(..., *(slice(shift, None) for shift in shifts))]
                    after += (before.T * chances).T
            table = grown
        return table.sum(axis=0)

    def chance_of(self, herald=None, postselect=None, min_photons=0, max_photons=60):
        totals = {(mode,): reading for mode, reading in (herald or {}).items()}
        totals = [*totals.items(), *(postselect or {}).items()]
        free = [mode for mode in range(len(self.responses)) if mode not in (herald or {})]
        wanted = [total for _, total in totals]
        table = self.sums([*(group for group, _ in totals), free], [*wanted, max_photons])
        return table[tuple(wanted)][min_photons:].sum()


def _response(kind, dark, most):
    """[reading, photons], with room for the readings of any dark counts that a table lists."""
    table = np.zeros((most + 30, most + 1))
    for photons in range(most + 1):
        for (reading,), chance in oracle.readings({(photons,): 1.0}, 1, [kind], dark).items():
            table[reading, photons] = chance
    return table
