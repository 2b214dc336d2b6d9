"""The Strawberry Fields backend, and programs as circuits."""

import cmath
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base import checks
from .._base.errors import NOTICEABLE, TruncationWarning, warn
from .._base.types import Array, Seed
from .._circuit.circuit import Circuit
from .._circuit.gates import parse
from .._model.kets import coherent, squeezed
from ._import_sf import import_sf
from ._sf_compiler import CircuitError, Compiler
from ._sf_state import OBMPSState
from ._sf_wires import Wires

sf = import_sf()


class OBMPSBackend(sf.backends.BaseFock):  # type: ignore[name-defined]
    """A Strawberry Fields backend for passive linear optics, loss and photon counting.

    Pass an instance to ``sf.Engine``, or the name ``"obmps"``. Its ``backend_options`` are `seed`,
    and `cutoff_dim`, which cuts off ``Coherent``, ``Squeezed`` and ``Catstate`` inputs and shapes
    the state's arrays. ``Fock`` inputs need none. The state gives its `OBMPS` as ``.obmps``.

    Parameters
    ----------
    seed : int or numpy.random.Generator, optional
        Fixes the samples. After ``engine.reset()`` its stream goes on, so runs are independent.

    Examples
    --------
    >>> program = sf.Program(2)
    >>> with program.context as q:
    ...     _ = sf.ops.Fock(1) | q[0], sf.ops.Fock(1) | q[1], sf.ops.BSgate() | q
    >>> round(sf.Engine(OBMPSBackend()).run(program).state.fock_prob([2, 0]), 12)
    0.5
    """

    short_name = "obmps"
    compiler = Compiler()

    def __init__(self, seed: Seed = None) -> None:
        super().__init__()
        self._supported["mixed_states"] = True
        self._rng = checks.generator(seed)
        self._seed_option: Seed = None
        self._cutoff_dim: int | None = None
        self._n_initial = 0
        self._wires = Wires(0)

    def begin_circuit(self, num_subsystems: int, **kwargs: Any) -> None:
        if unknown := sorted(kwargs.keys() - {"cutoff_dim", "seed", "pure"}):
            raise ValueError(
                f"The obmps backend has no option `{unknown[0]}`: it takes `cutoff_dim` and `seed`"
            )
        dim, seed = kwargs.get("cutoff_dim"), kwargs.get("seed")
        self._cutoff_dim = None if dim is None else checks.integer(dim, "cutoff_dim", 1)
        if seed is not None and seed is not self._seed_option:
            self._rng, self._seed_option = checks.generator(seed), seed
        self._n_initial, self._wires = num_subsystems, Wires(num_subsystems)

    def reset(self, pure: bool = True, **kwargs: Any) -> None:
        self.begin_circuit(self._n_initial, **{"cutoff_dim": self._cutoff_dim, **kwargs})

    def get_cutoff_dim(self) -> int:
        if self._cutoff_dim is None:
            raise ValueError(
                "Coherent, Squeezed and Catstate inputs need a `cutoff_dim`, as in "
                'sf.Engine("obmps", backend_options={"cutoff_dim": 10})'
            )
        return self._cutoff_dim

    def get_modes(self) -> list[int]:
        return list(self._wires.of_mode)

    def add_mode(self, n: int = 1, **kwargs: Any) -> None:
        for _ in range(n):
            self._wires.add_mode()

    def del_mode(self, modes: int | Sequence[int]) -> None:
        for mode in self._existing(modes):
            del self._wires.of_mode[mode]

    def _existing(self, modes: Any) -> list[int]:
        chosen = checks.modes(modes, self._wires.n_modes, "modes")
        if deleted := [mode for mode in chosen if mode not in self._wires.of_mode]:
            raise ValueError(f"`modes` names mode {deleted[0]}, which was deleted")
        return chosen

    def prepare_vacuum_state(self, mode: int) -> None:
        self.prepare_fock_state(0, mode)

    def prepare_fock_state(self, n: int, mode: int) -> None:
        counts = np.array([[checks.integer(np.asarray(n).item(), "Fock")]])
        self._wires.prepare(self._existing(mode), counts, np.ones(1, complex))

    def prepare_coherent_state(self, r: float, phi: float, mode: int) -> None:
        alpha = cmath.rect(checks.real(r, "r"), checks.real(phi, "phi"))
        self.prepare_ket_state(coherent(alpha, self.get_cutoff_dim()), mode)

    def prepare_squeezed_state(self, r: float, phi: float, mode: int) -> None:
        self.prepare_ket_state(squeezed(r, phi, self.get_cutoff_dim()), mode)

    def prepare_ket_state(self, state: Any, modes: int | Sequence[int]) -> None:
        chosen, ket = self._existing(modes), checks.numbers_array(state, "Ket").astype(complex)
        dim = round(ket.size ** (1 / len(chosen)))
        if ket.ndim <= 1 and dim ** len(chosen) == ket.size:
            ket = ket.reshape((dim,) * len(chosen))
        if ket.ndim != len(chosen):
            raise ValueError(f"A `Ket` of shape {ket.shape} does not fit {len(chosen)} modes")
        weight = np.vdot(ket, ket).real
        if not weight:
            raise ValueError(f"The `Ket` of modes {chosen} is 0, or all beyond `cutoff_dim`")
        if weight < 1 - NOTICEABLE:
            warn(
                f"The input of modes {chosen} lacks {1 - weight:.3g} of its weight. "
                "A larger `cutoff_dim` keeps more.",
                TruncationWarning,
            )
        self._wires.prepare(chosen, np.argwhere(ket), ket[ket != 0])

    def _apply(self, label: str, params: list[Any], modes: Any) -> None:
        chosen = self._existing(modes)
        self._wires.apply(parse(self._wires.n_modes, label, params=params, qubits=chosen))

    def rotation(self, phi: float, mode: int) -> None:
        self._apply("PHASE", [_number(phi)], mode)

    def beamsplitter(self, theta: float, phi: float, mode1: int, mode2: int) -> None:
        self._apply("BS", [_number(theta), _number(phi)], [mode1, mode2])

    def mzgate(self, phi_in: float, phi_ex: float, mode1: int, mode2: int) -> None:
        raise CircuitError(
            "An MZgate reached the obmps backend whole, and Strawberry Fields then gets "
            "MZgate(0, ...) and MZgate(...).H wrong. Leave `compiler` out of `compile_options`."
        )

    def loss(self, T: float, mode: int) -> None:
        self._apply("LOSS", [_number(T)], mode)

    def passive(self, T: Any, modes: Sequence[int]) -> None:
        self._apply("INTERFEROMETER", [T], modes)

    def measure_fock(
        self, modes: Sequence[int], shots: int = 1, select: Any = None, **kwargs: Any
    ) -> Array:
        return self._measure(modes, shots, select, threshold=False)

    def measure_threshold(
        self, modes: Sequence[int], shots: int = 1, select: Any = None, **kwargs: Any
    ) -> Array:
        return self._measure(modes, shots, select, threshold=True)

    def _measure(self, modes: Any, shots: int, select: Any, *, threshold: bool) -> Array:
        chosen, shots = self._existing(modes), checks.integer(shots, "shots", 1)
        if select is None:
            return self._wires.measure(chosen, shots, threshold, self._rng)
        readings = checks.whole_numbers(select, "select").ravel()
        if len(readings) != len(chosen):
            raise ValueError(f"`select` has {len(readings)} entries for {len(chosen)} modes")
        if threshold and readings.max() > 1:
            raise ValueError(f"`select` holds {readings.max()}, but MeasureThreshold reads 0 or 1")
        self._wires.select(chosen, readings.tolist(), threshold)
        return np.tile(readings, (shots, 1))

    def is_vacuum(self, tol: float = 0.0, **kwargs: Any) -> bool:
        return abs(self.state().fidelity_vacuum() - 1) <= tol

    def state(self, modes: Any = None, **kwargs: Any) -> OBMPSState:
        chosen = self.get_modes() if modes is None else self._existing(modes)
        return OBMPSState(self._wires.copy(), chosen, self._cutoff_dim)


