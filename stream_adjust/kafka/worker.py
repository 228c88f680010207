"""The worker's loop: follow the group's assignment, read, work, and recover from failures."""

import logging
import sqlite3
import time
from collections import Counter
from contextlib import closing, suppress
from dataclasses import replace

from filelock import FileLock, Timeout
from kafka import TopicPartition

from stream_adjust.kafka import guard
from stream_adjust.kafka.children import WORTH_A_CHILD, Children
from stream_adjust.kafka.connection import BrokerError, explained
from stream_adjust.kafka.membership import Tenures
from stream_adjust.kafka.metrics import Metrics, Tally
from stream_adjust.kafka.partition import Partition
from stream_adjust.kafka.session import Session, Settings
from stream_adjust.kafka.stalls import Stalls
from stream_adjust.kafka.topics import TopicLayout
from stream_adjust.kafka.watchdog import Watchdog
from stream_adjust.model.errors import StateError

_IDLE_S = 0.1
_SURVEY_EVERY_S = 2.0
_LONGEST_PAUSE_S = 5.0
# One or two failed transactions come with any rebalance. More mean trouble.
_TOLERATED_FAILURES = 2
# Reading stops at either limit until all that was read is handled.
_READ_RECORDS = 2_000
_READ_BYTES = 16 * 2**20
_POLL_RECORDS = 64
_LONGEST_SESSION_S = 1800.0  # the most that a broker allows by default

log = logging.getLogger(__name__)


class Stopped(BaseException):
    """Breaks off whatever can be left undone."""


