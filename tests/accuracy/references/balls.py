"""Small helpers for NumPy arrays of FLINT balls."""

import itertools
import math

import numpy as np
from flint import acb, acb_mat, arb, ctx, fmpq


class TooWide(Exception):
    """The reference needs more bits."""


def wide(values):
    return np.frompyfunc(lambda value: acb(value.item() if isinstance(value, np.generic) else value), 1, 1)(values)


def rational(value):
    return fmpq(*float(value).as_integer_ratio())


def power(ball, exponent):
    """FLINT's real power gives nan for a ball around zero."""
    return (acb(ball) ** exponent).real


def matrix(array):
    return acb_mat(np.asarray(array).tolist())


def array(flint_matrix):
    return np.array(flint_matrix.tolist(), object)


def inverse(square):
    try:
        return array(matrix(square).inv())
    except ZeroDivisionError:
        raise TooWide from None


def solve(square, right):
    try:
        return array(matrix(square).solve(matrix(np.array(right, object)[:, None])))[:, 0]
    except ZeroDivisionError:
        raise TooWide from None


def determinant(square):
    return matrix(square).det()


def permanent(square):
    orders = itertools.permutations(range(len(square)))
    return sum((math.prod(row[j] for row, j in zip(square, order)) for order in orders), acb(0))


def identity(size):
    return wide(np.eye(size))


def eigenvalues(square):
    """By QR iteration. The radii are Weierstrass's, or at a multiple eigenvalue Elsner's bound."""
    whole, size = matrix(square), len(square)
    values, polynomial = [value.mid() for value in whole.mid().eig(algorithm="approx")], whole.charpoly()
    norm = sum(abs(entry).upper() for entry in whole.entries())
    coarse = 4 * norm * arb(2) ** ((20 - ctx.prec) // size)
    balls = []
    for k, value in enumerate(values):
        fine = size * abs(polynomial(value) / math.prod(value - other for other in values[:k] + values[k + 1 :]))
        blur = arb(0, (fine if fine < coarse else coarse).upper())
        balls.append(value + acb(blur, blur))
    return balls
