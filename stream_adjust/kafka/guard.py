"""Reading record batches: all of Kafka's compressions, and no batch that can stop a partition.

kafka-python wants a library for each compression, where cramjam does all of them. It also inflates
a batch without limit, and raises for ever at one that it cannot parse, such as one with a header
name that is not UTF-8. It has no setting for any of this, so its batch reader is replaced. The
library does not promise that this works, so pyproject.toml bounds its version, and
tests/test_libraries.py checks it.
"""

import mmap
from collections.abc import Iterator

import cramjam
from kafka.errors import CorruptRecordError
from kafka.record import memory_records
from kafka.record.default_records import DefaultRecord, DefaultRecordBatch

from stream_adjust.model.errors import InputError

MAX_BATCH_BYTES = 32 * 2**20

_CODECS = {
    DefaultRecordBatch.CODEC_GZIP: cramjam.gzip,
    DefaultRecordBatch.CODEC_LZ4: cramjam.lz4,
    DefaultRecordBatch.CODEC_ZSTD: cramjam.zstd,
}
_JAVA_SNAPPY, _JAVA_SNAPPY_HEADER = b"\x82SNAPPY\0", 16


class _Batch(DefaultRecordBatch):
    def _maybe_uncompress(self) -> None:
        if self.compression_type and not self._decompressed:  # type: ignore[has-type]
            payload = bytes(self._buffer[self.HEADER_STRUCT.size :])  # type: ignore[has-type]
            try:
                snappy = self.compression_type == self.CODEC_SNAPPY
                inflated = b"".join(_snappy(payload)) if snappy else self._inflate(payload)
            except (cramjam.DecompressionError, KeyError) as error:
                raise CorruptRecordError(f"its compression is damaged ({error})") from None
            self._buffer, self._pos = bytearray(inflated), 0
        self._decompressed = True

    def _inflate(self, payload: bytes) -> bytes:
        return bytes(_CODECS[self.compression_type].decompress(payload))


def _snappy(payload: bytes) -> Iterator[bytes]:
    """Java's clients send blocks, each after its length, and the others send one block.

    No limit is needed, since the format cannot inflate more than about 20 times.
    """
    if not payload.startswith(_JAVA_SNAPPY):
        yield bytes(cramjam.snappy.decompress_raw(payload))
        return
    end = _JAVA_SNAPPY_HEADER
    while (start := end + 4) < len(payload):
        end = start + int.from_bytes(payload[end:start])
        yield bytes(cramjam.snappy.decompress_raw(payload[start:end]))


class _GuardedBatch(_Batch):
    """Gives one record, whose only header is the fault, for what cannot be read of a batch."""

    def __iter__(self) -> Iterator[DefaultRecord]:
        next_offset = self.base_offset
        try:
            super().__iter__()  # inflates the batch
            while (record := next(self, None)) is not None:
                next_offset = record.offset + 1
                yield record
        except (CorruptRecordError, InputError) as error:
            fault = _Fault(f"cannot read offsets {next_offset} to {self.last_offset}: {error}")
            yield DefaultRecord(
                0, self.last_offset, self.max_timestamp, 0, None, b"", [("", fault)]
            )

    def _inflate(self, payload: bytes) -> bytes:
        with mmap.mmap(-1, MAX_BATCH_BYTES) as room:  # It takes memory only as it fills.
            try:
                return room[: _CODECS[self.compression_type].decompress_into(payload, room)]
            except cramjam.DecompressionError as error:
                if "failed to write whole buffer" not in str(error):
                    raise
        raise InputError(f"the batch inflates to over {MAX_BATCH_BYTES} bytes")


class _Fault(InputError):
    """Stands where a header's bytes would, so no producer can forge it."""

    def __len__(self) -> int:
        return 0


def read_compressed() -> None:
    """Let every consumer of this process read all compressions."""
    if memory_records.DefaultRecordBatch is DefaultRecordBatch:
        memory_records.DefaultRecordBatch = _Batch


def guard() -> None:
    """Make every consumer of this process read batches with the limits too."""
    memory_records.DefaultRecordBatch = _GuardedBatch
