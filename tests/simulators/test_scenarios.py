import json
from pathlib import Path

import numpy as np
import pytest

from dapctl import ConfigError
from dapctl_sim.plants import World, load_scenario

SAMPLE = Path(__file__).parent / "samples" / "scenario-v1.json"


def written(tmp_path, **changes):
    table = {key: value for key, value in (json.loads(SAMPLE.read_text()) | changes).items() if value is not None}
    path = tmp_path / "plant.json"
    path.write_text(json.dumps(table))
    return path


def test_the_version_1_sample_keeps_its_meaning():
    scenario = load_scenario(SAMPLE)
    world = World(scenario, 12_000, seed=0)
    trace = world.rollout(scenario.reference.policy)
    assert (scenario.name, scenario.reference.mean_cost) == ("two_rooms", 1.25)
    assert trace.us[0] == pytest.approx([-1.2 + 0.9 + 0.3])
    assert trace.xs[1] - world.disturbances[0] == pytest.approx([0.7, -0.75])
    assert world.disturbances[3::12].mean(0) == pytest.approx([0.15, 0], abs=0.02)


def test_version_name_and_reference_may_be_left_out(tmp_path):
    scenario = load_scenario(written(tmp_path, version=None, name=None, reference=None))
    assert (scenario.name, scenario.reference) == ("plant", None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_load(tmp_path, encoding):
    path = tmp_path / "plant.json"
    path.write_bytes(SAMPLE.read_text().replace("\n", "\r\n").encode(encoding))
    assert load_scenario(path).table == load_scenario(SAMPLE).table


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5, "new_field": 1}, "upgrade dapctl"),
        ({"A": None}, "A: is required"),
        ({"A": [[0.8, 0.1], [0.1]]}, r"A\[1\]: has 1 entries; expected 2 × 2"),
        ({"A": [[0.8, "0.1"], [0.1, 1]]}, r"A\[0\]\[1\]: expected a valid number"),
        ({"A": [[0.8, float("nan")], [0.1, 1]]}, r"A\[0\]\[1\]: expected a finite number"),
        ({"B": [[0.5]]}, "B: has 1 rows; expected 2 × 1"),
        ({"noise_cov": [[1, 2], [2, 1]]}, "noise_cov: expected a positive semidefinite"),
        ({"noise_cov": [[1, 0.5], [0, 1]]}, "noise_cov: expected a symmetric"),
        ({"nosie": {}}, "did you mean 'noise'"),
        ({"noise": {"kind": "pink"}}, "noise.kind: expected 'gaussian'"),
        ({"noise": {"period": 5}}, "noise: period belongs to kind 'periodic'"),
        ({"noise": {"kind": "periodic", "amplitude": [1]}}, "noise.amplitude: has 1 entries"),
        ({"load": [1, 2, 3]}, "load: has 3 entries"),
        ({"config": {"plant": {"states": 2}}}, "config.plant.inputs: is required"),
        ({"cost": []}, "cost has 0 terms"),
        ({"cost": [3]}, r"cost\[0\]: is 3"),
        ({"cost": [{"kind": "l3", "on": "x"}]}, r"cost\[0\]: kind is 'l3'"),
        ({"cost": [{"kind": "l1", "on": "x", "weight_sprad": 0.1}]}, "did you mean 'weight_spread'"),
        ({"cost": [{"kind": "l1", "on": "x", "weight_spread": 1.5}]}, r"cost\[0\].weight_spread: expected at most 1"),
        ({"cost": [{"kind": "l1", "on": "x", "target_std": -1}]}, r"cost\[0\].target_std: expected 0 or more"),
        ({"reference": {"K": [[1]], "mean_cost": 1}}, r"reference.K\[0\]: has 1 entries"),
    ],
)
def test_a_fault_names_the_file_and_the_field(tmp_path, change, message):
    with pytest.raises(ConfigError, match=f"plant.json: .*{message}"):
        load_scenario(written(tmp_path, **change))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not valid JSON"),
        ("[]", "expected a table"),
        ('{"A": 1, "A": 2}', "'A' stands twice"),
        ("[" * 10**5, "deeply"),
    ],
    ids=["empty", "list", "repeated key", "deep"],
)
def test_a_file_that_is_no_scenario_is_refused(tmp_path, text, message):
    (tmp_path / "plant.json").write_text(text)
    with pytest.raises(ConfigError, match=message):
        load_scenario(tmp_path / "plant.json")


def test_a_mistyped_name_gets_the_nearest_plant():
    with pytest.raises(ConfigError, match="did you mean 'dc_motor'"):
        load_scenario("dcmotor")


def test_a_changed_scenario_leaves_the_original_alone():
    motor = load_scenario("dc_motor")
    slow = motor.but(plant={"u_rate": 0.5}, B=2 * motor.B)
    assert (slow.config.plant.u_rate, motor.but().config.plant.u_rate) == ([0.5], [np.inf])
    assert np.array_equal(slow.B, 2 * motor.B)
