"""An epoch's way through the engine, as pure functions of the state. Start with `combine`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from stream_adjust.adjustment.options import SolveOptions
from stream_adjust.adjustment.removal import Removal, without
from stream_adjust.adjustment.solution import Solution
from stream_adjust.adjustment.solve import solve
from stream_adjust.adjustment.update import Observed, extended_graph
from stream_adjust.detection import displacements
from stream_adjust.detection.automatic_terms import with_automatic_terms
from stream_adjust.detection.blunders import report_blunders, report_earlier, without_outdated
from stream_adjust.detection.forecast import known_motion
from stream_adjust.detection.monitor import (
    Tested,
    examine_heights,
    examine_levelling,
    place_blunders,
)
from stream_adjust.detection.open_alerts import OF_ONE_EPOCH, OpenAlerts
from stream_adjust.detection.regimes import regimes
from stream_adjust.engine.entry import NO_DECISIONS, Decisions
from stream_adjust.engine.estimate import check_gravity, estimate, updated
from stream_adjust.engine.rejections import amended, check_across_epochs, removals
from stream_adjust.engine.state import State
from stream_adjust.engine.summary import heights_table, with_levelling
from stream_adjust.linalg import threads
from stream_adjust.model.alert import Alert
from stream_adjust.model.config import Config
from stream_adjust.model.copying import with_fields
from stream_adjust.model.epoch import Epoch
from stream_adjust.model.result import Result
from stream_adjust.model.time import format_time
from stream_adjust.noise.published import noise_field
from stream_adjust.observations.heights import WeightedHeights
from stream_adjust.observations.levelling import WeightedLevelling, require_time
from stream_adjust.screening import NO_RULING, EpochAdjustment, Ruling, Screening, screen
from stream_adjust.screening.across_epochs import Blunder
from stream_adjust.screening.screen import with_scatter


class Outcome(NamedTuple):
    """The next state and its result. The engine sets the result's sequence.

    `earlier` has the complete new decisions on earlier epochs, by id, where this one has singled
    out a blunder in them.
    """

    state: State
    solution: Solution | None
    result: Result
    decisions: Decisions = NO_DECISIONS
    earlier: dict[str, Decisions] = {}  # noqa: RUF012 (never changed in place)


@dataclass(eq=False)
class Examined:
    """Epochs that have been screened and tested, but not yet adjusted.

    `state` has their benchmarks, series and alerts, and `latest_us` is the time of the latest
    observation in it or in them. `removed` has been taken out of its prior, which gives the
    decisions in `earlier`.
    """

    state: State
    latest_us: int
    epochs: int = 0  # how many had levelling or heights
    screenings: list[Screening] = field(default_factory=list)
    places: dict[str, int] = field(default_factory=dict)  # each epoch's among the screenings
    removed: list[Removal] = field(default_factory=list)
    earlier: dict[str, Decisions] = field(default_factory=dict)
    heights: list[WeightedHeights] = field(default_factory=list)
    alerts: list[Alert] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def accepted(self) -> list[Observed]:
        """The observations that go into the adjustment, once all epochs have been screened."""
        levelled = (own.observations.select(~own.rejected) for own in self.screenings)
        return [*(own for own in levelled if len(own)), *self.heights]


class _Screened(NamedTuple):
    """What the screening of one epoch hands to its tests of motion."""

    epoch: Epoch
    alerts: OpenAlerts
    observed: Sequence[Observed] = ()
    screening: Screening | None = None
    fit: EpochAdjustment | None = None
    earlier: Sequence[Blunder] = ()


def advance(state: State, epoch: Epoch, ruling: Ruling = NO_RULING) -> Outcome:
    """Take one epoch. The state that was given stays as it is, whatever happens."""
    return combine(state, [epoch], [ruling])


def combine(state: State, epochs: Sequence[Epoch], rulings: Sequence[Ruling] = ()) -> Outcome:
    """Take one epoch, or many in one adjustment with one result for all their observations."""
    examined = _examine(state, epochs[:-1], rulings[:-1])  # any before the last, one by one
    screened = _screen(examined, epochs[-1], rulings[-1] if rulings else NO_RULING)  # blunders
    solution = _test_and_update(examined, screened, epochs)  # motion, noise; normal equations
    outcome = _adjust(_with_ground(examined.state), epochs, solution)  # datum, gravity, flags
    outcome = _tabulate(outcome, epochs, examined)  # residuals, misclosures, alerts
    return _compare(state, outcome, examined)  # displacements, and the test of the epoch


def examine(state: State, epochs: Sequence[Epoch], rulings: Sequence[Ruling] = ()) -> Examined:
    """Only the steps that take the epochs one by one, none of which needs the solution."""
    examined = _examine(state, epochs, rulings)
    examined.state = _with_ground(examined.state)
    return examined


def _examine(state: State, epochs: Sequence[Epoch], rulings: Sequence[Ruling]) -> Examined:
    examined = Examined(state, state.prior.coverage.latest_observation_us)
    for epoch, ruling in zip(epochs, rulings or [NO_RULING] * len(epochs), strict=True):
        _test(examined, _screen(examined, epoch, ruling))
    return examined


def _test_and_update(
    examined: Examined, screened: _Screened, epochs: Sequence[Epoch]
) -> Solution | None:
    """The two take a core each, unless the tests may add a term to the model."""
    state, accepted = examined.state, examined.accepted
    settings = state.prior.config.alerts
    if settings.automatic_steps or settings.automatic_segments:
        _test(examined, screened)
        return updated(examined.state, epochs, accepted)
    test, update = partial(_test, examined, screened), partial(updated, state, epochs, accepted)
    return threads.both(test, update, len(state.prior))[1]


def _with_ground(state: State) -> State:
    prior = state.prior
    ground = state.monitor.ground(prior.config, len(prior))
    return (
        state if ground is prior.ground else with_fields(state, prior=replace(prior, ground=ground))
    )


def weighted(epoch: Epoch, config: Config, decisions: Decisions = NO_DECISIONS) -> list[Observed]:
    """An epoch's levelling, less what was rejected, and then its heights; each if it has any."""
    observed: list[Observed] = []
    if len(epoch.levelling) > len(decisions.rejected):
        observed.append(WeightedLevelling.of(epoch, config).select(~decisions.mask(epoch)))
    if epoch.heights:
        require_time(epoch, config)
        observed.append(WeightedHeights.of(epoch, config))
    return observed


