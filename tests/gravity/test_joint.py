"""With gravity in the stream, stream = batch = one dense adjustment of the raw observations."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from stream_adjust import Config, Network, adjust
from stream_adjust.adjustment.gravity.dense import Equations
from stream_adjust.adjustment.options import SolveOptions
from stream_adjust.adjustment.prior import Prior
from stream_adjust.detection.gravity.height_factor import Comparison
from stream_adjust.detection.gravity.link import Link
from stream_adjust.engine import pipeline, snapshot
from stream_adjust.engine.estimate import estimate, gravity_findings, updated, with_gravity_of
from stream_adjust.engine.state import State
from stream_adjust.model.terms import StepTerm, Terms
from stream_adjust.model.time import parse_time
from tests.gravity import dense
from tests.gravity.surveys import Region, column
from tests.surveys import assert_close, assert_same, by_id, date, sections, stream


def plain(gravity=None, **settings):
    """The stated weights and no choice of model, as in the dense adjustment."""
    fixed = {"variance": "prior", "outliers": "flag", "alpha": 1e-9}
    return Config(**fixed | settings, gravity={"scale_degree": 0} | (gravity or {}))


def velocity(t):
    return [1, t]


def acceleration(t):
    return [1, t, t * t / 2]


def segments(*knots):
    """The last segment's rate first, then the changes of rate going back."""
    return lambda t: [1, t, *(min(t - knot, 0) for knot in knots)]


def assert_dense(result, reference, uplift=True, scale=1.0):
    ids = result.points["id"]
    for term, value, sd in (
        (0, "height_m", "height_sd_mm"),
        (1, "velocity_mm_yr", "velocity_sd_mm_yr"),
    ):
        values, sds = reference.estimate([[((name, term), 1.0)] for name in ids])
        found = result.points[value] * (1000 if term == 0 else 1)
        np.testing.assert_allclose(found, values, rtol=0, atol=1e-6)
        assert_close(result.points[sd], sds * scale, 1e-7)
    if uplift:
        value, sd = reference.estimate([[(("uplift", 1), 1.0)]])
        assert result.uplift["velocity_mm_yr"] == pytest.approx(value[0], abs=1e-6)
        assert result.uplift["velocity_sd_mm_yr"] == pytest.approx(sd[0], rel=1e-7)


def assert_same_gravity(one, other):
    assert_same(one, other, 1e-7)
    assert (one.uplift is None) == (other.uplift is None)
    for name, value in (one.uplift or {}).items():
        close = pytest.approx(value, rel=1e-6, abs=1e-9) if isinstance(value, float) else value
        assert other.uplift[name] == close, name
    assert one.gravity_model["disagreeing"] == other.gravity_model["disagreeing"]


def same_dates(region):
    return [region.both(years) for years in (0, 2, 5, 9)]


def other_dates(region):
    levelling = [region.epoch(years) for years in (0, 2, 5, 9)]
    return levelling + [region.surveyed(years) for years in (-1, 1, 3, 6, 11)]


def partial(region):
    some, others = ["P0", "P1", "P3", "G0", "G1"], ["P1", "P2", "P3", "P4", "G0"]
    return [
        region.both(0, stations=some),
        region.both(2, stations=others, absolute=()),
        region.epoch(5),
        region.both(7, stations=some, absolute=["P3"]),
        region.both(9, stations=[*some, "P4"], absolute=["G1"]),
    ]


CASES = {
    "velocity": (same_dates, {}, velocity),
    "acceleration": (same_dates, {"model": "acceleration"}, acceleration),
    "knot per epoch": (same_dates, {"model": "piecewise"}, segments(-4, -7)),
    "other dates": (other_dates, {}, velocity),
    "other dates, acceleration": (other_dates, {"model": "acceleration"}, acceleration),
    "other dates, knot per epoch": (other_dates, {"model": "piecewise"}, segments(-6, -9)),
    "other dates, knots": (
        other_dates,
        {"model": "piecewise", "knots": [date(0), date(5), date(12)]},
        segments(-6),
    ),
    "partial": (partial, {}, velocity),
    "partial, acceleration": (partial, {"model": "acceleration"}, acceleration),
    "step": (same_dates, {"steps": [{"time": date(3)}]}, lambda t: [1, t, -1.0 * (t < -6)]),
}


