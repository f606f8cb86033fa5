import pytest
from bacpypes3.primitivedata import Null, Real
from rigs.bacnet import PRIORITY, BacnetRig

from dapctl import ConfigError
from dapctl_transport import Client

RIG = BacnetRig


@pytest.fixture
def config(rig):
    """With the defaults: no u_stop, and the commands' present values as the applied action."""
    config = rig.config()
    del config["bridge"]["u_stop"], config["bridge"]["u_applied"]
    return config


def test_a_stop_relinquishes_without_a_detour_through_rest(rig, config, threaded, wait_for):
    rig.command("u0", Real(28), 16)
    bridge = threaded(config)
    wait_for(lambda: rig.at(31, 45))
    assert (rig.slot("u0"), rig.slot("u1")) == (31, 45)
    assert bridge.stop() is None
    assert (rig.slot("u0"), rig.slot("u1")) == (None, None)
    assert set(rig.commands[0][:-1]) == {31}
    assert rig.at(28, 5)


def test_manual_relinquishes_also_what_a_killed_bridge_has_left(rig, config, serve, threaded, wait_for):
    rig.command("u0", Real(90), PRIORITY)
    daemon = serve({"plant": config["plant"], "learning": {"mode": "manual"}})
    threaded(config, daemon)
    with Client(daemon.endpoint, deadline=60) as operator:
        wait_for(lambda: rig.slot("u0") is None)
        rig.command("u0", Real(17), 16)
        wait_for(lambda: operator.status()["u"] == [17, 5])
        assert len(rig.commands[0]) == 1

        operator.set_mode("auto")
        wait_for(lambda: rig.slot("u0") is not None)
        assert wait_for(lambda: rig.commands[0][1:])[0] == 17
        operator.set_mode("manual")
        wait_for(lambda: (rig.slot("u0"), rig.slot("u1")) == (None, None))


def test_a_higher_priority_shows_as_the_applied_action(rig, config, threaded, wait_for):
    bridge = threaded(config)
    rig.command("u0", Real(80), 8)
    wait_for(lambda: bridge.samples and bridge.samples[-1].applied[0] == 80 and rig.slot("u0") == 70)
    assert "is commanded at priority 8" in wait_for(lambda: bridge.fault("overridden"))
    assert bridge.reported[-1][0] == 80
    rig.command("u0", Null(()), 8)
    wait_for(lambda: rig.at(31, 45) and not bridge.fault("overridden"))


def test_a_stop_that_cannot_relinquish_says_so(rig, config, threaded, wait_for):
    bridge = threaded(config)
    wait_for(lambda: rig.at(31, 45))
    rig.refuse("u0")
    assert "could not release the actuator: u[0]" in str(bridge.stop())
    assert (rig.slot("u0"), rig.slot("u1")) == (31, None)


def test_binary_and_multi_state_objects(rig, adapter):
    keys = {"x": "binary-output,1", "u": ["binary-output,1", "multi-state-output:1"]}
    device = adapter(1, 2, **rig.keys(), **keys)
    device.probe()
    device.write([1.0, 3.0])
    reading = device.read()
    assert (reading.x, reading.u_applied) == ([1], [1, 3])
    device.release()
    assert device.read().u_applied == [0, 1]


def test_an_input_that_is_out_of_service_is_no_measurement(rig, adapter):
    rig.objects["x0"].outOfService = True
    (x,) = adapter(**rig.keys(), x=rig.address("x0"), u=rig.address("u0")).read().x
    assert "out of service" in str(x.cause)


def test_an_overridden_input_is_no_measurement_but_an_overridden_setpoint_holds(rig, adapter):
    rig.disobeying |= {"x0": "overridden", "setpoint0": "overridden"}
    keys = {"x": rig.address("x0"), "setpoint": rig.address("setpoint0"), "u": rig.address("u0")}
    reading = adapter(**rig.keys(), **keys).read()
    assert "overridden" in str(reading.x[0].cause)
    assert reading.setpoint == [1]


def test_a_reply_about_another_object_is_not_taken(rig, adapter):
    device = adapter(**rig.keys(), x=rig.address("x0"), u=rig.address("u0"))
    rig.answers_about = rig.address("x1")
    with pytest.raises(ConnectionError, match="no reply"):
        device.read()


def test_an_object_without_priorities_is_refused_as_an_actuator(rig, adapter):
    with pytest.raises(ConfigError, match="analog-value,3 is not commandable"):
        adapter(**rig.keys(), x=rig.address("x0"), u=rig.address("setpoint0")).probe()
