"""One soak of a site, from starting its processes to stopping them."""

import math
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from dapctl.errors import InputError
from dapctl_sim.building.rooms import REST, Building, room_config, room_names
from dapctl_sim.live.child import Child
from dapctl_sim.soak.evidence import NotRecovered
from dapctl_sim.soak.run import run_folder
from dapctl_sim.soak.site.gateway import Gateway
from dapctl_sim.soak.site.ledger import SiteEvidence
from dapctl_sim.soak.site.rig import SiteRig
from dapctl_transport.client.fleet import Fleet
from dapctl_transport.daemon.launch import launch_site
from dapctl_transport.storage import read_journal

VICTIMS = "workers", "daemon", "bridge"
KILLS_BETWEEN = 0.1, 0.8
"""Shares of the run."""

_U_RATE = 25.0


@dataclass(frozen=True)
class SitePlan:
    loops: int
    seconds: float
    rate: float
    kills: int
    out: Path | None = None


def run_site_soak(plan: SitePlan, seed: int, progress: Callable[[float], object]) -> SiteEvidence:
    """`progress` is told the share of the run that is done."""
    evidence, period = SiteEvidence(seed, plan.loops), 1 / plan.rate
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="dapctl-soak-", ignore_cleanup_errors=True))
        folder = run_folder(plan.out, seed) or Path(scratch)
        gateway = stack.enter_context(Gateway(Building(plan.loops, seed), period, seed))
        configs = {name: room_config(name) for name in room_names(plan.loops)}
        for room, (name, config) in enumerate(configs.items()):
            config["plant"] |= {"period": period, "u_rate": _U_RATE}
            # Unlike a port, no one can take this endpoint while the daemon is down.
            config["service"] = {"bind": f"ipc://{scratch}/socket", "state_dir": str(folder / "state" / name)}
            config["bridge"] = gateway.bridge_table(room)
        daemon = stack.enter_context(launch_site(configs, folder))
        bridge = stack.enter_context(Child(folder / "bridge.log", "bridge", daemon.config_path))
        site = SiteRig(daemon, bridge, gateway, stack.enter_context(Fleet([daemon.config_path], deadline=60)))
        start, end = time.monotonic(), math.inf
        try:
            site.await_commands()
            _drive(plan, site, evidence, progress)
            evidence.modes = dict(Counter(status["mode"] for status in site.statuses()))
            evidence.megabytes = site.megabytes()
            end = time.monotonic() - period  # A tick that a stop falls into is not seen through.
            site.stop()
        except (NotRecovered, InputError, OSError, psutil.NoSuchProcess) as failure:
            evidence.failure = f"after {time.monotonic() - start:,.0f} s: {failure}"
            end = min(end, time.monotonic() - period)
            bridge.stop()
            daemon.stop()
        evidence.seconds, evidence.at_stop = time.monotonic() - start, int(np.sum(gateway.valves == REST))
        for room, name in enumerate(configs):
            journal = read_journal(folder / "state" / name)
            x, u = (journal.steps[column][:, 0] for column in "xu")
            evidence.ledger.enter(gateway.commands(room), x, u, journal.config.plant, evidence.outages, end)
    return evidence


def _drive(plan: SitePlan, site: SiteRig, evidence: SiteEvidence, progress: Callable[[float], object]) -> None:
    """One kill at a time. One that is due waits until the last is overcome, even past the end of the run."""
    rng = np.random.default_rng(evidence.seed)
    victims = rng.permutation(VICTIMS * plan.kills).tolist()
    kills = list(zip(np.sort(rng.uniform(*KILLS_BETWEEN, len(victims))), victims, strict=True))
    start = time.monotonic()
    while (share := (time.monotonic() - start) / plan.seconds) < 1 or kills:
        if kills and kills[0][0] <= share:
            site.kill(kills.pop(0)[1], evidence.outages)
        progress(min(share, 1.0))
        time.sleep(0.1)
