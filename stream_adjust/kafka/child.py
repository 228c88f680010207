"""The program of a child process: a worker whose group is its parent. See `children`."""

import gc
import logging
import os
import queue
import signal
import sys
import threading
import time
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

from stream_adjust.kafka import guard, logs
from stream_adjust.kafka.children import Pipe
from stream_adjust.kafka.connection import BrokerError, explained
from stream_adjust.kafka.membership import Tenures
from stream_adjust.kafka.metrics import Metrics, Tally
from stream_adjust.kafka.session import Session
from stream_adjust.kafka.watchdog import Watchdog
from stream_adjust.kafka.worker import Stopped, Worker
from stream_adjust.model.errors import StreamAdjustError
from stream_adjust.precompile import load_all

# It ends when it has used less than this share of a core for this long.
_LEAST_LOAD, _IDLE_S = 0.1, 30.0
_REPORT_EVERY_S = 1.0


class _Parent(Metrics):
    """Stands for the worker's metrics and its membership, and passes everything on."""

    def __init__(self, pipe: Pipe) -> None:
        super().__init__()
        self._pipe, self._sent_s = pipe, 0.0
        self._answers: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
        self._lent: Tenures = {}

    def listen(self, worker: Worker) -> None:
        while message := self._pipe.receive():
            if message[0] == "take":
                self._lent = message[1]
            elif message[0] == "stop":
                worker.stop()
            else:
                self._answers.put(message)
        os._exit(1)  # The worker has died, and the next one needs the state folders.

    def count(self, tally: Tally) -> None:
        self._pipe.send("tally", tally)

    def report(self, trouble: str | None) -> None:
        if time.monotonic() - self._sent_s > _REPORT_EVERY_S:
            self._sent_s = time.monotonic()
            self._pipe.send("gauges", self.lag, self.last_epoch_ms)

    def tenures(self) -> Tenures | None:
        tenures = self._ask("tenures")
        return None if tenures is None else dict(tenures.items() & self._lent.items())

    def generation(self, partition: int, tenure: int) -> Any:
        return self._ask("generation", partition, tenure)

    def close(self) -> None:
        """The group is not the child's to leave."""

    def _ask(self, method: str, *arguments: Any) -> Any:
        self._pipe.send("ask", method, arguments)
        kind, value = self._answers.get()
        if kind == "refusal":
            raise BrokerError(value)
        return value


def _stop_when_idle(worker: Worker) -> None:
    used_s = -_IDLE_S
    while time.process_time() - used_s > _LEAST_LOAD * _IDLE_S:
        used_s = time.process_time()
        time.sleep(_IDLE_S)
    worker.stop()


def main() -> None:
    """Work until told to stop. Any trouble ends the process, and is left to the worker."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # systemd sends it to every process of a unit
    gc.set_threshold(50_000)
    pipe = Pipe(open(os.dup(0), "rb"), open(os.dup(1), "wb"))  # noqa: SIM115
    os.dup2(2, 1)
    settings, level = pipe.receive() or sys.exit(1)
    logs.log_json_lines(logging.getLevelName(level).lower())
    os.environ.pop("NOTIFY_SOCKET", None)  # only the worker speaks to systemd
    guard.guard()
    parent, settings = _Parent(pipe), replace(settings, processes=1)
    worker = Worker(settings, parent, Watchdog(settings.hang_after_s))
    threading.Thread(target=parent.listen, args=[worker], daemon=True).start()
    load_all()
    gc.freeze()
    try:
        with explained(), closing(Session(settings, parent)) as session, suppress(Stopped):
            pipe.send("ready")
            threading.Thread(target=_stop_when_idle, args=[worker], daemon=True).start()
            worker.follow(session)
    except StreamAdjustError as error:
        logging.getLogger("stream_adjust").warning("a child gave up", extra={"reason": str(error)})
        os._exit(1)
    os._exit(0)


if __name__ == "__main__":
    main()
