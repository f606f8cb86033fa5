import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from dapctl import ConfigError
from dapctl.config import load_config
from dapctl_transport.bridge.load import load_bridge
from dapctl_transport.cli.configure import check
from dapctl_transport.daemon.launch import to_toml

PLANT = {"states": 2, "inputs": 1, "period": 1.0, "u_min": 0.2, "u_max": 0.8, "u_rate": 0.5}
SERIAL = {"adapter": "serial", "port": "none"}
MODBUS = {"adapter": "modbus", "host": "127.0.0.1", "x": [0, 2], "u": 10}
OPCUA = {"adapter": "opcua", "url": "opc.tcp://127.0.0.1:4840", "x": ["i=1", "i=2"], "u": "i=3"}
RTU = {"adapter": "modbus_rtu", "port": "none", "x": [0, 2], "u": 10}
BACNET = {"adapter": "bacnet", "host": "127.0.0.1", "x": ["analog-input,1"] * 2, "u": "analog-value:1", "priority": 9}
MQTT = {"adapter": "mqtt", "url": "mqtt://127.0.0.1", "x": ["a", "b"], "u": "c"}


def load(table, **plant):
    return load_bridge(load_config({"plant": PLANT | plant, "bridge": table}), Path())


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (None, "bridge.adapter: is required"),
        ({"adapter": "modbs"}, "did you mean 'modbus'"),
        ({"adapter": 3}, "expected one of serial"),
        ({"adapter": "serial"}, "bridge.port: is required"),
        (SERIAL | {"baudrate": 9600}, "did you mean 'baud'"),
        (SERIAL | {"x_scale": [1, 2, 3]}, "bridge.x_scale: has 3 entries; expected 2"),
        (SERIAL | {"u_scale": 0}, "bridge.u_scale: holds 0"),
        (SERIAL | {"u_stop": 0}, "bridge.u_stop: .* within"),
        (SERIAL | {"stale_after": float("nan")}, "bridge.stale_after"),
        (SERIAL | {"integers": True}, "no int32 value"),
        (MODBUS | {"x": 0}, "bridge.x: has 1 entries; expected 2"),
        (MODBUS | {"x": [0, 1]}, "a float32 at 0 reaches to register 1"),
        (MODBUS | {"x": [0, -2]}, r"bridge.x\[1\]"),
        (MODBUS | {"u": 65_535}, "register 65536"),
        (MODBUS | {"order": "big"}, "'ABCD'"),
        (MODBUS | {"clock": "device"}, "bridge.counter: is required"),
        (MODBUS | {"u_type": "int16", "u_scale": 0.7}, "one count"),
        (OPCUA | {"url": "127.0.0.1"}, "expected opc.tcp://HOST:PORT"),
        (OPCUA | {"url": "opc.tcp://me:secret@127.0.0.1:1"}, "holds a login"),
        (OPCUA | {"u": "Valve"}, "expected a node id"),
        (OPCUA | {"d": "i=4"}, r"bridge.d: has 1 entries; expected 0, .*plant.disturbances"),
        (OPCUA | {"setpoint": ["i=4"] * 3}, "bridge.setpoint: has 3 entries; expected 2"),
        (OPCUA | {"heartbeat": "i=3"}, "bridge.heartbeat: is also the place of a signal"),
        (MODBUS | {"heartbeat": 11}, "bridge.heartbeat: lies within the registers of a command"),
        (MODBUS | {"write_function": 6}, "a float32 needs Modbus function 16"),
        (MODBUS | {"x_type": ["int16"] * 3}, "bridge.x_type: has 3 entries; expected 2"),
        (RTU | {"parity": "E"}, "'even', 'odd' or 'none'"),
        (RTU | {"unit": 0}, "bridge.unit"),
        (BACNET | {"priority": None}, "bridge.priority: is required"),
        (BACNET | {"priority": 6}, "minimum on and off times"),
        (BACNET | {"u": "analog-input,1"}, "bridge.u: cannot use a 'analog-input' object"),
        (BACNET | {"u": "AV1"}, "expected an object such as"),
        (MQTT | {"url": "127.0.0.1:1883"}, "expected mqtt://HOST:PORT or mqtts://"),
        (MQTT | {"url": "mqtt://127.0.0.1:port"}, "expected mqtt://HOST:PORT"),
        (MQTT | {"url": "mqtt://127.0.0.1/home"}, "has a path"),
        (MQTT | {"x": ["a", "home/+"]}, r"bridge.x\[1\]: expected one topic, with no wildcard"),
        (MQTT | {"x_key": ["t"] * 3}, "bridge.x_key: has 3 entries; expected 2"),
        (MQTT | {"u_type": "switch"}, "no on/off value of u.0. lies within its limits"),
        (MQTT | {"home_assistant": True}, "home_assistant needs name"),
        (MQTT | {"name": "living room"}, "bridge.name: .* A-Z, a-z"),
        (MQTT | {"ca_file": "ca.pem"}, "mqtts://"),
        (MQTT | {"url": "mqtts://127.0.0.1", "ca_file": "none.pem"}, "bridge.ca_file: .*No such file"),
        (MQTT | {"heartbeat": "c"}, "heartbeat is also the topic of a signal"),
        ({"adapter": "tclab", "x": "T1"}, "bridge.x: has 1 entries"),
        ({"adapter": "tclab", "clock": "device"}, "no clock of its own"),
        ({"adapter": "no_such_module:Pump"}, "No module named 'no_such_module'"),
        ({"adapter": "json:loads"}, "expected a subclass"),
    ],
)
def test_a_wrong_table_is_refused_by_name(table, message):
    with pytest.raises(ConfigError, match=message):
        load(table)


