"""A seed gives a plant, its instruments, its loads and a PID for it. A fault may then set in on the first loop."""

from dataclasses import dataclass, replace

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl_sim.plants import ProcessScenario
from dapctl_sim.plants.process.bundled import tracking_cost
from dapctl_sim.plants.process.pid import Tuning
from dapctl_sim.plants.process.world import ProcessWorld

HEALTHY = "healthy"
FAULTS = {
    "sticking valve": ("oscillating", {"stiction"}),
    "cycling load": ("oscillating", {"load"}),
    "tight tuning": ("oscillating", {"tuning", "own_tuning"}),
    "overload": ("saturated", {"capacity"}),
    "no integral action": ("offset", {"no_integral", "held"}),
    "jammed actuator": ("no_effect", {"dead_actuator"}),
    "frozen sensor": ("frozen_sensor", {"stale_reading", "unmoved"}),
}
"""The kind of finding that each calls for, and the causes that name it."""

_SHAPES = "lag", "lag", "two lags", "dead time", "integrator", "inverse"


@dataclass(frozen=True)
class Case:
    fault: str
    world: ProcessWorld
    onset: int
    tuning: Tuning
    later: Tuning
    """From the onset on."""
    hysteresis: float
    """Of an on/off controller that takes the PID's place; or 0."""
    stiction: float
    slip: float
    """The share of the way to its command that a sticking valve jumps."""
    noise: float
    """Of the first sensor, with its rounding."""


def draw(fault: str, seed: int, attempt: int = 0, *, brisk: bool = False) -> Case:
    """`brisk` keeps to plants that need no more than the shortest run."""
    rng = np.random.default_rng([seed, attempt, [HEALTHY, *FAULTS].index(fault)])
    pace = 1.0 if brisk or rng.random() < 0.75 else rng.uniform(2, 4)
    loops, steps = 1 + (rng.random() < 0.25), int(2000 * pace)
    shapes = [str(rng.choice(_SHAPES if loops == 1 else _SHAPES[:4])) for _ in range(loops)]
    relay = fault in (HEALTHY, "overload", "frozen sensor") and shapes in (["lag"], ["two lags"]) and rng.random() < 0.3
    paths = [_path(shape, pace, rng) for shape in shapes]
    transfer = [[own if i == j else _coupling(own, rng) for j in range(loops)] for i, own in enumerate(paths)]
    gain, noise = abs(paths[0]["gain"]) * (20 * pace if shapes[0] == "integrator" else 1), _between(rng, 0.02, 0.3)
    resolution = noise * rng.uniform(0.5, 5) * (rng.random() < 0.35)
    plant = {"states": loops, "inputs": loops, "u_min": 0, "u_max": 100, "u_rest": 50, "setpoint": 50}
    table: Tree = {
        "name": fault,
        "transfer": transfer,
        "sensors": {"noise": noise, "resolution": resolution, "every": 3 if rng.random() < 0.1 else 1},
        "noise": {"kind": "heavy_tailed" if rng.random() < 0.25 else "gaussian"},
        "config": {"plant": plant | ({"u_levels": [0, 100], "u_rest": 0} if relay else {}), "learning": {"probe": 10}},
        "cost": tracking_cost(1.0, 0.01),
        "load": -50 * relay,
    }
    if rng.random() < 0.65:
        size = rng.uniform(3, 12) * min(abs(path["gain"]) if "integrator" not in path else 1 for path in paths)
        levels = {"size": size} if rng.random() < 0.7 else {"levels": [size, 0]}
        table["setpoints"] = {"hold": int(pace * _between(rng, 60, 600)), **levels}
    world = ProcessWorld(ProcessScenario.parse(table), steps, seed)
    world.loads += np.column_stack([_load(steps, pace, rng) for _ in range(loops)])

    onset = int(steps * rng.uniform(0.3, 0.45))
    tuning = later = _tuning(paths, rng)
    first, after = np.arange(loops) == 0, np.arange(steps - onset)
    if fault == "cycling load":
        period = _between(rng, 12, 130) * pace
        phase = 2 * np.pi * np.cumsum(1 + 0.05 * np.sin(after / period * rng.uniform(0.5, 1))) / period
        world.loads[onset:, 0] += rng.uniform(3, 15) * (np.sin(phase) if rng.random() < 0.7 else np.sign(np.sin(phase)))
    elif fault == "overload":
        world.loads[onset:, 0] += (
            rng.choice([-1, 1]) * rng.uniform(65, 90) * np.minimum(after / _between(rng, 1, 300), 1)
        )
    elif fault == "no integral action":
        later = replace(tuning, integral=tuning.integral * ~first)
        world.loads[onset:, 0] += rng.choice([-1, 1]) * rng.uniform(8, 25)
    elif fault == "tight tuning":
        factor = np.where(first, _gain_margin(paths[0], tuning) * rng.uniform(1.0, 1.8), 1.0)
        kp, ki, kd = (factor * term for term in (tuning.proportional, tuning.integral, tuning.derivative))
        later = replace(tuning, proportional=kp, integral=ki, derivative=kd)
    hysteresis = (gain * rng.uniform(0.5, 4) + 3 * noise) * relay
    stiction, slip = rng.uniform(2, 10) * (fault == "sticking valve"), min(rng.uniform(0.5, 1.5), 1.0)
    return Case(fault, world, onset, tuning, later, hysteresis, stiction, slip, float(np.hypot(noise, resolution / 3)))


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _path(shape: str, pace: float, rng: np.random.Generator) -> Tree:
    gain, lag = float(rng.choice([-1, 1])) * _between(rng, 0.5, 2), pace * _between(rng, 4, 40)
    delay = pace * rng.uniform(0, 6)
    return {
        "lag": {"gain": gain, "lags": [lag], "delay": delay},
        "two lags": {"gain": gain, "lags": [lag, lag * rng.uniform(0.1, 0.5)], "delay": delay},
        "dead time": {"gain": gain, "lags": [lag / 4], "delay": pace * rng.uniform(6, 14)},
        "integrator": {"gain": gain / (20 * pace), "integrator": True, "lags": [2 * pace], "delay": delay},
        "inverse": {"gain": gain, "lags": [lag, lag / 4], "leads": [-lag / 8], "delay": delay / 2},
    }[shape]


