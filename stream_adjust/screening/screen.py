"""Decide, from the misclosures of an epoch, which of its observations to leave out."""

from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from stream_adjust.model.config import Config
from stream_adjust.model.time import YEAR_US, parse_time
from stream_adjust.observations.graph import Graph
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.screening.bulk import gross_errors
from stream_adjust.screening.pairs import with_rival_pairs
from stream_adjust.screening.ruling import NO_RULING, Ruling
from stream_adjust.screening.scatter import LearnedVariance, Scatter, fits_a_priori
from stream_adjust.screening.single_epoch import EpochAdjustment, Geometry
from stream_adjust.screening.snooping import READMITTED, Finding, critical_value, snoop

_MOST_SQUARE = 16.0  # A marginal blunder counts in the scatter as four standard deviations.


class CampaignMotion(NamedTuple):
    """Motion during a campaign, in mm/yr."""

    rate: np.ndarray  # of each observation, as far as it is known; otherwise 0
    doubt: np.ndarray | float  # the standard deviation of what its ends may do beyond that


@dataclass(frozen=True, eq=False)
class Screening:
    """What an epoch's misclosures say about it.

    Attributes
    ----------
    whole, clean
        The epoch adjusted with all observations, and with one place of each blunder left out.
        If the campaign spans a stated step, `clean` has only what was observed after it.
    rejected
        The observations to leave out of the adjustment. Those that a test has rejected never
        carry a connection alone.
    kept
        Those that a person has reinstated.
    mdb_mm
        The error in each observation that is found with the configured power; NaN if none is.
    motion
        The rates with which the fits are reduced to the epoch's time.
    """

    observations: WeightedLevelling
    whole: EpochAdjustment
    clean: EpochAdjustment
    findings: list[Finding]
    rejected: np.ndarray
    kept: np.ndarray
    mdb_mm: np.ndarray
    motion: CampaignMotion | None


def screen(
    observations: WeightedLevelling,
    graph: Graph,
    config: Config,
    motion: CampaignMotion | None = None,
    ruling: Ruling = NO_RULING,
    scatter: Scatter | None = None,
) -> Screening:
    """Screen an epoch whose sections the graph has, given the `scatter` of earlier ones."""
    learned = None if scatter is None else scatter.learned(observations)
    observed_mm, slack_mm = 1000 * observations.levelling.dh_m, None
    if motion is not None:
        years = (observations.time_us - observations.epoch_us) / YEAR_US
        observed_mm, slack_mm = observed_mm - motion.rate * years, motion.doubt * years
    if ruling.reject or ruling.keep:
        rejected, kept = ruling.masks(len(observed_mm))
    else:
        rejected, kept = np.zeros(len(observed_mm), bool), np.zeros(len(observed_mm), bool)
    whole = Geometry.of(graph, observations, ~rejected if ruling.reject else None).fit(observed_mm)
    findings, sizes, clean = [], [], whole
    for side in _sides(whole, graph, observations, config):
        found, clean = _blunders(
            side, graph, observations, config.alerts.blunder_alpha, slack_mm, learned
        )
        findings += found
        sizes.append(_detectable(side, clean, config, learned) * side.geometry.error_sd_mm)
    mdb_mm = reduce(np.fmax, sizes)
    findings = [own for finding in findings if (own := _overruled(finding, kept))]
    for finding in findings:
        rejected[finding.rows] = finding.certain and config.outliers == "reject"
    return Screening(observations, whole, clean, findings, rejected, kept, mdb_mm, motion)


def with_placed(
    screening: Screening, placed: list[Finding], graph: Graph, config: Config
) -> Screening:
    """Take in the blunders that other epochs single out.

    Each stands in for the finding that had it as a candidate. A finding that is left unplaced is
    dropped if the misclosures no longer show it.
    """
    observations, whole, findings = (
        screening.observations,
        screening.whole,
        screening.findings.copy(),
    )
    owner, rejected = np.full(len(observations), -1), screening.rejected.copy()
    for number, finding in enumerate(findings):
        if not finding.certain:
            owner[finding.candidates] = number
    for finding in placed:
        number, rejected[finding.rows] = owner[finding.rows[0]], config.outliers == "reject"
        if number < 0 or findings[number].placed:
            findings.append(finding)
        else:
            candidates = np.union1d(findings[number].candidates, finding.rows)
            findings[number] = replace(
                finding, candidates=candidates, w=findings[number].w, note=""
            )

    def without(out: list[Finding]) -> EpochAdjustment:
        keep = last_side(screening, config)
        keep[np.concatenate([own.rows for own in out])] = False
        return Geometry(graph, observations, keep).fit(whole.observed_mm)

    clean = without([own for own in findings if own.singled_out])
    if not all(own.singled_out for own in findings):
        geometry = clean.geometry
        limit = READMITTED * critical_value(config.alerts.blunder_alpha, whole.geometry.tests)
        gross = geometry.by_error(clean.weighted_misfit) ** 2 > limit**2 * geometry.checks
        gross &= geometry.checks > 0
        shown = gross[: len(owner)] | ~geometry.keep
        shown |= np.isin(geometry.section, geometry.repeated[gross[len(owner) :]])
        findings = [own for own in findings if own.singled_out or shown[own.candidates].any()]
        clean = without(findings)
    return replace(screening, clean=clean, findings=findings, rejected=rejected)


def last_side(screening: Screening, config: Config) -> np.ndarray:
    """The observations that take part, and that no stated step has come after during the epoch."""
    keep, time_us = screening.whole.geometry.keep, screening.observations.time_us
    steps = [parse_time(step.time) for step in config.steps]
    passed = [step for step in steps if (time_us[keep] >= step).any()]
    return keep & (time_us >= max(passed)) if passed else keep.copy()


