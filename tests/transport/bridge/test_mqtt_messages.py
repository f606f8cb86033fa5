"""What a sensor's messages come to at a tick. There is no broker here, and the clock is the test's."""

import json
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dapctl import ConfigError
from dapctl.config.plant import PlantConfig
from dapctl_transport.bridge.adapters.mqtt import payloads
from dapctl_transport.bridge.adapters.mqtt.availability import Availability
from dapctl_transport.bridge.adapters.mqtt.inbox import Inbox
from dapctl_transport.bridge.adapters.mqtt.sensors import Sensor
from dapctl_transport.bridge.adapters.mqtt.settings import MqttSettings


def heard(payload, key="", retained=False, **traits):
    sensor = Sensor("room", key, **traits)
    sensor.hear(payloads.parse(payload.encode()), retained, now=1000)
    return sensor


@pytest.mark.parametrize(
    ("payload", "key", "value"),
    [
        (" 21.5\n", "", 21.5),
        ('"21.5"', "", 21.5),
        ("+3", "", 3),
        ("ON", "", 1),
        ("false", "", 0),
        ('{"temperature": 21}', "temperature", 21),
        ('{"DS18B20": {"Temperature": "21.5"}}', "DS18B20.Temperature", 21.5),
        ('{"pm2.5": 7}', "pm2.5", 7),
        ('{"probes": [1, {"t": 2}]}', "probes.1.t", 2),
        ('{"state": "OFF"}', "state", 0),
    ],
)
def test_payloads_that_are_readings(payload, key, value):
    assert heard(payload, key).take(1000) == value


@pytest.mark.parametrize(
    ("payload", "key", "reason"),
    [
        ("unavailable", "", "says 'unavailable'"),
        ("unknown", "temperature", "says 'unknown'"),
        ("", "", "says ''"),
        ("21,5", "", "says '21,5'"),
        ("NaN", "", "says nan"),
        ("1e999", "", "says inf"),
        ('{"temperature": null}', "temperature", "says null"),
        ('{"temperature": 21}', "", "bridge.x_key"),
        ("21", "temperature", "no JSON object with the key 'temperature'"),
        ('{"temp": 21}', "temperature", "its messages have no key 'temperature'"),
        pytest.param("[" * 100_000, "", "says '[[[", id="deep"),
    ],
)
def test_payloads_that_are_not_say_why(payload, key, reason):
    assert reason in str(heard(payload, key).take(1000).cause)


def test_a_sensor_that_reports_on_change_holds_until_it_is_stale():
    sensor = heard('{"t": 21}', "t", stale_after=600)
    sensor.hear({"battery": 90.0}, False, now=1500)
    assert [sensor.take(now) for now in (1000, 1600)] == [21, 21]
    assert "601 s old" in str(sensor.take(1601).cause)


def test_a_sensor_with_its_own_pace_has_no_reading_between_two_reports():
    sensor = heard("21", stale_after=600, holds=False)
    assert [sensor.take(now) for now in (1000, 1060)] == [21, None]
    assert "old" in str(sensor.take(1700).cause)


def test_a_retained_message_counts_only_if_it_is_trusted_and_only_once():
    assert "unknown age" in str(heard("21", retained=True).take(1000).cause)
    sensor = heard("21", retained=True, trust_retained=True, stale_after=600)
    sensor.hear(21.0, True, now=1500)
    assert sensor.take(1500) == 21
    assert "old" in str(sensor.take(1700).cause)


@pytest.mark.parametrize("stamp", [float, lambda t: 1e3 * t, lambda t: time.strftime("%FT%TZ", time.gmtime(t))])
def test_a_message_with_a_time_is_as_old_as_it_says(stamp):
    def aged(seconds):
        payload = json.dumps({"t": 21, "last_seen": stamp(time.time() - seconds)})
        return heard(payload, "t", retained=True, time_key="last_seen", stale_after=3600).take(1000)

    assert aged(60) == 21
    assert "old" in str(aged(86_400).cause)


def inbox(*messages, **keys):
    """After these pairs of topic and payload."""
    table = MqttSettings.parse({"adapter": "mqtt", "url": "mqtt://broker", "x": "room", "u": "relay"} | keys)
    made = Inbox(table, PlantConfig.parse({"states": len(table.x), "inputs": len(table.u)}))
    for topic, payload in messages:
        made.hear(topic, payloads.parse(payload.encode()), False)
    return made


