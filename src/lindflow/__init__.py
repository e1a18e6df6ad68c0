"""Quantum transport through open tight-binding systems. Every number is right to `rtol`, or the call raises."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from lindflow import paper
from lindflow._errors import AccuracyError, LindflowError, ModelError, NotGaussianError, NotUniqueError, TooLargeError
from lindflow._model.hamiltonians import anderson, aubry_andre, fibonacci, lattice, power_law
from lindflow._model.system import Reservoir, System, chain
from lindflow._steady.solve import steady_state
from lindflow._steady.state import State
from lindflow._version import __version__

# These load on first use, since they bring SciPy, Numba or xarray with them.
_DEFERRED = {
    "_dynamics.evolve": ("evolve",),
    "_dynamics.relaxation": ("relaxation_time",),
    "_dynamics.spectrum": ("spectrum",),
    "_files.matrix": ("read_matrix",),
    "_files.model": ("load",),
    "_fluctuations.counting": ("cumulants", "generating_function", "noise_spectrum", "rate_function"),
    "_fluctuations.distributions": ("current_distribution",),
    "_fluctuations.moments": ("current_correlation", "moment"),
    "_fluctuations.phase_space": ("characteristic_function", "husimi"),
    "_fluctuations.sampling": ("sample",),
    "_interop": ("to_qutip",),
    "_sweep.run": ("sweep",),
}

if _TYPE_CHECKING:
    from lindflow import plot
    from lindflow._dynamics.evolve import evolve
    from lindflow._dynamics.relaxation import relaxation_time
    from lindflow._dynamics.spectrum import spectrum
    from lindflow._files.matrix import read_matrix
    from lindflow._files.model import load
    from lindflow._fluctuations.counting import cumulants, generating_function, noise_spectrum, rate_function
    from lindflow._fluctuations.distributions import current_distribution
    from lindflow._fluctuations.moments import current_correlation, moment
    from lindflow._fluctuations.phase_space import characteristic_function, husimi
    from lindflow._fluctuations.sampling import sample
    from lindflow._interop import to_qutip
    from lindflow._sweep.run import sweep
else:

    def __getattr__(name: str) -> object:
        if name == "plot":
            return _import_module("lindflow.plot")
        for module, names in _DEFERRED.items():
            if name in names:
                value = globals()[name] = getattr(_import_module(f"lindflow.{module}"), name)
                return value
        raise AttributeError(f"module 'lindflow' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "AccuracyError",
    "LindflowError",
    "ModelError",
    "NotGaussianError",
    "NotUniqueError",
    "Reservoir",
    "State",
    "System",
    "TooLargeError",
    "__version__",
    "anderson",
    "aubry_andre",
    "chain",
    "characteristic_function",
    "cumulants",
    "current_correlation",
    "current_distribution",
    "evolve",
    "fibonacci",
    "generating_function",
    "husimi",
    "lattice",
    "load",
    "moment",
    "noise_spectrum",
    "paper",
    "plot",
    "power_law",
    "rate_function",
    "read_matrix",
    "relaxation_time",
    "sample",
    "spectrum",
    "steady_state",
    "sweep",
    "to_qutip",
]
