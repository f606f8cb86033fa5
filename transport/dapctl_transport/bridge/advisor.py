"""The bridge's side of the conversation with the daemon: tick numbers, deadlines, and who has the plant."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import zmq

from dapctl.arrays import Tree, Vector
from dapctl.config import Config
from dapctl.config.plant import PlantConfig
from dapctl.errors import ConfigError, InputError, StepError
from dapctl.loop.ticks import MAX_JUMP
from dapctl_transport.bridge.load import Setup
from dapctl_transport.bridge.notices import Notices
from dapctl_transport.bridge.panel import Order, SetMode
from dapctl_transport.bridge.samples import Entries, Sample
from dapctl_transport.bridge.stop import Stop
from dapctl_transport.client import Client, NoReply
from dapctl_transport.client.locate import local_endpoint
from dapctl_transport.protocol import MAX_TEXT, WRONG_LOOP

GREETING_SECONDS = 1.0
RETRY_SECONDS = 0.1
REPORT_SECONDS = 0.25
HEED_SECONDS = 0.25
"""A longer wait for the daemon is cut into pieces, between which a stop may end it."""

T = TypeVar("T")


class NotServed(ConfigError):
    """The daemon has no such loop."""


@dataclass(frozen=True)
class Access:
    """The way to the daemon, where it is not the one that the loop's file gives."""

    endpoint: str | None = None
    key: Path | None = None
    server_key: Path | None = None


class _Client(Client):
    def __init__(self, config: Config, access: Access, stop: Stop) -> None:
        key, service = access.key, config.service
        if key is None and access.server_key is None and service.key is not None:
            key = Path(service.key)  # The daemon always admits its own key.
        super().__init__(access.endpoint or local_endpoint(service), config, key=key, server_key=access.server_key)
        self._stop = stop

    @property
    def plant(self) -> PlantConfig:
        assert self._fallback is not None
        return self._fallback.plant

    def report(self, faults: Mapping[str, str]) -> Tree:
        reasons = {
            name: text.encode(errors="replace")[:MAX_TEXT].decode(errors="ignore") for name, text in faults.items()
        }
        return self._drive(self._command("faults", run=self._run, faults=reasons))

    def _round_trip(self, body: bytes, seconds: float) -> bytes | None:
        if seconds <= HEED_SECONDS:
            return super()._round_trip(body, seconds)
        socket, end = self._link.open_socket(), time.monotonic() + seconds
        try:
            self._in_pieces(zmq.SNDTIMEO, lambda: socket.send(body), end)
            reply: bytes = self._in_pieces(zmq.RCVTIMEO, socket.recv, end)
        except zmq.Again:
            self._link.timed_out()
            return None
        self._link.answered()
        return reply

    def _in_pieces(self, option: int, call: Callable[[], T], end: float) -> T:
        while True:
            self._link.socket.set(option, math.ceil(1e3 * min(max(end - time.monotonic(), 0), HEED_SECONDS)))
            try:
                return call()
            except zmq.Again:
                if time.monotonic() >= end:
                    raise
            self._stop.heed()


