"""The update of a chain. It follows `adjustment/solve.py`, with the sums in local terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from stream_adjust.adjustment.campaigns import with_open_motion
from stream_adjust.adjustment.chain.estimability import chain_estimability
from stream_adjust.adjustment.chain.prior import (
    ChainNormals,
    ChainPrior,
    beyond_the_chain,
    local_motion,
)
from stream_adjust.adjustment.chain.system import ChainSystem
from stream_adjust.adjustment.datum import datum_weights, given_terms, known_heights, level_shift
from stream_adjust.adjustment.least_squares import iterate
from stream_adjust.adjustment.options import SolveOptions
from stream_adjust.adjustment.prior import Prior
from stream_adjust.adjustment.solution import Solution
from stream_adjust.model.errors import AdjustmentError
from stream_adjust.model.terms import Terms
from stream_adjust.observations.levelling import WeightedLevelling


@dataclass(frozen=True, eq=False)
class ChainSolution(Solution):
    """A solution whose rates are published from one table."""

    prior: ChainPrior
    system: ChainSystem  # type: ignore[assignment]

    def published(self, column: int | None) -> tuple[np.ndarray, np.ndarray]:
        """A term at the reference time, and its cofactor; NaN where it is not determined."""
        if column is None:
            return super().published(column)
        known = np.where(self.estimability.determined[:, column], 0.0, np.nan)
        if not column:
            return self._heights[0] + known, self._heights[1] + known
        return self.values[:, column] + known, self.system.term_cofactors[:, column] + known

    @cached_property
    def _heights(self) -> tuple[np.ndarray, np.ndarray]:
        return self.evaluate(self.system.published[0])


def solve_chain(
    given: Prior, options: SolveOptions, epochs: Sequence[WeightedLevelling] = ()
) -> Solution:
    """Adjust a chain or an empty prior with any new epochs, whose knots and sections it has."""
    if options.terms not in (None, given.terms) or options.zero is not None or options.conditions:
        raise beyond_the_chain("this analysis")
    before = given if isinstance(given, ChainPrior) else ChainPrior.like(given)
    prior = before.observed(epochs) if epochs else before
    equations = prior.by_group(epochs)
    empty = ChainNormals.zero(len(prior.terms) - 1, len(prior))
    old = {name: prior.normals.get(name, empty) for name in sorted({*prior.normals, *equations})}
    upper = {name: own.upper for name, own in old.items()}
    upper |= {name: upper[name] + own.upper() for name, own in equations.items()}
    factor = {name: 1 / prior.factors.get(name, 1.0) for name in old}
    first, *others = (factor[name] * upper[name] for name in old)
    system, values = _set_up(prior, sum(others, first), options)
    # The prior may have knots of epochs that are yet to come. The last rate continues there.
    opened = np.searchsorted(system.estimability.terms.knots, prior.terms.knots, side="right")
    every, of_conditions = np.concatenate([[0, 1], 1 + opened]), 0.0

    def sums_at(values: np.ndarray) -> tuple[np.ndarray, float, ChainPrior]:
        values = np.column_stack([values, np.zeros(len(values))])[:, every]
        step, parts = before.local_step(values), {}
        motion = local_motion(prior.terms, prior.coverage.origin_us, values)
        for name, own in old.items():
            (side, vtpv), count = own.moved(step), own.count
            if new := equations.get(name):
                more = new.about(values[:, 0], motion)
                side, vtpv, count = side + more[0], vtpv + more[1], count + len(new.start)
            parts[name] = ChainNormals(upper[name], side, vtpv, count)
        side = np.sum([factor[name] * own.right_hand_side for name, own in parts.items()], axis=0)
        vtpv = sum(factor[name] * own.vtpv for name, own in parts.items())
        return side, vtpv, replace(prior, values=values, normals=parts)

    def corrected(side: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
        nonlocal of_conditions
        step, of_conditions = system.correction(side, values)
        values, datum = values + step, system.estimability.datum
        heights = np.einsum("nk,nk->n", system.published[0], values)
        values[:, 0] += level_shift(prior.config, prior.graph.benchmarks, datum, heights)
        return values, float(np.abs(step[:, 0]).max())

    values, (_, vtpv, posterior) = iterate(values, sums_at, corrected)
    if not np.isfinite(vtpv) or not np.isfinite(values).all():
        raise AdjustmentError("the solution is not finite; check the weights and the times")
    dof = sum(own.count for own in posterior.normals.values()) + system.redundancy
    return ChainSolution(posterior, options, system, values, max(vtpv + of_conditions, 0.0), dof)


def _set_up(
    prior: ChainPrior, upper: sparse.csr_array, options: SolveOptions
) -> tuple[ChainSystem, np.ndarray]:
    """Factor the equations, and start the open terms from the stored solution."""
    config, benchmarks, coverage = prior.config, prior.graph.benchmarks, prior.coverage
    times = coverage.extremes
    given, heights = given_terms(config.datum, Terms(rate=True), benchmarks)
    shares = options.datum_weights
    if shares is None:
        shares = datum_weights(config.datum, benchmarks)
    estimability = chain_estimability(prior, given, shares)
    absent = given[:, np.minimum(np.arange(len(times)), 1)]
    estimability = with_open_motion(estimability, absent, coverage, config)
    known = known_heights(config.datum, benchmarks, times[0])
    system = ChainSystem(prior, upper, estimability, known)
    nodes, own = system.nodes, 1 + np.searchsorted(prior.terms.knots, times[1:])
    values = np.where(system.estimability.active, prior.values[:, np.append(0, own)], 0.0)
    values[:, 0] += np.where(given[:, 0], heights, 0.0)
    moving = np.flatnonzero(nodes.moving)[:, None]  # A held rate follows its leader.
    values[moving[:, 0], 1:] = values[moving, 1 + nodes.knot[nodes.left[moving[:, 0], :-1]]]
    return system, values
