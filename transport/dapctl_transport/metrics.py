"""Prometheus metrics and a health probe, over HTTP. The loops do nothing for them until they are asked."""

import concurrent.futures
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from itertools import accumulate
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from dapctl.arrays import Tree
from dapctl.config import Config
from dapctl.config.service import host_port
from dapctl.loop.ahead import Ahead
from dapctl_transport.daemon.binding import bind_when_up
from dapctl_transport.daemon.monitor import BUCKETS, Monitor
from dapctl_transport.health.findings import CRITICAL, KINDS
from dapctl_transport.storage import MODES

_PROBE_SECONDS, _SCRAPE_SECONDS = 2.0, 10.0
_FAMILY = b"# HELP "
_SEVERITY = "dapctl_health_severity", "Of the worst finding: 0 good, 1 notice, 2 warning, 3 critical."
_UP = "dapctl_loop_up", "1 if the loop is being served, 0 if its file or its state could not be opened."
_COUNTERS = {
    "steps": ("steps", "Steps served, over restarts too."),
    "overruns": ("overruns", "Steps that took longer than the budget."),
    "refusals": ("refusals", "Requests refused."),
    "superseded": ("superseded", "Steps skipped because a later one was waiting."),
    "policies": ("policy", "Policies adopted."),
    "solve_failures": ("solve_failures", "Re-solves that gave no policy."),
    "plan_failures": ("plan_failures", "Ticks on which no plan within the limits was found."),
    "guard_trips": ("guard_trips", "Times that a guard handed the plant to the base policy."),
    "worker_restarts": ("worker_restarts", "Worker processes replaced."),
}


class Reading(Collector):
    """A loop at one moment. `loop` is its label, where a daemon serves a site."""

    def __init__(self, status: Tree, config: Config, monitor: Monitor, loop: str | None = None) -> None:
        self._config, self._loop = config, loop
        self._status, self._counts, self._seconds = status, monitor.buckets.tolist(), monitor.seconds

    def collect(self) -> Iterator[Metric]:
        if self._loop is None:
            return self._families()
        return _labelled([GaugeMetricFamily(*_UP, 1), *self._families()], self._loop)

    def _families(self) -> Iterator[Metric]:
        status = self._status
        health = status["health"]
        yield GaugeMetricFamily(*_SEVERITY, health["severity"])
        for name, (field, text) in _COUNTERS.items():
            yield CounterMetricFamily(f"dapctl_{name}", text, status.get(field, 0))
        readings = status["x"] + status["d"] if status["x"] else []
        gauges = {
            "limit_unkept": (bool(status.get("limit")), "1 while a floor or a ceiling cannot be kept."),
            "missing_readings": (readings.count(None), "Sensors that gave no reading at the last step."),
            "unknown_actions": ((status["u_applied"] or []).count(None), "Actuators whose last action is not known."),
            "frozen": (status["frozen"], "1 while learning is frozen."),
            "cost": (status["cost"], "Mean cost of the recent steps."),
            "confidence": (status.get("confidence"), "How well the model is pinned down, from 0 to 1."),
            "performance": (health["performance"], "The least error that the model allows, over that seen."),
            "solve_seconds": ((status["solve_seconds"] or [None])[-1], "Length of the last re-solve."),
            "budget_seconds": (status["budget_ms"] / 1e3, "The time allowed for a step."),
            "storage_failing": (status["storage"] == "failing", "1 while steps do not reach the disk."),
            "state_lost": (bool(status["state_lost"]), "1 from a start that lost state until a mode is set."),
            "reload_failed": (bool(status["reload_error"]), "1 if the last reload was refused."),
            "bridge_faults": (len(status["bridge_faults"] or ()), "Kinds of trouble that the bridge has now."),
            "last_step_age_seconds": (status["idle"], "Time since the last step, or since the start."),
        }
        for name, (value, text) in gauges.items():
            if value is not None:
                yield GaugeMetricFamily(f"dapctl_{name}", text, float(value))
        modes = GaugeMetricFamily("dapctl_mode", "1 for the present mode.", labels=["mode"])
        for mode in MODES:
            modes.add_metric([mode], mode == status["mode"])
        yield modes
        found = GaugeMetricFamily("dapctl_finding", "1 while the loop fails in this way.", labels=["kind"])
        for kind in KINDS:
            found.add_metric([kind], kind in status["findings"])
        yield found
        causes = GaugeMetricFamily(
            "dapctl_finding_cause", "The likely cause of each finding.", labels=["kind", "cause"]
        )
        for kind, cause in {(each["kind"], each["cause"]) for each in health["findings"]}:
            causes.add_metric([kind, cause], 1)
        yield causes
        rows = GaugeMetricFamily("dapctl_schedule_rows", "Rows left of each schedule.", labels=["schedule"])
        for name in Ahead._fields:
            rows.add_metric([name], status["ahead"].get(name, 0))
        yield rows
        buckets = list(zip([*map(str, BUCKETS), "+Inf"], accumulate(self._counts), strict=True))
        yield HistogramMetricFamily("dapctl_step_seconds", "From a request to its reply.", buckets, self._seconds)
        yield from self._signals()

    def _signals(self) -> Iterator[Metric]:
        """Anyone may reach this port, so the values are shown only on request."""
        status, plant = self._status, self._config.plant
        family = partial(GaugeMetricFamily, labels=["signal", "name", "unit"])
        missing = family("dapctl_signal_missing", "1 if the sensor gave no reading at the last step.")
        values = family("dapctl_signal", "Each signal at the last step.")
        setpoints = family("dapctl_setpoint", "Each state's setpoint.")
        readings = status["x"] + status["d"] if status["x"] else []
        for metric, signals, numbers in (
            (missing, plant.x_signals + plant.d_signals, [value is None for value in readings]),
            (values, plant.x_signals + plant.d_signals + plant.u_signals, readings and readings + status["u"]),
            (setpoints, plant.x_signals, status["setpoint"]),
        ):
            for signal, number in zip(signals, numbers, strict=False):
                if number is not None:
                    metric.add_metric([signal.symbol, signal.name, signal.unit], number)
        yield from (missing, values, setpoints) if self._config.service.metrics_signals else (missing,)


