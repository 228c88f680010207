"""How wrong the weights may be (Bo et al., section 2): by formula, and by experiment."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from stream_adjust.adjustment.residuals import design_of
from stream_adjust.adjustment.solution import Solution
from stream_adjust.analysis.study import Study, table_of
from stream_adjust.model.errors import InputError
from stream_adjust.model.result import Columns
from stream_adjust.model.terms import Quantity
from stream_adjust.noise.uncertainty import Uncertainty
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.observations.levelling_design import LevellingDesign

_MEAN_RESIDUAL = 0.5  # in standard deviations, as Bo et al. found in three national networks
_FRACTIONS = (5, 7, 10)
_SAMPLE = 400
_UNCHECKED = 1e-6
_RUN = 5

Figures = list[tuple[np.ndarray, np.ndarray]]


def allowed_weight_error(k: float, redundancy: float, unknowns: float, neighbours: float) -> float:
    """The mean relative error of the weights that moves a residual by σ/k (Bo et al., 17).

    Parameters
    ----------
    redundancy
        The mean redundancy number.
    unknowns
        Unknowns per observation.
    neighbours
        The mean of `Σ|r_ij| / r_ii`, summed over the observations j next to an observation i.
    """
    return 1 / (_MEAN_RESIDUAL * unknowns * k * (1 + neighbours) * redundancy)


def weight_tolerance(study: Study) -> Columns:
    """Formula 17 with this network's own figures, for the three values of k in Bo's Table 1."""
    solution = _baseline(study)
    designs = [design_of(solution, own) for own in study.observations]
    redundancy = min(solution.dof / sum(map(len, designs)), 1 - 1e-9)
    neighbours = _neighbour_ratio(solution, designs)
    rows = [
        (
            k,
            100 * allowed_weight_error(k, redundancy, 1 - redundancy, neighbours),
            redundancy,
            neighbours,
        )
        for k in _FRACTIONS
    ]
    return table_of(
        rows, k=int, weight_error_percent=float, redundancy=float, neighbour_ratio=float
    )


def _baseline(study: Study) -> Solution:
    solution = study.adjust(study.observations)
    if solution.dof <= 0:
        raise InputError("no observation is redundant, so the weights do not affect the result")
    return solution


def _neighbour_ratio(solution: Solution, designs: list[LevellingDesign]) -> float:
    """Neighbours share a benchmark. Each row of R costs a solve, so large networks are sampled."""
    count, size = solution.values.shape
    ends = np.concatenate([own.node.reshape(2, -1).T for own in designs])
    entries = np.concatenate([own.rows.reshape(2, -1, size).swapaxes(0, 1) for own in designs])
    columns, starts = ends[:, :, None] * size + np.arange(size), np.arange(len(ends) + 1) * 2 * size
    design = scipy.sparse.csr_array(
        (entries.ravel(), columns.ravel(), starts), shape=(len(ends), count * size)
    )
    weighted = scipy.sparse.block_diag([own.weight_matrix() for own in designs], "csr") @ design
    touching = scipy.sparse.csr_array(
        (np.ones(ends.size), (ends.ravel(), np.arange(ends.size) // 2)), shape=(count, len(ends))
    )
    ratios = []
    for row in np.random.default_rng(0).permutation(len(ends)).tolist():
        near = np.unique(touching[ends[row]].indices)
        response = solution.system.apply_cofactor(design[[row]].toarray().reshape(count, size, 1))
        shares = np.abs((near == row) - weighted[near] @ response.ravel())
        if (own := shares[near == row][0]) > _UNCHECKED:
            ratios.append(shares.sum() / own - 1)
        if len(ratios) == _SAMPLE:
            break
    return float(np.mean(ratios)) if ratios else np.nan


def perturb_weights(study: Study, error: float, trials: int, seed: int) -> Columns:
    """Adjust with weights that are wrong by the fraction `error`, in Bo's three ways (Table 2).

    A shift `_sigmas` is the mean of its size over the standard deviation of the
    observation, height or velocity. The largest shifts are over all trials.
    """
    base, observations = _baseline(study), study.observations
    count = sum(map(len, observations))
    cuts, draw = np.cumsum([len(own) for own in observations])[:-1], np.random.default_rng(seed)
    before, rows = list(_outcome(study, base)), []
    scale = Uncertainty(base).scale or 1.0
    patterns = {
        "uniform": lambda: draw.uniform(-1, 1, count),
        "random sign": lambda: draw.choice([-1.0, 1.0], count),
        f"runs of {_RUN}": lambda: (-1.0) ** ((np.arange(count) + draw.integers(2 * _RUN)) // _RUN),
    }
    for name, pattern in patterns.items():
        found = []
        for _ in range(trials):
            factors = np.split(1 / (1 + error * pattern()), cuts)
            trial = study.adjust(list(map(WeightedLevelling.reweighted, observations, factors)))
            found.append(_shifts(before, list(_outcome(study, trial)), scale))
            found[-1].append((trial.sigma0 or 1.0) / (base.sigma0 or 1.0) - 1)
        results = np.abs(found)
        means, largest = results.mean(axis=0), results.max(axis=0)
        shifts = [own for place in (0, 2, 4) for own in (means[place], largest[place + 1])]
        rows.append((name, 100 * error, *shifts, 100 * means[6], 100 * largest[7]))
    numbers = [
        "weight_error_percent",
        *("residual_sigmas", "largest_residual_mm", "height_sigmas", "largest_height_mm"),
        *("velocity_sigmas", "largest_velocity_mm_yr", "height_sd_percent", "sigma0_percent"),
    ]
    return table_of(rows, pattern=str, **dict.fromkeys(numbers, float))


def _outcome(study: Study, solution: Solution) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Residuals, heights and velocities, each with its standard deviation over the scale."""
    observations = study.observations
    misfits = [design_of(solution, own).misfit(solution.values) for own in observations]
    yield np.concatenate(misfits), np.concatenate([own.sigma_mm for own in observations])
    velocity = solution.terms.column_of(Quantity("velocity", solution.prior.coverage.time_us))
    uncertainty = Uncertainty(solution)
    for column in (0, velocity):
        value, cofactor = solution.published(column)
        if uncertainty.ground is None:
            yield value, np.sqrt(cofactor)
        else:
            yield value, uncertainty.published(column)[1] / (uncertainty.scale or 1.0)


def _shifts(before: Figures, after: Figures, scale: float) -> list[float]:
    """Each kind's mean shift in sigmas and largest shift; then the change of the heights' sd."""
    numbers = []
    for (old, sd), (new, _) in zip(before, after, strict=True):
        shift = np.abs(new - old)[sd > 0]
        numbers += (
            [(shift / sd[sd > 0]).mean() / scale, shift.max()] if len(shift) else [np.nan] * 2
        )
    old, new = before[1][1], after[1][1]
    return [*numbers, np.abs(new[old > 0] / old[old > 0] - 1).mean() if (old > 0).any() else np.nan]
