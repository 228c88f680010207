"""Epoch times gathered in a bounded number of bins, and the noise of a mean over a bin.

Recent epochs have a bin each. The older they are, the more of them share one, so that every time
scale from one interval to the whole series keeps a few degrees of freedom.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stream_adjust.linalg.jit import compiled, subroutine
from stream_adjust.model.time import YEAR_US

EPOCHS, OFFSET, VARIANCE, SINE, COSINE, LOOSENESS = range(6)

# Discrete flicker noise has this much more white noise than continuous flicker noise that is
# averaged over each interval: ln 4 + Euler's constant - 3/2.
_FLICKER_WHITE = 0.4635
_SHORTEST_INTERVAL = 1e-8  # years; epochs that all have one time still get an interval


@dataclass(frozen=True, eq=False)
class Bins:
    """The bins, in order of time.

    Attributes
    ----------
    start_us, end_us
        The first and the last epoch of each bin.
    moments
        A row per bin: its number of epochs; their mean time in years after `start_us`, and the
        variance of their times; the mean sine and cosine of the season; and the mean looseness,
        which is how much larger a height's cofactor is in the network than against its neighbours.
    """

    start_us: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    end_us: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    moments: np.ndarray = field(default_factory=lambda: np.zeros((0, 6)))

    def __len__(self) -> int:
        return len(self.start_us)

    @property
    def count(self) -> np.ndarray:
        """The number of epochs in each bin."""
        return self.moments[:, EPOCHS]

    @cached_property
    def _summary(self) -> tuple[np.ndarray, int, float, int]:
        times = np.empty((3, len(self)))
        return times, *_summarise(self.start_us, self.end_us, self.moments, times)

    @property
    def times(self) -> np.ndarray:
        """Three rows: `years`, the variance of each bin's times, and `end_years`."""
        return self._summary[0]

    @property
    def years(self) -> np.ndarray:
        """Each bin's mean time, counted from the start of the last bin."""
        return self._summary[0][0]

    @property
    def end_years(self) -> np.ndarray:
        """Each bin's last epoch, on the same scale."""
        return self._summary[0][2]

    @property
    def epochs(self) -> int:
        """The number of epochs in all."""
        return self._summary[1]

    @property
    def interval_years(self) -> float:
        """The mean interval between epochs."""
        return self._summary[2]

    @property
    def pair_to_merge(self) -> int:
        """The first of the two neighbours that together are narrowest for their age.

        Width and age are counted both in time and in epochs, so that neither a burst of epochs
        nor a long pause takes the resolution away from the latest ones.
        """
        return self._summary[3]

    @property
    def mean_us(self) -> np.ndarray:
        """Each bin's mean time."""
        return self.start_us + np.rint(self.moments[:, OFFSET] * YEAR_US).astype(np.int64)

    @cached_property
    def covariances(self) -> np.ndarray:
        """The covariance of the bins' means under flicker, random walk and seasons of unit size."""
        covariances = np.empty((3, len(self), len(self)))
        _covariances(self.times, self.moments, self.interval_years, covariances)
        return covariances

    def place_of(self, time_us: int) -> int:
        """Where the bin of a new epoch goes."""
        if not len(self) or time_us >= self.end_us[-1]:
            return len(self)
        return int(np.searchsorted(self.mean_us, time_us, side="right"))

    def with_epoch(self, place: int, time_us: int, looseness: float) -> "Bins":
        """These bins, and one for a new epoch."""
        phase = 2 * math.pi * (time_us % YEAR_US) / YEAR_US
        moments = [1.0, 0.0, 0.0, math.sin(phase), math.cos(phase), looseness]
        return self._spliced(place, place, time_us, time_us, moments)

    def merged(self, first: int) -> "Bins":
        """These bins, with one and the next as one."""
        pair = slice(first, first + 2)
        starts_us, (one, other) = self.start_us[pair].tolist(), self.moments[pair].tolist()
        start_us, count = min(starts_us), one[EPOCHS] + other[EPOCHS]
        for own, own_us in zip((one, other), starts_us, strict=True):
            own[OFFSET] += (own_us - start_us) / YEAR_US
        earlier, later = one[EPOCHS] / count, other[EPOCHS] / count
        both = [earlier * a + later * b for a, b in zip(one, other, strict=True)]
        both[EPOCHS] = count
        before, after = one[OFFSET] - both[OFFSET], other[OFFSET] - both[OFFSET]
        both[VARIANCE] += earlier * before**2 + later * after**2
        return self._spliced(first, first + 2, start_us, max(self.end_us[pair].tolist()), both)

    def _spliced(
        self, first: int, stop: int, start_us: int, end_us: int, moments: list[float]
    ) -> "Bins":
        """These bins, with one in place of those from `first` up to `stop`."""
        size = len(self) + 1 + first - stop
        new = Bins(np.empty(size, np.int64), np.empty(size, np.int64), np.empty((size, 6)))
        tables = self.start_us, self.end_us, self.moments, new.start_us, new.end_us, new.moments
        _copy_others(first, stop, *tables)
        new.start_us[first], new.end_us[first], new.moments[first] = start_us, end_us, moments
        return new


