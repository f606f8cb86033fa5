"""What a real daemon hears from the bridge: missing readings, disturbances, a setpoint, and faults."""

import json
import re
import tomllib
from contextlib import closing
from pathlib import Path
from urllib.request import urlopen

import msgpack
import numpy as np
import pytest
import zmq
from rigs.modbus import ModbusRig
from rigs.mqtt import Peer

from dapctl.config import load_config
from dapctl.linear import LinearModel
from dapctl_transport import Client

RIG = ModbusRig
GUIDE = Path(__file__).parents[3] / "docs" / "thermostat.md"
OFFLINE = range(450, 550)


def test_a_dead_sensor_costs_no_tick_and_faults_reach_the_status_and_the_metrics(rig, serve, threaded, wait_for):
    def gauge():
        address = next(line["metrics"] for line in daemon.log() if line["event"] == "ready")
        with urlopen(f"http://{address}/metrics") as reply:
            return float(re.search(r"^dapctl_bridge_faults (\S+)", reply.read().decode(), re.M)[1])

    def faults():
        return operator.status()["bridge_faults"] or {}

    config = rig.config(extras=True)
    daemon = serve(config, metrics="127.0.0.1:*", run_timeout=600)
    rig.broken.add("x1")
    bridge = threaded(config, daemon)
    with Client(daemon.endpoint, deadline=60) as operator:
        wait_for(lambda: operator.status()["steps"] > 5 and "bad_reading" in faults())
        status = operator.status()
        assert (status["x"], status["d"], status["setpoint"], status["refusals"]) == ([26, None], [-3], [1, 2], 0)

        rig.broken.add("x0")
        wait_for(lambda: operator.status()["x"] == [None, None] and rig.at(5, 5))
        rig.broken.clear()
        wait_for(lambda: gauge() == 0)

        with zmq.Context.instance().socket(zmq.REQ) as other:
            other.connect(daemon.endpoint)
            for report, expected in ({"stray": "a second bridge"}, b"bridge_faults"), ({"a": 1}, b"from text to text"):
                other.send(msgpack.packb({"op": "faults", "run": "other", "faults": report}))
                reply = other.recv()
                assert expected in reply
                assert b"stray" not in reply

        rig.refuse("u0")
        assert "device failure" in wait_for(lambda: faults().get("write_failed"))
        assert bridge.stop() is not None
        assert "could not write u_stop" in faults()["stop_failed"]
        assert gauge() >= 2
        operator.step([0, 0], d=[0])
        assert not faults()


def test_in_manual_a_wider_action_is_learned_from_but_not_taken_over(rig, serve, threaded, wait_for):
    config = rig.config() | {"learning": {"mode": "manual"}}
    daemon = serve(config)
    threaded(config, daemon)
    with Client(daemon.endpoint, deadline=60) as operator:
        wait_for(lambda: operator.status()["steps"])
        rig.values["applied0"] = 118
        wait_for(lambda: operator.status()["u"][0] >= 100)
        operator.set_mode("auto")
        assert wait_for(lambda: rig.commands[0])[0] <= 15


def test_a_relay_keeps_its_dwell_when_the_sensors_die(rig, serve, threaded, wait_for):
    def die_once_on(point, value):
        if value == 100:
            rig.broken |= {"x0", "x1"}
        return write(point, value)

    write, rig.write = rig.write, die_once_on
    config = rig.config({"u_levels": [[0, 100], [0, 100]], "u_dwell": 8, "u_rate": None})
    threaded(config, serve(config))
    commands = wait_for(lambda: next((u for u in rig.commands if 100 in u and u[-1] == 0), None))
    assert set(commands) == {0, 100}
    assert commands.count(100) >= 8


class Room:
    """A radiator and the air that it warms, five minutes a tick, under days that swing by 12 K."""

    def __init__(self):
        self.radiator, self.air, self.history = 10.0, 17.0, []
        self._noise = np.random.default_rng(0)

    @property
    def outdoors(self):
        return 4 + 6 * np.sin(2 * np.pi * len(self.history) / 288)

    def step(self, valve):
        self.radiator += (0.4 * valve - self.radiator) / 3
        self.air += (self.outdoors + self.radiator - self.air) / 30 + self._noise.normal(0, 0.01)
        self.history.append(self.air)


def test_the_thermostat_of_the_guide_holds_a_room_and_learns_nothing_from_a_valve_that_is_offline(
    broker, serve, threaded, wait_for
):
    def report():
        tick = len(room.history)
        if tick in (OFFLINE.start, OFFLINE.stop + 20):
            models.append(operator.model())
        home.post("study/valve/status", "offline" if tick in OFFLINE else "online")
        home.post(keys["d"], "unavailable" if tick in range(250, 280) else f"{room.outdoors:.1f}")
        home.post(keys["x"], json.dumps({"battery": 97, "temperature": round(room.air, 2)}))

    def hear(topic, payload):
        if topic == keys["u"]:
            room.step(0 if len(room.history) in OFFLINE else float(payload))  # It falls shut.
            report()

    config, room, models = tomllib.loads(re.search(r"```toml\n(.*?)```", GUIDE.read_text(), re.S)[1]), Room(), []
    keys = config["bridge"]
    daemon = serve(config, lockstep=True)
    with closing(Peer(broker.port, hear)) as home, Client(daemon.endpoint, deadline=60) as operator:
        # Each reading is a tick, so that two days take seconds.
        keys |= {"url": f"mqtt://127.0.0.1:{broker.port}", "clock": "device", "ticks": 700, "timeout": 60}
        keys["u_availability"] = "study/valve/status"
        bridge = threaded(config, daemon)
        wait_for(lambda: home.last("dapctl/study/availability") == "online")
        home.say("dapctl/study/mode/set", "auto")
        wait_for(lambda: json.loads(home.last("dapctl/study/state"))["mode"] == "auto")
        report()
        assert bridge.wait() is None
        wait_for(lambda: home.last(keys["u"]) == "20" and len(room.history) > 700)
    error = np.abs(np.array(room.history) - 21)
    gains = [LinearModel.from_tree(model, load_config(config).plant).pairs[0].gain.value for model in models]
    print(f"mean errors {error[200:450].mean():.3f} and {error[620:700].mean():.3f} K, gains {gains}")
    assert max(error[200:450].mean(), error[620:700].mean()) < 0.2  # At rest it would be some 9 K too cold.
    assert gains[1] == pytest.approx(gains[0], rel=0.1)
    assert bridge.reported.count([None]) >= len(OFFLINE)
    assert [None] in [sample.d for sample in bridge.samples]
    assert not bridge.notices.counts["refused"]
