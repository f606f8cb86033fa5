"""One controller that learns over several episodes, and the simulator's own controller on the same episodes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dapctl import Controller
from dapctl.arrays import Array, Tree
from dapctl_sim.bench.outside.task import Episode, Task

EPISODES = 5


@dataclass(frozen=True)
class Trial:
    task: Task
    seed: int
    learned: list[Episode]
    own: list[Episode]
    test_signal: int
    """The ticks before dapctl was first in `auto`, counted over the episodes."""

    @property
    def early_trips(self) -> int:
        """Those under the first test signal."""
        ends = np.cumsum([len(episode.xs) for episode in self.learned])
        return sum(episode.tripped for episode, end in zip(self.learned, ends, strict=True) if end <= self.test_signal)

    @property
    def later_trips(self) -> int:
        return sum(episode.tripped for episode in self.learned) - self.early_trips

    @property
    def own_trips(self) -> int:
        return sum(episode.tripped for episode in self.own)

    def totals(self, measure: Callable[[Episode], Array]) -> Array:
        """A row for each episode, with dapctl's sum and the own controller's, over the ticks that both completed."""
        pairs = [(measure(learned), measure(own)) for learned, own in zip(self.learned, self.own, strict=True)]
        return np.array([(learned[: len(own)].sum(), own[: len(learned)].sum()) for learned, own in pairs])


def run_trial(task: Task, ticks: int | None, learning: Tree, seed: int) -> Trial:
    seeds, ticks = np.random.SeedSequence(seed).generate_state(EPISODES).tolist(), ticks or task.ticks
    learned, test_signal, testing = [], 0, True
    with Controller.from_config(task.config({"seed": seed} | learning)) as controller:

        def act(x: Array, setpoint: Array, applied: Array | None) -> Array:
            nonlocal test_signal, testing
            u = controller.step(x, setpoint=setpoint, u_applied=applied)
            testing = testing and controller.status()["mode"] != "auto"
            test_signal += testing
            return u

        for episode_seed in seeds:
            learned.append(task.play(episode_seed, ticks, act))
            controller.reset()
    return Trial(task, seed, learned, [task.play(episode_seed, ticks, None) for episode_seed in seeds], test_signal)
