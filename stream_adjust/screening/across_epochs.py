"""Blunders that only several epochs together single out, in the latest one or in an earlier one.

A blunder takes one section off its trend, once, and the loops of its epoch misclose by as much.
Movement closes the loops, lasts, and changes the sections on both sides of a benchmark.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_adjust.adjustment.coverage import counted_heights
from stream_adjust.adjustment.exact import independent
from stream_adjust.model.terms import Quantity, Terms
from stream_adjust.model.time import DAY_US
from stream_adjust.observations.graph import Graph, best_of_each
from stream_adjust.observations.levelling_design import LevellingDesign
from stream_adjust.screening.history import History, PastEpoch, Rises
from stream_adjust.screening.single_epoch import Geometry
from stream_adjust.screening.snooping import NORMAL_MEDIAN, critical_value
from stream_adjust.screening.trends import POOLED_DOF, Departures, departures

_SHARE = 0.1  # of alpha, as an observation is looked at again with each of several epochs
_PASSES = 3  # for sections, and loops, with more than one blunder
_ROUNDS = 16
_AT_ONCE_US = 2 * DAY_US
_UNFORESEEN = 0.25  # the share of an error by which loops and trend may differ beyond their noise


class Blunder(NamedTuple):
    """The wrong rows of one section in one epoch.

    Attributes
    ----------
    epoch
        As it was before; `kept` are places in its arrays.
    error_mm, w
        Of the first row: observed less true, and the size of the test statistic.
    by_loops
        Whether the misclosures of its epoch confirm it.
    others
        What the section has observed in the other epochs that are kept.
    """

    epoch: PastEpoch
    kept: np.ndarray
    error_mm: float
    w: float
    by_loops: bool
    others: tuple[tuple[str, Quantity], ...]

    @property
    def rows(self) -> np.ndarray:
        """The rows in the epoch."""
        return self.epoch.layout.row[self.kept].astype(np.int64)


class _Limits(NamedTuple):
    """In w²: of a blunder, of one that no neighbour confirms, and between two explanations."""

    gross: float
    alone: float
    margin: float


def single_out(
    history: History, graph: Graph, terms: Terms, alpha: float, reject: bool
) -> tuple[list[Blunder], History]:
    """The blunders of some epochs, and the epochs without them.

    A section that has really moved is taken for one with a chance of at most `alpha`.
    """
    blunders: list[Blunder] = []
    tests = sum(len(own.dh_m) for own in history.epochs)
    least = critical_value(_SHARE * alpha, tests) ** 2
    history = History(history.epochs, history.forgotten)
    for _ in range(_PASSES):
        if (found := departures(history.epochs, graph, terms, least)) is None:
            break
        gross, alone = (critical_value(_SHARE * alpha, tests, n) for n in (found.dof, POOLED_DOF))
        limits = _Limits(gross**2, alone**2, critical_value(2 * alpha, 1) ** 2)
        if not (new := _blunders(history, found, graph, terms, limits)):
            strained = bool((found.checked & (found.square > limits.gross)).any())
            return blunders, replace(history, strained=strained)
        epochs = []
        for epoch in history.epochs:
            wrong = np.zeros(len(epoch.layout), bool)
            for blunder in (own for own in new if own.epoch is epoch):
                wrong[blunder.kept] = True
            epochs.append(epoch.without(wrong, reject) if wrong.any() else epoch)
        blunders, history = blunders + new, replace(history, epochs=tuple(epochs))
    return blunders, history


def _blunders(
    history: History, found: Departures, graph: Graph, terms: Terms, limits: _Limits
) -> list[Blunder]:
    suspect = (found.square > limits.gross) & (found.lead > -limits.margin)
    if not suspect.any():
        return []
    ends = np.cumsum([0, *(len(own.rises.mm) for own in history.epochs)])
    number = np.repeat(np.arange(len(history.epochs)), np.diff(ends))
    followed, preceded = (_has_others(found, number, suspect, way) for way in (1, -1))
    between = followed & preceded
    if found.series is not found.edge:
        stepless = departures(history.epochs, graph, replace(terms, steps=()), limits.gross)
        if stepless is not None:
            found, settled = _where_nothing_stepped(found, stepless, suspect, limits)
            later, earlier = (_has_others(stepless, number, settled, way) for way in (1, -1))
            between |= later & earlier
    merit, by_loops = np.zeros(len(suspect)), np.zeros(len(suspect), bool)
    for place in np.unique(number[suspect]).tolist():
        epoch, part = history.epochs[place], slice(ends[place], ends[place + 1])
        own = Departures._make(own[part] if isinstance(own, np.ndarray) else own for own in found)
        chosen = suspect[part] & (np.bincount(epoch.rises.runs.of_row, epoch.layout.fixed) == 0)
        merit[part], by_loops[part] = _in_epoch(
            epoch, own, chosen, between[part], followed[part], graph, terms, limits
        )
    items = np.flatnonzero(merit)
    if not len(items):
        return []
    items = items[best_of_each(np.unique(found.edge[items], return_inverse=True)[1], merit[items])]
    every = [_rows_by_edge(own, found.edge[items], len(graph.first)) for own in history.epochs]
    held = {
        own: _rows_at_benchmarks(history.epochs[own], graph) for own in set(number[items].tolist())
    }
    blunders = []
    for item in np.sort(items).tolist():
        edge, place = int(found.edge[item]), int(number[item])
        epoch = history.epochs[place]
        kept = np.array(
            [k for k in every[place][edge] if epoch.rises.runs.of_row[k] == item - ends[place]]
        )
        nodes = [graph.first[edge], graph.second[edge]]
        # A benchmark keeps its first and its last epoch, and so its span of time.
        if not between[item] and (held[place][nodes] <= len(kept)).any():
            continue
        wrong, others = _observed(history, every, edge, epoch, kept, terms)
        if history.forgotten[edge : edge + 1].any() and _loses_rank(terms, wrong, others):
            continue
        held[place][nodes] -= len(kept)
        error_mm = float(found.mm[item]) * (1 if epoch.layout.forward[kept[0]] else -1)
        w = float(np.sqrt(found.square[item]))
        blunders.append(Blunder(epoch, kept, error_mm, w, bool(by_loops[item]), others))
    return blunders


def _where_nothing_stepped(
    found: Departures, stepless: Departures, suspect: np.ndarray, limits: _Limits
) -> tuple[Departures, np.ndarray]:
    """Settle which rise is wrong, where a section's step leaves that open.

    Most sections are far from the fault. If one rise is off by the same amount without the step,
    any other explanation needs a step that happens to equal the error.
    """
    settled = suspect & (stepless.square > limits.gross) & (stepless.lead > limits.margin)
    settled &= (stepless.mm - found.mm) ** 2 < limits.margin * found.variance
    lead = np.where(settled, np.maximum(stepless.lead, found.lead), found.lead)
    redundant = found.redundant | (settled & stepless.redundant)
    return found._replace(lead=lead, redundant=redundant), settled


def _has_others(found: Departures, number: np.ndarray, chosen: np.ndarray, way: int) -> np.ndarray:
    """The chosen rises whose series has a later one from another epoch; with -1, an earlier."""
    if not chosen.any():
        return chosen
    size = int(found.series.max()) + 1
    rises = np.flatnonzero((np.bincount(found.series, chosen, size) > 0)[found.series])
    series, years = found.series[rises], found.years[rises]
    inner, outermost = chosen.copy(), best_of_each(series, way * years)[series]
    inner[rises] &= number[rises][outermost] != number[rises]
    return inner


def _in_epoch(
    epoch: PastEpoch,
    found: Departures,
    suspect: np.ndarray,
    between: np.ndarray,
    followed: np.ndarray,
    graph: Graph,
    terms: Terms,
    limits: _Limits,
) -> tuple[np.ndarray, np.ndarray]:
    """For each rise, the evidence that it is wrong, or 0; and whether the loops confirm that."""
    rises = epoch.rises
    isolated, witnessed, calm = _against_neighbours(found, graph, limits.margin)
    disputed = np.bincount(found.series)[found.series] > 1  # by another run of the same epoch
    suspect = suspect & (isolated | disputed)
    if is_lasting(rises.time_us):
        # An earthquake during the epoch opens its loops too, but then no section comes back.
        disputed &= followed | _at_once(rises)
        back = followed & found.redundant & (found.lead > limits.margin)
        suspect &= np.where(rises.runs.number == 1, followed | calm, back) | disputed
    # Without its loops, only a single run that is off and back again can be told from movement.
    plain = (
        suspect
        & between
        & found.redundant
        & (found.lead > limits.margin)
        & (rises.runs.number == 1)
    )
    plain &= witnessed | (found.square > limits.alone)
    plain |= suspect & disputed & (found.lead > limits.margin)
    gain = np.zeros(len(suspect))
    side = np.searchsorted(
        sorted(step.time_us for step in terms.steps if not step.points), rises.time_us, "right"
    )
    for own in np.unique(side[suspect]):
        loops = _Loops(epoch, found, side == own, graph)
        gain += loops.confirmed(suspect & (side == own), plain & (side == own), limits)
    wrong = (gain > limits.margin) | (plain & (gain > -limits.margin))
    return np.where(wrong, found.square + np.maximum(gain, 0.0), 0.0), gain > limits.margin


def is_lasting(time_us: np.ndarray) -> bool:
    """Whether an epoch takes so long that one must reckon with an earthquake during it."""
    return bool(np.ptp(time_us) > _AT_ONCE_US)


def _at_once(rises: Rises) -> np.ndarray:
    """The rises that were levelled at about the mean time of their section's."""
    since_us = (rises.time_us - rises.time_us[0]).astype(float)
    edge = rises.runs.edge
    mean_us = np.bincount(edge, since_us)[edge] / np.bincount(edge)[edge]
    return np.abs(since_us - mean_us) <= _AT_ONCE_US / 2


