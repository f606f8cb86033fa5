"""Process plants in their own units. A new plant is one entry of PROCESSES."""

from collections.abc import Callable

from dapctl.arrays import Tree


def heater() -> Tree:
    plant = {"states": 1, "inputs": 1, "u_min": 0.0, "u_max": 100.0, "u_rest": 40.0, "setpoint": 60.0}
    return {
        "description": "Water (°C) downstream of a heater (%): two lags, 8 ticks of dead time and a noisy sensor",
        "dt": 5.0,
        "transfer": [[{"gain": 0.9, "lags": [90.0, 15.0], "delay": 40.0}]],
        "sensors": {"noise": 0.1},
        "setpoints": {"hold": 300, "size": 8.0},
        "loads": {"hold": 300, "first": 150, "size": 8.0},
        "config": {"plant": plant, "learning": {"probe": 10.0}},
        "cost": tracking_cost(1.0, 0.01),
    }


def doubling() -> Tree:
    return heater() | {
        "description": "The heater, whose gain doubles at tick 2,000",
        "change": {"at": 2_000, "gain": 2.0},
    }


def level() -> Tree:
    plant = {"states": 1, "inputs": 1, "u_min": 0.0, "u_max": 100.0, "u_rest": 50.0, "setpoint": 120.0}
    return {
        "description": "A level (cm) that integrates, drained by a pump (%); the sensor reads in steps of 0.5 cm",
        "dt": 2.0,
        "transfer": [[{"gain": -0.02, "integrator": True, "lags": [6.0], "delay": 5.0}]],
        "sensors": {"noise": 0.15, "resolution": 0.5},
        "setpoints": {"hold": 400, "size": 10.0},
        "loads": {"hold": 250, "first": 200, "size": 8.0},
        "config": {"plant": plant, "learning": {"probe": 10.0}},
        "cost": tracking_cost(1.0, 0.01),
    }


def wood_berry() -> Tree:
    def lagged(*entries: tuple[float, float, float]) -> list[Tree]:
        return [{"gain": gain, "lags": [lag], "delay": delay} for gain, lag, delay in entries]

    sizes = {"states": 2, "inputs": 2, "disturbances": 1}
    flows = {"u_min": [1.45, 1.21], "u_max": [2.45, 2.21], "u_rest": [1.95, 1.71]}
    return {
        "description": "Top and bottom compositions (%) of a distillation column; reflux and steam (lb/min)",
        "source": (
            "The transfer functions are from R. K. Wood and M. W. Berry, Terminal composition control of a binary "
            "distillation column, Chemical Engineering Science 28 (1973). The task and the limits are dapctl's."
        ),
        "dt": 1.0,
        "transfer": [lagged((12.8, 16.7, 1.0), (-18.9, 21.0, 3.0)), lagged((6.6, 10.9, 7.0), (-19.4, 14.4, 3.0))],
        "sensors": {"noise": 0.02},
        "setpoints": {"hold": 300, "size": 0.5},
        "disturbances": {
            "transfer": [lagged((3.8, 14.9, 8.1)), lagged((4.9, 13.2, 3.4))],
            "rest": 2.45,
            "hold": 300,
            "first": 150,
            "size": 0.3,
        },
        "config": {"plant": sizes | {"setpoint": [96.0, 2.5]} | flows, "learning": {"probe": 0.05}},
        "cost": tracking_cost(1.0, 20.0),
    }


def oven() -> Tree:
    plant = {"states": 2, "inputs": 1, "disturbances": 1, "u_min": 0.0, "u_max": 100.0, "u_rest": 40.0}
    plant_limits = {"setpoint": [150.0, 300.0], "x_ceiling": [175.0, 365.0], "risk": 0.02}
    return {
        "description": "A product and a heating element (°C) with a ceiling: dead time, a slow sensor and a recipe",
        "dt": 5.0,
        "transfer": [[{"gain": 1.5, "lags": [120.0, 20.0], "delay": 30.0}], [{"gain": 3.0, "lags": [15.0]}]],
        "sensors": {"noise": [0.1, 0.5], "every": [3, 1]},
        "setpoints": {"hold": 300, "size": [15.0, 0.0]},
        "loads": {"hold": 300, "first": 150, "size": 3.0},
        "disturbances": {
            "transfer": [[{"gain": -0.4, "lags": [100.0], "delay": 45.0}], [None]],
            "rest": 50.0,
            "hold": 220,
            "size": 15.0,
        },
        "ahead": {"setpoint": 40},
        "config": {"plant": plant | plant_limits, "learning": {"probe": 10.0}},
        "cost": tracking_cost([1.0, 0.0], 0.01),
    }


PROCESSES: dict[str, Callable[[], Tree]] = {
    plant.__name__: plant for plant in (heater, level, wood_berry, oven, doubling)
}


def tracking_cost(on_error: float | list[float], on_moves: float) -> list[Tree]:
    """The absolute error, and the squared moves."""
    return [{"kind": "l1", "on": "x", "weight": on_error}, {"kind": "quadratic", "on": "du", "weight": on_moves}]
