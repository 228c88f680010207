"""The datum: which benchmarks each term is measured against.

A free or stable datum is the condition that a term's weighted sum over the datum points is
zero. A fixed or weighted datum holds the motion of its points at zero and states their heights.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stream_adjust.adjustment.conditions import NO_CONDITIONS, Conditions, Summand, uncorrelated
from stream_adjust.adjustment.coverage import HeightCoverage
from stream_adjust.model.config import Config
from stream_adjust.model.config.datum import Datum
from stream_adjust.model.terms import Quantity, Terms
from stream_adjust.observations.graph import Benchmarks


@dataclass(frozen=True, eq=False)
class DatumSets:
    """Per benchmark and term, the datum condition that it takes part in (-1: none), its weight."""

    label: np.ndarray
    weight: np.ndarray

    @cached_property
    def of_heights(self) -> np.ndarray:
        """Each benchmark's weight in the datum of the heights."""
        return np.ascontiguousarray(self.weight[:, 0])

    def without(self, failed: np.ndarray) -> "DatumSets":
        """The sets less some members. A set needs two members, and one with a weight."""
        label = np.where(failed, -1, self.label)
        size = np.bincount(label.ravel() + 1)
        total = np.bincount(label.ravel() + 1, self.weight.ravel())
        label[size[label + 1] < 2] = -1
        return DatumSets(label, np.where(total[label + 1] > 0, self.weight, 1.0) * (label >= 0))


def choose_sets(
    terms: Terms,
    classes: np.ndarray,
    cluster: np.ndarray,
    component: np.ndarray,
    weights: np.ndarray,
    eligible: np.ndarray,
    unlevelled: np.ndarray | None = None,
) -> tuple[DatumSets, np.ndarray, np.ndarray]:
    """For each component and term, choose the class of benchmarks that carries the datum.

    `classes` labels, per cluster and term, those whose difference is determined; class 0 is
    absolute and needs no datum. Otherwise the class with the most datum weight wins, then the
    largest. If it has no datum point, all its benchmarks serve, as in a free datum. Only benchmarks
    with a velocity can carry the datum of a later term.

    With observed heights, a component can have several levels, and each gets a height datum. One
    that is `unlevelled` has the level of its table, and needs no second benchmark.

    Returns the sets; per benchmark, the determined terms; per cluster, the anchors of the sets.
    """
    label, share = np.empty(eligible.shape, np.int64), np.empty(eligible.shape)
    determined, anchors = np.empty_like(eligible), np.zeros(classes.shape, bool)
    used, before, without_datum_point = 0, None, np.zeros_like(eligible)
    for term, name in enumerate(terms.kinds):
        able = eligible[:, term]
        if terms.rate and name in ("acceleration", "sine", "cosine"):
            able = able & determined[:, terms.columns("velocity")].any(axis=1)
        levels = unlevelled if term == 0 else None
        if (case := (classes[:, term].tobytes(), able.tobytes(), levels is None)) != before:
            before = case
            names, kind = np.unique(classes[:, term], return_inverse=True)
            own = kind[cluster]
            size = np.bincount(own, able, len(names))
            total = np.bincount(own, able * weights, len(names))
            chosen = _best_classes(names == 0, size, total, kind, component)
            if levels is not None:
                chosen |= (size >= 2) | (np.bincount(own, levels, len(names)) > 0)
            relative = chosen & (names != 0)
            member = relative[own] & able
            number = (np.cumsum(relative) - 1)[own]
            best = np.zeros(len(names), np.int64)
            best[kind] = np.arange(len(kind))
            weight = np.where(total[own] > 0, weights, 1.0) * member
            known = chosen[own] & (able | (names == 0)[own])
        label[:, term] = np.where(member, used + number, -1)
        share[:, term], determined[:, term] = weight, known
        anchors[best[relative], term] = True
        used += int(relative.sum())
        without_datum_point[:, term] = member & (total[own] == 0)
    if terms.knots and without_datum_point.any():
        # Segments are compared with each other, so they must not be in different datums.
        rates = terms.columns("velocity")
        proper = np.bincount(
            component[cluster], (determined & ~without_datum_point)[:, rates].any(axis=1)
        )
        without_datum_point[:, rates] &= proper[component[cluster], None] > 0
        without_datum_point[:, np.setdiff1d(range(len(terms)), rates)] = False
        label[without_datum_point], share[without_datum_point], determined[without_datum_point] = (
            -1,
            0.0,
            False,
        )
        benchmarks, columns = np.nonzero(without_datum_point)
        anchors[cluster[benchmarks], columns] = False
    return DatumSets(label, share), determined, anchors


