import math

import numpy as np
import pytest

from dapctl import ConfigError, Controller
from dapctl.config import load_config
from dapctl.config.signals import units_differ

TOML = '# Kühler, 20 °C\n[plant]\nstates = 2\ninputs = 1\nu_min = 10\nu_max = [100.0]\n[service]\nstate_dir = "state"\n'


def config(**plant):
    return {"plant": {"states": 2, "inputs": 1} | plant}


def test_only_the_sizes_are_required():
    plant = load_config(config()).plant
    assert (plant.u_min, plant.u_max, plant.u_rest) == ([-math.inf], [math.inf], [0.0])
    assert (plant.setpoint, plant.gain, plant.lags) == ([0.0, 0.0], [[0.0, 0.0]], 1)


def test_scalars_and_arrays_stand_for_vectors():
    plant = load_config(config(setpoint=3, gain=np.array([[1, 2]]), u_max=(4,), states=np.int64(2))).plant
    assert (plant.setpoint, plant.gain, plant.u_max) == ([3.0, 3.0], [[1.0, 2.0]], [4.0])


def test_the_rest_action_moves_inside_the_limits():
    assert load_config(config(u_min=2, u_max=3)).plant.u_rest == [2.0]


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({}, "plant: is required"),
        ([], "expected a table"),
        (config(u_mx=1), "unknown key 'u_mx'; did you mean 'u_max'"),
        (config() | {"lerning": {}}, "did you mean 'learning'"),
        (config(states=0), "plant.states"),
        (config(states=True), "plant.states"),
        (config(period="10"), "plant.period.*without quotes"),
        (config(setpoint=[1, 2, 3]), "plant.setpoint: has 3 entries; expected 2"),
        (config(setpoint=math.nan), "plant.setpoint: expected a finite number"),
        (config(u_min=math.nan), "plant.u_min: expected a number"),
        (config(u_min=2, u_max=1), r"u_min\[0\] is 2; expected it below u_max"),
        (config(u_rate=0), "u_rate holds 0"),
        (config(gain=[[1], [2]]), "plant.gain: expected 1 rows"),
        (config(states=200, lags=3), "at most 512"),
        (config() | {"learning": {"probe": [1, 2]}}, "learning.probe: has 2 entries"),
        (config() | {"learning": {"optimism": -1}}, "learning.optimism"),
        (config(lags=2) | {"learning": {"profile": "paper"}}, "plant.lags"),
        (config() | {"cost": [{"kind": "l1", "on": "x", "weight": -1}]}, r"cost\[0\].*not convex"),
        (config() | {"name": "a\nb"}, "name: is 'a.nb'; expected 1 to 64 printable"),
        (config() | {"version": 2}, "upgrade dapctl"),
    ],
)
def test_a_fault_is_named(mapping, message):
    with pytest.raises(ConfigError, match=message):
        load_config(mapping)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_saved_on_windows(tmp_path, encoding):
    path = tmp_path / "loop.toml"
    path.write_bytes(TOML.replace("\n", "\r\n").encode(encoding))
    loaded = load_config(path)
    assert loaded.plant == load_config(config(u_min=10, u_max=100)).plant
    assert loaded.service.state_dir == str(tmp_path / "state")
    assert loaded.notices([0, 0]) == []


@pytest.mark.parametrize(
    ("encoding", "label"), [("cp1251", "Комната (кВт)"), ("gbk", "室温 (℃)"), ("cp1250", "Koło"), ("cp1252", "Kühler")]
)
def test_text_in_a_code_page_gets_a_warning_and_saving_it_as_utf8_keeps_the_model(tmp_path, caplog, encoding, label):
    path, text = tmp_path / "loop.toml", f'plant = {{states = 1, inputs = 1, x_names = ["{label}"]}}'
    path.write_text(text, encoding)
    controller = Controller.from_config(path)
    controller.step([0.0])
    assert "loop.toml is not UTF-8" in caplog.text
    assert "garbled plant.x_names" in caplog.text
    path.write_text(text, "utf-8")
    controller.reconfigure(path)
    assert (controller.status()["steps"], load_config(path).notices([0])) == (1, [])


def test_common_units_need_no_warning_and_a_password_is_not_shown_in_one(tmp_path):
    path = tmp_path / "loop.toml"
    path.write_text('plant = {states = 2, inputs = 1, x_names = ["T (°C)", "Q (m³/h)"]}\n', "cp1252")
    assert load_config(path).notices([0, 0]) == []
    path.write_bytes(path.read_bytes() + 'bridge.password = "sésame"'.encode("cp1252"))
    assert "garbled bridge.password; save it" in load_config(path).notices([0, 0])[0]


def test_units_are_compared_by_meaning():
    for same in ("°C", "deg C"), ("℃", "celsius"), ("ºC", "c"), ("m³/h", "m^3/h"), ("kW", "KW"), ("%", ""):
        assert not units_differ(*same)
    for other in ("°C", "°F"), ("°C", "K"), ("mW", "MW"), ("W", "kW"), ("%", "°"), ("кВт", "Вт"):
        assert units_differ(*other)


@pytest.mark.parametrize(
    ("line", "advice"),
    [('a = "C:\\Users"', "single quotes"), ("a =\u00a01", "no-break"), ("a = “b”", "curly"), ("a = 1,5", "decimal")],
)
def test_common_slips_get_advice(tmp_path, line, advice):
    path = tmp_path / "loop.toml"
    path.write_text(f"[plant]\n{line}\n", encoding="utf-8")
    with pytest.raises(ConfigError, match=f"line 2.*{advice}"):
        load_config(path)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"nowhere\.toml: cannot be read"):
        load_config(tmp_path / "nowhere.toml")
