"""Motion models: a benchmark's height as a short list of functions of time, `H(t) = b(t) · y`.

Each benchmark counts time from its own origin, the epoch at which it was first observed. That
keeps the normal equations of a newcomer well conditioned in a network that is a century old.
Parameters are in mm and years.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from stream_adjust.model.time import YEAR_US, format_date

_FOREVER = 2**62


class Quantity(NamedTuple):
    """A linear function of one benchmark's parameters.

    `height` and `velocity` refer to `time_us`, and `mean_velocity` to the interval from `time_us`
    to `end_us`. Both velocities are those of the trend, without steps and annual terms. The
    other kinds are single terms: the `step` at `time_us`, `acceleration`, `sine` and `cosine`.
    A `height` with an `end_us` has the steps up to that time instead of its own.
    """

    kind: Literal["height", "velocity", "mean_velocity", "step", "acceleration", "sine", "cosine"]
    time_us: int = 0
    end_us: int = 0


class StepTerm(NamedTuple):
    """A step, for the named benchmarks or else for all."""

    time_us: int
    points: tuple[str, ...] = ()


@dataclass(frozen=True)
class Terms:
    """The columns of `b(t)`: height, steps, a rate per segment, acceleration, sine, cosine.

    Where the data cannot determine every term, the later ones give way.
    """

    steps: tuple[StepTerm, ...] = ()
    rate: bool = False
    knots: tuple[int, ...] = ()  # inner knots; the first and last segment have no end
    acceleration: bool = False
    annual: bool = False

    @cached_property
    def segments(self) -> list[tuple[int, int]]:
        """The start and end of each segment. A knot belongs to the segment before it."""
        edges = (-_FOREVER, *self.knots, _FOREVER)
        return list(pairwise(edges)) if self.rate else []

    @cached_property
    def _ends(self) -> np.ndarray:
        return np.array(self.segments).T.copy()

    @cached_property
    def kinds(self) -> tuple[str, ...]:
        """What each column is."""
        return (
            "height",
            *["step"] * len(self.steps),
            *["velocity"] * len(self.segments),
            *["acceleration"] * self.acceleration,
            *["sine", "cosine"] * self.annual,
        )

    def __len__(self) -> int:
        return len(self.kinds)

    def columns(self, *kinds: str) -> list[int]:
        """The columns of these kinds."""
        return [column for column, kind in enumerate(self.kinds) if kind in kinds]

    def rate_column(self, time_us: int) -> int:
        """The column of the rate that applies at a time."""
        return 1 + len(self.steps) + bisect_left(self.knots, time_us)

    def quantities(self, time_us: int) -> list[Quantity]:
        """For each column, the quantity that it stands for at a reference time."""
        current = bisect_left(self.knots, time_us)
        rates = [
            Quantity("velocity", time_us if s == current else end if s < current else start + 1)
            for s, (start, end) in enumerate(self.segments)
        ]
        return [
            Quantity("height", time_us),
            *(Quantity("step", step.time_us) for step in self.steps),
            *rates,
            *[Quantity("acceleration")] * self.acceleration,
            *[Quantity("sine"), Quantity("cosine")] * self.annual,
        ]

    @property
    def names(self) -> list[str]:
        """A name for each column, with its unit."""
        rates = [f"velocity_{s + 1}_mm_yr" for s in range(len(self.segments))]
        return [
            "height_mm",
            *(f"step_{format_date(step.time_us)}_mm" for step in self.steps),
            *(rates if self.knots else ["velocity_mm_yr"] * self.rate),
            *["acceleration_mm_yr2"] * self.acceleration,
            *["annual_sine_mm", "annual_cosine_mm"] * self.annual,
        ]

    def basis(self, time_us: np.ndarray | int, origin_us: np.ndarray) -> np.ndarray:
        """`b(t)` for benchmarks with these origins, one row each."""
        rows = np.empty((len(origin_us), len(self)))
        rows[:, 0] = 1.0
        columns = iter(rows.T[1:])
        years = (time_us - origin_us) / YEAR_US
        for step in self.steps:
            next(columns)[:] = 1.0 * (time_us >= step.time_us) - (origin_us >= step.time_us)
        if self.knots:
            now, then = (np.clip(np.reshape(t, (-1, 1)), *self._ends) for t in (time_us, origin_us))
            first, last = 1 + len(self.steps), 1 + len(self.steps) + len(self.segments)
            rows[:, first:last], columns = (now - then) / YEAR_US, iter(rows.T[last:])
        elif self.rate:
            next(columns)[:] = years
        if self.acceleration:
            next(columns)[:] = years * years / 2
        if self.annual:
            now, then = _phase(time_us), _phase(origin_us)
            next(columns)[:] = np.sin(now) - np.sin(then)
            next(columns)[:] = np.cos(now) - np.cos(then)
        return rows

    def rows(self, quantity: Quantity, origin_us: np.ndarray) -> np.ndarray:
        """The coefficients of a quantity for benchmarks with these origins, one row each.

        A term that the model lacks counts as zero.
        """
        kind, time_us, end_us = quantity
        if kind == "height":
            rows = self.basis(time_us, origin_us)
            if end_us:
                steps = self.columns("step")
                rows[:, steps] = self.basis(end_us, origin_us)[:, steps]
            return rows
        if kind == "mean_velocity":
            rows = self.basis(end_us, origin_us) - self.basis(time_us, origin_us)
            rows[:, self.columns("step", "sine", "cosine")] = 0.0
            return rows * (YEAR_US / (end_us - time_us))
        rows = np.zeros((len(origin_us), len(self)))
        if (column := self.column_of(quantity)) is not None:
            rows[:, column] = 1.0
            if kind == "velocity" and self.acceleration:
                rows[:, column + 1] = (time_us - origin_us) / YEAR_US
        return rows

    def column_of(self, quantity: Quantity) -> int | None:
        """The column that a velocity or a single term stands for, if the model has it."""
        if quantity.kind not in self.kinds:
            return None
        if quantity.kind == "velocity":
            return self.rate_column(quantity.time_us)
        if quantity.kind == "step":
            times = [step.time_us for step in self.steps]
            return 1 + times.index(quantity.time_us) if quantity.time_us in times else None
        return self.kinds.index(quantity.kind)

    def shift(self, to_us: np.ndarray, from_us: np.ndarray) -> np.ndarray:
        """Matrices that express the same motion about another origin, one per benchmark."""
        matrices = np.zeros((len(to_us), len(self), len(self)))
        matrices.reshape(len(to_us), -1)[:, :: len(self) + 1] = 1.0
        matrices[:, 0] = self.basis(to_us, from_us)
        if self.acceleration:
            column = self.kinds.index("acceleration")
            matrices[:, column - 1, column] = (to_us - from_us) / YEAR_US
        return matrices

    def embedding(self, fewer: "Terms") -> np.ndarray:
        """The matrix that turns parameters of a model with fewer terms into these."""
        if fewer == self:
            return np.eye(len(self))
        matrix = np.zeros((len(self), len(fewer)))
        for row, quantity in enumerate(self.quantities(0)):
            if (column := fewer.column_of(quantity)) is not None:
                matrix[row, column] = 1.0
        return matrix


def _phase(time_us: np.ndarray | int) -> np.ndarray:
    """The angle within a year of 365.25 days, counted from 1 January 1970."""
    return np.mod(time_us, YEAR_US) * (2 * np.pi / YEAR_US)
