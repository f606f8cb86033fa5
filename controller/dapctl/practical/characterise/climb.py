"""Gauss–Newton steps on a characteriser's smooth parts, together with the linear coefficients."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np
from scipy import linalg

from dapctl.arrays import Array
from dapctl.nonlinear.characteriser import Characteriser
from dapctl.practical.characterise.parts import Part, parts_of
from dapctl.practical.characterise.trial import Trial
from dapctl.practical.identify.likelihood import Ratios
from dapctl.practical.identify.search import simplest_fit
from dapctl.practical.identify.transfer import Transfer, descend, fit_noise, freed

_NUDGE = 1e-4
_LONGEST_STEP = 1.5
"""Of any number but a delay, in one go."""
_SETTLED = 2.0
"""A gain in log likelihood too small to go on for."""
_STEP_ROUNDS = 4
_PROVOKED = 8


@dataclass(frozen=True)
class Linearised:
    """The loss near a trial, as a quadratic in the parts' numbers. The coefficients follow them."""

    trial: Trial
    parts: list[Part]
    step: Array
    """To its least."""
    gain: float
    """That the step promises."""
    price: float
    """The description length of the numbers, to the precision that the ticks give them."""
    followers: dict[int, Array]

    @classmethod
    def of(cls, trial: Trial, parts: list[Part]) -> "Linearised":
        hessians, gradients = zip(*(part.quadratic() for part in parts), strict=True)
        prior, pull = linalg.block_diag(*hessians), -np.concatenate(gradients)
        information, followers, columns = prior.copy(), {}, [_columns(trial, part) for part in parts]
        for i, fit in trial.fits.items():
            J = np.hstack([one[i] for one in columns])
            cross = fit.sensitivities.T @ J / fit.variance
            followers[i] = -fit.posterior @ cross
            information += J.T @ J / fit.variance + cross.T @ followers[i]
            pull += J.T @ fit.innovations / fit.variance
        step = np.linalg.solve(information + 1e-9 * np.diag(np.diag(information)), pull).astype(float)
        price = (np.linalg.slogdet(information)[1] - np.linalg.slogdet(prior)[1]) / 2
        return cls(trial, parts, step, float(step @ pull) / 2, float(price), followers)

    @property
    def loss(self) -> float:
        return self.trial.loss + sum(part.penalty(part.values) for part in self.parts)

    def stepped(self) -> Trial | None:
        """None if no share of the step helps."""
        ends = list(pairwise(accumulate((len(part.values) for part in self.parts), initial=0)))
        longest = min(1.0, _LONGEST_STEP / (np.abs(self.step).max() + 1e-12))
        for share in sorted({1.0, longest, 0.4 * longest, 0.1 * longest}, reverse=True):
            characteriser, penalty = self.trial.characteriser, 0.0
            for part, (start, end) in zip(self.parts, ends, strict=True):
                values = part.values + share * self.step[start:end]
                characteriser, penalty = part.put(characteriser, values), penalty + part.penalty(values)
            changes = {i: share * follower @ self.step for i, follower in self.followers.items()}
            if (tried := self.trial.under(characteriser, changes)).loss + penalty < self.loss:
                return tried
        return None


def climbed(trial: Trial, remembered: Characteriser | None, rounds: int) -> tuple[Trial, float]:
    """The likeliest nearby trial, and its whole description length."""
    for index in range(rounds + 1):
        if not (parts := parts_of(trial.characteriser, trial, remembered)):
            return trial, trial.loss
        near = Linearised.of(trial, parts)
        if index == rounds or near.gain < _SETTLED or (stepped := near.stepped()) is None:
            break
        trial = stepped.each(with_fresh_steps if near.gain > 5 * _SETTLED else lambda fit: descend(fit, 1))
    return trial, near.loss + near.price


def with_fresh_steps(fit: Transfer) -> Transfer:
    """Steps of the load may have stood in for what the characteriser now explains, so they are sought anew."""
    kept = descend(fit_noise(fit), 1)
    if not fit.step_count or kept.loss == math.inf:
        return kept
    plain = Transfer(fit.series, fit.structure, kept.coefficients, Ratios(kept.ratios.drift, kept.ratios.process))
    return min(kept, descend(freed(fit_noise(plain), _STEP_ROUNDS, 0), 1), key=lambda one: one.loss)


def with_fresh_delays(fit: Transfer) -> Transfer:
    """Its structure may have stood in too. So it starts from a low order, with any dead time."""
    return min(with_fresh_steps(fit), simplest_fit(fit.series), key=lambda one: one.loss)


def with_unprovoked_steps(fit: Transfer) -> Transfer:
    """Without the steps of the load that came just as a large move arrived. They would hide a wrong response to it."""
    if not fit.step_count:
        return fit
    steps = np.asarray(fit.ratios.steps)
    arriving = np.abs(fit.structure.moves(fit.series) * fit.coefficients[len(fit.a) :]).sum(1)
    provoked = np.convolve(arriving, np.ones(_PROVOKED))[: len(steps)] ** 2 > 4 * fit.variance * np.convolve(
        steps, np.ones(3), "same"
    )
    kept = steps * ~provoked
    count = round(fit.step_count * np.count_nonzero(kept) / np.count_nonzero(steps))
    return fit_noise(replace(fit, ratios=replace(fit.ratios, steps=kept), step_count=count)) if provoked.any() else fit


def _columns(trial: Trial, part: Part) -> dict[int, Array]:
    """What each of its numbers takes away from the innovations of each output."""
    signals, now, k = trial.signals, trial.characteriser, part.signal
    nudged = [part.put(now, values) for values in part.values + _NUDGE * np.eye(len(part.values))]
    now = part.put(now, part.values)
    if k in now.inputs:
        j = k - now.inputs.start
        changes = np.column_stack([signals.action(one, j) for one in nudged]) - signals.action(now, j)[:, None]
        return {i: trial.by_action(i, j, changes / _NUDGE) for i in trial.fits}
    # The curve is linearised at the smoothed readings. At the noisy ones, the fit would flatten it to hide their noise.
    fit, (curve, *others) = trial.fits[k], filter(None, (one.curves[k] for one in (now, *nudged)))
    x = curve.inverse(signals.centre[k] + signals.scale[k] * fit.covariance.smoothed(fit.innovations))
    pieces, knots = curve.pieces(x), np.column_stack([one.straight - curve.straight for one in others])
    along = ((x - curve.raw[pieces]) / np.diff(curve.raw)[pieces])[:, None]
    changes = ((1 - along) * knots[pieces] + along * knots[pieces + 1]) / (_NUDGE * signals.scale[k])
    return dict.fromkeys(trial.fits, np.zeros(changes.shape)) | {k: trial.by_reading(k, changes)}
