"""The latest epochs' observations, kept for as long as a later epoch may show one to be wrong.

Nothing is kept of a survey whose own loops and double runs check every observation well.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stream_adjust.adjustment.coverage import counted_time, padded
from stream_adjust.model.config import Config
from stream_adjust.model.levelling import Levelling
from stream_adjust.observations.graph import Graph, no_indices
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.screening.screen import Screening

VISITS = 6  # an epoch is forgotten once most of its sections have been levelled this often since

_MOST_EPOCHS = 24
_AGREEING = 4.0  # standard deviations from the mean of a section's runs
_NONE_UNPLACED = np.zeros((2, 0), np.int64)


class Runs(NamedTuple):
    """How the kept rows of an epoch form rises: the mean of runs that agree, or else each run.

    Attributes
    ----------
    of_row
        For each kept row, the rise that it belongs to.
    example, edge, weight, number
        For each rise: one of its rows, its edge, its weight, and the number of its runs.
    leading
        Marks one rise of each section.
    """

    of_row: np.ndarray
    example: np.ndarray
    edge: np.ndarray
    weight: np.ndarray
    number: np.ndarray
    leading: np.ndarray


class Rises(NamedTuple):
    """What an epoch says of its sections, each from its edge's `first` to its `second`."""

    runs: Runs
    mm: np.ndarray
    time_us: np.ndarray


@dataclass(frozen=True, eq=False)
class Layout:
    """The kept rows of an epoch without their values and times. A repeated survey has one only.

    Attributes
    ----------
    row, edge, forward
        The row in the epoch, its edge, and whether it runs from that edge's `first`.
    group
        Its place in `group_names`.
    fixed
        Rows that stay: a person has reinstated them, or they are correlated with others.
    """

    group_names: list[str]
    row: np.ndarray
    edge: np.ndarray
    forward: np.ndarray
    sigma_mm: np.ndarray
    group: np.ndarray
    fixed: np.ndarray

    @classmethod
    def of(cls, screening: Screening) -> "Layout":
        """The rows that are not known to be wrong."""
        observations, geometry = screening.observations, screening.whole.geometry
        keep, fixed = ~screening.rejected, screening.kept.copy()
        for finding in screening.findings:  # They are not rejected if outliers are only flagged.
            keep[finding.rows] &= not finding.singled_out
        for block in observations.blocks:
            fixed[block.rows] = True
        names, group = [""], np.zeros(len(keep), np.uint8)
        if observations.levelling.group is not None:
            found, place = np.unique(observations.group_names(), return_inverse=True)
            names, group = found.tolist(), place.astype(np.min_scalar_type(len(found)))
        row = np.flatnonzero(keep).astype(np.int32)
        edge = geometry.edge[geometry.section[row]].astype(np.int32)
        columns = geometry.sign > 0, observations.sigma_mm, group, fixed
        return cls(names, row, edge, *(own[row] for own in columns))

    def __len__(self) -> int:
        return len(self.row)

    def select(self, keep: np.ndarray) -> "Layout":
        """The rows that a mask marks."""
        columns = self.row, self.edge, self.forward, self.sigma_mm, self.group, self.fixed
        return Layout(self.group_names, *(own[keep] for own in columns))

    @cached_property
    def to_mm(self) -> np.ndarray:
        """The factor that turns a row's `dh_m` into the rise of its edge."""
        return np.where(self.forward, 1000.0, -1000.0)

    @cached_property
    def weight(self) -> np.ndarray:
        """That of each row."""
        return self.sigma_mm**-2.0

    @cached_property
    def agreeing(self) -> Runs:
        """The rises if all runs of each section agree."""
        edge, count = self.edge.astype(np.int64), len(self)
        if count and np.bincount(edge).max() > 1:
            return self.runs(np.zeros(count, bool))
        each = np.arange(count)
        return Runs(each, each, edge, self.weight, np.ones(count, np.int8), np.ones(count, bool))

    def runs(self, apart: np.ndarray) -> Runs:
        """A rise for each row that is marked as `apart`, and one for each other section."""
        edge, count = self.edge.astype(np.int64), len(self)
        keys = edge * (count + 1) + (1 + np.arange(count)) * apart
        _, example, of_row, runs = np.unique(keys, True, True, True)
        leading = np.append(True, np.diff(edge[example]) != 0)
        return Runs(of_row, example, edge[example], np.bincount(of_row, self.weight), runs, leading)


