"""What a solve can know before it sees a weight: the terms, the conditions and the datum."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from stream_adjust.adjustment.campaigns import with_open_motion
from stream_adjust.adjustment.conditions import Conditions
from stream_adjust.adjustment.constraints import stated_conditions
from stream_adjust.adjustment.coverage import Coverage
from stream_adjust.adjustment.datum import datum_weights, given_terms
from stream_adjust.adjustment.estimability import Estimability, find_estimable
from stream_adjust.adjustment.open_terms import open_terms
from stream_adjust.adjustment.options import SolveOptions
from stream_adjust.adjustment.prior import Prior


class Plan(NamedTuple):
    """The unknowns and conditions of a solve. `given_mm` has the fixed heights, and else 0."""

    estimability: Estimability
    conditions: Conditions
    given_mm: np.ndarray


def plan_for(prior: Prior, coverage: Coverage, options: SolveOptions, topic: Hashable) -> Plan:
    """Plan a solve. The graph keeps the costly parts of the last plan on each `topic`."""
    config, graph = prior.config, prior.graph
    terms = open_terms(options.terms or prior.terms, coverage)

    def given() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weights = datum_weights(config.datum, graph.benchmarks)
        return *given_terms(config.datum, terms, graph.benchmarks), weights

    absent, given_mm, shares = graph.remember(("given", topic), (config.datum, terms), given)
    absent = absent.copy() if options.zero is None else absent | options.zero
    shares = shares if options.datum_weights is None else options.datum_weights
    conditions = stated_conditions(prior, coverage, terms, absent, options.conditions)
    estimability = find_estimable(graph, coverage, terms, absent, shares, conditions, topic)
    estimability = with_open_motion(estimability, absent, coverage, config)
    return Plan(estimability, conditions, np.where(absent[:, 0], given_mm, 0.0))
