"""The state of a Gaussian program that has no `cutoff_dim`."""

import cmath
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.types import Array
from ..._circuit.gates import Gate
from ..._circuit.gaussian_gates import field_behind
from ..._circuit.gaussian_output import GaussianOutput
from ..._densities.arrays import reported
from ..._model.field import Field
from ..._model.gaussian import Gaussian, GaussianFactor
from .._import_sf import import_sf
from . import _arguments as arguments
from . import _covariances as covariances
from ._events import Dropped, as_losses, wires_of
from ._state import OBMPSState

sf = import_sf()


class GaussianState(OBMPSState, sf.backends.BaseGaussianState):  # type: ignore[name-defined]
    """It answers as the ``gaussian`` backend's state does, and has the methods of a Fock state.

    The vacuum of a program with only linear gates gets no `cutoff_dim`, and a Fock state's `data`.
    """

    __module__ = "obmps_plugin.adapters.strawberryfields"

    _basis = "gaussian"

    @functools.cached_property
    def _field(self) -> Field:
        wires = self._wires.of_modes(self._chosen)
        events = self._wires.gaussian_history(wires) or []
        used = {wire for event in events for wire in wires_of(event)}
        used -= {event.wire for event in events if isinstance(event, Dropped)}
        events, kept = as_losses(events, [*wires, *used.difference(wires)])
        gates = [event for event in events if isinstance(event, Gate)]
        field = field_behind(kept, gates).part(np.arange(self._modes))
        return field._replace(is_pure=not covariances.impurity(field))

    @property
    def _pure(self) -> bool:
        return self._field.is_pure if self._cutoff_dim else self._may_be_ket

    @property
    def data(self) -> Any:
        """The means and the covariance at ħ = 2."""
        return self._moments if self._cutoff_dim else self._data

    @functools.cached_property
    def _moments(self) -> tuple[Array, Array]:
        whole = Gaussian._of(self._field)
        return whole.means, whole.cov

    @property
    def _mu(self) -> Array:
        return self._moments[0] * math.sqrt(self._hbar / 2)

    @property
    def _cov(self) -> Array:
        return self._moments[1] * (self._hbar / 2)

    def _some(self, modes: Any) -> list[int]:
        return checks.modes(range(self._modes) if modes is None else modes, self._modes, "modes")

    def _one(self, mode: Any) -> list[int]:
        return [arguments.one_mode(mode, self._modes)]

    def _reduced(self, modes: list[int]) -> tuple[Array, Array]:
        """At ħ = 2."""
        rows = [*modes, *(mode + self._modes for mode in modes)]
        return self._moments[0][rows], self._moments[1][np.ix_(rows, rows)]

    def reduced_gaussian(self, modes: Any) -> tuple[Array, Array]:
        """The means and the covariance of `modes`, in the order given."""
        means, covariance = self._reduced(self._some(modes))
        return means * math.sqrt(self._hbar / 2), covariance * (self._hbar / 2)

    def displacement(self, modes: Any = None) -> Array:
        """⟨a⟩ of `modes`, by default of all."""
        return np.asarray(self._field.mean[self._some(modes)])

    def squeezing(self, modes: Any = None) -> list[tuple[float, float]]:
        """(r, φ) of each of `modes`, as `Sgate` takes them.

        In a mode that is not pure, r also counts the thermal photons, as on the gaussian backend.
        """
        found = []
        for mode in self._some(modes):
            field = self._field.part(np.array([mode]))
            photons, axis = max(field.number.item().real, 0.0), 0 - field.pairing.item()
            across = math.sqrt(axis.real**2 + covariances.impurity(field))
            angle = math.atan2(axis.imag, math.copysign(across, axis.real))
            found.append((math.asinh(math.sqrt(photons)), angle))
        return found

    def ket(self, **kwargs: Any) -> Array | None:
        """The amplitudes with an axis per mode, or None for a mixed state.

        As on the gaussian backend, the vacuum's would be positive if the state were not displaced.
        """
        if not self._pure:
            return None
        field, modes, dim = self._field, tuple(range(self._modes)), self._dim(kwargs)
        centred = GaussianFactor(modes, (field._replace(mean=0 * field.mean),))
        shifts = [Gate("DISPLACE", cmath.polar(field.mean[k]), (k,)) for k in modes]
        return reported(GaussianOutput(self._modes, [centred], shifts).ket(dim).run(), dim)

    def trace(self, **kwargs: Any) -> float:
        """1, or the weight that lies below a `cutoff`."""
        return 1.0 if kwargs.get("cutoff") is None else super().trace(**kwargs)

    def mean_photon(self, mode: int, **kwargs: Any) -> tuple[float, float]:
        """The mean and the variance of the count in `mode`."""
        (k,), field = self._one(mode), self._field
        noise, pairing, alpha = field.number[k, k].real, field.pairing[k, k], field.mean[k]
        beating = abs(alpha) ** 2 * (2 * noise + 1) + 2 * (alpha.conjugate() ** 2 * pairing).real
        variance = noise * (noise + 1) + abs(pairing) ** 2 + beating
        return float(noise + abs(alpha) ** 2), float(variance)

    def parity_expectation(self, modes: Sequence[int]) -> float:
        """The mean of −1 to the power of the total count in `modes`."""
        if not (chosen := self._some(modes)):
            return 1.0
        means, covariance = self._reduced(chosen)
        return float(covariances.bell(covariance, means))

    def wigner(self, mode: int, xvec: Any, pvec: Any) -> Array:
        """The Wigner function of `mode`, with a row for each p and a column for each x."""
        xs, ps = arguments.reals(xvec, "xvec").ravel(), arguments.reals(pvec, "pvec").ravel()
        return covariances.wigner(*self.reduced_gaussian(self._one(mode)), xs, ps)

    def quad_expectation(self, mode: int, phi: float = 0, **kwargs: Any) -> tuple[float, float]:
        """The mean and the variance of x cos φ + p sin φ in `mode`."""
        means, covariance = self.reduced_gaussian(self._one(mode))
        angle = arguments.real(phi, "phi")
        axis = np.array([math.cos(angle), math.sin(angle)])
        return float(axis @ means), float(axis @ covariance @ axis)

    def _polynomial(self, quadratic: Array, linear: Array, phi: float) -> tuple[float, float]:
        cos, sin = math.cos(phi), math.sin(phi)
        turn = np.kron([[cos, sin], [-sin, cos]], np.eye(self._modes))
        means, covariance = turn @ self._mu, turn @ self._cov @ turn.T
        return covariances.polynomial(means, covariance, quadratic, linear, self._hbar)

    def fidelity(self, other_state: Any, mode: Any, **kwargs: Any) -> float:
        """That of one mode or several with a Gaussian state, given as (means, covariance).

        As for a Fock state, `other_state` may also be the ket of one mode.
        """
        is_pair = isinstance(other_state, tuple | list) and len(other_state) == 2
        if not (is_pair and np.ndim(other_state[1]) == 2):
            return super().fidelity(other_state, mode)
        chosen = checks.modes(mode, self._modes, "mode")
        theirs = arguments.moments(other_state[0], other_state[1], len(chosen), "`other_state`")
        try:
            other = Gaussian(theirs[1], theirs[0], hbar=self._hbar)
        except ValueError as error:
            raise ValueError(f"`other_state` is no state: {error}") from None
        means, covariance = self._reduced(chosen)
        return covariances.fidelity(covariance, other.cov, means - other.means)

    def fidelity_coherent(self, alpha_list: Any, **kwargs: Any) -> float:
        """⟨α|ρ|α⟩, for a coherent state with an amplitude in each mode."""
        shift = self._field.mean - arguments.amplitudes(alpha_list, self._modes)
        halfway = (self._moments[1] + np.eye(2 * self._modes)) / 2
        return float(covariances.bell(halfway, math.sqrt(2) * np.append(shift.real, shift.imag)))

    def fidelity_vacuum(self, **kwargs: Any) -> float:
        """The probability of no photon in any mode."""
        return self.fidelity_coherent(np.zeros(self._modes))

    def __eq__(self, other: object) -> bool:
        """Whether a state of any backend has the same moments, or the same density matrix."""
        if not isinstance(other, sf.backends.BaseGaussianState):
            return super().__eq__(other)
        pairs = (self._mu, other.means()), (self._cov, other.cov())
        return other.num_modes == self._modes and all(
            np.allclose(ours, theirs, rtol=0, atol=self.EQ_TOLERANCE) for ours, theirs in pairs
        )
