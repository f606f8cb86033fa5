"""No will, and no reconnection, breaks a dwell, a rate limit or manual mode."""

import time
from contextlib import closing
from itertools import groupby, pairwise

import pytest
from rigs.cable import Cable

from dapctl_transport import Client
from dapctl_transport.bridge import reporter

RELAY = {"u_levels": [[0, 100]]}
SWITCH = {"u_type": "switch", "u_scale": 100, "trust_retained": True}


@pytest.fixture
def cable(broker, home):
    """The bridge's way to the broker, where the room is cold."""
    home.say("room", "10", retain=True)
    with closing(Cable(broker.port)) as cable:
        cable.url = f"mqtt://127.0.0.1:{cable.port}"
        yield cable


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_broker_that_stalls_cuts_no_stay_short(broker, home, room, threaded, wait_for, protocol):
    home.say("valve", "ON", retain=True)
    home.say("room", "10", retain=True)
    keys = SWITCH | {"protocol": protocol, "timeout": 0.2, "wait": 600, "clock": "device"}
    bridge = threaded(room(RELAY | {"u_dwell": 256, "period": 1.0}, **keys))
    wait_for(lambda: home.say("room", "10") or len(home.heard["valve"]) > 2)
    with broker.frozen():
        bridge.device._deliver("room", b"10", False)
        wait_for(lambda: bridge.fault("device_lost"))
    before = len(home.heard["valve"])
    wait_for(lambda: home.say("room", "10") or len(home.heard["valve"]) > before + 3)
    assert set(home.heard["valve"]) == {"ON"}


def test_a_will_that_was_sent_begins_a_stay_of_its_own(cable, home, room, threaded, wait_for):
    def stays():
        return [(level, len(list(run))) for level, run in groupby(home.heard["valve"][:])]

    threaded(room(RELAY | {"u_dwell": 5}, url=cable.url, protocol="3.1.1", **SWITCH))
    wait_for(lambda: home.heard["valve"].count("ON") > 6)
    cable.hang_up()
    *_, (level, length), _ = wait_for(lambda: [level for level, _ in stays()].count("ON") > 1 and stays())
    assert level == "OFF"
    assert length >= 1 + 5


def test_after_a_will_that_was_asked_for_the_rate_counts_from_u_stop(cable, home, room, threaded, wait_for):
    bridge = threaded(room({"u_rate": 25}, url=cable.url, trust_retained=True, will=True))
    wait_for(lambda: home.last("valve") == "100")
    cable.hang_up()
    wait_for(lambda: "0" in home.heard["valve"] and home.last("valve") == "100")
    assert max(float(b) - float(a) for a, b in pairwise(home.heard["valve"][:])) == 25
    assert [None] in bridge.reported


def test_a_relays_will_waits_for_a_dwell_and_the_next_bridge_calls_it_off(home, room, adapter, wait_for):
    def opened(topics, dwells):
        plant = {"u_min": 0, "u_max": 100, "u_levels": [[0, 100]] * len(topics), "u_dwell": dwells, "period": 1.0}
        return adapter(1, len(topics), plant, **room(u=topics, **SWITCH)["bridge"])

    killed, successor = opened(["driven", "manual", "alone"], 2), opened(["driven"], 2)
    watcher = opened(["manual"], 2)
    switched = time.monotonic()
    killed.write([1.0, 1.0, 1.0])
    killed.close()
    successor.write([1.0])
    watcher.release()
    wait_for(lambda: home.last("alone") == "OFF")
    assert time.monotonic() - switched >= 2
    assert (home.heard["driven"], home.heard["manual"]) == (["ON", "ON"], ["ON"])


def test_manual_withdraws_the_will_between_two_ticks(cable, home, room, serve, threaded, wait_for, monkeypatch):
    monkeypatch.setattr(reporter, "REFRESH_SECONDS", 0.05)
    config = room({"period": 600.0}, url=cable.url, trust_retained=True, clock="device", u_stop=7)
    daemon = serve(config)
    bridge = threaded(config, daemon)
    wait_for(lambda: home.heard["valve"])
    with Client(daemon.endpoint, deadline=60) as operator:
        operator.set_mode("manual")
    wait_for(lambda: not bridge.device.claim_lasts)
    cable.hang_up()  # To the broker, that is a killed bridge.
    wait_for(lambda: bridge.notices.counts["reconnected"])
    home.say("valve", "the end")
    wait_for(lambda: "the end" in home.heard["valve"])
    assert len(bridge.samples) == 1
    assert home.heard["valve"][1:] == ["the end"]
