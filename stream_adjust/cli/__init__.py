"""The command line. Each command is a function of its name in a module of its name.

Command modules import the numerical libraries inside their function, so that `--help` is quick.
"""

import atexit
import gc
import logging
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from stream_adjust.cli.console import make_safe
from stream_adjust.cli.examples import epilog
from stream_adjust.model.errors import AdjustmentError, InputError, StreamAdjustError
from stream_adjust.model.version import __version__

REJECTED = 1
WRONG_USAGE = 2

_COMMANDS = (
    *("demo", "run", "adjust", "status", "edit"),
    *("analyze", "design", "simulate"),
    *("report", "sheet", "dashboard", "export", "surface"),
    *("serve", "send", "tail", "notify"),
    *("backup", "restore", "verify", "retire", "compile"),
)


class _LogLines(logging.Formatter):
    """All that a command logs is a warning, but for the note that kernels are being compiled."""

    def format(self, record: logging.LogRecord) -> str:
        return "warning: " * (record.module != "jit") + super().format(record)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"stream-adjust {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Adjust repeated levelling epoch by epoch: heights, velocities and alerts."""


def build_app() -> typer.Typer:
    """The application with all its commands."""
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_root)
    for name in _COMMANDS:
        app.command(name, epilog=epilog(name))(getattr(import_module(f"{__name__}.{name}"), name))
    return app


def main() -> None:
    """Run the command line, turning the errors a user can act on into one line and a status."""
    make_safe()
    # The blocks are small, so more BLAS threads gain nothing, and they stall on a busy machine.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Most objects come from imports and live to the end, so looking for garbage in them is waste.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    logging.basicConfig(handlers=[handler := logging.StreamHandler()])
    handler.setFormatter(_LogLines())
    try:
        build_app()(prog_name="stream-adjust")
    except StreamAdjustError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(REJECTED if isinstance(error, InputError | AdjustmentError) else WRONG_USAGE)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(REJECTED)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(f"error: {where}{error.strerror or error}", file=sys.stderr)
        sys.exit(WRONG_USAGE)
