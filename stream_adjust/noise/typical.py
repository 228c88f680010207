"""The network's typical noise: a posterior over five variances, from pooled innovations.

The variances are those of the four components of ground noise, and the factor of the observations'
own errors. Each *row* of evidence is a mean square with so many degrees of freedom, whose
expectation is linear in them. The prior is lognormal, and wide. The posterior is averaged by
importance sampling about its mode, since a component that cannot be seen yet is not thereby zero.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_adjust.linalg.jit import compiled, subroutine
from stream_adjust.noise.dense import inverse_root, solve_by_root

SQUARE, DOF, DOUBTFUL = 5, 6, 7  # the columns of a row, after its five coefficients

# No model of noise is right to better than a fifth at every time scale, so a row of innovations
# never counts for more than 2 / 0.2² degrees of freedom in the amplitudes.
MOST_DOF = 50.0
# A mean square that may be motion counts as noise unless that is 20 times less likely than motion
# of any size within a factor of 150 (ten units in the logarithm of a variance).
_MOTION_PENALTY = math.log(20 * 10)
_WIDER = 1.2  # than the curvature at the mode says, so that the draws reach the tails
_MOST_FACTORS = 6  # so few cannot overflow, if each is within a factor of 10⁵⁰ of 1

_HALF = np.random.default_rng(0).standard_normal((128, 5))
_DRAWS = np.concatenate([_HALF, -_HALF])
_DRAWS = _DRAWS @ np.linalg.inv(np.linalg.cholesky(_DRAWS.T @ _DRAWS / len(_DRAWS))).T


class Posterior(NamedTuple):
    """The mean of the five variances, and their covariance relative to it.

    `evidence` is the logarithm of the Bayes factor of ground noise against none.
    """

    mean: np.ndarray
    doubt: np.ndarray
    evidence: float


def posterior(
    rows: np.ndarray, median: np.ndarray, precision: np.ndarray, start: np.ndarray
) -> Posterior:
    """Weigh rows of evidence against a prior, given the precision of the variances' logarithms.

    A DOUBTFUL row may be motion. It can show that noise is small, but is no evidence of noise. A
    variance with no precision on the diagonal is known. The search for the mode begins at `start`.
    """
    return Posterior(*_posterior(rows, median, precision, start, _DRAWS))


@subroutine
def _misfit(rows: np.ndarray, row: int, variance: np.ndarray) -> float:
    """Minus the log-likelihood of a row per degree of freedom, above its least."""
    expected = 0.0
    for c in range(5):
        expected += rows[row, c] * variance[c]
    ratio = rows[row, SQUARE] / expected
    return (ratio - 1 - math.log(ratio)) / 2


@subroutine
def _at(x: np.ndarray, median: np.ndarray, precision: np.ndarray, variance: np.ndarray) -> float:
    """Set the variances at the logarithms `x`; return minus the log-density of the prior."""
    cost = 0.0
    for a in range(5):
        variance[a] = median[a] * math.exp(x[a])
        for b in range(5):
            cost += x[a] * precision[a, b] * x[b] / 2
    return cost


@subroutine
def _mode(
    rows: np.ndarray,
    dof: np.ndarray,
    median: np.ndarray,
    precision: np.ndarray,
    x: np.ndarray,
    root: np.ndarray,
    work: np.ndarray,
) -> float:
    """Find the mode by Fisher scoring, and return minus the log-posterior there.

    `root` becomes the inverse of the Cholesky factor of the curvature.
    """
    matrix, variance, step, share = work[:5], work[5], work[6], work[7]
    for _ in range(60):
        _at(x, median, precision, variance)
        for a in range(5):
            step[a] = 0.0
            for b in range(5):
                matrix[a, b] = precision[a, b]
                step[a] -= precision[a, b] * x[b]
            matrix[a, a] += precision[a, a] == 0
        for row in range(len(rows)):
            expected = 0.0
            for c in range(5):
                expected += rows[row, c] * variance[c]
            ratio = rows[row, SQUARE] / expected
            for a in range(5):
                share[a] = rows[row, a] * variance[a] / expected * (precision[a, a] > 0)
                step[a] += dof[row] * share[a] * (ratio - 1) / 2
                for b in range(a + 1):
                    matrix[a, b] += dof[row] * share[a] * share[b] * max(ratio, 1.0) / 2
        inverse_root(matrix, 5, root)
        solve_by_root(root, 5, step)
        longest = 0.0
        for a in range(5):
            longest = max(longest, abs(step[a]))
        for a in range(5):
            x[a] += step[a] / max(longest / 1.5, 1.0)
        if longest < 0.01:
            break
    cost = _at(x, median, precision, variance)
    for row in range(len(rows)):
        cost += dof[row] * _misfit(rows, row, variance)
    return cost


@subroutine
def _without_ground(rows: np.ndarray, known: bool) -> float:
    """The log-likelihood of the rows that are not doubtful, if the ground has no noise."""
    total = dof = 0.0
    for row in range(len(rows)):
        if not rows[row, DOUBTFUL]:
            total += rows[row, DOF] * rows[row, SQUARE] / rows[row, 4]
            dof += rows[row, DOF]
    factor, likelihood = 1.0 if known or not dof else total / dof, 0.0
    for row in range(len(rows)):
        if not rows[row, DOUBTFUL]:
            ratio = rows[row, SQUARE] / (rows[row, 4] * factor)
            likelihood -= rows[row, DOF] * (ratio - 1 - math.log(ratio)) / 2
    # The factor is integrated over a prior with a density of 1/10 per unit of its logarithm.
    return likelihood if known else likelihood + math.log(min(math.sqrt(4 * math.pi / dof) / 10, 1))


@subroutine
def _add_likelihoods(
    rows: np.ndarray, dof: np.ndarray, samples: np.ndarray, work: np.ndarray, weight: np.ndarray
) -> None:
    """Add each sample's log-likelihood: with `dof` for the rows, and with all of their sure ones.

    This is minus the sum of `_misfit`. A few rows that count alike share one logarithm.
    """
    total, product, first = work[0], work[1], 0
    for row in range(len(rows)):
        if row == first:
            for draw in range(len(total)):
                total[draw], product[draw] = 0.0, 1.0
        a, b, c, d, e = rows[row, 0], rows[row, 1], rows[row, 2], rows[row, 3], rows[row, 4]
        square, sure = rows[row, SQUARE], rows[row, DOF] * (1 - rows[row, DOUBTFUL])
        for draw in range(len(total)):
            expected = a * samples[0, draw] + b * samples[1, draw] + c * samples[2, draw]
            ratio = square / (expected + d * samples[3, draw] + e * samples[4, draw])
            total[draw] += ratio - 1
            product[draw] *= ratio
        more = row + 1 < min(len(rows), first + _MOST_FACTORS) and dof[row + 1] == dof[row]
        if more and rows[row + 1, DOF] * (1 - rows[row + 1, DOUBTFUL]) == sure:
            continue
        first = row + 1
        for draw in range(len(total)):
            misfit = (total[draw] - math.log(product[draw])) / 2
            weight[0, draw] -= dof[row] * misfit
            weight[1, draw] -= sure * misfit


@compiled
def _posterior(
    rows: np.ndarray,
    median: np.ndarray,
    precision: np.ndarray,
    start: np.ndarray,
    draws: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    work, root, x, trial = np.zeros((8, 5)), np.zeros((5, 5)), np.zeros(5), np.zeros(5)
    capped, dof, variance = np.zeros(len(rows)), np.zeros(len(rows)), np.zeros(5)
    for row in range(len(rows)):
        ground = rows[row, 0] + rows[row, 1] + rows[row, 2] + rows[row, 3]
        capped[row] = rows[row, DOF] / (1 + (ground > 0) * rows[row, DOF] / MOST_DOF)
        dof[row] = capped[row] * (1 - rows[row, DOUBTFUL])
    for a in range(5):
        x[a] = math.log(start[a] / median[a]) if precision[a, a] > 0 else 0.0
    cost = _mode(rows, dof, median, precision, x, root, work)
    for row in range(len(rows)):
        if rows[row, DOUBTFUL]:
            dof[row] = capped[row]
            _at(x, median, precision, variance)
            expected = 0.0
            for a in range(5):
                trial[a] = x[a]
                expected += rows[row, a] * variance[a]
            with_it = _mode(rows, dof, median, precision, trial, root, work)
            if with_it < cost + _MOTION_PENALTY or rows[row, SQUARE] < expected:
                cost = with_it
                for a in range(5):
                    x[a] = trial[a]
            else:
                dof[row] = 0.0
    _mode(rows, dof, median, precision, x, root, work)

    samples, weight = np.zeros((5, len(draws))), np.zeros((2, len(draws)))
    for draw in range(len(draws)):
        proposal = 0.0
        for a in range(5):
            trial[a] = x[a]
            if precision[a, a] > 0:
                proposal += draws[draw, a] ** 2 / 2
                for b in range(a, 5):
                    trial[a] += _WIDER * root[b, a] * draws[draw, b]
        weight[0, draw] = weight[1, draw] = proposal - _at(trial, median, precision, variance)
        for a in range(5):
            samples[a, draw] = variance[a]
    _add_likelihoods(rows, dof, samples, np.empty((2, len(draws))), weight)
    top, total = np.full(2, -np.inf), np.zeros(2)
    for kind in range(2):
        for draw in range(len(draws)):
            top[kind] = max(top[kind], weight[kind, draw])
        for draw in range(len(draws)):
            weight[kind, draw] = math.exp(weight[kind, draw] - top[kind])
            total[kind] += weight[kind, draw]
    mean, doubt = np.zeros(5), np.zeros((5, 5))
    for draw in range(len(draws)):
        for a in range(5):
            mean[a] += weight[0, draw] / total[0] * samples[a, draw]
    for draw in range(len(draws)):
        for a in range(5):
            trial[a] = samples[a, draw] / mean[a] - 1 if mean[a] > 0 else 0.0
            for b in range(5):
                doubt[a, b] += weight[0, draw] / total[0] * trial[a] * trial[b] * (b <= a)
    evidence = top[1] + math.log(total[1] / len(draws))
    for a in range(5):
        for b in range(5):
            doubt[a, b], work[a, b] = doubt[max(a, b), min(a, b)], precision[a, b]
        work[a, a] += precision[a, a] == 0
        evidence += math.log(_WIDER * root[a, a]) * (precision[a, a] > 0)
    inverse_root(work, 5, root)
    for a in range(5):
        evidence -= math.log(root[a, a])
    return mean, doubt, evidence - _without_ground(rows, precision[4, 4] == 0)
