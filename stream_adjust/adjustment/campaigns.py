"""Open terms in campaigns that last long enough for the ground to move, or a step to happen.

A rate that the epochs leave open still acts on observations that were made months apart. Held at
zero, it would bias the neighbours. So it stays in the adjustment as a nuisance parameter, with the
pseudo-observation `0 ± plausible_velocity_mm_yr` in the datum, and is not published.
"""

from dataclasses import replace

import numpy as np

from stream_adjust.adjustment.coverage import Coverage
from stream_adjust.adjustment.estimability import Estimability
from stream_adjust.model.config import Config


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
