"""Quantum transport through open tight-binding systems. Every number is right to `rtol`, or the call raises."""

from lindflow import paper
from lindflow._errors import AccuracyError, LindflowError, ModelError, NotGaussianError, NotUniqueError, TooLargeError
from lindflow._model.hamiltonians import anderson, aubry_andre, fibonacci, lattice, power_law
from lindflow._model.system import Reservoir, System, chain
from lindflow._steady.solve import steady_state
from lindflow._steady.state import State
from lindflow._version import __version__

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
    "fibonacci",
    "lattice",
    "paper",
    "power_law",
    "steady_state",
]
