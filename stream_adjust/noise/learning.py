"""Learn the ground noise from the innovations of each benchmark against its neighbours.

Only what the model of motion cannot explain is sure to be noise. Velocities, accelerations and
changes of rate at knots are *doubtful* evidence: while there is little other, they show how large
the noise is at most.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_adjust.linalg.jit import compiled, subroutine
from stream_adjust.model.copying import with_fields
from stream_adjust.model.ground import WALK
from stream_adjust.model.time import YEAR_US, parse_time
from stream_adjust.noise.bins import COSINE, SINE
from stream_adjust.noise.filters import JUMP, MEASURING, STEPS, VELOCITY
from stream_adjust.noise.learned import prior_of
from stream_adjust.noise.own import learn_own
from stream_adjust.noise.series import Series
from stream_adjust.noise.tails import count_wild
from stream_adjust.noise.typical import DOF, DOUBTFUL, MOST_DOF, SQUARE, posterior
from stream_adjust.noise.window import EXCESS

_CLEAR = math.log(100)  # the Bayes factor from which evidence is decisive (Jeffreys)
_SAMPLE = 1_000  # benchmarks are enough for the typical noise
_MANY = 12  # Fewer benchmarks may each have an acceleration of their own, whatever the model.
_EVERY = 5  # epochs; odd, so that it does not keep step with the merging of bins
_EXACT = 1e-6  # of the stated variance: what even exact data count as
_ASTONISHING = 10.0  # standard deviations
_SEASONAL_EPOCHS = 16
_AT_ONCE = 8_192
_MOST_ROW_DOF = 500.0  # beyond which the approximations of the cofactors would show as noise
_OCTAVES = 7
_MOST_PAST = 100.0  # details in an octave; older ones fade, as a monument may change
_MEDIAN_SQUARE = 0.455  # of a normal deviate
_RANGE, _ENOUGH_ROWS = 3.0, 6  # a factor in variance; and the rows that show a benchmark's level
_OUTLYING = 25.0  # A square this many times the usual one is an event or a bad monument.


class Misclosures(NamedTuple):
    """`vᵀPv` of the epochs, each adjusted alone, and its degrees of freedom."""

    vtpv: float = 0.0
    dof: int = 0


def learn_early(series: Series, misclosures: Misclosures) -> None:
    """While little is known, let the new epoch show the typical noise before it is tested.

    A benchmark that outweighs all others is left out, so that it is tested against their noise.
    An epoch that astonishes most series, by what their own past has shown, is left out whole.
    """
    if series.learned.dof >= MOST_DOF:
        return
    scores = {column: series.scores(column) for column in (JUMP, VELOCITY)}
    size = np.abs(scores[JUMP][0] / scores[JUMP][1])[np.isfinite(scores[JUMP][1])]
    if series.learned.dof > 1 and len(size) and np.median(size) > _ASTONISHING:
        return
    column = max(scores, key=lambda own: np.abs(scores[own][0] / scores[own][1]).max())
    value, sd = scores[column]
    usable = np.ones(len(value), bool)
    usable[np.argmax(np.abs(value) / sd)] = False
    with_it = np.square(value / sd).sum()
    series.compare(usable)
    value, sd = series.scores(column)
    if 4 * np.square(value / sd)[usable].sum() >= with_it or np.isfinite(sd[usable]).sum() < 2:
        usable[:] = True
        series.compare()
    _learn_typical(series, _Evidence(series, None), misclosures, usable)
    series.predict()
    series.compare()


def learn(series: Series, misclosures: Misclosures, suspects: np.ndarray, news: bool) -> None:
    """Update the typical noise and each benchmark's own.

    `suspects` has, for each benchmark, the estimate that stands out, or -1. A change is no noise.
    `news` says whether an event has changed the series.
    """
    size, excess = len(series.window), series.window.cells[EXCESS]
    if series.learned.dof >= MOST_DOF and not series.late:
        tails = series.learned.tails.copy()
        count_wild(tails, *series.jumps, series.wild, excess)
        series.learned = with_fields(series.learned, tails=tails)  # which keeps its variances
    if not news and not is_due(series):
        return
    evidence = _Evidence(series, suspects)
    odds = _learn_typical(series, evidence, misclosures, np.ones(size, bool))
    learned, worst, levelled = series.learned, 0.0, series.epoch.kind == "levelled"
    if series.config.noise.model != "auto":
        return
    multiple, doubt, past = learned.multiple.copy(), learned.own_doubt.copy(), learned.past
    if series.window.full:
        past = past.copy() if len(past) else np.zeros((size, _OCTAVES, 8), np.float32)
    chosen = np.arange(size)
    if levelled and size > _SAMPLE and odds < 0:  # On quiet ground only a wild one can differ.
        chosen = np.flatnonzero(np.einsum("nk,nk->n", excess, excess) + (multiple[:, 0] != 1))
    for start in range(0, len(chosen), _AT_ONCE):
        some = chosen[start : start + _AT_ONCE]
        rows, given = evidence.rows(some), (series.own_share, series.others, multiple, doubt)
        worst = max(worst, learn_own(some, rows, learned.typical, *given, not levelled))
        if series.window.full:
            ground = series.singles.ground
            _remember(some, rows, evidence.detail, evidence.octave, learned.typical, ground, past)
    # One bad monument among quiet ones is evidence too, at the same odds over all of them.
    odds = max(odds, worst**2 / 2 - math.log(size * series.window.bins.epochs))
    evident = odds > _CLEAR / (1 + learned.evident)
    series.learned = replace(
        learned, multiple=multiple, own_doubt=doubt, past=past, evident=evident
    )
    if evident:
        series.learned = replace(series.learned, velocity_dof=_velocity_dof(series))


def is_due(series: Series) -> bool:
    """One more epoch tells a long series little, unless it brings a rare detail of slow noise."""
    bins = series.window.bins
    if bins.epochs <= 2 * len(bins) or bins.epochs % _EVERY == 0:
        return True
    return series.window.full and bins.count[bins.pair_to_merge :][:2].sum() > 4


def _velocity_dof(series: Series) -> tuple[int, int]:
    """Those of an inverse gamma distribution that is as wide as the doubt of a typical variance."""
    learned, cohort = series.learned, np.bincount(series.cohorts.of).argmax()
    weights = series.filters.estimates[cohort, :, VELOCITY]
    coloured = series.filters.coloured[cohort, :, VELOCITY]
    white = weights**2 @ series.cohorts.inverse_count[cohort]
    share = np.array([white, *coloured, weights**2 @ series.cohorts.cofactor[cohort]])
    share *= learned.typical / (share @ learned.typical or 1.0)
    own = learned.own_doubt[:: len(learned.own_doubt) // _SAMPLE + 1].mean(axis=0)
    typical = max(share @ learned.doubt @ share, 1e-3)
    return int(4 + 2 / (typical + share[:MEASURING] @ own @ share[:MEASURING])), int(
        4 + 2 / typical
    )


class _Evidence:
    """Rows of evidence: the time scales, the seasons, the detail, the doubtful rows, the past.

    The *detail* is the difference between the two bins that are about to be merged. The past sums
    up earlier details, octave by octave, as Allan variances do.
    """

    def __init__(self, series: Series, suspects: np.ndarray | None) -> None:
        self._series, filters, config = series, series.filters, series.config
        size = len(series.window)
        self._suspects = np.full(size, -1) if suspects is None else suspects
        self._height_mm = series.singles.height_mm if suspects is None else series.less_clipped()
        self._scale = series.singles.scale / series.errors
        bins, sure = filters.bins, filters.innovations
        doubtful = filters.estimates[:, :, VELOCITY, None]
        curved = series.degree == 2 or int(np.count_nonzero(series.singles.member >= 0)) < _MANY
        if curved:
            sure, acceleration = filters.curved()
            doubtful = np.concatenate([acceleration[:, :, None], doubtful], axis=2)
        if config.model == "piecewise":
            sure = np.zeros_like(sure)
            if config.knots:
                knots_us = np.array([parse_time(knot) for knot in config.knots[1:-1]], np.int64)
                sure = filters.beyond_knots((knots_us - bins.start_us[-1]) / YEAR_US, 1 + curved)
            at_knots = filters.innovations * ~sure.any(axis=1, keepdims=True)
            doubtful = np.concatenate([at_knots, doubtful], axis=2)
        # Each innovation has only a little of the slow noise. Their principal components under a
        # random walk are as independent, and each has one time scale.
        walk = sure.mT @ bins.covariances[WALK - 1] @ sure
        walk += (
            sure.any(axis=1, keepdims=True) * np.eye(len(bins)) * (1 + walk.max())
        )  # Zeros go last.
        scales = sure @ np.linalg.eigh(-walk)[1]
        shapes = np.zeros((len(bins), 3))
        if bins.epochs >= _SEASONAL_EPOCHS and bins.years[0] <= -1:
            shapes[:, :2] = bins.moments[:, SINE : COSINE + 1]
        self.detail, self.octave = len(bins) + 2, 0
        if series.window.full:
            first = bins.pair_to_merge
            shapes[first : first + 2, 2] = 1 / bins.count[first], -1 / bins.count[first + 1]
            self.octave = min(round(math.log2(bins.count[first : first + 2].sum())), _OCTAVES) - 1
        self._weights = np.concatenate([scales, sure @ (sure.mT @ shapes), doubtful], axis=2)
        self._coloured = filters.variances(self._weights)

    def rows(self, benchmarks: np.ndarray) -> np.ndarray:
        """The rows of some benchmarks, with coefficients for ground noise of unit size."""
        series, singles = self._series, self._series.singles
        return _rows(
            benchmarks, singles.member, series.cohorts.of, series.known, self._weights,
            self._coloured, self.detail, self._height_mm, singles.cofactor, self._scale,
            singles.epochs, series.filters.signals, self._suspects, series.learned.past,
            series.epoch.least_variance,
        )  # fmt: skip


def _learn_typical(
    series: Series, evidence: _Evidence, misclosures: Misclosures, usable: np.ndarray
) -> float:
    """Update the typical noise, and return the log-odds that the ground has any."""
    sample = np.flatnonzero(usable & (series.singles.member >= 0))
    sample = sample[:: len(sample) // _SAMPLE + 1].copy()
    share = series.own_share[sample] + series.others[sample, MEASURING]
    rows = _pooled(evidence.rows(sample), share, series.learned.typical, *misclosures)
    sure = rows[(rows[:, DOUBTFUL] == 0) & (rows[:, 0] > 0), DOF]
    if sure.sum() >= MOST_DOF:  # Real velocities would pass for a random walk, but can bound it.
        small = rows[:, SQUARE] < rows[:, :SQUARE] @ series.learned.typical
        rows = rows[(rows[:, DOUBTFUL] == 0) | small]
    prior = prior_of(series.config, series.epoch.kind == "levelled", misclosures.dof > 0)
    found = posterior(rows, *prior, series.learned.typical if series.learned.dof else prior[0])
    series.learned = replace(
        series.learned, typical=found.mean, doubt=found.doubt, dof=float(sure.sum())
    )
    return found.evidence if len(sure) else -math.inf


@subroutine
def _take_out(
    value: np.ndarray, weights: np.ndarray, signal: np.ndarray, shape: np.ndarray
) -> None:
    """Fit a signal to the time scales, which are the first rows, and take it out of all rows."""
    product = length = 0.0
    for row in range(len(value)):
        shape[row] = 0.0
        for k in range(len(signal)):
            shape[row] += weights[k, row] * signal[k]
        if row < len(signal):
            product, length = product + shape[row] * value[row], length + shape[row] ** 2
    for row in range(len(value) * (length > 1e-12)):
        value[row] -= product / length * shape[row]


@compiled
def _rows(
    benchmarks: np.ndarray,
    member: np.ndarray,
    cohort: np.ndarray,
    known: np.ndarray,
    weights: np.ndarray,
    coloured: np.ndarray,
    last_sure: int,
    height: np.ndarray,
    cofactor: np.ndarray,
    scale: np.ndarray,
    count: np.ndarray,
    signals: np.ndarray,
    suspect: np.ndarray,
    past: np.ndarray,
    least_variance: float,
) -> np.ndarray:
    bins, columns = weights.shape[1:]
    rows = np.zeros((len(benchmarks), columns + past.shape[1] * (len(past) > 0), 8), np.float32)
    value, white, measured = np.zeros(columns), np.zeros(columns), np.zeros(columns)
    shape = np.zeros(columns)
    for place, node in enumerate(benchmarks):
        if member[node] < 0:
            continue
        own = cohort[node]
        for row in range(columns):
            value[row] = white[row] = measured[row] = 0.0
        for k in range(bins):
            level = height[node, k]
            inverse, own_cofactor = 1 / max(count[node, k], 1.0), cofactor[node, k]
            for row in range(columns):
                weight = weights[own, k, row]
                value[row] += weight * level
                white[row] += weight * weight * inverse
                measured[row] += weight * weight * own_cofactor
        if suspect[node] >= STEPS:
            _take_out(value, weights[own], signals[:, suspect[node]], shape)
        for row in range(last_sure + 1 if known[node] else columns):
            if white[row] > 1e-20:
                rows[place, row, 0], rows[place, row, 4] = white[row], measured[row] * scale[node]
                for c in range(3):
                    rows[place, row, c + 1] = coloured[own, c, row]
                least = least_variance * white[row] + _EXACT * rows[place, row, MEASURING]
                rows[place, row, SQUARE], rows[place, row, DOF] = value[row] ** 2 + least, 1.0
                rows[place, row, DOUBTFUL] = row > last_sure
        for row in range(columns, rows.shape[1]):
            for c in range(8):
                rows[place, row, c] = past[node, row - columns, c]
    return rows


@compiled
def _remember(
    benchmarks: np.ndarray,
    rows: np.ndarray,
    detail: int,
    octave: int,
    typical: np.ndarray,
    ground: np.ndarray,
    past: np.ndarray,
) -> None:
    """Take each benchmark's detail into the running mean of its octave."""
    for place, node in enumerate(benchmarks):
        new, mean = rows[place, detail], past[node, octave]
        if new[DOF]:
            expected = new[MEASURING] * typical[MEASURING]
            for c in range(MEASURING):
                expected += new[c] * ground[node, c]
            mean[DOF] = min(mean[DOF] + 1, _MOST_PAST)
            for c in range(SQUARE + 1):
                mean[c] += (
                    min(new[c] / expected, _OUTLYING if c == SQUARE else np.inf) - mean[c]
                ) / mean[DOF]


