"""Symbolic analysis: all that a factorisation needs to know from the graph alone.

The lines are eliminated first (`lines.py`). The factor of the junctions that remain is
multifrontal (Duff and Reid). A *front* is a run of `width` columns that share the same
`height` rows below them. It owns two dense row-major matrices::

                 width   height
        width  [ panel |        ]
        height [ panel | update ]

The panel is its part of the factor. The update is what it hands to its parent in the
factorisation, and what it receives from its parent in the selected inversion. Children come
before their parents. All sizes and offsets count blocks, so they hold for any block size.

A large tree of fronts is divided into *tasks*, which threads can run at the same time.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_adjust.linalg.jit import as_input, compiled
from stream_adjust.linalg.lines import Lines, find_lines
from stream_adjust.linalg.matrix import Indices, check_shape
from stream_adjust.linalg.ordering import Tree, edges_by_row, elimination_tree, minimum_degree

Records = NDArray[Any]

FRONT = np.dtype(
    [
        ("panel", np.int64),  # offset in the factor's values
        ("update", np.int64),  # offset in its task's stack, or among the updates handed over
        ("rows", np.int64),  # offset in Symbolic.rows and Symbolic.rows_in_parent
        ("column", np.int32),  # the first of its columns
        ("width", np.int32),
        ("height", np.int32),
        ("entries", np.int32),  # its entries run from here ...
        ("entries_end", np.int32),  # ... to here
        ("parent", np.int32),  # these three are fronts, or -1
        ("child", np.int32),
        ("sibling", np.int32),
        ("negative", np.int32),  # 1 if its pivots are negative
        ("task", np.int32),
        ("handed", np.int32),  # 1 if its parent belongs to another task
    ]
)
ENTRY = np.dtype(
    [
        ("edge", np.int32),  # past the last edge, it counts the blocks of the lines' links
        ("row", np.int32),  # the block's place in the panel
        ("column", np.int32),
        ("transposed", np.int32),  # 1 if the row is that of the edge's second node
    ]
)

# A smaller graph is always ordered afresh, so that its results do not depend on its history.
_SMALLEST_REUSE = 2000
# An inherited order is given up when the graph, or the work per node, has grown by this factor.
_MOST_GROWTH = 1.2
# Columns up to this height stay on their own, since plain loops beat BLAS on them.
_THIN_HEIGHT = 4
_MOST_WIDTH = 32
_MOST_ZEROS_SHARE = 0.2
# The work on a front is counted in products of blocks, plus this much for moving its blocks about.
_WIDTH_OF_COPYING = 8
_LEAST_SHARED_WORK = 500_000  # about a millisecond with blocks of one number
# A subtree with more than the first share of all work is divided, into tasks of the second or more.
_LARGEST_TASK, _SMALLEST_TASK = 1 / 8, 1 / 256


class Task(NamedTuple):
    """Fronts that one thread works through, with a stack of its own. Links are by position."""

    fronts: Indices
    stack_blocks: int
    parent: int  # or -1
    children: list[int]


@dataclass(frozen=True, eq=False, repr=False)
class Symbolic:
    """The order of elimination and the structure of the factor. Made by `analyse`.

    Attributes
    ----------
    nodes, edges : int
        The size of the graph.
    node : int64
        The junction of each column.
    fronts : FRONT records
    entries : ENTRY records
        Where the block of each edge or link lies, grouped by front.
    rows : int64
        The nodes of the rows below each front, in the order of elimination.
    rows_in_parent : int64
        The place of each of those rows within the parent front.
    tasks
        Children come before their parents, and the longest way to the root comes first.
    line_blocks, front_blocks : int
        The size of the factor's two parts.
    handed_blocks, panel_blocks, front_rows : int
        The size of the updates that tasks hand over, the largest panel and the longest front.
    fresh_nodes, fresh_work : int, float
        The junctions, and the work of a factorisation, when they were last ordered afresh.
    """

    nodes: int
    edges: int
    lines: Lines
    node: Indices
    fronts: Records
    entries: Records
    rows: Indices
    rows_in_parent: Indices
    tasks: list[Task]
    line_blocks: int
    front_blocks: int
    handed_blocks: int
    panel_blocks: int
    front_rows: int
    fresh_nodes: int
    fresh_work: float

    @property
    def factor_blocks(self) -> int:
        """The size of the factor."""
        return self.line_blocks + self.front_blocks

    @property
    def work_blocks(self) -> int:
        """The most that a factorisation or an inversion needs beside its result."""
        stacks = sum(task.stack_blocks + self.panel_blocks for task in self.tasks)
        return stacks + self.handed_blocks + 3 * len(self.lines.offsets)


def analyse(n: int, first: Indices, second: Indices, previous: Symbolic | None = None) -> Symbolic:
    """Choose a fill-reducing order for a graph and work out the structure of its factor.

    Parameters
    ----------
    n : int
        The number of nodes.
    first, second : (m,) int64
        The edges, as in `BlockMatrix`.
    previous : Symbolic, optional
        The analysis of this graph before nodes or edges were appended. On a large graph its
        order is extended, which saves time, for as long as that order stays good.

    Returns
    -------
    Symbolic
        Valid for every matrix with these edges, whatever its block size.
    """
    first, second = as_input(first, np.int64), as_input(second, np.int64)
    check_shape("second", second, first.shape)
    if len(first) and (min(first.min(), second.min()) < 0 or max(first.max(), second.max()) >= n):
        raise ValueError(f"an edge names a node outside 0..{n - 1}")
    if (first == second).any():
        raise ValueError("an edge joins a node to itself")

    lines, junctions, direct = find_lines(n, first, second)
    (start, end), number = lines.ends, np.full(n, -1)
    number[junctions] = np.arange(len(junctions))
    one = number[np.append(first[direct], np.column_stack([start, end, start]))]
    other = number[np.append(second[direct], np.column_stack([start, end, end]))]
    if previous and (tree := _extend(previous, number, one, other)):
        fresh = previous.fresh_nodes, previous.fresh_work
    else:
        apart = one != other
        column = minimum_degree(len(junctions), one[apart], other[apart])
        tree = elimination_tree(column, one, other)
        assert tree is not None
        fresh = len(junctions), tree.work
    fronts, entries, rows, in_parent, tasks, sizes = _lay_out(tree, one, other)
    entries["edge"] = np.append(direct, len(first) + np.arange(3 * len(start)))[entries["edge"]]
    node = np.empty_like(junctions)
    node[tree.column] = junctions
    structure = lines, node, fronts, entries, node[rows], in_parent, tasks
    return Symbolic(n, len(first), *structure, 3 * (n - len(node)), *sizes, *fresh)


def analyse_in_order(
    column: Indices, first: Indices, second: Indices, negative: Indices
) -> Symbolic:
    """Analyse a graph for a given `column` of each node.

    The `negative` nodes are Lagrange multipliers. There is no pivoting, so the order must make
    their pivots negative and all others positive. Such a factor only solves and inverts.
    """
    tree, n = elimination_tree(column, first, second), len(column)
    assert tree is not None
    fronts, entries, rows, in_parent, tasks, sizes = _lay_out(tree, first, second, negative)
    node, lines = np.argsort(tree.column), Lines(np.zeros((0, 2), np.int32), np.zeros(1, np.int64))
    structure = lines, node, fronts, entries, node[rows], in_parent, tasks
    return Symbolic(n, len(first), *structure, 0, *sizes, n, tree.work)


def _extend(previous: Symbolic, number: Indices, first: Indices, second: Indices) -> Tree | None:
    """Return the tree of the previous order with the new junctions first, if it is good enough."""
    n = int(number.max(initial=-1)) + 1
    if previous.nodes > len(number):
        return None
    if not _SMALLEST_REUSE <= n <= _MOST_GROWTH * previous.fresh_nodes:
        return None
    known = number[previous.node]
    # The newest goes first: a network that grows outwards is then eliminated with little fill.
    rank = -np.arange(1, n + 1)
    rank[known[known >= 0]] = np.flatnonzero(known >= 0)
    column = np.empty(n, np.int64)
    column[np.argsort(rank)] = np.arange(n)
    tree = elimination_tree(column, first, second, most_blocks=2 * previous.front_blocks)
    most_work = _MOST_GROWTH * previous.fresh_work * n / previous.fresh_nodes
    return tree if tree is not None and tree.work <= most_work else None


def _lay_out(
    tree: Tree, first: Indices, second: Indices, negative: Indices | slice = slice(0)
) -> tuple[Records, Records, Indices, Indices, list[Task], tuple[int, int, int, int]]:
    """Return the fields of `Symbolic` that describe the fronts, with columns for nodes."""
    n = len(tree.column)
    low, last_edge, next_edge = edges_by_row(tree.column, first, second)
    fronts, front_of = np.zeros(n, FRONT), np.empty(n, np.int64)
    fronts["negative"][tree.column[negative]] = 1
    count = _group_columns(
        tree.parent, tree.height, np.bincount(low, minlength=n), fronts, front_of
    )
    fronts = fronts[:count] if 2 * count > n else fronts[:count].copy()
    size = fronts["width"] + fronts["height"].astype(float)
    work = (fronts["width"] + _WIDTH_OF_COPYING) * size**2
    total = work.sum() if work.sum() > _LEAST_SHARED_WORK else np.inf
    tasks = _divide(fronts, front_of, work.copy(), float(total), np.zeros(count, np.int64))
    stacks = np.zeros((2, tasks, 2), np.int64)
    sizes = _allot(fronts, np.zeros(count, np.int64), stacks)

    entries = np.empty(len(first), ENTRY)
    rows, in_parent = np.empty(sizes[0], np.int64), np.empty(sizes[0], np.int64)
    transposed = tree.column[first] == low
    filled = np.zeros(count, np.int64)
    _place(
        low, last_edge, next_edge, transposed, front_of, fronts, entries, rows, in_parent, filled
    )
    return fronts, entries, rows, in_parent, _tasks(fronts, work, stacks[1].sum(axis=1)), sizes[1:]


def _tasks(fronts: Records, work: np.ndarray, stack_blocks: Indices) -> list[Task]:
    task, parent = fronts["task"], np.full(len(stack_blocks), -1)
    handed = np.flatnonzero(fronts["handed"])
    parent[task[handed]] = task[fronts["parent"][handed]]
    to_root = np.bincount(task, work, len(parent))
    for own in np.flatnonzero(parent >= 0):
        to_root[own] += to_root[parent[own]]
    order = np.argsort(-to_root)
    place = np.append(np.argsort(order), -1)
    return [
        Task(
            np.flatnonzero(task == own),
            int(stack_blocks[own]),
            int(place[parent[own]]),
            place[np.flatnonzero(parent == own)].tolist(),
        )
        for own in order
    ]


@compiled
def _group_columns(
    parent: Indices, height: Indices, edge_counts: Indices, fronts: Records, front_of: Indices
) -> int:
    """Merge columns into fronts, accepting a few stored zeros, and return how many there are.

    Each front's `parent` is left as a column, and its range of entries as reserved but empty.
    On entry `negative` is that of each column, and only columns of one sign are merged.
    """
    count = width = zeros = edges = 0
    for j in range(len(parent)):
        merge = False
        negative = fronts[j].negative
        alike = j > 0 and negative == fronts[count - 1].negative
        if alike and parent[j - 1] == j and width < _MOST_WIDTH:
            added = width * (height[j] + 1 - height[j - 1])
            zeros += added
            few_zeros = added == 0 or zeros <= _MOST_ZEROS_SHARE * (width + 1) * (height[j] + width)
            merge = few_zeros and (width > 1 or height[j - 1] > _THIN_HEIGHT)
        if not merge:
            front = fronts[count]
            front.column, front.negative = j, negative
            front.entries = front.entries_end = edges
            count += 1
            width = zeros = 0
        width += 1
        edges += edge_counts[j]
        front_of[j] = count - 1
        front = fronts[count - 1]
        front.width, front.height, front.parent = width, height[j], parent[j]
        front.child = front.sibling = -1
    return count


@compiled
def _divide(
    fronts: Records, front_of: Indices, work: np.ndarray, total: float, large_children: Indices
) -> int:
    """Link the fronts, give each a task, and return the number of tasks. Parents' come first."""
    for s in range(len(fronts)):
        front = fronts[s]
        if front.parent >= 0:
            front.parent = front_of[front.parent]
            work[front.parent] += work[s]
            large_children[front.parent] += work[s] > _LARGEST_TASK * total
    tasks = 1  # The first takes the small trees of a forest.
    for s in range(len(fronts) - 1, -1, -1):
        front, apart = fronts[s], work[s] > _SMALLEST_TASK * total
        if front.parent >= 0:
            parent = fronts[front.parent]
            front.sibling, front.task = parent.child, parent.task
            parent.child = s
            alone = work[s] > _LARGEST_TASK * total and large_children[front.parent] == 1
            apart = apart and not alone and work[front.parent] > _LARGEST_TASK * total
            front.handed = apart
        if apart:
            front.task = tasks
            tasks += 1
    return tasks


