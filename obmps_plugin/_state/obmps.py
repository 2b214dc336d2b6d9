"""The operator-basis matrix product state."""

from collections.abc import Mapping, MutableMapping, Sequence
from typing import Any, Self

import numpy as np

from .._base import checks, matrices
from .._base.jobs import plan_of
from .._base.optics import Optics
from .._base.plans import Plan
from .._base.types import Array, Matrix, MatrixLike, Seed
from .._loops import wiring
from .._model import emitters
from .._model.factors import Factor, superposition_factors
from .._model.gaussian import input_kets
from .._model.light import GaussianLight, Light
from .._obmps.definition import Definition, unheralded
from . import evolving, queries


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

    __module__ = "obmps_plugin"
    __slots__ = ("__weakref__", "_definition", "_shows_array")
    _definition: Definition
    # A `Circuit` holds a large matrix as a sparse one, but its users get an array.
    _shows_array: bool

    def __init__(self, matrix: MatrixLike, photons: Sequence[int] | Array) -> None:
        matrix = checks.matrix(matrix)
        photons = checks.counts(photons, "photons", matrix.shape[1], "input modes")
        self._hold(Definition.of(Optics(matrix), Light.of_photons(photons)))

    def _hold(self, definition: Definition, shows_array: bool = False) -> None:
        object.__setattr__(self, "_definition", definition)
        object.__setattr__(self, "_shows_array", shows_array)

    @classmethod
    def _of(cls, definition: Definition, shows_array: bool = False) -> Self:
        state = object.__new__(cls)
        state._hold(definition, shows_array)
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
        factors = superposition_factors(terms, matrix.shape[1])
        return cls._of(unheralded(matrix, factors))

    @classmethod
    def from_kets(cls, matrix: MatrixLike, kets: Sequence[Any]) -> Self:
        """The state whose input is a product of single-mode states.

        Gaussian light has no cutoff. Its amplitude of no photon is positive, and only its
        amplitudes take a `matrix` that amplifies.

        A vector is taken as it is: zero past its end, and not renormalised. An amplitude with N
        photons, heralded ones included, uses only the N-photon part of the input. So it equals
        that of the uncut states if every cut ket has N + 1 entries or more. With shorter kets it
        lacks, without a warning, the terms that they leave out; `norm` shows how much is missing.

        Parameters
        ----------
        matrix : array_like or scipy.sparse
            ``U[out, in]``.
        kets : sequence
            For each input mode, a photon count, a vector in the Fock basis, or a pure `Gaussian`
            state such as those of `coherent` and `squeezed`.

        Examples
        --------
        >>> import obmps_plugin as ob
        >>> state = OBMPS.from_kets([[0.6, 0.8], [-0.8, 0.6]], [ob.coherent(0.5), 1])
        >>> round(state.expectation([0], [0]).real, 12)
        0.73
        """
        matrix = checks.matrix(matrix)
        light = emitters.as_light(input_kets(kets, matrix.shape[1]), matrix.shape[1])
        if isinstance(light, GaussianLight):
            return cls._of(Definition.of(Optics(matrix), light))
        return cls._of(unheralded(matrix, light.factors))

    @property
    def matrix(self) -> Matrix:
        """``U[out, in]`` without heralded rows: a read-only array, or a copy if it is sparse."""
        return matrices.handed_out(
            self._definition.matrix[: self.n_modes], as_array=self._shows_array
        )

    @property
    def photons(self) -> tuple[int, ...] | None:
        """The input, or None after `from_superposition`, `from_kets` or `project`."""
        photons = self._definition.light.photons
        return None if photons is None else tuple(photons.tolist())

    @property
    def n_modes(self) -> int:
        """The number of output modes, without heralded ones."""
        return self._definition.n_modes

    @property
    def n_photons(self) -> int | None:
        """The photons in those modes, or None if their number is not definite."""
        return self._definition.n_photons

    def plan(self, query: str, /, *args: Any, **kwargs: Any) -> Plan:
        """What a query would cost, without running it. No job is too large to be planned.

        Parameters
        ----------
        query : str
            The name of a method that computes, such as "amplitude", "sample" or "to_mps". Its
            arguments follow.

        Examples
        --------
        >>> state = OBMPS(np.fft.fft(np.eye(30)) / 30**0.5, [1] * 30)
        >>> state.plan("amplitude", [1] * 30).method, state.plan("to_mps").memory > 1e12
        ('glynn', True)
        """
        return plan_of(queries.QUERIES, self._definition, query, *args, **kwargs)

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
        job = queries.amplitude(
            self._definition, pattern, method=method, strip_exponent=strip_exponent
        )
        return job.run()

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
        return queries.amplitudes(self._definition, patterns).run()

    def evolve(self, matrix: MatrixLike) -> Self:
        """The state after one more interferometer, with an input for each of this state's modes.

        Examples
        --------
        >>> OBMPS([[1, 0], [0, 1]], [2, 0]).evolve([[0, 1], [1, 0]]).matrix.real.tolist()
        [[0.0, 1.0], [1.0, 0.0]]
        """
        definition = evolving.evolved(self._definition, checks.matrix(matrix))
        return self._of(definition, self._shows_array)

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
        definition = evolving.projected(self._definition, checks.herald(herald, self.n_modes))
        return self._of(definition, self._shows_array)

    def norm(self) -> float:
        """√⟨state|state⟩.

        It has a closed form if the occupied columns are orthogonal, as for a unitary with loss at
        its inputs. With heralds or other matrices it costs as much as a permanent.

        Examples
        --------
        >>> round(OBMPS([[0.5, 0], [0, 1]], [3, 200]).norm(), 12)
        0.125
        """
        return queries.norm(self._definition).run()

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
        return queries.expectation(self._definition, create, annihilate).run()

    def sample(self, shots: int, *, seed: Seed = None) -> Array:
        """Patterns drawn from the normalised state, as integers of shape (shots, n_modes).

        No photon is lost in them, even if the matrix is lossy. For that, use `Experiment.sample`.

        Examples
        --------
        >>> OBMPS([[0, 1], [1, 0]], [2, 1]).sample(2, seed=0).tolist()
        [[1, 2], [1, 2]]
        """
        return queries.sample(self._definition, shots, seed=seed).run()

    def photon_mpos(self, cutoff_dim: int | None = None) -> list[Any]:
        """A quimb MPO of bond 2 for each photon, which creates it: Σ_k U[k, source] a†_k.

        The (q+1)-th photon of a source carries 1/√(q+1), so that their product is `to_mpo`.
        Only a plain Fock input has them. `cutoff_dim` is as in `to_mpo`.

        Examples
        --------
        >>> [mpo.bond_sizes() for mpo in OBMPS([[0.6], [0.8]], [2]).photon_mpos()]
        [[2], [2]]
        """
        return queries.photon_mpos(self._definition, cutoff_dim).run()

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
        return queries.to_mpo(self._definition, cutoff_dim).run()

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
        return queries.to_tn(self._definition, cutoff_dim).run()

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

        With `max_bond` or `cutoff`, the cost follows the bonds, for any matrix. A large state is
        then cut while it is built. Its `info` is an estimate of the infidelity, and a
        `TooLargeError` can come in mid-run. Where the `plan` says "sweep" or "table", it is exact.

        Its ``entropy`` and ``schmidt_values`` are those of the normalised state. A norm beyond
        about 1e±150, which quimb cannot square, is kept in its ``exponent`` as a power of ten.

        Parameters
        ----------
        cutoff_dim : int, optional
            Each mode holds 0 to ``cutoff_dim - 1`` photons. The default is the most that the light
            cones let into one mode, plus 1. Of Gaussian light, it leaves out less than 1e-12.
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
        job = queries.to_mps(
            self._definition, cutoff_dim, max_bond=max_bond, cutoff=cutoff, info=info
        )
        return job.run()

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

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("An OBMPS is immutable; `evolve` and `project` make new ones")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        state, light = self._definition, self._definition.light
        factors = [tuple(factor) for factor in light.factors]
        matrix, gates = state.optics.as_data()
        held = matrix, state.herald_counts, factors, state.order, light.photons, self._shows_array
        if isinstance(light, GaussianLight):
            return self._restored, (*held, gates, emitters.as_data(light.sources))
        return self._restored, held if gates is None else (*held, gates)

    @classmethod
    def _restored(
        cls,
        matrix: Matrix,
        heralds: Array,
        factors: list[Any],
        order: Array,
        photons: Array | None,
        shows_array: bool = False,
        gates: tuple[Any, ...] | None = None,
        sources: list[Any] | None = None,
    ) -> Self:
        """Stored pickles name this method, so it can only gain optional arguments."""
        optics = wiring.restored(matrix, gates)
        light = Light(optics.shape[1], [Factor(*fields) for fields in factors], photons)
        if sources is not None:
            light = emitters.as_light(emitters.from_data(sources), optics.shape[1])
        return cls._of(Definition(optics, light, heralds, order), shows_array)

    def __repr__(self) -> str:
        definition, total = self._definition, self.n_photons
        held = "no definite photon number" if total is None else _counted(total, "photon")
        term = definition.light.single_term
        if definition.is_gaussian:
            origin = "Gaussian light"
        elif term is None:
            is_product = all(len(factor.modes) == 1 for factor in definition.light.factors)
            origin = "kets" if is_product else "a superposition"
        elif len(term[0]) <= 12:
            origin = f"input {tuple(term[0].tolist())}"
        else:
            origin = _counted(int(np.count_nonzero(term[0])), "source")
        heralds = len(definition.herald_counts)
        after = f", after {_counted(heralds, 'herald')}" if heralds else ""
        return f"<OBMPS: {held} in {_counted(self.n_modes, 'mode')}, from {origin}{after}>"


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
