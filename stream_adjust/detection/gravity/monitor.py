"""An epoch's gravity on its way through the series and the tests that heights have.

What is tested is a station's gravity less what its height explains. Ground that sinks is thus one
event, with the levelling's alert, and a station that nobody levels is tested for any change.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stream_adjust.adjustment.coverage import padded
from stream_adjust.adjustment.gravity.prior import Campaign
from stream_adjust.adjustment.gravity.scales import Scales
from stream_adjust.adjustment.prior import Prior
from stream_adjust.detection.gravity.alerts import publish
from stream_adjust.detection.gravity.changes import differences
from stream_adjust.detection.gravity.station_heights import StationHeights
from stream_adjust.detection.gravity_memory import GravityMemory, StationSeries
from stream_adjust.detection.monitor import Monitor, examine_series
from stream_adjust.detection.open_alerts import OpenAlerts
from stream_adjust.model.config import Config
from stream_adjust.model.config.gravity import FREE_AIR_MGAL_M
from stream_adjust.noise.series import SeriesMemory
from stream_adjust.noise.single_epoch import SingleEpoch
from stream_adjust.noise.window import COFACTOR, COUNT, HEIGHT, Window
from stream_adjust.observations.graph import Benchmarks, Graph, no_indices

_FACTORS = FREE_AIR_MGAL_M, -0.1  # what ground of any density can give
_MOST_PAIRED = 500  # stations, for a slope
_LEAST_VARIANCE = 0.01  # µGal²


def examine_gravity(
    monitor: Monitor, alerts: OpenAlerts, campaign: Campaign, prior: Prior
) -> Monitor:
    """Test an epoch's gravity against the earlier ones, after its levelling and heights."""
    config, before = prior.config, monitor.gravity or GravityMemory()
    stations = Benchmarks(before.stations).extended(campaign.normals.stations)
    scales = before.scales.plus(campaign.scales)
    references = tuple(own for basis in campaign.scales.bases for own in scales.references(basis))
    memories = monitor.levelled, monitor.heights
    heights = StationHeights(stations.ids, *memories, prior.graph.benchmarks, config)
    own_prior = Prior.empty(_in_microgals(config)).grown(Graph(stations))
    epochs, series = list(_observed(campaign, stations, scales)), dict(before.series)
    kinds = {*series, *(epoch.kind for epoch in epochs)}
    for epoch in epochs:
        earlier = series.get(epoch.kind)
        rescale = epoch.kind == "relative" and references != before.references
        epoch, memory, factor = _reduced(epoch, earlier, heights, config, rescale)
        found = OpenAlerts(earlier.findings if earlier else (), own_prior, alerts.epoch, None)
        share = config.alpha / len(kinds)
        memory = examine_series(memory, found, epoch, own_prior.graph, own_prior.config, share)[0]
        height_mm = heights.at(memory.window.bins.mean_us)[0]
        series[epoch.kind] = StationSeries(
            memory, found.records, height_mm, factor, heights.latest_us
        )
    after = GravityMemory(stations.ids, series, scales, references or before.references)
    publish(alerts, before, after, heights.repeated, config.gravity)
    return replace(monitor, gravity=after, alerts=alerts.records)


def _in_microgals(config: Config) -> Config:
    """The configuration of the series. An epoch's standard deviations are already its own."""
    own = config.gravity
    settings = Config(
        model="static" if config.model == "static" else "velocity",
        annual=config.annual,
        variance="prior",
        noise=own.noise(config.noise.model),
        alerts={
            "least_displacement_mm": own.least_change_ugal,
            "least_velocity_mm_yr": own.least_rate_ugal_yr,
        },
        datum={"kind": "stable", "points": own.stable} if own.stable else {},
    )
    return settings.model_copy(update={"steps": config.steps, "points": config.points})


def _observed(campaign: Campaign, stations: Benchmarks, scales: Scales) -> Iterator[SingleEpoch]:
    """The stations against each other, and the absolute values as observed; each if it has any."""
    normals, node = campaign.normals, stations.find(campaign.normals.stations)
    weight = normals.absolute.weight.diagonal.ravel()
    variance = 1 / np.where(weight > 0, weight, np.nan)
    ugal = normals.gravity_ugal + normals.absolute.right_hand_side.ravel() * variance
    absolute = normals.level_ugal + ugal, variance, np.zeros(len(node))
    for relative, columns in ((True, differences(campaign, scales)), (False, absolute)):
        value, cofactor, part = np.full((3, len(stations)), np.nan)
        value[node], cofactor[node], part[node] = columns
        if (seen := ~np.isnan(value)).any():
            yield SingleEpoch(
                "relative" if relative else "absolute",
                campaign.time_us,
                np.nan_to_num(value),
                seen,
                np.unique(np.where(seen, part, np.inf), return_inverse=True)[1],
                *(no_indices(), no_indices(), np.zeros(0)),
                np.where(seen, np.maximum(cofactor, _LEAST_VARIANCE), 0.0),
                np.zeros(0),
                relative and campaign.report.dof > 0,
                _LEAST_VARIANCE,
            )


