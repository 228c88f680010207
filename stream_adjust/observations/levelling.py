"""Levelling as observations: a section from i to j gives `l + v = H_j(t) - H_i(t)`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stream_adjust.linalg import BlockMatrix, compiled
from stream_adjust.linalg.matrix import Unrolled, block_size, unroll
from stream_adjust.model import limits
from stream_adjust.model.config import Config
from stream_adjust.model.config.groups import Group
from stream_adjust.model.epoch import Epoch
from stream_adjust.model.errors import InputError
from stream_adjust.model.levelling import CovarianceBlock, Levelling
from stream_adjust.model.table import NO_TIME
from stream_adjust.model.terms import Terms
from stream_adjust.observations.graph import Graph


@dataclass(frozen=True, eq=False)
class WeightedLevelling:
    """The levelling of one epoch with its times and weights settled."""

    epoch_us: int
    levelling: Levelling
    time_us: np.ndarray
    sigma_mm: np.ndarray

    @classmethod
    def of(cls, epoch: Epoch, config: Config) -> "WeightedLevelling":
        """Weight an epoch. An undated one, which only a static model can use, is put at 0."""
        levelling = epoch.levelling
        require_time(epoch, config)
        epoch_us = epoch.time_us or 0
        time_us = np.where(levelling.time_us == NO_TIME, epoch_us, levelling.time_us)
        return cls(epoch_us, levelling, time_us, standard_deviations(levelling, config))

    def __len__(self) -> int:
        return len(self.time_us)

    @cached_property
    def blocks(self) -> tuple[CovarianceBlock, ...]:
        """The covariance of the correlated observations."""
        return covariance_blocks(self.levelling, self.sigma_mm)

    def select(self, keep: np.ndarray) -> "WeightedLevelling":
        """The observations that the boolean mask `keep` marks."""
        if keep.all():
            return self
        levelling = self.levelling.select(keep)
        return WeightedLevelling(self.epoch_us, levelling, self.time_us[keep], self.sigma_mm[keep])

    def reweighted(self, variance_factor: np.ndarray) -> "WeightedLevelling":
        """The same with each variance multiplied. Correlations stay as they are."""
        scale = np.sqrt(variance_factor)
        blocks = tuple(
            CovarianceBlock(own.rows, own.matrix_mm2 * np.outer(scale[own.rows], scale[own.rows]))
            for own in self.blocks
        )
        levelling = replace(self.levelling, covariance=blocks)
        return replace(self, levelling=levelling, sigma_mm=self.sigma_mm * scale)

    def group_names(self) -> list[str]:
        """Each observation's group; "" if it has none."""
        return [name or "" for name in self.levelling.group or [""] * len(self)]

    def by_group(self) -> dict[str, np.ndarray]:
        """A mask for each `group`; the observations without one are group ""."""
        names = np.array(self.group_names(), object)
        for block in self.blocks:
            if len(set(names[block.rows])) > 1:
                fault = "correlated observations must share a group to have a variance component"
                raise self.levelling.error(int(block.rows[0]), "group", fault)
        return {name: names == name for name in sorted(set(names))}

    def variance_factors(self, factors: Mapping[str, float]) -> np.ndarray:
        """Each observation's variance component, given those of the groups; 1 by default."""
        factor = np.ones(len(self))
        for name, members in self.by_group().items() if factors else ():
            factor[members] = factors.get(name, 1.0)
        return factor


def require_time(epoch: Epoch, config: Config) -> None:
    """Refuse an undated epoch if the model has motion."""
    if epoch.time_us is None and (config.model != "static" or config.annual or config.steps):
        where = f"{epoch.source.name}: " if epoch.source else ""
        raise InputError(
            f"{where}epoch {epoch.epoch} has no time, which a model of motion needs; "
            'give it a time (a time column, or --time) or set model = "static"'
        )


class Pairs(NamedTuple):
    """Pairs of B's entries that a weight couples, as indices into `LevellingDesign.rows`."""

    left: np.ndarray
    right: np.ndarray
    edge: np.ndarray


