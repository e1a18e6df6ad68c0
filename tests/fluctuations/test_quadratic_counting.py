"""Counting statistics with collective baths, gain, a pump and pairing."""

import itertools
import math
from functools import cache

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from quadratic_oracles import Fock, channels, non_reciprocal_chain, random_system

import lindflow as lf


def close(value, expected, rtol=1e-8, atol=0.0):
    np.testing.assert_allclose(value, expected, rtol=rtol, atol=atol)


def subsets(*terms):
    return [each for count in range(1, len(terms) + 1) for each in itertools.combinations(terms, count)]


class CountedFock(Fock):
    """On the elements between states whose numbers of particles the terms can join."""

    def __init__(self, system, most=1):
        super().__init__(system, most)
        numbers = np.rint(self.number.diagonal())
        step = 1 if system.pump is not None else 2 if system.pairing is not None else 1000
        self.kept, self.system = np.flatnonzero((numbers[:, None] - numbers) % step == 0), system
        self.trace = np.eye(len(numbers)).ravel()[self.kept]
        self.plain = self.generator[self.kept][:, self.kept]
        self.at_rest = self.solver(0.0)
        self.state = self.at_rest(np.eye(len(self.kept), 1)[:, 0] + 0j)

    def solver(self, frequency):
        border = scipy.sparse.eye_array(len(self.kept), 1) @ scipy.sparse.csr_array(self.trace[None])
        shift = 1j * frequency * scipy.sparse.eye_array(len(self.kept))
        return scipy.sparse.linalg.splu((border - self.plain - shift).tocsc()).solve

    def modes(self, name):
        return [(np.tensordot(row, self.a, 1), *rates) for own, row, *rates in channels(self.system) if own == name]

    def jumps(self, name):
        up = sum(gain * self._sides(c.conj().T, c) for c, _, gain in self.modes(name))
        down = sum(loss * self._sides(c, c.conj().T) for c, loss, _ in self.modes(name))
        return up[self.kept][:, self.kept], down[self.kept][:, self.kept]

    def cumulants(self, name, order):
        (up, down), states, found = self.jumps(name), [self.state], []
        for n in range(1, order + 1):
            source = sum(math.comb(n, k) * (up + (-1) ** k * down) @ states[n - k] for k in range(1, n + 1))
            found.append(self.trace @ source)
            states.append(
                self.at_rest(source - sum(math.comb(n, k) * found[k - 1] * states[n - k] for k in range(1, n + 1)))
            )
        return np.real(found)

    def noise(self, name, frequency):
        up, down = self.jumps(name)
        kick = (up - down) @ self.state
        later = self.solver(frequency)(kick - self.state * (self.trace @ kick))
        return (self.trace @ ((up + down) @ self.state + 2 * (up - down) @ later)).real

    def theta(self, name, s):
        up, down = self.jumps(name)
        return np.linalg.eigvals((self.plain + math.expm1(s) * up + math.expm1(-s) * down).toarray()).real.max()

    def mean(self, operator):
        return operator.T.ravel()[self.kept] @ self.state

    def current(self, link):
        if isinstance(link, str):
            return sum(gain * c @ c.conj().T - loss * c.conj().T @ c for c, loss, gain in self.modes(link))
        hop = -1j * self.system.hamiltonian[link[1], link[0]] * self.a[link[1]].T @ self.a[link[0]]
        return hop + hop.conj().T


@cache
def in_fock_space(terms, statistics):
    """With few enough bosons for a cut-off to leave nothing out."""
    if statistics == "fermion":
        return CountedFock(random_system(terms, statistics, 3, len(terms)))
    has_sources = bool({"pump", "pairing"} & set(terms))
    return CountedFock(
        random_system(terms, statistics, 2, len(terms), 0.003 if has_sources else 0.03), 7 if has_sources else 8
    )


BATHS = subsets("modes", "matrix", "gain")
SOURCES = [(("pairing", *baths), "fermion") for baths in [(), *BATHS]] + [
    (sources + baths, "boson") for sources in subsets("pump", "pairing") for baths in ((), BATHS[-1])
]
COLLECTIVE = list(itertools.product(BATHS, ("boson", "fermion")))


def label(value):
    return "+".join(value) if isinstance(value, tuple) else value


@pytest.mark.parametrize(("terms", "statistics"), COLLECTIVE + SOURCES, ids=label)
def test_cumulants_and_noise_agree_with_fock_space(terms, statistics):
    fock = in_fock_space(terms, statistics)
    for name in list(fock.system.reservoirs)[-3:]:
        close(lf.cumulants(fock.system, name, 4), fock.cumulants(name, 4), 1e-8 if statistics == "fermion" else 2e-6)
    close(lf.noise_spectrum(fock.system, name, [0, -1.3]), [fock.noise(name, omega) for omega in (0, 1.3)])


