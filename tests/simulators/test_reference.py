import control
import numpy as np
import pytest
from scipy import optimize

from dapctl import ConfigError
from dapctl_sim.plants import Policy, World, load_scenario, reference_of
from dapctl_sim.plants.bundled import BUNDLED
from dapctl_sim.plants.hindsight import best_in_hindsight


@pytest.mark.parametrize("name", BUNDLED)
def test_a_bundled_plant_is_held_by_its_base_policy_and_worth_controlling(name):
    scenario = load_scenario(name)
    world, reference = World(scenario, 4_000, seed=0), reference_of(scenario)
    idle, best = (world.rollout(policy).costs.mean() for policy in (scenario.base_policy, reference.policy))
    assert 2 * best < idle < 20 * best
    assert best == pytest.approx(reference.mean_cost, rel=0.15)
    assert (np.abs(np.linalg.eigvals(scenario.A)).max() > 1) == (name == "cart_pole")


def test_the_motor_reaches_the_speed_that_its_physics_says():
    motor = load_scenario("dc_motor")
    speed, _ = np.linalg.solve(np.eye(2) - motor.A, motor.B[:, 0])
    assert speed == pytest.approx(0.08 / (0.08**2 + 1.2 * 1e-3))


def test_on_a_quadratic_cost_the_reference_is_lqr_as_python_control_finds_it():
    tanks = load_scenario("quadruple_tank")
    K, P, _ = control.dlqr(tanks.A, tanks.B, np.diag([1, 1, 0.1, 0.1]), 0.1 * np.eye(2))
    reference = reference_of(tanks)
    assert pytest.approx(np.hstack([-K, np.zeros((2, 2))]), abs=1e-6) == reference.policy.K
    assert reference.mean_cost == pytest.approx(np.trace(P @ tanks.noise_cov), rel=0.03)


def test_the_reference_cancels_a_load_when_only_moves_are_priced():
    cost = [{"kind": "quadratic", "on": "x", "weight": [1, 0]}, {"kind": "quadratic", "on": "du"}]
    motor = load_scenario("dc_motor").but(cost=cost, load=[-0.5, 0], plant={"setpoint": [20, 0]})
    trace = World(motor.but(noise_cov=np.zeros((2, 2))), 300, seed=0).rollout(reference_of(motor).policy)
    assert trace.xs[-1, 0] == pytest.approx(20, abs=1e-4)


def test_hindsight_agrees_with_a_search_that_uses_no_gradients():
    cost = [{"kind": "l1", "on": "x", "weight": [1, 0]}, {"kind": "hinge", "on": "x", "weight": [4, 0]}]
    motor = load_scenario("dc_motor").but(cost=[*cost, {"kind": "quadratic", "on": "du"}], plant={"u_rate": 0.6})
    world = World(motor, 350, seed=0)

    def cost_of(theta):
        return world.rollout(Policy(theta[None, :3], theta[3:])).costs.mean()

    start = np.array([-0.3, 0.0, 0.3, 0.0])
    searched = optimize.minimize(cost_of, start, method="Powell", options={"maxfev": 250}).fun
    found = best_in_hindsight(world, Policy(start[None, :3], start[3:]))
    assert world.rollout(found).costs.mean() < min(1.002 * searched, 0.9 * cost_of(start))


def test_under_a_tight_rate_limit_the_reference_beats_clipped_lqr():
    motor = load_scenario("dc_motor")
    world = World(motor.but(plant={"u_rate": 0.4}), 4_000, seed=0)
    aware, clipped = (world.rollout(reference_of(s).policy).costs.mean() for s in (world.scenario, motor))
    assert aware < 0.7 * clipped


def test_a_plant_that_nobody_could_hold_is_refused():
    with pytest.raises(ConfigError, match="no policy that holds this plant"):
        reference_of(load_scenario("cart_pole").but(B=np.zeros((4, 1))))
