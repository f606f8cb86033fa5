"""When a tick happens. `poll` waits a little, and returns the tick's sample if one has come."""

import statistics
import time
from collections import deque
from dataclasses import replace

from dapctl_transport.bridge.link import DeviceLink
from dapctl_transport.bridge.notices import Notices
from dapctl_transport.bridge.samples import Sample
from dapctl_transport.bridge.stop import POLL_SECONDS, reached

STALE_TICKS = 3
STALE_SECONDS = 3.0
"""By default a device is silent when both have passed."""
UNKNOWN_PACE = 20.0
"""Taken for a tick until a device without a `period` has sent two readings."""
IDLE_SECONDS = 0.002
LONGEST_NAP = 0.25
"""Between slow ticks. Hundreds of loops may share the process, and each waking costs time."""


class BridgeClock:
    """Ticks on a grid of the monotonic clock. Those that were missed are skipped."""

    def __init__(self, link: DeviceLink, period: float, notices: Notices, plant_waits: bool) -> None:
        self._link, self._period, self._notices, self._plant_waits = link, period, notices, plant_waits
        self._due: float | None = None
        self._nap = min(max(period / 10, POLL_SECONDS), LONGEST_NAP)

    def poll(self) -> Sample | None:
        if self._due is None:
            self._due = time.monotonic()
        elif not reached(self._due, self._nap):
            return None
        # A late tick counts as the nearest one, so the next is always half a period away or more.
        missed = round((time.monotonic() - self._due) / self._period)
        self._due += (missed + 1) * self._period
        if missed:
            self._notices.trouble("late", f"skipped {missed} ticks of {self._period:g} s")
        else:
            self._notices.over("late")
        sample = self._link.read() or self._link.silence()
        # A device's own count of skipped readings does not matter here: it is being sampled.
        return replace(sample, skipped=0 if self._plant_waits else missed)

    def wind_down(self) -> None:
        pass


class DeviceClock:
    """Ticks at each reading. If the device falls silent, ticks go on at its pace, with no reading."""

    def __init__(self, link: DeviceLink, period: float | None, stale_after: float | None) -> None:
        self._link, self._period, self._stale_after = link, period, stale_after
        self._intervals: deque[float] = deque(maxlen=9)
        self._heard: float | None = None
        self._last = time.monotonic()
        self._silent = self._stopping = False

    def poll(self) -> Sample | None:
        started = time.monotonic()
        sample = self._link.read()
        now = time.monotonic()
        if sample is None or sample.blind:
            reached(started + IDLE_SECONDS)  # An adapter that returns at once must not make the bridge spin.
        if sample is not None:
            if self._heard is not None:
                self._intervals.append((now - self._heard) / (sample.skipped + 1))
            self._heard, self._last, self._silent = now, now, False
            return sample
        if now - self._last < self._patience():
            return None
        self._last, self._silent = now, True
        return self._link.silence()

    def wind_down(self) -> None:
        """From now on, wait for the device no longer than its next tick takes."""
        self._stopping = True

    def _patience(self) -> float:
        paces = [self._period] if self._period else []
        paces += [statistics.median(self._intervals)] if self._intervals else []
        if self._stopping:
            return (1 if self._silent else 1.5) * min(paces, default=1.0)
        if self._heard is None:  # Silence is only reported: a device that has never spoken is left alone.
            return self._stale_after or STALE_SECONDS
        if self._silent:
            return min(paces, default=1.0)
        return self._stale_after or max(STALE_TICKS * max(paces, default=UNKNOWN_PACE), STALE_SECONDS)
