"""A real mosquitto, and devices on it."""

import getpass
import queue
import signal
import socket
import subprocess
import time
from collections import defaultdict
from contextlib import contextmanager

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from rigs.cable import Cable
from rigs.equipment import POINTS, Rig, free_port, program

ROOM = {"states": 1, "inputs": 1, "period": 0.02, "u_min": 0, "u_max": 100, "setpoint": 21, "gain": -10}


class Broker:
    """`port` is open to all. `extra` adds lines to its configuration, such as a second listener."""

    def __init__(self, folder, extra=""):
        self.port, self._rules, self._log = free_port(), folder / "mosquitto.acl", folder / "mosquitto.log"
        self._rules.write_text("topic readwrite #\n")
        (folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\nper_listener_settings true\nset_tcp_nodelay true\n"
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\nacl_file {self._rules}\n{extra}"
        )
        with self._log.open("w") as log:
            self._process = subprocess.Popen([program("mosquitto"), "-c", folder / "mosquitto.conf"], stderr=log)
        self._await_log(" running")

    def forbid(self, topic):
        self._rules.write_text(f"topic readwrite #\ntopic deny {topic}\n")
        self._process.send_signal(signal.SIGHUP)
        self._await_log("Reloading config")

    def connections(self):
        """How many it has accepted so far."""
        return self._log.read_text().count("New client connected")

    @contextmanager
    def frozen(self):
        self._process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)

    def close(self):
        self._process.kill()
        self._process.wait()

    def _await_log(self, words):
        deadline = time.monotonic() + 60
        while words not in self._log.read_text():
            assert self._process.poll() is None, self._log.read_text()
            assert time.monotonic() < deadline
            time.sleep(0.005)


class Peer:
    """Another client, which hears everything. `heard` has each topic's payloads."""

    def __init__(self, port, on_message=lambda topic, payload: None):
        self.heard, self._on_message, ready = defaultdict(list), on_message, queue.Queue()
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        client.on_message = self._hear
        client.on_subscribe = lambda *_: ready.put(True)
        client.connect("127.0.0.1", port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe("#")
        client.loop_start()
        ready.get(timeout=60)

    def post(self, topic, payload, retain=False):
        self._client.publish(topic, payload, retain=retain)

    def say(self, topic, payload, retain=False):
        """Returns once the broker has it."""
        self._client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(60)

    def last(self, topic):
        return self.heard[topic][-1] if self.heard[topic] else None

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()

    def _hear(self, _client, _data, message):
        payload = message.payload.decode(errors="replace")
        self.heard[message.topic].append(payload)
        self._on_message(message.topic, payload)


class MqttRig(Rig):
    name = "mqtt"
    can = Rig.NETWORKED | {"tcp", "actuator_offline"}

    def start(self, fixture):
        self.broker = Broker(self.folder)
        self.cable = Cable(self.broker.port)
        self.peer = Peer(self.broker.port, self._hear)
        for point in "u0", "u1":
            self.peer.say(f"rig/{point}/status", "online", retain=True)
        self.repeat(self._publish, 0.01)

    def address(self, point):
        return f"rig/{point}"

    def keys(self):
        keys = {"stale_after": 600, "u_availability": ["rig/u0/status", "rig/u1/status"]}
        return {"adapter": "mqtt", "url": f"mqtt://127.0.0.1:{self.cable.port}"} | keys

    def refuse(self, point):
        self.broker.forbid(self.address(point))

    def close(self):
        super().close()
        for part in self.peer, self.cable, self.broker:
            part.close()

    def _publish(self):
        """A feedback that merely follows its command has nothing to report. The sensors of x come last."""
        self.peer.post("rig/u0/status", "offline" if "u0" in self.disobeying else "online")
        for point in reversed(POINTS[:-1]):
            if point in self.broken or (self.values.get(point) is not None and point[0] != "u"):
                self.peer.post(self.address(point), "unavailable" if point in self.broken else self.read(point))

    def _hear(self, topic, payload):
        if (point := topic.removeprefix("rig/")) in ("u0", "u1", "beat"):
            self.write(point, float(payload))
