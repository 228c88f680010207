"""Seeded graphs and matrices, and the dense answers for them."""

from itertools import pairwise

import numpy as np

from stream_adjust.linalg import BlockMatrix, factorize


def graph(n, pairs, rng):
    """Return (n, first, second) with the pairs made unique, shuffled and turned at random."""
    pairs = np.sort(np.array(pairs, dtype=np.int64).reshape(-1, 2), axis=1)
    pairs = np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)
    pairs = rng.permuted(rng.permutation(pairs), axis=1)
    return n, pairs[:, 0].copy(), pairs[:, 1].copy()


def scattered(n, m, rng):
    return graph(n, rng.integers(0, n, (m, 2)), rng)


def clique(n, rng):
    return graph(n, np.transpose(np.triu_indices(n, 1)), rng)


def grid(side, rng, sections=1):
    """Return a grid of junctions joined by lines of `sections` edges."""
    n, pairs = side * side, []
    for i in range(side * side):
        for j in [i + 1] * ((i + 1) % side > 0) + [i + side] * (i + side < side * side):
            line = [i, *range(n, n + sections - 1), j]
            pairs += pairwise(line)
            n += sections - 1
    return graph(n, pairs, rng)


def normal_matrix(n, first, second, k, rng, ridge=0.1):
    """Return a positive definite matrix whose off-diagonal blocks are not symmetric."""
    left, right = rng.normal(size=(2, len(first), k, k)) / np.sqrt(k)
    diagonal = np.tile(ridge * np.eye(k), (n, 1, 1))
    np.add.at(diagonal, first, left @ left.mT)
    np.add.at(diagonal, second, right @ right.mT)
    return BlockMatrix(first, second, diagonal, left @ right.mT)


def laplacian(n, first, second, weights):
    """Return the singular matrix of differences along edges with (m, k, k) `weights`."""
    diagonal = np.zeros((n, *weights.shape[1:]))
    np.add.at(diagonal, first, weights)
    np.add.at(diagonal, second, weights)
    return BlockMatrix(first, second, diagonal, -weights)


def dense(matrix):
    n, k, _ = matrix.diagonal.shape
    full = np.zeros((n, k, n, k))
    full[np.arange(n), :, np.arange(n)] = matrix.diagonal
    full[matrix.first, :, matrix.second] = matrix.off
    full[matrix.second, :, matrix.first] = matrix.off.mT
    return full.reshape(n * k, n * k)


def check_factor(factor, matrix, kept, rng, tolerance=1e-10):
    """Compare everything a factor offers with numpy's inverse over the `kept` unknowns."""
    n, k = kept.shape
    inside = np.ix_(kept.ravel(), kept.ravel())
    reduced = dense(matrix)[inside]
    inverse = np.zeros((n * k, n * k))
    inverse[inside] = np.linalg.inv(reduced)
    blocks = inverse.reshape(n, k, n, k)
    bound = {"rtol": 0, "atol": tolerance * np.abs(inverse).max(initial=0)}

    selected = factor.selected_inverse()
    np.testing.assert_allclose(selected.diagonal, blocks[np.arange(n), :, np.arange(n)], **bound)
    np.testing.assert_allclose(selected.off, blocks[matrix.first, :, matrix.second], **bound)
    np.testing.assert_array_equal(selected.diagonal, selected.diagonal.mT)
    assert not selected.diagonal[~kept].any()
    assert not selected.off[~kept[matrix.first]].any()
    assert not selected.off.mT[~kept[matrix.second]].any()

    for shape in [(n, k), (n, k, 2), (n, k, 2 * k + 1)]:
        rhs = rng.normal(size=shape)
        expected = np.tensordot(blocks, rhs, 2)
        rhs[~kept] = np.nan
        solution = factor.solve(rhs)
        np.testing.assert_allclose(solution, expected, **bound)
        assert solution.shape == shape
        assert not solution[~kept].any()
    sparse = rng.normal(size=(n, k)) * (rng.random((n, 1)) < 0.1)
    form = sparse.ravel() @ inverse @ sparse.ravel()
    np.testing.assert_allclose(factor.quadratic(sparse), form, rtol=tolerance)
    np.testing.assert_allclose(
        factor.log_determinant, np.linalg.slogdet(reduced)[1], rtol=tolerance, atol=tolerance
    )


def check_analysis(symbolic, n, first, second, k, rng, share_active=0.85):
    """Factor a random matrix on the graph and compare with the dense answers."""
    matrix = normal_matrix(n, first, second, k, rng)
    active = rng.random((n, k)) < share_active
    factor = factorize(symbolic, matrix, active)
    assert not factor.dropped.any()
    check_factor(factor, matrix, active, rng)
