"""The derivatives of a chain from the three middle diagonals of λρ, which a sum over its modes gives."""

from lindflow._gradient.bounded import Bounded, either
from lindflow._gradient.question import Derivatives, Question, on_chain_bonds
from lindflow._steady.solution import Solution


def from_products(
    question: Question, solution: Solution, adjoint: Bounded, dephasing: Bounded, imaginary: Bounded, across: Bounded
) -> Derivatives:
    """All arrays run along the chain, in the gauge of positive hoppings.

    The rows of `adjoint` end with the diagonal of λ, and start with that of 1 + λ if baths are counted. `imaginary` is
    Im (λρ)_jj, and `across` is Im of (λρ)_j,j+1 + (λρ)_j+1,j.
    """
    network, taps = question.network, question.taps
    assert network.chain is not None
    position = network.chain.position
    places = position[taps.sites]
    return Derivatives(
        imaginary[position] * -2.0,
        on_chain_bonds(network, -across),
        dephasing[position],
        either(taps.counted, adjoint[0, places], adjoint[-1, places]),
        question.deficits(solution),
    )
