"""One epoch's way through the series, the tests and the learning of the noise."""

from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from stream_adjust.detection import blunders
from stream_adjust.detection.events import Events, known_trends
from stream_adjust.detection.forecast import Offsets, lone_error, lone_errors
from stream_adjust.detection.gravity_memory import GravityMemory
from stream_adjust.detection.motion import find_motion
from stream_adjust.detection.open_alerts import OpenAlert, OpenAlerts
from stream_adjust.detection.shares import prior_of_latest
from stream_adjust.detection.sources import from_heights, from_levelling, tree_of
from stream_adjust.model.config import Config
from stream_adjust.model.copying import with_fields
from stream_adjust.model.ground import GroundNoise
from stream_adjust.noise.filters import MEASURING
from stream_adjust.noise.learned import Learned
from stream_adjust.noise.learning import Misclosures
from stream_adjust.noise.published import ground_noise
from stream_adjust.noise.series import Series, SeriesMemory
from stream_adjust.noise.single_epoch import SingleEpoch
from stream_adjust.noise.window import STEP
from stream_adjust.observations.graph import Graph
from stream_adjust.observations.heights import WeightedHeights
from stream_adjust.screening import EpochAdjustment, Geometry, Screening
from stream_adjust.screening.bulk import MANY

_MOST_SQUARE = 16.0  # A blunder counts in the misclosures as an error of four standard deviations.


@dataclass(frozen=True, eq=False)
class Monitor:
    """What the tests and the learning carry from one epoch to the next.

    Attributes
    ----------
    levelled, heights
        The series from levelling and from observed heights.
    gravity
        Those of gravity, with what has been found in them.
    reduced
        Whether campaigns have been reduced to their epochs' times with known rates.
    rebuilds
        How often the state has been rebuilt, which keeps the ids of alerts apart.
    """

    levelled: SeriesMemory | None = None
    heights: SeriesMemory | None = None
    gravity: GravityMemory | None = None
    misclosures: Misclosures = field(default_factory=Misclosures)
    reduced: bool = False
    alerts: tuple[OpenAlert, ...] = ()
    rebuilds: int = 0

    def ground(self, config: Config, size: int) -> GroundNoise | None:
        """The ground noise in force for `size` benchmarks."""
        memories = [own for own in (self.levelled, self.heights) if own is not None]
        return ground_noise(memories, config, size)


class Tested(NamedTuple):
    """The next monitor, the benchmarks that have jumped, and whether a rate has changed."""

    monitor: Monitor
    stepped: list[np.ndarray]
    bent: bool


def place_blunders(
    monitor: Monitor, alerts: OpenAlerts, screening: Screening, graph: Graph, config: Config
) -> tuple[Monitor, Screening, EpochAdjustment | None]:
    """End an epoch's screening: its forecast may tell which of some candidates is the blunder.

    Also returns the adjustment that the tests of motion are to take.
    """
    for record in alerts.of_kind("blunder", "ambiguous"):
        if record.movement is None:
            alerts.clear(record, "a later epoch has come")
    before = monitor.misclosures
    monitor = with_fields(monitor, misclosures=_with_misclosures(before, screening))
    if not screening.findings:
        return monitor, screening, screening.clean
    levelled = monitor.levelled.window.edge_weight > 0 if monitor.levelled else np.zeros(0, bool)
    whole, observations = screening.whole, screening.observations

    @cache
    def offsets() -> Offsets:
        epoch = from_levelling(whole, graph, observations)
        return Offsets.of(_series(monitor.levelled, epoch, alerts, graph, config), whole, levelled)

    screening, found, fit = blunders.place(screening, screening.findings, graph, config, offsets)
    news = [own for own in found if blunders.is_news(own[0], screening, *before, config)]
    blunders.report_blunders(alerts, screening, news)
    return monitor, screening, fit


