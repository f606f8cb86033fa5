"""The building's physics, and the command that plays it against a daemon."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from dapctl import ConfigError
from dapctl_sim.building.play import Thermostats, play
from dapctl_sim.building.rooms import REST, TICKS_A_DAY, Building
from dapctl_sim.cli import app
from dapctl_transport.storage import read_journal


def test_a_radiator_warms_its_room_most_and_the_next_ones_more_than_the_far_ones():
    heated, twin, usual = Building(20, seed=1), Building(20, seed=1), np.full(20, REST)
    for _ in range(100):
        heated.step(usual + 30 * (np.arange(20) == 4))
        twin.step(usual)
    rise = heated.air - twin.air
    beside, above, across_the_floors = rise[[3, 9, 5]]
    assert rise[4] > 5 * max(beside, above)
    assert min(beside, above) > 50 * across_the_floors > 0


def test_thermostats_hold_every_room_but_those_with_a_fault():
    building = Building(20, seed=0)
    error = play(building, Thermostats(building), 2 * TICKS_A_DAY, faults=True).error
    broken = list(building.faults)
    assert len(broken) == 4
    assert np.delete(error, broken).max() < 0.4 < error[broken[1:]].min()


def test_one_command_serves_and_plays_the_rooms_and_keeps_their_folder(tmp_path):
    arguments = ["building", str(tmp_path), "--rooms", "2", "--steps", "6", "--rate", "1000", "--json"]
    rooms = json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)["rooms"]
    assert sorted(room["room"] for room in rooms) == ["room-101", "room-102"]
    journal = read_journal(tmp_path / "state" / "room-102")
    assert len(journal.steps) == 6
    assert journal.steps["setpoint"][-1] == Building(2, seed=0).setpoints[1]


def test_a_folder_of_other_loops_is_left_alone(tmp_path):
    (tmp_path / "room-101.toml").write_text("[plant]")
    with pytest.raises(ConfigError, match="no simulated room"):
        CliRunner().invoke(app, ["building", str(tmp_path)], catch_exceptions=False)
    assert [path.name for path in tmp_path.iterdir()] == ["room-101.toml"]