@dataclass(frozen=True, eq=False)
class PastEpoch:
    """The levelling of an epoch, less its known blunders.

    Attributes
    ----------
    rejected
        All rows of the epoch that are left out of the adjustment.
    doubtful
        Whether its own misclosures leave a blunder unplaced, or check some row poorly.
    unplaced
        The rows that such a blunder may be in, with its number.
    dh_m, time_us
        Of each row in `layout`.
    """

    epoch: str
    epoch_us: int
    counted_us: int
    rejected: np.ndarray
    doubtful: bool
    unplaced: np.ndarray
    layout: Layout
    dh_m: np.ndarray
    time_us: np.ndarray

    @classmethod
    def of(cls, epoch: str, screening: Screening, graph: Graph, config: Config) -> "PastEpoch":
        """What is to be kept of a screened epoch."""
        observations, rejected = screening.observations, screening.rejected.nonzero()[0]
        dh_m, time_us, unplaced = observations.levelling.dh_m, observations.time_us, _NONE_UNPLACED
        if screening.findings or len(rejected) or np.count_nonzero(screening.kept):
            layout = Layout.of(screening)
            dh_m, time_us = dh_m[layout.row], time_us[layout.row]
            numbered = [
                np.array([own.candidates, np.full(len(own.candidates), number)])
                for number, own in enumerate(screening.findings)
                if not own.singled_out
            ]
            unplaced = np.concatenate([unplaced, *numbered], axis=1)
        else:
            survey = screening.whole.geometry, observations.levelling.group
            layout = graph.remember("layout", survey, lambda: Layout.of(screening))
        times = (
            observations.epoch_us,
            counted_time(config, observations.epoch_us, observations.time_us),
        )
        return cls(epoch, *times, rejected, is_doubtful(screening), unplaced, layout, dh_m, time_us)

    def without(self, wrong: np.ndarray, rejected: bool) -> "PastEpoch":
        """The same less the kept rows that a mask marks."""
        (row, number), rows = self.unplaced, self.layout.row
        return replace(
            self,
            rejected=np.union1d(self.rejected, rows[wrong & rejected]),
            unplaced=self.unplaced[:, ~np.isin(number, number[np.isin(row, rows[wrong])])],
            layout=self.layout.select(~wrong),
            dh_m=self.dh_m[~wrong],
            time_us=self.time_us[~wrong],
        )

    def observations(self, graph: Graph, chosen: np.ndarray) -> WeightedLevelling:
        """Some of the kept rows, as they were given."""
        rows, ids, time_us = (
            self.layout.select(chosen),
            graph.benchmarks.column,
            self.time_us[chosen],
        )
        ends = graph.first[rows.edge], graph.second[rows.edge]
        start, end = (ids[np.where(rows.forward, *own)].tolist() for own in (ends, ends[::-1]))
        groups = [rows.group_names[own] or None for own in rows.group.tolist()]
        unknown = np.full(len(rows), np.nan)  # The lengths and setups are not kept.
        columns = self.dh_m[chosen], unknown, rows.sigma_mm, unknown, time_us
        levelling = Levelling(start, end, *columns, groups if any(groups) else None)
        return WeightedLevelling(self.epoch_us, levelling, time_us, rows.sigma_mm)

    @cached_property
    def rises(self) -> Rises:
        """The rises that the test across epochs compares."""
        runs, weight = self.layout.agreeing, self.layout.weight
        mm = self.layout.to_mm * self.dh_m
        if len(runs.edge) == len(mm):
            return Rises(runs, mm, self.time_us)
        mean = np.bincount(runs.of_row, weight * mm) / runs.weight
        if (outlying := (mm - mean[runs.of_row]) ** 2 * weight > _AGREEING**2 / 2).any():
            runs = self.layout.runs(np.bincount(runs.of_row, outlying)[runs.of_row] > 0)
            mean = np.bincount(runs.of_row, weight * mm) / runs.weight
        time_us = self.time_us[runs.example]
        later_us = np.bincount(runs.of_row, weight * (self.time_us - time_us[runs.of_row]))
        return Rises(runs, mean, time_us + (later_us / runs.weight).astype(np.int64))


def is_doubtful(screening: Screening) -> bool:
    """Whether other epochs could tell more about an epoch's blunders than it does itself."""
    poorly = screening.whole.geometry.poorly_checked
    return poorly or not all(finding.singled_out for finding in screening.findings)


@dataclass(frozen=True, eq=False)
class History:
    """The epochs that are kept, in order of arrival.

    Attributes
    ----------
    forgotten
        Marks the edges that other epochs than these have observed.
    strained
        Whether some section is far off its trend, and yet cannot be shown to be wrong.
    """

    epochs: tuple[PastEpoch, ...] = ()
    forgotten: np.ndarray = field(default_factory=lambda: no_indices() > 0)
    strained: bool = False

    @property
    def unsettled(self) -> bool:
        """Whether the adjustment may have a gross error that these epochs have shown."""
        return self.strained or any(own.unplaced.size for own in self.epochs)

    def is_ragged(self, terms: int) -> bool:
        """Whether the epochs could check each other, but some sections are in too few of them.

        Only the adjustment's residuals show a blunder in those.
        """
        if len(self.epochs) <= terms or _repeat_one_survey(self.epochs):
            return False
        visits = np.zeros(len(self.forgotten), np.int8)
        for own in self.epochs:
            visits[own.layout.edge] += 1
        return bool(((visits > 0) & (visits <= terms) & ~self.forgotten).any())

    def added(self, epoch: str, screening: Screening, graph: Graph, config: Config) -> "History":
        """With a screened epoch, and without those that have had their chance."""
        forgotten = padded(self.forgotten, len(graph.first))
        if self.epochs or is_doubtful(screening):
            epochs = [*self.epochs, PastEpoch.of(epoch, screening, graph, config)]
            kept = _worth_keeping(epochs, len(forgotten))
            gone = [own.layout.edge for own in epochs if own not in kept]
        elif forgotten is self.forgotten and np.count_nonzero(forgotten) == len(forgotten):
            return self
        else:
            kept, gone = [], [screening.whole.geometry.edge]
        if gone and not forgotten.all():
            forgotten = forgotten.copy()
            forgotten[np.concatenate(gone)] = True
        return History(tuple(kept), forgotten, self.strained and bool(kept))


def _repeat_one_survey(epochs: Sequence[PastEpoch]) -> bool:
    return len({own.layout for own in epochs}) == 1 and len(epochs[0].dh_m) > 0


def _worth_keeping(epochs: list[PastEpoch], edges: int) -> list[PastEpoch]:
    """The epochs whose sections have had few visits since; none unless one is doubtful."""
    if _repeat_one_survey(epochs):
        kept = epochs[-VISITS:]
    else:
        since, kept = np.zeros(edges, np.int8), []
        for own in reversed(epochs):
            edge = own.layout.edge
            if 2 * np.count_nonzero(since[edge] < VISITS) > len(edge) and len(kept) < _MOST_EPOCHS:
                kept.insert(0, own)
                since[edge] += 1
    return kept if any(own.doubtful for own in kept) else []
