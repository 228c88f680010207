"""A knot per epoch beyond the limit on terms, where the normal equations become a chain."""

import numpy as np
import pytest

from stream_adjust import AdjustmentError, Analysis, Config, Epoch, Network, adjust
from stream_adjust.adjustment.start import starting_prior
from stream_adjust.adjustment.update import update
from stream_adjust.engine import pipeline
from stream_adjust.model import limits
from stream_adjust.network import saved_view
from stream_adjust.report.history import HeightHistory, curve
from tests import reference
from tests.adjustment.test_equivalence import DATUMS, datum_of
from tests.adjustment.test_ragged import assert_matches
from tests.surveys import Ground, assert_close, assert_same, date, keeping, sections, stream

PIECEWISE = {"model": "piecewise"}
STATED = {"model": "stated", "white_mm": 1, "flicker_mm": 2, "walk_mm": 2, "annual_mm": 1.5}


@pytest.fixture
def early(monkeypatch):
    """Call it to make a chain from the second epoch on."""
    return lambda: monkeypatch.setattr(limits, "MAX_TERMS", 2)


def ragged(ground, times, share, spread=0.0):
    """Double runs of a random share of the sections."""
    for time in times:
        chosen = [s for s in ground.sections if ground.draw.random() < share] or ground.sections[:1]
        yield ground.epoch(time, chosen * 2, spread=spread)


def assert_alike(one, other, rtol=1e-8):
    """Two messages agree in every field."""
    if isinstance(one, dict):
        assert one.keys() == other.keys()
        for key in one:
            assert_alike(one[key], other[key], rtol)
    elif isinstance(one, list) and not any(isinstance(item, float) for item in one):
        for pair in zip(one, other, strict=True):
            assert_alike(*pair, rtol)
    elif isinstance(one, list | float):
        assert_close(np.array(one, float), np.array(other, float), rtol, floor=1.0)
    else:
        assert one == other


def messages(epochs, config):
    with Network(config) as network:
        return [network.update(epoch).to_message() for epoch in epochs]


