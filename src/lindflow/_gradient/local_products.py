"""λρ near the diagonal of a damped network, window by window, from the differences of the two potentials.

Errors are judged window by window too, against the largest terms in each.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lindflow._gradient.bounded import Bounded
from lindflow._gradient.question import Question, on_chain_bonds
from lindflow._kernels.threads import in_parallel, slices
from lindflow._steady.windows import Banded, Window
from lindflow._types import Array

Rise = Callable[[Array | slice, Array | slice], Bounded]
"""A potential's differences, between places in the banded order."""


class Local(NamedTuple):
    """All but `bonds` are in the banded order."""

    onsite: Bounded
    bonds: Bounded
    dephasing: Bounded
    state: Bounded  # ρ_jj less its potential
    adjoint: Bounded  # and λ_jj


def _by_windows(banded: Banded, fill: Callable[[Window], None]) -> None:
    def batch(piece: slice) -> None:
        for window in banded.windows[piece]:
            fill(window)

    count = len(banded.windows)
    list(in_parallel(batch, slices(count, min(16, 1 + count // 16)), "Gradient"))


def _errors(banded: Banded, sizes: Array, rounding: Array, accuracy: float) -> Array:
    """Of ρ − u, λ − v and their product, from the size of the terms of those three and the rounding of u and v."""
    errors = accuracy * sizes
    errors[:2] += rounding
    # An error of a potential spreads as far as coherences reach, and meets the other state there.
    errors[2] = accuracy * (sizes[2] + sizes[0] * sizes[1]).max()
    errors[2] += math.sqrt(banded.reach) * (rounding[0] * sizes[1] + rounding[1] * sizes[0]).max()
    return errors


def _on_chain(banded: Banded, state: Rise, adjoint: Rise, accuracy: float) -> Local:
    from lindflow._kernels.resistors.products import chain_products

    network = banded.network
    assert network.chain is not None
    size = network.size
    hopping, steps, rounding = np.zeros(size + 1), np.zeros((2, size + 1)), np.zeros((2, size + 1))
    hopping[1:-1] = np.abs(network.chain.hopping) / banded.unit
    for row, rise in enumerate((state, adjoint)):
        found = rise(slice(-1), slice(1, None))
        steps[row, 1:-1], rounding[row, 1:-1] = found.value, found.error
    values, errors = np.empty((5, size)), np.empty((4, size))

    def fill(window: Window) -> None:
        rows, first, cuts = window.rows, window.sites.start, slice(window.sites.start, window.sites.stop + 1)
        sums, own = np.empty((rows.stop - rows.start, 8)), hopping[cuts].copy()
        own[[0, -1]] = 0.0
        chain_products(banded.diagonal(window), own, steps[:, cuts].copy(), *window.grid(), rows.start - first, sums)
        sums = np.ascontiguousarray(sums.T)
        values[:, rows] = sums[:5]
        sizes = np.array([sums[6], sums[7], np.abs(sums[0]) + np.abs(sums[1]) + sums[5] / banded.damping[rows]])
        before, after = rounding[:, rows], rounding[:, rows.start + 1 : rows.stop + 1]
        errors[:3, rows] = _errors(banded, sizes, np.maximum(before, after), accuracy)
        across = (before * np.abs(steps[::-1, rows])).sum(axis=0) * np.minimum(1.0, hopping[rows])
        errors[3, rows] = errors[2, rows] + across + accuracy * sums[5] / np.where(hopping[rows], hopping[rows], 1.0)

    _by_windows(banded, fill)
    real, imaginary, _, _, across = values
    excess, response = Bounded(values[2], errors[0]), Bounded(values[3], errors[1])
    bonds = on_chain_bonds(network, Bounded(across[1:] / hopping[1:-1], errors[3, 1:]))
    dephasing = Bounded(excess.value * response.value + imaginary, 2 * errors[2])
    return Local(Bounded(2 * real, 2 * errors[2]), bonds, dephasing, excess, response)


def _integrals(banded: Banded, window: Window, sources: Array) -> tuple[Array, Array]:
    """For the bands of s and o on the window: ρ − u, λ − v and ∫ G s G† o G on its rows, and their terms' size."""
    from lindflow._kernels.resistors.products import band_products

    rows, first, (nodes, weights) = window.rows, window.rows.start - window.sites.start, window.grid()
    count, bands = rows.stop - rows.start, np.concatenate([[banded.effective(window, transposed=False)], sources])
    values, sizes = np.zeros((3, count, bands.shape[2]), complex), np.zeros((3, count))
    band_products(bands, nodes, weights, first, values, sizes)
    # The grid is made for integrands that fall as 1/ω⁴. These have a tail s/ω², like one whose integral is known.
    damping = float(banded.damping[window.sites].max())
    values[:2] += sources[:, first : first + count] * (1 / damping - math.fsum(weights / (nodes**2 + damping**2 / 4)))
    return values, sizes


def _bond_source(banded: Banded, question: Question) -> tuple[tuple[Array, Array], Array]:
    """The places of O in a band, and its elements."""
    operator = question.operator()
    rows, columns = banded.position[operator.row], banded.position[operator.col]
    return (rows, columns - rows + banded.width), operator.data / banded.unit


def bond_response(question: Question) -> Array:
    """What a bond's current feeds into the resistor network: w_j λ_jj before any dephasing event. To all digits."""
    banded = Banded(question.network, 1e-16)
    (rows, offsets), elements = _bond_source(banded, question)
    near = banded.window(int(rows.min()), int(rows.max()) + 1).sites
    window = banded.window(near.start, near.stop)
    sources = np.zeros((2, window.sites.stop - window.sites.start, 2 * banded.width + 1), complex)
    sources[1, rows - window.sites.start, offsets] = elements
    result = np.zeros(banded.network.size)
    result[near] = _integrals(banded, window, sources)[0][1, :, banded.width].real * banded.damping[near]
    return result


def _on_band(
    question: Question, banded: Banded, state: Rise, adjoint: Rise, accuracy: float, explicit: Array | float
) -> Local:
    size, width, (starts, ends, hoppings) = banded.network.size, banded.width, banded.network.bonds
    starts, ends = banded.position[starts], banded.position[ends]
    there, back = (starts, ends - starts + width), (ends, starts - ends + width)
    rises = state(starts, ends), adjoint(starts, ends)
    sources, rounding = np.zeros((2, size, 2 * width + 1), complex), np.zeros((2, size))
    for source, own, rise, turn in zip(sources, rounding, rises, (-1j, 1j)):
        source[there] = turn / banded.unit * hoppings * rise.value
        source[back] = source[there].conj()
        np.maximum.at(own, np.concatenate([starts, ends]), np.tile(rise.error, 2))
    if question.bond is not None:
        places, elements = _bond_source(banded, question)
        sources[1][places] += elements
    values, errors, sizes = np.empty((3, *sources.shape[1:]), complex), np.empty((3, size)), np.empty((3, size))

    def fill(window: Window) -> None:
        rows = window.rows
        values[:, rows], sizes[:, rows] = _integrals(banded, window, sources[:, window.sites])
        errors[:, rows] = _errors(banded, sizes[:, rows], rounding[:, rows], accuracy)

    _by_windows(banded, fill)
    excess, response, product = (Bounded(own, error) for own, error in zip(values[:, :, width], errors))
    coherences = [Bounded(own[there], np.maximum(error[starts], error[ends])) for own, error in zip(values, errors)]
    bonds = coherences[2] + Bounded(values[2][back].conj(), errors[2, ends])
    bonds += (coherences[1] * rises[0] - coherences[0] * (rises[1] + explicit)) * 1j
    return Local(product.real * 2.0, bonds, (excess * response).real + product.imag, excess.real, response.real)


def local_products(
    question: Question, banded: Banded, state: Rise, adjoint: Rise, accuracy: float, explicit: Array | float
) -> Local:
    if banded.network.chain is not None:
        return _on_chain(banded, state, adjoint, accuracy)
    return _on_band(question, banded, state, adjoint, accuracy, explicit)
