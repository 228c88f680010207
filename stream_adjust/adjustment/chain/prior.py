"""The stored solution of a chain, whose normal equations are summed segment by segment.

They are in *local terms*: each benchmark's height at a segment's start, and its rate in the
segment. The first segment has no start, so its end serves. A later knot changes none of these.
Arrays of local terms have the shape (segments, benchmarks, 2).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from stream_adjust.adjustment.coverage import components, is_prolonged, padded
from stream_adjust.adjustment.least_squares import Normals
from stream_adjust.adjustment.prior import Prior
from stream_adjust.linalg import BlockMatrix
from stream_adjust.model import limits
from stream_adjust.model.errors import AdjustmentError
from stream_adjust.model.terms import Quantity, Terms
from stream_adjust.model.time import YEAR_US
from stream_adjust.observations.graph import Graph, best_of_each
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.observations.levelling_design import LevellingDesign


def beyond_the_chain(what: str) -> AdjustmentError:
    """The refusal of something that ties all times together."""
    return AdjustmentError(
        f"with {what}, a knot per epoch is limited to {limits.MAX_TERMS - 1} epochs; "
        'list fewer knots in `knots`, or set model = "acceleration"'
    )


def starts_us(terms: Terms) -> np.ndarray:
    """The time of each segment's local height."""
    return np.array(terms.knots[:1] + terms.knots)


