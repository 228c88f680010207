"""Each section's rise in one epoch against its trend in the others.

This is Baarda's test in the series of one section, which has a level between each two of its steps
and one rate. It takes no solve, and is blind to whatever happens elsewhere in the network.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from stream_adjust.linalg import compiled
from stream_adjust.linalg.blas import at
from stream_adjust.model.terms import Terms
from stream_adjust.model.time import YEAR_US
from stream_adjust.observations.graph import Graph, no_indices
from stream_adjust.screening.history import PastEpoch, Rises
from stream_adjust.screening.snooping import NORMAL_MEDIAN

POOLED_DOF = 4  # what the scatter of all sections counts for in that of one

_EFFICIENCY = 0.37  # of a median against a mean of squares
_ROUNDING = 1e-12  # of a sum of squares
_WIDER = 2.0  # Rates have heavier tails than their median suggests.


class Departures(NamedTuple):
    """Arrays with an item for each rise of each epoch, one epoch after the other.

    Attributes
    ----------
    mm, variance
        The rise less the trend of the section's other rises. Infinite variance if there is none.
    square
        The test statistic squared, by the scatter of the section's other rises and of all sections.
    lead
        By how much that exceeds the worst other rise of its section; negative if it does not.
    series
        Equal for the rises of one section that have no step between them.
    checked, redundant
        Whether the section has more epochs than its trend needs; and without this rise too.
    rate
        That of the section without its worst rise if that stands out, in mm/yr.
    factor, dof
        The variance factor of all sections, ground noise included, and how well it is known.
    """

    edge: np.ndarray
    years: np.ndarray
    mm: np.ndarray
    variance: np.ndarray
    square: np.ndarray
    lead: np.ndarray
    series: np.ndarray
    checked: np.ndarray
    redundant: np.ndarray
    rate: np.ndarray
    factor: float
    dof: int | None


class _Trends(NamedTuple):
    """The fit of all sections. Arrays have an item per edge, but `levels` a row per series."""

    series: list[np.ndarray]  # of each rise of each epoch
    levels: np.ndarray  # the weight, the mean time in years and the mean rise
    visits: np.ndarray
    free: np.ndarray  # the redundancy of the section's epochs
    dof: np.ndarray
    prior: np.ndarray  # the weight of `rate = 0`
    normal: np.ndarray
    rate: np.ndarray
    vtpv: np.ndarray
    most_square: np.ndarray  # No test statistic squared exceeds vᵀPv, but for rounding.


def departures(
    epochs: Sequence[PastEpoch], graph: Graph, terms: Terms, least: float
) -> Departures | None:
    """Test the sections whose test statistic squared may reach `least`, and their neighbours.

    None if there is no such section. The other rises are left as if they had no trend.
    """
    rises, now_us = [own.rises for own in epochs], epochs[-1].epoch_us
    trends = _fitted(rises, now_us, graph, terms)
    if trends.most_square.max(initial=0.0) < least:
        return None
    checked = trends.free >= 1
    factor, pooled = _variance_factor(trends.vtpv[checked], trends.dof[checked])
    if not (doubted := trends.most_square >= least * factor).any():
        return None
    at_doubted = np.zeros(len(graph.benchmarks), bool)
    at_doubted[graph.first[doubted]] = at_doubted[graph.second[doubted]] = True
    columns = [(own.runs.edge, own.runs.weight, own.mm, own.time_us) for own in rises]
    edge, weight, mm, time_us = map(np.concatenate, zip(*columns, strict=True))
    series = edge if trends.series[0] is rises[0].runs.edge else np.concatenate(trends.series)
    years, tests = (time_us - now_us) / YEAR_US, np.zeros((4, len(edge)))
    near = np.flatnonzero((at_doubted[graph.first] | at_doubted[graph.second])[edge])
    tests[1] = np.inf
    tests[:, near], rate = _tests(
        trends, edge[near], series[near], weight[near], years[near], mm[near], factor, least
    )
    error, variance, square, lead = tests
    found = error, variance, square, lead, series, checked[edge], (trends.free >= 2)[edge]
    return Departures(edge, years, *found, rate[edge], factor, pooled)


def _fitted(rises: list[Rises], now_us: int, graph: Graph, terms: Terms) -> _Trends:
    each_series, count = _series(rises, graph, terms)
    levels, sums = np.zeros((count, 4)), np.zeros((len(graph.first), 8))
    for (runs, mm, time_us), series in zip(rises, each_series, strict=True):
        _add_to_levels(series, runs.weight, mm, time_us, now_us, levels)
    for (runs, mm, time_us), series in zip(rises, each_series, strict=True):
        _add_to_sums(
            series, runs.edge, runs.leading, runs.weight, mm, time_us, now_us, levels, sums
        )
    fits = np.empty((8, len(sums)))
    if _fit_rates(sums, 0.0, fits):
        _fit_rates(sums, _rate_weight(sums[:, 0], sums[:, 1], fits[1] >= 0), fits)
    return _Trends(each_series, levels, *fits)


def _tests(
    trends: _Trends,
    edge: np.ndarray,
    series: np.ndarray,
    weight: np.ndarray,
    years: np.ndarray,
    mm: np.ndarray,
    factor: float,
    least: float,
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """`mm`, `variance`, `square` and `lead` of all rises of some sections; and each edge's rate."""
    (total, mean_years, mean_mm), rate = trends.levels[series, :3].T, trends.rate.copy()
    since, size = years - mean_years, len(rate)
    residual, gain = mm - mean_mm - rate[edge] * since, weight * since / trends.normal[edge]
    left = 1 - weight / total - gain * since  # the redundancy number
    tested = (left > 1e-6) & (trends.visits[edge] > 1)
    left = np.where(tested, left, np.inf)
    square = weight * residual**2 / left
    # Summed from the residuals, it keeps its digits when a gross error is taken out of it.
    vtpv = np.bincount(edge, weight * residual**2, size) + trends.prior * rate**2
    rest, rest_dof = np.maximum(vtpv[edge] - square, 0.0), np.maximum(trends.dof[edge] - 1, 0)
    own = np.maximum((rest + POOLED_DOF * factor) / (rest_dof + POOLED_DOF), factor)
    best, second = np.zeros(size), np.zeros(size)
    np.maximum.at(best, edge, square)
    top = square == best[edge]
    np.maximum.at(second, edge, square * (~top | (np.bincount(edge, top, size) > 1)[edge]))
    lead = (square - np.where(top, second[edge], best[edge])) / own
    error = residual / left
    wild = np.flatnonzero(top & (square > least * own))
    rate[edge[wild]] -= (gain * error)[wild]
    variance = np.where(tested, own / (weight * np.where(tested, left, 1.0)), np.inf)
    return (error, variance, square / own, lead), rate


