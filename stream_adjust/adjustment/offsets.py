"""The constant between a benchmark's observed heights and its levelled height.

An antenna or a gauge has a zero of its own. The normal equations of the heights are therefore
summed at the level of their table. For each solve, the height term of the benchmarks that have
such an offset is eliminated from them (a Schur complement), and what remains observes motion.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from stream_adjust.adjustment.coverage import HeightCoverage
from stream_adjust.adjustment.least_squares import Normals
from stream_adjust.adjustment.prior import Prior
from stream_adjust.linalg import BlockMatrix


def table_values(prior: Prior) -> np.ndarray:
    """The stored solution with its heights at the level of the table: offsets included."""
    assert prior.heights is not None
    assert prior.coverage.heights is not None
    coverage, summed = prior.coverage.heights, prior.heights
    if not coverage.offset.any():
        return prior.values
    values = prior.values.copy()
    values[coverage.offset, 0] = summed.values[coverage.offset, 0]
    right_hand_side = summed.about(values, coverage)[0]
    weight, free = summed.normals.weight, np.flatnonzero(coverage.estimated_offsets)
    if coverage.absolute:
        values[free, 0] += right_hand_side[free, 0] / weight.diagonal[free, 0, 0]
    elif len(free):
        heights = replace(weight, diagonal=weight.diagonal[:, :1, :1], off=weight.off[:, :1, :1])
        values[free, 0] += np.linalg.solve(_dense(heights, free)[0], right_hand_side[free, 0])
    return values


def without_offsets(normals: Normals, coverage: HeightCoverage) -> Normals:
    """The normals of the heights, with every offset at the value that fits best."""
    if not coverage.offset.any():
        return normals
    weight = normals.weight
    weight = replace(weight, diagonal=weight.diagonal.copy(), off=weight.off.copy())
    right_hand_side = normals.right_hand_side.copy()
    free = np.flatnonzero(coverage.estimated_offsets)
    if coverage.absolute:
        gain = _eliminate_each(weight, right_hand_side, free)
    else:
        gain = _eliminate_together(weight, right_hand_side, free, np.flatnonzero(coverage.observed))
    offset = coverage.offset
    right_hand_side[offset, 0] = weight.diagonal[offset, 0] = weight.diagonal[offset, :, 0] = 0.0
    weight.off[offset[weight.first], 0] = weight.off[offset[weight.second], :, 0] = 0.0
    return Normals(weight, right_hand_side, normals.vtpv - gain, normals.count - len(free))


def _eliminate_each(weight: BlockMatrix, right_hand_side: np.ndarray, free: np.ndarray) -> float:
    """Eliminate in place offsets that nothing couples, and return what `vᵀPv` loses."""
    root = np.sqrt(weight.diagonal[free, 0, 0])
    coupling, right = weight.diagonal[free, 0] / root[:, None], right_hand_side[free, 0] / root
    weight.diagonal[free] -= coupling[:, :, None] * coupling[:, None, :]
    right_hand_side[free] -= coupling * right[:, None]
    return float(right @ right)


def _eliminate_together(
    weight: BlockMatrix, right_hand_side: np.ndarray, free: np.ndarray, observed: np.ndarray
) -> float:
    """The same where all `observed` benchmarks are coupled."""
    if not len(free):
        return 0.0
    count, size = len(observed), right_hand_side.shape[1]
    dense, edges, first, second = _dense(weight, observed)
    columns = np.searchsorted(observed, free) * size
    lower = np.linalg.cholesky(dense[np.ix_(columns, columns)])
    coupling = scipy.linalg.solve_triangular(lower, dense[columns], lower=True)
    right = scipy.linalg.solve_triangular(lower, right_hand_side[free, 0], lower=True)
    lost = (coupling.T @ coupling).reshape(count, size, count, size)
    weight.diagonal[observed] -= lost[np.arange(count), :, np.arange(count)]
    weight.off[edges] -= lost[first, :, second]
    right_hand_side[observed] -= (right @ coupling).reshape(count, size)
    return float(right @ right)


def _dense(
    weight: BlockMatrix, benchmarks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The matrix among some benchmarks; the edges among them, and the places of their ends."""
    count, size = len(benchmarks), weight.diagonal.shape[1]
    place = np.full(len(weight.diagonal), -1)
    place[benchmarks] = np.arange(count)
    edges = np.flatnonzero((place[weight.first] >= 0) & (place[weight.second] >= 0))
    first, second = place[weight.first[edges]], place[weight.second[edges]]
    dense = np.zeros((count, size, count, size))
    dense[np.arange(count), :, np.arange(count)] = weight.diagonal[benchmarks]
    dense[first, :, second] = weight.off[edges]
    dense[second, :, first] = weight.off[edges].transpose(0, 2, 1)
    return dense.reshape(count * size, -1), edges, first, second
