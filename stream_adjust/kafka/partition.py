"""One input partition in a worker's hands: its engine, its store and its transactions."""

import logging
import math
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from stream_adjust.engine.engine import Engine
from stream_adjust.engine.store import LAST_EPOCH_CURSOR, Store
from stream_adjust.kafka import intake, journal, recovery
from stream_adjust.kafka.attempts import MOST_DEATHS, Attempts
from stream_adjust.kafka.backlog import Backlog
from stream_adjust.kafka.batch import TransactionBatch
from stream_adjust.kafka.bookmark import InputOffset
from stream_adjust.kafka.connection import BrokerError
from stream_adjust.kafka.framing import Delivery
from stream_adjust.kafka.history import History
from stream_adjust.kafka.metrics import Metrics
from stream_adjust.kafka.place import RETIRE, Place
from stream_adjust.kafka.rebuild import SCRATCH, BrokenOff, Rebuild
from stream_adjust.kafka.session import Session
from stream_adjust.kafka.status import StatusPublisher
from stream_adjust.kafka.transaction import Publication, Publisher
from stream_adjust.model.errors import show

# A transaction takes what is waiting, up to this much computing or output. Each network in it
# costs a snapshot and a status however many epochs it has there, so a backlog gains by long ones.
BATCH_S = 1.0
BATCH_BYTES = 16 * 2**20
# A rebuild that takes longer starts again beside the other networks' work.
REBUILD_S = 0.5
# The metadata of a committed offset has room for little more.
_MOST_REBUILDS = 64

log = logging.getLogger(__name__)


