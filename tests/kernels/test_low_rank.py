import numpy as np
import pytest
import scipy.linalg
from oracles import close

import lindflow as lf
from lindflow._kernels.dense.lyapunov import LowRankLyapunov


@pytest.mark.parametrize("flux", [0, 0.13])
@pytest.mark.parametrize("shift", [0.02, 30.0])
@pytest.mark.parametrize("extra", [[1e-6, 0.4, 2.0], [1e5, 1.0, 1e3]])
def test_against_scipy(flux, shift, extra):
    hamiltonian, sites = lf.lattice(6, 5, onsite=lf.anderson(30, 1, 0), flux=flux).toarray(), np.array([0, 1, 29])
    solver = LowRankLyapunov(*np.linalg.eigh(hamiltonian), shift, sites, np.array(extra), 1e-11)
    drift = 1j * hamiltonian + np.diag(shift + np.bincount(sites, extra)) / 2
    noise = np.random.default_rng(0).normal(size=(30, 60)).view(complex)
    for source in (noise + noise.conj().T, noise[0].real):
        expected = scipy.linalg.solve_continuous_lyapunov(drift, np.diag(source + 0j) if source.ndim == 1 else source)
        close(solver.to_sites(solver.solve(source)), expected, atol=1e-9 * np.abs(expected).max())
        close(solver.populations(source), expected.diagonal().real, atol=1e-9 * np.abs(expected).max())
