"""The fitted heights of a chain at its knots, which are all that its curves need."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from stream_adjust.adjustment.chain.estimability import tied_heights
from stream_adjust.adjustment.chain.solve import ChainSolution
from stream_adjust.noise.chain import ChainPropagation
from stream_adjust.noise.uncertainty import Uncertainty


class FittedKnots:
    """The counterpart of `FittedMotion`, with a height for each knot and no covariance between.

    Attributes
    ----------
    values, determined
        Per benchmark and knot, the height and whether the epochs tie it to the datum.
    """

    def __init__(self, solution: ChainSolution) -> None:
        self._solution, self._uncertainty = solution, Uncertainty(solution)
        self.times_us = solution.system.nodes.times_us
        heights = [np.einsum("nk,nk->n", rows, solution.values) for rows in self._rows()]
        self.values = np.column_stack(heights)
        self.determined = tied_heights(solution.prior, solution.estimability)

    def _rows(self) -> Iterator[np.ndarray]:
        terms, origin_us = self._solution.terms, self._solution.prior.coverage.origin_us
        return (terms.basis(time_us, origin_us) for time_us in self.times_us.tolist())

    def _of_nodes(self, benchmarks: np.ndarray) -> sparse.csr_array:
        each, times = (
            np.repeat(benchmarks, len(self.times_us)),
            np.tile(self.times_us, len(benchmarks)),
        )
        return self._solution.system.nodes.at(each, times, np.zeros(len(each), bool))

    def basis(self, times_us: np.ndarray) -> np.ndarray:
        """No column, as the values are the heights at these times themselves."""
        return np.zeros((len(times_us), 0))

    @cached_property
    def _variance(self) -> np.ndarray:
        uncertainty, every = self._uncertainty, np.arange(len(self.values))
        cofactor = self._solution.system.forms(self._of_nodes(every)).reshape(self.values.shape)
        return np.column_stack(list(map(uncertainty.sd, self._rows(), cofactor.T))) ** 2

    def covariance(self, benchmarks: np.ndarray) -> np.ndarray:
        """The variance of each of some benchmarks' `values`."""
        return self._variance[benchmarks]

    def difference_covariance(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """That of each `values[one] - values[other]`, at a solve per knot and pair."""
        uncertainty, rows = self._uncertainty, self._of_nodes(one) - self._of_nodes(other)
        cofactor = self._solution.system.forms(rows).reshape(len(one), len(self.times_us))
        variance = uncertainty.scale**2 * cofactor
        if isinstance(uncertainty.ground, ChainPropagation):
            own = uncertainty.ground.noise.band(0)
            variance += (own[one] + own[other]) * (cofactor > 0)
        return variance
