"""Whatever fails, a read_committed consumer sees what `run` prints: each result once, in order."""

import os
import shutil
import signal

import pytest
from filelock import FileLock

from tests.kafka.broker import wait_until
from tests.kafka.surveys import by_network, run, sites

# librdkafka's partitioner puts these sites on both partitions.
EPOCHS = sites(6, 14)
THIRDS = EPOCHS[:28], EPOCHS[28:56], EPOCHS[56:]


@pytest.fixture(scope="module")
def expected(broker):
    return run(EPOCHS)


@pytest.fixture
def check(service, expected):
    def exactly_once():
        service.settle()
        results = by_network(service.messages("results"))
        sequences = {name: [r["sequence"] for r in own] for name, own in results.items()}
        assert sequences == {f"site-{n}": list(range(1, 15)) for n in range(6)}
        assert results == by_network(expected)
        alerts = [alert for result in expected for alert in result["alerts"]]
        assert alerts and by_network(service.messages("alerts")) == by_network(alerts)
        assert service.messages("rejected") == []
        assert {record.partition() for record in service.records("journal")} == {0, 1}

    return exactly_once


def aborted_results(service):
    everything = service.records("results", **{"isolation.level": "read_uncommitted"})
    return len(everything) - len(service.records("results"))


def test_duplicate_sends_publish_nothing(service, check):
    worker = service.start_ready()
    service.produce([message for message in THIRDS[0] for _ in range(2)])
    service.produce(EPOCHS)
    check()
    assert worker.end() == 0


def start_with_child(service, **options):
    """Start a worker on a backlog of duplicates. Return it, and the log's entry on its child."""
    worker = service.start_ready("--processes=2", fault=("lend", "begin", 1), **options)
    service.produce(THIRDS[0] * 4, **{"linger.ms": 500})
    (entry,) = worker.await_log("lent partitions")
    worker.await_log("took over", 3)
    return worker, entry


def test_a_child_shares_a_backlog_and_either_process_may_be_killed(service, check):
    worker, lent = start_with_child(service)
    (number,) = lent["partitions"]
    service.produce(THIRDS[1])
    wait_until(lambda: worker.metrics()["stream_adjust_results_total"] == 56, "all to be counted")
    service.produce(THIRDS[2][:14])
    worker.end(signal.SIGKILL)
    with FileLock(worker.state / str(number) / "writer.lock", timeout=30):
        pass  # The child has ended too.

    worker, lent = start_with_child(service, state=worker.state)
    service.produce(THIRDS[2][14:])
    os.kill(lent["pid"], signal.SIGKILL)
    worker.await_log("a child failed")
    check()
    assert worker.end() == 0


def test_a_child_gives_way_to_another_worker(service, check):
    first, _ = start_with_child(service)
    second = service.start()
    service.produce(THIRDS[1])
    second.await_log("took over")
    assert second.end() == 0
    service.produce(THIRDS[2])
    check()
    assert first.end() == 0


def test_kill_before_during_and_after_the_commit(service, check):
    service.start_ready().end()
    service.produce(EPOCHS)
    state = service.folder / "state"
    moments = ["begin", "outputs-written", "offsets-written"]
    moments += ["commit-unanswered", "committed", "stored"]
    for moment in moments:
        worker = service.start(state=state, fault=("kill", moment, 7))
        worker.await_log("mishap")
        assert worker.process.wait() == -signal.SIGKILL
    service.start(state=state)
    check()
    assert aborted_results(service) >= 2
    # Twice, Kafka had committed what the store had not.
    replays = [entry for worker in service.workers for entry in worker.logged("took over")]
    assert sum(entry["journal_to"] > entry["journal_from"] for entry in replays) >= 2


def test_deleted_state_folder(service, check):
    worker = service.start_ready()
    # Once before the networks' first checkpoints, and once after.
    for part in (EPOCHS[:24], EPOCHS[24:72]):
        service.produce(part)
        service.settle()
        worker.end()
        shutil.rmtree(worker.state)
        worker = service.start_ready(state=worker.state)
    service.produce(EPOCHS)
    check()


