"""The alerts that are open, so that each is raised once and cleared once."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stream_adjust.adjustment.prior import Prior
from stream_adjust.model.alert import Alert
from stream_adjust.model.config import DEFAULT_NETWORK
from stream_adjust.model.copying import independent_copy
from stream_adjust.model.errors import name_some
from stream_adjust.model.time import format_time, parse_time
from stream_adjust.observations.graph import no_indices

MOTION = ("velocity", "acceleration", "displacement", "rate_change")
OF_ONE_EPOCH = ("blunder", "ambiguous", "displacement")

_MOST_LASTING = 200  # jumps that a state keeps for a person to acknowledge
_SIZES = {
    "velocity_mm_yr": "velocity_sd_mm_yr",
    "acceleration_mm_yr2": "acceleration_sd_mm_yr2",
    "rate_change_mm_yr": "rate_change_sd_mm_yr",
    "displacement_mm": "displacement_sd_mm",
    "change_ugal": "change_sd_ugal",
    "rate_ugal_yr": "rate_sd_ugal_yr",
    "error_mm": "",
}


@dataclass(frozen=True, eq=False)
class Movement:
    """What is needed to follow the motion behind an alert.

    Attributes
    ----------
    levelled
        Whether it was found in the levelling, or else in observed heights.
    reach, reference
        The benchmarks that it affects, and those that it was measured against.
    size, sd, net
        In the alert's unit. `net` includes what has since been taken as part of the same event.
    onset_us, earliest_us
        When it began, most likely and at the earliest.
    velocity_before
        In mm/yr.
    raised, until
        The series' number of epochs when it was found, and when it is no longer followed.
    """

    levelled: bool
    reach: np.ndarray
    reference: np.ndarray
    size: float
    sd: float
    net: float
    raised: int
    until: int = 0
    onset_us: int = 0
    earliest_us: int = 0
    velocity_before: float = 0.0


@dataclass(frozen=True, eq=False)
class OpenAlert:
    """An alert that has been raised. `benchmarks` are indices.

    Attributes
    ----------
    silent
        It is followed, but never published.
    over
        It has been cleared, and is remembered so that its aftermath is no news.
    lasting
        It is a jump that has been cleared because the new height has lasted.
    owed, points
        "raised" or "cleared", if consumers have yet to be told that. One that is only waiting to
        be cleared has ids in place of `benchmarks`, as the network may have lost them.
    witnesses, offset_mm, offset_variance
        Of a datum alert: benchmarks of the block that raised it, and the sum of their lasting
        steps, which is infinite if they cannot come back.
    """

    id: str
    kind: str
    epoch: str
    benchmarks: np.ndarray
    message: str
    details: dict[str, Any]
    movement: Movement | None = None
    silent: bool = False
    over: bool = False
    owed: str = ""
    points: tuple[str, ...] = ()
    witnesses: np.ndarray = field(default_factory=no_indices)
    offset_mm: float = 0.0
    offset_variance: float = 0.0
    time_us: int | None = None
    lasting: bool = False


class OpenAlerts:
    """The open alerts of a network, and the messages with which one epoch changes them."""

    def __init__(
        self, records: Iterable[OpenAlert], prior: Prior, epoch: str, time_us: int | None
    ) -> None:
        self._open = {record.id: record for record in records}
        self._benchmarks, self.epoch, self._time_us = prior.graph.benchmarks, epoch, time_us
        self._network = prior.config.network or DEFAULT_NETWORK
        self.limits = prior.config.alerts
        self.messages: list[Alert] = []
        self._settled: list[Alert] = []

    @property
    def records(self) -> tuple[OpenAlert, ...]:
        """All that are open or remembered."""
        return tuple(self._open.values())

    def of_kind(self, *kinds: str) -> list[OpenAlert]:
        """The open ones of some kinds."""
        return [own for own in self._open.values() if own.kind in kinds and not own.over]

    def ids(self, benchmarks: np.ndarray) -> list[str]:
        """The ids of benchmarks."""
        return self._benchmarks.column[benchmarks].tolist()

    def open(
        self, kind: str, benchmarks: np.ndarray, message: str, details: dict[str, Any], **more: Any
    ) -> OpenAlert:
        """Raise an alert. Its id follows from the network, epoch, kind and benchmarks."""
        name = _name(kind, self._network, self.epoch, *sorted(self.ids(benchmarks)))
        while name in self._open or any(name == message.id for message in self.messages):
            name = _name(kind, name)
        head = name, kind, self.epoch, benchmarks, message, details
        record = OpenAlert(*head, time_us=self._time_us, **more)
        ids = set() if record.silent else set(self.ids(benchmarks))
        # One that is cleared only to be found again in the same epoch goes on under its id.
        if known := next((own for own in self._settled if _same(record, ids, own, False)), None):
            self._settled.remove(known)
            self.messages.remove(known)
            record = replace(record, id=known.id)
        else:
            self._publish(record, "raised", message)
        self._open[record.id] = record
        return record

    def amend(self, record: OpenAlert, **changes: Any) -> OpenAlert:
        """Change a record without publishing anything."""
        self._open[record.id] = replace(self._open[record.id], **changes)
        return self._open[record.id]

    def widen(self, record: OpenAlert) -> None:
        """If a record has just been raised, let its message list all its benchmarks."""
        for place, message in enumerate(self.messages):
            if message.id == record.id and message.state == "raised":
                self.messages[place] = replace(message, points=self.ids(record.benchmarks))

    def clear(self, record: OpenAlert, why: str, remember: bool = False) -> None:
        """Clear an alert, or forget one that is over. Of a lasting jump only the text is kept."""
        record = self._open.pop(record.id)
        if not record.over:
            self._publish(record, "cleared", why)
        if remember or record.lasting:
            movement = record.movement if remember else None
            self._open[record.id] = replace(record, over=True, silent=True, movement=movement)
        if record.lasting and not remember:
            for old in [own for own in self.records if own.lasting][:-_MOST_LASTING]:
                del self._open[old.id]

    def _publish(self, record: OpenAlert, state: str, message: str) -> None:
        if not record.silent:
            alert = self._alert(record, state)
            if state == "cleared":
                about = f"{record.kind.replace('_', ' ')} alert of epoch {record.epoch}"
                message = f"The {about} on {name_some(alert.points)} is over: {message}."
            time = _text(self._time_us)
            self.messages.append(replace(alert, epoch=self.epoch, time=time, message=message))

    def _alert(self, record: OpenAlert, state: str) -> Alert:
        head = record.id, self._network, record.epoch, _text(record.time_us), record.kind, state
        points, details = [*record.points, *self.ids(record.benchmarks)], record.details
        severity = self.limits.severity(record.kind, details)
        return Alert(*head, points, record.message, independent_copy(details), severity)

    def settle(self, why: str) -> None:
        """Publish what consumers are owed, the clearing first."""
        for record in sorted((own for own in self.records if own.owed), key=lambda own: own.owed):
            if record.owed == "cleared":
                self.clear(record, why)
                self._settled += self.messages[-1:] * (record.kind not in OF_ONE_EPOCH)
            else:
                self._publish(self.amend(record, owed=""), "raised", record.message)

    def take_over(self, known: Iterable[Alert], salt: str, any_size: bool = False) -> None:
        """After a rebuild, note the way from the open alerts that consumers know to these.

        One that still stands, at about its size or at `any_size`, keeps its id. `settle` publishes
        the rest. `salt` makes new ids unlike any that were raised and cleared before.
        """
        others, records, self._open = {alert.id: alert for alert in known}, self.records, {}
        for record in sorted(records, key=lambda own: own.id not in others):
            ids = set() if record.silent else {*record.points, *self.ids(record.benchmarks)}
            rivals = [others[record.id]] if record.id in others else []
            rivals += others.values()
            severity = self.limits.severity(record.kind, record.details)
            rivals = [own for own in rivals if any_size or own.severity == severity]
            same = next((own for own in rivals if _same(record, ids, own, any_size)), None)
            if same is not None:
                record = replace(record, id=others.pop(same.id).id, owed="")
            elif not record.lasting:
                stale = record.kind in OF_ONE_EPOCH and record.epoch != self.epoch
                silent, name = record.silent or stale, _name(record.kind, record.id, salt)
                record = replace(record, id=name, silent=silent, owed="" if silent else "raised")
            self._open[record.id] = record
        for alert in others.values():
            head = alert.id, alert.kind, alert.epoch, no_indices(), alert.message, alert.details
            time_us = parse_time(alert.time) if alert.time else None
            gone = OpenAlert(*head, owed="cleared", points=tuple(alert.points), time_us=time_us)
            self._open[alert.id] = (any_size and self._as_trend(alert)) or gone

    def _as_trend(self, alert: Alert) -> OpenAlert | None:
        """Another release's trend, on ground that is known to move, to be followed from now on."""
        size = alert.details.get("velocity_mm_yr", alert.details.get("acceleration_mm_yr2"))
        benchmarks = self._benchmarks.find(alert.points)
        if alert.kind not in ("velocity", "acceleration") or not size or (benchmarks < 0).any():
            return None
        for record in self.of_kind("velocity", "acceleration", "rate_change"):
            if record.movement and np.isin(benchmarks, record.benchmarks).mean() >= 0.5:
                head = alert.id, alert.kind, alert.epoch, benchmarks, alert.message
                details = {"shape": record.details["shape"], **alert.details}
                movement = replace(record.movement, size=size, net=size)
                time_us = parse_time(alert.time) if alert.time else None
                return OpenAlert(*head, details, movement, time_us=time_us)
        return None

    def known(self) -> list[Alert]:
        """The alerts that consumers take to be open."""
        return [
            self._alert(record, "raised")
            for record in self.records
            if not record.silent and record.owed != "raised"
        ]

    def lasting_jumps(self) -> list[Alert]:
        """The displacements that have been cleared because the new height has lasted."""
        return [self._alert(own, "cleared") for own in self.records if own.lasting and own.over]


def _same(record: OpenAlert, ids: set[str], other: Alert, any_size: bool) -> bool:
    """Whether an alert that consumers know will do for a record."""
    timely = record.kind not in OF_ONE_EPOCH or record.epoch == other.epoch
    if not timely or record.kind != other.kind or ids.isdisjoint(other.points):
        return False
    one, two = record.details, other.details
    for name, sd_name in _SIZES.items():
        if name in one and name in two:
            sd = math.hypot(one.get(sd_name, 0.0), two.get(sd_name, 0.0))
            near = abs(one[name] - two[name]) <= max(3 * sd, 0.2 * abs(two[name]))
            return bool((near or any_size) and one[name] * two[name] >= 0)
    return True


def _text(time_us: int | None) -> str | None:
    return None if time_us is None else format_time(time_us)


def _name(kind: str, *parts: str) -> str:
    return f"{kind}-{hashlib.sha256(chr(0).join(parts).encode()).hexdigest()[:12]}"
