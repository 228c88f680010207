"""The state folder: one SQLite file with the accepted messages and each network's snapshot."""

import os
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self

import msgpack
from filelock import FileLock, Timeout

from stream_adjust.engine.entry import Decisions, Kind
from stream_adjust.model.errors import StateError

FORMAT_VERSION = 2
FILE_NAME = "state.sqlite"
# With a network's id, the cursor in which a Kafka worker keeps when its last epoch was sent.
LAST_EPOCH_CURSOR = "last epoch ms of "

_APPLICATION_ID = 0x5341444A  # "SADJ"
# What each format has added. Format 2 also has the kinds of message `held` and `edit`.
_FORMAT_1 = """
CREATE TABLE messages (
    position INTEGER PRIMARY KEY, network TEXT NOT NULL, kind TEXT NOT NULL,
    epoch TEXT, body BLOB NOT NULL);
CREATE INDEX messages_by_epoch ON messages (network, kind, epoch);
CREATE TABLE epochs (
    network TEXT NOT NULL, epoch TEXT NOT NULL, arrival INTEGER NOT NULL,
    position INTEGER NOT NULL, time_us INTEGER, withdrawn INTEGER NOT NULL,
    decisions BLOB NOT NULL, PRIMARY KEY (network, epoch));
CREATE TABLE networks (
    network TEXT PRIMARY KEY, sequence INTEGER NOT NULL, updated REAL NOT NULL,
    result BLOB, snapshot BLOB);
CREATE TABLE alerts (network TEXT NOT NULL, sequence INTEGER NOT NULL, body BLOB NOT NULL);
CREATE INDEX alerts_by_network ON alerts (network);
CREATE TABLE cursors (name TEXT PRIMARY KEY, value INTEGER NOT NULL)
"""
_FORMAT_2 = """
CREATE TABLE milestones (
    network TEXT NOT NULL, arrival INTEGER NOT NULL, number INTEGER NOT NULL,
    decisions BLOB NOT NULL, snapshot BLOB NOT NULL, PRIMARY KEY (network, arrival));
CREATE INDEX epochs_by_arrival ON epochs (network, arrival);
CREATE INDEX epochs_by_time ON epochs (network, time_us);
CREATE INDEX epochs_with_decisions ON epochs (network) WHERE decisions != x'80'
"""
_SET_DECISIONS = "UPDATE epochs SET decisions = ? WHERE network = ? AND epoch = ?"
_LISTED = "SELECT epoch, position, time_us, decisions, arrival"
_CURRENT = "FROM epochs WHERE network = ? AND NOT withdrawn"


class Status(NamedTuple):
    """The sequence of a network's latest result, and when it was stored (Unix time)."""

    sequence: int
    updated: float


class ListedEpoch(NamedTuple):
    """The current revision of an epoch; `Record.read` gives its observations."""

    epoch: str
    position: int
    time_us: int | None
    decisions: Decisions
    arrival: int  # the position of its first message, which gives its place in the order


