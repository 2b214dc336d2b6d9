"""The queries of an `Experiment` for its mixed state: each checks arguments, and gives a job."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sized
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import checks, limits, speeds
from .._base.accuracy import NOTICEABLE, VANISHED
from .._base.errors import TruncationWarning, holding_warnings, warn
from .._base.jobs import Job, combined, planned, would_fit
from .._base.routes import Route, exact
from .._base.types import Array
from .._densities.matrix import DensityMatrix, Reduced
from .._fock.basis import Basis
from .._model.emitters import PhotonCount
from .._model.model import Model
from .._model.setup import Preparing, Setup
from . import queries
from .conditions import certain_photons
from .statistics import Statistics

if TYPE_CHECKING:
    from .._densities.built import Built
    from .._densities.process import QubitProcess

Pairs = list[tuple[int, int]]

# An MPO may come from a density matrix of up to this many patterns. Its cuts are then exact, which
# is worth these seconds.
_MOST_PATTERNS, _WORTH = 10_000, 0.2


def _herald(model: Model, herald: Any) -> dict[int, int]:
    return queries.conditions(Statistics(model), herald).herald


def _chance(model: Model, herald: dict[int, int]) -> Job[float]:
    """That of the heralds, whatever the other modes hold."""
    heralds = Statistics(model.seen_by(list(herald)))
    return heralds.probabilities(np.array([list(herald.values())], np.int64)).then(
        lambda p: float(p[0])
    )


def _of_identical_photons(setup: Setup, modes: list[int], query: str) -> Model:
    model = setup.model(modes)
    name = "indistinguishability" if setup.given.gram is None else "gram"
    name = name if model.sources.g2 is None else "g2"
    if not model.has_identical_photons:
        raise ValueError(
            f"`{query}` needs identical photons, but `{name}` "
            "makes them partly distinguishable, and such photons have no state on the modes alone. "
            "`qubit_state` takes them."
        )
    return model.as_identical()


def density_mpo(
    setup: Setup,
    cutoff_dim: int | None = None,
    *,
    herald: Any = None,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    info: Any = None,
) -> Job[Any]:
    from .._densities import mpo, mpo_of_matrix
    from .._densities.built import WHAT
    from .._obmps.truncated.truncation import EXACT
    from .._state.accounts import checked_info, checked_truncation

    cut, info = checked_truncation(cutoff_dim, max_bond, cutoff), checked_info(info)
    n_modes, weight = setup.optics.shape[0], math.exp(setup.light.log_weight)
    modes = [mode for mode in range(n_modes) if mode not in checks.herald(herald, n_modes)]
    model = _of_identical_photons(setup, modes, "density_mpo")
    readings = _herald(model, herald)
    if not modes:
        raise ValueError("`herald` leaves no mode for the MPO. `probability` gives its chance.")

    @functools.cache
    def chance() -> float | None:
        """The trace that the MPO should have, if that is quick to find."""
        if not readings:
            return 1.0
        is_quick = planned(lambda: _chance(model, readings)).seconds < speeds.PATIENCE
        fits = is_quick and would_fit(lambda: _chance(model, readings))
        return _mean_chance([model], readings, False) if fits else None

    def handed_out(built: "Built") -> Any:
        trace = built.trace.value().real
        if info is not None:
            lost = weight**2 * abs((built.whole * built.dropped).value())
            info.update(
                discarded_weight=lost, discarded_fraction=built.dropped, trace=trace * weight
            )
        elif cut != EXACT:
            _warn_of_cuts(built.dropped, trace, chance())
        return built._replace(scale=built.scale * weight).as_quimb(cut.cutoff_dim)

    def routes() -> Iterator[Route["Built"]]:
        found = [mpo.DensityMPO(model, readings, cut).route(chance)]
        basis = _basis(model, modes, readings)
        if basis.size < _MOST_PATTERNS:
            whole = Reduced(model, modes, readings, basis).job()
            found.append(mpo_of_matrix.route(whole, basis, model.sources.is_coherent, cut))
        yield from sorted(
            found, key=lambda own: (own.worst or own.cost).seconds - _WORTH * (own is not found[0])
        )

    def remedy() -> str:
        for bond in (2**power for power in range(10, 0, -1)):
            smaller = mpo.DensityMPO(model, readings, cut._replace(max_bond=bond, cutoff=0))
            if bond < (cut.max_bond or math.inf) and smaller.route(chance).cost.fits():
                return (
                    f"With `max_bond={bond}` it would fit, and a `cutoff` may find smaller bonds."
                )
        return "Lower `cutoff_dim`, or use `density_matrix` for a few modes."

    smallest = 16 * len(modes) * (cut.cutoff_dim or 1) ** 2
    limits.require(WHAT, "Lower `cutoff_dim`.", memory=smallest)
    advice = "`density_matrix` of a few modes keeps its digits."
    return Job(WHAT, routes(), remedy, advice).then(handed_out)


def _warn_of_cuts(dropped: float, trace: float, right: float | None) -> None:
    """A cut that is small in this norm can still move the trace."""
    moved = ""
    if right and abs(trace - right) > NOTICEABLE * right:
        moved = f", and its trace is off by {100 * (trace / right - 1):+.3g}%"
    if right != 0 and (dropped > NOTICEABLE or moved):
        warn(
            f"The MPO lacks {100 * dropped:.3g}% of its squared norm{moved}. Relax `cutoff_dim`, "
            "`max_bond` or `cutoff`, or pass `info={}` to read both there.",
            TruncationWarning,
        )


def density_matrix(setup: Setup, modes: Any = None, *, herald: Any = None) -> Job[DensityMatrix]:
    n_modes = setup.optics.shape[0]
    heralded = checks.herald(herald, n_modes)
    kept = [mode for mode in range(n_modes) if mode not in heralded]
    kept = kept if modes is None else checks.modes(modes, n_modes, "modes")
    require_apart(heralded, kept, "modes")
    model = _of_identical_photons(setup, kept, "density_matrix")
    readings = _herald(model, herald)
    basis, weight = _basis(model, kept, readings), math.exp(setup.light.log_weight)
    job = Reduced(model, kept, readings, basis).job()
    return job.then(lambda rho: DensityMatrix(basis, np.multiply(rho, weight, out=rho)))


def _basis(model: Model, modes: list[int], herald: dict[int, int]) -> Basis:
    """The patterns that can occur in the `modes`."""
    cone, detectors, fewest = model.seen_by(modes + list(herald)), model.detectors, 0
    most = cone.sources.most_photons - detectors.photons_taken_by(herald)
    if np.isinf(detectors.highest[list(herald)]).all():
        fewest = max(certain_photons(cone) - sum(herald.values()), 0)
    caps = (max(most, 0),) * len(modes)
    return Basis(caps, fewest, most) if fewest <= most else Basis(caps, 0, -1)


def require_apart(herald: dict[int, int], modes: list[int], name: str) -> None:
    if shared := sorted(herald.keys() & modes):
        raise ValueError(f"`herald` and `{name}` both name mode {shared[0]}")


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
    return _qubit_state(
        setup, checked_pairs(qubits, setup.optics.shape[0], "qubits"), herald, "qubits"
    )


def qubit_process(
    setup: Setup, qubits: Any, *, herald: Any = None, outputs: Any = None
) -> "Job[QubitProcess]":
    from .._densities.process import PREPARED, QubitProcess

    n_modes, n_inputs = setup.optics.shape
    pairs, name = (
        checked_pairs(qubits, n_inputs, "qubits"),
        "qubits" if outputs is None else "outputs",
    )
    exits = checked_pairs(pairs if outputs is None else outputs, n_modes, name)
    if len(exits) != len(pairs):
        raise ValueError(f"`outputs` has {len(exits)} pairs, but `qubits` has {len(pairs)}")
    _require_one_photon_each(setup, pairs)
    n_qubits, preparing = len(pairs), Preparing(setup, pairs)
    limits.require(f"The process of {n_qubits} qubits", memory=48 * 16**n_qubits)

    def state_behind(choices: tuple[int, ...]) -> Job[Array]:
        return _qubit_state(preparing.setup(list(PREPARED[list(choices)])), exits, herald, name)

    def compute() -> QubitProcess:
        states = [state_behind(own).run() for own in itertools.product(range(4), repeat=n_qubits)]
        heralded = math.exp(setup.light.log_weight)
        if herald:
            basis_states = itertools.product(PREPARED[:2], repeat=n_qubits)
            models = [preparing.setup(own).model() for own in basis_states]
            heralded *= _mean_chance(models, _herald(models[0], herald), any(map(np.any, states)))
        return QubitProcess._of(states, n_qubits, heralded)

    dearest = state_behind((3,) * n_qubits)
    route = exact(dearest.route.name, dearest.cost.repeated(4**n_qubits + 2**n_qubits), compute)
    return Job(f"the process of {n_qubits} qubits", [route], dearest.remedy)


def _mean_chance(models: list[Model], herald: dict[int, int], has_succeeded: bool) -> float:
    """A chance that interference has cancelled is 0, and not its rounding."""

    def mean(own: list[Model]) -> float:
        return float(combined([_chance(model, herald) for model in own], np.mean).run())

    if has_succeeded:
        return mean(models)
    with holding_warnings():
        chance, scale = mean(models), mean([model.without_interference() for model in models])
    return float(chance * (chance > VANISHED * scale))


def _require_one_photon_each(setup: Setup, pairs: Pairs) -> None:
    others = {
        mode
        for factor in setup.light.kets or ()
        if not isinstance(factor, PhotonCount)
        for mode in factor.modes
    }
    for pair in pairs:
        if others.intersection(pair) or setup.light.most[list(pair)].sum() != 1:
            held = (
                "another source"
                if others.intersection(pair)
                else setup.light.most[list(pair)].sum()
            )
            raise ValueError(
                f"Each pair of `qubits` must hold exactly one input photon, but {pair} holds {held}"
            )


QUERIES = (density_mpo, density_matrix, qubit_state, qubit_process)
