import numpy as np
import pytest

from dapctl import ConfigError, Controller, OracleCost


def edited(config, plant=None, **learning):
    return config | {"plant": config["plant"] | (plant or {}), "learning": config["learning"] | learning}


@pytest.mark.parametrize(
    ("plant", "learning"),
    [
        ({"u_max": 60, "u_rate": 1.5}, {}),
        ({"u_rest": 30, "gain": -0.3}, {"probe": 3, "memory": 5}),
        ({"lags": 6, "x_ceiling": 70}, {"radius": 0.5}),
        ({"u_levels": [40, 50, 60], "u_dwell": 2}, {}),
    ],
)
def test_an_edit_keeps_what_was_learned(process, plant, learning):
    loop = process(delay=4).start()
    loop.run(400)
    loop.controller.reconfigure(edited(loop.config, plant, **learning))
    loop.modes.clear()
    xs, us = loop.run(150, setpoint=55)

    assert set(loop.modes) == {"auto"}
    assert np.abs(xs[60:] - 55).mean() < (1.0 if "u_levels" in plant else 0.2)
    assert us.max() <= plant.get("u_max", 100)
    assert np.abs(np.diff(us[:, 0])).max() <= plant.get("u_rate", 100)
    assert loop.controller.status()["solve_failures"] == 0


@pytest.mark.parametrize(("before", "after"), [(1, 5), (5, 1)])
@pytest.mark.slow
def test_lags_can_change_after_old_ticks_were_compressed(coupled, tmp_path, before, after):
    loop = coupled().start({"lags": before})
    loop.run(1700)
    loop.controller.save(tmp_path / "loop.ckpt")
    loop.controller = Controller.from_config(edited(loop.config, {"lags": after}))
    loop.controller.load(tmp_path / "loop.ckpt")

    assert loop.excess(500) < 0.15
    assert loop.status["samples"] > 1650
    assert loop.status["solve_failures"] == 0


def test_a_refused_edit_changes_nothing(process):
    loop = process().start()
    loop.run(60)
    twin = loop.twin()
    for plant, cause in ({"period": 2.0}, "plant.period"), ({"u_min": 200}, "u_min"):
        with pytest.raises(ConfigError, match=cause):
            loop.controller.reconfigure(edited(loop.config, plant))
    assert loop.controller.step([51.0]) == twin.step([51.0])


def test_a_new_cost_is_served_and_a_python_cost_is_kept(loop):
    plant = loop(0.5, 1.0).start()
    plant.run(100)
    plant.controller.reconfigure(plant.config | {"cost": [{"kind": "quadratic", "on": "x", "target": 2}]})
    assert plant.run(60)[0][30:].mean() == pytest.approx(2, abs=0.2)

    plant.run(30, cost=OracleCost(lambda x, u: ((x[:, 0] + 1) ** 2, 2 * (x + 1), 0 * u)))
    plant.controller.reconfigure(plant.config | {"cost": [{"kind": "quadratic", "on": "x", "target": 2}]})
    assert plant.run(100)[0][50:].mean() == pytest.approx(-1, abs=0.2)


def test_a_rest_or_a_setpoint_beyond_the_limits_is_warned_of_and_held_there(process, caplog):
    loop = process(delay=3).start({"x_max": 60, "x_names": "Oven (°C)", "setpoint": 50})
    loop.run(300)
    xs, _ = loop.run(1500, setpoint=70)
    assert "the setpoint of Oven is 70 °C, beyond x_max" in caplog.text
    assert loop.controller.status()["guard_trips"] <= 1  # A young model may misjudge the first approach.
    assert 59 < xs[200:].mean() < xs[200:].max() < 60

    process().start({"u_rest": 120}).run(1)
    assert "u_rest of u[0] is 120, beyond its limit; 100 is used" in caplog.text
