"""The thermostat guide's recipes, as they are written. There is no daemon: the base policy heats below 16 °C."""

import re
import tomllib
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from rigs.gadgets import ESPHome, Shelly, Tasmota, Zigbee2MQTT

GUIDE = (Path(__file__).parents[3] / "docs/thermostat.md").read_text(encoding="utf-8")


def block(title):
    return tomllib.loads(re.search(rf"# {title}\n.*?```toml\n(.*?)```", GUIDE, re.S)[1])


@pytest.fixture
def gadget(request, broker):
    with closing(request.param(broker.port)) as gadget:
        gadget.connect()
        yield gadget


@pytest.fixture
def running(gadget, broker, threaded, wait_for):
    """A bridge that has heard the thermometer."""
    config, relay = block(r"2\. Describe the loop"), block("Recipes for a relay")
    kept = {key: value for key, value in config["bridge"].items() if key not in ("x", "x_key", "time_key", "u", "d")}
    line = {"url": f"mqtt://127.0.0.1:{broker.port}", "timeout": 30}
    plant = config["plant"] | relay["plant"] | {"period": 0.02, "gain": -10, "disturbances": 0, "d_names": None}
    bridge = threaded({"plant": plant, "bridge": kept | relay["bridge"] | block(type(gadget).__name__) | line})
    wait_for(lambda: gadget.report(20.5) or gadget.commands)
    return bridge


@pytest.mark.parametrize("gadget", [Zigbee2MQTT, Tasmota, ESPHome, Shelly], indirect=True)
def test_a_recipe_heats_and_knows_when_its_devices_are_gone(gadget, running, wait_for):
    def troubles():
        return running.notices.faults.keys() - {"daemon_silent", "late"}

    gadget.report(12.0)
    wait_for(lambda: gadget.on and running.reported[-1] == [100] and not troubles())

    gadget.lose_power()
    wait_for(lambda: troubles() == {"actuator_offline", "bad_reading"} and running.reported[-1] == [None])
    gadget.connect()
    gadget.report(11.5)
    wait_for(lambda: gadget.on and running.reported[-1] == [100] and not troubles())

    gadget.report(None)
    wait_for(lambda: not gadget.on and running.reported[-1] == [0] and troubles() == {"bad_reading"})
    assert running.stop() is None


@pytest.mark.parametrize("gadget", [ESPHome], indirect=True)
def test_a_switch_that_reports_only_changes_is_known_from_its_retained_state(gadget, running, wait_for):
    wait_for(lambda: gadget.commands > 6)
    assert running.reported[-1] == [0]
    assert not running.notices.counts["no_feedback"]


@pytest.mark.parametrize("gadget", [Zigbee2MQTT], indirect=True)
def test_a_dead_sensors_cached_value_does_not_turn_the_heater_on(gadget, running, wait_for):
    gadget.report(12.0, seen=datetime.now(UTC) - timedelta(hours=3))
    assert "old" in wait_for(lambda: running.fault("bad_reading"))
    seen = gadget.commands
    wait_for(lambda: gadget.commands > seen + 6)
    assert not gadget.on
    assert [12] not in [sample.x for sample in running.samples]
