"""Each section's rise in one epoch against its trend in the others.

This is Baarda's test in the series of one section, which has a level between each two of its steps
and one rate. It takes no solve, and is blind to whatever happens elsewhere in the network.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from stream_adjust.linalg import compiled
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


def departures(
    epochs: Sequence[PastEpoch], graph: Graph, terms: Terms, least: float
) -> Departures | None:
    """Test every rise; None if it is clear that no test statistic squared reaches `least`."""
    rises, size, now_us = [own.rises for own in epochs], len(graph.first), epochs[-1].epoch_us
    each_series, count = _series(rises, graph, terms)
    levels, trends = np.zeros((3, count)), np.zeros((7, size))
    for own, series in zip(rises, each_series, strict=True):
        _add_to_levels(series, own.runs.weight, own.mm, own.time_us, now_us, levels)
    levels[1:] /= np.maximum(levels[0], 1e-300)
    fresh = np.ones(count, bool)
    for (runs, mm, time_us), series in zip(rises, each_series, strict=True):
        _add_to_trends(
            series, runs.edge, runs.leading, runs.weight, mm, time_us, now_us, levels, fresh, trends
        )
    spread, joint, squares, edge_weight, visits, number, unknowns = trends
    free = visits - unknowns - 1  # the redundancy of the section's epochs
    prior = np.zeros(size)
    if (short := free < 1).any():
        prior[short] = _rate_weight(spread, joint, free >= 0)
    normal = spread + prior + 1e-12 * edge_weight + 1e-300
    rate = joint / normal
    # No test statistic squared exceeds its section's vᵀPv, which settles most epochs at once.
    most_vtpv = (1 + _ROUNDING) * squares - rate * joint
    if most_vtpv.max(initial=0.0) < least:
        return None
    dof = number - unknowns - (prior == 0)
    least_vtpv = most_vtpv - 2 * _ROUNDING * squares - 1e-12 * edge_weight * rate**2
    if most_vtpv.max() < least * _variance_factor(least_vtpv[~short], dof[~short])[0]:
        return None
    columns = [(own.runs.edge, own.runs.weight, own.mm, own.time_us) for own in rises]
    edge, weight, mm, time_us = map(np.concatenate, zip(*columns, strict=True))
    series = edge if each_series[0] is rises[0].runs.edge else np.concatenate(each_series)
    years, total = (time_us - now_us) / YEAR_US, levels[0][series]
    since, rise = years - levels[1][series], mm - levels[2][series]
    residual, gain = rise - rate[edge] * since, weight * since / normal[edge]
    left = 1 - weight / total - gain * since
    tested = (left > 1e-6) & (visits[edge] > 1)
    left = np.where(tested, left, np.inf)
    square = weight * residual**2 / left
    if square.max(initial=0.0) < least:
        return None
    vtpv = np.bincount(edge, weight * residual**2, size) + prior * rate**2
    factor, pooled = _variance_factor(vtpv[~short], dof[~short])
    rest, rest_dof = np.maximum(vtpv[edge] - square, 0.0), np.maximum(dof[edge] - 1, 0)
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
    tests = error, variance, square / own, lead, series, free[edge] >= 1, free[edge] >= 2
    return Departures(edge, years, *tests, rate[edge], factor, pooled)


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
        own = series[item]
        levels[0, own] += weight[item]
        levels[1, own] += weight[item] * ((time_us[item] - now_us) / YEAR_US)
        levels[2, own] += weight[item] * mm[item]


@compiled
def _add_to_trends(
    series: np.ndarray,
    edge: np.ndarray,
    leading: np.ndarray,
    weight: np.ndarray,
    mm: np.ndarray,
    time_us: np.ndarray,
    now_us: int,
    levels: np.ndarray,
    fresh: np.ndarray,
    trends: np.ndarray,
) -> None:
    """Sum for each edge p t², p t y and p y² about the means of its series, and then p.

    The last three rows count its epochs, its rises, and its series, which are `fresh` until met.
    """
    for item in range(len(series)):
        own, section = series[item], edge[item]
        since = (time_us[item] - now_us) / YEAR_US - levels[1, own]
        rise = mm[item] - levels[2, own]
        trends[0, section] += weight[item] * since * since
        trends[1, section] += weight[item] * since * rise
        trends[2, section] += weight[item] * rise * rise
        trends[3, section] += weight[item]
        trends[4, section] += leading[item]
        trends[5, section] += 1.0
        trends[6, section] += fresh[own]
        fresh[own] = False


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
