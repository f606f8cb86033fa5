"""A loop that is not doing its job says so, and one that is does not."""

from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest

from dapctl.config import load_config
from dapctl.costs import checked_cost
from dapctl.profiles import make_engine
from dapctl_transport import Client
from dapctl_transport.daemon.health import Health
from dapctl_transport.daemon.monitor import Monitor
from dapctl_transport.storage.segment import step_type

PLANT = {"states": 1, "inputs": 1, "period": 600.0, "u_min": 0, "u_max": 100, "setpoint": 21}
PLANT |= {"x_names": ["Room (°C)"], "u_names": ["Heater (%)"]}
TICKS = np.arange(300)


def test_status_tells_of_a_far_setpoint_a_saturated_heater_and_a_bridge_that_has_stopped(serve, dapctl):
    daemon = serve({"plant": PLANT}, lockstep=True, state_dir="state", metrics="127.0.0.1:*")
    rng, room = np.random.default_rng(0), [5.0]

    def live(steps, outdoors):
        for _ in range(steps):
            u = client.step([room[-1] + 0.02 * rng.normal()])[0]
            room.append(0.8 * room[-1] + 0.2 * (outdoors + 0.4 * u))
        return dapctl("status", daemon.config_path)[1]

    with Client(daemon.endpoint, deadline=90) as client:
        well = live(80, outdoors=5)
        assert well.startswith("In control of the plant")
        assert "Nothing needs attention." in well

        assert (
            "warning: the setpoint of Room, 2100 °C, is out of reach" in dapctl("setpoint", daemon.config_path, 2100)[1]
        )
        assert dapctl("setpoint", daemon.config_path, "room=21degC") == (0, "setpoint: Room 21 °C\n")

        client.freeze()
        cold = live(90, outdoors=-28)
        assert cold.startswith("In auto, but unable to reach the setpoint")
        assert "Needs attention: Heater is saturated: it has been at its upper limit" in cold
        assert "°C below its setpoint" in cold
        address = next(line["metrics"] for line in daemon.log() if line["event"] == "ready")
        with build_opener(ProxyHandler({})).open(f"http://{address}/metrics") as page:
            assert b'dapctl_finding{kind="saturated"} 1' in page.read()
        assert "Nothing needs attention." in live(30, outdoors=5)
    stopped = dapctl("status", daemon.config_path)[1]
    assert stopped.startswith("Not controlling anything")
    assert "has ended its run" in stopped


@pytest.mark.parametrize(("period", "steps", "patience"), [(600.0, 1, 1800), (0.1, 1, 3), (0.1, 0, 60)])
def test_a_plant_is_silent_after_three_periods_even_if_it_has_never_spoken(period, steps, patience):
    engine = make_engine(load_config({"plant": PLANT | {"period": period}}))
    engine.steps = steps
    health = Health(engine, Monitor(engine.config))
    assert [list(health.findings(patience + late, left=False)) for late in (-1, 1)] == [[], ["silent"]]


@pytest.mark.parametrize(
    ("u", "error", "kind", "saturated"),
    [
        (100, -5, "quadratic", True),
        (np.where(TICKS % 25 == 3, 80, 100), -5, "quadratic", True),
        (100, -5 - 0.01 * TICKS, "quadratic", True),
        (100, -10 + 0.02 * TICKS, "quadratic", False),
        (100, 0, "quadratic", False),
        (60, -5, "quadratic", False),
        (np.where(TICKS < 290, 60, 100), -5, "quadratic", False),
        (0, -5, "hinge", False),
    ],
    ids=["cold", "brief moves", "cooling", "warming up", "on target", "not at a limit", "just begun", "not minded"],
)
def test_saturation_is_a_lasting_limit_with_an_error_that_costs_and_stays(u, error, kind, saturated):
    config = load_config({"plant": PLANT})
    monitor, steps = Monitor(config), np.zeros(len(TICKS), step_type(config.plant))
    steps["t"], steps["u"][:, 0] = TICKS, u
    steps["x"][:, 0] = error + np.random.default_rng(0).normal(0, 0.1, len(TICKS))
    steps["x"][::7] = np.nan
    for block in np.array_split(steps, 9):
        monitor.take(block, [(0, checked_cost([{"kind": kind, "on": "x"}], 1, 1))])
    assert any(monitor.saturation.findings(None, 0, monitor.minds)) == saturated
