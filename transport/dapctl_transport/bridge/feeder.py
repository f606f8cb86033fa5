"""Feeds a schedule file to the daemon, a window at a time, and reads it again when it changes."""

import time
from pathlib import Path

import numpy as np

from dapctl.arrays import Array
from dapctl.config import Config
from dapctl.errors import ConfigError, InputError
from dapctl.loop.ahead import checked_ahead
from dapctl_transport.bridge.adapters.base import Device
from dapctl_transport.bridge.notices import Notices
from dapctl_transport.bridge.settings import BridgeSettings
from dapctl_transport.schedule import Timetable, read_timetable

RENEWAL_SECONDS = 600.0
"""A daemon that has lost its schedules unnoticed, through a reset or a quick restart, has them back after this long."""


class Feeder:
    def __init__(self, path: Path, config: Config, device: Device[BridgeSettings]) -> None:
        """Raises ConfigError."""
        self._path, self._config, self._device = path, config, device
        self._stamp = self._look()
        try:
            self._timetable = self._read()
        except InputError as error:
            raise ConfigError(f"bridge.schedule: {error}") from None
        self._names = set(self._timetable.values)
        """All that the file has ever had. One that it has no longer must be ended."""
        self._sent: tuple[int, float] | None = None
        """The tick and the time of the last window's first row."""

    def reconfigure(self, config: Config) -> None:
        """The file is read again, as the configuration fills in what it leaves out."""
        self._config, self._stamp = config, None

    def ahead(self, tick: int, notices: Notices, *, again: bool) -> dict[str, Array] | None:
        """The field `ahead` of this tick's step; None while the daemon has enough, unless it is wanted `again`."""
        again |= self._reread(notices)
        timetable, period, now = self._timetable, self._config.plant.period or 1.0, time.time()
        if self._sent:
            passed = tick - self._sent[0]
            expected = self._sent[1] + passed * period
            if self._device.simulated:  # Its time passes by ticks.
                now = expected
            drifted = timetable.clock != "tick" and abs(now - expected) > period
            if not (again or drifted) and 0 <= passed < min(timetable.window / 4, RENEWAL_SECONDS / period):
                return None
        self._sent = tick, now
        return dict.fromkeys(sorted(self._names), np.zeros(0)) | timetable.ahead(tick, now)

    def _reread(self, notices: Notices) -> bool:
        """Whether there is a new timetable. A file that cannot be used leaves the old one in force."""
        if (stamp := self._look()) == self._stamp:
            return False
        self._stamp = stamp
        try:
            self._timetable = self._read()
        except InputError as error:
            notices.trouble("bad_schedule", error)
            return False
        self._names |= self._timetable.values.keys()
        notices.over("bad_schedule")
        notices.tell("schedule_read", rows=len(self._timetable.starts))
        return True

    def _read(self) -> Timetable:
        timetable = read_timetable(self._path, self._config.plant)
        if "setpoint" in timetable.values and getattr(self._device.settings, "setpoint", None):
            raise InputError("bad_ahead", f"{self._path} has setpoints, and so has bridge.setpoint; keep one of them")
        checked_ahead(timetable.ahead(0, time.time()), self._config)
        return timetable

    def _look(self) -> tuple[int, int, int] | None:
        try:
            found = self._path.stat()
        except OSError:
            return None
        return found.st_ino, found.st_mtime_ns, found.st_size
