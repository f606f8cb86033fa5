import os
import threading
import tty
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest
import tclab

from dapctl_transport.storage import read_journal


def test_the_controller_learns_on_the_emulator(serve, bridge, tmp_path):
    limits = {"u_min": 0, "u_max": 100, "u_rest": 40}
    config = {
        "plant": {"states": 2, "inputs": 2, "period": 10.0, "lags": 2, "setpoint": [60, 40]} | limits,
        "cost": [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "du", "weight": 1e-3}],
        "service": {"lockstep": True},
        "bridge": {"adapter": "tclab", "emulator": True, "ticks": 400},
    }
    daemon = serve(config, state_dir=str(tmp_path / "state"))
    assert bridge(config, daemon).wait() == 0
    daemon.stop()
    x = read_journal(tmp_path / "state").steps["x"]

    at_rest = tclab.TCLabModel(synced=False)
    at_rest.U1 = at_rest.U2 = 40
    at_rest.update(4000)
    assert len(x) == 400
    assert np.abs(x[300:] - [60, 40]).mean() < 0.2 * np.abs(np.subtract([at_rest.T1, at_rest.T2], [60, 40])).mean()


@pytest.fixture
def firmware(monkeypatch):
    """A board's commands on a pseudo-terminal, which the library is made to find, and not to wait for."""
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    values = {"T1": "23.50\r\n", "VER": "test\r\n", "X": "Stop\r\n"}

    def answer():
        with suppress(OSError), os.fdopen(ours, "rb", buffering=0) as commands:
            for line in commands:
                name, *argument = line.decode().split()
                if argument:
                    name = name.replace("Q", "R")
                    values[name] = f"{argument[0]}\r\n"
                os.write(ours, values[name].encode())

    threading.Thread(target=answer, daemon=True).start()
    monkeypatch.setattr(tclab.tclab, "find_arduino", lambda port: (os.ttyname(theirs), "test board"))
    monkeypatch.setattr(tclab.tclab, "time", SimpleNamespace(sleep=lambda seconds: None))
    yield values
    os.close(theirs)


def test_half_a_reply_from_a_board_is_a_lost_connection_that_can_be_reopened(firmware, adapter):
    device = adapter(adapter="tclab")
    assert device.settings.u_stop == [0]
    device.write([30.0])
    reading = device.read()
    assert (reading.x, reading.u_applied) == ([23.5], [30])

    firmware["T1"] = "2"
    with pytest.raises(ConnectionError, match="no whole reply"):
        device.read()
    firmware["T1"] = "24.00\r\n"
    device.close()
    assert firmware["R1"] == "0\r\n"
    device.open()
    assert device.read().x == [24]

    firmware["T1"] = "0.00\r\n24.00\r\n"  # The late reply to an earlier request comes first.
    with pytest.raises(ConnectionError, match="out of step"):
        device.read()
