"""Any small network in ball arithmetic, with more bits each time. The error bounds are rigorous."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from lindflow._equation.estimates import PATIENCE_SECONDS, Declined
from lindflow._equation.terms import adjoint
from lindflow._gradient.bounded import Bounded
from lindflow._gradient.question import Derivatives, Question
from lindflow._gradient.whole import Split, contracted
from lindflow._model.network import Network
from lindflow._model.support import ALWAYS, BATHS
from lindflow._progress import progress
from lindflow._steady.methods import precise as steady
from lindflow._types import Array

TREATS = ALWAYS | BATHS
NEEDS = ""
_COLUMNS_AT_ONCE = 256


def _more_sources(question: Question) -> float:
    """The factor by which weights on undamped sites add to the work."""
    if question.weights is None or question.problem.is_widened:
        return 1.0
    damped = question.network.damping > 0
    return np.count_nonzero(damped | (question.weights != 0)) / np.count_nonzero(damped)


def cost(question: Question) -> float:
    return 2 * steady.cost(question.problem) * _more_sources(question)


def memory(question: Question) -> float:
    if question.problem.is_widened:
        return 2 * steady.memory(question.problem)
    size = question.network.size
    return size * (8.0 * size + 4 * _COLUMNS_AT_ONCE) * (200 + steady.first_bits(question.network) / 2)


class _Lyapunov:
    """Solves the equation without the term diag(κ ρ_jj), in the precision in force and the unit of `integers`."""

    def __init__(self, network: Network) -> None:
        from lindflow._equation.unrounded import in_integers
        from lindflow._kernels.precision.integer_algebra import CharacteristicPolynomial

        self.integers = in_integers(network)
        self._polynomial = CharacteristicPolynomial(self.integers.effective)

    def factors(self, sites: Array) -> Iterator[Array]:
        """Matrices F (L, sites), where the solution for the source X on these sites is Σ F X F†."""
        from lindflow._kernels.precision.routh import factors

        position = self.integers.position
        with progress("Gradient in ball arithmetic", len(position)) as task:
            for factor in factors(self.integers.effective, self._polynomial.balls(), [position[j] for j in sites]):
                yield factor[position]
                task.advance()

    def solutions(self, feeds: list[Array], bond: tuple[list[int], complex] | None) -> list[Array]:
        """For these diagonal sources. The last also has an element between two sites."""
        import flint

        from lindflow._kernels.precision.routh import objects

        used = [np.flatnonzero([not entry.is_zero() for entry in feed]) for feed in feeds]
        sites, size = np.unique(np.concatenate([*used, np.array(bond[0] if bond else [], int)])), len(feeds[0])
        halves: list[list[tuple[Array, Array]]] = [[] for _ in feeds]
        sums = [flint.acb_mat(size, size) for _ in feeds]
        for step, factor in enumerate(self.factors(sites), 1):
            for own, feed, pairs in zip(used, feeds, halves):
                columns = factor[:, np.searchsorted(sites, own)]
                pairs.append((columns * feed[own], columns))
            if bond:
                columns = factor[:, np.searchsorted(sites, bond[0])]
                halves[-1].append((columns[:, ::-1] * objects([bond[1].conjugate(), bond[1]]), columns))
            if step == size or len(halves[0]) * len(sites) >= _COLUMNS_AT_ONCE:
                for k, pairs in enumerate(halves):
                    left, right = (flint.acb_mat(np.hstack(side).tolist()) for side in zip(*pairs))
                    sums[k] += left * right.conjugate().transpose()
                    pairs.clear()
        return [objects(each.entries()).reshape(size, size) for each in sums]


def _scattered(question: Question, forward: _Lyapunov, feed: Array, source: Array, bond: Any) -> tuple[Array, Array]:
    """κ ρ_jj and κ λ_jj. The adjoint's response from one site to another is the state's, the other way."""
    import flint

    from lindflow._kernels.precision.routh import each, objects

    network = question.network
    sites, dephased = np.flatnonzero(network.damping), np.flatnonzero(network.dephasing)
    response: Any = 0
    on_bond: Any = 0
    for factor in forward.factors(sites):
        response = response + factor * factor.conj()
        if bond:
            on_bond = on_bond + factor[bond[0][1]] * factor[bond[0][0]].conj() * (2 * bond[1])
    response, places = each(lambda ball: ball.real, response), np.searchsorted(sites, dephased)
    direct = source @ response + (each(lambda ball: ball.real, on_bond) if bond else 0)
    rates, inner = objects(forward.integers.dephasing)[dephased], response[np.ix_(dephased, places)]
    found = []
    for matrix, first in ((inner, response[dephased] @ feed[sites]), (inner.T, direct[places])):
        balance = flint.arb_mat((np.eye(len(rates), dtype=int) - matrix * rates[:, None]).tolist())
        found.append(np.full(network.size, flint.arb(0), object))
        found[-1][dephased] = balance.solve(flint.arb_mat((rates * first)[:, None].tolist()), nonstop=True).entries()
    return found[0], found[1]


def _states(question: Question, forward: _Lyapunov, backward: _Lyapunov) -> tuple[Array, Array]:
    """ρ less the lowest occupation, and λ."""
    import flint

    from lindflow._kernels.precision.routh import objects

    network, integers = question.network, forward.integers
    contacts, rates, unit = network.contacts, objects(integers.contact_rates), flint.arb(2) ** integers.exponent
    feed, source = np.full((2, network.size), flint.arb(0), object)
    excess = objects([flint.arb(each) - float(network.levels[0]) for each in contacts.occupations.tolist()])
    np.add.at(feed, contacts.sites, excess * rates)
    np.subtract.at(source, contacts.sites[question.counted], rates[question.counted])
    if question.weights is not None:
        source += objects([unit * weight for weight in question.weights.tolist()])
    bond = question.bond and (list(question.bond), flint.acb(1j * network.element(*question.bond)) * unit)
    if network.is_dephased:
        feed, source = map(np.add, (feed, source), _scattered(question, forward, feed, source, bond))
    transposed = bond and (bond[0], bond[1].conjugate())
    if backward is forward:
        state, response = forward.solutions([feed, source], transposed)
    else:
        (state,), (response,) = forward.solutions([feed], None), backward.solutions([source], transposed)
    return state, response.T


def _multiplied(question: Question, lowest: float, state: Array, response: Array) -> tuple[Derivatives, float]:
    """From ρ less the lowest occupation, and λ. Also gives the largest radius."""
    import flint

    from lindflow._kernels.precision.routh import each

    splits, radii = [], [0.0]
    for matrix, level in ((state, lowest), (response, 0.0)):
        splits.append(Split(matrix, matrix.diagonal() + level, np.zeros(len(matrix))))
        np.fill_diagonal(matrix, flint.acb(0))

    def product(rows: Array, columns: Array) -> Array:
        left, right = splits[1].coherences, splits[0].coherences
        return np.frompyfunc(lambda i, j: left[i] @ right[:, j], 2, 1)(rows, columns)

    def bounded(balls: Array) -> Bounded:
        errors = each(lambda ball: float(ball.rad()), balls, float)
        radii.append(errors.max(initial=0.0))
        return Bounded(each(complex, balls, complex), errors)

    return contracted(question, splits[0], splits[1], product, bounded), float(np.max(radii))


def _with_collectives(question: Question) -> Iterator[Derivatives]:
    """By refinement, whose last correction gives the balls their radii."""
    import flint

    from lindflow._equation.moment_inverse import MomentSolver
    from lindflow._equation.quadratic import Equation
    from lindflow._gradient.collective import refined_pairs
    from lindflow._kernels.precision.integer_algebra import precision
    from lindflow._kernels.precision.multiprecision import widened
    from lindflow._steady.quadratic.refined import BITS, wide_makers

    def makers(equation: Equation) -> Iterator[Callable[[], MomentSolver]]:
        for make in wide_makers(question.problem, equation, zero, task):
            yield partial(lambda make: make()[0], make)

    zero = widened(np.zeros(1))
    with progress(f"Gradient in {BITS:,}-bit arithmetic") as task, precision(BITS):
        for level, *pair in refined_pairs(question, makers, zero):
            state, response = (values + flint.acb(1, 1) * flint.arb(0, error) for values, error in pair)
            yield _multiplied(question, level, state, response.T)[0]


def solve(question: Question) -> Iterator[Derivatives]:
    return _with_collectives(question) if question.problem.is_widened else _with_contacts(question)


def _with_contacts(question: Question) -> Iterator[Derivatives]:
    from lindflow._kernels.precision.integer_algebra import precision
    from lindflow._kernels.precision.routh import PrecisionExhausted

    network, bits = question.network, steady.first_bits(question.network)
    forward = _Lyapunov(network)
    backward = forward if (reverse := adjoint(network)) is network else _Lyapunov(reverse)
    while steady.seconds(network, bits) * _more_sources(question) <= PATIENCE_SECONDS:
        try:
            with precision(bits):
                derivatives, radius = _multiplied(
                    question, float(network.levels[0]), *_states(question, forward, backward)
                )
        except PrecisionExhausted as exhausted:
            bits = int(bits * min(8.0, 1.5 / exhausted.args[0])) + 64
            continue
        yield derivatives
        if radius < 1e-300:
            return
        bits *= 2
    raise Declined(f"{bits:,}-bit arithmetic would take too long")
