"""Photons in linear-optical circuits, simulated with operator-basis matrix product states.

Matrices are ``U[out, in]``, and modes count from 0.

Examples
--------
>>> import obmps_plugin as ob
>>> splitter = [[0.5**0.5, 0.5**0.5], [0.5**0.5, -(0.5**0.5)]]
>>> round(abs(ob.OBMPS(splitter, [1, 1]).amplitude([2, 0])) ** 2, 12)
0.5
"""

import importlib as _importlib
import typing as _typing

from . import _stored as _stored  # It lets the pickles of earlier releases find their classes.

if _typing.TYPE_CHECKING:
    from . import diff as diff
    from . import testing as testing
    from ._base.errors import AccuracyWarning as AccuracyWarning
    from ._base.errors import TooLargeError as TooLargeError
    from ._base.errors import TruncationWarning as TruncationWarning
    from ._base.options import options as options
    from ._base.plans import Plan as Plan
    from ._checking.crosscheck.comparison import Comparison as Comparison
    from ._checking.crosscheck.public import crosscheck as crosscheck
    from ._checking.fit.public import fit as fit
    from ._checking.fit.report import Fit as Fit
    from ._checking.validate.public import validate as validate
    from ._checking.validate.report import Validation as Validation
    from ._circuit.averaging import Average as Average
    from ._circuit.circuit import Circuit as Circuit
    from ._circuit.fock_gate import fock_gate as fock_gate
    from ._circuit.gates import Gate as Gate
    from ._counting.distribution import Distribution as Distribution
    from ._counting.experiment import Experiment as Experiment
    from ._densities.matrix import DensityMatrix as DensityMatrix
    from ._densities.process import QubitProcess as QubitProcess
    from ._fock.patterns import fock_basis as fock_basis
    from ._hafnians.public import hafnian as hafnian
    from ._io.matrices import load_matrix as load_matrix
    from ._io.samples import Samples as Samples
    from ._io.samples import load_samples as load_samples
    from ._model.core import nearest_unitary as nearest_unitary
    from ._model.detector import Detector as Detector
    from ._model.emitters import Mixture as Mixture
    from ._model.emitters import mixture as mixture
    from ._model.gaussian import Gaussian as Gaussian
    from ._model.gram import dichotomic_gram as dichotomic_gram
    from ._model.kets import coherent as coherent
    from ._model.kets import photon_pairs as photon_pairs
    from ._model.kets import squeezed as squeezed
    from ._model.kets import thermal as thermal
    from ._obmps.quimb_objects.handed_out import MatrixProductState as MatrixProductState
    from ._obmps.sierpinski import sierpinski as sierpinski
    from ._permanents.public import permanent as permanent
    from ._permanents.public import plan as plan
    from ._state.interferometer import apply_interferometer as apply_interferometer
    from ._state.obmps import OBMPS as OBMPS

__version__ = "0.2.0"

# Names load on first use, so that importing the package costs neither numba nor quimb.
_HOMES = {
    "AccuracyWarning": "_base.errors",
    "TooLargeError": "_base.errors",
    "TruncationWarning": "_base.errors",
    "fock_basis": "_fock.patterns",
    "options": "_base.options",
    "Plan": "_base.plans",
    "permanent": "_permanents.public",
    "hafnian": "_hafnians.public",
    "plan": "_permanents.public",
    "sierpinski": "_obmps.sierpinski",
    "OBMPS": "_state.obmps",
    "coherent": "_model.kets",
    "squeezed": "_model.kets",
    "photon_pairs": "_model.kets",
    "mixture": "_model.emitters",
    "thermal": "_model.kets",
    "Gaussian": "_model.gaussian",
    "Detector": "_model.detector",
    "Distribution": "_counting.distribution",
    "Experiment": "_counting.experiment",
    "dichotomic_gram": "_model.gram",
    "nearest_unitary": "_model.core",
    "Circuit": "_circuit.circuit",
    "apply_interferometer": "_state.interferometer",
    "fock_gate": "_circuit.fock_gate",
    "crosscheck": "_checking.crosscheck.public",
    "validate": "_checking.validate.public",
    "fit": "_checking.fit.public",
    "load_matrix": "_io.matrices",
    "load_samples": "_io.samples",
}
# The types of results, for annotations and pickles. Users make none, so `import *` leaves them out.
_RESULTS = {
    "Average": "_circuit.averaging",
    "Comparison": "_checking.crosscheck.comparison",
    "DensityMatrix": "_densities.matrix",
    "Fit": "_checking.fit.report",
    "Gate": "_circuit.gates",
    "MatrixProductState": "_obmps.quimb_objects.handed_out",
    "Mixture": "_model.emitters",
    "QubitProcess": "_densities.process",
    "Samples": "_io.samples",
    "Validation": "_checking.validate.report",
}
_MODULES = ("adapters", "diff", "testing")

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> _typing.Any:
    if name in _MODULES:
        return _importlib.import_module(f"{__name__}.{name}")
    if (home := _HOMES.get(name) or _RESULTS.get(name)) is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(_importlib.import_module(f"{__name__}.{home}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]
