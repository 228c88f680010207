"""Solve the summed normal equations of gravity, which mostly leave some level or rate open."""

from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg
import scipy.sparse

from stream_adjust.adjustment.exact import Echelon, dot, exact_row
from stream_adjust.adjustment.gravity.dense import Equations
from stream_adjust.adjustment.gravity.normals import SummedNormals
from stream_adjust.adjustment.gravity.prior import exact_rows
from stream_adjust.adjustment.least_squares import NormalFactor
from stream_adjust.linalg import BlockMatrix, Symbolic, analyse
from stream_adjust.model.terms import Quantity, Terms

_NUMBERS_AT_ONCE = 4_000_000  # in the right-hand sides of one solve
_ROUNDING = 1e-12  # of a diagonal element: with less left after an elimination, it is zero


class GravitySolution:
    """Least squares for some terms of each station. Those that nothing determines are held.

    Parameters
    ----------
    factor
        The variance factor of all ties; None if each epoch keeps its own.
    change
        The matrix that turns `terms` into those of the normals.
    last
        A mask of stations by terms that are held too, and wanted for `marginal`.
    """

    def __init__(
        self,
        summed: SummedNormals,
        factor: float | None,
        terms: Terms,
        change: np.ndarray,
        last: np.ndarray | None = None,
    ) -> None:
        self.terms, self._node = terms, summed.node
        self._normals = normals = summed.combined(factor).transformed(change)
        present = np.tile(change.any(axis=0), (len(summed.stations), 1))
        for term, step in enumerate(terms.steps, 1):
            if step.points:
                present[:, term] &= np.isin(summed.stations, step.points)
        self._last = last = np.zeros_like(present) if last is None else last
        # A term is held if it depends on those numbered before it.
        column = np.arange(present.size).reshape(present.shape) + present.size * last
        self._column, self._echelon = column, Echelon()
        for row in exact_rows(summed.known, terms, np.where(present, column, -1)):
            self._echelon.add(row)
        self._independent = np.isin(column, list(self._echelon.pivots))
        weight, active = normals.weight, np.zeros(normals.right_hand_side.shape, bool)
        active[:, 0] = True  # The meters' unknowns are constants.
        active[[summed.scales[meter] for meter in summed.held]] = False
        active[self._node] = self._independent & ~last
        symbolic = _analysed(
            len(active), np.array([weight.first, weight.second], np.int64).tobytes()
        )
        self._factor = NormalFactor(symbolic, weight, active)
        values, sums = self._factor.adjust(np.zeros(active.shape), prior=normals, least_passes=2)
        self._right_hand_side, vtpv, _ = sums
        self.values, self.vtpv = values[self._node], max(vtpv, 0.0)
        self.dof = normals.count - int(active.sum() - self._factor.dropped.sum())

    @cached_property
    def _null(self) -> list[list[int]]:
        """A random change of the terms that no observation would notice, as residues."""
        vector = self._echelon.null_vector(self._column[~self._independent].tolist())
        return [[vector[own] for own in row] for row in self._column.tolist()]

    def classes(self, quantity: Quantity, row: np.ndarray) -> np.ndarray:
        """Label stations alike if their difference in a quantity is determined; -1 if it is itself.

        `row` holds the quantity's coefficients.
        """
        exact, first = exact_row(self.terms, quantity), {0: -1}
        label = np.array([first.setdefault(dot(exact, own), i) for i, own in enumerate(self._null)])
        if (dropped := self._factor.dropped).any():  # The times promise what rounding has lost.
            draw = dropped * np.random.default_rng(0).uniform(1, 2, dropped.shape)
            null = (draw - self._factor.solve(self._normals.weight.multiply(draw)))[self._node]
            lost = np.abs(null @ row) > 1e-6 * np.abs(null).max(axis=0) @ np.abs(row) + 1e-9
            label[lost] = len(label) + np.flatnonzero(lost)
        return label

    def cofactors(self, row: np.ndarray) -> np.ndarray:
        """The cofactor of `row · y` at each station."""
        return self._factor.cofactors.diagonal[self._node] @ row @ row

    def apply_cofactor(self, row: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The cofactor matrix of `row · y` among the stations, times each column of `weights`."""
        shape, product = self._right_hand_side.shape, np.empty(weights.shape)
        for part in self._batches(weights.shape[1]):
            vectors = np.zeros((*shape, part.stop - part.start))
            vectors[self._node] = row[:, None] * weights[:, None, part]
            product[:, part] = row @ self._factor.solve(vectors)[self._node]
        return product

    def _batches(self, count: int) -> list[slice]:
        size = max(1, _NUMBERS_AT_ONCE // self._right_hand_side.size)
        return [slice(start, min(start + size, count)) for start in range(0, count, size)]

    def marginal(self) -> tuple[Equations, np.ndarray]:
        """Independent equations of the `last` terms, with all others eliminated.

        They run term by term, and cover those that gravity says anything of: the mask returned.
        """
        term, station = np.nonzero(self._last.T)
        shape, unknown = self._right_hand_side.shape, self._node[station] * len(self.terms) + term
        rows = as_sparse(self._normals.weight)[unknown]
        weight = rows[:, unknown].toarray()
        size = np.sqrt(weight.diagonal())
        for part in self._batches(len(unknown)):
            solved = self._factor.solve(rows[part].toarray().T.reshape(*shape, -1))
            weight[:, part] -= rows @ solved.reshape(rows.shape[1], -1)
        left = [[lead, *r] for lead, r in self._echelon.pivots.items() if lead >= self._last.size]
        seen = np.isin(self._column[station, term], [column for row in left for column in row])
        seen &= weight.diagonal() > _ROUNDING * size**2
        own = np.flatnonzero(seen & self._independent[station, term])
        if not len(own):
            return Equations.of(np.zeros((0, 0)), np.zeros(0)), np.zeros_like(seen)
        scaled = weight[np.ix_(own, own)] / np.outer(size[own], size[own])
        upper, order, rank, _ = scipy.linalg.lapack.dpstrf(scaled, tol=_ROUNDING / 10)
        own = own[order[:rank] - 1]
        right_hand_side = self._right_hand_side.ravel()[unknown[own]]
        columns = np.column_stack([weight[np.ix_(own, seen)], right_hand_side]) / size[own, None]
        white = scipy.linalg.solve_triangular(upper[:rank, :rank], columns, trans="T")
        return Equations(white[:, :-1], white[:, -1], size[seen]), seen


@lru_cache(maxsize=3)
def _analysed(nodes: int, edges: bytes) -> Symbolic:
    """An epoch alone, its change and the trend are solved on the same few patterns, in turn."""
    return analyse(nodes, *np.frombuffer(edges, np.int64).reshape(2, -1).copy())


def as_sparse(matrix: BlockMatrix) -> scipy.sparse.csr_array:
    """A block matrix with a row for each term of each node."""
    count, size, _ = matrix.diagonal.shape
    nodes, within = np.arange(count), np.indices((size, size))
    ends = np.r_[nodes, matrix.first, matrix.second], np.r_[nodes, matrix.second, matrix.first]
    blocks = np.concatenate([matrix.diagonal, matrix.off, matrix.off.mT])
    places = [
        (end[:, None, None] * size + own).ravel() for end, own in zip(ends, within, strict=True)
    ]
    return scipy.sparse.csr_array((blocks.ravel(), tuple(places)), (count * size, count * size))
