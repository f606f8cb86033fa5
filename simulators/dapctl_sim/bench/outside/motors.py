"""Two drives of gym-electric-motor, with its default motors, references and protection."""

import sys
from collections.abc import Sequence
from functools import partial
from math import inf
from types import SimpleNamespace
from typing import Any

import numpy as np

from dapctl_sim.bench.outside.task import Act, Episode, Row, Task

_DC, _PMSM = "Cont-SC-PermExDc-v0", "Cont-CC-PMSM-v0"


def _play(name: str, outputs: Sequence[str], inputs: Sequence[str], seed: int, ticks: int, act: Act | None) -> Episode:
    """The environment counts in shares of its limits. dapctl is given amperes, volts and rad/s."""
    env = _environment(name, in_rotor_frame=act is not None)
    own: Any = None if act else _own_controller(env, name)
    drive = env.unwrapped
    x, u, referenced = (
        [drive.state_names.index(signal) for signal in signals]
        for signals in (outputs, inputs, drive.reference_generator.reference_names)
    )
    (state, reference), _ = env.reset(seed=seed)
    limits, wanted, applied, tripped = drive.limits, np.zeros_like(state), None, False
    rows: list[Row] = []
    while len(rows) < ticks and not tripped:
        wanted[referenced] = reference
        setpoint = (wanted * limits)[x]
        if act:
            action = act((state * limits)[x], setpoint, applied) / limits[u]
            action /= max(1.0, np.linalg.norm(action))  # The longest voltage vector that the inverter can always make.
            applied = action * limits[u]
        else:
            action = own.control(state, reference)
        (state, reference), _, tripped, _, _ = env.step(action)
        rows.append((setpoint, (state * limits)[u], (state * limits)[x]))
    env.close()
    return Episode.of(rows, bool(tripped))


def _environment(name: str, in_rotor_frame: bool) -> Any:
    """The PMSM's own controller turns its voltages into those of the three phases itself."""
    import gym_electric_motor as gem
    from gym_electric_motor.physical_system_wrappers import DeadTimeProcessor, DqToAbcActionProcessor

    wrappers = []
    if name == _PMSM:
        wrappers = [DeadTimeProcessor(steps=1)] + [DqToAbcActionProcessor.make("PMSM")] * in_rotor_frame
    return gem.make(name, visualization=(), physical_system_wrappers=wrappers, disable_env_checker=True)


def _own_controller(env: Any, name: str) -> Any:
    """Cascaded PI with feed-forward of the back EMF, which the package tunes from the motor's true parameters."""
    # The package imports its block diagrams at once. They need Qt and LaTeX, which it does not declare.
    drawing: Any = SimpleNamespace(build_block_diagram=None)
    sys.modules.setdefault("gem_controllers.block_diagrams.block_diagram", drawing)
    from gem_controllers import GemController

    controller = GemController.make(env, name, block_diagram=False, plot_references=False)
    if name == _DC:
        # Version 3.0.3 leaves this resistance an empty array. Before NumPy 2.2 that switched off a cap on the current
        # at speed, and since then it raises an error. This switches the cap off again; the current limit stays.
        stage = controller.controller.torque_controller.torque_to_current_stage
        stage.resistance, stage.voltage_limit = [1.0], [inf]
    controller.reset()
    return controller


DC_SPEED = Task(
    plant={
        "states": 2,
        "inputs": 1,
        "x_names": ["Speed (rad/s)", "Current (A)"],
        "u_names": ["Voltage (V)"],
        "u_min": [-60],
        "u_max": [60],
        # The drive trips at 210 A, and its own controller keeps to four fifths of that.
        "x_floor": [-inf, -168],
        "x_ceiling": [inf, 168],
    },
    probe_share=0.01,
    error_units=[1, inf],
    ticks=2_000,
    play=partial(_play, _DC, ["omega", "i"], ["u"]),
)

PMSM_CURRENT = Task(
    plant={
        "states": 2,
        "inputs": 2,
        "x_names": ["d current (A)", "q current (A)"],
        "u_names": ["d voltage (V)", "q voltage (V)"],
        "u_min": [-150, -150],
        "u_max": [150, 150],
        # The drive trips outside a circle of 400 A, and this square fits into it.
        "x_floor": -280,
        "x_ceiling": 280,
    },
    probe_share=0.01,
    error_units=[1, 1],
    ticks=2_000,
    play=partial(_play, _PMSM, ["i_sd", "i_sq"], ["u_sd", "u_sq"]),
)
