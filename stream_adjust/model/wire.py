"""Messages as bytes: msgpack and JSON, with plain types only and null for a missing value."""

import json
from contextlib import suppress
from math import isfinite
from typing import Any

import msgpack
import msgspec
import numpy as np

from stream_adjust.model import columns, limits
from stream_adjust.model.errors import InputError

Message = dict[str, Any]

_SCALARS = {str, int, bool, bytes, type(None)}
_NONE = np.array(None)
_LONG_MESSAGE = 8_000
_FREE_CONTAINERS = 10_000


def plain(value: Any, packing: bool = False) -> Any:
    """Convert arrays and NumPy scalars to lists and numbers, and NaN to None.

    For `packing`, a long column becomes its msgpack at once.
    """
    if isinstance(value, np.ndarray) and value.ndim:
        if packing and len(value) > columns.LONG and (packed := columns.pack_long(value)):
            return msgspec.Raw(packed)
        listed = value.tolist()
        # A finite sum is the quickest proof that a short column has no NaN.
        if value.dtype.kind != "f" or (value.ndim == 1 and isfinite(sum(listed))):
            return listed
        return np.where(np.isfinite(value), value, _NONE).tolist()
    if isinstance(value, dict):
        converted = dict(value)
        for key, item in value.items():
            if type(item) not in _SCALARS and not (type(item) is float and isfinite(item)):
                converted[key] = plain(item, packing)
        return converted
    if packing and isinstance(value, columns.Texts):
        return msgspec.Raw(value.packed)
    if isinstance(value, (list, tuple)):
        scalar = _SCALARS.issuperset(map(type, value))
        return list(value) if scalar else [plain(item, packing) for item in value]
    value = value.item() if isinstance(value, (np.generic, np.ndarray)) else value
    return None if isinstance(value, float) and not isfinite(value) else value


def pack(message: Message) -> bytes:
    """Encode a message, whose columns may be NumPy arrays, as msgpack."""
    return columns.encode(plain(message, packing=True))


def to_json(message: Message) -> str:
    """Encode a message as one line of JSON."""
    return json.dumps(plain(message), allow_nan=False, separators=(",", ":"))


def unpack(data: bytes, table: str | None = None) -> Message:
    """Decode an untrusted msgpack message.

    The long columns of the field named `table` may come as arrays or shared lists, for speed.
    """
    _check_size(len(data))
    containers = _ContainerBudget(len(data))

    def decode(part: bytes | memoryview) -> Any:
        spend = containers.spend if len(data) > _FREE_CONTAINERS else None
        return msgpack.unpackb(
            part,
            max_array_len=min(len(part), limits.MAX_ROWS),
            max_map_len=min(len(part), limits.MAX_MAP_KEYS),
            ext_hook=_refuse_extension,
            object_hook=spend,
            list_hook=spend,
        )

    try:
        if table is not None and len(data) > _LONG_MESSAGE:
            with suppress(ValueError, TypeError, msgpack.UnpackException):
                return _checked(columns.unpack_with_table(data, table, decode))
            containers = _ContainerBudget(len(data))
        message = decode(data)
    except InputError:
        raise
    except (msgpack.StackError, RecursionError):
        raise _too_deep() from None
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise InputError(f"not a msgpack message: {str(error) or type(error).__name__}") from None
    return _checked(message)


def from_json(text: str | bytes) -> Message:
    """Decode an untrusted JSON message."""
    _check_size(len(text))
    try:
        message = json.loads(text)
    except RecursionError:
        raise _too_deep() from None
    except ValueError as error:
        raise InputError(f"not a JSON message: {error}") from None
    return _checked(message)


class _ContainerBudget:
    """Stops a message of empty maps or lists, each one byte long, from filling the memory."""

    def __init__(self, size: int) -> None:
        self.left = _FREE_CONTAINERS + size // 16

    def spend(self, container: Any) -> Any:
        self.left -= 1
        if self.left < 0:
            raise InputError("the message holds too many nearly empty maps or lists")
        return container


def _refuse_extension(code: int, data: bytes) -> None:
    raise InputError(f"msgpack extension type {code} is not allowed; use plain types only")


def _check_size(size: int) -> None:
    if size > limits.MAX_MESSAGE_BYTES:
        raise InputError(f"the message has {size} bytes; the limit is {limits.MAX_MESSAGE_BYTES}")


def _too_deep() -> InputError:
    return InputError(f"the message is nested more than {limits.MAX_NESTING} levels deep")


def _checked(message: Any) -> Message:
    if not isinstance(message, dict):
        raise InputError(f"a message must be a map, not {type(message).__name__}")
    level: list[Any] = [message]
    for _ in range(limits.MAX_NESTING):
        children = (item.values() if isinstance(item, dict) else item for item in level)
        level = [
            child
            for items in children
            if not {dict, list}.isdisjoint(map(type, items))
            for child in items
            if type(child) in (dict, list)
        ]
        if not level:
            return message
    raise _too_deep()
