"""What is known ahead, as a shift of the planned path. It enters linearly (Yu et al., 2020).

A later change δ of the setpoint adds −2 δᵀW s to the cost of that tick, where s is (z, u, du). A forecast disturbance
moves z by its response, which is the same as moving the setpoint the other way. A change of price adds δᵀu.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from dapctl.arrays import Array, Indices
from dapctl.loop.ahead import Ahead
from dapctl.practical.design.plan import Horizon
from dapctl.practical.dynamics import powers
from dapctl.practical.policy import Gain, Plan, Policy

LEADS = 2, 8, 32
"""Ticks ahead at which forecasts are checked."""
_FADING = 0.97
_RAMP_LASTS = 2
"""Reaction times."""
_SOON = 16
_SHARE = 0.3
"""A change of the setpoint within `_SOON` ticks of the dead time counts as an error of this share of its size."""


@dataclass(frozen=True)
class Outlook:
    """The schedules over the horizon, less the present values, in the model's units. None where nothing changes."""

    setpoint: Array | None
    z: Array | None
    """The response to the forecast disturbances."""
    price: Array | None

    def as_error(self, policy: Policy) -> float:
        """The size of the setpoints' coming change, for the choice of a gain."""
        if self.setpoint is None:
            return 0.0
        soon = self.setpoint[: len(policy.model.b) + _SOON] * policy.priced / (policy.target.spread + 1e-3)
        return _SHARE * float(np.abs(soon).max())


def price_slope(policy: Policy, ahead: Ahead | None) -> Array:
    """Along the target's moves, of this tick's prices less those that the policy takes for granted."""
    model, price = policy.model, (0.0 if ahead is None or ahead.price is None else ahead.price[0]) - policy.price
    slope: Array = price * model.scale[model.states :][: model.inputs] @ policy.target.moves[model.states :]
    return slope


class Preview:
    def __init__(self, horizon: Horizon) -> None:
        self.horizon, self._model = horizon, horizon.model

    def outlook(self, ahead: Ahead, skill: "Skill | None") -> Outlook:
        model, N = self._model, self.horizon.ticks
        dx, du = model.states, model.inputs
        setpoint, d, price = (None if rows is None or len(rows) < 2 else _changes(rows, N) for rows in ahead[:3])
        z = None
        if d is not None and skill:
            d *= (
                np.column_stack([np.interp(np.arange(N), LEADS, column) for column in skill.trust.T])
                / model.scale[dx + du :]
            )
            size, spectrum = self._impulses
            z = fft.irfft((spectrum @ fft.rfft(d, size, axis=0)[..., None])[..., 0], size, axis=0)[:N]
        return Outlook(
            None if setpoint is None else setpoint / model.scale[:dx],
            z,
            None if price is None else price * model.scale[dx : dx + du],
        )

    def shift(self, gain: Gain, outlook: Outlook) -> Array:
        """Of each row of the gain's plan."""
        plan, signals, (dx, du) = gain.plan, self._signals, (self._model.states, self._model.inputs)
        slopes = np.zeros(signals.shape[:2])
        if outlook.setpoint is not None:
            slopes -= 2 * outlook.setpoint @ gain.W[:dx]
        if outlook.z is not None:
            slopes += 2 * outlook.z @ gain.W[:dx]
        if outlook.price is not None:
            slopes[:, dx : dx + du] += outlook.price
        gradient = slopes.ravel() @ signals.reshape(slopes.size, -1)
        shift: Array = plan.by_correction @ (gradient @ plan.actions) / -2
        if outlook.z is not None:
            rows = plan.signal < dx
            shift[rows] += outlook.z[plan.tick[rows], plan.signal[rows]]
        return shift

    def by_ramp(self, gain: Gain) -> Array:
        """From the setpoints' change a tick, in the plant's units, to the shift if they go on so for a while."""
        model, plan = self._model, gain.plan
        gradients = gain.W[: model.states] @ self._ramped / model.scale[: model.states, None]
        shifts: Array = plan.by_correction @ (gradients @ plan.actions).T
        return shifts

    @cached_property
    def _ramped(self) -> Array:
        """From the planned actions to (z, u, du), summed over the ticks with a ramp for weight."""
        horizon, model = self.horizon, self._model
        dynamics, N, basis = horizon.dynamics, horizon.ticks, horizon.basis
        ramp = np.minimum(np.arange(N), _RAMP_LASTS * model.reaction).astype(float)
        impulses = powers(dynamics.B.T, dynamics.A.T, N)[:, :, : model.states]
        weights = np.array([np.correlate(np.pad(ramp[1:], (0, N)), one) for one in basis.T])
        z = np.tensordot(weights, impulses, 1).reshape(-1, model.states).T
        u, du = (np.kron(ramp @ one, np.eye(model.inputs)) for one in (basis, np.diff(basis, axis=0, prepend=0.0)))
        return np.vstack([z, u, du])

    @cached_property
    def _signals(self) -> Array:
        """From the planned actions to (z, u, du) at each tick."""
        horizon = self.horizon
        z = horizon.responses(np.eye(self._model.states, len(horizon.dynamics.A)))[1]
        return np.concatenate([z, horizon.actions, np.diff(horizon.actions, axis=0, prepend=0.0)], axis=1)

    @cached_property
    def _impulses(self) -> tuple[int, Array]:
        dynamics, N = self.horizon.dynamics, self.horizon.ticks
        impulses = np.roll(powers(np.eye(dynamics.states, len(dynamics.A)), dynamics.A, N) @ dynamics.D, 1, axis=0)
        impulses[0], size = 0.0, fft.next_fast_len(2 * N, real=True)
        return size, fft.rfft(impulses, size, axis=0)


