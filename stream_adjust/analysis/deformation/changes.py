"""A piecewise solution written in changes of rate."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from stream_adjust.adjustment.chain.prior import beyond_the_chain
from stream_adjust.adjustment.solution import Solution
from stream_adjust.adjustment.solve import solve
from stream_adjust.model.terms import Quantity, Terms


class RateChanges(Terms):
    """Piecewise terms in which each rate after the first is the change at its knot.

    To merge two segments is then to hold one term at zero, which keeps the equations sparse.
    """

    @cached_property
    def _plain(self) -> Terms:
        return Terms(self.steps, self.rate, self.knots, self.acceleration, self.annual)

    @cached_property
    def segments(self) -> list[tuple[int, int]]:
        """Each change acts from its knot on, for good."""
        return [(start, self._plain.segments[-1][1]) for start, _ in self._plain.segments]

    def quantities(self, time_us: int) -> list[Quantity]:
        """Those of the plain terms, so that datum and constraints keep their meaning."""
        return self._plain.quantities(time_us)

    def rows(self, quantity: Quantity, origin_us: np.ndarray) -> np.ndarray:
        """A velocity at a time is the sum of the changes up to it."""
        rows = super().rows(quantity, origin_us)
        if quantity.kind == "velocity":
            rows[:, self.columns("velocity")[0] : self.rate_column(quantity.time_us)] = 1.0
        return rows


def as_changes(solution: Solution) -> Solution:
    """The same adjustment in terms of `RateChanges`."""
    prior, terms = solution.prior, solution.terms
    if prior.chained:
        raise beyond_the_chain("this analysis")
    rates, summing = terms.columns("velocity"), np.eye(len(terms))
    summing[np.ix_(rates, rates)] = np.tri(len(rates))
    change = prior.terms.embedding(terms) @ summing
    normals = {name: own.transformed(change) for name, own in prior.normals.items()}
    prior = replace(
        prior,
        terms=RateChanges(terms.steps, terms.rate, terms.knots, terms.acceleration, terms.annual),
        values=solution.values @ np.linalg.inv(summing).T,
        normals=normals,
    )
    return solve(prior, replace(solution.options, terms=None, zero=None))
