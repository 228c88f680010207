"""Clerical slips, which spoil a whole epoch although its loops may close.

Ground motion has nothing to do with the relief, so height differences that are a fixed multiple of
the earlier ones are a wrong unit or a wrong sign.
"""

from typing import NamedTuple

import numpy as np

from stream_adjust.adjustment.coverage import components
from stream_adjust.adjustment.offsets import table_values
from stream_adjust.adjustment.prior import Prior
from stream_adjust.observations.heights import WeightedHeights
from stream_adjust.observations.levelling import WeightedLevelling

# More than any earthquake has been seen to lift the ground (14 m, at Yakutat Bay in 1899).
MOST_MOTION_MM = 20_000.0

UNITS = {
    1000.0: "millimetres were given for metres",
    100.0: "centimetres were given for metres",
    10.0: "decimetres were given for metres",
    1 / 0.3048: "feet were given for metres",
    0.3048: "metres were given for feet",
    0.1: "centimetres were given for millimetres",
    0.01: "metres were given for centimetres",
    0.001: "metres were given for millimetres",
}

_LIKE = 0.1  # A value is a multiple of another if it is so to within this share.
_EXACTLY = 0.01  # the same, where only a few observations are in doubt
_BENCHMARKS = 4  # So many fit a multiple by chance with a probability of _LIKE³, or 0.001.
_GROSS_MM = 1_000.0  # Fewer fit only if they have also changed by so much.


