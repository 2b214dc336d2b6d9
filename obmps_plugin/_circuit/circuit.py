"""`Circuit`: linear optics gate by gate, with the queries of quimb's ``Circuit``."""

from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from typing import Any, Self

import numpy as np

from .._base import checks
from .._base.errors import TruncationWarning, warn
from .._base.matrices import dense
from .._base.types import Array, Seed
from .._counting.experiment import Experiment
from .._mixed.light import Given, Light, dense_ket, reported
from .._state.obmps import OBMPS
from . import averaging, dephasing
from .builder import Builder

# Options with which quimb tunes a contraction. They change no result, and there is none to tune.
_HINTS = frozenset(
    {"optimize", "backend", "dtype", "order", "group_size", "max_marginal_storage"}
    | {"simplify_sequence", "simplify_atol", "simplify_equalize_norms"}
)
_MIXED = (
    "The circuit loses photons, so its state is mixed and has no {}. `sample`, `compute_marginal`, "
    "`partial_trace`, `local_expectation` and `experiment` include the loss, and `state` is the "
    "branch in which no photon is lost."
)


class Circuit(Builder):
    """Photons sent through gates, as Strawberry Fields defines them. It reads like quimb's.

    A gate only updates the transfer matrix, so depth costs no truncation. The queries accept
    quimb's contraction options (`optimize`, `simplify_sequence` and so on), and ignore them.

    Arrays in the Fock basis hold 0 to ``cutoff_dim - 1`` photons per mode. The default is the
    smallest that loses nothing in any mode. If a smaller one hides more than 1e-3 of the weight,
    there is a `TruncationWarning`.

    Parameters
    ----------
    photons : sequence of int
        The photons in each input mode.

    Examples
    --------
    >>> circ = Circuit([1, 1])
    >>> circ.bs(np.pi / 4, 0, 0, 1)
    >>> circ.compute_marginal([0]).round(12).tolist()
    [0.5, 0.0, 0.5]
    """

    @property
    def matrix(self) -> Array:
        """The transfer matrix ``U[out, in]``, with the loss in it. It is read-only."""
        return self._light("matrix").definition.matrix

    @property
    def state(self) -> OBMPS:
        """The output as an `OBMPS`. With loss, that is the branch in which no photon is lost."""
        return self._light("state").state

    @property
    def psi(self) -> Any:
        """The exact output as a new quimb MPS. A circuit that loses photons has none."""
        return self._pure("psi").to_mps()

    def _pure(self, query: str) -> OBMPS:
        light = self._light(query)
        if light.is_lossy:
            raise ValueError(_MIXED.format(f"`{query}`"))
        return light.state

    def to_mps(
        self,
        cutoff_dim: int | None = None,
        *,
        max_bond: int | None = None,
        cutoff: float = 0.0,
        info: MutableMapping[str, Any] | None = None,
    ) -> Any:
        """The output as a quimb MPS, truncated as in `OBMPS.to_mps`.

        Examples
        --------
        >>> Circuit([1, 0]).to_mps(4).phys_dim()
        4
        """
        return self._pure("to_mps").to_mps(cutoff_dim, max_bond=max_bond, cutoff=cutoff, info=info)

    def to_dense(
        self, reverse: bool = False, *, cutoff_dim: int | None = None, **hints: Any
    ) -> Any:
        """The output as a quimb column vector. Mode 0 varies slowest, or fastest with `reverse`.

        Examples
        --------
        >>> Circuit([1, 0]).to_dense().real.tolist()
        [[0.0], [0.0], [1.0], [0.0]]
        """
        from quimb import qarray

        _ignore(hints, "to_dense")
        state, dim = self._pure("to_dense"), self._light("to_dense").cutoff(cutoff_dim)
        ket = reported(dense_ket(state, dim), dim)
        return qarray((ket.T if reverse else ket).reshape(-1, 1))

    def experiment(self, **imperfections: Any) -> Experiment:
        """The `Experiment` with this matrix and input, and any of its other arguments.

        Examples
        --------
        >>> round(Circuit([2]).experiment(efficiency=0.7).probability([1]), 12)
        0.42
        """
        light = self._light("experiment")
        if light.photons is None:
            raise ValueError(
                "`experiment` needs a photon count in each mode, but the input holds kets. "
                "`sample` and `compute_marginal` take kets, and include the circuit's loss."
            )
        return Experiment(light.definition.matrix, light.photons, **imperfections)

    def amplitude(self, b: str | Sequence[int] | Array, **hints: Any) -> complex:
        """⟨b|state⟩, for a count per mode or a string with a digit per mode.

        With loss, only a pattern that holds all the photons has an amplitude.

        Examples
        --------
        >>> round(Circuit([1, 0, 2]).amplitude("102").real, 12)
        1.0
        """
        _ignore(hints, "amplitude")
        light = self._light("amplitude")
        pattern = checks.counts([_count(c, "b") for c in b] if _is_row(b) else b, "b")
        if len(pattern) != self.N:
            raise ValueError(f"`b` has {len(pattern)} entries, but the circuit has {self.N} modes")
        if pattern.sum() < light.definition.input_range[1] and light.is_lossy:
            raise ValueError(_MIXED.format("`amplitude` for a pattern with photons missing"))
        return complex(light.state.amplitude(pattern))

    def compute_marginal(
        self,
        where: int | Sequence[int],
        fix: Mapping[int, int | str] | None = None,
        *,
        cutoff_dim: int | None = None,
        **hints: Any,
    ) -> Array:
        """The probabilities of the counts in `where`, with an axis for each mode in that order.

        With ``fix={mode: count}`` they are joint with those counts, and not renormalised.

        Examples
        --------
        >>> Circuit([1, 0, 1]).compute_marginal([1, 0], fix={2: 1}).round(12).tolist()
        [[0.0, 1.0], [0.0, 0.0]]
        """
        _ignore(hints, "compute_marginal")
        light, modes = self._light("compute_marginal"), checks.modes(where, self.N, "where")
        if isinstance(fix, Mapping):
            fix = {mode: _count(count, "fix") for mode, count in fix.items()}
        counts = checks.herald(fix, self.N, "fix")
        if shared := sorted(counts.keys() & modes):
            raise ValueError(f"`where` and `fix` both name mode {shared[0]}")
        dim = light.cutoff(cutoff_dim)
        return reported(light.marginal(modes, dim, Given(counts)), dim)

    def partial_trace(
        self, keep: int | Sequence[int], *, cutoff_dim: int | None = None, **hints: Any
    ) -> Array:
        """The density matrix ρ[ket, bra] of the modes `keep`. The first of them varies slowest.

        Examples
        --------
        >>> circ = Circuit([1, 0])
        >>> circ.loss(0.75, 0)
        >>> circ.partial_trace(0).real.round(12).tolist()
        [[0.25, 0.0], [0.0, 0.75]]
        """
        _ignore(hints, "partial_trace")
        light = self._light("partial_trace")
        dim = light.cutoff(cutoff_dim)
        return reported(light.density(checks.modes(keep, self.N, "keep"), dim), dim)

    def local_expectation(self, G: Any, where: int | Sequence[int], **hints: Any) -> Any:
        """Tr(ρ G) for an operator on the modes `where`, or a tuple for a list of operators.

        The size of `G` gives its Fock dimension. It counts as 0 beyond that, with a
        `TruncationWarning` if more than 1e-9 of the state lies there.

        Examples
        --------
        >>> round(Circuit([2, 0]).local_expectation(np.diag([0, 1, 2]), 0).real, 12)
        2.0
        """
        _ignore(hints, "local_expectation")
        light, modes = self._light("local_expectation"), checks.modes(where, self.N, "where")
        if not modes:
            raise ValueError("`where` must name at least one mode")
        operators, dim, several = _operators(G, len(modes))
        if np.count_nonzero(operators) == np.count_nonzero(operators.diagonal(0, 1, 2)):
            probabilities, missing = light.marginal(modes, dim)
            values = operators.diagonal(0, 1, 2) @ probabilities.ravel()
        else:
            rho, missing = light.density(modes, dim)
            values = np.einsum("gij,ji->g", operators, rho)
        if missing > 1e-9:
            warn(
                f"`G` covers up to {dim - 1} photons per mode, and counts as 0 on the "
                f"{missing:.3g} of the state that holds more. "
                f"A dimension of {light.cutoff(None)} covers all.",
                TruncationWarning,
            )
        return tuple(map(complex, values)) if several else complex(values[0])

    def sample(
        self, C: int, seed: Seed = None, *, qubits: Sequence[int] | None = None, **hints: Any
    ) -> Iterator[tuple[int, ...]]:
        """Yield `C` patterns as tuples, of all modes or of those in `qubits`.

        Loss is included, and each shot draws its own phases for `dephase`.

        Examples
        --------
        >>> list(Circuit([1, 0, 2]).sample(2, seed=0))
        [(1, 0, 2), (1, 0, 2)]
        """
        _ignore(hints, "sample")
        shots, rng = checks.integer(C, "C"), checks.generator(seed)
        modes = slice(None) if qubits is None else checks.modes(qubits, self.N, "qubits")
        if self._is_dephased:
            source = Light(self._identity(), self._factors, False)
            batches = dephasing.sample(source, self._gates, shots, rng)
        else:
            batches = self._light("sample").sample(shots, rng)
        return (tuple(row) for batch in batches for row in batch[:, modes].tolist())

    def average(
        self, f: Callable[[Self], Any], draws: int, *, seed: Seed = None
    ) -> averaging.Average:
        """The mean of ``f(circuit)`` over the phases of `dephase`, and its standard error.

        The draws run in parallel, and a seed gives the same result on any threads or workers.

        Parameters
        ----------
        f : callable
            Gets a `Circuit` with drawn phases in place of the noise, and returns a number, an
            array or a `Distribution`. It may be called from several threads at once.
        draws : int
            At least 2.

        Returns
        -------
        mean, stderr
            A named tuple. Both are of the kind that `f` returns. For complex values, `stderr` is
            the real and imaginary parts' errors added in quadrature.

        Examples
        --------
        >>> circ = Circuit([1, 0])
        >>> circ.bs(np.pi / 4, 0, 0, 1)
        >>> circ.dephase(0.5, 0)
        >>> circ.bs(np.pi / 4, 0, 0, 1)
        >>> bright = circ.average(lambda drawn: abs(drawn.amplitude("01")) ** 2, 1000, seed=1)
        >>> bool(abs(bright.mean - (1 + np.exp(-(0.5**2) / 2)) / 2) < 4 * bright.stderr)
        True
        """
        if not callable(f):
            raise TypeError(f"`f` must be a function of a Circuit, not {type(f).__name__}")
        draws, rng = checks.integer(draws, "draws", 2), checks.generator(seed)
        noise = dephasing.Noise(self._identity(), self._gates)
        return averaging.average(f, self.copy()._drawn, noise, draws, rng)

    def draw(self, ax: Any = None) -> Any:
        """Draw the modes as wires with the gates on them, and return the matplotlib axes.

        Examples
        --------
        >>> Circuit([1, 0]).draw().get_ylabel()
        'mode'
        """
        from .drawing import draw

        return draw(self.N, self._factors, self._gates, ax)


