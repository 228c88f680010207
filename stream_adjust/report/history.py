"""Heights over time with their covariances: what the time series and differences are drawn from.

A page cannot solve the normal equations, so it is handed the covariance of each pair that it may
be asked for. `curve` here and in assets/curve.js turn the same table into the same figure.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from stream_adjust.adjustment.chain.solve import ChainSolution
from stream_adjust.analysis.knot_series import FittedKnots
from stream_adjust.analysis.saved import SavedNetwork
from stream_adjust.analysis.series import Campaign, EpochGeometry, EpochHeights, FittedMotion
from stream_adjust.engine.store import ListedEpoch
from stream_adjust.model.terms import Quantity, Terms
from stream_adjust.model.time import YEAR_US
from stream_adjust.report import alerts, marks
from stream_adjust.report.layers import DIVERGING, Layer, colour_reach

MOST_HEIGHTS = 3_000_000  # benchmarks times epochs; beyond it the oldest epochs are left out

_MOST_REJECTING_EPOCHS = 500
_CURVE_POINTS = 80
_POINTS_PER_YEAR = 24  # with annual terms
_MOST_CURVE_POINTS = 2000
_MOST_SOLVED = 20_000_000  # the numbers in all solutions for pairs


class History(NamedTuple):
    """Some benchmarks (m), in mm, over epochs (e) and a grid of times (t), with k terms of motion.

    Times are in ms since 1970; in a network without dates they count the epochs. For gravity, the
    heights are its values in µGal. A chain has no `basis`: its `motion` is the height at each
    time, and its covariances are only the variances of these.
    """

    units: tuple[str, str]  # of the values, and a thousand times that
    epochs: list[str]
    earlier_epochs: int  # how many are left out
    dated: bool
    epoch_time: np.ndarray  # e
    benchmarks: np.ndarray  # m
    height: np.ndarray  # m × e; NaN where not observed
    height_sd: np.ndarray  # m × e
    part: np.ndarray  # m × e; equal where the epoch connects two benchmarks, -1 where not observed
    time: np.ndarray  # t
    basis: np.ndarray  # t × k
    span: np.ndarray  # t; the stretch between knots and steps that a time lies in
    determined: np.ndarray  # m × spans
    motion: np.ndarray  # m × k
    covariance: np.ndarray  # m × k × k
    pairs: np.ndarray  # p × 2, as rows of this table
    pair_sd: np.ndarray  # p × e
    pair_covariance: np.ndarray  # p × k × k
    marks: list[marks.Mark]  # with benchmarks as rows of this table
    limits: list[marks.Limit]
    reach: float = 1.0  # the end of the colour scale for a map of the changes
    colours: tuple[str, ...] = DIVERGING


class TimeGrid(NamedTuple):
    """The times at which a fitted curve is drawn, and the `span` of each."""

    times_us: np.ndarray
    span: np.ndarray
    middles_us: list[int]  # of the spans

    @classmethod
    def over(cls, epochs_us: np.ndarray, terms: Terms) -> Self:
        """From the first epoch to the last, with both sides of each knot and step."""
        first, last = epochs_us[0], epochs_us[-1]
        count = _CURVE_POINTS + terms.annual * int((last - first) / YEAR_US * _POINTS_PER_YEAR)
        even = np.linspace(first, last, min(count, _MOST_CURVE_POINTS)).astype(np.int64)
        # The last moment of each span: a knot belongs to the span before it, a step to the next.
        ends = {*terms.knots, *(step.time_us - 1 for step in terms.steps)}
        inner = np.array(sorted(end for end in ends if first <= end < last), np.int64)
        grid = np.unique(np.concatenate([even, epochs_us, inner, inner + 1]))
        edges = np.concatenate([[first], inner, [last]])
        return cls(grid, np.searchsorted(inner, grid), ((edges[:-1] + edges[1:] + 1) // 2).tolist())


class Curve(NamedTuple):
    """A height or height difference in mm: by epoch, and fitted. NaN where there is none."""

    observed: np.ndarray
    observed_sd: np.ndarray
    fitted: np.ndarray
    fitted_sd: np.ndarray


class HeightHistory:
    """Every epoch of a network adjusted alone, from which histories are cut.

    `earlier` is the history of the same network, whose factors serve again where they can.
    """

    def __init__(self, saved: SavedNetwork, earlier: "HeightHistory | None" = None) -> None:
        self._solution = saved.solution
        self._motion = (
            FittedKnots(saved.solution)
            if isinstance(saved.solution, ChainSolution)
            else FittedMotion(saved.solution)
        )
        campaigns = dict(earlier._campaigns) if earlier else {}
        self._epochs: list[EpochHeights] = []
        listed: list[ListedEpoch] = []
        heights, self._left_out = 0, len(saved.listed)
        for epoch in reversed(saved.listed):
            if heights > MOST_HEIGHTS:
                break
            self._left_out -= 1
            if (own := saved.heights(epoch, campaigns)) is not None:
                self._epochs.insert(0, own)
                listed.insert(0, epoch)
                heights += len(own.fitted)
        used = {own.campaign for own in self._epochs}
        self._campaigns: dict[bytes, Campaign] = {k: c for k, c in campaigns.items() if c in used}
        self._names = [epoch.epoch for epoch in listed]
        self._dated = all(epoch.time_us is not None for epoch in listed)
        times = [e.time_us if self._dated else 1000 * n for n, e in enumerate(listed)]
        self._times_us = np.array(times or [self._solution.prior.coverage.time_us], np.int64)
        if isinstance(self._motion, FittedKnots):
            knots_us, self._determined = self._motion.times_us, self._motion.determined
            self._grid = TimeGrid(knots_us, np.arange(len(knots_us)), [])
        else:
            self._grid = TimeGrid.over(self._times_us, self._solution.terms)
            middles = [Quantity("height", time_us) for time_us in self._grid.middles_us]
            self._determined = np.column_stack(list(map(self._solution.is_determined, middles)))
        self._marks, self._limits = self._find_marks(saved), marks.limits_of(saved.config)

    def _find_marks(self, saved: SavedNetwork) -> list[marks.Mark]:
        benchmarks = self._solution.prior.graph.benchmarks
        at = dict(zip(self._names, (self._times_us / 1000).tolist(), strict=False))
        log = [alert for alert in saved.alerts if alert.kind != "gravity"]
        pending = [alert for alert in alerts.pending(saved) if alert.kind != "gravity"]
        return [
            *marks.alert_marks(log, pending, benchmarks, at),
            *marks.step_marks(self._solution.terms.steps, benchmarks),
            *marks.rejected_marks(saved.rejected(_MOST_REJECTING_EPOCHS)[0], benchmarks, at),
        ]

    def within(self, numbers: int, by_interest: np.ndarray, pair_numbers: int = 0) -> History:
        """As many benchmarks as about `numbers` can hold, and pairs of the first ones likewise."""
        count, terms = self._motion.values.shape
        epochs = len(self._epochs)
        if chained := self._solution.prior.chained:  # A pair would cost a solve for each knot.
            pair_numbers = 0
        most = max(2, numbers // (2 * epochs + terms * (2 if chained else terms + 1)))
        chosen = sampled(by_interest[by_interest < count], most)
        repeated = np.flatnonzero(self._solution.prior.coverage.epochs[chosen] > 1)
        component = self._solution.estimability.component[chosen[repeated]]
        room, pairs = pair_numbers // (epochs + terms * terms + 1), [np.zeros((0, 2), np.int64)]
        for place, row in enumerate(repeated[: max(1, _MOST_SOLVED // (count * terms * terms))]):
            partners = repeated[place + 1 :][component[place + 1 :] == component[place]]
            if (room := room - len(partners)) < 0:
                break
            pairs.append(np.column_stack([np.full(len(partners), row), partners]))
        return with_reach(self.history(chosen, np.concatenate(pairs)))

    def of(self, ids: Sequence[str]) -> History:
        """One benchmark; or two, with their pair."""
        benchmarks = self._solution.prior.graph.benchmarks.require(ids)
        return self.history(benchmarks, np.array([[0, 1]])[: len(benchmarks) - 1])

    def history(self, benchmarks: np.ndarray, pairs: np.ndarray) -> History:
        """These benchmarks, and the pairs of these places among them."""
        shape = len(benchmarks), len(self._epochs)
        height, sd = np.full(shape, np.nan), np.full(shape, np.nan, np.float32)
        part, pair_sd = np.full(shape, -1), np.empty((len(pairs), shape[1]), np.float32)
        one, other = benchmarks[pairs].T
        pair_sds: dict[EpochGeometry, np.ndarray] = {}
        for column, own in enumerate(self._epochs):
            campaign, place = own.campaign, np.full(len(self._motion.values), -1)
            place[campaign.benchmarks] = np.arange(len(campaign.benchmarks))
            seen = place[benchmarks] >= 0
            rows = place[benchmarks][seen]
            height[seen, column], sd[seen, column] = own.observed[rows], own.observed_sd[rows]
            part[seen, column] = campaign.part[rows]
            if len(pairs):
                if campaign not in pair_sds:
                    pair_sds[campaign] = campaign.difference_sd(self._solution, one, other)
                pair_sd[:, column] = pair_sds[campaign]
        motion = self._motion
        return History(
            units=("mm", "m"),
            epochs=self._names,
            earlier_epochs=self._left_out,
            dated=self._dated,
            epoch_time=self._times_us[: shape[1]] / 1000,
            benchmarks=benchmarks,
            height=height,
            height_sd=sd,
            part=part,
            time=self._grid.times_us / 1000,
            basis=motion.basis(self._grid.times_us),
            span=self._grid.span,
            determined=self._determined[benchmarks],
            motion=motion.values[benchmarks],
            covariance=motion.covariance(benchmarks),
            pairs=pairs,
            pair_sd=pair_sd,
            pair_covariance=motion.difference_covariance(one, other),
            marks=marks.marks_of(self._marks, benchmarks, len(motion.values)),
            limits=self._limits,
        )


def sampled(order: np.ndarray, most: int) -> np.ndarray:
    """All of `order`; or else its first half of `most`, and a sample of the rest."""
    if len(order) <= most:
        return order
    first = (most + 1) // 2
    rest = np.random.default_rng(0).choice(len(order) - first, most - first, replace=False)
    return np.concatenate([order[:first], order[first:][np.sort(rest)]])


def changes(history: History) -> tuple[np.ndarray, np.ndarray]:
    """Each value less the benchmark's first, and its standard deviation, by epoch."""
    if not history.epochs:
        return history.height, history.height_sd
    rows, first = np.arange(len(history.height)), (history.part >= 0).argmax(axis=1)
    sd = np.hypot(history.height_sd, history.height_sd[rows, first, None])
    sd[rows, first] = 0.0
    return history.height - history.height[rows, first, None], sd


