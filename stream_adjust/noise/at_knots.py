"""The covariance of each benchmark's ground noise between given times, in linear time.

It is the model of `temporal.py`, for single epochs. Arrays run by benchmark and then by time.
"""

import numpy as np

from stream_adjust.linalg.jit import as_input, compiled
from stream_adjust.model.time import YEAR_US
from stream_adjust.noise.temporal import FLICKER_MIXTURE


class NoiseAtKnots:
    """The noise of benchmarks at sorted times, given the variances and first epoch of each."""

    def __init__(
        self, times_us: np.ndarray, variance: np.ndarray, first_us: np.ndarray, interval: float
    ) -> None:
        rate, self._stationary, self._past = FLICKER_MIXTURE
        self._white, flicker, self._walk, self._annual = variance.T[:, :, None]
        self._flicker = flicker * np.sqrt(interval)
        years = (times_us - times_us[0]) / YEAR_US
        self._decay = np.exp(-np.diff(years, prepend=0.0)[:, None] * rate / interval)
        self._season = np.column_stack([np.cos(2 * np.pi * years), np.sin(2 * np.pi * years)])
        firsts, cohort = np.unique(np.minimum(first_us, times_us[-1]), return_inverse=True)
        age = np.maximum(times_us - firsts[:, None], 0) / YEAR_US
        # How much each Gauss-Markov process still lacks of the past before the first epoch.
        lacking = np.exp(-np.minimum(age[:, :, None] * rate / interval, 70.0))
        self._age, self._lacking, self._cohort = age[cohort], lacking, cohort

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The covariance times vectors of shape (benchmarks, times, r)."""
        flicker, lacking = np.zeros(vectors.shape), self._lacking[self._cohort]
        given = self._decay, self._stationary, as_input(vectors, float)
        _stationary_flicker(*given, np.zeros((2, len(self._stationary))), flicker)
        flicker -= lacking @ (self._past @ (lacking.mT @ vectors))
        later = np.cumsum(vectors[:, ::-1], axis=1)[:, ::-1]
        walk = np.cumsum(np.diff(self._age, prepend=0.0)[:, :, None] * later, axis=1)
        annual = self._season @ (self._season.T @ vectors) / 2
        variances = self._white, self._flicker, self._walk, self._annual
        parts = zip(variances, (vectors, flicker, walk, annual), strict=True)
        return np.sum([variance[:, :, None] * part for variance, part in parts], axis=0)

    def band(self, lag: int) -> np.ndarray:
        """The variance at each time if `lag` is 0, and the covariance with the next if it is 1."""
        one, other = slice(len(self._decay) - lag), slice(lag, None)
        taken = ((self._lacking[:, one] @ self._past) * self._lacking[:, other]).sum(axis=2)
        flicker = self._decay[other] ** lag @ self._stationary - taken[self._cohort]
        annual = (self._season[one] * self._season[other]).sum(axis=1) / 2
        walk = self._walk * self._age[:, one]
        return self._white * (1 - lag) + self._flicker * flicker + walk + self._annual * annual


@compiled
def _stationary_flicker(
    decay: np.ndarray,
    variance: np.ndarray,
    vectors: np.ndarray,
    state: np.ndarray,
    product: np.ndarray,
) -> None:
    """Add to `product` the covariance of the Gauss-Markov processes times `vectors`."""
    count = len(decay)
    for series in range(len(vectors)):
        for column in range(vectors.shape[2]):
            for n in range(len(variance)):
                state[0, n] = state[1, n] = 0.0
            for time in range(count):
                back, earlier, later = count - 1 - time, 0.0, 0.0
                for n in range(len(variance)):
                    state[0, n] = state[0, n] * decay[time, n] + vectors[series, time, column]
                    earlier += variance[n] * state[0, n]
                    later += variance[n] * state[1, n]
                    state[1, n] = (state[1, n] + vectors[series, back, column]) * decay[back, n]
                product[series, time, column] += earlier
                product[series, back, column] += later
