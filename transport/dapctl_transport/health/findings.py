"""What can be wrong with a loop: each kind of finding, and each likely cause with its remedy."""

from dataclasses import dataclass
from typing import NamedTuple

from dapctl.arrays import Tree

LEVELS = "good", "notice", "warning", "critical"
GOOD, NOTICE, WARNING, CRITICAL = range(len(LEVELS))

KINDS = {
    "silent": "silent",
    "frozen_sensor": "frozen sensor",
    "no_effect": "no effect",
    "unreachable": "out of reach",
    "saturated": "saturated",
    "oscillating": "oscillating",
    "offset": "offset",
}
"""Each with its label, the worst first."""


class Cause(NamedTuple):
    """`why` and `remedy` may name the `{output}`, the `{input}`, a disturbance's `{source}` and a valve's `{band}`."""

    kind: str
    severity: int
    why: str
    remedy: str


CAUSES = {
    "ended": Cause(
        "silent", CRITICAL, "the client or the bridge has been stopped", "start it again; what was learned is kept"
    ),
    "unheard": Cause(
        "silent",
        CRITICAL,
        "the client or the bridge is not running, or cannot reach the device or the daemon",
        "read its log, and check the device's power and connection",
    ),
    "stale_reading": Cause(
        "frozen_sensor",
        CRITICAL,
        "the sensor has failed, or something on the way repeats its last value",
        "check the sensor of {output}, its power and its link; until then, set {input} by hand",
    ),
    "unmoved": Cause(
        "frozen_sensor",
        CRITICAL,
        "the sensor has failed, or something on the way repeats its last value; or else {input} does nothing",
        "compare {output} with another instrument, and see whether {input} really moves",
    ),
    "dead_actuator": Cause(
        "no_effect",
        CRITICAL,
        "the actuator is jammed, switched off or overridden, or has no supply",
        "see whether {input} really moves, and check its wiring, its local switch and its supply",
    ),
    "far_setpoint": Cause(
        "unreachable",
        WARNING,
        "the setpoint is mistyped or in another unit, or the limits are too narrow",
        "correct the setpoint of {output}, or widen u_min and u_max if the equipment allows",
    ),
    "capacity": Cause(
        "saturated",
        WARNING,
        "the load or the setpoint asks for more than {input} can give, or its supply has failed",
        "check the supply, lessen the load or ease the setpoint; tuning will not help",
    ),
    "stiction": Cause(
        "oscillating",
        WARNING,
        "the valve or actuator sticks: {input} moves by about {band} before {output} follows",
        "service the valve or its positioner; if the cycle goes on while {input} is held still, look for a load",
    ),
    "load": Cause(
        "oscillating",
        WARNING,
        "the load cycles, and {input} only answers it",
        "look for equipment or another loop with this period; if it can be measured, add it to plant.disturbances",
    ),
    "measured_load": Cause(
        "oscillating", WARNING, "the load cycles: {source} has the same period", "steady {source} where it arises"
    ),
    "tuning": Cause(
        "oscillating",
        WARNING,
        "the tuning is too tight, so the controller itself keeps the cycle going",
        "halve the controller's gain and lengthen its integral time, or let dapctl take over",
    ),
    "own_tuning": Cause(
        "oscillating",
        WARNING,
        "the tuning is too tight for the plant as it is now",
        "let learning run, if it is frozen; or lower learning.max_sensitivity",
    ),
    "on_off": Cause(
        "oscillating",
        NOTICE,
        "the controller only switches {input} between two values",
        "let it use the values between; or, if this is a relay, say so in plant.u_levels",
    ),
    "no_integral": Cause(
        "offset",
        WARNING,
        "the controller has no integral action, or has a dead band or another setpoint",
        "compare the setpoints, then add integral action or let dapctl take over",
    ),
    "drift": Cause(
        "offset",
        WARNING,
        "the load or the setpoint keeps drifting, and the integral action is too weak to catch up",
        "shorten the integral time, or let dapctl take over",
    ),
    "held": Cause(
        "offset",
        WARNING,
        "nothing moves {input}: it is set by hand, or the error lies in a dead band",
        "put the controller in automatic or narrow its dead band, or let dapctl take over",
    ),
    "no_setpoint": Cause(
        "offset", NOTICE, "no setpoint has been given, so it is taken as 0", "set plant.setpoint, or send it with steps"
    ),
    "withheld": Cause(
        "offset",
        WARNING,
        "the model is wrong or in doubt here, or the move that is needed is less than {input} can make",
        "let learning run, if it is frozen; check plant.u_step and plant.u_levels, and look at `dapctl model`",
    ),
}


@dataclass(frozen=True)
class Finding:
    cause: str
    words: str
    """What is seen."""
    names: dict[str, str]
    """For the texts of the cause."""

    @property
    def kind(self) -> str:
        return CAUSES[self.cause].kind

    @property
    def rank(self) -> tuple[int, int]:
        """Least for the worst."""
        return -CAUSES[self.cause].severity, list(KINDS).index(self.kind)

    def tree(self) -> Tree:
        kind, severity, why, remedy = CAUSES[self.cause]
        texts = {"words": self.words, "why": why.format(**self.names), "remedy": remedy.format(**self.names)}
        return {"kind": kind, "severity": severity, "cause": self.cause, **texts}
