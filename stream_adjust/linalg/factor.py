"""The Cholesky factor of a block matrix, and what can be had from it."""

from functools import cached_property, partial

import numpy as np

from stream_adjust.linalg import threads
from stream_adjust.linalg.lines import backward_lines, factor_lines, forward_lines, invert_lines
from stream_adjust.linalg.matrix import BlockMatrix, Floats, Mask, check_shape, unroll
from stream_adjust.linalg.sweeps import factor_fronts, invert_fronts, solve_fronts
from stream_adjust.linalg.symbolic import Symbolic, Task


class Factor:
    """A factored matrix, made by `factorize`. It never changes, and threads may share it.

    An unknown is *removed* if it was inactive or has been dropped. All results are those of the
    matrix without the removed rows and columns, padded with zeros.

    Attributes
    ----------
    dropped : (n, k) bool
        The active unknowns that failed the pivot test.
    """

    def __init__(self, symbolic: Symbolic, matrix: BlockMatrix, active: Mask) -> None:
        n, k = self._shape = symbolic.nodes, matrix.diagonal.shape[-1]
        shapes = matrix.diagonal.shape, matrix.off.shape, active.shape
        if shapes != (expected := ((n, k, k), (symbolic.edges, k, k), (n, k))):
            raise ValueError(f"diagonal, off and active have the shapes {shapes}, not {expected}")
        self._symbolic, self._edges = symbolic, (matrix.first, matrix.second)
        self._unrolled = unrolled = unroll(n, k)
        self._lines = np.empty((symbolic.line_blocks, k, k))
        self._fronts = np.zeros(symbolic.front_blocks * k * k)
        self._reciprocals = np.empty((len(symbolic.node), k))
        self.dropped: Mask = np.empty((n, k), np.bool_)
        blocks = (
            np.ascontiguousarray(matrix.diagonal, np.float64),
            np.ascontiguousarray(matrix.off, np.float64),
        )
        active, count = np.ascontiguousarray(active, np.bool_), len(symbolic.lines.offsets) - 1
        links, handed = np.empty((3 * count, k, k)), np.empty(symbolic.handed_blocks * k * k)
        if count:
            given = unrolled, *symbolic.lines, *blocks, active
            threads.in_ranges(
                factor_lines, count, n * k // 3, *given, self._lines, links, self.dropped
            )
        tree = symbolic.fronts, symbolic.entries, symbolic.rows_in_parent, symbolic.node
        results = handed, self._fronts, self._reciprocals, self.dropped

        def factor(task: Task) -> None:
            given = unrolled, *tree, symbolic.rows, *blocks, links, active
            factor_fronts(task.fronts, np.empty(task.stack_blocks * k * k), *given, *results)

        if len(tasks := symbolic.tasks) == 1:
            factor(tasks[0])
        else:
            threads.run([partial(factor, task) for task in tasks], [t.children for t in tasks])

    def solve(self, rhs: Floats, overwrite: bool = False) -> Floats:
        """Solve for right-hand sides of shape (n, k) or (n, k, r), and return the same shape.

        What `rhs` holds at removed unknowns is ignored. To `overwrite` it saves a copy.
        """
        return self._substitute(rhs, overwrite, back=True).reshape(rhs.shape)

    def quadratic(self, rhs: Floats) -> float:
        """Return `rhs` times its solution. That takes half a solve, and less if it is sparse."""
        half = self._substitute(rhs, overwrite=False, back=False)
        return float(np.vdot(half, half))

    def _substitute(self, rhs: Floats, overwrite: bool, back: bool) -> Floats:
        symbolic, (n, k), unrolled = self._symbolic, self._shape, self._unrolled
        if rhs.shape[:2] != self._shape or rhs.ndim > 3:
            check_shape("the right-hand side", rhs, (n, k, *rhs.shape[2:3]))
        x = np.array(rhs, np.float64, order="C", copy=None if overwrite else True)
        x, count = x if x.ndim == 3 else x.reshape(n, k, 1), len(symbolic.lines.offsets) - 1
        if x.size:
            lines, work = (unrolled, *symbolic.lines, self._lines, x), symbolic.front_rows * k
            if count:
                forward_lines(*lines)
            fronts = symbolic.fronts, symbolic.rows, symbolic.node, self._fronts, self._reciprocals
            solve_fronts(unrolled, *fronts, np.empty(work * x.shape[2]), x, back)
            if count and back:
                threads.in_ranges(backward_lines, count, x.size // 12, *lines)
        return x

    def selected_inverse(self) -> BlockMatrix:
        """Return the blocks of the inverse at every node and every edge of the matrix."""
        symbolic, (n, k), unrolled = self._symbolic, self._shape, self._unrolled
        blocks = np.empty((n, k, k)), np.empty((symbolic.edges, k, k))
        count = len(symbolic.lines.offsets) - 1
        links, handed = np.empty((3 * count, k, k)), np.empty(symbolic.handed_blocks * k * k)
        tree = symbolic.fronts, symbolic.entries, symbolic.rows_in_parent, symbolic.node

        def invert(task: Task) -> None:
            stack, work = (np.empty(n * k * k) for n in (task.stack_blocks, symbolic.panel_blocks))
            given = unrolled, *tree, self._fronts, self._reciprocals, handed
            invert_fronts(task.fronts, stack, work, *given, *blocks, links)

        if len(tasks := symbolic.tasks[::-1]) == 1:
            invert(tasks[0])
        else:
            parents = [[len(tasks) - 1 - task.parent] * (task.parent >= 0) for task in tasks]
            threads.run([partial(invert, task) for task in tasks], parents)
        if count:
            given = unrolled, *symbolic.lines, self._lines, links
            threads.in_ranges(invert_lines, count, n * k // 3, *given, *blocks)
        return BlockMatrix(*self._edges, *blocks)

    @cached_property
    def log_determinant(self) -> float:
        """The natural logarithm of the determinant."""
        reciprocals = np.append(self._reciprocals, np.einsum("naa->na", self._lines[::3]))
        return -2 * float(np.log(reciprocals[reciprocals > 0]).sum())


def factorize(symbolic: Symbolic, matrix: BlockMatrix, active: Mask) -> Factor:
    """Factor a positive semi-definite matrix without its inactive rows and columns.

    An unknown whose pivot is at most 1e-13 of its own diagonal element depends on those
    eliminated before it, and is dropped. The test is blind to the scale of each unknown. It is a
    safety net and does not find the rank: rounding can lift the last pivot of a large singular
    matrix above the bound, so make known defects inactive.

    Parameters
    ----------
    symbolic : Symbolic
        The analysis of the matrix's edges.
    matrix : BlockMatrix
        It is not modified, and the factor does not keep its values.
    active : (n, k) bool
        The unknowns to solve for.
    """
    return Factor(symbolic, matrix, active)
