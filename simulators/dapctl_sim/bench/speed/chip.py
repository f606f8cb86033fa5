"""The suite `chip`: an exported heater on an ATmega328P in simavr, in a closed loop beside the controller itself."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dapctl import Controller
from dapctl.arrays import Array, Tree
from dapctl.export import Frozen, c_source
from dapctl_sim.bench.suite import Bench, Findings
from dapctl_sim.tables import Table

DEAD_TIME = 20
CONFIG: Tree = {
    "plant": {"states": 1, "inputs": 1, "u_min": 0, "u_max": 100, "u_rest": 50, "u_rate": 10, "setpoint": 45}
    | {"x_min": 5, "x_max": 70},
    "cost": [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "du", "weight": 0.01}],
}
_SMALLER = "-flto -mrelax -mcall-prologues -mstrict-X -fno-move-loop-invariants -fno-tree-loop-im -fno-split-wide-types"
FLAGS = {"the Arduino IDE's": ["-flto"], "the example's": _SMALLER.split()}

_HERTZ = 16e6
_FIRMWARE = """
#include "policy.c"

static policy_state state;
volatile struct { float x, setpoint, u; char mode, busy; } mailbox __attribute__((used));

int main() {
    for (policy_init(&state);; mailbox.busy = 0) {
        while (!mailbox.busy) {}
        float x = mailbox.x, setpoint = mailbox.setpoint, u;
        mailbox.mode = policy_step(&state, &x, 0, &setpoint, 0, &u);
        mailbox.u = u;
    }
}
"""

Step = Callable[[float, float], float]
"""From a reading and a setpoint to an action."""


class Size(NamedTuple):
    flash: int
    ram: int


def chip(bench: Bench) -> Findings:
    if not has_tools():
        return Findings({}, [], skipped=["the chip needs gcc-avr, avr-libc, libsimavr-dev and libelf-dev"])
    controller, steps = learned(bench.first_seed, bench.learning), bench.steps or 1_200
    with tempfile.TemporaryDirectory(prefix="dapctl-") as name:
        folder = Path(name)
        sizes = [{"flags": whose} | built(controller, folder, flags)._asdict() for whose, flags in FLAGS.items()]
        with running(folder) as (step, ticks):
            errors, _ = heated(step, steps, bench.first_seed + 1)
    own, _ = heated(stepper(controller), steps, bench.first_seed + 1)
    milliseconds = 1e3 * np.array(ticks)[:, 1] / _HERTZ
    row = {
        "median ms": np.median(milliseconds),
        "longest ms": milliseconds.max(),
        "stack": ticks[-1][2],
        "cost over the controller's": np.mean(errors**2) / np.mean(own**2),
    }
    tables = [
        Table(f"Bytes for a heater with {DEAD_TIME} ticks of dead time, u_rate, x_min and x_max", sizes),
        Table(f"{steps:,} ticks at 16 MHz", [row], "Its setpoints are in turn near, far, and beyond a limit."),
    ]
    return Findings({"sizes": sizes, "run": row}, tables)


def has_tools() -> bool:
    if not (shutil.which("avr-g++") and shutil.which("cc")):
        return False
    trials = ("cc", "simavr/sim_elf.h"), ("avr-g++", "avr/pgmspace.h")
    return not any(
        subprocess.run([tool, "-E", "-"], input=f"#include <{header}>", capture_output=True, text=True).returncode
        for tool, header in trials
    )


def heated(step: Step, ticks: int, seed: int, *, steady: bool = False) -> tuple[Array, Array]:
    """The errors from the setpoints that can be reached, and the actions."""
    rng, pushes, inner, x, rows = np.random.default_rng(seed), [50.0] * DEAD_TIME, 45.0, 45.0, []
    for t in range(ticks):
        setpoint, load = (
            (45.0, 0.0) if steady else [(46, 0), (60, 0), (60, -8), (75, 0), (35, 0), (35, 8)][6 * t // ticks]
        )
        pushes.append(u := step(x + 0.05 * rng.normal(), setpoint))
        rows.append((x - min(setpoint, 70), u))
        inner += (15 + 0.6 * (pushes.pop(0) + load) - inner) / 6
        x += (inner - x) / 60
    errors, actions = np.transpose(rows)
    return errors, actions


def stepper(controller: Controller) -> Step:
    return lambda x, setpoint: float(controller.step([x], setpoint=[setpoint])[0])


def learned(seed: int, learning: Tree) -> Controller:
    """Frozen, and at the start of a run."""
    controller = Controller.from_config(CONFIG | {"learning": {"seed": seed} | learning})
    heated(stepper(controller), 400, seed, steady=True)
    controller.freeze()
    controller.reset()
    return controller


def built(controller: Controller, folder: Path, flags: list[str]) -> Size:
    (folder / "policy.c").write_text(c_source(Frozen.of(controller._engine), single=True), encoding="utf-8")
    (folder / "firmware.cpp").write_text(_FIRMWARE, encoding="utf-8")
    usual = ["-mmcu=atmega328p", "-std=gnu++11", "-Os", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(["avr-g++", *usual, *flags, "firmware.cpp", "-o", "firmware.elf"], cwd=folder, check=True)
    text, data, bss = map(int, subprocess.check_output(["avr-size", "firmware.elf"], cwd=folder).split()[6:9])
    return Size(text + data, data + bss)


@contextmanager
def running(folder: Path) -> Iterator[tuple[Step, list[list[int]]]]:
    """What `built` has left there; and for each tick that it has taken, its mode, its cycles and the most stack."""
    host, firmware, ticks = folder / "host", folder / "firmware.elf", []
    subprocess.run(["cc", "-O1", Path(__file__).with_name("chip_host.c"), "-o", host, "-lsimavr"], check=True)
    symbols = subprocess.check_output(["avr-nm", firmware], text=True).splitlines()
    address = next(int(line.split()[0], 16) & 0xFFFF for line in symbols if "mailbox" in line)
    pipe = subprocess.PIPE
    with subprocess.Popen([host, firmware, str(address)], stdin=pipe, stdout=pipe, text=True) as process:

        def step(x: float, setpoint: float) -> float:
            print(x, setpoint, file=process.stdin, flush=True)
            _, u, *counts = next(line for line in process.stdout or () if line.startswith("=")).split()
            ticks.append(list(map(int, counts)))
            return float(u)

        yield step, ticks
