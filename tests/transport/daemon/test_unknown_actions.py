"""A nil in `u_applied`, from the client to all that is shown and stored."""

import csv

import numpy as np

from dapctl import Controller
from dapctl_transport import Client
from dapctl_transport.replay import replay_journal


def test_it_is_served_shown_stored_and_replayed(serve, tanks, twin, dapctl, tmp_path):
    daemon, embedded = serve(tanks.config, lockstep=True, state_dir="state"), Controller.from_config(tanks.config)
    with Client(daemon.endpoint, deadline=60) as client:
        for t in range(50):
            reported = [None] if t >= 40 else None
            u = tanks.apply(client.step(tanks.x, u_applied=reported))
            assert np.array_equal(u, twin.apply(embedded.step(twin.x, u_applied=reported)))
        assert client.status()["u_applied"] == [None]
        for command in ["status"], ["watch", "--count", 1]:
            assert "it is not known what u[0] did" in dapctl(*command, daemon.config_path)[1]
    daemon.stop()

    verdict = replay_journal(daemon.config_path.parent / "state")
    assert (verdict.steps, verdict.difference) == (50, None)
    dapctl("replay", daemon.config_path, "--csv", "steps.csv")
    rows = list(csv.DictReader((tmp_path / "steps.csv").read_text().splitlines()))
    assert [row["previous_u1"] == "" for row in rows] == [False] * 40 + [True] * 10
    assert all(row["cost"] for row in rows[:-1])
    dapctl("report", daemon.config_path, "-o", "report.html")
    assert "applied action unknown on 20.0%" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_client_without_a_daemon_goes_on_from_the_entries_that_are_known(tmp_path):
    config = {"plant": {"states": 1, "inputs": 2, "u_rate": 1.0, "u_rest": 5.0}}
    with Client(f"ipc://{tmp_path}/none", config, deadline=0.001, hold=0) as client:
        assert client.step([0.0], u_applied=[None, 9.0]).tolist() == [5.0, 8.0]
