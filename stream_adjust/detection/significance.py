"""P-values, flags and the global tests of one solution."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from stream_adjust.adjustment.constraints import without_stated_values
from stream_adjust.adjustment.prior import Prior
from stream_adjust.adjustment.solution import Solution
from stream_adjust.adjustment.solve import at_rest, solve
from stream_adjust.linalg import compiled
from stream_adjust.linalg.threads import in_ranges
from stream_adjust.model.terms import Terms
from stream_adjust.noise.quadratic import Shares, shares_between, shares_of_motion
from stream_adjust.noise.uncertainty import Uncertainty, measuring_factor

Test = dict[str, Any]

_MANY_DOF = 3000
_ROOT_OF_HALF = math.sqrt(0.5)
_MANY_BENCHMARKS = 2000  # a few constraints then hardly change what ground noise adds to a test


class Gain(NamedTuple):
    """What `vᵀPv` gains under a hypothesis, its dof, and what any ground noise adds to it."""

    form: float
    dof: int
    shares: Shares | None

    def test(self, solution: Solution) -> Test | None:
        """The test, at a solution's variance factor."""
        prior = solution.prior
        if self.shares is not None:
            return ground_test(self.form, self.dof, self.shares, prior)
        scale, scale_dof = solution.scale, solution.scale_dof
        return quadratic_test(self.form, self.dof, scale, scale_dof, prior.config.alpha)


def p_values(value: np.ndarray, sd: np.ndarray, dof: int | None) -> np.ndarray:
    """Two-sided p-values: Student's t with `dof`, or normal for None. NaN where sd is not > 0."""
    if dof is not None and dof < _MANY_DOF:
        return 2 * special.stdtr(dof, -np.abs(value) / np.where(sd > 0, sd, np.nan))
    p = np.empty(value.shape)
    flat = (
        np.asarray(value, float).ravel(),
        np.asarray(sd, float).reshape(p.shape).ravel(),
        p.reshape(-1),
    )
    in_ranges(_normal_tails, p.size, p.size, dof - 0.5 if dof else 0.0, *flat)
    return p


@compiled
def _normal_tails(
    begin: int, stop: int, a: float, value: np.ndarray, sd: np.ndarray, p: np.ndarray
) -> None:
    """Fill `p`. Unless `a` is 0, Hill's series (1970) first turns t with `a + 1/2` dof into z.

    With many degrees of freedom that gives p to nine digits, in a tenth of SciPy's time.
    """
    b = 48 * a * a
    for row in range(begin, stop):
        z = abs(value[row]) / sd[row] if sd[row] > 0 else math.nan
        if a > 0 and z > 0:
            y = min(a * math.log1p(z * z / (a + 0.5)), 2000.0)
            series = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y * y + 100 + b)
            z = ((series + y + 3) / b + 1) * math.sqrt(y)
        p[row] = z
    for row in range(begin, stop):
        p[row] = math.erfc(p[row] * _ROOT_OF_HALF)


def discoveries(p: np.ndarray, alpha: float) -> np.ndarray:
    """Flags that hold the false discovery rate at alpha (Benjamini and Hochberg)."""
    counts = np.zeros(p.size + 1, np.int32)
    return p <= _largest_discovery(np.asarray(p, float).ravel(), float(alpha), counts)


@compiled
def _largest_discovery(p: np.ndarray, alpha: float, counts: np.ndarray) -> float:
    """The largest p that passes at its rank, or -1. Counting the ranks they need spares a sort."""
    tested = passing = rank = 0
    for row in range(len(p)):
        tested += not math.isnan(p[row])
    for row in range(len(p)):
        if p[row] <= alpha:
            below = int(p[row] * (tested / alpha))
            counts[min(below + (p[row] * tested > alpha * below), tested)] += 1
    for needed in range(tested + 1):
        passing += counts[needed]
        rank = needed if passing >= needed else rank
    largest = -1.0
    for row in range(len(p)):
        largest = max(largest, p[row]) if p[row] * tested <= alpha * rank else largest
    return largest


def noncentrality(alpha: float, power: float) -> float:
    """Baarda's δ₀: the shift, in standard deviations, that a two-sided test finds with `power`."""
    return float(special.ndtri(power) - special.ndtri(alpha / 2))


def quadratic_test(
    form: float, dof: int, scale: float, scale_dof: int | None, alpha: float
) -> Test:
    """Test a quadratic form: χ² with a known variance factor, F with an estimated `scale`."""
    statistic = max(form, 0.0) / scale**2
    if scale_dof is None:
        p = special.chdtrc(dof, statistic)
    else:
        statistic /= dof
        p = special.fdtrc(dof, scale_dof, statistic)
    return {**_test(statistic, dof, p, alpha), "dof_denominator": scale_dof}


def ground_test(form: float, dof: int, shares: Shares, prior: Prior) -> Test | None:
    """Test a quadratic form under a prior's ground noise. The test has the effective dof."""
    assert prior.ground is not None
    form, dof = shares.standardised(form, dof, measuring_factor(prior))
    if np.isnan(form):
        return None
    return quadratic_test(form, dof, 1.0, prior.ground.dof_of(dof), prior.config.alpha)


def variance_test(vtpv: float, dof: int, alpha: float) -> Test | None:
    """Whether `vᵀPv` fits the a priori standard deviations; two-sided."""
    if dof <= 0:
        return None
    upper = special.chdtrc(dof, vtpv)
    p = 2 * (min(upper, 1 - upper) if upper < 0.99 else special.chdtr(dof, vtpv))
    return _test(vtpv, dof, p, alpha)


def deformation_test(solution: Solution) -> Test | None:
    """Whether anything moves at all (Li et al., 26)."""
    found = deformation_gain(solution)
    return None if found is None else found[0].test(found[1])


def deformation_gain(solution: Solution) -> tuple[Gain, Solution] | None:
    """What `vᵀPv` gains if nothing may move, and the solution that it is counted from.

    The steps of named benchmarks stay, as a reset benchmark is no deformation.
    """
    still = Terms(steps=tuple(step for step in solution.terms.steps if step.points))
    if len(solution.terms) == len(still) or solution.scale == 0:
        return None
    # A network at rest cannot meet a known velocity, so such constraints sit this test out.
    prior = solution.prior
    if prior.config.constraints and (prior := without_stated_values(prior)) is not solution.prior:
        solution = solve(prior, solution.options)
    vtpv, dof = at_rest(solution)
    if dof <= solution.dof:
        return None
    shares = None
    if prior.ground is not None and (ground := Uncertainty(solution).ground) is not None:
        held = prior.config.constraints or len(ground.fits.fixed) > 1
        if held and len(prior) < _MANY_BENCHMARKS and not prior.chained:
            null = solve(prior, replace(solution.options, terms=still, zero=None))
            shares = shares_between(ground, solution, solution, null)
        else:
            shares = shares_of_motion(ground, solution)
    return Gain(vtpv - solution.vtpv, dof - solution.dof, shares), solution


def _test(statistic: float, dof: int, p: float, alpha: float) -> Test:
    return {
        "statistic": float(statistic),
        "dof": dof,
        "p": float(p),
        "significant": bool(p < alpha),
    }
