"""The tests of motion, on the series of one benchmark or patch against its surroundings.

A jump is looked at twice, in its own epoch and in the next, so it gets a p-value. A lasting step,
a new rate, a velocity and an acceleration are looked at again in every epoch. They get a Bayes
factor, mixed over onset and size. On still ground the chance that such a factor ever reaches 1/p
is at most p (Ville's inequality). Both allow for the doubt about the noise itself.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_adjust.linalg.jit import compiled, inlined, subroutine
from stream_adjust.noise.contrasts import Contrasts
from stream_adjust.noise.filters import (
    ACCELERATION,
    JUMP,
    LAST,
    LAST_BUT_ONE,
    MEASURING,
    STEPS,
    VELOCITY,
    write_variances,
)
from stream_adjust.noise.own import POPULATION
from stream_adjust.noise.series import Series
from stream_adjust.noise.tails import SPELL_YEARS, normal_mixture, wild_tail

_SIZE = 5.0  # The prior of a size is Cauchy's, with the scale at which motion is first found.
_SUSPECT = 12.0  # the z² from which an estimate is kept out of the learning; p = 0.0005
_TRUST = 4.0  # degrees of freedom for the assumption that neighbours have independent noise
_SUBSTANTIAL = 3.0  # the Bayes factor (Jeffreys) at which a change is preferred to a steady trend
_LATELY = 6  # bins
_FEW, _RUN = 16, 128  # the fewest and the most series that `_worth_a_look` takes together
_NONE = 1e-30  # the variance of an estimate that a cohort does not have

# The rows of the work table, which has a column per estimate: its value with wild values clipped
# and as they were, its variance, the variance of that variance's logarithm, and its heavy tails.
# The next row has a column per bin, for its white variance. The last three have one per innovation,
# for its variance under coloured noise.
_VALUE, _RAW, _VARIANCE, _DOUBT, _HEAVY, _WHITE, _COLOURED = range(7)


class Evidence(NamedTuple):
    """For each series, whether it moves, and the estimate that describes that best.

    `square` is that estimate's z². A series that does not move may still have a suspect estimate;
    if not, its `column` is -1.
    """

    moves: np.ndarray
    column: np.ndarray
    square: np.ndarray


class _Model(NamedTuple):
    """What the series of one epoch share. The names are those of `Filters` and `Learned`."""

    cohort: np.ndarray
    known: np.ndarray
    weights: np.ndarray
    coloured: np.ndarray
    innovations: np.ndarray
    covariances: np.ndarray
    moments: np.ndarray
    times: np.ndarray
    signals: np.ndarray
    typical: np.ndarray
    doubt: np.ndarray
    own_doubt: np.ndarray
    shares: np.ndarray
    place: int
    patches: bool
    levelled: bool
    cofactor_doubt: float


def weigh(
    series: Series,
    contrasts: Contrasts,
    alpha: np.ndarray,
    shares: np.ndarray,
    doubt: float | None = None,
) -> Evidence:
    """Test series, each at its own `alpha`.

    For patches, `doubt` is the relative variance of their cofactors.
    """
    filters, learned, bins = series.filters, series.learned, series.window.bins
    model = _Model(
        series.cohorts.of, series.known, filters.estimates, filters.coloured, filters.innovations,
        bins.covariances, bins.moments, bins.times, filters.signals, learned.typical, learned.doubt,
        learned.own_doubt, shares, series.place, doubt is not None,
        series.epoch.kind == "levelled", doubt or 0.0,
    )  # fmt: skip
    found = Evidence(np.zeros(len(alpha), bool), np.full(len(alpha), -1), np.zeros(len(alpha)))
    _weigh(contrasts, model, alpha, found)
    return found


@compiled
def _weigh(series: Contrasts, model: _Model, alpha: np.ndarray, found: Evidence) -> None:
    """Look at all series quickly, estimate the suspect ones exactly, and test the strongest."""
    moves, best, squares = found
    bins, cohorts = len(model.signals), len(model.weights)
    order, ends = np.empty(len(alpha), np.int64), np.zeros(cohorts + 2, np.int64)
    work, parts = np.zeros((_COLOURED + 3, len(model.shares))), np.zeros(5)
    look, run = np.zeros(_RUN, np.bool_), np.zeros((2 * bins + 6, _RUN), np.float32)
    _sort_by_cohort(series.member, model.cohort, order, ends)
    for own in range(cohorts):
        items, prepared = order[ends[own] : ends[own + 1]], not model.patches
        for place in range(len(items)):
            if place % _RUN == 0:
                _worth_a_look(series, model, items[place : place + _RUN], run, look)
            item = items[place]
            if not look[place % _RUN] or not _estimate(series, model, item, work):
                continue
            largest = 0.0
            for j in range(len(model.shares)):
                square = work[_VALUE, j] ** 2 / work[_VARIANCE, j]
                largest = max(largest, square, work[_RAW, j] ** 2 / work[_VARIANCE, j])
                if j >= STEPS and square > max(_SUSPECT, squares[item]):
                    best[item], squares[item] = j, square
            if largest <= -2 * math.log(alpha[item]):  # No smaller z² can pass any test.
                continue
            if not prepared:  # `_past` needs this, once for each cohort.
                weights, spare, prepared = model.innovations[own], work[_DOUBT, :bins], True
                write_variances(model.covariances, model.moments, weights, spare, work[_COLOURED:])
            _doubt(series, model, item, work, parts)
            choice = _choice(series, model, item, work, alpha[item])
            if choice >= 0:
                moves[item], best[item] = True, choice
                square = max(work[_RAW, choice] ** 2, work[_VALUE, choice] ** 2)
                squares[item] = square / work[_VARIANCE, choice]


@subroutine
def _sort_by_cohort(
    member: np.ndarray, cohort: np.ndarray, order: np.ndarray, ends: np.ndarray
) -> None:
    """List the series that exist. Those of cohort c are from `ends[c]` up to `ends[c + 1]`."""
    for item in range(len(member)):
        if member[item] >= 0:
            ends[cohort[member[item]] + 2] += 1
    for own in range(2, len(ends)):
        ends[own] += ends[own - 1]
    for item in range(len(member)):
        if member[item] >= 0:
            order[ends[cohort[member[item]] + 1]] = item
            ends[cohort[member[item]] + 1] += 1


@subroutine
def _worth_a_look(
    series: Contrasts, model: _Model, items: np.ndarray, run: np.ndarray, look: np.ndarray
) -> None:
    """Mark those among some series of one cohort that may have a suspect estimate, or wild values.

    They are taken together in single precision, which lets the processor take many at a time. That
    only saves time: `_estimate` decides.
    """
    count, bins, example = len(items), len(model.signals), series.member[items[0]]
    own, height, parts = model.cohort[example], run[:bins], run[bins : 2 * bins + 3]
    value, variance, suspect = run[2 * bins + 3], run[2 * bins + 4], run[2 * bins + 5]
    for i in range(count):
        item, suspect[i] = items[i], 0.0
        look[i] = count < _FEW or series.excess_mm[item, 0] != 0 or series.excess_mm[item, 1] != 0
        for k in range(bins):
            height[k, i], parts[k, i] = series.height_mm[item, k], _white(series, model, item, k)
        for c in range(3):
            parts[bins + c, i] = series.ground[item, c + 1]
    for j in range(len(model.shares) if count >= _FEW else 0):
        if model.coloured[own, 1, j] == 0 and not _has_weights(model.weights[own], j):
            continue
        if j < STEPS and model.known[example] >> j & 1:
            continue
        flicker, walk = np.float32(model.coloured[own, 0, j]), np.float32(model.coloured[own, 1, j])
        annual = np.float32(model.coloured[own, 2, j])
        for i in range(count):
            value[i] = 0.0
            variance[i] = (
                flicker * parts[bins, i] + walk * parts[bins + 1, i] + annual * parts[bins + 2, i]
            )
        for k in range(bins):
            weight = np.float32(model.weights[own, k, j])
            for i in range(count):
                value[i] += weight * height[k, i]
                variance[i] += weight * weight * parts[k, i]
        for i in range(count):
            suspect[i] += value[i] * value[i] > np.float32(0.99 * _SUSPECT) * variance[i]
    for i in range(count):
        look[i] |= suspect[i] > 0


@inlined
def _has_weights(weights: np.ndarray, j: int) -> bool:
    count = 0
    for k in range(len(weights)):
        count += weights[k, j] != 0
    return count > 0


@inlined
def _white(series: Contrasts, model: _Model, item: int, k: int) -> float:
    """The variance of a bin from the observations' errors and from white noise."""
    row = min(item, len(series.cofactor) - 1)
    errors = model.typical[MEASURING] * series.scale[item] * series.cofactor[row, k]
    white, epochs = np.float64(series.ground[item, 0]), series.epochs[row, k]
    return errors + (white / epochs if epochs > 1 else white)