class Worker:
    """Adjusts the networks of the partitions that its group gives it, and feeds a watchdog."""

    def __init__(self, settings: Settings, metrics: Metrics, watchdog: Watchdog) -> None:
        self._settings, self._metrics, self._watchdog = settings, metrics, watchdog
        self._layouts: dict[str, TopicLayout] = {}
        self._partitions: dict[int, Partition] = {}
        self._children: Children | None = None
        self._stopping, self._stalls = False, Stalls()
        # Failures in a row: of the connection, and of each partition's transactions.
        self._outages = 0
        self._failures: Counter[int] = Counter()

    def stop(self) -> None:
        """Make `run` return after the transaction in hand. Safe in a signal handler."""
        self._stopping = True

    def run(self) -> None:
        """Work until stopped, riding out failures of the broker.

        Raises ConfigError or StateError for what only a person can put right.
        """
        guard.guard()
        state = self._settings.state
        state.mkdir(parents=True, exist_ok=True)
        try:
            with FileLock(state / "worker.lock", timeout=0), suppress(Stopped):
                while True:
                    self._watchdog.feed()
                    self._try_session()
        except Timeout:
            raise StateError(f"another worker is using {state}; give each its own") from None
        except sqlite3.Error as error:
            raise StateError(f"cannot keep state in {state}: {error}") from None
        finally:
            self._stalls.close()
        log.info("stopped")

    def _try_session(self) -> None:
        try:
            with explained(), closing(Session(self._settings)) as session:
                log.info("connected", extra={"bootstrap": self._settings.connection.bootstrap})
                if session.layouts != self._layouts:
                    self._settings.topics.warn_of_weak(session.layouts)
                    self._layouts = session.layouts
                self.follow(session)
        except BrokerError as error:
            self._metrics.report(str(error))
            self._outages += 1
            self._back_off("no contact with the broker; retrying", error, self._outages)

    def follow(self, session: Session) -> None:
        """Work until the session fails or the worker is stopped. Either raises."""
        self._children = Children(session, self._metrics)
        try:
            self._loop(session, self._children)
        finally:
            self._children.close()
            while self._partitions:
                self._partitions.popitem()[1].close()

    def _loop(self, session: Session, children: Children) -> None:
        surveyed_s = 0.0
        while True:
            self._check_stop()
            self._outlast_stalls()
            if (tenures := session.membership.tenures()) is not None:
                self._adopt(session, children.unlent(tenures))
                self._tick()
            self._feed()
            flooded = self._read(session) >= WORTH_A_CHILD
            if flooded or time.monotonic() - surveyed_s > _SURVEY_EVERY_S:
                children.start(list(self._survey(session).values()))
                surveyed_s, self._outages = time.monotonic(), 0
            if children.waiting:
                children.lend(self._survey(session), self._give_up)
                self._point_inputs(session)
            for partition in list(self._partitions.values()):
                self._check_stop()
                if partition.has_work and not children.waiting:
                    self._work(session, partition)

    def _outlast_stalls(self) -> None:
        """Work that stops the heartbeats would cost the worker its partitions at every try."""
        stall_s, timeout_s = self._stalls.longest_s, self._settings.session_timeout_s
        # The last heartbeat may have been a fifth of the timeout earlier.
        if stall_s > 0.8 * timeout_s and timeout_s < _LONGEST_SESSION_S:
            timeout_s = min(round(3 * stall_s), _LONGEST_SESSION_S)
            self._settings = replace(self._settings, session_timeout_s=timeout_s)
            raise BrokerError(
                f"a computation held up the heartbeats for {stall_s:.0f} s, so the session timeout "
                f"is now {timeout_s:g} s"
            )

    def _adopt(self, session: Session, tenures: Tenures) -> None:
        """Let go of the partitions lost, and take over those gained."""
        lost = [p for p in self._partitions.values() if p.tenure != tenures.get(p.number)]
        for partition in lost:
            self._give_up(partition.number)
            log.info("gave up a partition", extra={"partition": partition.number})
        for number in self._failures.keys() - tenures.keys():
            del self._failures[number]
        gained = sorted(tenures.keys() - self._partitions.keys())
        for number in gained:
            if number >= session.layouts["journal"].partitions:
                raise BrokerError("the input topic has gained partitions")
            # A replay can be long, and taking over a partition fences its owner: look again.
            if (session.membership.tenures() or {}).get(number) == tenures[number]:
                self._partitions[number] = Partition(
                    session, number, tenures[number], self._metrics, self._tick
                )
        if lost or gained:
            self._point_inputs(session)

    def _give_up(self, number: int) -> int:
        partition = self._partitions.pop(number)
        partition.close()
        return partition.tenure

    def _point_inputs(self, session: Session) -> None:
        session.inputs.assign([partition.source for partition in self._partitions.values()])
        for partition in self._partitions.values():
            session.inputs.seek(partition.source, partition.backlog.read_offset)

    def _read(self, session: Session) -> int:
        """Read on if all that was read is handled, and return the number of records."""
        if not self._partitions:
            time.sleep(_IDLE_S)
            return 0
        if any(partition.backlog.records for partition in self._partitions.values()):
            return 0
        count = size = 0
        while count < _READ_RECORDS and size < _READ_BYTES:
            polled = session.inputs.poll(0 if count else 1000 * _IDLE_S, _POLL_RECORDS)
            if not polled:
                break
            for source, records in polled.items():
                self._partitions[source.partition].backlog.receive(records)
                count += len(records)
                size += sum(record.serialized_value_size for record in records)
        if count:  # They may come from a new topic of the same name, read at the old offset.
            session.check_topics()
        return count

    def _work(self, session: Session, partition: Partition) -> None:
        number, read_offset = partition.number, partition.backlog.read_offset
        try:
            with explained():
                partition.work()
            if partition.backlog.read_offset != read_offset:
                session.inputs.seek(partition.source, partition.backlog.read_offset)
            del self._failures[number]
        except BrokerError as error:
            self._give_up(number)
            self._point_inputs(session)
            self._failures[number] += 1
            failures = self._failures[number]
            self._back_off("a transaction failed; reloading", error, failures, partition=number)
            if failures > _TOLERATED_FAILURES:
                raise  # a new session also checks the topics
            self._survey(session)

    def _survey(self, session: Session) -> dict[int, int]:
        """Measure the lag, and return that of the partitions that could be lent.

        Polling is silent when the broker is gone; this raises.
        """
        session.check_topics()
        sources = [partition.source for partition in self._partitions.values()]
        ends = session.inputs.end_offsets(
            sources or [TopicPartition(self._settings.topics["epochs"], 0)], timeout_ms=8_000
        )
        for partition in self._partitions.values():
            backlog = partition.backlog
            position = session.inputs.position(partition.source, 0) or backlog.read_offset
            lag = max(0, ends[partition.source] - position) + len(backlog.records)
            self._metrics.lag[partition.number] = lag
            if lag == 0:
                del self._failures[partition.number]
                partition.review()
        return {
            n: self._metrics.lag[n] for n, own in self._partitions.items() if not own.rebuilding
        }

    def _back_off(self, what: str, error: BrokerError, failures: int, **details: int) -> None:
        pause_s = min(0.05 * 2 ** min(failures, 10), _LONGEST_PAUSE_S)
        self._metrics.count(Tally(failures=1))
        log.warning(what, extra={**details, "reason": str(error), "retry_in_seconds": pause_s})
        deadline_s = time.monotonic() + pause_s
        while time.monotonic() < deadline_s:
            self._check_stop()
            self._feed()
            time.sleep(min(pause_s, _IDLE_S))

    def _tick(self) -> None:
        failing = [n for n, count in self._failures.items() if count > _TOLERATED_FAILURES]
        self._metrics.report(f"transactions keep failing on {failing}" if failing else None)
        self._feed()
        self._check_stop()

    def _feed(self) -> None:
        watched = (*self._partitions.values(), self._children)
        self._watchdog.feed(max((own.idle_s for own in watched if own), default=0.0))

    def _check_stop(self) -> None:
        if self._stopping:
            raise Stopped
