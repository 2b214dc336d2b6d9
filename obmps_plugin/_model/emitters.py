"""The sources of `Experiment.from_sources`: mixtures, and how a user's dict becomes factors."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.accuracy import NEGLIGIBLE, NOTICEABLE, TOLERANCE
from .._base.types import Array
from .factors import Factor, MixedFactor
from .gaussian import Gaussian, GaussianFactor, fields_as_data, fields_from_data
from .imperfections import Imperfections
from .light import Emitter, GaussianLight, Light


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture:
    """What `mixture` gives: the chance of each photon number, with no coherence between them."""

    __module__ = "obmps_plugin"

    probabilities: Array


def mixture(probabilities: ArrayLike) -> Mixture:
    """A source that emits n photons with the chance ``probabilities[n]``.

    They are not renormalised, and an `Experiment` refuses sources that lack over 1e-3 in all.

    Examples
    --------
    >>> import obmps_plugin as ob
    >>> lab = ob.Experiment.from_sources([[1]], {0: mixture([0.1, 0.85, 0.05])})
    >>> round(lab.moment([0]), 12)
    0.95
    """
    chances = checks.reals(probabilities, "probabilities", 0, 1)
    if chances.ndim != 1 or not chances.size:
        raise ValueError(
            "`probabilities` must list the chances of 0, 1, 2, ... photons, "
            f"but has shape {chances.shape}"
        )
    _check_weight(float(chances.sum()), "probabilities")
    chances.flags.writeable = False
    return Mixture(chances)


def _check_weight(weight: float, name: str) -> None:
    if weight > 1 + TOLERANCE:
        raise ValueError(f"`{name}` has the weight {weight:.12g}, which is above 1: normalise it")
    if not weight:
        raise ValueError(f"`{name}` has the weight 0")


class PhotonCount(Factor):
    """A source that was given as a number of photons, and so may have a `g2` and a `brightness`."""


_FORMS: dict[str, type[Factor]] = {"count": PhotonCount, "ket": Factor, "mixture": MixedFactor}


def checked_sources(sources: Any, n_inputs: int) -> tuple[Emitter, ...]:
    """A factor for each entry, in their order."""
    if not isinstance(sources, Mapping):
        raise TypeError(
            "`sources` must map input modes to sources, as in {0: 1, (1, 2): photon_pairs(...)}, "
            f"not {type(sources).__name__}"
        )
    factors, taken = [], set[int]()
    for key, source in sources.items():
        modes = tuple(checks.modes(key, n_inputs, "sources"))
        if not modes:
            raise ValueError("`sources` has an entry without modes")
        if shared := taken.intersection(modes):
            raise ValueError(f"`sources` puts two sources on mode {min(shared)}")
        taken.update(modes)
        factors.append(_factor(modes, source, f"sources[{key!r}]"))
    return tuple(factors)


def _factor(modes: tuple[int, ...], source: Any, name: str) -> Emitter:
    if isinstance(source, Gaussian):
        if source.n_modes != len(modes):
            raise ValueError(
                f"`{name}` is a Gaussian state of {source.n_modes} modes, but has {len(modes)}"
            )
        return GaussianFactor(modes, source._layers)
    is_count = isinstance(source, numbers.Number) or getattr(source, "shape", None) == ()
    if (is_count or isinstance(source, Mixture)) and len(modes) > 1:
        raise ValueError(
            f"`{name}` is a source of one mode, but has {len(modes)}. For several modes, give a "
            "ket with an axis per mode, or {counts: amplitude}."
        )
    if is_count:
        return PhotonCount(modes, checks.whole_numbers(source, name).reshape(1, 1), np.ones(1) + 0j)
    if isinstance(source, Mixture):
        counts = np.flatnonzero(source.probabilities)
        return MixedFactor(modes, counts[:, None], np.sqrt(source.probabilities[counts]) + 0j)
    counts, amplitudes = (_terms if isinstance(source, Mapping) else _ket)(source, len(modes), name)
    _check_weight(float(np.vdot(amplitudes, amplitudes).real), name)
    return Factor(modes, counts[amplitudes != 0], amplitudes[amplitudes != 0])


def _terms(source: Mapping[Any, Any], n_modes: int, name: str) -> tuple[Array, Array]:
    keys = [(key,) if isinstance(key, numbers.Number) else key for key in source]
    rows = [checks.counts(key, name, n_modes, "modes in that source") for key in keys]
    given = checks.numbers_array(list(source.values()), name)
    if given.ndim != 1:
        raise ValueError(f"`{name}` must give one amplitude for each pattern of counts")
    counts, term = np.unique(np.array(rows, np.int64).reshape(-1, n_modes), False, True, axis=0)
    amplitudes = np.zeros(len(counts), complex)
    np.add.at(amplitudes, term.ravel(), given)
    return counts, amplitudes


def _ket(source: Any, n_modes: int, name: str) -> tuple[Array, Array]:
    ket = checks.numbers_array(source, name).astype(complex)
    if n_modes == 1 and ket.shape[1:] == (1,):  # quimb's kets are columns.
        ket = ket[:, 0]
    if ket.ndim != n_modes:
        raise ValueError(
            f"`{name}` must be a ket with an axis for each of its {n_modes} modes, "
            f"but has shape {ket.shape}"
        )
    return np.argwhere(ket), ket[ket != 0]


def as_light(sources: Sequence[Emitter], n_inputs: int) -> Light:
    """That of one source per factor. It has `photons` if every source is a photon count."""
    factors = [source for source in sources if isinstance(source, Factor)]
    if len(factors) < len(sources):
        return GaussianLight(n_inputs, factors, None, tuple(sources))
    light = Light(n_inputs, factors)
    is_fock = all(isinstance(factor, PhotonCount) for factor in factors)
    return Light(n_inputs, factors, light.most) if is_fock else light


def of_a_circuit(light: Light) -> Light:
    """The factors of a circuit's input as sources, in the order of their modes."""
    sources = list[Emitter]()
    for factor in sorted(light.emitters or light.factors, key=lambda factor: factor.modes):
        if isinstance(factor, GaussianFactor):
            sources.append(factor)
            continue
        _check_weight(float(factor.chances.sum()), f"the circuit's input in modes {factor.modes}")
        is_count = factor.counts.shape == (1, 1) and abs(factor.chances[0] - 1) < NEGLIGIBLE
        sources.append(PhotonCount(*factor) if is_count else factor)
    return as_light(sources, light.n_inputs)


