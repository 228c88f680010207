"""Benchmarks that come and go, and parts that split and join."""

import math

import numpy as np
import pytest

from stream_adjust import Config, Network, adjust, read_epochs
from stream_adjust.observations.levelling_design import LevellingDesign
from tests import reference
from tests.adjustment.test_equivalence import published
from tests.surveys import Ground, assert_close, assert_same, by_id, date, keeping, sections, stream


def assert_matches(result, dense, rtol=1e-8):
    assert result.dof == dense.dof
    variance = dense.squares / dense.dof if dense.dof else 1.0
    assert_close((result.sigma0 or 1.0) ** 2, variance, rtol)
    values, sds = published(result)
    expected, cofactors = np.array([dense.points[i] for i in sorted(dense.points)]).transpose(
        1, 2, 0
    )
    for term in range(1, len(values)):
        assert_close(values[term], expected[term], rtol, floor=1.0)
        assert_close(sds[term] ** 2, cofactors[term] * variance, rtol)
    # Heights are compared within each component, among those whose whole motion is known.
    component = result.points["component"][np.argsort(result.points["id"])]
    known = ~np.isnan(expected).any(axis=0)
    for part in np.unique(component[known]):
        offset = (values[0] - expected[0])[known & (component == part)]
        assert np.ptp(offset) < 100 * rtol


MODELS = {
    "velocity": {"model": "velocity"},
    "acceleration": {"model": "acceleration"},
    "knot per epoch": {"model": "piecewise"},
    "earthquake": {"model": "velocity", "steps": [{"time": date(2.5)}]},
    "reset": {"model": "velocity", "steps": [{"time": date(2.5), "points": ["P1", "P6"]}]},
}