@compiled
def _allot(fronts: Records, side: Indices, stacks: Indices) -> tuple[int, int, int, int, int]:
    """Give each front its storage, and return the sizes needed.

    An update lives from its front to that front's parent. Fronts of even and odd depth use
    separate stacks, so a parent's update is built in its final place while its children's exist.
    """
    for s in range(len(fronts) - 1, -1, -1):
        if fronts[s].parent >= 0:
            side[s] = 1 - side[fronts[s].parent]
    top, peak = stacks[0], stacks[1]
    blocks = rows = handed = largest_panel = front_rows = 0
    for s in range(len(fronts)):
        front = fronts[s]
        front.panel, front.rows, task = blocks, rows, front.task
        size = front.width + front.height
        panel = size * front.width
        blocks += panel
        rows += front.height
        largest_panel, front_rows = max(largest_panel, panel), max(front_rows, size)
        if front.handed:
            front.update = handed
            handed += front.height * front.height
        else:
            front.update = top[task, side[s]]
            top[task, side[s]] += front.height * front.height
            peak[task, side[s]] = max(peak[task, side[s]], top[task, side[s]])
        c = front.child
        while c >= 0 and fronts[c].handed:
            c = fronts[c].sibling
        if c >= 0:
            top[task, 1 - side[s]] = fronts[c].update
    for s in range(len(fronts)):
        if not fronts[s].handed:
            fronts[s].update += side[s] * peak[fronts[s].task, 0]
    return rows, blocks, handed, largest_panel, front_rows


@compiled
def _place(
    low: Indices,
    last_edge: Indices,
    next_edge: Indices,
    transposed: NDArray[np.bool_],
    front_of: Indices,
    fronts: Records,
    entries: Records,
    rows: Indices,
    rows_in_parent: Indices,
    filled: Indices,
) -> None:
    """Append each row to the fronts on the paths from its edges to its own front."""
    for i in range(len(front_of)):
        e = last_edge[i]
        while e >= 0:
            s = front_of[low[e]]
            entry = entries[fronts[s].entries_end]
            fronts[s].entries_end += 1
            entry.edge, entry.transposed = e, transposed[e]
            entry.column = low[e] - fronts[s].column
            in_child, is_new = -1, True
            while is_new:
                front = fronts[s]
                end = front.rows + filled[s]
                is_new = s != front_of[i] and (filled[s] == 0 or rows[end - 1] != i)
                if is_new:
                    rows[end] = i
                    filled[s] += 1
                place = i - front.column if s == front_of[i] else front.width + filled[s] - 1
                if in_child < 0:
                    entry.row = place
                else:
                    rows_in_parent[in_child] = place
                in_child, s = end, front.parent
            e = next_edge[e]
