"""The bridge's life: connect, tick until told to stop, and leave the actuator safe."""

import math
import time
import traceback
from contextlib import ExitStack
from pathlib import Path

from dapctl.errors import ConfigError
from dapctl_transport.bridge.advisor import Advisor
from dapctl_transport.bridge.clocks import BridgeClock, DeviceClock
from dapctl_transport.bridge.link import DeviceLink, Sample
from dapctl_transport.bridge.load import Setup
from dapctl_transport.bridge.notices import Notices
from dapctl_transport.bridge.stop import Interrupted, Stop

STOP_RETRY_SECONDS = 5.0
"""How long a stopping bridge goes on trying a device that takes no command."""


class BridgeError(OSError):
    """The bridge could not go on, or could not leave the actuator where it should."""


class Bridge:
    def __init__(self, setup: Setup, advisor: Advisor, notices: Notices, stop: Stop) -> None:
        self._device, self._actuator, self._plant = setup.device, setup.actuator, setup.config.plant
        self._advisor, self._notices, self._stop = advisor, notices, stop
        self._link = DeviceLink(setup, notices)
        self._clock: BridgeClock | DeviceClock
        if self._device.clock == "bridge":
            assert self._plant.period is not None
            self._clock = BridgeClock(self._link, self._plant.period, notices, plant_waits=self._device.simulated)
        else:
            self._clock = DeviceClock(self._link, self._plant.period, self._device.settings.stale_after)
        self._ticks = 0
        self._heard = False
        self._driving = False
        """The actuator's last command is the bridge's, so making it safe is the bridge's duty."""

    def run(self) -> None:
        """Raises ConfigError, or an OSError that names what failed."""
        try:
            with ExitStack() as last_steps:
                last_steps.callback(self._advisor.close)
                last_steps.callback(self._link.close)
                self._link.connect(self._stop)
                self._advisor.greet()
                last_steps.callback(self._wind_down)
                self._control()
        except EOFError as end:
            self._notices.tell("plant_ended", reason=str(end))
        except (OSError, ConfigError):
            raise
        except Exception as error:  # Users' adapters and simulators run here.
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{Path(frame.filename).name}, line {frame.lineno}"
            raise BridgeError(f"the adapter failed ({place}): {type(error).__name__}: {error}") from error
        self._notices.tell("stopped", ticks=self._ticks, u=self._actuator.applied, **self._notices.counts)

    def _control(self) -> None:
        try:
            while not self._stop.requests and self._ticks < (self._device.settings.ticks or math.inf):
                if (sample := self._clock.poll()) is not None:
                    self._tick(sample)
        except Interrupted:
            self._link.acknowledge()

    def _tick(self, sample: Sample) -> None:
        actuator, advisor = self._actuator, self._advisor
        self._heard |= sample.heard
        if not self._heard:
            return
        self._ticks += 1
        advisor.skip(sample.skipped)
        if sample.new_run:
            actuator.observe(self._plant.u_rest)
        if sample.applied is not None:
            actuator.observe(sample.applied)
        elif advisor.manual and sample.x is not None and not sample.new_run:
            self._notices.trouble("not_learning", "in manual the device must report u_applied, and this one does not")
            advisor.skip()
        elif actuator.in_doubt:
            advisor.skip()

        with self._stop.interruptible():
            if sample.new_run:
                advisor.new_run()
            u = advisor.step(sample.x, actuator.applied)

        if advisor.manual or (advisor.excluded and not self._device.exclusive):
            self._driving = False
            self._link.acknowledge()
        elif sample.heard or actuator.moves_for(u):
            self._driving = True
            self._link.write(u)

    def _wind_down(self) -> None:
        """Go to u_stop. A jump would break the rate limit, so this takes a tick for each step of the way."""
        if not self._driving or self._device.simulated:
            return
        actuator, link, requests = self._actuator, self._link, max(self._stop.requests, 1)
        self._notices.tell("stopping", u=actuator.applied, u_stop=actuator.u_stop)
        self._clock.wind_down()
        at_once = min(self._plant.u_rate) == math.inf or not actuator.moves_for(actuator.u_stop)
        sample = Sample() if at_once else None
        failing_since, daemon_answers = math.inf, True
        while True:
            if sample is not None:
                daemon_answers = daemon_answers and self._advisor.refresh()
                if self._advisor.manual:
                    link.acknowledge()
                    return
                # Steps count from the last command, as a stuck valve's position would keep the ramp from ending.
                # Only after a gap, when the device may have restarted, do they count from its report.
                if sample.applied is not None and failing_since < math.inf:
                    actuator.observe(sample.applied)
                if not link.write(actuator.u_stop):
                    failing_since = min(failing_since, time.monotonic())
                elif actuator.moves_for(actuator.u_stop):
                    failing_since = math.inf
                else:
                    return
            if not link.connected:
                failing_since = min(failing_since, time.monotonic())
            if self._stop.requests > requests:
                raise BridgeError(f"stopped on a second signal; the last command was {actuator.applied}")
            if sample is not None and time.monotonic() - failing_since > STOP_RETRY_SECONDS:
                raise BridgeError(f"could not write u_stop: {link.error}; the last command was {actuator.applied}")
            sample = self._poll_regardless()

    def _poll_regardless(self) -> Sample | None:
        """An adapter whose `read` is broken may still be able to write."""
        try:
            return self._clock.poll()
        except Exception:
            time.sleep(self._plant.period or 1.0)
            return Sample()
