"""How far or how fast a group of benchmarks moves against another, and since when."""

import math
from typing import NamedTuple

import numpy as np

from stream_adjust.linalg.jit import compiled
from stream_adjust.model.ground import WHITE
from stream_adjust.model.time import YEAR_US
from stream_adjust.noise.filters import JUMP, MEASURING, STEPS, VELOCITY
from stream_adjust.noise.series import Series
from stream_adjust.noise.window import COFACTOR, COUNT, EXCESS, HEIGHT

_ONE_SD = (0.16, 0.5, 0.84)
_TAIL = 0.025  # of the onset's posterior on each side of its interval


class Sizes(NamedTuple):
    """Every estimate of a group against its reference; the variance is infinite if there is none.

    `leak` is what a unit of each estimate adds to the group's velocity.
    """

    value: np.ndarray
    variance: np.ndarray
    leak: np.ndarray


class Change(NamedTuple):
    """A step in mm or a change of rate in mm/yr, which begins with the bin `onset`."""

    sudden: bool
    size: float
    sd: float
    onset: int
    onset_us: int
    earliest_us: int
    latest_us: int
    velocity_before: float

    @classmethod
    def step_at(cls, size: float, sd: float, onset: int, time_us: int) -> "Change":
        """A step whose time is known."""
        return cls(True, size, sd, onset, time_us, time_us, time_us, 0.0)


class _Group(NamedTuple):
    """A group's mean, with an item per estimate. `weights` and `squares` have a row per bin."""

    value: np.ndarray
    ground: np.ndarray
    unit: np.ndarray  # what its benchmarks' own noise would give with the typical amplitudes
    weights: np.ndarray
    measured: np.ndarray  # the share of one epoch's cofactor
    members: np.ndarray  # that have the estimate


def _group(series: Series, nodes: np.ndarray, raw_from: int) -> _Group:
    filters, learned = series.filters, series.learned
    sums, mean = np.zeros((6, filters.estimates.shape[2])), np.zeros(filters.estimates.shape[1:])
    _sum_group(
        nodes, raw_from, series.cohorts.of, filters.estimates, filters.coloured,
        series.window.cells, learned.variance, learned.typical, series.errors, series.cofactor,
        sums, mean,
    )  # fmt: skip
    value, ground, unit, measured, count, now = sums
    size = np.maximum(count, 1)
    share = measured / np.where(now > 0, now, np.inf)
    return _Group(value / size, ground / size**2, unit / size, mean / size, share, count)


@compiled
def _sum_group(
    nodes: np.ndarray,
    raw_from: int,
    cohort: np.ndarray,
    weights: np.ndarray,
    coloured: np.ndarray,
    cells: np.ndarray,
    variance: np.ndarray,
    typical: np.ndarray,
    errors: np.ndarray,
    cofactor: np.ndarray,
    sums: np.ndarray,
    mean: np.ndarray,
) -> None:
    """Sum the series within each cohort, and then their estimates over the cohorts."""
    cohorts, bins, columns = weights.shape
    of_bins, of_nodes = np.zeros((cohorts, 4, bins)), np.zeros((cohorts, 5))
    for node in nodes:
        own, error = cohort[node], errors[min(node, len(errors) - 1)]
        for k in range(bins):
            inverse = 1 / max(cells[COUNT, node, k], 1.0)
            of_bins[own, 0, k] += cells[HEIGHT, node, k]
            of_bins[own, 0, k] += cells[EXCESS, node, k] if k >= raw_from else 0.0
            of_bins[own, 1, k] += variance[node, WHITE] * inverse
            of_bins[own, 2, k] += typical[WHITE] * inverse
            of_bins[own, 3, k] += error * cells[COFACTOR, node, k]
        for c in range(3):
            of_nodes[own, c] += variance[node, c + 1]
        of_nodes[own, 3] += 1
        of_nodes[own, 4] += cofactor[node]
    for own in range(cohorts):
        members = of_nodes[own, 3]
        for j in range(columns if members else 0):
            has = False
            for k in range(bins):
                weight = weights[own, k, j]
                has |= weight != 0
                mean[k, j] += members * weight
                sums[0, j] += weight * of_bins[own, 0, k]
                for row in range(1, 4):
                    sums[row, j] += weight * weight * of_bins[own, row, k]
            for c in range(3):
                sums[1, j] += coloured[own, c, j] * of_nodes[own, c]
                sums[2, j] += coloured[own, c, j] * members * typical[c + 1]
            sums[4, j] += has * members
            sums[5, j] += has * of_nodes[own, 4]


