"""Type aliases and floating-point constants."""

import sys
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # scipy.sparse.csr_array; SciPy loads on first use
Matrix: TypeAlias = Any  # an Array or a Sparse
Link: TypeAlias = str | tuple[int, int]

EPS = sys.float_info.epsilon