def with_reach(history: History) -> History:
    """The same with one colour scale for the changes of all epochs."""
    largest, sd = (np.fmax.reduce(np.abs(own), axis=1, initial=0.0) for own in changes(history))
    moved = largest > 0
    return history._replace(reach=colour_reach(largest[moved], sd[moved]) if moved.any() else 1.0)


def change_layer(history: History, epoch: int, count: int) -> Layer:
    """The changes up to one epoch, for a map of `count` benchmarks; as in assets/slider.js."""
    value, sd = np.full((2, count), np.nan)
    value[history.benchmarks], sd[history.benchmarks] = (own[:, epoch] for own in changes(history))
    key = "change" if history.units[0] == "mm" else "gravity-history"
    label, limits = f"Change up to epoch {history.epochs[epoch]}", (-history.reach, history.reach)
    return Layer(key, label, history.units[0], value, sd, None, limits, DIVERGING)


def curve(history: History) -> Curve:
    """The height of a history's only benchmark, or that of its first less its second.

    Without the pair's covariance, a standard deviation is the sum of both, which bounds it.
    """
    sign = np.array([1.0, -1.0])[: len(history.benchmarks)]
    paired = len(history.pairs) > 0
    sd = (history.pair_sd if paired else history.height_sd).sum(axis=0)
    covariances = history.pair_covariance if paired else history.covariance
    joined = (history.part == history.part[0]).all(axis=0) & ~np.isnan(sd)
    observed = np.where(joined, sign @ history.height, np.nan)
    known = np.logical_and.reduce(history.determined[:, history.span])
    for heights in history.height:
        times = history.epoch_time[~np.isnan(heights)]
        known &= history.time >= times.min(initial=np.inf)
        known &= history.time <= times.max(initial=-np.inf)
    if not history.basis.size:
        fitted, fitted_sd = sign @ history.motion, np.sqrt(covariances).sum(axis=0)
        return Curve(observed, sd, *np.where(known, [fitted, fitted_sd], np.nan))
    basis = np.where(known[:, None], history.basis, np.nan)
    variance = np.maximum(np.einsum("tk,mkl,tl->mt", basis, covariances, basis), 0.0)
    return Curve(observed, sd, basis @ (sign @ history.motion), np.sqrt(variance).sum(axis=0))