def _best_classes(
    absolute: np.ndarray,
    size: np.ndarray,
    total: np.ndarray,
    kind: np.ndarray,
    component: np.ndarray,
) -> np.ndarray:
    """Mark the best class of each component; later clusters win a tie."""
    usable = absolute | (size >= 2)
    order = np.lexsort((size[kind], total[kind], usable[kind], absolute[kind]))
    best = np.zeros(component.max() + 1, np.int64)
    best[component[order]] = kind[order]
    chosen = np.zeros(len(size), bool)
    chosen[best] = True
    return chosen & usable


def datum_weights(datum: Datum, benchmarks: Benchmarks) -> np.ndarray:
    """Each benchmark's weight in the datum."""
    if datum.kind == "free" or not datum.named:
        return np.ones(len(benchmarks))
    weights = np.zeros(len(benchmarks) + 1)
    stated = datum.weights if datum.kind == "stable" else {}
    weights[benchmarks.find(datum.named)] = [stated.get(name, 1.0) for name in datum.named]
    return weights[:-1]


def given_terms(
    datum: Datum, terms: Terms, benchmarks: Benchmarks
) -> tuple[np.ndarray, np.ndarray]:
    """Per benchmark and term, whether the model gives its value; and the given heights in mm."""
    absent = np.zeros((len(benchmarks) + 1, len(terms)), bool)  # the last row takes unknown ids
    heights = np.zeros(len(benchmarks) + 1)
    if datum.kind in ("fixed", "weighted"):
        known = benchmarks.find(datum.named)
        absent[known, int(datum.kind == "weighted") :] = True
        heights[known] = [1000 * height for height in datum.heights_m.values()]
    for column, step in enumerate(terms.steps, 1):
        if step.points:
            absent[:, column] = True
            absent[benchmarks.find(step.points), column] = False
    return absent[:-1], heights[:-1]


def known_heights(datum: Datum, benchmarks: Benchmarks, time_us: int) -> Conditions:
    """The heights of a weighted datum, as observations made before any step."""
    if datum.kind != "weighted":
        return NO_CONDITIONS
    found = benchmarks.find(datum.named)
    if datum.sigmas_mm:
        cofactor = uncorrelated([datum.sigmas_mm[name] ** 2 for name in datum.named])
    else:
        cofactor = np.array(datum.covariance_mm2)
    height = Quantity("height", time_us)
    return Conditions(
        [[Summand(index, height)] for index in found.tolist()],
        1000 * np.array(list(datum.heights_m.values())),
        cofactor,
        [f"the known height of {name}" for name in datum.named],
    ).select(np.flatnonzero(found >= 0).tolist())


class Level(NamedTuple):
    """The level of the free and stable parts: in each, `Σ share · (goal - height)` is zero."""

    label: np.ndarray  # 0 where no part needs one
    share: np.ndarray
    goal_mm: np.ndarray

    @classmethod
    def of(
        cls,
        config: Config,
        benchmarks: Benchmarks,
        sets: DatumSets,
        observed: HeightCoverage | None = None,
    ) -> "Level":
        """That of the approximate heights.

        The weighted mean correction of the datum points that have one is zero (Yu's property 6).
        If none has one, the other benchmarks' serve. With none at all, the mean height is zero.
        The earliest observed height of an unlevelled benchmark comes before all of these.
        """
        label, weight = sets.label[:, 0] + 1, sets.weight[:, 0]
        choices = [(weight, np.zeros(len(weight)))]
        if config.points.height:
            approximate = 1000 * benchmarks.look_up(config.points.heights_m)
            known = ~np.isnan(approximate)
            target = np.where(known, approximate, 0.0)
            choices += [(1.0 * known, target), (weight * known, target)]
        if observed is not None:
            choices.append((weight * observed.unlevelled, observed.first_mm))
        share, goal_mm = np.zeros((2, len(label)))
        for own, goal in choices:
            total = np.bincount(label, own)[label] * (label > 0)
            np.divide(own, total, out=share, where=total > 0)
            np.copyto(goal_mm, goal, where=total > 0)
        return cls(label, share, goal_mm)


def level_shift(
    config: Config, benchmarks: Benchmarks, sets: DatumSets, heights_mm: np.ndarray
) -> np.ndarray:
    """The constant that puts each benchmark's part at its `Level`."""
    label, share, goal_mm = Level.of(config, benchmarks, sets)
    return np.bincount(label, share * (goal_mm - heights_mm))[label]
