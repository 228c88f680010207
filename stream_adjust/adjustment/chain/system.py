"""The normal equations of a chain with its datum, as one sparse matrix for the usual solver.

The datum has a condition for each segment, too many for a dense border. So each gets a Lagrange
multiplier among the unknowns, and the inverse of the whole is the cofactor matrix in the datum:

    N + AᵀRA   Cᵀ   AᵀR
    C          0    0
    RA         0    R

C holds the conditions. The solver does not pivot, and N alone is singular. So for each condition
a row of A ties one datum point down with a weight R, and one more unknown, eliminated just after
the multiplier, takes that weight away again.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from stream_adjust.adjustment.chain.nodes import Nodes, without_rounding
from stream_adjust.adjustment.chain.order import chain_order
from stream_adjust.adjustment.chain.prior import ChainPrior, beyond_the_chain, starts_us
from stream_adjust.adjustment.conditions import Conditions
from stream_adjust.adjustment.estimability import Estimability
from stream_adjust.adjustment.memory import check_memory
from stream_adjust.linalg import BlockMatrix, compiled, factorize
from stream_adjust.linalg.jit import as_input
from stream_adjust.linalg.symbolic import analyse_in_order
from stream_adjust.model.errors import AdjustmentError
from stream_adjust.observations.graph import best_of_each
from stream_adjust.observations.levelling_design import LevellingDesign

_ROUNDING = 1e-11  # a variance this much smaller than what its own weights would give is zero
_NUMBERS_AT_ONCE = 4_000_000


class ChainSystem:
    """The counterpart of `System`. It gives no dense blocks.

    Parameters
    ----------
    upper
        With its transpose, the normal matrix in local terms.
    conditions
        The known heights of a weighted datum.
    """

    local = None

    def __init__(
        self,
        prior: ChainPrior,
        upper: sparse.csr_array,
        estimability: Estimability,
        conditions: Conditions,
    ) -> None:
        coverage, self.conditions, self.group = prior.coverage, conditions, prior.graph.coupled
        self.upper, self._origin_us = upper, coverage.origin_us
        while True:  # Give up any rate whose pivot is lost in rounding.
            self.estimability, nuisance = estimability, estimability.nuisance
            self.nodes = Nodes(
                estimability.active | (nuisance is not None and nuisance > 0), coverage
            )
            self.to_local = self.nodes.local(starts_us(prior.terms))
            self._half = self._on_nodes(upper)
            self._factor(prior)
            if not self.factor.dropped.any():
                break
            estimability = estimability.without(self._failed())
        self.redundancy = len(conditions) + self.datum.shape[0] - int(estimability.active.sum())

    def __getattr__(self, name: str) -> Any:
        if name in ("weight", "columns", "inverse", "pinned_inverse", "bordered", "strained"):
            raise beyond_the_chain("this analysis")
        raise AttributeError(name)

    def _on_nodes(self, upper: sparse.csr_array) -> sparse.csr_array:
        return self.to_local.T.tocsr() @ upper @ self.to_local

    def _factor(self, prior: ChainPrior) -> None:
        nodes, half = self.nodes, self._half
        self._stated, self._stated_weight = self._stated_observations()
        of_stated = self._stated.T @ self._stated_weight @ self._stated / 2
        self._own_weight = 2 * (half.diagonal() + of_stated.diagonal())
        self._datum_terms, ties = self._conditions(prior)
        self.datum = without_rounding(self._datum_terms @ nodes.parameters)
        sets, count = ties.shape[0], len(nodes)
        mean = np.bincount(nodes.benchmark, self._own_weight) / np.maximum(
            np.bincount(nodes.benchmark, self._own_weight > 0), 1
        )
        weight = sparse.diags_array(mean[nodes.benchmark[ties.indices[ties.indptr[:-1]]]])
        # The variance of a rate needs the inverse between its two nodes.
        before = np.flatnonzero(np.diff(nodes.benchmark) == 0)
        successive = sparse.coo_array((0.0 * before, (before, before + 1)), half.shape)
        multipliers = sparse.coo_array((np.zeros(sets), (np.arange(sets),) * 2), (sets, sets))
        self._pattern = _upper_triangle(
            count + 2 * sets,
            *((0, 0, own) for own in (half, of_stated, successive, ties.T @ weight @ ties / 2)),
            (count, 0, self.datum),
            (count + sets, 0, weight @ ties),
            (count + sets, count, multipliers),
            (count + sets, count + sets, weight / 2),
        )
        whole = self._pattern.tocoo()
        self._is_edge = edge = whole.row != whole.col
        first, second = (as_input(own[edge], np.int64) for own in (whole.row, whole.col))
        negative = count + np.arange(sets)
        symbolic = analyse_in_order(
            chain_order(prior.graph, nodes, self._pattern, self._levels), first, second, negative
        )
        check_memory(symbolic, 1)
        blocks = self._pattern.diagonal()[:, None, None], whole.data[edge, None, None]
        matrix = BlockMatrix(first, second, *blocks)
        self.factor = factorize(symbolic, matrix, np.ones((count + 2 * sets, 1), bool))

    def _stated_observations(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """B and P of the known heights, and of the rates that are 0 ± a plausible velocity."""
        nuisance, size = self.estimability.nuisance, len(self.estimability.terms)
        loose = np.zeros(0) if nuisance is None else nuisance.ravel()
        self._stated_terms = np.append(size * self.conditions.summands.benchmark, loose.nonzero())
        cofactor = self.conditions.cofactor
        dense = isinstance(cofactor, np.ndarray)
        known = np.linalg.inv(cofactor) if dense else sparse.diags_array(1 / cofactor.diagonal())
        weights = sparse.coo_array(known), sparse.diags_array(loose[loose > 0])
        return self.nodes.parameters[self._stated_terms], sparse.block_diag(weights, "csr")

    def _conditions(self, prior: ChainPrior) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The coefficients of the datum on the parameters; and A, on the nodes."""
        nodes, sets = self.nodes, self.estimability.datum
        size, members = sets.label.shape[1], np.flatnonzero(sets.label >= 0)
        labels, row = np.unique(sets.label.ravel()[members], return_inverse=True)
        shape = len(labels), sets.label.size
        if not len(labels):
            self._levels = np.zeros(0, bool)
            return sparse.csr_array(shape), sparse.csr_array((0, len(nodes)))
        share = sets.weight.ravel()[members]
        share = share / np.bincount(row, share)[row]
        benchmark, term = np.divmod(members, size)
        anchor = best_of_each(row, prior.coverage.epochs[benchmark])
        self._levels, height = term[anchor] == 0, term == 0
        entries = share[height, None] * self.published[0][benchmark[height]]
        columns = members[height, None] + np.arange(size)
        places = (
            np.append(row[~height], row[height].repeat(size)),
            np.append(members[~height], columns),
        )
        datum = sparse.csr_array((np.append(share[~height], entries), places), shape)
        ties = nodes.parameters[members[anchor]]
        return datum, sparse.diags_array(1 / abs(ties).sum(axis=1), format="csr") @ ties

    def _failed(self) -> np.ndarray:
        """The rate that leads to each dropped node, or from it if it is a benchmark's first."""
        nodes, active = self.nodes, self.estimability.active
        dropped = np.flatnonzero(self.factor.dropped[: len(nodes)])
        benchmark, failed = nodes.benchmark[dropped], np.zeros_like(active)
        left = np.maximum(dropped - 1, nodes.left[benchmark, 0])
        failed[benchmark, np.minimum(1 + nodes.knot[left], active.shape[1] - 1)] = True
        failed[~nodes.moving] = False
        if not failed.any():
            raise AdjustmentError(
                "some heights are lost in rounding; check the times of the observations and "
                "their standard deviations, or set sigma_floor_mm"
            )
        return failed

    @cached_property
    def published(self) -> Sequence[np.ndarray]:
        """For each term, the coefficients of the value that a result gives for it."""
        return _Published(self.estimability, self._origin_us)

    def solve(self, sides: np.ndarray, misfit: np.ndarray | float = 0.0) -> np.ndarray:
        """The nodes for right-hand sides of shape (nodes, r), and a misfit of the datum."""
        count, whole = len(sides), np.zeros((self._pattern.shape[0], 1, sides.shape[1]))
        whole[:count, 0], whole[count : count + self.datum.shape[0], 0] = sides, misfit
        return self.factor.solve(whole)[:count, 0]

    def normals_times(self, vectors: np.ndarray) -> np.ndarray:
        """The normal matrix of the nodes times vectors."""
        return self._half @ vectors + self._half.T @ vectors

    def correction(self, local_side: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
        """The step from `values` to the solution, and `vᵀPv` there of all but the levelling.

        The common level of heights is left where it is, as no observation depends on it.
        """
        stated = -values.ravel()[self._stated_terms]
        stated[: len(self.conditions)] += self.conditions.values
        side = self.to_local.T @ local_side.ravel()
        side += self._stated.T @ (self._stated_weight @ stated)
        misfit = -(self._datum_terms @ values.ravel()) * ~self._levels
        step = self.solve(side[:, None], misfit[:, None])[:, 0]
        stated -= self._stated @ step
        vtpv = float(stated @ self._stated_weight @ stated)
        return (self.nodes.parameters @ step).reshape(values.shape), vtpv

    def cofactor_entries(
        self, vectors: np.ndarray, nodes: np.ndarray, column: np.ndarray
    ) -> np.ndarray:
        """As in `System`."""
        return self.apply_cofactor(vectors)[nodes, :, column]

    def apply_cofactor(self, vectors: np.ndarray) -> np.ndarray:
        """`Q · vectors`, for vectors of shape (benchmarks, terms, r)."""
        parameters = self.nodes.parameters
        sides = parameters.T @ vectors.reshape(parameters.shape[0], -1)
        return (parameters @ self.solve(sides)).reshape(vectors.shape)

    @cached_property
    def _inverse(self) -> np.ndarray:
        """Its entries at those of `_pattern`."""
        blocks, entries = self.factor.selected_inverse(), np.empty(len(self._is_edge))
        entries[self._is_edge] = blocks.off.ravel()
        entries[~self._is_edge] = blocks.diagonal.ravel()[self._pattern.indices[~self._is_edge]]
        return entries

    def products(self, left: sparse.csr_array, right: sparse.csr_array) -> np.ndarray:
        """`left[i] Q right[i]ᵀ` for each row. One that spans distant nodes costs a solve."""
        forms = np.zeros(left.shape[0])
        _forms(*_arrays(self._pattern)[:2], self._inverse, *_arrays(left), *_arrays(right), forms)
        far, at_once = np.flatnonzero(np.isnan(forms)), _NUMBERS_AT_ONCE // left.shape[1] + 1
        for start in range(0, len(far), at_once):
            rows = far[start : start + at_once]
            forms[rows] = (left[rows] * self.solve(right[rows].T.toarray()).T).sum(axis=1)
        return forms

    def forms(self, rows: sparse.csr_array) -> np.ndarray:
        """The cofactor of each row's function of the nodes."""
        total = self.products(rows, rows)
        return np.where(total > _ROUNDING * (rows.power(2) @ (1 / self._own_weight)), total, 0.0)

    def cofactors(self, rows: np.ndarray) -> np.ndarray:
        """The cofactor of `rows[i] · y[i]` for each benchmark i."""
        return self.forms(self.nodes.functions(np.arange(len(rows)), rows))

    @cached_property
    def term_cofactors(self) -> np.ndarray:
        """The cofactor of each parameter, in their shape."""
        return self.forms(self.nodes.parameters).reshape(self.estimability.active.shape)

    def adjusted_cofactors(self, design: LevellingDesign) -> tuple[np.ndarray, list[np.ndarray]]:
        """The diagonal of `B Q Bᵀ`, and its part for each block of correlated observations."""
        ends = self.nodes.functions(design.node, design.rows)
        rows, blocks = ends[: len(design)] + ends[len(design) :], []
        for block in design.blocks:
            own = rows[block.rows]
            blocks.append(own @ self.solve(own.T.toarray()))
        return self.products(rows, rows), blocks

    def redundancies(self, prior: Any) -> list[float]:
        """`n - tr(Q N)` of each group of the chain's prior."""
        each, shares = sparse.eye_array(len(self.nodes), format="csr"), []
        for name, own in prior.normals.items():
            trace = 2 * self.products(self._on_nodes(own.upper), each).sum()
            shares.append(own.count - trace / prior.factors.get(name, 1.0))
        return shares


class _Published(Sequence[np.ndarray]):
    """The rows of `System.published`, each made when it is wanted."""

    def __init__(self, estimability: Estimability, origin_us: np.ndarray) -> None:
        self._heights = estimability.terms.basis(estimability.height_time_us, origin_us)

    def __len__(self) -> int:
        return self._heights.shape[1]

    def __getitem__(self, column: Any) -> Any:
        if not range(len(self))[column]:
            return self._heights
        return np.broadcast_to(1.0 * (np.arange(len(self)) == column), self._heights.shape)


def _upper_triangle(size: int, *halves: tuple[int, int, sparse.sparray]) -> sparse.csr_array:
    """That of the sum of some blocks, each at a row and column, and of their transposes.

    Zeros that the blocks store are kept.
    """
    blocks = [(row, column, own.tocoo()) for row, column, own in halves]
    one = np.concatenate([row + own.row for row, _, own in blocks])
    other = np.concatenate([column + own.col for _, column, own in blocks])
    entries = np.concatenate([own.data for *_, own in blocks]) * (1 + (one == other))
    places = np.minimum(one, other), np.maximum(one, other)
    return sparse.csr_array((entries, places), (size, size))


def _arrays(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return as_input(matrix.indptr, np.int64), as_input(matrix.indices, np.int64), matrix.data


@compiled
def _forms(
    ends: np.ndarray,
    columns: np.ndarray,
    inverse: np.ndarray,
    left_ends: np.ndarray,
    left_nodes: np.ndarray,
    left: np.ndarray,
    right_ends: np.ndarray,
    right_nodes: np.ndarray,
    right: np.ndarray,
    forms: np.ndarray,
) -> None:
    """Add each `left[i] Z right[i]ᵀ` to `forms`, or NaN if Z's upper triangle lacks an entry."""
    for row in range(len(forms)):
        for a in range(left_ends[row], left_ends[row + 1]):
            for b in range(right_ends[row], right_ends[row + 1]):
                one, other = min(left_nodes[a], right_nodes[b]), max(left_nodes[a], right_nodes[b])
                place = ends[one]
                while place < ends[one + 1] and columns[place] < other:
                    place += 1
                found = place < ends[one + 1] and columns[place] == other
                forms[row] += left[a] * inverse[place] * right[b] if found else np.nan
