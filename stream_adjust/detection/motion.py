"""Test one epoch's series for motion, raise and clear the alerts, and learn from what is left."""

import math

import numpy as np

from stream_adjust.detection import datum
from stream_adjust.detection.events import TRENDS, Events, known_trends
from stream_adjust.detection.evidence import Evidence, weigh
from stream_adjust.detection.extent import Extent, Outliner
from stream_adjust.detection.follow_up import follow_jumps, follow_rates
from stream_adjust.detection.patches import Patches
from stream_adjust.detection.shares import SINGLES, after_jump, company, shares_of
from stream_adjust.detection.sizes import Change, change_of, measure, onset_of
from stream_adjust.linalg import threads
from stream_adjust.noise.estimates import Estimates
from stream_adjust.noise.filters import JUMP, VELOCITY
from stream_adjust.noise.learning import Misclosures, learn, learn_early
from stream_adjust.noise.window import COUNT, RAMP
from stream_adjust.observations.graph import Graph
from stream_adjust.screening import Geometry

_MOST_ROUNDS = 8
_STEADY = 3  # bins that a new rate must have lasted before it counts as a trend
_CONFIRMED = 3.0  # standard deviations by which the benchmarks that an alert names must move


def find_motion(
    events: Events, graph: Graph, misclosures: Misclosures, alpha: float, geometry: Geometry | None
) -> None:
    """Take a series that has predicted its new epoch through the tests and the learning.

    `geometry` is that of the epoch's sections, if the series is levelled.
    """
    series = events.series
    series.compare()
    learn_early(series, misclosures)
    if events.alerts.records and follow_jumps(events):
        _predict_again(events, series.window.frames.label[series.epoch.seen])
    shares = shares_of(series)
    for turn in range(_MOST_ROUNDS + 1):
        series.clip()
        if not turn:
            shares[JUMP] = min(shares[JUMP] * company(series), 1.0)
        for onset in events.onsets:
            shares = after_jump(shares, onset, series)
        search = _Search(events, graph, alpha, shares, geometry)
        news = events.news
        if turn == _MOST_ROUNDS or not (frames := search.explain()) or events.news == news:
            break
        _predict_again(events, np.array(frames))
    learn(series, misclosures, search.singles.column, events.news > 0)
    if events.alerts.records:
        follow_rates(events)
        datum.clear(events.alerts)


def _predict_again(events: Events, frames: np.ndarray) -> None:
    series = events.series
    series.known = known_trends(events.alerts, events.levelled, len(series.window))
    series.predict()
    if series.window.marks.any():
        marked = series.window.frames.label[series.window.marks.any(axis=1)]
        for frame in np.intersect1d(frames, marked).tolist():
            series.realign(frame)
        series.predict()
    series.compare()


