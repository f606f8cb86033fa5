"""The table of failures in docs/bridge.md, on every adapter that can have each.

There is no daemon, so the commands are the base policy's and known in advance: 31 and 45, in steps of 10 from 5.
"""

from itertools import pairwise

import pytest
from rigs.bacnet import BacnetRig
from rigs.modbus import ModbusRig, RtuRig
from rigs.mqtt import MqttRig
from rigs.opcua import OpcUaRig
from rigs.simulators import FmuRig, GymRig, OwnRig
from rigs.terminals import SerialRig, TclabRig

from dapctl_transport.bridge.disobedience import TROUBLES

RIGS = SerialRig, ModbusRig, RtuRig, OpcUaRig, BacnetRig, MqttRig, TclabRig, FmuRig, GymRig, OwnRig
SHORT = 0.15
"""A timeout for tests in which replies stay away. One that passes by chance only costs a reconnection."""


def on(*abilities):
    """Run on each rig that has any of these, or on all."""
    rigs = [rig for rig in RIGS if not abilities or rig.can.intersection(abilities)]
    return pytest.mark.parametrize("rig", rigs, indirect=True, ids=lambda rig: rig.name)


def assert_no_jump(rig):
    for commands in rig.commands:
        assert all(abs(b - a) <= 10 for a, b in pairwise([5, *commands]))


@pytest.fixture
def running(rig, threaded, wait_for):
    """Starts a bridge, and returns once both actuators have arrived."""

    def start(plant=None, **keys):
        bridge = threaded(rig.config(plant, **keys))
        wait_for(lambda: rig.at(31, 45) or bridge.error)
        assert bridge.error is None
        return bridge

    return start


@pytest.fixture
def more_ticks(wait_for):
    def wait(bridge, count=3):
        seen = len(bridge.samples)
        wait_for(lambda: len(bridge.samples) >= seen + count)

    return wait


@on("sensor")
def test_one_dead_sensor_is_a_missing_reading_and_all_dead_is_rest(rig, running, wait_for):
    bridge = running()
    rig.broken.add("x1")
    wait_for(lambda: bridge.samples[-1].x == [26, None] and rig.at(31, 5))
    assert bridge.fault("bad_reading").startswith("x[1]")

    rig.broken.add("x0")
    wait_for(lambda: rig.at(5, 5))
    rig.broken.clear()
    wait_for(lambda: rig.at(31, 45) and not bridge.fault("bad_reading"))
    assert_no_jump(rig)


@on()
def test_a_sensors_fault_code_is_not_fed_to_the_gain(rig, running, wait_for):
    bridge = running({"x_valid": [[-40, 120], [-40, 120]]})
    rig.values["x0"] = 0x7FFF
    wait_for(lambda: rig.at(5, 45))
    assert max(rig.commands[0]) == 31
    assert "x[0] is 32767" in bridge.fault("bad_reading")


@on("feedback")
def test_with_a_broken_feedback_the_commands_go_on_from_the_last(rig, running, wait_for, more_ticks):
    bridge = running()
    rig.values["applied0"] = 118  # 0x7FFF on a card whose span is 27648.
    wait_for(lambda: "u_applied[0] is 118" in bridge.fault("bad_feedback"))
    more_ticks(bridge)
    assert max(rig.commands[0]) == 31
    assert bridge.reported[-1][0] is None

    rig.broken.add("applied1")
    rig.values |= {"x0": 55, "x1": 10}
    wait_for(lambda: rig.at(60, 15) and bridge.reported[-1] == [None, None])
    assert_no_jump(rig)


