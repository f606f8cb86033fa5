"""Saving and loading an embedded controller."""

import numpy as np
import pytest

from dapctl import ConfigError, Controller, OracleCost, checkpoint

PLANT = {"states": 1, "inputs": 1, "u_min": -2, "u_max": 2}
CONFIG = {"plant": PLANT, "cost": [{"kind": "quadratic", "on": "x"}, {"kind": "huber", "on": "u", "weight": 0.1}]}


def drive(controller, steps, start=0):
    x, actions = 0.0, []
    for t, noise in enumerate(np.random.default_rng(start).normal(0, 0.1, steps), start):
        actions.append(controller.step([x], t=t)[0])
        x = 0.9 * x + 0.5 * actions[-1] + noise
    return actions


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    controller, path = Controller.from_config(CONFIG), tmp_path_factory.mktemp("saved") / "loop.ckpt"
    drive(controller, 30)
    controller.set_setpoint([0.5])
    controller.save(path)
    return path, controller


def test_a_loaded_controller_goes_on_as_the_saved_one_does_after_a_gap(saved):
    loaded = Controller.from_config(CONFIG)
    loaded.load(saved[0])
    assert loaded.status()["policy"] > 0
    assert loaded.status() == saved[1].status()
    assert drive(loaded, 30, start=100) == drive(saved[1], 30, start=100)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"plant": PLANT | {"states": 2}}, "plant.states = 1"),
        ({"plant": PLANT | {"period": 3.0}}, "plant.period"),
        ({"learning": {"profile": "paper"}}, "learning.profile"),
    ],
)
def test_another_plants_checkpoint_is_refused_by_field(saved, change, named):
    with pytest.raises(ConfigError, match=named):
        Controller.from_config(CONFIG | change).load(saved[0])


def test_an_edited_setpoint_or_mode_wins_and_learning_stays(saved):
    edited = Controller.from_config(
        CONFIG | {"plant": PLANT | {"setpoint": 1, "x_max": 9}, "learning": {"mode": "manual"}}
    )
    edited.load(saved[0])
    status = edited.status()
    assert (status["setpoint"], status["mode"], status["steps"]) == ([1], "manual", 30)


def test_damage_anywhere_is_noticed(saved, tmp_path):
    data, controller = saved[0].read_bytes(), Controller.from_config(CONFIG)
    flipped = [data[:i] + bytes([data[i] ^ 1]) + data[i + 1 :] for i in [*range(40), len(data) // 2, len(data) - 1]]
    for damaged in b"", data[:20], data[:-1], *flipped:
        (tmp_path / "bad").write_bytes(damaged)
        with pytest.raises(ConfigError, match="damaged"):
            controller.load(tmp_path / "bad")
    assert controller.status()["steps"] == 0


def test_a_later_format_asks_for_an_upgrade(tmp_path, monkeypatch):
    controller = Controller.from_config(CONFIG)
    with monkeypatch.context() as later:
        later.setattr(checkpoint, "VERSION", checkpoint.VERSION + 1)
        controller.save(tmp_path / "new")
    with pytest.raises(ConfigError, match="upgrade"):
        controller.load(tmp_path / "new")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space")

    (tmp_path / "loop.ckpt").write_bytes(b"old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        Controller.from_config(CONFIG).save(tmp_path / "loop.ckpt")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_python_cost_is_not_stored_but_comes_back_from_the_configuration(tmp_path):
    config = CONFIG | {"cost": [OracleCost(lambda x, u: ((x**2).sum(1) + (u**2).sum(1), 2 * x, 2 * u))]}
    first, second = Controller.from_config(config), Controller.from_config(config)
    drive(first, 20)
    first.save(tmp_path / "loop.ckpt")
    second.load(tmp_path / "loop.ckpt")
    drive(second, 30)
    assert second.status()["policy"] > first.status()["policy"]
    assert second.status()["solve_failures"] == 0
