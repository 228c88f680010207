"""Interpreted kernels give the bits of compiled ones, and `kernels.txt` lists all that are used."""

import copy
import math
import os
import shutil
import subprocess
import sys
import time
from collections import Counter, defaultdict

import numpy as np
import pytest

from stream_adjust import precompile
from stream_adjust.examples import JIANG_GONG
from stream_adjust.linalg import compiled, interpreter, kernel_cache
from tests.linalg import tiers

# Interpreting stops for a kernel that has had this much.
SECONDS_EACH = float(os.environ.get("STREAM_ADJUST_TIER_SECONDS", "0.03"))


def bits(value):
    if isinstance(value, tuple):
        return [type(value), *map(bits, value)]
    array = np.asarray(value)
    if array.dtype.kind == "f":  # The sign and payload of a NaN mean nothing.
        array = np.where(np.isnan(array), np.nan, array)
    return type(value), array.dtype, array.shape, array.tobytes()


@pytest.fixture(scope="module")
def calls():
    """Run the surveys. Return the signatures used, and a sample of each kernel's calls."""
    used, sample, counts = set(), defaultdict(list), Counter()

    def recording(name, kernel):
        def call(*args):
            used.add((name, kernel_cache.describe(args)))
            counts[name] += 1
            if not sample[name] or (sampling and counts[name] % 3 == 0):
                sample[name].append(copy.deepcopy(args))
            return kernel._call(*args)

        return call

    kernels = dict(tiers.kernels())
    for name, kernel in kernels.items():
        kernel._point_at(recording(name, kernel))
        kernel._point_at = lambda target: None
    try:
        sampling = True
        tiers.adjust(tiers.small_surveys())
        tiers.analyse()
        sampling = False
        tiers.adjust(tiers.large_surveys())
    finally:
        for kernel in kernels.values():
            del kernel._point_at
            kernel._point_at(kernel._dispatcher or kernel._call)
    return used, sample


def test_nothing_is_left_to_compile_after_the_list(calls):
    names = {kernel: name for name, kernel in tiers.kernels()}
    listed = {(names[kernel], signature) for kernel, signature in precompile.listed()}
    assert {name for name, _ in calls[0]} == set(tiers.outermost()), "add a survey to tiers.py"
    assert listed == calls[0], "run: python -m tests.linalg.tiers"


@pytest.mark.parametrize("name", tiers.outermost())
def test_both_tiers_give_the_same_bits_on_real_calls(name, calls):
    kernel, sample = dict(tiers.kernels())[name], calls[1][name]
    interpreted, start = interpreter.prepare(kernel.__wrapped__), time.process_time()
    for index in np.random.default_rng(0).permutation(len(sample)):
        one, other = copy.deepcopy(sample[index]), copy.deepcopy(sample[index])
        assert bits((interpreted(*one), one)) == bits((kernel(*other), other))
        if time.process_time() - start > SECONDS_EACH:
            break


@compiled
def arithmetic(single, double, small, flag, results):
    for i in range(len(single)):
        x, y, n, last = single[i], double[i], small[i], single[i - 1]
        mixed = x * 0.1, x * last + 0.0, x * i * last, x * flag[i] * last + 0.0, x * n + 0.0
        powers = x / last + 0.0, 1 / y, i / (i % 2), x**3 + 0.0, y**3, (y + 1) ** -2, abs(y) ** 0.3
        library = (
            math.log(y),
            math.exp(y),
            math.sqrt(x) * last + 0.0,
            np.exp(y),
            abs(-x) * last + 0.0,
        )
        chosen = max(x, 0.5) * last, min(x, last) * last + 0.0, (x if flag[i] else 0.0) * last
        cast = float(x) * last + 0.0, np.float64(x) * last, np.float32(y) * last + 0.0
        narrow = math.log(x) + 0.0, math.exp(x) + 0.0
        for j, value in enumerate(mixed + powers + library + chosen + cast + narrow):
            results[i, j] = value
        results[i, -1] = (y > 0) + (y > 1) + flag[i] + ~flag[i] + n * n + i // (i % 2) + (x > 0.1)


def test_the_interpreter_follows_numba_where_python_and_numpy_do_not():
    draw = np.random.default_rng(1)
    double = np.concatenate([[0, 0, 0.1, np.nan, np.inf, -np.inf, 1e3], draw.normal(0, 3, 1000)])
    small, flag = draw.integers(0, 256, len(double), np.uint8), draw.random(len(double)) < 0.5
    one, other = np.zeros((2, len(double), 26))
    arithmetic(double.astype("f"), double, small, flag, one)
    interpreter.prepare(arithmetic.__wrapped__)(double.astype("f"), double, small, flag, other)
    np.testing.assert_array_equal(one, other)


def test_a_first_run_prints_the_same_bytes_without_importing_numba(tmp_path):
    def run(**variables):
        survey = [JIANG_GONG / "obs.csv", "--config", JIANG_GONG / "network.toml"]
        command = [sys.executable, "-X", "importtime", "-m", "stream_adjust", "run", *survey]
        environment = {**os.environ, **variables}
        done = subprocess.run([*command, "--format", "jsonl"], env=environment, capture_output=True)
        assert done.returncode == 0
        return done.stdout, b" numba\n" in done.stderr

    printed, imported = run(STREAM_ADJUST_KERNELS="compiled")
    assert imported and printed.count(b"\n") == 5
    assert run(STREAM_ADJUST_KERNELS="interpreted", NUMBA_CACHE_DIR=str(tmp_path)) == (
        printed,
        False,
    )


def test_compile_makes_what_is_missing_and_then_nothing(tmp_path, monkeypatch):
    def compile_all():
        command = [sys.executable, "-m", "stream_adjust", "compile"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    precompile.load_all()
    folder = shutil.copytree(kernel_cache.folders()[1], tmp_path / "stream-adjust")
    shutil.rmtree(folder / "linalg.ordering._link")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert compile_all() == f"Compiled 1 kernel into {folder}\n"
    assert compile_all() == "All kernels are compiled.\n"
