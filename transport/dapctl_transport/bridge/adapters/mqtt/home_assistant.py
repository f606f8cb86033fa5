"""The discovery messages by which a loop appears in Home Assistant, as one device."""

import json
import math
from collections.abc import Iterator
from importlib.metadata import version

from dapctl.arrays import Tree
from dapctl.config import Config
from dapctl.config.signals import Signal
from dapctl_transport.bridge.adapters.mqtt.connection import Message
from dapctl_transport.bridge.adapters.mqtt.settings import MqttSettings
from dapctl_transport.bridge.adapters.mqtt.topics import MODES, Topics

NO_LIMIT = 1e6
"""A number must have limits there. Left out, they would be 1 and 100."""
FINEST_STEP = 0.001
"""The least that Home Assistant accepts."""


def discovery(settings: MqttSettings, config: Config, topics: Topics) -> list[Message]:
    node, release = f"dapctl_{settings.name}", version("dapctl")
    shared = {
        "state_topic": topics.state,
        "availability_topic": topics.availability,
        "device": {"identifiers": [node], "name": settings.name, "model": "dapctl", "sw_version": release},
        "origin": {"name": "dapctl", "sw_version": release},
    }
    return [
        Message(
            f"{settings.discovery_prefix}/{component}/{node}/{name}/config",
            json.dumps(entity | shared | {"unique_id": f"{node}_{name}"}),
            retain=True,
        )
        for component, name, entity in _entities(settings, config, topics)
    ]


def _entities(settings: MqttSettings, config: Config, topics: Topics) -> Iterator[tuple[str, str, Tree]]:
    """A null in the state renders as None, which a select and a number show as unknown."""
    plant = config.plant
    yield "select", "mode", _entity("Mode", "mode", command_topic=topics.mode, options=MODES)
    yield "sensor", "activity", _entity("Activity", "activity")
    yield "sensor", "health", _entity("Health", "health", entity_category="diagnostic")
    problem = _entity("Problem", "problem", device_class="problem", payload_on="True", payload_off="False")
    yield "binary_sensor", "problem", problem
    details = {"json_attributes_topic": topics.state, "json_attributes_template": "{{ value_json.verdict | tojson }}"}
    yield "sensor", "verdict", _entity("Verdict", "verdict.label", **details)
    percent = {"state_class": "measurement", "unit_of_measurement": "%", "entity_category": "diagnostic"}
    yield "sensor", "performance", _entity("Performance", "verdict.performance", **percent)
    for i, signal in enumerate(plant.x_signals):
        name = f"{signal.name} setpoint" if plant.x_names[i] else _label("Setpoint", i, plant.states)
        entity = _entity(name, f"setpoint[{i}]", **_unit(signal))
        if settings.setpoint:
            yield "sensor", f"setpoint_{i}", entity
        else:
            scale = _scale(plant.x_min[i], plant.x_max[i], plant.setpoint[i])
            yield "number", f"setpoint_{i}", entity | scale | {"command_topic": topics.setpoint(i), "mode": "box"}
    for i, signal in enumerate(plant.u_signals):
        name = signal.name if plant.u_names[i] else _label("Output", i, plant.inputs)
        yield "sensor", f"u_{i}", _entity(name, f"u[{i}]", state_class="measurement", **_unit(signal))


def _entity(name: str, field: str, **more: object) -> Tree:
    return {"name": name, "value_template": f"{{{{ value_json.{field} }}}}", **more}


def _unit(signal: Signal) -> Tree:
    return {"unit_of_measurement": signal.unit} if signal.unit else {}


def _label(word: str, index: int, count: int) -> str:
    return word if count == 1 else f"{word} {index + 1}"


def _scale(low: float, high: float, setpoint: float) -> Tree:
    """The step is a power of ten that gives a hundred to a thousand of them, or a tenth if the range is open."""
    span, reach = high - low, max(NO_LIMIT, 10 * abs(setpoint))
    step = max(10.0 ** math.floor(math.log10(span / 100)), FINEST_STEP) if 0 < span < math.inf else 0.1
    return {
        "min": min(low if low > -math.inf else -reach, setpoint),
        "max": max(high if high < math.inf else reach, setpoint),
        "step": step,
    }
