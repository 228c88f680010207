"""Each section against its trend, and the epochs that are kept for that."""

import numpy as np
import pytest

from stream_adjust import Config
from stream_adjust.adjustment.prior import Prior
from stream_adjust.engine import pipeline, snapshot
from stream_adjust.engine.state import State
from stream_adjust.screening.history import VISITS
from stream_adjust.screening.trends import POOLED_DOF, departures
from stream_adjust.simulation import Simulation, lines, regional_motion
from tests.screening.test_screening import rejected, spoilt

LINES = lines(3, 4)


def state_after(epochs, config):
    return pipeline.examine(State(Prior.empty(config)), epochs).state


@pytest.mark.parametrize("steps", [[], [{"time": "2022-06-01"}]])
def test_departures_equal_a_regression_without_the_rise(steps):
    epochs = list(Simulation(LINES, regional_motion(LINES, 10), 6, runs=1, seed=1))
    state = state_after(epochs, Config(steps=steps))
    kept, graph, terms = state.history.epochs, state.prior.graph, state.prior.terms
    found = departures(kept, graph, terms, least=1e-9)
    mm = np.concatenate([own.rises.mm for own in kept])
    for item in range(0, len(mm), 7):  # Every section has a weight of 1.
        own = np.flatnonzero(found.edge == found.edge[item])
        levels = found.series[own, None] == np.unique(found.series[own])
        assert levels.shape == (6, 1 + len(steps))
        design, rest = np.column_stack([levels, found.years[own]]), own != item
        values, (vtpv,), rank, _ = np.linalg.lstsq(design[rest], mm[own[rest]])
        row = design[~rest][0]
        cofactor = 1 + row @ np.linalg.solve(design[rest].T @ design[rest], row)
        factor = (vtpv + POOLED_DOF * found.factor) / (5 - rank + POOLED_DOF)
        assert found.mm[item] == pytest.approx(mm[item] - row @ values, abs=1e-7)
        assert found.variance[item] == pytest.approx(max(factor, found.factor) * cofactor)


def test_no_rise_that_reaches_the_limit_is_passed_over():
    epochs = list(Simulation(LINES, regional_motion(LINES, 10), 6, runs=1, seed=2))
    state = state_after(epochs, Config())
    given = state.history.epochs, state.prior.graph, state.prior.terms
    every = departures(*given, least=1e-9).square
    worst = departures(*given, least=0.999 * every.max()).square
    assert worst[every.argmax()] == every.max()
    assert np.count_nonzero(worst) < len(every)
    assert departures(*given, least=30) is None


def test_a_repeated_survey_is_kept_once_and_goes_on_alike_from_a_snapshot():
    *epochs, last = Simulation(LINES, regional_motion(LINES, 10), 9, runs=1, seed=3)
    state = State(Prior.empty(Config()))
    for epoch in epochs:
        state = pipeline.advance(state, epoch).state
    kept = state.history.epochs
    assert [own.epoch for own in kept] == [own.epoch for own in epochs[-VISITS:]]
    assert len({id(own.layout) for own in kept}) == 1
    restored = snapshot.load(snapshot.dump(state), Config())
    one, other = (pipeline.advance(own, spoilt(last, {7: 100})) for own in (state, restored))
    assert rejected(one.result) == [7]
    assert one.result.to_msgpack() == other.result.to_msgpack()
    assert snapshot.dump(one.state) == snapshot.dump(other.state)
