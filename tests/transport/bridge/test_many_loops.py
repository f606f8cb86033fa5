"""One bridge for a folder. With no daemon, the base policy takes each valve to what its sensor reads.

The usual timeout is far longer than a test, so a loop that had to wait for another's would not get on.
"""

import os
import signal
from contextlib import ExitStack, closing, suppress
from itertools import pairwise

import pytest
from rigs.bus import GatewayBus, SerialBus
from rigs.threaded import ThreadedCrew

from dapctl import ConfigError
from dapctl.config import load_config
from dapctl_transport import Client
from dapctl_transport.bridge import advisor, crew, reporter, shutdown
from dapctl_transport.bridge.adapters import turns
from dapctl_transport.bridge.load import load_bridge
from dapctl_transport.bridge.shared import Shared
from dapctl_transport.cli.configure import check
from dapctl_transport.client import conversation
from dapctl_transport.daemon.launch import launch_site, to_toml

VALVE = {"states": 1, "inputs": 1, "period": 0.05, "u_min": 0, "u_max": 100, "u_rate": 10, "u_rest": 0, "gain": 1}
MODBUS = {"adapter": "modbus", "host": "127.0.0.1", "x": 0, "u": 10}
RTU = {"adapter": "modbus_rtu", "port": "/dev/null", "x": 0, "u": 10}
MQTT = {"adapter": "mqtt", "url": "mqtt://127.0.0.1", "x": "room", "u": "valve"}
OPCUA = {"adapter": "opcua", "url": "opc.tcp://127.0.0.1:4840", "x": "i=1", "u": "ns=0;i=2"}
BACNET = {"adapter": "bacnet", "host": "127.0.0.1", "priority": 10, "x": "analog-input,1", "u": "analog-output,1"}


def write(folder, **loops):
    folder.mkdir(exist_ok=True)
    for name, keys in loops.items():
        config = {"name": name, "plant": VALVE, "bridge": {"deadline": 0.001} | keys}
        (folder / f"{name}.toml").write_text(to_toml(config))
    return folder


@pytest.fixture(params=[SerialBus, GatewayBus])
def bus(request):
    with closing(request.param()) as bus:
        yield bus


@pytest.fixture
def gateway():
    with closing(GatewayBus()) as bus:
        yield bus


@pytest.fixture
def start(tmp_path, closed_port, monkeypatch):
    """Keywords are the loops, each with its [bridge] table."""
    monkeypatch.setattr(shutdown, "RETRY_SECONDS", 0.3)
    monkeypatch.setattr(conversation, "_CLOSE_DEADLINE", 0.01)
    monkeypatch.setattr(crew, "LOOK_SECONDS", 0.2)
    with ExitStack() as stack:

        def start(daemon=None, **loops):
            monkeypatch.setattr(advisor, "GREETING_SECONDS", 60 if daemon else 0.001)
            folder = daemon.config_path if daemon else write(tmp_path / "site", **loops)
            endpoint = daemon.endpoint if daemon else f"tcp://127.0.0.1:{closed_port}"
            return stack.enter_context(closing(ThreadedCrew(folder, endpoint)))

        yield start


@pytest.fixture
def more_writes(wait_for):
    def wait(bus, *units):
        seen = {unit: len(bus.writes[unit, 1]) for unit in units}
        wait_for(lambda: all(len(bus.writes[unit, 1]) > seen[unit] + 8 for unit in units), seconds=20)

    return wait


def at(bus, **targets):
    return all(bus.writes[int(name[1:]), 1][-1:] == [value] for name, value in targets.items())


def test_units_share_a_line_and_each_ramps_to_its_own_stop(bus, start, wait_for):
    twin = bus.keys(2) | {"u": 2, "u_stop": 9}
    running = start(twin=twin, **{f"loop{unit}": bus.keys(unit) | {"u_stop": unit} for unit in (2, 3, 4)})
    wait_for(lambda: at(bus, u2=20, u3=30, u4=40) and bus.writes[2, 2][-1:] == [20])
    assert running.stop() is None
    assert at(bus, u2=2, u3=3, u4=4)
    assert bus.writes[2, 2][-1] == 9
    for (unit, _), commands in bus.writes.items():
        assert max(commands, default=0) <= 10 * unit
        assert all(abs(b - a) <= 10 for a, b in pairwise([0, *commands]))


