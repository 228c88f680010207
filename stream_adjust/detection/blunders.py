"""Report the blunders that screening finds, and keep them out of the series."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_adjust.detection.forecast import Offsets
from stream_adjust.detection.open_alerts import OpenAlerts
from stream_adjust.model.alert import Alert
from stream_adjust.model.config import Config
from stream_adjust.model.errors import counted, name_some
from stream_adjust.observations.graph import Graph
from stream_adjust.screening import EpochAdjustment, Finding, Geometry, Screening
from stream_adjust.screening.across_epochs import Blunder, is_lasting
from stream_adjust.screening.scatter import fits_a_priori
from stream_adjust.screening.screen import last_side
from stream_adjust.screening.snooping import critical_value

_DISTINCT = 9.0  # the z² from which two values differ
_MOST_ALERTS = 50  # blunders of one epoch with an alert of their own
_MOST_CANDIDATES = 200  # in an alert's details
_COMPANION = 6.0  # standard deviations by which both halves of one mistake must be off
_SHAKEN = 2  # further sections off their forecasts; one may be chance, or another blunder
_UNFORESEEN = 0.1  # the share of an error that unknown motion may amount to


def is_news(finding: Finding, screening: Screening, vtpv: float, dof: int, config: Config) -> bool:
    """What may be motion, and is kept, must also stand out from earlier epochs' misclosures."""
    if not finding.may_be_motion or fits_a_priori(vtpv, dof, 0.001):
        return True
    limit = critical_value(config.alerts.blunder_alpha, screening.whole.geometry.tests)
    return finding.w**2 > limit**2 * vtpv / dof


class Placed(NamedTuple):
    """The blunders to report with the rows that each may be in, and the epoch without those."""

    screening: Screening
    blunders: list[tuple[Finding, np.ndarray]]
    fit: EpochAdjustment | None  # None if no row is left


def place(
    screening: Screening,
    findings: list[Finding],
    graph: Graph,
    config: Config,
    offsets: Callable[[], Offsets],
) -> Placed:
    """Let the forecast say what misclosures cannot: where a blunder is, and how far it reaches.

    It only ever rejects in sections that earlier epochs have observed, so no connection is lost.
    """
    clean, (screening, findings) = screening.clean, _with_right_runs(screening, findings, offsets)
    doubtful = [(finding, finding.candidates) for finding in findings if finding.may_be_motion]
    lasted = is_lasting(screening.observations.time_us)
    blunders = [
        (f, f.rows if f.singled_out else _likeliest(f, offsets(), lasted))
        for f in findings
        if not f.may_be_motion
    ]
    placed = [rows for f, rows in blunders if f.located or len(rows) < len(f.candidates)]
    known = {row for rows in placed for row in rows.tolist()}
    companions = [
        f for f in _companions(placed, offsets, screening, graph) if f.rows[0] not in known
    ]
    blunders += [(finding, finding.rows) for finding in companions]
    keep, rejected = last_side(screening, config), screening.rejected.copy()
    findings = [finding for finding, _ in doubtful]
    keep[screening.kept] &= clean.geometry.keep[screening.kept]
    for finding, rows in blunders:
        keep[rows] = False
        if finding.located or len(rows) < len(finding.candidates):
            rejected[rows] |= config.outliers == "reject"
            finding = finding if finding.located else replace(finding, rows=rows, placed=True)
        findings.append(finding)
    screening = replace(screening, findings=findings, rejected=rejected)
    blunders += doubtful
    if np.array_equal(keep, clean.geometry.keep):
        return Placed(screening, blunders, clean)
    if not keep.any():
        return Placed(screening, blunders, None)
    geometry = Geometry(graph, screening.observations, keep)
    return Placed(screening, blunders, geometry.fit(clean.observed_mm))


