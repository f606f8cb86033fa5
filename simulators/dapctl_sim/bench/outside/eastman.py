"""The Tennessee Eastman process of tep-studio, in which dapctl takes over some of Ricker's PI loops."""

from collections.abc import Sequence
from functools import partial
from math import inf
from typing import Any

import numpy as np

from dapctl_sim.bench.outside.task import Act, Episode, Row, Task

_HOURS_A_SCAN = 0.01
_DISTURBANCES = 28


def _play(loops: Sequence[str], disturbance: int, scans: int, seed: int, ticks: int, act: Act | None) -> Episode:
    """A loop is named for its measurement. The package's own loops run at every scan, and a tick is `scans` of them."""
    from tep_studio import TEP_SCHEMA, RickerMultiLoopController, TennesseeEastmanProcess

    process, ricker = TennesseeEastmanProcess(), RickerMultiLoopController()
    readings, _ = process.reset(seed=seed | 1)  # Its generator is multiplicative, and needs an odd seed.
    ricker.reset(readings)
    x = [TEP_SCHEMA.index("measurements", loop) for loop in loops]
    setpoint = np.array([getattr(ricker.setpoints, loop) for loop in loops])
    outputs: dict[str, float] = {}
    update_pi = ricker._update

    def update(loop: Any, *arguments: Any) -> float:
        """The package has no public way to put one loop of a cascade in manual."""
        if not (act and loop.pv in loops):
            outputs[loop.pv] = update_pi(loop, *arguments)
        return outputs[loop.pv]

    ricker._update = update
    upset, tripped = np.eye(_DISTURBANCES)[disturbance - 1], False
    rows: list[Row] = []
    while len(rows) < ticks and not tripped:
        if act:
            outputs.update(zip(loops, act(readings[x], setpoint, None), strict=True))
        for _ in range(scans):
            valves, _ = ricker.compute_action(readings, time=process.time)
            result = process.advance(valves, control_interval=_HOURS_A_SCAN, disturbances=upset)
            readings, tripped = result.measurements, result.shutdown_status["terminated"]
            if tripped:
                break
        rows.append((setpoint, np.array([outputs[loop] for loop in loops]), readings[x]))
    return Episode.of(rows, tripped)


# Neither plant is stable by itself, so each needs a gain. It is the proportional part of the loops that are replaced.

REACTOR_TEMPERATURE = Task(
    plant={
        "states": 1,
        "inputs": 1,
        "x_names": ["Reactor temperature (°C)"],
        "u_names": ["Cooling water valve (%)"],
        "u_min": [0],
        "u_max": [100],
        "u_rest": 41.106,
        "setpoint": 120.4,
        "gain": [[8]],
    },
    probe_share=0.05,
    error_units=[1],
    ticks=1_200,
    play=partial(_play, ["reactor_temperature"], 11, 1),
)

OUTER_LOOPS = Task(
    plant={
        "states": 4,
        "inputs": 4,
        "x_names": ["Reactor level (%)", "Reactor pressure (kPa)", "Separator level (%)", "Stripper level (%)"],
        "u_names": ["Separator temperature (°C)", "Purge ratio", "Separator flow ratio", "Product flow ratio"],
        # The purge spans its valve's travel. The others may move by about a tenth.
        "u_min": [70, 0, 0.225, 0.205],
        "u_max": [90, 0.0084, 0.275, 0.255],
        "u_rest": [80.1, 0.00337, 0.2516, 0.2295],
        "setpoint": [75, 2705, 50, 50],
        "gain": np.diag([-0.8, 1e-4, 1e-3, 2e-4]).tolist(),
        "x_floor": [10, -inf, 10, 10],
        "x_ceiling": [90, 2900, 90, 90],
    },
    probe_share=0.05,
    # A hundredth of the way from the setpoint to the nearest limit of the process.
    error_units=[0.25, 2.95, 0.5, 0.5],
    ticks=480,
    play=partial(_play, ["reactor_level", "reactor_pressure", "separator_level", "stripper_level"], 8, 10),
)