@compiled
def _middle(values: np.ndarray, count: int) -> float:
    """The median of the first values, to a few percent, by bisection of its logarithm."""
    low, high = -40.0, 40.0
    for _ in range(11):
        middle = (low + high) / 2
        limit, below = math.exp(middle), 0
        for item in range(count):
            below += values[item] < limit
        low, high = (middle, high) if 2 * below <= count else (low, middle)
    return math.exp(high)


@compiled
def _pooled(
    rows: np.ndarray, share: np.ndarray, typical: np.ndarray, vtpv: float, dof: int
) -> np.ndarray:
    """Average the benchmarks' rows, less the outlying ones, and add a row for the misclosures."""
    size, columns = rows.shape[:2]
    expected, ratios, count = np.ones((size, columns)), np.zeros(size * columns), 0
    for node in range(size):
        for row in range(columns):
            if rows[node, row, DOF]:
                total = rows[node, row, 4] * typical[4]
                for c in range(4):
                    total += rows[node, row, c] * share[node] * typical[c]
                expected[node, row], ratios[count] = total, rows[node, row, SQUARE] / total
                count += 1
    usual, pooled, found = _middle(ratios, count), np.zeros((2 * columns + 1, 8)), 0
    # A benchmark that is far noisier or quieter than most counts as one at the edge of the range.
    level, count = np.zeros(size), 0
    for node in range(size):
        total = sure = 0.0
        for row in range(columns):
            if rows[node, row, DOF] and not rows[node, row, DOUBTFUL]:
                total += math.log(rows[node, row, SQUARE] / expected[node, row] + usual / 10)
                sure += 1
        if sure >= _ENOUGH_ROWS:
            level[node] = ratios[count] = math.exp(total / sure)
            count += 1
    middle = _middle(ratios, count)
    for node in range(size):
        if level[node]:
            factor = min(max(level[node], middle / _RANGE), middle * _RANGE) / level[node]
            for row in range(columns):
                rows[node, row, SQUARE] *= factor
    for row in range(columns):
        for doubtful in range(2):
            count = 0
            for node in range(size):
                if rows[node, row, DOF] and rows[node, row, DOUBTFUL] == doubtful:
                    ratios[count] = rows[node, row, SQUARE] / expected[node, row]
                    count += 1
            if not count:
                continue
            limit = _OUTLYING * max(_middle(ratios, count), usual) / _MEDIAN_SQUARE
            for node in range(size):
                weight = rows[node, row, DOF] / expected[node, row]
                usable = rows[node, row, SQUARE] <= limit * expected[node, row]
                if usable and rows[node, row, DOUBTFUL] == doubtful:
                    for c in range(SQUARE + 1):
                        factor = share[node] if c < MEASURING else 1.0
                        pooled[found, c] += weight * factor * rows[node, row, c]
                    pooled[found, DOF] += rows[node, row, DOF]
            # Neighbours' contrasts are correlated, and monuments differ: both halve the evidence.
            # A past of many epochs says little more of the typical monument than one of ten.
            total = min(pooled[found, DOF], 10.0 * count) / 2 + (count > 2) / 2
            pooled[found, DOF], pooled[found, DOUBTFUL] = min(total, _MOST_ROW_DOF), doubtful
            found += total > 0
    if dof:
        pooled[found, MEASURING], pooled[found, DOF] = 1.0, min(dof, 4 * _MOST_ROW_DOF)
        pooled[found, SQUARE] = vtpv / dof + _EXACT
    return pooled[: found + (dof > 0)].copy()