@pytest.mark.parametrize(("terms", "statistics"), COLLECTIVE, ids=label)
def test_large_deviations_agree_with_fock_space(terms, statistics):
    fock = in_fock_space(terms, statistics)
    system, name = fock.system, terms[-1]
    points = [-0.4, 1.1] if statistics == "boson" else [-4, 0.01, 2.5]
    close(lf.generating_function(system, name, points), [fock.theta(name, s) for s in points], 1e-7)
    below, here, above = lf.generating_function(system, name, [0.4999, 0.5, 0.5001], rtol=1e-11)
    current = (above - below) / 0.0002
    close(lf.rate_function(system, name, current), 0.5 * current - here, 1e-7)


@pytest.mark.parametrize(("terms", "statistics"), COLLECTIVE, ids=label)
def test_second_order_with_dephasing_agrees_with_fock_space(terms, statistics):
    fock = in_fock_space((*terms, "dephasing"), statistics)
    system, (a, b) = fock.system, fock.a[[0, -1]]
    for name in system.reservoirs:
        close(lf.cumulants(system, name), fock.cumulants(name, 2))
    close(lf.noise_spectrum(system, name, [0, 1.3]), [fock.noise(name, omega) for omega in (0, 1.3)])
    state, c = lf.steady_state(system), fock.a[1]
    close(lf.moment(state, [0, -1], [1, 0]), fock.mean(a.T @ b.T @ c @ a), 1e-7)
    close(lf.moment(state, [0, -1], [1, 0], "antinormal"), fock.mean(c @ a @ a.T @ b.T), 1e-7)
    for first, second in itertools.combinations_with_replacement([terms[0], "first", (0, 1)], 2):
        close(
            lf.current_correlation(state, first, second),
            fock.mean(fock.current(first) @ fock.current(second)).real,
            1e-7,
        )


@pytest.mark.parametrize("statistics", ["boson", "fermion"])
def test_a_rotated_dephased_chain_counts_like_the_plain_one(statistics):
    """Ten sites are solved by iteration. The modes of the middle bath are orthonormal, so they stand for its sites."""
    plain = lf.chain(10, occupation=(0.7, 0.1), dephasing=0.6, statistics=statistics)
    modes = np.array([[1, 1j], [1j, 1]]) / 2
    systems = [
        plain.replace(reservoirs={**plain.reservoirs, "middle": bath})
        for bath in (lf.Reservoir([3, 6], 0.25, 0.3), lf.Reservoir([3, 6], 0.5, 0.3, modes=modes))
    ]
    for name in ("left", "middle"):
        close(*(lf.cumulants(each, name) for each in systems))


def test_an_amplifier_has_a_closed_form():
    gain, loss = 0.6, 1.0
    system = lf.System([[0.3]], {"gain": lf.Gain(0, gain), "loss": lf.Reservoir(0, loss, 0)})
    s = np.array([-30, -0.5, 1e-3, 0.06])
    close(
        lf.generating_function(system, "gain", s),
        (loss - gain - np.sqrt((loss + gain) ** 2 - 4 * gain * loss * np.exp(s))) / 2,
    )
    assert lf.generating_function(system, "gain", [0.07, 3, 100]).tolist() == [math.inf] * 3
    close(lf.rate_function(system, "gain", [-1, 0]), [math.inf, gain])


@pytest.mark.parametrize("distance", [0.5, 2.0**-20, 2.0**-45])
def test_a_parametric_oscillator_up_to_its_threshold(distance):
    """Photons leave in pairs: θ = ½ − ¼ Σ √(1 + λ² ± 2λ e⁻ˢ), where λ = 2|Δ|."""
    share = 1 - distance
    system = lf.System([[0.0]], {"out": lf.Reservoir(0, 1, 0)}, pairing=[[0.5j * share]])
    mean = share**2 / (2 * distance * (1 + share))
    close(lf.cumulants(system, "out"), [-mean, mean + share**2 * (distance**-3 + (1 + share) ** -3) / 4])


def test_coherent_light_is_a_poisson_process():
    system = lf.chain(40, occupation=(0, 0)).replace(pump=np.eye(40)[0] * 3j)
    current = lf.steady_state(system).current("right")
    close(lf.cumulants(system, "right", 5), current * np.array([1, -1, 1, -1, 1]))
    close(lf.noise_spectrum(system, "right", [0.1, 7]), -current)


