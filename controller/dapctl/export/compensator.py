"""The sizes and the numbers that `compensator.c` needs, under its names for them."""

import numpy as np
from numpy.typing import ArrayLike

from dapctl.arrays import Array
from dapctl.model import Model
from dapctl.nonlinear import stem
from dapctl.nonlinear.characteriser import Characteriser
from dapctl.nonlinear.variation import Variation
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.run.compensator import FLATTER, Predictor, lead_row, seen_ranges

_UNVARIED = Variation(-1, np.array([0.0, 1.0]), np.zeros((3, 2)), 1.0, 0.0, 0)
_STEERING = "WORTH_A_STEP", "NEAR_ENOUGH", "SETTLING", "BREAKAWAY"


def sizes(model: Model, characteriser: Characteriser) -> dict[str, int]:
    predictor = Predictor.of(model, characteriser)
    return {"UNDER_WAY": predictor.longest, "OWN": len(predictor.a), "DRIVEN": len(predictor.b)}


def constants() -> dict[str, float]:
    return {name: getattr(stem, name) for name in _STEERING} | {"FLATTER": FLATTER}


def arrays(model: Model, characteriser: Characteriser) -> dict[str, ArrayLike]:
    drives, dynamics, predictor = characteriser.drives, Dynamics.of(model), Predictor.of(model, characteriser)
    curves = *characteriser.curves, *(drive.curve for drive in drives)
    stems, variations = [one.stem or stem.Stem() for one in drives], [one.variation or _UNVARIED for one in drives]
    leads = [
        lead_row(model, dynamics, one) if 0 <= one.signal < model.states else np.zeros(len(dynamics.transition))
        for one in variations
    ]
    return {
        "POINT": (model.centre if characteriser.point is None else characteriser.point)[: model.states],
        "SEEN": seen_ranges(characteriser, len(model.scale)),
        "PIECES": [len(curve.slopes) if curve else 0 for curve in curves],
        "RAW": _padded([curve.raw if curve else np.zeros(2) for curve in curves]),
        "STRAIGHT": _padded([curve.straight if curve else np.zeros(2) for curve in curves]),
        "HAS_STEM": [int(drive.stem is not None) for drive in drives],
        **{f"STEM_{name.upper()}": [float(vars(one)[name]) for one in stems] for name in vars(stems[0])},
        "VARIES_WITH": [one.signal for one in variations],
        "STAGES": [len(one.extended[0]) - 1 for one in variations],
        "KNOTS": _padded([one.extended[0] for one in variations]),
        "VARIATION": _padded([one.extended[1] for one in variations]),
        "MAIN_LAG": [one.lag for one in variations],
        "PACE": [one.pace for one in variations],
        "PIVOT": [float(one.pivot) for one in variations],
        "ASYMMETRY": [float(one.asymmetry) for one in variations],
        "DEAD_TIME": [one.dead_time for one in variations],
        "LEAD": leads,
        "PREDICTOR_A": predictor.a,
        "PREDICTOR_B": predictor.b,
    }


def _padded(tables: list[Array]) -> Array:
    longest = max(table.shape[-1] for table in tables)
    return np.array([table[..., np.minimum(np.arange(longest), table.shape[-1] - 1)] for table in tables])
