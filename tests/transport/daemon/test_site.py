"""Many loops in one daemon. The tests share one site, and each has loops of its own in it."""

import json
import os
import shutil
import signal
import urllib.request
from pathlib import Path

import numpy as np
import psutil
import pytest
import zmq

from dapctl import Controller
from dapctl.errors import InputError
from dapctl_transport import Client
from dapctl_transport.daemon.lane import MAX_QUEUED
from dapctl_transport.daemon.launch import launch_site, to_toml
from dapctl_transport.keys import write_key_pair
from dapctl_transport.replay import replay_journal
from dapctl_transport.storage import read_journal

PLANT = {"states": 1, "inputs": 1, "u_min": -2.0, "u_max": 2.0}
OWN = "tcp://127.0.0.1:*"


def loop(name, **service):
    return {"plant": PLANT, "service": {"state_dir": f"state/{name}", "run_timeout": 600.0, **service}}


def code(reply):
    return reply.get("error", {}).get("code")


def drive(controller, steps):
    x, noise, played = 0.0, np.random.default_rng(0), []
    for _ in range(steps):
        played.append(controller.step([x])[0])
        x = 0.8 * x + 0.5 * played[-1] + 0.05 * noise.standard_normal()
    return played


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    keys = {name: write_key_pair(folder / name) for name in ("daemon", "cook", "viewer")}
    keyed = {"bind": OWN, "key": keys["daemon"][1], "read_only_keys": [keys["viewer"][0]]}
    configs = {name: loop(name, metrics="127.0.0.1:*") for name in ("hall", "attic", "flooded", "stuck")}
    configs["exact"] = loop("exact", lockstep=True)
    configs["oven"] = loop("oven", **keyed, allowed_keys=[keys["cook"][0]])
    configs["kiln"] = loop("kiln", **keyed)
    configs["typo"] = loop("typo") | {"plant": PLANT | {"u_maximum": 1}}
    configs["blocked"] = loop("blocked", state_dir="../cook.key")
    with launch_site(configs, folder) as daemon:
        daemon.keys, daemon.ready = keys, next(line for line in daemon.log() if line["event"] == "ready")
        (daemon.keyed,) = set(daemon.ready["endpoints"]) - {daemon.endpoint}
        yield daemon
    assert daemon.process.returncode == 0
    assert not [line for line in daemon.log() if line["event"] == "internal_error"]


@pytest.fixture
def wire(site, connect):
    return connect(site.endpoint)


def state(site, name):
    return site.config_path / "state" / name


def test_a_request_reaches_only_the_loop_that_it_names(site, wire):
    assert (site.ready["loops"], site.ready["failed"]) == (7, 2)
    before = wire.ask({"op": "status", "loop": "attic"})
    assert code(wire.step(0, [0.5], loop="hall")) is None
    assert wire.ask({"op": "status", "loop": "hall"})["x"] == [0.5]
    assert wire.ask({"op": "status", "loop": before["loop_id"]})["steps"] == before["steps"]
    for name, refusal, words in (
        (None, "wrong_loop", "must name one"),
        ("cellar", "wrong_loop", "'hall'"),
        ("oven", "wrong_loop", "'oven'"),
        (["hall"], "wrong_loop", "a list"),
        ("typo", "unavailable", "u_maximum"),
        ("blocked", "unavailable", "state_dir"),
    ):
        reply = wire.step(0, [0.5], loop=name)
        assert (list(reply), code(reply)) == (["error"], refusal)
        assert words in reply["error"]["message"]
    listed = wire.ask({"op": "loops", "status": True, "fields": ["x"]})
    assert {each["name"]: each["x"] for each in listed["loops"]}["hall"] == [0.5]
    assert listed["loops"][0].keys() == {"name", "loop_id", "config_file", "x"}
    assert listed["failed"] == []  # This endpoint has no keys, and some of the daemon's loops have.


def test_a_lockstep_loop_among_others_equals_the_embedded_controller(site):
    with Client(site.endpoint, site.config_path / "exact.toml", deadline=60) as client:
        assert drive(client, 25) == drive(Controller.from_config({"plant": PLANT}), 25)
        assert client.policy


