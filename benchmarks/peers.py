"""The peers of the speed benchmark. Each holds the first epochs, and is timed on the next ones.

All use the acceleration model about the first epoch, in mm and years, with benchmark 0 held.
`step` takes an epoch's arrays and returns each benchmark's parameters, and their cofactors if the
peer gives any. Preparing the input is not timed.
"""

import time
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu


class Arrays(NamedTuple):
    """An epoch with its ids already turned into indices."""

    start: np.ndarray
    end: np.ndarray
    dh_mm: np.ndarray
    sigma_mm: np.ndarray
    years: float

    @property
    def basis(self) -> np.ndarray:
        return np.array([1.0, self.years, self.years**2 / 2])

    def normals(self, size: int) -> tuple[sparse.csc_array, np.ndarray]:
        rows, scale = np.tile(np.arange(len(self.start)), 2), 1 / self.sigma_mm
        incidence = sparse.csr_array(
            (np.r_[-scale, scale], (rows, np.r_[self.start, self.end])), shape=(len(scale), size)
        )
        design = sparse.kron(incidence, self.basis[None], format="csr")
        return (design.T @ design).tocsc(), design.T @ (self.dh_mm * scale)


class Step(NamedTuple):
    seconds: float
    values: np.ndarray
    cofactors: np.ndarray | None = None


class Splu:
    """SciPy's SuperLU: factor and solve only, with no statistics."""

    name = "splu"

    def __init__(self, size: int, first: list[Arrays]) -> None:
        self.size = size
        self.matrix, self.right = (
            sum(part) for part in zip(*(e.normals(size) for e in first), strict=True)
        )

    def step(self, epoch: Arrays) -> Step:
        matrix, right = epoch.normals(self.size)
        self.matrix, self.right = self.matrix + matrix, self.right + right
        held = self.matrix[3:, 3:].tocsc()
        began = time.perf_counter()
        factor = splu(held, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        values = factor.solve(self.right[3:])
        return Step(time.perf_counter() - began, np.r_[0, 0, 0, values].reshape(-1, 3))


class Cholmod(Splu):
    """CHOLMOD with its analysis reused: factor and solve only, by the quicker of its methods."""

    name = "CHOLMOD"

    def __init__(self, size: int, first: list[Arrays]) -> None:
        super().__init__(size, first)
        self.analyses = [self._analysed(supernodal) for supernodal in (0, 2)]

    def _held(self) -> Any:
        import cvxopt

        lower = sparse.tril(self.matrix[3:, 3:], format="csc").tocoo()
        return cvxopt.spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))

    def _analysed(self, supernodal: int) -> tuple[int, Any]:
        from cvxopt import cholmod

        cholmod.options["supernodal"] = supernodal
        return supernodal, cholmod.symbolic(self._held())

    def step(self, epoch: Arrays) -> Step:
        from cvxopt import cholmod, matrix

        more, right = epoch.normals(self.size)
        self.matrix, self.right = self.matrix + more, self.right + right
        held, seconds = self._held(), []
        for supernodal, factor in self.analyses:
            cholmod.options["supernodal"] = supernodal
            values = matrix(self.right[3:])
            began = time.perf_counter()
            cholmod.numeric(held, factor)
            cholmod.solve(factor, values)
            seconds.append(time.perf_counter() - began)
        return Step(min(seconds), np.r_[0, 0, 0, np.ravel(values)].reshape(-1, 3))


class Dense:
    """Yu's 1.27 to 1.30 as printed: the weight is the pseudo-inverse of the cofactor matrix."""

    name = "dense Q⁺"

    def __init__(self, size: int, first: list[Arrays]) -> None:
        self.size, together = size, Splu(size, first)
        self.cofactor = self._pinv(together.matrix.toarray())
        self.values = self.cofactor @ together.right

    @staticmethod
    def _pinv(matrix: np.ndarray) -> np.ndarray:
        return np.linalg.pinv(matrix, rcond=1e-11, hermitian=True)

    def step(self, epoch: Arrays) -> Step:
        matrix, right = epoch.normals(self.size)
        began = time.perf_counter()
        self.cofactor = self._pinv(self._pinv(self.cofactor) + matrix)
        self.values = self.values + self.cofactor @ (right - matrix @ self.values)
        seconds, values = time.perf_counter() - began, self.values.reshape(-1, 3)
        return Step(seconds, values - values[0])


class Gtsam:
    """GTSAM's `GaussianISAM`: the update, and the marginal covariance of every benchmark."""

    name = "GTSAM"

    def __init__(self, size: int, first: list[Arrays]) -> None:
        import gtsam

        self.gtsam, self.size = gtsam, size
        self.unit = gtsam.noiseModel.Unit.Create(1)
        graph = self._graph(first)
        graph.add(0, 1e6 * np.eye(3), np.zeros(3), gtsam.noiseModel.Unit.Create(3))
        self.isam = gtsam.GaussianISAM()
        self.isam.update(graph)

    def _graph(self, epochs: list[Arrays]) -> Any:
        graph = self.gtsam.GaussianFactorGraph()
        for epoch in epochs:
            for start, end, dh, sigma in zip(
                *(column.tolist() for column in epoch[:4]), strict=True
            ):
                row = epoch.basis[None] / sigma
                graph.add(start, -row, end, row, np.array([dh / sigma]), self.unit)
        return graph

    def step(self, epoch: Arrays) -> Step:
        graph = self._graph([epoch])
        began = time.perf_counter()
        self.isam.update(graph)
        solution = self.isam.optimize()
        cofactors = [self.isam.marginalCovariance(key) for key in range(self.size)]
        seconds = time.perf_counter() - began
        return Step(
            seconds, np.array([solution.at(k) for k in range(self.size)]), np.array(cofactors)
        )
