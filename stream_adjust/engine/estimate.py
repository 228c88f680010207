"""The update stage: screened epochs go in, the new solution and its result come out."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from stream_adjust.adjustment.chain.prior import beyond_the_chain
from stream_adjust.adjustment.conditions import GRAVITY
from stream_adjust.adjustment.gravity.prior import GravityPrior
from stream_adjust.adjustment.options import AS_CONFIGURED, SolveOptions
from stream_adjust.adjustment.prior import Prior
from stream_adjust.adjustment.residuals import residuals
from stream_adjust.adjustment.solution import Solution
from stream_adjust.adjustment.solve import at_rest, solve
from stream_adjust.adjustment.update import Observed, update, with_knots
from stream_adjust.detection.stable_datum import in_stable_datum
from stream_adjust.engine.state import State
from stream_adjust.engine.summary import result_of, solution_fields
from stream_adjust.model import wire
from stream_adjust.model.config import Config
from stream_adjust.model.copying import with_fields
from stream_adjust.model.epoch import Epoch
from stream_adjust.model.result import Columns, Result
from stream_adjust.noise.components import estimate_components
from stream_adjust.observations.levelling import WeightedLevelling

if TYPE_CHECKING:
    from stream_adjust.engine.gravity.findings import Findings


class Estimate(NamedTuple):
    """The next state, its solution (None without levelling), and a result without observations."""

    state: State
    solution: Solution | None
    result: Result


class _Levelled(NamedTuple):
    """The adjustment of the levelling alone."""

    solution: Solution | None
    groups: Columns | None
    warnings: list[str]


def check_gravity(epoch: Epoch, config: Config) -> None:
    """Refuse an epoch whose gravity no state under this configuration could take."""
    if epoch.gravity is not None:
        from stream_adjust.engine.gravity.campaign import adjust_campaign

        adjust_campaign(epoch, config)


def updated(
    state: State,
    epochs: Sequence[Epoch],
    observed: Sequence[Observed],
    options: SolveOptions = AS_CONFIGURED,
) -> Solution | None:
    """Adjust the prior with the screened levelling and heights of new epochs, or as it stands.

    That takes nothing from the tests of motion, and so can be done at the same time as they are.
    """
    prior = replace(state.prior, factors={}) if state.prior.factors else state.prior
    if gravity := _has_gravity(state, epochs):
        options = _for_levelling(prior, observed, options)
    if not observed:
        return solve(prior, options) if prior.normals else None
    solution, config = update(prior, observed, options), prior.config
    if not (gravity or config.datum.kind == "auto" or config.variance_components):
        _prepare(solution, observed[0])
    return solution


def _prepare(solution: Solution, observed: Observed) -> None:
    """Work out ahead what the result needs of a final solution, whatever the ground noise."""
    solution.published(0)
    if isinstance(observed, WeightedLevelling):
        solution.ahead[observed] = residuals(solution, observed)
    if len(solution.terms) > 1 and not solution.prior.config.constraints:
        solution.ahead[at_rest] = at_rest(solution)


def estimate(state: State, epochs: Sequence[Epoch], solution: Solution | None) -> Estimate:
    """Go on from `updated` with the ground noise of `state`: the datum, gravity, and the result.

    The solution becomes the joint one, but the next prior holds the levelling alone. Gravity joins
    it anew at every solve.
    """
    if solution is not None and solution.prior.ground is not state.prior.ground:
        solution = with_fields(
            solution, prior=with_fields(solution.prior, ground=state.prior.ground)
        )
    solution, groups, warnings = levelled = _refined(solution)
    if _has_gravity(state, epochs):
        return _with_gravity(state, epochs, levelled)
    if solution is None:
        return Estimate(state, None, result_of(state.prior.config))
    fields = solution_fields(solution, state.history)
    fields["warnings"] += warnings
    result = result_of(state.prior.config, **fields, groups=groups)
    return Estimate(with_fields(state, prior=solution.prior), solution, result)


def gravity_findings(state: State, options: SolveOptions = AS_CONFIGURED) -> "Findings | None":
    """The joint and the levelling-only solution, and gravity's tables; None without gravity."""
    if not state.gravity:
        return None
    from stream_adjust.engine.gravity.findings import Findings

    alone = _refined(updated(state, [], [], options)).solution
    return Findings(state.gravity, state.prior.config, alone)


