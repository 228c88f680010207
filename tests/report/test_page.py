"""The report in a browser."""

import tomllib

import numpy as np
import pytest
from playwright.sync_api import expect

from stream_adjust import (
    Config,
    ConfigError,
    Epoch,
    StateError,
    __version__,
    examples,
    read_epochs,
)
from stream_adjust.analysis.saved import open_saved
from stream_adjust.formats import read_points
from stream_adjust.model import limits
from stream_adjust.report import document, write_report
from stream_adjust.report.history import HeightHistory, curve
from stream_adjust.simulation import Simulation, grid, regional_motion
from stream_adjust.simulation.basin import Basin
from tests.cli import cli
from tests.report.browser import click_benchmark, marker_place, traces, type_benchmark
from tests.report.sites import CHINESE, HOSTILE, STYLED, config_of, fault, store, with_blunder


def report_of(folder):
    write_report(folder, folder / "report.html")
    return (folder / "report.html").as_uri()


def card(page, title):
    return page.locator(".card", has=page.get_by_role("heading", name=title, exact=True))


def assert_draws(page, chart, folder, names):
    """The page's own arithmetic gives what test_history.py has checked."""
    with open_saved(folder) as saved:
        expected = curve(HeightHistory(saved).of(names))
    band, line, points = traces(page, chart)
    base, known = round(expected.observed[0], 1), ~np.isnan(expected.fitted)
    np.testing.assert_allclose(points["y"], expected.observed - base, atol=1e-6)
    np.testing.assert_allclose(points["error_y"]["array"], 2 * expected.observed_sd, rtol=1e-5)
    np.testing.assert_allclose(line["y"], expected.fitted[known] - base, atol=1e-6)
    reach = np.array(band["y"][: known.sum()]) - line["y"]
    np.testing.assert_allclose(reach, 2 * expected.fitted_sd[known], rtol=1e-5)


def test_a_reader_explores_the_bundled_survey(tmp_path, visit):
    config = Config.load(examples.JIANG_GONG / "network.toml")
    result = store(tmp_path, read_epochs(examples.JIANG_GONG / "obs.csv"), config)
    cli("report", "--state", tmp_path, "--output", tmp_path / "report.html")
    page, ids = visit((tmp_path / "report.html").as_uri(), offline=True), result.points["id"]
    expect(page.locator(".headline")).to_contain_text("9 of 15 benchmarks move significantly")
    expect(page.locator("#map .note")).to_contain_text("mean of 4, 6, 7, 11, 12, 14, 15")
    expect(page.locator("footer")).to_contain_text(__version__)
    assert Config(**tomllib.loads(page.locator("#configuration pre").inner_text())) == config

    click_benchmark(page, ids, "13")
    expect(page.locator("#series h2")).to_have_text("Benchmark 13")
    assert_draws(page, "series", tmp_path, ["13"])
    click_benchmark(page, ids, "8", shift=True)
    expect(page.locator("#difference h2")).to_have_text("Difference: 13 minus 8")
    assert_draws(page, "difference", tmp_path, ["13", "8"])
    assert ids[traces(page, "profile")[0]["customdata"]].tolist() == ["13", "10", "9", "8"]

    page.get_by_label("Quantity").select_option("segment-3")
    dots = traces(page, "map")[2]
    expected = result.segments[2]["velocity_mm_yr"][dots["customdata"]]
    np.testing.assert_allclose(dots["marker"]["color"], expected, rtol=1e-6)
    assert len(expected) == 15

    for form, start in (("PNG", b"\x89PNG"), ("SVG", b"<svg")):
        with page.expect_download() as download:
            page.locator("#map").get_by_role("button", name=form).click()
        assert download.value.path().read_bytes().startswith(start)

    note_width = "window.printed = document.querySelector('#map svg').clientWidth"
    page.evaluate(f"addEventListener('beforeprint', () => {note_width})")
    assert page.pdf(format="A4").startswith(b"%PDF")
    assert page.evaluate("printed") == 680


