"""An epoch against the prediction of the configured model: displacements and the global test."""

import math
import zlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stream_adjust.adjustment.coverage import padded
from stream_adjust.adjustment.datum import datum_weights
from stream_adjust.adjustment.forms import RowTable
from stream_adjust.adjustment.prior import HEIGHTS_GROUP, Prior
from stream_adjust.adjustment.residuals import design_of
from stream_adjust.adjustment.solution import Solution
from stream_adjust.adjustment.solve import solve
from stream_adjust.detection.significance import Test, ground_test, quadratic_test
from stream_adjust.linalg import compiled
from stream_adjust.model.terms import Quantity
from stream_adjust.noise.quadratic import shares_of_epoch, shares_of_heights
from stream_adjust.noise.uncertainty import measuring_factor, propagation
from stream_adjust.observations.graph import Graph
from stream_adjust.observations.heights import WeightedHeights
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.screening import EpochAdjustment, Geometry, Screening

_SLIGHT = 0.15  # an epoch with less leverage hardly changes the shape of the cofactors
_NUMBERS_AT_MOST = 20_000_000
_FEWEST_SOLVES = 8


class Comparison(NamedTuple):
    """Per benchmark, in mm; NaN where the epoch lacks it or earlier ones cannot predict it."""

    displacement_mm: np.ndarray
    sd_mm: np.ndarray
    test: Test | None
    survey: int | None  # a checksum of the sections and weights, while all epochs share them


@dataclass(frozen=True)
class LastAdjustment:
    """What the comparison with the next epoch needs of a solution."""

    vtpv: float
    dof: int
    survey: int | None = None  # as in `Comparison`


def compare(
    before: Prior, memory: LastAdjustment | None, solution: Solution, screening: Screening
) -> Comparison:
    """Compare an epoch, adjusted alone, with the prior that it has just been added to."""
    observations, config = screening.observations, solution.prior.config
    fit, height = _alone(solution, screening)
    geometry, survey = fit.geometry, _checksum(solution.prior.graph, fit.geometry, observations)
    if not before.normals:
        nothing = np.full(geometry.size, np.nan)
        return Comparison(nothing, nothing.copy(), None, survey)
    same = memory and survey == memory.survey and solution.prior.heights is None
    survey = survey if same else None
    weights = _datum_weights(solution)
    found, kept, earlier = None, before.graph.take("solution"), None
    if memory and not solution.prior.factors:
        found = _by_leverage(before, solution, geometry, weights, observations, survey is not None)
    if found is None or memory is None:
        earlier = _solved(before, solution, kept)
        found = _by_solving(earlier, geometry, weights, observations.epoch_us)
        if memory is None or solution.prior.factors:
            memory = LastAdjustment(earlier.vtpv, earlier.dof)
    predicted, cofactor, shares = found
    change = height - predicted
    _centre(change, shares, geometry.part, cofactor, np.zeros(len(change)))

    vtpv, dof = memory.vtpv + fit.vtpv, memory.dof + geometry.dof
    gain = solution.vtpv - vtpv, solution.dof - dof
    if before.ground is not None:
        noise, left = _unpredicted_noise(before, earlier or solution, observations.epoch_us)
        known = ~np.isnan(cofactor)
        noise, left = (padded(own, geometry.size) * known for own in (noise, left))
        noise = noise * (1 - 2 * shares) + geometry.in_part(shares**2 * noise)
        sd = np.sqrt(measuring_factor(before) * cofactor + np.maximum(noise, 0.0))
        weight, ends = geometry.section_weight, (geometry.first, geometry.second)
        added = shares_of_epoch(geometry.at_ends(weight), ends, weight, left)
        return Comparison(change, sd, ground_test(*gain, added, before), survey)
    scale_dof = dof if config.variance == "posterior" and dof > 0 else None
    scale, test = math.sqrt(vtpv / dof) if scale_dof else 1.0, None
    if solution.dof > dof and scale > 0:
        test = quadratic_test(*gain, scale, scale_dof, config.alpha)
    return Comparison(change, scale * np.sqrt(cofactor), test, survey)


@compiled
def _centre(
    change: np.ndarray, shares: np.ndarray, part: np.ndarray, cofactor: np.ndarray, mean: np.ndarray
) -> None:
    """Subtract each part's weighted mean. A change that has no cofactor becomes NaN."""
    for node in range(len(change)):
        if shares[node] > 0:
            mean[part[node]] += shares[node] * change[node]
    for node in range(len(change)):
        change[node] = math.nan if math.isnan(cofactor[node]) else change[node] - mean[part[node]]


