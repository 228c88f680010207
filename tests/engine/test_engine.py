"""Duplicates, revisions, configurations, the store, and recovery."""

import sqlite3

import pytest

from stream_adjust import (
    AdjustmentError,
    ConfigError,
    Epoch,
    InputError,
    Network,
    StateError,
    adjust,
)
from stream_adjust.engine import pipeline, snapshot
from stream_adjust.engine.engine import Engine
from stream_adjust.engine.store import FILE_NAME, Store
from stream_adjust.model import limits
from stream_adjust.observations.levelling_design import LevellingDesign
from tests.surveys import Ground, assert_same, keeping, stream


@pytest.fixture
def ground():
    return Ground(seed=1)


@pytest.fixture
def epochs(ground):
    return [ground.epoch(time) for time in range(5)]


def sql(folder, statement):
    db = sqlite3.connect(folder / FILE_NAME, isolation_level=None)
    db.execute(statement)
    db.close()


@pytest.mark.parametrize("model", ["velocity", "piecewise"])
def test_duplicates_revisions_and_withdrawals(ground, epochs, model):
    config = keeping(model=model)
    network = Network(config)
    assert [network.update(epoch).sequence for epoch in epochs] == [1, 2, 3, 4, 5]
    assert network.update(Epoch.from_json(epochs[1].to_json())) is None
    with pytest.raises(InputError, match=r"e1 is already there with other content.*revision 1"):
        network.update(ground.epoch(1))

    better = ground.epoch(1.2, ground.sections[:9], name="e1", revision=2)
    result = network.update(better)
    assert (result.epoch, result.sequence, len(result.observations["w"])) == ("e1", 6, 9)
    assert_same(result, stream([epochs[0], better, *epochs[2:]], config))
    assert network.update(epochs[1]) is None and network.update(better) is None
    with pytest.raises(InputError, match="revision 3"):
        network.update(ground.epoch(1, revision=1))

    withdrawal = Epoch("e4", revision=1)
    result = network.update(withdrawal)
    assert_same(result, stream([epochs[0], better, *epochs[2:4]], config))
    assert_same(result, adjust([*epochs, better, withdrawal], config))
    assert network.update(withdrawal) is None
    with pytest.raises(InputError, match="not there"):
        network.update(Epoch("e9", revision=1))


def test_withdrawing_the_only_epoch_leaves_an_empty_network(epochs, tmp_path):
    result = stream([epochs[0], Epoch("e0", revision=1)], keeping(), state=tmp_path)
    assert (result.time, len(result.points["id"]), result.sequence) == (None, 0, 2)
    assert_same(stream(epochs[1:], None, state=tmp_path), stream(epochs[1:], keeping()))


def test_a_refused_revision_changes_nothing(ground, epochs, tmp_path):
    bad = ground.epoch(1, revision=1)
    bad.levelling.sigma_mm[3] = 0
    with Network(keeping(), state=tmp_path) as network:
        for epoch in epochs[:4]:
            network.update(epoch)
        with pytest.raises(InputError, match="sigma_floor_mm"):
            network.update(bad)
        assert network.update(epochs[1]) is None
        assert network.update(epochs[4]).to_msgpack() == stream(epochs, keeping()).to_msgpack()


def test_a_changed_configuration_rebuilds_from_the_messages(epochs, tmp_path):
    stream(epochs[:4], keeping(), state=tmp_path)
    other = keeping(model="acceleration", sigma_km_mm=2)
    with Network(other, state=tmp_path) as network:
        assert_same(network.result, stream(epochs[:4], other))
    assert_same(stream(epochs[4:], None, state=tmp_path), stream(epochs, other))


def test_a_configuration_that_does_not_fit_changes_nothing(epochs, tmp_path):
    epochs[0].levelling.sigma_mm[0] = 0
    stream(epochs[:2], keeping(sigma_floor_mm=0.1), state=tmp_path)
    with pytest.raises(ConfigError, match="stored epoch e0"):
        Network(keeping(), state=tmp_path)
    with Network(state=tmp_path) as network:
        assert (network.config.sigma_floor_mm, network.result.sequence) == (0.1, 2)


def test_an_update_reads_no_earlier_epoch(epochs, tmp_path):
    stream(epochs[:4], keeping(), state=tmp_path)
    sql(tmp_path, "UPDATE messages SET body = x'c1' WHERE kind = 'epoch'")
    assert (
        stream(epochs[4:], None, state=tmp_path).to_msgpack()
        == stream(epochs, keeping()).to_msgpack()
    )


@pytest.mark.parametrize("damage", ["NULL", "x'53415363'", "substr(snapshot, 1, 300)"])
def test_an_unreadable_snapshot_is_rebuilt(epochs, tmp_path, damage):
    stream(epochs[:4], keeping(), state=tmp_path)
    sql(tmp_path, f"UPDATE networks SET snapshot = {damage}")
    assert (
        stream(epochs[4:], None, state=tmp_path).to_msgpack()
        == stream(epochs, keeping()).to_msgpack()
    )


