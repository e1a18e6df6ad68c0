"""The particles that pass through a link, up to the time inf."""

import numpy as np
import pytest
from oracles import between, close, equation, propagated, random_hermitian

import lindflow as lf


@pytest.mark.parametrize("dephasing", [0.0, 0.3])
def test_transfers_balance_on_every_site(dephasing):
    system, start = between(random_hermitian(5, 2), dephasing=dephasing), np.eye(5)[2]
    run = lf.evolve(system, [0.0, 1.5, 40.0], start)
    for site in range(5):
        inflow = sum(run.transferred((other, site)) for other in range(5) if other != site)
        inflow += (site == 0) * run.transferred("left") + (site == 4) * run.transferred("right")
        close(inflow, run.populations[:, site] - start[site], atol=1e-9)


@pytest.mark.parametrize("dephasing", [0.0, 0.3])
def test_the_efficiency_is_the_integral_of_the_current(dephasing):
    H, wave = random_hermitian(6, 3), np.exp(1j * np.arange(6)) / 6**0.5
    system = between(H, occupation=(0, 0), dephasing=dephasing)
    integral = np.linalg.solve(equation(system)[0], -np.outer(wave, wave.conj()).ravel()).reshape(6, 6)
    run = lf.evolve(system, [1.0, np.inf, np.inf], lf.Orbitals(wave))
    close(run.transferred("right")[1:], -0.4 * integral[5, 5].real)
    close(run.transferred((1, 4))[1:], 2 * (H[4, 1] * integral[1, 4]).imag)
    close(run[0].spdm(), propagated(system, np.outer(wave, wave.conj()), 1.0), atol=1e-9)
    assert run[-1].time == np.inf


def test_a_dark_mode_keeps_a_third_until_dephasing_frees_it():
    H, sink = np.eye(4, k=1) + np.eye(4, k=-1) + np.diag([0, 0, 0, 1]), {"sink": lf.Reservoir(2, 1, 0)}
    for dephasing, arrived in ((0, 2 / 3), (1e-6, 1)):
        close(lf.evolve(lf.System(H, sink, dephasing), [np.inf], [1, 0, 0, 0]).transferred("sink"), -arrived)


def test_a_steady_current_transfers_without_end_and_oscillations_are_averaged():
    run = lf.evolve(lf.chain(3), [np.inf])
    assert [run.transferred(link)[0] for link in ("left", "right", (1, 0))] == [np.inf, -np.inf, -np.inf]
    closed = lf.evolve(lf.chain(2, rate=0), [np.inf], [1, 0])
    close([*closed.populations[0], *closed.transferred((0, 1))], 0.5)


@pytest.mark.parametrize("times", [[np.inf, 1], [-np.inf], [np.nan, np.inf], [2, 1, np.inf]])
def test_inf_comes_last(times):
    with pytest.raises(lf.ModelError, match="times"):
        lf.evolve(lf.chain(2), times)
