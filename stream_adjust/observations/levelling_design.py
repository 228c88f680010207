"""The rows of B, P and l of levelling: a section from i to j gives `l + v = H_j(t) - H_i(t)`."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stream_adjust.linalg import BlockMatrix, compiled
from stream_adjust.linalg.blas import Pointer, at, eliminate
from stream_adjust.linalg.jit import inlined
from stream_adjust.linalg.matrix import Unrolled, block_size, unroll
from stream_adjust.linalg.threads import in_ranges
from stream_adjust.model import limits
from stream_adjust.model.levelling import CovarianceBlock
from stream_adjust.model.terms import Terms
from stream_adjust.observations.graph import Graph
from stream_adjust.observations.levelling import WeightedLevelling

if TYPE_CHECKING:
    from scipy import sparse


class Pairs(NamedTuple):
    """Pairs of B's entries that a weight couples, as indices into `LevellingDesign.rows`."""

    left: np.ndarray
    right: np.ndarray
    edge: np.ndarray


@dataclass(frozen=True, eq=False)
class LevellingDesign:
    """The equations of m observations.

    `node` holds the m start benchmarks and then the m end benchmarks. At each of them `b(t)` is
    `basis[place]`. Observations that share a time and an origin share that row.
    """

    node: np.ndarray
    basis: np.ndarray
    place: np.ndarray
    edge: np.ndarray
    observed_mm: np.ndarray
    sigma_mm: np.ndarray
    blocks: tuple[CovarianceBlock, ...]

    @classmethod
    def of(
        cls, observations: WeightedLevelling, graph: Graph, terms: Terms, origin_us: np.ndarray
    ) -> "LevellingDesign":
        """Write the equations of observations whose benchmarks the graph has."""
        levelling, last = observations.levelling, observations._memo.get("design")
        node, edge = graph.sections(levelling.start, levelling.end)
        if last and last[0] is origin_us and last[1] == terms and last[2].node is node:
            return last[2]
        if observations.simultaneous:
            origins = graph.origins(origin_us)
            basis = origins.basis(terms, observations.epoch_us)
            place = graph.remember("rows of origins", (origins, node), lambda: origins.index[node])
        else:
            basis = terms.basis(np.tile(observations.time_us, 2), origin_us[node])
            place = np.arange(len(node))
        observed = 1000 * levelling.dh_m, observations.sigma_mm, observations.blocks
        design = cls(node, basis, place, edge, *observed)
        if len(terms) <= limits.MAX_TERMS:  # A batch would keep one of a chain for every epoch.
            observations._memo["design"] = origin_us, terms, design
        return design

    @classmethod
    def static(
        cls, observations: WeightedLevelling, graph: Graph, keep: np.ndarray
    ) -> "LevellingDesign":
        """The equations of heights alone. Rows that `keep` does not mark stay, with no weight."""
        levelling = observations.levelling
        node, edge = graph.sections(levelling.start, levelling.end)
        blocks = tuple(
            CovarianceBlock(block.rows[kept], block.matrix_mm2[np.ix_(kept, kept)])
            for block in observations.blocks
            if (kept := keep[block.rows]).any()
        )
        observed = 1000 * levelling.dh_m, np.where(keep, observations.sigma_mm, np.inf), blocks
        return cls(node, np.ones((1, 1)), np.zeros(len(node), np.int64), edge, *observed)

    @cached_property
    def rows(self) -> np.ndarray:
        """B's entries at each `node`."""
        rows = self.basis.take(self.place, axis=0)
        rows[: len(self)] *= -1
        return rows

    def __len__(self) -> int:
        return len(self.edge)

    def with_observed(self, observed_mm: np.ndarray) -> "LevellingDesign":
        """The same equations and weights for other values of l."""
        other = object.__new__(LevellingDesign)
        vars(other).update(vars(self), observed_mm=observed_mm)
        return other

    def select(self, keep: np.ndarray) -> "LevellingDesign":
        """The equations that `keep` marks. It must not cut through a block."""
        if keep.all():
            return self
        position, both = np.cumsum(keep) - 1, np.tile(keep, 2)
        inside = compress(self.blocks, (keep[block.rows[0]] for block in self.blocks))
        blocks = tuple(replace(block, rows=position[block.rows]) for block in inside)
        columns = (self.edge[keep], self.observed_mm[keep], self.sigma_mm[keep])
        return LevellingDesign(self.node[both], self.basis, self.place[both], *columns, blocks)

    @cached_property
    def block_weights(self) -> list[np.ndarray]:
        """The inverse of each covariance block."""
        return [np.linalg.inv(block.matrix_mm2) for block in self.blocks]

    @cached_property
    def weight(self) -> np.ndarray:
        """The diagonal of the weight matrix P."""
        weight = np.reciprocal(np.square(self.sigma_mm))
        for number, block in enumerate(self.blocks):
            weight[block.rows] = self.block_weights[number].diagonal()
        return weight

    def weight_matrix(self) -> "sparse.csr_array":
        """P as a sparse matrix."""
        from scipy import sparse

        single = np.ones(len(self), bool)
        for block in self.blocks:
            single[block.rows] = False
        alone = np.flatnonzero(single)
        rows = [alone, *(np.repeat(block.rows, len(block.rows)) for block in self.blocks)]
        columns = [alone, *(np.tile(block.rows, len(block.rows)) for block in self.blocks)]
        entries = np.concatenate([self.weight[alone], *map(np.ravel, self.block_weights)])
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((entries, places), (len(self), len(self)))

    def weighted(self, vector: np.ndarray) -> np.ndarray:
        """`P · vector`."""
        product = self.weight * vector
        for number, block in enumerate(self.blocks):
            product[block.rows] = self.block_weights[number] @ vector[block.rows]
        return product

    def misfit(self, values: np.ndarray) -> np.ndarray:
        """`l - B y` in mm: the residuals with the opposite sign."""
        misfit, equations = np.empty(len(self.edge)), (self.node, self.basis, self.place)
        _misfits(
            unroll(len(values), self.basis.shape[1]), *equations, self.observed_mm, values, misfit
        )
        return misfit

    def add_transposed(self, total: np.ndarray, vector: np.ndarray) -> None:
        """Add `Bᵀ vector` to `total`, which has a row per benchmark."""
        unrolled = unroll(len(total), self.basis.shape[1])
        _add_transposed(unrolled, self.node, self.basis, self.place, vector, total)

    def add_misfits(
        self, values: np.ndarray, right_hand_side: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Add `BᵀP (l - B y)` to `right_hand_side`; return `l - B y`, P times that, and `vᵀPv`."""
        if self.blocks:
            weighted = self.weighted(misfit := self.misfit(values))
            self.add_transposed(right_hand_side, weighted)
            return misfit, weighted, float(misfit @ weighted)
        misfit, weighted = np.empty(len(self.edge)), np.empty(len(self.edge))
        equations = self.node, self.basis, self.place, self.observed_mm, self.weight
        unrolled = unroll(len(values), self.basis.shape[1])
        vtpv = _add_misfits(unrolled, *equations, values, misfit, weighted, right_hand_side)
        return misfit, weighted, vtpv

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """`B · vectors`, for vectors of shape (benchmarks, terms, r)."""
        product = np.zeros((len(self.edge), vectors.shape[2]))
        _times(self.node, self.basis, self.place, np.ascontiguousarray(vectors), product)
        return product

    def cofactors(self, inverse: BlockMatrix) -> np.ndarray:
        """The diagonal of `B inverse Bᵀ`."""
        forms, (n, k, _) = np.empty(len(self.edge)), inverse.diagonal.shape
        given = unroll(n, k), self.node, self.basis, self.place, self.edge
        blocks = np.ascontiguousarray(inverse.diagonal), np.ascontiguousarray(inverse.off)
        in_ranges(_forms, len(forms), n, *given, *blocks, forms)
        return forms

    def cross_pairs(self, graph: Graph) -> Pairs:
        """The pairs that correlation adds, in the order of `correlated_entries`."""
        left, right = correlated_entries(self.blocks, len(self))
        return Pairs(left, right, graph.edges(self.node[left], self.node[right]))

    def add_normals(self, matrix: BlockMatrix, graph: Graph) -> None:
        """Add `BᵀPB` to a matrix."""
        blocks, equations = (matrix.diagonal, matrix.off), (self.node, self.basis, self.place)
        _add_observations(unroll(*blocks[0].shape[:2]), *equations, self.edge, self.weight, *blocks)
        if self.blocks:
            upper = [inverse[np.triu_indices(len(inverse), 1)] for inverse in self.block_weights]
            weights = np.tile(np.concatenate(upper), 4)
            _add_products(*blocks, self.node, self.rows, *self.cross_pairs(graph), weights)


def correlated_entries(
    blocks: tuple[CovarianceBlock, ...], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Index B's entries for the upper triangles of the blocks, once for each two ends."""
    upper = [block.rows[np.array(np.triu_indices(len(block.rows), 1))] for block in blocks]
    one, other = np.concatenate(upper, axis=1)
    left = np.concatenate([one, one, one + count, one + count])
    return left, np.concatenate([other, other + count, other, other + count])


@compiled
def _add_observations(
    unrolled: Unrolled,
    node: np.ndarray,
    basis: np.ndarray,
    place: np.ndarray,
    edge: np.ndarray,
    weight: np.ndarray,
    diagonal: np.ndarray,
    off: np.ndarray,
) -> None:
    """Add `Bᵀ diag(weight) B` to a block matrix."""
    k, count = block_size(unrolled, basis.shape[1]), len(edge)
    for row in range(count):
        one, other = (row, count + row) if node[row] < node[count + row] else (count + row, row)
        u, v = at(basis, place[one] * k), at(basis, place[other] * k)
        first, second = at(diagonal, node[one] * k * k), at(diagonal, node[other] * k * k)
        between = at(off, edge[row] * k * k)
        for a in range(k):
            left, right = weight[row] * u[a], weight[row] * v[a]
            for b in range(k):
                at_u, at_v = u[b], v[b]
                first[a * k + b] += left * at_u
                second[a * k + b] += right * at_v
                between[a * k + b] -= left * at_v


@compiled
def _times(
    node: np.ndarray, basis: np.ndarray, place: np.ndarray, vectors: np.ndarray, product: np.ndarray
) -> None:
    (count, r), k = product.shape, basis.shape[1]
    for row in range(count):
        own, start, end = (
            at(product, row * r),
            at(vectors, node[row] * k * r),
            at(vectors, node[count + row] * k * r),
        )
        eliminate(own, 1.0, r, k, at(basis, place[count + row] * k), 1, end, -1.0)
        eliminate(own, 1.0, r, k, at(basis, place[row] * k), 1, start, 1.0)


@compiled
def _forms(
    begin: int,
    stop: int,
    unrolled: Unrolled,
    node: np.ndarray,
    basis: np.ndarray,
    place: np.ndarray,
    edge: np.ndarray,
    diagonal: np.ndarray,
    off: np.ndarray,
    forms: np.ndarray,
) -> None:
    """Fill `forms` with the diagonal of `B Z Bᵀ`, for a block matrix Z."""
    k, count = block_size(unrolled, basis.shape[1]), len(edge)
    for row in range(begin, stop):
        one, other = (row, count + row) if node[row] < node[count + row] else (count + row, row)
        u, v = at(basis, place[one] * k), at(basis, place[other] * k)
        first, second = at(diagonal, node[one] * k * k), at(diagonal, node[other] * k * k)
        between, total = at(off, edge[row] * k * k), 0.0
        for a in range(k):
            left = right = 0.0
            for b in range(k):
                left += first[a * k + b] * u[b] - 2 * between[a * k + b] * v[b]
                right += second[a * k + b] * v[b]
            total += u[a] * left + v[a] * right
        forms[row] = total


@compiled
def _add_products(
    diagonal: np.ndarray,
    off: np.ndarray,
    node: np.ndarray,
    rows: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    edge: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Add `weight · (u vᵀ + v uᵀ)` to a block matrix, for u, v in `rows[left]`, `rows[right]`."""
    size = rows.shape[1]
    for pair in range(len(left)):
        u, v = left[pair], right[pair]
        if node[u] > node[v]:
            u, v = v, u
        for a in range(size):
            scaled = weight[pair] * rows[u, a]
            if scaled == 0.0:
                continue
            if node[u] == node[v]:
                for b in range(size):
                    diagonal[node[u], a, b] += scaled * rows[v, b]
                    diagonal[node[u], b, a] += scaled * rows[v, b]
            else:
                for b in range(size):
                    off[edge[pair], a, b] += scaled * rows[v, b]


@compiled
def _misfits(
    unrolled: Unrolled,
    node: np.ndarray,
    basis: np.ndarray,
    place: np.ndarray,
    observed: np.ndarray,
    values: np.ndarray,
    misfit: np.ndarray,
) -> None:
    """Fill `misfit` with `l - B y`."""
    k, count = block_size(unrolled, basis.shape[1]), len(observed)
    for row in range(count):
        u, v = at(basis, place[row] * k), at(basis, place[count + row] * k)
        misfit[row] = _misfit(k, observed[row], values, u, node[row], v, node[count + row])


@compiled
def _add_misfits(
    unrolled: Unrolled,
    node: np.ndarray,
    basis: np.ndarray,
    place: np.ndarray,
    observed: np.ndarray,
    weight: np.ndarray,
    values: np.ndarray,
    misfit: np.ndarray,
    weighted: np.ndarray,
    total: np.ndarray,
) -> float:
    """`add_misfits` for uncorrelated observations, in one pass."""
    k, count, vtpv = block_size(unrolled, basis.shape[1]), len(observed), 0.0
    for row in range(count):
        u, v = at(basis, place[row] * k), at(basis, place[count + row] * k)
        start, end = node[row], node[count + row]
        misfit[row] = own = _misfit(k, observed[row], values, u, start, v, end)
        weighted[row] = entry = weight[row] * own
        vtpv += own * entry
        for a in range(k):
            total[start, a] -= u[a] * entry
            total[end, a] += v[a] * entry
    return vtpv


@inlined
def _misfit(
    k: int, observed: float, values: np.ndarray, u: Pointer, start: int, v: Pointer, end: int
) -> float:
    """`l - (v · values[end] - u · values[start])`, where u and v begin with 1."""
    # A difference of hundreds of metres is rounded to 1e-10 mm, and an acceleration over a
    # few days magnifies that 100,000 times. Knuth's two-sum recovers what the rounding lost.
    at_end, at_start = values[end, 0], values[start, 0]
    difference = at_end - at_start
    subtracted = at_end - difference
    lost = (at_end - (difference + subtracted)) + (subtracted - at_start)
    total = (observed - difference) - lost
    for a in range(1, k):
        total -= v[a] * values[end, a] - u[a] * values[start, a]
    return total


@compiled
def _add_transposed(
    unrolled: Unrolled,
    node: np.ndarray,
    basis: np.ndarray,
    place: np.ndarray,
    x: np.ndarray,
    total: np.ndarray,
) -> None:
    """Add `Bᵀ x` to `total`."""
    k, count = block_size(unrolled, basis.shape[1]), len(x)
    for half in range(2):
        for row in range(count):
            own, entry = node[half * count + row], x[row] if half else -x[row]
            u = at(basis, place[half * count + row] * k)
            for a in range(k):
                total[own, a] += u[a] * entry