def test_message_and_snapshot_are_committed_together(epochs, tmp_path, monkeypatch):
    with Network(keeping(), state=tmp_path) as network:
        network.update(epochs[0])
        with monkeypatch.context() as patch:
            patch.setattr(snapshot, "dump", lambda state: 1 / 0)
            with pytest.raises(ZeroDivisionError):
                network.update(epochs[1])
        assert network.update(epochs[1]).sequence == 2


def test_one_writer_per_folder(tmp_path):
    with Network(state=tmp_path), pytest.raises(StateError, match="in use by another writer"):
        Network(state=tmp_path)
    Network(state=tmp_path).close()


def test_a_newer_or_foreign_store_is_refused(tmp_path):
    Store(tmp_path).close()
    sql(tmp_path, "PRAGMA user_version = 99")
    with pytest.raises(StateError, match="format 99"):
        Store(tmp_path)
    (tmp_path / FILE_NAME).write_text("no database" * 100)
    with pytest.raises(StateError, match="not a database"):
        Store(tmp_path)


def test_an_epoch_of_another_network_is_refused(ground):
    with pytest.raises(InputError, match="belongs to network b, not a"):
        Network(keeping(network="a")).update(ground.epoch(0, network="b"))


def test_too_many_knots_are_refused_with_advice(epochs, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TERMS", 5)
    with pytest.raises(AdjustmentError, match="list fewer knots"):
        stream(epochs, keeping(model="piecewise", annual=True))


@pytest.mark.parametrize("stored", [True, False])
def test_networks_leave_memory_and_come_back(epochs, tmp_path, stored):
    with Store(tmp_path if stored else None) as store:
        engine = Engine(store, keeping(), cache_bytes=1)
        with engine.transaction():
            for epoch in epochs:
                results = [engine.submit(epoch.replace(network=name)).result for name in "abc"]
    assert_same(results[0], stream(epochs, keeping()))
    assert [result.sequence for result in results] == [5, 5, 5]


def test_a_failed_transaction_takes_everything_back(epochs, tmp_path):
    with Store(tmp_path) as store:
        engine = Engine(store, keeping())
        engine.submit(epochs[0])
        with pytest.raises(KeyError), engine.transaction():
            first = engine.submit(epochs[1])
            engine.submit(epochs[2])
            raise KeyError
        assert engine.submit(epochs[1]).packed == first.packed


@pytest.mark.parametrize("checkpoint", [True, False])
def test_entries_restore_another_engine(ground, epochs, tmp_path, checkpoint, monkeypatch):
    source, entries = Engine(Store(), keeping()), []
    for epoch in epochs[:3]:
        entries += source.submit(epoch).entries
    entries += source.submit(ground.epoch(1, revision=1), keeping(model="piecewise")).entries
    entries += source.submit(Epoch("e0", revision=1)).entries
    entries += [source.checkpoint("default")] * checkpoint
    with Store(tmp_path) as store:
        with monkeypatch.context() as patch:
            if checkpoint:
                patch.delattr(pipeline, "advance")
            Engine(store).restore(entries)
        for epoch in (epochs[3], ground.epoch(2, revision=1)):
            assert Engine(store).submit(epoch).packed == source.submit(epoch).packed


def test_a_late_lower_revision_cannot_replace_a_confirmed_epoch(ground, epochs):
    network = Network(keeping())
    network.update(epochs[0])
    assert network.update(epochs[0].replace(revision=2)) is None
    with pytest.raises(InputError, match="revision 3"):
        network.update(ground.epoch(0, revision=1))
    assert network.update(epochs[1]).sequence == 2


def test_a_misspelt_table_withdraws_nothing(epochs):
    message = epochs[0].to_message() | {"revision": 1}
    message["leveling"] = message.pop("levelling")
    with pytest.raises(InputError, match="did you mean 'levelling'"):
        Epoch.from_message(message)


@pytest.mark.parametrize("model", ["velocity", "acceleration", "piecewise"])
def test_a_restart_changes_no_digit_where_benchmarks_come_and_go(model, tmp_path):
    ground, network = Ground(seed=2, size=10, chords=8), Network(keeping(model=model))
    for time in range(8):
        own = [s for s in ground.sections[: 6 + 2 * time] if ground.draw.random() < 0.85]
        epoch = ground.epoch(time, own, spread=0.02)
        restarted = stream([epoch], keeping(model=model), state=tmp_path)
        assert restarted.to_msgpack() == network.update(epoch).to_msgpack()


def test_the_automatic_datum_adds_an_epoch_to_the_normal_equations_once(epochs, monkeypatch):
    added, add_normals = [], LevellingDesign.add_normals

    def counted(design, *arguments):
        if design.rows.shape[1] > 1:  # Screening adjusts the epoch alone, with heights only.
            added.append(design)
        add_normals(design, *arguments)

    monkeypatch.setattr(LevellingDesign, "add_normals", counted)
    assert stream(epochs, keeping(datum={"kind": "auto"})).datum["kind"] == "auto"
    assert len(added) == len(epochs)
