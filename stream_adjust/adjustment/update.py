"""The update: a pure function from a prior and new epochs to the next solution.

It reads no earlier epoch. Given one epoch it is the sequential adjustment, and given all of
them on an empty prior it is the batch adjustment.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from stream_adjust.adjustment.chain.prior import beyond_the_chain
from stream_adjust.adjustment.chain.solve import solve_chain
from stream_adjust.adjustment.coverage import Coverage, counted_heights, counted_time, is_prolonged
from stream_adjust.adjustment.heights import (
    coupled_graph,
    covered,
    with_benchmarks,
    with_heights,
    with_offsets,
)
from stream_adjust.adjustment.options import AS_CONFIGURED, SolveOptions
from stream_adjust.adjustment.prior import HEIGHTS_GROUP, Prior
from stream_adjust.adjustment.solution import Solution
from stream_adjust.adjustment.solve import solve
from stream_adjust.linalg import compiled
from stream_adjust.model import limits
from stream_adjust.model.errors import AdjustmentError
from stream_adjust.observations.graph import Graph
from stream_adjust.observations.heights import HeightDesign, WeightedHeights
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.observations.levelling_design import LevellingDesign, correlated_entries

Observed = WeightedLevelling | WeightedHeights  # the levelling or the heights of one epoch


class KnotInThePast(AdjustmentError):
    """A new knot would divide observations that the prior has already summed."""


def update(
    prior: Prior, epochs: Sequence[Observed], options: SolveOptions = AS_CONFIGURED
) -> Solution:
    """Adjust the prior together with new epochs. The solution's `prior` serves the next call."""
    prior = with_knots(prior, (epoch.epoch_us for epoch in epochs))
    graph = prior.graph
    for epoch in epochs:
        graph = extended_graph(graph, epoch)
    if heights := [epoch for epoch in epochs if isinstance(epoch, WeightedHeights)]:
        graph = coupled_graph(prior, graph, heights)
    if prior.chained or _needs_chain(prior, epochs):
        levelled = [own for own in epochs if isinstance(own, WeightedLevelling)]
        if len(levelled) < len(epochs):
            raise beyond_the_chain("observed heights")
        return solve_chain(prior.grown(graph), options, levelled)
    _check_size(prior, graph)
    prior = prior.grown(graph)
    coverage, designs = prior.coverage, defaultdict(list)
    height_designs = []
    for epoch in epochs:
        if not coverage.prolonged and is_prolonged(epoch, prior.config):
            coverage = replace(coverage, prolonged=True)
        counted_us = counted_time(prior.config, epoch.epoch_us, epoch.time_us)
        counted = counted_heights(prior.terms, counted_us, epoch.time_us)
        if isinstance(epoch, WeightedHeights):
            coverage, own = covered(prior, coverage, epoch, counted)
            height_designs.append(own)
            continue
        node, edge = graph.sections(epoch.levelling.start, epoch.levelling.end)
        if 0 < np.count_nonzero(coverage.epochs) < len(prior):
            prior = _with_rough_heights(prior, coverage.epochs > 0, node, epoch)
        times = epoch.epoch_us, tuple(counted), epoch.time_us
        coverage = coverage.observed(prior.terms, node, edge, *times, list(counted.values()))
        design = LevellingDesign.of(epoch, graph, prior.terms, coverage.origin_us)
        if prior.config.variance_components:
            for name, members in epoch.by_group().items():
                designs[name].append(design.select(members))
        else:
            designs[""].append(design)
    if coverage.heights is None:
        return solve(prior, options, designs, coverage)
    return _solve_with_heights(prior, options, designs, height_designs, coverage)


def _solve_with_heights(
    prior: Prior,
    options: SolveOptions,
    designs: dict[str, list[LevellingDesign]],
    heights: list[HeightDesign],
    coverage: Coverage,
) -> Solution:
    if HEIGHTS_GROUP in designs or (prior.heights is None and HEIGHTS_GROUP in prior.normals):
        raise AdjustmentError(f"the group name {HEIGHTS_GROUP} is kept for the heights")
    coverage = with_offsets(prior, coverage)
    first = with_heights(prior, coverage, heights)
    solution = solve(first, options, designs, coverage)
    assert first.heights is not None
    # By how much the solve has reduced the heights' vᵀPv, and so how many digits have cancelled.
    gain = first.heights.normals.vtpv / (solution.prior.normals[HEIGHTS_GROUP].vtpv + 1)
    if 0 <= gain <= 1e4 and np.abs(solution.prior.values - first.values).max() < 1e3:
        return solution
    # A long step leaves rounding errors in the sums, so the heights are summed again from its end.
    again = replace(solution.prior, heights=prior.heights, coverage=prior.coverage)
    return solve(with_heights(again, coverage, heights, solved=True), options, None, coverage)


