"""Residuals, and how well the rest of the network checks each observation."""

import math
from typing import NamedTuple

import numpy as np

from stream_adjust.adjustment.chain.system import ChainSystem
from stream_adjust.adjustment.forms import bilinear_forms, grouped_forms
from stream_adjust.adjustment.solution import Solution
from stream_adjust.linalg import BlockMatrix, compiled
from stream_adjust.observations.graph import Graph
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.observations.levelling_design import LevellingDesign

_UNCHECKED = 1e-9  # a smaller redundancy number is a rounded zero


class Residuals(NamedTuple):
    """Per observation, at the a priori variance factor. NaN where nothing checks it."""

    residual_mm: np.ndarray  # adjusted less observed
    redundancy: np.ndarray  # the diagonal of Q_vv P
    w: np.ndarray  # Baarda's test statistic, with the sign of the residual
    blunder_sd_mm: np.ndarray  # the standard deviation of an estimated error in it


def design_of(solution: Solution, observations: WeightedLevelling) -> LevellingDesign:
    """The equations of observations in a solution's open terms."""
    prior = solution.prior
    return LevellingDesign.of(observations, prior.graph, solution.terms, prior.coverage.origin_us)


def residuals(solution: Solution, observations: WeightedLevelling) -> Residuals:
    """Examine observations that took part in a solution."""
    if known := solution.ahead.pop(observations, None):
        return known
    design = design_of(solution, observations)
    misfit, factor = (
        design.misfit(solution.values),
        observations.variance_factors(solution.prior.factors),
    )
    redundancy, checked = redundancies(design, *adjusted_cofactors(solution, design), factor)
    found = Residuals(misfit, redundancy, design.weighted(misfit), checked)
    _standardise(design.weight, factor, *found)
    return found


@compiled
def _standardise(
    weight: np.ndarray,
    factor: np.ndarray,
    misfit: np.ndarray,
    redundancy: np.ndarray,
    weighted: np.ndarray,
    checked: np.ndarray,
) -> None:
    """Turn the last four arrays into the fields of `Residuals`."""
    for row in range(len(weight)):
        blunder_sd = math.sqrt(factor[row] / checked[row])
        if checked[row] < _UNCHECKED * weight[row]:
            redundancy[row], blunder_sd = 0.0, math.nan
        misfit[row], checked[row] = -misfit[row], blunder_sd
        weighted[row] = -weighted[row] / factor[row] * blunder_sd


def redundancies(
    design: LevellingDesign, adjusted: np.ndarray, blocks: list[np.ndarray], factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The diagonals of `Q_vv P`, and of `P Q_vv P` times each observation's variance `factor`."""
    redundancy = 1 - adjusted * design.weight / factor
    checked = redundancy * design.weight
    for number, (block, own) in enumerate(zip(design.blocks, blocks, strict=True)):
        weight = design.block_weights[number]
        share = np.eye(len(own)) - own @ weight / factor[block.rows[0]]
        redundancy[block.rows] = share.diagonal()
        checked[block.rows] = np.einsum("ij,ji->i", weight, share)
    return redundancy, checked


def propagated_cofactors(
    inverse: BlockMatrix, design: LevellingDesign, graph: Graph
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The diagonal of `B inverse Bᵀ`, and its part for each block of correlated observations."""
    diagonal = design.cofactors(inverse)
    blocks = [np.diag(diagonal[block.rows]) for block in design.blocks]
    if blocks:
        given = inverse.diagonal, inverse.off, design.node, design.rows, *design.cross_pairs(graph)
        cross = bilinear_forms(*given).reshape(4, -1).sum(axis=0)
        for block in blocks:
            upper = np.triu_indices(len(block), 1)
            block[upper] = block[upper[::-1]] = cross[: len(upper[0])]
            cross = cross[len(upper[0]) :]
    return diagonal, blocks


def adjusted_cofactors(
    solution: Solution, design: LevellingDesign
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The same with a solution's Q."""
    system, count = solution.system, len(design)
    if isinstance(system, ChainSystem):
        return system.adjusted_cofactors(design)
    diagonal, blocks = propagated_cofactors(system.pinned_inverse, design, solution.prior.graph)
    # A datum alone moves no adjusted observation. Held terms and other conditions can.
    if system.strained or system.conditions.rows:
        border, group = design.times(system.columns), system.group[design.node[:count]]
        if len(system.inverse) == 1:  # Gravity makes the border wide enough to need BLAS.
            diagonal += np.einsum("nr,nr->n", border @ system.inverse[0], border)
        else:
            diagonal += grouped_forms(group, system.inverse, border)
        for block, members in zip(blocks, (block.rows for block in design.blocks), strict=True):
            block += border[members] @ system.inverse[group[members[0]]] @ border[members].T
    return diagonal, blocks
