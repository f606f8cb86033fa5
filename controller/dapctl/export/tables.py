"""The sizes and the numbers that `template.c` needs, under its names for them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dapctl.arrays import Array, Indices
from dapctl.export import compensator
from dapctl.export.frozen import Frozen
from dapctl.practical.characterise.anchor import straightened_plant
from dapctl.practical.design.plan import Horizon
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.run import authority
from dapctl.practical.run.compensator import settles
from dapctl.practical.run.constrain import target_room
from dapctl.practical.run.envelope import backoff_rate, least_backoff, widest_backoff
from dapctl.practical.run.kalman import Kalman
from dapctl.practical.run.pilot import NEAR_STEADY, WILD_TICKS
from dapctl.practical.run.preview import Preview
from dapctl.practical.run.ramp import CHANGES, LONGEST_PAUSE
from dapctl.practical.run.relay import SWITCHING, soon_weights
from dapctl.practical.run.steady import at_rest

_SHORTEST_ROW = 1e-15
_SUPERVISOR = "CLEAR", "TOLERATED", "REFUTED", "ALIKE", "SLOWLY", "TURNS", "SWUNG", "LARGE", "MOST_FACTOR"


@dataclass(frozen=True)
class Tables:
    sizes: dict[str, int]
    """Those that the state's declaration needs."""
    constants: dict[str, float]
    arrays: dict[str, ArrayLike]

    @classmethod
    def of(cls, frozen: Frozen) -> Self:
        plant, policy = frozen.settings.plant, frozen.running.policy
        dynamics, plan = Dynamics.of(policy.model), policy.robust.law.gains[0].plan
        rows, moves = plan.by_correction.shape
        sizes = {
            "ORDER": len(dynamics.A),
            "HIDDEN": dynamics.hidden,
            "INNOVATIONS": len(frozen.running.innovations),
            "MEMORY": policy.robust.law.M.shape[1],
            "ROOM": max(rows, plant.states + plant.inputs),
            "UNKNOWNS": moves + max(int(np.count_nonzero(plan.spread)), plant.states),
            "CHANGES": CHANGES,
            "CURVED": int(bool(policy.model.characteriser)),
        }
        keen, pace = policy.keen, policy.pace
        constants: dict[str, float] = {
            "ROWS": rows,
            "SETTLES": int(settles(policy.model)),
            "NEAR_STEADY": NEAR_STEADY,
            "PAUSE": LONGEST_PAUSE,
            "SWITCHED": int(any(plant.switched_levels)),
            "MOVES": moves,
            "GAINS": len(keen.gains) if keen else 0,
            "CHECKS": len(keen.errors) if keen else 0,
            "BASIS": len(policy.robust.basis.A),
            "WANDERING": int(policy.observer.wandering),
            "LIMITED": len(policy.limited),
            "WILD_TICKS": WILD_TICKS,
            "UNSTABLE": int(pace.unstable),
            "HELD_BACK": int(policy.target.slope.any()),
            "GAP": int(policy.gap > 0),
            "PATIENT": pace.patience,
            **{name.upper(): getattr(pace, name) for name in ("rate", "smoothing", "lag", "bearable")},
            **{name: getattr(authority, name) for name in _SUPERVISOR},
            "TIMEOUT": min(plant.x_timeout, 2 * 10**9),
        }
        parts = (
            _configured(frozen),
            _start(frozen),
            _filter(frozen, dynamics),
            _steady(frozen, dynamics),
            _feedback(frozen),
            _guards(frozen),
        )
        arrays = {name: array for part in parts for name, array in part.items()}
        if characteriser := policy.model.characteriser:
            sizes |= compensator.sizes(policy.model, characteriser)
            constants |= compensator.constants()
            arrays |= compensator.arrays(policy.model, characteriser)
        return cls(sizes, constants, arrays)


def _configured(frozen: Frozen) -> dict[str, ArrayLike]:
    plant, model = frozen.settings.plant, frozen.running.policy.model
    names = "u_min", "u_max", "u_rate", "u_rest", "u_min_on", "u_step", "x_min", "x_max", "x_valid"
    size = plant.states + plant.inputs
    centre, scale = np.pad(model.centre[:size], (0, plant.inputs)), model.scale[np.r_[:size, plant.states : size]]
    straight, plan = straightened_plant(plant, model), frozen.running.policy.robust.law.gains[0].plan
    ends = [
        straight.x_floor + straight.u_min + [-rate for rate in straight.u_rate],
        straight.x_ceiling + straight.u_max + straight.u_rate,
    ]
    return {name.upper(): getattr(plant, name) for name in names} | {
        "SETPOINT": frozen.setpoint,
        "DWELL": plant.u_dwell,
        "SWITCHING": SWITCHING,
        "LEAST_ON": ((straight.u_min_on - centre[plant.states : size]) / scale[plant.states : size]),
        "SOON": [soon_weights(model, plan, j, plant) for j in range(plant.inputs)],
        "BASE_GAIN": plant.gain,
        "CENTRE": model.centre,
        "SCALE": model.scale,
        "LIMITS": ((ends - centre) / scale).T,
    }


