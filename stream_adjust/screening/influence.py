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
from stream_adjust.observations.levelling import LevellingDesign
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
    squares, errors_mm = zip(*(_misfits(design, solution) for design in designs), strict=True)
    checked = np.concatenate([own[own > 0] for own in squares])
    if not len(checked):
        return None
    usual = min(max(float(np.median(checked)) / NORMAL_MEDIAN**2, 1.0), solution.scale**2 + 1)
    limit = critical_value(solution.prior.config.alerts.blunder_alpha, len(checked))
    if checked.max() < limit**2 * usual:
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
        together = np.full(len(number), -last), errors_mm[place][chosen] * own.weight
        for column, size in (alone, together)[: 1 + history.strained]:
            places = own.node, np.tile(column, 2)
            np.add.at(sides.transpose(0, 2, 1), places, own.rows * np.tile(size, 2)[:, None])
        done += len(number)
    return solution.system.apply_cofactor(sides)


def _design(epoch: PastEpoch, solution: Solution) -> LevellingDesign:
    prior, free = solution.prior, ~epoch.layout.fixed
    kept = epoch.layout.select(free)
    edge = kept.edge.astype(np.int64)
    node = np.concatenate([prior.graph.first[edge], prior.graph.second[edge]])
    basis = solution.terms.basis(np.tile(epoch.time_us[free], 2), prior.coverage.origin_us[node])
    factor = np.array([prior.factors.get(name, 1.0) for name in kept.group_names])[kept.group]
    observed_mm, sigma_mm = kept.to_mm * epoch.dh_m[free], kept.sigma_mm * np.sqrt(factor)
    return LevellingDesign(node, basis, np.arange(len(node)), edge, observed_mm, sigma_mm, ())


def _misfits(design: LevellingDesign, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Each observation's w², and its misfit if the epoch had lacked its section; 0 if unchecked."""
    adjusted, misfit = adjusted_cofactors(solution, design)[0], design.misfit(solution.values)
    of_row, of_section = (
        np.where(1 - adjusted * weight > UNCHECKED, 1 - adjusted * weight, np.inf)
        for weight in (design.weight, np.bincount(design.edge, design.weight)[design.edge])
    )
    mean = np.bincount(design.edge, design.weight * misfit)[design.edge]
    mean = mean / np.bincount(design.edge, design.weight)[design.edge]
    return misfit**2 * design.weight / of_row, mean / of_section