@pytest.mark.parametrize("forward", [True, False])
def test_a_non_reciprocal_chain_in_both_directions(forward):
    """Its modes are parallel to within rounding. One way next to nothing arrives, so those particles come singly."""
    system = non_reciprocal_chain(150, forward, statistics="fermion")
    omega, step = np.linspace(-2.6, 2.6, 1041, retstep=True)
    earlier, determinant = 1.0, omega + 0.65j  # of ω − H_eff, site by site
    for damping in [0.3j] * 148 + [0.65j]:
        earlier, determinant = determinant, (omega + damping) * determinant - 1.15 * 0.85 * earlier
    passed = np.abs((1.15 if forward else 0.85) ** 149 / determinant) ** 2
    expected = [-passed.sum(), (passed * (1 - passed)).sum(), -(passed * (1 - passed) * (1 - 2 * passed)).sum()]
    close(lf.cumulants(system, "drain", 3), np.array(expected) * step / (2 * np.pi))
    if forward:
        bosons = system.replace(statistics="boson")
        expected = -np.log1p(-math.expm1(0.8) * passed).sum() * step / (2 * np.pi)
        close(lf.generating_function(bosons, "drain", [-0.8, -3]), [expected, math.inf])
    shifted = passed[:-40] @ passed[40:]
    close(lf.noise_spectrum(system, "drain", 40 * step), (passed.sum() - shifted) * step / (2 * np.pi))


def test_a_nearly_dark_mode_carries_its_own_noise():
    """Only the difference of the two sites joins the reservoirs, and it leaks through a tiny detuning."""
    baths = {"in": lf.Reservoir([0, 1], 1, 1, modes=[1, 1j]), "out": lf.Reservoir([0, 1], 1e-20, 0, modes=[1, -1j])}
    system = lf.System(np.diag([1e-10, -1e-10]), baths, statistics="fermion")
    close(lf.cumulants(system, "out", 3), lf.cumulants(lf.chain(1, rate=2e-20, statistics="fermion"), "right", 3))


def test_fluctuations_can_grow_where_the_means_do_not():
    def system(gain):
        return lf.System([[0, 0.5], [0.5, 0]], {"gain": lf.Gain(0, gain), "loss": lf.Reservoir(1, 3, 0)}, dephasing=2.0)

    assert lf.cumulants(system(0.1), "loss")[1] > 0
    state = lf.steady_state(system(0.138))
    for call in (lambda: lf.cumulants(state.system, "loss"), lambda: lf.moment(state, [0, 0], [0, 0])):
        with pytest.raises(lf.UnstableError, match="fluctuations grow"):
            call()


def test_what_cannot_be_counted_is_named():
    pumped, dephased = random_system(["pump"], "boson", 2, 0), random_system(["modes", "dephasing"], "boson", 2, 0)
    dark = lf.System(np.zeros((2, 2)), {"both": lf.Reservoir([0, 1], 1, 0.5, modes=[1, 1])})
    growing = lf.System([[0.0]], {"gain": lf.Gain(0, 2), "loss": lf.Reservoir(0, 1, 0)})
    for call, error, words in [
        (lambda: lf.cumulants(pumped, "pump"), lf.ModelError, "no jumps to count"),
        (lambda: lf.cumulants(pumped.replace(dephasing=1), "all"), lf.ModelError, "dephasing cannot treat a pump"),
        (lambda: lf.generating_function(pumped, "all", 0.1), lf.ModelError, "cannot treat a pump.*cumulants"),
        (lambda: lf.cumulants(dephased, "all", 3), lf.ModelError, "treat collective baths.*order=2"),
        (lambda: lf.moment(lf.steady_state(dephased), [0] * 3, [1] * 3), lf.ModelError, "cannot treat.*two creators"),
        (lambda: lf.rate_function(dephased, "all", 0.1), lf.ModelError, "dephasing cannot treat.*cumulants"),
        (lambda: lf.cumulants(dark, "both"), lf.NotUniqueError, "1 dark mode.*Couple them"),
        (lambda: lf.generating_function(growing, "gain", 0.1), lf.UnstableError, "grow"),
        (lambda: lf.cumulants(non_reciprocal_chain(3000, dephasing=1), "drain"), lf.TooLargeError, "at most 64 sites"),
        (lambda: lf.cumulants(non_reciprocal_chain(10**5), "drain"), lf.TooLargeError, "100,000 sites"),
    ]:
        with pytest.raises(error, match=words):
            call()
