"""Prometheus metrics and the health check."""

import socket
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from socketserver import ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    make_wsgi_app,
)
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from stream_adjust.kafka.connection import split_address
from stream_adjust.model.errors import ConfigError

DEFAULT_ADDRESS = ("127.0.0.1", 9464)
STALLED_AFTER_S = 900.0

_UPDATE_BUCKETS_S = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)


@dataclass
class Tally:
    """What one transaction did. It has the time of each result, and each alert's kind and state."""

    update_seconds: Sequence[float] = ()
    alerts: Sequence[tuple[str, str]] = ()
    duplicates: int = 0
    rejections: int = 0
    failures: int = 0


class Metrics(Collector):
    """What a worker has done and how it is. Counters move only after a commit."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"stream_adjust_{name}", text, labels, registry=registry)

        self.results = counter("results", "Results published.")
        self.duplicates = counter("duplicates", "Messages that changed nothing.")
        self.rejections = counter("rejections", "Messages refused.")
        self.alerts = counter("alerts", "Alerts published.", "kind", "state")
        self.failures = counter("failures", "Transactions and connections that had to be retried.")
        self.update_seconds = Histogram(
            "stream_adjust_update_seconds",
            "Time to adjust one epoch.",
            buckets=_UPDATE_BUCKETS_S,
            registry=registry,
        )
        # Both are by partition, and hold only those owned now.
        self.lag: dict[int, int] = {}
        self.last_epoch_ms: dict[int, dict[str, int]] = {}
        self._trouble: str | None = "starting"
        self._reported_s = time.monotonic()
        registry.register(self)

    def count(self, tally: Tally) -> None:
        """Move the counters."""
        self.results.inc(len(tally.update_seconds))
        self.duplicates.inc(tally.duplicates)
        self.rejections.inc(tally.rejections)
        self.failures.inc(tally.failures)
        for seconds in tally.update_seconds:
            self.update_seconds.observe(seconds)
        for labels in tally.alerts:
            self.alerts.labels(*labels).inc()

    def report(self, trouble: str | None) -> None:
        """Note that the worker's loop is turning, and what keeps it from working, if anything."""
        self._trouble, self._reported_s = trouble, time.monotonic()

    @property
    def trouble(self) -> str | None:
        """Why the worker is not healthy; None if it is."""
        silent_s = time.monotonic() - self._reported_s
        return f"no progress for {silent_s:.0f} s" if silent_s > STALLED_AFTER_S else self._trouble

    def collect(self) -> Iterable[GaugeMetricFamily]:
        lag = GaugeMetricFamily(
            "stream_adjust_lag_records", "Input records not yet read.", labels=["partition"]
        )
        for partition, records in self.lag.copy().items():
            lag.add_metric([str(partition)], records)
        age = GaugeMetricFamily(
            "stream_adjust_last_epoch_age_seconds",
            "Time since the network's last accepted epoch was sent.",
            labels=["network"],
        )
        now_s = time.time()
        for networks in self.last_epoch_ms.copy().values():
            for network, sent_ms in networks.copy().items():
                age.add_metric([network], now_s - sent_ms / 1000)
        healthy = GaugeMetricFamily(
            "stream_adjust_healthy", "1 if the health check passes.", float(self.trouble is None)
        )
        return lag, age, healthy


class _Handler(WSGIRequestHandler):
    timeout = 10

    def log_message(self, *arguments: Any, **keywords: Any) -> None:
        """Requests are not worth a line in the log."""


class _Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True

    def __init__(self, address: tuple[str, int]) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        super().__init__(address, _Handler)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Nor is a client that hangs up."""


def _listen(address: str | None) -> _Server:
    if address is None:
        try:
            return _Server(DEFAULT_ADDRESS)
        except OSError:  # another worker on this machine has it
            return _Server((DEFAULT_ADDRESS[0], 0))
    try:
        return _Server(split_address(address, "--metrics"))
    except OSError as error:
        raise ConfigError(f"cannot serve metrics on {address}: {error.strerror}") from None


@contextmanager
def serving(metrics: Metrics, address: str | None) -> Iterator[str]:
    """Serve `/metrics` and `/health` on `HOST:PORT`. Yield the address really used."""
    prometheus = make_wsgi_app(metrics.registry)

    def application(environment: dict[str, Any], respond: Any) -> Iterable[bytes]:
        if environment["PATH_INFO"] == "/metrics":
            return prometheus(environment, respond)
        if environment["PATH_INFO"] != "/health":
            status, text = "404 Not Found", "try /metrics or /health"
        elif trouble := metrics.trouble:
            status, text = "503 Service Unavailable", trouble
        else:
            status, text = "200 OK", "ok"
        respond(status, [("Content-Type", "text/plain; charset=utf-8")])
        return [f"{text}\n".encode()]

    with _listen(address) as server:
        server.set_app(application)
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield f"{server.server_address[0]!s}:{server.server_port}"
        finally:
            server.shutdown()
