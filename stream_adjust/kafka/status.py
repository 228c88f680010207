"""A partition's share of the status topic, and its alerts of silence.

Both go out in the partition's transactions. The status is also where the next owner finds which
silences are open, so each is raised and cleared once, whichever worker does it.
"""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate, islice

import numpy as np
from kafka import KafkaConsumer, TopicPartition

from stream_adjust.engine.engine import Engine
from stream_adjust.engine.record import Record
from stream_adjust.engine.store import LAST_EPOCH_CURSOR, Store
from stream_adjust.kafka.batch import TransactionBatch
from stream_adjust.kafka.framing import PART_BYTES
from stream_adjust.kafka.network_status import NetworkStatus
from stream_adjust.kafka.reading import read_to_end
from stream_adjust.kafka.session import Settings
from stream_adjust.kafka.transaction import Publication
from stream_adjust.model.alert import Alert, worst_first
from stream_adjust.model.errors import InputError
from stream_adjust.model.result import Result
from stream_adjust.model.time import parse_time
from stream_adjust.notify import silence
from stream_adjust.notify.silence import LastHeard, Silences
from stream_adjust.notify.wording import shortened

# Compaction would keep only the last part of a split message, so a status is one record.
_ALERT_BYTES = PART_BYTES // 4
_REFILLED_AT_ONCE = 100


class StatusPublisher:
    """Make one when a partition has been taken over, and drop it if a transaction fails."""

    def __init__(
        self, engine: Engine, settings: Settings, number: int, reader: KafkaConsumer
    ) -> None:
        self._engine, self._topics, self._number = engine, settings.topics, number
        self._silences = Silences(engine.store, settings.silent_after_s)
        self._alerts: list[Alert] = []
        # The networks whose status is missing or out of date, as after an upgrade or a lost topic.
        self._stale: set[str] = set()
        source, store = TopicPartition(self._topics["status"], number), engine.store
        published = read_latest(reader, source)
        self._listed = set(published)
        for network in self._listed.union(store.networks()):
            status, stored = published.get(network), store.status(network)
            if (status and status.sequence) != ((stored and stored.sequence) or None):
                self._stale.add(network)
            if status is not None:
                own = [alert for alert in status.open_alerts if alert.kind == silence.KIND]
                heard = LastHeard(parse_time(status.received) / 1e6, own[0] if own else None)
                self._silences.networks[network] = heard
            if network in self._stale and stored is not None:
                self._catch_up(network)

    def add_to(self, batch: TransactionBatch) -> None:
        """Add what follows from a batch's entries, and whatever `review` has found."""
        touched, adjusted = set(islice(self._stale, _REFILLED_AT_ONCE)), set[str]()
        self._stale -= touched
        for entry, _ in batch.entries:
            (touched if entry.kind == "held" else adjusted).add(entry.network)
            self._alerts += self._silences.note(entry.network, entry.kind == "epoch")
        networks = sorted(adjusted | touched | {alert.network for alert in self._alerts})
        outputs = [each for own in networks for each in self._status(own, own in adjusted)]
        for alert in self._alerts:
            batch.add_alert(alert)
        batch.outputs += outputs
        self._alerts = []

    def review(self, busy: Collection[str] = ()) -> bool:
        """Look for silence, and say whether a transaction is due. Call it only with no lag."""
        self._alerts += self._silences.check(self._stale.union(busy))
        return bool(self._alerts or self._stale)

    def _catch_up(self, network: str) -> None:
        """Take the time of a network's last epoch from the journal, where no status has it."""
        store, heard = self._engine.store, self._silences.networks.get(network)
        if (sent_ms := store.cursor(LAST_EPOCH_CURSOR + network)) is None:
            if heard is None and store.last_epoch(network) is not None:
                self._silences.note(network, True)
        elif heard is None or sent_ms / 1000 > heard.received_s + 1:
            self._alerts += self._silences.note(network, True)
            self._silences.networks[network].received_s = sent_ms / 1000

    def _status(self, network: str, adjusted: bool) -> list[Publication]:
        value = None
        if (result := self._engine.result(network)) is None:
            self._alerts += self._silences.forget(network)
            if network not in self._listed:
                return []
            self._listed.remove(network)
        else:
            if network not in self._silences.networks:  # it has arrived whole
                self._silences.note(network, True)
            self._listed.add(network)
            result = result if adjusted else _with_logged_alerts(result, self._engine.store)
            held = len(Record(self._engine.store, network).all_held())
            value = summarise(result, self._silences.networks[network], held).to_msgpack()
        return [Publication(self._topics["status"], network, value, self._number)]


def summarise(result: Result, heard: LastHeard, held: int) -> NetworkStatus:
    """The status of a network after a result."""
    points, fastest = result.points, None
    moving = np.flatnonzero(points.get("velocity_significant", ()))
    if len(moving):
        row = moving[np.argmax(np.abs(points["velocity_mm_yr"][moving]))]
        rates = {name: float(points[name][row]) for name in ("velocity_mm_yr", "velocity_sd_mm_yr")}
        fastest = {"id": str(points["id"][row]), **rates}
    listed = _fitting(result.open_alerts)
    if heard.alert is not None:  # in any case, since the next owner of the partition needs it
        listed = worst_first([*reversed(listed), heard.alert])
    return NetworkStatus(
        network=result.network,
        sequence=result.sequence,
        epoch=result.epoch,
        time=result.time,
        received=silence.clock_time(heard.received_s),
        held=held,
        model=result.model,
        benchmarks=len(points["id"]),
        sigma0=result.sigma0,
        dof=result.dof,
        moving=len(moving),
        fastest=fastest,
        severity=listed[0].severity if listed else None,
        open_alert_count=len(result.open_alerts) + (heard.alert is not None),
        open_alerts=listed,
        lasting_jumps=_fitting(result.lasting_jumps),
    )


def _fitting(alerts: list[Alert]) -> list[Alert]:
    """The worst of some alerts, as many as a status has room for."""
    short = [shortened(alert) for alert in worst_first(alerts)]
    sizes = accumulate(len(alert.to_msgpack()) for alert in short)
    return [alert for alert, size in zip(short, sizes, strict=True) if size <= _ALERT_BYTES]


def _with_logged_alerts(result: Result, store: Store) -> Result:
    """A stored result may be from a release that did not list the open alerts."""
    if result.open_alerts:
        return result
    latest = {alert.id: alert for alert in map(Alert.from_msgpack, store.alerts(result.network))}
    return replace(result, open_alerts=[own for own in latest.values() if own.state == "raised"])


def read_latest(reader: KafkaConsumer, source: TopicPartition) -> dict[str, NetworkStatus]:
    """Each network's last status. Records that no worker wrote are passed over."""
    start = reader.beginning_offsets([source])[source]
    values = {record.key: record.value for record in read_to_end(reader, source, start)}
    latest = {}
    for value in filter(None, values.values()):
        with suppress(InputError):
            status = NetworkStatus.from_msgpack(value)
            parse_time(status.received)
            latest[status.network] = status
    return latest
