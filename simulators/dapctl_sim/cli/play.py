"""`dapctl-sim demo` and `run`."""

import shlex
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from dapctl.arrays import Tree
from dapctl.config import load_config
from dapctl.errors import ConfigError, InputError
from dapctl_sim.cli.options import MAX_STEPS, Plant, Rate, Seed, positive, progress_bars
from dapctl_sim.live import showcase
from dapctl_sim.live.beside_pid import loop_figures
from dapctl_sim.live.outcome import summarise, summary_tables
from dapctl_sim.live.play import Played, differences, play
from dapctl_sim.plants import AnyScenario, AnyWorld, ProcessWorld, Scenario, load_plant, with_reference, world_of
from dapctl_sim.plants.noise import NoiseKind
from dapctl_sim.plants.process.pid import Pid
from dapctl_sim.plants.process.tuning import best_pid
from dapctl_sim.score import Yardstick
from dapctl_sim.tables import as_json
from dapctl_transport import Client, NoReply
from dapctl_transport.cli.options import Daemon, Json, finds_daemon, printable
from dapctl_transport.daemon.launch import launch
from dapctl_transport.storage import write_run

_STEPS = 10_000
_CONTACT_SECONDS = 10.0
_PATIENCE_SECONDS = 60.0


NoiseOption = Annotated[NoiseKind | None, typer.Option("--noise", help="Instead of the scenario's kind of noise.")]


def demo(
    plant: Annotated[
        str | None,
        typer.Argument(metavar="[PLANT]", help="A bundled plant's name, or a scenario file. [default: a water heater]"),
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=MAX_STEPS,
            metavar="N",
            help=f"Length of the run. [default: {showcase.STEPS}; with PLANT, {_STEPS}]",
        ),
    ] = None,
    seed: Seed = 0,
    rate: Rate = None,
    noise: NoiseOption = None,
    report: Annotated[Path, typer.Option(metavar="FILE", help="Where the HTML report goes.")] = Path(
        "dapctl-demo.html"
    ),
    picture: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw a process plant beside the best PID, as a PNG.")
    ] = None,
    json: Json = False,
) -> None:
    """Start a daemon, let it learn a plant, and draw the run."""
    from dapctl_sim.live.picture import write_picture
    from dapctl_transport.report import write_report

    for option, file in ("--report", report), ("--picture", picture):
        if file and (file.is_dir() or not file.parent.is_dir()):
            raise ConfigError(f"{option} {file}: expected a file in a folder that exists")
    if picture and picture.resolve() == report.resolve():
        raise ConfigError(f"--picture {picture}: the report goes there; expected another file")
    scenario, usual = (showcase.water_heater(), showcase.STEPS) if plant is None else (load_plant(plant), _STEPS)
    if picture and isinstance(scenario, Scenario):
        raise ConfigError(f"--picture needs a process plant, but {scenario.name} has A and B; the report draws it")
    world = _world(scenario, steps or usual, seed, noise)
    with tempfile.TemporaryDirectory(prefix="dapctl-demo-") as folder:
        state = Path(folder, "state")
        config = scenario.told() | {"service": {"lockstep": rate is None, "state_dir": str(state)}}
        with launch(config, Path(folder)) as daemon, Client(daemon.endpoint, deadline=_CONTACT_SECONDS) as client:
            _say(f"Plant:  {scenario.name}. {scenario.table.get('description', '')}")
            _say(f"Daemon: process {daemon.process.pid} on {daemon.endpoint}, knowing nothing of its dynamics")
            played = _play(world, client, rate, _PATIENCE_SECONDS)
        if isinstance(world, ProcessWorld):
            pid = world.rollout(Pid(best_pid(world)).follow(world))
            yardstick = Yardstick.of_costs(pid.costs)
            figures = {"dapctl": loop_figures(world, played.trace), "reference": loop_figures(world, pid)}
            more: Tree = {"second_half_signals": figures}
            if picture:
                write_picture(picture, world, played, pid)
                more["picture"] = str(picture.absolute())
        else:
            yardstick, more = Yardstick.of(world), {}
        summary = summarise(world, played, yardstick) | more
        if not json:
            _show(world, summary)
        path = write_report(state, report, title=scenario.name, reference_cost=yardstick.costs).absolute()
    print(as_json(summary | {"report": str(path)}) if json else printable(f"Report: {path}"))


