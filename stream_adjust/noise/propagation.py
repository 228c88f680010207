"""What ground noise adds to the covariance of the least-squares estimates.

If every epoch has the same sections, the estimates err by `Q N g`, where g holds each benchmark's
own fit to its noise, with the block-diagonal covariance G. The datum and the constraints are
conditions `Cᵀ y = w`, to which the estimates respond with H, so that `Q N = I - H Cᵀ` and

    Q N G N Q = G - H (G C)ᵀ - (G C) Hᵀ + H (Cᵀ G C) Hᵀ

costs no solve. Fixed points, and benchmarks whose neighbours have fewer epochs, act otherwise.
Their noise is a right-hand side F of the normal equations, which adds `Z Zᵀ` with `Z = Q F`.

Conditions that the sparse factor has taken have no column in H. With `Q = K⁻¹ + X S⁻¹ Xᵀ` and
`M = N G N`, the same formula then holds with `K⁻¹ M K⁻¹` for G, `-X S⁻¹` for H, `K⁻¹ M X` for
`G C`, and `Xᵀ M X` for `Cᵀ G C`.
"""

from functools import cached_property

import numpy as np

from stream_adjust.adjustment.forms import Covariance, RowTable, project
from stream_adjust.adjustment.prior import Prior
from stream_adjust.adjustment.system import System
from stream_adjust.linalg import BlockMatrix
from stream_adjust.model.ground import GroundNoise
from stream_adjust.noise.inheritance import Inheritance
from stream_adjust.noise.own_fit import OwnFits
from stream_adjust.observations.graph import no_indices

_NUMBERS_AT_MOST = 1_000_000  # in F
_MOST_COLUMNS = 64  # sets of columns in F; further sources share one, with random signs
_FEWEST_COLUMNS = 8