@pytest.mark.parametrize(
    "keys",
    [
        {"password": "open/sesame"},
        {"url": "mqtt://me:open/sesame@127.0.0.1"},
        {"user": "me", "password_env": "open/sesame"},
    ],
)
def test_a_password_in_the_wrong_place_is_not_repeated(keys):
    with pytest.raises(ConfigError, match="password_env") as fault:
        load(MQTT | keys).device.settings.password()
    assert "sesame" not in str(fault.value)


def test_check_notes_a_password_that_is_missing_or_would_travel_bare(tmp_path, capsys):
    keys = MQTT | {"url": "mqtt://broker.invalid", "user": "me", "password_env": "UNSET_IN_THIS_TEST"}
    (tmp_path / "loop.toml").write_text(to_toml({"plant": PLANT, "bridge": keys}))
    check([tmp_path / "loop.toml"])
    output = capsys.readouterr().out
    assert "'UNSET_IN_THIS_TEST' is not set" in output
    assert "is not mqtts://" in output


def test_a_relay_stops_at_one_of_its_levels():
    relay = {"u_levels": [[0.2, 0.8]], "u_rate": None, "u_rest": 0.3}
    assert load(SERIAL, **relay).actuator.u_stop == [0.2]
    with pytest.raises(ConfigError, match=r"bridge.u_stop: .* expected one of plant.u_levels"):
        load(SERIAL | {"u_stop": 0.3}, **relay)


def test_the_bridges_own_clock_needs_a_period():
    with pytest.raises(ConfigError, match=r"plant\.period: is required"):
        load(MODBUS, period=None)


def test_a_missing_extra_gets_a_command_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "serial", None)
    monkeypatch.delitem(sys.modules, "dapctl_transport.bridge.adapters.serial_lines", raising=False)
    with pytest.raises(ConfigError, match=r"dapctl\[serial\]") as fault:
        load(SERIAL)
    command = shlex.split(str(fault.value).splitlines()[-1])
    result = subprocess.run([*command, "--dry-run", "--no-index"], capture_output=True, text=True, check=True)
    assert "already satisfied: pyserial" in result.stdout
