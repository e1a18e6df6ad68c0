"""The systems of the campaign. A family is a function from a random generator to a small `System`."""

import numpy as np
from hard_cases import hard_system

import lindflow as lf

FAMILIES = {}


def family(draw):
    FAMILIES[draw.__name__] = draw
    return draw


def _pick(rng, *options):
    return options[rng.integers(len(options))]


def _decades(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)


def _filling(rng):
    """The statistics, and two occupations."""
    if rng.random() < 0.5:
        return "fermion", _pick(rng, (1.0, 0.0), (0.0, 1.0), (0.9, 0.2), (1.0, 0.6), (0.5, 0.5 - 1e-9), (0.3, 0.3))
    return "boson", _pick(rng, (1.0, 0.0), (0.3, 2.0), (100.0, 1.0), (1e8, 0.0), (1 + 1e-9, 1.0), (2.0, 2.0))


def _some_dephasing(rng, size, low, high):
    return _decades(rng, low, high) * _pick(rng, 0, 0, 0, 1, rng.uniform(0.2, 1, size), rng.random(size) < 0.5)


def _regauged(rng, hamiltonian):
    """Half of them complex. Quarter turns round nothing, so they keep every degeneracy."""
    phases = np.array([1, 1j, -1, -1j])[rng.integers(4, size=len(hamiltonian)) * rng.integers(2)]
    return phases[:, None] * hamiltonian * phases.conj()


def _network(rng):
    """A chain, a ring with a flux or a full complex matrix, with entries of order 1."""
    size = _pick(rng, 2, 2, 3, 3, 3, 4, 4, 5)
    upper = np.diag(np.full(size - 1, -0.5 + 0j), 1)
    shape = _pick(rng, "chain", "chain", "ring", "full")
    if shape == "ring":
        upper[0, -1] = -0.5 * np.exp(1j * rng.uniform(0.3, 2.8))
    elif shape == "full":
        upper = np.triu(rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size)), 1) / 3
    return upper + upper.conj().T + np.diag(rng.uniform(-1, 1, size) * rng.integers(2))


def _between(hamiltonian, rates, filling, dephasing, sites=(0, -1)):
    statistics, occupations = filling
    reservoirs = dict(zip(("left", "right"), map(lf.Reservoir, sites, rates, occupations)))
    return lf.System(hamiltonian, reservoirs, dephasing, statistics)


@family
def hard_cases(rng):
    system = hard_system(rng, largest=_pick(rng, 4, 4, 5, 5, 7, 9))
    if max(each.occupation for each in system.reservoirs.values()) > 1 or rng.random() < 0.3:
        return system
    return lf.System(system.hamiltonian, system.reservoirs, system.dephasing, "fermion")


@family
def exceptional_points(rng):
    """H_eff = Sx + i Sz + a constant is one Jordan block, for a spin with 2 to 4 levels."""
    size = _pick(rng, 2, 3, 4)
    steps = np.arange(1, size)
    distance = _pick(rng, 0, 0, _decades(rng, -15, -3), -_decades(rng, -15, -3))
    upper = np.diag(-np.sqrt(steps * (size - steps)) / 2 * (1 + distance), 1)
    rates = 2.0 * np.arange(size) + _pick(rng, 0.25, 0.25, 2.0**-20, 8.0)
    statistics, (first, others) = _filling(rng)
    filling, dephasing = (statistics, (first, others)), _some_dephasing(rng, size, -14, -2)
    return _between(_regauged(rng, upper + upper.T), (rates[0], rates[1:]), filling, dephasing, (0, steps))


def _symmetric(rng):
    """Bonds that leave dark modes, and the two contacts."""
    bonds, sites = _pick(
        rng,
        ([(0, 1), (1, 2), (2, 3), (0, 3)], (0, 2)),
        ([(0, 1), (1, 2)], (1, 1)),
        ([(0, 1), (1, 2), (0, 2)], (0, 0)),
        ([(0, 1), (0, 2), (0, 3)], (0, 3)),
        ([(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)], (0, 1)),
        ([(0, 1), (1, 2), (2, 3), (3, 4)], (1, 3)),
    )
    upper = np.zeros((np.max(bonds) + 1,) * 2, complex)
    upper[tuple(np.transpose(bonds))] = -1
    return upper, sites


