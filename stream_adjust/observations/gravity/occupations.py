"""An epoch's readings, sorted into loops and averaged into occupations."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from stream_adjust.model.config.gravity import GravitySettings
from stream_adjust.model.errors import InputError, name_some
from stream_adjust.model.gravity import Gravity
from stream_adjust.model.table import NO_TIME, locate
from stream_adjust.model.time import DAY_US, format_time

HOUR_US = DAY_US // 24
MOST_OCCUPATIONS = 3000  # of one loop, whose ties have a full weight matrix

_PAUSE_US = HOUR_US // 4  # readings further apart belong to different occupations
_JUMP_UGAL = 50.0  # likewise, beyond five standard deviations


class Loop(NamedTuple):
    """Consecutive occupations by one meter, which share a zero and a drift."""

    meter: str
    name: str
    members: range
    where: str

    def __str__(self) -> str:
        return f"loop {self.name} of meter {self.meter}"


@dataclass(frozen=True, eq=False)
class Occupations:
    """The occupations, loop by loop in order of time, and after them the absolute values."""

    stations: list[str]
    loops: list[Loop]
    station: np.ndarray  # an index into `stations`
    hours: np.ndarray  # since the loop began
    ugal: np.ndarray
    sigma_ugal: np.ndarray
    rows: list[np.ndarray]  # of the gravity table

    @property
    def absolute(self) -> range:
        """The absolute values."""
        return range(self.loops[-1].members.stop if self.loops else 0, len(self.rows))

    @classmethod
    def of(cls, gravity: Gravity, settings: GravitySettings) -> "Occupations":
        """Average the readings by their weights, and divide out any known calibration."""
        loops: list[Loop] = []
        rows: list[np.ndarray] = []
        for meter, name, readings in _loops(gravity, settings):
            start = len(rows)
            rows += _split(gravity, readings)
            where = locate(gravity.source, int(readings[0]))
            loops.append(Loop(meter, name, range(start, len(rows)), where))
            if len(rows) - start > MOST_OCCUPATIONS:
                raise InputError(
                    f"{where}: {loops[-1]} has {len(rows) - start} occupations, and the limit is "
                    f"{MOST_OCCUPATIONS}; name shorter loops in the loop column"
                )
        rows += [np.array([row]) for row, meter in enumerate(gravity.meter) if meter is None]
        stations = {name: index for index, name in enumerate(dict.fromkeys(gravity.station))}
        hours, ugal, sigma = _averages(gravity, rows)
        for loop in loops:
            first = gravity.time_us[[rows[index][0] for index in loop.members]]
            meter_settings, part = settings.meter(loop.meter), np.array(loop.members)
            hours[part] += (first - first[0]) / HOUR_US
            ugal[part] /= meter_settings.scale
            sigma[part] = np.where(np.isnan(sigma[part]), meter_settings.sigma_ugal, sigma[part])
        sigma[np.isnan(sigma)] = settings.sigma_ugal
        station = np.array([stations[gravity.station[own[0]]] for own in rows])
        return cls(list(stations), loops, station, hours, ugal, sigma, rows)


def _averages(
    gravity: Gravity, rows: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each occupation's hours since its first reading, its value, and its stated σ or NaN."""
    sizes, row = np.array([len(own) for own in rows]), np.concatenate(rows)
    number, first = np.repeat(np.arange(len(rows)), sizes), row[np.cumsum(sizes) - sizes]
    # Without stated errors the setup's is taken to dominate, which averaging leaves.
    stated = np.bincount(number, np.isnan(gravity.sigma_ugal[row])) == 0
    weight = np.where(stated[number], gravity.sigma_ugal[row] ** -2.0, 1.0)
    since_us = gravity.time_us[row] - gravity.time_us[first][number]
    total, time_us, mgal = (
        np.bincount(number, weight * own) for own in (1.0, since_us, gravity.gravity_mgal[row])
    )
    return time_us / total / HOUR_US, 1000 * mgal / total, np.where(stated, total**-0.5, np.nan)


def _loops(gravity: Gravity, settings: GravitySettings) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each loop's meter, name and rows in order of time."""
    groups: dict[tuple[str, str], list[int]] = {}
    for row, (meter, loop) in enumerate(zip(gravity.meter, gravity.loop, strict=True)):
        if meter is not None:
            groups.setdefault((meter, loop or ""), []).append(row)
    for meter, name in sorted(groups):
        rows = np.array(groups[meter, name])
        if settings.meters and meter not in settings.meters:
            raise InputError(
                f"{locate(gravity.source, int(rows[0]))}: unknown meter {meter}; the configuration "
                f"lists {name_some(list(settings.meters))} under [gravity.meters]"
            )
        undated = gravity.time_us[rows] == NO_TIME
        if undated.any() and not undated.all():
            raise InputError(
                f"{locate(gravity.source, int(rows[undated][0]))}: a reading of meter {meter} has "
                "no time, which its drift needs"
            )
        rows = rows[np.argsort(gravity.time_us[rows], kind="stable")]
        if name or undated.all():
            yield meter, name or "(unnamed)", rows
            continue
        for part in np.split(rows, _breaks(gravity, rows, settings.loop_gap_hours * HOUR_US)):
            yield meter, format_time(gravity.time_us[part[0]])[:16], part


def _breaks(gravity: Gravity, rows: np.ndarray, gap_us: float) -> list[int]:
    """Where new loops begin: after a pause, and halfway through a night spent recording."""
    times = gravity.time_us[rows]
    pauses = (np.flatnonzero(np.diff(times) > gap_us) + 1).tolist()
    breaks = list(pauses)
    for start, stop in pairwise([0, *pauses, len(rows)]):
        stays = [
            list(g) for _, g in groupby(range(start, stop), lambda i: gravity.station[rows[i]])
        ]
        breaks += [s[len(s) // 2] for s in stays[1:-1] if times[s[-1]] - times[s[0]] > gap_us]
    return sorted(breaks)


def _split(gravity: Gravity, rows: np.ndarray) -> list[np.ndarray]:
    """A loop's rows by occupation. A reading that jumps stands alone, to be screened."""
    times, names = gravity.time_us[rows], np.array([gravity.station[row] for row in rows], object)
    sigma = np.nan_to_num(gravity.sigma_ugal[rows])
    limit = _JUMP_UGAL + 5 * np.hypot(sigma[1:], sigma[:-1])
    jumps = 1000 * np.abs(np.diff(gravity.gravity_mgal[rows])) > limit
    ends = (names[1:] != names[:-1]) | (np.diff(times) > _PAUSE_US) | jumps
    occupations = []
    for stay in np.split(rows, np.flatnonzero(ends) + 1):
        hours = (gravity.time_us[stay[-1]] - gravity.time_us[stay[0]]) // HOUR_US
        occupations += np.array_split(stay, int(hours)) if hours > 1 else [stay]
    return occupations