def _series(rises: list[Rises], graph: Graph, terms: Terms) -> tuple[list[np.ndarray], int]:
    """The series of each rise of each epoch, and their number. Without steps they are the edges."""
    edges = [own.runs.edge for own in rises]
    time_us = np.concatenate([own.time_us for own in rises]) if terms.steps else no_indices()
    steps = [step for step in terms.steps if time_us.min() < step.time_us <= time_us.max()]
    if not steps:
        return edges, len(graph.first)
    edge = np.concatenate(edges)
    side = np.zeros(len(edge), np.int64)
    for step in steps:
        moved = np.full(len(graph.benchmarks) + 1, not step.points)  # the last takes unknown ids
        moved[graph.benchmarks.find(step.points)] = True
        side += (moved[graph.first] | moved[graph.second])[edge] & (time_us >= step.time_us)
    distinct, series = np.unique(edge * (len(steps) + 1) + side, return_inverse=True)
    return np.split(series, np.cumsum(list(map(len, edges[:-1])))), len(distinct)


@compiled
def _add_to_levels(
    series: np.ndarray,
    weight: np.ndarray,
    mm: np.ndarray,
    time_us: np.ndarray,
    now_us: int,
    levels: np.ndarray,
) -> None:
    """Sum the weight, the weighted time in years and the weighted rise of each series."""
    for item in range(len(series)):
        level = at(levels, 4 * series[item])
        level[0] += weight[item]
        level[1] += weight[item] * ((time_us[item] - now_us) / YEAR_US)
        level[2] += weight[item] * mm[item]


@compiled
def _add_to_sums(
    series: np.ndarray,
    edge: np.ndarray,
    leading: np.ndarray,
    weight: np.ndarray,
    mm: np.ndarray,
    time_us: np.ndarray,
    now_us: int,
    levels: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Sum for each edge p t², p t y and p y² about the means of its series, and then p.

    The next three count its epochs, its rises and its series. When a series is first met, the
    sums in its level become means, and its last entry marks that.
    """
    for item in range(len(series)):
        level, own, p = at(levels, 4 * series[item]), at(sums, 8 * edge[item]), weight[item]
        if level[3] == 0.0:
            level[1], level[2], level[3] = level[1] / level[0], level[2] / level[0], 1.0
            own[6] += 1.0
        since, rise = (time_us[item] - now_us) / YEAR_US - level[1], mm[item] - level[2]
        visit = 1.0 if leading[item] else 0.0
        own[0] += p * since * since
        own[1] += p * since * rise
        own[2] += p * rise * rise
        own[3] += p
        own[4] += visit
        own[5] += 1.0


@compiled
def _fit_rates(sums: np.ndarray, rate_weight: float, fits: np.ndarray) -> bool:
    """Fill a row of `fits` for each array of `_Trends`. Tell if a section needs `rate_weight`."""
    needed = False
    for edge in range(len(sums)):
        own = at(sums, 8 * edge)
        spread, joint, squares, weight = own[0], own[1], own[2], own[3]
        visits, rises, levels = own[4], own[5], own[6]
        free = visits - levels - 1
        prior = rate_weight if free < 1 else 0.0
        needed |= free < 1 and visits > 0
        normal = spread + prior + 1e-12 * weight + 1e-300
        rate, dof = joint / normal, rises - levels - (1.0 if prior == 0.0 else 0.0)
        fits[0, edge], fits[1, edge], fits[2, edge], fits[3, edge] = visits, free, dof, prior
        fits[4, edge], fits[5, edge] = normal, rate
        fits[6, edge] = squares - rate * (2 * joint - rate * (spread + prior))
        fits[7, edge] = (1 + _ROUNDING) * squares - rate * joint
    return needed


def _rate_weight(spread: np.ndarray, joint: np.ndarray, known: np.ndarray) -> float:
    """The weight of `rate = 0` for a section with too few epochs, by the rates of all sections."""
    known = known & (spread > 0)
    if np.count_nonzero(known) < 3:
        return 0.0
    usual = _median(np.abs(joint[known] / spread[known])) / NORMAL_MEDIAN
    return 1 / max(_WIDER * usual, 1e-6) ** 2


def _variance_factor(vtpv: np.ndarray, dof: np.ndarray) -> tuple[float, int | None]:
    """The median section's, and at least 1."""
    if len(vtpv) < 3:
        return 1.0, POOLED_DOF
    medians = special.chdtri(np.arange(1, dof.max() + 1), 0.5)
    factor = _median(vtpv / medians[dof.astype(np.int64) - 1])
    return max(factor, 1.0), POOLED_DOF + int(_EFFICIENCY * dof.sum())


def _median(values: np.ndarray) -> float:
    middle = len(values) // 2
    return float(np.partition(values, middle)[middle])
