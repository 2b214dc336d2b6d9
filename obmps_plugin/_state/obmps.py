"""The operator-basis matrix product state."""

from collections.abc import Mapping, MutableMapping, Sequence
from typing import Any, Self

import numpy as np

from .._base import checks
from .._base.types import Array, Matrix, MatrixLike, Seed
from .._networks.definition import Definition, Factor, fock_factors
from . import building

# Methods import what they need when they are called, so that one amplitude loads no sweep.


class OBMPS:
    """The pure state that photons are in behind an interferometer.

    It holds only the matrix and the input, so making one costs nothing. It is immutable, and it is
    never renormalised: a lossy matrix gives the branch in which no photon is lost.

    Parameters
    ----------
    matrix : array_like or scipy.sparse
        ``U[out, in]``, which sends a†_in to Σ_out U[out, in] a†_out. Any finite matrix will do.
    photons : sequence of int
        The photons in each input mode.

    Examples
    --------
    >>> import numpy as np
    >>> state = OBMPS(np.array([[1, 1], [1, -1]]) / np.sqrt(2), [1, 1])
    >>> state
    <OBMPS: 2 photons in 2 modes, from input (1, 1)>
    >>> (abs(state.amplitudes()) ** 2).round(12).tolist()
    [0.5, 0.0, 0.5]
    """

    __slots__ = ("__weakref__", "_definition", "_photons")
    _definition: Definition
    _photons: Array | None

    def __init__(self, matrix: MatrixLike, photons: Sequence[int] | Array) -> None:
        matrix = checks.matrix(matrix)
        photons = checks.counts(photons, "photons", matrix.shape[1], "input modes")
        photons.flags.writeable = False
        self._hold(building.unheralded(matrix, fock_factors(photons)), photons)

    def _hold(self, definition: Definition, photons: Array | None) -> None:
        for array in (definition.matrix, photons):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False
        object.__setattr__(self, "_definition", definition)
        object.__setattr__(self, "_photons", photons)

    @classmethod
    def _of(cls, definition: Definition, photons: Array | None = None) -> Self:
        state = object.__new__(cls)
        state._hold(definition, photons)
        return state

    @classmethod
    def from_superposition(cls, matrix: MatrixLike, terms: Mapping[Any, complex]) -> Self:
        """The state whose input is a superposition of Fock states.

        Parameters
        ----------
        matrix : array_like or scipy.sparse
            ``U[out, in]``.
        terms : mapping
            ``{photons: amplitude}``. Terms may differ in photon number, and are not renormalised.

        Examples
        --------
        >>> noon = OBMPS.from_superposition([[0.6, 0.8], [-0.8, 0.6]], {(2, 0): 0.6, (0, 2): 0.8})
        >>> round(noon.amplitude([2, 0]).real, 12)
        0.728
        """
        matrix = checks.matrix(matrix)
        factors = building.superposition_factors(terms, matrix.shape[1])
        return cls._of(building.unheralded(matrix, factors))

    @classmethod
    def from_kets(cls, matrix: MatrixLike, kets: Sequence[Any]) -> Self:
        """The state whose input is a product of single-mode states.

        A ket is taken as it is: zero past its end, and not renormalised. An amplitude with N
        photons, heralded ones included, uses only the N-photon part of the input. So it equals
        that of the uncut states if every cut ket has N + 1 entries or more. With shorter kets it
        lacks, without a warning, the terms that they leave out; `norm` shows how much is missing.

        Parameters
        ----------
        matrix : array_like or scipy.sparse
            ``U[out, in]``.
        kets : sequence
            For each input mode, a photon count or a vector in the Fock basis, such as those of
            `coherent` and `squeezed`.

        Examples
        --------
        >>> import obmps_plugin as ob
        >>> state = OBMPS.from_kets([[0.6, 0.8], [-0.8, 0.6]], [ob.coherent(0.5, 20), 1])
        >>> round(state.expectation([0], [0]).real, 12)
        0.73
        """
        matrix = checks.matrix(matrix)
        return cls._of(building.unheralded(matrix, building.ket_factors(kets, matrix.shape[1])))

    @property
    def matrix(self) -> Matrix:
        """``U[out, in]`` without heralded rows: a read-only array, or a copy if it is sparse."""
        visible = self._definition.matrix[: self.n_modes]
        return visible.copy() if checks.is_sparse(visible) else visible

    @property
    def photons(self) -> tuple[int, ...] | None:
        """The input, or None after `from_superposition`, `from_kets` or `project`."""
        return None if self._photons is None else tuple(self._photons.tolist())

    @property
    def n_modes(self) -> int:
        """The number of output modes, without heralded ones."""
        return self._definition.n_modes

    @property
    def n_photons(self) -> int | None:
        """The photons in those modes, or None if their number is not definite."""
        return building.photon_number(self._definition)

    def amplitude(
        self, pattern: Sequence[int] | Array, *, method: str = "auto", strip_exponent: bool = False
    ) -> Any:
        """The complex amplitude ⟨pattern|state⟩.

        Parameters
        ----------
        pattern : sequence of int
            The photons in each output mode.
        method : {"auto", "merge", "glynn"}
            How permanents are computed, as in `permanent`.
        strip_exponent : bool
            Return (mantissa, power of ten), for an amplitude that no float holds.

        Examples
        --------
        >>> round(OBMPS([[0.6, 0.8], [-0.8, 0.6]], [1, 1]).amplitude([1, 1]).real, 12)
        -0.28
        """
        from .._permanents.amplitudes import METHODS, amplitude

        pattern = checks.counts(pattern, "pattern", self.n_modes, "output modes")
        method = checks.choice(method, "method", METHODS)
        if self._photons is not None:
            value = amplitude(self._definition.matrix, pattern, self._photons, method)
        else:
            from . import amplitudes

            value = amplitudes.amplitude(self._definition, pattern, method)
        return value.stripped() if strip_exponent else value.value()

    def amplitudes(self, patterns: Any = None) -> Array:
        """The amplitudes of many patterns, as a complex array.

        Parameters
        ----------
        patterns : array_like, optional
            One pattern per row. The default is ``fock_basis(n_modes, n_photons)``, which is not
            formed, and which needs a definite `n_photons`.

        Examples
        --------
        >>> OBMPS([[0.6], [0.8]], [2]).amplitudes([[2, 0], [0, 2], [1, 0]]).real.round(12).tolist()
        [0.36, 0.64, 0.0]
        """
        if patterns is None:
            from .._networks.tables import sector_amplitudes

            total = self.n_photons
            if total is None:
                raise ValueError(
                    "The state has no definite photon number, so `patterns` is needed. "
                    f"`ob.fock_basis({self.n_modes}, n)` lists those with n photons."
                )
            return sector_amplitudes(self._definition, total)
        patterns = checks.patterns(patterns, self.n_modes)
        if self._photons is not None:
            from .._permanents.amplitudes import amplitudes as of_fock_input

            return of_fock_input(self._definition.matrix, patterns, self._photons)
        from .amplitudes import amplitudes

        return amplitudes(self._definition, patterns)

    def evolve(self, matrix: MatrixLike) -> Self:
        """The state after one more interferometer, with an input for each of this state's modes.

        Examples
        --------
        >>> OBMPS([[1, 0], [0, 1]], [2, 0]).evolve([[0, 1], [1, 0]]).matrix.real.tolist()
        [[0.0, 1.0], [1.0, 0.0]]
        """
        return self._of(building.evolved(self._definition, checks.matrix(matrix)), self._photons)

    def project(self, herald: Mapping[int, int]) -> Self:
        """The state of the other modes, given the counts ``{mode: count}``.

        The other modes keep their order, and are numbered from 0. The result is not renormalised:
        its ``norm() ** 2`` is the success rate.

        Examples
        --------
        >>> heralded = OBMPS([[0.6, 0.8], [-0.8, 0.6]], [1, 1]).project({1: 0})
        >>> heralded.n_photons, round(heralded.norm() ** 2, 12)
        (2, 0.4608)
        """
        return self._of(building.projected(self._definition, checks.herald(herald, self.n_modes)))

    def norm(self) -> float:
        """√⟨state|state⟩.

        It has a closed form if the occupied columns are orthogonal, as for a unitary with loss at
        its inputs. With heralds or other matrices it costs as much as a permanent.

        Examples
        --------
        >>> round(OBMPS([[0.5, 0], [0, 1]], [3, 200]).norm(), 12)
        0.125
        """
        from .expectations import norm

        size = norm(self._definition)
        if size.log() > 709:
            raise OverflowError(f"The norm is about 1e+{size.stripped()[1]:.0f}: no float holds it")
        return size.value().real

    def expectation(self, create: Sequence[int], annihilate: Sequence[int]) -> complex:
        """⟨a†_i a†_j ... a_k a_l ...⟩, divided by the squared norm.

        Where `norm` has a closed form, the time is linear in the number of sources.

        Parameters
        ----------
        create, annihilate : sequence of int
            The modes i, j, ... and k, l, .... A mode may repeat, and either list may be empty.

        Examples
        --------
        >>> round(OBMPS([[0.6], [0.8j]], [100]).expectation([0], [1]).imag, 9)
        48.0
        """
        from .expectations import expectation

        return expectation(
            self._definition,
            checks.modes(create, self.n_modes, "create", repeats=True),
            checks.modes(annihilate, self.n_modes, "annihilate", repeats=True),
        )

    def sample(self, shots: int, *, seed: Seed = None) -> Array:
        """Patterns drawn from the normalised state, as integers of shape (shots, n_modes).

        No photon is lost in them, even if the matrix is lossy. For that, use `Experiment.sample`.

        Examples
        --------
        >>> OBMPS([[0, 1], [1, 0]], [2, 1]).sample(2, seed=0).tolist()
        [[1, 2], [1, 2]]
        """
        from .sampling import sample

        return sample(self._definition, checks.integer(shots, "shots"), checks.generator(seed))

    def photon_mpos(self, cutoff_dim: int | None = None) -> list[Any]:
        """A quimb MPO of bond 2 for each photon, which creates it: Σ_k U[k, source] a†_k.

        The (q+1)-th photon of a source carries 1/√(q+1), so that their product is `to_mpo`.
        Only a plain Fock input has them. `cutoff_dim` is as in `to_mpo`.

        Examples
        --------
        >>> [mpo.bond_sizes() for mpo in OBMPS([[0.6], [0.8]], [2]).photon_mpos()]
        [[2], [2]]
        """
        from .tensors import photon_mpos

        return photon_mpos(self._definition, self._fock_input("photon_mpos"), cutoff_dim)

    def to_mpo(self, cutoff_dim: int | None = None) -> Any:
        """One quimb MPO that creates the state from the vacuum. It is not the interferometer.

        Parameters
        ----------
        cutoff_dim : int, optional
            Each mode holds 0 to ``cutoff_dim - 1`` photons. The default is the smallest that loses
            nothing on the vacuum. To act on another state, leave room for its photons too.
            A smaller one leaves out higher counts, and only `to_mps` can say what they weigh.

        Examples
        --------
        >>> OBMPS([[0.6, 0.8], [-0.8, 0.6]], [1, 1]).to_mpo().bond_sizes()
        [4]
        """
        from .tensors import to_mpo

        return to_mpo(self._definition, cutoff_dim)

    def to_tn(self, cutoff_dim: int | None = None) -> Any:
        """The state as an uncontracted quimb network of photons by modes.

        Each photon has a tensor, tagged ``PHOTON{p}`` and ``I{mode}``, for each mode in its light
        cone. They act on tensors tagged ``VACUUM``, and the open indices are ``k{mode}``. Only a
        plain Fock input has such a grid. `cutoff_dim` is as in `to_mpo`.

        Examples
        --------
        >>> grid = OBMPS([[0.6, 0.8], [-0.8, 0.6]], [1, 1]).to_tn()
        >>> round(complex(grid.isel({"k0": 1, "k1": 1}).contract()).real, 12)
        -0.28
        """
        from .tensors import to_tn

        return to_tn(self._definition, self._fock_input("to_tn"), cutoff_dim)

    def to_mps(
        self,
        cutoff_dim: int | None = None,
        *,
        max_bond: int | None = None,
        cutoff: float = 0.0,
        info: MutableMapping[str, Any] | None = None,
    ) -> Any:
        """The state as a quimb MPS in the Fock basis, right-canonical and with the smallest bonds.

        By default it is exact: only Schmidt values below 1e-14 of the norm, which are rounding, go.
        It is never renormalised. Without `info`, a `TruncationWarning` says when more than 1e-3 of
        the weight is dropped.

        quimb's ``entropy`` and ``schmidt_values`` assume a norm of 1, so after loss, a herald or a
        truncation, call the result's ``normalize()`` first. A norm beyond about 1e±150 is kept as a
        power of ten in the result's ``exponent``; set that to 0 before normalising.

        Parameters
        ----------
        cutoff_dim : int, optional
            Each mode holds 0 to ``cutoff_dim - 1`` photons. The default is the most that the light
            cones let into one mode, plus 1.
        max_bond : int, optional
            The most Schmidt values that a bond keeps.
        cutoff : float
            The share of the weight that each bond may drop, as quimb's ``cutoff_mode="rsum2"``.
        info : dict, optional
            Receives ``"discarded_weight"``, the exact state's squared norm less the result's, and
            ``"discarded_fraction"``, the same over that squared norm.

        Examples
        --------
        >>> state, info = OBMPS([[0.6, 0.8], [-0.8, 0.6]], [1, 1]), {}
        >>> state.to_mps().bond_sizes(), state.to_mps(max_bond=2, info=info).bond_sizes()
        ([3], [2])
        >>> round(info["discarded_weight"], 12)
        0.0784
        """
        from .tensors import to_mps

        return to_mps(self._definition, cutoff_dim, max_bond, cutoff, info)

    def draw(self, pattern: Sequence[int] | Array, ax: Any = None) -> Any:
        """Draw the lines whose product is ⟨pattern|state⟩, and return the matplotlib axes.

        Each mode has a line with a square for each photon, and as many green ones as it detects.
        The brackets stand for the sum over all places of the green squares.

        Examples
        --------
        >>> OBMPS([[0.6, 0.8], [-0.8, 0.6]], [1, 1]).draw([2, 0]).get_ylabel()
        'output mode'
        """
        from .drawing import draw_lines

        pattern = checks.counts(pattern, "pattern", self.n_modes, "output modes")
        return draw_lines(self._definition, pattern, ax)

    def draw_tensor(self, mode: int, ax: Any = None) -> Any:
        """Draw a mode's Sierpiński tensor coloured by photon number, and return the axes.

        Examples
        --------
        >>> OBMPS([[0.6, 0.8], [-0.8, 0.6]], [1, 1]).draw_tensor(0).get_title()
        'Tensor of mode 0'
        """
        from .drawing import draw_tensor

        return draw_tensor(self._definition, checks.mode(mode, self.n_modes, "mode"), ax)

    def draw_profile(
        self,
        ax: Any = None,
        *,
        cutoff_dim: int | None = None,
        max_bond: int | None = None,
        cutoff: float = 0.0,
    ) -> Any:
        """Draw the size and the entanglement entropy of each bond of `to_mps`, and return the axes.

        Examples
        --------
        >>> OBMPS([[0.6, 0.8], [-0.8, 0.6]], [1, 1]).draw_profile().get_ylabel()
        'bits'
        """
        from .drawing import draw_profile

        info: dict[str, float] = {}
        mps = self.to_mps(cutoff_dim, max_bond=max_bond, cutoff=cutoff, info=info)
        return draw_profile(mps, info["discarded_fraction"], ax)

    def _fock_input(self, method: str) -> Array:
        definition = self._definition
        term = definition.single_term
        if term is None or term[1].stripped() != (1, 0) or len(definition.herald_counts):
            raise ValueError(
                f"`{method}` needs a plain Fock input: a superposition, a ket or a heralded state "
                "is not a product of photons. `to_mpo` and `to_mps` take any state."
            )
        return term[0]

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("An OBMPS is immutable; `evolve` and `project` make new ones")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        d = self._definition
        factors = [tuple(factor) for factor in d.factors]
        return self._restored, (d.matrix, d.herald_counts, factors, d.order, self._photons)

    @classmethod
    def _restored(
        cls, matrix: Matrix, heralds: Array, factors: list[Any], order: Array, photons: Array | None
    ) -> Self:
        """Stored pickles name this method, so its arguments must not change."""
        return cls._of(Definition(matrix, heralds, [Factor(*f) for f in factors], order), photons)

    def __repr__(self) -> str:
        definition, total = self._definition, self.n_photons
        held = "no definite photon number" if total is None else _counted(total, "photon")
        term = definition.single_term
        if term is None:
            origin = (
                "kets" if all(len(f.modes) == 1 for f in definition.factors) else "a superposition"
            )
        elif len(term[0]) <= 12:
            origin = f"input {tuple(term[0].tolist())}"
        else:
            origin = _counted(int(np.count_nonzero(term[0])), "source")
        heralds = len(definition.herald_counts)
        after = f", after {_counted(heralds, 'herald')}" if heralds else ""
        return f"<OBMPS: {held} in {_counted(self.n_modes, 'mode')}, from {origin}{after}>"


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
