"""Validation of a message's table, column by column, with errors that point at the cell."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from stream_adjust.model import limits
from stream_adjust.model.columns import Texts
from stream_adjust.model.errors import InputError, show
from stream_adjust.model.time import parse_time

NO_TIME = np.iinfo(np.int64).min

_NOT_TEXT = re.compile("[\x00-\x1f\x7f\ud800-\udfff]")


@dataclass(frozen=True)
class Source:
    """Where a table came from: a file's name and, for each row, its line."""

    name: str
    lines: Sequence[int | str] | None = None
    line_word: str = "line"  # "row" for a table in memory


def locate(source: Source | None, row: int) -> str:
    """Name a row for an error message."""
    if source is None:
        return f"row {row + 1}"
    if source.lines is None:
        return f"{source.name}, row {row + 1}"
    return f"{source.name}, {source.line_word} {source.lines[row]}"


def id_fault(value: object) -> str | None:
    """Say why `value` cannot be an id, or None if it can."""
    if value is None or (isinstance(value, str) and not value.strip()):
        return "is missing"
    if not isinstance(value, str):
        return "must be text"
    if len(value) > limits.MAX_ID_LENGTH:
        return f"is longer than {limits.MAX_ID_LENGTH} characters"
    return "holds a control character" if _NOT_TEXT.search(value) else None


def as_id(value: object, what: str) -> str:
    """Check one id. A whole number is taken as its digits."""
    value = _digits(value)
    if fault := id_fault(value):
        raise InputError(f"{what} {fault}" + ("" if value is None else f": {show(value)}"))
    return str(value)


def _digits(value: object) -> object:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    return str(value) if whole else value


class Table:
    """A map of equal-length columns, or a list of rows, whose columns are read one by one.

    `subject` says what a row is about, such as its section, for error messages.
    """

    def __init__(
        self,
        name: str,
        content: object,
        known: Sequence[str],
        source: Source | None,
        subject: Callable[[Mapping[str, Any]], str],
    ) -> None:
        self.source, self._subject = source, subject
        self._where = f"{source.name}: {name}" if source else name
        self._columns = self._as_columns(content, known)
        lengths = {key: len(column) for key, column in self._columns.items()}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{key} has {length}" for key, length in lengths.items())
            raise InputError(f"{self._where} has columns of unequal length: {listed}")
        self.size = max(lengths.values(), default=0)

    def _as_columns(self, content: Any, known: Sequence[str]) -> dict[str, Any]:
        if content is None:
            return {}
        if isinstance(content, (list, tuple)) and all(isinstance(r, Mapping) for r in content):
            used = [key for key in known if any(key in row for row in content)]
            if content and not used:
                self._lacks(known[0])
            return {key: [row.get(key) for row in content] for key in used}
        if not hasattr(content, "keys"):
            raise InputError(f"{self._where} must be a map of columns or a list of rows")
        columns = {key: content[key] for key in known if content.get(key) is not None}
        if len(content) and not columns:
            self._lacks(known[0])
        for key, column in columns.items():
            if hasattr(column, "__array__"):
                columns[key] = column = np.atleast_1d(column)
            if not isinstance(column, (list, tuple, np.ndarray)):
                raise InputError(f"{self._where}: column {key} must be a list, not {show(column)}")
        return columns

    def _lacks(self, column: str) -> NoReturn:
        raise InputError(f"{self._where} has no column {column}")

    def __contains__(self, column: str) -> bool:
        return column in self._columns

    def require(self, *columns: str) -> None:
        """Refuse a table that has rows but lacks one of these columns."""
        for column in columns:
            if self.size and column not in self._columns:
                self._lacks(column)

    def fail(self, row: int, column: str, fault: str) -> NoReturn:
        """Refuse the table because of one cell."""
        cells = {key: values[row] for key, values in self._columns.items()}
        cells = {key: v.item() if isinstance(v, np.generic) else v for key, v in cells.items()}
        value = "" if cells.get(column) is None else f" {show(cells[column])}"
        raise InputError(
            f"{locate(self.source, row)}, column {column}: the value{value} {fault} "
            f"({self._subject(cells)})"
        )

    def refuse(self, bad: np.ndarray, column: str, fault: str) -> None:
        """Refuse the table if `bad` marks any row."""
        if np.count_nonzero(bad):
            self.fail(int(bad.argmax()), column, fault)

    def ids(self, column: str, optional: bool = False) -> list[Any]:
        """A column of ids; None where an optional one is empty."""
        values = self._columns.get(column, [None] * self.size)
        if isinstance(values, Texts) and values.satisfy(_all_ids):
            return values
        values = values.tolist() if isinstance(values, np.ndarray) else list(values)
        if _all_ids(values):
            return values
        values = [_digits(value) for value in values]
        for row, value in enumerate(values):
            if optional and (value is None or value == ""):
                values[row] = None
            elif fault := id_fault(value):
                self.fail(row, column, fault)
        return values

    def numbers(self, column: str, optional: bool = True) -> np.ndarray:
        """A column of finite numbers; NaN where an optional one is null.

        In a NumPy array NaN stands for null. In a list, as in a message, NaN is refused.
        """
        values = self._columns.get(column)
        if values is None:
            return np.full(self.size, np.nan)
        if isinstance(values, np.ndarray) and values.dtype.kind in "fiu" and values.ndim == 1:
            numbers = values.astype(float)
            self.refuse(np.isinf(numbers), column, "is not a finite number")
        else:
            numbers = self._listed_numbers(column, list(values))
        if not optional:
            self.refuse(np.isnan(numbers), column, "is missing")
        return numbers

    def _listed_numbers(self, column: str, values: list[Any]) -> np.ndarray:
        kinds = set(map(type, values))
        if kinds <= {float, type(None)}:
            numbers = np.array(values, dtype=float)
            nulls = values.count(None) if type(None) in kinds else 0
            if np.count_nonzero(np.isfinite(numbers)) + nulls == len(values):
                return numbers
        for row, value in enumerate(values):
            if value is None:
                continue
            if isinstance(value, bool) or not isinstance(value, int | float | np.number):
                self.fail(row, column, "is not a number")
            if not -1e300 < value < 1e300 or math.isnan(value):
                self.fail(row, column, "is not a finite number")
        return np.array(values, dtype=float)

    def times(self, column: str) -> np.ndarray:
        """A column of times in microseconds; NO_TIME where null."""
        if column not in self._columns:
            return np.full(self.size, NO_TIME)
        values = list(self._columns[column])
        try:
            parsed = {v: NO_TIME if v is None else parse_time(v) for v in set(values)}
        except (InputError, TypeError):
            row = next(row for row, value in enumerate(values) if not _is_time(value))
            self.fail(row, column, "is not a possible time; write it like 1977-06-15")
        return np.fromiter(map(parsed.__getitem__, values), np.int64, len(values))


def _all_ids(values: list[Any]) -> bool:
    """Check a whole column at once; False sends it to the cell-by-cell check."""
    try:
        joined = "".join(values)
    except TypeError:
        return False
    return (
        joined.isprintable()
        and all(map(str.strip, values) if " " in joined else values)
        and max(map(len, values), default=0) <= limits.MAX_ID_LENGTH
    )


def _is_time(value: object) -> bool:
    try:
        return value is None or parse_time(value) is not None
    except InputError:
        return False
