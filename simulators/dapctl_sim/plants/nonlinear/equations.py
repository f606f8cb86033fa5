"""The balances of six processes. Each input is in percent, but for the reactor's."""

import numpy as np

from dapctl.arrays import Array
from dapctl_sim.plants.nonlinear.physics import Physics, Rows

KELVIN = 273.15


class HeatExchanger(Physics):
    """Steam heats a wall, and the wall heats water (°C), which is measured at the end of a pipe.

    d is the flow of water (kg/s), and the load is added to its inlet temperature.
    """

    dt, span, d_span = 2.0, (16.0, 150.0), (0.8, 3.2)
    inlet, specific_heat = 15.0, 4.18  # °C, kJ/(kg K)
    water, pipe, wall = 60.0, 24.0, 100.0  # kg, kg, kJ/K
    full_steam, rangeability = 1_000.0, 30.0  # kW; the valve is of equal percentage

    def flow(self, u: Array) -> Array:
        return self.full_steam * self.rangeability ** (u / 100 - 1)

    def rates(self, state: Array, u: Array, load: Array, d: Array) -> Rows:
        water, wall, age = state
        passed = self._conductance(d) * (wall - water)
        return (
            (passed / self.specific_heat + d * (self.inlet + load - water)) / self.water,
            (self.flow(u) - passed) / self.wall,
            1 - age * (d / self.pipe),  # The mean age of the water that leaves the pipe.
        )

    def steady(self, y: Array, d: Array) -> tuple[Array, Rows]:
        heat = d * self.specific_heat * (y - self.inlet)
        u = 100 * (1 + np.log(heat / self.full_steam) / np.log(self.rangeability))
        return u, (y, y + heat / self._conductance(d), self.pipe / d)

    def dead_time(self, state: Array) -> Array:
        return state[2, ...]

    def _conductance(self, d: Array) -> Array:
        """In kW/K, for turbulent flow."""
        return 14 * d**0.8


class Kiln(Physics):
    """An element radiates to the ware (°C), which loses heat by conduction and radiation.

    The load is the share by which a draught raises those losses.
    """

    dt, span = 30.0, (20.0, 1_400.0)
    room, full_power = 20.0, 12_000.0  # °C, W
    ware, element = 9_000.0, 4_000.0  # J/K
    conduction, leak, exchange = 2.0, 1.65e-9, 6e-9  # W/K, W/K⁴, W/K⁴

    def rates(self, state: Array, u: Array, load: Array, d: Array) -> Rows:
        ware, element = _fourth_power(state)
        passed = self.exchange * (element - ware)
        lost = (1 + load) * self._losses(state[0], ware)
        return (passed - lost) / self.ware, (self.full_power / 100 * u - passed) / self.element

    def steady(self, y: Array, d: Array) -> tuple[Array, Rows]:
        lost = self._losses(y, ware := _fourth_power(y))
        return 100 * lost / self.full_power, (y, (ware + lost / self.exchange) ** 0.25 - KELVIN)

    def dead_time(self, state: Array) -> float:
        return 60.0

    def _losses(self, celsius: Array, fourth_power: Array) -> Array:
        return self.conduction * (celsius - self.room) + self.leak * (fourth_power - (self.room + KELVIN) ** 4)


class ConicalTank(Physics):
    """A pump fills a cone, which drains by Torricelli's law and overflows at the top. The level is in cm.

    The load is the share by which the outlet is wider than usual.
    """

    dt, span = 4.0, (0.0, 200.0)
    bottom, flare = 10.0, 0.22  # The radius in cm, and its rise with the level.
    outlet, full_flow, pump_lag = 400.0, 10_000.0, 6.0  # cm³/s at a level of 1 cm, cm³/s, s

    def rates(self, state: Array, u: Array, load: Array, d: Array) -> Rows:
        level, inflow = state
        area = np.pi * (self.bottom + self.flare * level) ** 2
        outflow = (1 + load) * self.outlet * np.sqrt(level)
        return (inflow - outflow) / area, (self.full_flow / 100 * u - inflow) / self.pump_lag

    def steady(self, y: Array, d: Array) -> tuple[Array, Rows]:
        inflow = self.outlet * np.sqrt(y)
        return 100 * inflow / self.full_flow, (y, inflow)

    def dead_time(self, state: Array) -> float:
        return 14.0

    def confined(self, state: Array) -> Array:
        return np.array([np.minimum(np.maximum(state[0], 0.0), self.span[1]), state[1]])