@pytest.mark.parametrize("case", CASES)
def test_stream_equals_batch_equals_dense_in_any_order(case):
    plan, settings, basis = CASES[case]
    region = Region(1, curved="acceleration" in case)
    epochs, config = plan(region), plain(**settings)
    batch = adjust(epochs, config)
    assert_dense(batch, dense.joint(epochs, basis))
    assert_same_gravity(stream(epochs, config), batch)
    shuffled = [epochs[index] for index in region.draw.permutation(len(epochs))]
    assert_same_gravity(stream(shuffled, config), batch)


@pytest.mark.parametrize("case", CASES)
def test_stream_equals_batch_under_the_defaults(case):
    plan, settings, _ = CASES[case]
    region = Region(2, water={"P1": 9.0}, speed=10)
    epochs = plan(region)
    gravity = {"height_factor_mgal_m": "estimate"}
    config = Config(**settings, gravity=gravity, variance_components=True)
    assert_same_gravity(stream(epochs[::-1], config), adjust(epochs, config))


def test_the_datum_stays_the_users():
    epochs = same_dates(Region(3))
    stable = adjust(epochs, plain(datum={"kind": "stable", "points": ["P1", "P2"]}))
    assert_dense(stable, dense.joint(epochs, velocity, datum=["P1", "P2"]))
    fixed = adjust(epochs, plain(datum={"kind": "fixed", "heights_m": {"P5": 0.0}}))
    assert_dense(fixed, dense.joint(epochs, velocity, datum=["P5"], fixed=True))
    assert not stable.datum["absolute"]


def test_two_fixed_benchmarks():
    region = Region(3)
    for name in ("P0", "P2"):
        region.motion[name], region.height_m[name] = np.zeros(2), 0.0
    epochs = same_dates(region)
    result = adjust(epochs, plain(datum={"kind": "fixed", "heights_m": {"P0": 0.0, "P2": 0.0}}))
    assert_dense(result, dense.joint(epochs, velocity, datum=["P0", "P2"], fixed=True))


def test_relative_gravity_adds_nothing_about_the_common_level():
    def survey(uplift):
        region = Region(4, uplift=uplift)
        return [region.both(years, absolute=()) for years in (0, 3, 7)]

    still, rising = (adjust(survey(uplift), plain()) for uplift in (0.0, 500.0))
    assert rising.uplift is None
    assert_same(still, rising, 1e-6)
    assert_dense(rising, dense.joint(survey(500.0), velocity), uplift=False)


def test_one_epoch_of_absolute_gravity_gives_no_uplift():
    region = Region(4)
    assert adjust([region.both(0), region.both(3, absolute=())]).uplift is None


def test_each_kind_is_weighted_by_its_own_variance_factor():
    region = Region(5)
    epochs = [region.both(years, meters="A", absolute=["P0"], noise=3) for years in (0, 4)]
    alone = adjust([epoch.replace(gravity=None) for epoch in epochs], Config(sigma_km_mm=1.0))
    own = [dense.one_epoch(epoch) for epoch in epochs]
    pooled = sum(fit.squares for fit in own) / sum(fit.dof for fit in own)
    result = adjust(epochs, Config(alpha=1e-4))
    assert result.gravity_model["tests"]["equal_variance"]["pooled_sigma0"] ** 2 == pytest.approx(
        pooled
    )
    reference = dense.joint(epochs, velocity, variances=(alone.sigma0**2, pooled))
    assert_dense(result, reference, scale=result.sigma0 / alone.sigma0)
    within = sum(fit.dof for fit in own)
    assert result.dof == reference.dof - within
    assert (result.sigma0 / alone.sigma0) ** 2 * result.dof == pytest.approx(
        reference.squares - within
    )


