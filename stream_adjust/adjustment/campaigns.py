"""Campaigns that last long enough for the ground to move, or for a step to happen, during them.

A rate that the epochs leave open still acts on observations that were made months apart. Held at
zero, it would bias the neighbours. So it stays in the adjustment as a nuisance parameter, with the
pseudo-observation `0 ± plausible_velocity_mm_yr` in the datum, and is not published.
"""

from dataclasses import replace

import numpy as np

from stream_adjust.adjustment.coverage import Coverage
from stream_adjust.adjustment.estimability import Estimability
from stream_adjust.model.config import Config
from stream_adjust.model.terms import Quantity, Terms
from stream_adjust.model.time import YEAR_US, parse_time
from stream_adjust.observations.heights import WeightedHeights
from stream_adjust.observations.levelling import WeightedLevelling

_FELT = 0.2  # the share of the least σ from which motion during a campaign matters


def is_prolonged(epoch: WeightedLevelling | WeightedHeights, config: Config) -> bool:
    """Whether plausible motion during an epoch would show in its observations."""
    span = (epoch.span_us[1] - epoch.span_us[0]) / YEAR_US
    if config.model == "static" or not span:
        return False
    return bool(config.alerts.plausible_velocity_mm_yr * span > _FELT * epoch.sigma_mm.min())


def counted_time(config: Config, epoch_us: int, time_us: np.ndarray) -> int:
    """The epoch's time; or a given knot, if the campaign was under way at it."""
    if config.model != "piecewise":
        return epoch_us
    first, last = time_us.min(), time_us.max()
    during = [knot for knot in map(parse_time, config.knots) if first <= knot <= last]
    return min(during, key=lambda knot: abs(knot - epoch_us), default=epoch_us)


def counted_heights(
    terms: Terms, counted_us: int, time_us: np.ndarray
) -> dict[Quantity, np.ndarray | slice]:
    """What the rows of an epoch count as having observed.

    That is the height at the epoch's time, but with the steps up to each row's own time.
    """
    if not terms.steps:
        return {Quantity("height", counted_us): slice(None)}
    steps = sorted(step.time_us for step in terms.steps)
    usual, side = (np.searchsorted(steps, own, side="right") for own in (counted_us, time_us))
    # Any time on a side can stand for it, but 0, which would mean the epoch's own.
    marks = [steps[0] - 1 or -1, *(step or 1 for step in steps)]
    return {
        Quantity("height", counted_us, 0 if own == usual else marks[own]): side == own
        for own in np.unique(side).tolist()
    }


def with_open_motion(
    estimability: Estimability, absent: np.ndarray, coverage: Coverage, config: Config
) -> Estimability:
    """Make nuisance parameters of the open rates, and date the heights that hang on open terms.

    A component without any published rate keeps the static adjustment of its campaign.
    """
    terms, determined = estimability.terms, estimability.determined
    if determined.all() or not (coverage.prolonged or terms.steps):
        return estimability
    rates, component = terms.columns("velocity"), estimability.component
    known = (determined & ~absent)[:, rates].any(axis=1)
    moving = (np.bincount(component, known) > 0)[component] & coverage.prolonged
    loose = moving & ~determined[:, terms.rate_column(coverage.time_us)] if rates else moving
    for column, step in enumerate(terms.steps, 1):
        across = (coverage.observed_us >= step.time_us) != (coverage.last_us >= step.time_us)
        loose = loose | (across & ~determined[:, column])
    dated = loose & (estimability.height_time_us == coverage.last_us) & (coverage.epochs > 0)
    times = np.where(dated, coverage.observed_us, estimability.height_time_us)
    # Where a benchmark has the rate of another segment, the open ones follow that instead.
    held = moving & ~estimability.active[:, rates].any(axis=1)
    weight = np.zeros(determined.shape)
    if held.any():
        own = held[:, None] & ~(absent | determined)[:, rates]
        weight[:, rates] = own / config.alerts.plausible_velocity_mm_yr**2
    return replace(estimability, height_time_us=times, nuisance=weight if weight.any() else None)
