"""An adapter of one's own. A real one would talk to a device in `open`, `read`, `write` and `close`."""

import random
from collections.abc import Mapping
from typing import Any

from dapctl_transport.bridge import Adapter, Reading


class Tank(Adapter):
    """A leaking tank, simulated one tick at each reading. Its pump stalls below a least speed."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.least_speed = options.get("least_speed", 0.0)
        self.noise = random.Random(0)
        self.level, self.speed = 0.0, 0.0

    def read(self) -> Reading:
        self.level += 0.004 * self.speed - 0.1 * self.level + self.noise.gauss(0, 0.005)
        return Reading([self.level], u_applied=[self.speed])

    def write(self, u: list[float]) -> None:
        self.speed = u[0] if u[0] >= self.least_speed else 0.0

    def close(self) -> None:
        print(f"level: {self.level:.3f} m")
