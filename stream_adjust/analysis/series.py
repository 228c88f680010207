"""Each benchmark's height epoch by epoch, beside the fitted motion."""

import hashlib
from collections.abc import Callable, MutableMapping
from typing import NamedTuple, Protocol

import numpy as np

from stream_adjust.adjustment.prior import Prior
from stream_adjust.adjustment.residuals import design_of
from stream_adjust.adjustment.solution import Solution
from stream_adjust.adjustment.update import extended_graph
from stream_adjust.model.ground import WHITE
from stream_adjust.noise.uncertainty import Uncertainty
from stream_adjust.observations.graph import Graph
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.screening.single_epoch import Geometry

_NUMBERS_AT_ONCE = 4_000_000


class Campaign:
    """The sections and weights of an epoch, factored alone. Epochs that repeat them share it.

    Attributes
    ----------
    benchmarks
        Those that it observes, as indices in the whole network.
    part
        For each of them, a label of the part that the campaign's own sections connect.
    cofactor
        That of each height against the datum points of its part, in mm².
    """

    def __init__(self, prior: Prior, observations: WeightedLevelling, weights: np.ndarray) -> None:
        if prior.factors:
            observations = observations.reweighted(observations.variance_factors(prior.factors))
        graph = extended_graph(Graph(), observations)  # The network may be far larger.
        self.benchmarks = prior.graph.benchmarks.find(graph.benchmarks.ids)
        self._geometry = Geometry(graph, observations)
        self.part = self._geometry.part
        self._shares, self.cofactor = self._geometry.datum(weights[self.benchmarks])

    def heights(self, misfit_mm: np.ndarray) -> np.ndarray:
        """The heights that fit some values of the observations best, in the datum."""
        heights = self._geometry.heights(misfit_mm)
        return heights - self._geometry.in_part(self._shares * heights)

    def sd(self, solution: Solution) -> np.ndarray:
        """That of each height: the campaign's own errors, and any white ground noise."""
        uncertainty = Uncertainty(solution)
        if uncertainty.ground is None:
            return uncertainty.formal_sd(self.cofactor)
        white = uncertainty.ground.fits.variance[self.benchmarks, WHITE]
        white = white * (1 - 2 * self._shares) + self._geometry.in_part(self._shares**2 * white)
        return np.sqrt(uncertainty.scale**2 * self.cofactor + np.maximum(white, 0.0))

    def difference_sd(self, solution: Solution, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The same for the height difference of each pair."""
        uncertainty, cofactor = Uncertainty(solution), self.difference_cofactors(one, other)
        if uncertainty.ground is None:
            return uncertainty.formal_sd(cofactor)
        white = uncertainty.ground.fits.variance[:, WHITE]
        return np.sqrt(uncertainty.scale**2 * cofactor + white[one] + white[other])

    def difference_cofactors(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The cofactor of each height difference; NaN where the campaign does not observe it.

        It costs a solve for each distinct benchmark in `one`.
        """
        place = np.full(max(self.benchmarks.max(), one.max(), other.max()) + 1, -1)
        place[self.benchmarks] = np.arange(len(self.benchmarks))
        one, other, cofactor = place[one], place[other], np.full(len(one), np.nan)
        tied = (one >= 0) & (other >= 0) & (self.part[one] == self.part[other])
        one, other = one[tied], other[tied]
        geometry = self._geometry  # A difference has the same cofactor in any datum.
        cross = _cross_blocks(lambda own: geometry.solve(own[:, 0]), (geometry.size, 1), one, other)
        both = geometry.cofactor[one] + geometry.cofactor[other]
        cofactor[tied] = np.maximum(both - 2 * cross[:, 0, 0], 0.0)
        return cofactor


class EpochGeometry(Protocol):
    """What a series needs of a `Campaign`, or of its counterpart for observed heights."""

    benchmarks: np.ndarray
    part: np.ndarray

    def difference_sd(self, solution: Solution, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """That of the height difference of each pair."""


class EpochHeights(NamedTuple):
    """Heights at an epoch's time, in mm, for the benchmarks of its campaign."""

    campaign: EpochGeometry
    observed: np.ndarray
    observed_sd: np.ndarray
    fitted: np.ndarray


def epoch_heights(
    solution: Solution, observations: WeightedLevelling, campaigns: MutableMapping[bytes, Campaign]
) -> EpochHeights:
    """Adjust one epoch alone, and put it in the datum of a solution that includes it.

    Observations are reduced to the epoch's time with the fitted motion. Each connected part of
    the epoch is then set so that its datum points, or else all its benchmarks, agree with the
    fitted heights on average.

    `campaigns` is a cache, which this fills.
    """
    prior, design = solution.prior, design_of(solution, observations)
    weights, factor = series_datum(solution), observations.variance_factors(prior.factors)
    blocks = [array for block in design.blocks for array in (block.rows, block.matrix_mm2)]
    arrays = (design.node, design.sigma_mm, factor, weights[design.node], *blocks)
    key = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
    if (campaign := campaigns.get(key)) is None:
        campaign = campaigns[key] = Campaign(prior, observations, weights)
    departure = campaign.heights(design.misfit(solution.values))
    rows = solution.terms.basis(
        observations.epoch_us, prior.coverage.origin_us[campaign.benchmarks]
    )
    fitted = np.einsum("nk,nk->n", rows, solution.values[campaign.benchmarks])
    return EpochHeights(campaign, fitted + departure, campaign.sd(solution), fitted)


def series_datum(solution: Solution) -> np.ndarray:
    """Each benchmark's weight in the datum of a single epoch."""
    prior, weights = solution.prior, solution.estimability.datum.weight[:, 0].copy()
    if prior.config.datum.kind in ("fixed", "weighted"):
        known = prior.graph.benchmarks.find(prior.config.datum.named)
        weights[known[known >= 0]] = 1.0
    return weights


class FittedMotion:
    """The published motion about one origin, the latest epoch: `H(t) = basis(t) · values[i]`."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self._time_us = solution, solution.prior.coverage.time_us
        quantities = solution.terms.quantities(self._time_us)
        self._rows = np.stack([solution.rows(quantity) for quantity in quantities], axis=1)
        self.values = np.einsum("nqk,nk->nq", self._rows, solution.values)

    def basis(self, times_us: np.ndarray) -> np.ndarray:
        """A row for each time."""
        return self._solution.terms.basis(times_us, np.full(len(times_us), self._time_us))

    def covariance(self, benchmarks: np.ndarray) -> np.ndarray:
        """The covariance matrix of each benchmark's `values`."""
        system = self._solution.system
        border = system.columns[benchmarks]
        datum = border @ system.inverse[system.group[benchmarks]] @ border.mT
        blocks = system.pinned_inverse.diagonal[benchmarks] + datum
        rows = self._rows[benchmarks]
        return Uncertainty(self._solution).blocks(benchmarks, rows, rows @ blocks @ rows.mT)

    def difference_covariance(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The covariance matrix of each `values[one] - values[other]`.

        It costs a solve per term for each distinct benchmark in `one`.
        """
        left, right = self._rows[other], self._rows[one]
        apply, shape = self._solution.system.apply_cofactor, self._solution.values.shape
        cofactors = left @ _cross_blocks(apply, shape, one, other) @ right.mT
        cross = Uncertainty(self._solution).cross_blocks(other, left, one, right, cofactors)
        return self.covariance(one) + self.covariance(other) - cross - cross.mT


def _cross_blocks(
    apply: Callable[[np.ndarray], np.ndarray],
    shape: tuple[int, ...],
    one: np.ndarray,
    other: np.ndarray,
) -> np.ndarray:
    """The block `Q[other, one]` of each pair of benchmarks. `apply` multiplies with Q."""
    count, size = shape
    blocks = np.empty((len(one), size, size))
    sources, source = np.unique(one, return_inverse=True)
    at_once = max(1, _NUMBERS_AT_ONCE // (count * size * size))
    for start in range(0, len(sources), at_once):
        chunk = sources[start : start + at_once]
        units = np.zeros((count, size, len(chunk), size))
        units[chunk, :, np.arange(len(chunk))] = np.eye(size)
        columns = apply(units.reshape(count, size, -1))
        inside = (source >= start) & (source < start + at_once)
        blocks[inside] = columns.reshape(units.shape)[other[inside], :, source[inside] - start]
    return blocks
