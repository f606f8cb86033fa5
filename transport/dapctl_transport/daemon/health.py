"""A loop's health, as its daemon tells it. The recorded steps are judged now and then, and a status repeats that."""

import zlib
from contextlib import suppress

import numpy as np

from dapctl.arrays import Tree
from dapctl.loop.engine import Engine
from dapctl_transport.daemon.monitor import Monitor
from dapctl_transport.health.evidence import Evidence
from dapctl_transport.health.findings import GOOD, Finding
from dapctl_transport.health.judge import AT_ONCE, Judge
from dapctl_transport.health.reach import Reach

STRIDE = 16
"""Steps between two rounds of judging…"""
_STRIDE_SECONDS = 300.0
"""…or fewer, where they would take longer than this."""
_SILENCE = 3.0
"""In seconds, and in periods: the longer of the two."""
_FIRST_STEP_SECONDS = 60.0
"""A plant that has never sent a step may still be starting."""
_CONFIDENT = 0.8
_NAMED = 2


class Health:
    def __init__(self, engine: Engine, monitor: Monitor) -> None:
        self._engine, self._monitor, plant = engine, monitor, engine.config.plant
        self._reach: Reach | None = None
        self._policy = 0
        """The one whose model `_reach` is of."""
        self._judge, self._manual = Judge(plant), engine.mode == "manual"
        self._stride = int(np.clip(_STRIDE_SECONDS / (plant.period or 1.0), 1, STRIDE))
        self._phase = zlib.crc32((engine.config.name or "").encode()) % self._stride
        """Loops that tick together are not all judged together."""
        self._judged = 0
        self._owed = 0
        """Rounds, for the outputs and inputs of a large plant that have not had their turn."""

    def tend(self) -> None:
        """Among the loop's regular chores. At most one round."""
        engine, record, plant = self._engine, self._monitor.record, self._engine.config.plant
        strides = (record.taken + self._phase) // self._stride
        if self._manual != (engine.mode == "manual"):  # What was found was another controller's.
            self._judge, self._manual = Judge(plant), not self._manual
        if strides > self._judged:
            self._owed = min(self._owed + strides - self._judged, max(-(-plant.states // AT_ONCE), plant.inputs))
            self._judged = strides
        if self._owed:
            self._owed -= 1
            record.catch_up()
            if record.manual == self._manual:
                self._judge.review(self._evidence())

    def fields(self, idle: float, *, left: bool) -> Tree:
        """`findings` and `health`. `left` says that the last client has ended its run."""
        if silence := self._silence(idle, left):
            found, performance = [silence], None
        else:
            self.tend()
            found = sorted([*self._unreachable(), *self._judge.findings], key=lambda finding: finding.rank)
            performance = self._judge.performance
        each = [finding.tree() for finding in found]
        words = {one.kind: _joined([other.words for other in found if other.kind == one.kind]) for one in found}
        severity = each[0]["severity"] if each else GOOD
        return {"findings": words, "health": {"severity": severity, "performance": performance, "findings": each}}

    def _silence(self, idle: float, left: bool) -> Finding | None:
        engine = self._engine
        patience = max(_SILENCE * max(1.0, engine.config.plant.period or 0.0), _FIRST_STEP_SECONDS * (not engine.steps))
        if not left and idle <= patience:
            return None
        why = "the client or the bridge has ended its run" if left else "check the client or the bridge"
        return Finding("ended" if left else "unheard", f"no step for {idle:,.0f} s; {why}", {})

    def _unreachable(self) -> list[Finding]:
        """This does not wait for a round, so that a mistyped setpoint is told at once."""
        engine, x, setpoint = self._engine, self._engine.x, self._engine.setpoint
        if x is None or self._manual or not self._confident() or not (reach := self._present_reach()):
            return []
        far = list(reach.beyond(engine.config.plant, setpoint, x))
        if far:
            self._monitor.record.catch_up()
        return [finding for i, finding in far if self._evidence().minds(i, x[i] - setpoint[i])]

    def _evidence(self) -> Evidence:
        monitor, ahead = self._monitor, self._engine.ahead
        scheduled = bool(ahead and ahead.stored().keys() - {"setpoint", "d"})
        reach, confident = self._present_reach(), self._confident()
        return Evidence(monitor.record, reach, confident, monitor.priced(), monitor.price(), scheduled)

    def _confident(self) -> bool:
        return bool((self._engine.report.get("confidence") or 0.0) >= _CONFIDENT)

    def _present_reach(self) -> Reach | None:
        if self._policy != self._engine.policy:
            self._policy, self._reach = self._engine.policy, None
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                if model := self._engine.model():
                    self._reach = Reach.of(model, self._engine.config.plant)
        return self._reach


def _joined(findings: list[str]) -> str:
    return "; ".join(findings[:_NAMED]) + f"; and {len(findings) - _NAMED} more" * (len(findings) > _NAMED)