def compare_heights(before: Prior, solution: Solution, heights: WeightedHeights) -> Comparison:
    """Compare an epoch of heights alone with the prior that it has just been added to.

    A benchmark that is also levelled has no displacement, as its offset is not solved for.
    """
    prior, config = solution.prior, solution.prior.config
    change, sd = np.full(len(prior), np.nan), np.full(len(prior), np.nan)
    if not before.normals:
        return Comparison(change, sd, None, None)
    earlier = _solved(before, solution, before.graph.take("solution"))
    test, scale, noise = None, earlier.scale, None
    gain = solution.vtpv - earlier.vtpv, solution.dof - earlier.dof
    known = earlier.is_determined(Quantity("height", heights.epoch_us))
    if before.terms.acceleration:
        known = known & earlier.is_determined(Quantity("acceleration"))
    node = prior.graph.benchmarks.find(heights.ids)
    if before.ground is not None:
        noise, left = _unpredicted_noise(before, earlier, heights.epoch_us)
        weight = heights.sigma_mm**-2.0 / prior.factors.get(HEIGHTS_GROUP, 1.0)
        relative = config.heights.frame == "relative"
        added = shares_of_heights(weight, padded(left * known, len(prior))[node], relative)
        test = ground_test(*gain, added, before)
    elif solution.dof > earlier.dof and scale > 0:
        test = quadratic_test(*gain, scale, earlier.scale_dof, config.alpha)
    if (coverage := before.coverage.heights) is None:
        return Comparison(change, sd, test, None)
    usable = padded(coverage.unlevelled & known, len(prior))[node]
    if not coverage.absolute and usable.any():  # Only one level can be compared.
        level = np.append(earlier.estimability.datum.label[:, 0] + 1, 0)[np.where(usable, node, -1)]
        usable &= level == np.bincount(level[usable]).argmax()
    if usable.sum() < 2 - coverage.absolute:
        return Comparison(change, sd, test, None)
    node, time_us = node[usable], np.full(len(before), heights.epoch_us)
    time_us[node] = heights.time_us[usable]
    rows = earlier.terms.basis(time_us, before.coverage.origin_us)
    predicted, cofactor = earlier.evaluate(rows)
    own = heights.sigma_mm[usable] ** 2 * prior.factors.get(HEIGHTS_GROUP, 1.0)
    change[node], cofactor = heights.height_mm[usable] - predicted[node], cofactor[node] + own
    shares = np.zeros(len(node))
    if not coverage.absolute:  # The datum points of the epoch have no mean displacement.
        shares = _datum_weights(solution)[node]
        shares = shares / shares.sum() if shares.any() else np.full(len(node), 1 / len(node))
        vector = np.zeros((*rows.shape, 1))
        vector[node, :, 0] = shares[:, None] * rows[node]
        product = earlier.system.apply_cofactor(vector)[node, :, 0]
        with_mean = (rows[node] * product).sum(axis=1) + shares * own
        change[node] -= shares @ change[node]
        cofactor = np.maximum(cofactor - 2 * with_mean + shares @ with_mean, 0.0) * (shares < 1)
    if noise is None:
        sd[node] = scale * np.sqrt(cofactor)
    else:
        noise = np.maximum(noise[node] * (1 - 2 * shares) + shares**2 @ noise[node], 0.0)
        sd[node] = np.sqrt(measuring_factor(before) * cofactor + noise)
    return Comparison(change, sd, test, None)


def _unpredicted_noise(
    before: Prior, solution: Solution, time_us: int
) -> tuple[np.ndarray, np.ndarray]:
    """The variance of each benchmark's ground noise at a new epoch, less the predicted noise.

    Also that times `1 - leverage`, as it counts in `vᵀPv`. `solution` has the terms that predict.
    """
    assert before.ground is not None
    ground = propagation(solution, before.ground)
    variance, of_white = ground.fits.prediction_variance(time_us)
    left, (receivers, blocks) = variance / of_white, ground.inherited()
    rows = solution.terms.basis(time_us, solution.prior.coverage.origin_us[receivers])
    inherited = np.einsum("na,nab,nb->n", rows, blocks, rows)
    variance[receivers] += inherited
    left[receivers] += inherited / of_white[receivers]
    return variance, left


def _solved(before: Prior, solution: Solution, kept: Solution | None) -> Solution:
    """The solution of the prior. A network that needs it once mostly does so at every epoch."""
    factors, graph = solution.prior.factors, solution.prior.graph
    options = solution.options
    if not factors and options.datum_weights is None and not len(options.conditions):
        # Without its graph, so that the two do not keep each other alive.
        graph.put("solution", replace(solution, prior=replace(solution.prior, graph=Graph())))
    if kept is not None and kept.prior.values is before.values and not factors:
        return replace(kept, prior=before)
    earlier = solve(replace(before, factors=factors))
    if factors or before.config.datum.kind == "auto":
        return earlier
    # The stored values themselves, so that a restart changes no digit.
    opened = before.terms.embedding(earlier.terms).argmax(axis=0)
    return replace(earlier, values=np.ascontiguousarray(before.values[:, opened]))


def _alone(solution: Solution, screening: Screening) -> tuple[EpochAdjustment, np.ndarray]:
    """The kept observations adjusted alone, and their heights at the epoch's time."""
    observations, prior, keep = screening.observations, solution.prior, ~screening.rejected
    fit = screening.clean if np.count_nonzero(screening.rejected) else screening.whole
    if prior.factors:
        reweighted = observations.reweighted(observations.variance_factors(prior.factors))
        fit = Geometry(prior.graph, reweighted, keep).fit(fit.observed_mm)
    elif fit is not screening.whole and not np.array_equal(keep, fit.geometry.keep):
        fit = Geometry(prior.graph, observations, keep).fit(fit.observed_mm)
    if observations.simultaneous:
        return fit, fit.height_mm
    fit = fit.geometry.fit(design_of(solution, observations).misfit(solution.values))
    return fit, fit.height_mm + _heights(prior, observations.epoch_us)


