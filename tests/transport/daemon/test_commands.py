"""The `dapctl` command, through its entry point."""

import json
import re

import pytest

from dapctl.config import load_config
from dapctl_transport.cli import options


def test_init_writes_a_valid_file_and_never_overwrites(dapctl, tmp_path):
    assert dapctl("init", "--states", 3, "--inputs", 2)[0] == 0
    path = tmp_path / "dapctl.toml"
    text = path.read_text()
    assert load_config(path).service.state_dir == str(tmp_path / "state")
    assert dapctl("init")[0] == 2
    assert path.read_text() == text
    status, output = dapctl("check", path)
    assert status == 0
    assert "no hard limit" in output

    path.write_text(re.sub(r"^# (\w+ = |\[bridge)", r"\1", text.partition("# [bridge]")[0], flags=re.MULTILINE))
    assert load_config(path).plant.u_max == [1, 1]


@pytest.mark.parametrize("command", ["check", "serve"])
@pytest.mark.parametrize(
    ("text", "named"),
    [
        (None, "cannot be read"),
        ("[plant]\nstates = 1\ninputs = 1\n[service]\nbudget = 1", "did you mean 'budget_ms'"),
        ('[plant]\nstates = 1\ninputs = 1\n"\\u001b[2J" = 1', "\\x1b"),
    ],
)
def test_a_wrong_configuration_exits_with_2_and_a_plain_message(dapctl, tmp_path, command, text, named):
    if text:
        (tmp_path / "loop.toml").write_text(text)
    status, output = dapctl(command, "loop.toml")
    assert status == 2
    assert named in output
    assert "\x1b" not in output


def test_check_reads_the_keys_that_keygen_wrote(dapctl, tmp_path):
    keys = 'service = {key = "keys/daemon.key_secret", allowed_keys = ["keys"]}'
    (tmp_path / "loop.toml").write_text(f"plant = {{states = 1, inputs = 1}}\n{keys}")
    status, output = dapctl("check", "loop.toml")
    assert (status, "service.key" in output) == (2, True)
    assert dapctl("keygen", "keys/daemon")[0] == dapctl("check", "loop.toml")[0] == 0


def test_steering_a_daemon(dapctl, shared, monkeypatch):
    monkeypatch.setenv("DAPCTL_CONNECT", shared.endpoint)
    assert dapctl("mode", "manual") == (0, "mode: manual\n")
    assert dapctl("setpoint", "-1.5", "-2e-1") == dapctl("setpoint") == (0, "setpoint: -1.5 -0.2\n")
    assert dapctl("setpoint", "-3", "--json") == (0, '{"setpoint": [-3.0, -3.0]}\n')
    assert dapctl("freeze") == (0, "frozen: yes\n")
    assert re.search(r"^mode +manual$", dapctl("status")[1], re.MULTILINE)
    assert dapctl("freeze", "--off")[0] == dapctl("reset")[0] == 0
    for wrong in ("mode", "of"), ("setpoint", "1,5"), ("setpoint", "nan"), ("setpoint", 1, 2, 3), ("setpoint", "--jsn"):
        assert dapctl(*wrong)[0] == 2
    status = json.loads(dapctl("status", "--json")[1], parse_constant=pytest.fail)
    assert (status["mode"], status["frozen"], status["setpoint"]) == ("manual", False, [-3, -3])


def test_every_command_takes_its_file_as_an_argument_an_option_or_from_the_environment(
    dapctl, shared, wire, monkeypatch, tmp_path
):
    file = shared.config_path
    wire.step(0)
    (tmp_path / "plan.csv").write_text("tick,price\n0,2")
    assert dapctl("mode", file, "manual") == dapctl("mode", "manual", file) == (0, "mode: manual\n")
    assert dapctl("mode", file) == dapctl("mode", "-c", file) == (0, "mode: manual\n")
    assert dapctl("setpoint", file, -1, 2) == dapctl("setpoint", -1, 2, file) == (0, "setpoint: -1 2\n")
    assert dapctl("schedule", file, "plan.csv") == dapctl("schedule", "plan.csv", file) == dapctl("schedule", file)
    assert dapctl("schedule", file, "--end") == (0, "No schedule is in force.\n")
    for twice in ["status", file], ["check", file]:
        assert "not both" in dapctl(*twice, "-c", "other.toml")[1]
    assert "DAPCTL_CONFIG" in dapctl("check")[1]
    assert dapctl("check", "-c", file) == dapctl("check", file)

    monkeypatch.setenv("DAPCTL_CONFIG", "nowhere.toml")
    for command in "check", "replay", "report", "export", "model", "mode", "prime plan.csv":
        assert dapctl(*command.split()) == (2, "error: nowhere.toml: cannot be read: No such file or directory\n")
    assert dapctl("check", file)[0] == 0
    assert "Missing argument 'LOG'" in dapctl("prime", file)[1]


def test_no_daemon_exits_with_1_and_names_the_endpoint(dapctl, monkeypatch):
    monkeypatch.setattr(options, "DEADLINE", 0.02)
    status, output = dapctl("status", "--connect", "ipc://nobody")
    assert (status, "ipc://nobody" in output) == (1, True)


def test_replay_works_beside_a_running_daemon(dapctl, shared, wire, wait_for, tmp_path):
    state = shared.config_path.parent / "state"
    wire.step(0)
    wait_for(lambda: json.loads(dapctl("replay", state, "--json")[1])["reproduced"] == wire.status()["steps"])
    assert dapctl("replay", state, "--csv", "steps.csv")[0] == 0
    assert len((tmp_path / "steps.csv").read_text().splitlines()) == wire.status()["steps"] + 1
    assert dapctl("replay", "missing")[0] == 2
    assert dapctl("replay", tmp_path)[0] == 1


def test_commands_find_the_daemon_from_its_configuration(dapctl, shared, monkeypatch, tmp_path):
    """Its port was left open, so only the state folder knows it."""
    pid = shared.process.pid
    monkeypatch.setenv("DAPCTL_CONNECT", "ipc://nobody")
    assert json.loads(dapctl("status", shared.config_path, "--json")[1])["pid"] == pid
    assert dapctl("mode", "manual", "--config", shared.config_path) == (0, "mode: manual\n")
    monkeypatch.delenv("DAPCTL_CONNECT")

    half_edited = tmp_path / "edited.toml"
    half_edited.write_text(f'plant = {{states = "two"}}\nservice = {{bind = "{shared.endpoint}"}}')
    monkeypatch.setenv("DAPCTL_CONFIG", str(half_edited))
    assert json.loads(dapctl("watch", "--count", 1, "--json")[1])["pid"] == pid

    (tmp_path / "lock").write_text(f"{pid}\n{shared.endpoint}\n")
    half_edited.write_text('plant = {states = 1, inputs = 1}\nservice = {bind = "tcp://127.0.0.1:*", state_dir = "."}')
    status, output = dapctl("status")
    assert (status, "no daemon holds" in output) == (2, True)
