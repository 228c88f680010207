"""The pseudo-inverse, rank and determinant of one quantity's cofactors, from sparse factors.

With the solver's `Q = K⁻¹ + X S⁻¹ Xᵀ`, the cofactors of `z = R y` are `Q_z = A + V C Vᵀ`.
`A = R K⁻¹ Rᵀ` is dense, but its inverse is K with the other terms eliminated, which costs one
more factor. V has a few columns, and all the rank defect of `Q_z` lies in their span.
"""

import numpy as np

from stream_adjust.adjustment.border import slots
from stream_adjust.adjustment.least_squares import NormalFactor
from stream_adjust.adjustment.solution import Solution
from stream_adjust.adjustment.solve import with_dense_border
from stream_adjust.adjustment.system import pinned_normals
from stream_adjust.linalg import BlockMatrix

_DEPENDENT = 1e-11  # of the squared length of a column of V
_HELD = 1e-8  # a direction with less of the variance that it has in A has none


class PseudoInverse:
    """`Q_z⁺` for `z[i] = rows[i] · y[i]`, which has the datum of the term in `column`.

    Attributes
    ----------
    rank
        That of `Q_z`.
    log_determinant
        The sum of the natural logarithms of the eigenvalues of `Q_z` that are not zero.
    """

    def __init__(self, solution: Solution, rows: np.ndarray, column: int) -> None:
        solution = with_dense_border(solution)
        system, estimability = solution.system, solution.estimability
        self._system = system
        weight, free = pinned_normals(system.weight, estimability)
        self._levelled = (rows * free).any(axis=1)
        pinned = (rows * estimability.active).any(axis=1) & ~self._levelled
        log_a = self._eliminate(solution, weight, rows * free, free)

        # A pinned benchmark has no variance in A. Lend it one, and take that back through V.
        diagonal = system.cofactors(rows)
        loan = float(diagonal.max()) or 1.0
        self._lent = pinned / loan
        groups, border = system.inverse.shape[:2]
        slot, real = slots(system.group[pinned], groups)
        size = border + real.shape[1]
        v, c = np.zeros((len(rows), size)), np.zeros((groups, size, size))
        v[:, :border] = np.einsum("nk,nkr->nr", rows, system.columns)
        v[pinned, border + slot] = 1.0
        c[:, :border, :border] = system.inverse
        c[:, border:, border:] = -loan * np.eye(real.shape[1])

        directions, ratio = self._diagonalise(v, c)
        held = (ratio < _HELD) & (np.arange(size) < _most_defect(solution, column)[:, None])
        ratio = np.where(held, 1.0, np.maximum(ratio, np.finfo(float).eps))
        self._directions, self._excess = directions, 1 / ratio - 1
        self._null = directions * held[system.group]
        gram = self._products(self._null, self._null) + np.eye(size) * ~held[:, None, :]
        self._null_inverse = np.linalg.inv(gram)
        self.rank = int(self._levelled.sum() + pinned.sum() - held.sum())
        logs = pinned.sum() * np.log(loan) + np.log(ratio).sum() + np.linalg.slogdet(gram)[1].sum()
        self.log_determinant = log_a + float(logs)

    def _eliminate(
        self, solution: Solution, weight: BlockMatrix, rows: np.ndarray, free: np.ndarray
    ) -> float:
        """Let z take the place of one term per benchmark, factor the rest, and return ln det A."""
        node = np.flatnonzero(self._levelled)
        term = np.abs(rows[node]).argmax(axis=1)
        pivot = rows[node, term]
        change = np.tile(np.eye(rows.shape[1]), (len(rows), 1, 1))
        change[node, term] = -rows[node] / pivot[:, None]
        change[node, term, term] = 1 / pivot
        back = change.transpose(0, 2, 1)
        self._weight = BlockMatrix(
            weight.first,
            weight.second,
            back @ weight.diagonal @ change,
            back[weight.first] @ weight.off @ change[weight.second],
        )
        self._place, rest = (node, term), free.copy()
        rest[self._place] = False
        self._rest = NormalFactor(solution.prior.graph.symbolic, self._weight, rest)
        whole = solution.system.factor.log_determinant - 2 * np.log(np.abs(pivot)).sum()
        return float(self._rest.log_determinant - whole)

    def _reduced(self, vectors: np.ndarray) -> np.ndarray:
        """`A⁻¹ · vectors`."""
        motion = np.zeros((*self._weight.diagonal.shape[:2], vectors.shape[1]))
        motion[self._place] = vectors[self._levelled]
        motion -= self._rest.solve(self._weight.multiply(motion))
        product = self._lent[:, None] * vectors
        product[self._levelled] = self._weight.multiply(motion)[self._place]
        return product

    def _diagonalise(self, v: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve `Q_z x = θ A x` where θ can differ from 1, with `xᵀ A x = 1`; the least θ first."""
        if not v.shape[1]:
            return v, np.zeros(c.shape[:2])
        w = self._reduced(v)
        gram = self._products(v, w)
        length = np.sqrt(np.abs(np.einsum("grr->gr", gram)))
        length[length == 0] = 1.0
        values, axes = np.linalg.eigh(gram / length[:, :, None] / length[:, None, :])
        kept = (values > _DEPENDENT)[:, None, :]
        root = np.sqrt(np.maximum(values, _DEPENDENT))[:, None, :]
        half = length[:, :, None] * axes * root * kept
        ratio, turn = np.linalg.eigh(half.transpose(0, 2, 1) @ c @ half)
        return self._combine(w, (axes / length[:, :, None] / root * kept) @ turn), 1 + ratio

    def _products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if not left.shape[1]:
            return np.zeros((len(self._system.inverse), 0, right.shape[1]))
        both = (np.ascontiguousarray(side[:, None, :]) for side in (left, right))
        return self._system.products(*both)

    def _combine(self, columns: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """`columns · shares`, each benchmark with its own group's."""
        if len(shares) == 1:
            return columns @ shares[0]
        return (columns[:, None, :] @ shares[self._system.group])[:, 0]

    def _in_range(self, vectors: np.ndarray) -> np.ndarray:
        shares = self._null_inverse @ self._products(self._null, vectors)
        return vectors - self._combine(self._null, shares)

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """`Q_z⁺ · vectors`, for vectors of shape (benchmarks, r)."""
        vectors = self._in_range(vectors)
        shares = self._excess[:, :, None] * self._products(self._directions, vectors)
        return self._in_range(self._reduced(vectors) + self._combine(self._directions, shares))


def _most_defect(solution: Solution, column: int) -> np.ndarray:
    """The exact conditions of each group, which tell a variance of zero from a very small one."""
    system, conditions = solution.system, solution.system.conditions
    labels, members = np.unique(solution.estimability.datum.label[:, column], return_index=True)
    exact = np.flatnonzero(conditions.cofactor.diagonal() == 0).tolist()
    homes = [*members[labels >= 0], *(conditions.rows[row][0].benchmark for row in exact)]
    return np.bincount(system.group[np.array(homes, np.int64)], minlength=len(system.inverse))
