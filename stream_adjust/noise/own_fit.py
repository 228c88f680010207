"""Each benchmark's own least-squares fit to its noise, and the covariance of that fit.

Where every epoch has the same sections, the adjusted terms err by just this fit, less the datum's.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from stream_adjust.adjustment.estimability import Estimability
from stream_adjust.adjustment.prior import Prior
from stream_adjust.linalg.jit import as_input, compiled
from stream_adjust.model.ground import ANNUAL, GroundNoise
from stream_adjust.noise.sampling import Samples, sample
from stream_adjust.noise.schedules import at_knots, with_benchmarks, within_lifetimes
from stream_adjust.noise.temporal import fit_coefficients, unit_covariances

_NUMBERS_AT_ONCE = 4_000_000
_USUAL_SAMPLES = 256


class OwnFits:
    """The fits of all benchmarks. Those with the same epochs and terms form a *pattern*.

    Attributes
    ----------
    fixed
        The points of a fixed or weighted datum. The adjustment holds their motion at zero, and
        so passes their fit on to the others.
    pattern
        Each benchmark's pattern.
    schedule, origin_us, fitted
        For each pattern: its epochs, its origin of time, and a mask of its terms.
    """

    def __init__(self, prior: Prior, estimability: Estimability, ground: GroundNoise) -> None:
        ground, self.terms = with_benchmarks(ground, len(prior)), estimability.terms
        self.fixed, free = fixed_points(prior), estimability.active
        if len(self.fixed):
            free = free.copy()
            free[self.fixed] = _ordinary_terms(prior, estimability, self.fixed)
        cohort, origin_us = ground.schedule.cohort, prior.coverage.origin_us
        flags = np.hstack([free, estimability.determined]) if estimability.substitution else free
        self.pattern, member = prior.graph.remember(
            "noise patterns",
            (cohort, origin_us, flags),
            lambda: _patterns(cohort, origin_us, flags),
        )
        self.origin_us = origin_us[member]
        self.schedule = within_lifetimes(ground.schedule, prior.coverage, member)
        if prior.knot_per_epoch and estimability.terms.knots:
            self.schedule = at_knots(self.schedule, prior.coverage, member)
        # From the free terms to all: held ones are zero, or follow a neighbouring rate.
        self.substitution = free[member, None, :] * np.eye(len(estimability.terms))
        if estimability.substitution:
            self.substitution = estimability.substitution.matrices(member) @ self.substitution
        self.fitted = self.substitution.any(axis=2)
        self.variance = ground.variance
        if (
            estimability.terms.annual
        ):  # Seasons that the model has terms for are motion, and no noise.
            self.variance = self.variance.astype(float)
            self.variance[self.fitted[self.pattern, -1], ANNUAL] = 0.0

    def __len__(self) -> int:
        return len(self.origin_us)

    def samples(self, patterns: np.ndarray) -> Samples:
        """The samples of some patterns."""
        return sample(self.schedule, patterns, self.terms)

    def coefficients(
        self, patterns: np.ndarray, basis: np.ndarray, epochs: np.ndarray
    ) -> np.ndarray:
        """Each sample's coefficient in the fit of some patterns, given the samples' `basis`."""
        substitution = self.substitution[patterns]
        return fit_coefficients(basis @ substitution, epochs) @ substitution.mT

    @cached_property
    def covariance(self) -> np.ndarray:
        """That of each benchmark's fit, of shape (benchmarks, terms, terms)."""
        tables = []
        for patterns in batches(len(self), len(self.terms)):
            samples = self.samples(patterns)
            basis = samples.basis(self.terms, self.origin_us[patterns])
            tables.append(
                unit_covariances(samples, self.coefficients(patterns, basis, samples.epochs))
            )
        return scaled(np.concatenate(tables), self.pattern, self.variance)

    def prediction_variance(self, time_us: int) -> tuple[np.ndarray, np.ndarray]:
        """For each benchmark, the variance of its noise at one more epoch less the fitted noise.

        Also the same for white noise of variance 1, which is `1 / (1 - leverage)`.
        """
        tables = []
        for patterns in batches(len(self), len(self.terms)):
            old = self.samples(patterns)
            time, epochs, step, bins = (
                np.column_stack([table, np.full(len(table), value)])
                for table, value in zip(old[:4], (time_us, 1, 0, 0), strict=True)
            )
            samples, order = Samples(time, epochs, step, bins, old.interval_years).ordered()
            new = order == order.shape[1] - 1
            basis = samples.basis(self.terms, self.origin_us[patterns])
            fit = self.coefficients(patterns, basis, samples.epochs * ~new)
            tables.append(unit_covariances(samples, new[:, :, None] - fit @ basis[new][:, :, None]))
        table = np.concatenate(tables)
        return scaled(table, self.pattern, self.variance)[:, 0, 0], table[self.pattern, 0, 0, 0]


def batches(series: int, sums: int) -> Iterator[np.ndarray]:
    """The numbers of some series, in groups whose coefficients fit in memory."""
    at_once = max(1, _NUMBERS_AT_ONCE // (sums * max(_USUAL_SAMPLES, 4 * sums)))
    return (np.arange(start, min(start + at_once, series)) for start in range(0, series, at_once))


def scaled(table: np.ndarray, row: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Unit covariances `table[row[i]]`, summed over the components with `variance[i]`."""
    total = np.zeros((len(row), *table.shape[2:]))
    flat = as_input(table.reshape(*table.shape[:2], -1), float)
    _scale(flat, as_input(row, np.int64), as_input(variance, float), total.reshape(len(row), -1))
    return total


@compiled
def _scale(table: np.ndarray, row: np.ndarray, variance: np.ndarray, total: np.ndarray) -> None:
    for i in range(len(row)):
        white, flicker, walk, annual = (
            variance[i, 0],
            variance[i, 1],
            variance[i, 2],
            variance[i, 3],
        )
        own = row[i]
        for entry in range(table.shape[2]):
            total[i, entry] = (
                white * table[own, 0, entry]
                + flicker * table[own, 1, entry]
                + walk * table[own, 2, entry]
                + annual * table[own, 3, entry]
            )


def fixed_points(prior: Prior) -> np.ndarray:
    """The points of a fixed or weighted datum."""
    datum = prior.config.datum
    found = prior.graph.benchmarks.find(datum.named if datum.kind in ("fixed", "weighted") else ())
    return found[found >= 0]


def _ordinary_terms(prior: Prior, estimability: Estimability, benchmarks: np.ndarray) -> np.ndarray:
    """The terms that datum points would have if they were not held."""
    terms = estimability.terms
    free = np.ones((len(benchmarks), len(terms)), bool)
    free[:, terms.columns("sine", "cosine")] = prior.coverage.seasonal[benchmarks, None]
    free[:, [column for column, step in enumerate(terms.steps, 1) if step.points]] = False
    return free


def _patterns(
    cohort: np.ndarray, origin_us: np.ndarray, flags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each benchmark's pattern, and one benchmark of each."""
    used = np.bincount(cohort) > 0
    pattern = (np.cumsum(used) - 1)[cohort]
    member = np.zeros(used.sum(), np.int64)
    member[pattern] = np.arange(len(pattern))
    usual = member[pattern]
    odd = origin_us != origin_us[usual]
    odd[np.flatnonzero(flags != flags.take(usual, axis=0)) // flags.shape[1]] = True
    if odd.any():
        keys = np.column_stack([cohort[odd], origin_us[odd], np.packbits(flags[odd], axis=1)])
        _, first, number = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        pattern[odd] = len(member) + number
        member = np.append(member, np.flatnonzero(odd)[first])
    return pattern, member