class Advisor:
    def __init__(self, setup: Setup, notices: Notices, access: Access, stop: Stop) -> None:
        self._notices, self._stop = notices, stop
        self._usual, self._brief = _deadlines(setup)
        self._feeder = setup.feeder
        device = setup.device
        self._waits_out: set[str] = set()
        """The faults for which a simulator is held, rather than left to race on without control."""
        if device.simulated and device.clock == "device":
            patient = setup.config.service.lockstep and device.settings.deadline is None
            self._waits_out = {"busy", "stopping", "timeout"} if patient else {"busy"}
        logging.getLogger("dapctl").setLevel(logging.ERROR)  # The client's outages are among the notices.
        self._client = _Client(setup.config, access, stop)
        self._tick, self._skipped = -1, 0
        self._served = self._greeted = False
        self._report_refused: Exception | None = None
        self.asked_at = -math.inf
        """When the last step was, on the monotonic clock."""
        self._setpoint: Vector | None = None
        """The device's, once it has given one. It goes with every step, as the daemon may have restarted."""

    @property
    def plant(self) -> PlantConfig:
        """The bridge's own table with the daemon's edits. It stays the same object until there is another edit."""
        return self._client.plant

    @property
    def manual(self) -> bool:
        """As last heard from the daemon, or else as configured."""
        return self._client.mode == "manual"

    @property
    def has_answered(self) -> bool:
        return self._served or self._greeted

    @property
    def excluded(self) -> bool:
        """Another run had the daemon first. It may be a second bridge on this very actuator."""
        return not self._served and self._fault == "busy"

    @property
    def silent(self) -> bool:
        return self._fault == "timeout"

    def greet(self) -> None:
        """Learn the mode before anything is written. Raises ConfigError if the daemon serves another loop."""
        self._client.deadline = GREETING_SECONDS
        self._check_loop()

    def is_served(self) -> bool:
        self._client.deadline = GREETING_SECONDS
        try:
            self._client.status()
        except (NoReply, InputError):
            return False
        return True

    def status(self) -> Tree | None:
        """It also brings the mode up to date. None if the daemon does not answer."""
        self._client.deadline = self._brief
        try:
            return self._client.status()
        except (NoReply, InputError):
            return None

    def report(self, faults: Mapping[str, str]) -> Tree | None:
        """Tell the daemon of the bridge's troubles. Returns its status, or None. The next tick must not wait for it."""
        self._client.deadline = min(self._brief, REPORT_SECONDS)
        try:
            status = self._client.report({name: text for name, text in faults.items() if name != "daemon_silent"})
        except (NoReply, InputError) as error:
            self._report_refused = error
            return None
        self._greeted = True
        if not self.silent:  # Only the greeting was missed, and the next step may be minutes away.
            self._notices.over("daemon_silent")
        return status

    def check_still_served(self) -> None:
        """Raises NotServed if a report has shown that the daemon has dropped the loop. A tick may be far off."""
        error, self._report_refused = self._report_refused, None
        if error is not None:
            self._refuse_other_loop(error)

    def obey(self, order: Order) -> None:
        """Raises NoReply or InputError."""
        client = self._client
        client.deadline = min(self._brief, GREETING_SECONDS)
        if isinstance(order, SetMode):
            client.set_mode(order.mode)
        else:
            setpoint = client.status()["setpoint"]
            setpoint[order.index] = order.value
            client.set_setpoint(setpoint)

    def skip(self, ticks: int = 1) -> None:
        """Leave a gap before the next step, so that nothing is learned from it."""
        self._skipped += ticks

    def new_run(self) -> None:
        """A reset ends anyone's run, so none is sent unless the run is ours. Our name starts one when it is free."""
        if not self._served or self._fault == "busy":
            self.skip(0 if self._tick < 0 else 1)
            return
        self._client.deadline = self._usual
        try:
            self._client.reset()
            self._tick, self._skipped = -1, 0
        except (NoReply, InputError):
            self.skip()

    def step(self, sample: Sample, applied: Entries) -> Vector:
        """The daemon's action. Without a reading or a reply: the last one briefly, then the base policy."""
        self._tick, self._skipped = self._tick + min(1 + self._skipped, MAX_JUMP // 2), 0
        if sample.setpoint is not None and any(entry is not None for entry in sample.setpoint):
            entries = zip(self._setpoint or self.plant.setpoint, sample.setpoint, strict=True)
            self._setpoint = [old if new is None else new for old, new in entries]
        u = self._ask(sample, applied)
        while self._fault in self._waits_out:
            time.sleep(RETRY_SECONDS)
            self._stop.heed()
            u = self._ask(sample, applied)
        self.asked_at = time.monotonic()
        return u

    def close(self) -> None:
        self._client.close()

    @property
    def _fault(self) -> str | None:
        return self._client.fault.code if self._client.fault else None

    def _ask(self, sample: Sample, applied: Any) -> Vector:
        client = self._client
        # A daemon that is known to be silent gets less time, so that the base policy keeps the plant's pace.
        client.deadline = self._brief if self.silent else self._usual
        x = None if sample.blind and self.silent else sample.x  # The base policy has no model to go on with.
        # The client sends again what a silent daemon has missed, but not what came with a refused step.
        again = self._tick == 0 or self._fault not in (None, "timeout")
        ahead = self._feeder.ahead(self._tick, self._notices, again=again) if self._feeder else None
        try:
            u: Vector = client.step(x, None, self._setpoint, applied, self._tick, sample.d, ahead).tolist()
        except StepError as refusal:
            self._refuse_other_loop(refusal)
            if x is not None:
                self._notices.trouble("refused", f"{refusal.code}: {refusal.message}")
            if refusal.code == "stale":  # After an outage of more ticks than the daemon will jump.
                self.new_run()
            self._check_loop()  # A refusal does not tell the mode either.
            u = refusal.u.tolist()
        else:
            if client.fault:
                self._notices.trouble("daemon_silent", client.fault)
            else:
                self._served = True
                self._notices.over("daemon_silent", "refused")
        return u

    def _check_loop(self) -> None:
        try:
            self._client.status()
        except (NoReply, InputError) as error:
            self._refuse_other_loop(error)
            self._notices.trouble("daemon_silent", error)
        else:
            self._greeted = True

    def _refuse_other_loop(self, error: Exception) -> None:
        """The client takes nothing from such a daemon. To go on without one would only hide the mistake."""
        if isinstance(error, InputError) and error.code == WRONG_LOOP:
            self._notices.trouble(WRONG_LOOP, error.message)
            raise NotServed(f"{error.message}; check `name` and service.bind") from None


def _deadlines(setup: Setup) -> tuple[float, float]:
    """Seconds to wait for the daemon: usually, and while it is silent."""
    device, lockstep = setup.device, setup.config.service.lockstep
    if device.settings.deadline is not None:
        return device.settings.deadline, device.settings.deadline
    if device.clock == "device" and device.simulated:
        return (5.0, 5.0) if lockstep else (1.0, 1.0)
    half = min(max((setup.config.plant.period or 1.0) / 2, 0.005), 1.0)
    # Waiting keeps the last action in force, which is all that a first missed deadline would do.
    return 2.0 if device.clock == "device" and lockstep else max(half, 0.05), half
