"""The processes of a site's soak, and what must follow the kill of each."""

import json
import math
import time
from dataclasses import dataclass

import psutil

from dapctl.arrays import Tree
from dapctl_sim.live.child import Child
from dapctl_sim.soak.evidence import NotRecovered
from dapctl_sim.soak.faults import DURABLE_SECONDS
from dapctl_sim.soak.rig import await_end_of, wait_until
from dapctl_sim.soak.site.gateway import Gateway
from dapctl_sim.soak.site.ledger import Outage
from dapctl_transport.client.fleet import Fleet
from dapctl_transport.daemon.launch import Served


@dataclass(frozen=True)
class SiteRig:
    """Each method raises NotRecovered."""

    daemon: Served
    bridge: Child
    gateway: Gateway
    fleet: Fleet

    def statuses(self) -> list[Tree]:
        seen = self.fleet.look(["mode", "steps", "policy", "worker_pids"])
        for loop in seen:
            if loop.status is None:
                raise NotRecovered(f"{loop.name} is not served: {loop.error}")
        return [loop.status for loop in seen if loop.status]

    def kill(self, victim: str, outages: list[Outage]) -> None:
        """Returns once every loop takes steps again, with all that it had learned."""
        before = self.statuses()
        time.sleep(DURABLE_SECONDS)
        workers = self._workers()
        outages.append(Outage(victim, time.monotonic(), math.inf))
        if victim == "workers":
            for worker in workers:
                worker.kill()
            gone = {worker.pid for worker in workers}
            wait_until(lambda: bool({w.pid for w in self._workers()} - gone), "the workers were not replaced")
        elif victim == "daemon":
            self.daemon.kill()
            for worker in workers:
                await_end_of(worker)
            self.daemon.start()
        else:
            self.bridge.kill()
            self.bridge.start()
            self.await_commands()
        outages[-1] = outages[-1]._replace(overcome=time.monotonic())

        after = self.statuses()
        for old, new in zip(before, after, strict=True):
            for count in "steps", "policy":
                if new[count] < old[count]:
                    raise NotRecovered(f"{new['name']} came back with {count} at {new[count]:,}, from {old[count]:,}")
        wait_until(
            lambda: all(new["steps"] > old["steps"] for old, new in zip(after, self.statuses(), strict=True)),
            f"not every loop takes steps after the kill of the {victim}",
        )

    def await_commands(self) -> None:
        since, rooms = time.monotonic() + DURABLE_SECONDS / 4, range(len(self.gateway.valves))
        wait_until(lambda: min(map(self.gateway.last_command, rooms)) > since, "a valve gets no commands")

    def megabytes(self) -> dict[str, float]:
        daemon, bridge = (psutil.Process(each.process.pid) for each in (self.daemon, self.bridge))
        parts = {"daemon": [daemon], "workers": self._workers(), "bridge": [bridge]}
        return {name: sum(each.memory_info().rss for each in processes) / 1e6 for name, processes in parts.items()}

    def stop(self) -> None:
        workers = self._workers()
        for name, process in ("bridge", self.bridge), ("daemon", self.daemon):
            if status := process.stop():
                raise NotRecovered(f"the {name} stopped with status {status}")
        for worker in workers:
            await_end_of(worker)
        logged = [json.loads(line) for line in self.bridge.output().splitlines() if line.endswith("}")]
        if errors := [line for line in self.daemon.log() + logged if line["level"] == "error"]:
            raise NotRecovered(f"an error was logged: {errors[0]}")

    def _workers(self) -> list[psutil.Process]:
        """Looked for among the daemon's children, so that no other process can be taken for one."""
        pids = self.statuses()[0]["worker_pids"]
        return [child for child in psutil.Process(self.daemon.process.pid).children() if child.pid in pids]