def test_the_deformation_test_counts_the_gravity():
    epochs = same_dates(Region(6))
    moving = dense.joint(epochs, velocity)
    still = dense.joint(epochs, velocity, datum=[f"P{n}" for n in range(7)])
    still.conditions += [[((f"P{n}", 1), 1.0)] for n in range(7)]
    test = adjust(epochs, plain()).tests["deformation"]
    assert (test["dof"], test["statistic"]) == (
        6,
        pytest.approx(still.solve().squares - moving.squares),
    )


def test_a_station_that_disagrees_is_flagged_and_kept_out_of_the_heights():
    epochs = same_dates(Region(7, water={"P0": 8.0, "P4": -5.0}))
    result = adjust(epochs, plain(alpha=0.01))
    assert result.gravity_model["disagreeing"] == ["P0", "P4"]
    assert_dense(result, dense.joint(epochs, velocity, apart=["P0", "P4"]))
    flags, rate, sd = (
        column(result, f"unexplained_{n}") for n in ("significant", "ugal_yr", "sd_ugal_yr")
    )
    assert {name for name, flag in flags.items() if flag} == {"P0", "P4"}
    assert abs(rate["P0"] - 8) < 3 * sd["P0"] < 1.5
    assert np.isnan(rate["G0"])
    assert any("P0, P4 is not explained" in warning for warning in result.warnings)


def test_of_two_stations_that_disagree_neither_is_believed():
    region = Region(7, water={"P1": 30.0})
    epochs = [region.both(years, stations=["P0", "P1", "G0"], absolute=["P0"]) for years in (0, 5)]
    result = adjust(epochs, plain(alpha=0.01))
    assert result.gravity_model["disagreeing"] == ["P0", "P1"]
    assert result.uplift["velocity_mm_yr"] is None
    assert_same(result, adjust([epoch.replace(gravity=None) for epoch in epochs], plain()))


def test_the_estimated_factor_allows_for_the_error_in_both():
    epochs = same_dates(Region(8, factor=-0.28, speed=3))
    result = adjust(epochs, plain({"height_factor_mgal_m": "estimate"}))

    def squares(factor):
        return dense.joint(epochs, velocity, factor).squares

    best = minimize_scalar(squares, bounds=(-0.5, -0.1), options={"xatol": 1e-7}).x
    curvature = (squares(best + 0.005) + squares(best - 0.005) - 2 * squares(best)) / 0.005**2
    factor = result.gravity_model["height_factor"]
    assert factor["value_mgal_m"] == pytest.approx(best, abs=1e-6)
    assert factor["sd_mgal_m"] == pytest.approx((2 / curvature) ** 0.5, rel=0.02)
    given = adjust(epochs, plain({"height_factor_mgal_m": best}))
    assert result.uplift["velocity_mm_yr"] == pytest.approx(
        given.uplift["velocity_mm_yr"], abs=1e-4
    )
    assert result.uplift["velocity_sd_mm_yr"] > given.uplift["velocity_sd_mm_yr"]
    assert result.dof == given.dof - 1


def test_the_sd_of_a_weakly_determined_factor_is_its_scatter():
    """The errors of both networks are as large as the motion, and must not count as signal."""
    draw, count, found = np.random.default_rng(3), 60, []
    motion, rows, same = draw.normal(0, 1, count), np.arange(count), np.zeros(count, int)
    for _ in range(100):
        gravity = Equations.of(np.eye(count) / 0.2, draw.normal(-motion, 1))
        levelled = draw.normal(motion, 1)
        link = Link(Terms(), 0, same, rows, rows, same, gravity, levelled, np.eye(count), 1.0, None)
        start = Comparison(link, np.array([-0.2]), levelled, np.zeros((count, 2)), estimated=True)
        value, sd = start.converged().mean_factor()
        found.append((value + 0.2) / sd)
    assert 0.82 < np.sqrt(np.mean(np.square(found))) < 1.18  # 99% of samples of 100


