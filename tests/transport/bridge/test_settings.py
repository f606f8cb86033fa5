import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from dapctl import ConfigError
from dapctl.config import load_config
from dapctl_transport.bridge.load import load_bridge

PLANT = {"states": 2, "inputs": 1, "period": 1.0, "u_min": 0.2, "u_max": 0.8, "u_rate": 0.5}
SERIAL = {"adapter": "serial", "port": "none"}
MODBUS = {"adapter": "modbus", "host": "127.0.0.1", "x": [0, 2], "u": 10}
OPCUA = {"adapter": "opcua", "url": "opc.tcp://127.0.0.1:4840", "x": ["i=1", "i=2"], "u": "i=3"}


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
        ({"adapter": "tclab", "x": "T1"}, "bridge.x: has 1 entries"),
        ({"adapter": "tclab", "clock": "device"}, "no clock of its own"),
        ({"adapter": "no_such_module:Pump"}, "No module named 'no_such_module'"),
        ({"adapter": "json:loads"}, "expected a subclass"),
    ],
)
def test_a_wrong_table_is_refused_by_name(table, message):
    with pytest.raises(ConfigError, match=message):
        load(table)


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
