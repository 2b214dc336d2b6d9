"""The imperfections as coefficients of the polynomial merge, and the chain rule back to them.

With the overlaps G, the counts have the generating function Per(B ∘ G)/Per(I ∘ G), where

    B_ij = I_ij + t_i·Σ_k η_k·conj(U_ki)·U_kj·(z_k - 1).

Scaling row i by a number and column i by its inverse keeps a permanent. That has moved √t_j to the
bra, and likewise x_j**¼, so no root of a transmission appears, and G_ij = √x_i.
"""

import functools
import math
from collections.abc import Mapping

import numpy as np

from .._base.types import Array
from .amplitudes import Amplitudes
from .tape import Gradients

# With one x for all sources, √x enters only from its square on. So the derivative at x = 0 is the
# one at this √x, where the chain rule is not 0/0.
_LEAST_ROOT = 1e-30


class Slopes:
    """Derivatives of a real sum. Those in `kets` hold conj(U) fixed."""

    def __init__(self, shape: tuple[int, ...], n_channels: int) -> None:
        n_modes, n_kinds = shape
        self.kets = np.zeros((n_modes, n_kinds), complex)
        self.overlaps = np.zeros((n_kinds, n_kinds), complex)
        self.efficiency, self.dark_counts = np.zeros((2, n_modes))
        self.transmission, self.brightness, self.second = np.zeros((3, n_kinds))
        self.log_norm = 0.0
        # On their way to `kets` and `efficiency`: those in the arrays of `Passes`.
        self.in_ket, self.shares = np.zeros((n_kinds, n_channels), complex), np.zeros(n_channels)
        self.seen = np.zeros((n_kinds, n_kinds), complex)


class NoiseParameters:
    """A *kind* is a source, or with a `gram` a photon. Attributes are by kind or by output mode."""

    def __init__(self, given: Mapping[str, Array], photons: Array) -> None:
        self._given, (n_modes, self._n_inputs) = given, given["matrix"].shape
        self.has_g2, self.has_dark_counts = "g2" in given, "dark_counts" in given
        self.steps_per_photon = 2 if self.has_g2 else 1
        #: Whether a source that fails differs from one whose photon is lost.
        self.has_failures = self.has_g2 and "brightness" in given
        sources = np.flatnonzero(photons)
        self.sources = sources.repeat(photons[sources]) if "gram" in given else sources
        self.counts = np.ones_like(self.sources) if "gram" in given else photons[sources]
        self.columns = given["matrix"][:, self.sources] + 0j
        self.share_a_mode = self.sources[:, None] == self.sources
        self.transmission = self._of_kinds("transmission", 1.0)
        self.brightness, self._g2 = self._of_kinds("brightness", 1.0), self._of_kinds("g2", 0.0)
        self.efficiency = np.zeros(n_modes) + given.get("efficiency", 1.0)
        self.dark_counts = np.zeros(n_modes) + given.get("dark_counts", 0.0)
        emitted = self._g2 * self.brightness
        self._root = np.sqrt(1 - 2 * emitted)
        #: The chance that an emitted photon brings a second one.
        self.second = emitted / (1 - emitted + self._root)
        #: √x: the overlap of a kind's photons with those of any other.
        self._common = np.sqrt(self._of_kinds("indistinguishability", 1.0)).clip(_LEAST_ROOT)
        if "gram" in given:
            self.overlaps = (given["gram"] + given["gram"].conj().T) / 2 + 0j
        else:
            self.overlaps = self._common[:, None] + np.zeros(len(sources), complex)
        np.fill_diagonal(self.overlaps, 1)

    def _of_kinds(self, name: str, ideal: float) -> Array:
        return (np.zeros(self._n_inputs) + self._given.get(name, ideal))[self.sources]

    @functools.cached_property
    def norm(self) -> tuple[float, Array]:
        """Per(I ∘ G), which is above 1 if photons share a mode, and the slopes of its logarithm."""
        norm, slopes = 1.0, np.zeros(self.overlaps.shape, complex)
        for source in np.flatnonzero(np.bincount(self.sources) > 1):
            block = np.ix_(self.sources == source, self.sources == source)
            ones = np.ones(len(block[0]), np.int64)
            permanent = Amplitudes(self.overlaps[block], ones, is_wanted=True, fixed_zeros=False)
            taped = permanent.of_pattern(ones).run()
            norm *= math.ldexp(taped.mantissas[0].real, int(taped.exponents))
            slopes[block] = taped.pullback(1 / taped.mantissas.real)["matrix"].conj()
        return norm, slopes

    def gradients(self, slopes: Slopes, wanted: frozenset[str]) -> Gradients:
        found: Gradients = {}
        by_kind = {"transmission": slopes.transmission, "brightness": slopes.brightness}
        by_mode = {"efficiency": slopes.efficiency, "dark_counts": slopes.dark_counts}
        if self.has_g2 and wanted & {"g2", "brightness"}:
            if not self._root.all():
                raise infinite("`g2` and `brightness`", "where their product is 0.5")
            # `second` depends on the product g2·brightness alone.
            by_product = slopes.second * 2 / (self._root * (1 + self._root) ** 2)
            by_kind["g2"] = by_product * self.brightness
            by_kind["brightness"] = slopes.brightness + by_product * self._g2
        off_diagonal = 1 - np.eye(len(self.sources))
        overlaps = slopes.overlaps * off_diagonal
        if "indistinguishability" in wanted:
            if self._given["indistinguishability"].ndim and (self._common <= _LEAST_ROOT).any():
                raise infinite("one source's `indistinguishability`", "at 0")
            by_kind["indistinguishability"] = overlaps.sum(axis=1).real / (2 * self._common)
        if "gram" in wanted:
            overlaps += slopes.log_norm * self.norm[1] * off_diagonal
            found["gram"] = (overlaps.conj() + overlaps.T) / 2
        if "matrix" in wanted:
            found["matrix"] = np.zeros(self._given["matrix"].shape, complex)
            np.add.at(found["matrix"].T, self.sources, 2 * slopes.kets.T.conj())
        for name in wanted - found.keys():
            each: Array = by_mode.get(name, np.zeros(0))
            if name in by_kind:
                each = np.bincount(self.sources, by_kind[name], self._n_inputs)
            found[name] = each if self._given[name].ndim else np.asarray(each.sum())
        return found


def infinite(what: str, where: str) -> ValueError:
    return ValueError(
        f"The derivative in {what} is infinite {where}. Move a little away, or ask for other "
        "gradients only."
    )
