"""Levelled sections as observations, each with its time and its standard deviation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from stream_adjust.linalg import compiled
from stream_adjust.model import limits
from stream_adjust.model.config import Config
from stream_adjust.model.config.groups import Group
from stream_adjust.model.epoch import Epoch
from stream_adjust.model.errors import InputError
from stream_adjust.model.levelling import CovarianceBlock, Levelling
from stream_adjust.model.table import NO_TIME

if TYPE_CHECKING:
    pass

_NO_GROUP = Group()


@dataclass(frozen=True, eq=False)
class WeightedLevelling:
    """The levelling of one epoch with its times and weights settled."""

    epoch_us: int
    levelling: Levelling
    time_us: np.ndarray
    sigma_mm: np.ndarray
    _memo: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, epoch: Epoch, config: Config) -> "WeightedLevelling":
        """Weight an epoch. An undated one, which only a static model can use, is put at 0."""
        levelling = epoch.levelling
        require_time(epoch, config)
        epoch_us = epoch.time_us or 0
        time_us = np.where(levelling.time_us == NO_TIME, epoch_us, levelling.time_us)
        return cls(epoch_us, levelling, time_us, standard_deviations(levelling, config))

    def __len__(self) -> int:
        return len(self.time_us)

    @cached_property
    def span_us(self) -> tuple[int, int]:
        """The times of the first and the last observation."""
        return _extremes(self.time_us)

    @property
    def simultaneous(self) -> bool:
        """Whether every observation has the time of the epoch."""
        return self.span_us == (self.epoch_us, self.epoch_us)

    @cached_property
    def blocks(self) -> tuple[CovarianceBlock, ...]:
        """The covariance of the correlated observations."""
        return covariance_blocks(self.levelling, self.sigma_mm)

    def select(self, keep: np.ndarray) -> "WeightedLevelling":
        """The observations that the boolean mask `keep` marks."""
        if np.count_nonzero(keep) == len(keep):
            return self
        mask, own = self._memo.get("selected", (None, None))
        if own is None or mask != keep.tobytes():  # Every step asks for the accepted ones.
            columns = self.levelling.select(keep), self.time_us[keep], self.sigma_mm[keep]
            own = WeightedLevelling(self.epoch_us, *columns)
            self._memo["selected"] = keep.tobytes(), own
        return own

    def reweighted(self, variance_factor: np.ndarray) -> "WeightedLevelling":
        """The same with each variance multiplied. Correlations stay as they are."""
        scale = np.sqrt(variance_factor)
        blocks = tuple(
            CovarianceBlock(own.rows, own.matrix_mm2 * np.outer(scale[own.rows], scale[own.rows]))
            for own in self.blocks
        )
        levelling = replace(self.levelling, covariance=blocks)
        return replace(self, levelling=levelling, sigma_mm=self.sigma_mm * scale)

    def group_names(self) -> list[str]:
        """Each observation's group; "" if it has none."""
        return [name or "" for name in self.levelling.group or [""] * len(self)]

    def by_group(self) -> dict[str, np.ndarray]:
        """A mask for each `group`; the observations without one are group ""."""
        names = np.array(self.group_names(), object)
        for block in self.blocks:
            if len(set(names[block.rows])) > 1:
                fault = "correlated observations must share a group to have a variance component"
                raise self.levelling.error(int(block.rows[0]), "group", fault)
        return {name: names == name for name in sorted(set(names))}

    def variance_factors(self, factors: Mapping[str, float]) -> np.ndarray:
        """Each observation's variance component, given those of the groups; 1 by default."""
        factor = np.ones(len(self))
        for name, members in self.by_group().items() if factors else ():
            factor[members] = factors.get(name, 1.0)
        return factor


def require_time(epoch: Epoch, config: Config) -> None:
    """Refuse an undated epoch if the model has motion."""
    if epoch.time_us is None and (config.model != "static" or config.annual or config.steps):
        where = f"{epoch.source.name}: " if epoch.source else ""
        raise InputError(
            f"{where}epoch {epoch.epoch} has no time, which a model of motion needs; "
            'give it a time (a time column, or --time) or set model = "static"'
        )


def standard_deviations(levelling: Levelling, config: Config) -> np.ndarray:
    """Each observation's standard deviation in mm.

    A covariance block wins over `sigma_mm`, which wins over `length_km`, which wins over `setups`.
    """
    sigma = levelling.sigma_mm.copy()
    if levelling.group is not None and config.groups:
        names = np.array(levelling.group, dtype=object)
        for name, group in config.groups.items():
            _model(levelling, config, group, own := sigma.copy())
            sigma = np.where(names == name, own, sigma)
    for block in levelling.covariance:
        if not block.relative:
            sigma[block.rows] = np.sqrt(np.diag(block.matrix_mm2))
    if (row := _model(levelling, config, _NO_GROUP, sigma)) >= 0:
        raise levelling.error(row, *_fault(levelling, row, sigma[row]))
    return sigma


def covariance_blocks(levelling: Levelling, sigma_mm: np.ndarray) -> tuple[CovarianceBlock, ...]:
    """The covariance blocks, with their diagonals raised to match `sigma_mm`."""
    blocks = []
    for block in levelling.covariance:
        scale = sigma_mm[block.rows] if block.relative else np.ones(len(block.rows))
        matrix = block.matrix_mm2 * np.outer(scale, scale)
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), sigma_mm[block.rows] ** 2))
        blocks.append(CovarianceBlock(block.rows, matrix))
    return tuple(blocks)


def _model(levelling: Levelling, config: Config, group: Group, sigma: np.ndarray) -> int:
    """Fill in what `sigma` lacks. Return the first row whose value is unusable, or -1."""
    by_length = group.sigma_km_mm or config.sigma_km_mm, group.systematic_km_mm
    by_setups = group.sigma_setup_mm or config.sigma_setup_mm, group.systematic_setup_mm
    numbers = map(float, (*by_length, *by_setups, config.sigma_floor_mm, *limits.SIGMA_RANGE_MM))
    return _fill_sigmas(levelling.length_km, levelling.setups, sigma, *numbers)


def _fault(levelling: Levelling, row: int, sigma: float) -> tuple[str, str]:
    for column in ("sigma_mm", "length_km", "setups"):
        value = getattr(levelling, column)[row]
        if value == 0:
            return column, "the value 0 must be above zero; correct it, or set sigma_floor_mm"
        if not np.isnan(value):
            return column, f"the value {value:g} gives an unusable standard deviation, {sigma:g} mm"
    return "length_km", "the observation has no weight; give sigma_mm, length_km or setups"


@compiled
def _fill_sigmas(
    length_km: np.ndarray,
    setups: np.ndarray,
    sigma: np.ndarray,
    per_km: float,
    systematic_km: float,
    per_setup: float,
    systematic_setup: float,
    floor: float,
    least: float,
    most: float,
) -> int:
    """Zhang's (73): a random part that grows with √n and a systematic part that grows with n."""
    unusable = -1
    for row in range(len(sigma) - 1, -1, -1):
        own = sigma[row]
        if math.isnan(own):
            count, random, systematic = length_km[row], per_km, systematic_km
            if math.isnan(count):
                count, random, systematic = setups[row], per_setup, systematic_setup
            own = math.sqrt(random * random * count + (systematic * count) * (systematic * count))
        sigma[row] = own = floor if own < floor else own
        if not least <= own <= most:
            unusable = row
    return unusable


@compiled
def _extremes(times: np.ndarray) -> tuple[int, int]:
    first, last = 2**62, -(2**62)
    for row in range(len(times)):
        first, last = min(first, times[row]), max(last, times[row])
    return first, last
