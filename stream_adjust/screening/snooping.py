"""Iterative data snooping (Baarda), on single observations and on whole sections.

Suspects are set aside one by one, the worst first. A suspect is a blunder if what remains fits
the a priori standard deviations, or if it stands out from the scatter that remains. The last
suspect that passes decides how many there are (as in Rosner's test), so that blunders do not
mask one another and a standard deviation that is too small rejects next to nothing.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from stream_adjust.observations.graph import Graph
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.screening.scatter import LearnedVariance, fits_a_priori
from stream_adjust.screening.single_epoch import UNCHECKED, EpochAdjustment, Geometry

NORMAL_MEDIAN = 0.6745  # of the absolute value
READMITTED = 0.6  # a blunder is none after all if its w ends below this share of the limit
RIVAL_MARGIN = 4.0  # in w²: an error that explains the misclosures this nearly is a candidate
SAME_W = 1e-6  # Sections in series have the same w, but for this share of rounding.

_PLAUSIBLE = 9.0  # the z² up to which motion during a campaign explains a misclosure
_LOOK_AHEAD = 8  # suspects to try beyond the last blunder
_MOST_UPDATES = 48  # rank-one updates between factorisations
_LARGEST_UPDATE = 1e6  # in w; a larger one would leave rounding errors
_LEAST_GROUP = 8  # checked observations for a group to have a scatter of its own


@dataclass(frozen=True, eq=False)
class Finding:
    """A blunder. `candidates` are all the rows that it may be in, `rows` included."""

    rows: np.ndarray
    candidates: np.ndarray
    w: float  # of the first row, with the sign of its residual
    error_mm: float  # in the first row: observed less true
    may_be_motion: bool = False  # whether motion during the campaign could explain it
    note: str = ""  # a sentence, if it was found by other means than misclosures
    placed: bool = False  # whether other epochs have singled out `rows` among the candidates

    @property
    def located(self) -> bool:
        """Whether the misclosures single out its rows."""
        return len(self.rows) == len(self.candidates)

    @property
    def certain(self) -> bool:
        """Whether its rows are wrong, by the misclosures alone."""
        return self.located and not self.may_be_motion

    @property
    def singled_out(self) -> bool:
        """Whether its rows are wrong, by the misclosures or by other epochs."""
        return self.placed or self.certain


@lru_cache(maxsize=256)
def critical_value(alpha: float, tests: int, dof: int | None = None) -> float:
    """The two-sided Bonferroni limit: normal, or Student's with `dof`."""
    tail = alpha / (2 * max(tests, 1))
    return -float(special.ndtri(tail) if dof is None else special.stdtrit(dof, tail))


def snoop(
    fit: EpochAdjustment,
    graph: Graph,
    observations: WeightedLevelling,
    alpha: float,
    slack_mm: np.ndarray | None,
    learned: LearnedVariance | None = None,
) -> list[Finding]:
    """Find the blunders of an epoch, with chance `alpha` of finding one where there is none.

    `slack_mm` is how far a benchmark may move between the epoch's time and each observation's.
    """
    geometry, tests = fit.geometry, fit.geometry.tests
    limit = critical_value(alpha, tests, learned and learned.dof)
    if not fit.exceeds(limit):
        return []
    search, suspects, accepted = Snooping(fit, graph, observations, learned), list[Finding](), 0
    while search.dof > 0 and (w := search.w()).max() > limit:
        waiting = len(suspects) - accepted
        if waiting >= _LOOK_AHEAD and w.max() < limit * np.median(w[w > 0]) / NORMAL_MEDIAN:
            break
        suspects.append(search.set_aside(w, slack_mm))
        size = w.max() / search.group_scatter(suspects[-1].rows[0])
        vtpv, dof = max(search.vtpv, 0.0) / search.factor, search.dof
        few = waiting <= geometry.dof // 4
        plausible = few and fits_a_priori(vtpv, dof, 0.05 if waiting else 0.01)
        stands_out = dof > 0 and size > critical_value(alpha, tests, dof) * np.sqrt(vtpv / dof)
        if size > limit and (plausible or stands_out):
            accepted = len(suspects)
    return suspects[:accepted]


