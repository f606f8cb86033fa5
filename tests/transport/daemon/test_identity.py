"""What belongs to one loop is never applied to another."""

import re

import pytest
import zmq

from dapctl import ConfigError, Controller, InputError, StepError
from dapctl.config import load_config
from dapctl.profiles import make_engine
from dapctl_transport import Client
from dapctl_transport.daemon.launch import launch, to_toml
from dapctl_transport.storage import StateFolder

PLANT = {"states": 2, "inputs": 1, "u_min": 0, "u_max": 100, "u_rest": 7, "setpoint": 20}
PLANT |= {"x_names": ["Room (°C)", "Floor (°C)"], "u_names": ["Heater (%)"]}
HALL = {"name": "hall", "plant": PLANT, "bridge": {"adapter": "serial", "port": "a"}}


@pytest.fixture(scope="module")
def hall(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hall")
    with launch(HALL | {"service": {"state_dir": "state", "bind": f"ipc://{folder}/s"}}, folder) as daemon:
        yield daemon


def beside(daemon, path, **changes):
    """A file with the daemon's `bind`, and no name unless it is given one."""
    path = daemon.config_path.parent / path
    path.parent.mkdir(exist_ok=True)
    path.write_text(to_toml(daemon.config | {"name": None} | changes), encoding="utf-8")
    return path


def test_a_request_for_another_loop_gets_no_action_and_changes_nothing(hall, connect):
    wire = connect(hall.endpoint)
    before = wire.ask({"op": "reset", "loop": "hall"})
    for request in (
        {"op": "step", "t": 0, "x": [1, 2]},
        {"op": "step", "t": 0, "x": [1, 2], "typo": 1},
        {"op": "setpoint", "setpoint": [180, 180]},
        {"op": "status"},
    ):
        for loop in "oven", ["hall"]:
            reply = wire.ask(request | {"loop": loop})
            assert (list(reply), reply["error"]["code"]) == (["error"], "wrong_loop")
    after = wire.ask({"op": "status", "loop": before["loop_id"]})
    assert (after["name"], after["steps"], after["setpoint"]) == ("hall", before["steps"], [20, 20])

    queued = connect(hall.endpoint, zmq.DEALER)
    for t in range(20):
        queued.send({"op": "step", "t": t, "x": [1, 2], "loop": "oven" if t else "hall", "setpoint": [20 + t, 20]})
    assert ["error" in queued.receive() for _ in range(20)].count(False) == 1
    assert wire.ask({"op": "reset"})["setpoint"] == [20, 20]


@pytest.mark.parametrize(
    ("path", "changes", "why"),
    [
        ("far/loop.toml", {"name": "oven"}, "serves the loop 'hall', not 'oven'"),
        ("oven.toml", {"bridge": None}, "oven.toml describes another loop"),
        ("far/loop.toml", {"bridge": HALL["bridge"] | {"unit": 2}}, "describes another loop"),
        ("far/loop.toml", {"bridge": {"adapter": "serial", "port": "b"}}, "describes another loop"),
        ("far/loop.toml", {"bridge": None, "plant": PLANT | {"setpoint": 180}}, "describes another loop"),
        ("far/loop.toml", {"plant": {"states": 1, "inputs": 1, "u_rest": 7}}, "of 2 states and 1 inputs"),
        ("far/loop.toml", {"name": "hall", "plant": PLANT | {"x_names": ["Oven", ""]}}, "measures 'Room', not 'Oven'"),
        ("far/loop.toml", {"name": "hall", "plant": PLANT | {"x_names": ["Floor", "Room"]}}, "'Floor' as x[1], not"),
        ("far/loop.toml", {"name": "hall", "plant": PLANT | {"u_names": ["Heater (W)"]}}, "Heater in %, not in W"),
    ],
)
def test_another_loops_file_neither_steers_nor_steps(hall, dapctl, connect, path, changes, why):
    file, before = beside(hall, path, **changes), connect(hall.endpoint).status()
    for command in ["setpoint", "180"], ["mode", "manual"], ["reset"], ["watch", "--count", "1"]:
        status, output = dapctl(*command, "-c", file)
        assert (status, why in output) == (2, True), output
    with Client(hall.endpoint, file, deadline=60) as client:
        with pytest.raises(StepError) as refusal:
            client.step([170.0, 170.0])
        assert (refusal.value.code, refusal.value.u.tolist()) == ("wrong_loop", [7])
    after = connect(hall.endpoint).status()
    assert all(after[field] == before[field] for field in ("steps", "setpoint", "mode"))


@pytest.mark.parametrize(
    ("path", "changes"),
    [
        ("far/copy.toml", {}),
        ("far/copy.toml", {"bridge": None, "plant": PLANT | {"u_max": 90, "setpoint": 22}}),
        ("copy.toml", {"bridge": None, "service": {"state_dir": "own"}, "plant": PLANT | {"u_max": 90}}),
        ("copy.toml", {"bridge": HALL["bridge"] | {"deadline": 5, "unit": 1}}),
        ("own.toml", {"name": "hall", "plant": PLANT | {"u_max": 50}}),
        ("own.toml", {"service": None, "plant": PLANT | {"x_names": ["room (degC)", "Screed (℃)"], "u_rate": 5}}),
    ],
)
def test_a_file_that_may_be_this_loops_works(hall, path, changes):
    with Client(hall.endpoint, beside(hall, path, **changes), deadline=60) as client:
        client.reset()
        client.step([19.0, 19.0])
        assert client.fault is None


def test_a_reload_may_not_swap_names_change_units_or_become_another_loop(hall, dapctl, tmp_path, wait_for):
    good = hall.config_path.read_text(encoding="utf-8")
    edits = {
        "'Floor' as x[1], not as x[0]": {"plant": PLANT | {"x_names": PLANT["x_names"][::-1]}},
        "Room in °C, not in °F": {"plant": PLANT | {"x_names": ["Room (°F)", "Floor (°F)"]}},
        "the loop 'hall', not 'oven'": {"name": "oven"},
    }
    for why, changes in edits.items():
        hall.config_path.write_text(to_toml(hall.config | changes), encoding="utf-8")
        status, output = dapctl("reload", hall.config_path)
        assert (status, why in output) == (2, True)
        assert dapctl("mode", hall.config_path)[0] == 0, "an operator still reaches it"
        with Client(hall.endpoint, hall.config_path, deadline=60) as client, pytest.raises(StepError, match="at ipc"):
            client.step([70.0, 70.0])
    hall.config_path.write_text(good, encoding="utf-8")
    with Client(hall.endpoint, hall.config_path, deadline=60) as client:
        assert client.reload()["changes"] == []
        client.reset()
        client.step([19.0, 19.0])
        client.set_mode("auto")

    def report():
        dapctl("report", hall.config_path, "-o", "report.html")
        page = (tmp_path / "report.html").read_text(encoding="utf-8").rpartition("<table")[2]
        return "mode auto" in page and page

    events = wait_for(report)
    rows = [row for row in events.split("<tr") if "the model cannot be kept" in row]
    assert all("reload refused" in row for row in rows)
    assert sum(1 + int(more[1]) if (more := re.search(r"and (\d) more", row)) else 1 for row in rows) == len(edits)
    assert "None" not in events


def recover(path, **config):
    path.write_text(to_toml({"plant": PLANT, "service": {"state_dir": "state"}} | config), encoding="utf-8")
    with StateFolder(load_config(path)) as folder:
        found = folder.recover()
        if not found.source:
            folder.save(make_engine(folder.config))
    return found.doubt


def test_another_loops_state_is_refused_where_that_is_known_and_doubted_where_not(tmp_path, caplog):
    named, unnamed, oven = tmp_path / "named", tmp_path / "unnamed", PLANT | {"x_names": ["Oven (°C)", "Door"]}
    named.mkdir()
    unnamed.mkdir()
    assert recover(named / "hall.toml", name="hall") is recover(named / "winter.toml", name="hall") is None
    with pytest.raises(ConfigError, match="the loop 'hall', not 'oven'"):
        recover(named / "oven.toml", name="oven")
    assert "learned for the loop 'hall'" in recover(named / "oven.toml")
    controller = Controller.from_config({"plant": oven})
    controller.load(named / "state")
    controller.step([0.0, 0.0])
    assert "may be another loop's" in caplog.text

    assert recover(unnamed / "hall.toml") is recover(unnamed / "hall.toml", name="hall") is None
    assert "hall.toml" in recover(unnamed / "twin.toml")
    with pytest.raises(ConfigError, match=r"hall\.toml, which measures other signals"):
        recover(unnamed / "oven.toml", plant=oven)
    assert "'Room', which is now 'Oven'" in recover(unnamed / "hall.toml", plant=oven)
    (unnamed / "hall.toml").unlink()
    assert recover(unnamed / "moved.toml") is None


def test_init_gives_each_loop_a_name_and_a_state_folder_of_its_own(dapctl, tmp_path):
    files = ["hall.toml", 'ov"en.toml', "kiln/loop.toml"]
    assert [dapctl("init", file)[0] for file in files] == [0, 0, 0]
    configs = [load_config(tmp_path / file) for file in files]
    assert [config.name for config in configs] == ["hall", 'ov"en', "kiln"]
    folders = [str(tmp_path / folder) for folder in ("state", 'state-ov"en', "kiln/state")]
    assert [config.service.state_dir for config in configs] == folders


def test_clients_notice_when_another_loop_takes_over_the_endpoint(hall, serve, dapctl, connect, tmp_path_factory):
    socket = tmp_path_factory.mktemp("ipc") / "s"
    oven = serve({"plant": PLANT | {"x_names": ["Oven (°C)", "Door (°C)"]}}, bind=f"ipc://{socket}")
    before = connect(hall.endpoint).ask({"op": "reset"})
    with Client(oven.endpoint, oven.config_path, deadline=60) as own, Client(oven.endpoint, deadline=60) as bare:
        for client in own, bare:
            client.reset()
            client.step([170.0, 90.0])
        oven.config_path.write_text(to_toml(oven.config | {"name": "oven"}), encoding="utf-8")
        assert "name: unset -> oven" in dapctl("reload", oven.config_path)[1]
        own.reset()
        oven.stop()
        socket.unlink(missing_ok=True)
        socket.symlink_to(hall.endpoint.removeprefix("ipc://"))
        for client in own, bare:
            with pytest.raises(InputError, match="measures 'Room', not 'Oven'"):
                client.step([170.0, 90.0])
    assert connect(hall.endpoint).status()["steps"] == before["steps"]
