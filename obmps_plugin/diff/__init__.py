"""Functions with gradients, for NumPy, JAX and PyTorch.

Each takes arrays of any of the three, and returns the same kind. Leading axes of `matrix` or
`params` are a batch. With NumPy alone, `vjp` gives the gradients. A second derivative is refused.

They evaluate the polynomial as it stands. Unlike `Experiment`, they accept a matrix with gain, and
imperfections up to 0.01 beyond their range, so a check by differences works at the ends too.

The derivative in a zero of the matrix is right as well, but in a large shallow circuit it costs one
more pass for each source. If those zeros stay zero, as for `matrix`, pass ``fixed_zeros=True``:
their gradient is then 0.

Examples
--------
>>> import numpy as np
>>> from obmps_plugin import diff
>>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
>>> dip, pullback = diff.vjp(diff.probabilities, splitter, [1, 1], [[1, 1]], indistinguishability=1)
>>> round(float(pullback([1.0])["indistinguishability"]), 12)
-0.5
"""

from ._public import (
    amplitudes,
    log_probabilities,
    matrix,
    patterns,
    permanent,
    probabilities,
    qubit_state,
    vjp,
)

__all__ = [
    "amplitudes",
    "log_probabilities",
    "matrix",
    "patterns",
    "permanent",
    "probabilities",
    "qubit_state",
    "vjp",
]