@dataclass(frozen=True, eq=False)
class LevellingDesign:
    """The equations of m observations.

    `node` holds the m start benchmarks and then the m end benchmarks, and `rows` B's entries there.
    """

    node: np.ndarray
    rows: np.ndarray
    edge: np.ndarray
    observed_mm: np.ndarray
    sigma_mm: np.ndarray
    blocks: tuple[CovarianceBlock, ...]

    @classmethod
    def of(
        cls, observations: WeightedLevelling, graph: Graph, terms: Terms, origin_us: np.ndarray
    ) -> "LevellingDesign":
        """Write the equations of observations whose benchmarks the graph has."""
        levelling = observations.levelling
        _, start, end = graph.benchmarks.locate(levelling.start, levelling.end)
        node = np.concatenate([start, end])
        rows = terms.basis(np.concatenate([observations.time_us] * 2), origin_us[node])
        rows[: len(start)] *= -1
        observed_mm, edge = 1000 * levelling.dh_m, graph.edges(start, end)
        return cls(node, rows, edge, observed_mm, observations.sigma_mm, observations.blocks)

    @classmethod
    def static(
        cls, observations: WeightedLevelling, graph: Graph, keep: np.ndarray
    ) -> "LevellingDesign":
        """The equations of heights alone. Rows that `keep` does not mark stay, with no weight."""
        levelling = observations.levelling
        _, start, end = graph.benchmarks.locate(levelling.start, levelling.end)
        rows = np.repeat([-1.0, 1.0], len(start))[:, None]
        blocks = tuple(
            CovarianceBlock(block.rows[kept], block.matrix_mm2[np.ix_(kept, kept)])
            for block in observations.blocks
            if (kept := keep[block.rows]).any()
        )
        node, edge = np.concatenate([start, end]), graph.edges(start, end)
        sigma_mm = np.where(keep, observations.sigma_mm, np.inf)
        return cls(node, rows, edge, 1000 * levelling.dh_m, sigma_mm, blocks)

    def __len__(self) -> int:
        return len(self.edge)

    def with_observed(self, observed_mm: np.ndarray) -> "LevellingDesign":
        """The same equations and weights for other values of l."""
        other = object.__new__(LevellingDesign)
        vars(other).update(vars(self), observed_mm=observed_mm)
        return other

    def select(self, keep: np.ndarray) -> "LevellingDesign":
        """The equations that `keep` marks. It must not cut through a block."""
        if keep.all():
            return self
        position, both = np.cumsum(keep) - 1, np.tile(keep, 2)
        inside = compress(self.blocks, (keep[block.rows[0]] for block in self.blocks))
        blocks = tuple(replace(block, rows=position[block.rows]) for block in inside)
        columns = (self.edge[keep], self.observed_mm[keep], self.sigma_mm[keep])
        return LevellingDesign(self.node[both], self.rows[both], *columns, blocks)

    @cached_property
    def block_weights(self) -> list[np.ndarray]:
        """The inverse of each covariance block."""
        return [np.linalg.inv(block.matrix_mm2) for block in self.blocks]

    @cached_property
    def weight(self) -> np.ndarray:
        """The diagonal of the weight matrix P."""
        weight = self.sigma_mm**-2.0
        for block, inverse in zip(self.blocks, self.block_weights, strict=True):
            weight[block.rows] = inverse.diagonal()
        return weight

    def weight_matrix(self) -> sparse.csr_array:
        """P as a sparse matrix."""
        single = np.ones(len(self), bool)
        for block in self.blocks:
            single[block.rows] = False
        alone = np.flatnonzero(single)
        rows = [alone, *(np.repeat(block.rows, len(block.rows)) for block in self.blocks)]
        columns = [alone, *(np.tile(block.rows, len(block.rows)) for block in self.blocks)]
        entries = np.concatenate([self.weight[alone], *map(np.ravel, self.block_weights)])
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((entries, places), (len(self), len(self)))

    def weighted(self, vector: np.ndarray) -> np.ndarray:
        """`P · vector`."""
        product = self.weight * vector
        for block, inverse in zip(self.blocks, self.block_weights, strict=True):
            product[block.rows] = inverse @ vector[block.rows]
        return product

    def misfit(self, values: np.ndarray) -> np.ndarray:
        """`l - B y` in mm: the residuals with the opposite sign."""
        return _misfits(values, self.node, self.rows, self.observed_mm)

    def add_transposed(self, total: np.ndarray, vector: np.ndarray) -> None:
        """Add `Bᵀ vector` to `total`, which has a row per benchmark."""
        _add_transposed(total, self.node, self.rows, vector)

    def add_misfits(
        self, values: np.ndarray, right_hand_side: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add `BᵀP (l - B y)` to `right_hand_side`, and return `l - B y` and `P (l - B y)`."""
        misfit = self.misfit(values)
        weighted_misfit = self.weighted(misfit)
        self.add_transposed(right_hand_side, weighted_misfit)
        return misfit, weighted_misfit

    def own_pairs(self) -> tuple[Pairs, Pairs, Pairs]:
        """Start with start, end with end, and start with end, of each observation."""
        start, end = np.arange(len(self)), np.arange(len(self), 2 * len(self))
        edge = self.edge
        return Pairs(start, start, edge), Pairs(end, end, edge), Pairs(start, end, edge)

    def cross_pairs(self, graph: Graph) -> Pairs:
        """The pairs that correlation adds, in the order of `correlated_entries`."""
        left, right = correlated_entries(self.blocks, len(self))
        return Pairs(left, right, graph.edges(self.node[left], self.node[right]))

    def add_normals(self, matrix: BlockMatrix, graph: Graph) -> None:
        """Add `BᵀPB` to a matrix."""
        common = matrix.diagonal, matrix.off, self.node, self.rows
        _add_observations(unroll(*matrix.diagonal.shape[:2]), *common, self.edge, self.weight)
        if self.blocks:
            upper = [inverse[np.triu_indices(len(inverse), 1)] for inverse in self.block_weights]
            _add_products(*common, *self.cross_pairs(graph), np.tile(np.concatenate(upper), 4))


def correlated_entries(
    blocks: tuple[CovarianceBlock, ...], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Index B's entries for the upper triangles of the blocks, once for each two ends."""
    upper = [block.rows[np.array(np.triu_indices(len(block.rows), 1))] for block in blocks]
    one, other = np.concatenate(upper, axis=1)
    left = np.concatenate([one, one, one + count, one + count])
    return left, np.concatenate([other, other + count, other, other + count])


def standard_deviations(levelling: Levelling, config: Config) -> np.ndarray:
    """Each observation's standard deviation in mm.

    A covariance block wins over `sigma_mm`, which wins over `length_km`, which wins over `setups`.
    """
    sigma = _modelled(levelling, config, Group())
    if levelling.group is not None and config.groups:
        names = np.array(levelling.group, dtype=object)
        for name, group in config.groups.items():
            sigma = np.where(names == name, _modelled(levelling, config, group), sigma)
    sigma = np.where(np.isnan(levelling.sigma_mm), sigma, levelling.sigma_mm)
    for block in levelling.covariance:
        if not block.relative:
            sigma[block.rows] = np.sqrt(np.diag(block.matrix_mm2))
    sigma = np.maximum(sigma, config.sigma_floor_mm)
    usable = (sigma >= limits.SIGMA_RANGE_MM[0]) & (sigma <= limits.SIGMA_RANGE_MM[1])
    if not usable.all():
        row = int(usable.argmin())
        raise levelling.error(row, *_fault(levelling, row, sigma[row]))
    return sigma


def covariance_blocks(levelling: Levelling, sigma_mm: np.ndarray) -> tuple[CovarianceBlock, ...]:
    """The covariance blocks, with their diagonals raised to match `sigma_mm`."""
    blocks = []
    for block in levelling.covariance:
        scale = sigma_mm[block.rows] if block.relative else np.ones(len(block.rows))
        matrix = block.matrix_mm2 * np.outer(scale, scale)
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), sigma_mm[block.rows] ** 2))
        blocks.append(CovarianceBlock(block.rows, matrix))
    return tuple(blocks)


