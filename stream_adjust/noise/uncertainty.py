"""The one stochastic model: from a solution's cofactors to the variances that are published."""

from functools import cached_property
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np

from stream_adjust.adjustment.chain.solve import ChainSolution
from stream_adjust.adjustment.conditions import GRAVITY
from stream_adjust.adjustment.coverage import padded
from stream_adjust.adjustment.prior import Prior
from stream_adjust.adjustment.solution import Solution
from stream_adjust.model.ground import GroundNoise
from stream_adjust.model.terms import Quantity
from stream_adjust.noise.chain import ChainPropagation
from stream_adjust.noise.propagation import Propagation

_PROPAGATED: "WeakKeyDictionary[Solution, Propagation]" = WeakKeyDictionary()


def measuring_factor(prior: Prior) -> float:
    """The variance factor of the observations' own errors, in a prior with ground noise."""
    assert prior.ground is not None
    return prior.ground.measuring if prior.config.variance == "posterior" else 1.0


def propagation(
    solution: Solution, ground: GroundNoise, of_conditions: np.ndarray | None = None
) -> Propagation:
    """What some ground noise adds to a solution's covariance."""
    if isinstance(solution, ChainSolution):
        return cast(Propagation, ChainPropagation(solution.prior, solution.system, ground))
    return Propagation(solution.prior, solution.system, ground, of_conditions)


