"""Words for a result: why a value is null, and which datum and constraints were really used."""

import difflib
from dataclasses import replace
from typing import Any

import numpy as np

from stream_adjust.adjustment.conditions import NO_CONDITIONS
from stream_adjust.adjustment.constraints import (
    all_conditions,
    constraint_equations,
    repeated_level,
)
from stream_adjust.adjustment.prior import Prior
from stream_adjust.adjustment.solution import Solution
from stream_adjust.adjustment.solve import solve
from stream_adjust.model.config.constraint_equations import ConstraintEquations, kinds_of, title
from stream_adjust.model.errors import name_some
from stream_adjust.model.terms import Terms
from stream_adjust.model.time import format_date

_TIMES = {1: "one epoch time", 2: "two epoch times"}
_SUBJECTS = ("velocity", "acceleration", "annual terms", "velocity in some segments", "step")


def point_notes(solution: Solution) -> np.ndarray:
    """For each benchmark, why a value of the configured model is null; None if none is."""
    estimability, coverage = solution.estimability, solution.prior.coverage
    notes, terms = np.empty(len(solution.values), object), solution.terms
    given = (
        solution.prior.terms,
        terms,
        terms.rate_column(coverage.time_us),
        estimability.determined,
    )
    noted, lacking = solution.prior.graph.remember("lacking", given, lambda: _lacking(*given))
    if not len(noted):
        return notes
    # Few of the notes differ, so each case gets a code and its sentence is written once.
    once = coverage.first_us[noted] == coverage.last_us[noted]
    seen = np.where(once, 1, np.minimum(coverage.epochs[noted], 3))
    times, when = np.unique(estimability.height_time_us[noted], return_inverse=True)
    cases, case = np.unique((when * 4 + seen) * 32 + lacking, return_inverse=True)
    texts = [
        _note(code % 32, code // 32 % 4, times[code // 128], coverage.time_us)
        for code in cases.tolist()
    ]
    notes[noted] = np.array(texts, dtype=object)[case]
    return notes


def _lacking(
    wanted: Terms, terms: Terms, rate: int, determined: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The benchmarks that need a note; and a bit for each of _SUBJECTS that they lack."""
    current = [rate] * terms.rate
    subjects = [
        (wanted.rate, current),
        (wanted.acceleration, terms.columns("acceleration")),
        (wanted.annual, terms.columns("sine", "cosine")),
        (bool(terms.knots), [c for c in terms.columns("velocity") if c not in current]),
        (bool(terms.steps), terms.columns("step")),
    ]
    lacking = np.zeros(len(determined), np.int64)
    for bit, (modelled, columns) in enumerate(subjects):
        if modelled:
            lacking |= (~determined[:, columns].all(axis=1) if columns else True) * (1 << bit)
    return np.flatnonzero(lacking), lacking[lacking > 0]


def _note(lacking: int, seen: int, height_time_us: int, time_us: int) -> str:
    subjects = [subject for bit, subject in enumerate(_SUBJECTS) if lacking >> bit & 1]
    if "velocity" in subjects and _SUBJECTS[3] in subjects:
        subjects.remove(_SUBJECTS[3])
    if seen == 1 or (seen == 2 and subjects[0] == "acceleration"):
        reason = f"observed at only {_TIMES[seen]}"
    elif subjects == ["annual terms"]:
        reason = "not tied to the datum in enough seasons"
    elif subjects == ["step"]:
        reason = "too few epochs tie it to the datum before and after the step"
    else:
        reason = "too few epochs tie it to the datum"
    height = f"; height as of {format_date(height_time_us)}" * bool(height_time_us != time_us)
    return f"no {' or '.join(subjects)}: {reason}{height}"


def describe_datum(solution: Solution) -> tuple[dict[str, Any], list[str]]:
    """The `datum` field of a result, and warnings where it is not the one that was asked for.

    `points` are those that the velocities refer to, or the heights while there are no velocities.
    """
    prior, terms, heights = solution.prior, solution.terms, solution.prior.coverage.heights
    column = terms.rate_column(prior.coverage.time_us) if terms.rate else 0
    given = prior.config, solution.estimability.datum, solution.options.datum_weights, column
    description, warnings = prior.graph.remember(
        "datum in words", (*given, heights and len(heights.pairs)), lambda: _datum(solution, column)
    )
    description = {
        key: own[:] if isinstance(own, list) else own for key, own in description.items()
    }
    return description, warnings + (_start_warnings(solution) if prior.absolute.rows else [])


def _datum(solution: Solution, column: int) -> tuple[dict[str, Any], list[str]]:
    prior, estimability = solution.prior, solution.estimability
    datum, benchmarks = prior.config.datum, prior.graph.benchmarks
    members = estimability.datum.weight[:, column] > 0
    chosen, found = solution.options.datum_weights, benchmarks.find(datum.named)
    if chosen is None:
        chosen = np.full(len(benchmarks), datum.kind == "free" or not datum.named)
        chosen[found[found >= 0]] = True
    chosen = chosen > 0
    used = chosen if datum.kind in ("fixed", "weighted") else chosen & members
    free = np.unique(estimability.component[members & ~chosen]).tolist()
    missing = [name for name, index in zip(datum.named, found, strict=True) if index < 0]
    absolute = bool(not members.any() and estimability.determined[:, column].any())
    description = {
        "kind": datum.kind,
        "points": None if datum.kind == "free" else benchmarks.column[used].tolist(),
        "missing": missing,
        "free_components": free,
        "absolute": absolute,
    }
    warnings = [_never_observed("datum point", missing, benchmarks.ids)] if missing else []
    if free:
        warnings.append(
            f"no usable datum point in component {name_some(list(map(str, free)))}: "
            "a free datum is used there"
        )
    left_out = benchmarks.column[chosen & ~used].tolist()
    if left_out and datum.kind == "stable" and (members.any() or estimability.terms.knots):
        warnings.append(f"datum point {name_some(left_out)} has no velocity, and is left out")
    heights = prior.coverage.heights
    if heights and not heights.absolute and not len(heights.pairs):
        warnings.append(
            "no epoch has heights of two benchmarks, and one relative height shows no motion; "
            'for a GNSS station or a tide gauge, set frame = "absolute" under [heights]'
        )
    if heights and heights.absolute and absolute and datum.kind == "stable":
        warnings.append("the stable datum has no effect on motion, as the heights are absolute")
    stepping = [name for step in prior.config.steps for name in step.points]
    if strangers := [name for name in stepping if name not in benchmarks.index]:
        warnings.append(_never_observed("stepping benchmark", strangers, benchmarks.ids))
    if (listed := prior.config.points.id) and benchmarks.index.keys().isdisjoint(listed):
        warnings.append(
            f"the points table names none of the benchmarks: it has {name_some(list(listed))}, "
            f"and the survey has {name_some(benchmarks.ids)}"
        )
    return description, warnings


def _start_warnings(solution: Solution) -> list[str]:
    prior = solution.prior
    nothing = np.zeros(solution.values.shape, bool)
    stated = all_conditions(prior, prior.coverage, solution.terms, nothing, NO_CONDITIONS)
    names = list(dict.fromkeys(stated.names[row] for row in sorted(repeated_level(prior, stated))))
    if not names:
        return []
    return [
        f"the starting solution already sets the level, so {name_some(names)} is left out rather "
        "than counted twice; to set the level anew, start from a free network's covariance"
    ]


def _never_observed(role: str, names: list[str], ids: list[str]) -> str:
    warning = f"{role} {name_some(names)} has never been observed"
    if len(ids) <= 5_000 and (near := difflib.get_close_matches(names[0], ids, 1, 0.75)):
        warning += f"; is {names[0]} a misspelling of {near[0]}?"
    return warning


def constraint_warnings(solution: Solution) -> list[str]:
    """A sentence for each constraint that a solution does not apply in full."""
    prior = solution.prior
    if not prior.config.constraints:
        return []
    nothing = np.zeros(solution.values.shape, bool)
    stated = constraint_equations(prior, prior.coverage, solution.terms, nothing)
    warnings, mixing = prior.graph.remember(
        "constraints in words", (stated,), lambda: _unapplied(prior, stated)
    )
    warnings = warnings.copy()
    if mixing and _strains_datum(solution):
        warnings.append(
            "the constraints fix only a part of what the datum fixes, so together they strain "
            "the network; state the motion of one benchmark in each loosely tied part"
        )
    clashes = dict.fromkeys(stated.contradictions)
    return warnings + [f"{clash} with the epochs so far, and is set aside" for clash in clashes]


def _unapplied(prior: Prior, stated: ConstraintEquations) -> tuple[list[str], bool]:
    """Why constraints wait or have no effect; and whether any of them could strain a datum."""
    warnings, mixing = [], False
    for number, constraint in enumerate(prior.config.constraints):
        name = title(number, constraint)
        if unseen := [p for p in constraint.named if p not in prior.graph.benchmarks.index]:
            warnings.append(f"{name} waits for {name_some(unseen)}, never observed so far")
        if not prior.terms.columns(*kinds_of(constraint)):
            warnings.append(f"{name} has no effect: the model has no such term")
        elif early := stated.waiting.get(name):
            warnings.append(f"{name} waits for more epochs of {name_some(early)}")
        dated = constraint.quantity == "height" and constraint.time
        mixing |= bool(sum(constraint.coefficients.values()) or dated)
    return warnings, mixing


def _strains_datum(solution: Solution) -> bool:
    """Whether the residuals depend on the weights of a free or stable datum, as they must not."""
    if (solution.estimability.datum.label[:, 1:] < 0).all():
        return False
    weight = np.random.default_rng(0).uniform(0.1, 1.0, len(solution.values))
    other = solve(solution.prior, replace(solution.options, datum_weights=weight))
    return abs(other.vtpv - solution.vtpv) > 1e-6 * (1 + solution.vtpv)
