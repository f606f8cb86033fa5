from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats

from dapctl import Controller, OracleCost, StepError, codec
from dapctl.loop.learner import Outcome, run_job
from dapctl.practical.layouts import LAYOUTS


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_it_nears_the_known_model_optimum_with_few_policies(coupled, seed):
    plant = coupled(seed=seed).start()
    plant.run(3000)
    early = plant.status["policy"]
    assert plant.excess(3000) < 0.03
    assert plant.modes[0] == "probing"
    assert set(plant.modes[20:]) == {"auto"}
    assert plant.status["policy"] - early < early / 3
    assert plant.status["solve_failures"] == 0
    assert plant.status["warning"] is None


def test_an_unstable_plant_with_a_gain(loop):
    plant = loop([[1.05, 0.1], [0, 0.9]], [[0.05], [0.3]]).start({"gain": [[-1.0, -0.5]]})
    plant.run(1500)
    assert plant.excess(1500) < 0.05
    assert plant.status["warning"] is None


def test_an_unstable_plant_without_a_gain_is_named(loop, caplog):
    loop(1.15, 1.0).start({"u_min": -50, "u_max": 50}, probe=1.0).run(100)
    assert "unstable and has no gain" in caplog.text


@pytest.mark.parametrize(
    "cost",
    [
        [{"kind": "l1", "on": "x"}, {"kind": "hinge", "on": "x", "weight": 8}],
        [{"kind": "max", "on": "x", "matrix": [[9], [-1]]}],
        OracleCost(lambda x, u: (np.maximum(9 * x, -x)[:, 0], np.where(x > 0, 9.0, -1.0), 0 * u)),
    ],
    ids=["hinge", "max", "oracle"],
)
@pytest.mark.slow
def test_a_lopsided_cost_rests_at_its_quantile(loop, cost):
    plant = loop(0.8, 0.5).start()
    plant.run(600, cost=cost)
    xs, _ = plant.run(1500, cost=cost)
    # The best policy cancels all but the last disturbance, and leaves x above 0 on a tenth of the ticks.
    assert xs.std() == pytest.approx(0.1, rel=0.12)
    assert xs.mean() == pytest.approx(0.1 * stats.norm.ppf(0.1), abs=0.025)
    assert plant.status["solve_failures"] == 0


def test_costs_that_differ_at_every_tick_are_served_on_average(loop):
    plant, rng = loop(0.8, 0.5).start(), np.random.default_rng(1)
    targets = rng.choice([1.0, 2.0, 9.0], 1500, p=[0.3, 0.4, 0.3])
    xs = [plant.run(1, cost=[{"kind": "l1", "on": "x", "target": target}])[0] for target in targets]
    assert np.mean(xs[700:]) == pytest.approx(2.0, abs=0.1)  # The median, not the mean.


@pytest.mark.slow
def test_optimism_finds_an_input_that_greed_leaves_unused(loop):
    cost = [{"kind": "l1", "on": "x", "target": 4}, {"kind": "l1", "on": "u", "weight": 0.25}]

    def found(seed, optimism):
        plant = loop(0.5, 0.3, noise=1.0, seed=seed).start(
            {"u_min": -1, "u_max": 1}, cost, probe=0.05, optimism=optimism
        )
        return plant.run(800)[1][500:].mean() > 0.7

    assert all(found(seed, 1) for seed in range(5))
    assert not all(found(seed, 0) for seed in range(5))


def test_units_and_origins_do_not_matter(coupled):
    scale, origin, unit, rest = np.array([1e-4, 1, 1e5]), np.array([0.3, -2e4, 1e9]), np.array([1e3, 1e-3]), [5e5, 7]
    plain, other = coupled().start(), coupled().start()
    limits = {"u_min": rest - 5 * unit, "u_max": rest + 5 * unit, "u_rest": rest, "setpoint": origin}
    cost = [
        {"kind": "quadratic", "on": "x", "weight": scale**-2.0},
        {"kind": "quadratic", "on": "u", "weight": 0.1 * unit**-2.0, "target": rest},
    ]
    controller = Controller.from_config({"plant": other.config["plant"] | limits, "cost": cost})
    for expected in plain.run(200)[1]:
        u = (controller.step(origin + scale * other.x) - rest) / unit
        assert u == pytest.approx(expected, abs=0.01)
        other.advance(u)


@pytest.mark.parametrize(
    "sensor",
    [lambda x: [x[0], 7.0], lambda x: [x[0], 0.0], lambda x: [x[0], x[0]], lambda x: [round(x[0] * 10) / 10, x[0] > 9]],
    ids=["constant", "zero", "duplicated", "quantised"],
)
def test_degenerate_signals_break_nothing(loop, sensor):
    cost = [{"kind": "quadratic", "on": "x", "weight": [1, 0]}, {"kind": "quadratic", "on": "u", "weight": 0.1}]
    plant = loop(0.95, 0.3).start({"states": 2}, cost)
    plant.run(600, sensor=lambda x: np.array(sensor(x), dtype=float))
    assert plant.excess(1000, sensor=lambda x: np.array(sensor(x), dtype=float)) < 0.12
    assert plant.status["solve_failures"] == plant.status["guard_trips"] == 0