@pytest.mark.parametrize(
    ("rig", "trouble"),
    [pytest.param(rig, name, id=f"{rig.name}-{name}") for rig in RIGS for name in TROUBLES if name in rig.can],
    indirect=["rig"],
)
def test_an_actuator_that_does_not_obey_is_named_and_unknown_and_gets_no_jump_when_it_does_again(
    rig, trouble, threaded, wait_for
):
    config = rig.config()
    del config["bridge"]["u_applied"]  # The commands are read back, which shows them whatever the actuator does.
    bridge = threaded(config)
    wait_for(lambda: rig.at(31, 45))
    rig.disobeying["u0"] = trouble
    assert wait_for(lambda: bridge.fault(trouble)).startswith("u[0]")
    first = len(bridge.reported)
    rig.values |= {"x0": 90, "x1": 90}
    wait_for(lambda: rig.at(41, 95) and bridge.reported[-1] == [None, 95])
    assert all(applied[0] is None for applied in bridge.reported[first:])
    assert max(rig.commands[0]) == 41

    rig.disobeying.clear()
    wait_for(lambda: bridge.reported[-1] == [95, 95] and not bridge.fault(trouble))
    assert not bridge.notices.counts["bad_feedback"]
    assert_no_jump(rig)


@on("out_of_service", "actuator_offline")
def test_an_actuator_that_does_not_obey_is_noticed_beside_a_feedback_and_gets_u_stop(rig, running, wait_for):
    bridge = running()
    rig.disobeying["u0"] = trouble = min(rig.can.intersection(TROUBLES))
    wait_for(lambda: bridge.fault(trouble) and bridge.reported[-1][0] is None)
    error = bridge.stop()
    wait_for(lambda: rig.at(5, 5))
    assert error is None if bridge.device.hands_back else "may not have been obeyed: u[0]" in str(error)


@pytest.mark.parametrize("rig", [OwnRig, MqttRig], indirect=True, ids=lambda rig: rig.name)
def test_a_feedback_that_stays_away_is_unknown(rig, running, wait_for):
    bridge = running()
    rig.values["applied0"] = 31
    wait_for(lambda: bridge.samples[-1].applied[0] == 31 and bridge.reported[-1][0] == 31)
    rig.values["applied0"] = None
    rig.values["x0"] = 70
    wait_for(lambda: rig.at(75, 45) and bridge.fault("no_feedback").startswith("u[0]"))
    wait_for(lambda: bridge.reported[-1][0] is None)
    rig.values["applied0"] = 75
    wait_for(lambda: bridge.reported[-1][0] == 75 and "u[0]" not in bridge.fault("no_feedback"))


@on("polled")
def test_a_late_reply_is_not_taken_for_the_next_requests(rig, running, wait_for):
    bridge = running(timeout=SHORT)
    for timeouts in 2.5, 4.5:
        rig.stall(timeouts * SHORT)
        seen = len(bridge.samples)
        wait_for(lambda seen=seen: sum(sample.x is not None for sample in bridge.samples[seen:]) > 3)
    wait_for(lambda: rig.at(31, 45))
    assert all(sample.x in (None, [26, 40]) for sample in bridge.samples)
    assert all(sample.applied != [26, 40] for sample in bridge.samples)
    assert_no_jump(rig)


@on("extras")
def test_disturbances_and_a_setpoint_are_read(rig, threaded, wait_for):
    bridge = threaded(rig.config({"x_max": 90}, extras=True, d_scale=2))
    wait_for(lambda: rig.at(30, 43))
    assert (bridge.samples[-1].d, bridge.samples[-1].setpoint) == ([-6], [1, 2])

    rig.broken.add("d0")
    rig.values |= {"setpoint0": 0x7FFF, "setpoint1": 12}
    wait_for(lambda: rig.at(30, 33) and bridge.samples[-1].d == [None])
    assert "setpoint[0] is 32767" in wait_for(lambda: bridge.fault("bad_setpoint"))


@on("stop")
def test_a_stop_ramps_to_rest(rig, running, wait_for):
    assert running().stop() is None
    wait_for(lambda: rig.at(5, 5))
    assert_no_jump(rig)


