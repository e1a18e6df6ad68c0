"""The Hamiltonians and on-site energies that recur in transport studies, as plain arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from lindflow._errors import ModelError
from lindflow._limits import require_memory
from lindflow._model import checks
from lindflow._types import Array, Sparse

_INVERSE_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def _sites(length: int) -> Array:
    require_memory(32 * checks.integer("length", length, minimum=1), f"A list of {length:,} energies")
    return np.arange(length)


def lattice(
    length: int,
    width: int,
    J: float = 1.0,
    onsite: ArrayLike = 0.0,
    flux: float = 0.0,
    periodic: bool | Sequence[bool] = False,
) -> Sparse:
    """A rectangular lattice or strip with hopping −J/2, as a SciPy CSR array.

    The site at (x, y) has the number `x * width + y`. So `range(width)` is the left edge, `range(-width, 0)` the right
    edge, and `populations.reshape(length, width)` a map.

    Args:
        length: Sites along x.
        width: Sites along y.
        J: Twice the hopping.
        onsite: One number, one per site, or an array (length, width).
        flux: Flux quanta through each plaquette: a particle that circles it anticlockwise gains the phase 2π·flux.
        periodic: Whether to join the edges: for both directions, or a pair for (x, y). On a torus the total flux must
            be an integer.

    Examples:
        >>> lf.lattice(2, 2).toarray()[0]
        array([ 0. , -0.5, -0.5,  0. ])
    """
    import scipy.sparse

    length, width = checks.integer("length", length, minimum=1), checks.integer("width", width, minimum=1)
    require_memory(400 * length * width, f"A lattice of {length:,} x {width:,} sites")
    hopping, flux = -checks.number("J", J) / 2, checks.number("flux", flux)
    energies = checks.numbers("onsite", onsite)
    energies = checks.one_or_each(
        "onsite", energies.ravel() if energies.shape == (length, width) else energies, length * width
    )
    wrap_x, wrap_y = checks.one_or_each("periodic", periodic, 2, "direction").astype(bool)
    total = flux * length * width
    if wrap_x and wrap_y and abs(total - round(total)) > 1e-9:
        raise ModelError(
            f"flux must add up to an integer on a torus, got {flux} x {length * width} plaquettes = {total}"
        )

    site = np.arange(length * width)
    x, y = np.divmod(site, width)
    along_x = (x < length - 1) | (wrap_x and length > 1)
    along_y = (y < width - 1) | (wrap_y and width > 1)
    starts = np.concatenate([site[along_x], site[along_y]])
    ends = np.concatenate([((x + 1) % length * width + y)[along_x], (x * width + (y + 1) % width)[along_y]])
    # The Landau gauge, with the jump that closes it along y.
    turns = flux * np.concatenate([-y[along_x], np.where(y == width - 1, width * x, 0)[along_y]])
    values = hopping * np.exp(2j * np.pi * (turns % 1)) if flux else np.full(len(starts), hopping)
    hops = scipy.sparse.coo_array((values, (ends, starts)), shape=(len(site),) * 2)
    return scipy.sparse.csr_array(hops + hops.conj().T + scipy.sparse.diags_array(energies))


def power_law(length: int, exponent: float, J: float = 1.0, onsite: ArrayLike = 0.0) -> Array:
    """A chain with the long-range hopping `H_ij = −(J/2) / |i − j|^exponent`, as a dense array.

    Examples:
        >>> lf.power_law(3, exponent=2)[0]
        array([ 0.   , -0.5  , -0.125])
    """
    from scipy.linalg import toeplitz

    distances = np.maximum(_sites(length), 1.0)
    require_memory(8 * length**2, f"A dense Hamiltonian of {length:,} sites")
    matrix = toeplitz(-checks.number("J", J) / 2 * distances ** -checks.number("exponent", exponent))
    np.fill_diagonal(matrix, checks.one_or_each("onsite", onsite, length))
    return matrix


def anderson(length: int, width: float, seed: int | np.random.Generator | None = None) -> Array:
    """Random on-site energies, uniform between −width/2 and width/2.

    Examples:
        >>> lf.anderson(3, width=2.0, seed=1).round(3)
        array([ 0.024,  0.901, -0.712])
    """
    half = checks.number("width", width, minimum=0.0) / 2
    return checks.generator(seed).uniform(-half, half, len(_sites(length)))


def aubry_andre(length: int, strength: float, phase: float = 0.0, frequency: float = _INVERSE_GOLDEN_RATIO) -> Array:
    """The on-site energies `strength · cos(2π · frequency · j + phase)`. A chain localises for strength > J.

    Examples:
        >>> lf.aubry_andre(3, strength=2.0).round(3)
        array([ 2.   , -1.475,  0.175])
    """
    angles = 2 * np.pi * checks.number("frequency", frequency) * _sites(length) + checks.number("phase", phase)
    return checks.number("strength", strength) * np.cos(angles)


def fibonacci(length: int, strength: float) -> Array:
    """On-site energies ±strength that follow the Fibonacci word ABAABABA…, with + for A.

    Examples:
        >>> lf.fibonacci(8, strength=1.0)
        array([ 1., -1.,  1.,  1., -1.,  1., -1.,  1.])
    """
    size, strength = len(_sites(length)), checks.number("strength", strength)
    shorter, word = np.array([strength]), np.array([strength, -strength])
    while len(word) < size:
        shorter, word = word, np.concatenate([word, shorter])
    return word[:size]
