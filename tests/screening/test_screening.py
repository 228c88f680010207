"""Screening of one epoch, against dense algebra and planted errors."""

from dataclasses import replace

import numpy as np
import pytest

from stream_adjust import Config, Epoch, Network, adjust
from stream_adjust.adjustment.prior import Prior
from stream_adjust.adjustment.update import extended_graph, update
from stream_adjust.observations.graph import Graph
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.screening import loops, screen, single_epoch
from stream_adjust.simulation import Simulation, grid, lines, regional_motion
from tests.surveys import assert_same, date, stream

STATIC = Config(model="static")


def survey(layout, runs=1, seed=0, sigma=1.0):
    return Simulation(layout, regional_motion(layout, 0), runs=runs, seed=seed, sigma_km_mm=sigma)


def spoilt(epoch, errors_mm):
    dh_m = epoch.levelling.dh_m.copy()
    dh_m[list(errors_mm)] += np.array(list(errors_mm.values())) / 1000
    return epoch.replace(levelling=replace(epoch.levelling, dh_m=dh_m))


def screened(epoch, config=STATIC):
    observations = WeightedLevelling.of(epoch, config)
    return screen(observations, extended_graph(Graph(), observations), config)


def rejected(result):
    return np.flatnonzero(result.observations["rejected"]).tolist()


def correlated(seed):
    """A 3 by 3 grid levelled twice, with two blocks of correlated observations."""
    draw, epoch = np.random.default_rng(seed), survey(grid(3), 2, seed).epoch(0)
    blocks, covariance = [], np.eye(24)
    for rows in [0, 1, 6, 12], [13, 14, 20]:
        root = draw.normal(size=(len(rows), 8))
        covariance[np.ix_(rows, rows)] = matrix = root @ root.T / 8
        blocks.append({"rows": rows, "matrix_mm2": matrix.tolist()})
    return Epoch("c", epoch.levelling.columns(), covariance=blocks), covariance


@pytest.mark.parametrize("seed", range(3))
def test_statistics_of_correlated_observations_equal_dense_ones(seed):
    epoch, covariance = correlated(seed)
    fit = screened(epoch).whole
    geometry, weight = fit.geometry, np.linalg.inv(covariance)
    design = np.eye(9)[geometry.end] - np.eye(9)[geometry.start]
    pulls = weight @ design
    checks = weight - pulls @ np.linalg.pinv(design.T @ pulls) @ pulls.T
    errors = np.hstack([np.eye(24), np.eye(12)[geometry.section] * geometry.sign[:, None]])
    np.testing.assert_allclose(geometry.checks, np.diag(errors.T @ checks @ errors), atol=1e-9)
    np.testing.assert_allclose(fit.weighted_misfit, checks @ fit.observed_mm, atol=1e-6)
    assert geometry.dof == 16


def test_blunders_among_correlated_observations_leave_the_adjustment_of_the_rest():
    epoch = spoilt(correlated(0)[0], {1: 40, 20: -900})
    result = adjust([epoch], STATIC)
    assert rejected(result) == [1, 20]
    rest = epoch.replace(levelling=epoch.levelling.select(~result.observations["rejected"]))
    assert_same(result, adjust([rest], STATIC))


def test_a_rejected_row_has_the_w_that_it_has_when_kept():
    epoch = spoilt(survey(grid(4)).epoch(0), {5: 15})
    result, kept = adjust([epoch], STATIC), adjust([epoch], STATIC.replace(outliers="flag"))
    assert (rejected(result), rejected(kept)) == ([5], [])
    assert result.observations["w"][5] == pytest.approx(kept.observations["w"][5])
    assert result.observations["residual_mm"][5] == pytest.approx(-15, abs=4)
    assert np.nansum(result.observations["redundancy"]) == pytest.approx(result.dof)
    for own in result, kept:
        [alert] = own.alerts
        assert (alert.kind, alert.points, alert.details["rows"]) == ("blunder", ["B7", "B8"], [5])


def test_a_forward_and_a_back_run_that_agree_and_are_both_wrong():
    result = adjust([spoilt(survey(grid(4), 2).epoch(0), {4: 2500, 28: -2500})], STATIC)
    assert rejected(result) == [4, 28]
    assert result.alerts[0].details["error_mm"] == pytest.approx(2500, abs=3)
    clean = adjust([survey(grid(4), 2).epoch(0)], STATIC).misclosures["sections"]["worst"]
    differences = result.misclosures["sections"]["worst"]["misclosure_mm"]
    assert differences == pytest.approx(clean["misclosure_mm"])
    assert result.misclosures["loops"]["exceeding"] == 2