def _against_neighbours(
    found: Departures, graph: Graph, margin: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether no end of a rise has other sections that are off as much; whether both have ones
    that are clearly not; whether those are on their trends.
    """
    first, second, size = graph.first[found.edge], graph.second[found.edge], len(graph.benchmarks)
    weight = 1 / found.variance
    weighted = weight * found.mm
    total = np.bincount(first, weight, size) + np.bincount(second, weight, size)
    raised = np.bincount(second, weighted, size) - np.bincount(first, weighted, size)
    isolated, witnessed, calm = np.ones((3, len(weight)), bool)
    for end, way in (first, -1), (second, 1):
        others = np.maximum(total[end] - weight, 1e-9 * total[end] + 1e-300)
        moved = np.abs(raised[end] - way * weighted) / others * (others > 1e-6 * total[end])
        evidence = others * ((np.abs(found.mm) - moved) ** 2 - moved**2)
        isolated &= evidence > -margin / 4
        witnessed &= evidence > margin
        calm &= others * moved**2 < margin
    return isolated, witnessed, calm


class _Loops:
    """The misclosures of an epoch on one side of the steps, at the rates that are known by now."""

    def __init__(self, epoch: PastEpoch, found: Departures, keep: np.ndarray, graph: Graph) -> None:
        rises, self._found = epoch.rises, found
        self._mm = rises.mm - found.rate * (found.years - found.years[keep].mean())
        edge, sigma_mm = rises.runs.edge, np.where(keep, rises.runs.weight**-0.5, np.inf)
        node = np.concatenate([graph.first[edge], graph.second[edge]])
        one_term = np.ones((1, 1)), np.zeros(len(node), np.int64)
        design = LevellingDesign(node, *one_term, edge, self._mm, sigma_mm, ())
        self._geometry = Geometry(graph, design, keep)
        self._checks = self._geometry.checks[: len(keep)]
        self._factor = np.inf

    def confirmed(self, suspect: np.ndarray, plain: np.ndarray, limits: _Limits) -> np.ndarray:
        """For each suspect, how much better the loops close if it is corrected to its trend.

        The others that gain by it are corrected too. One whose loops ask for quite another
        correction gains nothing.
        """
        if not self._checks[suspect].any():
            return np.zeros(len(suspect))
        self._errors(suspect)  # Whichever closes best shows the scatter.
        self._errors(np.zeros(len(suspect), bool))
        corrected, open_ = plain.copy(), suspect.copy()
        for _ in range(_ROUNDS):
            gain, fitting = self._judge(corrected, limits)
            if (needless := corrected & ~plain & (gain <= limits.margin)).any():
                corrected, open_ = corrected & ~needless, open_ & ~needless
            elif (more := open_ & ~corrected & (gain > limits.margin)).any():
                corrected = corrected | more
            else:
                break
        sure = corrected & fitting & (gain > limits.margin)
        return np.where(sure, gain, np.minimum(gain, 0.0)) * suspect

    def _errors(self, corrected: np.ndarray) -> np.ndarray:
        """What the loops take each rise's error to be, with the others corrected."""
        correction, checked = self._found.mm * corrected, self._checks > 0
        weighted = self._geometry.fit(self._mm - correction).weighted_misfit
        usual = np.median(weighted[checked] ** 2 / self._checks[checked]) / NORMAL_MEDIAN**2
        self._factor = max(min(self._factor, float(usual)), 1.0)
        return correction + weighted / np.where(checked, self._checks, np.inf)

    def _judge(self, corrected: np.ndarray, limits: _Limits) -> tuple[np.ndarray, np.ndarray]:
        found, error = self._found, self._errors(corrected)
        weight = self._checks / self._factor
        with np.errstate(divide="ignore"):
            variance = found.variance + 1 / weight
        apart = np.abs(found.mm - error)
        fitting = apart < np.sqrt(limits.margin * variance) + _UNFORESEEN * np.abs(found.mm)
        return error**2 * weight - apart**2 / variance, fitting


def _rows_by_edge(epoch: PastEpoch, edges: np.ndarray, size: int) -> dict[int, list[int]]:
    rows: dict[int, list[int]] = {edge: [] for edge in edges.tolist()}
    for kept in np.flatnonzero(np.bincount(edges, minlength=size)[epoch.layout.edge]).tolist():
        rows[int(epoch.layout.edge[kept])].append(kept)
    return rows


def _rows_at_benchmarks(epoch: PastEpoch, graph: Graph) -> np.ndarray:
    ends = np.concatenate([graph.first[epoch.layout.edge], graph.second[epoch.layout.edge]])
    return np.bincount(ends, minlength=len(graph.benchmarks))


def _observed(
    history: History,
    every: list[dict[int, list[int]]],
    edge: int,
    epoch: PastEpoch,
    kept: np.ndarray,
    terms: Terms,
) -> tuple[list[Quantity], tuple[tuple[str, Quantity], ...]]:
    """What the wrong rows of a section count as having observed, and what its others do."""

    def others() -> Iterator[tuple[str, Quantity]]:
        for own, rows in zip(history.epochs, every, strict=True):
            if rest := [row for row in rows[edge] if own is not epoch or row not in kept]:
                counted = counted_heights(terms, own.counted_us, own.time_us[rest])
                yield from ((own.epoch, quantity) for quantity in counted)

    return list(counted_heights(terms, epoch.counted_us, epoch.time_us[kept])), tuple(others())


def _loses_rank(
    terms: Terms, wrong: list[Quantity], others: tuple[tuple[str, Quantity], ...]
) -> bool:
    """If so, only the forgotten epochs could tell what the section still determines."""
    rest = tuple(quantity for _, quantity in others)
    return len(independent(terms, (*rest, *wrong))) > len(independent(terms, rest))
