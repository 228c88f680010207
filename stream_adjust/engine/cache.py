"""The networks that are in memory, and their way to the store."""

from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from stream_adjust.engine import snapshot
from stream_adjust.engine.entry import Entry
from stream_adjust.engine.held import Held
from stream_adjust.engine.state import State
from stream_adjust.engine.store import Store
from stream_adjust.model.result import Result


@dataclass(frozen=True, eq=False)
class Accepted:
    """What a message led to: the entries for the record, and the result to publish, if any.

    An epoch that is `held` has no result.
    """

    entries: tuple[Entry, ...]
    result: Result | None = None
    held: Held | None = None

    @cached_property
    def packed(self) -> bytes | None:
        """The result as msgpack."""
        return None if self.result is None else self.result.to_msgpack()


@dataclass(frozen=True, eq=False)
class CachedNetwork:
    """A network in memory. `latest` is None where the store has its latest result."""

    state: State
    sequence: int = 0
    latest: Accepted | None = None

    @cached_property
    def size(self) -> int:
        """Roughly the bytes that it holds, with its ids, analysis and last result."""
        prior = self.state.prior
        weights = sum(own.nbytes for own in prior.normals.values())
        monitor = self.state.monitor
        series = sum(own.window.cells.nbytes for own in (monitor.levelled, monitor.heights) if own)
        return 50_000 + 4 * weights + 2 * series + 2_000 * len(prior)


class Cache:
    """The networks that were used longest ago leave memory once they hold over `most_bytes`."""

    def __init__(self, store: Store, most_bytes: int) -> None:
        self._store, self._most_bytes, self._bytes = store, most_bytes, 0
        self._networks: OrderedDict[str, CachedNetwork] = OrderedDict()
        self._touched: set[str] = set()
        self._depth = 0

    def get(self, network: str) -> CachedNetwork | None:
        """A network, if it is in memory."""
        if network in self._networks:
            self._networks.move_to_end(network)
        return self._networks.get(network)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Commit everything inside together with the snapshots, or nothing. May be nested."""
        self._depth += 1
        outermost = self._depth == 1
        try:
            with self._store.transaction():
                yield
                for network in self._touched & self._networks.keys() if outermost else ():
                    self._save(network, whole=self._store.folder is not None)
        except BaseException:
            for network in self._touched if outermost else ():
                self.drop(network)
            raise
        finally:
            self._depth -= 1
            if outermost:
                self._touched.clear()

    def keep(self, network: str, cached: CachedNetwork, changed: bool = True) -> None:
        """Put a network in memory. If it has `changed`, the transaction will store it."""
        self.drop(network)
        self._networks[network] = cached
        self._bytes += cached.size
        if changed:
            self._touched.add(network)
        while self._bytes > self._most_bytes and len(self._networks) > 1:
            oldest = next(iter(self._networks))
            if oldest in self._touched or self._store.folder is None:
                self._save(oldest, whole=True)
            self.drop(oldest)

    def drop(self, network: str) -> None:
        """Take a network out of memory."""
        if (cached := self._networks.pop(network, None)) is not None:
            self._bytes -= cached.size

    def _save(self, network: str, whole: bool) -> None:
        """Store a network's sequence; if `whole`, with its snapshot and result."""
        cached = self._networks[network]
        if not whole:
            return self._store.save(network, cached.sequence, None, None)
        result = cached.latest.packed if cached.latest else self._store.result(network)
        self._store.save(network, cached.sequence, snapshot.dump(cached.state), result)
