"""The layout of the border: which column each pin and each condition has.

Parts of the network that nothing couples form *groups*. Each has a border of its own, and they
all share the same columns, so that 300 parts cost no more solves than one.
"""

import math
from contextlib import suppress

import numpy as np

from stream_adjust.adjustment.conditions import Conditions
from stream_adjust.adjustment.elimination import Elimination
from stream_adjust.adjustment.estimability import Estimability
from stream_adjust.adjustment.forms import RowTable
from stream_adjust.linalg import compiled
from stream_adjust.linalg.blas import Pointer, at
from stream_adjust.linalg.jit import inlined
from stream_adjust.linalg.matrix import Unrolled, block_size, unroll
from stream_adjust.linalg.threads import in_ranges
from stream_adjust.model.errors import AdjustmentError
from stream_adjust.observations.graph import Graph, label_components

_ROUNDING = 1e-12  # of a pin's move, which is 1
_MOST_WITHOUT_LAPACK = 16  # columns


class Border:
    """The columns of the pins and conditions. No weight affects them, so they are cached.

    Attributes
    ----------
    modes, strain
        A way to move each pin, and the part of it that levelling resists. Where it can, a pin
        moves with its whole component. Only the held terms resist that, so the border has exact
        zeros where the datum is free, rather than rounding errors.
    stated
        The (group, column) of each stated condition.
    schur
        For each group, what S has from the conditions' cofactors. A place that the group has no
        pin or condition for has a one.
    goal, counted
        For each group and condition, its value; and 0 if it is a datum condition on heights.
    """

    def __init__(
        self,
        graph: Graph,
        estimability: Estimability,
        conditions: Conditions,
        origin_us: np.ndarray,
        elimination: Elimination | None,
    ) -> None:
        self.group = _groups(graph, conditions, elimination)
        self.groups = int(self.group.max()) + 1
        pins = self._place_pins(estimability, graph.coupled, origin_us, elimination)
        used = pins, self._place_conditions(estimability, conditions, origin_us)
        self.pins, self.size = used[0].shape[1], used[0].shape[1] + used[1].shape[1]
        self.schur = np.zeros((self.groups, self.size, self.size))
        if len(conditions):
            home, slot = self.stated[0][0], self.pins + self.stated[1]
            self.schur[home, slot[:, None], slot] = -conditions.cofactor
        group, slot = np.nonzero(~np.concatenate(used, axis=1))
        self.schur[group, slot, slot] = 1.0

    def _place_pins(
        self,
        estimability: Estimability,
        coupled: np.ndarray,
        origin_us: np.ndarray,
        elimination: Elimination | None,
    ) -> np.ndarray:
        node, term = np.nonzero(estimability.pinned)
        slot, used = slots(self.group[node], self.groups)
        shape = (*estimability.active.shape, used.shape[1])
        modes, self.strain = np.zeros(shape), np.zeros(shape)
        part = estimability.component
        if estimability.resisted:  # Absolute heights join parts that nothing couples.
            part = np.unique(part * len(part) + coupled, return_inverse=True)[1]
        pin = np.full((part.max() + 1, shape[1]), -1)
        pin[part[node], term] = np.arange(len(node))
        if len(node):
            leader = node[pin.max(axis=1)][part]
            shift = estimability.terms.shift(origin_us, origin_us[leader])
            column = np.append(slot, -1)[pin]
            _place_modes(modes, self.strain, shift, estimability.active, column, part)
        alone = pin[part[node], term] != np.arange(len(node))
        modes[node[alone], term[alone], slot[alone]] = 1.0
        self.strain[node[alone], term[alone], slot[alone]] = 1.0
        if estimability.resisted:
            moving = np.zeros(used.shape, bool)
            moving[self.group[node], slot] = term > 0
            self.strain = np.where(moving[self.group, None, :], modes, self.strain)
        if substitution := elimination or estimability.substitution:
            followed = substitution.times(modes)
            if elimination:  # A block moves with its component, but for rounding.
                followed = np.where(abs(followed - modes) < _ROUNDING, modes, followed)
            modes, self.strain = followed, self.strain + (followed - modes)
        self.strained = bool(self.strain.any())
        new = np.append(True, (modes[1:] != modes[:-1]).any(axis=(1, 2)))
        self.modes = RowTable(modes[new], np.cumsum(new) - 1)  # Mostly they all move alike.
        if not self.strained:  # Zeros need no memory.
            self.strain = np.broadcast_to(0.0, shape)
        return used

    def _place_conditions(
        self, estimability: Estimability, conditions: Conditions, origin_us: np.ndarray
    ) -> np.ndarray:
        """List C's entries: a benchmark, a column, and a `share` of one row of coefficients.

        For the datum that row is a published term's. The others count on from the last term.
        """
        node, term = np.nonzero(estimability.datum.label >= 0)
        label, weight = estimability.datum.label[node, term], estimability.datum.weight[node, term]
        total = np.bincount(label, weight)
        home, sets = np.zeros(len(total), np.int64), np.flatnonzero(total)
        home[label] = self.group[node]
        stated = [self.group[row[0].benchmark] for row in conditions.rows]
        homes = np.concatenate([home[sets], np.array(stated, np.int64)])
        slot, used = slots(homes, self.groups)
        place = np.full(len(total), -1)
        place[sets] = slot[: len(sets)]
        self.stated = homes[len(sets) :], slot[len(sets) :]
        self.goal, self.counted = np.zeros(used.shape), np.ones(used.shape)
        self.goal[self.stated] = conditions.values
        heights = np.flatnonzero((np.bincount(label, term == 0) > 0) & (place >= 0))
        self.counted[home[heights], place[heights]] = 0.0
        self.redundancy = len(homes) - int(estimability.active.sum())

        own, size, kept = conditions.summands, len(estimability.terms), place[label] >= 0
        self._stated_rows = own.rows(estimability.terms, origin_us)
        of_datum = np.array([node[kept], place[label[kept]], term[kept]], np.int32)
        others = [own.benchmark, self.stated[1][own.row], size + np.arange(len(own.row))]
        self._entries = np.hstack([of_datum, np.array(others, np.int32)])
        self._shares = np.append(weight[kept] / total[label[kept]], np.ones(len(own.row)))
        return used

    def condition_rows(self, published: RowTable, spare: int = 0) -> np.ndarray:
        """C, of shape (benchmarks, terms, conditions), followed by `spare` columns of zeros."""
        n, k, _ = self.strain.shape
        rows = np.zeros((n, k, self.size - self.pins + spare))
        _place_rows(
            unroll(n, k, least=2), self._entries, self._shares, *published, self._stated_rows, rows
        )
        return rows

    def reduce(
        self,
        published: RowTable,
        schur: np.ndarray,
        responses: RowTable,
        solved: np.ndarray,
        values: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """S⁻¹, and by how much the conditions would be missed after the step of `K⁻¹ b`.

        `schur` has all of S that involves no product with C. `responses` are the pins', and
        `solved` is `K⁻¹ [C b]`.
        """
        (n, k), count = values.shape, len(self._shares)
        unrolled = unroll(n, k, least=2) if self.size == 2 * self.pins == 2 * k else ()
        given = self._entries, self._shares, *published, self._stated_rows, self.group

        def over(begin: int, stop: int) -> np.ndarray:
            sums = np.zeros((*self.goal.shape, self.size + 2))
            _add_sums(begin, stop, unrolled, *given, *responses, solved, values, sums)
            return sums

        sums, *more = in_ranges(over, count, n)
        schur, outer, misfit = schur.copy(), np.empty(schur.shape), np.empty(self.goal.shape)
        _complete(sum(more, sums), self.goal, self.counted, schur, outer, misfit)
        with suppress(np.linalg.LinAlgError):
            if self.size > _MOST_WITHOUT_LAPACK:
                return np.linalg.inv(schur) / outer, misfit
            if _invert(schur, outer):
                return schur, misfit
        raise AdjustmentError("the datum and the constraints do not fix one solution")


def _groups(graph: Graph, conditions: Conditions, elimination: Elimination | None) -> np.ndarray:
    """Label the parts that share a border. All that its conditions touch is one part."""
    coupled = graph.coupled if elimination is None else elimination.products.graph.coupled
    if not len(conditions):
        return coupled
    touched = coupled[conditions.summands.benchmark]
    return label_components(int(coupled.max()) + 1, touched[1:], touched[:-1])[coupled]


def slots(group: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """Number items from 0 within their group; and mark the slots that each group uses."""
    counts = np.bincount(group, minlength=groups)
    order = np.argsort(group, kind="stable")
    slot = np.empty(len(group), np.int64)
    slot[order] = np.arange(len(group)) - (np.cumsum(counts) - counts)[group[order]]
    return slot, np.arange(counts.max()) < counts[:, None]


@compiled
def _place_modes(
    modes: np.ndarray,
    strain: np.ndarray,
    shift: np.ndarray,
    active: np.ndarray,
    slot: np.ndarray,
    component: np.ndarray,
) -> None:
    """Write each component's common motion to `modes` where active, and to `strain` where held.

    `slot` gives, per component and term, the column to write; -1 for none.
    """
    for node in range(len(component)):
        for term in range(active.shape[1]):
            column = slot[component[node], term]
            if column >= 0:
                for a in range(active.shape[1]):
                    if active[node, a]:
                        modes[node, a, column] = shift[node, a, term]
                    else:
                        strain[node, a, column] = -shift[node, a, term]


@inlined
def _row(k: int, term: int, table: np.ndarray, place: int, stated: np.ndarray) -> Pointer:
    """An entry's row: that of a term at a `place` of the table, or from k on a stated one."""
    return at(table, (place * k + term) * k) if term < k else at(stated, (term - k) * k)


@compiled
def _place_rows(
    unrolled: Unrolled,
    entries: np.ndarray,
    shares: np.ndarray,
    table: np.ndarray,
    index: np.ndarray,
    stated: np.ndarray,
    rows: np.ndarray,
) -> None:
    k, width = block_size(unrolled, rows.shape[1]), rows.shape[2]
    for entry in range(len(shares)):
        node = entries[0, entry]
        row = _row(k, entries[2, entry], table, index[node], stated)
        target, share = at(rows, node * k * width + entries[1, entry]), shares[entry]
        for a in range(k):
            target[a * width] += share * row[a]


@compiled
def _add_sums(
    begin: int,
    stop: int,
    unrolled: Unrolled,
    entries: np.ndarray,
    shares: np.ndarray,
    table: np.ndarray,
    index: np.ndarray,
    stated: np.ndarray,
    group: np.ndarray,
    responses: np.ndarray,
    response: np.ndarray,
    solved: np.ndarray,
    values: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Sum `Cᵀ [responses solved values]` within each group, over some of C's entries."""
    k, pins = block_size(unrolled, values.shape[1]), block_size(unrolled, responses.shape[2])
    width = block_size(unrolled, solved.shape[2] - 1) + 1
    for entry in range(begin, stop):
        node = entries[0, entry]
        row = _row(k, entries[2, entry], table, index[node], stated)
        target = at(sums, (group[node] * (width - 1) + entries[1, entry]) * (pins + width + 1))
        left, right = at(responses, response[node] * k * pins), at(solved, node * k * width)
        share = shares[entry]
        for r in range(pins):
            target[r] += share * _dot(unrolled, k, row, at(left, r), pins)
        for r in range(width):
            target[pins + r] += share * _dot(unrolled, k, row, at(right, r), width)
        target[pins + width] += share * _dot(unrolled, k, row, at(values, node * k), 1)


@inlined
def _dot(unrolled: Unrolled, k: int, row: Pointer, column: Pointer, step: int) -> float:
    total = row[0] * column[0]
    for a in range(1, block_size(unrolled, k)):
        total += row[a] * column[a * step]
    return total


@compiled
def _complete(
    sums: np.ndarray,
    goal: np.ndarray,
    counted: np.ndarray,
    schur: np.ndarray,
    outer: np.ndarray,
    misfit: np.ndarray,
) -> None:
    """Complete S, and divide it by `outer`, as heights and accelerations differ widely in size."""
    size, pins = schur.shape[1], schur.shape[1] - goal.shape[1]
    scale = np.empty(size)
    for g in range(len(schur)):
        for c in range(size - pins):
            own = pins + c
            misfit[g, c] = goal[g, c] - counted[g, c] * sums[g, c, size + 1] - sums[g, c, size]
            for r in range(pins):
                schur[g, own, r] = schur[g, r, own] = sums[g, c, r]
            for r in range(pins, size):
                schur[g, own, r] -= sums[g, c, r]
        for r in range(size - 1, -1, -1):
            reach = math.sqrt(abs(schur[g, r, r]))
            for own in range(pins, size if r < pins else 0):
                reach = max(reach, abs(schur[g, r, own]) / scale[own])
            scale[r] = reach if reach > 0 else 1.0
        for r in range(size):
            for own in range(size):
                outer[g, r, own] = scale[r] * scale[own]
                schur[g, r, own] /= outer[g, r, own]


@compiled
def _invert(matrices: np.ndarray, outer: np.ndarray) -> bool:
    """Invert in place (Gauss and Jordan), and divide by `outer`. False if a matrix is singular."""
    size = matrices.shape[1]
    work = np.empty((size, 2 * size))
    for g in range(len(matrices)):
        for a in range(size):
            for b in range(size):
                work[a, b], work[a, size + b] = matrices[g, a, b], 1.0 if a == b else 0.0
        for j in range(size):
            best, pivot = j, work[j, j]
            for a in range(j, size):
                if abs(work[a, j]) > abs(pivot):
                    best, pivot = a, work[a, j]
            if pivot == 0.0:
                return False
            for b in range(2 * size):
                work[best, b], work[j, b] = work[j, b], work[best, b] / pivot
            for a in range(size):
                ratio = work[a, j] if a != j else 0.0
                for b in range(2 * size):
                    work[a, b] -= ratio * work[j, b]
        for a in range(size):
            for b in range(size):
                matrices[g, a, b] = work[a, size + b] / outer[g, a, b]
    return True
