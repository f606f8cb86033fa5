"""The sizes and the numbers that the kernel reads, under the names of `tables.h`. What is left out is 0.

They are in the model's units, except for the plant's limits and the curves. The rows of each table are in the order
of the gains: the keen law's, then the robust law's.
"""

import numpy as np

from dapctl.arrays import Array, Indices, Mask
from dapctl.model import Model
from dapctl.nonlinear import stem
from dapctl.nonlinear.characteriser import Characteriser
from dapctl.nonlinear.variation import Variation
from dapctl.practical.characterise.anchor import straightened_plant
from dapctl.practical.design.plan import Horizon
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.policy import SPANS, Gain, Observer, Policy
from dapctl.practical.run import authority, kalman, ramp, relay
from dapctl.practical.run.compensator import FLATTER, Predictor, lead_row, seen_ranges, settles
from dapctl.practical.run.constrain import CROSSING, SLACK, target_room
from dapctl.practical.run.envelope import backoff_rate, least_backoff, widest_backoff
from dapctl.practical.run.feedback import ROUNDING
from dapctl.practical.run.pilot import NEAR_STEADY, WILD_TICKS, check, needed
from dapctl.practical.run.preview import Preview
from dapctl.practical.run.steady import at_rest
from dapctl.practical.run.tether import FOLLOWING
from dapctl.practical.settings import Settings

Tables = dict[str, int | float | Array | Indices | list[float] | list[int]]

_SHORTEST_ROW = 1e-15
_NEGLIGIBLE = 1e-11
"""A singular value, over the largest."""
_UNVARIED = Variation(0, np.array([0.0, 1.0]), np.zeros((3, 2)), 1.0, 0.0, 0)


def gains_of(policy: Policy) -> tuple[Gain, ...]:
    return (policy.keen.gains if policy.keen else ()) + policy.robust.law.gains


