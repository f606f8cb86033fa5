"""A thermometer and a relay of each make, on the topics and with the payloads that its own documents give."""

import json
from contextlib import suppress
from datetime import UTC, datetime

from rigs.mqtt import Peer


class Gadget:
    """A subclass has `report`, `announce`, `obey` and `report_relay`, and `COMMAND` for the topic that it obeys."""

    answers_repeats = False

    def __init__(self, port):
        self.on, self.online, self.commands = False, False, 0
        self.peer = Peer(port, self._hear)

    def connect(self):
        self.online = True
        self.announce()
        self.report_relay()

    def lose_power(self):
        """It is the broker, or the gateway, that says so."""
        self.on = self.online = False
        self.announce()

    def close(self):
        self.peer.close()

    def _hear(self, topic, payload):
        if topic == self.COMMAND and self.online:
            with suppress(KeyError):
                before, self.on = self.on, self.obey(payload)
                if self.on != before or self.answers_repeats:
                    self.report_relay()
                self.commands += 1


class Zigbee2MQTT(Gadget):
    COMMAND = "zigbee2mqtt/heater/set"
    answers_repeats = True

    def report(self, degrees, seen=None):
        self._publish("study", {"battery": 97, "temperature": degrees}, seen)

    def announce(self):
        self.peer.post("zigbee2mqtt/bridge/state", '{"state":"online"}', retain=True)
        for name in "study", "heater":
            state = json.dumps({"state": "online" if self.online else "offline"})
            self.peer.post(f"zigbee2mqtt/{name}/availability", state, retain=True)

    def obey(self, payload):
        return {"ON": True, "OFF": False}[json.loads(payload)["state"]]

    def report_relay(self):
        self._publish("heater", {"state": "ON" if self.on else "OFF"})

    def _publish(self, name, state, seen=None):
        stamp = (seen or datetime.now(UTC)).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        self.peer.post(f"zigbee2mqtt/{name}", json.dumps(state | {"last_seen": stamp, "linkquality": 120}))


class Tasmota(Gadget):
    COMMAND = "cmnd/study/POWER"
    answers_repeats = True

    def report(self, degrees):
        state = {"Time": "2024-01-05T10:13:52", "DS18B20": {"Id": "01144A0CB2AA", "Temperature": degrees}}
        self.peer.post("tele/study/SENSOR", json.dumps(state | {"TempUnit": "C"}))

    def announce(self):
        self.peer.post("tele/study/LWT", "Online" if self.online else "Offline", retain=True)

    def obey(self, payload):
        return {"ON": True, "OFF": False}[payload.upper()]

    def report_relay(self):
        self.peer.post("stat/study/POWER", "ON" if self.on else "OFF")


class ESPHome(Gadget):
    COMMAND = "study/switch/heater/command"

    def report(self, degrees):
        self.peer.post("study/sensor/temperature/state", "nan" if degrees is None else f"{degrees:.1f}", retain=True)

    def announce(self):
        self.peer.post("study/status", "online" if self.online else "offline", retain=True)

    def obey(self, payload):
        return {"ON": True, "OFF": False}[payload.upper()]

    def report_relay(self):
        self.peer.post("study/switch/heater/state", "ON" if self.on else "OFF", retain=True)


class Shelly(Gadget):
    COMMAND = "study/command/switch:0"

    def report(self, degrees):
        self.peer.post("study/status/temperature:100", json.dumps({"id": 100, "tC": degrees}))

    def announce(self):
        self.peer.post("study/online", json.dumps(self.online), retain=True)

    def obey(self, payload):
        return {"on": True, "off": False}[payload]

    def report_relay(self):
        status = {"id": 0, "source": "MQTT", "output": self.on, "temperature": {"tC": 48.1}}
        self.peer.post("study/status/switch:0", json.dumps(status))
