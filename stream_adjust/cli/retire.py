"""`retire`: end a network, and keep its whole record in an archive."""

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
from stream_adjust.cli.options import StateOption
from stream_adjust.model.errors import unknown_network

if TYPE_CHECKING:
    from stream_adjust.engine.store import Store
    from stream_adjust.kafka.connection import Connection


def retire(
    network: Annotated[str, typer.Argument(metavar="NETWORK", help="The network's id.")],
    archive: Annotated[
        Path, typer.Option("--archive", metavar="DIR", help="A new folder for its record.")
    ],
    state: StateOption = None,
    bootstrap: OptionalBootstrapOption = None,
    prefix: PrefixOption = PREFIX,
    security: SecurityOption = None,
    wait_s: WaitOption = 60,
) -> None:
    """Move a network out of a state folder or off Kafka, into a state folder of its own."""
    from stream_adjust.engine.copies import refuse_workers_folder
    from stream_adjust.engine.store import Store

    if state is not None:
        refuse_workers_folder(state)
        Store(state, read_only=True).close()  # a writer would make a folder that is missing
        with Store(state) as store, store.transaction():
            _archive(store, network, archive)
            store.drop(network)
    else:
        _from_service(connect(bootstrap, security), prefix, network, archive, wait_s)
    print(f"Retired {network}. Its record is in {archive}, from where `restore` brings it back.")


def _archive(store: "Store", network: str, archive: Path) -> int:
    """Return the sequence that the archive ends with."""
    from stream_adjust.engine.copies import new_backup
    from stream_adjust.engine.engine import Engine
    from stream_adjust.engine.store import Store

    if (status := store.status(network)) is None:
        raise unknown_network(network, store.networks() if store.folder else [])
    with new_backup(archive) as work, Store(work) as copy:
        Engine(copy).restore(list(Engine(store).entries(network)))
    return status.sequence


def _from_service(
    connection: "Connection", prefix: str, network: str, archive: Path, wait_s: float
) -> None:
    from contextlib import closing

    from stream_adjust.engine.store import Store
    from stream_adjust.kafka.errands import request
    from stream_adjust.kafka.lifecycle import Retirement
    from stream_adjust.kafka.topics import Topics
    from stream_adjust.kafka.visit import copy_partition, visiting

    with visiting(connection, Topics(prefix)) as visit:
        with closing(visit.claims()) as claims, Store() as store:
            if (home := claims.home(network)) is not None:
                copy_partition(visit.histories[home], store)
            sequence = _archive(store, network, archive)
        request(visit, Retirement(network, sequence), wait_s)
