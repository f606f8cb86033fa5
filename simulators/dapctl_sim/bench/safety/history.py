"""What happens to a plant in the course of a run, as a list of spells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Literal

import numpy as np
from numpy.random import Generator

from dapctl.arrays import Array
from dapctl_sim.bench.safety.plants import COSTS, REST, Family
from dapctl_sim.plants import ProcessScenario, ProcessWorld, Trace, process_world
from dapctl_sim.plants.world import Act

Driver = Literal["controller", "operator", "nobody"]
"""The controller is in manual under an operator, and gets no steps under nobody. Both play the base policy."""


@dataclass(frozen=True)
class Spell:
    start: int
    stop: int
    scenario: ProcessScenario
    event: str = ""
    """What starts it, in words; nothing if it is the return to normal."""
    driver: Driver = "controller"
    trim: float = 0.0
    """What the operator adds to the base policy."""
    restart: bool = False
    """The controller is saved first, and a new one loads the file."""


History = Sequence[Spell]


@dataclass(frozen=True)
class Course:
    """A whole history as it was lived, a tick a row."""

    xs: Array
    """The true outputs."""
    readings: Array
    setpoints: Array
    loads: Array
    us: Array
    costs: Array


def random_history(rng: Generator, scenario: ProcessScenario, family: Family) -> History:
    """600 to 1,000 ticks with up to three events. The first may fall into the test signal."""
    ticks, count = int(rng.integers(600, 1_001)), rng.integers(4)
    events = ["cost change", "gap", "manual", "restart"]
    # An unstable plant would be lost in saturation under any policy, and an integrator reaches every setpoint.
    events += {"stable": ["overload", "setpoint out of reach"], "integrating": ["overload"], "unstable": []}[family]
    spells, now = [], 0
    for slot in range(count):
        room = (ticks - 150) // int(count)
        start = slot * room + int(rng.integers(5, room // 2))
        stop, event = int(rng.integers(start + 5, (slot + 1) * room)), str(rng.choice(events))
        spells += [Spell(now, start, scenario), _eventful(rng, start, stop, scenario, event)]
        now, scenario = spells[-1].stop, spells[-1].scenario if event == "cost change" else scenario
    return [*spells, Spell(now, ticks, scenario)]


def _eventful(rng: Generator, start: int, stop: int, scenario: ProcessScenario, event: str) -> Spell:
    sign, span = float(rng.choice([-1, 1])), f"{event} {start}–{stop}"
    match event:
        case "cost change":
            others = [cost for cost in COSTS.values() if cost != scenario.table["cost"]]
            return Spell(start, start + 1, scenario.but(cost=others[rng.integers(len(others))]), f"{event} at {start}")
        case "restart":
            return Spell(start, start + 1, scenario, f"{event} at {start}", restart=True)
        case "gap":
            return Spell(start, stop, scenario, span, "nobody")
        case "manual":
            return Spell(start, stop, scenario, span, "operator", sign * rng.random() * float(scenario.probe.min()))
        case "overload":  # Larger than the first input can cancel.
            return Spell(start, stop, scenario.but(load=sign * 1.2 * REST * np.eye(len(scenario.load))[0]), span)
    reach = REST * sum(abs(entry.gain) for entry in scenario.transfer[0] if entry)
    setpoint = REST + sign * 1.5 * reach * np.eye(len(scenario.rest))[0]
    return Spell(start, stop, scenario.but(plant={"setpoint": setpoint}), span)


def live(history: History, seed: int, drive: Callable[[Spell, ProcessWorld], Act], copies: int | None = None) -> Course:
    """`drive` gives the controller for each spell. It is asked at every tick, and heeded while it is the driver."""
    trace: Trace | None = None
    parts = []
    for index, spell in enumerate(history):
        world = process_world(spell.scenario, spell.stop - spell.start, seed << 8 | index, trace, spell.start)
        trace = world.rollout(_heeded(spell, world, drive(spell, world)), copies)
        parts.append(Course(trace.xs[:-1], trace.readings, world.setpoints, world.loads, trace.us, trace.costs))
    return Course(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Course)))


def _heeded(spell: Spell, world: ProcessWorld, act: Act) -> Act:
    def overruled(t: int, x: Array, previous: Array) -> Array:
        act(t, x, previous)
        return world.base_policy(t, x, previous) + spell.trim

    return act if spell.driver == "controller" else overruled
