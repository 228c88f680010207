"""The unknowns of a chain: each benchmark's heights at the knots where its rate may change."""

from functools import cached_property

import numpy as np
from scipy import sparse

from stream_adjust.adjustment.coverage import Coverage
from stream_adjust.model.time import YEAR_US

_ROUNDING = 1e-14  # of the sum of a row's coefficients


class Nodes:
    """The heights that are solved for, benchmark by benchmark and in order of time.

    Motion is linear between a benchmark's nodes and beyond them, so a held rate follows the one
    before it. A benchmark without any rate has one node, and a fixed one has none.

    Parameters
    ----------
    free
        Per benchmark and term, whether it is solved for.

    Attributes
    ----------
    benchmark, knot
        Those of each node. The knots are numbered among all epoch times.
    left
        Per benchmark and segment, the first of the two nodes that give its motion there.
    moving
        Marks the benchmarks that have such nodes.
    """

    def __init__(self, free: np.ndarray, coverage: Coverage) -> None:
        rates, times_us = free[:, 1:], np.array(coverage.extremes)
        self.times_us, self._origin_us = times_us, coverage.origin_us
        self.moving = rates.sum(axis=1) > 0
        self._still = free[:, 0] & ~self.moving
        opened = np.cumsum(np.column_stack([rates, np.zeros(len(free), bool)]), axis=1)
        marks = np.column_stack([rates, np.zeros(len(free), bool)])
        # The last node ends the last free rate's segment, unless the benchmark was seen later.
        end = np.searchsorted(times_us, coverage.last_us)
        end = np.maximum(end, (opened == opened[:, -1:]).argmax(axis=1) + self.moving)
        marks[np.arange(len(free)), end] = self.moving | self._still
        self.benchmark, self.knot = np.nonzero(marks)
        first = np.searchsorted(self.benchmark, np.arange(len(free)))
        self.left = first[:, None] + np.maximum(opened - 1, 0)
        self._time_us = np.append(times_us[self.knot], [0, 1])

    def __len__(self) -> int:
        return len(self.knot)

    def at(self, benchmark: np.ndarray, time_us: np.ndarray, rate: np.ndarray) -> sparse.csr_array:
        """Coefficients of heights at some times; or where `rate`, of the rates just after them."""
        segment = np.maximum(np.searchsorted(self.times_us, time_us, side="right") - 1, 0)
        left, moving = self.left[benchmark, segment], self.moving[benchmark]
        start = self._time_us[left]
        length = np.where(moving, self._time_us[left + 1] - start, 1)
        later = np.where(rate, YEAR_US, time_us - start) / length * moving
        earlier = np.where(rate, 0.0, moving | self._still[benchmark]) - later
        entries = np.column_stack([earlier, later])
        used = entries != 0
        ends = np.append(0, np.cumsum(used.sum(axis=1)))
        columns = np.column_stack([left, left + 1])[used]
        return sparse.csr_array((entries[used], columns, ends), (len(left), len(self)))

    @cached_property
    def parameters(self) -> sparse.csr_array:
        """The matrix that gives the parameters: a height at the origin, and a rate per segment."""
        count, size = self.left.shape
        time_us = np.tile(np.append(0, self.times_us[:-1]), (count, 1))
        time_us[:, 0] = self._origin_us
        rate = np.tile(np.arange(size) > 0, count)
        return self.at(np.repeat(np.arange(count), size), time_us.ravel(), rate)

    def local(self, starts_us: np.ndarray) -> sparse.csr_array:
        """The matrix that gives the local terms of segments whose heights are at these times."""
        count = len(self.left)
        time_us = np.repeat(starts_us, 2 * count)
        time_us[1 : 2 * count : 2] -= 1  # The first segment lies before its height.
        benchmark = np.tile(np.repeat(np.arange(count), 2), len(starts_us))
        return self.at(benchmark, time_us, np.tile([False, True], count * len(starts_us)))

    def functions(self, benchmark: np.ndarray, rows: np.ndarray) -> sparse.csr_array:
        """Coefficients of each `rows[i] · y[benchmark[i]]`, less the nodes that cancel in it."""
        size = rows.shape[1]
        columns = (size * benchmark[:, None] + np.arange(size)).ravel()
        shape = len(rows), self.parameters.shape[0]
        given = sparse.csr_array((rows.ravel(), columns, size * np.arange(len(rows) + 1)), shape)
        return without_rounding(given @ self.parameters)


def without_rounding(rows: sparse.csr_array) -> sparse.csr_array:
    """Drop what is left of the coefficients that cancel, in place."""
    size = np.abs(rows.data)
    row = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    rows.data[size < _ROUNDING * np.bincount(row, size)[row]] = 0.0
    rows.eliminate_zeros()
    return rows
