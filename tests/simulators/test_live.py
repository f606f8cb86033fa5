"""The simulator against a real daemon."""

import json
import signal
import subprocess
import sys
import tomllib
from dataclasses import replace

import numpy as np
import psutil
import pytest
from typer.testing import CliRunner

from dapctl import ConfigError, StepError
from dapctl_sim.bench.embedded import controlled
from dapctl_sim.cli import app
from dapctl_sim.live.beside_pid import loop_figures
from dapctl_sim.live.play import differences, play
from dapctl_sim.live.showcase import water_heater
from dapctl_sim.plants import ProcessWorld, World, load_process, load_scenario
from dapctl_transport import Client, NoReply
from dapctl_transport.daemon.launch import to_toml
from dapctl_transport.report import write_report
from dapctl_transport.storage import read_journal

COMMAND = [sys.executable, "-m", "dapctl_sim"]


def simulator(*arguments, cwd=None):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, timeout=600)


def played(daemon, world, rate=None, patience=300, progress=lambda *_: None):
    with Client(daemon.endpoint, deadline=60) as client:
        return play(world, client, rate, patience, progress)


@pytest.mark.slow
def test_the_demo_learns_and_ends_by_naming_its_report(tmp_path):
    done = simulator("demo", "quadruple_tank", "--steps", 1_500, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1] == f"Report: {tmp_path / 'dapctl-demo.html'}"
    assert "quadruple_tank" in (tmp_path / "dapctl-demo.html").read_text()
    rows = [line.split() for line in done.stdout.splitlines() if line.startswith(("no control", "dapctl", "known"))]
    idle, own, best = (float(row[-2]) for row in rows)
    assert own < min(idle / 2, 1.2 * best)


