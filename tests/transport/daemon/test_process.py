"""The daemon as a process: its worker, its signals, its neighbours."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import urllib.request

import numpy as np
import psutil
import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

from dapctl import Controller
from dapctl_transport import Client
from dapctl_transport.daemon.log import BURST, Log


def gone(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


def events(daemon, name):
    return [line for line in daemon.log() if line["event"] == name]


def step_into_a_solve(plant, stepper, watcher):
    """With the worker stopped, step a lockstep daemon until a tick waits for it. Returns that tick."""
    os.kill(watcher.status()["worker_pid"], signal.SIGSTOP)
    for t in range(200):
        stepper.send({"op": "step", "t": t, "x": plant.x.tolist()})
        while not stepper.socket.poll(20):
            if watcher.status()["solving"]:
                return t
        plant.apply(stepper.receive()["u"])
    pytest.fail("no re-solve came due")


@pytest.mark.parametrize("profile", ["practical", "paper"])
def test_lockstep_equals_the_embedded_controller_even_if_the_worker_is_killed(serve, tanks, twin, profile):
    config = tanks.config | {"learning": {"profile": profile, "memory": 2}}
    with Client(serve(config, lockstep=True).endpoint) as client:
        first = tanks.drive(client, 60)
        os.kill(client.status()["worker_pid"], signal.SIGKILL)
        served = np.vstack([first, tanks.drive(client, 140)])
        status = client.status()
    assert np.array_equal(served, twin.drive(Controller.from_config(config), 200))
    assert status["policy"] > 1
    assert (status["worker_restarts"], status["solve_failures"]) == (1, 0)


def test_a_hung_worker_is_replaced_while_steps_are_served(serve, tanks, wait_for):
    daemon = serve(tanks.config)
    with Client(daemon.endpoint, deadline=60) as client:
        hung = client.status()["worker_pid"]
        os.kill(hung, signal.SIGSTOP)
        tanks.drive(client, 100)
        assert client.fault is None
        wait_for(lambda: client.status()["policy"])
        assert client.status()["worker_restarts"] == 1
    assert gone(hung)
    assert wait_for(lambda: events(daemon, "worker_replaced"))[0]["reason"] == "the worker hung"


def test_sigkill_during_a_solve_leaves_no_worker(serve, tanks, connect, wait_for):
    daemon = serve(tanks.config, lockstep=True)
    watcher = connect(daemon.endpoint)
    step_into_a_solve(tanks, connect(daemon.endpoint), watcher)
    worker = watcher.status()["worker_pid"]
    daemon.kill()
    wait_for(lambda: gone(worker))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stop_during_a_lockstep_solve_is_clean_and_loses_no_step(serve, tanks, connect, number):
    daemon = serve(tanks.config, lockstep=True, state_dir="state")
    stepper, watcher = connect(daemon.endpoint), connect(daemon.endpoint)
    tick = step_into_a_solve(tanks, stepper, watcher)
    worker = watcher.status()["worker_pid"]
    daemon.process.send_signal(number)
    reply = stepper.receive()
    assert reply["error"]["code"] == "stopping"
    assert abs(reply["u"][0]) <= 2
    assert daemon.process.wait(60) == 0
    assert gone(worker)
    assert events(daemon, "stopped")
    if number == signal.SIGTERM:
        daemon.start()
        assert connect(daemon.endpoint).status()["steps"] == tick


def test_two_daemons_cannot_share_an_endpoint_or_a_folder(serve, shared, tanks, connect, tmp_path_factory):
    ipc = f"ipc://{tmp_path_factory.mktemp('s')}/s"
    first = serve(tanks.config, bind=ipc)
    for service, named in (
        ({"bind": ipc}, f"endpoint {ipc} is in use"),
        ({"bind": shared.endpoint}, f"endpoint {shared.endpoint} is in use"),
        (
            {"state_dir": shared.config_path.parent / "state"},
            f"in use by another dapctl (process {shared.process.pid})",
        ),
    ):
        with pytest.raises(OSError, match=r"did not start: (.*\n)*error: ") as failure:
            serve(tanks.config, **service)
        assert named in str(failure.value)
        assert "Traceback" not in str(failure.value)
    assert connect(ipc).status()["pid"] == first.process.pid


def test_overruns_are_all_counted_but_few_are_logged_and_a_bad_affinity_only_warns(serve, tanks):
    daemon = serve(tanks.config, budget_ms=1e-6, cpus=[60_000])
    with Client(daemon.endpoint, deadline=60) as client:
        tanks.drive(client, 300)
        assert client.status()["overruns"] == 300
    daemon.stop()
    logged = len(events(daemon, "overrun"))
    assert BURST <= logged < 100
    assert logged + sum(line["counts"].get("overrun", 0) for line in events(daemon, "left_out")) == 300
    assert events(daemon, "cpus_ignored")
    assert events(daemon, "no_storage")


def test_the_log_never_waits_for_its_reader():
    reader, writer = os.pipe()
    log = Log(writer)
    for number in range(3000):
        assert log.write("info", f"event {number}", text="x" * 200)
    with os.fdopen(reader) as pipe:
        assert json.loads(pipe.readline())["event"] == "event 0"
    log.close()


def test_it_serves_and_stops_behind_a_full_log_pipe_and_tells_systemd(tanks, connect, tmp_path_factory):
    folder = tmp_path_factory.mktemp("s")
    (folder / "loop.toml").write_text(f'plant = {{states = 2, inputs = 1}}\nservice.bind = "ipc://{folder}/s"')
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writer, b"x" * 512)
    os.set_blocking(writer, True)
    environment = os.environ | {"NOTIFY_SOCKET": f"{folder}/notify", "WATCHDOG_USEC": "300000"}
    command = [sys.executable, "-m", "dapctl_transport", "serve", folder / "loop.toml"]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"{folder}/notify")
        systemd.settimeout(90)
        process = subprocess.Popen(command, stdout=writer, stderr=writer, env=environment)
        try:
            assert [systemd.recv(64) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
            wire = connect(f"ipc://{folder}/s")
            assert "error" in wire.step(0, x=[1])
            assert "error" not in wire.step(0)
            systemd.setblocking(False)
            with contextlib.suppress(BlockingIOError):
                while systemd.recv(64):
                    pass
            systemd.settimeout(90)
            process.terminate()
            assert b"STOPPING=1" in iter(lambda: systemd.recv(64), None)
            assert process.wait(60) == 0
        finally:
            process.kill()
            process.wait()
            os.close(reader)
            os.close(writer)


def test_a_flood_does_not_keep_it_from_stopping(serve, tanks, connect):
    daemon = serve(tanks.config)
    dealer = connect(daemon.endpoint, zmq.DEALER)
    dealer.status()
    dealer.socket.sndtimeo = 1000
    with contextlib.suppress(zmq.Again):
        for t in range(2_000_000):
            dealer.send({"op": "step", "t": t, "x": [0, 0]})
            if t == 2000:
                daemon.process.terminate()
            if t % 1000 == 0 and daemon.process.poll() is not None:
                break
    assert t < 1_999_999
    assert daemon.process.wait(60) == 0


def test_metrics_agree_with_the_status(shared, tanks):
    with Client(shared.endpoint, deadline=60) as client:
        tanks.drive(client, 30)
        client.set_mode("manual")
        status = client.status()
    fetch, address = (
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open,
        events(shared, "ready")[0]["metrics"],
    )
    with fetch(f"http://{address}/healthz") as probe, fetch(f"http://{address}/metrics") as page:
        assert probe.status == 200
        families = text_string_to_metric_families(page.read().decode())
    found = {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}
    assert found["dapctl_steps_total",] == found["dapctl_step_seconds_bucket", "+Inf"] == status["steps"]
    assert found["dapctl_cost",] == pytest.approx(status["cost"])
    assert (found["dapctl_mode", "manual"], found["dapctl_mode", "auto"]) == (1, 0)
