"""An entry None in `u_applied`: nobody knows what that actuator did."""

import numpy as np
import pytest

from dapctl import Controller, StepError

PLANT = {"states": 1, "inputs": 2, "u_min": -2.0, "u_max": 2.0, "u_rate": 0.5}
COST = [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "u", "weight": 0.1}]


def test_the_last_command_stands_in_for_that_entry_alone():
    controller = Controller.from_config({"plant": PLANT, "learning": {"mode": "manual"}})
    controller.step([0.0], u_applied=[1.0, 1.0])
    assert controller.step([0.0], u_applied=[None, -1.0], t=1).tolist() == [1.0, -1.0]
    assert controller.status()["u_applied"] == [None, -1.0]
    controller.step([0.0], u_applied=(None, -1), t=1)
    assert controller.status()["steps"] == 2, "the same request again is a repeat"
    for t, wrong, code in (1, [1.0, -1.0], "stale"), (2, [np.nan, 0.0], "bad_action"), (2, [None], "bad_action"):
        with pytest.raises(StepError) as refusal:
            controller.step([0.0], u_applied=wrong, t=t)
        assert refusal.value.code == code


def test_the_paper_profile_learns_nothing_from_a_dead_actuator():
    controller = Controller.from_config({"plant": PLANT, "cost": COST, "learning": {"profile": "paper"}})
    rng, x, u = np.random.default_rng(0), 0.0, np.zeros(2)
    for _ in range(40):
        controller.step([x], u_applied=u)
        u = rng.uniform(-1, 1, 2)
        x = 0.8 * x + u @ [0.5, -0.2] + 0.01 * rng.normal()
    before = controller.model()
    for _ in range(40):
        controller.step([rng.normal()], u_applied=[None, 0.3])
    assert np.array_equal(controller.model().A, before.A)
    assert np.array_equal(controller.model().B, before.B)