def test_dead_units_hold_up_neither_the_others_ticks_nor_their_stop(start, bus, wait_for, more_writes):
    bus.dead.add(1)
    running = start(**{f"loop{unit}": bus.keys(unit) | {"wait": 600} for unit in (1, 2, 3, 4)})
    wait_for(lambda: at(bus, u2=20, u3=30, u4=40), seconds=20)
    bus.dead.add(2)
    more_writes(bus, 3, 4)
    bus.dead.remove(1)
    wait_for(lambda: at(bus, u1=10))

    running.request_stop()
    wait_for(lambda: at(bus, u1=0, u3=0, u4=0), seconds=20)


def test_a_unit_that_is_back_is_not_paused_while_it_works_off_what_it_owes(tmp_path, monkeypatch):
    monkeypatch.setattr(turns, "LONGEST_PAUSE", 0.0)
    with closing(SerialBus()) as bus:
        shared, loops = Shared(), ({"plant": VALVE, "bridge": bus.keys(unit) | {"timeout": 0.02}} for unit in (1, 2))
        back, other = (load_bridge(load_config(config), tmp_path, shared).device for config in loops)
        with closing(back), closing(other):
            back.open()
            other.open()
            bus.dead.add(1)
            for _ in range(9):
                with pytest.raises(ConnectionError):
                    back.read()
            bus.dead.clear()
            monkeypatch.setattr(turns, "LONGEST_PAUSE", 600.0)
            for _ in range(30):
                with suppress(ConnectionError):
                    assert back.read().x == [10]
                    return
    pytest.fail("it never came back")


def test_a_unit_that_answers_no_read_still_gets_its_stop_and_a_dead_one_is_named(bus, start, wait_for):
    running = start(**{f"loop{unit}": bus.keys(unit) | {"timeout": 0.15, "u_stop": 5} for unit in (1, 2, 3)})
    wait_for(lambda: at(bus, u1=10, u2=20, u3=30))
    bus.dead.add(1)
    bus.deaf.add(2)
    wait_for(lambda: at(bus, u2=0))
    error = running.stop()
    assert at(bus, u2=5, u3=5)
    assert isinstance(error, OSError)
    assert str(error).startswith("loop1: could not write u_stop")


def test_loops_share_one_connection_and_one_that_ends_leaves_it_open(gateway, start, wait_for, more_writes):
    running = start(brief=gateway.keys(1) | {"ticks": 2}, lasting=gateway.keys(2) | {"host": "localhost"})
    wait_for(lambda: gateway.writes[1, 1] and not running.member("brief").running)
    more_writes(gateway, 2)
    assert gateway.writes[1, 1] == [10, 10, 0]
    assert gateway.connections == 1


def test_bad_files_and_rivals_are_left_out_and_a_late_device_is_taken_up(gateway, start, tmp_path, wait_for, capfd):
    gateway.dead.add(4)
    late = gateway.keys(4) | {"timeout": 0.05, "wait": 0}
    rivals = dict.fromkeys(("one", "two"), gateway.keys(3))
    (write(tmp_path / "site") / "quits_at_import.py").write_text("raise SystemExit(3)")
    bad = {"bad": {"adapter": "modbsu"}, "quits": {"adapter": "quits_at_import:Pump"}}
    running = start(good=gateway.keys(1), late=late, **bad, **rivals)
    wait_for(lambda: at(gateway, u1=10) and "cannot reach" in str(running.member("late").error))
    gateway.dead.clear()
    wait_for(lambda: at(gateway, u4=40))
    assert running.stop() is None
    assert not gateway.asked[3]
    log = capfd.readouterr().err.splitlines()
    for name, reason in ("bad", "did you mean 'modbus'"), ("one", "two.toml also uses"), ("two", "one.toml also uses"):
        assert len([line for line in log if f'"loop": "{name}"' in line and reason in line]) == 1