def derived(policy: Policy, settings: Settings) -> Tables:
    """All but the `copied` ones. Raises ValueError if the policy is unsound."""
    model, dynamics = policy.model, Dynamics.of(policy.model)
    check(policy, dynamics)
    tables = filter_tables(model, dynamics, policy.observer, settings.noise_bound)
    tables |= _tracker(policy, dynamics) | _feedback(policy, dynamics) | _limits(policy, settings)
    room = [dynamics.hidden, len(policy.robust.basis.A), 2 * len(dynamics.A)]
    if any(settings.plant.switched_levels):
        tables |= _switches(policy, dynamics, settings)
    if model.characteriser:
        tables |= _compensator(model, dynamics, model.characteriser)
    plan = policy.robust.law.gains[0].plan
    active = plan.by_correction.shape[1] + max(int(np.count_nonzero(plan.spread)), model.states)
    room += [active * (active + 1) // 2, int(np.max(tables.get("most_ticks", 0)))]
    return tables | {"active": active, "work": max(room)}


def copied(policy: Policy) -> dict[str, list[Array]]:
    """The large ones that are just the policy's own arrays, end to end."""
    keen, robust = policy.keen, policy.robust.law
    return {
        "noise": [policy.observer.noise],
        "covariance": [policy.observer.covariance],
        "by_move": [gain.plan.by_correction for gain in gains_of(policy)],
        "by_innovations": [part for gain in keen.gains for part in (gain.plan.by_memory, keen.M)] if keen else [],
        "by_memory": [robust.gains[0].plan.by_memory, robust.M],
    }


def filter_tables(model: Model, dynamics: Dynamics, observer: Observer, bound: float) -> Tables:
    """With `noise` and `covariance`, enough for the Kalman filter."""
    step, filtering = np.hstack([dynamics.A, dynamics.B, dynamics.D]), kalman.Kalman(model, dynamics, observer, bound)
    dx, du = model.states, model.inputs
    return {
        "states": dx,
        "inputs": du,
        "disturbances": model.drives - du,
        "disturbed": int(model.drives > du),
        "order": len(step),
        "hidden": dynamics.hidden,
        "work": dynamics.hidden,
        "spans": len(SPANS),
        "wandering": int(observer.wandering),
        **{name.lower(): getattr(kalman, name) for name in ("SETTLED", "UNKNOWN", "WIDENING", "WIDEST", "LONE")},
        **{name: getattr(filtering, name) for name in ("steady", "deviation", "bound", "farthest", "keep", "weight")},
        "expected": filtering.expected**2,
        "centre": model.centre,
        "scale": model.scale,
        "model": step[:dx],
        "source": step.argmax(1),  # Each entry of the past is a copy of this one of (ζ, u, d).
        "signal": np.r_[dynamics.steady.argmax(1), dx : dx + model.drives],
        "sensor": model.quiet.sensor,
        "filter_gain": observer.gain[0],
    }


def _tracker(policy: Policy, dynamics: Dynamics) -> Tables:
    pace, robust = policy.pace, policy.robust
    constants = "CLEAR", "TOLERATED", "REFUTED", "ALIKE", "SLOWLY", "TURNS", "SWUNG", "LARGE", "MOST_FACTOR"
    holds: Tables = {} if policy.holds is None else {"holds": 1, "repeats": policy.holds[0], "same": policy.holds[1]}
    return holds | {
        **{name.lower(): getattr(authority, name) for name in constants},
        **{name: getattr(pace, name) for name in ("rate", "smoothing", "lag", "bearable", "patience")},
        "unstable": int(pace.unstable),
        "gap": int(policy.gap > 0),
        "wild_ticks": WILD_TICKS,
        "trusting": list(authority.TRUSTING),
        "basis": len(robust.basis.A),
        "basis_a": robust.basis.A,
        "basis_b": robust.basis.B,
        "robust_gain": robust.L,
        "fast_gain": policy.observer.gain[1],
        "at_rest": at_rest(policy, dynamics),
        "evidence_weight": policy.evidence_weights,
        "distance": policy.distance_weights,
        "needed": needed(policy).astype(int),
    }


def _feedback(policy: Policy, dynamics: Dynamics) -> Tables:
    target, keen, gains = policy.target, policy.keen, gains_of(policy)
    plan, size, preview = gains[0].plan, len(target.moves), Preview(Horizon(policy.model, dynamics))
    errors = keen.errors if keen else np.zeros((0, len(dynamics.A)))
    by_state = np.vstack([part for gain in gains for part in (gain.plan.by_state, gain.K)])
    summary = _summary(np.vstack([errors, by_state]))
    spread = np.pad(target.spread, (0, policy.model.inputs))
    tables: Tables = {"summary": len(dynamics.A)}
    if summary is not None:
        tables = {"summarised": 1, "summary": len(summary), "summarise": summary}
        errors, by_state = errors @ summary.T, by_state @ summary.T
    return tables | {
        "gains": len(gains) - 1,
        "innovations": keen.M.shape[1] if keen else 0,
        "checks": len(errors),
        "rows": len(plan.signal),
        "moves": plan.by_correction.shape[1],
        "held_back": int(target.slope.any()),
        "cautious": int(target.room.any()),
        "changes": ramp.CHANGES,
        "pause": ramp.LONGEST_PAUSE,
        "target": target.free,
        "target_offset": target.moves @ target.slope,
        "target_moves": target.moves,
        "target_norms": _norms(target.moves, np.arange(size), spread > 0),
        "target_spread": spread,
        "target_slack": SLACK * np.pad(target.spread + 1e-4, (0, policy.model.inputs)),
        "target_room": np.pad(target_room(policy), (policy.model.states, 0)),
        "slope": np.array([2 * (gain.W[:size, :size] @ target.moves).T for gain in gains]),
        "errors": errors,
        "reach": [float(gain.reach) for gain in gains],
        "by_state": by_state,
        "by_push": np.array([np.hstack([gain.plan.by_pressure, preview.by_ramp(gain)]) for gain in gains]),
        "row_signal": plan.signal,
        "row_tick": plan.tick,
        "row_spread": plan.spread,
        "row_slack": SLACK * plan.spread,
        "row_norms": np.array([_norms(gain.plan.by_correction, plan.signal, plan.spread > 0) for gain in gains]),
    }


def _summary(rows: Array) -> Array | None:
    """A few orthonormal rows that span these, if there are such.

    The actions under way matter only by where they will have taken the plant. So a dead time adds nothing to the rank.
    """
    _, sizes, basis = np.linalg.svd(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-100), full_matrices=False)
    rank = max(int(np.count_nonzero(sizes > _NEGLIGIBLE * sizes[0])), 1)
    return basis[:rank] if rank * sum(rows.shape) < 0.8 * rows.size else None


def _norms(rows: Array, signals: Indices, soft: Mask) -> Array:
    """1 over the length of each row; or if it is soft, over that of the longest one for the same signal."""
    lengths, longest = np.linalg.norm(rows, axis=1) + _SHORTEST_ROW, np.zeros(signals.max() + 1)
    np.maximum.at(longest, signals, lengths)
    return 1 / np.where(soft, longest[signals], lengths)


def _limits(policy: Policy, settings: Settings) -> Tables:
    plant, calm = settings.plant, settles(policy.model)
    return {
        **{name: getattr(plant, name) for name in ("u_min", "u_max", "u_rate", "u_min_on", "u_step", "risk")},
        "x_limits": plant.x_floor + plant.x_ceiling,
        "limited": int(len(policy.limited) > 0),
        "plain": int(not any(plant.switched_levels) and not policy.price.any()),
        "kept": plant.inputs,
        "settles": int(calm),
        "stepped": int(calm and any(plant.u_step)),
        "tethered": int(policy.room < np.inf),
        "tether": policy.room * settings.unit if policy.room < np.inf else 0 * settings.unit,
        "timeout": min(plant.x_timeout, 2 * 10**9),
        "per_probe": [not levels for levels in plant.u_levels] / settings.unit,
        "least_backoff": least_backoff(plant),
        "backoff_rate": backoff_rate(plant.risk),
        "widest_backoff": widest_backoff(plant.risk),
        "crossing": CROSSING,
        "rounding": ROUNDING,
        "near_steady": NEAR_STEADY,
        "following": float(FOLLOWING),
    }


