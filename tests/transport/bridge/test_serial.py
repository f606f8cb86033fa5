import math
import os
import select
import signal
import time
import tty
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dapctl_transport.bridge.adapters.serial_lines import LineParser


class Board:
    """The device's end of a pseudo-terminal, behind a name that survives unplugging."""

    def __init__(self, link):
        self.port = str(link)
        self._link = link
        self.plug()

    def plug(self):
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        self._link.symlink_to(os.ttyname(self._theirs))
        self._received = b""

    def unplug(self):
        self._link.unlink()
        os.close(self._ours)
        os.close(self._theirs)

    def send(self, data):
        os.write(self._ours, data)

    def line(self, seconds=120):
        while b"\n" not in self._received:
            if not select.select([self._ours], [], [], seconds)[0]:
                return None
            self._received += os.read(self._ours, 4096)
        line, _, self._received = self._received.partition(b"\n")
        return line.decode()

    def ask(self, *x):
        self.send(f"{','.join(map(str, x))}\r\n".encode())
        return float(self.line())

    def rest(self):
        return [float(line) for line in iter(lambda: self.line(0.2), None)]


@pytest.fixture
def board(tmp_path):
    board = Board(tmp_path / "port")
    yield board
    board.unplug()


@pytest.fixture
def connect(bridge, board, wait_for):
    def start(plant, daemon=None, **settings):
        keys = {"adapter": "serial", "port": board.port, "stale_after": 600} | settings
        running = bridge({"plant": {"states": 1, "inputs": 1} | plant, "bridge": keys}, daemon)
        wait_for(lambda: running.events("connected"))
        return running

    return start


def next_reading(device):
    deadline = time.monotonic() + 60
    while (reading := device.read()) is None:
        assert time.monotonic() < deadline
    return reading


@pytest.mark.slow
def test_the_controller_learns_then_falls_back_and_recovers(plant, board, serve, bridge, wait_for):
    config = plant.config(adapter="serial", port=board.port, deadline=60)
    daemon = serve(config, lockstep=True)
    running = bridge(config, daemon)
    wait_for(lambda: running.events("connected"))
    for _ in range(300):
        plant.step(board.ask(*plant.x))
    plant.assert_learned(300)
    assert running.stop() == 0
    assert board.rest()[-1] == 0

    del config["bridge"]["deadline"]
    config["plant"]["period"] = 0.1
    config["bridge"]["stale_after"] = 600
    running = bridge(config, daemon)
    wait_for(lambda: running.events("connected"))
    wait_for(lambda: board.ask(1, 1) < -0.1)
    last = board.ask(1, 1)
    daemon.kill()
    assert [board.ask(1, 1) for _ in range(4)] == [last, last, 0, 0]
    daemon.start()
    wait_for(lambda: board.ask(1, 1) != 0)
    assert daemon.endpoint in wait_for(lambda: running.events("daemon_silent"))[0]["reason"]


def test_the_smallest_configuration_answers_each_valid_line_once(board, bridge, wait_for):
    plant = {"states": 2, "inputs": 1, "gain": [[1.0, 10.0]]}
    running = bridge({"plant": plant, "bridge": {"adapter": "serial", "port": board.port}})
    wait_for(lambda: running.events("connected"))
    board.send(b"\xff\x00boot v1.2\r\n1,2,3\n\xfe\x8012.")
    assert board.line(1.2) is None
    board.send(b"5,1\n")
    assert board.line() == "22.5"
    assert board.line(0.2) is None


def test_ctrl_c_in_mid_motion_ramps_to_rest(board, connect):
    running = connect({"gain": 1, "u_rate": 10, "u_min": 0, "u_max": 45, "u_rest": 2, "period": 0.02})
    assert [board.ask(100) for _ in range(6)] == [12, 22, 32, 42, 45, 45]
    assert running.stop(signal.SIGINT) == 0
    assert board.rest()[-5:] == [35, 25, 15, 5, 2]


def test_a_second_signal_ends_the_ramp_without_a_jump(board, connect, wait_for):
    running = connect({"gain": 1, "u_rate": 1, "period": 0.02}, u_stop=-1e6)
    actions = [board.ask(100)]
    running.process.terminate()
    wait_for(lambda: running.events("stopping"))
    assert running.stop() == 1
    actions += board.rest()
    assert all(abs(b - a) <= 1 for a, b in pairwise(actions))
    assert f"the last command was [{actions[-1]}]" in running.output


