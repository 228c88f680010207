"""Child processes that start at once, as forks of one that has loaded the package and its kernels.

A command otherwise spends seconds on that, and the tests start hundreds.
"""

import multiprocessing
import os
import runpy
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.preloaded"])


def _run(module, arguments, environment, cwd, files):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for number, file in files.items():
        os.dup2(os.open(file, os.O_RDWR | os.O_APPEND), number)
    sys.stdin = open(0, encoding="utf-8")  # noqa: SIM115
    sys.argv = [module, *arguments]
    runpy.run_module(module, run_name="__main__")


def run(arguments, cwd=None, input=""):
    """What `subprocess.run` gives for the command line, with its output captured as text."""
    with tempfile.TemporaryDirectory() as folder:
        files = {number: Path(folder, str(number)) for number in range(3)}
        files[0].write_text(input, "utf-8")
        status = Forked("stream_adjust", arguments, os.environ, files, cwd).wait(300)
        printed = (files[number].read_text("utf-8") for number in (1, 2))
        return subprocess.CompletedProcess(arguments, status, *printed)


class Forked:
    """`python -m MODULE ARGUMENTS`, with the methods of `subprocess.Popen`.

    `files` redirects the standard streams, by their numbers.
    """

    def __init__(self, module, arguments, environment, files, cwd=None):
        for file in files.values():
            file.touch()
        details = module, arguments, dict(environment), Path(cwd or ".").absolute(), files
        self._process = _CONTEXT.Process(target=_run, args=details, daemon=True)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("a forked command", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)
