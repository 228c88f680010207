"""Compiled loops over observations and benchmarks."""

import numpy as np

from stream_adjust.linalg import compiled


@compiled
def bilinear_forms(
    diagonal: np.ndarray,
    off: np.ndarray,
    node: np.ndarray,
    rows: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    edge: np.ndarray,
) -> np.ndarray:
    """`uᵀ Z v` with a block matrix Z, for u and v in `rows[left]`, `rows[right]`."""
    size = rows.shape[1]
    forms = np.zeros(len(left))
    for pair in range(len(left)):
        u, v = left[pair], right[pair]
        if node[u] > node[v]:
            u, v = v, u
        blocks, block = (diagonal, node[u]) if node[u] == node[v] else (off, edge[pair])
        total = 0.0
        for a in range(size):
            if rows[u, a] != 0.0:
                for b in range(size):
                    total += rows[u, a] * blocks[block, a, b] * rows[v, b]
        forms[pair] = total
    return forms


@compiled
def project(node: np.ndarray, rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """`rows[i] · vectors[node[i]]`, for vectors of shape (benchmarks, terms, r)."""
    result = np.zeros((len(node), vectors.shape[2]))
    for row in range(len(node)):
        for a in range(rows.shape[1]):
            if rows[row, a] != 0.0:
                for r in range(vectors.shape[2]):
                    result[row, r] += rows[row, a] * vectors[node[row], a, r]
    return result


@compiled
def grouped_products(
    group: np.ndarray, groups: int, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """`leftᵀ right` within each group, for arrays of shape (benchmarks, terms, r)."""
    result = np.zeros((groups, left.shape[2], right.shape[2]))
    for node in range(len(group)):
        for a in range(left.shape[1]):
            for r in range(left.shape[2]):
                if left[node, a, r] != 0.0:
                    for s in range(right.shape[2]):
                        result[group[node], r, s] += left[node, a, r] * right[node, a, s]
    return result


@compiled
def grouped_forms(group: np.ndarray, matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`rows[i]ᵀ matrices[group[i]] rows[i]`."""
    forms = np.zeros(len(rows))
    for row in range(len(rows)):
        total = 0.0
        for r in range(rows.shape[1]):
            if rows[row, r] != 0.0:
                for s in range(rows.shape[1]):
                    total += rows[row, r] * matrices[group[row], r, s] * rows[row, s]
        forms[row] = total
    return forms


@compiled
def carry_heights(
    height: np.ndarray, known: np.ndarray, start: np.ndarray, end: np.ndarray, rise: np.ndarray
) -> None:
    """Carry heights to unknown benchmarks, as far as a walk down the rows and back gets."""
    for visit in range(2 * len(rise)):
        row = min(visit, 2 * len(rise) - 1 - visit)
        one, other = start[row], end[row]
        if known[one] and not known[other]:
            height[other], known[other] = height[one] + rise[row], True
        elif known[other] and not known[one]:
            height[one], known[one] = height[other] - rise[row], True
