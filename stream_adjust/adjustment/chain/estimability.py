"""What the epochs determine, with a knot at each: the answer of `find_estimable` without algebra.

Each epoch divides the network into *parts*, and leaves each part free to rise by itself. So two
benchmarks have a known relative rate in a segment just if they share a part at both its ends.
"""

from dataclasses import replace

import numpy as np

from stream_adjust.adjustment.chain.prior import ChainPrior
from stream_adjust.adjustment.coverage import components
from stream_adjust.adjustment.datum import DatumSets
from stream_adjust.adjustment.estimability import Estimability
from stream_adjust.linalg import compiled
from stream_adjust.linalg.jit import subroutine
from stream_adjust.observations.graph import best_of_each, label_components


def chain_estimability(prior: ChainPrior, given: np.ndarray, weights: np.ndarray) -> Estimability:
    """Decide which parameters are solved for, held and published.

    `given` marks the heights and the rates that a fixed or weighted datum gives, in two columns.
    `weights` has each benchmark's share in any other datum.
    """
    graph, coverage, count = prior.graph, prior.coverage, len(prior)
    times, still = np.array(coverage.extremes), given[:, 1]
    absent = given[:, np.minimum(np.arange(len(times)), 1)]
    component = components(graph, coverage)
    # Benchmarks that are joined at every epoch form a cluster, which has the merit of its best.
    rigid = prior.runs.all(axis=0)
    cluster = label_components(count, graph.first[rigid], graph.second[rigid])
    merit = coverage.epochs * count + graph.benchmarks.rank
    order = np.lexsort((-merit, -merit[best_of_each(cluster, merit)][cluster]))
    part = _parts(prior, still)
    ground = part[:, still.argmax(), None] if still.any() else np.full((len(times), 1), -1)
    on_ground = np.bincount(component, still)[component] > 0
    alike = np.vstack([component, part[:-1] * part.size + part[1:]])
    absolute = np.vstack([on_ground, (part[:-1] == ground[:-1]) & (part[1:] == ground[1:])])
    datum, anchors = _datum(alike, ~on_ground, component, weights, order)
    determined = absolute.T | (datum.label >= 0)
    held = np.zeros(absent.shape, bool)
    held[:, 0] = ~determined[:, 0]
    first = anchors | still[:, None]
    _hold(part, order, first, held, np.arange(part.size), np.arange(part.size + count))
    terms = replace(prior.terms, rate=len(times) > 1, knots=coverage.extremes[1:-1])
    height_time_us = np.full(count, coverage.time_us)
    if not determined.all():
        level, ties = _levels(part, first), _ties(prior, cluster)
        frame = best_of_each(component, 1 * (anchors[:, 0] | still))[component]
        tied = level == level[_last(ties)[frame], frame]
        loose = ties.any(axis=0) & ~(determined[:, -1] & tied[-1])
        dated = np.where((ties & tied).any(axis=0), times[_last(ties & tied)], coverage.last_us)
        height_time_us = np.where(loose, dated, height_time_us)
    return Estimability(
        terms, component, ~absent & ~held, anchors, determined, datum, height_time_us
    )


def tied_heights(prior: ChainPrior, estimability: Estimability) -> np.ndarray:
    """Per benchmark and knot, whether its height there is known against its published one."""
    still = (estimability.determined & ~estimability.active)[:, -1]
    level = _levels(_parts(prior, still), estimability.pinned | still[:, None]).T
    published = np.searchsorted(prior.coverage.extremes, estimability.height_time_us)
    return level == level[np.arange(len(level)), published, None]


def _levels(part: np.ndarray, steady: np.ndarray) -> np.ndarray:
    """Label the parts that the datum ties through time, by the rates that it holds `steady`."""
    node, segment = np.nonzero(steady[:, 1:])
    return label_components(part.size, part[segment, node], part[segment + 1, node])[part]


