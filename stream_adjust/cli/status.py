"""`status`: what a state folder holds, and what in it awaits a person."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stream_adjust.cli import tables
from stream_adjust.cli.options import Format, FormatOption, NetworkOption
from stream_adjust.model.errors import counted, quoted

if TYPE_CHECKING:
    from stream_adjust.analysis.saved import SavedNetwork
    from stream_adjust.model.alert import Alert

SCHEMA = "stream-adjust.state/1"


def status(
    state: Annotated[Path, typer.Option("--state", metavar="DIR", help="The state folder.")],
    network: NetworkOption = None,
    form: FormatOption = Format.table,
) -> None:
    """Show each network with its epochs, its held epochs and its open alerts."""
    from stream_adjust.analysis.saved import find_networks, read_saved
    from stream_adjust.model import wire
    from stream_adjust.notify.outbox import open_silences

    folders, where = find_networks(state, network), quoted("--state", str(state))
    if not folders and form is Format.table:
        print(f"{state} holds no network yet.")
    for name in folders:
        silences = [alert for alert in open_silences(folders[name]) if alert.network == name]
        with read_saved(folders[name], name) as saved:
            alerts = _standing(saved, silences)
            if form is Format.jsonl:
                print(wire.to_json(_message(saved, alerts, where)))
            else:
                _print(saved, alerts, where)


def _standing(saved: "SavedNetwork", silences: "list[Alert]") -> "list[Alert]":
    from stream_adjust.model.alert import worst_first

    jumps = saved.result.lasting_jumps if saved.status.sequence else []
    return worst_first([*jumps, *saved.open_alerts, *silences])


def _message(saved: "SavedNetwork", alerts: "list[Alert]", where: str) -> dict[str, Any]:
    from stream_adjust.model.time import format_time

    result = saved.result if saved.status.sequence else None
    times = [own.time_us for own in saved.listed if own.time_us is not None]
    held = [
        {"epoch": own.epoch, "cause": own.cause, "reason": own.reason}
        | {"commands": [line for _, line in own.commands(where)]}
        for own in saved.held
    ]
    return {
        "schema": SCHEMA,
        "network": saved.network,
        "sequence": saved.status.sequence,
        "epochs": len(saved.listed),
        "last_epoch": saved.listed[-1].epoch if saved.listed else None,
        "first_time": format_time(times[0]) if times else None,
        "last_time": format_time(times[-1]) if times else None,
        "benchmarks": len(result.points["id"]) if result else 0,
        "sigma0": result and result.sigma0,
        "held": held,
        "open_alerts": [alert.to_message() for alert in alerts if alert.state == "raised"],
        "lasting_jumps": [alert.to_message() for alert in alerts if alert.state != "raised"],
        "acknowledged": list(saved.acknowledged),
        "edits": len(saved.edits),
    }


def _print(saved: "SavedNetwork", alerts: "list[Alert]", where: str) -> None:
    from stream_adjust.engine.held import command

    facts, acknowledged = _message(saved, [], where), saved.acknowledged
    parts = [counted(facts["epochs"], "epoch")]
    if facts["first_time"]:
        parts[0] += f" from {facts['first_time'][:10]} to {facts['last_time'][:10]}"
    parts += [f"the last is {facts['last_epoch']}"] * bool(facts["epochs"])
    parts += [counted(facts["benchmarks"], "benchmark")] * bool(facts["benchmarks"])
    parts += [f"σ₀ {facts['sigma0']:.2f}"] if facts["sigma0"] is not None else []
    parts += [counted(facts["edits"], "edit")] * bool(facts["edits"])
    print(f"{saved.network}: {', '.join(parts)}")
    for held in saved.held:
        print("  " + held.describe(where).replace("\n", "\n  "))
    for alert in alerts:
        print(f"  {tables.standing(alert)}")
        edit = acknowledged.get(alert.id)
        note = f", acknowledged by {edit.who} on {edit.when[:10]}" if edit else ""
        print(f"    {alert.id}{note}")
    waiting = [own for own in alerts if own.id not in acknowledged and own.kind != "silence"]
    if waiting:
        print(
            f"  To acknowledge one: {command(('acknowledge', waiting[0].id), where, saved.network)}"
        )
    elif not alerts and not saved.held:
        print("  No alert is open, and no epoch is held.")
