"""The normal equations with their datum and conditions, factored once and solved often.

The sparse factor covers the parameters that levelling determines once a few *pins* are held.
The pins and the conditions form a small dense border, one for each coupled part of the network:

    Q = K⁻¹ + X S⁻¹ Xᵀ

K is the pinned normal matrix, S the border's Schur complement, and X costs a solve per column.
With datum conditions alone this is the S-transformation from the pins to the user's datum. It
gives Yu's `Q_y = (N + GGᵀ)⁻¹ - GGᵀ` (1.11) for a free datum, without forming that dense matrix.
Where many conditions are on single benchmarks or blocks, K takes them: see `local_conditions.py`.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from stream_adjust.adjustment import kernels
from stream_adjust.adjustment.border import Border
from stream_adjust.adjustment.conditions import Conditions
from stream_adjust.adjustment.elimination import Elimination
from stream_adjust.adjustment.estimability import Estimability
from stream_adjust.adjustment.least_squares import NormalFactor
from stream_adjust.adjustment.local_conditions import LocalConditions, find_local
from stream_adjust.adjustment.rate_substitution import RateSubstitution, SubstitutedFactor
from stream_adjust.linalg import BlockMatrix
from stream_adjust.linalg.matrix import unroll
from stream_adjust.model import limits
from stream_adjust.model.errors import AdjustmentError, name_some
from stream_adjust.observations.graph import Graph

_ROUNDING = 1e-11  # a variance this much smaller than the parts that it is summed from is zero
_SLIGHT = 2.0**-100  # a coupling whose square is lost in rounding beside any weight


class System:
    """Least squares for corrections, under the datum conditions and any others.

    Parameters
    ----------
    weight
        The normal matrix of the open terms.
    time_us, origin_us
        The reference time, and each benchmark's origin of time.
    trial
        Whether these are other terms than the configured ones. The graph remembers one of each.
    dense
        Whether every condition is to have a column of the border.

    Attributes
    ----------
    conditions, local, bordered
        All stated conditions; those in K, if any; and those in the border.
    """

    def __init__(
        self,
        graph: Graph,
        weight: BlockMatrix,
        estimability: Estimability,
        conditions: Conditions,
        time_us: int,
        origin_us: np.ndarray,
        trial: bool,
        dense: bool = False,
    ) -> None:
        while True:  # Give up any term whose pivot is lost in rounding.
            local = (
                None if dense else find_local(graph, weight, estimability, conditions, origin_us)
            )
            elimination = local.elimination if local else None
            normals = pinned_normals(weight, estimability, local)
            self.factor = _factor(graph, *normals, elimination or estimability.substitution)
            if not self.factor.dropped.any():
                break
            _check_heights(graph, self.factor.dropped[:, 0])
            estimability = estimability.without(self.factor.dropped)
        self.weight, self.estimability = weight, estimability
        self.conditions, self.local = conditions, local
        _check_width(local.others if local else conditions, estimability.active.size)
        self.bordered = bordered = (local.others if local else conditions).dense()
        self.published = self.estimability.published_rows(time_us, origin_us)
        self._border = border = graph.remember(
            ("border", trial),
            (estimability.datum, bordered, origin_us, elimination),
            lambda: Border(graph, estimability, bordered, origin_us, elimination),
        )
        self.group, self.strained = border.group, border.strained or local is not None
        self.pins = border.pins  # the first columns of the border
        self.stated = border.stated  # the group and column of each condition in the border
        # The number of conditions less that of the unknowns.
        self.redundancy = border.redundancy + len(conditions) - len(bordered)
        self._reduce(border)

    @cached_property
    def _rows(self) -> np.ndarray:
        return self._border.condition_rows(self.published)

    def trim(self) -> None:
        """Free the memory that only `correction` needs."""
        vars(self).pop("_rows", None)

    def _reduce(self, border: Border) -> None:
        """Form X and invert S."""
        pins, schur = border.pins, np.zeros((border.groups, border.size, border.size))
        responses = border.modes
        if self.strained:
            # Moving a pin changes observed differences here, so the free terms give way to it.
            self._weighted_strain = levelled = self.weight.multiply(border.strain)
            if self.local:
                stated = self.local.weight.multiply(border.modes)
                self._weighted_strain = levelled + stated
            giving_way = self.factor.solve(self._weighted_strain)
            schur[:, :pins, :pins] = self.products(border.strain - giving_way, levelled)
            if self.local:
                schur[:, :pins, :pins] += self.products(border.modes - giving_way, stated)
            responses = responses - giving_way
        self.columns = kernels.side_by_side(responses, self.factor.solve(self._rows))
        schur[:, pins:] = -self.products(self._rows, self.columns)
        schur[:, :pins, pins:] = schur[:, pins:, :pins].transpose(0, 2, 1)
        if len(self.bordered):
            home, slot = border.stated
            schur[home[0], pins + slot[:, None], pins + slot] -= self.bordered.cofactor
        group, slot = border.unused
        schur[group, slot, slot] = 1.0
        self.inverse = _invert(schur, pins)

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`leftᵀ right` within each group, for arrays of shape (benchmarks, terms, r)."""
        if self._border.groups > 1:
            return kernels.grouped_products(self.group, self._border.groups, left, right)
        size = left.shape[0] * left.shape[1]
        return (left.reshape(size, -1).T @ right.reshape(size, -1))[None]

    def impose(self, values: np.ndarray) -> np.ndarray:
        """Starting values for `correction`, in which the terms that follow others do so."""
        if self.local and self.local.elimination:
            return self.local.elimination.impose(values)
        rates = self.estimability.substitution
        return rates.times(values) if rates else values

    def correction(
        self, right_hand_side: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The step from `values` to the solution, and `vᵀPv` of the stated conditions there.

        The common level of heights is left where it is, as no observation depends on it.
        """
        border, pins = self._border, self._border.pins
        nuisance = self.estimability.nuisance
        whole = right_hand_side if nuisance is None else right_hand_side - nuisance * values
        right = np.zeros(self.inverse.shape[:2])
        if self.local:
            stated = self.local.normals(values)[0]
            whole = whole + stated
            right[:, :pins] = self.products(border.modes, stated[:, :, None])[:, :, 0]
        free = self.factor.solve(whole[:, :, None])
        if self.strained:
            on_pins = self.products(border.strain, right_hand_side[:, :, None])
            right[:, :pins] += (on_pins - self.products(self._weighted_strain, free))[:, :, 0]
        misfit = -self.products(self._rows, values[:, :, None])[:, :, 0]
        misfit[border.levels] = 0.0
        misfit[border.stated] += self.bordered.values
        right[:, pins:] = misfit - self.products(self._rows, free)[:, :, 0]
        unknowns = self.inverse @ right[:, :, None]
        step = (free - self.combine(self.columns, unknowns))[:, :, 0]
        # The residuals of the conditions in the border are their cofactor times their multipliers.
        multipliers = unknowns[:, pins:, 0][border.stated]
        vtpv = float(multipliers @ self.bordered.cofactor @ multipliers)
        return step, vtpv + (self.local.normals(values + step)[1] if self.local else 0.0)

    def combine(self, columns: np.ndarray, border: np.ndarray) -> np.ndarray:
        """`columns · border`, each benchmark with its own group's."""
        if self._border.groups > 1:
            return columns @ border[self.group]
        n, k, r = columns.shape
        return (columns.reshape(n * k, r) @ border[0]).reshape(n, k, border.shape[2])

    def condition_responses(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the border's conditions, and the response to each one's value."""
        responses = self.combine(self.columns, -self.inverse[:, :, self._border.pins :])
        return self._border.condition_rows(self.published), responses

    def apply_cofactor(self, vectors: np.ndarray) -> np.ndarray:
        """`Q · vectors`, for vectors of shape (benchmarks, terms, r)."""
        vectors = np.ascontiguousarray(vectors)
        border = self.inverse @ self.products(self.columns, vectors)
        return self.factor.solve(vectors) + self.combine(self.columns, border)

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

    def border_forms(self, columns: np.ndarray, middle: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The quadratic form of each `rows[i]` with a matrix such as `X S⁻¹ Xᵀ`."""
        n, k, r = columns.shape
        if self._border.groups == 1 and r > 12:
            border = kernels.project(np.arange(n), rows, columns)
            return np.einsum("nr,nr->n", border @ middle[0], border)
        width = unroll(n, k) * 2 if r == 2 * k else ()
        return kernels.projected_forms(width, self.group, middle, columns, rows)

    def cofactors(self, rows: np.ndarray) -> np.ndarray:
        """The cofactor of `rows[i] · y[i]` for each benchmark i."""
        rows = np.ascontiguousarray(rows)
        pinned = kernels.own_forms(self.pinned_inverse.diagonal, rows)
        total = pinned + self.border_forms(self.columns, self.inverse, rows)
        if self.local:  # A term that follows a pin has no part in K⁻¹ to be compared with.
            own = np.einsum("naa->na", self.weight.diagonal)
            pinned = np.maximum(pinned, (rows**2 / np.where(own > 0, own, np.inf)).max(axis=1))
        return np.where(total > _ROUNDING * pinned, total, 0.0)


def pinned_normals(
    weight: BlockMatrix, estimability: Estimability, local: LocalConditions | None = None
) -> tuple[BlockMatrix, np.ndarray]:
    """K, with the weights of the nuisance parameters and the local conditions; and its unknowns."""
    free, nuisance = estimability.active & ~estimability.pinned, estimability.nuisance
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


def _invert(schur: np.ndarray, pins: int) -> np.ndarray:
    """Invert the borders. Rows are scaled first, as heights and accelerations differ widely."""
    if not schur.shape[1]:
        return schur
    scale = np.sqrt(np.abs(np.einsum("grr->gr", schur)))
    scale[:, pins:][scale[:, pins:] == 0] = 1.0
    reach = (np.abs(schur[:, :pins, pins:]) / scale[:, None, pins:]).max(axis=2, initial=0.0)
    reach = np.maximum(reach, scale[:, :pins])
    scale[:, :pins] = np.where(reach > 0, reach, 1.0)
    outer = scale[:, :, None] * scale[:, None, :]
    try:
        return np.linalg.inv(schur / outer) / outer
    except np.linalg.LinAlgError:
        raise AdjustmentError("the datum and the constraints do not fix one solution") from None
