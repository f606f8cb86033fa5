"""How an adapter says that an actuator does not follow its commands."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from dapctl_transport.bridge.adapter import Reading

OUT_OF_SERVICE, OVERRIDDEN, OFFLINE, NO_FEEDBACK = "out_of_service", "overridden", "actuator_offline", "no_feedback"
TROUBLES = OUT_OF_SERVICE, OVERRIDDEN, OFFLINE, NO_FEEDBACK


class Disobedience(ValueError):
    def __init__(self, trouble: str, reason: str, *, seen: bool = False) -> None:
        super().__init__(reason)
        self.trouble = trouble
        self.seen = seen
        """The feedback still shows what the actuator does instead."""


@dataclass(frozen=True)
class Report(Reading):
    """A reading, with the protocol's own word on the actuators."""

    disobedience: Mapping[int, Disobedience] = field(default_factory=dict, kw_only=True)
