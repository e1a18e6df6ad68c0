"""Systems between leads in high precision: Green's functions by inversion, and steady states on L² unknowns."""

import numpy as np
import scipy.sparse
from flint import acb, arb, ctx

from references.balls import array, identity, inverse, matrix, solve, wide


def _channels(system):
    """Name, lead, site and rate, for leads without `modes`."""
    return [
        (name, lead, int(site) % system.size, acb(float(rate)))
        for name, lead in system.reservoirs.items()
        for site, rate in np.broadcast(lead.sites, lead.rate)
    ]


def _shape(lead, omega):
    if lead.shape == "flat":
        return acb(0, -0.5)
    y = (acb(omega) - lead.centre) / lead.width
    if lead.shape == "lorentzian":
        return 1 / (2 * (y + 1j))
    return (y - 1j * (1 - y * y).sqrt()) / 2 if abs(y) < 1 else y * (1 - (1 - 1 / (y * y)).sqrt()) / 2


def spectra(system, source, drain, omega):
    """The transmission and the local density."""
    probes, rates = wide(system.elastic_dephasing), {name: wide(np.zeros(system.size)) for name in system.reservoirs}
    resolvent = identity(system.size) * omega - wide(scipy.sparse.csr_array(system.hamiltonian).toarray())
    resolvent += np.diag(wide(system.dephasing) + probes) * 0.5j
    for name, lead, site, rate in _channels(system):
        resolvent[site, site] -= rate * _shape(lead, omega)
        rates[name][site] -= 2 * rate * _shape(lead, omega).imag
    green = inverse(resolvent)
    squares, weights = green * green.conj(), (green.diagonal() - green.diagonal().conj()) * 1j
    arriving = squares @ rates[source]
    if len(at := np.flatnonzero(system.elastic_dephasing)):
        filled = solve(np.diag(weights[at]) - (squares * probes)[np.ix_(at, at)], arriving[at])
        arriving = arriving + squares[:, at] @ (probes[at] * filled)
    return rates[drain] @ arriving, weights / (2 * arb.pi())


def _lyapunov(effective, dephasing, source):
    size = len(effective)
    generator = (np.kron(effective, identity(size)) - np.kron(identity(size), effective.conj())) * 1j
    generator -= np.diag(np.diag(dephasing).ravel())
    return solve(generator, source.ravel()).reshape(size, size)


def steady(system):
    """ρ, and each lead's current and energy current. For flat and Lorentzian leads; the radii are generous guesses."""
    channels, size = _channels(system), system.size
    added = sum(lead.shape != "flat" for _, lead, _, _ in channels)
    effective = wide(np.pad(scipy.sparse.csr_array(system.hamiltonian).toarray(), (0, added)))
    dephasing, flat, free = wide(np.pad(system.dephasing, (0, added))), [], size
    for name, lead, site, rate in channels:
        if lead.shape != "flat":
            effective[free, site] = effective[site, free] = (rate * lead.width / 2).sqrt()
            effective[free, free], site, rate, free = acb(lead.centre), free, 2 * acb(lead.width), free + 1
        effective[site, site] -= rate * 0.5j
        flat.append((name, lead, site, rate))
    effective -= np.diag(dephasing) * 0.5j
    unit = max(abs(entry).mid() for entry in effective.ravel())
    split = np.diag(wide(np.sqrt(np.arange(len(effective))))) * unit * arb(2) ** (-2 * ctx.prec // 3)
    poles, vectors = matrix(effective + split).mid().eig(right=True, algorithm="approx")
    poles, vectors = [pole.mid() for pole in poles], array(vectors.mid())
    back, sources = inverse(vectors), {name: np.zeros_like(effective) for name in system.reservoirs}
    for name, lead, site, rate in flat:
        spacing, turned = 2 * arb.pi() * lead.temperature, [(pole - lead.chemical_potential) * 1j for pole in poles]
        logarithms = [(z / spacing + 0.5).digamma() + spacing.log() if lead.temperature else z.log() for z in turned]
        weights = np.array(logarithms) * 0.5j / arb.pi() + 0.25
        sources[name][:, site] += vectors @ (weights * back[:, site]) * rate

    half = sum(sources.values())
    spdm = _lyapunov(effective, dephasing, half + half.conj().T)
    half = effective @ (half + np.diag(dephasing * spdm.diagonal()) / 2)
    energy = _lyapunov(effective, 0 * dephasing, half + half.conj().T)
    blur = arb(0, arb(2) ** (-ctx.prec // 3))

    def inflow(name, emitted, state):
        absorbed = sum(rate * state[site, site] for owner, _, site, rate in flat if owner == name)
        return (2 * emitted.trace() - absorbed).real + blur * unit

    currents = {name: inflow(name, source, spdm) for name, source in sources.items()}
    energies = {name: inflow(name, effective @ source, energy) for name, source in sources.items()}
    return spdm[:size, :size] + acb(blur, blur), currents, energies
