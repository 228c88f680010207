"""Lines: runs of nodes that have two edges each, between two *junctions*.

Most nodes of a levelling network lie on lines. They are eliminated first, one after the other
from the line's `start` to its `end`, which needs no order and no tree. What a line leaves is three
blocks of the junctions' matrix, its *link*: at (start, start), at (end, end) and at (start, end).

Each node keeps three blocks of the factor. With its pivot block D, and the blocks F and E that
couple it to the start and to the following node, they are::

    R, lower triangular with RᵀR = D⁻¹        F Rᵀ        E Rᵀ

A removed unknown has a zero row and column in R, so it is zero in every result.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_adjust.linalg.blas import Pointer, at, eliminate, local
from stream_adjust.linalg.jit import compiled, inlined
from stream_adjust.linalg.matrix import Floats, Indices, Mask, Unrolled, block_size
from stream_adjust.linalg.panels import product

PIVOT_TOLERANCE = 1e-13
"""A pivot at or below this share of the unknown's own diagonal element is dropped."""


class Lines(NamedTuple):
    """The lines of a graph.

    Attributes
    ----------
    path : (p, 2) int32
        For each line: its start, its own nodes, and its end. Beside each node is twice the edge
        to the following one, plus one if the node is that edge's `second`.
    offsets : (lines + 1,) int64
        Where each line begins in `path`.
    """

    path: np.ndarray
    offsets: Indices

    @property
    def ends(self) -> tuple[Indices, Indices]:
        """The start and the end of each line."""
        nodes = self.path[:, 0].astype(np.int64)
        return nodes[self.offsets[:-1]], nodes[self.offsets[1:] - 1]


def find_lines(n: int, first: Indices, second: Indices) -> tuple[Lines, Indices, Indices]:
    """Return the lines, the junctions, and the edges that join two junctions."""
    junction = np.bincount(first, minlength=n) + np.bincount(second, minlength=n) != 2
    inner, walked = n - int(junction.sum()), np.zeros(len(first), bool)
    path, offsets = np.zeros((3 * inner + 2, 2), np.int32), np.zeros(inner + 1, np.int64)
    count = _walk(first, second, junction, walked, np.zeros(n, np.int64), path, offsets)
    lines = Lines(path[: offsets[count]].copy(), offsets[: count + 1].copy())
    return lines, np.flatnonzero(junction), np.flatnonzero(~walked)


@compiled
def _walk(
    first: Indices,
    second: Indices,
    junction: Mask,
    walked: Mask,
    edge_sum: Indices,
    path: np.ndarray,
    offsets: Indices,
) -> int:
    """Fill `path` and `offsets`. A ring gets junctions, so that no line ends where it starts."""
    m, count, p = len(first), 0, 0
    for e in range(m):
        edge_sum[first[e]] += e
        edge_sum[second[e]] += e
    for visit in range(2 * m):
        e = visit % m
        if walked[e]:
            continue
        if visit >= m and not junction[first[e]] and not junction[second[e]]:
            junction[first[e]] = True
        if junction[first[e]] == junction[second[e]]:
            continue
        start = node = first[e] if junction[first[e]] else second[e]
        while node == start or not junction[node]:
            following = first[e] + second[e] - node
            if following == start:
                junction[node] = True
            else:
                path[p, 0], path[p, 1], walked[e] = node, 2 * e + (node == second[e]), True
                node, e, p = following, edge_sum[following] - e, p + 1
        path[p, 0] = node
        count, p = count + 1, p + 1
        offsets[count] = p
    return count


# fmt: off


@inlined
def _load(
    unrolled: Unrolled, k: int,
    target: Pointer, source: Pointer, flip: bool, rows: Pointer, columns: Pointer,
) -> None:
    """Copy a block, with zeros in the `rows` and `columns` that are not active."""
    k = block_size(unrolled, k)
    down, across = (1, k) if flip else (k, 1)
    for a in range(k):
        for b in range(k):
            value = source[a * down + b * across]
            target[a * k + b] = value if rows[a] & columns[b] else 0.0

# fmt: on


@inlined
def _copy(unrolled: Unrolled, k: int, target: Pointer, source: Pointer, flip: bool) -> None:
    k = block_size(unrolled, k)
    down, across = (1, k) if flip else (k, 1)
    for a in range(k):
        for b in range(k):
            target[a * down + b * across] = source[a * k + b]


