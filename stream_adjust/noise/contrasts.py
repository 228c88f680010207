"""Each benchmark's series against those of its neighbours.

The difference is free of the datum, of the levelling errors that build up over many sections, and
of smooth motion. So it shows the benchmark's own noise, and its own motion.
"""

from typing import NamedTuple

import numpy as np

from stream_adjust.linalg.jit import compiled
from stream_adjust.noise.cohorts import Cohorts, covers
from stream_adjust.noise.dense import add_multiple
from stream_adjust.noise.learned import Learned
from stream_adjust.noise.single_epoch import SingleEpoch
from stream_adjust.noise.tails import write_fourth_powers
from stream_adjust.noise.window import Window


class Contrasts(NamedTuple):
    """Series of differences between groups of benchmarks; a row for each, a column for each bin.

    Attributes
    ----------
    member
        A benchmark whose cohort the series has; -1 if there is no series.
    height_mm, excess_mm
        The series with wild values clipped, and what was clipped from the last two epochs.
    cofactor, scale, epochs
        A bin's cofactor is `scale * cofactor`, and it is a mean over so many `epochs`. If all
        series have the same `cofactor` and `epochs`, those may have a single row.
    ground
        The squared amplitude of each component of ground noise.
    fourth
        The sum of the fourth powers of the errors with heavy tails, in mm⁴: weighted by how
        common wild values are, and by how common wild spells are.
    size
        The number of benchmarks over which the doubt about their own noise averages out.
    """

    member: np.ndarray
    height_mm: np.ndarray
    excess_mm: np.ndarray
    cofactor: np.ndarray
    scale: np.ndarray
    epochs: np.ndarray
    ground: np.ndarray
    fourth: np.ndarray
    size: np.ndarray


class Neighbours:
    """The share of each neighbour in a benchmark's reference.

    A neighbour serves if it is `usable`, has been tied to the benchmark from the first, has all its
    epochs, and has had no event that the benchmark has not. Otherwise the reference is the mean of
    the whole frame, on which the heights are aligned.

    Attributes
    ----------
    weight
        For each benchmark, the weight of the edges to its reference; 0 if that is the frame.
    any_alone
        Whether any benchmark has the frame as its reference.
    """

    def __init__(
        self, window: Window, cohorts: Cohorts, epoch: SingleEpoch, usable: np.ndarray
    ) -> None:
        self._ends = epoch.first, epoch.second
        self._shares, self.weight = np.zeros((len(epoch.first), 2)), np.zeros(len(usable))
        self.any_alone = _find_shares(
            *self._ends, window.edge_weight, window.edge_since_us, window.first_us,
            window.frames.label, cohorts.of, cohorts.keys, usable, self._shares, self.weight,
        )  # fmt: skip

    def contrast(self, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Each row less the mean of its neighbours' rows. Rows outside the mask are zero."""
        result = table.copy()
        _subtract_neighbours(*self._ends, self._shares, table, rows, result)
        return result

    def noise(
        self, learned: Learned, wild: np.ndarray, own_share: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The noise of each benchmark and of its contrast. `wild` is its variance with tails.

        Returns its own fourth powers; what its neighbours add to each variance and to a unit one;
        and the variances and the fourth powers of its contrast.
        """
        tables = tuple(np.zeros((len(wild), width), np.float32) for width in (2, 5, 4, 2))
        _add_noise(
            *self._ends, self._shares, learned.variance, learned.tails, wild, own_share, *tables
        )
        return tables[0], tables[1], tables[2], tables[3]

    def peaks(self, size: np.ndarray) -> np.ndarray:
        """Mark the benchmarks whose `size` no neighbour's exceeds."""
        return _peaks(*self._ends, self._shares, size)


@compiled
def _find_shares(
    first: np.ndarray,
    second: np.ndarray,
    weight: np.ndarray,
    since_us: np.ndarray,
    first_us: np.ndarray,
    frame: np.ndarray,
    cohort: np.ndarray,
    keys: np.ndarray,
    usable: np.ndarray,
    shares: np.ndarray,
    total: np.ndarray,
) -> bool:
    """For each edge, the share of its second end at its first, and of its first at its second."""
    for edge in range(len(first)):
        for end in range(2):
            own, other = (second[edge], first[edge]) if end else (first[edge], second[edge])
            tied = since_us[edge] <= first_us[own] and frame[own] == frame[other]
            if tied and usable[other] and covers(keys, cohort[other], cohort[own]):
                shares[edge, end] = weight[edge]
                total[own] += weight[edge]
    for edge in range(len(first)):
        for end in range(2):
            if shares[edge, end]:
                shares[edge, end] /= total[second[edge] if end else first[edge]]
    alone = 0
    for node in range(len(total)):
        alone += total[node] == 0
    return alone > 0


@compiled
def _subtract_neighbours(
    first: np.ndarray,
    second: np.ndarray,
    shares: np.ndarray,
    table: np.ndarray,
    rows: np.ndarray,
    result: np.ndarray,
) -> None:
    for edge in range(len(first)):
        if rows[second[edge]]:
            add_multiple(result[first[edge]], -shares[edge, 0], table[second[edge]])
        if rows[first[edge]]:
            add_multiple(result[second[edge]], -shares[edge, 1], table[first[edge]])


@compiled
def _add_noise(
    first: np.ndarray,
    second: np.ndarray,
    shares: np.ndarray,
    variance: np.ndarray,
    counts: np.ndarray,
    wild: np.ndarray,
    own_share: np.ndarray,
    fourth: np.ndarray,
    others: np.ndarray,
    ground: np.ndarray,
    tails: np.ndarray,
) -> None:
    write_fourth_powers(counts, wild, fourth)
    for edge in range(len(first)):
        for end in range(2):
            own, other = (second[edge], first[edge]) if end else (first[edge], second[edge])
            square = shares[edge, end] ** 2
            for component in range(4):
                others[own, component] += square * variance[other, component]
            others[own, 4] += square
            for kind in range(2):
                tails[own, kind] += square * square * fourth[other, kind]
    for node in range(len(variance)):
        for component in range(4):
            ground[node, component] = (
                own_share[node] * variance[node, component] + others[node, component]
            )
        for kind in range(2):
            tails[node, kind] += own_share[node] ** 2 * fourth[node, kind]


@compiled
def _peaks(
    first: np.ndarray, second: np.ndarray, shares: np.ndarray, size: np.ndarray
) -> np.ndarray:
    peak = np.ones(len(size), np.bool_)
    for edge in range(len(first)):
        if shares[edge, 0] or shares[edge, 1]:
            lower = second[edge] if size[second[edge]] <= size[first[edge]] else first[edge]
            peak[lower] = False
    return peak
