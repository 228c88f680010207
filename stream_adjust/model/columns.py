"""Long columns to and from msgpack, without a Python step for each value.

A network repeats its ids in every epoch and every result. The last few columns of text are
therefore remembered with their bytes, and are decoded, checked and encoded only once. Of one
that has grown at its end, only the new rows are.
"""

import operator
import threading
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

import msgpack
import msgspec
import numpy as np

from stream_adjust.model import limits

LONG = 200  # below this, NumPy's overhead exceeds that of a list
_REMEMBERED = 8
_FEW_KINDS = 8  # a column of so few different texts holds notes, which change, and no ids
_MOST_REMEMBERED_BYTES = 16 * 2**20
_MOST_KEYS = 64
_FLOAT = np.dtype([("tag", "u1"), ("value", ">f8")])
_NIL, _FALSE, _FLOAT64, _ARRAY16, _ARRAY32 = 0xC0, 0xC2, 0xCB, 0xDC, 0xDD


def _as_builtin(value: Any) -> Any:
    """msgspec takes no subclass of a plain type, such as NumPy's text."""
    for kind in (str, int, float):
        if isinstance(value, kind):
            return kind(value)
    raise TypeError(f"a message cannot hold {type(value).__name__}")


encode = partial(msgspec.msgpack.encode, enc_hook=_as_builtin)


class Texts(list[Any]):
    """A column of text and nulls that is shared, so must never be changed."""

    def __init__(self, values: list[Any], packed: bytes) -> None:
        super().__init__(values)
        self.packed = packed
        self.verdicts: dict[bytes, bool] = {}
        self._passed: dict[Callable[[list[Any]], bool], int] = {}

    @property
    def items(self) -> memoryview:
        """The packed rows, without the head of the array."""
        return _items(self.packed)

    def extended(self, more: list[Any], packed: bytes) -> "Texts":
        """This column and more rows, with what is known of it. `packed` is the whole."""
        longer = Texts(self, packed)
        longer += more
        longer._passed = dict(self._passed)
        if "array" in vars(self):
            longer.array = np.concatenate([self.array, np.fromiter(more, object, len(more))])
        return longer

    @cached_property
    def array(self) -> np.ndarray:
        """The column as an array of objects."""
        return np.fromiter(self, object, len(self))

    def satisfy(self, check: Callable[[list[Any]], bool]) -> bool:
        """`check(self)`, for a check that every row has to pass. Each row takes it once."""
        if check(self[self._passed.get(check, 0) :]):
            self._passed[check] = len(self)
        return self._passed.get(check) == len(self)


_recent: list[Texts] = []
_lock = threading.Lock()


def _recall(count: int, begins: Callable[[Texts], bool], grow: Callable[[Texts], Texts]) -> Texts:
    """A column of `count` rows: remembered, or grown from the longest that `begins` it."""
    with _lock:
        shorter = sorted((known for known in _recent if len(known) <= count), key=len, reverse=True)
        texts = next(filter(begins, shorter), Texts([], _head(0)))
        if len(texts) < count:
            texts = grow(texts)
        if len(texts.packed) <= _MOST_REMEMBERED_BYTES:
            _recent[:] = [texts, *(known for known in _recent if known is not texts)][:_REMEMBERED]
        return texts


@lru_cache(64)
def _head(count: int) -> bytes:
    return msgpack.Packer().pack_array_header(count)


def _items(array: bytes | memoryview) -> memoryview:
    return memoryview(array)[{_ARRAY16: 3, _ARRAY32: 5}.get(array[0], 1) :]


def text_array(values: list[str]) -> np.ndarray:
    """A list of text as a new array of objects."""
    return (
        values.array.copy()
        if isinstance(values, Texts)
        else np.fromiter(values, object, len(values))
    )


def any_equal(one: list[str], other: list[str]) -> bool:
    """Whether two columns have the same text in any row."""
    if not (isinstance(one, Texts) and isinstance(other, Texts)):
        return any(map(operator.eq, one, other))
    if other.packed not in one.verdicts:
        one.verdicts = {other.packed: any(map(operator.eq, one, other))}
    return one.verdicts[other.packed]