def test_along_a_line_all_candidates_are_named_and_kept():
    result = adjust([spoilt(survey(lines(4, 5)).epoch(0), {22: 200})], STATIC)
    assert rejected(result) == []
    assert [alert.details["rows"] for alert in result.alerts] == [[20, 21, 22, 23, 24]]


@pytest.mark.parametrize("earlier", [1, 4])
def test_earlier_epochs_place_a_blunder_along_a_line(earlier):
    own = survey(lines(2, 4))
    epochs = [*map(own.epoch, range(earlier)), spoilt(own.epoch(earlier), {6: 1000})]
    result = stream(epochs, Config())
    assert rejected(result) == [6]
    [alert] = result.alerts
    assert alert.details["likeliest_rows"] == [6] and len(alert.details["rows"]) == 16
    assert alert.details["error_mm"] == pytest.approx(1000, abs=15)
    assert np.abs(result.points["velocity_mm_yr"]).max() < 10
    assert_same(result, adjust(epochs))
    assert rejected(stream(epochs, Config(outliers="flag"))) == []


def test_many_blunders_are_found_with_few_factorisations(monkeypatch):
    count, factor = [], single_epoch.NormalFactor
    monkeypatch.setattr(single_epoch, "NormalFactor", lambda *own: count.append(1) or factor(*own))
    draw, epoch = np.random.default_rng(1), survey(grid(30), 2).epoch(0)
    rows = draw.choice(1740, 150, replace=False) + 1740 * draw.integers(0, 2, 150)
    found = screened(spoilt(epoch, dict(zip(rows, 10 ** draw.uniform(1.5, 3, 150), strict=True))))
    assert set(np.flatnonzero(found.rejected)) == set(rows)
    assert 2 <= len(count) <= 8


@pytest.mark.parametrize("sigma", [3, 30])
def test_too_small_a_sigma_fails_the_variance_test_and_rejects_only_real_blunders(sigma):
    epoch = survey(grid(12), sigma=sigma).epoch(0)
    result = adjust([epoch], STATIC)
    assert result.tests["variance"]["significant"] and not rejected(result) and not result.alerts
    mdb_mm = result.observations["mdb_mm"][100]
    assert 6 * sigma < mdb_mm < 10 * sigma
    assert rejected(adjust([spoilt(epoch, {100: 2 * mdb_mm})], STATIC)) == [100]


def test_a_small_group_with_too_small_a_sigma_is_not_rejected():
    epoch, draw = survey(grid(12), 2).epoch(0), np.random.default_rng(0)
    poor = dict(zip(range(0, 520, 13), draw.normal(0, 5, 40), strict=True))
    table = spoilt(epoch, poor).levelling.columns()
    table["group"] = ["poor" if row in poor else "good" for row in range(528)]
    assert screened(Epoch("g", table)).rejected.sum() <= 1


def test_rejections_do_not_depend_on_the_order_of_epochs():
    own = survey(grid(4), 2)
    epochs = [spoilt(own.epoch(number), {3 * number: 30}) for number in range(4)]
    batch = adjust(epochs)
    assert rejected(batch) == [0, 51, 102, 153]
    assert [alert.kind for alert in batch.alerts] == ["blunder"] * 4
    assert_same(batch, stream([epochs[number] for number in (2, 0, 3, 1)], Config()))


def test_a_stated_step_during_a_campaign_is_no_blunder():
    own, days = survey(grid(3), 2), ["2020-01-01"] * 23 + ["2020-01-09"]
    epoch = Epoch("e", spoilt(own.epoch(0), {23: 50}).levelling.columns() | {"time": days})
    assert screened(epoch).rejected[23]
    assert not screened(epoch, Config(steps=[{"time": "2020-01-05"}])).findings


def test_misclosures_against_the_tolerance():
    rows = [("A", "B", 1.0, 4), ("B", "A", -1.009, 4), ("B", "C", 1.0, 2), ("C", "A", -2.0, 3)]
    table = dict(zip(("from", "to", "dh_m", "length_km"), zip(*rows, strict=True), strict=True))
    config = STATIC.replace(alerts={"tolerance_mm_km": 2})
    report = Network(config).update(Epoch("e", table)).misclosures
    section, loop = report["sections"]["worst"], report["loops"]["worst"]
    assert (report["sections"]["exceeding"], report["loops"]["exceeding"]) == (1, 0)
    assert (section["from"], section["to"], section["tolerance_mm"]) == (["A"], ["B"], [4.0])
    assert section["misclosure_mm"] == pytest.approx([9])
    assert np.abs(loop["misclosure_mm"]) == pytest.approx([4.5])
    assert (sorted(loop["points"][0]), loop["tolerance_mm"]) == (["A", "B", "C"], [6.0])


