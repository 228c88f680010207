"""Terms that exact conditions express by others: the substitution `y = T z + constant`.

A row of T has a block for the benchmark itself, and one for its leader. `Tᵀ N T` therefore has the
network's edges, and one from each leader to the neighbours of its followers.
"""

from dataclasses import dataclass, replace

import numpy as np

from stream_adjust.linalg import BlockMatrix, compiled
from stream_adjust.linalg.blas import at
from stream_adjust.linalg.panels import product
from stream_adjust.observations.graph import Graph


class _Products:
    """The products of three blocks that make up `Tᵀ N T`, where T is not the identity.

    The blocks of a matrix are numbered with the diagonal ones first. Those of T are numbered with
    the benchmarks' own first, then those for their leaders, and last the identity.

    Attributes
    ----------
    source, target
        For each product, its block of N and its block of `Tᵀ N T`.
    left, right, flipped
        Its blocks of T, and whether the target is stored transposed.
    graph
        That of `Tᵀ N T`. It starts with the network's edges.
    """

    def __init__(self, graph: Graph, benchmarks: np.ndarray, leader: np.ndarray) -> None:
        count, size = len(graph.benchmarks), len(benchmarks)
        every, follows = np.arange(count), leader != benchmarks
        node, block = np.array([every, np.full(count, -1)]), np.full((2, count), 2 * size)
        node[1, benchmarks[follows]] = leader[follows]
        block[:, benchmarks] = np.arange(2 * size).reshape(2, size)
        row, column = np.append(every, graph.first), np.append(every, graph.second)
        changed = np.minimum(block[0, row], block[0, column]) < size
        one, other, self.source = np.nonzero(
            changed & (node[:, None, row] >= 0) & (node[None, :, column] >= 0)
        )
        ends = (one, row[self.source]), (other, column[self.source])
        (self.left, self.right), (start, end) = (
            [table[e] for e in ends] for table in (block, node)
        )
        wider = graph.extended(graph.benchmarks, start, end)
        # Leaders have many edges, and need an elimination order that knows it.
        self.graph = graph if wider is graph else Graph(wider.benchmarks, wider.first, wider.second)
        self.source = np.ascontiguousarray(self.source)
        self.target = np.where(start == end, start, count + wider.edges(start, end))
        self.flipped, self.changed = start > end, np.flatnonzero(changed)


@dataclass(frozen=True, eq=False)
class Elimination:
    """T, which differs from the identity in the rows of `benchmarks`."""

    benchmarks: np.ndarray
    leader: np.ndarray
    own: np.ndarray
    led: np.ndarray
    constant: np.ndarray
    eliminated: np.ndarray  # per benchmark of the network and term
    graph: Graph
    products: _Products

    @classmethod
    def of(
        cls, graph: Graph, benchmarks: np.ndarray, leader: np.ndarray, *arrays: np.ndarray
    ) -> "Elimination":
        """Given the fields up to `eliminated`. The graph remembers the rest."""
        own, led, constant, eliminated = arrays
        products = graph.remember(
            ("elimination", own.shape[1] > 1),
            (benchmarks, leader),
            lambda: _Products(graph, benchmarks, leader),
        )
        return cls(benchmarks, leader, own, led, constant, eliminated, graph, products)

    def impose(self, values: np.ndarray) -> np.ndarray:
        """The values with the eliminated terms set so that the conditions hold."""
        values = self.times(values)
        values[self.benchmarks] += self.constant
        return values

    def times(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """`T · vectors`, for vectors of shape (benchmarks, terms) or (benchmarks, terms, r)."""
        columns = np.ascontiguousarray(np.atleast_3d(vectors))
        result = columns.copy()
        result[self.benchmarks] = 0.0
        blocks = np.ascontiguousarray(self.own), np.ascontiguousarray(self.led)
        _add_rows(transposed, self.benchmarks, self.leader, *blocks, columns, result)
        return result.reshape(vectors.shape)

    def around(self, matrix: BlockMatrix, transposed: bool = False) -> BlockMatrix:
        """`Tᵀ · matrix · T` if transposed; else `T · matrix · Tᵀ` at the network's edges."""
        products, (count, size) = self.products, matrix.diagonal.shape[:2]
        table = np.concatenate([self.own, self.led, np.eye(size)[None]])
        graph = products.graph if transposed else self.graph
        blocks, shared = np.zeros((count + len(graph.first), size, size)), len(self.graph.first)
        blocks[:count], blocks[count : count + shared] = matrix.diagonal, matrix.off[:shared]
        blocks[products.changed] = 0.0
        given = np.ascontiguousarray(matrix.diagonal), np.ascontiguousarray(matrix.off)
        places = products.source, products.target, products.left, products.right, products.flipped
        _add_products(transposed, *places, table, *given, np.empty((2, size, size)), blocks)
        return BlockMatrix(graph.first, graph.second, blocks[:count], blocks[count:])

    def tripled(self) -> "Elimination":
        """The same for three sets of terms at each benchmark. It leaves the second set alone."""
        outer, middle = np.diag([1.0, 0.0, 1.0]), np.diag([0.0, 1.0, 0.0])
        own = np.kron(outer, self.own) + np.kron(middle, np.eye(self.own.shape[1]))
        return replace(self, own=own, led=np.kron(outer, self.led))


@compiled
def _add_rows(
    transposed: bool,
    benchmarks: np.ndarray,
    leader: np.ndarray,
    own: np.ndarray,
    led: np.ndarray,
    columns: np.ndarray,
    result: np.ndarray,
) -> None:
    """Add what the rows of `benchmarks` give to the product of T, or of Tᵀ, with `columns`."""
    for row in range(len(benchmarks)):
        i, j = benchmarks[row], leader[row]
        for a in range(own.shape[1]):
            for b in range(own.shape[1]):
                for r in range(columns.shape[2]):
                    if transposed:
                        result[i, b, r] += own[row, a, b] * columns[i, a, r]
                        result[j, b, r] += led[row, a, b] * columns[i, a, r]
                    else:
                        result[i, a, r] += own[row, a, b] * columns[i, b, r]
                        result[i, a, r] += led[row, a, b] * columns[j, b, r]


@compiled
def _add_products(
    transposed: bool,
    source: np.ndarray,
    target: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    flipped: np.ndarray,
    table: np.ndarray,
    diagonal: np.ndarray,
    off: np.ndarray,
    work: np.ndarray,
    blocks: np.ndarray,
) -> None:
    """Add the `_Products` to `blocks`: from source to target if `transposed`, else back."""
    n, k = diagonal.shape[:2]
    half, whole = at(work, 0), at(work, k * k)
    for p in range(len(source)):
        read, written = (source[p], target[p]) if transposed else (target[p], source[p])
        block = at(diagonal, read * k * k) if read < n else at(off, (read - n) * k * k)
        one, other, total = (
            at(table, left[p] * k * k),
            at(table, right[p] * k * k),
            at(blocks, written * k * k),
        )
        if not transposed:
            product((), k, half, False, 1.0, one, False, block, flipped[p])
            product((), k, total, True, 1.0, half, False, other, True)
            continue
        # With half of the diagonal, the matrix is these blocks plus their transpose.
        product((), k, half, False, 0.5 if read < n else 1.0, one, True, block, False)
        product((), k, whole, False, 1.0, half, False, other, False)
        for a in range(k):
            for b in range(k):
                if written < n or not flipped[p]:
                    total[a * k + b] += whole[a * k + b]
                if written < n or flipped[p]:
                    total[b * k + a] += whole[a * k + b]
