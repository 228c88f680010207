"""What was observed when, in a size that does not grow with the number of epochs.

Only epoch times count here. The spread of times inside an epoch would make a velocity formally
solvable and worthless. Only its side of each step is taken from an observation's own time.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from stream_adjust.adjustment.exact import independent
from stream_adjust.linalg import compiled
from stream_adjust.model.config import Config
from stream_adjust.model.terms import Quantity, Terms
from stream_adjust.model.time import YEAR_US, parse_time
from stream_adjust.observations.graph import Graph, label_components, no_indices
from stream_adjust.observations.heights import WeightedHeights
from stream_adjust.observations.levelling import WeightedLevelling

History = tuple[Quantity, ...]

_NEVER = np.iinfo(np.int64).max
_LEAST_MONTHS = 3
_FELT = 0.2  # the share of the least σ from which motion during a campaign matters


@dataclass(frozen=True, eq=False)
class HeightCoverage:
    """Which benchmarks have observed heights, and when these tied them to what.

    A pair is two benchmarks, as `one << 32 | other`. An absolute height pairs a benchmark with
    itself. A pair has a history, as an edge has in `Coverage`.
    """

    absolute: bool
    first_us: np.ndarray = field(default_factory=no_indices)  # of each benchmark's earliest height
    first_mm: np.ndarray = field(default_factory=lambda: np.zeros(0))  # and that height
    offset: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))  # see `offsets.py`
    pairs: np.ndarray = field(default_factory=no_indices)  # sorted
    history: np.ndarray = field(default_factory=no_indices)
    histories: tuple[History, ...] = ((),)
    staggered: bool = False  # whether the heights of any epoch had different times

    @cached_property
    def leader(self) -> np.ndarray:
        """For each benchmark, the first of those that pairs connect it with."""
        part = label_components(len(self.offset), self.pairs >> 32, self.pairs & 0xFFFFFFFF)
        return np.unique(part, return_index=True)[1][part]

    @cached_property
    def observed(self) -> np.ndarray:
        """The benchmarks that have observed heights."""
        return self.first_us != _NEVER

    @cached_property
    def unlevelled(self) -> np.ndarray:
        """The benchmarks whose published height is at the level of the table."""
        return self.observed & ~self.offset

    @cached_property
    def estimated_offsets(self) -> np.ndarray:
        """The offsets less one of each set of relative heights in which all have one."""
        if self.absolute:
            return self.offset
        count = len(self.offset)
        tied = np.bincount(self.leader, self.unlevelled, count) > 0
        return self.offset & (tied | (self.leader != np.arange(count)))

    def grown(self, benchmarks: int) -> "HeightCoverage":
        """Make room for more benchmarks."""
        if benchmarks == len(self.offset):
            return self
        return replace(
            self,
            first_us=padded(self.first_us, benchmarks, _NEVER),
            first_mm=padded(self.first_mm, benchmarks),
            offset=padded(self.offset, benchmarks),
        )

    def added(
        self, terms: Terms, node: np.ndarray, centre: int, height: Quantity, height_mm: np.ndarray
    ) -> "HeightCoverage":
        """Record the heights of an epoch. Relative ones tie each benchmark to `centre`."""
        own, known_us = self, self.first_us[node]
        if (known_us >= height.time_us).any():
            first_us, first_mm = self.first_us.copy(), self.first_mm.copy()
            lower = (known_us == height.time_us) & (height_mm < first_mm[node])
            earlier = (known_us > height.time_us) | lower
            first_us[node[earlier]], first_mm[node[earlier]] = height.time_us, height_mm[earlier]
            own = replace(own, first_us=first_us, first_mm=first_mm)
        seen = node << 32 | node if self.absolute else centre << 32 | node[node != centre]
        pairs, history, place = self.pairs, self.history, np.searchsorted(self.pairs, seen)
        if (np.append(pairs, -1)[place] != seen).any():
            pairs = np.union1d(pairs, seen)
            history, place = np.zeros(len(pairs), np.int64), np.searchsorted(pairs, seen)
            history[np.searchsorted(pairs, self.pairs)] = self.history
        history, histories = _histories_with(terms, history, self.histories, place, (height,))
        if history is self.history:
            return own
        return replace(own, pairs=pairs, history=history, histories=histories)


@dataclass(frozen=True, eq=False)
class Coverage:
    """When each benchmark and each edge was observed.

    An edge's history lists the quantities whose difference between its ends is observed: mostly
    heights at epoch times. One that follows from the others is left out. Edges share histories.
    """

    origin_us: np.ndarray = field(default_factory=no_indices)  # the first epoch to arrive
    first_us: np.ndarray = field(default_factory=no_indices)
    last_us: np.ndarray = field(default_factory=no_indices)
    epochs: np.ndarray = field(default_factory=no_indices)
    months: np.ndarray = field(default_factory=no_indices)  # a bit per twelfth of the year
    history: np.ndarray = field(default_factory=no_indices)  # per edge, an index into histories
    histories: tuple[History, ...] = ((),)  # the first is always the empty one
    overall: History = ()  # that of the network as a whole
    extremes: tuple[int, ...] = ()  # the first and last epoch time in each segment
    latest_observation_us: int = -_NEVER
    heights: HeightCoverage | None = None  # `history` is of the levelling alone
    observed_us: np.ndarray = field(default_factory=no_indices)  # each one's latest observation
    prolonged: bool = False  # whether the ground may have moved noticeably during any epoch

    @cached_property
    def time_us(self) -> int:
        """The latest epoch time."""
        return int(self.last_us.max())

    @cached_property
    def seasonal(self) -> np.ndarray:
        """The benchmarks observed often enough round the year to have annual terms."""
        long_enough = self.last_us - self.first_us >= YEAR_US // 2
        return long_enough & (np.bitwise_count(self.months) >= _LEAST_MONTHS)

    def grown(self, benchmarks: int, edges: int) -> "Coverage":
        """Make room for benchmarks and edges that are about to be observed."""
        if benchmarks == len(self.epochs) and edges == len(self.history):
            return self
        return replace(
            self,
            origin_us=padded(self.origin_us, benchmarks),
            first_us=padded(self.first_us, benchmarks, _NEVER),
            last_us=padded(self.last_us, benchmarks, -_NEVER),
            epochs=padded(self.epochs, benchmarks),
            months=padded(self.months, benchmarks),
            history=padded(self.history, edges),
            heights=self.heights and self.heights.grown(benchmarks),
            observed_us=padded(self.observed_us, benchmarks, -_NEVER),
        )

    def observed(
        self,
        terms: Terms,
        benchmarks: np.ndarray,
        edges: np.ndarray,
        time_us: int,
        quantities: History,
        own_us: np.ndarray | int,
        among: Sequence[np.ndarray | slice] = (),
    ) -> "Coverage":
        """Record an epoch at `time_us` that observed `quantities` along `edges`.

        `own_us` is when each of `benchmarks` was observed; it repeats if it is shorter. `among`
        selects the edges of each quantity, if they do not all have all.
        """
        history, histories = self.history, self.histories
        parts = [(edges[rows], (own,)) for rows, own in zip(among, quantities, strict=False)]
        whole: list[tuple[np.ndarray, History]] = [(edges, quantities)]
        for part in parts or whole:
            history, histories = _histories_with(terms, history, histories, *part)
        new = np.array([self.first_us, self.last_us, self.epochs, self.months, self.observed_us])
        month, own_us = (
            1 << (time_us % YEAR_US * 12 // YEAR_US),
            np.array(own_us, ndmin=1, copy=None),
        )
        latest_us, newcomers = _record(benchmarks, own_us, time_us, month, self.epochs, new)
        first_us, last_us, epochs, months, observed_us = new
        origin_us = self.origin_us
        if newcomers:
            origin_us = np.where((self.epochs == 0) & (epochs > 0), time_us, origin_us)
        times = [q.time_us for q in quantities if q.kind == "height"]
        return Coverage(
            origin_us,
            first_us,
            last_us,
            epochs,
            months,
            history,
            histories,
            _merged(terms, self.overall, quantities),
            _extremes(terms, [*self.extremes, *times]),
            max(self.latest_observation_us, latest_us),
            self.heights,
            observed_us,
            self.prolonged,
        )


@compiled
def _record(
    benchmarks: np.ndarray,
    own_us: np.ndarray,
    time_us: int,
    month: int,
    epochs: np.ndarray,
    new: np.ndarray,
) -> tuple[int, bool]:
    """Update the five columns in `new`. Return the latest time, and whether any is a newcomer."""
    latest_us, newcomers, row = time_us, False, 0
    for visit in range(len(benchmarks)):
        node, own = benchmarks[visit], own_us[row]
        new[0, node], new[1, node] = min(new[0, node], time_us), max(new[1, node], time_us)
        new[2, node], new[3, node] = epochs[node] + 1, new[3, node] | month
        new[4, node], latest_us = max(new[4, node], own), max(latest_us, own)
        newcomers |= epochs[node] == 0
        row = row + 1 if row + 1 < len(own_us) else 0
    return latest_us, newcomers


def _histories_with(
    terms: Terms,
    history: np.ndarray,
    histories: tuple[History, ...],
    edges: np.ndarray,
    quantities: History,
) -> tuple[np.ndarray, tuple[History, ...]]:
    complete = [len(own) == len(terms) for own in histories]
    if all(complete[1:]) and np.count_nonzero(history) == len(history):
        return history, histories
    if np.array(complete)[history[edges]].all():
        return history, histories
    count = len(histories)
    code = history.copy()
    code[edges] = history[edges] + count
    table: dict[History, int] = {(): 0}
    renumber = np.zeros(2 * count, np.int64)
    for used in np.flatnonzero(np.bincount(code)).tolist():
        old = histories[used % count]
        new = _merged(terms, old, quantities) if used >= count else old
        renumber[used] = table.setdefault(new, len(table))
    return renumber[code], tuple(table)


def is_prolonged(epoch: WeightedLevelling | WeightedHeights, config: Config) -> bool:
    """Whether plausible motion during an epoch would show in its observations."""
    span = (epoch.span_us[1] - epoch.span_us[0]) / YEAR_US
    if config.model == "static" or not span:
        return False
    return bool(config.alerts.plausible_velocity_mm_yr * span > _FELT * epoch.sigma_mm.min())


def counted_time(config: Config, epoch_us: int, time_us: np.ndarray) -> int:
    """The epoch's time; or a given knot, if the campaign was under way at it."""
    if config.model != "piecewise":
        return epoch_us
    first, last = time_us.min(), time_us.max()
    during = [knot for knot in map(parse_time, config.knots) if first <= knot <= last]
    return min(during, key=lambda knot: abs(knot - epoch_us), default=epoch_us)


