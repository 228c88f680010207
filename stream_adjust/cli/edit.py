"""`edit`: a person's decisions on epochs, observations, benchmarks and alerts."""

from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stream_adjust.cli import tables
from stream_adjust.cli.broker import PREFIX, OptionalBootstrapOption, PrefixOption, SecurityOption
from stream_adjust.cli.options import Format, FormatOption, NetworkOption, StateOption
from stream_adjust.cli.output import Output, progress_bar
from stream_adjust.model.errors import ConfigError, InputError, quoted

if TYPE_CHECKING:
    from stream_adjust.engine.edits import LoggedEdit
    from stream_adjust.model.edit import Edit

# What each action takes after its name. An observation is its number, or its benchmarks.
_WORDS = {
    "accept": "EPOCH",
    "reject": "EPOCH OBSERVATION",
    "reinstate": "EPOCH OBSERVATION",
    "correct": "EPOCH [OBSERVATION]",
    "withdraw": "EPOCH",
    "rename": "BENCHMARK NAME",
    "reset": "BENCHMARK",
    "acknowledge": "ALERT",
    "undo": "NUMBER",
    "log": "",
}
Action = StrEnum("Action", list(_WORDS))  # type: ignore[misc]


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def edit(
    action: Annotated[Action, typer.Argument(metavar="ACTION", help="One of those above.")],
    words: Annotated[
        list[str] | None, typer.Argument(metavar="[WHAT]...", help="As above.")
    ] = None,
    value: Annotated[str | None, _option("X", "correct: the observation's right value.")] = None,
    column: Annotated[
        str | None, _option("NAME", "The value's column, if not dh_m or the like.")
    ] = None,
    scale: Annotated[
        float | None, _option("X", "correct: a factor; 0.001 turns mm into m.")
    ] = None,
    swap: Annotated[bool, typer.Option("--swap", help="correct: exchange from and to.")] = False,
    time: Annotated[
        str | None,
        _option("DATE", "correct: the right time. reset: when. rename: only before this."),
    ] = None,
    epoch: Annotated[
        str | None, _option("ID", "reset: the first epoch at the new height. rename: only here.")
    ] = None,
    row: Annotated[
        int | None, _option("N", "The observation's number, where benchmarks' ids are numbers.")
    ] = None,
    table: Annotated[str | None, _option("NAME", "levelling, heights or gravity.")] = None,
    why: Annotated[str, _option("TEXT", "The reason, for the record.")] = "",
    who: Annotated[str | None, _option("NAME", "By default, your login name.")] = None,
    state: StateOption = None,
    network: NetworkOption = None,
    bootstrap: OptionalBootstrapOption = None,
    prefix: PrefixOption = PREFIX,
    security: SecurityOption = None,
    form: FormatOption = Format.table,
) -> None:
    """Put right what is wrong, with a record of who did it, when and why.

    \b
    accept EPOCH                  Take a held epoch as it is.
    reject EPOCH OBSERVATION      Leave an observation out.
    reinstate EPOCH OBSERVATION   Keep one that was rejected.
    correct EPOCH [OBSERVATION]   Change a value, the unit, the direction or the time.
    withdraw EPOCH                Leave an epoch out.
    rename BENCHMARK NAME         Give a benchmark another name in the epochs so far.
    reset BENCHMARK               Let a disturbed benchmark go on at a new height.
    acknowledge ALERT             Note that an alert has been seen.
    undo NUMBER                   Take an edit back.
    log                           List the edits with their numbers.

    An OBSERVATION is its number in the epoch, from 1, or its benchmarks: FROM TO, or one id.
    Where heights or gravity have numbers for ids, a number is an id.
    """
    from stream_adjust.model.edit import Edit

    if state is None and bootstrap is None:
        raise ConfigError("edit needs --state DIR or --bootstrap HOST:PORT")
    output, service = Output(form, brief=True), (str(bootstrap), prefix, security)
    if action == "log":
        return _print_log(_log(state, network) if state else _service_log(*service, network), form)
    given = {"value": value, "column": column, "scale": scale, "swap": swap, "time": time}
    given |= {"table": table, "why": why, "network": network}
    given |= {name: own for name, own in (("who", who), ("epoch", epoch)) if own is not None}
    try:
        made = Edit(str(action), **given | _named(str(action), words or [], row))  # type: ignore[arg-type]
    except InputError as error:
        raise ConfigError(str(error)) from None
    if state is not None:
        _edit_folder(state, made, output)
    else:
        _edit_service(*service, made, output)
    return None if action == "acknowledge" else output.finish()


