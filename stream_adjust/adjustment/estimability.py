"""What the epochs determine: the terms to solve for, to hold at zero, and to publish.

A *cluster* is a set of benchmarks whose relative motion is fully observed; mostly it is the whole
network. `ties.py` finds what is determined between clusters. Here each term then gets its datum,
and what remains undetermined is held at zero.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stream_adjust.adjustment.conditions import Conditions
from stream_adjust.adjustment.coverage import Coverage, components, connected, padded
from stream_adjust.adjustment.datum import DatumSets, choose_sets
from stream_adjust.adjustment.exact import dot, exact_row, independent
from stream_adjust.adjustment.height_ties import equivalent_network
from stream_adjust.adjustment.merged_datum import merged_datum, merges_segments, spanned_rates
from stream_adjust.adjustment.rate_substitution import RateSubstitution
from stream_adjust.adjustment.ties import PRECEDENCE, Ties, random_residues
from stream_adjust.model.terms import Quantity, Terms
from stream_adjust.observations.graph import (
    Graph,
    best_of_each,
    no_indices,
)


class InterpolatedMotion(NamedTuple):
    """Benchmarks that are tied to the datum at a few `times` only.

    Their published motion is the curve of the `kept` terms through their heights at those times.
    """

    benchmarks: np.ndarray
    times: list[int]
    kept: list[int]


@dataclass(frozen=True, eq=False)
class Estimability:
    """Which parameters are solved for. Masks have a row per benchmark and a column per term."""

    terms: Terms
    component: np.ndarray
    active: np.ndarray  # solved for; the others keep a given value, zero unless fixed
    pinned: np.ndarray  # active, but determined by the datum or a condition rather than levelling
    determined: np.ndarray  # fit to publish
    datum: DatumSets
    height_time_us: np.ndarray  # the time to which each published height refers
    interpolated: tuple[InterpolatedMotion, ...] = ()
    resisted: bool = False  # whether observed heights resist a motion of all benchmarks together
    nuisance: np.ndarray | None = None  # the weight of held terms that may give way after all
    uncopied: np.ndarray | None = None  # rates that are held at zero if they are open

    @cached_property
    def substitution(self) -> RateSubstitution | None:
        """The open rates of a piecewise model that follow a neighbouring segment, if any."""
        if not self.terms.knots:
            return None
        own = self.determined if self.uncopied is None else self.determined | self.uncopied
        substitution = RateSubstitution(self.terms.columns("velocity"), self.active, own)
        return substitution if len(substitution.benchmarks) else None

    def without(self, failed: np.ndarray) -> "Estimability":
        """Give up terms that the epoch times promise but the observations do not deliver."""
        datum = self.datum.without(failed)
        lonely = (self.datum.label >= 0) & (datum.label < 0)
        active = self.active & ~failed & ~(lonely & self.pinned)
        determined = self.determined & ~failed & ~lonely
        nuisance = None if self.nuisance is None else self.nuisance * ~failed
        masks = {"active": active, "pinned": self.pinned & active, "determined": determined}
        return replace(self, **masks, datum=datum, nuisance=nuisance)

    def rows(self, quantity: Quantity, origin_us: np.ndarray) -> np.ndarray:
        """For each benchmark, the coefficients of a quantity of its published motion."""
        rows = self.terms.rows(quantity, origin_us)
        for benchmarks, times, kept in self.interpolated:
            origin = np.full(len(times), times[0])
            heights = self.terms.basis(np.array(times), origin)[:, kept]
            wanted = self.terms.rows(quantity, origin[:1])[0, kept]
            shares = np.linalg.lstsq(heights.T, wanted, rcond=1e-14)[0]
            if np.allclose(shares @ heights, wanted, rtol=1e-7, atol=1e-7):
                own = origin_us[benchmarks]
                rows[benchmarks] = sum(
                    share * self.terms.basis(time, own)
                    for share, time in zip(shares, times, strict=True)
                )
        return rows


def find_estimable(
    graph: Graph,
    coverage: Coverage,
    terms: Terms,
    absent: np.ndarray,
    weights: np.ndarray,
    conditions: Conditions,
    topic: Hashable,
) -> Estimability:
    """Decide from the epoch times which parameters are solved for, held and published.

    `absent` marks the terms that the model holds at a given value, and `weights` gives each
    benchmark's share in the datum. Of the terms that the data leave open, just enough are held
    at zero to make the rest unique, on the best observed benchmark of each loose part. The graph
    keeps one answer for each `topic`, until an epoch changes what it rests on.
    """
    merged = bool(terms.knots) and merges_segments(terms, conditions)
    uncopied = spanned_rates(terms, coverage, len(absent)) if merged else None
    if (heights := coverage.heights) is None:
        own = _decide(graph, coverage, terms, absent, weights, conditions, topic)
        return replace(own, uncopied=uncopied) if merged else own
    network, covered, fixed = equivalent_network(graph, coverage, terms)
    count, size = len(absent), len(network.benchmarks)
    given = padded(absent, size)
    given[size - fixed :] = True
    weights = padded(weights, size)
    estimability = _decide(
        network, covered, terms, given, weights, conditions, topic, heights.unlevelled
    )
    own = graph.remember(
        ("estimability of the benchmarks", topic),
        (estimability.datum, heights.staggered, [own[1:] for own in estimability.interpolated]),
        lambda: _without_auxiliaries(estimability, absent, heights.observed & heights.absolute),
    )
    resisted = heights.absolute or heights.staggered
    times = estimability.height_time_us[:count]
    return replace(own, height_time_us=times, resisted=resisted, uncopied=uncopied)


def _without_auxiliaries(
    estimability: Estimability, absent: np.ndarray, absolute: np.ndarray
) -> Estimability:
    """The same for the benchmarks alone. Parts that rest on `absolute` heights become one."""
    count = len(absent)
    datum = DatumSets(estimability.datum.label[:count], estimability.datum.weight[:count])
    component, active = estimability.component[:count], estimability.active[:count]
    determined, annual = (
        estimability.determined[:count].copy(),
        estimability.terms.columns("sine", "cosine"),
    )
    determined[:, annual] &= (active | absent)[:, annual]
    if absolute.any():
        own_datum = (datum.label[:, min(1, len(estimability.terms) - 1) :] >= 0).any(axis=1)
        joined = (np.bincount(component, absolute) > 0) & (np.bincount(component, own_datum) == 0)
        merged = np.where(joined[component], joined.argmax(), component)
        component = np.unique(merged, return_inverse=True)[1]
    interpolated = [
        own._replace(benchmarks=own.benchmarks[own.benchmarks < count])
        for own in estimability.interpolated
    ]
    masks = active, estimability.pinned[:count], determined
    times = estimability.height_time_us[:count]
    return Estimability(estimability.terms, component, *masks, datum, times, (*interpolated,))


def _decide(
    graph: Graph,
    coverage: Coverage,
    terms: Terms,
    absent: np.ndarray,
    weights: np.ndarray,
    conditions: Conditions,
    topic: Hashable,
    unlevelled: np.ndarray | None = None,
) -> Estimability:
    """The estimability of a levelling network. Nodes past the end of `unlevelled` are auxiliary."""
    history, histories = coverage.history, coverage.histories

    def find_clusters() -> tuple[np.ndarray, np.ndarray]:
        # An edge is rigid if its epochs determine every term of the motion between its ends.
        rigid = np.array([len(independent(terms, own)) == len(terms) for own in histories])
        return rigid, connected(graph, rigid, history)

    observed = terms, history, histories
    rigid, labels = graph.remember(("clusters", topic), observed, find_clusters)
    # The benchmark with the most epochs represents its cluster; the id breaks a tie.
    merit = coverage.epochs * len(absent) + graph.benchmarks.rank
    if (seasonal := coverage.seasonal if terms.annual else None) is not None:
        merit += seasonal.astype(np.int64) << 60
    head = best_of_each(labels, merit)
    head = head[np.argsort(merit[head])] if len(head) > 1 else head

    def decide() -> tuple[Estimability, "_LooseHeights | None"]:
        component, number = components(graph, coverage), np.empty(len(head), np.int64)
        number[labels[head]] = np.arange(len(head))
        cluster, eligible = number[labels], np.ones_like(absent)
        count = len(absent if unlevelled is None else unlevelled)
        levels = None if unlevelled is None else padded(unlevelled, len(absent))
        if annual := terms.columns("sine", "cosine"):
            eligible[:, annual] = coverage.seasonal[:, None]
        eligible[count:] = False
        lacking, (holders, columns) = np.zeros((len(head), len(terms)), bool), np.nonzero(absent)
        lacking[cluster[holders], columns] = True
        ties = _partial_ties(graph, coverage, terms, rigid, cluster, lacking, conditions)
        classes = np.where(lacking, 0, np.arange(1, len(head) + 1)[:, None])
        if ties is not None:
            own = np.where(lacking, 0, random_residues(lacking.shape, seed=0))
            classes = np.where((ties.node >= 0)[:, None], ties.classes(), own)
        datum, determined, anchors = choose_sets(
            terms, classes, cluster, component[head], weights, eligible, levels
        )
        held, loose = _undetermined_terms(ties, lacking, anchors)
        if ties is not None and merges_segments(terms, conditions):
            surplus = ties.surplus_rates(anchors)[cluster]
            datum = merged_datum(datum, terms, coverage, component, classes[cluster], surplus)
        active, pinned = ~absent & eligible, np.zeros_like(absent)
        active[head] &= ~held
        if annual:
            active[:, annual] &= (active | absent)[:, annual].all(axis=1, keepdims=True)
            determined[:, annual] = determined[:, annual].all(axis=1, keepdims=True)
        pinned[head] = loose & active[head]
        undated = Estimability(terms, component, active, pinned, determined, datum, no_indices())
        if ties is None or determined[:count].all():
            return undated, None
        frames = _frames(ties, anchors[:, 0], classes[:, 0])
        return undated, _LooseHeights(ties, frames, cluster, determined, active)

    ends = coverage.extremes if terms.knots and len(conditions) else ()
    inputs = *observed, head, absent, seasonal, weights, unlevelled, conditions, ends
    own, loose = graph.remember(("estimability", topic), inputs, decide)
    times = np.full(len(absent), coverage.time_us)
    interpolated = loose.date(times, coverage) if loose else ()
    masks = own.active, own.pinned, own.determined
    return Estimability(terms, own.component, *masks, own.datum, times, interpolated)


def _undetermined_terms(
    ties: Ties | None, lacking: np.ndarray, anchors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Per cluster, the terms that nothing determines, and those that levelling does not."""
    held, loose = ~lacking & ~anchors, ~lacking
    if ties is not None:
        tied = ties.node >= 0
        ties.restrict(anchors)
        held[tied] = ties.open[ties.node[tied]]
        loose[tied] = ties.open_to_levelling[ties.node[tied]] | anchors[tied]
    return held, loose


