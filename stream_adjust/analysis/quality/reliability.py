"""Which errors the tests find, and what those that they miss can do (Zhang, 48 to 59)."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse

from stream_adjust.adjustment.forms import bilinear_forms, project
from stream_adjust.adjustment.residuals import design_of, residuals
from stream_adjust.adjustment.solution import Solution
from stream_adjust.analysis.quality.field import QuantityField
from stream_adjust.detection.significance import noncentrality
from stream_adjust.model.result import Columns
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.observations.levelling_design import LevellingDesign

_EFFECTS = {"height": "height_effect_mm", "velocity": "velocity_effect_mm_yr"}


def reliability(solution: Solution, observations: WeightedLevelling) -> Columns:
    """The reliability of one epoch's observations, which must be part of the solution.

    Returns
    -------
    from, to, sigma_mm, redundancy
        The section, its a priori standard deviation and its redundancy number.
    mdb_mm
        The least error that is found with the configured power, sharing `blunder_alpha` among
        the epoch's observations. NaN here and below where nothing checks the observation.
    influence
        Free of the datum: the most by which an error of that size shifts any function of the
        parameters, in that function's standard deviations. Its square is Zhang's (57).
    height_effect_mm, velocity_effect_mm_yr
        The larger of the shifts that it causes at the section's two benchmarks, in the datum.
    """
    config, levelling = solution.prior.config, observations.levelling
    design, found = design_of(solution, observations), residuals(solution, observations)
    weight = _weight(solution, observations, design)
    delta = noncentrality(config.alerts.blunder_alpha / max(len(design), 1), config.power)
    mdb = delta * found.blunder_sd_mm
    table = {
        "from": np.array(levelling.start, object),
        "to": np.array(levelling.end, object),
        "sigma_mm": design.sigma_mm,
        "redundancy": found.redundancy,
        "mdb_mm": mdb,
        "influence": np.sqrt(np.maximum(weight.diagonal() * mdb**2 - delta**2, 0.0)),
    }
    for kind, name in _EFFECTS.items():
        table[name] = mdb * np.fmax(
            *np.abs(_at_ends(QuantityField.of(solution, kind), design, weight))
        )
    return table


def benchmark_reliability(solution: Solution, epochs: Iterable[WeightedLevelling]) -> Columns:
    """How well the observations at each benchmark are checked (Zhang, 52 and 55).

    Returns
    -------
    id, observations, unchecked, least_redundancy
        The number of its observations, how many of them nothing checks, and the least of their
        redundancy numbers.
    height_effect_mm, velocity_effect_mm_yr
        The most by which a minimal detectable error in one of the checked ones shifts it.
    """
    config, size = solution.prior.config, len(solution.values)
    counts = {name: np.zeros(size, int) for name in ("observations", "unchecked")}
    worst = {name: np.full(size, np.nan) for name in ("least_redundancy", *_EFFECTS.values())}
    fields = {name: QuantityField.of(solution, kind) for kind, name in _EFFECTS.items()}
    for own in epochs:
        design, found = design_of(solution, own), residuals(solution, own)
        weight, redundancy = _weight(solution, own, design), np.tile(found.redundancy, 2)
        delta = noncentrality(config.alerts.blunder_alpha / max(len(design), 1), config.power)
        counts["observations"] += np.bincount(design.node, minlength=size)
        counts["unchecked"] += np.bincount(design.node[redundancy == 0], minlength=size)
        np.fmin.at(worst["least_redundancy"], design.node, redundancy)
        for name, field in fields.items():
            effect = delta * found.blunder_sd_mm * np.abs(_at_ends(field, design, weight))
            np.fmax.at(worst[name], design.node, effect.ravel())
    return {"id": solution.prior.graph.benchmarks.column.copy(), **counts, **worst}


def error_effect(
    solution: Solution, observations: WeightedLevelling, row: int, error_mm: float
) -> Columns:
    """What an error in one observation does to every benchmark (Zhang, 55), at one solve."""
    design = design_of(solution, observations)
    error, right_hand_side = np.zeros(len(design)), np.zeros(solution.values.shape)
    error[row] = error_mm
    weighted = _weight(solution, observations, design) @ error
    design.add_transposed(right_hand_side, weighted)
    shift = solution.system.apply_cofactor(right_hand_side[:, :, None])
    table = {"id": solution.prior.graph.benchmarks.column.copy()}
    for kind, name in _EFFECTS.items():
        field = QuantityField.of(solution, kind)
        table[name] = np.where(field.known, field.gather(shift)[:, 0], np.nan)
    return table


def _weight(
    solution: Solution, observations: WeightedLevelling, design: LevellingDesign
) -> scipy.sparse.coo_array:
    """The weight matrix P, with the variance components."""
    weight = design.weight_matrix().tocoo()
    weight.data /= observations.variance_factors(solution.prior.factors)[weight.row]
    return weight


def _at_ends(
    field: QuantityField, design: LevellingDesign, weight: scipy.sparse.coo_array
) -> np.ndarray:
    """`R Q Bᵀ P` of each observation at its own start and end, from the selected inverse."""
    system, graph, count = field.solution.system, field.solution.prior.graph, len(design)
    if not field.known.any():
        return np.full((2, count), np.nan)
    inverse, own = system.pinned_inverse, field.rows[design.node]
    node, rows = np.tile(design.node, 2), np.concatenate([own, design.rows])
    border = project(design.node, design.rows, system.columns)
    border = weight @ (border[:count] + border[count:])
    inner = np.zeros_like(border)
    group = system.group[design.node[:count]]
    for column in range(border.shape[1]):
        inner += system.inverse[group, column] * border[:, column, None]
    outer = project(design.node, own, system.columns).reshape(2, *border.shape)
    effect = (outer * inner).sum(axis=2)
    for end in range(2):
        left = weight.row.astype(np.int64) + end * count
        for side in (2, 3):
            right = weight.col.astype(np.int64) + side * count
            edge = graph.edges(node[left], node[right])
            forms = bilinear_forms(inverse.diagonal, inverse.off, node, rows, left, right, edge)
            effect[end] += np.bincount(weight.row, forms * weight.data, count)
    return np.where(field.known[design.node].reshape(2, count), effect, np.nan)