def test_without_motion_the_factor_is_not_estimated():
    result = adjust(same_dates(Region(9, speed=0)), plain({"height_factor_mgal_m": "estimate"}))
    assert result.gravity_model["height_factor"]["kind"] == "bouguer"
    assert any("Bouguer" in warning for warning in result.warnings)


@pytest.mark.parametrize(("slope", "terms"), [(0.0, None), (0.05, ["1", "x"])])
def test_the_factor_is_a_surface_only_where_the_data_need_one(slope, terms):
    region = Region(10, size=16, speed=15)
    x, y = np.divmod(np.arange(16.0), 4)
    region.factor |= dict(zip(region.ids, -0.22 + slope * (x - 1.5), strict=True))
    points = {"id": region.ids, "x": x.tolist(), "y": y.tolist()}
    gravity = {"height_factor_mgal_m": "estimate", "height_factor_degree": 1}
    result = adjust(same_dates(region), Config(gravity=gravity, points=points, alpha=0.01))
    assert (result.gravity_model["height_factor"]["surface"] or {}).get("term") == terms
    assert result.gravity_model["disagreeing"] == []
    found = column(result, "height_factor_mgal_m")
    assert max(abs(found[name] - region.factor[name]) for name in region.ids) < 0.01


@pytest.mark.parametrize(
    ("gravity", "factor"),
    [
        ({"height_factor_mgal_m": "free-air"}, -0.3086),
        ({"height_factor_mgal_m": "bouguer", "density_kg_m3": 2670}, -0.1966),
    ],
)
def test_named_factors(gravity, factor):
    result = adjust([Region(1).surveyed(0)], Config(gravity=gravity))
    assert result.gravity_model["height_factor"]["value_mgal_m"] == pytest.approx(factor, abs=1e-4)


def test_each_component_of_the_levelling_keeps_its_own_datum():
    region = Region(11)
    epochs = [region.both(years, sections("01 12 23 30 02 45 56 64")) for years in (0, 3, 8)]
    result = adjust(epochs, plain())
    rate = by_id(result, "velocity_mm_yr")
    assert sum(rate[f"P{n}"] for n in range(4)) == pytest.approx(0, abs=1e-9)
    assert sum(rate[f"P{n}"] for n in range(4, 7)) == pytest.approx(0, abs=1e-9)
    true = region.uplift + np.mean([region.motion[f"P{n}"][0] for n in range(4)])
    assert result.uplift["component"] == 0
    assert abs(result.uplift["velocity_mm_yr"] - true) < 3 * result.uplift["velocity_sd_mm_yr"]


def test_a_benchmark_levelled_once_gets_no_velocity_from_gravity():
    region = Region(12)
    result = adjust([region.both(0), region.both(4, sections("01 12 23 34 45 50"))])
    assert np.isnan(by_id(result, "velocity_mm_yr")["P6"])
    assert result.gravity_model["joint_stations"] == 6


def test_two_absolute_epochs_under_an_acceleration_give_the_mean_uplift():
    region = Region(13)
    epochs = [region.both(0), region.epoch(3), region.both(8)]
    uplift = adjust(epochs, plain(model="acceleration")).uplift
    assert uplift["time"] is None
    assert abs(uplift["velocity_mm_yr"] - region.true_uplift()) < 3 * uplift["velocity_sd_mm_yr"]


def advanced(state, epochs):
    for epoch in epochs:
        state = pipeline.advance(state, epoch).state
    return state