def _number(value: Any) -> Any:
    """A measured parameter arrives as an array with an entry for its one shot."""
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value


def from_program(
    program: Any, args: Mapping[Any, Any] | None = None, *, cutoff_dim: int | None = None
) -> Circuit:
    """A Strawberry Fields program as a `Circuit`, up to its final measurements.

    Those are left out: `Circuit.sample` and `Circuit.experiment` take their place. What a circuit
    cannot hold is refused: `select`, `dark_counts`, and modes that are reused, added or deleted.

    Parameters
    ----------
    program : strawberryfields.Program
    args : mapping, optional
        The values of its free parameters, as for ``engine.run``.
    cutoff_dim : int, optional
        Cuts off ``Coherent``, ``Squeezed`` and ``Catstate`` inputs, which need it.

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
    backend.begin_circuit(n_modes, cutoff_dim=cutoff_dim)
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
        if backend._wires.n_wires > n_modes:
            _refuse(op, "prepares a mode that is already in use")
    return backend._wires.view(range(n_modes)).circuit


def _refuse(op: Any, reason: str) -> None:
    name = {"_Delete": "Del", "_New_modes": "New"}.get(type(op).__name__, type(op).__name__)
    raise CircuitError(
        f'The operation {name} {reason}, which a Circuit cannot hold. sf.Engine("obmps") runs it.'
    )
