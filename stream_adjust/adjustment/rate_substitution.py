"""Rates that the data leave open follow a neighbouring segment, rather than being zero.

Either choice makes the solution unique. But observations on the far side of a knot are reduced
with that rate, and only this choice reduces them rightly where the motion is steady.
"""

from dataclasses import replace

import numpy as np

from stream_adjust.adjustment.elimination import Elimination
from stream_adjust.adjustment.least_squares import NormalFactor
from stream_adjust.linalg import BlockMatrix, Symbolic


class RateSubstitution:
    """The substitution `y = M z`, which copies each leading rate to those that follow it."""

    def __init__(self, rates: list[int], active: np.ndarray, determined: np.ndarray) -> None:
        free = active[:, rates]
        held = ~free & ~determined[:, rates] & free.any(axis=1, keepdims=True)
        self.benchmarks = np.flatnonzero(held.any(axis=1))
        free, held, size = free[self.benchmarks], held[self.benchmarks], active.shape[1]
        before = np.maximum.accumulate(np.where(free, np.arange(len(rates)), -1), axis=1)
        leader = np.where(before >= 0, before, free.argmax(axis=1)[:, None])
        row, rate = np.nonzero(held)
        self._matrices = np.tile(np.eye(size), (len(self.benchmarks), 1, 1))
        self._matrices[row, rates[0] + rate] = np.eye(size)[rates[0] + leader[row, rate]]
        self._place = np.full(len(active), -1)
        self._place[self.benchmarks] = np.arange(len(self.benchmarks))

    def _own(self, transposed: bool) -> np.ndarray:
        return self._matrices.transpose(0, 2, 1) if transposed else self._matrices

    def matrices(self, benchmarks: np.ndarray) -> np.ndarray:
        """The blocks of M at some benchmarks."""
        plain = np.eye(self._matrices.shape[1])[None]
        return np.concatenate([self._matrices, plain])[self._place[benchmarks]]

    def times(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """`M · vectors`, for vectors of shape (benchmarks, terms) or (benchmarks, terms, r)."""
        product = vectors.copy()
        own = vectors[self.benchmarks]
        product[self.benchmarks] = np.einsum("nab,nb...->na...", self._own(transposed), own)
        return product

    def around(self, matrix: BlockMatrix, transposed: bool = False) -> BlockMatrix:
        """`M · matrix · Mᵀ`."""
        own, node = self._own(transposed), np.arange(len(self._place))

        def apply(blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            blocks, left, right = blocks.copy(), self._place[rows], self._place[columns]
            blocks[left >= 0] = own[left[left >= 0]] @ blocks[left >= 0]
            blocks[right >= 0] = blocks[right >= 0] @ own[right[right >= 0]].transpose(0, 2, 1)
            return blocks

        off = apply(matrix.off, matrix.first, matrix.second)
        return replace(matrix, diagonal=apply(matrix.diagonal, node, node), off=off)


class SubstitutedFactor(NormalFactor):
    """The factor of the substituted equations, which takes and gives the original terms."""

    def __init__(
        self,
        symbolic: Symbolic,
        matrix: BlockMatrix,
        active: np.ndarray,
        substitution: RateSubstitution | Elimination,
    ) -> None:
        super().__init__(symbolic, substitution.around(matrix, transposed=True), active)
        self._substitution = substitution

    def solve(self, rhs: np.ndarray, overwrite: bool = False) -> np.ndarray:
        """`M K⁻¹ Mᵀ rhs`."""
        return self._substitution.times(
            super().solve(self._substitution.times(rhs, transposed=True))
        )

    def quadratic(self, rhs: np.ndarray) -> float:
        """`rhsᵀ M K⁻¹ Mᵀ rhs`."""
        return super().quadratic(self._substitution.times(rhs, transposed=True))

    def selected_inverse(self) -> BlockMatrix:
        """The blocks of `M K⁻¹ Mᵀ`."""
        return self._substitution.around(super().selected_inverse())
