"""Take observations out of a prior that has summed them: the update with a negative weight."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_adjust.adjustment.chain.prior import ChainPrior
from stream_adjust.adjustment.coverage import Coverage, History
from stream_adjust.adjustment.exact import independent
from stream_adjust.adjustment.least_squares import Normals, summed
from stream_adjust.adjustment.prior import Prior
from stream_adjust.model.terms import Terms
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.observations.levelling_design import LevellingDesign


class Removal(NamedTuple):
    """Uncorrelated observations of one epoch, and what their loss means for the coverage.

    Attributes
    ----------
    edges
        For each edge: what the observations counted as, and what its remaining ones do. The latter
        may leave out old ones that add nothing.
    unseen
        The benchmarks that have no other observation in the epoch. It is not their first or last.
    """

    observations: WeightedLevelling
    edges: dict[int, tuple[History, History]]
    unseen: np.ndarray


def without(prior: Prior, removals: Sequence[Removal]) -> Prior:
    """The prior as if it had never had some observations. Its values are to be solved again."""
    if not prior.normals:  # Its epochs have only been examined.
        return prior
    if isinstance(prior, ChainPrior):
        for removal in removals:
            prior = prior.less(removal.observations, removal.unseen)
        return prior
    normals, coverage = dict(prior.normals), prior.coverage
    for removal in removals:
        own = removal.observations
        design = LevellingDesign.of(own, prior.graph, prior.terms, coverage.origin_us)
        groups = (
            own.by_group() if prior.config.variance_components else {"": np.ones(len(own), bool)}
        )
        for name, members in groups.items():
            normals[name] = _less(normals[name], design.select(members), prior)
        coverage = _uncovered(coverage, prior.terms, removal)
    return replace(
        prior, normals={n: own for n, own in normals.items() if own.count}, coverage=coverage
    )


def _less(normals: Normals, design: LevellingDesign, prior: Prior) -> Normals:
    weight = Normals.zero(prior.graph, len(prior.terms)).weight
    design.add_normals(weight, prior.graph)
    right_hand_side, vtpv, _ = summed([design], prior.values)
    return normals.plus(Normals(weight, right_hand_side, vtpv, len(design)), -1.0)


def _uncovered(coverage: Coverage, terms: Terms, removal: Removal) -> Coverage:
    table = {history: number for number, history in enumerate(coverage.histories)}
    history, epochs = coverage.history.copy(), coverage.epochs.copy()
    for edge, (lost, remaining) in removal.edges.items():
        left = {*coverage.histories[history[edge]]} - {*lost} | {*remaining}
        history[edge] = table.setdefault(
            independent(terms, tuple(sorted(left, reverse=True))), len(table)
        )
    epochs[removal.unseen] -= 1
    return replace(coverage, history=history, histories=tuple(table), epochs=epochs)