def _switches(policy: Policy, dynamics: Dynamics, settings: Settings) -> Tables:
    plant, model, gains = settings.plant, policy.model, gains_of(policy)
    plan, du, relays = gains[-1].plan, plant.inputs, [int(bool(levels)) for levels in plant.u_levels]
    tables: Tables = {
        "kept": len(plan.signal),
        "most_levels": max(map(len, plant.switched_levels)),
        "levels": _padded([np.array(levels or [0.0]) for levels in plant.switched_levels]),
        "level_count": list(map(len, plant.switched_levels)),
        "relay": relays,
        "dwell": plant.u_dwell,
    }
    if plant.switched_levels != plant.u_levels:
        tables |= {
            "gapped": 1,
            "soon": np.array([relay.soon_weights(model, plan, j, plant) for j in range(du)]),
            "switching": list(relay.SWITCHING),
            "least_on": straightened_plant(plant, model).u_min_on,
        }
    if any(relays):
        scale, follows, responses, stays = model.scale[model.states :][:du], [], [], []
        for gain in gains:
            for j, dwell in enumerate(plant.u_dwell):
                follow, sensitivity = (
                    relay.departure(dynamics, gain, j, dwell) if relays[j] else (0 * scale, np.ones(1))
                )
                follows.append(follow * scale / scale[j])
                responses.append(np.cumsum(sensitivity))
                stays.append(relay.stays(len(sensitivity), dwell))
        runs = [lengths for pair in stays for lengths in pair]
        tables |= {"relays": 1, "most_ticks": max(map(len, responses)), "most_runs": max(map(len, runs))}
        tables |= {"follow": np.array(follows), "step_response": _padded(responses), "runs": _padded(runs)}
    return tables


def _compensator(model: Model, dynamics: Dynamics, characteriser: Characteriser) -> Tables:
    drives, predictor = characteriser.drives, Predictor.of(model, characteriser)
    curves = *characteriser.curves, *(drive.curve for drive in drives)
    stems, variations = [one.stem or stem.Stem() for one in drives], [one.variation or _UNVARIED for one in drives]
    leads = [
        lead_row(model, dynamics, one)
        if one is not _UNVARIED and one.signal < model.states
        else np.zeros(len(dynamics.transition))
        for one in variations
    ]
    raw = _padded([curve.raw if curve else np.zeros(2) for curve in curves])
    knots = _padded([one.extended[0] for one in variations])
    return {
        **{name.lower(): getattr(stem, name) for name in ("WORTH_A_STEP", "NEAR_ENOUGH", "SETTLING", "BREAKAWAY")},
        **{f"stem_{name}": [float(vars(one)[name]) for one in stems] for name in vars(stems[0])},
        "curved": 1,
        "flatter": FLATTER,
        "point": model.centre if characteriser.point is None else characteriser.point,
        "seen": seen_ranges(characteriser, len(model.scale)),
        "most_knots": raw.shape[1],
        "pieces": [len(curve.slopes) if curve else 0 for curve in curves],
        "raw": raw,
        "straight": _padded([curve.straight if curve else np.zeros(2) for curve in curves]),
        "has_stem": [int(drive.stem is not None) for drive in drives],
        "varies_with": [one.signal for one in variations],
        "most_stages": knots.shape[1],
        "stages": [0 if one is _UNVARIED else len(one.extended[0]) - 1 for one in variations],
        "knots": knots,
        "variation": _padded([one.extended[1] for one in variations]),
        "main_lag": [one.lag for one in variations],
        "pace": [0.0 if one is _UNVARIED else one.pace for one in variations],
        "pivot": [float(one.pivot) for one in variations],
        "asymmetry": [float(one.asymmetry) for one in variations],
        "dead_time": [one.dead_time for one in variations],
        "lead": np.array(leads),
        "under_way": predictor.longest,
        "own": len(predictor.a),
        "driven": len(predictor.b),
        "predictor_a": predictor.a.transpose(1, 0, 2),
        "predictor_b": predictor.b.transpose(1, 0, 2),
    }


def _padded(tables: list[Array]) -> Array:
    """To one length, by repeating each one's last entry."""
    longest = max(table.shape[-1] for table in tables)
    return np.array([table[..., np.minimum(np.arange(longest), table.shape[-1] - 1)] for table in tables])