def tightest(rows: Array, plan: Plan, places: Indices) -> Array:
    """The largest of a schedule's values from the tick of each of these rows of the plan up to its next check."""
    ticks, signal = np.minimum(plan.tick[places], len(rows) - 1), plan.signal[places]
    starts = signal * len(rows) + ticks
    # Each output's last check covers the rest of its schedule, and no more.
    ends = np.where(np.diff(signal, append=-1) == 0, np.roll(starts, -1), (signal + 1) * len(rows))
    largest: Array = np.maximum.reduceat(np.append(rows.T, 0.0), np.column_stack([starts, ends]).ravel())[::2]
    return largest


def _changes(rows: Array, ticks: int) -> Array:
    changes: Array = rows[np.minimum(np.arange(ticks), len(rows) - 1)] - rows[0]
    return changes


@dataclass(frozen=True)
class Skill:
    """How forecasts have turned out. Each array has a row for each of the LEADS, and a column for each disturbance."""

    tick: int
    start: Array
    """The disturbance when the forecast under test was made; NaN if there is none."""
    promised: Array
    """The change that it foretold."""
    agreement: Array
    """The fading sums of promised × realised, and of promised²."""
    energy: Array

    @classmethod
    def unknown(cls, disturbances: int) -> "Skill":
        nothing = np.zeros((len(LEADS), disturbances))
        return cls(0, nothing + np.nan, nothing, nothing, nothing)

    @property
    def trust(self) -> Array:
        """The factor on a forecast change. A forecast is believed until it has been tested.

        It is the cube of the least-squares one, since acting on a forecast's errors also costs moves.
        """
        return np.clip((self.agreement + 1e-300) / (self.energy + 1e-300), 0.0, 1.0) ** 3

    def after(self, d: Array, forecast: Array | None, elapsed: int) -> "Skill":
        """Score the forecasts that are due, and put the present one under test in their place."""
        tick = self.tick + max(elapsed, 1)
        if forecast is None and np.isnan(self.start).all():
            return Skill(tick, self.start, self.promised, self.agreement, self.energy)
        leads = np.array(LEADS)
        due = (tick // leads != self.tick // leads)[:, None]
        realised = d - self.start if elapsed else self.start * np.nan
        scored = due & np.isfinite(realised)
        agreement = np.where(scored, _FADING * self.agreement + self.promised * realised, self.agreement)
        energy = np.where(scored, _FADING * self.energy + self.promised**2, self.energy)
        if forecast is None:
            return Skill(tick, self.start * np.nan, self.promised, agreement, energy)
        promised = forecast[np.minimum(leads, len(forecast) - 1)] - forecast[0]
        return Skill(tick, np.where(due, d, self.start), np.where(due, promised, self.promised), agreement, energy)
