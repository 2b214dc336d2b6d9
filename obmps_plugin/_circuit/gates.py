"""Gates: reading them as quimb writes them, and their matrices."""

import cmath
import math
import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._base import checks, matrices
from .._base.types import Matrix
from .._model.core import overlaps_and_gain

#: Up to this many modes, the matrix of a gate or of a circuit is always dense.
MOST_DENSE_MODES = 512

# The names of each gate's parameters, and of its modes.
_SIGNATURES = {
    "BS": (("theta", "phi"), ("i", "j")),
    "PHASE": (("phi",), ("i",)),
    "MZ": (("phi_in", "phi_ex"), ("i", "j")),
    "LOSS": (("transmission",), ("i",)),
    "DEPHASE": (("sigma",), ("i",)),
    "INTERFEROMETER": (("matrix",), ()),
    "KERR": (("kappa",), ("i",)),
    "CROSS_KERR": (("kappa",), ("i", "j")),
    "DISPLACE": (("r", "phi"), ("i",)),
    "SQUEEZE": (("r", "phi"), ("i",)),
    "TWO_MODE_SQUEEZE": (("r", "phi"), ("i", "j")),
}
#: The gates that are not linear optics. Each changes the photon number in steps of this size.
PHOTON_STEPS = {"KERR": 0, "CROSS_KERR": 0, "DISPLACE": 1, "SQUEEZE": 2, "TWO_MODE_SQUEEZE": 2}
_RANGES = {"transmission": (0.0, 1.0), "sigma": (0.0, math.inf)}
_ALIASES = {
    "BSGATE": "BS",
    "RGATE": "PHASE",
    "MZGATE": "MZ",
    "LOSSCHANNEL": "LOSS",
    "KGATE": "KERR",
    "CKGATE": "CROSS_KERR",
    "DGATE": "DISPLACE",
    "SGATE": "SQUEEZE",
    "S2GATE": "TWO_MODE_SQUEEZE",
}


class Gate(NamedTuple):
    """A gate of a `Circuit`. Its fields are named as in quimb, so `qubits` lists its modes."""

    label: str
    params: tuple[Any, ...]
    qubits: tuple[int, ...]
    round: int | None = None

    @property
    def _is_noise(self) -> bool:
        return self.label == "DEPHASE" and self.params[0] > 0

    @property
    def _is_loss(self) -> bool:
        return self.label == "LOSS" and self.params[0] < 1


Gate.__module__ = "obmps_plugin"


def linear(gates: Iterable[Gate]) -> list[Gate]:
    return [gate for gate in gates if gate.label not in PHOTON_STEPS]


def _label(name: str) -> str:
    label = _ALIASES.get(name.upper(), name.upper())
    if label not in _SIGNATURES:
        raise ValueError(
            f"The gate {name!r} is not known. A Circuit takes {', '.join(_SIGNATURES)}. For any "
            "other gate, take the quimb MPS `circ.to_mps(cutoff_dim)`, apply the gate's Fock-space "
            "matrix with quimb's `gate_` or `gate_split_`, and go on with `Circuit.from_mps`."
        )
    return label