def _locate(terms: Terms, time_us: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The segment of each time, and the years since that segment's local height."""
    starts = starts_us(terms)
    segment = np.searchsorted(starts[1:], time_us, side="right")
    return segment, (time_us - starts[segment]) / YEAR_US


def local_motion(terms: Terms, origin_us: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The local terms of some parameters, less each benchmark's height at its origin."""
    local = np.zeros((len(terms) - 1, len(values), 2))
    height, rate = local[:, :, 0], local[:, :, 1]
    rate[:] = values[:, 1:].T
    np.cumsum(rate[:-1] * (np.diff(starts_us(terms)) / YEAR_US)[:, None], axis=0, out=height[1:])
    (segment, years), each = _locate(terms, origin_us), np.arange(len(values))
    height -= height[segment, each] + years * rate[segment, each]
    return local


class Equations(NamedTuple):
    """Levelling in local terms: B, P and l, and the benchmarks at each end."""

    design: sparse.csr_array
    weight: sparse.csr_array
    observed_mm: np.ndarray
    start: np.ndarray
    end: np.ndarray

    @classmethod
    def of(cls, prior: Prior, epochs: list[WeightedLevelling]) -> "Equations":
        """Those of observations whose benchmarks the prior has."""
        static = [LevellingDesign.static(e, prior.graph, np.ones(len(e), bool)) for e in epochs]
        start, end = np.hstack([own.node.reshape(2, -1) for own in static])
        segment, years = _locate(prior.terms, np.concatenate([own.time_us for own in epochs]))
        one, other = (2 * (segment * len(prior) + own) for own in (start, end))
        ones, count = np.ones(len(start)), len(start)
        entries = np.column_stack([-ones, -years, ones, years]).ravel()
        columns = np.column_stack([one, one + 1, other, other + 1]).ravel()
        shape = count, 2 * len(prior) * (len(prior.terms) - 1)
        design = sparse.csr_array((entries, columns, 4 * np.arange(count + 1)), shape)
        design.eliminate_zeros()
        weight = sparse.block_diag([own.weight_matrix() for own in static], "csr")
        return cls(design, weight, np.concatenate([own.observed_mm for own in static]), start, end)

    def upper(self) -> sparse.csr_array:
        """`BᵀPB` as in `ChainNormals`."""
        whole = (self.design.T @ self.weight @ self.design).tocoo()
        kept, half = whole.row <= whole.col, np.where(whole.row == whole.col, 0.5, 1.0)
        places = whole.row[kept], whole.col[kept]
        return sparse.csr_array(((half * whole.data)[kept], places), whole.shape)

    def about(self, heights: np.ndarray, motion: np.ndarray) -> tuple[np.ndarray, float]:
        """`BᵀP (l - B y)` and `vᵀPv`, given the heights at the origins and the `local_motion`."""
        misfit = self.observed_mm - (heights[self.end] - heights[self.start])
        misfit -= self.design @ motion.ravel()
        weighted = self.weight @ misfit
        return (self.design.T @ weighted).reshape(motion.shape), float(misfit @ weighted)


@dataclass(frozen=True, eq=False)
class ChainNormals:
    """`Normals` in local terms. The weight is `upper + upperᵀ`."""

    upper: sparse.csr_array
    right_hand_side: np.ndarray
    vtpv: float = 0.0
    count: int = 0

    @classmethod
    def zero(cls, segments: int, benchmarks: int) -> "ChainNormals":
        """The normals of no observation."""
        size = 2 * segments * benchmarks
        return cls(sparse.csr_array((size, size)), np.zeros((segments, benchmarks, 2)))

    @classmethod
    def from_tuple(cls, *plain: Any) -> "ChainNormals":
        """The inverse of `as_tuple`."""
        return cls(sparse.csr_array(plain[:3], (plain[3].size,) * 2), *plain[3:])

    def as_tuple(self) -> Any:
        """The same as arrays and numbers."""
        upper = self.upper.data, self.upper.indices, self.upper.indptr
        return *upper, self.right_hand_side, self.vtpv, self.count

    @property
    def nbytes(self) -> int:
        """The size of the weight, and a share for the factor that is kept for the next epoch."""
        return 6 * self.upper.data.nbytes

    def widened(self, segments: int, benchmarks: int) -> "ChainNormals":
        """The same with later segments or more benchmarks, which have no weight."""
        side, upper = np.zeros((segments, benchmarks, 2)), self.upper.tocoo(copy=False)
        old = tuple(map(slice, self.right_hand_side.shape))
        side[old], place = self.right_hand_side, np.arange(side.size).reshape(side.shape)[old]
        places = place.ravel()[upper.row], place.ravel()[upper.col]
        wider = sparse.csr_array((upper.data, places), (side.size, side.size))
        return ChainNormals(wider, side, self.vtpv, self.count)

    def moved(self, step: np.ndarray) -> tuple[np.ndarray, float]:
        """The right-hand side and `vᵀPv` about the stored solution plus a local `step`."""
        change = self.upper @ step.ravel() + self.upper.T @ step.ravel()
        side = self.right_hand_side - change.reshape(step.shape)
        return side, self.vtpv - float(np.vdot(step, self.right_hand_side + side))


@dataclass(frozen=True, eq=False)
class ChainPrior(Prior):
    """A prior with `ChainNormals`.

    Attributes
    ----------
    runs
        The number of observations of each edge at each epoch time, of shape (times, edges). The
        times are the `extremes` of the coverage, whose histories say only what was ever levelled.
    """

    chained: ClassVar[bool] = True

    normals: dict[str, ChainNormals] = field(default_factory=dict)  # type: ignore[assignment]
    runs: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.int32))

    @classmethod
    def like(cls, prior: Prior) -> "ChainPrior":
        """A chain with all of another prior but its sums."""
        given = prior.config, prior.terms, prior.values, prior.graph, prior.coverage
        return cls(*given, factors=prior.factors, ground=prior.ground)

    def grown(self, graph: Graph) -> "ChainPrior":
        """The same on a larger graph."""
        if graph is self.graph:
            return self
        count, edges = len(graph.benchmarks), len(graph.first)
        return replace(
            self,
            values=padded(self.values, count),
            graph=graph,
            coverage=self.coverage.grown(count, edges),
            normals={k: own.widened(len(self.terms) - 1, count) for k, own in self.normals.items()},
            runs=np.pad(self.runs, [(0, 0), (0, edges - self.runs.shape[1])]),
        )

    def with_terms(self, terms: Terms) -> "ChainPrior":
        """The same with more knots, none of them before a past observation."""
        if terms.steps:
            raise beyond_the_chain("a step")
        before = np.searchsorted(self.terms.knots, terms.knots, side="right")
        return replace(
            self,
            terms=terms,
            values=self.values[:, np.concatenate([[0, 1], 1 + before])],
            normals={k: own.widened(len(terms) - 1, len(self)) for k, own in self.normals.items()},
        )

    def observed(self, epochs: Sequence[WeightedLevelling]) -> "ChainPrior":
        """The same with the coverage and runs of more epochs, which are yet to be summed."""
        coverage, graph = self.coverage, self.graph
        times = sorted({*coverage.extremes, *(own.epoch_us for own in epochs)})
        runs = np.zeros((len(times), len(graph.first)), np.int32)
        runs[np.searchsorted(times, coverage.extremes), : self.runs.shape[1]] = self.runs
        for own in epochs:
            _, start, end = graph.benchmarks.locate(own.levelling.start, own.levelling.end)
            edges, ever = graph.edges(start, end), (Quantity("height", own.epoch_us),)
            np.add.at(runs[np.searchsorted(times, own.epoch_us)], edges, 1)
            ends, own_us = np.concatenate([start, end]), np.tile(own.time_us, 2)
            coverage = coverage.observed(Terms(), ends, edges, own.epoch_us, ever, own_us)
        prolonged = coverage.prolonged or any(is_prolonged(own, self.config) for own in epochs)
        coverage = replace(coverage, extremes=tuple(times), prolonged=prolonged)
        return replace(self, coverage=coverage, runs=runs)

    def less(self, observations: WeightedLevelling, unseen: np.ndarray) -> "ChainPrior":
        """The same without observations that it has summed; see `Removal`."""
        normals, runs = dict(self.normals), self.runs.copy()
        motion = local_motion(self.terms, self.coverage.origin_us, self.values)
        for name, own in self.by_group([observations]).items():
            old, (side, vtpv) = normals[name], own.about(self.values[:, 0], motion)
            sums = old.right_hand_side - side, old.vtpv - vtpv, old.count - len(own.start)
            normals[name] = ChainNormals(old.upper - own.upper(), *sums)
            edges = self.graph.edges(own.start, own.end)
            np.subtract.at(runs[self.coverage.extremes.index(observations.epoch_us)], edges, 1)
        epochs = self.coverage.epochs - np.isin(np.arange(len(self)), unseen)
        history = self.coverage.history * runs.any(axis=0)
        coverage = replace(self.coverage, epochs=epochs, history=history)
        normals = {name: own for name, own in normals.items() if own.count}
        return replace(self, normals=normals, runs=runs, coverage=coverage)

    def by_group(self, epochs: Sequence[WeightedLevelling]) -> dict[str, Equations]:
        """The equations of some epochs, for each key of `normals`."""
        groups: dict[str, list[WeightedLevelling]] = {}
        for own in epochs:
            whole = {"": np.ones(len(own), bool)}
            for name, rows in (
                own.by_group() if self.config.variance_components else whole
            ).items():
                groups.setdefault(name, []).append(own.select(rows))
        return {name: Equations.of(self, members) for name, members in groups.items()}

    def local_step(self, values: np.ndarray) -> np.ndarray:
        """The way to other values in local terms, less each component's motion as a whole.

        A change of datum can be kilometres. Left in, it would drown `δᵀ weight δ` in rounding.
        """
        step = values - self.values
        local = local_motion(self.terms, self.coverage.origin_us, step)
        local -= local[:, self._leaders]
        local[:, :, 0] += step[:, 0] - step[self._leaders, 0]
        return local

    @cached_property
    def _leaders(self) -> np.ndarray:
        component = components(self.graph, self.coverage)
        return best_of_each(component, self.coverage.epochs)[component]

    def at_rest(self) -> Prior:
        """The prior of the same observations if nothing moves."""
        graph, values = self.graph, self.values * (np.arange(len(self.terms)) == 0)
        step, normals = self.local_step(values), {}
        each = np.arange(0, step.size, 2)
        heights = sparse.csr_array((np.ones(len(each)), (each, each // 2 % len(self))))
        heights.resize(step.size, len(self))
        for name, own in self.normals.items():
            half, (side, vtpv) = (heights.T @ own.upper @ heights).tocsr(), own.moved(step)
            off = half[graph.first, graph.second] + half[graph.second, graph.first]
            blocks = 2 * half.diagonal()[:, None, None], off[:, None, None]
            weight = BlockMatrix(graph.first, graph.second, *blocks)
            normals[name] = Normals(weight, side[:, :, :1].sum(axis=0), vtpv, own.count)
        coverage = replace(self.coverage, extremes=())
        return Prior(self.config, Terms(), values[:, :1], graph, coverage, normals, self.factors)
