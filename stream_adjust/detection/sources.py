"""Levelling and observed heights, in the one form that the series and the tests take."""

import numpy as np

from stream_adjust.detection.clusters import Tree
from stream_adjust.model.config import Config
from stream_adjust.model.config.points import Points
from stream_adjust.noise.series import Series
from stream_adjust.noise.single_epoch import SingleEpoch
from stream_adjust.observations.graph import Graph, no_indices
from stream_adjust.observations.heights import WeightedHeights
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.screening import EpochAdjustment

_NEAREST = 3  # stations that a station with coordinates counts as its neighbours


def from_levelling(fit: EpochAdjustment, graph: Graph, observed: WeightedLevelling) -> SingleEpoch:
    """An epoch's levelling, adjusted alone."""
    geometry = fit.geometry
    return SingleEpoch(
        "levelled",
        _within(observed.epoch_us, observed.time_us[geometry.keep]),
        fit.height_mm,
        geometry.seen,
        geometry.part,
        graph.first,
        graph.second,
        geometry.edge_weight,
        geometry.free_cofactor,
        geometry.edge_cofactor,
        geometry.dof > 0,
        0.0,
        geometry,
    )


def from_heights(heights: WeightedHeights, graph: Graph, config: Config) -> SingleEpoch:
    """An epoch's observed heights."""
    size, node = len(graph.benchmarks), graph.benchmarks.find(heights.ids)
    height_mm, cofactor, seen = np.zeros(size), np.zeros(size), np.zeros(size, bool)
    height_mm[node], cofactor[node], seen[node] = heights.height_mm, heights.sigma_mm**2, True
    return SingleEpoch(
        config.heights.frame,
        _within(heights.epoch_us, heights.time_us),
        height_mm,
        seen,
        1 - seen,
        no_indices(),
        no_indices(),
        np.zeros(0),
        cofactor,
        np.zeros(0),
        False,
        _resolution_mm(heights.height_mm) ** 2 / 12,
    )


def _within(epoch_us: int, times_us: np.ndarray) -> int:
    """The epoch's time, or the nearest one in the span of its observations."""
    if times_us[0] == epoch_us:
        return epoch_us
    return min(max(epoch_us, int(times_us.min())), int(times_us.max()))


def _resolution_mm(height_mm: np.ndarray) -> float:
    """The last digit that heights are given to, from a millimetre down to a micrometre."""
    steps = (1.0, 0.1, 0.01)
    return next(
        (s for s in steps if np.abs(height_mm / s - np.rint(height_mm / s)).max() < 1e-3), 1e-3
    )


def tree_of(series: Series, graph: Graph) -> Tree:
    """The clusters of a series' benchmarks: along the sections, or else by their positions."""
    size, window = len(graph.benchmarks), series.window
    levelled = series.epoch.kind == "levelled"
    used = window.edge_weight > 0 if levelled else window.frames.label >= 0

    def tree() -> Tree:
        if levelled:
            return Tree.of(size, graph.first, graph.second, np.flatnonzero(used))
        nodes = np.flatnonzero(used)
        one, other, closest = _nearby(graph.benchmarks.column[nodes].tolist(), series.config.points)
        return Tree.of(size, nodes[one], nodes[other], np.arange(len(one)), closest)

    return graph.remember(("tree", levelled), (used,), tree)


def _nearby(ids: list[str], points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of stations that are near each other. Without coordinates, the table's order tells.

    The mask marks each station with its nearest one, with which it shares most of its weather.
    """
    place = _positions(ids, points)
    if place is None or len(ids) < 2:
        return np.arange(len(ids) - 1), np.arange(1, len(ids)), np.ones(len(ids), bool)[1:]
    from scipy.spatial import KDTree

    nearest = KDTree(place).query(place, min(_NEAREST + 1, len(ids)))[1]
    own = np.arange(len(ids))[:, None]
    pairs = np.minimum(own, nearest) * len(ids) + np.maximum(own, nearest)
    keys = np.unique(pairs[own != nearest])
    return *np.divmod(keys, len(ids)), np.isin(keys, pairs[:, :2])


def _positions(ids: list[str], points: Points) -> np.ndarray | None:
    """Plane coordinates, or directions from the centre of the Earth; None unless all have them."""
    row = dict(zip(points.id, range(len(points.id)), strict=True))
    if not all(name in row for name in ids):
        return None
    for columns in (points.x, points.y), (points.lon, points.lat):
        if all(columns):
            east, north = np.array(columns, float)[:, [row[name] for name in ids]]
            if np.isnan(east + north).any():
                continue
            if columns[0] is points.x:
                return np.column_stack([east, north])
            lon, lat = np.radians(east), np.radians(north)
            return np.column_stack(
                [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
            )
    return None
