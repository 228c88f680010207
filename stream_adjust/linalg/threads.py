"""Run independent work on several cores.

How work is divided never depends on the number of threads, so neither does any result. The
threads end with each call, which leaves nothing for a fork to break.
"""

import logging
import math
import os
import threading
from collections.abc import Callable, Sequence
from contextvars import copy_context
from functools import cache, partial
from itertools import pairwise
from typing import Any, TypeVar

A = TypeVar("A")
B = TypeVar("B")

LIMIT_VARIABLE = "STREAM_ADJUST_THREADS"
FEWEST_NODES = 20_000  # on a smaller network, a thread for one kernel costs more than it saves

_MOST_THREADS = 4  # the speed of memory, and the root of the tree, leave little for more to gain


def thread_limit() -> int:
    """The number that the environment states, else that of the cores this process may use."""
    if stated := os.environ.get(LIMIT_VARIABLE):
        if stated.isdecimal() and int(stated):
            return int(stated)
        _ignore(stated)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


@cache
def _ignore(stated: str) -> None:
    """The limit changes no result, so a faulty one is no reason to refuse an epoch."""
    message = "%s must be a whole number from 1; %r is ignored."
    logging.getLogger("stream_adjust").warning(message, LIMIT_VARIABLE, stated)


class _Cores:
    """Counts the helping threads, so that a job which divides its work starts none too many.

    Besides waiting for a core, each would keep the memory that it has freed to itself.
    """

    def __init__(self) -> None:
        self._busy, self._lock = 0, threading.Lock()

    def take(self, limit: float) -> bool:
        with self._lock:
            free = self._busy + 1 < limit
            self._busy += free
        return free

    def give_back(self) -> None:
        with self._lock:
            self._busy -= 1


_cores = _Cores()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_cores.__init__)  # type: ignore[misc]


def run(jobs: Sequence[Callable[[], Any]], waits_for: Sequence[Sequence[int]] = ()) -> list[Any]:
    """Return the results of some jobs. `waits_for` lists the earlier jobs that each one needs.

    If jobs fail, the error is that of the first in the list, as it would be without threads.
    """
    if len(jobs) < 2 or (limit := thread_limit()) < 2:
        return [job() for job in jobs]
    pending, changed = list(range(1, len(jobs))), threading.Condition()
    results: dict[int, Any] = {}
    errors: dict[int, BaseException] = {}
    helpers: list[threading.Thread] = []

    def take() -> int | None:
        with changed:
            while pending and not errors:
                for number in pending:
                    if not waits_for or all(other in results for other in waits_for[number]):
                        pending.remove(number)
                        return number
                changed.wait()
        return None

    def do(number: int) -> None:
        try:
            results[number] = jobs[number]()
        except BaseException as error:
            errors[number] = error
        with changed:
            changed.notify_all()

    def help_out() -> None:
        while (number := take()) is not None:
            do(number)
        _cores.give_back()

    own: int | None = 0
    while own is not None:
        while len(helpers) < len(pending) and _cores.take(limit):  # One may have come free.
            helpers.append(threading.Thread(target=copy_context().run, args=[help_out]))
            helpers[-1].start()
        do(own)
        own = take()
    _cores.give_back()  # While this thread waits, its helpers may divide their own work.
    try:
        for helper in helpers:
            helper.join()
    finally:
        _cores.take(math.inf)
    if errors:
        raise errors[min(errors)]
    return [results[number] for number in range(len(jobs))]


def both(one: Callable[[], A], other: Callable[[], B], nodes: int) -> tuple[A, B]:
    """The results of two whole steps, run at once if the network has enough `nodes`."""
    first, second = run([one, other]) if nodes >= FEWEST_NODES / 4 else (one(), other())
    return first, second


def in_ranges(kernel: Callable[..., A], count: int, nodes: int, *arguments: Any) -> list[A]:
    """The results of `kernel(start, stop, *arguments)` for ranges that cover `count` items."""
    if nodes < FEWEST_NODES:
        return [kernel(0, count, *arguments)]
    cuts = [count * part // _MOST_THREADS for part in range(_MOST_THREADS + 1)]
    return run([partial(kernel, start, stop, *arguments) for start, stop in pairwise(cuts)])
