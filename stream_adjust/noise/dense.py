"""Small dense matrices inside compiled kernels."""

import math

import numpy as np

from stream_adjust.linalg.jit import inlined, subroutine


@inlined
def add_multiple(total: np.ndarray, factor: float, row: np.ndarray) -> None:
    """`total += factor * row`."""
    for column in range(len(total)):
        total[column] += factor * row[column]


@subroutine
def inverse_root(matrix: np.ndarray, size: int, root: np.ndarray) -> None:
    """Set `root` to L⁻¹, where `L Lᵀ` is the leading block of a positive definite matrix.

    Only the lower triangles are read and written, and that of `matrix` is overwritten with L.
    """
    for a in range(size):
        for b in range(a + 1):
            rest = matrix[a, b]
            for k in range(b):
                rest -= matrix[a, k] * matrix[b, k]
            if a == b:
                matrix[a, a] = math.sqrt(max(rest, 1e-14 * matrix[a, a]))
            else:
                matrix[a, b] = rest / matrix[b, b]
        for b in range(a):
            root[a, b] = 0.0
        root[a, a] = 1.0
        for k in range(a):
            for b in range(k + 1):
                root[a, b] -= matrix[a, k] * root[k, b]
        for b in range(a + 1):
            root[a, b] /= matrix[a, a]


@subroutine
def solve_by_root(root: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Overwrite `vector` with `rootᵀ root vector`, the solution of the system."""
    for a in range(size - 1, -1, -1):
        total = 0.0
        for b in range(a + 1):
            total += root[a, b] * vector[b]
        vector[a] = total
    for b in range(size):
        total = 0.0
        for a in range(b, size):
            total += root[a, b] * vector[a]
        vector[b] = total
