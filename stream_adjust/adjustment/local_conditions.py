"""Conditions that the sparse factor can take, so that they need no column of the border.

A weighted condition on one benchmark is an observation, and joins that benchmark's normals.
An exact one is solved for one of the benchmark's terms, which then is no unknown any more. It may
involve the motion of one other benchmark, the *leader*, as in a block.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stream_adjust.adjustment.border import slots
from stream_adjust.adjustment.conditions import GRAVITY, Conditions
from stream_adjust.adjustment.elimination import Elimination
from stream_adjust.adjustment.estimability import Estimability
from stream_adjust.linalg import BlockMatrix
from stream_adjust.model.terms import Terms
from stream_adjust.observations.graph import Graph, no_indices

FEW = 16  # conditions for each term of the model; so few are cheaper in the border
# These two keep the loss of digits to five. A condition that would lose more stays in the border.
_MOST_RATIO = 1e5  # between the weights of conditions and of a benchmark's levelling
_LEAST_PIVOT = 3e-3  # of the condition's largest coefficient


class _Rows(NamedTuple):
    """`own · y[benchmark] + led · y[leader] = value`. With no leader, that is the benchmark."""

    benchmark: np.ndarray
    leader: np.ndarray
    own: np.ndarray
    led: np.ndarray
    value: np.ndarray
    variance: np.ndarray

    def select(self, chosen: np.ndarray) -> "_Rows":
        return _Rows(*(column[chosen] for column in self))


@dataclass(frozen=True, eq=False)
class LocalConditions:
    """The conditions that the factor takes, and the `others`."""

    others: Conditions
    weighted: _Rows
    weight: BlockMatrix  # the normal matrix of the weighted ones, which has no edges
    elimination: Elimination | None  # the exact ones, and the rates that follow a neighbour

    def normals(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """`BᵀPl` and `vᵀPv` of the weighted conditions, about `values`."""
        rows, side = self.weighted, np.zeros(values.shape)
        misfit = rows.value - np.einsum("mk,mk->m", rows.own, values[rows.benchmark])
        np.add.at(side, rows.benchmark, rows.own * (misfit / rows.variance)[:, None])
        return side, float(misfit @ (misfit / rows.variance))


def find_local(
    graph: Graph,
    weight: BlockMatrix,
    estimability: Estimability,
    conditions: Conditions,
    origin_us: np.ndarray,
) -> LocalConditions | None:
    """Divide the conditions between the factor and the border; None if the border takes all."""
    few = FEW * len(estimability.terms)
    if len(conditions) <= few:
        return None
    rows, simple = _as_rows(conditions, estimability.terms, origin_us)
    levelled = np.einsum("naa->na", weight.diagonal)[rows.benchmark]
    stated, levelled = rows.own**2, levelled * rows.variance[:, None]
    firm = (stated > _MOST_RATIO * levelled).any(axis=1)
    felt = (len(conditions) * stated * _MOST_RATIO > levelled).any(axis=1)
    taken = simple & (rows.variance > 0) & (rows.leader == rows.benchmark) & felt & ~firm
    weighted, exact = rows.select(taken), np.flatnonzero(simple & (rows.variance == 0))
    elimination, solved = _eliminate(graph, estimability, rows.select(exact))
    taken[exact[solved]] = True
    if taken.sum() <= few:
        return None
    blocks, scaled = np.zeros(weight.diagonal.shape), weighted.own / weighted.variance[:, None]
    np.add.at(blocks, weighted.benchmark, scaled[:, :, None] * weighted.own[:, None, :])
    normals = BlockMatrix(no_indices(), no_indices(), blocks, blocks[:0])
    others = conditions.select(np.flatnonzero(~taken).tolist())
    return LocalConditions(others, weighted, normals, elimination)


def _as_rows(
    conditions: Conditions, terms: Terms, origin_us: np.ndarray
) -> tuple[_Rows, np.ndarray]:
    """The conditions as arrays; and a mask of the uncorrelated ones that have this form."""
    row, node, quantity, _, quantities = conditions.summands
    coefficients = conditions.summands.rows(terms, origin_us)
    starts = np.searchsorted(row, np.arange(len(conditions)))
    benchmark = node[starts]
    foreign, leader = node != benchmark[row], benchmark.copy()
    leader[row[foreign]] = node[foreign]
    own_part, led = (
        np.add.reduceat(coefficients * m[:, None], starts) for m in (~foreign, foreign)
    )
    variance = conditions.cofactor.diagonal()
    simple = (conditions.cofactor != 0).sum(axis=1) == (variance != 0)
    simple &= [name != GRAVITY for name in conditions.names]
    # The datum sets the level of heights afterwards, so they cannot follow a leader.
    height = np.array([own.kind == "height" for own in quantities])[quantity]
    simple[row[foreign & (height | (node != leader[row]))]] = False
    return _Rows(benchmark, leader, own_part, led, conditions.values, variance), simple


def _eliminate(
    graph: Graph, estimability: Estimability, rows: _Rows
) -> tuple[Elimination | None, np.ndarray]:
    """Solve exact conditions for free terms, at all benchmarks at once; and say which were."""
    (count, size), rates = estimability.active.shape, estimability.substitution
    nodes = np.union1d(rows.benchmark, rates.benchmarks if rates else no_indices())
    solved = np.zeros(len(rows.value), bool)
    if not len(nodes):
        return None, solved
    # A benchmark has one leader at most, and a leader keeps all its terms.
    leader, leads, follows = np.arange(count), np.zeros(count, bool), rows.leader != rows.benchmark
    leader[rows.benchmark[follows]], leads[rows.leader[follows]] = rows.leader[follows], True
    leader[leads] = np.flatnonzero(leads)
    usable = ~leads[rows.benchmark] & (~follows | (rows.leader == leader[rows.benchmark]))
    # A benchmark's terms are `maps` times its unknowns, its leader's, and 1.
    maps, led = np.zeros((len(nodes), size, 2 * size + 1)), rows.led
    maps[:, :, :size] = rates.matrices(nodes) if rates else np.eye(size)
    if rates:
        led = np.einsum("ma,mab->mb", led, rates.matrices(rows.leader))
    rest = np.column_stack([np.zeros_like(led), led, -rows.value])
    free, gone = estimability.active & ~estimability.pinned, np.zeros((count, size), bool)
    place = np.searchsorted(nodes, rows.benchmark)
    turn, turns = slots(place, len(nodes))
    for number in range(turns.shape[1]):
        now = np.flatnonzero(usable & (turn == number))
        row = np.einsum("ma,mab->mb", rows.own[now], maps[place[now]]) + rest[now]
        pivots = np.abs(row[:, :size]) * free[rows.benchmark[now]]
        largest = np.abs(np.hstack([row[:, :-1], rows.own[now]])).max(axis=1)
        good = pivots.max(axis=1) > _LEAST_PIVOT * largest
        now, row, term = now[good], row[good], pivots[good].argmax(axis=1)
        row /= np.take_along_axis(row, term[:, None], axis=1)
        maps[place[now]] -= maps[place[now], :, term][:, :, None] * row[:, None, :]
        solved[now] = gone[rows.benchmark[now], term] = True
    own, led, constant = maps[:, :, :size], maps[:, :, size:-1], maps[:, :, -1]
    return Elimination.of(graph, nodes, leader[nodes], own, led, constant, gone), solved
