"""Add observed heights to a prior, as one more group of its normal equations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stream_adjust.adjustment.coverage import Coverage, HeightCoverage
from stream_adjust.adjustment.least_squares import Normals, summed
from stream_adjust.adjustment.offsets import table_values, without_offsets
from stream_adjust.adjustment.prior import HEIGHTS_GROUP, HeightNormals, Prior
from stream_adjust.model import limits
from stream_adjust.model.errors import AdjustmentError
from stream_adjust.model.terms import Quantity
from stream_adjust.observations.graph import Graph, no_indices
from stream_adjust.observations.heights import HeightDesign, WeightedHeights


def with_benchmarks(graph: Graph, heights: WeightedHeights) -> Graph:
    """The graph with the benchmarks of an epoch's heights, but no new edge."""
    if graph.benchmarks.index.keys() >= set(heights.ids):
        return graph
    return graph.extended(graph.benchmarks.extended(heights.ids), no_indices(), no_indices())


def coupled_graph(prior: Prior, graph: Graph, epochs: Sequence[WeightedHeights]) -> Graph:
    """The graph with an edge between every two benchmarks that have relative heights.

    The offset of an epoch couples all its heights. These edges are no sections: they have no
    history in the coverage.
    """
    if prior.config.heights.frame == "absolute":
        return graph
    known = prior.coverage.heights
    old = no_indices() if known is None else np.flatnonzero(known.observed)
    named = {name for epoch in epochs for name in epoch.ids}
    new = np.array(sorted({graph.benchmarks.index[n] for n in named} - set(old.tolist())), np.int64)
    if not len(new):
        return graph
    every, size = np.concatenate([old, new]), len(prior.terms)
    if len(every) > (most := limits.MAX_RELATIVE_HEIGHT_UNKNOWNS // max(size, 2)):
        raise AdjustmentError(
            f"{len(every)} benchmarks would have relative heights, and the limit for a model of "
            f"{size} terms is {most}, as an epoch's offset couples them all; divide them among "
            'networks, use fewer terms, or set frame = "absolute" under [heights]'
        )
    return graph.extended(graph.benchmarks, np.repeat(new, len(every)), np.tile(every, len(new)))


def covered(
    prior: Prior,
    coverage: Coverage,
    heights: WeightedHeights,
    counted: dict[Quantity, np.ndarray | slice],
) -> tuple[Coverage, HeightDesign]:
    """The coverage with an epoch's heights as they are `counted`, and their equations."""
    node = prior.graph.benchmarks.find(heights.ids)
    own = coverage.heights or HeightCoverage(prior.config.heights.frame == "absolute")
    own, benchmarks = own.grown(len(prior)), prior.graph.benchmarks
    for quantity, rows in counted.items():
        # Any one benchmark can stand for the epoch's offset. This choice suits any order of epochs.
        centre = benchmarks.index[min(benchmarks.column[node[rows]].tolist())]
        own = own.added(prior.terms, node[rows], centre, quantity, heights.height_mm[rows])
    if not own.staggered and (heights.time_us != heights.time_us[0]).any():
        own = replace(own, staggered=True)
    coverage = replace(coverage, heights=own).observed(
        prior.terms, node, no_indices(), heights.epoch_us, tuple(counted), heights.time_us
    )
    return coverage, HeightDesign.of(heights, node, prior.terms, coverage.origin_us, prior.config)


def with_offsets(prior: Prior, coverage: Coverage) -> Coverage:
    """Mark the benchmarks whose observed heights have a zero of their own.

    They are those that have a height from elsewhere: from levelling or, beside absolute heights,
    from the datum.
    """
    assert coverage.heights is not None
    graph, datum, sections = prior.graph, prior.config.datum, np.flatnonzero(coverage.history)
    placed = np.zeros(len(prior) + 1, bool)  # the last takes unknown ids
    placed[graph.first[sections]] = placed[graph.second[sections]] = True
    if coverage.heights.absolute and datum.kind in ("fixed", "weighted"):
        placed[graph.benchmarks.find(datum.named)] = True
    offset = placed[:-1] & coverage.heights.observed
    if np.array_equal(offset, coverage.heights.offset):
        return coverage
    return replace(coverage, heights=replace(coverage.heights, offset=offset))


def with_heights(
    prior: Prior, coverage: Coverage, designs: Sequence[HeightDesign], solved: bool = False
) -> Prior:
    """The prior with new heights in its normals. `coverage` includes them already.

    So do the prior's values if it is `solved`.
    """
    assert coverage.heights is not None
    known, offset = prior.coverage.heights, coverage.heights.offset
    placed = coverage.heights.unlevelled & solved
    if (earlier := prior.heights) is None or known is None:
        old, about = Normals.zero(prior.graph, len(prior.terms)), prior.values.copy()
        _start_newcomers(about, placed, designs)
        right_hand_side, vtpv = old.right_hand_side, 0.0
    else:
        if (offset & known.unlevelled).any():  # The first levelling of a benchmark with heights.
            known = replace(known, offset=offset & known.observed)
            prior = replace(prior, coverage=replace(prior.coverage, heights=known))
        old, about = earlier.normals, table_values(prior).copy()
        _start_newcomers(about, known.observed | placed, designs)
        right_hand_side, vtpv = earlier.about(about, known)
    weight = replace(old.weight, diagonal=old.weight.diagonal.copy(), off=old.weight.off.copy())
    rows = [design for design in designs if design.count]
    for design in rows:
        design.add_normals(weight)
    right_hand_side, vtpv, _ = summed(rows, about, (right_hand_side, vtpv))
    total = Normals(weight, right_hand_side, vtpv, old.count + sum(d.count for d in designs))
    return replace(
        prior,
        values=np.where(offset[:, None], prior.values, about),
        normals=prior.normals | {HEIGHTS_GROUP: without_offsets(total, coverage.heights)},
        heights=HeightNormals(total, about),
    )


def _start_newcomers(
    values: np.ndarray, known: np.ndarray, designs: Sequence[HeightDesign]
) -> None:
    """Set in place the height of benchmarks that no height has weighted yet, to fit their first."""
    for design in designs:
        if (old := known[design.node]).all():
            continue
        misfit = design.observed_mm - (design.rows * values[design.node]).sum(axis=1)
        offset = misfit[old].mean() if design.relative and old.any() else 0.0
        values[design.node[~old], 0] += misfit[~old] - offset
        known[design.node] = True


def height_residuals(prior: Prior, epochs: Sequence[WeightedHeights]) -> np.ndarray:
    """Adjusted less observed, in mm, for the heights of epochs that a solved prior holds."""
    values, origin_us, residuals = table_values(prior), prior.coverage.origin_us, []
    for heights in epochs:
        node = prior.graph.benchmarks.find(heights.ids)
        design = HeightDesign.of(heights, node, prior.terms, origin_us, prior.config)
        residuals.append(0.0 - design.misfit(values))
    return np.concatenate(residuals)