def _start(frozen: Frozen) -> dict[str, ArrayLike]:
    """What the controller remembers when a new run begins."""
    running, sensors, model = frozen.running, frozen.sensors, frozen.running.policy.model
    dx, size = model.states, model.states + model.inputs
    d = np.nan_to_num((sensors["disturbances"] - model.centre[size:]) / model.scale[size:])
    trust, frame, framed = running.track.authority, running.track.frame, np.r_[:dx, size : len(model.scale)]
    evidence, factor, offsets = (
        trust.evidence,
        frame.factor if frame else 1.0,
        frame.x_offset + frame.d_offset if frame else 0.0,
    )
    return {
        "AUTHORITY": np.r_[
            evidence.moments, evidence.quick, evidence.noise, evidence.upset, trust.keenness, trust.factor
        ],
        "FRAME": np.r_[bool(frame), factor, (offsets + (1 / factor - 1) * model.centre[framed]) / model.scale[framed]],
        "START": np.concatenate([running.track.estimate.values[: 2 * dx], d, np.zeros(dx), running.innovations]),
        "BACKOFF": np.reshape(frozen.state.envelope.backoff, (2, dx)) * bool(len(running.policy.limited)),
        "DEPARTURE": frozen.state.borne,
        "LARGEST_JUMP": sensors["largest"],
        "JUMP_RECORDS": np.minimum(sensors["records"], 3),
    }


def _filter(frozen: Frozen, dynamics: Dynamics) -> dict[str, ArrayLike]:
    model, observer = frozen.running.policy.model, frozen.running.policy.observer
    dx, h, step = model.states, dynamics.hidden, np.hstack([dynamics.A, dynamics.B, dynamics.D])
    holds = frozen.running.policy.holds
    patience, tolerance = (np.ones(dx), np.zeros(dx)) if holds is None else holds
    kalman = Kalman(model, dynamics, observer, frozen.settings.noise_bound)
    return {
        "MODEL": step[:dx],
        "SOURCE": step.argmax(1),
        "SIGNAL": dynamics.steady.argmax(1),
        "TRANSITION": dynamics.transition[:h, :h],
        "NOISE": observer.noise,
        "COVARIANCE": observer.covariance,
        "FILTER_GAIN": observer.gain[0],
        "SENSOR": model.quiet.sensor,
        "PATIENCE": patience.astype(int),
        "SAME": tolerance,
        "STEADY": kalman.steady,
        "DEVIATION": np.sqrt(kalman.steady[0]),
        "BOUND": kalman.bound,
        "FARTHEST": kalman.farthest,
        "KEEP": kalman.keep[:, 0],
        "WEIGHT": kalman.weight,
    }


def _steady(frozen: Frozen, dynamics: Dynamics) -> dict[str, ArrayLike]:
    policy = frozen.running.policy
    return {
        "ROBUST_GAIN": policy.robust.L,
        "BASIS_A": policy.robust.basis.A,
        "BASIS_B": policy.robust.basis.B,
        "FAST_GAIN": policy.observer.gain[1],
        "AT_REST": at_rest(policy, dynamics),
        "EVIDENCE_WEIGHT": policy.evidence_weights,
        "TRUSTING": authority.TRUSTING,
    }


def _feedback(frozen: Frozen) -> dict[str, ArrayLike]:
    policy = frozen.running.policy
    target, keen, robust = policy.target, policy.keen, policy.robust.law
    gains = (keen.gains if keen else ()) + robust.gains
    plans, preview = [gain.plan for gain in gains], Preview(Horizon(policy.model, Dynamics.of(policy.model)))
    dx, du = policy.model.states, policy.model.inputs
    return {
        "TARGET": target.free,
        "TARGET_OFFSET": target.moves @ target.slope,
        "TARGET_MOVES": np.pad(target.moves, ((0, 0), (0, plans[0].by_correction.shape[1] - du))),
        "TARGET_SIZES": _sizes(target.moves, np.arange(dx + du)),
        "TARGET_SPREAD": np.pad(target.spread, (0, du)),
        "TARGET_ROOM": np.pad(target_room(policy), (dx, 0)),
        "KEEN_M": keen.M if keen else np.zeros((du, 0)),
        "ROBUST_M": robust.M,
        "ERRORS": (keen or robust).errors,
        "REACH": [gain.reach for gain in gains],
        "K": [gain.K for gain in gains],
        "SLOPE": [2 * (gain.W[: dx + du, : dx + du] @ target.moves).T for gain in gains],
        "ROW_SIGNAL": plans[0].signal,
        "ROW_SPREAD": plans[0].spread,
        "ROW_SIZES": [_sizes(plan.by_correction, plan.signal) for plan in plans],
        "BY_STATE": [plan.by_state for plan in plans],
        "BY_INNOVATIONS": [plan.by_memory for plan in plans[:-1]] or np.zeros((0, len(plans[0].signal), 0)),
        "BY_MEMORY": plans[-1].by_memory,
        "BY_PRESSURE": [plan.by_pressure for plan in plans],
        "BY_RAMP": [preview.by_ramp(gain) for gain in gains],
        "BY_MOVE": [plan.by_correction for plan in plans],
    }


def _guards(frozen: Frozen) -> dict[str, ArrayLike]:
    plant, policy = frozen.settings.plant, frozen.running.policy
    risk, dx = plant.risk, plant.states
    return {
        "BACKOFF_STEP": backoff_rate(risk) * np.array([-risk, 1 - risk]),
        "BACKOFF_RANGE": np.column_stack([least_backoff(plant), [widest_backoff(risk)] * 2 * dx]).reshape(2, dx, 2),
        "TETHER": policy.room * frozen.settings.unit,
        "DISTANCE": policy.distance_weights,
        "NEEDED": ((policy.priced > 0) | np.isin(np.arange(dx), policy.limited)).astype(int),
    }


def _sizes(rows: Array, signals: Indices) -> Array:
    """The length of each row, and that of the longest one for the same signal."""
    lengths = np.linalg.norm(rows, axis=1) + _SHORTEST_ROW
    return np.column_stack([lengths, [lengths[signals == signal].max() for signal in signals]])