def test_the_bridge_ends_when_no_loop_is_left_at_work(gateway, start):
    gateway.dead.add(2)
    error = start(done=gateway.keys(1) | {"ticks": 1}, away=gateway.keys(2) | {"timeout": 0.05, "wait": 0}).wait()
    assert isinstance(error, OSError)
    assert str(error).startswith("away: cannot reach the device")
    error = start(done=gateway.keys(2), away=gateway.keys(2)).wait()
    assert isinstance(error, ConfigError)


def test_a_reload_adds_and_removes_loops(gateway, start, tmp_path, wait_for, more_writes, monkeypatch):
    def loop(unit):
        return {"plant": VALVE, "bridge": gateway.keys(unit) | {"deadline": 60, "u_stop": 77}}

    monkeypatch.setattr(reporter, "REFRESH_SECONDS", 0.2)
    slow = {"plant": VALVE | {"period": 600.0, "u_rate": None}}  # It must stop between two ticks.
    with launch_site({"stays": loop(1), "goes": loop(2) | slow}, tmp_path / "daemon") as daemon:
        running, folder = start(daemon), daemon.config_path
        wait_for(lambda: gateway.writes[1, 1] and gateway.writes[2, 1])
        first = running.member("stays").loop
        daemon.config["comes"] = loop(3)
        daemon.write()
        (folder / "goes.toml").unlink()
        wait_for(lambda: (member := running.member("comes")) and "does not serve it" in str(member.error))
        assert running.member("goes").running
        assert not gateway.asked[3]

        daemon.process.send_signal(signal.SIGHUP)
        more_writes(gateway, 1, 3)
        wait_for(lambda: running.member("goes") is None)
        assert at(gateway, u2=77)
        assert running.member("stays").loop is first
        with Client(daemon.endpoint, loop="comes", deadline=60) as operator:
            assert operator.status()["steps"] > 8
        assert running.stop() is None


@pytest.fixture
def devices(tmp_path, room):
    """Opens MQTT adapters as one bridge would."""
    shared, opened = Shared(), []

    def open_device(plant=None, **keys):
        opened.append(load_bridge(load_config(room(plant, **keys)), tmp_path, shared).device)
        opened[-1].open()
        return opened[-1]

    yield open_device
    for device in opened:
        device.close()


def test_over_mqtt_only_a_will_costs_a_connection_and_each_is_kept(broker, home, devices, wait_for):
    before = broker.connections()
    ramps = [devices({"u_rate": 10}, x=f"room{k}", u=f"ramp{k}") for k in range(3)]
    jumps = [devices(x=f"room{k}", u=f"jump{k}", u_stop=k) for k in range(2)]
    for device in ramps + jumps:
        device.write([50.0])
    assert broker.connections() - before == 1 + 2

    jumps[0].close()  # To the broker, that loop has been killed.
    ramps[0].close()
    wait_for(lambda: home.last("jump0") == "0")
    for k in 1, 2:
        home.say(f"room{k}", str(20 + k))
    for device, x in (ramps[1], 21), (ramps[2], 22), (jumps[1], 21):
        assert wait_for(device.read).x == [x]
    assert home.heard["jump1"] == home.heard["ramp0"] == home.heard["ramp2"] == ["50"]
    jumps[1].close()
    wait_for(lambda: home.last("jump1") == "1")


def test_a_loop_that_joins_gets_what_is_retained_and_the_others_keep_their_news(home, devices, wait_for):
    home.say("room", "10", retain=True)
    first = devices(trust_retained=True)
    assert wait_for(first.read).x == [10]
    home.say("room", "20")
    wait_for(lambda: first.read().x == [20])
    assert wait_for(devices(u="other", trust_retained=True).read).x == [10]
    assert first.read().x == [20]


def test_a_command_that_the_broker_has_not_confirmed_ends_the_shared_connection(broker, devices):
    one, other = (devices({"u_rate": 10}, u=topic, timeout=1) for topic in ("one", "other"))
    with broker.frozen(), pytest.raises(ConnectionError, match="no reply"):
        one.write([5.0])
    with pytest.raises(ConnectionError, match="has ended"):
        other.listen()
    before = broker.connections()
    for device in one, other:
        device.close()
        device.open()
        device.write([5.0])
    assert broker.connections() - before == 1


