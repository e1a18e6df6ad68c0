"""Coherence and emission spectra, against SciPy on the same equations. The steady state is given to both."""

import numpy as np
import scipy.linalg
import scipy.sparse
from harness import compare, duration, on_sites, show, timed
from scipy.sparse.linalg import expm_multiply

import lindflow as lf

OMEGA, TIMES = np.linspace(-1.5, 1.5, 1000), np.linspace(0, 1000, 2000)


def _chain(size, dephasing):
    """The state, H_eff, the middle site and its column of ρ."""
    system = lf.chain(size, dephasing=dephasing)
    state, damping = lf.steady_state(system), scipy.sparse.diags_array(on_sites(system)[0] + system.dephasing)
    return state, scipy.sparse.csr_array(system.hamiltonian - 0.5j * damping), size // 2, state.spdm()[:, size // 2]


def _banded(effective, site, column):
    bands = -np.array([np.append(0, effective.diagonal(1)), effective.diagonal(), np.append(effective.diagonal(-1), 0)])
    shift = np.array([[0], [1], [0]])
    return [-2 * scipy.linalg.solve_banded((1, 1), bands + each * shift, column)[site].imag for each in OMEGA]


def _stepped(effective, site, column):
    return expm_multiply(-1j * effective, column, start=0, stop=TIMES[-1], num=len(TIMES))[:, site]


def chains():
    for size, dephasing in ((10, 0.0), (1000, 0.0), (1000, 0.1), (4000, 0.5)):
        state, *equation = _chain(size, dephasing)
        label, site = f"{size} sites, κ = {dephasing}", equation[1]
        ours = timed(lambda _, state=state, site=site: lf.coherence(state, site, site, TIMES), seconds=1)
        theirs = timed(lambda _, equation=equation: _stepped(*equation), seconds=1)
        compare(f"{label}, 2000 times", ours, "expm_multiply", theirs)
        ours = timed(lambda _, state=state, site=site: lf.emission_spectrum(state, site, OMEGA), seconds=1)
        theirs = timed(lambda _, equation=equation: _banded(*equation), seconds=1)
        compare(f"{label}, 1000 frequencies", ours, "solve_banded", theirs)


def million_sites():
    state, site = lf.steady_state(lf.chain(10**6, dephasing=0.5)), 500_000
    show("2000 times", duration(timed(lambda _: lf.coherence(state, site, site, TIMES))[0]))
    show("1000 frequencies", duration(timed(lambda _: lf.emission_spectrum(state, site, OMEGA))[0]))


BENCHMARKS = [chains, million_sites]
