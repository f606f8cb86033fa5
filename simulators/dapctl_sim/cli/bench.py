"""`dapctl-sim bench`."""

import os
import time
import tomllib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from dapctl.arrays import Tree
from dapctl.config import load_config
from dapctl.errors import ConfigError, quoted
from dapctl_sim.bench.baselines import CONTENDERS
from dapctl_sim.bench.field import field
from dapctl_sim.bench.health.suite import health
from dapctl_sim.bench.limits import limits
from dapctl_sim.bench.loops import PARTS, loops
from dapctl_sim.bench.margins import margins
from dapctl_sim.bench.noise import noise
from dapctl_sim.bench.nonlinear import nonlinear
from dapctl_sim.bench.outside.suite import TASKS, outside, require_simulators
from dapctl_sim.bench.priming import priming
from dapctl_sim.bench.regret import growth, regret
from dapctl_sim.bench.safety.alarms import alarms
from dapctl_sim.bench.safety.suite import safety
from dapctl_sim.bench.speed.extremes import sizes
from dapctl_sim.bench.speed.fleet import fleet
from dapctl_sim.bench.speed.latency import latency
from dapctl_sim.bench.speed.resolves import solver
from dapctl_sim.bench.suite import Bench, Findings
from dapctl_sim.cli.options import MAX_STEPS, Cluster, chosen, progress_bars
from dapctl_sim.plants import AnyScenario, ProcessScenario, Scenario, load_plant
from dapctl_sim.plants.nonlinear.bundled import NONLINEAR
from dapctl_sim.plants.nonlinear.scenario import PhysicalScenario
from dapctl_sim.spread import Workers
from dapctl_sim.tables import as_json, machine
from dapctl_transport.cli.options import Json, printable

RESULTS_VERSION = 1
SUITES: dict[str, Callable[[Bench], Findings]] = {
    suite.__name__: suite
    for suite in (
        *(regret, growth, loops, nonlinear, margins, limits, noise, safety, alarms, health, field, priming),
        *(solver, sizes, latency, fleet, outside),
    )
}

_NEED_STATES = "regret", "growth", "noise"


