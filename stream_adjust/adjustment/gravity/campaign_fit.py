"""The least squares of one epoch's ties and absolute values.

The stations and the drifts of closed loops form sparse normal equations, with one clique for each
loop. Their only defect is the level of a part without an absolute value, where one station is
held. Unknowns that touch many loops or may be undetermined (scales, screw errors, other drifts,
blunders) form a small dense border, which is solved once the sparse unknowns are eliminated.
"""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import scipy.sparse

from stream_adjust.adjustment.gravity.dense import Equations
from stream_adjust.adjustment.least_squares import NormalFactor
from stream_adjust.linalg import BlockMatrix, analyse, compiled
from stream_adjust.model.errors import InputError
from stream_adjust.observations.graph import label_components
from stream_adjust.observations.gravity.ties import Parameter, Ties, places

_Value = TypeVar("_Value")


class TieNormals:
    """B and each meter's `BᵀPB` at the stated weights, for the stations and then the drifts.

    Attributes
    ----------
    component, held
        For each station, the part of the network that ties connect; and each part's first station.
    absolute
        The station of each absolute value.
    """

    def __init__(self, ties: Ties) -> None:
        self.ties, station = ties, ties.occupations.station
        count, loops = len(ties.gravity), len(ties.loop_rows)
        size, relative = count + loops, len(ties.start)
        self.component = label_components(count, station[ties.start], station[ties.start + 1])
        self.held = np.unique(self.component, return_index=True)[1]
        self.absolute, self._roots = station[ties.end[relative:]], 1 / ties.sigma[relative:]
        blocks = [ties.loop_design(number) for number in range(loops)]
        self._unknowns = [np.append(own, count + number) for number, (own, _) in enumerate(blocks)]
        self._designs = [design for _, design in blocks]
        self._pairs = [own[:, None] < own for own in self._unknowns]
        keys = [
            (own[:, None] * size + own)[pairs]
            for own, pairs in zip(self._unknowns, self._pairs, strict=True)
        ]
        edges = np.unique(np.concatenate([np.zeros(0, np.int64), *keys]))
        self._edges = [np.searchsorted(edges, own) for own in keys]
        self._first, self._second = np.divmod(edges, size)
        self.symbolic = analyse(size, self._first, self._second)
        groups = len(ties.meters) + 1  # the absolute values are the last
        self._diagonal, self._off = np.zeros((groups, size)), np.zeros((groups, len(edges)))
        self._diagonal[-1] = np.bincount(self.absolute, self._roots**2, size)
        for number, design in enumerate(self._designs):
            meter, weight = ties.meter[ties.loop_rows[number].start], design.T @ design
            self._diagonal[meter, self._unknowns[number]] += weight.diagonal()
            self._off[meter, self._edges[number]] += weight[self._pairs[number]]
        self.design = self._joined(size)
        self.transposed = self.design.T
        self._latest: dict[str, tuple[object, Any]] = {}

    def _joined(self, size: int) -> scipy.sparse.csr_array:
        blocks = list(zip(self._unknowns, self._designs, strict=True))
        widths = [np.full(len(design), len(own)) for own, design in blocks]
        ends = np.cumsum(np.concatenate([[0], *widths, np.ones(len(self.absolute), int)]))
        columns = np.concatenate([*(np.tile(own, len(d)) for own, d in blocks), self.absolute])
        values = np.concatenate([*(design.ravel() for design in self._designs), self._roots])
        return scipy.sparse.csr_array((values, columns, ends), (len(ends) - 1, size))

    def weight(self, scale: np.ndarray) -> BlockMatrix:
        """The normal matrix, with the rows of each meter and of the absolute values scaled."""
        diagonal, off = scale**2 @ self._diagonal, scale**2 @ self._off
        return BlockMatrix(self._first, self._second, diagonal[:, None, None], off[:, None, None])

    def remember(self, name: str, key: object, make: Callable[[], _Value]) -> _Value:
        """The value last made under `name`, if its key is the same. Successive fits share much."""
        if name not in self._latest or self._latest[name][0] != key:
            self._latest[name] = key, make()
        return cast(_Value, self._latest[name][1])

    def traces(self, cofactor: BlockMatrix) -> np.ndarray:
        """`tr(Q BᵀPB)` of each meter and of the absolute values."""
        return self._diagonal @ cofactor.diagonal.ravel() + 2 * self._off @ cofactor.off.ravel()

    @cached_property
    def _error_rows(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each loop: its errors, the norms of their effects c, and `cᵀB` for a norm of 1."""
        found = []
        for number, design in enumerate(self._designs):
            errors, effects = self.ties.loop_errors(number)
            size = np.linalg.norm(effects, axis=0)
            found.append((errors, size, effects.T @ design / size[:, None]))
        return found

    def error_forms(self, cofactor: BlockMatrix, scale: np.ndarray) -> np.ndarray:
        """For all `Ties.errors`: the norm of the effect c, and `cᵀB Q Bᵀc` for a norm of 1."""
        ties, diagonal, off = self.ties, cofactor.diagonal.ravel(), cofactor.off.ravel()
        found = np.zeros((2, len(ties.occupations.rows) + len(ties.start)))
        absolute = ties.end[len(ties.start) :]
        found[:, absolute] = self._roots, self._roots**2 * diagonal[self.absolute]
        for number, (errors, size, rows) in enumerate(self._error_rows):
            upper = np.diag(diagonal[self._unknowns[number]])
            upper[self._pairs[number]] = 2 * off[self._edges[number]]
            own = scale[ties.meter[ties.loop_rows[number].start]]
            found[:, errors] = size, own**2 * np.einsum("cu,cu->c", rows @ upper, rows)
        return found


class _TieRows(NamedTuple):
    """The equations of the sparse unknowns, for several columns of observed values at once."""

    normals: TieNormals
    scale: np.ndarray
    observed: np.ndarray

    def add_misfits(
        self, values: np.ndarray, right_hand_side: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """As in `Rows`. The ties are decorrelated, so P is the identity."""
        misfit, design = self.observed.copy(), self.normals.design
        entries = design.indptr, design.indices, design.data, self.scale.ravel()
        vtpv = _add_misfits(*entries, values[:, 0], misfit, right_hand_side[:, 0])
        return misfit, misfit, vtpv


@compiled
def _add_misfits(
    begin: np.ndarray,
    unknown: np.ndarray,
    entry: np.ndarray,
    scale: np.ndarray,
    values: np.ndarray,
    misfit: np.ndarray,
    right_hand_side: np.ndarray,
) -> float:
    """Turn the observed values in `misfit` into `l - B y`. B is in compressed rows, unscaled."""
    vtpv = 0.0
    for row in range(len(scale)):
        for column in range(misfit.shape[1]):
            adjusted = 0.0
            for place in range(begin[row], begin[row + 1]):
                adjusted += entry[place] * values[unknown[place], column]
            misfit[row, column] = own = misfit[row, column] - scale[row] * adjusted
            vtpv += own * own
            for place in range(begin[row], begin[row + 1]):
                right_hand_side[unknown[place], column] += entry[place] * (scale[row] * own)
    return vtpv


class CampaignFit:
    """The solution for the stations, some parameters, and the sizes of some errors, the `biases`.

    Parameters
    ----------
    tested
        Parameters to keep in the border, whatever they are.
    ties_only
        Give the absolute values no weight.

    Attributes
    ----------
    active
        The sparse unknowns that are solved for.
    place
        The columns of the border's parameters. The biases follow them.
    columns, border
        The border's columns of B, and its equations once the sparse unknowns are eliminated.
    """

    def __init__(
        self,
        normals: TieNormals,
        parameters: Sequence[Parameter],
        biases: Sequence[int] = (),
        tested: Collection[Parameter] = (),
        ties_only: bool = False,
    ) -> None:
        ties, count = normals.ties, len(normals.component)
        self.normals, self.given, self.biases = normals, parameters, biases
        closed = ties.closed.copy()
        if biases:
            closed[ties.loops_of(biases)] = False
        sparse = [x for x in parameters if x.is_linear_drift and closed[x.loop] and x not in tested]
        self._drifts = {drift: count + drift.loop for drift in sparse}
        self.place = places([x for x in parameters if x not in self._drifts])
        self.active = np.arange(count + len(closed)) < count
        self.active[list(self._drifts.values())] = True
        self.active[normals.held] = False
        self.active[normals.held[normals.component[normals.absolute]]] = not ties_only
        # A meter's scale stretches its columns of the stations. Its drifts are stretched with
        # them, so that only the meter's weight changes from one linearisation to the next.
        self._stretch = 1 + ties.excess
        self.scale = np.append(self._stretch / np.sqrt(ties.factors), not ties_only)
        self.row_scale = self.scale[ties.meter, None]
        self._key = self.scale.tobytes(), self.active.tobytes()
        self._factor = normals.remember(
            "factor",
            self._key,
            lambda: NormalFactor(
                normals.symbolic, normals.weight(self.scale), self.active[:, None]
            ),
        )
        if self._factor.dropped.any():
            raise InputError(
                "the gravity of some stations is lost in rounding: the standard deviations of the "
                "readings and absolute values differ too much; check them"
            )
        key = list(self.place), list(biases), ties.gravity.tobytes(), ties.excess.tobytes()
        stated = normals.remember("columns", key, lambda: ties.columns(list(self.place), biases))
        columns = stated * (self.scale / np.append(self._stretch, 1.0))[ties.meter, None]
        self.columns = columns[:, :-1]
        self._responses, self.border = normals.remember(
            "border", (key, self._key), lambda: self._border(columns)
        )

    def _border(self, columns: np.ndarray) -> tuple[np.ndarray, Equations]:
        responses, rest = self._eliminate(columns)
        size = np.linalg.norm(self.columns, axis=0)
        return responses, Equations(rest[:, :-1], rest[:, -1], size)

    def _eliminate(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit the sparse unknowns to each column. Returns their values, and the residuals."""
        rows = _TieRows(self.normals, self.row_scale, columns)
        start = np.zeros((len(self.active), 1, columns.shape[1]))
        # The rank of the border is told from rounding, so that must always be removed.
        values, sums = self._factor.adjust(start, [rows], least_passes=2)
        return values[:, 0], sums.misfits[0][0]

    @property
    def values(self) -> np.ndarray:
        """The sparse unknowns."""
        return self._responses[:, -1] - self._responses[:, :-1] @ self.border.fit.values

    @property
    def residual(self) -> np.ndarray:
        """The residuals, of unit weight."""
        return self.border.fit.residual

    @property
    def rank(self) -> int:
        """The number of unknowns that are determined."""
        return int(self.active.sum()) + self.border.fit.rank

    @property
    def dof(self) -> int:
        """The degrees of freedom."""
        return len(self.residual) - self.rank

    def without_biases(self) -> Equations:
        """The border's equations with the biases eliminated too."""
        first = len(self.border.size) - len(self.biases)
        biases = self.border.columns(slice(first, None))
        return self.border.given(biases) if self.biases else self.border

    def residuals_of(self, columns: np.ndarray) -> np.ndarray:
        """The residuals that other observations would have."""
        rest, basis = self._eliminate(columns)[1], self.border.fit.basis
        return rest - basis @ (basis.T @ rest)

    def parameters(self) -> dict[Parameter, tuple[np.ndarray, np.ndarray]]:
        """The values of each parameter's unknowns, and their standard deviations."""
        fit, meters, values = self.border.fit, self.normals.ties.meters, self.values
        sd = np.linalg.norm(fit.root, axis=1)
        found = {x: (fit.values[own], sd[own]) for x, own in self.place.items()}
        cofactor = self._factor.cofactors.diagonal.ravel()
        sd = np.sqrt(cofactor + ((self._responses[:, :-1] @ fit.root) ** 2).sum(axis=1))
        for drift, own in self._drifts.items():
            stretch = self._stretch[meters.index(drift.meter)]
            found[drift] = stretch * values[own : own + 1], stretch * sd[own : own + 1]
        return found

    def by_meter(self) -> tuple[np.ndarray, np.ndarray]:
        """Each meter's `vᵀPv` at the stated weights, and its redundancy."""
        ties, size = self.normals.ties, len(self.scale)
        vtpv = np.bincount(ties.meter + 1, self.residual**2, size)[1:] * ties.factors
        left = np.bincount(ties.meter + 1, 1 - (self.border.fit.basis**2).sum(axis=1), size)[1:]
        traces = self.scale**2 * self.normals.traces(self._factor.cofactors)
        redundancy = left - traces[:-1]
        return vtpv, np.where(redundancy > 1e-6, redundancy, 0.0)

    def error_redundancy(self) -> tuple[np.ndarray, np.ndarray]:
        """For all `Ties.errors`: the norm of the effect, and the redundancy number."""
        size, absorbed = self.normals.error_forms(self._factor.cofactors, self.scale)
        if self.border.fit.rank:
            products = self.normals.ties.error_products(self.border.fit.basis)
            absorbed += (products**2).sum(axis=1) / size**2
        return size, 1 - absorbed
