"""`dapctl-sim bench`."""

import os
import time
import tomllib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from dapctl.arrays import Tree
from dapctl.config import load_config
from dapctl.errors import ConfigError, quoted
from dapctl_sim.bench.baselines import CONTENDERS
from dapctl_sim.bench.field import field
from dapctl_sim.bench.regret import growth, regret
from dapctl_sim.bench.speed.latency import latency
from dapctl_sim.bench.speed.resolves import solver
from dapctl_sim.bench.suite import Bench, Findings
from dapctl_sim.cli.options import MAX_STEPS, Cluster, chosen, progress_bars
from dapctl_sim.plants import Scenario, load_scenario
from dapctl_sim.spread import Workers
from dapctl_sim.tables import as_json, machine
from dapctl_transport.cli.options import Json, printable

RESULTS_VERSION = 1
SUITES = {suite.__name__: suite for suite in (regret, growth, field, solver, latency)}


def bench(
    plants: Annotated[
        list[str] | None,
        typer.Argument(metavar="[PLANT]...", help="Bundled names or scenario files, for regret and growth."),
    ] = None,
    suite: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"Of {', '.join(SUITES)}; repeats. [default: all; with PLANT, regret]"),
    ] = None,
    controller: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help=f"Of {', '.join(CONTENDERS)}; repeats.")
    ] = None,
    steps: Annotated[int | None, typer.Option(min=10, max=MAX_STEPS, metavar="N", help="Length of each run.")] = None,
    seeds: Annotated[int | None, typer.Option(min=1, max=10_000, metavar="N", help="Runs of each case.")] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A [learning] setting for dapctl; repeats.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For each suite's JSON, Markdown and plot.")] = Path(
        "dapctl-bench"
    ),
    jobs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Local processes. [default: one for each core]")
    ] = None,
    cluster: Cluster = None,
    json: Json = False,
) -> None:
    """Measure regret, field cases, the solver and latency.

    All the suites together take many minutes; --steps and --seeds make them shorter.
    """
    suites = chosen(suite, SUITES, "--suite") or (["regret"] if plants else [*SUITES])
    controllers, scenarios = chosen(controller, CONTENDERS, "--controller"), _scenarios(plants or [])
    learning = dict(map(_setting, settings or []))
    for scenario in scenarios or [load_scenario("dc_motor")]:
        load_config(scenario.told(learning=learning))
    out.mkdir(parents=True, exist_ok=True)
    workers, results = Workers(jobs or os.cpu_count() or 1, cluster), {}
    for name in suites:
        start = time.monotonic()
        with progress_bars(redraws=0.5 if name == "latency" else 4) as bars:
            findings = SUITES[name](Bench(scenarios, controllers, steps, seeds, learning, workers, bars))
        about = {"version": RESULTS_VERSION, "machine": machine(), "seconds": round(time.monotonic() - start)}
        results[name] = about | {"learning": learning, "skipped": findings.skipped} | findings.data
        _write(out, name, results[name], findings)
        for table in () if json else findings.tables:
            table.show()
        for reason in findings.skipped:
            typer.echo(f"warning: {reason}", err=True)
    print(as_json(results) if json else printable(f"Results: {out.absolute()}"))


def _scenarios(plants: Sequence[str]) -> list[Scenario]:
    """Results are kept by name, so files that share one go by their paths."""
    loaded = {plant: load_scenario(plant) for plant in plants}
    uses = Counter(scenario.name for scenario in loaded.values())
    return [s if uses[s.name] == 1 else replace(s, name=plant) for plant, s in loaded.items()]


def _setting(text: str) -> tuple[str, object]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise ConfigError(f"--set is {quoted(text)}; expected KEY=VALUE, such as optimism=0")
    if key == "seed":
        raise ConfigError("--set seed: each run has a seed of its own; --seeds says how many")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value  # A bare word, as the shell leaves a quoted one.


def _write(folder: Path, name: str, data: Tree, findings: Findings) -> None:
    (folder / f"{name}.json").write_text(as_json(data) + "\n")
    parts = [table.markdown() for table in findings.tables]
    if findings.figure:
        findings.figure.savefig(folder / f"{name}.png", dpi=110)
        parts.append(f"![{name}]({name}.png)\n")
    (folder / f"{name}.md").write_text("\n".join(parts), encoding="utf-8")
