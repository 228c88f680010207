"""The clients that a worker's partitions share. After a broker failure they are all made anew."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from stream_adjust.kafka import reading
from stream_adjust.kafka.claims import Claims
from stream_adjust.kafka.connection import BrokerError, Connection, discard, release
from stream_adjust.kafka.membership import Membership, Ownership
from stream_adjust.kafka.metrics import STALLED_AFTER_S
from stream_adjust.kafka.topics import Topics
from stream_adjust.model.config import Config


@dataclass(frozen=True)
class Settings:
    """What a worker is started with.

    `config` is for networks that have sent none. `cache_bytes` is for the networks kept in
    memory, and each partition of the input topic has an equal share. `processes` is the most that
    work at once, the worker's own included.
    """

    connection: Connection
    state: Path
    topics: Topics
    config: Config
    session_timeout_s: float
    cache_bytes: int
    silent_after_s: float | None = None
    hang_after_s: float = STALLED_AFTER_S
    processes: int = 1


class Session:
    """One unbroken spell of contact with the cluster."""

    def __init__(self, settings: Settings, membership: Ownership | None = None) -> None:
        self.settings = settings
        connection, topics = settings.connection, settings.topics
        self.layouts = topics.prepare(connection)
        with ExitStack() as stack:
            self._admin = connection.admin()
            stack.callback(self._admin.close)
            # Neither consumer joins the group: the worker assigns and seeks them itself.
            # An offset that the input no longer has ends the session, and the next looks into it.
            self.inputs = connection.consumer(fetch_max_wait_ms=200, auto_offset_reset="none")
            stack.callback(release, self.inputs)
            self.reader = connection.consumer(
                group_id=topics.group, fetch_max_wait_ms=reading.FETCH_WAIT_MS
            )
            stack.callback(release, self.reader)
            self.claimant = connection.producer()
            stack.callback(discard, self.claimant)
            self.claims = Claims(topics["claims"], self.reader)
            stack.callback(self.claims.close)
            self.membership = membership or Membership(
                connection, topics, settings.session_timeout_s
            )
            stack.callback(self.membership.close)
            self.close = stack.pop_all().close

    def check_topics(self) -> None:
        """End the session if a topic has been deleted, and perhaps made again.

        The clients know topics by name, and would go on in the new one at their old offsets.
        """
        topics = self.settings.topics
        present = topics.layouts(self._admin)
        for kind, layout in self.layouts.items():
            if kind not in present or present[kind].identity != layout.identity:
                raise BrokerError(f"the topic {topics[kind]} was deleted or made anew")
