"""Type aliases that every layer shares."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

#: What a user may pass as a matrix: nested lists, an array, or ``scipy.sparse``.
MatrixLike: TypeAlias = Any

#: A checked matrix: a C-contiguous array, or a ``scipy.sparse.csr_array`` with no stored zeros.
Matrix: TypeAlias = Any

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
