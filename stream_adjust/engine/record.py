"""A network's stored messages, and the epochs that they amount to."""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import msgpack
import msgspec

from stream_adjust.adjustment.start import Start
from stream_adjust.engine.edits import Edits
from stream_adjust.engine.entry import NO_DECISIONS, Checkpoint, Decisions, Entry
from stream_adjust.engine.held import Held
from stream_adjust.engine.store import ListedEpoch, Store
from stream_adjust.model.alert import Alert
from stream_adjust.model.config import Config
from stream_adjust.model.edit import Edit
from stream_adjust.model.epoch import Epoch
from stream_adjust.model.errors import InputError, name_some
from stream_adjust.model.time import parse_time
from stream_adjust.screening import Ruling

_decoded_edit = lru_cache(4096)(Edit.from_msgpack)


def is_news(epoch: Epoch, earlier: Sequence[Epoch]) -> bool:
    """Whether an epoch changes anything, given the accepted messages of the same id.

    False for a duplicate. Other content needs a higher revision, or it is refused.
    """
    source = f"{epoch.source.name}: " if epoch.source else ""
    if not earlier:
        if epoch.empty:
            fault = (
                "withdraws an epoch that is not there" if epoch.revision else "has no observations"
            )
            raise InputError(f"{source}epoch {epoch.epoch} {fault}")
        return True
    current = earlier[-1]
    for other in earlier if epoch.revision <= current.revision else [current]:
        if (epoch.empty and other.empty) or epoch.same_content(other):
            return False
    if epoch.revision <= current.revision:
        raise InputError(
            f"{source}epoch {epoch.epoch} is already there with other content; to replace it, "
            f"send it with revision {current.revision + 1}"
        )
    return True