def _heights(prior: Prior, time_us: int) -> np.ndarray:
    origins = prior.graph.origins(prior.coverage.origin_us)
    basis = origins.basis(prior.terms, time_us)
    return RowTable(basis.reshape(len(basis), 1, -1), origins.index).times(prior.values)[0]


def _checksum(graph: Graph, geometry: Geometry, observations: WeightedLevelling) -> int | None:
    if observations.blocks or not observations.simultaneous:
        return None
    weight, edge = geometry.section_weight, geometry.edge
    return graph.remember(
        "checksum", (weight, edge), lambda: zlib.crc32(weight.data, zlib.crc32(edge.data))
    )


def _datum_weights(solution: Solution) -> np.ndarray:
    prior = solution.prior
    if prior.config.datum.kind not in ("fixed", "weighted"):
        return solution.estimability.datum.of_heights
    given = prior.config.datum, prior.graph.benchmarks
    return prior.graph.remember("named datum points", given, lambda: datum_weights(*given))


def _by_leverage(
    before: Prior,
    solution: Solution,
    geometry: Geometry,
    weights: np.ndarray,
    observations: WeightedLevelling,
    same_survey: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Get the cofactors from the new solution's, which saves solving the prior again.

    That is exact while every epoch is the same survey, and close once one epoch matters little.
    """
    prior, system = solution.prior, solution.system
    if len(before) != len(prior) or observations.epoch_us != prior.coverage.time_us:
        return None
    parts = geometry.part, solution.estimability.component
    if not prior.graph.remember("whole", parts, lambda: np.array_equal(*parts)):
        return None
    (shares, own), cofactor = geometry.datum(weights), np.empty(len(prior))
    most = _with_leverage(solution.published(0)[1], own, cofactor)
    plain = not (prior.terms.knots or prior.terms.steps or prior.terms.annual)
    exact = same_survey and plain and not system.strained and not system.conditions.rows
    exact = exact and not prior.config.constraints and len(prior.config.datum.heights_m) <= 1
    if not exact and not most < _SLIGHT:
        return None
    if not most < 1 - 1e-6:
        cofactor[:] = np.nan
    return _heights(before, observations.epoch_us), cofactor, shares


@compiled
def _with_leverage(adjusted: np.ndarray, own: np.ndarray, cofactor: np.ndarray) -> float:
    """Fill `cofactor` with `own / (1 - leverage)`, and return the largest leverage."""
    most = 0.0
    for node in range(len(own)):
        leverage = adjusted[node] / (own[node] if own[node] > 0 else math.inf)
        cofactor[node] = own[node] / (1 - leverage)
        most = math.inf if math.isnan(leverage) else max(most, leverage)
    return most


def _by_solving(
    earlier: Solution, geometry: Geometry, weights: np.ndarray, time_us: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Predict from the prior, and put each part of the epoch in a datum of its own."""
    quantity, size = Quantity("height", time_us), geometry.size
    known = earlier.is_determined(quantity)
    if earlier.prior.terms.acceleration:
        known = known & earlier.is_determined(Quantity("acceleration"))
    known = geometry.majority(padded(np.where(known, earlier.estimability.component, -1), size, -1))
    known &= geometry.in_part(known) > 1
    if not known.any():
        return np.zeros(size), np.full(size, np.nan), np.zeros(size)
    weights = np.where(geometry.in_part(weights * known) > 0, weights, 1.0) * known
    shares, own = geometry.datum(weights)
    shares, rows = shares * known, earlier.rows(quantity)
    predicted, cofactor = earlier.evaluate(rows)
    # Parts that the prior connects need a solve each; the others can share one.
    nodes = np.flatnonzero(known)
    pairs, pair = np.unique(
        earlier.system.group[nodes] * size + geometry.part[nodes], return_inverse=True
    )
    column = (np.arange(len(pairs)) - np.searchsorted(pairs, pairs // size * size))[pair]
    affordable = column < max(_FEWEST_SOLVES, _NUMBERS_AT_MOST // rows.size)
    nodes, column = nodes[affordable], column[affordable]
    vectors = np.zeros((len(rows), rows.shape[1], column.max() + 1))
    vectors[nodes, :, column] = shares[nodes, None] * rows[nodes]
    product, with_mean = earlier.system.cofactor_entries(vectors, nodes, column), np.zeros(size)
    with_mean[nodes] = np.einsum("nk,nk->n", rows[nodes], product)
    of_mean, total = geometry.in_part(shares * with_mean), np.full(size, np.nan)
    total[nodes] = np.maximum(cofactor[nodes] + (of_mean - 2 * with_mean)[nodes], 0.0) + own[nodes]
    return padded(predicted, size), np.where(shares == 1, 0.0, total), shares
