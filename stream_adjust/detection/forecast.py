"""What the series forecast for each levelled section, which screening needs.

A section's rate reduces a long campaign to one time. Its forecast tells a gross error from
movement, which changes every section round a block and not just one (Li et al., section 4).
"""

from typing import NamedTuple

import numpy as np

from stream_adjust.adjustment.coverage import is_prolonged, padded
from stream_adjust.linalg.jit import compiled
from stream_adjust.model.config import Config
from stream_adjust.noise.filters import MEASURING
from stream_adjust.noise.series import Series, SeriesMemory, velocities
from stream_adjust.noise.window import COUNT, HEIGHT
from stream_adjust.observations.graph import Graph, label_components
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.screening import CampaignMotion, EpochAdjustment

_DECISIVE = 4.0  # in z²: by this much an error must explain the epoch better than movement does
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


class Offsets(NamedTuple):
    """Each observation less the forecast of its section, in the direction of the section."""

    section: np.ndarray
    mm: np.ndarray
    variance: np.ndarray  # infinite without a forecast
    noise: np.ndarray  # its own variance; infinite if the section has never been observed

    @classmethod
    def of(cls, series: Series, fit: EpochAdjustment, levelled: np.ndarray) -> "Offsets":
        """`levelled` marks the edges that earlier epochs have observed.

        Where there is no forecast, the epoch next in time stands in for it.
        """
        geometry, cells, place = fit.geometry, series.window.cells, series.place
        first, second, section = geometry.first, geometry.second, geometry.section
        offset, variance = _sections(series, fit)
        known, other = padded(levelled, len(geometry.edge_weight))[geometry.edge], abs(place - 1)
        if cells.shape[2] > 1:
            change = cells[HEIGHT, :, place] - cells[HEIGHT, :, other]
            steady = (cells[COUNT, :, other] > 0) & (series.marks[:, max(place, other)] == 0)
            adjusted = fit.height_mm[second] - fit.height_mm[first]
            plain = fit.rise_mm - adjusted + change[second] - change[first]
            offset = np.where(np.isinf(variance), plain, offset)
            known &= np.isfinite(variance) | (steady[first] & steady[second])
        measuring = series.learned.typical[MEASURING]
        noise = measuring * geometry.sigma_mm**2
        further = noise - measuring / geometry.section_weight[section]
        mm = geometry.sign * fit.observed_mm + (offset - fit.rise_mm)[section]
        variance = np.where(known, variance, np.inf)[section] + further
        return cls(section, mm, variance, np.where(known[section], noise, np.inf))


def lone_error(series: Series, fit: EpochAdjustment, limit: float) -> tuple[int, float] | None:
    """A checked section that alone is off its forecast by a z² over `limit`, and by how much."""
    geometry = fit.geometry
    if not geometry.dof:
        return None
    offset, variance = _sections(series, fit)
    square = offset * offset / variance
    worst = int(square.argmax())
    if square[worst] <= limit:
        return None
    if geometry.section_weight[worst] * geometry.section_cofactor[worst] > 1 - 1e-6:
        return None
    part = geometry.part[geometry.first]
    others = (part == part[worst]) & (np.arange(len(square)) != worst)
    if square[others].max(initial=0.0) > min(square[worst] / 4, limit):
        return None
    for end in geometry.first[worst], geometry.second[worst]:
        way = 1.0 * (geometry.second == end) - (geometry.first == end)
        own = np.flatnonzero(way)
        weight = 1 / variance[own]
        moved = (way[own] * weight @ offset[own]) ** 2 / weight.sum()
        if square[worst] < moved + _DECISIVE or not weight.all():
            return None
    return worst, float(offset[worst])


def lone_errors(
    series: Series, fit: EpochAdjustment, limit: float
) -> dict[int, tuple[float, float]]:
    """Sections over `limit` that cut off no block and have no such neighbour; their mm and z.

    That is no proof of an error, but in an epoch full of blunders it is the likely cause.
    """
    geometry, (offset, variance) = fit.geometry, _sections(series, fit)
    first, second, square = geometry.first, geometry.second, offset**2 / variance
    off, felt = square > limit, geometry.at_ends(square > limit / 4)
    part = label_components(geometry.size, first[~off], second[~off])
    lone = off & (part[first] == part[second]) & (felt[first] == 1) & (felt[second] == 1)
    sizes = zip(offset[lone].tolist(), np.sqrt(square[lone]).tolist(), strict=True)
    return dict(zip(np.flatnonzero(lone).tolist(), sizes, strict=True))


def _sections(series: Series, fit: EpochAdjustment) -> tuple[np.ndarray, np.ndarray]:
    geometry = fit.geometry
    offset, variance = np.zeros(len(fit.rise_mm)), np.empty(len(fit.rise_mm))
    _write_offsets(
        geometry.first, geometry.second, geometry.section_weight, geometry.section_cofactor,
        fit.rise_mm, fit.height_mm, *series.innovations, series.cofactor, series.cohorts.of,
        series.learned.typical[MEASURING], offset, variance,
    )  # fmt: skip
    return offset, variance


@compiled
def _write_offsets(
    first: np.ndarray,
    second: np.ndarray,
    weight: np.ndarray,
    section_cofactor: np.ndarray,
    rise: np.ndarray,
    height: np.ndarray,
    innovation: np.ndarray,
    ground: np.ndarray,
    local: np.ndarray,
    overall: np.ndarray,
    cofactor: np.ndarray,
    cohort: np.ndarray,
    measuring: float,
    offset: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Each section's observed rise less its forecast, and the variance; infinite if it has none."""
    for section in range(len(first)):
        one, other, variance[section] = first[section], second[section], np.inf
        if local[one] > 0 and local[other] > 0:
            offset[section] = rise[section] - height[other] + height[one]
            offset[section] += innovation[other] - innovation[one]
            past = max(local[one] / cofactor[one], local[other] / cofactor[other]) - measuring
            total = measuring / weight[section] + past * section_cofactor[section]
            total += (cohort[one] != cohort[other]) * abs(overall[one] - overall[other])
            variance[section] = total + ground[one] + ground[other]
