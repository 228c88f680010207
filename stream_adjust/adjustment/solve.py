"""Solve the stored solution, as a virtual observation, together with new observations.

This is `least_squares.py` in the configured datum, for the terms that are open. Observations are
summed by group, so that a group's variance component can change later without reading them again.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from stream_adjust.adjustment.chain.prior import ChainPrior
from stream_adjust.adjustment.chain.solve import solve_chain
from stream_adjust.adjustment.coverage import Coverage
from stream_adjust.adjustment.datum import Level
from stream_adjust.adjustment.forms import set_level
from stream_adjust.adjustment.least_squares import (
    NormalFactor,
    Normals,
    iterate,
    summed,
    transformed,
)
from stream_adjust.adjustment.options import AS_CONFIGURED, SolveOptions
from stream_adjust.adjustment.plan import Plan, plan_for
from stream_adjust.adjustment.prior import Prior
from stream_adjust.adjustment.solution import Solution
from stream_adjust.adjustment.system import System
from stream_adjust.linalg import BlockMatrix
from stream_adjust.model.copying import with_fields
from stream_adjust.model.errors import AdjustmentError
from stream_adjust.model.terms import Terms
from stream_adjust.observations.levelling_design import LevellingDesign


def solve(
    prior: Prior,
    options: SolveOptions = AS_CONFIGURED,
    designs: Mapping[str, Sequence[LevellingDesign]] | None = None,
    coverage: Coverage | None = None,
) -> Solution:
    """Adjust a prior, alone or with new equations by group and the coverage that includes them."""
    if isinstance(prior, ChainPrior):
        if options.terms == Terms():
            return solve(prior.at_rest(), options)
        return solve_chain(prior, options)
    designs, coverage = designs or {}, coverage or prior.coverage
    names = sorted(prior.normals.keys() | designs.keys())
    weights = {name: _weight(prior, name, designs.get(name, ())) for name in names}
    weight_factor = {name: 1 / prior.factors.get(name, 1.0) for name in names}
    system, values = _set_up(prior, coverage, _combined(weights, weight_factor), options)
    # The solve is for the open terms only, but the prior keeps a column for every term.
    embedding = (
        None
        if values.shape == prior.values.shape
        else prior.terms.embedding(system.estimability.terms)
    )

    given = prior.config, prior.graph.benchmarks, system.estimability.datum, coverage.heights
    level = prior.graph.remember(("level", options.terms is None), given, lambda: Level.of(*given))
    of_conditions = 0.0

    def in_all_terms(values: np.ndarray) -> np.ndarray:
        return values if embedding is None else values @ embedding.T

    def normals_about(values: np.ndarray) -> tuple[np.ndarray, float, dict[str, Normals]]:
        parts = _normals_at(prior, designs, weights, in_all_terms(values))
        if len(parts) == 1 and not prior.factors:
            right_hand_side, vtpv = parts[names[0]].right_hand_side, parts[names[0]].vtpv
        else:
            shares = [(weight_factor[name], part) for name, part in parts.items()]
            right_hand_side = np.sum([share * own.right_hand_side for share, own in shares], axis=0)
            vtpv = sum(share * own.vtpv for share, own in shares)
        if embedding is not None:
            right_hand_side = right_hand_side @ embedding
        return right_hand_side, vtpv, parts

    def corrected(right_hand_side: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
        nonlocal of_conditions
        values, step, of_conditions = system.correction(right_hand_side, values)
        table, place = system.published_rows
        set_level(
            level.label, level.share, level.goal_mm, table, place, values, np.zeros(len(values) + 1)
        )
        return values, step

    values, (_, vtpv, parts) = iterate(values, normals_about, corrected)
    if not math.isfinite(vtpv + np.vdot(values, values)):
        raise AdjustmentError("the solution is not finite; check the weights and the times")
    posterior = with_fields(prior, values=in_all_terms(values), coverage=coverage, normals=parts)
    vtpv += of_conditions
    if (nuisance := system.estimability.nuisance) is not None:
        vtpv += float(np.vdot(nuisance, values**2))
    dof = sum(part.count for part in parts.values()) + system.redundancy
    return Solution(posterior, options, system, values, max(vtpv, 0.0), dof)


def with_dense_border(solution: Solution) -> Solution:
    """The same solution, with every condition in the border and none in the sparse factor."""
    own, prior = solution.system, solution.prior
    if own.local is None:
        return solution
    times = prior.coverage.time_us, prior.coverage.origin_us
    given = prior.graph, own.weight, own.estimability, own.conditions, *times
    system = System(*given, topic="dense", dense=True)
    system.correction(np.zeros(solution.values.shape), solution.values)
    return replace(solution, system=system)


def at_rest(solution: Solution) -> tuple[float, int]:
    """`vᵀPv` and the degrees of freedom if nothing may move, but for named benchmarks' steps.

    This is the null hypothesis of the deformation test (Li et al., 26).
    """
    if known := solution.ahead.pop(at_rest, None):
        return known
    prior, still = solution.prior, Terms(steps=tuple(s for s in solution.terms.steps if s.points))
    plain = not (prior.chained or still.steps or solution.system.conditions.rows)
    if not plain or len(prior.normals) > 1 or prior.factors:
        null = solve(prior, replace(solution.options, terms=still, zero=None))
        return null.vtpv, null.dof
    # Heights alone, with the same ones held as before, need no rank analysis and no border.
    ((group, normals),), step = prior.normals.items(), -prior.values
    step[:, 0] = 0.0
    right_hand_side, vtpv = prior.moved(group, step)
    weight, estimability = normals.weight, solution.estimability
    blocks = weight.diagonal[:, :1, :1], weight.off[:, :1, :1]
    heights = BlockMatrix(weight.first, weight.second, *blocks)
    free = estimability.active[:, :1] > estimability.pinned[:, :1]
    gain = NormalFactor(prior.graph.symbolic, heights, free).quadratic(right_hand_side[:, :1])
    return vtpv - gain, normals.count - int(np.count_nonzero(free))


def _weight(prior: Prior, name: str, designs: Sequence[LevellingDesign]) -> BlockMatrix:
    """`P_y + BᵀPB` of one group."""
    if name not in prior.normals:
        weight = Normals.zero(prior.graph, len(prior.terms)).weight
    elif designs:
        weight = prior.normals[name].weight
        weight = BlockMatrix(weight.first, weight.second, weight.diagonal.copy(), weight.off.copy())
    else:
        return prior.normals[name].weight
    for design in designs:
        design.add_normals(weight, prior.graph)
    return weight


def _combined(weights: dict[str, BlockMatrix], weight_factor: dict[str, float]) -> BlockMatrix:
    first = next(iter(weights.values()))
    if list(weight_factor.values()) == [1.0]:
        return first
    diagonal = sum(weight_factor[name] * weight.diagonal for name, weight in weights.items())
    off = sum(weight_factor[name] * weight.off for name, weight in weights.items())
    return BlockMatrix(first.first, first.second, np.asarray(diagonal), np.asarray(off))


def _set_up(
    prior: Prior, coverage: Coverage, weight: BlockMatrix, options: SolveOptions
) -> tuple[System, np.ndarray]:
    """Factor the equations of the open terms, and start these from the stored solution."""
    # A trial of other terms or fewer constraints must not displace the plan of the usual solve.
    topic = options.terms is None, len(prior.config.constraints)
    estimability, conditions, given_mm = _plan(prior, coverage, options, topic)
    values = prior.values
    if (terms := estimability.terms) != prior.terms:
        embedding = prior.terms.embedding(terms)
        weight, values = transformed(weight, embedding), values[:, embedding.argmax(axis=0)]
    times = coverage.time_us, coverage.origin_us
    system = System(prior.graph, weight, estimability, conditions, *times, topic)
    if np.count_nonzero(active := system.estimability.active) < active.size:
        values = np.where(active, values, 0.0)
        values[:, 0] += given_mm
    return system, np.ascontiguousarray(system.impose(values))


def _plan(prior: Prior, coverage: Coverage, options: SolveOptions, topic: Hashable) -> Plan:
    """Once every section determines every term, only a change of the network changes the plan."""
    config, terms, histories = prior.config, prior.terms, coverage.histories
    stated = config.constraints or config.datum.kind == "weighted" or prior.absolute.rows
    dated = terms.knots or terms.steps or terms.annual or coverage.prolonged or coverage.heights
    if stated or dated or options.conditions.rows or set(map(len, histories)) != {0, len(terms)}:
        return plan_for(prior, coverage, options, topic)
    missed = coverage.epochs[0] - coverage.epochs
    own, conditions, given_mm = prior.graph.remember(
        ("plan", topic),
        (config, terms, options, coverage.history, histories, missed),
        lambda: plan_for(prior, coverage, options, topic),
    )
    now = np.full(len(missed), coverage.time_us)
    return Plan(with_fields(own, height_time_us=now), conditions, given_mm)


def _normals_at(
    prior: Prior,
    designs: Mapping[str, Sequence[LevellingDesign]],
    weights: dict[str, BlockMatrix],
    values: np.ndarray,
) -> dict[str, Normals]:
    """The normals of old and new observations together, about `values`."""
    moved = values is not prior.values and prior.normals and (step := values - prior.values).any()
    parts = {}
    for name, weight in weights.items():
        rows, earlier, count = designs.get(name, ()), None, 0
        if old := prior.normals.get(name):
            count = old.count
            earlier = prior.moved(name, step) if moved else (old.right_hand_side.copy(), old.vtpv)
        right_hand_side, vtpv, _ = summed(rows, values, earlier)
        parts[name] = Normals(weight, right_hand_side, vtpv, count + sum(map(len, rows)))
    return parts
