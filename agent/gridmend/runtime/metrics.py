"""A process's Prometheus metrics and its health check, over HTTP."""

import json
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from http import HTTPStatus
from http.server import ThreadingHTTPServer

from prometheus_client import CollectorRegistry, MetricsHandler, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gridmend.errors import InputError

STALLED_S = 30.0


@dataclass(frozen=True)
class Gauge:
    """A metric. A name that ends in `_total` is a counter. With a `label`, it has one value for each of its values."""

    name: str
    meaning: str
    value: float | Mapping[str, float]
    label: str = ""


class Monitor(Collector):
    """The main loop calls `beat`. Each part of a process adds its own `readings`, and `checks` that name a problem."""

    def __init__(self) -> None:
        self.readings: list[Callable[[], Iterable[Gauge]]] = []
        self.checks: list[Callable[[], str | None]] = []
        self._beat: float | None = None

    def beat(self) -> None:
        self._beat = time.monotonic()

    def problems(self) -> list[str]:
        if self._beat is None:
            return ["it is starting"]
        stalled = f"it has stalled for over {STALLED_S:.0f} s" if time.monotonic() - self._beat > STALLED_S else None
        return [problem for problem in (stalled, *(check() for check in self.checks)) if problem]

    def collect(self) -> Iterator[Metric]:
        healthy = Gauge("healthy", "1 if the health check passes", float(not self.problems()))
        for reading in (healthy, *(reading for source in self.readings for reading in source())):
            kind = CounterMetricFamily if reading.name.endswith("_total") else GaugeMetricFamily
            family = kind(f"gridmend_{reading.name}", reading.meaning, labels=[reading.label] if reading.label else [])
            values = reading.value if isinstance(reading.value, Mapping) else {"": reading.value}
            for label, value in values.items():
                family.add_metric([label] if reading.label else [], value)
            yield family

    @contextmanager
    def serving(self, host: str, port: int | None) -> Iterator[None]:
        """Answer `/metrics` and `/healthz`, if there is a port."""
        if port is None:
            yield
            return
        try:
            server = _Server(host, port, self)
        except OSError as error:
            raise InputError(f"--metrics-port: cannot listen on {host}:{port}: {error.strerror}.") from None
        with server:
            threading.Thread(target=server.serve_forever, name="monitor", daemon=True).start()
            try:
                yield
            finally:
                server.shutdown()


class _Server(ThreadingHTTPServer):
    def __init__(self, host: str, port: int, monitor: Monitor) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)
        self.monitor, self.registry = monitor, CollectorRegistry()
        self.registry.register(monitor)
        ProcessCollector(registry=self.registry)


class _Handler(MetricsHandler):
    server: _Server
    timeout = 5

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path == "/metrics":
            self.registry = self.server.registry
            super().do_GET()
        elif path == "/healthz":
            self._tell_health()
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _tell_health(self) -> None:
        problems = self.server.monitor.problems()
        body = json.dumps({"version": 1, "healthy": not problems, "problems": problems}).encode()
        self.send_response(HTTPStatus.SERVICE_UNAVAILABLE if problems else HTTPStatus.OK)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
