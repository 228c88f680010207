"""`analyze`: tests, choices of model and comparisons, on files or on a state folder."""

import csv
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_adjust.cli import analyze_tables
from stream_adjust.cli.adjust import gather
from stream_adjust.cli.design import as_wrong_usage, option
from stream_adjust.cli.inputs import ReadOptions, with_read_options
from stream_adjust.cli.options import (
    ConfigOption,
    Format,
    FormatOption,
    NetworkOption,
    PointsOption,
    StateOption,
)
from stream_adjust.cli.output import Output
from stream_adjust.model.errors import ConfigError

if TYPE_CHECKING:
    from stream_adjust.analysis.study import Tables
    from stream_adjust.analyze import Analysis
    from stream_adjust.model.config import Config

SCHEMA = "stream-adjust.analysis/1"

Question = Callable[[], "Tables"]
Pair = tuple[str, str] | None


@with_read_options
def analyze(
    reading: ReadOptions,
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="[FILE]...", help="Surveys, as for adjust.")
    ] = None,
    state: StateOption = None,
    config: ConfigOption = None,
    points: PointsOption = None,
    network: NetworkOption = None,
    tests: Annotated[
        bool, typer.Option("--tests", help="Test the network and each benchmark.")
    ] = False,
    group: Annotated[
        list[str] | None, option("--group", "IDS", "Test benchmarks together, as in A,B,W*.")
    ] = None,
    relative: Annotated[
        Pair, option("--relative", "IDS IDS", "The motion of the second IDS against the first.")
    ] = None,
    models: Annotated[bool, typer.Option("--models", help="Rank the models of motion.")] = False,
    select: Annotated[
        bool, typer.Option("--select", help="Keep only the significant terms.")
    ] = False,
    merge: Annotated[
        bool, typer.Option("--merge", help="Join segments whose rates agree.")
    ] = False,
    save_config: Annotated[
        Path | None, option("--save-config", "FILE", "Write the merged model as a configuration.")
    ] = None,
    gross_errors: Annotated[
        bool, typer.Option("--gross-errors", help="Is the motion an error in one observation?")
    ] = False,
    suspect: Annotated[
        list[str] | None, option("--suspect", "EPOCH,FROM,TO", "Or in this one; repeatable.")
    ] = None,
    heights_at: Annotated[
        str | None, option("--heights-at", "TIME", "Heights at a time, or at the 'central' one.")
    ] = None,
    two_epoch: Annotated[
        bool, typer.Option("--two-epoch", help="Rates from pairs of epochs.")
    ] = False,
    mean_velocity: Annotated[
        Pair, option("--mean-velocity", "START END", "The mean velocity between two times.")
    ] = None,
    orders: Annotated[bool, typer.Option("--orders", help="Joint against order-by-order.")] = False,
    order: Annotated[
        list[str] | None,
        option("--order", "GROUPS", "The groups of one order; repeat it, highest first."),
    ] = None,
    weights: Annotated[
        bool, typer.Option("--weights", help="How wrong the weights may be.")
    ] = False,
    weight_error: Annotated[
        float | None, option("--weight-error", "PERCENT", "The error to try; 25 by default.")
    ] = None,
    components: Annotated[bool, typer.Option("--components", help="Each group's own σ₀.")] = False,
    quality: Annotated[
        bool, typer.Option("--quality", help="Precision, reliability, sensitivity.")
    ] = False,
    gravity: Annotated[
        bool, typer.Option("--gravity", help="What gravity adds to levelling.")
    ] = False,
    level: Annotated[
        float | None, option("--level", "P", "The level of each test of --select and --merge.")
    ] = None,
    alpha: Annotated[float | None, option("--alpha", "P", "The significance level.")] = None,
    variance: Annotated[
        str | None, option("--variance", "prior|posterior", "The variance factor of the tests.")
    ] = None,
    form: FormatOption = Format.table,
) -> None:
    """Test the motion, choose a model, and judge the network. By default, an overview."""
    if bool(files) == (state is not None):
        raise ConfigError("give either survey files, or a state folder with --state")
    if state is not None and (config or points):
        raise ConfigError(
            "a state folder has its own configuration; leave out --config and --points"
        )
    if level is not None and not (select or merge):
        raise ConfigError("--level belongs to --select and --merge; the other tests take --alpha")
    inputs = [config, points, *(files or ())]
    if save_config is not None and not merge:
        raise ConfigError("--save-config belongs to --merge")
    if save_config and any(save_config.resolve() == own.resolve() for own in inputs if own):
        raise ConfigError(f"--save-config would overwrite {save_config}; name another file")

    from stream_adjust.analyze import Analysis

    output = Output(form)
    if state is not None:
        found = Analysis.open(state, network)
    else:
        batch = gather(files or [], config, points, reading, network, output)
        found = Analysis(batch.epochs, batch.config)
    found = found.replace(alpha=alpha, variance=variance)  # type: ignore[arg-type]
    for warning in found.result.warnings:
        output.say(f"warning: {warning}")

    ids = partial(_split, set(found.result.points["id"]))
    when = None if heights_at == "central" else heights_at
    wanted: list[tuple[object, Question]] = [
        (tests, partial(_tests, found)),
        (group, lambda: _group_tests(found, {text: ids(text) for text in group or ()})),
        (relative, lambda: {"relative": found.relative_motion(*map(ids, relative or ()))}),
        (models, lambda: {"models": found.compare_models()}),
        (select, partial(found.select_terms, level)),
        (merge, partial(found.merge_segments, level)),
        (gross_errors or suspect, lambda: found.gross_errors(map(_fields, suspect or ()))),
        (heights_at is not None, lambda: {"heights_at": found.heights_at(when)}),
        (two_epoch, found.two_epoch_rates),
        (mean_velocity, lambda: {"mean_velocity": found.mean_velocity(*mean_velocity or ())}),
        (orders or order, lambda: found.compare_orders([_split(set(), o) for o in order or ()])),
        (weights and weight_error is None, found.weight_tolerance),
        (weight_error is not None, lambda: found.weight_tolerance(weight_error or 0.0)),
        (components, lambda: {"groups": found.variance_components()}),
        (quality, found.quality),
        (gravity, found.compare_gravity),
    ]
    questions = [question for asked, question in wanted if asked]
    with as_wrong_usage():
        answers = [question() for question in questions or _overview(found)]
        tables = {name: table for answer in answers for name, table in answer.items()}
        if save_config is not None:
            _save(found.merged_config(tables), save_config)
            lacking = " without the points table" * bool(len(found.config.points.id))
            output.say(f"Wrote {save_config}{lacking}; to adjust with it, give it to run --config")
    if form is Format.jsonl:
        print(_message(found, tables))
    else:
        about = {"relative": relative, "mean_velocity": mean_velocity}
        analyze_tables.print_analysis(found, tables, about, overview=not questions)
    output.finish()


