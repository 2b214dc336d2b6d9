"""The state that the backend returns. It computes only what it is asked for."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base import checks
from .._base.types import Array
from .._mixed.light import Given, Light, dense_ket, reported
from .._state.obmps import OBMPS
from ._import_sf import import_sf
from ._sf_wires import View, Wires

sf = import_sf()


class OBMPSState(sf.backends.BaseFockState):  # type: ignore[name-defined]
    """A Strawberry Fields Fock state that holds a circuit in place of an array.

    `cutoff_dim` shapes the arrays that it returns. Probabilities and photon-number moments do not
    depend on it.
    """

    def __init__(self, wires: Wires, modes: list[int], cutoff_dim: int | None) -> None:
        # The base classes' initialisers assign what is here computed on demand.
        self._wires, self._chosen, self._cutoff_dim = wires, modes, cutoff_dim
        self._modes, self._hbar, self._basis = len(modes), sf.hbar, "fock"
        self._modemap = {k: f"q[{mode}]" for k, mode in enumerate(modes)}
        self._str = f"<OBMPSState: num_modes={len(modes)}, hbar={self._hbar}>"

    @functools.cached_property
    def _view(self) -> View:
        return self._wires.view([self._wires.of_mode[mode] for mode in self._chosen])

    @property
    def _light(self) -> Light:
        return self._view.light

    @functools.cached_property
    def _success(self) -> float:
        given = self._view.given
        return self._light.chance(given) if given.modes else 1.0

    @functools.cached_property
    def _unseen(self) -> list[int]:
        """Modes of the circuit that are not part of the state, and have no known count."""
        others = range(self._modes, len(self._view.wires))
        return [k for k in others if k not in self._view.given.counts]

    @functools.cached_property
    def _pure(self) -> bool:
        return not self._light.reaches(self._unseen) and not self._light.is_lossy

    @functools.cached_property
    def _cutoff(self) -> int:
        if self._cutoff_dim is not None:
            return self._cutoff_dim
        return self._needed

    @functools.cached_property
    def _needed(self) -> int:
        """The smallest Fock dimension that loses nothing."""
        definition = self._light.definition
        left = definition.input_range[1] - sum(self._view.given.counts.values())
        return min(int(definition.reach[: self._modes].max(initial=0)), left) + 1

    @functools.cached_property
    def _data(self) -> Array:
        if not self._pure:
            return self.reduced_dm(range(self._modes))
        ket = reported(dense_ket(self.obmps, self._cutoff), self._cutoff)
        return ket / math.sqrt(self._success)

    @property
    def obmps(self) -> OBMPS:
        """The state as an `OBMPS`. With loss, that is the branch in which no photon is lost.

        After a measurement it is not renormalised, as with `OBMPS.project`.
        """
        if self._light.reaches(self._unseen):
            raise ValueError(
                "The state is mixed and has no `obmps`: some of its light went to modes that were "
                "left out, deleted, prepared anew, or measured without one known count."
            )
        herald = self._view.given.counts | dict.fromkeys(self._unseen, 0)
        return self._light.state.project(herald) if herald else self._light.state

    def _dim(self, options: dict[str, Any]) -> int:
        dim = options.get("cutoff")
        return self._cutoff if dim is None else checks.integer(dim, "cutoff", 1)

    def ket(self, **kwargs: Any) -> Array | None:
        """The amplitudes with an axis per mode, or None if the state is mixed."""
        if not self._pure:
            return None
        if (dim := self._dim(kwargs)) == self._cutoff:
            return self._data
        return reported(dense_ket(self.obmps, dim), dim) / math.sqrt(self._success)

    def dm(self, **kwargs: Any) -> Array:
        """The density matrix, with a ket and a bra axis for each mode in turn."""
        return self.reduced_dm(range(self._modes), **kwargs)

    def reduced_dm(self, modes: Any, **kwargs: Any) -> Array:
        """The density matrix of `modes`, with a ket and a bra axis for each in the order given."""
        chosen, dim = checks.modes(modes, self._modes, "modes"), self._dim(kwargs)
        rho = reported(self._light.density(chosen, dim, self._view.given), dim) / self._success
        order = np.arange(2 * len(chosen)).reshape(2, -1).T.ravel()
        return rho.reshape((dim,) * len(order)).transpose(order)

    def fock_prob(self, n: Sequence[int], **kwargs: Any) -> float:
        """The probability of the counts `n`."""
        pattern = checks.counts(n, "n").tolist()
        if len(pattern) != self._modes:
            raise ValueError(f"`n` has {len(pattern)} entries, but there are {self._modes} modes")
        counts, clicks = self._view.given
        return self._light.chance(Given(dict(enumerate(pattern)) | counts, clicks)) / self._success

    def all_fock_probs(self, **kwargs: Any) -> Array:
        """All probabilities, with an axis per mode."""
        dim = self._dim(kwargs)
        return reported(self._probabilities(dim), dim)

    def _probabilities(self, dim: int) -> tuple[Array, float]:
        if self._light.photons is None and self._pure:
            ket, missing = dense_ket(self.obmps, dim)
            return np.abs(ket) ** 2 / self._success, missing
        array, missing = self._light.marginal(list(range(self._modes)), dim, self._view.given)
        return array / self._success, missing

    def trace(self, **kwargs: Any) -> float:
        """The weight that lies below the cutoff."""
        if (dim := self._dim(kwargs)) < self._needed:
            return float(self._probabilities(dim)[0].sum())
        return 1.0 if self._view.given.modes else self._light.weight

    def _mean(self, modes: Any, value: Callable[[Array], Array]) -> Any:
        chosen = checks.modes(modes, self._modes, "modes")
        patterns, probabilities = self._light.counts(chosen, self._view.given)
        return value(patterns.astype(float)) @ probabilities / self._success

    def mean_photon(self, mode: int, **kwargs: Any) -> tuple[float, float]:
        """The mean and the variance of the count in `mode`."""
        mode = checks.mode(mode, self._modes, "mode")
        if self._view.given.modes:
            return self.number_expectation([mode])
        mean, square = self._light.number_moments(mode)
        return mean, max(square - mean**2, 0.0)

    def number_expectation(self, modes: Sequence[int]) -> tuple[float, float]:
        """The mean and the variance of the product of the counts in `modes`."""
        mean, square = self._mean(modes, lambda n: n.prod(axis=1) ** np.array([[1], [2]]))
        return float(mean), max(float(square - mean**2), 0.0)

    def parity_expectation(self, modes: Sequence[int]) -> float:
        """The mean of −1 to the power of the total count in `modes`."""
        return float(self._mean(modes, lambda n: 1 - 2 * (n.sum(axis=1) % 2)))

    def diagonal_expectation(self, modes: Sequence[int], values: Any) -> float:
        """The mean of the product of ``values[count]`` over `modes`."""
        values = checks.reals(values, "values")
        chosen, dim = checks.modes(modes, self._modes, "modes"), len(values)
        array = reported(self._light.marginal(chosen, dim, self._view.given), dim)
        for _ in chosen:
            array = array @ values
        return float(array) / self._success

    def fidelity(self, other_state: Any, mode: int, **kwargs: Any) -> float:
        """⟨other_state|ρ|other_state⟩, for a ket of one mode."""
        ket = checks.numbers_array(other_state, "other_state").ravel()
        chosen = [checks.mode(mode, self._modes, "mode")]
        rho = self._light.density(chosen, len(ket), self._view.given)[0]
        return float(np.vdot(ket, rho @ ket).real) / self._success

    def fidelity_vacuum(self, **kwargs: Any) -> float:
        """The probability of no photon in any mode."""
        return self.fock_prob([0] * self._modes)
