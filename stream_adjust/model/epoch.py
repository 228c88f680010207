"""One survey of a network: the message that triggers an update."""

import difflib
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from stream_adjust.model import wire
from stream_adjust.model.copying import with_fields
from stream_adjust.model.display import notebook_view
from stream_adjust.model.errors import InputError, show
from stream_adjust.model.gravity import Gravity
from stream_adjust.model.heights import Heights
from stream_adjust.model.levelling import Levelling
from stream_adjust.model.message import Encodable, check_schema
from stream_adjust.model.table import NO_TIME, Source, as_id
from stream_adjust.model.time import TimeLike, format_time, mean_time, parse_time

SCHEMA = "stream-adjust.epoch/1"

_HEAD = ("schema", "network", "epoch", "revision", "time")
_FIELDS = (*_HEAD, "levelling", "covariance", "gravity", "heights")


class Epoch(Encodable):
    """A validated epoch. The arguments are the fields of the epoch message.

    Parameters
    ----------
    epoch
        The epoch's id within its network.
    levelling
        A map of columns (a DataFrame will do) or a list of rows: `from`, `to`, `dh_m`, and
        optionally `length_km`, `sigma_mm`, `setups`, `time` and `group`.
    time
        Defaults to the mean time of the observations.
    network
        The network's id. Without one, the epoch belongs to whichever network takes it.
    revision
        A higher revision replaces the epoch; one with no observations withdraws it.
    covariance
        Blocks of correlated observations, each `{"rows": [...], "matrix_mm2": [[...]]}`,
        or with `correlation` in place of `matrix_mm2`.
    gravity
        A table of `station`, `time`, `gravity_mgal`, `sigma_ugal`, `meter` and `loop`.
    heights
        A table of `id` and `height_m`, and optionally `sigma_mm` and `time`.
    """

    def __init__(
        self,
        epoch: str,
        levelling: Any = None,
        *,
        time: TimeLike | None = None,
        network: str | None = None,
        revision: int = 0,
        covariance: Any = None,
        gravity: Any = None,
        heights: Any = None,
    ) -> None:
        self.epoch = as_id(epoch, "the epoch id")
        self.network = None if network is None else as_id(network, "the network id")
        if type(revision) is not int or not 0 <= revision < 2**63:
            raise InputError(f"revision must be a whole number from 0, not {show(revision)}")
        self.revision = revision
        self.levelling = (
            levelling
            if isinstance(levelling, Levelling)
            else Levelling.parse(levelling, covariance)
        )
        if gravity is not None and not isinstance(gravity, Gravity):
            gravity = Gravity.parse(gravity)
        self.gravity: Gravity | None = gravity or None
        if heights is not None and not isinstance(heights, Heights):
            heights = Heights.parse(heights)
        self.heights: Heights | None = heights or None
        try:
            self.time_us = self._mean_time() if time is None else parse_time(time)
        except InputError as error:
            raise InputError(f"the epoch's time {error}") from None

    def _mean_time(self) -> int | None:
        times = self.levelling.time_us
        for other in (self.gravity, self.heights):
            if other is not None:
                times = np.concatenate([times, other.time_us])
        times = times[times != NO_TIME]
        return mean_time(times) if len(times) else None

    @property
    def time(self) -> str | None:
        """The epoch's time in ISO 8601; None if neither it nor any observation has one."""
        return None if self.time_us is None else format_time(self.time_us)

    @property
    def empty(self) -> bool:
        """Whether there is no observation, as in a withdrawal."""
        return not self.levelling and self.gravity is None and self.heights is None

    @property
    def source(self) -> Source | None:
        """Where the observations came from, for error messages."""
        return self.levelling.source or (self.heights.source if self.heights else None)

    def __repr__(self) -> str:
        size = len(self.levelling) + len(self.gravity or ()) + len(self.heights or ())
        return f"<Epoch {self.epoch!r} at {self.time}: {size} observations>"

    def _repr_html_(self) -> str:
        facts = {"network": self.network, "time": self.time, "revision": self.revision or None}
        fields = self._fields()
        tables = {name.title(): fields.get(name) for name in ("levelling", "heights", "gravity")}
        return notebook_view(f"Epoch {self.epoch}", facts, tables)

    def replace(self, **fields: Any) -> "Epoch":
        """A copy with other values, already valid, of some attributes."""
        return with_fields(self, **fields)

    def same_content(self, other: "Epoch") -> bool:
        """Whether both say the same, however their messages spelt it and whatever the revision."""
        return self._content() == other._content()

    def digest(self) -> str:
        """A short fingerprint of that content."""
        return hashlib.sha256(self._content()).hexdigest()[:16]

    def _content(self) -> bytes:
        times = self.levelling.time_us
        own_time = np.where(times == self.time_us, NO_TIME, times)
        fields = self._fields()
        table = dict(sorted({**fields["levelling"], "time": own_time}.items()))
        if self.heights is not None:
            fields["heights"] = self.heights.columns(self.time_us)
        return wire.pack({**fields, "network": None, "revision": None, "levelling": table})

    @classmethod
    def from_message(cls, message: Mapping[str, Any], source: str | None = None) -> "Epoch":
        """Validate a decoded message. `source` says where it came from, for error messages."""
        try:
            check_schema(message, SCHEMA)
            revision = message.get("revision")
            levelling = Levelling.parse(message.get("levelling"), message.get("covariance"))
            epoch = cls(
                message.get("epoch"),  # type: ignore[arg-type]
                levelling,
                time=message.get("time"),
                network=message.get("network"),
                revision=0 if revision is None else revision,
                gravity=message.get("gravity"),
                heights=message.get("heights"),
            )
            if epoch.empty and (unknown := [key for key in message if key not in _FIELDS]):
                nearest = difflib.get_close_matches(str(unknown[0]), _FIELDS, 1, 0)[0]
                raise InputError(
                    f"epoch {epoch.epoch} has no observations, and an unknown field "
                    f"{show(unknown[0])}; did you mean {nearest!r}?"
                )
        except InputError as error:
            raise InputError(f"{source}: {error}" if source else str(error)) from None
        if source:
            object.__setattr__(levelling, "source", Source(source))
            if epoch.heights is not None:
                object.__setattr__(epoch.heights, "source", Source(source))
        return epoch

    def _fields(self) -> wire.Message:
        message: wire.Message = {
            "schema": SCHEMA,
            "network": self.network,
            "epoch": self.epoch,
            "revision": self.revision,
            "time": self.time,
            "levelling": self.levelling.columns(),
        }
        if self.levelling.covariance:
            message["covariance"] = [block.to_message() for block in self.levelling.covariance]
        if self.gravity is not None:
            message["gravity"] = self.gravity.columns()
        if self.heights is not None:
            message["heights"] = self.heights.columns()
        return message
