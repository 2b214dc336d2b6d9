"""The state that the backend returns. It computes only what it is asked for."""

import cmath
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.accuracy import NOTICEABLE
from ..._base.errors import TruncationWarning, warn
from ..._base.types import Array
from ..._circuit.gates import Gate
from ..._densities.arrays import Cut, reported
from ..._model.kets import coherent
from ..._state.obmps import OBMPS
from .._import_sf import import_sf
from . import _arguments as arguments
from . import _phase_space as phase_space
from ._readers import ExactReader, MPSReader, UncutReader
from ._view import View
from ._wires import Wires

sf = import_sf()

# The share of the state that may lie past the `values` of an observable without a warning.
_UNVALUED = 1e-9


class OBMPSState(sf.backends.BaseFockState):  # type: ignore[name-defined]
    """A Strawberry Fields Fock state that holds a circuit in place of an array.

    `cutoff_dim` shapes the arrays that it returns. Probabilities, fidelities, moments and Wigner
    functions do not depend on it.
    """

    __module__ = "obmps_plugin.adapters.strawberryfields"

    _basis = "fock"
    _may_be_ket = True  # Pickles of format 0.1 lack it.

    def __init__(
        self, wires: Wires, modes: list[int], cutoff_dim: int | None, pure: bool = True
    ) -> None:
        # The base classes' initialisers assign what is here computed on demand.
        self._wires, self._chosen, self._cutoff_dim = wires, modes, cutoff_dim
        self._may_be_ket = pure
        self._modes, self._hbar = len(modes), sf.hbar
        self._modemap = {k: f"q[{mode}]" for k, mode in enumerate(modes)}
        self._str = f"<{type(self).__name__}: num_modes={len(modes)}, hbar={self._hbar}>"

    def __getstate__(self) -> dict[str, Any]:
        # A state from a pickle of format 0.1 has a `_view`, which nothing reads.
        derived = "_reader", "_field", "_view"
        kept = {name: value for name, value in vars(self).items() if name not in derived}
        return kept | {"_wires": self._wires.__getstate__()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _wires=Wires.restored(state["_wires"]))

    @functools.cached_property
    def _reader(self) -> ExactReader | MPSReader:
        wires = self._wires.of_modes(self._chosen)
        if self._wires.needs_mps(view := self._wires.view(wires)):
            return MPSReader(self._wires.mps(wires), wires)
        return self._exact(view)

    def _exact(self, view: View) -> ExactReader:
        return (UncutReader if view.is_uncut else ExactReader)(view, self._modes)

    @property
    def _pure(self) -> bool:
        """Whether `data` is a ket, which is what Strawberry Fields means by pure."""
        return self._may_be_ket and self._reader.has_ket

    @functools.cached_property
    def _cutoff(self) -> int:
        return self._cutoff_dim or self._needed

    @functools.cached_property
    def _needed(self) -> int:
        return self._reader.levels(list(range(self._modes)))

    @functools.cached_property
    def _data(self) -> Array:
        if not self._pure:
            return self.reduced_dm(range(self._modes))
        return reported(self._reader.ket(self._cutoff), self._cutoff)

    @property
    def obmps(self) -> OBMPS:
        """The state as an `OBMPS`. With loss, that is the branch in which no photon is lost.

        After a measurement it is not renormalised, as with `OBMPS.project`.
        """
        view = self._wires.view(self._wires.of_modes(self._chosen))
        if view.needs_mps:
            raise ValueError(
                "The state has no `obmps`, since a gate in mid-circuit is not linear optics. "
                "`from_program(program, cutoff_dim=...).psi` is its MPS."
            )
        return self._exact(view).obmps

    def _dim(self, options: dict[str, Any]) -> int:
        dim = options.get("cutoff")
        return self._cutoff if dim is None else checks.integer(dim, "cutoff", 1)

    def ket(self, **kwargs: Any) -> Array | None:
        """The amplitudes with an axis per mode, or None for a mixed state or ``pure=False``."""
        if not self._pure:
            return None
        if (dim := self._dim(kwargs)) == self._cutoff:
            return self._data
        return reported(self._reader.ket(dim), dim)

    def dm(self, **kwargs: Any) -> Array:
        """The density matrix, with a ket and a bra axis for each mode in turn."""
        return self.reduced_dm(range(self._modes), **kwargs)

    def reduced_dm(self, modes: Any, **kwargs: Any) -> Array:
        """The density matrix of `modes`, with a ket and a bra axis for each in the order given."""
        chosen, dim = checks.modes(modes, self._modes, "modes"), self._dim(kwargs)
        rho = reported(self._reader.density(chosen, dim), dim)
        order = np.arange(2 * len(chosen)).reshape(2, -1).T.ravel()
        return rho.reshape((dim,) * len(order)).transpose(order)

    def fock_prob(self, n: Sequence[int], **kwargs: Any) -> float:
        """The probability of the counts `n`."""
        pattern = checks.counts(n, "n").tolist()
        if len(pattern) != self._modes:
            raise ValueError(f"`n` has {len(pattern)} entries, but there are {self._modes} modes")
        return self._reader.chance(pattern)

    def _probabilities(self, dim: int) -> Cut:
        if not self._reader.ket_is_quickest:
            return self._reader.marginal(list(range(self._modes)), dim)
        ket, missing = self._reader.ket(dim)
        return np.abs(ket) ** 2, missing

    def all_fock_probs(self, **kwargs: Any) -> Array:
        """All probabilities, with an axis per mode."""
        dim = self._dim(kwargs)
        return reported(self._probabilities(dim), dim)

    def trace(self, **kwargs: Any) -> float:
        """The weight that lies below the cutoff."""
        if (dim := self._dim(kwargs)) < self._needed:
            return float(self._probabilities(dim)[0].sum())
        return self._reader.weight

    def mean_photon(self, mode: int, **kwargs: Any) -> tuple[float, float]:
        """The mean and the variance of the count in `mode`."""
        mode = checks.mode(mode, self._modes, "mode")
        if (moments := self._reader.number_moments(mode)) is None:
            return self.number_expectation([mode])
        mean, square = moments
        return mean, max(square - mean**2, 0.0)

    def number_expectation(self, modes: Sequence[int]) -> tuple[float, float]:
        """The mean and the variance of the product of the counts in `modes`."""
        chosen = checks.modes(modes, self._modes, "modes")
        if chosen and isinstance(self._reader, UncutReader):
            first, second = self._reader.moment(chosen), self._reader.moment(2 * chosen)
            return first, max(second - first**2, 0.0)
        patterns, probabilities = self._reader.counts(chosen)
        products = patterns.prod(axis=1, dtype=float)
        mean, square = products @ probabilities, products**2 @ probabilities
        return float(mean), max(float(square - mean**2), 0.0)

    def parity_expectation(self, modes: Sequence[int]) -> float:
        """The mean of −1 to the power of the total count in `modes`."""
        chosen, reader = checks.modes(modes, self._modes, "modes"), self._reader
        listed = reader.totals if chosen and isinstance(reader, UncutReader) else reader.counts
        patterns, probabilities = listed(chosen)
        return float(np.where(patterns.sum(axis=1) % 2, -1.0, 1.0) @ probabilities)

    def diagonal_expectation(self, modes: Sequence[int], values: Any) -> float:
        """The mean of the product of ``values[count]`` over `modes`."""
        values = arguments.vector(
            checks.reals(values, "values"), "values", "a list with a value per photon count"
        )
        patterns, probabilities = self._reader.counts(checks.modes(modes, self._modes, "modes"))
        inside = (patterns.astype(np.int64) < len(values)).all(axis=1)
        missing = probabilities[~inside].sum() / probabilities.sum()
        lack = f"`values` has {len(values)} entries, and leaves out {missing:.3g} of the weight."
        # A list that reaches `cutoff_dim` is cut off on purpose, as the state's arrays are.
        if len(values) < self._cutoff and missing > _UNVALUED:
            raise ValueError(f"{lack} Give a value for each of the {self._cutoff} levels.")
        if missing > NOTICEABLE:
            warn(lack, TruncationWarning)
        return float(values[patterns[inside]].prod(axis=1) @ probabilities[inside])

    def _behind(self, modes: list[int], unitary: Array | None) -> ExactReader | MPSReader:
        if unitary is None:
            return self._reader
        gate = Gate("INTERFEROMETER", (unitary,), tuple(self._chosen[k] for k in modes))
        return OBMPSState(self._wires.behind(gate), self._chosen, None)._reader

    def _density(
        self, reader: ExactReader | MPSReader, kept: list[int], *, dark: bool = False
    ) -> tuple[Array, int]:
        """ρ[ket, bra] of the `kept` modes, and its levels per mode.

        It has all levels. With `dark`, it is the part of ρ in which all other modes are empty.
        """
        empty = [k for k in range(self._modes) if dark and k not in kept]
        levels = reader.levels(kept)
        if len(kept) == 1 and isinstance(reader, UncutReader):
            levels *= 2  # A coherence with a level is the root of its weight.
        return reader.density(kept, levels, empty)[0], levels

    def wigner(self, mode: int, xvec: Any, pvec: Any) -> Array:
        """The Wigner function of `mode`, with a row for each p and a column for each x."""
        xs, ps = arguments.reals(xvec, "xvec").ravel(), arguments.reals(pvec, "pvec").ravel()
        rho = self._density(self._reader, [arguments.one_mode(mode, self._modes)])[0]
        return phase_space.wigner(rho, xs, ps, self._hbar)

    def quad_expectation(self, mode: int, phi: float = 0, **kwargs: Any) -> tuple[float, float]:
        """The mean and the variance of x cos φ + p sin φ in `mode`."""
        linear = np.zeros(2 * self._modes)
        linear[arguments.one_mode(mode, self._modes)] = 1
        return self.poly_quad_expectation(None, linear, phi=phi)

    def poly_quad_expectation(
        self, A: Any, d: Any = None, k: float = 0, phi: float = 0, **kwargs: Any
    ) -> tuple[float, float]:
        """The mean and the variance of rᵀAr + rᵀd + k, with r = (x₁, ..., p₁, ...) turned by φ."""
        quadratic, linear = arguments.polynomial(A, d, self._modes)
        k, phi = arguments.real(k, "k"), arguments.real(phi, "phi")
        mean, variance = self._polynomial(quadratic, linear, phi)
        return mean + k, variance

    def _polynomial(self, quadratic: Array, linear: Array, phi: float) -> tuple[float, float]:
        def density(modes: list[int], unitary: Array | None, n_kept: int) -> tuple[Array, int]:
            reader, kept = self._behind(modes, unitary), modes[:n_kept]
            if isinstance(reader, UncutReader):
                table = reader.normal_moments(kept, phase_space.ORDER)
                if table is not None:
                    return phase_space.with_moments(table, n_kept), phase_space.ORDER + 1
            return self._density(reader, kept)

        return phase_space.moments(density, quadratic, linear, phi, self._hbar)

    def fidelity(self, other_state: Any, mode: int, **kwargs: Any) -> float:
        """⟨other_state|ρ|other_state⟩, for a ket of one mode."""
        ket = arguments.vector(
            checks.numbers_array(other_state, "other_state"),
            "other_state",
            "the ket of one mode (not a density matrix, a photon count or a ket of several modes)",
        )
        chosen = [checks.mode(mode, self._modes, "mode")]
        rho = self._reader.density(chosen, len(ket))[0]
        return float(np.vdot(ket, rho @ ket).real)

    def fidelity_coherent(self, alpha_list: Any, **kwargs: Any) -> float:
        """⟨α|ρ|α⟩, for a coherent state with an amplitude in each mode."""
        alphas = arguments.amplitudes(alpha_list, self._modes)
        if not (lit := np.flatnonzero(alphas).tolist()):
            return self.fidelity_vacuum()
        if isinstance(self._reader, UncutReader):  # Displacements make |α⟩ the vacuum.
            wires = self._wires.copy()
            for k in lit:
                wires.apply(Gate("DISPLACE", cmath.polar(-alphas[k]), (self._chosen[k],)))
            view = wires.view(wires.of_modes(self._chosen))
            return UncutReader(view, self._modes).chance([0] * self._modes)
        # An interferometer gathers |α⟩ in one mode, and leaves vacuum in all others.
        unitary = phase_space.towards(alphas[None, lit].astype(complex).conj())
        rho, levels = self._density(self._behind(lit, unitary), lit[:1], dark=True)
        ket = coherent(unitary[0] @ alphas[lit], levels)
        return max(float(np.vdot(ket, rho @ ket).real), 0.0)

    def fidelity_vacuum(self, **kwargs: Any) -> float:
        """The probability of no photon in any mode."""
        return self.fock_prob([0] * self._modes)

    def __eq__(self, other: object) -> bool:
        """Whether a Fock state of any backend, and of any cutoff, has the same density matrix."""
        if not isinstance(other, sf.backends.BaseFockState) or other.num_modes != self._modes:
            return False
        dim = max(self._cutoff, other.cutoff_dim)
        ours, theirs = self.dm(cutoff=dim), other.dm(cutoff=dim)
        if theirs.shape != ours.shape:  # The fock backend's state ignores `cutoff`.
            theirs = np.pad(theirs, (0, dim - len(theirs)))
        return bool(np.allclose(ours, theirs, rtol=0, atol=self.EQ_TOLERANCE))
