"""Turn a solution into the tables of a result."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np

from stream_adjust.adjustment.heights import height_residuals
from stream_adjust.adjustment.residuals import design_of, residuals
from stream_adjust.adjustment.solution import Solution
from stream_adjust.detection.significance import (
    deformation_test,
    discoveries,
    p_values,
    variance_test,
)
from stream_adjust.engine.notes import constraint_warnings, describe_datum, point_notes
from stream_adjust.model.columns import text_array
from stream_adjust.model.config import DEFAULT_NETWORK, Config
from stream_adjust.model.copying import with_fields
from stream_adjust.model.epoch import Epoch
from stream_adjust.model.result import Columns, Result, stacked
from stream_adjust.model.terms import Quantity
from stream_adjust.model.time import format_date, format_time, parse_time
from stream_adjust.noise.uncertainty import Uncertainty
from stream_adjust.observations.heights import WeightedHeights
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.screening import Screening, joined_misclosures, misclosures
from stream_adjust.screening.history import History
from stream_adjust.screening.influence import responses

_MOTION = {"velocity": "mm_yr", "acceleration": "mm_yr2"}
_NO_OBSERVATIONS = {
    **dict.fromkeys(["from", "to"], np.zeros(0, object)),
    "rejected": np.zeros(0, bool),
    **dict.fromkeys(["residual_mm", "redundancy", "w", "mdb_mm"], np.zeros(0)),
}
_OVERHANG = 0.1  # an epoch may lie this share of a segment outside the knots without a warning
_WIDENED = (
    "some sections fit neither the model nor a blunder that can be singled out, so standard "
    "deviations near them are widened; state a step, choose another model, or reject the wrong "
    "observation"
)


def result_of(config: Config, **fields: Any) -> Result:
    """A result with these fields, and else those of a network without levelling.

    The caller sets its epoch and sequence.
    """
    fields = fields if "points" in fields else _no_solution(config) | fields
    network, observations = config.network or DEFAULT_NETWORK, dict(_NO_OBSERVATIONS)
    return Result(network, "", 0, model=config.model, observations=observations, **fields)


def _no_solution(config: Config) -> dict[str, Any]:
    numbers, flags, texts = np.zeros(0), np.zeros(0, bool), np.zeros(0, object)
    points = {
        "id": texts,
        "component": np.zeros(0, int),
        "height_m": numbers,
        "height_sd_mm": numbers,
    }
    for name, unit in _MOTION.items():
        points |= dict.fromkeys([f"{name}_{unit}", f"{name}_sd_{unit}", f"{name}_p"], numbers)
        points |= {f"{name}_significant": flags, f"{name}_formal_sd_{unit}": numbers}
    points |= {
        "displacement_mm": numbers,
        "displacement_sd_mm": numbers,
        "note": texts,
        "regime": texts,
    }
    datum = {"kind": config.datum.kind, "points": [], "missing": list(config.datum.named)}
    return {
        "time": None,
        "datum": {**datum, "free_components": [], "absolute": False},
        "sigma0": None,
        "dof": 0,
        "points": points,
        "tests": {"variance": None, "epoch": None, "deformation": None},
        "warnings": config.warnings,
    }


def solution_fields(solution: Solution, history: History | None = None) -> dict[str, Any]:
    """The fields of a result that follow from the solution, and from the epochs that are kept."""
    config, time_us, kept = solution.prior.config, solution.prior.coverage.time_us, None
    widening = config.outliers == "reject" and config.noise.model != "none"
    if widening and history is not None and history.epochs and solution.terms.rate:
        kept = responses(history, solution)
    uncertainty = Uncertainty(solution, responses=kept)
    datum, warnings = describe_datum(solution)
    warnings += _outer_ends(solution)[2] if config.knots else []
    warnings += [_WIDENED] * (kept is not None)
    warnings += constraint_warnings(solution) if config.constraints else []
    return {
        "time": format_time(time_us),
        "datum": datum,
        "sigma0": solution.sigma0,
        "dof": solution.dof,
        "points": _points(solution, uncertainty),
        "segments": _segments(solution, uncertainty)
        if config.model == "piecewise" or solution.prior.terms.knots
        else None,
        "steps": _steps(solution, uncertainty) if solution.prior.terms.steps else None,
        "tests": {
            "variance": variance_test(solution.vtpv, solution.dof, config.alpha),
            "epoch": None,
            "deformation": deformation_test(solution),
        },
        "warnings": config.warnings + warnings,
    }


def _points(solution: Solution, uncertainty: Uncertainty) -> Columns:
    prior, terms = solution.prior, solution.terms
    height, height_sd = uncertainty.published(0)
    points = {
        "id": prior.graph.benchmarks.column.copy(),
        "component": solution.estimability.component.copy(),
        "height_m": height / 1000,
        "height_sd_mm": height_sd,
    }
    nothing = np.full(len(height), np.nan)
    for name, unit in _MOTION.items():
        column = terms.column_of(Quantity(name, prior.coverage.time_us))  # type: ignore[arg-type]
        if column is None:
            value, sd, p, formal = np.array([nothing] * 4)
        else:
            value, sd = uncertainty.published(column)
            p = p_values(value, sd, uncertainty.dof)
            formal = uncertainty.formal_sd(solution.published(column)[1])
        points |= {f"{name}_{unit}": value, f"{name}_sd_{unit}": sd, f"{name}_p": p}
        points[f"{name}_significant"] = discoveries(p, prior.config.alpha)
        points[f"{name}_formal_sd_{unit}"] = formal
    for name in ("sine", "cosine") * prior.terms.annual:
        value, sd = uncertainty.published(terms.column_of(Quantity(name)))  # type: ignore[arg-type]
        points |= {f"annual_{name}_mm": value, f"annual_{name}_sd_mm": sd}
    points["displacement_mm"], points["displacement_sd_mm"] = nothing, nothing.copy()
    points["note"] = point_notes(solution)
    return points


def _outer_ends(solution: Solution) -> tuple[int, int, list[str]]:
    """Where the first segment starts and the last ends, with warnings if past the knots."""
    config, times = solution.prior.config, solution.prior.coverage.extremes
    if config.model != "piecewise" or not config.knots or not solution.terms.rate:
        return min(times, default=0), max(times, default=0), []
    knots, warnings = [parse_time(knot) for knot in config.knots], []
    start = knots[min(max(bisect_right(knots, times[0]) - 1, 0), len(knots) - 2)]
    end = knots[max(min(bisect_left(knots, times[-1]), len(knots) - 1), 1)]
    if times[0] < knots[0] - _OVERHANG * (knots[1] - knots[0]):
        start = times[0]
        warnings.append(
            f"epochs begin before the first knot, {format_date(knots[0])}, so the first segment "
            f"reaches back to {format_date(start)}; add a knot to give them their own rate"
        )
    if times[-1] > knots[-1] + _OVERHANG * (knots[-1] - knots[-2]):
        end = times[-1]
        warnings.append(
            f"epochs go on after the last knot, {format_date(knots[-1])}, so the last segment "
            f"reaches to {format_date(end)}; add a knot to give them their own rate"
        )
    return start, end, warnings


def _segments(solution: Solution, uncertainty: Uncertainty) -> list[dict[str, Any]]:
    """The open segments. One that continues across a closed knot is listed once."""
    terms = solution.terms
    if not terms.rate:
        return []
    start, end, _ = _outer_ends(solution)
    edges, segments = [start, *terms.knots, end], []
    for number, column in enumerate(terms.columns("velocity")):
        velocity, sd = uncertainty.published(column)
        span = {"start": format_time(edges[number]), "end": format_time(edges[number + 1])}
        segments.append({**span, "velocity_mm_yr": velocity, "velocity_sd_mm_yr": sd})
    return segments


def _steps(solution: Solution, uncertainty: Uncertainty) -> list[dict[str, Any]]:
    steps = []
    for step in solution.prior.terms.steps:
        column = solution.terms.column_of(Quantity("step", step.time_us))
        size, sd = uncertainty.published(column)
        steps.append({"time": format_time(step.time_us), "step_mm": size, "step_sd_mm": sd})
    return steps


def observation_table(
    solution: Solution, observations: WeightedLevelling, rejected: np.ndarray
) -> Columns:
    """An epoch's observations against a solution. A rejected one has only its residual."""
    levelling = observations.levelling
    any_rejected = np.count_nonzero(rejected)
    found = residuals(solution, observations.select(~rejected) if any_rejected else observations)
    columns = {
        "residual_mm": found.residual_mm,
        "redundancy": found.redundancy,
        "w": found.w,
    }
    if any_rejected:
        for name, kept in columns.items():
            columns[name] = np.full(len(rejected), np.nan)
            columns[name][~rejected] = kept
        left_out = design_of(solution, observations.select(rejected))
        columns["residual_mm"][rejected] = -left_out.misfit(solution.values)
    ends = {"from": text_array(levelling.start), "to": text_array(levelling.end)}
    return {**ends, **columns, "rejected": rejected}