@finds_daemon
def run(
    daemon: Daemon,
    plant: Plant,
    steps: Annotated[int, typer.Option(min=1, max=MAX_STEPS, metavar="N", help="Length of the run.")] = _STEPS,
    seed: Seed = 0,
    rate: Rate = None,
    noise: NoiseOption = None,
    freeze_at: Annotated[
        int | None, typer.Option(min=0, metavar="TICK", help="Freeze the daemon at this tick. It stays frozen.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Store the run, for `dapctl report DIR`.")] = None,
    timeout: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", callback=positive, help="Of silence before giving up. [default: 10, then 60]"),
    ] = None,
    json: Json = False,
) -> None:
    """Play a plant against a running daemon.

    Its cost is compared with no control and with a known model or the best PID, on the same noise.
    """
    if freeze_at is not None and freeze_at >= steps:
        raise ConfigError(f"--freeze-at is {freeze_at}, but the run has only {steps} steps")
    world = _world(load_plant(plant), steps, seed, noise)
    remedy = f"`dapctl-sim config {shlex.quote(plant)} > loop.toml` writes a file for `dapctl serve loop.toml`"
    if out:
        out.mkdir(parents=True, exist_ok=True)
    with daemon.client(timeout or _CONTACT_SECONDS) as client:
        try:
            status = client.status()
        except NoReply as silence:
            raise NoReply(f"{silence}; if no daemon runs yet, {remedy}") from None
        for difference in differences(world.scenario, status, remedy):
            _say(f"warning: {difference}")
        played = _play(world, client, rate, timeout or _PATIENCE_SECONDS, freeze_at)
        portrait = _portrait(client) if out else None
    yardstick = Yardstick.of(world)
    summary = summarise(world, played, yardstick)
    if json:
        print(as_json(summary))
    else:
        _show(world, summary)
    if out:
        _store(out, world, played, yardstick, portrait)
        _say(f"Stored; `dapctl report {shlex.quote(str(out))}` draws it.")


def _world(scenario: AnyScenario, steps: int, seed: int, noise: NoiseKind | None) -> AnyWorld:
    if noise not in (None, scenario.noise.kind):
        scenario = scenario.but(noise={"kind": noise})
    return world_of(with_reference(scenario) if isinstance(scenario, Scenario) else scenario, steps, seed)


def _play(world: AnyWorld, client: Client, rate: float | None, patience: float, freeze_at: int | None = None) -> Played:
    with progress_bars() as bars:
        bar = bars.add_task("starting", total=world.steps)

        def progress(done: int, mode: str) -> None:
            bars.update(bar, completed=done, description=printable(f"{mode}, policy {client.policy}"))

        return play(world, client, rate, patience, progress, freeze_at)


def _portrait(client: Client) -> Tree | None:
    try:
        return client.model()
    except InputError:  # An earlier release's daemon lacks the operation.
        return None


def _store(folder: Path, world: AnyWorld, played: Played, yardstick: Yardstick, portrait: Tree | None) -> None:
    service = {key: played.status[key] for key in ("budget_ms", "lockstep")}
    lags, profile = played.status["plant"]["lags"], played.status["profile"]
    requests = [world.request(t, x) for t, x in enumerate(played.trace.readings)]
    write_run(
        folder,
        load_config(world.scenario.told(service=service, plant={"lags": lags}, learning={"profile": profile})),
        x=np.array([request["x"] for request in requests], dtype=float),
        d=[request["d"] for request in requests] if "d" in requests[0] else None,
        setpoint=world.setpoints,
        u=played.trace.us,
        cost=played.trace.costs,
        latency=played.round_trips,
        mode=played.modes,
        policy=played.policies,
        events=played.events,
        model=played.model,
        reference_cost=yardstick.costs,
        portrait=portrait,
    )


def _show(world: AnyWorld, summary: Tree) -> None:
    print()
    for table in summary_tables(world, summary):
        table.show()
    if "picture" in summary:
        print(printable(f"Picture: {summary['picture']}"))


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr)
