"""Benchmarks whose series have the same bins and events, and so share their weights in time."""

from typing import NamedTuple

import numpy as np

from stream_adjust.linalg.jit import compiled, inlined, subroutine
from stream_adjust.noise.window import COFACTOR, COUNT, RAMP, STEP

PRESENT, STEPPED, BENT, KNOWN = range(4)  # the columns of a cohort's key


class Cohorts(NamedTuple):
    """The benchmarks whose series have the same design.

    Attributes
    ----------
    of
        Each benchmark's cohort.
    keys
        A row per cohort, with a bit for each bin in which it is PRESENT, has STEPPED or has BENT;
        and a bit for each of VELOCITY and ACCELERATION that is KNOWN from an open alert.
    cofactor, inverse_count
        For each cohort and bin, the mean over its benchmarks.
    """

    of: np.ndarray
    keys: np.ndarray
    cofactor: np.ndarray
    inverse_count: np.ndarray

    @classmethod
    def find(cls, cells: np.ndarray, marks: np.ndarray, known: np.ndarray) -> "Cohorts":
        """Group the series of a window."""
        return cls(*_cohorts(cells, marks, known))


@subroutine
def covers(keys: np.ndarray, one: int, other: int) -> bool:
    """Whether one cohort has all the bins of another, and no event that the other has not."""
    if one == other:
        return True
    lacking = keys[other, PRESENT] & ~keys[one, PRESENT]
    for column in (STEPPED, BENT, KNOWN):
        lacking |= keys[one, column] & ~keys[other, column]
    return lacking == 0


@inlined
def _has_same_bins(cells: np.ndarray, marks: np.ndarray, node: int) -> bool:
    """Whether a series has the epochs and marks of the one before it, as most have."""
    count, before = cells[COUNT, node], cells[COUNT, node - 1]
    own, others, differences = marks[node], marks[node - 1], 0
    for k in range(len(count)):
        differences += (count[k] != before[k]) | (own[k] != others[k])
    return differences == 0


@compiled
def _cohorts(
    cells: np.ndarray, marks: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    size, bins = marks.shape
    cohort, keys, found = np.zeros(size, np.int64), np.zeros((size, 4), np.int64), 0
    slots = np.zeros(2 * size + 1, np.int32)  # a hash table of the cohorts, counted from 1
    for node in range(size):
        if node and known[node] == known[node - 1] and _has_same_bins(cells, marks, node):
            cohort[node] = cohort[node - 1]
            continue
        present = stepped = bent = 0
        for k in range(bins):
            present |= (cells[COUNT, node, k] > 0) << k
            stepped |= (marks[node, k] & STEP > 0) << k
            bent |= (marks[node, k] & RAMP > 0) << k
        slot = (present * 1_000_003 + stepped * 10_007 + bent * 101 + known[node]) % len(slots)
        while slots[slot]:
            own = slots[slot] - 1
            alike = keys[own, PRESENT] == present and keys[own, STEPPED] == stepped
            if alike and keys[own, BENT] == bent and keys[own, KNOWN] == known[node]:
                break
            slot = (slot + 1) % len(slots)
        if not slots[slot]:
            keys[found, PRESENT], keys[found, STEPPED] = present, stepped
            keys[found, BENT], keys[found, KNOWN] = bent, known[node]
            found += 1
            slots[slot] = found
        cohort[node] = slots[slot] - 1
    cofactor, inverse, members = np.zeros((found, bins)), np.zeros((found, bins)), np.zeros(found)
    for node in range(size):
        members[cohort[node]] += 1
    for node in range(size):
        own, share = cohort[node], 1 / members[cohort[node]]
        for k in range(bins):
            cofactor[own, k] += share * cells[COFACTOR, node, k]
            inverse[own, k] += share / max(cells[COUNT, node, k], 1.0)
    return cohort, keys[:found].copy(), cofactor, inverse
