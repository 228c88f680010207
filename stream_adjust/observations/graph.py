"""The benchmarks of a network, and the pairs of them that the weight matrix couples."""

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, compress, count, repeat
from typing import Any, NamedTuple, TypeVar

import numpy as np

from stream_adjust.linalg import Symbolic, analyse, compiled
from stream_adjust.model.columns import text_array
from stream_adjust.model.errors import InputError, name_some
from stream_adjust.model.spelling import not_plain
from stream_adjust.model.terms import Terms

T = TypeVar("T")

_SHORT = 4000  # shorter arrays compare faster as bytes


def no_indices() -> np.ndarray:
    """An empty array of indices."""
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Benchmarks:
    """Ids in order of first appearance. A benchmark keeps its index for good."""

    ids: list[str] = field(default_factory=list)
    _memo: dict[str, Any] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def index(self) -> dict[str, int]:
        """Each id's position."""
        return dict(zip(self.ids, range(len(self.ids)), strict=True))

    @cached_property
    def column(self) -> np.ndarray:
        """The ids as a column of a result."""
        return text_array(self.ids)

    @cached_property
    def all_plain(self) -> bool:
        """Whether no id has a full-width form."""
        return not not_plain(self.ids)

    @cached_property
    def rank(self) -> np.ndarray:
        """Each id's place in sorted order: a tie-break that the order of epochs cannot change."""
        if (known := self._memo.pop("order", None)) is None:
            order = np.argsort(self.column, kind="stable")
        else:  # A few newcomers are merged into the order of the others.
            new = len(known) + np.argsort(self.column[len(known) :])
            order = np.insert(known, np.searchsorted(self.column[known], self.column[new]), new)
        rank = np.empty(len(order), np.int64)
        rank[order] = np.arange(len(order))
        self._memo["order"] = order
        return rank

    def locate(
        self, start: list[str], end: list[str]
    ) -> tuple["Benchmarks", np.ndarray, np.ndarray]:
        """These benchmarks with any new ones added, and the indices of the sections' ends."""
        # An epoch's observations, those that it keeps and those that it rejects come in turn.
        recent = self._memo.get("sections", [])
        if recent and recent[0][0] is start and recent[0][1] is end:
            return self, recent[0][2], recent[0][3]
        for place, known in enumerate(recent):
            if known[:2] == (start, end):
                others = recent[:place] + recent[place + 1 :]
                self._memo["sections"] = [(start, end, *known[2:]), *others]  # equal at a glance
                return self, known[2], known[3]
        none: tuple[Any, ...] = [], [], no_indices(), no_indices()
        grown, (old_start, old_end, first, second) = self, recent[0] if recent else none
        first, second = (
            self._find_again(start, old_start, first),
            self._find_again(end, old_end, second),
        )
        if len(rows := np.flatnonzero((first < 0) | (second < 0))):
            starts, ends = [start[r] for r in rows.tolist()], [end[r] for r in rows.tolist()]
            grown = self.extended(list(chain.from_iterable(zip(starts, ends, strict=True))))
            first[rows], second[rows] = grown.find(starts), grown.find(ends)
        grown._memo["sections"] = [(start, end, first, second), *recent[:2]]
        return grown, first, second

    def find(self, ids: Sequence[str]) -> np.ndarray:
        """The indices of ids; -1 for an unknown one."""
        return np.fromiter(map(self.index.get, ids, repeat(-1)), np.int64, len(ids))

    def _find_again(self, ids: list[str], old: list[str], found: np.ndarray) -> np.ndarray:
        """`find`, sparing the look-up of the rows at the start that are as they were."""
        same = next(compress(count(), map(operator.ne, ids, old)), min(len(ids), len(old)))
        return np.concatenate([found[:same], self.find(ids[same:])])

    def require(self, ids: Sequence[str]) -> np.ndarray:
        """The indices of ids that a user names."""
        ids = [ids] if isinstance(ids, str) else [str(name) for name in ids]
        found = self.find(ids)
        if (found < 0).any():
            unknown = [name for name in ids if name not in self.index]
            raise InputError(f"never observed: benchmark {name_some(unknown)}")
        return found

    def look_up(self, values: dict[str, float]) -> np.ndarray:
        """Each benchmark's value in a table by id; NaN if it has none."""
        known = self._memo.get("values")
        if known is None or known[0] is not values:
            found = np.array(list(map(values.get, self.ids)), dtype=float)
            known = self._memo["values"] = (values, found)
        return known[1]

    def extended(self, ids: list[str]) -> "Benchmarks":
        """These benchmarks, followed by the new ones among `ids`."""
        new = [name for name in dict.fromkeys(ids) if name not in self.index]
        grown = Benchmarks(self.ids + new, {"order": self._memo.get("order")})
        positions = range(len(self), len(grown))
        vars(grown)["index"] = self.index | dict(zip(new, positions, strict=True))
        return grown


class Origins:
    """The benchmarks' origins of time. Few of them differ, so `b(t)` is a short table.

    Attributes
    ----------
    times_us, index
        The distinct origins, and the place of each benchmark's among them.
    """

    def __init__(self, origin_us: np.ndarray) -> None:
        self.times_us, self.index = np.unique(origin_us, return_inverse=True)
        self._last: tuple[Terms | None, int, np.ndarray] = None, 0, self.times_us

    def basis(self, terms: Terms, time_us: int) -> np.ndarray:
        """`b(t)` for each distinct origin. Every step of an epoch asks for the same."""
        last = self._last
        if time_us != last[1] or not (terms is last[0] or terms == last[0]):
            last = self._last = terms, time_us, terms.basis(time_us, self.times_us)
        return last[2]


