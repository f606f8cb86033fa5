"""`dapctl-sim building`."""

import shlex
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated

import typer

from dapctl.arrays import Array, Tree
from dapctl_sim.building.folder import page_address, served_rooms, write_rooms
from dapctl_sim.building.play import Served, Thermostats, play
from dapctl_sim.building.rooms import TICKS_A_DAY, Building, room_names
from dapctl_sim.cli.options import MAX_STEPS, Rate, Seed, progress_bars
from dapctl_sim.live.pace import Pacer, ResolveWaits
from dapctl_sim.tables import Table, as_json
from dapctl_transport.cli.options import Json, printable
from dapctl_transport.client.fleet import Fleet
from dapctl_transport.watch.verdict import ranked

MAX_ROOMS = 500
_PATIENCE_SECONDS = 60.0
_NOTE = "Means over the second half of the run. The PI thermostats are tuned on each room's true constants."


def building(
    folder: Annotated[
        Path | None,
        typer.Argument(metavar="[FOLDER]", help="Keep the loops' files and state here. [default: a temporary folder]"),
    ] = None,
    rooms: Annotated[int, typer.Option(min=1, max=MAX_ROOMS, metavar="N", help="Five to a floor.")] = 20,
    steps: Annotated[
        int, typer.Option(min=1, max=MAX_STEPS, metavar="N", help=f"Length of the run. A day has {TICKS_A_DAY}.")
    ] = 4 * TICKS_A_DAY,
    seed: Seed = 0,
    rate: Rate = None,
    faults: Annotated[bool, typer.Option("--faults", help="Break something in four rooms, halfway.")] = False,
    web: Annotated[bool, typer.Option("--web", help="Serve the live page too, and go on until Ctrl-C.")] = False,
    json: Json = False,
) -> None:
    """Play a building of coupled rooms against one daemon."""
    names, world = room_names(rooms), Building(rooms, seed)
    with ExitStack() as stack:
        folder = folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dapctl-building-")))
        write_rooms(folder, names)
        fleet = stack.enter_context(Fleet([folder], deadline=_PATIENCE_SECONDS))
        loops = served_rooms(folder, names, fleet, stack)
        clients = [stack.enter_context(seen.daemon.client(_PATIENCE_SECONDS)) for seen in loops if seen.daemon]
        typer.echo(printable(f"Meanwhile: dapctl watch {shlex.quote(str(folder))}"), err=True)
        if web:
            typer.echo(f"Live page: {page_address(folder, stack)}", err=True)

        served, pacer = Served(clients), Pacer(rate) if rate else None
        waits = [] if rate else [(ResolveWaits(_PATIENCE_SECONDS), client) for client in clients]
        with progress_bars() as bars:
            bar = bars.add_task("starting", total=steps)

            def control(now: Building) -> Array:
                if pacer:
                    pacer.wait()
                for wait, client in waits:
                    wait.before(now.t, client)
                u, in_auto = served(now), sum(client.mode == "auto" for client in clients)
                bars.update(bar, advance=1, description=f"day {1 + now.t // TICKS_A_DAY}, {in_auto} rooms in auto")
                return u

            comfort = play(world, control, steps, faults)
        twin = Building(rooms, seed)
        reference = play(twin, Thermostats(twin), steps, faults)
        statuses = {name: client.status() for name, client in zip(names, clients, strict=True)}
        rows = [
            {"room": name, "mode": statuses[name]["mode"], "verdict": verdict.label, "fault": world.faults.get(k, "")}
            | {"error": comfort.error[k], "pi_error": reference.error[k]}
            | {"travel": comfort.travel[k], "pi_travel": reference.travel[k]}
            for name, verdict in ranked(statuses)
            for k in [names.index(name)]
        ]
        _show(rows, steps, seed, json)
        if web:
            typer.echo("The building goes on, for the page, until Ctrl-C.", err=True)
            with suppress(KeyboardInterrupt):
                while True:
                    time.sleep(1 / (rate or 1.0))
                    world.step(served(world))


def _show(rows: list[Tree], steps: int, seed: int, json: bool) -> None:
    if json:
        print(as_json({"steps": steps, "seed": seed, "rooms": rows}), flush=True)
        return
    headings = {"error": "error, °C", "pi_error": "PI's", "travel": "valve travel, %", "pi_travel": "PI's travel"}
    shown = [key for key in rows[0] if key != "fault" or any(row[key] for row in rows)]
    title = f"{len(rows)} rooms after {steps / TICKS_A_DAY:.3g} days, the worst first"
    Table(title, [{headings.get(key, key): row[key] for key in shown} for row in rows], _NOTE).show()
