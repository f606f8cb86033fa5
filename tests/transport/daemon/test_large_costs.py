import time

import numpy as np
import pytest

from dapctl.costs import checked_cost
from dapctl.practical.run.recent_costs import RecentCosts
from dapctl_transport.daemon.launch import launch, to_toml
from dapctl_transport.replay import replay_journal

ROWS = 200


def large(target, corner=1):
    """ROWS copies of (x[0] − target)²."""
    weight = np.diag([corner] + [1] * (ROWS - 1)).tolist()
    return {"kind": "quadratic", "on": "x", "matrix": [[1, 0]] * ROWS, "weight": weight, "target": target}


def test_a_large_cost_is_checked_after_the_reply_and_then_served(tanks, connect, wait_for, tmp_path):
    with launch(tanks.config | {"service": {"state_dir": "state", "run_timeout": 600.0}}, tmp_path) as daemon:
        wire, ticks = connect(daemon.endpoint), iter(range(10**6))

        def step(cost=None):
            reply = wire.step(next(ticks), tanks.x.tolist(), cost=cost)
            assert "error" not in reply
            tanks.apply(reply["u"])
            return wire.status()

        step(large(0.0, corner=-1))
        wait_for(lambda: step()["cost_error"])
        assert "not positive semidefinite" in step()["cost_error"]

        step(large(2.0))
        wait_for(lambda: np.mean([step()["x"][0] for _ in range(40)]) == pytest.approx(2.0, abs=0.3))
        assert step()["cost_error"] is None
    assert [line["event"] for line in daemon.log()].count("bad_cost") == 1
    assert replay_journal(tmp_path / "state").difference is None


def test_a_reloaded_cost_replaces_a_large_one_that_is_still_being_checked(tanks, connect, tmp_path):
    with launch(tanks.config, tmp_path) as daemon:
        wire = connect(daemon.endpoint)
        wire.step(0, cost=large(0.0, corner=-1))
        daemon.config_path.write_text(to_toml(daemon.config | {"cost": [{"kind": "l1", "on": "x"}]}))
        assert wire.ask({"op": "reload"})["changes"]
        for t in range(1, 20):
            time.sleep(0.01)
            wire.step(t)
        assert wire.status()["cost_error"] is None


def test_fewer_large_costs_are_remembered():
    small, big = RecentCosts(None), RecentCosts(None)
    for k in range(20):
        small.add(checked_cost({"kind": "l1", "on": "x", "target": k}, 2, 1))
        big.add(checked_cost(large(k), 2, 1))
    assert len(small.costs) == 20
    assert [cost[0].target[0] for cost in big.costs] == [16, 17, 18, 19]