class Sections(NamedTuple):
    """The m start benchmarks of some observations followed by their m ends, and their edges."""

    node: np.ndarray
    edge: np.ndarray


@dataclass(frozen=True, eq=False)
class Graph:
    """Benchmarks and their edges. An edge keeps its index for good, and has `first < second`.

    Edges are the sections, and the pairs that correlated observations couple.
    """

    benchmarks: Benchmarks = field(default_factory=Benchmarks)
    first: np.ndarray = field(default_factory=no_indices)
    second: np.ndarray = field(default_factory=no_indices)
    _memo: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    @cached_property
    def symbolic(self) -> Symbolic:
        """The elimination order and symbolic analysis, shared until the graph grows."""
        earlier = self._memo.pop("symbolic", None)
        return analyse(len(self.benchmarks), self.first, self.second, earlier)

    @cached_property
    def coupled(self) -> np.ndarray:
        """A label for each set of benchmarks that edges connect."""
        return label_components(len(self.benchmarks), self.first, self.second)

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        keys = _keys(self.first, self.second)
        order = np.argsort(keys, kind="stable")
        return np.append(keys[order], np.iinfo(np.int64).max), np.append(order, -1)

    def edges(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The edge between each pair of benchmarks; -1 if there is none."""

        def search() -> np.ndarray:
            keys, (sorted_keys, order) = _keys(one, other), self._sorted
            place = np.searchsorted(sorted_keys, keys)
            return np.where(sorted_keys[place] == keys, order[place], -1)

        return self.remember("edges", (one, other), search)

    def sections(self, start: list[str], end: list[str]) -> Sections:
        """Those between benchmarks with these ids: the same arrays for the same survey."""
        ends = self.benchmarks.locate(start, end)[1:]
        return self.remember(
            "sections", ends, lambda: Sections(np.concatenate(ends), self.edges(*ends))
        )

    def origins(self, origin_us: np.ndarray) -> Origins:
        """The table of the benchmarks' origins of time."""
        return self.remember("origins", (origin_us,), lambda: Origins(origin_us))

    def remember(self, topic: Hashable, inputs: tuple[Any, ...], compute: Callable[[], T]) -> T:
        """`compute()`, or what it gave last time on this topic if its inputs are the same."""
        known = self._memo.get(topic)
        if known is not None and all(map(operator.is_, known[0], inputs)):
            return known[1]
        value = known[1] if known and all(map(_same, known[0], inputs)) else compute()
        self._memo[topic] = inputs, value
        return value

    def put(self, topic: Hashable, value: Any) -> None:
        """Leave something for `take`."""
        self._memo[topic] = value

    def take(self, topic: Hashable) -> Any:
        """What `put` left, once; or None."""
        return self._memo.pop(topic, None)

    def extended(self, benchmarks: Benchmarks, one: np.ndarray, other: np.ndarray) -> "Graph":
        """This graph with more benchmarks, and an edge between each pair of different ones."""

        def missing() -> np.ndarray:
            new = (self.edges(one, other) < 0) & (one != other)
            return np.unique(_keys(one[new], other[new]))

        keys = self.remember("missing edges", (one, other), missing)
        if benchmarks is self.benchmarks and not len(keys):
            return self
        return Graph(
            benchmarks,
            np.concatenate([self.first, keys >> 32]),
            np.concatenate([self.second, keys & 0xFFFFFFFF]),
            {"symbolic": vars(self).get("symbolic", self._memo.get("symbolic"))},
        )


def _same(one: Any, other: Any) -> bool:
    if one is other:
        return True
    if not isinstance(one, np.ndarray) or not isinstance(other, np.ndarray):
        return (
            not isinstance(one, np.ndarray) and not isinstance(other, np.ndarray) and one == other
        )
    if one.shape != other.shape:
        return False
    if one.size < _SHORT and one.dtype == other.dtype and one.dtype.kind != "O":
        return one.tobytes() == other.tobytes()
    return bool((one == other).all())


def _keys(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.minimum(one, other) << 32 | np.maximum(one, other)


@compiled
def label_components(size: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Label the connected parts of a graph from 0, in order of their first node."""
    parent = np.arange(size)
    for edge in range(len(first)):
        a, b = first[edge], second[edge]
        while parent[a] != a:
            parent[a] = parent[parent[a]]
            a = parent[a]
        while parent[b] != b:
            parent[b] = parent[parent[b]]
            b = parent[b]
        parent[max(a, b)] = min(a, b)
    labels = np.empty(size, np.int64)
    count = 0
    for node in range(size):
        if parent[node] == node:
            labels[node] = count
            count += 1
        else:
            labels[node] = labels[parent[node]]
    return labels


@compiled
def best_of_each(label: np.ndarray, merit: np.ndarray) -> np.ndarray:
    """For each label from 0, the first item with the highest merit."""
    best = np.full(label.max() + 1, -1)
    for item in range(len(label)):
        if best[label[item]] < 0 or merit[item] > merit[best[label[item]]]:
            best[label[item]] = item
    return best
