"""A loop that is not doing its job says so, and why; one that is does not."""

import json
from dataclasses import replace
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families
from rich.console import Console

from dapctl.config import load_config
from dapctl.costs import checked_cost
from dapctl.model import Model
from dapctl.profiles import make_engine
from dapctl_transport import Client
from dapctl_transport.cli import options
from dapctl_transport.daemon.health import Health
from dapctl_transport.daemon.launch import launch_site
from dapctl_transport.daemon.monitor import Monitor
from dapctl_transport.health.findings import CAUSES, KINDS, Finding
from dapctl_transport.storage.segment import MODES, step_type
from dapctl_transport.watch.site import SiteScreen
from dapctl_transport.watch.verdict import verdict

PLANT = {"states": 1, "inputs": 1, "period": 600.0, "u_min": 0, "u_max": 100, "setpoint": 21}
PLANT |= {"x_names": ["Room (°C)"], "u_names": ["Heater (%)"]}
TICKS = np.arange(300)


def fetch(daemon):
    address = next(line["metrics"] for line in daemon.log() if line["event"] == "ready")
    with build_opener(ProxyHandler({})).open(f"http://{address}/metrics") as page:
        return page.read().decode()


def room(steps=720, *, kp=6.0, ki=0.6, band=0.0, load=0.0, noise=0.02, digit=0.0, setpoint=21.0, relay=0.0, **fault):
    """Readings, commands and setpoints under a PI controller or a thermostat. A `fault` gives its first step."""
    rng, load, setpoint = np.random.default_rng(0), np.broadcast_to(load, steps), np.broadcast_to(setpoint, steps)
    x, total, u, valves, rows = 21.0, 40.0, 40.0, [40.0] * 4, []
    for t in range(steps):
        reading = x + noise * rng.normal()
        reading = digit * round(reading / digit) if digit else reading
        reading = rows[-1][0] if t >= fault.get("frozen", steps) else reading
        error = setpoint[t] - reading
        total = min(max(total + ki * error, 0), 100)
        u = 100.0 * (error > 0 if abs(error) > relay else u > 50) if relay else min(max(total + kp * error, 0), 100)
        jammed = fault.get("jammed", steps) <= t < fault.get("repaired", steps)
        valves.append(u if abs(u - valves[-1]) > band and not jammed else valves[-1])
        x += (5 + 0.4 * valves[-4] + load[t] - x) / 12
        rows.append((reading, u, setpoint[t]))
    return np.transpose(rows)


