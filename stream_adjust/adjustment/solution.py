"""The solved network: values in the user's datum, and any of their cofactors on demand."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from stream_adjust.adjustment.estimability import Estimability
from stream_adjust.adjustment.options import SolveOptions
from stream_adjust.adjustment.prior import Prior
from stream_adjust.adjustment.system import System
from stream_adjust.model.terms import Quantity, Terms


@dataclass(frozen=True, eq=False)
class Solution:
    """A least-squares solution of everything observed so far, in mm and years."""

    prior: Prior  # for the next epoch
    options: SolveOptions
    system: System
    values: np.ndarray  # a row per benchmark, a column per open term
    vtpv: float  # vᵀPv, the conditions included
    dof: int
    ahead: dict[Any, Any] = field(default_factory=dict, init=False)  # worked out early, for one use

    @property
    def estimability(self) -> Estimability:
        """What is solved for, held and determined."""
        return self.system.estimability

    @property
    def terms(self) -> Terms:
        """The open terms."""
        return self.estimability.terms

    @property
    def sigma0(self) -> float | None:
        """The a posteriori over the a priori standard deviation."""
        return math.sqrt(self.vtpv / self.dof) if self.dof > 0 else None

    @property
    def scale_dof(self) -> int | None:
        """The degrees of freedom of `scale`; None if it is the a priori value."""
        estimated = self.prior.config.variance == "posterior" and self.dof > 0
        return self.dof if estimated else None

    @property
    def scale(self) -> float:
        """The factor that turns the root of a cofactor into a standard deviation."""
        return math.sqrt(self.vtpv / self.dof) if self.scale_dof else 1.0

    def evaluate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`rows[i] · y[i]` for each benchmark i, and its cofactor."""
        return np.einsum("nk,nk->n", rows, self.values), self.system.cofactors(rows)

    def published(self, column: int | None) -> tuple[np.ndarray, np.ndarray]:
        """A term at the reference time, and its cofactor; NaN where it is not determined."""
        if column is None:
            return np.full(len(self.values), np.nan), np.full(len(self.values), np.nan)
        values, cofactors = self._published
        return values[column], cofactors[column]

    @cached_property
    def _published(self) -> tuple[np.ndarray, np.ndarray]:
        rows, determined = self.system.published_rows, self.estimability.determined
        both = rows.times(self.values), self.system.table_cofactors(rows)
        return (
            both if np.count_nonzero(determined) == determined.size else _masked(both, determined.T)
        )

    def rows(self, quantity: Quantity) -> np.ndarray:
        """For each benchmark, the coefficients of a quantity of its published motion."""
        return self.estimability.rows(quantity, self.prior.coverage.origin_us)

    def estimate(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        """A quantity of each benchmark, and its cofactor; NaN where it is not determined."""
        return _masked(self.evaluate(self.rows(quantity)), self.is_determined(quantity))

    def is_determined(self, quantity: Quantity) -> np.ndarray:
        """Where the data determine a quantity, taking open accelerations and seasons as zero."""
        terms, determined = self.terms, self.estimability.determined
        if quantity.kind == "height":
            if self.prior.terms.rate and not terms.rate:
                return self.prior.coverage.last_us == quantity.time_us
            return self._spans(
                quantity.time_us, self.estimability.height_time_us, "step", "velocity"
            )
        if quantity.kind == "mean_velocity":
            start = np.full(len(determined), quantity.time_us)
            return terms.rate & self._spans(quantity.end_us, start, "velocity")
        column = terms.column_of(quantity)
        return np.zeros(len(determined), bool) if column is None else determined[:, column]

    def _spans(self, time_us: int, start_us: np.ndarray, *kinds: str) -> np.ndarray:
        """Where every term of these kinds that acts between two times is determined."""
        columns = self.terms.columns(*kinds)
        acting = self.terms.basis(time_us, start_us)[:, columns] != 0
        return (self.estimability.determined[:, columns] | ~acting).all(axis=1)

    def joint_cofactor(self, benchmarks: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The full cofactor matrix of `rows[i] · y[benchmarks[i]]`, at one solve per row."""
        return self.joint(self.system.apply_cofactor, benchmarks, rows)

    def joint(
        self, apply: Callable[[np.ndarray], np.ndarray], benchmarks: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """The same for any symmetric matrix of the parameters, which `apply` multiplies with."""
        count = len(benchmarks)
        cofactor = np.empty((count, count))
        at_once = max(1, 4_000_000 // self.values.size)
        for start in range(0, count, at_once):
            part = slice(start, min(start + at_once, count))
            vectors = np.zeros((*self.values.shape, part.stop - start))
            vectors[benchmarks[part], :, np.arange(part.stop - start)] = rows[part]
            product = apply(vectors)
            cofactor[:, part] = np.einsum("ik,ikr->ir", rows, product[benchmarks])
        return (cofactor + cofactor.T) / 2


def _masked(
    both: tuple[np.ndarray, np.ndarray], known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return np.where(known, both[0], np.nan), np.where(known, both[1], np.nan)