def _on_symmetric(rng, upper, sites):
    """Dephasing on the contacts alone leaves the dark modes dark."""
    dephasing = np.isin(range(len(upper)), sites) * _pick(rng, 0, 0, _decades(rng, -3, 1))
    return _between(_regauged(rng, upper + upper.conj().T), _decades(rng, -1, 1, 2), _filling(rng), dephasing, sites)


@family
def dark_modes(rng):
    return _on_symmetric(rng, *_symmetric(rng))


@family
def broken_symmetries(rng):
    (upper, sites), amount = _symmetric(rng), _decades(rng, -14, -4)
    cause = _pick(rng, "site", "disorder", "bond", "flux", "dephasing")
    if cause == "dephasing":
        return _between(upper + upper.T, _decades(rng, -1, 1, 2), _filling(rng), amount, sites)
    if cause == "site":
        upper[(_pick(rng, *(j for j in range(len(upper)) if j not in sites)),) * 2] = amount / 2
    elif cause == "disorder":
        upper += np.diag(rng.permutation(len(upper)) + rng.uniform(0, 0.2, len(upper))) * amount
    else:
        upper[tuple(_pick(rng, *np.argwhere(upper)))] *= 1 + amount * (1 if cause == "bond" else 1j)
    return _on_symmetric(rng, upper, sites)


@family
def nearly_full_or_empty(rng):
    hamiltonian, gap = _network(rng), _decades(rng, -14, -3)
    rates = _pick(rng, (_decades(rng, 2, 8), 1.0), (1.0, _decades(rng, -10, -2)), (_decades(rng, 2, 8),) * 2, (1, 0.5))
    filling = _pick(
        rng,
        *(("fermion", pair) for pair in [(1.0, 0.0), (0.0, 1.0), (1.0, 1 - gap), (1 - gap, gap), (gap, 0.0)]),
        *(("boson", pair) for pair in [(0.0, 1.0), (gap, 0.0), (1.0, gap)]),
    )
    return _between(hamiltonian, rates, filling, _some_dephasing(rng, len(hamiltonian), -4, 1))


@family
def strong_detuning(rng):
    hamiltonian = _network(rng)
    sites = np.arange(len(hamiltonian))
    shape = _pick(rng, sites, sites == rng.choice(sites), sites % 2, (sites > 0) & (sites < sites[-1]), sites >= 0)
    hamiltonian += np.diag(shape * _decades(rng, 2, 9))
    return _between(hamiltonian, _decades(rng, -2, 1, 2), _filling(rng), _some_dephasing(rng, len(sites), -6, 2))


@family
def extreme_rates(rng):
    hamiltonian, unit = _network(rng), _pick(rng, 1, 1, 1, 1e-20, 1e12)
    rates, dephasing = _decades(rng, -12, 12, 2), _some_dephasing(rng, len(hamiltonian), -12, 12)
    return _between(unit * hamiltonian, unit * rates, _filling(rng), unit * dephasing)


@family
def several_reservoirs(rng):
    """Ordinary numbers, with reservoirs that cover several sites and share them."""
    hamiltonian, (statistics, (first, second)) = _network(rng), _filling(rng)
    reservoirs = {
        "wide": lf.Reservoir([0, 1], _pick(rng, 0.7, _decades(rng, -0.5, 0.5, 2)), _pick(rng, first, [first, second])),
        "right": lf.Reservoir(-1, _decades(rng, -1, 1), second),
        "probe": lf.Reservoir(int(rng.integers(len(hamiltonian))), _decades(rng, -6, 1), (first + second) / 2),
    }
    return lf.System(hamiltonian, reservoirs, _some_dephasing(rng, len(hamiltonian), -2, 1), statistics)


@family
def uniform_chains(rng):
    statistics, occupations = _filling(rng)
    rates = _pick(rng, _decades(rng, -1, 1, 2), _decades(rng, -9, 9, 2), _decades(rng, -9, -6), _decades(rng, 0, 9))
    hopping, dephasing = _pick(rng, 1.0, -1.3, _decades(rng, -2, 2)), _pick(rng, 0, 0, _decades(rng, -10, 12))
    return lf.chain(_pick(rng, 1, 2, 2, 3, 4, 5), hopping, rates, occupations, dephasing, statistics=statistics)
