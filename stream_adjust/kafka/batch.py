"""The work of one transaction: input messages through the engine, and what is to be published."""

import logging
import sqlite3
import time
from typing import Any

from stream_adjust.engine.copies import take_in
from stream_adjust.engine.engine import Accepted, Engine
from stream_adjust.engine.entry import Entry
from stream_adjust.engine.record import Record
from stream_adjust.kafka import intake, journal
from stream_adjust.kafka.bookmark import InputOffset
from stream_adjust.kafka.chain import Message, Origin
from stream_adjust.kafka.lifecycle import Retirement, Transfer
from stream_adjust.kafka.metrics import Metrics, Tally
from stream_adjust.kafka.rejection import Rejection
from stream_adjust.kafka.topics import DEFAULT_PREFIX, Topics
from stream_adjust.kafka.transaction import Publication
from stream_adjust.model import wire
from stream_adjust.model.alert import Alert
from stream_adjust.model.config import Config
from stream_adjust.model.edit import Edit
from stream_adjust.model.epoch import Epoch
from stream_adjust.model.errors import AdjustmentError, ConfigError, InputError, StateError, show

log = logging.getLogger(__name__)


class TransactionBatch:
    """Collects the outputs of some requests to one partition.

    `source` is the input topic's identity, and `retired` names the networks that take no input.
    Requests that `published` covers go into the journal again, but publish nothing.
    """

    def __init__(
        self,
        engine: Engine,
        topics: Topics,
        partition: int,
        source: int,
        retired: set[str],
        published: InputOffset | None,
    ) -> None:
        self._engine, self._topics = engine, topics
        self._partition, self._source = partition, source
        self._retired, self._published = set(retired), published
        self.outputs: list[Publication] = []
        self.journal: list[Message] = []
        self.size_bytes = 0
        self.entries: list[tuple[Entry, Origin]] = []
        self._alerts: list[Alert] = []
        self._rejections: list[Rejection] = []
        self._update_seconds: list[float] = []
        self._events: list[tuple[str, str]] = []
        self._duplicates = 0

    @property
    def has_rejections(self) -> bool:
        """Whether it refuses any message."""
        return bool(self._rejections)

    def add(self, request: intake.Request) -> None:
        """Apply one request, or reject it."""
        if request.content is None:
            return self._reject(request, str(request.fault))
        started_s = time.perf_counter()
        try:
            if isinstance(request.content, Retirement):
                return self._retire(request, request.content)
            accepted = self._apply(request, request.content)
        except (InputError, ConfigError, AdjustmentError) as error:
            return self._reject(request, str(error))
        except MemoryError as error:
            return self._reject(request, f"the worker has too little memory for it. {error}")
        except (StateError, sqlite3.Error, OSError):
            raise  # the worker's trouble, not the message's
        except Exception as error:
            return self._reject(request, intake.unforeseen(error))
        if accepted is None:
            self._duplicates += 1
        else:
            self._accept(request, accepted, time.perf_counter() - started_s)

    def add_alert(self, alert: Alert) -> None:
        """Publish an alert."""
        self._alerts.append(alert)
        self._queue("alerts", alert.network, alert.to_msgpack())

    def adopt(self, other: "TransactionBatch") -> None:
        """Take over a batch that was worked out on a copy of its network."""
        self._engine.restore([Entry.from_message(message) for message in other.journal])
        for name, value in vars(other).items():
            if isinstance(value, list):
                getattr(self, name).extend(value)
        self._duplicates += other._duplicates

    def _apply(self, request: intake.Request, content: Any) -> Accepted | None:
        if isinstance(content, Transfer):
            return self._transfer(content)
        if request.network in self._retired:
            raise InputError(
                f"the network {show(request.network)} was retired; use another id, or bring it "
                "back from its archive with `stream-adjust restore`"
            )
        if isinstance(content, Epoch):
            return self._engine.submit(content)
        if isinstance(content, Edit):
            return self._engine.edit(content)
        return self._configure(content, request.only_if_new)

    def _configure(self, config: Config, only_if_new: bool) -> Accepted | None:
        stored = Record(self._engine.store, str(config.network)).config()
        if not only_if_new:
            return self._engine.configure(config.with_points_of(stored))
        if stored is not None:
            return None
        # As under `run`, a configuration of the user's wins over what a file implies.
        default = self._engine.default_config
        own = {key: getattr(default, key) for key in default.model_fields_set - {"network"}}
        return self._engine.configure(config.replace(**own))

    def _transfer(self, transfer: Transfer) -> Accepted | None:
        network = transfer.network
        transfer.try_out()
        if not take_in(self._engine, transfer.entries):
            return None
        self._retired.discard(network)
        self._events.append(("took in a network", network))
        return Accepted(tuple(transfer.entries))

    def _retire(self, request: intake.Request, retirement: Retirement) -> None:
        network = retirement.network
        if network in self._retired:
            self._duplicates += 1
            return
        if self._engine.state(network) is None:
            raise InputError(f"there is no network {show(network)}")
        result = self._engine.result(network)
        if (sequence := result.sequence if result else 0) != retirement.sequence:
            raise InputError(
                f"the network {show(network)} has moved on from sequence {retirement.sequence} to "
                f"{sequence}; stop what sends to it, and retire it again"
            )
        self._engine.drop(network)
        self._retired.add(network)
        self._events.append(("retired a network", network))
        self.journal.append(journal.retirement(network, self._origin(request)))
        self.entries.append((Entry.from_message(self.journal[-1]), self._origin(request)))

    def report(self, metrics: Metrics) -> None:
        """Count and log what was published. Call it after the commit."""
        kinds = [(alert.kind, alert.state) for alert in self._alerts]
        metrics.count(Tally(self._update_seconds, kinds, self._duplicates, len(self._rejections)))
        for alert in self._alerts:
            details = {"network": alert.network, "epoch": alert.epoch, "text": alert.message}
            log.info(f"alert {alert.state}", extra=details)
        for rejection in self._rejections:
            names = ("network", "epoch", "partition", "offset", "reason")
            log.warning("rejected", extra={name: getattr(rejection, name) for name in names})
        for event, network in self._events:
            log.info(event, extra={"network": network})
        log.debug(
            "committed", extra={"partition": self._partition, "results": len(self._update_seconds)}
        )

    def _origin(self, request: intake.Request) -> Origin:
        return Origin(self._source, request.delivery.offset, request.delivery.timestamp_ms)

    def _is_news(self, request: intake.Request) -> bool:
        delivery = request.delivery
        return self._published is None or not self._published.covers(delivery.key, delivery.offset)

    def _accept(self, request: intake.Request, accepted: Accepted, seconds: float) -> None:
        origin, content = self._origin(request), request.content
        self.entries += [(entry, origin) for entry in accepted.entries]
        if isinstance(content, Transfer):
            messages = [journal.message_of(entry, origin) for entry in accepted.entries]
        else:
            rebuilt = not isinstance(content, Epoch) or content.revision > 0 or request.rebuilds
            messages = journal.encode(self._engine, accepted.entries, origin, rebuilt)
        self.journal += messages
        self.size_bytes += sum(len(own["message"]) + len(own["decisions"]) for own in messages)
        if accepted.result is not None and accepted.packed is not None and self._is_news(request):
            self._update_seconds.append(seconds)
            self._queue("results", request.network, accepted.packed)
            for alert in accepted.result.alerts:
                self.add_alert(alert)
        if accepted.held is not None:
            prefix = f" --prefix {self._topics.prefix}" * (self._topics.prefix != DEFAULT_PREFIX)
            self._reject(request, accepted.held.describe(f"--bootstrap HOST:PORT{prefix}"))

    def _reject(self, request: intake.Request, reason: str) -> None:
        if self._is_news(request):
            self._rejections.append(request.rejection(reason, self._partition))
            self._queue("rejected", request.network, wire.pack(self._rejections[-1].to_message()))

    def _queue(self, kind: str, key: str | None, value: bytes) -> None:
        self.outputs.append(Publication(self._topics[kind], key, value))
        self.size_bytes += len(value)
