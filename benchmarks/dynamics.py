"""Evolution and trajectories."""

import math

import numpy as np
import scipy.integrate
import scipy.linalg
from harness import RATES, compare, duration, on_sites, peak_memory, show, sparse_equation, timed
from scipy.sparse.linalg import expm_multiply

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


def _closed(length, **options):
    """A closed chain, and the sites' distances from its middle."""
    return lf.chain(length, rate=0, **options), np.arange(length) - length // 2


def _time_populations(build, times):
    """`build` gives a fresh system and the initial state."""
    return timed(lambda job: lf.evolve(job[0], times, job[1]).populations, build)


def _alone(label, system, initial, last):
    """The time and the memory of a job with 41 times, in a process of its own."""
    code = (
        f"import time, numpy as np, lindflow as lf; system = {system}; x = np.arange(system.size) - system.size // 2; "
        f"start = time.perf_counter(); lf.evolve(system, np.linspace(0, {last}, 41), {initial}); "
        "print(time.perf_counter() - start)"
    )
    printed, memory = peak_memory(code)
    show(label, f"{duration(float(printed))}, {memory:.2f} GiB")


def one_particle():
    times, (system, x) = np.linspace(0, 800, 41), _closed(2000)
    ours = _time_populations(lambda: (_closed(2000)[0], x == 0), times)

    def by_modes(_):
        energies, modes = scipy.linalg.eigh_tridiagonal(np.zeros(2000), np.full(1999, -0.5))
        phases = np.outer(times, energies)
        return ((np.cos(phases) * modes[1000]) @ modes.T) ** 2 + ((np.sin(phases) * modes[1000]) @ modes.T) ** 2

    def by_series(_):
        return abs(expm_multiply(-1j * system.hamiltonian, (x == 0) + 0j, 0, 800, 41)) ** 2

    compare("2000 sites", ours, "eigh_tridiagonal", timed(by_modes))
    compare("2000 sites", ours, "expm_multiply", timed(by_series))
    for length in (10**5, 10**6):
        _alone(f"{length:,} sites", f"lf.chain({length}, rate=0)", "x == 0", 800)


def filling_and_walls():
    times, x = np.linspace(0, 500, 41), _closed(1200)[1]
    ours = _time_populations(lambda: (_closed(1200)[0], x < 0), times)

    def by_modes(_):
        energies, modes = scipy.linalg.eigh_tridiagonal(np.zeros(1200), np.full(1199, -0.5))
        parts = (np.cos(np.outer(times, energies)), np.sin(np.outer(times, energies)))
        return sum(np.array([(((modes * row) @ modes[x < 0].T) ** 2).sum(axis=1) for row in part]) for part in parts)

    compare("a wall, 1200 sites", ours, "eigh_tridiagonal", timed(by_modes))
    _alone("a wall, 100,000 sites", "lf.chain(10**5, rate=0)", "x < 0", 1000)
    _alone("filling, 100,000 sites", "lf.chain(10**5, occupation=(1, 0.5))", "0", 1000)


def dephased_spreading():
    times, (system, x) = np.linspace(0, 200, 41), _closed(400, dephasing=0.5)
    lf.evolve(system, times, x == 0)  # compiles
    matrix, start = sparse_equation(system)[0], np.diag((x == 0) + 0j).ravel()
    ours = _time_populations(lambda: (_closed(400, dephasing=0.5)[0], x == 0), times)
    compare(
        "400 sites", ours, "expm_multiply", timed(lambda _: expm_multiply(matrix, start, 0, 200, 41)[:, ::401].real)
    )
    for label, initial in (("one particle", "x == 0"), ("a wall", "x < 0")):
        _alone(f"{label}, 100,000 sites", "lf.chain(10**5, rate=0, dephasing=0.5)", initial, 200)
    for length in (10**3, 10**4):
        _alone(f"every other site full, {length:,} sites", f"lf.chain({length}, rate=0, dephasing=0.5)", "x % 2", 200)
    _alone("filling up to t = 1e7 at κ = 10, 2000 sites", "lf.chain(2000, dephasing=10)", "0", 1e7)


def stiff_evolution():
    times = np.geomspace(1, 1e6, 41)

    def build(length, rate):
        return lf.chain(length, rate=rate, dephasing=1e-5)

    def by_modes(_):
        matrix, source = sparse_equation(build(36, (1e3, 1)))
        exponents, modes = np.linalg.eig(matrix.toarray())
        amplitudes = np.linalg.solve(modes, source) * np.expm1(np.outer(times, exponents)) / exponents
        return (amplitudes @ modes[::37].T).real

    ours = _time_populations(lambda: (build(36, (1e3, 1)), 0), times)
    compare("36 sites", ours, "numpy.linalg.eig", timed(by_modes), 1e-7)
    for rate in ((1e3, 1e-3), (1e3, 1), (1e3, 1e3)):
        seconds = _time_populations(lambda rate=rate: (build(60, rate), 0), times)[0]
        show(f"60 sites, rates {rate[0]:g} and {rate[1]:g}", duration(seconds))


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


BENCHMARKS = [
    evolution,
    one_particle,
    filling_and_walls,
    dephased_spreading,
    stiff_evolution,
    dephased_trajectories,
    trajectories,
]
