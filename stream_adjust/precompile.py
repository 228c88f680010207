"""Compile every kernel ahead of its first use, so that a service never pauses for one.

`kernels.txt` lists each kernel with the types of argument that the package calls it with. Those
of small surveys come first, the largest kernels foremost. `python -m tests.linalg.tiers` writes it.
"""

import ast
import atexit
import logging
import os
import pkgutil
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib import resources

from stream_adjust.linalg import jit, kernel_cache
from stream_adjust.linalg.threads import thread_limit


def listed() -> Iterator[tuple[jit.Kernel, kernel_cache.Signature]]:
    """Yield each kernel with each of its signatures."""
    for line in resources.files("stream_adjust").joinpath("kernels.txt").read_text().splitlines():
        name, signature = line.split(" ", 1)
        try:
            kernel = pkgutil.resolve_name(name)
        except (AttributeError, ImportError):  # It was renamed, and its test will say so.
            continue
        yield kernel, ast.literal_eval(signature)


def load_all() -> int:
    """Load all machine code, compiling what is missing on several cores. Return how much was."""
    missing = [i for i, (kernel, signature) in enumerate(listed()) if not kernel.load(signature)]
    if missing:
        jit.announce()
        _compile(missing, thread_limit())
    for kernel, signature in listed():
        _ensure(kernel, signature)
    return len(missing)


def compile_in_background() -> None:
    """Compile on the spare cores until the program ends. Each kernel is used once it is ready."""
    if os.environ.get("STREAM_ADJUST_KERNELS") or thread_limit() == 1:
        return
    missing = [i for i, (kernel, types) in enumerate(listed()) if not kernel.entry.has(types)]
    threading.Thread(target=_compile, args=(missing, thread_limit() - 1), daemon=True).start()


def _ensure(kernel: jit.Kernel, signature: kernel_cache.Signature) -> None:
    try:
        kernel.load(signature, or_compile=True)
    except Exception as error:  # A line that is out of date must not keep a service from starting.
        logging.getLogger(__name__).warning(
            "cannot compile %s as listed: %s", kernel.__wrapped__.__name__, type(error).__name__
        )


def _compile(lines: list[int], cores: int) -> None:
    """Share these lines of the list among child processes, which give their memory back.

    A child that fails does so quietly: the kernel is then compiled where it is needed.
    """
    if kernel_cache.folders()[1] is None:
        return
    # The children take their tasks from one pipe, two bytes at a time, as each becomes free.
    tasks, writer = os.pipe()
    os.write(writer, b"".join(line.to_bytes(2) for line in lines))
    os.close(writer)
    start = partial(
        subprocess.Popen,
        [sys.executable, "-P", "-m", __name__],
        env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
        stdin=tasks,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    with open(tasks), suppress(OSError):
        children = [start() for _ in range(min(cores, len(lines)))]
        for child in children:
            atexit.register(child.kill)
        for child in children:
            child.wait()


def _compile_tasks() -> None:
    parent, tasks = os.getppid(), list(listed())
    while os.getppid() == parent and (task := os.read(0, 2)):
        _ensure(*tasks[int.from_bytes(task)])


if __name__ == "__main__":
    _compile_tasks()