class Record:
    """The stored messages of one network. Epochs are read with a person's edits applied."""

    def __init__(self, store: Store, network: str) -> None:
        self.store, self.network = store, network

    def config(self) -> Config | None:
        """The current configuration as it was sent; None for a network that is not there."""
        body = self.store.latest(self.network, "config")
        return None if body is None else Config.from_message(msgpack.unpackb(body))

    def configured(self, config: Config) -> Config:
        """A configuration as it was sent, with what edits make of it."""
        return self.edits.with_resets(self.renamed(config))

    def renamed(self, config: Config) -> Config:
        """The current configuration with the names that benchmarks have been given since."""
        if not self.edits.in_force("rename"):
            return config
        return self.edits.renamed(config, self.store.positions(self.network, "config")[-1])

    def start(self) -> Start | None:
        """The outside solution that the network started from."""
        body = self.store.latest(self.network, "start")
        return None if body is None else Start.from_message(msgpack.unpackb(body))

    def alerts(self) -> list[Alert]:
        """Every alert that was raised or cleared, oldest first."""
        return [Alert.from_message(msgpack.unpackb(b)) for b in self.store.alerts(self.network)]

    @cached_property
    def edits(self) -> Edits:
        """The edits so far."""
        stored = self.store.bodies(self.network, "edit")
        return Edits((position, _decoded_edit(body)) for position, body in stored)

    def epochs(self) -> Iterator[tuple[Epoch, Decisions]]:
        """The epochs that count, in order of arrival, each with the decisions taken on it."""
        for listed in self.store.epochs(self.network):
            yield self.read(listed)[0], listed.decisions

    def read(self, listed: ListedEpoch) -> tuple[Epoch, Ruling]:
        """An epoch that counts, and a person's ruling on its levelling."""
        return self.edits.applied(self.as_sent(listed.position), listed.arrival)

    def as_sent(self, position: int) -> Epoch:
        """The epoch at a position of the record, whether it was taken or held."""
        body = self.store.message(position)
        return Epoch.from_msgpack(_held(body).message if self.store.is_held(position) else body)

    def _taken(self, name: str) -> list[tuple[int, Epoch]]:
        """The messages of an epoch that were taken, at once or by an edit, oldest first."""
        return [
            (position, epoch)
            for position, kind in self.store.messages_of(self.network, name)
            for epoch in [self.as_sent(position)]
            if kind == "epoch" or any(own.releases for own in self.edits.since(epoch, position))
        ]

    def revisions(self, name: str) -> list[Epoch]:
        """Every accepted message of an epoch, oldest first, and then what edits made of it."""
        if not (taken := self._taken(name)):
            return []
        (position, last), epochs = taken[-1], [epoch for _, epoch in taken]
        if any(own.action == "withdraw" for own in self.edits.since(last, position)):
            return [*epochs, Epoch(name, revision=last.revision, network=self.network)]
        edited = self.edits.applied(last, taken[0][0])[0]
        return epochs if edited is last else [*epochs, edited]

    def held(self, name: str) -> tuple[int, Held] | None:
        """The position and the finding, if an epoch's latest message awaits a decision."""
        messages = self.store.messages_of(self.network, name)
        if not messages or messages[-1][1] != "held":
            return None
        position = messages[-1][0]
        edits = self.edits.since(self.as_sent(position), position)
        if any(own.releases or own.action == "withdraw" for own in edits):
            return None
        return position, _held(self.store.message(position))

    def was_turned_down(self, epoch: Epoch) -> bool:
        """Whether this very epoch has been held, and then withdrawn."""
        messages = self.store.messages_of(self.network, epoch.epoch)
        if not messages or messages[-1][1] != "held":
            return False
        sent = self.as_sent(position := messages[-1][0])
        withdrawn = any(own.action == "withdraw" for own in self.edits.since(sent, position))
        return withdrawn and epoch.revision <= sent.revision and epoch.same_content(sent)

    def stands(self, epoch: Epoch) -> bool:
        """Whether an epoch counts, and was sent with this content."""
        listed = self.store.epoch(self.network, epoch.epoch)
        return listed is not None and self.as_sent(listed.position).same_content(epoch)

    def counts(self, edit: Edit) -> bool:
        """Whether an edit is about the current revision of an epoch, and not about a held one."""
        taken = self._taken(str(edit.epoch))
        return bool(taken) and taken[-1][1].digest() == edit.content

    def all_held(self) -> list[Held]:
        """The epochs that await a decision."""
        return [own[1] for name in self.store.ever_held(self.network) if (own := self.held(name))]

    def add(self, epoch: Epoch, decisions: Decisions) -> bytes:
        """Put an epoch on the record as the current revision of its id, and return its message."""
        body = epoch.to_msgpack()
        position = self.store.append(self.network, "epoch", body, epoch.epoch)
        listed = ListedEpoch(epoch.epoch, position, epoch.time_us, decisions, position)
        self.store.set_epoch(self.network, listed, epoch.empty)
        if self.edits.log:
            self._relist(epoch.epoch, decisions)
        return body

    def add_held(self, held: Held) -> bytes:
        """Keep an epoch aside, and return the message."""
        body = msgspec.msgpack.encode(held)
        self.store.append(self.network, "held", body, held.epoch)
        return body

    def add_edit(self, edit: Edit) -> bytes:
        """Put an edit on the record, and return its message."""
        self.store.append(self.network, "edit", body := edit.to_msgpack())
        vars(self).pop("edits", None)
        if (origin := self.edits.origin(edit)).content:
            self.outdate(name := str(origin.epoch))
            listed = self.store.epoch(self.network, name)
            self._relist(name, listed.decisions if listed else NO_DECISIONS)
        return body

    def outdate(self, name: str) -> None:
        """Delete the milestones that an epoch is part of."""
        self.store.drop_milestones(self.network, self.store.messages_of(self.network, name)[0][0])

    def _relist(self, name: str, decisions: Decisions) -> None:
        """Work out anew which message of an epoch counts, if any, and at what time."""
        self.store.unlist_epoch(self.network, name)
        if taken := self._taken(name):
            current = self.revisions(name)[-1]
            listed = ListedEpoch(name, taken[-1][0], current.time_us, decisions, taken[0][0])
            self.store.set_epoch(self.network, listed, current.empty)

    def copy(self, entry: Entry) -> None:
        """Store another engine's entry as it is, without adjusting anything."""
        store, network = self.store, self.network
        store.add_alerts(network, entry.sequence, entry.alerts)
        if entry.kind == "checkpoint":
            extra = msgspec.msgpack.decode(entry.decisions, type=Checkpoint)
            store.replace_decisions(network, extra.decisions)
            store.save(network, entry.sequence, entry.message, extra.result)
        elif entry.kind == "epoch":
            self._copy_epoch(entry)
        elif entry.kind == "held":
            self.add_held(_held(entry.message))
        elif entry.kind == "edit":
            self.add_edit(edit := _decoded_edit(entry.message))
            if self.edits.origin(edit).action in ("rename", "reset"):
                store.drop_milestones(network, 0)
        else:
            store.drop_milestones(network, 0)
            store.append(network, entry.kind, entry.message)

    def _copy_epoch(self, entry: Entry) -> None:
        message, decisions = msgpack.unpackb(entry.message), Decisions.from_msgpack(entry.decisions)
        name, time = message["epoch"], message["time"]
        position = self.store.append(self.network, "epoch", entry.message, name)
        listed = ListedEpoch(name, position, time and parse_time(time), decisions, position)
        observed = message["levelling"]["from"] or "gravity" in message or "heights" in message
        self.store.set_epoch(self.network, listed, not observed)
        self.outdate(name)
        if self.store.has_edits(self.network):
            self._relist(name, decisions)


def lost_by_revision(record: Record, current: Epoch, revision: Epoch) -> list[str]:
    """Warn of what a revision drops: most of the epoch's observations, or a person's edits."""
    old, new = (
        sum(len(own or ()) for own in (e.levelling, e.heights, e.gravity))
        for e in (current, revision)
    )
    warnings = []
    if 0 < 2 * new < old:
        warnings.append(
            f"this revision replaces the whole epoch, and so drops {old - new} of {old} "
            f"observations; to keep them, send all rows with revision {revision.revision + 1}. "
            "`edit correct` changes a single value"
        )
    listed = record.store.epoch(record.network, current.epoch)
    if (
        listed
        and record.edits.log
        and not (sent := record.as_sent(listed.position)).same_content(revision)
    ):
        lapsed = [str(own.number) for own in record.edits.of(sent) if own.edit.action != "accept"]
        warnings += [f"this revision ends edit {name_some(lapsed)}"] * bool(lapsed)
    return warnings


def _held(body: bytes) -> Held:
    return msgspec.msgpack.decode(body, type=Held)
