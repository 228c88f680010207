"""Alerts across a rebuild: what is still open keeps its id, and the rest is cleared or raised."""

from collections.abc import Sequence
from dataclasses import replace

from stream_adjust.detection.open_alerts import OpenAlerts
from stream_adjust.engine.pipeline import Outcome
from stream_adjust.engine.state import State
from stream_adjust.model.alert import Alert
from stream_adjust.model.copying import with_fields
from stream_adjust.model.result import Result


def reconcile(before: State, outcome: Outcome) -> Outcome:
    """After a rebuild, publish the alerts that lead from those open `before` to those open now."""
    state, result = outcome.state, outcome.result
    time_us = state.prior.coverage.time_us if result.time and len(state.prior) else None
    known, alerts = (
        OpenAlerts(own.monitor.alerts, own.prior, result.epoch, time_us) for own in (before, state)
    )
    rebuilds = before.monitor.rebuilds + 1
    alerts.take_over(known.known(), str(rebuilds))
    alerts.settle("the epochs or the configuration have changed")
    monitor = replace(state.monitor, alerts=alerts.records, rebuilds=rebuilds)
    result = replace(result, alerts=alerts.messages)
    return outcome._replace(state=replace(state, monitor=monitor), result=result)


def with_open_alerts(outcome: Outcome) -> Result:
    """The result with the alerts that are open, and the jumps that have lasted."""
    state, result = outcome.state, outcome.result
    if not state.monitor.alerts:
        return result
    alerts = OpenAlerts(state.monitor.alerts, state.prior, result.epoch, None)
    return with_fields(result, open_alerts=alerts.known(), lasting_jumps=alerts.lasting_jumps())


def adopted(state: State, published: Sequence[Alert]) -> State:
    """A replayed state, set to go on from the alerts that were published, by whichever release.

    What still stands keeps its id. The next epoch clears and raises the rest.
    """
    latest = {alert.id: alert for alert in published}
    alerts = OpenAlerts(state.monitor.alerts, state.prior, "", None)
    standing = {name: alert for name, alert in latest.items() if alert.state == "raised"}
    if standing.keys() == {alert.id for alert in alerts.known()}:
        return state
    alerts.take_over(standing.values(), f"after {len(published)} messages", any_size=True)
    return replace(state, monitor=replace(state.monitor, alerts=alerts.records))
