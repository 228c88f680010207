"""What errors that could not be placed, and so were kept, may do to the estimates.

A gross residual shows an observation to be as bad as `w` times its σ, whether it is the wrong one
or only in series with it. That variance is propagated, as in White's estimator (HC2).
Motion that the model lacks, such as an earthquake, strains the sections of an epoch all in one
sense. So the gross residuals of each epoch are also propagated together, as in the jackknife.
"""

from dataclasses import replace

import numpy as np

from stream_adjust.adjustment.residuals import adjusted_cofactors
from stream_adjust.adjustment.solution import Solution
from stream_adjust.observations.levelling_design import LevellingDesign
from stream_adjust.screening.history import History, PastEpoch
from stream_adjust.screening.single_epoch import UNCHECKED
from stream_adjust.screening.snooping import NORMAL_MEDIAN, critical_value

_GROSS = 3.0  # in w
_NUMBERS_AT_MOST = 400_000
_FEWEST_COLUMNS, _MOST_COLUMNS = 4, 128  # further observations share one, with random signs


def responses(history: History, solution: Solution) -> np.ndarray | None:
    """Z, of shape (benchmarks, terms, r): what is kept adds `Z Zᵀ` to the covariance."""
    ground = solution.prior.ground
    if history.strained and ground is not None and not ground.disturbed.any():
        # Without an event, what strains a section and closes its loops is learned as ground noise.
        history = replace(history, strained=False)
    if not history.unsettled and not history.is_ragged(len(solution.terms)):
        return None
    designs = [_design(epoch, solution) for epoch in history.epochs]
    adjusted = [adjusted_cofactors(solution, design)[0] for design in designs]
    misfits = [design.misfit(solution.values) for design in designs]
    squares = [
        misfit**2 * design.weight / _redundancy(cofactor, design.weight)
        for design, cofactor, misfit in zip(designs, adjusted, misfits, strict=True)
    ]
    tests, worst = sum(map(np.count_nonzero, squares)), max(own.max(initial=0.0) for own in squares)
    limit = critical_value(solution.prior.config.alerts.blunder_alpha, int(tests))
    if worst < limit**2:
        return None
    checked = np.concatenate([own[own > 0] for own in squares])
    usual = min(max(float(np.median(checked)) / NORMAL_MEDIAN**2, 1.0), solution.scale**2 + 1)
    if worst < limit**2 * usual:
        return None
    gross = [own > _GROSS**2 * usual for own in squares]
    count = sum(map(np.count_nonzero, gross))
    room = np.clip(_NUMBERS_AT_MOST // solution.values.size, _FEWEST_COLUMNS, _MOST_COLUMNS)
    struck = [place for place, own in enumerate(gross) if own.any()]
    columns = min(count, room) + len(struck) * history.strained
    sides, done = np.zeros((*solution.values.shape, columns)), 0
    signs = np.random.default_rng(0).choice([-1.0, 1.0], count)
    for last, place in enumerate(struck, 1):
        chosen = gross[place]
        own, number = designs[place].select(chosen), done + np.arange(np.count_nonzero(chosen))
        alone = number % room, signs[number] * np.sqrt(squares[place][chosen] * own.weight)
        errors_mm = _section_errors(designs[place], adjusted[place], misfits[place])
        together = np.full(len(number), -last), errors_mm[chosen] * own.weight
        for column, size in (alone, together)[: 1 + history.strained]:
            places = own.node, np.tile(column, 2)
            np.add.at(sides.transpose(0, 2, 1), places, own.rows * np.tile(size, 2)[:, None])
        done += len(number)
    return solution.system.apply_cofactor(sides)


def _design(epoch: PastEpoch, solution: Solution) -> LevellingDesign:
    """The equations of the rows that may be wrong, each along its edge."""
    if epoch.layout.fixed.any():
        epoch = epoch.without(epoch.layout.fixed, rejected=False)
    prior, kept, time_us = solution.prior, epoch.layout, epoch.time_us
    edge, origin_us = kept.edge.astype(np.int64), prior.coverage.origin_us
    node = np.concatenate([prior.graph.first[edge], prior.graph.second[edge]])
    if (time_us == epoch.epoch_us).all():
        origins = prior.graph.origins(origin_us)
        rows = solution.terms.basis(epoch.epoch_us, origins.times_us), origins.index[node]
    else:
        rows = solution.terms.basis(np.tile(time_us, 2), origin_us[node]), np.arange(len(node))
    sigma_mm = kept.sigma_mm
    if prior.factors:
        factors = [prior.factors.get(name, 1.0) for name in kept.group_names]
        sigma_mm = sigma_mm * np.sqrt(factors)[kept.group]
    return LevellingDesign(node, *rows, edge, kept.to_mm * epoch.dh_m, sigma_mm, ())


def _redundancy(adjusted: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The redundancy numbers; infinite where nothing checks, so that dividing by them gives 0."""
    redundancy = 1 - adjusted * weight
    redundancy[redundancy <= UNCHECKED] = np.inf
    return redundancy


def _section_errors(
    design: LevellingDesign, adjusted: np.ndarray, misfit: np.ndarray
) -> np.ndarray:
    """For each row, the misfit that its section would have if the epoch had lacked it."""
    weight = np.bincount(design.edge, design.weight)[design.edge]
    mean = np.bincount(design.edge, design.weight * misfit)[design.edge] / weight
    return mean / _redundancy(adjusted, weight)
