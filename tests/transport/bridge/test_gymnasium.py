import gymnasium
import numpy as np
import pytest
from rigs.simulators import GymRig

from dapctl import ConfigError
from dapctl_transport import Client
from dapctl_transport.storage import read_journal

RIG = GymRig
NEAR_UPRIGHT = {"x_init": 0.15, "y_init": 0.15}
GAIN = [-7.0, -0.15]
EPISODE, EPISODES = 60, 8


@pytest.mark.slow
def test_the_controller_learns_to_steady_a_pendulum_across_episodes(serve, bridge, tmp_path, wait_for):
    config = {
        "plant": {"states": 2, "inputs": 1, "u_min": -2, "u_max": 2, "gain": GAIN},
        "cost": [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "u", "weight": 0.01}],
        "service": {"lockstep": True},
        "bridge": {
            "adapter": "gymnasium",
            "env": "Pendulum-v1",
            "x": [1, 2],
            "options": {"max_episode_steps": EPISODE - 1},
            "reset_options": NEAR_UPRIGHT,
            "ticks": EPISODE * EPISODES,
        },
    }
    daemon = serve(config, state_dir=str(tmp_path / "state"), run_timeout=600)
    with Client(daemon.endpoint) as earlier_run:  # The simulator must wait for it, and lose no tick.
        earlier_run.step([0, 0], t=7)
        running = bridge(config, daemon)
        wait_for(lambda: running.events("refused"))
    assert running.wait() == 0
    daemon.stop()
    steps = read_journal(tmp_path / "state").steps[1:]
    assert steps["t"].tolist() == [*range(EPISODE)] * EPISODES

    env, base = gymnasium.make("Pendulum-v1"), []
    for episode in range(EPISODES):
        observation, _ = env.reset(seed=None if episode else 0, options=NEAR_UPRIGHT)
        for _ in range(EPISODE):
            base.append(observation[1:])
            observation, *_ = env.step(np.array([np.dot(GAIN, observation[1:])], np.float32))
    assert steps["x"][::EPISODE] == pytest.approx(np.array(base[::EPISODE]))
    episodes = running.events("episode")
    assert [(line["episode"], line["steps"]) for line in episodes] == [(i + 1, EPISODE - 1) for i in range(EPISODES)]
    assert all(-10 < line["return"] < 0 for line in episodes)
    late = len(steps) // 2
    assert np.sum(steps["x"][late:] ** 2) < 0.5 * np.sum(np.square(base[late:]))


def test_an_action_outside_the_box_is_reported_as_applied(adapter):
    device = adapter(3, adapter="gymnasium", env="Pendulum-v1")
    assert device.read().new_run
    device.write([5.0])
    reading = device.read()
    assert (reading.u_applied, reading.new_run) == ([2], False)


def test_a_stop_does_not_wait_for_a_lockstep_daemon_that_is_gone(bridge, wait_for):
    keys = {"adapter": "gymnasium", "env": "Pendulum-v1"}
    running = bridge({"plant": {"states": 3, "inputs": 1}, "service": {"lockstep": True}, "bridge": keys})
    wait_for(lambda: running.events("daemon_silent"))
    assert running.stop() == 0
    assert running.events("stopped")[0]["ticks"] <= 1


@pytest.mark.parametrize(
    ("sizes", "env", "message"),
    [
        ((4, 1), "CartPole-v1", "expected a Box"),
        ((3, 1), "Pendulun-v1", "Did you mean: `Pendulum`"),
        ((2, 1), "Pendulum-v1", "plant.states = 3"),
        ((3, 2), "Pendulum-v1", "this environment takes 1"),
    ],
)
def test_wrong_settings_are_named(adapter, sizes, env, message):
    with pytest.raises(ConfigError, match=message):
        adapter(*sizes, adapter="gymnasium", env=env)


def test_by_default_x_is_what_the_setpoint_leaves_of_a_nested_observation(rig, adapter):
    reading = adapter(4, 2, **rig.keys(), setpoint="goal.1").read()
    assert (reading.x, reading.setpoint) == ([1, 26, 40, -3], [2])
    with pytest.raises(ConfigError, match=r"bridge.setpoint: the observation has no 'gaol'; did you mean 'goal'"):
        adapter(3, 2, **rig.keys(), setpoint="gaol")


def test_an_episodes_return_is_the_sum_of_its_rewards(rig, adapter):
    device = adapter(5, 2, **rig.keys(), options={"max_episode_steps": 3})
    for _ in range(4):
        device.read()
    assert device.results == [("episode", {"episode": 1, "steps": 3, "return": -1.5, "terminated": False})]
