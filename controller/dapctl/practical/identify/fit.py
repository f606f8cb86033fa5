"""What every way of identifying the plant gives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dapctl.arrays import Array
from dapctl.model import Model


@dataclass(frozen=True)
class Fit:
    """A model and its uncertainty, in scaled units. p is the length of a row of `model.coefficients`."""

    model: Model
    posterior: Array
    """The covariance of each row of the coefficients, (states, p, p)."""
    inverse_gram: Array
    """The paper's V⁻¹, (p, p): at the regressors φ, a prediction's error has the covariance φᵀV⁻¹φ · `scatter`."""
    scatter: Array
    """The covariance of the innovations."""
    mean: Array
    """Of the regressors. The data pin down the prediction there."""
    innovations: Array
    """Of the ticks that were kept, (ticks, states); NaN where there is none."""
    count: int
    """How many ticks it rests on."""
    wandering: bool
    """The load has been seen to move."""
    hidden_effects: Array
    """The squared effect of each input on each output that the readings do not show, (states, inputs).

    An echo, or a sensor that averages, cancels some frequencies, but the plant still feels them. They are priced as if
    they showed, so that no policy gains by ringing there.
    """
    rival: Model | None = None
    """Another model of the same ticks, in the same scale. Their distance shows what the posterior cannot."""

    @property
    def standardised(self) -> Array:
        """The innovations in standard deviations."""
        standardised: Array = self.innovations / np.sqrt(np.diag(self.scatter))
        return standardised

    @cached_property
    def evidence(self) -> Array:
        """For each input, the Wald statistic bᵀ cov(b)⁻¹ b of all its coefficients; and the number of free ones."""
        model = self.model
        evidence = np.zeros((2, model.inputs))
        for j in range(model.inputs):
            places = len(model.a) * model.states + j + model.drives * np.arange(len(model.b))
            for row, covariance in zip(model.coefficients, self.posterior, strict=True):
                free = places[np.diag(covariance)[places] > 0]
                spreads = np.sqrt(np.diag(covariance)[free])
                sizes, axes = np.linalg.eigh(covariance[free[:, None], free] / np.outer(spreads, spreads))
                own = sizes > 1e-9  # Coefficients that share a box, or the load's modes, are not free of each other.
                evidence[:, j] += ((row[free] / spreads @ axes[:, own]) ** 2 / sizes[own]).sum(), own.sum()
        return evidence

    @property
    def relative_error(self) -> float:
        """The standard error of the inputs' fitted effect, over its size."""
        statistic, freedom = self.evidence.sum(1)
        return float(np.sqrt(max(freedom, 1) / (statistic + 1e-12)))

    def with_coefficients(self, coefficients: Array) -> Self:
        model = self.model
        own, driven = np.hsplit(coefficients, [len(model.a) * model.states])
        a, b = np.array(np.hsplit(own, len(model.a))), np.array(np.hsplit(driven, len(model.b)))
        load = model.load - (coefficients - model.coefficients) @ self.mean
        return replace(self, model=replace(model, a=a, b=b, load=load))

    def deviations(self, count: int) -> Array:
        """Draws from the posterior, less the coefficients: (count, states, p)."""
        rng, centre = np.random.default_rng(self.count), self.model.coefficients
        errors, sd = np.zeros((count, *centre.shape)), np.sqrt(np.diag(self.scatter))
        # The rows' errors are correlated as the innovations are.
        normal = _root(self.scatter) / sd[:, None] @ rng.standard_normal(errors.shape)
        for i, covariance in enumerate(self.posterior):
            free = np.flatnonzero(np.diag(covariance))
            errors[:, i, free] = normal[:, i, free] @ _root(covariance[np.ix_(free, free)]).T
        return errors


def _root(covariance: Array) -> Array:
    """R with R Rᵀ = covariance: the symmetric root of the correlation, rescaled."""
    spreads = np.sqrt(np.abs(np.diag(covariance)))
    sizes, axes = np.linalg.eigh(covariance / np.outer(spreads, spreads))
    root: Array = spreads[:, None] * (axes * np.sqrt(np.maximum(sizes, 0.0)) @ axes.T)
    return root