@inlined
def _inverse_root(unrolled: Unrolled, k: int, root: Pointer, pivot: Pointer, own: Pointer) -> None:
    """Form R from D, which is overwritten. `own` is the node's block of the matrix."""
    k = block_size(unrolled, k)
    for a in range(k):
        for b in range(k):
            root[a * k + b] = 1.0 if a == b else 0.0
    for j in range(k):
        value = pivot[j * k + j]
        reciprocal = 1.0 / value if value > PIVOT_TOLERANCE * abs(own[j * k + j]) else 0.0
        for a in range(j + 1, k):
            ratio = pivot[a * k + j] * reciprocal
            for b in range(j + 1):
                root[a * k + b] -= ratio * root[j * k + b]
            for b in range(j + 1, a + 1):
                pivot[a * k + b] -= ratio * pivot[b * k + j]
        scale = math.sqrt(reciprocal)
        for b in range(j + 1):
            root[j * k + b] *= scale


@compiled
def factor_lines(
    begin: int,
    stop: int,
    unrolled: Unrolled,
    path: np.ndarray,
    offsets: Indices,
    diagonal: Floats,
    off: Floats,
    active: Mask,
    values: Floats,
    links: Floats,
    dropped: Mask,
) -> None:
    """Fill `values`, `links` and `dropped` for some lines."""
    k = block_size(unrolled, active.shape[1])
    size, work = k * k, np.empty(7 * k * k)
    pivot, root = local(unrolled, work, 0), local(unrolled, work, size)
    fill, edge = local(unrolled, work, 2 * size), local(unrolled, work, 3 * size)
    to_start, to_next = local(unrolled, work, 4 * size), local(unrolled, work, 5 * size)
    at_start = local(unrolled, work, 6 * size)
    for line in range(begin, stop):
        head, tail = offsets[line], offsets[line + 1] - 1
        code, used = path[head, 1], at(active, path[head + 1, 0] * k)
        source = at(off, (code >> 1) * size)
        _load(unrolled, k, fill, source, code & 1 == 1, at(active, path[head, 0] * k), used)
        for a in range(size):
            at_start[a] = to_next[a] = 0.0
        for p in range(head + 1, tail):
            node, code = path[p, 0], path[p, 1]
            own, used = at(diagonal, node * size), at(active, node * k)
            _load(unrolled, k, pivot, own, False, used, used)
            product(unrolled, k, pivot, True, -1.0, to_next, False, to_next, True)
            _inverse_root(unrolled, k, root, pivot, own)
            source = at(off, (code >> 1) * size)
            _load(unrolled, k, edge, source, code & 1 == 0, at(active, path[p + 1, 0] * k), used)
            product(unrolled, k, to_next, False, 1.0, edge, False, root, True)
            product(unrolled, k, to_start, False, 1.0, fill, False, root, True)
            product(unrolled, k, at_start, True, -1.0, to_start, False, to_start, True)
            product(unrolled, k, fill, False, -1.0, to_start, False, to_next, True)
            kept, failed = at(values, (p - 2 * line - 1) * 3 * size), at(dropped, node * k)
            for a in range(size):
                kept[a], kept[size + a], kept[2 * size + a] = root[a], to_start[a], to_next[a]
            for a in range(k):
                failed[a] = used[a] & (root[a * k + a] == 0.0)
        link = at(links, 3 * line * size)
        product(unrolled, k, pivot, False, -1.0, to_next, False, to_next, True)
        for a in range(size):
            link[a], link[size + a], link[2 * size + a] = at_start[a], pivot[a], fill[a]
    work[0] = 0.0  # Pointers do not keep an array alive.


