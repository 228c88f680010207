"""A surface at the nodes of a grid, and its contour lines."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stream_adjust.model.errors import ConfigError
from stream_adjust.model.result import Columns

MOST_NODES = 16_000_000
_MOST_LEVELS = 1000
_USUAL_LEVELS = 12


def column_name(name: str, unit: str) -> str:
    """Such as `velocity_mm_yr`."""
    return f"{name}_{unit.replace('/', '_').replace('²', '2').replace('µ', 'u').lower()}"


@dataclass(frozen=True, eq=False)
class Grid:
    """Arrays with a row for each `y` and a column for each `x`, both ascending; NaN where blank.

    The tilt is the gradient, in `unit` per km. `component` is -1 where blank.
    """

    name: str
    unit: str
    geographic: bool
    x: np.ndarray
    y: np.ndarray
    value: np.ndarray
    sd: np.ndarray
    tilt_east: np.ndarray
    tilt_east_sd: np.ndarray
    tilt_north: np.ndarray
    tilt_north_sd: np.ndarray
    component: np.ndarray

    def bands(self) -> Columns:
        """The arrays, under the names that they have in files."""
        bands = {
            column_name(self.name, self.unit): self.value,
            column_name(f"{self.name}_sd", self.unit): self.sd,
        }
        for name in ("tilt_east", "tilt_east_sd", "tilt_north", "tilt_north_sd"):
            bands[column_name(name, f"{self.unit}/km")] = getattr(self, name)
        bands[column_name("tilt", f"{self.unit}/km")] = np.hypot(self.tilt_east, self.tilt_north)
        return bands | {"component": np.where(self.component < 0, np.nan, self.component)}


class Contour(NamedTuple):
    """The lines of one level, each a row of x and y for every vertex."""

    level: float
    lines: list[np.ndarray]


def round_step(least: float, digits: tuple[float, ...] = (1, 2, 2.5, 5)) -> float:
    """The smallest of `digits` times a power of ten that is at least `least`."""
    power = int(np.floor(np.log10(least)))
    steps = (float(f"{own}e{power}") for own in (*digits, 10))
    return next(step for step in steps if step >= least * (1 - 1e-12))


def axis(low: float, high: float, step: float) -> np.ndarray:
    """The multiples of `step` from just under `low` to just over `high`."""
    return np.round(np.arange(np.floor(low / step), np.ceil(high / step) + 1) * step, 10)


def contour_lines(grid: Grid, interval: float | None, faults: Any) -> list[Contour]:
    """Lines at the multiples of `interval`, which stop at `faults` and between components.

    By default there are about ten levels, and fewer if they would be under half a standard
    deviation apart.
    """
    import contourpy

    known = ~np.isnan(grid.value)
    if not known.any():
        return []
    low, high = grid.value[known].min(), grid.value[known].max()
    if interval is None:
        least = max((high - low) / _USUAL_LEVELS, np.median(grid.sd[known]) / 2, 1e-9)
        interval = round_step(least)
    if not 0 < interval < np.inf or (high - low) / interval > _MOST_LEVELS:
        raise ConfigError(
            f"the contour interval must be positive and give at most {_MOST_LEVELS} levels; "
            f"the surface runs from {low:.3g} to {high:.3g} {grid.unit}"
        )
    values = np.ma.masked_invalid(grid.value)
    generator: Any = contourpy.contour_generator(
        grid.x, grid.y, values, line_type="Separate", corner_mask=False
    )
    broken, found = _broken_cells(grid, faults), []
    for level in axis(low, high, interval):
        lines = [own for line in generator.lines(level) for own in _whole(line, grid, broken)]
        if lines:
            found.append(Contour(float(level) + 0.0, lines))
    return found


def _broken_cells(grid: Grid, faults: Any) -> np.ndarray:
    """The cells that a fault crosses, or whose corners have different datums."""
    import shapely

    own = grid.component
    corners = np.array([own[1:, 1:], own[1:, :-1], own[:-1, 1:], own[:-1, :-1]])
    broken = corners.min(axis=0) != corners.max(axis=0)
    if faults is not None:
        shapely.prepare(faults)
        step = min(grid.x[1] - grid.x[0], grid.y[1] - grid.y[0])
        along = shapely.get_coordinates(faults.segmentize(step / 2))
        shifts = np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)])
        near = (np.column_stack(_cells(along, grid))[:, None] + shifts).reshape(-1, 2)
        row, column = np.unique(np.clip(near, 0, np.array(broken.shape) - 1), axis=0).T
        boxes = shapely.box(grid.x[column], grid.y[row], grid.x[column + 1], grid.y[row + 1])
        broken[row, column] |= shapely.dwithin(faults, boxes, 1e-6 * step)
    return broken


def _cells(points: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    row = np.searchsorted(grid.y[1:-1], points[:, 1])
    return row, np.searchsorted(grid.x[1:-1], points[:, 0])


def _whole(line: np.ndarray, grid: Grid, broken: np.ndarray) -> list[np.ndarray]:
    """The pieces of a line that lie in unbroken cells."""
    cuts = np.flatnonzero(broken[_cells((line[1:] + line[:-1]) / 2, grid)])
    return [
        piece for piece in np.split(line, cuts + 1) if len(piece) > 1 and np.ptp(piece, 0).any()
    ]
