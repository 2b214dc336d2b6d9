"""The queries of an `Experiment` for its mixed state: each checks arguments, and gives a job."""

import functools
import itertools
import math
from collections.abc import Mapping, Sized
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import checks, limits, speeds
from .._base.accuracy import VANISHED
from .._base.errors import holding_warnings
from .._base.jobs import Job, combined, planned, would_fit
from .._base.routes import exact
from .._base.types import Array
from .._densities.matrix import DensityMatrix
from .._densities.reduced import Reduced
from .._fock.basis import Basis
from .._model.emitters import PhotonCount
from .._model.model import Model
from .._model.setup import Preparing, Setup
from . import queries
from .conditions import certain_photons, require_apart
from .statistics import Statistics

if TYPE_CHECKING:
    from .._densities.process import QubitProcess

Pairs = list[tuple[int, int]]


def _herald(model: Model, herald: Any) -> dict[int, int]:
    return queries.conditions(Statistics(model), herald).herald


def chance_of(model: Model, herald: dict[int, int]) -> Job[float]:
    """That of the heralds, whatever the other modes hold."""
    cone, pattern = model.seen_by(list(herald)), np.array([list(herald.values())], np.int64)
    return Statistics(cone).probabilities(pattern).then(lambda values: float(values[0]))


def _reduced(setup: Setup, modes: list[int], herald: Any, query: str) -> Reduced:
    """The state of the `modes`, on the patterns that can occur there."""
    model = setup.model(modes)
    if not model.has_identical_photons:
        name = "indistinguishability" if setup.given.gram is None else "gram"
        name = name if model.sources.g2 is None else "g2"
        name = "schmidt" if model.sources.g2 is None and model.overlaps.is_identical else name
        raise ValueError(
            f"`{query}` needs identical photons, but `{name}` "
            "makes them partly distinguishable, and such photons have no state on the modes alone. "
            "`qubit_state` takes them."
        )
    readings = _herald(model, herald)
    reduced = Reduced.of(model.as_identical(), modes, readings)
    if reduced.cone.is_gaussian:
        return reduced
    caps, fewest, most = reduced.basis.caps, 0, reduced.basis.highest
    if np.isinf(model.detectors.highest[list(readings)]).all():  # No reading hides photons.
        fewest = max(certain_photons(reduced.cone) - sum(readings.values()), 0)
    return reduced.on(Basis(caps, fewest, most) if fewest <= most else Basis(caps, 0, -1))


def _unheralded(setup: Setup, herald: Any) -> list[int]:
    heralded = checks.herald(herald, setup.optics.shape[0])
    return [mode for mode in range(setup.optics.shape[0]) if mode not in heralded]


def density_mpo(
    setup: Setup,
    cutoff_dim: int | None = None,
    *,
    herald: Any = None,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    info: Any = None,
) -> Job[Any]:
    from .._densities import mpo_job
    from .._state.accounts import checked_info, checked_truncation

    cut, info = checked_truncation(cutoff_dim, max_bond, cutoff), checked_info(info)
    state = _reduced(setup, _unheralded(setup, herald), herald, "density_mpo")
    if not state.modes:
        raise ValueError("`herald` leaves no mode for the MPO. `probability` gives its chance.")

    @functools.cache
    def chance() -> float | None:
        if not state.herald:
            return 1.0
        job = functools.partial(chance_of, state.model, state.herald)
        if planned(job).seconds < speeds.PATIENCE and would_fit(job):
            return _mean_chance([state.model], state.herald, may_vanish=True)
        return None

    wanted = mpo_job.WantedMPO(state, cut, chance)
    return mpo_job.job(wanted, math.exp(setup.light.log_weight), info)


def density_matrix(setup: Setup, modes: Any = None, *, herald: Any = None) -> Job[DensityMatrix]:
    n_modes, weight = setup.optics.shape[0], math.exp(setup.light.log_weight)
    heralded = checks.herald(herald, n_modes)
    kept = _unheralded(setup, herald) if modes is None else checks.modes(modes, n_modes, "modes")
    require_apart(heralded, kept, "modes")
    state = _reduced(setup, kept, herald, "density_matrix")
    job = state.matrix()
    return job.then(lambda rho: DensityMatrix(state.basis, np.multiply(rho, weight, out=rho)))


