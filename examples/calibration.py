"""Calibrate a three-colour lamp, whose drive currents reach a noisy colour sensor through an unknown linear map.

Run it with `python examples/calibration.py`.
"""

import numpy as np

from dapctl import HiddenMapLearner

WANTED = np.array([950.0, 1000.0, 1090.0])  # Sensor counts.


def true_colour(milliamps: np.ndarray) -> np.ndarray:
    """The lamp and the light of the room. The learner never sees these numbers."""
    counts_per_milliamp = np.array([[2.1, 0.8, 0.7], [1.0, 2.6, 0.3], [0.1, 0.4, 3.9]])
    return counts_per_milliamp @ milliamps + [60.0, 70.0, 40.0]


def main() -> None:
    rng = np.random.default_rng(0)
    learner = HiddenMapLearner(inputs=3, outputs=3, low=0, high=350)
    cost = [
        {"kind": "l2", "on": "x", "target": WANTED},  # The distance from the wanted colour,
        {"kind": "linear", "on": "u", "weight": 0.01},  # and a small price on current.
    ]
    for step in range(1, 501):
        milliamps = learner.act()
        learner.observe(true_colour(milliamps) + rng.normal(0, 25, 3), cost)
        if step in (1, 10, 30, 100, 500):
            error = np.linalg.norm(true_colour(milliamps) - WANTED)
            print(f"step {step:3}: {milliamps.round(1)} mA, off by {error:.1f} counts")


if __name__ == "__main__":
    main()
