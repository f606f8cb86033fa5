"""The physics of a building: rooms along corridors, which share walls and floors.

For each room, with air T, wall W, radiator heat Q, outdoor air To and a valve at u percent:

    Ca T' = Q + sun + people + Kw (W − T) + Ko (To − T) + Kn Σ (T of a neighbour − T)
    Cw W' = Kw (T − W)
    τ  Q' = P u(t − delay) / 100 − Q

Heat is in kW, and time in seconds.
"""

import math
from collections import deque

import numpy as np

from dapctl.arrays import Array, Mask, Tree

TICK_SECONDS = 300.0
TICKS_A_DAY = 288
ROOMS_A_FLOOR = 5
REST = 40.0
"""Percent. About what holds a room on an average day."""
FAULTS = "sticking valve", "small radiator", "frozen sensor", "closed lockshield"

_SUBSTEPS = 5
_K_WALL, _K_NEIGHBOUR, _C_WALL = 0.15, 0.03, 4_000.0
_NOISE, _STICTION, _SETBACK = 0.03, 25.0, 1.0


def room_names(rooms: int) -> list[str]:
    return [f"room-{1 + k // ROOMS_A_FLOOR}{1 + k % ROOMS_A_FLOOR:02}" for k in range(rooms)]


def room_config(name: str) -> Tree:
    """All that a loop is told. It is the same for every room."""
    plant = {"states": 1, "inputs": 1, "disturbances": 1, "period": TICK_SECONDS, "setpoint": 21.0, "effect": [[1]]}
    plant |= {"u_min": 0.0, "u_max": 100.0, "u_rest": REST}
    plant |= {"x_names": ["Room (°C)"], "u_names": ["Valve (%)"], "d_names": ["Outdoors (°C)"]}
    cost = [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "du", "weight": 2e-4}]
    return {"name": name, "plant": plant, "cost": cost, "learning": {"probe": 20.0}}


class Building:
    """Two with the same seed have the same rooms, weather, people and sensor noise."""

    def __init__(self, rooms: int, seed: int) -> None:
        rng, self._events = np.random.default_rng(seed).spawn(2)
        floor, place = np.divmod(np.arange(rooms), ROOMS_A_FLOOR)
        outer_sides = 1 + np.isin(place, (0, ROOMS_A_FLOOR - 1)) + (floor == floor[-1])
        self._k_outdoors = rng.uniform(0.02, 0.03, rooms) + 0.01 * outer_sides
        self._power = 50 * self._k_outdoors * rng.uniform(0.9, 1.3, rooms)
        self._c_air, self._lag = rng.uniform(500, 1_000, rooms), rng.uniform(600, 1_500, rooms)
        self._delay, self._window = rng.integers(0, 3, rooms), rng.uniform(0, 0.3, rooms)
        self._comfort = rng.choice([20.0, 20.5, 21.0, 21.5, 22.0], rooms)
        beside, above = np.flatnonzero(place[1:]), np.arange(rooms - ROOMS_A_FLOOR)
        self._one, self._other = np.r_[beside, above], np.r_[beside + 1, above + ROOMS_A_FLOOR]

        self.t = 0
        self.air, self._wall, self._heat = np.full(rooms, 20.0), np.full(rooms, 20.0), self._power * REST / 100
        self._valves = deque([np.full(rooms, REST)] * 3, maxlen=3)
        self._weather, self._occupied = 0.0, np.zeros(rooms, bool)
        self.faults: dict[int, str] = {}
        self.readings = self.air.copy()

    @property
    def outdoors(self) -> float:
        return 3 + self._weather - 3 * math.cos(2 * math.pi * (self._hour - 3) / 24)

    @property
    def setpoints(self) -> Array:
        """Lower at night."""
        return self._comfort - _SETBACK * (not 6 <= self._hour < 22)

    def thermostat_tuning(self) -> tuple[Array, Array]:
        """A PI's gain in percent a degree, and its integral time in ticks: Skogestad's rule, on the true constants."""
        conductance = _K_WALL + self._k_outdoors
        gain, lag = self._power / 100 / conductance, self._c_air / conductance + self._lag / 2
        delay = (self._delay + 0.5) * TICK_SECONDS + self._lag / 2
        return lag / (2 * gain * delay), np.minimum(lag, 8 * delay) / TICK_SECONDS

    def break_down(self) -> None:
        """From now on each kind of fault is in one room, as far as there are rooms."""
        rooms = np.linspace(0, len(self.air), len(FAULTS), endpoint=False).astype(int)
        self.faults = dict(zip(rooms.tolist(), FAULTS, strict=True))

    def step(self, u: Array) -> None:
        rooms, events = len(self.air), self._events
        stuck = self._has("sticking valve") & (abs(u - self._valves[0]) < _STICTION)
        self._valves.appendleft(np.where(stuck, self._valves[0], u))
        power = self._power * np.select([self._has("small radiator"), self._has("closed lockshield")], [0.1, 0.0], 1.0)
        supply = power * np.choose(self._delay, list(self._valves)) / 100
        self._occupied = (self._occupied ^ (events.random(rooms) < 0.04)) & (8 <= self._hour < 18)
        sun = math.sin(math.pi * (self._hour - 8) / 9) if 8 < self._hour < 17 else 0.0
        gains = 0.15 * self._occupied + self._window * sun
        dt, outdoors = TICK_SECONDS / _SUBSTEPS, self.outdoors
        for _ in range(_SUBSTEPS):
            across, into_wall = self.air[self._other] - self.air[self._one], _K_WALL * (self.air - self._wall)
            neighbours = np.bincount(self._one, across, rooms) - np.bincount(self._other, across, rooms)
            losses = into_wall + self._k_outdoors * (self.air - outdoors) - _K_NEIGHBOUR * neighbours
            self.air = self.air + dt * (self._heat + gains - losses) / self._c_air
            self._wall = self._wall + dt * into_wall / _C_WALL
            self._heat = self._heat + dt * (supply - self._heat) / self._lag
        self._weather += -self._weather / TICKS_A_DAY + events.normal(0, 0.12)
        self.readings = np.where(self._has("frozen sensor"), self.readings, events.normal(self.air, _NOISE))
        self.t += 1

    @property
    def _hour(self) -> float:
        return 24 * (self.t % TICKS_A_DAY) / TICKS_A_DAY

    def _has(self, fault: str) -> Mask:
        return np.isin(np.arange(len(self.air)), [room for room, kind in self.faults.items() if kind == fault])
