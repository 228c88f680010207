"""Motion during a campaign: what earlier epochs know of each section's rate."""

import numpy as np

from stream_adjust.adjustment.coverage import is_prolonged, padded
from stream_adjust.model.config import Config
from stream_adjust.noise.series import SeriesMemory, velocities
from stream_adjust.observations.graph import Graph
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.screening import CampaignMotion

_DISTINCT = 3.0  # standard deviations


def known_motion(
    memory: SeriesMemory | None, observations: WeightedLevelling, graph: Graph, config: Config
) -> CampaignMotion | None:
    """The rates to reduce an epoch with; None if it is too short for any to matter.

    Only significant rates are used, so that on still ground screening depends on the epoch alone.
    """
    plausible = config.alerts.plausible_velocity_mm_yr
    if not is_prolonged(observations, config):
        return None
    if memory is None:
        return CampaignMotion(np.zeros(len(observations)), plausible)
    levelling, size = observations.levelling, len(graph.benchmarks)
    _, start, end = graph.benchmarks.locate(levelling.start, levelling.end)
    estimates, cohort = velocities(memory, config, graph.benchmarks)
    value, ground, local, overall = (padded(own, size) for own in estimates)
    cohort, frame = padded(cohort, size), padded(memory.window.frames.label, size)
    known = (local[start] > 0) & (local[end] > 0) & (frame[start] == frame[end])
    alike = cohort[start] == cohort[end]
    variance = np.where(alike, local[start] + local[end], overall[start] + overall[end])
    sd = np.sqrt(variance + ground[start] + ground[end])
    rate = (value[end] - value[start]) * known
    rate *= np.abs(rate) > _DISTINCT * sd
    if known.all():
        return CampaignMotion(rate, min(2 * float(sd.max()), plausible))
    # A section that has yet to learn its rate may be as fast as any other. If that were taken
    # for a blunder, it would never learn.
    return CampaignMotion(rate, np.maximum(np.abs(rate).max() * ~known, plausible))
