"""The generating function and the rate function."""

from functools import partial

import numpy as np
import scipy.sparse.linalg
from counting import within
from harness import RATES, compare, duration, show, timed

import lindflow as lf
from lindflow._fluctuations.counting import riccati_spectrum
from lindflow._fluctuations.counting.cumulants import Counter

FIELD = 0.5


def chain(length, statistics="fermion", disorder=0.5, dephasing=0.5, rate=RATES, occupation=(0.9, 0.2)):
    onsite = lf.anderson(length, disorder, 0)
    return lf.chain(length, 1.0, rate, occupation, dephasing, onsite=onsite, statistics=statistics)


def theta(system):
    return lf.generating_function(system, "left", FIELD)


def curve(system, points=50):
    return lf.rate_function(system, "left", lf.steady_state(system).current("left") * np.linspace(0.2, 1.8, points))


def tilted_liouvillian(system, cutoff):
    import qutip

    hamiltonian, jumps, a = lf.to_qutip(system, cutoff)
    rate, occupation, sign = RATES[0], system.reservoirs["left"].occupation, 1 if cutoff else -1
    gain = rate * occupation * np.expm1(FIELD) * qutip.sprepost(a[0].dag(), a[0])
    loss = rate * (1 + sign * occupation) * np.expm1(-FIELD) * qutip.sprepost(a[0], a[0].dag())
    numbers = np.round(sum(each.dag() * each for each in a).diag().real)
    return (qutip.liouvillian(hamiltonian, jumps) + gain + loss).to("csr"), numbers


def by_qutip(system, cutoff=None):
    """Its own sparse eigensolver."""
    return tilted_liouvillian(system, cutoff)[0].eigenenergies(sparse=True, sort="high", eigvals=1, tol=1e-10)[0].real


def by_hand(system, cutoff=None):
    """Faster: ARPACK on the part of QuTiP's matrix that conserves the particle number, from the identity."""
    tilted, numbers = tilted_liouvillian(system, cutoff)
    kept = np.flatnonzero(numbers[:, None] == numbers)
    matrix, start = tilted.data_as("csr_matrix")[kept][:, kept], np.eye(len(numbers)).ravel()[kept]
    return scipy.sparse.linalg.eigs(matrix, 1, which="LR", v0=start, tol=1e-10)[0][0].real


def against_qutip():
    theta(chain(2))
    for label, build, cutoff, peers in (
        ("6 fermion sites", partial(chain, 6), None, (by_qutip, by_hand)),
        ("8 fermion sites", partial(chain, 8), None, (by_qutip, by_hand)),
        ("8 fermion sites, κ = 10", partial(chain, 8, dephasing=10.0), None, (by_hand,)),
        ("10 fermion sites", partial(chain, 10), None, (by_hand,)),
        # The least cut-offs that reach 1e-8, which the peer is given for nothing.
        ("2 boson sites", partial(chain, 2, "boson", occupation=(0.3, 0.05)), 18, (by_hand,)),
    ):
        ours = timed(theta, build, 1.0)
        for peer in peers:
            name = "QuTiP" if peer is by_qutip else "QuTiP's Liouvillian by hand"
            compare(f"θ of {label}", ours, name, timed(partial(peer, cutoff=cutoff), build, 1.0), 2e-8)


def dephased_reach():
    for dephasing in (1e-4, 0.5, 100):
        within(120, f"θ of 10 fermion sites, κ = {dephasing:g}", theta, chain(10, dephasing=dephasing))
    within(120, "θ of 11 fermion sites", theta, chain(11))
    within(120, "Φ of 10 fermion sites at one current", curve, chain(10), 1)
    within(120, "Φ of 8 fermion sites at 50 currents", curve, chain(8))
    within(120, "θ of 3 boson sites", theta, chain(3, "boson"))
    within(120, "θ of 4 boson sites, n̄ = 0.3", theta, chain(4, "boson", occupation=(0.3, 0.05)))


def long_chains():
    long = partial(chain, length=500, disorder=0.05, dephasing=0.0)
    counter = Counter(long(), "left", 1e-8)
    problem = counter.network, counter.baths, counter.is_own.astype(int), FIELD
    eigenvalues = timed(lambda _: riccati_spectrum.in_doubles(*problem).value)
    compare("θ of 500 sites", timed(theta, long), "by the eigenvalues", eigenvalues)
    for label, changes in {
        "500 sites": {},
        "500 boson sites": {"statistics": "boson"},
        "500 sites, disorder 0.5": {"disorder": 0.5},
        "500 sites, rates of 1e-3": {"rate": 1e-3},
        "500 sites, a bias of 1e-6": {"occupation": (0.5, 0.5 - 1e-6)},
        "50 sites": {"length": 50},
        "2000 sites": {"length": 2000},
    }.items():
        show(f"Φ at 50 currents, {label}", duration(timed(curve, partial(long, **changes), 1.0)[0]))


BENCHMARKS = [against_qutip, dephased_reach, long_chains]
