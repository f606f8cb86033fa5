import json
import signal
import subprocess
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from jinja2 import Template
from rigs.equipment import free_port, program
from rigs.mqtt import ROOM, Broker, Peer

from dapctl import ConfigError
from dapctl.config import load_config
from dapctl_transport import Client
from dapctl_transport.bridge.load import load_bridge
from dapctl_transport.daemon.launch import to_toml


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """A broker with a second listener, which wants TLS, a client's certificate and a login. Gives the keys for it."""
    folder, port = tmp_path_factory.mktemp("secured"), free_port()
    for name in "broker", "client":
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
        names = ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
        subprocess.run(
            [program("openssl"), "req", "-x509", *key, *names, "-out", f"{name}.pem"], cwd=folder, check=True
        )
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", folder / "users", "loop", "open sesame"], check=True)
    listener = (
        f"listener {port} 127.0.0.1\npassword_file {folder}/users\nrequire_certificate true\n"
        f"cafile {folder}/client.pem\ncertfile {folder}/broker.pem\nkeyfile {folder}/broker.key\n"
    )
    files = {"ca_file": "broker.pem", "cert_file": "client.pem", "key_file": "client.key"}
    keys = {"url": f"mqtts://127.0.0.1:{port}", "user": "loop", "password_env": "BROKER_PASSWORD"}
    with closing(Broker(folder, listener)) as broker:
        yield broker, keys | {key: str(folder / name) for key, name in files.items()}


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_an_old_retained_reading_moves_nothing_and_a_new_one_holds(home, room, threaded, wait_for, protocol):
    home.say("room", '{"temperature": 5}', retain=True)
    bridge = threaded(room(x_key="temperature", protocol=protocol))
    wait_for(lambda: "unknown age" in bridge.fault("stale_reading"))
    assert not home.heard["valve"]
    home.say("room", '{"temperature": 19.66666666}')
    wait_for(lambda: len(home.heard["valve"]) > 3)
    assert set(home.heard["valve"]) == {"13.33333"}


def test_a_sensor_that_falls_silent_leads_to_rest(home, room, threaded, wait_for):
    home.say("room", "15", retain=True)
    bridge = threaded(room(trust_retained=True, stale_after=0.2))
    wait_for(lambda: home.say("room", "15") or home.last("valve") == "60")
    wait_for(lambda: home.last("valve") == "0")
    assert "bridge.stale_after" in bridge.fault("bad_reading")


def test_a_switch_gets_words_inside_json_and_reports_in_them(home, room, threaded, wait_for):
    keys = {"u_type": "switch", "u_scale": 100, "u_key": "relay.state", "payload_on": "heat", "payload_off": "idle"}
    home.say("room", "10", retain=True)
    bridge = threaded(room(trust_retained=True, **keys))
    wait_for(lambda: bridge.samples and bridge.samples[-1].applied == [100])
    assert json.loads(wait_for(lambda: home.last("valve"))) == {"relay": {"state": "heat"}}
    assert bridge.stop() is None
    wait_for(lambda: home.last("valve") == '{"relay":{"state":"idle"}}')


def test_a_switch_whose_words_are_numbers_reads_its_own_commands(home, room, threaded, wait_for):
    home.say("room", "0", retain=True)
    keys = {"u_type": "switch", "u_scale": 100, "payload_on": "0", "payload_off": "1"}
    bridge = threaded(room({"u_levels": [[0, 100]], "u_dwell": 2}, trust_retained=True, **keys))
    wait_for(lambda: home.heard["valve"].count("0") > 8 and bridge.reported[-1] == [100])
    commands = home.heard["valve"][:]
    assert set(commands[commands.index("0") :]) == {"0"}
    assert bridge.samples[-1].x == [0]


def test_the_will_of_a_killed_bridge_is_u_stop_and_offline(home, room, bridge, wait_for):
    home.say("room", "15", retain=True)
    running = bridge(room(trust_retained=True, name="den", u_stop=7))
    wait_for(lambda: home.last("valve") == "60" and home.last("dapctl/den/availability") == "online")
    running.stop(signal.SIGKILL)
    wait_for(lambda: home.last("valve") == "7" and home.last("dapctl/den/availability") == "offline")


