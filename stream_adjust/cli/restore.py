"""`restore`: from a backup or a state folder, into a state folder or onto Kafka."""

import sys
from collections.abc import Callable, Iterator
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_adjust.cli.broker import (
    PREFIX,
    OptionalBootstrapOption,
    PrefixOption,
    SecurityOption,
    WaitOption,
    connect,
)
from stream_adjust.cli.options import NetworkOption, StateOption
from stream_adjust.model.errors import ConfigError, InputError, StateError, counted

if TYPE_CHECKING:
    from stream_adjust.engine.entry import Entry
    from stream_adjust.kafka.connection import Connection
    from stream_adjust.kafka.topics import Topics


def restore(
    sources: Annotated[
        list[Path] | None, typer.Argument(metavar="SOURCE...", help="Backups or state folders.")
    ] = None,
    state: StateOption = None,
    network: NetworkOption = None,
    bootstrap: OptionalBootstrapOption = None,
    prefix: PrefixOption = PREFIX,
    security: SecurityOption = None,
    replicas: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Of topics that must be made.")
    ] = None,
    accept_loss: Annotated[
        bool,
        typer.Option("--accept-loss", help="Refill a journal even if epochs will be missing."),
    ] = False,
    wait_s: WaitOption = 60,
) -> None:
    """Bring networks from a backup or a state folder into a state folder, or onto Kafka.

    A journal that is lost or broken is refilled. Otherwise the networks are added to those that
    are there, none of which is ever overwritten.
    """
    from stream_adjust.analysis.saved import locate_networks
    from stream_adjust.engine.copies import damage, states_in

    if not sources and (state or not accept_loss):
        raise ConfigError("name a backup or a state folder to restore from")
    folders = [folder for source in sources or () for folder in states_in(source)]
    for folder in folders:
        if faults := damage(folder):
            raise StateError(f"the state in {folder} is damaged: {faults[0]}")
    homes, refusals = locate_networks(folders, network), _Refusals()
    if state is not None:
        _into_folder(homes, state, refusals)
    else:
        from stream_adjust.kafka.topics import Topics

        connection, topics = connect(bootstrap, security), Topics(prefix, replicas=replicas)
        if network is None:
            homes = _refill(connection, topics, folders, homes, accept_loss, refusals)
        _onto_service(connection, topics, homes, wait_s, refusals)
    if refusals.count:
        raise typer.Exit(1)


class _Refusals:
    """Lets the other networks and partitions go on when one is refused."""

    count = 0

    def attempt(self, step: Callable[..., str | None], *arguments: object) -> None:
        try:
            if line := step(*arguments):
                print(line, flush=True)
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            self.count += 1


def _records(homes: dict[str, Path]) -> "Iterator[list[Entry]]":
    """Each network's whole record, once it has been found readable."""
    from stream_adjust.engine.engine import Engine
    from stream_adjust.engine.store import Store
    from stream_adjust.engine.verification import verified

    for folder, networks in groupby(sorted(homes, key=homes.__getitem__), homes.__getitem__):
        with Store.scratch_copy(folder) as store:
            for network in networks:
                if (finding := verified(store, network, adjust=False)).verdict == "FAULT":
                    raise StateError(f"the state in {folder} is damaged: {finding.text}")
                yield list(Engine(store).entries(network))


def _into_folder(homes: dict[str, Path], state: Path, refusals: _Refusals) -> None:
    from stream_adjust.engine.copies import refuse_workers_folder, take_in
    from stream_adjust.engine.engine import Engine
    from stream_adjust.engine.store import Store

    def add(entries: "list[Entry]") -> str:
        last = entries[-1]
        if take_in(Engine(store), entries):
            return f"Restored {last.network} at sequence {last.sequence}."
        return f"{last.network} is there already."

    refuse_workers_folder(state)
    with Store(state) as store:
        for entries in _records(homes):
            refusals.attempt(add, entries)


def _refill(
    connection: "Connection",
    topics: "Topics",
    folders: list[Path],
    homes: dict[str, Path],
    accept_loss: bool,
    refusals: _Refusals,
) -> dict[str, Path]:
    """Refill the partitions that need it. Return the networks that are still to be sent."""
    from dataclasses import replace

    from stream_adjust.kafka.connection import explained
    from stream_adjust.kafka.history import History
    from stream_adjust.kafka.seeding import Source, known_networks, refill, source_of
    from stream_adjust.kafka.visit import visiting

    def mend(history: History) -> str | None:
        own = sources.get(history.number, [])
        named = {name: home for name, home in homes.items() if home in [s.folder for s in own]}
        if (networks := refill(visit, history, own, accept_loss)) is not None:
            covered.update(named)
            return f"Refilled {history.name} with {counted(len(networks), 'network')}."
        if not named:
            return None
        covered.update(known_networks(history, named))
        return f"Found {history.name} unbroken."

    sources: dict[int, list[Source]] = {}
    covered: set[str] = set()
    for source in filter(None, map(source_of, folders)):
        sources.setdefault(source.place.chain.partition, []).append(source)
    with explained():
        width = max([topics.partitions, *(number + 1 for number in sources)])
        replace(topics, partitions=width).prepare(connection)
    with visiting(connection, topics) as visit:
        # Those with a source go first: an empty journal counts as lost in all its partitions.
        for history in sorted(visit.histories, key=lambda own: own.number not in sources):
            refusals.attempt(mend, history)
    return {} if refusals.count else {n: own for n, own in homes.items() if n not in covered}


def _onto_service(
    connection: "Connection",
    topics: "Topics",
    homes: dict[str, Path],
    wait_s: float,
    refusals: _Refusals,
) -> None:
    from stream_adjust.kafka.errands import request
    from stream_adjust.kafka.lifecycle import Transfer
    from stream_adjust.kafka.visit import visiting

    def send(entries: "list[Entry]") -> str:
        request(visit, Transfer(network := entries[-1].network, entries), wait_s)
        return f"The service has {network} up to sequence {entries[-1].sequence} or later."

    with visiting(connection, topics) as visit:
        for entries in _records(homes):
            refusals.attempt(send, entries)
