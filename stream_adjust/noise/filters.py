"""Generalised least squares in time: the weights that turn a series into an estimate.

A series is expected to follow a trend, with a new level or rate at each mark. What it does beyond
that is in its *innovations*: each bin less its prediction from the bins before. A jump, a step and
a change of rate are each a weighted sum of innovations.

Benchmarks with the same bins and marks form a cohort, and share the weights. These are optimal
for the network's typical noise. Each benchmark's own noise enters through the variances.
"""

import math

import numpy as np

from stream_adjust.linalg.jit import compiled, subroutine
from stream_adjust.model.ground import ANNUAL, FLICKER, WHITE
from stream_adjust.noise.bins import COSINE, SINE, VARIANCE, Bins
from stream_adjust.noise.cohorts import BENT, KNOWN, PRESENT, STEPPED, Cohorts
from stream_adjust.noise.dense import add_multiple, inverse_root

MEASURING = 4  # after the components of ground noise: the variance factor of the observations

# The estimates. The last two epochs are each compared with what the ones before both predict.
# A step at the start of each bin follows, and then a change of rate at the start of each bin.
JUMP, LAST_BUT_ONE, LAST, VELOCITY, ACCELERATION, STEPS = range(6)

_ROUNDING = 1e-8
_NO_TERMS = np.zeros((0, 0))