def test_the_loops_of_a_grid_are_its_squares_and_few_are_listed():
    report = adjust([survey(grid(9)).epoch(0)], STATIC).misclosures["loops"]
    assert report["count"] == 64
    assert report["worst"]["length_km"] == [4.0] * 20


@pytest.mark.parametrize("size", [30, 6000])
def test_loops_close_and_are_as_many_as_the_graph_has(size):
    """The large graph has loops too far to search for, which go through the forest."""
    pairs = np.random.default_rng(size).integers(0, size, (3 * size, 2))
    first, second = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]]), axis=0).T.copy()
    order, up, part, offset, incident = loops.spanning_forest(size, first, second)
    loop, node, edge = loops.short_loops(order, up, offset, incident, first, second)
    assert loop.max() + 1 == len(first) - size + part.max() + 1
    height, other = np.random.default_rng(0).random(size), first[edge] + second[edge] - node
    assert np.abs(np.bincount(loop, height[other] - height[node])).max() < 1e-12


def long_campaigns(noise, count=7):
    """Ground that moves by up to 40 mm/yr, levelled twice over half a year in each epoch."""
    draw, layout = np.random.default_rng(0), grid(3)
    velocity = np.array([0, 0, 0, 0, 40, 0, 0, -20, 0])
    start, end = np.tile(layout.start, 2), np.tile(layout.end, 2)
    for year in range(count):
        years = year + draw.uniform(-0.25, 0.25, 24)
        dh_mm = (velocity[end] - velocity[start]) * years + noise * draw.standard_normal(24)
        table = {"from": start, "to": end, "dh_m": dh_mm / 1000, "length_km": np.ones(24)}
        yield Epoch(year, table | {"time": list(map(date, years))}, time=date(year))


@pytest.mark.parametrize("noise", [0, 1])
def test_motion_during_a_campaign_is_never_rejected(noise):
    network = Network()
    results = [network.update(epoch) for epoch in long_campaigns(noise)]
    assert not any(map(rejected, results))
    raised = [a for result in results for a in result.alerts if a.state == "raised"]
    assert sorted(a.points for a in raised if a.kind != "ambiguous") == [["4"], ["7"]]
    assert {a.epoch for a in raised if a.kind == "ambiguous"} <= {"0", "1"}


def test_a_blunder_in_a_long_campaign_is_rejected_once_the_rates_are_known():
    *epochs, last = long_campaigns(1)
    assert rejected(stream([*epochs, spoilt(last, {2: 10})], Config())) == [2]
    assert rejected(adjust([spoilt(last, {2: 500})])) == [2]


def test_an_epoch_alone_equals_the_update_of_an_empty_prior():
    epoch, _ = correlated(0)
    fit = screened(epoch).whole
    solution = update(Prior.empty(STATIC), [WeightedLevelling.of(epoch, STATIC)])
    height, cofactor = solution.published(0)
    assert fit.height_mm - fit.height_mm.mean() == pytest.approx(height - height.mean(), abs=1e-8)
    assert fit.geometry.free_cofactor == pytest.approx(cofactor, abs=1e-10)
    assert (fit.vtpv, fit.geometry.dof) == (pytest.approx(solution.vtpv), solution.dof)


def test_the_worst_misclosures_are_listed_in_order():
    layout = grid(9)
    epoch = survey(layout, runs=2).epoch(0)
    first, second = np.abs(epoch.levelling.dh_m).reshape(2, -1)
    apart_mm = np.sort(1000 * np.abs(first - second))[::-1]
    config = STATIC.replace(alerts={"tolerance_mm_km": 2})
    report = adjust([epoch], config).misclosures["sections"]
    assert report["worst"]["misclosure_mm"] == pytest.approx(apart_mm[:20])
    assert (report["count"], report["exceeding"]) == (144, np.count_nonzero(apart_mm > 2))


def test_rounding_does_not_choose_among_sections_in_series():
    epoch, draw = survey(lines(30, 3)).epoch(0), np.random.default_rng(0)
    errors = {row: 10 ** draw.uniform(2, 3) for row in range(5, len(epoch.levelling), 127)}
    found = [
        [own.rows.tolist() for own in screened(spoilt(epoch, errors), config).findings]
        for config in (STATIC, STATIC.replace(sigma_km_mm=1 + 1e-12))
    ]
    assert len(found[0]) >= 30 and found[0] == found[1]
