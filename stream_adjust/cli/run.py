"""`run`: the sequential adjustment of files, standard input or a watched folder."""

import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_adjust.cli.inputs import ReadOptions, load, with_read_options
from stream_adjust.cli.notify import NotifyOption, SilenceOption, alerting
from stream_adjust.cli.options import (
    ConfigOption,
    Format,
    FormatOption,
    NetworkOption,
    PointsOption,
    StateOption,
)
from stream_adjust.cli.output import Output, progress_bar
from stream_adjust.model.errors import ConfigError, InputError, quoted

if TYPE_CHECKING:
    from stream_adjust.model.result import Result

_LONG_RUN = 20  # epochs, which take longer to interpret than the slowest kernel takes to compile


@with_read_options
def run(
    reading: ReadOptions,
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="FILE...", help="Surveys; - reads JSON Lines from standard input."),
    ] = None,
    config: ConfigOption = None,
    points: PointsOption = None,
    state: StateOption = None,
    network: NetworkOption = None,
    watch: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Go on with each file that is dropped in this folder."),
    ] = None,
    form: FormatOption = Format.table,
    full: Annotated[
        bool, typer.Option("--full", help="Print every epoch's tables, not a summary.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what the files would do, and store nothing.")
    ] = False,
    notify: NotifyOption = None,
    silent_after_hours: SilenceOption = None,
) -> None:
    """Adjust epoch by epoch, with one result for each."""
    from stream_adjust.cli.feed import Feed
    from stream_adjust.engine.engine import Engine
    from stream_adjust.engine.store import Store
    from stream_adjust.precompile import compile_in_background

    if not files and watch is None and not (state and (config or points or notify)):
        raise ConfigError("run needs a FILE, - for standard input, or --watch DIR")
    if dry_run and watch is not None:
        raise ConfigError("--dry-run takes files, not --watch")
    settings, survey = load(files or [], config, points, reading, network, state)
    output = Output(form, brief=isinstance(survey.items, list) and watch is None and not full)
    if watch or not isinstance(survey.items, list) or len(survey.items) >= _LONG_RUN:
        compile_in_background()
    where = None if state is None else quoted("--state", str(state))
    with (
        Store.scratch_copy(state) if dry_run else Store(state) as store,
        alerting(store, output, None if dry_run else notify, watch, silent_after_hours) as idle,
        progress_bar() as bar,
    ):
        engine, whole = Engine(store, progress=bar.show), config is not None
        feed = Feed(engine, output, settings, whole, survey.settings, where, dry_run)
        feed.take_all(survey.items, bar)
        feed.settle(create=not files and watch is None)
        if watch is not None:
            from stream_adjust.cli.watch import watch_folder

            for path in watch_folder(watch, ignore=[config, points, notify], idle=idle):
                _await_settings(path, config, points, reading, output)
                try:
                    settings, survey = load([path], config, points, reading, network, state)
                    feed = Feed(engine, output, settings, whole, survey.settings, where)
                    feed.take_all(survey.items, bar)
                except (ConfigError, InputError) as error:
                    output.refusal(error)
    try:
        output.finish(None if dry_run else partial(_next_step, where))
    finally:
        if dry_run:
            output.say("This was a dry run: nothing was stored, held or sent.")


def _next_step(where: str | None, result: "Result") -> str:
    if where is None:
        return "Nothing was stored. To keep the network and make a report, add --state DIR."
    lines = [f"To see the maps and series: stream-adjust report {where}"]
    if result.open_alerts or result.lasting_jumps:
        lines.append(f"To see what awaits you: stream-adjust status {where}")
    return "\n".join(lines)


def _await_settings(
    survey: Path, config: Path | None, points: Path | None, reading: ReadOptions, output: Output
) -> None:
    """Hold a survey back while the configuration or the points table cannot be read."""
    from stream_adjust.formats import read_config, read_points

    said = None
    while True:
        try:
            if config is not None:
                read_config(config, reading)
            if points is not None:
                read_points(points, reading, [])
            return
        except (ConfigError, InputError, OSError) as error:
            if str(error) != said:
                output.say(
                    f"warning: {survey.name} waits until this is mended: {(said := str(error))}"
                )
            time.sleep(0.5)
