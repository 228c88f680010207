"""`stream-adjust serve`: the Kafka worker."""

import gc
import logging
import signal
from contextlib import closing
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from stream_adjust.cli.broker import PREFIX, BootstrapOption, PrefixOption, SecurityOption
from stream_adjust.cli.notify import NotifyOption, SilenceOption, silence_s
from stream_adjust.model.version import __version__


class LogLevel(StrEnum):
    """How much is logged."""

    debug = "debug"
    info = "info"
    warning = "warning"


def _default_processes(memory_mib: int | None, cache_mib: int) -> int:
    """One for each core, as long as each can have a GiB beside the cache that they divide."""
    from stream_adjust.linalg.threads import thread_limit

    return max(1, min(thread_limit(), ((memory_mib or 0) - cache_mib) // 1024))


def serve(
    bootstrap: BootstrapOption,
    state: Annotated[
        Path, typer.Option("--state", metavar="DIR", help="This worker's own state folder.")
    ],
    config: Annotated[
        Path | None,
        typer.Option("--config", metavar="FILE", help="For networks that send no configuration."),
    ] = None,
    prefix: PrefixOption = PREFIX,
    security: SecurityOption = None,
    partitions: Annotated[
        int,
        typer.Option(min=1, metavar="N", help="Of a new input topic: the most workers of use."),
    ] = 6,
    replicas: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Of new topics. By default, the broker chooses."),
    ] = None,
    session_timeout_s: Annotated[
        float,
        typer.Option(min=1, max=3600, metavar="S", help="Silence after which others take over."),
    ] = 10,
    cache_mib: Annotated[
        int, typer.Option(min=0, metavar="N", help="Memory for the networks last used.")
    ] = 1024,
    processes: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="The most that share a backlog. By default, one a core."
        ),
    ] = None,
    notify: NotifyOption = None,
    silent_after_hours: SilenceOption = None,
    hang_after_s: Annotated[
        float | None,
        typer.Option(min=1, metavar="S", help="Exit after so long with no progress (900)."),
    ] = None,
    metrics: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="For /metrics and /health. By default 127.0.0.1:9464, or a free port if taken.",
        ),
    ] = None,
    log_level: Annotated[LogLevel, typer.Option(help="How much is logged.")] = LogLevel.info,
) -> None:
    """Adjust the epochs that arrive on Kafka; publish results and alerts exactly once."""
    from stream_adjust.adjustment.memory import limit_bytes
    from stream_adjust.kafka import logs
    from stream_adjust.kafka.connection import Connection
    from stream_adjust.kafka.metrics import STALLED_AFTER_S, Metrics, serving
    from stream_adjust.kafka.notifying import notifying
    from stream_adjust.kafka.security import Security
    from stream_adjust.kafka.session import Settings
    from stream_adjust.kafka.topics import Topics
    from stream_adjust.kafka.watchdog import Watchdog
    from stream_adjust.kafka.worker import Worker
    from stream_adjust.model.config import Config
    from stream_adjust.precompile import load_all

    logs.log_json_lines(log_level)
    memory_mib = (limit_bytes() or 0) // 2**20 or None
    settings = Settings(
        Connection(bootstrap, Security.load(security)),
        state,
        Topics(prefix, partitions, replicas),
        Config.load(config) if config else Config(),
        session_timeout_s,
        cache_mib * 2**20,
        silence_s(silent_after_hours),
        hang_after_s or STALLED_AFTER_S,
        processes or _default_processes(memory_mib, cache_mib),
    )
    load_all()
    gc.freeze()
    measures = Metrics()
    watchdog = Watchdog(settings.hang_after_s)
    worker = Worker(settings, measures, watchdog)

    def stop(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)  # a second signal does not wait
        worker.stop()

    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGINT, stop)
    with closing(watchdog), serving(measures, metrics) as address:
        details = {"version": __version__, "state": state, "prefix": prefix, "metrics": address}
        logging.getLogger(__name__).info("started", extra={**details, "memory_mib": memory_mib})
        with notifying(notify, settings, measures):
            worker.run()
