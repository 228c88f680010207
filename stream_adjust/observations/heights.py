"""Heights as observations: `l + v = H_i(t) + o`, where the offset o is common to an epoch.

In an absolute frame o is zero. In a relative one it is unknown, and is eliminated at once. That
leaves the weight matrix `P - p pᵀ / Σp`, with p the diagonal of P.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from stream_adjust.linalg import BlockMatrix
from stream_adjust.model import limits
from stream_adjust.model.config import Config
from stream_adjust.model.epoch import Epoch
from stream_adjust.model.errors import InputError, show
from stream_adjust.model.table import NO_TIME, locate
from stream_adjust.model.terms import Terms


@dataclass(frozen=True, eq=False)
class WeightedHeights:
    """The heights of one epoch with their times and weights settled. No id comes twice."""

    epoch: str
    epoch_us: int
    ids: list[str]
    height_mm: np.ndarray
    sigma_mm: np.ndarray
    time_us: np.ndarray

    @classmethod
    def of(cls, epoch: Epoch, config: Config) -> "WeightedHeights":
        """Weight an epoch's heights, if any. An undated epoch is put at time 0."""
        heights, epoch_us = epoch.heights, epoch.time_us or 0
        if heights is None:
            return cls(epoch.epoch, epoch_us, [], np.zeros(0), np.zeros(0), np.zeros(0, np.int64))
        stated = np.where(np.isnan(heights.sigma_mm), config.heights.sigma_mm, heights.sigma_mm)
        sigma_mm = np.maximum(stated, config.sigma_floor_mm)
        least, most = limits.SIGMA_RANGE_MM
        if (unusable := (sigma_mm < least) | (sigma_mm > most)).any():
            row = int(unusable.argmax())
            raise InputError(
                f"{locate(heights.source, row)}, column sigma_mm: the value {stated[row]:g} must "
                f"be between {least:g} and {most:g}; correct it, or set sigma_floor_mm "
                f"(benchmark {show(heights.ids[row])})"
            )
        time_us = np.where(heights.time_us == NO_TIME, epoch_us, heights.time_us)
        return cls(epoch.epoch, epoch_us, heights.ids, 1000 * heights.height_m, sigma_mm, time_us)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def span_us(self) -> tuple[int, int]:
        """The times of the first and the last observation."""
        return int(self.time_us.min()), int(self.time_us.max())

    def select(self, keep: np.ndarray) -> "WeightedHeights":
        """The heights that the boolean mask `keep` marks."""
        columns = self.height_mm[keep], self.sigma_mm[keep], self.time_us[keep]
        return WeightedHeights(self.epoch, self.epoch_us, list(compress(self.ids, keep)), *columns)


@dataclass(frozen=True, eq=False)
class HeightDesign:
    """The equations of one epoch's heights. `rows[i]` holds B's entries at benchmark `node[i]`."""

    node: np.ndarray
    rows: np.ndarray
    observed_mm: np.ndarray
    weight: np.ndarray
    relative: bool

    @classmethod
    def of(
        cls,
        heights: WeightedHeights,
        node: np.ndarray,
        terms: Terms,
        origin_us: np.ndarray,
        config: Config,
    ) -> "HeightDesign":
        """Write the equations of heights whose benchmarks have the indices `node`."""
        rows, relative = terms.basis(heights.time_us, origin_us[node]), config.heights.frame
        return cls(node, rows, heights.height_mm, heights.sigma_mm**-2.0, relative == "relative")

    @property
    def count(self) -> int:
        """The number of observations, less one for an unknown offset."""
        return len(self.node) - self.relative

    @cached_property
    def shares(self) -> np.ndarray:
        """Each height's share in the estimate of the offset."""
        return self.weight / self.weight.sum() * self.relative

    def misfit(self, values: np.ndarray) -> np.ndarray:
        """`l - B y - o` in mm, with the offset that fits best: the residuals, negated."""
        own = values[self.node]
        misfit = self.observed_mm - own[:, 0] - (self.rows[:, 1:] * own[:, 1:]).sum(axis=1)
        if self.relative:
            misfit -= misfit[0]  # An offset of kilometres would round the mean.
            misfit -= self.shares @ misfit
        return misfit

    def add_misfits(
        self, values: np.ndarray, right_hand_side: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Add `BᵀP (l - B y)` to `right_hand_side`; return `l - B y`, P times that, and `vᵀPv`."""
        misfit = self.misfit(values)
        weighted_misfit = self.weight * misfit
        right_hand_side[self.node] += weighted_misfit[:, None] * self.rows
        return misfit, weighted_misfit, float(misfit @ weighted_misfit)

    def add_normals(self, matrix: BlockMatrix) -> None:
        """Add `BᵀPB` to a matrix. For relative heights it needs an edge between every two."""
        weighted = self.weight[:, None] * self.rows
        kept = (1 - self.shares)[:, None] * self.rows
        matrix.diagonal[self.node] += weighted[:, :, None] * kept[:, None, :]
        if self.relative:
            spread = np.zeros(matrix.diagonal.shape[:2])
            spread[self.node] = weighted / np.sqrt(self.weight.sum())
            first, second = spread.take(matrix.first, axis=0), spread.take(matrix.second, axis=0)
            matrix.off[...] -= np.einsum("ea,eb->eab", first, second)
