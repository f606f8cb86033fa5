"""What all rigs share: two sensors, a disturbance, a setpoint, two actuators with feedback, and a watchdog's input."""

import os
import shutil
import socket
import threading

import pytest

POINTS = ["x0", "x1", "d0", "setpoint0", "setpoint1", "u0", "u1", "applied0", "applied1", "beat"]
PLANT = {"states": 2, "inputs": 2, "period": 0.01, "u_min": 0, "u_max": 100, "u_rate": 10, "u_rest": 5}
PLANT |= {"gain": [[1, 0], [0, 1]], "x_timeout": 2}
"""With no daemon, each actuator heads for 5 more than its sensor reads."""


class Rig:
    """`can` names the faults that its protocol allows for."""

    NETWORKED = frozenset({"sensor", "feedback", "extras", "stop", "unplug", "refuse", "heartbeat"})
    name: str
    can: frozenset[str]
    cable = None

    def __init__(self, folder, fixture):
        self.folder = folder
        self.values = dict.fromkeys(POINTS[:7], 5) | {"x0": 26, "x1": 40, "d0": -3, "setpoint0": 1, "setpoint1": 2}
        self.commands, self.beats = ([], []), []
        self.broken, self.refusing = set(), set()
        self.deaf = self.booting = False
        self.disobeying = {}
        """For a command's point, the trouble that its protocol is to signal."""
        self._closing, self._threads = threading.Event(), []
        self.start(fixture)

    def config(self, plant=None, extras=False, **keys):
        """`extras` adds the disturbance and the setpoint."""
        plant = PLANT | ({"disturbances": 1} if extras else {}) | (plant or {})
        return {"plant": plant, "bridge": self.keys() | self.signals(extras) | keys}

    def signals(self, extras):
        points = {"x": ["x0", "x1"], "u": ["u0", "u1"], "u_applied": ["applied0", "applied1"]}
        points |= {"d": ["d0"], "setpoint": ["setpoint0", "setpoint1"]} if extras else {}
        return {key: [*map(self.address, names)] for key, names in points.items()} | {"timeout": 30}

    def read(self, point):
        """A feedback follows its command, until a test gives it a value of its own."""
        return self.values.get(point, self.values.get(point.replace("applied", "u"), 0))

    def write(self, point, value):
        if point in self.refusing:
            return False
        self.values[point] = value
        (self.beats if point == "beat" else self.commands[int(point[1])]).append(value)
        return True

    def row(self, extras):
        """For devices that send all their values at once."""
        points = [point for point in POINTS[:-1] if point[0] in ("xads" if extras else "xa")]
        return [float("nan") if point in self.broken else self.read(point) for point in points]

    def at(self, *u):
        return all(self.commands) and tuple(commands[-1] for commands in self.commands) == u

    def refuse(self, point):
        self.refusing.add(point)

    def stall(self, seconds):
        """Replies are held up for this long, and then all come."""
        self.cable.stall(seconds)

    def unplug(self):
        self.cable.unplug()

    def plug(self):
        self.cable.plug()

    def repeat(self, job, pause):
        def run():
            while not self._closing.wait(pause):
                job()

        self._threads.append(threading.Thread(target=run, daemon=True))
        self._threads[-1].start()

    def close(self):
        self._closing.set()
        for thread in self._threads:
            thread.join()


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def program(name):
    """Its path."""
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    require(path, name)
    return path


def require(found, name):
    """Without it the test is skipped, except in CI."""
    if not found:
        give_up = pytest.fail if os.environ.get("DAPCTL_REQUIRE_EXAMPLES") == "1" else pytest.skip
        give_up(f"needs {name}; .ci/run installs it")
