"""Probabilities of many patterns, and whole distributions, under one model."""

import math

import numpy as np

from .._base import limits
from .._base.errors import AccuracyWarning, warn
from .._base.scaled import shift_array
from .._base.types import Array
from .._fock.basis import Basis
from .._kernels.creation import squared_moduli
from .._model.transfer import NEGLIGIBLE, is_diagonal
from .._permanents import all_amplitudes as ideal
from .._permanents.amplitudes import in_batches
from .._permanents.quick import TOLERANCE
from .distribution import Distribution
from .generating import UNDERFLOW, Model
from .patterns import NOISE, VANISHED, Pattern
from .routes import polynomial as expansion

_REMEDY = "Use `sample`, `marginal`, or a `herald` or `min_photons` that leaves fewer patterns."
# Outcomes that nearly vanish are computed again one by one, unless that takes longer than this.
_REFINING = 2e10
#: No distribution is made of more: even counting its patterns takes a table over the totals.
MOST_PHOTONS = 10**5


class Solver:
    """Answers the queries of one `Model`."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def probabilities(self, patterns: Array) -> Array:
        """A row (mantissa, power of two) per pattern."""
        model = self.model
        if model.is_plain and not model.threshold:
            return self.model.identical.probabilities(patterns)
        if len(patterns) <= 1:
            return _one_by_one(model, patterns)
        distinct, inverse = np.unique(patterns, axis=0, return_inverse=True)
        totals = distinct.sum(axis=1)
        whole = self.basis({}, int(totals.min()), int(totals.max()))
        if not whole.totals:
            return np.zeros((len(patterns), 2))
        time, _ = self.dearest(distinct)
        if whole.size < 1e8:
            costs = expansion.Expansion(model, {}, whole).costs
            if expansion.TIME * costs["operations"] < time * len(distinct) and limits.fits(**costs):
                values, places = self._expanded({}, whole), whole.places(distinct)
                out = np.zeros((len(distinct), 2))
                out[places >= 0, 0] = values[places[places >= 0]]
                doubtful = (out[:, 0] < UNDERFLOW) & (places >= 0)
                if doubtful.any() and (model.can_underflow or out[doubtful, 0].any()):
                    out[doubtful] = self.separately(distinct[doubtful])
                return out[inverse]
        return self.separately(distinct)[inverse]

    def dearest(self, patterns: Array) -> tuple[float, float]:
        """The time and operations of the pattern that is likely to take longest."""
        possible = patterns.sum(axis=1) <= self.model.n_photons
        return Pattern(
            self.model, patterns[(np.log1p(patterns).sum(axis=1) * possible).argmax()]
        ).cost()

    def separately(self, patterns: Array) -> Array:
        """`probabilities`, with each pattern taking its own fastest route."""
        time, operations = self.dearest(patterns)
        job = f"The probabilities of {len(patterns)} patterns of {self.model.n_photons} photons"
        limits.require(job, "Samples and moments cost less.", operations=len(patterns) * operations)
        return in_batches(_one_by_one, self.model, patterns, time + 1e5, "Probabilities")

    def basis(self, herald: dict[int, int], lowest: int, highest: int | None = None) -> Basis:
        """The patterns that the detectors outside `herald` can show, within these totals."""
        model = self.model
        n_free, heralded = model.n_detectors - len(herald), sum(herald.values())
        most = model.n_photons - heralded
        most = min(
            most, most if highest is None else highest, n_free * (1 if model.threshold else most)
        )
        certain = min(model.n_certain, 1) if model.threshold else model.n_certain
        caps = (1 if model.threshold else max(most, 0),) * n_free
        lowest = max(lowest, certain - heralded, 0)
        return Basis(caps, lowest, most) if lowest <= most else Basis(caps, 0, -1)

    def _is_ideal(self, herald: dict[int, int], basis: Basis) -> bool:
        """Whether the squared amplitudes give the distribution, with thinning for uniform loss."""
        model = self.model
        if not model.is_plain or model.threshold:
            return False
        if basis.lowest + sum(herald.values()) == model.n_photons:
            return True
        kept = (np.abs(model.columns) ** 2).sum(axis=0)
        uniform = is_diagonal(model.loss) and np.ptp(kept) <= NEGLIGIBLE * kept.max()
        return not herald and uniform and kept.min() > 1e-4 and basis.highest == model.n_photons

    def costs(self, herald: dict[int, int], min_photons: int) -> dict[str, float]:
        """The operations and bytes of `distribution`."""
        if self.model.n_photons > MOST_PHOTONS:
            return {"operations": float(self.model.n_photons) ** 2, "memory": math.inf}
        basis = self.basis(herald, min_photons)
        if not self._is_ideal(herald, basis):
            return expansion.Expansion(self.model, herald, basis).costs
        heralded = np.array([count for count in herald.values() if count], np.int64)
        costs = ideal.costs(len(basis.caps), self.model.n_photons, heralded)
        return {**costs, "memory": costs["memory"] + 8 * basis.size}

    def distribution(self, herald: dict[int, int], min_photons: int) -> Distribution:
        basis = self.basis(herald, min_photons)
        if not basis.totals:
            return Distribution(basis, np.zeros(0))
        job = f"The distribution of {self.model.n_photons} photons in {len(basis.caps)} modes"
        limits.require(job, _REMEDY, **self.costs(herald, min_photons))
        route = self._ideal if self._is_ideal(herald, basis) else self._expanded
        return Distribution(basis, route(herald, basis))

    def _ideal(self, herald: dict[int, int], basis: Basis) -> Array:
        photons, n = self.model.identical, self.model.n_photons
        lost = float(photons.loss.diagonal().real.mean()) if len(basis.totals) > 1 else 0.0
        columns = (
            photons.columns / np.linalg.norm(photons.columns, axis=0) if lost else photons.columns
        )
        amplitudes = ideal.all_amplitudes(columns, photons.counts, herald)
        out = np.zeros(basis.starts[-1])
        sectors = np.split(out, basis.starts[1:-1])
        squared_moduli(sectors[0], amplitudes)
        del amplitudes
        if lost:  # Uniform loss commutes with the circuit, so it may act last.
            from scipy.stats import binom

            for total, more, fewer in zip(basis.totals, sectors, sectors[1:], strict=False):
                ideal.lose_photon(fewer, more, len(basis.caps), total)
                fewer /= total
            kept = float((np.abs(photons.columns) ** 2).sum(axis=0).mean())
            for total, sector in zip(basis.totals, sectors, strict=True):
                sector *= (
                    binom.pmf(total, n, kept) if kept < lost else binom.pmf(n - total, n, lost)
                )
        return out

    def _expanded(self, herald: dict[int, int], basis: Basis) -> Array:
        model = self.model
        if not basis.totals:
            return np.zeros(0)
        values = expansion.Expansion(model, herald, basis).run()
        if all(len(group.counts) == 1 for group in model.groups):
            return values
        classical = expansion.Expansion(model.classical(), herald, basis).run()
        places = np.flatnonzero(values < NOISE / TOLERANCE * classical)
        if len(places):
            patterns = np.zeros((len(places), model.n_detectors), np.int64)
            patterns[:, list(herald)] = list(herald.values())
            patterns[:, [v not in herald for v in range(model.n_detectors)]] = basis.patterns_at(
                places
            )
            values[places] = self._refined(patterns, values[places], classical[places])
        return values

    def _refined(self, patterns: Array, values: Array, classical: Array) -> Array:
        """Probabilities that interference has brought near the expansion's rounding, done again."""
        if self.model.is_plain and not self.model.threshold:
            return plain_numbers(self.model.identical.probabilities(patterns))
        each = 10 * self.dearest(patterns)[0]
        again = np.ones(len(patterns), bool)
        if each * len(patterns) > _REFINING:
            again = values >= VANISHED * classical
            values = values * again
        if each * again.sum() > _REFINING:
            warn(
                f"{again.sum()} of these probabilities nearly vanish by interference, and are "
                f"right only to {NOISE:.0e} of their value for distinguishable photons. "
                "`probability` computes one of them more accurately.",
                AccuracyWarning,
            )
        elif again.any():
            values[again] = plain_numbers(self.separately(patterns[again]))
        return values


def plain_numbers(pairs: Array) -> Array:
    """Rows of (mantissa, power of two) as probabilities."""
    return np.minimum(shift_array(pairs[:, 0], pairs[:, 1].astype(np.int64)), 1.0)


def _one_by_one(model: Model, patterns: Array) -> Array:
    values = [Pattern(model, pattern).probability() for pattern in patterns]
    return np.reshape([(value.mantissa.real, value.exponent) for value in values], (-1, 2))