class Snooping:
    """The tests of an epoch from which observations are taken, at one solve for each.

    Attributes
    ----------
    vtpv, dof
        Of what remains, with the stated standard deviations.
    factor
        The mean variance factor that earlier epochs lead one to expect.
    """

    def __init__(
        self,
        fit: EpochAdjustment,
        graph: Graph,
        observations: WeightedLevelling,
        learned: LearnedVariance | None = None,
    ) -> None:
        self._learned = learned
        self._graph, self._observations = graph, observations
        names = observations.levelling.group
        self._group = np.unique([n or "" for n in names], return_inverse=True)[1] if names else None
        self._start_from(fit)

    def _start_from(self, fit: EpochAdjustment) -> None:
        self._fit, self._geometry = fit, fit.geometry
        self._keep, self._updates = fit.geometry.keep.copy(), list[np.ndarray]()
        # For each error c, `cᵀP · misfit` and its variance `cᵀP Q_vv P c`.
        self._weighted_misfit = fit.geometry.by_error(fit.weighted_misfit)
        self._checks = fit.geometry.checks
        self.vtpv, self.dof = fit.vtpv, fit.geometry.dof
        self._scale, self.factor = np.ones(len(self._checks)), 1.0
        if self._learned is not None and self.dof:
            geometry, factor = fit.geometry, self._learned.factor
            redundancy = self._checks[: len(factor)] * geometry.sigma_mm**2
            self.factor = float(factor @ redundancy / redundancy.sum())
            of_sections = geometry.section_means(factor)[geometry.repeated]
            self._scale = np.sqrt(np.concatenate([factor, of_sections]))

    def w(self) -> np.ndarray:
        """The size of Baarda's statistic for each error, as learned; 0 if it is unchecked."""
        checked = self._checks > UNCHECKED * self._geometry.error_weight
        sd = np.sqrt(np.where(checked, self._checks, np.inf)) * self._scale
        return np.abs(self._weighted_misfit) / sd

    def best_without(self, rows: np.ndarray, count: int) -> list[Finding]:
        """Set aside the `count` worst errors that involve none of some rows."""
        found: list[Finding] = []
        while len(found) < count and self.dof:
            barred = np.zeros(len(self._keep))
            barred[rows] = self._geometry.sign[rows]
            w = self.w() * (self._geometry.by_error(barred) == 0)
            if not w.any():
                break
            found.append(self.set_aside(w, None))
        return found

    def group_scatter(self, row: int) -> float:
        """How many times more than the others the observations of a row's group scatter."""
        if self._group is None:
            return 1.0
        w = self.w()[: len(self._keep)]
        own, others = (w[(w > 0) & ((self._group == self._group[row]) == s)] for s in (True, False))
        if len(own) < _LEAST_GROUP or not len(others):
            return 1.0
        return max(1.0, float(np.median(own) / max(np.median(w[w > 0]), NORMAL_MEDIAN)))

    def set_aside(self, w: np.ndarray, slack_mm: np.ndarray | None) -> Finding:
        """Take out the worst error's observations, and name the errors that it could also be."""
        geometry, keep = self._geometry, self._keep.copy()
        worst = int(np.argmax(w >= w.max() * (1 - SAME_W)))
        rows = self._rows(np.array([worst]), keep)
        sign = 1.0 if worst < len(keep) else geometry.sign[rows[0]]
        error_mm = float(sign * self._weighted_misfit[worst] / self._checks[worst])
        size = w[worst] * self._scale[worst]
        moving = slack_mm is not None and self._may_be_motion(worst, rows, slack_mm)
        for row in rows.tolist():
            self._take_out(row)
        nearly = w**2 >= w[worst] ** 2 * (1 - SAME_W) - RIVAL_MARGIN
        rivals = np.flatnonzero(nearly & (self.w() ** 2 < w**2 / 2))
        # The section of a suspect observation is no other place for the error to be.
        section = geometry.repeated[np.maximum(rivals - len(keep), 0)] if len(w) > len(keep) else -1
        rivals = rivals[(rivals < len(keep)) | (section != geometry.section[rows[0]])]
        candidates = np.union1d(rows, self._rows(rivals, keep))
        if len(self._updates) >= _MOST_UPDATES or size > _LARGEST_UPDATE:
            geometry = Geometry(self._graph, self._observations, self._keep)
            self._start_from(geometry.fit(self._fit.observed_mm))
        return Finding(rows, candidates, -float(np.copysign(size, error_mm)), error_mm, moving)

    def _rows(self, errors: np.ndarray, keep: np.ndarray) -> np.ndarray:
        geometry, single = self._geometry, errors < len(keep)
        if single.all():
            return errors
        marked = np.zeros(len(geometry.edge), bool)
        marked[geometry.repeated[errors[~single] - len(keep)]] = True
        return np.union1d(errors[single], np.flatnonzero(marked[geometry.section] & keep))

    def _may_be_motion(self, error: int, rows: np.ndarray, slack_mm: np.ndarray) -> bool:
        """Test an error again, with an unknown velocity at every benchmark as further noise."""
        geometry = self._geometry
        column = geometry.sign[rows] @ np.array([self._column(row) for row in rows.tolist()])
        effect, size = column[: len(slack_mm)] * slack_mm, geometry.size
        effect = np.bincount(geometry.end, effect, size) - np.bincount(geometry.start, effect, size)
        return bool(
            self._weighted_misfit[error] ** 2
            < _PLAUSIBLE * (self._checks[error] * self._scale[error] ** 2 + effect @ effect)
        )

    def _column(self, row: int) -> np.ndarray:
        """A column of `P Q_vv P`, for each error."""
        geometry, unit = self._geometry, np.zeros(len(self._keep))
        unit[row] = 1.0
        step = geometry.heights(unit)
        misfit = unit - step[geometry.end] + step[geometry.start]
        column = geometry.by_error(geometry.weighted(misfit))
        for earlier in self._updates:
            column -= earlier[row] * earlier
        return column

    def _take_out(self, row: int) -> None:
        """Give an observation an error of its own: a rank-one change of `P Q_vv P`."""
        geometry, column = self._geometry, self._column(row)
        if column[row] > UNCHECKED * geometry.weight[row]:
            update = column / np.sqrt(column[row])
            w = self._weighted_misfit[row] / np.sqrt(column[row])
            self._weighted_misfit = self._weighted_misfit - w * update
            self._checks = self._checks - update**2
            self._updates.append(update)
            self.vtpv, self.dof = self.vtpv - w * w, self.dof - 1
            self._keep[row] = False
        self._checks = np.where(np.arange(len(self._checks)) == row, 0.0, self._checks)
