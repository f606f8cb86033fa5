import asyncio
import socket
import struct
import threading
import time
from contextlib import closing
from itertools import pairwise

import pytest
from pymodbus.client import ModbusTcpClient
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from rigs.cable import Cable
from rigs.modbus import ModbusRig, RtuRig

from dapctl import ConfigError
from dapctl_transport import Client

X, COUNTER, U = 0, 8, 10
VALVE = {"states": 1, "inputs": 1, "period": 0.02, "u_min": 0, "u_max": 100, "u_rate": 10}


class Plc:
    """pymodbus's server, with twenty registers that the test can reach."""

    def __init__(self, on_loop):
        self._on_loop = on_loop
        self.registers, self.writes = [0] * 20, []
        self.on_write = lambda words: None
        self.refusal, self.delay, self.requests, self.port = None, 0, 0, 0
        self.start()

    def start(self):
        self._on_loop(self._listen())

    def stop(self):
        self._on_loop(self._server.shutdown())

    def settings(self, **keys):
        return {"adapter": "modbus", "host": "127.0.0.1", "port": self.port, "x": X, "u": U, "timeout": 30} | keys

    def valve(self, **keys):
        return self.settings(x_type="int16", u_type="int16", **keys)

    async def _listen(self):
        block = SimData(0, count=20, datatype=DataType.REGISTERS)
        self._server = ModbusTcpServer(SimDevice(1, [block], action=self._access), address=("127.0.0.1", self.port))
        await self._server.serve_forever(background=True)
        self.port = self._server.transport.sockets[0].getsockname()[1]

    async def _access(self, function, start, address, count, current, words):
        self.requests += 1
        await asyncio.sleep(self.delay)
        if words and not self.refusal:
            self.registers[address : address + len(words)] = words
            self.writes.append(words[0] if len(words) == 1 else list(words))
            self.on_write(words)
        current[:20] = self.registers
        return self.refusal


@pytest.fixture
def plc(on_loop):
    plc = Plc(on_loop)
    yield plc
    plc.stop()


@pytest.mark.slow
def test_the_controller_learns_through_floats_and_scaled_integers(plc, plant, serve, bridge):
    def scan(words):
        plant.step(0.01 * words[0] - 5)
        plc.registers[X : X + 4] = ModbusTcpClient.convert_to_registers(
            plant.x.tolist(), ModbusTcpClient.DATATYPE.FLOAT32, word_order="little"
        )
        plc.registers[COUNTER] += 1

    plc.on_write, plc.registers[U] = scan, 500
    keys = plc.settings(x=[0, 2], order="CDAB", u_type="uint16", u_scale=0.01, u_offset=-5)
    config = plant.config(**keys, counter=COUNTER, clock="device", ticks=300, deadline=60, stale_after=600)
    assert bridge(config, serve(config, lockstep=True)).wait() == 0
    plant.assert_learned(300)
    assert plc.writes[-1] == 500


def test_the_ramps_start_where_the_actuator_is_and_survive_a_restart(plc, bridge, wait_for):
    plc.registers[X], plc.registers[U] = 35, 80
    running = bridge({"plant": VALVE | {"gain": 1}, "bridge": plc.valve()})
    wait_for(lambda: 35 in plc.writes)
    assert plc.writes[:5] == [70, 60, 50, 40, 35]

    plc.stop()
    wait_for(lambda: running.events("device_lost"))
    plc.writes, plc.registers[U] = [], 0
    plc.start()
    wait_for(lambda: 35 in plc.writes)
    assert running.stop() == 0
    assert plc.writes[-4:] == [25, 15, 5, 0]
    assert all(abs(b - a) <= 10 for a, b in pairwise([0, *plc.writes]))


def test_a_stop_that_cannot_reach_the_actuator_fails_loudly(plc, threaded, wait_for):
    plc.registers[X] = 30
    running = threaded({"plant": VALVE | {"gain": 1}, "bridge": plc.valve()})
    wait_for(lambda: 30 in plc.writes)
    plc.refusal = ExcCodes.DEVICE_BUSY
    error = running.stop()
    assert isinstance(error, OSError)  # Status 1.
    assert "could not write u_stop" in str(error)
    assert "device busy" in str(error)