class Uncertainty:
    """Standard deviations and covariances of a solution, with any ground noise of its prior.

    Without ground noise they are the formal ones: the cofactors times σ₀². It is cheap to make
    another for the same solution.

    Parameters
    ----------
    judge
        The solution whose σ₀ counts, if not this one's.
    responses
        Z of shape (benchmarks, terms, r), where gross errors that had to be kept add `Z Zᵀ`.
        Only the standard deviations of single benchmarks allow for them.

    Attributes
    ----------
    ground
        What the ground noise adds; None if there is none.
    scale
        The factor on the root of a cofactor that gives the observations' own part.
    dof
        The degrees of freedom of Student's t for an estimate over its standard deviation; None
        if that is normal.
    """

    def __init__(
        self, solution: Solution, judge: Solution | None = None, responses: np.ndarray | None = None
    ) -> None:
        self.solution, judge = solution, judge or solution
        self.scale = self._formal_scale = judge.scale
        self.dof = judge.scale_dof
        self.ground: Propagation | None = None
        self._responses = responses
        if (ground := solution.prior.ground) is None:
            return
        self.scale, self.dof = float(np.sqrt(measuring_factor(solution.prior))), ground.dof
        self._disturbed = padded(ground.disturbed, len(solution.values))
        if solution not in _PROPAGATED:
            _PROPAGATED[solution] = propagation(solution, ground, self._of_gravity())
        self.ground = _PROPAGATED[solution]

    def _of_gravity(self) -> np.ndarray | None:
        """Gravity's cofactors are relative to σ₀², so `scale` leaves out a part of its errors."""
        if GRAVITY not in self.solution.system.conditions.names:
            return None
        conditions = self.solution.system.bordered
        own = np.array([name == GRAVITY for name in conditions.names])
        return (self.solution.scale**2 - self.scale**2) * conditions.cofactor * np.outer(own, own)

    def formal_sd(self, cofactor: np.ndarray) -> np.ndarray:
        """The standard deviation if the errors of all epochs are independent."""
        return self._formal_scale * np.sqrt(cofactor)

    def sd(self, rows: np.ndarray, cofactor: np.ndarray) -> np.ndarray:
        """That of `rows[i] · y[i]` for each benchmark i, given its cofactor; NaN where that is."""
        added = None if self.ground is None else self.ground.variances(rows)
        sd = self._with_added(cofactor, added)
        if self._responses is None:
            return sd
        passed = np.einsum("nk,nkr->nr", rows, self._responses) * (cofactor > 0)[:, None]
        return np.sqrt(sd**2 + np.einsum("nr,nr->n", passed, passed))

    def _with_added(self, cofactor: np.ndarray, added: np.ndarray | None) -> np.ndarray:
        if added is None:
            return self.formal_sd(cofactor)
        variance = self.scale**2 * cofactor + added * (cofactor > 0)
        return np.sqrt(self.at_least_formal(variance, cofactor, slice(None)))

    def at_least_formal(
        self, variance: np.ndarray, cofactor: np.ndarray, benchmarks: np.ndarray | slice
    ) -> np.ndarray:
        """Variances of some benchmarks, along the first axis, with a floor for disturbed ones.

        Motion that the model has no term for shows in σ₀, and in nothing else.
        """
        if self.ground is None or not self._disturbed.any():
            return variance
        floor = (self._formal_scale**2 * cofactor.T * self._disturbed[benchmarks]).T
        return np.maximum(variance, floor)

    def published(self, column: int | None) -> tuple[np.ndarray, np.ndarray]:
        """A term at the reference time, and its standard deviation; NaN where not determined."""
        value, cofactor = self.solution.published(column)
        if column is None:
            return value, cofactor
        if column and self.solution.prior.chained:
            return value, self._rate_sd[column - 1] + 0.0 * cofactor
        if self._responses is not None or self.solution.prior.chained:
            return value.copy(), self.sd(self.solution.system.published[column], cofactor)
        added = None if self.ground is None else self._added[column]
        return value.copy(), self._with_added(cofactor, added)

    @cached_property
    def _added(self) -> np.ndarray:
        assert self.ground is not None
        return self.ground.table_variances(self.solution.system.published_rows)

    @cached_property
    def _rate_sd(self) -> np.ndarray:
        """Those of all rates of a chain at once, of shape (segments, benchmarks)."""
        cofactor = cast(ChainSolution, self.solution).system.term_cofactors[:, 1:]
        variance = self.scale**2 * cofactor
        if self.ground is not None:
            variance += cast(ChainPropagation, self.ground).rate_variances * (cofactor > 0)
            variance = self.at_least_formal(variance, cofactor, slice(None))
        if self._responses is not None:
            variance += np.square(self._responses[:, 1:]).sum(axis=2) * (variance > 0)
        return np.sqrt(variance).T.copy()

    def estimate(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        """A quantity of each benchmark, and its standard deviation; NaN where not determined."""
        value, cofactor = self.solution.estimate(quantity)
        return value, self.sd(self.solution.rows(quantity), cofactor)

    def sd_of_sum(self, vector: np.ndarray) -> float:
        """That of `Σ vector[i] · y[i]`, such as a difference between benchmarks."""
        column = vector[:, :, None]
        cofactor = max(float(np.vdot(vector, self.solution.system.apply_cofactor(column))), 0.0)
        formal = float(self.formal_sd(np.array(cofactor)))
        if self.ground is None or not cofactor:
            return formal
        added = max(float(np.vdot(vector, self.ground.apply(column))), 0.0)
        least = formal * vector[self._disturbed].any()
        return float(max(np.sqrt(self.scale**2 * cofactor + added), least))

    def blocks(self, benchmarks: np.ndarray, rows: np.ndarray, cofactors: np.ndarray) -> np.ndarray:
        """The covariance matrix of each `rows[i] @ y[benchmarks[i]]`, given its cofactors."""
        if self.ground is None:
            return self.scale**2 * cofactors
        diagonal = np.einsum("naa->na", cofactors)
        rows = rows * (diagonal > 0)[:, :, None]
        covariance = self.cross_blocks(benchmarks, rows, benchmarks, rows, cofactors)
        variance = np.einsum("naa->na", covariance)
        variance[...] = self.at_least_formal(variance, diagonal, benchmarks)
        return covariance

    def cross_blocks(
        self,
        one: np.ndarray,
        left: np.ndarray,
        other: np.ndarray,
        right: np.ndarray,
        cofactors: np.ndarray,
    ) -> np.ndarray:
        """The covariance of each `left[i] @ y[one[i]]` with `right[i] @ y[other[i]]`."""
        own = self.scale**2 * cofactors
        return (
            own if self.ground is None else own + left @ self.ground.blocks(one, other) @ right.mT
        )

    def joint_covariance(self, benchmarks: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The full covariance matrix of `rows[i] · y[benchmarks[i]]`, at one solve per row."""
        solution = self.solution
        cofactor = solution.joint_cofactor(benchmarks, rows)
        if self.ground is None:
            return self.scale**2 * cofactor
        covariance = self.scale**2 * cofactor + solution.joint(self.ground.apply, benchmarks, rows)
        variance = np.einsum("aa->a", covariance)
        variance[...] = self.at_least_formal(variance, cofactor.diagonal(), benchmarks)
        return covariance
