"""The series of heights with one more epoch: aligned, predicted, and compared with neighbours."""

from dataclasses import dataclass, field, replace

import numpy as np

from stream_adjust.linalg.jit import compiled
from stream_adjust.model.config import Config
from stream_adjust.model.ground import WHITE
from stream_adjust.model.time import parse_time
from stream_adjust.noise.bins import EPOCHS, LOOSENESS
from stream_adjust.noise.cohorts import Cohorts
from stream_adjust.noise.contrasts import Contrasts, Neighbours
from stream_adjust.noise.estimates import Estimates, against_frame, against_neighbours, huber_means
from stream_adjust.noise.filters import (
    ACCELERATION,
    JUMP,
    MEASURING,
    VELOCITY,
    Filters,
    applied,
)
from stream_adjust.noise.learned import Learned
from stream_adjust.noise.single_epoch import SingleEpoch
from stream_adjust.noise.tails import WILD
from stream_adjust.noise.window import COFACTOR, COUNT, EXCESS, HEIGHT, STEP, Window
from stream_adjust.observations.graph import Benchmarks

_ONE = np.ones(1)


@dataclass(frozen=True, eq=False)
class SeriesMemory:
    """What is kept of one kind of series from one epoch to the next."""

    learned: Learned
    window: Window = field(default_factory=Window)


