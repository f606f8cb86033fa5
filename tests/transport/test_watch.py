"""`dapctl watch`, against real daemons."""

import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
from rich.console import Console

from dapctl_transport import Client
from dapctl_transport.daemon.launch import launch
from dapctl_transport.watch.feed import Sample, samples
from dapctl_transport.watch.lines import plain_line
from dapctl_transport.watch.screen import Screen
from dapctl_transport.watch.trends import Trends

CONFIG = {
    "plant": {"states": 2, "inputs": 1, "u_min": -1.0, "u_max": 1.0, "setpoint": [0.25, 0.0]},
    "cost": [{"kind": "quadratic", "on": "xu"}],
}
WATCH = [sys.executable, "-m", "dapctl_transport", "watch", "--interval", "0.05"]


@pytest.fixture(scope="module")
def looks(tmp_path_factory):
    """A daemon that has learned, with its status from before its first step and after its last."""
    with launch(CONFIG | {"service": {"lockstep": True}}, tmp_path_factory.mktemp("watched")) as daemon:
        rng, x = np.random.default_rng(0), np.zeros(2)
        with Client(daemon.endpoint, deadline=90) as client:
            before = client.status()
            for _ in range(40):
                x = 0.7 * x + client.step(x) + 0.05 * rng.normal(size=2)
            after = client.status()
        yield daemon.endpoint, before, after


def draw(*statuses, width=100, height=30):
    trends = Trends()
    for second, status in enumerate(statuses):
        trends.add(Sample(second, status, None if status else "silence"))
    console = Console(width=width, height=height, color_system=None)
    with console.capture() as captured:
        console.print(Screen("tcp://127.0.0.1:1", trends))
    return captured.get()


def test_the_screen_shows_signals_cost_mode_confidence_solves_and_latency(looks):
    _, before, after = looks
    rows = {line.split("  ")[0]: line for line in draw(before, after).splitlines()}
    assert "step 40   40/s" in rows[" AUTO"]
    assert f"{after['x'][0]:.5g}  setpoint 0.25" in rows["x[0]"]
    assert f"{after['u'][0]:.5g}  min -1, max 1" in rows["u[0]"]
    assert f"{after['cost']:.4g}" in rows["cost"]
    assert f"{after['confidence']:.0%}" in draw(after)
    assert f"policy {after['policy']}, the last took" in rows["re-solves"]
    assert "budget 1 ms" in rows["step p99"]
    assert "step 0" in draw(before)


def test_a_trend_follows_its_signal_and_shows_an_outage(looks):
    ramp = [looks[2] | {"x": [float(value), 0.0]} for value in range(8)]
    assert "▁▂▃▄ ▅▆▇█\n" in draw(*ramp[:4], None, *ramp[4:])
    assert "OFFLINE" in draw(*ramp, None)


def zones(status, count):
    plant = status["plant"] | {"states": count, "x_min": [5.0] * count, "x_max": [35.0] * count, "x_wrap": [0] * count}
    plant |= {"x_floor": [18.0] * count, "x_ceiling": [24.0] * count}
    plant["x_names"] = [f"Zone {i + 1} (°C)" for i in range(count)]
    return status | {"plant": plant, "x": [20.0 + i / 100 for i in range(count)], "setpoint": [21.0] * count}


@pytest.mark.parametrize(("width", "height"), [(80, 24), (120, 24), (200, 60)])
def test_thirty_signals_fit_the_window_with_their_limits_and_may_replace_a_small_plant(looks, width, height):
    screen = draw(looks[2], zones(looks[2], 30), width=width, height=height)
    assert len(screen.splitlines()) <= height
    assert "faults" in screen.splitlines()[-1]
    for i in range(30):
        assert re.search(rf"Zone {i + 1} +{20 + i / 100:g} °C +(sp|setpoint) 21(, min)? 18(\.\.|, max )24", screen)


def test_signals_that_cannot_fit_take_turns_and_one_in_trouble_is_always_named(looks):
    status = zones(looks[2], 30)
    status["x"][16] = 25.0
    pages = [draw(*[status] * seconds, width=60, height=16) for seconds in range(1, 25, 4)]
    assert all(len(page.splitlines()) <= 16 and "outside the limits: Zone 17 (25 °C" in page for page in pages)
    assert {int(i) for page in pages for i in re.findall(r"^Zone (\d+)", page, re.M)} == set(range(1, 31))


