"""The wire's rules, from a bare socket."""

import math
import signal

import msgpack
import psutil
import pytest
import zmq
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dapctl_transport import protocol
from dapctl_transport.storage import read_journal

STEP = {"op": "step", "t": 1, "x": [0.1, 0.2]}
L1 = [{"kind": "l1", "on": "x"}]


def code(reply):
    return reply.get("error", {}).get("code")


def is_safe(reply):
    return len(reply["u"]) == 1 and -2 <= reply["u"][0] <= 2


def test_a_step_is_answered_and_counted(wire):
    before = wire.status()
    reply = wire.step(0)
    assert set(reply) == {"t", "u", "mode", "policy"}
    assert is_safe(reply)
    after = wire.status()
    assert (after["protocol"], after["steps"], after["t"], after["u"]) == (1, before["steps"] + 1, 0, reply["u"])
    assert after["plant"]["u_rate"] == [None]


def test_a_repeat_gets_the_same_reply_and_is_not_a_step(wire):
    first, steps = wire.step(4), wire.status()["steps"]
    assert wire.step(4) == first
    assert wire.status()["steps"] == steps
    assert code(wire.step(4, x=[9, 9])) == "stale"


def test_old_and_far_ticks_are_refused_with_the_way_out(wire):
    wire.step(10)
    for t in 9, 1_000_011:
        reply = wire.step(t)
        assert code(reply) == "stale"
        assert "reset" in reply["error"]["message"]
        assert is_safe(reply)
    assert wire.step(500)["t"] == 500
    assert wire.step(0)["t"] == 0
    assert wire.step(1)["t"] == 1


def test_numbers_are_taken_as_other_languages_write_them(wire):
    request = {"op": "step", "t": 5.0, "x": [1, 0.5], "u_applied": 1, "cost": None, "run": None, "extra": None}
    reply = wire.ask(msgpack.packb(request, use_single_float=True))
    assert type(reply["t"]) is int
    assert wire.status()["x"] == [1.0, 0.5]