@subroutine
def _estimate(series: Contrasts, model: _Model, item: int, work: np.ndarray) -> bool:
    """Work out a series' estimates and their variances; whether any is suspect."""
    own, place, ground = model.cohort[series.member[item]], model.place, series.ground[item]
    weights, coloured = model.weights[own], model.coloured[own]
    value, raw, variance = work[_VALUE], work[_RAW], work[_VARIANCE]
    for j in range(len(value)):
        value[j], variance[j] = 0.0, _NONE + coloured[0, j] * ground[1]
        variance[j] += coloured[1, j] * ground[2] + coloured[2, j] * ground[3]
    for k in range(len(weights)):
        white = work[_WHITE, k] = _white(series, model, item, k)
        height = series.height_mm[item, k]
        for j in range(len(value)):
            value[j] += weights[k, j] * height
            variance[j] += weights[k, j] * weights[k, j] * white
    earlier, latest = series.excess_mm[item, 0] * (place > 0), series.excess_mm[item, 1]
    for j in range(len(value)):
        raw[j] = value[j] + weights[max(place - 1, 0), j] * earlier + weights[place, j] * latest
    raw[JUMP] = value[JUMP] = value[JUMP] + weights[place, JUMP] * latest
    for j in (VELOCITY, ACCELERATION):
        if model.known[series.member[item]] >> j & 1:
            value[j] = raw[j] = 0.0
    suspects = 0
    for j in range(len(value)):
        suspects += max(value[j] * value[j], raw[j] * raw[j]) > _SUSPECT * variance[j]
    return suspects > 0


