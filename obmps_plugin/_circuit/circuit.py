"""`Circuit`: linear optics gate by gate, with the queries of quimb's ``Circuit``."""

from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from typing import Any, Self

import numpy as np

from .._base import checks, matrices
from .._base.jobs import plan_of
from .._base.plans import Plan
from .._base.types import Array, Seed
from .._counting.experiment import Experiment
from .._model.gaussian import Gaussian
from .._state.obmps import OBMPS
from . import averaging, dephasing, queries
from .builder import Builder


class Circuit(Builder):
    """Photons sent through gates, as Strawberry Fields defines them. It reads like quimb's.

    A linear gate only updates the transfer matrix, so depth costs no truncation. Squeezers and
    displacements are exact anywhere, also on photons. With a Kerr gate or a `cutoff_dim` they act
    in the Fock basis. Such gates then only change the input, if no linear gate has touched their
    modes and those are entangled with no others. After any other, the state is an MPS, and all
    queries ask that.

    The queries accept quimb's contraction options (`optimize`,
    `simplify_sequence` and so on), and ignore them.

    Arrays in the Fock basis hold 0 to ``cutoff_dim - 1`` photons per mode. A query's default is the
    smallest that loses nothing in any mode, or the circuit's once its state is an MPS. Where the
    light has no last photon number, "nothing" is less than 1e-12. If a cutoff
    hides more than 1e-3 of the weight, there is a `TruncationWarning`.

    Parameters
    ----------
    photons : sequence of int
        The photons in each input mode.
    cutoff_dim, max_bond, cutoff : optional
        As in `OBMPS.to_mps`. They are the defaults of `psi` and `to_mps`, and they truncate the
        state once it is an MPS. Until then, the other queries are exact. A `cutoff_dim` also cuts
        off displacement and squeezing.

    Examples
    --------
    >>> circ = Circuit([1, 1])
    >>> circ.bs(np.pi / 4, 0, 0, 1)
    >>> circ.compute_marginal([0]).round(12).tolist()
    [0.5, 0.0, 0.5]
    """

    __module__ = "obmps_plugin"

    def plan(self, query: str, /, *args: Any, **kwargs: Any) -> Plan:
        """What a query would cost, without running it. Only the gates are multiplied out.

        Parameters
        ----------
        query : str
            "psi", or the name of a method that computes, such as "amplitude", "sample" or
            "compute_marginal". Its arguments follow.

        Examples
        --------
        >>> circ = Circuit([1, 1, 0])
        >>> circ.bs(np.pi / 4, 0, 0, 1)
        >>> circ.plan("amplitude", "110").method
        'merge'
        """
        return plan_of(queries.QUERIES, self, query, *args, **kwargs)

    @property
    def matrix(self) -> Array:
        """The transfer matrix ``U[out, in]``, with the loss in it. It is read-only."""
        return matrices.handed_out(queries.linear(self, "matrix").definition.matrix, as_array=True)

    @property
    def state(self) -> OBMPS:
        """The output as an `OBMPS`. With loss, that is the branch in which no photon is lost."""
        state = queries.linear(self, "state").state
        queries.warn_of_cut_kets(self)
        return state

    @property
    def gaussian(self) -> Gaussian:
        """The output with its loss, if all the light and all the gates are Gaussian.

        It is exact, whatever the `cutoff_dim` is.

        Examples
        --------
        >>> circ = Circuit([0])
        >>> circ.squeeze(np.log(2), 0, 0)
        >>> circ.loss(0.5, 0)
        >>> circ.gaussian.cov.round(12).tolist()
        [[0.625, 0.0], [0.0, 2.5]]
        """
        return queries.gaussian(self)

    @property
    def psi(self) -> Any:
        """The output as a new quimb MPS, with the circuit's truncation. A lossy circuit has none.

        With a `max_bond` or a `cutoff`, it goes on from the MPS that was last asked for. So what
        is dropped depends a little on the layers at which you ask.
        """
        return queries.psi(self).run()

    def to_mps(
        self,
        cutoff_dim: int | None = None,
        *,
        max_bond: int | None = None,
        cutoff: float | None = None,
        info: MutableMapping[str, Any] | None = None,
    ) -> Any:
        """The output as a quimb MPS, truncated as in `OBMPS.to_mps`.

        None stands for the circuit's own value. A `max_bond` or a `cutoff` holds for all gates.
        A `cutoff_dim` is that of the result: displacement and squeezing keep the circuit's.

        Examples
        --------
        >>> Circuit([1, 0]).to_mps(4).phys_dim()
        4
        """
        return queries.to_mps(self, cutoff_dim, max_bond=max_bond, cutoff=cutoff, info=info).run()

    def fidelity_estimate(self) -> float:
        """An estimate of the fidelity of `psi`, which is 1 if nothing is cut.

        What the `cutoff_dim` drops counts too. With loss, it is that of the state that the other
        queries use. After a few cuts it is the weight that they keep, as on quimb's
        ``CircuitMPS``. After many it is measured against a finer run, which takes a few times as
        long as `psi`.

        Examples
        --------
        >>> circ = Circuit([1, 1], max_bond=1)
        >>> circ.bs(np.pi / 4, 0, 0, 1)
        >>> round(circ.fidelity_estimate(), 12)
        0.5
        """
        return queries.fidelity_estimate(self).run()

    def to_dense(
        self, reverse: bool = False, *, cutoff_dim: int | None = None, **hints: Any
    ) -> Any:
        """The output as a quimb column vector. Mode 0 varies slowest, or fastest with `reverse`.

        Examples
        --------
        >>> Circuit([1, 0]).to_dense().real.tolist()
        [[0.0], [0.0], [1.0], [0.0]]
        """
        return queries.to_dense(self, reverse, cutoff_dim=cutoff_dim, **hints).run()

    def experiment(self, **imperfections: Any) -> Experiment:
        """The `Experiment` with this matrix and input, and any of its other arguments.

        With kets or a superposition it is that of `Experiment.from_sources`. Each ket is then a
        source, and so is each occupied mode with a fixed count. The other modes of a superposition
        are one. If every mode has a fixed count, `gram` has a row per photon, as usual.

        Behind a squeezer or a displacement in mid-circuit, the imperfections of sources are
        refused. The experiment's `matrix` then holds only the gates that none of those follows.

        Examples
        --------
        >>> round(Circuit([2]).experiment(efficiency=0.7).probability([1]), 12)
        0.42
        """
        return queries.experiment(self, "experiment", imperfections)

    def density_mpo(
        self,
        cutoff_dim: int | None = None,
        *,
        herald: Mapping[int, int] | None = None,
        max_bond: int | None = None,
        cutoff: float = 0.0,
        info: MutableMapping[str, Any] | None = None,
    ) -> Any:
        """The state with all its loss, as a quimb MPO. See `Experiment.density_mpo`.

        Examples
        --------
        >>> circ = Circuit([1, 0])
        >>> circ.loss(0.7, 0)
        >>> round(float(circ.density_mpo().trace().real), 12)
        1.0
        """
        return queries.density_mpo(
            self, cutoff_dim, herald=herald, max_bond=max_bond, cutoff=cutoff, info=info
        ).run()

    def amplitude(self, b: str | Sequence[int] | Array, **hints: Any) -> complex:
        """⟨b|state⟩, for a count per mode or a string with a digit per mode.

        With loss, only a pattern that holds all the photons has an amplitude.

        Examples
        --------
        >>> round(Circuit([1, 0, 2]).amplitude("102").real, 12)
        1.0
        """
        return queries.amplitude(self, b, **hints).run()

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
        return queries.compute_marginal(self, where, fix, cutoff_dim=cutoff_dim, **hints).run()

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
        return queries.partial_trace(self, keep, cutoff_dim=cutoff_dim, **hints).run()

    def local_expectation(self, G: Any, where: int | Sequence[int], **hints: Any) -> Any:
        """Tr(ρ G) for an operator on the modes `where`, or a tuple for a list of operators.

        The size of `G` gives its Fock dimension. It is refused if more than 1e-3 of the state lies
        beyond that, unless it reaches the circuit's `cutoff_dim`. From 1e-9 on there is a
        `TruncationWarning`.

        Examples
        --------
        >>> round(Circuit([2, 0]).local_expectation(np.diag([0, 1, 2]), 0).real, 12)
        2.0
        """
        return queries.local_expectation(self, G, where, **hints).run()

    def sample(
        self, C: int, seed: Seed = None, *, qubits: Sequence[int] | None = None, **hints: Any
    ) -> Iterator[tuple[int, ...]]:
        """Yield `C` patterns as tuples, of all modes or of those in `qubits`.

        The second argument is the `seed`, where quimb has `qubits`. Loss is included, and each
        shot draws its own phases for `dephase`.

        Examples
        --------
        >>> list(Circuit([1, 0, 2]).sample(2, seed=0))
        [(1, 0, 2), (1, 0, 2)]
        """
        return queries.sample(self, C, seed, qubits=qubits, **hints).run()

    def average(
        self, f: Callable[[Self], Any], draws: int, *, seed: Seed = None
    ) -> averaging.Average:
        """The mean of ``f(circuit)`` over the phases of `dephase`, and its standard error.

        The draws run in parallel, and a seed gives the same result on any threads or workers.

        Parameters
        ----------
        f : callable
            Gets a `Circuit` with drawn phases in place of the noise, and returns a number, an
            array, a `Distribution` or a density matrix. Several threads may call it at once.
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
        noise = dephasing.NoisyGates(self.N, np.arange(self.N), self._gates)
        return averaging.average(f, self.copy()._drawn, noise, draws, rng)

    def draw(self, ax: Any = None) -> Any:
        """Draw the modes as wires with the gates on them, and return the matplotlib axes.

        Boxes that a line joins are one gate on distant modes. Small digits give the order of a
        gate's modes, where that is not from the top down.

        Examples
        --------
        >>> Circuit([1, 0]).draw().get_ylabel()
        'mode'
        """
        from .drawing import draw

        return draw(self.N, None if self._given else self._inputs, self._gates, ax)