def measure(series: Series, members: np.ndarray, reference: np.ndarray, raw_from: int) -> Sizes:
    """Compare the means of two groups that the epoch has; wild values count from a bin on."""
    epoch, own = series.epoch, _group(series, members, raw_from)
    cofactor = epoch.cofactor_between(members, reference)
    value, ground, levelling = own.value, own.ground, own.measured * cofactor
    known = 2 * own.members > len(members)
    if len(reference):
        other = _group(series, reference, raw_from)
        value, known = value - other.value, known & (other.members > 0)
        # The epochs' offsets carry the reference's noise into a group with fewer epochs.
        ground = ground + other.ground * np.maximum(own.unit / np.maximum(other.unit, 1e-30), 1.0)
        levelling = np.maximum(own.measured, other.measured) * cofactor
        if epoch.kind == "levelled":  # With other weights in time, far errors no longer cancel.
            unlike = ((own.weights - other.weights) ** 2).T @ (1 / series.window.bins.count)
            levelling += unlike * epoch.cofactor[members].mean()
    variance = np.where(known, ground + series.learned.typical[MEASURING] * levelling, np.inf)
    if np.isfinite(variance[JUMP]):  # What only the new epoch tells apart is a jump.
        lengths = np.linalg.norm(own.weights, axis=0)
        same = np.abs(own.weights[:, JUMP] @ own.weights) >= (1 - 1e-9) * lengths * lengths[JUMP]
        variance[STEPS:][same[STEPS:]] = np.inf
    return Sizes(value, variance, own.weights[:, VELOCITY] @ series.filters.signals)


def onset_of(column: int, series: Series) -> int:
    """The first bin that a jump, a step or a change of rate shows in."""
    return series.place if column == JUMP else (column - STEPS) % len(series.window.bins)


def change_of(
    series: Series, sizes: Sizes, shares: np.ndarray, column: int, sudden: bool = False
) -> Change:
    """Choose between a step and a change of rate, and give its size over the possible onsets.

    `column` is the estimate that was found, and `sudden` asks for a step. Onsets are weighed by
    their posterior probability.
    """
    bins, count = series.window.bins, len(series.window.bins)
    merit = sizes.value**2 / sizes.variance / 2 + np.log(np.maximum(shares, 1e-300))
    merit[~np.isfinite(sizes.variance) | (sizes.value * sizes.value[column] <= 0)] = -np.inf
    steps, ramps = (
        np.append(np.arange(STEPS, STEPS + count), JUMP),
        np.arange(count) + STEPS + count,
    )
    odds = [np.logaddexp.reduce(merit[own]) for own in (steps, ramps)]
    columns = steps if odds[0] >= odds[1] or (sudden and odds[0] > -np.inf) else ramps
    sudden, columns = columns is steps, columns[np.isfinite(merit[columns])]
    weight = np.exp(merit[columns] - np.logaddexp.reduce(merit[columns]))
    # An unlikely onset may imply a huge size, so quantiles say more than moments.
    values, order = sizes.value[columns], np.argsort(sizes.value[columns])
    low, middle, high = order[
        np.searchsorted(np.cumsum(weight[order]), _ONE_SD).clip(0, len(order) - 1)
    ]
    size = float(values[middle])
    variance = sizes.variance[columns[middle]] + ((values[high] - values[low]) / 2) ** 2
    onsets = np.array([onset_of(own, series) for own in columns.tolist()])
    order = np.argsort(onsets)
    below = np.cumsum(weight[order])
    first, last = onsets[order][np.searchsorted(below, [_TAIL, 1 - _TAIL]).clip(0, len(order) - 1)]
    best = int(np.argmax(weight))
    onset = int(onsets[best])
    onset_us = bins.start_us[onset] if sudden else bins.end_us[max(onset - 1, 0)]
    # Onsets are tried at the ends of bins, so the true one may lie a bin to either side.
    earliest_us = bins.end_us[max(first - 2, 0)] if first > 1 else bins.start_us[0]
    velocity = sizes.value[VELOCITY] - sizes.leak[columns[best]] * sizes.value[columns[best]]
    times = int(onset_us), int(earliest_us), int(bins.end_us[last])
    return Change(sudden, size, math.sqrt(variance), onset, *times, float(velocity))


def as_rate(change: Change, series: Series) -> Change:
    """A step, read as a new rate since the epoch before it."""
    bins = series.window.bins
    start_us = int(bins.end_us[max(change.onset - 1, 0)])
    years = max((int(bins.mean_us[change.onset :].mean()) - start_us) / YEAR_US, 1e-9)
    size, sd = change.size / years, change.sd / years
    return change._replace(sudden=False, size=size, sd=sd, onset_us=start_us)
