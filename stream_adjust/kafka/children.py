"""Child processes, to which a worker lends partitions while it has more to do than one core can.

The worker stays the only member of the group. A child takes a partition over as any other owner
would, and asks the worker before each commit whether the partition is still theirs. So a child may
die at any moment: the worker then takes its partitions back from the journal.
"""

import logging
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

from stream_adjust.kafka.connection import REQUEST_TIMEOUT_MS
from stream_adjust.kafka.membership import Tenures
from stream_adjust.kafka.metrics import Metrics
from stream_adjust.kafka.session import Session

# Starting a child takes as long as this many small epochs.
WORTH_A_CHILD = 1_000

_PAUSE_AFTER_FAILURE_S = 60.0

log = logging.getLogger(__name__)


class Pipe:
    """Tuples to and from another process of this program."""

    def __init__(self, source: IO[bytes], sink: IO[bytes]) -> None:
        self._source, self._sink, self._lock = source, sink, threading.Lock()

    def send(self, *message: Any) -> None:
        """Send a message. That the other process has ended is for `receive` to find."""
        with self._lock, suppress(OSError, ValueError):
            self._sink.write(pickle.dumps(message))
            self._sink.flush()

    def receive(self) -> tuple[Any, ...] | None:
        """The next message; None once the other process has ended."""
        try:
            return pickle.load(self._source)
        except (EOFError, OSError, pickle.UnpicklingError):
            return None


class _Child:
    """One process of `child.py`, and the thread that answers it."""

    def __init__(self, session: Session, metrics: Metrics) -> None:
        self._membership, self._metrics = session.membership, metrics
        self.lent: Tenures = {}
        self.waiting, self.heard_s = False, time.monotonic()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.child"],
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C is for the worker, which ends its children in order.
        )
        assert self._process.stdout and self._process.stdin
        self.pid, self.pipe = self._process.pid, Pipe(self._process.stdout, self._process.stdin)
        self._thread = threading.Thread(target=self._answer, args=[session], daemon=True)
        self._thread.start()

    @property
    def ended(self) -> bool:
        return not self._thread.is_alive()

    def close(self) -> int:
        """Wait for its end, which lets go of its state folders. Return its exit status."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(REQUEST_TIMEOUT_MS / 1000 if self.lent else 0)
        self._process.kill()
        self._thread.join()
        with suppress(OSError), self._process:
            pass
        for number in self.lent:
            self._metrics.lag.pop(number, None)
            self._metrics.last_epoch_ms.pop(number, None)
        return self._process.wait()

    def _answer(self, session: Session) -> None:
        self.pipe.send(session.settings, logging.getLogger("stream_adjust").getEffectiveLevel())
        while message := self.pipe.receive():
            self.heard_s = time.monotonic()
            match message:
                case ["ready"]:
                    self.waiting = True
                case ["tally", tally]:
                    self._metrics.count(tally)
                case ["gauges", lag, last_epoch_ms]:
                    self._metrics.lag.update(lag)
                    self._metrics.last_epoch_ms.update(last_epoch_ms)
                case ["ask", method, arguments]:
                    try:
                        self.pipe.send("answer", getattr(self._membership, method)(*arguments))
                    except Exception as error:
                        self.pipe.send("refusal", str(error))


class Children:
    """Those of one session. Each ends by itself when it has had little to do for a while."""

    def __init__(self, session: Session, metrics: Metrics) -> None:
        self._session, self._metrics = session, metrics
        self._children: list[_Child] = []
        self._not_before_s = 0.0

    @property
    def waiting(self) -> bool:
        """Whether some are ready for their partitions."""
        return any(child.waiting for child in self._children) and all(
            child.waiting or child.lent for child in self._children
        )

    @property
    def idle_s(self) -> float:
        """For how long the slowest has not been heard."""
        now_s = time.monotonic()
        return max((now_s - own.heard_s for own in self._children if own.lent), default=0.0)

    def start(self, lags: list[int]) -> None:
        """Start as many as would pay, given the lag of each partition that the worker has."""
        if time.monotonic() < self._not_before_s or not all(own.lent for own in self._children):
            return
        room = self._session.settings.processes - 1 - len(self._children)
        spare = [lag for lag in sorted(lags)[:-1] if lag]
        try:
            for _ in range(min(room, len(spare), sum(spare) // WORTH_A_CHILD)):
                self._children.append(_Child(self._session, self._metrics))
        except OSError as error:
            self._failed(str(error))

    def lend(self, lags: dict[int, int], give_up: Callable[[int], int]) -> None:
        """Share partitions evenly by lag. `give_up` closes one, and returns its tenure."""
        waiting = [child for child in self._children if child.waiting]
        shares: list[list[int]] = [[] for _ in range(1 + len(waiting))]
        for number in sorted(lags, key=lambda own: -lags[own]):
            min(shares, key=lambda share: sum(lags[own] + 1 for own in share)).append(number)
        for child, share in zip(waiting, shares[1:], strict=True):
            child.lent, child.waiting = {number: give_up(number) for number in share}, False
            child.pipe.send("take" if share else "stop", child.lent)
            log.info("lent partitions to a child", extra={"partitions": share, "pid": child.pid})

    def unlent(self, tenures: Tenures) -> Tenures:
        """The partitions that are left to the worker, with those of children that have ended."""
        for child in list(self._children):
            if child.ended:
                self._children.remove(child)
                if status := child.close():
                    self._failed(f"exit status {status}")
            elif not child.lent.items() <= tenures.items():
                child.pipe.send("stop")
        lent = {number for child in self._children for number in child.lent}
        return {number: tenure for number, tenure in tenures.items() if number not in lent}

    def close(self) -> None:
        """End them all, after the transactions in hand."""
        for child in self._children:
            child.pipe.send("stop")
        while self._children:
            self._children.pop().close()

    def _failed(self, reason: str) -> None:
        log.warning("a child failed; going on without it", extra={"reason": reason})
        self._not_before_s = time.monotonic() + _PAUSE_AFTER_FAILURE_S