def heights_table(solution: Solution, epochs: Sequence[WeightedHeights]) -> Columns:
    """The observed heights of some epochs against a solution."""
    return {
        "epoch": text_array([own.epoch for own in epochs for _ in own.ids]),
        "id": text_array([name for own in epochs for name in own.ids]),
        "residual_mm": height_residuals(solution.prior, epochs),
        "sigma_mm": np.concatenate([own.sigma_mm for own in epochs]),
    }


def with_levelling(
    result: Result, solution: Solution, epochs: Sequence[Epoch], screenings: Sequence[Screening]
) -> Result:
    """Add the table of observations and the misclosures."""
    graph, config = solution.prior.graph, solution.prior.config
    tables = [_screened_table(solution, screening) for screening in screenings]
    table = tables[0] if len(tables) == 1 else stacked(tables)
    pairs = zip(screenings, epochs, strict=True)
    reports = [misclosures(screening, graph, config, e.epoch) for screening, e in pairs]
    return with_fields(result, observations=table, misclosures=joined_misclosures(reports))


def _screened_table(solution: Solution, screening: Screening) -> Columns:
    table = observation_table(solution, screening.observations, screening.rejected)
    for finding in screening.findings:
        rows = finding.candidates[screening.rejected[finding.candidates]]
        table["w"][rows] = np.copysign(finding.w, table["residual_mm"][rows])
    return table | {"mdb_mm": screening.mdb_mm}
