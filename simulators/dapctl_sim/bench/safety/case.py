"""A plant with its history, all from one seed."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dapctl_sim.bench.safety.allowance import Allowance
from dapctl_sim.bench.safety.flaws import flawed, flaws_of
from dapctl_sim.bench.safety.history import History, random_history
from dapctl_sim.bench.safety.plants import REST, Family, described, random_plant

FAMILIES: tuple[Family, ...] = "stable", "integrating", "stable", "unstable"
"""Seeds take these in turn."""
HELD = 2.0
"""Flaws may raise the largest error of the base policy, with any test signal on top, by this factor at most."""


@dataclass(frozen=True)
class Case:
    seed: int
    family: Family
    history: History
    allowance: Allowance

    @classmethod
    def of(cls, seed: int, *, linear: bool = False) -> Self:
        """The seed's linear case, with flaws from a stream of their own, drawn until the base policy holds it."""
        plain, rng = cls._linear(seed), np.random.default_rng([seed, 3])
        if linear:
            return plain
        bound = min(HELD * plain.allowance.error, REST if plain.family == "unstable" else np.inf)
        while True:
            history = flawed(rng, plain.history)
            allowance = Allowance.of(history, seed)
            if allowance.error < bound:
                return cls(seed, plain.family, history, allowance)

    @classmethod
    def _linear(cls, seed: int) -> Self:
        """An unstable plant is drawn again until its base gain holds it, under every test signal."""
        rng, family = np.random.default_rng([seed, 0]), FAMILIES[seed % len(FAMILIES)]
        while True:
            history = random_history(rng, random_plant(rng, family), family)
            allowance = Allowance.of(history, seed)
            if family != "unstable" or allowance.error < REST:
                return cls(seed, family, history, allowance)

    @property
    def description(self) -> str:
        plant = self.history[0].scenario
        return "; ".join(
            [", ".join([described(plant), *flaws_of(plant)]), *(spell.event for spell in self.history if spell.event)]
        )
