"""Which benchmarks move, once a test has found motion somewhere."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from stream_adjust.detection.clusters import Tree
from stream_adjust.linalg.jit import compiled
from stream_adjust.noise.estimates import Estimates
from stream_adjust.noise.series import Series

_NEAREST = 32  # benchmarks at least show the level of the still ground round a movement
_HEIGHTS = (0.35, 0.5, 0.65)  # the shares of its height at which a movement's edge is tried
_DISTINCT = 3.0  # standard deviations
_NONE = np.zeros(0, np.int64)


class Extent(NamedTuple):
    """The benchmarks of one movement.

    Attributes
    ----------
    members
        Those that have about half of its height or more.
    reach
        All that it seems to affect.
    reference
        The still ones that it is measured against; none in an absolute frame.
    shape
        "benchmark", "block" if it has a sharp edge, or "field" if it fades away.
    """

    members: np.ndarray
    reach: np.ndarray
    reference: np.ndarray
    shape: str


def without(benchmarks: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Some benchmarks less others, in their order."""
    return benchmarks[_are_outside(benchmarks, others)] if len(others) else benchmarks


@compiled
def _are_outside(benchmarks: np.ndarray, others: np.ndarray) -> np.ndarray:
    size = 0
    for node in others:
        size = max(size, node + 1)
    inside, outside = np.zeros(size, np.bool_), np.empty(len(benchmarks), np.bool_)
    for node in others:
        inside[node] = True
    for place, node in enumerate(benchmarks):
        outside[place] = node >= size or not inside[node]
    return outside


