"""A nil in `u_applied`, from the client to all that is shown and stored."""

import csv

from dapctl_transport import Client
from dapctl_transport.replay import replay_journal


def test_it_is_served_shown_stored_and_replayed(shared, tanks, dapctl, tmp_path, wait_for):
    with Client(shared.endpoint, deadline=60) as client:
        for t in range(20):
            tanks.apply(client.step(tanks.x, u_applied=[None] if t >= 10 else None))
        status = client.status()
        assert status["u_applied"] == [None]
        for command in ["status"], ["watch", "--count", 1]:
            assert "it is not known what u[0] did" in dapctl(*command, shared.config_path)[1]

    wait_for(lambda: replay_journal(shared.config_path.parent / "state").steps == status["steps"])
    dapctl("replay", shared.config_path, "--csv", "steps.csv")
    rows = list(csv.DictReader((tmp_path / "steps.csv").read_text().splitlines()))[-20:]
    assert [row["previous_u1"] == "" for row in rows] == [False] * 10 + [True] * 10
    assert all(row["cost"] for row in rows[:-1])
    dapctl("report", shared.config_path, "-o", "report.html")
    assert "applied action unknown on" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_client_without_a_daemon_goes_on_from_the_entries_that_are_known(tmp_path):
    config = {"plant": {"states": 1, "inputs": 2, "u_rate": 1.0, "u_rest": 5.0}}
    with Client(f"ipc://{tmp_path}/none", config, deadline=0.001, hold=0) as client:
        assert client.step([0.0], u_applied=[None, 9.0]).tolist() == [5.0, 8.0]