class Filters:
    """The weights of each cohort, with a row per bin and a column per innovation or estimate.

    A column is zero where the cohort's epochs cannot give it.

    Parameters
    ----------
    variance
        The typical noise: the four components, and MEASURING.
    degree
        2 if the model of motion has an acceleration, else 1.
    place
        The bin of the epoch that has just come.

    Attributes
    ----------
    innovations
        Those against a steady trend, which has an acceleration only where an alert says so.
    signals
        What a unit of each estimate adds to each bin, but for a velocity.
    estimates, coloured
        The weights of the estimates, and the variance of each under flicker, random walk and
        seasons of unit size.
    """

    def __init__(
        self, bins: Bins, cohorts: Cohorts, variance: np.ndarray, degree: int, place: int
    ) -> None:
        self.bins, self.cohorts, self._variance = bins, cohorts, variance
        count, size = cohorts.cofactor.shape
        self._white = (
            variance[MEASURING] * cohorts.cofactor + variance[WHITE] * cohorts.inverse_count
        )
        self._innovations, self._trends = self._reduced(size - 1, 1, degree)
        self.innovations = self._innovations[0]
        self.signals = np.zeros((size, STEPS + 2 * size))
        self.estimates = np.zeros((count, size, STEPS + 2 * size))
        given = bins.times, place, self.innovations, self._white, self._trends
        _match(*given, self.signals, self.estimates)
        self.coloured = self.variances(self.estimates)

    def curved(self) -> tuple[np.ndarray, np.ndarray]:
        """The innovations against a trend with an acceleration, and the weights of that."""
        innovations, trends = self._innovations, self._trends
        if len(trends) == 1:
            innovations, trends = self._reduced(len(self.bins) - 1, 2, 2)
        return innovations[-1], trends[-1, :, :, 1]

    def _reduced(
        self, at: int, lowest: int, highest: int, further: np.ndarray = _NO_TERMS
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each degree in a range, the weights of the innovations and of the trend in a bin."""
        shape = highest - lowest + 1, *self._white.shape
        innovations, trends = np.zeros((*shape, shape[-1])), np.zeros((*shape, 2))
        given = self.bins.covariances, self._variance, self._white, self.cohorts.keys
        _reduce(*given, self.bins.times, further, lowest, at, innovations, trends)
        return innovations, trends

    def variances(self, weights: np.ndarray) -> np.ndarray:
        """What `coloured` is to the estimates, for any weights."""
        variances = np.empty((len(weights), 3, weights.shape[2]))
        _write_all_variances(self.bins.covariances, self.bins.moments, weights, variances)
        return variances

    def beyond_knots(self, knots_years: np.ndarray, degree: int) -> np.ndarray:
        """The innovations of a model whose rate may also change at these times."""
        bins = self.bins
        half = np.sqrt(3 * bins.moments[:, VARIANCE])
        after = bins.years - knots_years[:, None]
        inside = (after + half) ** 2 / (4 * np.where(half > 0, half, 1.0))
        ramps = np.where(np.abs(after) < half, inside, np.maximum(after, 0.0))
        return self._reduced(len(bins) - 1, degree, degree, ramps)[0][0]

    def rise(self, first: int) -> np.ndarray:
        """The weights of the change from one bin to the next by trend and seasons."""
        bins = self.bins
        rate = self._reduced(first + 1, 1, 1)[1][0, :, :, 0]
        seasons = bins.covariances[2, first + 1] - bins.covariances[2, first]
        seasons *= self._variance[ANNUAL]
        seasonal = self.innovations @ (seasons @ self.innovations)[:, :, None]
        return rate * (bins.years[first + 1] - bins.years[first]) + seasonal[:, :, 0]


@compiled
def applied(weights: np.ndarray, cohort: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Each row of a table times the weights of its cohort."""
    result = np.zeros(len(table))
    for row in range(len(table)):
        total = 0.0
        for k in range(table.shape[1]):
            total += weights[cohort[row], k] * table[row, k]
        result[row] = total
    return result


@subroutine
def _write_signals(
    years: np.ndarray, end_years: np.ndarray, place: int, signals: np.ndarray
) -> None:
    size = len(years)
    signals[place, JUMP] = 1.0
    for k in range(size):
        signals[k, ACCELERATION] = (years[k] - years[size - 1]) ** 2 / 2
    if place == size - 1 and size > 1:
        signals[size - 2, LAST_BUT_ONE] = signals[size - 1, LAST] = 1.0
    for onset in range(1, size - 1):  # What begins with the last bin is a jump.
        for k in range(onset, size):
            signals[k, STEPS + onset] = 1.0
            signals[k, STEPS + size + onset] = max(years[k] - end_years[onset - 1], 0.0)


@subroutine
def _design(
    key: np.ndarray,
    times: np.ndarray,
    further: np.ndarray,
    degree: int,
    at: int,
    design: np.ndarray,
    wanted: np.ndarray,
) -> int:
    """Write a cohort's terms, and its velocity and acceleration in a bin; count the terms."""
    years, spread, end_years = times[0], times[1], times[2]
    size, terms = len(years), degree + 1
    for column in range(design.shape[1]):
        wanted[0, column] = wanted[1, column] = 0.0
    start = 0  # An acceleration belongs to the latest rate.
    for onset in range(1, size):
        start = onset if key[BENT] >> onset & 1 else start
    origin = end_years[start - 1] if start else years[at]
    for k in range(size):
        curve = ((years[k] - origin) ** 2 + spread[k]) / 2 * (k >= start)
        design[k, 0], design[k, 1], design[k, 2] = 1.0, years[k] - years[at], curve
    wanted[0, 1], wanted[1, 2] = 1.0, degree - 1.0
    wanted[0, 2] = (degree - 1) * (years[at] - origin) * (at >= start)
    for onset in range(1, size):
        for power in range(2):
            if key[STEPPED + power] >> onset & 1:
                for k in range(size):
                    since = years[k] - end_years[onset - 1]
                    design[k, terms] = (k >= onset) * (since if power else 1.0)
                wanted[0, terms] = power * (onset <= at)
                terms += 1
    for row in range(len(further)):
        for k in range(size):
            design[k, terms] = further[row, k]
        terms += 1
    return terms


@subroutine
def _rotate_in(
    triangle: np.ndarray, row: np.ndarray, terms: int, width: int, least: np.ndarray
) -> bool:
    """Add a row to a triangular factor by Givens rotations; whether it leaves an innovation."""
    for term in range(terms):
        pivot = triangle[term, term]
        if pivot == 0 and abs(row[term]) <= least[term]:
            continue
        length = math.sqrt(pivot * pivot + row[term] * row[term])
        cosine, sine = pivot / length, row[term] / length
        for column in range(term, width):
            kept = triangle[term, column]
            triangle[term, column] = cosine * kept + sine * row[column]
            row[column] = cosine * row[column] - sine * kept
        if pivot == 0:
            return False
    return True


@subroutine
def _combine(triangle: np.ndarray, row: np.ndarray, terms: int, width: int) -> bool:
    """Eliminate the terms from a row, which leaves minus its weights; whether that is possible."""
    for term in range(terms):
        if triangle[term, term] == 0:
            if abs(row[term]) > _ROUNDING:
                return False
            continue
        share = row[term] / triangle[term, term]
        for column in range(term, width):
            row[column] -= share * triangle[term, column]
    return True


@subroutine
def _recursive_residuals(
    root: np.ndarray,
    bins: np.ndarray,
    design: np.ndarray,
    wanted: np.ndarray,
    terms: int,
    work: np.ndarray,
    innovations: np.ndarray,
    trend: np.ndarray,
) -> None:
    """Whiten a cohort's `bins` with `root`, and take its terms out bin by bin."""
    count, width = len(bins), terms + len(bins)
    least, rows, triangle = work[0], work[1 : count + 1], work[count + 1 :]
    for term in range(terms):
        least[term] = 0.0
        for column in range(width):
            triangle[term, column] = 0.0
        for a in range(count):
            total = 0.0
            for b in range(a + 1):
                total += root[a, b] * design[bins[b], term]
            rows[a, term], least[term] = total, max(least[term], _ROUNDING * abs(total))
    for a in range(count):
        for b in range(count):
            rows[a, terms + b] = root[a, b] if b <= a else 0.0
        if _rotate_in(triangle, rows[a], terms, terms + a + 1, least):
            for b in range(a + 1):
                innovations[bins[b], bins[a]] = rows[a, terms + b]
    for power in range(len(wanted)):
        for column in range(width):
            rows[0, column] = wanted[power, column] if column < terms else 0.0
        if _combine(triangle, rows[0], terms, width):
            for b in range(count):
                trend[bins[b], power] = -rows[0, terms + b]


@compiled
def _reduce(
    covariances: np.ndarray,
    variance: np.ndarray,
    white: np.ndarray,
    keys: np.ndarray,
    times: np.ndarray,
    further: np.ndarray,
    lowest: int,
    at: int,
    innovations: np.ndarray,
    trends: np.ndarray,
) -> None:
    """Fill the weights of the innovations, and of the velocity and acceleration in bin `at`."""
    size, most = white.shape[1], 3 + 2 * white.shape[1] + len(further)
    matrix, root, bins = np.empty((size, size)), np.empty((size, size)), np.empty(size, np.int64)
    design, wanted = np.empty((size, most)), np.empty((2, most))
    work = np.empty((1 + size + most, most + size))
    for cohort in range(len(keys)):
        count = 0
        for k in range(size):
            if keys[cohort, PRESENT] >> k & 1:
                bins[count] = k
                count += 1
        if count < 2:
            continue
        for a in range(count):
            for b in range(a + 1):
                total = 0.0
                for c in range(3):
                    total += variance[FLICKER + c] * covariances[c, bins[a], bins[b]]
                matrix[a, b] = total
            matrix[a, a] += white[cohort, bins[a]]
        inverse_root(matrix, count, root)
        for turn in range(len(trends)):
            degree = max(lowest + turn, 1 + (keys[cohort, KNOWN] >> ACCELERATION & 1))
            degree = min(degree, count - 1)
            terms = _design(keys[cohort], times, further, degree, at, design, wanted)
            _recursive_residuals(
                root, bins[:count], design, wanted[:degree], terms, work,
                innovations[turn, cohort], trends[turn, cohort],
            )  # fmt: skip


@compiled
def _match(
    times: np.ndarray,
    place: int,
    innovations: np.ndarray,
    white: np.ndarray,
    trends: np.ndarray,
    signals: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Fill the signals, and the weights of their matched filters and of the trend."""
    _write_signals(times[0], times[2], place, signals)
    work = np.empty((3, signals.shape[1]))
    for cohort in range(len(weights)):
        _match_cohort(innovations[cohort], white[cohort], signals, work, weights[cohort])
        for k in range(len(signals)):
            weights[cohort, k, VELOCITY] = trends[0, cohort, k, 0]
            weights[cohort, k, ACCELERATION] = trends[len(trends) - 1, cohort, k, 1]


@subroutine
def _match_cohort(
    innovations: np.ndarray,
    white: np.ndarray,
    signals: np.ndarray,
    work: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Weigh each innovation by what a signal adds to it, and scale the sums to be unbiased."""
    seen, information, whole = work[0], work[1], work[2]
    (size, count), both = signals.shape, 0.0
    for column in range(count):
        information[column] = whole[column] = 0.0
    for row in range(size):
        for column in range(count):
            seen[column] = 0.0
        for k in range(row + 1):
            add_multiple(seen, innovations[k, row], signals[k])
        for k in range(row + 1):
            add_multiple(weights[k], innovations[k, row], seen)
        weight = 1 / white[row] if white[row] > 0 else 0.0
        both += seen[LAST_BUT_ONE] * seen[LAST]
        for column in range(count):
            information[column] += seen[column] ** 2
            whole[column] += weight * signals[row, column] ** 2
    earlier, later = information[LAST_BUT_ONE], information[LAST]
    for column in range(count):
        known = information[column] > _ROUNDING * _ROUNDING * whole[column]
        information[column] = 1 / information[column] if known else 0.0
    determinant, factor = earlier * later - both * both, 0.0
    if information[LAST_BUT_ONE] * information[LAST] * determinant > _ROUNDING:
        factor = 1 / determinant
    for k in range(size):
        one, other = weights[k, LAST_BUT_ONE], weights[k, LAST]
        for column in range(count):
            weights[k, column] *= information[column]
        weights[k, LAST_BUT_ONE] = factor * (later * one - both * other)
        weights[k, LAST] = factor * (earlier * other - both * one)


@compiled
def _write_all_variances(
    covariances: np.ndarray, moments: np.ndarray, weights: np.ndarray, variances: np.ndarray
) -> None:
    work = np.empty(weights.shape[2])
    for cohort in range(len(weights)):
        write_variances(covariances, moments, weights[cohort], work, variances[cohort])


@subroutine
def write_variances(
    covariances: np.ndarray,
    moments: np.ndarray,
    weights: np.ndarray,
    work: np.ndarray,
    variances: np.ndarray,
) -> None:
    """The variance of each column of `weights` under flicker, random walk and seasons."""
    for kind in range(3):
        for column in range(len(work)):
            variances[kind, column] = 0.0
    for kind in range(2):
        _add_form(covariances[kind], weights, work, variances[kind])
    for phase in (SINE, COSINE):  # The covariance of the seasons has rank two.
        for column in range(len(work)):
            work[column] = 0.0
        for k in range(len(weights)):
            add_multiple(work, moments[k, phase], weights[k])
        for column in range(len(work)):
            variances[2, column] += work[column] ** 2 / 2


@subroutine
def _add_form(matrix: np.ndarray, weights: np.ndarray, work: np.ndarray, total: np.ndarray) -> None:
    """Each column's quadratic form with a symmetric matrix, never below zero."""
    for a in range(len(weights)):
        for column in range(len(work)):
            work[column] = matrix[a, a] / 2 * weights[a, column]
        for b in range(a):
            add_multiple(work, matrix[a, b], weights[b])
        for column in range(len(work)):
            total[column] += 2 * work[column] * weights[a, column]
    for column in range(len(work)):
        total[column] = max(total[column], 0.0)
