import json

import msgpack
import numpy as np
import pandas as pd
import pytest

from stream_adjust import Config, Epoch, InputError, Network, Result
from stream_adjust.model import wire
from stream_adjust.model.time import format_time, parse_time
from stream_adjust.simulation import Simulation, grid, regional_motion
from tests.surveys import Ground, keeping, stream


def message(**changes):
    table = {"from": ["A", "B"], "to": ["B", "C"], "dh_m": [1.0, 2.0], "length_km": [1.0, 1.5]}
    head = {"schema": "stream-adjust.epoch/1", "network": "n", "epoch": "e", "time": "2020-05-01"}
    table |= {key: changes.pop(key) for key in list(changes) if isinstance(changes[key], list)}
    return {**head, "levelling": table, **changes}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dh_m": [1.0, float("nan")]}, ["row 2", "dh_m", "nan", "B → C"]),
        ({"dh_m": [float("inf"), 1.0]}, ["row 1", "inf", "A → B"]),
        ({"dh_m": [1.0, None]}, ["row 2", "missing"]),
        ({"dh_m": [1.0, "2"]}, ["'2'", "not a number"]),
        ({"dh_m": [1.0, True]}, ["not a number"]),
        ({"dh_m": [1.0, 1e200]}, ["no height difference"]),
        ({"length_km": [1.0, 0]}, ["length_km", "0", "above zero"]),
        ({"length_km": [1.0, None]}, ["row 2", "no weight"]),
        ({"length_km": [1.0, 1e-300]}, ["unusable"]),
        ({"sigma_mm": [-1, 1]}, ["sigma_mm", "-1"]),
        ({"sigma_mm": [1, 0]}, ["sigma_mm", "sigma_floor_mm", "B → C"]),
        ({"to": ["B", "B"]}, ["itself", "B → B"]),
        ({"to": ["B", " "]}, ["missing"]),
        ({"to": ["B", "\x1b[2J"]}, ["control character"]),
        ({"to": ["B", "x" * 300]}, ["longer than"]),
        ({"to": ["B"]}, ["unequal length", "to has 1"]),
        ({"time": [None, "2020-02-30"]}, ["row 2", "2020-02-30", "possible time"]),
        ({"time": [None, [1]]}, ["possible time"]),
        ({"time": "1977-13"}, ["1977-13"]),
        ({"time": None}, ["no time"]),
        ({"schema": "stream-adjust.epoch/2"}, ["unknown schema"]),
        ({"epoch": None}, ["epoch id is missing"]),
        ({"revision": -1}, ["revision"]),
        ({"levelling": 5}, ["map of columns"]),
        ({"levelling": None}, ["no observations"]),
        (
            {"covariance": ({"rows": [0, 1], "matrix_mm2": [[1, 2], [2, 1]]},)},
            ["positive definite"],
        ),
        ({"covariance": ({"rows": [0, 2], "matrix_mm2": [[1, 0], [0, 1]]},)}, ["from 0 to 1"]),
    ],
)
def test_a_bad_epoch_is_refused_whole_and_the_next_goes_through(changes, words):
    network = Network()
    with pytest.raises(InputError) as refusal:
        network.update(Epoch.from_msgpack(msgpack.packb(message(**changes))))
    assert all(word in str(refusal.value) for word in words), refusal.value
    assert network.update(Epoch.from_message(message())).sequence == 1


@pytest.mark.parametrize(
    "data",
    [b"", b"\xc1", b"\x93\x01", b"\x05", b"\x81\x01\x02", b"\xd4\x01\x00",
     b"\x81\xa1a" * 5000 + b"\x00", b"\x81\xa1a" * 30 + b"\x00",
     b"\x81\xa1a\xdd\x00\x10\x00\x00" + b"\x80" * 2**20],
    ids=range(9),
)  # fmt: skip
def test_junk_bytes_are_refused(data):
    with pytest.raises(InputError):
        wire.unpack(data)


def test_rows_columns_and_frames_are_one_epoch():
    frame = pd.DataFrame(message()["levelling"])
    columns = Epoch.from_message(message())
    assert Epoch("e", frame, time="2020-05-01").same_content(columns)
    assert Epoch("e", frame.assign(time="2020-05-01").to_dict("records")).same_content(columns)
    assert not Epoch("e", frame, time="2020-05-02").same_content(columns)


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("1977", "1977-07-02T12:00:00Z"),
        ("1977-06", "1977-06-16T00:00:00Z"),
        ("1977-12", "1977-12-16T12:00:00Z"),
        ("1942-02-01T08:00+08:00", "1942-02-01T00:00:00Z"),
    ],
)
def test_times(text, meaning):
    assert format_time(parse_time(text)) == meaning


def test_an_epoch_is_at_the_mean_time_of_its_observations():
    timed = message(time=["2020-01-01", "2020-01-04"]) | {"time": None}
    assert Epoch.from_message(timed).time == "2020-01-02T12:00:00Z"


