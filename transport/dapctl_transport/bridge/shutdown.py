"""The bridge's last duty: leave the actuator at u_stop, or to the equipment's own control."""

import math
import time
from collections.abc import Callable

from dapctl_transport.bridge.advisor import Advisor
from dapctl_transport.bridge.clocks import BridgeClock, DeviceClock
from dapctl_transport.bridge.link import DeviceLink
from dapctl_transport.bridge.load import Setup
from dapctl_transport.bridge.samples import Sample
from dapctl_transport.bridge.stop import Stop

RETRY_SECONDS = 5.0
"""How long a stopping bridge goes on trying a device that takes no command."""
PAUSE_SECONDS = 0.1


class BridgeError(OSError):
    """The bridge could not go on, or could not leave the actuator where it should."""


class Shutdown:
    def __init__(
        self, setup: Setup, link: DeviceLink, clock: BridgeClock | DeviceClock, advisor: Advisor, stop: Stop
    ) -> None:
        self._device, self._actuator, self._plant = setup.device, setup.actuator, setup.config.plant
        self._link, self._clock, self._advisor, self._stop = link, clock, advisor, stop
        self._requests = max(stop.requests, 1)
        self._daemon_answers = True

    def run(self) -> None:
        """Raises BridgeError."""
        device, actuator = self._device, self._actuator
        deaf, actuator.deaf = actuator.deaf, {}  # Their last command must be u_stop too, in case it does arrive.
        actuator.note(0)
        at_once = min(self._plant.u_rate) == math.inf and actuator.held(actuator.u_stop) == actuator.u_stop
        self._link.wind_down()
        self._clock.wind_down()
        try:
            if device.hands_back and device.settings.u_stop is None:
                pass
            elif at_once or not actuator.moves_for(actuator.u_stop):
                self._insist(lambda: self._manual() or self._link.write(actuator.u_stop), "write u_stop")
            else:
                self._ramp()
        except BridgeError:
            if device.hands_back:
                self._link.release()
            raise
        self._insist(self._link.release, "release the actuator")
        if deaf and not (device.hands_back or self._advisor.manual):
            reasons = "; ".join(f"{self._plant.u_signals[i].name}: {why}" for i, why in deaf.items())
            raise BridgeError(f"u_stop was sent, but may not have been obeyed: {reasons}")

    def _ramp(self) -> None:
        """A jump would break the rate limit or a dwell, so this takes a tick for each step of the way."""
        actuator, link = self._actuator, self._link
        failing_since, lost = math.inf, False
        while True:
            if not link.connected:
                failing_since, lost = min(failing_since, time.monotonic()), True
            self._heed_signal()
            if (sample := self._poll_regardless()) is None:
                continue
            if self._manual():
                return
            # Steps count from the last command, as a stuck valve's position would keep the ramp from ending.
            # Only after a gap, when the device may have restarted, do they count from its report.
            if sample.applied is not None and lost:
                actuator.observe(sample.applied)
            before, lost = actuator.applied, False
            actuator.tick()
            done = link.write(actuator.u_stop)
            if done and not actuator.moves_for(actuator.u_stop):
                return
            # While one input fails, the others still go all the way.
            failing_since = math.inf if done or actuator.applied != before else min(failing_since, time.monotonic())
            self._give_up_after(failing_since, "write u_stop")

    def _insist(self, attempt: Callable[[], bool], aim: str) -> None:
        started = time.monotonic()
        while not attempt():
            self._heed_signal()
            self._give_up_after(started, aim)
            time.sleep(PAUSE_SECONDS)

    def _manual(self) -> bool:
        """An operator may take the plant in the middle of a stop."""
        self._daemon_answers = self._daemon_answers and self._advisor.status() is not None
        if self._advisor.manual:
            self._link.acknowledge()
        return self._advisor.manual

    def _heed_signal(self) -> None:
        if self._stop.requests > self._requests:
            raise BridgeError(f"stopped on a second signal; the last command was {self._actuator.applied}")

    def _give_up_after(self, failing_since: float, aim: str) -> None:
        if time.monotonic() - failing_since > RETRY_SECONDS:
            why = self._link.why_failed
            raise BridgeError(f"could not {aim}: {why}; the last command was {self._actuator.applied}")

    def _poll_regardless(self) -> Sample | None:
        """An adapter whose `read` is broken may still be able to write."""
        try:
            return self._clock.poll()
        except Exception:
            time.sleep(self._plant.period or 1.0)
            return Sample()
