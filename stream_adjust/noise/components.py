"""One variance factor per group, by Förstner's iteration (Bo et al., 19 to 21).

The prior keeps each group's normal equations apart, so the iteration reads no earlier epoch. It
always starts from the a priori weights, and so ends where the batch iteration does.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_adjust.adjustment.chain.system import ChainSystem
from stream_adjust.adjustment.least_squares import transformed
from stream_adjust.adjustment.solution import Solution
from stream_adjust.adjustment.solve import solve
from stream_adjust.model.errors import name_some
from stream_adjust.model.result import Columns

_MOST_ITERATIONS = 100
_CONVERGED = 1e-8
_LEAST_REDUNDANCY = 1.0  # with less, a group keeps its a priori weights
_LOG_RANGE = np.log(1e6)  # a factor stays within this of 1
_LONGEST_LEAP = 1.0  # in a factor's logarithm, beyond Förstner's own step
_NUDGE = 1e-4
_MOST_FOR_HELMERT = 20  # groups, as each costs a solve; with more, Bo's (20) must do
_WANTED_PRECISION = 3  # Bo's k: the variance should be known to 1/k of itself


class Components(NamedTuple):
    """A solution with estimated weights, its `groups` table, and what to warn of."""

    solution: Solution
    groups: Columns
    warnings: list[str]


def necessary_redundancy(k: float, groups: int = 1) -> float:
    """The redundancy that gives each group's variance to 1/k of itself (Bo et al., 21 to 23)."""
    return 2 * k * k * groups


def group_redundancies(solution: Solution) -> np.ndarray:
    """`n - tr(Q N)` of each group, in the order of the prior's normals."""
    prior, system = solution.prior, solution.system
    if isinstance(system, ChainSystem):
        return np.maximum(system.redundancies(prior), 0.0)
    inverse, embedding = system.pinned_inverse, prior.terms.embedding(solution.terms)
    shares = []
    for name, normals in prior.normals.items():
        own = normals.weight
        own = own if prior.terms == solution.terms else transformed(own, embedding)
        trace = np.vdot(inverse.diagonal, own.diagonal) + 2 * np.vdot(inverse.off, own.off)
        if system.strained or len(system.conditions):
            border = system.products(system.columns, own.multiply(system.columns))
            trace += np.vdot(system.inverse, border)
        shares.append(normals.count - trace / prior.factors.get(name, 1.0))
    return np.maximum(shares, 0.0)


def estimate_components(solution: Solution) -> Components:
    """Iterate from a solution with the a priori weights until each group's σ₀ is its own.

    A group keeps its a priori weights if it has next to no redundancy, or if its variance
    collapses, as it can when the other groups explain all its residuals.
    """
    names = np.array(list(solution.prior.normals), dtype=object)
    solution, redundancy, estimated, settled = _iterate(solution)
    sigma0 = np.where(estimated, np.exp(_logs(solution) / 2), np.nan)
    groups = {
        "id": names,
        "sigma0": sigma0,
        "sigma0_sd": sigma0 * _relative_sd(solution, redundancy, estimated),
        "redundancy": redundancy,
    }
    needed, warnings = necessary_redundancy(_WANTED_PRECISION), []
    if not settled:
        warnings.append(f"the variance components did not settle in {_MOST_ITERATIONS} iterations")
    if weak := _listed(names[estimated & (redundancy < needed - 1e-9)]):
        warnings.append(
            f"too little redundancy, under {needed:g}, to know the variance of group {weak} "
            "to a third of itself"
        )
    if kept := _listed(names[~estimated]):
        warnings.append(
            f"too little redundancy or scatter to estimate the variance of group {kept}; "
            "the a priori weights are kept"
        )
    return Components(solution, groups, warnings)


def _listed(names: np.ndarray) -> str:
    return name_some([name or "(none)" for name in names])


def _logs(solution: Solution) -> np.ndarray:
    return np.log([solution.prior.factors.get(name, 1.0) for name in solution.prior.normals])


def _has_collapsed(logs: np.ndarray, redundancy: np.ndarray) -> np.ndarray:
    return (logs < 1e-9 - _LOG_RANGE) | (redundancy < _LEAST_REDUNDANCY / 2)


def _reweighted(solution: Solution, logs: np.ndarray) -> Solution:
    factors = dict(zip(solution.prior.normals, np.exp(logs).tolist(), strict=True))
    return solve(replace(solution.prior, factors=factors), solution.options)


def _iterate(solution: Solution) -> tuple[Solution, np.ndarray, np.ndarray, bool]:
    """Förstner's `σ² = vᵀPv / r`, which crawls where groups check each other.

    Anderson's extrapolation from the last few steps reaches the same point sooner. Returns the
    solution, the redundancies, the groups that are estimated, and whether they have settled.
    """
    redundancy = group_redundancies(solution)
    estimated = redundancy >= _LEAST_REDUNDANCY - 1e-9
    logs, past = _logs(solution), list[tuple[np.ndarray, np.ndarray]]()
    for _ in range(_MOST_ITERATIONS):
        if (collapsed := estimated & _has_collapsed(logs, redundancy)).any():
            estimated, past = estimated & ~collapsed, []
        vtpv = np.array([normals.vtpv for normals in solution.prior.normals.values()])
        ratio = np.maximum(vtpv, 1e-100) / np.maximum(redundancy, 1e-12)
        target = np.clip(np.log(ratio), -_LOG_RANGE, _LOG_RANGE) * estimated
        step = target - logs
        if np.abs(step).max() < _CONVERGED:
            return solution, redundancy, estimated, True
        if past and np.linalg.norm(step) > np.linalg.norm(past[-1][1]):
            past = []
        past = [*past[-min(len(logs), 5) :], (target, step)]
        targets, steps = np.diff(past, axis=0).transpose(1, 2, 0)
        leap = -targets @ np.linalg.lstsq(steps, step, rcond=1e-10)[0]
        leap /= max(1.0, np.abs(leap).max() / _LONGEST_LEAP)
        logs = np.clip(target + leap * (step @ (step + leap) > 0), -_LOG_RANGE, _LOG_RANGE)
        solution = _reweighted(solution, logs)
        redundancy = group_redundancies(solution)
    return solution, redundancy, estimated, False


def _relative_sd(solution: Solution, redundancy: np.ndarray, estimated: np.ndarray) -> np.ndarray:
    """The standard deviation of each σ₀ over that σ₀, from Helmert's matrix H.

    The variance factors have the relative covariance `2 H⁻¹`. Bo's (20) takes H for `diag(r)`,
    which is too hopeful where groups check each other. In full it is `diag(r) - ∂r/∂ln σ²`.
    """
    helmert, logs = np.diag(redundancy), _logs(solution)
    if 1 < len(logs) <= _MOST_FOR_HELMERT:
        for group in np.flatnonzero(estimated):
            nudged = _reweighted(solution, logs + _NUDGE * (np.arange(len(logs)) == group))
            helmert[:, group] -= (group_redundancies(nudged) - redundancy) / _NUDGE
    own = helmert[np.ix_(estimated, estimated)]
    unit = redundancy[estimated] ** -0.5
    values, axes = np.linalg.eigh((own + own.T) / 2 * np.outer(unit, unit))
    sd = np.full(len(logs), np.nan)
    sd[estimated] = unit * np.sqrt(axes**2 @ (0.5 / np.maximum(values, _NUDGE)))
    return sd
