"""What ground noise adds to the covariance of a chain: the counterpart of `propagation.py`.

With a knot at each epoch, a benchmark's fitted heights take up all its noise g. So an estimate
errs by its own noise, less the motion of the whole network that the datum makes of everyone's.
The points of a fixed or weighted datum cannot follow their noise, and pass it on to the others.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stream_adjust.adjustment.chain.nodes import Nodes
from stream_adjust.adjustment.chain.prior import ChainPrior, beyond_the_chain, starts_us
from stream_adjust.adjustment.chain.system import ChainSystem
from stream_adjust.model.ground import GroundNoise
from stream_adjust.model.time import YEAR_US
from stream_adjust.noise.at_knots import NoiseAtKnots
from stream_adjust.noise.own_fit import fixed_points
from stream_adjust.noise.schedules import with_benchmarks
from stream_adjust.observations.graph import no_indices

_NUMBERS_AT_ONCE = 1_000_000
_TINY = 1e-300  # for a sum of no weights
_NUMBERS_IN_PROBES = 100_000
_FEWEST_PROBES, _MOST_PROBES = 2, 256


class _Source(NamedTuple):
    """A datum point that passes its noise on.

    Each node takes a share of the noise `now`, at its own time. The noise also makes `errors` in
    the heights of weighted points, with a coefficient per time and point, and each node takes a
    `lasting` share of those.
    """

    noise: NoiseAtKnots
    now: np.ndarray
    errors: np.ndarray
    lasting: np.ndarray


class ChainPropagation:
    """The covariance that ground noise adds to a chain's parameters. It is its own `fits`.

    The noise is on a *grid* of every benchmark at every epoch time.
    """

    def __init__(self, prior: ChainPrior, system: ChainSystem, ground: GroundNoise) -> None:
        ground, self._prior, self._system = with_benchmarks(ground, len(prior)), prior, system
        self.fixed, self.variance = fixed_points(prior), ground.variance
        self._times_us, self._shape = system.nodes.times_us, system.estimability.active.shape
        interval = float(np.median(ground.schedule.interval_years[ground.schedule.cohort]))
        self._interval = interval if 0 < interval < np.inf else 1.0
        self.noise = self._noise_of(slice(None), self._times_us)

    @property
    def fits(self) -> "ChainPropagation":
        """As `Propagation.fits`."""
        return self

    def __getattr__(self, name: str) -> Any:
        if name in ("blocks", "covariance", "of_right_hand_side", "draw_right_hand_sides"):
            raise beyond_the_chain("this analysis")
        raise AttributeError(name)

    def _noise_of(self, benchmarks: Any, times_us: np.ndarray) -> NoiseAtKnots:
        first_us = self._prior.coverage.first_us[benchmarks]
        return NoiseAtKnots(times_us, self.variance[benchmarks], first_us, self._interval)

    @cached_property
    def _fit(self) -> sparse.csr_array:
        """From the grid to the nodes. One without a rate has the noise of its last epoch."""
        nodes, (count, size) = self._system.nodes, self._shape
        rated = self._system.estimability.active[:, 1:].sum(axis=1)[nodes.benchmark] > 0
        last = np.searchsorted(self._times_us, self._prior.coverage.last_us)[nodes.benchmark]
        places = np.arange(len(nodes)), size * nodes.benchmark + np.where(rated, nodes.knot, last)
        free = 1.0 * ~np.isin(nodes.benchmark, self.fixed)
        return sparse.csr_array((free, places), (len(nodes), count * size))

    @cached_property
    def _grid_to_local(self) -> sparse.csr_array:
        every = Nodes(np.ones(self._shape, bool), self._prior.coverage)
        return every.local(starts_us(self._prior.terms))

    @cached_property
    def _sources(self) -> list[_Source]:
        """The shares are the response to alternating noise, less that of the points' heights."""
        system, nodes, points = self._system, self._system.nodes, self.fixed
        if not len(points):
            return []
        size = self._shape[1]
        local = self._grid_to_local[:, (size * points[:, None] + np.arange(size)).ravel()]
        sides = system.to_local.T @ (system.upper @ local + system.upper.T @ local)
        sign = 1.0 - 2 * (np.arange(size) % 2)
        now = system.solve(sides @ np.kron(np.eye(len(points)), sign[:, None]))
        heights = 1.0 * (nodes.benchmark[:, None] == points)  # Only weighted points have nodes.
        errors = (sides.T @ system.solve(heights)).reshape(len(points), size, -1)
        now[heights.any(axis=1)] = 0.0
        for own in (1.0, -1.0):
            rows = sign[nodes.knot] == own
            now[rows] = now[rows] @ np.linalg.pinv(own * np.eye(len(points)) - (sign @ errors).T)
        weighted = heights.any(axis=0)
        lasting = (heights - now)[:, weighted]
        return [
            _Source(self._noise_of([point], self._times_us), shares, error[:, weighted], lasting)
            for point, shares, error in zip(points, now.T, errors, strict=True)
        ]

    def _on_grid(self, of_nodes: np.ndarray) -> np.ndarray:
        grid = np.zeros((*self._shape, *of_nodes.shape[1:]))
        grid[self._system.nodes.benchmark, self._system.nodes.knot] = of_nodes
        return grid

    def _own_times(self, of_nodes: np.ndarray) -> np.ndarray:
        """G, the covariance of each benchmark's own fit, times vectors of shape (nodes, r)."""
        product = self.noise.times((self._fit.T @ of_nodes).reshape(*self._shape, -1))
        return self._fit @ product.reshape(self._fit.shape[1], -1)

    def variances(self, rows: np.ndarray) -> np.ndarray:
        """That of `rows[i] · y[i]` for each benchmark i."""
        system, count = self._system, len(rows)
        functions = system.nodes.functions(np.arange(count), rows)
        each = functions.sum(axis=0)[:, None]  # No two share a node.
        total = functions @ self._own_times(each)[:, 0]
        # Rows of the same time and component have the same common part.
        conditions = self._of_conditions(rows)
        mark = conditions @ np.sqrt(np.arange(conditions.shape[1]) + np.pi)
        _, example, kind = np.unique(mark.round(9), return_index=True, return_inverse=True)
        at_once = _NUMBERS_AT_ONCE // rows.size + 1
        for start in range(0, len(example), at_once):
            common = system.datum.T @ conditions[example[start : start + at_once]].T
            product = self._own_times(common)
            change = (common * product).sum(axis=0) - 2 * (functions @ product)
            own = np.flatnonzero((kind >= start) & (kind < start + at_once))
            total[own] += change[own, kind[own] - start]
        for noise, now, errors, lasting in self._sources:
            passed = self._on_grid(now * each[:, 0]).T + errors @ (functions @ lasting).T
            total += (passed * noise.times(passed[None])[0]).sum(axis=0)
        return np.maximum(total, 0.0)

    def _of_conditions(self, rows: np.ndarray) -> np.ndarray:
        """Each row's response to the value of each datum condition."""
        estimability, coverage = self._system.estimability, self._prior.coverage
        terms, component, label = (
            estimability.terms,
            estimability.component,
            estimability.datum.label,
        )
        first = np.full(len(rows), self._times_us[0])
        share = estimability.datum.weight[:, 0]
        share = share / np.maximum(np.bincount(component, share), _TINY)[component]
        # The datum's rates move a height from the mean time of the heights that set the level.
        mean = np.zeros((component.max() + 1, len(terms)))
        np.add.at(mean, component, share[:, None] * terms.basis(estimability.height_time_us, first))
        common = rows + rows[:, :1] * (terms.basis(coverage.origin_us, first) - mean[component])
        common[:, 0] = rows[:, 0]
        labels, number = np.unique(np.append(label, -1), return_inverse=True)
        place, response = np.zeros(mean.shape, np.int64), np.zeros((len(rows), len(labels)))
        np.maximum.at(place, component, number[:-1].reshape(label.shape))
        np.put_along_axis(response, place[component], common, axis=1)
        return response[:, 1:]

    @cached_property
    def rate_variances(self) -> np.ndarray:
        """Those of all determined rates, of shape (benchmarks, segments)."""

        def of_changes(noise: NoiseAtKnots, share: np.ndarray) -> np.ndarray:
            each = share**2 * noise.band(0)
            return each[:, :-1] + each[:, 1:] - 2 * share[:, :-1] * share[:, 1:] * noise.band(1)

        sets, free = self._system.estimability.datum, np.ones(self._shape)
        free[self.fixed] = 0.0
        own, label, weight = (
            of_changes(self.noise, free),
            sets.label[:, 1:] + 1,
            sets.weight[:, 1:],
        )
        share = weight / np.maximum(np.bincount(label.ravel(), weight.ravel()), _TINY)[label]
        total = own * (1 - 2 * share) + np.bincount(label.ravel(), (share**2 * own).ravel())[label]
        for noise, now, errors, lasting in self._sources:
            now, change = self._on_grid(now), np.diff(self._on_grid(lasting), axis=1)
            with_errors = noise.times(errors[None])[0]
            across = np.diff(now[:, :, None] * with_errors, axis=1)
            total += of_changes(noise, now)
            total += (change * (change @ (errors.T @ with_errors) + 2 * across)).sum(axis=2)
        return np.maximum(total, 0.0) / (np.diff(self._times_us) / YEAR_US) ** 2

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """The covariance times vectors of shape (benchmarks, terms, r)."""
        system, nodes = self._system, self._system.nodes
        sides = nodes.parameters.T @ vectors.reshape(nodes.parameters.shape[0], -1)
        own = self._own_times(system.normals_times(system.solve(sides)))
        product = system.solve(system.normals_times(own))
        for noise, now, errors, lasting in self._sources:
            passed = self._on_grid(now[:, None] * sides).sum(axis=0) + errors @ (lasting.T @ sides)
            passed = noise.times(passed[None])[0]
            product += now[:, None] * passed[nodes.knot] + lasting @ (errors.T @ passed)
        return (nodes.parameters @ product).reshape(vectors.shape)

    def inherited(self) -> tuple[np.ndarray, np.ndarray]:
        """Nothing: a benchmark that follows all its noise passes none on."""
        return no_indices(), np.zeros((0, self._shape[1], self._shape[1]))

    def prediction_variance(self, time_us: int) -> tuple[np.ndarray, np.ndarray]:
        """As `OwnFits.prediction_variance`."""
        count, place = self._shape[0], int(np.searchsorted(self._times_us, time_us))
        free = self._system.estimability.active.copy()
        free[self.fixed] = True
        nodes, fit = Nodes(free, self._prior.coverage), np.zeros(self._shape)
        predicted = nodes.at(np.arange(count), np.full(count, time_us), np.zeros(count, bool))
        fit[nodes.benchmark, nodes.knot] = predicted.sum(axis=0)
        misfit = np.insert(-fit, place, 1.0, axis=1)[:, :, None]
        noise = self._noise_of(slice(None), np.insert(self._times_us, place, time_us))
        return (misfit * noise.times(misfit)).sum(axis=(1, 2)), (misfit**2).sum(axis=(1, 2))

    def traces_of_motion(self) -> tuple[float, float]:
        """Those of `N G` and of its square, as in `shares_of_motion`; the second from a sample."""
        (count, size), local, noise = self._shape, self._grid_to_local, self.noise
        half = (local.T.tocsr() @ self._system.upper @ local).tocsr()
        passed = [self._on_grid(source.now)[:, :, None] for source in self._sources]

        def weighted(x: np.ndarray) -> np.ndarray:
            flat = x.reshape(count * size, -1)
            return (half @ flat + half.T @ flat).reshape(x.shape)

        # Each benchmark's weight at the knots, and between them.
        own = 2 * half.diagonal().reshape(count, size)
        between = np.append(half.diagonal(1) + half.diagonal(-1), 0.0).reshape(count, size)
        for point, shares in zip(self.fixed, passed, strict=True):
            own[point], between[point] = (shares * weighted(shares)).sum(axis=0)[:, 0], 0.0
        weight = np.maximum(own + between + np.roll(between, 1), 0.0)[:, :, None]
        mean = weight / np.maximum(weight.sum(axis=1, keepdims=True), _TINY)
        total = np.vdot(own, noise.band(0)) + 2 * np.vdot(between[:, :-1], noise.band(1))
        total -= np.vdot(mean, noise.times(weight))

        def of_motion(x: np.ndarray) -> np.ndarray:
            fitted = x - (mean * x).sum(axis=1, keepdims=True)
            sources, fitted[self.fixed] = fitted[self.fixed], 0.0
            product = weighted(fitted + sum(map(np.multiply, passed, sources)))
            for point, shares in zip(self.fixed, passed, strict=True):
                product[point] = (shares * product).sum(axis=0)
            return product - mean * product.sum(axis=1, keepdims=True)

        probes = int(np.clip(_NUMBERS_IN_PROBES // own.size, _FEWEST_PROBES, _MOST_PROBES))
        x = np.random.default_rng(0).choice([-1.0, 1.0], (count, size, probes))
        x = x[self._prior.graph.benchmarks.rank]  # By id, so that the order of epochs has no say.
        squares = np.vdot(noise.times(of_motion(x)), of_motion(noise.times(x))) / probes
        return max(float(total), 0.0), max(float(squares), 0.0)
