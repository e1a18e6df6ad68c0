"""Wannier90's hoppings: `_hr.dat`, and the shifts in `_wsvec.dat`."""

import os
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TypeAlias

import numpy as np

from lindflow._errors import ModelError
from lindflow._files.limits import require_sane
from lindflow._files.matrix import as_path
from lindflow._files.text import Broken, blaming, finite_numbers, plain_signs, read_text
from lindflow._model import checks
from lindflow._types import Array

Hoppings: TypeAlias = dict[tuple[int, ...], Array]
_Lines: TypeAlias = Iterator[tuple[int, list[str]]]

_LAST_DIGIT = 1e-6  # Wannier90 prints six decimals


def _lines(path: Path) -> _Lines:
    """The fields of each line, without comments and without the first line, which is a date."""
    for number, line in enumerate(plain_signs(read_text(path)).lstrip().split("\n"), 1):
        fields = line.partition("#")[0].split()
        if fields and (number > 1 or all(field.lstrip("-").isdecimal() for field in fields)):
            yield number, fields


def _whole(number: int, fields: list[str], what: str, count: int | None = None, least: int = -(10**9)) -> list[int]:
    try:
        values = [int(field) for field in fields]
    except ValueError:
        values = []
    if not values or min(values) < least or max(values) > 10**18 or count not in (None, len(values)):
        raise Broken(number, f"expected {what}, got {checks.shown(' '.join(fields))}")
    return values


def _next(lines: _Lines, what: str, count: int | None = None, least: int = -(10**9)) -> list[int]:
    line = next(lines, None)
    if line is None:
        raise ModelError(f"ends before {what}")
    return _whole(*line, what, count, least)


def _parse_hoppings(path: Path) -> Hoppings:
    lines = _lines(path)
    (size,) = _next(lines, "the number of orbitals of a Wannier90 _hr.dat file", 1, least=1)
    (cells,) = _next(lines, "the number of lattice vectors", 1, least=1)
    require_sane(path, (cells, size, size))
    degeneracies: list[int] = []
    while len(degeneracies) < cells:
        degeneracies += _next(lines, f"the degeneracies of {cells} lattice vectors", least=1)
    if len(degeneracies) > cells:
        raise ModelError(f"declares {cells} lattice vectors, but has {len(degeneracies)} degeneracies")

    entries: dict[tuple[int, ...], dict[tuple[int, int], complex]] = defaultdict(dict)
    for number, fields in lines:
        if len(fields) != 7:
            raise Broken(number, f"expected the 7 numbers R1 R2 R3 m n re im, found {len(fields)}")
        *cell, m, n = _whole(number, fields[:5], "the whole numbers R1 R2 R3 m n")
        block = entries[tuple(cell)]
        if not (1 <= m <= size and 1 <= n <= size):
            raise Broken(number, f"the orbitals ({m}, {n}) lie outside 1 to {size}")
        if (m, n) in block:
            raise Broken(number, f"the entry ({m}, {n}) at R = {tuple(cell)} is given twice")
        block[m, n] = complex(*finite_numbers(number, fields[5:]))
    found = sum(map(len, entries.values()))
    if len(entries) != cells or found != cells * size**2:
        raise ModelError(
            f"declares {cells * size**2} entries at {cells} lattice vectors, but {found} at {len(entries)} follow"
        )
    return {
        cell: np.array([block[place] for place in sorted(block)]).reshape(size, size) / degeneracy
        for (cell, block), degeneracy in zip(entries.items(), degeneracies)
    }


def _shifted(hoppings: Hoppings, path: Path) -> Hoppings:
    """Share each entry equally among the cells R + T in which its two orbitals are closest."""
    shape = next(iter(hoppings.values())).shape
    waiting = {(*cell, m + 1, n + 1) for cell in hoppings for m, n in np.ndindex(shape)}
    shifted: Hoppings = defaultdict(lambda: np.zeros(shape, complex))
    lines = _lines(path)
    for number, fields in lines:
        *cell, m, n = entry = _whole(number, fields, "the whole numbers R1 R2 R3 m n", 5)
        if tuple(entry) not in waiting:
            raise Broken(number, f"the entry ({m}, {n}) at R = {tuple(cell)} is repeated, or is not in the _hr.dat")
        waiting.remove(tuple(entry))
        (count,) = _next(lines, "the number of shifts", 1, least=1)
        shifts = [_whole(*line, "a shift T1 T2 T3", 3) for line in islice(lines, count)]
        if len(shifts) < count:
            raise Broken(number, f"has {count} shifts, but {len(shifts)} follow")
        share = hoppings[tuple(cell)][m - 1, n - 1] / count
        for shift in shifts:
            shifted[tuple(r + t for r, t in zip(cell, shift))][m - 1, n - 1] += share
    if waiting:
        raise ModelError(f"has no shifts for {len(waiting)} entries of the _hr.dat")
    return dict(shifted)


def _hermitian(hoppings: Hoppings) -> Hoppings:
    """Make H(−R) exactly the adjoint of H(R); the two were rounded separately."""
    slack = 10 * _LAST_DIGIT * max(1.0, *(abs(block).max() for block in hoppings.values()))
    exact = {}
    for cell, block in hoppings.items():
        opposite = tuple(-r for r in cell)
        adjoint = hoppings[opposite].conj().T if opposite in hoppings else block
        if (defect := abs(block - adjoint).max()) > slack:
            raise ModelError(f"is not Hermitian: H{cell} and the adjoint of H{opposite} differ by {defect:.3g}")
        exact[cell] = (block + adjoint) / 2
    is_real = not any(block.imag.any() for block in exact.values())
    return {cell: block.real.copy() if is_real else block for cell, block in exact.items()}


def _shifts_beside(path: Path) -> Path | None:
    seed, found, _ = path.name.rpartition("hr.dat")
    candidates = [path.with_name(f"{seed}wsvec.dat{packed}") for packed in ("", ".gz") if found]
    return next((candidate for candidate in candidates if candidate.exists()), None)


def read_hoppings(path: str | os.PathLike[str], *, wsvec: bool = True) -> Hoppings:
    """Read a crystal's hoppings from Wannier90's `seedname_hr.dat`, for `crystal`.

    Each matrix is divided by the degeneracy of its lattice vector, so that H(k) = Σ exp(ik·R) H(R).

    Args:
        path: The file, plain or gzipped.
        wsvec: Whether to apply the shifts in `seedname_wsvec.dat`, if that file lies beside it. They move each entry
            to the cells in which its two orbitals are closest, as Wannier90 does for its own bands.

    Returns:
        `{(R1, R2, R3): H(R)}`, with H(R)[m, n] = ⟨m in cell 0|H|n in cell R⟩ in the file's unit, eV.

    Raises:
        ModelError: If either file is broken, or the two do not belong together.
    """
    file = as_path(path)
    if not isinstance(wsvec, bool):
        raise ModelError(f"wsvec must be true or false, got {checks.shown(wsvec)}")
    with blaming(file):
        hoppings = _hermitian(_parse_hoppings(file))
    if wsvec and (shifts := _shifts_beside(file)):
        with blaming(shifts):
            return _hermitian(_shifted(hoppings, shifts))
    return hoppings
