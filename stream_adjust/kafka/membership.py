"""A worker's place in its consumer group.

The member is a consumer of its own that reads nothing and polls on its own thread. So no update
or replay, however long, outlasts the poll interval, and rebalances go on while the worker computes.
"""

import itertools
import threading
import time
from typing import Any, Protocol

from kafka import ConsumerGroupMetadata, ConsumerRebalanceListener, TopicPartition
from kafka.coordinator.assignors.sticky.sticky_assignor import StickyPartitionAssignor

from stream_adjust.kafka.connection import BrokerError, Connection, explained, release
from stream_adjust.kafka.topics import Topics

POLL_INTERVAL_MS = 60_000

_REBALANCE_WAIT_S = 30.0

Tenures = dict[int, int]  # by partition


class Ownership(Protocol):
    """What a worker asks of its `Membership`. A child process asks its parent."""

    def tenures(self) -> Tenures | None: ...
    def generation(self, partition: int, tenure: int) -> ConsumerGroupMetadata: ...
    def close(self) -> None: ...


class Membership(ConsumerRebalanceListener):
    """Which input partitions this worker owns.

    A partition's *tenure* is a number that lasts while no other worker can have owned it.
    """

    def __init__(self, connection: Connection, topics: Topics, session_timeout_s: float) -> None:
        self._changed = threading.Condition()
        self._tenures: Tenures = {}
        self._next = itertools.count(1).__next__
        self._generation: ConsumerGroupMetadata | None = None
        self._settled = False
        self._settled_s = time.monotonic()
        self._leaving = False
        self._failure: Exception | None = None
        # The broker waits this long for a member at most.
        self._patience_s = max(POLL_INTERVAL_MS / 1000, session_timeout_s) + _REBALANCE_WAIT_S
        session_ms = round(1000 * session_timeout_s)
        self._consumer = connection.consumer(
            group_id=topics.group,
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(1_000, session_ms // 5),
            max_poll_interval_ms=POLL_INTERVAL_MS,
            partition_assignment_strategy=[StickyPartitionAssignor],
            metadata_max_age_ms=30_000,
        )
        self._consumer.subscribe([topics["epochs"]], listener=self)
        self._thread = threading.Thread(target=self._poll, name="membership", daemon=True)
        self._thread.start()

    def tenures(self) -> Tenures | None:
        """The tenure of each partition owned; None during a rebalance."""
        with self._changed:
            if self._failure:
                raise self._failure
            if not self._settled and time.monotonic() - self._settled_s > self._patience_s:
                raise BrokerError(f"the group has not settled for {self._patience_s:g} s")
            return dict(self._tenures) if self._settled else None

    def generation(self, partition: int, tenure: int) -> ConsumerGroupMetadata:
        """What the broker needs to fence a commit, once any rebalance is over."""
        with self._changed:
            self._changed.wait_for(lambda: self._settled or self._failure, _REBALANCE_WAIT_S)
            if not self._settled or self._tenures.get(partition) != tenure:
                raise BrokerError("the partition has passed to another worker")
            return self._generation

    def close(self) -> None:
        """Leave the group, so that the others take over at once."""
        self._leaving = True
        self._thread.join(5)

    def on_partitions_revoked(self, revoked: Any) -> None:
        with self._changed:
            if self._settled:
                self._settled, self._settled_s = False, time.monotonic()

    def on_partitions_assigned(self, assigned: set[TopicPartition]) -> None:
        self._consumer.pause(*assigned)
        generation = self._consumer.group_metadata()
        if generation.generation_id < 0:  # which the broker would not fence
            return
        with self._changed:
            last = self._generation
            unbroken = last is not None and (
                last.member_id == generation.member_id
                and generation.generation_id - last.generation_id <= 1
            )
            kept = self._tenures if unbroken else {}
            self._tenures = {
                tp.partition: kept.get(tp.partition) or self._next() for tp in assigned
            }
            self._generation, self._settled = generation, True
            self._changed.notify_all()

    def _poll(self) -> None:
        try:
            with explained():
                while not self._leaving:
                    # A join that completes between two polls is discarded, so leave few gaps.
                    self._consumer.poll(250 if self._settled else 2_000)
        except Exception as error:
            with self._changed:
                self._failure, self._settled = error, False
                self._changed.notify_all()
        finally:
            release(self._consumer)
