import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dapctl import Controller, StepError
from dapctl.config import load_config
from dapctl.loop.limits import Limits

COST = [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "u", "weight": 0.1}]


def controller(**plant):
    return Controller.from_config({"plant": {"states": 1, "inputs": 1, "u_min": -5, "u_max": 5} | plant, "cost": COST})


def drive(control, ticks, disturb=lambda t: None):
    rng, x, actions = np.random.default_rng(0), 0.0, []
    for t in range(ticks):
        disturb(t)
        actions.append(control.step([x], t=t)[0])
        x = 0.9 * x + 0.5 * actions[-1] + 0.1 * rng.standard_normal()
    return actions


@pytest.mark.parametrize(
    ("request_", "code"),
    [
        ({"x": [np.nan]}, "bad_state"),
        ({"x": [1.0, 2.0]}, "bad_state"),
        ({"x": "1.0"}, "bad_state"),
        ({"x": [True]}, "bad_state"),
        ({"x": None}, "bad_state"),
        ({"x": [9.0], "setpoint": [np.inf]}, "bad_setpoint"),
        ({"x": [9.0], "setpoint": [3.0], "u_applied": [None, 0.0]}, "bad_action"),
        ({"x": [9.0], "cost": [{"kind": "cubic", "on": "x"}]}, "bad_cost"),
        ({"x": [9.0], "t": 1.5}, "bad_tick"),
        ({"x": [9.0], "t": 3}, "stale"),
        ({"x": [9.0], "t": 10**9}, "stale"),
    ],
)
def test_a_refusal_carries_a_safe_action_teaches_nothing_and_keeps_its_tick(request_, code):
    control = controller()

    def disturb(t):
        if t == 30:
            with pytest.raises(StepError) as refusal:
                control.step(**{"t": t} | request_)
            error = pickle.loads(pickle.dumps(refusal.value))
            assert (error.code, error.u.shape) == (code, (1,))
            assert abs(error.u[0]) <= 5

    assert drive(control, 60, disturb) == drive(controller(), 60)


def test_a_repeated_request_gets_the_same_reply_and_teaches_nothing():
    control = controller()

    def repeat(t):
        if t:
            last = control.status()
            assert control.step(last["x"], t=t - 1).tolist() == last["u"]

    assert drive(control, 60, repeat) == drive(controller(), 60)
    assert control.status()["steps"] == 60


def test_lasting_refusals_hold_briefly_and_then_ramp_to_rest():
    control = controller(u_rate=1.0, u_rest=0.5)
    control.step([0.0], u_applied=[4.0])
    last, actions = control.status()["u"][0], []
    for _ in range(8):
        with pytest.raises(StepError) as refusal:
            control.step([np.nan])
        actions.append(refusal.value.u[0])
    assert actions[:3] == [last, last, last - 1]
    assert actions[-1] == 0.5
    assert abs(control.step([0.0])[0] - 0.5) <= 1


def test_nothing_is_learned_across_a_gap():
    control, rng = controller(), np.random.default_rng(0)
    for t in range(0, 900, 3):
        x = rng.standard_normal()  # The plant is somewhere else after each gap.
        u = control.step([x], t=t + 1)[0]
        control.step([0.5 * x + u], t=t + 2)
    assert control._engine.model().theta[0] == pytest.approx([0.5, 1.0, 0.0], abs=1e-3)


@pytest.mark.parametrize("by_tick", [True, False])
def test_a_new_run_keeps_the_model_and_drops_the_disturbances(by_tick):
    control = controller()
    drive(control, 300)
    control.step([3.0], t=300)
    if not by_tick:
        control.reset()
    assert abs(control.step([0.0], t=0 if by_tick else 7)[0]) < 0.05
    assert control.status()["mode"] == "auto"


@pytest.mark.parametrize("x", [1, 1.0, np.float32(1), [1], (1.0,), np.ones(1, dtype=np.float32), np.array(1.0)])
def test_numbers_are_taken_as_people_write_them(x):
    assert controller().step(x, t=5.0).tolist() == controller().step([1.0], t=5).tolist()


def test_a_cost_changed_in_place_is_seen():
    control, cost = controller(), [{"kind": "l1", "on": "x", "weight": np.ones(1)}]
    control.step([0.0], cost)
    cost[0]["weight"][0] = -1
    with pytest.raises(StepError, match="not convex"):
        control.step([0.0], cost)


@settings(derandomize=True, max_examples=300, database=None)
@given(u=st.floats(), previous=st.floats(-3, 3), rate=st.floats(1e-3, 10))
def test_limits_hold_exactly_and_the_level_wins(u, previous, rate):
    plant = load_config({"plant": {"states": 1, "inputs": 1, "u_min": -1, "u_max": 2, "u_rate": rate}}).plant
    (limited,) = Limits(plant).apply([u], [previous])
    assert -1 <= limited <= 2
    assert abs(limited - previous) <= rate or limited == (-1 if previous < 0 else 2)
