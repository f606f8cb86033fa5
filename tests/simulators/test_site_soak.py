"""The soak of a site on real processes, and its ledger made to fail."""

import json
import subprocess
import sys

import numpy as np
import pytest

from dapctl.config import load_config
from dapctl_sim.soak import Bounds
from dapctl_sim.soak.site.checks import SITE_CHECKS
from dapctl_sim.soak.site.ledger import Commands, Outage, SiteEvidence

PLANT = load_config({"plant": {"states": 1, "inputs": 1, "period": 0.5, "u_min": 0, "u_max": 100, "u_rate": 60}}).plant
TIMES = np.arange(0, 20, 0.5)


def failed(unstored=(), uncommanded=(), outages=(), values=None, answers=50.0):
    """The checks that fail on one loop, whose reading is the time."""
    evidence = SiteEvidence(seed=0, loops=1, modes={"auto": 1}, at_stop=1)
    times, stored = np.setdiff1d(TIMES, uncommanded), np.setdiff1d(TIMES, unstored)
    commands = Commands(times, times, np.full(len(times), 50.0) if values is None else np.array(values))
    evidence.ledger.enter(commands, stored, np.broadcast_to(answers, len(stored)), PLANT, outages, end=20)
    return [name for name, check in SITE_CHECKS.items() if not check(evidence, Bounds()).passed]


def test_only_a_killed_daemon_excuses_a_step_and_only_for_a_second():
    daemon = [Outage("daemon", killed=10.2, overcome=12.0)]
    assert failed(unstored=[9.5, 10.0, 10.5, 12.0], outages=daemon) == []
    assert failed(unstored=[9.0], outages=daemon) == ["steps"]
    assert failed(unstored=[13.5], outages=daemon) == ["steps"]
    for victim in "workers", "bridge":
        assert failed(unstored=[10.0], outages=[Outage(victim, 10.2, 12.0)]) == ["steps"]


def test_only_a_killed_bridge_excuses_a_tick_without_a_command():
    assert failed(uncommanded=[10.5, 11.0], outages=[Outage("bridge", 10.2, 12.0)]) == []
    assert failed(uncommanded=[10.5, 11.0], outages=[Outage("daemon", 10.2, 12.0)]) == ["overruns"]
    assert failed(answers=[50.0] * 39 + [51.0]) == ["overruns"]


@pytest.mark.parametrize("last", [[50.0, 101.0], [10.0, 71.0], [50.0, np.nan]])
def test_a_command_beyond_the_level_or_the_rate_is_unsafe(last):
    assert "safety" in failed(values=[50.0] * 38 + last)


@pytest.mark.slow
def test_a_site_loses_no_step_through_kills_of_all_its_processes():
    options = "--loops", "3", "--rate", "5", "--duration", "20s", "--kills", "1", "--check", "safety,steps,recovery"
    done = subprocess.run(
        [sys.executable, "-m", "dapctl_sim", "soak", *options, "--json"], capture_output=True, check=False
    )
    assert done.returncode == 0, done.stderr.decode()
    (run,) = json.loads(done.stdout)["runs"]
    assert sorted(victim for victim, *_ in run["outages"]) == ["bridge", "daemon", "workers"]
    assert run["ledger"]["unstored"] > 0