def test_a_counter_that_stands_still_makes_the_reading_stale(plc, threaded, wait_for):
    plc.registers[X] = plc.registers[U] = 30
    running = threaded({"plant": VALVE | {"gain": 1}, "bridge": plc.valve(counter=COUNTER)})
    wait_for(lambda: running.fault("stale_reading") and 0 in plc.writes)
    assert plc.writes == [30, 20, 10, 0]


def test_manual_writes_nothing_and_automatic_takes_over_without_a_jump(plc, serve, bridge, wait_for):
    plc.registers[U] = 63
    daemon = serve({"plant": VALVE, "learning": {"mode": "manual"}})
    config = {"plant": VALVE, "bridge": plc.valve(deadline=60)}
    running = bridge(config, daemon)
    with Client(daemon.endpoint, deadline=60) as operator:
        wait_for(lambda: operator.status()["u"] == [63])
        plc.registers[U] = 41
        wait_for(lambda: operator.status()["u"] == [41])
        assert plc.writes == []

        operator.set_mode("auto")
        wait_for(lambda: plc.writes)
        assert plc.writes[0] == 41

        operator.set_mode("manual")
        steps = operator.status()["steps"]
        wait_for(lambda: operator.status()["steps"] > steps + 1)
    plc.writes = []
    daemon.kill()
    assert running.stop() == 0
    assert plc.writes == []


def test_a_second_bridge_and_another_loops_keep_their_hands_off(plc, serve, bridge, threaded, wait_for):
    daemon = serve({"name": "hall", "plant": VALVE}, run_timeout=600)
    other = bridge({"name": "oven", "plant": VALVE, "bridge": plc.valve(deadline=60)}, daemon)
    assert other.wait() == 2
    assert "serves the loop 'hall', not 'oven'" in other.events("wrong_loop")[0]["reason"]
    error = threaded({"plant": VALVE | {"states": 2}, "bridge": plc.valve(x=[0, 1])}, daemon).wait()
    assert isinstance(error, ConfigError)
    assert "another plant" in str(error)

    with Client(daemon.endpoint, deadline=60) as first:
        assert first.status()["steps"] == 0
        first.step([0.0])
        running = threaded({"plant": VALVE, "bridge": plc.valve()}, daemon)
        assert "busy" in wait_for(lambda: running.fault("refused"))
        assert running.stop() is None
    assert plc.writes == []


def test_when_another_loops_daemon_turns_up_the_bridge_stops(plc, serve, threaded, wait_for):
    plc.registers[X] = 30
    daemon = serve({"name": "hall", "plant": VALVE})
    with closing(Cable(int(daemon.endpoint.rpartition(":")[2]))) as cable:
        cable.unplug()
        config = {"name": "oven", "plant": VALVE | {"gain": 1}, "bridge": plc.valve(deadline=0.2)}
        running = threaded(config, endpoint=f"tcp://127.0.0.1:{cable.port}")
        wait_for(lambda: 30 in plc.writes)
        cable.plug()
        assert "not 'oven'" in str(running.wait())
    assert (max(plc.writes), plc.writes[-3:]) == (30, [20, 10, 0])
    with Client(daemon.endpoint, deadline=60) as operator:
        assert operator.status()["steps"] == 0


@pytest.mark.parametrize(
    ("order", "words"),
    [("ABCD", [0x41FB, 0x77DA]), ("CDAB", [0x77DA, 0x41FB]), ("BADC", [0xFB41, 0xDA77]), ("DCBA", [0xDA77, 0xFB41])],
)
def test_floats_in_all_four_orders(plc, adapter, order, words):
    plc.registers[X : X + 2] = words
    device = adapter(**plc.settings(order=order))
    (x,) = device.read().x
    assert x == pytest.approx(31.4335, abs=1e-4)
    device.write([x])
    assert plc.writes == [words]


def test_mixed_types_and_neighbours_in_one_request(plc, adapter):
    plc.registers[:8] = [0xFFFE, 0xFFFE, 0x0001, 0x0002, 0x3FF8, 0, 0, 0]
    types = ["float64", "int16", "uint16", "int32"]
    device = adapter(4, **plc.settings(x=[4, 0, 1, 2], x_type=types, x_table="input", u_applied=[]))
    reading = device.read()
    assert (reading.x, reading.u_applied, plc.requests) == ([1.5, -2, 65_534, 65_538], None, 1)


