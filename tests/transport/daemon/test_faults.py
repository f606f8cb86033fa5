"""Faults that a sound engine and worker never show, planted in a daemon of the test's own."""

import subprocess
import sys

import pytest

from dapctl import StepError
from dapctl_transport import Client
from dapctl_transport.daemon.launch import to_toml
from dapctl_transport.replay import replay_journal
from dapctl_transport.storage import read_journal

FAULTY = """
from dapctl.loop.engine import Engine
from dapctl_transport.cli import main

act, job = Engine.act, Engine.job
Engine.act = lambda self: 1 / 0 if self.x == [7, 7] else act(self)
Engine.job = lambda self: job(self) and (lambda: {"report": {}, "model": "nonsense"})
main()
"""


def test_an_unsound_policy_and_a_bug_are_reported_and_control_goes_on(tanks, wait_for, tmp_path_factory):
    folder = tmp_path_factory.mktemp("s")
    service = {"bind": f"ipc://{folder}/s", "state_dir": "state", "lockstep": True}
    (folder / "loop.toml").write_text(to_toml(tanks.config | {"service": service}))
    command = [sys.executable, "-c", FAULTY, "serve", folder / "loop.toml"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as daemon:
        try:
            with Client(service["bind"], deadline=90) as client:
                assert abs(tanks.drive(client, 40)).max() <= 2
                status = client.status()
                assert (status["policy"], "rejected" in status["solve_error"]) == (0, True)
                with pytest.raises(StepError, match="fault in dapctl"):
                    client.step([7, 7])
                wait_for(lambda: len(list(folder.glob("state/*.jnl"))) == 2)
                tanks.drive(client, 5)
        finally:
            daemon.terminate()
        log = daemon.stderr.read()
    assert daemon.returncode == 0
    assert "solve_failed" in log
    assert "ZeroDivisionError" in log
    assert "solve_failed" in [event.name for event in read_journal(folder / "state").events]
    verdict = replay_journal(folder / "state")
    assert (verdict.steps, verdict.difference) == (45, None)
