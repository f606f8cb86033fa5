"""What the bridge does for people between ticks: it tells of its faults, and serves the device's panel."""

import math
import time

from dapctl.errors import InputError
from dapctl_transport.bridge.advisor import Advisor
from dapctl_transport.bridge.load import Setup
from dapctl_transport.bridge.notices import Notices
from dapctl_transport.bridge.panel import Overview, Panel
from dapctl_transport.client import NoReply
from dapctl_transport.health.findings import NOTICE
from dapctl_transport.watch.verdict import BRIDGE_FAULT, verdict

CHANGE_SECONDS, REFRESH_SECONDS = 0.2, 2.0
"""The least time between two reports, and the most."""


class Reporter:
    def __init__(self, setup: Setup, advisor: Advisor, notices: Notices) -> None:
        self._panel, self._actuator = setup.device.panel, setup.actuator
        self._advisor, self._notices = advisor, notices
        self._simulated = setup.device.simulated
        self._told: set[str] | None = None
        self._told_at = -math.inf

    def tend(self) -> None:
        faults, age = self._notices.faults, time.monotonic() - self._told_at
        ordered = self._panel is not None and self._pass_orders(self._panel)
        changed = self._told != faults.keys() and age > CHANGE_SECONDS
        # A daemon that has restarted has forgotten the faults, and a panel shows what others may have changed.
        due = age > REFRESH_SECONDS and (faults or self._panel)
        # Between slow ticks, neither manual mode nor new limits may wait for the next one.
        idle = not self._simulated and min(age, time.monotonic() - self._advisor.asked_at) > REFRESH_SECONDS
        if ordered or idle or ((changed or due) and (self._panel or not self._advisor.silent)):
            self._report()

    def finish(self, failed: bool) -> None:
        """What a bridge has failed with stays in the daemon's status, until another run begins."""
        if not self._advisor.silent:
            self._advisor.report(self._notices.faults if failed else {})

    def _report(self) -> None:
        faults = self._notices.faults
        status = self._advisor.report(faults)
        self._told, self._told_at = set(faults), time.monotonic()
        if self._panel is None:
            return
        problems = [f"{name}: {reason}" for name, reason in faults.items()]
        if status is None:
            self._panel.show(Overview(None, None, self._actuator.applied, problems or ["the daemon does not answer"]))
        else:
            found = verdict(status | {"bridge_faults": faults})
            problems += [each.words for each in found.problems if each.severity > NOTICE and each.label != BRIDGE_FAULT]
            self._panel.show(Overview(status["mode"], status["setpoint"], self._actuator.applied, problems, found))

    def _pass_orders(self, panel: Panel) -> bool:
        orders = panel.orders()
        for order in orders:
            try:
                if isinstance(order, ValueError):
                    raise InputError("bad_request", str(order))
                self._advisor.obey(order)
            except (NoReply, InputError) as error:
                self._notices.trouble("order_refused", error)
            else:
                self._notices.over("order_refused")
                self._notices.tell("ordered", **vars(order))
        return bool(orders)