def test_the_counter_tells_of_skipped_ticks(plc, adapter):
    device = adapter(**plc.settings(counter=COUNTER, clock="device"))
    skipped = []
    for plc.registers[COUNTER] in 5, 6, 6, 10, 0:
        skipped.append((reading := device.read()) and reading.skipped)
    assert skipped == [0, 0, None, 3, 1]
    plc.refusal = ExcCodes.DEVICE_BUSY
    assert device.read() is None
    assert "device busy" in device.why_silent()


def test_refusals_are_told_apart(plc, adapter):
    with pytest.raises(ConfigError, match="at 40001: illegal address"):
        adapter(**plc.settings(x=40_001)).probe()
    plc.refusal = ExcCodes.DEVICE_FAILURE
    with pytest.raises(ValueError, match="device failure") as fault:
        adapter(**plc.settings()).read()
    assert not isinstance(fault.value, ConfigError)


def test_a_slow_device_is_asked_only_once(plc, adapter, wait_for):
    device = adapter(**plc.settings(timeout=0.2))
    plc.delay = 600
    with pytest.raises(ConnectionError, match=f"127.0.0.1:{plc.port}"):
        device.write([1.0])
    wait_for(lambda: plc.requests)
    time.sleep(0.1)
    assert plc.requests == 1


@pytest.mark.parametrize(
    ("function", "words", "fault", "message"),
    [(3, [0x41FB], ValueError, "1 of the 2 registers"), (4, [0x41FB, 0], ConnectionError, "to another request")],
)
def test_a_reply_that_does_not_fit_its_request_is_no_reading(adapter, function, words, fault, message):
    def answer():
        body = struct.pack(f">BBB{len(words)}H", 1, function, 2 * len(words), *words)
        with listener.accept()[0] as peer:
            peer.sendall(peer.recv(260)[:4] + len(body).to_bytes(2) + body)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=answer, daemon=True).start()
        host, port = listener.getsockname()
        device = adapter(adapter="modbus", host=host, port=port, x=0, u=10, u_applied=[], timeout=60)
        with pytest.raises(fault, match=message):
            device.read()


@pytest.mark.parametrize("rig", [ModbusRig, RtuRig], indirect=True)
def test_a_device_with_only_function_6_takes_integers(rig, threaded, wait_for):
    rig.functions = {3, 6}
    bridge = threaded(rig.config())
    wait_for(lambda: rig.at(31, 45))
    assert set(rig.write_functions) == {6}
    assert not bridge.notices.counts["write_failed"]


@pytest.mark.parametrize("rig", [ModbusRig], indirect=True)
def test_function_6_is_not_used_to_write_half_a_float(rig, threaded):
    rig.functions = {3, 6}
    error = threaded(rig.config(u=[5, 7], u_type="float32", u_applied=[])).wait()
    assert isinstance(error, ConfigError)
    assert "a float32 needs Modbus function 16" in str(error)
    assert rig.write_functions == []


@pytest.mark.parametrize("rig", [ModbusRig], indirect=True)
def test_a_command_address_that_stays_unknown_ends_the_bridge_with_the_others_at_rest(rig, threaded):
    error = threaded(rig.config(u=[5, 900], wait=0.1)).wait()
    assert isinstance(error, ConnectionError)
    assert "at 900: illegal address" in str(error)
    assert max(rig.commands[0]) > rig.commands[0][-1] == 5


@pytest.mark.parametrize("rig", [RtuRig], indirect=True)
def test_rtu_works_through_a_converter_that_hears_itself(rig, threaded, wait_for):
    rig.echo = True
    bridge = threaded(rig.config(echo=True))
    wait_for(lambda: rig.at(31, 45))
    assert bridge.stop() is None
    assert rig.at(5, 5)


def test_rtu_names_a_port_that_is_missing(adapter, tmp_path):
    with pytest.raises(ConnectionError, match=r"ttyNONE.*No such file"):
        adapter(adapter="modbus_rtu", port=str(tmp_path / "ttyNONE"), x=0, u=10)