@pytest.mark.parametrize(
    ("request_", "expected", "named"),
    [
        (STEP | {"x": [1, 2, 3]}, "bad_state", "x has 3 entries"),
        (STEP | {"x": [math.nan, 0]}, "bad_state", "x[0]"),
        (STEP | {"t": None}, "bad_tick", "t is missing"),
        (STEP | {"t": True}, "bad_tick", "t is True"),
        (STEP | {"cost": [{"kind": "l1", "on": "x", "weight": -1}]}, "bad_cost", "weight"),
        (STEP | {"cost": [{"kind": "l1", "on": "x"}] * 65}, "bad_cost", "65 terms"),
        (STEP | {"setpoint": "high"}, "bad_setpoint", "setpoint"),
        (STEP | {"u_applied": [1, 2]}, "bad_action", "u_applied"),
        (STEP | {"u_aplied": [1]}, "bad_request", "'u_applied'"),
        (STEP | {"run": 7}, "bad_request", "run"),
        (STEP | {"op": "stpe"}, "bad_op", "'step'"),
        (STEP | {"x": [0.0] * 2000}, "too_large", "1024"),
        (STEP | {"x": [[[]] * 1000] * 1000}, "too_large", "lists and maps"),
        (STEP | {"run": "r" * 300}, "too_large", "256"),
        (b"\x91" * 5000, "too_large", "nested"),
        (b"\x00" * (protocol.MAX_BYTES + 1), "too_large", "bytes"),
        (b'{"op": "status"}', "bad_request", "JSON"),
        (b"", "bad_request", "msgpack"),
        ([1, 2], "bad_request", "map"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_its_cause_and_does_not_use_up_the_tick(wire, request_, expected, named):
    wire.step(0)
    reply = wire.ask(request_)
    assert code(reply) == expected
    assert named in reply["error"]["message"]
    assert is_safe(reply)
    assert code(wire.ask(STEP)) is None


def test_a_usual_cost_is_back_in_force_after_another_has_been(shared, wire, wait_for):
    weights = [1, 1, 1, 1, 5, 1, 1, 5, 5, 5, 1]
    for t, weight in enumerate(weights):
        wire.step(t, x=[1, 0], cost=[L1[0] | {"weight": weight}])
    steps = wire.status()["steps"]
    state = shared.config_path.parent / "state"
    wait_for(lambda: steps in read_journal(state).steps["step"])
    assert read_journal(state).steps["cost"][-len(weights) : -1].tolist() == weights[1:]


def test_every_framing_gets_one_reply(shared, connect):
    dealer, body = connect(shared.endpoint, zmq.DEALER).socket, msgpack.packb({"op": "status"})
    for leading in [], [b""], [b"id"], [b"id", b""]:
        dealer.send_multipart([*leading, body])
        *echoed, reply = dealer.recv_multipart()
        assert echoed == leading
        assert msgpack.unpackb(reply)["protocol"] == 1
    for frames in [b"", body, body], [body] * 100:
        dealer.send_multipart(frames)
        assert code(msgpack.unpackb(dealer.recv_multipart()[-1])) == "bad_request"


@pytest.mark.parametrize("release", [{"op": "close", "run": "a"}, {"op": "reset"}])
def test_a_second_plant_is_busy_until_the_first_lets_go(wire, release):
    wire.step(7, run="a")
    wire.ask({"op": "close", "run": "b"})
    for other in "b", None:
        reply = wire.step(0, run=other)
        assert code(reply) == "busy"
        assert is_safe(reply)
    assert code(wire.step(0, run="a")) == "stale"
    wire.ask(release)
    assert code(wire.step(0, run="b")) is None
    assert wire.status()["run"] == "b"


def test_a_silent_run_gives_way_but_not_to_a_stray_request(serve, tanks, connect, wait_for):
    wire = connect(serve(tanks.config, run_timeout=0.2).endpoint)
    wire.step(7, run="a")
    wait_for(lambda: code(wire.step(0, x=[1, 2, 3], run="b")) == "bad_state")
    assert wire.status()["t"] == 7
    assert code(wire.step(0, run="b")) is None


def test_operators_steer_over_the_wire(wire):
    assert wire.ask({"op": "mode", "mode": "manual"})["mode"] == "manual"
    assert wire.step(0, u_applied=[1.5], run="a")["u"] == [1.5]
    assert wire.ask({"op": "setpoint", "setpoint": [1, -2]})["setpoint"] == [1, -2]
    assert wire.ask({"op": "freeze"})["frozen"]
    wire.ask({"op": "mode", "mode": "auto"})
    reply = wire.step(1, run="a")
    assert (reply["u"], reply["setpoint"]) == ([1.5], [1, -2])
    assert code(wire.ask({"op": "mode", "mode": "off"})) == "bad_mode"
    assert code(wire.ask({"op": "freeze", "frozen": "no"})) == "bad_request"


def test_under_a_backlog_the_newest_state_is_served(shared, connect, wait_for):
    dealer = connect(shared.endpoint, zmq.DEALER)
    dealer.step(0)
    shared.process.send_signal(signal.SIGSTOP)
    try:
        wait_for(lambda: psutil.Process(shared.process.pid).status() == psutil.STATUS_STOPPED)
        for t in range(1, 301):
            dealer.send(STEP | {"t": t, "x": [t / 1000, 0], "setpoint": [3, 4] if t == 150 else None})
        dealer.send(STEP | {"t": 301, "x": [math.nan, 0]})
    finally:
        shared.process.send_signal(signal.SIGCONT)
    replies = {reply["t"]: reply for reply in (dealer.receive() for _ in range(301))}
    assert len(replies) == 301
    assert all(map(is_safe, replies.values()))
    assert "superseded" in map(code, replies.values())
    assert (code(replies[300]), code(replies[301])) == (None, "bad_state")
    status = dealer.status()
    assert (status["x"], status["setpoint"]) == ([0.3, 0], [3, 4])


scalars = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(max_size=5)
words = st.sampled_from(["kind", "on", "weight", "matrix", "target", "delta", "x", "du", "huber", "quadratic", "auto"])
values = st.recursive(
    scalars | words | st.binary(max_size=3) | st.just(msgpack.ExtType(1, b"")),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=4),
    max_leaves=8,
)
terms = st.fixed_dictionaries(
    {"kind": st.sampled_from(["quadratic", "huber", "max", "l2"]), "on": st.sampled_from(["x", "du"])},
    optional=dict.fromkeys(["weight", "matrix", "target", "delta"], st.floats() | values),
)
pairs = st.lists(st.floats(), min_size=2, max_size=2)
steps = st.fixed_dictionaries(
    {"op": st.just("step"), "t": st.integers(0, 5) | values, "x": pairs | values},
    optional={"cost": terms | values, "setpoint": pairs | values, "u_applied": st.floats() | values, "run": values},
)
commands = st.sampled_from(sorted(protocol.FIELDS)).flatmap(
    lambda op: st.fixed_dictionaries(
        {"op": st.just(op)}, optional=dict.fromkeys(sorted(protocol.FIELDS[op] - {"op"}), values)
    )
)
seeded = settings(
    derandomize=True, deadline=None, database=None, max_examples=150, suppress_health_check=list(HealthCheck)
)


@seeded
@given(st.binary(max_size=40), st.integers(0, 60), st.integers(0, 4))
def test_the_decoder_gives_a_request_or_a_fault_for_any_bytes(noise, place, cut):
    sound, expecting = msgpack.packb(STEP | {"cost": L1}), protocol.Decoder()
    expecting.expect(L1)
    for body in noise, sound[:place] + noise[:cut] + sound[place + cut :]:
        request = protocol.Decoder().decode(body)
        assert repr(expecting.decode(body)) == repr(request)
        assert isinstance(request, protocol.RequestError) or request["op"] in protocol.FIELDS


def test_no_request_stops_the_daemon_or_gets_an_unsafe_action(serve, tanks, connect):
    wire = connect(serve(tanks.config, state_dir="state", run_timeout=1e-6).endpoint)

    @seeded
    @given(steps | commands | values)
    def send(request):
        reply = wire.ask(request)
        assert code(reply) != "internal"
        if isinstance(request, dict) and request.get("op") == "step":
            assert is_safe(reply) if request.get("loop") is None else "u" not in reply

    send()
    wire.ask({"op": "reset"})
    assert code(wire.step(0)) is None