def test_recovery_needs_only_the_journal(service, tmp_path):
    changes = [
        EPOCHS[0] | {"revision": 1, "time": "2023-12-01"},
        EPOCHS[1] | {"revision": 1, "levelling": []},
        {"schema": "stream-adjust.config/1", "network": "site-2", "model": "static"},
    ]
    (tmp_path / "a.toml").write_text('model = "acceleration"')
    worker = service.start_ready("--config", tmp_path / "a.toml")
    service.produce([{"key": "site-0", "value": b"junk"}, *THIRDS[0], *changes])
    service.settle()
    assert worker.end() == 0
    service.forget_offsets()
    claims = service.messages("claims")
    service.delete("claims")
    service.start()
    service.produce(THIRDS[1])
    service.settle()
    wanted = run(THIRDS[0] + changes + THIRDS[1], "--config", tmp_path / "a.toml")
    assert by_network(service.messages("results")) == by_network(wanted)
    assert len(service.messages("rejected")) == 1
    assert by_network(service.messages("claims")) == by_network(claims)


def test_broker_restart_in_the_middle_of_a_transaction(broker, service, check):
    worker = service.start_ready(fault=("freeze", "offsets-written", 20))
    service.produce(EPOCHS)
    worker.await_log("mishap")
    broker.stop()
    try:
        worker.process.send_signal(signal.SIGCONT)
        late = service.start()
        assert service.bootstrap in late.await_log("no contact with the broker")[0]["reason"]
        assert late.get("/health")[0] == 503
        sent = service.command(
            "send", "-", "--wait-s=0", input='{"schema":"stream-adjust.config/1"}'
        )
        assert sent.returncode == 2 and "error: cannot reach a broker" in sent.stderr
        worker.await_log("a transaction failed")
    finally:
        broker.start()
    check()
    for each in (worker, late):
        wait_until(lambda each=each: each.get("/health") == (200, "ok\n"), "health")


def test_second_worker_joins_and_leaves(service, check):
    first = service.start_ready()
    waiting = iter(EPOCHS)
    sent = []

    def stream_until(condition):
        """Keep transactions going: new epochs while enough are left, then duplicates."""

        def step():
            sent.append(next(waiting) if len(sent) < limit else sent[-1])
            service.produce(sent[-1:])
            return condition()

        wait_until(step, "the rebalance")

    limit, second = 40, service.start()
    stream_until(lambda: second.logged("took over"))
    service.produce(EPOCHS[:56])
    wait_until(lambda: second.metrics()["stream_adjust_results_total"], "the second's results")
    second.process.terminate()
    limit = len(sent) + 30
    stream_until(lambda: len(first.logged("took over")) > 2)
    assert second.process.wait() == 0
    service.produce(EPOCHS)
    check()


@pytest.mark.parametrize("moment", ["begin", "offsets-written"])
def test_frozen_worker_is_fenced_when_it_resumes(service, check, moment):
    frozen = service.start_ready(fault=("freeze", moment, 10))
    service.produce(THIRDS[0] + THIRDS[1])
    frozen.await_log("mishap")
    heir = service.start()
    service.settle()
    frozen.process.send_signal(signal.SIGCONT)
    frozen.await_log("a transaction failed")
    heir.await_log("gave up a partition")
    service.produce(THIRDS[2])
    check()
    assert frozen.process.poll() is None and heir.process.poll() is None


def test_update_outlasts_the_poll_interval(service, check):
    slow = service.start_ready("--session-timeout-s=30", fault=("dawdle", "update", 10))
    service.produce(EPOCHS)
    slow.await_log("mishap")
    check()
    # Had it lost its place, an update that is always this slow would never be published.
    assert not slow.logged("a transaction failed") and not slow.logged("gave up")