@pytest.mark.parametrize(
    ("plant", "keys", "released", "wills"),
    [({}, {}, False, 1), ({}, {}, True, 0), ({"u_rate": 5}, {}, False, 0), ({"u_rate": 5}, {"will": True}, False, 1)],
    ids=["driving", "in manual", "rate limit", "rate limit, but asked for"],
)
def test_when_an_actuator_gets_a_will(home, room, adapter, wait_for, plant, keys, released, wills):
    device = adapter(plant=ROOM | plant, **room(name="den", **keys)["bridge"])
    device.write([3.0])
    if released:
        device.release()
    device.close()
    wait_for(lambda: home.last("dapctl/den/availability") == "offline" and len(home.heard["valve"]) > wills)
    assert home.heard["valve"] == ["3"] + ["0"] * wills


def test_the_loop_appears_in_home_assistant_and_is_steered_from_there(broker, home, room, serve, threaded, wait_for):
    def entity(component, name):
        return json.loads(wait_for(lambda: home.last(f"homeassistant/{component}/dapctl_den/{name}/config")))

    def shows(entity):
        """Home Assistant renders with Jinja too."""
        state = home.last(entity["state_topic"])
        return state and Template(entity["value_template"]).render(value_json=json.loads(state))

    config = room({"x_min": 5, "x_max": 30}, name="den", home_assistant=True) | {"learning": {"mode": "manual"}}
    home.say("dapctl/den/mode/set", "auto", retain=True)  # An old order, which must not count.
    daemon = serve(config)
    bridge = threaded(config, daemon)
    mode, setpoint = entity("select", "mode"), entity("number", "setpoint_0")
    health, problem = entity("sensor", "health"), entity("binary_sensor", "problem")
    assert (setpoint["min"], setpoint["max"], setpoint["step"]) == (5, 30, 0.1)
    assert len({found["unique_id"] for found in (mode, setpoint, health, problem)}) == 4
    wait_for(lambda: home.last(mode["availability_topic"]) == "online")
    wait_for(lambda: "no reading yet on 'room'" in shows(health) and shows(problem) == problem["payload_on"])
    assert (shows(mode), shows(setpoint)) == ("manual", "21.0")
    verdict = entity("sensor", "verdict")
    details = json.loads(shows(verdict | {"value_template": verdict["json_attributes_template"]}))
    assert (shows(verdict), details["severity"], shows(entity("sensor", "performance"))) == ("bridge fault", 3, "None")

    home.say("room", "20")
    home.say(setpoint["command_topic"], "22.5")
    wait_for(lambda: shows(setpoint) == "22.5" and bridge.samples)
    assert not home.heard["valve"]
    home.say(setpoint["command_topic"], "45")
    wait_for(lambda: "says 45" in shows(health))
    home.say(mode["command_topic"], mode["options"][0])
    wait_for(lambda: shows(mode) == "auto" and home.heard["valve"] and shows(problem) == problem["payload_off"])
    assert shows(setpoint) == "22.5"

    home.heard.clear()
    home.say("homeassistant/status", "online")
    assert entity("select", "mode") == mode


def test_a_reload_reaches_the_actuator_and_home_assistant(home, room, serve, threaded, wait_for):
    def entity(path):
        return json.loads(home.last(f"homeassistant/{path}/config") or "{}")

    config = room({"x_valid": [-40, 60]}, name="den", home_assistant=True, trust_retained=True, u_stop=7)
    home.say("room", "15", retain=True)
    daemon = serve(config)
    bridge = threaded(config, daemon)
    wait_for(lambda: home.say("room", "15") or home.heard["valve"])
    edits = {"u_min": 150, "u_max": 200, "x_max": 28, "x_names": ["Den (°C)"], "u_names": ["Valve (%)"]}
    daemon.config_path.write_text(to_toml(daemon.config | {"plant": config["plant"] | edits}), encoding="utf-8")
    with Client(daemon.endpoint, deadline=60) as operator:
        operator.reload()
        wait_for(lambda: home.say("room", "15") or float(home.last("valve")) >= 150)
        home.say("room", "-127")
        faults = wait_for(
            lambda: len(found := operator.status()["bridge_faults"] or {}) > 1 and "bad_reading" in found and found
        )
    assert faults["bad_reading"].startswith("Den (°C) is -127")
    assert "a stop goes to [150.0]" in faults["bad_limits"]
    setpoint = wait_for(lambda: (found := entity("number/dapctl_den/setpoint_0"))["max"] == 28 and found)
    assert (setpoint["name"], setpoint["unit_of_measurement"]) == ("Den setpoint", "°C")
    wait_for(lambda: entity("sensor/dapctl_den/u_0")["name"] == "Valve")
    assert bridge.stop() is None
    wait_for(lambda: home.last("valve") == "150")
    assert "7" not in home.heard["valve"]


