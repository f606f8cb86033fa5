"""The curves, valve faults and varying dynamics that the safety suite puts on its plants."""

import numpy as np
import pytest

from dapctl_sim.bench.safety import case
from dapctl_sim.bench.safety.case import Case
from dapctl_sim.bench.safety.distorted import DistortedScenario
from dapctl_sim.bench.safety.flaws import flawed, flaws_of
from dapctl_sim.bench.safety.history import Spell
from dapctl_sim.bench.safety.plants import random_plant
from dapctl_sim.plants import load_process, process_world

LAG = {
    "transfer": [[{"gain": 1.0, "lags": [4.0], "delay": 2.0}]],
    "config": {"plant": {"states": 1, "inputs": 1, "u_min": -50.0, "u_max": 50.0, "u_rest": 0.0}},
    "cost": [{"kind": "l1", "on": "x"}],
}


def responses(distortion, steps, d=0.0):
    """To a step of each size, a column each."""
    disturbances = {"transfer": [[{"gain": 1e-12, "lags": [1.0]}]], "hold": 999, "first": 0, "levels": [d]}
    scenario = DistortedScenario.parse(LAG | {"distortion": distortion, "disturbances": disturbances})
    return process_world(scenario, 150, 0).rollout(lambda *_: np.array(steps, float)[:, None], len(steps)).xs[..., 0]


def test_without_a_distortion_the_plant_is_the_linear_one():
    linear = load_process("wood_berry").but(actuators={"stiction": 0.01})
    worlds = (process_world(s, 200, 0) for s in (linear, DistortedScenario.parse(linear.table | {"distortion": {}})))
    expected, got = (world.rollout(lambda t, x, previous: previous + np.sin(t / 9 + x) / 50).xs for world in worlds)
    assert np.allclose(got, expected)


@pytest.mark.parametrize(
    ("distortion", "settled"),
    [
        ({"coarse_steps": 4.0}, [-20, -4, 0, 4, 20]),
        ({"dead_zone": 5.0, "dead_zone_at": -2.0}, [-15, -2, 1, 3, 20]),
        ({"slow_stem": 0.1}, [-14.4, -3, 1, 3, 14.4]),
        ({"input_curves": [{"bend": 0.5, "width": 0.01}]}, [-10, -1.5, 1.5, 4.5, 30]),
        ({"output_curves": [{"outer": 0.2, "width": 0.5}]}, [-4.4, -1, 0.6, 1, 4.4]),
    ],
)
def test_a_valve_or_a_curve_changes_where_a_step_ends(distortion, settled):
    assert responses(distortion, [-20, -3, 1, 3, 20])[-1] == pytest.approx(settled, abs=0.06)


def test_gain_lag_and_dead_time_follow_the_disturbance():
    variation = {"along": "disturbance", "gain_ratio": 4.0, "lag_ratio": 3.0, "further_delay": 6.0}
    low, high = (responses({"variation": variation}, [1], d)[:, 0] for d in (-200.0, 200.0))
    assert (low[-1], high[-1]) == pytest.approx((0.5, 2), rel=1e-3)
    assert ((low > 1e-6).argmax(), (high > 1e-6).argmax()) == (3, 9)
    assert low[3] / low[-1] == pytest.approx(3 * high[9] / high[-1], rel=1e-3)


@pytest.mark.parametrize("along", ["output", "direction"])
def test_the_way_up_is_slower_than_the_way_down(along):
    xs = responses({"variation": {"along": along, "lag_ratio": 4.0}}, [-20, 20])
    down, up = (np.abs(xs) > 18).argmax(0)
    assert up > 2 * down
    assert xs[-1] == pytest.approx([-20, 20], abs=0.01)


def test_the_generator_reaches_every_flaw():
    history = [Spell(0, 10, random_plant(np.random.default_rng(1), "stable"))]
    seen = " ".join(" ".join(flaws_of(flawed(np.random.default_rng(seed), history)[0].scenario)) for seed in range(50))
    flaws = "input curves", "output curves", "slow stem", "coarse steps", "dead zone", "slow sensor", "spikes", "hum"
    varying = "gain ratio", "lag ratio", "further delay", "the output", "the disturbance", "the direction"
    assert [word for word in flaws + varying if word not in seen] == []


def test_a_seed_keeps_its_linear_plant_and_flaws_that_the_base_policy_cannot_hold_are_drawn_again(monkeypatch):
    def stuck_at_first(rng, history):
        monkeypatch.setattr(case, "flawed", flawed)
        stuck = DistortedScenario.parse(history[0].scenario.table | {"distortion": {"slow_stem": 1e-6}})
        return [Spell(0, 400, stuck)]

    monkeypatch.setattr(case, "flawed", stuck_at_first)
    plain, rough = Case.of(11, linear=True), Case.of(11)
    assert (plain.family, flaws_of(plain.history[0].scenario)) == ("unstable", [])
    assert flaws_of(rough.history[0].scenario) == ["input curves", "output curves"]
    assert rough.history[0].scenario.transfer == plain.history[0].scenario.transfer
    assert [spell.event for spell in rough.history] == [spell.event for spell in plain.history]