class Propagation:
    """The covariance that ground noise adds to a solution's parameters.

    Parameters
    ----------
    of_conditions
        A further covariance of the values of the conditions in the border.
    """

    def __init__(
        self, prior: Prior, system: System, ground: GroundNoise, of_conditions: np.ndarray | None
    ) -> None:
        self._system, self._of_conditions = system, of_conditions
        self._graph = prior.graph
        self.fits = OwnFits(prior, system.estimability, ground)
        self.inheritance = Inheritance.find(self.fits, system.weight)

    def inherited(self) -> tuple[np.ndarray, np.ndarray]:
        """Some benchmarks, and the covariance that each gets from its immediate neighbours."""
        if self.inheritance is None:
            return no_indices(), self.fits.substitution[:0]
        return self.inheritance.at_receivers()

    @cached_property
    def local(self) -> np.ndarray:
        """G, with what is `inherited`."""
        if self.inheritance is None:
            return self.fits.covariance
        blocks, (receivers, more) = self.fits.covariance.copy(), self.inherited()
        blocks[receivers] += more
        return blocks

    @cached_property
    def _split(self) -> tuple[np.ndarray, np.ndarray | None]:
        """G without the benchmarks that act through F; and F, if any do.

        In a large network F would cost too many solves, and only the neighbours inherit.
        """
        fits, passing = self.fits, self.inheritance
        count, size = fits.covariance.shape[:2]
        if passing is not None:
            sources = np.union1d(passing.sources, fits.fixed)
            room = min(_NUMBERS_AT_MOST // (count * size * passing.size), _MOST_COLUMNS)
            if room < min(len(sources), _FEWEST_COLUMNS):
                passing = None
        if passing is None:
            if not len(fits.fixed):
                return self.local, None
            blocks, sources = self.local.copy(), fits.fixed
            room = min(max(_NUMBERS_AT_MOST // blocks.size, _FEWEST_COLUMNS), _MOST_COLUMNS)
            covariance = blocks[sources]
        else:
            blocks, own = fits.covariance.copy(), np.searchsorted(sources, passing.sources)
            covariance = np.zeros((len(sources), passing.size, passing.size))
            covariance[:, :size, :size] = blocks[sources]
            covariance[own] = passing.covariance()
        blocks[sources] = 0.0
        roots, column = root(covariance), np.arange(len(sources))
        if len(sources) > room:  # By id, so that the order of the epochs has no say.
            place = np.argsort(np.argsort(self._graph.benchmarks.rank[sources]))
            signs = np.random.default_rng(0).choice([-1.0, 1.0], len(sources))
            roots, column = roots * signs[place, None, None], place % room
        errors = np.zeros((count, size, column.max() + 1, roots.shape[2]))
        errors[sources, :, column] = roots[:, :size]
        sides = self._system.weight.multiply(errors.reshape(count, size, -1))
        if passing is not None:
            passing.add_right_hand_side(sides.reshape(errors.shape), column[own], roots[own])
        return blocks, sides

    @cached_property
    def _responses(self) -> np.ndarray | None:
        """Z."""
        sides = self._split[1]
        return None if sides is None else self._system.apply_cofactor(sides)

    @cached_property
    def _own(self) -> np.ndarray:
        """The diagonal blocks of the formula's first term."""
        system, blocks = self._system, self._split[0]
        return system.propagated(self._graph, blocks) if system.local else blocks

    def _own_times(self, vectors: np.ndarray) -> np.ndarray:
        """The formula's first term times vectors."""
        if not self._system.local:
            return _times(self._split[0], vectors)
        solve = self._system.factor.solve
        return solve(self._of_normals(solve(vectors)))

    def _of_normals(self, vectors: np.ndarray) -> np.ndarray:
        """`M · vectors`."""
        weight = self._system.weight
        return weight.multiply(_times(self._split[0], weight.multiply(vectors)))

    @cached_property
    def _covariance(self) -> Covariance:
        """The formula without Z. Its columns are `[-H, G C]`."""
        system = self._system
        if system.local:
            rows, responses = system.columns, system.combine(system.columns, -system.inverse)
            weighted = self._of_normals(rows)
        else:
            rows, responses = system.condition_responses()
            weighted = _times(self._split[0], rows)
        size = rows.shape[2]
        middle = np.zeros((len(system.inverse), 2 * size, 2 * size))
        middle[:, :size, size:] = middle[:, size:, :size] = np.eye(size)
        if size:
            middle[:, :size, :size] = system.products(rows, weighted)
        if self._of_conditions is not None:
            home, slot = system.stated
            slot = slot + system.pins * bool(system.local)
            middle[home[0], slot[:, None], slot] += self._of_conditions
        weighted = system.factor.solve(weighted) if system.local else weighted
        own, weighted = np.ascontiguousarray(self._own), np.ascontiguousarray(weighted)
        return Covariance(own, RowTable.of(responses), weighted, middle, system.group)

    @cached_property
    def _columns(self) -> np.ndarray:
        return self._covariance.columns()

    def variances(self, rows: np.ndarray) -> np.ndarray:
        """That of `rows[i] · y[i]` for each benchmark i."""
        return self.table_variances(RowTable.of(rows))[0]

    def table_variances(self, rows: RowTable) -> np.ndarray:
        """The same for several rows of each benchmark, in the shape (rows, benchmarks)."""
        total = self._covariance.variances(rows)
        if self._responses is not None:
            for row, own in enumerate(total):
                passed = project(np.arange(len(own)), rows.table[rows.place, row], self._responses)
                own += np.einsum("nr,nr->n", passed, passed)
        return total

    def blocks(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The covariance matrix between the terms of each pair of benchmarks."""
        columns, middle, group = self._columns, self._covariance.middle, self._system.group
        middle = middle if len(middle) == 1 else middle[group[one]]
        blocks = columns[one] @ middle @ columns[other].mT
        blocks[group[one] != group[other]] = 0.0
        blocks[one == other] += self._own[one[one == other]]
        if self._system.local:  # The first term is then not block-diagonal.
            count, size = self._own.shape[:2]
            for node in np.unique(other[one != other]).tolist():
                units, pairs = np.zeros((count, size, size)), (other == node) & (one != node)
                units[node] = np.eye(size)
                blocks[pairs] += self._own_times(units)[one[pairs]]
        if self._responses is not None:
            blocks += self._responses[one] @ self._responses[other].mT
        return blocks

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """The covariance matrix times vectors of shape (benchmarks, terms, r)."""
        system, columns, middle = self._system, self._columns, self._covariance.middle
        vectors = np.ascontiguousarray(vectors)
        product = self._own_times(vectors)
        if columns.shape[2]:
            product += system.combine(columns, middle @ system.products(columns, vectors))
        if self._responses is not None:
            product += np.tensordot(self._responses, inner(self._responses, vectors), 1)
        return product

    def of_right_hand_side(self, vectors: np.ndarray) -> np.ndarray:
        """The covariance matrix of `vectorsᵀ BᵀPl`."""
        (blocks, sides), weighted = self._split, self._system.weight.multiply(vectors)
        covariance = inner(weighted, _times(blocks, weighted))
        if sides is not None:
            passed = inner(sides, vectors)
            covariance += passed.T @ passed
        return covariance

    def draw_right_hand_sides(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Random `BᵀPl` that have the covariance of the ground noise."""
        blocks, sides = self._split
        signs = generator.choice([-1.0, 1.0], (*blocks.shape[:2], count))
        drawn = self._system.weight.multiply(root(blocks) @ signs)
        if sides is not None:
            drawn += np.tensordot(sides, generator.choice([-1.0, 1.0], (sides.shape[2], count)), 1)
        return drawn


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`leftᵀ right`, for arrays of shape (benchmarks, terms, r)."""
    size = left.shape[0] * left.shape[1]
    return left.reshape(size, -1).T @ right.reshape(size, -1)


def root(covariance: np.ndarray) -> np.ndarray:
    """Roots of covariance matrices that may be singular, and whose terms differ in their units."""
    spread = np.sqrt(np.maximum(np.einsum("naa->na", covariance), 0.0))
    unit = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0)
    values, axes = np.linalg.eigh(covariance * unit[:, :, None] * unit[:, None, :])
    return spread[:, :, None] * (axes * np.sqrt(np.maximum(values, 0.0))[:, None, :]) @ axes.mT


def _times(blocks: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """A block-diagonal matrix times vectors."""
    if not vectors.size:
        return vectors.copy()
    return BlockMatrix(no_indices(), no_indices(), blocks, blocks[:0]).multiply(vectors)