def _modelled(levelling: Levelling, config: Config, group: Group) -> np.ndarray:
    """Zhang's (73): a random part that grows with √n and a systematic part that grows with n."""
    length, setups = levelling.length_km, levelling.setups
    per_km = group.sigma_km_mm or config.sigma_km_mm
    per_setup = group.sigma_setup_mm or config.sigma_setup_mm
    with np.errstate(over="ignore"):
        by_length = per_km**2 * length + (group.systematic_km_mm * length) ** 2
        by_setups = per_setup**2 * setups + (group.systematic_setup_mm * setups) ** 2
    return np.sqrt(np.where(np.isnan(length), by_setups, by_length))


def _fault(levelling: Levelling, row: int, sigma: float) -> tuple[str, str]:
    for column in ("sigma_mm", "length_km", "setups"):
        value = getattr(levelling, column)[row]
        if value == 0:
            return column, "the value 0 must be above zero; correct it, or set sigma_floor_mm"
        if not np.isnan(value):
            return column, f"the value {value:g} gives an unusable standard deviation, {sigma:g} mm"
    return "length_km", "the observation has no weight; give sigma_mm, length_km or setups"


@compiled
def _add_observations(
    unrolled: Unrolled,
    diagonal: np.ndarray,
    off: np.ndarray,
    node: np.ndarray,
    rows: np.ndarray,
    edge: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Add `Bᵀ diag(weight) B` to a block matrix."""
    size, count = block_size(unrolled, rows.shape[1]), len(edge)
    for row in range(count):
        u, v = (row, count + row) if node[row] < node[count + row] else (count + row, row)
        first, second, between = node[u], node[v], edge[row]
        for a in range(size):
            left, right = weight[row] * rows[u, a], weight[row] * rows[v, a]
            for b in range(size):
                diagonal[first, a, b] += left * rows[u, b]
                diagonal[second, a, b] += right * rows[v, b]
                off[between, a, b] += left * rows[v, b]


@compiled
def _add_products(
    diagonal: np.ndarray,
    off: np.ndarray,
    node: np.ndarray,
    rows: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    edge: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Add `weight · (u vᵀ + v uᵀ)` to a block matrix, for u, v in `rows[left]`, `rows[right]`."""
    size = rows.shape[1]
    for pair in range(len(left)):
        u, v = left[pair], right[pair]
        if node[u] > node[v]:
            u, v = v, u
        for a in range(size):
            scaled = weight[pair] * rows[u, a]
            if scaled == 0.0:
                continue
            if node[u] == node[v]:
                for b in range(size):
                    diagonal[node[u], a, b] += scaled * rows[v, b]
                    diagonal[node[u], b, a] += scaled * rows[v, b]
            else:
                for b in range(size):
                    off[edge[pair], a, b] += scaled * rows[v, b]


@compiled
def _misfits(
    values: np.ndarray, node: np.ndarray, rows: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """`l - B y`. The two halves of `rows` are B's entries at the start and end of each section."""
    count = len(observed)
    misfit = np.empty(count)
    for row in range(count):
        start, end = node[row], node[count + row]
        # A difference of hundreds of metres is rounded to 1e-10 mm, and an acceleration over a
        # few days magnifies that 100,000 times. Knuth's two-sum recovers what the rounding lost.
        at_end, at_start = values[end, 0], values[start, 0]
        difference = at_end - at_start
        subtracted = at_end - difference
        lost = (at_end - (difference + subtracted)) + (subtracted - at_start)
        total = (observed[row] - difference) - lost
        for a in range(1, rows.shape[1]):
            total -= rows[row, a] * values[start, a] + rows[count + row, a] * values[end, a]
        misfit[row] = total
    return misfit


@compiled
def _add_transposed(total: np.ndarray, node: np.ndarray, rows: np.ndarray, x: np.ndarray) -> None:
    """Add `Bᵀ x` to `total`."""
    for half in range(2):
        for row in range(len(x)):
            place = half * len(x) + row
            for a in range(rows.shape[1]):
                total[node[place], a] += rows[place, a] * x[row]
