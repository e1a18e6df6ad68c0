"""Flat and Lorentzian leads as sums over the eigenmodes of H_eff, O(L³), with no integral over energy.

The sums cancel for a small current, so all is done twice with different rounding. The difference shows the error.
"""

from collections.abc import Callable

import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._equation.inverse import Inverse
from lindflow._leads.channels import channels_of
from lindflow._model.network import Network
from lindflow._model.terms import Term
from lindflow._steady.leads.chain_pole_sums import ChainPoles
from lindflow._steady.leads.pole_sums import Poles, responds_cheaply
from lindflow._steady.leads.problem import Found, Problem
from lindflow._types import EPS, Array

TREATS = frozenset({Term.RESERVOIRS, Term.DEPHASING, Term.MODES, Term.LEADS})
NEEDS = "flat or Lorentzian leads"
_SAFETY = 40.0


def extended_size(network: Network) -> int | None:
    channels = channels_of(network)
    return None if channels.is_chain.any() else network.size + int(np.isfinite(channels.widths).sum())


def cost(problem: Problem) -> float | None:
    network = problem.network
    if (size := extended_size(network)) is None:
        return None
    if __name__ in problem.memory:
        return 0.0
    seconds, dephased = 1e-3 + 1e-7 * size**2, int(np.count_nonzero(network.dephasing))
    if ChainPoles.applies(network):
        return seconds + (4e-10 + 3e-10 * bool(dephased)) * float(size) ** 3
    if responds_cheaply(dephased, size) or not channels_of(network).is_local.all():
        return seconds + 2e-9 * float(size) ** 3 + 1e-9 * float(dephased * size) ** 2
    return seconds + 2e-9 * float(size) ** 3 + 2 * Inverse.cost(network)


def memory(problem: Problem) -> float:
    return 400.0 * float(extended_size(problem.network) or 0) ** 2


def attempted(make: Callable[[], Poles]) -> Poles:
    try:
        return make()
    except (np.linalg.LinAlgError, ZeroDivisionError):
        raise Declined("the modes are degenerate, or decay too slowly") from None


def _twins(network: Network) -> tuple[Poles, Poles]:
    if not ChainPoles.applies(network):
        return attempted(lambda: Poles(network)), attempted(lambda: Poles(network, 4 * EPS))
    responses: list[Array] = []
    return ChainPoles(network, 0.0, responses), ChainPoles(network, 4 * EPS, responses)


def solve(problem: Problem) -> Found:
    pair = problem.remembered(__name__, lambda: _twins(problem.network))
    (values, sizes), (twins, _) = (poles.answer(problem.question) for poles in pair)
    return Found(values, _SAFETY * np.abs(values - twins) + 16 * EPS * sizes)