def examine_levelling(
    monitor: Monitor,
    alerts: OpenAlerts,
    screening: Screening,
    fit: EpochAdjustment,
    graph: Graph,
    config: Config,
) -> Tested:
    """Test a screened epoch, adjusted alone as `fit`, against the earlier ones."""
    observations = screening.observations

    def predicted(fit: EpochAdjustment) -> Series:
        epoch = from_levelling(fit, graph, observations)
        return _series(monitor.levelled, epoch, alerts, graph, config)

    series, alpha = predicted(fit), _alpha(config, monitor.heights)
    limit = special.ndtri(alpha * prior_of_latest(series) / len(fit.rise_mm) / 2) ** 2
    ridden = monitor.levelled and len(screening.findings) >= MANY
    if ridden and (errors := lone_errors(series, fit, limit)):
        wrong = np.isin(fit.geometry.section, list(errors)) & fit.geometry.keep
        blunders.report_errors(alerts, fit.geometry, wrong & ~screening.kept, errors)
        fit = Geometry(graph, observations, fit.geometry.keep & ~wrong).fit(fit.observed_mm)
        series = predicted(fit)
    elif monitor.levelled and (error := lone_error(series, fit, limit)):
        if not screening.kept[fit.geometry.section == error[0]].any():
            blunders.report_error(alerts, fit.geometry, *error)
        keep = fit.geometry.keep & (fit.geometry.section != error[0])
        fit = Geometry(graph, observations, keep).fit(fit.observed_mm)
        series = predicted(fit)
    if screening.motion is not None and screening.motion.rate.any() and not monitor.reduced:
        _begin_reducing(
            series, fit.geometry.heights(1000 * observations.levelling.dh_m - fit.observed_mm)
        )
        monitor = with_fields(monitor, reduced=True)
    events = Events(series, alerts, tree_of(series, graph), graph.benchmarks)
    find_motion(events, graph, monitor.misclosures, alpha, fit.geometry)
    monitor = with_fields(monitor, levelled=series.remembered(), alerts=alerts.records)
    return Tested(monitor, events.stepped, events.bent)


def examine_heights(
    monitor: Monitor, alerts: OpenAlerts, heights: WeightedHeights, graph: Graph, config: Config
) -> Tested:
    """Test an epoch's observed heights against the earlier ones."""
    if len(heights) < 2 and config.heights.frame == "relative":
        return Tested(monitor, [], False)
    epoch, alpha = from_heights(heights, graph, config), _alpha(config, monitor.levelled)
    memory, events = examine_series(monitor.heights, alerts, epoch, graph, config, alpha)
    monitor = with_fields(monitor, heights=memory, alerts=alerts.records)
    return Tested(monitor, events.stepped, events.bent)


def examine_series(
    memory: SeriesMemory | None,
    alerts: OpenAlerts,
    epoch: SingleEpoch,
    graph: Graph,
    config: Config,
    alpha: float,
) -> tuple[SeriesMemory, Events]:
    """Test values with independent errors against their series, and learn the noise."""
    series = _series(memory, epoch, alerts, graph, config)
    events = Events(series, alerts, tree_of(series, graph), graph.benchmarks)
    find_motion(events, graph, Misclosures(), alpha, None)
    return series.remembered(), events


def _series(
    memory: SeriesMemory | None,
    epoch: SingleEpoch,
    alerts: OpenAlerts,
    graph: Graph,
    config: Config,
) -> Series:
    known = known_trends(alerts, epoch.kind == "levelled", len(graph.benchmarks))
    memory = memory or SeriesMemory(Learned.at_first(config, epoch.kind == "levelled"))
    return Series(memory, epoch, config, graph.benchmarks, known)


def _alpha(config: Config, other: SeriesMemory | None) -> float:
    """Two kinds of series share the chance of a false alert."""
    return config.alpha if other is None else config.alpha / 2


def _with_misclosures(before: Misclosures, screening: Screening) -> Misclosures:
    """A blunder may be no more than a sign that the a priori standard deviations are too small."""
    most = _MOST_SQUARE * max(before.vtpv / max(before.dof, 1), 1.0)
    vtpv = screening.clean.vtpv + sum(min(f.w**2, most) for f in screening.findings)
    dof = screening.clean.geometry.dof + len(screening.findings)
    return Misclosures(before.vtpv + vtpv, before.dof + dof)


def _begin_reducing(series: Series, reduction_mm: np.ndarray) -> None:
    """Earlier campaigns were not reduced, so a height that the reduction changes begins anew."""
    epoch = series.epoch
    change = np.abs(reduction_mm - np.median(reduction_mm[epoch.seen]))
    felt = epoch.seen & (change**2 > series.learned.typical[MEASURING] * series.cofactor)
    series.window.marks[felt, series.place] |= STEP
    series.predict()
