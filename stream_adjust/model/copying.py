"""Quick copies: of an object with other fields, and of what is handed to a user's program."""

import copy
from dataclasses import is_dataclass
from typing import Any, TypeVar, cast

import numpy as np

T = TypeVar("T")

_IMMUTABLE = frozenset({str, int, float, bool, bytes, type(None)})


def independent_copy(value: T) -> T:
    """A copy that shares nothing changeable with `value`.

    It is `copy.deepcopy` without the visit to every id of a column, which would take longer
    than adjusting the epoch. Arrays of objects must hold immutable ones, as all tables do.
    """
    return cast(T, _copy(value))


def with_fields(value: T, **changes: Any) -> T:
    """`dataclasses.replace` at a fifth of its cost. What the object has cached is kept."""
    changed = object.__new__(type(value))
    vars(changed).update(vars(value), **changes)
    return changed


def _copy(value: Any) -> Any:
    kind = type(value)
    if kind is np.ndarray:
        return value.copy()
    if kind in _IMMUTABLE:
        return value
    if kind is dict:
        copied = dict(value)
        for key, item in value.items():
            if type(item) not in _IMMUTABLE:
                copied[key] = item.copy() if type(item) is np.ndarray else _copy(item)
        return copied
    if kind is list or kind is tuple:
        return kind(value if _IMMUTABLE.issuperset(map(type, value)) else map(_copy, value))
    if not hasattr(value, "__dict__") or isinstance(value, list):
        return copy.deepcopy(value)
    duplicate = with_fields(value) if is_dataclass(value) else copy.copy(value)
    vars(duplicate).update(_copy(vars(value)))
    return duplicate
