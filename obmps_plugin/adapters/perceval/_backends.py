"""The two backends. Perceval asks them only about plain Fock states, and `_hooks` does the rest."""

import numpy as np
import perceval as pcvl

from ..._base import checks
from ..._base.types import Array, Seed
from ..._permanents.amplitudes import amplitude
from ..._state.obmps import OBMPS
from ._jobs import JobBackend
from ._light import unrounded
from ._outputs import Outputs
from ._results import as_samples


def _job(backend: pcvl.ABackend) -> tuple[Array, Array]:
    """The matrix and the photons that a backend has been given."""
    if backend._input_state is None:
        raise RuntimeError("Call `set_circuit` and then `set_input_state` first")
    return np.ascontiguousarray(backend._umat, complex), _counts(backend._input_state)


def _counts(state: pcvl.FockState) -> Array:
    if not isinstance(state, pcvl.FockState):
        raise TypeError(
            f"A backend takes a plain FockState, not {state!r}. "
            "A Processor or a Simulator handles annotated photons."
        )
    return np.array(list(state), np.int64)


class StrongBackend(JobBackend, pcvl.AStrongSimulationBackend):
    """Amplitudes and distributions, in place of Perceval's "SLOS".

    Heralds prune the work, and one amplitude costs one permanent, not a whole state.

    Examples
    --------
    >>> processor = pcvl.Processor(StrongBackend(), pcvl.BS())
    >>> processor.with_input(pcvl.BasicState([1, 1]))
    >>> round(processor.probs()["results"][pcvl.BasicState([2, 0])], 12)
    0.5
    """

    __module__ = "obmps_plugin.adapters.perceval"
    #: The number of modes and the masks for which the outputs are `_known`.
    _known_under: tuple[int, tuple[str, ...]] | None = None

    def __init__(self) -> None:
        super().__init__()
        # Perceval sets each mask anew for every input, and drops its own cache when it does.
        self._known: dict[tuple[object, ...], Outputs] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_known": {}, "_mask": None}  # Perceval's tables do not copy.

    @property
    def name(self) -> str:
        """The name in Perceval's logs."""
        return "OBMPS"

    def _amplitudes(self) -> tuple[Outputs, Array]:
        matrix, photons = _job(self)
        n = self._input_state.n
        masks = tuple(self._masks_str or ())
        missing = (self._mask_n or n) - n
        at_least = tuple(self._no_limit_modes or ()) if masks else ()
        if self._known_under != (len(matrix), masks):
            self._known_under, self._known = (len(matrix), masks), {}
        key = n, missing, at_least
        with self._options():
            if key not in self._known:
                self._known[key] = Outputs(len(matrix), n, masks, missing, at_least)
            outputs = self._known[key]
            return outputs, outputs.amplitudes(matrix, photons)

    def _probabilities(self) -> tuple[Outputs, Array]:
        outputs, amplitudes = self._amplitudes()
        return outputs, amplitudes.real**2 + amplitudes.imag**2

    def prob_amplitude(self, output_state: pcvl.FockState) -> complex:
        """The amplitude of one output, whatever the mask."""
        matrix, photons = _job(self)
        pattern = _counts(output_state)
        if len(pattern) != len(matrix):
            raise ValueError(
                f"`output_state` has {len(pattern)} modes, but the circuit has {len(matrix)}"
            )
        with self._options():
            return complex(amplitude(matrix, pattern, photons).run().value())

    def all_prob_ampli(self) -> list[complex]:
        """The amplitudes of the outputs within the mask, in Perceval's order."""
        return self._amplitudes()[1].tolist()

    def all_prob(self, input_state: pcvl.FockState | None = None) -> list[float]:
        """Their probabilities."""
        if input_state is not None:
            self.set_input_state(input_state)
        return self._probabilities()[1].tolist()

    def prob_distribution(self) -> pcvl.BSDistribution:
        """The distribution within the mask, not renormalised."""
        outputs, probabilities = self._probabilities()
        return outputs.distribution(probabilities)

    def prob_iterator(self, min_p: float | None = None) -> list[tuple[pcvl.FockState, float]]:
        """The outputs likelier than `min_p`, with their probabilities."""
        outputs, probabilities = self._probabilities()
        kept = probabilities > (pcvl.utils.global_params["min_p"] if min_p is None else min_p)
        return list(zip(outputs.chosen(kept), probabilities[kept].tolist(), strict=True))

    def evolve(self) -> pcvl.StateVector:
        """The output state within the mask."""
        outputs, amplitudes = self._amplitudes()
        kept = amplitudes != 0
        vector = pcvl.StateVector()
        for state, value in zip(outputs.chosen(kept), amplitudes[kept].tolist(), strict=True):
            vector += state * value
        return vector


class SamplingBackend(JobBackend, pcvl.ASamplingBackend):
    """Exact samples, in place of Perceval's "CliffordClifford2017".

    Parameters
    ----------
    seed : int or numpy.random.Generator, optional
        By default the backend follows ``pcvl.random_seed``. A `seed` fixes the samples, with the
        noise of sources and detectors. Each asynchronous job gets a stream of its own from it.

    Examples
    --------
    >>> processor = pcvl.Processor(SamplingBackend(seed=1), pcvl.BS())
    >>> processor.with_input(pcvl.BasicState([1, 1]))
    >>> sorted({str(state) for state in processor.samples(100)["results"]})
    ['|0,2>', '|2,0>']
    """

    __module__ = "obmps_plugin.adapters.perceval"

    def __init__(self, *, seed: Seed = None) -> None:
        super().__init__()
        self._rng = None if seed is None else checks.generator(seed)

    @property
    def name(self) -> str:
        """The name in Perceval's logs."""
        return "OBMPSSampling"

    def sample(self) -> pcvl.FockState:
        """One sample. `samples` is much faster than many calls."""
        return pcvl.FockState(self._rows(1)[0].tolist())

    def samples(self, count: int) -> pcvl.BSSamples:
        """`count` samples."""
        return as_samples(self._rows(checks.integer(count, "count")))

    def _rows(self, shots: int) -> Array:
        matrix, photons = _job(self)
        with self._options():
            state = OBMPS(unrounded(matrix, photons > 0), photons)
            return state.sample(shots, seed=self._generator())
