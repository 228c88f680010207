"""Each benchmark's series of heights, as means over the bins: a bounded memory of all epochs."""

from dataclasses import dataclass, field

import numpy as np

from stream_adjust.adjustment.coverage import padded
from stream_adjust.linalg.jit import compiled, inlined
from stream_adjust.noise.bins import Bins
from stream_adjust.noise.single_epoch import SingleEpoch
from stream_adjust.observations.graph import best_of_each

HEIGHT, EXCESS, COFACTOR, COUNT = range(4)
STEP, RAMP = 1, 2  # A series has a new level from this bin on, or a new rate since the one before.
BREAK = STEP | RAMP

_NEVER = np.iinfo(np.int64).max
_MOST_BINS, _MOST_BINS_IF_LARGE, _LARGE = 32, 16, 2_000


def _indices() -> np.ndarray:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Frames:
    """Which series can be compared.

    Each part of an epoch has an unknown offset. Benchmarks whose series have shared those
    offsets are in one frame. Parts that are levelled apart get frames of their own.

    Attributes
    ----------
    label
        Each benchmark's frame; -1 before its first epoch.
    parent, apart_us
        The frame that its own was split from, and when.
    """

    label: np.ndarray = field(default_factory=_indices)
    parent: np.ndarray = field(default_factory=_indices)
    apart_us: np.ndarray = field(default_factory=_indices)

    def joined(self, epoch: SingleEpoch) -> tuple["Frames", np.ndarray, np.ndarray]:
        """Give each part of an epoch one frame: that of most of its benchmarks.

        Returns the frames, the benchmarks that come from another frame, and since when they have
        been apart from this one; the earliest time if they never shared a frame.
        """
        if _is_one_frame(self.label, epoch.seen, epoch.part):
            return self, _indices(), _indices()
        seen = np.flatnonzero(epoch.seen)
        label, part = self.label[seen], epoch.part[seen]
        span = int(self.label.max()) + 2
        keys, example, pair, size = np.unique(
            part * span + label + 1, return_index=True, return_inverse=True, return_counts=True
        )
        piece, size = np.unique(keys // span, return_inverse=True)[1], size * (keys % span > 0)
        best = best_of_each(piece, size)
        leader = seen[example[best]]
        main, parent, apart_us = self.label[leader], self.parent[leader], self.apart_us[leader]
        keeps = best_of_each(main + 1, size[best])[main + 1] == np.arange(len(main))
        split = ~keeps | (main < 0)
        own = piece[pair]
        strange = (label >= 0) & (label != main[own])
        strangers, theirs = seen[strange], own[strange]
        child, mother = self.parent[strangers] == main[theirs], parent[theirs] == label[strange]
        sibling = (self.parent[strangers] == parent[theirs]) & (parent[theirs] >= 0)
        since_us = np.minimum(
            np.where(child | sibling, self.apart_us[strangers], _NEVER),
            np.where(mother | sibling, apart_us[theirs], _NEVER),
        )
        frames = Frames(self.label.copy(), self.parent.copy(), self.apart_us.copy())
        frames.label[seen] = np.where(split, span - 2 + np.cumsum(split), main)[own]
        frames.parent[seen] = np.where(split, main, parent)[own]
        frames.apart_us[seen] = np.where(split, epoch.time_us, apart_us)[own]
        return frames, strangers, np.where(since_us == _NEVER, -_NEVER, since_us)


@dataclass(frozen=True, eq=False)
class Window:
    """The series. A step that makes a new window copies whatever it changes.

    Attributes
    ----------
    cells
        Four tables, with a row per benchmark and a column per bin: the mean HEIGHT in mm above
        `level_mm`; the EXCESS that was clipped from wild values; the COFACTOR of the mean against
        the benchmark's neighbours; and the COUNT of its epochs, 0 where it has none.
    marks
        STEP, RAMP or both where a series begins anew, because of an event.
    edge_weight, edge_since_us
        The latest weight of each edge, and its first epoch.
    first_us, weight
        Each benchmark's first epoch, and the weight of its edges in its latest one.
    """

    bins: Bins = field(default_factory=Bins)
    cells: np.ndarray = field(default_factory=lambda: np.zeros((4, 0, 0), np.float32))
    marks: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.uint8))
    level_mm: np.ndarray = field(default_factory=lambda: np.zeros(0))
    frames: Frames = field(default_factory=Frames)
    edge_weight: np.ndarray = field(default_factory=lambda: np.zeros(0))
    edge_since_us: np.ndarray = field(default_factory=_indices)
    first_us: np.ndarray = field(default_factory=_indices)
    weight: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.level_mm)

    @property
    def full(self) -> bool:
        """Whether two bins have to be merged. Large networks keep fewer, to save time."""
        return len(self.bins) > (_MOST_BINS if len(self) <= _LARGE else _MOST_BINS_IF_LARGE)

    def with_epoch(self, epoch: SingleEpoch) -> tuple["Window", int]:
        """A window with a bin for an epoch, and the place of that bin.

        The epoch's heights are only roughly at the level of the earlier ones.
        """
        old, place = self._grown(epoch), self.bins.place_of(epoch.time_us)
        frames, strangers, since_us = old.frames.joined(epoch)
        size, count = old.marks.shape
        cells = np.empty((4, size, count + 1), np.float32)
        marks, nearest_mm = np.empty((size, count + 1), np.uint8), np.empty(size)
        _widen(old.cells, old.marks, place, cells, marks, nearest_mm)
        edge_weight, edge_since_us = old.edge_weight.copy(), old.edge_since_us.copy()
        level_mm, first_us, weight = old.level_mm.copy(), old.first_us.copy(), old.weight.copy()
        if epoch.kind == "levelled":
            cofactor = np.zeros(size)
            _local_cofactors(
                epoch.first, epoch.second, epoch.weight, epoch.edge_cofactor, epoch.seen,
                epoch.part, epoch.time_us, edge_weight, edge_since_us, weight, cofactor,
            )  # fmt: skip
        else:
            cofactor = epoch.cofactor * epoch.seen
        looseness = _enter(
            epoch.height_mm, epoch.seen, epoch.part, epoch.cofactor, epoch.time_us,
            epoch.kind == "absolute", old.frames.label, strangers, nearest_mm, cofactor, place,
            cells, level_mm, first_us,
        )  # fmt: skip
        bins = self.bins.with_epoch(place, epoch.time_us, looseness)
        window = Window(
            bins, cells, marks, level_mm, frames, edge_weight, edge_since_us, first_us, weight
        )
        if len(strangers):
            window._rejoin(strangers, since_us, place)
        if place < count:  # Nothing tells on which side of an event a late epoch lies.
            marks[:, place] = (marks[:, place + 1] > 0) * STEP
        return window, place

    def _grown(self, epoch: SingleEpoch) -> "Window":
        """With room for the benchmarks and edges of an epoch."""
        size, edges, old = len(epoch.seen), len(epoch.first), self.frames
        if size == len(self) and edges == len(self.edge_weight):
            return self
        label, parent = padded(old.label, size, -1), padded(old.parent, size, -1)
        return Window(
            self.bins,
            np.pad(self.cells, [(0, 0), (0, size - len(self)), (0, 0)]),
            padded(self.marks, size),
            padded(self.level_mm, size),
            Frames(label, parent, padded(old.apart_us, size, _NEVER)),
            padded(self.edge_weight, edges),
            padded(self.edge_since_us, edges, _NEVER),
            padded(self.first_us, size, _NEVER),
            padded(self.weight, size),
        )

    def _rejoin(self, strangers: np.ndarray, since_us: np.ndarray, place: int) -> None:
        """Forget what benchmarks did in another frame; if that is most of it, begin them anew."""
        present = self.cells[COUNT, strangers] > 0
        present[:, place] = False
        apart = present & (self.bins.end_us >= since_us[:, None])
        briefly = 2 * apart.sum(axis=1) <= present.sum(axis=1)
        self.cells[:, strangers] *= ~(apart & briefly[:, None])
        self.marks[strangers[~briefly], place : place + 2] |= BREAK

    def merged(self, first: int, marks: np.ndarray, rise_mm: np.ndarray) -> "Window":
        """The window with one bin and the next as one.

        `marks` include those of stated steps. A series that lacks some of the epochs is reduced
        to the mean time of them all with `rise_mm`, its expected change from one bin to the next.
        """
        (size, count), (earlier, later) = marks.shape, self.bins.count[first : first + 2].tolist()
        cells = np.empty((4, size, count - 1), np.float32)
        own = np.empty((size, count - 1), np.uint8)
        _merge(self.cells, self.marks, marks, first, later / (earlier + later), rise_mm, cells, own)
        rest = self.frames, self.edge_weight, self.edge_since_us, self.first_us, self.weight
        return Window(self.bins.merged(first), cells, own, self.level_mm, *rest)