def _with_right_runs(
    screening: Screening, findings: list[Finding], forecast: Callable[[], Offsets]
) -> tuple[Screening, list[Finding]]:
    """Where the loops chose between two runs, and the forecast is clearly with the other, swap.

    A second blunder in the loop, or an earthquake during the epoch, misleads the loops.
    """
    geometry, findings, rejected = screening.whole.geometry, findings.copy(), screening.rejected
    number = np.array([n for n, f in enumerate(findings) if f.certain and len(f.rows) == 1], int)
    rows = np.array([findings[n].rows[0] for n in number], int)
    paired = geometry.runs[geometry.section[rows]] == 2
    if not paired.any():
        return screening, findings
    number, rows, offsets = number[paired], rows[paired], forecast()
    both = geometry.by_section(np.arange(len(rejected)) * geometry.keep).astype(int)
    twins, mm, rejected = both[geometry.section[rows]] - rows, offsets.mm, rejected.copy()
    swap = screening.clean.geometry.keep[twins] & ~screening.kept[twins]
    swap &= mm[rows] ** 2 < _DISTINCT * offsets.variance[rows]
    swap &= mm[twins] ** 2 > _COMPANION**2 * offsets.variance[twins]
    # If the benchmark at one end has moved, its other sections are off their forecasts too.
    off = geometry.by_section((mm**2 > _DISTINCT * offsets.variance) & geometry.keep)
    felt = geometry.at_ends(off == geometry.runs)
    swap &= (felt[geometry.start[rows]] == 0) & (felt[geometry.end[rows]] == 0)
    for own, row, twin in zip(number[swap], rows[swap], twins[swap], strict=True):
        error_mm = float(geometry.sign[twin] * (mm[twin] - mm[row]))
        w, rejected[row] = -float(np.copysign(findings[own].w, error_mm)), False
        findings[own] = Finding(np.array([twin]), np.sort([row, twin]), w, error_mm, placed=True)
    return replace(screening, rejected=rejected), findings


def _companions(
    placed: list[np.ndarray], forecast: Callable[[], Offsets], screening: Screening, graph: Graph
) -> list[Finding]:
    """Unchecked observations that make up for a blunder next to them.

    A staff misread or stood in the wrong place spoils the way to a benchmark and the way on.
    """
    geometry, found = screening.whole.geometry, dict[int, Finding]()
    unchecked = np.isnan(screening.mdb_mm) & geometry.keep & ~screening.kept
    if not placed or not unchecked.any():
        return []
    offsets = forecast()
    ratio = offsets.mm / np.sqrt(offsets.variance)
    lone = np.flatnonzero(unchecked & (np.abs(ratio) > _COMPANION))
    first, second = (
        np.minimum(geometry.start, geometry.end),
        np.maximum(geometry.start, geometry.end),
    )
    near = np.bincount(np.append(first[lone], second[lone]), minlength=geometry.size) > 0
    for row in (int(rows[0]) for rows in placed if near[[first[rows[0]], second[rows[0]]]].any()):
        for benchmark, way in (first[row], -1), (second[row], 1):
            ways = 1 * (second[lone] == benchmark) - (first[lone] == benchmark)
            gap = ways * offsets.mm[lone] - way * offsets.mm[row]
            alike = gap**2 < _DISTINCT * (offsets.variance[lone] + offsets.variance[row])
            for other in lone[alike & (ways != 0) & (abs(ratio[row]) > _COMPANION)][:1].tolist():
                rows, sign = np.array([other]), float(geometry.sign[other])
                name = graph.benchmarks.ids[benchmark]
                note = (
                    f" It makes up for observation {row + 1}: both have a wrong height of {name}."
                )
                w, error_mm = float(-sign * ratio[other]), float(sign * offsets.mm[other])
                found[other] = Finding(rows, rows, w, error_mm, note=note)
    return list(found.values())


def _likeliest(finding: Finding, offsets: Offsets, lasted: bool) -> np.ndarray:
    """The rows of the one section that is off its forecast by the error, or else all candidates.

    If the epoch has `lasted`, an earthquake during it may have opened the loop. Signs of that are
    several runs that agree, and other candidates that are off their forecasts too.
    """
    rows, error = finding.candidates, abs(finding.error_mm)
    items, departure, variance, noise = (column[rows] for column in offsets)
    strained = departure**2 > _DISTINCT * variance
    # A section that was levelled once has no forecast, but a gross error still shows in it.
    variance = np.where(np.isinf(variance), 2 * noise + (_UNFORESEEN * error) ** 2, variance)
    square = np.where(np.abs(departure) > error / 2, departure**2 / variance, 0.0)
    fitting = (np.abs(departure) - error) ** 2 < np.minimum(
        _DISTINCT * variance + error**2 / 25, error**2 / 4
    )
    best = int(np.argmax(square * fitting))
    chosen = fitting & (items == items[best]) & (departure * departure[best] > 0)
    decisive = square[best] > max(_DISTINCT, 2 * square[~chosen].max(initial=0.0))
    if lasted and (chosen.sum() > 1 or len(np.unique(items[strained & ~chosen])) >= _SHAKEN):
        return rows
    return rows[chosen] if chosen[best] and decisive else rows


