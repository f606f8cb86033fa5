"""The controller as a Python object."""

import logging
import os
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dapctl.arrays import Array
from dapctl.checkpoint import Checkpoint, load_engine, write_atomically
from dapctl.config import load_config
from dapctl.loop.engine import ROUTINE, Engine
from dapctl.profiles import make_engine
from dapctl.reconfigure import reconfigured
from dapctl.worker import Worker, read_answer, solve

if TYPE_CHECKING:
    from dapctl.linear import LinearModel

_log = logging.getLogger("dapctl")


class Controller:
    """Learns to control a plant, one `step` a tick. Build it with `from_config`."""

    def __init__(self, engine: Engine, worker: bool = False) -> None:
        self._engine = engine
        self._worker: Worker | None = None
        if worker:
            self._start_worker()

    @classmethod
    def from_config(cls, config: Mapping[str, Any] | str | os.PathLike[str], *, worker: bool = False) -> Self:
        """From a mapping or the path of a TOML file. Raises ConfigError.

        Re-solves run inline, so that a run repeats exactly. With `worker` they run in another process, and no step
        waits for one.
        """
        return cls(make_engine(load_config(config)), worker)

    def step(
        self,
        x: Any,
        cost: Any = None,
        setpoint: ArrayLike | None = None,
        u_applied: ArrayLike | None = None,
        t: int | None = None,
        d: Any = None,
        ahead: Mapping[str, Any] | None = None,
    ) -> Array:
        """The action for state x. `cost` and `u_applied` are those of the previous tick.

        `d` are the measured disturbances. An entry None in `x` or `d` is a sensor without a reading; in `u_applied` it
        is an actuator of which nobody knows what it did, and nothing is learned from that. `ahead` maps "setpoint",
        "d", "price", "x_floor" or "x_ceiling" to rows, of which row k is for k ticks from now.

        Raises StepError, which carries a safe action as `u`.
        """
        engine, worker = self._engine, self._worker
        if worker and worker.answers:
            engine.conclude(read_answer(worker.answers.popleft()))
        if engine.observe(x, cost, setpoint, u_applied, t, d, ahead):
            if not worker and engine.due:
                self._solve_inline()
            engine.act()
            engine.learn()
            if worker:
                if engine.due:
                    worker.submit(engine.job())
                while worker.replaced:
                    _log.warning("worker_replaced: %s", worker.replaced.popleft())
            while engine.events:
                name, fields = engine.events.pop(0)
                level = logging.INFO if name in ROUTINE else logging.WARNING
                _log.log(level, "%s: %s", name, fields.get("reason", "the learned policy is back"))
        return np.array(engine.action)

    def reset(self) -> None:
        """Start a new run of the same plant. What was learned stays."""
        self._engine.reset()

    def set_mode(self, mode: str) -> None:
        """Go to "manual", where the controller holds the applied action and learns, or back to "auto"."""
        self._engine.set_mode(mode)

    def set_setpoint(self, setpoint: ArrayLike) -> None:
        """Follow this setpoint from the next step on. Raises InputError."""
        self._engine.set_setpoint(setpoint)

    def freeze(self, frozen: bool = True) -> None:
        """Keep the present model and policy, or with False go on learning."""
        self._engine.set_frozen(bool(frozen))

    def status(self) -> dict[str, Any]:
        return self._engine.status()

    def model(self) -> "LinearModel | None":
        """What has been learned of the plant, and the loop's stability margins. None before the first fit."""
        from dapctl.linear import LinearModel  # It needs scipy, which a client of a daemon never loads.

        return LinearModel.from_tree(self._engine.portrait(), self._engine.config.plant)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that has been learned to one file, atomically. Python costs are code, and are left out."""
        write_atomically(Path(path), Checkpoint.of(self._engine).encode())

    def load(self, path: str | os.PathLike[str]) -> None:
        """Go on from a file that `save` wrote, or from a state folder's newest checkpoint. Any tick may come next.

        Raises ConfigError, changing nothing, if it is missing, damaged or another plant's.
        """
        engine = load_engine(Path(path), self._engine.config)
        engine.resume()
        self._replace(engine)

    def reconfigure(self, config: Mapping[str, Any] | str | os.PathLike[str]) -> None:
        """Take over new limits, costs and settings from the next step on. What was learned stays.

        Raises ConfigError, changing nothing, if the configuration is faulty or has other signals or another period.
        """
        self._replace(reconfigured(self._engine, load_config(config)))

    def close(self) -> None:
        """End the worker process, if there is one. Any later re-solve runs inline."""
        if self._worker:
            self._close_worker()
            self._worker = None
            if self._engine.solving:
                self._engine.resume()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _replace(self, engine: Engine) -> None:
        old, self._engine = self._engine, engine
        # The answer to a running job would belong to the old state.
        if self._worker and (old.solving or old.config.service != engine.config.service):
            self.close()
            self._start_worker()

    def _start_worker(self) -> None:
        self._worker = Worker(self._engine.config)
        self._close_worker = weakref.finalize(self, self._worker.close)
        self._worker.started.wait()

    def _solve_inline(self) -> None:
        try:
            answer = solve(self._engine.job())
        except BaseException:  # After Ctrl-C in a notebook, the controller must not wait for that job for ever.
            self._engine.resume()
            raise
        self._engine.conclude(read_answer(answer))
