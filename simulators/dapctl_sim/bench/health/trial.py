"""Plays a case, and asks for its health as a daemon's status would."""

from dataclasses import dataclass

import numpy as np

from dapctl import Controller
from dapctl.arrays import Array, Tree
from dapctl.config import load_config
from dapctl.profiles import make_engine
from dapctl_sim.bench.health.cases import HEALTHY, Case, draw
from dapctl_sim.plants.process.pid import Pid
from dapctl_transport.daemon.health import STRIDE, Health
from dapctl_transport.daemon.monitor import Monitor
from dapctl_transport.storage.segment import MODES, Steps, step_type

PID, WATCHED, DAPCTL = DRIVERS = "PID, no model", "PID, dapctl learning", "dapctl"

_SETTLING = 40


@dataclass(frozen=True)
class Trial:
    onset: int
    redrawn: int
    """Draws before this one, in which the fault left no trace."""
    looks: list[tuple[int, Tree]]
    """The step of each look, and the status's `health`."""


def trial(driver: str, fault: str, learning: Tree, seed: int) -> Trial:
    """Whether a fault leaves a trace is tried under the PID first, which costs little."""
    attempt = 0
    while True:
        case = draw(fault, seed, attempt, brisk=driver != PID)
        run = Run(case, PID, learning)
        if run.shows() and (driver == PID or (run := Run(case, driver, learning)).shows()):
            return Trial(case.onset, attempt, run.looks())
        attempt += 1


class Run:
    def __init__(self, case: Case, driver: str, learning: Tree) -> None:
        self._case, self._driver, world = case, driver, case.world
        settings = {"seed": world.seed, "mode": "auto" if driver == DAPCTL else "manual"} | learning
        config = load_config(world.scenario.told(learning=settings) | {"cost": world.scenario.table["cost"]})
        self._engine = make_engine(config)
        self._controller, self._monitor = Controller(self._engine), Monitor(config)
        self._health = Health(self._engine, self._monitor)
        self._steps: Steps = np.zeros(world.steps, step_type(config.plant))
        self._looks: list[tuple[int, Tree]] = []
        self._pid, self._later = Pid(case.tuning).follow(world), Pid(case.later).follow(world)
        self._command, self._valve, self._held, self._bias = world.u0, world.u0[0], np.nan, 0 * world.u0
        self._errors = world.rollout(self._act).xs[:-1, 0] - world.setpoints[:, 0]

    def shows(self) -> bool:
        return shows(self._case, self._steps, self._errors)

    def looks(self) -> list[tuple[int, Tree]]:
        """With no model to follow, these can wait until the run is known to be wanted."""
        self._look(len(self._steps))
        return self._looks

    def _look(self, played: int) -> None:
        for end in range((len(self._looks) + 1) * STRIDE, played + 1, STRIDE):
            self._monitor.take(self._steps[end - STRIDE : end], [(0, self._engine.cost)])
            self._looks.append((end, self._health.fields(0.0, left=False)["health"]))

    def _act(self, t: int, x: Array, _: Array) -> Array:
        case, world, faulty = self._case, self._case.world, t >= self._case.onset
        if case.fault == "frozen sensor" and faulty:
            x = np.r_[self._held, x[1:]]
        self._held, applied = x[0], self._command
        request = world.request(t, x) | {"setpoint": world.setpoints[t]}
        if self._driver != PID:
            self._command = self._controller.step(u_applied=applied, **request)
        if self._driver != DAPCTL:
            self._command = world.limited(self._rival(t, x, applied), applied)
        row = self._steps[t]
        row["t"], row["mode"], row["x"] = t, MODES.index(self._engine.mode), np.array(request["x"], dtype=float)
        row["u"], row["applied"], row["setpoint"] = self._command, applied, request["setpoint"]
        if self._driver != PID:
            self._look(t + 1)

        gap = self._command[0] - self._valve
        if not faulty or case.fault not in ("sticking valve", "jammed actuator"):
            self._valve = self._command[0]
        elif case.stiction and abs(gap) > case.stiction:
            self._valve += gap - np.sign(gap) * (1 - case.slip) * case.stiction
        return np.append(self._valve, self._command[1:])

    def _rival(self, t: int, x: Array, applied: Array) -> Array:
        case = self._case
        if case.hysteresis:
            error = np.sign(case.tuning.proportional) * (case.world.setpoints[t] - x)
            return np.where(np.abs(error) > case.hysteresis, 100.0 * (error > 0), applied)
        if t < case.onset or case.later is case.tuning:
            return self._pid(t, x, applied)
        if t == case.onset:  # The new tuning takes over without a bump.
            self._bias = applied - self._later(t, x, applied)
            return applied
        return self._later(t, x, applied - self._bias) + self._bias


def shows(case: Case, steps: Steps, errors: Array) -> bool:
    """Whether the fault is there to be seen in the true error or the command. A healthy loop keeps off its limits."""
    ticks = np.arange(len(steps))
    settled = np.convolve(np.diff(steps["setpoint"][:, 0], prepend=50) != 0, np.ones(_SETTLING))[ticks] == 0
    before, late = errors[settled & (ticks < case.onset)], errors[settled & (2 * ticks > case.onset + len(steps))]
    visible = max(4 * case.noise, 0.03 * np.ptp(steps["x"][np.isfinite(steps["x"][:, 0]), 0]))
    if case.fault in ("sticking valve", "cycling load", "tight tuning"):
        swings = np.sign(late[np.abs(late) > max(visible, 3 * np.median(np.abs(before)))])
        return bool(np.count_nonzero(np.diff(swings)) >= 12 and len(swings) > len(late) / 3)
    if case.fault in ("overload", "no integral action"):
        return bool(np.median(np.abs(late)) > visible)
    if case.fault == "jammed actuator":
        return bool(np.ptp(steps["u"][case.onset : -len(steps) // 8, 0]) > 20)
    return case.fault != HEALTHY or bool(case.hysteresis or np.isin(steps["u"], (0, 100)).mean() < 0.05)