class Partition:
    """Takes over a partition: fences its last owner, then catches up with its journal.

    After any exception it must be closed. Whether a failed commit took effect is unknown, and the
    journal tells the next `Partition`. `tick` is called often during any long work.
    """

    def __init__(
        self,
        session: Session,
        number: int,
        tenure: int,
        metrics: Metrics,
        tick: Callable[[], None],
    ) -> None:
        self._session, self._metrics, self._tick = session, metrics, tick
        self._topics = topics = session.settings.topics
        self.number, self.tenure = number, tenure
        self._history = history = History(session.reader, topics, session.layouts, number)
        self.source, self._source_identity = history.input, session.layouts["epochs"].identity
        self._folder = session.settings.state / str(number)
        self._rebuilds: list[Rebuild] = []
        self._break_off_s = math.inf
        with ExitStack() as stack:
            self._publisher = Publisher(session.settings.connection, topics.group, self.source)
            stack.callback(self._publisher.close)
            self._committed = history.commit()
            self._journal_end = history.bounds(history.journal)[1]
            self._engine, self._place = recovery.catch_up(
                self._folder, history, self._committed, self._engine_of, tick
            )
            self._store = self._engine.store
            stack.callback(self._store.close)
            shutil.rmtree(self._folder / SCRATCH, ignore_errors=True)
            self._last_epoch_ms = metrics.last_epoch_ms[number] = {
                network: sent_ms
                for network in self._store.networks()
                if (sent_ms := self._store.cursor(LAST_EPOCH_CURSOR + network)) is not None
            }
            stack.callback(metrics.last_epoch_ms.pop, number)
            stack.callback(metrics.lag.pop, number, None)
            # Every network here has its claim, unless the claims topic was lost.
            session.claims.refresh()
            networks = [*self._store.networks(), *self._place.retired]
            session.claims.claim(networks, number, session.claimant)
            self._status = StatusPublisher(self._engine, session.settings, number, session.reader)
            self.backlog = Backlog(self._folder, self._find_bookmark())
            stack.callback(self.backlog.close)
            self._attempts = Attempts(self._folder, self.backlog.bookmark)
            stack.callback(self._attempts.close)
            stack.callback(self._cancel_rebuilds)
            self.close = stack.pop_all().close

    @property
    def has_work(self) -> bool:
        """Whether `work` has anything to do."""
        return bool(
            self.backlog.records
            or self._expired
            or any(rebuild.outcome.done() for rebuild in self._rebuilds)
            or self.backlog.bookmark.start != (self._committed.start if self._committed else 0)
        )

    @property
    def rebuilding(self) -> bool:
        """Whether closing it would break off a rebuild."""
        return bool(self._rebuilds)

    @property
    def idle_s(self) -> float:
        """For how long its slowest rebuild has not moved."""
        return max((rebuild.idle_s for rebuild in self._rebuilds), default=0.0)

    def work(self) -> None:
        """Publish a finished rebuild, or handle as many waiting records as make a transaction."""
        if finished := next((own for own in self._rebuilds if own.outcome.done()), None):
            return self._finish(finished)
        self._claim_new_networks()
        deferred: list[intake.Request] = []
        with self._transaction() as batch:
            while self._expired:
                batch.add(intake.read(self._expired.pop()))
            deadline_s = time.monotonic() + BATCH_S
            while self.backlog.records:
                for delivery in self.backlog.take():
                    self._handle(batch, delivery, deferred)
                if deferred or batch.size_bytes > BATCH_BYTES or time.monotonic() > deadline_s:
                    break
        for request in deferred:  # only now does the folder have all that came before it
            self._start_rebuild(request)

    def review(self) -> None:
        """Do what waits for a quiet moment. Call it only with no lag."""
        busy = [str(rebuild.request.network) for rebuild in self._rebuilds]
        if (overdue := self.backlog.expire()) or self._status.review(busy):
            with self._transaction() as batch:
                for delivery in overdue:
                    batch.add(intake.read(delivery))

    def _engine_of(self, store: Store) -> Engine:
        settings = self._session.settings
        cache_bytes = settings.cache_bytes // self._session.layouts["epochs"].partitions
        return Engine(store, settings.config, cache_bytes=cache_bytes, progress=self._progress)

    def _progress(self, *_: int) -> None:
        self._tick()
        if time.monotonic() > self._break_off_s:
            raise BrokenOff

    def _find_bookmark(self) -> InputOffset:
        history, place = self._history, self._place
        bookmark = recovery.resume_at(history, self._source_identity, place, self._committed)
        self._published = place.published
        if place.published is not None and not history.has_input(place.published):
            self._published = None
        self._expired: list[Delivery] = []
        if bookmark.start < (first := history.bounds(self.source)[0]):
            details = {"partition": self.number, "from": bookmark.start, "to": first}
            log.warning("input expired before any worker read it", extra=details)
            fault = (
                f"the broker deleted offsets {bookmark.start} to {first - 1} before any worker had "
                "handled them; send again whatever has no result"
            )
            self._expired.append(Delivery(None, first - 1, 0, fault=fault))
            return bookmark.without_those_before(first)
        return bookmark

    def _handle(
        self, batch: TransactionBatch, delivery: Delivery, deferred: list[intake.Request]
    ) -> None:
        if (deaths := self._attempts.deaths(delivery.offset)) >= MOST_DEATHS:
            fault = (
                f"a worker died or hung {deaths} times while it handled this message, probably "
                "for want of memory; give the worker more, and send the message again"
            )
            return batch.add(intake.Request(delivery, intake.key_text(delivery.key), fault=fault))
        self._attempts.begin(delivery.offset)
        try:
            request = self._admitted(intake.read(delivery))
            # The last try runs alone, so that no other message can be the cause of its death.
            if deaths + 1 < MOST_DEATHS and len(self._rebuilds) < _MOST_REBUILDS:
                self._break_off_s = time.monotonic() + REBUILD_S
            batch.add(request)
        except BrokenOff:
            self.backlog.defer(delivery)
            deferred.append(request)
        finally:
            self._break_off_s = math.inf
            self._attempts.end(delivery.offset)

    def _start_rebuild(self, request: intake.Request) -> None:
        request.rebuilds = True
        self._attempts.begin(request.delivery.offset)
        batch_of = partial(self._batch, retired=set(self._place.retired))
        config = self._session.settings.config
        self._rebuilds.append(Rebuild(self._folder, config, request, batch_of))
        log.info("rebuilding a network beside the others", extra={"network": request.network})

    def _finish(self, rebuild: Rebuild) -> None:
        delivery = rebuild.request.delivery
        self._rebuilds.remove(rebuild)
        self._attempts.end(delivery.offset)
        with self._transaction() as batch:
            batch.adopt(rebuild.outcome.result())
            rebuild.hand_over_milestones(self._store)
            self.backlog.finish(delivery)

    def _cancel_rebuilds(self) -> None:
        for rebuild in self._rebuilds:
            rebuild.cancel()
            self._attempts.end(rebuild.request.delivery.offset)

    def _batch(self, engine: Engine, retired: set[str]) -> TransactionBatch:
        return TransactionBatch(
            engine, self._topics, self.number, self._source_identity, retired, self._published
        )

    @contextmanager
    def _transaction(self) -> Iterator[TransactionBatch]:
        batch = self._batch(self._engine, self._place.retired)
        with self._engine.transaction():
            yield batch
            self._status.add_to(batch)
            place = self._publish(batch)
            # The store commits after Kafka. If it never does, the journal fills the gap.
            if place != self._place:
                place.save(self._store)
                self._note_times(batch)
        self._place = place
        batch.report(self._metrics)

    def _publish(self, batch: TransactionBatch) -> Place:
        """Commit the batch to Kafka, and return the journal's new end."""
        place, bookmark = self._place.copy(), self.backlog.bookmark
        entries = []

        def seal(message: journal.Message) -> None:
            value = place.chain.seal(message)
            entries.append(
                Publication(self._topics["journal"], message["network"], value, self.number)
            )
            place.take(message)

        for message in batch.journal:
            seal(message)
        # With this, the journal alone says where the input goes on.
        if (entries or batch.has_rejections) and place.done != bookmark:
            seal(journal.bookmark(bookmark))
        commit = place.commit(bookmark)
        if not entries and not batch.outputs and commit == self._committed:
            return place
        member = self._session.membership.generation(self.number, self.tenure)
        self._publisher.begin()
        offsets = self._publisher.write([*entries, *batch.outputs])[: len(entries)]
        if offsets:
            if offsets[0][0] != self._journal_end:
                self._check_journal()
            place.last_offset, place.next_offset = offsets[-1][0], offsets[-1][-1] + 1
            self._journal_end = place.next_offset + 1  # the transaction's marker takes one
        self._publisher.move_input(commit.to_kafka(), member)
        self._publisher.commit()
        self._committed = commit
        return place

    def _check_journal(self) -> None:
        """Make sure that no more than strangers lie between the last entry and the next."""
        held = self._place if self._place.next_offset else None
        with self._history.read(held, self._store, self._tick) as found:
            if found.fault or found.place != self._place:
                raise BrokerError(f"{self._history.name} has changed under this worker")

    def _note_times(self, batch: TransactionBatch) -> None:
        """Store when each network last sent an epoch."""
        sent_ms = {}
        for entry, origin in batch.entries:
            if entry.kind == "epoch":
                sent_ms[entry.network] = origin.timestamp_ms
            elif entry.kind == RETIRE:
                sent_ms.pop(entry.network, None)
                self._last_epoch_ms.pop(entry.network, None)
        for network, timestamp_ms in sent_ms.items():
            self._store.set_cursor(LAST_EPOCH_CURSOR + network, timestamp_ms)
        self._last_epoch_ms.update(sent_ms)

    def _admitted(self, request: intake.Request) -> intake.Request:
        """Refuse a valid message whose network lives on another partition."""
        network, claims = request.network, self._session.claims
        if request.content is None or network is None or network in self._last_epoch_ms:
            return request
        claims.claim([network], self.number, self._session.claimant)
        if (home := claims.home(network)) != self.number:
            request.content = None
            request.fault = (
                f"the network {show(network)} lives on partition {home}, but this message came on "
                f"partition {self.number}; send it to partition {home}, and give all producers "
                "the same partitioner"
            )
        return request

    def _claim_new_networks(self) -> None:
        """Claim the new networks among the small waiting messages in one round trip."""
        claims, networks = self._session.claims, set()
        for record in self.backlog.records:
            network = intake.key_text(record.key)
            if network is None or network in self._last_epoch_ms or network in networks:
                continue
            if claims.home(network) is None and len(record.value or b"") < 2**16:
                delivery = Delivery(
                    record.key, record.offset, record.timestamp, record.value or b""
                )
                if intake.read(delivery).content is not None:
                    networks.add(network)
        claims.claim(networks, self.number, self._session.claimant)
