"""The least squares of every kind of observation, with a prior or without one.

    (P_y + BᵀPB) δ = BᵀP (l - B y)        y ← y + δ        P_y ← P_y + BᵀPB

These are Yu's normal equations 1.28 and 1.29, written for the correction δ. The earlier epochs
come as `Normals`, and new observations as `Rows`. The update has both. An epoch that is adjusted
alone has no prior, and the solution of sums that are already stored has no rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from stream_adjust.adjustment.coverage import padded
from stream_adjust.adjustment.memory import check_memory
from stream_adjust.linalg import BlockMatrix, Factor, Symbolic, compiled
from stream_adjust.observations.graph import Graph

_MOST_PASSES = 6
_SMALL_FACTOR = 100_000  # numbers; there is always room for so few


class Rows(Protocol):
    """Observation equations `l + v = B y`: those of levelling, of heights or of gravity."""

    def add_misfits(
        self, values: np.ndarray, right_hand_side: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Add `BᵀP (l - B y)` to `right_hand_side`; return `l - B y`, P times that, and `vᵀPv`."""


@dataclass(frozen=True, eq=False)
class Normals:
    """`vᵀPv` of past observations, as a function of a correction δ to the stored solution.

    It is `vtpv - 2 right_hand_sideᵀ δ + δᵀ weight δ`, where `weight` is the sum of `BᵀPB` (Yu,
    1.22). `right_hand_side` is `BᵀP (l - B y)`. The solve has made it zero, except for the terms
    that were held; a later epoch may set those free, and then needs it.
    """

    weight: BlockMatrix
    right_hand_side: np.ndarray
    vtpv: float = 0.0
    count: int = 0  # of the observations

    @classmethod
    def zero(cls, graph: Graph, size: int) -> "Normals":
        """The normals of no observation."""
        n, m = len(graph.benchmarks), len(graph.first)
        blocks = np.zeros((n, size, size)), np.zeros((m, size, size))
        return cls(BlockMatrix(graph.first, graph.second, *blocks), np.zeros((n, size)))

    def grown(self, nodes: int, first: np.ndarray, second: np.ndarray) -> "Normals":
        """The same on more nodes and edges, which follow those that it has."""
        blocks = padded(self.weight.diagonal, nodes), padded(self.weight.off, len(first))
        weight = BlockMatrix(first, second, *blocks)
        return Normals(weight, padded(self.right_hand_side, nodes), self.vtpv, self.count)

    @property
    def nbytes(self) -> int:
        """The size of the weight."""
        return self.weight.diagonal.nbytes + self.weight.off.nbytes

    def moved(self, step: np.ndarray) -> tuple[np.ndarray, float]:
        """The right-hand side and `vᵀPv` about the stored solution plus `step`."""
        old, new = self.right_hand_side, self.weight.multiply(step)
        np.subtract(old, new, out=new)
        return new, self.vtpv - float(np.vdot(step, old) + np.vdot(step, new))

    def transformed(self, change: np.ndarray) -> "Normals":
        """The normals of z, where the terms of each node are `y = change · z`."""
        weight, right_hand_side = transformed(self.weight, change), self.right_hand_side @ change
        return replace(self, weight=weight, right_hand_side=right_hand_side)

    def plus(self, other: "Normals", share: float = 1.0) -> "Normals":
        """With the observations of `other` at `share` times their weight. -1 takes them out."""
        own, more = self.weight, other.weight
        blocks = own.diagonal + share * more.diagonal, own.off + share * more.off
        return Normals(
            BlockMatrix(own.first, own.second, *blocks),
            self.right_hand_side + share * other.right_hand_side,
            self.vtpv + share * other.vtpv,
            self.count + (other.count if share > 0 else -other.count),
        )


def transformed(matrix: BlockMatrix, change: np.ndarray) -> BlockMatrix:
    """`changeᵀ block change` for every block."""

    def apply(blocks: np.ndarray) -> np.ndarray:
        if change.size and (change == np.eye(len(change))[:, change.argmax(axis=0)]).all():
            kept = change.argmax(axis=0)  # It only selects terms.
            return np.ascontiguousarray(blocks[:, kept[:, None], kept])
        return change.T @ blocks @ change

    return BlockMatrix(matrix.first, matrix.second, apply(matrix.diagonal), apply(matrix.off))


class Sums(NamedTuple):
    """`BᵀP (l - B y)` and `vᵀPv` at some values y, and what `add_misfits` gave for new rows."""

    right_hand_side: np.ndarray
    vtpv: float
    misfits: list[tuple[np.ndarray, np.ndarray, float]]


def summed(
    rows: Sequence[Rows], values: np.ndarray, prior: tuple[np.ndarray, float] | None = None
) -> Sums:
    """The sums of new rows, added in place to those that the `prior` has at the same values."""
    right_hand_side, vtpv = prior or (np.zeros(values.shape), 0.0)
    misfits = []
    for own in rows:
        misfits.append(own.add_misfits(values, right_hand_side))
        vtpv += misfits[-1][2]
    return Sums(right_hand_side, vtpv, misfits)


_Kept = TypeVar("_Kept")


def iterate(
    values: np.ndarray,
    sums_at: Callable[[np.ndarray], tuple[np.ndarray, float, _Kept]],
    corrected: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, float]],
    least_passes: int = 1,
) -> tuple[np.ndarray, tuple[np.ndarray, float, _Kept]]:
    """The values that fit best, and the sums there.

    `corrected` takes a right-hand side and its values, and gives the next ones and the largest δ.
    The problem is linear, so one pass would do in exact arithmetic. But a first step of kilometres
    leaves rounding errors, which a second one removes.
    """
    sums = sums_at(values)
    for done in range(1, _MOST_PASSES + 1):
        (values, step), before = corrected(sums[0], values), sums[1]
        sums = sums_at(values)
        if done >= least_passes and before <= 1e4 * (sums[1] + 1) and step < 1e3:
            break
    return values, sums


class NormalFactor(Factor):
    """A normal matrix, factored with all but its `free` unknowns held. Holding sets the datum."""

    def __init__(self, symbolic: Symbolic, weight: BlockMatrix, free: np.ndarray) -> None:
        if (symbolic.line_blocks + symbolic.front_blocks) * free.shape[1] ** 2 > _SMALL_FACTOR:
            check_memory(symbolic, free.shape[1])
        super().__init__(symbolic, weight, free)

    @cached_property
    def cofactors(self) -> BlockMatrix:
        """The blocks of Q at every node and edge."""
        return self.selected_inverse()

    def adjust(
        self,
        values: np.ndarray,
        rows: Sequence[Rows] = (),
        prior: Normals | None = None,
        least_passes: int = 1,
    ) -> tuple[np.ndarray, Sums]:
        """Adjust new rows and a prior that is written about `values`. Held unknowns keep these."""

        def sums_at(now: np.ndarray) -> Sums:
            return summed(rows, now, None if prior is None else prior.moved(now - values))

        def corrected(right_hand_side: np.ndarray, now: np.ndarray) -> tuple[np.ndarray, float]:
            step = self.solve(right_hand_side)
            return step, _add_to_step(now.ravel(), step.ravel())

        solved, sums = iterate(values, sums_at, corrected, least_passes)
        return solved, Sums(*sums)


@compiled
def _add_to_step(values: np.ndarray, step: np.ndarray) -> float:
    """Turn a step into the values that it leads to, and return the size of its largest entry."""
    largest = 0.0
    for place in range(len(step)):
        largest = max(largest, abs(step[place]))
        step[place] += values[place]
    return largest