def bench(
    plants: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[PLANT]...",
            help="Bundled names or scenario files, for regret, growth, loops, nonlinear, noise; or a suite.",
        ),
    ] = None,
    suite: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help=f"Of {', '.join(SUITES)}; repeats. [default: all but outside; with PLANT, its own suite]",
        ),
    ] = None,
    controller: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help=f"Of {', '.join(CONTENDERS)}; repeats.")
    ] = None,
    steps: Annotated[int | None, typer.Option(min=10, max=MAX_STEPS, metavar="N", help="Length of each run.")] = None,
    seeds: Annotated[
        int | None, typer.Option(min=1, max=10_000, metavar="N", help="Runs of each case; for safety, cases.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32, metavar="N", help="The first seed.")] = 0,
    part: Annotated[
        list[str] | None,
        typer.Option(
            "--part",
            "--only",
            metavar="NAME",
            help=f"For loops and margins: batch, or P1 to P9 of it. For loops: bundled. "
            f"For nonlinear: one of its plants. For outside: {', '.join(TASKS)}. Repeats.",
        ),
    ] = None,
    every: Annotated[
        int, typer.Option(min=1, metavar="N", help="For loops and margins: take every Nth process of the batch.")
    ] = 1,
    linear: Annotated[
        bool, typer.Option("--linear", help="For safety: add no curves, varying dynamics or further faults.")
    ] = False,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A [learning] setting for dapctl; repeats.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For each suite's JSON, Markdown and plot.")] = Path(
        "dapctl-bench"
    ),
    plot: Annotated[Path | None, typer.Option(metavar="DIR", help="For nonlinear: a picture of every run.")] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Local processes. [default: one for each core]")
    ] = None,
    cluster: Cluster = None,
    json: Json = False,
) -> None:
    """Measure regret, cost beside a PID, limits and relays, safety, field cases, speed and others' simulators.

    All the suites together take hours; --steps and --seeds make them shorter.
    """
    bare = [name for name in plants or [] if name in SUITES and not Path(name).is_file()]
    controllers = chosen(controller, CONTENDERS, "--controller")
    picked = chosen(part, [*PARTS, *TASKS, *NONLINEAR], "--part")
    files = [name for name in plants or [] if name not in bare]
    scenarios = _scenarios([*files, *(name for name in picked if name in NONLINEAR)])
    states = [scenario for scenario in scenarios if isinstance(scenario, Scenario)]
    physical = [scenario for scenario in scenarios if isinstance(scenario, PhysicalScenario)]
    processes = [s for s in scenarios if isinstance(s, ProcessScenario) and not isinstance(s, PhysicalScenario)]
    parts, tasks = [name for name in picked if name in PARTS], [name for name in picked if name in TASKS]
    asked = chosen([*bare, *(suite or [])], SUITES, "--suite")
    suites = _suites(asked, bool(states), bool(processes), bool(physical), bool(parts) or every > 1, bool(tasks))
    if "bundled" in parts and "loops" not in suites:
        raise ConfigError("--part bundled names plants of loops; add --suite loops")
    if plot and "nonlinear" not in suites:
        raise ConfigError("--plot draws the runs of nonlinear; other suites write their plot to --out")
    if linear and "safety" not in suites:
        raise ConfigError("--linear chooses the plants of safety; add --suite safety")
    learning = dict(map(_setting, settings or []))
    for scenario in scenarios or [load_plant("dc_motor")]:
        load_config(scenario.told(learning=learning))
    for folder in filter(None, (out, plot)):
        folder.mkdir(parents=True, exist_ok=True)
    measures = SUITES | {"nonlinear": partial(nonlinear, plots=plot), "safety": partial(safety, linear=linear)}
    workers, results = Workers(jobs or os.cpu_count() or 1, cluster), {}
    for name in suites:
        start = time.monotonic()
        with progress_bars(redraws=0.5 if name in ("latency", "limits") else 4) as bars:
            own = tasks if name == "outside" else parts
            named = physical if name == "nonlinear" else processes
            choices = Bench(states, controllers, steps, seeds, learning, workers, bars, seed, named, own, every)
            findings = measures[name](choices)
        about = {"version": RESULTS_VERSION, "machine": machine(), "seconds": round(time.monotonic() - start)}
        results[name] = about | {"learning": learning, "first_seed": seed, "skipped": findings.skipped} | findings.data
        _write(out, name, results[name], findings)
        for table in () if json else findings.tables:
            table.show()
        for reason in findings.skipped:
            typer.echo(f"warning: {reason}", err=True)
    print(as_json(results) if json else printable(f"Results: {out.absolute()}"))


def _suites(asked: list[str], states: bool, processes: bool, physical: bool, parts: bool, tasks: bool) -> list[str]:
    """Those to run, given which kinds of plant were named, and whether a part of `loops` or `outside` was."""
    implied = {"regret": states, "loops": processes or parts, "nonlinear": physical, "outside": tasks}
    suites = asked or [name for name in implied if implied[name]] or [name for name in SUITES if name != "outside"]
    if physical and "nonlinear" not in suites:
        raise ConfigError("a plant that is given by its physics goes with --suite nonlinear")
    if "nonlinear" in asked and (states or processes) and not physical:
        raise ConfigError(f"--suite nonlinear needs a plant that is given by its physics: {', '.join(NONLINEAR)}")
    if tasks and "outside" not in suites:
        raise ConfigError("--part names a task of outside; add --suite outside")
    if "outside" in suites:
        require_simulators()
    if parts and not {"loops", "margins"} & set(suites):
        raise ConfigError("--part and --every choose the plants of loops and margins; add --suite loops or margins")
    for name in suites:
        if name in _NEED_STATES and processes and not states:
            raise ConfigError(f"--suite {name} needs a plant with A and B; a process plant goes with --suite loops")
        if name == "loops" and states and not (processes or parts):
            raise ConfigError("--suite loops needs a process plant; one with A and B goes with --suite regret")
    return suites


def _scenarios(plants: Sequence[str]) -> list[AnyScenario]:
    """Results are kept by name, so files that share one go by their paths."""
    loaded = {plant: load_plant(plant) for plant in plants}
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
