"""Each benchmark's own noise, as multiples of the network's typical variances."""

import math

import numpy as np

from stream_adjust.linalg.jit import compiled
from stream_adjust.noise.dense import inverse_root, solve_by_root
from stream_adjust.noise.typical import DOF, DOUBTFUL, SQUARE

# The prior covariance of the multiples' logarithms. A monument's amplitudes are taken to lie
# within a factor of 2.5 of the typical ones 19 times in 20, and to share half of that scatter.
POPULATION = np.log(2.5) ** 2 * (np.eye(4) + 1) / 2
_PRECISION = np.linalg.inv(POPULATION)
_TAIL_DOF = 4.0  # The prior is Student's, so that a bad monument may be much worse.
_MOST_SQUARE = 16.0  # One innovation counts for no more than four standard deviations.
_REACH = 1.5  # in the logarithm: about how far the noise must be off to pass for an alert
_GROWTH = math.expm1(_REACH)
_FURTHEST = 18.0  # in the logarithm: amplitudes ten thousand times the typical ones
_FELT = 0.02  # Less information than this leaves the prior as it is.


def learn_own(
    benchmarks: np.ndarray,
    rows: np.ndarray,
    typical: np.ndarray,
    own_share: np.ndarray,
    others: np.ndarray,
    multiple: np.ndarray,
    doubt: np.ndarray,
    own_errors: bool,
) -> float:
    """Update `multiple`, the posterior mean, and `doubt`, the covariance of its logarithm.

    `rows` has the rows of evidence of each of `benchmarks`. Its series has `own_share` of its own
    noise, and the variances `others` from its neighbours. With `own_errors`, the multiple of its
    white noise applies to the observations' errors too. Returns the largest normal deviate by
    which any benchmark's innovations exceed what the observations' errors alone would give.
    """
    given = benchmarks, rows, typical, own_share, others, multiple, doubt, own_errors
    return float(_learn(*given, POPULATION, _PRECISION))


@compiled
def _learn(
    benchmarks: np.ndarray,
    rows: np.ndarray,
    typical: np.ndarray,
    own_share: np.ndarray,
    others: np.ndarray,
    multiple: np.ndarray,
    doubt: np.ndarray,
    own_errors: bool,
    population: np.ndarray,
    precision: np.ndarray,
) -> float:
    matrix, root, step = np.zeros((4, 4)), np.zeros((4, 4)), np.zeros(4)
    x, variance, share, worst = np.zeros(4), np.zeros(4), np.zeros(4), 0.0
    fixed, square, dof = np.zeros(rows.shape[1]), np.zeros(rows.shape[1]), np.zeros(rows.shape[1])
    part = np.zeros((rows.shape[1], 4))  # what each component adds to a row if it is typical
    for place, node in enumerate(benchmarks):
        own, information, plain, count = rows[place], 0.0, 0.0, 0.0
        # Split each row's expected square into what depends on this benchmark's noise and what not.
        for row in range(len(own)):
            dof[row] = own[row, DOF] * (1 - own[row, DOUBTFUL])
            if dof[row]:
                fixed[row], ground = own[row, 4] * typical[4], 0.0
                plain += dof[row] * min(own[row, SQUARE] / fixed[row], _MOST_SQUARE)
                for c in range(4):
                    part[row, c] = own[row, c] * own_share[node] * typical[c]
                if own_errors:
                    part[row, 0], fixed[row] = part[row, 0] + fixed[row], 0.0
                for c in range(4):
                    fixed[row] += own[row, c] * others[node, c]
                    ground += part[row, c] * multiple[node, c]
                expected = fixed[row] + ground
                square[row] = min(own[row, SQUARE], _MOST_SQUARE * expected)
                information += dof[row] * ground / expected * max(ground, square[row]) / expected
                count += dof[row]
        if plain > 2 * count + 20:  # Wilson and Hilferty's normal deviate of a χ²
            spread = 2 / (9 * count)
            worst = max(worst, ((plain / count) ** (1 / 3) - 1 + spread) / math.sqrt(spread))
        # Noise that is lost in the observations' errors stays at the prior.
        if information < _FELT * count or not count:
            if multiple[node, 0] != 1:
                for a in range(4):
                    multiple[node, a] = 1.0
                    for b in range(4):
                        doubt[node, a, b] = population[a, b]
            continue
        for a in range(4):  # x counts from the prior's median.
            x[a] = math.log(multiple[node, a]) - min(doubt[node, a, a] - population[a, a], 2.0) / 2
        for _ in range(8):  # Fisher scoring finds the mode. `weight` makes the prior Student's.
            distance = 0.0
            for a in range(4):
                variance[a] = math.exp(x[a] - population[a, a] / 2)
                for b in range(4):
                    distance += x[a] * precision[a, b] * x[b]
            weight = min(1.0, (_TAIL_DOF + 4) / (_TAIL_DOF + distance))
            for a in range(4):
                step[a] = 0.0
                for b in range(4):
                    matrix[a, b] = weight * precision[a, b]
                    step[a] -= matrix[a, b] * x[b]
            for row in range(len(own)):
                if dof[row]:
                    expected = fixed[row]
                    for c in range(4):
                        expected += part[row, c] * variance[c]
                    ratio, inverse = square[row] / expected, 1 / expected
                    for a in range(4):
                        share[a] = part[row, a] * variance[a] * inverse
                        step[a] += dof[row] * share[a] * (ratio - 1) / 2
                        for b in range(a + 1):
                            matrix[a, b] += dof[row] * share[a] * share[b] * (1 + ratio) / 4
            inverse_root(matrix, 4, root)
            solve_by_root(root, 4, step)
            longest = max(max(abs(step[0]), abs(step[1])), max(abs(step[2]), abs(step[3])))
            for a in range(4):
                x[a] = min(max(x[a] + step[a] / max(longest, 1.0), -_FURTHEST), _FURTHEST)
            if longest < 0.3:
                break
        # The posterior is skew: a component that hides at its present size would soon show if it
        # grew. False alerts come from that side, so the doubt is measured towards it.
        for a in range(4):
            for b in range(4):
                matrix[a, b] = weight * precision[a, b]
        for row in range(len(own)):
            if dof[row]:
                expected = fixed[row]
                for c in range(4):
                    expected += part[row, c] * variance[c]
                for a in range(4):
                    more = part[row, a] * variance[a] * _GROWTH
                    share[a] = 2 * more / (2 * expected + more) / _REACH
                    for b in range(a + 1):
                        matrix[a, b] += dof[row] * share[a] * share[b] / 2
        inverse_root(matrix, 4, root)
        for a in range(4):
            for b in range(4):
                total = 0.0
                for k in range(max(a, b), 4):
                    total += root[k, a] * root[k, b]
                doubt[node, a, b] = total
            multiple[node, a] = math.exp(x[a] + min(doubt[node, a, a] - population[a, a], 2.0) / 2)
    return worst
