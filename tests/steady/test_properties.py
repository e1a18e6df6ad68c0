import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import baths, close, random_hermitian

import lindflow as lf

seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)


@st.composite
def systems(draw):
    size, seed = draw(st.integers(2, 9)), draw(st.integers(0, 10**6))
    width = draw(st.sampled_from([1, 2, size]))
    hamiltonian = np.triu(np.tril(random_hermitian(size, seed), width), -width)
    bath = st.builds(
        lf.Reservoir, st.integers(0, size - 1), st.floats(0.01, 10), st.integers(0, 30).map(lambda n: n / 10)
    )
    reservoirs = dict(zip("abc", draw(st.lists(bath, min_size=2, max_size=3))))
    dephasing = draw(
        st.sampled_from([0.0, 0.01, 1.0]) | st.lists(st.sampled_from([0.0, 0.5]), min_size=size, max_size=size)
    )
    return lf.System(hamiltonian, reservoirs, dephasing)


@seeded
@given(systems())
def test_the_spdm_is_hermitian_and_lies_between_the_reservoirs(system):
    spdm, occupations = lf.steady_state(system).spdm(), [bath[3] for bath in baths(system)]
    assert (spdm == spdm.conj().T).all()
    for values in (np.linalg.eigvalsh(spdm), spdm.diagonal().real):
        assert min(occupations) - 1e-10 <= values.min() <= values.max() <= max(occupations) + 1e-10


@seeded
@given(systems())
def test_kirchhoff(system):
    state = lf.steady_state(system)
    for i in range(system.size):
        supplied = sum(state.current(name) for name, site, _, _ in baths(system) if site == i)
        close(sum(state.current((i, j)) for j in range(system.size) if j != i), supplied, atol=1e-11)


@seeded
@given(systems())
def test_no_current_without_bias(system):
    level = {name: lf.Reservoir(bath.sites, bath.rate, 0.3) for name, bath in system.reservoirs.items()}
    state = lf.steady_state(lf.System(system.hamiltonian, level, system.dephasing))
    assert state.current("a") == state.current((0, 1)) == 0
    close(state.spdm(), 0.3 * np.eye(system.size))


@seeded
@given(systems(), st.integers(0, 100))
def test_gauge_and_relabelling(system, seed):
    rng = np.random.default_rng(seed)
    order = rng.permutation(system.size)
    unitary = np.diag(np.exp(6j * rng.random(system.size)))[order]
    moved = {name: lf.Reservoir(int(np.argsort(order)[site]), rate, n) for name, site, rate, n in baths(system)}
    other = lf.steady_state(lf.System(unitary @ system.hamiltonian @ unitary.conj().T, moved, system.dephasing[order]))
    state = lf.steady_state(system)
    close(other.spdm(), unitary @ state.spdm() @ unitary.conj().T, atol=1e-10)
    close(other.current("a"), state.current("a"), 1e-8)
