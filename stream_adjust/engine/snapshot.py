"""A state as bytes: typed msgpack, with numeric arrays as raw little-endian data.

A snapshot is a cache of the accepted messages, so it is never migrated. One that is damaged, has
another version or does not fit the types is rebuilt from them. Raise VERSION when the layout
changes, and above all when a field keeps its name and type but changes its meaning.
"""

import zlib
from dataclasses import fields, is_dataclass, replace
from functools import cache
from typing import Any

import msgspec
import numpy as np

from stream_adjust.adjustment.chain.prior import ChainNormals, ChainPrior
from stream_adjust.adjustment.conditions import Conditions
from stream_adjust.adjustment.coverage import Coverage
from stream_adjust.adjustment.gravity.prior import GravityPrior
from stream_adjust.adjustment.least_squares import Normals
from stream_adjust.adjustment.prior import HeightNormals, Prior
from stream_adjust.detection.displacements import LastAdjustment
from stream_adjust.detection.monitor import Monitor
from stream_adjust.engine.state import State
from stream_adjust.linalg import BlockMatrix
from stream_adjust.model.config import Config
from stream_adjust.model.terms import Terms
from stream_adjust.observations.graph import Benchmarks, Graph
from stream_adjust.screening.history import History
from stream_adjust.screening.scatter import Scatter

VERSION = 2

_HEAD = b"SAS" + bytes([VERSION])  # followed by the CRC-32 of the rest
_ARRAY = 1  # msgpack's extension code of an array


class _Normals(msgspec.Struct, forbid_unknown_fields=True):
    """`Normals` less the edges, which all of them share with the graph."""

    diagonal: np.ndarray
    off: np.ndarray
    right_hand_side: np.ndarray
    vtpv: float
    count: int

    @classmethod
    def of(cls, own: Normals) -> "_Normals":
        return cls(own.weight.diagonal, own.weight.off, own.right_hand_side, own.vtpv, own.count)

    def on(self, graph: Graph) -> Normals:
        weight = BlockMatrix(graph.first, graph.second, self.diagonal, self.off)
        return Normals(weight, self.right_hand_side, self.vtpv, self.count)


class _Snapshot(msgspec.Struct, forbid_unknown_fields=True):
    """A `State` less its configuration, its caches, and what follows from the rest."""

    ids: list[str]
    edges: tuple[np.ndarray, np.ndarray]
    terms: Terms
    values: np.ndarray
    coverage: Coverage
    normals: dict[str, _Normals]
    factors: dict[str, float]
    absolute: Conditions
    heights: tuple[_Normals, np.ndarray] | None
    monitor: Monitor
    gravity: GravityPrior | None
    last_adjustment: LastAdjustment | None
    undated: bool
    scatter: Scatter
    history: History


class _ChainSnapshot(_Snapshot):
    """That of a chain. Each group has the arrays of a sparse matrix, and then its other sums."""

    runs: np.ndarray
    sums: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float, int]]

    @classmethod
    def of(cls, common: _Snapshot, prior: ChainPrior) -> "_ChainSnapshot":
        sums = {name: own.as_tuple() for name, own in prior.normals.items()}
        return cls(**msgspec.structs.asdict(common), runs=prior.runs, sums=sums)

    def on(self, prior: Prior) -> ChainPrior:
        normals = {name: ChainNormals.from_tuple(*own) for name, own in self.sums.items()}
        return replace(ChainPrior.like(prior), normals=normals, runs=self.runs)


def dump(state: State) -> bytes:
    """Encode a state, apart from its configuration."""
    prior, heights = state.prior, state.prior.heights
    stored = _Snapshot(
        ids=prior.graph.benchmarks.ids,
        edges=(prior.graph.first, prior.graph.second),
        terms=prior.terms,
        values=prior.values,
        coverage=prior.coverage,
        normals={} if prior.chained else {k: _Normals.of(own) for k, own in prior.normals.items()},
        factors=prior.factors,
        absolute=prior.absolute,
        heights=(_Normals.of(heights.normals), heights.values) if heights else None,
        monitor=state.monitor,
        gravity=state.gravity,
        last_adjustment=state.last_adjustment,
        undated=state.undated,
        scatter=state.scatter,
        history=state.history,
    )
    if isinstance(prior, ChainPrior):
        stored = _ChainSnapshot.of(stored, prior)
    packed = msgspec.msgpack.encode(stored, enc_hook=_encode)
    return b"".join([_HEAD, zlib.crc32(packed).to_bytes(4), packed])


def load(data: bytes, config: Config) -> State | None:
    """Decode a state; None if the snapshot has to be rebuilt."""
    packed = memoryview(data)[8:]
    if data[:4] != _HEAD or data[4:8] != zlib.crc32(packed).to_bytes(4):
        return None
    try:
        plain = msgspec.msgpack.decode(packed, ext_hook=_decode_array)
        stored = msgspec.convert(plain, _ChainSnapshot if "runs" in plain else _Snapshot)
    except (msgspec.DecodeError, TypeError, ValueError):
        return None
    if not _same_fields(stored, plain):
        return None
    graph = Graph(Benchmarks(stored.ids), *stored.edges)
    normals = {name: own.on(graph) for name, own in stored.normals.items()}
    prior = Prior(config, stored.terms, stored.values, graph, stored.coverage, normals)
    if isinstance(stored, _ChainSnapshot):
        prior = stored.on(prior)
    if stored.heights is not None:
        summed, about = stored.heights
        prior = replace(prior, heights=HeightNormals(summed.on(graph), about))
    ground = stored.monitor.ground(config, len(prior))
    prior = replace(prior, factors=stored.factors, absolute=stored.absolute, ground=ground)
    memories = stored.last_adjustment, stored.undated, stored.scatter, stored.history
    return State(prior, stored.monitor, stored.gravity, *memories)


def _same_fields(value: Any, plain: Any) -> bool:
    """Whether every field of `value`, at any depth, came from `plain`, and none was left over.

    msgspec gives a dataclass its default for a missing field and skips an unknown one. A renamed
    field would then silently lose its content.
    """
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, msgspec.Struct):
        value = msgspec.structs.asdict(value)
    if isinstance(value, dict):
        return value.keys() == plain.keys() and all(_same_fields(value[k], plain[k]) for k in value)
    if isinstance(value, list) and value and isinstance(value[0], str):
        return True  # There may be a million ids.
    if isinstance(value, tuple | list):
        return len(value) == len(plain) and all(map(_same_fields, value, plain))
    return True


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
        raise TypeError(f"a snapshot cannot hold {type(value).__name__}")
    dtype, name = _little_endian(value.dtype)
    content = name, value.shape, np.asarray(value, dtype, "C").data if value.size else b""
    return msgspec.msgpack.Ext(_ARRAY, msgspec.msgpack.encode(content))


@cache
def _little_endian(dtype: np.dtype) -> tuple[np.dtype, str]:
    return dtype.newbyteorder("<"), dtype.newbyteorder("<").str


def _decode_array(_code: int, content: memoryview) -> np.ndarray:
    dtype, shape, data = msgspec.msgpack.decode(content, type=tuple[str, list[int], memoryview])
    return np.frombuffer(data, dtype).reshape(shape).copy()