def test_a_will_follows_new_limits(home, room, tmp_path, wait_for):
    setup = load_bridge(load_config(room(u_stop=7)), tmp_path)
    setup.device.open()
    setup.device.write([30.0])
    setup.reconfigure(load_config(room({"u_min": 20})).plant)
    setup.device.listen()
    setup.device.close()
    wait_for(lambda: len(home.heard["valve"]) > 1)
    assert home.heard["valve"] == ["30", "20"]


def test_a_login_over_tls_leaves_no_trace_of_the_password(secured, serve, bridge, wait_for, monkeypatch, tmp_path):
    broker, keys = secured
    monkeypatch.setenv("BROKER_PASSWORD", "open sesame")
    config = {"plant": ROOM, "bridge": {"adapter": "mqtt", "x": "room", "u": "valve", "name": "den"} | keys}
    daemon = serve(config, state_dir=str(tmp_path / "state"))
    running = bridge(config, daemon)
    with closing(Peer(broker.port)) as home:
        wait_for(lambda: home.say("room", "20") or len(home.heard["valve"]) > 3)
        assert running.stop() == 0
    daemon.stop()
    assert list((tmp_path / "state").glob("*.ckpt"))
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and b"sesame" in path.read_bytes()]
    assert "sesame" not in str(home.heard)


@pytest.mark.parametrize(
    ("keys", "password", "message"),
    [({}, "open barley", "check bridge.user"), ({"ca_file": None}, "open sesame", "is not trusted: self.signed")],
)
def test_a_wrong_password_and_an_unknown_broker_are_named(secured, adapter, monkeypatch, keys, password, message):
    monkeypatch.setenv("BROKER_PASSWORD", password)
    with pytest.raises(ConfigError, match=message) as fault:
        adapter(adapter="mqtt", x="room", u="valve", timeout=30, **secured[1] | keys)
    assert password not in str(fault.value)


@pytest.mark.parametrize(("days", "message"), [(1, "not yet valid"), (-2, "expired")])
def test_a_certificate_that_is_out_of_date_is_no_wrong_setting(secured, threaded, tmp_path, days, message):
    folder, port, start = Path(secured[1]["ca_file"]).parent, free_port(), datetime.now(UTC) + timedelta(days=days)
    key = serialization.load_pem_private_key((folder / "broker.key").read_bytes(), None)
    good = x509.load_pem_x509_certificate((folder / "broker.pem").read_bytes())
    dates = start, start + timedelta(days=1)
    builder = x509.CertificateBuilder(good.issuer, good.subject, key.public_key(), 1, *dates, list(good.extensions))
    (tmp_path / "dated.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))
    listener = f"listener {port} 127.0.0.1\ncertfile {tmp_path}/dated.pem\nkeyfile {folder}/broker.key\n"
    keys = {"url": f"mqtts://127.0.0.1:{port}", "ca_file": "dated.pem", "timeout": 30, "wait": 0.1}
    with closing(Broker(tmp_path, listener)):
        error = threaded({"plant": ROOM, "bridge": {"adapter": "mqtt", "x": "room", "u": "valve"} | keys}).wait()
    assert isinstance(error, ConnectionError)  # Status 1, which a service manager restarts.
    assert message in str(error)