def _screen(examined: Examined, epoch: Epoch, ruling: Ruling) -> _Screened:
    """Weigh an epoch's observations, and find the blunders in its levelling."""
    prior, config = examined.state.prior, examined.state.prior.config
    observed = weighted(epoch, config)
    for own in reversed(observed):
        prior = prior.grown(extended_graph(prior.graph, own))
    state = examined.state = with_fields(examined.state, prior=prior)
    alerts = OpenAlerts(state.monitor.alerts, prior, epoch.epoch, epoch.time_us)
    if not epoch.empty:
        alerts.settle("this release does not find it in the stored epochs")
    examined.heights += [own for own in observed if isinstance(own, WeightedHeights)]
    if not observed or not isinstance(observed[0], WeightedLevelling):
        return _Screened(epoch, alerts, observed)
    screening, earlier = _by_misclosures(state, observed[0], ruling), list[Blunder]()
    if state.history.epochs:
        screening, earlier = _check_across_epochs(examined, epoch, screening)
    monitor, screening, fit = place_blunders(state.monitor, alerts, screening, prior.graph, config)
    scatter = with_scatter(state.scatter, screening, config.alerts.blunder_alpha)
    history = examined.state.history.added(epoch.epoch, screening, prior.graph, config)
    examined.state = with_fields(examined.state, monitor=monitor, scatter=scatter, history=history)
    examined.places[epoch.epoch] = len(examined.screenings)
    examined.screenings.append(screening)
    return _Screened(epoch, alerts, observed, screening, fit, earlier)


def _by_misclosures(state: State, observed: WeightedLevelling, ruling: Ruling) -> Screening:
    graph, config = state.prior.graph, state.prior.config
    motion = known_motion(state.monitor.levelled, observed, graph, config)
    return screen(observed, graph, config, motion, ruling, state.scatter)