def _ignore(hints: dict[str, Any], method: str) -> None:
    if hints.pop("rehearse", False):
        raise ValueError("`rehearse` has no network to show: `ob.plan` gives a permanent's cost")
    if unknown := sorted(hints.keys() - _HINTS):
        raise TypeError(f"`{method}` got an unexpected keyword argument {unknown[0]!r}")


def _is_row(value: Any) -> bool:
    return isinstance(value, str | list | tuple)


def _count(value: Any, name: str) -> Any:
    """quimb writes outcomes as strings."""
    if not isinstance(value, str):
        return value
    if not value.isdecimal():
        raise ValueError(f"`{name}` must hold digits, but holds {value!r}")
    return int(value)


def _operators(value: Any, n_modes: int) -> tuple[Array, int, bool]:
    """A stack of square matrices, their Fock dimension, and whether a list of them was given."""
    listed = isinstance(value, list | tuple)
    if listed:
        value = [dense(item) if checks.is_sparse(item) else item for item in value]
    array = checks.numbers_array(dense(value) if checks.is_sparse(value) else value, "G")
    several = listed and array.ndim % 2 == 1
    shape = array.shape[several:]
    size = round(np.prod(shape) ** 0.5)
    dim = round(size ** (1 / n_modes))
    if not dim or shape not in ((dim**n_modes,) * 2, (dim,) * (2 * n_modes)):
        raise ValueError(
            f"`G` must be a square matrix of size cutoff_dim**{n_modes}, for the {n_modes} modes "
            f"in `where`, but has shape {shape}"
        )
    return array.reshape(-1, size, size), dim, several
