"""The suite `priming`: how often `dapctl prime` finds the gain of a generated log, and how honest its interval is."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl.config import load_config
from dapctl_sim.bench.suite import Bench, Findings
from dapctl_sim.tables import Table
from dapctl_transport.priming.excitation import Fault
from dapctl_transport.priming.logs import LogFormat
from dapctl_transport.priming.prime import prime_from_log

_STEP = 20.0
"""The usual move of the input, in percent. The rise that it causes is the measure of the sensor's faults."""
_SUBSTEPS = 4
"""Of the plant and its controller, for each row of the log."""


@dataclass(frozen=True)
class Rig:
    """Two lags and a dead time, in seconds. The faults are shares of the usual rise."""

    gain: float
    lags: tuple[float, float]
    dead_time: float
    noise: float = 0.005
    resolution: float = 0.0
    drift: float = 0.0
    """How far the load wanders during the log."""
    stiction: float = 0.0

    @property
    def span(self) -> float:
        return sum(self.lags) + self.dead_time

    def log(self, law: Callable[[float, float], float], rows: int, rng: np.random.Generator, every: int) -> Array:
        """Rows of (time, reading, action), from rest at 0. `law` is asked at `every` so-manyth substep."""
        count, rise = rows * _SUBSTEPS, abs(self.gain) * _STEP
        loads = self.drift * _STEP * np.cumsum(rng.standard_normal(count)) / math.sqrt(count)
        errors = self.noise * rise * rng.standard_normal(count)
        slow, fast = (-math.expm1(-1 / (_SUBSTEPS * lag)) for lag in self.lags)
        stems, inner, outer, x, u, table = [0.0] * (1 + round(self.dead_time * _SUBSTEPS)), 0.0, 0.0, 0.0, 0.0, []
        late, grid, offset = len(stems), self.resolution * rise, rng.uniform()
        for k, (load, error) in enumerate(zip(loads.tolist(), errors.tolist(), strict=True)):
            if k % every == 0:
                x = grid * round((outer + error) / grid + offset) if grid else outer + error
                u = law(k / _SUBSTEPS, x)
            if k % _SUBSTEPS == 0:
                table.append((k / _SUBSTEPS, x, u))
            stems.append(u if abs(u - stems[-1]) > self.stiction * _STEP else stems[-1])
            inner += slow * (self.gain * (stems[-late] + load) - inner)
            outer += fast * (inner - outer)
        return np.array(table)


def step_test(rig: Rig, rng: np.random.Generator) -> Array:
    """One step, in the second row or after a rest."""
    start = 1 if rng.uniform() < 0.5 else round(rig.span * rng.uniform(0.2, 1))
    return rig.log(lambda t, x: _STEP * (t >= start), start + round(rig.span * rng.uniform(4, 7)), rng, _SUBSTEPS)


