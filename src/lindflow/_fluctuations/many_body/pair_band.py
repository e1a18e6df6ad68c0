"""The connected part C of the two-particle density matrix of a damped chain, in a band that grows as needed.

C obeys i[H, C] + D ∘ C = S, with a source that is quadratic in the coherences of the SPDM. Its elements fall
exponentially with the distance between their two configurations, so only some planes of offsets are kept. With a real
H, eliminating Im C leaves D + [H, [H, ·]/D] for Re C. That is positive definite, and conjugate gradients solve it in a
number of steps that does not grow with L once the populations are preconditioned by their diffusion equation.

The error is bounded, not estimated. In the norm ‖r‖² = Σ |r|²/D, a residual r changes Σ W ∘ C by at most ‖W‖‖r‖, and
Σ S ∘ C, suitably corrected, by ‖r‖². The residual includes the planes that are left out.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.ndimage import binary_dilation
from scipy.sparse.linalg import splu

from lindflow._equation.estimates import Declined
from lindflow._kernels.chains import pairs
from lindflow._kernels.threads import in_parallel
from lindflow._limits import require_memory
from lindflow._model.network import Network
from lindflow._progress import Task, progress
from lindflow._types import EPS, Array

BYTES_PER_ELEMENT = 80.0
_NEGLIGIBLE = 1e-16  # of the largest coherence
_PIECE = 500_000  # elements for one thread


def stiffness(network: Network) -> float:
    """A bound on ‖[H, ·]/D‖ over the coherences. The number of steps is in proportion to it."""
    return 2 * network.spectral_width / float(np.partition(network.damping, 1)[:2].mean())


class _Source(NamedTuple):
    real: Array
    imaginary: Array
    outside: float  # the squared norm of what lies beyond the layout


class PairBand:
    """For a chain in order, with real hoppings. `residual` bounds ‖r‖, `strength` ‖S‖, and `overlap` is Σ S ∘ C."""

    def __init__(self, network: Network, spdm: Array) -> None:
        assert network.chain is not None
        self._network, self._spdm, self._size = network, spdm, network.size
        self._gap = int(network.exchange_sign < 0)
        self._hops = np.concatenate([[0.0], network.chain.hopping, [0.0]])
        self._energies = network.onsite - network.centre
        self._least_decay = float(np.partition(network.damping, 1)[:2].mean())
        self._kept = 0
        self._arrange(np.array([[0, 0], [0, 1], [1, 0]]))
        self._populations = slice(*self._layout.starts[:2])
        self._diffuse = self._diffusion().solve
        self._real, self._imaginary = self._vector(), self._vector()
        self.residual, self.overlap, self.strength = math.inf, 0.0, 0.0
        self._outside, self._is_exhausted = 0.0, False
        self._beyond = np.zeros(0)  # the squared norm of the residual on each plane of the halo

    def _arrange(self, kept: Array) -> None:
        """Lay out these planes, and behind them the halo: the planes that they lead into."""
        self._kept, offsets = len(kept), np.concatenate([kept, self._around(kept, kept, 1)])
        layout = pairs.layout_of(self._size, self._gap, offsets)
        job = f"Order 2 with dephasing on {self._size:,} sites, to this accuracy,"
        require_memory(BYTES_PER_ELEMENT * layout.starts[-1], job, "Raise rtol, or use fewer sites.")
        self._layout, self._coherences = layout, slice(layout.starts[1], layout.starts[len(kept)])
        self._decay, self._weights = self._vector() + 1, self._vector()
        damping = np.array(self._network.rates), np.array(self._network.dephasing)
        pairs.fill_diagonals(layout, self._hops, self._energies, *damping, self._decay, self._weights)

    def _around(self, kept: Array, seeds: Array, steps: int) -> Array:
        """The planes within so many hops of the seeds that exist and are not kept."""
        reach = int(np.abs(kept).max()) + steps + 1
        mask = np.zeros((2 * reach + 1,) * 2, bool)
        mask[tuple(reach + seeds.T)] = mask[tuple(reach - seeds.T)] = True
        mask = binary_dilation(mask, iterations=steps) if steps else mask
        mask[tuple(reach + kept.T)] = False
        a, b = (np.argwhere(mask) - reach).T
        exists = np.maximum(0, b) + np.maximum(0, a - b) + np.maximum(0, -a) < self._size - self._gap
        return np.column_stack([a, b])[exists & ((a > 0) | ((a == 0) & (b > 0)))]

    def _vector(self) -> Array:
        return np.zeros(self._layout.starts[-1] + self._size + 2)

    def _diffusion(self) -> scipy.sparse.linalg.SuperLU:
        """The block of the populations: two particles that hop at the rates 2|H|²/D."""
        rows, (i, j) = self._layout.rows, np.triu_indices(self._size, self._gap)
        start, count = self._populations.start, len(i)
        starts, ends, rates = [], [], []
        for plane, allowed, moving, target in (
            (1, j < self._size - 1, j, rows[0, i + 1] + j + 1),
            (2, i + self._gap < j, i, rows[0, i + 2] + j),
        ):
            doubled = 1 + (1 - self._gap) * (j - i == plane - 1)
            decay = self._decay[(rows[plane, i + 1] + j)[allowed]]
            rates.append((2 * doubled * self._hops[moving + 1] ** 2)[allowed] / decay)
            starts.append(np.flatnonzero(allowed))
            ends.append(target[allowed] - start)
        upper = scipy.sparse.coo_array((np.hstack(rates), (np.hstack(starts), np.hstack(ends))), shape=(count, count))
        links, losses = upper + upper.T, self._decay[self._populations]
        matrix = scipy.sparse.diags_array((links.sum(axis=1) + losses) * (1 + 4 * EPS)) - links
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        if not np.abs(factors.solve(losses) - 1).max() < 1e-4:
            raise Declined("the populations relax too slowly for double precision")
        return factors

    def _commute(self, parity: float, x: Array, base: Array, out: Array, planes: int) -> None:
        starts = self._layout.starts[:planes]
        cuts = [*np.unique(starts // _PIECE, return_index=True)[1].tolist(), planes]
        constants = self._layout, self._hops, self._energies, self._decay

        def piece(span: tuple[int, int]) -> None:
            pairs.commute(*constants, (*span, self._kept), parity, x, base, out)

        for _ in in_parallel(piece, list(pairwise(cuts)), "Two-particle equations"):
            pass

    def _dot(self, x: Array, y: Array) -> float:
        """Over the kept planes and their transposes."""
        return float(x[self._populations] @ y[self._populations] + 2 * (x[self._coherences] @ y[self._coherences]))

    def _norm(self, coherences: float, populations: float) -> float:
        """From Σ |r|²/D over half the coherences, and the populations' r·diffusion⁻¹·r."""
        return math.sqrt(2 * coherences) + math.hypot(1, stiffness(self._network)) * math.sqrt(abs(populations))

    def _squares(self, real: Array, imaginary: Array) -> tuple[Array, float]:
        """The two arguments of `_norm`, the first for each plane after the populations."""
        first, starts = self._coherences.start, self._layout.starts[1:]
        squares = real[first:] ** 2
        squares += imaginary[first:] ** 2
        squares /= self._decay[first:]
        populations = real[self._populations]
        return np.add.reduceat(squares, starts[:-1] - first), float(populations @ self._diffuse(populations))

    def _source(self, *matrices: Array) -> _Source:
        real, imaginary, outside = self._vector(), self._vector(), 0.0
        for matrix in matrices:
            sizes = np.abs(np.triu(matrix, 1))
            rows, columns = np.nonzero(sizes > _NEGLIGIBLE * sizes.max())
            band, dephasing = int((columns - rows).max(initial=0)), np.array(self._network.dephasing)
            outside += pairs.add_source(self._layout, dephasing, np.ascontiguousarray(matrix), band, real, imaginary)
        return _Source(real, imaginary, len(matrices) * outside / self._least_decay)

    def _residuals(self, source: _Source) -> tuple[Array, Array]:
        """Sets Im C from Re C, and returns both parts of the residual, the halo included."""
        planes, inside = len(self._layout.offsets), self._coherences
        imaginary, real = self._imaginary, self._vector()
        self._commute(1.0, self._real, self._real, imaginary, planes)
        beyond = self._vector()
        beyond[inside.stop :] = source.imaginary[inside.stop :] - (
            self._decay[inside.stop :] * imaginary[inside.stop :]
        )
        imaginary[inside] -= source.imaginary[inside] / self._decay[inside]  # −Im C for the moment
        imaginary[inside.stop :] = 0.0
        self._commute(-1.0, imaginary, self._real, real, planes)
        np.negative(imaginary, out=imaginary)
        return np.subtract(source.real, real, out=real), beyond

    def _descend(self, residual: Array, goal: float, task: Task) -> None:
        """Conjugate gradients on the kept planes."""
        own, rest, x = self._populations, self._coherences, self._real
        direction, image, flux = self._vector(), self._vector(), self._imaginary
        step, previous = 0.0, math.inf
        for _ in range(100 + round(40 * stiffness(self._network))):
            arrays = (each[rest] for each in (direction, image, self._weights, self._decay, x, residual))
            weighted, bound = pairs.advance(step, *arrays)
            x[own] += step * direction[own]
            residual[own] -= step * image[own]
            spread = self._diffuse(residual[own])
            populations = float(spread @ residual[own])
            if not self._norm(bound, populations) > goal:
                return
            product = 2 * weighted + populations
            pairs.turn(product / previous, self._weights[rest], residual[rest], direction[rest])
            direction[own] = spread + product / previous * direction[own]
            self._commute(1.0, direction, direction, flux, self._kept)
            self._commute(-1.0, flux, direction, image, self._kept)
            step, previous = product / self._dot(direction, image), product
            task.advance()

    def _grow(self, goal: float) -> None:
        """Keep the planes of the halo that hold too much of the residual, and some beyond them."""
        kept, halo = np.split(self._layout.offsets, [self._kept])
        chosen = self._beyond >= min(goal**2 / 16, self._beyond.sum() / 4) / len(halo)
        steps = int(np.abs(kept).sum(axis=1).max()) // 5
        real = self._real[: self._coherences.stop]
        self._arrange(np.concatenate([kept, self._around(kept, halo[chosen], steps)]))
        self._real, self._imaginary = self._vector(), self._vector()
        self._real[: len(real)] = real

    def refine(self, goal: float) -> None:
        """Bring `residual` below the goal, or as far as rounding allows."""
        with progress(f"Two-particle equations of {self._size:,} sites") as task:
            stalls = 0
            while self.residual > goal and not self._is_exhausted:
                previous = self.residual
                try:
                    self._round(goal, task)
                except BaseException:  # an interrupted round leaves vectors that the bound does not describe
                    self.residual, self._beyond = math.inf, np.zeros(0)
                    raise
                stalls = 0 if self.residual < 0.95 * previous else stalls + 1
                self._is_exhausted = stalls > 5 or math.isnan(self.residual)

    def _round(self, goal: float, task: Task) -> None:
        truncation = math.sqrt(2 * self._beyond.sum())
        if truncation > max(goal / 4, self.residual / 10) or (len(self._beyond) and self._outside > goal / 4):
            self._grow(goal)
        source = self._source(self._spdm)
        squares, populations = self._squares(source.real, source.imaginary)
        strength = self._norm(squares.sum() + source.outside, populations)
        floor = 10 * _NEGLIGIBLE * strength
        self._descend(self._residuals(source)[0], max(goal / 3, min(self.residual, strength) / 30, floor), task)
        real, imaginary = self._residuals(source)
        squares, populations = self._squares(real, imaginary)
        self._beyond, self._outside = squares[self._kept - 1 :], math.sqrt(2 * source.outside)
        self.residual = self._norm(squares.sum() + source.outside, populations) + floor
        self.overlap = self._paired(source) + self._dot(self._real, real)
        self.strength = strength

    def _paired(self, source: _Source) -> float:
        return self._dot(source.real, self._real) - self._dot(source.imaginary, self._imaginary)

    def projected(self, *matrices: Array) -> tuple[float, float]:
        """Σ W ∘ C and ‖W‖, where W is the sum of the sources of these Hermitian matrices."""
        source = self._source(*matrices)
        squares, populations = self._squares(source.real, source.imaginary)
        return self._paired(source), self._norm(squares.sum() + source.outside, populations)

    def element(self, rows: list[int], columns: list[int]) -> complex:
        if columns < rows:
            return self.element(columns, rows).conjugate()
        plane = self._layout.numbers[self._size + columns[0] - rows[0], self._size + columns[1] - rows[1]]
        if not 0 <= plane < self._kept:
            return 0j
        at = self._layout.rows[plane, rows[0] + 1] + rows[1]
        return complex(self._real[at], self._imaginary[at])

    def sensitivity(self, rows: list[int], columns: list[int]) -> float:
        """‖W‖ for one element."""
        if rows != columns:
            return self._least_decay**-0.5
        unit = np.arange(self._populations.start, self._populations.stop) == self._layout.rows[0, rows[0] + 1] + rows[1]
        return self._norm(0.0, float(self._diffuse(unit.astype(float))[unit][0]))
