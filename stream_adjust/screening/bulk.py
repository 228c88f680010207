"""Many gross errors at once, for a few factorisations in all instead of a solve for each.

It takes two kinds of error out, and leaves the rest to the snooping in `snooping.py`:

1. Runs that disagree with the other runs of their section. No loop is needed to see that.
2. The worst section of each loop. Errors in different loops hardly affect each other's w, so all
   these sections go in one round, with one factorisation.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from stream_adjust.observations.graph import Graph, best_of_each, label_components
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.screening.loops import spanning_forest
from stream_adjust.screening.single_epoch import EpochAdjustment, Geometry
from stream_adjust.screening.snooping import (
    NORMAL_MEDIAN,
    READMITTED,
    RIVAL_MARGIN,
    SAME_W,
    Finding,
)

MANY = 24  # fewer errors are found as quickly one by one
_WORTH_A_ROUND = 6  # errors, as a factorisation costs about as much as so many solves
_LEAST_GROUP = 8  # checked observations for a group to have a scatter of its own


class _Epoch(NamedTuple):
    """An epoch, and what counts as a gross error in it.

    Attributes
    ----------
    limit, scale
        Its w must exceed `limit` times the row's `scale`, which earlier epochs have shown.
    least_mm
        It must also be larger than this.
    """

    whole: EpochAdjustment
    graph: Graph
    observations: WeightedLevelling
    limit: float
    scale: np.ndarray
    least_mm: float

    def fit(self, keep: np.ndarray) -> EpochAdjustment:
        """Adjust the rows that a mask marks."""
        return Geometry(self.graph, self.observations, keep).fit(self.whole.observed_mm)

    def scales(self, w: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """How much the w of some rows scatter: as learned, as all do, or as their group does."""
        scale = np.maximum(self.scale[rows], np.median(w) / NORMAL_MEDIAN)
        if self.observations.levelling.group is not None:
            names = np.array(self.observations.group_names(), object)[rows]
            for members in (names == name for name in set(names)):
                if members.sum() >= _LEAST_GROUP:
                    own = np.median(w[members]) / NORMAL_MEDIAN
                    scale[members] = np.maximum(scale[members], own)
        return scale


class _Suspect(NamedTuple):
    """The w of the worst section of a loop, and the sections whose w is nearly as large."""

    w: float
    rivals: np.ndarray


def gross_errors(
    fit: EpochAdjustment,
    graph: Graph,
    observations: WeightedLevelling,
    limit: float,
    factor: np.ndarray | None,
    slack_mm: np.ndarray | None,
) -> tuple[list[Finding], EpochAdjustment]:
    """The gross errors of an epoch that has many, and the epoch without them.

    Where either of two runs may be the wrong one, the fit lacks both.
    """
    # The medians that give the scatter need far more good observations than blunders.
    if fit.vtpv < MANY * limit**2 or observations.blocks or len(observations) < 8 * MANY:
        return [], fit
    scale = np.ones(len(observations)) if factor is None else np.sqrt(factor)
    # What motion during the campaign might explain is left to the exact test of that.
    # A section has two ends that may move, each by three standard deviations.
    least_mm = 0.0 if slack_mm is None else 3 * 2 * float(np.ptp(slack_mm))
    epoch = _Epoch(fit, graph, observations, limit, scale, least_mm)
    findings, pairs = _discrepant_runs(epoch)
    keep = fit.geometry.keep.copy()
    keep[pairs] = keep[[finding.rows[0] for finding in findings]] = False
    rest = epoch.fit(keep) if findings or len(pairs) else fit
    sections, rest = _worst_of_loops(epoch, rest, MANY if rest is fit else _WORTH_A_ROUND)
    findings += sections
    if len(pairs):
        keep, runs = rest.geometry.keep.copy(), list(_wrong_runs(epoch, rest, pairs))
        keep[pairs] = True
        keep[np.concatenate([own.candidates for own in runs])] = False
        findings, rest = findings + runs, epoch.fit(keep)
    return findings, rest


def _discrepant_runs(epoch: _Epoch) -> tuple[list[Finding], np.ndarray]:
    """Runs that disagree with several others; and pairs of runs that disagree, a row for each."""
    fit, geometry, none = epoch.whole, epoch.whole.geometry, np.zeros((0, 2), np.int64)
    rows = np.flatnonzero(geometry.keep & (geometry.runs[geometry.section] > 1))
    if len(rows) < 4 * MANY:
        return [], none
    section, sign = geometry.section[rows], geometry.sign[rows]
    redundancy = 1 - geometry.weight[rows] / geometry.section_weight[section]
    error_mm = (fit.observed_mm[rows] - sign * fit.rise_mm[section]) / redundancy
    w = np.abs(error_mm) * np.sqrt(redundancy * geometry.weight[rows])
    gross = (w > epoch.limit * epoch.scales(w, rows)) & (np.abs(error_mm) > epoch.least_mm)
    if len(np.unique(section[gross])) < MANY:
        return [], none
    paired = gross & (geometry.runs[section] == 2)
    paired &= np.bincount(section, paired)[section] == 2
    worst = best_of_each(section, w)[section] == np.arange(len(rows))
    residual_w = -np.copysign(w, error_mm)
    findings = [
        Finding(rows[[own]], rows[[own]], float(residual_w[own]), float(error_mm[own]))
        for own in np.flatnonzero(gross & worst & (geometry.runs[section] > 2))
    ]
    return findings, rows[paired][np.argsort(section[paired], kind="stable")].reshape(-1, 2)


def _against(epoch: _Epoch, rest: EpochAdjustment, rows: np.ndarray) -> np.ndarray:
    """The w of rows that a fit lacks, with the sign of their errors; NaN if it cannot tell."""
    geometry, whole = rest.geometry, epoch.whole.geometry
    variance = (
        geometry.sigma_mm[rows] ** 2 + geometry.edge_cofactor[whole.edge[whole.section[rows]]]
    )
    tied = geometry.part[geometry.start[rows]] == geometry.part[geometry.end[rows]]
    return np.where(tied, rest.misfit_mm[rows] / np.sqrt(np.abs(variance)), np.nan)


def _wrong_runs(epoch: _Epoch, rest: EpochAdjustment, pairs: np.ndarray) -> Iterator[Finding]:
    """Let the loops choose between two runs."""
    geometry, w = epoch.whole.geometry, _against(epoch, rest, pairs)
    order = np.argsort(-np.nan_to_num(np.abs(w)), axis=1, kind="stable")
    pairs, w = np.take_along_axis(pairs, order, 1), np.take_along_axis(np.abs(w), order, 1)
    spread = np.sqrt(max(rest.vtpv / max(rest.geometry.dof, 1), 1.0))
    w /= np.maximum(epoch.scale[pairs], spread)
    # Hundreds of choices are made, so each needs the limit of the whole epoch as its margin.
    located = (w[:, 1] < epoch.limit) & (w[:, 0] ** 2 - w[:, 1] ** 2 > epoch.limit**2)
    rise = (geometry.sign * epoch.whole.observed_mm)[pairs]
    error_mm = (rise[:, 0] - rise[:, 1]) * geometry.sign[pairs[:, 0]]
    size = -error_mm / np.hypot(*geometry.sigma_mm[pairs].T)
    for pair, sure, own, error in zip(
        pairs, located, size.tolist(), error_mm.tolist(), strict=True
    ):
        yield Finding(pair[:1], pair[:1] if sure else np.sort(pair), own, error)


def _worst_of_loops(
    epoch: _Epoch, fit: EpochAdjustment, least: int
) -> tuple[list[Finding], EpochAdjustment]:
    """Take out the worst section of every loop, round after round. Loops that lose one merge."""
    whole, taken = epoch.whole.geometry, dict[int, _Suspect]()
    while fit.geometry.dof and len(worst := _worst_sections(epoch, fit)) >= least:
        taken |= worst
        fit, least = epoch.fit(fit.geometry.keep & ~_marked(whole, worst)), _WORTH_A_ROUND
    if not taken:
        return [], fit
    # Take back the sections that only looked wrong beside a worse one.
    rows = np.flatnonzero(_marked(whole, taken))
    w = np.abs(_against(epoch, fit, rows)) / epoch.scale[rows]
    standing = np.unique(whole.section[rows[w > READMITTED * epoch.limit]]).tolist()
    if len(standing) < len(taken):
        fit = epoch.fit(fit.geometry.keep | _marked(whole, taken.keys() - set(standing)))
    return list(_with_candidates(epoch, fit, {own: taken[own] for own in standing})), fit


def _with_candidates(
    epoch: _Epoch, fit: EpochAdjustment, standing: dict[int, _Suspect]
) -> Iterator[Finding]:
    """The sections that a fit lacks, each with the others that its error could be in instead."""
    whole = epoch.whole.geometry
    rows_of, paths = _rows_by_section(whole), _Bridges(fit.geometry, whole)
    out = np.zeros(len(whole.edge), bool)
    out[list(standing)] = True
    split = _evenly_split(epoch, fit, out)
    for section, (w, near) in standing.items():
        ends = int(whole.first[section]), int(whole.second[section])
        rivals = [*near[~out[near]].tolist(), *paths.between(*ends)]
        for end in (end for end in ends if split[end]):
            rivals += np.flatnonzero(((whole.first == end) | (whole.second == end)) & ~out).tolist()
        own = rows_of(section)
        error_mm = float(np.mean(fit.misfit_mm[own] * whole.sign[own]) * whole.sign[own[0]])
        candidates = np.unique(np.concatenate([own, *map(rows_of, rivals)])) if rivals else own
        yield Finding(own, candidates, -float(np.copysign(w, error_mm)), error_mm)


def _evenly_split(epoch: _Epoch, fit: EpochAdjustment, out: np.ndarray) -> np.ndarray:
    """The benchmarks that have half their sections `out`, with errors that agree on a height.

    The other half could just as well be the wrong ones.
    """
    whole = epoch.whole.geometry
    error_mm, count = whole.section_means(whole.sign * fit.misfit_mm) * out, whole.at_ends(out)
    height_error = np.bincount(whole.second, error_mm, whole.size)
    height_error -= np.bincount(whole.first, error_mm, whole.size)
    spread = whole.at_ends(error_mm**2) - height_error**2 / np.maximum(count, 1)
    variance = whole.at_ends(out * whole.section_means(epoch.scale**2) / whole.section_weight)
    half = (2 * count >= whole.at_ends(np.ones(len(out)))) & (count > 1)
    return half & (spread < epoch.limit**2 * variance)


def _worst_sections(epoch: _Epoch, fit: EpochAdjustment) -> dict[int, _Suspect]:
    """Sections of the whole epoch that are the worst of their loops."""
    whole, geometry = epoch.whole.geometry, fit.geometry
    weight = geometry.section_weight
    checks = weight * (1 - weight * geometry.section_cofactor)
    checked = np.flatnonzero(checks > 1e-6 * weight)
    if not len(checked):
        return {}
    weighted = np.abs(geometry.by_section(geometry.sign * fit.weighted_misfit))[checked]
    size, example = weighted / np.sqrt(checks[checked]), np.zeros(len(weight), np.int64)
    example[geometry.section[geometry.keep]] = np.flatnonzero(geometry.keep)
    rows = example[checked]
    own, ratio, w = whole.section[rows], np.zeros(len(whole.edge)), np.zeros(len(whole.edge))
    large = weighted / checks[checked] > epoch.least_mm
    ratio[own], w[own] = size / epoch.scales(size, rows) * large, size
    if np.count_nonzero(ratio > epoch.limit) < _WORTH_A_ROUND:
        return {}
    loop, _, section, _ = (column.astype(np.int64) for column in whole.loops)
    # Loops that have lost a common section now form one face of the network.
    lost, loops = (np.bincount(whole.section, geometry.keep) == 0)[section], int(loop.max()) + 1
    face = label_components(loops + len(w), loop[lost], loops + section[lost])[loop]
    # Of sections in series the first is taken, so that rounding does not choose between them.
    along = ratio[section]
    tied = along >= (1 - SAME_W) * along[best_of_each(face, along)[face]]
    best = section[best_of_each(face, np.where(tied, -section, -np.inf))[face]]
    beaten = np.bincount(section, best != section, len(w)) > 0  # in one of its faces
    chosen = (ratio > epoch.limit) & ~beaten
    rivals: dict[int, list[int]] = {own: [] for own in np.flatnonzero(chosen).tolist()}
    near = chosen[best] & (best != section) & (along**2 > ratio[best] ** 2 - RIVAL_MARGIN)
    for winner, rival in zip(best[near].tolist(), section[near].tolist(), strict=True):
        rivals[winner].append(rival)
    return {
        own: _Suspect(float(w[own]), np.array(others, np.int64)) for own, others in rivals.items()
    }


def _marked(geometry: Geometry, sections: Iterable[int]) -> np.ndarray:
    """The rows of some sections."""
    marked = np.zeros(len(geometry.edge), bool)
    marked[list(sections)] = True
    return marked[geometry.section] & geometry.keep


def _rows_by_section(geometry: Geometry) -> Callable[[int], np.ndarray]:
    rows = np.flatnonzero(geometry.keep)
    rows = rows[np.argsort(geometry.section[rows], kind="stable")]
    ends = [0, *np.cumsum(geometry.runs).tolist()]
    return lambda section: rows[ends[section] : ends[section + 1]]


class _Bridges:
    """The sections that no loop checks any more: a forest between the parts that have loops."""

    def __init__(self, geometry: Geometry, whole: Geometry) -> None:
        bridge = geometry.section_weight * geometry.section_cofactor > 1 - 1e-6
        part = label_components(geometry.size, geometry.first[~bridge], geometry.second[~bridge])
        ends = part[geometry.first[bridge]], part[geometry.second[bridge]]
        order, up = spanning_forest(int(part.max()) + 1, *ends)[:2]
        self._part, self._up, self._rank = part.tolist(), up.tolist(), np.argsort(order).tolist()
        self._both = (ends[0] + ends[1]).tolist()
        self._section = np.searchsorted(whole.edge, geometry.edge[bridge]).tolist()

    def between(self, one: int, other: int) -> list[int]:
        """Those on every way between two connected benchmarks, as sections of the whole epoch."""
        one, other, found = self._part[one], self._part[other], []
        while one != other:
            if self._rank[one] < self._rank[other]:
                one, other = other, one
            found.append(self._section[self._up[one]])
            one = self._both[self._up[one]] - one
        return found
