"""What the graph remembers from epoch to epoch must change no bit of any result."""

import numpy as np
import pytest

from stream_adjust import Config, Epoch, Network
from stream_adjust import simulation as sim
from stream_adjust.adjustment import solve
from stream_adjust.observations.graph import Graph

LAYOUT = sim.lines(2, 3)
FIRST, LAST = sorted(LAYOUT.ids)[0], sorted(LAYOUT.ids)[-1]
SETTINGS = {
    "free": {"model": "acceleration"},
    "stable": {"datum": {"kind": "stable", "points": [FIRST, LAST, "unknown"]}},
    "fixed": {"datum": {"kind": "fixed", "heights_m": {FIRST: 10.0}}, "annual": True},
    "knots": {
        "model": "piecewise",
        "knots": ["2020-01-01", "2021-01-01", "2022-06-01", "2024-01-01"],
    },
    "block": {"constraints": [{"kind": "block", "points": [FIRST, LAST]}]},
    "heights": {"model": "acceleration", "heights": {"frame": "absolute"}},
}


def changing_survey(heights):
    """The best observed benchmark drops out for a while, one joins, and one is seen only twice."""
    own = sim.Simulation(LAYOUT, sim.regional_motion(LAYOUT, 5, 1), 14, 100, seed=1)
    for number, epoch in enumerate(own):
        message = epoch.to_message()
        columns = message["levelling"]
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        if number in (5, 6):
            rows = [row for row in rows if LAST not in (row["from"], row["to"])]
        spurs = ["joins"] * (number >= 7) + ["twice"] * (number in (10, 11))
        rows += [{"from": FIRST, "to": name, "dh_m": 1.0, "length_km": 1.0} for name in spurs]
        message["levelling"] = rows
        if heights and number % 3:
            message["heights"] = {"id": [FIRST], "height_m": [5.0], "sigma_mm": [2.0]}
        yield Epoch.from_message(message)


@pytest.mark.parametrize("name", SETTINGS)
def test_results_are_those_of_planning_every_epoch_afresh(name, monkeypatch):
    def results():
        network = Network(Config(**SETTINGS[name]))
        return [network.update(epoch).to_msgpack() for epoch in changing_survey(name == "heights")]

    remembered = results()
    monkeypatch.setattr(Graph, "remember", lambda self, topic, inputs, compute: compute())
    assert results() == remembered


def test_an_unchanged_network_is_planned_once(monkeypatch):
    plans, plan_for = [], solve.plan_for
    monkeypatch.setattr(solve, "plan_for", lambda *given: plans.append(1) or plan_for(*given))
    network, counts = Network(Config()), []
    for epoch in sim.Simulation(LAYOUT, sim.regional_motion(LAYOUT, 5, 0), 8, 100, seed=1):
        network.update(epoch)
        counts.append(len(plans))
    assert counts[0] and not np.diff(counts[2:]).any()
