"""Random processes. A tick is the unit of time, every input runs from 0 to 100, and every signal rests at 50."""

from typing import Literal

import numpy as np
from numpy.random import Generator

from dapctl.arrays import Tree
from dapctl_sim.plants import ProcessScenario
from dapctl_sim.plants.process.bundled import tracking_cost

Family = Literal["stable", "integrating", "unstable"]

REST = 50.0
COSTS: dict[str, list[Tree]] = {
    "absolute": tracking_cost(1.0, 0.01),
    "quadratic": [{"kind": "quadratic", "on": "x", "weight": 0.2}, {"kind": "quadratic", "on": "du", "weight": 0.01}],
    "lopsided": [*tracking_cost(0.5, 0.01), {"kind": "hinge", "on": "x", "weight": 2.0}],
    "frugal": [{"kind": "huber", "on": "x"}, {"kind": "quadratic", "on": "u", "weight": 0.003, "target": REST}],
}

_SHAPES = {(1, 1): 0.5, (2, 2): 0.22, (3, 3): 0.12, (2, 1): 0.05, (1, 2): 0.05, (3, 2): 0.03, (2, 3): 0.03}
"""(outputs, inputs), and how often."""
_FLAWS = {"gain_ratio": (3.0, 3.0), "dead_band": (0.5, 3.0), "stiction": (0.5, 3.0)}


def random_plant(rng: Generator, family: Family, *, linear: bool = False) -> ProcessScenario:
    """Input k is the strongest on output k. The first such pair is of the `family`, and the others may be."""
    dx, du = [*_SHAPES][rng.choice(len(_SHAPES), p=[*_SHAPES.values()])]
    transfer: list[list[Tree | None]] = [
        [_coupling(rng, sure=i >= du or j >= dx) for j in range(du)] for i in range(dx)
    ]
    gain, has_gain = np.zeros((du, dx)), family == "unstable" or rng.random() < (0.15 if family == "stable" else 0.5)
    for k in range(min(dx, du)):
        transfer[k][k], gain[k, k] = _PAIRS[family if k == 0 or rng.random() < 0.3 else "stable"](rng)
    # Feedback that holds an unstable plant spends much of the input's range on any push.
    size = 0.4 if family == "unstable" else 1.0
    plant: Tree = {"states": dx, "inputs": du, "u_min": 0.0, "u_max": 100.0, "u_rest": REST, "setpoint": REST}
    if has_gain:
        plant["gain"] = gain
    if rng.random() < 0.25:
        plant["u_rate"] = round(rng.uniform(3, 20))
    table = {
        "name": family,
        "transfer": transfer,
        "rest": REST,
        "sensors": {
            "noise": 0.0 if rng.random() < 0.15 else log_uniform(rng, 0.02, 0.5),
            "resolution": 0.5 if rng.random() < 0.15 and not linear else 0.0,
        },
        "actuators": {flaw: rng.uniform(*span) for flaw, span in _FLAWS.items() if rng.random() < 0.15 and not linear},
        "setpoints": {"hold": rng.integers(100, 300), "size": 8 * size},
        "loads": {"hold": rng.integers(100, 300), "first": rng.integers(200), "size": 6 * size},
        "config": {"plant": plant, "learning": {"probe": rng.choice([5, 10]) * size}},
        "cost": COSTS[rng.choice([*COSTS])],
    }
    return ProcessScenario.parse(table)


def described(scenario: ProcessScenario) -> str:
    plant, entries = scenario.config.plant, [entry for row in scenario.transfer for entry in row if entry]
    lag = max((abs(lag) for entry in entries for lag in entry.lags), default=0)
    traits = {
        f"lag {lag:.0f}": True,
        f"delay {max(entry.delay for entry in entries):.0f}": True,
        f"noise {scenario.sensors.noise.max():.2f}": True,
        "inverse response": any(entry.leads for entry in entries),
        "resonance": any(entry.resonance for entry in entries),
        "coarse sensor": scenario.sensors.resolution.any(),
        **{flaw.replace("_", " "): True for flaw in scenario.table.get("actuators", ())},
        "rate limit": np.isfinite(plant.u_rate).any(),
        "base gain": np.any(plant.gain),
    }
    return ", ".join([f"{scenario.name} {plant.states}×{plant.inputs}", *(name for name in traits if traits[name])])


# Each of the next three gives a transfer function, and a gain of the base policy that suits it.


def _stable(rng: Generator) -> tuple[Tree, float]:
    lag, gain = log_uniform(rng, 2, 60), _signed(rng, 0.5, 2)
    transfer: Tree = {"gain": gain, "lags": [lag], "delay": _delay(rng, 30)}
    shape = rng.choice(["one lag", "two lags", "inverse", "resonant"], p=[0.35, 0.4, 0.125, 0.125])
    if shape == "resonant":
        transfer |= {"lags": [lag / 10], "resonance": {"time_constant": 1 + lag / 6, "damping": rng.uniform(0.1, 0.5)}}
    elif shape != "one lag":
        transfer["lags"].append(lag * rng.uniform(0.1, 1))
    if shape == "inverse":
        transfer["leads"] = [-lag * rng.uniform(0.2, 0.8)]
    return transfer, -0.15 / gain


def _integrating(rng: Generator) -> tuple[Tree, float]:
    slope, lag, delay = _signed(rng, 0.01, 0.1), log_uniform(rng, 0.5, 10), _delay(rng, 15)
    return {"gain": slope, "integrator": True, "lags": [lag], "delay": delay}, -1 / (slope * (30 + 4 * (lag + delay)))


def _unstable(rng: Generator) -> tuple[Tree, float]:
    """gain / (1 − T s) is held by a loop gain above 1, if the dead time is short beside T."""
    time, gain = log_uniform(rng, 5, 80), _signed(rng, 0.5, 2)
    transfer = {"gain": gain, "lags": [-time, time * rng.uniform(0.01, 0.1)], "delay": _delay(rng, max(1, time / 6))}
    return transfer, rng.uniform(1.8, 3) / gain


_PAIRS = {"stable": _stable, "integrating": _integrating, "unstable": _unstable}


def _coupling(rng: Generator, sure: bool) -> Tree | None:
    if rng.random() < 0.25 and not sure:
        return None
    return {"gain": _signed(rng, 0.1, 0.5), "lags": [log_uniform(rng, 2, 60)], "delay": _delay(rng, 30)}


def _delay(rng: Generator, longest: float) -> float:
    return 0.0 if rng.random() < 0.3 else log_uniform(rng, 0.5, longest)


def _signed(rng: Generator, low: float, high: float) -> float:
    return float(rng.choice([-1, 1])) * log_uniform(rng, low, high)


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())