@compiled
def invert_lines(
    begin: int,
    stop: int,
    unrolled: Unrolled,
    path: np.ndarray,
    offsets: Indices,
    values: Floats,
    links: Floats,
    diagonal: Floats,
    off: Floats,
) -> None:
    """Fill the inverse Z along some lines, given its blocks at their `links` (Takahashi).

    With s for the start, n for the following node, ``U = F D⁻¹`` and ``V = E D⁻¹``::

        Zₛ = -Zₛₛ U - Zₛₙ V        Zₙ = -Zₙₛ U - Zₙₙ V        Z = D⁻¹ - Uᵀ Zₛ - Vᵀ Zₙ
    """
    k = block_size(unrolled, diagonal.shape[1])
    size, work = k * k, np.empty(6 * k * k)
    u, v = local(unrolled, work, 0), local(unrolled, work, size)
    own, across = local(unrolled, work, 2 * size), local(unrolled, work, 3 * size)
    with_start, with_next = local(unrolled, work, 4 * size), local(unrolled, work, 5 * size)
    for line in range(begin, stop):
        head, tail = offsets[line], offsets[line + 1] - 1
        at_start = at(links, 3 * line * size)
        for a in range(size):
            own[a], across[a] = at_start[size + a], at_start[2 * size + a]
        for p in range(tail - 1, head, -1):
            root, code = at(values, (p - 2 * line - 1) * 3 * size), path[p, 1]
            product(unrolled, k, u, False, 1.0, at(root, size), False, root, False)
            product(unrolled, k, v, False, 1.0, at(root, 2 * size), False, root, False)
            product(unrolled, k, with_start, False, -1.0, at_start, False, u, False)
            product(unrolled, k, with_start, True, -1.0, across, False, v, False)
            product(unrolled, k, with_next, False, -1.0, across, True, u, False)
            product(unrolled, k, with_next, True, -1.0, own, False, v, False)
            product(unrolled, k, own, False, 1.0, root, True, root, False)
            product(unrolled, k, own, True, -1.0, u, True, with_start, False)
            product(unrolled, k, own, True, -1.0, v, True, with_next, False)
            for a in range(k):
                for b in range(a):
                    own[b * k + a] = own[a * k + b]
            _copy(unrolled, k, across, with_start, False)
            _copy(unrolled, k, at(diagonal, path[p, 0] * size), own, False)
            _copy(unrolled, k, at(off, (code >> 1) * size), with_next, code & 1 == 0)
        code = path[head, 1]
        _copy(unrolled, k, at(off, (code >> 1) * size), across, code & 1 == 1)
    work[0] = 0.0  # Pointers do not keep an array alive.


@compiled
def forward_lines(
    unrolled: Unrolled, path: np.ndarray, offsets: Indices, values: Floats, x: Floats
) -> None:
    """The forward substitution, in place, for right-hand sides of shape (n, k, r)."""
    k, r = block_size(unrolled, x.shape[1]), x.shape[2]
    size = k * k
    for line in range(len(offsets) - 1):
        start = at(x, path[offsets[line], 0] * k * r)
        for p in range(offsets[line] + 1, offsets[line + 1] - 1):
            root = at(values, (p - 2 * line - 1) * 3 * size)
            own, following = at(x, path[p, 0] * k * r), at(x, path[p + 1, 0] * k * r)
            for a in range(k):
                for c in range(r if root[a * k + a] == 0.0 else 0):
                    own[a * r + c] = 0.0
            for a in range(k - 1, -1, -1):
                eliminate(at(own, a * r), -root[a * k + a], r, a, at(root, a * k), 1, own, -1.0)
            for a in range(k):
                eliminate(at(following, a * r), 1.0, r, k, at(root, 2 * size + a * k), 1, own, 1.0)
                eliminate(at(start, a * r), 1.0, r, k, at(root, size + a * k), 1, own, 1.0)


@compiled
def backward_lines(
    begin: int,
    stop: int,
    unrolled: Unrolled,
    path: np.ndarray,
    offsets: Indices,
    values: Floats,
    x: Floats,
) -> None:
    """The back substitution along some lines, once the junctions are solved for."""
    k, r = block_size(unrolled, x.shape[1]), x.shape[2]
    size = k * k
    for line in range(stop - 1, begin - 1, -1):
        start = at(x, path[offsets[line], 0] * k * r)
        for p in range(offsets[line + 1] - 2, offsets[line], -1):
            root = at(values, (p - 2 * line - 1) * 3 * size)
            own, following = at(x, path[p, 0] * k * r), at(x, path[p + 1, 0] * k * r)
            for b in range(k):
                eliminate(at(own, b * r), 1.0, r, k, at(root, size + b), k, start, 1.0)
                eliminate(at(own, b * r), 1.0, r, k, at(root, 2 * size + b), k, following, 1.0)
            for b in range(k):
                row, column = at(own, b * r), at(root, b * k + b)
                eliminate(row, -column[0], r, k - 1 - b, at(column, k), k, at(row, r), -1.0)
