"""What the actuators did on the tick before, as far as that is known."""

from typing import Any

from dapctl.arrays import Tree, Vector
from dapctl.loop.limits import Limits
from dapctl.vectors import checked_readings


def checked_applied(u_applied: Any, inputs: int) -> Vector | None:
    """An entry None, for an actuator of which nobody knows what it did, becomes MISSING."""
    return None if u_applied is None else checked_readings(u_applied, inputs, "u_applied", "bad_action")


def assumed(reported: Vector, commanded: Vector) -> Vector:
    """The report, with the command in place of each unknown entry."""
    return [value if value == value else command for value, command in zip(reported, commanded, strict=True)]


class Reports:
    """Screens what the actuators report, and says once when that stops being believable."""

    def __init__(self, limits: Limits, events: list[tuple[str, Tree]]) -> None:
        self._limits, self._events = limits, events
        self._faulty = False

    def believed(self, reported: Vector, commanded: Vector, *, manual: bool) -> Vector:
        """The command stands in for an entry that is far beyond its limits. An unknown one stays unknown."""
        believed = self._limits.credible(reported, commanded, manual=manual)
        faulty = believed != reported
        if faulty and not self._faulty:
            reason = f"u_applied is {reported}, far outside the limits; going on from the last command"
            self._events.append(("bad_feedback", {"reason": reason}))
        self._faulty = faulty
        return believed