class _Failed(Collector):
    def __init__(self, loop: str) -> None:
        self._loop = loop

    def collect(self) -> Iterator[Metric]:
        return _labelled([GaugeMetricFamily(*_UP, 0), GaugeMetricFamily(*_SEVERITY, CRITICAL)], self._loop)


def _labelled(families: list[Metric], loop: str) -> Iterator[Metric]:
    for family in families:
        for sample in family.samples:
            sample.labels["loop"] = loop
        yield family


def page(readings: list[Reading], failed: list[str]) -> bytes:
    """The format wants each family in one piece. Loops are written one at a time, and the steps run in between."""
    samples: dict[bytes, list[bytes]] = {}
    for loop in [*readings, *map(_Failed, failed)]:
        begun = time.thread_time()
        for family in (b"\n" + generate_latest(loop)[:-1]).split(b"\n" + _FAMILY)[1:]:
            text, kind, *lines = family.split(b"\n", 2)
            samples.setdefault(b"%s%s\n%s" % (_FAMILY, text, kind), []).extend(lines)
        time.sleep(time.thread_time() - begun)  # This thread must not keep the interpreter from them.
    return b"".join(b"\n".join([head, *lines, b""]) for head, lines in samples.items())


Gathered = tuple[list[Reading], list[str]]
"""The loops that run, and the labels of those that could not be opened."""
Gather = Callable[[bool], concurrent.futures.Future[Gathered]]
"""Called from any thread. Given False it gathers nothing, and only shows that the daemon turns."""


class Exporter(socketserver.ThreadingTCPServer):
    """Serves /metrics and /healthz. Both answer 503 until `serve`, and whenever the daemon does not turn."""

    allow_reuse_address = daemon_threads = True

    def __init__(self, address: str) -> None:
        host, port = host_port(address) or ("", 0)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host.replace("*", ""), port), _Handler)
        except OSError as error:
            raise OSError(f"service.metrics: cannot listen on {address}: {error.strerror}") from None
        self.address = f"{address.rpartition(':')[0]}:{self.server_address[1]}"
        self._gather: Gather | None = None
        threading.Thread(target=self.serve_forever, name="dapctl-metrics", daemon=True).start()

    def server_bind(self) -> None:
        bind_when_up(super().server_bind)

    def serve(self, gather: Gather) -> None:
        self._gather = gather

    def read(self, *, full: bool) -> Gathered | None:
        try:
            return self._gather(full).result(_SCRAPE_SECONDS if full else _PROBE_SECONDS) if self._gather else None
        except (TimeoutError, RuntimeError, concurrent.futures.CancelledError):  # The daemon is stuck, or stopping.
            return None

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A scraper that hangs up is no news."""


class _Handler(BaseHTTPRequestHandler):
    server: Exporter
    timeout = 5

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path not in ("/metrics", "/healthz"):
            self._respond(HTTPStatus.NOT_FOUND, b"expected /metrics or /healthz\n")
        elif (gathered := self.server.read(full=path == "/metrics")) is None:
            self._respond(HTTPStatus.SERVICE_UNAVAILABLE, b"the loop is not running\n")
        else:
            self._respond(HTTPStatus.OK, page(*gathered) if path == "/metrics" else b"ok\n")

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes stay out of the daemon's log."""

    def _respond(self, status: HTTPStatus, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
