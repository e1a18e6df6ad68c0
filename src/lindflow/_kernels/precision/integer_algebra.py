"""Exact linear algebra on the numbers as they were given: every double is an integer times a power of two."""

import math
import random
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import flint

_PRIME_BITS = 61
_precision_lock = threading.RLock()


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """FLINT's precision is global, so threads take turns."""
    with _precision_lock, flint.ctx.workprec(bits):
        yield


class IntegerMatrix(NamedTuple):
    """A sparse matrix of Gaussian integers."""

    size: int
    entries: dict[tuple[int, int], tuple[int, int]]

    @property
    def is_tridiagonal(self) -> bool:
        return all(abs(i - j) <= 1 for i, j in self.entries)

    def balls(self) -> Any:
        matrix = flint.acb_mat(self.size, self.size)
        for index, value in self.entries.items():
            matrix[index] = flint.acb(*value)
        return matrix


def common_exponent(values: Iterable[float]) -> int:
    """The least e ≥ 0 that makes every value times 2^e an integer."""
    return max((value.as_integer_ratio()[1].bit_length() - 1 for value in values), default=0)


def scaled(value: float, exponent: int) -> int:
    numerator, denominator = value.as_integer_ratio()
    return (numerator << exponent) // denominator


@cache
def _field(index: int) -> tuple[int, int]:
    """A prime p, and a square root of −1 modulo p to stand for i. Ask for them in order."""
    prime = (_field(index - 1)[0] if index else 2 ** (_PRIME_BITS + 1) + 1) - 4
    while not flint.fmpz(prime).is_prime():
        prime -= 4
    return prime, int(flint.nmod(-1, prime).sqrt())


def _reduced(matrix: IntegerMatrix, prime: int, unit: int) -> Any:
    result = flint.nmod_mat(matrix.size, matrix.size, prime)
    for index, (real, imaginary) in matrix.entries.items():
        result[index] = (real + unit * imaginary) % prime
    return result


def _tridiagonal_polynomial(matrix: IntegerMatrix, variable: Any, convert: Any) -> Any:
    def entry(i: int, j: int) -> Any:
        return convert(*matrix.entries.get((i, j), (0, 0)))

    earlier, current = 1, variable - entry(0, 0)
    for i in range(1, matrix.size):
        earlier, current = (
            current,
            variable * current - entry(i, i) * current - entry(i, i - 1) * entry(i - 1, i) * earlier,
        )
    return current


def _polynomial_modulo(matrix: IntegerMatrix, prime: int, unit: int) -> Any:
    if matrix.is_tridiagonal:
        variable = flint.nmod_poly([0, 1], prime)
        return _tridiagonal_polynomial(matrix, variable, lambda real, imaginary: (real + unit * imaginary) % prime)
    return _reduced(matrix, prime, unit).charpoly()


def prime_count(matrix: IntegerMatrix) -> int:
    """How many primes determine the characteristic polynomial."""
    row_sums = [1] * matrix.size
    for (i, _), (real, imaginary) in matrix.entries.items():
        row_sums[i] += abs(real) + abs(imaginary)
    return math.ceil((1 + sum(row.bit_length() for row in row_sums)) / _PRIME_BITS)


class CharacteristicPolynomial:
    """det(ω − A), at whatever precision is in force when it is asked for."""

    def __init__(self, matrix: IntegerMatrix) -> None:
        self._matrix = matrix
        self._coefficients = None if matrix.is_tridiagonal else self._by_remainders()

    def _by_remainders(self) -> list[tuple[int, int]]:
        known, modulus = [0] * (2 * self._matrix.size + 2), 1
        for index in range(prime_count(self._matrix)):
            prime, unit = _field(index)
            plus, minus = (_polynomial_modulo(self._matrix, prime, sign * unit % prime) for sign in (1, -1))
            real, imaginary = (plus + minus) * pow(2, -1, prime), (plus - minus) * pow(2 * unit, -1, prime)
            residues = [int(part[k]) for k in range(self._matrix.size + 1) for part in (real, imaginary)]
            inverse = pow(modulus, -1, prime)
            known = [old + modulus * ((new - old) * inverse % prime) for old, new in zip(known, residues)]
            modulus *= prime
        signed = [value - modulus if 2 * value > modulus else value for value in known]
        return list(zip(signed[::2], signed[1::2]))

    def balls(self) -> Any:
        if self._coefficients is None:
            return _tridiagonal_polynomial(self._matrix, flint.acb_poly([0, 1]), flint.acb)
        return flint.acb_poly([flint.acb(*value) for value in self._coefficients])


def unreached_count(hamiltonian: IntegerMatrix, seeds: list[int], relays: list[int]) -> int:
    """The number of eigenmodes that vanish on the `seeds`, and on every relay that a wave from them comes to.

    Such modes are the roots that survive any change of the on-site energies at those sites. The arithmetic is modulo
    a 62-bit prime, so a chance coincidence has a probability near 1e-15.
    """
    prime, unit = _field(0)
    draw = random.Random(0).randrange

    def detuned(sites: Iterable[int], amount: int | None = None) -> IntegerMatrix:
        entries = dict(hamiltonian.entries)
        for site in sites:
            entries[site, site] = (entries.get((site, site), (0, 0))[0] + (amount or draw(prime)), 0)
        return IntegerMatrix(hamiltonian.size, entries)

    reached = set(seeds)
    if waiting := set(relays) - reached:
        green = _reduced(detuned(range(hamiltonian.size), draw(prime)), prime, unit).inv()
        fresh = set(reached)
        while fresh := {relay for relay in waiting - reached if any(green[relay, site] != 0 for site in fresh)}:
            reached |= fresh
    first, second = (_polynomial_modulo(detuned(reached), prime, unit) for _ in range(2))
    return int(first.gcd(second).degree())
