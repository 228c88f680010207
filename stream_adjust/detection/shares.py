"""How `alpha`, the chance that still ground *ever* raises an alert, is shared between the tests.

It is shared between the kinds of motion, the epochs at which motion may begin, and the places.
Tests with heavy tails get the most, because only their thresholds depend much on their share.
"""

import math

import numpy as np
from scipy import special

from stream_adjust.linalg.jit import compiled, inlined
from stream_adjust.noise.bins import EPOCHS
from stream_adjust.noise.filters import ACCELERATION, JUMP, LAST, LAST_BUT_ONE, STEPS, VELOCITY
from stream_adjust.noise.series import Series
from stream_adjust.noise.typical import MOST_DOF
from stream_adjust.noise.window import EXCESS

SINGLES = 2 / 3  # the share of single benchmarks; patches have the rest

_JUMPS, _SECOND_LOOKS, _STEPS, _RATE_CHANGES, _TRENDS = 0.4, 0.1, 0.15, 0.2, 0.15
_HEAD_START = 24  # epochs; the larger, the more evenly the early ones share alpha
_LEAST_P = 1e-6  # No tail is known further out than this.


@inlined
def _onset_prior(epochs: float) -> float:
    """The prior probability that motion begins after so many epochs, or later."""
    return math.sqrt(_HEAD_START / (epochs + (_HEAD_START - 1.0)))


def prior_of_latest(series: Series) -> float:
    """The prior probability that motion begins with the new epoch."""
    epochs = series.window.bins.epochs
    return _onset_prior(epochs - 1) - _onset_prior(epochs)


def shares_of(series: Series) -> np.ndarray:
    """Each estimate's share of alpha."""
    shares = np.zeros(STEPS + 2 * len(series.window.bins))
    _share_out(series.window.bins.moments, prior_of_latest(series), series.degree, shares)
    return shares


@compiled
def _share_out(moments: np.ndarray, now: float, degree: int, shares: np.ndarray) -> None:
    bins, epochs = len(moments), moments[0, EPOCHS]
    for k in range(1, bins):
        onset = _onset_prior(epochs) - _onset_prior(epochs + moments[k, EPOCHS])
        shares[STEPS + k], shares[STEPS + bins + k] = _STEPS * onset, _RATE_CHANGES * onset
        epochs += moments[k, EPOCHS]
    shares[JUMP] = _JUMPS * now
    if bins > 1 and moments[bins - 2, EPOCHS] + moments[bins - 1, EPOCHS] == 2:
        shares[LAST_BUT_ONE] = shares[LAST] = _SECOND_LOOKS * now
    # A velocity has no onset. Its prior is spread over the sizes that each doubling of the
    # epochs brings within reach.
    doublings = math.log2(max(epochs, 2.0))
    shares[VELOCITY] = _TRENDS / (doublings * (doublings + 1)) / degree
    shares[ACCELERATION] = shares[VELOCITY] * (degree - 1)


def company(series: Series) -> float:
    """The factor on the odds of a jump if other benchmarks have wild values at the same time.

    Half of it is the mean of 1/(2√p) over the others, which is 1 on average if they stand still.
    """
    innovation, sd = series.jumps
    wild = series.window.cells[EXCESS, :, series.place].nonzero()[0]
    if len(wild) < 2 or series.learned.dof < MOST_DOF:
        return 1.0
    size = np.abs(innovation[wild])
    p = np.sort(1.5 * series.singles.fourth[wild, 0] / size**4 + 2 * special.ndtr(-size / sd[wild]))
    return 1 + float((p[1:].clip(_LEAST_P) ** -0.5).sum()) / (4 * (np.isfinite(sd).sum() - 1))


def after_jump(shares: np.ndarray, onset: int, series: Series) -> np.ndarray:
    """The shares once some benchmarks have jumped at a bin: that others did too is no long shot."""
    shares, bins = shares.copy(), len(series.window.bins)
    if onset == series.place:
        shares[JUMP] = _JUMPS
    else:
        shares[STEPS + onset] = _STEPS
        if onset == bins - 2 and shares[LAST]:
            shares[[LAST_BUT_ONE, LAST]] = _JUMPS
    return shares