def test_a_hung_solve_keeps_no_other_loop_from_learning(site, wire, wait_for):
    def status(name):
        return wire.ask({"op": "status", "loop": name})

    workers = status("stuck")["worker_pids"]
    assert len(workers) == 2
    with (
        Client(site.endpoint, loop="stuck", deadline=60) as stuck,
        Client(site.endpoint, loop="attic", deadline=60) as other,
    ):
        try:
            for pid in workers:
                os.kill(pid, signal.SIGSTOP)
            drive(stuck, 30)
            hung = wait_for(lambda: (now := status("stuck"))["solving"] and now["worker_pid"])
            os.kill(*(set(workers) - {hung}), signal.SIGCONT)
            drive(other, 30)
            wait_for(lambda: status("attic")["policy"])
            assert (stuck.fault, other.fault) == (None, None)
        finally:
            for pid in filter(psutil.pid_exists, workers):
                os.kill(pid, signal.SIGCONT)
    wait_for(lambda: status("stuck")["policy"])
    wait_for(lambda: len(read_journal(state(site, "attic")).steps) == 30)
    assert replay_journal(state(site, "attic")).difference is None


def test_a_step_passes_another_loops_flood(site, connect, wait_for):
    """On one connection, so that the order of the replies is the order of the work."""
    dealer, flood = connect(site.endpoint, zmq.DEALER), 2 * MAX_QUEUED
    dealer.ask({"op": "reset", "loop": "hall"})
    dealer.socket.sndhwm = dealer.socket.rcvhwm = 0
    for _ in range(flood):
        dealer.send({"op": "freeze", "loop": "flooded"})
    dealer.send({"op": "step", "loop": "hall", "t": 5, "x": [0]})
    replies = [dealer.receive() for _ in range(flood + 1)]
    place = next(place for place, reply in enumerate(replies) if reply.get("t") == 5)
    assert code(replies[place]) is None
    assert {code(reply) for reply in replies} <= {None, "overloaded"}
    assert sum(code(reply) is None for reply in replies[place:]) > 100


def test_large_requests_keep_their_place_in_their_connection(site, connect):
    dealer = connect(site.endpoint, zmq.DEALER)
    dealer.send({"op": "setpoint", "loop": "flooded", "setpoint": 1})
    dealer.send({"op": "setpoint", "loop": "flooded", "setpoint": [[0.5] * 1000] * 20})
    dealer.send({"op": "setpoint", "loop": "flooded", "setpoint": 2})
    replies = [dealer.receive() for _ in range(3)]
    assert [code(reply) or reply["setpoint"] for reply in replies] == [[1], "bad_setpoint", [2]]


def test_a_key_steers_only_its_loops_and_a_reader_none(site, wire, dapctl, wait_for):
    def client(key, name):
        keys = {"key": site.keys[key][1], "server_key": site.keys["daemon"][0]}
        return Client(site.keyed, loop=name, deadline=60, by="a test", **keys)

    def refusal(call):
        with pytest.raises(InputError) as refused:
            call()
        return refused.value.code

    with client("cook", "oven") as oven, client("cook", "kiln") as kiln, client("viewer", "oven") as viewer:
        oven.set_mode("manual")
        assert viewer.status()["mode"] == "manual"
        forbidden = kiln.status, lambda: viewer.set_mode("auto"), lambda: viewer.step([0]), viewer.reload, viewer.reset
        assert {refusal(call) for call in forbidden} == {"forbidden"}
        assert (viewer.status()["mode"], viewer.status()["steps"]) == ("manual", 0)
        (event,) = wait_for(lambda: [e for e in read_journal(state(site, "oven")).events if e.name == "mode"])
        assert event.fields == {"mode": "manual", "by": "a test", "key": "cook"}

        cook = "--connect", site.keyed, "--key", site.keys["cook"][1], "--server-key", site.keys["daemon"][0]
        assert list(json.loads(dapctl("mode", "--all", "--json", *cook)[1])) == ["oven"]
        assert "daemon's own" in dapctl("reload", "--all", *cook)[1]
        assert code(wire.ask({"op": "reload", "all": True})) == "forbidden"

        site.config["oven"]["service"]["allowed_keys"] = []
        site.write()
        assert "service.allowed_keys" in dapctl("reload", site.config_path, "--loop", "oven")[1]
        assert refusal(oven.status) == "forbidden"


