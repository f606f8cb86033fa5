"""`dapctl status`, `mode`, `setpoint`, `freeze` and `reset`: look at or steer a running daemon."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from dapctl.arrays import Tree
from dapctl.config.signals import printable
from dapctl_transport.cli.loops import Loops, Output, require_an_answer
from dapctl_transport.cli.options import Daemon, Json, finds_loops
from dapctl_transport.cli.setpoints import read_assignments, setpoint_of
from dapctl_transport.client import Client
from dapctl_transport.watch.signals import signals_of
from dapctl_transport.watch.summary import summary
from dapctl_transport.watch.verdict import ranked, site_lines

STORAGE = ["storage", "stored", "storage_error"]

_FIRST = "name", "mode", "reason", "warning", "limit", "bridge_faults", "steps", "t", "x", "d", "setpoint", "u", "cost"
_UNSHOWN = "plant", "revision", "loop_id", "edited", "default_cost", "notices", "findings", "health", "worker_pids"
_LOOK_SECONDS = 0.01


@finds_loops
def status(loops: Loops, as_json: Json = False) -> None:
    """Print the state of a running loop; or, of several, a line for each, worst first."""
    if daemon := loops.single():
        _status_of_one(daemon, as_json)
        return
    require_an_answer(seen := loops.look())
    found = {each.name: each.status or str(each.error) for each in seen}
    if as_json:
        ordered = ((name, found[name]) for name, _ in ranked(found))
        print(json.dumps({name: {"error": each} if isinstance(each, str) else each for name, each in ordered}))
    else:
        print(*site_lines(found), sep="\n")


def _status_of_one(daemon: Daemon, as_json: bool) -> None:
    found = daemon.ask(Client.status)
    if as_json:
        print(json.dumps(found))
        return
    print(*summary(found), "", sep="\n")
    shown = {name: value for name, value in found.items() if value not in (None, [], {}) and name not in _UNSHOWN}
    if "solve_seconds" in shown:
        shown["solve_seconds"] = shown["solve_seconds"][-1]
    first = [name for name in _FIRST if name in shown]
    for name in dict.fromkeys([*first, *shown]):
        print(f"{printable(name):{max(map(len, shown))}}  {as_text(shown[name])}")


@finds_loops
def mode(
    loops: Loops,
    mode: Annotated[str | None, typer.Argument(metavar="auto|manual", help="Left out, the mode is printed.")] = None,
    as_json: Json = False,
) -> None:
    """Hand the plant to the controller (auto), or have it only watch and learn (manual)."""
    change = None if mode is None else lambda client: client.set_mode(mode)
    loops.each(_showing("mode", change), changing=mode is not None, as_json=as_json)


@finds_loops
def setpoint(
    loops: Loops,
    values: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="VALUE",
            help="NAME=VALUE for some states; or one value for each, or for all. Left out, they are printed.",
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Change the setpoint, from the next tick on."""
    assignments = read_assignments(values or [])

    def change(client: Client) -> None:
        before = client.status()
        client.set_setpoint(setpoint_of(assignments, signals_of(before, "x"), before["setpoint"]))

    def act(daemon: Daemon, output: Output) -> None:
        with steered(daemon, change if assignments else None) as found:
            _show(found, "setpoint", output)
            if any(found["plant"].get("x_names", ())):
                pairs = zip(signals_of(found, "x"), found["setpoint"], strict=True)
                amounts = (f"{signal.name} {value:.15g} {signal.unit}".rstrip() for signal, value in pairs)
                output.lines = [f"setpoint: {', '.join(amounts)}"]
            notices = [*found.get("notices", ()), found.get("findings", {}).get("unreachable")]
            output.warnings += filter(None, notices if assignments else ())

    loops.each(act, changing=bool(assignments), as_json=as_json)


@finds_loops
def freeze(
    loops: Loops,
    off: Annotated[bool, typer.Option("--off", help="Go on learning.")] = False,
    as_json: Json = False,
) -> None:
    """Stop learning, and keep controlling with the present policy."""
    loops.each(_showing("frozen", lambda client: client.freeze(not off)), changing=True, as_json=as_json)


@finds_loops
def reset(loops: Loops) -> None:
    """End the present run, so that any client and any tick may come next. What was learned stays."""

    def act(daemon: Daemon, output: Output) -> None:
        daemon.ask(Client.reset)
        output.lines.append("The next step starts a new run.")

    loops.each(act, changing=True)


@contextmanager
def steered(daemon: Daemon, change: Callable[[Client], None] | None) -> Iterator[Tree]:
    """The status after a change. Once that has been shown, raises OSError if the change did not reach the disk."""

    def question(client: Client) -> Tree:
        if change is None:
            return client.status()
        change(client)
        return settled(lambda: [client.status()], daemon.deadline)[0]

    yield (found := daemon.ask(question))
    if change:
        require_stored(found)


def settled(look: Callable[[], list[Tree]], seconds: float) -> list[Tree]:
    """The statuses once the disk has answered for each, or after so long."""
    give_up = time.monotonic() + seconds
    while any(map(_unsettled, found := look())) and time.monotonic() < give_up:
        time.sleep(_LOOK_SECONDS)
    return found


def require_stored(status: Tree) -> None:
    if _unsettled(status) or status.get("stored") is False:
        raise OSError(
            f"this is in force, but was not stored: {status['storage_error'] or 'the disk has not confirmed it'}. "
            "Until the disk works again, a restart may lose it; `dapctl status` tells when it is safe."
        )


def _unsettled(status: Tree) -> bool:
    return status["storage"] != "off" and status.get("stored", True) is None


def _showing(name: str, change: Callable[[Client], None] | None) -> Callable[[Daemon, Output], None]:
    def act(daemon: Daemon, output: Output) -> None:
        with steered(daemon, change) as found:
            _show(found, name, output)

    return act


def _show(found: Tree, name: str, output: Output) -> None:
    output.data, output.lines = {name: found[name]}, [f"{name}: {as_text(found[name], digits=15)}"]


def as_text(value: Any, digits: int = 6) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{printable(name)} {as_text(entry, 3)}" for name, entry in value.items())
    if isinstance(value, list):
        return " ".join(as_text(entry, digits) for entry in value)
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(str(value))


STEERING = mode, setpoint, freeze, reset
