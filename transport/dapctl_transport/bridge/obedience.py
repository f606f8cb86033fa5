"""What the actuators have done on each tick, as the daemon is told it: None wherever nobody knows."""

import math
import statistics
from collections import deque
from collections.abc import Mapping

from dapctl_transport.bridge.disobedience import NO_FEEDBACK, TROUBLES, Disobedience
from dapctl_transport.bridge.load import Setup
from dapctl_transport.bridge.notices import Notices
from dapctl_transport.bridge.samples import Entries, Sample

SMALL_MOVE = 0.02
"""In shares of the range. A device that reports on change need not answer a smaller move."""
GRACE_TICKS = 2
"""A feedback that is overdue for no longer than this is not worth a trouble."""


class Feedback:
    """One actuator's reports. After a move, one is overdue when it has taken twice as long as they usually do."""

    def __init__(self) -> None:
        self._answered: list[float] = []
        """The last report, and the command that was in force at it. A command near either needs no answer."""
        self._waited = 0
        self._waits = deque([0], maxlen=9)

    def overdue(self, command: float | None, report: float | None, span: float) -> int:
        """By how many ticks, with this one. `command` is None while the bridge gives none."""
        small = SMALL_MOVE * span if math.isfinite(span) else 0.0
        owed = command is not None and all(abs(command - value) > small for value in self._answered)
        if report is not None:
            self._waits.extend([self._waited] if owed else [])
            self._answered = [report] if command is None else [report, command]
        # Once it is overdue, a command that happens to return to the old value proves nothing.
        self._waited = self._waited + 1 if command is not None and report is None and (owed or self._late) else 0
        return self._late

    @property
    def _late(self) -> int:
        return max(self._waited - 2 * statistics.median_low(self._waits), 0)


class Obedience:
    def __init__(self, setup: Setup, notices: Notices) -> None:
        self._setup, self._notices = setup, notices
        self._feedbacks: dict[int, Feedback] = {}
        """Of the inputs that are known to report."""
        self._unknown: set[int] = set()

    def follow(self, sample: Sample, manual: bool) -> Entries:
        """Bring the actuator up to date with one tick, and return that tick's `u_applied`."""
        actuator, plant = self._setup.actuator, self._setup.config.plant
        if sample.new_run:
            actuator.observe(plant.u_rest)
            actuator.let_go()
        if sample.applied is not None:
            actuator.observe(sample.applied)
        if sample.x is not None:  # Without a reading, all stays as it was last heard.
            actuator.deaf = {i: why for i, why in sample.disobedience.items() if not why.seen}
            overdue = self._overdue(sample)
            self._unknown = {*actuator.deaf, *overdue}
            self._tell(_stayed_away(overdue) | dict(sample.disobedience))
        known, unknown = actuator.tick(), self._unknown
        if manual and sample.x is not None and not sample.new_run:
            known = sample.watched or [None] * plant.inputs
        else:
            unknown = unknown | sample.bad_feedback
        if manual and any(value is None for i, value in enumerate(known) if i not in unknown):
            self._notices.trouble("not_learning", "in manual the device must report u_applied, and this one does not")
        else:
            self._notices.over("not_learning")
        return [None if i in unknown else value for i, value in enumerate(known)]

    def _overdue(self, sample: Sample) -> dict[int, int]:
        plant, commands = self._setup.config.plant, self._setup.actuator.commands
        for i, report in enumerate(sample.applied or ()):
            if i not in self._feedbacks and (sample.all_report or report is not None):
                self._feedbacks[i] = Feedback()
        ticks = {}
        for i, feedback in self._feedbacks.items():
            if i not in sample.bad_feedback:
                report = sample.applied[i] if sample.applied else None
                ticks[i] = feedback.overdue(commands[i], report, plant.u_max[i] - plant.u_min[i])
        return {i: late for i, late in ticks.items() if late}

    def _tell(self, found: Mapping[int, Disobedience]) -> None:
        signals = self._setup.config.plant.u_signals
        for trouble in TROUBLES:
            if reasons := [f"{signals[i].name}: {why}" for i, why in sorted(found.items()) if why.trouble == trouble]:
                self._notices.trouble(trouble, "; ".join(reasons))
            else:
                self._notices.over(trouble)


def _stayed_away(overdue: Mapping[int, int]) -> dict[int, Disobedience]:
    return {
        i: Disobedience(NO_FEEDBACK, "it has not reported since its command changed")
        for i, late in overdue.items()
        if late > GRACE_TICKS
    }