def _split(known: set[str], text: str) -> list[str]:
    """A list of names, unless the whole text is a known one."""
    return [text] if text in known else [name.strip() for name in text.split(",") if name.strip()]


def _fields(text: str) -> list[str]:
    """Names between commas; one that has a comma itself goes in double quotes."""
    return [name.strip() for name in next(csv.reader(text.splitlines()[:1]), [])]


def _save(config: "Config", path: Path) -> None:
    """A configuration file. The points table stays in its own file, or in the state folder."""
    import tomli_w

    settings = config.model_dump(mode="json", exclude_defaults=True, exclude={"points"})
    path.write_text(tomli_w.dumps(settings), encoding="utf-8")


def _tests(found: "Analysis") -> "Tables":
    return {"global_tests": found.global_tests(), "single_tests": found.single_tests()}


def _group_tests(found: "Analysis", groups: dict[str, list[str]]) -> "Tables":
    import numpy as np

    from stream_adjust.model.result import stacked

    tables = {text: found.group_tests(ids) for text, ids in groups.items()}
    named = [{"group": np.full(len(t["test"]), text, object)} | t for text, t in tables.items()]
    return {"group_tests": stacked(named)}


def _overview(found: "Analysis") -> list[Question]:
    from stream_adjust.model import limits

    result = found.result
    questions: list[Question] = []
    if len(result.points["id"]):
        if len(result.segments or ()) < limits.MAX_TERMS - 1 or not found.config.knot_per_epoch:
            questions.append(partial(_tests, found))
        questions.append(lambda: {"models": found.compare_models()})
        questions += [found.quality] * (result.tests["deformation"] is None)
    if result.groups is not None:
        questions.append(lambda: {"groups": found.variance_components()})
    return questions + [found.compare_gravity] * (result.gravity_model is not None)


def _message(found: "Analysis", tables: "Tables") -> str:
    from stream_adjust.model import wire

    fields = ("network", "time", "model", "datum", "sigma0", "dof")
    head = {name: getattr(found.result, name) for name in fields}
    head |= {"alpha": found.config.alpha, "variance": found.config.variance}
    if "gravity_stations" in tables:
        head["uplift"] = found.result.uplift
    return wire.to_json({"schema": SCHEMA, **head, **tables, "warnings": found.result.warnings})
