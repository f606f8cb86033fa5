import re
import shutil
import tomllib
from pathlib import Path

import pytest

from dapctl_transport.storage import read_journal

EXAMPLE = Path(__file__).parents[3] / "examples" / "own_adapter"

SCRIPTED = """
import os

from dapctl_transport.bridge import Adapter, Reading


def did(*words):
    # One write, or the log's thread could cut into the line.
    os.write(1, f"did {' '.join(map(str, words))}{os.linesep}".encode())


class Scripted(Adapter):
    def open(self):
        did("open")

    def read(self):
        line = self.options["readings"].pop(0)
        if line.endswith("Error"):
            raise eval(line)("as scripted")
        return eval(line)

    def write(self, u):
        did(*u)

    def close(self):
        did("close")
"""


@pytest.fixture
def scripted(bridge, tmp_path):
    """Runs the bridge on a list of readings and faults; gives its process and what was done to the device."""
    (tmp_path / "scripted.py").write_text(SCRIPTED)

    def run(readings, daemon=None, **settings):
        plant = {"states": 1, "inputs": 1, "period": 0.01, "gain": 1, "u_rate": 10}
        keys = {"adapter": "scripted:Scripted", "clock": "device", "options": {"readings": readings}} | settings
        running = bridge({"plant": plant, "bridge": keys | {"stale_after": 600}}, daemon)
        running.wait()
        return running, " ".join(re.findall("did (.*)", running.output))

    return run


def test_the_example_learns(serve, bridge, tmp_path):
    shutil.copy(EXAMPLE / "tank.py", tmp_path)
    config = tomllib.loads((EXAMPLE / "loop.toml").read_text())
    running = bridge(config, serve(config))
    assert running.wait() == 0
    assert float(re.search(r"level: (\S+)", running.output)[1]) == pytest.approx(2, abs=0.1)  # 0.8 at rest


def test_a_bug_in_the_adapter_still_leaves_the_actuator_at_rest(scripted):
    running, done = scripted([*["Reading([50])"] * 3, "KeyError"])
    assert done == "open 10.0 20.0 30.0 20.0 10.0 0.0 close"
    assert running.process.returncode == 1
    assert re.search(r"\(scripted.py, line \d+\): KeyError", running.output)


def test_nothing_is_written_before_a_reading_and_signals_are_scaled_both_ways(scripted):
    readings = ["ValueError", "Reading([3], u_applied=[40])"]
    _, done = scripted(readings, x_scale=2, x_offset=10, u_scale=0.5, u_offset=-5, ticks=1, u_stop=16)
    assert done == "open 42.0 42.0 close"


def test_the_daemon_hears_what_was_applied_and_learns_across_no_gap(scripted, serve, tmp_path):
    daemon = serve({"plant": {"states": 1, "inputs": 1}}, state_dir=str(tmp_path / "state"))
    readings = [
        *("Reading([0])", "Reading([1], u_applied=[0.25])", "None", "Reading([2], skipped=3)"),
        *("ValueError", "Reading([3])", "Reading([4, 4])", "Reading([5])", "OSError", "Reading([6])"),
        *("Reading([7], new_run=True)", "EOFError"),
    ]
    running, done = scripted(readings, daemon, deadline=60)
    daemon.stop()
    steps = read_journal(tmp_path / "state").steps
    assert steps["x"][:, 0].tolist() == [0, 1, 2, 3, 5, 6, 7]
    assert steps["t"].tolist() == [0, 1, 5, 7, 9, 11, 0]
    assert steps["applied"][[1, 6], 0].tolist() == [0.25, 0]
    assert "close open" in done
    assert running.process.returncode == 0