@pytest.mark.slow
def test_the_demo_by_itself_runs_a_loop_with_named_signals_beside_the_pid_and_draws_it(tmp_path):
    done = simulator("demo", "--steps", 400, "--picture", "loop.png", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    *lines, picture, report = done.stdout.splitlines()
    assert (picture, report) == (f"Picture: {tmp_path / 'loop.png'}", f"Report: {tmp_path / 'dapctl-demo.html'}")
    assert (tmp_path / "loop.png").read_bytes().startswith(b"\x89PNG")
    rows = {line.split()[0]: line.split()[-2:] for line in lines if "(°C)" in line}
    own, pid = map(float, rows["Water"])
    assert own < 1.2 * pid
    assert float(rows["Element"][0]) < 1


def test_a_loop_is_judged_by_its_error_its_moves_and_its_limits_in_the_second_half():
    heater = water_heater().but(setpoints=None, loads=None)
    world = ProcessWorld(heater, 1_000, seed=0)
    trace = world.rollout(lambda t, x, previous: np.array([80.0 + (-1) ** t]))
    figures = loop_figures(world, trace)
    assert figures["mean_error"] == pytest.approx([0.9 * 40, 2 * 40], abs=0.01)
    assert figures["mean_move"] == pytest.approx([2])
    assert figures["furthest_past_limit"] == pytest.approx([0, 120 + 2 * 40 - 170], abs=0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--picture", "nowhere/loop.png"], "a folder that exists"),
        (["--picture", "dapctl-demo.html"], "the report goes there"),
        (["dc_motor", "--picture", "loop.png"], "needs a process plant"),
    ],
)
def test_a_picture_that_cannot_be_drawn_is_refused_before_the_run(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ConfigError, match=message):
        CliRunner().invoke(app, ["demo", *arguments], catch_exceptions=False)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_demo_that_is_stopped_leaves_no_process(tmp_path, stop):
    command = [*COMMAND, "demo", "dc_motor", "--rate", "20"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as demo:
        try:
            assert any(line.startswith("Daemon") for line in demo.stderr)
            family = psutil.Process(demo.pid).children(recursive=True)
        finally:
            demo.send_signal(stop)
        assert "Traceback" not in demo.stderr.read()
    assert demo.returncode == 128 + stop
    assert family
    assert not psutil.wait_procs(family, timeout=60)[1]


@pytest.mark.slow
def test_config_then_run_gives_the_embedded_actions_and_a_run_to_report(serve, tmp_path):
    daemon = serve(tomllib.loads(simulator("config", "mixing_tank", "--lockstep").stdout))
    daemon.config_path.write_text(to_toml(daemon.config))  # Now with its port.
    done = simulator(
        "run", "mixing_tank", "--config", daemon.config_path, "--steps", 60, "--json", "--out", tmp_path / "run"
    )
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr
    summary, journal = json.loads(done.stdout), read_journal(tmp_path / "run")
    embedded = controlled(World(load_scenario("mixing_tank"), 60, seed=0))
    assert journal.steps["u"] == pytest.approx(embedded.us, rel=1e-9, abs=1e-12)
    assert summary["mean_cost"]["dapctl"] == pytest.approx(embedded.costs.mean())
    assert summary["mean_cost"]["reference"] == pytest.approx(journal.reference_cost.mean())
    page = write_report(tmp_path / "run").read_text()
    assert "Ranges are 95% intervals" in page
    assert "Stability margins" in page

    other = simulator("run", "dc_motor", "--connect", daemon.endpoint)
    assert other.returncode == 2
    assert "set up for 2 states and 2 inputs, but dc_motor has 2 and 1; `dapctl-sim config dc_motor" in other.stderr


def test_a_process_is_run_beside_the_best_pid_and_stored_and_then_frozen_while_its_gain_doubles(serve, tmp_path):
    heater = load_process("heater").but(setpoints={"hold": 20, "size": 5.0})
    (tmp_path / "heater.json").write_text(json.dumps(heater.table))
    daemon = serve(heater.told(), lockstep=True)
    done = simulator("run", "heater.json", "--connect", daemon.endpoint, "--steps", 60, "--out", "run", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "% above best PID" in done.stdout
    world, journal = ProcessWorld(heater, 60, seed=0), read_journal(tmp_path / "run")
    embedded = controlled(world)
    assert journal.steps["u"] == pytest.approx(embedded.us)
    assert journal.steps["x"] == pytest.approx(embedded.readings)
    assert np.array_equal(journal.steps["setpoint"], world.setpoints)
    with Client(daemon.endpoint, deadline=60) as client:
        assert differences(heater, client.status(), "") == [], "the setpoint that the last run left is no fault"

        steps = {"setpoints": {"hold": 200, "first": 20, "levels": [4]}, "loads": None}
        doubling = load_process("doubling").but(change={"at": 10, "gain": 2.0}, **steps)
        run = play(ProcessWorld(doubling, 220, seed=0), client, None, 300, lambda *_: None, freeze_at=10)
    assert (run.status["frozen"], run.policies[-1]) == (True, run.policies[10])
    assert np.abs(run.trace.xs[200:] - 64).max() < 1
    assert np.ptp(run.trace.us[200:]) < 5


@pytest.mark.slow
def test_one_real_time_daemon_serves_a_run_flat_out_and_a_paced_one_until_it_dies(serve):
    motor = load_scenario("dc_motor")
    daemon = serve(motor.told())
    flat_out = played(daemon, World(motor, 120, seed=0))
    assert flat_out.policies[60] >= 3, "it waits for the re-solves"

    deeper = replace(flat_out, status=flat_out.status | {"model": np.zeros((2, 10)).tolist()})
    assert (deeper.model.lags, deeper.model.inputs) == (3, 1), "the learner may take more lags than it was told"

    with Client(daemon.endpoint, deadline=60) as client:
        status = client.status()
    assert differences(motor, status, "") == []
    (warning,) = differences(motor.but(plant={"u_rate": 1.0}), status, "")
    assert "plant.u_rate" in warning
    with pytest.raises(ConfigError, match="2 states and 1 inputs"):
        differences(load_scenario("cart_pole"), status, "")

    paced = played(daemon, World(motor, 20, seed=1), rate=1e6)
    assert paced.skipped > 20
    assert np.isfinite(paced.trace.costs).all()

    with pytest.raises(StepError, match="the plant ran away"):
        played(daemon, World(motor.but(A=1e60 * np.eye(2)), 20, seed=0))

    with pytest.raises(NoReply, match=daemon.endpoint):
        played(daemon, World(motor, 1_000, seed=2), rate=100, patience=0.5, progress=lambda *_: daemon.kill())


def test_with_no_daemon_the_message_says_how_to_start_one(tmp_path):
    done = simulator("run", "dc_motor", "--connect", "ipc://nobody", "--timeout", 0.1, cwd=tmp_path)
    assert done.returncode == 1
    assert "no reply from ipc://nobody" in done.stderr
    assert "dapctl serve" in done.stderr