def _named(action: str, words: list[str], row: int | None) -> dict[str, Any]:
    """The fields that the words after the action give. The engine tells a number from an id."""
    if row is not None:
        if len(words) != 1 or "OBSERVATION" not in _WORDS[action]:
            raise ConfigError("--row takes the place of an OBSERVATION: edit reject EPOCH --row N")
        return {"epoch": words[0], "observation": row}
    names = _WORDS[action].lower().split()
    least = len(names) - names[-1].startswith("[")
    if not least <= len(words) <= len(names) + ("observation" in names[-1]):
        raise ConfigError(f"use: edit {action} {_WORDS[action]}")
    if "observation" in names[-1] and len(words) > 1:
        return {"epoch": words[0], "observation": words[1:]}
    if action == "undo" and words[0].isdecimal():
        return {"number": int(words[0])}
    return dict(zip(names, words, strict=False))


def _edit_folder(folder: Path, made: "Edit", output: Output) -> None:
    from stream_adjust.analysis.saved import open_saved
    from stream_adjust.engine.engine import Engine
    from stream_adjust.engine.store import Store

    with open_saved(folder, made.network) as saved:
        if saved.record.store.cursor("journal") is not None:
            raise ConfigError(
                f"{folder} is a Kafka worker's, and its journal would miss the edit; "
                "use --bootstrap in place of --state"
            )
        made = replace(made, network=saved.network)
    with Store(folder) as store, progress_bar() as bar:
        accepted = Engine(store, progress=bar.show).edit(made)
    assert accepted is not None and accepted.result is not None
    output.result(accepted.result)
    if accepted.held:
        output.held(accepted.held.describe(quoted("--state", str(folder))))


def _edit_service(
    bootstrap: str, prefix: str, security: Path | None, made: "Edit", output: Output
) -> None:
    from stream_adjust.client import Client
    from stream_adjust.kafka.logs import silence_client
    from stream_adjust.model.config import DEFAULT_NETWORK

    silence_client()
    with Client(bootstrap, prefix=prefix, security=security) as client:
        output.result(client.apply(replace(made, network=made.network or DEFAULT_NETWORK)))


def _log(folder: Path, network: str | None) -> "list[LoggedEdit]":
    from stream_adjust.analysis.saved import find_networks, read_saved

    folders, log = find_networks(folder, network), []
    for name in folders:
        with read_saved(folders[name], name) as saved:
            log += saved.edits
    return log


def _service_log(
    bootstrap: str, prefix: str, security: Path | None, network: str | None
) -> "list[LoggedEdit]":
    from stream_adjust.engine.edits import Edits
    from stream_adjust.kafka.journal_edits import read_edits

    found = read_edits(bootstrap, prefix, security)
    names = [network] if network else sorted(found)
    return [own for name in names for own in Edits(enumerate(found.get(name, []))).log]


def _print_log(log: "list[LoggedEdit]", form: Format) -> None:
    from stream_adjust.model import wire

    if form is Format.jsonl:
        for own in log:
            print(wire.to_json(own.edit.to_message() | {"edit": own.number, "undone": own.undone}))
        return
    if not log:
        print("There are no edits.")
        return
    several = len({own.edit.network for own in log}) > 1
    table = {
        "network": [own.edit.network if several else None for own in log],
        "edit": [own.number for own in log],
        "when": [own.edit.when for own in log],
        "who": [own.edit.who for own in log],
        "what": [own.edit.sentence + " (undone)" * own.undone for own in log],
        "why": [own.edit.why for own in log],
    }
    tables.print_table(table, most=len(log))