class Outliner:
    """Outlines movements in one estimate at every benchmark of a frame.

    `still` marks the benchmarks that may serve as a reference, and `stated` the datum points.
    """

    def __init__(
        self,
        series: Series,
        tree: Tree,
        estimates: Estimates,
        frame: int,
        still: np.ndarray,
        stated: np.ndarray,
    ) -> None:
        self._series, self._tree, self._estimates = series, tree, estimates
        self._seen = series.epoch.seen & (series.window.frames.label == frame)
        self._usable = self._seen & (estimates.local > 0) & still
        self._stated, self._kind = stated & self._usable, series.epoch.kind
        # A few stations with errors of their own can move together wherever they stand.
        self._scattered = self._kind != "levelled" and self._seen.sum() <= _NEAREST

    def _sd(self, nodes: np.ndarray) -> np.ndarray:
        return np.sqrt(self._estimates.ground[nodes] + self._estimates.overall[nodes])

    def extent(self, inner: np.ndarray, outer: np.ndarray, square: float) -> Extent:
        """Outline the movement that sets `inner` apart from `outer`.

        `square` is the z² of a single benchmark against its neighbours, or else 0.
        """
        inner, outer = inner[self._usable[inner]], outer[self._usable[outer]]
        near, height, outlines, whole = self._survey(inner, outer)
        region = near[self._usable[near]]
        if len(inner) == 1 and not len(outer) and self._kind == "levelled":
            square = self._score(inner, without(region, inner))  # It had no neighbours.
        scores = [self._score(own, without(region, own)) for own in outlines]
        members, smooth = outlines[int(np.argmax(scores))], False
        if len(inner) == 1 and square >= max(scores):
            members = reach = inner
        else:
            reach = self._connected(members, near, height[near] > _DISTINCT * self._sd(near))
            smooth = len(members) > 1 and self._fades(members, reach, region, height)
        if smooth:  # Its foot is hidden in the noise, and so is the level of the still ground.
            off = np.abs(height[region])
            faint = region[(off > 2 * self._sd(region)) & (off < height[members].mean() / 2)]
            reach = np.concatenate([reach, without(faint, reach)])
        reference = self._reference(members, reach, region, height, smooth)
        if smooth and not self._scattered:
            reach = self._near(reach, self._seen, len(height) + 1, 1)
        datum = np.count_nonzero(self._stated[members])
        if whole and 2 * datum > np.count_nonzero(self._stated) and self._kind != "absolute":
            # The part with most of the datum points stands still, and the others move.
            others = without(
                region,
                np.append(
                    members, np.flatnonzero(self._stated & (height > height[members].mean() / 4))
                ),
            )
            moving = others[height[others] < height[members].mean() / 2]
            if len(moving):
                members, reference, reach = moving, members, others
        shape = "field" if smooth else "block" if len(members) > 1 else "benchmark"
        return Extent(np.sort(members), np.sort(reach), reference, shape)

    def _survey(
        self, inner: np.ndarray, outer: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray], bool]:
        """Take in more of the surroundings until most of them stand still, or there are no more.

        Returns them; each benchmark's height above their level, in the direction of the movement;
        the possible outlines; and whether the surroundings are the whole frame.
        """
        both, value = np.concatenate([inner, outer]), self._estimates.value
        most = max(_NEAREST, 6 * len(inner), 2 * len(both))
        while True:
            near = self._near(both, self._seen, most)
            region, whole = near[self._usable[near]], len(near) < most or self._scattered
            level = 0.0 if self._kind == "absolute" else _densest(value[region])
            sides = [((value[own] - level).mean(), own) for own in (inner, outer) if len(own)]
            off, seeds = max(sides, key=lambda side: abs(side[0]))
            height = value - level if off >= 0 else level - value
            outlines = self._outlines(height, seeds, near)
            if whole or 3 * max(map(len, outlines)) < len(region):
                return near, height, outlines, whole
            most *= 4

    def _outlines(
        self, height: np.ndarray, seeds: np.ndarray, near: np.ndarray
    ) -> list[np.ndarray]:
        """The sets of benchmarks round the seeds that reach some share of the movement's height."""
        top, around = seeds[np.argmax(height[seeds])], height[near]
        rough = self._connected(top[None], near, around > height[seeds].mean() / 2)
        ordered, top = np.sort(height[rough]), rough[np.argmax(height[rough])]
        level = ordered[len(ordered) // 2 :].mean()
        found = (self._connected(top[None], near, around >= share * level) for share in _HEIGHTS)
        return list({len(own): own for own in found}.values())

    def _fades(
        self, members: np.ndarray, reach: np.ndarray, region: np.ndarray, height: np.ndarray
    ) -> bool:
        """Whether a movement has flanks, an uneven top, or an edge that is only a slope."""
        weight = self._sd(members) ** -2.0
        squares = weight @ (height[members] - weight @ height[members] / weight.sum()) ** 2
        uneven = special.chdtrc(len(members) - 1, squares) < special.ndtr(-_DISTINCT)
        across, variance = self._across(members, without(region, members))
        sloping = abs(across) + _DISTINCT * math.sqrt(variance) < height[members].mean() / 2
        return bool(len(reach) > len(members) or uneven or sloping)

    def _reference(
        self,
        members: np.ndarray,
        reach: np.ndarray,
        region: np.ndarray,
        height: np.ndarray,
        smooth: bool,
    ) -> np.ndarray:
        """The still surroundings; only the nearest, if that is more precise and says the same."""
        if self._kind == "absolute":
            return _NONE
        reference = without(region, reach)
        if len(reference) < min(2, len(region) - len(members)):
            rest = without(region, members)
            return rest[np.argsort(np.abs(height[rest]))[: max(2, len(rest) // 4)]]
        if smooth or self._scattered or not len(reference):
            return reference
        ring = without(self._near(reach, self._seen, len(height) + 1, 1), reach)
        ring = ring[self._usable[ring]]
        if len(ring) < 2:
            return reference
        far, gap = (
            self._variance(members, reference),
            height[ring].mean() - height[reference].mean(),
        )
        return ring if gap**2 < 4 * far and self._variance(members, ring) < far else reference

    def _near(
        self, seeds: np.ndarray, allowed: np.ndarray, most: int, hops: int = -1
    ) -> np.ndarray:
        if self._scattered:
            return np.union1d(seeds, np.flatnonzero(allowed))
        return self._tree.around(seeds, allowed, most, hops)

    def _connected(self, seeds: np.ndarray, near: np.ndarray, moving: np.ndarray) -> np.ndarray:
        """The benchmarks among `near` that are `moving` and adjoin the seeds.

        One without an estimate is no barrier.
        """
        allowed = np.zeros(len(self._seen), bool)
        allowed[near] = np.where(self._usable[near], moving, self._estimates.local[near] == 0)
        found = self._near(seeds, allowed, len(allowed) + 1)
        return found[self._usable[found]]

    def _score(self, members: np.ndarray, others: np.ndarray) -> float:
        """The z² of a set against all others, or across the sections round it if that is larger."""
        value = self._estimates.value
        if self._kind == "absolute":
            return float(value[members].mean() ** 2 / self._variance(members, _NONE))
        if not len(others):
            return 0.0
        difference, (across, variance) = (
            value[members].mean() - value[others].mean(),
            self._across(members, others),
        )
        return float(max(difference**2 / self._variance(members, others), across**2 / variance))

    def _across(self, members: np.ndarray, others: np.ndarray) -> tuple[float, float]:
        """The mean difference along the sections from others to a set, and its variance."""
        series, tree, (value, ground, local, _) = self._series, self._tree, self._estimates
        if self._kind != "levelled":
            return 0.0, math.inf
        return _across(
            members, others, tree.offset, tree.adjacent, tree.edge, series.epoch.weight, value,
            ground, local, series.cofactor,
        )  # fmt: skip

    def _variance(self, members: np.ndarray, others: np.ndarray) -> float:
        """That of the mean of a set less the mean of others."""
        series, ground = self._series, self._estimates.ground
        # How much of one epoch's cofactor an estimate has, times the variance factor.
        factor = self._estimates.local[members].sum() / series.cofactor[members].sum()
        noise = ground[members].sum() / len(members) ** 2
        noise += ground[others].sum() / max(len(others), 1) ** 2
        return float(noise + factor * series.epoch.cofactor_between(members, others))


@compiled
def _across(
    members: np.ndarray,
    others: np.ndarray,
    offset: np.ndarray,
    adjacent: np.ndarray,
    edge: np.ndarray,
    weight: np.ndarray,
    value: np.ndarray,
    ground: np.ndarray,
    local: np.ndarray,
    cofactor: np.ndarray,
) -> tuple[float, float]:
    side = np.zeros(len(value), np.int8)
    for node in members:
        side[node] = 1
    for node in others:
        side[node] = -1
    total = difference = noise = estimated = single = 0.0
    for group in range(2):
        for node in others if group else members:
            own, on_the_edge = 0.0, False
            for place in range(offset[node], offset[node + 1]):
                if side[node] * side[adjacent[place]] < 0:
                    own, on_the_edge = own + weight[edge[place]], True
            if on_the_edge:
                total, difference = total + own / 2, difference + side[node] * own * value[node]
                noise += own * own * ground[node]
                estimated, single = estimated + local[node], single + cofactor[node]
    if not total:
        return 0.0, np.inf
    return difference / total, noise / total**2 + estimated / single / total


def _densest(values: np.ndarray) -> float:
    """The level that most values share: the mean of the shortest half of them."""
    ordered, half = np.sort(values), len(values) // 2
    if len(values) == 2:
        return float(ordered[0])
    start = int(np.argmin(ordered[half:] - ordered[: len(values) - half]))
    return float(ordered[start : start + half + 1].mean())
