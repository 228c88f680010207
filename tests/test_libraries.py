"""What the package assumes of other libraries beyond their documented interface.

Before raising a bound in pyproject.toml, run this file, linalg/test_jit.py and kafka/ with the
new version.
"""

import re
import tomllib
from pathlib import Path

import kafka.codec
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


def batch(codec, monkeypatch):
    """One record, compressed by another library than the one that is to read it."""
    compression = getattr(DefaultRecordBatch, f"CODEC_{codec}")
    builder = DefaultRecordBatchBuilder(2, compression, False, -1, -1, -1, 10**6)
    builder.append(0, 0, b"k", bytes(50_000), [])
    data = bytes(builder.build())
    for library in ("lz4", "snappy", "zstd"):  # A plain install has none of them.
        monkeypatch.setattr(kafka.codec, library, None)
    monkeypatch.setattr(memory_records, "DefaultRecordBatch", DefaultRecordBatch)  # to restore it
    return data


@pytest.mark.parametrize("reader", [guard.read_compressed, guard.guard])
@pytest.mark.parametrize("codec", ["GZIP", "LZ4", "ZSTD", "SNAPPY"])
def test_kafka_python_reads_every_compression_through_cramjam(codec, reader, monkeypatch):
    data = batch(codec, monkeypatch)
    reader()
    (record,) = MemoryRecords(data).next_batch()
    assert record.value == bytes(50_000)


@pytest.mark.parametrize("codec", ["GZIP", "LZ4", "ZSTD"])
def test_the_guard_turns_a_batch_too_large_or_damaged_into_a_fault(codec, monkeypatch):
    data = batch(codec, monkeypatch)
    guard.guard()
    start = DefaultRecordBatch.HEADER_STRUCT.size
    (record,) = MemoryRecords(data[:start] + b"?" + data[start + 1 :]).next_batch()
    assert "compression is damaged" in str(record.headers[0][1])
    monkeypatch.setattr(guard, "MAX_BATCH_BYTES", 4000)
    (record,) = MemoryRecords(data).next_batch()
    assert "inflates to over 4000 bytes" in str(record.headers[0][1])