def report_blunders(
    alerts: OpenAlerts, screening: Screening, found: list[tuple[Finding, np.ndarray]]
) -> None:
    """Raise an alert for each finding with its suspects. Of very many, the smaller share one."""
    if len(found) > _MOST_ALERTS:
        found = sorted(found, key=lambda own: -abs(own[0].error_mm))
    for finding, suspects in found[:_MOST_ALERTS]:
        _report_blunder(alerts, screening, finding, suspects)
    geometry = screening.whole.geometry
    for rejected in True, False:
        rest = [own for own in found[_MOST_ALERTS:] if screening.rejected[own[1][0]] == rejected]
        if rest:
            rows = np.unique(np.concatenate([suspects for _, suspects in rest]))
            ends = np.column_stack([geometry.start[rows], geometry.end[rows]])
            sizes = [(finding.error_mm, finding.w) for finding, _ in rest]
            _report_many(alerts, ends, rows, sizes, rejected, None)


def _report_many(
    alerts: OpenAlerts,
    ends: np.ndarray,
    rows: np.ndarray,
    sizes: list[tuple[float, float]],
    rejected: bool,
    earlier: str | None,
) -> None:
    """One alert for many blunders, each with its error and its w in `sizes`."""
    error_mm, w = np.abs(sizes).max(axis=0).tolist()
    where = "" if earlier is None else f" of the earlier epoch {earlier}"
    message = (
        f"{counted(len(sizes), 'more blunder')} of up to {error_mm:.1f} mm, in observations "
        f"{name_some([str(row + 1) for row in rows.tolist()])}{where}, "
        f"{'is' if len(sizes) == 1 else 'are'} {'left out' if rejected else 'kept'}."
    )
    details = {"error_mm": error_mm, "w": w, "rejected": rejected, "rows": rows.tolist()}
    details |= {"likeliest_rows": rows.tolist() * rejected, "count": len(sizes)}
    details |= {} if earlier is None else {"epoch": earlier}
    alerts.open("blunder", np.unique(ends[:_MOST_CANDIDATES]), message, details)


def _report_blunder(
    alerts: OpenAlerts, screening: Screening, finding: Finding, suspects: np.ndarray
) -> None:
    """Raise the alert of one finding. `suspects` are its candidates, or the likeliest of them."""
    geometry, levelling = screening.whole.geometry, screening.observations.levelling
    rows = np.concatenate([suspects, np.setdiff1d(finding.candidates, suspects)])
    listed, rejected = rows[:_MOST_CANDIDATES].tolist(), bool(screening.rejected[suspects[0]])
    names = [f"{levelling.start[row]} → {levelling.end[row]}" for row in listed]
    size = f"{abs(finding.error_mm):.1f} mm (w = {abs(finding.w):.1f})"
    placed, error_mm = finding.certain or len(suspects) < len(rows), finding.error_mm
    sections = name_some(list(dict.fromkeys(names)))
    if finding.may_be_motion:
        message = (
            f"Section {sections} disagrees with the rest by {size}. That is a blunder, or else "
            "motion during the campaign, so all observations are kept."
        )
    elif placed:
        what = f"Observation {listed[0] + 1}," if len(suspects) == 1 else "Every observation of"
        comma, fate = "," * (len(suspects) == 1), "left out" if rejected else "kept"
        message = f"{what} {names[0]}{comma} is wrong by {size}, and is {fate}."
        message += " Was a benchmark mistaken for another?" * (len(suspects) > 1)
    else:
        error_mm = abs(error_mm)
        message = (
            f"One of {len(rows)} observations, of {sections}, is "
            f"wrong by about {size}. Nothing tells which, so all are kept."
        )
    if placed and not finding.located:
        if not finding.placed:
            error_mm = float(np.copysign(error_mm, screening.whole.weighted_misfit[suspects[0]]))
        rest = zip(listed[len(suspects) :], names[len(suspects) :], strict=True)
        others = name_some([f"{row + 1} ({name})" for row, name in rest])
        message += (
            f" Earlier epochs point to it; the misclosures would also allow observation {others}."
        )
    message += finding.note
    details = {"error_mm": error_mm, "w": abs(finding.w), "rejected": rejected, "rows": listed}
    details["likeliest_rows"] = suspects.tolist() if placed else []
    ends = np.column_stack([geometry.start[rows], geometry.end[rows]]).ravel()
    benchmarks = ends[np.sort(np.unique(ends, return_index=True)[1])]
    alerts.open("ambiguous" if finding.may_be_motion else "blunder", benchmarks, message, details)