def require_weight(light: Light) -> None:
    """What a cutoff has taken from one source is a factor on the results of all the others too."""
    if (lacking := -math.expm1(light.log_weight)) > NOTICEABLE:
        raise ValueError(
            f"The `sources` together lack {100 * lacking:.3g}% of their weight, and so would every "
            "probability and moment. Leave `cutoff_dim` out to get the whole of squeezed, coherent "
            "or thermal light, or normalise the sources."
        )


def check_fit(factors: Sequence[Emitter], given: Imperfections) -> None:
    """Refuse imperfections that have no meaning for these sources."""
    is_uneven = isinstance(given.indistinguishability, np.ndarray)
    if not (np.any(given.g2) or np.any(given.brightness != 1) or is_uneven):
        return
    for factor in factors:
        modes = list(factor.modes)
        key = modes[0] if len(modes) == 1 else factor.modes
        for name, ideal in (("g2", 0), ("brightness", 1)):
            values = _at(getattr(given, name), modes)
            if not isinstance(factor, PhotonCount) and (values != ideal).any():
                raise ValueError(
                    f"`{name}` belongs to photon counts, but `sources[{key!r}]` is another kind. "
                    f"Give one `{name}` per input mode, with {ideal} there."
                )
        x = given.indistinguishability
        if x is not None and isinstance(factor, Factor) and np.ptp(_at(x, modes)):
            raise ValueError(
                f"`indistinguishability` must be the same in all modes of `sources[{key!r}]`, "
                "whose photons share one internal state"
            )


def _at(value: float | Array, modes: list[int]) -> Array:
    return value[modes] if isinstance(value, np.ndarray) else np.array([value])


def as_data(factors: Sequence[Emitter]) -> list[tuple[Any, ...]]:
    """Plain data for pickles, whose layout must not change.

    It is (form, modes, counts, amplitudes), or ("gaussian", modes, fields, photons, phase).
    """
    names = {form: name for name, form in _FORMS.items()}
    return [
        (
            "gaussian",
            factor.modes,
            fields_as_data(factor.layers),
            as_data(factor.photons),
            factor.phase,
        )
        if isinstance(factor, GaussianFactor)
        else (names[type(factor)], *factor)
        for factor in factors
    ]


def from_data(data: Sequence[tuple[Any, ...]]) -> tuple[Emitter, ...]:
    return tuple(_from_data(*entry) for entry in data)


def _from_data(
    form: str, modes: tuple[int, ...], first: Any, second: Any, *phase: complex
) -> Emitter:
    if form != "gaussian":
        return _FORMS[form](modes, first, second)
    photons = tuple(_FORMS[name](*fields) for name, *fields in second)
    return GaussianFactor(modes, fields_from_data(first), photons, *phase)
