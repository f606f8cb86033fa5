"""What is drawn on top of a seed's linear plant: curves, valve faults, varying dynamics and poor sensors."""

from dataclasses import replace

from numpy.random import Generator

from dapctl.arrays import Tree
from dapctl_sim.bench.safety.distorted import DistortedScenario
from dapctl_sim.bench.safety.history import History
from dapctl_sim.bench.safety.plants import REST, log_uniform
from dapctl_sim.plants import ProcessScenario

_VALVE_FAULTS = {"slow_stem": (0.5, 3.0), "coarse_steps": (1.0, 4.0), "dead_zone": (2.0, 8.0)}
_VARYING = {"gain_ratio": (2.0, 4.0), "lag_ratio": (2.0, 5.0), "further_delay": (2.0, 12.0)}


def flawed(rng: Generator, history: History) -> History:
    """The same events, on a plant with further flaws. About one draw in seven has none."""
    plant = history[0].scenario
    distortion = _distortion(rng, plant)
    keys = _sensor_flaws(rng, plant) | {"distortion": distortion}
    measured = distortion.get("variation", {}).get("along") == "disturbance"
    if measured:
        path = {"gain": rng.uniform(-0.2, 0.2), "lags": [log_uniform(rng, 5, 60)]}
        transfer = [[path]] + [[None]] * (len(plant.rest) - 1)
        keys["disturbances"] = {"transfer": transfer, "rest": REST, "hold": rng.integers(80, 250), "size": 15.0}

    def with_flaws(scenario: ProcessScenario) -> ProcessScenario:
        config = scenario.told(plant={"disturbances": 1} if measured else {})
        return DistortedScenario.parse(scenario.table | keys | {"config": config})

    return [replace(spell, scenario=with_flaws(spell.scenario)) for spell in history]


def flaws_of(scenario: ProcessScenario) -> list[str]:
    """In words."""
    if not isinstance(scenario, DistortedScenario):
        return []
    distortion = scenario.distortion
    words = [name for name in ("input_curves", "output_curves", *_VALVE_FAULTS) if getattr(distortion, name)]
    if variation := distortion.variation:
        words.append(f"{' and '.join(sorted(variation.model_fields_set & {*_VARYING}))} along the {variation.along}")
    sensors = {
        "slow sensor": scenario.sensors.every.max() > 1,
        "spikes": scenario.noise.kind == "heavy_tailed",
        "hum": scenario.noise.kind == "periodic",
    }
    return [word.replace("_", " ") for word in words] + [name for name in sensors if sensors[name]]


def _distortion(rng: Generator, scenario: ProcessScenario) -> Tree:
    plant = scenario.config.plant
    distortion: Tree = {fault: log_uniform(rng, *span) for fault, span in _VALVE_FAULTS.items() if rng.random() < 0.12}
    if "dead_zone" in distortion:
        distortion["dead_zone_at"] = rng.uniform(-6, 6)
    for name, count in ("input_curves", plant.inputs), ("output_curves", plant.states):
        if rng.random() < 0.3:
            distortion[name] = [_curve(rng) for _ in range(count)]
    if rng.random() < 0.4:
        along = str(rng.choice(["output", "disturbance", "direction"]))
        varying = ["lag_ratio"] if along == "direction" else rng.permutation([*_VARYING])[: rng.integers(1, 4)].tolist()
        sizes = {name: log_uniform(rng, *_VARYING[name]) for name in varying}
        distortion["variation"] = {"along": along, "sign": rng.choice([-1.0, 1.0])} | sizes
    return distortion


def _curve(rng: Generator) -> Tree:
    """Steeper on one side, as a valve is; or steeper or flatter in the middle, as a titration is."""
    shapes = {"bend": rng.choice([-1, 1]) * rng.uniform(0.3, 0.8)}, {"outer": rng.choice([0.2, 0.4, 2.5])}
    return shapes[rng.integers(2)] | {"width": log_uniform(rng, 3, 15)}


def _sensor_flaws(rng: Generator, scenario: ProcessScenario) -> Tree:
    keys: Tree = {}
    if rng.random() < 0.12:
        keys["sensors"] = scenario.table["sensors"] | {"every": rng.integers(2, 9)}
    if rng.random() < 0.2 and scenario.sensors.noise.any():
        spikes, hum = {"kind": "heavy_tailed", "degrees": 2.2}, {"kind": "periodic", "period": rng.uniform(2.5, 12)}
        keys["noise"] = (spikes, hum)[rng.integers(2)]
    return keys
