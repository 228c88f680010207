"""Forward and back differences and loop misclosures, against a tolerance in mm·√km."""

from collections.abc import Callable, Sequence
from functools import lru_cache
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


class _Tolerances(NamedTuple):
    """The repeated sections or the loops of a survey, without their misclosures."""

    length_km: np.ndarray
    tolerance_mm: np.ndarray
    names: Callable[[int], list[str]]  # the ids of the benchmarks of one of them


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
        lambda: _tolerances(
            geometry, graph.benchmarks.column, given_km, config.sigma_km_mm, tolerance
        ),
    )
    of_sections, ends = _table(sections, _spreads(fit), epoch)
    of_sections["worst"] |= {"from": [end[0] for end in ends], "to": [end[1] for end in ends]}
    (loop, _, section, sign), sums = geometry.loops, np.zeros(len(loops.length_km))
    _add_round_loops(loop, section, sign, fit.rise_mm, sums)
    of_loops, points = _table(loops, sums, epoch)
    of_loops["worst"]["points"] = points
    return {"tolerance_mm_km": tolerance, "sections": of_sections, "loops": of_loops}


def _spreads(fit: EpochAdjustment) -> np.ndarray:
    """The highest less the lowest run of each repeated section."""
    geometry = fit.geometry
    if not len(geometry.repeated):
        return np.zeros(0)
    high, low = fit.rise_mm.copy(), fit.rise_mm.copy()
    _extreme_runs(fit.observed_mm, geometry.section, geometry.sign, geometry.weight, high, low)
    return (high - low)[geometry.repeated]


def _tolerances(
    geometry: Geometry, ids: np.ndarray, given_km: np.ndarray, sigma_km_mm: float, tolerance: float
) -> tuple[_Tolerances, _Tolerances]:
    """Those of the repeated sections, and those of the loops."""
    implied = (geometry.sigma_mm / sigma_km_mm) ** 2
    length = (
        geometry.by_section(np.where(given_km > 0, given_km, implied) * geometry.keep)
        / geometry.runs
    )
    repeated, (loop, node, section, _) = geometry.repeated, geometry.loops
    ends = np.column_stack([geometry.first[repeated], geometry.second[repeated]])
    round_km = np.bincount(loop, length[section])
    begin = loop.searchsorted(np.arange(len(round_km) + 1))

    @lru_cache(4 * MOST_LISTED)
    def round_loop(number: int) -> list[str]:
        return ids[node[begin[number] : begin[number + 1]][:_MOST_NAMED]].tolist()

    @lru_cache(4 * MOST_LISTED)
    def at_ends(number: int) -> list[str]:
        return ids[ends[number]].tolist()

    return (
        _Tolerances(length[repeated], tolerance * np.sqrt(length[repeated]), at_ends),
        _Tolerances(round_km, tolerance * np.sqrt(round_km), round_loop),
    )


def _table(
    tolerances: _Tolerances, misclosure_mm: np.ndarray, epoch: str
) -> tuple[dict[str, Any], list[list[str]]]:
    """A table of the worst misclosures, and the benchmarks that belong to each of its rows."""
    count, exceeding = len(misclosure_mm), 0
    worst = np.zeros((5, min(count, MOST_LISTED)))
    if count:
        exceeding = _rank(misclosure_mm, tolerances.length_km, tolerances.tolerance_mm, worst)
    _, number, mm, km, allowed = worst.tolist()
    columns = {
        "epoch": [epoch] * len(mm),
        "misclosure_mm": mm,
        "length_km": km,
        "tolerance_mm": allowed,
    }
    names = [tolerances.names(int(own)).copy() for own in number]
    return {"count": count, "exceeding": exceeding, "worst": columns}, names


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
def _add_round_loops(
    loop: np.ndarray, section: np.ndarray, sign: np.ndarray, rise: np.ndarray, sums: np.ndarray
) -> None:
    total = 0.0
    for step in range(len(loop)):
        total += sign[step] * rise[section[step]]
        if step + 1 == len(loop) or loop[step + 1] != loop[step]:
            sums[loop[step]], total = total, 0.0


@compiled
def _rank(
    misclosure: np.ndarray, length: np.ndarray, tolerance: np.ndarray, worst: np.ndarray
) -> int:
    """Count the misclosures that exceed their tolerance, and list the worst in falling order.

    The rows of `worst` get the ratio of the two, the number, and then the three inputs.
    """
    exceeding, listed = 0, worst.shape[1]
    for number in range(len(misclosure)):
        ratio, place = abs(misclosure[number]) / tolerance[number], min(number, listed)
        if ratio > 1.0:
            exceeding += 1
        while place > 0 and ratio > worst[0, place - 1]:
            if place < listed:
                worst[0, place], worst[1, place] = worst[0, place - 1], worst[1, place - 1]
            place -= 1
        if place < listed:
            worst[0, place], worst[1, place] = ratio, number
    for place in range(listed):
        number = int(worst[1, place])
        worst[2, place], worst[3, place] = misclosure[number], length[number]
        worst[4, place] = tolerance[number]
    return exceeding