def _check_across_epochs(
    examined: Examined, epoch: Epoch, screening: Screening
) -> tuple[Screening, list[Blunder]]:
    """Let the epochs check each other's sections, and take the blunders out of the earlier ones."""
    state, places = examined.state, examined.places
    screening, earlier, history = check_across_epochs(
        state.history, epoch.epoch, screening, state.prior
    )
    examined.state = state = with_fields(state, history=history)
    if not earlier:
        return screening, []
    prior, summed = state.prior, []
    for blunder in earlier if prior.config.outliers == "reject" else ():
        if (place := places.get(blunder.epoch.epoch)) is not None:
            examined.screenings[place] = amended(examined.screenings[place], blunder)
        else:
            summed.append(blunder)
    removed, changed = (
        list(removals(summed, prior, {epoch.epoch, *places})),
        {own.epoch.epoch for own in summed},
    )
    examined.removed += removed
    for own in (own for own in history.epochs if own.epoch in changed):
        examined.earlier[own.epoch] = Decisions(tuple(own.rejected.tolist()))
    examined.state = with_fields(state, prior=without(prior, removed))
    return screening, earlier


def _test(examined: Examined, screened: _Screened) -> None:
    """Test an epoch against its prediction and learn the noise; add the outcome to `examined`."""
    epoch, alerts, observed, screening, fit, earlier = screened
    prior, monitor, tests = examined.state.prior, examined.state.monitor, list[Tested]()
    graph, config = prior.graph, prior.config
    if screening is not None and fit is not None and np.count_nonzero(fit.geometry.keep):
        tests.append(examine_levelling(monitor, alerts, screening, fit, graph, config))
        monitor = tests[-1].monitor
    if earlier:
        report_earlier(alerts, earlier, graph, config.outliers == "reject")
    if observed and isinstance(heights := observed[-1], WeightedHeights):
        tests.append(examine_heights(monitor, alerts, heights, graph, config))
        monitor = tests[-1].monitor
    stepped, bent = [group for own in tests for group in own.stepped], any(t.bent for t in tests)
    if stepped or bent:
        start_us = min(int(own.time_us.min()) for own in observed)
        prior, refused = with_automatic_terms(prior, stepped, bent, examined.latest_us, start_us)
        examined.warnings += refused
    for own in observed:
        examined.latest_us = max(examined.latest_us, own.epoch_us, int(own.time_us.max()))
    if epoch.gravity is not None:
        from stream_adjust.detection.gravity.monitor import examine_gravity
        from stream_adjust.engine.gravity.campaign import adjust_campaign

        monitor = examine_gravity(monitor, alerts, adjust_campaign(epoch, config), prior)
    examined.alerts += alerts.messages
    examined.epochs += bool(observed)
    monitor = with_fields(monitor, alerts=alerts.records)
    examined.state = with_fields(examined.state, prior=prior, monitor=monitor)


def _adjust(state: State, epochs: Sequence[Epoch], solution: Solution | None) -> Outcome:
    """Complete the solution, and name the regimes of motion."""
    state, solution, result = estimate(state, epochs, solution)
    if any(epoch.time_us is None and not epoch.empty for epoch in epochs):
        state = with_fields(state, undated=True)
    if state.undated and result.time == format_time(0):
        result = with_fields(result, time=None)
    column, regime = regimes(result, state.monitor.alerts, state.prior.config.alpha)
    points, noise = result.points | {"regime": column}, noise_field(state.prior.ground)
    warnings = result.warnings + state.scatter.warnings()
    result = with_fields(result, points=points, regime=regime, noise=noise, warnings=warnings)
    return Outcome(state, solution, result)


