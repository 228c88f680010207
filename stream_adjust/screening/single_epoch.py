"""The static adjustment of one epoch alone. Motion between epochs has no part in it.

This is the least squares of the update, with one term and no prior. Heights alone are always
estimable, so no rank analysis is needed: the first benchmark of each connected part is held.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stream_adjust.adjustment.least_squares import NormalFactor, Normals
from stream_adjust.adjustment.residuals import propagated_cofactors, redundancies
from stream_adjust.linalg import compiled
from stream_adjust.observations.graph import Graph, best_of_each
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.observations.levelling_design import LevellingDesign
from stream_adjust.screening.loops import short_loops, spanning_forest

UNCHECKED = 1e-6  # a smaller redundancy number is a rounded zero

_WELL_CHECKED = 0.25  # the redundancy number from which other epochs have little to add
_NUMBERS_AT_ONCE = 4_000_000


class Geometry:
    """All that follows from an epoch's sections and weights, without the observed values.

    Benchmarks are those of the whole network; one that the epoch lacks is a part of its own.
    Cofactors are in mm², with the first benchmark of each part held.

    Attributes
    ----------
    start, end, section, sign, weight
        Per observation. `sign` is 1 if it runs from its section's `first` to its `second`, and
        `weight` is 1/σ², or 0 if it is left out.
    edge, first, second, runs, section_weight
        Per section: its edge in the graph, its ends, and its observations' number and weight.
    edge_weight, edge_cofactor
        Per edge of the graph: its weight in the normal equations, and the cofactor of its rise.
    part, seen
        Per benchmark.
    """

    def __init__(
        self,
        graph: Graph,
        observations: WeightedLevelling | LevellingDesign,
        keep: np.ndarray | None = None,
    ) -> None:
        """Equations that are given as such must have one term, and weight only where `keep` is."""
        count, size = len(observations), len(graph.benchmarks)
        self.keep = np.ones(count, bool) if keep is None else keep
        if isinstance(design := observations, WeightedLevelling):
            design = LevellingDesign.static(design, graph, self.keep)
        self.start, self.end, self._design = design.node[:count], design.node[count:], design
        self.sigma_mm, self.size = observations.sigma_mm, size
        self.weight = self.keep / self.sigma_mm**2
        self.sign = np.where(self.start < self.end, 1.0, -1.0)
        runs = np.bincount(design.edge[self.keep], minlength=len(graph.first))
        self.edge = np.flatnonzero(runs)
        # An observation that is left out has no weight, so any section will do for it.
        self.section = np.maximum(np.cumsum(runs > 0) - 1, 0)[design.edge]
        every = slice(None) if len(self.edge) == len(runs) else self.edge  # a slice copies nothing
        self.first, self.second = graph.first[every], graph.second[every]
        self.runs, self.section_weight = runs[every], self.by_section(self.weight)
        order, up, self.part, offset, _ = spanning_forest(size, self.first, self.second)
        self.seen, free = offset[1:-1] > offset[:-2], up[:, None] >= 0
        node = order[up[order] >= 0]
        parent = self.first[up[node]] + self.second[up[node]] - node
        self._tree = np.array([node, parent, up[node]], np.uint32)  # in order from the roots
        self.dof = int(self.keep.sum() - free.sum())
        normals = Normals.zero(graph, 1).weight
        design.add_normals(normals, graph)
        self.edge_weight = np.maximum(-normals.off.ravel(), 0.0)
        self._factor = NormalFactor(graph.symbolic, normals, free)
        inverse = self._factor.selected_inverse()
        self.cofactor = inverse.diagonal.ravel()
        ends = self.cofactor[graph.first] + self.cofactor[graph.second]
        self.edge_cofactor = ends - 2 * inverse.off.ravel()
        self.section_cofactor = self.edge_cofactor[every]
        self._correlated = propagated_cofactors(inverse, design, graph) if design.blocks else None
        self._datums: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    @classmethod
    def of(
        cls, graph: Graph, observations: WeightedLevelling, keep: np.ndarray | None = None
    ) -> "Geometry":
        """The geometry of the observations: the last one again, if the survey is the same."""
        if observations.blocks or (keep is not None and not keep.all()):
            return cls(graph, observations, keep)
        _, start, end = graph.benchmarks.locate(
            observations.levelling.start, observations.levelling.end
        )
        return graph.remember(
            "geometry", (start, end, observations.sigma_mm), lambda: cls(graph, observations)
        )

    def by_section(self, values: np.ndarray) -> np.ndarray:
        """Sum values, zero where an observation is left out, over each section's observations."""
        return np.bincount(self.section, values, len(self.edge))[: len(self.edge)]

    def section_means(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean over each section's observations."""
        return self.by_section(self.weight * values) / self.section_weight

    def at_ends(self, values: np.ndarray) -> np.ndarray:
        """Sum values over the sections at each benchmark."""
        size = self.size
        return np.bincount(self.first, values, size) + np.bincount(self.second, values, size)

    def weighted(self, vector: np.ndarray) -> np.ndarray:
        """`P · vector`."""
        return self._design.weighted(vector)

    def heights(self, vector: np.ndarray) -> np.ndarray:
        """`Q BᵀP · vector`: the heights that fit these differences best."""
        right_hand_side = np.zeros((self.size, 1))
        self._design.add_transposed(right_hand_side, self.weighted(vector))
        return self._factor.solve(right_hand_side)[:, 0]

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """`Q · columns`."""
        return self._factor.solve(columns[:, None])[:, 0]

    def quadratic(self, vector: np.ndarray) -> float:
        """`vectorᵀ Q vector`."""
        return self._factor.quadratic(vector[:, None])

    @cached_property
    def free_cofactor(self) -> np.ndarray:
        """The cofactor of each height against the mean of its part."""
        return self.datum(np.ones(self.size))[1]

    def fit(self, observed_mm: np.ndarray) -> "EpochAdjustment":
        """Adjust values of the observations."""
        rise, rough = np.zeros(len(self.edge)), np.zeros((self.size, 1))
        # Heights carried along a spanning tree leave small misfits, and so need one pass only.
        runs = self.section, self.sign, self.weight, self.section_weight
        _carry_heights(observed_mm, *runs, self._tree, rise, rough)
        height, sums = self._factor.adjust(rough, [self._design.with_observed(observed_mm)])
        return EpochAdjustment(self, observed_mm, height[:, 0], rise, *sums.misfits[0])

    def datum(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weights scaled to sum to one in each part, and the cofactors of heights about that mean.

        A part without weights gets equal ones.
        """
        for known, shares, cofactor in self._datums:
            if known is weights or (known == weights).all():
                return shares, cofactor
        shares = weights + (self.in_part(weights) == 0)
        shares /= self.in_part(shares)
        with_mean = self._factor.solve(shares[:, None])[:, 0]
        cofactor = self.cofactor - 2 * with_mean + self.in_part(shares * with_mean)
        cofactor = np.where(shares < 1, np.maximum(cofactor, 0.0), 0.0)
        self._datums = [(weights, shares, cofactor), *self._datums[:1]]
        return shares, cofactor

    def in_part(self, values: np.ndarray) -> np.ndarray:
        """For each benchmark, the sum of values over its part."""
        return np.bincount(self.part, values)[self.part]

    def majority(self, label: np.ndarray) -> np.ndarray:
        """Mark the benchmarks that have the commonest label of their part. -1 is no label."""
        labelled = np.flatnonzero(self.seen & (label >= 0))
        marked, span = np.zeros(self.size, bool), int(label.max()) + 1
        if len(labelled):
            keys = self.part[labelled] * span + label[labelled]
            names, pair, count = np.unique(keys, return_inverse=True, return_counts=True)
            part = np.unique(names // span, return_inverse=True)[1]
            marked[labelled] = best_of_each(part, count)[part[pair]] == pair
        return marked

    @cached_property
    def tests(self) -> int:
        """The number of errors that can be tested for."""
        return int(np.count_nonzero(self.checks))

    @cached_property
    def error_sd_mm(self) -> np.ndarray:
        """The standard deviation of an estimated error in each observation; NaN if unchecked."""
        checks = self.checks[: len(self.start)]
        return np.where(checks > 0, checks, np.nan) ** -0.5

    @cached_property
    def redundancy(self) -> float:
        """The sum of the redundancy numbers of the observations that are checked."""
        return float((self.checks[: len(self.start)] * self.sigma_mm**2).sum())

    @cached_property
    def poorly_checked(self) -> bool:
        """Whether some section has a single run, and loops that hardly check it."""
        redundancy = 1 - self.section_weight * self.section_cofactor
        return bool(((redundancy < _WELL_CHECKED) & (self.runs == 1)).any())

    @cached_property
    def loops(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each step round each loop: the loop, the benchmark, the section and its sign."""
        order, up, _, offset, incident = spanning_forest(self.size, self.first, self.second)
        loop, node, edge = short_loops(order, up, offset, incident, self.first, self.second)
        return loop, node, edge, np.where(node == self.first[edge], 1.0, -1.0)

    @cached_property
    def repeated(self) -> np.ndarray:
        """The sections that have more than one observation."""
        return np.flatnonzero(self.runs > 1)

    def by_error(self, values: np.ndarray) -> np.ndarray:
        """`cᵀ values` for each error c: in one observation, then in a whole repeated section."""
        if not len(self.repeated):
            return values
        return np.concatenate([values, self.by_section(self.sign * values)[self.repeated]])

    @cached_property
    def error_weight(self) -> np.ndarray:
        """The weight that each error's estimate would have if all heights were known."""
        of_sections = self.section_weight[self.repeated]
        return np.append(self.weight, of_sections) if len(of_sections) else self.weight

    @cached_property
    def checks(self) -> np.ndarray:
        """`cᵀ P Q_vv P c` for each error: the weight of its estimate. 0 if nothing checks it."""
        weight = self.error_weight
        if not self.dof:
            return np.zeros(len(weight))
        if self._correlated is None:
            adjusted = self.section_cofactor[np.concatenate([self.section, self.repeated])]
            checks = weight * (1 - weight * adjusted)
        else:
            single = redundancies(self._design, *self._correlated, np.ones(len(self.start)))[1]
            checks = np.concatenate([single, *self._correlated_section_checks()])
        return np.where(checks > UNCHECKED * weight, checks, 0.0)

    def _correlated_section_checks(self) -> Iterator[np.ndarray]:
        """A section's runs may be correlated with any others, so each section takes a solve."""
        weight, count = self._design.weight_matrix(), len(self.start)
        places = np.tile(np.arange(count), 2), self._design.node
        design = sparse.csr_array((np.repeat([-1.0, 1.0], count), places), (count, self.size))
        weighted_design = weight @ design
        entries = self.sign * self.keep, (self.section, np.arange(count))
        errors = sparse.csr_array(entries, (len(self.edge), count))[self.repeated]
        at_once = max(1, _NUMBERS_AT_ONCE // self.size)
        for begin in range(0, len(self.repeated), at_once):
            some = errors[begin : begin + at_once]
            right = (some @ weighted_design).toarray().T
            adjusted = (right * self.solve(right)).sum(axis=0)
            yield ((some @ weight) * some).sum(axis=1) - adjusted


class EpochAdjustment(NamedTuple):
    """An epoch adjusted alone, in mm."""

    geometry: Geometry
    observed_mm: np.ndarray
    height_mm: np.ndarray  # per benchmark
    rise_mm: np.ndarray  # per section, the mean of its observations from `first` to `second`
    misfit_mm: np.ndarray  # observed less adjusted
    weighted_misfit: np.ndarray  # P · misfit
    vtpv: float

    def exceeds(self, limit: float) -> bool:
        """Whether Baarda's w of some error is larger than `limit`."""
        if self.vtpv <= limit**2:  # No w² is larger than vᵀPv.
            return False
        return _exceeds(self.geometry.by_error(self.weighted_misfit), self.geometry.checks, limit)


@compiled
def _carry_heights(
    observed: np.ndarray,
    section: np.ndarray,
    sign: np.ndarray,
    weight: np.ndarray,
    section_weight: np.ndarray,
    tree: np.ndarray,
    rise: np.ndarray,
    height: np.ndarray,
) -> None:
    """Fill in the mean `rise` of each section, and the heights that those of the tree give."""
    for row in range(len(observed)):
        if weight[row] > 0.0:
            rise[section[row]] += weight[row] * (sign[row] * observed[row])
    for own in range(len(rise)):
        rise[own] /= section_weight[own]
    for place in range(tree.shape[1]):
        node, parent, own = tree[0, place], tree[1, place], tree[2, place]
        height[node, 0] = height[parent, 0] + (1.0 if node > parent else -1.0) * rise[own]


@compiled
def _exceeds(weighted_misfit: np.ndarray, checks: np.ndarray, limit: float) -> bool:
    found = False
    for error in range(len(checks)):
        found |= 0.0 < limit * limit * checks[error] < weighted_misfit[error] ** 2
    return found