def with_knots(prior: Prior, times_us: Iterable[int]) -> Prior:
    """Add knots at new epoch times, if the model has one per epoch.

    An empty prior takes any knots, so a caller that has the earlier epochs can recover from
    KnotInThePast by laying out all the knots first.
    """
    if not prior.knot_per_epoch:
        return prior
    known = {*prior.terms.knots, *prior.coverage.extremes}
    new = set(times_us) - known
    knots = tuple(sorted(known | new)[1:])
    if not new or knots == prior.terms.knots:
        return prior
    if min(new) < prior.coverage.latest_observation_us:
        raise KnotInThePast("with a knot per epoch, a late epoch needs the earlier ones again")
    return prior.with_terms(replace(prior.terms, knots=knots))


def extended_graph(graph: Graph, epoch: Observed) -> Graph:
    """The graph with the benchmarks, sections and correlations of an epoch."""
    if isinstance(epoch, WeightedHeights):
        return with_benchmarks(graph, epoch)
    benchmarks, one, other = graph.benchmarks.locate(epoch.levelling.start, epoch.levelling.end)
    if epoch.blocks:
        node = np.concatenate([one, other])
        left, right = correlated_entries(epoch.blocks, len(epoch))
        one, other = np.concatenate([one, node[left]]), np.concatenate([other, node[right]])
    return graph.extended(benchmarks, one, other)


def _with_rough_heights(
    prior: Prior, known: np.ndarray, node: np.ndarray, epoch: WeightedLevelling
) -> Prior:
    """Start newcomers from their neighbours' heights, which spares the solve a second pass.

    The prior gives them no weight, so it means the same whatever their values are.
    """
    height, values = prior.values[:, 0].copy(), prior.values.copy()
    _carry_heights(
        height, known, node[: len(epoch)], node[len(epoch) :], 1000 * epoch.levelling.dh_m
    )
    values[:, 0] = height
    return replace(prior, values=values)


def _needs_chain(prior: Prior, epochs: Sequence[Observed]) -> bool:
    """Whether there are too many knots for dense blocks, and nothing ties all times together."""
    terms = prior.terms
    if len(terms) <= limits.MAX_TERMS or not prior.knot_per_epoch:
        return False
    heights = prior.heights or any(isinstance(own, WeightedHeights) for own in epochs)
    if terms.steps or terms.annual or prior.config.constraints or heights:
        return False
    if prior.normals:  # The caller can lay out the knots and sum the epochs again.
        raise KnotInThePast(str(beyond_the_chain("an outside solution")))
    return True


def _check_size(prior: Prior, graph: Graph) -> None:
    size = len(prior.terms)
    numbers = size * size * (len(graph.benchmarks) + len(graph.first))
    if size > limits.MAX_TERMS or numbers > limits.MAX_WEIGHT_ENTRIES:
        most = min(limits.MAX_TERMS, int(size * np.sqrt(limits.MAX_WEIGHT_ENTRIES / numbers)))
        raise AdjustmentError(
            f"the model would have {size} terms per benchmark, and the limit for a network of this "
            f"size is {most}; list fewer knots in `knots` instead of one per epoch, use fewer "
            'steps, or set model = "acceleration"'
        )


@compiled
def _carry_heights(
    height: np.ndarray, known: np.ndarray, start: np.ndarray, end: np.ndarray, rise: np.ndarray
) -> None:
    """Carry heights to unknown benchmarks, as far as a walk down the rows and back gets."""
    for visit in range(2 * len(rise)):
        row = min(visit, 2 * len(rise) - 1 - visit)
        one, other = start[row], end[row]
        if known[one] and not known[other]:
            height[other], known[other] = height[one] + rise[row], True
        elif known[other] and not known[one]:
            height[one], known[one] = height[other] - rise[row], True
