"""The loop that `dapctl-sim demo` runs unless it is given another."""

from math import inf

from dapctl_sim.plants import ProcessScenario
from dapctl_sim.plants.process.bundled import tracking_cost

STEPS = 2_400


def water_heater() -> ProcessScenario:
    plant = {
        "states": 2,
        "inputs": 1,
        "x_names": ["Water (°C)", "Element (°C)"],
        "u_names": ["Power (%)"],
        "u_min": 0.0,
        "u_max": 100.0,
        "u_rest": 40.0,
        "setpoint": [60.0, 120.0],
        "x_ceiling": [inf, 170.0],
    }
    table = {
        "name": "water_heater",
        "description": "Water behind 40 s of dead time, with sensor noise, load steps and a ceiling on the element",
        "dt": 5.0,
        "transfer": [[{"gain": 0.9, "lags": [90.0, 15.0], "delay": 40.0}], [{"gain": 2.0, "lags": [15.0]}]],
        "sensors": {"noise": [0.1, 0.5]},
        "setpoints": {"hold": 200, "first": 150, "levels": [[10.0, 0.0], [-5.0, 0.0]]},
        "loads": {"hold": 200, "first": 250, "size": 8.0},
        "config": {"plant": plant, "learning": {"probe": 10.0}},
        "cost": tracking_cost([1.0, 0.0], 0.01),
    }
    return ProcessScenario.parse(table)