def test_names_are_text_everywhere(tmp_path, visit):
    survey = fault(HOSTILE, names={"W1": HOSTILE, "E1": STYLED, "E2": CHINESE})
    *epochs, last = survey
    last = with_blunder(last, 0).replace(epoch=HOSTILE)
    config = config_of(survey, model="acceleration", points={})
    ids = store(tmp_path / "a", [*epochs, last], config).points["id"]
    store(tmp_path / "b", fault(CHINESE, 0, epochs=2), Config(network=CHINESE))
    page = visit(report_of(tmp_path))
    expect(page.locator("nav .tab")).to_have_text([HOSTILE, CHINESE])
    page.get_by_role("link", name="All networks").click()
    expect(page.locator(".networks h2")).to_have_text([HOSTILE, CHINESE])
    page.get_by_role("link", name=HOSTILE).click()
    expect(page.locator("h1")).to_have_text(HOSTILE)
    assert page.title().startswith(HOSTILE)
    expect(page.locator("li.alert", has_text="blunder")).to_contain_text(HOSTILE)
    expect(page.locator("li.alert", has_text="velocity")).to_contain_text(CHINESE)
    for title in (
        "Rejected observations",
        "Residuals",
        "Forward and back runs",
        "Configuration",
    ):
        expect(card(page, title)).to_contain_text(HOSTILE)
    for name in (STYLED, CHINESE, HOSTILE):
        click_benchmark(page, ids, name)
        expect(page.locator("#series h2")).to_have_text(f"Benchmark {name}")
        expect(page.locator("#profile .xtick").first).to_contain_text(name[:15])
    expect(page.locator("#map .annotation", has_text=CHINESE)).to_be_visible()
    page.get_by_label("Quantity").select_option("acceleration")
    expect(page.locator("#map .cbtitle")).to_have_text("mm/yr²")
    assert page.locator("img").count() == 0


def test_the_scale_bar_and_the_key_are_true_at_any_width(tmp_path, visit):
    survey = fault()
    ids = store(tmp_path, survey, config_of(survey)).points["id"]
    page = visit(report_of(tmp_path))
    for width in (1200, 380):
        page.set_viewport_size({"width": width, "height": 900})
        page.wait_for_function(
            "() => ((c) => c.layout.width === c.clientWidth)(document.querySelector('#map .chart'))"
        )
        west, east, north = (marker_place(page, ids, name) for name in ("E1", "E2", "E4"))
        bar = page.locator("#map .layer-above .shapelayer path")
        expect(page.locator("#map .annotation").last).to_have_text("100 m")
        length = pytest.approx(bar.evaluate("path => path.getTotalLength()"), abs=1)
        assert (east[0] - west[0], west[1] - north[1]) == (length, length)
        last, chart = page.locator("#map .legendtext").last, page.locator("#map .chart")
        expect(last).to_have_text("warning")
        bottoms = [box["y"] + box["height"] for box in (last.bounding_box(), chart.bounding_box())]
        assert bottoms[0] <= bottoms[1]


def test_a_large_network_is_thinned_and_says_so(tmp_path, visit, monkeypatch):
    monkeypatch.setattr(document, "MOST_BENCHMARKS", 2000)
    monkeypatch.setattr(document, "MOST_NUMBERS", 6000)
    layout = grid(48)
    survey = Simulation(layout, regional_motion(layout, 20), epochs=3)
    store(tmp_path, survey, config_of(survey))
    page = visit(report_of(tmp_path))
    expect(page.locator(".notices")).to_contain_text("this file has 2,000 benchmarks")
    expect(page.locator("#map .note")).to_contain_text("Of 2,000 benchmarks in view")
    assert page.locator("#map .scatterlayer .point").count() <= 1500
    a, b = (page.locator(f"#benchmark-{field}").input_value() for field in "ab")
    assert_draws(page, "difference", tmp_path, [a, b])

    page.locator("#map .chart").scroll_into_view_if_needed()
    box = page.locator("#map .nsewdrag").bounding_box()
    page.mouse.move(box["x"] + 150, box["y"] + 150)
    page.mouse.down()
    page.mouse.move(box["x"] + 300, box["y"] + 300, steps=3)
    page.mouse.up()
    expect(page.locator("#map .note")).not_to_contain_text("in view")

    page.locator("#benchmarks .more").click()
    notable = page.locator("#benchmarks td button").all_inner_texts()
    type_benchmark(page, "a", notable[150])
    type_benchmark(page, "b", notable[151])
    expect(page.locator("#difference .note")).to_contain_text("upper bounds")
    with open_saved(tmp_path) as saved:
        exact = curve(HeightHistory(saved).of(notable[150:152])).observed_sd
    assert (np.array(traces(page, "difference")[2]["error_y"]["array"]) > 2 * exact).all()