def parse(
    n_modes: int,
    gate_id: Any,
    *args: Any,
    params: Any = None,
    qubits: Any = None,
    gate_round: Any = None,
) -> Gate:
    """A checked gate, from any of the forms that quimb's ``apply_gate`` takes."""
    if args and (params is not None or qubits is not None):
        raise TypeError("Give a gate's arguments in a row or as `params` and `qubits`, not both")
    if hasattr(gate_id, "label") and hasattr(gate_id, "qubits"):
        if args or params is not None or qubits is not None or getattr(gate_id, "controls", None):
            raise TypeError("A gate object takes no more arguments, and no `controls`")
        gate_round = gate_id.round if gate_round is None else gate_round
        gate_id, params, qubits = gate_id.label, gate_id.params, gate_id.qubits
    elif isinstance(gate_id, tuple | list) and gate_id and not args and np.isscalar(gate_id[0]):
        gate_id, *rest = gate_id
        args = tuple(rest)
    if args and _is_round(gate_id):
        gate_round = int(gate_id) if gate_round is None else gate_round
        gate_id, args = args[0], args[1:]
    if not isinstance(gate_id, str):
        gate_id, params, qubits, args = "INTERFEROMETER", (gate_id,), args or qubits, ()
    label = _label(gate_id)
    names, places = _SIGNATURES[label]
    if args:
        params, qubits = args[: len(names)], args[len(names) :] or None
    params = _listed(params)
    if len(params) != len(names) or (places and len(_listed(qubits)) != len(places)):
        raise TypeError(
            f"The gate {label} takes ({', '.join(names + (places or ('*modes',)))}), "
            f"but got {len(params) + len(_listed(qubits))} arguments"
        )
    if gate_round is not None:
        gate_round = checks.integer(gate_round, "gate_round")
    if label == "INTERFEROMETER":
        return _interferometer(n_modes, params[0], qubits, gate_round)
    values = tuple(
        checks.real(value, name, *_RANGES.get(name, (-math.inf, math.inf)))
        for value, name in zip(params, names, strict=True)
    )
    modes = tuple(checks.mode(m, n_modes, p) for m, p in zip(_listed(qubits), places, strict=True))
    if len(set(modes)) < len(modes):
        raise ValueError(f"`i` and `j` must differ, but both are {modes[0]}")
    return Gate(label, values, modes, gate_round)


def parse_alone(name: Any, params: tuple[Any, ...]) -> Gate:
    """A checked gate on the modes 0, 1, ..."""
    if not isinstance(name, str):
        raise TypeError(f'`name` must be the label of a gate, such as "BS", not {name!r}')
    label = _label(name)
    names, places = _SIGNATURES[label]
    if len(params) != len(names):
        raise TypeError(
            f"The gate {label} takes the `params` ({', '.join(names)}) and no modes, "
            f"but got {len(params)} of them"
        )
    shape = (len(places),) * 2 if places else checks.matrix(params[0]).shape
    if (n_modes := shape[0]) != shape[1]:
        raise ValueError(f"`matrix` must be square, but has shape {shape}")
    return parse(n_modes, label, params=params, qubits=range(n_modes))


def _is_round(value: Any) -> bool:
    return isinstance(value, numbers.Integral) or (isinstance(value, str) and value.isdecimal())


def _listed(value: Any) -> tuple[Any, ...]:
    return () if value is None else tuple(value) if np.iterable(value) else (value,)


def _interferometer(n_modes: int, value: Any, where: Any, gate_round: int | None) -> Gate:
    if isinstance(where, tuple) and len(where) == 1 and np.iterable(where[0]):
        where = where[0]
    modes = list(range(n_modes)) if where is None else checks.modes(where, n_modes, "modes")
    matrix = checks.matrix(value)
    if len(modes) <= MOST_DENSE_MODES:
        matrix = matrices.dense(matrix)
    if matrix.shape != (len(modes), len(modes)):
        raise ValueError(
            f"`matrix` has shape {matrix.shape}, but it acts on {len(modes)} modes. It must be "
            "U[out, in], with a row and a column for each of `modes`."
        )
    overlaps_and_gain(matrices.compact(matrix), "it has")
    if isinstance(matrix, np.ndarray):
        matrix.flags.writeable = False
    return Gate("INTERFEROMETER", (matrix,), tuple(modes), gate_round)


def block(gate: Gate) -> Matrix:
    """``U[out, in]`` on the gate's own modes. That of dephasing leaves out the random phase."""
    if gate.label == "BS":
        theta, phi = gate.params
        crossed = cmath.exp(1j * phi) * math.sin(theta)
        return np.array([[math.cos(theta), -crossed.conjugate()], [crossed, math.cos(theta)]])
    if gate.label == "MZ":
        inner, outer = (cmath.exp(1j * phi) for phi in gate.params)
        crossed = 1j * (1 + inner)
        return np.array([[(inner - 1) * outer, crossed], [crossed * outer, 1 - inner]]) / 2
    if gate.label == "PHASE":
        return np.array([[cmath.exp(1j * gate.params[0])]])
    if gate.label == "LOSS":
        return np.array([[math.sqrt(gate.params[0])]], complex)
    return gate.params[0] if gate.label == "INTERFEROMETER" else np.ones((1, 1), complex)
