"""The example sketch, built against the Arduino core and run in simavr. All times are the simulated chip's."""

import os
import shutil
import subprocess
import tomllib
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from rigs.equipment import program, require
from rigs.terminals import Terminal
from typer.testing import CliRunner

from dapctl_transport.cli import app

EXAMPLE = Path(__file__).parents[3] / "examples" / "arduino"
CORE = Path(os.environ.get("AVR", "/usr/share/arduino/hardware/arduino/avr")) / "cores/arduino"
"""Where the example's Makefile looks for it."""
WARM, HOT, LOOSE, HANG = 750, 1450, 0, -1
"""Millivolts from the sensor: 25 °C, 95 °C and a loose wire; and the word to hang the program."""

PARSE_FLOAT = """
#include <Arduino.h>
void setup() { Serial.begin(115200); }
void loop() { if (Serial.available()) { Serial.println(Serial.parseFloat(), 3); Serial.read(); } }
"""


class Uno:
    def __init__(self, folder, firmware):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen([folder / "uno", folder / firmware], text=True, **pipes)
        self.run(5)

    def run(self, milliseconds, text="", millivolts=WARM):
        """Returns the lines that it sent. `duty` is then the heater's, out of 255."""
        print(milliseconds, millivolts, text.replace("\n", ";"), file=self._process.stdin, flush=True)
        answer = next(line for line in self._process.stdout if line.startswith("="))
        _, duty, sent = answer.rstrip("\n").split(" ", 2)
        self.duty = int(duty)
        return sent.split(";")[:-1]

    def close(self):
        self._process.communicate()


def links(folder, compiler, header, option):
    (folder / "trial.c").write_text(f"#include <{header}>\nint main(void) {{ return 0; }}\n")
    return subprocess.run([program(compiler), "trial.c", option], cwd=folder, check=False).returncode == 0


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("arduino")
    require(CORE.is_dir(), "the Arduino core")
    require(links(folder, "avr-g++", "avr/io.h", "-mmcu=atmega328p"), "avr-libc")
    require(links(folder, "cc", "simavr/sim_elf.h", "-lsimavr"), "simavr")
    shutil.copytree(EXAMPLE, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("build"))
    # A tenth of the tick, as the simulator is no faster than the chip.
    sketch = folder / "heater/heater.ino"
    sketch.write_text(sketch.read_text().replace("TICK_MS = 1000", "TICK_MS = 100"))
    (folder / "parse.ino").write_text(PARSE_FLOAT)
    subprocess.run([program("make"), "SKETCH=parse.ino"], cwd=folder, check=True)
    (folder / "build/heater.elf").rename(folder / "parse.elf")
    subprocess.run([program("make"), "CXXFLAGS=-Werror"], cwd=folder, check=True)
    source = Path(__file__).parent / "rigs/uno.c"
    subprocess.run([program("cc"), "-O1", "-o", folder / "uno", source, "-lsimavr"], check=True)
    return folder


@pytest.fixture
def uno(built):
    with closing(Uno(built, "build/heater.elf")) as uno:
        uno.run(110)
        uno.run(2, "40\n")
        assert uno.duty == 102
        yield uno


@pytest.fixture
def terminal():
    with closing(Terminal()) as terminal:
        yield terminal


@pytest.fixture
def answer(terminal, threaded, wait_for):
    """The answer of a bridge with the example's settings to a line. Its base policy adds 3 a kelvin below 45 °C."""
    config = tomllib.loads((EXAMPLE / "loop.toml").read_text())
    config["plant"] |= {"gain": -3, "u_rest": 100 / 3}
    config["bridge"] |= {"port": terminal.port, "stale_after": 600}
    bridge = threaded(config)
    wait_for(lambda: bridge.fault("daemon_silent"))

    def ask(line):
        terminal.send(line)
        return wait_for(lambda: terminal.lines(0.1))[0]

    return ask


def test_the_sketch_and_the_bridge_understand_each_other(uno, answer):
    (line,) = uno.run(100)
    temperature, applied = map(float, line.split(","))
    assert (temperature, applied) == (pytest.approx(25, abs=0.5), 40)
    (line,) = uno.run(100, f"{answer(line)}\n")
    assert float(line.split(",")[1]) == pytest.approx(100 / 3 + 3 * (45 - temperature), abs=0.2)


def test_the_cores_parse_float_reads_what_the_bridge_sends(built, answer):
    with closing(Uno(built, "parse.elf")) as uno:
        assert uno.run(10, "91.29113690325048\n") != ["91.291"]
        assert uno.run(10, f"{answer('25.68073,0')}\n") == ["91.291"]


def test_the_heater_goes_off_without_commands_and_noise_does_not_keep_it_on(uno):
    for noise in "4x\n", "nan\n", "9" * 60 + "\n":
        uno.run(90, noise)
        assert uno.duty == 102
    uno.run(90, "\n")
    assert uno.duty == 0
    uno.run(2, "250\n")
    assert uno.duty == 255


@pytest.mark.parametrize(("millivolts", "reading"), [(HOT, "9"), (LOOSE, "nan")])
def test_the_heater_stays_off_when_it_is_too_hot_or_the_sensor_is_broken(uno, millivolts, reading):
    (line,) = uno.run(100, millivolts=millivolts)
    uno.run(2, "100\n", millivolts)
    assert line.startswith(reading)
    assert uno.duty == 0


def test_the_chips_watchdog_restarts_a_program_that_hangs(uno):
    assert (uno.run(1000, millivolts=HANG), uno.duty) == ([], 102)
    lines = uno.run(1400)
    assert uno.duty == 0
    assert lines[-1].endswith(",0.00")


@pytest.mark.slow
def test_it_learns_over_the_bridge_and_then_runs_alone(built, terminal, threaded, serve, tmp_path):
    config = tomllib.loads((EXAMPLE / "loop.toml").read_text())
    config["plant"]["period"] = 0.1
    daemon = serve(
        {name: table for name, table in config.items() if name != "bridge"},
        lockstep=True,
        state_dir=str(tmp_path / "state"),
    )
    config["bridge"] |= {"port": terminal.port, "stale_after": 600}
    bridge, rng, celsius = threaded(config, daemon), np.random.default_rng(0), 25.0

    def tick(uno, text=""):
        """A heater that gains 0.6 K for each percent, with a lag of 15 ticks."""
        nonlocal celsius
        lines = uno.run(100, text, round(500 + 10 * celsius + 2 * rng.normal()))
        celsius += (20 + 0.6 * uno.duty / 2.55 - celsius) / 15
        return lines

    with closing(Uno(built, "build/heater.elf")) as uno:
        answer = ""
        for _ in range(150):
            lines, answer = tick(uno, answer), ""
            if lines:
                terminal.send(lines[-1])
                answer = "".join(f"{line}\n" for line in terminal.lines(10)[-1:])
    bridge.stop()
    daemon.stop()

    words = ["export", str(tmp_path / "state"), "--float", "--output", str(built / "alone/policy.h")]
    assert CliRunner().invoke(app, words, catch_exceptions=False).exit_code == 0
    subprocess.run([program("make"), "alone", "CXXFLAGS=-Werror"], cwd=built, check=True)
    with closing(Uno(built, "build/alone.elf")) as uno:
        celsius = 25.0
        for _ in range(80):
            tick(uno)
        assert celsius == pytest.approx(45, abs=1)
        uno.run(300, millivolts=HOT)
        assert uno.duty == 0