def test_sigma_wins_over_length_which_wins_over_setups():
    table = {"from": ["A"] * 4, "to": list("BCDE"), "dh_m": [1] * 4, "setups": [4] * 4}
    table |= {"sigma_mm": [3, None, None, 0], "length_km": [4, 4, None, None]}
    datum = {"kind": "fixed", "heights_m": {"A": 0}}
    config = Config(sigma_km_mm=0.7, sigma_setup_mm=0.3, sigma_floor_mm=0.1, datum=datum)
    result = stream([Epoch("e", table, time="2020")], config)
    assert result.points["height_sd_mm"] == pytest.approx([0, 3, 1.4, 0.6, 0.1])


def test_a_result_is_the_same_in_msgpack_and_json_and_has_no_nan():
    layout = grid(15)
    epochs = [*Simulation(layout, regional_motion(layout, 5), epochs=2)]
    epochs.append(
        Epoch("spur", {"from": ["B1"], "to": ["X"], "dh_m": [1], "setups": [2]}, time="2023")
    )
    result = stream(epochs, keeping())
    decoded = msgpack.unpackb(result.to_msgpack())
    assert decoded == json.loads(result.to_json())
    assert (
        decoded["points"]["velocity_mm_yr"][-1]
        is decoded["points"]["velocity_significant"][-1]
        is None
    )
    again = Result.from_msgpack(result.to_msgpack())
    pd.testing.assert_frame_equal(pd.DataFrame(again.points), pd.DataFrame(result.points))
    assert again.to_msgpack() == result.to_msgpack()


def test_changing_a_result_does_not_change_the_network():
    ground, network = Ground(seed=1), Network(keeping())
    epochs = [ground.epoch(time) for time in range(3)]
    for epoch in epochs:
        result = network.update(epoch)
        packed = result.to_msgpack()
        for column in (*result.points.values(), *result.observations.values()):
            column[:] = np.zeros(1, column.dtype)
    assert packed == stream(epochs, keeping()).to_msgpack()


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("dh_m", float("nan"), "row 3001, column dh_m: the value nan"),
        ("to", "", "row 3001, column to"),
        ("to", "B3051", "itself"),
        ("to", [["B1"]], "must be text"),
        ("length_km", 2, None),
        ("to", 7, None),
    ],
)
def test_a_long_message_is_read_like_a_short_one(column, value, words):
    layout = grid(60)
    sent = Simulation(layout, regional_motion(layout, 5)).epoch(0).to_message()
    assert Epoch.from_msgpack(msgpack.packb(sent)).to_message() == sent
    sent["levelling"][column][3000] = value
    if words is None:
        assert Epoch.from_msgpack(msgpack.packb(sent)).same_content(Epoch.from_message(sent))
    else:
        with pytest.raises(InputError, match=words):
            Epoch.from_msgpack(msgpack.packb(sent))
    for damaged in (msgpack.packb(sent)[:-9], msgpack.packb(sent) + b"\x00"):
        with pytest.raises(InputError, match="not a msgpack message"):
            Epoch.from_msgpack(damaged)


def test_long_columns_that_grow_or_shrink_keep_every_row():
    """Across the sizes at which msgpack changes the head of an array."""

    def table(rows, last=None):
        ends = [f"点{row + 1}" for row in range(rows)]
        ends[-1] = ends[-1] if last is None else last
        return {"from": [f"点{row}" for row in range(rows)], "to": ends, "dh_m": [0.5] * rows}

    def decoded(levelling):
        sent = {"schema": "stream-adjust.epoch/1", "epoch": "e", "levelling": levelling}
        return Epoch.from_msgpack(msgpack.packb(sent))

    for rows in (3000, 3001, 3020, 2990, 65_535, 65_536, 65_540, 3001):
        sent = table(rows)
        assert msgpack.unpackb(decoded(sent).to_msgpack())["levelling"] == sent
        ids = [f"id {row}" for row in range(rows)]
        assert wire.pack({"id": np.array(ids, object)}) == msgpack.packb({"id": ids})
    for _ in range(2):
        for last, words in (
            ("", "row 3005, column to"),
            ("点3004", "itself"),
            ([], "must be text"),
        ):
            with pytest.raises(InputError, match=words):
                decoded(table(3005, last))


def test_a_column_of_the_same_objects_is_packed_as_it_is_now():
    ids = np.array([f"id {row}" for row in range(500)], object)
    for change in (None, None, "other", np.str_("NumPy's text"), None):
        ids[250] = change or ids[250]
        assert wire.pack({"id": ids}) == msgpack.packb({"id": ids.tolist()})
        assert wire.pack({"id": ids[::-1]}) == msgpack.packb({"id": ids.tolist()[::-1]})


def test_packing_gives_the_bytes_that_stored_digests_were_made_from():
    whole = [0, 127, 128, 255, 256, 65_535, 65_536, 2**32, 2**63 - 1, -1, -33, -129, -(2**31) - 1]
    texts = ["点" * size for size in (0, 10, 11, 85, 86, 22_000)]
    message = {"whole": whole, "texts": texts, "others": [1.0, -0.0, 1e-320, True, None, b"\x00"]}
    assert wire.pack(message) == msgpack.packb(message)
    nulls = {"a": float("nan"), "b": [float("inf")], "c": np.float32("nan"), "d": np.array(np.nan)}
    assert msgpack.unpackb(wire.pack(nulls)) == {"a": None, "b": [None], "c": None, "d": None}
