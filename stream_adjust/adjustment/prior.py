"""The stored solution as a virtual observation (Yu, 1.27 to 1.30).

The weight of the stored solution is the pseudo-inverse of its cofactor matrix. That is the
accumulated normal matrix, which is as sparse as the network, so it is what is stored.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from stream_adjust.adjustment.conditions import NO_CONDITIONS, Conditions
from stream_adjust.adjustment.coverage import Coverage, HeightCoverage, components, padded
from stream_adjust.adjustment.least_squares import Normals
from stream_adjust.linalg import compiled
from stream_adjust.linalg.blas import at
from stream_adjust.linalg.matrix import Unrolled, block_size, unroll
from stream_adjust.model.config import Config
from stream_adjust.model.ground import GroundNoise
from stream_adjust.model.terms import Terms
from stream_adjust.observations.graph import Graph, best_of_each

HEIGHTS_GROUP = "(heights)"  # the key of the observed heights in `Prior.normals`


@dataclass(frozen=True, eq=False)
class HeightNormals:
    """The normals of the observed heights before their offsets are eliminated.

    They are about `values`, whose heights are at the level of the table.
    """

    normals: Normals
    values: np.ndarray

    def about(self, values: np.ndarray, coverage: HeightCoverage) -> tuple[np.ndarray, float]:
        """The right-hand side and `vᵀPv` about other values."""
        step = values - self.values
        if not coverage.absolute:  # A common shift, which may be kilometres, changes nothing.
            step[:, 0] -= step[coverage.leader, 0]
        return self.normals.moved(step)


@dataclass(frozen=True, eq=False)
class Prior:
    """Everything that the next epoch needs of the earlier ones. Never changed in place."""

    chained: ClassVar[bool] = False  # see `chain/`

    config: Config
    terms: Terms
    values: np.ndarray  # the stored solution: a row per benchmark, a column per term
    graph: Graph = field(default_factory=Graph)
    coverage: Coverage = field(default_factory=Coverage)
    normals: dict[str, Normals] = field(default_factory=dict)  # one, or one per variance component
    factors: dict[str, float] = field(default_factory=dict)  # the variance components; default 1
    absolute: Conditions = NO_CONDITIONS  # what an outside solution says beyond differences
    ground: GroundNoise | None = None  # None while the standard deviations are the formal ones
    heights: HeightNormals | None = None

    @classmethod
    def empty(cls, config: Config) -> "Prior":
        """The prior before the first epoch."""
        terms = config.terms
        return cls(config, terms, np.zeros((0, len(terms))))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def knot_per_epoch(self) -> bool:
        """Whether every epoch time is a knot."""
        return self.config.knot_per_epoch

    def grown(self, graph: Graph) -> "Prior":
        """The same on a larger graph."""
        if graph is self.graph:
            return self
        size = len(graph.benchmarks)
        pattern = size, graph.first, graph.second
        heights = self.heights and HeightNormals(
            self.heights.normals.grown(*pattern), padded(self.heights.values, size)
        )
        return replace(
            self,
            heights=heights,
            values=padded(self.values, size),
            graph=graph,
            coverage=self.coverage.grown(size, len(graph.first)),
            normals={name: normals.grown(*pattern) for name, normals in self.normals.items()},
        )

    def with_terms(self, terms: Terms) -> "Prior":
        """The same with more terms, which must be zero at the time of every past observation."""
        # The old sums keep their columns, and the new terms start with no weight.
        place = [terms.column_of(q) or 0 for q in self.terms.quantities(-(2**62))]
        keep = np.eye(len(terms))[:, place].T
        embedding = terms.embedding(self.terms).T
        normals = {name: old.transformed(keep) for name, old in self.normals.items()}
        heights = self.heights and HeightNormals(
            self.heights.normals.transformed(keep), self.heights.values @ embedding
        )
        values = self.values @ embedding
        return replace(self, terms=terms, values=values, normals=normals, heights=heights)

    def moved(self, group: str, step: np.ndarray) -> tuple[np.ndarray, float]:
        """The right-hand side and `vᵀPv` of a group about the stored solution plus `step`."""
        of_heights = self.heights is not None and group == HEIGHTS_GROUP
        return self.normals[group].moved(step if of_heights else self.relative(step))

    def relative(self, step: np.ndarray) -> np.ndarray:
        """A correction less the motion of each component as a whole, which levelling cannot see.

        A change of datum can be kilometres. Left in, it would drown `δᵀ weight δ` in rounding.
        """
        component, origin_us = components(self.graph, self.coverage), self.coverage.origin_us
        best = best_of_each(component, self.coverage.epochs)

        def shifts() -> tuple[np.ndarray, np.ndarray]:
            origins = self.graph.origins(origin_us)
            count, times_us = len(origins.times_us), origins.times_us
            pairs = origins.index * count + origins.index[best[component]]
            pairs, pair = np.unique(pairs, return_inverse=True)
            return self.terms.shift(times_us[pairs // count], times_us[pairs % count]), pair

        table = self.graph.remember(
            "common motion", (self.terms, component, best, origin_us), shifts
        )
        relative, unrolled = np.empty(step.shape), unroll(len(step), step.shape[1], least=2)
        _less_common(unrolled, component, best, *table, np.ascontiguousarray(step), relative)
        return relative


@compiled
def _less_common(
    unrolled: Unrolled,
    component: np.ndarray,
    anchors: np.ndarray,
    shifts: np.ndarray,
    index: np.ndarray,
    step: np.ndarray,
    relative: np.ndarray,
) -> None:
    """Subtract from each benchmark's step that of its component's anchor, about its own origin."""
    k = block_size(unrolled, step.shape[1])
    for node in range(len(step)):
        anchor, shift = at(step, anchors[component[node]] * k), at(shifts, index[node] * k * k)
        for a in range(k):
            common = 0.0
            for b in range(k):
                common += shift[a * k + b] * anchor[b]
            relative[node, a] = step[node, a] - common