def _coupling(own: Tree, rng: np.random.Generator) -> Tree:
    return {"gain": own["gain"] * rng.uniform(-0.4, 0.4), "lags": [1.5 * sum(own["lags"])], "delay": own["delay"] + 2}


def _load(steps: int, pace: float, rng: np.random.Generator) -> Array:
    """Steps at random times, a wander, and a quicker unrest: each in some cases only."""
    load = np.zeros(steps)
    if rng.random() < 0.6:
        spells = np.cumsum(rng.random(steps) < 1 / (pace * _between(rng, 150, 600)))
        load += rng.uniform(2, 10) * rng.uniform(-1, 1, spells[-1] + 1)[spells] * (spells > 0)
    for memory, size in (400 * pace, rng.uniform(0.5, 4)), (_between(rng, 3, 30) * pace, rng.uniform(0.3, 2)):
        if rng.random() < 0.45:
            fading = np.exp(-np.arange(steps) / memory)
            load += size * np.convolve(rng.normal(size=steps), fading / np.linalg.norm(fading))[:steps]
    return load


def _tuning(paths: list[Tree], rng: np.random.Generator) -> Tuning:
    """Skogestad's rule, from its tightest to three times as slow, and with some derivative action now and then."""
    terms = []
    for path in paths:
        lags, integrator = sorted(path["lags"], reverse=True), "integrator" in path
        minor = sum(lags) if integrator else sum(lags[1:]) / 2
        delay = path["delay"] + 1.5 + minor - sum(path.get("leads", []))
        lag, closed = 1.0 if integrator else lags[0] + minor, delay * (1 + rng.uniform(len(paths) ** 0.5, 3))
        kp = lag / (path["gain"] * closed)
        reset = 4 * closed if integrator else min(lag, 4 * closed)
        terms.append((kp, kp / reset, kp * min(delay, lag) / 3 * (rng.random() < 0.3)))
    kp, ki, kd = np.transpose(terms)
    loops = np.arange(len(paths))
    return Tuning(loops, loops, kp, ki, kd, (kd != 0) * 1.0, np.ones(len(paths)), np.zeros((len(paths), 0)))


def _gain_margin(path: Tree, tuning: Tuning) -> float:
    """Of the first loop alone, with half a tick for the hold."""
    s = 1j * np.geomspace(0.01, np.pi, 800)
    plant = path["gain"] * np.exp(-s * (path["delay"] + 0.5)) / (s if "integrator" in path else 1)
    plant *= np.prod([1 + lead * s for lead in path.get("leads", [])], axis=0)
    plant /= np.prod([1 + lag * s for lag in path["lags"]], axis=0)
    delta = 1 - np.exp(-s)
    control = tuning.proportional[0] + tuning.integral[0] / delta + tuning.derivative[0] * delta
    loop = plant * control / (1 + tuning.filter_time[0] * delta)
    crossed = np.flatnonzero((loop.imag[:-1] < 0) & (loop.imag[1:] >= 0) & (loop.real[1:] < 0))
    return float(1 / np.abs(loop[crossed[0] if len(crossed) else -1]))
