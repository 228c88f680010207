"""The steps that run at the same time on a large network give the same bytes as in turn."""

import pytest

from stream_adjust import Config, Network
from stream_adjust import simulation as sim
from stream_adjust.linalg import threads


def messages(config):
    layout = sim.lines(3, 5)
    survey = sim.Simulation(
        layout, sim.regional_motion(layout, 8, 1), 12, seed=2, ground_noise=sim.RESTLESS
    )
    jump = 25.0 * (layout.x > layout.x.mean())
    with Network(config) as network:
        return [network.update(survey.epoch(n, jump * (n > 8))) for n in range(len(survey))]


@pytest.mark.parametrize(
    "config",
    [
        Config(model="acceleration"),
        Config(datum={"kind": "auto"}, alerts={"automatic_steps": True}),
    ],
)
def test_threads_change_no_byte_of_a_result(monkeypatch, config):
    monkeypatch.setattr(threads, "FEWEST_NODES", 0)
    monkeypatch.setenv(threads.LIMIT_VARIABLE, "1")
    in_turn = messages(config)
    monkeypatch.setenv(threads.LIMIT_VARIABLE, "4")
    at_once = messages(config)
    assert any(result.alerts for result in in_turn) and in_turn[-1].noise["model"] == "auto"
    assert [own.to_msgpack() for own in at_once] == [own.to_msgpack() for own in in_turn]
