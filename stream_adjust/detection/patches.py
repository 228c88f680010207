"""Patches of neighbouring benchmarks at every scale, each compared with its surroundings.

A block or a smooth field of any width stands out in a patch of about that width, even where it
changes no single section by much.
"""

from typing import NamedTuple

import numpy as np

from stream_adjust.detection.clusters import Tree
from stream_adjust.linalg.jit import compiled, inlined
from stream_adjust.model.ground import WHITE
from stream_adjust.noise.bins import EPOCHS, LOOSENESS
from stream_adjust.noise.cohorts import covers
from stream_adjust.noise.contrasts import Contrasts
from stream_adjust.noise.series import Series
from stream_adjust.noise.window import COFACTOR, COUNT, EXCESS, HEIGHT
from stream_adjust.observations.graph import Graph

_NUMBERS = 320_000  # that simulated levelling errors may take up
_FEWEST_DRAWS, _MOST_DRAWS = 16, 256


class _Terms(NamedTuple):
    """The patches as sums over the tree's nodes, for given cohorts."""

    into: np.ndarray  # the parent that each node counts in, or -1
    child: np.ndarray  # one of the nodes that count in each, or -1
    sibling: np.ndarray  # the next of them, or -1
    member: np.ndarray
    size: np.ndarray
    offset: np.ndarray
    node: np.ndarray
    weight: np.ndarray


