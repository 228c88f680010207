import atexit
import functools
import importlib
import logging
import math
import sys
import tempfile

import numpy as np
import pytest

from stream_adjust.linalg import jit, kernel_cache

KERNELS = """
from stream_adjust.linalg import compiled
from sample.part import half

@compiled
def ratio(a, b):
    return half(a) / b

@compiled
def total(values):
    result = 0.0
    for value in values:
        result += value
    return result
"""
PART = """
from stream_adjust.linalg import compiled

@compiled
def half(a):
    return a / 2
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A package of two kernels, with every cache location inside the test's folder."""
    folder = tmp_path / "sample"
    folder.mkdir()
    (folder / "kernels.py").write_text(KERNELS)
    (folder / "part.py").write_text(PART)
    (tmp_path / "temp").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temp"))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("STREAM_ADJUST_KERNELS", "compiled")
    for name in ("machine_code.py", "intrinsics.py"):
        kernel_cache._file_digest(name)
    monkeypatch.setattr(kernel_cache, "_HERE", folder)
    monkeypatch.setattr(kernel_cache, "folders", functools.cache(kernel_cache.folders.__wrapped__))
    monkeypatch.setattr(atexit, "register", lambda function: None)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return folder


@pytest.fixture
def start(package, caplog, monkeypatch):
    """Run the kernel as a new process would, and return its answer and the number of notices."""
    logger = logging.getLogger("stream_adjust")
    monkeypatch.setattr(logger, "handlers", [caplog.handler])
    monkeypatch.setattr(logger, "propagate", False)

    def run(a=6.0, b=1.0, use=None):
        jit.announce.cache_clear()
        kernel_cache.folders.cache_clear()
        caplog.clear()
        try:
            with caplog.at_level(logging.WARNING, "stream_adjust"):
                kernels = importlib.import_module("sample.kernels")
                return use(kernels) if use else kernels.ratio(a, b), len(caplog.records)
        finally:
            for name in ("sample", "sample.kernels", "sample.part"):
                sys.modules.pop(name, None)

    return run


def block(*folders):
    """Put a file where each folder should be, which stops root too."""
    for folder in folders:
        folder.write_text("")


def test_one_notice_on_the_first_start_and_none_after(start):
    assert [start(), start()] == [(3, 1), (3, 0)]


def test_arithmetic_is_ieee(start):
    assert start(1.0, 0.0)[0] == math.inf
    assert math.isnan(start(0.0, 0.0)[0])


def test_a_change_in_a_called_file_recompiles(start, package):
    start()
    (package / "part.py").write_text(PART.replace("a / 2", "a / 3.0"))
    assert start() == (2, 1)


def test_a_change_elsewhere_in_the_file_does_not(start, package):
    start()
    (package / "part.py").write_text("OTHER = 1\n" + PART)
    assert start() == (3, 0)


def test_a_damaged_cache_is_rebuilt(start, package):
    start()
    for file in package.glob("__pycache__/kernels/*/*"):
        file.write_bytes(file.read_bytes()[:40])
    assert [start(), start()] == [(3, 1), (3, 0)]


def test_a_read_only_install_caches_in_the_home_folder(start, package, tmp_path):
    block(package / "__pycache__")
    assert [start(), start()] == [(3, 1), (3, 0)]
    assert list(tmp_path.glob("home/**/sample.kernels.ratio/*"))


def test_without_a_home_the_cache_is_in_the_temporary_folder(start, package, tmp_path):
    block(package / "__pycache__", tmp_path / "home")
    assert [start(), start()] == [(3, 1), (3, 0)]
    (cache,) = (tmp_path / "temp").iterdir()
    cache.chmod(0o777)
    assert start() == (3, 1), "a folder that others can write to is not trusted"


def test_kernels_run_with_nowhere_to_write(start, package, tmp_path):
    (tmp_path / "temp").rmdir()
    block(package / "__pycache__", tmp_path / "home", tmp_path / "temp")
    assert [start(), start()] == [(3, 1), (3, 1)]


@pytest.fixture
def choosing(start, monkeypatch):
    """Leave the choice of tier to the kernel."""
    monkeypatch.delenv("STREAM_ADJUST_KERNELS")
    return start


def test_a_small_call_is_interpreted_and_a_large_one_compiled(choosing):
    assert choosing(use=lambda kernels: kernels.total(np.ones(10))) == (10, 0)
    assert choosing(use=lambda kernels: kernels.total(np.ones(10**6))) == (10**6, 1)


def test_stored_code_is_used_at_any_size_and_for_read_only_arrays(choosing):
    def use(kernels):
        frozen = np.frombuffer(np.ones(3).tobytes())
        return (
            kernels.total(frozen),
            kernels.total(values=np.ones(2)),
            len(kernels.total.signatures),
        )

    choosing(use=lambda kernels: kernels.total(np.ones(10**6)))
    assert choosing(use=use) == ((3, 2, 1), 0)


def test_a_new_type_of_argument_is_interpreted_beside_the_compiled_one(choosing):
    def use(kernels):
        sums = [kernels.total(np.ones(n, kind)) for n, kind in ((10**6, "d"), (4, "f"), (5, "d"))]
        return sums, len(kernels.total.signatures)

    assert choosing(use=use) == (([10**6, 4, 5], 1), 1)


def test_a_stream_of_small_calls_gets_compiled(choosing):
    assert choosing(use=lambda kernels: {kernels.ratio(6.0, 1.0) for _ in range(300)}) == ({3}, 1)


def test_the_time_of_short_runs_adds_up(choosing):
    def use(kernels):
        kernels.ratio(6.0, 1.0)
        kernels.ratio.entry.charge(0.4)
        kernels.ratio.entry.save_seconds()

    assert [choosing(use=use)[1] for _ in range(4)] == [0, 0, 1, 0]
