"""The task of each nonlinear plant. A new plant is one entry of NONLINEAR, and one of PHYSICS."""

from collections.abc import Callable, Sequence

from dapctl.arrays import Tree
from dapctl_sim.plants.process.bundled import tracking_cost


def heat_exchanger() -> Tree:
    plant = _plant("Water (°C)", "Steam valve (%)", u_rest=67.8) | {"disturbances": 1}
    return _task(plant, [55, 63, 70, 60, 52, 44, 38, 47, 66], noise=0.1, load=3.0, probe=5.0, on_moves=0.01) | {
        "description": "Water (°C) behind an equal-percentage valve; its measured flow sets gain, lag and dead time",
        "physics": "heat_exchanger",
        "disturbances": {"rest": 2.0, "hold": 240, "first": 130, "levels": [0.5, -0.3, -1.1, -0.6, 1.1, 0.2, -0.8]},
    }


def kiln() -> Tree:
    plant = _plant("Ware (°C)", "Power (%)", u_rest=27.1)
    levels = [750, 900, 1_050, 1_100, 960, 800, 620, 480, 560]
    return _task(plant, levels, noise=0.5, load=0.15, probe=8.0, on_moves=0.1) | {
        "description": "Ware (°C) that is heated and cooled by radiation, so gain and lag fall as it gets hot",
        "physics": "kiln",
    }


def conical_tank() -> Tree:
    plant = _plant("Level (cm)", "Pump (%)", u_rest=40.0)
    return _task(plant, [100, 125, 150, 135, 90, 60, 35, 45, 70], noise=0.2, load=0.1, probe=5.0, on_moves=0.03) | {
        "description": "A level (cm) in a cone with a square-root outflow: quick when low, and slow when high",
        "physics": "conical_tank",
    }


def reactor() -> Tree:
    plant = _plant("Reactor (°C)", "Jacket (°C)", u_rest=75.1) | {"u_min": 40.0, "u_max": 110.0}
    return _task(plant, [70, 78, 86, 98, 90, 82, 74, 62, 55], noise=0.05, load=0.05, probe=3.0, on_moves=0.01) | {
        "description": "An exothermic stirred reactor (°C) that is stable, but rings near half conversion",
        "physics": "reactor",
    }


def neutraliser() -> Tree:
    plant = _plant("pH", "Caustic pump (%)", u_rest=52.3)
    levels = [7.0, 7.8, 8.6, 9.6, 9.0, 8.0, 6.6, 5.8, 6.3]
    return _task(plant, levels, noise=0.02, load=0.1, probe=3.0, on_moves=0.001) | {
        "description": "The pH of buffered water, whose titration curve is steepest near 8.3; long dead time",
        "physics": "neutraliser",
    }


def vacuum_chamber() -> Tree:
    plant = _plant("Pressure (Pa)", "Leak valve (%)", u_rest=50.9)
    return _task(plant, [1, 5, 20, 50, 10, 2, 0.3, 0.05, 0.2], noise=0.01, load=0.2, probe=3.0, on_moves=0.005) | {
        "description": "A pressure (Pa) over three decades, read with a noise of 1%",
        "physics": "vacuum_chamber",
    }


NONLINEAR: dict[str, Callable[[], Tree]] = {
    plant.__name__: plant for plant in (heat_exchanger, kiln, conical_tank, reactor, neutraliser, vacuum_chamber)
}


def _plant(output: str, source: str, u_rest: float) -> Tree:
    names = {"x_names": [output], "u_names": [source]}
    return {"states": 1, "inputs": 1, **names, "u_min": 0.0, "u_max": 100.0, "u_rest": u_rest}


def _task(plant: Tree, levels: Sequence[float], noise: float, load: float, probe: float, on_moves: float) -> Tree:
    """The setpoint goes round `levels`, from the first, at which the plant rests."""
    rest, *others = levels
    return {
        "sensors": {"noise": noise},
        "setpoints": {"hold": 200, "levels": [round(level - rest, 9) for level in (*others, rest)]},
        "loads": {"hold": 200, "first": 300, "size": load},
        "config": {"plant": plant | {"setpoint": rest}, "learning": {"probe": probe}},
        "cost": tracking_cost(1.0, on_moves),
    }