def test_text_from_the_daemon_stays_text(looks):
    status = looks[2] | {"reason": "[/bold][red]hot\x1b[2J\nnow", "solve_error": "\x1b]0;title\x07"}
    for shown in draw(status), plain_line(Sample(0, status)):
        assert "[/bold][red]hot [2J now" in shown
        assert "\x1b" not in shown


def test_watching_takes_no_run_and_no_step(looks):
    endpoint, _, after = looks
    with Client(endpoint, deadline=90) as client:
        seen = [(sample.status["steps"], sample.status["run"]) for sample in samples(client, 0.05, 3)]
    assert seen == [(after["steps"], None)] * 3


def test_in_a_terminal_it_draws_until_ctrl_c_and_gives_the_screen_back(looks):
    ours, theirs = os.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "90", "LINES": "25"}
    with subprocess.Popen([*WATCH, "--connect", looks[0]], stdout=theirs, env=environment) as process:
        os.close(theirs)
        shown = b""
        try:
            while b"confidence" not in shown:
                shown += os.read(ours, 1 << 16)
            process.send_signal(signal.SIGINT)
            while b"\x1b[?1049l" not in shown:
                shown += os.read(ours, 1 << 16)
            assert process.wait(90) == 0
        finally:
            process.kill()
            os.close(ours)
    assert b"AUTO" in shown


def test_it_goes_on_through_a_restart_of_the_daemon(serve):
    daemon = serve(CONFIG)
    with subprocess.Popen([*WATCH, "--connect", daemon.endpoint, "--json"], stdout=subprocess.PIPE) as process:
        try:
            lines = map(json.loads, process.stdout)
            assert next(line for line in lines if "pid" in line)["pid"] == daemon.process.pid
            daemon.kill()
            assert daemon.endpoint in next(line for line in lines if "error" in line)["error"]["message"]
            daemon.start()
            assert next(line for line in lines if line.get("pid") == daemon.process.pid)["steps"] == 0
        finally:
            process.kill()


def test_into_a_pipe_it_prints_plain_lines_and_fails_if_the_last_look_did(tmp_path):
    command = [*WATCH, "--connect", "ipc://nobody", "--count", "1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert "waiting: no reply" in done.stdout
    assert "\x1b" not in done.stdout


def test_the_screen_shows_disturbances_limits_prices_missing_readings_and_troubles(looks):
    _, _, after = looks
    status = after | {
        "plant": after["plant"] | {"x_floor": [-1.0, None], "u_levels": [[-1, 0, 1]], "u_dwell": [4], "d_names": [""]},
        "x": [0.5, None],
        "d": [7.5],
        "ahead": {"price": 24, "x_ceiling": 1},
        "scheduled": {"price": [0.31], "x_ceiling": [0.4, None]},
        "limit": "x_ceiling[0] cannot be kept",
        "plan_failures": 3,
        "bridge_faults": {"write_failed": "\x1b[2J[bold]"},
    }
    screen = " ".join(draw(status, width=120, height=40).split())
    for words in (
        *(
            "x[1] missing",
            "d[0] 7.5",
            "x[0] 0.5 setpoint 0.25, min -1, max 0.4",
            "price u[0] 0.31",
            "price 24 rows",
            "3 levels, dwell 4",
        ),
        *("! x_ceiling[0] cannot be kept", "failed plans 3", "! the bridge reports write_failed: [2J[bold]"),
    ):
        assert words in screen
    assert "x=0.5,- " in plain_line(Sample(0, status))
    assert "d=7.5 price=0.31 x_ceiling=0.4,- " in plain_line(Sample(0, status))


def test_the_trend_of_an_angle_does_not_jump_where_it_wraps(looks):
    _, _, after = looks
    angles = [after | {"plant": after["plant"] | {"x_wrap": [360, 0]}, "x": [x, 0]} for x in (358, 359, 0, 1)]
    assert "▁▃▆█" in draw(*angles)