@subroutine
def _past(
    series: Contrasts, model: _Model, item: int, work: np.ndarray, first: int, stop: int
) -> tuple[float, float]:
    """A patch's past variance over that of independent benchmarks, and its degrees of freedom."""
    own, strongest, largest = model.cohort[series.member[item]], JUMP, 0.0
    for j in range(work.shape[1]):
        square = work[_VALUE, j] ** 2 / work[_VARIANCE, j]
        if square > largest and (j == JUMP or j >= ACCELERATION):
            strongest, largest = j, square
    total = rows = 1.0
    for row in range(first, stop):
        innovation = expected = 0.0
        for k in range(row + 1):
            weight, signal = model.innovations[own, k, row], model.signals[k, strongest]
            innovation += weight * (series.height_mm[item, k] - work[_VALUE, strongest] * signal)
            expected += weight * weight * work[_WHITE, k]
        for c in range(3):
            expected += work[_COLOURED + c, row] * series.ground[item, c + 1]
        if expected > 0:
            total, rows = total + min(innovation * innovation / expected, _SUSPECT), rows + 1
    return total / rows, rows


@subroutine
def _doubt(
    series: Contrasts, model: _Model, item: int, work: np.ndarray, parts: np.ndarray
) -> None:
    """Work out the doubt about each estimate's variance, and the weight of its heavy tails."""
    member, size = series.member[item], series.size[item]
    own, white, heavy = model.cohort[member], work[_DOUBT], work[_HEAVY]
    bins, louder, quieter, dof = len(model.signals), 1.0, 1.0, 1.0
    if model.patches:
        louder, dof = _past(series, model, item, work, 0, bins - 1)
        louder = max((dof * louder + _TRUST) / (dof + _TRUST), 1.0)
    # Stations near each other share their weather. A baseline's own past shows how much of it
    # cancels, but only on the short time scales that the past has many of.
    if model.patches and not model.levelled:
        quieter, dof = _past(series, model, item, work, bins // 4, bins - _LATELY)
    for j in range(len(white)):
        white[j] = heavy[j] = 0.0
    for k in range(bins):
        inverse = 1 / max(series.epochs[min(item, len(series.epochs) - 1), k], 1.0)
        for j in range(len(white)):
            square = model.weights[own, k, j] ** 2 * inverse
            white[j] += square
            heavy[j] += square * square * inverse
    for j in range(len(white)):
        variance = work[_VARIANCE, j]
        parts[0] = white[j] * series.ground[item, 0] / variance
        for c in range(3):
            parts[c + 1] = model.coloured[own, c, j] * series.ground[item, c + 1] / variance
        parts[MEASURING] = 1 - parts[0] - parts[1] - parts[2] - parts[3]
        typical = _form(model.doubt, parts, 5) + parts[MEASURING] ** 2 * model.cofactor_doubt
        individual = _form(model.own_doubt[member], parts, MEASURING)
        # What a benchmark has shown of its own noise does not depend on the typical noise.
        if individual > 0:
            typical *= min(individual / _form(POPULATION, parts, MEASURING), 1.0)
        work[_DOUBT, j] = individual / size + math.log1p(max(typical, 0.0))
        heavy[j] *= series.fourth[item, 0] * math.exp(work[_DOUBT, j]) / variance**2
        # Neighbours may share their noise, so a patch must also stand out from its own past.
        lately = j >= STEPS and (j - STEPS) % bins >= bins - _LATELY
        if variance > _NONE and lately and quieter < 1 / 2 and dof > 2 * _TRUST:
            work[_VARIANCE, j] *= quieter
            work[_DOUBT, j] = 2 / dof
        elif variance > _NONE:
            work[_VARIANCE, j] *= louder


@inlined
def _form(matrix: np.ndarray, vector: np.ndarray, size: int) -> float:
    total = 0.0
    for a in range(size):
        row = 0.0
        for b in range(size):
            row += matrix[a, b] * vector[b]
        total += vector[a] * row
    return total


@inlined
def _brief(model: _Model, j: int) -> float:
    """The height per unit of a change that may yet be a wild spell; 0 if it has lasted longer."""
    bins = len(model.signals)
    onset = (j - STEPS) % bins if j >= STEPS else 0
    lasted = onset > 0 and -model.times[2, onset - 1] >= SPELL_YEARS
    return 0.0 if lasted else model.signals[bins - 1, j]


@subroutine
def _p_value(work: np.ndarray, j: int, size_squared: float) -> float:
    """The chance that noise, or one wild value, makes an estimate so large."""
    square = max(size_squared / work[_VARIANCE, j], 1.0)
    return normal_mixture(square, work[_DOUBT, j])[1] + wild_tail(square, work[_HEAVY, j])


@subroutine
def _jumps(series: Contrasts, model: _Model, item: int, work: np.ndarray, alpha: float) -> bool:
    """Whether the new epoch, or it and the one before, are too far off for still ground."""
    if _p_value(work, JUMP, work[_RAW, JUMP] ** 2) < alpha * model.shares[JUMP]:
        return True
    if work[_RAW, LAST_BUT_ONE] * work[_RAW, LAST] <= 0:
        return False
    # Both are off by at least so much: by two wild values, by noise that lasts, or by a spell.
    least = min(work[_RAW, LAST_BUT_ONE] ** 2, work[_RAW, LAST] ** 2)
    step = STEPS + len(model.signals) - 2
    p = _p_value(work, LAST_BUT_ONE, least) * _p_value(work, LAST, least) / 2
    p += normal_mixture(max(least / work[_VARIANCE, step], 1.0), work[_DOUBT, step])[1]
    p += series.fourth[item, 1] / least**2 if _brief(model, step) else 0.0
    return p < alpha * model.shares[LAST]


@subroutine
def _odds(series: Contrasts, model: _Model, item: int, work: np.ndarray, j: int) -> float:
    """The Bayes factor of one estimate, times its share of alpha."""
    square = max(work[_VALUE, j] ** 2 / work[_VARIANCE, j], 1.0)
    density, wild = normal_mixture(square, work[_DOUBT, j])[0], 0.0
    if j >= STEPS and _brief(model, j) and square > 1:
        wild = series.fourth[item, 1] / (_brief(model, j) * work[_VALUE, j]) ** 4
    elif j != JUMP and len(model.signals) <= 3:  # The first epochs' wild values are not clipped.
        wild = wild_tail(square, work[_HEAVY, j])
    density += 2 * wild / math.sqrt(square)
    scale = _SIZE * (1 + work[_DOUBT, j])
    return model.shares[j] * scale / (math.pi * (scale**2 + square)) / density


@subroutine
def _choice(series: Contrasts, model: _Model, item: int, work: np.ndarray, alpha: float) -> int:
    """The estimate that best describes how a series moves; -1 if no test finds that it does."""
    lasting = any_change = shares = 0.0
    choice, best = -1, -np.inf
    for j in range(work.shape[1]):
        if (j == JUMP or j >= ACCELERATION) and work[_VARIANCE, j] > _NONE and model.shares[j]:
            odds = _odds(series, model, item, work, j)
            lasting, any_change = lasting + odds * (j != JUMP), any_change + odds
            shares += model.shares[j]
            merit = work[_RAW, j] ** 2 / work[_VARIANCE, j] / 2 + math.log(model.shares[j])
            merit += (j == ACCELERATION) * math.log(_SUBSTANTIAL)  # The model has a term for it.
            if merit > best:
                choice, best = j, merit
    if lasting * alpha >= 1 or _jumps(series, model, item, work, alpha):
        return choice
    if _odds(series, model, item, work, VELOCITY) * alpha < 1:
        return -1
    if any_change <= _SUBSTANTIAL * shares:
        return VELOCITY
    return -1 if choice == JUMP else choice  # A value that may be wild waits for the next epoch.
