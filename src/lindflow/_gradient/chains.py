"""The derivatives of a chain from the three middle diagonals of λρ, which a sum over its modes gives."""

from lindflow._gradient.bounded import Bounded, either
from lindflow._gradient.question import Derivatives, Question, on_chain_bonds
from lindflow._steady.solution import Solution


def from_products(
    question: Question, solution: Solution, state: Bounded, adjoint: Bounded, products: tuple[Bounded, ...]
) -> Derivatives:
    """All arrays run along the chain, in the gauge of positive hoppings.

    `state` is the diagonal of ρ, measured from the level that went into the products. The rows of `adjoint` end with
    the diagonal of λ, and start with that of 1 + λ if baths are counted. The `products` are Re (λρ)_jj, Im (λρ)_jj, and
    Im of (λρ)_j,j+1 + (λρ)_j+1,j.
    """
    network, taps, (real, imaginary, across) = question.network, question.taps, products
    assert network.chain is not None
    position = network.chain.position
    places = position[taps.sites]
    return Derivatives(
        imaginary[position] * -2.0,
        on_chain_bonds(network, -across),
        (adjoint[-1] * state - real)[position],
        either(taps.counted, adjoint[0, places], adjoint[-1, places]),
        question.deficits(solution),
    )