@on("unplug")
def test_a_lost_connection_is_taken_up_again(rig, running, wait_for):
    bridge = running(timeout=SHORT)
    rig.unplug()
    wait_for(lambda: bridge.fault("device_lost"))
    rig.values["x0"] = 50
    rig.plug()
    wait_for(lambda: rig.at(55, 45) and not bridge.fault("device_lost"))
    assert_no_jump(rig)


@on("unplug")
def test_a_device_that_is_away_at_the_start_is_named(rig, threaded):
    rig.unplug()
    error = threaded(rig.config(timeout=0.05, wait=0.1)).wait()
    assert isinstance(error, ConnectionError)
    assert "cannot reach the device" in str(error)


@on("polled", "deaf")
def test_when_only_reads_time_out_rest_and_u_stop_are_still_written(rig, running, wait_for):
    bridge = running({"u_rate": 100}, timeout=SHORT, u_stop=2)
    rig.deaf = True
    wait_for(lambda: rig.at(5, 5))
    assert bridge.stop() is None
    wait_for(lambda: all(2 in commands for commands in rig.commands))


@on("refuse")
def test_an_actuator_that_refuses_keeps_no_other_from_its_commands_or_its_stop(rig, running, wait_for):
    bridge = running()
    rig.refuse("u0")
    rig.values["x1"] = 90
    wait_for(lambda: rig.at(31, 95) and bridge.fault("write_failed").startswith("u[0]"))
    assert "could not write u_stop: u[0]" in str(bridge.stop())
    wait_for(lambda: rig.at(31, 5))
    assert_no_jump(rig)


@on("heartbeat")
def test_the_heartbeat_counts_only_while_the_commands_arrive(rig, running, wait_for, more_ticks):
    bridge = running({"u_rate": 100}, heartbeat=rig.address("beat"))
    wait_for(lambda: len(rig.beats) >= 3)
    assert rig.beats[:3] == [1, 2, 3]

    rig.refuse("u1")
    wait_for(lambda: bridge.fault("write_failed"))
    more_ticks(bridge)
    beats = len(rig.beats)
    more_ticks(bridge)
    assert len(rig.beats) == beats


@on("tcp")
def test_a_connection_that_the_server_closes_costs_no_tick(rig, running, wait_for, more_ticks):
    bridge = running()
    first = len(bridge.samples)
    for count in 1, 2, 3:
        rig.cable.hang_up()
        wait_for(lambda count=count: bridge.notices.counts["reconnected"] >= count)
        more_ticks(bridge)
    assert all(sample.x == [26, 40] for sample in bridge.samples[first:])
    assert not bridge.notices.counts["device_lost"]


@on("tcp")
def test_a_write_that_was_lost_on_the_way_cannot_land_after_the_stop(rig, running, wait_for):
    bridge = running({"u_rate": 100}, timeout=SHORT)
    write = bridge.device.write

    def cut_as_it_leaves(u):
        if bridge.device.write != write:  # The bridge repeats the call on a new connection.
            bridge.device.write, u = write, [99.0, 99.0]
            rig.cable.lose_packets()
        write(u)

    bridge.device.write = cut_as_it_leaves
    wait_for(lambda: bridge.device.write == write)
    assert bridge.stop() is None
    wait_for(lambda: rig.at(5, 5))
    assert not rig.cable.still_sending()
    assert 99 not in rig.commands[0]


@on("polled")
def test_a_device_that_is_still_starting_is_waited_for(rig, threaded, wait_for):
    rig.booting = True
    error = threaded(rig.config(wait=0.1)).wait()
    assert isinstance(error, ConnectionError)  # Status 1, which a service manager restarts.
    assert any(words in str(error) for words in ("illegal address", "BadNodeIdUnknown", "unknown-object"))

    bridge = threaded(rig.config(wait=600))
    wait_for(lambda: bridge.fault("device_lost"))
    assert rig.commands == ([], [])
    rig.booting = False
    wait_for(lambda: rig.at(31, 45))