def _reduced(
    epoch: SingleEpoch,
    earlier: StationSeries | None,
    heights: StationHeights,
    config: Config,
    rescale: bool,
) -> tuple[SingleEpoch, SeriesMemory | None, float]:
    """The epoch and the earlier series less what the heights explain, and the factor for that."""
    height_mm, doubt = (own[:, 0] for own in heights.at(np.array([epoch.time_us])))
    factor, cofactor, memory, offset = (
        config.gravity.stated_factor_mgal_m,
        epoch.cofactor,
        None,
        0.0,
    )
    if earlier is not None:
        window, size = earlier.memory.window, len(epoch.seen)
        level, frame = padded(window.level_mm, size), padded(window.frames.label, size, -1)
        group = np.where(epoch.seen & (frame >= 0), epoch.part * (frame.max() + 1) + frame, -1)
        factor, levelled = earlier.factor, np.where(heights.repeated, group, -1)
        if rescale:  # Nothing links this epoch's scale to the series', so the stations must.
            change = epoch.height_mm - factor * height_mm - level - padded(_latest(window), size)
            slope, leverage = _slope(level, change, group)
            window = replace(window, level_mm=window.level_mm * (1 + slope))
            level, cofactor = level * (1 + slope), cofactor * (1 + 2 * leverage)
        if config.gravity.height_factor_mgal_m == "estimate":
            slope = _slope(height_mm, epoch.height_mm - level, levelled)[0]
            factor = float(np.clip(slope, *_FACTORS)) if slope else factor
        if epoch.kind == "absolute" and (own := levelled >= 0).any():
            # Levelling does not say which of its benchmarks stands still.
            explained = np.append(factor * height_mm, 0.0)
            rest = np.median((epoch.height_mm - explained[:-1] - level)[own])
            offset = np.clip(rest, -explained.max(), -explained.min()) * heights.repeated
        window = _reduced_again(window, earlier, heights, factor, epoch.kind == "relative")
        memory = replace(earlier.memory, window=window)
    cofactor = (cofactor + factor**2 * (heights.variance + doubt)) * epoch.seen
    ugal = (epoch.height_mm - factor * height_mm - offset) * epoch.seen
    epoch = epoch._replace(height_mm=ugal, cofactor=cofactor)
    return epoch, memory, factor


def _reduced_again(
    window: Window, earlier: StationSeries, heights: StationHeights, factor: float, relative: bool
) -> Window:
    """Bring the series up to date with a new factor, and with heights that have come since."""
    later = (window.bins.end_us > earlier.levelled_us) & (heights.latest_us > earlier.levelled_us)
    fresh, doubt = (own[: len(window)] for own in heights.at(window.bins.mean_us))
    change = earlier.factor * earlier.height_mm - factor * np.where(later, fresh, earlier.height_mm)
    cells, present = window.cells.copy(), window.cells[COUNT] > 0
    if relative:
        change -= (change * present).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    cells[HEIGHT] += change * present
    cells[COFACTOR] += factor**2 * doubt * later * present
    return replace(window, cells=cells)


def _latest(window: Window) -> np.ndarray:
    """The last value of each series."""
    last = len(window.bins) - 1 - (window.cells[COUNT, :, ::-1] > 0).argmax(axis=1)
    return window.cells[HEIGHT, np.arange(len(window)), last].astype(float)


def _slope(x: np.ndarray, y: np.ndarray, group: np.ndarray) -> tuple[float, np.ndarray]:
    """The median slope of the pairs within groups, weighted by their spread; and the leverages.

    Unlike least squares, it leaves a station that has changed to be found. Group -1 is left out.
    """
    used = np.flatnonzero(group >= 0)
    used = used[:: len(used) // _MOST_PAIRED + 1]
    one, other = (used[own] for own in np.nonzero(x[used, None] < x[used]))
    one, other = one[same := group[one] == group[other]], other[same]
    if not len(one):
        return 0.0, np.zeros(len(x))
    spread, squares = x[other] - x[one], (x - x[used].mean()) ** 2 * (group >= 0)
    slope = np.quantile((y[other] - y[one]) / spread, 0.5, weights=spread, method="inverted_cdf")
    return float(slope), squares / squares.sum()
