"""What the package assumes of other libraries beyond their documented interface.

Before raising a bound in pyproject.toml, run this file, linalg/test_jit.py and kafka/ with the
new version.
"""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from kafka.record import MemoryRecords, memory_records
from kafka.record.default_records import DefaultRecordBatch, DefaultRecordBatchBuilder

from stream_adjust.kafka import guard
from stream_adjust.linalg.jit import compiled, subroutine

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("library", ["numba", "kafka-python"])
def test_the_version_is_bounded_to_a_minor_release(library):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    (requirement,) = (line for line in project["dependencies"] if line.startswith(f"{library}>"))
    assert re.search(r",<\d+\.\d+$", requirement)


@subroutine
def _allocates():
    return np.zeros(1)[0]


def test_numba_compiles_a_subroutine_without_reference_counting():
    with pytest.raises(Exception, match="NRT required but not enabled"):
        compiled(lambda: _allocates())()


@pytest.mark.parametrize("codec", ["GZIP", "LZ4", "ZSTD"])
def test_kafka_python_reads_batches_through_the_guard(codec, monkeypatch):
    compression = getattr(DefaultRecordBatch, f"CODEC_{codec}")
    builder = DefaultRecordBatchBuilder(2, compression, False, -1, -1, -1, 10**6)
    builder.append(0, 0, b"k", bytes(5000), [])
    data = bytes(builder.build())
    monkeypatch.setattr(memory_records, "DefaultRecordBatch", DefaultRecordBatch)  # to restore it
    guard.guard()
    (record,) = MemoryRecords(data).next_batch()
    assert record.value == bytes(5000)
    monkeypatch.setattr(guard, "MAX_BATCH_BYTES", 4000)
    (record,) = MemoryRecords(data).next_batch()
    assert "inflates to over 4000 bytes" in str(record.headers[0][1])
