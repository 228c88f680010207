from dataclasses import astuple, replace

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from stream_adjust.linalg import BlockMatrix, analyse, factorize, sweeps
from tests.linalg.problems import (
    check_analysis,
    check_factor,
    clique,
    dense,
    graph,
    grid,
    laplacian,
    normal_matrix,
    scattered,
)

GRAPHS = {
    "empty": lambda rng: graph(0, [], rng),
    "isolated": lambda rng: graph(5, [], rng),
    "pair": lambda rng: graph(2, [(0, 1)], rng),
    "chain": lambda rng: graph(40, [(i, i + 1) for i in range(39)], rng),
    "ring": lambda rng: graph(30, [(i, (i + 1) % 30) for i in range(30)], rng),
    "loops": lambda rng: graph(
        12,
        [(0, 1), (1, 2), (2, 0), (0, 3), (3, 4), (0, 4), (0, 5), (5, 4), (8, 9), (9, 10), (10, 8)],
        rng,
    ),
    "star": lambda rng: graph(60, [(7, i) for i in range(60)], rng),
    "parts": lambda rng: scattered(90, 70, rng),
    "tangle": lambda rng: scattered(120, 400, rng),
    "lines": lambda rng: grid(4, rng, sections=5),
    "grid": lambda rng: grid(12, rng),
    "clique": lambda rng: clique(50, rng),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_one_analysis_serves_every_block_size(name):
    rng = np.random.default_rng(1)
    pattern = GRAPHS[name](rng)
    symbolic = analyse(*pattern)
    for k in (1, 2, 3, 4, 6, 9):
        check_analysis(symbolic, *pattern, k, rng)


@pytest.mark.parametrize("k", [1, 3])
def test_the_unrolled_kernels_of_large_graphs(k, monkeypatch):
    monkeypatch.setattr("stream_adjust.linalg.matrix._FEWEST_UNROLLED_NODES", 0)
    rng = np.random.default_rng(k)
    for make in GRAPHS.values():
        pattern = make(rng)
        check_analysis(analyse(*pattern), *pattern, k, rng)


@pytest.mark.parametrize("k", [13, 41, 60])
def test_large_blocks(k):
    rng = np.random.default_rng(k)
    pattern = scattered(14, 24, rng)
    check_analysis(analyse(*pattern), *pattern, k, rng)


@pytest.mark.parametrize(("make", "k"), [(lambda r: clique(300, r), 1), (lambda r: grid(22, r), 3)])
def test_large_fronts(make, k):
    rng = np.random.default_rng(2)
    pattern = make(rng)
    check_analysis(analyse(*pattern), *pattern, k, rng)


def test_random_graphs_and_masks():
    rng = np.random.default_rng(3)
    for _ in range(100):
        n = int(rng.integers(1, 45))
        pattern = scattered(n, int(rng.integers(0, 5 * n)), rng)
        k, share = int(rng.integers(1, 6)), rng.choice([0.0, 0.3, 0.9, 1.0])
        check_analysis(analyse(*pattern), *pattern, k, rng, share)


def rescaled(matrix, scale):
    rows, columns = scale[:, :, None], scale[:, None, :]
    off = rows[matrix.first] * matrix.off * columns[matrix.second]
    return replace(matrix, diagonal=rows * matrix.diagonal * columns, off=off)


@pytest.mark.parametrize("k", [1, 3, 14])
def test_scale_of_the_unknowns_does_not_matter(k):
    rng = np.random.default_rng(4)
    n, *edges = pattern = grid(7, rng)
    matrix, scale = normal_matrix(*pattern, k, rng), 10 ** rng.uniform(-12, 12, (n, k))
    factor = factorize(analyse(n, *edges), rescaled(matrix, scale), np.ones((n, k), bool))
    inverse, rhs = np.linalg.inv(dense(matrix)), rng.normal(size=(n, k))
    selected = dense(rescaled(factor.selected_inverse(), scale))
    assert not factor.dropped.any()
    np.testing.assert_allclose(selected, inverse * (dense(matrix) != 0), atol=1e-12)
    solution = factor.solve(rhs * scale) * scale
    np.testing.assert_allclose(solution.ravel(), inverse @ rhs.ravel(), atol=1e-11)


def test_weights_that_differ_by_1e8():
    rng = np.random.default_rng(5)
    n = 200
    weights = rng.choice([1.0, 1e8], n - 1)
    first, second = np.arange(n - 1), np.arange(1, n)
    matrix = laplacian(n, first, second, weights[:, None, None])
    factor = factorize(analyse(n, first, second), matrix, np.arange(n)[:, None] > 0)
    assert not factor.dropped.any()
    # Along a line from a held point, the variances of the sections add up.
    variances = factor.selected_inverse().diagonal[1:, 0, 0]
    np.testing.assert_allclose(variances, np.cumsum(1 / weights), rtol=1e-5)


@pytest.mark.parametrize("k", [1, 3, 14])
@pytest.mark.parametrize("name", ["ring", "parts", "clique"])
def test_a_singular_matrix_drops_one_node_of_each_part(name, k):
    rng = np.random.default_rng(6)
    n, first, _ = pattern = GRAPHS[name](rng)
    matrix = laplacian(*pattern, rng.uniform(1, 2, (len(first), 1, 1)) * (np.eye(k) + 0.1))
    factor = factorize(analyse(*pattern), matrix, np.ones((n, k), bool))
    _, part = connected_components(dense(matrix)[::k, ::k] != 0)
    for term in range(k):
        assert sorted(part[factor.dropped[:, term]]) == sorted(set(part))
    check_factor(factor, matrix, ~factor.dropped, rng)


@pytest.mark.parametrize("k", [3, 14])
def test_a_dependent_term_is_dropped_in_the_middle_of_a_block(k):
    rng = np.random.default_rng(7)
    n, first, second = pattern = grid(6, rng)
    full = normal_matrix(*pattern, k, rng)
    terms = np.array([0, 0, *range(2, k)])
    matrix = BlockMatrix(first, second, *(a[:, terms][:, :, terms] for a in astuple(full)[2:]))
    factor = factorize(analyse(*pattern), matrix, np.ones((n, k), bool))
    np.testing.assert_array_equal(factor.dropped, np.tile(np.arange(k) == 1, (n, 1)))
    check_factor(factor, matrix, ~factor.dropped, rng)


@pytest.mark.parametrize("value", [0.0, -1.0, np.nan])
def test_a_diagonal_that_is_not_positive_is_dropped(value):
    rng = np.random.default_rng(8)
    n, *_ = pattern = grid(8, rng)
    matrix, bad = normal_matrix(*pattern, 3, rng), rng.random((n, 3)) < 0.1
    np.einsum("nii->ni", matrix.diagonal)[bad] = value
    factor = factorize(analyse(*pattern), matrix, np.ones((n, 3), bool))
    np.testing.assert_array_equal(factor.dropped, bad)
    check_factor(factor, matrix, ~bad, rng)


@pytest.mark.parametrize(("pivot", "dropped"), [(3e-13, False), (3e-14, True)])
def test_the_pivot_bound(pivot, dropped):
    none = np.empty(0, np.int64)
    matrix = BlockMatrix(none, none, np.array([[[1, 1], [1, 1 + pivot]]]), np.empty((0, 2, 2)))
    factor = factorize(analyse(1, none, none), matrix, np.ones((1, 2), bool))
    assert factor.dropped.tolist() == [[False, dropped]]


def test_inactive_rows_may_hold_anything():
    rng = np.random.default_rng(9)
    n, *_ = pattern = grid(8, rng)
    matrix, active = normal_matrix(*pattern, 3, rng), rng.random((n, 3)) < 0.7
    spoilt = rescaled(matrix, np.where(active, 1, np.nan))
    check_factor(factorize(analyse(*pattern), spoilt, active), matrix, active, rng)


def test_inputs_of_any_layout_are_left_alone_and_need_no_new_kernel():
    rng = np.random.default_rng(10)
    n, first, second = pattern = grid(6, rng)
    matrix, active = normal_matrix(*pattern, 3, rng), rng.random((n, 3)) < 0.9
    rhs = rng.normal(size=(n, 3, 4))
    inputs = (first, second, matrix.diagonal, matrix.off, active, rhs)
    before = [array.copy() for array in inputs]
    expected = matrix.multiply(factorize(analyse(*pattern), matrix, active).solve(rhs))
    kernels = [sweeps.factor_fronts, sweeps.solve_fronts]
    versions = [len(kernel.signatures) for kernel in kernels]

    edges = first.astype(np.int32), second.astype(np.int32)
    frozen = np.frombuffer(b"\0" + matrix.off.tobytes(), offset=1).reshape(matrix.off.shape)
    odd = BlockMatrix(*edges, np.asfortranarray(matrix.diagonal), frozen)
    factor = factorize(analyse(n, *edges), odd, np.asfortranarray(active))
    np.testing.assert_array_equal(odd.multiply(factor.solve(np.asfortranarray(rhs))), expected)
    assert [len(kernel.signatures) for kernel in kernels] == versions
    for array, copy in zip(inputs, before, strict=True):
        np.testing.assert_array_equal(array, copy)


def test_wrong_shapes_are_refused():
    rng = np.random.default_rng(11)
    pattern = grid(3, rng)
    symbolic, matrix = analyse(*pattern), normal_matrix(*pattern, 2, rng)
    active = np.ones((9, 2), bool)
    with pytest.raises(ValueError, match=r"shapes .*\(8, 2\)\), not"):
        factorize(symbolic, matrix, active[1:])
    with pytest.raises(ValueError, match=r"shapes .*\(11, 2, 2\).*, not"):
        factorize(symbolic, replace(matrix, off=matrix.off[1:]), active)
    with pytest.raises(ValueError, match=r"not \(\(16, 2, 2"):
        factorize(analyse(*grid(4, rng)), matrix, active)
    factor = factorize(symbolic, matrix, active)
    with pytest.raises(ValueError, match="right-hand side has shape"):
        factor.solve(np.ones((9, 3)))
    assert factor.solve(np.ones((9, 2, 0))).shape == (9, 2, 0)
