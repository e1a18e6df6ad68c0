import itertools

import numpy as np
import pytest
import scipy.sparse
from oracles import close

import lindflow as lf
from lindflow._model.crystals import crystal

BETWEEN = [[0, 0], [1, 0]]
HONEYCOMB = {(0, 0): [[0, 1], [1, 0]], (1, 0): BETWEEN, (0, 1): BETWEEN}


def momenta(*cells):
    return 2 * np.pi * np.indices(cells).reshape(len(cells), -1) / np.array(cells)[:, None]


def assert_energies(H, bands):
    np.testing.assert_allclose(np.linalg.eigvalsh(H.toarray()), np.sort(np.ravel(bands)), rtol=0, atol=1e-13)


def test_honeycomb_bands():
    a, b = momenta(6, 3)
    band = abs(1 + np.exp(1j * a) + np.exp(1j * b))
    assert_energies(crystal(HONEYCOMB, (6, 3), periodic=True), [-band, band])


def test_kagome_bands():
    unit = np.eye(3)
    bonds = {(1, 0): (1, 0), (0, 1): (2, 0), (1, -1): (1, 2)}
    kagome = {(0, 0): 1 - unit} | {step: np.outer(unit[i], unit[j]) for step, (i, j) in bonds.items()}
    a, b = momenta(4, 5)
    root = np.sqrt(3 + 2 * (np.cos(a) + np.cos(b) + np.cos(a - b)))
    assert_energies(crystal(kagome, (4, 5), periodic=True), [np.full(20, -2.0), 1 - root, 1 + root])


def test_ssh_bands_and_edge_states():
    ssh = {0: [[0, 0.4], [0.4, 0]], 1: BETWEEN}
    band = abs(0.4 + np.exp(1j * momenta(7)))
    assert_energies(crystal(ssh, 7, periodic=True), [-band, band])
    edge = np.sort(abs(np.linalg.eigvalsh(crystal(ssh, 12).toarray())))[:2]
    np.testing.assert_allclose(edge, (1 - 0.4**2) * 0.4**12, rtol=1e-6)


@pytest.mark.parametrize("periodic", [False, True, (True, False), (False, True)])
def test_numbering_is_that_of_lattice(periodic):
    square = crystal({(1, 0): -0.5, (0, -1): -0.5}, (4, 3), periodic)
    assert (square != lf.lattice(4, 3, periodic=periodic)).nnz == 0


@pytest.mark.parametrize("periodic", [(False, False, False), (True, False, True), (True, True, True)])
def test_every_entry_with_complex_hoppings_that_reach_beyond_the_block(periodic):
    random, cells = np.random.default_rng(0), (3, 2, 1)
    given = {step: random.normal(size=(2, 2, 2)) @ [1, 1j] for step in [(1, 0, 0), (-2, 1, 0), (0, 0, 1), (4, -3, 0)]}
    whole = given | {tuple(-np.array(step)): block.conj().T for step, block in given.items()}
    expected = np.zeros((*cells, 2, *cells, 2), complex)
    for cell, (step, block) in itertools.product(np.ndindex(cells), whole.items()):
        target = np.where(periodic, np.add(cell, step) % cells, np.add(cell, step))
        if ((target >= 0) & (target < cells)).all():
            expected[(*cell, slice(None), *target)] += block
    for hoppings in (given, whole, {step: scipy.sparse.csr_array(block) for step, block in given.items()}):
        H = crystal(hoppings, cells, periodic).toarray()
        close(H, expected.reshape(12, 12))
        assert (H.conj().T == H).all()


@pytest.mark.parametrize(
    ("hoppings", "cells", "message"),
    [
        ({}, 2, "must map lattice vectors"),
        ({0: [[0, 1], [0, 0]]}, 2, "both triangles"),
        ({1: 1j, -1: 1j}, 2, r"not the conjugate of \[0, 0\] at \(-1,\)"),
        ({1: 1, (1,): 1}, 2, "twice"),
        ({(1, 0): 1, (1,): 1}, 2, "differ in length"),
        ({0: 1, 1: BETWEEN}, 2, r"shape \(2, 2\)"),
        ({(0.5, 0): 1}, 2, "must be an integer, got 0.5"),
        ({1: np.nan}, 2, "finite"),
        (HONEYCOMB, (2, 2, 2), "one per direction"),
        (HONEYCOMB, (2, 0), "cells must be at least 1"),
    ],
)
def test_mistakes(hoppings, cells, message):
    with pytest.raises(lf.ModelError, match=message):
        crystal(hoppings, cells)


def test_an_absurd_size():
    with pytest.raises(lf.TooLargeError):
        crystal(HONEYCOMB, 10**8)
