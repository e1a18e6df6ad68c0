"""The product of a dephased chain's adjoint state λ and its state ρ, as one sum over the poles of `residues`.

With ρ = Σ v rᵀ / vᵀv and λ = Σ q vᵀ / vᵀv, (λ − b)(ρ − a) = Σ (q − b v)(r − a v)ᵀ / vᵀv for any numbers a and b. At
each site they are its own ρ_jj and λ_jj. Both factors are then small, and the error of one only meets the other.
"""

import numpy as np

from lindflow._kernels.chains.residues import Factors, respond
from lindflow._kernels.compile import inlined, kernel
from lindflow._kernels.lanes import WIDTH, Lanes, complex_slots, get, imag, load, norm1, real, spread, total, where_less
from lindflow._types import Array


@inlined
def _partner(
    sums: Array, errors: Array, vector: Array, overlap: Lanes, site: int, level: float, accuracy: float
) -> tuple[Lanes, Lanes]:
    """r − a v at a site, and its error."""
    own = level * get(vector, site)
    return -1j * overlap * get(sums, site) - own, norm1(overlap) * load(errors, site * WIDTH) + accuracy * norm1(own)


@inlined
def _product(q: tuple[Lanes, Lanes], r: tuple[Lanes, Lanes], normaliser: Lanes) -> tuple[Lanes, Lanes]:
    return q[0] * r[0] * normaliser, (norm1(q[0]) * r[1] + q[1] * (norm1(r[0]) + r[1])) * norm1(normaliser)


@kernel
def add_products(
    factors: Factors, sources: Array, spreads: Array, levels: Array, accuracy: float, products: Array
) -> None:
    """Add these modes' terms, for the `sources` of ρ and λ, whose errors are `spreads`, and their diagonals `levels`.

    The rows: the real and the imaginary part of the element jj, the imaginary part of the sum of the elements j,j−1 and
    j−1,j, the error of the first two, and that of the third.
    """
    groups, size = factors.vectors.shape[:2]
    state, adjoint = complex_slots(size), complex_slots(size)
    state_errors, adjoint_errors = np.empty((size, WIDTH)), np.empty((size, WIDTH))
    for group in range(groups):
        vector, overlap, used = factors.vectors[group], spread(0j), spread(0.0)
        for i in range(size):
            overlap += get(vector, i) * get(vector, i)
            used += norm1(get(factors.sourced[group], i))
        normaliser = where_less(0.0, used, 1.0 / overlap, 0j)  # lanes beyond the last mode have no source
        respond(factors, group, sources[0], spreads[0], state, state_errors)
        respond(factors, group, sources[1], spreads[1], adjoint, adjoint_errors)
        for i in range(size):
            a, b, j = levels[0, i], levels[1, i], max(i - 1, 0)
            r = _partner(state, state_errors, vector, overlap, i, a, accuracy)
            q = _partner(adjoint, adjoint_errors, vector, overlap, i, b, accuracy)
            local = _product(q, r, normaliser)
            there = _product(q, _partner(state, state_errors, vector, overlap, j, a, accuracy), normaliser)
            back = _product(_partner(adjoint, adjoint_errors, vector, overlap, j, b, accuracy), r, normaliser)
            products[0, i] += total(real(local[0]))
            products[1, i] += total(imag(local[0]))
            products[2, i] += total(imag(there[0] + back[0]))
            products[3, i] += total(local[1])
            products[4, i] += total(there[1] + back[1])