def test_gravity_is_shown_though_the_latest_epoch_has_none(tmp_path, visit):
    basin = Basin(epochs=3)
    *epochs, last = basin
    levelled = Epoch(last.epoch, last.levelling.columns(), time=last.time)
    store(tmp_path / "a", [*epochs, levelled], basin.config().replace(points=basin.points()))
    alone = [Epoch(e.epoch, time=e.time, gravity=e.to_message()["gravity"]) for e in epochs]
    store(tmp_path / "b", alone, Config(network="gravity alone"))
    page = visit(report_of(tmp_path) + "#network=basin")
    expect(card(page, f"Gravity in epoch {epochs[1].epoch}")).to_contain_text(
        "the datum itself moved"
    )
    expect(page.locator(".facts")).to_contain_text("Uplift of the datum")
    page.get_by_label("Quantity").select_option("gravity-rate")
    expect(page.locator("#map .cbtitle")).to_have_text("µGal/yr")
    page.get_by_role("link", name="gravity alone").click()
    expect(card(page, "Gravity meters")).to_contain_text("G1")
    expect(page.locator("#series h2")).to_contain_text("Gravity at")


def test_a_chain_is_drawn_from_its_heights_at_the_knots(tmp_path, visit, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TERMS", 2)
    layout = grid(3)
    epochs = Simulation(layout, regional_motion(layout, 5, 1), 5, 30)
    ids = store(tmp_path, epochs, Config(model="piecewise")).points["id"]
    page = visit(report_of(tmp_path))
    click_benchmark(page, ids, ids[4])
    expect(page.locator("#series h2")).to_have_text(f"Benchmark {ids[4]}")
    assert_draws(page, "series", tmp_path, [ids[4]])


def test_epochs_without_dates_are_shown_by_name(tmp_path, visit):
    epochs = [
        Epoch(name, {"from": ["A"], "to": ["B"], "dh_m": [dh_m], "sigma_mm": [1.0]})
        for name, dh_m in (("spring", 1.0), ("autumn", 1.002))
    ]
    store(tmp_path, epochs, Config(model="static"))
    page = visit(report_of(tmp_path))
    expect(page.locator("#difference .xtick")).to_have_text(["spring", "autumn"])
    assert traces(page, "difference")[2]["y"] == pytest.approx([0, -2])


@pytest.mark.parametrize("name", ["vestkyst", "boya", "danish-archive"])
def test_real_surveys_fit_a_phone(name, shared_data, tmp_path, visit):
    data = shared_data / name
    points = read_points(data / "points.csv", None, [])
    config = Config.load(data / "network.toml").replace(points=points)
    result = store(tmp_path, read_epochs(data / "obs.csv"), config)
    page = visit(report_of(tmp_path), width=360, has_touch=True, is_mobile=True)
    expect(page.locator("#series .point").first).to_be_visible()
    dots = [trace.get("customdata", []) for trace in traces(page, "map")]
    assert sum(map(len, dots)) == len(result.points["id"])
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    if name == "boya":
        page.touchscreen.tap(*marker_place(page, result.points["id"], "11"))
        expect(page.locator("#series h2")).to_have_text("Benchmark 11")


def test_one_network_of_several_can_be_chosen(tmp_path):
    for name in ("north", "south"):
        store(tmp_path / name, fault(name, epochs=1), Config(network=name))
    output = tmp_path / "report.html"
    write_report(tmp_path, output, "south")
    assert b'"network":"south"' in output.read_bytes()
    assert b'"network":"north"' not in output.read_bytes()
    with pytest.raises(ConfigError, match="holds north, south"):
        write_report(tmp_path, output, "west")
    with pytest.raises(StateError, match="no state folder"):
        write_report(tmp_path / "nowhere", output)
