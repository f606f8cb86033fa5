"""Signals' names, from the configuration to every output. They stay text."""

import csv
import json
import re
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from dapctl.config import load_config
from dapctl_transport import Client
from dapctl_transport.daemon.launch import launch
from dapctl_transport.replay import export_csv
from dapctl_transport.storage import read_journal, write_run

ODD = '=A1"\\\x1b[2J\nmode  manual'
PLANT = {"states": 2, "inputs": 1, "disturbances": 1, "period": 10.0, "u_min": 0, "u_max": 100, "x_max": [30, 900]}
PLANT |= {"x_names": ["Living room (°C)", ODD], "u_names": ["Valve (%)"], "d_names": ["Outdoors (°C)"]}


@pytest.fixture(scope="module")
def house(tmp_path_factory):
    service = {"lockstep": True, "state_dir": "state", "metrics": "127.0.0.1:*", "metrics_signals": True}
    with launch({"plant": PLANT, "service": service}, tmp_path_factory.mktemp("house")) as daemon:
        yield daemon


def test_status_opens_in_plain_words_and_shows_the_default_cost(house, dapctl, connect):
    assert dapctl("status", house.config_path)[1].startswith(
        "Waiting for a step from a client or the bridge. It will b"
    )
    rng, x = np.random.default_rng(0), np.zeros(2)
    with Client(house.endpoint, deadline=60) as client:
        for _ in range(80):
            x = 0.7 * x + 0.02 * client.step(x, d=[rng.normal()]) + 0.01 * rng.normal(size=2)
    connect(house.endpoint).step(0, x=[20.5, None], d=[3], run="a\nmode  manual")
    output = dapctl("status", house.config_path)[1]
    opening, signals, fields = output.split("\n\n")
    assert "Living room is 20.5 °C (setpoint 0 °C, lately off by" in opening
    assert "The default cost averages" in opening
    assert "Needs attention: no reading from =A1" in opening
    assert re.search(r"^  Living room +20.5 °C +setpoint 0, max 30$", signals, re.M)
    assert re.search(r"^budget_ms +100$", fields, re.M)
    assert len(re.findall("^mode", output, re.M)) == 1
    assert "\x1b" not in output

    address = next(line["metrics"] for line in house.log() if line["event"] == "ready")
    with build_opener(ProxyHandler({})).open(f"http://{address}/metrics") as page:
        samples = [s for family in text_string_to_metric_families(page.read().decode()) for s in family.samples]
    found = {(s.name, s.labels.get("name", "")[:4], s.labels.get("unit")): s.value for s in samples}
    assert (found["dapctl_signal", "Livi", "°C"], found["dapctl_signal_missing", '=A1"', ""]) == (20.5, 1)


def test_setpoint_takes_names(house, dapctl, monkeypatch, wait_for):
    monkeypatch.setenv("DAPCTL_CONFIG", str(house.config_path))
    assert dapctl("setpoint", "x2=-4")[0] == 0
    assert dapctl("setpoint", "living_room=21°C")[1].startswith("setpoint: Living room 21 °C, =A1")
    for wrong, named in (
        (["Livng room=1"], "did you mean 'Living room'"),
        (["Living room=70°F"], "number of °C"),
        (["Living room=1", "x[0]=2"], "twice"),
        (["Living room=1", "2"], "some have none"),
    ):
        status, output = dapctl("setpoint", *wrong)
        assert (status, named in output) == (2, True)
    assert json.loads(dapctl("setpoint", "--json")[1]) == {"setpoint": [21, -4]}
    assert "warning: the setpoint of Living room is 40 °C" in dapctl("setpoint", "Living room=40")[1]
    wait_for(lambda: any(line.get("reason", "").startswith("Living room 21 °C, ") for line in house.log()))


def test_a_schedule_takes_names(house, dapctl, tmp_path):
    (tmp_path / "plan.csv").write_text("tick,Living room (°C),ceiling living room,Outdoors,Valve price\n0,19,23,-2,0.3")
    status, output = dapctl("schedule", "plan.csv", "--config", house.config_path)
    assert status == 0
    for row in "setpoint   now Living room 19 °C", "x_ceiling  now Living room 23", "Outdoors -2 °C", "Valve 0.3":
        assert row in output


@pytest.mark.parametrize(
    ("names", "header"),
    [
        (None, "x1,x2,setpoint1,setpoint2,u1,previous_u1"),
        (["Room (°C)", ""], "Room (°C),x2,setpoint Room (°C),setpoint2,u1,previous_u1"),
        (["cost", "=1+1"], "x1 cost,'=1+1,setpoint cost,setpoint =1+1,u1,previous_u1"),
    ],
)
def test_the_csv_has_names_that_are_distinct_and_no_formulas(tmp_path, names, header):
    config = load_config({"plant": {"states": 2, "inputs": 1, "x_names": names}})
    write_run(tmp_path, config, x=[[1, 2]], u=[[3]], cost=[4])
    export_csv(read_journal(tmp_path), tmp_path / "steps.csv")
    assert next(csv.reader((tmp_path / "steps.csv").read_text(encoding="utf-8").splitlines()))[7:] == header.split(",")