@compiled
def _is_one_frame(frame: np.ndarray, seen: np.ndarray, part: np.ndarray) -> bool:
    """Whether an epoch is in one part, whose benchmarks are all known and in one frame."""
    example = -1
    for node in range(len(seen)):
        if seen[node]:
            example = node if example < 0 else example
            if frame[node] < 0 or frame[node] != frame[example] or part[node] != part[example]:
                return False
    return True


@compiled
def _widen(
    cells: np.ndarray,
    marks: np.ndarray,
    place: int,
    wider: np.ndarray,
    marked: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """Copy the tables with an empty column at `place`, and note the heights nearest to it."""
    size, bins = marks.shape
    for table in range(4):
        for node in range(size):
            _copy_row(cells[table, node], place, 0, wider[table, node], 1)
            wider[table, node, place] = 0.0
    for node in range(size):
        _copy_row(marks[node], place, 0, marked[node], 1)
        marked[node, place], nearest[node] = 0, 0.0
        for turn in range(bins):
            k = place - 1 - turn if turn < place else turn  # back in time, and then forward
            if cells[COUNT, node, k] > 0:
                nearest[node] = cells[HEIGHT, node, k]
                break


@inlined
def _copy_row(old: np.ndarray, place: int, skip: int, new: np.ndarray, gap: int) -> None:
    """Copy a row. At `place`, skip so many old items, and leave a gap of so many new ones."""
    for k in range(place):
        new[k] = old[k]
    old, new = old[place + skip :], new[place + gap :]
    for k in range(len(old)):
        new[k] = old[k]


@compiled
def _enter(
    height: np.ndarray,
    seen: np.ndarray,
    part: np.ndarray,
    overall: np.ndarray,
    time_us: int,
    absolute: bool,
    frame: np.ndarray,
    strangers: np.ndarray,
    nearest: np.ndarray,
    local: np.ndarray,
    place: int,
    cells: np.ndarray,
    level: np.ndarray,
    first_us: np.ndarray,
) -> float:
    """Write an epoch's column, each part at the mean level of the `nearest` heights.

    A new benchmark gets its `level`. Returns the ratio of the `overall` to the `local` cofactors.
    """
    offset, count, native = np.zeros(len(seen) + 1), np.zeros(len(seen) + 1), seen.copy()
    for node in strangers:
        native[node] = False
    for node in range(len(seen)):
        if native[node] and frame[node] >= 0 and not absolute:
            offset[part[node]] += height[node] - level[node] - nearest[node]
            count[part[node]] += 1
    whole = near = 0.0
    for node in range(len(seen)):
        if seen[node]:
            above = height[node] - level[node] - offset[part[node]] / max(count[part[node]], 1.0)
            if frame[node] >= 0:
                cells[HEIGHT, node, place] = above
            else:
                level[node] = above
            cells[COFACTOR, node, place], cells[COUNT, node, place] = local[node], 1.0
            first_us[node] = min(first_us[node], time_us)
            whole, near = whole + overall[node], near + local[node]
    return whole / near


@compiled
def _local_cofactors(
    first: np.ndarray,
    second: np.ndarray,
    weight: np.ndarray,
    edge_cofactor: np.ndarray,
    seen: np.ndarray,
    part: np.ndarray,
    time_us: int,
    edge_weight: np.ndarray,
    since_us: np.ndarray,
    node_weight: np.ndarray,
    cofactor: np.ndarray,
) -> None:
    """Work out each benchmark's `cofactor` against the mean of its neighbours.

    That is the inverse of the weight of its edges, but for neighbours that this epoch reaches by a
    detour only. It also brings `edge_weight`, `since_us` and `node_weight` up to date.
    """
    total, direct = np.zeros(len(seen)), np.zeros(len(seen))
    for edge in range(len(first)):
        if weight[edge] > 0:
            edge_weight[edge], since_us[edge] = weight[edge], min(since_us[edge], time_us)
        if part[first[edge]] == part[second[edge]]:
            for node in (first[edge], second[edge]):
                total[node] += edge_weight[edge]
                direct[node] += weight[edge]
                if weight[edge] == 0:
                    cofactor[node] += edge_weight[edge] * edge_cofactor[edge]
    for node in range(len(seen)):
        if seen[node]:
            cofactor[node] = (direct[node] / total[node] + cofactor[node]) / total[node]
            node_weight[node] = total[node]


@compiled
def _merge(
    cells: np.ndarray,
    own: np.ndarray,
    marks: np.ndarray,
    first: int,
    later_share: float,
    rise_mm: np.ndarray,
    fewer: np.ndarray,
    marked: np.ndarray,
) -> None:
    """A cell must not straddle an event, so a series with one between the bins loses the first."""
    size, bins = own.shape
    for node in range(size):
        _copy_row(own[node], first + 1, 1, marked[node], 0)
        for table in range(4):
            _copy_row(cells[table, node], first + 1, 1, fewer[table, node], 0)
        earlier, later = np.float64(cells[COUNT, node, first]), cells[COUNT, node, first + 1]
        if marks[node, first + 1] and (later > 0 or first + 2 == bins):
            earlier = np.float64(0)
            marked[node, first] |= marks[node, first + 1] | STEP
        elif marks[node, first + 1]:
            marked[node, first + 1] |= marks[node, first + 1] | STEP
        share = later / (earlier + later) if earlier + later > 0 else later_share
        for table in (HEIGHT, EXCESS):
            one, other = cells[table, node, first], cells[table, node, first + 1]
            fewer[table, node, first] = (1 - share) * one + share * other
        fewer[HEIGHT, node, first] += (later_share - share) * rise_mm[node]
        one, other = cells[COFACTOR, node, first], cells[COFACTOR, node, first + 1]
        fewer[COFACTOR, node, first] = (1 - share) ** 2 * one + share**2 * other
        fewer[COUNT, node, first] = earlier + later