def test_bad_readings_lead_to_rest(board, connect):
    running = connect({"gain": 1, "u_rate": 10, "period": 0.02})
    assert [board.ask(x) for x in (25, 25, 25, "nan", "ovf", "1e999", 7)] == [10, 20, 25, 15, 5, 0, 7]
    assert running.stop() == 0
    assert "x[0] is nan" in running.events("bad_reading")[0]["reason"]


def test_silence_leads_to_rest_and_no_further_lines(board, connect, wait_for):
    running = connect({"gain": 1, "u_rate": 10, "period": 0.02}, stale_after=0.3)
    assert board.ask(5) == 5
    board.send(b"T=5\n")
    assert board.line() == "0"
    assert board.line(0.3) is None
    wait_for(lambda: running.events("stale_reading"))


def test_an_unplugged_device_is_taken_up_again_where_it_was_left(board, connect, wait_for):
    running = connect({"gain": 1, "u_rate": 10, "period": 0.02})
    assert board.ask(100) == 10
    board.unplug()
    wait_for(lambda: running.events("device_lost"))
    board.plug()
    wait_for(lambda: len(running.events("connected")) == 2)
    assert board.ask(100) == 20


def test_in_manual_the_answer_repeats_what_the_device_applies(board, serve, connect):
    daemon = serve({"plant": {"states": 1, "inputs": 1}, "learning": {"mode": "manual"}})
    running = connect({}, daemon, u_applied=True, deadline=60)
    assert [board.ask(1, applied) for applied in (30, 70)] == [30, 70]
    assert running.stop() == 0
    assert board.rest() == []


def test_a_port_that_is_missing_is_named(bridge, plant, tmp_path):
    running = bridge(plant.config(adapter="serial", port=str(tmp_path / "ttyNONE"), wait=0))
    assert running.wait() == 1
    assert "ttyNONE" in running.output.splitlines()[-1]


@pytest.mark.parametrize(("answer", "lines"), [("each", 3), ("newest", 1)])
def test_of_queued_readings_the_newest_is_acted_on(board, adapter, answer, lines):
    device = adapter(adapter="serial", port=board.port, answer=answer)
    board.send(b"1\n2\n3\n")
    reading = next_reading(device)
    assert (reading.x, reading.skipped) == ([3], 2)
    device.write([1e-7])
    assert [board.line() for _ in range(lines)] == ["0.0000001"] * lines
    assert board.line(0.1) is None


def test_a_second_bridge_cannot_share_the_port(board, adapter):
    adapter(adapter="serial", port=board.port)
    with pytest.raises(OSError, match="exclusively"):
        adapter(adapter="serial", port=board.port)


def test_lines_of_the_wrong_form_are_shown(board, adapter, wait_for):
    device = adapter(2, adapter="serial", port=board.port)
    board.send(b"1;2\n")
    wait_for(lambda: device.read() is None and "got b'1;2'" in device.why_silent())


def test_a_line_joined_midway_is_not_believed():
    first, second = LineParser(1, joined_midway=True).feed(b"2.5\n12.5\n")
    assert math.isnan(first[0])
    assert second == [12.5]


@pytest.mark.parametrize("line", [b"1\xff2.5", b"1_0", b"0x10", b"1,", b"1 2", b"--1", b"\xd9\xa3", b"."])
def test_a_damaged_line_is_no_reading(line):
    assert LineParser(1, joined_midway=False).feed(b"7\n" + line + b"\n8\n") == [[7], [8]]


def test_an_endless_line_is_dropped_whole():
    parser = LineParser(1, joined_midway=False)
    assert [row for _ in range(10) for row in parser.feed(b"1" * 5000)] == []
    assert parser.feed(b"\n8\n") == [[8]]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.lists(st.floats(allow_nan=False), min_size=2, max_size=2), max_size=5),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.integers(1, 9),
)
def test_it_does_not_matter_how_the_bytes_are_cut(rows, ending, size):
    data = "".join(f"{a}, {b}{ending}" for a, b in rows).encode()
    parser = LineParser(2, joined_midway=False)
    assert [row for i in range(0, len(data), size) for row in parser.feed(data[i : i + size])] == rows
