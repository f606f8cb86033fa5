"""`dapctl-sim soak`."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from dapctl.arrays import Tree
from dapctl.errors import ConfigError, quoted
from dapctl_sim.cli.options import Cluster, Rate, chosen, progress_bars
from dapctl_sim.plants import load_plant
from dapctl_sim.soak import CHECKS, Bounds, Evidence, Plan, Verdict, hardened, judge, run_soak
from dapctl_sim.soak.outcome import site_table, summary, tables
from dapctl_sim.soak.run import run_folder
from dapctl_sim.soak.site.checks import SITE_CHECKS
from dapctl_sim.soak.site.ledger import SiteEvidence
from dapctl_sim.spread import Workers
from dapctl_sim.tables import Table, as_json, machine
from dapctl_transport.cli.options import Json, printable

RESULTS_VERSION = 1
DEFAULT_STEPS = 100_000
SITE_STEPS, SITE_RATE = 1_000, 2.0
MAX_LOOPS = 247
"""A Modbus line has no more units."""

_UNITS = {"": 1, "s": 1, "m": 60, "h": 3_600, "d": 86_400}


def _percent(value: float) -> float:
    if not 0 <= value < math.inf:
        raise typer.BadParameter("expected a percentage, 0 or more")
    return value


def _limit(meaning: str) -> object:
    return typer.Option(metavar="PERCENT", callback=_percent, help=meaning)


def soak(
    plant: Annotated[
        str | None,
        typer.Argument(metavar="[PLANT]", help="A bundled plant's name, or a scenario file. [default: quadruple_tank]"),
    ] = None,
    loops: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_LOOPS, metavar="N", help="Instead of a plant: a building's rooms, with a bridge."),
    ] = None,
    steps: Annotated[
        int | None, typer.Option(min=1_000, max=2**53, metavar="N", help=f"Of each run. [default: {DEFAULT_STEPS:,}]")
    ] = None,
    duration: Annotated[str | None, typer.Option(metavar="TIME", help="Instead of --steps: 90s, 20m, 8h, 2d.")] = None,
    rate: Rate = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32, metavar="N", help="Picks noise, costs and faults.")] = 0,
    seeds: Annotated[int, typer.Option(min=1, max=10_000, metavar="N", help="Runs, from --seed upwards.")] = 1,
    kills: Annotated[int, typer.Option(min=0, max=1_000, metavar="N", help="Of each kind of process.")] = 2,
    check: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help=f"Of {', '.join(CHECKS)}; repeats. [default: all]")
    ] = None,
    max_excess: Annotated[
        float, _limit("Cost above the known model's or the best PID's, in any tenth.")
    ] = Bounds.excess,
    max_overruns: Annotated[float, _limit("Steps over the daemon's budget.")] = Bounds.overruns,
    max_growth: Annotated[float, _limit("Of memory, from the baseline to the end.")] = Bounds.growth,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep each run's log and state folder here.")] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Local runs at once. [default: one for two cores]")
    ] = None,
    cluster: Cluster = None,
    json: Json = False,
) -> None:
    """Run daemon, worker, client and plant for long, under faults.

    The exit status is 1 if a check fails.
    """
    if steps and duration is not None:
        raise ConfigError("--steps and --duration both set the length of the run; give one of them")
    bounds, numbers = Bounds(max_excess, max_overruns, max_growth), range(seed, seed + seeds)
    seconds, out = math.inf if duration is None else _seconds(duration), out and out.absolute()
    if loops:
        if plant or jobs or cluster:
            raise ConfigError("--loops runs a building, alone on this machine; leave out PLANT, --jobs and --cluster")
        names = chosen(check, SITE_CHECKS, "--check") or list(SITE_CHECKS)
        _check_out(out, numbers)
        rate = rate or SITE_RATE
        length = (steps or SITE_STEPS) / rate if duration is None else seconds
        sites = _run_sites(loops, length, rate, kills, out, numbers)
        found = [(site, {name: SITE_CHECKS[name](site, bounds) for name in names}) for site in sites]
        _conclude({"loops": loops}, found, [site_table(*run) for run in found], bounds, json)

    names = chosen(check, CHECKS, "--check")
    most_steps = (steps or DEFAULT_STEPS) if duration is None else math.inf
    scenario = hardened(load_plant("quadruple_tank" if plant is None else plant))
    plan = Plan(scenario, most_steps, seconds, rate, kills, out)
    names = names or [name for name in CHECKS if name != "limits" or plan.scenario.has_output_limits]
    _check_out(out, numbers)
    runs = _run_all(plan, numbers, Workers(jobs or max(1, (os.cpu_count() or 1) // 2), cluster))
    judged = [(evidence, judge(evidence, bounds, names)) for evidence in runs]
    shown = [table for run in judged for table in tables(plan.scenario.name, *run)]
    _conclude({"plant": plan.scenario.name}, judged, shown, bounds, json)


def _check_out(out: Path | None, seeds: range) -> None:
    if out and out.exists() and not out.is_dir():
        raise ConfigError(f"--out: {out} is a file; expected a folder")
    for folder in (run_folder(out, seed) for seed in seeds):
        if folder and folder.exists():
            raise ConfigError(f"--out: {folder} exists, and a soak starts from nothing; remove it, or name another")


def _conclude(
    subject: Tree,
    judged: Sequence[tuple[Evidence | SiteEvidence, dict[str, Verdict]]],
    shown: list[Table],
    bounds: Bounds,
    json: bool,
) -> NoReturn:
    failed = [
        f"{name} (seed {evidence.seed}): {verdict.finding}"
        for evidence, verdicts in judged
        for name, verdict in verdicts.items()
        if not verdict.passed
    ]
    if json:
        results = {"limits_percent": asdict(bounds), "passed": not failed, "runs": [summary(*run) for run in judged]}
        print(as_json({"version": RESULTS_VERSION, "machine": machine()} | subject | results))
    for table in () if json else shown:
        table.show()
    for failure in failed:
        typer.echo(f"failed: {printable(failure)}", err=True)
    raise typer.Exit(1 if failed else 0)


def _run_sites(
    loops: int, seconds: float, rate: float, kills: int, out: Path | None, seeds: range
) -> list[SiteEvidence]:
    """One after another, as each runs in real time."""
    if find_spec("pymodbus") is None:
        raise ConfigError("--loops needs the extra dapctl[modbus], as its rooms are Modbus units")
    from dapctl_sim.soak.site.run import SitePlan, run_site_soak

    plan = SitePlan(loops, seconds, rate, kills, out)
    runs: list[SiteEvidence] = []
    with progress_bars(redraws=1) as bars:
        bar = bars.add_task("soak, %", total=100 * len(seeds))
        for seed in seeds:
            runs.append(run_site_soak(plan, seed, lambda share: bars.update(bar, completed=100 * (len(runs) + share))))
    return runs


def _run_all(plan: Plan, seeds: range, workers: Workers) -> list[Evidence]:
    """The bar is in percent of a run. Runs in other processes move it only when they end."""
    with progress_bars(redraws=1) as bars:
        bar = bars.add_task("soak, %", total=100 * len(seeds))
        ended = 0

        def progress(share: float, steps: int) -> None:
            bars.update(bar, completed=100 * (ended + share), description=f"step {steps:,}")

        def done() -> None:
            nonlocal ended
            ended += 1
            bars.update(bar, completed=100 * ended)

        watched = {"progress": progress} if workers.run_here(len(seeds)) else {}
        return workers.map([partial(run_soak, plan, seed, **watched) for seed in seeds], done)


def _seconds(duration: str) -> float:
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?([smhd]?)", duration.strip())
    if not match or not (seconds := float(match[1]) * _UNITS[match[2]]):
        raise ConfigError(f"--duration is {quoted(duration)}; expected a time above 0, such as 90s, 20m, 8h or 2d")
    return seconds