def counted_heights(
    terms: Terms, counted_us: int, time_us: np.ndarray
) -> dict[Quantity, np.ndarray | slice]:
    """What the rows of an epoch count as having observed.

    That is the height at the epoch's time, but with the steps up to each row's own time.
    """
    if not terms.steps:
        return {Quantity("height", counted_us): slice(None)}
    steps = sorted(step.time_us for step in terms.steps)
    usual, side = (np.searchsorted(steps, own, side="right") for own in (counted_us, time_us))
    # Any time on a side can stand for it, but 0, which would mean the epoch's own.
    marks = [steps[0] - 1 or -1, *(step or 1 for step in steps)]
    return {
        Quantity("height", counted_us, 0 if own == usual else marks[own]): side == own
        for own in np.unique(side).tolist()
    }


def components(graph: Graph, coverage: Coverage) -> np.ndarray:
    """Label the parts that levelling connects, in order of their first benchmark."""
    history, histories = coverage.history, coverage.histories
    return graph.remember(
        "components",
        (history, histories),
        lambda: connected(graph, np.array(list(map(bool, histories))), history),
    )


def connected(graph: Graph, chosen: np.ndarray, history: np.ndarray) -> np.ndarray:
    """Label the parts that the edges with a `chosen` history connect."""
    edges = chosen[history]
    if edges.all():
        return graph.coupled
    return label_components(len(graph.benchmarks), graph.first[edges], graph.second[edges])


def padded(array: np.ndarray, size: int, fill: int = 0) -> np.ndarray:
    """An array lengthened to `size` along its first axis."""
    if size == len(array):
        return array
    return np.concatenate(
        [array, np.full((size - len(array), *array.shape[1:]), fill, array.dtype)]
    )


def _merged(terms: Terms, history: History, quantities: History) -> History:
    """Keeping the latest of dependent quantities makes the outcome the same in any order."""
    if len(history) == len(terms):
        return history
    return independent(terms, tuple(sorted({*history, *quantities}, reverse=True)))


def _extremes(terms: Terms, times: list[int]) -> tuple[int, ...]:
    if times and not terms.knots:
        return tuple(sorted({min(times), max(times)}))
    inside: dict[int, list[int]] = {}
    for time in times:
        inside.setdefault(bisect_left(terms.knots, time), []).append(time)
    return tuple(sorted({pick(group) for group in inside.values() for pick in (min, max)}))