class Series:
    """A working copy of a window that has taken an epoch.

    Parameters
    ----------
    known
        For each benchmark, a bit for each of VELOCITY and ACCELERATION that an open alert covers.

    Attributes
    ----------
    place
        The bin of the new epoch.
    cofactor, looseness
        Each benchmark's cofactor against its neighbours in that epoch, and how many times larger
        it is against the frame.
    innovations
        Each benchmark's height in the new epoch less its prediction, but for the epoch's offset.
    singles
        Each benchmark against its neighbours.
    own_share, others
        The share of a benchmark's own noise in its contrast, and what its neighbours add.
    """

    def __init__(
        self,
        memory: SeriesMemory,
        epoch: SingleEpoch,
        config: Config,
        benchmarks: Benchmarks,
        known: np.ndarray,
    ) -> None:
        self.epoch, self.config, self.known = epoch, config, known
        self.window, self.place = memory.window.with_epoch(epoch)
        self.learned = memory.learned.grown(len(self.window), config)
        self.degree = 1 + (config.model == "acceleration")
        self._stated = _stated_steps(self.window, config, benchmarks)
        self.cofactor = self.window.cells[COFACTOR, :, self.place].astype(float)
        self.looseness = np.zeros(len(known))
        np.divide(epoch.cofactor, self.cofactor, out=self.looseness, where=epoch.seen)
        self._everyone = np.ones(len(known), bool)
        self._align()

    @property
    def marks(self) -> np.ndarray:
        """The marks of events and of stated steps."""
        return self.window.marks if self._stated is None else self.window.marks | self._stated

    @property
    def late(self) -> bool:
        """Whether the window has a later epoch than the new one."""
        return self.place < len(self.window.bins) - 1

    def predict(self) -> None:
        """Work out the weights, and set the new epoch at the level that the series predict."""
        self.unclip(slice(None), self.place, self.place + 1)
        self._align()

    def _align(self) -> None:
        window, epoch, place = self.window, self.epoch, self.place
        self.cohorts = Cohorts.find(window.cells, self.marks, self.known)
        self.filters = Filters(window.bins, self.cohorts, self.learned.typical, self.degree, place)
        self.innovations = innovations = self.estimates(JUMP)
        if epoch.kind == "absolute":
            self._share = np.zeros(len(window))
            return
        if not np.count_nonzero(innovations.local):
            innovations = innovations._replace(ground=np.ones(len(window)))
        offset, self._share = self._centres(innovations, epoch.part, epoch.seen)
        window.cells[HEIGHT, :, place] -= offset * epoch.seen

    def _centres(
        self, estimates: Estimates, label: np.ndarray, among: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each benchmark, the robust mean of its group's estimates, and its share in that."""
        variance = (estimates.ground + estimates.overall) * among
        if self.epoch.kind == "relative" and variance.any():  # No station may carry the mean alone.
            usual = np.sort(variance[variance > 0])
            variance = np.maximum(variance, usual[len(usual) // 2] / 2) * (variance > 0)
        return huber_means(estimates.value, variance, label)

    def estimates(self, column: int, raw_from: int | None = None) -> Estimates:
        """An estimate from each series. From the bin `raw_from` on, wild values count in full."""
        cells = self.window.cells
        value, ground, local = against_frame(self.filters, column, cells, self.learned, raw_from)
        if self.epoch.kind != "levelled":
            local *= self.errors
        return Estimates(value, ground, local, local * self.looseness)

    @property
    def errors(self) -> np.ndarray:
        """Each benchmark's multiple of the observations' variance.

        Nothing tells the errors of an observed height from its white noise, so they share one.
        """
        if self.epoch.kind == "levelled":
            return _ONE
        return self.learned.multiple[:, WHITE].astype(float)

    def compare(self, usable: np.ndarray | None = None) -> None:
        """Compare each series with its neighbours', or with the `usable` ones'."""
        window, epoch, learned = self.window, self.epoch, self.learned
        usable = self._everyone if usable is None else usable
        self.neighbours = neighbours = Neighbours(window, self.cohorts, epoch, usable)
        height_mm, ones = (
            neighbours.contrast(window.cells[HEIGHT], self._everyone),
            np.ones(len(usable)),
        )
        member, self.own_share = np.arange(len(usable)), ones
        if neighbours.any_alone:
            alone = neighbours.weight == 0
            self.own_share = 1 - self._share * alone
            if epoch.kind == "levelled":
                scale = self.looseness.copy()
                np.divide(window.weight, neighbours.weight, out=scale, where=~alone)
                member[alone & ~epoch.seen] = -1
            else:
                scale = self.own_share * self.errors
            member[(self.own_share < 1e-6) | (window.frames.label < 0)] = -1
            if epoch.kind != "absolute":
                rows = alone.nonzero()[0]
                height_mm[rows] -= self._common_trend(rows)
        else:
            scale = window.weight / neighbours.weight
        self.wild = learned.variance[:, WHITE].astype(float)
        if not epoch.checked:
            self.wild += learned.typical[MEASURING] * self.cofactor * self.errors
        self.fourth, self.others, ground, fourth = neighbours.noise(
            learned, self.wild, self.own_share
        )
        self.singles = Contrasts(
            member, height_mm, np.zeros((len(usable), 2), np.float32), window.cells[COFACTOR],
            scale, window.cells[COUNT], ground, fourth, ones,
        )  # fmt: skip

    def _common_trend(self, rows: np.ndarray) -> np.ndarray:
        """The trend that a frame's series share, since the first epochs set their offsets."""
        still = self.epoch.seen & (self.known >> VELOCITY & 1 == 0)
        velocity = self._centres(self.estimates(VELOCITY), self.window.frames.label + 1, still)[0]
        return velocity[rows, None] * self.window.bins.years

    def scores(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """An estimate of each benchmark against its neighbours, and its standard deviation."""
        return against_neighbours(self.filters, column, self.singles, self.learned, self.epoch.seen)

    def clip(self) -> None:
        """Clip the new epoch's wild values, so that no single one passes for a step or a rate."""
        cells, place, singles = self.window.cells, self.place, self.singles
        self.jumps = innovation, sd = self.scores(JUMP)
        size = np.abs(innovation) / sd
        if len(wild := (size > WILD).nonzero()[0]):
            wild = wild[self.neighbours.peaks(size)[wild]]
            cells[EXCESS, wild, place] = innovation[wild] * (1 - WILD / size[wild])
            cells[HEIGHT, wild, place] -= cells[EXCESS, wild, place]
        before, now = cells[EXCESS, :, max(place - 1, 0)], cells[EXCESS, :, place]
        if np.count_nonzero(clipped := np.logical_or(before, now)):
            latest = singles.excess_mm
            latest[:, 0], latest[:, 1] = before, now
            latest[:] = self.neighbours.contrast(latest, clipped)
            singles.height_mm[:, place] -= latest[:, 1]

    def less_clipped(self) -> np.ndarray:
        """The contrasts with wild values clipped at twice the limit, by the latest noise.

        A benchmark that is much noisier than was thought can then show it.
        """
        cells, heights = self.window.cells, self.singles.height_mm
        more, clipped = np.zeros(heights.shape, np.float32), np.zeros(len(heights), bool)
        _release(cells[EXCESS], cells[COUNT], self.jumps[1], more, clipped)
        if not np.count_nonzero(clipped):
            return heights
        more = self.neighbours.contrast(more, clipped)
        return np.add(more, heights, out=more)

    def unclip(self, benchmarks: np.ndarray | slice, start: int, stop: int | None = None) -> None:
        """Give some bins of some series their wild values back."""
        cells = self.window.cells
        cells[HEIGHT, benchmarks, start:stop] += cells[EXCESS, benchmarks, start:stop]
        cells[EXCESS, benchmarks, start:stop] = 0.0

    def take_as_noisy(self, benchmark: int, variance: float) -> None:
        """Let the learning of a benchmark's noise go on from so large a white variance."""
        typical, multiple = self.learned.typical, self.learned.multiple.copy()
        white = typical[WHITE]
        if self.epoch.kind != "levelled":
            white += typical[MEASURING] * self.cofactor[benchmark]
        multiple[benchmark] = np.maximum(multiple[benchmark], variance / white if white else 1.0)
        self.learned = replace(self.learned, multiple=multiple)

    def realign(self, frame: int) -> None:
        """Estimate the offsets of all a frame's bins anew, without what events have explained."""
        members, cells = np.flatnonzero(self.window.frames.label == frame), self.window.cells
        cohorts, own = np.unique(self.cohorts.of[members], return_inverse=True)
        if len(cohorts) < 2 or self.epoch.kind == "absolute":
            return
        noise = self.learned.variance[members, :-1].sum(axis=1)
        noise += self.learned.typical[MEASURING] * cells[COFACTOR, members].max(axis=1)
        weight = 1 / np.maximum(noise, np.median(noise) / 2)
        sums = [np.bincount(own, weight * column) for column in cells[HEIGHT, members].T]
        innovations = self.filters.innovations[cohorts]
        normals = innovations @ innovations.mT
        matrix = np.tensordot(np.bincount(own, weight), normals, 1)
        offset = np.linalg.lstsq(matrix, np.einsum("ckl,lc->k", normals, sums), rcond=1e-11)[0]
        cells[HEIGHT, members] -= offset.astype(np.float32) * (cells[COUNT, members] > 0)

    def remembered(self) -> SeriesMemory:
        """What the next epoch needs."""
        window, marks = self.window, self.marks
        if window.full:
            first, rise_mm = window.bins.pair_to_merge, np.zeros(len(window))
            if _is_uneven(window.cells, marks, window.bins.moments, first):
                rise_mm = applied(self.filters.rise(first), self.cohorts.of, window.cells[HEIGHT])
            window = window.merged(first, marks, rise_mm)
        return SeriesMemory(self.learned, window)


def velocities(
    memory: SeriesMemory, config: Config, benchmarks: Benchmarks
) -> tuple[Estimates, np.ndarray]:
    """The latest velocity of each remembered series, and its cohort."""
    window, learned = memory.window, memory.learned
    stated = _stated_steps(window, config, benchmarks)
    marks = window.marks if stated is None else window.marks | stated
    curved = np.full(len(window), (config.model == "acceleration") << ACCELERATION)
    cohorts = Cohorts.find(window.cells, marks, curved)
    filters = Filters(window.bins, cohorts, learned.typical, 1, len(window.bins) - 1)
    value, ground, local = against_frame(filters, VELOCITY, window.cells, learned)
    return Estimates(
        value, ground, local, local * window.bins.moments[:, LOOSENESS].max()
    ), cohorts.of


def _stated_steps(window: Window, config: Config, benchmarks: Benchmarks) -> np.ndarray | None:
    """A step that the configuration states is no news: the series that it touches begin anew."""
    if not config.steps:
        return None
    marks = np.zeros((len(benchmarks) + 1, len(window.bins) + 1), np.uint8)
    for step in config.steps:
        after = np.append(window.bins.end_us >= parse_time(step.time), True).argmax()
        marks[benchmarks.find(step.points) if step.points else slice(None), after] = STEP
    return np.ascontiguousarray(marks[: len(window), :-1])


@compiled
def _release(
    excess: np.ndarray, count: np.ndarray, sd: np.ndarray, more: np.ndarray, clipped: np.ndarray
) -> None:
    for node in range(len(sd)):
        for k in range(excess.shape[1] if sd[node] < np.inf else 0):
            if excess[node, k]:
                most = WILD * sd[node] / max(count[node, k], 1.0)
                more[node, k], clipped[node] = min(max(excess[node, k], -most), most), True


@compiled
def _is_uneven(cells: np.ndarray, marks: np.ndarray, moments: np.ndarray, first: int) -> bool:
    """Whether any series lacks an epoch of a bin or the next, or has an event between them."""
    for node in range(len(marks)):
        for k in range(first, first + 2):
            if marks[node, first + 1] or cells[COUNT, node, k] != moments[k, EPOCHS]:
                return True
    return False