@pytest.mark.parametrize("seed", range(18))
@pytest.mark.parametrize("model", MODELS)
def test_random_gaps(model, seed):
    ground = Ground(seed, size=10, chords=6)
    share, epochs = (0.25, 0.45, 0.7)[seed % 3], []
    for time in (0.0, 1.1, 1.9, 3.2, 4.6):
        chosen = [s for s in ground.sections if ground.draw.random() < share] or ground.sections[:1]
        epochs.append(ground.epoch(time, chosen * 2, spread=0.05 * (seed % 2)))
    datum = [{}, {"kind": "stable", "points": ["P0", "P3", "P7"]}, {"kind": "fixed"}][seed // 6]
    if datum.get("kind") == "fixed":
        datum["heights_m"] = {name: ground.height_m[name] for name in ("P2", "P8")}
    settings = {**MODELS[model], "datum": datum}
    result = stream(epochs, keeping(**settings))
    assert_matches(result, reference.ragged([epoch.to_message() for epoch in epochs], settings))
    assert_same(adjust(epochs, keeping(**settings)), result)
    assert_same(stream(epochs[::-1], keeping(**settings)), result)
    for column in ("velocity_mm_yr", "acceleration_mm_yr2")[: 1 + (model == "acceleration")]:
        assert all(result.points["note"][np.isnan(result.points[column])])


@pytest.mark.parametrize("model", ["velocity", "acceleration"])
@pytest.mark.parametrize("name", ["boya", "danish-archive"])
def test_real_surveys_agree_with_the_dense_reference(shared_data, name, model):
    config = Config.load(shared_data / name / "network.toml")
    config = config.replace(outliers="flag", model=model, noise={"model": "none"})
    epochs = read_epochs(shared_data / name / "obs.csv")
    dense = reference.ragged([epoch.to_message() for epoch in epochs], config.to_message())
    result = stream(epochs, config)
    assert_matches(result, dense)
    assert_same(adjust(epochs, config), result)
    # But for one small component, whose heights hang on a rate that is open for years.
    assert len(set(result.points["component"][result.points["height_sd_mm"] > 20])) <= 1
    still = config.replace(alerts={"plausible_velocity_mm_yr": 0})
    assert adjust(epochs, still).points["height_sd_mm"].max() < 20


def exact(model, plan, **settings):
    """Noise-free epochs against the fixed P0, which stands still."""
    ground = Ground(seed=1, size=8)
    ground.motion["P0"][:] = 0
    for motion in ground.motion.values():
        motion[1] *= model == "acceleration"
    datum = {"kind": "fixed", "heights_m": {"P0": ground.height_m["P0"]}}
    config = keeping(**{"model": model, "datum": datum, "variance": "prior", **settings})
    epochs = [ground.epoch(time, sections(text), noise=0) for time, text in plan.items()]
    return ground, stream(epochs, config)


def test_one_epoch_gives_no_velocity_and_two_no_acceleration():
    ground, result = exact("acceleration", {0: "01 12 13", 2: "01 12", 5: "01"})
    height, note = by_id(result, "height_m"), by_id(result, "note")
    velocity, acceleration = by_id(result, "velocity_mm_yr"), by_id(result, "acceleration_mm_yr2")
    assert acceleration["P1"] == pytest.approx(ground.motion["P1"][1]) and note["P1"] is None
    mean = (ground.height_mm("P2", 2) - ground.height_mm("P2", 0)) / 2
    assert velocity["P2"] == pytest.approx(mean) and np.isnan(acceleration["P2"])
    assert note["P2"] == "no acceleration: observed at only two epoch times"
    assert np.isnan(velocity["P3"]) and "only one epoch time" in note["P3"]
    assert 1000 * height["P3"] == pytest.approx(ground.height_mm("P3", 0), abs=1e-6)


def test_times_inside_an_epoch_make_no_velocity():
    ground = Ground(seed=2)
    result = stream([ground.epoch(0, ground.sections * 3, spread=0.2)], keeping())
    assert np.isnan(result.points["velocity_mm_yr"]).all()
    assert result.dof == 3 * len(ground.sections) - 6


def test_a_part_tied_once_has_heights_but_no_velocities():
    both = "01 12 20 34 45 53"
    ground, result = exact("velocity", {0: both, 1: both + " 23", 3: both})
    assert set(result.points["component"]) == {0}
    for name in ("P3", "P4", "P5"):
        assert np.isnan(by_id(result, "velocity_mm_yr")[name])
        assert "tie it to the datum" in by_id(result, "note")[name]
        height = 1000 * by_id(result, "height_m")[name]
        assert height == pytest.approx(ground.height_mm(name, 1), abs=1e-6)
    assert result.sigma0 < 1e-6  # the part's own motion is still modelled


def test_a_datum_on_the_less_observed_of_two_parts_that_meet_once():
    ground = Ground(seed=1, size=8)
    plan = {0: "01", 1: "01", 2: "01 23 34", 3: "01 23 34 15 52"}
    epochs = [ground.epoch(t, sections(text) * 2, spread=1e-4) for t, text in plan.items()]
    result = stream(epochs, keeping())
    assert_matches(result, reference.ragged([epoch.to_message() for epoch in epochs], {}))
    assert list(np.isnan(result.points["velocity_mm_yr"])) == [
        True,
        True,
        False,
        False,
        False,
        True,
    ]


def test_a_part_tied_twice_has_the_mean_velocity_between_the_ties():
    both = "01 12 34 45"
    ground, result = exact("acceleration", {0: both, 1: both + " 23", 3: both + " 23", 4: both})
    for name in ("P3", "P4", "P5"):
        mean = (ground.height_mm(name, 3) - ground.height_mm(name, 1)) / 2
        assert by_id(result, "velocity_mm_yr")[name] == pytest.approx(mean)
        assert np.isnan(by_id(result, "acceleration_mm_yr2")[name])


def test_scattered_relevelling_determines_velocities_through_loops():
    plan = dict(zip((0, 1, 2.5, 4.2, 7, 11), ["01", "12", "23", "30", "02", "13"], strict=True))
    ground, result = exact("velocity", plan)
    expected = [ground.motion[name][0] for name in result.points["id"]]
    assert_close(result.points["velocity_mm_yr"], expected, 1e-7)


def test_separate_parts_have_their_own_datum_until_they_join():
    ground, network = Ground(seed=4), Network(keeping())
    for time in (0, 1):
        apart = network.update(ground.epoch(time, sections("01 12 20 34 45 53")))
    assert list(apart.points["component"]) == [0, 0, 0, 1, 1, 1]
    assert np.abs(apart.points["velocity_mm_yr"].reshape(2, 3).sum(axis=1)).max() < 1e-9
    for time in (2, 3):
        joined = network.update(ground.epoch(time, sections("01 12 23 34 45")))
    assert not joined.points["component"].any()
    assert abs(joined.points["velocity_mm_yr"].sum()) < 1e-9


def test_a_missed_epoch_leaves_only_its_two_segments_null():
    _, result = exact("piecewise", {0: "01 12", 1: "01 12", 2: "01", 3: "01 12", 4: "01 12"})
    null = [bool(np.isnan(segment["velocity_mm_yr"][2])) for segment in result.segments]
    assert null == [False, True, True, False]


def test_the_previous_rate_continues_until_an_epoch_lies_in_the_segment():
    knots = [date(0), date(2), date(4), date(6)]
    _, before = exact("piecewise", {0: "01", 1.5: "01"}, knots=knots)
    _, after = exact("piecewise", {0: "01", 1.5: "01", 5: "01"}, knots=knots)
    spans = [[(s["start"][:4], s["end"][:4]) for s in r.segments] for r in (before, after)]
    assert spans == [[("2000", "2001")], [("2000", "2004"), ("2004", "2005")]]


def test_an_earthquake_between_the_only_two_epochs_is_no_velocity():
    ground, result = exact("velocity", {0: "01", 2: "01"}, steps=[{"time": date(1)}])
    assert np.isnan(result.points["velocity_mm_yr"]).all()
    assert result.steps[0]["step_mm"][1] == pytest.approx(2 * ground.motion["P1"][0])


def test_annual_terms_wait_for_enough_seasons():
    days = {day / 365.25: "01 12" for day in range(8)}
    _, result = exact("velocity", days, annual=True)
    assert np.isnan(result.points["annual_sine_mm"]).all()
    _, result = exact(
        "velocity", {0.3 * n: "01 12" + " 23" * (n > 5) for n in range(8)}, annual=True
    )
    assert list(np.isnan(result.points["annual_sine_mm"])) == [False, False, False, True]


def test_epochs_a_minute_and_a_century_apart():
    minute = 1 / 525_960
    ground = Ground(seed=6, level_m=5000.0)
    epochs = [ground.epoch(t, noise=0.01, name=str(t)) for t in (0, minute, 2 * minute, 50, 100)]
    settings = {"model": "acceleration", "sigma_km_mm": 0.01, "alerts": {"hold_slips": False}}
    result = stream(epochs, keeping(**settings))
    dense = reference.ragged([epoch.to_message() for epoch in epochs], settings)
    expected = np.array([dense.points[name][0] for name in result.points["id"]])
    assert_close(result.points["velocity_mm_yr"], expected[:, 1])
    assert_close(result.points["acceleration_mm_yr2"], expected[:, 2])
    # The last epoch moves the fit by 10⁵ σ, and vᵀPv is good to ε times the square of that.
    assert result.sigma0**2 * result.dof == pytest.approx(dense.squares, abs=1e-5)


def test_a_newcomer_of_three_days_in_a_network_of_thirty_years():
    ground, day = Ground(seed=7, size=8, chords=0), 1 / 365.25
    old = sections("01 12 23 34 45 56 60 03")
    epochs = [ground.epoch(time, old, noise=0.01) for time in range(30)]
    late = [30 + n * day for n in range(3)]
    epochs += [ground.epoch(time, old + sections("07 73"), noise=0.01) for time in late]
    fixed = {"kind": "fixed", "heights_m": {"P0": 0.0}}
    free, held = (
        stream(epochs, keeping(model="acceleration", sigma_km_mm=0.01, datum=datum))
        for datum in ({}, fixed)
    )
    assert free.sigma0 == pytest.approx(held.sigma0, rel=1e-7)
    differences = [
        r.points["acceleration_mm_yr2"] - r.points["acceleration_mm_yr2"][0] for r in (free, held)
    ]
    assert_close(*differences)
    assert_close(differences[0][:7], differences[1][:7], 1e-7)
    assert_same(adjust(epochs, keeping(model="acceleration", sigma_km_mm=0.01)), free, 1e-7)


def test_a_misclosure_loses_nothing_to_the_size_of_the_heights():
    heights_mm = np.random.default_rng(0).uniform(-4e5, 4e5, (200, 1)) / 3
    start, end = heights_mm[:100, 0], heights_mm[100:, 0]
    observed = end - start + 0.01
    rows = np.arange(200), np.ones((1, 1)), np.zeros(200, np.int64), np.arange(100)
    found = LevellingDesign(*rows, observed, np.ones(100), ()).misfit(heights_mm)
    true = [math.fsum(parts) for parts in zip(observed, -end, start, strict=True)]
    assert_close(found, true, 1e-15)


def test_a_missed_epoch_does_not_bias_long_campaigns():
    ground = Ground(seed=1, size=4)
    for motion in ground.motion.values():
        motion[:] = 10 * motion[0], 0
    plan = {0: "01 12 20 23 30", 2: "01 13 30", 4: "01 12 20 23 30", 6: "01 12 20"}
    epochs = [ground.epoch(t, sections(text), spread=0.25, noise=0) for t, text in plan.items()]
    datum = {"kind": "fixed", "heights_m": {"P0": 0.0}}
    result = stream(epochs, keeping(model="piecewise", datum=datum))
    true = ground.motion["P1"][0] - ground.motion["P0"][0]
    assert [segment["velocity_mm_yr"][1] for segment in result.segments] == pytest.approx(
        [true] * 3
    )
    assert result.sigma0 < 1e-5


def test_a_segment_without_a_stable_point_is_null_rather_than_in_another_datum():
    plan = {0: "01 12", 1: "01 12", 2: "12"}
    _, result = exact("piecewise", plan, datum={"kind": "stable", "points": ["P0"]})
    null = [list(np.isnan(segment["velocity_mm_yr"])) for segment in result.segments]
    assert null == [[False] * 3, [True] * 3]
    assert "P0 has no velocity" in result.warnings[0]


@pytest.mark.parametrize(
    ("knots", "ends", "words"),
    [
        ((0, 2, 4), (0, 4), []),
        ((0.1, 2, 3.9), (0.1, 3.9), []),
        ((0, 1, 2), (0, 4), ["after the last knot"]),
        ((1, 2, 3), (0, 4), ["before the first knot", "after the last knot"]),
    ],
)
def test_segments_say_how_far_past_the_knots_they_reach(knots, ends, words):
    ground = Ground(seed=3)
    config = keeping(model="piecewise", knots=[date(years) for years in knots])
    result = stream([ground.epoch(years) for years in range(5)], config)
    span = result.segments[0]["start"], result.segments[-1]["end"]
    assert span == tuple(f"{date(years)}Z" for years in ends)
    assert all(own in warning for own, warning in zip(words, result.warnings, strict=True))


def test_a_points_table_that_matches_nothing_is_a_warning():
    epochs = [Ground(seed=3).epoch(0)]
    [warning] = stream(epochs, keeping(points={"id": ["p0", "p1"], "height": [1, 2]})).warnings
    assert "it has p0, p1, and the survey has P0, P1" in warning
    assert not stream(epochs, keeping(points={"id": ["p0", "P1"], "height": [1, 2]})).warnings