def _partial_ties(
    graph: Graph,
    coverage: Coverage,
    terms: Terms,
    rigid: np.ndarray,
    cluster: np.ndarray,
    lacking: np.ndarray,
    conditions: Conditions,
) -> Ties | None:
    """The edges and conditions that tie clusters in some terms only; None if there are none."""
    partial = ~rigid & np.array([bool(history) for history in coverage.histories])
    if not partial.any() and not len(conditions):
        return None
    edges = np.flatnonzero(partial[coverage.history])
    edges = edges[cluster[graph.first[edges]] != cluster[graph.second[edges]]]
    if not len(edges) and not len(conditions):
        return None
    first, second = cluster[graph.first[edges]], cluster[graph.second[edges]]
    history = coverage.history[edges]
    return Ties(terms, lacking, first, second, history, coverage.histories, conditions, cluster)


def _frames(ties: Ties, anchors: np.ndarray, classes: np.ndarray) -> list[int]:
    """For each node, the node that carries its height datum; -1 where heights are absolute."""
    anchor = {classes[c]: int(ties.node[c]) for c in np.flatnonzero(anchors & (ties.node >= 0))}
    return [anchor.get(label, -1) for label in classes[ties.clusters]]


class _LooseHeights:
    """The benchmarks whose motion is not wholly determined, and the times at which it is.

    Parameters
    ----------
    frames
        As `_frames` gives them.
    """

    def __init__(
        self,
        ties: Ties,
        frames: list[int],
        cluster: np.ndarray,
        determined: np.ndarray,
        active: np.ndarray,
    ) -> None:
        self._ties, self._frames, self._determined, self._active = ties, frames, determined, active
        self._trend = ties.null_vector(PRECEDENCE["velocity"]).tolist()
        self._whole = ties.null_vector(max(PRECEDENCE.values())).tolist()
        nodes = ties.node[cluster]
        wanting = np.flatnonzero(~determined.all(axis=1) & (nodes >= 0))
        wanting = wanting[np.argsort(nodes[wanting], kind="stable")]
        found, starts = np.unique(nodes[wanting], return_index=True)
        self._members = list(zip(found.tolist(), np.split(wanting, starts[1:]), strict=False))

    def date(
        self, height_time_us: np.ndarray, coverage: Coverage
    ) -> tuple[InterpolatedMotion, ...]:
        """Set `height_time_us` where motion is undetermined, and find the interpolated motion."""
        ties, determined, trend = self._ties, self._determined, self._trend
        terms, latest = ties.terms, coverage.time_us

        def is_tied(vector: list[list[int]], node: int, time_us: int) -> bool:
            level, frame = 0, self._frames[node]
            if frame >= 0:
                then = next(iter(ties.times[frame]), latest)
                level = dot(exact_row(terms, Quantity("height", then)), vector[frame])
            return dot(exact_row(terms, Quantity("height", time_us)), vector[node]) == level

        optional = terms.columns("acceleration", "sine", "cosine")
        ever = sorted({time for times in ties.times for time in times}, reverse=True)
        interpolated = []
        for node, members in self._members:
            rate_known = not terms.rate or determined[members[0], terms.rate_column(latest)]
            if not (rate_known and is_tied(trend, node, latest)):
                time = next((t for t in ties.times[node] if is_tied(trend, node, t)), None)
                height_time_us[members] = coverage.last_us[members] if time is None else time
            unsure = [c for c in optional if not determined[members, c].any()]
            if rate_known and self._active[members][:, unsure].any():
                times = [time for time in ever if is_tied(self._whole, node, time)]
                kept = [column for column in range(len(terms)) if column not in unsure]
                interpolated += [InterpolatedMotion(members, times, kept)] if times else []
        return tuple(interpolated)
