"""The same fit in straight units that equal the user's at an operating point, in value and in slope.

The linear model is then the plant's linearisation there. So costs, prices and the base gain hold as they are written,
and only the limits have to go through the curves.
"""

import math
from dataclasses import replace

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.config.plant import PlantConfig
from dapctl.model import Model
from dapctl.nonlinear.characteriser import Characteriser
from dapctl.nonlinear.curve import Curve
from dapctl.nonlinear.variation import GAIN
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.history import Ticks
from dapctl.practical.identify.fit import Fit
from dapctl.practical.identify.upsets import at_other_gains
from dapctl.practical.run.compensator import Compensator

_REACH = 0.5
"""Probe sizes to either side, over which an input's slope is taken. An output's is taken over a piece."""


def slopes(characteriser: Characteriser, point: Vector, unit: Array) -> tuple[Vector, Vector]:
    """Of the straight (z, v) in the raw (x, u) when at rest at this (x, u, d); and the quickness of each input."""
    found, quickness = [], []
    for curve, x in zip(characteriser.curves, point, strict=False):
        found.append(curve.secant(x, float(np.diff(curve.raw)[curve.pieces(x)]) / 2) if curve else 1.0)
    for drive, k, size in zip(characteriser.drives, characteriser.inputs, unit.tolist(), strict=True):
        local = drive.variation and drive.variation.at(point[drive.variation.signal])
        found.append(
            (drive.curve.secant(point[k], _REACH * size) if drive.curve else 1.0) * (local.gain if local else 1)
        )
        quickness.append(math.sqrt(local.rising * local.falling) if local else 1.0)
    return found, quickness


def anchored(fit: Fit, point: Vector, unit: Array, ticks: Ticks) -> Fit:
    """`ticks` are those that it rests on."""
    model, characteriser = fit.model, fit.model.characteriser
    if not characteriser:
        return fit
    dx, du = model.states, model.inputs
    factors, straight = np.array(slopes(characteriser, point, unit)[0]), np.array(point[: dx + du])
    noisier = np.ones(dx)
    for i, curve in enumerate(characteriser.curves):
        if curve:
            noisier[i] = np.exp(2 * (curve.log_noise(point[i]) - curve.log_noise(ticks.filled[:, i]).mean()))
            straight[i] = curve.at(point[i])
            characteriser = characteriser.with_curve(i, _through(curve, point[i], factors[i]))
    for j, (drive, k) in enumerate(zip(characteriser.drives, characteriser.inputs, strict=True)):
        curve, variation = drive.curve, drive.variation
        gain = variation.at(point[variation.signal]).gain if variation else 1.0
        straight[k] = p = curve.at(point[k]) if curve else point[k]
        if variation:
            straight[k] = variation.pivot + gain * (p - variation.pivot)
            tables = variation.tables.copy()
            tables[GAIN] -= math.log(gain)
            pivot = point[k] + (variation.pivot - p) * gain / factors[k]
            variation = replace(
                variation, tables=tables, pivot=float(pivot), dead_time=int(model.b[..., j].any(1).argmax())
            )
        curve = curve and _through(curve, point[k], factors[k] / gain)
        characteriser = characteriser.with_drive(j, replace(drive, curve=curve, variation=variation))

    centre, scale = model.centre.copy(), model.scale.copy()
    centre[: dx + du] = point[: dx + du] + (centre[: dx + du] - straight) / factors
    scale[:dx] /= factors[:dx]
    by_drive = np.r_[factors[dx:], np.ones(model.drives - du)]

    def moved(one: Model) -> Model:
        quiet, upset = (replace(noise, sensor=noise.sensor * noisier) for noise in (one.quiet, one.upset))
        quiet, upset = at_other_gains(quiet, upset, np.abs(one.b.sum(0))[:, :du], factors[dx:])
        shaped = replace(characteriser, point=np.array(point))
        return replace(
            one, b=one.b * by_drive, centre=centre, scale=scale, quiet=quiet, upset=upset, characteriser=shaped
        )

    row = np.r_[np.ones(len(model.a) * dx), np.tile(by_drive, len(model.b))]
    return replace(
        fit,
        model=moved(model),
        rival=fit.rival and moved(fit.rival),
        posterior=fit.posterior * np.outer(row, row),
        inverse_gram=fit.inverse_gram * np.outer(row, row),
        mean=fit.mean / row,
        hidden_effects=fit.hidden_effects * factors[dx:] ** 2,
    )


def straightened_plant(plant: PlantConfig, model: Model) -> PlantConfig:
    """With the limits in the straight units of an anchored model, at its operating point."""
    if not (characteriser := model.characteriser) or characteriser.point is None:
        return plant
    compensator = Compensator(model, Dynamics.of(model), characteriser)
    low, high, rate = compensator.limits(plant, d := characteriser.point[characteriser.inputs.stop :].tolist())
    limits = {name: compensator.straight(getattr(plant, name)) for name in ("x_floor", "x_ceiling", "x_min", "x_max")}
    on = [
        least if on == off else compensator.action(j, on, d)
        for j, (least, on, off) in enumerate(zip(low, plant.u_min_on, plant.u_min, strict=True))
    ]
    return plant.model_copy(update=limits | {"u_min": low, "u_min_on": on, "u_max": high, "u_rate": rate})


def _through(curve: Curve, value: float, slope: float) -> Curve:
    return replace(curve, straight=value + (curve.straight - curve.at(value)) / slope)
