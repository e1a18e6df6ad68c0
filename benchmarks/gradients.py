"""Gradients: against the steady state that they belong to, and against automatic differentiation."""

from functools import partial

import numpy as np
from harness import RATES, compare, duration, main_job, show, timed
from networks import edges

import lindflow as lf


def _chain(length, dephasing, disorder=1.0):
    return lf.chain(length, rate=RATES, dephasing=dephasing, onsite=lf.anderson(length, disorder, 0))


def _with_ends(hamiltonian, dephasing, **others):
    ends = {"left": lf.Reservoir(0, RATES[0], 1), "right": lf.Reservoir(-1, RATES[1], 0)}
    return lf.System(hamiltonian, ends | others, dephasing)


def _lattice(side, dephasing, flux):
    return _with_ends(lf.lattice(side, side, onsite=lf.anderson(side**2, 1.0, 0), flux=flux), dephasing)


def _bond_losses(length):
    modes = np.eye(length - 1, length) + 1j * np.eye(length - 1, length, k=1)
    return _with_ends(_chain(length, 0).hamiltonian, 0.0, bonds=lf.Reservoir(range(length), 0.01, 0, modes=modes))


GROUNDS = [
    ("closed_form", "uniform chain, 10⁶ sites", partial(lf.chain, 10**6, rate=RATES, dephasing=0.5)),
    ("network", "chain, 10⁴ sites, κ = 0.5", partial(_chain, 10**4, 0.5)),
    ("network", "chain, 10⁵ sites, κ = 0.5", partial(_chain, 10**5, 0.5)),
    ("network", "chain, 10⁵ sites, κ = 10", partial(_chain, 10**5, 10.0)),
    ("network", "strip of 1000 x 4, κ = 0.5", partial(edges, 1000, 4, 0.5)),
    ("modes", "chain, 2000 sites, energies ±0.025", partial(_chain, 2000, 0.0, 0.05)),
    ("modes", "localised chain, 1000 sites", partial(_chain, 1000, 0.0)),
    ("residues", "chain, 1000 sites, κ = 0.001", partial(_chain, 1000, 1e-3)),
    ("general", "dense 1/r^1.25, 500 sites, κ = 1", lambda: _with_ends(lf.power_law(500, 1.25, J=-2), 1.0)),
    ("general", "20 x 20", partial(_lattice, 20, 0.0, 0.0)),
    ("general", "20 x 20 with flux", partial(_lattice, 20, 0.0, 0.1)),
    ("general", "20 x 20 with flux, κ = 0.05", partial(_lattice, 20, 0.05, 0.1)),
    ("general", "chain with loss on its bonds, 300 sites", partial(_bond_losses, 300)),
    ("precise", "localised ladder of 30 x 2", lambda: _with_ends(lf.lattice(30, 2, onsite=lf.anderson(60, 8, 0)), 0.0)),
    ("precise", "chain, 20 sites, κ = 1e-12", partial(_chain, 20, 1e-12, 8.0)),
]


def _state(system, method):
    state = lf.steady_state(system, method=method)
    return state.populations, state.current("left"), state


def _state_and_gradient(system, method, **question):
    found = lf.gradient(_state(system, method)[2], **question)
    return found.hamiltonian, found


def cost(grounds=GROUNDS, seconds=1.5):
    """The state and its gradient together, in steady states. The closed form has no sums of populations."""
    for method, label, build in grounds:
        questions = [{"current": "left"}] + [{"populations": 1.0}] * (method != "closed_form")
        alone, texts = timed(partial(_state, method=method), build, seconds)[0], []
        for question in questions:
            both, (_, found) = timed(partial(_state_and_gradient, method=method, **question), build, seconds)
            assert found.method == method, f"{label}: the gradient came from {found.method}"
            texts.append(f"{both / alone:.1f} for {next(iter(question))} (error {found.error:.0e})")
        show(f"{method}, {label}", f"state {duration(alone)}; {'; '.join(texts)}")


def _jax_gradient():
    """Of the dense solve on the L² real unknowns Re ρ + Im ρ, which is quicker than that on L² complex ones."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def current(onsite, hopping, dephasing, rates, occupations):
        size = len(onsite)
        identity, ends = jnp.eye(size), jnp.array([0, size - 1])
        hamiltonian = jnp.diag(onsite) + jnp.diag(hopping, 1) + jnp.diag(hopping, -1)
        damping = dephasing.at[ends].add(rates)
        decay = (damping[:, None] + damping) / 2 - jnp.diag(dephasing)
        turning = (jnp.kron(hamiltonian, identity) - jnp.kron(identity, hamiltonian)).reshape(-1, size, size)
        generator = jnp.diag(decay.ravel()) + turning.swapaxes(1, 2).reshape(size**2, -1)
        source = jnp.diag(jnp.zeros(size).at[ends].add(rates * occupations))
        return rates[0] * (occupations[0] - jnp.linalg.solve(generator, source.ravel())[0])

    return jax.jit(jax.grad(current, argnums=range(5)))


def _all_derivatives(system):
    found = lf.gradient(lf.steady_state(system), current="left")
    baths = [*found.rate.values(), *found.occupation.values()]
    return np.concatenate([found.hamiltonian.diagonal(), 2 * found.hamiltonian.diagonal(1), found.dephasing, baths])


def automatic_differentiation():
    """JAX's time is that of the compiled function."""
    peer = _jax_gradient()
    for size in (14, 40):
        onsite, dephasing = 0.25 * np.arange(size), np.random.default_rng(0).uniform(0.2, 1, size)
        arguments = onsite, np.full(size - 1, -0.5), dephasing, np.array(RATES), np.array([1.0, 0.0])
        theirs = timed(lambda own: np.concatenate(peer(*own)), lambda arguments=arguments: arguments, 6.0)
        ours = timed(_all_derivatives, partial(lf.chain, size, rate=RATES, onsite=onsite, dephasing=dephasing))
        compare(f"tilted chain of {size} sites", ours, "jax.grad", theirs)


def memory():
    import tracemalloc

    for length in (10**4, 10**5, 10**6):
        system = _chain(length, 0.5)
        main_job(_chain(100, 0.5))
        tracemalloc.start()
        state = lf.steady_state(system)
        alone = tracemalloc.get_traced_memory()[1]
        seconds, _ = timed(lambda _, state=state: lf.gradient(state, current="left").hamiltonian, seconds=1e-9)
        both = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        sizes = f"state {alone / length:.0f} bytes a site, with the gradient {both / length:.0f}"
        show(
            f"{length} sites",
            f"{sizes}; gradient {duration(seconds)}",
        )


BENCHMARKS = [cost, automatic_differentiation, memory]
