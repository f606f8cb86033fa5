"""A PID with characterisers and a gain schedule, as an engineer who knows the true plant would set it up."""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array
from dapctl_sim.plants.nonlinear.physics import Integrated
from dapctl_sim.plants.process.world import ProcessWorld
from dapctl_sim.plants.world import Act

_POINTS = 512


@dataclass(frozen=True)
class Schedule:
    """Times are in ticks. With one more axis at the end of each setting, they are many schedules side by side."""

    knots: Array
    """Rising values of the measured disturbance if there is one, and otherwise of the output."""
    gains: Array
    """(kp, ki, kd and the setpoint weight b; knots)."""
    lean: Array
    """Along the output, the gains are read this share of the way from the reading to the setpoint."""
    filter_time: Array
    setpoint_time: Array
    tracking: Array
    """The rate of back-calculation, over ki / kp."""
    feedforward: Array
    lead: Array
    """What a change of the feed-forward is first multiplied by, less 1. It fades in `lead_time`."""
    lead_time: Array


def scheduled_pid(schedule: Schedule, plant: Integrated, world: ProcessWorld) -> Act:
    """v = kp (r − y) − kd Δy + Σ (ki (r − y) − kp (1 − b) Δr) + feed-forward, from the plant's rest.

    r and y are the filtered setpoint and reading, each turned into the flow through the valve that would hold it. The
    action is the opening that passes the flow v. So both static curves are undone exactly, and the schedule has only
    the dynamics left to follow. The feed-forward is the further flow that the setpoint needs under the measured
    disturbance. What the limits cut off v is taken from the sum, which therefore does not wind up.
    """
    physics, setpoints, knots = plant.physics, world.setpoints[:, 0], schedule.knots

    def holding(y: Array, d: Array | float) -> Array:
        return physics.flow(physics.steady(y, np.broadcast_to(d, y.shape))[0])

    outputs = (np.geomspace if physics.noise_in_proportion else np.linspace)(*physics.span, _POINTS)
    openings = np.linspace(world.low[0], world.high[0], _POINTS)
    held, flows = holding(outputs, plant.d), physics.flow(openings)
    targets, measured = np.interp(setpoints, outputs, held), world.scenario.measured
    further = holding(setpoints, world.d[: world.steps, 0] if measured else plant.d) - holding(setpoints, plant.d)
    smoothing, easing, fading = (
        1 / (1 + time) for time in (schedule.filter_time, schedule.setpoint_time, schedule.lead_time)
    )
    places = np.arange(len(knots), dtype=float)
    corners = places.reshape(-1, *(1,) * schedule.lean.ndim)
    aims = np.interp(world.d[:, 0] if measured else setpoints, knots, places)
    r = y = np.interp(np.full(schedule.lean.shape, plant.y), outputs, held)
    total, faded = y.copy(), np.zeros_like(y)

    def act(t: int, x: Array, previous: Array) -> Array:
        nonlocal r, y, total, faded
        reading, place = x[..., 0], aims[t]
        if not measured:
            place = place + (1 - schedule.lean) * (np.interp(reading, knots, places) - place)
        kp, ki, kd, b = (schedule.gains * np.maximum(1 - np.abs(place - corners), 0)).sum(1)
        dr, dy = easing * (targets[t] - r), smoothing * (np.interp(reading, outputs, held) - y)
        r, y = r + dr, y + dy
        total = total + ki * (error := r - y) - kp * (1 - b) * dr
        v = kp * error - kd * dy + total
        if measured:
            faded = faded + fading * (further[t] - faded)
            v = v + schedule.feedforward * further[t] + schedule.lead * (further[t] - faded)
        u = world.limited(np.interp(v, flows, openings)[..., None], previous)
        total = total + np.minimum(schedule.tracking * ki / kp, 1) * (physics.flow(u[..., 0]) - v)
        return u

    return act
