"""One soak, from starting the daemon to stopping it."""

import math
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from dapctl.arrays import Array
from dapctl.errors import InputError
from dapctl_sim.live.pace import Pacer, ResolveWaits
from dapctl_sim.plants import AnyScenario
from dapctl_sim.soak.evidence import Evidence, NotRecovered
from dapctl_sim.soak.faults import RUN_TIMEOUT
from dapctl_sim.soak.injector import Injector
from dapctl_sim.soak.plant import EndlessPlant
from dapctl_sim.soak.rig import PATIENCE_SECONDS, Rig
from dapctl_sim.spread import called_off
from dapctl_transport import NoReply
from dapctl_transport.daemon.launch import launch

SAMPLES = 10
_ROUND_TICKS = 50, 1_000
_FLAT_OUT_HZ = 2_000


@dataclass(frozen=True)
class Plan:
    """The run ends after `steps` or after `seconds`, whichever comes first."""

    scenario: AnyScenario
    steps: float = math.inf
    seconds: float = math.inf
    rate: float | None = None
    kills: int = 2
    out: Path | None = None

    @property
    def round_ticks(self) -> int:
        """From one fault to the next: a hundredth of the run, within bounds."""
        return int(np.clip(min(self.steps, self.seconds * (self.rate or _FLAT_OUT_HZ)) / 100, *_ROUND_TICKS))


def run_folder(out: Path | None, seed: int) -> Path | None:
    return out and out / f"seed-{seed}"


def run_soak(plan: Plan, seed: int, progress: Callable[[float, int], object] = lambda share, steps: None) -> Evidence:
    """`progress` is told the share of the run, and the steps, that are done."""
    scenario = plan.scenario
    evidence = Evidence(seed)
    of_plant, of_faults = np.random.default_rng(seed).spawn(2)
    with tempfile.TemporaryDirectory(prefix="dapctl-soak-", ignore_cleanup_errors=True) as scratch:
        service = {"state_dir": "state", "budget_ms": scenario.config.service.budget_ms, "run_timeout": RUN_TIMEOUT}
        service["bind"] = f"ipc://{scratch}/socket"  # Unlike a port, no one can take it while the daemon is down.
        config = scenario.told(learning={"seed": seed}) | {"service": service}
        with launch(config, run_folder(plan.out, seed) or scratch) as daemon:
            rig = Rig(scenario, daemon, EndlessPlant(scenario, of_plant, evidence.actions))
            injector, start = Injector(rig, of_faults, plan.kills), time.monotonic()
            try:
                _drive(plan, rig, injector, evidence, progress)
                rig.stop()
            except (NotRecovered, NoReply, InputError, psutil.NoSuchProcess) as failure:
                during = f"after {injector.fault.__name__}" if injector.fault else "with no fault injected"
                evidence.failure = f"at step {rig.plant.steps:,}, {during}: {failure}"
            finally:
                rig.client.abandon()
            evidence.steps, evidence.seconds = rig.plant.steps, time.monotonic() - start
            evidence.recovered, evidence.outputs = injector.recovered, rig.plant.outputs
    return evidence


def _drive(
    plan: Plan, rig: Rig, injector: Injector, evidence: Evidence, progress: Callable[[float, int], object]
) -> None:
    plant, pacer, waits = rig.plant, Pacer(plan.rate) if plan.rate else None, ResolveWaits(PATIENCE_SECONDS)

    def act(t: int, x: Array, previous: Array) -> Array:
        if pacer:
            pacer.wait()
        elif injector.fault is None:
            waits.before(t, rig.client)
        u = rig.step(x)
        injector.after_tick()
        return u

    start, share, sampled = time.monotonic(), 0.0, 0
    # A fault that the end of the run falls into is seen through.
    while share < 1 or not injector.calm:
        if called_off():
            raise NotRecovered("the soak was called off")
        left = plan.steps - plant.steps
        if left >= plan.round_ticks:
            injector.inject(share)
        plant.play(int(left) if 0 < left < plan.round_ticks else plan.round_ticks, act)
        if not math.isfinite(plant.regret.total):
            raise NotRecovered("the plant ran away")
        share = min(max(plant.steps / plan.steps, (time.monotonic() - start) / plan.seconds), 1.0)
        tenths = int(SAMPLES * share + 1e-9)
        if tenths > sampled and injector.calm and not injector.killing:
            evidence.samples.append(rig.sample())
            sampled = tenths
        progress(share, plant.steps)
