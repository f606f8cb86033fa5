import subprocess
import sys

import numpy as np
import pytest
from rigs.simulators import FmuRig

from dapctl import ConfigError
from dapctl.config import load_config
from dapctl_transport.bridge.load import load_bridge
from dapctl_transport.storage import read_journal

RIG = FmuRig
MODEL = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real


class Oven(Fmi2Slave):
    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.power, self.temperature, self.room, self.end = 0.0, 20.0, 20.0, 1e9
        self.register_variable(Real("power", causality=Fmi2Causality.input))
        self.register_variable(Real("temperature", causality=Fmi2Causality.output))
        for name in "room", "end":
            self.register_variable(Real(name, causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed))

    def do_step(self, time, step):
        self.temperature += step * (0.1 * self.power - 0.05 * (self.temperature - self.room))
        return time < self.end
"""


@pytest.fixture(scope="module")
def oven(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu")
    (folder / "oven_model.py").write_text(MODEL)
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", "oven_model.py"], cwd=folder, check=True)
    return {
        "plant": {"states": 1, "inputs": 1, "period": 2.0, "u_min": 0, "u_max": 100, "u_rest": 10, "setpoint": 120},
        "cost": [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "du", "weight": 0.01}],
        "bridge": {"adapter": "fmi", "path": str(folder / "Oven.fmu"), "x": "temperature", "u": "power"},
    }


@pytest.mark.slow
def test_the_controller_learns_until_the_fmu_ends(oven, serve, bridge, tmp_path):
    config = oven | {"service": {"lockstep": True}, "bridge": oven["bridge"] | {"start": {"room": 10, "end": 400}}}
    daemon = serve(config, state_dir=str(tmp_path / "state"))
    running = bridge(config, daemon)
    assert running.wait() == 0
    assert running.events("plant_ended")
    daemon.stop()
    steps = read_journal(tmp_path / "state").steps
    assert len(steps) == 201
    x, u = steps["x"][:, 0], steps["u"][:, 0]
    assert x[1:] == pytest.approx(x[:-1] + 2 * (0.1 * u[:-1] - 0.05 * (x[:-1] - 10)))
    assert np.abs(x[100:] - 120).mean() < 1  # At rest it would settle at 30.


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"x": "temperatur"}, "did you mean 'temperature'"),
        ({"u": "temperature"}, "not an input"),
        ({"start": {"wall": {"area": 2}}}, "'wall.area' is not a settable variable"),
        ({"path": "none.fmu"}, "cannot read 'none.fmu'"),
        ({"path": __file__}, "as an FMU"),
    ],
)
def test_wrong_settings_are_found_without_running_it(oven, tmp_path, keys, message):
    with pytest.raises(ConfigError, match=message):
        load_bridge(load_config(oven | {"bridge": oven["bridge"] | keys}), tmp_path)


def test_one_element_of_an_int16_array_is_set_and_the_others_stay(rig, adapter, wait_for):
    device = adapter(**rig.keys() | {"x": "levels[2]", "u": "valves[2]"})
    assert device.u_types == ["int16"]
    assert device.read().x == [40]
    device.write([-7.0])
    assert device.read().u_applied == [-7]
    wait_for(lambda: rig.at(5, -7))


def test_an_array_counts_as_its_elements(rig, adapter):
    with pytest.raises(ConfigError, match=r"bridge.x: has 2 entries; expected 1"):
        adapter(1, 2, **rig.keys(), x="levels")
