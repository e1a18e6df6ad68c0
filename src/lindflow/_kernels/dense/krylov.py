"""A minimal-residual iteration that keeps its search space from one right-hand side to the next.

SciPy's GMRES starts afresh each time, and here every application of the operator costs large matrix products.
"""

from collections.abc import Callable

import numpy as np

from lindflow._types import Array


class RecyclingSolver:
    """The generalised conjugate residual method for a real linear map.

    `rough` is a cheaper map with about four right digits, which is enough for the last steps.
    """

    def __init__(
        self, apply: Callable[[Array], Array], size: int, capacity: int, rough: Callable[[Array], Array] | None = None
    ) -> None:
        self._apply, self._rough = apply, rough or apply
        self._directions = np.empty((min(size, capacity), size))
        self._images = np.empty_like(self._directions)  # orthonormal
        self._count = 0

    def solve(self, target: Array, tolerance: float) -> Array | None:
        """None if the relative residual is still above `tolerance` when the search space is full."""
        goal = tolerance * np.linalg.norm(target)
        weights = self._images[: self._count] @ target
        residual = target - weights @ self._images[: self._count]
        solution = weights @ self._directions[: self._count]
        while not (remaining := np.linalg.norm(residual)) <= goal and self._count < len(target):
            apply = self._rough if remaining < 2e3 * goal else self._apply
            if self._count == len(self._images) or not self._extend(apply, residual / remaining):
                return None
            weight = self._images[self._count - 1] @ residual
            residual -= weight * self._images[self._count - 1]
            solution += weight * self._directions[self._count - 1]
        return solution

    def _extend(self, apply: Callable[[Array], Array], direction: Array) -> bool:
        image = apply(direction)
        images, directions = self._images[: self._count], self._directions[: self._count]
        for _ in range(2):  # once more restores the orthogonality that cancellation costs
            overlaps = images @ image
            image, direction = image - overlaps @ images, direction - overlaps @ directions
        length = np.linalg.norm(image)
        if not length > 0:
            return False
        self._images[self._count], self._directions[self._count] = image / length, direction / length
        self._count += 1
        return True
