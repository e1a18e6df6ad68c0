"""Hamiltonians that repeat from cell to cell."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lindflow._errors import ModelError
from lindflow._limits import require_memory
from lindflow._model import checks
from lindflow._model.matrices import is_sparse, sparse_copy
from lindflow._types import Array, Sparse

_Step = tuple[int, ...]
_BYTES_PER_ENTRY = 160
_ROUNDING = 1e-13  # of the largest entry; a mismatch up to this is averaged away


def _opposite(step: _Step) -> _Step:
    return tuple(-part for part in step)


def _blocks(hoppings: Any) -> dict[_Step, Sparse]:
    if not isinstance(hoppings, Mapping) or not hoppings:
        raise ModelError(
            "hoppings must map lattice vectors to matrices, as in {(1, 0): [[0, 0], [-0.5, 0]]}; "
            f"got {checks.shown(hoppings)}"
        )
    blocks: dict[_Step, Sparse] = {}
    for key, value in hoppings.items():
        name = f"hoppings[{checks.shown(key)}]"
        step = tuple(checks.integers(f"each part of the lattice vector {checks.shown(key)}", key))
        if step in blocks or not step:
            raise ModelError(f"{name} {'is given twice' if step else 'has an empty lattice vector'}")
        matrix = value if is_sparse(value) else checks.numbers(name, value, allow_complex=True)
        blocks[step] = sparse_copy(name, matrix.reshape(1, 1) if matrix.shape in ((), (1,)) else matrix)
        first = next(iter(blocks))
        if len(step) != len(first):
            raise ModelError(f"the lattice vectors {first} and {step} of hoppings differ in length")
        if blocks[step].shape != blocks[first].shape:
            raise ModelError(f"{name} has shape {blocks[step].shape}, and the one before has {blocks[first].shape}")
    return blocks


def _one_way(blocks: dict[_Step, Sparse]) -> dict[_Step, Sparse]:
    """One block of each pair ±R, and half of the block at 0, so that adding the adjoint gives the whole."""
    allowed, kept = _ROUNDING * max(abs(block).max() for block in blocks.values()), {}
    for step, block in blocks.items():
        back = _opposite(step)
        if back in kept:
            continue
        partner = blocks[back].conj().T if back in blocks else block
        defect = abs(block - partner)
        if defect.max() > allowed:
            i, j = divmod(int(defect.argmax()), block.shape[0])
            advice = "Give both triangles of this block." if back == step else "Give one of the two; the other follows."
            raise ModelError(
                f"hoppings are not Hermitian: the entry [{i}, {j}] at {step} is {block[i, j]}, which is not the "
                f"conjugate of [{j}, {i}] at {back}, {blocks[back][j, i]}. {advice}"
            )
        kept[step] = ((block + partner) / (4 if back == step else 2)).tocoo()
    return kept


def _joined_cells(step: _Step, shape: list[int], wraps: list[bool]) -> tuple[Array, Array]:
    """The numbers of all cells that have a neighbour at this step, and of those neighbours."""
    starts = ends = np.zeros(1, np.int64)
    for shift, count, wrap in zip(step, shape, wraps):
        here = np.arange(count if wrap else max(count - abs(shift), 0))
        if len(here) and not wrap:
            here += max(-shift, 0)
        starts, ends = (
            (cells[:, None] * count + places).ravel()
            for cells, places in ((starts, here), (ends, (here + shift % count) % count))
        )
    return starts, ends


def crystal(hoppings: Mapping[Any, Any], cells: int | Sequence[int], periodic: bool | Sequence[bool] = False) -> Sparse:
    """A block of a crystal's unit cells, as a SciPy CSR array.

    Orbitals count fastest, then the last direction, so `populations.reshape(*cells, -1)` is a map. With periodic edges
    the energies are those of `H(k) = Σ hoppings[R] exp(ik·R)` at `k = 2π m / cells`.

    Args:
        hoppings: For each lattice vector R, a tuple of integers, the matrix `⟨cell 0|H|cell R⟩` among the orbitals.
            Where −R is absent, its matrix is the adjoint of that at R. The matrix at R = 0 must be Hermitian. In one
            dimension R may be an integer, and with one orbital the matrix may be a number.
        cells: The number of cells along each direction, or one number for all.
        periodic: Whether to join the edges: for each direction, or one choice for all.

    Raises:
        ModelError: If an argument is invalid, or the matrices at R and −R are not adjoint.

    Examples:
        The SSH chain, with the hopping 1 inside a cell and 2 between cells:

        >>> lf.crystal({0: [[0, 1], [1, 0]], 1: [[0, 0], [2, 0]]}, cells=2).toarray()
        array([[0., 1., 0., 0.],
               [1., 0., 2., 0.],
               [0., 2., 0., 1.],
               [0., 0., 1., 0.]])
    """
    import scipy.sparse

    blocks = _one_way(_blocks(hoppings))
    directions, orbitals = next((len(step), block.shape[0]) for step, block in blocks.items())
    shape = [checks.integer("cells", count, minimum=1) for count in checks.integers("cells", cells)]
    shape *= directions if np.ndim(cells) == 0 else 1
    if len(shape) != directions:
        raise ModelError(
            f"cells must be one number or one per direction of the lattice vectors ({directions}), got {tuple(shape)}"
        )
    wraps = checks.one_or_each("periodic", periodic, directions, "direction").astype(bool).tolist()
    count = math.prod(shape)
    entries = count * (orbitals + sum(block.nnz for block in blocks.values()))
    require_memory(_BYTES_PER_ENTRY * entries, f"A crystal of {count * orbitals:,} sites")

    rows, columns, values = [], [], []
    for step, block in blocks.items():
        starts, ends = _joined_cells(step, shape, wraps)
        rows.append((orbitals * starts[:, None] + block.row).ravel())
        columns.append((orbitals * ends[:, None] + block.col).ravel())
        values.append(np.tile(block.data, len(starts)))
    places = np.concatenate(rows), np.concatenate(columns)
    hops = scipy.sparse.csr_array((np.concatenate(values), places), shape=(count * orbitals,) * 2)
    return scipy.sparse.csr_array(hops + hops.conj().T)
