"""Restless ground: benchmarks that wobble, wander and follow the seasons, each in its own way."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from stream_adjust.model.ground import ANNUAL, COMPONENTS, FLICKER, WALK, WHITE

RESTLESS = (0.3, 0.5, 0.5, 1.0)  # white, flicker, random walk and annual, in the units of [noise]
SPREAD = 0.4  # the standard deviation of an amplitude's logarithm across benchmarks
_TAIL_DOF = 4  # of the white noise, which follows Student's t


class RestlessGround(NamedTuple):
    """Simulated ground noise.

    Attributes
    ----------
    noise_mm
        A row per epoch and a column per benchmark.
    amplitudes
        A row per benchmark: its white, flicker, random walk and annual amplitude.
    """

    noise_mm: np.ndarray
    amplitudes: np.ndarray


def restless_ground(
    generator: np.random.Generator,
    years: np.ndarray,
    benchmarks: int,
    amplitudes: Sequence[float] | np.ndarray = RESTLESS,
    spread: float = SPREAD,
) -> RestlessGround:
    """Draw the noise of independent benchmarks at the increasing epoch times `years`.

    `amplitudes` are the medians, for all benchmarks or in a row for each. Every amplitude is
    lognormal across the benchmarks, with `spread`. More epochs at the same interval leave the
    earlier ones as they were.
    """
    years = np.asarray(years, float)
    shape = (len(years), benchmarks)
    # Each kind has a stream of its own, so that more epochs change none of the earlier draws.
    common, white, flicker, walk = generator.spawn(4)
    drawn = np.asarray(amplitudes) * common.lognormal(0.0, spread, (benchmarks, len(COMPONENTS)))
    phase = common.uniform(0, 2 * np.pi, benchmarks)
    noise = drawn[:, ANNUAL] * np.cos(2 * np.pi * years[:, None] + phase)
    noise += drawn[:, WHITE] * white.standard_t(_TAIL_DOF, shape) * np.sqrt(1 - 2 / _TAIL_DOF)
    strides = np.sqrt(np.diff(years, prepend=years[0]))[:, None] * walk.standard_normal(shape)
    noise += drawn[:, WALK] * np.cumsum(strides, axis=0)
    response, scale = _flicker_filter(years)
    # Flicker noise is white noise convolved with the response. Padding keeps it from wrapping.
    size = 2 * len(years)
    spectrum = scipy.fft.rfft(scale[:, None] * flicker.standard_normal(shape), size, axis=0)
    spectrum *= scipy.fft.rfft(response, size)[:, None]
    noise += drawn[:, FLICKER] * scipy.fft.irfft(spectrum, size, axis=0)[: len(years)]
    return RestlessGround(noise, drawn)


def ground_covariance(years: np.ndarray, amplitudes: Sequence[float] | np.ndarray) -> np.ndarray:
    """The covariance in mm² between the epochs of one benchmark with these four amplitudes."""
    years, variance = np.asarray(years, float), np.square(amplitudes)
    response, scale = _flicker_filter(years)
    root = np.tril(scipy.linalg.toeplitz(response)) * scale
    return (
        variance[WHITE] * np.eye(len(years))
        + variance[FLICKER] * root @ root.T
        + variance[WALK] * (np.minimum.outer(years, years) - years[0])
        + variance[ANNUAL] / 2 * np.cos(2 * np.pi * np.subtract.outer(years, years))
    )


def _flicker_filter(years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The filter that makes flicker noise of white noise, and the scale of each epoch's draw.

    A random walk is white noise summed once. Flicker noise lies halfway, so its impulse response
    is the series of `(1 - z)^(-1/2)`, and a draw grows with the fourth root of its interval.
    """
    lag = np.arange(1, len(years))
    response = np.cumprod(np.append(1.0, (lag - 0.5) / lag))
    interval = np.diff(years) if len(years) > 1 else np.ones(1)
    return response, np.append(interval[0], interval)[: len(years)] ** 0.25
