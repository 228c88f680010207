"""The normal equations with their datum and conditions, factored once and solved often.

The sparse factor covers the parameters that levelling determines once a few *pins* are held.
The pins and the conditions form a small dense border, one for each coupled part of the network:

    Q = K⁻¹ + X S⁻¹ Xᵀ

K is the pinned normal matrix, S the border's Schur complement, and X costs a solve per column.
With datum conditions alone this is the S-transformation from the pins to the user's datum. It
gives Yu's `Q_y = (N + GGᵀ)⁻¹ - GGᵀ` (1.11) for a free datum, without forming that dense matrix.
Where many conditions are on single benchmarks or blocks, K takes them: see `local_conditions.py`.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np

from stream_adjust.adjustment.border import Border
from stream_adjust.adjustment.conditions import Conditions
from stream_adjust.adjustment.elimination import Elimination
from stream_adjust.adjustment.estimability import Estimability
from stream_adjust.adjustment.forms import ROUNDING, Covariance, RowTable, grouped_products
from stream_adjust.adjustment.least_squares import NormalFactor
from stream_adjust.adjustment.local_conditions import LocalConditions, find_local
from stream_adjust.adjustment.rate_substitution import RateSubstitution, SubstitutedFactor
from stream_adjust.linalg import BlockMatrix, compiled
from stream_adjust.linalg.blas import at
from stream_adjust.linalg.matrix import Unrolled, block_size, unroll
from stream_adjust.linalg.threads import in_ranges
from stream_adjust.model import limits
from stream_adjust.model.errors import AdjustmentError, name_some
from stream_adjust.observations.graph import Graph, Origins

_SLIGHT = 2.0**-100  # a coupling whose square is lost in rounding beside any weight


class System:
    """Least squares for corrections, under the datum conditions and any others.

    Parameters
    ----------
    weight
        The normal matrix of the open terms.
    time_us, origin_us
        The reference time, and each benchmark's origin of time.
    topic
        The graph remembers one layout of the border for each.
    dense
        Whether every condition is to have a column of the border.

    Attributes
    ----------
    conditions, local, bordered
        All stated conditions; those in K, if any; and those in the border.
    published_rows
        The coefficients of the value that a result gives for each term.
    inverse
        S⁻¹ of each group. Like X, it comes with the first `correction`, whose solve it shares.
    """

    def __init__(
        self,
        graph: Graph,
        weight: BlockMatrix,
        estimability: Estimability,
        conditions: Conditions,
        time_us: int,
        origin_us: np.ndarray,
        topic: Hashable,
        dense: bool = False,
    ) -> None:
        while True:  # Give up any term whose pivot is lost in rounding.
            local = None
            if conditions.rows and not dense:
                local = find_local(graph, weight, estimability, conditions, origin_us)
            elimination = local.elimination if local else None
            rates = estimability.substitution if estimability.terms.knots else None
            normals = pinned_normals(weight, estimability, local)
            self.factor = _factor(graph, *normals, elimination or rates)
            if not np.count_nonzero(self.factor.dropped):
                break
            _check_heights(graph, self.factor.dropped[:, 0])
            estimability = estimability.without(self.factor.dropped)
        self.weight, self.estimability = weight, estimability
        self.conditions, self.local, self._substitution = conditions, local, elimination or rates
        self.bordered = bordered = local.others if local else conditions
        if conditions.rows:
            _check_width(bordered, estimability.active.size)
            self.bordered = bordered = bordered.dense()
        self.published_rows = _published_rows(estimability, time_us, graph.origins(origin_us))
        self._border = border = graph.remember(
            ("border", topic),
            (estimability.datum, bordered, origin_us, elimination),
            lambda: Border(graph, estimability, bordered, origin_us, elimination),
        )
        self.group, self.strained = border.group, border.strained or local is not None
        self.pins = border.pins  # the first columns of the border
        self.stated = border.stated  # the group and column of each condition in the border
        # The number of conditions less that of the unknowns.
        self.redundancy = border.redundancy + len(conditions.rows) - len(bordered.rows)
        self._responses, self._schur = border.modes, border.schur
        self._solved: np.ndarray | None = None
        if self.strained:
            self._give_way(border)

    def _give_way(self, border: Border) -> None:
        """Moving a pin changes observed differences here, so the free terms give way to it."""
        modes = border.modes.dense()
        self._weighted_strain = levelled = self.weight.multiply(border.strain)
        if self.local:
            stated = self.local.weight.multiply(modes)
            self._weighted_strain = levelled + stated
        giving_way = self.factor.solve(self._weighted_strain)
        self._responses, self._schur = RowTable.of(modes - giving_way), border.schur.copy()
        of_pins = self._schur[:, : self.pins, : self.pins]
        of_pins += self.products(border.strain - giving_way, levelled)
        if self.local:
            of_pins += self.products(self._responses.table, stated)

    @cached_property
    def published(self) -> list[np.ndarray]:
        """`published_rows`, as an array for each term."""
        table, index = self.published_rows
        return [table[:, column].take(index, axis=0) for column in range(table.shape[1])]

    @cached_property
    def columns(self) -> np.ndarray:
        """X, of shape (benchmarks, terms, border)."""
        return self._covariance(np.zeros(0)).columns()

    def _covariance(self, own: np.ndarray) -> Covariance:
        assert self._solved is not None
        return Covariance(own, self._responses, self._solved, self.inverse, self.group)

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`leftᵀ right` within each group, for arrays of shape (benchmarks, terms, r)."""
        if self._border.groups > 1:
            return grouped_products(self.group, self._border.groups, left, right)
        size = left.shape[0] * left.shape[1]
        return (left.reshape(size, -1).T @ right.reshape(size, -1))[None]

    def impose(self, values: np.ndarray) -> np.ndarray:
        """Starting values for `correction`, in which the terms that follow others do so."""
        if isinstance(own := self._substitution, Elimination):
            return own.impose(values)
        return own.times(values) if own else values

    def correction(
        self, right_hand_side: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, float, float]:
        """The solution, the largest step to it from `values`, and `vᵀPv` of the stated conditions.

        The common level of heights is left where it is, as no observation depends on it.
        """
        border, pins, (n, k) = self._border, self.pins, values.shape
        nuisance = self.estimability.nuisance
        whole = right_hand_side if nuisance is None else right_hand_side - nuisance * values
        right = np.zeros((border.groups, border.size, 1))
        if self.local:
            stated = self.local.normals(values)[0]
            whole = whole + stated
            right[:, :pins] = self.products(border.modes.dense(), stated[:, :, None])
        if (solved := self._solved) is None:
            solved = border.condition_rows(self.published_rows, spare=1)
            solved[:, :, -1] = whole
            self._solved = solved = self.factor.solve(solved, overwrite=True)
        else:
            solved[:, :, -1] = self.factor.solve(whole)
        if self.strained:
            right[:, :pins] += self.products(border.strain, right_hand_side[:, :, None])
            right[:, :pins] -= self.products(self._weighted_strain, solved[:, :, -1:].copy())
        vectors = self._responses, solved, values
        self.inverse, right[:, pins:, 0] = border.reduce(self.published_rows, self._schur, *vectors)
        unknowns, moved, vtpv = self.inverse @ right, np.empty((n, k)), 0.0
        unrolled = unroll(n, k, least=2) if border.size == 2 * pins == 2 * k else ()
        given = unrolled, self.group, *self._responses, solved, unknowns, values, moved
        largest = max(in_ranges(_step, n, n, *given))
        if self.bordered.rows:  # Their residuals are their cofactor times their multipliers.
            multipliers = unknowns[:, pins:, 0][border.stated]
            vtpv = float(multipliers @ self.bordered.cofactor @ multipliers)
        return moved, largest, vtpv + (self.local.normals(moved)[1] if self.local else 0.0)

    def combine(self, columns: np.ndarray, border: np.ndarray) -> np.ndarray:
        """`columns · border`, each benchmark with its own group's."""
        if self._border.groups > 1:
            return columns @ border[self.group]
        n, k, r = columns.shape
        return (columns.reshape(n * k, r) @ border[0]).reshape(n, k, border.shape[2])

    def condition_responses(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the border's conditions, and the response to each one's value."""
        responses = self.combine(self.columns, -self.inverse[:, :, self._border.pins :])
        return self._border.condition_rows(self.published_rows), responses

    def apply_cofactor(self, vectors: np.ndarray) -> np.ndarray:
        """`Q · vectors`, for vectors of shape (benchmarks, terms, r)."""
        vectors = np.ascontiguousarray(vectors)
        border = self.inverse @ self.products(self.columns, vectors)
        return self.factor.solve(vectors) + self.combine(self.columns, border)

    def cofactor_entries(
        self, vectors: np.ndarray, nodes: np.ndarray, column: np.ndarray
    ) -> np.ndarray:
        """`apply_cofactor(vectors)[nodes, :, column]`. To spare memory it overwrites `vectors`."""
        border = (self.inverse @ self.products(self.columns, vectors))[self.group[nodes], :, column]
        pinned = self.factor.solve(vectors, overwrite=True)[nodes, :, column]
        return pinned + np.einsum("nkr,nr->nk", self.columns[nodes], border)

    @property
    def pinned_inverse(self) -> BlockMatrix:
        """The blocks of K⁻¹ at every benchmark and edge."""
        return self.factor.cofactors

    def propagated(self, graph: Graph, covariance: np.ndarray) -> np.ndarray:
        """The diagonal blocks of `K⁻¹ N G N K⁻¹`, for a block-diagonal `covariance` G.

        Times ε², that is the upper right corner of the inverse of

            K     εN     0
            εN    I      εGN
            0     εNG    K

        which has the network's edges. Nothing is subtracted, so ε can be far below rounding.
        """
        normals, free = pinned_normals(self.weight, self.estimability, self.local)
        size, ends = free.shape[1], (normals.first, normals.second)

        def tripled(
            k: np.ndarray, n: np.ndarray, left: np.ndarray, right: np.ndarray
        ) -> np.ndarray:
            blocks, n = np.zeros((len(k), 3, size, 3, size)), _SLIGHT * n
            blocks[:, 0, :, 0] = blocks[:, 2, :, 2] = k
            blocks[:, 0, :, 1] = blocks[:, 1, :, 0] = n
            blocks[:, 1, :, 2], blocks[:, 2, :, 1] = left @ n, n @ right
            return blocks.reshape(len(k), 3 * size, 3 * size)

        diagonal = tripled(normals.diagonal, self.weight.diagonal, covariance, covariance)
        diagonal[:, size:-size, size:-size] = np.eye(size)
        off = tripled(normals.off, self.weight.off, covariance[ends[0]], covariance[ends[1]])
        elimination = self.local.elimination if self.local else None
        factor = _factor(
            graph,
            BlockMatrix(*ends, diagonal, off),
            np.hstack([free, np.ones_like(free), free]),
            elimination.tripled() if elimination else None,
        )
        corner = factor.selected_inverse().diagonal[:, :size, -size:]
        return (corner + corner.mT) / (2 * _SLIGHT**2)

    def cofactors(self, rows: np.ndarray) -> np.ndarray:
        """The cofactor of `rows[i] · y[i]` for each benchmark i."""
        return self.table_cofactors(RowTable.of(rows))[0]

    def table_cofactors(self, rows: RowTable) -> np.ndarray:
        """The same for several rows of each benchmark, in the shape (rows, benchmarks)."""
        total = self._covariance(np.ascontiguousarray(self.pinned_inverse.diagonal)).variances(rows)
        if self.local:  # A term that follows a pin has no part in K⁻¹ to be compared with.
            weight = np.einsum("naa->na", self.weight.diagonal)
            weight = np.where(weight > 0, weight, np.inf)
            row, node = np.nonzero(total <= ROUNDING * np.square(rows.table).max() / weight.min())
            least = (rows.table[rows.place[node], row] ** 2 / weight[node]).max(axis=1)
            total[row, node] *= total[row, node] > ROUNDING * least
        return total


def _published_rows(estimability: Estimability, time_us: int, origins: Origins) -> RowTable:
    """For each term, the coefficients of the value that a result gives for it."""
    terms = estimability.terms
    basis, index = origins.basis(terms, time_us), origins.index
    table, size = np.zeros((*basis.shape, basis.shape[1])), basis.shape[1]
    table.reshape(len(basis), -1)[:, :: size + 1] = 1.0
    table[:, 0] = basis
    if terms.acceleration:
        rate = terms.rate_column(time_us)
        table[:, rate, rate + 1] = basis[:, rate]
    earlier = estimability.height_time_us != time_us
    if not (np.count_nonzero(earlier) or estimability.interpolated):
        return RowTable(table, index)
    odd = np.concatenate([np.flatnonzero(earlier), *(own[0] for own in estimability.interpolated)])
    odd, origin_us, index = np.unique(odd), origins.times_us[index], index.copy()
    own, earlier = table[index[odd]], earlier[odd]
    for column, quantity in enumerate(terms.quantities(time_us) * bool(estimability.interpolated)):
        own[:, column] = estimability.rows(quantity, origin_us)[odd]
    dated = odd[earlier]
    own[earlier, 0] = terms.basis(estimability.height_time_us[dated], origin_us[dated])
    index[odd] = len(table) + np.arange(len(odd))
    return RowTable(np.concatenate([table, own]), index)


def pinned_normals(
    weight: BlockMatrix, estimability: Estimability, local: LocalConditions | None = None
) -> tuple[BlockMatrix, np.ndarray]:
    """K, with the weights of the nuisance parameters and the local conditions; and its unknowns."""
    free, nuisance = estimability.active > estimability.pinned, estimability.nuisance
    if local:
        weight = replace(weight, diagonal=weight.diagonal + local.weight.diagonal)
        free = free & ~local.elimination.eliminated if local.elimination else free
    if nuisance is None:
        return weight, free
    own = nuisance[:, :, None] * np.eye(nuisance.shape[1])
    return replace(weight, diagonal=weight.diagonal + own), free | (nuisance > 0)


def _factor(
    graph: Graph,
    normals: BlockMatrix,
    free: np.ndarray,
    substitution: RateSubstitution | Elimination | None,
) -> NormalFactor:
    if isinstance(substitution, Elimination):
        graph = substitution.products.graph
    if substitution:
        return SubstitutedFactor(graph.symbolic, normals, free, substitution)
    return NormalFactor(graph.symbolic, normals, free)


def _check_heights(graph: Graph, dropped: np.ndarray) -> None:
    if dropped.any():
        names = name_some(graph.benchmarks.column[dropped].tolist())
        raise AdjustmentError(
            f"the height of {names} is lost in rounding: the standard deviations of the "
            "sections there differ too much; check them, or set sigma_floor_mm"
        )


def _check_width(bordered: Conditions, unknowns: int) -> None:
    count = sum(name.startswith("constraint") for name in bordered.names)
    if count * unknowns > limits.MAX_WEIGHT_ENTRIES:
        raise AdjustmentError(
            f"the constraints amount to {count} equations that need a dense column each, and the "
            f"limit for a network of this size is {limits.MAX_WEIGHT_ENTRIES // unknowns}"
        )


@compiled
def _step(
    begin: int,
    stop: int,
    unrolled: Unrolled,
    group: np.ndarray,
    responses: np.ndarray,
    index: np.ndarray,
    solved: np.ndarray,
    unknowns: np.ndarray,
    values: np.ndarray,
    moved: np.ndarray,
) -> float:
    """Set `moved` to `values + K⁻¹ b - X unknowns`, and return the largest change."""
    k, pins = block_size(unrolled, values.shape[1]), block_size(unrolled, responses.shape[2])
    width, largest = block_size(unrolled, solved.shape[2] - 1), 0.0
    for node in range(begin, stop):
        own = at(unknowns, group[node] * (pins + width))
        for a in range(k):
            row, step = node * k + a, 0.0
            left, right = at(responses, (index[node] * k + a) * pins), at(solved, row * (width + 1))
            for r in range(pins):
                step += left[r] * own[r]
            for r in range(width):
                step -= right[r] * own[pins + r]
            step += right[width]
            at(moved, row)[0], largest = at(values, row)[0] + step, max(largest, abs(step))
    return largest
