"""Run the command line as a user does."""

import json
import os
import subprocess
import sys

COMMAND = [sys.executable, "-m", "stream_adjust"]


def cli(*arguments, status=0, **options):
    words = [*map(str, arguments)]
    if hasattr(os, "fork") and options.keys() <= {"cwd", "input"}:
        from tests import forked

        done = forked.run(words, **options)
    else:
        options |= {"capture_output": True, "text": True, "timeout": 300}
        done = subprocess.run([*COMMAND, *words], **options)
    assert "Traceback" not in done.stderr
    assert done.returncode == status, done.stderr
    return done


def results(*arguments, **options):
    lines = cli(*arguments, "--format", "jsonl", **options).stdout.splitlines()
    return [json.loads(line) for line in lines]
