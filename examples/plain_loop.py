"""A controller inside an ordinary loop. It learns to hold a room at 21 °C against the weather."""

import numpy as np

from dapctl import Controller

CONFIG = {
    "plant": {"states": 1, "inputs": 1, "u_min": 0, "u_max": 100, "u_rest": 20, "setpoint": 21},
    "cost": [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "du", "weight": 1e-4}],
}


def room(temperature: float, heating: float, weather: float) -> float:
    """The plant. The controller is told nothing of this."""
    return temperature + 0.1 * (10 - temperature) + 0.02 * heating + weather


def main() -> None:
    weather = np.random.default_rng(0).normal(0, 0.05, 600)
    controlled = uncontrolled = 14.0
    errors = []
    with Controller.from_config(CONFIG) as controller:
        for w in weather:
            (heating,) = controller.step([controlled])
            controlled, uncontrolled = room(controlled, heating, w), room(uncontrolled, 20, w)
            errors.append([controlled - 21, uncontrolled - 21])
    with_control, without = np.mean(np.square(errors[300:]), axis=0)
    print(f"mean squared error: {with_control:.4f} with control, {without:.4f} without")


if __name__ == "__main__":
    main()
