"""Tails that are heavier than normal: from doubt about a variance, wild values and wild spells.

How often a benchmark is wild is learned, starting from Student's t with four degrees of freedom. A
station under snow is much wilder than that, and one on bedrock much tamer.
"""

import math

import numpy as np

from stream_adjust.linalg.jit import compiled, subroutine

FOUND, EXPECTED, SPELLS, EPOCHS = range(4)  # the columns of the counts

# Beyond three standard deviations, a value is likelier under Student's t than under the normal law.
WILD = 3.0
SPELL_YEARS = 1 / 12  # Weather moves restless ground for days and weeks.

_FAR = 4.0  # Beyond this many standard deviations the normal law has hardly any values.
_NORMAL_TAIL = 6.3e-5
_TRUST = 2.0  # wild values that the prior is worth


@subroutine
def normal_mixture(square: float, doubt: float) -> tuple[float, float]:
    """The density of z, and its two-sided tail, if the logarithm of its variance is normal.

    The variance has mean 1, and its logarithm the variance `doubt`. This is Laplace's method.
    """
    doubt = max(doubt, 1e-6)
    scaled = square * math.exp(doubt / 2)  # against the median of the variance
    x = math.log(1 + scaled * doubt / 2) / 2
    for _ in range(12):
        half = scaled * math.exp(-x) / 2
        step = (half - 0.5 - x / doubt) / (half + 1 / doubt)
        x += step
        if abs(step) < 1e-3:
            break
    half = scaled * math.exp(-x) / 2
    exponent = min(half + x / 2 + x * x / (2 * doubt) - doubt / 4, 600.0)
    density = math.exp(-exponent) / math.sqrt(2 * math.pi * (1 + doubt * half))
    return density, min(2 * density * math.exp(x - doubt / 2) / math.sqrt(square), 1.0)


@subroutine
def wild_tail(square: float, fourth: float) -> float:
    """The chance that one error from Student's t gives so large a z².

    `fourth` sums the fourth powers of such errors' standard deviations, over the variance squared.
    The second factor allows for the normal errors that come on top.
    """
    return min(1.5 * fourth / (square * square) * (1 + 10 * (1 - min(fourth, 1.0)) / square), 1.0)


@subroutine
def write_fourth_powers(counts: np.ndarray, wild: np.ndarray, fourth: np.ndarray) -> None:
    """Write the squares of the variances `wild`, weighted for wild values and for wild spells.

    The first weight is a benchmark's number of wild values over that of Student's t. The second is
    its rate of spells beyond WILD standard deviations, less one that may be the present one.
    """
    found = expected = _TRUST
    for node in range(len(counts)):
        found, expected = found + counts[node, FOUND], expected + counts[node, EXPECTED]
    for node in range(len(counts)):
        own = counts[node, FOUND] + _TRUST * found / expected
        rate = max(counts[node, SPELLS] - 1, 0.0) / max(counts[node, EPOCHS], 1.0)
        fourth[node, 0] = own / (counts[node, EXPECTED] + _TRUST) * wild[node] ** 2
        fourth[node, 1] = rate * WILD**4 * wild[node] ** 2


@compiled
def count_wild(
    counts: np.ndarray, innovation: np.ndarray, sd: np.ndarray, wild: np.ndarray, excess: np.ndarray
) -> None:
    """Count the epoch in the last bin of `excess`. `wild` is the variance with tails."""
    last = excess.shape[1] - 1
    for node in range(len(counts)):
        if sd[node] < np.inf and last >= 2:
            counts[node, FOUND] += abs(innovation[node]) > _FAR * sd[node]
            share = wild[node] / sd[node] ** 2
            counts[node, EXPECTED] += _NORMAL_TAIL + wild_tail(_FAR**2, share * share)
            spell = excess[node, last - 2] * excess[node, last - 1] > 0
            counts[node, SPELLS] += spell and excess[node, last - 1] * excess[node, last] <= 0
            counts[node, EPOCHS] += 1
