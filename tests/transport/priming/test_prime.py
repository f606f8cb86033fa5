"""`dapctl prime`, on logs of plants whose model the tests know."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from dapctl.config import load_config
from dapctl_transport import Client
from dapctl_transport.priming.logs import LogError, LogFormat
from dapctl_transport.priming.prime import prime_from_log
from dapctl_transport.priming.summary import summary
from dapctl_transport.storage import StateFolder, StorageError, read_journal

A = np.array([[0.9, 0.1], [-0.05, 0.85]])
B = np.array([[0.5, 0.1], [-0.2, 0.4]])
NOISE = 0.02
CONFIG = {
    "plant": {"states": 2, "inputs": 2, "period": 2.0, "u_min": -5.0, "u_max": 5.0},
    "cost": [{"kind": "quadratic", "on": "xu"}],
}
COLUMNS = ["--x", "level", "--x", "flow", "--u", "pump", "--u", "valve"]


def dither(rng, x, u):
    return rng.uniform(-2, 2, 2)


def write_log(path, law=dither, rows=400, seed=0, delay=0, restart_at=None):
    rng = np.random.default_rng(seed)
    x, us, lines = np.zeros(2), [np.zeros(2)] * (1 + delay), ["time,pump,valve,level,flow"]
    for t in range(rows):
        if restart_at and t % restart_at == 0:
            x = rng.uniform(-3, 3, 2)
        us.append(np.asarray(law(rng, x, us[-1]), dtype=float))
        seconds = 2 * t + (100 * (t // restart_at) if restart_at else 0)
        lines.append(",".join(f"{value:.5f}" for value in (seconds, *us[-1], *x)))
        x = A @ x + B @ us[-1 - delay] + NOISE * rng.normal(size=2)
    path.write_text("\n".join(lines) + "\n")
    return path


@pytest.fixture
def config(tmp_path):
    return load_config(CONFIG | {"service": {"state_dir": str(tmp_path / "state")}})


@pytest.fixture
def prime(config, tmp_path):
    def prime(store=False, **log):
        path = write_log(tmp_path / "log.csv", **log)
        return prime_from_log(config, path, ["level", "flow"], ["pump", "valve"], LogFormat(), store=store)

    return prime


@pytest.fixture
def command(tmp_path):
    def run(*arguments, service='state_dir = "state"'):
        plant = "".join(f"{name} = {value}\n" for name, value in CONFIG["plant"].items())
        text = f'[plant]\n{plant}[[cost]]\nkind = "quadratic"\non = "xu"\n[service]\n{service}\n'
        (tmp_path / "loop.toml").write_text(text)
        words = [sys.executable, "-m", "dapctl_transport", "prime", "loop.toml", *arguments]
        return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=False)

    return run


def stored(config):
    with StateFolder(config) as folder:
        return folder.recover().engine


def test_a_primed_daemon_starts_in_auto_with_nearly_the_optimal_action(command, serve, tmp_path):
    done = command(write_log(tmp_path / "log.csv").name, *COLUMNS, "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (result["mode"], result["excited"], result["warnings"]) == ("auto", True, [])

    P = solve_discrete_are(A, B, np.eye(2), np.eye(2))
    K = -np.linalg.solve(np.eye(2) + B.T @ P @ B, B.T @ P @ A)
    x = np.array([2.0, -1.0])
    with Client(serve(CONFIG, lockstep=True, state_dir=str(tmp_path / "state")).endpoint) as client:
        u = client.step(x)
        assert client.mode == "auto"
    assert np.linalg.norm(u - K @ x) < 0.15 * np.linalg.norm(K @ x)


def test_the_held_back_error_is_the_noise_that_no_model_can_predict(prime):
    result = prime(rows=1200)
    fit = result["held_back"]
    assert fit["ticks"] == 300
    np.testing.assert_allclose(fit["one_step"]["model"], NOISE * np.sqrt(2 / np.pi), rtol=0.15)
    assert max(fit["one_step"]["model"]) < min(fit["multi_step"]["model"]) < 0.1 * min(fit["multi_step"]["no_change"])
    assert result["suggested_lags"] == 1


@pytest.mark.parametrize("delay", [2, 5])
def test_an_input_that_acts_late_is_found_to(prime, delay):
    result = prime(delay=delay)
    assert (result["dead_times"], result["excited"]) == ([[delay] * 2] * 2, True)
    assert result["suggested_lags"] > delay
    assert "u[1] is 'valve'" in "".join(summary(result))
    assert [pair.dead_time.value for pair in result["model"].pairs[::3]] == pytest.approx([2 * delay] * 2, abs=1)


def test_nothing_is_learned_across_a_jump_in_time(prime, config):
    assert prime(store=True, restart_at=10)["gaps"] == 39
    np.testing.assert_allclose(stored(config).model().theta[:, :4], np.hstack([A, B]), atol=0.01)


WEAK = {
    "'valve' never changes": lambda rng, x, u: [rng.uniform(-2, 2), 0.7],
    "'valve' moves only in step": lambda rng, x, u: rng.uniform(-2, 2) * np.array([1.0, 0.5]),
    "'pump' is feedback of the state": lambda rng, x, u: [-0.8 * x[0], rng.uniform(-2, 2)],
    "'valve' is feedback of the state": lambda rng, x, u: [rng.uniform(-2, 2), u[1] - 0.03 * x[1]],
    "'valve' moves too little": lambda rng, x, u: rng.uniform(-2, 2, 2) * [1, 1e-3],
}


@pytest.mark.parametrize("fault", WEAK)
def test_a_log_that_excites_too_little_says_which_input_and_why(prime, fault):
    result = prime(law=WEAK[fault], rows=200)
    assert not result["excited"]
    assert any(warning.startswith(f"the log excites too little: {fault}") for warning in result["warnings"])


def test_feedback_with_a_test_signal_on_top_excites_enough(prime):
    assert prime(law=lambda rng, x, u: -0.5 * x + rng.uniform(-0.5, 0.5, 2), rows=200)["excited"]


def test_a_log_without_any_move_is_not_stored(prime, tmp_path):
    assert "no input ever changes" in prime(store=True, law=lambda rng, x, u: [1, 2], rows=60)["failure"]
    assert not list(tmp_path.glob("state/*.ckpt"))


def test_actions_beyond_the_limits_are_pointed_out(prime):
    warnings = prime(law=lambda rng, x, u: rng.uniform(0, 100, 2), rows=60)["warnings"]
    assert "beyond the limits -5 to 5" in warnings[0]


def test_a_short_log_is_refused(prime):
    with pytest.raises(LogError, match="too short: it has 3 ticks"):
        prime(rows=4)


def test_two_logs_add_up_to_what_neither_shows_alone(prime, config):
    assert prime(store=True, law=lambda rng, x, u: [rng.uniform(-2, 2), 0], rows=200)["mode"] == "probing"
    assert prime(store=True, law=lambda rng, x, u: [0, rng.uniform(-2, 2)], rows=200, seed=1)["mode"] == "auto"
    np.testing.assert_allclose(stored(config).model().theta[:, 2:4], B, atol=0.02)


def test_priming_waits_its_turn_and_keeps_what_a_killed_daemon_had_learned(prime, config, serve, wait_for):
    daemon = serve(CONFIG, lockstep=True, state_dir=config.service.state_dir)
    rng, x = np.random.default_rng(2), np.zeros(2)
    with Client(daemon.endpoint) as client:
        for _ in range(50):
            x = A @ x + B @ client.step(x) + NOISE * rng.normal(size=2)
    with pytest.raises(StorageError, match="state folder"):
        prime(store=True, rows=100)
    wait_for(lambda: len(read_journal(config.service.state_dir).steps) == 50)
    daemon.kill()
    prime(store=True, rows=100)
    engine = stored(config)
    assert engine.steps == 50
    assert engine.status()["samples"] > 140


def test_a_dry_run_needs_no_state_folder_and_prints_the_fit(command, tmp_path):
    write_log(tmp_path / "log.csv", rows=60)
    refused, dry = (command("log.csv", *COLUMNS, *more, service="") for more in ([], ["--dry-run"]))
    assert refused.returncode == 2
    assert "state_dir" in refused.stderr
    assert dry.returncode == 0
    assert "no change" in dry.stdout
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log.csv", "loop.toml"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["none.csv", *COLUMNS], "none.csv: cannot be read"), (["none.csv", *COLUMNS[2:]], "plant.states is 2")],
)
def test_wrong_usage_exits_with_2_and_touches_nothing(command, tmp_path, arguments, message):
    done = command(*arguments)
    assert done.returncode == 2
    assert message in done.stderr
    assert not (tmp_path / "state").exists()


def test_priming_after_a_loss_of_state_says_why_the_mode_is_manual(prime, tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "mark.unstored").touch()
    result = prime(store=True)
    assert result["mode"] == "manual"
    (warning,) = result["warnings"]
    assert "a command could not be stored" in warning
    assert "dapctl mode auto" in warning