@pytest.mark.slow
def test_a_plant_without_noise_is_held_exactly(loop):
    plant = loop(0.9, 0.5, noise=0.0).start(cost=[{"kind": "l1", "on": "x"}])
    plant.run(300)
    assert plant.run(30, setpoint=2.0)[0][-1] == pytest.approx(2.0, abs=1e-3)
    plant.load = 0.4
    assert plant.run(300)[0][-1] == pytest.approx(2.0, abs=1e-3)
    assert plant.status["solve_failures"] == 0


def test_lags_serve_a_delayed_input(loop):
    A, B = np.array([[0.95, 0.4, 0], [0, 0, 1], [0, 0, 0]]), [[0], [0], [1]]
    cost = [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "u", "weight": 0.01}]
    plant = loop(A, B, noise=np.array([0.1, 0, 0])).start({"states": 1, "lags": 3}, cost)
    xs, _ = plant.run(3000, sensor=lambda x: x[:1])
    unavoidable = 0.01 * (1 + 0.95**2 + 0.95**4)
    assert np.mean(xs[1000:, 0] ** 2) < 1.15 * unavoidable


def test_a_periodic_load_is_anticipated_without_being_announced(loop):
    plant, xs = loop(0.9, 0.5, noise=0.01, price=1e-3).start(), []
    for t in range(2500):
        plant.load = 0.3 * np.sin(t / 3)
        xs.append(plant.run(1)[0])
    # No feedback on the state alone can bring it below the load of a single tick.
    assert np.std(xs[1500:]) < 0.5 * 0.3 / np.sqrt(2)
    assert plant.status["lags"] > 1


def test_a_stored_state_goes_on_exactly(coupled):
    plant = coupled().start({"lags": 2})
    for ticks in (5, 60, 1800):
        plant.run(ticks)
        twin = Controller.from_config(plant.config)
        twin._engine.restore(codec.unpack(codec.pack(plant.controller._engine.state())))
        for x, u in zip(*plant.run(300), strict=True):
            assert twin.step(x).tolist() == u.tolist()


def test_memory_is_bounded(loop):
    plant, sizes = loop(0.9, 0.5).start(), []
    for _ in range(3):
        plant.run(3072)
        sizes.append(len(codec.pack(plant.controller._engine.state())))
    assert sizes[2] < 1.1 * sizes[0]


def spoilt(plan, change):
    revision = LAYOUTS.unpack(plan["revision"])
    return Outcome(plan | {"revision": LAYOUTS.pack(replace(revision, policy=change(revision.policy), tables=None))})


def with_reversed_gain(policy):
    return replace(policy, keen=replace(policy.keen, gains=tuple(replace(one, K=-one.K) for one in policy.keen.gains)))


def with_broken_response(policy):
    return replace(policy, keen=replace(policy.keen, M=policy.keen.M * np.nan))


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda plan: Outcome(error="no luck"), "no luck"),
        (lambda plan: spoilt(plan, with_broken_response), "not finite"),
        (lambda plan: spoilt(plan, with_reversed_gain), "does not stabilise"),
        (lambda plan: Outcome({"report": {}}), "rejected"),
    ],
)
def test_a_failed_or_unsound_solve_keeps_the_last_policy(loop, spoil, reason):
    plant = loop(0.9, 0.5).start()
    plant.run(500)
    engine, policies = plant.controller._engine, plant.status["policy"]
    engine.conclude(spoil(run_job(engine.job()).plan))
    assert (plant.status["policy"], plant.status["solve_failures"]) == (policies, 1)
    assert reason in plant.status["solve_error"]
    assert plant.excess(50) < 0.1


@pytest.mark.slow
def test_one_nan_costs_one_tick(coupled):
    plant = coupled().start()
    plant.run(2000)
    with pytest.raises(StepError) as refusal:
        plant.controller.step([np.nan, 0, 0])
    plant.advance(refusal.value.u)
    assert plant.excess(200) < 0.08


@pytest.mark.slow
def test_a_stable_plant_is_never_fitted_as_unstable(loop):
    for seed in range(8):
        plant = loop([[0.99, 0.05], [0, 0.95]], [[0.01], [0.04]], seed=seed).start(probe=1.0)
        for _ in range(60):
            plant.run(1)
            if model := plant.controller._engine.model():
                assert model.poles.max() <= 1


def test_the_prior_yields_where_a_mixture_of_readings_is_free_of_noise(loop):
    rng = np.random.default_rng(0)
    A, B = np.array([[0.6, 0.3, 0], [0.1, 0.5, 0.3], [0.3, 0, 0.6]]), np.array([[0.3], [0.1], [-0.2]])
    plant = loop(A, B, noise=0.001).start()
    for _ in range(60):
        plant.load = 0.3 * rng.standard_normal()  # The same push on every state.
        plant.run(1)
    error = plant.controller._engine.model().theta[:, :4] - np.c_[A, B]
    assert np.abs(np.diff(error, axis=0)).max() < 0.05


@pytest.mark.slow
def test_a_large_stable_plant_that_control_hardly_helps_is_not_made_worse(loop, caplog):
    springs = 2 * np.eye(10) - np.eye(10, k=1) - np.eye(10, k=-1)
    A = linalg.expm(0.01 * np.block([[0 * springs, np.eye(10)], [-400 * springs, -0.5 * (np.eye(10) + springs)]]))
    building = loop(A, 0.002 * np.eye(20, 1, -13), noise=0.01, price=1.0).start({"u_min": None, "u_max": None})
    assert building.excess(250) < 1.0
    assert not caplog.text
