"""The levelled height differences of one epoch."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

from stream_adjust.model import limits
from stream_adjust.model.columns import any_equal
from stream_adjust.model.errors import InputError, show
from stream_adjust.model.table import NO_TIME, Source, Table, locate
from stream_adjust.model.time import format_time

_COLUMNS = ("from", "to", "dh_m", "length_km", "sigma_mm", "setups", "time", "group")


@dataclass(frozen=True, eq=False)
class CovarianceBlock:
    """Correlated observations: their rows in the table, from 0, and their covariance in mm².

    A `relative` block holds correlations instead, which each row's usual σ scales.
    """

    rows: np.ndarray
    matrix_mm2: np.ndarray
    relative: bool = False

    def to_message(self) -> dict[str, Any]:
        """The block of a message."""
        return {
            "rows": self.rows,
            "correlation" if self.relative else "matrix_mm2": self.matrix_mm2,
        }


@dataclass(frozen=True, eq=False)
class Levelling:
    """Validated observations of `H(end) - H(start)`, as columns. NaN marks a missing number."""

    start: list[str]
    end: list[str]
    dh_m: np.ndarray
    length_km: np.ndarray
    sigma_mm: np.ndarray
    setups: np.ndarray
    time_us: np.ndarray  # NO_TIME where the epoch's time applies
    group: list[str | None] | None = None
    covariance: tuple[CovarianceBlock, ...] = ()
    source: Source | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.start)

    @classmethod
    def parse(
        cls, content: object, covariance: object = None, source: Source | None = None
    ) -> "Levelling":
        """Validate the `levelling` table and the `covariance` blocks of a message."""
        table = Table("levelling", content, _COLUMNS, source, _section)
        table.require("from", "to", "dh_m")
        start, end = table.ids("from"), table.ids("to")
        if any_equal(start, end):
            row = list(map(operator.eq, start, end)).index(True)
            table.fail(row, "to", "equals from: a section cannot join a benchmark to itself")
        dh_m = table.numbers("dh_m", optional=False)
        length_km, sigma_mm, setups = map(table.numbers, ("length_km", "sigma_mm", "setups"))
        too_high = np.abs(dh_m) > limits.MAX_HEIGHT_DIFFERENCE_M
        table.refuse(too_high, "dh_m", "is no height difference on Earth, in metres")
        table.refuse(length_km <= 0, "length_km", "must be above zero")
        for name, column in ("sigma_mm", sigma_mm), ("setups", setups):
            if name in table:
                table.refuse(column < 0, name, "must be above zero")
        group = table.ids("group", optional=True) if "group" in table else []
        return cls(
            start,
            end,
            dh_m,
            length_km,
            sigma_mm,
            setups,
            table.times("time"),
            group if any(group) else None,
            _parse_blocks(covariance, table.size),
            source,
        )

    def columns(self) -> dict[str, Any]:
        """The table of a message, without the optional columns that are empty."""
        table: dict[str, Any] = {
            "from": self.start,
            "to": self.end,
            "dh_m": self.dh_m,
        }
        for name in ("length_km", "sigma_mm", "setups"):
            if np.count_nonzero(np.isnan(column := getattr(self, name))) < len(column):
                table[name] = column
        if np.count_nonzero(self.time_us != NO_TIME):
            times, index = np.unique(self.time_us, return_inverse=True)
            texts = [None if time == NO_TIME else format_time(time) for time in times.tolist()]
            table["time"] = np.array(texts, dtype=object)[index]
        if self.group is not None:
            table["group"] = np.array(self.group, dtype=object)
        return table

    def select(self, keep: np.ndarray) -> "Levelling":
        """The observations that the boolean mask `keep` marks, with their covariance."""
        flags, position = keep.tolist(), np.cumsum(keep) - 1
        blocks = tuple(
            CovarianceBlock(
                position[block.rows[kept]], block.matrix_mm2[np.ix_(kept, kept)], block.relative
            )
            for block in self.covariance
            if (kept := keep[block.rows]).any()
        )
        source = self.source
        if source is not None and source.lines is not None:
            source = replace(source, lines=list(compress(source.lines, flags)))
        return Levelling(
            list(compress(self.start, flags)),
            list(compress(self.end, flags)),
            self.dh_m[keep],
            self.length_km[keep],
            self.sigma_mm[keep],
            self.setups[keep],
            self.time_us[keep],
            None if self.group is None else list(compress(self.group, flags)),
            blocks,
            source,
        )

    def error(self, row: int, column: str, fault: str) -> InputError:
        """An error that points at one cell."""
        section = _section({"from": self.start[row], "to": self.end[row]})
        return InputError(f"{locate(self.source, row)}, column {column}: {fault} ({section})")


def _section(cells: Mapping[str, Any]) -> str:
    ends = (cells.get("from"), cells.get("to"))
    clean = [e if isinstance(e, str) and e.isprintable() and len(e) < 60 else show(e) for e in ends]
    return f"section {clean[0]} → {clean[1]}"


def _parse_blocks(content: object, size: int) -> tuple[CovarianceBlock, ...]:
    if content is None:
        return ()
    if not isinstance(content, list | tuple):
        raise InputError("covariance must be a list of blocks, each with rows and matrix_mm2")
    blocks, taken = [], np.zeros(size, bool)
    for number, item in enumerate(content, 1):
        block = _parse_block(item, size, f"covariance block {number}")
        if taken[block.rows].any() or len(set(block.rows.tolist())) < len(block.rows):
            raise InputError(f"covariance block {number} names a row that is already in a block")
        taken[block.rows] = True
        blocks.append(block)
    return tuple(blocks)


def _parse_block(item: Any, size: int, name: str) -> CovarianceBlock:
    try:
        key = "correlation" if "correlation" in item else "matrix_mm2"
        rows, matrix = np.array(item["rows"]), np.array(item[key], dtype=float)
    except (KeyError, IndexError, TypeError, ValueError, OverflowError):
        raise InputError(f"{name} needs rows, and matrix_mm2 or correlation as lists") from None
    if rows.ndim != 1 or rows.dtype.kind not in "iu" or not ((rows >= 0) & (rows < size)).all():
        raise InputError(f"{name}: rows must be whole numbers from 0 to {size - 1}")
    if len(rows) > limits.MAX_COVARIANCE_ROWS:
        raise InputError(f"{name} has {len(rows)} rows; the limit is {limits.MAX_COVARIANCE_ROWS}")
    if matrix.shape != (len(rows), len(rows)):
        raise InputError(f"{name}: {key} must be {len(rows)} by {len(rows)}")
    if fault := covariance_fault(matrix):
        raise InputError(f"{name}: {key} {fault}")
    if key == "correlation" and np.abs(matrix.diagonal() - 1).max() > 1e-9:
        raise InputError(f"{name}: correlation must have ones on its diagonal")
    return CovarianceBlock(rows.astype(np.int64), (matrix + matrix.T) / 2, key == "correlation")


def covariance_fault(matrix: np.ndarray, singular: bool = False) -> str | None:
    """Say why a square matrix is no covariance matrix, or None if it is one."""
    if not np.isfinite(matrix).all():
        return "holds a value that is not a finite number"
    if np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max():
        return "is not symmetric"
    values = np.linalg.eigvalsh(matrix)
    if singular:
        return "has a negative eigenvalue" if values[0] < -1e-6 * abs(values[-1]) else None
    return None if values[0] > 1e-14 * abs(values[-1]) else "is not positive definite"
