"""Whether a loop is doing its job, as far as its daemon can see. It is worked out when the status is asked for."""

from contextlib import suppress

import numpy as np

from dapctl.arrays import Tree
from dapctl.loop.engine import Engine
from dapctl_transport.daemon.monitor import Monitor
from dapctl_transport.daemon.reach import Reach

KINDS = "silent", "unreachable", "saturated"

_SILENCE = 3.0
"""In seconds, and in periods: the longer of the two."""
_FIRST_STEP_SECONDS = 60.0
"""A plant that has never sent a step may still be starting."""
_CONFIDENT = 0.8
_NAMED = 2


class Health:
    def __init__(self, engine: Engine, monitor: Monitor) -> None:
        self._engine, self._monitor = engine, monitor
        self._reach: Reach | None = None
        self._policy = 0
        """The one whose model `_reach` is of."""

    def tend(self) -> None:
        """Among the loop's regular chores."""

    def fields(self, idle: float, *, left: bool) -> Tree:
        found = self.findings(idle, left=left)
        each = [{"kind": k, "severity": 2, "cause": "", "words": w, "why": "", "remedy": ""} for k, w in found.items()]
        return {"findings": found, "health": {"severity": 2 * bool(found), "performance": None, "findings": each}}

    def findings(self, idle: float, *, left: bool) -> dict[str, str]:
        """Those of the KINDS that hold now, each in words. `left` says that the last client has ended its run."""
        engine, plant = self._engine, self._engine.config.plant
        patience = max(_SILENCE * max(1.0, plant.period or 0.0), _FIRST_STEP_SECONDS * (not engine.steps))
        if left or idle > patience:
            why = "the client or the bridge has ended its run" if left else "check the client or the bridge"
            return {"silent": f"no step for {idle:,.0f} s; {why}"}
        if engine.x is None or engine.mode == "manual":  # Whoever has the plant may have another aim.
            return {}
        reach, costly = self._present_reach(), self._monitor.minds
        found: dict[str, list[str]] = {}
        if reach and (engine.status().get("confidence") or 0.0) >= _CONFIDENT:
            far = reach.beyond(plant, engine.setpoint, engine.x)
            found["unreachable"] = [words for i, words in far if costly(i, engine.x[i] - engine.setpoint[i])]
        if engine.mode == "auto":
            effects, delay = (reach.effects, reach.lags) if reach else (None, 0)
            found["saturated"] = list(self._monitor.saturation.findings(effects, delay, costly))
        return {kind: _joined(each) for kind, each in found.items() if each}

    def _present_reach(self) -> Reach | None:
        if self._policy != self._engine.policy:
            self._policy, self._reach = self._engine.policy, None
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                if model := self._engine.model():
                    self._reach = Reach.of(model, self._engine.config.plant)
        return self._reach


def _joined(findings: list[str]) -> str:
    return "; ".join(findings[:_NAMED]) + f"; and {len(findings) - _NAMED} more" * (len(findings) > _NAMED)
