"""What the engine publishes after an epoch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from stream_adjust.model import wire
from stream_adjust.model.alert import Alert
from stream_adjust.model.display import notebook_view
from stream_adjust.model.errors import InputError
from stream_adjust.model.message import Encodable, check_schema

SCHEMA = "stream-adjust.result/1"

Columns = dict[str, np.ndarray]

_TABLES = ("points", "observations", "groups", "gravity", "heights")
_ALERTS = ("alerts", "open_alerts", "lasting_jumps")
_SERIES = ("segments", "steps")
_TEXT_COLUMNS = ("id", "from", "to", "note", "regime", "epoch")
_SHOWN_COLUMNS = (
    *("id", "height_m", "height_sd_mm", "velocity_mm_yr", "velocity_sd_mm_yr"),
    *("acceleration_mm_yr2", "acceleration_sd_mm_yr2", "note"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Encodable):
    """The state of a network after an epoch. The attributes are the fields of the message.

    Tables are maps of NumPy arrays. Where the message has null, a number is NaN, a text is None
    and a flag is False.
    """

    network: str
    epoch: str
    sequence: int
    time: str | None
    model: str
    datum: dict[str, Any]
    sigma0: float | None
    dof: int
    points: Columns
    observations: Columns
    tests: dict[str, dict[str, Any] | None]
    segments: list[dict[str, Any]] | None = None
    steps: list[dict[str, Any]] | None = None
    misclosures: dict[str, Any] | None = None
    regime: str | None = None
    groups: Columns | None = None
    gravity: Columns | None = None
    gravity_model: dict[str, Any] | None = None
    uplift: dict[str, Any] | None = None
    alerts: list[Alert] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    heights: Columns | None = None
    noise: dict[str, Any] | None = None
    open_alerts: list[Alert] = field(default_factory=list)
    lasting_jumps: list[Alert] = field(default_factory=list)
    edit: dict[str, Any] | None = None

    def __repr__(self) -> str:
        size = len(self.points["id"])
        return f"<Result {self.sequence} of {self.network!r}, epoch {self.epoch!r}: {size} points>"

    def _repr_html_(self) -> str:
        return result_view(f"Result {self.sequence} of {self.network}", self, "Alerts", self.alerts)

    @classmethod
    def from_message(cls, message: Mapping[str, Any]) -> "Result":
        """Read a decoded message. Fields that a later release added are passed over."""
        check_schema(message, SCHEMA)
        values = {f.name: message[f.name] for f in fields(cls) if f.name in message}
        try:
            for name in _TABLES:
                if values.get(name) is not None:
                    values[name] = _arrays(values[name])
            for name in _SERIES:
                if values.get(name) is not None:
                    values[name] = [_arrays(item) for item in values[name]]
            for name in _ALERTS:
                values[name] = [Alert.from_message(item) for item in values.get(name, ())]
            return cls(**values)
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(f"malformed result: {error}") from None

    def _fields(self) -> wire.Message:
        message = {"schema": SCHEMA, **vars(self)}
        for name in _TABLES:
            if message[name] is not None:
                message[name] = _with_null_flags(message[name])
        for name in _ALERTS:
            message[name] = [alert._fields() for alert in message[name]]
        return message


def result_view(title: str, result: Result, alerts_title: str, alerts: list[Alert]) -> str:
    """The notebook view of a result, with its own alerts or with those of its network."""
    facts = {name: getattr(result, name) for name in ("epoch", "time", "model", "sigma0", "dof")}
    tables: dict[str, Any] = {
        "Benchmarks": {name: result.points.get(name, ()) for name in _SHOWN_COLUMNS},
        "Gravity": result.gravity,
        alerts_title: {
            name: [getattr(alert, name) for alert in alerts]
            for name in ("epoch", "severity", "kind", "state", "message")
        },
        "Warnings": {"warning": result.warnings},
    }
    return notebook_view(title, facts | {"datum": result.datum.get("kind")}, tables)


def stacked(tables: Sequence[Columns]) -> Columns:
    """Tables with the same columns, one below the other."""
    names = tables[0] if tables else ()
    return {name: np.concatenate([table[name] for table in tables]) for name in names}


def _with_null_flags(table: Columns) -> Columns:
    """A significance flag is null where there is no p-value to base it on."""
    for name in [name for name in table if name.endswith("_significant")]:
        p = table.get(name.removesuffix("significant") + "p")
        if p is not None and np.count_nonzero(null := np.isnan(p)):
            table = {**table, name: np.where(null, np.array(None), table[name])}
    return table


def _arrays(table: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: _array(name, column) if isinstance(column, list) else column
        for name, column in table.items()
    }


def _array(name: str, column: list[Any]) -> np.ndarray:
    kinds = set(map(type, column))
    if name in _TEXT_COLUMNS or str in kinds:
        return np.array(column, dtype=object)
    if name.endswith(("_significant", "rejected")) or bool in kinds:
        return np.array(column, dtype=bool)
    return np.array(column, dtype=np.int64 if kinds == {int} else float)


def distribution_of(test: Mapping[str, Any]) -> str:
    """Name a test's distribution with its degrees of freedom: `χ²(15)` or `F(56, 15)`."""
    denominator = test.get("dof_denominator")
    return f"χ²({test['dof']})" if denominator is None else f"F({test['dof']}, {denominator})"