class Store:
    """A state folder, which takes one writer and any number of readers.

    Without a folder the messages go to a temporary file that has no name and ends with the store.
    """

    def __init__(self, folder: str | os.PathLike[str] | None = None, *, read_only: bool = False):
        self.folder = None if folder is None else Path(folder)
        self._lock: FileLock | None = None
        self._db = sqlite3.connect("", isolation_level=None, check_same_thread=False)
        try:
            if self.folder is not None:
                self._open(self.folder, read_only)
            self._check_format(read_only)
        except BaseException:
            self.close()
            raise

    def _open(self, folder: Path, read_only: bool) -> None:
        path = folder.absolute() / FILE_NAME
        if read_only and not path.is_file():
            raise StateError(f"{folder} is no state folder: it has no {FILE_NAME}")
        try:
            if not read_only:
                folder.mkdir(parents=True, exist_ok=True)
                self._lock = FileLock(folder / "writer.lock", thread_local=False)
                self._lock.acquire(timeout=0)
            self._db.close()
            address = f"{path.as_uri()}?mode={'ro' if read_only else 'rwc'}"
            self._db = sqlite3.connect(
                address, 30, isolation_level=None, check_same_thread=False, uri=True
            )
        except Timeout:
            raise StateError(
                f"the state folder {folder} is in use by another writer; stop that one first"
            ) from None
        except (OSError, sqlite3.Error) as error:
            raise StateError(f"cannot open the state folder {folder}: {error}") from None

    def _check_format(self, read_only: bool) -> None:
        version, owner = self._one("PRAGMA user_version"), self._one("PRAGMA application_id")
        fresh = not self._one("SELECT count(*) FROM sqlite_schema")
        if owner != _APPLICATION_ID and (read_only or not fresh):
            raise StateError(f"{FILE_NAME} in {self.folder} holds no state of stream-adjust")
        if version > FORMAT_VERSION:
            raise StateError(
                f"the state in {self.folder} has format {version}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade stream-adjust"
            )
        if not read_only and self.folder is not None:
            self._run("PRAGMA journal_mode = WAL")
            self._run("PRAGMA synchronous = NORMAL")
        elif self.folder is None:  # A temporary file need not survive a crash.
            self._run("PRAGMA journal_mode = MEMORY")
        if fresh or (version < FORMAT_VERSION and not read_only):
            with self.transaction():
                for statement in ";".join((_FORMAT_1, _FORMAT_2)[0 if fresh else version :]).split(
                    ";"
                ):
                    self._run(statement)
                self._run(f"PRAGMA application_id = {_APPLICATION_ID}")
                self._run(f"PRAGMA user_version = {FORMAT_VERSION}")

    @classmethod
    def scratch_copy(cls, folder: str | os.PathLike[str] | None) -> Self:
        """A temporary copy of a folder's store, which may have a writer; empty if there is none."""
        copy = cls()
        if folder is not None and Path(folder, FILE_NAME).is_file():
            with cls(folder, read_only=True) as source:
                source._db.backup(copy._db)
            copy._check_format(read_only=False)
        return copy

    def close(self) -> None:
        """Let go of the folder."""
        self._db.close()
        if self._lock is not None:
            self._lock.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, statement: str, *values: Any) -> list[Any]:
        try:
            return self._db.execute(statement, values).fetchall()
        except (sqlite3.Error, OverflowError) as error:
            raise StateError(f"the state in {self.folder or 'memory'} fails: {error}") from None

    def _one(self, statement: str, *values: Any) -> Any:
        rows = self._run(statement, *values)
        return rows[0][0] if rows else None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Keep all of the changes inside or none; a reader sees one moment. May be nested."""
        self._run("SAVEPOINT work")
        try:
            yield
            self._run("RELEASE work")
        except BaseException:
            if self._db.in_transaction:
                self._run("ROLLBACK TO work")
                self._run("RELEASE work")
            raise

    def networks(self) -> list[str]:
        """The ids of the stored networks."""
        return [name for (name,) in self._run("SELECT network FROM networks ORDER BY network")]

    def status(self, network: str) -> Status | None:
        """How far a network is; None if it is unknown."""
        rows = self._run("SELECT sequence, updated FROM networks WHERE network = ?", network)
        return Status(*rows[0]) if rows else None

    def snapshot(self, network: str) -> bytes | None:
        """The stored snapshot."""
        return self._one("SELECT snapshot FROM networks WHERE network = ?", network)

    def result(self, network: str) -> bytes | None:
        """The latest result as msgpack."""
        return self._one("SELECT result FROM networks WHERE network = ?", network)

    def save(
        self, network: str, sequence: int, snapshot: bytes | None, result: bytes | None
    ) -> None:
        """Replace a network's snapshot and latest result."""
        statement = "REPLACE INTO networks VALUES (?, ?, ?, ?, ?)"
        self._run(statement, network, sequence, time.time(), result, snapshot)

    def append(self, network: str, kind: str, body: bytes, epoch: str | None = None) -> int:
        """Add a message to the record, and return its position."""
        self._run("INSERT INTO messages VALUES (NULL, ?, ?, ?, ?)", network, kind, epoch, body)
        return self._one("SELECT last_insert_rowid()")

    def message(self, position: int) -> bytes:
        """The message at a position of the record."""
        return self._one("SELECT body FROM messages WHERE position = ?", position)

    def positions(self, network: str, kind: str, epoch: str | None = None) -> list[int]:
        """Where a network's configurations, its start or an epoch's revisions are, oldest first."""
        statement = "SELECT position FROM messages WHERE network = ? AND kind = ? AND epoch IS ?"
        return sorted(position for (position,) in self._run(statement, network, kind, epoch))

    def messages(self, network: str) -> list[tuple[int, Kind]]:
        """The position and kind of each message of a network, oldest first."""
        statement = "SELECT position, kind FROM messages WHERE network = ? ORDER BY position"
        return self._run(statement, network)

    def messages_of(self, network: str, epoch: str) -> list[tuple[int, Kind]]:
        """The same for the messages of one epoch, whether taken or held."""
        statement = (
            "SELECT position, kind FROM messages "
            "WHERE network = ? AND kind IN ('epoch', 'held') AND epoch = ?"
        )
        return sorted(self._run(statement, network, epoch))

    def bodies(self, network: str, kind: Kind) -> list[tuple[int, bytes]]:
        """The position and body of a network's messages of one kind, oldest first."""
        statement = "SELECT position, body FROM messages WHERE network = ? AND kind = ?"
        return sorted(self._run(statement, network, kind))

    def is_held(self, position: int) -> bool:
        """Whether the message at a position is an epoch that was held."""
        return self._one("SELECT kind FROM messages WHERE position = ?", position) == "held"

    def ever_held(self, network: str) -> list[str]:
        """The ids of the epochs that have been held at some time."""
        statement = "SELECT position, epoch FROM messages WHERE network = ? AND kind = 'held'"
        return list(dict.fromkeys(epoch for _, epoch in sorted(self._run(statement, network))))

    def has_edits(self, network: str) -> bool:
        """Whether a network has any edit."""
        return bool(
            self._one("SELECT 1 FROM messages WHERE network = ? AND kind = 'edit' LIMIT 1", network)
        )

    def last_epoch(self, network: str) -> int | None:
        """The position of the epoch message that came last."""
        statement = "SELECT max(position) FROM messages WHERE network = ? AND kind = 'epoch'"
        return self._one(statement, network)

    def drop(self, network: str) -> None:
        """Delete all that is stored of a network."""
        for table in ("messages", "epochs", "networks", "alerts", "milestones"):
            self._run(f"DELETE FROM {table} WHERE network = ?", network)
        self._run("DELETE FROM cursors WHERE name = ?", LAST_EPOCH_CURSOR + network)

    def latest(self, network: str, kind: str) -> bytes | None:
        """A network's current `config` or `start` message."""
        positions = self.positions(network, kind)
        return self.message(positions[-1]) if positions else None

    def set_epoch(self, network: str, listed: ListedEpoch, withdrawn: bool) -> None:
        """Make a message the current revision of its epoch, which keeps its place in the order."""
        statement = (
            "INSERT INTO epochs VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET "
            "position = excluded.position, time_us = excluded.time_us, "
            "withdrawn = excluded.withdrawn, decisions = excluded.decisions"
        )
        epoch, position, time_us, decisions, arrival = listed
        values = epoch, arrival, position, time_us, withdrawn, decisions.to_msgpack()
        self._run(statement, network, *values)

    def unlist_epoch(self, network: str, epoch: str) -> None:
        """Make no message the current revision of an epoch."""
        self._run("DELETE FROM epochs WHERE network = ? AND epoch = ?", network, epoch)

    def decisions(self, network: str) -> dict[str, bytes]:
        """The decisions on each epoch that has any."""
        return dict(
            self._run(f"SELECT epoch, decisions {_CURRENT} AND decisions != x'80'", network)
        )

    def set_decisions(self, network: str, epoch: str, decisions: Decisions) -> None:
        """Replace the decisions on one epoch."""
        self._run(_SET_DECISIONS, decisions.to_msgpack(), network, epoch)

    def replace_decisions(self, network: str, decisions: Mapping[str, bytes]) -> None:
        """Replace the decisions on all epochs of a network."""
        statement = "UPDATE epochs SET decisions = x'80' WHERE network = ? AND decisions != x'80'"
        self._run(statement, network)
        for epoch, own in decisions.items():
            self._run(_SET_DECISIONS, own, network, epoch)

    def epochs(self, network: str, after: int = 0) -> list[ListedEpoch]:
        """The epochs that count, in order of arrival; all, or those after an arrival."""
        statement = f"{_LISTED} {_CURRENT} AND arrival > ? ORDER BY arrival"
        return [_listed(*row) for row in self._run(statement, network, after)]

    def epoch(self, network: str, epoch: str) -> ListedEpoch | None:
        """One epoch, if it counts."""
        rows = self._run(f"{_LISTED} {_CURRENT} AND epoch = ?", network, epoch)
        return _listed(*rows[0]) if rows else None

    def milestones(self, network: str) -> dict[int, int]:
        """The number of each milestone by the arrival of its last epoch, oldest first."""
        statement = "SELECT arrival, number FROM milestones WHERE network = ? ORDER BY arrival"
        return dict(self._run(statement, network))

    def milestone(self, network: str, arrival: int) -> tuple[bytes, dict[str, bytes]]:
        """An earlier snapshot, and the decisions as they were then."""
        statement = "SELECT snapshot, decisions FROM milestones WHERE network = ? AND arrival = ?"
        snapshot, decisions = self._run(statement, network, arrival)[0]
        return snapshot, msgpack.unpackb(decisions)

    def add_milestone(self, network: str, arrival: int, number: int, snapshot: bytes) -> None:
        """Keep a snapshot of the state after the epoch with this arrival."""
        values = network, arrival, number, msgpack.packb(self.decisions(network)), snapshot
        self._run("REPLACE INTO milestones VALUES (?, ?, ?, ?, ?)", *values)

    def drop_milestones(self, network: str, first: int, last: int = 2**62) -> None:
        """Delete the milestones from one arrival to another."""
        statement = "DELETE FROM milestones WHERE network = ? AND arrival BETWEEN ? AND ?"
        self._run(statement, network, first, last)

    def since_milestone(self, network: str) -> tuple[int, int]:
        """The number of epochs since the latest milestone, and the arrival of the last."""
        latest = "SELECT coalesce(max(arrival), 0) FROM milestones WHERE network = ?"
        statement = f"SELECT count(*), max(arrival) {_CURRENT} AND arrival > ({latest})"
        return self._run(statement, network, network)[0]

    def times(self, network: str, most: int = -1) -> list[int]:
        """The latest times of the epochs that count, newest first."""
        statement = (
            f"SELECT DISTINCT time_us {_CURRENT} AND time_us NOTNULL ORDER BY 1 DESC LIMIT ?"
        )
        return [time_us for (time_us,) in self._run(statement, network, most)]

    def add_alerts(self, network: str, sequence: int, alerts: Sequence[bytes]) -> None:
        """Log published alerts."""
        for body in alerts:
            self._run("INSERT INTO alerts VALUES (?, ?, ?)", network, sequence, body)

    def replace_alerts(self, network: str, sequence: int, alerts: Sequence[bytes]) -> None:
        """Replace the alerts that are logged with the latest result."""
        self._run("DELETE FROM alerts WHERE network = ? AND sequence >= ?", network, sequence)
        self.add_alerts(network, sequence, alerts)

    def alerts(self, network: str) -> list[bytes]:
        """Every alert message that a network has published, oldest first."""
        statement = "SELECT body FROM alerts WHERE network = ? ORDER BY rowid"
        return [body for (body,) in self._run(statement, network)]

    def cursor(self, name: str) -> int | None:
        """A number that a service keeps with the state, such as a journal offset."""
        return self._one("SELECT value FROM cursors WHERE name = ?", name)

    def service_data(self, name: str) -> bytes | None:
        """Bytes that a service keeps with the state, such as its place in a journal."""
        return self._one("SELECT value FROM cursors WHERE name = ?", name)

    def set_service_data(self, name: str, value: bytes) -> None:
        """Store such bytes."""
        self._run("REPLACE INTO cursors VALUES (?, ?)", name, value)

    def set_cursor(self, name: str, value: int) -> None:
        """Store such a number."""
        self._run("REPLACE INTO cursors VALUES (?, ?)", name, value)


def _listed(epoch: str, position: int, time_us: int, decisions: bytes, arrival: int) -> ListedEpoch:
    return ListedEpoch(epoch, position, time_us, Decisions.from_msgpack(decisions), arrival)


def state_folders(folder: str | os.PathLike[str]) -> list[Path]:
    """The folder itself if it holds a state, and those of its subfolders that do."""
    root = Path(folder)
    found = [root / FILE_NAME, *sorted(root.glob(f"*/{FILE_NAME}"))]
    return [path.parent for path in found if path.is_file()]