class Reactor(Physics):
    """A first-order exothermic reaction in a stirred tank (°C). The input is the jacket's setpoint (°C).

    The jacket removes enough heat for every steady state to be stable, but near half conversion the gain is three
    times as high as at the ends, and the response rings. The load is the share by which the feed is richer.
    """

    dt, span = 20.0, (20.0, 140.0)
    residence, jacket_lag, cooling_time, mixing_time = 600.0, 100.0, 300.0, 15.0  # s
    feed, adiabatic_rise = 20.0, 120.0  # °C, K
    activation, half_converted = 8_500.0, 353.0  # E/R and a temperature, in K

    def rates(self, state: Array, u: Array, load: Array, d: Array) -> Rows:
        temperature, reactant, jacket = state
        reacting = self._rate_constant(temperature) * reactant
        exchanged = (self.feed - temperature) / self.residence + (jacket - temperature) / self.cooling_time
        return (
            exchanged + self.adiabatic_rise * reacting,
            (1 + load - reactant) / self.residence - reacting,
            (u - jacket) / self.jacket_lag,
        )

    def steady(self, y: Array, d: Array) -> tuple[Array, Rows]:
        reactant = 1 / (1 + self.residence * self._rate_constant(y))
        jacket = y + (y - self.feed - self.adiabatic_rise * (1 - reactant)) * self.cooling_time / self.residence
        return jacket, (y, reactant, jacket)

    def dead_time(self, state: Array) -> float:
        return 90.0

    def _rate_constant(self, celsius: Array) -> Array:
        """Arrhenius's, in series with the time that mixing takes."""
        slowness = np.exp(self.activation / (celsius + KELVIN) - self.activation / self.half_converted)
        return 1 / (self.residence * slowness + self.mixing_time)


class Neutraliser(Physics):
    """A pump doses caustic into a stirred tank of acid water with a carbonate buffer. An electrode reads its pH.

    The load is the share by which the water is more acid.
    """

    dt, span = 5.0, (2.0, 12.0)
    residence, electrode_lag = 120.0, 10.0  # s
    acid, full_dose, carbonate = 1.5e-3, 6e-3, 2e-3  # mol for each litre of water

    def __init__(self) -> None:
        ph = np.linspace(*self.span, 1_001)
        ions, first, second = 10**-ph, 10**-6.35, 10**-10.33
        charge = (first * ions + 2 * first * second) / (ions**2 + first * ions + first * second)
        self._ph, self._excess = ph, 1e-14 / ions - ions + self.carbonate * charge
        """The titration curve: the strong base, less the strong acid, that balances the charges at each pH."""

    def rates(self, state: Array, u: Array, load: Array, d: Array) -> Rows:
        electrode, excess = state
        return (
            (np.interp(excess, self._excess, self._ph) - electrode) / self.electrode_lag,
            (self.full_dose / 100 * u - (1 + load) * self.acid - excess) / self.residence,
        )

    def steady(self, y: Array, d: Array) -> tuple[Array, Rows]:
        excess = np.interp(y, self._ph, self._excess)
        return 100 * (excess + self.acid) / self.full_dose, (y, excess)

    def dead_time(self, state: Array) -> float:
        return 35.0


class VacuumChamber(Physics):
    """A leak valve of 4½ decades feeds a chamber (Pa), whose pump slows as the pressure rises.

    The load is the share by which the gas supply is stronger.
    """

    dt, span, noise_in_proportion = 0.5, (0.004, 2_000.0), True
    volume, speed, choking = 100.0, 20.0, 20.0  # l, l/s, Pa
    least_leak, decades, valve_lag = 0.1, 4.5, 1.0  # Pa l/s, and s for the lag

    def flow(self, u: Array) -> Array:
        return self.least_leak * 10 ** (self.decades / 100 * u)

    def rates(self, state: Array, u: Array, load: Array, d: Array) -> Rows:
        pressure, stem = state
        return ((1 + load) * self.flow(stem) - self._pumped(pressure)) / self.volume, (u - stem) / self.valve_lag

    def steady(self, y: Array, d: Array) -> tuple[Array, Rows]:
        stem = 100 / self.decades * np.log10(self._pumped(y) / self.least_leak)
        return stem, (y, stem)

    def dead_time(self, state: Array) -> float:
        return 0.75

    def _pumped(self, pressure: Array) -> Array:
        pumped: Array = self.speed * pressure / np.sqrt(1 + pressure / self.choking)
        return pumped


PHYSICS: dict[str, Physics] = {
    "heat_exchanger": HeatExchanger(),
    "kiln": Kiln(),
    "conical_tank": ConicalTank(),
    "reactor": Reactor(),
    "neutraliser": Neutraliser(),
    "vacuum_chamber": VacuumChamber(),
}


def _fourth_power(celsius: Array) -> Array:
    return np.square(np.square(celsius + KELVIN))
