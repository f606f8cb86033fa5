"""Play a world against a daemon."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl.errors import ConfigError, StepError
from dapctl.model import Model
from dapctl_sim.live.pace import Pacer, ResolveWaits
from dapctl_sim.plants import AnyScenario, AnyWorld, ProcessScenario, Trace
from dapctl_transport import Client, NoReply
from dapctl_transport.storage import MODES, Event

_SHORTEST_DEADLINE = 0.25
_PROGRESS_SECONDS = 0.1


@dataclass(frozen=True)
class Played:
    """A run as the plant saw it. The arrays have an entry for each tick."""

    trace: Trace
    round_trips: Array
    """Seconds. NaN where no reply came, or where a lockstep daemon held it back for a re-solve."""
    modes: Array
    policies: Array
    events: list[Event]
    skipped: int
    unanswered: int
    status: Tree
    """The daemon's, at the end."""

    @property
    def model(self) -> Model | None:
        theta, plant = self.status.get("model"), self.status["plant"]
        if theta is None:
            return None
        return Model.of_theta(np.array(theta), plant["inputs"])


def differences(scenario: AnyScenario, status: Tree, remedy: str) -> list[str]:
    """Where the daemon was told something else than the scenario says. Raises ConfigError if the sizes differ."""
    own, theirs = scenario.config.plant.model_dump(), status["plant"]
    if (own["states"], own["inputs"]) != (theirs["states"], theirs["inputs"]):
        raise ConfigError(
            f"the daemon is set up for {theirs['states']} states and {theirs['inputs']} inputs, but {scenario.name} "
            f"has {own['states']} and {own['inputs']}; {remedy}"
        )
    if own.get("disturbances", 0) != theirs.get("disturbances", 0):
        raise ConfigError(f"the daemon's plant.disturbances is not that of {scenario.name}; {remedy}")
    found, keys = [], ["u_min", "u_max", "u_rate", "u_rest", "setpoint", "gain", "x_floor", "x_ceiling", "u_dwell"]
    theirs = own | theirs  # An earlier release's daemon lacks some.
    if own["u_levels"] != theirs["u_levels"]:
        found.append(f"the daemon's plant.u_levels is not that of {scenario.name}; {remedy}")
    if isinstance(scenario, ProcessScenario) and scenario.setpoints.moves:  # Every step brings its own.
        keys.remove("setpoint")
    for key in keys:
        told = status["setpoint"] if key == "setpoint" else theirs[key]
        expected = np.array(own[key])
        if not np.allclose(
            np.array(told, float), np.where(np.isinf(expected), np.nan, expected), atol=0, equal_nan=True
        ):
            found.append(f"the daemon's plant.{key} is not that of {scenario.name}; {remedy}")
    if status["mode"] == "manual":
        found.append("the daemon is in manual, so it will only hold its action; `dapctl mode auto` changes that")
    return found


def play(
    world: AnyWorld,
    client: Client,
    rate: float | None,
    patience: float,
    progress: Callable[[int, str], None],
    freeze_at: int | None = None,
) -> Played:
    """A request a tick, paced at `rate` or else in lockstep. Raises NoReply after `patience` silent seconds."""
    player = _Player(world, client, rate, patience, progress)

    def act(t: int, x: Array, previous: Array) -> Array:
        if t == freeze_at:
            player.freeze(t)
        return player.act(t, x, previous)

    trace = world.rollout(act)
    progress(world.steps, client.mode or "")
    client.deadline = patience
    return Played(
        trace=trace,
        round_trips=player.round_trips,
        modes=player.modes,
        policies=player.policies,
        events=player.events,
        skipped=player.pacer.skipped if player.pacer else 0,
        unanswered=player.unanswered,
        status=client.status(model=True),
    )


class _Player:
    def __init__(
        self, world: AnyWorld, client: Client, rate: float | None, patience: float, progress: Callable[[int, str], None]
    ) -> None:
        self._world, self._client, self._patience, self._progress = world, client, patience, progress
        status = client.status()
        self._lockstep, self._policy = status["lockstep"], status["policy"]
        self.pacer = Pacer(rate) if rate else None
        client.deadline = max(1 / rate, _SHORTEST_DEADLINE) if rate and not self._lockstep else patience
        self._waits = ResolveWaits(patience)
        self._silent_since: float | None = None
        self._shown = -math.inf
        self.round_trips, self.modes, self.policies = np.full((3, world.steps), np.nan)
        self.events: list[Event] = []
        self.unanswered = 0

    def act(self, t: int, x: Array, previous: Array) -> Array:
        client = self._client
        if self.pacer:
            self.pacer.wait()
        elif not self._lockstep:
            self._waits.before(t, client)
        u, start = self._step(t, x, previous)
        now = time.perf_counter()
        if client.fault:
            self._note_silence(t, start, now)
        else:
            self._silent_since = None
            adopted, self._policy = client.policy != self._policy, client.policy
            if adopted:
                self.events.append(Event(t, time.time(), "policy", {}))
            if not (adopted and self._lockstep):
                self.round_trips[t] = now - start
        self.modes[t] = MODES.index("fallback" if client.fault else client.mode or "")
        self.policies[t] = self._policy
        if now - self._shown > _PROGRESS_SECONDS:
            self._shown = now
            self._progress(t, client.mode or "")
        return u

    def freeze(self, t: int) -> None:
        usual, self._client.deadline = self._client.deadline, self._patience
        self._client.freeze()
        self._client.deadline = usual
        self.events.append(Event(t, time.time(), "freeze", {"frozen": True}))

    def _step(self, t: int, x: Array, previous: Array) -> tuple[Array, float]:
        """The action, and when it was asked for. The daemon may still be held by a run that has just died."""
        cost, first = self._world.cost.at(t - 1) if t else None, time.perf_counter()
        request = self._world.request(t, x)
        while True:
            start = time.perf_counter()
            try:
                return self._client.step(cost=cost, u_applied=previous if t else None, t=t, **request), start
            except StepError as refusal:
                if refusal.code == "stopping":
                    return refusal.u, start
                if not np.isfinite(x).all():
                    why = "; ".join(filter(None, [f"the plant ran away by tick {t}", self._client.status()["reason"]]))
                    raise StepError(refusal.code, why, refusal.u.tolist()) from None
                if refusal.code != "busy" or start - first > min(self._patience, 5):
                    raise
                time.sleep(0.1)

    def _note_silence(self, t: int, start: float, now: float) -> None:
        self.unanswered += 1
        if self._silent_since is None:
            self._silent_since = start
            self.events.append(Event(t, time.time(), "no_reply", {"reason": str(self._client.fault)}))
        if now - self._silent_since >= 0.99 * self._patience:
            raise NoReply(f"at tick {t}, no reply from {self._client.endpoint} for {self._patience:g} s")
