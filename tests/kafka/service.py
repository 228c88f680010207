"""Workers as child processes, and an outside program on librdkafka that talks to them.

The outside program shares no code with the product: it follows docs/kafka.md.
"""

import json
import os
import signal
import subprocess
import sys
import uuid
from collections import defaultdict
from contextlib import ExitStack, suppress
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import confluent_kafka
import msgpack
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewTopic,
)
from kafka import OffsetAndMetadata, TopicPartition
from typer.testing import CliRunner

from stream_adjust.cli import build_app
from stream_adjust.kafka.connection import BrokerError, Connection, explained, release
from stream_adjust.kafka.security import Security
from stream_adjust.model.errors import InputError, StreamAdjustError
from tests.forked import Forked
from tests.kafka.broker import PATIENCE_S, wait_until

ENVIRONMENT = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Worker:
    def __init__(self, command, state, log_file):
        self.state, self.log_file = state, log_file
        log_file.write_text("")
        self.process = Forked(command[0], command[1:], os.environ | ENVIRONMENT, {2: log_file})

    def logged(self, message):
        lines = self.log_file.read_text().split("\n")[:-1]
        entries = [json.loads(line) for line in lines if line.startswith("{")]
        return [entry for entry in entries if entry["message"].startswith(message)]

    def await_log(self, message, count=1):
        def enough():
            alive = self.process.poll() is None
            entries = self.logged(message)
            assert alive or len(entries) >= count, self.log_file.read_text()
            return entries if len(entries) >= count else None

        return wait_until(enough, f"{message!r} in the log")

    def get(self, path):
        """The status and text of one of the worker's pages."""
        address = self.await_log("started")[0]["metrics"]
        try:
            page = build_opener(ProxyHandler({})).open(f"http://{address}{path}", None, PATIENCE_S)
        except HTTPError as error:
            page = error
        with page:
            return page.status, page.read().decode()

    def metrics(self):
        lines = (line for line in self.get("/metrics")[1].splitlines() if line[0] != "#")
        return {name: float(value) for name, value in (line.rsplit(" ", 1) for line in lines)}

    def refusal(self):
        """The error with which it stops."""
        assert self.process.wait(PATIENCE_S) == 2, self.log_file.read_text()
        return self.log_file.read_text().splitlines()[-1]

    def end(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(PATIENCE_S)


class Service:
    """One set of topics on a broker."""

    def __init__(self, bootstrap, folder, partitions=2, session_timeout_s=2, replicas=None):
        self.bootstrap, self.folder, self.partitions = bootstrap, folder, partitions
        self.session_timeout_s = session_timeout_s
        self.replicas = [f"--replicas={replicas}"] * bool(replicas)
        self.prefix = f"test-{uuid.uuid4().hex[:8]}"
        self.flags = ["--bootstrap", bootstrap, "--prefix", self.prefix]
        self.settings = {"bootstrap.servers": bootstrap, "log_level": 0}
        self.workers = []
        self._admin = None

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for worker in self.workers:
            worker.end(signal.SIGKILL)
        self._admin = None

    @property
    def admin(self):
        if self._admin is None:
            self._admin = AdminClient(self.settings)
        return self._admin

    def start(self, *flags, state=None, fault=()):
        """Start a worker; with a `fault`, under faulty_worker.py."""
        name = f"worker-{len(self.workers)}"
        state = state or self.folder / name
        program = ["tests.kafka.faulty_worker", *map(str, fault)] if fault else ["stream_adjust"]
        command = [*program, "serve", *self.flags, "--state", str(state)]
        command += [f"--partitions={self.partitions}", "--metrics=127.0.0.1:0", *self.replicas]
        command += [f"--session-timeout-s={self.session_timeout_s}", *map(str, flags)]
        self.workers.append(Worker(command, state, self.folder / f"{name}.log"))
        return self.workers[-1]

    def start_ready(self, *flags, **options):
        """Start the only worker, and wait until it has every partition."""
        worker = self.start(*flags, **options)
        worker.await_log("took over", self.partitions)
        return worker

    def command(self, name, *flags, **options):
        """Run `send` or `tail`."""
        return cli(name, *self.flags, *flags, **options)

    def call(self, name, *flags):
        """Run a command in this process. Return its status, and its output with any error."""
        return call(name, *self.flags, *flags)

    def serve(self, messages, *flags, **options):
        """Have one worker handle these messages, and stop it."""
        worker = self.start_ready(*flags, **options)
        self.produce(messages)
        self.settle()
        assert worker.end() == 0
        return worker

    def delete(self, kind):
        topic = f"{self.prefix}.{kind}"
        self.admin.delete_topics([topic])[topic].result()
        self._on_every_broker(lambda topics: topic not in topics)

    def create(self, kind, partitions, **settings):
        topic = f"{self.prefix}.{kind}"
        self.admin.create_topics([NewTopic(topic, partitions, config=settings)])[topic].result()
        self._on_every_broker(lambda topics: topic in topics)

    def _on_every_broker(self, condition):
        for address in self.bootstrap.split(","):
            admin = AdminClient(self.settings | {"bootstrap.servers": address})
            wait_until(lambda own=admin: condition(own.list_topics(timeout=60).topics), "a topic")

    def configure(self, kind, **settings):
        changes = [
            ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
            for name, value in settings.items()
        ]
        topic = ConfigResource("topic", f"{self.prefix}.{kind}", incremental_configs=changes)
        self.admin.incremental_alter_configs([topic])[topic].result()

    def delete_records(self, kind, before=confluent_kafka.OFFSET_END):
        for future in self.admin.delete_records(self.sources(kind, before)).values():
            future.result()

    def forget_offsets(self):
        """As a broker does when the group has been empty for a week."""
        group = f"{self.prefix}.workers"
        wait_until(lambda: not self.admin.delete_consumer_groups([group])[group].exception(), group)

    def reset_offsets(self, share, patience_s=PATIENCE_S):
        """Move the workers' group to a share of the input, once the group is empty."""
        # librdkafka's admin client can wait for ever once the group's broker has been restarted.
        connection = Connection(self.bootstrap, Security())
        sources = [TopicPartition(f"{self.prefix}.epochs", n) for n in range(self.partitions)]

        def done():
            with suppress(BrokerError), explained(), ExitStack() as stack:
                stack.callback(
                    release, tool := connection.consumer(group_id=f"{self.prefix}.workers")
                )
                ends = tool.end_offsets(sources, timeout_ms=5_000)
                moved = {own: OffsetAndMetadata(int(share * ends[own]), "", -1) for own in sources}
                tool.commit(moved, 5_000)
                return all(
                    tool.committed(own, timeout_ms=5_000) == moved[own].offset for own in sources
                )

        wait_until(done, "the group to be empty", patience_s)

    def producer(self, **settings):
        return confluent_kafka.Producer({**self.settings, "enable.idempotence": True, **settings})

    def produce(self, records, kind="epochs", **settings):
        """Send messages under their network, or dictionaries of `Producer.produce` arguments."""
        producer, failures = self.producer(**settings), []
        for record in records:
            if "schema" in record:
                record = {"key": record["network"], "value": msgpack.packb(record)}
            topic = f"{self.prefix}.{kind}"
            producer.produce(topic, **record, on_delivery=lambda error, _: failures.append(error))
        assert producer.flush(PATIENCE_S) == 0 and not any(failures), failures

    def consumer(self, group=None, **settings):
        return confluent_kafka.Consumer(
            {
                **self.settings,
                "group.id": group or uuid.uuid4().hex,
                "enable.auto.commit": False,
                "isolation.level": "read_committed",
                "fetch.wait.max.ms": 20,
                **settings,
            }
        )

    def sources(self, kind, offset=confluent_kafka.OFFSET_BEGINNING):
        topic = f"{self.prefix}.{kind}"
        numbers = self.admin.list_topics(timeout=PATIENCE_S).topics[topic].partitions
        return [confluent_kafka.TopicPartition(topic, number, offset) for number in numbers]

    def records(self, kind, **settings):
        """Every committed record of a topic."""
        consumer = self.consumer(**{"enable.partition.eof": True, **settings})
        sources = self.sources(kind)
        consumer.assign(sources)
        records, ended = [], set()

        def at_end():
            while (record := consumer.poll(0.01)) is not None:
                if record.error() is None:
                    records.append(record)
                elif record.error().code() == confluent_kafka.KafkaError._PARTITION_EOF:
                    ended.add(record.partition())
            return len(ended) == len(sources)

        try:
            wait_until(at_end, f"the end of {kind}")
        finally:
            consumer.close()
        return records

    def messages(self, kind, **settings):
        """Every committed message of a topic, put together and decoded."""
        messages, parts = [], defaultdict(list)
        for record in self.records(kind, **settings):
            headers, value = dict(record.headers() or ()), record.value()
            if "part-id" in headers:
                parts[headers["part-id"]].append(value)
                if int(headers["part-index"]) + 1 < int(headers["part-count"]):
                    continue
                value = b"".join(parts.pop(headers["part-id"]))
            messages.append(msgpack.unpackb(value))
            assert (record.key() and record.key().decode()) == messages[-1]["network"]
        return messages

    def await_messages(self, kind, count):
        def enough():
            messages = self.messages(kind)
            return messages if len(messages) >= count else None

        return wait_until(enough, f"{count} messages in {kind}")

    def settle(self, patience_s=PATIENCE_S):
        """Wait until the workers have committed all input. No output can follow that."""
        consumer = self.consumer(f"{self.prefix}.workers")
        sources = self.sources("epochs")

        def settled():
            try:
                return all(
                    max(0, source.offset) == consumer.get_watermark_offsets(source, 10)[1]
                    for source in consumer.committed(sources, 10)
                )
            except confluent_kafka.KafkaException:
                return False

        try:
            wait_until(settled, "the workers to commit all input", patience_s)
        finally:
            consumer.close()


def call(*arguments):
    """The status and output of a command, as `cli` gives them but without a new process."""
    done = CliRunner().invoke(build_app(), list(map(str, arguments)))
    if isinstance(error := done.exception, StreamAdjustError):
        return 1 if isinstance(error, InputError) else 2, f"{done.output}error: {error}"
    if error is not None and not isinstance(error, SystemExit):
        raise error
    return done.exit_code, done.output


def cli(*arguments, environment=(), patience_s=PATIENCE_S, **options):
    return subprocess.run(
        [sys.executable, "-m", "stream_adjust", *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=patience_s,
        env=os.environ | ENVIRONMENT | dict(environment),
        **options,
    )