def test_commands_choose_among_the_loops(site, dapctl):
    folder, two = site.config_path, ("--loop", "hall", "--loop", "attic")
    assert dapctl("setpoint", "1.5", folder, *two) == (0, "hall: setpoint: 1.5\nattic: setpoint: 1.5\n")
    assert dapctl("mode", folder, "manual", "--loop", "hall") == (0, "mode: manual\n")
    assert dapctl("mode", "--connect", site.endpoint, "--loop", "hall") == (0, "mode: manual\n")
    assert dapctl("mode", folder / "hall.toml", "auto") == (0, "mode: probing\n")
    for arguments, words in (
        (("freeze", folder), "--loop NAME, or give --all"),
        (("mode", "manual", "--connect", site.endpoint), "--loop NAME, or give --all"),
        (("mode", "manual", folder, "--loop", "hal"), "'hall'"),
        (("model", folder), "--loop NAME"),
    ):
        status, output = dapctl(*arguments)
        assert (status, words in output) == (2, True), output

    status, output = dapctl("freeze", "--off", "--all", folder)
    assert (status, output.count("frozen: no"), output.count("error: ")) == (1, 7, 2)
    status, output = dapctl("status", folder, "--json")
    found = json.loads(output)
    assert (status, set(list(found)[:2]), found["hall"]["setpoint"]) == (0, {"blocked", "typo"}, [1.5])
    assert "state_dir" in found["blocked"]["error"]
    table = dapctl("status", folder)[1]
    assert table.index("typo") < table.index("kiln")


def test_one_port_has_the_metrics_of_all_its_loops(site):
    fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    with fetch(f"http://{site.ready['metrics']}/metrics") as page:
        lines = [line for line in page.read().decode().splitlines() if line.startswith("dapctl_steps_total")]
    assert sorted(line.split('"')[1] for line in lines) == ["attic", "flooded", "hall", "stuck"]


def test_a_reload_adds_removes_and_refuses_loops_while_another_runs(site, wire, dapctl, wait_for):
    folder = site.config_path

    def write(file, name, **more):
        (folder / f"{file}.toml").write_text(to_toml({"name": name} | loop(name, bind=site.endpoint) | more))

    def reload():
        output = dapctl("reload", folder, "--json")[1]
        assert output.startswith("{"), output
        outcomes = {
            Path(each["config_file"]).stem: each["outcome"] for each in json.loads(output.split("\n")[0])["loops"]
        }
        hall.step([0.0])
        assert (hall.fault, outcomes.pop("blocked"), outcomes.pop("typo")) == (None, "failed", "failed")
        return {name: outcome for name, outcome in outcomes.items() if outcome != "unchanged"}

    wire.ask({"op": "reset", "loop": "hall"})
    with Client(site.endpoint, folder / "hall.toml", deadline=60) as hall:
        hall.step([0.0])
        before = hall.status()
        write("cellar", "cellar")
        write("porch", "porch")
        shutil.copy(folder / "hall.toml", folder / "a copy.toml")
        assert reload() == {"cellar": "added", "porch": "added", "a copy": "failed"}
        assert code(wire.step(0, [0], loop="cellar")) is None

        (folder / "a copy.toml").unlink()
        (folder / "cellar.toml").unlink()
        (folder / "hall.toml").write_text("plant = [")
        write("porch", "attic")
        assert reload() == {"cellar": "removed", "hall": "refused", "porch": "refused"}
        assert code(wire.step(1, [0], loop="cellar")) == "wrong_loop"
        assert "not valid TOML" in hall.status()["reload_error"]

        write("cellar", "cellar")
        (folder / "porch.toml").unlink()
        write("veranda", "porch")
        site.write()
        assert reload() == {"cellar": "added"}
        assert wire.ask({"op": "status", "loop": "cellar"})["steps"] == 1
        assert wire.ask({"op": "status", "loop": "porch"})["config_file"].endswith("veranda.toml")

        for name in "cellar", "veranda":
            (folder / f"{name}.toml").unlink()
        site.process.send_signal(signal.SIGHUP)
        wait_for(lambda: code(wire.ask({"op": "status", "loop": "porch"})) == "wrong_loop")
        assert reload() == {}
        after = hall.status()
    assert (after["steps"], after["run"]) == (before["steps"] + 4, before["run"])
    assert after["uptime"] > before["uptime"]
