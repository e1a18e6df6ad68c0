"""Evolution and trajectories."""

import math

import numpy as np
import scipy.integrate
from harness import RATES, compare, duration, on_sites, show, sparse_equation, timed

import lindflow as lf
from lindflow._fluctuations.trajectories import legs
from lindflow._fluctuations.trajectories.equation import Equation

COUNT = 8800


def evolution():
    times = np.linspace(0, 1000, 200)
    for dephasing in (0.0, 0.5):
        system = lf.chain(300, rate=RATES, onsite=lf.anderson(300, 0.2, 0), dephasing=dephasing)
        matrix, source = sparse_equation(system)

        def peer(rtol, matrix=matrix, source=source):
            def slope(_, spdm):
                return matrix @ spdm + source

            run = scipy.integrate.solve_ivp(slope, (0, 1000), 0 * source, "DOP853", times, rtol=rtol, atol=rtol / 1000)
            return run.y[::301].real.T

        lf.evolve(system, [1.0])
        ours = timed(lambda each: lf.evolve(each, times).populations, lambda system=system: system)
        # The loosest tolerance at which the peer's populations are right to the 1e-8 that lindflow promises.
        for rtol in 10.0 ** np.arange(-7, -13, -1):
            theirs = timed(peer, lambda rtol=rtol: rtol)
            if np.abs(theirs[1] - ours[1]).max() < 1e-8:
                break
        compare(f"300 sites, κ = {dephasing}", ours, f"solve_ivp (DOP853, rtol {rtol:.0e})", theirs, 2e-8)


def populations(amplitudes):
    return (np.abs(np.asarray(amplitudes)) ** 2).mean(axis=0)


def normals(rng, shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0]


def diffrax_heun(generator, noise, time):
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    drift = jnp.array(np.block([[generator.real, -generator.imag], [generator.imag, generator.real]]))
    diffusion = jnp.array(np.diag(np.tile(noise, 2))[:, np.tile(noise, 2) > 0])

    def trajectory(key):
        start, path = jax.random.split(key)
        wiener = diffrax.UnsafeBrownianPath((diffusion.shape[1],), path)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: drift @ y), diffrax.ControlTerm(lambda *_: diffusion, wiener)
        )
        initial = jax.random.normal(start, (8,)) / math.sqrt(2)
        end = diffrax.diffeqsolve(terms, diffrax.Heun(), 0, time, 0.1, initial, adjoint=diffrax.ForwardMode()).ys[0]
        return end[:4] + 1j * end[4:]

    compiled, keys = jax.jit(jax.vmap(trajectory)), jax.random.split(jax.random.key(0), COUNT)
    compiled(keys).block_until_ready()
    return lambda _: compiled(keys).block_until_ready()


def euler_maruyama(generator, noise, time, step=0.005):
    rng, noisy = np.random.default_rng(0), np.flatnonzero(noise)
    amplitudes, propagator = normals(rng, (COUNT, 4)) / math.sqrt(2), np.eye(4) + step * generator.T
    for _ in range(round(time / step)):
        amplitudes = amplitudes @ propagator
        amplitudes[:, noisy] += math.sqrt(step) * noise[noisy] * normals(rng, (COUNT, len(noisy)))
    return amplitudes


def numpy_strang(system, count, time):
    """The scheme of the compiled kernel, with the same step and the same matrices."""
    equation = Equation(system._network, np.zeros(system.size))
    steps = math.ceil(time / legs.longest_step(equation, count))
    propagator, noise = legs.linear_step(equation, time / steps)[:2]
    rng, spread = np.random.default_rng(0), np.sqrt(system.dephasing * time / steps)
    amplitudes = normals(rng, (count, system.size)) / math.sqrt(2)
    for step in range(steps):
        amplitudes = amplitudes @ propagator.T + normals(rng, (count, noise.shape[1])) @ noise.T
        amplitudes *= np.exp(
            1j * (rng.standard_normal(amplitudes.shape) * (spread / math.sqrt(1 + (step == steps - 1))))
        )
    return amplitudes


def compare_samples(label, ours, name, theirs, count=COUNT):
    compare(label, (ours[0], populations(ours[1])), name, (theirs[0], populations(theirs[1])), 6 / math.sqrt(count))


def trajectories():
    system = lf.chain(4, rate=0.5, occupation=(100, 1))
    time, (rates, feed) = 5 * lf.relaxation_time(system), on_sites(system)
    equation = (-1j * system.hamiltonian.toarray() - np.diag(rates) / 2, np.sqrt((feed + rates) / 2), time)
    ours = timed(lambda _: lf.sample(system, COUNT, time, seed=0).amplitudes)
    compare_samples(
        "the paper's case", ours, "NumPy Euler-Maruyama (dt 0.005)", timed(lambda _: euler_maruyama(*equation))
    )
    compare_samples("the paper's case", ours, "diffrax Heun (dt 0.1)", timed(diffrax_heun(*equation)))
    show("200 sites, settled", duration(timed(lambda _: lf.sample(lf.chain(200, rate=0.5), COUNT, seed=0))[0]))


def dephased_trajectories():
    for length in (4, 30):
        system = lf.chain(length, rate=0.5, occupation=(100, 1), dephasing=0.5)
        ours = timed(lambda each: lf.sample(each, COUNT, 36.0, seed=0).amplitudes, lambda system=system: system)
        theirs = timed(lambda each: numpy_strang(each, COUNT, 36.0), lambda system=system: system)
        compare_samples(f"{length} sites", ours, "the same scheme in NumPy", theirs)


BENCHMARKS = [evolution, dephased_trajectories, trajectories]
