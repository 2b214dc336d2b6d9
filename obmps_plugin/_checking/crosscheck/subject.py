"""What a cross-check looks at: our own numbers, and the plain description for the references."""

from typing import Any

import numpy as np

from ..._base.types import Array
from ..._counting.experiment import arguments_of
from ..._model.light import GaussianLight
from ...adapters._references.isometry import CountsCase
from ...adapters._references.states import StateCase

Case = StateCase | CountsCase


def describe(subject: Any) -> Case:
    if hasattr(subject, "efficiency"):
        return CountsCase.of(arguments_of(subject))
    if hasattr(subject, "_definition"):
        state = subject._definition
        gaussians = state.light.gaussians if isinstance(state.light, GaussianLight) else ()
        return StateCase(state.matrix, state.herald_counts, state.light.factors, gaussians)
    raise TypeError(
        f"`state_or_experiment` must be an OBMPS or an Experiment, not {type(subject).__name__}. "
        "From a Circuit, pass `circuit.state` or `circuit.experiment()`."
    )


def visible_modes(case: Case) -> int:
    heralded = len(case.herald_counts) if isinstance(case, StateCase) else 0
    return int(case.matrix.shape[0]) - heralded


def evaluate(subject: Any, case: Case, patterns: Array) -> Array:
    """The amplitudes of a state, or the probabilities of an experiment."""
    is_state = isinstance(case, StateCase)
    if len(patterns) == 0:
        return np.zeros(0, complex if is_state else float)
    return np.array(subject.amplitudes(patterns) if is_state else subject.probabilities(patterns))
