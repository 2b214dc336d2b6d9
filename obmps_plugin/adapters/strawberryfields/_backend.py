"""The Strawberry Fields backend, and programs as circuits."""

import cmath
import math
import multiprocessing
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.errors import warn
from ..._base.types import Array, Seed
from ..._circuit.builder import _require_floats
from ..._circuit.circuit import Circuit
from ..._circuit.gates import PHOTON_STEPS, parse
from ..._model.kets import coherent, squeezed, thermal
from ..._obmps.truncated.truncation import Truncation
from ..._state.accounts import checked_truncation
from .._import_sf import import_sf
from . import _arguments as arguments
from . import _sources as sources
from ._compiler import CircuitError, Compiler
from ._gaussian_state import GaussianState
from ._refusals import RefusingBackend
from ._state import OBMPSState
from ._wires import Wires

sf = import_sf()

# That of the arrays of the gaussian backend's state.
_USUAL_CUTOFF = 10


class OBMPSBackend(RefusingBackend):
    """A Strawberry Fields backend for Gaussian and Kerr gates, loss and photon counting.

    Pass an instance to ``sf.Engine``, or the name ``"obmps"``. Its ``backend_options`` are `seed`,
    `pure`, `cutoff_dim`, `max_bond` and `cutoff`. Without a `cutoff_dim`, Gaussian light and gates
    are exact, and a Gaussian program's state has the methods of the ``gaussian`` backend's. With
    one they are cut off, and it shapes the state's arrays. The last two truncate the MPS that
    carries the state through Kerr gates and rounds of measurements. With ``pure=False`` a Fock
    state's ``data`` is a density matrix. The state gives its `OBMPS` as ``.obmps``.

    Parameters
    ----------
    seed : int or numpy.random.Generator, optional
        Fixes the samples. After ``engine.reset()`` its stream goes on, so runs are independent.
        Without it, samples follow ``np.random.seed``, as those of the ``fock`` backend do.

    Examples
    --------
    >>> program = sf.Program(2)
    >>> with program.context as q:
    ...     _ = sf.ops.Fock(1) | q[0], sf.ops.Fock(1) | q[1], sf.ops.BSgate() | q
    >>> round(sf.Engine(OBMPSBackend()).run(program).state.fock_prob([2, 0]), 12)
    0.5
    """

    __module__ = "obmps_plugin.adapters.strawberryfields"

    short_name = "obmps"
    compiler = Compiler()
    _pure = True
    #: Whether a gate on an input stays a gate, as a `Circuit` lists it.
    _keeps_gates = False
    #: Whether the program has asked for Gaussian light, even of the strength 0.
    _is_gaussian = False

    def __init__(self, seed: Seed = None) -> None:
        super().__init__()
        self._supported["mixed_states"] = True
        self._rng = None if seed is None else checks.generator(seed)
        self._seed_option: Seed = None
        self._cutoff_dim: int | None = None
        self._n_initial = 0
        self._wires = Wires(0)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_wires": self._wires.__getstate__()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _wires=Wires.restored(state["_wires"]))

    def begin_circuit(self, num_subsystems: int, **kwargs: Any) -> None:
        if (batch_size := kwargs.pop("batch_size", None)) is not None:
            raise ValueError(f"`batch_size` must be None on the obmps backend, not {batch_size!r}")
        if unknown := sorted(kwargs.keys() - {"seed", "pure", *Truncation._fields}):
            raise ValueError(
                f"The obmps backend has no option `{unknown[0]}`: "
                "it takes `cutoff_dim`, `max_bond`, `cutoff`, `pure` and `seed`"
            )
        n_modes = checks.integer(num_subsystems, "num_subsystems")
        dim, pure, seed = kwargs.get("cutoff_dim"), kwargs.get("pure"), kwargs.get("seed")
        cut = checked_truncation(dim, kwargs.get("max_bond"), kwargs.get("cutoff", 0.0))
        self._cutoff_dim = cut.cutoff_dim
        self._pure = pure is None or arguments.flag(pure, "pure")
        if seed is not None and seed is not self._seed_option:
            self._rng, self._seed_option = checks.generator(seed), seed
        self._n_initial, self._wires, self._is_gaussian = n_modes, Wires(n_modes, cut), False

    def reset(self, pure: bool = True, **kwargs: Any) -> None:
        kept = self._wires.cut._asdict() | {"cutoff_dim": self._cutoff_dim}
        kept["pure"] = self._pure if pure is None else pure
        self.begin_circuit(self._n_initial, **(kept | kwargs))

    def get_cutoff_dim(self) -> int:
        if self._cutoff_dim is None:
            raise ValueError(
                "The backend has no `cutoff_dim`, which a `Catstate` needs. Give it one, as in "
                'sf.Engine("obmps", backend_options={"cutoff_dim": 10})'
            )
        return self._cutoff_dim

    def get_modes(self) -> list[int]:
        return list(self._wires.of_mode)

    def add_mode(self, n: int = 1, **kwargs: Any) -> None:
        for _ in range(checks.integer(n, "n")):
            self._wires.add_mode()

    def del_mode(self, modes: int | Sequence[int]) -> None:
        for mode in self._existing(modes):
            self._wires.delete(mode)

    def _existing(self, modes: Any) -> list[int]:
        chosen = checks.modes(modes, self._wires.n_modes, "modes")
        if deleted := [mode for mode in chosen if mode not in self._wires.of_mode]:
            raise ValueError(f"`modes` names mode {deleted[0]}, which was deleted")
        return chosen

    def _one(self, mode: Any) -> list[int]:
        return self._existing(arguments.one_mode(mode, self._wires.n_modes))

    def prepare_vacuum_state(self, mode: int) -> None:
        for each in self._existing(mode):
            self.prepare_fock_state(0, each)

    def prepare_fock_state(self, n: int, mode: int) -> None:
        counts = np.array([[checks.integer(arguments.number(np.asarray(n)), "Fock")]])
        self._wires.prepare(self._one(mode), counts, np.ones(1, complex))

    def prepare_coherent_state(self, r: float, phi: float, mode: int) -> None:
        if self._cutoff_dim is None:
            self._wires.empty(self._one(mode))
            self.displacement(r, phi, mode)
            return
        alpha = cmath.rect(arguments.real(r, "r"), arguments.real(phi, "phi"))
        self._prepare(coherent(alpha, self._cutoff_dim), self._one(mode))

    def prepare_squeezed_state(self, r: float, phi: float, mode: int) -> None:
        if self._cutoff_dim is None:
            self._wires.empty(self._one(mode))
            self.squeeze(r, phi, mode)
            return
        r, phi = arguments.real(r, "r"), arguments.real(phi, "phi")
        self._prepare(squeezed(r, phi, self._cutoff_dim), self._one(mode))

    def prepare_displaced_squeezed_state(
        self, r_d: float, phi_d: float, r_s: float, phi_s: float, mode: int
    ) -> None:
        alpha = cmath.rect(arguments.real(r_d, "r_d"), arguments.real(phi_d, "phi_d"))
        r, phi = arguments.real(r_s, "r_s"), arguments.real(phi_s, "phi_s")
        if self._cutoff_dim is None:
            self.prepare_squeezed_state(r, phi, mode)
            self.displacement(r_d, phi_d, mode)
            return
        self._prepare(sources.displaced_squeezed(alpha, r, phi, self._cutoff_dim), self._one(mode))

    def prepare_thermal_state(self, nbar: float, mode: int) -> None:
        mean, chosen = arguments.thermal_photons(nbar), self._one(mode)
        if self._cutoff_dim is None:
            self._wires.empty(chosen)
            self._add_noise(mean, chosen[0])
            return
        self._prepare_mixture(thermal(mean, self._cutoff_dim).probabilities, chosen)

    def prepare_gaussian_state(self, r: Any, V: Any, modes: int | Sequence[int]) -> None:
        """The means `r` and the covariance `V` are those of ħ = 2, in the order x…x p…p."""
        chosen, unit = self._existing(modes), sf.hbar / 2
        means, covariance = arguments.moments(r, V, len(chosen), "`r` and `V`")
        op = sf.ops.Gaussian(covariance * unit, means * math.sqrt(unit))
        whole = sf.program_utils.Command(op, [sf.program_utils.RegRef(mode) for mode in chosen])
        for command in self.compiler.decompose([whole]):
            command.op.apply(command.reg, self)

    def _prepare_mixture(self, chances: Array, modes: list[int]) -> None:
        arguments.check_weight(chances.sum(), modes)
        counts = np.flatnonzero(chances > 0)
        terms = counts[:, None]
        if len(counts) > 1:  # The ancilla makes up a definite photon number, which helps an MPS.
            terms = np.column_stack([counts, counts.max() - counts])
        self._wires.prepare(modes, terms, np.sqrt(chances[counts]) + 0j)

    def prepare_dm_state(self, state: Any, modes: int | Sequence[int]) -> None:
        if not (chosen := self._existing(modes)):
            raise ValueError("`modes` must name a mode for the `DensityMatrix`, but is empty")
        rho, levels = sources.density_matrix(state, len(chosen), self._cutoff_dim)
        if len(chosen) == 1 and np.count_nonzero(rho) == np.count_nonzero(rho.diagonal()):
            self._prepare_mixture(rho.diagonal().real, chosen)
            return
        arguments.check_weight(rho.trace().real, chosen)
        ket = sources.purified(rho, levels)
        ket = ket[..., 0] if ket.shape[-1] == 1 else ket
        self._wires.prepare(chosen, np.argwhere(ket), ket[ket != 0])

    def prepare_ket_state(self, state: Any, modes: int | Sequence[int]) -> None:
        if not (chosen := self._existing(modes)):
            raise ValueError("`modes` must name a mode for the `Ket`, but is empty")
        self._prepare(state, chosen)
        # On the fock backend too, a ket of all modes replaces a density matrix.
        self._pure |= len(chosen) == len(self._wires.of_mode)

    def _prepare(self, state: Any, modes: list[int]) -> None:
        ket = arguments.ket(state, modes, self._cutoff_dim)
        self._wires.prepare(modes, np.argwhere(ket), ket[ket != 0])

    def _apply(self, label: str, params: list[Any], modes: Any) -> None:
        chosen = self._existing(modes)
        gate = parse(self._wires.n_modes, label, params=params, qubits=chosen)
        adds_light = bool(PHOTON_STEPS.get(label))
        is_uncut = adds_light and self._cutoff_dim is None
        self._is_gaussian |= adds_light
        if adds_light and not gate.params[0]:
            return
        if is_uncut:
            _require_floats([gate])
        elif adds_light:  # A backend from an old pickle has not told its wires.
            self._wires.cut = self._wires.cut._replace(cutoff_dim=self._cutoff_dim)
        if label in PHOTON_STEPS and not (is_uncut or self._keeps_gates):
            self._wires.apply_nonlinear(gate)
        else:
            self._wires.apply(gate)

    def rotation(self, phi: float, mode: int) -> None:
        self._apply("PHASE", [arguments.number(phi)], mode)

    def beamsplitter(self, theta: float, phi: float, mode1: int, mode2: int) -> None:
        self._apply("BS", [arguments.number(theta), arguments.number(phi)], [mode1, mode2])

    def mzgate(self, phi_in: float, phi_ex: float, mode1: int, mode2: int) -> None:
        # Our compiler splits an MZgate up. Behind another, it calls here itself, and for `.H` it
        # only negates `phi_in`, which is not its inverse.
        caller = sys._getframe(1).f_locals.get("self")
        if isinstance(caller, sf.ops.MZgate) and caller.dagger:
            raise CircuitError(
                "Strawberry Fields gets MZgate(...).H wrong. Leave `compiler` out of "
                "`compile_options`, and the obmps backend's own compiler gets it right."
            )
        self._apply("MZ", [arguments.number(phi_in), arguments.number(phi_ex)], [mode1, mode2])

    def displacement(self, r: float, phi: float, mode: int) -> None:
        self._apply("DISPLACE", [arguments.real(r, "r"), arguments.real(phi, "phi")], mode)

    def squeeze(self, r: float, phi: float, mode: int) -> None:
        self._apply("SQUEEZE", [arguments.real(r, "r"), arguments.real(phi, "phi")], mode)

    def two_mode_squeeze(self, r: float, phi: float, mode1: int, mode2: int) -> None:
        params = [arguments.real(r, "r"), arguments.real(phi, "phi")]
        self._apply("TWO_MODE_SQUEEZE", params, [mode1, mode2])

    def kerr_interaction(self, kappa: float, mode: int) -> None:
        self._apply("KERR", [arguments.real(kappa, "kappa")], mode)

    def cross_kerr_interaction(self, kappa: float, mode1: int, mode2: int) -> None:
        self._apply("CROSS_KERR", [arguments.real(kappa, "kappa")], [mode1, mode2])

    def loss(self, T: float, mode: int) -> None:
        self._apply("LOSS", [arguments.number(T)], mode)

    def thermal_loss(self, T: float, nbar: float, mode: int) -> None:
        share = checks.real(arguments.real(T, "T"), "T", 0, 1)
        added, (chosen,) = (1 - share) * arguments.thermal_photons(nbar), self._one(mode)
        self.loss(share / (1 + added), chosen)
        self._add_noise(added, chosen)

    def _add_noise(self, photons: float, mode: int) -> None:
        """An amplifier of the gain 1 + `photons` adds that many thermal ones."""
        self._is_gaussian = True
        if photons:
            self._wires.amplify(mode, math.asinh(math.sqrt(photons)))

    def passive(self, T: Any, modes: Sequence[int]) -> None:
        self._apply("INTERFEROMETER", [T], modes)

    def measure_fock(
        self, modes: Sequence[int], shots: int = 1, select: Any = None, **kwargs: Any
    ) -> Array:
        return self._measure(modes, shots, select, False, kwargs.get("upcoming"))

    def measure_threshold(
        self, modes: Sequence[int], shots: int = 1, select: Any = None, **kwargs: Any
    ) -> Array:
        return self._measure(modes, shots, select, True, kwargs.get("upcoming"))

    def _measure(
        self, modes: Any, shots: int, select: Any, threshold: bool, upcoming: Any
    ) -> Array:
        chosen, shots = self._existing(modes), checks.integer(shots, "shots", 1)
        if select is None:
            rng = self._rng or _global_stream()
            return self._wires.measure(chosen, shots, threshold, rng, upcoming)
        readings = np.atleast_1d(checks.whole_numbers(select, "select"))
        readings = arguments.vector(readings, "select", "a list with a reading per mode")
        if len(readings) != len(chosen):
            raise ValueError(f"`select` has {len(readings)} entries for {len(chosen)} modes")
        if threshold and readings.max() > 1:
            raise ValueError(f"`select` holds {readings.max()}, but MeasureThreshold reads 0 or 1")
        self._wires.select(chosen, readings.tolist(), threshold)
        return np.tile(readings, (shots, 1))

    def is_vacuum(self, tol: float = 0.0, **kwargs: Any) -> bool:
        return abs(self.state().fidelity_vacuum() - 1) <= tol

    def state(self, modes: Any = None, **kwargs: Any) -> OBMPSState:
        present = self.get_modes()
        chosen = present if modes is None else self._existing(modes)
        by_place = [present[mode] for mode in chosen if mode < len(present)]
        if modes is not None and len(by_place) == len(chosen) and by_place != chosen:
            warn(
                f"`modes` is read as the modes {chosen} of the program. The fock backend counts "
                f"only the modes left after `Del`, and would return modes {by_place}.",
                UserWarning,
            )
        wires = self._wires.copy()
        if self._cutoff_dim or wires.gaussian_history(wires.of_modes(chosen)) is None:
            return OBMPSState(wires, chosen, self._cutoff_dim, self._pure)
        return GaussianState(
            wires, chosen, _USUAL_CUTOFF if self._is_gaussian else None, self._pure
        )


