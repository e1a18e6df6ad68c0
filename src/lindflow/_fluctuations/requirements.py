"""The conditions under which a formula holds, and what to say when they fail."""

from lindflow._equation.state import State
from lindflow._errors import ModelError, NotGaussianError
from lindflow._model.support import SEAS, SOURCES
from lindflow._model.system import System, network_of
from lindflow._model.terms import Term


def require_gaussian(state: State, quantity: str, instead: str) -> None:
    if not state.is_gaussian:
        terms = network_of(state.system).terms
        cause = "Averaging the oscillation of dark modes"
        if terms & {Term.DEPHASING, Term.ELASTIC_DEPHASING}:
            cause = "Dephasing" if Term.DEPHASING in terms else "Elastic dephasing"
        if terms & (SEAS | SOURCES):  # the calls that are named instead do not all treat these
            instead = "state.spdm gives the second moments."
        raise NotGaussianError(
            f"{cause} makes this state non-Gaussian, so Wick's theorem does not give {quantity}. {instead}"
        )


def require_bosons(system: System, quantity: str) -> None:
    if system.statistics != "boson":
        raise ModelError(
            f"Fermions have no {quantity}: their coherent states carry Grassmann numbers, not complex amplitudes. Use "
            "lf.moment, lf.current_correlation, or lf.current_distribution with kind='measured'."
        )
