"""`dapctl status`, `mode`, `setpoint`, `freeze` and `reset`: look at or steer a running daemon."""

import json
import math
from collections.abc import Callable
from typing import Annotated, Any

import typer

from dapctl.arrays import Tree
from dapctl.errors import InputError, quoted
from dapctl_transport.cli.options import Daemon, Json, finds_daemon, printable
from dapctl_transport.client import Client

_FIRST = "mode", "reason", "warning", "limit", "bridge_faults", "steps", "t", "x", "d", "setpoint", "u", "cost"


@finds_daemon
def status(daemon: Daemon, as_json: Json = False) -> None:
    """Print the state of a running daemon."""
    found = status_after(daemon, None)
    if as_json:
        print(json.dumps(found))
        return
    shown = {name: value for name, value in found.items() if value not in (None, [], {}) and name != "plant"}
    if "solve_seconds" in shown:
        shown["solve_seconds"] = shown["solve_seconds"][-1]
    first = [name for name in _FIRST if name in shown]
    for name in dict.fromkeys([*first, *shown]):
        print(f"{printable(name):{max(map(len, shown))}}  {as_text(shown[name])}")


@finds_daemon
def mode(
    daemon: Daemon,
    mode: Annotated[str | None, typer.Argument(metavar="auto|manual", help="Left out, the mode is printed.")] = None,
    as_json: Json = False,
) -> None:
    """Hand the plant to the controller (auto), or have it only watch and learn (manual)."""
    change = None if mode is None else lambda client: client.set_mode(mode)
    _show(status_after(daemon, change), "mode", as_json)


@finds_daemon
def setpoint(
    daemon: Daemon,
    values: Annotated[
        list[str] | None,
        typer.Argument(metavar="VALUE", help="One for each state, or one for all. Left out, they are printed."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Change the setpoint, from the next tick on."""
    numbers = [_number(value) for value in values or []]

    def change(client: Client) -> None:
        client.set_setpoint(numbers * client.status()["plant"]["states"] if len(numbers) == 1 else numbers)

    _show(status_after(daemon, change if numbers else None), "setpoint", as_json)


@finds_daemon
def freeze(
    daemon: Daemon,
    off: Annotated[bool, typer.Option("--off", help="Go on learning.")] = False,
    as_json: Json = False,
) -> None:
    """Stop learning, and keep controlling with the present policy."""
    _show(status_after(daemon, lambda client: client.freeze(not off)), "frozen", as_json)


@finds_daemon
def reset(
    daemon: Daemon,
) -> None:
    """End the present run, so that any client and any tick may come next. What was learned stays."""
    status_after(daemon, Client.reset)
    print("The next step starts a new run.")


def status_after(daemon: Daemon, change: Callable[[Client], None] | None) -> Tree:
    def question(client: Client) -> Tree:
        if change:
            change(client)
        return client.status()

    return daemon.ask(question)


def _show(found: Tree, name: str, as_json: bool) -> None:
    print(json.dumps({name: found[name]}) if as_json else f"{name}: {as_text(found[name], digits=15)}")


def _number(text: str) -> float:
    """A comma is refused: 1,5 is one number to some people and two to others."""
    try:
        number = float(text.replace("−", "-"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        what = "is no option of this command" if text.startswith("--") else "is not a finite number"
        raise InputError("bad_setpoint", f"{quoted(text)} {what}; write the setpoint as in: dapctl setpoint 45 -1.5")
    return number


def as_text(value: Any, digits: int = 6) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{printable(name)} {as_text(entry, 3)}" for name, entry in value.items())
    if isinstance(value, list):
        return " ".join(as_text(entry, digits) for entry in value)
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(value)


STEERING = mode, setpoint, freeze, reset
