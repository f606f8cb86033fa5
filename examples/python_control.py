"""A python-control simulation with dapctl as one of its blocks: a mass on a spring, shaken by a random force."""

import control as ct
import numpy as np

from dapctl import Controller

DT, STEPS = 0.2, 1200
CONFIG = {
    "plant": {"states": 2, "inputs": 1, "u_min": -3, "u_max": 3},
    "cost": [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "u", "weight": 0.01}],
}


def block(controller: Controller) -> ct.NonlinearIOSystem:
    """python-control may evaluate an output many times a tick, but updates a state once, so the step belongs there.

    The action therefore reaches the plant one tick late, and the controller learns that delay.
    """
    return ct.nlsys(
        lambda t, held, measured, params: controller.step(measured, t=round(t / DT)),
        lambda t, held, measured, params: held,
        inputs=["position", "speed"],
        outputs="force",
        states=1,
        dt=DT,
    )


def main() -> None:
    A, B = [[0, 1], [-1, -0.1]], [[0, 0], [1, 1]]
    plant = ct.ss(A, B, np.eye(2), 0, inputs=["force", "shaking"], outputs=["position", "speed"]).sample(DT)
    times, shaking = DT * np.arange(STEPS), np.random.default_rng(0).normal(0, 1, STEPS)
    with Controller.from_config(CONFIG) as controller:
        loop = ct.interconnect([plant, block(controller)], inputs="shaking", outputs=["position", "speed"])
        controlled = ct.input_output_response(loop, times, shaking).outputs
        learned = controller.model().to_control()
    found, true = (abs(system(np.exp(3j * DT))[0, 0]) for system in (learned, plant))
    print(f"from force to position at 3 rad/s: {found:.3f} learned, {true:.3f} true")
    uncontrolled = ct.forced_response(plant, times, [np.zeros(STEPS), shaking]).outputs
    with_control, without = (np.mean(y[:, STEPS // 2 :] ** 2) for y in (controlled, uncontrolled))
    print(f"mean squared error: {with_control:.4f} with control, {without:.4f} without")


if __name__ == "__main__":
    main()
