"""An operator's panel on the device's side: it shows the loop, and takes orders for the daemon."""

from dataclasses import dataclass
from typing import Protocol

from dapctl.arrays import Vector
from dapctl_transport.watch.verdict import Verdict


@dataclass(frozen=True)
class Overview:
    """`mode`, `setpoint` and `verdict` are None while the daemon does not answer."""

    mode: str | None
    setpoint: Vector | None
    u: Vector
    problems: list[str]
    verdict: Verdict | None = None


@dataclass(frozen=True)
class SetMode:
    mode: str


@dataclass(frozen=True)
class SetSetpoint:
    index: int
    value: float


Order = SetMode | SetSetpoint


class Panel(Protocol):
    def orders(self) -> list[Order | ValueError]:
        """Those that have come since the last call, with the reason in place of one that makes no sense."""

    def show(self, overview: Overview) -> None:
        """Neither waits nor raises."""