def judged(x, u, setpoint=21.0, *, mode="manual", cost=None, model=None, d=(), **plant):
    """The status's `health` after each block of steps."""
    table = PLANT | {"period": 1.0} | plant
    config = load_config({"plant": {key: value for key, value in table.items() if value is not None}})
    engine, monitor = make_engine(config), Monitor(config)
    engine.set_mode(mode)
    if model:
        engine.policy, engine.report, engine.model = 1, {"confidence": 0.95}, lambda: model
    steps, health, looks = np.zeros(len(x), step_type(config.plant)), Health(engine, monitor), []
    steps["t"], steps["mode"] = np.arange(len(x)), MODES.index(mode)
    steps["x"].T[:], steps["u"].T[:], steps["setpoint"].T[:] = x.T, np.transpose(u), setpoint
    steps["applied"] = np.vstack([steps["u"][:1], steps["u"][:-1]])
    steps["d"].T[:] = np.reshape(d, (-1, len(x)))
    for block in np.array_split(steps, len(x) // 24):
        monitor.take(block, [(0, cost and checked_cost(cost, config.plant.states, config.plant.inputs))])
        looks.append(health.fields(0.0, left=False)["health"])
    return looks


def causes(look):
    return [found["cause"] for found in look["findings"]]


def lag(pole, gain, dead_time=0):
    model = Model.of_theta(np.array([[pole, gain * (1 - pole), 0.0]]), 1)
    return replace(model, b=np.concatenate([np.zeros((dead_time, 1, 1)), model.b]))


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
        assert "°C below its setpoint\n  Likely cause: the load or the setpoint asks for more than Heater" in cold
        page = fetch(daemon)
        assert 'dapctl_finding{kind="saturated"} 1' in page
        assert "loop=" not in page
        assert "Nothing needs attention." in live(30, outdoors=5)
    stopped = dapctl("status", daemon.config_path)[1]
    assert stopped.startswith("Not controlling anything")
    assert "has ended its run" in stopped


def test_a_site_is_shown_worst_loop_first_by_watch_and_with_a_label_each_by_the_metrics(tmp_path, dapctl, monkeypatch):
    loop = {"plant": PLANT, "learning": {"mode": "manual"}, "service": {"metrics": "127.0.0.1:*"}}
    runs = {"attic": room(200), "bath": room(200, ki=0, load=-3), "cellar": room(200, frozen=100)}
    with launch_site(dict.fromkeys(runs, loop), tmp_path) as site:
        clients = [Client(site.endpoint, loop=name, deadline=90) for name in runs]
        for client, (xs, us, _) in zip(clients, runs.values(), strict=True):
            client.freeze()
            for x, applied in zip(xs, [40.0, *us], strict=False):
                client.step([x], u_applied=[applied])
        (site.config_path / "[red]den.toml").write_text("[plant")
        dapctl("reload", site.config_path)
        line = dapctl("watch", site.config_path, "--count", 1)[1]
        loops = json.loads(dapctl("watch", site.config_path, "--count", 1, "--json")[1])["loops"]
        families = list(text_string_to_metric_families(fetch(site)))
        for client in clients:
            client.close()
    assert (
        "4 loops: 2 critical, 1 warning, 1 good | [red]den: unavailable | cellar: frozen sensor | bath: offset" in line
    )
    assert list(loops) == ["[red]den", "cellar", "bath", "attic"]
    assert [verdict(loops["attic"] | change).label for change in ({}, {"x": None})] == ["healthy", "waiting"]
    monkeypatch.setattr(options, "DEADLINE", 0.1)
    assert dapctl("watch", site.config_path, "--count", 1)[0] == 1

    series = {family.name: {s.labels["loop"]: s.value for s in family.samples} for family in families}
    assert len(series) == len(families)
    assert series["dapctl_health_severity"] == {"attic": 0, "bath": 2, "cellar": 3, "[red]den": 3}
    assert series["dapctl_loop_up"] == {"attic": 1, "bath": 1, "cellar": 1, "[red]den": 0}
    assert series["dapctl_steps"] == dict.fromkeys(runs, 200)

    statuses = {f"room {k}\x1b[2J": loops["attic"] for k in range(40)} | {"[red]cellar": loops["cellar"]}
    console = Console(width=100, height=20, color_system=None)
    with console.capture() as screen:
        console.print(SiteScreen(statuses))
    lines = screen.get().splitlines()
    assert len(lines) <= 20
    assert lines[2].startswith("[red]cellar  critical  frozen sensor  manual")
    assert "Remedy: check the sensor of Room" in screen.get()
    assert "\x1b" not in screen.get()


@pytest.mark.parametrize(("period", "steps", "patience"), [(600.0, 1, 1800), (0.1, 1, 3), (0.1, 0, 60)])
def test_a_plant_is_silent_after_three_periods_even_if_it_has_never_spoken(period, steps, patience):
    engine = make_engine(load_config({"plant": PLANT | {"period": period}}))
    engine.steps = steps
    health = Health(engine, Monitor(engine.config))
    assert [list(health.fields(patience + late, left=False)["findings"]) for late in (-1, 1)] == [[], ["silent"]]


@pytest.mark.parametrize(
    ("u", "error", "kind", "saturated"),
    [
        (100, -5, "quadratic", True),
        (np.where(TICKS % 25 == 3, 80, 100), -5, "quadratic", True),
        (100, -5 - 0.01 * TICKS, "quadratic", True),
        (100, -5 + np.sin(TICKS / 4), "quadratic", True),
        (100, -10 + 0.02 * TICKS, "quadratic", False),
        (100, 0, "quadratic", False),
        (60, -5, "quadratic", False),
        (np.where(TICKS < 290, 60, 100), -5, "quadratic", False),
        (0, -5, "hinge", False),
    ],
    ids=[
        "cold",
        "brief moves",
        "cooling",
        "ripple",
        "warming up",
        "on target",
        "not at a limit",
        "just begun",
        "not minded",
    ],
)
def test_saturation_is_a_lasting_limit_with_an_error_that_costs_and_stays(u, error, kind, saturated):
    x = 21 + error + np.random.default_rng(0).normal(0, 0.1, len(TICKS))
    x[::7] = np.nan
    assert causes(judged(x, u, mode="auto", cost=[{"kind": kind, "on": "x"}])[-1]) == ["capacity"] * saturated


T = np.arange(720)
STEPPED = 21 + 3.0 * (T // 90 % 2)


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        ({"band": 6, "load": 0.5}, "stiction"),
        ({"load": 3 * np.sin(T / 6)}, "load"),
        ({"load": 3 * np.sin(T / 4), "setpoint": 21 + 3.0 * (T // 70 % 2)}, "load"),
        ({"kp": 20}, "tuning"),
        ({"relay": 0.5}, "on_off"),
        ({"load": -30.0 * (T > 300)}, "capacity"),
        ({"ki": 0, "load": -3}, "no_integral"),
        ({"kp": 0, "ki": 0, "load": -3}, "held"),
        ({"jammed": 200, "setpoint": STEPPED}, "dead_actuator"),
        ({"frozen": 600}, "stale_reading"),
        ({"frozen": 200, "digit": 0.5, "setpoint": 21 + 3.0 * (T > 300)}, "unmoved"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_under_anothers_controller_is_told_alone_with_its_cause(run, cause):
    assert causes(judged(*room(**run))[-1]) == [cause]


@pytest.mark.parametrize(
    ("run", "plant"),
    [
        ({"setpoint": STEPPED}, {}),
        ({"setpoint": 21 + 3 * np.sin(T / 8)}, {}),
        ({"noise": 0, "setpoint": 23}, {}),
        ({"digit": 0.5, "setpoint": 21.2, "load": 2.0 * (T > 300)}, {}),
        ({"relay": 0.5}, {"u_levels": [0, 100]}),
        ({"kp": 0.3, "ki": 0.02, "load": -3}, {}),
        ({"noise": 0.3, "load": T / 100}, {"u_min": None, "u_max": None}),
    ],
    ids=["setpoint steps", "setpoint wave", "no noise", "coarse sensor", "relay", "sluggish", "no limits"],
)
def test_a_sound_loop_is_never_blamed(run, plant):
    assert not [look for look in judged(*room(**run), **plant) if look["findings"]]


def test_an_error_that_a_step_of_the_setpoint_has_just_made_is_no_offset():
    setpoint, x = 21 + 3.0 * (TICKS >= 120), 20.9 + np.random.default_rng(0).normal(0, 0.01, len(TICKS))
    x[:110] -= 0.002 * TICKS[109::-1]
    looks = judged(x, 40 + 2 * (setpoint - x), setpoint)
    assert [causes(looks[k]) for k in (5, 6, 7, -1)] == [[], [], [], ["no_integral"]]


def test_a_slow_response_that_has_only_begun_is_an_effect():
    since = np.maximum(TICKS - 180, 0)
    setpoint, x = 21 + 4.0 * (since > 0), 25 - 4 * np.exp(-since / 140)
    x += np.random.default_rng(0).normal(0, 0.3, len(x))
    assert not [look for look in judged(x, 40 + 4 * (setpoint - x), setpoint) if look["findings"]]


def test_a_cold_room_stays_saturated_while_a_slow_load_rocks_it():
    x = 18 + 0.3 * np.sin(np.arange(1500) / 40) + np.random.default_rng(0).normal(0, 0.03, 1500)
    assert {tuple(causes(look)) for look in judged(x, 100, mode="auto")[8:]} == {("capacity",)}


def test_a_finding_ends_with_its_fault():
    looks = judged(*room(jammed=100, repaired=500, setpoint=STEPPED))
    assert [causes(looks[k]) for k in (19, -1)] == [["dead_actuator"], []]


def test_the_model_or_a_measured_disturbance_tells_a_switching_load_from_a_sticking_valve():
    load, model = 3 * np.sign(np.sin(T / 4)), lag(11 / 12, 0.4, 3)
    run = room(kp=1, ki=0.1, load=load)
    assert causes(judged(*run, model=model)[-1]) == ["load"]
    assert causes(judged(*room(band=6, load=0.5), model=model)[-1]) == ["stiction"]
    (found,) = judged(*run, d=load, disturbances=1, d_names=["Sun"])[-1]["findings"]
    assert "Sun has the same period" in found["why"]
    assert "with a period of 25 steps (25 s)" in found["words"]


def test_an_offset_that_the_cost_chooses_or_that_no_input_is_left_for_is_no_fault():
    x, model = 20 + np.random.default_rng(0).normal(0, 0.02, 240), lag(0.9, 0.4)
    tracking, sparing = [{"kind": "quadratic", "on": "x"}], [{"kind": "quadratic", "on": "u", "weight": 0.01}]
    assert causes(judged(x, 40, mode="auto", model=model, cost=tracking)[-1]) == ["withheld"]
    assert causes(judged(x, 40, mode="auto", model=model, cost=tracking + sparing)[-1]) == []
    assert causes(judged(np.column_stack([x + 1, x + 30]), 40, states=2, x_names=None)[-1]) == []


def test_in_manual_a_setpoint_that_nobody_gave_is_only_a_notice():
    x, u, _ = room(240)
    config = load_config({"plant": {"states": 1, "inputs": 1}, "learning": {"mode": "manual"}})
    monitor, steps = Monitor(config), np.zeros(len(x), step_type(config.plant))
    steps["t"], steps["mode"], steps["x"][:, 0], steps["applied"][1:, 0] = T[:240], MODES.index("manual"), x, u[:-1]
    monitor.take(steps, [(0, None)])
    health = Health(make_engine(config), monitor).fields(0.0, left=False)["health"]
    assert (causes(health), health["severity"]) == (["no_setpoint"], 1)


@pytest.mark.parametrize(("pole", "dead_time"), [(0.0, 0), (0.8, 0), (0.8, 3)])
def test_performance_is_the_minimum_variance_of_a_known_disturbance_over_its_variance(pole, dead_time):
    shocks = np.random.default_rng(1).normal(size=384)
    errors, unforeseen = (np.convolve(shocks, pole ** np.arange(ticks))[:384] for ticks in (60, dead_time + 1))
    look = judged(21 + errors, 40, model=lag(0.9, 0.4, dead_time))[-1]
    assert look["performance"] == pytest.approx(np.linalg.norm(unforeseen) / np.linalg.norm(errors), abs=0.06)
    assert judged(21 + errors[:240], 40)[-1]["performance"] is None


def test_each_of_many_outputs_has_its_turn_and_wild_readings_do_no_harm():
    x = 21 + np.random.default_rng(0).normal(0, 0.1, (240, 8))
    x[100:, 7], x[:, 0], x[::9, 1], x[50:, 2] = x[100, 7], np.nan, 1e300, np.nan
    (found,) = judged(x, 40, states=8, x_names=None)[-1]["findings"]
    assert found["words"].startswith("the sensor of x[7] seems frozen")


def test_every_cause_has_its_words_and_a_name_is_not_read_as_a_field():
    names = dict.fromkeys(("output", "input", "source", "band"), "{0.x}")
    trees = [Finding(cause, "", names).tree() for cause in CAUSES]
    assert {tree["kind"] for tree in trees} == set(KINDS)
    assert any("{0.x}" in tree["remedy"] for tree in trees)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
def test_no_record_however_odd_keeps_the_status_from_being_given(seed):
    rng = np.random.default_rng(seed)
    dx, du, count = *rng.integers(1, 4, 2).tolist(), 900
    limits = [{}, {"u_min": 0, "u_max": 1}, {"u_levels": [0, 1]}][seed % 3]
    config = load_config({"plant": {"states": dx, "inputs": du, "disturbances": 1, "x_wrap": seed // 3} | limits})
    engine, monitor, steps = make_engine(config), Monitor(config), np.zeros(count, step_type(config.plant))
    ticks, health = np.arange(count), Health(engine, monitor)
    for name in "x", "u", "applied", "setpoint", "d":
        for column in steps[name].T:
            wave = np.sin(ticks * rng.choice([0.1, 0.5, np.pi]) + 1)
            shapes = [0 * wave, wave, wave > 0, 1e99 * wave, 1e-200 * wave, rng.normal(size=count).cumsum()]
            column[:] = np.choose(rng.integers(len(shapes), size=3)[ticks // 300], shapes)
            if name not in ("u", "setpoint"):
                column[rng.random(count) < rng.choice([0, 0.5, 1], p=[0.7, 0.2, 0.1])] = np.nan
    steps["t"], steps["mode"] = ticks % rng.integers(300, 900), rng.choice([0, 1, 2, 2], 3)[ticks // 300]
    for block in np.split(steps, np.unique(rng.integers(1, count, 30))):
        engine.set_mode("manual" if MODES[int(block["mode"][-1])] == "manual" else "auto")
        monitor.record.take(block)
        json.dumps(health.fields(0.0, left=False), allow_nan=False)