def test_a_loop_that_the_broker_throws_out_leaves_the_shared_connection(home, devices, wait_for):
    """Mosquitto ends the connection of a client that publishes to a topic of too many levels."""
    rude, polite = devices({"u_rate": 10}, u="a/" * 300, u_applied=[]), devices({"u_rate": 10})
    with pytest.raises(ConnectionError):
        rude.write([5.0])
    for device in rude, polite:
        device.close()
        device.open()
    with pytest.raises(ConnectionError):
        rude.write([5.0])
    polite.write([5.0])
    wait_for(lambda: home.last("valve") == "5")


@pytest.mark.parametrize(
    ("one", "two", "message"),
    [
        (MODBUS, MODBUS | {"host": "LocalHost", "port": 502, "u": 11}, "127.0.0.1:502, unit 1, register 11"),
        (MODBUS, MODBUS | {"u": 20, "heartbeat": 10}, "register 10"),
        (MODBUS, MODBUS | {"unit": 2}, None),
        (MODBUS, MODBUS | {"u": 12, "u_applied": 10}, None),
        (RTU, RTU | {"port": "/dev/../dev/null"}, "/dev/null, unit 1, register 10"),
        (RTU, RTU | {"unit": 2, "baud": 9600}, "bridge.baud: is 9600, but 19200 in one.toml"),
        (RTU, {"adapter": "serial", "port": "/dev/null"}, "also uses /dev/null"),
        (RTU, RTU | {"unit": 2, "timeout": 5}, None),
        (MQTT, MQTT | {"url": "mqtt://localhost:1883", "u_key": "state"}, "topic 'valve', key 'state'"),
        (MQTT | {"u_key": "l1"}, MQTT | {"u_key": "l2"}, None),
        (MQTT | {"name": "den"}, MQTT | {"name": "den", "u": "other"}, "bridge.name 'den'"),
        (OPCUA, OPCUA | {"u": "i=2"}, "node 'i=2'"),
        (BACNET, BACNET | {"u": "analog-output:1", "priority": 12}, "analog-output,1"),
    ],
)
def test_check_finds_clashes_between_devices(tmp_path, capsys, one, two, message):
    folder = write(tmp_path / "site", one=one, two=two)
    if message is None:
        check([folder])
        assert "is valid: 2 loops" in capsys.readouterr().out
    else:
        with pytest.raises(ConfigError, match=message):
            check([folder])


def test_check_names_every_bad_file_and_blames_the_odd_one_on_a_line(tmp_path):
    folder = write(tmp_path / "site", a=RTU | {"parity": "odd"}, b=RTU | {"unit": 2}, c=RTU | {"unit": 3})
    (folder / "copy.toml").write_text(to_toml({"name": "c", "plant": VALVE}))
    for name in "d", "e":
        (folder / f"{name}.toml").write_text(to_toml({"name": name, "plant": VALVE, "service": {"state_dir": "state"}}))
    (folder / "f.toml").write_text("[plant")
    with pytest.raises(ConfigError) as fault:
        check([folder])
    tally, *lines = str(fault.value).replace(f"{folder}{os.sep}", "").splitlines()
    assert tally.startswith("4 of 7 files")
    starts = "a.toml: bridge.parity: is odd", "copy.toml: name", "e.toml: service.state_dir", "f.toml: not valid TOML"
    assert all(line.startswith(start) for line, start in zip(lines, starts, strict=True))


def test_too_many_loops_for_one_bridge_are_refused(start, monkeypatch):
    monkeypatch.setattr("dapctl_transport.bridge.site.MAX_OPEN_FILES", 7)
    error = start(**{f"loop{unit}": RTU | {"unit": unit} for unit in (1, 2, 3)}).wait()
    assert isinstance(error, ConfigError)
    assert "enough for 2 such loops; split the files" in str(error)