def with_gravity_of(
    epoch: Epoch, stored: Iterable[Epoch], state: State, solution: Solution | None, result: Result
) -> Result:
    """Make the result of a rebuilt state show the gravity of a revised epoch, if that has any.

    `stored` are the epochs that count. The change is from the one with gravity just before it.
    """
    if epoch.gravity is None or state.gravity is None:
        return replace(result, gravity=None)
    from stream_adjust.engine.gravity.campaign import adjust_campaign

    config = state.prior.config
    own = adjust_campaign(epoch, config)
    campaigns = (adjust_campaign(other, config) for other in stored if other.gravity is not None)
    before = max((c for c in campaigns if c.order < own.order), key=lambda c: c.order, default=None)
    state = replace(state, gravity=replace(state.gravity, last=(before, own) if before else (own,)))
    findings = gravity_findings(state, AS_CONFIGURED if solution is None else solution.options)
    assert findings is not None
    warnings = [*result.warnings, *(f"gravity: {text}" for text in own.warnings)]
    return replace(
        result,
        gravity=findings.table(),
        gravity_model=wire.plain(findings.model()),
        warnings=list(dict.fromkeys(warnings)),
    )


def _has_gravity(state: State, epochs: Sequence[Epoch]) -> bool:
    return bool(state.gravity) or any(epoch.gravity is not None for epoch in epochs)


def _refined(solution: Solution | None) -> _Levelled:
    """In the automatic datum and with variance components, if the configuration has them."""
    if solution is None:
        return _Levelled(None, None, [])
    prior, options = solution.prior, solution.options
    if prior.config.datum.kind == "auto" and options.datum_weights is None:
        solution = in_stable_datum(solution)
    if prior.config.variance_components:
        return _Levelled(*estimate_components(solution))
    return _Levelled(solution, None, [])


def _with_gravity(state: State, epochs: Sequence[Epoch], levelled: _Levelled) -> Estimate:
    from stream_adjust.engine.gravity.campaign import adjust_campaign
    from stream_adjust.engine.gravity.findings import Findings

    config, surveyed = state.prior.config, [e for e in epochs if e.gravity is not None]
    campaigns = [adjust_campaign(epoch, config) for epoch in surveyed]
    alone, groups, warnings = levelled
    prior = state.prior if alone is None else alone.prior
    if prior.chained:
        raise beyond_the_chain("gravity")
    gravity = (state.gravity or GravityPrior()).following(prior.terms, config)
    for epoch, campaign in zip(surveyed, campaigns, strict=True):
        gravity = gravity.added(campaign, epoch.time_us or 0, config)
        subject = f"gravity of epoch {epoch.epoch}" if len(epochs) > 1 else "gravity"
        warnings += [f"{subject}: {text}" for text in campaign.warnings]
    findings = Findings(gravity, config, alone)
    joint = findings.solution
    fields = (
        {"warnings": config.warnings} if joint is None else solution_fields(joint, state.history)
    )
    fields = findings.fields(fields, with_table=bool(surveyed) or not epochs)
    fields["warnings"] += warnings
    result = result_of(config, **fields, groups=groups)
    return Estimate(replace(state, prior=prior, gravity=gravity), findings.solution, result)


def _for_levelling(
    prior: Prior, observed: Sequence[Observed], options: SolveOptions
) -> SolveOptions:
    """The options less what gravity has brought into it or into the prior.

    That is the conditions of an earlier joint solution, and the knots that a batch or a replay
    has laid out for epochs without levelling.
    """
    names = options.conditions.names
    if GRAVITY in names:
        others = [row for row, name in enumerate(names) if name != GRAVITY]
        options = replace(options, conditions=options.conditions.select(others))
    if prior.knot_per_epoch and options.terms is None:
        terms = with_knots(prior, [own.epoch_us for own in observed]).terms
        levelled = {*prior.coverage.extremes, *(own.epoch_us for own in observed)}
        knots = tuple(knot for knot in terms.knots if knot in levelled)
        if knots != terms.knots:
            options = replace(options, terms=replace(terms, knots=knots))
    return options
