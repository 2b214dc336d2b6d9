"""Stand-ins for Perceval's ``SimulatedComputer`` and ``Processor``, and `from_processor`.

Each only swaps its backend for one of ours, whose jobs `_hooks` takes over. So the swap also holds
where ``Analyzer`` and tomography build a computer of their own around the processor's backend.
"""

import copy
from typing import Any

import perceval as pcvl
from perceval.serialization import Serialization

from ..._counting.experiment import Experiment
from ._backends import SamplingBackend, StrongBackend
from ._jobs import JobBackend
from ._optics import InexpressibleError
from ._translation import Translation


def _standing_in_for(backend: Any) -> JobBackend:
    if isinstance(backend, str):
        if backend not in pcvl.BACKEND_LIST:
            raise ValueError(f"`backend` must be one of {list(pcvl.BACKEND_LIST)}, not {backend!r}")
        backend = pcvl.BACKEND_LIST[backend]()
    if isinstance(backend, JobBackend):
        return backend
    if not isinstance(backend, pcvl.AStrongSimulationBackend | pcvl.ASamplingBackend):
        raise TypeError(
            '`backend` must be a backend of Perceval\'s or its name, such as "SLOS", '
            f"not {type(backend).__name__}"
        )
    is_strong = isinstance(backend, pcvl.AStrongSimulationBackend)
    ours = StrongBackend() if is_strong else SamplingBackend()
    ours._replaced = backend
    return ours


class Computer(pcvl.SimulatedComputer):
    """Perceval's ``SimulatedComputer``, with the same arguments and results.

    Parameters
    ----------
    backend : str or perceval.ABackend
        As in Perceval, "SLOS" computes distributions and "CliffordClifford2017" draws shots.
        That backend itself runs only the jobs that an `Experiment` cannot express.

    Examples
    --------
    >>> experiment = pcvl.Experiment(pcvl.BS(), noise=pcvl.NoiseModel(indistinguishability=0.9))
    >>> experiment.with_input(pcvl.BasicState([1, 1]))
    >>> round(Computer("SLOS").probs(experiment)["results"][pcvl.BasicState([1, 1])], 12)
    0.05
    """

    __module__ = "obmps_plugin.adapters.perceval"

    def _init_backend(self, backend: Any) -> None:
        self._backend = _standing_in_for(backend)


class Processor(pcvl.Processor):
    """Perceval's ``Processor``, with the same arguments and results. See `Computer` for `backend`.

    Examples
    --------
    >>> processor = Processor("SLOS", pcvl.BS(), noise=pcvl.NoiseModel(transmittance=0.5))
    >>> processor.min_detected_photons_filter(2)
    >>> processor.with_input(pcvl.BasicState([1, 1]))
    >>> round(processor.probs()["global_perf"], 12)
    0.25
    """

    __module__ = "obmps_plugin.adapters.perceval"

    def _init_backend(self, backend: Any) -> None:
        self.backend = _standing_in_for(backend)


def from_processor(processor: Any) -> tuple[Experiment, dict[str, Any]]:
    """A Perceval job as an `Experiment`, and its conditions.

    The conditions are the keywords `herald`, `min_photons` and `postselect` of `distribution` and
    `sample`. The modes include the heralded ones. Phase noise is drawn once. What one `Experiment`
    and those keywords cannot express raises a ValueError.

    Parameters
    ----------
    processor : perceval.Processor or perceval.Experiment

    Examples
    --------
    >>> gate = pcvl.catalog["heralded cnot"].build_experiment()
    >>> gate.with_input(pcvl.BasicState([0, 1, 1, 0]))
    >>> lab, conditions = from_processor(gate)
    >>> conditions["herald"], round(27 * lab.distribution(**conditions).total, 9)
    ({4: 1, 5: 1}, 2.0)
    """
    if not isinstance(processor, pcvl.AProcessor | pcvl.Experiment):
        raise TypeError(
            "`processor` must be a Processor or an Experiment of Perceval's, "
            f"not {type(processor).__name__}"
        )
    try:
        job = Translation(getattr(processor, "experiment", processor), processor.noise)
        if len(parts := list(job.parts())) > 1:
            raise InexpressibleError(
                "its input is a mixture of several states: pass one of them at a time"
                if isinstance(job.state, pcvl.SVDistribution)
                else "`g2_distinguishable=False` makes its input a mixture of several states"
            )
        if job.postselect.has_condition and not job.conditions.postselect:
            raise InexpressibleError(
                f"its post-selection, {job.postselect}, is more than `==` conditions joined by "
                "`&`: clear it, and select among the patterns"
            )
    except InexpressibleError as reason:
        raise ValueError(f"`processor` is no single Experiment, because {reason}") from None
    conditions = job.conditions
    return parts[0][1], {
        "herald": conditions.herald,
        "min_photons": conditions.min_photons,
        "postselect": conditions.postselect,
    }


# A stored computer holds these members, with the name of the backend that it was given.
_MEMBERS = ["_backend", "_error_mitigations", "_parameters", "_noise"]


def _store(computer: Computer, archive: Any) -> Any:
    named = copy.copy(computer)
    backend: Any = computer._backend
    named._backend = (backend._replaced or backend).name
    return archive.save_attr(named, _MEMBERS)


def _restore(computer: Computer, archive: Any, members: Any, version: int) -> None:
    others = dict(members)
    pcvl.SimulatedComputer.__init__(computer, archive.create(others.pop("_backend")))
    archive.load_attr(computer, list(others.items()))


Serialization.register_data_split(Computer, _store, _restore, tag="obmps_plugin.Computer")
