"""The files in deploy/. No container engine or cluster is needed: their commands and configurations run here as
plain processes, with their paths moved under a temporary root and their addresses moved to loopback."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import pytest
import typer
import yaml

from dapctl import InputError
from dapctl_sim.cli import app as simulator
from dapctl_transport import Client
from dapctl_transport.cli import app as dapctl
from dapctl_transport.cli.configure import check
from dapctl_transport.daemon.launch import launch_site
from dapctl_transport.health.findings import KINDS
from dapctl_transport.keys import write_key_pair
from dapctl_transport.site import read_site

ROOT = Path(__file__).parent.parent
DEPLOY = ROOT / "deploy"
SCRIPTS = Path(sys.executable).parent
UNITS = sorted(DEPLOY.glob("systemd/*.service"))
DOCKERFILE = (DEPLOY / "container/Dockerfile").read_text()
ALERTS = DEPLOY / "prometheus/alerts.yml"
SERVICES = yaml.safe_load((DEPLOY / "container/compose.yaml").read_text())["services"]
PARTS = list(yaml.safe_load_all((DEPLOY / "kubernetes/fleet.yaml").read_text()))
FLEET = {part["kind"]: part for part in PARTS}
CONFIG_MAPS = {part["metadata"]["name"]: part["data"] for part in PARTS if part["kind"] == "ConfigMap"}
POD = FLEET["StatefulSet"]["spec"]["template"]["spec"]


def needs(program):
    return pytest.mark.skipif(shutil.which(program) is None, reason=f"{program} is not installed")


def setting(unit, name):
    return re.search(rf"^{name}=(.*)$", unit.read_text(), re.MULTILINE)[1].replace("%i", "oven")


def moved(text, root):
    return re.sub(r"/(etc|var/lib)/dapctl", lambda path: f"{root}{path[0]}", text)


def on_loopback(text):
    config = tomllib.loads(text)
    config["service"] |= {"bind": "tcp://127.0.0.1:*", "metrics": "127.0.0.1:*"}
    return config


def metrics_address(daemon):
    return next(line["metrics"] for line in daemon.log() if line["event"] == "ready")


def run(words, **environment):
    environment = os.environ | {"PATH": f"{SCRIPTS}:{os.environ['PATH']}", "no_proxy": "*"} | environment
    done = subprocess.run(words, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.mark.parametrize(
    "words",
    [
        *(shlex.split(setting(unit, "ExecStart").replace("$WEB_OPTIONS", "")) for unit in UNITS),
        *(service["command"] for name, service in SERVICES.items() if name != "keys"),
        POD["containers"][0]["command"],
    ],
    ids=" ".join,
)
def test_the_command_line_accepts_each_command(words):
    program, name, *arguments = words
    app = {"dapctl": dapctl, "dapctl-sim": simulator}[Path(program).name]
    assert typer.main.get_command(app).commands[name].make_context(name, arguments).params


@needs("systemd-analyze")
def test_systemd_finds_no_fault_in_the_units(tmp_path):
    shutil.copytree(DEPLOY / "systemd", tmp_path, dirs_exist_ok=True)
    for unit in UNITS:
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/dapctl/bin", str(SCRIPTS)))
    instances = [str(tmp_path / unit.name.replace("@", "@oven")) for unit in UNITS]
    done = run(["systemd-analyze", "verify", *instances])
    assert "dapctl" not in done.stdout + done.stderr  # An unknown setting is only a warning.


@pytest.mark.parametrize(("bridge", "daemon"), [("bridge@", "dapctl@%i"), ("site-bridge", "dapctl-site-daemon")])
def test_the_bridge_stops_before_its_daemon_its_broker_and_the_network(bridge, daemon):
    lines = re.findall(r"^After=(.*)$", (DEPLOY / f"systemd/dapctl-{bridge}.service").read_text(), re.MULTILINE)
    carriers = {f"{daemon}.service", "mosquitto.service", "zigbee2mqtt.service", "network-online.target"}
    assert carriers <= set(" ".join(lines).split())


@pytest.mark.parametrize(("example", "unit"), [("oven.toml", "dapctl@"), ("site", "dapctl-site-daemon")])
def test_the_examples_are_valid_and_write_where_their_units_may(capsys, example, unit):
    check([DEPLOY / "systemd" / example])
    assert "note" not in capsys.readouterr().out
    writable = "/var/lib/" + setting(DEPLOY / f"systemd/{unit}.service", "StateDirectory")
    assert all(
        Path(file.service.state_dir).is_relative_to(writable) for file in read_site([DEPLOY / "systemd" / example])
    )


@pytest.mark.parametrize("mounted", ["loops", "loop.toml"])
def test_the_image_serves_a_folder_or_else_a_file(tmp_path, mounted):
    (tmp_path / "etc/dapctl").mkdir(parents=True)
    (tmp_path / "etc/dapctl" / mounted).mkdir() if mounted == "loops" else (tmp_path / "etc/dapctl" / mounted).touch()
    command = json.loads(re.search(r"^CMD (.*)$", DOCKERFILE, re.MULTILINE)[1])
    done = run([moved(word, tmp_path).replace("exec dapctl", "exec echo") for word in command])
    assert done.stdout == f"serve {tmp_path}/etc/dapctl/{mounted}\n"


def test_the_image_is_not_root_and_gets_all_that_the_wheel_needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    copied = {name for line in re.findall(r"^COPY (?!--)(.*) \S+$", DOCKERFILE, re.MULTILINE) for name in line.split()}
    sources = {Path(package).parts[0] for package in project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]}
    assert sources | {project["project"]["readme"], *project["project"]["license-files"]} <= copied
    assert copied == set(re.findall(r"^!(.*)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    assert re.findall(r"^USER (\d+)", DOCKERFILE, re.MULTILINE) == [str(POD["securityContext"]["runAsUser"])] != ["0"]
    assert SERVICES["daemon"]["image"] == POD["containers"][0]["image"] == f"dapctl:{project['project']['version']}"


def test_the_compose_services_work_together(tmp_path):
    (tmp_path / "etc/dapctl/keys").mkdir(parents=True)
    for _ in "first start", "second start":
        run([moved(word, tmp_path) for word in SERVICES["keys"]["command"]])
    texts = {file.stem: moved(file.read_text(), tmp_path) for file in DEPLOY.glob("container/loops/*.toml")}
    ways = {
        plant: {name: moved(value, tmp_path) for name, value in SERVICES[plant]["environment"].items()}
        for plant in ("plant-a", "plant-b")
    }
    binds = {tomllib.loads(text)["service"]["bind"] for text in texts.values()}
    assert binds == {way["DAPCTL_CONNECT"].replace("daemon", "0.0.0.0") for way in ways.values()}
    with launch_site({name: on_loopback(text) for name, text in texts.items()}, tmp_path / "daemon") as daemon:
        probe = SERVICES["daemon"]["healthcheck"]["test"][1:]
        run([word.replace("127.0.0.1:9557", metrics_address(daemon)) for word in probe])
        command = [*SERVICES["plant-b"]["command"], "--steps", "30"]
        played = run(command, **ways["plant-b"] | {"DAPCTL_CONNECT": daemon.endpoint})
        assert "warning" not in played.stderr  # The simulator's word for a daemon that was told of another plant.

        keys = {"key": ways["plant-a"]["DAPCTL_KEY"], "server_key": ways["plant-a"]["DAPCTL_SERVER_KEY"]}
        with Client(daemon.endpoint, loop="tank-a", deadline=60, **keys) as own:
            assert own.status()["steps"] == 0
        with Client(daemon.endpoint, loop="tank-b", deadline=60, **keys) as other, pytest.raises(InputError):
            other.freeze()


@pytest.mark.parametrize("ordinal", range(FLEET["StatefulSet"]["spec"]["replicas"]))
def test_each_pod_finds_its_loops_keys_and_volume(tmp_path, capsys, ordinal):
    name, (container,) = f"dapctl-{ordinal}", POD["containers"]
    volumes = tmp_path / "volumes"
    write_key_pair(volumes / "keys" / name)
    write_key_pair(volumes / "clients" / f"plant-{ordinal}")
    for volume in POD["volumes"]:
        for file, text in CONFIG_MAPS.get(volume.get("configMap", {}).get("name"), {}).items():
            (volumes / volume["name"] / "..data").mkdir(parents=True, exist_ok=True)
            (volumes / volume["name"] / "..data" / file).write_text(moved(text, tmp_path))
            (volumes / volume["name"] / file).symlink_to(Path("..data", file))
    (tmp_path / "etc/dapctl/loops").mkdir(parents=True)
    mounts = {mount["name"]: mount for mount in container["volumeMounts"]}
    for volume in mounts.keys() - {"state", "tmp"}:
        part = mounts[volume].get("subPathExpr", "").replace("$(POD_NAME)", name)
        Path(moved(mounts[volume]["mountPath"], tmp_path)).symlink_to(volumes / volume / part)

    check([Path(moved(container["command"][-1].replace("$(POD_NAME)", name), tmp_path))])
    texts = CONFIG_MAPS[f"{name}-loops"].values()
    assert f"is valid: {len(texts)} loop" in capsys.readouterr().out
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    for service in (tomllib.loads(text)["service"] for text in texts):
        assert service["bind"] == f"tcp://0.0.0.0:{ports['control']}"
        assert service["metrics"] == f"0.0.0.0:{ports['metrics']}"
        assert Path(service["state_dir"]).is_relative_to(mounts["state"]["mountPath"])


def test_probes_and_alerts_name_only_what_a_daemon_serves(serve):
    config = {"plant": {"states": 1, "inputs": 1}, "cost": [{"kind": "quadratic", "on": "xu"}]}
    daemon = serve(config, lockstep=True, metrics="127.0.0.1:*")
    rng, x = np.random.default_rng(0), np.zeros(1)
    with Client(daemon.endpoint) as client:  # Some gauges exist only once something has been learned.
        for _ in range(30):
            x = 0.8 * x + client.step(x) + 0.1 * rng.normal()
    for probe in "startupProbe", "readinessProbe", "livenessProbe":
        request = POD["containers"][0][probe]["httpGet"]
        with urlopen(f"http://{metrics_address(daemon)}{request['path']}") as reply:
            assert (request["port"], reply.status) == ("metrics", 200)
    with urlopen(f"http://{metrics_address(daemon)}/metrics") as reply:
        series = {line.split()[0] for line in reply.read().decode().splitlines()}
    named = set(re.findall(r"dapctl_\w+(?:\{.*?\})?", ALERTS.read_text()))
    assert len(named) > 10
    assert named - series == {"dapctl_loop_up"}  # Only a site has it.


@needs("promtool")
def test_prometheus_raises_the_alerts_of_a_troubled_loop_and_no_others(tmp_path):
    run(["promtool", "check", "rules", str(ALERTS)])
    calm = {"dapctl_steps_total": "0+600x90", "dapctl_overruns_total": "0+1x90", "dapctl_confidence": "0.9x90"}
    calm |= {'dapctl_mode{mode="auto"}': "1x90", 'dapctl_mode{mode="fallback"}': "0x90", "dapctl_bridge_faults": "0x90"}
    saturated, unreachable = (f'dapctl_finding{{kind="{kind}"}}' for kind in ("saturated", "unreachable"))
    calm |= dict.fromkeys((saturated, unreachable, "dapctl_unknown_actions"), "0x90")
    troubled = calm | {
        "dapctl_overruns_total": "0+60x90",
        "dapctl_confidence": "0.2x90",
        "dapctl_bridge_faults": "1x90",
        "dapctl_reload_failed": "1x90",
    }
    tests = [
        {
            "interval": "1m",
            "input_series": [{"series": name, "values": values} for name, values in series.items()],
            "promql_expr_test": [
                {
                    "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                    "eval_time": "80m",
                    "exp_samples": [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in firing],
                }
            ],
        }
        for series, firing in (
            (calm, []),
            (calm | {saturated: "1x90", unreachable: "1x90"}, ["DapctlOffSetpoint"]),
            (
                calm | {unreachable: "1x90", "dapctl_unknown_actions": "1x90"},
                ["DapctlOffSetpoint", "DapctlActionUnknown"],
            ),
            (
                {f'dapctl_finding{{kind="{kind}",loop="a"}}': "1x90" for kind in KINDS}
                | {'dapctl_loop_up{loop="a"}': "1x90", 'dapctl_loop_up{loop="b"}': "0x90"},
                [
                    *("DapctlOffSetpoint", "DapctlOscillating", "DapctlStandingOffset"),
                    *("DapctlSensorFrozen", "DapctlInputWithoutEffect", "DapctlLoopDown"),
                ],
            ),
            (calm | {saturated: "0x70 1x20", "dapctl_unknown_actions": "0x77 1x13"}, []),
            (troubled, ["DapctlOverBudget", "DapctlModelUncertain", "DapctlBridgeFault", "DapctlReloadFailed"]),
            ({"dapctl_state_lost": "1x90", 'dapctl_mode{mode="manual"}': "1x90"}, ["DapctlStateLost"]),
            ({"dapctl_state_lost": "1x90", 'dapctl_mode{mode="manual"}': "0x90"}, []),
        )
    ]
    (tmp_path / "test.yml").write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": tests}))
    assert "SUCCESS" in run(["promtool", "test", "rules", str(tmp_path / "test.yml")]).stdout
