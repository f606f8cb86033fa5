"""The bridge's life: connect, tick until told to stop, and leave the actuator safe."""

import math
import traceback
from contextlib import ExitStack
from pathlib import Path
from types import TracebackType

from dapctl.errors import ConfigError
from dapctl_transport.bridge.advisor import Advisor
from dapctl_transport.bridge.clocks import BridgeClock, DeviceClock
from dapctl_transport.bridge.link import DeviceLink
from dapctl_transport.bridge.load import Setup
from dapctl_transport.bridge.notices import Notices
from dapctl_transport.bridge.obedience import Obedience
from dapctl_transport.bridge.reporter import Reporter
from dapctl_transport.bridge.samples import Sample
from dapctl_transport.bridge.shutdown import BridgeError, Shutdown
from dapctl_transport.bridge.stop import Interrupted, Stop

BLIND_TICKS = 2
"""With no working sensor the model is followed for this many ticks, and then the actuator goes to rest."""


class Bridge:
    def __init__(self, setup: Setup, advisor: Advisor, notices: Notices, stop: Stop) -> None:
        self._device, self._actuator, self._plant = setup.device, setup.actuator, setup.config.plant
        self._setup, self._advisor, self._notices, self._stop = setup, advisor, notices, stop
        self._reporter = Reporter(setup, advisor, notices)
        self._link = DeviceLink(setup, notices)
        self._clock: BridgeClock | DeviceClock
        if self._device.clock == "bridge":
            assert self._plant.period is not None
            self._clock = BridgeClock(self._link, self._plant.period, notices, plant_waits=self._device.simulated)
        else:
            self._clock = DeviceClock(self._link, self._plant.period, self._device.settings.stale_after)
        self._ticks = self._blind_ticks = 0
        self._obedience = Obedience(setup, notices)
        self.has_contact = False
        self._heard = False
        self._driving = False
        """The actuator's last command is the bridge's, so making it safe is the bridge's duty."""
        self._released = False
        """False at the start too: a bridge that was killed may have left its claim on the actuator."""

    def run(self) -> None:
        """Raises ConfigError, or an OSError that names what failed."""
        try:
            with ExitStack() as last_steps:
                last_steps.callback(self._advisor.close)
                last_steps.push(lambda _, fault, __: self._reporter.finish(isinstance(fault, OSError | ConfigError)))
                last_steps.callback(self._link.close)
                self._link.connect(self._stop)
                self.has_contact = True
                self._advisor.greet()
                last_steps.push(self._wind_down)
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
                self._link.listen()
                self._reporter.tend()
                self._advisor.check_still_served()
                if self._owes_release and (self._driving or (self._device.listens and self._link.connected)):
                    self._let_go()  # The next tick may be minutes away, and a will must not be left armed until then.
                self._follow_edits()
        except Interrupted:
            self._link.acknowledge()

    def _tick(self, sample: Sample) -> None:
        actuator, advisor = self._actuator, self._advisor
        self._heard |= sample.heard
        if not self._heard:
            return
        self._ticks += 1
        self._blind_ticks = self._blind_ticks + 1 if sample.blind else 0
        advisor.skip(sample.skipped)
        applied = self._obedience.follow(sample, advisor.manual)

        with self._stop.interruptible():
            if sample.new_run:
                advisor.new_run()
            u = advisor.step(sample, applied)
        self._follow_edits()
        u = actuator.held(self._plant.u_rest if self._blind_ticks > BLIND_TICKS else u)

        if advisor.manual or (advisor.excluded and not self._device.exclusive):
            self._link.acknowledge()
            self._let_go()
        elif sample.heard or actuator.moves_for(u):
            self._driving, self._released = True, False
            self._link.write(u)
        elif self._driving:
            self._link.beat()

    @property
    def _owes_release(self) -> bool:
        """The configured mode is not enough to call off a killed bridge's will: the daemon may have been in auto."""
        advisor = self._advisor
        return advisor.manual and not self._released and (advisor.has_answered or self._device.hands_back)

    def _let_go(self) -> None:
        self._driving = False
        self._actuator.let_go()
        if self._owes_release:
            self._released = self._link.release()

    def _follow_edits(self) -> None:
        if (plant := self._advisor.plant) is self._plant:
            return
        edited = [key for key in type(plant).model_fields if getattr(plant, key) != getattr(self._plant, key)]
        self._plant = plant
        self._notices.tell("reconfigured", keys=edited)
        try:
            self._setup.reconfigure(plant)
        except ConfigError as error:
            self._notices.trouble("bad_limits", f"{error}; the bridge keeps to its old limits as well")
            return
        if self._actuator.stop_moved:
            self._notices.trouble("bad_limits", f"bridge.u_stop breaks them, so a stop goes to {self._actuator.u_stop}")
        else:
            self._notices.over("bad_limits")

    def _wind_down(self, _: object, fault: BaseException | None, __: TracebackType | None) -> None:
        claimed = self._driving or (self._device.claim_lasts and self._owes_release)
        if not claimed or self._device.simulated:
            return
        self._notices.tell("stopping", u=self._actuator.applied, u_stop=self._actuator.u_stop)
        try:
            Shutdown(self._setup, self._link, self._clock, self._advisor, self._stop).run()
        except BridgeError as error:
            self._notices.trouble("stop_failed", error)
            if not isinstance(fault, ConfigError | ConnectionError):  # Else that is why, and the one to report.
                raise