def pack_long(column: np.ndarray) -> bytes | bytearray | None:
    """A long column as a msgpack array, with null for NaN; None for other arrays."""
    if column.ndim > 1 or column.dtype.kind not in "fbO":
        return None
    if column.dtype.kind == "O":
        return _pack_objects(column)
    head = _head(len(column))
    if column.dtype.kind == "b":
        return head + (column.astype(np.uint8) + np.uint8(_FALSE)).tobytes()
    finite = np.isfinite(column)
    if not (count := np.count_nonzero(finite)):
        return head + bytes([_NIL]) * len(column)
    # The rows are written behind the head, so that nothing has to be joined.
    whole = bytearray(len(head) + _FLOAT.itemsize * len(column))
    whole[: len(head)], packed = head, np.frombuffer(whole, _FLOAT, offset=len(head))
    packed["tag"], packed["value"] = _FLOAT64, column
    if count == len(column):
        return whole
    packed["tag"][~finite] = _NIL
    keep = np.ones((len(column), _FLOAT.itemsize), bool)
    keep[~finite, 1:] = False
    return head + packed.view(np.uint8)[keep.ravel()].data


def _pack_objects(column: np.ndarray) -> bytes:
    # The bytes of such an array are the addresses of its objects, which are quick to compare.
    for known in list(_recent):
        same_end = len(known) == len(column) and known[-1] is column[-1]
        if same_end and known.array.tobytes() == column.tobytes():
            return known.packed
    values = column.tolist()
    if not isinstance(values[0], str) or len(set(values[: 4 * _FEW_KINDS])) <= _FEW_KINDS:
        return encode(values)

    def begins(known: Texts) -> bool:
        rows = len(known)
        return known[-1] == values[rows - 1] and known == values[:rows]

    def grow(known: Texts) -> Texts:
        more = values[len(known) :]
        parts = _head(len(values)), known.items, _items(msgpack.packb(more))
        return known.extended(more, b"".join(parts))

    return _recall(len(values), begins, grow).packed


def unpack_with_table(data: bytes, table: str, decode: Callable[[Any], Any]) -> dict[str, Any]:
    """Decode a map in which the field `table` is a map of columns.

    Raises ValueError, TypeError or one of msgpack's errors if it is anything else.
    """
    reader, view = msgpack.Unpacker(max_buffer_size=len(data)), memoryview(data)
    reader.feed(data)

    def part() -> memoryview:
        start = reader.tell()
        reader.skip()
        return view[start : reader.tell()]

    def entries(value: Callable[[str], Any]) -> dict[str, Any]:
        if (count := reader.read_map_header()) > _MOST_KEYS:
            raise ValueError("too many keys")
        found = {}
        for _ in range(count):
            if not isinstance(key := decode(part()), str):
                raise TypeError("a key is not text")
            found[key] = value(key)
        return found

    message = entries(
        lambda key: entries(lambda _: _column(part(), decode)) if key == table else decode(part())
    )
    if reader.tell() != len(data):
        raise ValueError("extra data")
    return message


def _column(part: memoryview, decode: Callable[[Any], Any]) -> Any:
    if part[0] not in (_ARRAY16, _ARRAY32):
        return decode(part)
    start = 3 if part[0] == _ARRAY16 else 5
    count = int.from_bytes(part[1:start])
    if not 0 < count <= limits.MAX_ROWS:
        return decode(part)
    if len(part) - start == count * _FLOAT.itemsize:
        packed = np.frombuffer(part, _FLOAT, offset=start)
        if (packed["tag"] == _FLOAT64).all() and np.isfinite(
            numbers := packed["value"].astype(float)
        ).all():
            return numbers
    if not (0xA0 <= part[start] <= 0xBF or part[start] == 0xD9):
        return decode(part)
    raw = bytes(part)

    def grow(known: Texts) -> Texts:
        more = decode(_head(count - len(known)) + part[start + len(known.items) :])
        if not {str, type(None)}.issuperset(map(type, more)):
            raise TypeError("not only text")
        return known.extended(more, raw)

    return _recall(count, lambda known: raw.startswith(known.items, start), grow)