def checked_pairs(value: Any, n_modes: int, name: str) -> Pairs:
    is_listed = np.iterable(value) and not isinstance(value, str | Mapping | set)
    pairs = list(value) if is_listed else []
    if not pairs or not all(isinstance(pair, Sized) and len(pair) == 2 for pair in pairs):
        raise ValueError(
            f"`{name}` must list pairs of modes, as in [(0, 1), (2, 3)], not {value!r}"
        )
    rails = [mode for pair in pairs for mode in checks.modes(pair, n_modes, name)]
    checks.modes(rails, n_modes, name)
    limits.require(f"The state of {len(pairs)} qubits", memory=64 * 4 ** len(pairs))
    return list(zip(rails[::2], rails[1::2], strict=True))


def _qubit_state(setup: Setup, pairs: Pairs, herald: Any, name: str) -> Job[Array]:
    from .._densities import qubits

    rails, weight = [mode for pair in pairs for mode in pair], math.exp(setup.light.log_weight)
    model = setup.model(rails)
    readings = _herald(model, herald)
    require_apart(readings, rails, name)
    return qubits.state(model, pairs, readings).then(lambda rho: rho * weight)


def qubit_state(setup: Setup, qubits: Any, *, herald: Any = None) -> Job[Array]:
    pairs = checked_pairs(qubits, setup.optics.shape[0], "qubits")
    return _qubit_state(setup, pairs, herald, "qubits")


def qubit_process(
    setup: Setup, qubits: Any, *, herald: Any = None, outputs: Any = None
) -> "Job[QubitProcess]":
    from .._densities.process import PREPARED, QubitProcess

    n_modes, n_inputs = setup.optics.shape
    pairs = checked_pairs(qubits, n_inputs, "qubits")
    name = "qubits" if outputs is None else "outputs"
    exits = checked_pairs(pairs if outputs is None else outputs, n_modes, name)
    if len(exits) != len(pairs):
        raise ValueError(f"`outputs` has {len(exits)} pairs, but `qubits` has {len(pairs)}")
    _require_one_photon_each(setup, pairs)
    n_qubits, preparing = len(pairs), Preparing(setup, pairs)
    limits.require(f"The process of {n_qubits} qubits", memory=48 * 16**n_qubits)

    def state_behind(choices: tuple[int, ...]) -> Job[Array]:
        return _qubit_state(preparing.setup(list(PREPARED[list(choices)])), exits, herald, name)

    def compute() -> QubitProcess:
        preparations = itertools.product(range(4), repeat=n_qubits)
        states = [state_behind(choices).run() for choices in preparations]
        heralded = math.exp(setup.light.log_weight)
        if herald:
            basis_states = itertools.product(PREPARED[:2], repeat=n_qubits)
            models = [preparing.setup(amplitudes).model() for amplitudes in basis_states]
            may_vanish = not any(map(np.any, states))
            heralded *= _mean_chance(models, _herald(models[0], herald), may_vanish=may_vanish)
        return QubitProcess._of(states, n_qubits, heralded)

    dearest = state_behind((3,) * n_qubits)
    route = exact(dearest.route.name, dearest.cost.repeated(4**n_qubits + 2**n_qubits), compute)
    return Job(f"the process of {n_qubits} qubits", [route], dearest.remedy)


def _mean_chance(models: list[Model], herald: dict[int, int], *, may_vanish: bool) -> float:
    """A chance that interference has cancelled is 0, and not its rounding."""

    def mean(models: list[Model]) -> float:
        return float(combined([chance_of(model, herald) for model in models], np.mean).run())

    if not may_vanish or models[0].is_gaussian:
        return mean(models)
    with holding_warnings():
        chance, scale = mean(models), mean([model.without_interference() for model in models])
    return chance if chance > VANISHED * scale else 0.0


def _require_one_photon_each(setup: Setup, pairs: Pairs) -> None:
    others = {
        mode
        for factor in setup.light.emitters or ()
        if not isinstance(factor, PhotonCount)
        for mode in factor.modes
    }
    for pair in pairs:
        held = "another source" if others.intersection(pair) else setup.light.most[list(pair)].sum()
        if held != 1:
            raise ValueError(
                f"Each pair of `qubits` must hold exactly one input photon, but {pair} holds {held}"
            )


QUERIES = (density_mpo, density_matrix, qubit_state, qubit_process)