def _parts(prior: ChainPrior, still: np.ndarray) -> np.ndarray:
    """Label each epoch's parts, in the shape (times, benchmarks). The `still` ones share one."""
    count, graph, fixed = len(prior), prior.graph, np.flatnonzero(still)
    knot, edge = np.nonzero(prior.runs)
    every = count * np.arange(len(prior.runs))[:, None]
    one = np.append(knot * count + graph.first[edge], every + fixed[1:])
    other = np.append(knot * count + graph.second[edge], every + fixed[:-1])
    return label_components(count * len(prior.runs), one, other).reshape(-1, count)


def _ties(prior: ChainPrior, cluster: np.ndarray) -> np.ndarray:
    """Per time and benchmark, whether its cluster is levelled to another."""
    one, other = cluster[prior.graph.first], cluster[prior.graph.second]
    knot, edge = np.nonzero(prior.runs * (one != other))
    ties = np.zeros((len(prior.runs), len(prior)), bool)
    ties[knot, one[edge]] = ties[knot, other[edge]] = True
    return ties[:, cluster]


def _last(marks: np.ndarray) -> np.ndarray:
    """The last marked row of each column; the last of all if there is none."""
    return len(marks) - 1 - marks[::-1].argmax(axis=0)


def _datum(
    alike: np.ndarray,
    relative: np.ndarray,
    component: np.ndarray,
    weights: np.ndarray,
    order: np.ndarray,
) -> tuple[DatumSets, np.ndarray]:
    """The rule of `choose_sets`, for all terms at once. Also marks the best of each set.

    Per term and benchmark, `alike` labels the classes of those whose difference is determined.
    `order` lists the benchmarks, best first.
    """
    terms, count = alike.shape
    keys = alike[:, order] + count * (np.arange(terms) > 0)[:, None]
    _, best, label, size = np.unique(keys, True, True, True)
    label = label.reshape(keys.shape)
    total = np.bincount(label.ravel(), np.tile(weights[order], terms))
    term, leader = best // count, order[best % count]
    # Each component takes the class with the most datum weight, then the largest, then the best.
    able = np.flatnonzero((size > 1) & relative[leader])
    able = able[np.lexsort((best[able], -size[able], -total[able]))]
    chosen = able[np.unique(term[able] * count + component[leader[able]], True)[1]]
    # Segments are compared with each other, so they must not be in different datums.
    home, rate, weighted = component[leader[chosen]], term[chosen] > 0, total[chosen] > 0
    chosen = chosen[weighted | ~rate | (np.bincount(home, rate & weighted)[home] == 0)]
    number, anchors = np.full(len(size), -1), np.zeros((count, terms), bool)
    number[chosen], anchors[leader[chosen], term[chosen]] = np.arange(len(chosen)), True
    label = label.T[np.argsort(order)]
    share = np.where(total[label] > 0, weights[:, None], 1.0) * (number[label] >= 0)
    return DatumSets(number[label], share), anchors


@compiled
def _hold(
    part: np.ndarray,
    order: np.ndarray,
    first: np.ndarray,
    held: np.ndarray,
    later: np.ndarray,
    forest: np.ndarray,
) -> None:
    """Mark the rates that depend on the earlier ones, and on those of worse benchmarks.

    Such a rate ends a motion that no epoch sees: a part at the segment's start rises, or a set of
    benchmarks that no `later` epoch connects with others. With the benchmarks as edges between
    these two kinds of set, the held ones are a spanning forest. It starts from those that are
    `first`, which the datum holds. Both work arrays begin with each item as its own root.
    """
    for knot in range(len(part) - 1, 0, -1):
        for node in range(part.shape[1]):
            one, other = _root(later, part[knot, node]), _root(later, part[-1, node])
            later[min(one, other)] = max(one, other)  # The root is a part of the last epoch.
            forest[len(later) + node] = len(later) + node
        for turn in range(2):
            for node in order:
                if first[node, knot] == (turn == 0):
                    one = _root(forest, part[knot - 1, node])
                    other = _root(forest, len(later) + _root(later, part[knot, node]) - part[-1, 0])
                    held[node, knot] = one != other and turn == 1
                    forest[one] = other


@subroutine
def _root(parent: np.ndarray, item: int) -> int:
    while parent[item] != item:
        parent[item] = parent[parent[item]]
        item = parent[item]
    return item