@pytest.mark.parametrize(
    ("keys", "payload", "value"),
    [
        ({"payload_on": "0", "payload_off": "1"}, "0", 1),
        ({"payload_on": "0", "payload_off": "1", "u_key": "state"}, '{"state": 1}', 0),
        ({"payload_on": "false", "payload_off": "true"}, "false", 1),
        ({"payload_on": "255", "payload_off": "0"}, '"255"', 1),
        ({"payload_on": '{"id":0,"on":true}', "payload_off": '{"id":0,"on":false}'}, '{"on": true, "id": 0}', 1),
        ({"u_key": "state"}, "ON", 1),
        ({"u_key": "state"}, "", None),
    ],
)
def test_a_switchs_words_come_first_but_leave_a_thermometer_alone(keys, payload, value):
    assert inbox(("room", "0"), ("relay", payload), u_type="switch", **keys).take()[0] == [0, value]


@pytest.mark.parametrize(
    "keys", [{"u_key": "position"}, {"u": ["relay", "relay"], "u_key": ["state_l1", "state_l2"], "u_type": "switch"}]
)
def test_a_bare_word_is_no_position_and_names_neither_of_two_switches(keys):
    assert "no JSON object" in str(inbox(("relay", "ON"), **keys).take()[0][1].cause)


@pytest.mark.parametrize(
    ("messages", "reason"),
    [
        ([("a", "Online"), ("b", '{"state":"online"}')], None),
        ([("a", "true"), ("b", "1")], None),
        ([("a", "online")], "nothing has been heard on 'b'"),
        ([("a", "online"), ("b", '{"state":"offline"}')], "'b' says 'offline'"),
        ([("a", "false"), ("b", "online")], "'a' says false"),
        ([("a", "online"), ("b", "asleep")], "'b' says 'asleep'; expected online or offline"),
    ],
)
def test_a_device_is_available_when_all_its_topics_say_so(messages, reason):
    (x, _), offline = inbox(*messages, ("room", "20"), x_availability=["a", "b"], u_availability=["a", "b"]).take()
    assert [str(why) for why in offline.values()] == ([reason] if reason else [])
    assert str(x.cause) == reason if reason else x == 20


def test_an_actuator_that_was_away_between_two_ticks_may_have_missed_its_command():
    heard = inbox(("a", "offline"), ("relay", "60"), ("a", "online"), u_availability="a")
    (_, applied), offline = heard.take()
    assert (applied, list(offline)) == (None, [0])
    assert not heard.take()[1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"x": ["a", "b", "c"], "x_availability": ["p", "q"]}, "x_availability: has 2 entries; expected 3"),
        ({"d_availability": "p"}, "bridge.d has no topic"),
        ({"u_availability": "relay"}, "'relay' is the topic of a signal"),
        ({"u_availability": "tele/+/LWT"}, "no wildcard"),
        ({"payload_on": "1", "payload_off": "1.0"}, "must differ"),
    ],
)
def test_keys_that_cannot_work_are_named(keys, message):
    with pytest.raises(ConfigError, match=message):
        inbox(**keys)


def test_each_signal_has_its_own_availability_or_none():
    keys = {"x": ["a", "b", "c"], "x_availability": [["p", "q"], "", "p"]}
    a, b, c, _ = inbox(("p", "online"), ("q", "offline"), ("a", "1"), ("b", "2"), ("c", "3"), **keys).take()[0]
    assert (str(a.cause), b, c) == ("'q' says 'offline'", 2, 3)


def test_what_a_restarted_gateway_repeats_is_no_sign_of_life():
    sensor = heard("21", stale_after=600, availability=Availability(["gateway"]))
    for state in "offline", "online":
        sensor.hear_availability("gateway", state)
    sensor.hear(21.0, False, now=1700)
    assert "700 s old" in str(sensor.take(1700).cause)
    sensor.hear(21.0, False, now=1800)
    assert sensor.take(1800) == 21


def test_a_cached_state_with_its_old_time_answers_no_command():
    cached = "state", '{"state": "OFF", "last_seen": "2024-01-05T10:13:52Z"}'
    heard = inbox(cached, u_type="switch", u_applied="state", u_applied_key="state", time_key="last_seen")
    assert heard.take()[0][1] == 0
    heard.moving(0)
    heard.hear("state", payloads.parse(cached[1].encode()), False)
    assert heard.take()[0][1] is None


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    st.binary(max_size=20)
    | st.recursive(
        st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5),
        lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["a", "b", "at"]), inner),
        max_leaves=5,
    ).map(lambda value: json.dumps(value).encode())
)
def test_any_payload_gives_a_number_or_a_reason(payload):
    sensor = Sensor("room", "a.b", time_key="at")
    sensor.hear(payloads.parse(payload), False, now=0)
    value = sensor.take(0)
    assert abs(value) < float("inf") or "room" in str(value.cause)