def test_the_memory_does_not_grow_and_survives_a_snapshot():
    region, config = Region(14, size=4), Config(annual=True, model="acceleration")
    state, sizes = State(Prior.empty(config)), []
    for months in (range(34), range(34, 46)):  # The series of the alerts are full after 32.
        epochs = [region.surveyed(month / 12, meters="A") for month in months]
        state = pipeline.combine(state, epochs).state
        sizes.append(len(snapshot.dump(state)))
    assert sizes[1] < 1.02 * sizes[0]
    epoch, again = region.both(4), snapshot.load(snapshot.dump(state), config)
    one, other = (pipeline.advance(own, epoch).result for own in (state, again))
    assert one.to_json() == other.to_json()


def test_a_stored_network_goes_on_and_takes_a_revision(tmp_path):
    region = Region(15)
    epochs = same_dates(region)
    stream(epochs[:2], Config(), state=tmp_path)
    epochs[1] = region.both(2).replace(revision=1)
    with Network(state=tmp_path) as network:
        results = [network.update(epoch) for epoch in epochs[1:]]
    assert_same_gravity(results[-1], adjust(epochs))


def test_the_result_of_a_revision_can_show_the_gravity_of_that_epoch():
    region = Region(15)
    epochs = [*(region.both(years) for years in (6, 0, 2, 4)), region.epoch(8)]
    state, solution, last = pipeline.combine(State(Prior.empty(Config())), epochs)[:3]
    shown = with_gravity_of(epochs[2], epochs, state, solution, last)
    then = adjust(epochs[1:3])
    for name in ("gravity_mgal", "change_ugal", "change_sd_ugal"):
        np.testing.assert_allclose(shown.gravity[name], then.gravity[name])
    assert column(shown, "rate_ugal_yr") == pytest.approx(column(last, "rate_ugal_yr"))
    for name in ("epoch", "change_since", "parameters"):
        assert shown.gravity_model[name] == then.gravity_model[name]
    first = with_gravity_of(epochs[1], epochs, state, solution, last)
    assert np.isnan(first.gravity["change_ugal"]).all()
    assert with_gravity_of(epochs[4], epochs, state, solution, last).gravity is None


def test_solving_again_with_a_joint_variation_counts_gravity_once():
    state = advanced(State(Prior.empty(plain())), same_dates(Region(16)))
    first = estimate(state, [], updated(state, [], []))
    again = updated(state, [], [], first.solution.options)
    assert_same(estimate(state, [], again).result, first.result)
    findings = gravity_findings(state, SolveOptions())
    assert findings.solution.dof == findings.alone.dof + 6 == first.result.dof


def test_knots_and_steps_that_the_levelling_gains_are_followed():
    region, knot, step = Region(17), parse_time(date(2)), parse_time(date(7))
    epochs = [region.both(years) for years in (0, 2, 4, 6, 9)]
    state = advanced(State(Prior.empty(plain())), epochs[:2])
    prior = state.prior.with_terms(Terms((StepTerm(step),), rate=True, knots=(knot,)))
    result = pipeline.combine(State(prior, gravity=state.gravity), epochs[2:]).result
    assert_dense(result, dense.joint(epochs, lambda t: [*segments(-7)(t), -1.0 * (t < -2)]))


def test_a_knot_inside_the_summed_gravity_restarts_it_with_a_warning():
    region = Region(18)
    early = [region.both(0), region.both(2), region.surveyed(3), region.surveyed(4)]
    state, last = advanced(State(Prior.empty(plain())), early), region.both(6)
    prior = state.prior.with_terms(Terms(rate=True, knots=(parse_time(date(2)),)))
    result = pipeline.combine(State(prior, gravity=state.gravity), [last]).result
    kept = [*(epoch.replace(gravity=None) for epoch in early[:2]), *early[2:], last]
    assert_dense(result, dense.joint(kept, lambda t: [1, t, min(t + 4, 0)]))
    assert any("leave out 2 of its epochs" in warning for warning in result.warnings)
