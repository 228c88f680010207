"""Estimates of motion from each benchmark's series, as weighted sums over its bins."""

import math
from typing import NamedTuple

import numpy as np

from stream_adjust.linalg.jit import compiled, inlined
from stream_adjust.model.ground import WHITE
from stream_adjust.noise.contrasts import Contrasts
from stream_adjust.noise.filters import MEASURING, Filters
from stream_adjust.noise.learned import Learned
from stream_adjust.noise.tails import WILD
from stream_adjust.noise.window import COFACTOR, COUNT, EXCESS, HEIGHT


class Estimates(NamedTuple):
    """One estimate for each benchmark, against its frame; `local` is 0 where there is none.

    The variances are those of the ground noise, and of the observations' errors against the
    benchmark's neighbours and against the whole frame.
    """

    value: np.ndarray
    ground: np.ndarray
    local: np.ndarray
    overall: np.ndarray


def against_frame(
    filters: Filters, column: int, cells: np.ndarray, learned: Learned, raw_from: int | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each series' estimate, and its variances from ground noise and from the observations.

    From the bin `raw_from` on, wild values count in full.
    """
    found = np.empty((3, cells.shape[1]))
    _write_estimates(
        filters.estimates, filters.coloured, column, filters.cohorts.of, cells, learned.variance,
        learned.typical[MEASURING], cells.shape[2] if raw_from is None else raw_from, found,
    )  # fmt: skip
    return found[0], found[1], found[2]


def against_neighbours(
    filters: Filters, column: int, singles: Contrasts, learned: Learned, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The estimate of each contrast and its standard deviation; 0 and infinity if it has none."""
    value, sd = np.zeros(len(seen)), np.empty(len(seen))
    _write_scores(
        filters.estimates, filters.coloured, column, filters.cohorts.of, singles.height_mm,
        singles.cofactor, singles.epochs, singles.ground, singles.member, singles.scale,
        learned.typical[MEASURING], seen, value, sd,
    )  # fmt: skip
    return value, sd


def huber_means(
    value: np.ndarray, variance: np.ndarray, label: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Huber's mean of each item's group, and the item's share in it. Variance 0 leaves one out."""
    mean, share = np.empty(len(label)), np.empty(len(label))
    _write_huber_means(value, variance, label, mean, share)
    return mean, share


@inlined
def _estimate(
    weights: np.ndarray,
    coloured: np.ndarray,
    column: int,
    height: np.ndarray,
    cofactor: np.ndarray,
    count: np.ndarray,
    variance: np.ndarray,
) -> tuple[float, float, float]:
    """One series' estimate, its variance from ground noise, and its cofactor."""
    value = ground = measured = 0.0
    for k in range(len(height)):
        weight = weights[k, column]
        value += weight * height[k]
        ground += weight * weight / count[k] if count[k] > 1 else weight * weight
        measured += weight * weight * cofactor[k]
    ground *= variance[WHITE]
    for c in range(3):
        ground += coloured[c, column] * variance[c + 1]
    return value, ground, measured


@compiled
def _write_scores(
    weights: np.ndarray,
    coloured: np.ndarray,
    column: int,
    cohort: np.ndarray,
    height: np.ndarray,
    cofactor: np.ndarray,
    count: np.ndarray,
    variance: np.ndarray,
    member: np.ndarray,
    scale: np.ndarray,
    measuring: float,
    seen: np.ndarray,
    value: np.ndarray,
    sd: np.ndarray,
) -> None:
    for node in range(len(cohort)):
        own, sd[node] = cohort[node], np.inf
        if seen[node] and member[node] >= 0:
            estimate, ground, local = _estimate(
                weights[own], coloured[own], column, height[node], cofactor[node], count[node],
                variance[node],
            )  # fmt: skip
            total = ground + measuring * scale[node] * local
            if total > 0:
                value[node], sd[node] = estimate, math.sqrt(total)


@compiled
def _write_estimates(
    weights: np.ndarray,
    coloured: np.ndarray,
    column: int,
    cohort: np.ndarray,
    cells: np.ndarray,
    variance: np.ndarray,
    measuring: float,
    raw_from: int,
    found: np.ndarray,
) -> None:
    for node in range(len(cohort)):
        own, excess = cohort[node], 0.0
        value, ground, local = _estimate(
            weights[own], coloured[own], column, cells[HEIGHT, node], cells[COFACTOR, node],
            cells[COUNT, node], variance[node],
        )  # fmt: skip
        for k in range(raw_from, cells.shape[2]):
            excess += weights[own, k, column] * cells[EXCESS, node, k]
        found[0, node], found[1, node], found[2, node] = value + excess, ground, local * measuring


@compiled
def _write_huber_means(
    value: np.ndarray, variance: np.ndarray, label: np.ndarray, mean: np.ndarray, share: np.ndarray
) -> None:
    groups, size, inverse = 0, len(value), share
    for item in range(size):
        groups = max(groups, label[item] + 1)
        inverse[item] = 1 / math.sqrt(variance[item]) if variance[item] > 0 else 0.0
    centre, total, step = np.zeros(groups), np.zeros(groups), np.zeros(groups)
    whole = np.zeros(groups)
    for turn in range(100):
        group, weights, steps = 0, 0.0, 0.0  # The sums of a run of one group stay in registers.
        for item in range(size):
            if label[item] != group:
                total[group], step[group], group = weights, steps, label[item]
                weights, steps = total[group], step[group]
            off, weight = value[item] - centre[group], inverse[item] ** 2
            if turn and abs(off) * inverse[item] > WILD:
                weight = WILD * inverse[item] / abs(off)
            weights, steps = weights + weight, steps + weight * off
        total[group], step[group], largest = weights, steps, 0.0
        for group in range(groups):
            whole[group] = whole[group] if turn else total[group]
            if total[group] > 0:
                centre[group] += step[group] / total[group]
                largest = max(largest, (step[group] / total[group]) ** 2 * whole[group])
            total[group] = step[group] = 0.0
        if turn and largest < 0.01:
            break
    for item in range(size):
        mean[item] = centre[label[item]]
        share[item] = inverse[item] ** 2 / whole[label[item]] if inverse[item] else 0.0
