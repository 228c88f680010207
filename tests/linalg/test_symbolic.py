import numpy as np
import pytest

from stream_adjust.linalg import analyse, factorize
from tests.linalg.problems import check_analysis, graph, grid, normal_matrix


def grown(pattern, nodes, pairs):
    n, first, second = pattern
    pairs = np.array(pairs, dtype=np.int64).reshape(-1, 2)
    return n + nodes, np.append(first, pairs[:, 0]), np.append(second, pairs[:, 1])


def check_solves(symbolic, pattern, rng):
    matrix, x = normal_matrix(*pattern, 3, rng), rng.normal(size=(pattern[0], 3))
    factor = factorize(symbolic, matrix, np.ones(x.shape, bool))
    np.testing.assert_allclose(factor.solve(matrix.multiply(x)), x, atol=1e-10)


def test_a_tree_has_no_fill_but_for_a_block_per_node_of_its_lines():
    rng = np.random.default_rng(0)
    pattern = graph(500, [(i, rng.integers(i)) for i in range(1, 500)], rng)
    on_lines = np.count_nonzero(np.bincount(np.concatenate(pattern[1:])) == 2)
    assert analyse(*pattern).factor_blocks == 500 + 499 + on_lines


def test_a_grid_fills_far_less_than_its_band():
    assert analyse(*grid(100, np.random.default_rng(0))).factor_blocks < 0.3 * 100**3


def test_a_hub_goes_last():
    rng = np.random.default_rng(1)
    spokes = [(0, i) for i in range(1, 400)]
    pattern = graph(400, spokes + [(i, i + 1) for i in range(1, 399)], rng)
    symbolic = analyse(*pattern)
    assert symbolic.node[-1] == 0
    assert symbolic.factor_blocks < 4 * 400
    check_analysis(symbolic, *pattern, 1, rng)


def test_a_small_graph_ignores_its_history():
    pattern = grid(12, np.random.default_rng(2))
    larger = grown(pattern, 1, [(144, 3), (144, 4)])
    np.testing.assert_array_equal(analyse(*larger, analyse(*pattern)).node, analyse(*larger).node)


def test_a_large_graph_keeps_its_order_when_a_little_is_added():
    rng = np.random.default_rng(3)
    pattern = grid(46, rng)
    n, symbolic = pattern[0], analyse(*pattern)
    for nodes, pairs in [(1, [(n, 5)]), (1, [(n + 1, 70), (71, n + 1)]), (0, [(80, 82)]), (1, [])]:
        pattern = grown(pattern, nodes, pairs)
        symbolic = analyse(*pattern, symbolic)
        assert symbolic.fresh_nodes == n - 4  # The corners are no junctions.
    check_analysis(symbolic, *pattern, 1, rng)


def test_fill_stays_bounded_while_a_graph_grows():
    rng = np.random.default_rng(4)
    pattern = grid(46, rng)
    symbolic, orders = analyse(*pattern), set()
    for _ in range(40):
        n = pattern[0]
        pattern = grown(pattern, 1, [(n, old) for old in rng.choice(n, 2, replace=False)])
        symbolic = analyse(*pattern, symbolic)
        orders.add(symbolic.fresh_nodes)
        assert symbolic.factor_blocks < 1.2 * analyse(*pattern).factor_blocks
        check_solves(symbolic, pattern, rng)
    assert 1 < len(orders) < 20


def test_an_unsuitable_previous_analysis_is_given_up():
    rng = np.random.default_rng(5)
    pattern = grid(50, rng)
    fresh = analyse(*pattern)
    for n in (0, 10, 2500, 3000):
        np.testing.assert_array_equal(
            analyse(*pattern, analyse(*graph(n, [], rng))).node, fresh.node
        )


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [([0], [3], "outside"), ([-1], [0], "outside"), ([1], [1], "itself"), ([0, 1], [2], "shape")],
)
def test_bad_edges_are_refused(first, second, message):
    with pytest.raises(ValueError, match=message):
        analyse(3, np.array(first), np.array(second))
