"""The slowest decay of the SPDM equation."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from lindflow._dynamics.moment_decay import slowest_moment_rate
from lindflow._dynamics.slowest_mode import Flow, longest_lifetime
from lindflow._dynamics.spectrum import Spectrum
from lindflow._equation.estimates import PATIENCE_SECONDS, Declined
from lindflow._equation.inverse import ApproximateInverse, Inverse, SparseInverse
from lindflow._equation.moment_inverse import unstable
from lindflow._equation.parts import connected_parts, dark_mode_count
from lindflow._equation.silent import dark_parts
from lindflow._equation.terms import adjoint, exact_derivative
from lindflow._errors import AccuracyError
from lindflow._limits import require_memory, require_time
from lindflow._model import checks
from lindflow._model.network import Network
from lindflow._model.support import ALWAYS, supported
from lindflow._model.system import System
from lindflow._model.terms import Term
from lindflow._progress import progress


def _in_high_precision(network: Network, rtol: float) -> float:
    from lindflow._equation.unrounded import wide_effective_hamiltonian
    from lindflow._kernels.precision.stability import slowest_rate

    rate = slowest_rate(lambda: wide_effective_hamiltonian(network), network.dephasing, network.rates.max(), rtol / 10)
    if rate is None:
        raise Declined("high precision would take too long")
    return _inverted(rate)


def _inverted(rate: float) -> float:
    if rate < 1e-300:
        raise AccuracyError("The relaxation time is finite, but above 1e300 and too long for double precision.")
    return 1 / rate


def _of_part(network: Network, rtol: float) -> float:
    if network.size == 1:
        return float(1 / network.rates[0])
    if not network.is_dephased:
        return _inverted(float(Spectrum(network, rtol).decay_rates.min()))
    job = f"The relaxation time of {network.size:,} dephased sites"
    require_memory(3 * Inverse.memory(network), job)
    require_time(20 * Inverse.cost(network), job, "Use fewer sites.")
    with progress("Relaxation time") as task:
        inverses: list[Callable[[Network], ApproximateInverse]] = [lambda each: Inverse(each, task)]
        if (seconds := SparseInverse.cost(network)) < PATIENCE_SECONDS:
            inverses.insert(seconds > 20 * Inverse.cost(network), SparseInverse)
        for invert in inverses:
            with suppress(Declined), np.errstate(all="ignore"):
                sides = {network: None, adjoint(network): None}
                flows = [Flow(each.size, partial(exact_derivative, each), invert(each)) for each in sides]
                return longest_lifetime(flows, rtol)
        with suppress(Declined):
            return _in_high_precision(network, rtol)
    raise AccuracyError(
        f"{job} cannot be found to rtol = {rtol:g}: it is too long beside the fastest time scale, or the system is too "
        "near an exceptional point."
    )


def _slowest_rate(network: Network, rtol: float) -> float:
    """Of the second moments, with collective baths, gain or pairing. It is negative if they grow."""
    is_paired, is_boson = Term.PAIRING in network.terms, network.exchange_sign > 0
    if not network.is_dephased:
        rates = np.sort(Spectrum(network, rtol).decay_rates)
        # A moment decays with two modes, and those of fermions must differ.
        return float(rates[0] if is_boson or not is_paired or not rates[0] else rates[:2].mean())
    is_dark = not (is_paired and is_boson) and any(found.number for found in network.planned(dark_parts)[2])
    if is_dark and Term.GAIN not in network.terms:
        return 0.0
    return slowest_moment_rate(network, rtol, is_dark)


def _with_any_terms(network: Network, rtol: float) -> float:
    parts = [part.network for part in connected_parts(network, network.components)]
    times = []
    for part in [network] if Term.PAIRING in network.terms and network.exchange_sign < 0 else parts:
        if part.collectives or Term.PAIRING in part.terms:
            if (rate := _slowest_rate(part, rtol)) < 0:
                raise unstable(-rate)
            times.append(_inverted(rate) if rate else math.inf)
        else:
            unpumped = replace(part, pump=None, pairing=None)
            times.append(math.inf if dark_mode_count(unpumped) else _of_part(unpumped, rtol))
        if Term.PUMP in part.terms and times[-1] < math.inf:
            rate = float(Spectrum(part, rtol).decay_rates.min()) / 2 if part.is_dephased else 0.5 / times[-1]
            times.append(_inverted(rate))
    return max(times)


def relaxation_time(system: System, *, rtol: float = 1e-8) -> float:
    """One over the slowest decay rate of the SPDM equation; infinite if some mode never decays.

    For a uniform chain it grows as L³ without dephasing, and as L² with it. With dephasing it is not given by the
    decay rates of `spectrum`, since dephasing removes no particles.

    With pairing the anomalous moments count too. With a pump so do the amplitudes, which decay at half the rates of
    `spectrum`, and which the populations follow.

    Raises:
        UnstableError: If gain or pairing makes the populations grow.
        AccuracyError: If `rtol` cannot be met.

    Examples:
        >>> round(lf.relaxation_time(lf.chain(3, rate=0.5)), 9)
        4.0
    """
    network, rtol = supported(system, "relaxation_time"), checks.tolerance(rtol)
    if not network.terms <= ALWAYS:
        return _with_any_terms(network, rtol)
    if dark_mode_count(network):
        return math.inf
    return max(_of_part(part.network, rtol) for part in connected_parts(network, network.components))