class Comparison(NamedTuple):
    """The observations of one table that the stored solution can be compared with, in mm.

    `rows` are their places in the table, and `nodes` has a row for each of their benchmarks.
    """

    prior: Prior
    rows: np.ndarray
    nodes: np.ndarray
    observed: np.ndarray
    sigma: np.ndarray
    time_us: np.ndarray

    @classmethod
    def of(cls, prior: Prior, own: WeightedLevelling | WeightedHeights) -> "Comparison":
        """Leave out new benchmarks, and sections between parts that were not connected."""
        find = prior.graph.benchmarks.find
        if isinstance(own, WeightedLevelling):
            nodes = np.array([find(own.levelling.start), find(own.levelling.end)])
            observed = 1000 * own.levelling.dh_m
            part = np.append(components(prior.graph, prior.coverage), -1)[nodes]
            known = (part[0] == part[1]) & (part[0] >= 0)
        else:
            nodes, observed, coverage = find(own.ids)[None], own.height_mm, prior.coverage.heights
            known = np.zeros(len(own), bool)
            if coverage is not None:
                known = np.append(coverage.observed, False)[nodes[0]]
            if coverage is not None and not coverage.absolute and known.any():
                leader = coverage.leader[nodes[0]]
                known &= leader == np.bincount(leader[known]).argmax()
        rows = np.flatnonzero(known)
        columns = observed[rows], own.sigma_mm[rows], own.time_us[rows]
        return cls(prior, rows, nodes[:, rows], *columns)

    @property
    def levelled(self) -> bool:
        """Whether these are height differences, or else heights."""
        return len(self.nodes) == 2

    def modelled(self, time_us: np.ndarray | int | None) -> np.ndarray:
        """The stored solution's values at some time; at each benchmark's first, if None."""
        prior, heights = self.prior, []
        values = prior.values if self.levelled else table_values(prior)
        for node in self.nodes:
            origin_us = prior.coverage.origin_us[node]
            basis = prior.terms.basis(origin_us if time_us is None else time_us, origin_us)
            heights.append((basis * values[node]).sum(axis=1))
        return heights[1] - heights[0] if self.levelled else heights[0]

    def misfit(self, modelled: np.ndarray, factor: float = 1.0) -> np.ndarray:
        """The observations, divided by a factor, less the model and any offset of the epoch."""
        return self.centred(self.observed / factor - modelled)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Values less their median, if they are heights with an unknown offset."""
        relative = not self.levelled and self.prior.config.heights.frame == "relative"
        return values - np.median(values) if relative else values

    def change(self) -> np.ndarray:
        """The least that each observation has changed. A forecast from two epochs may be wild."""
        times = None, self.prior.coverage.time_us, self.time_us
        return np.min([np.abs(self.misfit(self.modelled(own))) for own in times], axis=0)


class Multiple(NamedTuple):
    """Rows of a table that are `factor` times what they were; `whole` if no others show."""

    factor: float
    rows: np.ndarray
    whole: bool


def find_multiple(own: Comparison, kept: np.ndarray) -> Multiple | None:
    """The wrong unit or sign that explains the epoch, or those of its `kept` rows that are off.

    What has itself come from motion may well be multiplied or reversed by more motion. So only
    rows that have moved little count, or else what is left of all rows without the past motion.
    """
    before = own.modelled(own.prior.coverage.time_us)
    relief, drift = own.centred(before), own.centred(before - own.modelled(None))
    change = own.change()

    def without_drift(values: np.ndarray) -> np.ndarray:
        return np.abs(values - drift * (drift @ values) / max(drift @ drift, 1e-12))

    size, several = np.abs(relief), _count(own.nodes) > _BENCHMARKS
    lasting = size * (np.abs(drift) < size / 2)
    still_size, still_change = without_drift(relief), without_drift(own.misfit(before))
    for factor in (-1.0, *UNITS, *(-unit for unit in UNITS)):
        misfit = own.misfit(before, factor)
        settlement = not own.levelled and abs(factor) == 1000 and change.max() > _GROSS_MM
        found = _multiple(own, factor, size if settlement else lasting, abs(misfit), change, kept)
        if not found and several:
            found = _multiple(own, factor, still_size, without_drift(misfit), still_change, None)
        if not found and abs(factor) >= 100:  # The earlier values may be too small to tell by σ.
            gross = change > _GROSS_MM
            exact = gross & (np.abs(misfit) < _EXACTLY * np.abs(relief))
            many = len(np.unique(own.nodes[:, exact])) >= _BENCHMARKS
            if many and 2 * exact.sum() > gross.sum():
                found = Multiple(factor, own.rows[exact], True)
        if found:
            return found
    return None


def _count(nodes: np.ndarray) -> int:
    """How many different benchmarks."""
    return int(np.count_nonzero(np.bincount(nodes.ravel())))


def _multiple(
    own: Comparison,
    factor: float,
    relief: np.ndarray,
    rest: np.ndarray,
    change: np.ndarray,
    kept: np.ndarray | None,
) -> Multiple | None:
    """`change` is what is left of each row without the factor, and `rest` with it."""
    telling = _LIKE * relief > own.sigma
    wrong = telling & (rest < np.minimum(_LIKE * relief + 3 * own.sigma, change / 2))
    if not wrong.any():
        return None
    many = _count(own.nodes[:, wrong]) >= _BENCHMARKS
    # Early settlement may well triple or grow tenfold, in the same shape.
    many &= factor < 0 or not 0.1 <= factor <= 10 or own.prior.coverage.epochs.max() > 2
    gross = kept is not None and change[wrong].max() > _GROSS_MM
    if 2 * wrong.sum() > telling.sum() and (many or gross):
        right = telling & (change < _LIKE * relief)
        return Multiple(factor, own.rows[wrong], not right.any())
    if kept is None:
        return None
    wrong &= kept & (rest < _EXACTLY * relief) & (change > _GROSS_MM)
    if wrong.any() and change[kept & ~wrong].max(initial=0) < _LIKE * change[wrong].min():
        return Multiple(factor, own.rows[wrong], False)
    return None


def best_time(tables: list[Comparison], shifts_us: list[int]) -> int:
    """The place of the shift in time with which the epoch fits the stored motion best."""

    def vtpv(own: Comparison, shift_us: int) -> float:
        return float(np.sum((own.misfit(own.modelled(own.time_us + shift_us)) / own.sigma) ** 2))

    return int(np.argmin([sum(vtpv(own, shift) for own in tables) for shift in shifts_us]))