def _global_stream() -> np.random.Generator:
    """A generator that follows ``np.random.seed``, which is how Strawberry Fields is seeded."""
    # Forked workers inherit one global state. If no one asked for it, they must not all repeat the
    # same samples. `np.random.seed` removes the seed sequence that NumPy starts with.
    unseeded = np.random.get_bit_generator().seed_seq is not None  # type: ignore[attr-defined]
    if unseeded and multiprocessing.parent_process() is not None:
        return np.random.default_rng()
    return np.random.default_rng(np.random.randint(2**32, size=4, dtype=np.uint32))  # noqa: NPY002


def from_program(
    program: Any,
    args: Mapping[Any, Any] | None = None,
    *,
    cutoff_dim: int | None = None,
    max_bond: int | None = None,
    cutoff: float = 0.0,
) -> Circuit:
    """A Strawberry Fields program as a `Circuit`, up to its final measurements.

    Those are left out: `Circuit.sample` and `Circuit.experiment` take their place. What a circuit
    cannot hold is refused: mixed inputs, `select`, `dark_counts`, and modes that are reused, added
    or deleted.

    Parameters
    ----------
    program : strawberryfields.Program
    args : mapping, optional
        The values of its free parameters, as for ``engine.run``.
    cutoff_dim : int, optional
        Cuts off whatever gives a mode any number of photons. Only a ``Catstate`` needs it.
    max_bond, cutoff : optional
        The circuit's truncation.

    Examples
    --------
    >>> program = sf.Program(2)
    >>> with program.context as q:
    ...     _ = sf.ops.Fock(1) | q[0], sf.ops.BSgate(program.params("theta")) | q
    >>> from_program(program, {"theta": 0.3}).gates
    (Gate(label='BS', params=(0.3, 0.0), qubits=(0, 1), round=None),)
    """
    if not isinstance(program, sf.Program) or isinstance(program, sf.TDMProgram):
        raise TypeError(f"`program` must be a plain sf.Program, not {type(program).__name__}")
    backend, n_modes = OBMPSBackend(), program.init_num_subsystems
    backend.begin_circuit(n_modes, cutoff_dim=cutoff_dim, max_bond=max_bond, cutoff=cutoff)
    backend._keeps_gates = True
    program.bind_params(dict(args or {}))
    measured: set[int] = set()
    for command in backend.compiler.decompose(program.circuit or ()):
        op, modes = command.op, {ref.ind for ref in command.reg}
        if isinstance(op, sf.ops.MetaOperation):
            _refuse(op, "changes the number of modes")
        if modes & measured or op.measurement_deps:
            _refuse(op, "follows a measurement in the middle of the circuit")
        if isinstance(op, sf.ops.Measurement):
            if op.select is not None or getattr(op, "dark_counts", None) is not None:
                _refuse(op, "has `select` or `dark_counts`")
            measured |= modes
        else:
            op.apply(command.reg, backend)
        is_thermal = isinstance(op, sf.ops.Thermal | sf.ops.ThermalLossChannel)
        if backend._wires._ancillas or (is_thermal and backend._wires.n_wires > n_modes):
            _refuse(op, "prepares a mixed state")
        if backend._wires.n_wires > n_modes:
            _refuse(op, "prepares a mode that is already in use")
    circuit, cut = backend._wires.view(range(n_modes)).circuit, backend._wires.cut
    if cut.cuts_bonds:  # A view of linear gates is exact.
        return Circuit._of(n_modes, circuit._inputs, circuit._gates, cut)
    return circuit


def _refuse(op: Any, reason: str) -> None:
    name = {"_Delete": "Del", "_New_modes": "New"}.get(type(op).__name__, type(op).__name__)
    raise CircuitError(
        f'The operation {name} {reason}, which a Circuit cannot hold. sf.Engine("obmps") runs it.'
    )
