"""The heights of gravity stations at the times of their gravity, from the series of heights."""

from typing import NamedTuple

import numpy as np

from stream_adjust.model.config import Config
from stream_adjust.model.time import YEAR_US
from stream_adjust.noise.bins import LOOSENESS
from stream_adjust.noise.estimates import Estimates
from stream_adjust.noise.filters import MEASURING
from stream_adjust.noise.series import SeriesMemory, velocities
from stream_adjust.noise.tails import WILD
from stream_adjust.noise.window import COFACTOR, COUNT, EXCESS, HEIGHT
from stream_adjust.observations.graph import Benchmarks


class _Track(NamedTuple):
    """One benchmark's heights since its first, and the rate at which it goes on."""

    years: np.ndarray
    height_mm: np.ndarray
    rate: float
    rate_variance: float


class StationHeights:
    """Heights for the stations that are benchmarks; 0 for the others. Levelling comes first.

    They are against the still benchmarks, with which the other stations are taken to stand.

    Attributes
    ----------
    repeated
        Marks the stations that have more than one height.
    variance
        That of each station's latest height.
    latest_us
        The time of the latest height of all.
    """

    def __init__(
        self,
        stations: list[str],
        levelled: SeriesMemory | None,
        observed: SeriesMemory | None,
        benchmarks: Benchmarks,
        config: Config,
    ) -> None:
        self.repeated, self.variance = np.zeros(len(stations), bool), np.zeros(len(stations))
        self._tracks, self.latest_us = dict[int, _Track](), -(2**62)
        node = benchmarks.find(stations)
        for memory in filter(None, (levelled, observed)):
            window, (cells, bins) = memory.window, (memory.window.cells, memory.window.bins)
            self.latest_us = max(self.latest_us, int(bins.end_us[-1]))
            own = np.flatnonzero((node >= 0) & (node < len(window)) & ~self.repeated)
            if len(bins) < 2 or not len(own):
                continue
            rates, years = velocities(memory, config, benchmarks)[0], bins.mean_us / YEAR_US
            doubt, still = rates.ground + rates.overall, np.zeros(len(window))
            if memory is levelled or config.heights.frame == "relative":
                still = _still_rate(rates, window.frames.label, benchmarks.find(config.datum.named))
            rate = (rates.value - still) * ((rates.value - still) ** 2 > WILD**2 * doubt)
            elapsed = years - bins.start_us[0] / YEAR_US
            factor = memory.learned.typical[MEASURING] * bins.moments[:, LOOSENESS]
            for station, row in zip(own.tolist(), node[own].tolist(), strict=True):
                if len(seen := np.flatnonzero(cells[COUNT, row])) > 1:
                    height_mm = cells[HEIGHT, row, seen] + cells[EXCESS, row, seen]
                    height_mm = height_mm - still[row] * elapsed[seen]
                    self._tracks[station] = _Track(years[seen], height_mm, rate[row], doubt[row])
                    self.variance[station] = (factor * cells[COFACTOR, row])[seen[-1]]
                    self.repeated[station] = True

    def at(self, times_us: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row of heights for each station, and the variances of their interpolation.

        Between two heights the variance is that of a step at any time.
        """
        years = times_us / YEAR_US
        height_mm, variance = np.zeros((2, len(self.repeated), len(years)))
        for station, track in self._tracks.items():
            beyond = years - years.clip(track.years[0], track.years[-1])
            height_mm[station] = np.interp(years, track.years, track.height_mm)
            height_mm[station] += track.rate * beyond
            place, share = np.divmod(np.interp(years, track.years, range(len(track.years))), 1)
            rise = np.append(np.diff(track.height_mm), 0.0)[place.astype(int)]
            variance[station] = rise**2 * share * (1 - share) + track.rate_variance * beyond**2
        return height_mm, variance


def _still_rate(rates: Estimates, frame: np.ndarray, datum: np.ndarray) -> np.ndarray:
    """For each benchmark, the median rate of its frame's datum points, or else of the frame."""
    still, stated = np.zeros(len(frame)), np.isin(np.arange(len(frame)), datum)
    known = (rates.local > 0) & np.isfinite(rates.value)
    for label in np.unique(frame[known]):
        members = known & (frame == label)
        chosen = members & stated if (members & stated).any() else members
        still[frame == label] = np.median(rates.value[chosen])
    return still
