"""Linear and quadratic forms of the terms of single benchmarks and sections."""

from typing import NamedTuple

import numpy as np

from stream_adjust.linalg import compiled
from stream_adjust.linalg.blas import at, local
from stream_adjust.linalg.matrix import Unrolled, block_size, unroll
from stream_adjust.linalg.threads import in_ranges

ROUNDING = 1e-11  # a variance this much smaller than the parts that it is summed from is zero
_MOST_WITHOUT_BLAS = 12  # columns of a border


class RowTable(NamedTuple):
    """Some rows of coefficients for each benchmark i, as `table[place[i]]`. Most share theirs."""

    table: np.ndarray
    place: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "RowTable":
        """That of one row for each benchmark, or of several."""
        rows = np.ascontiguousarray(rows, float)
        return cls(rows if rows.ndim == 3 else rows.reshape(len(rows), 1, -1), np.arange(len(rows)))

    def dense(self) -> np.ndarray:
        """Every benchmark's own rows."""
        return self.table.take(self.place, axis=0)

    def times(self, values: np.ndarray) -> np.ndarray:
        """Each benchmark's rows times its values, in the shape (rows, benchmarks)."""
        products = np.empty((self.table.shape[1], len(values)))
        _products(
            unroll(len(values), values.shape[1], least=2),
            *self,
            np.ascontiguousarray(values),
            products,
        )
        return products


@compiled
def _products(
    unrolled: Unrolled,
    table: np.ndarray,
    index: np.ndarray,
    values: np.ndarray,
    products: np.ndarray,
) -> None:
    for row in range(len(products)):
        for node in range(len(index)):
            own, total = index[node], 0.0
            for a in range(block_size(unrolled, values.shape[1])):
                total += table[own, row, a] * values[node, a]
            products[row, node] = total


class Covariance(NamedTuple):
    """A matrix whose block at benchmark i is `own[i] + X[i] middle[group[i]] X[i]ᵀ`.

    X is `[-left right]`, cut to the size of `middle`.
    """

    own: np.ndarray
    left: RowTable
    right: np.ndarray
    middle: np.ndarray
    group: np.ndarray

    def columns(self) -> np.ndarray:
        """X."""
        right = self.right[:, :, : self.middle.shape[1] - self.left.table.shape[2]]
        return np.concatenate([-self.left.dense(), right], axis=2)

    def variances(self, rows: RowTable) -> np.ndarray:
        """Those of each benchmark's rows, in the shape (rows, benchmarks). Rounding gives 0."""
        (own, left, right, middle, group), (n, k, _) = self, self.own.shape
        forms = np.zeros((rows.table.shape[1], n))
        if len(middle) == 1 and middle.shape[1] > _MOST_WITHOUT_BLAS:
            columns = self.columns()
            for row, form in enumerate(forms):
                border = project(np.arange(n), rows.table[rows.place, row], columns)
                form[:] = np.einsum("nr,nr->n", border @ middle[0], border)
            left, middle = RowTable(np.zeros((1, k, 0)), group), np.zeros((1, 0, 0))
        unrolled = (
            unroll(n, k, least=2) if middle.shape[1] == 2 * left.table.shape[2] == 2 * k else ()
        )
        in_ranges(_add_forms, n, n, unrolled, *rows, group, own, *left, right, middle, forms)
        return forms


@compiled
def _add_forms(
    begin: int,
    stop: int,
    unrolled: Unrolled,
    table: np.ndarray,
    index: np.ndarray,
    group: np.ndarray,
    own: np.ndarray,
    left: np.ndarray,
    left_index: np.ndarray,
    right: np.ndarray,
    middle: np.ndarray,
    forms: np.ndarray,
) -> None:
    """Add the quadratic forms of a `RowTable` with a `Covariance` to `forms`."""
    k, split = block_size(unrolled, own.shape[1]), block_size(unrolled, left.shape[2])
    size, count = split + block_size(unrolled, middle.shape[1] - split), table.shape[1]
    work = np.empty(size + 1)
    u, v = local(unrolled, work, 0), local(unrolled, work, split)
    for node in range(begin, stop):
        block, inner = at(own, node * k * k), at(middle, group[node] * size * size)
        for number in range(count):
            row, direct, total = at(table, (index[node] * count + number) * k), 0.0, 0.0
            for r in range(split):
                u[r] = 0.0
            for r in range(size - split):
                v[r] = 0.0
            for a in range(k):
                if row[a] != 0.0:
                    for b in range(k):
                        direct += row[a] * row[b] * block[a * k + b]
                    for r in range(split):
                        u[r] -= row[a] * at(left, (left_index[node] * k + a) * split)[r]
                    for r in range(size - split):
                        v[r] += row[a] * at(right, (node * k + a) * right.shape[2])[r]
            for r in range(size):
                product = 0.0
                for s in range(split):
                    product += inner[r * size + s] * u[s]
                for s in range(size - split):
                    product += inner[r * size + split + s] * v[s]
                total += product * (u[r] if r < split else v[r - split])
            total += direct + forms[number, node]
            forms[number, node] = total if total > ROUNDING * direct else 0.0
    work[0] = 0.0  # Pointers do not keep an array alive.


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
def set_level(
    label: np.ndarray,
    share: np.ndarray,
    goal_mm: np.ndarray,
    table: np.ndarray,
    index: np.ndarray,
    values: np.ndarray,
    shift: np.ndarray,
) -> None:
    """Shift `values` to a `Level`. The first row in the `RowTable` gives the height."""
    for node in range(len(label)):
        height = 0.0
        for a in range(values.shape[1]):
            height += table[index[node], 0, a] * values[node, a]
        shift[label[node]] += share[node] * (goal_mm[node] - height)
    for node in range(len(label)):
        values[node, 0] += shift[label[node]]
