"""The kernel's tables, with those of `guard.c` and `step.c`."""

import numpy as np

from dapctl.export.frozen import Frozen
from dapctl.loop import sensors, supervisor
from dapctl.practical.kernel.tables import Tables, copied, derived
from dapctl.practical.policy import Policy

_LONGEST_WAIT = 8000


def exported(frozen: Frozen, policy: Policy) -> Tables:
    large: Tables = {name: np.concatenate([[], *parts], axis=None) for name, parts in copied(policy).items()}
    return derived(policy, frozen.settings) | large | _guards(frozen) | _start(frozen)


def _guards(frozen: Frozen) -> Tables:
    plant = frozen.settings.plant
    constants = "FADE_TICKS", "FIRST_DWELL", "LONGEST_DWELL", "TRUST_TICKS"
    return {
        **{name: np.array(getattr(plant, name), float) for name in ("u_rest", "x_min", "x_max", "x_valid", "x_wrap")},
        **{name.lower(): getattr(supervisor, name) for name in constants},
        "experience": sensors.EXPERIENCE,
        "implausible": sensors.IMPLAUSIBLE,
        "usual_setpoint": plant.setpoint,
        "base_gain": np.array(plant.gain, float),
        "has_gain": int(plant.has_gain),
        "wraps": int(any(plant.x_wrap)),
        "screened": int(np.isfinite(plant.x_valid).any()),
        "coarse": int(any(plant.u_step) or plant.u_min_on != plant.u_min),
    }


def _start(frozen: Frozen) -> Tables:
    """What the controller remembers when a new run begins."""
    running, plant, seen = frozen.running, frozen.settings.plant, frozen.sensors
    trust, frame, unframed = running.track.authority, running.track.frame, [0.0] * plant.inputs
    signals = plant.states + plant.inputs + plant.disturbances
    first: Tables = {
        "state": running.track.estimate.values[: 2 * plant.states],
        "innovations": running.innovations,
        "framed": int(frame is not None),
        "divisor": float(frame.factor if frame else 1),
        "offset": frame.x_offset + unframed + frame.d_offset if frame else [0.0] * signals,
        "moments": trust.evidence.moments,
        "quick": trust.evidence.quick,
        "noise": float(trust.evidence.noise),
        "upset": float(trust.evidence.upset),
        "keenness": float(trust.keenness),
        "factor": float(trust.factor),
        "backoff": frozen.state.envelope.backoff,
        "borne": frozen.state.borne,
        "setpoint": frozen.setpoint,
        "largest": seen["largest"],
        "records": np.minimum(seen["records"], sensors.EXPERIENCE),
        "d": seen["disturbances"],
        "waits": np.minimum(seen["waits"], _LONGEST_WAIT),
    }
    return {f"first_{name}": value for name, value in first.items()}
