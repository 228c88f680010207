"""Start a network from a solution that was computed elsewhere."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from stream_adjust.adjustment.conditions import Conditions, Summand
from stream_adjust.adjustment.least_squares import Normals
from stream_adjust.adjustment.prior import Prior
from stream_adjust.adjustment.update import with_knots
from stream_adjust.model import wire
from stream_adjust.model.config import Config
from stream_adjust.model.display import notebook_view
from stream_adjust.model.errors import InputError
from stream_adjust.model.levelling import covariance_fault
from stream_adjust.model.table import as_id
from stream_adjust.model.terms import Quantity
from stream_adjust.model.time import TimeLike, format_time, parse_time
from stream_adjust.observations.graph import label_components

_SINGULAR = 1e-10  # a smaller eigenvalue, relative to the largest, is a rounded zero


class Start:
    """An outside solution with its covariance, which becomes the first virtual observation.

    A singular covariance, as from a free, stable or fixed datum, carries differences only, and
    the network's own datum applies. A regular one also carries the level, and is the datum.

    Parameters
    ----------
    ids, time, height_m
        The benchmarks, and their heights at that time.
    covariance
        In mm and years: all heights, then all velocities, then all accelerations.
    velocity_mm_yr, acceleration_mm_yr2
        If the solution has them.
    sigma0, dof
        The factor that `covariance` includes, and its degrees of freedom. Give them to continue
        the outside estimate of the variance factor.
    """

    def __init__(
        self,
        ids: Sequence[str],
        time: TimeLike,
        height_m: ArrayLike,
        covariance: ArrayLike,
        *,
        velocity_mm_yr: ArrayLike | None = None,
        acceleration_mm_yr2: ArrayLike | None = None,
        sigma0: float = 1.0,
        dof: int = 0,
    ) -> None:
        self.ids = [as_id(name, "a benchmark id of the start") for name in ids]
        self.time_us, self.sigma0, self.dof = parse_time(time), float(sigma0), int(dof)
        if len(set(self.ids)) < max(len(self.ids), 2):
            raise InputError("a start needs two or more benchmarks, each listed once")
        if acceleration_mm_yr2 is not None and velocity_mm_yr is None:
            raise InputError("a start with accelerations needs velocities too")
        if not 0 < self.sigma0 < np.inf or self.dof < 0:
            raise InputError("a start needs sigma0 above zero and dof from zero")
        given = dict(zip(_FIELDS, (height_m, velocity_mm_yr, acceleration_mm_yr2), strict=True))
        self.columns = {n: np.array(v, float) for n, v in given.items() if v is not None}
        for name, column in self.columns.items():
            if column.shape != (len(self.ids),) or not np.isfinite(column).all():
                raise InputError(f"{name} of the start must be one finite number for each id")
        self.covariance = np.array(covariance, float)
        size = len(self.ids) * len(self.columns)
        if self.covariance.shape != (size, size):
            raise InputError(f"the covariance of the start must be {size} by {size}")
        if fault := covariance_fault(self.covariance, singular=True):
            raise InputError(f"the covariance of the start {fault}")

    def __repr__(self) -> str:
        return f"<Start at {format_time(self.time_us)}: {len(self.ids)} benchmarks>"

    def _repr_html_(self) -> str:
        facts = {"time": format_time(self.time_us), "sigma0": self.sigma0, "dof": self.dof}
        return notebook_view("Start", facts, {"Benchmarks": {"id": self.ids, **self.columns}})

    def to_message(self) -> wire.Message:
        """The arguments, in plain types."""
        head = {"ids": self.ids, "time": format_time(self.time_us), **self.columns}
        tail = {"covariance": self.covariance, "sigma0": self.sigma0, "dof": self.dof}
        return wire.plain(head | tail)

    @classmethod
    def from_message(cls, message: Mapping[str, Any]) -> "Start":
        """The inverse of `to_message`."""
        return cls(**message)


_FIELDS = ("height_m", "velocity_mm_yr", "acceleration_mm_yr2")


def starting_prior(config: Config, start: Start | None, knots_us: Sequence[int] = ()) -> Prior:
    """The prior before the first epoch. `knots_us` lays out the times of epochs to come."""
    if start is None:
        return with_knots(Prior.empty(config), knots_us)
    prior = with_knots(Prior.empty(config), [*knots_us, start.time_us])
    terms, count, time = prior.terms, len(start.ids), start.time_us
    stated = [Quantity("height", time), Quantity("velocity", time), Quantity("acceleration")]
    quantities = tuple(q for q in stated[: len(start.columns)] if q.kind in terms.kinds)
    size = len(quantities)
    columns = np.array([terms.column_of(quantity) or 0 for quantity in quantities])
    cofactor = start.covariance[: size * count, : size * count] / start.sigma0**2
    values = np.array(list(start.columns.values())[:size])
    values[0] *= 1000

    weight, pairs, levels, rank = np.zeros_like(cofactor), [], [], 0
    for part in _parts(cofactor, count):
        index = (np.arange(size)[:, None] * count + part).ravel()
        own, level, level_cofactor, own_rank = _split(cofactor[np.ix_(index, index)], size)
        weight[np.ix_(index, index)], rank = own, rank + own_rank
        pairs.append(part[np.array(np.triu_indices(len(part), 1))])
        summands = [(int(node), quantity) for quantity in quantities for node in part]
        rows = [
            [Summand(*s, c) for s, c in zip(summands, row, strict=True)] for row in level.tolist()
        ]
        names = ["the level of the starting solution"] * len(rows)
        levels.append(Conditions(rows, level @ values.ravel()[index], level_cofactor, names))

    one, other = np.concatenate(pairs, axis=1)
    graph = prior.graph.extended(prior.graph.benchmarks.extended(start.ids), one, other)
    prior, node = prior.grown(graph), np.arange(count)
    normals = Normals.zero(graph, len(terms))
    blocks = weight.reshape(size, count, size, count).transpose(1, 3, 0, 2)
    normals.weight.diagonal[:, columns[:, None], columns] = blocks[node, node]
    normals.weight.off[:, columns[:, None], columns] = blocks[graph.first, graph.second]
    prior.values[:, columns] = values.T
    edges = np.arange(len(graph.first))
    return replace(
        prior,
        coverage=prior.coverage.observed(terms, node, edges, time, quantities, time),
        normals={"": replace(normals, vtpv=start.dof * start.sigma0**2, count=rank + start.dof)},
        absolute=Conditions.join(levels),
    )


def _parts(cofactor: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """The uncorrelated sets of benchmarks. One that was held fixed joins the largest."""
    one, other = (np.ascontiguousarray(index % count) for index in np.nonzero(cofactor))
    label = label_components(count, one, other)
    held = np.bincount(one, minlength=count) == 0
    label[held] = np.bincount(label, ~held).argmax()
    for name in np.unique(label):
        yield np.flatnonzero(label == name)


def _split(cofactor: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Separate what a solution says of differences from what it says of the common level.

    Returns the weight of the differences (`Q⁺` itself for a free network); the coefficients and
    cofactors of the levels that are not fixed by a datum; and the rank of the weight.
    """
    count = len(cofactor) // size
    spread = np.sqrt(cofactor.diagonal().reshape(size, count).max(axis=1))
    unit = np.repeat(np.where(spread > 0, spread, 1.0), count)
    scaled = cofactor / np.outer(unit, unit)
    contrasts = np.kron(np.eye(size), scipy.linalg.helmert(count))
    inverse, rank = np.zeros((0, 0)), 0
    if count > 1:
        among = contrasts @ scaled @ contrasts.T
        inverse, rank = scipy.linalg.pinvh(among, rtol=_SINGULAR, return_rank=True)
    weight = contrasts.T @ inverse @ contrasts
    # The means, less their regression on the differences, are independent of the differences.
    means = np.kron(np.eye(size), np.full((1, count), 1 / count))
    level = means - means @ scaled @ weight
    level_cofactor = level @ scaled @ level.T
    free = level_cofactor.diagonal() > 10 * _SINGULAR
    level_cofactor = level_cofactor[np.ix_(free, free)]
    level = _balanced((level / unit).reshape(size, size, count)).reshape(size, -1)
    return weight / np.outer(unit, unit), level[free], level_cofactor, rank


def _balanced(levels: np.ndarray) -> np.ndarray:
    """Let each level's coefficients of the other terms sum to zero exactly.

    The rank analysis has no tolerance, so a rounding error would tie the level to another term.
    """
    others = ~np.eye(len(levels), dtype=bool)
    own = levels[others]
    grain = np.spacing(np.abs(own).sum(axis=1, keepdims=True) + 1e-30) * 4
    own = np.round(own / grain) * grain  # Sums of these are exact.
    own[:, 0] -= own.sum(axis=1)
    levels[others] = own
    return levels
