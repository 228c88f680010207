"""The ground noise that the published standard deviations allow for."""

from typing import Any

import numpy as np

from stream_adjust.model.config import Config
from stream_adjust.model.ground import ANNUAL, COMPONENTS, WHITE, GroundNoise, Schedule
from stream_adjust.model.time import YEAR_US
from stream_adjust.noise.bins import COSINE, SINE, VARIANCE
from stream_adjust.noise.filters import MEASURING
from stream_adjust.noise.series import SeriesMemory
from stream_adjust.noise.window import COFACTOR, COUNT

_ONE_SEASON = 0.1  # the change of a unit annual wave in six days
_SAMPLE = 2_000  # benchmarks are enough for a median


def ground_noise(series: list[SeriesMemory], config: Config, size: int) -> GroundNoise | None:
    """The noise of `size` benchmarks; None if it is neither stated nor clearly there.

    A benchmark with both levelling and observed heights has the noise of the latter, which come
    last in `series`: they are mostly the more frequent, and so carry its estimate.
    """
    model, evident = config.noise.model, any(memory.learned.evident for memory in series)
    if not series or model == "none" or (model == "auto" and not evident):
        return None
    measuring = float(series[0].learned.typical[MEASURING]) if config.variance != "prior" else 1.0
    disturbed = np.zeros(size, bool)
    variance = np.tile(series[0].learned.typical[:MEASURING], (size, 1))
    cohort, bins = np.zeros(size, np.int64), max(len(memory.window.bins) for memory in series)
    tables = [np.zeros((3, 1, bins))]  # the cohort of benchmarks that have no series
    interval_years = [series[0].window.bins.interval_years]
    for memory in series:
        window, learned = memory.window, memory.learned
        own = np.flatnonzero(window.frames.label >= 0)
        own = slice(len(window)) if len(own) == len(window) else own  # type: ignore[assignment]
        variance[own] = learned.variance[own]
        if window.marks.any():
            disturbed[: len(window)] |= window.marks.any(axis=1)
        if not len(window.edge_weight):  # The errors that the common factor leaves out are white.
            factor = learned.typical[MEASURING] * learned.multiple[own, WHITE]
            if memory is series[0] and config.variance != "prior":
                measuring = min(float(factor.min()), 1.0)
            each = np.sort(window.cells[COFACTOR, own] * window.cells[COUNT, own], axis=1)
            middle = each.shape[1] - (np.count_nonzero(each, axis=1) + 1) // 2
            cofactor = each[np.arange(len(each)), middle.clip(max=each.shape[1] - 1)]  # the median
            further = (factor - measuring) * cofactor
            variance[own, WHITE] = np.maximum(variance[own, WHITE] + further, 0.0)
        count, number = _alike(window.cells[COUNT, own], window.bins.count)
        cohort[own] = len(interval_years) + number
        table = np.zeros((3, len(count), bins))
        table[0, :, : len(window.bins)] = count
        table[1, :, : len(window.bins)] = window.bins.mean_us
        table[2, :, : len(window.bins)] = np.sqrt(12 * window.bins.moments[:, VARIANCE]) * YEAR_US
        tables.append(table)
        interval_years += [window.bins.interval_years] * len(count)
    # Epochs at one season can neither show the seasons nor feel them.
    seasons = max(
        np.ptp(own.window.bins.moments[:, SINE : COSINE + 1], axis=0).max() for own in series
    )
    variance[:, ANNUAL] *= not config.annual and (model == "stated" or seasons > _ONE_SEASON)
    count, mean_us, width_us = np.concatenate(tables, axis=1).round().astype(np.int64)
    schedule = Schedule(cohort, count, mean_us, width_us, np.array(interval_years))
    if model == "stated":
        return GroundNoise(variance, measuring, None, schedule, disturbed)
    dof, pooled_dof = min(own.learned.velocity_dof for own in series if own.learned.evident)
    return GroundNoise(variance, measuring, dof, schedule, disturbed, pooled_dof)


def _alike(count: np.ndarray, whole: np.ndarray) -> tuple[np.ndarray, np.ndarray | int]:
    """The distinct rows of a table of counts, and the number of each row among them."""
    if (count == whole.astype(count.dtype)).all():
        return whole[None], 0
    key = count @ np.sqrt(np.arange(len(whole)) + np.pi)  # unrelated weights tell rows apart
    _, example, number = np.unique(key, return_index=True, return_inverse=True)
    return count[example], number


def noise_field(ground: GroundNoise | None) -> dict[str, Any]:
    """The `noise` of a result: the model in force, and the median benchmark's amplitudes."""
    if ground is None:
        return {"model": "none"} | dict.fromkeys(COMPONENTS, 0.0)
    ordered = np.sort(ground.variance[:: len(ground.variance) // _SAMPLE + 1], axis=0)
    amplitudes = np.sqrt((ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2)
    model = "stated" if ground.dof is None else "auto"
    return {"model": model} | dict(zip(COMPONENTS, amplitudes.tolist(), strict=True))