def report_error(alerts: OpenAlerts, geometry: Geometry, section: int, error_mm: float) -> None:
    """Raise the alert of a section that only its forecast shows to be wrong."""
    ends = np.array([geometry.first[section], geometry.second[section]])
    message = (
        f"Section {' → '.join(alerts.ids(ends))} is {abs(error_mm):.3g} mm off its forecast, and "
        "the other ways between its ends are not. The error is too small for the misclosures to "
        "show, so the observation is kept."
    )
    rows = np.flatnonzero((geometry.section == section) & geometry.keep).tolist()
    error_mm = float(error_mm * geometry.sign[rows[0]])
    alerts.open("blunder", ends, message, {"error_mm": error_mm, "rejected": False, "rows": rows})


def report_errors(
    alerts: OpenAlerts, geometry: Geometry, wrong: np.ndarray, sizes: dict[int, tuple[float, float]]
) -> None:
    """Raise one alert for the `wrong` rows of many sections that only their forecasts show."""
    if len(rows := np.flatnonzero(wrong)):
        ends = np.column_stack([geometry.start[rows], geometry.end[rows]])
        own = [sizes[section] for section in np.unique(geometry.section[rows]).tolist()]
        _report_many(alerts, ends, rows, own, False, None)


def without_outdated(alerts: list[Alert]) -> list[Alert]:
    """Drop the alerts of blunders that nothing could place, where a later epoch then has."""
    placed = {
        (own.details["epoch"], row)
        for own in alerts
        if own.kind == "blunder" and "epoch" in own.details
        for row in own.details["rows"]
    }
    return [
        own
        for own in alerts
        if own.kind not in ("blunder", "ambiguous")
        or "epoch" in own.details
        or own.details.get("rejected")
        or placed.isdisjoint((own.epoch, row) for row in own.details.get("rows", ()))
    ]


def report_earlier(
    alerts: OpenAlerts, found: Sequence[Blunder], graph: Graph, rejected: bool
) -> None:
    """Raise the alerts of blunders in earlier epochs. Of very many, the smaller share one."""
    found = sorted(found, key=lambda own: -abs(own.error_mm))
    for blunder in found[:_MOST_ALERTS]:
        _report_earlier(alerts, blunder, graph, rejected)
    for name in dict.fromkeys(own.epoch.epoch for own in found[_MOST_ALERTS:]):
        rest = [own for own in found[_MOST_ALERTS:] if own.epoch.epoch == name]
        edge = np.array([own.epoch.layout.edge[own.kept[0]] for own in rest])
        ends = np.column_stack([graph.first[edge], graph.second[edge]])
        rows = np.unique(np.concatenate([own.rows for own in rest]))
        _report_many(alerts, ends, rows, [(own.error_mm, own.w) for own in rest], rejected, name)


def _report_earlier(alerts: OpenAlerts, blunder: Blunder, graph: Graph, rejected: bool) -> None:
    epoch, rows, first = blunder.epoch, blunder.rows.tolist(), blunder.kept[0]
    ends = np.array([graph.first[epoch.layout.edge[first]], graph.second[epoch.layout.edge[first]]])
    ends = ends if epoch.layout.forward[first] else ends[::-1]
    section, size = " → ".join(alerts.ids(ends)), f"{abs(blunder.error_mm):.1f} mm"
    what = f"Observation {rows[0] + 1}" if len(rows) == 1 else "Every observation"
    reason = "its loops misclose by as much" if blunder.by_loops else "the others agree"
    message = (
        f"{what} of {section} in the earlier epoch {epoch.epoch} is wrong by {size} "
        f"(w = {blunder.w:.1f}), and is {'now left out' if rejected else 'kept'}. It is off the "
        f"trend of its section in the other epochs, and {reason}."
    )
    details = {"error_mm": blunder.error_mm, "w": blunder.w, "rejected": rejected, "rows": rows}
    alerts.open("blunder", ends, message, details | {"likeliest_rows": rows, "epoch": epoch.epoch})