class Patches:
    """The patches of one epoch.

    A patch takes the benchmarks of its commonest cohort, and its surroundings those that can serve
    as their reference. So all have the same weights in time, and what they share cancels exactly.
    """

    def __init__(self, tree: Tree, series: Series, graph: Graph) -> None:
        self.tree, self._series, self._graph = tree, series, graph
        seen, frame, cohorts = series.epoch.seen, series.window.frames.label, series.cohorts

        def terms() -> _Terms:
            shape = tree.parent, tree.starts, tree.offset, tree.adjacent, tree.patches
            return _Terms(*_terms(*shape, np.where(seen, cohorts.of, -1), frame, cohorts.keys))

        alike = (cohorts.of, cohorts.keys) if len(cohorts.keys) > 1 else (None, None)
        self._terms = graph.remember(
            ("patches", series.epoch.kind), (tree, seen, frame, *alike), terms
        )

    def _sums(self, table: np.ndarray, *parts: tuple[int, int]) -> tuple[np.ndarray, ...]:
        """Each patch's sums of the benchmarks' rows, in a table with room for all nodes.

        The table has up to four parts. Each has a width, and the power of its coefficients.
        """
        terms, (widths, powers) = (
            self._terms,
            zip(*parts, *[(0, 1)] * (4 - len(parts)), strict=True),
        )
        sums = tuple(np.empty((len(terms.member), width), np.float32) for width in widths)
        given = terms.child, terms.sibling, terms.offset, terms.node, terms.weight
        _add_up(*given, len(self._series.known), powers, table, sums)
        return sums

    def sides(self, patch: int) -> tuple[np.ndarray, np.ndarray]:
        """The benchmarks of a patch, and those that it is compared with."""
        terms, own = self._terms, slice(*self._terms.offset[patch : patch + 2])
        nodes, inside, size = terms.node[own], terms.weight[own] > 0, len(self._series.known)
        inner, outer = (
            np.sort(_leaves(terms.child, terms.sibling, nodes[side], size))
            for side in (inside, ~inside)
        )
        return inner, outer

    def is_touched(self, patch: int, touched: np.ndarray) -> bool:
        """Whether a patch or its surroundings have a node that `touch` has marked."""
        terms = self._terms
        return any(touched[terms.node[terms.offset[patch] : terms.offset[patch + 1]]].tolist())

    def touch(self, benchmarks: np.ndarray, touched: np.ndarray) -> None:
        """Mark benchmarks in an array for all nodes, and the clusters that they count in."""
        _touch(self._terms.into, benchmarks, touched)

    def contrasts(self) -> Contrasts:
        """The series of the patches."""
        series, terms, cells = self._series, self._terms, self._series.window.cells
        bins, variance, (size, count) = series.window.bins, series.learned.variance, cells.shape[1:]
        levelled, patches = series.epoch.kind == "levelled", len(terms.member)
        table = np.empty((len(terms.into), count + 8), np.float32)
        _lay_out(cells, series.place, variance, series.fourth, table)
        height_mm, excess_mm, ground, fourth = self._sums(table, (count, 1), (2, 1), (4, 2), (2, 4))
        del table
        if regular := levelled and _is_regular(series.cohorts.cofactor, bins.moments):
            cofactor, epochs = np.array([[1 / bins.count], [bins.count]], np.float32)
        else:
            table = np.empty((len(terms.into), 2 * count + 1), np.float32)
            table[:size, :count] = cells[COFACTOR] * series.errors[:, None].astype(np.float32)
            table[:size, -1:] = white = variance[:, WHITE, None] + np.float32(1e-12)
            table[:size, count:-1] = white / np.maximum(cells[COUNT], 1)
            cofactor, of_bins, white, _ = self._sums(table, (count, 2), (count, 2), (1, 2))
            epochs = white / np.maximum(of_bins, np.float32(1e-30))
        if levelled:
            inputs = terms.weight, terms.node, series.epoch.cofactors
            now = self._graph.remember("cofactors of patches", inputs, self._cofactors)
            scale = (now / np.maximum(cofactor[:, series.place], 1e-30)).astype(float)
            if not regular:
                looseness = bins.moments[:, LOOSENESS] / bins.moments[series.place, LOOSENESS]
                cofactor *= np.maximum(looseness, 1.0).astype(np.float32)
        else:
            scale = np.ones(patches)
        return Contrasts(
            terms.member, height_mm, excess_mm, cofactor, scale, epochs, ground, fourth, terms.size
        )

    @property
    def doubt(self) -> float:
        """The relative variance of the patches' cofactors."""
        edges = np.count_nonzero(self._series.epoch.weight)
        return (
            2 / self._draws
            if self._series.epoch.kind == "levelled" and edges > self._draws
            else 0.0
        )

    @property
    def _draws(self) -> int:
        return min(max(_NUMBERS // len(self._series.window), _FEWEST_DRAWS), _MOST_DRAWS)

    def _cofactors(self) -> np.ndarray:
        cofactors = self._series.epoch.cofactors
        errors = self._graph.remember("errors", (cofactors,), self._errors)
        table = np.empty((len(self._terms.into), errors.shape[1]), np.float32)
        table[: len(errors)] = errors
        contrasts = self._sums(table, (errors.shape[1], 1))[0]
        return np.einsum("pr,pr->p", contrasts, contrasts)

    def _errors(self) -> np.ndarray:
        """The heights' errors from one in each section; in a large network, from random sets."""
        epoch, draws = self._series.epoch, self._draws
        edges = np.flatnonzero(epoch.weight)
        root = np.sqrt(epoch.weight[edges])
        if len(edges) <= draws:
            errors = np.eye(len(edges), dtype=np.int8)
        else:
            errors = np.random.default_rng(0).integers(0, 2, (len(edges), draws), np.int8) * 2 - 1
            root /= np.sqrt(draws)
        loads = _loads(epoch.first[edges], epoch.second[edges], root, errors, len(epoch.seen))
        assert epoch.cofactors is not None
        return epoch.cofactors.solve(loads).astype(np.float32)


@compiled
def _loads(
    first: np.ndarray, second: np.ndarray, root: np.ndarray, errors: np.ndarray, size: int
) -> np.ndarray:
    """`BᵀP` times sets of errors, which are in units of their standard deviations."""
    loads = np.zeros((size, errors.shape[1]))
    for edge in range(len(first)):
        for draw in range(errors.shape[1]):
            loads[second[edge], draw] += root[edge] * errors[edge, draw]
            loads[first[edge], draw] -= root[edge] * errors[edge, draw]
    return loads


@compiled
def _terms(
    parent: np.ndarray,
    starts: np.ndarray,
    offset: np.ndarray,
    adjacent: np.ndarray,
    patches: np.ndarray,
    cohort: np.ndarray,
    frame: np.ndarray,
    keys: np.ndarray,
) -> tuple[np.ndarray, ...]:
    into, example = np.full(len(parent), -1, np.int32), np.full(len(parent), -1, np.int32)
    count, heaviest = np.zeros(len(parent), np.int32), np.zeros(len(parent), np.int32)
    for node in range(len(cohort)):
        if cohort[node] >= 0:
            example[node], count[node] = node, 1
    for scale in range(len(starts) - 1):
        for node in range(starts[scale], starts[scale + 1]):
            if parent[node] >= 0 and count[node] > heaviest[parent[node]]:
                heaviest[parent[node]], example[parent[node]] = count[node], example[node]
        for node in range(starts[scale], starts[scale + 1]):
            if parent[node] >= 0 and count[node]:
                one, other = example[node], example[parent[node]]
                if cohort[one] == cohort[other] and frame[one] == frame[other]:
                    into[node] = parent[node]
                    count[parent[node]] += count[node]
    child, sibling = np.full(len(parent), -1, np.int32), np.full(len(parent), -1, np.int32)
    for node in range(len(parent) - 1, -1, -1):
        if into[node] >= 0:
            child[into[node]], sibling[node] = node, child[into[node]]
    room = 0
    for patch in range(len(patches)):
        room += 2 + patches[patch, 3] - patches[patch, 2]
        for side in range(2):
            room += offset[patches[patch, side] + 1] - offset[patches[patch, side]]
    member, size = np.full(len(patches), -1), np.ones(len(patches))
    ends, nodes = np.zeros(len(patches) + 1, np.int32), np.empty(room, np.int32)
    weight, met = np.empty(room, np.float32), np.full(len(parent), -1, np.int32)
    for patch in range(len(patches)):
        one, other, low, high = patches[patch]
        own, begin = example[one], ends[patch]
        end = ends[patch + 1] = begin
        if own < 0 or example[other] < 0 or cohort[example[other]] != cohort[own]:
            continue
        if frame[example[other]] != frame[own]:
            continue
        met[one] = met[other] = patch
        inner, outer = count[one] + count[other] * (other != one), 0
        for side in range(1 + (other != one)):
            nodes[end], weight[end] = patches[patch, side], 1 / inner
            end += 1
        middle = end
        for side in range(2):
            centre = patches[patch, side]
            for place in range(low, high) if high else range(offset[centre], offset[centre + 1]):
                node = place if high else adjacent[place]
                usable = met[node] != patch and count[node] and frame[example[node]] == frame[own]
                if usable and covers(keys, cohort[example[node]], cohort[own]):
                    met[node], nodes[end] = patch, node
                    outer += count[node]
                    end += 1
        if outer:
            for place in range(middle, end):
                weight[place] = -1 / outer
            member[patch], size[patch], ends[patch + 1] = own, min(inner, outer), end
    return (
        into,
        child,
        sibling,
        member,
        size,
        ends,
        nodes[: ends[-1]].copy(),
        weight[: ends[-1]].copy(),
    )


@compiled
def _is_regular(cofactor: np.ndarray, moments: np.ndarray) -> bool:
    """Whether every epoch is the same survey, so that a bin's variance follows from its count."""
    for cohort in range(len(cofactor)):
        for k in range(len(moments)):
            usual = cofactor[cohort, k] * moments[k, EPOCHS]
            if abs(usual - cofactor[cohort, 0] * moments[0, EPOCHS]) > 1e-5 * usual:
                return False
    return True


@compiled
def _lay_out(
    cells: np.ndarray, place: int, variance: np.ndarray, fourth: np.ndarray, table: np.ndarray
) -> None:
    """A row for each benchmark: its heights, its latest two excesses, and its noise."""
    size, bins = cells.shape[1:]
    for node in range(size):
        for k in range(bins):
            table[node, k] = cells[HEIGHT, node, k]
        table[node, bins] = cells[EXCESS, node, max(place - 1, 0)]
        table[node, bins + 1] = cells[EXCESS, node, place]
        for c in range(4):
            table[node, bins + 2 + c] = variance[node, c]
        table[node, bins + 6], table[node, bins + 7] = fourth[node, 0], fourth[node, 1]


@compiled
def _add_up(
    child: np.ndarray,
    sibling: np.ndarray,
    offset: np.ndarray,
    nodes: np.ndarray,
    weight: np.ndarray,
    size: int,
    powers: tuple[int, ...],
    table: np.ndarray,
    sums: tuple[np.ndarray, ...],
) -> None:
    """Sum the rows up the tree, and then over each patch."""
    columns, start = table.shape[1], 0
    total, power = np.empty(columns, np.float32), np.empty(columns, np.int32)
    for part in range(4):
        for k in range(sums[part].shape[1]):
            power[start + k] = powers[part]
        start += sums[part].shape[1]
    for node in range(size, len(table)):
        for k in range(columns):
            table[node, k] = 0.0
        own = child[node]
        while own >= 0:
            for k in range(columns):
                table[node, k] += table[own, k]
            own = sibling[own]
    for patch in range(len(offset) - 1):
        for k in range(columns):
            total[k] = 0.0
        for place in range(offset[patch], offset[patch + 1]):
            node, factor = nodes[place], weight[place]
            square = factor * factor
            for k in range(columns):
                raised = square if power[k] == 2 else square * square
                total[k] += (factor if power[k] == 1 else raised) * table[node, k]
        start = _put(total, _put(total, 0, sums[0][patch]), sums[1][patch])
        _put(total, _put(total, start, sums[2][patch]), sums[3][patch])


@inlined
def _put(row: np.ndarray, start: int, part: np.ndarray) -> int:
    """Fill `part` from a row, and return where the next part starts."""
    rest = row[start:]
    for k in range(len(part)):
        part[k] = rest[k]
    return start + len(part)


@compiled
def _leaves(child: np.ndarray, sibling: np.ndarray, nodes: np.ndarray, size: int) -> np.ndarray:
    """The benchmarks that count in some nodes."""
    queue, count, leaves = np.empty(len(child), np.int64), len(nodes), 0
    for place in range(count):
        queue[place] = nodes[place]
    for place in range(len(queue)):
        if place == count:
            break
        node, own = queue[place], child[queue[place]]
        queue[leaves] = node  # over one that has been seen to
        leaves += node < size
        while own >= 0:
            queue[count], own = own, sibling[own]
            count += 1
    return queue[:leaves]


@compiled
def _touch(into: np.ndarray, benchmarks: np.ndarray, touched: np.ndarray) -> None:
    for node in benchmarks:
        while node >= 0 and not touched[node]:
            touched[node], node = True, into[node]
