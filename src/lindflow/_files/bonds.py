"""Lists of bonds: rows `i j value` or `i j re im`."""

import re

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from lindflow._files.limits import require_sane
from lindflow._files.text import Broken
from lindflow._types import Array, Sparse

_ENDS = re.compile(
    r"(?:i j(?! k\b)|m n|n m|u v|rows? col\w*|from to|source target|src dst|donor acceptor|bra ket"
    r"|(?P<stem>[a-z]+)(?:1 (?P=stem)2|0 (?P=stem)1|i (?P=stem)j|a (?P=stem)b)(?! (?P=stem)\w\b)) "
)


def _plain(header: list[str]) -> list[str]:
    return [re.sub(r"[\W_]", "", name.lower()) for name in header]


def are_named(header: list[str]) -> bool:
    """Whether the first two names are those of a bond's ends."""
    return bool(_ENDS.match(" ".join(_plain(header)) + " "))


def has_indices(rows: Array) -> bool:
    ends = rows[:, :2]
    return bool(((ends == np.floor(ends.real)) & (ends.real >= 0)).all())


def _values(rows: Array) -> Array:
    return rows[:, 2] + 1j * rows[:, 3] if rows.shape[1] == 4 else rows[:, 2]


def _repeats(rows: Array) -> Array:
    """The rows whose pair of sites has come before."""
    _, firsts = np.unique(rows[:, 0].real + 1j * rows[:, 1].real, return_index=True)
    return np.delete(np.arange(len(rows)), firsts)


def require_each_once(rows: Array, lines: list[int]) -> None:
    if len(again := _repeats(rows)):
        i, j = rows[again[0], :2].real
        raise Broken(lines[again[0]], f"the bond ({i:.0f}, {j:.0f}) is given twice")


def are_possible(rows: Array) -> bool:
    """Whether each pair of indices comes once, and they count from 0 or 1 without a gap."""
    if not has_indices(rows):
        return False
    sites = np.unique(rows[:, :2].real)
    return bool(sites[0] <= 1 and sites[-1] - sites[0] < len(sites)) and not len(_repeats(rows))


def are_likely(rows: Array) -> bool:
    """Whether possible bonds also make a connected Hermitian network, and spend no row on a zero."""
    values = _values(rows)
    matrix = _completed(rows[:, :2].real.astype(int), values)
    if not values.all() or abs(matrix - matrix.conj().T).max() > 1e-3 * abs(values).max():
        return False
    return connected_components(abs(matrix), directed=False)[0] == 1


def _completed(ends: Array, values: Array) -> Sparse:
    """The entries, and the conjugate of each whose mirror image is not listed."""
    i, j = (ends - min(ends.min(), 1)).T
    size = max(i.max(), j.max()) + 1
    lone = ~np.isin(j * size + i, i * size + j)
    places = (np.concatenate([i, j[lone]]), np.concatenate([j, i[lone]]))
    return scipy.sparse.csr_array((np.concatenate([values, values[lone].conj()]), places), shape=(size, size))


def bond_matrix(rows: Array, lines: list[int]) -> Sparse:
    if rows.shape[1] not in (3, 4) or (rows.shape[1] == 4 and rows.imag.any()):
        raise Broken(lines[0], f"has {rows.shape[1]} numbers, and a bond is 'i j value' or 'i j re im'")
    if not has_indices(rows):
        wrong = next(k for k in range(len(rows)) if not has_indices(rows[k : k + 1]))
        raise Broken(lines[wrong], "a bond must start with two whole numbers, its sites, counted from 0 or 1")
    require_sane("The list of bonds", (int(rows[:, :2].real.max()),) * 2, len(rows))
    ends = rows[:, :2].real.astype(np.int64)
    if ends.min() > 1:
        raise Broken(
            lines[0],
            f"the lowest site in this list of bonds is {ends.min()}; count from 0 or 1, and give a first site without "
            "bonds an entry such as '1 1 0'",
        )
    require_each_once(rows, lines)
    return _completed(ends, _values(rows))
