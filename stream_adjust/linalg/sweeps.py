"""The kernels that walk the tree of fronts: factorisation, solve and selected inversion.

`symbolic` describes the fronts, and `panels` does the dense work on each. The callers allocate
every array, and have checked the shapes.
"""

import math
from typing import Any

from stream_adjust.linalg.blas import (
    PLAIN,
    TRANSPOSED,
    Pointer,
    at,
    eliminate,
    substitute,
    subtract_product,
)
from stream_adjust.linalg.jit import compiled, inlined, subroutine
from stream_adjust.linalg.lines import PIVOT_TOLERANCE
from stream_adjust.linalg.matrix import Floats, Indices, Mask, Unrolled, block_size
from stream_adjust.linalg.panels import (
    factor_thin,
    factor_wide,
    invert_thin,
    invert_wide,
    is_thin,
)
from stream_adjust.linalg.symbolic import Records


@inlined
def _update(front: Any, k: int, stack: Floats, handed: Floats) -> Pointer:
    return at(handed, front.update * k * k) if front.handed else at(stack, front.update * k * k)


@inlined
def _block(edge: int, k: int, off: Floats, links: Floats) -> Pointer:
    return at(off, edge * k * k) if edge < len(off) else at(links, (edge - len(off)) * k * k)


@inlined
def _locate(
    front: Any, k: int, panel: Pointer, update: Pointer, i: int, j: int
) -> tuple[Pointer, int]:
    """Return block (i, j) of a front, where ``i >= j``, and its stride."""
    if j < front.width:
        return at(panel, (i * k * front.width + j) * k), front.width * k
    offset = ((i - front.width) * k * front.height + j - front.width) * k
    return at(update, offset), front.height * k