def _tabulate(outcome: Outcome, epochs: Sequence[Epoch], examined: Examined) -> Outcome:
    """Add the epochs' own observations and alerts to the result.

    The alerts of many epochs are those that streaming them would raise, less the velocities,
    accelerations and datum alerts that are over by the end.
    """
    state, solution, result = outcome[:3]
    alerts, warnings = examined.alerts, result.warnings + examined.warnings
    if len(epochs) > 1:
        standing = {record.id for record in state.monitor.alerts if not record.over}
        events = (*OF_ONE_EPOCH, "rate_change", "gravity")
        alerts = [alert for alert in alerts if alert.id in standing or alert.kind in events]
        alerts = without_outdated([alert for alert in alerts if alert.state == "raised"])
    result = with_fields(result, epoch=epochs[-1].epoch, alerts=alerts, warnings=warnings)
    if solution is not None and examined.screenings:
        levelled = [epoch for epoch in epochs if epoch.levelling]
        result = with_levelling(result, solution, levelled, examined.screenings)
    if solution is not None and examined.heights:
        result = with_fields(result, heights=heights_table(solution, examined.heights))
    masks = [np.zeros(0, bool), *(own.rejected for own in examined.screenings)]
    rejected = np.concatenate(masks).nonzero()[0].tolist()
    return Outcome(state, solution, result, Decisions(tuple(rejected)), examined.earlier)


def _compare(before: State, outcome: Outcome, examined: Examined) -> Outcome:
    """Compare a single epoch with what the state `before` it predicts."""
    state, solution, result = outcome[:3]
    if solution is None or not examined.accepted:
        return outcome
    if state.gravity:  # The prediction is that of the levelling alone.
        solution = solve(state.prior, SolveOptions(datum_weights=solution.options.datum_weights))
    survey = None
    if examined.epochs == 1:
        if examined.removed:
            mended = solve(without(before.prior, examined.removed)).prior
            before = with_fields(before, prior=mended, last_adjustment=None)
        if examined.screenings and not examined.screenings[0].rejected.all():
            last, screening = before.last_adjustment, examined.screenings[0]
            found = displacements.compare(before.prior, last, solution, screening)
        else:
            found = displacements.compare_heights(before.prior, solution, examined.heights[0])
        moved = {"displacement_mm": found.displacement_mm, "displacement_sd_mm": found.sd_mm}
        tests, survey = result.tests | {"epoch": found.test}, found.survey
        result = with_fields(result, points=result.points | moved, tests=tests)
    last = displacements.LastAdjustment(solution.vtpv, solution.dof, survey)
    return outcome._replace(state=with_fields(state, last_adjustment=last), result=result)


def check(epoch: Epoch, config: Config) -> None:
    """Refuse an epoch that no state under this configuration could take."""
    require_time(epoch, config)
    weighted(epoch, config)
    check_gravity(epoch, config)


def restate(
    state: State,
    epoch: Epoch | None = None,
    decisions: Decisions = NO_DECISIONS,
    ruling: Ruling = NO_RULING,
) -> Outcome:
    """Solve a state as it stands; with the observations and blunders of an epoch that it holds."""
    solution, result = _adjust(state, [], updated(state, [], []))[1:3]
    if solution is None or epoch is None:
        return Outcome(state, solution, result, decisions)
    for own in weighted(epoch, state.prior.config):
        if isinstance(own, WeightedHeights):
            result = with_fields(result, heights=heights_table(solution, [own]))
        else:
            screening = _by_misclosures(state, own, ruling)
            rejected = decisions.mask(epoch) & ~screening.kept | ~screening.whole.geometry.keep
            screening = replace(screening, rejected=rejected)
            alerts = _blunder_alerts(state, epoch, screening)
            result = with_levelling(result, solution, [epoch], [screening])
            result = with_fields(result, alerts=alerts.messages)
            state = with_fields(state, monitor=with_fields(state.monitor, alerts=alerts.records))
    return Outcome(state, solution, result, decisions)


def _blunder_alerts(state: State, epoch: Epoch, screening: Screening) -> OpenAlerts:
    """The open alerts with those of an epoch's blunders, unless these are open already."""
    alerts = OpenAlerts(state.monitor.alerts, state.prior, epoch.epoch, epoch.time_us)
    if all(record.epoch != epoch.epoch for record in alerts.of_kind("blunder", "ambiguous")):
        found = []
        for finding in screening.findings:
            left_out = finding.candidates[screening.rejected[finding.candidates]]
            found.append((finding, left_out if len(left_out) else finding.candidates))
        report_blunders(alerts, screening, found)
    return alerts
