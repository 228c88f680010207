"""Forward and back differences and loop misclosures, against a tolerance in mm·√km."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stream_adjust.linalg import compiled
from stream_adjust.model.config import Config
from stream_adjust.observations.graph import Graph
from stream_adjust.screening.screen import Screening
from stream_adjust.screening.single_epoch import EpochAdjustment, Geometry

MOST_LISTED = 20  # sections, and loops
_MOST_NAMED = 100  # benchmarks of one loop
_USUAL_TOLERANCE = 4.0  # times sigma_km_mm


class _Routes(NamedTuple):
    """The repeated sections or the loops of a survey, without their misclosures.

    The benchmarks of route i are `ids[begin[i] : begin[i + 1]]`.
    """

    length_km: np.ndarray
    tolerance_mm: np.ndarray
    begin: np.ndarray
    ids: list[str]


def tolerance_mm_km(config: Config) -> float:
    """The misclosure that 1 km may have."""
    return config.alerts.tolerance_mm_km or _USUAL_TOLERANCE * config.sigma_km_mm


def misclosures(screening: Screening, graph: Graph, config: Config, epoch: str) -> dict[str, Any]:
    """Count an epoch's misclosures, and list the worst for their length.

    Observations that a test has rejected count too. One without a length has the length that its
    σ stands for.
    """
    fit, given_km = screening.whole, screening.observations.levelling.length_km
    geometry, tolerance = fit.geometry, tolerance_mm_km(config)
    sections, loops = graph.remember(
        "misclosures",
        (geometry, given_km.tobytes(), tolerance, config.sigma_km_mm),  # NaN equals NaN in bytes
        lambda: _routes(geometry, graph.benchmarks.column, given_km, config.sigma_km_mm, tolerance),
    )
    of_sections, ends = _table(sections, _spreads(fit), epoch)
    worst = of_sections["worst"]
    worst["from"], worst["to"] = map(list, zip(*ends, strict=True)) if ends else ([], [])
    sums = np.empty(len(loops.length_km))
    _sum_round_loops(loops.begin, *geometry.loops[2:], fit.rise_mm, sums)
    of_loops, of_loops["worst"]["points"] = _table(loops, sums, epoch)
    return {"tolerance_mm_km": tolerance, "sections": of_sections, "loops": of_loops}


def _spreads(fit: EpochAdjustment) -> np.ndarray:
    """The highest less the lowest run of each repeated section."""
    geometry = fit.geometry
    if not len(geometry.repeated):
        return np.zeros(0)
    high, low = fit.rise_mm.copy(), fit.rise_mm.copy()
    _extreme_runs(fit.observed_mm, geometry.section, geometry.sign, geometry.weight, high, low)
    return (high - low)[geometry.repeated]


def _routes(
    geometry: Geometry, ids: np.ndarray, given_km: np.ndarray, sigma_km_mm: float, tolerance: float
) -> tuple[_Routes, _Routes]:
    """The repeated sections, and the loops."""
    implied = (geometry.sigma_mm / sigma_km_mm) ** 2
    length = (
        geometry.by_section(np.where(given_km > 0, given_km, implied) * geometry.keep)
        / geometry.runs
    )
    repeated, (loop, node, section, _) = geometry.repeated, geometry.loops
    ends = np.column_stack([geometry.first[repeated], geometry.second[repeated]]).ravel()
    along_km, round_km = length[repeated], np.bincount(loop, length[section])
    pairs, begin = np.arange(0, len(ends) + 1, 2), loop.searchsorted(np.arange(len(round_km) + 1))
    return (
        _Routes(along_km, tolerance * np.sqrt(along_km), pairs, ids[ends].tolist()),
        _Routes(1.0 * round_km, tolerance * np.sqrt(round_km), begin, ids[node].tolist()),
    )


def _table(
    routes: _Routes, misclosure_mm: np.ndarray, epoch: str
) -> tuple[dict[str, Any], list[list[str]]]:
    """A table of the worst misclosures, and the benchmarks that belong to each of its rows."""
    count, exceeding, names = len(misclosure_mm), 0, []
    mm, km, allowed = [], [], []
    if count:
        listed = min(count, MOST_LISTED)
        numbers, places = np.empty((4, listed)), np.empty((listed, 2), np.int64)
        exceeding = _rank(misclosure_mm, *routes[:3], numbers, places)
        _, mm, km, allowed = numbers.tolist()
        names = [routes.ids[begin:end] for begin, end in places.tolist()]
    worst = {"epoch": [epoch] * len(mm), "misclosure_mm": mm, "length_km": km}
    worst["tolerance_mm"] = allowed
    return {"count": count, "exceeding": exceeding, "worst": worst}, names


def joined_misclosures(reports: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The misclosures of several epochs as one report."""
    joined = dict(reports[0])
    for name in ("sections", "loops") if len(reports) > 1 else ():
        tables = [report[name] for report in reports]
        columns = {key: [x for t in tables for x in t["worst"][key]] for key in tables[0]["worst"]}
        ratio = np.abs(columns["misclosure_mm"]) / columns["tolerance_mm"]
        worst = np.argsort(-ratio, kind="stable")[:MOST_LISTED].tolist()
        joined[name] = {key: sum(table[key] for table in tables) for key in ("count", "exceeding")}
        joined[name]["worst"] = {key: [rows[i] for i in worst] for key, rows in columns.items()}
    return joined


@compiled
def _extreme_runs(
    observed: np.ndarray,
    section: np.ndarray,
    sign: np.ndarray,
    weight: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
) -> None:
    for row in range(len(observed)):
        if weight[row] > 0.0:
            own, rise = section[row], sign[row] * observed[row]
            high[own], low[own] = max(high[own], rise), min(low[own], rise)


@compiled
def _sum_round_loops(
    begin: np.ndarray, section: np.ndarray, sign: np.ndarray, rise: np.ndarray, sums: np.ndarray
) -> None:
    for loop in range(len(sums)):
        total = 0.0
        for step in range(begin[loop], begin[loop + 1]):
            total += sign[step] * rise[section[step]]
        sums[loop] = total


@compiled
def _rank(
    misclosure: np.ndarray,
    length: np.ndarray,
    tolerance: np.ndarray,
    begin: np.ndarray,
    numbers: np.ndarray,
    places: np.ndarray,
) -> int:
    """Count the misclosures that exceed their tolerance, and list the worst in falling order.

    The rows of `numbers` get the ratio of the two, the misclosure, the length and the tolerance.
    `places` gets the range of the ids to name.
    """
    exceeding, listed = 0, len(places)
    for route in range(len(misclosure)):
        ratio, rank = abs(misclosure[route]) / tolerance[route], min(route, listed)
        if ratio > 1.0:
            exceeding += 1
        while rank > 0 and ratio > numbers[0, rank - 1]:
            if rank < listed:
                numbers[0, rank], places[rank, 0] = numbers[0, rank - 1], places[rank - 1, 0]
            rank -= 1
        if rank < listed:
            numbers[0, rank], places[rank, 0] = ratio, route
    for rank in range(listed):
        route = places[rank, 0]
        numbers[1, rank], numbers[2, rank] = misclosure[route], length[route]
        numbers[3, rank] = tolerance[route]
        places[rank, 0] = begin[route]
        places[rank, 1] = min(begin[route + 1], begin[route] + _MOST_NAMED)
    return exceeding