def with_scatter(scatter: Scatter, screening: Screening, alpha: float) -> Scatter:
    """Add a screened epoch to the scatter.

    A marginal blunder may be no more than a sign that the stated standard deviations are too small.
    """
    censored, observations = {}, screening.observations
    if screening.motion is not None:
        years = (observations.time_us - observations.epoch_us) / YEAR_US
        # The rates may come from campaigns that were not reduced, and be wrong by their own size.
        slack_mm = (screening.motion.doubt + np.abs(screening.motion.rate).max()) * years
        if _may_scatter_by_motion(screening.clean, slack_mm):
            return scatter.with_runs(observations, screening.clean, slack_mm)
    if screening.findings:
        learned = scatter.learned(observations)
        factor = np.ones(len(observations)) if learned is None else learned.factor
        marginal = 2 * critical_value(alpha, screening.whole.geometry.tests) ** 2
        for finding in screening.findings:
            row = int(finding.rows[0])
            if finding.w**2 < marginal * factor[row] and not finding.placed:
                censored[row] = min(finding.w**2, _MOST_SQUARE * factor[row])
    return scatter.added(observations, screening.clean, censored)


def _may_scatter_by_motion(fit: EpochAdjustment, slack_mm: np.ndarray) -> bool:
    """Whether the misclosures are too large, and motion may account for a quarter of their vᵀPv."""
    if fits_a_priori(fit.vtpv, fit.geometry.dof):
        return False
    return bool(4 * 2 * slack_mm**2 @ fit.geometry.checks[: len(slack_mm)] > fit.vtpv)


def _overruled(finding: Finding, kept: np.ndarray) -> Finding | None:
    """What is left of a finding once a person has answered for the rows that are `kept`."""
    if not kept[finding.candidates].any():
        return finding
    rows = finding.rows[~kept[finding.rows]]
    return replace(finding, rows=rows, candidates=rows) if finding.located and len(rows) else None


def _sides(
    whole: EpochAdjustment, graph: Graph, observations: WeightedLevelling, config: Config
) -> list[EpochAdjustment]:
    """Loops do not close across a stated step, so each side of one is screened alone."""
    if not config.steps:
        return [whole]
    steps = sorted(parse_time(step.time) for step in config.steps)
    side = np.searchsorted(steps, observations.time_us, side="right")
    masks = [whole.geometry.keep & (side == own) for own in np.unique(side[whole.geometry.keep])]
    if len(masks) < 2:
        return [whole]
    return [Geometry(graph, observations, keep).fit(whole.observed_mm) for keep in masks]


def _blunders(
    fit: EpochAdjustment,
    graph: Graph,
    observations: WeightedLevelling,
    alpha: float,
    slack_mm: np.ndarray | None,
    learned: LearnedVariance | None,
) -> tuple[list[Finding], EpochAdjustment]:
    """Snoop, and then take back what only looked wrong beside a worse error (Li et al., 4)."""
    limit = critical_value(alpha, fit.geometry.tests, learned and learned.dof)
    factor = None if learned is None else learned.factor
    if not fit.exceeds(limit if factor is None else limit * float(factor.min()) ** 0.5):
        return [], fit
    gross, fit = gross_errors(fit, graph, observations, limit, factor, slack_mm)
    findings, geometry = snoop(fit, graph, observations, alpha, slack_mm, learned), fit.geometry
    while findings:
        keep = geometry.keep.copy()
        keep[np.concatenate([finding.rows for finding in findings])] = False
        clean = Geometry(graph, observations, keep).fit(fit.observed_mm)
        if clean.geometry.part.max() > geometry.part.max():  # Only rounding can cause this.
            break
        if len(findings) == 1:
            return gross + findings, clean
        again = (replace(f, error_mm=_error_mm(f, clean)) for f in findings)
        standing = [f for f in again if _stands(f, clean, READMITTED * limit, factor)]
        if len(standing) == len(findings):
            return gross + with_rival_pairs(standing, clean, graph, observations), clean
        findings = standing
    return gross, fit


def _error_mm(finding: Finding, clean: EpochAdjustment) -> float:
    sign = clean.geometry.sign[finding.rows]
    return float(np.mean(clean.misfit_mm[finding.rows] * sign) * sign[0])


def _stands(
    finding: Finding, clean: EpochAdjustment, least: float, factor: np.ndarray | None
) -> bool:
    """Whether the error is still large for the standard deviation of its observations."""
    sigma_mm = clean.geometry.sigma_mm[finding.rows]
    if factor is not None:
        sigma_mm = sigma_mm * np.sqrt(factor[finding.rows])
    return bool(np.abs(clean.misfit_mm[finding.rows] / sigma_mm).max() > least)


def _detectable(
    fit: EpochAdjustment, clean: EpochAdjustment, config: Config, learned: LearnedVariance | None
) -> np.ndarray | float:
    """Baarda's δ₀ for the test that this epoch got."""
    alpha, tests = config.alerts.blunder_alpha, fit.geometry.tests
    margin, dof = _quantile(config.power), clean.geometry.dof
    factor, known_dof = learned or (1.0, None)
    usual = (critical_value(alpha, tests, known_dof) + margin) * factor**0.5
    if dof < 2 or fits_a_priori(clean.vtpv / (learned.factor.mean() if learned else 1.0), dof):
        return usual
    own = (critical_value(alpha, tests, dof - 1) + margin) * np.sqrt(clean.vtpv / dof)
    return np.maximum(usual, own)


@cache
def _quantile(power: float) -> float:
    return float(special.ndtri(power))
