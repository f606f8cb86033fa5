"""`dapctl schedule`."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from dapctl.arrays import Tree
from dapctl.errors import ConfigError
from dapctl.loop.ahead import Ahead
from dapctl_transport.cli.loops import Loops, Output
from dapctl_transport.cli.options import Daemon, Json, finds_loops
from dapctl_transport.cli.steer import as_text, steered
from dapctl_transport.client import Client
from dapctl_transport.client.plant import plant_of
from dapctl_transport.watch.signals import named, signals_of


@finds_loops
def schedule(
    loops: Loops,
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="A CSV file. Left out, the schedules in force are printed.")
    ] = None,
    end: Annotated[bool, typer.Option("--end", help="End all schedules.")] = False,
    as_json: Json = False,
) -> None:
    """Tell the daemon of coming setpoints, disturbances, prices and limits.

    The file has a column tick or time, and any of setpoint, d, price, x_floor and x_ceiling. Where the plant has
    several of a kind, they are numbered from 1 or named, as in setpoint2 or "setpoint Room".
    Each row holds until the next.
    """
    if file and end:
        raise ConfigError("--end takes no file; give one or the other")

    def act(daemon: Daemon, output: Output) -> None:
        def change(client: Client) -> None:
            before = _knowing_schedules(client.status(), daemon)
            if file:
                _send(client, file, before, output.warnings.append)
            elif end and before["ahead"]:
                client.set_ahead({name: [] for name in before["ahead"]})

        with steered(daemon, change if file or end else None) as status:
            _show(_knowing_schedules(status, daemon), output)

    loops.each(act, changing=bool(file or end), as_json=as_json)


def _knowing_schedules(status: Tree, daemon: Daemon) -> Tree:
    if "scheduled" not in status:
        raise OSError(f"the daemon at {daemon.endpoint} is of an earlier release, which knows no schedules; upgrade it")
    return status


def _show(status: Tree, output: Output) -> None:
    output.data = {name: status[name] for name in ("ahead", "scheduled")}
    for name, rows in status["ahead"].items():
        rest = f"{rows - 1:,} more ticks are scheduled" if rows > 1 else "this value holds"
        output.lines.append(f"{name:{max(map(len, Ahead._fields))}}  now {_row(status, name)}; {rest}")
    if not status["ahead"]:
        output.lines.append("No schedule is in force.")


def _row(status: Tree, name: str) -> str:
    row = status["scheduled"][name]
    if not named(status):
        return as_text(row)
    signals = signals_of(status, {"d": "d", "price": "u"}.get(name, "x"))
    units = ["" if name == "price" or value is None else s.unit for s, value in zip(signals, row, strict=True)]
    return ", ".join(f"{s.name} {as_text(v)} {unit}".rstrip() for s, v, unit in zip(signals, row, units, strict=True))


def _send(client: Client, file: Path, status: Tree, warn: Callable[[str], None]) -> None:
    from dapctl_transport.schedule import read_timetable

    plant = plant_of(status)
    timetable = read_timetable(file, plant.model_copy(update={"setpoint": status["setpoint"]}))
    next_tick = time.time() + (max((plant.period or 0.0) - status["idle"], 0.0) if status["run"] else 0.0)
    client.set_ahead(timetable.ahead(0, next_tick))
    if (left := timetable.ticks_left(0, next_tick)) >= timetable.window:
        remedy = "send the rest before they are over, or let the bridge follow the file (bridge.schedule)"
        warn(f"{file}: only the next {timetable.window:,} ticks were sent; {remedy}")
    elif left < 0:
        warn(f"{file}: all its times have passed, so its last row holds")
