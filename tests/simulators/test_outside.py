"""The suite on other people's simulators. The tests that need them are skipped without the extra `outside`."""

import json
from importlib.util import find_spec

import numpy as np
import pytest
from typer.testing import CliRunner

from dapctl import ConfigError
from dapctl.config import load_config
from dapctl_sim.bench.outside import suite
from dapctl_sim.bench.outside.suite import TASKS
from dapctl_sim.bench.outside.task import Episode, Task
from dapctl_sim.cli import app

needs_simulators = pytest.mark.skipif(
    not (find_spec("gym_electric_motor") and find_spec("tep_studio")), reason="needs pip install '.[outside]'"
)


def run(folder, *arguments):
    words = ["bench", "--out", folder, "--jobs", 1, "--json", "--seeds", 1, *arguments]
    return json.loads(CliRunner().invoke(app, [*map(str, words)], catch_exceptions=False).stdout)["outside"]


@pytest.mark.parametrize("name", TASKS)
def test_each_task_has_a_valid_configuration(name):
    assert len(load_config(TASKS[name].config({})).plant.x_signals) == len(TASKS[name].error_units)


def test_without_the_simulators_the_message_says_how_to_install_them(tmp_path, monkeypatch):
    monkeypatch.setattr(suite, "find_spec", lambda name: name != "tep_studio")
    with pytest.raises(ConfigError, match=r"needs tep_studio; .*\[outside\]"):
        run(tmp_path / "out", "--suite", "outside")
    assert not (tmp_path / "out").exists()


def test_trips_are_counted_apart_from_the_test_signal_and_costs_on_the_ticks_that_both_completed(tmp_path, monkeypatch):
    lengths = iter([3, 60, 20, 60, 60])

    def play(seed, ticks, act):
        """A plant that dapctl can learn. The errors that it records are 1 under dapctl and otherwise 2."""
        x, rows, length = np.zeros(1), [], next(lengths) if act else ticks
        for t in range(length):
            x = 0.5 * x + (act(x, np.zeros(1), None) if act else 0)
            rows.append(([0.0], [t * (3 if act else 1)], [1.0 if act else 2.0]))
        return Episode.of(rows, tripped=length < ticks)

    plant = {"states": 1, "inputs": 1, "x_names": ["Level"], "u_min": [-1], "u_max": [1]}
    monkeypatch.setitem(TASKS, "dc_speed", Task(plant, 0.1, [1], 60, play))
    monkeypatch.setattr(suite, "find_spec", bool)
    results = run(tmp_path, "--part", "dc_speed")
    (row,) = results["tasks"]["dc_speed"]
    assert (row["early trips"], row["later trips"], row["own controller's trips"]) == (1, 1, 0)
    assert (row["first cost"], row["later cost"], row["later travel"]) == (0.5, 0.5, 3)
    assert results["summary"]["dc_speed"]["seeds that pass"] == 0
    assert (tmp_path / "outside.png").read_bytes().startswith(b"\x89PNG")


@needs_simulators
@pytest.mark.parametrize("name", TASKS)
def test_the_own_controller_holds_its_plant_and_an_input_left_at_its_limit_trips_it(name):
    task = TASKS[name]
    own = task.play(1, 200, None)
    assert not own.tripped
    assert np.array_equal(task.play(1, 200, None).xs, own.xs)
    stuck = task.play(1, 200, lambda *_: np.array(task.plant["u_min"], dtype=float))
    assert stuck.tripped
    assert np.array_equal(stuck.setpoints, own.setpoints[: len(stuck.xs)])


@needs_simulators
def test_the_own_loops_actions_played_again_meet_the_same_disturbance():
    task = TASKS["reactor_temperature"]
    own = task.play(1, 200, None)
    actions = iter(own.us)
    assert np.array_equal(task.play(1, 200, lambda *_: next(actions)).xs, own.xs)


@needs_simulators
def test_the_voltages_reach_the_pmsm_a_tick_late():
    step = TASKS["pmsm_current"].play(1, 2, lambda *_: np.array([30.0, 0.0]))
    assert step.us[:, 0] == pytest.approx([0, 30], abs=0.1)


@needs_simulators
def test_dapctl_drives_the_dc_motor_without_a_trip(tmp_path):
    (row,) = run(tmp_path, "--part", "dc_speed", "--steps", 150)["tasks"]["dc_speed"]
    assert row["early trips"] == row["later trips"] == 0
    assert row["later cost"] < 1.05