@compiled
def factor_fronts(
    task: Indices,
    stack: Floats,
    unrolled: Unrolled,
    fronts: Records,
    entries: Records,
    rows_in_parent: Indices,
    node: Indices,
    rows: Indices,
    diagonal: Floats,
    off: Floats,
    links: Floats,
    active: Mask,
    handed: Floats,
    values: Floats,
    reciprocals: Floats,
    dropped: Mask,
) -> None:
    """Fill `values` (zero on entry), `reciprocals` (by column) and `dropped` (by node)."""
    k = block_size(unrolled, active.shape[1])
    for s in range(len(task)):
        front = fronts[task[s]]
        w, h, nodes = front.width * k, front.height * k, at(node, front.column)
        panel, update = at(values, front.panel * k * k), _update(front, k, stack, handed)
        reciprocal = at(reciprocals, front.column * k)

        for j in range(front.width):
            source, used = at(diagonal, nodes[j] * k * k), at(active, nodes[j] * k)
            target = at(panel, j * k * (w + 1))
            for a in range(k):
                bound = PIVOT_TOLERANCE * abs(source[a * k + a])
                reciprocal[j * k + a] = bound if used[a] else math.inf
                for b in range(k):
                    target[a * w + b] = source[a * k + b] if used[a] & used[b] else 0.0
        for p in range(front.entries, front.entries_end):
            entry = entries[p]
            source = _block(entry.edge, k, off, links)
            target = at(panel, (entry.row * w + entry.column) * k)
            below = entry.row - front.width
            row_node = nodes[entry.row] if below < 0 else at(rows, front.rows)[below]
            used, also = at(active, row_node * k), at(active, nodes[entry.column] * k)
            down, across = (1, k) if entry.transposed else (k, 1)
            for a in range(k):
                for b in range(k):
                    if used[a] & also[b]:
                        target[a * w + b] += source[a * down + b * across]

        for a in range(h * h):
            update[a] = 0.0
        c = front.child
        while c >= 0:
            child = fronts[c]
            place, size = at(rows_in_parent, child.rows), child.height * k
            theirs = _update(child, k, stack, handed)
            for i in range(child.height):
                for j in range(i + 1):
                    source = at(theirs, (i * size + j) * k)
                    target, stride = _locate(front, k, panel, update, place[i], place[j])
                    for a in range(k):
                        for b in range(k):
                            target[a * stride + b] += source[a * size + b]
            c = child.sibling

        if front.negative:  # The factor is that of the negated front, with -1 for D in L D Lᵀ.
            _negate(panel, (w + h) * w)
            _negate(update, h * h)
        if is_thin(k, w, h):
            factor_thin(unrolled, k, h // k, panel, update, reciprocal)
        else:
            factor_wide(w, h, panel, update, reciprocal)
        if front.negative:
            _negate(update, h * h)
        for j in range(front.width):
            used, failed = at(active, nodes[j] * k), at(dropped, nodes[j] * k)
            for a in range(k):
                failed[a] = used[a] & (reciprocal[j * k + a] == 0.0)


@compiled
def invert_fronts(
    task: Indices,
    stack: Floats,
    work: Floats,
    unrolled: Unrolled,
    fronts: Records,
    entries: Records,
    rows_in_parent: Indices,
    node: Indices,
    values: Floats,
    reciprocals: Floats,
    handed: Floats,
    diagonal: Floats,
    off: Floats,
    links: Floats,
) -> None:
    """Fill `diagonal`, `off` and `links` with the inverse's blocks, from the roots down."""
    k = block_size(unrolled, reciprocals.shape[1])
    inverse = at(work, 0)
    for s in range(len(task) - 1, -1, -1):
        front = fronts[task[s]]
        w, h, nodes = front.width * k, front.height * k, at(node, front.column)
        panel, update = at(values, front.panel * k * k), _update(front, k, stack, handed)
        if front.negative:
            _negate(update, h * h)
        if is_thin(k, w, h):
            reciprocal = at(reciprocals, front.column * k)
            invert_thin(unrolled, k, h // k, panel, update, reciprocal, inverse)
        else:
            invert_wide(w, h, panel, update, inverse)
        if front.negative:
            _negate(update, h * h)
            _negate(inverse, (w + h) * w)

        for j in range(front.width):
            source, target = at(inverse, j * k * (w + 1)), at(diagonal, nodes[j] * k * k)
            for a in range(k):
                for b in range(k):
                    target[a * k + b] = source[a * w + b]
        for p in range(front.entries, front.entries_end):
            entry = entries[p]
            source = at(inverse, (entry.row * w + entry.column) * k)
            target = _block(entry.edge, k, off, links)
            down, across = (1, w) if entry.transposed else (w, 1)
            for a in range(k):
                for b in range(k):
                    target[a * k + b] = source[a * down + b * across]

        c = front.child
        while c >= 0:
            child = fronts[c]
            place, size = at(rows_in_parent, child.rows), child.height * k
            theirs = _update(child, k, stack, handed)
            for i in range(child.height):
                for j in range(i + 1):
                    source, stride = _locate(front, k, inverse, update, place[i], place[j])
                    target = at(theirs, (i * size + j) * k)
                    for a in range(k):
                        for b in range(k):
                            target[a * size + b] = source[a * stride + b]
            c = child.sibling


@compiled
def solve_fronts(
    unrolled: Unrolled,
    fronts: Records,
    rows: Indices,
    node: Indices,
    values: Floats,
    reciprocals: Floats,
    work: Floats,
    solution: Floats,
    back: bool,
) -> None:
    """Substitute forward in the right-hand sides in `solution`, and then `back` if wanted."""
    k, r = block_size(unrolled, solution.shape[1]), solution.shape[2]
    for s in range(len(fronts)):
        front = fronts[s]
        w, h = front.width * k, front.height * k
        panel, below = at(values, front.panel * k * k), at(rows, front.rows)
        nodes, x = at(node, front.column), at(solution, 0)
        reciprocal, zero = at(reciprocals, front.column * k), True
        for j in range(front.width):
            own = at(x, nodes[j] * k * r)
            for a in range(k):
                if reciprocal[j * k + a] == 0.0:
                    for b in range(r):
                        own[a * r + b] = 0.0
                for b in range(r if zero else 0):
                    zero &= own[a * r + b] == 0.0
        if zero:  # A few entries reach only the fronts on their way to the root.
            continue
        if is_thin(k, w, h):
            own = at(x, nodes[0] * k * r)
            for a in range(k):
                eliminate(at(own, a * r), 1.0, r, a, at(panel, a * k), 1, own, reciprocal[a])
            for i in range(front.height):
                block, target = at(panel, (i + 1) * k * k), at(x, below[i] * k * r)
                for a in range(k):
                    eliminate(at(target, a * r), 1.0, r, k, at(block, a * k), 1, own, 1.0)
        else:
            own, others = at(work, 0), at(work, w * r)
            _gather(x, nodes, w // k, k * r, own)
            substitute(PLAIN, w, r, panel, own)
            _scatter(own, nodes, w // k, k * r, x)
            if h > 0:
                _gather(x, below, h // k, k * r, others)
                subtract_product(PLAIN, h, r, w, at(panel, w * w), own, others)
                _scatter(others, below, h // k, k * r, x)

    for s in range(len(fronts) - 1 if back else -1, -1, -1):
        front = fronts[s]
        w, h = front.width * k, front.height * k
        panel, below = at(values, front.panel * k * k), at(rows, front.rows)
        nodes, x = at(node, front.column), at(solution, 0)
        for j in range(front.width * front.negative):
            _negate(at(x, nodes[j] * k * r), k * r)
        if is_thin(k, w, h):
            own, reciprocal = at(x, nodes[0] * k * r), at(reciprocals, front.column * k)
            for i in range(front.height):
                block, source = at(panel, (i + 1) * k * k), at(x, below[i] * k * r)
                for a in range(k):
                    eliminate(at(own, a * r), 1.0, r, k, at(block, a), k, source, 1.0)
            for done in range(k):
                a = k - 1 - done
                column, row = at(panel, (a + 1) * k + a), at(own, a * r)
                eliminate(row, 1.0, r, done, column, k, at(row, r), reciprocal[a])
        else:
            own, others = at(work, 0), at(work, w * r)
            _gather(x, nodes, w // k, k * r, own)
            if h > 0:
                _gather(x, below, h // k, k * r, others)
                subtract_product(TRANSPOSED, w, r, h, at(panel, w * w), others, own)
            substitute(TRANSPOSED, w, r, panel, own)
            _scatter(own, nodes, w // k, k * r, x)


@subroutine
def _negate(x: Pointer, count: int) -> None:
    for a in range(count):
        x[a] = -x[a]


@subroutine
def _gather(x: Pointer, nodes: Pointer, count: int, size: int, packed: Pointer) -> None:
    for i in range(count):
        source = at(x, nodes[i] * size)
        for a in range(size):
            packed[i * size + a] = source[a]


@subroutine
def _scatter(packed: Pointer, nodes: Pointer, count: int, size: int, x: Pointer) -> None:
    for i in range(count):
        target = at(x, nodes[i] * size)
        for a in range(size):
            target[a] = packed[i * size + a]