class _Search:
    """One round of tests. What it finds is explained from the strongest finding down."""

    def __init__(
        self,
        events: Events,
        graph: Graph,
        alpha: float,
        shares: np.ndarray,
        geometry: Geometry | None,
    ) -> None:
        series, seen = events.series, events.series.epoch.seen
        self._events, self._series, self._shares, self._geometry = events, series, shares, geometry
        share = SINGLES if len(events.tree.share) else 1.0
        singles = series.singles._replace(member=np.where(seen, series.singles.member, -1))
        each = np.full(len(seen), alpha * share / np.count_nonzero(seen))
        of_patch = alpha * (1 - share) * events.tree.share

        def of_patches() -> tuple[Patches, Evidence]:
            patches = Patches(events.tree, series, graph)
            return patches, weigh(series, patches.contrasts(), of_patch, shares, patches.doubt)

        found = threads.both(of_patches, lambda: weigh(series, singles, each, shares), len(seen))
        (self._patches, self._of_patches), self.singles = found
        self._estimates: dict[int, Estimates] = {}
        self._touched = np.zeros(len(events.tree.parent), bool)  # the benchmarks come first
        self._explained = self._touched[: len(seen)]

    def explain(self) -> list[int]:
        """Turn the findings into events, and return the frames that have any."""
        size, frame = len(self.singles.moves), self._series.window.frames.label
        if not np.count_nonzero(self.singles.moves) + np.count_nonzero(self._of_patches.moves):
            return []
        found = Evidence(*map(np.concatenate, zip(self.singles, self._of_patches, strict=True)))
        items = np.flatnonzero(found.moves)
        explained, touched, frames = self._explained, self._touched, list[int]()
        for item in items[np.argsort(-found.square[items], kind="stable")].tolist():
            if item < size:
                if explained[item]:
                    continue
                inner, outer = np.array([item]), self._neighbours(item)
                # Without neighbours, a benchmark is set against a mean that a mover has shifted.
                few = not len(outer) and np.count_nonzero(explained) * 10 > frame.size
                if explained[outer].any() or (few and frame[item] in frames):
                    continue
            elif self._patches.is_touched(item - size, touched):
                continue
            else:
                inner, outer = self._patches.sides(item - size)
            column, square = int(found.column[item]), float(found.square[item])
            extent = self._take(inner, outer, column, square, item < size)
            reach = extent.reach
            if column != VELOCITY:  # The edge of a jump may have been clipped as wild.
                reach = self._events.with_neighbours(reach, int(self._events.levelled))
            self._patches.touch(np.concatenate([reach, inner]), touched)
            frames.append(int(frame[inner[0]]))
        return frames

    def _neighbours(self, benchmark: int) -> np.ndarray:
        series, tree = self._series, self._events.tree
        if not series.neighbours.weight[benchmark]:
            return np.zeros(0, np.int64)
        others = tree.adjacent[tree.offset[benchmark] : tree.offset[benchmark + 1]].astype(int)
        frame = series.window.frames.label
        return others[series.epoch.seen[others] & (frame[others] == frame[benchmark])]

    def _take(
        self, inner: np.ndarray, outer: np.ndarray, column: int, square: float, single: bool
    ) -> Extent:
        """Outline and measure a finding, and hand it to the events."""
        series, events = self._series, self._events
        kind = next((kind for kind, own in TRENDS.items() if own == column), None)
        if kind and (series.window.marks[inner[0], -_STEADY:] & RAMP).any():
            return Extent(inner, inner, outer, "benchmark")
        raw_from = len(series.window.bins) if kind else onset_of(column, series)
        if column not in self._estimates:
            self._estimates[column] = series.estimates(column, max(raw_from, series.place - 1))
        still = ~self._explained & (series.known >> column & 1 == 0 if kind else True)
        if kind and events.levelled:  # The foot of a field that has changed its rate is not still.
            marks = series.window.marks
            bent, onset = np.divmod(np.flatnonzero(marks >= RAMP), marks.shape[1])
            still[bent[marks[inner[0], onset] < RAMP]] = False
        frame = int(series.window.frames.label[inner[0]])
        outliner = Outliner(
            series, events.tree, self._estimates[column], frame, still, events.stated
        )
        extent = outliner.extent(inner, outer, square * single)
        if not len(extent.reference) and series.epoch.kind != "absolute":
            return extent
        sizes = measure(series, extent.members, extent.reference, raw_from)
        if not kind and not np.isfinite(sizes.variance[column]):
            column = JUMP
        if not sizes.value[column] ** 2 > _CONFIRMED**2 * sizes.variance[column]:
            # A velocity has passed its test, but the change that seemed to explain it is too faint.
            steady = sizes.value[VELOCITY] ** 2 > square * sizes.variance[VELOCITY]
            if steady and not kind and not series.known[inner].any():
                return self._take(inner, outer, VELOCITY, square, single)
            return extent
        size, sd = float(sizes.value[column]), math.sqrt(sizes.variance[column])
        if kind == "velocity" and series.config.model == "static" and len(series.window.bins) == 2:
            bins = series.window.bins
            years = float(bins.years[1] - bins.years[0])
            events.step(extent, Change.step_at(size * years, sd * years, 1, int(bins.end_us[1])))
        elif kind:
            events.trend(kind, extent, size, sd)
        else:
            # One height after a gap cannot show that motion goes on.
            back = not series.window.cells[COUNT, extent.members, series.place - 1].any()
            change = change_of(series, sizes, self._shares, column, back and column == JUMP)
            if not change.sudden and events.is_too_brief(extent, change):
                change = change_of(series, sizes, self._shares, column, sudden=True)
            if change.sudden:
                events.step(extent, change, column == JUMP and self._hangs_by_one(extent))
            else:
                events.new_rate(extent, change)
        return extent

    def _hangs_by_one(self, extent: Extent) -> bool:
        """Whether one unchecked observation is all that ties a block to the rest."""
        if (geometry := self._geometry) is None:
            return False
        inside = np.zeros(geometry.size, bool)
        inside[extent.members] = True
        return int(geometry.runs[inside[geometry.first] != inside[geometry.second]].sum()) == 1
