"""The rate, latency, recovery time and memory of one Kafka worker on a local broker.

    python -m benchmarks.kafka_rate
    python -m benchmarks.kafka_rate --epochs 55 --against CHECKOUT

The second takes only the rate, in turns with the worker of another checkout.
Each site has 16 benchmarks and 24 sections. Start-up is left out of every figure.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import msgpack
import numpy as np

from tests.kafka.broker import PATIENCE_S, ROOT, Broker, wait_until
from tests.kafka.service import Service
from tests.kafka.surveys import json_lines, site, sites

LATENCY_SECONDS = 15
TURNS = 2


def run_rate(epochs: list[dict], folder: Path) -> float:
    """Epochs per second of `run --state`, from its first result to its last."""
    (folder / "epochs.jsonl").write_text(json_lines(epochs))
    command = [sys.executable, "-m", "stream_adjust", "run", "-", "--format=jsonl"]
    command += ["--state", str(folder / "run")]
    with (
        (folder / "epochs.jsonl").open() as source,
        subprocess.Popen(command, stdin=source, stdout=subprocess.PIPE, cwd=ROOT) as process,
    ):
        times_s = [time.perf_counter() for _ in process.stdout or ()]
    assert len(times_s) == len(epochs)
    return (len(epochs) - 1) / (times_s[-1] - times_s[0])


def backlog_seconds(service: Service, epochs: list[dict]) -> float:
    """From sending all the epochs at once to the last result being written."""
    started_s = time.time()
    service.produce(epochs)
    service.settle(patience_s=3600)
    return max(record.timestamp()[1] for record in service.records("results")) / 1000 - started_s


def latencies_ms(service: Service, epochs: list[dict], rate: float) -> np.ndarray:
    """Send `rate` epochs a second. Time each from its send to its committed result's arrival."""
    producer, consumer = service.producer(**{"linger.ms": 0}), service.consumer()
    sources = service.sources("results")
    for source in sources:
        source.offset = consumer.get_watermark_offsets(source, PATIENCE_S)[1]
    consumer.assign(sources)
    consumer.poll(1)
    sent_s, latencies, started_s = {}, [], time.perf_counter()
    while len(latencies) < len(epochs):
        now_s = time.perf_counter()
        assert now_s - started_s < len(epochs) / rate + PATIENCE_S, "results are missing"
        if len(sent_s) < len(epochs) and now_s >= started_s + len(sent_s) / rate:
            epoch = epochs[len(sent_s)]
            sent_s[epoch["network"], epoch["epoch"]] = now_s
            producer.produce(f"{service.prefix}.epochs", msgpack.packb(epoch), epoch["network"])
        elif (record := consumer.poll(0.001)) is not None and not record.error():
            result = msgpack.unpackb(record.value())
            latencies.append(time.perf_counter() - sent_s[result["network"], result["epoch"]])
    consumer.close()
    return 1000 * np.array(latencies)


def measure_speed(service: Service, networks: int, each: int, rates: list[float]) -> None:
    live = [round(rate * LATENCY_SECONDS) for rate in rates]
    stream = sites(networks, each + sum(live) // networks + 1)
    epochs, stream = stream[: networks * each], stream[networks * each :]
    alone = run_rate(epochs, service.folder)
    print(f"run --state: {alone:.0f} epochs/s", flush=True)

    def start_warm() -> float:
        worker = service.start_ready(state=service.folder / "state")
        service.produce(site(f"warm-up-{len(service.workers)}", 3))
        service.settle()
        return sum(entry["replay_seconds"] for entry in worker.logged("took over"))

    start_warm()
    first_s = backlog_seconds(service, epochs)
    rate = len(epochs) / first_s
    print(f"through Kafka: {rate:.0f} epochs/s, {rate / alone:.2f} of run --state", flush=True)

    service.workers[-1].end()
    shutil.rmtree(service.folder / "state")
    replay_s = start_warm()
    print(
        f"recovery of {len(epochs)} epochs on an empty disk: {replay_s:.1f} s, "
        f"{first_s / replay_s:.1f} times as fast as first processing ({first_s:.1f} s)"
    )
    for rate, count in zip(rates, live, strict=True):
        p50, p99 = np.percentile(latencies_ms(service, stream[:count], rate), [50, 99])
        print(
            f"send to result at {rate:g} epochs/s: p50 {p50:.0f} ms, p99 {p99:.0f} ms", flush=True
        )
        stream = stream[count:]


def compare_rates(broker: Broker, folder: Path, epochs: list[dict], other: Path) -> None:
    """Each turn has new topics and a new worker, which has already handled one small site."""
    workers = {
        "this worker": (ROOT, []),
        "with --processes 1": (ROOT, ["--processes=1"]),
        str(other): (other, []),
    }
    rates: dict[str, list[float]] = {name: [] for name in workers}
    for turn, (name, (root, flags)) in product(range(TURNS), workers.items()):
        with tempfile.TemporaryDirectory(dir=folder) as state:
            service, log = Service(broker.bootstrap, Path(state), 6), Path(state, "log")
            command = [sys.executable, "-m", "stream_adjust", "serve", *service.flags, *flags]
            command += ["--state", state, "--metrics=127.0.0.1:0"]
            with log.open("w") as errors:
                worker = subprocess.Popen(command, cwd=root, stderr=errors)
            try:
                wait_until(lambda own=log: own.read_text().count("took over") >= 6, name, 900)
                service.produce(site("warm-up", 12, sinking_mm_day=1))
                service.settle(patience_s=900)
                rates[name].append(len(epochs) / backlog_seconds(service, epochs))
            finally:
                worker.terminate()
                worker.wait()
        print(f"turn {turn + 1}, {name}: {rates[name][-1]:.0f} epochs/s", flush=True)
    for name, own in rates.items():
        ratio = np.median(np.divide(own, rates[str(other)]))
        print(f"{name}: {np.median(own):.0f} epochs/s, {ratio:.2f} times the other's")


def measure_memory(service: Service, networks: int, cache_mib: int) -> None:
    worker = service.start_ready(f"--cache-mib={cache_mib}", "--processes=1")
    step = networks // 4
    for done in range(step, networks + 1, step):
        service.produce(next(site(f"new-{number}", 1)) for number in range(done - step, done))
        service.settle(patience_s=3600)
        memory_mb = worker.metrics()["process_resident_memory_bytes"] / 1e6
        print(f"memory with {done} networks and --cache-mib {cache_mib}: {memory_mb:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=200)
    # 105 leaves recovery the average number of epochs after the last checkpoint.
    parser.add_argument("--epochs", type=int, default=105, help="of each network")
    parser.add_argument("--rates", type=float, nargs="*", default=[10, 100], help="for latency")
    parser.add_argument("--many", type=int, default=12_000, help="networks, for memory; or 0")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="compare rates with it")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Broker(Path(folder, "kafka")) as broker:
        if options.against:
            epochs = sites(options.networks, options.epochs)
            return compare_rates(broker, Path(folder), epochs, options.against)
        with Service(broker.bootstrap, Path(folder), 6, session_timeout_s=10) as service:
            measure_speed(service, options.networks, options.epochs, options.rates)
        if options.many:
            with Service(broker.bootstrap, Path(folder), 6, session_timeout_s=10) as service:
                measure_memory(service, options.many, cache_mib=64)


if __name__ == "__main__":
    main()
