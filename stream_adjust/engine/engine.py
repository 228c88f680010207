"""The engine: files, standard input, Python and Kafka all feed it the same messages."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import msgpack
import msgspec

from stream_adjust.adjustment.start import Start, starting_prior
from stream_adjust.engine import pipeline, snapshot
from stream_adjust.engine.cache import Accepted, Cache, CachedNetwork
from stream_adjust.engine.continuity import adopted, reconcile, with_open_alerts
from stream_adjust.engine.edit_targets import resolved
from stream_adjust.engine.entry import NO_DECISIONS, Checkpoint, Entry, Kind
from stream_adjust.engine.held import Held
from stream_adjust.engine.pipeline import Outcome
from stream_adjust.engine.record import Record, is_news, lost_by_revision
from stream_adjust.engine.replay import Progress, Replay
from stream_adjust.engine.slips import Slip
from stream_adjust.engine.state import State
from stream_adjust.engine.store import Store
from stream_adjust.model import wire
from stream_adjust.model.config import DEFAULT_NETWORK, Config
from stream_adjust.model.copying import with_fields
from stream_adjust.model.edit import Edit
from stream_adjust.model.epoch import Epoch
from stream_adjust.model.errors import ConfigError, InputError
from stream_adjust.model.result import Result
from stream_adjust.model.spelling import as_known

__all__ = ["Accepted", "Engine"]


class Engine:
    """Keeps the networks of one store up to date.

    Parameters
    ----------
    default_config
        For networks that have none.
    cache_bytes
        The networks that were used longest ago leave memory when this is exceeded.
    """

    def __init__(
        self,
        store: Store,
        default_config: Config | None = None,
        *,
        cache_bytes: int = 512 * 2**20,
        progress: Progress | None = None,
    ) -> None:
        self.store, self.default_config = store, default_config or Config()
        self._cache, self._progress = Cache(store, cache_bytes), progress
        # The configuration that came with the last epoch, and the network's that it equals.
        self._agreed: tuple[Config | None, Config | None] = None, None

    def transaction(self) -> AbstractContextManager[None]:
        """Commit everything inside together with the snapshots, or nothing. May be nested."""
        return self._cache.transaction()

    def submit(
        self, epoch: Epoch, config: Config | None = None, *, check: bool = True
    ) -> Accepted | None:
        """Take an epoch; None for a duplicate. A refused one leaves everything as it was.

        With `check`, a likely slip is held instead. A `config` that differs from the network's
        replaces it, in the same result.
        """
        network = epoch.network or (config or self.default_config).network or DEFAULT_NETWORK
        epoch, record = epoch.replace(network=network), Record(self.store, network)
        state = cached.state if (cached := self._find(record)) else None
        if state and (state.gravity or not state.prior.graph.benchmarks.all_plain):
            epoch = as_known(epoch, state.ids)
        earlier = record.revisions(epoch.epoch)
        news, edited = is_news(epoch, earlier), bool(record.edits.log)
        if not news and epoch.revision <= earlier[-1].revision:
            return None
        if record.stands(epoch) if edited else not news:
            return self._renumber(record, epoch)
        if edited and record.was_turned_down(epoch):
            return None
        try:
            with self.transaction():
                return self._take(record, epoch, earlier, config, check and not epoch.empty)
        except Slip as slip:
            held = msgspec.structs.replace(slip.held, message=epoch.to_msgpack())  # without edits
            return self._hold(record, held, config)

    def _take(
        self, record: Record, epoch: Epoch, earlier: list[Epoch], config: Config | None, check: bool
    ) -> Accepted:
        cached, entries = self._open(record, config)
        state, rebuilt = cached.state, bool(entries) and cached.sequence > 0
        replay = Replay(record, self._progress)
        if rebuilt and config is not None:
            state = replay.reconfigured(_named(config, record.network)).state
        if revised := bool(earlier or record.edits.of(epoch)):
            warnings = lost_by_revision(record, earlier[-1], epoch) if earlier else []
            body, sent = record.add(epoch, NO_DECISIONS), record.config() or Config()
            outcome = _warned(replay.revised(sent, epoch.epoch, check), warnings)
        else:
            outcome, body = replay.advanced(state, epoch, check)
        if rebuilt or revised:
            outcome = reconcile(cached.state, outcome)
        return self._publish(record, cached, outcome, entries, "epoch", body)

    def _renumber(self, record: Record, epoch: Epoch) -> Accepted:
        """Record a higher revision of the same content, so that a lower one cannot replace it."""
        with self.transaction():
            cached, _ = self._open(record, None)
            listed = self.store.epoch(record.network, epoch.epoch)
            decisions = listed.decisions if listed else NO_DECISIONS
            body, packed = record.add(epoch, decisions), decisions.to_msgpack()
            return Accepted((Entry(record.network, "epoch", cached.sequence, body, packed),))

    def _hold(self, record: Record, held: Held, config: Config | None = None) -> Accepted:
        """Keep an epoch aside, once. Only a new network takes the configuration with it."""
        waiting = record.held(held.epoch)
        if waiting and waiting[1] == held:
            return Accepted((), held=held)
        with self.transaction():
            cached, entries = self._open(record, None if self._find(record) else config)
            self._cache.keep(record.network, cached, changed=bool(entries))
            entry = Entry(record.network, "held", cached.sequence, record.add_held(held))
            return Accepted((*entries, entry), held=held)

    def edit(self, edit: Edit) -> Accepted | None:
        """Make a person's edit and publish its result; None for a duplicate.

        A held epoch that still looks like a slip after a correction stays `held`. An epoch that
        a correction makes look like one gets a warning.
        """
        network = edit.network or self.default_config.network or DEFAULT_NETWORK
        record = Record(self.store, network)
        if (cached := self._find(record)) is None:
            raise InputError(f"there is no network {network} to edit")
        if any(own.edit.id == edit.id for own in record.edits.log):
            return None
        edit = resolved(replace(edit, network=network), record, cached.state)
        check = edit.action == "correct" or (bool(edit.releases) and edit.action != "accept")
        undo = f"`edit undo {len(record.edits.log) + 1}` takes this back"
        try:
            return self._edit(cached, edit, check)
        except Slip as slip:
            if not edit.releases:
                doubt = f"with this edit the epoch looks like a slip: {slip.held.reason} {undo}"
                return self._edit(cached, edit, False, [doubt])
            record = Record(self.store, network)
            waiting = record.held(slip.held.epoch)
            assert waiting is not None
            held = msgspec.structs.replace(slip.held, message=waiting[1].message)
            with self.transaction():
                accepted = self._edit(cached, replace(edit, releases=None), check=False)
                entries = self._hold(Record(self.store, network), held).entries
            return replace(accepted, entries=accepted.entries + entries, held=held)

    def _edit(
        self, cached: CachedNetwork, edit: Edit, check: bool, warnings: Sequence[str] = ()
    ) -> Accepted:
        record = Record(self.store, str(edit.network))
        replay, config = Replay(record, self._progress), record.config() or Config()
        with self.transaction():
            body = record.add_edit(edit)
            origin = record.edits.origin(edit)
            if origin.action in ("rename", "reset"):
                if origin.name and not cached.state.prior.config.means(record.configured(config)):
                    self.store.drop_milestones(record.network, 0)
                outcome = reconcile(cached.state, replay.relabelled(config, edit))
            elif origin.content and (origin.releases or record.counts(origin)):
                outcome = reconcile(cached.state, replay.revised(config, str(origin.epoch), check))
            else:  # An acknowledgement, or a decision on an epoch that does not count.
                result = self.result(record.network) or pipeline.restate(cached.state).result
                result = replace(result, alerts=[], open_alerts=[], lasting_jumps=[])
                result = replace(result, epoch=result.epoch or origin.epoch or "")
                if edit.action == "withdraw" and self.store.epoch(record.network, str(edit.epoch)):
                    warnings = [f"only the held revision is withdrawn; epoch {edit.epoch} stays"]
                outcome = Outcome(cached.state, None, result)
            named = edit.to_message() | {"edit": len(record.edits.log), "sentence": edit.sentence}
            outcome = outcome._replace(result=replace(outcome.result, edit=named))
            return self._publish(record, cached, _warned(outcome, warnings), [], "edit", body)

    def configure(self, config: Config) -> Accepted | None:
        """Set a network's configuration; None if it is the same.

        A network that has epochs is rebuilt from them, and publishes a result.
        """
        record = Record(self.store, config.network or DEFAULT_NETWORK)
        with self.transaction():
            cached, entries = self._open(record, config)
            if not entries:
                return None
            config = _named(config, record.network)
            if not self.store.epochs(record.network):
                state = State(starting_prior(record.configured(config), record.start()))
                self._cache.keep(record.network, replace(cached, state=state))
                return Accepted(tuple(entries))
            outcome = Replay(record, self._progress).reconfigured(config)
            outcome = reconcile(cached.state, outcome)
            return self._publish(record, cached, outcome, [], "config", entries[0].message)

    def start(self, network: str, start: Start) -> Accepted | None:
        """Begin a network with an outside solution; None if it began with this one."""
        record, body = Record(self.store, network), wire.pack(start.to_message())
        if self.store.latest(network, "start") == body:
            return None
        with self.transaction():
            cached, entries = self._open(record, None)
            if cached.sequence or len(cached.state.prior):
                raise ConfigError(f"network {network} has begun; a start needs a new state folder")
            self.store.append(network, "start", body)
            self._cache.keep(
                network, CachedNetwork(State(starting_prior(cached.state.prior.config, start)))
            )
            return Accepted((*entries, Entry(network, "start", 0, body)))

    def state(self, network: str) -> State | None:
        """A network's state; None if it is unknown."""
        cached = self._find(Record(self.store, network))
        return None if cached is None else cached.state

    def result(self, network: str) -> Result | None:
        """A network's latest result."""
        if (cached := self._cache.get(network)) and cached.latest:
            return cached.latest.result
        packed = self.store.result(network)
        return None if packed is None else Result.from_message(msgpack.unpackb(packed))

    def checkpoint(self, network: str) -> Entry:
        """An entry from which `restore` can go on without adjusting the earlier ones."""
        cached = self._find(Record(self.store, network))
        if cached is None:
            raise InputError(f"there is no network {network}")
        result = cached.latest.packed if cached.latest else self.store.result(network)
        extra = msgspec.msgpack.encode(Checkpoint(result, self.store.decisions(network)))
        return Entry(network, "checkpoint", cached.sequence, snapshot.dump(cached.state), extra)

    def entries(self, network: str) -> Iterator[Entry]:
        """A network's whole record, ending in a checkpoint. `restore` makes a copy from it."""
        last = self.checkpoint(network)
        for position, kind in self.store.messages(network):
            yield Entry(network, kind, last.sequence, self.store.message(position))
        yield replace(last, alerts=tuple(self.store.alerts(network)))

    def drop(self, network: str) -> None:
        """Forget a network."""
        self._cache.drop(network)
        self.store.drop(network)

    def restore(self, entries: Sequence[Entry]) -> None:
        """Take entries that an engine accepted before, in their order, and publish nothing."""
        last = {e.network: place for place, e in enumerate(entries) if e.kind == "checkpoint"}
        with self.transaction():
            for place, entry in enumerate(entries):
                if place > last.get(entry.network, -1):
                    self._redo(entry)
                elif entry.kind != "checkpoint" or place == last[entry.network]:
                    self._cache.drop(entry.network)
                    Record(self.store, entry.network).copy(entry)

    def _redo(self, entry: Entry) -> None:
        message, record = msgpack.unpackb(entry.message), Record(self.store, entry.network)
        before = cached.sequence if (cached := self._find(record)) else 0
        if entry.kind == "config":
            self.configure(Config.from_message(message))
        elif entry.kind == "start":
            self.start(entry.network, Start.from_message(message))
        elif entry.kind == "edit" and cached:
            self._edit(cached, Edit.from_message(message), check=False)
        elif entry.kind == "held":
            return record.copy(entry)
        else:
            self.submit(Epoch.from_message(message), check=False)
        # Another release may judge otherwise. The log holds what was published.
        if entry.sequence > before:
            self.store.replace_alerts(entry.network, entry.sequence, entry.alerts)
        if (cached := self._find(record)) is not None:
            own, state = cached.latest.entries[-1] if cached.latest else entry, cached.state
            if own.alerts != tuple(entry.alerts):
                state = adopted(state, record.alerts())
            self._cache.keep(entry.network, replace(cached, state=state, sequence=entry.sequence))

    def _find(self, record: Record) -> CachedNetwork | None:
        if (cached := self._cache.get(record.network)) is not None:
            return cached
        config, status = record.config(), self.store.status(record.network)
        if config is None or status is None:
            return None
        cached = CachedNetwork(Replay(record, self._progress).state(config), status.sequence)
        self._cache.keep(record.network, cached, changed=False)
        return cached

    def _open(self, record: Record, config: Config | None) -> tuple[CachedNetwork, list[Entry]]:
        """Find or create a network. A configuration that is new to it goes on the record."""
        cached = self._find(record)
        own, given = cached.state.prior.config if cached else None, config
        if cached and (given is None or (given is self._agreed[0] and own is self._agreed[1])):
            return cached, []
        config = _named(given or self.default_config, record.network)
        if cached and own and (own.means(config) or own.means(record.configured(config))):
            self._agreed = given, own
            return cached, []
        if cached is None or not cached.sequence:
            cached = CachedNetwork(State(starting_prior(config, record.start())))
        body = wire.pack(config.to_message())
        self.store.append(record.network, "config", body)
        return cached, [Entry(record.network, "config", cached.sequence, body)]

    def _publish(
        self,
        record: Record,
        cached: CachedNetwork,
        outcome: Outcome,
        entries: list[Entry],
        kind: Kind,
        body: bytes,
    ) -> Accepted:
        result = with_open_alerts(outcome)
        jumps = [own for own in result.lasting_jumps if not record.edits.acknowledgement(own)]
        result = with_fields(result, sequence=cached.sequence + 1, lasting_jumps=jumps)
        alerts = tuple(alert.to_msgpack() for alert in result.alerts)
        decisions = outcome.decisions.to_msgpack()
        entry = Entry(result.network, kind, result.sequence, body, decisions, alerts)
        accepted = Accepted((*entries, entry), result)
        self.store.add_alerts(result.network, result.sequence, alerts)
        self._cache.keep(result.network, CachedNetwork(outcome.state, result.sequence, accepted))
        return accepted


def _warned(outcome: Outcome, warnings: Sequence[str]) -> Outcome:
    result = outcome.result
    return outcome._replace(result=replace(result, warnings=[*warnings, *result.warnings]))


def _named(config: Config, network: str) -> Config:
    return config if config.network == network else config.model_copy(update={"network": network})