@compiled
def _copy_others(
    first: int,
    stop: int,
    start_us: np.ndarray,
    end_us: np.ndarray,
    moments: np.ndarray,
    new_start_us: np.ndarray,
    new_end_us: np.ndarray,
    new_moments: np.ndarray,
) -> None:
    for k in range(len(start_us)):
        if not first <= k < stop:
            new = k if k < first else k - stop + first + 1
            new_start_us[new], new_end_us[new] = start_us[k], end_us[k]
            for column in range(6):
                new_moments[new, column] = moments[k, column]


@compiled
def _summarise(
    start_us: np.ndarray, end_us: np.ndarray, moments: np.ndarray, times: np.ndarray
) -> tuple[int, float, int]:
    """Fill `times`, and return the number of epochs, their interval and the pair to merge."""
    last, epochs, pair, narrowest = len(start_us) - 1, 0.0, 0, np.inf
    first_us, last_us = 1 << 62, -(1 << 62)
    for k in range(last, -1, -1):
        times[0, k] = (start_us[k] - start_us[last]) / YEAR_US + moments[k, OFFSET]
        times[1, k], times[2, k] = moments[k, VARIANCE], (end_us[k] - start_us[last]) / YEAR_US
        first_us, last_us = min(first_us, start_us[k]), max(last_us, end_us[k])
        epochs += moments[k, EPOCHS]
        if k < last:
            width = (end_us[k + 1] - start_us[k]) / (end_us[last] - start_us[k] + 1)
            width += (moments[k, EPOCHS] + moments[k + 1, EPOCHS]) / epochs
            if width <= narrowest:
                pair, narrowest = k, width
    interval = max(last_us - first_us, 0) / YEAR_US / max(epochs - 1, 1.0) if epochs else 0.0
    return int(epochs), max(interval, _SHORTEST_INTERVAL), pair


@subroutine
def _log_integral(x: float) -> float:
    """The second integral of ln|x|."""
    return 0.0 if x == 0 else x * x * (math.log(abs(x)) - 1.5) / 2


@subroutine
def _mean_log(lag: float, one: float, other: float) -> float:
    """The mean of ln|t - s| over two intervals of these widths, whose centres are `lag` apart."""
    if lag > 2 * (one + other):
        return math.log(lag) - (one * one + other * other) / (24 * lag * lag)
    outer, inner = (one + other) / 2, (one - other) / 2
    total = _log_integral(lag + outer) + _log_integral(lag - outer)
    return (total - _log_integral(lag + inner) - _log_integral(lag - inner)) / (one * other)


@subroutine
def _mean_distance(lag: float, one: float, other: float) -> float:
    """The mean of |t - s| over two such intervals."""
    outer, inner = (one + other) / 2, (one - other) / 2
    if lag >= outer:
        return lag
    if lag <= abs(inner):
        wide, narrow = max(one, other), min(one, other)
        return wide / 4 + (lag * lag + narrow * narrow / 12) / wide
    return lag + (outer - lag) ** 3 / (3 * one * other)


@compiled
def _covariances(
    times: np.ndarray, moments: np.ndarray, interval: float, result: np.ndarray
) -> None:
    """Flicker and the walk have no variance of their own, so they count from the last bin."""
    last, flicker = len(moments) - 1, math.sqrt(interval) / math.pi
    width, to_last = np.empty((2, last + 1)), np.empty((2, last + 1))
    for a in range(last + 1):
        width[0, a] = math.sqrt(12 * times[1, a] + interval**2)
        width[1, a] = math.sqrt(12 * times[1, a])
    for a in range(last, -1, -1):
        for b in range(a, -1, -1):
            lag = abs(times[0, a] - times[0, b])
            logarithm = flicker * _mean_log(lag, width[0, a], width[0, b])
            distance = _mean_distance(lag, width[1, a], width[1, b]) / 2
            for kind in range(2):
                half = distance if kind else logarithm
                if a == last:
                    to_last[kind, b] = half
                ends = to_last[kind, a] + to_last[kind, b] - to_last[kind, last]
                result[kind, a, b] = result[kind, b, a] = ends - half
            sines = moments[a, SINE] * moments[b, SINE]
            cosines = moments[a, COSINE] * moments[b, COSINE]
            result[2, a, b] = result[2, b, a] = (sines + cosines) / 2
        result[0, a, a] += flicker * _FLICKER_WHITE / moments[a, EPOCHS]
