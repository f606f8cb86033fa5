"""A unit that answers in order, but as late as it likes, or not at all. Each register holds its own address."""

import struct
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dapctl_transport.bridge.adapters.rtu_line import RtuLine, RtuUnit, framed
from dapctl_transport.bridge.adapters.turns import Seat


class Port:
    """At each request, `moods` says whether it is lost, and how many of the pending replies come."""

    baudrate = 10**6

    def __init__(self, moods, ignores, pending=()):
        self.moods, self._ignores, self._pending, self._received = list(moods), ignores, list(pending), b""

    @property
    def in_waiting(self):
        return len(self._received)

    def read(self, size):
        data, self._received = self._received[:size], self._received[size:]
        return data

    def write(self, frame):
        lost, count = self.moods.pop(0) if self.moods else (False, 99)
        _, function, address, size = struct.unpack(">BBHH", frame[:6])
        if not lost and function != self._ignores:
            self._pending.append(reply(function, address, size))
        self._received += b"".join(self._pending[:count])
        del self._pending[:count]


def reply(function, address, size):
    if function == 16:
        return framed(struct.pack(">BBHH", 1, 16, address, size))
    if function == 4 or address == 9:
        return framed(bytes([1, function | 0x80, 2]))
    return framed(struct.pack(f">BBB{size}H", 1, 3, 2 * size, *range(address, address + size)))


def scan(unit):
    for address, count in (0, 1), (5, 1), (9, 1), (20, 2), (30, 2):
        answer = unit.read_holding_registers(address, count=count)
        assert answer.isError() if address == 9 else answer.registers == list(range(address, address + count))


def connected(port, timeout=0):
    return RtuUnit(RtuLine(lambda: port, echo=False), Seat(1, timeout), 3, 0)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.tuples(st.booleans(), st.integers(0, 2)), max_size=12), st.sampled_from([None, 4]), st.booleans())
def test_no_reply_is_taken_for_anothers_and_the_line_comes_back_into_step(moods, ignores, writes):
    unit, whole_scans = connected(port := Port(moods, ignores)), 0
    for _ in range(len(moods) + 20):
        with suppress(TimeoutError):
            scan(unit)
            whole_scans += not port.moods
        if whole_scans:
            break
        with suppress(TimeoutError):
            assert not writes or unit.write_registers(40, [7]).address == 40
    assert whole_scans


@pytest.mark.parametrize("ignores", [None, 4])
@pytest.mark.parametrize("writes", [False, True])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_after_an_outage_of_any_length_the_line_is_soon_in_step(ignores, writes, count):
    for lost in range(60, 66):
        unit, tries = connected(port := Port([(True, 0)] * lost, ignores)), 0
        while True:
            with suppress(TimeoutError):
                assert unit.read_holding_registers(20, count=count).registers[0] == 20
                break
            with suppress(TimeoutError):
                assert not writes or unit.write_registers(40, [7]).address == 40
            tries += not port.moods
            assert tries < 20


def test_a_reply_to_an_earlier_bridge_is_not_taken():
    unit = connected(Port([], None, pending=[reply(3, 5, 1)]), timeout=60)
    assert unit.read_holding_registers(0).registers == [0]