@pytest.mark.parametrize("seed", range(9))
def test_random_gaps_agree_with_the_dense_reference(early, seed):
    ground = Ground(seed, size=10, chords=6)
    times, share = (0.0, 1.1, 1.9, 3.2, 4.6, 5.1), (0.25, 0.45, 0.8)[seed % 3]
    epochs = list(ragged(ground, times, share, 0.05 * (seed % 2)))
    settings = {**PIECEWISE, "datum": datum_of(("free", "stable", "fixed many")[seed // 3], ground)}
    early()
    result = adjust(epochs, keeping(**settings, alerts={"hold_slips": False}))
    assert_matches(result, reference.ragged([epoch.to_message() for epoch in epochs], settings))


@pytest.mark.parametrize(("seed", "datum"), list(enumerate([*DATUMS, "auto"])))
def test_every_field_of_every_result_is_that_of_dense_blocks(early, seed, datum):
    ground = Ground(seed, size=9, chords=5)
    epochs = list(ragged(ground, range(5), (0.4, 0.85)[seed % 2], 0.05 * (seed % 3 > 0)))
    datum = {"kind": "auto"} if datum == "auto" else datum_of(datum, ground)
    config = Config(**PIECEWISE, datum=datum)
    dense = messages(epochs, config)
    early()
    assert_alike(messages(epochs, config), dense, 1e-7)


def test_past_63_epochs_with_gaps_a_late_epoch_and_a_restart(tmp_path):
    ground = Ground(3, size=3, chords=0)
    epochs = list(ragged(ground, np.arange(68) / 12, 0.7, spread=0.005))
    with Network(keeping(**PIECEWISE), state=tmp_path) as network:
        for epoch in epochs[:65]:
            network.update(epoch)
    result = stream([epochs[66], epochs[65], epochs[67]], None, state=tmp_path)
    assert len(result.segments) == 67
    assert_matches(result, reference.ragged([epoch.to_message() for epoch in epochs], PIECEWISE))


def test_a_restart_changes_no_digit(early, tmp_path):
    early()
    epochs, config = list(ragged(Ground(4), range(6), 0.8, 0.05)), Config(**PIECEWISE, noise=STATED)
    stream(epochs[:4], config, state=tmp_path)
    assert (
        stream(epochs[4:], None, state=tmp_path).to_msgpack() == stream(epochs, config).to_msgpack()
    )


@pytest.mark.parametrize(("years", "replayed"), [(18, 4), (18.5, 4), (2.5, 20)])
def test_a_revision_goes_back_to_a_milestone_if_the_knots_allow(
    early, years, replayed, monkeypatch
):
    early()
    ground, config, taken = Ground(5, size=4, chords=1), keeping(**PIECEWISE), []
    epochs, advance = [ground.epoch(time) for time in range(20)], pipeline.advance
    with Network(config) as network:
        for epoch in epochs:
            network.update(epoch)
        monkeypatch.setattr(
            pipeline, "advance", lambda *a, **k: taken.append(1) or advance(*a, **k)
        )
        epochs[18] = ground.epoch(years, name="e18", revision=1)
        result = network.update(epochs[18])
    assert len(taken) == replayed
    assert_matches(result, reference.ragged([epoch.to_message() for epoch in epochs], PIECEWISE))


def test_a_blunder_that_later_epochs_show_is_taken_out_again(early):
    ground = Ground(6, size=6, chords=0)
    epochs = [ground.epoch(time / 10, noise=0.5) for time in range(7)]
    message = epochs[1].to_message()
    message["levelling"]["dh_m"][2] += 0.06
    epochs[1] = Epoch.from_message(message)
    dense = messages(epochs, Config(**PIECEWISE))
    assert dense[-1]["dof"] == 6  # Each epoch has one loop, and the blunder has opened one.
    early()
    assert_alike(messages(epochs, Config(**PIECEWISE)), dense, 1e-7)


def test_correlations_across_a_knot_and_variance_components(early):
    ground, epochs = Ground(7), []
    for time in range(4):
        block = {"rows": [0, 1, 2], "correlation": [[1, 0.3, 0.1], [0.3, 1, 0], [0.1, 0, 1]]}
        message = ground.epoch(time, ground.sections * 2, 0.1, covariance=[block]).to_message()
        message["levelling"]["group"] = ["a"] * 11 + ["b"] * 11
        epochs.append(Epoch.from_message(message))
    config = keeping(**PIECEWISE, variance_components=True)
    dense = adjust(epochs, config).to_message()
    early()
    assert_alike(adjust(epochs, config).to_message(), dense, 1e-6)


@pytest.mark.parametrize("datum", ["free", "stable weights", "fixed many", "sigmas"])
def test_ground_noise_adds_what_it_does_with_dense_blocks(early, datum):
    ground = Ground(8)
    epochs = [ground.epoch(t, ground.sections[: 11 if t > 0.3 else 5]) for t in np.arange(8) * 0.3]
    config = keeping(**PIECEWISE, noise=STATED, datum=datum_of(datum, ground))

    def spreads():
        with Network(config) as network:
            result = [network.update(epoch) for epoch in epochs][-1]
            rates = network.prior.covariance(["P0", "P3"], ["velocity_5_mm_yr"])
        sds = [own["velocity_sd_mm_yr"] for own in result.segments[2:]]
        sds += [result.points[name] for name in ("height_sd_mm", "displacement_sd_mm")]
        return np.array(sds), rates, result.tests["deformation"]

    dense = spreads()
    early()
    sds, rates, test = spreads()
    np.testing.assert_allclose(sds, dense[0], 1e-8)
    assert_close(rates, dense[1])
    assert test["statistic"] / test["dof"] == pytest.approx(
        dense[2]["statistic"] / dense[2]["dof"], rel=0.05
    )


@pytest.mark.parametrize("names", [["P3"], ["P3", "P5"]])
@pytest.mark.parametrize("noise", [{}, STATED])
def test_the_curves_of_the_report_are_those_of_dense_blocks(early, names, noise):
    ground = Ground(9)
    epochs = [ground.epoch(time, spread=0.05) for time in range(4)]

    def drawn():
        with Network(keeping(**PIECEWISE, noise=noise)) as network:
            for epoch in epochs:
                network.update(epoch)
            history = HeightHistory(saved_view(network)).of(names)
        own, at_epochs = curve(history), np.isin(history.time, history.epoch_time)
        return own.observed, own.observed_sd, own.fitted[at_epochs], own.fitted_sd[at_epochs]

    dense = drawn()
    early()
    for found, expected in zip(drawn(), dense, strict=True):
        assert_close(found, expected)


def test_epochs_a_minute_and_a_century_apart(early):
    ground = Ground(seed=6, level_m=5000.0)
    epochs = [ground.epoch(t, noise=0.01, name=str(t)) for t in (0, 2e-6, 50, 50 + 2e-6, 100)]
    config = keeping(**PIECEWISE, sigma_km_mm=0.01, alerts={"hold_slips": False})
    alone = [adjust(epoch, config.replace(model="static")).points["height_m"] for epoch in epochs]
    early()
    rates = [own["velocity_mm_yr"] for own in stream(epochs, config).segments]
    years = np.diff([epoch.time_us for epoch in epochs]) / (365.25 * 86400e6)
    assert np.abs(rates * years[:, None] - 1000 * np.diff(alone, axis=0)).max() < 1e-7


def test_a_rate_that_the_observations_do_not_deliver_is_null(early):
    ground = Ground(10)
    epochs = [ground.epoch(time, sections("01 12 20")) for time in range(3)]
    message = ground.epoch(3, sections("01 12 20 01")).to_message()
    message["levelling"]["time"] = [date(3), date(2), date(2), date(3)]
    epochs.append(Epoch.from_message(message))
    datum = {"kind": "fixed", "heights_m": {"P0": ground.height_m["P0"]}}
    dense = stream(epochs, keeping(**PIECEWISE, datum=datum))
    early()
    result = stream(epochs, keeping(**PIECEWISE, datum=datum))
    assert list(np.isnan(result.points["velocity_mm_yr"])) == [False, False, True]
    assert_same(result, dense)


def test_what_ties_all_times_together_is_refused_and_changes_nothing(early):
    early()
    ground = Ground(11)
    epochs = [ground.epoch(time) for time in range(5)]
    heights = Epoch(
        "h",
        time=date(3.5),
        heights={"id": ["P0", "P1"], "height_m": [1.0, 2.0], "sigma_mm": [1.0, 1.0]},
    )
    with Network(keeping(**PIECEWISE)) as network:
        for epoch in epochs[:4]:
            network.update(epoch)
        with pytest.raises(AdjustmentError, match=r"observed heights.*list fewer knots"):
            network.update(heights)
        with pytest.raises(AdjustmentError, match="list fewer knots"):
            network.edit("reset", benchmark="P1", time=date(3.5), why="knocked")
        result = network.update(epochs[4])
    assert_same(result, adjust(epochs, keeping(**PIECEWISE)))
    found = Analysis(epochs, keeping(**PIECEWISE))
    for question in (found.global_tests, found.merge_segments, found.quality):
        with pytest.raises(AdjustmentError, match=r"this analysis.*list fewer knots"):
            question()


def test_the_factor_grows_linearly_whatever_the_gaps(early):
    early()
    ground, config = Ground(12, size=8, chords=0), keeping(**PIECEWISE)

    def blocks(count):
        """P3 is away for long, and the line from P5 to P7 is tied only at the start."""
        observed = []
        for time in range(count):
            text = "01 12 20 24 56 67" + " 45" * (time == 0) + " 23" * (not 2 < time < count - 3)
            observed += pipeline.weighted(ground.epoch(time, sections(text), 0.05), config)
        prior = starting_prior(config, None, [own.epoch_us for own in observed])
        return update(prior, observed).system.factor._symbolic.factor_blocks

    assert blocks(160) < 4.4 * blocks(40)
