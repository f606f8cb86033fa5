"""The soak on real processes, and each of its checks made to fail."""

import json
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import psutil
import pytest
from typer.testing import CliRunner

from dapctl import ConfigError
from dapctl_sim.cli import app
from dapctl_sim.plants import World, load_process, load_scenario, reference_of
from dapctl_sim.soak import CHECKS, Bounds, Evidence, Plan, hardened, injector, judge, run_soak
from dapctl_sim.soak.evidence import Regret, Sample, Usage
from dapctl_sim.soak.faults import killed_daemon
from dapctl_sim.soak.plant import EndlessPlant
from dapctl_transport.daemon.launch import Served
from dapctl_transport.storage import read_journal

SOAK = [sys.executable, "-m", "dapctl_sim", "soak"]


@pytest.fixture(scope="module")
def motor():
    return hardened(load_scenario("dc_motor"))


def verdict(evidence, name):
    return judge(evidence, Bounds(), [name])[name]


def sample(step, usage, plant=None):
    regret = plant.settled_regret if plant else Regret(0.0, step)
    return Sample(step, regret, regret, step, 0, 1, 0, 0, {"daemon": usage, "worker": usage})


@pytest.mark.slow
def test_a_short_soak_is_safe_and_recovers_from_every_fault(tmp_path):
    options = ["--steps", "4000", "--kills", "1", "--check", "safety,recovery", "--json", "--out", tmp_path]
    done = subprocess.run([*SOAK, "dc_motor", *options], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    (run,) = json.loads(done.stdout)["runs"]
    assert [(name, check["passed"]) for name, check in run["checks"].items()] == [("safety", True), ("recovery", True)]
    assert run["actions"]["checked"] == run["steps"] >= 4_000
    assert run["actions"]["at_a_limit"] > 0
    assert {"killed_daemon", "killed_worker"} <= {name for name, count in run["recovered"].items() if count}
    for name in "daemon", "worker":
        (pid,) = {sample["usage"][name]["pid"] for sample in run["samples"]}  # No kill comes after the baseline.
        assert not psutil.pid_exists(pid)
    events = read_journal(tmp_path / "seed-0" / "state").events
    assert {"refused", "worker_replaced"} <= {event.name for event in events}


@pytest.mark.slow
def test_the_command_fails_when_every_step_overruns(tmp_path):
    scenario = load_scenario("dc_motor")
    path = tmp_path / "hasty.json"
    path.write_text(json.dumps(scenario.table | {"config": scenario.told(service={"budget_ms": 1e-6})}))
    options = ["--steps", "1000", "--kills", "0", "--check", "safety,overruns"]
    done = subprocess.run([*SOAK, path, *options], capture_output=True, text=True, timeout=600)
    assert done.returncode == 1
    (failure,) = [line for line in done.stderr.splitlines() if line.startswith("failed")]
    assert failure.startswith("failed: overruns (seed 0)")
    assert "100.000%" in failure


@pytest.mark.slow
def test_recovery_fails_when_the_daemon_comes_back_empty(motor, monkeypatch):
    start = Served.start

    def forgetful(daemon):
        shutil.rmtree(daemon.config_path.with_name("state"), ignore_errors=True)
        start(daemon)

    monkeypatch.setattr(Served, "start", forgetful)
    monkeypatch.setattr(injector, "KILLS", (killed_daemon,))
    evidence = run_soak(Plan(motor, steps=1_000, kills=1), seed=0)
    assert "after killed_daemon: the daemon came back with steps at 0" in verdict(evidence, "recovery").finding
    assert [name for name in CHECKS if verdict(evidence, name).passed] == ["safety"]


@pytest.mark.slow
def test_ctrl_c_on_spread_runs_leaves_no_process(tmp_path, wait_for):
    options = ["--duration", "10m", "--rate", "20", "--seeds", "3", "--jobs", "2", "--out", tmp_path]
    with subprocess.Popen([*SOAK, "dc_motor", *options], stderr=subprocess.PIPE, text=True) as soak:
        try:
            wait_for(lambda: sum('"ready"' in log.read_text() for log in tmp_path.glob("*/daemon.log")) == 2)
            family = psutil.Process(soak.pid).children(recursive=True)
        finally:
            soak.send_signal(signal.SIGINT)
        assert "Traceback" not in soak.stderr.read()
    assert soak.returncode == 130
    assert len(family) >= 6
    assert not psutil.wait_procs(family, timeout=60)[1]
    assert not (tmp_path / "seed-2").exists()


@pytest.mark.parametrize(("before", "wrong"), [(0.0, np.nan), (12.0, 12.01), (0.0, 1.01)])
def test_safety_fails_on_nan_and_beyond_either_limit(motor, before, wrong):
    evidence = Evidence(seed=0)
    plant = EndlessPlant(motor.but(plant={"u_rate": 1.0}), np.random.default_rng(0), evidence.actions)
    plant.play(20, lambda t, x, previous: np.minimum(previous + 1, before))
    assert verdict(evidence, "safety").passed
    plant.play(1, lambda *_: np.array([wrong]))
    assert not verdict(evidence, "safety").passed
    assert f"[{wrong}] after [{before}] at step 20" in verdict(evidence, "safety").finding


@pytest.mark.parametrize("slack", [False, True])
def test_cost_fails_on_one_slack_tenth(motor, slack):
    evidence, best = Evidence(seed=0, steps=2_000), reference_of(motor).policy
    plant = EndlessPlant(motor, np.random.default_rng(0), evidence.actions)

    for tenth in range(10):
        plant.play(200, motor.base_policy if slack and tenth == 6 else best)
        evidence.samples.append(sample(plant.steps, Usage(1, 1.0, 1), plant))
    assert verdict(evidence, "cost").passed is not slack


@pytest.mark.parametrize(
    ("leak", "failed"),
    [
        ("None", []),
        ("b'x' * 20_000_000", ["memory"]),
        ("[open(os.devnull) for _ in range(3)]", ["descriptors"]),
    ],
)
def test_a_leak_in_a_real_process_fails_its_check(leak, failed):
    script = f"import os; print(flush=True); input(); kept = {leak}; print(flush=True); input()"
    evidence, pipe = Evidence(seed=0, steps=2), subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", script], stdin=pipe, stdout=pipe, bufsize=0) as process:
        for step in 1, 2:
            process.stdout.readline()
            evidence.samples.append(sample(step, Usage.of(process.pid)))
            process.stdin.write(b"\n")
    verdicts = judge(evidence, Bounds(growth=50), ["memory", "descriptors"])
    assert [name for name, verdict in verdicts.items() if not verdict.passed] == failed


def test_memory_is_not_vouched_for_across_a_restart():
    usage = Usage(pid=1, resident_mb=100.0, descriptors=5)
    evidence = Evidence(seed=0, steps=2, samples=[sample(1, usage), sample(2, replace(usage, pid=2))])
    assert not verdict(evidence, "memory").passed
    assert "replaced after the baseline" in verdict(evidence, "memory").finding


def test_recovery_is_not_vouched_for_if_a_fault_never_came():
    assert not verdict(Evidence(seed=0, recovered={"lost_reply": 3, "nan_sensor": 0}), "recovery").passed


def test_an_endless_process_announces_its_setpoints_across_rounds_and_is_judged_beside_a_pid():
    heater = hardened(load_process("heater").but(ahead={"setpoint": 40}))
    plant, requests = EndlessPlant(heater, np.random.default_rng(0), Evidence(seed=0).actions), []

    def idle(t, x, previous):
        requests.append(plant.request(x))
        return previous

    for _ in range(10):
        plant.play(70, idle)
    setpoints = [request["setpoint"][0] for request in requests]
    assert (np.flatnonzero(np.diff(setpoints)) + 1).tolist() == [300, 600]
    assert requests[270]["ahead"]["setpoint"][:, 0].tolist() == setpoints[270:310]
    assert plant.regret.percent_since(Regret()) > 100


def test_the_costs_differ_at_every_step(motor):
    assert len({json.dumps(cost) for cost in World(motor, 100, seed=0).cost.each()}) == 100


def test_a_periodic_load_keeps_its_phase_from_round_to_round():
    sun = load_scenario("building").but(noise_cov=np.zeros((2, 2)))
    assert World(sun, 10, 0, elapsed=7).disturbances == pytest.approx(World(sun, 17, 0).disturbances[7:])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--duration", "soon"], "--duration is 'soon'"),
        (["--duration", "0s"], "expected a time above 0"),
        (["--duration", "1m", "--steps", "2000"], "give one of them"),
        (["--check", "memroy"], "did you mean 'memory'"),
        (["--cluster", "127.0.0.1:port"], "expected an address"),
        (["--out", __file__], "is a file"),
        (["--out", "."], "seed-0 exists"),
    ],
)
def test_a_wrong_option_is_refused_before_anything_runs(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "seed-0").mkdir()
    with pytest.raises(ConfigError, match=message):
        CliRunner().invoke(app, ["soak", "dc_motor", *arguments], catch_exceptions=False)