def many_steps(rig: Rig, rng: np.random.Generator) -> Array:
    hold, levels = round(rig.span * rng.uniform(0.5, 1.5)), _STEP * rng.uniform(0.3, 0.7, 12) * np.tile([1, -1], 6)
    return rig.log(lambda t, x: levels[int(t // hold)], len(levels) * hold, rng, _SUBSTEPS)


def setpoint_steps(rig: Rig, rng: np.random.Generator) -> Array:
    hold = round(rig.span * rng.uniform(2, 4))
    levels = rig.gain * _STEP * np.cumsum([0, *rng.uniform(0.5, 1, 4) * [1, -1, -1, 1]])
    return rig.log(_pid(rig, lambda t: levels[int(t // hold)]), 5 * hold, rng, _SUBSTEPS)


def warm_up(rig: Rig, rng: np.random.Generator) -> Array:
    """Switched on from cold, under a nervous PID that acts between the rows, as a printer's does."""
    law = _pid(rig, lambda t: rig.gain * _STEP, _SUBSTEPS, (0.0, 4 * _STEP), keen=True)
    return rig.log(lambda t, x: law(t, x) if t >= 5 else 0.0, round(rig.span * rng.uniform(4, 7)), rng, 1)


def fixed_setpoint(rig: Rig, rng: np.random.Generator) -> Array:
    return rig.log(_pid(rig, lambda t: 0.0), round(rig.span * 20), rng, _SUBSTEPS)


def _pid(
    rig: Rig,
    setpoint: Callable[[float], float],
    rate: int = 1,
    limits: tuple[float, float] = (-100.0, 100.0),
    *,
    keen: bool = False,
) -> Callable[[float, float], float]:
    """Run `rate` times a second. Only a `keen` one has derivative action."""
    lag, delay = rig.lags[0], rig.dead_time + rig.lags[1] + 1
    gain = lag / rig.gain / (1.5 * delay if keen else delay + max(delay, lag / 3))
    reset, lead, integral, last = min(lag, 6 * delay), keen * delay / 2, 0.0, 0.0

    def law(t: float, x: float) -> float:
        nonlocal integral, last
        error, slope, last = setpoint(t) - x, (x - last) * rate, x
        wanted = gain * (error - lead * slope) + integral
        u = min(max(wanted, limits[0]), limits[1])
        integral += gain * error / reset / rate * (u == wanted)
        return u

    return law


_FAULTS: dict[str, Tree] = {
    "clean": {},
    "coarse sensor": {"resolution": 0.04},
    "drift": {"drift": 0.1},
    "weak response": {"noise": 0.2},
}
CASES: dict[str, tuple[Callable[[Rig, np.random.Generator], Array], Tree]] = {
    **{f"step test, {name}": (step_test, faults) for name, faults in _FAULTS.items()},
    "many steps, drift": (many_steps, _FAULTS["drift"]),
    **{f"setpoint steps, {name}": (setpoint_steps, faults) for name, faults in _FAULTS.items()},
    "warm-up under a fast PID": (warm_up, {"noise": 0.001}),
    "fixed setpoint, drift": (fixed_setpoint, {"drift": 0.5}),
    "fixed setpoint, sticking valve": (fixed_setpoint, {"drift": 0.1, "stiction": 0.1}),
}


def priming(bench: Bench) -> Findings:
    seeds = bench.seed_range(50)
    results = bench.by_seed("priming", [partial(trial, case) for case in CASES], seeds)
    rows = [{"log": case} | tally(runs) for case, runs in zip(CASES, results, strict=True)]
    note = (
        "Counts of logs: those for which a gain is given, those of them whose 95% interval holds the true gain, and "
        "those whose input is called feedback. The error and the interval's half-width are medians."
    )
    table = Table(f"The gain from generated logs: {len(seeds)} of each kind", rows, note)
    return Findings({"seeds": len(seeds), "cases": rows}, [table])


def generated(case: str, seed: int) -> tuple[Rig, Array]:
    rng = np.random.default_rng([seed, *case.encode()])
    lag, gain = 10 * 20 ** rng.uniform(), rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1)
    run, faults = CASES[case]
    rig = replace(Rig(float(gain), (lag, lag * rng.uniform(0.01, 0.3)), lag * rng.uniform(0, 0.2)), **faults)
    return rig, run(rig, rng)


def trial(case: str, seed: int) -> Tree:
    """The gain and the ends of its interval, as shares of the true gain, if one is given."""
    rig, table = generated(case, seed)
    plant = {"states": 1, "inputs": 1, "period": 1.0, "u_min": -100.0, "u_max": 100.0}
    cost = [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "du", "weight": 0.01 * rig.gain**2}]
    with TemporaryDirectory() as folder:
        np.savetxt(log := Path(folder, "log.csv"), table, "%.6g", ",", header="time,x,u", comments="")
        result = prime_from_log(
            load_config({"plant": plant, "cost": cost}), log, ["x"], ["u"], LogFormat(), store=False
        )
    pair = result["model"] and result["model"].pairs[0]
    given = pair and pair.kind not in ("none", "unclear") and pair.gain
    return {
        "gain": pair.gain.value / rig.gain if given else None,
        "ends": sorted([pair.gain.low / rig.gain, pair.gain.high / rig.gain]) if given else None,
        "feedback": any(Fault.FEEDBACK.value in warning for warning in result["warnings"]),
    }


def tally(runs: list[Tree]) -> Tree:
    given = [run for run in runs if run["ends"]]
    errors, widths = [abs(run["gain"] - 1) for run in given], [(run["ends"][1] - run["ends"][0]) / 2 for run in given]
    return {
        "gain given": len(given),
        "held": sum(run["ends"][0] <= 1 <= run["ends"][1] for run in given),
        "error %": 100 * float(np.median(errors)) if given else None,
        "half-width %": 100 * float(np.median(widths)) if given else None,
        "feedback": sum(run["feedback"] for run in runs),
    }
